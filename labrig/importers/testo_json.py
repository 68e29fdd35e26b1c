"""The JSON export (.tjf, .json) of the testo Smart app, the Smart Probes and the testo 400."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from labrig.core.diagnostics import InputError, Location, add_error_location, convert_os_errors
from labrig.core.escaping import replace_control_characters
from labrig.core.files import decode_text, load_json, read_limited_bytes
from labrig.core.messages import Message
from labrig.model.units import Unit, find_unit

_MAX_FILE_SIZE = 50_000_000  # bytes
_SUMMARY_PATTERN = re.compile(r"Total(Mean|Minimum|Maximum)")
_NO_READING_PATTERN = re.compile(r"[-–—.,]{2,}|\+{2,}|[<>].*|o{3,}|u{3,}")
_MISSING_VALUE_THRESHOLD = 1e-37  # a missing reading is written as a float32 smaller than this
_BAROMETRIC_RANGE = (60e3, 110e3)  # Pa
_YEAR_5000 = 1e11  # in seconds; a larger time stamp is in milliseconds

_EXPORT_REMEDY = Message("Export the measurement from the Testo app as JSON, and use that file unchanged.")

# For each dimension: its quantity, and what the file may call such a channel if it names a kind at all.
_QUANTITIES = {
    "pressure": ("dp", r"differentialpressure|[δd]p"),
    "temperature": ("temperature", r"(air|ambient)?temperature((tc|ntc|pt)?\d*)"),
    "fraction": ("humidity", r"(rel(ative)?)?humidity"),
    "velocity": ("velocity", r"(air|flow)?(velocity|speed)"),
    "flow": ("flow", r"(volume(tric)?)?flow(rate)?"),
}


@dataclass(frozen=True, slots=True)
class TestoChannel:
    __test__ = False  # whatever pytest makes of its name

    number: int  # from 1, through the whole file
    description: str
    quantity: str | None  # None for what labrig has no use for: a dew point, an alarm threshold
    unit: Unit | None  # None only where the quantity is None too
    samples: tuple[tuple[float, float], ...]  # (seconds since 1970, SI value); none if the unit is unknown
    invalid: int  # how many samples were left out as missing or out of range


def _index_by_name(entries: Any) -> Any:
    if isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries):
        return {str(entry.get("name")): entry.get("value", entry.get("description")) for entry in entries}
    return entries or {}


def _convert_to_list(entry: Any) -> Any:
    return [entry] if isinstance(entry, dict) else entry or []


_Extras = Annotated[dict[str, Any], BeforeValidator(_index_by_name), Field(alias="additionalData")]


class _Part(BaseModel):
    """A part of the file. Keys that are not declared, the customer's details among them, are never kept."""

    model_config = ConfigDict(defer_build=True, coerce_numbers_to_str=True, str_strip_whitespace=True)


class _Named(_Part):
    name: str | None = None
    description: str | None = None
    serial: str | None = None


class _Row(_Part):
    value: Annotated[float, Field(strict=True)] | None = None
    stamp: str = Field(alias="timeStamp")
    description: str | None = None
    status: str | None = None
    extras: _Extras = {}


class _Channel(_Part):
    unit: _Named
    type: _Named | None = None
    values: list[_Row] = []
    extras: _Extras = {}


class _Export(_Part):
    channels: list[_Channel] = []
    device: Annotated[list[_Named], BeforeValidator(_convert_to_list)] = []
    measurements: list[_Export] = []
    errors: list[_Named] = []


def read_testo(path: str | Path) -> list[TestoChannel]:
    """Read every channel of the file `path`. A time with no zone is taken to be in this computer's."""
    with convert_os_errors(path), Path(path).open("rb") as file:
        data = read_limited_bytes(file, _MAX_FILE_SIZE + 1)
    with add_error_location(Location(str(path))):
        export = _parse_export(data)
        channels: list[TestoChannel] = []
        for count, measurement in enumerate([export, *export.measurements]):
            for channel in measurement.channels:
                with add_error_location(Location(details=(Message("channel {number}", number=len(channels) + 1),))):
                    channels.append(_convert_channel(len(channels) + 1, channel, measurement.device, count))
        if channels:
            return channels
        if export.errors:
            text = replace_control_characters(
                "; ".join(error.description or error.name or "?" for error in export.errors)
            )
            raise InputError(
                "no-readings",
                'the file holds no readings, only the error "{error}".',
                "Take the measurement and export it again.",
                error=text,
            )
        raise InputError("no-readings", "the file has no channels of readings.", _EXPORT_REMEDY)


