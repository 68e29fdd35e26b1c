"""The commands that read runs, as real processes."""

import json
import shutil

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import labrig

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")
HOSTILE = ["=1+1", "@SUM(A1)", '-2;"=3"', "\x1b[2Jwiped", "http://example.invalid"]


def test_results_go_to_stdout_and_warnings_to_stderr(cli, write_sheet):
    process = cli("reduce", write_sheet(*PIPE, "flow [L/s] ±0.01,dp [Pa]", "0.5,1500", "0.05,27"))
    for expected in ("v, m/s", "1.592 ± 0.036", "Agrees with Blasius's law", "The pipe is smooth"):
        assert expected in process.stdout
    assert (process.returncode, "transitional" in process.stderr, "transitional" in process.stdout) == (0, True, False)


def test_long_run_is_summarized(cli, write_sheet):
    process = cli("reduce", write_sheet(*PIPE, "flow [L/s],dp [Pa]", *["0.5,1500"] * 500))
    assert "Of 500 rows" in process.stdout
    assert "agrees for all 500 points" in process.stdout
    assert len(process.stdout.splitlines()) < 50


def test_strict_fails_only_on_disagreement(cli, write_sheet):
    run = write_sheet(*PIPE, "flow,0.5 L/s", "dp,2500 Pa")
    statuses = [
        cli("reduce", run, *flags).returncode for flags in ([], ["--strict"], ["--strict", "--set", "dp=1.5 kPa"])
    ]
    assert statuses == [0, 1, 0]


def test_overrides_are_applied_and_logged_without_changing_file(cli, write_sheet):
    run = write_sheet("protocol,water-friction", "diameter,75", *PIPE[2:], "flow,0.5 L/s")
    before = run.read_bytes()
    actual = json.loads(cli("reduce", run, "--set", "d=20 ± 0.1 mm", "--set", "t=40 °C", "--json").stdout)["runs"][0]
    assert actual["points"][0]["results"]["density"]["value"] == approx(992.2164, rel=1e-5)
    assert "temperature: 40 °C in place of 20 °C (--set)." in [change["message"] for change in actual["changes"]]
    assert run.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["nowhere.csv"], "no such file"),
        (["run.csv", "--set", "diameter=20"], "unit is missing"),
        (["run.csv", "--set", "diamter=20 mm"], "diameter"),
        (["run.csv", "--set", "diameter"], "is not NAME=VALUE"),
        (["run.csv", "--protocol", "water-fiction"], "water-friction"),
        (["run.csv", "--instrument", "flow=tape"], "cannot measure flow"),
        (["run.csv", "--band", "altshul=15"], "per cent"),
        (["run.csv", "--monte-carlo", "3"], "draws"),
        (["run.csv", "--csv", "run.csv"], "overwrite"),
        (["run.csv", "--xlsx", "no/folder.xlsx"], "no such file or folder"),
    ],
)
def test_invalid_input_exits_with_status_2(cli, write_sheet, arguments, expected):
    run = write_sheet(*PIPE, "flow,0.5 L/s")
    before = run.read_bytes()
    process = cli("reduce", *arguments)
    assert (process.returncode, process.stdout, run.read_bytes()) == (2, "", before)
    assert expected in process.stderr


def test_invalid_file_does_not_stop_batch(cli, write_sheet, tmp_path):
    for name, flow in (("a", "0.5"), ("b", "half"), ("c", "0.6"), ("~$lock", "x")):
        write_sheet(*PIPE, "flow [L/s],dp [Pa]", f"{flow},1500", name=f"class/{name}.csv")
    process = cli("reduce", "class", "--csv", "all.csv")
    assert (process.returncode, "1 of 3 files" in process.stderr, "b.csv" in process.stderr) == (2, True, True)
    assert ["a.csv" in process.stdout, "c.csv" in process.stdout] == [True, True]
    assert process.stdout.endswith("Wrote all.csv\n")
    assert pd.read_csv(tmp_path / "all.csv")["flow [m³/s]"].tolist() == [0.0005, 0.0006]
    assert len(json.loads(cli("reduce", "class", "--json").stdout)["errors"]) == 1


def test_csv_and_workbook_match_table(cli, samples, tmp_path):
    runs = [samples / "worked-example-2023.csv", samples / "stanton-pannell-1914.csv"]
    assert cli("reduce", *runs, "--csv", "r.csv", "--xlsx", "r.xlsx").returncode == 0
    table = pd.concat([labrig.reduce(run).table for run in runs]).select_dtypes("number")
    book = pd.read_excel(tmp_path / "r.xlsx", sheet_name=None, engine="openpyxl")
    for written in (pd.read_csv(tmp_path / "r.csv"), book["Results"]):
        written = written.rename(columns=lambda heading: heading.split(" [")[0])[table.columns]
        assert written.to_numpy() == approx(table.to_numpy(), rel=1e-9, nan_ok=True)
    assert book["Readings"]["velocity [cm/s]"][1] == approx(116.3)
    assert book["Budgets"].query("result == 'dp_theory'").iloc[0]["error"] == "testo-425: accuracy"
    assert len(book["Checks"]) == 4 * 16


