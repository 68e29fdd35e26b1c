"""The points of one table: the selected rows, with their cells as numbers and texts."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.fixes import PLACEHOLDER, IgnoreColumn, SetOption
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import (
    DITTO_MARKS,
    NO_VALUE,
    StoredNumber,
    format_first_items,
    has_only_number_characters,
    is_filled,
)
from labrig.importers.columns import Role, SheetColumn, create_unknown_column_error, locate_option
from labrig.importers.fill_down import ColumnKey, clear_forgotten_cells, find_origin_rows
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.numbers import NumberReader, Numbers
from labrig.importers.questions import ask_about_duplicate_columns, ask_about_unsigned_limits
from labrig.importers.recipe import find_matching_cells, format_row_list, parse_row_filter
from labrig.model.quantities import Quantity
from labrig.model.quantity_traits import get_traits
from labrig.model.resolution import count_padded_decimals
from labrig.model.units import parse_any_unit
from labrig.runs.run import Column
from labrig.uncertainty.sources import Indices, Mask

_CONVERSION_TOLERANCE = 0.01  # relative, between a column and the one that it was converted from
_MAX_ROW_ERROR_COUNT = 3


@dataclass(eq=False, repr=False)
class TablePoints:
    """The numbers and texts of one table, each under its name and the label that it is read for."""

    matched: MatchedTable
    row_numbers: list[int] = field(default_factory=list)  # their numbers in the file
    body_indices: list[int] = field(default_factory=list)
    columns: dict[ColumnKey, tuple[Column, SheetColumn]] = field(default_factory=dict)
    tags: dict[ColumnKey, list[str]] = field(default_factory=dict)
    errors: list[InputError] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)


def read_points(
    matched: MatchedTable, context: ImportContext, reader: NumberReader, overridden_names: set[str]
) -> TablePoints:
    """Read the rows that the recipe selects. Errors in the quantities `overridden_names` do not matter."""
    recipe = context.recipe
    rows = matched.rows
    table = matched.table
    table_reader = _TableReader(matched, context, rows.is_data)
    if (
        (recipe.rows or recipe.where) and not table_reader.points.row_numbers and rows.summary_indices
    ):  # only totals are selected
        summaries = set(rows.summary_indices)
        table_reader = _TableReader(matched, context, [index in summaries for index in range(len(rows.is_data))])
    points = table_reader.points
    is_selected = parse_row_filter(recipe.rows, table.number)
    points.errors += [error for index, error in rows.errors.items() if is_selected(table.body[index][0])][
        :_MAX_ROW_ERROR_COUNT
    ]
    if points.row_numbers:
        table_reader.read_columns(reader, overridden_names)
        _demote_redundant_columns(points, context, context.formula_inputs | overridden_names)
        _resolve_shut_off_rows(points, context)
    if rows.truncation_error and not recipe.rows and matched.last_row in points.row_numbers[-1:]:
        points.errors.append(rows.truncation_error)
    return points


def get_column_key(source: SheetColumn) -> ColumnKey:
    return source.name + source.suffix, source.label


def find_where_column(key: str, matched: MatchedTable, context: ImportContext) -> SheetColumn:
    """Find the column that a key of the recipe's `where` names."""
    columns = {column.index: column for column in reversed(matched.columns)}
    width = matched.width
    headers = [columns[index].header if index in columns else "" for index in range(width)]
    indices = context.column_map.find_indices(key.strip(), headers, matched.table, width)
    matches = [columns[index] for index in indices if index in columns] or [
        column for column in matched.columns if column.name == key.strip()
    ]
    if not matches:
        raise create_unknown_column_error(
            key, headers, width, locate_option(key, context.recipe.where[key][0], "where")
        )
    return matches[0]


