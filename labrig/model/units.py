"""Dimensions, units and their parsing. Internal values are SI, with temperature in °C and humidity as a fraction."""

import re
import tomllib
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labrig.core.diagnostics import InputError
from labrig.core.keywords import (
    build_homoglyph_table,
    build_keyword_pattern,
    get_keywords,
    load_keyword_table,
    strip_accents,
)
from labrig.core.messages import FormattedNumber, Message, join_messages

_BASE_UNIT_SYMBOLS = ("m", "kg", "s", "A", "K")
_EXPONENT_SUFFIXES = {2.0: "²", 3.0: "³", 1.0: ""}


class Dimension(NamedTuple):
    """The exponents of the SI base units."""

    length: float = 0
    mass: float = 0
    time: float = 0
    current: float = 0
    temperature: float = 0

    def multiply(self, other: Dimension, power: float = 1) -> Dimension:
        """Multiply this dimension by `other` raised to `power`."""
        return Dimension(*(round(left + right * power, 9) + 0.0 for left, right in zip(self, other, strict=True)))

    @property
    def name(self) -> str:
        """The name in DIMENSIONS, or else the symbol of the SI unit.

        >>> Dimension(-1, 1, -2).name, Dimension(0.5, 0, -1).name, Dimension(0, 1, -2, -1).name
        ('pressure', 'm^0.5/s', 'kg/(s²·A)')
        """
        for name, dimension in DIMENSIONS.items():
            if dimension == self:
                return name
        numerator = self._format_factors(1) or "1"
        denominator = self._format_factors(-1)
        if "·" in denominator:
            denominator = f"({denominator})"
        return f"{numerator}/{denominator}" if denominator else numerator

    def _format_factors(self, sign: int) -> str:
        """Format the product of the base units whose exponents have `sign`."""
        return "·".join(
            symbol + _EXPONENT_SUFFIXES.get(abs(exponent), f"^{abs(exponent):g}")
            for symbol, exponent in zip(_BASE_UNIT_SYMBOLS, self, strict=True)
            if sign * exponent > 0
        )


# Of two names with equal exponents, messages use the first.
DIMENSIONS = {
    "number": Dimension(),
    "fraction": Dimension(),
    "angle": Dimension(),
    "length": Dimension(1),
    "area": Dimension(2),
    "volume": Dimension(3),
    "time": Dimension(time=1),
    "mass": Dimension(mass=1),
    "temperature": Dimension(temperature=1),
    "velocity": Dimension(1, 0, -1),
    "acceleration": Dimension(1, 0, -2),
    "flow": Dimension(3, 0, -1),
    "mass flow": Dimension(0, 1, -1),
    "pressure": Dimension(-1, 1, -2),
    "pressure gradient": Dimension(-2, 1, -2),
    "density": Dimension(-3, 1),
    "viscosity": Dimension(-1, 1, -1),
    "kinematic viscosity": Dimension(2, 0, -1),
    "force": Dimension(1, 1, -2),
    "torque": Dimension(2, 1, -2),
    "power": Dimension(2, 1, -3),
    "voltage": Dimension(2, 1, -3, -1),
    "current": Dimension(current=1),
    "frequency": Dimension(time=-1),
    "rotational speed": Dimension(time=-1),
}


SUPERSCRIPT_TO_ASCII = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−–—", "0123456789-+---")


@dataclass(frozen=True, slots=True)
class Unit:
    """A linear conversion: the SI value is `scale` × value + `offset`."""

    symbol: str
    dimension: str
    scale: float = 1.0
    offset: float = 0.0

    @property
    def localizable_symbol(self) -> Message:
        """The symbol as a translatable message. A scaled unit such as "1.961 Pa" has a factor and a symbol."""
        factor, _, rest = self.symbol.partition(" ")
        if rest and factor[0].isdigit():
            return join_messages([FormattedNumber(factor), Message(rest)], " ")
        if not re.search("[/·^]", self.symbol) or self.symbol in _CANONICAL_SYMBOLS:
            return Message(self.symbol)
        # Translate a compound unit, such as m³/s/m^n, factor by factor. An exponent is not translated.
        parts = re.split(r"(?<![\w^])([A-Za-zµ]+)", self.symbol)
        return join_messages([Message(part) if index % 2 else part for index, part in enumerate(parts) if part], "")

    def to_si[T: (float, NDArray[np.float64])](self, value: T) -> T:
        return value * self.scale + self.offset

    def from_si[T: (float, NDArray[np.float64])](self, value: T) -> T:
        return (value - self.offset) / self.scale

    def format_value(self, si_value: float) -> Message:
        """Format `si_value` in this unit for a message, to six significant digits."""
        value = float(self.from_si(si_value))
        if not self.symbol:
            return Message("{value:.6g}", value=value)
        if self.symbol[0].isdigit() and " " in self.symbol:  # "3 × 0.12 L/s"
            return Message("{value:.6g} × {unit}", value=value, unit=self.localizable_symbol)
        return Message("{value:.6g} {unit}", value=value, unit=self.localizable_symbol)


