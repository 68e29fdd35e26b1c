"""Boundary cases on both sides of the thresholds that decide between accepting, warning and refusing.

All inputs are synthetic. The assertions use warning codes, verdicts and values, and never the wording of a message.
"""

import math
import random

import pytest

import labrig

PIPE = ("protocol,water-friction", "diameter,20 ± 0 mm", "length,2 ± 0 m", "temperature,20 ± 0 °C", "")
HEADER = "flow [L/s],dp [Pa]"


@pytest.fixture
def reduce_pipe(reduced):
    """Returns the JSON output for the given table of a water pipe."""
    return lambda *lines, **options: reduced(*PIPE, *lines, **options).to_dict()


def get_codes(output):
    return {warning["code"] for warning in output["warnings"]}


def get_values(output, name):
    return [point["results"][name]["value"] for point in output["points"]]


def is_refused(function, *args, **options):
    try:
        function(*args, **options)
    except labrig.InputError:
        return True
    return False


def make_log(values, interval=1.0):
    return ["time [s],flow [L/s],dp [Pa]", *(f"{index * interval},0.3,{dp}" for index, dp in enumerate(values))]


def make_noise(count, amplitude=1.0):
    generator = random.Random(1)
    return [generator.uniform(-amplitude, amplitude) for _ in range(count)]


# Sheets: recipes


@pytest.mark.parametrize(
    ("flow", "warns"),
    [("0.50450", False), ("0.50560", True), ("0.49550", False), ("0.49450", True)],
)
def test_reported_reading_must_agree_within_1_percent(reduce_pipe, flow, warns):
    output = reduce_pipe("volume [L],time [s],flow [L/s],dp [Pa]", f"10,20,{flow},3200")
    assert ("reported-mismatch" in get_codes(output)) == warns
    assert get_values(output, "flow") == pytest.approx([0.5e-3])


@pytest.mark.parametrize(("volume", "warns"), [(11.08, False), (11.14, True)])
def test_reported_reading_may_also_differ_by_half_its_last_digit(reduce_pipe, volume, warns):
    output = reduce_pipe("volume [L],time [s],flow [L/s],dp [Pa]", f"{volume},20,0.5,3200")
    assert ("reported-mismatch" in get_codes(output)) == warns


@pytest.mark.parametrize(("flow", "refused"), [("30.27", False), ("30.34", True)])
def test_column_in_second_unit_must_agree_within_1_percent(reduce_pipe, flow, refused):
    assert is_refused(reduce_pipe, "flow [L/s],flow [L/min],dp [Pa]", f"0.50000,{flow}0,3200") == refused


@pytest.mark.parametrize(("limit", "refused"), [(0.089, True), (0.091, False)])
def test_alternating_rows_with_constant_limit_up_to_30_percent_are_refused(reduce_pipe, limit, refused):
    assert is_refused(reduce_pipe, HEADER, "0.3,1300", f"{limit},20", "0.5,3200", f"{limit},20") == refused


@pytest.mark.parametrize(("limit", "refused"), [(0.0299, True), (0.0301, False)])
def test_alternating_rows_with_varying_limit_up_to_10_percent_are_refused(reduce_pipe, limit, refused):
    assert is_refused(reduce_pipe, HEADER, "0.3,1300", f"{limit},20", "0.5,3200", "0.04,30") == refused


@pytest.mark.parametrize(("row_count", "refused"), [(4, True), (5, False)])
def test_truncated_last_number_is_dropped_after_5_uniform_rows(tmp_path, row_count, refused):
    rows = [f"0.3{index},13{index}0.25" for index in range(row_count)]
    path = tmp_path / "run.csv"
    path.write_text("\n".join([*PIPE, HEADER, *rows, "0.36,1400.2"]), "utf-8")
    assert is_refused(labrig.reduce, path) == refused
    if not refused:
        output = labrig.reduce(path).to_dict()
        assert "incomplete-row" in get_codes(output)
        assert len(output["points"]) == row_count


@pytest.mark.parametrize(("time", "refused"), [("0:09:00", False), ("0:10:00", True)])
def test_clock_times_in_whole_minutes_are_refused_from_600_seconds(reduce_pipe, time, refused):
    assert is_refused(reduce_pipe, "volume [L],time,dp [Pa]", f"180,{time},1300") == refused


# Sheets: tables and files


