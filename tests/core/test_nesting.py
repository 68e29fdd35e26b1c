"""Every TOML and JSON file has one limit of nesting, beyond which it is rejected."""

import json
import tomllib
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labrig
from labrig.core.files import MAX_NESTING_DEPTH, check_toml_nesting, read_toml
from labrig.importers.testo_json import read_testo
from labrig.session.reader import read_session


def get_error_summary(function, argument):
    """Return the code, the file and the line number of the InputError that the call raises."""
    with pytest.raises(labrig.InputError) as error:
        function(argument)
    return error.value.code, error.value.location.file, error.value.location.line


def build_dotted_key(part_count, name="a"):
    return ".".join([name] * part_count)


# Each gives a file with this many levels below its top.
SHAPES = {
    "arrays": lambda depth: "a = " + "[" * depth + "]" * depth,
    "arrays over lines": lambda depth: "a = " + "[ # ]\n" * depth + "]" * depth,
    "arrays with strings": lambda depth: "a = " + "[\"]\", ']', '''\n]'''', \"\"\"]\\\"\"\"\", " * depth + "]" * depth,
    "inline tables": lambda depth: "a = " + "{a = " * depth + "1" + "}" * depth,
    "dotted key": lambda depth: f"{build_dotted_key(depth + 1)} = 1.5",
    "quoted key": lambda depth: build_dotted_key(depth + 1, ' "=" ') + " = 1",
    "header": lambda depth: f"[{build_dotted_key(depth)}]",
    "header of an array": lambda depth: f"[[{build_dotted_key(depth - 1)}]]",
    "all together": lambda depth: (
        f"[{build_dotted_key(10)}]\n{build_dotted_key(11)} = " + "[" * (depth - 20) + "]" * (depth - 20)
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_toml_depth_limit_is_exact(shape, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(text := SHAPES[shape](MAX_NESTING_DEPTH))
    assert read_toml(path) == tomllib.loads(text)
    for depth in (MAX_NESTING_DEPTH + 1, 5000, 25_000):
        path.write_text(SHAPES[shape](depth))
        assert get_error_summary(read_toml, path)[:2] == ("nesting-too-deep", str(path))


@pytest.mark.parametrize(
    ("line", "code", "line_number"),
    [
        ("a = " + "[" * 5000, "nesting-too-deep", 2),
        ("a = " + '"\\' * 200_000, "invalid-toml", None),
        ("a = " + "9" * 5000, "invalid-toml", None),
    ],
    ids=["open brackets", "open string", "long number"],
)
def test_malformed_toml_reports_code_and_line(line, code, line_number, tmp_path):
    (path := tmp_path / "rig.toml").write_text(f"format = 1\n{line}")
    assert get_error_summary(read_toml, path) == (code, str(path), line_number)


@given(st.text("[]{}.\"'\\#=, a", max_size=12))
def test_strings_and_comments_do_not_count_as_nesting(piece):
    text = piece * 40
    quoted, literal = json.dumps(text), text.replace("'", "")
    toml = f"{quoted} = [{quoted}, \"\"{quoted}\"\", '{literal}', '''\n{literal}''', {'1.5, ' * 40}] # {text}\n"
    assert tomllib.loads(toml)[text][:4] == [text, text, literal, literal]
    check_toml_nesting(toml)
    assert get_error_summary(check_toml_nesting, toml + "b = " + "[" * 40) == ("nesting-too-deep", "", 3)


@pytest.mark.parametrize("depth", [MAX_NESTING_DEPTH + 1, 900, 5000])
def test_too_deep_session_line_is_skipped(depth, tmp_path):
    path = tmp_path / "run.jsonl"
    with labrig.record(path, "constant-head", diameter="25 mm", temperature="18 °C") as session:
        for time in (31, 32):
            session.add(head="40 cm", volume="20 L", time=f"{time} s")
    lines = path.read_bytes().splitlines()
    body = lines[2].rpartition(b',"crc"')[0] + b',"extra":' + b"[" * depth + b"]" * depth
    lines[2] = body + b',"crc":"%08x"}' % zlib.crc32(body)
    path.write_bytes(b"\n".join([*lines, b""]))
    run = read_session(path)
    assert run.columns["time"].values.tolist() == [32]
    assert "Line 3 is damaged" in run.warnings[0].message


@pytest.mark.parametrize("depth", [MAX_NESTING_DEPTH, 300, 5000])
def test_too_deep_testo_export_is_rejected(depth, tmp_path):
    (path := tmp_path / "export.json").write_text('{"measurements": [' * depth + "]}" * depth)
    assert get_error_summary(read_testo, path)[:2] == ("nesting-too-deep", str(path))
