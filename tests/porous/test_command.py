import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

import labrig
from labrig.core.resources import get_data_directory
from tests.assertions import expect_error

FROZEN = Path(__file__).parents[1] / "frozen" / "design-format-1.toml"
PART_FULL = """
mode = "collect"
length = "3 m"
diameter = "300 mm"
flow = "25 L/s"
wall_coefficient = 400
wall_exponent = 1.5
chezy = 40
"""


def test_format_1_design_matches_closed_form(cli):
    process = cli("porous", FROZEN, "--json")
    actual = json.loads(process.stdout, parse_constant=pytest.fail)
    assert (process.returncode, actual["format"], len(actual["profile"])) == (0, 1, 201)
    heads = [actual["wall_head_open"], actual["wall_head_closed"], actual["nonuniformity"]]
    assert heads == pytest.approx([0.3865365, 0.2212263, 1.321834], rel=1e-5)
    assert actual["flow_error"] < 1e-6
    assert actual["uncertainty"]["wall_head_open"]["limit"] == pytest.approx(0.3865365 * 2 / 40, rel=1e-4)
    assert [tap["verdict"] for tap in actual["measured"]["piezometers"]] == ["agrees", "agrees", "disagrees"]


def test_table_csv_and_strict(cli, tmp_path):
    process = cli("porous", FROZEN, "--csv", "profile.csv", "--strict")
    assert process.returncode == 1
    assert "0.387 ± 0.022 m" in process.stdout
    rows = list(csv.DictReader((tmp_path / "profile.csv").read_text("utf-8-sig").splitlines()))
    assert [float(rows[-1][key]) for key in ("position [m]", "flow [m³/s]")] == pytest.approx([3, 0.04])


def test_title_is_escaped_in_plot_and_terminal(cli, tmp_path):
    (tmp_path / "d.toml").write_text(PART_FULL + r'title = "$\\oops$ <b> \u001b[2J"' + '\noutlet_depth = "16 cm"')
    process = cli("porous", "d.toml", "--plot", "d.svg")
    assert process.stdout.startswith("$\\oops$ <b>  [2J\n")
    assert ElementTree.parse(tmp_path / "d.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("depth", "options", "message"),
    [
        ("10 cm", [], "supercritical"),
        ("29 cm", [], "the pipe fills"),
        ("16 cm", ["--plot", "d.bmp"], ".png"),
        ("16 cm", ["--csv", "d.toml"], "would overwrite"),
        ("16 cm", ["--csv", "nowhere/d.csv"], "no such file or folder"),
    ],
)
def test_failure_prints_no_result_and_writes_no_file(cli, tmp_path, depth, options, message):
    (tmp_path / "d.toml").write_text(design := f'{PART_FULL}outlet_depth = "{depth}"')
    process = cli("porous", "d.toml", "--json", *options)
    assert (process.returncode, process.stdout) == (2, "")
    assert message in process.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [design]


def test_sample_resolves_relative_wall_run_and_is_sized(cli, tmp_path):
    shutil.copytree(get_data_directory("sample_runs"), tmp_path / "samples")
    process = cli("porous", "samples/porous-collector.toml", "--target", 1.1, "--json")
    actual = json.loads(process.stdout)
    assert actual["nonuniformity"] == pytest.approx(1.1, rel=1e-5)
    assert actual["diameter_closed"] == actual["diameter_open"] > 0.25
    assert actual["wall_exponent"] == pytest.approx(1.3, abs=0.02)
    assert any("synthetic" in line for line in actual["assumptions"])


def test_target_accepts_decimal_comma(samples):
    design = samples / "porous-collector.toml"
    assert labrig.solve_porous(design, target_nonuniformity="1,125").nonuniformity == pytest.approx(1.125, rel=1e-4)
    with expect_error("invalid-target", {"key": "target_nonuniformity"}):
        labrig.solve_porous(design, target_nonuniformity=0.9)
