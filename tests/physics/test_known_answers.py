"""A known answer for each formula of fluids, friction and grids, precise enough to detect a typo in any constant.

The long numbers are the published formulas, worked to 50 digits with the calculator bc. That the formulas describe
real fluids and grids is for test_correlations.py to show.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.constants import g
from scipy.integrate import quad

from labrig.formula.parser import parse_formula
from labrig.physics import fluids, friction, grids
from labrig.protocol.loader import load_protocol

PUBLISHED = [
    (fluids.air_density, (27,), 1.17607862735299017),
    (fluids.air_viscosity, (27,), 1.84511e-5),
    (fluids.saturation_pressure, (27,), 3567.93782632941794),
    (fluids.vapour_fraction, (0.8, 3500, 95000, 27), 0.0295919102315789474),
    (fluids.compressibility, (95000, 27, 0.03), 0.999638507631135041),
    (fluids.moist_air_density, (95000, 27, 0.03, 0.9996), 1.09056402183531266),
    (fluids.water_density, (60,), 983.178384831493301),
    (fluids.water_viscosity, (5,), 0.00151819834187201145),
    (friction.laminar, (1600,), 0.04),
    (friction.blasius, (160_000,), 0.01582),
    (friction.altshul, (68_000, 0.0006), 0.022),
    (grids.grid_loss_2016, (0.16,), 56.3027078428795891),
    (grids.grid_loss_2017, (0.16,), 53.3027078428795891),
    (grids.grid_loss_by_linear_porosity, (0.64,), 139.744),
    (grids.perforated_plate_loss, (0.16,), 47.11975),
    (grids.grid_relative_flow, (1.5, 0.16), 0.211661742672453884),
    (grids.grid_relative_permeability, (0.16,), 3.2e-6),
    (grids.idelchik_pipe, (0.16,), 88.1548846147080450),
    (grids.idelchik_exit, (0.16,), 106.933051150843360),
]
# The grid is the 2016 paper's plate with four holes of 5 mm, in a pipe of 25 mm.
GRID = {"holes": 4, "hole_diameter": 0.005, "diameter": 0.025, "reynolds": 8000, "porosity": 0.16, "area": 5e-4}
GRID |= {
    "gravity": 10,
    "flow": 3e-4,
    "head": 0.8,
    "discharge_coefficient": 0.2,
    "zeta_0": 3,
    "zeta_f": 24,
    "zeta_c": 25,
}
GRID |= {"thickness": 0.002, "filtration_coefficient": 0.04, "viscosity": 0.001, "density": 1000, "zeta_c": 25}
DEFINITIONS = {"porosity": 0.16, "linear_porosity": 0.8, "grid_hydraulic_diameter": 0.005, "hole_reynolds": 10_000}
DEFINITIONS |= {"discharge_coefficient": 0.15, "zeta_f": 24, "relative_flow": 0.4}
DEFINITIONS |= {"filtration_coefficient": 0.04, "permeability": 4e-9}


def evaluate_protocol_rule(protocol, name, values):
    return parse_formula(load_protocol(protocol).derivation_rules[name][-1].formula).evaluate(values)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_grid_definition_matches_known_value(name):
    assert evaluate_protocol_rule("constant-head", name, GRID) == approx(DEFINITIONS[name], rel=1e-13)


@pytest.mark.parametrize(
    ("function", "arguments", "expected"), [pytest.param(*row, id=row[0].__name__) for row in PUBLISHED]
)
def test_correlation_matches_known_value(function, arguments, expected):
    assert function(*arguments) == approx(expected, rel=1e-13, abs=0)


def test_standard_gravity_matches_scipy():
    assert g == fluids.STANDARD_GRAVITY


def test_drain_down_recovers_discharge_coefficient():
    time = quad(lambda head: 0.2 / (0.15 * 5e-4 * np.sqrt(2 * g * head)), 0.4, 0.9)[0]
    tank = {"tank_area": 0.2, "head_start": 0.9, "head_end": 0.4, "area": 5e-4, "time": time, "gravity": g}
    assert evaluate_protocol_rule("drain-down", "discharge_coefficient", tank) == approx(0.15)
