import math

import GTC
import numpy as np
import pytest
from pytest import approx

import labrig
from labrig.experiments.friction import compute_pressure_profile

AIR = ("protocol,air-friction", "diameter,75 mm", "roughness,0.15 mm", "temperature,20.4 °C")
WATER = ("protocol,water-friction", "diameter,20 ± 0 mm", "density,1000 kg/m3", "viscosity,1 mPa s")
# Stanton and Pannell (1914), as transcribed by A. Trettel: the friction coefficient in thousandths, which is λ/8.
PUBLISHED = [3.09, 3.03, 2.94, 2.94, 2.82, 2.72, 2.70, 2.61, 3.27, 3.16, 3.28, 3.39, 3.50, 3.63, 3.80, 3.90]
PUBLISHED_RE = [25.32, 27.36, 30.1, 30, 34.2, 39.5, 44.1, 47.4, 21, 23, 21, 18.8, 16.5, 14.1, 12, 10.3]  # thousands


def list_warning_codes(result):
    return [warning.code for warning in result.warnings if warning.code != "uncertainty-incomplete"]


def get_verdicts(result, reference):
    return [check.verdict for check in result.checks if check.reference == reference]


def test_worked_example_2023_matches_published_values(samples):
    point = labrig.reduce(samples / "worked-example-2023.csv").table.iloc[0]
    printed = {"density": 1.203, "viscosity": 1.813e-5, "velocity": 3.14, "reynolds": 15610, "dp_theory": 9.81}
    printed |= {"friction_factor_theory": 0.031, "dynamic_pressure": 5.92, "inlet_pressure": 15.7}
    assert point[list(printed)].to_dict() == approx(printed, rel=2e-3)
    assert round(point.dp_theory_limit, 2) == 1.04
    assert round(100 * point.dp_theory_limit / point.dp_theory, 1) == 10.6
    assert "friction_factor" not in point


def test_stanton_pannell_data_matches_published_factors(samples):
    result = labrig.reduce(samples / "stanton-pannell-1914.csv")
    assert result.table.friction_factor.tolist() == approx([0.008 * x for x in PUBLISHED], rel=0.005)
    assert set(get_verdicts(result, "blasius")) == {"agrees"}
    slope = np.polyfit(np.log(PUBLISHED_RE), np.log(PUBLISHED), 1)[0]
    assert result.fits[0].parameters["m"].value[0] == approx(slope, abs=0.002)


def test_sections_with_default_instruments_match_gtc(reduced):
    result = reduced(*AIR, "section_length,0.5 m", "centre_velocity [m/s],dp_1 [Pa],dp_2 [Pa]", "11.7,9.7,9.5")

    def create_error_term(limit):
        return GTC.ureal(0, limit / math.sqrt(3))

    d, length, t = 0.075 + create_error_term(1e-5), 2 * (0.5 + create_error_term(1e-3)), 20.4 + create_error_term(0.5)
    v, accuracy = 0.813 * (11.7 + create_error_term(0.03 + 0.05 * 11.7)), create_error_term(1.0)
    dp = sum(reading + accuracy + create_error_term(0.1) for reading in (9.7, 9.5))
    density = 353 / (t + 273.15)
    friction = dp / (length / d * density * v**2 / 2)
    theory = 0.11 * (0.00015 / d + 68 * (1.712e-5 + 4.93e-8 * t) / (density * v * d)) ** 0.25
    point, check = result.table.iloc[0], next(check for check in result.checks if check.reference == "altshul")
    assert (point.friction_factor, point.friction_factor_u) == approx((friction.x, friction.u))
    assert (check.expected, check.U95) == approx((theory.x, 1.959964 * (friction - theory).u), rel=1e-5)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("flow [L/s]", "0.5"),
        ("velocity [m/s]", f"{0.5e-3 / (math.pi * 1e-4)}"),
        ("volume [L],time [s]", "10,20"),
        ("mass [kg],time [min]", "30,1"),
        ("level_rise [cm],time [s],measuring_tank_area [m2]", "10,20,0.1"),
        ("centre_velocity [m/s],velocity_ratio", f"{0.5e-3 / (math.pi * 1e-4) / 0.8},0.8"),
    ],
)
def test_flow_inputs_are_equivalent(reduced, headings, row):
    point = reduced(*WATER, "length,1 m", headings, row).table.iloc[0]
    assert (point.flow, point.reynolds) == approx((0.5e-3, 4 * 0.5e-3 / (math.pi * 0.02 * 1e-6)))


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("dp [Pa]", "980.665"),
        ("head_loss [cm]", "10"),
        ("h_1 [mm],h_2 [mm],h_3 [mm]", "300,260,200"),
        ("dp_1 [Pa],dp_2 [Pa]", "480.665,500"),
    ],
)
def test_loss_inputs_are_equivalent(reduced, headings, row):
    point = reduced(*WATER, "length,2 m", f"velocity [m/s],{headings}", f"1,{row}").table.iloc[0]
    assert point.friction_factor == approx(980.665 / (100 * 500))


