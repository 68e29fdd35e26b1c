"""Laps: rows of level and time that mark a falling level. Each interval between two marks is a point.

A logged fall is also tested for a wrong datum, which bends the straight line through its marks.
"""

from itertools import pairwise

import numpy as np

from labrig.core.messages import Message
from labrig.formula.parser import parse_formula
from labrig.formula.tree import REPEAT_SCATTER
from labrig.protocol.schema import LapsDefinition
from labrig.reduction.calculator import Calculator, get_formula_mask
from labrig.reduction.evaluation_table import Derivation, EvaluatedRun, EvaluationTable, mask_values
from labrig.runs.datum import DATUM, create_missing_datum_error, is_datum_stated
from labrig.runs.run import RunFormula
from labrig.uncertainty.scatter import compute_group_slopes
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, create_exact, create_measured, expand_to_rows, select_where

_INTEGRATION_STEP_COUNT = 50  # for the integral over one interval

_MIN_MARK_COUNT = 6
_MIN_SIGNIFICANCE = 3.6  # in standard errors; benchmarks/logs.py measures the false-alarm rate
_MAX_SLOPE_SHIFT = 0.01  # relative; a smaller shift is counted as an uncertainty
_ITERATION_COUNT = 5


def evaluate_laps(calculator: Calculator) -> EvaluatedRun:
    """Build the table of points, with a row for each interval, and the table of repeats, with one for each series."""
    table = calculator.table
    laps = calculator.protocol.laps
    if (
        not laps
        or not (
            is_lap := table.get_present_mask(laps.level, laps.time) & calculator.evaluate_condition(laps.when)
        ).any()
    ):
        return EvaluatedRun(table, table)
    firsts, lasts = _find_series_bounds(calculator, laps, is_lap)
    ends = np.concatenate(
        [np.arange(min(first + 1, last), last + 1) for first, last in zip(firsts, lasts, strict=True)]
    )
    points = _build_interval_table(calculator, laps, ends - is_lap[ends], ends)
    repeats = _build_interval_table(calculator, laps, firsts, lasts)
    _add_slopes(calculator, laps, repeats, firsts, lasts)
    return EvaluatedRun(points, repeats, np.maximum(lasts - firsts, 1))


def _find_series_bounds(calculator: Calculator, laps: LapsDefinition, is_lap: Mask) -> tuple[Indices, Indices]:
    """Return the first and last index of each series. One starts at a new label, grid or pipe, or at a time of 0."""
    table = calculator.table
    times = table.get_nominal_values(laps.time)
    levels = table.get_nominal_values(laps.level)
    previous_times = np.roll(times, 1)
    previous_levels = np.roll(levels, 1)
    keys = zip(calculator.labels, table.get_tag_values("grid"), table.get_tag_values("pipe"), strict=True)
    has_same_keys = np.array([False, *(previous == current for previous, current in pairwise(keys))])
    # In a sheet, a second time of 0 at a lower level is more likely a typing error than an abandoned start.
    is_typing_error = (previous_times == 0) & (levels < previous_levels) & (table.run.recording_date is None)
    continues = has_same_keys & is_lap & np.roll(is_lap, 1) & ((times > 0) | is_typing_error)
    cause = Message("the time is not later than at the mark before, so the laps are out of order.")
    remedy = Message("Give the time since the start, and begin each drain-down at a time of 0.")
    table.reject_points("lap-time-order", continues & (times <= previous_times), laps.time, cause, remedy)
    cause = Message("the head is not below that at the mark before, but the level must fall.")
    remedy = Message("Put the laps in order.")
    table.reject_points("lap-level-order", continues & (levels >= previous_levels), laps.level, cause, remedy)
    is_last = ~np.roll(continues, -1)
    is_single = is_lap & ~continues & is_last
    cause = Message("a drain-down in laps needs at least two marks.")
    start, end = map(calculator.protocol.get_identifier, (laps.start, laps.end))
    remedy = Message("Add the other marks, or give {start} and {end}.", start=start, end=end)
    table.reject_points("single-lap-mark", is_single & ((times > 0) | is_single.all()), laps.level, cause, remedy)
    table.add_warning("incomplete-row", Message("left out, as no lap follows this start."), is_single)
    return np.flatnonzero(~continues & ~is_single), np.flatnonzero(is_last & ~is_single)


