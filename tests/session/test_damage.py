"""Results that depend on a damaged or deleted line are withheld until it is repaired."""

import random

import pytest

import labrig
from labrig.session.reader import read_session

# The sequence numbers of the fixture's entries.
SET, SECOND_ZERO, AMEND, EXCLUDE, NOTE = 2, 6, 9, 10, 11


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.jsonl"
    with labrig.record(path, "constant-head", diameter="25 mm", temperature="18 °C") as session:
        for zero in (1, 2):
            session.zero(head=f"{zero} cm")
            session.add(head="40 cm", volume="20 L", time="31 s")
            session.add(head="40 cm", volume="20 L", time="32 s")
        session.amend(2, time="36 s", reason="misread")
        session.exclude(4, reason="overflow")
        session.note("finished")
        session.note("checked")
    return path


def edit_line(path, seq, old, new):
    lines = path.read_text("utf-8").splitlines(keepends=True)
    assert old is None or old in lines[seq - 1]
    lines[seq - 1] = new if old is None else lines[seq - 1].replace(old, new)
    path.write_text("".join(lines), "utf-8")


def read_points(path):
    """Return the readings of each usable point by its number."""
    try:
        run = read_session(path)
    except labrig.InputError:
        return {}
    columns = [run.columns["time"], run.columns["diameter"], run.columns["head"].zero]
    return {number: [column.values[index] for column in columns] for index, number in enumerate(run.row_numbers)}


@pytest.mark.parametrize(
    ("seq", "old", "new", "usable", "values"),
    [
        (AMEND, "misread", "misraed", [1, 3], ["time=36 s"]),
        (SECOND_ZERO, "0.02", "0.2", [1, 2], ["head=2 cm"]),
        (SET, "0.025", "0.052", [], ["diameter=25 mm", "temperature=18 °C"]),
    ],
)
def test_dependent_points_are_withheld_until_the_values_are_given_again(path, cli, seq, old, new, usable, values):
    expected = read_points(path)
    edit_line(path, seq, old, new)
    assert read_points(path) == {number: expected[number] for number in usable}
    assert "labrig session verify" in cli("reduce", path).stderr
    assert f"repair SESSION --entry {seq}" in cli("session", "verify", path).stderr
    assert cli("session", "repair", path, "--entry", seq, "--reason", "no values").returncode == 2
    assert cli("session", "repair", path, "--entry", seq, *values, "--reason", "from notes").returncode == 0
    assert read_points(path) == expected
    assert f"repaired entry {seq}" in cli("session", "history", path).stdout


def test_amending_again_releases_the_point(path):
    expected = read_points(path)
    edit_line(path, AMEND, "36.0", "63.0")
    with labrig.record(path) as session:
        session.amend(2, time="36 s", reason="from notes")
    assert read_points(path) == expected


@pytest.mark.parametrize(("seq", "old"), [(EXCLUDE, "overflow"), (NOTE, "finished")])
def test_free_text_edit_preserves_results(path, seq, old):
    expected = read_points(path)
    edit_line(path, seq, old, "typo")
    assert read_points(path) == expected


@pytest.mark.parametrize(("old", "new"), [(None, ""), (None, "garbage\n"), ('"point":2', '"point":3'), ("{", "")])
def test_unreadable_entry_blocks_results_until_confirmed(path, cli, old, new):
    expected = read_points(path)
    edit_line(path, AMEND, old, new)
    assert cli("session", "amend", path, "time=36 s", "--point", 2, "--reason", "from notes").returncode == 0
    assert read_points(path) == {}
    assert cli("session", "repair", path, "--entry", AMEND, "--reason", "repeated").returncode == 0
    assert read_points(path) == expected


def test_byte_change_or_line_deletion_never_alters_readings(path):
    expected, data, generator = read_points(path).items(), path.read_bytes(), random.Random(1)
    lines = data.splitlines(keepends=True)
    variants = [b"".join(lines[:index] + lines[index + 1 :]) for index in range(len(lines))]
    for index in generator.sample(range(len(lines[0]), len(data)), 600):
        variants.append(data[:index] + generator.choice([b"", b"1", b"3", b"e", b'"', b"\n"]) + data[index + 1 :])
    for variant in variants:
        path.write_bytes(variant)
        assert read_points(path).items() <= expected, variant
