"""The chart that a [[figures]] table describes: points against a quantity, with fits and references."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labrig.core.messages import Message
from labrig.model.units import get_dimension_exponents
from labrig.presentation.charts.curves import build_fit_curves, build_reference_curves
from labrig.presentation.charts.model import (
    Axis,
    Chart,
    Curve,
    Label,
    MarkerSeries,
    Panel,
    get_label_parts,
    has_wide_range,
)
from labrig.presentation.charts.plotter import MAX_FILL_COUNT, AxisScale, Categories, Plotter, Scales
from labrig.protocol.schema import FigureDefinition
from labrig.uncertainty.sources import Mask
from labrig.uncertainty.uncertain import Uncertain, create_exact

POINT_NUMBER_AXIS = "#"  # the x of a figure against the point number
_LOG_AXIS_RATIO = 10  # the ratio of the ends of x, from which log = "auto" selects a logarithmic axis
_MIN_RELATIVE_Y_RANGE = 0.15  # on each side of a coefficient, so that scatter does not look like a trend
_MAX_REFERENCE_COUNT = 3  # in a panel that also has fits


def build_scatter_chart(
    plotter: Plotter, definition: FigureDefinition, x_override: tuple[Uncertain, AxisScale] | None = None
) -> Chart | None:
    """Build the chart, or return None if it has no points. `x_override` supplies an x that is not a quantity."""
    builder = _PanelBuilder(plotter.repeat_plotter if definition.over == "groups" else plotter, definition, x_override)
    y_names = [name for name in definition.y if builder.plotter.get_present_mask(name)[builder.visible_mask].any()]
    if not y_names:
        return None
    name_groups = group_by_dimension(plotter, y_names)
    if definition.log == "beside":
        panels = _distribute_curves(plotter, *(builder.build_panel(name_groups[0], log) for log in ("", "both")))
    else:
        panels = [builder.build_panel(names, definition.log) for names in name_groups]
    panels = [panel for panel in panels if panel.points]
    if not panels:
        return None
    curve_names = {curve.name for panel in panels for curve in panel.curves}
    if len(builder.styles.names) == 1 and not curve_names and not builder.shared_panel_quantity_count:  # no legend
        panels = [replace(panel, points=[replace(series, label="") for series in panel.points]) for panel in panels]
    x_label = (
        Message("the serial number") if definition.x == POINT_NUMBER_AXIS else get_label_parts(builder.x_scale.label)[0]
    )
    caption = get_label_parts(definition.caption or plotter.build_caption(y_names, x_label))
    if builder.has_hidden_points:
        caption += (" ", Message("A point that is not positive cannot be drawn on a logarithmic axis."))
    used_fills = {series.fill_index for panel in panels for series in panel.points}
    fill_labels = {index: label for index, label in builder.fill_labels.items() if index in used_fills and label}
    is_stacked = definition.log != "beside" and len(panels) > 1
    return Chart(
        definition.name, caption, panels, fill_labels, is_stacked, tall=len(curve_names) > _MAX_REFERENCE_COUNT
    )


def group_by_dimension(plotter: Plotter, names: Sequence[str]) -> list[list[str]]:
    """Group the quantities `names` that can share an axis. A percentage cannot share one with a plain number."""
    groups: dict[object, list[str]] = {}
    for name in names:
        quantity = plotter.protocol.get_quantity(name)
        exponents = get_dimension_exponents(quantity.dimension)
        groups.setdefault(exponents if any(exponents) else quantity.unit.symbol, []).append(name)
    return list(groups.values())


class _PanelBuilder:
    """Builds the panels of one chart, which share x and the legend."""

    def __init__(
        self, plotter: Plotter, definition: FigureDefinition, x_override: tuple[Uncertain, AxisScale] | None
    ) -> None:
        self.plotter = plotter
        self.definition = definition
        groups = plotter.analysis.groups
        if definition.x == POINT_NUMBER_AXIS:
            numbers = plotter.row_numbers
            label = Message("point") if plotter.table.run.recording_date else Message("row")
            if definition.over == "groups":
                numbers = groups.group_indices + 1
                label = Message("group")
            x_override = create_exact(numbers), AxisScale(label, is_integer=True)
        self.x, self.x_scale = x_override or (plotter.table.get_column(definition.x), plotter.build_scale(definition.x))
        if definition.over == "groups":
            self.x = groups.compute_mean(self.x)[groups.group_indices]
        self.visible_mask = ~np.isnan(self.x.value) & plotter.evaluate_condition(definition.when)
        self.styles, self.fills = plotter.categorize_points(definition.by)
        self.fill_labels: dict[int, Label] = dict(enumerate(self.fills.names)) if len(self.fills.names) > 1 else {}
        if (
            definition.apart
            and (is_open := plotter.evaluate_condition(definition.apart.when) & self.visible_mask).any()
        ):
            self.fills = Categories(["", definition.apart.label or definition.apart.when], is_open.astype(np.intp))
            self.fill_labels = {1: self.fills.names[1]}
        self.has_hidden_points = False
        self.shared_panel_quantity_count = 0

    def build_panel(self, y_names: Sequence[str], log: str) -> Panel:
        plotter = self.plotter
        definition = self.definition
        x_scale = self.x_scale
        y_scale = plotter.build_scale(*y_names)
        log_x = log in ("x", "both")
        log_y = log in ("y", "both")
        if log == "auto":
            log_x = has_wide_range(
                self.x.value[self.visible_mask & plotter.get_present_mask(y_names[0])], _LOG_AXIS_RATIO
            )
            y_values = np.concatenate([plotter.get_nominal_values(name)[self.visible_mask] for name in y_names])
            log_y = has_wide_range(y_values, _LOG_AXIS_RATIO / 2)
        points = list[MarkerSeries]()
        curves = list[Curve]()
        scales = (x_scale, y_scale)
        for name in y_names:
            mask = self.visible_mask & plotter.get_present_mask(name)
            is_hidden = (log_x & (x_scale(self.x.value) <= 0)) | (
                log_y & (y_scale(plotter.get_nominal_values(name)) <= 0)
            )
            self.has_hidden_points |= bool(is_hidden[mask].any())
            mask &= ~is_hidden
            series = self._build_series(name, scales, mask)
            points += self._assign_quantity_style(series, name) if len(y_names) > 1 else series
            curves += self._build_reference_curves(name, scales, mask) + build_fit_curves(
                plotter, definition, name, scales
            )
        x_axis = x_scale.build_axis(log=log_x)
        y_axis = y_scale.build_axis(log=log_y)
        if points and not log_y and not any(get_dimension_exponents(plotter.protocol.get_dimension(y_names[0]))):
            y_axis = replace(y_axis, limits=_compute_y_limits(points, curves))
        if points and definition.from_zero:
            x_axis = x_axis if definition.span else _extend_axis_to_zero(x_axis, min(each.x.min() for each in points))
            y_axis = _extend_axis_to_zero(y_axis, min(each.y.min() for each in points))
        return Panel(x_axis, y_axis, points, curves)

    def _build_series(self, name: str, scales: Scales, mask: Mask) -> list[MarkerSeries]:
        y = self.plotter.table.get_column(name)
        groups = self.plotter.analysis.groups
        if self.definition.over == "groups":  # the first visible point of each group carries its mean
            firsts = np.flatnonzero(mask)[np.unique(groups.group_indices[mask], return_index=True)[1]]
            y = groups.compute_mean(y)[groups.group_indices]
            mask = np.isin(np.arange(len(mask)), firsts)
        return self.plotter.build_series(self.x, y, scales, (self.styles, self.fills), mask)

    def _assign_quantity_style(self, series: list[MarkerSeries], name: str) -> list[MarkerSeries]:
        """Distinguish a quantity that shares a panel by its style, or by its fill if the styles show the groups."""
        label = self.plotter.build_quantity_label(name)
        index = self.shared_panel_quantity_count
        self.shared_panel_quantity_count += 1
        if len(self.styles.names) == 1:
            return [replace(each, label=label, style_index=index) for each in series]
        if index == 0:
            self.fill_labels = {}
        self.fill_labels[index % MAX_FILL_COUNT] = label
        return [replace(each, fill_index=index % MAX_FILL_COUNT) for each in series]

    def _build_reference_curves(self, name: str, scales: Scales, mask: Mask) -> list[Curve]:
        """Build the references for `name`. One that is out of range appears only if requested, or if all are."""
        requested = self.definition.references
        x_values = np.where(mask, self.x.value, np.nan)
        curves = []
        relevant = []
        for reference in self.plotter.references:
            if reference.quantity == name and (requested is None or reference.name in requested):
                built = build_reference_curves(self.plotter, self.definition, reference, x_values, scales, self.styles)
                curves += built
                relevant += [curve for curve in built if curve.band or not reference.band]
        return curves if requested or not any(curve.band for curve in curves) else relevant


def _distribute_curves(plotter: Plotter, linear: Panel, log: Panel) -> list[Panel]:
    """With many references, keep in the `linear` panel only the fits and the references with a published range."""
    log_references = [curve for curve in log.curves if curve.role != "fit"]
    if len({curve.name for curve in log_references}) <= _MAX_REFERENCE_COUNT or not log.points:
        return [linear, log]
    names = {reference.name for reference in plotter.references if not reference.assumed_range}
    curves = [curve for curve in linear.curves if curve.role == "fit" or (curve.band and curve.name in names)]
    y_axis = replace(linear.y, limits=(0 if linear.y.limits[0] == 0 else None, None))
    return [replace(linear, y=y_axis, curves=curves), replace(log, curves=log_references)]


def _compute_y_limits(points: Sequence[MarkerSeries], curves: Sequence[Curve]) -> tuple[float | None, float | None]:
    """Return limits that give the minimum relative range, or no limits if the data already span it."""
    ends = [series.y + sign * series.dy for series in points for sign in (-1, 1)]
    ends += [curve.y * (1 + sign * (curve.band or 0)) for curve in curves for sign in (-1, 1)]
    low, high = np.nanquantile(np.concatenate(ends), [0, 1]).tolist()
    middle = (low + high) / 2
    half_range = _MIN_RELATIVE_Y_RANGE * abs(middle)
    return (middle - half_range, middle + half_range) if 1.16 * (high - low) < 2 * half_range else (None, None)


def _extend_axis_to_zero(axis: Axis, minimum: float) -> Axis:
    return axis if axis.log or minimum < 0 else replace(axis, limits=(0, None))
