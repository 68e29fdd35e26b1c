"""Reduction of synthetic logs, compared with the models that generated them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from scipy.stats import t as student_t

import labrig
from labrig.presentation.charts.builder import charts_of
from labrig.runs.run import Samples
from labrig.timeseries.estimators import estimate_mean
from labrig.timeseries.steady import add_short_plateaus
from tests.assertions import expect_error
from tests.importers.diagnostics import get_answers, get_options
from tests.timeseries.logs import (
    DRAIN,
    FALL_RATE,
    FLOWS,
    MU,
    PIPE,
    compute_head_loss,
    generate_noise,
    simulate_flow,
    simulate_level,
    write_log,
)

TIME = np.arange(0, 260, 0.2)
NOISE = generate_noise(np.random.default_rng(1), len(TIME))
CHANCE = np.random.default_rng(2).random(len(TIME))
LEVEL = simulate_level(TIME) + 0.1 * NOISE


def get_mu(result):
    return result.groups["discharge_coefficient"].value


def get_used_spans(result):
    return [(segment.start, segment.end) for use in result.run.series for segment in use.stretches if segment.used]


def get_warning_codes(result):
    return {notice.code for notice in result.warnings} - {"uncertainty-incomplete"}


@pytest.fixture
def write_drain_log(tmp_path):
    def reduce(head, time=TIME, header="time [s]", **options):
        return labrig.reduce(write_log(tmp_path / "log.csv", DRAIN, {header: time, "head [cm]": head}), **options)

    return reduce


@pytest.fixture
def write_stepped_log(tmp_path):
    def reduce(flows, time=TIME[:1000], scatter=0.01, correlation=0.0, sensor=lambda values: values, **options):
        first, second = generate_noise(np.random.default_rng(3), 2 * len(time), correlation).reshape(2, -1) * scatter
        columns = {
            "time [s]": time,
            "flow [L/s]": sensor(flows * (1 + first)),
            "dp [Pa]": compute_head_loss(flows) * (1 + second),
        }
        return labrig.reduce(write_log(tmp_path / "log.csv", PIPE, columns), **{"steady": True} | options)

    return reduce


@pytest.mark.parametrize(
    "head",
    {
        "exact": simulate_level(TIME),
        "noisy": simulate_level(TIME) + 0.5 * NOISE,
        "whole centimetres": np.round(LEVEL),
        "lost echoes": np.where(CHANCE < 0.3, 0, LEVEL),
        "spikes": np.where(CHANCE < 0.05, 6000 * CHANCE, LEVEL),
        "a long false echo": np.where((TIME > 90) & (TIME < 98), 400 + NOISE, LEVEL),
        "a long dropout": np.where((TIME > 80) & (TIME < 100), 0, LEVEL),
        "a dropout at the opening": np.where((TIME > 50) & (TIME < 65), 50, LEVEL),
        "the sensor is put in": np.where(TIME < 8, 120 + 0.1 * NOISE, LEVEL),
        "topped up": simulate_level(TIME - 17 * np.clip((TIME - 100) / 2, 0, 1)) + 0.05 * NOISE,
        "the sensor dies": np.where(TIME > 110, 0, LEVEL),
        "a pause": simulate_level(TIME - np.clip(TIME - 100, 0, 6)) + 0.1 * NOISE,
        "closed half-way": simulate_level(np.minimum(TIME, 110)) + 0.1 * NOISE,
        "sloshing": LEVEL + 3 * np.exp(-abs(TIME - 30) / 8) * np.sin(3 * TIME),
        "a sensor that sticks": simulate_level(TIME // 4 * 4),
        "a film is left": np.maximum(simulate_level(TIME), 3) + 0.1 * NOISE,
    }.items(),
    ids=lambda case: case[0],
)
def test_coefficient_uses_only_falling_interval(write_drain_log, head):
    result = write_drain_log(head[1])
    assert get_mu(result) == pytest.approx([MU], rel=0.01)
    assert 55 < get_used_spans(result)[0][0] < 70
    assert "head-datum" not in get_warning_codes(result)


def test_segments_cover_the_log_and_are_reported_and_plotted(write_drain_log):
    result = write_drain_log(np.where(np.arange(len(TIME)) == 500, 90, LEVEL))
    (series,) = json.loads(json.dumps(result.to_dict()))["series"]
    segments = [segment for segment in series["stretches"] if segment["end"] - segment["start"] > 2]
    assert [segment["what"] for segment in segments] == ["filling", "waiting", "falling", "end of the fall"]
    assert sum(segment["end"] - segment["start"] for segment in series["stretches"]) == pytest.approx(TIME[-1])
    assert "spikes (1)" in result.run.changes[0].message
    (panel,) = charts_of(result)[-1].panels
    assert (panel.points[0].x, panel.points[0].y) == (pytest.approx([100]), pytest.approx([90]))
    assert (np.nanmin(panel.curves[1].x), np.nanmax(panel.curves[1].x)) == pytest.approx(get_used_spans(result)[0])


@pytest.mark.parametrize("restarts", [False, True])
def test_several_drains_in_one_log_are_repeats(write_drain_log, restarts):
    time = np.arange(0, 900, 0.5)
    result = write_drain_log(np.round(simulate_level(time % 300), 1), time % 300 if restarts else time)
    assert len(get_used_spans(result)) == 3
    assert get_mu(result) == pytest.approx([MU], rel=0.003)


def test_leakage_and_irregular_sampling_do_not_bias_the_result(write_drain_log):
    time = np.sort(900 * CHANCE)
    waiting = simulate_level(time, opened=1e9) - 4 * np.clip(time - 30, 0, 570) / 570
    assert get_mu(
        write_drain_log(np.where(time < 600, waiting, simulate_level(time, 600, 0.36)), time)
    ) == pytest.approx([MU], rel=0.005)


@pytest.mark.parametrize("datum", [2, -2])
@pytest.mark.parametrize("sample_count", [850, len(TIME)], ids=["ends early", "comes to rest"])
def test_wrong_datum_raises_unless_head_datum_is_set(write_drain_log, datum, sample_count):
    head, time = LEVEL[:sample_count] + datum, TIME[:sample_count]
    with expect_error("missing-datum") as error:
        write_drain_log(head, time)
    assert abs(error.value.diagnostics[0].parameters["value"]) == pytest.approx(2, abs=0.11)
    assert tuple(get_options(error.value)) == (("--set", "head_datum=… cm"),)
    result = write_drain_log(head, time, set={"head_datum": f"{datum} cm"})
    assert get_mu(result) == pytest.approx([MU], rel=0.002)
    assert "head-datum" not in get_warning_codes(result)


def test_explicit_datum_is_accepted_and_curvature_is_reported(write_drain_log):
    assert [warning.code for warning in write_drain_log(LEVEL + 2.5, set={"head_datum": "0 cm"}).alerts] == [
        "head-datum"
    ]


def test_small_datum_error_widens_u95(write_drain_log):
    mu = write_drain_log(simulate_level(TIME[:850]) + 0.3 + 0.01 * NOISE[:850], TIME[:850]).groups[
        "discharge_coefficient"
    ]
    assert 0.005 * MU < abs(mu.value[0] - MU) < mu.U95[0]


def test_wrong_head_start_raises(tmp_path):
    columns = {"time [s]": TIME, "mass [g]": 99.82 * (40 - simulate_level(np.maximum(TIME, 30))) + NOISE}
    path = write_log(tmp_path / "a.csv", DRAIN, columns)
    with expect_error("missing-datum", level="2 cm"):
        labrig.reduce(path, set={"head_start": "42 cm"})
    assert get_mu(labrig.reduce(path, set={"head_start": "42 cm", "head_datum": "2 cm"})) == pytest.approx(
        [MU], rel=0.002
    )


@pytest.mark.parametrize("start", [70, 105, 140])
@pytest.mark.parametrize("cause", ["pause", "clock step", "level jump"])
def test_time_step_of_one_second_is_excluded_and_reported(write_drain_log, cause, start):
    time = TIME + (start < TIME) * (cause == "clock step")
    delay = {"pause": np.clip(TIME - start, 0, 1), "clock step": 0, "level jump": -1.0 * (start < TIME)}[cause]
    result = write_drain_log(simulate_level(TIME - delay) + 0.1 * NOISE, time)
    assert get_mu(result) == pytest.approx([MU], rel=0.003)
    (step,) = [segment for segment in result.run.series[0].stretches if segment.what.startswith(cause)]
    assert step.start - 1 < start < step.end


@pytest.mark.parametrize(
    "stale",
    [np.linspace(40, 39.5, 11), np.linspace(40, 10, 11), simulate_level(55 + 3 * TIME[:11])],
    ids=["low", "high", "fast"],
)
def test_eleven_samples_before_the_clock_jumps_back_are_no_fall(write_drain_log, stale):
    result = write_drain_log(np.r_[stale, LEVEL], np.r_[500 + TIME[:11], TIME])
    assert (len(get_used_spans(result)), get_mu(result)) == (1, pytest.approx([MU], rel=0.003))


def test_eleven_samples_before_the_level_jumps_back_are_no_fall(write_drain_log):
    glitch = np.zeros(len(TIME))
    glitch[200:211] = np.linspace(1, 15, 11)
    result = write_drain_log(LEVEL - glitch)
    assert (len(get_used_spans(result)), get_mu(result)) == (1, pytest.approx([MU], rel=0.003))
    with expect_error("no-fall"):
        write_drain_log(40 - glitch + 0.1 * NOISE)


def test_level_without_fall_raises_and_is_plotted(write_drain_log, tmp_path):
    with expect_error("no-fall"):
        write_drain_log(10 + 0.1 * NOISE)
    (series,) = labrig.series(tmp_path / "log.csv")
    assert (series.sample_count, [segment.used for segment in series.stretches]) == (len(TIME), [False])


def test_non_monotonic_manual_marks_raise(write_drain_log):
    with expect_error("lap-level-order"):
        write_drain_log([40, 35, 36, 25, 20], [0, 10, 20, 30, 40])


STAMPS = pd.Timestamp("2024-12-31 23:58:20") + pd.to_timedelta(TIME.round(1), "s")


@pytest.mark.parametrize(
    "form",
    ["%H:%M:%S.%f", "%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%M:%S.%f"],
)
def test_timestamps_unwrap_at_midnight(write_drain_log, form):
    assert get_mu(write_drain_log(LEVEL, STAMPS.strftime(form), "timestamp")) == pytest.approx([MU], rel=0.003)


def test_twelve_hour_and_descending_timestamps(write_drain_log):
    stamps = STAMPS + pd.Timedelta(hours=13)
    assert len(get_used_spans(write_drain_log(LEVEL, stamps.strftime("%I:%M:%S"), "clock"))) == 1
    result = write_drain_log(LEVEL[::-1], stamps.strftime("%Y-%m-%d %H:%M:%S.%f")[::-1], "clock")
    assert (get_mu(result), get_used_spans(result)) == (
        pytest.approx([MU], rel=0.003),
        [pytest.approx((58, 166), abs=1)],
    )


def test_ambiguous_clock_format_raises(write_drain_log):
    clock = [f"{9 + value // 60}:{value % 60:02}" for value in range(260)]
    with pytest.raises(
        labrig.InputError,
        check=lambda error: get_answers(error) == [[("--column", f"time=time [{unit}]")] for unit in ("min", "h")],
    ):
        write_drain_log(LEVEL[::5], clock, "time")
    assert get_mu(write_drain_log(LEVEL[::5], clock, "time", columns={"time": "time [min]"})) == pytest.approx(
        [MU], rel=0.005
    )
    assert get_mu(write_drain_log(LEVEL[::5], clock, "time", columns={"time": "time [h]"})) == pytest.approx(
        [MU / 60], rel=0.005
    )


@pytest.mark.parametrize(("start", "end"), [("70 s", "2:20"), (70, 140), ("23:59:30", "00:00:40")])
def test_from_and_to_select_the_time_range(write_drain_log, start, end):
    ((first, last),) = get_used_spans(
        write_drain_log(LEVEL, STAMPS.strftime("%H:%M:%S.%f"), "clock", from_time=start, to_time=end)
    )
    assert 70 <= first < 75 < 125 < last <= 140


@pytest.mark.parametrize(
    ("options", "expectation"),
    [
        ({"from_time": "5:00"}, expect_error("no-samples", start="0.0", end="259.8")),
        ({"from_time": 9, "to_time": 3}, expect_error("reversed-time-range")),
        ({"to_time": "3 m"}, expect_error("wrong-unit-dimension", {"option": ("to", "3 m")})),
    ],
)
def test_invalid_time_range_raises(write_drain_log, options, expectation):
    with expectation:
        write_drain_log(LEVEL, **options)


def test_invalid_cells_are_excluded_with_a_warning(write_drain_log):
    result = write_drain_log(["ovf" if index % 400 == 50 else f"{value:.1f}" for index, value in enumerate(LEVEL)])
    assert get_mu(result) == pytest.approx([MU], rel=0.003)
    assert 'row 57, "head [cm]": "ovf"' in next(
        warning.message for warning in result.warnings if warning.code == "garbled-samples"
    )


def test_head_from_distance_formula_and_tared_mass(tmp_path):
    path = write_log(tmp_path / "a.csv", DRAIN, {"time [ms]": 1000 * TIME, "echo": 50 - LEVEL})
    result = labrig.reduce(path, columns={"echo": "gap [cm]"}, let="head = 50 [cm] - gap")
    assert get_mu(result) == pytest.approx([MU], rel=0.003)
    mass = 350 + 99.82 * (40 - simulate_level(np.maximum(TIME, 30))) + NOISE
    result = labrig.reduce(write_log(path, DRAIN, {"time [s]": TIME, "mass [g]": mass}), set={"head_start": "40 cm"})
    assert (get_mu(result), get_warning_codes(result)) == (pytest.approx([MU], rel=0.003), {"tare"})


def test_tare_requires_and_uses_last_stable_interval(tmp_path):
    mass = 350 * (TIME > 10) + 99.82 * (40 - simulate_level(np.maximum(TIME, 30))) + NOISE

    def reduce_mass_log(rows, **options):
        path = write_log(tmp_path / "a.csv", DRAIN, {"time [s]": TIME[rows], "mass [g]": mass[rows]})
        return labrig.reduce(path, set={"head_start": "40 cm"}, **options)

    assert [*get_mu(reduce_mass_log(slice(None))), *get_mu(reduce_mass_log(slice(250, None, 5)))] == pytest.approx(
        [MU, MU], rel=0.003
    )
    with expect_error("missing-tare", name="mass") as error:
        reduce_mass_log(slice(275, None))
    assert tuple(get_options(error.value)) == (("--column", "mass=gross [g]"), ("--let", "mass = gross - … [g]"))
    result = reduce_mass_log(slice(275, None), columns={"mass": "gross [g]"}, let="mass = gross - 350 [g]")
    assert get_mu(result) == pytest.approx([MU], rel=0.003)


def test_mass_with_zero_intercept_needs_no_tare(tmp_path):
    time = TIME[10:600]
    columns = {"time [s]": time, "mass [g]": 99.82 * (40 - simulate_level(time + 55)) + NOISE[10:600]}
    result = labrig.reduce(write_log(tmp_path / "a.csv", DRAIN, columns), set={"head_start": "40 cm"})
    assert get_mu(result) == pytest.approx([MU], rel=0.003)


@pytest.mark.parametrize("count", [4, 400])
def test_funnel_matches_the_differential_equation(write_drain_log, count):
    def compute_head_rate(_, head):
        return -2 * FALL_RATE * np.sqrt(head) * 0.01 / (np.pi / 4 * (0.02 + 0.5 * head) ** 2)

    time = np.linspace(0, 130, count)
    head = solve_ivp(compute_head_rate, (0, 130), [0.4], t_eval=time, rtol=1e-9).y[0]
    result = write_drain_log(100 * head, time, let="tank_area = pi / 4 * (2 [cm] + head / 2)^2")
    assert get_mu(result) == pytest.approx([MU], rel=5e-4)
    assert result.points["discharge_coefficient"].value == pytest.approx(MU, rel=5e-3)


STEPS = simulate_flow(TIME[:1000])


@pytest.mark.parametrize(
    "case",
    {
        "exact": {"flows": STEPS, "scatter": 0},
        "noisy": {"flows": STEPS, "scatter": 0.03},
        "slow noise": {"flows": STEPS, "correlation": 0.9},
        "spikes": {"flows": STEPS, "sensor": lambda values: np.where(CHANCE[:1000] < 0.03, 3 * values, values)},
        "a dropout": {"flows": STEPS, "sensor": lambda values: np.where(abs(TIME[:1000] - 76) < 1.5, 0, values)},
        "coarse": {"flows": STEPS, "sensor": lambda values: np.round(values * 20) / 20},
        "a slow meter": {"flows": STEPS, "scatter": 0.005, "sensor": lambda values: values[::50].repeat(50)},
        "strokes": {
            "flows": STEPS,
            "sensor": lambda values: values * (0.925 + 0.48 * np.sin(7 * TIME[:1000]).clip(0) ** 6),
        },
        "slow ramps": {"flows": simulate_flow(TIME[:1000], ramp=30)},
        "creeping up": {"flows": lfilter([0.04], [1, -0.96], simulate_flow(TIME[:1000], ramp=0.1)), "scatter": 0.002},
        "pulsing": {"flows": STEPS * (1 + 0.05 * np.sin(2 * TIME[:1000])), "scatter": 0.002},
        "drifting": {"flows": STEPS * (0.994 + 0.01 * (TIME[:1000] % 50) / 50), "scatter": 0.002},
        "uneven": {"flows": simulate_flow(np.sort(200 * CHANCE[:500])), "time": np.sort(200 * CHANCE[:500])},
        "a gap": {"flows": np.delete(STEPS, range(350, 425)), "time": np.delete(TIME[:1000], range(350, 425))},
    }.items(),
    ids=lambda case: case[0],
)
def test_steady_segments_become_points(write_stepped_log, case):
    result = write_stepped_log(**case[1])
    assert 1000 * result.points["flow"].value == pytest.approx(FLOWS, rel=0.01)
    assert result.points["friction_factor"].value == pytest.approx(0.025, rel=0.025)
    assert get_warning_codes(result).isdisjoint({"not-steady", "stuck-sensor"})


@pytest.mark.parametrize(
    ("corners", "flows"),
    [([0, 70, 100, 130], [0.5, 0.5, 0.7, 0.5]), ([0, 150, 151], [0.5, 0.5, 0.52])],
    ids=["an excursion", "a small last step"],
)
def test_segments_are_not_merged_across_excursions_or_levels(write_stepped_log, corners, flows):
    result = write_stepped_log(np.interp(TIME[:1000], corners, flows), scatter=0.002)
    assert 1000 * result.points["flow"].value == pytest.approx([flows[0], flows[-1]], rel=0.001)


def test_missing_segment_and_saturated_sensor_warn(write_stepped_log):
    assert "not-steady" in get_warning_codes(write_stepped_log(STEPS * (1 + (TIME[:1000] - 150).clip(0) / 100)))
    result = write_stepped_log(STEPS, sensor=lambda values: values.clip(max=0.85))
    assert "stuck-sensor" in get_warning_codes(result)
    assert 1000 * result.points["flow"].value == pytest.approx(FLOWS[:3], rel=0.005)


@pytest.mark.parametrize(("duration", "ramp"), [(2.5, 0.5), (4, 0.5), (3, 3), (5, 3), (5, 10)])
@pytest.mark.parametrize("flows", [(0.3, 0.5, 0.7), (0.5, 0.8, 0.5)], ids=["rising", "returning"])
def test_short_plateau_becomes_point(write_stepped_log, flows, duration, ramp):
    corners = 80 + np.cumsum([0, ramp, duration, ramp])
    result = write_stepped_log(np.interp(TIME[:1000], corners, np.repeat(flows, [1, 2, 1])))
    assert 1000 * result.points["flow"].value == pytest.approx(flows, rel=0.015)


@pytest.mark.parametrize("period", [10, 20, 40])
def test_wave_crest_is_not_plateau(period):
    values = (0.5 + 0.2 * np.sin(2 * np.pi * TIME / period)) * (1 + 0.01 * NOISE)
    assert add_short_plateaus([], {"flow": Samples(TIME, values, None)}, {}) == []


def test_constant_reading_includes_quantization_error(write_stepped_log):
    result = write_stepped_log(STEPS, scatter=0.001, sensor=lambda values: np.round(values * 20) / 20)
    assert result.points["flow"].u == pytest.approx(5e-5 / np.sqrt(12))


def test_small_sample_has_no_false_spike():
    assert not estimate_mean(Samples(np.arange(4.0), np.array([1, 1.001, 1.002, 1.02]), None), 0)[1].any()


def test_zero_flow_and_ramp_yield_no_points(write_stepped_log):
    result = write_stepped_log(
        simulate_flow(TIME[:1000], (0, 0.5, 0, 0.9)), sensor=lambda values: values + 0.002 * NOISE[:1000]
    )
    assert 1000 * result.points["flow"].value == pytest.approx([0.5, 0.9], rel=0.005)
    with expect_error("no-steady-stretch"):
        write_stepped_log(0.1 + TIME[:1000] / 300)


def test_without_steady_a_range_is_one_point_and_an_unsteady_one_raises(write_stepped_log):
    assert write_stepped_log(STEPS, steady=False, from_time=60, to_time=95).points["flow"].value == pytest.approx(
        [5e-4], 0.003
    )
    assert "drift" in get_warning_codes(
        write_stepped_log(0.5 + TIME[:1000] / 5000, scatter=0.002, steady=False, from_time=10)
    )
    with expect_error("unsteady-part"):
        write_stepped_log(STEPS, steady=False, from_time=45, to_time=65)


def test_missing_series_options_raise_with_valid_answers(write_stepped_log):
    with pytest.raises(labrig.InputError, check=lambda error: error.code == "logged-series"):
        write_stepped_log(STEPS[60:200], TIME[60:200], steady=False)
    assert len(write_stepped_log(STEPS[60:200], TIME[60:200]).points) == 1
    assert (
        len(write_stepped_log(STEPS[60:200], TIME[60:200], steady=False, columns={"time [s]": "ignore"}).points) == 140
    )


@pytest.mark.parametrize(("correlation", "max_ratio"), [(0, 1.5), (0.9, 2.7), (0.98, 2.5)])
def test_u95_of_a_mean_covers_autocorrelated_noise_without_being_far_too_wide(correlation, max_ratio):
    random = np.random.default_rng(4)
    estimates = [
        estimate_mean(Samples(TIME[:180], generate_noise(random, 180, correlation), None), 0)[0] for _ in range(400)
    ]
    errors, limits = np.transpose(
        [(abs(estimate.value), estimate.error * student_t.ppf(0.975, estimate.dof)) for estimate in estimates]
    )
    assert np.mean(errors <= limits) >= 0.93
    assert np.median(limits) < max_ratio * np.quantile(errors, 0.95)


def test_standard_error_accounts_for_autocorrelation(write_stepped_log):
    """The effective size of n samples with correlation r is n(1 − r)/(1 + r)."""
    time = np.arange(0, 1000, 0.2)
    result = write_stepped_log(np.full(len(time), 0.5), time, correlation=0.9)
    assert result.points["flow"].u == pytest.approx([5e-6 / np.sqrt(len(time) * 0.1 / 1.9)], rel=0.3)


@pytest.mark.parametrize("scale", [lambda values: values, lambda values: 200 - values], ids=["collects", "feeds"])
def test_weighing_tank_yields_flow_rate(tmp_path, scale):
    columns = {
        "time [s]": TIME[:1000],
        "mass [kg]": scale(0.2 * 0.9982 * STEPS.cumsum()),
        "dp [Pa]": compute_head_loss(STEPS),
    }
    result = labrig.reduce(write_log(tmp_path / "a.csv", PIPE, columns), steady=True)
    assert 1000 * result.points["flow"].value == pytest.approx(FLOWS, rel=0.002)


def test_weighing_tank_emptied_within_segment(tmp_path):
    columns = {
        "time [s]": TIME[:1000],
        "mass [kg]": 0.2 * 0.9982 * STEPS.cumsum() % 55,
        "dp [Pa]": compute_head_loss(STEPS),
    }
    result = labrig.reduce(write_log(tmp_path / "a.csv", PIPE, columns), steady=True)
    assert sorted({*(1000 * result.points["flow"].value).round(2)}) == list(FLOWS)


def test_command_plots_and_saves_options(cli, tmp_path):
    write_log(
        tmp_path / "a.csv", PIPE, {"time [s]": TIME[:1000], "flow [L/s]": STEPS, "dp [Pa]": compute_head_loss(STEPS)}
    )
    done = cli("reduce", "a.csv", "--steady", "--from", "1:00", "--plot", "a.svg", "--save-recipe", "r.toml")
    assert "3 points" in done.stdout
    assert "0.0 to 60.0 s (not chosen)" in " ".join(done.stdout.split())
    assert "<svg" in (tmp_path / "a.svg").read_text("utf-8")
    assert len(labrig.reduce(tmp_path / "a.csv", recipe=tmp_path / "r.toml").points) == 3
