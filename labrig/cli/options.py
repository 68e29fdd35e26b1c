"""The arguments and options that several commands share."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import click

from labrig.cli.command import Decorator, combine_options, file_option, flag_option, option
from labrig.core.diagnostics import InputError
from labrig.core.messages import LANGUAGES

OUTPUT_SECTION = "Files to write"
_EXPERIMENT_SECTION = "The experiment and the rig"


def parse_assignments(texts: Iterable[str] | None, syntax: str = "NAME=VALUE") -> dict[str, str]:
    """Parse `texts` of the form `syntax`, in which each name may occur once."""
    return {name: values[0] for name, values in _parse_unique_assignments(texts or (), syntax, labelled=False).items()}


def _parse_unique_assignments(texts: Iterable[str], syntax: str, *, labelled: bool = True) -> dict[str, list[str]]:
    """Parse `texts` of the form `syntax`. Each name may occur once, or if `labelled`, once for each "for LABEL"."""
    assignments = _group_assignments(texts, syntax)
    for name, values in assignments.items():
        if len({value.partition(" for ")[2].strip() if labelled else "" for value in values}) < len(values):
            raise InputError("duplicate-assignment", f"{name} is given twice.", "Give it once.")
    return assignments


def _group_assignments(texts: Iterable[str], syntax: str) -> dict[str, list[str]]:
    assignments: dict[str, list[str]] = {}
    for text in texts:
        # A header may contain "=", and so may a label.
        labelled_column = syntax == "HEADER=NAME" and re.fullmatch(r"(.*?)(=)([^=]*? for .*)", text)
        partition = text.rpartition if syntax.startswith("HEADER") else text.partition
        name, separator, value = map(str.strip, labelled_column.groups() if labelled_column else partition("="))
        if not separator or not name:
            remedy = "On the command line, put quotes round one that has spaces."
            raise InputError("invalid-assignment", f'"{text}" is not {syntax}.', remedy)
        assignments.setdefault(name, []).append(value)
    return assignments


def assignment_option(
    *declarations: str, syntax: str, parse: Callable[[Any, str], object] = parse_assignments, **settings: Any
) -> Decorator:
    """Declare a repeatable option of the form `syntax`. The command receives the dictionary that `parse` returns."""

    def parse_values(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> object:
        try:
            return parse(texts, syntax.split()[0])  # without the optional parts
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    metavar = f'"{syntax}"' if " " in syntax else syntax
    return option(*declarations, multiple=True, metavar=metavar, callback=parse_values, **settings)


runs_argument = click.argument(
    "runs", nargs=-1, required=True, type=Path, metavar="RUN...", help="Sessions, sheets, or folders of them."
)
json_option = flag_option("--json", "as_json", help="Print JSON, in SI.")
strict_option = flag_option("--strict", help="Exit with status 1 if a check disagrees.")
simulate_option = flag_option("--simulate", help="Use a simulated rig. The data is synthetic.")
language_option = option("--lang", type=click.Choice(LANGUAGES), default="en", help="The language of the output.")
uncertainty_option = option(
    "--uncertainty",
    type=click.Choice(["gum", "limit"]),
    default="gum",
    help="What follows a ±: U95, or the limit of error.",
)
force_option = flag_option(
    "--force",
    help="Overwrite a file that labrig did not write, or that was edited.",
    section=OUTPUT_SECTION,
)

_experiment_assignment = partial(assignment_option, section=_EXPERIMENT_SECTION)
_sheet_option = partial(option, section="Reading a sheet")
_sheet_assignment = partial(assignment_option, section="Reading a sheet")
_series_option = partial(option, section="A logged series")

# For every command that reads runs. The parameter names are the keys of `labrig.api.overrides.Options`.
add_run_options = combine_options(
    option("--protocol", metavar="NAME", help="A built-in protocol, or your own file.", section=_EXPERIMENT_SECTION),
    file_option("--rig", help="Geometry, meters and calibrations.", section=_EXPERIMENT_SECTION),
    _experiment_assignment(
        "--set", syntax="NAME=VALUE ± LIMIT UNIT", parse=_parse_unique_assignments, help="Give or replace a value."
    ),
    _experiment_assignment("--instrument", "instruments", syntax="NAME=DRIVER", help="What measured NAME."),
    _experiment_assignment("--band", "bands", syntax="REFERENCE=PERCENT", help="Your own band for a check."),
    option(
        "--let",
        multiple=True,
        metavar='"NAME = FORMULA"',
        help="A quantity from the others.",
        section=_EXPERIMENT_SECTION,
    ),
    _sheet_option("--sheet", metavar="NAME", help="The worksheet of a workbook."),
    _sheet_option("--table", multiple=True, metavar="WHICH", help="A number, a title, cells (B3:F20) or all."),
    _sheet_assignment(
        "--column", "columns", syntax="HEADER=NAME [UNIT]", parse=_parse_unique_assignments, help="What a column is."
    ),
    _sheet_option("--rows", metavar="LIST", help="Only these rows, such as 3-9,12."),
    _sheet_assignment("--where", syntax="HEADER=TEXT", parse=_group_assignments, help="Only the rows with that cell."),
    _sheet_option("--across", is_flag=True, help="Each quantity is a row, each point a column."),
    _sheet_option("--decimal", metavar="MARK", help='The decimal mark: "." or ",".'),
    _sheet_option("--encoding", metavar="NAME", help="Of a text file, such as cp1251."),
    _series_option("--from", "from_time", metavar="TIME", help="Use it from here: 30 s or 1:30."),
    _series_option("--to", "to_time", metavar="TIME", help="Use it up to here."),
    _series_option("--steady", is_flag=True, help="Each steady segment of it is a point."),
    file_option("--recipe", help="Read the sheet by a saved recipe.", section="Recipes"),
    file_option("--save-recipe", help="Save these options as a recipe.", section="Recipes"),
    force_option,
)