def test_user_text_is_escaped(cli, write_sheet, tmp_path):
    quoted = ['"' + label.replace('"', '""') + '"' for label in HOSTILE]
    run = write_sheet(*PIPE, "label,flow [L/s],note", *(f"{label},0.5,{label}" for label in quoted))
    assert "\x1b" not in cli("reduce", run, "--csv", "r.csv", "--xlsx", "r.xlsx").stdout
    assert pd.read_csv(tmp_path / "r.csv").note.tolist()[:3] == [f"'{label}" for label in HOSTILE[:3]]
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "r.xlsx") for row in sheet for cell in row]
    assert "=1+1" in [cell.value for cell in cells]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)


def test_monte_carlo_is_added_to_each_result(cli, samples):
    process = cli("reduce", samples / "worked-example-2023.csv", "--monte-carlo", 200000, "--json")
    run = json.loads(process.stdout)["runs"][0]
    for results in (run["points"][0]["results"], run["groups"][0]["results"]):
        assert [item["monte_carlo"]["u"] for item in results.values()] == approx(
            [item["u"] for item in results.values()], rel=0.01
        )
    assert results["velocity"]["monte_carlo"]["high"] == approx(0.813 * (3.86 + 0.95 * 0.223), rel=1e-3)
    assert [warning["code"] for warning in run["warnings"]] == ["uncertainty-incomplete"]  # the roughness has no ±


def test_monte_carlo_warns_of_first_order_failure(cli, write_sheet):
    process = cli("reduce", write_sheet(*PIPE, "flow,0.5 ± 0.25 L/s", "dp,1500 Pa"), "--monte-carlo", 20000)
    assert "friction_factor fails the Monte Carlo check" in process.stderr
    assert "Monte Carlo" in process.stdout


def test_explain_matches_published_example(cli, samples):
    process = cli("explain", samples / "worked-example-2023.csv", "dp_theory")
    for expected in ("0.11·(0.002 + 68/15614.8)^0.25", "9.80812 Pa", "limit = 1.04 Pa (10.6 %)", "first: testo-425"):
        assert expected in process.stdout


def test_explain_selects_point_or_lists_points(cli, samples):
    run = samples / "stanton-pannell-1914.csv"
    assert "v = 0.46 m/s" in cli("explain", run, "λ", "--point", "16").stdout
    assert 'no point "99"' in cli("explain", run, "Re", "--point", "99").stderr
    assert "gives no friction_factor" in cli("explain", samples / "worked-example-2023.csv", "friction_factor").stderr


def test_compare_prints_verdict_per_claim(cli, samples, tmp_path):
    shutil.copytree(samples / "grid-study-synthetic", tmp_path / "study")
    process = cli("compare", "study", "--csv", "study.csv")
    for expected in ("SYNTHETIC", "(published: 1.6)", "drain-down-agrees", "pressure-agrees", "head-independent"):
        assert expected in process.stdout
    assert "ζc does not depend on the pipe" in process.stdout + process.stderr
    assert set(pd.read_csv(tmp_path / "study.csv").protocol) == {"constant-head", "drain-down", "local-loss"}


def test_parallel_batch_preserves_order(cli, write_sheet, tmp_path):
    for i in range(1, 71):
        write_sheet(*PIPE, f"flow,{i if i != 40 else 'forty'} L/min", name=f"class/{i:02}.csv")
    process = cli("reduce", "class", "--json", "--xlsx", "all.xlsx", "--set", "roughness=0.01 mm")
    actual = json.loads(process.stdout)
    flows = [run["points"][0]["results"]["flow"]["value"] * 60000 for run in actual["runs"]]
    assert flows == approx([i for i in range(1, 71) if i != 40])
    assert "forty" in actual["errors"][0]["message"]
    assert openpyxl.load_workbook(tmp_path / "all.xlsx")["Results"].max_row == 70


def test_lap_only_result_is_blank_for_series(cli, write_sheet):
    head = ("protocol,permeameter", "diameter,75 mm", "length,200 mm", "standpipe_diameter,10 mm", "")
    laps = ("head [m],time [s],temperature [°C]", "1.0,0,", "0.822,60,21", "0.667,120,20", "0.550,180,")
    sheet = write_sheet(*head, *laps)
    assert cli("reduce", sheet, "--xlsx", "out.xlsx", "--monte-carlo", 1000).returncode == 0
    assert cli("report", sheet, "-o", "out.html").returncode == 0
    (run,) = json.loads(cli("reduce", sheet, "--json").stdout)["runs"]
    assert ["permeability" in point["results"] for point in run["points"]] == [True, True, False]
    assert "permeability" not in run["groups"][0]["results"]


def test_undefined_fit_value_gives_strict_json(cli, write_sheet):
    head = (
        "protocol,air-friction",
        "temperature,20 ± 0 °C",
        "diameter,100 mm",
        "core_diameter,80 mm",
        "velocity_ratio,0.813",
        "length,2 m",
        "",
    )
    rows = (
        "centre_velocity [m/s],dp [Pa],density [kg/m3]",
        "0.99765,1.9476,",
        "29.696,2.0484,1032",
        "1.0248,1.9564,918.6",
    )
    (run,) = json.loads(cli("reduce", write_sheet(*head, *rows), "--json").stdout)["runs"]
    assert len(run["points"]) == 3 and run["fits"]


def test_output_path_needs_file_name(cli, samples):
    process = cli("reduce", samples / "air-friction-synthetic.jsonl", "--csv", ".")
    assert process.returncode == 2 and "this is a folder" in process.stderr
