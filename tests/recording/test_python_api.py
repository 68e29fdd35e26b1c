"""Recording from Python."""

import csv

import pytest

from labrig.api.demo import record_demo
from labrig.api.engine import open_session, reduce_run
from labrig.api.recording import record
from labrig.core.diagnostics import InputError
from labrig.recording.commands import Amend
from labrig.session.reader import read_session
from tests.assertions import expect_error

RUN = {"diameter": "25 mm", "temperature": "18 °C"}
POINT = {"head": "40 cm", "volume": "2 L", "time": "31.2 s"}


def test_resumed_script_shares_unchanged_setting(path):
    for temperature in ("18 °C", "19 °C"):
        with record(path, protocol="constant-head", diameter="25 mm", temperature=temperature) as session:
            number = session.add(**POINT)
            assert len(read_session(path)) == number
    columns = read_session(path).columns
    assert [columns[name].reading_indices.tolist() for name in ("diameter", "head")] == [[0, 0], [0, 1]]
    assert columns["temperature"].values.tolist() == [18, 19]


def test_head_datum_applies_to_start_and_end(path):
    with record(path, "drain-down", tank_area="0.09 m2", **RUN) as session:
        session.zero(head="10 cm")
        session.add(head_start="90 cm", head_end="60 cm", time="155.1 s")
    run = read_session(path)
    assert run.columns["head_start"].zero is run.columns["head_end"].zero
    assert reduce_run(run).to_columns()["discharge_coefficient"][0] == pytest.approx(0.1000, abs=5e-5)


def test_latest_zero_of_family_or_member_applies(path):
    def read_zeros():
        return [read_session(path).columns[name].zero.values.tolist() for name in ("h_1", "h_2")]

    with record(path, "water-friction", **RUN) as session:
        for zero in ({"h": ["10 mm", "14 mm"]}, {"h": "0 mm"}, {"h_2": "3 mm"}):
            session.zero(**zero)
            session.add(h="410 395 mm", flow="0.2 L/s")
    assert read_zeros() == [[0.01, 0, 0], [0.014, 0, 0.003]]
    with open_session(path, guided=False) as recording:
        assert recording.execute(Amend({"h": "5 mm"}, zero=True, reason="one datum for all")).saved
    assert read_zeros() == [[0.005] * 3] * 2


def test_aliases_and_lists_are_resolved(path):
    with record(path, "water-friction", d="16 mm") as session:
        session.add(h="41 39,5 cm", Расход="0.2 L/s", t="18 °C", label="one")
        session.add(h=["400 mm", "380 mm"], Q="0.3 L/s")
    run = read_session(path)
    assert run.columns["h_2"].values.tolist() == [0.395, 0.38]
    assert {"diameter", "flow", "temperature"} <= run.columns.keys() and run.tags == {"label": ["one", ""]}


@pytest.mark.parametrize(
    ("protocol", "values", "expectation"),
    [
        ("constant-head", {"head": 40}, expect_error("missing-unit", {"point": 1, "header": "head"})),
        ("constant-head", {"volme": "2 L"}, expect_error("unknown-quantity", suggestion="volume")),
        ("constant-head", {"volume": float("nan")}, expect_error("not-a-number")),
        ("constant-head", {"volume": "2 L", "V": "3 L"}, expect_error("duplicate-value", name="volume")),
        ("constant-head", {"holes": 4, "hole_diameter": "13 mm"}, expect_error("holes-too-large")),
        ("constant-head", {"time": "0 s"}, expect_error("zero-duration")),
        ("constant-head", {}, expect_error("missing-value")),
        ("drain-down", {"head_start": "40 cm", "head_end": "60 cm"}, expect_error("rising-level")),
    ],
)
def test_invalid_point_is_rejected(path, protocol, values, expectation):
    with record(path, protocol, **RUN) as session, expectation:
        session.add(**values)
    assert len(read_session(path)) == 0


