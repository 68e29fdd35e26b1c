"""How often an asymmetric interval or an upper limit contains the true value, where value ± U95 would reach below zero.

The runs are synthetic. Their true values come from the equations written out here, not from labrig's own.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Measurement
from labrig.api.engine import reduce_run
from labrig.model.values import Value
from labrig.protocol.loader import load_protocol
from labrig.reduction.result import Result
from labrig.runs.run import Column, Reading, Run
from labrig.uncertainty.uncertain import Uncertain, compute_asymmetric_interval

RUN_COUNT = 1000
BORE, LENGTH, DENSITY, VISCOSITY = 0.02, 2.0, 1000.0, 1e-3
Simulation = Callable[[np.random.Generator], tuple[Uncertain, float]]  # gives an estimate and its true value


def measure(output_directory: Path) -> Iterator[Measurement]:
    for description, simulation in SIMULATIONS.items():
        rate, asymmetric_count = measure_coverage(simulation, RUN_COUNT)
        detail = f"{RUN_COUNT} runs; the interval was uneven in {asymmetric_count:.0%}"
        yield Measurement(f"% of intervals that hold {description}", 100 * rate, detail, minimum=93)


def measure_coverage(simulation: Simulation, run_count: int) -> tuple[float, float]:
    """Return the fractions of the runs whose interval contains the true value, and whose interval is asymmetric."""
    rng, covered_count, asymmetric_count = np.random.default_rng(1913), 0, 0
    for _ in range(run_count):
        value, true_value = simulation(rng)
        ends = compute_asymmetric_interval(value)
        low, high = (end[0] for end in ends or (value.value - value.U95, value.value + value.U95))
        covered_count, asymmetric_count = covered_count + (low <= true_value <= high), asymmetric_count + bool(ends)
    return covered_count / run_count, asymmetric_count / run_count


def simulate_power_law(rng: np.random.Generator) -> tuple[Uncertain, float]:
    """Simulate five points over a factor of three in Re, with drops read to 10 %."""
    reynolds = np.geomspace(1e4, 3e4, 5)
    result = _reduce_simulated_run(
        rng, reynolds, {"dp": _compute_pressure_drop(reynolds, 0.3164 * reynolds**-0.25)}, 0.1
    )
    return _get_parameter(result, "C"), 0.3164


def simulate_roughness(rng: np.random.Generator) -> tuple[Uncertain, float]:
    """Simulate a nearly smooth pipe, with drops read to 5 %."""
    reynolds, true_value = np.geomspace(1e4, 3e4, 5), 0.002e-3
    result = _reduce_simulated_run(
        rng,
        reynolds,
        {"dp": _compute_pressure_drop(reynolds, 0.11 * (true_value / BORE + 68 / reynolds) ** 0.25)},
        0.05,
    )
    return _get_parameter(result, "roughness"), true_value


def simulate_profile(rng: np.random.Generator) -> tuple[Uncertain, float]:
    """Simulate four sections that each lose 1 % more than the theory, read to 5 %."""
    reynolds = np.array([2e4])
    theory = _compute_pressure_drop(reynolds, 0.11 * (68 / reynolds) ** 0.25) / 4
    result = _reduce_simulated_run(rng, reynolds, {f"dp_{i}": 1.01 * theory for i in range(1, 5)}, 0.05)
    return result.points["profile_rms"], 0.01 * theory[0] * math.sqrt((1 + 4 + 9 + 16) / 4)


SIMULATIONS = {
    "a power law's factor C": simulate_power_law,
    "a small roughness": simulate_roughness,
    "the RMS of a pressure profile": simulate_profile,
}


def _compute_pressure_drop(reynolds: np.ndarray, friction_factor: np.ndarray) -> np.ndarray:
    return friction_factor * LENGTH / BORE * (reynolds * VISCOSITY / BORE) ** 2 / (2 * DENSITY)


def _reduce_simulated_run(
    rng: np.random.Generator, reynolds: np.ndarray, drops: dict[str, np.ndarray], relative_limit: float
) -> Result:
    protocol, rows = load_protocol("water-friction"), range(len(reynolds))

    def create_column(name: str, values: np.ndarray, relative_limit: float = 0) -> Column:
        unit = protocol.get_quantity(name).unit
        return Column.from_readings(
            [
                Reading(Value(value * (1 + rng.uniform(-relative_limit, relative_limit)), unit, value * relative_limit))
                for value in values
            ]
        )

    constants = {"diameter": BORE, "length": LENGTH, "density": DENSITY, "viscosity": VISCOSITY}
    columns = {name: create_column(name, np.full(len(rows), value)) for name, value in constants.items()}
    columns["velocity"] = create_column("velocity", reynolds * VISCOSITY / (DENSITY * BORE))
    columns |= {name: create_column(name, drop, relative_limit) for name, drop in drops.items()}
    return reduce_run(Run("simulated", protocol, {}, rows, columns, {}))


def _get_parameter(result: Result, name: str) -> Uncertain:
    return next(fit.parameters[name] for fit in result.fits if name in fit.parameters)