def _build_interval_table(
    calculator: Calculator, laps: LapsDefinition, starts: Indices, ends: Indices
) -> EvaluationTable:
    """Build a row for each interval from `starts` to `ends`. A row that gives its own start and end is unchanged."""
    table = calculator.table
    intervals = table.select(ends)
    level = table[laps.level]
    time = table[laps.time]
    duration = select_where(intervals.get_present_mask(laps.level), time[ends] - time[starts], time[ends])
    intervals.derivations = [step for step in intervals.derivations if step.name not in (laps.level, laps.time)]
    del intervals.values[laps.time], intervals.values[laps.level]
    intervals.fill_missing(laps.start, level[starts], Message("the mark at which the interval starts"))
    intervals.fill_missing(laps.end, level[ends], Message("the mark at which the interval ends"))
    intervals.fill_missing(laps.time, duration, Message("the duration of the interval"))
    if _is_weight_variable(calculator, laps):
        name = laps.weight
        explanation = Message("the mean of the run's own formula over the fall")
        mean_weight = _compute_mean_weight(calculator, laps, starts, ends)
        intervals.values[name] = select_where(starts < ends, mean_weight, intervals.get_column(name))
        derivation = Derivation(
            name, intervals.get_present_mask(name), (), explanation=explanation, is_run_formula=True
        )
        intervals.derivations = [*(step for step in intervals.derivations if step.name != name), derivation]
    return intervals


def _add_slopes(
    calculator: Calculator, laps: LapsDefinition, repeats: EvaluationTable, firsts: Indices, lasts: Indices
) -> None:
    """Add to `repeats` the least-squares slope of `laps.straight` over time, for each series of three or more marks."""
    fitted = np.flatnonzero(lasts - firsts > 1)
    if not len(fitted):
        return
    mark_indices = np.concatenate([np.arange(firsts[index], lasts[index] + 1) for index in fitted])
    series_indices = np.arange(len(fitted)).repeat((lasts - firsts + 1)[fitted])
    straight = calculator.evaluate_formula(parse_formula(laps.straight))
    line = straight[mark_indices]
    if _is_weight_variable(calculator, laps):
        starts = firsts[fitted][series_indices]
        series_weights = repeats.get_column(laps.weight)[fitted[series_indices]]
        ratios = _compute_mean_weight(calculator, laps, starts, mark_indices) / series_weights
        line = straight[starts] + select_where(starts < mark_indices, (line - straight[starts]) * ratios, line * 0)
    slopes = compute_group_slopes(calculator.table[laps.time][mark_indices], line, series_indices, REPEAT_SCATTER)
    if calculator.table.run.series:
        slopes *= _check_datum(calculator.table, laps, mark_indices, line, series_indices) + 1
    repeats.fill_missing(laps.slope, expand_to_rows(slopes, fitted, len(repeats)), laps.why)


def _find_level_formulas(calculator: Calculator, laps: LapsDefinition) -> list[RunFormula]:
    """Find the run formulas that depend on the level, directly or through other run formulas."""
    formulas = calculator.table.run.formulas
    names = {laps.level}
    for _ in formulas:
        names |= {each.name for each in formulas if not names.isdisjoint(each.formula.names)}
    return [each for each in formulas if each.name in names - {laps.level}]


def _is_weight_variable(calculator: Calculator, laps: LapsDefinition) -> bool:
    """Return whether `laps.weight` depends on the level, as the area of a tapered tank does."""
    rules = calculator.derivation_rules.get(laps.weight, ())
    names = {laps.weight, *(*parse_formula(rule.formula).names for rule in rules)}
    return any(run_formula.name in names for run_formula in _find_level_formulas(calculator, laps))


def _compute_mean_weight(calculator: Calculator, laps: LapsDefinition, starts: Indices, ends: Indices) -> Uncertain:
    """Average `laps.weight` over `laps.straight` from each of `starts` to its end, by the midpoint rule."""
    level = calculator.table[laps.level]
    formulas = _find_level_formulas(calculator, laps)
    intervals, steps = np.divmod(np.arange(len(ends) * _INTEGRATION_STEP_COUNT), _INTEGRATION_STEP_COUNT)
    top = level[starts[intervals]]
    bottom = level[ends[intervals]]

    def evaluate_steps(formula: str, step_fraction: float) -> Uncertain:
        table = calculator.table.select(ends[intervals])
        for run_formula in formulas:
            name = run_formula.name
            table.values[name] = mask_values(table.get_column(name), ~get_formula_mask(table, run_formula))
        # The steps are shortest at the bottom, where the level falls most slowly.
        table.values[laps.level] = (
            bottom + (top - bottom) * (1 - (steps + step_fraction) / _INTEGRATION_STEP_COUNT) ** 2
        )
        step_calculator = Calculator(table, calculator.experiment, calculator.derivation_rules, formulas)
        return step_calculator.evaluate_formula(parse_formula(formula))

    widths = np.nan_to_num(evaluate_steps(laps.straight, 0).value - evaluate_steps(laps.straight, 1).value) + 1e-300
    weighted: Uncertain = evaluate_steps(laps.weight, 0.5) * (widths / np.bincount(intervals, widths)[intervals])
    return weighted.sum_by(intervals, len(ends))