def test_lap_order_is_checked_and_excluding_start_excludes_series(path):
    with record(path, "drain-down", tank_area="0.09 m²", **RUN) as session:
        for head, time in [(80, 0), (70, 7), (60, 14), (80, 0), (70, 8)]:
            session.add(head=f"{head} cm", time=f"{time} s")
        with expect_error("lap-order", {"point": 6}):
            session.add(head="60 cm", time="7 s")
        session.exclude(1, reason="air in the pipe")
    assert read_session(path).row_numbers == [4, 5]


def test_out_of_range_value_warns_and_is_saved(path):
    with record(path, "air-friction") as session, pytest.warns(UserWarning, match="outside the range of testo-512"):
        session.add(dp="5 hPa")
    assert len(read_session(path)) == 1


def test_corrections_are_appended_and_listed(path):
    with record(path, "constant-head", **RUN) as session:
        for _ in range(3):
            session.add(**POINT)
        before = path.read_bytes()
        session.amend(2, time="32.1 s", reason="digits swapped")
        session.amend(diameter="26 mm", reason="measured again")
        session.exclude(3, reason="splashed")
        session.note("pump hums", point=1)
        for arguments in ({"point": 9, "reason": "x"}, {"point": 1, "reason": " "}, {"reason": "which point?"}):
            with pytest.raises(InputError):
                session.amend(time="1 s", **arguments)
    run = read_session(path)
    assert path.read_bytes().startswith(before)
    assert [run.columns[name].values.tolist() for name in ("time", "diameter")] == [[31.2, 32.1], [0.026, 0.026]]
    assert [(change.message, change.reason) for change in run.changes[:3]] == [
        ("Changed time of point 2 from 31.2 s to 32.1 s.", "digits swapped"),
        ("Changed diameter of the whole run from 25 mm to 26 mm.", "measured again"),
        ("Point 1: pump hums", ""),
    ]
    assert (run.changes[3].kind, run.changes[3].reason) == ("excluded", "splashed")


def test_resume_rejects_other_rig_protocol_or_simulation(path, tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text('[geometry]\ndiameter = "25 mm"\n[meters.thermometer]\nport = "COM3"\n')
    record(path, "constant-head", rig=rig).close()
    rig.write_text(rig.read_text().replace("COM3", "COM4"))
    record(path, "constant-head", rig=rig).close()
    rig.write_text(rig.read_text().replace("25", "26"))
    for options, code in [
        ({"rig": rig}, "rig-mismatch"),
        ({"protocol": "drain-down"}, "protocol-mismatch"),
        ({"simulate": True}, "real-session"),
    ]:
        with pytest.raises(InputError) as raised:
            record(path, **options)
        assert raised.value.code == code


@pytest.mark.parametrize(
    ("name", "values"), [("run.csv", {}), ("no/folder.jsonl", {}), ("run.jsonl", {"diameter": "25"})]
)
def test_failed_creation_leaves_no_file(tmp_path, name, values):
    with pytest.raises(InputError):
        record(tmp_path / name, "constant-head", **values)
    assert [path for path in tmp_path.iterdir() if path.suffix != ".lock"] == []


def test_meters_are_zeroed_read_and_logged(path, cli, tmp_path):
    with record(path, "air-friction", simulate=True, diameter="75 mm", length="4 m", roughness="0.15 mm") as session:
        session.zero("dp")
        session.add(**session.read("dp", "centre_velocity", "temperature", samples=3))
        sample_count = 0
        while sample_count < 3:
            sample_count += session.log("dp", seconds=0.3)
    run = read_session(path)
    assert run.synthetic and len(run.columns["dp"].bursts[0]) == 3
    assert run.columns["dp"].values - run.columns["dp"].zero.values == pytest.approx([9.81], abs=0.4)
    assert cli("session", "log", path, "--csv", "log.csv").returncode == 0
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == sample_count and all(abs(float(row["value"]) - 9.7) < 1 and row["unit"] == "Pa" for row in rows)


def test_demo_does_not_replace_real_session(tmp_path):
    with record(tmp_path / "air-friction-synthetic.jsonl", "air-friction") as session:
        session.add(dp="9 Pa")
    with expect_error("real-session"):
        record_demo(tmp_path, force=True)
    assert len(read_session(tmp_path / "air-friction-synthetic.jsonl")) == 1
