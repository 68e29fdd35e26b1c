import itertools
import json
import math

import GTC
import numpy as np
import pytest
from pytest import approx

import labrig
from tests.assertions import expect_error

G, AREA = 9.80665, math.pi * 0.025**2 / 4
RIG = ("diameter,25 mm", "temperature,18 °C")
STEADY = ("protocol,constant-head", *RIG)
DRAIN = ("protocol,drain-down", *RIG, "tank_area,0.09 m2")
LOCAL = ("protocol,local-loss", "diameter,25 mm", "density,1000 kg/m3", "viscosity,1 mPa s", "velocity,1 m/s")
PLATE = "holes,hole_diameter [mm]"
GRIDS = [(1, 8), (4, 4), (7, 3), (4, 5), (4, 6), (4, 3)]


def create_error(limit):
    return GTC.ureal(0, limit / math.sqrt(3))


def compute_zeta(holes, size):
    return 3 * (holes * size**2 / 625) ** -1.6 if holes else 0


def build_steady_rows(zeta=compute_zeta, grids=((0, 0), *GRIDS), heads=(0.4, 0.6, 0.8)):
    flows = [(n, d, h, AREA * math.sqrt(2 * G * h / (5.9 + zeta(n, d)))) for n, d in grids for h in heads]
    return [f"{PLATE},head [m],flow [m3/s] ±1e-7", *(",".join(map(str, row)) for row in flows)]


def compute_drain_time(start, end, mu):
    return 2 * 0.09 * (math.sqrt(start) - math.sqrt(end)) / (mu * AREA * math.sqrt(2 * G))


def build_drain_rows(factor=1.0):
    rows = [
        f"{n},{d},0.8,0.5,{compute_drain_time(0.8, 0.5, factor / math.sqrt(5.9 + compute_zeta(n, d)))}"
        for n, d in GRIDS
    ]
    return [f"{PLATE},head_start [m],head_end [m],time [s]", *rows]


def list_warning_codes(actual):
    return [warning.code for warning in actual.warnings if warning.code != "uncertainty-incomplete"]


def get_verdicts(actual, reference):
    return {check.label: check.verdict for check in actual.checks if check.reference == reference}


def get_parameters(actual, name):
    return {key: x.value[0] for fit in actual.fits if fit.name == name for key, x in fit.parameters.items()}


def test_baseline_and_grid_share_errors(reduced):
    result = reduced(
        *STEADY, "thickness,1 mm", f"{PLATE},head [cm],volume [L],time [s]", "0,,60,20,28.9", "4,4,60,5,32.6"
    )
    calipers, tank = create_error(1e-5), 1 + create_error(0.01)
    area = math.pi * (0.025 + calipers) ** 2 / 4
    bare, whole = (
        (area * GTC.sqrt(2 * G * (0.6 + create_error(1e-3))) * (time + create_error(0.2)) / (volume * tank)) ** 2 - 1
        for volume, time in ((0.02, 28.9), (0.005, 32.6))
    )
    peer_value = {
        "zeta_c": whole - bare,
        "relative_flow": GTC.sqrt((1 + bare) / (1 + whole)),
        "porosity": 4 * ((0.004 + calipers) / (0.025 + calipers)) ** 2,
        "filtration_coefficient": GTC.sqrt(2 * G * (0.001 + calipers) / (whole - bare)),
    }
    point = result.table.iloc[1]
    for name, x in peer_value.items():
        assert (point[name], point[f"{name}_u"]) == approx((x.x, x.u))
    assert point.permeability == approx(point.filtration_coefficient * point.viscosity / point.density / G)
    assert (point.grid_hydraulic_diameter, result.labels) == (approx(0.004), ["bare", "4x4"])
    assert "zeta_c" not in result.to_dict()["points"][0]["results"]


def test_fits_recover_model_parameters(reduced):
    assert get_parameters(reduced(*STEADY, *build_steady_rows()), "power-law") == approx({"C": 3, "m": 1.6})
    moved = reduced(*STEADY, *build_steady_rows(lambda n, d: max(compute_zeta(n, d) - 3, 0)))
    assert get_parameters(moved, "power-law-2017") == approx({"C": 3, "m": 1.6})
    linear = reduced(*STEADY, *build_steady_rows(lambda n, d: 220 * (1 - 0.57 * n * d / 25) * bool(n)))
    assert get_parameters(linear, "linear-porosity") == approx({"a": 220, "b": 0.57})


