"""Recording against a bare synced write, reopening against bare JSON, and recorders killed at random moments."""

import json
import os
import random
import re
import subprocess
import threading
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from benchmarks.measuring import LABRIG, Measurement, measure_best_times
from labrig.api.engine import open_session
from labrig.api.recording import record
from labrig.model.units import get_si_unit
from labrig.model.values import Value
from labrig.session.file_format import Entry, get_si_value
from labrig.session.reader import read_session, read_state

POINT_COUNT = 500
KILL_COUNT = 200


def measure(output_directory: Path) -> Iterator[Measurement]:
    yield _measure_recording(output_directory)
    yield _measure_reopening(output_directory)
    yield _measure_logging(output_directory)
    confirmed, lost = lost_after_kills(output_directory, KILL_COUNT)
    yield Measurement(f"confirmed points lost in {KILL_COUNT} kills", lost, f"{confirmed} points confirmed", maximum=0)


def _measure_recording(output_directory: Path) -> Measurement:
    rng = random.Random(1)
    with record(output_directory / "rate.jsonl", "constant-head", diameter="25 mm", temperature="18 °C") as session:

        def record_points() -> None:
            for _ in range(POINT_COUNT):
                head, volume, seconds = rng.uniform(30, 90), rng.uniform(2, 9), rng.uniform(20, 40)
                session.add(head=f"{head:.1f} cm", volume=f"{volume:.2f} L", time=f"{seconds:.2f} s")

        record_points()
        line = (output_directory / "rate.jsonl").read_bytes().splitlines(keepends=True)[-1]

        def write_lines() -> None:
            with (output_directory / "bare.jsonl").open("ab", buffering=0) as file:
                for _ in range(POINT_COUNT):
                    file.write(line)
                    os.fsync(file.fileno())

        labrig_seconds, baseline_seconds = measure_best_times(record_points, write_lines)
    detail = f"{POINT_COUNT / labrig_seconds:.0f} against {POINT_COUNT / baseline_seconds:.0f} lines a second"
    return Measurement(
        "rate of recording / that of a bare write and fsync", baseline_seconds / labrig_seconds, detail, minimum=0.5
    )


def _measure_reopening(output_directory: Path) -> Measurement:
    path, rng = output_directory / "large.jsonl", random.Random(2)
    with record(path, "air-friction", diameter="75 mm", length="4 m", temperature="20 °C") as session:
        for _ in range(5000):
            session.add(centre_velocity=_create_burst(rng, 7.8, "velocity"), dp=_create_burst(rng, 36, "pressure"))
    labrig_seconds, baseline_seconds = measure_best_times(
        lambda: open_session(path, guided=False).close(),
        lambda: [json.loads(line) for line in path.read_bytes().splitlines()],
    )
    (read_seconds,) = measure_best_times(lambda: read_session(path))
    detail = f"{labrig_seconds:.3f} s to resume, {read_seconds:.3f} s to read, against {baseline_seconds:.3f} s"
    return Measurement(
        "reopening 100,000 samples / json.loads of the lines",
        max(labrig_seconds, read_seconds) / baseline_seconds,
        detail,
        maximum=10,
    )


def _create_burst(rng: random.Random, mean: float, dimension: str) -> Entry:
    samples = [round(rng.gauss(mean, mean / 100), 2) for _ in range(10)]
    return Entry(Value(sum(samples) / 10, get_si_unit(dimension)), samples, source="simulated")


def _measure_logging(output_directory: Path) -> Measurement:
    with open_session(output_directory / "log.jsonl", "air-friction", simulate=True, period=0.002) as session:
        tracemalloc.start()
        session.meter_set.log_samples("dp", 8)  # until the meters' windows of recent samples are full
        before = tracemalloc.get_traced_memory()[0]
        samples = session.meter_set.log_samples("dp", 20)
        growth = tracemalloc.get_traced_memory()[0] - before
        tracemalloc.stop()
    return Measurement("bytes of memory kept for each logged sample", growth / samples, f"{samples} samples", maximum=8)


def lost_after_kills(output_directory: Path, kills: int) -> tuple[int, int]:
    """Feed `labrig record` and kill it, repeatedly. Return the counts of the confirmed and of the lost points.

    A point's time follows from its number, so each one can be checked.
    """
    rng, confirmed, lost = random.Random(4), 0, 0
    for kill in range(kills):
        path = output_directory / f"killed-{kill // 10}.jsonl"
        record(path, "constant-head", diameter="25 mm", thickness="1 mm", temperature="18 °C").close()
        command = [*LABRIG, "record", "constant-head", str(path)]
        answers = _build_answers(path)
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0
        ) as process:
            assert process.stdin and process.stdout
            feeder = threading.Thread(target=_write_answers, args=[process.stdin, answers])
            feeder.start()
            output = next(line for line in process.stdout if line.startswith(b"Saved point"))
            time.sleep(rng.uniform(0, 0.2))
            process.kill()
            output += process.stdout.read()
            feeder.join()
        state, _ = read_state(path)
        numbers = [int(number) for number in re.findall(rb"Saved point (\d+)\.", output)]
        confirmed += len(numbers)
        lost += sum(
            number not in state.points or get_si_value(state.points[number].values, "time") != 30 + number / 4
            for number in numbers
        )
        lost += sum(warning.code != "torn-line" for warning in state.warnings)
    return confirmed, lost


def _build_answers(path: Path) -> list[str]:
    """Build the input lines, starting at the field at which the previous recorder was killed."""
    with open_session(path) as session:
        first, point = session.get_prompt().pending_fields[0].name, session.state.next_point_number
        datum = ["skip"] if session.get_prompt().kind == "zero" else []
    skipped = 0 if datum else ["grid", "head", "time", "volume"].index(first)
    points = [answer for number in range(point, point + 500) for answer in ("bare", "40", str(30 + number / 4), "30")]
    return datum + points[skipped:]


def _write_answers(pipe: IO[bytes], answers: list[str]) -> None:
    with suppress(OSError):
        for answer in answers:
            pipe.write(f"{answer}\n".encode())
