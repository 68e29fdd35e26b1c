"""Simulated meters, which send real bytes on a pseudo-terminal or on a local socket."""

import math
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.instruments.codecs.base import FrameValue
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.codecs.routing import ChannelRouter, apply_range_limit, convert_quantity_to_signal
from labrig.instruments.connections import POLL_INTERVAL_SECONDS
from labrig.instruments.ports import release_stale_lock
from labrig.protocol.instrument import Channel, Instrument

if sys.platform != "win32":
    import tty

type Transport = Literal["pty", "socket"]
DEFAULT_TRANSPORT: Transport = "socket" if sys.platform == "win32" else "pty"


class SocketServer:
    """The meter's end of a socket. No method blocks, and `port` is unchanged by `unplug`."""

    def __init__(self, tcp_port: int = 0) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", tcp_port))
        except OSError as error:
            raise InputError(
                "port-busy",
                "the port {port} is busy.",
                "Choose another number ({reason}).",
                port=tcp_port,
                reason=error.strerror,
            ) from None
        self._listener.setblocking(False)
        self._clients: list[socket.socket] = []
        self._is_plugged_in = True
        self.port = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def receive(self) -> bytes:
        with suppress(BlockingIOError, ConnectionError):
            client = self._listener.accept()[0]
            client.setblocking(False)
            self._clients.append(client)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self._is_plugged_in:
            self.unplug()  # the listener stays, so that no other program takes its number
        return b"".join(self._receive_from(client) for client in self._clients.copy())

    def _receive_from(self, client: socket.socket) -> bytes:
        try:
            data = client.recv(4096)
        except BlockingIOError:
            return b""
        except OSError:
            data = b""
        if not data:
            self._disconnect_client(client)
        return data

    def send(self, data: bytes) -> None:
        for client in self._clients.copy():
            try:
                client.sendall(data)
            except OSError:  # gone, or no longer reading
                self._disconnect_client(client)

    def unplug(self) -> None:
        self._is_plugged_in = False
        for client in self._clients.copy():
            self._disconnect_client(client)

    def plug_in(self) -> None:
        self._is_plugged_in = True

    def close(self) -> None:
        self.unplug()
        self._listener.close()

    def _disconnect_client(self, client: socket.socket) -> None:
        self._clients.remove(client)
        client.close()


class PtyServer:
    """The meter's end of a pseudo-terminal. `port` is a symbolic link that is renewed, as in /dev/serial/by-id."""

    port: str
    _directory: tempfile.TemporaryDirectory[str]
    _symlink: Path
    _descriptors: tuple[int, int] | None = None
    _unsent = b""

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise InputError("pty-unavailable", "Windows has no pseudo-terminals.", "Use a socket.")
        self._directory = tempfile.TemporaryDirectory(prefix="labrig-")
        self._symlink = Path(self._directory.name, "meter")
        self.port = str(self._symlink)
        self.plug_in()

    def receive(self) -> bytes:
        if self._descriptors:
            release_stale_lock(self._descriptors[1])
            with suppress(BlockingIOError):
                return os.read(self._descriptors[0], 4096)
        return b""

    def send(self, data: bytes) -> None:
        if self._descriptors:
            self._unsent = self._unsent or data  # with nobody reading, whole frames are lost and none is cut
            with suppress(BlockingIOError):
                self._unsent = self._unsent[os.write(self._descriptors[0], self._unsent) :]

    def unplug(self) -> None:
        self._symlink.unlink(missing_ok=True)
        for descriptor in self._descriptors or ():
            os.close(descriptor)
        self._descriptors = None
        self._unsent = b""

    def plug_in(self) -> None:
        if sys.platform != "win32" and self._descriptors is None:
            self._descriptors = controller, terminal = os.openpty()
            tty.setraw(terminal)  # no echo, and no change of line ends
            os.set_blocking(controller, False)
            self._symlink.symlink_to(os.ttyname(terminal))

    def close(self) -> None:
        self.unplug()
        self._directory.cleanup()


class SimulatedMeter:
    """Sends `read(channel)`, in SI, every `period` seconds, or on each request if its format is polled.

    `read` is called in the meter's own thread.
    """

    def __init__(
        self,
        instrument: Instrument,
        read: Callable[[str], float | None],
        *,
        transport: Transport = DEFAULT_TRANSPORT,
        period: float = 0.05,
        tcp_port: int = 0,
    ) -> None:
        self._read = read
        self._period = period
        with add_error_location(Location(details=(instrument.identifier,))):
            self._codec = create_codec(instrument)
            self._channels = dict(
                sorted(ChannelRouter(self._codec).channels.items(), key=lambda item: item[1].occurrence)
            )
            self._codec.encode(self._build_frame_values(lambda _: 0.0))  # raise now if it cannot be simulated
        self._server = PtyServer() if transport == "pty" else SocketServer(tcp_port)
        self.port = self._server.port
        self._lock = threading.Lock()
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._serve, name=f"simulated {instrument.name}", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_event.set()
        self._thread.join()
        self._server.close()

    def unplug(self) -> None:
        with self._lock:
            self._server.unplug()

    def plug_in(self) -> None:
        with self._lock:
            self._server.plug_in()

    def _serve(self) -> None:
        codec = self._codec
        received = b""
        next_send_time = math.inf if codec.init_commands else 0.0
        while not self._stop_event.wait(min(POLL_INTERVAL_SECONDS, self._period)):
            with self._lock:
                received = received[-256:] + self._server.receive()
            if codec.is_polled:
                frame = codec.build_reply(received, lambda: self._build_frame_values(self._read))
            elif time.monotonic() >= next_send_time or (
                codec.init_commands and all(command in received for command in codec.init_commands)
            ):
                frame = codec.encode(self._build_frame_values(self._read))
                next_send_time = time.monotonic() + self._period
            else:
                frame = None
            if frame:
                received = b""
                with self._lock:
                    self._server.send(frame)

    def _build_frame_values(self, read: Callable[[str], float | None]) -> dict[str, FrameValue]:
        fields: dict[str, FrameValue] = {}
        for name, wire_channel in self._channels.items():
            channel = self._codec.channel_specs[name]
            field = convert_quantity_to_signal(channel, _build_display_value(channel, read(name)))
            if not (self._codec.has_displays or self._codec.names_channels):  # a second occurrence needs a first
                preceding_count = sum(other.unit == field.unit for other in fields.values())
                fields |= {
                    f"{name} {number}": _build_display_value(wire_channel, None)
                    for number in range(preceding_count + 1, wire_channel.occurrence)
                }
            fields[name] = field
        return fields


def _build_display_value(channel: Channel, value: float | None) -> FrameValue:
    unit = channel.display_unit
    blank = FrameValue(unit, None, "no-value", channel.display)
    if value is None or math.isnan(value):
        return blank
    if abs(value) > 1e12:
        return replace(blank, status="out-of-range")
    if channel.si_resolution:
        value = unit.offset + round((value - unit.offset) / channel.si_resolution) * channel.si_resolution
    return apply_range_limit(channel, replace(blank, value=value, status="ok"))
