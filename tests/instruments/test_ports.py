"""Exclusive access to a port, and the errors of ports and bridges."""

import os
import select
import socket
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
lazy import fcntl

import pytest
import serial
from serial import rfc2217

from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.ports import SerialPort
from labrig.instruments.simulated_meter import PtyServer, SimulatedMeter
from labrig.web.ports import PortOptions
from tests.assertions import expect_error
from tests.instruments.helpers import TIMEOUT_SECONDS, load_driver, wait_until

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows who else reads a port")
ignore_pyserial_deprecation = pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")


def is_exclusive(server):
    return any(fcntl.ioctl(server._descriptors[1], 0x80045440, bytes(4)))  # TIOCGEXCL


@contextmanager
def start_process(code, *arguments):
    """Another process, which has printed a line to say that it is ready."""
    with subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield process
        finally:
            process.kill()


@linux_only
def test_port_lock_is_released_on_close_and_on_kill():
    code = "import sys, time; from labrig.instruments.ports import SerialPort; "
    code += "port = SerialPort(sys.argv[1], 9600, '8N1'); print(flush=True); time.sleep(60)"
    with closing(PtyServer()) as server:
        with closing(SerialPort(server.port, 9600, "8N1")):
            assert is_exclusive(server)
        assert not is_exclusive(server)
        with start_process(code, server.port):
            server.receive()
            assert is_exclusive(server)
        server.receive()
        assert not is_exclusive(server)


@linux_only
def test_busy_error_names_holding_process():
    code = "import sys, time; port = open(sys.argv[1], 'rb'); print(flush=True); time.sleep(60)"
    with (
        closing(PtyServer()) as server,
        start_process(code, server.port) as other,
        expect_error("port-busy", match=f", {other.pid}"),
    ):
        SerialPort(server.port, 9600, "8N1")


@linux_only
def test_foreign_read_raises_busy_error():
    with closing(PtyServer()) as server, closing(SerialPort(server.port, 9600, "8N1")) as port:
        server.send(b"112.3 Pa\n")
        select.select([server._descriptors[1]], [], [], 30)
        assert os.read(server._descriptors[1], 1) == b"1"  # through a descriptor that was open before the lock
        with expect_error("port-busy"):
            port.read()


@pytest.mark.parametrize(
    ("call", "error"), [("os.path.realpath", FileNotFoundError()), ("serial.serial_for_url", RuntimeError("odd"))]
)
def test_open_failure_does_not_end_meter_thread(call, error, mocker):
    instrument, custom, failures = load_driver("testo-512"), {"os.path.realpath": os.path.realpath}, iter([error] * 2)
    original = custom.get(call, serial.serial_for_url)

    def fail_twice(name, **settings):
        if name == simulated.port and (failure := next(failures, None)):
            raise failure
        return original(name, **settings)

    with SimulatedMeter(instrument, lambda _: 5.0) as simulated:
        mocker.patch(call, fail_twice)
        with LiveMeter("m", instrument, simulated.port) as meter:
            wait_until(lambda: meter.state == "live")


@contextmanager
def serve_bridge(serve):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(TIMEOUT_SECONDS)

        def run():
            with listener.accept()[0] as client, suppress(OSError):
                serve(client)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        yield f"rfc2217://127.0.0.1:{listener.getsockname()[1]}"
        thread.join(TIMEOUT_SECONDS)


@ignore_pyserial_deprecation
def test_rfc2217_bridge_is_read():
    def serve(client):
        writer = type("Writer", (), {"write": staticmethod(client.sendall)})
        manager = rfc2217.PortManager(serial.serial_for_url("loop://"), writer)
        client.settimeout(0.05)
        while True:
            try:
                if not (data := client.recv(1024)):
                    return
                list(manager.filter(data))
            except TimeoutError:
                client.sendall(b"12.3 Pa\n")

    with serve_bridge(serve) as port, LiveMeter("m", load_driver("testo-512"), port) as meter:
        assert meter.read_burst("dp", 2, TIMEOUT_SECONDS).mean == 12.3


@ignore_pyserial_deprecation
def test_rfc2217_bridge_errors():
    with serve_bridge(lambda client: list(iter(lambda: client.recv(1024), b""))) as port:
        with expect_error("bridge-not-rfc2217"):
            SerialPort(f"{port}?timeout=0.2", 9600, "8N1")
        with expect_error("unknown-port-option"):
            SerialPort(f"{port}?speed=1", 9600, "8N1")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with expect_error("connection-refused"):
            SerialPort(f"rfc2217://127.0.0.1:{unused.getsockname()[1]}", 9600, "8N1")


def test_only_modbus_meters_may_share_port():
    names = dict.fromkeys("abc", "keyboard")
    port_options = PortOptions(names, names, {"COM3": ""}, frozenset("ab"))
    assert port_options.resolve_assignments({"a": "COM3", "b": "COM3"})["b"] == "COM3"
    with expect_error("shared-port", port="COM3"):
        port_options.resolve_assignments({"a": "COM3", "c": "COM3"})