def _build_power_units(units: dict[str, float], suffix: str, exponent: int) -> dict[str, float]:
    return {"|".join(name + suffix for name in names.split("|")): scale**exponent for names, scale in units.items()}


def _build_quotient_units(numerators: dict[str, float], denominators: dict[str, float]) -> dict[str, float]:
    return {
        "|".join(map("/".join, product(numerator.split("|"), denominator.split("|")))): scale / divisor
        for numerator, scale in numerators.items()
        for denominator, divisor in denominators.items()
    }


def _load_scales() -> dict[str, dict[str, float]]:
    """Load the scale of each unit from units.toml, and add the powers and quotients of those units."""
    scales = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    lengths = scales["length"]
    masses = scales["mass"]
    times = {name: scales["time"][name] for name in ("s", "min", "h")}
    scales["area"] = _build_power_units(lengths, "²", 2)
    scales["volume"] = _build_power_units(lengths, "³", 3) | scales["volume"]
    quotients = {
        "velocity": (lengths, times),
        "acceleration": (lengths, {"s²": 1.0}),
        "flow": (scales["volume"], times),
        "density": (masses, scales["volume"]),
        "kinematic viscosity": (scales["area"], {"s": 1.0}),
        "mass flow": (masses, times),
    }
    for dimension, operands in quotients.items():
        scales[dimension] = _build_quotient_units(*operands) | scales[dimension]
    pressures = {names.split("|")[0]: scale for names, scale in scales["pressure"].items()}
    numerators = {symbol: scale for symbol, scale in pressures.items() if "/" not in symbol}
    scales["pressure gradient"] |= _build_quotient_units(numerators, {name: lengths[name] for name in ("cm", "ft")})
    return scales


UNITS: dict[str, dict[str, Unit]] = {
    dimension: {names: Unit(names.split("|")[0], dimension, scale) for names, scale in scales.items()}
    for dimension, scales in _load_scales().items()
} | {
    "temperature": {
        "°C|C|degC|oC|0C|C°": Unit("°C", "temperature"),
        "K|°K": Unit("K", "temperature", 1.0, -273.15),
        "°F|F|degF|oF": Unit("°F", "temperature", 5 / 9, -160 / 9),
    }
}
_CANONICAL_SYMBOLS = {unit.symbol for units in UNITS.values() for unit in units.values()}
_SUGGESTED_SYMBOLS = {"volume": ["L", "mL", "m³"], "flow": ["L/s", "L/min", "m³/h"], "density": ["kg/m³", "g/cm³"]}
POWER_OF_TEN_PATTERN = r"10(?:\^\(?[-+−–]?\d{1,3}\)?|[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,3})"
MULTIPLICATION_SIGNS = "".join(get_keywords("signs.times"))
_SCALED_UNIT_PATTERN = re.compile(
    rf"[{MULTIPLICATION_SIGNS}]?\s*(?:({POWER_OF_TEN_PATTERN})|(\d+(?:\.\d+|,(?!000)\d+)?(?:[eE][-+]?\d+)?))[\s*·×]*(\D.*)"
)
_UNIT_POWER_PATTERN = re.compile(r"(1|.*?[^\d^.-])\^?(-?\d(?:\.\d+)?)?")
_IGNORED_PUNCTUATION_PATTERN = re.compile(r"[\s·⋅∙•*^]|\.(?!\d)")
_NEGATIVE_POWER_PATTERN = re.compile(
    r"[\s·⋅∙*.]+([^\W\d]+)\^?-(?:1|([23]))$|(?<=\w)(s|min|h|m(?=\^?-3))\^?-(?:1|([23]))$"
)
_PRODUCT_DIVISOR_PATTERN = re.compile(r"([^/]+)/\s*\(?(\w+)[\s·⋅∙*.]+(\w+)\)?")
_MAX_UNIT_LENGTH = 40


def get_si_unit(dimension: str) -> Unit:
    """Return the internal unit of `dimension`."""
    return next(iter(UNITS[dimension].values())) if dimension in UNITS else Unit(dimension, dimension)


def get_dimension_exponents(dimension: str) -> Dimension:
    """Return the exponents of `dimension`, which is a name or the symbol of an SI unit."""
    return DIMENSIONS[dimension] if dimension in DIMENSIONS else _parse_unit_factors(dimension)[1]


