"""Detection of the meter on a port. The rig table that it prints must decode the same bytes."""

import random
from contextlib import contextmanager
lazy import termios

import pytest

from labrig.core.fixes import SetOption
from labrig.instruments import detection
from labrig.instruments.detection import detect_meter, format_rig_table, identify_meter
from labrig.instruments.simulated_meter import PtyServer, SimulatedMeter, SocketServer
from labrig.protocol.rig import load_rig
from tests.assertions import expect_error
from tests.instruments.helpers import (
    decode_chunks,
    load_driver,
    posix_only,
    serve_replies,
)


@pytest.fixture(autouse=True)
def shorten_startup_delay(mocker):
    mocker.patch.object(detection, "_STARTUP_SECONDS", 0.1)


@contextmanager
def stream_bytes(server, get_bytes):
    """Send `get_bytes()` repeatedly. Yield a buffer of all that the server receives."""
    received = bytearray()
    with serve_replies(server, lambda data: received.extend(data) or get_bytes()):
        yield received


def load_detected_instrument(detected, directory):
    (directory / "rig.toml").write_text(format_rig_table(detected, r"\\.\COM12").replace('"?"', '"Pa"'), "utf-8")
    (meter,) = load_rig(directory / "rig.toml").meters.values()
    assert meter.port == r"\\.\COM12"
    return meter.instrument


@pytest.mark.parametrize(
    ("sent", "name", "values"),
    [
        ("Differential pressure: 12.30Pa | Temp: 20.10C\r\n", "text", [12.3, 20.1]),
        ("DifferentialPressure[Pa]:12.30\tTemperature[°C]:20.10\r\n", "text", [12.3, 20.1]),
        ("20.1 *C 21.2 *C 1013 hPa 12 Pa\n", "text", [20.1, 21.2, 101300, 12]),
        ("\x0212.0 mA\x03", "text", [0.012]),
        ("12.30\r\n", "arduino", [12.3]),
        ("     12.30\r\n", "arduino", [12.3]),
        ("1500,12.30,20.10\r\n", "arduino", [1500, 12.3, 20.1]),
        ("2026-03-02 12:30:01,12.30\r\n", "arduino", [12.3]),
        ("[1500, 12.30]\r\n", "arduino", [1500, 12.3]),
        ("Перепад:12.30,air temp:20.10 C\r\n", "arduino", [12.3, 20.1]),
        ('{"taps":{"dp":12.3}}\n', "arduino", [12.3]),
        ("\x0241010100000309\r\x0242040100000456\r", "lutron", [30.9, 0.456]),
        ("S D     129.07 g\r\n", "mt-sics-balance", [0.12907]),
        ("ST,+00000.02  g\r\n", "and-balance", [2e-5]),
        ("N     +   123.56 g  \r\n", "sartorius-balance", [0.12356]),
        ("ST,GS 1.000KG\r\n", "kern-balance", [1]),
        ("     192.21 g ?\r\n", "text", [0.19221]),
        ("    192.21 g\r\n    192.25 g ?\r\n", "text", [0.19225]),
        ("  150.00 g   G\r\n  100.00 g   N\r\n   50.00 g   T\r\n", "ohaus-balance", [0.1]),
        ("+0071.52 G S\r\n", "kern-ew-balance", [0.07152]),
        ("+  71.52 G  \r\n", "kern-ew-balance", [0.07152]),
        ("P1: 1.5 kPa\r\nP2: 2.5 kPa\r\n", "arduino", [1500, 2500]),
        ("2.5 N\r\n", "text", [2.5]),
    ],
)
def test_generated_rig_table_decodes_same_bytes(sent, name, values, tmp_path):
    data = (sent.encode() * 5)[3:]
    detected = identify_meter(data)
    assert (detected.driver or detected.link["format"]) == name
    assert sorted(dict(decode_chunks(load_detected_instrument(detected, tmp_path), data)).values()) == pytest.approx(
        sorted(values)
    )


def test_unknown_unit_is_not_guessed(tmp_path):
    (tmp_path / "rig.toml").write_text(format_rig_table(identify_meter(b"12.3\n" * 5), "COM3"))
    with expect_error("unknown-unit", unit="?"):
        load_rig(tmp_path / "rig.toml")


@pytest.mark.parametrize("sent", [b"Error\r\n", b"+9999.99 G E\r\n", b"12,30;20,10\r\n"])
def test_error_lines_and_decimal_commas_are_not_identified(sent):
    assert identify_meter(sent * 5) is None


def test_noise_is_not_identified():
    noise = random.Random(1)
    assert not any(identify_meter(noise.randbytes(size)) for size in [30, 300, 3000] * 30)


@posix_only
def test_passive_detection_finds_baud_rate_and_parity():
    server = PtyServer()
    with_parity = bytes(byte | byte.bit_count() % 2 << 7 for byte in b"dp = 12.3 Pa\r\n")

    def get_bytes():
        return with_parity if termios.tcgetattr(server._descriptors[1])[4] == termios.B19200 else b"\xf8\x80\x00\x9e\n"

    with stream_bytes(server, get_bytes) as received:
        detected = detect_meter(server.port, seconds=0.5)
    assert (detected.link, received) == ({"format": "text", "baud": 19200, "framing": "7E1"}, b"")


@pytest.mark.parametrize(
    ("sent", "code", "fixes"), [(b"", "meter-silent", (SetOption("ask"),)), (b"hello\n", "unrecognized-stream", ())]
)
def test_failed_detection_reports_cause_and_sends_nothing(sent, code, fixes):
    server = SocketServer()
    with stream_bytes(server, lambda: sent) as received, expect_error(code) as raised:
        detect_meter(server.port, seconds=0.3)
    assert (received, raised.value.fixes) == (b"", fixes)
    assert sent.decode().strip() in raised.value.diagnostics[0].parameters.get("bytes", "")


@pytest.mark.parametrize(
    ("name", "link", "transport"),
    [
        pytest.param("sartorius-balance", {}, "pty", marks=posix_only),
        ("ohaus-balance", {}, "socket"),
        ("tuf-2000", {"format": "modbus-tcp", "unit_id": 7}, "socket"),
    ],
)
def test_requests_detect_polled_meter(name, link, transport, tmp_path):
    with SimulatedMeter(load_driver(name, **link), lambda _: 0.5, transport=transport) as simulated:
        detected = detect_meter(simulated.port, send_requests=True, seconds=0.1, baud=9600, unit_id=7)
    assert (detected.driver, detected.link, next(iter(detected.readings.values())).value) == (name, link, 0.5)
    assert load_detected_instrument(detected, tmp_path).name == name
