"""The coverage of U95 in synthetic logs whose only error is noise, and the rates of the residual tests of a fall."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import labrig
from benchmarks.measuring import Measurement
from labrig.uncertainty.uncertain import Uncertain
from tests.timeseries.logs import (
    DRAIN,
    MU,
    PIPE,
    compute_head_loss,
    generate_noise,
    simulate_flow,
    simulate_level,
    write_log,
)

STEADY_LOGS, FALL_LOGS, FAULTY_LOGS = 300, 300, 40
CORRELATIONS = (0.0, 0.9, 0.98)
TIME = np.arange(0, 260, 0.2)
FAULTS = {
    "a pause of 1 s": (TIME, simulate_level(TIME - np.clip(TIME - 105, 0, 1))),
    "a clock step of 1 s": (TIME + (TIME > 105), simulate_level(TIME)),
    "a datum error of 2 cm": (
        TIME[:850],
        simulate_level(TIME[:850]) + 2,
    ),  # the log ends before the level comes to rest
}


def measure_mean_coverage(path: Path, correlation: float, white: float = 0.0) -> tuple[float, int]:
    """Return the share of the flows inside U95, and their count. The noise is 1 %, plus `white` noise."""
    rng, time, hits = np.random.default_rng(1), TIME[:1000], []
    for _ in range(STEADY_LOGS):
        errors = [
            0.01 * generate_noise(rng, len(time), correlation) + white * generate_noise(rng, len(time))
            for _ in range(2)
        ]
        columns = {
            "flow [L/s]": simulate_flow(time) * (1 + errors[0]),
            "dp [Pa]": compute_head_loss(simulate_flow(time)) * (1 + errors[1]),
        }
        result = labrig.reduce(write_log(path, PIPE, {"time [s]": time, **columns}), steady=True)
        middles = [(item.start + item.end) / 2 for item in result.run.series[0].stretches if item.used]
        result_values = result.points["flow"]
        hits += (np.abs(result_values.value - simulate_flow(np.array(middles)) / 1000) <= result_values.U95).tolist()
    return float(np.mean(hits)), len(hits)


def reduce_falls(path: Path, time: np.ndarray, head: np.ndarray, correlation: float, count: int) -> np.ndarray:
    """Return a row for each log with 1 mm of noise: whether a test fired, and whether μ is inside U95 of the noise."""
    rng, rows = np.random.default_rng(2), []
    for _ in range(count):
        write_log(
            path, DRAIN, {"time [s]": time, "head [cm]": head + 0.1 * generate_noise(rng, len(time), correlation)}
        )
        try:
            result = labrig.reduce(path, set={"gravity": "9.81 m/s2"})
        except labrig.InputError:
            rows.append((True, np.nan))
            continue
        result_values = result.groups["discharge_coefficient"]
        components = {
            source: item for source, item in result_values.components.items() if "calipers" not in source.name
        }
        has_step = any(item.what.endswith(" s") for item in result.run.series[0].stretches)
        rows.append((has_step, abs(result_values.value[0] - MU) <= Uncertain(result_values.value, components).U95[0]))
    return np.array(rows, float)


def measure(output_directory: Path) -> Iterator[Measurement]:
    path = output_directory / "log.csv"
    for correlation, white in [*((item, 0.0) for item in CORRELATIONS), (0.98, 0.005)]:
        rate, count = measure_mean_coverage(path, correlation, white)
        description = f"correlation {correlation}{' plus white noise' if white else ''}: mean inside U95, %"
        yield Measurement(description, 100 * rate, f"{count} means", minimum=93)
    for correlation in CORRELATIONS:
        alarms, coverage = 100 * np.nanmean(
            reduce_falls(path, TIME, simulate_level(TIME), correlation, FALL_LOGS), axis=0
        )
        yield Measurement(f"correlation {correlation}: μ inside U95, %", coverage, f"{FALL_LOGS} logs", minimum=93)
        yield Measurement(f"correlation {correlation}: false alarms, %", alarms, f"{FALL_LOGS} logs", maximum=1)
        for fault, (time, head) in FAULTS.items():
            rows = reduce_falls(path, time, head, correlation, FAULTY_LOGS)
            detail = f"{FAULTY_LOGS} logs; {np.count_nonzero(rows[:, 1] == 0)} gave a μ outside U95"
            min_rate = 0 if correlation else 95
            yield Measurement(
                f"correlation {correlation}: {fault} found, %", 100 * rows[:, 0].mean(), detail, minimum=min_rate
            )
