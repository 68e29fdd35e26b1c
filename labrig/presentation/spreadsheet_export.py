"""Export of results in SI as a CSV file, and of readings, results, budgets and checks as an Excel workbook."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import orjson
lazy import xlsxwriter
lazy from xlsxwriter.exceptions import FileCreateError

from labrig.core.diagnostics import InputError, Location
from labrig.core.escaping import escape_csv_formula, replace_surrogates
from labrig.core.files import write_output
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.presentation.formatting import get_featured_names
from labrig.presentation.summary import build_summary
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.result import Result, Study, build_result_columns, serialize_check, serialize_fit
from labrig.uncertainty.budget import compute_budget

type NamedColumns = Mapping[str, Any]  # each column is a sequence or an array

_CHUNK_ROW_COUNT = 2000
_SIGNIFICANT_DIGIT_COUNT = 10
_POWERS_OF_TEN = np.array([float(10**power) for power in range(309)])
_NEEDS_QUOTING_PATTERN = re.compile(r'[,;\t"\r\n]')  # a semicolon or a tab is the delimiter in some locales
_UNCERTAINTY_HEADING_PATTERN = re.compile(r"(.+_|)(?:u|U95|limit)(?: \[.*\])?")
_MAX_WORKSHEET_ROW_COUNT = 1_048_575
_MAX_CELL_LENGTH = 32_767  # Excel's limits, without the heading row
_MAX_BUDGET_GROUP_COUNT = 200  # for each run


def build_export_table(analysis: Result | Study) -> dict[str, Any]:
    """Build a table with a row for each point of a run or each group of a study, and with units in the headings."""
    columns = _add_units_to_headings(analysis.to_columns(), analysis.result_names, analysis.protocol)
    if isinstance(analysis, Study):
        return columns
    return {"source": [analysis.run.source] * len(analysis.points)} | columns


def write_csv(path: Path, tables: Sequence[NamedColumns]) -> None:
    """Write the rows of all `tables` under the union of their headings."""
    headings = _merge_headings(tables)
    with write_output(path) as temporary_path, temporary_path.open("wb") as file:
        file.write(f"{','.join(map(_escape_csv_cell, headings))}\r\n".encode("utf-8-sig"))  # Excel needs the BOM
        for table in tables:
            blank_column = np.full(len(table["label"]), np.nan)
            columns = [table.get(heading, blank_column) for heading in headings]
            for start in range(0, len(blank_column), _CHUNK_ROW_COUNT):
                cells = [_encode_csv_cells(column[start : start + _CHUNK_ROW_COUNT]) for column in columns]
                file.writelines(b",".join(row) + b"\r\n" for row in zip(*cells, strict=True))


def write_workbook(path: Path, results: Sequence[Result]) -> None:
    write_worksheets(path, list(map(build_worksheets, results)))


def build_worksheets(result: Result) -> dict[str, NamedColumns]:
    """Build one run's part of each worksheet."""
    return {
        "Readings": _build_readings_table(result),
        "Results": build_export_table(result),
        "Groups": _build_groups_table(result),
        "Budgets": _build_budgets_table(result),
        "Fits": _build_fits_table(result),
        "Checks": _build_record_table(result, map(serialize_check, result.checks)),
        "Notes": _build_notes_table(result),
    }


def write_worksheets(path: Path, runs: Sequence[Mapping[str, NamedColumns]]) -> None:
    """Write a workbook from the output of `build_worksheets` for each run."""
    with write_output(path) as temporary_path:
        options = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}
        workbook = xlsxwriter.Workbook(temporary_path, options)
        for name in runs[0]:
            _write_worksheet(workbook, name, [run[name] for run in runs], path)
        try:
            workbook.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the underlying OSError, which the context manager converts


def _merge_headings(tables: Iterable[NamedColumns]) -> list[str]:
    return list(dict.fromkeys(*table for table in tables))


def _add_units_to_headings(columns: NamedColumns, names: Sequence[str], protocol: CompiledProtocol) -> dict[str, Any]:
    table = {}
    unit = "1"
    for heading, column in columns.items():
        name = heading if heading in names else heading.removesuffix("_low")
        if name in names:  # the columns that follow, such as its uncertainties, have the same unit
            unit = protocol.get_quantity(name).si_symbol
        elif heading.endswith("_lower_bound"):
            unit = "1"
        table[heading if unit == "1" else f"{heading} [{unit}]"] = column
    return table


@np.errstate(all="ignore")
def _encode_csv_cells(column: Sequence[object] | np.ndarray) -> list[bytes]:
    """Encode an array as numbers with 10 significant digits, and any other sequence as text."""
    if not isinstance(column, np.ndarray):
        return [_escape_csv_cell(str(cell)).encode() for cell in column]
    exponents = np.ceil(_SIGNIFICANT_DIGIT_COUNT - 1 - np.log10(np.abs(column))).astype(np.intp)
    scales = _POWERS_OF_TEN.take(exponents, mode="clip")
    # orjson formats an array about ten times as fast as a format string.
    text = orjson.dumps(np.rint(column * scales) / scales, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] + b","
    return text.replace(b"null", b"").replace(b".0,", b",").split(b",")[:-1]


