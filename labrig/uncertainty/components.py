"""Sparse storage of uncertainty components, their propagation by the chain rule, and their combination."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask

type ComponentsBySource = dict[ErrorSource, Components]
type Derivative = Array | float

ROUNDOFF_TOLERANCE = 1e-14  # of a value; a smaller error is the rounding residue of one that cancels


@dataclass(slots=True, eq=False, repr=False)
class Components:
    """The signed components ∂f/∂x·u(x) of one source (GUM 5.1.3), as a sparse matrix of rows × errors."""

    values: Array
    error_indices: Indices
    rows: Indices | None = None  # sorted; None in the usual case of one component for each row

    @property
    def row_indices(self) -> Indices:
        return np.arange(len(self.values)) if self.rows is None else self.rows

    def scale(self, factor: Array | float) -> Components:
        """Multiply by a constant, or by one factor for each row."""
        if self.rows is not None and isinstance(factor, np.ndarray):
            factor = factor[self.rows]
        return Components(self.values * factor, self.error_indices, self.rows)

    def apply_mask(self, mask: Mask) -> Components:
        """Set the rows outside `mask` to zero, even where they hold NaN."""
        return Components(np.where(mask[self.row_indices], self.values, 0.0), self.error_indices, self.rows)

    def add(self, other: Components) -> Components:
        if self.rows is other.rows and np.array_equal(self.error_indices, other.error_indices):
            return Components(self.values + other.values, self.error_indices, self.rows)
        return _merge_components(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.error_indices, other.error_indices]),
            np.concatenate([self.row_indices, other.row_indices]),
        )

    def take_rows(self, rows: Indices) -> Components:
        if self.rows is None:
            return Components(self.values[rows], self.error_indices[rows])
        positions, new_rows = find_key_positions(self.rows, rows)
        return Components(self.values[positions], self.error_indices[positions], new_rows)

    def sum_by_group(self, group_indices: Indices, group_count: int, *, shared: bool) -> Components:
        """Sum the rows of each group. `shared` means that the source has a single error."""
        rows = group_indices[self.row_indices]
        if shared:
            return Components(sum_by_index(rows, self.values, group_count), np.zeros(group_count, np.intp))
        return _merge_components(self.values, self.error_indices, rows)

    def sum_by_row(self, terms: Array, row_count: int) -> Array:
        """Sum `terms`, which has one number for each component, within each row."""
        return terms if self.rows is None else sum_by_index(self.rows, terms, row_count)


def sum_scaled_components(terms: Iterable[tuple[ComponentsBySource, Derivative]]) -> ComponentsBySource:
    """Sum sets of components, each multiplied by its derivative: the chain rule (GUM 5.1.2)."""
    total: ComponentsBySource = {}
    for components, derivative in terms:
        for source, part in components.items():
            term = part.scale(derivative)
            total[source] = total[source].add(term) if source in total else term
    return total


def compute_root_sum_of_squares(components: Iterable[Components], values: Array) -> Array:
    """Combine `components` in quadrature for each row. The result is NaN where `values` is NaN."""
    magnitudes = np.abs(values)
    root = np.sqrt(sum((part.sum_by_row(part.values**2, len(values)) for part in components), 0 * magnitudes))
    return np.asarray(root * (root > ROUNDOFF_TOLERANCE * magnitudes))


def compute_effective_dof(components: ComponentsBySource, u: Array) -> Array:
    """Compute the degrees of freedom of `u` by the Welch-Satterthwaite formula (GUM G.4.1)."""
    scale = 1 / np.where(u > 0, u, 1)
    inverse_dof = np.zeros(len(u))
    for source, part in components.items():
        if np.isinf(source.dof).all():
            continue
        shares = part.scale(scale).values ** 2
        if source.pooled:
            inverse_dof += part.sum_by_row(shares, len(u)) ** 2 / source.dof
        else:
            inverse_dof += part.sum_by_row(shares**2 / source.get_dof(part.error_indices), len(u))
    return np.where(inverse_dof > 1e-15, 1 / np.maximum(inverse_dof, 1e-15), np.inf)


def find_key_positions(sorted_keys: Indices, query_keys: Indices) -> tuple[Indices, Indices]:
    """Find every position in `sorted_keys` of each query key. Return the positions, and the query index of each."""
    starts = sorted_keys.searchsorted(query_keys)
    counts = sorted_keys.searchsorted(query_keys, "right") - starts
    query_indices = np.arange(len(query_keys)).repeat(counts)
    return np.arange(len(query_indices)) + (starts - counts.cumsum() + counts)[query_indices], query_indices


def sum_by_index(indices: Indices, values: Array, count: int) -> Array:
    """Sum the `values` that have the same index, into an array of `count` floats."""
    return np.bincount(indices, values, count).astype(float, copy=False)


def _merge_components(values: Array, error_indices: Indices, rows: Indices) -> Components:
    """Sort components by row and error, and sum the duplicates."""
    width = int(error_indices.max(initial=0)) + 1
    keys, positions = np.unique(rows * width + error_indices, return_inverse=True)
    return Components(sum_by_index(positions, values, len(keys)), keys % width, keys // width)
