import os
import sys
import time

import pytest

import labrig
from labrig.cli.output import show_progress
from labrig.core import progress
from labrig.uncertainty import monte_carlo


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_terminal_progress_is_drawn_and_cleared(monkeypatch):
    screen, terminal = os.openpty()
    with os.fdopen(terminal, "w") as stream, os.fdopen(screen, "rb", buffering=0) as output:
        monkeypatch.setattr(sys, "stderr", stream)
        with show_progress():
            for number in progress.track_items(range(4), description="Reducing"):
                if number == 1:
                    drawn = output.read(1000).decode()  # waits for the first line
        print("end", end="", file=stream, flush=True)
        rest = b""
        while not rest.endswith(b"end"):
            rest += output.read(1000)
    assert "Reducing  █████░░░░░░░░░░░░░░░  25 %  0:0" in drawn
    assert rest.decode().split("\r")[-2].isspace()


def test_pipe_gets_no_progress(capfd, monkeypatch):
    monkeypatch.setattr("labrig.cli.output._PROGRESS_DELAY_SECONDS", 0)
    with show_progress(), progress.track_task("Reducing"):
        time.sleep(0.05)
    assert capfd.readouterr() == ("", "")


def test_monte_carlo_reports_progress_per_point(samples, mocker):
    observed, summarize_samples = set(), monte_carlo._summarize_samples

    def record_progress(draws):
        observed.add((tasks[0].description, tasks[0].completed_count))
        return summarize_samples(draws)

    mocker.patch.multiple(monte_carlo, _MAX_RETAINED_SAMPLES=1000, _summarize_samples=record_progress)
    with progress.watch_progress() as tasks:
        result = labrig.reduce(samples / "air-friction-synthetic.jsonl", monte_carlo=1000)
    assert observed == {("Monte Carlo", count) for count in range(len(result.points))} and not tasks
