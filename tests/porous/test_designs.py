"""Whole designs through labrig.solve_porous: keys, uncertainty, sizing and piezometers."""

from math import acosh, cosh, pi, sqrt, tanh

import GTC
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labrig.api.analysis import reduce
from labrig.api.porous import solve_porous
from labrig.core.diagnostics import InputError
from labrig.core.resources import get_data_directory
from labrig.uncertainty.fitting import compute_correlation
from tests.assertions import expect_error

G = 9.80665
EXACT = {
    "mode": "collect",
    "length": "3 m",
    "diameter": "0.2 m",
    "flow": "40 L/s",
    "wall_coefficient": 600,
    "wall_exponent": 2,
    "friction_factor": 0,
}
PART_FULL = {"diameter": "0.3 m", "flow": "25 L/s", "wall_coefficient": 400, "wall_exponent": 1.5}
C = sqrt(2) * 4 * 3 / 0.2 / sqrt(2 * G * 600)


def solve_with(**changes):
    return solve_porous(**EXACT | changes)


def get_warning_codes(result):
    return [notice.code for notice in result.warnings]


def compute_exact_wall_head(position):
    return (0.04 / (pi * 0.01) / tanh(C)) ** 2 / G * (cosh(C * position / 3) / cosh(C)) ** 2


@pytest.mark.parametrize(("mode", "momentum"), [("collect", 2), ("distribute", 1), (" Distribute", 1)])
def test_default_momentum_is_listed_as_assumption(mode, momentum):
    result = solve_with(mode=mode)
    assert result.wall_head_open == solve_with(mode=mode, momentum=momentum).wall_head_open
    assert f"momentum is {momentum}" in result.assumptions[0]


@pytest.mark.parametrize("chezy", [50, "50", "50 m^0.5/s", "50 m^(1/2)/s", "50 m½/s", "50,0 м0,5/с", "50 ± 2 √m/s"])
def test_chezy_unit_is_optional(chezy):
    expected = solve_with(friction_factor=8 * G / 50**2).wall_head_open
    assert solve_with(friction_factor=None, chezy=chezy).wall_head_open == pytest.approx(expected)


def test_units_and_numpy_numbers_are_equivalent():
    other = solve_with(
        length="300,0 cm", diameter="200 мм", flow="144 m³/h", wall_exponent=np.float64(2), segments=np.int64(200)
    )
    assert other.wall_head_open == pytest.approx(compute_exact_wall_head(3), rel=1e-5)


def test_table_starts_at_closed_end():
    table = solve_with().table
    assert table["wall_head"].to_numpy() == pytest.approx(
        [compute_exact_wall_head(x) for x in table["position"]], rel=1e-5
    )
    assert (table["head"] == -table["wall_head"]).all()
    assert table["flow"].iloc[[0, -1]].tolist() == pytest.approx([0, 0.04])
    assert np.trapezoid(table["wall_flow"], table["position"]) == pytest.approx(0.04, rel=1e-5)


TAP = {"position": "1 m", "level": "0.7 m"}


