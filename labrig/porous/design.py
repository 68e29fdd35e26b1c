"""The schema of a design file, its parser, and the checks that need no solution."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from labrig.core.diagnostics import Diagnostic, InputError, Location
from labrig.core.files import TomlTable, validate_table
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.keywords import build_keyword_pattern
from labrig.core.messages import Identifier, Message, join_messages
from labrig.model.quantities import Quantity
from labrig.model.units import get_si_unit, parse_unit
from labrig.model.values import Value, parse_number, parse_value
from labrig.physics.fluids import STANDARD_GRAVITY
from labrig.protocol.rig import NumberOrText
from labrig.protocol.schema import add_key_location

KEY_TITLES = {
    "title": Message("title of the design"),
    "mode": Message("what the pipe does"),
    "length": Message("porous length"),
    "diameter": Message("inner diameter"),
    "diameter_closed": Message("diameter at the closed end"),
    "diameter_open": Message("diameter at the open end"),
    "flow": Message("design flow"),
    "wall_coefficient": Message("wall coefficient"),
    "wall_exponent": Message("wall exponent"),
    "wall_run": Message("test of the wall"),
    "momentum": Message("momentum coefficient"),
    "friction_factor": Message("Darcy friction factor"),
    "chezy": Message("Chézy coefficient"),
    "roughness": Message("roughness of the wall"),
    "temperature": Message("temperature of the water"),
    "outlet_depth": Message("depth at the outlet"),
    "gravity": Message("acceleration of gravity"),
    "segments": Message("number of segments"),
    "target_nonuniformity": Message("target non-uniformity"),
    "vary": Message("what to change"),
    "position": Message("distance from the closed end"),
    "level": Message("level read"),
    "outside_level": Message("level outside"),
    "band": Message("band of the check"),
}
VARY_OPTION_TITLES = {"bore": Message("bore"), "taper": Message("taper")}
MODE_TITLES = {"collect": Message("collect"), "distribute": Message("distribute")}

_DEFAULT_MOMENTUM_COEFFICIENTS = {"collect": 2.0, "distribute": 1.0}
_MINIMUM_WITHIN_LIMIT = {"wall_exponent": 0.5, "temperature": -20}  # a ± may reach past the usual bound of these
_CASE_INSENSITIVE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
_METRE_PATTERN = f"(?:m|{build_keyword_pattern('units.m')})"
_SECOND_PATTERN = f"(?:{build_keyword_pattern('units.s')}|s)"
_CHEZY_UNIT_PATTERN = re.compile(
    rf"{_METRE_PATTERN}\s*(?:\^?\s*\(?(?:0[.,]5|1/2)\)?|½)\s*/\s*{_SECOND_PATTERN}|√{_METRE_PATTERN}/{_SECOND_PATTERN}"
)


class DesignKey(Identifier):
    """A key of the design as a message parameter. The terminal shows the key, and the page its quoted title."""

    def __new__(cls, name: str) -> Self:
        return super().__new__(cls, name, Message("“{title}”", title=KEY_TITLES[name]))

    def __getnewargs__(self) -> tuple[str]:  # type: ignore[override]  # for copy and pickle
        return (str(self),)


# The bounds, in SI, are far outside any real design, but inside what floating point can solve.
DESIGN_QUANTITIES = {
    name: Quantity(
        DesignKey(name), KEY_TITLES[name], symbol, dimension, parse_unit(unit, dimension), least=minimum, most=maximum
    )
    for name, symbol, dimension, unit, minimum, maximum in [
        ("length", "L", "length", "m", 1e-3, 1e5),
        ("diameter", "d", "length", "mm", 1e-4, 100),
        ("diameter_closed", "d_closed", "length", "mm", 1e-4, 100),
        ("diameter_open", "d_open", "length", "mm", 1e-4, 100),
        ("flow", "Q", "flow", "L/s", 1e-12, 1e5),
        ("wall_coefficient", "A", "number", "", 1e-6, 1e15),
        ("wall_exponent", "m", "number", "", 1, 2),
        ("momentum", "θ", "number", "", 0, 10),
        ("friction_factor", "λ", "number", "", 0, 100),
        ("chezy", "C", "number", "", 1, 1e6),
        ("roughness", "k_s", "length", "mm", 0, 1),
        ("temperature", "t", "temperature", "°C", 0, 100),
        ("outlet_depth", "h_outlet", "length", "mm", 1e-5, 100),
        ("gravity", "g", "acceleration", "m/s²", 0.1, 100),
    ]
}


class _PiezometerTable(TomlTable):
    position: NumberOrText
    level: NumberOrText


class _MeasuredTable(TomlTable):
    piezometers: tuple[_PiezometerTable, ...] = Field(min_length=1)
    outside_level: NumberOrText | None = None
    band: NumberOrText = "10 %"


class DesignFile(TomlTable):
    """The keys of a design file, before their values are parsed."""

    title: str = ""
    mode: Annotated[Literal["collect", "distribute"], _CASE_INSENSITIVE]
    length: NumberOrText
    diameter: NumberOrText | None = None
    diameter_closed: NumberOrText | None = None
    diameter_open: NumberOrText | None = None
    flow: NumberOrText
    wall_coefficient: NumberOrText | None = None
    wall_exponent: NumberOrText | None = None
    wall_run: str | None = None
    momentum: NumberOrText | None = None
    friction_factor: NumberOrText | None = None
    roughness: NumberOrText | None = None
    temperature: NumberOrText | None = None
    chezy: NumberOrText | None = None
    outlet_depth: NumberOrText | None = None
    gravity: NumberOrText | None = None
    segments: Annotated[int, Field(strict=True, ge=1, le=100_000)] | None = None
    target_nonuniformity: NumberOrText | None = None
    vary: Annotated[Literal["bore", "taper"], _CASE_INSENSITIVE] | None = None
    measured: _MeasuredTable | None = None


@dataclass(frozen=True, slots=True)
class PiezometerReadings:
    """Piezometers along a real pipe. Their levels and `outside_level` are on one scale, with any zero."""

    positions: list[float]
    levels: list[Value]
    outside_level: Value | None
    band: float


@dataclass(frozen=True, slots=True)
class Design:
    """A validated design with parsed values."""

    title: str
    mode: str
    values: dict[str, Value]  # by the names in DESIGN_QUANTITIES
    wall_run: str | None
    segments: int | None
    target_nonuniformity: float | None
    vary: str
    measured: PiezometerReadings | None
    assumptions: list[str]
    warnings: list[Diagnostic]


def parse_design(keys: Mapping[str, Any]) -> Design:
    file = validate_table(DesignFile, keys)
    _check_choices(file)
    values = {
        name: parse_design_value(name, text) for name in DESIGN_QUANTITIES if (text := getattr(file, name)) is not None
    }
    with add_key_location("target_nonuniformity"):
        target = parse_nonuniformity_target(file.target_nonuniformity)
    assumptions: list[str] = []
    warnings = []
    if "momentum" not in values:
        values["momentum"] = Value(_DEFAULT_MOMENTUM_COEFFICIENTS[file.mode], get_si_unit("number"))
        assumptions.append(
            Message(
                '{key} is {value:g}, the default for "{mode}".',
                key=DesignKey("momentum"),
                value=values["momentum"].si,
                mode=MODE_TITLES[file.mode],
            )
        )
    values.setdefault("gravity", Value(STANDARD_GRAVITY, get_si_unit("acceleration")))
    if "roughness" in values:
        if values["roughness"].si >= min(value.si for name, value in values.items() if name.startswith("diameter")) / 2:
            raise _create_key_error(
                "excessive-roughness",
                "roughness",
                Message("it is half of the bore or more."),
                Message("Check the value and its unit."),
            )
        assumptions.append(
            Message("The fluid is water. λ is 64/Re where the flow is laminar, and Altshul's elsewhere.")
        )
    elif values.pop("temperature", None):
        warnings.append(
            Diagnostic("unused-key", Message("temperature is not used: it serves only to find λ from roughness."))
        )
    if "outlet_depth" in values:
        assumptions.append(Message("The invert is level, and the air inside is at the pressure of the air outside."))
    return Design(
        title=file.title,
        mode=file.mode,
        values=values,
        wall_run=file.wall_run,
        segments=file.segments,
        target_nonuniformity=target,
        vary=file.vary or "bore",
        measured=_parse_piezometer_readings(file.measured, values["length"].si) if file.measured else None,
        assumptions=assumptions,
        warnings=warnings,
    )


def parse_nonuniformity_target(text: str | None) -> float | None:
    if text is None:
        return None
    ratio = parse_number(text, "," if "," in text else ".")
    if ratio <= 1:
        raise InputError("invalid-target", "the non-uniformity must be greater than 1.", "Give a ratio such as 1.1.")
    return ratio


def parse_design_value(name: str, text: str) -> Value:
    with add_key_location(name):
        is_zero_roughness = name == "roughness" and text in ("0", "0.0")  # zero needs no unit
        text = _CHEZY_UNIT_PATTERN.sub("", text) if name == "chezy" else text
        value = DESIGN_QUANTITIES[name].parse(text, get_si_unit("length") if is_zero_roughness else None)
        if value.si - (value.limit or 0) < _MINIMUM_WITHIN_LIMIT.get(name, DESIGN_QUANTITIES[name].least):
            raise InputError(
                "excessive-limit", "the ± is so large that it reaches an impossible value.", "Check it and its unit."
            )
        return value


def _check_choices(file: DesignFile) -> None:
    _require_one_alternative(file, Message("the bore"), ["diameter"], ["diameter_closed", "diameter_open"])
    _require_one_alternative(file, Message("the wall"), ["wall_coefficient", "wall_exponent"], ["wall_run"])
    _require_one_alternative(file, Message("the friction"), ["friction_factor"], ["roughness"], ["chezy"])
    if file.roughness is not None and file.temperature is None:
        raise _create_key_error(
            "missing-key",
            "temperature",
            Message("this key is missing."),
            Message("Add it: with roughness it gives the Reynolds number."),
        )
    if file.outlet_depth is not None and file.mode != "collect":
        raise _create_key_error(
            "part-full-distributor",
            "outlet_depth",
            Message("only a collector can run part-full."),
            Message("Remove it, or change mode."),
        )
    if file.vary and not file.target_nonuniformity:
        remedy = Message("Add {key}.", key=DesignKey("target_nonuniformity"))
        error = _create_key_error("missing-target", "vary", Message("there is no target to meet."), remedy)
        raise error.with_changes(fixes=(SetOption("target", PLACEHOLDER),))
    if file.measured and file.target_nonuniformity:
        cause = Message("these levels are of the pipe as built, and a target non-uniformity changes the pipe.")
        raise _create_key_error("conflicting-keys", "measured", cause, Message("Remove one of the two."))


def _require_one_alternative(file: DesignFile, subject: str, *choices: list[str]) -> None:
    """Require all the keys of exactly one of `choices`."""
    alternatives = join_messages((join_messages(map(DesignKey, keys), " + ") for keys in choices), "; ")
    remedy = Message("Give one of these: {alternatives}.", alternatives=alternatives)
    present_keys = [key for keys in choices for key in keys if getattr(file, key) is not None]
    selected_keys = next(keys for keys in choices if not present_keys or present_keys[0] in keys)
    for key in present_keys + selected_keys:
        if key not in selected_keys:
            cause = Message("{key} already gives {subject}.", key=DesignKey(present_keys[0]), subject=subject)
            raise _create_key_error("conflicting-keys", key, cause, remedy)
        if key not in present_keys:
            raise _create_key_error("missing-key", key, Message("this key is missing."), remedy)


def _create_key_error(code: str, name: str, cause: str, remedy: str) -> InputError:
    return InputError(code, cause, remedy, Location(key=name))


def _parse_piezometer_readings(table: _MeasuredTable, length: float) -> PiezometerReadings:
    def parse_key(key: str, text: str, dimension: str = "length") -> Value:
        with add_key_location("measured", key):
            return parse_value(text, dimension)

    positions = []
    levels = []
    for number, piezometer in enumerate(table.piezometers, start=1):
        key = f"piezometers.{number}.position"
        position = parse_key(key, piezometer.position)
        if position.limit is not None:
            raise _create_key_error(
                "uncertain-position",
                f"measured.{key}",
                Message("a position is taken as exact."),
                Message("Remove the ±."),
            )
        if not 0 <= position.si <= length * (1 + 1e-12):
            raise _create_key_error(
                "position-out-of-range",
                f"measured.{key}",
                Message("it is outside the {length:g} m pipe.", length=length),
                Message("Measure from the closed end."),
            )
        positions.append(position.si)
        levels.append(parse_key(f"piezometers.{number}.level", piezometer.level))
    if table.outside_level is None and len(set(positions)) < 2:
        raise _create_key_error(
            "single-piezometer",
            "measured",
            Message("one position alone has nothing to be compared with."),
            Message("Add {key}.", key=DesignKey("outside_level")),
        )
    band = parse_key("band", table.band, "number").si
    if not 0 < band < 1:
        raise _create_key_error(
            "invalid-band", "measured.band", Message("it must be between 0 and 100 %."), Message('Write it as "10 %".')
        )
    outside = None if table.outside_level is None else parse_key("outside_level", table.outside_level)
    return PiezometerReadings(positions, levels, outside, band)
