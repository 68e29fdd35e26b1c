"""Meters read through real pseudo-terminals and sockets."""

import errno
import itertools
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import serial

from labrig.core.files import list_built_in_names
from labrig.instruments import live_meter
from labrig.instruments.connections import Connection, open_connection
from labrig.instruments.detection import resolve_instrument
from labrig.instruments.live_meter import LiveMeter, has_drift
from labrig.instruments.ports import SerialPort, create_open_error
from labrig.instruments.simulated_meter import PtyServer, SimulatedMeter, SocketServer
from labrig.protocol.instrument import Instrument, load_instrument
from tests.assertions import expect_error
from tests.instruments.helpers import (
    TIMEOUT_SECONDS,
    create_sender,
    each_transport,
    load_driver,
    posix_only,
    wait_until,
)


@pytest.fixture(autouse=True)
def shorten_delays(mocker):
    """These spare real probes and adapters. No test depends on how long they are."""
    mocker.patch("labrig.instruments.connections._INIT_COMMAND_DELAY_SECONDS", 0.02)
    mocker.patch("labrig.instruments.connections._BACKLOG_SECONDS", 0.02)
    mocker.patch.object(live_meter, "_RECONNECT_DELAY_SECONDS", 0.05)


@each_transport
@pytest.mark.parametrize(
    ("name", "channel", "true_value", "expected"),
    [
        ("testo-512", "dp", 9.83, 9.8),
        ("testo-625", "humidity", 0.4567, 0.457),
        ("testo-435", "velocity", 3.86, 3.86),
        ("lutron-btm-4208sd", "temperature_10", -3.26, -3.3),
        ("mt-sics-balance", "mass", 1.25, 1.25),
        ("and-balance", "mass", 0.123456, 0.12346),
        ("sartorius-balance", "mass", -0.1235, -0.1235),
        ("ohaus-balance", "mass", 1.25, 1.25),
        ("kern-balance", "mass", 1.25, 1.25),
        ("kern-ew-balance", "mass", 1.25, 1.25),
        ("sensirion-sdp-115200", "dp", 12.304, 12.3),
        ("yf-s201", "flow", 1e-4, 1e-4),
        ("tuf-2000", "flow", 0.002, 0.002),
        ("xy-md02", "temperature", -20.46, -20.5),
        ("testo-510i", "dp", 41.6, 42),
        ("testo-405i", "velocity", 3.864, 3.86),
        ("testo-605i", "temperature", 20.44, 20.4),
        ("calipers", "length", 0.025004, 0.025),
    ],
)
def test_burst_in_each_format(name, channel, true_value, expected, transport):
    instrument = load_driver(name) if name != "calipers" else load_instrument(name)
    with (
        SimulatedMeter(instrument, {channel: true_value}.get, transport=transport, period=0.01) as simulated,
        LiveMeter("m", instrument, simulated.port) as meter,
    ):
        burst = meter.read_burst(channel, 4, TIMEOUT_SECONDS)
    assert (burst.values, burst.mean, burst.is_drifting) == (
        pytest.approx([expected] * 4),
        pytest.approx(expected),
        False,
    )
    assert (meter.state, meter.error_message) == ("live", None)


@pytest.mark.parametrize("wire_format", ["text", "testo-435", "lutron"])
def test_instrument_with_overridden_format(wire_format):
    data = load_driver("testo-425", format=wire_format).model_dump()
    data["channels"]["velocity"]["display"] = 1
    data["channels"]["temperature"] |= {"display": 2, "occurrence": 2}
    instrument, values = Instrument.model_validate(data), {"velocity": 3.864, "temperature": 20.44}
    with SimulatedMeter(instrument, values.get) as simulated, LiveMeter("m", instrument, simulated.port) as meter:
        assert [meter.read_burst(name, 1, TIMEOUT_SECONDS).mean for name in values] == [3.86, 20.4]


