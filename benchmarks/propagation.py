"""The uncertainty engine in process, against GTC, `uncertainties` and plain numpy. All must give the same numbers."""

from collections.abc import Iterator
from pathlib import Path

import GTC
import numpy as np
import uncertainties

from benchmarks.measuring import LABRIG, Measurement, measure_best_times, measure_peak_memory
from benchmarks.peers import SQRT_3, compute_friction, write_sheet
from labrig.api.engine import reduce_run
from labrig.api.loading import load_runs
from labrig.experiments import get_experiment
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.pipeline import add_monte_carlo
from labrig.reduction.readings import build_uncertain_inputs
from labrig.runs.run import Run

ROW_COUNT = 10_000
DRAW_COUNT = 1_000_000
RESULTS = list(compute_friction([(1.0, 1.0)], lambda limit: 0.0)[0])  # those that the peers compute


def measure(output_directory: Path) -> Iterator[Measurement]:
    yield from _measure_first_order(output_directory / "rows.csv")
    yield _measure_monte_carlo(output_directory / "point.csv")
    yield _measure_monte_carlo_memory(output_directory)


@np.errstate(all="ignore")
def _propagate_errors(run: Run) -> dict[str, np.ndarray]:
    """Compute the u of every result. Skip the checks and fits, as the peers do."""
    table = EvaluationTable(run, np.arange(len(run)), build_uncertain_inputs(run, {}))
    Calculator(table, get_experiment(run.protocol), run.protocol.derivation_rules).ensure_computed(*RESULTS)
    return {name: table[name].u for name in RESULTS}


def _measure_first_order(path: Path) -> Iterator[Measurement]:
    readings = write_sheet(path, ROW_COUNT)
    (run,) = load_runs(path)
    peers = {
        "GTC": (lambda limit: GTC.ureal(0, limit / SQRT_3), "u"),
        "`uncertainties`": (lambda limit: uncertainties.ufloat(0, limit / SQRT_3), "s"),
    }
    for name, (create_error, u) in peers.items():

        def run_peer(create_error=create_error, u=u) -> list[list[float]]:
            return [
                [getattr(value, u) for value in point.values()] for point in compute_friction(readings, create_error)
            ]

        np.testing.assert_allclose(np.transpose(list(_propagate_errors(run).values())), run_peer(), rtol=1e-9)
        (labrig_seconds,), (peer_seconds,) = (
            measure_best_times(lambda: _propagate_errors(run), repeats=20),
            measure_best_times(run_peer, repeats=3),
        )
        detail = f"{peer_seconds:.2f} s, {1000 * labrig_seconds:.1f} ms"
        yield Measurement(
            f"propagating 10,000 rows: {name} / labrig", peer_seconds / labrig_seconds, detail, minimum=100
        )


def _measure_monte_carlo(path: Path) -> Measurement:
    readings = write_sheet(path, 1)
    result = reduce_run(*load_runs(path))

    def run_numpy() -> dict[str, tuple[float, ...]]:
        rng = np.random.default_rng(1)
        (point,) = compute_friction(readings, lambda limit: rng.uniform(-limit, limit, DRAW_COUNT))
        return {name: (value.std(ddof=1), *np.quantile(value, [0.025, 0.975])) for name, value in point.items()}

    labrig_seconds, peer_seconds = measure_best_times(lambda: add_monte_carlo(result, DRAW_COUNT), run_numpy)
    for name, expected in run_numpy().items():
        actual = result.points_monte_carlo[name]
        np.testing.assert_allclose([actual.u[0], actual.low[0], actual.high[0]], expected, rtol=5e-3)
    return Measurement(
        "Monte Carlo, a million draws / plain numpy",
        labrig_seconds / peer_seconds,
        f"{labrig_seconds:.2f} s, {peer_seconds:.2f} s",
        maximum=1.5,
    )


def _measure_monte_carlo_memory(output_directory: Path) -> Measurement:
    peaks = []
    for points in (2, 40):
        write_sheet(output_directory / "points.csv", points)
        peaks.append(
            measure_peak_memory(*LABRIG, "reduce", output_directory / "points.csv", "--monte-carlo", DRAW_COUNT)
        )
    detail = f"{peaks[1]:.0f} MB, {peaks[0]:.0f} MB"
    return Measurement("memory of a million draws, 40 points / 2 points", peaks[1] / peaks[0], detail, maximum=1.1)
