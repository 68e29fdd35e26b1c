"""Helpers for the tests of wire formats and meters."""

import sys
import threading
import time
from contextlib import closing, contextmanager

import pytest

from labrig.core.files import validate_table
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.codecs.routing import ChannelRouter
from labrig.instruments.detection import resolve_instrument, should_show_unassigned
from labrig.instruments.simulated_meter import PtyServer, SocketServer
from labrig.protocol.instrument import Instrument, load_instrument

OUT_OF_RANGE, NO_VALUE = "out-of-range", "no-value"
TIMEOUT_SECONDS = 30  # seconds; only a failing test waits this long
# A Modbus reply may take a fifth of the timeout. The default of 1 s is too short on a busy machine.
FAST_LINK = {"interval": "0.02 s", "timeout": "25 s"}
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
each_transport = pytest.mark.parametrize("transport", [pytest.param("pty", marks=posix_only), "socket"])


def create_instrument(link, **channels):
    return validate_table(Instrument, {"name": "m", "title": "m", "link": link, "channels": channels})


def load_driver(name, **link):
    data = load_instrument(name).model_dump()
    return Instrument.model_validate(data | {"link": (data["link"] or {}) | FAST_LINK | link})


def decode_chunks(instrument, *chunks):
    """Return (channel, value or status) for each reading in `chunks`."""
    instrument = resolve_instrument(instrument) if isinstance(instrument, str) else instrument
    codec = create_codec(instrument)
    router = ChannelRouter(codec, include_unassigned=should_show_unassigned(instrument))
    readings = [item for chunk in chunks for frame in codec.feed(chunk) for item in router.route_frame(frame).items()]
    assert all((field.value is None) == (field.status != "ok") for _, field in readings)
    return [(name, field.status if field.value is None else field.value) for name, field in readings]


def decode_line(instrument, text):
    return dict(decode_chunks(instrument, b"\n" + (text.encode() if isinstance(text, str) else text) + b"\r\n"))


def wait_until(condition, on_retry=lambda: None):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        on_retry()
        time.sleep(0.02)


def create_sender(server, data):
    return lambda: (server.receive(), server.send(data))


@contextmanager
def serve_replies(server, get_reply):
    """Run `server` in a thread that sends `get_reply(received_bytes)` about every 5 ms. Yields the port."""
    stop_event = threading.Event()

    def serve():
        while not stop_event.wait(0.005):
            server.send(get_reply(server.receive()))

    thread = threading.Thread(target=serve, daemon=True)
    with closing(server):
        thread.start()
        try:
            yield server.port
        finally:
            stop_event.set()
            thread.join()


def create_server(transport):
    return PtyServer() if transport == "pty" else SocketServer()


def get_error_code(meter):
    error = meter.error
    return error and error.code