def test_permeability_fit_passes_through_origin(reduced):
    result = reduced(*STEADY, "thickness,0.5 mm", *build_steady_rows())
    n, k = (result.groups[name].value[1:] for name in ("porosity", "relative_permeability"))
    assert get_parameters(result, "permeability") == approx({"slope": n @ k / (n @ n)})


def test_references_are_tested_only_in_range(reduced):
    result = reduced(*STEADY, *build_steady_rows())
    assert get_verdicts(result, "grid-2016") == {"1x8": "out-of-range"} | {f"{n}x{d}": "agrees" for n, d in GRIDS[1:]}
    tested = {
        label for label, verdict in get_verdicts(result, "grid-linear-porosity").items() if verdict != "out-of-range"
    }
    assert tested == {"1x8", "4x4", "7x3"}
    assert set(get_verdicts(result, "idelchik-exit").values()) == {"out-of-range"}


def test_head_dependence_contradicts_claims(reduced):
    rows = [f"4,4,{h},{mu * AREA * math.sqrt(2 * G * h)}" for h, mu in ((0.4, 0.08), (0.6, 0.09), (0.8, 0.10))]
    result = reduced(*STEADY, "zeta_0,4.9", f"{PLATE},head [m],flow [m3/s] ±1e-7", *rows)
    assert get_verdicts(result, "head-independent") == {"4x4": "disagrees"}
    assert set(get_verdicts(reduced(*STEADY, *build_steady_rows()), "reynolds-independent").values()) == {"agrees"}
    assert get_verdicts(reduced(*STEADY, *build_steady_rows(heads=(0.6, 0.61))), "head-independent") == {}


def test_laps_give_intervals_and_series_slope(reduced):
    heads = np.array([0.8, 0.7, 0.6, 0.5])
    times = np.array([compute_drain_time(0.8, h, 0.1) for h in heads]) + np.array([0, 0.1, -0.15, 0.1])
    bare = [f"0,,{h},{compute_drain_time(0.8, h, 0.4)}" for h in heads]
    result = reduced(
        *DRAIN, f"{PLATE},head [m],time [s]", *bare, *bare, *(f"4,4,{h},{t}" for h, t in zip(heads, times, strict=True))
    )
    slope = np.polyfit(times, np.sqrt(heads), 1)[0]
    mu = -2 * 0.09 * slope / (AREA * math.sqrt(2 * G))
    assert (len(result.table), result.groups.counts.tolist()) == (9, [6, 3])
    assert result.groups["discharge_coefficient"].value == approx([0.4, mu])
    assert result.groups["zeta_c"].value[1] == approx(1 / mu**2 - 1 / 0.4**2)
    assert result.table.velocity[6] == approx(0.09 * 0.1 / (AREA * times[1]))


def test_last_lap_may_have_zero_head(reduced):
    laps = (f"{h},{compute_drain_time(0.8, h, 0.4)}" for h in (0.8, 0.4, 0.2, 0))
    result = reduced(*DRAIN, "head [m],time [s]", *laps)
    assert result.table.discharge_coefficient.tolist() == approx([0.4] * 3)
    assert result.groups["discharge_coefficient"].value == approx([0.4])
    assert result.table.discharge_coefficient_u[2] > 3 * result.table.discharge_coefficient_u[1]
    with expect_error("value-out-of-bounds", name="head", rule="at least 0 m"):
        reduced(*DRAIN, "head [m],time [s]", "0.8,0", "-0.01,70")


def test_fully_drained_tank_gives_strict_json(reduced):
    result = reduced(*DRAIN, "head_start [m],head_end [m],time [s]", f"0.8,0,{compute_drain_time(0.8, 0, 0.4)}")
    estimate = json.loads(json.dumps(result.to_dict(), allow_nan=False))["points"][0]["results"][
        "discharge_coefficient"
    ]
    assert estimate["value"] == approx(0.4)
    assert 0 < estimate["u"] < 0.02