def test_linked_drivers_state_no_hardware_test():
    linked = [instrument for name in list_built_in_names("drivers") if (instrument := load_instrument(name)).link]
    assert len(linked) >= 8
    assert all("Not tried on hardware" in instrument.basis for instrument in linked)


@each_transport
@pytest.mark.parametrize("name", ["testo-425", "testo-435", "tuf-2000"])
def test_unplug_emits_one_event_and_reconnects(name, transport):
    instrument, events = load_driver(name), []
    with (
        SimulatedMeter(instrument, lambda _: 5.0, transport=transport) as simulated,
        LiveMeter("anemometer", instrument, simulated.port, events.append) as meter,
    ):
        wait_until(lambda: meter.state == "live")
        simulated.unplug()
        wait_until(lambda: meter.state == "lost")
        with expect_error(("port-not-found", "connection-lost"), {"details": ("anemometer",)}):
            meter.read_burst("velocity", 1, 0.3)
        simulated.plug_in()
        wait_until(lambda: meter.state == "live")
        assert meter.read_burst("velocity", 2, TIMEOUT_SECONDS).mean == 5
    assert [(event.meter, event.kind) for event in events] == [("anemometer", "lost"), ("anemometer", "back")]


def test_unplug_aborts_burst():
    instrument = load_driver("testo-425")
    with SimulatedMeter(instrument, lambda _: 5.0) as simulated, LiveMeter("m", instrument, simulated.port) as meter:
        wait_until(lambda: meter.state == "live")
        threading.Timer(0.3, simulated.unplug).start()
        with expect_error(("port-not-found", "connection-lost")):
            meter.read_burst("velocity", 10**6, TIMEOUT_SECONDS)


def test_stalled_meter_does_not_block_others():
    stalling, steady, running, events = (
        load_driver("testo-425", timeout="1 s"),
        load_driver("testo-512"),
        threading.Event(),
        [],
    )
    running.set()
    with (
        SimulatedMeter(stalling, lambda _: running.wait(TIMEOUT_SECONDS) and 5.0) as first,
        SimulatedMeter(steady, lambda _: 10.0) as second,
        LiveMeter("first", stalling, first.port, events.append) as stalled,
        LiveMeter("second", steady, second.port) as other,
    ):
        wait_until(lambda: stalled.state == "live")
        running.clear()
        wait_until(lambda: stalled.state == "silent")
        assert other.read_burst("dp", 3, TIMEOUT_SECONDS).mean == 10
        with expect_error("meter-silent"):
            stalled.read_burst("velocity", 1, 0.3)  # and not the value that it showed last
        running.set()
        wait_until(lambda: len(events) >= 2)
    assert [event.kind for event in events[:2]] == ["lost", "back"]


@each_transport
def test_burst_excludes_buffered_samples(transport, mocker):
    reading, blocked, receive = threading.Event(), threading.Event(), Connection.receive

    def receive_when_released(connection):
        if not reading.is_set():
            blocked.set()
            reading.wait(TIMEOUT_SECONDS)
        return receive(connection)

    mocker.patch.object(Connection, "receive", receive_when_released)
    reading.set()
    server = PtyServer() if transport == "pty" else SocketServer()
    with closing(server), LiveMeter("m", load_driver("testo-512"), server.port) as meter, ThreadPoolExecutor() as pool:
        wait_until(lambda: len(meter.get_recent_samples("dp")) > 15, create_sender(server, b"1 Pa\n"))
        reading.clear()
        blocked.wait(TIMEOUT_SECONDS)
        server.send(b"2 Pa\n" * 50 + b"3 P")
        burst = pool.submit(meter.read_burst, "dp", 3, TIMEOUT_SECONDS)
        wait_until(lambda: meter._subscriptions)
        reading.set()
        wait_until(lambda: meter.get_recent_samples("dp")[-1].value == 2)
        server.send(b"a\n3.5 Pa\n")
        wait_until(burst.done, create_sender(server, b"4 Pa\n"))
        assert burst.result().values == [4, 4, 4]
        assert 3 in [sample.value for sample in meter.get_recent_samples("dp")]


