"""`labrig record`, through a pipe and through a real pseudo-terminal."""

import math
import sys
import time

import pytest
lazy import pexpect

from labrig.api.engine import reduce_run
from labrig.session.reader import read_session, read_state

SETUP_ANSWERS = ["18", "25", "", ""]
POINT = ["bare", "40", "30", "29.5"]


def join_lines(*answers):
    return "".join(f"{answer}\n" for answer in answers)


@pytest.fixture
def terminal(tmp_path):
    if sys.platform == "win32":
        pytest.skip("Windows has no pseudo-terminals")

    children = []

    def spawn_recorder(*args, module="labrig"):
        command = ["-m", module, "record", *args]
        child = pexpect.spawn(sys.executable, command, cwd=tmp_path, encoding="utf-8", timeout=60, dimensions=(50, 300))
        children.append(child)
        return child

    yield spawn_recorder
    for child in children:
        child.close(force=True)


def answer_prompts(child, *prompts_and_answers):
    for prompt, answer in zip(prompts_and_answers[::2], prompts_and_answers[1::2], strict=True):
        child.expect_exact(prompt)
        child.sendline(answer)


def press_key(child, key):
    """Press `key` after the debounce interval, and return the time just before the press."""
    time.sleep(1)
    timestamp = time.perf_counter()
    child.send(key)
    return timestamp


def test_drain_down_in_pseudo_terminal(terminal, tmp_path):
    child = terminal("drain-down", "run.jsonl")
    answer_prompts(child, "temperature in °C", "18", "pipe bore in mm", "2,5 cm", "thickness", "", "tank area", "0.09")
    answer_prompts(child, "zero of the head", "", "grid [bare]", "", "level marks in cm", "60 70")
    answer_prompts(child, "the level must fall", "80 70 60")
    child.expect_exact("start at 80 cm")
    before_start = press_key(child, " ")
    child.expect_exact("time at 70 cm")
    after_start = time.perf_counter()
    before_lap = press_key(child, "  ")  # the second press is a bounce
    child.expect_exact("time at 60 cm")
    after_lap = time.perf_counter()
    press_key(child, "\r")
    child.expect_exact("Saved drain-down 1. Its marks are points 1 to 3")
    child.expect_exact("lap 2 (point 3): ")
    child.expect_exact("Drain-down 2: Grid")
    answer_prompts(child, "grid [bare]", "redo", "grid [bare]", "", "[80 70 60]", "", "start at", "0")
    answer_prompts(
        child, "at 70 cm", "6.7", "at 60 cm", "0:13,9", "grid [bare]", "4x4", "[80 70 60]", "", "start at", "0"
    )
    answer_prompts(child, "at 70 cm", "35", "at 60 cm", "back", "at 70 cm in s [35]", "53", "at 60 cm", "1:5O\x7f0")
    child.expect_exact("Agrees with Latukhina's power law (2016)")
    child.expect_exact("grid [4x4]")
    time.sleep(0.3)  # `input` misses a SIGINT that arrives between its signal check and its blocking read
    child.sendintr()
    child.expect_exact("4 points")
    child.read()
    assert child.wait() == 0

    lap = read_state(tmp_path / "run.jsonl")[0].points[2].readings["time"].value.si
    assert before_lap - after_start - 0.01 <= lap <= after_lap - before_start + 0.01
    run = read_session(tmp_path / "run.jsonl")
    assert run.columns["time"].values.tolist() == [0, 6.7, 13.9, 0, 53, 110]
    mu = 2 * 0.09 * (0.8**0.5 - 0.7**0.5) / (math.pi * 0.025**2 / 4 * 53 * math.sqrt(2 * 9.80665))
    assert reduce_run(run).to_columns()["discharge_coefficient"][2] == pytest.approx(mu)


def test_key_bounce_is_ignored_during_slow_save(terminal, tmp_path):
    (tmp_path / "slow_disk.py").write_text(
        "import os, time\nfrom labrig.cli import run\nos.fsync = lambda _: time.sleep(0.7)\nrun()\n", "utf-8"
    )
    (tmp_path / "rig.toml").write_text("[geometry]\ndiameter = '25 mm'\ntank_area = '0.09 m2'\n", "utf-8")
    child = terminal("drain-down", "run.jsonl", "--rig", "rig.toml", module="slow_disk")
    answer_prompts(child, "temperature in °C", "18", "thickness", "", "zero of the head", "", "grid [bare]", "")
    answer_prompts(child, "level marks in cm", "80 70 60 50")
    child.expect_exact("start at 80 cm")
    child.send("  ")
    answer_prompts(child, "time at 70 cm", "6.7", "time at 60 cm", "13.9", "time at 50 cm", "22", "grid [bare]", "done")
    child.read()
    assert read_session(tmp_path / "run.jsonl").columns["time"].values.tolist() == [0, 6.7, 13.9, 22]


