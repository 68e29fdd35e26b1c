import math

import pytest

from labrig.core.fixes import AddFormula
from tests.assertions import expect_error

FLUID = ("protocol,water-friction", "length,2 m", "density,1000 kg/m3", "viscosity,1 mPa·s")
PIPE = (*FLUID, "diameter,20 mm")


@pytest.mark.parametrize(("density", "angle", "head"), [(13600, 90, 12.6), (13600, 30, 6.3), (800, 90, 0.2)])
def test_manometer_uses_density_difference(reduced, density, angle, head):
    manometer = (f"manometer_density,{density} kg/m3", f"manometer_angle,{angle}°")
    result = reduced(*PIPE, *manometer, "velocity [m/s],manometer_reading [mm]", "1,50")
    assert result.table.dp[0] == pytest.approx(head * 0.05 * 9806.65)


def test_mercury_unit_adds_pressure_assumption(reduced):
    for unit, is_assumed in (("mmHg", True), ("hPa", False)):
        result = reduced(*PIPE, f"velocity [m/s],dp [{unit}]", "1,10")
        assert any("taken as a pressure" in text for text in result.assumptions) == is_assumed


def test_manometer_legs_require_formula(reduced):
    lines = (*PIPE, "manometer_density,13600 kg/m3", "velocity [m/s],h_1 [mm],h_2 [mm]", "1,110,100")
    with expect_error("levels-of-a-manometer") as raised:
        reduced(*lines)
    assert AddFormula("manometer_reading", "h_1 - h_2") in raised.value.diagnostics[0].alternatives
    legs = reduced(*lines, let="manometer_reading = h_1 - h_2")
    assert legs.table.dp[0] == pytest.approx(0.126 * 9806.65)
    assert "profile_rms" not in legs.points
    assert reduced(*lines, let="dp = density * gravity * (h_1 - h_2)").table.dp[0] == pytest.approx(98.0665)


@pytest.mark.parametrize(
    "lines",
    [
        ("manometer_density,13600 kg/m3", "velocity [m/s],head_loss [mm]"),
        ("manometer_density,13600 kg/m3", "velocity [m/s],dp [mmHg]"),
        ("manometer liquid,mercury", "velocity [m/s],head_loss [mm]"),
        ("manometer fluid,paraffin", "velocity [m/s],head_loss [mm]"),
        ("manometer_angle,30°", "velocity [m/s],head_loss [mm]"),
    ],
)
def test_unused_manometer_is_rejected(reduced, lines):
    with expect_error("mercury-under-a-liquid" if "mmHg" in lines[1] else "levels-of-a-manometer"):
        reduced(*PIPE, *lines, "1,10")


def test_manometer_liquid_accepts_name(reduced):
    result = reduced(*PIPE, "manometer liquid,Hg", "velocity [m/s],manometer_reading [mm]", "1,10")
    assert result.table.dp[0] == pytest.approx(0.12546 * 9806.65)


def test_multiple_bores_average_loss_coefficient_but_not_flow_coefficient(reduced):
    rows = ("label,diameter [mm],velocity [m/s],dp [Pa]", "A,20,1,2000", "A,35,1,2000", "B,20,1,1000", "B,20,2,4000")
    groups = reduced("protocol,local-loss", "density,1000 kg/m3", "viscosity,1 mPa·s", *rows).groups
    assert groups["zeta_c"].value.tolist() == pytest.approx([4, 2])
    assert [math.isnan(value) for value in groups["flow_coefficient"].value] == [True, False]


def test_sheet_mixes_piezometers_and_manometer(reduced):
    rows = ("velocity [m/s],head_loss [mm],manometer_reading [mm]", "0.3,10,-", "1,-,10")
    result = reduced(*PIPE, "manometer_density,13600 kg/m3", *rows)
    assert result.table.dp.tolist() == pytest.approx([98.0665, 0.126 * 9806.65])


