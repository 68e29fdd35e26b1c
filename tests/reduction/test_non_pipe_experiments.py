"""A user's experiments that have no flow in a pipe: a falling ball and a surge tank."""

import math

import numpy as np
import pytest
from pytest import approx

import labrig

BALL = """
format = 2
title = "Falling ball"
quantities = ["density", "time", "length"]
references.glycerol = { quantity = "eta", formula = "1.4 [Pa·s]", band = "10 %" }
[own]
size = { title = "size of the ball", symbol = "d", unit = "mm", geometry = true }
steel = { title = "density of the ball", symbol = "ρ_s", unit = "kg/m3" }
velocity = { title = "speed of the ball", symbol = "w", unit = "m/s", formula = "length / time" }
[own.eta]
title = "viscosity"
symbol = "η"
unit = "Pa·s"
formula = "(steel - density) * gravity * size^2 / (18 * velocity)"
"""
RIG = {"density": "1260 ± 0 kg/m3", "steel": "7800 ± 0 kg/m3", "length": "0.2 ± 0 m", "time": "± 0.2 s"}
SWING = """
format = 2
title = "Surge tank"
quantities = ["time"]
own.level = { title = "level", symbol = "z", unit = "m" }
fits.by-rate.model = "level = A * exp(-time / tau) * cos(w * time + phi)"
fits.by-period.model = "level = A * exp(-time / tau) * sin(2 * pi * time / T)"
"""


@pytest.fixture
def ball(write_sheet):
    return write_sheet(BALL, name="ball.toml")


def test_result_with_built_in_name_needs_only_declared_readings(reduced, ball):
    result = reduced(
        "density,1260 kg/m3", "steel,7800 kg/m3", "length,0.2 m", "size [mm],time [s]", "2,20", protocol=ball
    )
    assert result.table.eta[0] == approx(6540 * 9.80665 * 0.002**2 / (18 * 0.01))


def test_planned_fall_time_matches_reference(ball):
    plan = labrig.plan(ball, set=RIG | {"size": "± 0 mm"}, range={"size": "1..5 mm"})
    table = plan.result.table
    assert list(table.eta) == approx([1.4] * len(table), rel=1e-4)
    seconds = 0.2 * 18 * 1.4 / (6540 * 9.80665 * 0.005**2)
    assert table.eta_u.iloc[-1] == approx(1.4 * 0.2 / math.sqrt(3) / seconds, rel=1e-3)


def test_plan_without_sweep_accepts_any_reading(ball):
    table = labrig.plan(ball, set=RIG | {"size": "2 ± 0 mm"}, range={"time": "2..20 s"}).result.table
    assert (table.velocity.iloc[0], table.velocity.iloc[-1]) == approx((0.1, 0.01))


@pytest.mark.parametrize(("period", "count", "seconds"), [(8, 40, 30), (15, 20, 30), (0.2, 80, 1)])
def test_oscillation_fit_finds_period_without_aliasing(reduced, write_sheet, period, count, seconds):
    rows = [
        f"{t},{0.2 * np.exp(-2 * t / seconds) * np.sin(2 * np.pi * t / period):.4f}"
        for t in np.linspace(0, seconds, count)
    ]
    fits = reduced("time [s] ±0,level [m] ±0.001", *rows, protocol=write_sheet(SWING, name="swing.toml")).fits
    rate, actual = fits[0].parameters["w"].value[0], fits[1].parameters["T"].value[0]
    assert (2 * np.pi / rate, actual) == approx((period, period), rel=1e-3)


def test_undetermined_user_fit_warns(reduced, write_sheet):
    protocol = write_sheet(SWING.split("fits.")[0], 'fits.line.model = "level = a * b * time"', name="twice.toml")
    head, rows = "time [s] ±0,level [m] ±0.001", ["1,0.1", "2,0.2", "3,0.3"]
    result = reduced(head, *rows, protocol=protocol)
    assert [warning.code for warning in result.warnings] == ["no-fit"] and not result.fits
    assert not reduced(head, rows[0], protocol=protocol).warnings
