"""The `modbus-rtu` and `modbus-tcp` formats. labrig only ever reads registers, with functions 3 and 4.

A reply does not say which registers it holds, so the decoder is fed the requests too. An adapter's echo of a request
then does no harm, and a capture can be replayed.
"""

import struct
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.codecs.base import (
    MODBUS_POLYNOMIAL,
    Codec,
    Frame,
    FrameValue,
    append_crc,
    create_frame_value,
    from_float32,
    has_valid_crc,
    to_float32,
)
from labrig.model.units import Unit
from labrig.protocol.instrument import ModbusRegister

type RegisterAddress = tuple[int, int]  # function and address

_MAX_REGISTER_COUNT = 125  # in one request
_STRUCT_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
# The ends of each type, which meters send for "no sensor" and converters for saturation. Unsigned zero is a reading.
_INTEGER_LIMITS = {
    "int16": (-0x8000, 0x7FFF),
    "uint16": (-1, 0xFFFF),
    "int32": (-0x8000_0000, 0x7FFF_FFFF),
    "uint32": (-1, 0xFFFF_FFFF),
}

_MAX_MESSAGE_SIZE = 260  # bytes in a message
_EXCEPTION_FLAG = 0x80
_BUSY_EXCEPTION_CODE = 6
_EXCEPTION_DESCRIPTIONS = {
    1: Message("it does not know this function"),
    2: Message("it has no such address"),
    3: Message("it does not take this count"),
    4: Message("it has failed"),
    _BUSY_EXCEPTION_CODE: Message("it is busy"),
    10: Message("the gateway has no path to it"),
    11: Message("it does not answer the gateway"),
}


@dataclass(frozen=True, order=True)
class RegisterBlock:
    """Contiguous registers that one request reads."""

    function: int
    address: int
    count: int

    @property
    def addresses(self) -> list[RegisterAddress]:
        return [(self.function, self.address + offset) for offset in range(self.count)]

    @property
    def request(self) -> bytes:
        return struct.pack(">BHH", self.function, self.address, self.count)


def get_value_block(register: ModbusRegister) -> RegisterBlock:
    return RegisterBlock(register.function, register.address, register.register_count)


def get_status_block(register: ModbusRegister) -> RegisterBlock | None:
    status = register.status
    return RegisterBlock(status.function or register.function, status.address, 1) if status else None


def plan_request_blocks(registers: Collection[ModbusRegister]) -> list[RegisterBlock]:
    """Return the requests of one polling cycle. None spans a gap, which a meter may reject, or splits a value.

    Status registers come last, so that a fault which begins during the cycle is detected.
    """
    statuses = set(filter(None, map(get_status_block, registers)))
    blocks: list[RegisterBlock] = []
    for block in sorted(statuses.union(map(get_value_block, registers))):
        if blocks and (last := blocks[-1]).function == block.function and block.address <= last.address + last.count:
            count = max(last.count, block.address + block.count - last.address)
            if count <= _MAX_REGISTER_COUNT:
                block = RegisterBlock(last.function, blocks.pop().address, count)
        blocks.append(block)
    return sorted(blocks, key=lambda block: any(status.addresses[0] in block.addresses for status in statuses))


def decode_register_value(register: ModbusRegister, words: Sequence[int], unit: Unit) -> FrameValue:
    ordered = words[::-1] if register.word_order == "low-first" else words
    (number,) = struct.unpack(_STRUCT_FORMATS[register.type], struct.pack(f">{len(words)}H", *ordered))
    if register.mask:
        number = (number & register.mask) // _get_lowest_bit(register.mask)
    elif register.type == "float32":
        number = from_float32(number)
        if (unscaled := create_frame_value(number, unit)).value is None:
            return unscaled
    elif number in _INTEGER_LIMITS[register.type]:
        return FrameValue(unit, None, "out-of-range")
    return create_frame_value(number * register.scale + register.offset, unit)


def encode_register_value(register: ModbusRegister, field: FrameValue) -> list[int]:
    """Return the register words in which a simulated meter stores `field`."""
    number = (to_float32(field, field.unit) - register.offset) / register.scale
    if register.type != "float32":
        low, high = _INTEGER_LIMITS[register.type]
        number = round(number) if low + 0.5 < number < high else high
    if register.mask:
        number = int(number) * _get_lowest_bit(register.mask) & register.mask
    words = list(struct.unpack(f">{register.register_count}H", struct.pack(_STRUCT_FORMATS[register.type], number)))
    return words[::-1] if register.word_order == "low-first" else words


@dataclass(frozen=True, slots=True)
class ModbusMessage:
    """A request or a reply, to or from the meter with `unit_id`."""

    unit_id: int
    transaction: int  # always 0 in RTU
    body: bytes  # the function and its data
    size: int  # with the framing


