"""The selection of the tables that make the run, of the constants that they inherit, and of the protocol."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.escaping import escape_shell_argument
from labrig.core.files import list_built_in_names
from labrig.core.fixes import PLACEHOLDER, SelectTable, SetOption
from labrig.core.keywords import normalize_name
from labrig.core.messages import Message, join_messages
from labrig.importers.columns import Role, SheetColumn
from labrig.importers.grid import MAX_PREAMBLE_ROW_COUNT, CellGrid, CellRange
from labrig.importers.layout import parse_cell_range
from labrig.importers.matched_table import ImportContext, MatchedTable, match_table
from labrig.importers.missing_inputs import find_likely_columns
from labrig.importers.recipe import MAX_LISTED_COUNT, Recipe, parse_row_filter
from labrig.importers.table import SheetTable
from labrig.model.quantities import split_member_name
from labrig.model.quantity_traits import get_traits
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.loader import load_protocol

ALL_TABLES = "all"

# The score of a protocol for a table. Protocols within PROTOCOL_MARGIN of the best are the answers to a question.
COLUMN_SCORE = 4
USED_SOURCE_SCORE = 2
REPORTED_SCORE = COLUMN_SCORE + USED_SOURCE_SCORE
TITLE_WORD_SCORE = 4
PROTOCOL_MARGIN = 2
# A worksheet competes with the best one if its score is more than this share of the best score.
WORKSHEET_SCORE_RATIO = 0.5

_FLUID_NAMES = {"water", "air"}


class _ProtocolMatch(NamedTuple):
    score: int
    tie_breakers: tuple[int, ...]
    missing_names: list[str]
    is_complete: bool  # it needs nothing more, and understands every column that has a unit


def select_tables(
    all_tables: Sequence[MatchedTable], context: ImportContext
) -> tuple[list[MatchedTable], InputError | None]:
    """Select the tables that the recipe names, or else those that fit.

    If that is ambiguous, return the likeliest ones, for a preview, with the question.
    """
    recipe = context.recipe
    tables = [matched for matched in all_tables if matched.table.number]
    texts = [text.strip() for text in recipe.table if text.strip().lower() != ALL_TABLES]
    named = list(dict.fromkeys(_find_named_table(text, all_tables, context) for text in texts))
    if named and len(texts) == len(recipe.table):
        return _join_tables(named), None
    if len(all_tables) == 1:
        return list(all_tables), None
    if recipe.rows:
        tables = [
            matched
            for matched in tables
            if any(map(parse_row_filter(recipe.rows, matched.table.number), dict(matched.table.body)))
        ] or tables
    fitting = _find_fitting_tables(tables, context)
    if not fitting:
        return [max(tables or all_tables, key=lambda matched: (_score_table(matched), len(matched.table.body)))], None
    return (fitting, None) if recipe.table else _select_on_one_worksheet(tables, fitting, context)


def inherit_constants(
    selected: Sequence[MatchedTable], all_tables: Sequence[MatchedTable], context: ImportContext
) -> None:
    """Give each selected table the constants that it lacks, from its title or else from the rest of the file.

    A constant is inherited only if the file has one value for it, and never the geometry of a table of readings.
    """
    vocabulary = context.vocabulary
    offers = defaultdict(list)  # by name: the constant, and the kinds of reading of its table, if that has any rows
    for lender in all_tables:
        kinds = _find_reading_kinds(lender, context) if lender.table.number else None
        for source in lender.constants:
            if source.is_used and source.role is Role.READING and vocabulary.is_setup(source.name):
                offers[source.name].append((source, kinds))
    all_labels = {normalize_name(matched.table.label) for matched in selected}
    for matched in selected:
        table = matched.table
        kinds = _find_reading_kinds(matched, context)
        overridden = context.find_overridden_names(
            matched.sources, [table.label] if len(selected) > 1 else None, all_labels
        )
        in_titles = [
            *context.iter_title_constants(table, title.text, title.row) for title in table.titles if "=" in title.text
        ]
        for name in dict.fromkeys(source.name for source in in_titles):
            _inherit(matched, name, (source for source in in_titles if source.name == name), overridden)
        missing_names = context.find_missing_inputs(matched.names | overridden)
        for name, pairs in offers.items():
            is_geometry = vocabulary.get_quantity(name).geometry
            sources = (
                source
                for source, lender_kinds in pairs
                if _may_lend(source, lender_kinds, table, kinds, is_geometry, name in missing_names)
            )
            _inherit(matched, name, sources, overridden)


def describe_tables(tables: Sequence[MatchedTable]) -> Message:
    """Describe `tables` as: 1 "Narrow pipe" (A8:B12), 2 "Wide pipe" (A17:B21)."""
    parts = []
    for matched in tables[:MAX_LISTED_COUNT]:
        table = matched.table
        cells = f"{table.grid.name} {table.get_cell_range(matched.last_row)}".strip()
        parts.append(f'{table.number} "{table.title}" ({cells})' if table.title else f"{table.number} ({cells})")
    return join_messages([*parts, "…"] if len(tables) > MAX_LISTED_COUNT else parts)


def check_unselected_tables(all_tables: Sequence[MatchedTable], selected: Sequence[MatchedTable]) -> list[Diagnostic]:
    others = set(all_tables).difference(selected, selected[0].joined_tables)
    unselected = [
        matched for matched in all_tables if matched in others and matched.table.number and any(matched.rows.is_data)
    ]
    grids = dict.fromkeys(matched.table.grid for matched in selected)
    warnings = []
    if other_grids := dict.fromkeys(matched.table.grid for matched in unselected if matched.table.grid not in grids):
        warnings.append(
            Diagnostic(
                "unused-worksheet",
                Message(
                    'Only the worksheet "{name}" is read, not {others}.',
                    name='", "'.join(grid.name for grid in grids),
                    others=_quote_names(other_grids),
                ),
                alternatives=(SetOption("sheet", PLACEHOLDER),),
            )
        )
    if neighbours := [matched for matched in unselected if matched.table.grid in grids]:
        warnings.append(
            Diagnostic(
                "unused-table",
                Message("These tables are not read: {tables}.", tables=describe_tables(neighbours)),
                alternatives=(SelectTable(PLACEHOLDER),),
            )
        )
    return warnings


def find_matching_protocols(
    table: SheetTable, recipe: Recipe, protocol: CompiledProtocol | None = None
) -> dict[str, list[str]]:
    """Find the built-in protocols, or else `protocol`, that score best for `table`, each with its missing inputs."""
    return {name: match.missing_names for name, match in _rank_protocols(table, recipe, protocol).items()}


def find_clear_protocol(table: SheetTable, recipe: Recipe) -> str:
    """Find the one built-in protocol that leads by the margin and can reduce `table` as it is, or return ""."""
    matches = _rank_protocols(table, recipe, None)
    return next((name for name, match in matches.items() if len(matches) == 1 and match.is_complete), "")


def _rank_protocols(table: SheetTable, recipe: Recipe, only: CompiledProtocol | None) -> dict[str, _ProtocolMatch]:
    matches = {}
    for protocol in [only] if only else map(load_protocol, list_built_in_names("protocols")):
        with suppress(InputError):  # a mapping that means nothing to this protocol
            if match := _score_protocol(replace(table, body=table.body[:MAX_PREAMBLE_ROW_COUNT]), protocol, recipe):
                matches[protocol.name] = match
    ranked = sorted(matches.items(), key=lambda item: (-item[1].score, item[1].tie_breakers))
    return {name: match for name, match in ranked if ranked[0][1].score - match.score < PROTOCOL_MARGIN}


def _score_protocol(table: SheetTable, protocol: CompiledProtocol, recipe: Recipe) -> _ProtocolMatch | None:
    """Score `protocol`, unless a reading that it needs at each point is missing. A missing unit does not count."""
    context = ImportContext(recipe, protocol)
    matched = match_table(table, context)
    # What the points are grouped by, such as a pump's speed, may be one value that is given later.
    if not _find_reading_kinds(matched, context) or set(_find_missing_readings(matched, context)).difference(
        protocol.group_by or ()
    ):
        return None
    names = matched.names | context.find_overridden_names(matched.sources)
    missing_names = protocol.find_missing_inputs(names)
    known = [source for source in matched.sources if source.name and not source.is_text]
    column_count = sum(
        source.is_used or (source.role is Role.READING and not source.unit_text)
        for source in known
        if not source.is_constant
    )
    reported_count = sum(column.reported_name in context.vocabulary.derived_names for column in matched.columns)
    title_words = _split_words(" ".join(title.text for title in table.titles))
    name_words = _split_words(protocol.name)
    names_other_fluid = bool(title_words & _FLUID_NAMES and name_words & _FLUID_NAMES - title_words)
    score = (
        COLUMN_SCORE * column_count
        + REPORTED_SCORE * reported_count
        + USED_SOURCE_SCORE * sum(source.is_used for source in known)
        + TITLE_WORD_SCORE * (len(title_words & name_words - _FLUID_NAMES) - names_other_fluid)
    )
    # Among equals, friction, which would miss a length that is given, comes before a fitting, which would not.
    constant_count = len(protocol.find_missing_inputs(name for name in names if not context.vocabulary.is_setup(name)))
    tie_breakers = (
        -len(known),
        len(missing_names),
        -constant_count,
        protocol.fluid != "water",
        -len(protocol.references),
    )
    is_complete = not missing_names and not any(column.unit_text for column in matched.unread_columns)
    return _ProtocolMatch(score, tie_breakers, missing_names, is_complete)


def _select_on_one_worksheet(
    tables: Sequence[MatchedTable], fitting: Sequence[MatchedTable], context: ImportContext
) -> tuple[list[MatchedTable], InputError | None]:
    by_grid = defaultdict(list)
    for matched in fitting:
        by_grid[matched.table.grid].append(matched)
    scores = {grid: max(map(_score_table, members)) for grid, members in by_grid.items()}
    min_score = WORKSHEET_SCORE_RATIO * max(scores.values())
    grids = [grid for grid, score in scores.items() if score > min_score]
    selected = by_grid[grids[0]]
    if len(grids) > 1:
        answers = [
            [
                SetOption("sheet", grid.name)
                if escape_shell_argument(grid.name)
                else SelectTable(str(by_grid[grid][0].table.number))
            ]
            for grid in grids
        ]
        error = _create_worksheet_question(grids, Message("Choose one, or take all the tables."))
        return selected, error.with_changes(answers=(*map(tuple, answers), (SelectTable(ALL_TABLES),)))
    unmapped = _find_unmapped_rivals(tables, fitting, context)
    if not unmapped and len(set(map(_get_signature, selected))) == 1:
        return selected, None
    rivals = sorted({*unmapped, *selected}, key=lambda matched: matched.table.number)
    cause = Message("the sheet has several tables that could hold the run: {tables}.", tables=describe_tables(rivals))
    likeliest = max(unmapped or selected, key=lambda matched: sum(column.is_used for column in matched.columns))
    return [likeliest], _create_table_question(
        cause, Message("Choose one, or take all the tables."), rivals, ALL_TABLES
    )


def _create_worksheet_question(grids: Sequence[CellGrid], remedy: str) -> InputError:
    answers = [[SetOption("sheet", grid.name)] for grid in grids]
    return InputError(
        "ambiguous-worksheet",
        "the workbook has several worksheets that could hold the run: {names}.",
        remedy,
        fixes=[SetOption("sheet", PLACEHOLDER)],
        answers=answers,
        names=_quote_names(grids),
    )


def _create_table_question(cause: str, remedy: str, tables: Sequence[MatchedTable], *other_answers: str) -> InputError:
    texts = [*(str(matched.table.number) for matched in tables[:MAX_LISTED_COUNT]), *other_answers]
    return InputError(
        "ambiguous-table",
        cause,
        remedy,
        fixes=[SelectTable(PLACEHOLDER)],
        answers=[[SelectTable(text)] for text in texts],
    )


def _find_unmapped_rivals(
    tables: Sequence[MatchedTable], fitting: Sequence[MatchedTable], context: ImportContext
) -> list[MatchedTable]:
    """Find the tables that may fit once their headers are mapped, and that the `fitting` ones must not hide.

    Such a table has the units of a fitting one, or alone names the experiment in its title.
    """
    vocabulary = context.vocabulary
    subject = context.protocol.name.rpartition("-")[2] if context.protocol else ""
    titled = [matched for matched in tables if subject in _split_words(matched.table.title)]
    dimensions = {matched.table.dimensions for matched in fitting}
    rivals = [
        matched
        for matched in tables
        if matched.table.dimensions in dimensions and matched.table.grid is fitting[0].table.grid
    ]
    rivals += titled if set(titled).isdisjoint(fitting) else []
    missing = {
        matched: _find_missing_readings(matched, context)
        for matched in set(rivals).difference(fitting)
        if _find_reading_kinds(matched, context)
    }
    return [
        matched
        for matched, names in missing.items()
        if names and all(find_likely_columns(vocabulary.get_quantity(name), matched.unread_columns) for name in names)
    ]


def _find_fitting_tables(tables: Sequence[MatchedTable], context: ImportContext) -> list[MatchedTable]:
    """Find the tables that miss fewest readings, and whose kinds of reading are no subset of another's."""
    kinds = {matched: _find_reading_kinds(matched, context) for matched in tables if any(matched.rows.is_data)}
    missing_counts = {matched: len(_find_missing_readings(matched, context)) for matched in kinds if kinds[matched]}
    min_count = min(missing_counts.values(), default=0)
    best = [matched for matched, count in missing_counts.items() if count == min_count]
    distinct_kinds = {kinds[matched] for matched in best}
    return [matched for matched in best if not any(kinds[matched] < other for other in distinct_kinds)]