def test_manometer_legs_give_porous_wall_head_loss(reduced):
    constants = ("protocol,porous-wall", "wall_area,10 cm2", "density,1000 kg/m3", "manometer_density,13600 kg/m3")
    result = reduced(*constants, "flow [L/s],h_1 [mm],h_2 [mm]", "0.01,110,100", let="manometer_reading = h_1 - h_2")
    assert result.table.head_loss[0] == pytest.approx(0.126)


@pytest.mark.parametrize(("header", "row"), [("head_loss [mm]", "12"), ("h_1 [mm],h_2 [mm]", "112,100")])
def test_small_heads_in_air_are_rejected(reduced, header, row):
    pipe = ("protocol,air-friction", "length,2 m", "diameter,20 mm", "temperature,20 °C")
    with expect_error("column-of-air"):
        reduced(*pipe, f"velocity [m/s],{header}", f"8,{row}")


def test_section_lengths_must_sum_to_length(reduced):
    with expect_error("length-mismatch"):
        reduced(*PIPE, "section_length,0.5 m", "velocity [m/s],dp_1 [Pa],dp_2 [Pa]", "1,300,300")


def test_laminar_rectangular_duct_matches_series_solution(reduced):
    a, b, gradient = 0.005, 0.002, 200  # half of each side
    series = sum(math.tanh(n * math.pi * a / (2 * b)) / n**5 for n in range(1, 99, 2))
    flow = 4 * a * b**3 * gradient / 3e-3 * (1 - 192 * b / (math.pi**5 * a) * series)
    result = reduced(*FLUID, "duct_width,10 mm", "duct_height,4 mm", "flow [m3/s],dp [Pa]", f"{flow},400")
    [check] = (check for check in result.checks if check.reference == "laminar")
    assert (result.table.dp_theory[0], check.value) == pytest.approx((400, check.expected), rel=1e-3)


def test_laminar_annulus_matches_closed_form(reduced):
    outer, inner = 0.005, 0.003
    flow = math.pi * 200 / 8e-3 * (outer**4 - inner**4 - (outer**2 - inner**2) ** 2 / math.log(outer / inner))
    result = reduced(*FLUID, "diameter,10 mm", "core_diameter,6 mm", "flow [m3/s],dp [Pa]", f"{flow},400")
    assert (result.table.dp_theory[0], result.table.hydraulic_diameter[0]) == pytest.approx((400, 0.004))


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        ((*PIPE, "core_diameter,20 mm"), "core-too-wide"),
        ((*PIPE, "duct_width,20 mm", "duct_height,10 mm"), "round-and-rectangular"),
        ((*FLUID, "duct_width,20 mm"), "missing-input"),
    ],
)
def test_impossible_cross_section_is_rejected(reduced, lines, code):
    with expect_error(code):
        reduced(*lines, "flow [L/s],dp [Pa]", "0.3,400")


ANNULUS = (*FLUID, "diameter,100 mm", "core_diameter,80 mm")


def test_duct_requires_velocity_ratio(reduced):
    rows = ("centre_velocity [m/s]", "0.1", "0.01")
    with expect_error("ratio-of-a-round-pipe"):
        reduced(*ANNULUS, *rows)
    assert list(reduced(*ANNULUS, "velocity_ratio,0.667", *rows).table.velocity) == pytest.approx([0.0667, 0.00667])


def test_duct_roughness_fit_recovers_true_value(reduced):
    rows = [f"{v},{0.11 * (0.005 + 68 / (2e4 * v)) ** 0.25 * 100 * 500 * v**2}" for v in (1, 2, 3)]
    [fit] = (fit for fit in reduced(*ANNULUS, "velocity [m/s],dp [Pa]", *rows).fits if fit.name == "roughness")
    assert fit.parameters["roughness"].value[0] == pytest.approx(1e-4)


