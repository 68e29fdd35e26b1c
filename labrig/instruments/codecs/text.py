"""Line-based formats, and the `text` format, in which a number with a unit, or a group of a pattern, is a reading."""

import math
import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.codecs.base import Codec, Frame, FrameValue, count_decimals, create_frame_value
from labrig.model.units import Unit, find_unit_dimensions, get_si_unit
from labrig.protocol.instrument import Channel, parse_display_unit

NUMBER_PATTERN = r"[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?"  # with no thousands separator
STATUS_MARKERS = {"out-of-range": "OL", "no-value": "----"}  # what a simulator writes in place of a number
CONTROL_CHARACTER_PATTERN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

_MAX_LINE_LENGTH = 1000
_STX = b"\x02"
_ETX = b"\x03"
XON_XOFF = b"\x11\x13"
# A single XON or XOFF after a digit and inside a number is kept: one flipped bit turns "1" or "3" into it.
_FLOW_CONTROL_PATTERN = re.compile(rb"[\x11\x13]{2,}|(?<![0-9.,])[\x11\x13]|[\x11\x13](?![0-9.,])")
_ANSI_COLOUR_PATTERN = re.compile(r"\x1b\[[0-9;]*m")  # of a terminal, as in an ESP32's log
_DISCONNECTED_PROBE_VALUE = -127.0  # °C: what the Arduino library of the DS18B20 gives when the probe does not answer
_OVERLOAD_VALUE = 1e9  # as the Fluke 45 and its like send it
# What meters and sketches print, but a sheet would not mean. No bare ADC, which is also a converter's counts.
_UNIT_ALIASES = {"L/m": "L/min", "L/M": "L/min", "l/m": "L/min", "mb": "mbar", "℃": "°C", "'C": "°C", "Â°C": "°C"}
_UNIT_ALIASES |= {f"{symbol}DC": symbol for symbol in ("V", "mV", "mA", "uA")}

_GROUPED_NUMBER_PATTERNS = {  # by decimal mark
    ".": r"[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?",
    ",": r"[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]+)?",
}
_ANY_NUMBER_PATTERN = rf"(?:{_GROUPED_NUMBER_PATTERNS['.']}|{_GROUPED_NUMBER_PATTERNS[',']}|{NUMBER_PATTERN})"

OVERLOAD_PATTERN = r"(?i:[-+]?(?:O\.?L|OFL|OVF|OVER(?:LOAD|[- ]?RANGE)?|UNDER(?:LOAD|[- ]?RANGE)?|INF|oooo+|uuuu+))"
NO_VALUE_PATTERN = r"(?i:-?NAN|--+(?:[.,]-+)?)"

# This takes all that looks like a number, so that the tail of a damaged one is never read by itself.
_VALUE_PATTERN = re.compile(
    rf"(?<![^\W\d])(?:(?P<over>{OVERLOAD_PATTERN})|(?P<blank>{NO_VALUE_PATTERN}))"
    r"|(?P<number>(?:[-+−] *)?\.?[0-9](?:[0-9.,]*[0-9.])?(?:[eE][-+]?[0-9]+)?)"
)
_UNIT_WORDS_PATTERN = re.compile(r"[ \t\u00a0]*([^\s,;|)\]]+(?: [^\s\d,;|)\]][^\s,;|)\]]*){0,2})")
_VALID_PREFIX_PATTERN = re.compile(r"(?:^|[ \t:=;|(\[<>]|\D,)$")
_THOUSANDS_PREFIX_PATTERN = re.compile(r"(?:^|[\s=]|\D:)[-+−]?[0-9]{1,3}[ \u00a0\u202f]$")
_INEQUALITY_PATTERN = re.compile(r"(?<![-=>])[<>]=? *$")  # ">2.000 hPa", but not the arrow of "dp -> 1.2 Pa"
_LEADING_UNIT_PATTERN = re.compile(  # "Temperature[°C]:20.10"
    rf"[\[(]([^\[\]()]{{1,20}})[\])] *[:=] *([-+−]?{_ANY_NUMBER_PATTERN}|{OVERLOAD_PATTERN}|{NO_VALUE_PATTERN})"
    r"(?=$|[\s,;|])(?![\s,;|]*[0-9])"
)
_QUALIFIER_PATTERN = re.compile(r" (?:td|wb)\b(?!\s*[:=])")  # after a temperature: dew point and wet bulb
_DETACHED_SIGN_PATTERN = re.compile(r"(?:(?<!-)[-−–]|±)[\s,]*$")  # a minus that stands apart, or the ± before an error
_DETACHED_POINT_PATTERN = re.compile(r"[0-9](?:\. +| +\. +)$")
_POUNDS_OUNCES_PATTERN = re.compile(r"(?i)[0-9] *lbs? +[0-9.]+ *oz")
_CAPTION_PATTERN = re.compile(r"((?:[^\W\d]\w* )*[^\W\d]\w*(?: #?[0-9]+)?) *(?:\([^()]*\) *)?[:=]\s*$")
_WEIGHT_LEGEND_PATTERN = re.compile(r"\b(?:N|NT|NET|G|GS|GROSS|T|TR|PT|TARE|TOTAL)\b")
_DATA_ERROR_PATTERN = re.compile(r"[0-9] ?K?G[ LGH]E$")  # a balance's "+9999.99 G E", whose digits mean nothing
_MAX_CAPTION_LENGTH = 60

