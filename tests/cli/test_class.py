"""A folder of a whole class's files."""

import json
import shutil
from pathlib import Path

import pytest

import labrig
from labrig.api.reports import build_unique_names
from labrig.core.resources import get_data_directory
from tests.assertions import expect_error

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C")


@pytest.fixture
def class_directory(write_sheet):
    for name, header in (("a", "dp"), ("b", "dp"), ("c", "Gauge")):
        path = write_sheet(*PIPE, f"Seat,flow [L/s],{header} [Pa],note", f"7,0.5,1500,{name}", name=f"class/{name}.csv")
    return path.parent


def test_column_mapping_applies_to_files_with_that_column(class_directory):
    assert [
        "dp" in result.result_names for result in labrig.compare(class_directory, columns={"Gauge": "dp"}).results
    ] == [True] * 3
    with expect_error("unknown-column", {"option": ("column", "")}, header="Gouge"):
        labrig.reduce_each(class_directory, columns={"Gauge": "dp", "Gouge": "dp"})
    with expect_error("unknown-column", {"option": ("column", "Gauge=dp")}, header="Gauge"):
        labrig.reduce(class_directory / "a.csv", columns={"Gauge": "dp"})


def test_shared_warning_is_printed_once_and_unsupported_files_are_listed(class_directory, cli):
    for name in ("own.pdf", "own.docx"):
        labrig.report(class_directory / "a.csv", class_directory / name)
    for name in ("late.numbers", "late.docx", "late.pdf", "~$late.docx", "rig.toml"):
        (class_directory / name).write_text("x")
    lines = cli("reduce", class_directory).stderr.splitlines()
    common, specific, prediction, unread = (
        line for line in lines if line.startswith("Warning") and "(uncertainty-incomplete)" not in line
    )
    assert "(prediction)" in prediction
    assert ("in 3 files" in common, "Seat" in common, "c.csv" in specific, "Gauge" in specific) == (True,) * 4
    assert (unread.count("late."), unread.count(str(class_directory))) == (3, 3)


def test_warning_of_two_files_is_one_line(samples, tmp_path, cli):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_bytes((samples / "stanton-pannell-1914.csv").read_bytes())
    (line,) = (item for item in cli("reduce", tmp_path).stderr.splitlines() if "(uncertainty-incomplete)" in item)
    assert "in 2 files" in line


def test_invalid_workbook_is_rejected(write_sheet):
    with expect_error("unsupported-file", match="named like a workbook"):
        labrig.reduce(write_sheet("PK junk", name="broken.xlsx"), protocol="water-friction")


def test_report_names_are_unique():
    files = ["x/mine.csv", "x/mine.xlsx", "a/lab.csv", "b/lab.csv", "b/Lab.ods", "x/only.csv"]
    names = ["mine-csv", "mine-xlsx", "a-lab", "b-lab-csv", "b-Lab-ods", "only"]
    assert build_unique_names([*map(Path, files)]) == names


def test_mixed_directory_gives_one_study_per_kind(cli, tmp_path):
    for name in ("weir-synthetic.csv", "stanton-pannell-1914.csv"):
        shutil.copy(get_data_directory("sample_runs") / name, tmp_path)
    process = cli("compare", tmp_path, "--json")
    assert [item["groups"] for item in json.loads(process.stdout)["studies"]] == [
        json.loads(json.dumps(labrig.compare(file).to_dict()["groups"])) for file in sorted(tmp_path.glob("*.csv"))
    ]
