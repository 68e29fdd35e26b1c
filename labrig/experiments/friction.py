"""Pipe friction: the sections of the pipe, the pressure at each tap, and the pressure-profile and Moody charts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from labrig.core.diagnostics import InputError, Location
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.physics.friction import MIN_TURBULENT_REYNOLDS, colebrook
from labrig.presentation.charts.curves import build_fit_curves, build_published_curve
from labrig.presentation.charts.model import Axis, Chart, Curve, LabelSymbol, MarkerSeries, Panel
from labrig.presentation.charts.plotter import AxisScale, Categories, Plotter
from labrig.presentation.formatting import UncertaintyKind
from labrig.protocol.schema import FigureDefinition
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.experiment import Experiment
from labrig.reduction.result import Result, Study
from labrig.uncertainty.sources import Array, compute_coverage_factor
from labrig.uncertainty.uncertain import Uncertain, attach_interval, create_exact, select_where, sum_pairwise

_MOODY_ROUGHNESSES = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005)
_MAX_PIPE_COUNT = 3  # with more, the references are drawn only for the smoothest and the roughest


@dataclass(frozen=True, slots=True)
class PressureProfile:
    """The taps of one point, from inlet to outlet. Both lines end at the dynamic pressure of the outlet."""

    positions: Array
    computed: Array
    measured: Array | None  # NaN at a tap that was not read
    drops: Sequence[Uncertain]  # measured, from each tap but the last to the outlet


def count_sections(calculator: Calculator) -> None:
    """Fill in `sections` from the number of numbered readings, and reject a count that differs."""
    table = calculator.table
    counts = {name: len(table.get_member_names(name)) for name in ("dp", "h", "section_length")}
    counts["h"] -= 1
    counts = {name: count for name, count in counts.items() if count > 0}
    if len(set(counts.values())) > 1:
        items = (join_messages([calculator.protocol.get_identifier(name), str(counts[name])], ": ") for name in counts)
        raise InputError(
            "section-count-mismatch",
            "the readings differ in their number of sections ({counts}).",
            "Add the missing column, or remove the extra one.",
            Location(table.run.source),
            counts=join_messages(items),
        )
    for count in set(counts.values()):
        cause = Message("the readings are of {count} sections, which is another number.", count=count)
        is_different = table.get_present_mask("sections") & (table.get_nominal_values("sections") != count)
        table.reject_points("section-count-mismatch", is_different, "sections", cause, Message("Correct it."))
        table.fill_missing("sections", create_exact(np.full(len(table), count)), Message("counted from the readings"))


def add_profile_rms(calculator: Calculator) -> None:
    """Fill in the RMS deviation from theory over the taps that were read, including the outlet's deviation of zero."""
    calculator.ensure_computed("sections", "dp_theory", "dp")
    table = calculator.table
    drops = _compute_measured_drops(table) if "dp_theory" in table else []
    if not drops:
        return
    zero = create_exact(np.zeros(len(table)))
    theory = -table["dp_theory"]
    deviations = [
        select_where(drop.present_mask, drop + theory * fraction, zero)
        for drop, fraction in zip(drops, _compute_length_fractions(table, len(drops)), strict=True)
    ]
    tap_counts = 1.0 + sum(drop.present_mask for drop in drops)
    rms = (sum_pairwise([deviation**2 for deviation in deviations]) / tap_counts).sqrt()

    def compute_interval_extent() -> tuple[Array, Array]:
        """Bound the true RMS by the RMS of the errors: first-order propagation misses the RMS of pure noise."""
        variances = sum(deviation.u**2 for deviation in deviations) / tap_counts
        extent = compute_coverage_factor(deviations[0].dof) * np.sqrt(variances)
        return extent, extent

    explanation = Message("the root mean square, over the taps, of the measured pressure less the computed one")
    rms = attach_interval(rms, extent=compute_interval_extent)
    table.fill_missing("profile_rms", rms, explanation, "dp", "dp_theory", mask=drops[0].present_mask)


