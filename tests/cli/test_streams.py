"""An unwritable standard output, and file names that are not valid UTF-8."""

import os
import shutil
import subprocess
import sys

import openpyxl
import orjson
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and arbitrary bytes in file names")
INVALID_STEM = "run\udce9"


def run_labrig(arguments, stdout):
    return subprocess.run(
        [sys.executable, "-m", "labrig", *arguments], stdout=stdout, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("argument", ["--version", "--help", "list"])
def test_full_standard_output_is_an_error_with_a_message(argument):
    with open("/dev/full", "w") as device:  # noqa: PTH123
        process = run_labrig([argument], device)
    assert process.returncode == 2
    assert process.stderr.startswith("Error: standard output") and len(process.stderr.splitlines()) == 1


def test_closed_pipe_ends_the_command_silently():
    read_descriptor, write_descriptor = os.pipe()
    os.close(read_descriptor)
    process = run_labrig(["list"], write_descriptor)
    os.close(write_descriptor)
    assert (process.returncode, process.stderr) == (141, "")


def test_invalid_file_name_is_shown_with_a_replacement_character(cli, samples, tmp_path):
    name, expected = f"{INVALID_STEM}.csv", "run\ufffd.csv"
    shutil.copy(samples / "porous-wall-synthetic.csv", tmp_path / name)
    process = cli("reduce", name, "--json", "--csv", "out.csv", "--xlsx", "out.xlsx")
    assert orjson.loads(process.stdout)["runs"][0]["source"] == expected
    assert expected in (tmp_path / "out.csv").read_text("utf-8")
    assert openpyxl.load_workbook(tmp_path / "out.xlsx")["Results"]["A2"].value == expected
    assert cli("report", name, "-o", "out.html").returncode == 0
    assert expected in (tmp_path / "out.html").read_text("utf-8")


def test_invalid_path_is_refused_where_it_would_have_to_be_stored(cli, samples):
    protocol = f"{INVALID_STEM}.toml"
    assert cli("template", "-o", protocol).returncode == 0
    assert "not valid UTF-8" in cli("template", protocol, "-o", "sheet.xlsx").stderr
    run = samples / "porous-wall-synthetic.csv"
    assert "not valid UTF-8" in cli("reduce", run, "--protocol", protocol, "--save-recipe", "recipe.toml").stderr
