"""Diagnostics as data: locations, fixes, composition, and wording that is independent of the front end."""

import ast
import pickle
import re

import pytest

from labrig.core.diagnostics import (
    NO_LOCATION,
    InputError,
    Location,
    add_error_location,
    combine_errors,
    convert_os_errors,
    format_name_suggestion,
)
from labrig.core.fixes import AddFormula, IgnoreColumn, MapColumn, Option, SelectTable, SetOption, SetValue
from labrig.core.messages import Identifier, Message, translate
from labrig.core.resources import PACKAGE_DIRECTORY, get_data_directory
from tools.catalogue import extract_templates, list_domains

FLAG_PATTERN = re.compile(r"(?<![\w-])--[a-z]{2,}")


def create_error(row_number=9, fixes=()):
    cause = Message('"{text}" is not a number.', text="3l.2")
    return InputError("not-a-number", cause, Message("Correct it."), Location(row=row_number, header="t [s]"), fixes)


def test_error_text_has_location_cause_and_remedy():
    with pytest.raises(InputError) as error, add_error_location(Location("run.csv")):
        raise create_error()
    assert error.value.location == Location("run.csv", row=9, header="t [s]")
    assert error.value.diagnostics[0].parameters == {"text": "3l.2"}
    assert str(error.value) == 'run.csv, row 9, "t [s]": "3l.2" is not a number. Correct it.'
    assert error.value.place == 'run.csv, row 9, "t [s]"'
    assert translate(error.value.message, "ru").startswith('run.csv, строка 9, "t [s]": ')


def test_inner_location_takes_precedence():
    outer = Location("rig.toml", key="meters", column=3, details=("meter",))
    inner = Location("driver.toml", column=0, details=("channel",))
    assert outer | inner == Location("driver.toml", key="meters", column=0, details=("meter", "channel"))


def test_only_empty_location_is_false():
    assert not NO_LOCATION
    assert Location(column=0)
    assert Location(column=0).to_message() == "column A"


def test_option_location_shows_flag_only_in_terminal():
    message = Location(option=Option("set", "length=2")).to_message()
    assert (str(message), translate(message, "en")) == ('--set "length=2"', '"length=2"')


def test_identifier_is_translated_by_title():
    message = Message("{name}", name=Identifier("rho", Message("density")))
    assert (str(message), translate(message, "en"), translate(message, "ru")) == ("rho", "density", "плотность")


def test_combined_error_keeps_each_location_and_deduplicates_fixes():
    error = combine_errors(create_error(number, [IgnoreColumn("B")]) for number in (3, 4))
    assert [diagnostic.location.row for diagnostic in error.diagnostics] == [3, 4]
    assert (error.location, error.fixes) == (NO_LOCATION, (IgnoreColumn("B"),))
    assert [line.partition(",")[0] for line in str(error).splitlines()[1:]] == ["  - row 3", "  - row 4"]


def test_hint_extends_copy_of_last_diagnostic():
    original = combine_errors([create_error(3), create_error(4)])
    first, last = original.with_hint("Or omit it.", [IgnoreColumn("B")]).diagnostics
    assert (first, last.remedy, last.fixes) == (
        original.diagnostics[0],
        "Correct it. Or omit it.",
        (IgnoreColumn("B"),),
    )
    assert original.fixes == ()


def test_error_survives_pickling():
    error = create_error(fixes=[SetValue("diameter", unit="mm")])
    restored = pickle.loads(pickle.dumps(error))
    assert restored.diagnostics == error.diagnostics
    assert translate(restored.message, "ru") == translate(error.message, "ru")


@pytest.mark.parametrize(("name", "expected_code"), [("missing.csv", "file-not-found"), ("", "file-access")])
def test_os_error_becomes_input_error(tmp_path, name, expected_code):
    with pytest.raises(InputError) as error, convert_os_errors(tmp_path / name):
        (tmp_path / name).read_bytes()
    assert (error.value.code, error.value.location.file) == (expected_code, str(tmp_path / name))


@pytest.mark.parametrize(
    ("fix", "expected"),
    [
        (SetValue("diameter", unit="mm", label="A"), ("set", "diameter=… mm for A")),
        (MapColumn("B", "head", "cm"), ("column", "B=head [cm]")),
        (IgnoreColumn("B"), ("column", "B=ignore")),
        (AddFormula("dp", "2 * p"), ("let", "dp = 2 * p")),
        (SelectTable("2"), ("table", "2")),
        (SetOption("force"), ("force", "")),
    ],
)
def test_fix_converts_to_option(fix, expected):
    assert fix.option == expected


def test_name_suggestion_falls_back_to_all_candidates():
    assert format_name_suggestion("Diamter", ["diameter", "flow"]).parameters == {"name": "diameter"}
    assert format_name_suggestion("xyz", ["diameter", "flow"]).parameters == {"names": "diameter, flow"}


@pytest.mark.parametrize("package", [domain for domain in list_domains() if domain != "cli"])
def test_messages_outside_cli_name_no_flag(package):
    assert [template for template in extract_templates(package) if FLAG_PATTERN.search(template)] == []


def test_protocol_messages_name_no_flag():
    paths = sorted(get_data_directory("protocols").rglob("*.toml"))
    lines = [(path.name, line) for path in paths for line in path.read_text("utf-8").splitlines()]
    assert lines
    assert [(name, line) for name, line in lines if FLAG_PATTERN.search(line) and not line.startswith("#")] == []


def test_literal_error_codes_are_kebab_case():
    codes = set()
    for path in PACKAGE_DIRECTORY.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            match node:
                case ast.Call(ast.Name("InputError" | "Diagnostic"), [ast.Constant(code), *_]):
                    codes.add(code)
    assert "unknown-unit" in codes
    assert [code for code in codes if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code)] == []
