"""Encode and decode the lines of a session file, and the readings in them. See docs/session-format.md."""

import codecs
import io
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import orjson

from labrig.core.diagnostics import InputError
from labrig.core.files import MAX_NESTING_DEPTH, check_nesting
from labrig.core.messages import Message, join_messages
from labrig.model.units import parse_unit
from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.runs.run import Reading

_CRC_SUFFIX_FORMAT = b',"crc":"%08x"}'
_CRC_SUFFIX_LENGTH = len(_CRC_SUFFIX_FORMAT % 0)
_REQUIRED_LINE_KEYS = {"seq", "time", "session", "kind"}


@dataclass(frozen=True, slots=True, eq=False)
class Entry(Reading):
    """A reading in SI with its origin: the typed text, or a meter's samples."""

    text: str = ""  # as typed, with its unit
    source: str = ""  # the meter or the file that supplied the samples
    is_drifting: bool = False


type EntryValue = Entry | str | None  # a string for a tag; None for a skipped or removed value
type EntryValues = dict[str, EntryValue]
type JournalLine = dict[str, Any]


def encode_line(line: JournalLine) -> bytes:
    """Serialize `line` as JSON, with the CRC as its last key."""
    text = json.dumps(line, ensure_ascii=False, allow_nan=False, default=_serialize_entry, separators=(",", ":"))
    body = text[:-1].encode(errors="replace")
    return body + _CRC_SUFFIX_FORMAT % zlib.crc32(body) + b"\n"


def decode_line(text: str) -> JournalLine | None:
    """Parse `text`, or return None if it fails its CRC or lacks a required key."""
    data = text.strip().encode()
    if data[-_CRC_SUFFIX_LENGTH:] != _CRC_SUFFIX_FORMAT % zlib.crc32(data[:-_CRC_SUFFIX_LENGTH]):
        return None
    try:
        line: JournalLine = orjson.loads(data)  # an object, since the text ends in a brace
        if data.count(b"{") + data.count(b"[") > MAX_NESTING_DEPTH:
            check_nesting(line)
    except ValueError, InputError:
        return None
    return line if line.keys() >= _REQUIRED_LINE_KEYS and type(line["seq"]) is int else None


def is_utf16(file: BinaryIO) -> bool:
    """Test whether `file` starts with a UTF-16 byte-order mark, and rewind it."""
    file.seek(0)
    prefix = file.read(2)
    file.seek(0)
    return prefix in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def iter_text_lines(file: BinaryIO) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each non-blank line, for any line ending and byte-order mark."""
    with io.TextIOWrapper(file, "utf-16" if is_utf16(file) else "utf-8-sig", errors="replace") as stream:
        yield from ((number, text) for number, text in enumerate(stream, 1) if not text.isspace())


def deserialize_value(stored: Any, name: str, protocol: CompiledProtocol) -> Any:
    """Convert a stored reading of `name` to an Entry. A tag, None, and an Entry of this process are unchanged."""
    if not isinstance(stored, dict):
        return stored
    unit = parse_unit(stored["shown_in"], protocol.get_quantity(name).dimension)
    value = Value(float(stored["si"]), unit, stored.get("limit"))
    return Entry(
        value, stored.get("samples", ()), stored.get("text", ""), stored.get("source", ""), "drifting" in stored
    )


def get_entry(values: EntryValues, name: str) -> Entry | None:
    """Return the value of `name` if it is a reading."""
    value = values.get(name)
    return value if isinstance(value, Entry) else None


def get_si_value(values: EntryValues, name: str) -> float | None:
    entry = get_entry(values, name)
    return entry.value.si if entry else None


def get_member_entries(values: EntryValues, family: str) -> list[Entry]:
    """Return the readings `family`_1, `family`_2, ... up to the first missing one."""
    entries: list[Entry] = []
    while entry := get_entry(values, f"{family}_{len(entries) + 1}"):
        entries.append(entry)
    return entries


def build_member_values(family: str, entries: list[Entry]) -> EntryValues:
    """Name `entries` as `family`_1, `family`_2, ..."""
    return {f"{family}_{number}": entry for number, entry in enumerate(entries, 1)}


def format_entry(value: EntryValue) -> str:
    """Format `value` as it was typed, or as the mean of its samples."""
    if not isinstance(value, Entry):
        return f'"{value}"' if value else Message("no value")
    unit = value.value.unit
    mean = unit.from_si(value.value.si)
    return value.text or unit.format_value(unit.to_si(float(f"{mean:.4g}") if abs(mean) < 100 else mean))


def format_entries(values: EntryValues, protocol: CompiledProtocol) -> Message:
    """Format the non-empty `values` as a list of name = value."""
    assignments = (
        Message("{name} = {value}", name=protocol.get_identifier(name), value=format_entry(value))
        for name, value in values.items()
        if value
    )
    return join_messages(assignments, "; ")


def round_float_noise(number: float) -> float:
    """Remove the rounding error of a unit conversion, as in 1.2000000000000002."""
    return float(f"{number:.15g}")


def _serialize_entry(entry: Entry) -> dict[str, Any]:
    value = entry.value
    stored: dict[str, Any] = {"si": round_float_noise(value.si), "shown_in": value.unit.symbol}
    if value.limit is not None:
        stored["limit"] = round_float_noise(value.limit)
    if entry.text:
        stored["text"] = entry.text
    if entry.source:
        stored |= {"source": entry.source, "samples": list(map(round_float_noise, entry.samples))}
    if entry.is_drifting:
        stored["drifting"] = True
    return stored
