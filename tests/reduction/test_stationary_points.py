"""An error at or near a zero derivative reaches the result. Expected values are closed forms or plain sampling."""

import math

import numpy as np
import pytest

import labrig

PROTOCOL = """format = 2
title = "Synthetic"
include = []
[own]
x = {{ title = "x", symbol = "x", unit = "1" }}
z = {{ title = "z", symbol = "z", unit = "1" }}
a = {{ title = "a", symbol = "a", unit = "1", formula = "sin(x)" }}
y = {{ title = "y", symbol = "y", unit = "1", formula = "{formula}" }}
{extra}
"""


@pytest.fixture
def reduce_formula(tmp_path, write_sheet):
    def reduce(formula, x, z="0 ± 0", extra=""):
        (tmp_path / "own.toml").write_text(PROTOCOL.format(formula=f"{formula} + 0 * z", extra=extra), "utf-8")
        return labrig.reduce(write_sheet("x,z", f"{x},{z}", f"{x},{z}"), protocol=tmp_path / "own.toml")

    return reduce


@pytest.mark.parametrize(
    ("formula", "function", "x", "limit"),
    [
        ("cos(x)", np.cos, 0, 0.001),
        ("cos(x)", np.cos, 0.1, 0.3),
        ("cos(x)", np.cos, 0.3, 0.3),
        ("x * (1 - x)", lambda x: x * (1 - x), 0.5, 0.1),
        ("(x - 2)^2", lambda x: (x - 2) ** 2, 2, 0.5),
        ("x^3", lambda x: x**3, 0, 0.5),
        ("abs(x)", np.abs, 0, 0.5),
        ("a + cos(x)", lambda x: np.sin(x) + np.cos(x), math.pi / 4, 0.2),
    ],
)
def test_u_is_the_root_mean_square_deviation(reduce_formula, formula, function, x, limit):
    deviations = function(np.linspace(x - limit, x + limit, 10_001)) - function(x)
    result = reduce_formula(formula, f"{x} ± {limit}").points["y"]
    assert result.value[0] == pytest.approx(function(x))
    assert result.u[0] == pytest.approx(np.sqrt(np.mean(deviations**2)), rel=0.1)


def test_product_of_two_zeros_has_the_product_of_their_uncertainties(reduce_formula):
    assert reduce_formula("x * z", "0 ± 0.3", "0 ± 0.5").points["y"].u[0] == pytest.approx(0.3 * 0.5 / 3)


@pytest.mark.parametrize("limit", [0.4, 0.99, 1.5])
def test_monotonic_formula_keeps_its_first_order_uncertainty(reduce_formula, limit):
    assert reduce_formula("1 / x", f"1 ± {limit}").points["y"].limit[0] == pytest.approx(limit)


def test_reference_formula_at_a_stationary_point(reduce_formula):
    reference = '[references.law]\nquantity = "y"\nformula = "1 + x^2"\nband = "1 %"'
    check = next(iter(reduce_formula("1", "0 ± 0.5", extra=reference).comparisons[0]))
    assert pytest.approx(1.96 * 0.25 / math.sqrt(5), rel=1e-3) == check.U95


def test_cup_angle_error_reaches_the_group_mean_and_matches_monte_carlo(write_sheet):
    preamble = ("protocol,jet-impact", "diameter,8 ± 0 mm", "temperature,20 ± 0 °C", "deflection_angle,180 ± 20 °")
    result = labrig.reduce(write_sheet(*preamble, "flow [L/s] ±0,force [N] ±0", *["0.4,6.2"] * 4), monte_carlo=100_000)
    ratio = result.groups["force_ratio"]
    deviations = 2 / (1 - np.cos(np.radians(np.linspace(160, 200, 10_001)))) - 1
    assert ratio.u[0] / ratio.value[0] == pytest.approx(np.sqrt(np.mean(deviations**2)), rel=0.01)
    assert ratio.U95[0] == pytest.approx(result.groups_monte_carlo["force_ratio"].high[0] - ratio.value[0], rel=0.1)
    assert any("second-order" in text for text in result.assumptions)
