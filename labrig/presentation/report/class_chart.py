"""The chart of one experiment in a class: every run's main result, and its difference from the reference."""

import math
from collections.abc import Collection, Iterable, Mapping
from statistics import mode

import numpy as np

from labrig.core.messages import FormattedNumber, Message
from labrig.model.quantities import Quantity
from labrig.presentation.charts.model import Axis, Chart, Curve, Label, LabelSymbol, MarkerSeries, Panel, has_wide_range
from labrig.presentation.charts.plotter import MAX_SERIES_COUNT
from labrig.presentation.report.run_summary import MAX_PLOTTED_POINT_COUNT, ReferenceSummary, RunSummary
from labrig.uncertainty.sources import Array

type NumberedRuns = Mapping[int, RunSummary]  # by their numbers in the table

_MAX_DEVIATION_PERCENT = 60.0  # larger differences are clipped, so that one input error does not flatten the rest
_MAX_MEDIAN_RATIO = 10  # larger results are omitted
_LOG_AXIS_RATIO = 10
_CURVE_BIN_COUNT = 12
_FLAGGED_LABEL = Message("needs a look")


def build_class_chart(runs: NumberedRuns, flagged_sources: Collection[str]) -> Chart | None:
    """Plot the runs that have the most common main result. Those in `flagged_sources` get open markers."""
    quantity = mode(run.main_quantity for run in runs.values())
    plotted_runs = {number: run for number, run in runs.items() if run.main_quantity == quantity}
    return _ClassChartBuilder(plotted_runs, quantity, flagged_sources).build_chart() if quantity else None


def collect_references(runs: Iterable[RunSummary]) -> list[ReferenceSummary]:
    """List the references that are the best match for any group of `runs`."""
    deviations = (run.details.deviations for run in runs)
    return list(
        dict.fromkeys(item.references[index] for item in deviations for index in np.unique(item.reference_indices))
    )