def _find_missing_readings(matched: MatchedTable, context: ImportContext) -> list[str]:
    """Find what the protocol needs at each point and the table does not give. Constants can be given later."""
    missing_names = context.find_missing_inputs(matched.names | context.find_overridden_names(matched.sources))
    return [name for name in missing_names if not context.vocabulary.is_setup(name)]


def _find_reading_kinds(matched: MatchedTable, context: ImportContext) -> frozenset[str]:
    """Find the kinds of reading in the columns, where a flow is a flow however it was measured."""
    vocabulary = context.vocabulary
    names = {split_member_name(column.name)[0] for column in matched.columns if column.name and not column.is_empty}
    if "time" in names and vocabulary.is_readable("flow"):
        names = names - {"time"} | {"flow"}
    return frozenset(get_traits(name).measures or name for name in names if not vocabulary.is_setup(name))


def _find_named_table(text: str, all_tables: Sequence[MatchedTable], context: ImportContext) -> MatchedTable:
    tables = [matched for matched in all_tables if matched.table.number]
    if cells := CellRange.parse(text):
        grids = list(dict.fromkeys(matched.table.grid for matched in tables or all_tables))
        if len(grids) > 1:
            raise _create_worksheet_question(grids, Message("Say which has the cells {cells}.", cells=str(cells)))
        detected = [matched.table for matched in all_tables]
        return match_table(
            parse_cell_range(cells, grids[0], detected, context.classifier, context.recipe.across), context
        )
    name = normalize_name(text)
    predicates: list[Callable[[SheetTable], bool]] = [
        lambda table: str(table.number) == text,
        lambda table: normalize_name(table.title) == name,
        lambda table: name in normalize_name(table.title),
        lambda table: any(name in normalize_name(title.text) for title in table.titles),
    ]
    for predicate in predicates[:2] if text.isdecimal() else predicates:
        matches = [matched for matched in tables if predicate(matched.table)]
        if len(matches) > 1:
            raise InputError(
                "ambiguous-table",
                '"{text}" fits several tables: {tables}.',
                "Give the number of each table that you want.",
                text=text,
                tables=describe_tables(matches),
            )
        if matches:
            return matches[0]
    raise InputError(
        "unknown-table",
        'there is no table "{text}".',
        Message("The tables are: {tables}.", tables=describe_tables(tables)) if tables else "",
        text=text,
    )