@pytest.mark.parametrize(
    ("changes", "expectation"),
    [
        ({"lenght": "3 m", "length": None}, expect_error("unknown-key", {"key": "lenght"}, suggestion="length")),
        ({"mode": None}, expect_error("missing-key", {"key": "mode"})),
        ({"mode": "drain"}, expect_error("invalid-value", {"key": "mode"}, match="collect")),
        ({"length": 3}, expect_error("missing-unit", {"key": "length"})),
        ({"length": "-3 m"}, expect_error("value-out-of-bounds", {"key": "length"}, rule="at least 0.001 m")),
        ({"length": True}, expect_error("invalid-value", {"key": "length"}, match="string")),
        ({"length": "3 ± 3 m"}, expect_error("excessive-limit", {"key": "length"})),
        ({"flow": "40 m"}, expect_error("wrong-unit-dimension", {"key": "flow"}, other="length")),
        ({"flow": "0 L/s"}, expect_error("value-out-of-bounds", {"key": "flow"}, rule="at least 1e-09 L/s")),
        (
            {"diameter": None},
            expect_error("missing-key", {"key": "diameter"}, alternatives="diameter; diameter_closed + diameter_open"),
        ),
        ({"diameter": None, "diameter_open": "0.2 m"}, expect_error("missing-key", {"key": "diameter_closed"})),
        ({"diameter_open": "0.2 m"}, expect_error("conflicting-keys", {"key": "diameter_open"})),
        ({"wall_exponent": 2.01}, expect_error("value-out-of-bounds", {"key": "wall_exponent"}, rule="at most 2")),
        ({"wall_exponent": 0.99}, expect_error("value-out-of-bounds", {"key": "wall_exponent"}, rule="at least 1")),
        ({"wall_exponent": None}, expect_error("missing-key", {"key": "wall_exponent"})),
        ({"wall_coefficient": float("nan")}, expect_error("not-a-number", {"key": "wall_coefficient"})),
        ({"wall_run": "wall.csv"}, expect_error("conflicting-keys", {"key": "wall_run"})),
        (
            {"friction_factor": None},
            expect_error("missing-key", {"key": "friction_factor"}, alternatives="friction_factor; roughness; chezy"),
        ),
        (
            {"friction_factor": -0.01},
            expect_error("value-out-of-bounds", {"key": "friction_factor"}, rule="at least 0"),
        ),
        ({"chezy": 50}, expect_error("conflicting-keys", {"key": "chezy"}, key="friction_factor")),
        (
            {"friction_factor": None, "chezy": "90 ft^0.5/s"},
            expect_error("unknown-unit", {"key": "chezy"}, unit="ft^0.5/s"),
        ),
        ({"friction_factor": None, "roughness": "1 mm"}, expect_error("missing-key", {"key": "temperature"})),
        (
            {"friction_factor": None, "roughness": "0.15 m", "temperature": "9 °C"},
            expect_error("excessive-roughness", {"key": "roughness"}),
        ),
        (
            {"friction_factor": None, "roughness": 0, "temperature": "293 °C"},
            expect_error("value-out-of-bounds", {"key": "temperature"}, rule="at most 100 °C"),
        ),
        (
            {"mode": "distribute", "outlet_depth": "0.1 m"},
            expect_error("part-full-distributor", {"key": "outlet_depth"}),
        ),
        ({"segments": 0}, expect_error("invalid-value", {"key": "segments"}, match="greater than")),
        ({"segments": 2.5}, expect_error("invalid-value", {"key": "segments"}, match="integer")),
        ({"segments": 10**9}, expect_error("invalid-value", {"key": "segments"}, match="less than")),
        ({"target_nonuniformity": 0.1}, expect_error("invalid-target", {"key": "target_nonuniformity"})),
        ({"vary": "taper"}, expect_error("missing-target", {"key": "vary"})),
        (
            {"measured": {"piezometers": [TAP]}},
            expect_error("single-piezometer", {"key": "measured"}, key="outside_level"),
        ),
        (
            {"measured": {"piezometers": [TAP]}, "target_nonuniformity": 1.1},
            expect_error("conflicting-keys", {"key": "measured"}, match="as built"),
        ),
        (
            {"measured": {"piezometers": [TAP, TAP | {"position": "4 m"}]}},
            expect_error("position-out-of-range", {"key": "measured.piezometers.2.position"}),
        ),
        (
            {"measured": {"piezometers": [TAP | {"level": 7}]}},
            expect_error("missing-unit", {"key": "measured.piezometers.1.level"}),
        ),
        (
            {"measured": {"piezometers": [TAP], "outside_level": "1 m", "band": 10}},
            expect_error("invalid-band", {"key": "measured.band"}, match="10 %"),
        ),
    ],
)
def test_invalid_design_reports_key(changes, expectation):
    with expectation:
        solve_with(**changes)


@given(
    st.sampled_from([*EXACT, "momentum", "gravity", "outlet_depth", "measured", "title"]),
    st.floats()
    | st.text(max_size=6)
    | st.lists(st.integers(), max_size=1)
    | st.builds("{:.3g} ± {:.2g} {}".format, st.floats(0, 3), st.floats(0, 1), st.sampled_from(["", "m", "L/s", "%"])),
)
def test_any_value_gives_finite_results_or_input_error(key, value):
    try:
        result = solve_with(**{key: value}, segments=8)
    except InputError as refusal:
        assert refusal.cause
    else:
        assert 0 < result.wall_head_open < np.inf
        assert result.to_dict()["uncertainty"]["wall_head_open"]["u"] >= 0


