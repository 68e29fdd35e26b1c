"""Repeats are points at one setting, and each labelled specimen has its own fit. All readings are synthetic."""

import math

import numpy as np
import openpyxl
import pytest
from pytest import approx

import labrig
from labrig.presentation.charts.builder import charts_of
from labrig.presentation.report.run_summary import summarize_run
from labrig.presentation.spreadsheet_export import write_workbook
from labrig.presentation.summary import build_summary
from labrig.reduction.grouping import assign_group_indices
from labrig.reduction.settings import split_by_value
from labrig.web.views.results import build_points_view
from tests.assertions import expect_error

DENSITY, VISCOSITY, DIAMETER, LENGTH, GRAVITY = 1000.0, 1e-3, 0.02, 2.0, 9.80665
FLUID = ("density,1000 ± 0 kg/m3", "viscosity,0.001 ± 0 Pa·s")
PIPE = ("protocol,water-friction", *FLUID, "diameter,20 mm", "length,2 m", "label,velocity [m/s] ±0.005,dp [Pa] ±5")
VELOCITIES = (0.6, 1.0, 1.5, 2.0, 2.5)


def compute_blasius(velocity):
    return 0.3164 / (DENSITY * velocity * DIAMETER / VISCOSITY) ** 0.25


def format_pipe_row(label, velocity, factor=1.0):
    dp = factor * compute_blasius(velocity) * LENGTH / DIAMETER * DENSITY * velocity**2 / 2
    return f"{label},{velocity},{dp:.3f}"


def list_checks(result, reference):
    return [check for check in result.checks if check.reference == reference]


def get_parameters(result, fit_name, parameter):
    return {x.keys.get("label"): x.parameters[parameter].value[0] for x in result.fits if x.name == fit_name}


@pytest.fixture
def two_pipes(reduced):
    copper = [format_pipe_row("copper", velocity) for velocity in VELOCITIES]
    brass = [format_pipe_row("brass", velocity, 1.4 if velocity == 1.5 else 1) for velocity in VELOCITIES]
    return reduced(*PIPE, *copper, *brass)


def test_sweep_points_are_compared_individually(two_pipes):
    checks = list_checks(two_pipes, "blasius")
    assert [check.verdict for check in checks] == ["agrees"] * 7 + ["disagrees"] + ["agrees"] * 2
    assert checks[7].value == approx(1.4 * compute_blasius(1.5), rel=1e-5)
    assert (checks[7].label, checks[7].keys) == ("brass", {"setting": f"row {two_pipes.run.row_numbers[7]}"})
    assert not two_pipes.outlier_mask.any()


def test_sweep_has_no_mean_in_summary_or_json(two_pipes):
    text, data = str(build_summary(two_pipes)), two_pipes.to_dict()
    assert "at Re = 50000 for copper" in text and "for 1 of the 10 points" in text and "repeats" not in text
    assert [set(group["results"]) for group in data["groups"]] == [{"density", "viscosity"}] * 2
    values = [setting["results"]["friction_factor"]["value"] for setting in data["settings"]]
    assert values[:5] == approx([compute_blasius(velocity) for velocity in VELOCITIES], rel=1e-5)


def test_page_workbook_and_class_report_show_each_point(two_pipes, tmp_path):
    view = build_points_view(two_pipes)
    assert [row["verdicts"][-1]["gap"] for row in view["rows"]] == ["+0.0 %"] * 7 + ["+40.0 %"] + ["+0.0 %"] * 2
    assert view["last_repeats"] == 1
    assert summarize_run(two_pipes).details.deviations.relative_differences == approx(
        [0] * 7 + [0.4] + [0] * 2, abs=0.005
    )
    write_workbook(tmp_path / "results.xlsx", [two_pipes])
    assert openpyxl.load_workbook(tmp_path / "results.xlsx")["Groups"].max_row == 11


