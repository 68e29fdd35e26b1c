"""Connections to meters: on a port of their own, or on a Modbus bus that several share."""

import itertools
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.instruments.bluetooth import BluetoothPort
from labrig.instruments.codecs.base import Codec, Frame
from labrig.instruments.codecs.modbus import ModbusCodec
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.ports import MAX_READ_BYTES, SerialPort, check_port_name, is_bluetooth, resolve_device_name
from labrig.protocol.instrument import Instrument

DIAGNOSTIC_BUFFER_BYTES = 512  # enough for a few frames of any format
POLL_INTERVAL_SECONDS = 0.01
_REPLY_TIMEOUT_SECONDS = 2.0
_INIT_COMMAND_DELAY_SECONDS = 0.25
_PARTIAL_FRAME_TIMEOUT_SECONDS = 1.5  # a frame that stops for this long has been cut off
_BACKLOG_SECONDS = 0.2  # a USB adapter or a bridge may deliver stale bytes just after the port opens

_BUS_POLL_INTERVAL_SECONDS = 0.002  # while a reply is awaited
_MAX_DRAIN_SECONDS = 0.1  # of a bus that never falls silent
_bus_registry_lock = threading.Lock()


@dataclass(frozen=True, slots=True)
class ReceivedChunk:
    data: bytes
    frames: list[Frame]
    earliest_send_time: float  # the meter sent none of these frames before this moment of the monotonic clock
    request: bytes = b""  # which was sent before the data, if the data cannot be decoded without it


class Connection:
    """A connection to a meter that has a port of its own, from opening the port to losing it."""

    def __init__(self, codec: Codec, port: SerialPort | BluetoothPort) -> None:
        self.codec = codec
        self._port = port
        self._pending_init_commands = list(codec.init_commands)
        self._open_time = self._last_data_time = self._next_request_time = time.monotonic()
        self._last_request_time = self._last_init_time = self._last_drain_time = self._frame_start_time = -math.inf

    def close(self) -> None:
        self._port.close()

    def receive(self) -> ReceivedChunk:
        """Return any data received since the last call, and send an init command or a request if one is due."""
        now = time.monotonic()
        data = self._port.read()
        if data:
            self._last_data_time = now
        elif now - self._last_data_time > _PARTIAL_FRAME_TIMEOUT_SECONDS:
            self.codec.discard_partial_frame()
        frames = self.codec.feed(data) if data else []
        chunk = ReceivedChunk(
            data, frames, min(self._frame_start_time, self._last_request_time if self.codec.request else math.inf)
        )
        if frames:
            self._frame_start_time = self._last_drain_time  # what is left over came in this read
        if len(data) < MAX_READ_BYTES and now - self._open_time > _BACKLOG_SECONDS:
            self._last_drain_time = now
        if not self.codec.has_partial_frame:
            self._frame_start_time = self._last_drain_time
        idle_seconds = now - max(self._last_data_time, self._last_init_time)
        if self.codec.link.start and not self._pending_init_commands and idle_seconds > _REPLY_TIMEOUT_SECONDS:
            # The meter may have been switched on after the port opened.
            self._pending_init_commands = list(self.codec.init_commands)
        if self._pending_init_commands and now >= self._next_request_time:
            self._port.write(self._pending_init_commands.pop(0))
            self._last_init_time = time.monotonic()
            self._next_request_time = self._last_init_time + _INIT_COMMAND_DELAY_SECONDS
        if self.codec.request:
            self._send_request_if_due(now, is_answered=bool(frames))
        return chunk

    def _send_request_if_due(self, now: float, *, is_answered: bool) -> None:
        interval = self.codec.link.interval_seconds
        if is_answered:
            self._next_request_time = self._last_request_time + interval
        if now >= self._next_request_time:
            self._port.write(self.codec.request)
            self._last_request_time = now
            self._next_request_time = now + max(_REPLY_TIMEOUT_SECONDS, interval)


class ModbusBus:
    """A port that is open while any codec is registered."""

    def __init__(self, port: str) -> None:
        self.name = port
        self.codecs: list[ModbusCodec] = []
        self.transactions = itertools.cycle(range(1, 0x10000))
        self.unanswered_since: dict[int, float] = {}  # by unit id
        self.quiet_until: dict[int, float] = {}
        self.unmatched = b""  # the latest bytes that answered no request in time
        self._port: SerialPort | None = None
        self._lock = threading.Lock()

    def register_codec(self, codec: ModbusCodec) -> None:
        for other in self.codecs:
            if _get_serial_settings(other) != _get_serial_settings(codec):
                raise InputError(
                    "bus-settings-conflict",
                    "the meters on {port} differ in format, baud rate or framing.",
                    "Set all the meters of one bus alike.",
                    port=self.name,
                )
            if (other.unit_id, other.blocks) == (codec.unit_id, codec.blocks):
                raise InputError(
                    "duplicate-unit-id",
                    "two meters on {port} have the unit id {number}.",
                    'Give each its own, in its menu and as "unit_id" in its link.',
                    port=self.name,
                    number=codec.unit_id,
                )
        self.codecs.append(codec)

    def report_late_replies(self, codec: ModbusCodec, data: bytes) -> bool:
        """Append `data` to `unmatched`. Set `decode_error` of each codec with a reply there, and return True if any."""
        if not data:
            return False
        self.unmatched = (self.unmatched + data)[-DIAGNOSTIC_BUFFER_BYTES:]
        unit_ids = {reply.unit_id for reply in codec.find_replies(self.unmatched)}
        late_codecs = [late_codec for late_codec in self.codecs if late_codec.unit_id in unit_ids]
        for late_codec in late_codecs:
            cause = Message("its replies take longer than {seconds:g} s.", seconds=late_codec.reply_timeout)
            remedy = Message('Raise "timeout" in the link: a reply may take a fifth of it.')
            late_codec.decode_error = InputError("modbus-reply-late", cause, remedy)
        if unit_ids:
            self.unmatched = b""
        return bool(late_codecs)

    @contextmanager
    def acquire_port(self, codec: ModbusCodec) -> Iterator[SerialPort]:
        with self._lock:
            self._port = self._port or SerialPort(self.name, codec.baud, codec.link.framing)
            try:
                yield self._port
            except InputError:
                self.close()
                raise

    def close(self) -> None:
        if port := self._port:
            self._port = None
            port.close()