def test_stopwatch_and_repeated_prompt_after_input_error(terminal, tmp_path):
    child = terminal("constant-head", "run.jsonl")
    answer_prompts(child, "temperature", "18", "bore", "250", "Keep it?", "no", "bore", "25 s", "unit of time", "25")
    answer_prompts(child, "thickness", "", "zero", "", "grid [bare]", "", "head in cm", "40", "time in s", "mass")
    child.expect_exact("time in s")
    press_key(child, " ")
    child.expect(r"time in s: \d+\.\d s")
    press_key(child, " ")
    answer_prompts(child, "mass in kg", "1", "Saved point 1", "amend diameter=-3")
    child.expect_exact("must be greater than 0 mm")  # before any reason is asked for
    answer_prompts(child, "grid [bare]", "exclude 7", "no such point", "done")
    child.read()
    columns = read_session(tmp_path / "run.jsonl").columns
    assert (columns["diameter"].values[0], columns["mass"].values[0]) == (0.025, 1)
    assert columns["time"].values[0] > 0


def test_choice_question_and_undo_in_pseudo_terminal(terminal, tmp_path):
    child = terminal("flow-meter", "run.jsonl")
    answer_prompts(child, "temperature", "180", "not liquid", "18", "1. venturi (Venturi tube)", "2")
    answer_prompts(child, "bore in mm", "0.026", "0.026 mm is unusual", "no", "bore in mm", "26", "throat", "16")
    answer_prompts(child, "level 1", "dp", "pressure drop in Pa", "6000", "time in s", "30", "volume in L", "14")
    answer_prompts(
        child, "Saved point 1", "back", "volume in L [14]", "back", "time in s [30]", "back", "drop in Pa [6000]", ""
    )
    answer_prompts(
        child, "time in s [30]", "", "volume in L [14]", "13.9", "pressure drop in Pa: ", "", "is needed", "done"
    )
    child.read()
    run = read_session(tmp_path / "run.jsonl")
    assert run.tags["meter"] == ["orifice"]
    assert [run.columns[name].values.tolist() for name in ("dp", "time", "volume")] == [[6000], [30], [0.0139]]


def test_piped_answers_resume_and_accept_commands(cli, tmp_path):
    first = cli(
        "record", "constant-head", "run.jsonl", input="\ufeff" + join_lines(*SETUP_ANSWERS, *POINT, "4х4", "40")
    )
    assert first.returncode == 0 and "μ = 0.7" in first.stdout
    commands = ["note \x1b[2Jкран", "amend 1 time=31", "misread", "set temperature=19", "exclude 2 splashed"]
    commands += ["amend 1 diameter=2,6 cm", "its own", "amend diameter = 27", "mistyped", "amend zero head=2", "forgot"]
    second = cli(
        "record", "constant-head", "run.jsonl", input=join_lines("31", "3.8", *commands, *POINT).replace("\n", "\r\n")
    )
    assert second.returncode == 0 and "holes = 4" in second.stdout and "\x1b" not in second.stdout
    run = read_session(tmp_path / "run.jsonl")
    assert [run.columns[name].values.tolist() for name in ("time", "temperature")] == [[31, 30], [18, 19]]
    assert [change.kind for change in run.changes] == ["note", *["amended"] * 4, "excluded"]
    assert "from 25 mm to 27 mm. Points that keep a value of their own: 1." in second.stdout
    assert run.columns["diameter"].values == pytest.approx([0.026, 0.027])
    assert run.columns["head"].zero.values.tolist() == [0.02, 0.02]


@pytest.mark.parametrize("invalid_answers", [["4O"], [""], ["40", ""]])
def test_invalid_piped_answer_stops_recording(cli, tmp_path, invalid_answers):
    process = cli(
        "record",
        "constant-head",
        "run.jsonl",
        input=join_lines(*SETUP_ANSWERS, "bare", *invalid_answers, "30", "29.5", *POINT),
    )
    assert process.returncode == 2
    assert len(read_session(tmp_path / "run.jsonl")) == 0


def test_simulated_meters_with_log(cli, tmp_path):
    options = ["--simulate", "--samples", "2", "--log", "dp", "--port", "testo-625=keyboard"]
    process = cli("record", "air-friction", "air.jsonl", *options, input=join_lines(*[""] * 10, "dp", ""))
    assert process.returncode == 0 and "synthetic" in process.stdout and "Saved point 1" in process.stdout
    run = read_session(tmp_path / "air.jsonl")
    assert run.synthetic and run.columns["dp"].bursts and not run.columns["temperature"].bursts
    assert cli("session", "log", "air.jsonl", "--csv", "log.csv").returncode == 0


def test_missing_meter_falls_back_to_keyboard(cli, tmp_path):
    port = f"thermometer={tmp_path / 'no-such-port'}"
    process = cli("record", "constant-head", "run.jsonl", "--port", port, input=join_lines(*SETUP_ANSWERS, *POINT))
    assert process.returncode == 0 and "Saved point 1" in process.stdout
    capture_process = cli("record", "constant-head", "other.jsonl", "--port", port, input=join_lines(""))
    assert capture_process.stderr.count("no-such-port") == process.stderr.count("no-such-port") > 0
    assert "thermometer is not answering" in capture_process.stderr
    unknown = cli("record", "constant-head", "run.jsonl", "--port", "termometer=COM3")
    assert unknown.returncode == 2 and 'Did you mean "thermometer"' in unknown.stderr
