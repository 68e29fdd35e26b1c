"""Against the examples of JCGM 101."""

import math

import numpy as np
from pytest import approx

from labrig.uncertainty.monte_carlo import run_monte_carlo
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import concatenate, create_measured, select_where
from tests.uncertainty.helpers import fit_line


def create_rectangular(value, limit):
    return create_measured(value, limit / math.sqrt(3), ErrorSource("rectangular", np.size(value)))


def create_normal(value, u):
    return create_measured(value, u, ErrorSource("normal", np.size(value), "normal"))


def sample_distribution(x, draws=1_000_000):
    return run_monte_carlo({"x": x}, draws)["x"]


def test_sum_of_four_rectangular_inputs():
    total = sum(create_rectangular(0, math.sqrt(3)) for _ in range(4))
    actual = sample_distribution(total)
    assert (actual.low[0], actual.high[0], actual.u[0]) == approx((-3.879, 3.879, 2), abs=0.012)
    assert not actual.find_disagreeing_rows(total, 1_000_000)[0]


def test_mass_calibration_disagrees_with_first_order():
    buoyancy = (create_rectangular(1.2, 0.1) - 1.2) * (
        1 / create_rectangular(8000, 1000) - 1 / create_rectangular(8000, 50)
    )
    deviation = (create_normal(1e5, 0.050) + create_normal(1.234, 0.020)) * (1 + buoyancy) - 1e5
    actual = sample_distribution(deviation)
    assert (deviation.u[0], actual.u[0]) == approx((0.0539, 0.0755), abs=2e-4)
    assert actual.find_disagreeing_rows(deviation, 1_000_000)[0]


def test_single_rectangular_input_agrees_with_first_order():
    x = create_rectangular(10, 1)
    actual = sample_distribution(x, 100_000)
    assert (actual.low[0], actual.high[0]) == approx((9.05, 10.95), abs=0.005)
    assert not actual.find_disagreeing_rows(x, 100_000)[0]


def test_type_a_inputs_are_drawn_from_student():
    x = create_measured(0, 1, ErrorSource("samples", 1, "student", np.array([4.0])))
    assert sample_distribution(x).high[0] == approx(2.776, abs=0.02)


def test_means_fits_and_selections_match_first_order():
    x = create_normal([1.0, 2, 3, 4, 5, 6], 0.001) * create_normal(2, 0.002)
    y = select_where(np.arange(6) % 2 == 0, x * 3, x + x + x) + create_normal(np.zeros(6), 0.01)
    repeats = create_normal(np.full(6, 5.0), 0.01) * create_normal(1, 0.001)
    results = concatenate([*fit_line(x, y), compute_group_means(repeats, np.arange(6) // 3, 2), y - repeats])
    assert sample_distribution(results, 40_000).u == approx(results.u, rel=0.02)


def test_replaced_scatter_is_not_counted_twice():
    repeats = create_normal(np.tile([9.0, 11.0], 20), 0.7)
    mean = compute_group_means(repeats, np.zeros(40, np.intp), 1)
    assert sample_distribution(mean, 100_000).high[0] == approx(10 + mean.U95[0], abs=0.005)


def test_seed_is_fixed():
    x = create_rectangular([1.0, 2.0], 0.5) ** 2
    assert sample_distribution(x, 2000).high.tolist() == sample_distribution(x, 2000).high.tolist()