def compute_pressure_profile(table: EvaluationTable, point_index: int) -> PressureProfile | None:
    """Compute the profile of one point, or return None if its pipe has no sections."""
    if "dp_theory" not in table or not table.get_present_mask("sections")[point_index]:
        return None
    point = table.select(np.array([point_index]))
    names = ("length", "dynamic_pressure", "dp_theory", "sections")
    length, outlet_pressure, theory, section_count = (point.get_nominal_values(name)[0] for name in names)
    downstream = _compute_length_fractions(point, int(section_count))
    fractions = np.append(np.array([getattr(fraction, "value", fraction) for fraction in downstream]), 0.0)
    drops = _compute_measured_drops(point)
    measured = outlet_pressure + np.append([drop.value for drop in drops], 0.0) if drops else None
    return PressureProfile(length * (1 - fractions), outlet_pressure + theory * fractions, measured, drops)


def build_pressure_profile_chart(plotter: Plotter, definition: FigureDefinition) -> Chart | None:
    selected_points, note = plotter.select_representative_points(plotter.get_present_mask("sections"))
    panel = Panel(
        Axis((LabelSymbol("x"), ", ", Message("m")), Message("distance from the inlet")),
        Axis((LabelSymbol("p"), ", ", Message("Pa")), Message("pressure")),
    )
    for style_index, label, point_index in selected_points:
        if profile := compute_pressure_profile(plotter.select_point(point_index), 0):
            y = profile.computed if profile.measured is None else profile.measured
            errors = np.concatenate([*map(plotter.get_error_bars, profile.drops), [0.0]]) if profile.drops else 0.0
            panel.points.append(MarkerSeries(label, profile.positions, y, 0.0, errors, style_index))
            panel.curves.append(Curve("series", "", profile.positions, profile.computed, style_index))
    caption = definition.caption
    if "dp" not in plotter.table:
        caption = Message("The predicted pressure along the pipe, ending at the dynamic pressure of the outlet.")
    return Chart(definition.name, (caption, *note), [panel]) if panel.points else None


def build_moody_chart(plotter: Plotter, definition: FigureDefinition) -> Chart | None:
    """Build the Moody chart, with the predicted λ for a point that has no measured loss."""
    is_measured = plotter.get_present_mask("friction_factor")
    get_column = plotter.table.get_column
    x = get_column("reynolds")
    y = select_where(is_measured, get_column("friction_factor"), get_column("friction_factor_theory"))
    scales = (
        plotter.build_scale("reynolds"),
        AxisScale(LabelSymbol("λ"), Message("friction factor"), name=definition.y[0]),
    )
    x_limits = (min(1e3, x.value.min() / 1.5), max(2e5, x.value.max() * 2))
    kinds = Categories.from_labels([Message("Measured") if flag else Message("Predicted") for flag in is_measured], 2)
    styles = (
        plotter.run_categories if len(plotter.results) > 1 else Categories(kinds.names[:1], np.zeros(len(y), np.intp))
    )
    points = plotter.build_series(x, y, scales, (plotter.sweeps or styles, kinds), y.value > 0)
    roughnesses = np.unique(
        [float(f"{value:.2g}") for value in np.unique(get_column("relative_roughness").value)]
    ).tolist()
    if len(roughnesses) > _MAX_PIPE_COUNT:
        del roughnesses[1:-1]
    curves = [*_iter_reference_curves(plotter, roughness, x_limits, scales) for roughness in roughnesses]
    all_y = np.concatenate([y.value[y.value > 0], [0.016, 0.07], *(curve.y for curve in curves)])
    y_limits = (np.nanmin(all_y) / 1.3, np.nanmax(all_y) * 1.3)
    curves += [
        *_iter_moody_curves(x_limits[1], y_limits),
        *build_fit_curves(plotter, definition, definition.y[0], scales),
    ]
    note = Message(
        "The laws are drawn for ε = {roughness}; the faint curves are Colebrook–White's for the ε written beside them.",
        roughness=FormattedNumber("; ".join(f"{roughness:g}" for roughness in roughnesses)),
    )
    caption = [definition.caption, " ", note]
    if (y.value <= 0).any():
        caption += [" ", Message("A point with no positive λ cannot be drawn on these axes.")]
    panel = Panel(
        scales[0].build_axis(log=True, limits=x_limits), scales[1].build_axis(log=True, limits=y_limits), points, curves
    )
    fills = dict(enumerate(kinds.names)) if len(kinds.names) > 1 else {}
    return Chart(definition.name, tuple(caption), [panel], fills, tall=True)


