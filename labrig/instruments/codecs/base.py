"""The interface of a codec, the frames that it decodes, and the helpers that several wire formats share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.model.units import Unit
from labrig.protocol.instrument import Channel, LinkSettings, parse_display_unit

type ValueStatus = Literal["ok", "out-of-range", "no-value"]

_SCPI_OVERLOAD = 9.9e37
_SCPI_NO_VALUE = 9.91e37

# Reflected CRC-16 polynomials. Both start from 0xFFFF and have no final XOR.
MODBUS_POLYNOMIAL = 0xA001
MCRF4XX_POLYNOMIAL = 0x8408


@dataclass(frozen=True, slots=True)
class FrameValue:
    """One value of a frame."""

    unit: Unit
    value: float | None  # in SI; None unless the status is "ok"
    status: ValueStatus = "ok"
    display: int | None = None
    channel: str | None = None  # if the frame identifies the channel
    label: str = ""  # the frame's name for a value that belongs to no channel
    reason: str = ""  # the cause of a missing value, if known
    caption: str | None = None  # in free text, the words that precede the value
    last_digit: float = 0.0  # in SI, the weight of the last digit of a number in free text; otherwise 0


@dataclass(frozen=True, slots=True)
class Frame:
    raw: str
    fields: tuple[FrameValue, ...] = ()
    missing_value_status: ValueStatus | None = None  # of the channels that have no field in the frame


class Codec(ABC):
    """Decodes one byte stream of a wire format, in any chunking, and encodes frames for a simulator. It does no I/O."""

    default_baud = 9600
    request = b""  # empty for a meter that sends unprompted
    marks_over_range = True  # whether it distinguishes over-range from a missing value
    has_displays = False  # whether a frame says which display its value is on
    names_channels = False  # whether the codec itself finds each value's channel
    shows_every_value = False  # whether `watch` shows even the values that the driver does not know
    init_commands: tuple[bytes, ...] = ()  # sent to start the meter's output

    def __init__(self, link: LinkSettings, channels: Mapping[str, Channel]) -> None:
        self.link = link
        self.channel_specs = channels
        self.channels = {name: channel.wire_channel for name, channel in channels.items()}
        if link.start:
            self.init_commands = (link.start.encode(),)
            self.request = b""
        self.request = link.poll.encode() if link.poll else self.request
        self.decode_error: InputError | None = None  # of the last invalid frame, for troubleshooting
        self._buffer = b""
        self._configure()

    def _configure(self) -> None:  # noqa: B027
        """Derive the format's settings from `link` and `channels`. Raise InputError if they do not suit it."""

    @property
    def baud(self) -> int:
        return self.link.baud or self.default_baud

    @property
    def is_polled(self) -> bool:
        return bool(self.request)

    @property
    def silence_timeout(self) -> float:
        """The seconds without a reading until the meter counts as silent: `link.timeout`, plus any poll interval."""
        return self.link.timeout_seconds + (self.link.interval_seconds if self.is_polled else 0)

    @property
    def has_partial_frame(self) -> bool:
        return bool(self._buffer)

    def discard_partial_frame(self) -> None:
        """Clear the buffer after an interruption, so that later bytes are not joined to the unfinished frame."""
        self._buffer = b""

    def can_carry(self, dimension: str) -> bool:
        return True

    def can_read(self, name: str) -> bool:
        """Return whether this format can transmit the channel `name`."""
        return self.can_carry(self.channels[name].dimension)

    def build_reply(self, received: bytes, get_values: Callable[[], Mapping[str, FrameValue]]) -> bytes | None:
        """Return a polled simulator's reply, or None if `received` contains no request."""
        return self.encode(get_values()) if self.request in received else None

    @abstractmethod
    def feed(self, data: bytes) -> list[Frame]:
        """Buffer `data`, and return the frames that it completes."""

    @abstractmethod
    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        """Return the bytes that transmit `fields`, the value of each channel, once."""


