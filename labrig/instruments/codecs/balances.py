"""Sartorius, Ohaus, Kern and MT-SICS balances. Unstable weights count, as a filling tank never settles."""

import re
from abc import abstractmethod
from collections.abc import Mapping

from labrig.instruments.codecs.base import Frame, FrameValue, ValueStatus, create_frame_value
from labrig.instruments.codecs.text import LineCodec, find_wire_unit, parse_wire_number
from labrig.model.units import get_si_unit

_WEIGHT_PATTERN = r"[0-9]+(?:[.,][0-9]+)?"
_UNIT_PATTERN = r"(?P<unit>.{3}|\S{0,2})"  # with all its blanks or none, since "g " is what is left of "kg "
_PRINTOUT_WEIGHT_COUNT = 4  # a balance may print the gross, net and tare weights together
_STATUS_PATTERN = re.compile(
    r"(?i)(?:Stat)?[ =]*(?:(?P<over>H|L|High|Low|(?:over|under) ?load|OL,.*)|Err(?:or)? *[0-9.]*)[ =]*"
)

# The last byte is the status: S stable, U unstable, E error, or blank.
KERN_EW_LINE = re.compile(r"(?P<sign>[-+ ])(?P<number>.{7,9})(?P<unit> G|KG|MG|LB|OZ)[ LGH](?P<state>[SUE ])")

_MT_SICS_REPLY_PATTERN = re.compile(
    r"S (?:[SD] +(?P<number>[-+]?[0-9]+(?:\.[0-9]+)?) +(?P<unit>[A-Za-z]+)|(?P<state>[-+I]))$"
)


class BalanceCodec(LineCodec):
    """A format with one weight or one status in each line."""

    _weights_since_net = _PRINTOUT_WEIGHT_COUNT

    def _configure(self) -> None:
        self._unit = next(
            (channel.display_unit for channel in self.channels.values() if self.can_carry(channel.dimension)), None
        )

    def can_carry(self, dimension: str) -> bool:
        return dimension == "mass"

    def parse_line(self, line: str) -> Frame:
        status_match = _STATUS_PATTERN.fullmatch(line)
        value = (
            _create_missing_weight("out-of-range" if status_match["over"] else "no-value")
            if status_match
            else self.parse_weight(line)
        )
        return Frame(line.strip(), (value,) if value else ())

    @abstractmethod
    def parse_weight(self, line: str) -> FrameValue | None: ...

    def _build_weight(self, sign: str, digits: str, symbol: str, kind: str = "") -> FrameValue | None:
        """Parse a weight. `kind` begins with N for net, G for gross. An unstable weight may have a blank `symbol`."""
        if symbol.strip():  # the last unit overrides the driver's; pieces and per cent are not weights
            unit = find_wire_unit(symbol.strip())
            self._unit = unit if unit and self.can_carry(unit.dimension) else None
        self._weights_since_net = 0 if kind.startswith("N") else self._weights_since_net + 1
        if not self._unit or not re.fullmatch(f" *[-+]? *{_WEIGHT_PATTERN}", sign + digits):
            return None
        if kind.startswith("G") and self._weights_since_net < _PRINTOUT_WEIGHT_COUNT:
            return None
        return create_frame_value(parse_wire_number(sign + digits), self._unit)

    def _format_display(self, fields: Mapping[str, FrameValue], width: int) -> tuple[ValueStatus, str, str, str]:
        """Return the status, sign, digits and unit on the simulator's display, which has `width` digits."""
        name, field = next(iter(fields.items()))
        number, unit = self.format_display_value(name, field).split()
        digits = number.lstrip("-")
        status = "out-of-range" if len(digits.partition(".")[0]) > width else field.status
        return status, "-" if number.startswith("-") else " ", digits[:width].rstrip(".").rjust(width), unit


class SartoriusSbiCodec(BalanceCodec):
    """The `sartorius-sbi` format. Its fields have fixed widths, so a line that lost a character is dropped."""

    request = b"\x1bP\r\n"
    _LINE_PATTERN = re.compile(
        rf"(?P<kind>(?:N |N1|G |G#) {{4}})?(?P<sign>[-+ ])(?P<number>.{{9}})(?:[ \]]{_UNIT_PATTERN})?"
    )

    def parse_weight(self, line: str) -> FrameValue | None:
        if not (match := self._LINE_PATTERN.fullmatch(line)):
            return None
        digits = re.sub(r"\[(?=[0-9]$)", "", match["number"])  # a verified balance brackets its last digit
        return self._build_weight(match["sign"], digits, match["unit"] or "", match["kind"] or "")

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        status, sign, digits, unit = self._format_display(fields, 8)
        states = {"out-of-range": "Stat        High    ", "no-value": "Stat     Err 101    "}
        return (states.get(status) or f"N     {sign.strip() or '+'} {digits} {unit:<3}").encode() + b"\r\n"