_GROUP_VALUE_PATTERN = re.compile(
    rf"\s*(?:(?P<over>{OVERLOAD_PATTERN})|{NO_VALUE_PATTERN}|(?P<number>(?:[-+−] *)?{_ANY_NUMBER_PATTERN}))"
    r"\s*(?P<unit>.*?)\s*"
)


class LineCodec(Codec):
    """Lines end in CR, LF or both, or lie between STX and ETX. A possibly truncated one gives an empty frame."""

    has_start_marker = False  # whether a line shows by itself that it is whole

    _start_delimiter = b""  # the byte before this line; none if the port may have opened in the middle of it
    _is_inside_stx = False  # between an STX and its ETX
    _is_stx_framed = False  # the last STX had its ETX, so the next one is no noise

    def discard_partial_frame(self) -> None:
        self._buffer = self._buffer.strip(XON_XOFF)
        if self._start_delimiter and self._buffer and self.parse_line(_decode_line(self._buffer)).fields:
            cause = Message("a line stops before its end, so its number may be cut.")
            self.decode_error = InputError(
                "line-truncated", cause, "Make the meter end each line at once, as Serial.println does."
            )
        self._start_delimiter = b"" if self._buffer else self._start_delimiter
        super().discard_partial_frame()

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, rest = re.split(rb"([\r\n\x02\x03])", self._buffer + data)
        self._buffer = rest[-_MAX_LINE_LENGTH:]
        frames = []
        for line, delimiter in zip(pieces[::2], pieces[1::2], strict=True):
            if (text := _ANSI_COLOUR_PATTERN.sub("", _decode_line(line[-_MAX_LINE_LENGTH:]))).strip(" \t"):
                is_complete = self._has_line_start(delimiter) and len(line) < _MAX_LINE_LENGTH
                should_parse = (is_complete or self.has_start_marker) and not text.lstrip().startswith(self.link.skip)
                frames.append(
                    self.parse_line(text) if should_parse and self._has_line_end(delimiter) else Frame(text.strip())
                )
            if delimiter in (_STX, _ETX):
                self._is_stx_framed = (
                    self._is_inside_stx if delimiter == _ETX else self._is_stx_framed and not self._is_inside_stx
                )
                self._is_inside_stx = delimiter == _STX
            self._start_delimiter = delimiter
        return frames

    def _has_line_start(self, end_delimiter: bytes) -> bool:
        if self._start_delimiter == _STX:
            return end_delimiter == _ETX or self._is_stx_framed
        return self._start_delimiter not in (b"", _ETX)  # an ETX precedes a checksum, or the tail of a corrupted line

    def _has_line_end(self, end_delimiter: bytes) -> bool:
        if end_delimiter == _ETX:
            return self._is_inside_stx and (self._start_delimiter == _STX or self._is_stx_framed)
        return end_delimiter != _STX

    @abstractmethod
    def parse_line(self, line: str) -> Frame:
        """Parse a complete line, including its leading and trailing whitespace."""

    def format_display_value(self, name: str, field: FrameValue) -> str:
        """Format `field` with its unit, as the display of channel `name` does. A unit with a factor becomes SI."""
        unit = find_wire_unit(field.unit.symbol) or get_si_unit(field.unit.dimension)
        if field.value is None:
            return f"{STATUS_MARKERS[field.status]} {unit.symbol}"
        return f"{unit.from_si(field.value):.{count_decimals(self.channels[name], unit)}f} {unit.symbol}"


