"""The user's formulas: those of a run, which are evaluated before anything else, and the calibrations of a rig."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.fixes import Option, SetValue
from labrig.core.messages import Message, join_messages
from labrig.formula.dimension_analysis import check_dimension, detect_unit_conversions, infer_dimension
from labrig.formula.parser import parse_formula
from labrig.model.units import get_si_unit
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import add_reading
from labrig.protocol.includes import describe_rig_formula
from labrig.protocol.schema import RigFormula
from labrig.reduction.calculator import Calculator, get_formula_mask
from labrig.reduction.comparisons import list_missing_readings
from labrig.reduction.evaluation_table import EvaluationTable, mask_values
from labrig.reduction.experiment import Experiment
from labrig.reduction.input_requirements import InputRequirement, describe_missing_inputs
from labrig.reduction.readings import check_value_bounds
from labrig.runs.run import Run, RunFormula
from labrig.uncertainty.sources import Mask

MAX_RUN_FORMULA_COUNT = 100
_RANGE_TOLERANCE = 0.02  # relative; a point at the end of a calibrated range must not warn by chance


def declare_formula_quantities(run: Run) -> Run:
    """Check the dimensions of the formulas of `run`, and add the new names that they define to its protocol."""
    if len(run.formulas) > MAX_RUN_FORMULA_COUNT:
        raise InputError(
            "too-many-formulas",
            "the run has more than {most} formulas.",
            "Put them in a protocol file.",
            Location(run.source),
            most=MAX_RUN_FORMULA_COUNT,
        )
    pending = list(run.formulas)
    while pending:
        pending_names = {each.name for each in pending}
        ready = next((each for each in pending if pending_names.isdisjoint(each.formula.names)), None)
        with _add_formula_location(run, ready or pending[0]):
            if ready is None:
                names = ", ".join(sorted(pending_names))
                raise InputError(
                    "formula-cycle",
                    "these formulas form a dependency cycle: {names}.",
                    "To compute a reading from its own column, give the column a new name.",
                    names=names,
                )
            run = replace(run, protocol=_declare_quantity(run, ready))
        pending = [each for each in pending if each is not ready]
    return run


def evaluate_run_formulas(table: EvaluationTable, experiment: Experiment) -> list[InputRequirement]:
    """Replace readings in `table` by the run formulas of the same name. Require a result in each of their rows."""
    run = table.run
    masks = dict[str, Mask]()
    for run_formula in run.formulas:
        masks[run_formula.name] = masks.get(run_formula.name, False) | get_formula_mask(table, run_formula)
    for name in masks.keys() & table.values.keys():
        table.values[name] = mask_values(table.values[name], ~masks[name])
    by_precedence = sorted(run.formulas, key=lambda each: each.rows is None)  # those for some rows come first
    calculator = Calculator(table, experiment, run.protocol.derivation_rules, by_precedence)
    for run_formula in run.formulas:
        name = run_formula.name
        mask = get_formula_mask(table, run_formula)
        if conversions := detect_unit_conversions(name, run_formula.formula, table.get_unit):
            with _add_formula_location(run, run_formula):
                raise InputError.from_diagnostics(conversions[:1])
        calculator.ensure_computed(name)
        if mask.any() and not table.get_given_mask(name)[mask].any():
            with _add_formula_location(run, run_formula):
                raise _create_missing_operand_error(calculator, run_formula, mask)
        check_value_bounds(table, name, Message("by its formula"))
    return [InputRequirement(run.protocol.get_quantity(name).title, [[name]], mask) for name, mask in masks.items()]


def check_rig_formulas(calculator: Calculator) -> None:
    """Report each rig formula that was used, was used outside its calibrated range, or could not be used."""
    table = calculator.table
    protocol = calculator.protocol
    for name, rig_formula in protocol.rig_formulas.items():
        _reject_unusable_formula(calculator, name, rig_formula)
        description = describe_rig_formula(name)
        masks = [derivation.mask for derivation in table.derivations if derivation.explanation == description]
        if masks:
            usage = Message(
                "{quantity} is found {how}.", quantity=protocol.get_identifier(rig_formula.quantity), how=description
            )
            table.add_assumption(join_messages(filter(None, [usage, rig_formula.source]), " "))
            for quantity_name, bounds in rig_formula.ranges.items():
                _warn_out_of_range(calculator, name, quantity_name, bounds, np.any(masks, axis=0))


def _declare_quantity(run: Run, run_formula: RunFormula) -> CompiledProtocol:
    protocol = run.protocol
    name = run_formula.name

    def get_dimension(operand: str) -> str:
        if protocol.has_quantity(operand) or operand in run.columns:
            return protocol.get_quantity(operand).dimension
        candidates = dict.fromkeys([*run.columns, *(each.name for each in run.formulas), *protocol.derivation_rules])
        raise InputError(
            "unknown-quantity",
            'this run has no quantity "{name}".',
            format_name_suggestion(operand, candidates),
            name=operand,
        )

    if name in protocol.tags:
        raise InputError("reserved-name", "a formula could not use this name.", "Choose another, such as gate_width.")
    if not protocol.has_quantity(name):
        return add_reading(protocol, name, get_si_unit(infer_dimension(run_formula.formula, get_dimension)))
    check_dimension(run_formula.formula, name, get_dimension)
    return protocol


def _create_missing_operand_error(calculator: Calculator, run_formula: RunFormula, mask: Mask) -> InputError:
    table = calculator.table
    protocol = calculator.protocol
    operands = calculator.expand_formula(run_formula.formula).names
    absent_names = [name for name in operands if not table.get_present_mask(name)[mask].any()]
    names = list_missing_readings(table, operands, mask) or absent_names or run_formula.formula.names
    fixes = [SetValue(name, unit=protocol.get_quantity(name).unit.symbol) for name in names]
    cause = describe_missing_inputs(protocol, run_formula.name, names)
    return InputError("missing-operand", cause, "Give what is missing.", fixes=fixes)


def _add_formula_location(run: Run, run_formula: RunFormula) -> AbstractContextManager[None]:
    return add_error_location(Location(run.source, option=Option("let", run_formula.text or run_formula.name)))


def _warn_out_of_range(
    calculator: Calculator, formula_name: str, name: str, bounds: tuple[str, str], mask: Mask
) -> None:
    quantity = calculator.protocol.get_quantity(name)
    values = calculator.evaluate_nominal(name)
    low, high = sorted(map(quantity.parse, bounds), key=lambda bound: bound.si)
    is_outside = (values < low.si - _RANGE_TOLERANCE * abs(low.si)) | (
        values > high.si + _RANGE_TOLERANCE * abs(high.si)
    )
    cause = Message(
        '{quantity} is outside the range in which "{name}" was calibrated, {low} to {high}. '
        "The error may be larger than is shown.",
        quantity=quantity.identifier,
        name=formula_name,
        low=low.unit.format_value(low.si),
        high=high.unit.format_value(high.si),
    )
    calculator.table.add_warning("calibration-range", cause, mask & is_outside & (values != 0))  # 0 is the rest state


def _reject_unusable_formula(calculator: Calculator, name: str, rig_formula: RigFormula) -> None:
    """Reject a point that has the readings of `rig_formula` but gets no value for its quantity."""
    table = calculator.table
    protocol = calculator.protocol
    for text in rig_formula.formula:
        readings = rig_formula.get_formula_readings(text)
        if not readings:
            continue
        mask = np.isnan(calculator.evaluate_nominal(rig_formula.quantity))
        mask &= np.all([table.get_given_mask(reading) for reading in readings], axis=0)
        if not mask.any():
            continue
        cause = Message('the formula "{name}" of the rig holds only where {when}.', name=name, when=rig_formula.when)
        quantity = protocol.get_identifier(rig_formula.quantity)
        remedy = Message("Calibrate it for this use, or measure {quantity} in another way.", quantity=quantity)
        is_inapplicable = mask & ~calculator.evaluate_condition(rig_formula.when)
        table.reject_points("rig-formula-not-applicable", is_inapplicable, readings[0], cause, remedy)
        missing_names = [
            protocol.get_primary_reading(operand)
            for operand in parse_formula(text).names
            if operand not in rig_formula.constants and not table.get_present_mask(operand)[mask].all()
        ]
        cause = describe_missing_inputs(protocol, rig_formula.quantity, missing_names)
        table.reject_points("missing-operand", mask, readings[0], cause, Message("Give what is missing."))
