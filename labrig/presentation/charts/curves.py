"""The curves of references and fits, along any quantity and for any formula."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from labrig.core.messages import FormattedNumber, Message
from labrig.presentation.charts.model import DENSE_POINT_COUNT, Curve, Label, has_wide_range
from labrig.presentation.charts.plotter import MAX_SERIES_COUNT, Categories, Plotter, Scales
from labrig.protocol.schema import FigureDefinition
from labrig.reduction.comparisons import Reference
from labrig.reduction.fits import Fit
from labrig.uncertainty.sources import Array, Mask

_CURVE_SAMPLE_COUNT = 80
_MAX_INTERPOLATION_NODES = 40
_CURVE_TOLERANCE = 0.01  # the relative distance of a curve from the formula's value at each point
_SEGMENT_HALF_WIDTH = 0.015  # of the x range
_CURVE_MARGIN = 0.04  # of the measured range, on each side

type _Function = Callable[[Array], Array]
type _Trend = Callable[[Array, Array], _Function]  # models an argument as a function of x, from their values


@dataclass(frozen=True, slots=True)
class _Branch:
    """A formula as a function of x, for some of the points."""

    xs: Array
    expected: Array  # the formula's own value at each point
    trend: _Trend | None  # how its other arguments follow x; None if no trend reproduces `expected`
    evaluate: _Function
    style_index: int | None = None  # of the series that it belongs to

    def sample_curve(self, low: float, high: float) -> tuple[Array, Array]:
        """Sample the curve from `low` to `high`. Without a trend, give a short horizontal segment at each point."""
        if self.trend:
            xs = _sample_range(low, high)
            return xs, _replace_non_finite(self.evaluate(xs), xs)
        indices = np.flatnonzero((self.xs >= low) & (self.xs <= high))[-DENSE_POINT_COUNT:, None]
        xs = self.xs[indices] + _SEGMENT_HALF_WIDTH * (high - low) * np.array([-1, 1, np.nan])
        xs = np.where((xs <= 0) & (low > 0), low, xs)
        return xs.ravel(), (self.expected[indices] + 0 * xs).ravel()


def build_reference_curves(
    plotter: Plotter,
    definition: FigureDefinition,
    reference: Reference,
    x_values: Array,
    scales: Scales,
    styles: Categories,
) -> list[Curve]:
    """Build the curves of `reference`, with its band if any point is in range. `x_values` is NaN for hidden points."""
    x_name = definition.x
    mask = ~np.isnan(x_values) & plotter.get_present_mask(reference.quantity, *reference.arguments)
    mask &= plotter.evaluate_condition(reference.definition.when)
    valid_mask = mask & reference.get_valid_mask(plotter.table, ignored_name=x_name)
    band = reference.band if valid_mask.any() or reference.name in plotter.tested_references else None
    arguments = {name: plotter.get_nominal_values(name) for name in reference.arguments}
    model = _Model(reference.evaluate, arguments, x_name, x_values, max(_CURVE_TOLERANCE, (reference.band or 0) / 5))
    curves = []
    for branch in model.build_branches(valid_mask if valid_mask.any() else mask, styles):
        low, high = (
            (branch.xs.min(), branch.xs.max()) if branch.trend is _build_interpolated_trend else _pad_range(branch.xs)
        )
        if branch.trend is _build_constant_trend:  # so the curve is also valid far from the points
            span_low, span_high = definition.span or (low, high)
            if (
                definition.from_zero
                and not definition.log
                and x_name in arguments
                and not branch.evaluate(np.zeros(1)).any()
            ):
                span_low = 0
            low = min(low, span_low)
            high = max(high, span_high)
        range_low, range_high = reference.ranges.get(x_name, (low, high))
        low = max(low, range_low)
        high = min(high, range_high)
        if low < high:
            curve = build_published_curve(plotter, reference, *branch.sample_curve(low, high), scales, band)
            curves.append(replace(curve, style_index=branch.style_index))
    return [curve for curve in curves if np.isfinite(curve.y).any()]


def build_published_curve(
    plotter: Plotter, reference: Reference, x: Array, y: Array, scales: Scales, band: float | None
) -> Curve:
    label: Label = (reference.title, ", ±", FormattedNumber(f"{100 * band:g}\u00a0%")) if band else reference.title
    names = list(dict.fromkeys(other.name for other in plotter.references if other.quantity == reference.quantity))
    x, y = scales[0](x), scales[1](_replace_non_finite(y, x))
    return Curve("published", label, x, y, None, names.index(reference.name), band, reference.name)


def build_fit_curves(plotter: Plotter, definition: FigureDefinition, y_name: str, scales: Scales) -> list[Curve]:
    """Build the curves of the figure's fits that give y from x, or x from y, each over the span of its data."""
    if not definition.fit:  # so that the fits are not computed
        return []
    fits = [fit for fit in plotter.analysis.fits if fit.name in definition.fit]
    names = list(dict.fromkeys(fit.name for fit in fits))
    fits = [
        fit for fit in fits if fit.quantity == y_name or (fit.quantity == definition.x and y_name == definition.y[0])
    ]
    styles = plotter.repeat_plotter.categorize_points(definition.by)[0]
    curves = []
    from_zero = definition.from_zero and not definition.log and not definition.span
    for index, fit in enumerate(fits[:MAX_SERIES_COUNT]):
        style_indices = set(styles.category_indices[fit.point_indices].tolist()) if any(fit.keys.values()) else set()
        style_index = style_indices.pop() if len(style_indices) == 1 < len(styles.names) else None
        needs_keys = style_index is None and sum(other.name == fit.name for other in fits) > 1
        label = (Message("our fit: {title}", title=fit.title), *(f", {key}" for key in fit.keys.values() if needs_keys))
        dashes = index if needs_keys else names.index(fit.name)
        is_inverse = fit.quantity != y_name
        for samples in _sample_fit(
            plotter.repeat_plotter, fit, y_name if is_inverse else definition.x, styles, from_zero
        ):
            x, y = samples[::-1] if is_inverse else samples
            curves.append(Curve("fit", label, scales[0](x), scales[1](y), style_index, dashes, name=fit.name))
    return curves


