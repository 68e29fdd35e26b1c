"""Help texts, examples, `labrig list`, and the parsing of option values."""

import re
import shlex

import click
import pytest

from labrig.cli.app import application
from labrig.core.files import list_built_in_names
from labrig.protocol.quantities import load_all_quantities


def iter_commands(command, path="labrig"):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from iter_commands(subcommand, f"{path} {name}")


def remove_whitespace(text):
    return "".join(text.split())


COMMANDS = dict(iter_commands(application))


@pytest.mark.parametrize("column_count", [80, 60])
def test_help_fits_terminal_and_is_complete(monkeypatch, column_count):
    monkeypatch.setenv("COLUMNS", str(column_count))
    for path, command in COMMANDS.items():
        help_text = command.get_help(command.context_class(command, info_name=path))
        assert max(map(len, help_text.splitlines())) < column_count, path
        summaries = [subcommand.help.partition(".")[0] for subcommand in getattr(command, "commands", {}).values()]
        for text in [command.help, *summaries, *(parameter.help for parameter in command.params)]:
            assert remove_whitespace(text) in remove_whitespace(help_text), path
        flags = {flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")}
        assert flags <= set(re.split(r"[\s,]+", help_text)), path


@pytest.mark.parametrize("path", [path for path, command in COMMANDS.items() if not isinstance(command, click.Group)])
def test_examples_parse_and_fit_one_line(path):
    assert COMMANDS[path].examples
    for example in COMMANDS[path].examples:
        assert example.startswith(path) and len(example) < 78
        COMMANDS[path].make_context(path, shlex.split(example.removeprefix(path)))


def test_help_has_sections(cli):
    help_text = cli("report", "--help").stdout
    assert help_text.startswith("Usage: labrig report [OPTIONS] RUN...")
    assert re.search(r"\nTitle page:\n  --author.*\nReading a sheet:\n  --sheet.*\nExamples:\n", help_text, re.DOTALL)


def test_unknown_command_is_rejected(cli):
    process = cli("redcue")
    assert process.returncode == 2 and "redcue" in process.stderr


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ([], list_built_in_names("protocols")),
        (["drivers"], list_built_in_names("drivers")),
        (["references"], ["altshul", "head-independent"]),
        (["quantities"], load_all_quantities()),
        (["functions"], ["colebrook", "water_density"]),
    ],
)
def test_list_names_every_item_in_two_screens(cli, arguments, names):
    output = cli("list", *arguments).stdout
    assert set(names) <= set(re.split(r"[\s,]+", output)) and len(output.splitlines()) < 70


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["weir"], "Checks against: rehbock"),
        (["drivers", "testo-425"], "0.03 m/s + 5 % of reading"),
        (["references", "grid-2016"], "3·(1/n)^1.6"),
        (["quantities", "ZETA_C"], "ζ_c"),
        (["quantities", "pressure"], "pressure drop"),
        (["functions", "colebrook"], "colebrook(reynolds, relative_roughness)"),
    ],
)
def test_list_shows_item_details(cli, arguments, expected):
    assert expected in cli("list", *arguments).stdout


@pytest.mark.parametrize(
    ("arguments", "suggestion"),
    [(["drivers", "tetso-512"], "testo-512"), (["drviers"], "drivers"), (["drviers", "x"], "drivers")],
)
def test_list_suggests_closest_name(cli, arguments, suggestion):
    process = cli("list", *arguments)
    assert process.returncode == 2 and f'Did you mean "{suggestion}"' in process.stderr


def test_option_without_value_is_rejected():
    flags = [
        (path, parameter.opts[0])
        for path, command in COMMANDS.items()
        for parameter in command.params
        if isinstance(parameter, click.Option) and not parameter.is_flag
    ]
    assert len(flags) > 100
    for path, flag in flags:
        with pytest.raises(click.UsageError, match="requires an argument"):
            COMMANDS[path].make_context(path, [flag])


@pytest.mark.parametrize(
    ("flag", "text", "expected"),
    [
        ("--unit-id", "7", 7),
        ("--unit-id", "7.0", 7),
        ("--unit-id", "1e2", 100),
        ("--seconds", "0.5", 0.5),
        ("--seconds", "600", 600.0),
    ],
)
def test_number_is_converted_to_declared_type(flag, text, expected):
    parameters = COMMANDS["labrig meter detect"].make_context("detect", ["COM3", flag, text]).params
    value = parameters[flag[2:].replace("-", "_")]
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--unit-id", "1.5", '"1.5" is not a whole number'),
        ("--unit-id", "inf", '"inf" is not a whole number'),
        ("--unit-id", "0", "at least 1"),
        ("--baud", "99000000", "at most 12,000,000"),
        ("--seconds", "nan", '"nan" is not a number'),
        ("--seconds", "1,5", '"1,5" is not a number'),
    ],
)
def test_invalid_number_is_rejected(cli, flag, text, message):
    process = cli("meter", "detect", "COM3", flag, text)
    assert process.returncode == 2 and flag in process.stderr and message in process.stderr
