import math

import pytest
from GTC import type_b, ureal

from tests.experiments.helpers import get_warning_codes

TUBE = ("protocol,tube-viscosity", "diameter,2 mm", "length,0.8 m")
WATER_AT_20, DENSITY = 1001.596e-6, 998.2072  # IAPWS


def format_row(reynolds, minor_loss=0):
    velocity = reynolds * WATER_AT_20 / (DENSITY * 0.002)
    friction = 64 / reynolds if reynolds < 2300 else 0.3164 / reynolds**0.25
    return f"{velocity * math.pi * 1e-6},{(friction * 400 + minor_loss) * DENSITY * velocity**2 / 2}"


def test_oil_viscosity_matches_gtc(reduced):
    lines = ("diameter,4 ± 0.02 mm", "length,500 ± 1 mm", "density,872 ± 2 kg/m3", "temperature,120 °C")
    result = reduced(TUBE[0], *lines, "flow [mL/s] ±0.01,head_loss [mm] ±1", "0.6,600")
    readings = ((0.004, 2e-5), (0.5, 1e-3), (872, 2), (6e-7, 1e-8), (0.6, 1e-3))
    d, length, density, flow, head = (ureal(value, type_b.uniform(limit)) for value, limit in readings)
    expected = math.pi * d**4 * density * 9.80665 * head / (128 * length * flow)
    actual = result.points["measured_viscosity"]
    assert (actual.value[0], actual.u[0]) == pytest.approx((expected.x, expected.u))
    assert result.table.reynolds[0] == pytest.approx((4 * density * flow / (math.pi * d * expected)).x)
    assert not result.checks and "fluid-range" not in get_warning_codes(result)


def test_turbulent_points_are_excluded_from_fit_mean_and_verdict(reduced):
    result = reduced(
        *TUBE, "temperature,20 °C", "flow [m3/s],dp [Pa]", *map(format_row, (400, 900, 1500, 2200, 4000, 9000))
    )
    assert result.fits[0].parameters["viscosity"].value[0] == pytest.approx(WATER_AT_20, rel=1e-4)
    assert result.groups["laminar_viscosity"].value[0] == pytest.approx(WATER_AT_20, rel=1e-4)
    assert result.groups["departure_reynolds"].value[0] == pytest.approx(4000, rel=1e-3)
    assert [check.verdict for check in result.checks] == ["agrees", *["out-of-range"] * 3]
    assert {"not-laminar", "leaves-the-line"} <= get_warning_codes(result)


def test_end_loss_is_subtracted_only_if_given(reduced):
    lines = (*TUBE, "temperature,20 °C", "flow [m3/s],dp [Pa]", format_row(1500, minor_loss=2.3))
    assert reduced(*lines).table.measured_viscosity[0] == pytest.approx(WATER_AT_20 * (1 + 2.3 * 1500 / 25600))
    assert reduced(*lines, set={"minor_loss": 2.3}).table.measured_viscosity[0] == pytest.approx(WATER_AT_20, rel=1e-4)


def test_viscosity_in_sheet_is_not_used_as_reference(reduced):
    result = reduced(*TUBE, "temperature,20 °C", "η,1.4 mPa·s", "flow [m3/s],dp [Pa]", format_row(900))
    assert result.checks[0].expected == pytest.approx(WATER_AT_20, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "code"), [({"diameter": "1 mm"}, "implausible"), ({"length": "0.1 m"}, "entrance-length")]
)
def test_input_errors_warn(reduced, given, code):
    assert code in get_warning_codes(
        reduced(*TUBE, "temperature,20 °C", "flow [m3/s],dp [Pa]", format_row(900), set=given)
    )
