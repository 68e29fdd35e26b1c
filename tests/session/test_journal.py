"""Session files after edits, crashes and write failures."""

import json
import os
import random
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.sessions import lost_after_kills
from labrig.api.recording import record
from labrig.session.file_format import decode_line, encode_line
from labrig.session.reader import read_session, read_state
from tests.assertions import expect_error

TIMES = [31.0, 32.0, 33.0, 34.0]


@pytest.fixture
def path(tmp_path):
    """Line 1 is the header, line 2 holds the run's values, and lines 3 to 6 are the points."""
    path = tmp_path / "run.jsonl"
    with record(path, "constant-head", diameter="25 mm", temperature="18 °C") as session:
        for time in TIMES:
            session.add(head="40 cm", volume="20 L", time=f"{time} s")
    return path


def read_times(path):
    return read_session(path).columns["time"].values.tolist()


def read_warnings(path):
    return [(warning.code, warning.message) for warning in read_session(path).warnings]


def rewrite_lines(path, transform):
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(transform(lines)))


def add_point(path):
    with record(path) as session:
        return session.add(head="40 cm", volume="20 L", time="35 s")


def test_crc_matches_documented_algorithm(path):
    for seq, line in enumerate(path.read_bytes().splitlines(), 1):
        fields = json.loads(line)
        assert (fields["seq"], fields["crc"]) == (seq, f"{zlib.crc32(line[: line.rindex(b',')]):08x}")


@given(st.text())
def test_line_encoding_round_trip(text):
    data = encode_line({"seq": 1, "time": "", "session": "", "kind": "note", "text": text})
    assert len(data.splitlines()) == 1
    assert decode_line(data.decode())["text"] == text


def test_line_is_synced_before_return(path, mocker):
    sizes = []
    mocker.patch("os.fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    add_point(path)
    assert sizes == [path.stat().st_size]


@pytest.mark.parametrize(
    "resave",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.replace(b"\n", b" \r\r\n"),
        lambda data: b"\xef\xbb\xbf" + data,
        bytes.rstrip,
    ],
)
def test_changed_line_endings_are_not_damage(path, resave):
    path.write_bytes(resave(path.read_bytes()))
    add_point(path)
    assert (read_times(path), read_warnings(path)) == ([*TIMES, 35], [])


def test_utf16_is_readable_but_not_appendable(path):
    path.write_bytes(path.read_text("utf-8").encode("utf-16"))
    with expect_error("utf16-session"):
        add_point(path)
    assert (read_times(path), read_warnings(path)) == (TIMES, [])


def test_truncated_last_line_loses_no_other_line(path):
    data = path.read_bytes()
    start = data.rindex(b"\n", 0, -1) + 1
    for end in range(start + 1, len(data) - 1):
        path.write_bytes(data[:end])
        assert (read_times(path), [code for code, _ in read_warnings(path)]) == (TIMES[:3], ["torn-line"]), data[
            start:end
        ]
        if end % 7 == 0:
            assert add_point(path) == 4
            assert (read_times(path), read_warnings(path)) == ([*TIMES[:3], 35], [])
            assert path.read_bytes().startswith(data[:end])


def test_flipped_bit_is_always_reported(path):
    data, generator = path.read_bytes(), random.Random(1)
    for index in generator.sample(range(data.index(b"\n") + 1, len(data) - 1), 300):
        path.write_bytes(data[:index] + bytes([data[index] ^ (1 << generator.randrange(8))]) + data[index + 1 :])
        if read_state(path)[0].lost:
            with expect_error("damaged-line"):
                read_session(path)
        else:
            assert read_warnings(path)
            assert set(read_times(path)) <= set(TIMES) and len(read_times(path)) >= 2