@lru_cache(4096)
def find_unit(text: str, dimension: str) -> Unit | None:
    """Find the unit of `dimension` that `text` names. It may have a factor, as in "1.961 Pa" or "10⁻³ m³/s"."""
    text = text.strip()
    if len(text) > _MAX_UNIT_LENGTH:
        return None
    if dimension not in UNITS:
        unit = _find_compound_unit(text)
        return unit if unit and unit.dimension == dimension else None
    for ignore_case in (False, True):
        candidates = [unit for unit in _find_units_by_name(text, ignore_case) if unit.dimension == dimension]
        if len(candidates) == 1:  # "mpa" could be mPa or MPa
            return candidates[0]
    return _find_scaled_unit(text, dimension)


def find_unit_dimensions(text: str) -> list[str]:
    """Find every dimension in which `text` is a unit. Matches in exact case take precedence: C is not a second."""
    dimensions = [dimension for dimension in UNITS if find_unit(text, dimension)]
    return [
        dimension
        for dimension in dimensions
        if any(unit.dimension == dimension for unit in _find_units_by_name(text.strip(), False))
    ] or dimensions


def parse_unit(text: str, dimension: str) -> Unit:
    """Parse a unit as `find_unit` does. Raise InputError if it is missing, unknown or of another dimension."""
    if unit := find_unit(text, dimension):
        return unit
    symbols = _SUGGESTED_SYMBOLS.get(dimension) or [unit.symbol for unit in UNITS.get(dimension, {}).values()][:3]
    examples = join_messages(map(Message, filter(None, symbols or [dimension])))
    remedy = Message("Write a unit of {dimension}, such as {units}.", dimension=Message(dimension), units=examples)
    if dimension == "number":
        remedy = Message("Write the number alone.")
    if not text.strip():
        raise InputError("missing-unit", "the unit is missing, and labrig never assumes one.", remedy)
    if dimensions := find_unit_dimensions(text):
        raise InputError(
            "wrong-unit-dimension",
            '"{unit}" is a unit of {other}.',
            remedy,
            unit=text.strip(),
            other=Message(dimensions[0]),
        )
    raise create_unknown_unit_error(text, remedy)


@lru_cache(256)
def parse_any_unit(text: str) -> Unit:
    """Parse a unit of unknown dimension: one of UNITS, or a product of those, such as Pa/V.

    >>> parse_any_unit("L/(min·Hz)").dimension, parse_any_unit("mm^0.5/s").dimension
    ('volume', 'm^0.5/s')
    """
    dimensions = find_unit_dimensions(text)
    unit = find_unit(text, dimensions[0]) if dimensions else _find_compound_unit(text.strip())
    if not unit:
        remedy = Message("Write a unit such as mm or L/s, or a product of units such as Pa/V.")
        raise create_unknown_unit_error(text, remedy)
    return unit


def create_unknown_unit_error(text: str, remedy: Message) -> InputError:
    return InputError("unknown-unit", '"{unit}" is not a unit that labrig knows.', remedy, unit=text.strip())


def to_exponent_suffix(power_of_ten: str) -> str:
    """Convert a match of POWER_OF_TEN_PATTERN to the exponent of a float literal.

    >>> to_exponent_suffix("10⁻³"), to_exponent_suffix("10^(5)")
    ('e-3', 'e5')
    """
    return "e" + power_of_ten[2:].translate(SUPERSCRIPT_TO_ASCII).strip("^()")


def _find_scaled_unit(text: str, dimension: str) -> Unit | None:
    match = _SCALED_UNIT_PATTERN.fullmatch(text)
    if not match:
        return None
    power_of_ten, number, symbol = match.groups()
    factor = float("1" + to_exponent_suffix(power_of_ten) if power_of_ten else number.replace(",", "."))
    unit = find_unit(symbol, dimension)
    if unit and unit.symbol and not unit.symbol[0].isdigit() and 1e-30 < factor < 1e30:
        return replace(unit, symbol=f"{factor:.12g} {unit.symbol}", scale=factor * unit.scale)
    return None


def _find_compound_unit(text: str) -> Unit | None:
    try:
        scale, dimension = _parse_unit_factors(text)
    except LookupError, OverflowError, ZeroDivisionError:
        return None
    return Unit(text, dimension.name, scale) if 1e-30 < scale < 1e30 else None


