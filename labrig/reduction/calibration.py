"""Convert the calibration results of a run to formulas for a rig file."""

import math
from collections.abc import Iterator
from datetime import date
from pathlib import PurePath

import numpy as np

from labrig.core.diagnostics import InputError, Location
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.messages import Message
from labrig.formula.parser import parse_formula
from labrig.model.units import Unit, parse_any_unit
from labrig.protocol.schema import PLACEHOLDER_PATTERN, CalibrationDefinition, RigFormula
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.fits import Fit
from labrig.reduction.result import Result
from labrig.uncertainty.sources import SQRT_3
from labrig.uncertainty.uncertain import Uncertain

_NORMAL_COVERAGE_FACTOR = 1.959964


@np.errstate(all="ignore")
def build_calibration_formulas(result: Result) -> dict[str, RigFormula]:
    """Return the formulas that `result` calibrates, by their names in the rig file."""
    formulas: dict[str, RigFormula] = {}
    for key, definition in result.protocol.saves.items():
        for table, fit in _iter_calibrations(result, definition):
            name = _substitute_choices(definition.name or key, table)
            if name in formulas:
                remedy = Message("Select the rows of one of them.")
                location = Location(result.run.source)
                alternatives = [SetOption("rows", PLACEHOLDER), SetOption("where", PLACEHOLDER)]
                raise InputError(
                    "ambiguous-calibration",
                    'this run calibrates more than one "{name}".',
                    remedy,
                    location,
                    alternatives=alternatives,
                    name=name,
                )
            if formula := _build_rig_formula(definition, table, fit):
                formulas[name] = formula
    return formulas


def _iter_calibrations(
    result: Result, definition: CalibrationDefinition
) -> Iterator[tuple[EvaluationTable, Fit | None]]:
    """Yield the points of each calibration, with the parameters of its fit as additional columns."""
    repeats = result.evaluated.repeats
    mask = Calculator(repeats).evaluate_condition(definition.when)
    if not definition.fit and mask.any():
        yield repeats.select(np.flatnonzero(mask)), None
    for fit in result.fits:
        if fit.name == definition.fit and mask[fit.point_indices].all():
            table = repeats.select(fit.point_indices)
            table.values.update(fit.broadcast_parameters())
            yield table, fit


def _build_rig_formula(definition: CalibrationDefinition, table: EvaluationTable, fit: Fit | None) -> RigFormula | None:
    """Build the formula, or return None if no rule of `definition` applies or one of its constants has no value."""
    calculator = Calculator(table, is_single_group=True)
    run = table.run
    rules = [rule for rule in definition.formula if calculator.evaluate_condition(rule.when).all()]
    texts = tuple(_substitute_choices(rule.formula, table) for rule in rules)
    if not texts:
        return None
    used_names = {*parse_formula(text).names for text in texts}
    constants = {}
    for name, constant in definition.constants.items():  # each may depend on the preceding ones
        table.values[name] = value = calculator.evaluate_formula(calculator.expand_formula(constant.formula))
        if name in used_names:
            if not np.isfinite(value.value[0]):
                return None
            extra_limit = calculator.evaluate_nominal(constant.limit or "0")[0]
            constants[name] = _format_constant(value[0], parse_any_unit(constant.unit), extra_limit)
    readings = {_substitute_choices(name, table): reading for name, reading in definition.readings.items()}
    # If reading errors explain the scatter, later readings contribute that part themselves.
    has_excess_scatter = fit and any(source.pooled for value in fit.parameters.values() for source in value.components)
    provenance = f"{PurePath(run.source).name}, {run.recording_date or date.today()}."
    if run.synthetic:
        provenance += " Synthetic data."
    if any(table.values[name].lower_bound.any() for name in constants):
        provenance += " Some of its readings had no ±, so the ± here is a lower bound."
    return RigFormula(
        quantity=definition.quantity,
        formula=texts,
        when=_substitute_choices(definition.applies, table),
        constants=dict(constants),
        readings={name: reading for name, reading in readings.items() if name in used_names},
        scatter=f"{100 * min(fit.scatter, 1):.2g} %" if fit and fit.scatter and has_excess_scatter else "",
        ranges={name: _format_range(table, name) for name in definition.ranges if table.get_present_mask(name).any()},
        source=provenance,
    )


def _substitute_choices(text: str, table: EvaluationTable) -> str:
    """Replace each placeholder in `text`, such as {meter}, with the first point's option of that choice."""
    return PLACEHOLDER_PATTERN.sub(lambda match: str(table.get_choice_values(match[1])[0]), text)


def _format_constant(value: Uncertain, unit: Unit, extra_limit: float) -> str:
    """Format `value` with the limit of error that reproduces its U95 when the rig file is read."""
    number = unit.from_si(value.value[0])
    limit = math.hypot(value.U95[0] / _NORMAL_COVERAGE_FACTOR * SQRT_3, extra_limit) / unit.scale
    if limit <= 1e-9 * abs(number):
        return f"{number:.8g} {unit.symbol}".strip()
    decimal_count = max(2 - math.floor(math.log10(limit)), 0)
    return f"{number:.{decimal_count}f} ± {limit:.{decimal_count}f} {unit.symbol}".strip()


def _format_range(table: EvaluationTable, name: str) -> tuple[str, str]:
    unit = table.run.protocol.get_quantity(name).unit
    values = table.get_nominal_values(name)
    low, high = (f"{unit.from_si(end):.4g} {unit.symbol}".strip() for end in (np.nanmin(values), np.nanmax(values)))
    return low, high
