"""The commands that turn readings into results: `labrig reduce`, `compare`, `explain` and `inspect`."""

import sys
from functools import partial
from pathlib import Path
from typing import Unpack

import click

from labrig.cli.command import Number, command, file_option, option
from labrig.cli.options import (
    OUTPUT_SECTION,
    add_run_options,
    json_option,
    runs_argument,
    strict_option,
    uncertainty_option,
)
from labrig.cli.output import print_json, print_lines, print_notices, print_section, print_table, show_progress
from labrig.core.diagnostics import InputError, Location
from labrig.core.fixes import Option
from labrig.core.output_guard import guard_outputs
from labrig.core.progress import track_items
lazy from labrig.api import analysis as api
lazy from labrig.api import calibration
lazy from labrig.api.batch import ClassResults, reduce_each
lazy from labrig.api.loading import check_unsupported_files, find_run_files
lazy from labrig.api.overrides import Options
lazy from labrig.cli.result_output import (
    print_analysis,
    print_class_table,
    print_class_warnings,
    print_explanation,
    raise_for_file_errors,
)
lazy from labrig.importers.preview import ColumnPreview, TablePreview
lazy from labrig.importers.vocabulary import resolve_result
lazy from labrig.presentation.formatting import UncertaintyKind
lazy from labrig.presentation.spreadsheet_export import build_export_table, write_csv
lazy from labrig.reduction.result import JSON_FORMAT_VERSION, Result

_csv_option = file_option("--csv", help="The results as CSV, in SI.", section=OUTPUT_SECTION)


@command(
    "reduce",
    "labrig reduce run.jsonl",
    'labrig reduce run.xlsx --protocol weir --set "width=15 cm"',
    "labrig reduce class --recipe lab2.toml --xlsx results.xlsx",
)
@runs_argument
@json_option
@option("--monte-carlo", type=Number(), help="Check the uncertainties with N draws.")
@uncertainty_option
@strict_option
@_csv_option
@file_option("--xlsx", help="The results as an Excel workbook.", section=OUTPUT_SECTION)
@file_option("--plot", help="A figure of what is used of a logged series.", section=OUTPUT_SECTION)
@file_option("--save-to-rig", help="Add the run's calibration to a rig.", section=OUTPUT_SECTION)
@add_run_options
@guard_outputs("csv", "xlsx", "plot", "save_recipe")
def reduce_runs(
    runs: list[Path],
    as_json: bool,
    monte_carlo: int | None,
    uncertainty: UncertaintyKind,
    strict: bool,
    csv: Path | None,
    xlsx: Path | None,
    plot: Path | None,
    save_to_rig: Path | None,
    **options: Unpack[Options],
) -> None:
    """Compute results with uncertainty, and check them against published fits."""
    if plot:  # first, because the plot explains why a series is rejected
        if len(runs) > 1:
            raise InputError("single-run-required", "--plot draws one file.", "Name only that one.")
        with show_progress():
            api.series(runs[0], plot=plot, **options)
    is_class = any(run.is_dir() for run in runs)
    keep = Result.to_dict if as_json else None if is_class else lambda result: result
    if save_to_rig and (is_class or len(runs) > 1):
        location = Location(option=Option("save-to-rig"))
        raise InputError("single-run-required", "a calibration is saved from one run.", "Name one file.", location)
    results: list[Result] = []

    def collect_result(result: Result) -> object:
        results.append(result)
        return keep and keep(result)

    with show_progress():
        batch = reduce_each(
            runs,
            monte_carlo=monte_carlo,
            csv=csv,
            xlsx=xlsx,
            keep=collect_result if save_to_rig else keep,
            cores=None if is_class else 1,
            progress=partial(track_items, description="Reducing"),
            **options,
        )
    if batch.errors and len(batch.files) == 1:
        print_class_warnings(batch.warnings)
        raise batch.errors[str(batch.files[0])]
    _print_batch(batch, uncertainty, as_json=as_json, is_class=is_class)
    if batch.runs and not as_json:
        for file in filter(None, (csv, xlsx, plot)):
            print_lines(f"Wrote {file}")
    if save_to_rig:
        _save_calibration(results[0], save_to_rig, quiet=as_json)
    raise_for_file_errors(batch.errors, len(batch.files), "files could not be reduced", has_successes=bool(batch.runs))
    sys.exit(int(strict and batch.disagrees))


def _print_batch(batch: ClassResults, uncertainty: UncertaintyKind, *, as_json: bool, is_class: bool) -> None:
    if as_json:
        _print_batch_json("runs", [run.kept for run in batch.runs], batch.errors)
    elif is_class and batch.runs:
        print_class_table(batch.runs)
    if as_json or is_class:
        print_class_warnings(batch.warnings)
    else:
        for run in batch.runs:
            print_analysis(run.kept, uncertainty)
            print_lines("")
            print_notices(run.warnings, run.source)


def _print_batch_json(key: str, items: object, errors: dict[str, InputError]) -> None:
    failures = [{"source": source, "message": str(error)} for source, error in errors.items()]
    print_json({"format": JSON_FORMAT_VERSION, key: items, "errors": failures})


def _save_calibration(result: Result, rig: Path, *, quiet: bool) -> None:
    for name, formula in calibration.save_to_rig(result, rig).items():
        readings = " or ".join(formula.readings)
        if not quiet:
            message = f'Saved "{name}" to {rig}. With that --rig, it gives {formula.quantity}'
            print_lines(f"{message} from a column {readings}." if readings else f"{message}.")


