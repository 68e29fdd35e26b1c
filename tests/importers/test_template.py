import csv

import numpy as np
import openpyxl
import pytest

import labrig
from labrig.api.engine import reduce_run
from labrig.api.template import write_template
from labrig.core.files import list_built_in_names
from labrig.importers.reading import read_sheet
from labrig.protocol.loader import load_protocol
from labrig.simulation.runs import simulate_run
from tests.assertions import expect_error


def fill_in(path, true):
    """As a student would, with the readings of the simulated rig. Gives the names that were filled in."""
    if path.suffix == ".csv":
        rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    else:
        rows = [list(row) for row in openpyxl.load_workbook(path).active.values if any(row)]
    cells = true.tags | {name: column.unit.from_si(column.values).tolist() for name, column in true.columns.items()}
    if true.protocol.name == "drain-down":  # its sheet has a row for each interval
        laps = np.flatnonzero(cells["time"])
        ends = {"head_start": [cells["head"][0]] * len(cells["head"]), "head_end": cells["head"]}
        cells = {name: [values[lap] for lap in laps] for name, values in (cells | ends).items()}
    cells = {name: ["" if x != x else x for x in values] for name, values in cells.items()}
    names = [header.split()[0] for header in rows[-1]]
    constants = [row for row in rows[:-1] if row and row[0] in cells]
    for row in constants:
        row[1] = cells[row[0]][0]
    rows += [
        [cells[name][n] if name in cells else "" for name in names] for n in range(len(next(iter(cells.values()))))
    ]
    if path.suffix == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return {*(name for name in names if name in cells), *(row[0] for row in constants)}


CHOSEN = [
    ("flow-meter", {"meter": "rotameter"}),
    ("permeameter", {"test": "falling"}),
    ("weir", {"notch": "rectangular"}),
]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(("protocol", "chosen"), [*((name, {}) for name in list_built_in_names("protocols")), *CHOSEN])
def test_template_reads_back(tmp_path, protocol, chosen, suffix):
    path, true = tmp_path / f"sheet{suffix}", simulate_run(load_protocol(protocol), given=chosen).true
    write_template(protocol, path, chosen if suffix == ".csv" else None)
    with expect_error("no-complete-row"):
        read_sheet(path)
    names = fill_in(path, true)
    run = read_sheet(path)
    assert ({*run.columns, *run.tags}, run.title) == (names, run.protocol.title)
    assert all((warning.code, list(warning.parameters)) == ("unused-column", ["names"]) for warning in run.warnings)
    actual, expected = labrig.reduce(path).to_columns(), reduce_run(true).to_columns()
    shown = expected.keys() & set(run.protocol.show)
    assert shown and actual.keys() >= shown
    for name in shown if protocol != "drain-down" else ():
        assert actual[name] == pytest.approx(expected[name], nan_ok=True, rel=1e-6, abs=1e-10)


def test_sheet_for_a_rig_has_its_dimensions_and_a_column_for_each_tap(cli, tmp_path):
    taps = "".join(f'tap_{n} = "{n}0 cm"\n' for n in range(1, 7))
    (tmp_path / "rig.toml").write_text(f'[geometry]\ndiameter = "2.5 ± 0.01 cm"\nnotch = "v"\n{taps}', "utf-8")
    assert '--rig "rig.toml"' in cli("template", "local-loss", "-o", "s.csv", "--rig", "rig.toml").stdout
    sheet = (tmp_path / "s.csv").read_text("utf-8-sig")
    assert "\ndiameter,25 ± 0.1,mm," in sheet and "\ntap_6,0.6,m," in sheet and "h_6 [" in sheet and "h_7" not in sheet
    write_template("weir", tmp_path / "w.csv", rig=tmp_path / "rig.toml")
    assert "notch,v," in (tmp_path / "w.csv").read_text("utf-8-sig")


def test_sheet_tells_the_options_of_a_choice_and_can_be_fitted_to_one(cli, tmp_path):
    assert cli("template", "weir", "-o", "any.csv").returncode == 0
    assert cli("template", "weir", "-o", "v.csv", "--set", "notch=V-notch").returncode == 0
    either, fitted = ((tmp_path / name).read_text("utf-8-sig") for name in ("any.csv", "v.csv"))
    assert "one of rectangular, v" in either and "only for rectangular" in either
    assert "notch,v," in fitted and "\nnotch_angle," in fitted and "\nwidth," not in fitted
    assert 'Did you mean "notch"' in cli("template", "weir", "-o", "x.csv", "--set", "noch=v").stderr


def test_protocol_to_start_from_is_recorded_and_reported(cli, tmp_path):
    assert cli("template", "-o", "ours.toml").returncode == 0
    recorded = cli("record", "ours.toml", "trial.jsonl", "--simulate", input="\n" * 16)
    assert recorded.returncode == 0 and recorded.stdout.count("Agrees with") == 5 and "guess" not in recorded.stderr
    assert cli("report", "trial.jsonl", "-o", "trial.html").returncode == 0
    assert cli("template", "ours.toml", "-o", "more.toml").returncode == 0
    assert load_protocol(tmp_path / "more.toml").steps == load_protocol(tmp_path / "ours.toml").steps
    assert cli("template", "-o", "sheet.csv").returncode == 2


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_labs_own_protocol_and_its_text(cli, tmp_path, name):
    (tmp_path / "ours.toml").write_text('extends = "constant-head"\ntitle = "=1+1"\n')
    (tmp_path / "class").mkdir()
    assert cli("template", "ours.toml", "-o", f"class/{name}").returncode == 0
    path = tmp_path / "class" / name
    if name.endswith(".csv"):
        assert path.read_text("utf-8-sig").startswith("'=1+1")
    else:
        assert openpyxl.load_workbook(path).active["A1"].data_type == "s"
    fill_in(path, simulate_run(load_protocol("constant-head")).true)
    assert read_sheet(path).protocol.name == "ours"


def test_template_never_replaces_a_file(cli, tmp_path):
    (tmp_path / "sheet.csv").write_text("readings")
    assert cli("template", "drain-down", "-o", "sheet.csv").returncode == 2
    assert (tmp_path / "sheet.csv").read_text() == "readings"
