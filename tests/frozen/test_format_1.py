"""Files of the first release open whole, for ever. If one of these fails, mend the code and not the file."""

import json
import math
import shutil
from datetime import date
from pathlib import Path

import pytest

from labrig.api.engine import open_session, reduce_run
from labrig.importers.recipe import load_recipe, save_recipe
from labrig.protocol.instrument import load_instrument
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import load_rig
from labrig.recording.commands import Answer
from labrig.session.reader import read_session, read_state
from labrig.session.sample_log import export_log

HERE = Path(__file__).parent
SESSION = HERE / "session-format-1.jsonl"


def test_session_covers_all_entry_types():
    kinds = {json.loads(line)["kind"] for line in SESSION.read_bytes().splitlines() if line.endswith(b"}")}
    assert kinds == {
        *("session", "set", "zero", "reading", "point", "end", "undo"),
        *("amend", "exclude", "restore", "note", "gap", "log", "torn"),
    }


def test_session_loads_completely(tmp_path):
    run = read_session(SESSION)
    assert (run.row_numbers, run.synthetic, run.protocol.name) == ([1, 2, 3, 6, 7, 8], True, "frozen")
    assert run.columns["time"].values.tolist() == [0, 6.6, 13.8, 0, 53, 109]
    assert run.columns["head"].values.tolist() == [0.9, 0.8, 0.7] * 2
    assert run.columns["head"].zero.values.tolist() == [0.1] * 6
    assert run.columns["head"].limits[2] == pytest.approx(math.hypot(0.01, 0.001))
    assert run.columns["temperature"].values[3] == pytest.approx(18.8889, abs=1e-4)
    assert len(run.columns["temperature"].bursts[0]) == 4
    assert run.tags == {"grid": [""] * 3 + ["ring"] * 3, "pipe": ["brass"] * 6}
    assert [change.kind for change in run.changes] == ["amended"] * 4 + ["note"] * 2 + ["excluded"] * 2
    assert [notice.code for notice in run.warnings] == ["meter-gap", "unfinished-point"]
    assert export_log(SESSION, tmp_path / "log.csv") > 0


def test_reduction_uses_stored_calibration_and_datum():
    table = reduce_run(read_session(SESSION)).to_columns()
    mu = 2 * 0.09 * (0.8**0.5 - 0.7**0.5) / (math.pi * 0.025**2 / 4 * 53 * 1.01 * math.sqrt(2 * 9.80665))
    assert (table["discharge_coefficient"][2], table["slenderness"][2]) == pytest.approx((mu, 20.4))


def test_session_resumes_at_stored_step(tmp_path):
    with open_session(Path(shutil.copy(SESSION, tmp_path))) as session:
        field = session.get_prompt().pending_fields[0]
        assert (field.name, field.default) == ("marks", "90 80 70")
        assert session.execute(Answer({"lap_3": "13.8"}, request="page-1")).saved


def test_driver_rig_and_protocol_match_session():
    header = read_state(SESSION)[0].header
    rig, protocol = load_rig(HERE / "rig-format-1.toml"), load_protocol(HERE / "protocol-format-1.toml")
    assert rig.meters["stopwatch"].calibration["time"].due == date(2099, 1, 1)
    assert (rig.geometry, rig.grids, rig.meters["probe"]) == (
        header.rig.geometry,
        header.rig.grids,
        header.rig.meters["probe"],
    )
    assert (protocol.steps, protocol.own) == (header.protocol.steps, header.protocol.own)
    driver = load_instrument(HERE / "driver-format-1.toml")
    assert (driver.link.baud, driver.channels) == (19200, header.channel_bindings["temperature"].instrument.channels)


def test_recipe_round_trips(tmp_path):
    path = Path(shutil.copy(HERE / "recipe-format-1.toml", tmp_path))
    recipe = load_recipe(path)
    assert all(value for key, value in recipe if key != "saved_for")  # a key of later releases
    assert (recipe.table, recipe.where, recipe.rows) == (("1", "wide"), {"Valve": ("open", "half")}, "B-D")
    assert recipe.values[1:] == [("diameter", "20 ± 0.05 mm", "Narrow pipe"), ("diameter", "30 mm", "Wide pipe")]
    assert [(name, label) for name, _, label, _ in recipe.formulas] == [("dp", ""), ("flow", "Wide pipe")]
    assert Path(recipe.rig) == tmp_path / "rig-format-1.toml"
    path.unlink()
    save_recipe(recipe, path)
    assert dict(load_recipe(path)) == dict(recipe)