_buses: dict[str, ModbusBus] = {}


class BusConnection:
    """A connection to one meter on a bus. Each call of `receive` sends at most one request, and awaits its reply."""

    def __init__(self, codec: ModbusCodec, port: str) -> None:
        self.codec = codec
        self._key = resolve_device_name(port)
        self._next_block_index = 0
        self._cycle_start_time = -math.inf
        self._next_request_time = -math.inf
        with _bus_registry_lock:
            self._bus = _buses.setdefault(self._key, ModbusBus(port))
            self._bus.register_codec(codec)

    def close(self) -> None:
        with _bus_registry_lock:
            self._bus.codecs.remove(self.codec)
            is_unused = not self._bus.codecs and _buses.pop(self._key)
        if is_unused:
            self._bus.close()

    def receive(self) -> ReceivedChunk:
        empty_chunk = ReceivedChunk(b"", [], -math.inf)
        bus = self._bus
        unit_id = self.codec.unit_id
        if time.monotonic() < max(self._next_request_time, bus.quiet_until.get(unit_id, -math.inf)):
            return empty_chunk
        with bus.acquire_port(self.codec) as port:
            request_time = time.monotonic()
            block_index = self._next_block_index
            self._next_block_index = 0
            if block_index == 0:
                self._cycle_start_time = request_time
            transaction = next(bus.transactions)
            request = self.codec.build_message(transaction, self.codec.blocks[block_index].request)
            data, frames = self._send_and_receive(port, request)
            now = time.monotonic()
            if self.codec.is_awaiting_reply:
                self._next_request_time = (
                    now + self.codec.reply_timeout
                )  # which leaves the bus to the meters that do answer
                if not self.codec.has_transactions:
                    bus.unanswered_since.setdefault(unit_id, request_time)
                if not self._has_mismatched_reply(data, transaction) and bus.report_late_replies(self.codec, data):
                    return empty_chunk
            elif (unanswered_since := bus.unanswered_since.pop(unit_id, None)) is not None:
                # This may be the late reply to an earlier request, with others behind it. Let them all pass.
                bus.quiet_until[unit_id] = now + min(now - unanswered_since, 3 * self.codec.reply_timeout)
                bus.report_late_replies(self.codec, data)
                return empty_chunk
            elif block_index + 1 < len(self.codec.blocks):
                self._next_block_index = block_index + 1
            else:
                self._next_request_time = self._cycle_start_time + self.codec.link.interval_seconds
        return ReceivedChunk(data, frames, self._cycle_start_time, request)

    def _has_mismatched_reply(self, data: bytes, transaction: int) -> bool:
        """Return whether `data` has a reply to `transaction` that arrived in time but was not accepted."""
        replies = self.codec.find_replies(data[-DIAGNOSTIC_BUFFER_BYTES:])
        if self.codec.has_transactions:
            return any(reply.transaction == transaction for reply in replies)
        return any(reply.unit_id == self.codec.unit_id for reply in replies)

    def _send_and_receive(self, port: SerialPort, request: bytes) -> tuple[bytes, list[Frame]]:
        self._wait_for_idle_bus(port)
        port.write(request)
        self.codec.discard_partial_frame()
        self.codec.feed(request)
        data = b""
        frames = []
        deadline = time.monotonic() + self.codec.reply_timeout
        while self.codec.is_awaiting_reply and time.monotonic() < deadline:
            time.sleep(_BUS_POLL_INTERVAL_SECONDS)
            if received := port.read():
                data += received
                frames += self.codec.feed(received)
        return data.removeprefix(request), frames  # an adapter's echo is not the meter's answer

    def _wait_for_idle_bus(self, port: SerialPort) -> None:
        """Discard the bytes since the last reply. An RTU request must follow 3.5 characters of silence."""
        deadline = time.monotonic() + _MAX_DRAIN_SECONDS
        self._bus.report_late_replies(self.codec, port.read())
        while not self.codec.has_transactions:
            time.sleep(max(3.5 * 11 / self.codec.baud, 0.00175))
            data = port.read()
            self._bus.report_late_replies(self.codec, data)
            if not data or time.monotonic() > deadline:
                return


def open_connection(instrument: Instrument, port: str) -> Connection | BusConnection:
    codec = create_codec(instrument)
    check_port(codec, port)
    if isinstance(codec, ModbusCodec):
        return BusConnection(codec, port)
    if is_bluetooth(port):
        return Connection(codec, BluetoothPort(port))
    return Connection(codec, SerialPort(port, codec.baud, codec.link.framing))


def check_port(codec: Codec, port: str) -> None:
    """Raise InputError if the format of `codec` can never work on `port`."""
    check_port_name(port)
    if is_bluetooth(port) and codec.link.format != "testo-smart":
        raise InputError(
            "bluetooth-unsupported-format",
            "only Testo's Smart Probes can be read at {port}.",
            "Use the driver testo-510i, testo-405i or testo-605i.",
            port=port,
        )


def _get_serial_settings(codec: ModbusCodec) -> tuple[object, ...]:
    return codec.link.format, codec.baud, codec.link.framing.upper()