@pytest.mark.parametrize(("column_count", "refused"), [(2000, False), (2001, True)])
def test_sheet_has_at_most_2000_columns(reduce_pipe, column_count, refused):
    padding = "," * (column_count - 2)
    assert is_refused(reduce_pipe, f"{HEADER}{padding}note", f"0.3,1300{padding}text") == refused


# Sheets: series


@pytest.mark.parametrize(("row_count", "refused"), [(100, False), (101, True)])
def test_more_than_100_timed_rows_are_refused_as_points(reduce_pipe, row_count, refused):
    assert is_refused(reduce_pipe, *make_log(1300 + noise for noise in make_noise(row_count))) == refused


@pytest.mark.parametrize(("garbled_count", "refused"), [(20, False), (21, True)])
def test_at_most_20_percent_of_samples_are_garbled(reduce_pipe, garbled_count, refused):
    values = [1300 + noise for noise in make_noise(100)]
    for index in range(garbled_count):
        values[10 + 4 * index] = "13x0q"
    assert is_refused(reduce_pipe, *make_log(values), from_time=0) == refused
    if not refused:
        assert "garbled-samples" in get_codes(reduce_pipe(*make_log(values), from_time=0))


@pytest.mark.parametrize(("drift", "warned"), [(0.019, False), (0.021, True)])
def test_drift_above_2_percent_warns(reduce_pipe, drift, warned):
    values = [1300 * (1 + drift * (index / 100 - 0.5)) + noise for index, noise in enumerate(make_noise(100, 0.1))]
    assert ("drift" in get_codes(reduce_pipe(*make_log(values), from_time=0))) == warned


@pytest.mark.parametrize(("drift", "refused"), [(0.045, False), (0.055, True)])
def test_steady_interval_drifts_at_most_5_percent(reduce_pipe, drift, refused):
    values = [1300 * (1 + drift * (index / 200 - 0.5)) + noise for index, noise in enumerate(make_noise(200, 5))]
    assert is_refused(reduce_pipe, *make_log(values), steady=True) == refused


@pytest.mark.parametrize(("deviation", "spike_count"), [(7.2, 0), (7.8, 1)])
def test_sample_beyond_5_standard_deviations_is_a_spike(reduce_pipe, deviation, spike_count):
    # The median absolute deviation is 1 Pa, so the robust standard deviation is 1.48 Pa.
    values = [1300 + noise for noise in make_noise(200, 2)]
    median = sorted(values)[100]
    scale = sorted(abs(value - median) for value in values)[100]
    values = [1300 + (value - median) / scale for value in values]
    values[values.index(max(values))] = 1300 + deviation
    assert reduce_pipe(*make_log(values), from_time=0)["series"][0]["spike_count"] == spike_count


@pytest.mark.parametrize(("start", "refused"), [(59, False), (60, True)])
def test_clock_with_two_parts_is_ambiguous_from_1_minute(reduce_pipe, start, refused):
    rows = [f"{(start + i) // 60}:{(start + i) % 60:02},0.3,{1300 + noise}" for i, noise in enumerate(make_noise(30))]
    assert is_refused(reduce_pipe, "time,flow [L/s],dp [Pa]", *rows, steady=True) == refused


# Reduction


def make_row(reynolds=20_000, ratio=1.0, relative_limit=0.0):
    """Returns a row under HEADER whose friction factor is `ratio` times that of Blasius, for water at 20 °C."""
    velocity = reynolds * 1.0034e-6 / 0.02
    dp = ratio * 0.3164 * reynolds**-0.25 * 100 * 998.21 * velocity**2 / 2
    return f"{velocity * math.pi * 0.1:.6f} ± 0,{dp:.4f} ± {dp * relative_limit:.4f}"


def get_check(output, reference):
    return next(check for check in output["checks"] if check["reference"] == reference)


@pytest.mark.parametrize(("reynolds", "warned"), [(2310, False), (2330, True), (3990, True), (4010, False)])
def test_reynolds_number_from_2320_to_4000_warns(reduce_pipe, reynolds, warned):
    assert ("transitional" in get_codes(reduce_pipe(HEADER, make_row(reynolds)))) == warned