@pytest.mark.parametrize(
    ("lines", "zeta"),
    [
        (("dp,1500 Pa",), 3),
        (("h_1,300 mm", "h_2,100 mm"), 0.4 * G),
        (("outlet_diameter,50 mm", "dp,-187.5 Pa"), (1 - 1 / 4) ** 2),  # Borda and Carnot
        (("outlet_diameter,50 mm", "head_loss,0.1 m"), 0.2 * G),
        (("length,0.25 m", "dp,1500 Pa"), 3 - 10 * 0.11 * (68 / 25000) ** 0.25),
        (("grid_position,3 m", "tap_1,0 m", "tap_2,1 m", "h_1,0.5 m", "h_2,0.45 m"), 2 * G * 0.35),
        (
            (
                "grid_position,3 m",
                "tap_1 [m],tap_2 [m],tap_3 [m],tap_4 [m],h_1 [m],h_2 [m],h_3 [m],h_4 [m]",
                "0,1,4,6,0.5,0.45,0.1,0",
            ),
            2 * G * (0.35 - 0.15),
        ),
    ],
)
def test_local_loss_matches_closed_form(reduced, lines, zeta):
    assert reduced(*LOCAL, *lines).table.zeta_c[0] == approx(zeta)


def test_extrapolated_head_propagates_tap_errors(reduced):
    taps = ("grid_position,3 ± 0 m", "tap_1,0 ± 0 m", "tap_2,1 ± 0 m")
    result = reduced(*LOCAL, *taps, "h_1,0.5 m", "h_2,0.45 m")  # extended, the head is 3·h₂ − 2·h₁
    assert result.table.dp_limit[0] == approx(1000 * G * 0.001 * math.hypot(3, 2))


def test_suspect_results_warn(reduced):
    result = reduced(*STEADY, "thickness,1 mm", f"{PLATE},head [cm],flow [L/s]", "0,,60,1", "4,12,60,2")
    assert sorted(list_warning_codes(result)) == ["discharge-above-one", "negative-loss"]
    assert result.table.zeta_c[1] < 0
    assert "filtration_coefficient" not in result.table


def test_outlier_is_flagged_and_kept(reduced):
    result = reduced(*STEADY, "head,60 cm", "volume,20 L", "time [s]", "28.9", "29.0", "38.9", "28.8")
    assert (list_warning_codes(result), result.outlier_mask.tolist(), result.groups.counts[0]) == (
        ["outlier"],
        [0, 0, 1, 0],
        4,
    )


@pytest.mark.parametrize(
    ("lines", "expectation"),
    [
        ((*STEADY, f"{PLATE},head [cm],flow [L/s]", "4,13,60,1"), expect_error("holes-too-large", {"row": 5})),
        (
            (*STEADY, "hole_diameter [mm],head [cm],flow [L/s]", "4,60,1"),
            expect_error("missing-input", name="holes (number of holes)"),
        ),
        (
            (*DRAIN, "head_start [cm],head_end [cm],time [s]", "50,80,100"),
            expect_error("rising-level", {"row": 6, "header": "head_end [cm]"}),
        ),
        (
            (*DRAIN, "head_start [cm],head_end [cm],time [s]", "80,50,0"),
            expect_error("no-time", {"row": 6, "header": "time [s]"}),
        ),
        (
            (*DRAIN, "head [cm],time [s]", "80,0", "70,50", "60,40"),
            expect_error("lap-time-order", {"row": 8, "header": "time [s]"}),
        ),
        (
            (*DRAIN, "head [cm],time [s]", "80,0", "60,50", "70,90"),
            expect_error("lap-level-order", {"row": 8, "header": "head [cm]"}),
        ),
        (
            (*DRAIN, "head [cm],time [s]", "80,0", "70,0"),
            expect_error("lap-time-order", {"row": 7, "header": "time [s]"}),
        ),
        ((*DRAIN, "head [cm],time [s]", "80,0"), expect_error("single-lap-mark")),
        ((*LOCAL, "h_1,3 m", "h_2,2 m", "h_3,1 m"), expect_error("missing-input", name="tap_1 (tap position 1)")),
        (
            (*LOCAL, "grid_position,0 m", "tap_1,1 m", "tap_2,2 m", "h_1,2 m", "h_2,1 m"),
            expect_error("no-upstream-tap"),
        ),
    ],
)
def test_invalid_grid_input_is_rejected(reduced, lines, expectation):
    with expectation:
        reduced(*lines)