class OhausCodec(BalanceCodec):
    """The `ohaus` format: a weight and its unit, then `?` if it moves, and perhaps a legend and a time."""

    request = b"IP\r\n"
    _LINE_PATTERN = re.compile(
        rf" *+(?:(?P<label>(?i:N|Net|G|Gross))[: ])? *+(?P<sign>[-+]?) *(?P<number>{_WEIGHT_PATTERN})"
        r" +(?P<unit>[A-Za-z]+)(?P<rest>(?:[ ?]+(?:[A-Za-z/]+|[0-9]{1,2}(?::[0-9]{2}){1,2}))*)[ ?]*"
    )

    def parse_weight(self, line: str) -> FrameValue | None:
        if not (match := self._LINE_PATTERN.fullmatch(line)):
            return None
        legend = set(f"{match['label'] or ''} {match['rest']}".replace("?", " ").upper().split())
        if legend & {"T", "PT", "TARE", "TOTAL", "E"}:  # E is another maker's mark of an error
            return None
        kind = "N" if legend & {"N", "NET"} else "G" if legend & {"G", "GROSS", "B", "B/G"} else ""
        return self._build_weight(match["sign"], match["number"], match["unit"], kind)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        status, sign, digits, unit = self._format_display(fields, 10)
        # The overload message of these balances is not known, so the simulator sends no weight then.
        return (f"{sign.strip() + digits.strip():>11} {unit}" if status == "ok" else "").encode() + b"\r\n"


class KernCodec(BalanceCodec):
    """The `kern` format, in its three forms: fields of fixed widths, `ST,GS 1.000KG`, and `+012.345 G S`."""

    request = b"w"
    _FIXED_WIDTH_PATTERN = re.compile(rf"[ M%](?P<sign>[-+ ])(?P<number>.{{10}})(?: {_UNIT_PATTERN})?")
    _HEADER_FORMAT_PATTERN = re.compile(
        rf"(?:ST|US),(?P<kind>GS|NT),? *(?P<sign>[-+]?),? *(?P<number>{_WEIGHT_PATTERN}),? *(?P<unit>[A-Za-z]+) *"
    )

    def parse_weight(self, line: str) -> FrameValue | None:
        if match := KERN_EW_LINE.fullmatch(line):
            if match["state"] == "E":  # the digits then mean nothing
                return _create_missing_weight("out-of-range")
            return self._build_weight(
                match["sign"], match["number"].replace("/", "", 1).rstrip(), match["unit"].lower()
            )
        if match := self._HEADER_FORMAT_PATTERN.fullmatch(line):
            return self._build_weight(match["sign"], match["number"], match["unit"], match["kind"])
        match = self._FIXED_WIDTH_PATTERN.fullmatch(line)
        return match and self._build_weight(match["sign"], match["number"], match["unit"] or "")

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        status, sign, digits, unit = self._format_display(fields, 10)
        return (f" {sign}{digits} {unit:<3}" if status == "ok" else "           Error").encode() + b"\r\n"


class MtSicsCodec(LineCodec):
    """The `mt-sics` format. The request SI returns the weight immediately, whether or not it is stable."""

    request = b"SI\r\n"
    has_start_marker = True

    def can_carry(self, dimension: str) -> bool:
        return dimension == "mass"

    def parse_line(self, line: str) -> Frame:
        line = line.strip(" \t")
        reply = _MT_SICS_REPLY_PATTERN.search(line)
        # "S S -" is what is left of a negative weight, not the "S -" of an underload.
        if reply and reply["state"] and not line[: reply.start()].endswith("S "):
            return Frame(line, (_create_missing_weight("no-value" if reply["state"] == "I" else "out-of-range"),))
        if reply and reply["unit"] and (unit := find_wire_unit(reply["unit"])) and self.can_carry(unit.dimension):
            return Frame(line, (create_frame_value(float(reply["number"]), unit),))
        return Frame(line)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        name, field = next(iter(fields.items()))
        if field.value is None:
            return b"S +\r\n" if field.status == "out-of-range" else b"S I\r\n"
        weight, unit = self.format_display_value(name, field).split()
        return f"S S {weight:>10} {unit}\r\n".encode()


def _create_missing_weight(status: ValueStatus) -> FrameValue:
    return FrameValue(get_si_unit("mass"), None, status)
