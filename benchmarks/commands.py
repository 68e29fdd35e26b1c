"""Whole commands: long sheets, the second-order errors of a long run, and the demonstration."""

import random
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import labrig
from benchmarks.measuring import LABRIG, Measurement, create_process_job, measure_best_times, measure_peak_memory
from benchmarks.peers import write_sheet
from labrig.core.resources import get_data_directory

SESSION = get_data_directory("sample_runs") / "air-friction-synthetic.jsonl"


def measure(output_directory: Path) -> Iterator[Measurement]:
    yield from _measure_long_sheets(output_directory)
    yield _measure_second_order(output_directory / "grids.csv")
    (demo,) = measure_best_times(create_process_job(*LABRIG, "demo", "--out", output_directory / "demo"), repeats=2)
    yield Measurement("seconds for `labrig demo`", demo, "recording, reduction and a report", maximum=15)


def _measure_second_order(path: Path) -> Measurement:
    """Compare a run whose rows are all nonlinear, because of their large errors, with one whose rows are linear."""
    rng, row_count, seconds = random.Random(1), [], []
    for grid, coefficient in [("bare", 0.41), ("4x4", 0.09), ("4x5", 0.13), ("4x6", 0.18)] * 25_000:
        head = rng.choice([0.3, 0.5, 0.7, 0.9])
        row_count.append(f"{grid},{head},10,{rng.uniform(0.99, 1.01) * 4.6 / coefficient / head**0.5:.2f}")
    constants = "synthetic\nprotocol,constant-head\ndiameter,25 mm\nthickness,1 mm\ntemperature,18 °C\n"
    for limit in ("1 %", "20 %"):
        path.write_text("\n".join([constants, f"grid,head [m],volume [L],time [s] ±{limit}", *row_count]), "utf-8")
        seconds += measure_best_times(partial(labrig.reduce, path), repeats=2)
    linear, nonlinear = seconds
    detail = f"{nonlinear:.2f} s, {linear:.2f} s"
    return Measurement("100,000 nonlinear rows of grids / linear ones", nonlinear / linear, detail, maximum=4)


def _measure_long_sheets(output_directory: Path) -> Iterator[Measurement]:
    commands = []
    for row_count in (1, 10_000, 100_000):
        write_sheet(output_directory / f"{row_count}.csv", row_count)
        commands.append(
            (*LABRIG, "reduce", output_directory / f"{row_count}.csv", "--csv", output_directory / "out.csv")
        )
    with_gtc = create_process_job(
        sys.executable, "-m", "benchmarks.peers", output_directory / "10000.csv", output_directory / "gtc.csv"
    )
    gtc_seconds, medium = measure_best_times(with_gtc, create_process_job(*commands[1]), repeats=10, min_seconds=2)
    yield Measurement(
        "10,000 rows to CSV / the same with GTC",
        medium / gtc_seconds,
        f"{medium:.2f} s, {gtc_seconds:.2f} s",
        maximum=0.1,
    )
    # Measure in this process, because the start of a command takes longer than 10,000 rows, and varies by as much.
    jobs = (
        partial(labrig.reduce_each, output_directory / f"{row_count}.csv", csv=output_directory / "out.csv")
        for row_count in (10_000, 100_000)
    )
    medium, large = measure_best_times(*jobs, min_seconds=1)
    yield Measurement("time of 100,000 rows / of 10,000", large / medium, f"{large:.2f} s, {medium:.3f} s", maximum=13)
    small, medium, large = (measure_peak_memory(*command) for command in commands)
    detail = f"{large:.0f} MB and {medium:.0f} MB, less {small:.0f} MB for one row"
    yield Measurement("memory of 100,000 rows / of 10,000", (large - small) / (medium - small), detail, maximum=13)
    yield Measurement("MB for 100,000 rows to CSV", large, "peak resident size", maximum=500)
