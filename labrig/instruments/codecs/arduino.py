"""The `arduino` format: lines of bare numbers, of `label:value` pairs or of JSON. The driver gives the units."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.codecs.base import Frame, FrameValue, count_decimals
from labrig.instruments.codecs.text import (
    CONTROL_CHARACTER_PATTERN,
    LineCodec,
    create_printed_value,
    find_wire_unit,
    parse_printed_value,
)
from labrig.model.units import get_si_unit

_NUMBER_PATTERN = r"[-+]?(?:[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|ovf))"
_VALUE_PATTERN = re.compile(rf"({_NUMBER_PATTERN})(?![0-9.]) *(.*)")
_LABEL_PATTERN = re.compile(r"([^\W\d][^,;|\t\[\]()]*?) *(?:[\[(]([^\[\]()]*)[\])])?")
_SEPARATOR_PATTERN = re.compile(r"[,;|\t]")
_CLOCK_TIME_PATTERN = re.compile(r"(?<![0-9.])([0-9]{1,2}):([0-9]{2}):([0-9]{2})(?![0-9])")
_MONITOR_TIMESTAMP_PATTERN = re.compile(r"^[0-9:.]{8,12} -> ")  # in a log saved from the Serial Monitor
# A date, a time, or a word of PLX-DAQ, which logs to Excel.
_NON_NUMERIC_CELL_PATTERN = re.compile(r"[0-9]+[-./][0-9][-0-9./TZ+ ]*|DATA|DATE|TIMER?")
_BRACKETED_PATTERN = re.compile(r"\[.*\]|\(.*\)|<.*>")  # as MicroPython prints, or between start and end marks
_JSON_NON_FINITE_PATTERN = re.compile(r"(?<=[:,\[]) *(-?(?:nan|inf|ovf))(?= *[,}\]])")


@dataclass(frozen=True, slots=True)
class LineItem:
    """One number of a line, under its column or its label."""

    selector: int | str
    number: str
    unit: str = ""


class ArduinoCodec(LineCodec):
    """A channel takes the number in its `column`, or else the one under its `label`, which is its name by default."""

    names_channels = True

    def _configure(self) -> None:
        self._selectors = {
            name: _normalize_selector(channel.column or channel.label or name)
            for name, channel in self.channels.items()
        }
        last_column = max((channel.column or 0 for channel in self.channels.values()), default=0)
        self._column_count = self.link.columns or last_column
        if last_column > self._column_count:
            raise InputError(
                "column-out-of-range",
                "a channel is in column {last}, but a line has only {width}.",
                'Correct "column" or "columns".',
                last=last_column,
                width=self._column_count,
            )

    def parse_line(self, line: str) -> Frame:
        raw = line.strip()
        items = (
            [] if CONTROL_CHARACTER_PATTERN.search(line) else self._parse_items(_MONITOR_TIMESTAMP_PATTERN.sub("", raw))
        )
        if len({_normalize_selector(item.selector) for item in items}) < len(items):  # two lines that ran together
            return Frame(raw)
        return Frame(raw, tuple(*self._iter_item_values(item) for item in items))

    def _parse_items(self, line: str) -> list[LineItem]:
        if line.startswith("{"):
            return _parse_json_items(line)
        line = _CLOCK_TIME_PATTERN.sub(r"\1.\2.\3", line)  # so that a time of day is neither a pair nor a number
        if re.search("[:=]", line):
            return _parse_label_value_pairs(line)
        return self._parse_columns(line[1:-1] if _BRACKETED_PATTERN.fullmatch(line) else line)

    def _parse_columns(self, line: str) -> list[LineItem]:
        cells = (
            [cell.strip() for cell in _SEPARATOR_PATTERN.split(line)]
            if _SEPARATOR_PATTERN.search(line)
            else line.split()
        )
        if cells and not cells[-1] and len(cells) != self._column_count:
            cells.pop()
        if not all(
            not cell or re.fullmatch(_NUMBER_PATTERN, cell) or _NON_NUMERIC_CELL_PATTERN.fullmatch(cell)
            for cell in cells
        ):
            return []  # a header or a message
        # A lost separator or a decimal comma shifts the columns.
        if self._column_count and len(cells) != self._column_count:
            cause = Message(
                "its lines have {actual} columns, not {width}.", actual=len(cells), width=self._column_count
            )
            remedy = Message('Set "columns" in the link to their number. A comma is a separator, never a decimal mark.')
            self.decode_error = InputError("column-count-mismatch", cause, remedy)
            return []
        return [
            LineItem(number, cell or "nan")
            for number, cell in enumerate(cells, 1)
            if re.fullmatch(f"(?:{_NUMBER_PATTERN})?", cell)
        ]

    def _iter_item_values(self, item: LineItem) -> Iterator[FrameValue]:
        number = item.number.lower().replace("ovf", "inf")
        printed_unit = find_wire_unit(item.unit)
        names = [name for name, selector in self._selectors.items() if selector == _normalize_selector(item.selector)]
        for name in names:
            default_unit = self.channels[name].display_unit
            if (unit := printed_unit if item.unit else default_unit) and unit.dimension == default_unit.dimension:
                is_labelled = isinstance(item.selector, str)  # a label identifies the sensor
                value = create_printed_value(float(number), unit) if is_labelled else parse_printed_value(number, unit)
                yield replace(value, channel=name)
            else:
                cause = Message('"{unit}" is not a unit for the channel "{name}".', unit=item.unit, name=name)
                self.decode_error = InputError(
                    "channel-unit-mismatch", cause, "Correct the channel's unit, or the one that is printed."
                )
        if not names and (printed_unit or not item.unit):
            label = item.selector if isinstance(item.selector, str) else f"column_{item.selector}"
            yield replace(create_printed_value(float(number), printed_unit or get_si_unit("number")), label=label)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        cells = ["0"] * self._column_count
        pairs = []
        for name, field in fields.items():
            channel = self.channels[name]
            number = "ovf" if field.status == "out-of-range" else "nan"
            if field.value is not None:
                number = f"{field.unit.from_si(field.value):.{count_decimals(channel, field.unit)}f}"
            if channel.column:
                cells[channel.column - 1] = number
            else:
                pairs.append(f"{channel.label or name}:{number}")
        return "".join(",".join(line) + "\r\n" for line in (cells, pairs) if line).encode()


def _normalize_selector(selector: int | str) -> int | str:
    return " ".join(selector.casefold().split()) if isinstance(selector, str) else selector


def _parse_json_items(line: str) -> list[LineItem]:
    """Parse the numbers of a JSON object. The label of a nested one is its path, such as `sensor.dp` or `dp.2`."""

    def iter_items(node: object, path: str) -> Iterator[LineItem]:
        if isinstance(node, tuple | list):
            members = list(node if isinstance(node, tuple) else enumerate(node, 1))
            items = [*iter_items(child, f"{path}.{key}") for key, child in members]
            unit = next((child for key, child in members if key in ("unit", "units") and isinstance(child, str)), "")
            for item in items:  # {"value": 1.5, "unit": "kPa"}
                has_unit = find_wire_unit(unit) and (len(items) == 1 or item.selector == f"{path}.value"[1:])
                yield replace(item, unit=item.unit or unit) if has_unit else item
        elif node is None:
            yield LineItem(path[1:], "nan")
        elif isinstance(node, str) and (value := _VALUE_PATTERN.fullmatch(node.replace("Infinity", "inf"))):
            yield LineItem(path[1:], value[1], value[2])

    try:
        quoted = _JSON_NON_FINITE_PATTERN.sub(r'"\1"', line)
        tree = json.loads(quoted, object_pairs_hook=tuple, parse_float=str, parse_int=str, parse_constant=str)
        return list(iter_items(tree, ""))
    except ValueError, RecursionError:
        return []


def _parse_label_value_pairs(line: str) -> list[LineItem]:
    """Parse the `label:value` pairs of `line`. Return none if it contains anything else.

    >>> items = _parse_label_value_pairs("dp[Pa]:1.5 state:ok, Air temp = 20.1 *C")
    >>> [(item.selector, item.number, item.unit) for item in items]
    [('dp', '1.5', 'Pa'), ('Air temp', '20.1', '*C')]
    """
    label, *parts = re.split("[:=]", line)
    items = []
    for count, part in enumerate(parts, 1):
        value, next_label = _split_value_and_label(part.strip())
        label_match = _LABEL_PATTERN.fullmatch(label.strip().lstrip(">"))  # Teleplot's lines begin with >
        if count == len(parts):
            value = part.strip().rstrip(",;|")
            next_label = ""
        if not label_match or _SEPARATOR_PATTERN.search(value):
            return []
        if number := _VALUE_PATTERN.fullmatch(value):
            items.append(LineItem(label_match[1], number[1], number[2].strip() or label_match[2] or ""))
        label = next_label
    return items


def _split_value_and_label(text: str) -> tuple[str, str]:
    """Split the text between two colons into a value, with its unit if any, and the next label."""
    if separator := _SEPARATOR_PATTERN.search(text):
        return text[: separator.start()].strip(), text[separator.end() :].lstrip(",;|\t ")
    words = text.split()
    unit_ends = (end for end in range(len(words) - 1, 1, -1) if find_wire_unit(" ".join(words[1:end])))
    end = next(unit_ends, 1)
    return " ".join(words[:end]), " ".join(words[end:])
