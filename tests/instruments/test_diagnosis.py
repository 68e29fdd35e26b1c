"""Faults of timing, addressing, line ends and flow control, which must not be blamed on the baud rate or the unit."""

import time
from collections import deque
from contextlib import closing

import pytest

from labrig.instruments import connections, live_meter
from labrig.instruments.codecs.base import MODBUS_POLYNOMIAL, append_crc
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.detection import detect_meter
from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.simulated_meter import SocketServer
from labrig.instruments.troubleshooting import diagnose_stream
from tests.instruments.helpers import (
    TIMEOUT_SECONDS,
    create_server,
    decode_chunks,
    each_transport,
    load_driver,
    serve_replies,
    wait_until,
)

XY_MD02_BODY = bytes.fromhex("04 04 01 31 02 22")


@pytest.fixture
def wait_for_diagnosis(mocker):
    """Wait for a diagnosis with `code`, and return its parameters. A spy records all, as polling could miss one."""
    diagnoses = mocker.spy(live_meter, "diagnose_stream").spy_return_list

    def wait(code):
        wait_until(lambda: any(error.code == code for error in diagnoses))
        assert not {error.code for error in diagnoses} & {"baud-rate-mismatch", "no-matching-reading"}
        return next(error.diagnostics[0].parameters for error in diagnoses if error.code == code)

    return wait


@pytest.mark.parametrize(
    ("name", "received", "expected"),
    [
        ("testo-512", b"12.3 Pa\r\n", "meter-slow"),
        ("testo-512", b"a\r\n", "meter-slow"),
        ("yf-s201", b"45\r\n", "meter-slow"),
        ("ohaus-balance", b"     192.21 g\r\n", "meter-slow"),
        ("lutron-btm-4208sd", b"\x02410101", "meter-slow"),
        ("testo-512", b"", "meter-silent"),
        ("testo-512", b"12.3 Pa12.4 Pa12.3 Pa", "line-end-missing"),
        ("yf-s201", b"45 46 45 ", "line-end-missing"),
        ("testo-512", b"\x11\x13\x11", "software-handshake"),
        ("testo-512", b"1\x132.3 Pa\r\n" * 3, "software-handshake"),
        ("lutron-btm-4208sd", b"\x024101\x13\x110100000309\r" * 3, "software-handshake"),
        ("testo-512", b"20.1 C\r\n", "no-matching-reading"),
    ],
)
def test_diagnosis_code(name, received, expected):
    assert diagnose_stream(create_codec(load_driver(name)), "COM3", received).code == expected


def test_poll_without_line_end_is_reported():
    assert "has no line end" in str(diagnose_stream(create_codec(load_driver("testo-512", poll="R")), "COM3", b""))


@each_transport
def test_slow_meter_is_reported(transport, wait_for_diagnosis):
    server = create_server(transport)
    with closing(server), LiveMeter("m", load_driver("testo-512", timeout="0.3 s"), server.port) as live:
        wait_until(lambda: live.error_message, server.receive)
        server.send(b"12.3 Pa\r\n")
        wait_for_diagnosis("meter-slow")


def test_silence_timeout_includes_poll_interval():
    assert create_codec(load_driver("ohaus-balance", interval="60 s", timeout="5 s")).silence_timeout == 65


@each_transport
def test_missing_line_end_is_reported(transport, wait_for_diagnosis):
    with (
        serve_replies(create_server(transport), lambda _: b"12.3 Pa") as port,
        LiveMeter("m", load_driver("testo-512", timeout="0.2 s"), port),
    ):
        wait_for_diagnosis("line-end-missing")


@each_transport
@pytest.mark.parametrize("line", [b"\x1112.3 Pa\r\n\x13", b"\x13\x1112.3 Pa\r\n", b"12\x13\x11.3\x13 Pa\x11\r\n"])
def test_xon_and_xoff_are_removed(transport, line):
    with (
        serve_replies(create_server(transport), lambda _: line) as port,
        LiveMeter("m", load_driver("testo-512"), port) as live,
    ):
        assert live.read_burst("dp", 3, TIMEOUT_SECONDS).values == [12.3] * 3


