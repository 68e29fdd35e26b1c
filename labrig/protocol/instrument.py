"""The schema of a driver file: an instrument's channels, ranges, limits of error and link."""

import re
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labrig.core.diagnostics import InputError, Location, add_error_location, format_name_suggestion
from labrig.core.files import (
    TomlTable,
    TranslatableText,
    cache_built_in_files,
    locate_data_file,
    read_toml,
    validate_table,
)
from labrig.core.messages import Identifier, Message
from labrig.formula.dimension_analysis import check_dimension
from labrig.formula.parser import parse_formula
from labrig.model.units import Unit, create_unknown_unit_error, find_unit_dimensions, parse_unit
from labrig.model.values import extract_unit_text, parse_limit, parse_number, parse_value
from labrig.protocol.schema import add_key_location, check_range
from labrig.uncertainty.sources import Array, Mask

type Interval = tuple[float, float]
WireFormat = Literal[
    "text",
    "arduino",
    "modbus-rtu",
    "modbus-tcp",
    "testo-435",
    "testo-smart",
    "lutron",
    "mt-sics",
    "sartorius-sbi",
    "ohaus",
    "kern",
]

MODBUS_FORMATS = ("modbus-rtu", "modbus-tcp")
WIRE_KEYS = ("display", "occurrence", "column", "label", "modbus")  # the keys that locate a channel in a frame

_UNIT_CODE_PATTERNS = {"lutron": r"[0-9A-Za-z]{2}", "testo-435": r"1?\d?\d|2[0-4]\d|25[0-5]"}
_FORMATS_BY_LINK_KEY = {  # the keys that only some formats use
    **dict.fromkeys(("poll", "start"), ("text", "arduino", "sartorius-sbi", "ohaus", "kern")),
    **dict.fromkeys(("decimal_mark", "pattern", "example", "overload"), ("text",)),
    **dict.fromkeys(("single_sensor", "skip"), ("text", "arduino")),
    "columns": ("arduino",),
    "unit_id": MODBUS_FORMATS,
    "units": tuple(_UNIT_CODE_PATTERNS),
}
_PERCENT_TERM_PATTERN = re.compile(r"(.+?)\s*%\s*of (reading|range)")
_CORRECTION_REMEDY = Message("Correct it.")


class LinkSettings(TomlTable):
    """The connection to a meter. It is independent of the accuracy, so any instrument can use any link.

    Stored sessions omit defaults, so a default here must never change. To change a built-in meter, edit its driver.
    """

    format: WireFormat = "text"
    baud: int | None = Field(default=None, gt=0, le=12_000_000)  # by default, that of the format
    framing: str = "8N1"  # data bits, parity, stop bits
    timeout: str = "5 s"  # without a reading, until the meter counts as silent; a Modbus reply may take a fifth
    interval: str = "0.2 s"  # between the requests to a polled meter
    poll: str | None = None  # the request for a line, which overrides that of the format
    start: str | None = None  # the command that starts continuous output; it disables the format's request
    decimal_mark: Literal[".", ","] | None = None  # by default, inferred from the stream
    single_sensor: bool = False  # values that alternate between levels come from one sensor, not from several
    pattern: str | None = None  # a regular expression with a named group for each channel
    example: str | None = None  # a line that matches the pattern; the simulator imitates it
    overload: str | None = None  # a line that contains this text signals an over-range
    units: dict[str, str] = {}  # additional unit codes of a binary format
    skip: tuple[Annotated[str, Field(min_length=1)], ...] = ()  # prefixes of the lines to ignore
    columns: int | None = Field(default=None, ge=1, le=100)  # in a line of bare numbers; by default, the last one used
    unit_id: int | None = Field(default=None, ge=0, le=255)  # the address of a Modbus meter on its bus

    @property
    def timeout_seconds(self) -> float:
        return _parse_duration(self.timeout)

    @property
    def interval_seconds(self) -> float:
        return _parse_duration(self.interval)

    @model_validator(mode="after")
    def _validate_settings(self) -> Self:
        for key, formats in _FORMATS_BY_LINK_KEY.items():
            if self.format not in formats and getattr(self, key):
                raise InputError(
                    "unused-key",
                    "the {format} format has no use for this key.",
                    "Remove it.",
                    Location(key=f"link.{key}"),
                    format=self.format,
                )
        if not re.fullmatch(r"[78][NEOMS][12]", self.framing.upper()):
            raise InputError(
                "invalid-framing",
                '"{text}" is not a serial framing.',
                "Give data bits, parity and stop bits, such as 8N1 or 7E1.",
                Location(key="link.framing"),
                text=self.framing,
            )
        for key in ("timeout", "interval"):
            with add_key_location("link", key):
                _parse_duration(getattr(self, key))
        with add_key_location("link.pattern"):
            self._check_pattern()
        with add_key_location("link.units"):
            self._check_units()
        if self.format == "modbus-rtu" and self.unit_id is not None and not 1 <= self.unit_id <= 247:
            raise InputError(
                "invalid-unit-id",
                "a unit id on a serial bus is from 1 to 247.",
                _CORRECTION_REMEDY,
                Location(key="link.unit_id"),
            )
        return self

    def _check_pattern(self) -> None:
        try:
            pattern = re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(
                "invalid-pattern",
                "this is not a regular expression: {error}.",
                "Correct it, and write it between single quotes.",
                error=str(error),
            ) from None
        if self.example and not pattern.search(self.example):
            raise InputError("pattern-mismatch", "the pattern does not match the example.", _CORRECTION_REMEDY)

    def _check_units(self) -> None:
        for code, symbol in self.units.items():
            if not re.fullmatch(_UNIT_CODE_PATTERNS[self.format], code):
                cause = Message('"{code}" is not a unit code of the {format} format.', code=code, format=self.format)
                raise InputError(
                    "invalid-unit-code", cause, "A lutron code has two characters; a testo-435 code is 0 to 255."
                )
            parse_display_unit(symbol)


