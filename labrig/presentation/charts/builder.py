"""Build the charts of a run or a study: those that its protocol defines, and default ones for the other results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from labrig.core.messages import Message
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.presentation.charts.model import (
    Axis,
    Chart,
    Curve,
    Label,
    LabelSymbol,
    MarkerSeries,
    Panel,
    get_label_parts,
    has_wide_range,
)
from labrig.presentation.charts.plotter import AxisScale, Plotter, get_plotter
from labrig.presentation.charts.scatter import POINT_NUMBER_AXIS, build_scatter_chart, group_by_dimension
from labrig.presentation.formatting import UncertaintyKind, get_featured_names
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import FigureDefinition
from labrig.reduction.result import Result, Study
from labrig.runs.run import SeriesSummary
from labrig.uncertainty.sources import Array

_MAX_DEFAULT_FIGURE_COUNT = 4
_MIN_RELATIVE_VARIATION = 0.05  # of a quantity that serves as the default x
_DEFAULT_LOG_AXIS_RATIO = 30
_OUTLINE_HEIGHT = 0.3  # relative to a normal panel
_MAX_PANEL_COUNT = 6
_MAX_SPIKE_COUNT = 150  # that are marked in one panel


@np.errstate(all="ignore")  # a reference may be undefined along part of an axis
def charts_of(analysis: Result | Study, kind: UncertaintyKind = "gum") -> list[Chart]:
    """Build all the charts of `analysis`. `kind` selects the error bars: the GUM's U95, or the limit of error."""
    plotter = get_plotter(analysis, kind)
    protocols = {result.protocol.name: result.protocol for result in plotter.results}
    plotters = {name: plotter.copy_for_protocol(protocol) for name, protocol in protocols.items()}
    figures = {figure: plotters[name] for name, protocol in protocols.items() for figure in protocol.figures}
    user_figures = {*protocol.file.figures for protocol in protocols.values()}
    built = {
        figure: chart for figure in figures if (chart := _build_chart(figures[figure], figure, figure in user_figures))
    }
    for name in _find_unplotted_names(plotter, list(built), has_user_figures=bool(user_figures)):
        owner = next((plotters[result.protocol.name] for result in plotter.results if name in result.points), plotter)
        figure = build_default_figure(owner, name)
        if chart := _build_chart(owner, figure, is_user_defined=True):
            built[figure] = chart
    charts: dict[str, Chart] = {}
    for number, (figure, chart) in enumerate(built.items(), 1):
        name = figure.name or (figure.y[0].replace("_", "-") if figure.y[0].isascii() else f"result-{number}")
        charts[f"{name}-{number}" if name in charts else name] = chart
    logged_runs = [result.run for result in plotter.results if result.run.series][:_MAX_DEFAULT_FIGURE_COUNT]
    for number, run in enumerate(logged_runs, 1):
        charts[f"series-{number}" if len(logged_runs) > 1 else "series"] = build_time_series_chart(
            run.series, run.protocol
        )
    translations: dict[str, dict[str, str]] = {}
    for protocol in protocols.values():
        for language, table in protocol.translations.items():
            translations.setdefault(language, {}).update(table)
    return [replace(chart, name=name, translations=translations) for name, chart in charts.items()]


@np.errstate(all="ignore")
def build_point_number_chart(analysis: Result | Study, name: str) -> Chart | None:
    """Plot the result `name` against the point number, even for a single point."""
    plotter = get_plotter(analysis)
    return build_scatter_chart(plotter, build_default_figure(plotter, name, POINT_NUMBER_AXIS))


def build_default_figure(plotter: Plotter, y: str, x: str = "") -> FigureDefinition:
    """Define a figure of `y` with all its fits. `x` defaults to a varied quantity, or else to the point number."""
    protocol = plotter.protocol
    x = x or next(_iter_varied_names(plotter, y), POINT_NUMBER_AXIS)
    fit_names = tuple(name for name, fit in protocol.fits.items() if protocol.parse_fit_model(fit)[0] == y)
    return FigureDefinition(
        x=x,
        y=(y,),
        fit=() if x == POINT_NUMBER_AXIS else fit_names,
        log="x" if has_wide_range(plotter.get_nominal_values(x), _DEFAULT_LOG_AXIS_RATIO) else "",
        over="groups" if y in protocol.group_level_results else "points",
    )


