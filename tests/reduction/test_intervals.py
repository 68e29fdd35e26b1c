"""Lower bounds, asymmetric intervals and parameters that the data do not determine."""

import math

import numpy as np
import pytest
from pytest import approx

from benchmarks.intervals import SIMULATIONS, measure_coverage
from labrig.model.units import parse_any_unit
from labrig.presentation.formatting import format_estimate
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import attach_interval, create_measured

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,2 m", "temperature,20 °C", "")


def get_results(result):
    return result.to_dict()["points"][0]["results"]


def test_lower_bound_marks_only_dependent_results(reduced):
    result = reduced(*PIPE, "flow [L/s] ±0.01,dp [kPa]", "0.5,3.2")
    assert [name for name, x in get_results(result).items() if x.get("lower_bound")] == ["dp", "friction_factor"]
    (warning,) = (warning for warning in result.warnings if warning.code == "uncertainty-incomplete")
    assert warning.parameters["names"] == "dp"
    assert all(check.lower_bound for check in result.checks)


def test_zero_limit_makes_reading_exact(reduced):
    result = reduced(*PIPE, "flow [L/s] ±0.01,dp [kPa] ±0", "0.5,3.2", set={"gravity": "9.81 m/s2"})
    assert not any(x.get("lower_bound") for x in get_results(result).values())
    assert result.warnings == []


def test_power_law_factor_interval_is_symmetric_in_logarithm(reduced):
    rows = (f"{q} ± 0,{10.8 * q**1.75:.4f} ± {0.5 * q**1.75:.4f}" for q in (0.3, 0.4, 0.5, 0.6))
    (fit, _) = reduced(*PIPE, "flow [L/s],dp [kPa]", *rows).to_dict()["fits"]
    actual = fit["parameters"]["C"]
    spread = math.exp(actual["U95"] / actual["value"])
    assert actual["interval"] == approx([actual["value"] / spread, actual["value"] * spread], rel=1e-3)
    assert fit["undetermined"] == []


def test_narrow_span_leaves_power_law_undetermined(reduced):
    rows = (f"{q} ± 0,{10.8 * q**1.75:.4f} ± 0.5" for q in (0.45, 0.5, 0.55))
    assert reduced(*PIPE, "flow [L/s],dp [kPa]", *rows).fits[0].undetermined == ["C", "m"]


@pytest.mark.parametrize("blocked", [3.2, 3.25, 3.3, 3.35, 3.4, 3.45, 3.5])
def test_interval_end_near_zero_keeps_sign(reduced, blocked):
    """The low end of C is then far under the rounding of C itself."""
    rows = ("0.3 ± 0,1.3 ± 0.01", f"0.45 ± 0,{blocked} ± 0.01", "0.6 ± 0,4.4 ± 0.01")
    (fit, *_) = reduced(*PIPE, "flow [L/s],dp [kPa]", *rows).to_dict()["fits"]
    assert 0 < fit["parameters"]["C"]["interval"][0] < 1e-11 * fit["parameters"]["C"]["value"]
    assert "C" in fit["undetermined"]


@pytest.mark.parametrize(("value", "printed"), [(10, "10.0 ± 2.0"), (0.1, "≤ 2.1"), (-0.5, "≤ 2.0")])
def test_non_negative_quantity_gets_upper_limit(value, printed):
    x = attach_interval(
        create_measured(np.array([float(value)]), 1.0, ErrorSource("e", distribution="normal")), minimum=0
    )
    assert format_estimate(x, 0, parse_any_unit("")) == printed


@pytest.mark.parametrize("simulation", SIMULATIONS.values())
def test_asymmetric_intervals_cover_true_value(simulation):
    """`python -m benchmarks intervals` does the same with enough runs to tell 95 % from 90 %."""
    inside, is_asymmetric = measure_coverage(simulation, 40)
    assert inside >= 0.85
    assert is_asymmetric > 0.8