def _join_tables(tables: list[MatchedTable]) -> list[MatchedTable]:
    """Join, row by row, the tables that hold other quantities than the first for the same row numbers or labels."""
    first, *others = tables
    keys = _get_row_keys(first)
    separate = []
    for other in others:
        other_keys = _get_row_keys(other)
        columns = other.columns[1:]
        names = {column.name for column in columns if column.name and not column.is_text}
        is_alike = {column.header for column in columns} == {column.header for column in first.columns[1:]}
        if (
            not keys
            or keys.keys() != other_keys.keys()
            or is_alike
            or (names <= {column.name for column in first.columns} and names)
        ):
            separate.append(other)
            continue
        indices = {index: other_keys[key] for key, index in keys.items()}
        row_numbers = {
            first.table.body[index][0]: other.table.body[other_index][0] for index, other_index in indices.items()
        }
        for column in columns:
            column.cells = [
                column.cells[indices[index]] if index in indices else "" for index in range(len(first.table.body))
            ]
            column.own_row_numbers = row_numbers
            vars(column).pop("text", None)
        first.sources += columns + [
            source for source in other.constants if source.name and source.name not in first.names
        ]
        first.unmatched_keys = [key for key in first.unmatched_keys if key in other.unmatched_keys]
        first.joined_tables.append(other)
    return [first, *separate]


