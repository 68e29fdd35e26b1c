"""The `lutron` format: unprompted frames of 16 bytes, one for each display, with no checksum."""

import re
from collections.abc import Mapping

from labrig.instruments.codecs.base import Frame, FrameValue, UnitCodeCodec, count_decimals, create_frame_value

_FRAME_SIZE = 16
_FRAME_PATTERN = re.compile(
    rb"\x024(?P<display>[1-9A-C])(?P<unit>\w\w)(?P<sign>[01])(?P<decimals>[0-3])(?P<digits>.{8})\r", re.S
)


class LutronCodec(UnitCodeCodec):
    has_displays = True
    marks_over_range = False
    # 80 and 25 are left out, because the manuals disagree on them.
    default_units = {
        "01": "°C",
        "02": "°F",
        "04": "%RH",
        "08": "m/s",
        "09": "knot",
        "10": "km/h",
        "11": "ft/min",
        "12": "mile/h",
        "84": "m³/min",
        "85": "ft³/min",
        "91": "hPa",
        "78": "mmHg",
        "86": "mbar",
        "87": "Pa",
        "88": "kPa",
        "23": "psi",
        "90": "torr",
    }

    def feed(self, data: bytes) -> list[Frame]:
        data = self._buffer + data
        matches = list(_FRAME_PATTERN.finditer(data))
        rest = data[matches[-1].end() if matches else 0 :][1 - _FRAME_SIZE :]
        self._buffer = b"".join(rest.partition(b"\x02")[1:])
        return [Frame(match[0].decode("latin-1"), self._parse_frame(match)) for match in matches]

    def _parse_frame(self, match: re.Match[bytes]) -> tuple[FrameValue, ...]:
        unit = self.units.get(match["unit"].decode())
        display = int(match["display"], 16)
        if unit is None:
            return ()
        if not match["digits"].isdigit():
            return (FrameValue(unit, None, "no-value", display),)
        magnitude = int(match["digits"]) / 10 ** int(match["decimals"])
        return (create_frame_value(-magnitude if match["sign"] == b"1" else magnitude, unit, display),)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        return "".join(self._encode_frame(name, field) for name, field in fields.items()).encode()

    def _encode_frame(self, name: str, field: FrameValue) -> str:
        code = self.get_unit_code(field.unit)
        decimal_count = min(3, count_decimals(self.channels[name], self.units[code]))
        count = 0 if field.value is None else round(self.units[code].from_si(field.value) * 10**decimal_count)
        digits = "0000" + "\x18" * 4 if field.value is None or abs(count) >= 10**8 else f"{abs(count):08d}"
        return f"\x024{field.display:X}{code}{int(count < 0)}{decimal_count}{digits}\r"