class ModbusCodec(Codec):
    """A polling cycle requests each of `blocks` in turn, and yields one frame after the last reply."""

    names_channels = True
    has_transactions = False  # whether a reply shows which request it answers

    def _configure(self) -> None:
        self._registers = {name: channel.modbus for name, channel in self.channels.items() if channel.modbus}
        if not self._registers:
            raise InputError(
                "modbus-registers-missing",
                "a Modbus meter needs a driver that lists its registers.",
                'Give each channel a "modbus" table, as the driver xy-md02 does.',
            )
        if self.link.unit_id is None:
            raise InputError(
                "modbus-unit-id-missing",
                'a Modbus link needs the meter\'s "unit_id".',
                "Find it in the meter's menu, where it may be called the address.",
            )
        self.unit_id = self.link.unit_id
        self.blocks = plan_request_blocks(self._registers.values())
        self._requests = {block.request: block for block in self.blocks}
        self._pending_request: tuple[int, RegisterBlock] | None = None
        self._replies: dict[RegisterBlock, bytes] = {}

    @abstractmethod
    def build_message(self, transaction: int, body: bytes) -> bytes: ...

    @abstractmethod
    def _parse_message(self, data: bytes) -> ModbusMessage | None:
        """Return the complete, valid message at the start of `data`, of any unit id."""

    def find_replies(self, data: bytes) -> list[ModbusMessage]:
        """Return the valid replies in `data`, of any unit id. A body of 5 bytes is a request."""
        return [message for message in self._find_messages(data) if len(message.body) != 5]

    def _find_messages(self, data: bytes) -> list[ModbusMessage]:
        return list(
            filter(None, (self._parse_message(data[start : start + _MAX_MESSAGE_SIZE]) for start in range(len(data))))
        )

    @property
    def is_polled(self) -> bool:
        return True

    @property
    def reply_timeout(self) -> float:
        return self.link.timeout_seconds / 5

    @property
    def is_awaiting_reply(self) -> bool:
        """Whether the last request is still unanswered."""
        return self._pending_request is not None

    def can_read(self, name: str) -> bool:
        return name in self._registers

    def feed(self, data: bytes) -> list[Frame]:
        data = self._buffer + data
        frames = []
        position = 0
        consumed_size = 0
        while position < len(data):
            message = self._parse_message(data[position : position + _MAX_MESSAGE_SIZE])
            if message and message.unit_id == self.unit_id:
                frames += self._handle_message(message)
                position = consumed_size = position + message.size
            else:
                position += 1
        self._buffer = data[consumed_size:][-_MAX_MESSAGE_SIZE:]
        return frames

    def _handle_message(self, message: ModbusMessage) -> list[Frame]:
        if block := self._requests.get(message.body):
            self._pending_request = message.transaction, block
            if block == self.blocks[0]:
                self._replies = {}
        elif self._pending_request:
            transaction, block = self._pending_request
            if transaction != message.transaction or not _is_reply_to(message.body, block):
                return []
            self._replies[block], self._pending_request = message.body, None
            if len(self._replies) == len(self.blocks):
                frame = self._build_frame()
                self._replies = {}
                return [frame]
        return []

    def _build_frame(self) -> Frame:
        words: dict[RegisterAddress, int] = {}
        exceptions: dict[RegisterAddress, Message] = {}
        for block, body in self._replies.items():
            if body[0] & _EXCEPTION_FLAG:
                exceptions |= dict.fromkeys(block.addresses, _describe_exception(block, body[1]))
            else:
                words |= zip(block.addresses, struct.unpack(f">{block.count}H", body[2:]), strict=True)
        raw = " | ".join(body.hex(" ") for body in self._replies.values())
        if not words:
            remedy = Message(
                "Check the unit id, the function and the addresses. The 1 or 40001 of a manual is often 0."
            )
            self.decode_error = InputError(
                "modbus-exception", "{reason}.", remedy, reason=next(iter(exceptions.values()))
            )
            return Frame(raw)
        if any(body[0] & _EXCEPTION_FLAG and body[1] == _BUSY_EXCEPTION_CODE for body in self._replies.values()):
            return Frame(raw)
        return Frame(
            raw, tuple(replace(self._decode_channel(name, words, exceptions), channel=name) for name in self._registers)
        )

    def _decode_channel(
        self, name: str, words: dict[RegisterAddress, int], exceptions: dict[RegisterAddress, Message]
    ) -> FrameValue:
        register = self._registers[name]
        unit = self.channels[name].display_unit
        addresses = get_value_block(register).addresses
        status = get_status_block(register)
        for address in addresses + (status.addresses if status else []):
            if address in exceptions:
                return FrameValue(unit, None, "no-value", reason=exceptions[address])
        if status and register.status and (fault_bits := words[status.addresses[0]] & register.status.mask):
            bits = ", ".join(str(bit) for bit in range(16) if fault_bits >> bit & 1)
            reason = Message("status register {address} has the fault bits {bits}", address=status.address, bits=bits)
            return FrameValue(unit, None, "no-value", reason=reason)
        return decode_register_value(register, [words[address] for address in addresses], unit)

    def build_reply(self, received: bytes, get_values: Callable[[], Mapping[str, FrameValue]]) -> bytes | None:
        for message in reversed(self._find_messages(received)):
            if message.unit_id == self.unit_id and len(message.body) == 5:
                return self.build_message(
                    message.transaction, _build_reply_body(message.body, self._encode_registers(get_values()))
                )
        return None

    def encode(self, fields: Mapping[str, FrameValue]) -> bytes:
        """Encode a whole polling cycle with its requests, as a capture stores it."""
        words = self._encode_registers(fields)
        return b"".join(
            self.build_message(0, body)
            for request in self._requests
            for body in (request, _build_reply_body(request, words))
        )

    def _encode_registers(self, fields: Mapping[str, FrameValue]) -> dict[RegisterAddress, int]:
        words = {address: 0 for block in self.blocks for address in block.addresses}
        for name, field in fields.items():
            register = self._registers[name]
            for address, word in zip(
                get_value_block(register).addresses, encode_register_value(register, field), strict=True
            ):
                words[address] |= word
        return words


