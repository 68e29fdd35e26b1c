"""Detection of whether a sheet's tables are logged series or points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.fixes import PLACEHOLDER, IgnoreColumn, MapColumn, SetOption
from labrig.core.messages import Message, join_messages
from labrig.importers.constants import parse_constants
from labrig.importers.files.long_text import LongText
from labrig.importers.grid import MAX_FILE_BYTES, MAX_ROW_COUNT
from labrig.importers.logs.columns import ColumnReader, find_time_columns
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.recipe import Recipe
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.compiler import compile_protocol
from labrig.runs.run import Run
from labrig.timeseries.clock import is_newest_first
from labrig.timeseries.signals import CUMULATIVE_QUANTITIES

_MAX_MANUAL_ROWS = 100  # a longer table comes from a logger
_MIN_LOGGED_ROWS = 20  # in a shorter table, a level that does not fall is an input error
_DEFAULT_CONTEXT = ImportContext(Recipe.from_options({}), None)


def add_time_quantity(protocol: CompiledProtocol | None, recipe: Recipe) -> CompiledProtocol | None:
    """Return `protocol` with a time quantity added, if `recipe` has series options."""
    if not protocol or not recipe.asks_for_series or protocol.has_reading("time"):
        return protocol
    return compile_protocol(protocol.file, overrides={"quantities": (*protocol.file.quantities, "time")})


def can_be_abridged(tables: Sequence[MatchedTable], context: ImportContext, long_text: LongText) -> bool:
    """Whether the tables in the first lines of a long text are a series that continues to its end."""
    grid = tables[0].table.grid
    vocabulary = context.vocabulary
    ends = [
        matched.table.body[-1][0] if matched.table.body and not matched.table.is_transposed else 0 for matched in tables
    ]
    if not grid.separator or len(grid.rows) != long_text.head.count("\n") or not min(ends):
        return False
    if max(ends) < grid.lines[-1][0] or len({matched.table.header_row for matched in tables}) > 1:
        return False
    if any(":" in selector for selector in context.recipe.table):
        return False
    if grid.separator == " " and any(
        len(line.split()) != len(grid.rows[-1]) for line in long_text.head.split("\n")[-50:-1]
    ):
        return False
    is_too_long = len(long_text.data) > MAX_FILE_BYTES or long_text.more_rows > MAX_ROW_COUNT or not context.protocol
    if not (is_series(tables, context) or (is_too_long and all(map(_is_likely_log, tables)))):
        return False
    lines = ([cell.strip() for cell in line.split(grid.separator)] for line in long_text.find_text_lines())
    return not any(
        vocabulary.is_known(constant.heading.name)
        for cells in lines
        for constant in parse_constants(cells, 0, vocabulary)
    )


@contextmanager
def guard_point_import(
    run: Run, tables: Sequence[MatchedTable], context: ImportContext, long_text: LongText | None, has_other_tables: bool
) -> Iterator[None]:
    """Guard the reading of tables as points: raise if they resemble a series, or if series options cannot apply."""
    if context.recipe.asks_for_series:
        cause = Message("the options of a logged series are given, and this table has no column of times.")
        if not has_other_tables:
            raise InputError(
                "missing-time-column",
                cause,
                "Name that column, or leave those options out.",
                fixes=[MapColumn(PLACEHOLDER, "time", PLACEHOLDER)],
            )
        run.warnings.append(Diagnostic("unused-option", cause))
    if run.protocol.laps or not all(map(_is_likely_log, tables)):
        yield
        return
    message = Message("This is a logged series. Make a point of each steady stretch, or choose one part.")
    if long_text:
        raise InputError(
            "logged-series", "the sheet has too many rows for each to be a point.", message, fixes=[SetOption("steady")]
        )
    ignore_time = IgnoreColumn(find_time_columns(tables[0])[0].key)
    remedy = join_messages([message, Message("If each row is a point of its own, leave out the column of times.")], " ")
    raise InputError(
        "logged-series",
        "the rows may be samples of a changing flow.",
        remedy,
        fixes=[SetOption("steady")],
        alternatives=[ignore_time],
    )


def is_series(tables: Sequence[MatchedTable], context: ImportContext) -> bool:
    """Whether to read the tables as logs, because of a series option or because they contain a logged level."""
    protocol = context.protocol
    recipe = context.recipe
    if recipe.asks_for_series:
        return all(find_time_columns(matched) and matched.table.body for matched in tables)
    return (
        bool(protocol and protocol.laps)
        and all(map(find_time_columns, tables))
        and any(_is_logged_level(matched, context) for matched in tables)
    )


def _is_likely_log(matched: MatchedTable) -> bool:
    """Whether the table has many rows, an increasing time and no cumulative quantity."""
    return (
        len(matched.table.body) > _MAX_MANUAL_ROWS
        and CUMULATIVE_QUANTITIES.isdisjoint(matched.names)
        and _compute_mean_log_length(matched) > _MAX_MANUAL_ROWS
    )


def _compute_mean_log_length(matched: MatchedTable) -> float:
    """Return the mean row count between restarts of the time, within the first 1000 rows."""
    for column in find_time_columns(matched)[:1]:
        column = replace(column, cells=column.cells[:1000], heading=replace(column.heading, unit="s"))
        with suppress(InputError):
            head = replace(matched, table=replace(matched.table, body=matched.table.body[:1000]))
            time = ColumnReader(head, [column], _DEFAULT_CONTEXT, None).read_times(column)[0]
            time = time[~np.isnan(time)]
            steps = np.diff(time[::-1] if is_newest_first(time) else time)
            return (len(steps) + 1) / (1 + int(np.count_nonzero(steps < 0))) if (steps > 0).any() else 0
    return 0


def _is_logged_level(matched: MatchedTable, context: ImportContext) -> bool:
    columns = [
        column
        for column in matched.columns
        if column.is_used and column.name != "time" and not context.vocabulary.is_setup(column.name)
    ]
    if (
        len(matched.table.body) < _MIN_LOGGED_ROWS
        or "head_end" in matched.names
        or (row_count := _compute_mean_log_length(matched)) < _MIN_LOGGED_ROWS
    ):
        return False
    if row_count > _MAX_MANUAL_ROWS or not find_time_columns(matched)[0].is_used:
        return True
    with suppress(InputError):
        time_column = find_time_columns(matched)[0]
        time_column = replace(time_column, heading=replace(time_column.heading, unit="s"))  # only the order matters
        reader = ColumnReader(matched, [*columns, time_column], context, None)
        time = reader.read_times(time_column)[0]
        steps = [
            np.diff(reader.read_numbers(column, reader.parse_column_unit(column)))[np.diff(time) >= 0]
            for column in columns
        ]
        return any(not ((changes > 0).all() or (changes < 0).all()) for changes in steps) or bool(
            CUMULATIVE_QUANTITIES & matched.names and time[0]
        )
    return False
