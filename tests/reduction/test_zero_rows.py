"""A row with no flow is the zero of the differential readings."""

import math

import pytest
from pytest import approx

import labrig
from tests.assertions import expect_error

FLUID = ("density,1000 ± 0 kg/m3", "viscosity,1 ± 0 mPa·s")
PIPE = ("protocol,water-friction", "diameter,20 ± 0 mm", "length,2 ± 0 m", *FLUID)
WEIGHT = 9806.65  # ρg


@pytest.mark.parametrize(
    ("header", "zero", "point", "expected"),
    [
        ("dp [Pa]", "120", "720", 600),
        ("dp [Pa]", "-120", "-20", 100),
        ("dp_1 [Pa],dp_2 [Pa]", "10,-30", "310,270", 600),
        ("head_loss [mm]", "4", "54", 0.05 * WEIGHT),
        ("h_1 [mm],h_2 [mm]", "304,300", "254,200", 0.05 * WEIGHT),
        ("pressure_1 [kPa],pressure_2 [kPa]", "50,52", "41,42", 1000),
        ("pressure_gradient [Pa/m]", "20", "320", 600),
        ("manometer_reading [mm],manometer_density [kg/m3]", "2,13600", "12,13600", 0.126 * WEIGHT),
    ],
)
def test_zero_is_subtracted_from_each_kind_of_pressure_drop(reduced, header, zero, point, expected):
    result = reduced(*PIPE, f"flow [L/s],{header}", f"0,{zero}", f"0.2,{point}")
    assert result.table.dp.tolist() == approx([expected])
    assert any("at zero flow" in assumption for assumption in result.assumptions)
    assert "zero-flow" not in [warning.code for warning in result.warnings]


def test_zero_is_subtracted_from_a_run_formula(reduced):
    rows = ("flow [L/s],signal [V]", "0,0.5", "0.2,1.1")
    result = reduced(*PIPE, *rows, columns={"signal": "signal [V]"}, let="dp = signal * 2000 [Pa/V]")
    assert result.table.dp.tolist() == approx([1200])


def test_zero_error_is_shared_by_the_points(reduced):
    dp = reduced(*PIPE, "flow [L/s] ±0,dp [Pa]", "0,120 ± 4", "0.2,720 ± 3", "0.3,1320 ± 3").points["dp"]
    assert dp.limit.tolist() == approx([5, 5])
    assert (dp[1] - dp[0]).limit[0] == approx(math.hypot(3, 3))


def test_zero_does_not_cancel_the_instrument_accuracy(reduced):
    def get_uncertainty(*rows):
        result = reduced(*PIPE, "flow [L/s] ±0,dp [Pa]", *rows, instruments={"dp": "testo-510i"})
        return result.points["dp"].u[0]

    assert get_uncertainty("0,10", "0.1,70") >= get_uncertainty("0.1,70")


@pytest.mark.parametrize(
    "rows",
    [
        ("A,0,100", "B,0,200", "A,0.2,700", "B,0.3,1400"),
        ("zero,0,100", "A,0.2,700", "B,0.3,1300"),
        (",0,100", "B,0,200", "A,0.2,700", "B,0.3,1400"),
        (",0,90", ",0,110", ",0.2,700", ",0.3,1300"),
        (",0,90", ",0.2,700", ",0.3,1300", ",0,110"),
        (",0,100", ",0.2,700", ",0,200", ",0.3,1400"),
        (",0.2,700", ",0,100", ",0.3,1800", ",0,600"),
    ],
    ids=["per label", "common", "label overrides", "repeats", "drift check", "before each", "after each"],
)
def test_several_zero_rows(reduced, rows):
    assert reduced(*PIPE, "label,flow [L/s],dp [Pa]", *rows).table.dp.tolist() == approx([600, 1200])


@pytest.mark.parametrize(
    ("rows", "expectation"),
    [
        (("A,0,100", "A,0.2,700", "B,0.3,1400"), expect_error("missing-zero-row", {"row": 9})),
        ((",0.2,700", ",0,1300", ",0.4,2000"), expect_error("invalid-zero-row", {"row": 8})),
        ((",0,700", ",0.2,701", ",0.2,702"), expect_error("invalid-zero-row", {"row": 7})),
    ],
)
def test_ambiguous_zero_is_refused(reduced, rows, expectation):
    with expectation:
        reduced(*PIPE, "label,flow [L/s],dp [Pa]", *rows)


def test_shut_valve_is_not_a_zero(reduced):
    rows = ("valve_opening [%],flow [L/s],dp [kPa]", "100,0.5,1", "0,0,150")
    assert reduced("protocol,local-loss", "diameter,20 mm", *FLUID, *rows).table.dp.tolist() == approx([1000])


def test_pump_shut_off_stays_a_point(reduced):
    assert reduced("protocol,pump", *FLUID, "flow [L/s],dp [kPa]", "0,170", "1,120").table.pressure_rise.tolist() == [
        170e3,
        120e3,
    ]


def test_weir_gauge_datum(reduced):
    flow = 0.6 * 8 / 15 * math.sqrt(2 * 9.80665) * 0.05**2.5
    rows = ("head [mm],flow [m3/s]", "80,0", f"130,{flow}")
    result = reduced("protocol,weir", "notch_angle,90°", "crest_height,80 mm", *rows)
    assert result.table.weir_coefficient.tolist() == approx([0.6])


def test_constant_head_is_not_its_own_zero(reduced):
    constants = ("protocol,constant-head", "diameter,20 mm", "head,60 cm", *FLUID)
    expected = reduced(*constants, "flow [L/s]", "0.6").table.discharge_coefficient[0]
    assert reduced(*constants, "flow [L/s]", "0", "0.6").table.discharge_coefficient.tolist() == [expected]


def test_force_zero_is_separate_per_vane(reduced):
    rows = ("deflection_angle [°],flow [L/s],force [N]", "90,0,0.2", "180,0,0.5", "90,0.3,2", "180,0.3,4")
    assert reduced("protocol,jet-impact", "diameter,8 mm", *FLUID, *rows).table.force.tolist() == approx([1.8, 3.5])


def test_piezometers_keep_their_common_datum(reduced):
    rows = ("flow [L/s],h_1 [mm],h_2 [mm]", "0,300,305", "0.1,250,175")
    result = reduced("protocol,bernoulli", "diameter_1,25 mm", "diameter_2,10 mm", *rows)
    assert result.table.level_fall[0] == approx(0.08)
    assert result.table.energy_head_1[0] - result.table.velocity_head_1[0] == approx(0.25)


def test_session_point_with_no_flow_is_a_zero(tmp_path):
    path = tmp_path / "session.jsonl"
    with labrig.record(path, protocol="water-friction") as session:
        session.set(diameter="20 mm", length="2 m", temperature="20 °C")
        session.add(flow="0 L/s", dp="120 Pa")
        session.add(flow="0.2 L/s", dp="720 Pa")
    assert labrig.reduce(path).table.dp.tolist() == approx([600])