class _TableReader:
    def __init__(self, matched: MatchedTable, context: ImportContext, is_data: list[bool]) -> None:
        self.matched = matched
        self.context = context
        table = matched.table
        self.indices = list(compress(range(len(is_data)), is_data))
        self.row_numbers = [number for number, _ in compress(table.body, is_data)]
        if not table.number:  # constants with no table are one point
            self.row_numbers = [max((source.row for source in matched.sources), default=0)]
        self.cells = {
            source: source.cells if source.is_constant else list(compress(source.cells, is_data))
            for source in matched.sources
        }
        self.groups: dict[ColumnKey, list[SheetColumn]] = defaultdict(list)
        for source in matched.sources:
            if source.has_values and any(self.cells[source]):
                self.groups[get_column_key(source)].append(source)
        filters = {("", key): self.cells[find_where_column(key, matched, context)] for key in context.recipe.where}
        self.origins, self.ambiguous_rows = self._find_origins(filters) if self.indices else ({}, {})
        self.is_selected = np.ones(len(self.row_numbers), bool)
        if context.recipe.rows:
            self.is_selected &= list(map(parse_row_filter(context.recipe.rows, table.number), self.row_numbers))
        for key, cells in filters.items() if self.indices else ():
            matching = find_matching_cells(cells, context.recipe.where[key[1]])
            self.is_selected &= [cells[row] in matching for row in self.origins[key].tolist()]
        selected = self.is_selected.tolist()
        self.points = TablePoints(
            matched, list(compress(self.row_numbers, selected)), list(compress(self.indices, selected))
        )

    def read_columns(self, reader: NumberReader, overridden_names: Collection[str]) -> None:
        points = self.points
        all_rows = np.arange(len(self.row_numbers))
        is_repeated = np.zeros(len(points.row_numbers), bool)
        inherited: dict[ColumnKey, Mask] = {}
        for key, group in self.groups.items():
            source = group[0]
            origins = self.origins.get(key, all_rows)[self.is_selected]
            try:
                if source.is_text:
                    self._read_tag(key, group, origins)
                    continue
                column = self._read_column(group, origins, reader)
            except InputError as error:
                if source.name not in overridden_names:
                    points.errors.append(error)
                continue
            if not (is_present := ~np.isnan(column.values)).any():
                continue
            points.columns[key] = column, source
            if key in self.origins and not source.is_constant:
                is_repeated |= is_present & (origins != all_rows[self.is_selected])
                inherited[key] = (
                    is_present & np.array([not cell for cell in self._merge_cells(group)])[self.is_selected]
                )
                self._check_ambiguous_span(key, source, is_present)
        values = {key: column.values for key, (column, _) in points.columns.items()}
        self._add_fill_down_warnings(
            is_repeated, clear_forgotten_cells(values, inherited, points.tags, len(points.row_numbers))
        )
        if not (self.context.recipe.rows or self.context.recipe.where):
            arrays = [column.values for column, source in points.columns.values() if not source.is_constant]
            points.errors += ask_about_unsigned_limits(
                points.row_numbers, arrays, {column: self.cells[column] for column in self.matched.columns}
            )

    def _find_origins(
        self, filters: dict[ColumnKey, Sequence[str]]
    ) -> tuple[dict[ColumnKey, Indices], dict[ColumnKey, Mask]]:
        first_column = next(
            (self.cells[column] for column in self.matched.columns if any(self.cells[column])),
            [""] * len(self.row_numbers),
        )
        if (
            "" not in first_column
            and not filters
            and all(has_only_number_characters(column.text) for column in self.matched.columns if column.is_used)
        ):
            return {}, {}
        cells = {key: self._merge_cells(group) for key, group in self.groups.items() if key[0] != "note"}
        block_starts = [row for row, index in enumerate(self.indices) if index in self.matched.rows.block_starts]
        return find_origin_rows(
            {key: column for key, column in cells.items() if column} | filters,
            first_column,
            block_starts,
            self.context.vocabulary,
        )

    def _merge_cells(self, group: list[SheetColumn]) -> Sequence[str]:
        columns = [self.cells[source] for source in group if not source.is_constant]
        return (
            columns[0]
            if len(columns) == 1
            else [next(filter(is_filled, row), max(row)) for row in zip(*columns, strict=True)]
        )

    def _add_fill_down_warnings(self, is_repeated: Mask, is_cleared: Mask) -> None:
        rows = self.points.row_numbers
        warnings = self.points.warnings
        if is_cleared.any():
            warnings.append(
                Diagnostic(
                    "incomplete-row",
                    Message(
                        "An empty cell in row {rows} takes no value from above: the other readings differ too much "
                        "for a repeat. Fill it in.",
                        rows=format_first_items(compress(rows, is_cleared)),
                    ),
                )
            )
        if (is_repeated & ~is_cleared).any():
            warnings.append(
                Diagnostic(
                    "repeated-cells",
                    Message(
                        "Empty cells take the values of the row above in row {rows}.",
                        rows=format_first_items(compress(rows, is_repeated & ~is_cleared)),
                    ),
                )
            )

    def _read_column(self, group: list[SheetColumn], origins: Indices, reader: NumberReader) -> Column:
        """Read the columns of one quantity as one: they are never filled in the same row, or agree where they are."""
        first, *others = group
        numbers = self._read_numbers(first, origins, reader)
        for other in others:
            if set(self.cells[other]) == {"0"} and not other.is_constant:  # a channel that was not in use
                raise ask_about_duplicate_columns([first, other], other, self.context, may_be_repeats=False)
            more = self._read_numbers(other, origins, reader)
            overlap = ~np.isnan(numbers.values + more.values)
            tolerance = _CONVERSION_TOLERANCE if numbers.unit != more.unit else 1e-9
            if (
                not (np.isclose(numbers.values, more.values, tolerance, 0) | ~overlap).all()
                and other.index not in other.table.spanned_indices
            ):
                raise ask_about_duplicate_columns(group, other, self.context)
            if not overlap.any():
                numbers = _fill_gaps(numbers, more)
            elif not other.is_constant:
                other.role = Role.REPORTED
                other.reported_name = other.name
        if first.is_constant:
            origins = np.zeros_like(origins)
        typed_cells = {cell for source in group for cell in self.cells[source] if type(cell) is not StoredNumber}
        return Column(
            numbers.values[origins],
            numbers.unit,
            np.cumsum(np.diff(origins, prepend=origins[0]) > 0).astype(np.intp),
            None if numbers.limits is None else numbers.limits[origins],
            first.heading.is_shared,
            heading=first.header,
            padded_decimals=count_padded_decimals(typed_cells),
        )

    def _read_numbers(self, source: SheetColumn, origins: Indices, reader: NumberReader) -> Numbers:
        cells = self.cells[source]
        rows = [source.row] if source.is_constant else self.row_numbers
        if not source.is_constant and not self.is_selected.all():  # an error in a row that is left out does not matter
            needed = set(origins.tolist())
            cells = [cell if row in needed else "" for row, cell in enumerate(cells)]
        if source.is_formula_input:
            unit = parse_any_unit(source.unit_text)
            quantity = Quantity(source.name, source.name, source.name, unit.dimension, unit)
        else:
            quantity = self.context.vocabulary.get_quantity(source.name)
        numbers = reader.read(source, cells, rows, quantity)
        if uncertainty := source.uncertainty:
            texts = [*uncertainty.cells] * len(cells) if uncertainty.is_constant else self.cells[uncertainty]
            reader.add_uncertainties(uncertainty, numbers, texts, rows)
        if (limit_indices := self.matched.rows.limit_indices) and not source.is_constant:
            texts = [source.cells[limit_indices[index]] if index in limit_indices else "" for index in self.indices]
            reader.add_limits(source, numbers, texts, [number + 1 for number in rows])
        return numbers

    def _read_tag(self, key: ColumnKey, group: list[SheetColumn], origins: Indices) -> None:
        """Read a tag. Several notes on one row are joined."""
        columns = []
        for source in group:
            cells = self.cells[source]
            # As the name of a specimen, "none" is the bare rig.
            blanks = {
                cell
                for cell in set(cells)
                if cell.lower() in DITTO_MARKS | NO_VALUE and not is_keyword(cell, "cells.none")
            }
            columns.append(
                [
                    "" if cells[row] in blanks else str(cells[row])
                    for row in (origins * (not source.is_constant)).tolist()
                ]
            )
        rows = [dict.fromkeys(filter(None, row)) for row in zip(*columns, strict=True)]
        if any(rows):
            self.points.tags[key] = list(map("; ".join, rows))
        if key[0] != "note" and any(len(row) > 1 for row in rows):
            raise ask_about_duplicate_columns(group, group[1], self.context)

    def _check_ambiguous_span(self, key: ColumnKey, source: SheetColumn, is_present: Mask) -> None:
        if (
            key in self.ambiguous_rows
            and not self.context.recipe.rows
            and self.ambiguous_rows[key][self.is_selected].any()
        ):
            cause = Message("its first row is empty, so each value may belong to the rows above it as well as beneath.")
            remedy = Message("Write each value in the first of its rows, or take only the rows that have one.")
            fix = SetOption("rows", format_row_list(compress(self.points.row_numbers, is_present)))
            self.points.errors.append(InputError("ambiguous-span", cause, remedy, source.location, [fix]))


