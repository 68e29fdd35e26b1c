"""Means and slopes of groups of rows, the type A uncertainty of their scatter, and outliers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labrig.uncertainty.components import ROUNDOFF_TOLERANCE, Components, sum_by_index
from labrig.uncertainty.sources import (
    Array,
    ErrorSource,
    Indices,
    Mask,
    compute_coverage_factor,
    compute_variance_ratio_limit,
)
from labrig.uncertainty.uncertain import Uncertain, create_exact, create_measured, expand_to_rows, select_where

DEFAULT_SCATTER_SOURCE = ErrorSource("scatter", distribution="student")
SCATTER_ROUNDOFF_TOLERANCE = 1e-12  # a smaller relative scatter is floating-point rounding


class RandomErrors:
    """The errors that the rows of a group do not share, and that therefore make them scatter.

    An error is shared if it affects every row of the group and, if its source has several errors, with the same sign.
    So a reading that only some repeats hold is random, and so is the mark between two laps. Neither is independent
    from row to row, and the variances here account for that.
    """

    def __init__(self, values: Uncertain, groups: Indices) -> None:
        self._groups = groups
        self._group_sizes = np.bincount(groups)
        # For each source: the index of each component's (group, error) pair, and the group of each pair.
        self._pairs: list[tuple[Indices, Indices]] = []
        components = {}
        threshold = ROUNDOFF_TOLERANCE * np.fmax(np.abs(values.value), 100 * values.u)  # ignore the signs of residues
        for source, part in values.components.items():
            rows = part.row_indices
            signs = np.sign(part.values) * (np.abs(part.values) > threshold[rows])
            if source.size == 1:
                pair_indices = groups[rows]
                pair_groups = np.arange(len(self._group_sizes))
                signs = np.abs(signs)
            else:
                keys, pair_indices = np.unique(groups[rows] * source.size + part.error_indices, return_inverse=True)
                pair_groups = keys // source.size
            is_random = np.abs(sum_by_index(pair_indices, signs, len(pair_groups))) < self._group_sizes[pair_groups]
            random_values = np.where(is_random[pair_indices], part.values, 0.0)
            if random_values.any():
                components[source] = replace(part, values=random_values)
                self._pairs.append((pair_indices, pair_groups))
        self.errors = Uncertain(np.zeros(len(values)), components)  # zeros that carry the random errors

    def compute_sum_variance(self, weights: Array) -> Array:
        """Compute the variance of the weighted sum of each group's rows."""
        variance = np.zeros(len(self._group_sizes))
        for part, (pair_indices, pair_groups) in zip(self.errors.components.values(), self._pairs, strict=True):
            pair_sums = sum_by_index(pair_indices, part.scale(weights).values, len(pair_groups))
            variance += sum_by_index(pair_groups, pair_sums**2, len(variance))
        return variance

    def compute_expected_sum_of_squares(self, basis: Sequence[Array]) -> Array:
        """Compute each group's expected residual sum of squares, for a fit with the orthonormal `basis`."""
        total = sum_by_index(self._groups, self.errors.u**2, len(self._group_sizes))
        return np.maximum(total - sum(map(self.compute_sum_variance, basis)), 0)


def compute_type_a_uncertainty(samples: Sequence[float] | Array) -> tuple[float, float]:
    """Compute the standard uncertainty of the mean of successive `samples`, and its degrees of freedom (GUM 4.2).

    Correlated samples count as fewer: the autocorrelation is summed up to its first zero crossing, and a sample that
    repeats the previous one is not counted.
    """
    change_count = int(np.count_nonzero(np.diff(samples)))
    if not change_count:
        return 0.0, math.inf
    deviations = np.subtract(samples, np.mean(samples))
    squares = float(deviations @ deviations)
    inflation = 1.0
    for lag in range(1, len(samples)):
        correlation = float(deviations[lag:] @ deviations[:-lag]) / squares
        if correlation <= 0:
            break
        inflation += 2 * correlation
    dof = max(1.0, min(len(samples) / inflation - 1, change_count))
    return math.sqrt(squares / len(samples) / dof), dof


def compute_group_means(
    values: Uncertain, groups: Indices, count: int, scatter: ErrorSource = DEFAULT_SCATTER_SOURCE
) -> Uncertain:
    """Compute the mean of each of `count` groups, over the rows that have a value. The group -1 is excluded.

    Shared errors are propagated. So are the random errors, unless a one-sided χ² test at 95 % finds more scatter than
    they explain. Then s/√n replaces them, as a copy of the source `scatter`.
    """
    rows = np.flatnonzero(values.present_mask & (groups >= 0))
    if not len(rows):
        return create_exact(np.full(count, np.nan))
    if len(rows) < len(values):
        values = values[rows]
    present_groups, indices, sizes = np.unique(groups[rows], return_inverse=True, return_counts=True)
    weights = 1 / sizes[indices]
    residuals = values.value - np.bincount(indices, values.value * weights)[indices]
    means = _compute_weighted_sums(values, indices, weights, residuals, [np.sqrt(weights)], scatter)
    shape = {
        key: sum_by_index(indices, column * weights, len(sizes)) for key, column in values.interval_shape().items()
    }
    means.interval_shape = shape.copy
    return means if len(sizes) == count else expand_to_rows(means, present_groups, count)