def test_uncertainty_agrees_with_gtc():
    length, bore, flow, wall, momentum = (
        GTC.ureal(value, limit / sqrt(3))
        for value, limit in [(3, 0.01), (0.2, 0.002), (0.04, 0.001), (600, 30), (2, 0.1)]
    )
    c = GTC.sqrt(momentum) * 4 * length / bore / GTC.sqrt(2 * G * wall)
    head = momentum * (flow / (pi / 4 * bore**2) / GTC.tanh(c)) ** 2 / (2 * G)
    result = solve_with(
        length="3 m ± 1 cm", diameter="200 ± 2 mm", flow="40 ± 1 L/s", wall_coefficient="600 ± 5 %", momentum="2 ± 0.1"
    )
    actual = result.to_dict()["uncertainty"]
    for name, x in [
        ("wall_head_open", head),
        ("wall_head_closed", head / GTC.cosh(c) ** 2),
        ("nonuniformity", GTC.cosh(c)),
    ]:
        assert {key: actual[name][key] for key in ("u", "U95", "limit")} == pytest.approx(
            {"u": x.u, "U95": 1.96 * x.u, "limit": sqrt(3) * x.u}, rel=1e-4
        )
    assert not result.warnings


def test_insensitive_result_has_no_uncertainty():
    assert solve_with(flow="40 ± 1 L/s").to_dict()["uncertainty"]["nonuniformity"]["u"] == 0


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"mode": "distribute", "wall_coefficient": "90 ± 20"}, ["near-failure"]),  # c is π/2 at A = 74.4
        ({"wall_exponent": "1.7 ± 0.3"}, ["nonlinear"]),
        ({"segments": 3}, ["few-segments"]),
        ({"mode": "distribute", "wall_coefficient": 74.47}, ["few-segments", "idle-wall"]),
        ({"wall_coefficient": 5}, ["idle-wall"]),
        ({"temperature": "20 °C"}, ["unused-key"]),
        (PART_FULL | {"outlet_depth": "16 cm"}, []),
        (PART_FULL | {"outlet_depth": "12.2 cm"}, ["near-critical"]),
        (PART_FULL | {"outlet_depth": "27 cm"}, ["nearly-full"]),
        (PART_FULL | {"outlet_depth": "16 cm", "wall_coefficient": 30}, ["not-submerged"]),
    ],
)
def test_warnings(changes, expected):
    assert get_warning_codes(solve_with(**changes)) == expected


def test_sized_bore_matches_closed_form_and_keeps_limit():
    result = solve_with(diameter="200 ± 2 mm", target_nonuniformity=1.05)
    bore = 0.2 * C / acosh(1.05)  # the non-uniformity is cosh c, and c goes as 1/d
    assert [result.diameter_closed, result.diameter_open] == pytest.approx([bore, bore], rel=1e-5)
    assert 1.05 - 1e-6 < result.nonuniformity <= 1.05
    limit = np.sinh(acosh(1.05)) * acosh(1.05) * 0.002 / bore
    assert result.to_dict()["uncertainty"]["nonuniformity"]["limit"] == pytest.approx(limit, rel=1e-3)


@pytest.mark.parametrize(("mode", "target"), [("collect", 1.15), ("distribute", 1.1)])
def test_sized_taper_is_gentlest(mode, target):
    result = solve_with(mode=mode, target_nonuniformity=target, vary="taper")

    def compute_nonuniformity(bore):
        return solve_with(mode=mode, diameter=None, diameter_open="0.2 m", diameter_closed=f"{bore} m").nonuniformity

    assert result.diameter_open == 0.2
    assert compute_nonuniformity(result.diameter_closed) == pytest.approx(target, rel=1e-5)
    assert all(compute_nonuniformity(bore) > target for bore in np.linspace(0.2, result.diameter_closed, 10)[:-1])


def test_target_near_local_minimum():
    bores = np.linspace(0.26, 0.28, 81)
    best = min(solve_with(diameter=None, diameter_open="0.2 m", diameter_closed=f"{d} m").nonuniformity for d in bores)
    assert solve_with(target_nonuniformity=best + 1e-4, vary="taper").nonuniformity <= best + 1e-4
    with expect_error("target-unreachable", vary="taper", best=pytest.approx(best, abs=5e-4)):
        solve_with(target_nonuniformity=best - 1e-3, vary="taper")


def test_sizing_preserves_taper_ratio():
    result = solve_with(diameter=None, diameter_closed="0.18 m", diameter_open="0.2 m", target_nonuniformity=1.2)
    assert (result.diameter_closed / result.diameter_open, result.nonuniformity) == pytest.approx((0.9, 1.2), rel=1e-5)


