"""Arrays of values that carry their errors through arithmetic, to first order (GUM 5.1.2)."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labrig.uncertainty.components import (
    Components,
    ComponentsBySource,
    Derivative,
    compute_effective_dof,
    compute_root_sum_of_squares,
    sum_by_index,
    sum_scaled_components,
)
from labrig.uncertainty.sampling import (
    SamplingModel,
    build_conditional_model,
    build_function_model,
    build_group_sum_model,
    build_indexed_model,
    build_linear_model,
)
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask, compute_coverage_factor

# What makes a 95 % interval differ from value ± U95, row by row: a "minimum", and the extents "below" and "above".
type IntervalShape = dict[str, Array]
type IntervalExtent = Callable[[], tuple[Array, Array]]  # computes the extents below and above the value

_ASYMMETRY_TOLERANCE = 0.1  # of U95; an interval whose ends move by less is treated as symmetric

# For each function y(a) or y(a, b), the derivative by each operand.
_UFUNC_DERIVATIVES: dict[np.ufunc, tuple[Callable[..., Derivative], ...]] = {
    np.add: (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    np.subtract: (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    np.negative: (lambda y, a: -1.0,),
    np.exp: (lambda y, a: y,),
    np.log: (lambda y, a: 1 / a,),
    np.log10: (lambda y, a: 1 / (a * math.log(10)),),
    np.sin: (lambda y, a: np.cos(a),),
    np.cos: (lambda y, a: -np.sin(a),),
    np.tan: (lambda y, a: 1 + y**2,),
    np.arcsin: (lambda y, a: 1 / np.sqrt(1 - a**2),),
    np.arccos: (lambda y, a: -1 / np.sqrt(1 - a**2),),
    np.arctan: (lambda y, a: 1 / (1 + a**2),),
    np.absolute: (lambda y, a: np.where(a < 0, -1.0, 1.0),),
    np.minimum: (lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    np.maximum: (lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
}

type _Operator = Callable[[Uncertain, Any], Uncertain]


def _create_operators(ufunc: np.ufunc) -> tuple[_Operator, _Operator]:
    """Create the method of a binary operator, and its reflected method."""
    return lambda self, other: _apply_ufunc(ufunc, self, other), lambda self, other: _apply_ufunc(ufunc, other, self)


class Uncertain:
    """An array of values, each with a signed component from every error that affects it. NaN is a missing value.

    >>> diameter = create_measured([2.0], 0.1, ErrorSource("ruler", distribution="normal"))
    >>> (diameter * diameter).u.tolist(), (diameter - diameter).u.tolist()
    ([0.4], [0.0])
    """

    def __init__(
        self,
        value: Array,
        components: ComponentsBySource,
        model: SamplingModel | None = None,
        incomplete: Mask | None = None,
        shape: Callable[[], IntervalShape] = dict,
    ) -> None:
        self.value = value
        self.components = components
        self.sampling_model = model or build_linear_model(value, components)
        # The rows that depend on a reading of unknown error.
        self.incomplete_mask = np.zeros(len(value), bool) if incomplete is None else incomplete
        self.interval_shape = shape  # not propagated by arithmetic

    __add__, __radd__ = _create_operators(np.add)
    __sub__, __rsub__ = _create_operators(np.subtract)
    __mul__, __rmul__ = _create_operators(np.multiply)
    __truediv__, __rtruediv__ = _create_operators(np.divide)
    __pow__, __rpow__ = _create_operators(np.power)

    def __neg__(self) -> Uncertain:
        return _apply_ufunc(np.negative, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Uncertain:
        return self.sqrt() if ufunc is np.sqrt else _apply_ufunc(ufunc, *operands)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: int | Indices) -> Uncertain:
        indices = np.atleast_1d(np.asarray(rows, np.intp))
        return Uncertain(
            self.value[indices],
            {source: part.take_rows(indices) for source, part in self.components.items()},
            build_indexed_model(self.sampling_model, indices),
            self.incomplete_mask[indices],
            _take_interval_shape(self, indices),
        )

    @property
    def present_mask(self) -> Mask:
        """The rows that have a value."""
        return ~np.isnan(self.value)

    @property
    def lower_bound(self) -> Mask:
        """The rows whose uncertainty is only a lower bound, because that of a reading is unknown."""
        return self.incomplete_mask & self.present_mask

    @cached_property
    def u(self) -> Array:
        """The standard uncertainty."""
        return compute_root_sum_of_squares(self.components.values(), self.value)

    @cached_property
    def dof(self) -> Array:
        """The effective degrees of freedom."""
        return compute_effective_dof(self.components, self.u)

    @cached_property
    def U95(self) -> Array:
        """The expanded uncertainty for 95 % coverage."""
        return compute_coverage_factor(self.dof) * self.u

    @cached_property
    def limit(self) -> Array:
        """The root sum of squares of the inputs' limits of error, each times its sensitivity."""
        limits = (
            replace(part, values=part.values * source.get_limit_factor(part.error_indices))
            for source, part in self.components.items()
        )
        return compute_root_sum_of_squares(limits, self.value)

    def with_components(self, components: ComponentsBySource) -> Uncertain:
        """Return a copy that has `components` instead of the present ones."""
        return Uncertain(self.value, components, self.sampling_model, self.incomplete_mask, self.interval_shape)

    def sum_by(self, groups: Indices, count: int) -> Uncertain:
        """Sum the rows of each of `count` groups. `groups` holds the group index of each row."""
        components = {
            source: part.sum_by_group(groups, count, shared=source.size == 1)
            for source, part in self.components.items()
        }
        model = build_group_sum_model(self.sampling_model, groups)
        incomplete = np.bincount(groups, self.incomplete_mask, count) > 0
        return Uncertain(sum_by_index(groups, self.value, count), components, model, incomplete)

    def sqrt(self) -> Uncertain:
        root = np.sqrt(self.value)
        # At zero the derivative is infinite, so use the slope of the chord over one standard uncertainty.
        derivative = 1 / np.where(root == 0, np.sqrt(np.where(self.u > 0, self.u, 1)), 2 * root)
        components = sum_scaled_components([(self.components, derivative)])
        return Uncertain(root, components, build_function_model(np.sqrt, [self.sampling_model]), self.incomplete_mask)