@pytest.mark.parametrize(
    ("bands", "verdict"), [(0.95, "agrees"), (1.05, "disagrees"), (-0.95, "agrees"), (-1.05, "disagrees")]
)
def test_exact_result_agrees_within_the_band(reduce_pipe, bands, verdict):
    output = reduce_pipe(HEADER, make_row(ratio=1 + 0.1 * bands), bands={"blasius": "10 %"})
    assert get_check(output, "blasius")["verdict"] == verdict


@pytest.mark.parametrize(("bands", "verdict"), [(1.95, "agrees"), (2.05, "inconclusive")])
def test_uncertainty_above_2_bands_is_inconclusive(reduce_pipe, bands, verdict):
    row = make_row(relative_limit=0.1)
    check = get_check(reduce_pipe(HEADER, row), "blasius")
    band = f"{100 * check['U95'] / check['expected'] / bands} %"
    assert get_check(reduce_pipe(HEADER, row, bands={"blasius": band}), "blasius")["verdict"] == verdict


@pytest.mark.parametrize(("ratio", "warned"), [(2.9, False), (3.1, True), (1 / 2.9, False), (1 / 3.1, True)])
def test_factor_above_3_from_references_warns(reduce_pipe, ratio, warned):
    assert ("far-from-reference" in get_codes(reduce_pipe(HEADER, make_row(ratio=ratio)))) == warned


@pytest.mark.parametrize(("ratio", "warned"), [(1 / 5.8, False), (1 / 6.2, True)])
def test_factor_above_6_from_physical_estimate_warns(reduce_pipe, ratio, warned):
    assert ("implausible" in get_codes(reduce_pipe(HEADER, make_row(ratio=ratio)))) == warned


@pytest.mark.parametrize(("span", "fit_count"), [(0.098, 0), (0.102, 1)])
def test_fit_needs_abscissa_span_above_10_percent(reduce_pipe, span, fit_count):
    rows = [make_row(20_000 * (1 + span * index / 4)) for index in range(5)]
    assert [fit["name"] for fit in reduce_pipe(HEADER, *rows)["fits"]].count("friction-law") == fit_count


@pytest.mark.parametrize(("diameter", "pipe_count"), [(20.38, 1), (20.42, 2)])
def test_diameters_within_2_percent_are_one_pipe(write_sheet, diameter, pipe_count):
    paths = [
        write_sheet(PIPE[0], f"diameter,{value} mm", *PIPE[2:], HEADER, make_row(), name=f"{index}.csv")
        for index, value in enumerate([20, diameter])
    ]
    assert len({group["pipe"] for group in labrig.compare(paths).to_dict()["groups"]}) == pipe_count


@pytest.mark.parametrize(("dp", "refused"), [(1021, False), (1020, True)])
def test_zero_row_must_leave_2_percent_of_the_reading(reduce_pipe, dp, refused):
    lines = (HEADER, "0,1000", f"0.03,{dp}")
    assert is_refused(reduce_pipe, *lines) == refused
    if not refused:
        assert get_values(reduce_pipe(*lines), "dp") == pytest.approx([dp - 1000])


@pytest.mark.parametrize(("flow", "warned"), [(0.1965, False), (0.1955, True), (0.509, False), (0.511, True)])
def test_calibration_range_has_margin_of_2_percent(reduce_pipe, write_sheet, flow, warned):
    rig = write_sheet(
        "[formulas.meter]",
        'quantity = "flow"',
        'formula = "indicated_flow"',
        'readings.indicated_flow = { title = "indicated flow", symbol = "Q_i", unit = "L/s" }',
        'ranges = { flow = ["0.2 L/s", "0.5 L/s"] }',
        name="rig.toml",
    )
    output = reduce_pipe("indicated_flow [L/s],dp [Pa]", f"{flow},1300", rig=rig)
    assert ("calibration-range" in get_codes(output)) == warned


@pytest.mark.parametrize(("formula_count", "refused"), [(100, False), (101, True)])
def test_run_has_at_most_100_formulas(reduce_pipe, formula_count, refused):
    formulas = [f"extra{index}x = 2 * dp" for index in range(formula_count)]
    assert is_refused(reduce_pipe, HEADER, make_row(), let=formulas) == refused


@pytest.mark.parametrize(("factor", "refused"), [("0.9e100", False), ("1.1e100", True)])
def test_computed_value_is_below_1e100(reduce_pipe, factor, refused):
    assert is_refused(reduce_pipe, HEADER, "0.3,1300", let=f"extra = {factor} * dp / 1300 [Pa]") == refused
