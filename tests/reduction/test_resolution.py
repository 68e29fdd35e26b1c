"""A column's resolution is a lower bound on the error of its default instrument."""

import math

import numpy as np
import openpyxl
import pytest

import labrig
from labrig.model.resolution import infer_resolution
from labrig.uncertainty.budget import compute_budget

PREAMBLE = ("protocol,constant-head", "diameter,25 mm", "temperature,20 °C")


def get_limit(result, name):
    return result.points[name].limit[0]


@pytest.mark.parametrize(
    ("header", "cells", "expected_limit"),
    [
        ("head [m]", ("2.32", "2.47"), 0.005),
        ("head [m]", ("2.3", "2.47"), 0.005),
        ("head [m]", ("2.32 m", "2.47 m"), 0.005),
        ("head [cm]", ("232", "247"), 0.005),
        ("head [mm]", ("2320", "2470"), 0.005),
        ("head [in]", ("91", "97"), 0.0127),
        ("head [m]", ("2.320", "2.470"), 0.001),
        ("head [m]", ("2.321", "2.47"), 0.001),
        ("head [m]", ("2", "2.5"), 0.001),
        ("head [m] ±0.002", ("2.32", "2.47"), 0.002),
    ],
)
def test_head_limit_is_at_least_half_the_resolution(write_sheet, header, cells, expected_limit):
    result = labrig.reduce(write_sheet(*PREAMBLE, f"{header},flow [L/s] ±0.01", *(f"{cell},2" for cell in cells)))
    assert get_limit(result, "head") == pytest.approx(expected_limit)
    assert any("head was read to" in text for text in result.assumptions) == (expected_limit >= 0.005)


def test_round_volume_keeps_its_instrument_and_whole_seconds_do_not(write_sheet):
    result = labrig.reduce(write_sheet(*PREAMBLE, "head [m],volume [L],time [s]", "0.321,10,13", "0.472,10,11"))
    assert get_limit(result, "volume") == pytest.approx(1e-4)
    assert get_limit(result, "time") == pytest.approx(0.5)
    assert result.points["flow"].limit[0] == pytest.approx(0.01 / 13 * math.hypot(0.01, 0.5 / 13))
    assert compute_budget(result.points["flow"])[0].source.name == "time:resolution"


def test_named_instrument_keeps_its_limit(write_sheet):
    sheet = write_sheet(*PREAMBLE, "head [m],flow [L/s] ±0.01", "2.32,2", "2.47,2.1")
    assert get_limit(labrig.reduce(sheet, instruments={"head": "tape"}), "head") == pytest.approx(0.001)


def test_workbook_uses_the_finest_digit_of_the_column(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (*(line.split(",") for line in PREAMBLE), ["head [m]", "flow [L/s]"], [2.3, 2], [2.47, 2.1], [2.53, 2]):
        workbook.active.append(row)
    workbook.save(tmp_path / "run.xlsx")
    assert labrig.reduce(tmp_path / "run.xlsx").points["head"].limit == pytest.approx([0.005] * 3)


@pytest.mark.parametrize(
    "values",
    [(10, 10), (5, 10, 15), (10, 12, 15), (30, 60, 90, 120), (1.4, 1.3, 1.2, 1.1), (1.2, 1.6), (1 / 3, 2 / 7)],
)
def test_settings_and_computed_values_show_no_resolution(values):
    assert infer_resolution(np.array(values, float)) == 0


@pytest.mark.parametrize("exponent", range(-5, 3))
def test_rounded_random_values_give_their_rounding_step(exponent):
    random = np.random.default_rng(exponent + 5)
    for _ in range(50):
        values = np.round(random.uniform(100, 5000, 8) * 10.0**exponent, -exponent)
        assert infer_resolution(values) == pytest.approx(10.0**exponent)
