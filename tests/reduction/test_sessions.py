"""The reduction of session-only data: zeros, bursts and rig corrections."""

import math

from pytest import approx

import labrig
from tests.assertions import expect_error

PIPE = {"diameter": "20 mm", "length": "1 m", "temperature": "20 °C", "flow": "0.5 L/s"}
RIG = """
geometry = { diameter = "25 mm", thickness = "1 mm" }
grids = [{ holes = 4, hole_diameter = "4 mm", thickness = "2 mm" }, { holes = 4, hole_diameter = "5 mm" }]
"""


def test_common_zero_error_adds_across_sections(tmp_path):
    with labrig.record(tmp_path / "a.jsonl", "water-friction", **PIPE) as session:
        session.zero(dp="10 ± 3 Pa")
        session.add(dp=["410 ± 2 Pa"] * 4)
    point = labrig.reduce(tmp_path / "a.jsonl").table.iloc[0]
    assert (point.dp, point.dp_limit) == approx((1600, math.hypot(4 * 3, 2 * 2)))


def test_later_section_zero_keeps_common_zero_as_one_error(tmp_path):
    with labrig.record(tmp_path / "a.jsonl", "water-friction", **PIPE) as session:
        for zero in ({"dp": "10 ± 3 Pa"}, {"dp_2": "20 ± 5 Pa"}):
            session.zero(**zero)
            session.add(dp=["410 ± 2 Pa"] * 4)
    table = labrig.reduce(tmp_path / "a.jsonl").table
    assert table.dp.tolist() == approx([1600, 1590])
    assert table.dp_limit.tolist() == approx([math.hypot(4 * 3, 2 * 2), math.hypot(3 * 3, 5, 2 * 2)])


def test_manometer_datum_cancels(tmp_path):
    with labrig.record(tmp_path / "a.jsonl", "water-friction", density="1000 kg/m3", **PIPE) as session:
        session.zero(h="100 ± 30 mm")
        session.add(h=["400 mm", "250 mm"])
    assert labrig.reduce(tmp_path / "a.jsonl").table.dp_limit[0] == approx(9.80665 * math.sqrt(2))


def test_drain_down_may_start_below_previous_end(tmp_path):
    with labrig.record(
        tmp_path / "a.jsonl", "drain-down", diameter="25 mm", temperature="18 °C", tank_area="0.1 m2"
    ) as session:
        for head, time in ((81, 0), (64, 20), (49, 0), (36, 20)):
            session.add(head=f"{head} cm", time=f"{time} s")
    first, second = labrig.reduce(tmp_path / "a.jsonl").table.discharge_coefficient
    assert first == approx(second)


def test_corrected_rig_replaces_only_changed_values(tmp_path):
    rig, run = tmp_path / "rig.toml", tmp_path / "a.jsonl"
    rig.write_text(RIG)
    with labrig.record(run, "constant-head", rig=rig, temperature="18 °C", head="60 cm", zeta_0=4.9) as session:
        session.add(holes=4, hole_diameter="4 mm", thickness="2 mm", flow="0.15 L/s")
        session.add(holes=4, hole_diameter="5 mm", flow="0.21 L/s")
    assert labrig.reduce(run, rig=rig).to_dict() == labrig.reduce(run).to_dict()
    rig.write_text(RIG.replace('"4 mm"', '"4.1 mm"').replace('"1 mm"', '"4 mm"'))
    before, after = labrig.reduce(run).table, (result := labrig.reduce(run, rig=rig)).table
    assert after.porosity.tolist() == approx([4 * 4.1**2 / 625, 0.16])
    assert (after.filtration_coefficient / before.filtration_coefficient).tolist() == approx([1, 2])
    assert [change["message"].split(" (")[0] for change in result.to_dict()["changes"]] == [
        "hole_diameter: 4.1 mm in place of 4 mm",
        "thickness: 4 mm in place of 1 mm",
    ]


def test_protocol_may_read_subset_of_base(reduced, tmp_path):
    (tmp_path / "less.toml").write_text(
        'extends = "water-friction"\nquantities = ["diameter", "length", "temperature", "flow"]'
    )
    assert reduced("protocol,less.toml", *(f"{name},{value}" for name, value in PIPE.items())).table.flow[0] == 0.0005


def test_overridden_value_keeps_datum(tmp_path):
    with labrig.record(tmp_path / "a.jsonl", "constant-head", diameter="25 mm", temperature="18 °C") as session:
        session.zero(head="10 cm")
        session.add(head="70 cm", flow="0.7 L/s")
    before, after = (labrig.reduce(tmp_path / "a.jsonl", set=given).table for given in ({}, {"head": "100 cm"}))
    assert after.discharge_coefficient[0] == approx(before.discharge_coefficient[0] * math.sqrt(60 / 90))


def test_error_names_damaged_setup_line(tmp_path):
    with labrig.record(path := tmp_path / "a.jsonl", "water-friction", **PIPE) as session:
        session.add(dp="1500 Pa")
    path.write_bytes(path.read_bytes().replace(b"20 mm", b"21 mm"))
    with expect_error("damaged-line", line=2):
        labrig.reduce(path)
