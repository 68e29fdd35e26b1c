"""The tables to outline on a sheet's grid. They are detected even under an invalid recipe, so that it can be edited."""

import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from labrig.core.diagnostics import InputError
from labrig.core.messages import Message
from labrig.importers.columns import IGNORE, SheetColumn
from labrig.importers.grid import CellGrid, CellRange
from labrig.importers.layout import find_tables
from labrig.importers.matched_table import ImportContext, MatchedTable, match_table
from labrig.importers.recipe import Recipe
from labrig.importers.selection import inherit_constants, select_tables
from labrig.protocol.compiled import CompiledProtocol
from labrig.recording.prompts import TAG_TITLES
from labrig.web.file_access import load_cell_grids
from labrig.web.views.localization import View
from labrig.web.views.results import build_quantity_view

_MAX_CONSTANT_COUNT = 60
_MAX_MEMBER_COUNT = 40  # of a numbered family
_MAX_LABEL_COUNT = 100


class DraftContext(ImportContext):
    """ImportContext that accept a column's new name before the user has written the formula that uses it."""

    @cached_property
    def mapped_names(self) -> list[str]:
        """The names that the recipe gives to columns."""
        meanings = [*meanings for meanings in self.column_map.entries.values()]
        return list(dict.fromkeys(re.split(r"[\s\[]", meaning)[0] for meaning in meanings))

    @cached_property
    def unused_names(self) -> list[str]:
        """The mapped names that neither the protocol nor a formula uses."""
        used_names = {IGNORE, *self.recipe.formula_inputs, *self.vocabulary.tags}
        names = [name for name in self.mapped_names if name not in used_names]
        return [name for name in names if self.protocol and not self.protocol.has_reading(name)]

    @cached_property
    def formula_inputs(self) -> frozenset[str]:
        return self.recipe.formula_inputs.union(self.unused_names)


@dataclass(frozen=True, slots=True)
class SheetLayout:
    """A file's worksheets and tables, and the tables that the recipe selects."""

    context: DraftContext
    grids: list[CellGrid]
    all_tables: list[MatchedTable]
    selected_tables: list[MatchedTable]
    is_ambiguous: bool  # `selected_tables` is only the most likely selection


def detect_layout(path: Path, recipe: Recipe, protocol: CompiledProtocol | None) -> SheetLayout | None:
    """Detect the tables with as many keys of `recipe` as are valid. Return None if the file has no readable grid."""
    for keys in (dict(recipe), ("encoding", "sheet", "table", "across"), ("encoding",), ()):
        with suppress(InputError):  # the reduction reports the error
            partial_recipe = Recipe.from_options({key: getattr(recipe, key) for key in keys})
            return _build_layout(path, DraftContext(partial_recipe, protocol))
    return None


def build_layout_view(layout: SheetLayout) -> View:
    selected_views = [
        _build_table_outline(table) | _build_table_contents(table, layout.context)
        for table in layout.selected_tables
        if table.table.body or table.sources
    ]
    selected_ranges = [] if layout.is_ambiguous else [(view["sheet"], view["range"]) for view in selected_views]
    outlines = map(_build_table_outline, layout.all_tables)
    return {
        "worksheets": [
            {"name": grid.name, "rows": len(grid.rows), "columns": max(map(len, grid.rows))} for grid in layout.grids
        ],
        "tables": [view | {"chosen": (view["sheet"], view["range"]) in selected_ranges} for view in outlines],
        "chosen": selected_views,
    }