def _escape_csv_cell(text: str) -> str:
    text = escape_csv_formula(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTING_PATTERN.search(text) else text


def _write_worksheet(workbook: Any, name: str, tables: Sequence[NamedColumns], path: Path) -> None:
    headings = _merge_headings(tables)
    worksheet = workbook.add_worksheet(name)
    worksheet.freeze_panes(1, 0)
    for index, heading in enumerate(headings):
        texts = (cell for table in tables for cell in islice(table.get(heading, ()), 50) if isinstance(cell, str))
        worksheet.set_column(index, index, min(max(9, len(heading), *map(len, texts)) + 2, 110))
    worksheet.write_row(0, 0, headings, workbook.add_format({"bold": True, "bottom": 1}))
    lower_bound_format = workbook.add_format({"num_format": '"≥ "General'})
    # An uncertainty is marked if the column of the same result that flags lower bounds is set.
    flag_headings = [
        match and f"{match[1]}lower_bound" for match in map(_UNCERTAINTY_HEADING_PATTERN.fullmatch, headings)
    ]
    rows = (dict(zip(table, row, strict=True)) for table in tables for row in zip(*table.values(), strict=True))
    for row_index, row in enumerate(rows, 1):
        if row_index > _MAX_WORKSHEET_ROW_COUNT:
            fix = SetOption("csv", PLACEHOLDER)
            raise InputError(
                "too-many-rows",
                "the results have more rows than Excel can hold.",
                "Export them as CSV.",
                Location(str(path)),
                alternatives=[fix],
            )
        for index, cell in enumerate(map(row.get, headings)):
            if isinstance(cell, str):
                worksheet.write_string(row_index, index, replace_surrogates(cell[:_MAX_CELL_LENGTH]))
            elif cell is not None and math.isfinite(cell):
                cell_format = lower_bound_format if row.get(flag_headings[index] or "") else None
                worksheet.write_number(row_index, index, cell, cell_format)


def _build_record_table(result: Result, records: Iterable[Mapping[str, Any]]) -> NamedColumns:
    rows = [{"source": result.run.source, **record} for record in records]
    return {heading: [row.get(heading) for row in rows] for heading in _merge_headings(rows)}


def _build_readings_table(result: Result) -> NamedColumns:
    """Tabulate the readings in the user's units, before zeroing and calibration."""
    run = result.run
    table: dict[str, Any] = {"source": [run.source] * len(run), "row": run.row_numbers, **run.tags}
    for name, column in run.columns.items():
        unit = f" [{column.unit.symbol}]" if column.unit.symbol else ""
        table[name + unit] = column.unit.from_si(column.values)
        if column.limits is not None:
            table[f"{name} ±{unit}"] = column.limits / column.unit.scale
        if column.zero is not None:
            table[f"{name} zero{unit}"] = column.unit.from_si(column.zero.values)
    return table


def _build_groups_table(result: Result) -> NamedColumns:
    groups = result.reported_groups
    means = build_result_columns({name: groups[name] for name in result.result_names}, result.reported_monte_carlo)
    keys = {"source": [result.run.source] * len(groups), **groups.keys, "count": groups.counts}
    return keys | _add_units_to_headings(means, result.result_names, result.protocol)


def _build_budgets_table(result: Result) -> NamedColumns:
    groups = result.reported_groups
    records = (
        {
            **groups.get_keys(index),
            "result": name,
            "unit": result.protocol.get_quantity(name).si_symbol,
            "error": contribution.source.title,
            "u": contribution.u,
            "limit": contribution.limit,
            "share of u² [%]": 100 * contribution.share,
        }
        for index in range(min(len(groups), _MAX_BUDGET_GROUP_COUNT))
        for name in get_featured_names(result)
        for contribution in compute_budget(groups[name], index)
    )
    return _build_record_table(result, records)


def _build_fits_table(result: Result) -> NamedColumns:
    records = []
    for fit in result.fits:
        for name, estimate in serialize_fit(fit)["parameters"].items():
            ends = dict(zip(("low", "high"), estimate.pop("interval", ()), strict=False))
            record = {"fit": fit.name, **fit.keys, "parameter": name, **estimate, "published": fit.published.get(name)}
            note = {"note": "These data do not determine it."} if name in fit.undetermined else {}
            records.append(record | ends | note)
    return _build_record_table(result, records)


def _build_notes_table(result: Result) -> NamedColumns:
    notes = [("synthetic", "These data are synthetic: no real rig was measured.")] if result.run.synthetic else []
    notes += [("summary", paragraph) for paragraph in build_summary(result).paragraphs]
    notes += [(change.kind, f"{change.message} {change.reason}".strip()) for change in result.run.changes]
    notes += [("assumption", assumption) for assumption in result.assumptions]
    notes += [(f"warning: {warning.code}", warning.message) for warning in result.warnings]
    if len(result.reported_groups) > _MAX_BUDGET_GROUP_COUNT:
        notes.append(("workbook", f"The budgets are those of the first {_MAX_BUDGET_GROUP_COUNT} groups."))
    return _build_record_table(result, ({"kind": kind, "text": text} for kind, text in notes))
