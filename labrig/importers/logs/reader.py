"""Import of a logger's tables as a Run with one row per log. That row holds the constants of the log."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labrig.core.diagnostics import InputError, add_error_location, combine_errors
from labrig.importers.assembly import apply_recipe
from labrig.importers.body_rows import BodyRows
from labrig.importers.cells import StoredNumber
from labrig.importers.columns import SheetColumn
from labrig.importers.files.long_text import LongText
from labrig.importers.grid import MAX_TABLE_COUNT
from labrig.importers.logs.columns import ColumnReader, find_time_columns
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.missing_inputs import check_unreadable_columns, iter_missing_input_errors
from labrig.importers.points import find_where_column, get_column_key
from labrig.importers.recipe import find_matching_cells, parse_row_filter
from labrig.importers.uncertainty_columns import drop_uncertainty_columns
from labrig.model.units import Unit
from labrig.model.values import parse_limit
from labrig.runs.run import Log, Run, Samples
from labrig.timeseries.clock import is_newest_first
from labrig.timeseries.estimators import compute_median
from labrig.uncertainty.sources import Array, Indices, Mask


def read_logs(run: Run, tables: Sequence[MatchedTable], context: ImportContext, long_text: LongText | None) -> None:
    """Add one row and one Log to the empty `run` for each log in `tables`."""
    for matched in tables:
        drop_uncertainty_columns(matched.columns)
    logs = [*_iter_logs(run, matched, context, long_text) for matched in tables]
    if not logs:
        if errors := list(_iter_missing_signal_errors(tables[0], context)):
            raise combine_errors(errors)
        raise InputError(
            "no-complete-row",
            "the table has no complete row of readings.",
            "Check the column of times, and any selection of rows.",
        )
    recipe = context.recipe.model_copy(update={"rows": None, "where": {}})
    provided_names = [*context.rig_names, "time"] if run.protocol.has_reading("time") else context.rig_names
    apply_recipe(run, [log.first_row for log in logs], ImportContext(recipe, context.protocol, provided_names))
    for log in logs:
        for label in dict.fromkeys(column.label for column in log.first_row.sources if column.label) or [""]:
            samples = {
                get_column_key(column)[0]: log.samples[column]
                for column_label in ("", label)
                for column in log.samples
                if column.label == column_label
            }
            samples = {name: samples[name] for name in samples if name in run.columns}
            if len(run.logs) == len(run):
                raise InputError("no-samples", "a column for one label holds no samples.", "Leave it out.")
            placeholders = {name: float(run.columns[name].values[len(run.logs)]) for name in samples}
            run.logs.append(Log(samples, placeholders, log.clock, log.rows))
    if len({log.first_row.table.label for log in logs}) == 1 and not any(
        column.name == "label" or column.label for matched in tables for column in matched.sources
    ):
        run.tags.pop("label", None)


def _iter_missing_signal_errors(matched: MatchedTable, context: ImportContext) -> Iterator[InputError]:
    """Yield the errors for a log in which only the time column is recognised."""
    time_columns = find_time_columns(matched)
    provided_names = context.find_overridden_names(matched.sources) | {"time"}
    if context.protocol and not any(
        column.is_used and not column.is_text and column not in time_columns for column in matched.columns
    ):
        yield from check_unreadable_columns(matched, provided_names, context.vocabulary)
        yield from iter_missing_input_errors(
            context.protocol.find_missing_inputs(matched.names | provided_names), matched, context
        )


@dataclass(frozen=True, slots=True)
class _TableLog:
    first_row: MatchedTable  # with the constants, and a placeholder value in each logged column
    samples: dict[SheetColumn, Samples]
    clock: float | None
    rows: tuple[Array, Indices]


def _iter_logs(
    run: Run, matched: MatchedTable, context: ImportContext, long_text: LongText | None
) -> Iterator[_TableLog]:
    """Yield the logs of a table. One starts at each restart of the time and each change of a label or setting."""
    time_columns = find_time_columns(matched)
    used = [
        column
        for column in matched.columns
        if column.is_used and column not in time_columns and column.name not in ("note", "time")
    ]
    filter_columns = {key: find_where_column(key, matched, context) for key in context.recipe.where}
    reader = ColumnReader(matched, [*time_columns, *used, *filter_columns.values()], context, long_text)
    times = {column: reader.read_times(column) for column in time_columns}
    time, clock_origin = times[time_columns[0]]
    settings = {column: reader.read_texts(column) for column in used if _is_setting(column, context)}
    units = {column: reader.parse_column_unit(column) for column in used if column not in settings}
    values = {column: reader.read_numbers(column, unit) for column, unit in units.items()}
    run.warnings += reader.warnings
    mask = ~np.isnan(time) & _select_rows(matched, reader, filter_columns, context, bool(long_text))
    row_groups = _split_logs(time, np.flatnonzero(mask), list(settings.values()))
    if len(row_groups) > MAX_TABLE_COUNT:
        raise InputError(
            "time-not-rising",
            "the time does not rise from row to row, so this is no logged series.",
            "Check the column of times, and any selection of rows.",
            time_columns[0].location,
        )
    for indices in row_groups:
        log_time = _interpolate_repeated_times(time[indices])
        samples = {}
        for column, unit in units.items():
            # If each channel has a time column, it is the nearest one to the left.
            time_column = next(
                (column for column in reversed(time_columns) if (column.index or 0) < (column.index or 0)),
                time_columns[0],
            )
            column_time = log_time if time_column is time_columns[0] else times[time_column][0][indices]
            column_values = values[column][indices]
            valid = ~np.isnan(column_values + column_time)
            if not valid.all():
                column_time = column_time[valid]
                column_values = column_values[valid]
            if len(column_time):
                samples[column] = Samples(
                    column_time, column_values, unit, _parse_column_limit(column, unit, reader.decimal)
                )
        if samples:
            cells = {column: _compute_placeholder(samples[column]) for column in samples} | {
                column: texts[indices[0]] for column, texts in settings.items()
            }
            row = int(reader.rows[indices[0]])
            yield _TableLog(
                _build_first_row(matched, row, cells, time_columns),
                samples,
                clock_origin,
                (log_time, reader.rows[indices]),
            )


def _is_setting(column: SheetColumn, context: ImportContext) -> bool:
    if column.is_text or column.is_formula_input:
        return column.is_text
    quantity = context.vocabulary.get_quantity(column.name)
    return (quantity.geometry or quantity.whole) and len(set(column.cells[:1000])) <= 20


def _select_rows(
    matched: MatchedTable,
    reader: ColumnReader,
    filter_columns: dict[str, SheetColumn],
    context: ImportContext,
    is_long: bool,
) -> Mask:
    recipe = context.recipe
    mask = np.ones(len(reader.rows), bool)
    if not is_long:
        mask[matched.rows.summary_indices] = False
    if recipe.rows:
        mask &= np.fromiter(
            map(parse_row_filter(recipe.rows, matched.table.number), reader.rows.tolist()), bool, len(mask)
        )
    for key, column in filter_columns.items():
        texts = reader.read_texts(column).tolist()
        matching = find_matching_cells(texts, recipe.where[key])
        mask &= np.array([text in matching for text in texts])
    return mask


def _split_logs(time: Array, rows: Indices, settings: Sequence[NDArray[np.object_]]) -> list[Indices]:
    """Split `rows` at time restarts and setting changes, dropping rows with an isolated out-of-order time."""
    if is_newest_first(time[rows]):
        rows = rows[::-1]
    times = time[rows]
    if len(rows) > 3 and (np.diff(times) < 0).any():
        is_outlier = (times[:-2] <= times[2:]) & ((times[1:-1] < times[:-2]) | (times[1:-1] > times[2:]))
        rows = rows[np.r_[times[0] <= times[2], ~is_outlier, times[-1] >= times[-2]]]
    breaks = np.diff(time[rows]) < 0
    for texts in settings:
        breaks |= texts[rows[1:]] != texts[rows[:-1]]
    return [
        group
        for group in np.split(rows, np.flatnonzero(breaks)[: MAX_TABLE_COUNT + 1] + 1)
        if len(group) > 1 or breaks.sum() > MAX_TABLE_COUNT
    ]


def _interpolate_repeated_times(time: Array) -> Array:
    """Distribute the samples that share a timestamp evenly over the resolution of the clock."""
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf))
    if len(starts) == len(time) or len(starts) < 2:
        return time
    counts = np.diff(starts, append=len(time))
    steps = np.diff(time[starts])
    interval = np.minimum(np.r_[steps, np.inf], compute_median(steps))
    return np.asarray(time + (np.arange(len(time)) - starts.repeat(counts)) * (interval / counts).repeat(counts))


def _parse_column_limit(column: SheetColumn, unit: Unit, decimal: str) -> tuple[float, float] | None:
    if not column.heading.limit:
        return None
    with add_error_location(column.location):
        fixed, total = (parse_limit(column.heading.limit, unit, value, decimal) for value in (0.0, 1.0))
    return fixed, total - fixed


def _compute_placeholder(samples: Samples) -> str:
    """Return a cell that represents `samples` while constants are read: the median of the positive values, if any."""
    values = samples.values[:: len(samples) // 1000 + 1]
    return StoredNumber(
        f"{samples.unit.from_si(compute_median(values[values > 0] if (values > 0).any() else values)):.12g}"
    )


def _build_first_row(
    matched: MatchedTable, row: int, cells: dict[SheetColumn, str], time_columns: list[SheetColumn]
) -> MatchedTable:
    table = replace(matched.table, body=[(row, [])])
    columns = [
        column
        if column.index is None
        else replace(
            column,
            cells=[cells.get(column, "") if column.is_used else next(filter(None, column.cells), "")],
            heading=replace(column.heading, unit=column.unit_text),
        )
        for column in matched.sources
        if column not in time_columns and (column.index is None or column.name not in ("note", "time"))
    ]
    return MatchedTable(table, columns, BodyRows([True]), matched.unmatched_keys, matched.warnings)