class StatusRegister(TomlTable):
    """A Modbus register in which any bit of `mask` marks the value as invalid."""

    address: int = Field(ge=0, le=0xFFFF)
    mask: int = Field(ge=1, le=0xFFFF)
    function: Literal[3, 4] | None = None  # by default, that of the value


class ModbusRegister(TomlTable):
    """The address and encoding of a value: scale × raw number + offset, in the unit of the channel or its signal."""

    function: Literal[3, 4]  # holding or input registers; labrig never writes
    address: int = Field(ge=0, le=0xFFFF)  # as it is transmitted, from 0
    type: Literal["int16", "uint16", "int32", "uint32", "float32"]
    word_order: Literal["high-first", "low-first"] | None = None
    mask: int | None = Field(default=None, ge=1, le=0xFFFF)  # the bits of a uint16 that hold the number
    scale: float = 1.0
    offset: float = 0.0
    status: StatusRegister | None = None

    @property
    def register_count(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @model_validator(mode="after")
    def _validate_layout(self) -> Self:
        if self.register_count == 2 and not self.word_order:
            raise InputError(
                "missing-word-order",
                'a value of 32 bits needs a "word_order", since the wrong one also gives a number.',
                'Write "high-first" or "low-first", as the manual says.',
            )
        if self.address + self.register_count > 0x10000:
            raise InputError("register-overflow", "the value runs past the last register.", _CORRECTION_REMEDY)
        if self.mask and self.type != "uint16":
            raise InputError("unused-key", 'only a uint16 can have a "mask".', "Remove it.")
        if not self.scale:
            raise InputError("zero-scale", 'a "scale" of zero would hide every reading.', _CORRECTION_REMEDY)
        return self


class TransmitterSignal(TomlTable):
    """The current, voltage, frequency or count by which a transmitter represents a quantity.

    `range` maps linearly to the range of the channel, unless there is a `formula` of the name `signal`.
    """

    range: tuple[str, str]
    unit: str | None = None  # of a number that is sent without one; by default, that of the range
    formula: str | None = None

    @cached_property
    def signal_unit(self) -> Unit:
        return parse_display_unit((extract_unit_text(self.range[1]) or "") if self.unit is None else self.unit)

    @property
    def bounds(self) -> Interval:
        return _parse_interval(self.range, self.signal_unit.dimension)

    def check_compatibility(self, dimension: str, channel_bounds: Interval) -> None:
        """Reject a signal that cannot represent a quantity of `dimension` within `channel_bounds`."""
        if self.formula is None:
            if not np.isfinite(channel_bounds).all():
                raise InputError(
                    "undefined-signal",
                    "nothing says what the signal stands for.",
                    'Add the channel\'s "range", or give the signal a "formula".',
                )
            return
        with add_key_location("signal.formula"):
            formula = parse_formula(self.formula)
            for name in formula.names:
                if name != "signal":
                    raise InputError(
                        "unknown-name",
                        'a transmitter\'s formula cannot use "{name}".',
                        format_name_suggestion(name, ["signal"]),
                        name=name,
                    )
            dimensions = {"signal": self.signal_unit.dimension, "the channel": dimension}
            check_dimension(formula, Message("the channel"), dimensions.__getitem__)
            signals = (*self.bounds, sum(self.bounds) / 2)
            try:
                values = {self.convert_to_quantity(signal, channel_bounds) for signal in signals}
            except AttributeError, TypeError, ValueError:  # a function of a table's rows, such as previous()
                values = set()
            if sum(map(np.isfinite, values)) < 2:
                raise InputError(
                    "constant-signal-formula", "the formula gives no value that follows the signal.", _CORRECTION_REMEDY
                )

    @np.errstate(all="ignore")
    def convert_to_quantity(self, signal: float, channel_bounds: Interval) -> float:
        """Convert `signal` to the quantity, both in SI. Return NaN outside the domain of the formula."""
        if self.formula is not None:
            return float(parse_formula(self.formula).evaluate({"signal": np.float64(signal)}))
        low, high = self.bounds
        return channel_bounds[0] + (channel_bounds[1] - channel_bounds[0]) * (signal - low) / (high - low)

    def convert_to_signal(self, quantity: float, channel_bounds: Interval) -> float:
        """Invert `convert_to_quantity` by bisection, for a simulator."""
        low, high = self.bounds
        middle_value = self.convert_to_quantity((low + high) / 2, channel_bounds)
        direction = -1 if middle_value > self.convert_to_quantity(high, channel_bounds) else 1
        low -= (high - low) / 100  # a transmitter at rest may be slightly under its range
        for _ in range(50):
            middle = (low + high) / 2
            if direction * (self.convert_to_quantity(middle, channel_bounds) - quantity) > 0:
                high = middle
            else:
                low = middle
        return high

    @model_validator(mode="after")
    def _validate_range(self) -> Self:
        with add_key_location("signal.range"):
            check_range(self.bounds)
        return self


class AccuracyBand(TomlTable):
    """A limit of error that applies between two readings."""

    between: tuple[str, str]
    accuracy: str


class Channel(TomlTable):
    """One quantity that an instrument measures. An error spec has the form "0.03 m/s + 5 % of reading"."""

    unit: str  # as the instrument displays it
    range: tuple[str, str] | None = None
    resolution: str | None = None
    accuracy: str | None = None  # the error that all readings share
    bands: tuple[AccuracyBand, ...] = ()  # ranges that override `accuracy`
    reading: str | None = None  # the independent error of each reading: last digit, meniscus, reaction time
    display: int | None = Field(default=None, ge=1, le=12)  # the display number of a lutron meter
    occurrence: int = Field(default=1, ge=1, le=16)  # the number among a frame's values of this dimension
    column: int | None = Field(default=None, ge=1, le=100)  # the column number in a line of bare numbers
    label: str | None = Field(default=None, min_length=1)  # the name that the meter sends with the value
    modbus: ModbusRegister | None = None
    signal: TransmitterSignal | None = None  # what is transmitted instead of the quantity

    @property
    def wire_channel(self) -> Channel:
        """The channel as it is transmitted: for a transmitter, a channel of its signal."""
        if not self.signal:
            return self
        return Channel(unit=self.signal.signal_unit.symbol, **{key: getattr(self, key) for key in WIRE_KEYS})

    @cached_property
    def display_unit(self) -> Unit:
        return parse_display_unit(self.unit)

    @property
    def dimension(self) -> str:
        return self.display_unit.dimension

    @property
    def bounds(self) -> Interval:
        return _parse_interval(self.range, self.dimension) if self.range else (-np.inf, np.inf)

    @property
    def si_resolution(self) -> float:
        """The resolution in SI, or 0 if it is unknown."""
        return self._parse_error_spec(self.resolution)[0]

    def is_out_of_range(self, values: Array) -> Mask:
        return _is_outside(values, self.bounds)

    def compute_accuracy_limit(self, values: Array) -> Array:
        """Compute the limit of the shared error at each of `values`."""
        limits = self._evaluate_error_spec(self.accuracy, values)
        for band in self.bands:
            is_outside = _is_outside(values, _parse_interval(band.between, self.dimension))
            limits = np.where(is_outside, limits, self._evaluate_error_spec(band.accuracy, values))
        return limits

    def compute_reading_error(self, values: Array) -> Array:
        """Compute the limit of the independent error of each of `values`."""
        return self._evaluate_error_spec(self.reading, values)

    @model_validator(mode="after")
    def _validate_specifications(self) -> Self:
        with add_error_location(Location(details=(Message('the channel in "{unit}"', unit=self.unit),))):
            check_range(self.bounds)
            self.compute_accuracy_limit(np.zeros(1))
            self._parse_error_spec(self.reading)
            self._parse_error_spec(self.resolution)
            if self.column and self.label:
                raise InputError("conflicting-keys", 'it has both a "column" and a "label".', "Remove one of them.")
            if self.signal:
                self.signal.check_compatibility(self.dimension, self.bounds)
        return self

    def _parse_error_spec(self, error_spec: str | None) -> tuple[float, float]:
        low, high = self.bounds
        return parse_error_spec(error_spec or "", self.display_unit, high - low)

    def _evaluate_error_spec(self, error_spec: str | None, values: Array) -> Array:
        absolute, relative = self._parse_error_spec(error_spec)
        return absolute + relative * np.abs(values)


class Instrument(TomlTable):
    """The content of a driver file."""

    name: str
    title: TranslatableText
    basis: TranslatableText = ""  # the source of the specifications and of the wire format
    assumed: bool = False  # the specifications are an estimate, not the manufacturer's
    replaces: str | None = None  # a driver whose quantities this one measures, unless the rig overrides that
    channels: dict[str, Channel]
    link: LinkSettings | None = None  # None for an instrument that is only read manually

    @property
    def identifier(self) -> Identifier:
        return Identifier(self.name, self.title)


def load_instrument(name: str | Path, referring_file: Path | None = None) -> Instrument:
    """Load a built-in driver by its name, or a user's driver by its path."""
    return _load_driver_file(locate_data_file(name, "drivers", referring_file))


def merge_link_settings(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply `changes` to `settings`. A change of format discards `settings`, except between the Modbus formats."""
    old = settings.get("format")
    new = changes.get("format")
    return settings | changes if new in (None, old) or (old in MODBUS_FORMATS and new in MODBUS_FORMATS) else changes


def parse_display_unit(symbol: str) -> Unit:
    """Parse a unit that a meter displays or sends, inferring its dimension from `symbol` alone."""
    dimensions = find_unit_dimensions(symbol)
    if not dimensions:
        remedy = Message("Write the unit that the meter shows or sends, such as Pa, L/min, °C or mA.")
        raise create_unknown_unit_error(symbol, remedy)
    return parse_unit(symbol, "fraction" if symbol.startswith("%") else dimensions[0])


@cache
def parse_error_spec(error_spec: str, unit: Unit, span: float) -> tuple[float, float]:
    """Parse `error_spec` into an absolute part in SI and a fraction of the reading. `span` is the range's width."""
    absolute = relative = 0.0
    for term in filter(None, map(str.strip, re.split(r"(?<![eE])\+|(?<=range)\+", error_spec.lstrip("± ")))):
        match = _PERCENT_TERM_PATTERN.fullmatch(term)
        if match and match[2] == "reading":
            relative += abs(parse_number(match[1])) / 100
        elif match:
            absolute += abs(parse_number(match[1])) / 100 * span
        elif term.endswith("%") and unit.dimension != "fraction":
            raise InputError(
                "ambiguous-percentage",
                '"{term}" does not say of what.',
                'Write "% of reading" or "% of range".',
                term=term,
            )
        else:
            absolute += parse_limit(term, parse_value(term, unit.dimension).unit, 0.0)
    if not np.isfinite(absolute):
        raise InputError("missing-range", '"% of range" needs a range.', "Add the channel's range.")
    return absolute, relative


@cache_built_in_files
def _load_driver_file(path: Path) -> Instrument:
    tables = read_toml(path)
    with add_error_location(Location(str(path))):
        return validate_table(Instrument, {"name": path.stem} | tables)


def _parse_duration(text: str) -> float:
    seconds = parse_value(text, "time").si
    if seconds <= 0:
        raise InputError("non-positive-duration", "the time must be greater than zero.", _CORRECTION_REMEDY)
    return seconds


@cache
def _parse_interval(ends: tuple[str, str], dimension: str) -> Interval:
    return parse_value(ends[0], dimension).si, parse_value(ends[1], dimension).si


def _is_outside(values: Array, bounds: Interval) -> Mask:
    """Return a mask of the `values` outside `bounds`, with a tolerance for the rounding of unit conversions."""
    low, high = bounds
    return (values < low - 1e-12 * abs(low)) | (values > high + 1e-12 * abs(high))