def test_repeats_within_sweep_are_averaged_by_setting(reduced):
    rows = [format_pipe_row("steel", v, factor) for factor in (0.99, 1.03) for v in (1.0, 2.0)]
    result = reduced(*PIPE, *rows, monte_carlo=1000)
    expected = [1.01 * compute_blasius(1.0), 1.01 * compute_blasius(2.0)]
    assert [check.value for check in list_checks(result, "blasius")] == approx(expected, rel=1e-5)
    settings = result.to_dict()["settings"]
    assert [setting["count"] for setting in settings] == [2, 2]
    assert [setting["results"]["friction_factor"]["value"] for setting in settings] == approx(expected, rel=1e-5)
    groups, group = result.find_mean("friction_factor", 3)
    assert groups.get_nominal_values("friction_factor")[group] == approx(expected[1], rel=1e-5)


def test_repeats_with_flow_drift_keep_mean(reduced):
    velocities = (0.98, 1.0, 1.02)
    result = reduced(*PIPE, *(format_pipe_row("open", velocity) for velocity in velocities))
    assert result.groups.get_nominal_values("friction_factor") == approx(
        [np.mean(list(map(compute_blasius, velocities)))]
    )
    assert len(list_checks(result, "blasius")) == 1 and "settings" not in result.to_dict()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.0, 2.0, 1.02, 2.05], [0, 1, 0, 1]),
        ([1.0, 1.04, 1.08, 1.12, 1.16, 1.16], [0, 1, 2, 3, 4, 4]),
        ([-20.0, 20.0, 0.0, 0.0], [0, 1, 2, 2]),
        ([math.nan, 1.0, math.nan], [0, 1, 0]),
    ],
)
def test_values_are_split_into_settings(values, expected):
    assert (
        assign_group_indices(split_by_value(np.zeros(len(values), np.intp), np.array(values), "5 %")).tolist()
        == expected
    )


VANE = ("protocol,jet-impact", *FLUID, "diameter,8 mm", "vane_distance,0 mm", "deflection_angle,90 deg")


def reduce_vane(reduced, ratios):
    flows, area = (0.2e-3, 0.25e-3, 0.3e-3, 0.35e-3, 0.4e-3, 0.45e-3, 0.5e-3, 0.55e-3), math.pi * 0.008**2 / 4
    rows = [f"plate,{1000 * q:g},{ratio * DENSITY * q**2 / area:.5f}" for q, ratio in zip(flows, ratios, strict=True)]
    return reduced(*VANE, "label,flow [L/s] ±0.001,force [N] ±0.005", *rows)


def test_constant_result_has_mean_over_settings(reduced):
    result = reduce_vane(reduced, [0.97, 0.99] * 4)
    assert result.groups.get_nominal_values("force_ratio") == approx([0.98], rel=1e-4)
    assert np.isnan(result.groups.get_nominal_values("force")).all()
    assert [(x.verdict, x.value) for x in result.checks] == [("agrees", approx(0.98, rel=1e-4))]


def test_constant_result_mean_does_not_hide_disagreement(reduced):
    result = reduce_vane(reduced, [1, 1, 1, 1.4, 1, 1, 1, 1])
    assert result.groups.get_nominal_values("force_ratio") == approx([1.05], rel=1e-4)
    assert [x.value for x in result.checks if x.verdict == "disagrees"] == approx([1.4], rel=1e-4)
    assert result.outlier_mask.nonzero()[0].tolist() == [3]


def format_pump_rows(label, shut_off_head, flows=(0, 0.5, 1.0, 1.5)):
    return [f"{label},{flow},{shut_off_head - 4 * flow**2},400" for flow in flows]


PUMP = ("protocol,pump", *FLUID, "label,flow [L/s] ±0.01,head [m] ±0.1,power [W] ±5")


def test_pump_study_does_not_average_efficiency(write_sheet, tmp_path):
    paths = [
        write_sheet(*PUMP, *format_pump_rows(x, h)).rename(tmp_path / f"{x}.csv") for x, h in (("a", 18), ("b", 26))
    ]
    study = labrig.compare(paths)
    expected = [GRAVITY * flow * (head - 4 * flow**2) / 400 for head in (18, 26) for flow in (0, 0.5, 1.0, 1.5)]
    assert study.table["efficiency"].tolist() == approx(expected, rel=1e-3)
    assert all("efficiency" not in group["results"] for group in study.to_dict()["groups"])


