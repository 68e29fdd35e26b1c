"""Overwrite protection of every command that writes a file."""

import shutil

import pytest

import labrig

USER_CONTENT = b"a student's own work\n"
COMMANDS = [
    "reduce run.jsonl --csv out.csv",
    "reduce run.jsonl --xlsx out.xlsx",
    "reduce run.jsonl --save-recipe out.toml",
    "compare run.jsonl --csv out.csv",
    "report run.jsonl -o out.docx",
    "template weir -o out.csv",
    "plan weir --plot out.svg",
    "porous design.toml --csv out.csv",
]


@pytest.fixture(autouse=True)
def input_files(tmp_path, samples):
    shutil.copy(samples / "air-friction-synthetic.jsonl", tmp_path / "run.jsonl")
    shutil.copy(samples / "air-rig.toml", tmp_path / "rig.toml")
    shutil.copy(samples / "porous-collector.toml", tmp_path / "design.toml")
    shutil.copy(samples / "porous-wall-synthetic.csv", tmp_path)


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", COMMANDS)
def test_only_unmodified_output_is_replaced_without_force(cli, tmp_path, command):
    arguments = command.split()
    output = tmp_path / arguments[-1]
    output.write_bytes(USER_CONTENT)
    refused = cli(*arguments)
    assert (refused.returncode, output.read_bytes()) == (2, USER_CONTENT) and "--force" in refused.stderr
    assert cli(*arguments, "--force").returncode == 0
    assert cli(*arguments).returncode == 0
    output.write_bytes(edited := output.read_bytes() + b"\n")
    assert "modified after" in cli(*arguments).stderr and output.read_bytes() == edited


@pytest.mark.parametrize(
    "command",
    [
        "reduce run.jsonl --rig rig.toml --csv rig.toml",
        "reduce run.jsonl --recipe recipe.toml --xlsx rig.toml",
        "reduce run.jsonl --recipe recipe.toml --save-recipe recipe.toml",
        "reduce run.jsonl --save-recipe new.toml --csv run.jsonl",
        "reduce run.jsonl --csv same.csv --xlsx same.csv",
        "report run.jsonl --discussion notes.tex -o notes.tex",
        "porous design.toml --plot new.svg --csv design.toml",
    ],
)
def test_force_never_overwrites_an_input_and_nothing_else_is_written(cli, tmp_path, command):
    (tmp_path / "recipe.toml").write_text('rig = "rig.toml"\n')
    (tmp_path / "notes.tex").write_bytes(USER_CONTENT)
    before = read_files(tmp_path)
    assert cli(*command.split(), "--force").returncode == 2
    assert read_files(tmp_path) == before


def test_output_inside_the_input_directory_is_not_read_as_a_run(tmp_path):
    expected = [tmp_path / "porous-wall-synthetic.csv", tmp_path / "run.jsonl"]
    for _ in range(2):
        assert labrig.reduce_each(tmp_path, csv=tmp_path / "all.csv").files == expected


def test_edited_figure_blocks_the_report_and_the_other_figures(tmp_path):
    result, figure_directory = labrig.reduce(tmp_path / "run.jsonl"), tmp_path / "figures"
    labrig.report(result, tmp_path / "out.tex", figures=figure_directory)
    max(figure_directory.glob("*.svg")).write_bytes(USER_CONTENT)
    before = read_files(tmp_path)
    with pytest.raises(labrig.InputError, check=lambda error: error.code == "output-modified"):
        labrig.report(result, tmp_path / "out.tex", figures=figure_directory, lang="ru")
    assert read_files(tmp_path) == before
    labrig.report(result, tmp_path / "out.tex", figures=figure_directory, force=True)
    assert USER_CONTENT not in read_files(tmp_path).values()


def test_class_reports_are_all_checked_before_the_first_is_written(tmp_path):
    shutil.copy(tmp_path / "run.jsonl", tmp_path / "second.jsonl")
    (tmp_path / "lab-second.html").write_bytes(USER_CONTENT)
    with pytest.raises(labrig.InputError, check=lambda error: error.code == "output-exists"):
        labrig.report_each(tmp_path, tmp_path / "lab.html")
    assert not (tmp_path / "lab-run.html").exists()


def test_demo_keeps_a_session_that_the_user_recorded(cli, tmp_path):
    shutil.copy(tmp_path / "run.jsonl", tmp_path / "air-friction-synthetic.jsonl")
    before = read_files(tmp_path)
    assert "--force" in cli("demo", "--out", ".").stderr
    assert read_files(tmp_path) == before
