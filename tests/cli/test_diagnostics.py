"""The terminal's rendering of errors, warnings, fixes and alternatives."""

import pytest

from labrig.cli.design import create_template
from labrig.cli.diagnostics import format_error, format_suggested_command, format_warning
from labrig.core.diagnostics import Diagnostic, InputError, Location
from labrig.core.fixes import IgnoreColumn, MapColumn, SetOption, SetValue

FIXES = (SetValue("diameter", unit="mm"), SetOption("steady"))
ALTERNATIVES = (IgnoreColumn("B"), SetOption("decimal", ","))
FIX_LINE = '  Suggested: --set "diameter=… mm" --steady'
ALTERNATIVE_LINES = ['  Option: --column "B=ignore"', '  Option: --decimal ","']
ERROR = InputError("code", "cause.", "Remedy.", Location("run.csv", row=3), FIXES, alternatives=ALTERNATIVES)


def test_error_lists_alternatives():
    assert format_error(ERROR).splitlines() == ["Error: run.csv, row 3: cause. Remedy.", *ALTERNATIVE_LINES]


@pytest.mark.parametrize(("source", "prefix"), [("run.csv", ""), ("other.csv", "other.csv: ")])
def test_batch_error_lists_source_and_fixes(source, prefix):
    expected = [f"Error: {prefix}run.csv, row 3: cause. Remedy.", FIX_LINE, *ALTERNATIVE_LINES]
    assert format_error(ERROR, source).splitlines() == expected


def test_warning_lists_fixes_and_alternatives():
    warning = Diagnostic("code", "cause.", fixes=FIXES, alternatives=ALTERNATIVES)
    expected = ["Warning (code): run.csv: cause.", FIX_LINE, *ALTERNATIVE_LINES]
    assert format_warning(warning, "run.csv").splitlines() == expected


def test_suggested_command_replaces_option_with_same_key():
    arguments = ["reduce", "a b.csv", "--set=diameter=3", "--set", "length=2 m"]
    command = format_suggested_command(arguments, FIXES).splitlines()[-1]
    assert command == '  labrig reduce "a b.csv" --set "length=2 m" --set "diameter=… mm" --steady'


@pytest.mark.parametrize("text", ["$N$=dp", 'd=1/2"', "%PATH%", "a`b", "wow!x", "“a”", "\\\\server"])
def test_unquotable_text_is_not_suggested(text):
    assert format_suggested_command(["reduce", text], FIXES).splitlines()[-1] == '  --set "diameter=… mm" --steady'
    assert format_suggested_command(["reduce"], [MapColumn(text, "dp")]).endswith('labrig reduce --column "…"')


def test_flag_of_another_command_is_not_suggested():
    with create_template.make_context("template", ["-o", "sheet.csv"]):
        assert format_error(ERROR, "run.csv").splitlines()[1:] == ['  Suggested: --set "diameter=… mm"']
