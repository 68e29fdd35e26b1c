import math

import pytest
from fluids.open_flow import Q_weir_rectangular_full_Rehbock
from GTC import type_b, ureal

import labrig
from tests.assertions import expect_error
from tests.experiments.helpers import get_warning_codes

ROOT_2G = math.sqrt(2 * 9.80665)
HEADS = (0.02, 0.03, 0.04, 0.05, 0.06)


def compute_v_notch_flow(head):
    return 8 / 15 * ROOT_2G * head**2.5


def compute_rectangle_flow(head):
    return 2 / 3 * ROOT_2G * 0.05 * head**1.5


def test_full_width_weir_matches_fluids_and_gtc(reduced):
    flow = Q_weir_rectangular_full_Rehbock(0.12, 0.4, 0.5)
    geometry = ("protocol,weir", "width,0.5 ± 0.001 m", "channel_width,0.5 m", "crest_height,0.4 m")
    result = reduced(*geometry, "head [m] ±0.0003,flow [m3/s] ±0.0002", f"0.12,{flow}")
    q, b, h = (ureal(value, type_b.uniform(limit)) for value, limit in ((flow, 2e-4), (0.5, 1e-3), (0.12, 3e-4)))
    expected, actual = q / (2 / 3 * ROOT_2G * b * h**1.5), result.points["weir_coefficient"]
    assert (actual.value[0], actual.u[0]) == pytest.approx((expected.x, expected.u))
    check = next(check for check in result.checks if check.reference == "rehbock")
    assert (check.verdict, check.expected) == ("agrees", pytest.approx(expected.x, rel=1e-3))


def test_fit_and_reference_are_separate_per_notch(reduced):
    rows = [f"V-notch,{h},{0.6 * compute_v_notch_flow(h)}" for h in HEADS] + [
        f"rect,{h},{0.62 * compute_rectangle_flow(h)}" for h in HEADS
    ]
    result = reduced("protocol,weir", "width,50 mm", "notch_angle,90°", "notch,head [m],flow [m3/s]", "rect,0,0", *rows)
    exponents = {fit.keys["notch"]: (fit.parameters["n"].value[0], fit.published["n"]) for fit in result.fits}
    assert exponents == {"v": pytest.approx((2.5, 2.5)), "rectangular": pytest.approx((1.5, 1.5))}
    textbook = [check.expected for check in result.checks if check.reference == "textbook-weir"]
    assert sorted(textbook) == pytest.approx([0.6] * 5 + [0.62] * 5)
    assert result.fits[0].get_parameter_quantity("C").unit.scale == 1  # the m^n of its unit is not "min"


def test_gauge_zero_offset_is_detected(reduced):
    rows = [f"{h + 0.004},{0.6 * compute_v_notch_flow(h)}" for h in HEADS]
    result = reduced("protocol,weir", "notch_angle,90°", "head [m],flow [m3/s]", *rows)
    assert result.fits[1].parameters["H0"].value[0] == pytest.approx(0.004)
    assert any("read 4 mm" in warning.message for warning in result.warnings if warning.code == "gauge-zero")


@pytest.mark.parametrize(("angle", "read", "code"), [(45, 0.03, "implausible"), (90, 0.014, "clinging-nappe")])
def test_input_errors_warn(reduced, angle, read, code):
    lines = ("protocol,weir", f"notch_angle,{angle}°", "crest_height,80 mm", "head [m],flow [m3/s]")
    assert code in get_warning_codes(reduced(*lines, f"{read},{0.6 * compute_v_notch_flow(0.03)}"))


def test_head_from_floor_requires_crest_subtraction(reduced):
    lines = (
        "protocol,weir",
        "notch_angle,90°",
        "crest_height,80 mm",
        "head [m],flow [m3/s]",
        f"0.11,{0.6 * compute_v_notch_flow(0.03)}",
    )
    with expect_error("head-from-floor"):
        reduced(*lines)
    result = reduced(*lines, columns={"head": "level [m]"}, let="head = level - crest_height")
    assert result.table.weir_coefficient[0] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        (["width,300 mm", "channel_width,200 mm"], "wider-than-channel"),
        (["notch_angle,90 rad"], "flat-notch"),
        (["notch,v", "width,50 mm"], "missing-input"),
        (["width,50 mm", "notch_angle,90°"], "missing-input"),
    ],
)
def test_impossible_input_is_rejected(reduced, lines, code):
    with expect_error(code):
        reduced("protocol,weir", *lines, "head [mm],flow [L/s]", "30,0.2")


def test_format_1_file_shadows_later_built_in_names(write_sheet):
    own = (
        "format = 1",
        'title = "Our flume"',
        'method = "formulas"',
        'quantities = ["head", "flow"]',
        'own.width = { title = "wetted area", symbol = "w", unit = "m2" }',
        'own.speed = { title = "speed", symbol = "c", unit = "m/s", formula = "flow / width" }',
        'own.froude = { title = "Froude number", symbol = "Fr", formula = "speed / sqrt(gravity * head)" }',
    )
    write_sheet(*own, name="weir.toml")
    for name in ("weir", "weir.toml"):
        result = labrig.reduce(write_sheet(f"protocol,{name}", "width [m2],head [m],flow [L/s]", "0.02,0.1,10"))
        assert result.protocol.title == "Our flume"
        assert result.points["froude"].value[0] == pytest.approx(0.5 / math.sqrt(0.980665))


@pytest.mark.parametrize(
    ("channel_width", "head", "expected_verdict"),
    [(1.0, 0.15, "agrees"), (0.8, 0.15, "out-of-range"), (1.0, 0.22, "out-of-range")],
)
def test_kindsvater_shen_requires_wide_channel(reduced, channel_width, head, expected_verdict):
    geometry = ("protocol,weir", "notch_angle,90 ± 0.3 °", "crest_height,0.6 m", f"channel_width,{channel_width} m")
    result = reduced(*geometry, "head [m],flow [m3/s] ±0.00002", f"{head},{0.585 * compute_v_notch_flow(head)}")
    assert [check.verdict for check in result.checks if check.reference == "kindsvater-shen"] == [expected_verdict]
