"""Compiling a protocol file, with a rig's formulas and a run's overrides, into a CompiledProtocol."""

from collections.abc import Mapping
from typing import Any

from labrig.formula.parser import parse_condition, parse_formula
from labrig.model.units import Unit, get_dimension_exponents, parse_any_unit
from labrig.protocol.compiled import CompiledProtocol, build_protocol
from labrig.protocol.migration import migrate_v1
from labrig.protocol.rig import Rig
from labrig.protocol.schema import ProtocolFile, QuantityDeclaration, RigFormula, Step, add_key_location
from labrig.protocol.validation import check_rig_formula


def compile_protocol(
    file: ProtocolFile, rig: Rig | None = None, overrides: Mapping[str, Any] | None = None
) -> CompiledProtocol:
    """Compile `file` with the formulas of `rig` that it can use, and with the keys in `overrides` replaced.

    A formula of `rig` replaces one of the same name that `file` has from a session. Equal arguments return the same
    cached object.
    """
    protocol = build_protocol(migrate_v1(file), **overrides or {})
    for name, rig_formula in rig.formulas.items() if rig else ():
        with add_key_location("formulas", name):
            if _is_applicable(build_protocol(protocol.file, rig_formulas={}), rig_formula):
                steps = tuple(_add_formula_readings(step, rig_formula) for step in protocol.steps)
                rig_formulas = protocol.rig_formulas | {name: rig_formula}
                protocol = build_protocol(protocol.file, rig_formulas=rig_formulas, steps=steps)
                check_rig_formula(protocol, name, rig_formula)
    return protocol


def add_reading(protocol: CompiledProtocol, name: str, unit: Unit) -> CompiledProtocol:
    """Return `protocol` with the optional reading `name`, which only a run's own formulas compute or use."""
    exponents = get_dimension_exponents(parse_any_unit(unit.symbol).dimension)
    unit_text = unit.symbol if exponents == get_dimension_exponents(unit.dimension) else unit.dimension
    declaration = QuantityDeclaration(title=name, symbol=name, unit=unit_text, optional=True)
    return build_protocol(protocol.file, own=protocol.file.own | {name: declaration})


def _is_applicable(protocol: CompiledProtocol, rig_formula: RigFormula) -> bool:
    """Return whether `protocol` can use `rig_formula`. Raise InputError for a name that no protocol defines."""
    if not protocol.has_reading(protocol.get_quantity(rig_formula.quantity).name):
        return False
    if any(map(protocol.has_quantity, rig_formula.readings)):  # a meter's calibration must not get its flow from it
        return False
    names = [*parse_formula(text).names for text in rig_formula.formula]
    if rig_formula.when:
        names += parse_condition(rig_formula.when).names
    local_names = {*rig_formula.constants, *rig_formula.readings, *protocol.tags}
    return all(protocol.has_quantity(protocol.get_quantity(name).name) for name in names if name not in local_names)


def _add_formula_readings(step: Step, rig_formula: RigFormula) -> Step:
    """Return `step` with the readings of `rig_formula` as an alternative to reading its quantity directly."""
    alternatives = [
        tuple(*(readings if name == rig_formula.quantity else [name]) for name in alternative)
        for alternative in step.reading_lists
        for readings in map(rig_formula.get_formula_readings, rig_formula.formula)
        if readings and rig_formula.quantity in alternative
    ]
    if not alternatives:
        return step
    return step.model_copy(update={"instead": tuple(dict.fromkeys([*step.instead, *alternatives]))})