def test_digit_corrupted_into_xon_gives_no_reading():
    assert decode_chunks("testo-512", b"\n1\x112.3 Pa\n") == []


def encode_reply(wire_format, request, unit_id):
    if wire_format == "modbus-rtu":
        return append_crc(bytes([unit_id]) + XY_MD02_BODY, MODBUS_POLYNOMIAL)
    return request[:4] + b"\0\7" + bytes([unit_id]) + XY_MD02_BODY


@pytest.mark.parametrize("delay", [0.15, 0.25])
@pytest.mark.parametrize("wire_format", ["modbus-rtu", "modbus-tcp"])
def test_late_modbus_reply_is_reported(wire_format, delay, wait_for_diagnosis):
    pending = deque()

    def get_reply(request):
        if request:
            pending.append((time.monotonic() + delay, encode_reply(wire_format, request, 1)))
        return pending.popleft()[1] if pending and pending[0][0] < time.monotonic() else b""

    with (
        serve_replies(SocketServer(), get_reply) as port,
        LiveMeter("m", load_driver("xy-md02", format=wire_format, timeout="0.5 s"), port),
    ):
        assert wait_for_diagnosis("modbus-reply-late")["seconds"] == 0.1


@pytest.mark.parametrize(("wire_format", "unit_id"), [("modbus-rtu", 7), ("modbus-tcp", 255), ("modbus-tcp", 0)])
def test_reply_with_other_unit_id_is_reported_and_discarded(wire_format, unit_id, wait_for_diagnosis):
    with (
        serve_replies(SocketServer(), lambda request: request and encode_reply(wire_format, request, unit_id)) as port,
        LiveMeter("m", load_driver("xy-md02", format=wire_format, timeout="1 s"), port) as live,
    ):
        parameters = wait_for_diagnosis("modbus-unit-id-mismatch")
        assert (parameters["actual"], parameters["expected"]) == (unit_id, 1)
        assert live.get_recent_samples("temperature") == []


@pytest.mark.parametrize("received", [b"", b"\xf8\x80\x00\xfe\x9e"])
def test_modbus_tcp_diagnosis_omits_baud_rate(received):
    message = str(
        diagnose_stream(create_codec(load_driver("xy-md02", format="modbus-tcp")), "socket://127.0.0.1:502", received)
    )
    assert "Modbus TCP" in message and "9600" not in message


class KernEwStub:
    """Acknowledges O1, then streams weights with a blank status. It loses the first `ignored_count` commands."""

    def __init__(self, ignored_count):
        self.received, self._ignored_count = b"", ignored_count

    def get_reply(self, data):
        self.received += data
        if self.received.count(b"O1\r\n") <= self._ignored_count:
            return b""
        return b"A00\r\n" if data else b"+ 123.45 G  \r\n"


@each_transport
def test_kern_ew_start_command_is_repeated(transport, mocker):
    mocker.patch.object(connections, "_REPLY_TIMEOUT_SECONDS", 0.1)
    balance, instrument = KernEwStub(ignored_count=1), load_driver("kern-ew-balance")
    with serve_replies(create_server(transport), balance.get_reply) as port, LiveMeter("m", instrument, port) as live:
        assert live.read_burst("mass", 3, TIMEOUT_SECONDS).values == [0.12345] * 3
    assert balance.received.replace(b"O1\r\n", b"") == b""
    assert (instrument.link.baud, instrument.link.framing) == (1200, "8N2")


def test_detection_starts_kern_ew(mocker):
    mocker.patch("labrig.instruments.detection._STARTUP_SECONDS", 0)
    mocker.patch("labrig.instruments.detection._REPLY_TIMEOUT_SECONDS", TIMEOUT_SECONDS)
    mocker.patch("labrig.instruments.detection._POLLED_DRIVERS", ["kern-ew-balance"])
    with serve_replies(SocketServer(), KernEwStub(ignored_count=0).get_reply) as port:
        detected = detect_meter(port, send_requests=True, seconds=0.1, baud=300)
    assert (detected.driver, detected.readings["mass"].value) == ("kern-ew-balance", 0.12345)