def test_interrupted_line_is_not_joined(mocker):
    mocker.patch("labrig.instruments.connections._PARTIAL_FRAME_TIMEOUT_SECONDS", 0.05)
    with (
        closing(SocketServer()) as server,
        closing(open_connection(load_driver("testo-512"), server.port)) as connection,
    ):
        create_sender(server, b"\n1")()
        wait_until(lambda: connection.receive().data)
        wait_until(lambda: not connection.codec.has_partial_frame, connection.receive)
        server.send(b"12.3 Pa\n12.4 Pa\n")
        frames = []
        wait_until(lambda: len(frames) == 2, lambda: frames.extend(connection.receive().frames))
    assert [field.value for frame in frames for field in frame.fields] == [12.4]


@pytest.mark.parametrize(
    ("name", "channel", "value", "code"),
    [
        ("testo-512", "dp", 250.0, "sample-out-of-range"),
        ("testo-435", "dp", float("inf"), "sample-out-of-range"),
        ("mt-sics-balance", "mass", float("inf"), "sample-out-of-range"),
        ("and-balance", "mass", float("inf"), "sample-out-of-range"),
        ("lutron-btm-4208sd", "temperature", float("inf"), "sample-missing"),
        ("testo-512", "dp", None, "sample-missing"),
    ],
)
def test_over_range_gives_no_value(name, channel, value, code):
    instrument = load_driver(name)
    with (
        SimulatedMeter(instrument, lambda _: value, period=0.01) as simulated,
        LiveMeter("m", instrument, simulated.port) as meter,
    ):
        wait_until(lambda: len(meter.get_recent_samples(channel)) > 8)
        with expect_error(code):
            meter.read_burst(channel, 2, TIMEOUT_SECONDS if value else 0.3)
        assert {sample.value for sample in meter.get_recent_samples(channel)} == {None}


def test_ramp_is_detected_as_drift():
    instrument, ramp = load_driver("sensirion-sdp"), itertools.count()
    with (
        SimulatedMeter(instrument, lambda _: next(ramp) / 10, period=0.01) as simulated,
        LiveMeter("m", instrument, simulated.port) as meter,
    ):
        assert meter.read_burst("dp", 8, TIMEOUT_SECONDS).is_drifting


