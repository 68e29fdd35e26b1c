import math

import GTC
import pytest

from tests.assertions import expect_error

CONSTANTS = ("protocol,jet-impact", "diameter,8 ± 0.02 mm", "density,1000 ± 0 kg/m3")
HEADER = "deflection_angle [deg] ±1,flow [L/s] ±0.005,load_mass [g] ±2"


def test_force_ratio_matches_gtc(reduced):
    result = reduced(*CONSTANTS, "vane_distance,30 ± 2 mm", HEADER, "120,0.4,450")
    readings = ((0.008, 2e-5), (0.03, 0.002), (math.radians(120), math.radians(1)), (4e-4, 5e-6), (0.45, 0.002))
    d, s, angle, q, mass = (GTC.ureal(value, GTC.type_b.uniform(limit)) for value, limit in readings)
    speed = GTC.sqrt((4 * q / (math.pi * d**2)) ** 2 - 2 * 9.80665 * s)
    ratio, actual = mass * 9.80665 / (1000 * q * speed * (1 - GTC.cos(angle))), result.points["force_ratio"]
    assert (actual.value[0], actual.u[0]) == pytest.approx((ratio.x, ratio.u))


def test_fit_and_verdict_are_separate_per_vane(reduced):
    slopes = {90: 0.95, 180: 1.0}
    rows = [f"{a},{q},{k * q**2 / (math.pi * 0.004**2) / 9.80665}" for a, k in slopes.items() for q in (0.2, 0.3, 0.4)]
    result = reduced(*CONSTANTS, HEADER, *rows)
    actual = [x for fit in result.fits for x in (fit.parameters["k"].value[0], fit.published["k"])]
    assert actual == pytest.approx([0.95, 1, 1, 2])
    assert {check.label: check.verdict for check in result.checks} == {"90°": "agrees", "180°": "disagrees"}


def test_input_errors_are_reported(reduced):
    assert [warning.code for warning in reduced(*CONSTANTS, HEADER, "60,0.4,320").warnings] == ["implausible"]
    with expect_error("jet-falls-short"):
        reduced(*CONSTANTS, "vane_distance,30 mm", HEADER, "90,0.02,10")
    with expect_error("turned-too-far"):
        reduced(*CONSTANTS, HEADER, "270,0.4,320")
