"""How often U95 contains the true value of each protocol's main result, on its simulated rig."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Measurement
from labrig.api.engine import reduce_run
from labrig.core.files import list_built_in_names
from labrig.presentation.formatting import get_featured_names
from labrig.protocol.loader import load_protocol
from labrig.reduction.result import Result
from labrig.simulation.runs import simulate_run, with_errors
from labrig.uncertainty.uncertain import Uncertain

RUN_COUNT = 400
# The truth is what the readings give with no errors, except where the method has an error of its own.
TRUE_VALUES = {"pitot-traverse": 49 / 60}  # the mean of the one-seventh profile
FITTED_PARAMETERS = {
    "porous-wall": "m"
}  # where the main result is a fit's parameter, and the last one shown is only a reading


def get_main_result(result: Result) -> tuple[str, Uncertain]:
    """Return the mean of each group, or the points of a curve."""
    if name := FITTED_PARAMETERS.get(result.protocol.name):
        return name, result.fits[0].parameters[name]
    name = get_featured_names(result)[-1]
    return name, result.groups[name] if result.protocol.select_table_quantities(
        [name], for_groups=True
    ) else result.points[name]


def measure_coverage(protocol: str, run_count: int = RUN_COUNT) -> tuple[str, float, float]:
    """Return the name of the main result, the fraction of its values within U95, and the RMS of their errors in u."""
    exact_run = simulate_run(load_protocol(protocol)).true
    name, exact = get_main_result(reduce_run(exact_run))
    is_tested, truth = exact.u > 0, TRUE_VALUES.get(protocol, exact.value)  # a shut-off point has no error
    estimates = [get_main_result(reduce_run(with_errors(exact_run, seed)))[1] for seed in range(run_count)]
    in_u95, in_u = np.array(
        [
            [(estimate.value - truth)[is_tested] / uncertainty[is_tested] for uncertainty in (estimate.U95, estimate.u)]
            for estimate in estimates
        ]
    ).swapaxes(0, 1)
    return name, float(np.mean(np.abs(in_u95) <= 1)), float(np.sqrt(np.mean(in_u**2)))


def measure(output_directory: Path) -> Iterator[Measurement]:
    for protocol in list_built_in_names("protocols"):
        name, rate, spread = measure_coverage(protocol)
        detail = f"{RUN_COUNT} runs; the errors are {spread:.2f} u"
        yield Measurement(f"{protocol}: {name} inside U95, %", 100 * rate, detail, minimum=93, maximum=99)
