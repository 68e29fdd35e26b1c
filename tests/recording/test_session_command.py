"""`labrig session`."""

import json

import pytest

from labrig.api.recording import record
from labrig.session.reader import read_session


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.jsonl"
    with record(path, "air-friction", diameter="75 mm", length="4 m", temperature="20 °C") as session:
        session.zero(dp="0.3 Pa")
        session.add(centre_velocity="7.8 m/s", dp="63 Pa")
        session.add(centre_velocity="11.7 m/s")
    return path


def write_export(directory, *channels):
    """Write a Testo export with a channel for each (unit, values)."""
    document = {
        "channels": [
            {
                "unit": {"name": unit},
                "values": [
                    {"timeStamp": str(1600000000 + index), "value": value} for index, value in enumerate(values)
                ],
            }
            for unit, values in channels
        ]
    }
    (directory / "probe.tjf").write_text(json.dumps(document))
    return "probe.tjf"


def test_corrections_appear_in_history(cli, path):
    for arguments in [
        ("amend", "--point", 1, "Δp=36 Pa", "--reason", "digits swapped"),
        ("amend", "--zero", "dp=0.2 Pa", "--reason", "misread"),
        ("exclude", "--point", 2, "--reason", "door opened"),
        ("exclude", "--point", 2, "--undo", "--reason", "it was another door"),
        ("note", "=1+1 \x1b[31m"),
    ]:
        assert cli("session", arguments[0], path, *arguments[1:]).returncode == 0
    run = read_session(path)
    assert (run.row_numbers, run.columns["dp"].values[0], run.columns["dp"].zero.values[0]) == ([1, 2], 36, 0.2)
    history = cli("session", "history", path).stdout
    assert "dp = 63 Pa" in history and "amended point 1: dp = 36 Pa (reason: digits swapped)" in history
    assert "left out point 2" in history and "\x1b" not in history
    assert "intact" in cli("session", "verify", path).stdout


def test_rejected_amendment_changes_nothing(cli, path):
    before = path.read_bytes()
    for arguments, expected_text in [
        ((path, "--point", 1, "dp=36", "--reason", "x"), "unit is missing"),
        ((path, "--point", 1, "dp=36", "Pa", "--reason", "x"), "quotes"),
        ((path, "--point", 7, "dp=36 Pa", "--reason", "x"), "point 7: there is no such point"),
        (("other.jsonl", "dp=36 Pa", "--reason", "x"), "no such session"),
    ]:
        process = cli("session", "amend", *arguments)
        assert process.returncode == 2 and expected_text in process.stderr
    assert path.read_bytes() == before and not path.with_name("other.jsonl").exists()


def test_verify_reports_damaged_line(cli, path):
    path.write_bytes(path.read_bytes().replace(b'"si":63.0', b'"si":36.0'))
    process = cli("session", "verify", path)
    assert process.returncode == 2 and "Line 4 is damaged" in process.stdout


def test_import_attaches_samples_to_point(cli, path, tmp_path):
    process = cli("session", "import", path, write_export(tmp_path, ("hPa", [0.76, None, 0.78])), "--point", 2)
    assert process.returncode == 0 and "dp = 0.77 hPa" in process.stdout and "1 invalid" in process.stderr
    run = read_session(path)
    assert run.columns["dp"].values.tolist() == [63, 77] and run.columns["dp"].bursts == {1: [76, 78]}
    assert run.changes[0].reason == "imported from probe.tjf"


def test_import_rejects_zero_of_different_instrument(cli, tmp_path):
    path, export_name = tmp_path / "water.jsonl", write_export(tmp_path, ("Pa", [760.0]))
    (tmp_path / "rig.toml").write_text('[meters.gauge]\ndriver = "pressure-gauge"\nmeasures = "dp"\n')
    with record(path, "water-friction", rig=tmp_path / "rig.toml") as session:
        session.zero(dp="30 Pa")
    before = path.read_bytes()
    assert "zero or calibration" in cli("session", "import", path, export_name).stderr
    assert path.read_bytes() == before


def test_import_requires_channel_for_ambiguous_velocity(cli, path, tmp_path):
    file = write_export(tmp_path, ("m/s", [3.8, 3.9]), ("Pa", [10.0]))
    assert "--channel" in cli("session", "import", path, file).stderr
    assert "unit of velocity" in cli("session", "import", path, file, "--channel", "1=dp").stderr
    assert cli("session", "import", path, file, "--channel", "1=centre_velocity", "--channel", "2=dp").returncode == 0
    assert read_session(path).columns["centre_velocity"].values.tolist() == [7.8, 11.7, 3.85]
