"""The error sources of readings, and the errors and warnings about inputs."""

import math

import pytest
from pytest import approx

from labrig.core.fixes import IgnoreColumn, SetValue
from tests.assertions import expect_error

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
RIG = '[meters.tank]\ndriver = "volumetric-tank"\n[meters.tank.calibration.volume]\n'


def get_flow_limit(result):
    return result.table.flow_limit[0] / result.table.flow[0]


def get_warning_message(result, code):
    return next(str(warning.message) for warning in result.warnings if warning.code == code)


def test_stated_limit_replaces_default_instrument_and_adds_to_named(reduced):
    lines = (*PIPE, "time,20 ± 0 s", "volume [L] ±0.2", "10")
    assert get_flow_limit(reduced(*lines)) == approx(0.02)
    assert get_flow_limit(reduced(*lines, instruments={"volume": "volumetric-tank"})) == approx(math.hypot(0.02, 0.01))


@pytest.mark.parametrize(("heading", "limit"), [("flow [L/s] ±0.1", 0.05), ("flow [L/s] ±0.1 shared", 0.1)])
def test_column_errors_are_independent_unless_shared(reduced, heading, limit):
    result = reduced(*PIPE, f"label,{heading}", *["a,1"] * 4)
    assert result.groups["flow"].limit[0] == approx(limit / 1000)


def test_equal_geometry_values_share_error(reduced):
    result = reduced(*PIPE[:1], *PIPE[2:], "label,diameter [mm] ±0.2,flow [L/s]", *["a,20,1"] * 4)
    velocity = result.groups["velocity"]
    assert velocity.limit[0] / velocity.value[0] == approx(0.02)


def test_repeated_cell_shares_error(reduced):
    result = reduced(*PIPE, "label,volume [L] ±0.2,time [s] ±0", "a,10,20", *[",,20"] * 3)
    assert result.groups["flow"].limit[0] == approx(0.2e-3 / 20)