def _parse_unit_factors(text: str) -> tuple[float, Dimension]:
    """Return the scale and dimension of a product of units, or raise LookupError. All after the first / divides."""
    if len(text) > _MAX_UNIT_LENGTH:
        raise LookupError(text)
    scale = 1.0
    dimension = Dimension()
    for index, part in enumerate(text.split("/")):
        for factor in re.split(r"[\s·⋅∙*]+", part.strip(" ()")):
            match = _UNIT_POWER_PATTERN.fullmatch(factor.translate(SUPERSCRIPT_TO_ASCII))
            if not match:
                raise LookupError(factor)
            unit = parse_unit(match[1], find_unit_dimensions(match[1])[0])
            exponent = float(match[2] or 1) * (-1 if index else 1)
            scale *= unit.scale**exponent
            dimension = dimension.multiply(DIMENSIONS[unit.dimension], exponent)
    return scale, dimension


@lru_cache(1024)
def _find_units_by_name(text: str, ignore_case: bool) -> set[Unit]:
    """Find the units of all dimensions that `text` may name, in any language.

    >>> [unit.symbol for unit in _find_units_by_name("cubic metres per hour", False)]
    ['m³/h']
    """
    index = _build_symbol_index(ignore_case)
    return {*index.get(symbol, ()) for symbol in _find_candidate_symbols(text, ignore_case)}


def _find_candidate_symbols(text: str, ignore_case: bool) -> list[str]:
    """Find the normalized symbols that `text` may represent."""
    text = _NEGATIVE_POWER_PATTERN.sub(r"/\1\2\3\4", text.translate(SUPERSCRIPT_TO_ASCII))  # m s-1, kg·m^-3
    if ":" in text:
        return _find_clock_symbols(text.lower())
    if " " in text or not text.isascii():
        text = re.sub(rf"(?i)(?<![a-z]){build_keyword_pattern('in_unit.per')}(?![a-z])", "/", text)
    parts = _normalize_symbol(text, ignore_case).split("/")
    if len(parts) > 3:
        return []
    spellings = [parts]
    if match := _PRODUCT_DIVISOR_PATTERN.fullmatch(text):  # g/(sec cm) has the symbol g/cm/s
        numerator, *factors = (_normalize_symbol(part, ignore_case) for part in match.groups())
        spellings += [[numerator, *factors], [numerator, *reversed(factors)]]
    candidates = ([_find_part_symbols(part, ignore_case) for part in spelling] for spelling in spellings)
    return ["/".join(symbols) for part_symbols in candidates for symbols in product(*part_symbols)]


def _find_part_symbols(part: str, ignore_case: bool) -> list[str]:
    """Find the symbols for one side of a quotient. A prefix or a suffix, such as "cubic", becomes a symbol suffix."""
    units, prefixes, suffixes = (
        _build_alias_index(name, ignore_case) for name in ("units", "before_unit", "after_unit")
    )
    splits = [(part, "")]
    for index in range(1, len(part)):
        start = part[:index]
        end = part[index:]
        splits += [(end, suffix) for suffix in prefixes.get(start, ())]
        splits += [(start, suffix) for suffix in suffixes.get(end, ())]
    return [symbol + suffix for stem, suffix in splits for symbol in (stem, *units.get(stem, ()))]


def _find_clock_symbols(text: str) -> list[str]:
    """Interpret a clock format as a unit: mm:ss as seconds, and hh:mm as hours."""
    hours, minutes, seconds = (build_keyword_pattern(f"in_unit.{part}") for part in ("hours", "minutes", "seconds"))
    if re.fullmatch(rf"(?:{hours}:)?{minutes}:{seconds}(?:[.,](?:0|{seconds}){{1,3}})?", text):
        return ["s"]
    return ["h"] if re.fullmatch(f"{hours}:{minutes}", text) else []


def _normalize_symbol(text: str, ignore_case: bool) -> str:
    """Remove differences in spaces, dots, accents, superscripts, homoglyphs and, with `ignore_case`, case."""
    text = (text.lower() if ignore_case else text).replace("º", "°").replace("˚", "°")
    text = _IGNORED_PUNCTUATION_PATTERN.sub("", strip_accents(text))
    return text.translate(build_homoglyph_table("look_alikes.units"))


@cache
def _build_alias_index(table_name: str, ignore_case: bool) -> dict[str, set[str]]:
    """Map each normalized keyword of a keyword table to its normalized symbols."""
    index = defaultdict(set)
    for symbol, keywords in load_keyword_table(table_name).items():
        for keyword in (symbol, *keywords) if table_name == "after_unit" else keywords:
            index[_normalize_symbol(keyword, ignore_case)].add(_normalize_symbol(symbol, ignore_case))
    return index


@cache
def _build_symbol_index(ignore_case: bool) -> dict[str, list[Unit]]:
    """Map each normalized symbol to its units."""
    index = defaultdict(list)
    for units in UNITS.values():
        for symbols, unit in units.items():
            for symbol in _normalize_symbol(symbols, ignore_case).split("|"):
                index[symbol].append(unit)
    return index
