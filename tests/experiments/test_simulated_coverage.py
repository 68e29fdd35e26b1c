"""A short form of benchmarks/coverage.py, with the same seeds."""

import numpy as np
import pytest

from benchmarks.coverage import measure_coverage
from labrig.api.engine import reduce_run
from labrig.protocol.loader import load_protocol
from labrig.simulation.runs import simulate_run, with_errors


@pytest.mark.parametrize(
    ("protocol", "runs"),
    [("weir", 60), ("pump", 40), ("pitot-traverse", 100), ("jet-impact", 60), ("bernoulli", 60), ("local-loss", 30)],
)
def test_u95_covers_true_value(protocol, runs):
    _, rate, spread = measure_coverage(protocol, runs)
    assert 0.93 <= rate <= 0.99
    assert 0.85 < spread < 1.15  # so the rate is not bought with an inflated u


@pytest.mark.parametrize(
    ("protocol", "given", "name"),
    [
        ("flow-meter", {"meter": "venturi"}, "meter_coefficient"),
        ("flow-meter", {"meter": "rotameter"}, "meter_factor"),
        ("tube-viscosity", {}, "measured_viscosity"),
        ("permeameter", {"test": "constant"}, "hydraulic_conductivity"),
        ("permeameter", {"test": "falling"}, "hydraulic_conductivity"),
    ],
)
def test_u95_covers_true_value_at_each_point(protocol, given, name):
    true = simulate_run(load_protocol(protocol), given=given).true
    truth = reduce_run(true).points.get_nominal_values(name)
    actual = [reduce_run(with_errors(true, seed)).points[name] for seed in range(50)]
    assert 0.93 <= np.mean([np.abs(value.value - truth) <= value.U95 for value in actual]) <= 0.99
    assert 0.85 < np.sqrt(np.mean([((value.value - truth) / value.u) ** 2 for value in actual])) < 1.15