def test_study_shares_baseline_and_compares_methods(write_sheet):
    steady = write_sheet(*STEADY, *build_steady_rows(), name="steady.csv")
    study = labrig.compare(steady, write_sheet(*DRAIN, *build_drain_rows()))
    drained = study.table.query("protocol == 'drain-down'")
    assert drained.zeta_c.tolist() == approx([compute_zeta(*grid) for grid in GRIDS])
    assert list_warning_codes(study) == ["borrowed-baseline", "untested-claim", "untested-claim"]
    assert get_parameters(study, "power-law") == approx({"C": 3, "m": 1.6})
    assert set(get_verdicts(study, "drain-down-agrees").values()) == {"agrees"}
    slow = labrig.compare([steady, write_sheet(*DRAIN, *build_drain_rows(0.85))])
    assert set(get_verdicts(slow, "drain-down-agrees").values()) == {"disagrees"}


def test_baseline_is_not_shared_between_pipes(write_sheet):
    first = write_sheet(*STEADY, "pipe,A", *build_steady_rows(), name="a.csv")
    assert "no-baseline" in list_warning_codes(
        labrig.compare(first, write_sheet(*DRAIN, "pipe,B", *build_drain_rows()))
    )
    second = write_sheet(
        *STEADY, "pipe,B", *build_steady_rows(lambda n, d: compute_zeta(n, d) * (1.5 if d == 5 else 1.1))
    )
    actual = get_verdicts(labrig.compare(first, second), "pipe-independent")
    assert (actual["4x4"], actual["4x5"]) == ("agrees", "disagrees")


def test_pressure_method_is_compared_with_flow_method(write_sheet):
    local = write_sheet(
        *LOCAL,
        f"{PLATE},dp [Pa]",
        f"4,4,{500 * compute_zeta(4, 4) * 1.1}",
        f"4,5,{500 * compute_zeta(4, 5) * 1.3}",
        name="dp.csv",
    )
    study = labrig.compare(write_sheet(*STEADY, *build_steady_rows()), local)
    assert get_verdicts(study, "pressure-agrees") == {"4x4": "agrees", "4x5": "disagrees"}


def test_study_rejects_duplicate_and_mixed_runs(write_sheet, samples):
    steady = write_sheet(*STEADY, *build_steady_rows())
    with expect_error("duplicate-run"):
        labrig.compare(steady, steady)
    with expect_error("mixed-experiments"):
        labrig.compare(steady, samples / "worked-example-2023.csv")


def test_friction_study_groups_by_run_and_fits_all_runs(write_sheet):
    pipe = ("protocol,water-friction", *RIG, "length,1 m", "velocity [m/s],dp [Pa]")
    study = labrig.compare(write_sheet(*pipe, "1,520", name="a.csv"), write_sheet(*pipe, "2,1750", name="b.csv"))
    assert study.table.label.tolist() == ["1", "1"]
    assert get_parameters(study, "friction-law")["m"] == approx(math.log2(1750 / 520 / 4))


def test_large_baseline_is_applied_to_many_points(reduced):
    result = reduced(*STEADY, f"{PLATE},head [cm],volume [L],time [s]", *["0,,60,20,28.9", "4,4,60,5,32.6"] * 3000)
    assert max(len(part.values) for part in result.points["zeta_c"].components.values()) <= 3 * 6000
    assert result.table.zeta_0_u[1] == approx(result.groups["zeta_f"].u[0])


def test_valid_laps_have_no_outliers_and_count_mark_errors_once(reduced):
    heads, random = np.linspace(0.8, 0.3, 6), np.random.default_rng(5)
    flagged = 0
    for _ in range(20):
        marks = [
            (h + random.uniform(-1e-3, 1e-3), compute_drain_time(0.8, h, 0.41) + random.uniform(0, 0.4)) for h in heads
        ]
        flagged += reduced(*DRAIN, "head [m],time [s]", *(f"{h},{t}" for h, t in marks)).outlier_mask.any()
    assert flagged == 0
    marks = [(h, compute_drain_time(0.8, h, 0.41) + 0.15 * (i % 2)) for i, h in enumerate(heads)]
    result = reduced(*DRAIN, "head [m],time [s]", *(f"{h},{t}" for h, t in marks))
    pairs = list(itertools.pairwise((h + create_error(1e-3), t + create_error(0.2)) for h, t in marks))
    mus = [0.18 * (GTC.sqrt(a) - GTC.sqrt(b)) / (AREA * (t2 - t1) * math.sqrt(2 * G)) for (a, t1), (b, t2) in pairs]
    trend = 0.4 * GTC.type_b.line_fit([(a + b) / 2 for (a, _), (b, _) in pairs], mus).slope
    assert approx(1.96 * trend.u, rel=0.01) == result.checks[0].U95