def test_passing_pipe_is_not_tapered():
    result = solve_with(target_nonuniformity=1.5, vary="taper")
    assert (result.diameter_closed, get_warning_codes(result)) == (0.2, ["target-exceeded"])


def test_sizing_starts_from_unsolvable_pipe():
    result = solve_with(mode="distribute", diameter="5 cm", target_nonuniformity=1.2)
    assert result.diameter_open == pytest.approx(0.2 * C / sqrt(2) / np.arccos(1 / 1.2), rel=1e-5)


def test_sizing_avoids_filled_pipe():
    result = solve_with(**PART_FULL, outlet_depth="16 cm", segments=20, target_nonuniformity=3)
    assert result.nonuniformity < 3
    assert "target-exceeded" in get_warning_codes(result)


def compare_levels(offsets, limit="0.5 mm", **table):
    positions = np.linspace(0, 3, len(offsets))
    levels = [5 - compute_exact_wall_head(x) + offset for x, offset in zip(positions, offsets, strict=True)]
    taps = [{"position": f"{x} m", "level": f"{h} m ± {limit}"} for x, h in zip(positions, levels, strict=True)]
    actual = solve_with(measured={"piezometers": taps, **table}).to_dict()["measured"]
    return actual, [tap["verdict"] for tap in actual["piezometers"]]


def test_piezometers_are_compared_with_computed_line():
    actual, verdicts = compare_levels([0, 0.03, -0.04, 0], outside_level="5 m")
    assert [tap["difference"]["value"] for tap in actual["piezometers"]] == pytest.approx([0, 0.03, -0.04, 0], abs=1e-5)
    assert (actual["rms"], actual["band"]) == pytest.approx((0.025, compute_exact_wall_head(3) / 10), rel=1e-3)
    assert verdicts == ["agrees", "agrees", "disagrees", "agrees"]
    assert compare_levels([0, 0], "10 cm", outside_level="5 m")[1] == ["inconclusive"] * 2


def test_without_outside_level_only_shape_is_tested():
    actual, verdicts = compare_levels([0.5, 0.5, 0.5])
    assert (actual["outside_level"], verdicts) == (pytest.approx(5.5, abs=1e-5), ["agrees"] * 3)
    assert actual["piezometers"][0]["difference"]["limit"] == pytest.approx(0.0005 * sqrt(2 / 3))
    assert compare_levels([0, 0.03, 0])[1] == ["agrees", "disagrees", "agrees"]


def solve_with_wall_run(path, **changes):
    return solve_with(wall_coefficient=None, wall_exponent=None, wall_run=path, **changes)


def test_wall_test_propagates_correlation():
    """With no momentum and no friction the wall flow is even, and the head is A·V^m."""
    path = get_data_directory("sample_runs") / "porous-wall-synthetic.csv"
    fitted = reduce(path).fits[0].parameters
    coefficient, exponent = (GTC.ureal(x.value[0], x.u[0], independent=False) for x in fitted.values())
    apart = (coefficient * (0.03 / (0.6 * pi)) ** exponent).u
    GTC.set_correlation(compute_correlation(*fitted.values()), coefficient, exponent)
    head = coefficient * (0.03 / (0.6 * pi)) ** exponent
    result = solve_with_wall_run(path, momentum=0, flow="30 L/s")
    actual = result.to_dict()["uncertainty"]["wall_head_open"]
    assert (actual["value"], actual["u"]) == pytest.approx((head.x, head.u), rel=1e-4)
    assert actual["u"] < apart / 3
    assert not result.warnings
    assert get_warning_codes(solve_with_wall_run(path, flow="80 L/s")) == ["wall-law-extrapolated"]


@pytest.mark.parametrize(
    ("rows", "expectation"),
    [
        (None, expect_error("file-not-found")),
        ("0.1,10", expect_error("wall-law-missing")),
        ("0.1,10\n0.2,80", expect_error("wall-exponent-out-of-range", actual=pytest.approx(3))),
    ],
)
def test_unusable_wall_test_is_rejected(tmp_path, rows, expectation):
    if rows:
        (tmp_path / "w.csv").write_text(
            f"protocol,porous-wall\nwall_area,100 cm2\n\nflow [L/s],head_loss [cm]\n{rows}\n"
        )
    with expectation as raised:
        solve_with_wall_run(tmp_path / "w.csv")
    assert (raised.value.location.key, raised.value.location.details) == ("wall_run", (str(tmp_path / "w.csv"),))
