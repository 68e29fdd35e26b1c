"""Testo's binary formats: `testo-435`, which is polled, and `testo-smart`, with one named value in each frame."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.codecs.base import (
    MCRF4XX_POLYNOMIAL,
    MODBUS_POLYNOMIAL,
    BinaryCodec,
    FrameValue,
    UnitCodeCodec,
    append_crc,
    create_frame_value,
    from_float32,
    has_valid_crc,
    to_float32,
)
from labrig.model.units import Unit, get_si_unit
from labrig.protocol.instrument import Channel, parse_display_unit

_REPLY_HEADER_SIZE = 7  # the prefix, a byte of unknown meaning, and the number of values
_REPLY_VALUE_STRUCT = struct.Struct("<fBxx")  # the last byte is the display's exponent, which is not a scale
_MAX_REPLY_VALUE_COUNT = 16

_SMART_HEADER_SIZE = 8  # the command, the size of the rest, and their checksum
_SMART_UNITS_BY_LABEL = {"Velocity": "m/s", "Temperature": "°C", "DifferentialPressure": "Pa", "BatteryLevel": "%"}


class Testo435Codec(BinaryCodec, UnitCodeCodec):
    """The format of the Testo 435, 635 and 735."""

    frame_prefix = bytes.fromhex("21 00 00 00 01")
    max_frame_size = _REPLY_HEADER_SIZE + _MAX_REPLY_VALUE_COUNT * _REPLY_VALUE_STRUCT.size + 2
    default_baud = 115200
    default_units = {"1": "°C", "3": "%RH", "5": "m/s", "24": "hPa"}
    request = append_crc(bytes.fromhex("12 00 00 00 01 01 55"), MCRF4XX_POLYNOMIAL)

    def extract_frame(self, data: bytes) -> bytes | None:
        if len(data) < _REPLY_HEADER_SIZE:
            return None
        size = _REPLY_HEADER_SIZE + data[_REPLY_HEADER_SIZE - 1] * _REPLY_VALUE_STRUCT.size + 2
        return data[:size] if len(data) >= size and has_valid_crc(data[:size], MCRF4XX_POLYNOMIAL) else None

    def iter_values(self, frame: bytes) -> Iterator[FrameValue]:
        for number, code in _REPLY_VALUE_STRUCT.iter_unpack(frame[_REPLY_HEADER_SIZE:-2]):
            if unit := self.units.get(str(code)):
                yield create_frame_value(from_float32(number), unit)

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        body = self.frame_prefix + bytes([0, len(fields)])
        for field in fields.values():
            code = self.get_unit_code(field.unit)
            body += _REPLY_VALUE_STRUCT.pack(to_float32(field, self.units[code]), int(code))
        return append_crc(body, MCRF4XX_POLYNOMIAL)


class TestoSmartCodec(BinaryCodec):
    """The format of the Smart Probes. A channel takes the value that is named by its `label`."""

    frame_prefix = b"\x10\x80"
    max_frame_size = _SMART_HEADER_SIZE + 128
    names_channels = True
    shows_every_value = True
    init_commands = tuple(map(bytes.fromhex, ["5600030000000C69023E81", "200000000000077B", "110000000000035A"]))

    def _configure(self) -> None:
        for name, channel in self.channels.items():
            if self._get_channel_unit(channel).dimension != channel.dimension:
                raise InputError(
                    "label-dimension-mismatch",
                    '"{label}" is not what the channel "{name}" measures.',
                    "Correct it.",
                    label=channel.label,
                    name=name,
                )

    def can_read(self, name: str) -> bool:
        return bool(self.channels[name].label)

    def extract_frame(self, data: bytes) -> bytes | None:
        size = _SMART_HEADER_SIZE + int.from_bytes(data[2:6], "little")
        parts = data[:_SMART_HEADER_SIZE], data[_SMART_HEADER_SIZE:size]
        return (
            data[:size] if len(data) >= size and all(has_valid_crc(part, MODBUS_POLYNOMIAL) for part in parts) else None
        )

    def iter_values(self, frame: bytes) -> Iterator[FrameValue]:
        payload = frame[_SMART_HEADER_SIZE:-2]
        size = int.from_bytes(payload[:4], "little")
        label = payload[4 : 4 + size].decode("latin-1")
        rest = payload[4 + size :]
        if len(rest) not in (4, 6) or not (label.isascii() and label.isidentifier()):
            return
        number = from_float32(struct.unpack_from("<f", rest)[0])
        names = [name for name, channel in self.channels.items() if channel.label == label]
        for name in names:
            yield replace(create_frame_value(number, self._get_channel_unit(self.channels[name])), channel=name)
        if not names and label in _SMART_UNITS_BY_LABEL:
            yield replace(create_frame_value(number, parse_display_unit(_SMART_UNITS_BY_LABEL[label])), label=label)
        elif not names and label != "ButtonClick":  # which holds no number
            reason = Message("the probe sent {number:g} under a name whose unit labrig does not know", number=number)
            yield FrameValue(get_si_unit("number"), None, "no-value", label=label, reason=reason)

    def _get_channel_unit(self, channel: Channel) -> Unit:
        """Return the unit of the channel's label on the wire, or the channel's own unit if that is unknown."""
        symbol = _SMART_UNITS_BY_LABEL.get(channel.label or "")
        return parse_display_unit(symbol) if symbol else channel.display_unit

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        frames = b""
        for name, field in fields.items():
            channel = self.channels[name]
            label = (channel.label or "").encode()
            number = to_float32(field, self._get_channel_unit(channel))
            payload = append_crc(struct.pack(f"<I{len(label)}sfH", len(label), label, number, 2), MODBUS_POLYNOMIAL)
            frames += append_crc(self.frame_prefix + struct.pack("<I", len(payload)), MODBUS_POLYNOMIAL) + payload
        return frames
