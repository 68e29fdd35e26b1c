"""Quantities, with their units and bounds. quantities.toml defines those that all protocols share."""

import math
import re
import tomllib
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

from labrig.core.diagnostics import InputError
from labrig.core.messages import Identifier, Message, SymbolText
from labrig.model.units import Unit, get_si_unit, parse_unit
from labrig.model.values import Value, parse_value

BUILT_IN_TAGS = ("label", "grid", "pipe", "note")  # the text attributes of a point

_NUMBERED_NAME_PATTERN = re.compile(r"(.+)_([1-9]\d{0,3})")


@dataclass(frozen=True, slots=True)
class Quantity:
    """The definition of a reading or a result. The field names are the keys of a [quantities] table."""

    name: str
    title: str
    symbol: str  # what follows "_" is a subscript
    dimension: str
    unit: Unit  # for prompts and output
    above: float = -math.inf  # the exclusive lower bound
    least: float = -math.inf  # the inclusive lower bound
    most: float = math.inf  # the inclusive upper bound
    usual: tuple[float, float] | None = None  # a value outside this range is probably an input error
    falling: bool = False  # of a family: an increase from one member to the next is probably an input error
    typed_as: str = "value"  # a "list" of all members of a family, or a "rise" as the levels before and after
    zero_from: str = ""  # another quantity whose zero applies to this one
    ambient: bool = False  # independent of the flow
    counted_by: str = ""  # of a family that is read one member at a time: the quantity that counts them
    whole: bool = False
    exact: bool = False  # a value that is chosen, not measured, and so needs no ±
    geometry: bool = False  # measured once, so rows with one value share one error
    at_rest: str = "any"  # at zero flow it is "zero", or "equal" to the others of its dimension, or "any"
    numbered: bool = False  # a family, with the members name_1, name_2, ...
    names: tuple[str, ...] = ()  # aliases in a sheet's header, from the protocol file

    def __post_init__(self) -> None:
        object.__setattr__(self, "symbol", SymbolText(self.symbol))

    @property
    def identifier(self) -> Identifier:
        return Identifier(self.name, self.title)

    @property
    def si_symbol(self) -> str:
        return get_si_unit(self.dimension).symbol or "1"

    @property
    def is_non_negative(self) -> bool:
        return max(self.above, self.least) == 0

    def parse(self, text: str, unit: Unit | None = None, decimal: str | None = None) -> Value:
        """Parse `text` as a value of this quantity, and check its bounds."""
        value = parse_value(text, self.dimension, unit, decimal)
        self.check_bounds(value.si, value.unit)
        return value

    def check_bounds(self, value: float, unit: Unit) -> None:
        """Raise InputError if the SI `value` is impossible. The message shows it in `unit`."""
        if value <= self.above:
            rule = Message("greater than {bound}", bound=unit.format_value(self.above))
        elif value < self.least:
            rule = Message("at least {bound}", bound=unit.format_value(self.least))
        elif value > self.most:
            rule = Message("at most {bound}", bound=unit.format_value(self.most))
        elif self.whole and value != round(value):
            rule = Message("a whole number")
        else:
            return
        raise InputError(
            "value-out-of-bounds",
            "{name} is {value}, but must be {rule}.",
            "Check the value and its unit.",
            name=self.identifier,
            value=unit.format_value(value),
            rule=rule,
        )

    def get_member(self, number: int) -> Quantity:
        """Return one member of this family, such as h_3 of h."""
        symbol = f"{self.symbol}{',' if '_' in self.symbol else '_'}{number}"
        title = Message("{title} {number}", title=self.title, number=number)
        return replace(self, name=f"{self.name}_{number}", title=title, symbol=symbol, numbered=False)


@lru_cache(maxsize=4096)
def split_member_name(name: str) -> tuple[str, int | None]:
    """Split `name` into a family name and a member number, which starts at 1.

    >>> split_member_name("dp_3"), split_member_name("dp"), split_member_name("zeta_0")
    (('dp', 3), ('dp', None), ('zeta_0', None))
    """
    match = _NUMBERED_NAME_PATTERN.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


@cache
def load_built_in_quantities() -> dict[str, Quantity]:
    """Load quantities.toml."""
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    for row in table.values():
        row |= {"title": Message(row["title"]), "unit": parse_unit(row["unit"], row["dimension"])}
        row["usual"] = tuple(row.get("usual", ())) or None
    return {name: Quantity(name, **row) for name, row in table.items()}