@pytest.mark.parametrize("count", [5, 10, 50, 600])
def test_drift_is_distinguished_from_noise(count):
    noise = random.Random(count)

    def compute_drift_rate(change):
        bursts = [[noise.gauss(change * i / count, 1) for i in range(count)] for _ in range(10_000 // count)]
        return sum(has_drift(values, 0) for values in bursts) / len(bursts)

    assert compute_drift_rate(0) < 0.01
    assert compute_drift_rate(40 if count == 5 else 12) > 0.9


def test_subscription_is_bounded(mocker):
    mocker.patch.object(live_meter, "SUBSCRIPTION_CAPACITY", 100)
    with closing(SocketServer()) as server, LiveMeter("m", load_driver("sensirion-sdp"), server.port) as meter:
        wait_until(lambda: meter.get_recent_samples("temperature"), create_sender(server, b"20 C\n"))
        server.send(b"21 C\n")
        wait_until(lambda: meter.get_recent_samples("temperature")[-1].value == 21)
        with meter.subscribe() as samples:
            server.send(b"".join(b"%d Pa\n" % i for i in range(1000)))
            wait_until(lambda: meter.get_recent_samples("dp") and meter.get_recent_samples("dp")[-1].value == 999)
            assert [samples.get_next(0).value for _ in range(100)] == list(range(900, 1000))
            assert (samples.get_next(0), samples.dropped_count, len(meter.get_recent_samples("dp"))) == (
                None,
                900,
                live_meter.RECENT_SAMPLE_COUNT,
            )


@pytest.mark.parametrize(
    ("name", "data", "fragments"),
    [
        ("testo-512", b"\xf8\x80\x00\xfe\x9e", ["baud rate is probably wrong", "9600 8N1", "f8 80 00 fe 9e"]),
        ("testo-435", b"\xf8\x80\x00\xfe\x9e", ["baud rate is probably wrong", "115200 8N1"]),
        ("testo-512", b"ret = 268\n", ["no reading that fits", "dp [hPa]", "ret = 268\\n"]),
        ("testo-512", b"\x1b[2J no sensor was found\n", ["no reading that fits", "\\x1b[2J"]),
        ("testo-512", b"\x0241010100000309\r", ["speak the lutron format"]),
        ("lutron-btm-4208sd", b"20.4 C\r\n", ["speak the text format"]),
        ("lutron-btm-4208sd", b"\x0241800100000309\r", ["no reading that fits", "4180"]),
        ("yf-s201", b"300 L/hour\r\n", ["no reading that fits", "flow [Hz]"]),
        ("mt-sics-balance", b"ES\r\n", ["answers with an error"]),
        ("mt-sics-balance", b"", ["silent", "9600 8N1"]),
        ("testo-512", b"", ["silent", "HOLD"]),
    ],
)
def test_silent_state_reports_diagnosis(name, data, fragments):
    with closing(SocketServer()) as server, LiveMeter("m", load_driver(name, timeout="0.1 s"), server.port) as meter:
        wait_until(
            lambda: all(fragment in (meter.error_message or "") for fragment in fragments), create_sender(server, data)
        )
        assert meter.state == "silent"
        assert meter.error_message.isprintable()


def test_dead_bridge_is_reconnected(mocker):
    mocker.patch.object(live_meter, "_REOPEN_AFTER_SECONDS", 0)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(TIMEOUT_SECONDS)
        port = f"socket://127.0.0.1:{listener.getsockname()[1]}"
        with LiveMeter("m", load_driver("testo-512", timeout="0.3 s"), port) as meter, listener.accept()[0]:
            with listener.accept()[0] as second:
                wait_until(lambda: meter.state == "live", lambda: second.sendall(b"5 Pa\n"))
            assert meter.get_recent_samples("dp")[-1].value == 5


@posix_only
def test_busy_missing_and_invalid_ports(tmp_path):
    with (
        closing(PtyServer()) as server,
        closing(SerialPort(server.port, 9600, "8N1")),
        expect_error("port-busy"),
    ):
        SerialPort(server.port, 9600, "8N1")
    with expect_error("port-not-found"):
        SerialPort(str(tmp_path / "gone"), 9600, "8N1")
    (tmp_path / "file").touch()
    with expect_error("port-open-failed"):
        SerialPort(str(tmp_path / "file"), 9600, "8N1")


@posix_only
def test_parity_setting_reopens_on_pseudo_terminal():
    instrument = resolve_instrument("and-balance")
    with SimulatedMeter(instrument, lambda _: 0.5, transport="pty") as simulated:
        for _ in range(2):
            with LiveMeter("m", instrument, simulated.port) as meter:
                assert meter.read_burst("mass", 1, TIMEOUT_SECONDS).mean == 0.5


@posix_only
def test_missing_permission(mocker):
    mocker.patch("os.open", side_effect=PermissionError(errno.EACCES, "Permission denied"))  # root is never refused
    with expect_error("port-permission-denied"):
        SerialPort("a-port", 9600, "8N1")


@pytest.mark.parametrize(
    ("reason", "code"),
    [
        (PermissionError(13, "Отказано в доступе.", None, 5), "port-busy"),
        (FileNotFoundError(2, "Не удается найти указанный файл.", None, 2), "port-not-found"),
    ],
)
def test_windows_open_errors(reason, code):
    assert create_open_error("COM3", serial.SerialException(f"could not open port 'COM3': {reason!r}")).code == code


@pytest.mark.parametrize("port", ["spy://port?file=log", "loop://", "socket://127.0.0.1", "socket://127.0.0.1:x", ""])
def test_unsupported_port_url_is_rejected(port):
    with expect_error("invalid-port"):
        LiveMeter("m", load_driver("testo-512"), port)