def test_valve_opening_labels_give_one_curve(reduced):
    openings = {"shut": 0, "quarter": 0.5, "half": 1.0, "open": 1.5}
    rows = [row for label, flow in openings.items() for row in format_pump_rows(label, 18, (flow, flow))]
    assert list(get_parameters(reduced(*PUMP, *rows), "head-curve", "H0").values()) == approx([18])


OWN_PROTOCOL = """format = 2
title = "Gate"
quantities = ["head", "flow"]
show = ["gate_coefficient"]
{keys}
own.gate_coefficient = {{ title = "ratio", symbol = "C", formula = "flow / (10 [cm2] * sqrt(2 * gravity * head))" }}
references.jet = {{ title = "the free jet", quantity = "gate_coefficient", formula = "0.61", band = "5 %" }}
"""


@pytest.mark.parametrize(
    ("keys", "check_count", "mean"),
    [
        ("", 3, math.nan),
        ("curves = true", 3, math.nan),
        ('constant_results = ["gate_coefficient"]', 1, 0.61),
        ('constant_results = ["gate_coefficient"]\nconstant_when = "head < 250 [mm]"', 2, math.nan),
        ('settings = ["head"]\nsetting_within = "60 %"', 1, 0.61),
    ],
)
def test_user_protocol_declares_settings_and_constants(reduced, tmp_path, keys, check_count, mean):
    (tmp_path / "gate.toml").write_text(OWN_PROTOCOL.format(keys=keys), "utf-8")
    rows = [f"a,{head},{c * (2 * GRAVITY * head) ** 0.5:.6f}" for head, c in ((0.1, 0.60), (0.2, 0.61), (0.3, 0.62))]
    result = reduced("protocol,gate.toml", "label,head [m] ±0.001,flow [L/s] ±1 %", *rows)
    assert len(result.checks) == check_count
    assert result.groups.get_nominal_values("gate_coefficient") == approx([mean], rel=1e-4, nan_ok=True)


def reduce_rotameters(reduced, scales, numbered=False):
    rows = [
        f'"{label}{flow if numbered else ""}",{flow},{scale * flow + 0.004 * (-1) ** (flow // 2):.3f}'
        for label, scale in scales.items()
        for flow in (2, 4, 6, 8)
    ]
    header = "label,indicated_flow [L/min] ±0.05,flow [L/min] ±0.02"
    return reduced("protocol,flow-meter", "meter,rotameter", header, *rows)


@pytest.mark.parametrize(
    ("scales", "expected"),
    [
        ({"A": 1, "B": 1.11}, {"A": 1, "B": 1.11}),
        ({"left": 1, "right": 1}, {"left": 1, "right": 1}),
        ({"meter 1": 1, "meter 2": 1.01}, {"meter 1": 1, "meter 2": 1.01}),
        ({"1": 1, "2": 1.11}, {"1": 1, "2": 1.11}),
        ({"1": 1, "2": 1.01}, {None: 1.005}),
        ({"run 1": 1, "Run 2": 1.06}, {None: 1.03}),
        ({"опыт №1": 1, "опыт №2": 1.02}, {None: 1.01}),
        ({"up": 1, "down": 1.02}, {None: 1.01}),
        ({"A, run 1": 1, "A, run 2": 1.02, "B, run 1": 1.11}, {"A": 1.01, "B": 1.11}),
    ],
)
def test_meter_labels_get_separate_fits(reduced, scales, expected):
    assert get_parameters(reduce_rotameters(reduced, scales), "calibration", "scale") == approx(expected, rel=2e-3)


def test_numbered_points_of_two_meters_get_separate_fits(reduced):
    result = reduce_rotameters(reduced, {"A": 1, "B": 1.11}, numbered=True)
    assert get_parameters(result, "calibration", "scale") == approx({"A": 1, "B": 1.11}, rel=2e-3)


