"""A measurement with its target, and helpers that measure time and memory."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil

LABRIG = (sys.executable, "-m", "labrig")


@dataclass(frozen=True)
class Measurement:
    description: str
    value: float
    detail: str  # the raw numbers behind a ratio
    maximum: float | None = None
    minimum: float | None = None

    @property
    def meets_target(self) -> bool:
        return (self.maximum is None or self.value <= self.maximum) and (
            self.minimum is None or self.value >= self.minimum
        )


def measure_best_times(*jobs: Callable[[], object], repeats: int = 5, min_seconds: float = 0) -> list[float]:
    """Measure the shortest time of each job in seconds. The jobs are interleaved, so load affects them equally.

    Each job is repeated for at least `min_seconds`, and its mean time counts. That averages a short job over the same
    variations of load as a long one.
    """
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start, run_count = time.perf_counter(), 0
            while not run_count or time.perf_counter() - start < min_seconds:
                job()
                run_count += 1
            best[index] = min(best[index], (time.perf_counter() - start) / run_count)
    return best


def create_process_job(*command: object) -> Callable[[], object]:
    """Create a job that runs `command` in a subprocess."""
    return lambda: subprocess.run([str(part) for part in command], check=True, capture_output=True)


def measure_peak_memory(*command: object) -> float:
    """Measure the peak resident size of `command` in MB, sampled every millisecond."""
    peak = 0
    with psutil.Popen([str(part) for part in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, child.memory_info().rss)
            time.sleep(0.001)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return peak / 1e6
