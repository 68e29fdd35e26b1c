"""The charts of grids that the keys of a figure cannot describe, and the labels of the methods in a study."""

from dataclasses import replace
from itertools import compress

import numpy as np

from labrig.core.messages import Message, join_messages
from labrig.presentation.charts.builder import build_profile_chart
from labrig.presentation.charts.model import Chart, Curve, Label, LabelSymbol
from labrig.presentation.charts.plotter import AxisScale, Plotter
from labrig.presentation.charts.scatter import build_scatter_chart
from labrig.presentation.formatting import get_short_title
from labrig.protocol.schema import FigureDefinition
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.labels import build_pipe_names
from labrig.uncertainty.sources import Array


def build_discharge_coefficient_chart(plotter: Plotter, definition: FigureDefinition) -> Chart | None:
    """Plot against the head relative to its maximum, and for a drain-down also against the fall of the level."""
    if np.count_nonzero(plotter.get_present_mask(*definition.y, "head")) < 2:
        return None
    get_column = plotter.table.get_column
    head = get_column("head") / float(np.nanmax(get_column("head").value))
    fall = 1 - get_column("head_end") / get_column("head_start")
    chart, fall_chart = (
        build_scatter_chart(
            plotter, definition, (x, AxisScale((LabelSymbol(numerator), "/", LabelSymbol(denominator))))
        )
        for x, numerator, denominator in ((head, "H", "H_max"), (fall, "ΔH", "H_1"))
    )
    if chart and fall_chart:
        caption = Message(
            "The discharge coefficient against (a) the head, as a part of the greatest, "
            "and (b) the relative fall of the level in a drain-down."
        )
        panel = fall_chart.panels[0]
        chart = replace(
            chart, caption=caption, panels=[*chart.panels, replace(panel, x=replace(panel.x, limits=(0, None)))]
        )
    return chart and replace(chart, tall=len(set(plotter.labels)) > 4)


def build_piezometric_chart(plotter: Plotter, definition: FigureDefinition) -> Chart | None:
    """Plot the taps with the least-squares lines that the reduction extrapolated to the grid."""
    chart = build_profile_chart(plotter, definition)
    if not chart:
        return None
    selected_points, _ = plotter.select_representative_points(plotter.evaluate_condition(definition.when))
    x_scale = plotter.build_scale("tap_1")
    y_scale = plotter.build_scale("h_1")
    curves = []
    for style_index, _, point_index in selected_points:
        x, y = _compute_piezometric_line(plotter.select_point(point_index))
        curves.append(Curve("series", "", x_scale(x), y_scale(y), style_index))
    return replace(chart, panels=[replace(chart.panels[0], curves=curves)])


class GridPlotter(Plotter):
    custom_builders = {
        "discharge-coefficient": build_discharge_coefficient_chart,
        "piezometric-lines": build_piezometric_chart,
    }

    def build_run_labels(self) -> list[Label]:
        """Label each point with its method and its pipe, omitting whichever is the same for all."""
        methods = [*([get_short_title(table.run.protocol)] * len(table)) for table in self.tables]
        pipes = build_pipe_names(self.tables)
        pairs = list(zip(methods, pipes, strict=True))
        is_varied = (len(set(methods)) > 1, len(set(pipes)) > 1)
        labels = {pair: join_messages(compress(pair, is_varied)) for pair in set(pairs)}
        return [labels[pair] for pair in pairs]


def _compute_piezometric_line(point: EvaluationTable) -> Array:
    """Compute the vertices. Each side passes through the centroid of its taps and through its head at the grid."""
    x, y = (
        np.array([point.get_nominal_values(name)[0] for name in point.get_member_names(family)])
        for family in ("tap", "h")
    )
    grid_x = point.get_nominal_values("grid_position")[0]
    vertices = []
    for side, name in ((x < grid_x, "upstream_head"), (x > grid_x, "downstream_head")):
        head = point.get_nominal_values(name)[0]
        ends = [(grid_x, head)]
        if side.any():
            far_x = x[side][np.abs(x[side] - grid_x).argmax()]
            ends.append((far_x, head + (y[side].mean() - head) * (far_x - grid_x) / (x[side].mean() - grid_x)))
        vertices += sorted(ends)
    return np.array(vertices).T
