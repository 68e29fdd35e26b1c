"""Hands-free recording with simulated meters on real ports, and the reduction of a session's own log."""

import random
import time

import numpy as np
import pytest

import labrig
from labrig.api.engine import open_session
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.protocol.instrument import load_instrument
from labrig.protocol.rig import load_rig
from labrig.recording import auto_capture
from labrig.recording.commands import Answer, Capture, RedoPoint
from labrig.session.sample_log import build_log_fields
from tests.timeseries.logs import MU, simulate_level


def test_capture_is_due_once_per_valve_setting(tmp_path, monkeypatch):
    monkeypatch.setattr(auto_capture, "SETTLING_SECONDS", 0.3)
    monkeypatch.setattr(auto_capture, "COUNTDOWN_SECONDS", 0.2)
    valve, generator = {"velocity": lambda: 0.0}, random.Random(1)

    def create_meter(driver, response):
        def get_display_value(channel):
            return 293.15 if channel == "temperature" else response(valve["velocity"]()) * generator.gauss(1, 0.003)

        return SimulatedMeter(load_instrument(driver), get_display_value, period=0.02)

    def wait_for_status(expected_text):
        deadline = time.monotonic() + 20
        while (
            not ((status := monitor.poll_status()).is_due and expected_text == "due")
            and expected_text not in status.message
        ):
            assert time.monotonic() < deadline, status.message
            time.sleep(0.02)
        return status

    with (
        create_meter("testo-425", lambda value: value) as probe,
        create_meter("testo-512", lambda value: 0.6 * value**2) as gauge,
    ):
        (tmp_path / "rig.toml").write_text(
            f"[meters.testo-425]\nport = '{probe.port}'\nmeasures = ['velocity']\n"
            f"[meters.testo-512]\nport = '{gauge.port}'\n"
        )
        with open_session(tmp_path / "a.jsonl", "air-friction", load_rig(tmp_path / "rig.toml")) as session:
            monitor = auto_capture.AutoCapture(session, pytest.fail)
            assert "by hand" in monitor.poll_status().message
            ambient_answers = {"temperature": "20", "humidity": "", "air_pressure": ""}
            for answers in (ambient_answers, {"length": "3"}, {"diameter": "75", "roughness": ""}, {"dp": ""}):
                assert session.execute(Answer(answers)).saved
            wait_for_status("flow to start")
            start_time = time.monotonic()
            valve["velocity"] = lambda: 2 + time.monotonic() - start_time
            wait_for_status("to settle")
            for velocity in (5, 7, 9):
                valve["velocity"] = lambda velocity=velocity: velocity
                if velocity == 7:
                    wait_for_status("due")
                    monitor.skip_current_level()
                else:
                    for name in ("velocity", "dp"):
                        assert wait_for_status("due").names == (name,)
                        assert session.execute(Capture([name])).saved
                wait_for_status("to change")
                time.sleep(0.8)
                assert not monitor.poll_status().names
    assert labrig.reduce(tmp_path / "a.jsonl").points["velocity"].value == pytest.approx([5, 9], rel=0.01)
    logged = labrig.reduce(tmp_path / "a.jsonl", steady=True).points
    assert logged["velocity"].value[-3:] == pytest.approx([5, 7, 9], rel=0.01)
    assert logged["dp"].value[-3:] == pytest.approx([15, 29.4, 48.6], rel=0.01)


def test_logged_level_uses_datum_and_grid_of_its_segment(tmp_path):
    def append_log(start, rate):
        for second in range(260):
            times = second + np.arange(2) / 2
            samples = [
                (1.7e9 + start + value, 0.05 + simulate_level(rate * value) / 100, "ok") for value in times.tolist()
            ]
            session.journal.append("log", build_log_fields("head", samples))

    with open_session(tmp_path / "a.jsonl", "drain-down") as session:
        for answers in ({"temperature": "20"}, {"diameter": "6", "thickness": ""}, {"tank_area": "100 cm2"}):
            assert session.execute(Answer(answers)).saved
        for answers in ({"head": "5 cm"}, {"grid": "bare"}):
            assert session.execute(Answer(answers)).saved
        append_log(0, 1)
        session.execute(RedoPoint())
        assert session.execute(Answer({"grid": "4x2"})).saved
        append_log(300, 0.5)
    groups = labrig.reduce(tmp_path / "a.jsonl").groups
    assert groups["discharge_coefficient"].value == pytest.approx([MU, MU / 2], rel=2e-3)
    assert groups["zeta_c"].value[1] == pytest.approx(3 / MU**2, rel=0.01)


def test_dialog_waits_for_settled_meters(cli, tmp_path):
    answers = ["20", "", "", "length", "4", "75", "", "skip", "", "done"]
    done = cli("record", "air-friction", "a.jsonl", "--simulate", "--hands-free", input="\n".join(answers))
    assert "centre-line velocity = 3." in done.stdout, done.stdout + done.stderr
    assert (
        sum(value.sample_count for value in labrig.series(tmp_path / "a.jsonl")) > 30
    )  # the countdown alone, at 10 Hz
