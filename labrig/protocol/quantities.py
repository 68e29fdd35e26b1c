"""The quantities that protocols declare under `[own]`, and their lookup by name."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.model.quantities import Quantity, load_built_in_quantities, split_member_name
from labrig.model.units import parse_any_unit
from labrig.protocol.includes import collect_built_in_entries
from labrig.protocol.schema import QuantityDeclaration

_SUBSCRIPT_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def build_declared_quantity(name: str, declaration: QuantityDeclaration, base_quantity: Quantity | None) -> Quantity:
    """Build a new quantity, or a copy of `base_quantity` with the keys that `declaration` overrides."""
    if not base_quantity and not declaration.model_fields_set >= {"title", "symbol"}:
        raise InputError("missing-key", "a new quantity needs a title and a symbol.", "Add what is missing.")
    unit = base_quantity.unit if base_quantity and not declaration.unit else parse_any_unit(declaration.unit)
    fields = declaration.model_dump(exclude_defaults=True, exclude={"formula", "optional", "unit", "title"})
    if re.search(r"_[^\W_]+[^\w,]", declaration.symbol):  # in y_2/y_1, only the last could be a true subscript
        fields["symbol"] = re.sub(
            r"_([^\W_]+)", lambda match: match[1].translate(_SUBSCRIPT_DIGITS), declaration.symbol
        )
    if "least" in fields:
        fields.setdefault("above", -math.inf)
    quantity = base_quantity or Quantity(name, declaration.title, declaration.symbol, unit.dimension, unit)
    unit = replace(unit, dimension=quantity.dimension)
    return replace(quantity, title=declaration.title or quantity.title, unit=unit, **fields)


def find_quantity(name: str, quantities: Mapping[str, Quantity]) -> Quantity | None:
    """Find `name` in `quantities`. A numbered family also matches its members, as h does h_3 and h_i."""
    if name in quantities:
        return quantities[name]
    family, number = (name.removesuffix(FAMILY_SUFFIX), 0) if name.endswith(FAMILY_SUFFIX) else split_member_name(name)
    if number is None or family not in quantities or not quantities[family].numbered:
        return None
    return quantities[family].get_member(number) if number else quantities[family]


def require_quantity(name: str, quantities: Mapping[str, Quantity]) -> Quantity:
    """Return `name` from `quantities` or from any built-in protocol, or raise InputError."""
    quantity = find_quantity(name, quantities) or find_quantity(name, load_all_quantities())
    if quantity is None:
        raise InputError(
            "unknown-quantity",
            '"{name}" is not a quantity that labrig knows.',
            format_name_suggestion(name, quantities),
            name=name,
        )
    return quantity


@cache
def load_all_quantities() -> dict[str, Quantity]:
    """Load the quantities of all built-in protocols."""
    quantities = dict(load_built_in_quantities())
    for name, keys in collect_built_in_entries("own").items():
        if name not in quantities or keys.get("numbered"):
            quantities[name] = build_declared_quantity(name, QuantityDeclaration(**keys), quantities.get(name))
    return quantities