@command("compare", "labrig compare monday.jsonl tuesday.xlsx --csv study.csv")
@runs_argument
@json_option
@uncertainty_option
@strict_option
@_csv_option
@add_run_options
@guard_outputs("csv", "save_recipe")
def compare_runs(
    runs: list[Path],
    as_json: bool,
    uncertainty: UncertaintyKind,
    strict: bool,
    csv: Path | None,
    **options: Unpack[Options],
) -> None:
    """Make one study of several runs: their groups side by side, with fits and verdicts over all.

    A folder of several experiments gets a study of each kind.
    """
    files = find_run_files(runs)
    with show_progress():
        if any(run.is_dir() for run in runs):
            studies, errors = api.compare_by_kind(runs, **options)
        else:
            studies = [api.compare(runs, **options)]
            errors = {}
    is_mixed = len(studies) > 1 or bool(errors)
    if csv and studies:
        write_csv(csv, list(map(build_export_table, studies)))
    if as_json and is_mixed:
        _print_batch_json("studies", [study.to_dict() for study in studies], errors)
    elif as_json:
        print_json(studies[0].to_dict())
    else:
        for study in studies:
            print_analysis(study, uncertainty)
            if is_mixed:
                print_lines("")
    print_notices([*(*study.warnings for study in studies), *check_unsupported_files(runs)])
    if is_mixed and studies and not as_json:
        print_lines("The runs are of several experiments, so each kind has a study of its own.")
    raise_for_file_errors(errors, len(files), "files are in no study", has_successes=False)
    sys.exit(int(strict and any(study.disagrees for study in studies)))


@command("explain", "labrig explain run.jsonl friction_factor --point 2")
@click.argument("run", type=Path, help="A session or a sheet.")
@click.argument("quantity", help="A result, such as friction_factor, Re or zeta_c.")
@option("--point", metavar="LABEL", help="A label, or a row's or point's number.")
@add_run_options
def explain_result(run: Path, quantity: str, point: str | None, **options: Unpack[Options]) -> None:
    """Show a result's formula, the numbers put in, and its uncertainty budget."""
    with show_progress():
        result = api.reduce(run, **options)
    print_explanation(result, resolve_result(quantity, result.protocol), point)
    print_notices(result.warnings, result.run.source)


@command("inspect", "labrig inspect run.xlsx", 'labrig inspect run.xlsx --table 2 --column "B=flow [L/s]"')
@click.argument("file", type=Path, help="A sheet.")
@json_option
@add_run_options
def inspect_sheet(file: Path, as_json: bool, **options: Unpack[Options]) -> None:
    """Show the tables found in a sheet, and what each column is taken as."""
    with show_progress():
        inspection = api.inspect(file, **options)
    if as_json:
        print_json(inspection.to_dict())
        return
    table_count = sum(bool(table.number) for table in inspection.tables)
    protocol = f", protocol {inspection.protocol}" if inspection.protocol else ""
    print_lines(f"{inspection.source}: {_format_count(table_count, 'table')}{protocol}")
    for preview, matching_protocols in zip(inspection.tables, inspection.matching_protocols, strict=True):
        _print_table_preview(preview, matching_protocols)
    hints = ['Say what a column is with --column "B=flow [L/s]", or leave it out with --column "B=ignore".']
    if table_count > 1:
        hints.append("Choose a table with --table and its number, or name its cells: --table B3:F20.")
    print_section("To correct this, give these options to inspect, and then the same to reduce", hints)


def _print_table_preview(preview: TablePreview, matching_protocols: dict[str, list[str]]) -> None:
    title = f' "{preview.title}"' if preview.title else ""
    worksheet = f'worksheet "{preview.sheet}", ' if preview.sheet else ""
    orientation = ", across" if preview.across else ""
    extent = f"{worksheet}{preview.range}{orientation}, {_format_count(preview.rows, 'point')}"
    print_lines("", f"Table {preview.number}{title}: {extent}" if preview.number else "No table, only constants")
    if preview.columns:
        rows = [["Row" if preview.across else "Column", "Header", "First cells", "Taken as"]]
        for column in preview.columns:
            first_cells = "; ".join(_truncate_cell(cell, 10) or "·" for cell in column.cells[:3])
            rows.append([column.position, _truncate_cell(column.header, 30), first_cells, _describe_mapping(column)])
        print_table(rows, left_column_count=4, key_column_count=4)
    constants = (
        f"row {item.position}: {item.header} = {_truncate_cell(item.cells[0], 40)} → {_describe_mapping(item)}"
        for item in preview.constants
    )
    print_section("Constants", constants)
    protocols = [
        f"{name} (needs {', '.join(missing_names)})" if missing_names else name
        for name, missing_names in matching_protocols.items()
    ]
    print_section("Protocols that fit", protocols or ["none, until more columns are named"])


def _describe_mapping(column: ColumnPreview) -> str:
    if column.name:
        details = {"[{}]": column.unit, "±{}": column.limit, "for {}": column.label}
        return " ".join([column.name, *(template.format(value) for template, value in details.items() if value)])
    if column.error_of:
        return f'the uncertainty of "{column.error_of}"'
    if column.ignored:
        return "ignored"
    problem = column.problem.rstrip(".").partition(", and ")[0]
    return f"{column.suggestion}? {problem}" if column.suggestion else f"not read: {problem}"


def _format_count(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _truncate_cell(text: str, max_length: int) -> str:
    """Shorten `text` to `max_length`. A number is rounded instead, since truncation could drop its exponent."""
    if len(text) <= max_length:
        return text
    try:
        return f"{float(text):.5g}"
    except ValueError:
        return text[: max_length - 1] + "…"
