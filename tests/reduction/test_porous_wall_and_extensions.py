"""The porous wall, and a user's protocols."""

import math

import pytest
from pytest import approx

from labrig.uncertainty.fitting import compute_correlation
from tests.assertions import expect_error

WALL = ("protocol,porous-wall", "wall_area,100 ± 0 cm2", "flow [m3/s] ±0,head_loss [m]")
WEIR = """
title = "Thin-plate weir"
method = "formulas"
quantities = ["volume", "time", "head"]
instruments = { head = "piezometer" }
own.width = { title = "width", symbol = "b", unit = "cm", geometry = true }
own.weir = { title = "weir coefficient", symbol = "m", formula = "flow / (width * sqrt(2 * gravity) * head^1.5)" }
"""


def build_wall_rows(exponent):
    return [f"{flow},{40 * (flow / 0.01) ** exponent}" for flow in (2e-4, 5e-4, 1e-3)]


def test_wall_model_parameters_are_correlated(reduced):
    result = reduced(*WALL, *build_wall_rows(1.3))
    a, m = result.fits[0].parameters.values()
    assert (a.value[0], m.value[0], result.warnings) == (approx(40), approx(1.3), [])
    assert compute_correlation(a, m) > 0.95  # the line pivots about the data, far from a velocity of 1 m/s


def test_exponent_outside_one_to_two_warns(reduced):
    assert [warning.code for warning in reduced(*WALL, *build_wall_rows(2.05)).warnings] == ["wall-exponent"]


def test_user_experiment_needs_no_code(reduced, tmp_path):
    (tmp_path / "weir.toml").write_text(WEIR)
    point = reduced("protocol,weir.toml", "width,10 cm", "head [cm],volume [L],time [s]", "5,20,10").table.iloc[0]
    assert point.weir == approx(0.002 / (0.1 * math.sqrt(2 * 9.80665) * 0.05**1.5))
    assert point.weir_limit / point.weir == approx(1.5 * 0.1 / 5)


def test_protocol_extends_another(reduced, tmp_path):
    (tmp_path / "ours.toml").write_text(
        'extends = "water-friction"\nreferences.blasius = { band = "30 %", ranges = { reynolds = [4e3, 1e6] } }\n'
        'own.fanning = { title = "Fanning factor", symbol = "f", formula = "friction_factor / 4" }'
    )
    result = reduced(
        "protocol,ours.toml", "diameter,0.1 m", "length,1 m", "temperature,20 °C", "velocity,2 m/s", "dp,360 Pa"
    )
    assert result.table.fanning[0] == approx(result.table.friction_factor[0] / 4)
    assert [check.verdict for check in result.checks if check.reference == "blasius"] == ["agrees"]


@pytest.mark.parametrize(
    ("old", "new", "expectation"),
    [
        ("head^1.5", "__import__('os')", expect_error("unknown-function")),
        ("head^1.5", "haed", expect_error("unknown-quantity", suggestion="head")),
        ("method =", "metod =", expect_error("unknown-key", suggestion="method")),
        ('"piezometer"', '"stopwatch"', expect_error("no-matching-channel", name="head")),
        ('title = "Thin', 'format = 3\ntitle = "Thin', expect_error("unsupported-format-version", version=3)),
        ('title = "Thin', 'extends = "weir.toml"\ntitle = "Thin', expect_error("circular-extends")),
        ('unit = "cm"', "unit = 5 cm", expect_error("invalid-toml", match="line 6")),
    ],
)
def test_invalid_protocol_file_is_rejected(reduced, tmp_path, old, new, expectation):
    (tmp_path / "weir.toml").write_text(WEIR.replace(old, new))
    with expectation:
        reduced("protocol,weir.toml", "width,10 cm", "head [cm],volume [L],time [s]", "5,20,10")