def build_profile_chart(plotter: Plotter, definition: FigureDefinition) -> Chart | None:
    """Plot numbered readings as a line through the taps of a few points. Return None if no point has two of them."""
    counts = {y: len(plotter.table.get_member_names(y.removesuffix(FAMILY_SUFFIX))) for y in definition.y}
    tap_count = max(counts.values())
    matrices = {y: _build_member_matrix(plotter, y, tap_count) for y, count in counts.items() if count}
    mask = np.any([np.isfinite(values).sum(axis=1) > 1 for values, _ in matrices.values()], axis=0)
    mask = mask & plotter.evaluate_condition(definition.when)
    if not mask.any():
        return None
    selected, note = plotter.select_representative_points(mask)
    point_indices = [point_index for *_, point_index in selected]
    x = _build_member_matrix(plotter, definition.x, tap_count)[0]
    x_scale = plotter.build_scale(definition.x, values=x)
    if np.isnan(x[point_indices]).any():
        x[:] = np.arange(1, tap_count + 1)
        x_scale = AxisScale(Message("number of the tap"), is_integer=True)
    x_axis = x_scale.build_axis(log=definition.log in ("x", "both"))
    log_y = definition.log in ("y", "both")
    panels = []
    fill_labels = dict[int, Label]()
    for names in group_by_dimension(plotter, list(matrices)):
        y_scale = plotter.build_scale(*names, values=np.concatenate([matrices[name][0] for name in names]))
        panel = Panel(
            x_axis, y_scale.build_axis(log=log_y, limits=(0 if definition.from_zero and not log_y else None, None))
        )
        for name in names:
            (y, dy) = matrices[name]
            fill_index = 0
            if len(names) > 1:
                fill_index = list(matrices).index(name)
                fill_labels[fill_index] = plotter.build_quantity_label(name)
            for style_index, label, point_index in selected:
                cells = point_index, np.isfinite(y[point_index])
                xs = x_scale(x[cells])
                ys = y_scale(y[cells])
                errors = dy[cells] * y_scale.factor
                row_numbers = np.full(len(xs), plotter.row_numbers[point_index])
                panel.points.append(MarkerSeries(label, xs, ys, 0.0, errors, style_index, fill_index, row_numbers))
                panel.curves.append(Curve("series", "", xs, ys, style_index, fill_index))
        panels.append(panel)
    bores = _build_member_matrix(plotter, definition.outline, tap_count)[0][point_indices[0]]
    if np.isfinite(bores).all():
        y_scale = plotter.build_scale(definition.outline, values=bores)
        xs = x_scale(x[point_indices[0]])
        outline = Curve("outline", "", np.append(xs, xs[::-1]), y_scale(np.append(bores, -bores[::-1]) / 2))
        symbol, *unit = get_label_parts(y_scale.label)
        y_axis = replace(y_scale, label=("±", symbol, "/2", *unit), title="").build_axis()
        panels.append(Panel(x_axis, y_axis, [], [outline], _OUTLINE_HEIGHT))
    caption = definition.caption or plotter.build_caption(list(matrices), get_label_parts(x_scale.label)[0])
    return Chart(definition.name, (*get_label_parts(caption), *note), panels, fill_labels, stacked=len(panels) > 1)


def build_time_series_chart(summaries: Sequence[SeriesSummary], protocol: CompiledProtocol) -> Chart:
    """Plot each logged quantity against time in its own panel. Several logs are overlaid in different colours."""
    names = list(dict.fromkeys(*summary.samples for summary in summaries))[:_MAX_PANEL_COUNT]
    caption = Message("The logged series. The stretches that were used are in colour, and those left out are grey.")
    return Chart(
        "series", caption, [_build_time_series_panel(name, summaries, protocol) for name in names], stacked=True
    )


def _build_chart(plotter: Plotter, definition: FigureDefinition, is_user_defined: bool) -> Chart | None:
    """Build one chart, or return None if it would show only a single point and no curve."""
    if definition.name in plotter.custom_builders and not is_user_defined:
        return plotter.custom_builders[definition.name](plotter, definition)
    build = build_profile_chart if plotter.protocol.is_family(definition.x) else build_scatter_chart
    chart = build(plotter, definition)
    return chart if chart and any(panel.point_count > 1 or panel.curves for panel in chart.panels) else None