def create_exact(values: ArrayLike) -> Uncertain:
    """Create values that have no error."""
    return Uncertain(np.array(values, float, copy=None, ndmin=1), {})


def create_measured(
    values: ArrayLike, u: ArrayLike, source: ErrorSource, error_indices: Indices | None = None
) -> Uncertain:
    """Create inputs with the standard uncertainty `u`. By default, row i has error i of `source`, modulo its size."""
    value = create_exact(values).value
    if error_indices is None:
        error_indices = np.arange(len(value)) % source.size
    return Uncertain(value, {source: Components(np.full(len(value), u, float), error_indices)})


def select_where(condition: Mask, if_true: Uncertain, if_false: Uncertain) -> Uncertain:
    """Select `if_true` or `if_false` row by row. The selection is fixed: no error changes it."""
    if condition.all() or not condition.any():
        return if_true if condition.all() else if_false
    components = sum_scaled_components(
        ({source: part.apply_mask(mask) for source, part in branch.components.items()}, 1.0)
        for branch, mask in ((if_true, condition), (if_false, ~condition))
    )
    model = build_conditional_model(condition, if_true.sampling_model, if_false.sampling_model)
    incomplete = np.where(condition, if_true.lower_bound, if_false.lower_bound)
    true_shape = if_true.interval_shape()
    false_shape = if_false.interval_shape()
    shape = {
        key: np.where(condition, true_shape.get(key, np.nan), false_shape.get(key, np.nan))
        for key in true_shape | false_shape
    }
    return Uncertain(np.where(condition, if_true.value, if_false.value), components, model, incomplete, shape.copy)


def expand_to_rows(values: Uncertain, rows: Indices, row_count: int) -> Uncertain:
    """Place `values` at the sorted `rows` of an array of `row_count` rows, with NaN in the other rows."""
    indices = np.full(row_count, -1)
    indices[rows] = np.arange(len(values))
    mask = indices >= 0
    components = {source: replace(part, rows=rows[part.row_indices]) for source, part in values.components.items()}
    missing = create_exact(np.full(row_count, np.nan))
    indexed_model = build_indexed_model(values.sampling_model, indices.clip(0))
    return Uncertain(
        np.where(mask, values.value[indices], np.nan),
        components,
        build_conditional_model(mask, indexed_model, missing.sampling_model),
        values.incomplete_mask[indices] & mask,
        _take_interval_shape(values, indices),
    )


def sum_pairwise(terms: Sequence[Uncertain]) -> Uncertain:
    """Sum `terms` as a balanced tree, so that the depth of the sampling model is logarithmic."""
    middle = (len(terms) + 1) // 2
    return terms[0] if len(terms) == 1 else sum_pairwise(terms[:middle]) + sum_pairwise(terms[middle:])


