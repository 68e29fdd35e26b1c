"""The bench under termination signals, steps of the system clock and a directory name that is not UTF-8."""

import signal
import sys
import time

import httpx
import pytest

from labrig.api.engine import open_session
from tests.web.processes import Bench


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("signal_name", ["SIGTERM", "SIGHUP"])
def test_pending_samples_are_saved_on_termination(serve, directory, signal_name):
    open_session(directory / "run.jsonl", "air-friction", simulate=True).close()
    bench = serve("--simulate")
    action = {"action": "hands_free", "text": "on", "request": "first"}
    httpx.post(f"{bench.url}/api/sessions/run.jsonl", json=action, trust_env=False, timeout=60).raise_for_status()
    time.sleep(0.6)  # samples arrive every 0.1 s, and are written once a second
    saved_count = len(bench.read_entries("run", "log"))
    bench.process.send_signal(signal.Signals[signal_name])
    assert bench.process.wait(60) == 0
    assert len(bench.read_entries("run", "log")) > saved_count


@pytest.mark.skipif(sys.platform != "linux", reason="needs arbitrary bytes in file names")
def test_non_utf8_directory_name_is_displayed(tmp_path):
    bench = Bench(tmp_path / "lab\udce9")
    response = httpx.get(f"{bench.url}/api/folder", trust_env=False, timeout=60)
    assert bench.stop() == ""
    assert "lab\ufffd" in response.text


def test_clock_step_before_reload_preserves_laps(bench, visit):
    student = visit(bench)
    page = student.page
    student.begin("drain-down", "stepped")
    student.set_up_drain_down()
    student.prepare_drain_down("4x6")
    start = time.monotonic()
    student.run_and_wait_for_step(student.click_stopwatch)
    step_clock = "{ const systemNow = Date.now; Date.now = () => systemNow() + 3_600_000; }"
    page.evaluate(step_clock)
    page.add_init_script(step_clock)
    page.reload()
    student.run_and_wait_for_step(student.click_stopwatch)
    assert 0 < bench.read_entries("stepped", "point")[-1]["values"]["time"]["si"] <= time.monotonic() - start