def _sample_fit(
    plotter: Plotter, fit: Fit, x_name: str, styles: Categories, from_zero: bool
) -> Iterator[tuple[Array, Array]]:
    if fit.arguments == (x_name,):
        low, high = fit.span
        xs = _sample_range(0 if from_zero and low > 0 and fit.evaluate(np.zeros(1))[0] == 0 else low, high)
        yield xs, _replace_non_finite(fit.evaluate(xs), xs)
        return
    mask = plotter.get_present_mask(x_name, fit.quantity, *fit.arguments)
    definition = plotter.analysis.protocol.fits.get(fit.name)
    if definition and definition.over == "points":
        mask &= np.isin(np.arange(len(mask)), fit.point_indices)
    arguments = {name: plotter.get_nominal_values(name) for name in fit.arguments}
    for branch in _Model(fit.evaluate, arguments, x_name, plotter.get_nominal_values(x_name)).build_branches(
        mask, styles
    ):
        yield branch.sample_curve(branch.xs.min(), branch.xs.max())


@dataclass(frozen=True, slots=True)
class _Model:
    """A formula of several `arguments`, which is to be drawn against the quantity `x_name`."""

    formula: Callable[..., Array]
    arguments: Mapping[str, Array]
    x_name: str
    x_values: Array
    tolerance: float = _CURVE_TOLERANCE

    def build_branches(self, mask: Mask, styles: Categories) -> list[_Branch]:
        """Build one branch for all the points in `mask` if a smooth curve fits them, or else one for each series."""
        if not mask.any():
            return []
        common = self._build_branch(mask)
        style_indices = np.unique(styles.category_indices[mask]).tolist()
        if common.trend in (_build_constant_trend, _build_power_trend) or len(style_indices) == 1:
            return [common]
        return [
            replace(self._build_branch(mask & (styles.category_indices == index)), style_index=index)
            for index in style_indices
        ]

    def _build_branch(self, mask: Mask) -> _Branch:
        """Use the first trend with which the curve passes near the formula's own value at every point in `mask`."""
        xs = self.x_values[mask]
        columns = {name: values[mask] for name, values in self.arguments.items()}
        expected = _replace_non_finite(self.formula(*columns.values()), xs)

        def evaluate_curve(x: Array) -> Array:
            return np.asarray(self.formula(*(functions[name](x) if name in functions else x for name in columns)))

        for trend in (_build_constant_trend, _build_power_trend, _build_interpolated_trend):
            functions = {name: trend(xs, values) for name, values in columns.items() if name != self.x_name}
            if np.allclose(evaluate_curve(xs), expected, rtol=self.tolerance, atol=0, equal_nan=True):
                return _Branch(xs, expected, trend, evaluate_curve)
        return _Branch(xs, expected, None, evaluate_curve)


def _build_constant_trend(xs: Array, values: Array) -> _Function:
    return lambda x: np.full(len(x), np.median(values))


def _build_power_trend(xs: Array, values: Array) -> _Function:
    if min(xs.min(), values.min()) <= 0 or xs.max() < 1.02 * xs.min():
        return _build_constant_trend(xs, values)
    line = np.polynomial.Polynomial.fit(np.log(xs), np.log(values), 1)
    return lambda x: np.exp(line(np.log(x)))


def _build_interpolated_trend(xs: Array, values: Array) -> _Function:
    """Interpolate linearly. With many points, the nodes are the means of neighbouring points."""
    nodes, indices = np.unique(xs, return_inverse=True)
    indices = indices * min(len(nodes), _MAX_INTERPOLATION_NODES) // len(nodes)
    nodes, means = (np.bincount(indices, column) / np.bincount(indices) for column in (xs, values))
    return lambda x: np.interp(x, nodes, means)


def _pad_range(xs: Array) -> tuple[float, float]:
    """Widen the range of `xs` by a margin, without crossing zero."""
    low = float(xs.min())
    high = float(xs.max())
    margin = max(_CURVE_MARGIN * (high - low), 0.15 * abs(high) - (high - low) / 2) or 0.5
    return (max(low - margin, low / 1.2) if low >= 0 else low - margin), high + margin


def _sample_range(low: float, high: float) -> Array:
    if has_wide_range(np.array([low, high]), 4):
        return np.geomspace(low, high, _CURVE_SAMPLE_COUNT)
    return np.linspace(low, high, _CURVE_SAMPLE_COUNT)


def _replace_non_finite(y: Array | float, x: Array) -> Array:
    """Broadcast `y` to the length of `x`, with NaN in place of infinity."""
    return np.asarray(np.where(np.isfinite(y), y, np.nan) + np.zeros(len(x)))
