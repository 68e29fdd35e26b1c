"""A million logged samples of three columns, from CSV to results, against pandas merely reading them."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import LABRIG, Measurement, create_process_job, measure_best_times, measure_peak_memory

MILLION = 1_000_000
PIPE = ("--protocol", "water-friction", "--steady", "--set", "diameter=20 mm", "--set", "length=2 m")
TANK = ("--protocol", "drain-down", "--set", "diameter=6 mm", "--set", "tank_area=100 cm2")


def write_valve_steps(path: Path, count: int) -> Path:
    """Write a synthetic log at 10 Hz, with another flow every ten minutes."""
    time, rng = np.arange(count) / 10, np.random.default_rng(1)
    flow = 0.3 + 0.1 * (time // 600 % 7)
    noisy = {
        "flow [L/s]": flow * rng.normal(1, 0.01, count),
        "dp [Pa]": 12640 * flow**2 * rng.normal(1, 0.02, count),
    }
    pd.DataFrame({"time [s]": time, **noisy}).round(4).to_csv(path, index=False)
    return path


def write_drain_down(path: Path, count: int) -> Path:
    """Write a synthetic log of a filling, a wait, a fall and an empty tank, in 250 s."""
    time, rng = np.arange(count) * 250 / count, np.random.default_rng(1)
    head = np.minimum(40 * time / 30, 40 * np.clip(1 - (time - 55) / 163, 0, 1) ** 2) + rng.normal(0, 0.1, count)
    columns = {"time [s]": time, "head [cm]": head.round(2), "temperature [°C]": rng.normal(20, 0.1, count).round(2)}
    pd.DataFrame(columns).round(5).to_csv(path, index=False)
    return path


def measure(output_directory: Path) -> Iterator[Measurement]:
    for description, write, options in (
        ("steady stretches", write_valve_steps, (*PIPE, "--set", "temperature=20 °C")),
        ("a drain-down", write_drain_down, TANK),
    ):
        long_path, short_path = (
            write(output_directory / "long.csv", MILLION),
            write(output_directory / "short.csv", MILLION // 10),
        )
        pandas = (sys.executable, "-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", long_path)
        reduce = (*LABRIG, "reduce", "--json", *options)
        labrig_seconds, pandas_seconds, short_seconds = measure_best_times(
            create_process_job(*reduce, long_path),
            create_process_job(*pandas),
            create_process_job(*reduce, short_path),
            repeats=3,
        )
        yield Measurement(
            f"10⁶ samples, {description}: × read_csv",
            labrig_seconds / pandas_seconds,
            f"{labrig_seconds:.2f} s, {pandas_seconds:.2f} s",
            maximum=3,
        )
        yield Measurement(
            f"10⁶ samples, {description}: × 10⁵",
            labrig_seconds / short_seconds,
            f"{labrig_seconds:.2f} s, {short_seconds:.2f} s",
            maximum=12,
        )
        yield Measurement(
            f"10⁶ samples, {description}: MB", measure_peak_memory(*reduce, long_path), "the whole process", maximum=500
        )
