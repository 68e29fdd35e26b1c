import math

import pytest
from GTC import type_b, ureal

from tests.assertions import expect_error
from tests.experiments.helpers import get_warning_codes

BORES = ("protocol,bernoulli", "diameter_1,25 ± 0.1 mm", "diameter_2,10 ± 0.1 mm", "diameter_3,20 ± 0.1 mm")
HEADER = "flow [L/s] ±0.001,h_1 [mm] ±1,h_2 [mm] ±1,h_3 [mm] ±1"


def test_energy_line_matches_gtc(reduced):
    result = reduced(*BORES, HEADER, "0.14,296,131,240")
    flow = ureal(1.4e-4, type_b.uniform(1e-6))
    speeds = [4 * flow / (math.pi * ureal(d, type_b.uniform(1e-4)) ** 2) for d in (0.025, 0.01, 0.02)]
    heads = [v**2 / (2 * 9.80665) for v in speeds]
    energy = [ureal(h, type_b.uniform(1e-3)) + k for h, k in zip((0.296, 0.131, 0.24), heads, strict=True)]
    for name, value in {"energy_head_2": energy[1], "head_loss": energy[0] - energy[2]}.items():
        assert (result.points[name].value[0], result.points[name].u[0]) == pytest.approx((value.x, value.u))
    [check] = result.checks
    assert (check.value, check.expected) == pytest.approx((0.165, (heads[1] - heads[0]).x))
    assert (check.verdict, get_warning_codes(result)) == ("agrees", set())


def test_areas_replace_bores_and_total_head_gives_velocity(reduced):
    areas = ("protocol,bernoulli", "area_1,4 cm2", "area_2,1 cm2")
    result = reduced(*areas, "flow [L/s],h_1 [mm],h_2 [mm],total_head_1 [mm],total_head_2 [mm]", "0.1,300,250,304,302")
    assert result.points["velocity_2"].value[0] == pytest.approx(1)
    assert result.points["pitot_velocity_2"].value[0] == pytest.approx(math.sqrt(2 * 9.80665 * 0.052))


@pytest.mark.parametrize(("levels", "gains"), [("296,140,240", False), ("296,160,240", True), ("296,131,295", True)])
def test_energy_gain_warns_only_beyond_uncertainty(reduced, levels, gains):
    assert ("energy-gain" in get_warning_codes(reduced(*BORES, HEADER, f"0.14,{levels}"))) == gains


def test_row_per_tap_layout_matches_row_per_point_layout(reduced):
    wide = reduced(*BORES, HEADER, "0.14,296,131,240", "0.1,280,196,250")
    header = "Tapping,Flow (L/s) ±0.001,Diameter (mm) ±0.1,Static head (mm) ±1"
    rows = ["1,0.14,25,296", "2,0.14,10,131", "3,0.14,20,240", "1,0.1,25,280", "2,,10,196", "3,,20,250"]
    tall = reduced(BORES[0], "", header, *rows)
    for name in ("energy_head_2", "head_loss"):
        assert tall.points[name].value == pytest.approx(wide.points[name].value)
        assert tall.points[name].u == pytest.approx(wide.points[name].u)
    with expect_error("unequal-tap-counts") as raised:
        reduced(BORES[0], "", header, *rows[:-1])
    assert raised.value.location.row == 7


def test_level_without_bore_is_rejected(reduced):
    with expect_error("missing-input") as raised:
        reduced(*BORES[:3], HEADER, "0.14,296,131,240")
    assert [fix.name for fix in raised.value.fixes] == ["diameter_3"]


def test_incomplete_row_warning_names_missing_reading(reduced):
    duct = ("protocol,bernoulli", "diameter_1,25 mm", "diameter_2,10 mm", "diameter_3,25 mm")
    rows = ("0.15,300,110,", "0.15,300,,250", "0.15,300,110,250")
    result = reduced(*duct, "flow [L/s],h_1 [mm],h_2 [mm],h_3 [mm]", *rows)
    messages = [warning.message for warning in result.warnings if warning.code == "incomplete-row"]
    assert messages == ["row 6: left out, because h_3 is missing.", "row 7: left out, because h_2 is missing."]
