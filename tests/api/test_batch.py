"""reduce_each and report_each take the files of a class one by one."""

import math

import pandas as pd
import pytest
from pytest import approx

import labrig
from tests.assertions import expect_error

PIPE = ("protocol,water-friction", "diameter,20 mm", "length,1 m", "temperature,20 °C", "Seat,flow [L/s],dp [Pa]")


def compute_friction_factor(dp):
    """Darcy and Weisbach, for 0.5 L/s of water at 20 °C."""
    return dp * 0.02 / (998.2 * (0.5e-3 / (math.pi * 0.01**2)) ** 2 / 2)


@pytest.fixture
def directory(write_sheet):
    for name, dp in (("a", 1500), ("b", "much"), ("c", 1510), ("d", 3000)):
        path = write_sheet(*PIPE, f"7,0.5,{dp}", name=f"class/{name}.csv")
    (path.parent / "late.numbers").write_text("x")
    return path.parent


def test_valid_runs_have_summaries_and_invalid_run_has_an_error(directory, tmp_path):
    batch = labrig.reduce_each(directory, csv=str(tmp_path / "all.csv"), keep=labrig.Result.to_dict)
    good = [str(directory / f"{name}.csv") for name in "acd"]
    assert list(batch.table["source"]) == [run.kept["source"] for run in batch.runs] == good
    assert list(pd.read_csv(tmp_path / "all.csv")["source"]) == good
    assert set(batch.table["quantity"]) == {"friction_factor"}
    assert list(batch.table["least"]) == approx([compute_friction_factor(dp) for dp in (1500, 1510, 3000)], rel=1e-4)
    assert ([run.disagree > 0 for run in batch.runs], batch.disagrees) == ([False, False, True], True)
    assert list(batch.errors) == [str(directory / "b.csv")] and '"much"' in str(batch.errors[str(directory / "b.csv")])
    shared, *_, unread = batch.warnings
    assert ("Seat" in shared.message, shared.sources) == (True, tuple(good))
    assert (unread.code, unread.sources) == ("unread-file", ())


def test_options_apply_to_every_run_and_invalid_option_raises(directory):
    batch = labrig.reduce_each(iter([directory / "a.csv", str(directory / "d.csv")]), set={"length": "2 m"})
    assert [run.greatest for run in batch.runs] == approx(
        [compute_friction_factor(750), compute_friction_factor(1500)], rel=1e-4
    )
    with expect_error("file-not-found", {"file": "missing.toml"}):
        labrig.reduce_each(directory, rig="missing.toml")
    with expect_error("output-exists"):
        labrig.reduce_each(directory, csv=directory / "a.csv")


def test_batch_without_valid_runs_writes_nothing(directory, tmp_path):
    batch = labrig.reduce_each(directory / "b.csv", xlsx=tmp_path / "all.xlsx")
    assert (len(batch.table), len(batch.errors), (tmp_path / "all.xlsx").exists()) == (0, 1, False)


def test_multiprocess_results_equal_single_process_results(directory, mocker):
    mocker.patch("labrig.api.batch._MIN_FILES_PER_PROCESS", 1)
    mocker.patch("os.cpu_count", return_value=2)
    one, several = (labrig.reduce_each(directory, cores=cores) for cores in (1, None))
    assert (several.runs, several.warnings) == (one.runs, one.warnings)
    assert [*map(str, several.errors.values())] == [*map(str, one.errors.values())]


def test_report_each_writes_one_report_per_valid_run(directory, tmp_path):
    (directory / "notes.txt").write_text("The loss is as expected.")
    written_paths = []
    written = labrig.report_each(
        directory, tmp_path / "out/lab.html", discussion=directory / "notes.txt", on_written=written_paths.append
    )
    assert written_paths == list(written.reports.values()) == [tmp_path / f"out/lab-{name}.html" for name in "acd"]
    assert all("The loss is as expected." in path.read_text("utf-8") for path in written_paths)
    assert list(written.errors) == [str(directory / "b.csv")]
    with expect_error("unknown-choice", {"details": ("lang",)}):
        labrig.report_each(directory, tmp_path / "out", lang="xx")


@pytest.mark.parametrize("cores", [1, 2])
def test_force_does_not_overwrite_a_protocol_that_only_a_sheet_names(write_sheet, tmp_path, mocker, cores):
    mocker.patch("labrig.api.batch._MIN_FILES_PER_PROCESS", 1)
    mocker.patch("os.cpu_count", return_value=2)
    protocol_path, protocol_text = tmp_path / "custom.toml", 'extends = "water-friction"\ntitle = "Custom"\n'
    protocol_path.write_text(protocol_text)
    write_sheet(*PIPE, "7,0.5,1500", name="class/a.csv")
    write_sheet(f"protocol,{protocol_path}", *PIPE[1:], "7,0.5,1500", name="class/b.csv")
    with pytest.raises(labrig.InputError) as error:
        labrig.reduce_each(tmp_path / "class", csv=protocol_path, force=True, cores=cores)
    assert error.value.location.file == str(protocol_path)
    assert protocol_path.read_text() == protocol_text