def parse_wire_number(text: str) -> float:
    return float(text.replace(" ", "").replace(",", ".").replace("−", "-"))


def create_printed_value(number: float, unit: Unit) -> FrameValue:
    """Convert `number` to SI, mapping the sentinels of Arduino sketches and multimeters to a status."""
    if abs(number) == _OVERLOAD_VALUE:
        number = math.inf
    value = create_frame_value(number, unit)
    if unit.dimension == "temperature" and value.value == _DISCONNECTED_PROBE_VALUE:
        return FrameValue(unit, None, "no-value", reason=Message("−127 °C means that the probe does not answer"))
    return value


def parse_printed_value(text: str, unit: Unit) -> FrameValue:
    """Parse `text`, a number with no thousands separator, and record the weight of its last digit."""
    mantissa, _, exponent = text.lower().partition("e")
    decimal_count = len(mantissa.replace(",", ".").partition(".")[2])
    last_digit = float(f"1e{int(exponent or 0) - decimal_count}") * unit.scale
    return replace(create_printed_value(parse_wire_number(text), unit), last_digit=last_digit)


@lru_cache(maxsize=256)
def find_wire_unit(symbol: str) -> Unit | None:
    symbol = _UNIT_ALIASES.get(symbol, symbol)
    # Not a unit with a factor, and not the "k" left of "kPa", which would pass for kelvin. Sketches write *C for °C.
    if not re.match(r"(?!x\d|[acfk]$)(?:[^\W\d]|[%°˚]|\*[CF]$)", symbol) or not find_unit_dimensions(symbol):
        return None
    return parse_display_unit(symbol)


class NumberParser:
    """Parses the numbers of one stream, and infers the decimal mark from those that are unambiguous.

    >>> parser = NumberParser(None, [])
    >>> [parser.parse_value(text, parse_display_unit("Pa")).value for text in ("101,325", "998.5", "101,325")]
    [None, 998.5, 101325.0]
    """

    def __init__(self, decimal_mark: str | None, channels: Iterable[Channel]) -> None:
        self._declared_mark = decimal_mark
        self._channels = list(channels)
        self._marks_by_unit: defaultdict[str, set[str]] = defaultdict(set)

    def parse_value(self, text: str, unit: Unit) -> FrameValue:
        """Parse `text`, a number with an optional sign. An ambiguous number gives "no-value" with a `reason`."""
        digits = text.lstrip("+-− ")
        grouped_mark = next(
            (mark for mark, pattern in _GROUPED_NUMBER_PATTERNS.items() if re.fullmatch(pattern, digits)), None
        )
        if grouped_mark is None:
            self._marks_by_unit[unit.symbol].update(mark for mark in ".," if mark in digits)
            return parse_printed_value(text, unit)
        separator = "," if grouped_mark == "." else "."
        grouped = parse_printed_value(text.replace(separator, ""), unit)
        marks = {self._declared_mark} if self._declared_mark else self._marks_by_unit[unit.symbol]
        if marks == {grouped_mark}:
            return grouped
        if re.fullmatch(NUMBER_PATTERN, digits) and (marks == {separator} or self._is_decimal_mark(separator, grouped)):
            return parse_printed_value(text, unit)
        reason = Message(
            '"{number}" is ambiguous, so set decimal_mark = "." or decimal_mark = "," in the link', number=text
        )
        return FrameValue(unit, None, "no-value", reason=reason)

    def _is_decimal_mark(self, separator: str, grouped: FrameValue) -> bool:
        """Decide by the other units and the range. `grouped` is the value if `separator` groups thousands."""
        limits = [channel.bounds for channel in self._channels if channel.dimension == grouped.unit.dimension]
        if limits and all(abs(grouped.value or 0) > max(-low, high) for low, high in limits):
            return True
        marks = set[str]().union(*self._marks_by_unit.values())
        return marks == {separator} if marks else separator == "."


