"""Detect results that are unphysical, far from their reference or unlike the sheet's own, and suggest the cause."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Location, Severity
from labrig.core.fixes import PLACEHOLDER, IgnoreColumn, SetValue
from labrig.core.messages import Identifier, Message, join_messages
from labrig.formula.parser import parse_formula
from labrig.model.quantities import split_member_name
from labrig.model.quantity_traits import get_traits
from labrig.model.units import parse_unit
from labrig.reduction.calculator import Calculator
from labrig.reduction.comparisons import Comparison, compare_with_references
from labrig.reduction.evaluation_table import EvaluatedRun, EvaluationNotes, EvaluationTable
from labrig.reduction.grouping import Groups
from labrig.runs.run import ReportedColumn, Run
from labrig.uncertainty.sources import Array
from labrig.uncertainty.uncertain import create_exact

_IMPLAUSIBLE_FACTOR = 6.0  # the ratio to the physically expected value above which a warning is given
_SUSPECT_FACTOR = 3.0  # the same for the ratio to a reference
_PLAUSIBLE_FACTOR = 1.6  # the ratio to a reference below which a candidate explains the deviation
_MAX_TRIAL_POINT_COUNT = 20
_MAX_SUGGESTION_COUNT = 3
_CONFUSABLE_UNITS = {
    "length": "mm cm m in ft",
    "area": "cm² m² mm² dm²",
    "volume": "L mL m³ gal",
    "time": "s min",
    "mass": "g kg lb",
    "velocity": "m/s cm/s mm/s ft/min",
    "flow": "L/s L/min L/h m³/s m³/h mL/s",
    "pressure": "Pa hPa kPa mmH₂O bar inH₂O psi",
    "density": "kg/m³ g/cm³",
    "viscosity": "Pa·s mPa·s µPa·s",
    "kinematic viscosity": "m²/s mm²/s cm²/s",
    "power": "W kW",
    "force": "N mN gf",
}

_READING_TOLERANCE = 0.01  # relative, for a quantity that could itself be read, such as a flow
_RESULT_TOLERANCE = 0.03  # relative; it covers rounded properties of the fluid
_CRITICAL_DIFFERENCE = 0.25  # relative; a reading that is so far off suggests that the wrong column is in use


@dataclass(frozen=True, slots=True)
class _Candidate:
    """A possible correction of the input: the quantity `family` times `scale`, or an option for an omitted choice."""

    description: Message
    family: str = ""
    scale: float = 1.0
    choices: tuple[SetValue, ...] = ()


def check_plausibility(
    readings: EvaluationTable,
    evaluated: EvaluatedRun,
    comparisons: Sequence[Comparison],
    evaluate_readings: Callable[[EvaluationTable], EvaluatedRun],
) -> None:
    """Warn of results that cannot be right. `evaluate_readings` repeats the calculation for modified `readings`."""
    table = evaluated.points
    mask = _compute_physical_deviation(evaluated) > _IMPLAUSIBLE_FACTOR
    code = "implausible"
    cause = Message("the result is far from anything physical.")
    compute_deviation = _compute_physical_deviation
    max_deviation = _SUSPECT_FACTOR
    if not mask.any():
        table = evaluated.repeats
        factors = _compute_reference_factors(comparisons, len(table))
        for row, comparison in zip(factors, comparisons, strict=False):
            if comparison.reference:
                row[np.isfinite(row) & ~comparison.disagreeing_points] = 1
        nearest_factors = factors.min(axis=0)
        mask = np.isfinite(nearest_factors) & (nearest_factors > _SUSPECT_FACTOR)
        if not mask.any():
            return
        nearest = comparisons[int(factors[:, mask.argmax()].argmin())]
        code = "far-from-reference"
        compute_deviation = _compute_reference_deviation
        max_deviation = _PLAUSIBLE_FACTOR
        cause = Message(
            "{symbol} is off from {title} by a factor of {factor:.3g}.",
            symbol=table.run.protocol.get_quantity(nearest.quantity).symbol,
            title=nearest.title,
            factor=float(nearest_factors[mask][0]),
        )
    trials = []
    if mask.mean() >= 0.5:  # a wrong unit affects most points, and an error in one cell only its own
        for candidate, trial in _iter_trials(
            readings, int(readings.row_indices.searchsorted(table.row_indices[mask][0]))
        ):
            with suppress(InputError):  # a candidate that makes the input invalid is not the explanation
                trials.append((np.median(compute_deviation(evaluate_readings(trial))), candidate))
    trials.sort(key=lambda trial: round(np.log(trial[0]), 1))
    best = [candidate for deviation, candidate in trials[:_MAX_SUGGESTION_COUNT] if deviation < max_deviation]
    remedy = Message("Check the readings and their units.")
    if best:
        culprits = join_messages([candidate.description for candidate in best], "; ")
        remedy = Message("It would be plausible with {culprits}.", culprits=culprits)
    alternatives = [*candidate.choices for candidate in best]
    table.add_warning(code, cause, mask, remedy=remedy, alternatives=alternatives, critical=True)


def _compute_physical_deviation(evaluated: EvaluatedRun) -> Array:
    """Return for each point the largest factor by which a `plausibility` ratio of the protocol differs from 1."""
    table = evaluated.points
    ratios = map(Calculator(table).evaluate_rules, table.run.protocol.plausibility.values())
    return np.asarray(np.fmax.reduce([np.ones(len(table)), *map(_compute_deviation_factor, ratios)]))


def _compute_reference_deviation(evaluated: EvaluatedRun) -> Array:
    """Return for each repeat the factor to its nearest reference, or infinity if none applies."""
    table = evaluated.repeats
    single_points = Groups(table.values, {"label": list(map(str, range(len(table))))})
    return np.asarray(_compute_reference_factors(compare_with_references(table, single_points), len(table)).min(axis=0))


def _compute_reference_factors(comparisons: Sequence[Comparison], point_count: int) -> Array:
    """Return the deviation factors, with a row per comparison and a column per point. Infinity means not tested."""
    factors = np.full((len(comparisons) + 1, point_count), np.inf)
    for row, comparison in zip(factors, comparisons, strict=False):
        if comparison.reference and comparison.band is not None:
            by_check = _compute_deviation_factor(comparison.values / comparison.expected)
            by_check = np.where(comparison.in_range & ~np.isnan(by_check), by_check, np.inf)
            row[:] = np.append(by_check, np.inf)[comparison.check_indices]
    return factors


def _compute_deviation_factor(ratio: Array) -> Array:
    """Return max(ratio, 1/ratio), or NaN for a result of the wrong sign, which has a warning of its own."""
    return np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.nan)


def _iter_trials(readings: EvaluationTable, first_index: int) -> Iterator[tuple[_Candidate, EvaluationTable]]:
    """Yield each candidate with a table of a few points from `first_index` on, to which it has been applied."""
    run = readings.run
    sample = slice(max(0, first_index - 1), first_index + _MAX_TRIAL_POINT_COUNT)
    for candidate in _iter_candidates(readings):
        values = {
            name: create_exact(
                column.value[sample] * (candidate.scale if split_member_name(name)[0] == candidate.family else 1)
            )
            for name, column in readings.values.items()
        }
        choices = readings.notes.choices | {fix.name: np.full(len(run), fix.value) for fix in candidate.choices}
        yield (
            candidate,
            EvaluationTable(run, readings.row_indices[sample], values, notes=EvaluationNotes(choices=choices)),
        )


def _iter_candidates(readings: EvaluationTable) -> Iterator[_Candidate]:
    run = readings.run
    protocol = readings.run.protocol
    for name, choice in protocol.choices.items():
        if name in protocol.tags and name not in run.tags and choice.default and not choice.from_label:
            for option, title in choice.options.items():
                if option != choice.default:
                    description = join_messages([protocol.get_identifier(name), Identifier(option, title)], " = ")
                    yield _Candidate(description, choices=(SetValue(name, option),))
    for family, written in {split_member_name(name)[0]: column.unit for name, column in run.columns.items()}.items():
        identifier = protocol.get_identifier(family)
        for symbol in _CONFUSABLE_UNITS.get(written.dimension, "").split():
            meant = parse_unit(symbol, written.dimension)
            if replace(meant, symbol=written.symbol) != written:
                description = Message(
                    "{name} in {meant}, not {written}",
                    name=identifier,
                    meant=meant.localizable_symbol,
                    written=written.localizable_symbol,
                )
                yield _Candidate(description, family, meant.scale / written.scale)
        if family.endswith("diameter"):
            yield _Candidate(Message("twice the {name}, if a radius was given", name=identifier), family, 2.0)


class _Mismatch(NamedTuple):
    name: str
    text: str
    expected: str
    location: Location
    is_critical: bool


def check_reported_values(run: Run, points: EvaluationTable) -> Iterator[Diagnostic]:
    """Yield one warning for all the reported columns of `run` that differ from `points` by more than rounding."""
    mismatches: list[_Mismatch] = []
    for column in run.reported_columns:
        is_reading = run.protocol.has_reading(column.name)
        computed = _compute_values(column.name, points) if len(run) == len(points.run) else None
        if computed is not None and not column.is_constant:
            mismatches += _find_first_mismatch(column, computed[column.row_indices], is_reading)
        elif is_reading:
            cause = Message("not used, and not compared with the readings that are used in its place.")
            yield Diagnostic("unused-column", cause, location=Location(run.source) | column.locations[0])
    if not mismatches:
        return
    worst = max(mismatches, key=lambda mismatch: mismatch.is_critical)
    cause = Message(
        "the sheet has {text}, but its readings give {value}, which is used. These columns differ: {names}.",
        text=worst.text,
        value=worst.expected,
        names=join_messages(dict.fromkeys(run.protocol.get_identifier(mismatch.name) for mismatch in mismatches)),
    )
    yield Diagnostic(
        "reported-mismatch",
        cause,
        Message("Check your calculation, and the units of the readings."),
        Location(run.source) | worst.location,
        alternatives=(IgnoreColumn(PLACEHOLDER),) if worst.is_critical else (),
        severity=Severity.CRITICAL_WARNING if worst.is_critical else Severity.WARNING,
    )


def _compute_values(name: str, points: EvaluationTable) -> Array | None:
    """Compute `name` for each row of the run, or return None if `points` does not give it."""
    formula = parse_formula(name if name in points else get_traits(name).check_formula or name)
    if not all(operand in points for operand in formula.names):
        return None
    values = np.full(len(points.run), np.nan)
    values[points.row_indices] = formula.evaluate(
        {operand: points.get_nominal_values(operand) for operand in formula.names}
    )
    return values


def _find_first_mismatch(column: ReportedColumn, expected: Array, is_reading: bool) -> list[_Mismatch]:
    if not column.unit:
        return []
    differences = np.abs(column.values - expected)
    tolerances = (_READING_TOLERANCE if is_reading else _RESULT_TOLERANCE) * np.abs(expected)
    for index in np.flatnonzero(differences > tolerances).tolist():
        mantissa, _, exponent = column.texts[index].split()[0].lower().replace(",", ".").partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2])) * column.unit.scale
        if differences[index] > tolerances[index] + last_digit / 2:
            value = column.unit.format_value(float(f"{expected[index]:.4g}"))
            is_critical = is_reading and differences[index] > _CRITICAL_DIFFERENCE * abs(expected[index])
            return [_Mismatch(column.name, column.texts[index], value, column.locations[index], bool(is_critical))]
    return []