class BinaryCodec(Codec):
    """A format whose frames begin with `frame_prefix` and end with a checksum."""

    frame_prefix: bytes
    max_frame_size: int

    def feed(self, data: bytes) -> list[Frame]:
        data = self._buffer + data
        frames = []
        position = 0
        consumed_size = 0
        # Try every prefix, so that a truncated frame does not delay a complete one that follows it.
        while (start := data.find(self.frame_prefix, position)) >= 0:
            position = start + 1
            if frame := self.extract_frame(data[start : start + self.max_frame_size]):
                frames.append(Frame(frame.hex(" "), tuple(self.iter_values(frame))))
                position = consumed_size = start + len(frame)
        self._buffer = data[consumed_size:][-self.max_frame_size :]
        return frames

    @abstractmethod
    def extract_frame(self, data: bytes) -> bytes | None:
        """Return the complete, valid frame at the start of `data`, if there is one."""

    @abstractmethod
    def iter_values(self, frame: bytes) -> Iterator[FrameValue]: ...


class UnitCodeCodec(Codec):
    """A format that sends a code for each unit."""

    default_units: dict[str, str]

    def _configure(self) -> None:
        self.units = {
            code: parse_display_unit(symbol) for code, symbol in (self.default_units | self.link.units).items()
        }

    def can_carry(self, dimension: str) -> bool:
        return any(unit.dimension == dimension for unit in self.units.values())

    def get_unit_code(self, target_unit: Unit) -> str:
        """Return the code of `target_unit`, or else of the unit with the closest scale."""
        codes = [code for code, unit in self.units.items() if unit.dimension == target_unit.dimension]
        return min(codes, key=lambda code: abs(math.log(self.units[code].scale / target_unit.scale)))


def create_frame_value(number: float, unit: Unit, display: int | None = None) -> FrameValue:
    """Convert `number` from `unit` to SI, mapping SCPI's sentinels and non-finite numbers to a status."""
    if abs(number) > 0.999 * _SCPI_OVERLOAD:
        number = math.nan if math.isclose(abs(number), _SCPI_NO_VALUE, rel_tol=1e-4) else math.inf
    value = float(f"{unit.to_si(number):.15g}") + 0.0  # 0.012 hPa is 1.2 Pa, not 1.2000000000000002; no -0
    if math.isfinite(value):
        return FrameValue(unit, value, "ok", display)
    return FrameValue(unit, None, "no-value" if math.isnan(value) else "out-of-range", display)


def from_float32(number: float) -> float:
    """Return the shortest decimal that equals `number` as a 32-bit float: 20.1, not 20.100000381."""
    return float(str(np.float32(number)))


def to_float32(field: FrameValue, unit: Unit) -> float:
    """Return the value of `field` in `unit`, or infinity or NaN for its status."""
    if field.value is None:
        return math.inf if field.status == "out-of-range" else math.nan
    return unit.from_si(field.value)


def count_decimals(channel: Channel, unit: Unit) -> int:
    """Return the number of decimals in `unit` that shows the channel's resolution, by default 1e-6 in SI."""
    exponent = Decimal(f"{(channel.si_resolution or 1e-6) / unit.scale:.3g}").normalize().as_tuple().exponent
    return max(0, -int(exponent))


def compute_crc(data: bytes, polynomial: int) -> int:
    """Compute the CRC-16 of `data`.

    >>> hex(compute_crc(b"123456789", MODBUS_POLYNOMIAL)), hex(compute_crc(b"123456789", MCRF4XX_POLYNOMIAL))
    ('0x4b37', '0x6f91')
    """
    register = 0xFFFF
    for byte in data:
        register ^= byte
        for _ in range(8):
            register = (register >> 1) ^ (polynomial if register & 1 else 0)
    return register


def append_crc(body: bytes, polynomial: int) -> bytes:
    """Return `body` followed by its CRC, low byte first."""
    return body + compute_crc(body, polynomial).to_bytes(2, "little")


def has_valid_crc(message: bytes, polynomial: int) -> bool:
    return len(message) > 2 and append_crc(message[:-2], polynomial) == message