def test_calibration_of_two_meters_is_rejected(reduced, tmp_path):
    with expect_error("ambiguous-calibration"):
        labrig.save_to_rig(reduce_rotameters(reduced, {"A": 1, "B": 1.11}), tmp_path / "rig.toml")
    assert not (tmp_path / "rig.toml").exists()


def test_damper_openings_with_repeats_give_one_fit(reduced):
    openings = {"nearly shut": 0.6, "half": 1.5, "open": 2.5}
    rows = [format_pipe_row(label, v, factor) for label, v in openings.items() for factor in (0.99, 1.01)]
    result = reduced(*PIPE, *rows)
    assert [(fit.name, fit.point_count) for fit in result.fits] == [("friction-law", 6), ("roughness", 6)]


def test_roughness_is_separate_per_pipe(reduced):
    roughnesses = {"copper": 1e-5, "steel": 2e-4}
    rows = [
        format_pipe_row(label, v, 0.11 * (k / DIAMETER + 68 / (20_000 * v)) ** 0.25 / compute_blasius(v))
        for label, k in roughnesses.items()
        for v in VELOCITIES
    ]
    assert get_parameters(reduced(*PIPE, *rows), "roughness", "roughness") == approx(roughnesses, rel=1e-3)


def test_fit_is_separate_per_porous_wall(reduced):
    references = {"fine": 400, "coarse": 40}
    rows = [f"{label},{q},{a * (q / 10) ** 1.5:.7f}" for label, a in references.items() for q in (0.1, 0.2, 0.4)]
    result = reduced("protocol,porous-wall", "wall_area,100 cm2", "label,flow [L/s] ±1 %,head_loss [m] ±1 %", *rows)
    assert get_parameters(result, "wall-law", "A") == approx(references, rel=1e-3)


def test_rating_is_separate_per_weir(reduced):
    references = {"sharp": 1.38, "worn": 1.5}
    rows = [f"{label},{h},{c * h**2.5:.8f}" for label, c in references.items() for h in (0.04, 0.06, 0.09)]
    result = reduced("protocol,weir", "notch_angle,90 deg", "label,head [m] ±0.0002,flow [m3/s] ±1 %", *rows)
    assert get_parameters(result, "rating", "C") == approx(references, rel=1e-3)


@pytest.mark.parametrize("heads", [(0.1, 0.2, 0.3), (0.2, 0.2, 0.2)])
def test_conductivity_is_separate_per_soil(reduced, heads):
    conductivities, area = {"sand": 2e-4, "loam": 1e-4}, math.pi * 0.05**2 / 4
    rows = [f"{label},{h},{k * area * h / 0.2:.6e}" for label, k in conductivities.items() for h in heads]
    sample = ("protocol,permeameter", *FLUID, "diameter,50 mm", "length,200 mm")
    result = reduced(*sample, "label,head_loss [m] ±0.001,flow [m3/s] ±1 %", *rows)
    assert result.groups.get_nominal_values("hydraulic_conductivity") == approx(list(conductivities.values()), rel=1e-4)
    actual = {x.keys["label"]: next(iter(x.parameters.values())).value[0] for x in result.fits if x.name == "darcy"}
    assert actual == approx(conductivities, rel=1e-4)


def test_figure_distinguishes_two_pipes(two_pipes):
    (chart,) = (chart for chart in charts_of(two_pipes) if chart.name == "friction-factor")
    assert [(points.label, len(points.x)) for points in chart.panels[0].points] == [("copper", 5), ("brass", 5)]


def test_affinity_laws_hold_for_long_pump_sheet(reduced):
    """The head is 18·(1 − 0.6·q²) m at full speed, and scales with the square of the speed."""
    rows = [
        f"{2800 * ratio},{1.5 * ratio * q},{18 * ratio**2 * (1 - 0.6 * q**2)}"
        for ratio in (1, 0.75)
        for q in np.linspace(0, 1, 2000)
    ]
    result = reduced("protocol,pump", "temperature,20 °C", "speed [rpm],flow [L/s],head [m]", *rows)
    checks = list_checks(result, "affinity")
    assert [check.verdict for check in checks] == ["agrees", "agrees"]
    assert [check.value for check in checks] == pytest.approx([check.expected for check in checks])