def test_calibration_corrects_value_and_replaces_accuracy(reduced, tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text(RIG + 'scale = 1.02\noffset = "-0.1 L"\nuncertainty = "0.04 L"\ndue = 2001-01-01')
    result = reduced(*PIPE, "time,10 ± 0 s", "volume [L]", "10", rig=rig)
    assert (result.table.flow[0], result.table.flow_u[0]) == approx((10.1e-4, 0.02e-4))
    assert "2001-01-01" in get_warning_message(result, "calibration-due")
    assert "scale 1.02" in result.run.changes[0].message


def test_assumptions_list_default_instruments_and_exact_readings(reduced):
    assumptions = " ".join(reduced(*PIPE, "flow [L/s],dp [Pa]", "0.5,1500").assumptions)
    for expected_texts in ("calipers (diameter)", "thermometer (temperature)", "no instrument: flow, dp", "smooth"):
        assert expected_texts in assumptions


def test_incomplete_row_is_skipped_with_warning(reduced):
    result = reduced(*PIPE, "volume [L],time [s],dp [Pa] ±5", "10,20,1500", "10,,1500", "10,20,", "10,21,1400")
    assert result.table.row.tolist() == [6, 9]
    assert [str(warning.message) for warning in result.warnings] == [
        "row 7: left out, because time is missing.",
        "row 8: left out, because dp is missing.",
    ]


def test_value_outside_instrument_range_warns(reduced):
    result = reduced("protocol,air-friction", *PIPE[1:], "centre_velocity [m/s]", "20", "21")
    assert get_warning_message(result, "instrument-range").startswith(
        "row 7: centre_velocity is outside the range of testo-425"
    )


def test_unused_quantity_warns(reduced):
    assert "time" in get_warning_message(reduced(*PIPE, "flow [L/s],time [s]", "0.5,20"), "unused-column")


@pytest.mark.parametrize(
    ("lines", "expected_text"),
    [
        (("flow [L/s],dp [kPa]", "0.5,1500", "0.3,610"), "dp in Pa, not kPa"),
        (("flow [L/min],dp [Pa]", "0.5,1500", "0.3,610"), "flow in L/s, not L/min"),
        (("flow [L/s],h_1 [m],h_2 [m]", "0.5,350,197"), "h in mm, not m"),
        (("flow [m3/s]", "0.005", "0.5", "0.3"), "flow in L/s, not m³/s"),
        (("flow [L/s],dp [Pa]", "0.5,1500", "0.3,61000", "0.4,1000"), "row 7: the result is far"),
    ],
)
def test_implausible_result_suggests_input_error(reduced, lines, expected_text):
    assert expected_text in get_warning_message(reduced(*PIPE, *lines), "implausible")


@pytest.mark.parametrize(
    ("lines", "expected_code", "expected_row"),
    [
        ((*PIPE[:1], *PIPE[2:], "flow,1 L/s"), "missing-input", None),
        ((*PIPE, "dp [Pa]", "5"), "missing-input", None),
        ((*PIPE, "volume [L]", "5"), "missing-input", None),
        ((*PIPE, "flow [L/s],dp_1 [Pa],dp_3 [Pa]", "1,2,3"), "member-number-gap", None),
        ((*PIPE, "flow [L/s]", "1e200"), "not-computable", 6),
    ],
)
def test_engine_error_has_code_and_location(reduced, lines, expected_code, expected_row):
    with expect_error(expected_code) as raised:
        reduced(*lines)
    assert raised.value.location.file.endswith("run.csv")
    assert raised.value.location.row == expected_row


def test_missing_input_error_suggests_value(reduced):
    with expect_error("missing-input") as raised:
        reduced(*PIPE[:1], *PIPE[2:], "flow,1 L/s")
    assert raised.value.fixes == (SetValue("diameter", unit="mm"),)


def test_conflicting_inputs_error_suggests_ignoring_column(reduced):
    with expect_error("conflicting-inputs") as raised:
        reduced(*PIPE, "flow [L/s],dp [Pa]", "0.5,1500", set={"head_loss": "150 mm"})
    assert raised.value.location.row == 6
    assert raised.value.fixes == (IgnoreColumn("dp [Pa]"),)


def test_json_warning_has_options_as_data(reduced):
    warnings = reduced(*PIPE, "flow [L/s],dp [Pa]", "0.5,2.5", "0.3,1.1").to_dict()["warnings"]
    [warning] = (warning for warning in warnings if warning["code"] == "implausible")
    assert warning["fixes"] == []
    assert warning["alternatives"] == [{"name": "set", "value": "fluid=air"}]


@pytest.mark.parametrize(
    ("lines", "expectation"),
    [
        ((*PIPE[:1], *PIPE[2:], "flow,1 L/s"), expect_error("missing-input", name="diameter (pipe bore)")),
        ((*PIPE, "dp [Pa]", "5"), expect_error("missing-input", title="flow rate", match=r"volume \+ time")),
        ((*PIPE, "volume [L]", "5"), expect_error("missing-input", name="time (time)")),
        ((*PIPE, "volume [L],time [s]", "5,10", "5,0"), expect_error("no-time", {"row": 7, "header": "time [s]"})),
        (
            (*PIPE, "flow [L/s],dp_1 [Pa],dp_3 [Pa]", "1,2,3"),
            expect_error("member-number-gap", present="dp_3", missing="dp_2"),
        ),
        ((*PIPE, "flow [L/s],h_1 [mm]", "1,2"), expect_error("missing-input", name="h_2 (piezometer level 2)")),
        (
            (*PIPE, "sections,3", "flow [L/s],dp_1 [Pa],dp_2 [Pa]", "1,2,3"),
            expect_error("section-count-mismatch", {"header": "sections"}, count=2),
        ),
        (
            (*PIPE[:2], *PIPE[3:], "section_length,1 m", "flow,1 L/s"),
            expect_error("missing-input", name="sections (number of sections)"),
        ),
        ((*PIPE[:3], "temperature,293 °C", "flow,1 L/s"), expect_error("frozen-or-boiling", {"header": "temperature"})),
        ((*PIPE, "roughness,0.15 m", "flow,1 L/s"), expect_error("too-rough", {"header": "roughness"})),
        ((*PIPE, "flow [L/s]", "1e200"), expect_error("not-computable")),
    ],
)
def test_invalid_input_reports_file_and_quantities(reduced, lines, expectation):
    with expectation as raised:
        reduced(*lines)
    assert raised.value.diagnostics[0].location.file.endswith("run.csv")
