"""Fits against the GUM's example H.3 and NIST's certified values (Statistical Reference Datasets, public domain)."""

import GTC
import numpy as np
import pytest
from pytest import approx

from labrig.uncertainty.fitting import FitError, compute_correlation, fit_curve
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import compute_asymmetric_interval, create_exact, create_measured
from tests.uncertainty.helpers import fit_line

NORRIS_X = """
    0.2 337.4 118.2 884.6 10.1 226.5 666.3 996.3 448.6 777.0 558.2 0.4 0.6 775.5 666.9 338.0 447.5 11.6 556.0 228.1
    995.8 887.6 120.2 0.3 0.3 556.8 339.1 887.2 999.0 779.0 11.1 118.3 229.2 669.1 448.9 0.5
"""
NORRIS_Y = """
    0.1 338.8 118.1 888.0 9.2 228.1 668.5 998.5 449.1 778.9 559.2 0.3 0.1 778.1 668.8 339.3 448.9 10.8 557.7 228.3
    998.0 888.8 119.6 0.3 0.6 557.6 339.3 888.0 998.5 778.9 10.2 117.6 228.9 668.4 449.2 0.2
"""


def parse_numbers(text):
    return create_exact([float(word) for word in text.split()])


def test_gum_h3_thermometer():
    t = parse_numbers("21.521 22.012 22.512 23.003 23.507 23.999 24.513 25.002 25.503 26.010 26.511")
    b = parse_numbers("-0.171 -0.169 -0.166 -0.159 -0.164 -0.165 -0.156 -0.157 -0.159 -0.161 -0.160")
    y1, y2 = fit_line(t - 20, b)
    assert (y1.value[0], y1.u[0]) == approx((-0.1712, 0.0029), abs=5e-5)
    assert (y2.value[0], y2.u[0]) == approx((0.00218, 0.00067), abs=5e-6)
    assert compute_correlation(y1, y2) == approx(-0.930, abs=5e-4)
    at_30 = y1 + 10 * y2
    assert (at_30.value[0], at_30.u[0], at_30.dof[0]) == approx((-0.1494, 0.0041, 9), abs=5e-5)


def test_nist_norris():
    b0, b1 = fit_line(parse_numbers(NORRIS_X), parse_numbers(NORRIS_Y))
    assert (b0.value[0], b0.u[0]) == approx((-0.262323073774029, 0.232818234301152), rel=1e-9)
    assert (b1.value[0], b1.u[0], b1.dof[0]) == approx((1.00211681802045, 0.429796848199937e-3, 34), rel=1e-9)


@pytest.mark.parametrize("start", [(1, 5), (0.7, 4)])
def test_nist_danwood(start):
    x, y = parse_numbers("1.309 1.471 1.490 1.565 1.611 1.680"), parse_numbers("2.138 3.421 3.597 4.340 4.882 5.660")
    b1, b2 = fit_curve(lambda x, b1, b2: b1 * x**b2, [x], y, start)
    assert (b1.value[0], b1.u[0]) == approx((7.6886226176e-1, 1.8281973860e-2), rel=1e-7)
    assert (b2.value[0], b2.u[0]) == approx((3.8604055871, 5.1726610913e-2), rel=1e-7)


def test_errors_of_both_coordinates_match_gtc():
    xs = [1.0, 2.0, 3.5, 5.0]
    ys = [1 + 2 * x for x in xs]
    x = create_measured(xs, 0.05, ErrorSource("x", 4))
    actual = fit_line(x, create_measured(ys, 0.1, ErrorSource("y", 4)) * create_measured(1, 0.01, ErrorSource("scale")))
    scale = GTC.ureal(1, 0.01)
    expected = GTC.type_b.line_fit([GTC.ureal(x, 0.05) for x in xs], [GTC.ureal(y, 0.1) * scale for y in ys]).a_b
    assert [p.u[0] for p in actual] == approx([p.u for p in expected])
    assert compute_correlation(*actual) == approx(GTC.get_correlation(*expected))


def test_constant_x_raises_fit_error():
    with pytest.raises(FitError):
        fit_line(create_exact(np.ones(4)), create_exact([1.0, 2, 3, 4]))


def test_duplicated_readings_do_not_change_fit():
    x, y = create_measured([1.0, 2, 3, 4], 0.1, ErrorSource("x", 4)), create_exact([2.1, 3.9, 6.1, 7.9])
    twice = np.arange(4).repeat(2)
    assert fit_line(x[twice], y[twice])[1].u == approx(fit_line(x, y)[1].u)


def test_power_law_factor_interval_is_logarithmic_for_many_points():
    x = np.random.default_rng(3).permutation(np.linspace(1e4, 3e4, 5000))
    y = create_measured(np.log(0.3 * x**-0.25), 1.0, ErrorSource("noise", len(x), "normal"))
    factor, _ = fit_curve(lambda x, c, m: np.log(c * x**m), [create_exact(x)], y, [0.3, -0.25])
    spread = np.exp(factor.U95[0] / 0.3)
    assert spread > 2 and np.concatenate(compute_asymmetric_interval(factor)) == approx(
        [0.3 / spread, 0.3 * spread], rel=1e-3
    )