def _fill_gaps(first: Numbers, second: Numbers) -> Numbers:
    is_gap = np.isnan(first.values)
    first_limits, second_limits = (np.nan if numbers.limits is None else numbers.limits for numbers in (first, second))
    limits = np.where(is_gap, second_limits, first_limits)
    return Numbers(
        np.where(is_gap, second.values, first.values), None if np.isnan(limits).all() else limits, first.unit
    )


def _demote_redundant_columns(points: TablePoints, context: ImportContext, user_names: Collection[str]) -> None:
    """Of several ways to one input in the same rows, use the rawest readings, and make the others reported values.

    The quantities `user_names`, which the user's values and formulas refer to, are left to the reduction.
    """
    vocabulary = context.vocabulary
    given_names = points.matched.names
    columns = {name: pair for (name, label), pair in points.columns.items() if not label and not pair[1].is_constant}
    for input_name, definition in vocabulary.required_inputs.items():
        names = [
            readings[0]
            for readings in definition.ways
            if definition.exclusive and readings[0] in columns and readings[0] not in user_names
            if all(name in given_names or not name.isidentifier() for name in readings)
        ]
        rawest, *others = sorted(names, key=lambda name: get_traits(name).derivation_depth) or [""]
        for name in others:
            (raw_column, raw_source) = columns[rawest]
            (column, source) = columns[name]
            if np.isnan(raw_column.values + column.values).all():
                continue
            is_covered = not (np.isnan(raw_column.values) & ~np.isnan(column.values)).any()
            if get_traits(name).derivation_depth == get_traits(rawest).derivation_depth:
                title = definition.title or vocabulary.get_quantity(input_name).title
                cause = Message(
                    "both {first} and {second} give the {title}.",
                    first=vocabulary.get_identifier(name),
                    second=vocabulary.get_identifier(rawest),
                    title=title,
                )
                answers = [[IgnoreColumn(rival.key)] for rival in (source, raw_source)]
                points.errors.append(
                    InputError(
                        "conflicting-columns",
                        cause,
                        "Leave one out.",
                        source.location,
                        [IgnoreColumn(PLACEHOLDER)],
                        answers=answers,
                    )
                )
                continue
            source.role = Role.REPORTED
            source.reported_name = name
            if is_covered:
                del points.columns[name, ""]
            else:  # it still gives the rows that have no raw reading
                column.values[~np.isnan(raw_column.values)] = np.nan


def _resolve_shut_off_rows(points: TablePoints, context: ImportContext) -> None:
    """Read a time of 0 as no flow, if the protocol has a point at zero flow, as a pump's shut-off is."""
    flow_input = context.vocabulary.required_inputs.get("flow")
    time, source = points.columns.get(("time", ""), (None, None))
    amounts = [column for (name, _), (column, _) in points.columns.items() if get_traits(name).is_accumulated]
    if not (time and source and amounts and flow_input and flow_input.zero == "keep") or ("flow", "") in points.columns:
        return
    is_shut_off = (time.values == 0) & (amounts[0].values != 0)
    if is_shut_off.any():
        for column in (time, *amounts):
            column.values[is_shut_off] = np.nan
        unit = context.vocabulary.get_quantity("flow").unit
        values = np.where(is_shut_off, 0.0, np.nan)
        points.columns["flow", ""] = (
            Column(values, unit, time.reading_indices, values.copy(), heading=source.header),
            replace(source, name="flow"),
        )
        points.warnings.append(
            Diagnostic(
                "zero-time",
                Message(
                    "A time of 0 is read as no flow in row {rows}.",
                    rows=format_first_items(compress(points.row_numbers, is_shut_off)),
                ),
                location=source.location,
            )
        )