class FrictionPlotter(Plotter):
    custom_builders = {"pressure-profile": build_pressure_profile_chart, "friction-factor": build_moody_chart}


class FrictionExperiment(Experiment):
    quantity_handlers = {"sections": count_sections, "profile_rms": add_profile_rms}
    # The labels of the simulated rig.
    label_texts = {label: label for label in (Message("damper 1/3"), Message("damper 2/3"), Message("damper open"))}

    def find_redundant_results(self, table: EvaluationTable) -> list[str]:
        """Omit the RMS of the profile for a single section, where it repeats the deviation of the whole drop."""
        return [] if (table.get_nominal_values("sections") > 1).any() else ["profile_rms"]

    def create_plotter(self, analysis: Result | Study, uncertainty_kind: UncertaintyKind) -> Plotter:
        return FrictionPlotter(analysis, uncertainty_kind)


def _compute_measured_drops(table: EvaluationTable) -> list[Uncertain]:
    """Compute the pressure drop from each tap but the last to the outlet."""
    if drops := _sum_to_outlet(table, "dp"):
        return drops
    if any(derivation.is_run_formula and derivation.name == "manometer_reading" for derivation in table.derivations):
        return []  # the levels are the legs of a manometer, not heads
    levels = [table[name] for name in table.get_member_names("h")]
    specific_weight = table["density"] * table["gravity"]
    return [specific_weight * (level - levels[-1]) for level in levels[:-1]]


def _compute_length_fractions(table: EvaluationTable, section_count: int) -> Sequence[Uncertain | float]:
    """Compute the fraction of the length that lies downstream of each tap but the last."""
    lengths = _sum_to_outlet(table, "section_length")
    return [length / lengths[0] for length in lengths] or [1 - index / section_count for index in range(section_count)]


def _sum_to_outlet(table: EvaluationTable, family: str) -> list[Uncertain]:
    sections = [table[name] for name in table.get_member_names(family)]
    return list(accumulate(reversed(sections)))[::-1]


def _iter_reference_curves(
    plotter: Plotter, roughness: float, x_limits: tuple[float, float], scales: tuple[AxisScale, AxisScale]
) -> Iterator[Curve]:
    """Yield each reference for λ over its whole valid range within `x_limits`, not only over that of the points."""
    for reference in plotter.references:
        other_names = set(reference.arguments) - {"reynolds", "relative_roughness"}
        applies = plotter.evaluate_condition(reference.definition.when) & plotter.get_present_mask(
            "reynolds", *other_names
        )
        max_smooth_reynolds = reference.ranges.get("roughness_reynolds", (0, np.inf))[1] / max(roughness, 1e-12)
        low, high = reference.ranges.get("reynolds", x_limits)
        low = max(low, x_limits[0])
        high = min(high, x_limits[1], max_smooth_reynolds)
        if reference.quantity == "friction_factor" and applies.any() and low < high:
            x = np.geomspace(low, high, 60)
            arguments = {name: np.nanmedian(plotter.get_nominal_values(name)) for name in other_names}
            y = reference.model.evaluate(arguments | {"reynolds": x, "relative_roughness": roughness})
            yield build_published_curve(plotter, reference, x, y, scales, reference.band)


def _iter_moody_curves(max_reynolds: float, y_limits: tuple[float, float]) -> Iterator[Curve]:
    """Yield the Colebrook–White curves that end far enough apart for their labels."""
    x = np.geomspace(MIN_TURBULENT_REYNOLDS, 0.999 * max_reynolds, 40)
    previous_end = y_limits[1]
    min_ratio = (y_limits[1] / y_limits[0]) ** 0.05
    for roughness in _MOODY_ROUGHNESSES:
        y = colebrook(x, np.full(len(x), roughness))
        if y_limits[0] < y[-1] < previous_end / min_ratio:
            previous_end = y[-1]
            yield Curve("guide", FormattedNumber(f"{roughness:g}"), x, y)


EXPERIMENT = FrictionExperiment()