class TextCodec(LineCodec):
    """Reads every number that has a unit after it, or in brackets before it.

    >>> from labrig.protocol.instrument import LinkSettings
    >>> codec = TextCodec(LinkSettings(), {})
    >>> [[field.value for field in frame.fields] for frame in codec.feed(b"2.3 Pa\\n12.3 Pa 20,4 C\\n12.")]
    [[], [12.3, 20.4]]
    """

    def _configure(self) -> None:
        self._number_parser = NumberParser(self.link.decimal_mark, self.channels.values())

    def parse_line(self, line: str) -> Frame:
        line = line.strip(" \t")
        if CONTROL_CHARACTER_PATTERN.search(line):
            return Frame(line)  # noise, which may have taken a digit's place
        if (self.link.overload and self.link.overload in line) or _DATA_ERROR_PATTERN.search(line):
            return Frame(line, missing_value_status="out-of-range")
        return self.parse_values(line)

    def parse_values(self, line: str) -> Frame:
        frame = self._parse_suffixed_values(line)
        if not frame.fields and (reordered_line := _LEADING_UNIT_PATTERN.sub(r": \2 \1", line)) != line:
            return replace(self._parse_suffixed_values(reordered_line), raw=line)
        return frame

    def _parse_suffixed_values(self, line: str) -> Frame:
        fields = []
        damaged_dimensions = set()
        is_overloaded = False
        position = 0
        last_end = 0
        if _POUNDS_OUNCES_PATTERN.search(line):
            damaged_dimensions.add("mass")
        while match := _VALUE_PATTERN.search(line, position):
            unit, position = _match_unit(line, match.end())
            if unit and (field := _parse_value_match(match, unit, self._number_parser)):
                fields.append(
                    replace(field, caption=_extract_caption(line[last_end : match.start()], unit, line[position:]))
                )
                last_end = position
            elif unit:
                damaged_dimensions.add(unit.dimension)  # the other values of this dimension would get wrong occurrences
            elif match["over"] and re.match(r"\s*(?:$|[,;|])|\s+\S+:", line[position:]):
                if match.start() == 0 and line[position : position + 1] == ",":  # a balance's "OL,+99999.99 g"
                    return Frame(line, missing_value_status="out-of-range")
                is_overloaded = True
        valid_fields = tuple(field for field in fields if field.unit.dimension not in damaged_dimensions)
        return Frame(line, valid_fields, "out-of-range" if is_overloaded else None)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        return "  ".join(self.format_display_value(name, field) for name, field in fields.items()).encode() + b"\r\n"


class RegexCodec(TextCodec):
    """Each named group holds its channel's number, and the unit if the meter sends one."""

    names_channels = True

    def _configure(self) -> None:
        super()._configure()
        self._pattern = re.compile(self.link.pattern or "")
        if not self._pattern.groupindex or set(self._pattern.groupindex) - set(self.channels):
            raise InputError(
                "invalid-pattern-groups",
                "each named group of the pattern must be a channel, and there must be at least one.",
                "Put (?P<NAME>...) round each value, with NAME one of: {names}.",
                names=", ".join(self.channels),
            )

    def parse_values(self, line: str) -> Frame:
        match = self._pattern.search(line)
        fields = {name: self._parse_group(name, match) for name in self._pattern.groupindex} if match else {}
        return Frame(line, tuple(replace(field, channel=name) for name, field in fields.items() if field))

    def _parse_group(self, name: str, match: re.Match[str]) -> FrameValue | None:
        group = _GROUP_VALUE_PATTERN.fullmatch(match[name] or "")
        unit = group and self._get_group_unit(name, group)
        if not group or not unit or _is_partial_number(match, name):
            return None
        if group["number"]:
            return self._number_parser.parse_value(group["number"], unit)
        return FrameValue(unit, None, "out-of-range" if group["over"] else "no-value")

    def _get_group_unit(self, name: str, group: re.Match[str]) -> Unit | None:
        default_unit = self.channels[name].display_unit
        unit = find_wire_unit(group["unit"]) if group["unit"] else default_unit
        return unit if unit and unit.dimension == default_unit.dimension else None

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        """Return the driver's example line, with the values of `fields` substituted."""
        line = self.link.example or ""
        if not line or not (match := self._pattern.search(line)):
            raise InputError(
                "pattern-example-missing",
                "a meter with its own pattern cannot be simulated without an example of its lines.",
                'Add "example" to the link.',
            )
        for name in sorted(self._pattern.groupindex, key=match.start, reverse=True):
            if match[name]:
                line = (
                    line[: match.start(name)]
                    + self._format_like_example(name, fields[name], match[name])
                    + line[match.end(name) :]
                )
        if self.link.overload and any(field.status == "out-of-range" for field in fields.values()):
            line = self.link.overload
        return line.encode() + b"\r\n"

    def _format_like_example(self, name: str, field: FrameValue, example: str) -> str:
        group = _GROUP_VALUE_PATTERN.fullmatch(example)
        unit = group and self._get_group_unit(name, group)
        example_number = group and group["number"]
        if not unit or not example_number:
            raise InputError(
                "invalid-pattern-example", 'the example has no reading of "{name}".', "Correct it.", name=name
            )
        if field.value is None:
            return example.replace(example_number, STATUS_MARKERS[field.status], 1)
        sign = "+" if example_number[0] == "+" else ""
        width = f"0{len(example_number)}" if re.match(r"[-+]?0[0-9]", example_number) else ""
        decimal_count = len(example_number.replace(",", ".").partition(".")[2])
        text = f"{unit.from_si(field.value):{sign}{width}.{decimal_count}f}"
        return example.replace(example_number, text.replace(".", ",") if "," in example_number else text, 1)