class ModbusRtuCodec(ModbusCodec):
    """The unit id, the body and a CRC. It also travels over a socket, to a bridge that passes the bytes on."""

    def build_message(self, transaction: int, body: bytes) -> bytes:
        return append_crc(bytes([self.unit_id]) + body, MODBUS_POLYNOMIAL)

    def _parse_message(self, data: bytes) -> ModbusMessage | None:
        if len(data) < 5 or data[1] & ~_EXCEPTION_FLAG not in (3, 4):
            return None
        # The start of an echoed request can pass for a reply, so anything that begins like a request is taken for one.
        is_echo = any(self.build_message(0, request).startswith(data[:8]) for request in self._requests)
        for size in [8] if is_echo else [5] if data[1] & _EXCEPTION_FLAG else [5 + data[2], 8]:
            if len(data) >= size and has_valid_crc(data[:size], MODBUS_POLYNOMIAL):
                return ModbusMessage(data[0], 0, data[1 : size - 2], size)
        return None


class ModbusTcpCodec(ModbusCodec):
    """A transaction number, zero, the size of the rest, the unit id and the body."""

    has_transactions = True
    _HEADER_STRUCT = struct.Struct(">HHHB")

    def build_message(self, transaction: int, body: bytes) -> bytes:
        return self._HEADER_STRUCT.pack(transaction, 0, len(body) + 1, self.unit_id) + body

    def _parse_message(self, data: bytes) -> ModbusMessage | None:
        if len(data) < self._HEADER_STRUCT.size + 2:
            return None
        transaction, protocol, size, unit_id = self._HEADER_STRUCT.unpack_from(data)
        if protocol or not 3 <= size <= len(data) - 6 or data[7] & ~_EXCEPTION_FLAG not in (3, 4):
            return None
        return ModbusMessage(unit_id, transaction, data[7 : 6 + size], 6 + size)


def _get_lowest_bit(mask: int) -> int:
    return mask & -mask


def _is_reply_to(body: bytes, block: RegisterBlock) -> bool:
    if body[0] == block.function | _EXCEPTION_FLAG:
        return len(body) == 2
    return body[:2] == bytes([block.function, 2 * block.count]) and len(body) == 2 + 2 * block.count


def _describe_exception(block: RegisterBlock, code: int) -> Message:
    return Message(
        "the request for address {address} with function {function} gets exception {code}: {meaning}",
        address=block.address,
        function=block.function,
        code=code,
        meaning=_EXCEPTION_DESCRIPTIONS.get(code, Message("see the meter's manual")),
    )


def _build_reply_body(request: bytes, words: Mapping[RegisterAddress, int]) -> bytes:
    block = RegisterBlock(*struct.unpack(">BHH", request))
    if not 0 < block.count <= _MAX_REGISTER_COUNT or any(address not in words for address in block.addresses):
        return bytes([block.function | _EXCEPTION_FLAG, 2])
    return struct.pack(f">BB{block.count}H", block.function, 2 * block.count, *map(words.get, block.addresses))
