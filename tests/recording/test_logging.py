"""Logged samples survive a termination signal, and their times ignore steps of the system clock."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import labrig
from labrig.instruments.simulated_meter import SocketServer
from labrig.session.sample_log import read_logs

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
COMMAND = [sys.executable, "-m", "labrig"]


def read_log_lines(path):
    lines = path.read_text("utf-8").split("\n")[:-1] if path.exists() else []
    return [line for line in map(json.loads, lines) if line["kind"] == "log"]


@posix_only
@pytest.mark.parametrize("signal_name", ["SIGTERM", "SIGHUP"])
def test_termination_saves_pending_samples(tmp_path, signal_name):
    path = tmp_path / "run.jsonl"
    command = [*COMMAND, "record", "air-friction", path, "--simulate", "--log", "dp"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        while not read_log_lines(path):
            assert process.poll() is None
            time.sleep(0.02)
        time.sleep(0.6)  # samples arrive every 0.1 s, and are written once a second
        saved_count = len(read_log_lines(path))
        process.send_signal(signal.Signals[signal_name])
        assert process.wait(60) == 0
    assert len(read_log_lines(path)) > saved_count


@posix_only
def test_termination_saves_captured_bytes(tmp_path):
    server, path = SocketServer(), tmp_path / "bytes.bin"
    command = [*COMMAND, "meter", "capture", "text", "--port", server.port, "-o", path, "--seconds", "60"]
    with subprocess.Popen(command) as process:
        while not any(file.stat().st_size for file in tmp_path.iterdir()):
            assert process.poll() is None
            server.receive()
            server.send(b"1.2 Pa\n" * 500)
            time.sleep(0.05)
        process.terminate()
        assert process.wait(60) == 0
    server.close()
    assert b"1.2 Pa\n" in path.read_bytes()


@pytest.mark.parametrize("step", [-3600, 3600])
def test_clock_step_changes_no_sample_time(tmp_path, mocker, step):
    path, system_time = tmp_path / "run.jsonl", time.time
    with labrig.record(path, "air-friction", simulate=True) as session:
        start = time.monotonic()
        session.log("dp", 0.6)
        mocker.patch("time.time", lambda: system_time() + step)
        session.log("dp", 0.6)
        duration = time.monotonic() - start
    assert 0 < np.ptp(read_logs(path).logs[0].samples["dp"].time) <= duration + 0.002


def test_resumed_log_follows_saved_log_after_clock_reset(tmp_path, mocker):
    path, system_time = tmp_path / "run.jsonl", time.time
    for step in (0, -3600):
        mocker.patch("time.time", lambda step=step: system_time() + step)
        with labrig.record(path, "air-friction", simulate=True) as session:
            assert session.log("dp", 0.9)
    first, second = read_log_lines(path)
    assert second["start"] >= first["start"] + first["after"][-1]