def _get_row_keys(matched: MatchedTable) -> dict[str, int]:
    """Get the index of each data row by its first cell, if the first column numbers or labels the rows uniquely."""
    columns = matched.columns
    if not columns or columns[0].unit_text or (columns[0].is_used and not columns[0].is_text):
        return {}
    keys = {normalize_name(cell): index for index, cell in compress(enumerate(columns[0].cells), matched.rows.is_data)}
    return keys if len(keys) == sum(matched.rows.is_data) and "" not in keys else {}


def _may_lend(
    source: SheetColumn,
    lender_kinds: frozenset[str] | None,
    table: SheetTable,
    kinds: frozenset[str],
    is_geometry: bool,
    is_missing: bool,
) -> bool:
    if lender_kinds is None:
        return True
    if source.constant and source.constant.is_in_prose and source.row > table.top:
        return False  # what a report says after a table is likely to be computed from it
    is_same_grid = source.table.grid is table.grid
    return is_same_grid and not is_geometry if lender_kinds >= kinds else is_same_grid or is_missing


def _inherit(matched: MatchedTable, name: str, sources: Iterable[SheetColumn], overridden_names: set[str]) -> None:
    given_names = matched.names | overridden_names
    if name in given_names or (name == "length" and any(other.startswith("section_length") for other in given_names)):
        return
    inherited = None
    for source in sources:
        if inherited and (source.cells[0], source.unit_text) != (inherited.cells[0], inherited.unit_text):
            return
        inherited = source
    if inherited:
        matched.sources.append(inherited)
        position = join_messages(filter(None, [inherited.table.grid.name, inherited.position]))
        matched.warnings.append(
            Diagnostic(
                "borrowed-constant",
                Message(
                    "Table {table} has no {name}, and takes that of {place}.",
                    table=matched.table.number,
                    name=name,
                    place=position,
                ),
            )
        )


def _get_signature(matched: MatchedTable) -> frozenset[tuple[str, str]]:
    """Get what is equal for tables of one kind. A column that is mapped by position must also have the same header."""
    columns = [column for column in matched.columns if column.name and not column.is_text]
    # A logger's headers name their run.
    return frozenset(
        (column.name, column.header.replace(matched.table.title, "") if column.mapping else "") for column in columns
    )


def _score_table(matched: MatchedTable) -> int:
    """Score a known column double, since a worksheet of notes may well hold a constant or two."""
    return sum(
        1 if source.is_constant else 2
        for source in matched.sources
        if source.name and not (source.is_text or source.is_empty)
    )


def _quote_names(grids: Iterable[CellGrid]) -> str:
    return ", ".join(f'"{grid.name}"' for grid in grids)


def _split_words(text: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]{3,}", text.casefold()))
