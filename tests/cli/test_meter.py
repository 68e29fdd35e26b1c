"""labrig meter, as a whole process."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import datetime
from importlib import import_module
from types import SimpleNamespace

import pytest

from labrig.instruments.ports import list_ports
from labrig.instruments.simulated_meter import PtyServer, SocketServer
from tests.instruments.helpers import create_sender, wait_until

COMMAND = [sys.executable, "-m", "labrig", "meter"]


@contextmanager
def start_command(*args):
    with subprocess.Popen(
        [*COMMAND, *args], stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def run_with_stream(server, data, *args):
    """Runs the command while the server repeats `data`."""
    with closing(server), start_command(*args, "--port", server.port) as process:
        end = time.monotonic() + 60
        while process.poll() is None and time.monotonic() < end:
            server.receive()
            server.send(data)
            time.sleep(0.05)
        process.kill()
        return (*process.communicate(), process.returncode)


def parse_readings(output):
    return [(row["channel"], row["value"], row["unit"], row["status"]) for row in map(json.loads, output.splitlines())]


@pytest.mark.parametrize("server", [SocketServer] if sys.platform == "win32" else [SocketServer, PtyServer])
def test_watch_prints_si_values_despite_noise(server):
    data = b"\n\xff\x00 7\nret = 268\r\n0.012 hPa\r\n12.\nOL hPa\n"
    output, _, status = run_with_stream(server(), data, "watch", "testo-512", "--count", "6", "--json")
    assert (status, len(parse_readings(output))) == (0, 6)
    assert set(parse_readings(output)) == {("dp", 1.2, "Pa", "ok"), ("dp", None, "Pa", "out-of-range")}
    first = json.loads(output.splitlines()[0])
    assert list(first) == ["time", "channel", "value", "unit", "status"]
    assert datetime.fromisoformat(first["time"]).utcoffset().total_seconds() == 0


@pytest.mark.parametrize(
    ("name", "setting", "expected"),
    [
        ("text", "pressure=12 hPa", "12 hPa"),
        ("lutron", "temperature=68 °F", "20 °C"),
        ("mt-sics", "mass=1.5 kg", "1500 g"),
        ("testo-435", "humidity=33 %", "33 %"),
    ],
)
def test_watch_reads_simulator(cli, name, setting, expected):
    count = 2 if name == "mt-sics" else 8  # a balance has one channel
    with start_command("simulate", name, "--set", setting, "--socket", "0") as simulator:
        process = cli("meter", "watch", name, "--port", simulator.stdout.readline().strip(), "--count", count)
    assert (process.returncode, process.stderr) == (0, "")
    assert f"  {expected}\n" in process.stdout


def test_watch_survives_unplug():
    with (
        closing(SocketServer()) as server,
        ThreadPoolExecutor() as pool,
        start_command("watch", "text", "--port", server.port, "--count", "9999") as process,
    ):

        def is_printed(reading):
            future = pool.submit(any, (reading in line for line in process.stdout))
            wait_until(future.done, create_sender(server, f"{reading}\n".encode()))
            return future.result()

        assert is_printed("1 Pa")
        server.unplug()
        assert "was lost" in process.stderr.readline()
        server.plug_in()
        assert is_printed("2 Pa")
        assert "is back" in process.stderr.readline()


def test_watch_exits_with_diagnosis(tmp_path):
    driver = tmp_path / "own.toml"
    driver.write_text('title = "Own"\nlink = { timeout = "1 s" }\nchannels.dp.unit = "Pa"\n')
    output, errors, status = run_with_stream(SocketServer(), b"\xf8\x80\xfe", "watch", str(driver), "--baud", "4800")
    assert (output, status) == ("", 2)
    assert all(words in errors for words in ("4800 8N1", "baud rate", "f8 80 fe"))


def test_capture_replays(cli, tmp_path):
    frame, file = b"\x0241010100000309\r", tmp_path / "bytes.bin"
    assert run_with_stream(SocketServer(), frame, "capture", "lutron", "-o", str(file), "--seconds", "2")[2] == 0
    assert file.read_bytes().endswith(frame)
    replayed = parse_readings(cli("meter", "replay", "lutron", file, "--json").stdout)
    assert replayed == [("temperature_1", 30.9, "°C", "ok")] * file.read_bytes().count(frame)
    assert "speak the lutron format" in cli("meter", "replay", "testo-512", file).stderr


def test_silent_capture_preserves_existing_file(tmp_path):
    file = tmp_path / "bytes.bin"
    file.write_bytes(b"earlier")
    _, errors, status = run_with_stream(
        SocketServer(), b"", "capture", "text", "-o", str(file), "--seconds", "0.2", "--force"
    )
    assert (status, "silent" in errors, list(tmp_path.iterdir()), file.read_bytes()) == (2, True, [file], b"earlier")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["watch", "testo-513", "--port", "none"], 'Did you mean "testo-512"'),
        (["watch", "lutorn", "--port", "none"], 'Did you mean "lutron"'),
        (["watch", "text", "--port", "no-such-port"], "See: labrig meter ports"),
        (["watch", "text", "--port", "none", "--format", "lutro"], 'Did you mean "lutron"'),
        (["simulate", "testo-512", "--set", "dp=3 m"], "unit of length"),
        (["replay", "text", "nothing.bin"], "no such file"),
    ],
)
def test_invalid_arguments(cli, args, message):
    process = cli("meter", *args)
    assert (process.returncode, process.stdout) == (2, "")
    assert message in process.stderr


def test_ports(cli, mocker):
    assert cli("meter", "ports").stdout
    try:
        import_module("serial.tools.list_ports")
    except AttributeError:
        pytest.skip("Wine lacks CM_MapCrToWin32Err, without which pyserial lists no ports")
    port = SimpleNamespace(device="COM7", description="n/a", manufacturer="Testo", vid=0x128D, pid=3)
    mocker.patch("serial.tools.list_ports.comports", return_value=[port])
    assert list_ports() == [("COM7", "Testo, USB 128D:0003, try the driver testo-435")]
