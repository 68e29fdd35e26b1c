import math

import pytest

import labrig
from tests.assertions import expect_error
from tests.experiments.helpers import get_warning_codes

CONSTANTS = ("protocol,pitot-traverse", "diameter,100 ± 0 mm", "temperature,20 °C")
HEADER = "radius [mm] ±0,local_velocity [m/s] ±0"
RADII = (-47, -42, -35, -25, -13, 0, 13, 25, 35, 42, 47)


def build_rows(radii=RADII, n=7, tilt=0.0):
    return [f"{r},{2 * (1 - abs(r) / 50) ** (1 / n) * (1 + tilt * r / 50)}" for r in radii]


@pytest.mark.parametrize("n", [5, 7, 10])
@pytest.mark.parametrize("radii", [RADII, RADII[5:], (0, 20, 40), (-45, -30, -10, 10, 30, 45), (*RADII[2:], 50)])
def test_integration_error_bounds_exact_mean(reduced, radii, n):
    result = reduced(*CONSTANTS, HEADER, *build_rows(radii, n))
    exact = 2 * n**2 / ((n + 1) * (2 * n + 1))
    velocity, ratio = result.groups["velocity"], result.groups["velocity_ratio"]
    assert abs(velocity.value[0] - 2 * exact) == pytest.approx(velocity.u[0], rel=0.1)
    assert abs(ratio.value[0] - exact) < ratio.U95[0]
    assert result.fits[0].parameters["n"].value[0] == pytest.approx(n)


def test_mean_is_independent_of_order_tilt_and_wall_zeros(reduced):
    plain = reduced(*CONSTANTS, HEADER, *build_rows()).groups["velocity"].value
    tilted = build_rows(tilt=0.05)
    for lines in (tilted, tilted[::2] + tilted[1::2], ["-50,0", *tilted, "50,0"]):
        assert reduced(*CONSTANTS, HEADER, *lines).groups["velocity"].value == pytest.approx(plain)


def test_parabola_is_integrated_exactly(reduced):
    oil = ("protocol,pitot-traverse", "diameter,100 mm", "density,900 kg/m3", "viscosity,0.2 Pa·s")
    lines = [f"{50 - r},{900 / 2 * (2 * (1 - (r / 50) ** 2) / 0.98) ** 2}" for r in (50, *RADII)]
    result = reduced(*oil, "pitot_coefficient,0.98", "wall_distance [mm],dp [Pa]", *lines)
    assert result.groups["flow"].value[0] == pytest.approx(math.pi * 0.05**2)
    assert [(check.expected, check.verdict) for check in result.checks] == [(0.5, "agrees")]
    assert [fit.name for fit in result.fits] == ["parabola"]


@pytest.mark.parametrize(("flow", "verdict"), [(12.8, "agrees"), (15, "disagrees")])
def test_given_flow_is_compared_with_traverse(reduced, flow, verdict):
    result = reduced(*CONSTANTS, f"flow,{flow} ± 0.1 L/s", HEADER, *build_rows())
    check = next(check for check in result.checks if check.reference == "metered-flow")
    assert check.value == pytest.approx(2 * 49 / 60 * math.pi * 0.05**2, rel=0.005)
    assert (check.expected, check.verdict) == (pytest.approx(flow / 1000), verdict)


def test_partial_traverse_has_local_results(reduced):
    result = reduced(*CONSTANTS, HEADER, *build_rows()[:2])
    assert (result.result_names[:2], get_warning_codes(result)) == (["radius", "local_velocity"], {"few-stations"})
    assert "velocity" not in result.result_names


def test_saved_velocity_ratio_replaces_assumed_one(reduced, tmp_path):
    lines = [f"{n},{row}" for n in (6, 9) for row in build_rows(n=n)]
    traverses = reduced(*CONSTANTS, f"label,{HEADER}", *lines)
    labrig.save_to_rig(traverses, tmp_path / "rig.toml")
    pipe = ("protocol,air-friction", "diameter,100 ± 0 mm", "length,4 ± 0 m", "temperature,20 ± 0 °C")
    run = (*pipe, "centre_velocity [m/s] ±0,dp [Pa] ±0", "30,250")
    assumed, measured = reduced(*run), reduced(*run, rig=tmp_path / "rig.toml")
    low, high = traverses.groups["velocity_ratio"].value
    before, after = (result.points["friction_factor"] for result in (assumed, measured))
    assert after.value[0] / before.value[0] == pytest.approx((2 * 0.813 / (low + high)) ** 2, rel=1e-3)
    assert after.limit[0] / after.value[0] == pytest.approx(2 * (high - low) / (high + low), rel=0.05)
    assert [any("0.813" in text for text in result.assumptions) for result in (assumed, measured)] == [True, False]


def test_input_errors_are_reported(reduced):
    from_the_wall = [f"{y},{2 * (y / 50) ** (1 / 7)}" for y in (2, 10, 25, 40, 50)]
    assert "implausible" in get_warning_codes(reduced(*CONSTANTS, HEADER, *from_the_wall))
    assert "uneven-sides" in get_warning_codes(reduced(*CONSTANTS, HEADER, *build_rows(tilt=0.3)))
    assert "far-from-wall" in get_warning_codes(reduced(*CONSTANTS, HEADER, *build_rows((0, 10, 25))))
    with expect_error("column-of-air"):
        reduced(*CONSTANTS, "fluid,air", "radius [mm],head_loss [mm]", "0,12")
    with expect_error("outside-the-pipe"):
        reduced(*CONSTANTS, HEADER, "0,2", "80,1")
    with expect_error("negative-reading"):
        reduced(*CONSTANTS, "radius [mm],dp [Pa]", "0,-200")


@pytest.mark.parametrize(
    "given", [["mass_flow,12.777 kg/s"], ["level_rise,128 mm", "time,5 s", "measuring_tank_area,0.5 m2"]]
)
def test_mass_flow_and_level_rise_are_compared_with_traverse(reduced, given):
    [check] = (
        check
        for check in reduced(*CONSTANTS, *given, HEADER, *build_rows()).checks
        if check.reference == "metered-flow"
    )
    assert (check.expected, check.verdict) == (pytest.approx(0.0128, rel=1e-4), "agrees")