def _decode_line(line: bytes) -> str:
    line = _FLOW_CONTROL_PATTERN.sub(b"", line)
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _match_unit(line: str, start: int) -> tuple[Unit | None, int]:
    """Return the longest unit at index `start` ("mm Hg" before "mm"), and the index of its end."""
    if match := _UNIT_WORDS_PATTERN.match(line, start):
        words = match[1].split(" ")
        for count in range(len(words), 0, -1):
            symbol = " ".join(words[:count])
            if unit := find_wire_unit(symbol):
                end = match.start(1) + len(symbol)
                qualified = unit.dimension == "temperature" and _QUALIFIER_PATTERN.match(line, end)
                return (None if qualified else unit), end
    return None, start


def _extract_caption(before: str, unit: Unit, after: str) -> str:
    if label := _CAPTION_PATTERN.search(before[-_MAX_CAPTION_LENGTH:]):
        return label[1]
    return " ".join(_WEIGHT_LEGEND_PATTERN.findall(f"{before} {after}")) if unit.dimension == "mass" else ""


def _parse_value_match(match: re.Match[str], unit: Unit, parser: NumberParser) -> FrameValue | None:
    """Parse the number in `match`. Return None if it is corrupted or ambiguous."""
    before = match.string[: match.start()]
    text = match["number"]
    if not text:
        return FrameValue(unit, None, "out-of-range" if match["over"] else "no-value")
    if not re.fullmatch(rf"(?:[-+−] *)?{_ANY_NUMBER_PATTERN}", text) or not _VALID_PREFIX_PATTERN.search(before):
        return None
    if text[0].isdigit() and _DETACHED_SIGN_PATTERN.search(before):
        return None
    if " " in text and before.strip() and before.strip()[-1] not in ":=,;|":  # "dp - 12.3 Pa": a dash, or a minus?
        return None
    if _THOUSANDS_PREFIX_PATTERN.search(before) and re.match(r"[0-9]{3}(?![0-9])", text):
        return None  # "1 013.2 hPa" may be one number or two
    if text.isdigit() and _DETACHED_POINT_PATTERN.search(before):  # "12. 3 Pa"
        return None
    if _INEQUALITY_PATTERN.search(before):
        return FrameValue(unit, None, "out-of-range")
    return parser.parse_value(text, unit)


def _is_partial_number(match: re.Match[str], name: str) -> bool:
    """Return whether group `name` excludes the sign or some digits of its number.

    That includes one side of a number such as "101,325" whose comma is outside the match.
    """
    (start, end) = match.span(name)
    line = match.string
    text = match[name]
    before = line[:start]
    after = line[end:]
    if text[0].isdigit() and re.search(r"[-−0-9.]$", before):
        return True
    if text[-1].isdigit() and re.match(r"\.?[0-9]|[eE][-+]?[0-9]", after):
        return True
    if start == match.start() and re.search(r"(?<![0-9.])[0-9]+,$", before):
        return bool(re.match(r"[0-9]+(?![0-9.])|[0-9]{3}\.", text + after))
    return end == match.end() and bool(re.fullmatch(r"[-+ ]*[0-9]+", text) and re.match(r",[0-9]", after))