class _ClassChartBuilder:
    def __init__(self, runs: NumberedRuns, quantity: Quantity, flagged_sources: Collection[str]) -> None:
        self.runs = runs
        self.quantity = quantity
        self.flagged_numbers = {number for number, run in runs.items() if run.source in flagged_sources}
        self.has_distinct_styles = len(runs) <= MAX_SERIES_COUNT
        self.run_limits = (min(runs) - 0.6, max(runs) + 0.6)
        self.run_axis = Axis(Message("number of the run"), limits=self.run_limits, is_integer=True)

    def build_chart(self) -> Chart:
        details = [run.details for run in self.runs.values()]
        panels = [self._build_results_panel()]
        notes = []
        if references := collect_references(self.runs.values()):
            panels.append(self._build_deviations_panel(references))
            notes.append(
                Message("Panel (b) has each point's difference from the published law, which is the line at zero.")
            )
            differences = np.concatenate([item.deviations.relative_differences for item in details])
            if 100 * np.abs(differences).max() > _MAX_DEVIATION_PERCENT:
                notes.append(
                    Message("A difference of over {edge:g} % is drawn at the edge.", edge=_MAX_DEVIATION_PERCENT)
                )
        if panels[0].point_count < sum(len(item.y) for item in details):
            notes.append(Message("Results that are implausible or do not fit the axes are left out."))
        caption = (self.quantity.title, " ", LabelSymbol(self.quantity.symbol), Message(" of every run."))
        fills: dict[int, Label] = {1: _FLAGGED_LABEL} if self.has_distinct_styles and self.flagged_numbers else {}
        full_caption = (*caption, *(*(" ", note) for note in notes))
        return Chart("class", full_caption, panels, fills, tall=True, translations=details[0].translations)

    def _build_series(self, number: int, x: Array, y: Array, dy: Array) -> MarkerSeries:
        fill_index = int(number in self.flagged_numbers)
        label = _FLAGGED_LABEL if fill_index else ""
        style_index = fill_index
        if self.has_distinct_styles:
            label = Message("no. {number}", number=number)
            style_index = list(self.runs).index(number)
        return MarkerSeries(label, x, y, 0.0, np.nan_to_num(dy, posinf=0), style_index, fill_index)

    def _build_results_panel(self) -> Panel:
        """Plot the main result against its most common independent variable, or else against the run number."""
        unit = self.quantity.unit
        x_quantity = mode(run.details.x_quantity for run in self.runs.values())
        plausible_runs = {
            number: run for number, run in self.runs.items() if not any(item.is_critical for item in run.warnings)
        } or self.runs
        max_magnitude = _MAX_MEDIAN_RATIO * np.median([np.abs(run.details.y).max() for run in plausible_runs.values()])
        series = []
        for number, run in plausible_runs.items():
            details = run.details
            if x_quantity and x_quantity.name not in details.x:
                continue
            x = (
                x_quantity.unit.from_si(details.x[x_quantity.name])
                if x_quantity
                else np.full(len(details.y), number, float)
            )
            mask = (np.abs(details.y) <= max_magnitude) & ~np.isnan(x)
            series.append(
                self._build_series(number, x[mask], unit.from_si(details.y[mask]), details.dy[mask] / unit.scale)
            )
        y_axis = _build_quantity_axis(self.quantity)
        if not x_quantity:
            median = np.median(np.concatenate([run.details.y for run in self.runs.values()]))
            line = Curve(
                "fit", Message("median of the class"), np.array(self.run_limits), unit.from_si(np.full(2, median))
            )
            return Panel(self.run_axis, y_axis, series, [line])
        is_logarithmic = has_wide_range(np.concatenate([np.empty(0), *(item.x for item in series)]), _LOG_AXIS_RATIO)
        curve_runs = [run for run in plausible_runs.values() if run.details.x_quantity == x_quantity]
        curves = self._build_reference_curves(curve_runs, x_quantity)
        return Panel(_build_quantity_axis(x_quantity, is_logarithmic=is_logarithmic), y_axis, series, curves)

    def _build_reference_curves(self, runs: Collection[RunSummary], x_quantity: Quantity) -> list[Curve]:
        """Draw each reference through its binned values at the class's own points, since the rigs may differ."""
        curves: list[Curve] = []
        for reference in (item for item in collect_references(runs) if item.quantity == self.quantity):
            points = np.concatenate([
                np.column_stack([item.x, item.expected])[item.reference_indices == item.references.index(reference)]
                for item in (run.details.deviations for run in runs)
                if reference in item.references
            ])  # fmt: skip
            points = points[points[:, 0].argsort()]
            bins = [points[:1], *np.array_split(points, min(len(points), _CURVE_BIN_COUNT)), points[-1:]]
            x, y = np.transpose([np.median(bin_points, axis=0) for bin_points in bins])
            label = (reference.title, ", ±", FormattedNumber(f"{100 * reference.band:g}\u00a0%"))
            x = x_quantity.unit.from_si(x)
            y = self.quantity.unit.from_si(y)
            curves.append(Curve("published", label, x, y, None, len(curves), reference.band))
        return curves

    def _build_deviations_panel(self, references: list[ReferenceSummary]) -> Panel:
        series = []
        for number, run in self.runs.items():
            deviations = run.details.deviations
            stride = math.ceil(len(deviations.expected) / MAX_PLOTTED_POINT_COUNT) or 1
            y = 100 * deviations.relative_differences[::stride]
            dy = 100 * deviations.relative_uncertainties[::stride]
            x = number + (np.linspace(-0.25, 0.25, len(y)) if len(y) > 1 else np.zeros(len(y)))
            clipped_y = y.clip(-_MAX_DEVIATION_PERCENT, _MAX_DEVIATION_PERCENT)
            series.append(self._build_series(number, x, clipped_y, np.where(y == clipped_y, dy, 0)))
        band = 100 * max(reference.band for reference in references)
        ends = np.array(self.run_limits)
        curves = [Curve("published", "", ends, np.zeros(2))]
        curves += [
            Curve("published", Message("band of the check"), ends, np.full(2, y), dashes=2) for y in (-band, band)
        ]
        extent = max((np.abs(item.y) + item.dy).max(initial=0) for item in series)
        limit = 1.1 * max(band, min(extent, _MAX_DEVIATION_PERCENT))
        label = (Message("difference of "), LabelSymbol(references[0].quantity.symbol), ", %")
        return Panel(self.run_axis, Axis(label, limits=(-limit, limit)), series, curves)


def _build_quantity_axis(quantity: Quantity, *, is_logarithmic: bool = False) -> Axis:
    unit = (", ", quantity.unit.localizable_symbol) if quantity.unit.symbol else ()
    return Axis((LabelSymbol(quantity.symbol), *unit), quantity.title, is_logarithmic)