def compute_group_slopes(
    x: Uncertain, y: Uncertain, groups: Indices, scatter: ErrorSource = DEFAULT_SCATTER_SOURCE
) -> Uncertain:
    """Compute the least-squares slope of `y` on `x` in each group. Scatter is treated as in `compute_group_means`."""
    mean_weights = 1 / np.bincount(groups)[groups]
    dx, dy = (values - np.bincount(groups, values * mean_weights)[groups] for values in (x.value, y.value))
    x_squares = np.bincount(groups, dx**2)[groups]
    weights = dx / x_squares
    basis = [np.sqrt(mean_weights), dx / np.sqrt(x_squares)]
    slopes = np.bincount(groups, weights * dy)
    detrended = y - x * slopes[groups]  # its slope is zero, with the errors of the slope of y
    return _compute_weighted_sums(detrended, groups, weights, dy - slopes[groups] * dx, basis, scatter) + slopes


def find_outliers(values: Uncertain, groups: Indices) -> Mask:
    """Find the rows that differ significantly from the two or more other rows of their group.

    An outlier is over 1 % from the mean of the others, and over four times the random uncertainty. If the others
    scatter more than their errors explain, it must also be 2·t₉₅ standard deviations away, similar to Grubbs's test.
    """
    is_present = values.present_mask

    def sum_other_rows(terms: Array | float) -> Array:
        terms = np.where(is_present, terms, 0.0)
        return np.asarray(np.bincount(groups, terms)[groups] - terms)

    is_testable = sum_other_rows(1.0) >= 2
    if not is_testable.any():
        return is_testable
    count = np.maximum(sum_other_rows(1.0), 2)
    mean = sum_other_rows(values.value) / count
    observed = np.maximum(sum_other_rows(values.value**2) - count * mean**2, 0) / (count - 1)
    zero_filled = select_where(is_present, values, create_exact(np.zeros(len(values))))
    variances = RandomErrors(zero_filled, groups).errors.u ** 2
    expected = sum_other_rows(variances) / count
    threshold = np.maximum(4 * np.sqrt(variances + expected / count), 0.01 * np.abs(mean))
    scatter_threshold = 2 * compute_coverage_factor(count - 1) * np.sqrt(observed * (1 + 1 / count))
    has_excess = observed > expected * compute_variance_ratio_limit(count - 1)
    threshold = np.maximum(threshold, np.where(has_excess, scatter_threshold, 0))
    return np.asarray(is_testable & (np.abs(values.value - mean) > threshold))


def collapse_components(values: Uncertain) -> Uncertain:
    """Combine the many errors of each source into one for each row, so that broadcasting takes linear memory.

    The u, dof and limit are preserved. The slight correlation with each of the original errors is lost.
    """
    components = {}
    for source, part in values.components.items():
        if source.size > 1 and part.rows is not None:
            isolated = Uncertain(np.nan_to_num(values.value), {source: part})
            coverage = float(np.max(isolated.limit / np.where(isolated.u > 0, isolated.u, np.inf))) or 1.0
            source = replace(source, size=len(values), distribution="normal", dof=isolated.dof, coverage=coverage)
            part = Components(isolated.u, np.arange(len(values)))
        components[source] = part
    return values.with_components(components)


def _compute_weighted_sums(
    values: Uncertain, groups: Indices, weights: Array, residuals: Array, basis: Sequence[Array], scatter: ErrorSource
) -> Uncertain:
    """Compute a least-squares estimate for each group. `basis` is that of the fit, orthonormal within each group."""
    dof = np.bincount(groups) - float(len(basis))
    squares = np.bincount(groups, residuals**2)
    random = RandomErrors(values, groups)
    max_squares = random.compute_expected_sum_of_squares(basis) * compute_variance_ratio_limit(dof)
    rounding_squares = np.bincount(groups, (SCATTER_ROUNDOFF_TOLERANCE * values.value) ** 2)
    has_excess = (dof > 0) & (squares > max_squares + rounding_squares)
    dof = np.maximum(dof, 1)
    observed = squares / dof * np.bincount(groups, weights**2)
    has_excess &= observed > random.compute_sum_variance(weights)  # an error of several rows may outweigh the scatter
    if not has_excess.any():
        return (values * weights).sum_by(groups, len(dof))
    sums = ((values - random.errors * has_excess[groups]) * weights).sum_by(groups, len(dof))
    u = np.where(has_excess, np.sqrt(observed), 0)
    return sums + create_measured(np.zeros(len(dof)), u, replace(scatter, size=len(dof), dof=dof))