def build_protocol_view(protocol: CompiledProtocol, layout: SheetLayout) -> View:
    """List what a column can be mapped to. A numbered family gets as many members as a table has columns."""
    tables = layout.selected_tables
    readings = protocol.readings.values()
    member_numbers = range(1, min(max(len(table.columns) for table in tables), _MAX_MEMBER_COUNT) + 1)
    quantities = [
        *readings,
        *(family.get_member(number) for family in readings if family.numbered for number in member_numbers),
        *(
            protocol.get_quantity(name)
            for table in tables
            for name in sorted(table.names)
            if protocol.has_reading(name)
        ),
    ]
    choices = {name: choice for name, choice in protocol.choices.items() if name in protocol.tags}
    tag_titles: dict[str, str] = {name: TAG_TITLES.get(name) or Message(name) for name in protocol.tags}
    tag_titles |= {name: choice.title or name for name, choice in choices.items()}
    labels = [table.table.label for table in tables if len(tables) > 1]
    for column in (*table.columns for table in tables):
        is_tag = column.is_text and column.name != "note"
        labels += list(dict.fromkeys(column.cells))[:_MAX_LABEL_COUNT] if is_tag else [column.label]
    return {
        "meanings": {quantity.name: build_quantity_view(quantity) for quantity in quantities}
        | {name: {"title": title, "unit": None} for name, title in tag_titles.items()},
        "computed": tuple(protocol.derivation_rules),
        "choices": {
            name: {"options": dict(choice.options), "default": choice.default} for name, choice in choices.items()
        },
        "labels": list(filter(None, dict.fromkeys(labels)))[:_MAX_LABEL_COUNT],
    }


def _build_layout(path: Path, context: DraftContext) -> SheetLayout:
    recipe = context.recipe

    def find_matched_tables(grids: list[CellGrid]) -> list[MatchedTable]:
        return [match_table(table, context) for table in find_tables(grids, context.classifier, recipe.across)]

    grids = load_cell_grids(path, context)
    tables = find_matched_tables(grids)
    candidates = find_matched_tables(load_cell_grids(path, context, recipe.sheet)) if recipe.sheet else tables
    selected_tables, ambiguity = select_tables(candidates, context)
    inherit_constants(selected_tables, candidates, context)
    numbered_tables = [table for table in tables if table.table.number]
    return SheetLayout(context, grids, numbered_tables, selected_tables, bool(ambiguity))


def _build_table_outline(matched_table: MatchedTable) -> View:
    table = matched_table.table
    cell_range = table.get_cell_range(matched_table.last_row)
    return {
        "number": table.number,
        "title": table.title,
        "sheet": table.grid.name,
        "range": str(cell_range),
        "cells": asdict(cell_range),
        "across": table.is_transposed,
        "points": sum(matched_table.rows.is_data),
    }


def _build_table_contents(matched_table: MatchedTable, context: ImportContext) -> View:
    mapping = context.column_map
    table = matched_table.table
    width = max((source.index + 1 for source in matched_table.sources if source.index is not None), default=0)
    headers_by_index = {source.index: source.header for source in matched_table.columns}
    headers = [headers_by_index.get(index, "") for index in range(width)]
    headers += [constant.header for constant in matched_table.constants]
    indices_by_key = {key: mapping.find_indices(key, headers, table, width) for key in mapping.entries}

    is_side_by_side = (
        table.grid_indices and not table.is_transposed and not any(map(CellRange.parse, context.recipe.table))
    )

    def build_column_view(source: SheetColumn) -> View:
        is_constant = source.index is None
        index = headers.index(source.header, width) if source.index is None else source.index
        letter = table.format_column_name(index)
        # Prefer the header, which also matches in another group's sheet, then the letter, which survives a new range.
        # Beside another table, the header would name that table's column too.
        keys = ("" if is_side_by_side else source.header, letter, source.number_key)
        unique_keys = (key for key in keys if key and mapping.find_indices(key, headers, table, width) == [index])
        return {
            "key": source.header if is_constant else next(unique_keys, source.number_key),
            "keys": [key for key, indices in indices_by_key.items() if index in indices],
            "aliases": [source.key, source.number_key],  # the keys that a fix may use
            "header": source.header,
            "letter": str(source.row) if is_constant else letter,
            "position": None if is_constant else table.get_grid_index(index),
            "row": source.row,
            "cells": [cell[:60] for cell in source.cells[:200] if cell][:4],
            "name": source.name if source.is_used else "",
            "likely": source.name,
            "unit": "" if source.is_text else source.unit_text,
            "limit": source.heading.limit,
            "label": source.label,
            "ignored": source.is_ignored,
            "error_of": source.uncertainty_of.header if source.uncertainty_of else "",
            "problem": source.error.cause if source.error else "",
        }

    return {
        "header": table.header_row,
        "columns": list(map(build_column_view, matched_table.columns)),
        "constants": list(map(build_column_view, matched_table.constants[:_MAX_CONSTANT_COUNT])),
    }
