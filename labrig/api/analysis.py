"""`labrig.reduce`, `compare`, `inspect` and `series`."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

lazy import pandas as pd

from labrig.api.engine import compare_runs
from labrig.api.loading import (
    build_overrides,
    find_run_files,
    is_session,
    load_raw_run,
    load_run,
    load_runs,
    reduce_file,
    to_sheet_source,
)
from labrig.api.overrides import FilePath, Options, Overrides
from labrig.core.diagnostics import InputError, Location
from labrig.core.fixes import SetOption
from labrig.core.output_guard import guard_outputs
from labrig.importers.matched_table import ImportContext, match_table
from labrig.importers.preview import TablePreview, build_table_preview, list_preview_tables
from labrig.importers.reading import open_sheet
from labrig.importers.selection import find_matching_protocols
from labrig.protocol.loader import load_protocol
from labrig.reduction.result import JSON_FORMAT_VERSION, Result, Study
from labrig.runs.run import Run, SeriesSummary
lazy from labrig.api.batch import run_batch
lazy from labrig.presentation.charts.builder import build_time_series_chart
lazy from labrig.presentation.charts.rendering import save
lazy from labrig.timeseries.points import summarize_series

_MAX_MATCHED_TABLE_COUNT = 30  # every protocol is tried on each of these tables


@dataclass(frozen=True, slots=True)
class Inspection:
    """The tables of a sheet, each with the protocols that match it and the inputs that those still require."""

    source: str
    protocol: str | None  # as named by the sheet or an option
    tables: list[TablePreview]
    matching_protocols: list[dict[str, list[str]]]

    def to_dict(self) -> dict[str, Any]:
        tables = [
            asdict(table) | {"protocols": [{"name": name, "needs": missing} for name, missing in matches.items()]}
            for table, matches in zip(self.tables, self.matching_protocols, strict=True)
        ]
        return {"format": JSON_FORMAT_VERSION, "source": self.source, "protocol": self.protocol, "tables": tables}


@guard_outputs("save_recipe")
def reduce(run: FilePath | pd.DataFrame, *, monte_carlo: int | None = None, **options: Unpack[Options]) -> Result:
    """Reduce one session, sheet or DataFrame. `monte_carlo` is a number of draws. Invalid input raises InputError."""
    source = to_sheet_source(run)
    return reduce_file(source, build_overrides([source], **options), monte_carlo)


@guard_outputs("save_recipe")
def compare(runs: FilePath | Iterable[FilePath], *more: FilePath, **options: Unpack[Options]) -> Study:
    """Combine several sessions and sheets, or a directory of them, into one study."""
    return compare_runs(load_runs([*find_run_files(runs), *more], **options))


def compare_by_kind(runs: Iterable[FilePath], **options: Unpack[Options]) -> tuple[list[Study], dict[str, InputError]]:
    """Return one study per kind of experiment in `runs`, and by source the error of each file that is in none.

    If all the runs are of one kind, an error is raised, as in `compare`.
    """
    files = find_run_files(runs)
    loaded_runs, errors = run_batch(partial(load_run, overrides=build_overrides(files, **options)), files)
    runs_by_kind: dict[str, list[Run]] = defaultdict(list)
    for run in loaded_runs:
        runs_by_kind[run.protocol.study_kind].append(run)
    if len(runs_by_kind) < 2:
        if errors:
            raise next(iter(errors.values()))
        return [compare_runs(loaded_runs)], {}
    studies = []
    for study_runs in runs_by_kind.values():
        try:
            studies.append(compare_runs(study_runs))
        except InputError as error:
            cause = f"its study fails at {error}"
            errors |= {run.source: InputError(error.code, cause, location=Location(run.source)) for run in study_runs}
    return studies, errors


@guard_outputs("save_recipe")
def inspect(file: FilePath | pd.DataFrame, **options: Unpack[Options]) -> Inspection:
    """Detect the tables of a sheet. No protocol is required. `options` are those of `reduce`."""
    source = to_sheet_source(file)
    overrides = Overrides(**options)
    if isinstance(source, Path) and is_session(source):
        raise InputError("session-not-sheet", "this is a session, not a sheet.", "", Location(str(source)))
    sheet = open_sheet(source, **overrides.sheet_reader_arguments)
    protocol = sheet.context.protocol
    previews: list[TablePreview] = []
    all_matches: list[dict[str, list[str]]] = []
    for index, table in enumerate(list_preview_tables(sheet) or sheet.selected_tables):
        matches = (
            find_matching_protocols(table.table, overrides.recipe, protocol) if index < _MAX_MATCHED_TABLE_COUNT else {}
        )
        all_matches.append(matches)
        is_selected = table in sheet.selected_tables and not sheet.selection_error
        if matches and not protocol:  # the meaning of a header such as "D" depends on the experiment
            best_name = next(name for earlier_matches in all_matches for name in earlier_matches if name in matches)
            table = match_table(table.table, ImportContext(overrides.recipe, load_protocol(best_name)))
        previews.append(build_table_preview(table, is_selected))
    overrides.write_recipe(protocol)
    return Inspection(sheet.source, protocol.name if protocol else None, previews, all_matches)


@guard_outputs("plot", "save_recipe")
def series(
    file: FilePath | pd.DataFrame, *, plot: FilePath | None = None, **options: Unpack[Options]
) -> list[SeriesSummary]:
    """Summarize each log in a sheet or a session, and draw the logs into the file `plot`. Points give an empty list.

    `options` are those of `reduce`. This succeeds even where `reduce` finds no usable segment. A series that `reduce`
    would read row by row is returned with its steady segments.
    """
    source = to_sheet_source(file)
    overrides = Overrides(**options)
    try:
        run = load_raw_run(source, overrides)
        is_read_as_points = any(warning.code == "logged-series" for warning in run.warnings)
    except InputError as error:
        if SetOption("steady") not in error.fixes:
            raise
        is_read_as_points = True
    if is_read_as_points:
        options["steady"] = True
        overrides = Overrides(**options)
        run = load_raw_run(source, overrides)
    summaries = summarize_series(run, overrides.recipe) if run.logs else []
    if plot and not summaries:
        raise InputError(
            "not-a-series",
            "only a logged series can be plotted, and this file holds points.",
            "A report has the figures of the results.",
            Location(run.source),
        )
    if plot:
        save(build_time_series_chart(summaries, run.protocol), Path(plot))
    return summaries