@pytest.mark.parametrize(
    ("transform", "expected_times", "expected_text"),
    [
        (lambda lines: [line.replace(b'"si":32.0', b'"si":23.0') for line in lines], [31, 33, 34], "Line 4 is damaged"),
        (lambda lines: [*lines[:5], lines[5].replace(b"34", b"43").rstrip()], [31, 32, 33], "Line 6 is damaged"),
        (lambda lines: lines[:3] + lines[4:], [31, 33, 34], "deleted before line 4: 1"),
        (lambda lines: [*lines, lines[2]], TIMES, "Line 7 repeats line 3"),
        (lambda lines: [*lines[:2], lines[3], lines[2], *lines[4:]], TIMES, "was moved"),
    ],
)
def test_edit_is_reported_after_resuming(path, transform, expected_times, expected_text):
    rewrite_lines(path, transform)
    add_point(path)
    assert read_times(path) == [*expected_times, 35]
    assert any(code == "damaged-line" and expected_text in message for code, message in read_warnings(path))


def test_lines_of_another_session_are_ignored(path, tmp_path):
    with record(tmp_path / "other.jsonl", "constant-head") as other:
        for _ in range(9):
            other.add(time="99 s")
    path.write_bytes(path.read_bytes() + (tmp_path / "other.jsonl").read_bytes())
    assert read_times(path) == TIMES
    assert "another session" in read_warnings(path)[-1][1]


def test_edited_header_withholds_results_until_repair(path, cli):
    rewrite_lines(path, lambda lines: [lines[0].replace(b"1 % of reading", b"9 % of reading"), *lines[1:]])
    with expect_error("damaged-line", line=1, entries="1"):
        read_session(path)
    assert cli("session", "repair", path, "--entry", 1, "--reason", "no rig was used").returncode == 0
    run = read_session(path)
    assert run.channel_bindings["volume"].channel_spec.accuracy == "1 % of reading"
    assert (read_times(path), run.synthetic) == (TIMES, False)


@pytest.mark.parametrize(
    ("transform", "expectation"),
    [
        (
            lambda lines: [lines[0].replace(b'"format":2', b'"format":3', 1), *lines[1:]],
            expect_error("newer-format", found="3"),
        ),
        (lambda lines: lines[1:], expect_error("damaged-header")),
        (lambda lines: [b"head,volume\n", b"1,2"], expect_error("not-a-session")),
    ],
)
def test_unreadable_file_is_rejected_unchanged(path, transform, expectation):
    rewrite_lines(path, transform)
    before = path.read_bytes()
    for action in (read_session, lambda path: record(path, "constant-head")):
        with expectation:
            action(path)
    assert path.read_bytes() == before


def test_lock_rejects_second_writer_and_allows_readers(path, cli):
    with record(path) as session:
        session.add(head="40 cm", volume="20 L", time="35 s")
        second = cli("session", "note", path, "hello")
        assert second.returncode == 2 and "another labrig is recording" in second.stderr
        assert "35 s" in cli("session", "history", path).stdout
    assert cli("session", "note", path, "hello").returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of a file")
def test_full_disk_rejects_reading_and_recovers(path):
    script = """
import os, resource, signal, sys
from labrig import record
from labrig import InputError
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
with record(sys.argv[1]) as session:
    resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(sys.argv[1]) + 50, -1))
    try:
        session.add(time="99 s")
    except InputError as error:
        print(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    session.add(time="35 s")
"""
    root = Path(__file__).parents[2]
    process = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True, cwd=root)
    assert "this was not saved" in process.stdout
    assert (read_times(path), read_warnings(path)) == ([*TIMES, 35], [])


def test_interrupt_during_write_leaves_session_usable(path, mocker):
    with record(path) as session:
        mocker.patch("os.fsync", side_effect=KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            session.add(time="99 s")
        mocker.stopall()
        session.add(time="35 s")
    assert (read_times(path), read_warnings(path)) == ([*TIMES, 35], [])


def test_killed_process_loses_no_confirmed_point(tmp_path):
    confirmed, lost = lost_after_kills(tmp_path, kills=4)
    assert confirmed >= 4 and lost == 0


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not let an open file be replaced")
def test_write_to_replaced_file_is_rejected(path, tmp_path):
    with record(path) as session:
        (tmp_path / "copy").write_bytes(path.read_bytes())
        (tmp_path / "copy").replace(path)
        with expect_error("session-replaced"):
            session.add(time="35 s")
