"""Facts about quantities that the readers of files need. The data is in quantity_traits.toml."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from labrig.model.quantities import Quantity, split_member_name


@dataclass(frozen=True, slots=True)
class QuantityTraits:
    measures: str = ""  # "flow" or "loss": a run needs at most one reading of each
    derivation_depth: int = 0  # how many steps from a raw reading it usually is; the rawest column is used
    check_formula: str = ""  # gives the value to compare a reported column with, if no protocol computes one
    substitutes: tuple[str, ...] = ()  # other readings that make this one unnecessary
    is_condition: bool = False  # it describes the fluid or the room
    is_fluid_property: bool = False
    is_level: bool = False  # of the working fluid, so mm of water are mm in a water rig
    is_accumulated: bool = False  # it grows with time, and the flow is its rate
    is_pump_gauge: bool = False  # metres are metres of water in a water rig
    is_optional: bool = False  # a run without it states an assumption
    is_in_titles: bool = False  # a table's title or a label may state it
    negative_means: str = ""  # the quantity that a column of negative values may be instead
    confused_with: tuple[str, ...] = ()  # quantities that the same bare symbol also stands for
    agreement_tolerance: float = 0.0  # relative; an unreadable column must agree so closely with the value in use


_NO_TRAITS = QuantityTraits()


def get_traits(name: str) -> QuantityTraits:
    """Get the traits of the quantity `name`, or of its numbered family."""
    traits = _load_traits()
    return traits.get(name) or traits.get(split_member_name(name)[0], _NO_TRAITS)


def is_setup_quantity(quantity: Quantity, is_optional_reading: bool) -> bool:
    """Return whether `quantity` describes the rig or the fluid, as opposed to being read at each point."""
    is_coefficient = is_optional_reading and quantity.dimension == "number"
    return get_traits(quantity.name).is_condition or quantity.geometry or is_coefficient


@cache
def _load_traits() -> dict[str, QuantityTraits]:
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    for row in table.values():
        row |= {key: tuple(value) for key, value in row.items() if isinstance(value, list)}
    return {name: QuantityTraits(**row) for name, row in table.items()}
