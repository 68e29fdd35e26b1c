import math

import numpy as np
import pytest
from GTC import type_b, ureal

from tests.assertions import expect_error
from tests.experiments.helpers import get_warning_codes

G = 9.80665
CONSTANTS = ("protocol,pump", "density,1000 ± 0 kg/m3")
HEADER = "speed [rpm],flow [L/s],suction_pressure [kPa],discharge_pressure [kPa],power [W]"


def iter_curve_rows(speed, head=lambda x: 18 - 4 * x**2, flows=(0, 0.3, 0.6, 0.9, 1.2, 1.5)):
    """Its best efficiency is 60 %, at 1.1 L/s for 2900 rpm."""
    n = speed / 2900
    for x in flows:
        power = G * head(x) * n**3 * 1.1**2 / (0.6 * (2.2 - x))
        yield f"{speed},{x * n},-5,{G * head(x) * n**2 - 5},{power}"


def test_head_and_efficiency_match_gtc(reduced):
    rig = ("suction_diameter,32 ± 0.1 mm", "discharge_diameter,20 ± 0.1 mm", "gauge_height,0.25 ± 0.01 m")
    header = "flow [L/s] ±0.02,suction_vacuum [kPa] ±1,discharge_pressure [kPa] ±2,torque [N·m] ±0.01,speed [rpm] ±10"
    result = reduced(*CONSTANTS, *rig, "rated_speed,2900 rpm", header, "1.2,16,99,0.9,2850")
    readings = (
        (1.2e-3, 2e-5),
        (16e3, 1e3),
        (99e3, 2e3),
        (0.9, 0.01),
        (2850, 10),
        (0.032, 1e-4),
        (0.02, 1e-4),
        (0.25, 0.01),
    )
    q, vacuum, out, torque, rpm, inlet, outlet, height = (
        ureal(value, type_b.uniform(limit)) for value, limit in readings
    )
    head = (out + vacuum) / (1000 * G) + height + 8 * q**2 / (math.pi**2 * G) * (outlet**-4 - inlet**-4)
    efficiency = 1000 * G * q * head / (torque * rpm * math.pi / 30)
    for name, value in {"pump_head": head, "efficiency": efficiency, "rated_head": head * (2900 / rpm) ** 2}.items():
        assert (result.points[name].value[0], result.points[name].u[0]) == pytest.approx((value.x, value.u))
    assert not result.warnings


def test_fits_are_separate_per_speed(reduced):
    result = reduced(*CONSTANTS, HEADER, *iter_curve_rows(2900), *iter_curve_rows(1450))
    actual = {
        (fit.name, fit.keys["label"]): [value.value[0] for value in fit.parameters.values()] for fit in result.fits
    }
    assert actual["head-curve", "1450 rpm"] == pytest.approx([4.5, 0, -4e6], abs=1e-6)
    assert actual["best-efficiency", "2900 rpm"] == pytest.approx([0.6, 1.1e-3])
    assert [check.verdict for check in result.checks] == ["agrees", "agrees"]
    assert any("its motor together" in text for text in result.assumptions)


def test_crossing_curves_fail_affinity_check(reduced):
    level = np.mean([18 - 4 * x**2 for x in (0, 0.3, 0.6, 0.9, 1.2, 1.5)])
    result = reduced(*CONSTANTS, HEADER, *iter_curve_rows(2900), *iter_curve_rows(2200, lambda x: level))
    assert [check.verdict for check in result.checks] == ["disagrees", "disagrees"]


def test_point_number_labels_do_not_split_curve(reduced):
    result = reduced(*CONSTANTS, f"label,{HEADER}", *(f"p{i},{row}" for i, row in enumerate(iter_curve_rows(2900))))
    assert [fit.point_count for fit in result.fits] == [6, 6]


def test_best_efficiency_outside_flow_range_warns(reduced):
    assert "best-point-outside" in get_warning_codes(
        reduced(*CONSTANTS, HEADER, *iter_curve_rows(2900, flows=(0, 0.2, 0.4, 0.6)))
    )


def test_shut_valve_needs_no_time_and_power_is_optional(reduced):
    result = reduced(*CONSTANTS, "volume [L],time [s],dp [kPa]", "0,,98.0665", "0,0,98.0665", "10,10,49.03325")
    assert result.points["pump_head"].value == pytest.approx([10, 10, 5])
    assert result.points["flow"].value == pytest.approx([0, 0, 1e-3])


@pytest.mark.parametrize(
    ("rows", "code"),
    [
        (["2900,1,-10,150,0.3"], "implausible"),
        (["2900,1,150,-10,300"], "implausible"),
    ],
)
def test_input_errors_warn(reduced, rows, code):
    assert code in get_warning_codes(reduced(*CONSTANTS, HEADER, *rows))


def test_rising_suction_pressure_requires_explicit_sign(reduced):
    lines = (*CONSTANTS, HEADER, "2900,0,4,170,200", "2900,0.6,12,150,240", "2900,1.2,30,100,270")
    with expect_error("vacuum-sign"):
        reduced(*lines)
    result = reduced(*lines, let="pressure_rise = discharge_pressure + suction_pressure")
    assert result.table.pressure_rise.tolist() == pytest.approx([174e3, 162e3, 130e3])


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        ([HEADER, "2900,1,-160,100,300"], "below-vacuum"),
        (["suction_diameter,32 mm", HEADER, "2900,1,-5,99,300"], "missing-input"),
    ],
)
def test_impossible_input_is_rejected(reduced, lines, code):
    with expect_error(code):
        reduced(*CONSTANTS, *lines)


def test_negative_column_ending_in_zero_is_not_total_row(reduced):
    head = "flow [L/s],suction_pressure [kPa],discharge_pressure [kPa]"
    result = reduced("protocol,pump", "temperature,20 °C", "", head, "1,-5,170", "2,-10,120", ",0,200")
    assert len(result.table) == 3 and "repeated-cells" in [warning.code for warning in result.warnings]
