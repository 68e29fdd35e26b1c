"""One flow in one pipe gives the same friction factor, however a lab measured it."""

import math

import pytest
from pytest import approx

from tests.assertions import expect_error

BORE, LENGTH, DENSITY, VELOCITY, FACTOR = 0.02, 2.0, 900.0, 1.5, 0.03
FLOW, DYNAMIC = VELOCITY * math.pi * BORE**2 / 4, DENSITY * VELOCITY**2 / 2
DROP = FACTOR * LENGTH / BORE * DYNAMIC
PIPE = ("protocol,water-friction", "diameter,20 mm", "length,2 m", "density,900 kg/m3", "viscosity,1 mPa·s")


@pytest.mark.parametrize(
    "readings",
    [
        {"mass_flow [kg/s]": FLOW * DENSITY, "dp [Pa]": DROP},
        {"flow [m3/s]": FLOW, "pressure_1 [Pa]": 5000 + DROP, "pressure_2 [Pa]": 5000},
        {"flow [m3/s]": FLOW, "pressure_gradient [Pa/m]": DROP / LENGTH},
        {"flow [m3/s]": FLOW, "wall_shear [Pa]": FACTOR * DYNAMIC / 4},
        {"flow [m3/s]": FLOW, "dp [Pa]": DROP + 1.7 * DYNAMIC, "minor_loss": 1.7},
    ],
    ids=lambda readings: " ".join(readings),
)
def test_input_alternatives_give_same_friction_factor(reduced, readings):
    result = reduced(*PIPE, "", ",".join(readings), ",".join(map(str, readings.values())))
    assert result.table.friction_factor[0] == approx(FACTOR)


def test_zero_flow_row_is_skipped_with_warning(reduced):
    result = reduced(*PIPE, "", "flow [m3/s],dp [Pa]", "0,0", f"{FLOW},{DROP}")
    assert result.table.friction_factor.tolist() == approx([FACTOR])
    assert "zero-flow" in [warning.code for warning in result.warnings]


def test_run_selects_fluid(reduced):
    rows = ("protocol,water-friction", "diameter,20 mm", "length,2 m", "temperature,20 °C", "", "flow [L/s]", "1")
    assert reduced(*rows, set={"fluid": "air"}).table.density[0] == approx(353 / 293.15)
    with expect_error("other-fluid"):
        reduced(*rows, set={"fluid": "glycerol"})


def test_prediction_with_unparsed_pressure_column_is_critical_warning(reduced):
    result = reduced(*PIPE, "", "flow [L/s],gauge X [kPa]", "0.4,3", "0.5,4")
    assert [alert.code for alert in result.alerts] == ["prediction"]
    assert "gauge X" in result.alerts[0].message