def _parse_export(data: bytes) -> _Export:
    if len(data) > _MAX_FILE_SIZE:
        raise InputError(
            "file-too-large",
            "the export is larger than {size} MB.",
            "Export a shorter measurement.",
            size=_MAX_FILE_SIZE // 10**6,
        )
    try:
        return _Export.model_validate(load_json(decode_text(data)))
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in error["loc"])
        location = Location(key=replace_control_characters(key))
        raise InputError(
            "invalid-export", "a Testo export is not laid out like this.", _EXPORT_REMEDY, location
        ) from None
    except UnicodeError:
        raise InputError("wrong-encoding", "the file is not in UTF-8.", _EXPORT_REMEDY) from None
    except ValueError as error:
        raise InputError("invalid-json", "this is not valid JSON: {error}.", _EXPORT_REMEDY, error=str(error)) from None


def _convert_channel(number: int, channel: _Channel, devices: list[_Named], measurement: int) -> TestoChannel:
    symbol = channel.unit.name or ""
    tag = (channel.type.name if channel.type else None) or ""
    unit = next(filter(None, (find_unit(symbol, dimension) for dimension in _QUANTITIES)), None) if symbol else None
    # The Smart app names a probe's own channels by the last digits of its serial number.
    serial = str(channel.extras.get("serial") or (tag if tag.isdigit() and len(tag) >= 3 else ""))
    probe = next((device for device in devices if serial and (device.serial or "").endswith(serial)), None)
    kind = str(channel.extras.get("measType") or ("" if tag == serial else tag))
    role = str(next(filter(None, (row.extras.get("valueType") for row in channel.values)), ""))
    rows = [row for row in channel.values if not _SUMMARY_PATTERN.fullmatch(row.description or "")]
    valid = [
        (_parse_timestamp(row.stamp), row.value) for row in rows if row.value is not None and _is_valid(row, row.value)
    ]
    # A role with no probe is a threshold or a difference that the app worked out; "rel" and "abs" are line pressures.
    is_derived = bool(role) and (probe is None or role.lower().rstrip(".") in ("rel", "abs"))
    facts = [f"measurement {measurement}" if measurement else "", _describe_device(probe, devices), kind, role, symbol]
    samples = tuple((time, unit.to_si(value)) for time, value in valid) if unit else ()
    quantity = _find_quantity(unit, symbol, kind) if unit and not is_derived else None
    if (
        quantity == "dp"
        and not kind
        and any(_BAROMETRIC_RANGE[0] < value < _BAROMETRIC_RANGE[1] for _, value in samples)
    ):
        quantity = None  # nothing says that it is differential, and it looks like a barometer's
    description = replace_control_characters(", ".join(filter(None, facts)))
    return TestoChannel(number, description, quantity, unit, samples, len(rows) - len(valid))


def _find_quantity(unit: Unit, symbol: str, kind: str) -> str | None:
    kind = re.sub(r"[\s._ø]", "", kind.lower())  # Ø marks a mean
    if unit.dimension == "pressure" and re.fullmatch(r"abs|(absolute|ambient|barometric)?pressure", kind):
        return "air_pressure"
    quantity, kinds = _QUANTITIES[unit.dimension]
    if kind:
        return quantity if re.fullmatch(kinds, kind) else None
    return None if symbol in ("%", "K", "-", "1") else quantity  # these are shares and differences of other things


def _describe_device(probe: _Named | None, devices: list[_Named]) -> str:
    device = probe or (devices[0] if len(devices) == 1 else None)
    if device is None:
        return ""
    name = device.name or devices[0].name  # the sensor board inside a testo 400 has no name of its own
    return ", ".join(filter(None, [name, device.serial and f"serial {device.serial}"]))


def _is_valid(row: _Row, value: float) -> bool:
    return (
        (row.status or "ok").lower() in ("ok", "valid")
        and not _NO_READING_PATTERN.fullmatch(row.description or "")
        and math.isfinite(value)
        and not 0 < abs(value) < _MISSING_VALUE_THRESHOLD
    )


def _parse_timestamp(stamp: str) -> float:
    try:
        if re.fullmatch(r"[0-9]{1,14}(\.[0-9]+)?", stamp):
            return float(stamp) / (1000 if float(stamp) > _YEAR_5000 else 1)
        return datetime.fromisoformat(stamp).timestamp()
    except ValueError, OverflowError, OSError:
        raise InputError(
            "invalid-timestamp", '"{text}" is not a time stamp.', _EXPORT_REMEDY, text=replace_control_characters(stamp)
        ) from None