def test_study_uncertainty_equals_single_file_uncertainty(write_sheet):
    head = (*STEADY, "zeta_0,4.9", "holes,hole_diameter [mm] ±0.2,head [cm],volume [L],time [s]")
    first, second = ["4,4,60,1,6.50", "4,5,60,1,4.70"], ["4,4,60,1,6.62", "4,5,60,1,4.75"]
    separate = labrig.compare(write_sheet(*head, *first, name="a.csv"), write_sheet(*head, *second, name="b.csv"))
    together = labrig.compare(write_sheet(*head, *first, *second))
    assert separate.table.select_dtypes("number").to_numpy() == approx(
        together.table.select_dtypes("number").to_numpy()
    )
    singles = labrig.compare(write_sheet(*head, first[0], name="a.csv"), write_sheet(*head, second[0], name="b.csv"))
    assert singles.table.zeta_c_U95[0] == approx(together.table.zeta_c_U95[0])


@pytest.mark.parametrize(
    "rows",
    [
        [f"grid,{PLATE},time [s]", "bare,,,7.225", "A,4,4,32.6", "A,,,32.7"],
        [f"label,{PLATE},time [s]", "pipe,,,7.225", "A,4,4,32.6", "A,,,32.7"],
        [f"time [s],{PLATE}", "7.225,0,", "32.6,4,4", "32.7,,"],
    ],
)
def test_grid_row_without_hole_count_is_not_baseline(reduced, rows):
    result = reduced(*STEADY, "head,60 cm", "volume,5 L", *rows)
    assert (result.table.zeta_c[1], list_warning_codes(result)) == (approx(114.62, abs=0.01), ["incomplete-row"])


def test_grid_without_geometry_has_no_porosity(reduced):
    result = reduced(*STEADY, "head,60 cm", "volume,5 L", "grid,time [s]", "bare,7.225", "mesh,32.6")
    assert (result.table.zeta_c[1], "porosity" in result.table, list_warning_codes(result)) == (
        approx(114.62, abs=0.01),
        False,
        [],
    )


def test_laps_inherit_grid_of_first_mark(reduced):
    rows = [
        f"{h},{compute_drain_time(0.8, h, mu)},{plate if h == 0.8 else ','}"
        for mu, plate in ((0.1, "4,4"), (0.4, "0,"))
        for h in (0.8, 0.7, 0.6)
    ]
    assert reduced(*DRAIN, f"head [m],time [s],{PLATE}", *rows).groups["zeta_c"].value[0] == approx(100 - 6.25)


def test_pipes_plates_and_fittings_form_separate_groups(reduced):
    steady = ("protocol,constant-head", "temperature,18 °C", "head,60 cm", "zeta_0,4.9", "holes,4")
    rows = ("grid,diameter [mm],hole_diameter [mm],flow [L/s]", "P,25,4,0.15", "P,32,4,0.15", "P,25,5,0.21")
    assert reduced(*steady, *rows).labels == ["P (4x4) (25 mm)", "P (4x4) (32 mm)", "P (4x5) (25 mm)"]
    expected_labels = ["all, P (4x4) (25 mm)", "all, P (4x4) (32 mm)", "all, P (4x5) (25 mm)"]
    assert reduced(*steady, "label,all", *rows).groups.labels == expected_labels
    assert reduced(*STEADY, "grid,A", *build_steady_rows(grids=[(0, 0), (4, 4)])).groups.labels == ["bare", "A"]
    fittings = reduced(*LOCAL, f"label,{PLATE},dp [Pa]", "elbow,,,600", "valve,,,4000", "plate,4,4,57000")
    assert labrig.compare(fittings.run.source).table.zeta_c.tolist() == approx([1.2, 8, 114])


def test_multiple_tap_positions_keep_friction_correction(reduced):
    taps = ("length,0.8 m", "h_1,0.5 m", "h_2,0.1 m")
    positioned = reduced(*LOCAL, *taps, "tap_1,0 m", "tap_2,0.8 m", "grid_position,0.3 m")
    assert positioned.table.zeta_c[0] == approx(0.8 * G - 32 * 0.11 * (68 / 25000) ** 0.25)