def test_label_spanning_two_regimes_is_checked_per_range(reduced):
    laws = {0.02: 64 / 400, 0.05: 64 / 1000, 0.5: 0.3164 / 1e4**0.25, 1: 0.3164 / 2e4**0.25}
    rows = [f"A,{v},{law * 100 * 500 * v**2}" for v, law in laws.items()]
    checks = reduced(*PIPE, "label,velocity [m/s],dp [Pa]", *rows).checks
    assert "disagrees" not in {check.verdict for check in checks}
    agreeing = [
        check.value for check in checks if check.verdict == "agrees" and check.reference in ("laminar", "blasius")
    ]
    assert agreeing == pytest.approx(list(laws.values()))


BARE_PIPE = ("protocol,water-friction", "length,2 m", "diameter,20 mm")


@pytest.mark.parametrize(
    ("density", "temperature", "is_water"), [(870, 20, False), (1040, 20, False), (1000, 20, True), (1000, 75, True)]
)
def test_viscosity_is_derived_only_for_water_density(reduced, density, temperature, is_water):
    fluid = (f"density,{density} kg/m3", f"temperature,{temperature} °C")
    result = reduced(*BARE_PIPE, *fluid, "velocity [m/s],dp [Pa]", "1,1300")
    assert result.table.friction_factor[0] == pytest.approx(26 / density)
    assert ("reynolds" in result.points) == is_water
    assert ("no-viscosity" in {warning.code for warning in result.warnings}) != is_water


def test_oil_viscosity_requires_density(reduced):
    with expect_error("density-of-water"):
        reduced(*BARE_PIPE, "temperature,20 °C", "viscosity,30 mPa·s", "velocity [m/s],dp [Pa]", "1,1300")


def test_hot_air_viscosity_matches_table(reduced):
    result = reduced(*BARE_PIPE, "fluid,air", "temperature,500 K", "velocity [m/s]", "10")
    assert result.table.viscosity[0] == pytest.approx(27.0e-6, rel=0.015)  # tabulated; a straight line gives 28.3


@pytest.mark.parametrize("length", [(), ("length,0.1 m",)])
def test_bore_change_requires_outlet_diameter(reduced, length):
    pipe = ("protocol,local-loss", "diameter,20 mm", "temperature,20 °C", *length)
    result = reduced(*pipe, "fitting,velocity [m/s],dp [Pa]", "contraction,1,3000", "elbow,1,500")
    assert [math.isnan(zeta) for zeta in result.table.zeta_c] == [True, False]
    assert [alert.code for alert in result.alerts] == ["no-outlet-bore"]


def test_viscosity_is_not_averaged_over_temperatures(reduced):
    tube = ("protocol,tube-viscosity", "diameter,2 mm", "length,1 m", "temperature [°C],flow [mL/s],dp [Pa]")
    result = reduced(*tube, "20,0.3,765", "20,0.6,1530", "40,0.4,665", "40,0.8,1330")
    assert result.table.measured_viscosity.tolist() == pytest.approx([1.002e-3] * 2 + [0.653e-3] * 2, rel=2e-3)
    assert "laminar_viscosity" not in result.points and not result.fits


@pytest.mark.parametrize("labels", [("", ""), ("Brass", "Steel")])
def test_friction_law_is_separate_per_bore(reduced, labels):
    coefficients = {0.02: 0.3164, 0.03: 0.45}
    rows = [
        f"{label},{bore},{velocity},{coefficient / (1e6 * velocity * bore) ** 0.25 * 2 / bore * 500 * velocity**2}"
        for label, (bore, coefficient) in zip(labels, coefficients.items(), strict=True)
        for velocity in (0.5, 1, 2)
    ]
    result = reduced(*FLUID, "label,diameter [m],velocity [m/s],dp [Pa]", *rows)
    fits = [fit for fit in result.fits if fit.name == "friction-law"]
    assert [fit.parameters["C"].value[0] for fit in fits] == pytest.approx(list(coefficients.values()))
    assert tuple(fit.keys.get("label", "") for fit in fits) == labels