def concatenate(pieces: Sequence[Uncertain]) -> Uncertain:
    """Join the rows of `pieces`, keeping their correlations."""
    if len(pieces) == 1:
        return pieces[0]
    first = concatenate(pieces[: len(pieces) // 2])
    second = concatenate(pieces[len(pieces) // 2 :])
    rows = np.arange(len(first) + len(second))
    in_first = rows < len(first)
    return select_where(
        in_first, expand_to_rows(first, rows[in_first], len(rows)), expand_to_rows(second, rows[~in_first], len(rows))
    )


def propagate_numerically(function: Callable[..., Array], *inputs: Uncertain) -> Uncertain:
    """Apply an elementwise `function` of plain arrays, with its derivatives from central differences."""
    operands = _broadcast_operands(inputs)
    values = [operand.value for operand in operands]
    terms = []
    for index, operand in enumerate(operands):
        step = np.fmax(operand.u / 100, 0.0)
        if step.any():
            high, low = (
                function(*values[:index], values[index] + shift, *values[index + 1 :]) for shift in (step, -step)
            )
            terms.append((operand.components, (high - low) / np.where(step > 0, 2 * step, 1)))
    result = np.array(function(*values), float, ndmin=1)
    model = build_function_model(function, [operand.sampling_model for operand in operands])
    return Uncertain(result, sum_scaled_components(terms), model, _merge_incomplete_masks(operands))


def attach_interval(
    result: Uncertain, *, minimum: float | None = None, extent: IntervalExtent | None = None
) -> Uncertain:
    """Return `result` with a 95 % interval that is clipped at `minimum`, or that has the given `extent`."""

    def build_shape() -> IntervalShape:
        shape = dict(result.interval_shape())
        if minimum is not None:
            shape["minimum"] = np.full(len(result), minimum, float)
        if extent:
            shape["below"], shape["above"] = extent()
        return shape

    return Uncertain(result.value, result.components, result.sampling_model, result.incomplete_mask, build_shape)


def compute_asymmetric_interval(
    result: Uncertain, rows: Sequence[int] | slice = slice(None)
) -> tuple[Array, Array] | None:
    """Compute the interval's ends for `rows`, with NaN where value ± U95 applies. Return None if it always applies."""
    shape = {key: column[rows] for key, column in result.interval_shape().items()}
    if not shape:
        return None
    value = result.value[rows]
    u95 = result.U95[rows]
    below, above = (
        np.where(np.isnan(shape[key]), u95, shape[key]) if key in shape else u95 for key in ("below", "above")
    )
    minimum = np.fmax(shape.get("minimum", -np.inf), -np.inf)
    is_clipped = value - u95 < minimum
    # An estimate under the minimum is raised to it, which only widens the interval.
    low = np.maximum(value - below, minimum)
    high = np.maximum(value, minimum) + above
    shift = np.maximum(np.abs(value - u95 - low), np.abs(value + u95 - high))
    mask = ((shift > _ASYMMETRY_TOLERANCE * u95) | is_clipped) & (u95 > 0)
    return (np.where(mask, low, np.nan), np.where(mask, high, np.nan)) if mask.any() else None


def _apply_ufunc(ufunc: np.ufunc, *arguments: Any) -> Uncertain:
    operands = _broadcast_operands([create_exact(item) if isinstance(item, np.ndarray) else item for item in arguments])
    values = [operand.value if isinstance(operand, Uncertain) else operand for operand in operands]
    models = [operand.sampling_model if isinstance(operand, Uncertain) else operand for operand in operands]
    result = ufunc(*values)
    with np.errstate(all="ignore"):  # rows that have no value hold NaN
        components = sum_scaled_components(
            (operand.components, _UFUNC_DERIVATIVES[ufunc][index](result, *values))
            for index, operand in enumerate(operands)
            if isinstance(operand, Uncertain) and operand.components
        )
    return Uncertain(result, components, build_function_model(ufunc, models), _merge_incomplete_masks(operands))


def _merge_incomplete_masks(operands: Iterable[Any]) -> Mask:
    return reduce(np.logical_or, [operand.incomplete_mask for operand in operands if isinstance(operand, Uncertain)])


def _broadcast_operands(operands: Sequence[Any]) -> Sequence[Any]:
    """Repeat each Uncertain of one row to the length of the others."""
    lengths = {len(operand) for operand in operands if isinstance(operand, Uncertain)}
    if len(lengths) == 1:
        return operands
    if len(lengths - {1}) > 1:
        raise ValueError(f"operands have {sorted(lengths)} rows")
    zeros = np.zeros(max(lengths - {1}), np.intp)
    return [operand[zeros] if isinstance(operand, Uncertain) and len(operand) == 1 else operand for operand in operands]


def _take_interval_shape(result: Uncertain, row_indices: Indices) -> Callable[[], IntervalShape]:
    return {key: column[row_indices] for key, column in result.interval_shape().items()}.copy