def test_regime_is_selected_per_row(reduced):
    result = reduced(*AIR, "length,4 m", "centre_velocity [m/s]", "0.4", "0.75", "3.86")
    assert result.table.velocity.tolist() == approx([0.2, 0.813 * 0.75, 0.813 * 3.86])
    assert result.table.friction_factor_theory[0] == approx(64 / result.table.reynolds[0])
    assert [str(warning.message)[:6] for warning in result.warnings if warning.code == "transitional"] == ["row 8:"]


def test_profile_handles_unequal_sections(reduced):
    lengths = ("section_length_1,1 m", "section_length_2,3 m")
    result = reduced(*WATER, *lengths, "velocity [m/s],dp_1 [Pa],dp_2 [Pa]", "0.1,9,23")  # laminar: 8 Pa/m
    actual = compute_pressure_profile(result.points, 0)
    assert actual.positions == approx([0, 1, 4])
    assert (actual.computed, actual.measured) == (approx([37, 29, 5]), approx([37, 28, 5]))
    assert result.table.profile_rms[0] == approx(math.sqrt(1 / 3))


def test_prediction_has_profile_and_no_verdict(reduced):
    result = reduced(*WATER, "section_length,1 m", "sections,4", "velocity [m/s]", "0.1")
    assert compute_pressure_profile(result.points, 0).computed == approx([37, 29, 21, 13, 5])
    assert result.checks == []


def test_fit_recovers_roughness(reduced):
    speeds = np.array([0.05, 0.5, 1, 2, 4])
    friction = np.where(speeds < 0.1, 64 / (2e4 * speeds), 0.11 * (0.005 + 68 / (2e4 * speeds)) ** 0.25)
    rows = [f"{v},{dp}" for v, dp in zip(speeds, friction * 50 * 500 * speeds**2, strict=True)]
    fit = next(x for x in reduced(*WATER, "length,1 m", "velocity [m/s],dp [Pa]", *rows).fits if x.name == "roughness")
    assert (fit.parameters["roughness"].value[0], fit.point_count) == (approx(1e-4), 4)


@pytest.mark.parametrize(
    ("dp", "verdict"),
    [
        ("8.3 ± 0.1", "agrees"),
        ("8.5 ± 0.1", "disagrees"),
        ("8.5 ± 0.5", "agrees"),
        ("8.5 ± 0.8", "inconclusive"),
        ("12 ± 1", "disagrees"),
    ],
)
def test_laminar_verdict_depends_on_deviation(reduced, dp, verdict):
    result = reduced(*WATER, "length,1 ± 0 m", "velocity,0.1 m/s", f"dp,{dp} Pa")
    assert (get_verdicts(result, "laminar"), get_verdicts(result, "altshul")) == ([verdict], ["out-of-range"])
    assert result.disagrees == (verdict == "disagrees")


def test_band_can_be_overridden(reduced):
    result = reduced(*WATER, "length,1 m", "velocity,0.1 m/s", "dp,9 Pa", bands={"laminar": "15 %"})
    assert get_verdicts(result, "laminar") == ["agrees"]


def test_sectioned_readings_are_inconclusive_unlike_total_drop(reduced):
    headings = ",".join(f"dp_{i} [Pa]" for i in range(1, 9))
    sections = reduced(*AIR, "section_length,0.5 m", f"centre_velocity [m/s],{headings}", "3.86" + ",1.2" * 8)
    whole = reduced(*AIR, "length,4 m", "centre_velocity [m/s],dp [Pa]", "3.86,9.6")
    assert (get_verdicts(sections, "altshul"), get_verdicts(whole, "altshul")) == (["inconclusive"], ["agrees"])


def test_assumed_humidity_is_separate_error_source(reduced):
    lines = (*AIR[:3], "temperature,20 ± 0 °C", "air_pressure,101325 Pa", "length,4 m", "velocity,5 m/s")
    dry, wet = (reduced(*lines, f"humidity,{h} %").table.density[0] for h in (0, 100))
    point = reduced(*lines).table.iloc[0]
    assert (point.density, point.density_limit) == (approx(1.199314), approx((dry - wet) / 2, rel=1e-3))


def test_negative_loss_warns(reduced):
    result = reduced(*WATER, "length,1 m", "velocity [m/s],dp [Pa]", "1,-700", "2,2200", "3,4600")
    assert (list_warning_codes(result), result.table.friction_factor[0] < 0, result.fits[0].point_count) == (
        ["negative-loss"],
        True,
        2,
    )