def _check_datum(
    table: EvaluationTable, laps: LapsDefinition, mark_indices: Indices, line: Uncertain, series_indices: Indices
) -> Uncertain:
    """Return the relative error of each series' slope from a slight bend of `line`. Report a strong bend."""
    shifts = np.zeros(series_indices[-1] + 1)
    if parse_formula(laps.straight).names != [laps.level]:
        return create_exact(shifts)
    sample_errors = {source: part for source, part in line.components.items() if source.name.endswith(":samples")}
    times, levels = (table.get_nominal_values(name)[mark_indices] for name in (laps.time, laps.level))
    columns = np.array([times, levels, line.value, Uncertain(line.value, sample_errors).u])
    starts = np.unique(series_indices, return_index=True)[1]
    for index, series in enumerate(np.split(columns, starts[1:], axis=1)):
        offset, shift = _fit_datum(laps, *series)
        row_index = int(table.row_indices[mark_indices[starts[index]]])
        if shift > _MAX_SLOPE_SHIFT:
            _report_bend(table, laps.level, row_index, offset, shift)
        elif not is_datum_stated(table.run, row_index):
            shifts[index] = shift
    title = Message("the bend of the fall")
    remedy = Message("the datum of the heads")
    source = ErrorSource(DATUM, 1, "normal", title=title, remedy=remedy)
    return create_measured(np.zeros(len(shifts)), shifts, source) if shifts.any() else create_exact(shifts)


def _fit_datum(laps: LapsDefinition, times: Array, levels: Array, line: Array, noise: Array) -> tuple[float, float]:
    """Fit the level of the outlet by Gauss-Newton iteration.

    Return that level and the relative change of the slope that it causes, or zeros if it is not significant.
    """
    if len(times) < _MIN_MARK_COUNT or levels.min() <= 0 or not noise.all():
        return 0.0, 0.0

    def compute_steps(offset: float) -> Array:
        values: Array = parse_formula(laps.straight).evaluate({laps.level: levels - offset})
        return np.diff(values)

    def compute_line(offset: float) -> Array:
        return np.append(0, np.cumsum(weights * compute_steps(offset)))

    weights = np.diff(line) / compute_steps(0)  # not constant if the tank's area changes with the level
    offset = 0.0
    delta = 1e-4 * levels.min()
    for iteration in range(_ITERATION_COUNT):
        current = compute_line(offset)
        design = np.c_[np.ones(len(times)), times, (current - compute_line(offset + delta)) / delta] / noise[:, None]
        solution = np.linalg.lstsq(design, current / noise)[0]
        if iteration == 0:
            variance = max(np.sum((current / noise - design @ solution) ** 2) / (len(times) - 3), 1.0)
            if not abs(solution[2]) > _MIN_SIGNIFICANCE * np.sqrt(variance * np.sum(np.linalg.pinv(design)[2] ** 2)):
                return 0.0, 0.0
        offset = float(np.clip(offset + solution[2], -levels.max(), (offset + levels.min()) / 2))
    original_slope, corrected_slope = (np.polyfit(times, compute_line(datum), 1)[0] for datum in (0.0, offset))
    return offset, float(abs(corrected_slope / original_slope - 1))


def _report_bend(table: EvaluationTable, level_name: str, row_index: int, offset: float, shift: float) -> None:
    """Raise an InputError that asks for the datum, or only warn if the run states one."""
    run = table.run
    level = run.protocol.get_quantity(level_name).unit.format_value(float(f"{offset:.2g}"))
    if not is_datum_stated(run, row_index):
        cause = Message(
            "the level falls as if the outlet were at a head of {level}, not 0, which changes μ by {percent:.1f} %. "
            "Either the heads do not count from the outlet, or the tank's area or μ itself changes with the head.",
            level=level,
            percent=100 * shift,
        )
        raise create_missing_datum_error(run, cause, run.get_location(row_index, level_name))
    cause = Message(
        "The level falls as if the outlet were {level} above the stated datum, which would change μ by "
        "{percent:.1f} %. If the datum and the tank's area are right, μ changes with the head, and this is its mean.",
        level=level,
        percent=100 * shift,
    )
    table.add_warning("head-datum", cause, critical=True)
