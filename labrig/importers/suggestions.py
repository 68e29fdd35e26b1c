"""Errors that propose a mapping. A fix holds only what the file gives evidence for; the rest is a question."""

from collections.abc import Iterable

from labrig.core.diagnostics import InputError
from labrig.core.fixes import PLACEHOLDER, AddFormula, Fix, MapColumn
from labrig.core.keywords import is_keyword
from labrig.importers.columns import SheetColumn
from labrig.model.quantities import Quantity
from labrig.model.units import find_unit

# The answers that are offered for a missing unit, by dimension.
COMMON_UNITS = {
    "length": ("mm", "cm", "m", "in", "ft"),
    "area": ("mm²", "cm²", "m²"),
    "volume": ("mL", "L", "m³"),
    "mass": ("g", "kg"),
    "time": ("s", "ms", "min"),
    "flow": ("L/s", "L/min", "L/h", "mL/s", "m³/h", "m³/s"),
    "velocity": ("m/s", "cm/s", "ft/s"),
    "pressure": ("Pa", "kPa", "mbar", "bar", "mmH₂O", "mmHg", "psi"),
    "temperature": ("°C", "K", "°F"),
    "density": ("kg/m³", "g/cm³"),
    "viscosity": ("Pa·s", "mPa·s", "poise"),
    "kinematic viscosity": ("m²/s", "cm²/s", "mm²/s"),
    "power": ("W", "kW"),
}


def build_mapping(column: SheetColumn, quantity: Quantity) -> MapColumn:
    """Map `column` to `quantity` in the column's own unit if that fits, and else with a placeholder for the unit."""
    unit = find_unit(column.unit_text, quantity.dimension)
    return MapColumn(column.key, quantity.name, (unit.symbol or "1") if unit else PLACEHOLDER, column.label)


def create_mapping_error(code: str, cause: str, remedy: str, column: SheetColumn, quantity: Quantity) -> InputError:
    """Create an error that is resolved by mapping `column` to `quantity`. It asks for the unit if none fits."""
    if is_in_divisions(column):
        return create_divisions_error(cause, column, quantity)
    fix = build_mapping(column, quantity)
    units = COMMON_UNITS.get(quantity.dimension, ()) if fix.unit == PLACEHOLDER else ()
    answers = [[MapColumn(fix.column, fix.name, unit, fix.label)] for unit in units]
    return InputError(code, cause, remedy, column.location, [fix], answers=answers)


def create_column_question(
    code: str, cause: str, remedy: str, column: SheetColumn, answers: Iterable[Iterable[Fix]]
) -> InputError:
    """Ask what `column` holds."""
    return InputError(code, cause, remedy, column.location, [MapColumn(column.key, PLACEHOLDER)], answers=answers)


def is_in_divisions(column: SheetColumn) -> bool:
    return is_keyword(column.heading.unit.rstrip("."), "cells.divisions")


def create_divisions_error(cause: str, column: SheetColumn, quantity: Quantity) -> InputError:
    """Ask for the value of one scale division, since no unit converts divisions."""
    name = f"{quantity.name}_divisions"
    formula = AddFormula(quantity.name, f"{PLACEHOLDER} [{quantity.unit.symbol or 1}] * {name}")
    return InputError(
        "scale-divisions",
        cause,
        "Say what one division is worth.",
        column.location,
        [MapColumn(column.key, name, "1"), formula],
    )