def _find_unplotted_names(
    plotter: Plotter, figures: Sequence[FigureDefinition], *, has_user_figures: bool
) -> list[str]:
    """Find the tested results that `figures` omit, and the user's own results and fits if they define no figures."""
    protocol = plotter.protocol
    names = list[str]()
    if not has_user_figures:
        names = [
            name
            for name in dict.fromkeys(*get_featured_names(result) for result in plotter.results)
            if name in protocol.declared_results
            and any(_iter_varied_names(plotter, name))
            and np.nanstd(plotter.get_nominal_values(name))
        ][-_MAX_DEFAULT_FIGURE_COUNT:]
        names += [
            protocol.parse_fit_model(protocol.fits[name])[0] for name in protocol.file.fits if name in protocol.fits
        ]
    names += plotter.tested_references.values()
    if not figures and not names:
        names = get_featured_names(plotter.results[0])[-1:]
    return [name for name in dict.fromkeys(names) if all(name not in figure.y for figure in figures)]


def _iter_varied_names(plotter: Plotter, y: str) -> Iterator[str]:
    """Yield the candidates for x that vary: arguments of references and fits, Re, inputs of `y`, and then readings."""
    protocol = plotter.protocol
    names = [*(*reference.arguments, *reference.ranges) for reference in plotter.references if reference.quantity == y]
    fits = map(protocol.parse_fit_model, protocol.fits.values())
    names += [*model.names for quantity, model, _ in fits if quantity == y]
    names.append("reynolds")
    names += [*step.inputs for table in plotter.tables for step in table.derivations if step.name == y]
    names += [*table.run.columns for table in plotter.tables]
    for name in dict.fromkeys(names):
        if y in protocol.group_level_results:
            values = plotter.analysis.groups.get_nominal_values(name)
        else:
            values = plotter.get_nominal_values(name)[plotter.get_present_mask(y)]
        values = values[~np.isnan(values)]
        if name != y and len(values) and np.ptp(values) > _MIN_RELATIVE_VARIATION * np.abs(values).max():
            yield name


def _build_member_matrix(plotter: Plotter, family: str, count: int) -> tuple[Array, Array]:
    """Return the values of `family` and their error bars, with a row for each point and a column for each tap."""
    columns = [plotter.table.get_column(f"{family.removesuffix(FAMILY_SUFFIX)}_{index + 1}") for index in range(count)]
    return np.transpose([column.value for column in columns]), np.transpose([*map(plotter.get_error_bars, columns)])


def _build_time_series_panel(name: str, summaries: Sequence[SeriesSummary], protocol: CompiledProtocol) -> Panel:
    logs = [summary for summary in summaries if name in summary.samples]
    quantity = protocol.get_quantity(name)
    unit = logs[0].samples[name].unit
    y_label = (LabelSymbol(quantity.symbol), unit.symbol and ", ", unit.localizable_symbol)
    x_axis = Axis((LabelSymbol("t"), ", ", Message("s")), Message("time"))
    panel = Panel(x_axis, Axis(y_label, quantity.title if quantity.title != quantity.symbol else ""))
    labels = list(dict.fromkeys(summary.label for summary in summaries))
    for summary in logs:
        samples = summary.samples[name]
        spikes = summary.spikes.get(name)
        values = unit.from_si(samples.values)
        is_valid = ~np.isin(samples.time, spikes.time if spikes else [])
        panel.curves.append(Curve("guide", "", samples.time, values))
        valid_times = samples.time[is_valid]
        times = []
        for segment in summary.stretches:
            if segment.used:  # a slowly sampled quantity may have no sample inside, so both ends are interpolated
                first, last = valid_times.searchsorted([segment.start, segment.end])
                times += [segment.start, *valid_times[first:last], segment.end, np.nan]
        if times and is_valid.any():
            label = (summary.label, ": ", Message("used")) if len(labels) > 1 else Message("used")
            used_values = np.interp(times, valid_times, values[is_valid])
            panel.curves.append(Curve("fit", label, np.array(times), used_values, labels.index(summary.label)))
        if spikes:
            step = len(spikes) * len(logs) // _MAX_SPIKE_COUNT + 1
            x = spikes.time[::step]
            y = unit.from_si(spikes.values[::step])
            panel.points.append(MarkerSeries(Message("spike, left out"), x, y, style_index=1, fill_index=1))
    return panel
