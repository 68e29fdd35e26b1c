"""A sheet as a Run: file → cells → row roles → tables → scored column candidates → one assignment → Run."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location, combine_errors
from labrig.core.files import list_built_in_names
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.keywords import build_keyword_pattern
from labrig.core.messages import Message, join_messages
from labrig.importers.assembly import apply_recipe
from labrig.importers.columns import Role, SheetColumn, create_unknown_column_error, locate_option
from labrig.importers.constants import Constant, format_constant_value, move_name_first, parse_constants
from labrig.importers.files.opening import Sheet, SheetFile, get_source_name, open_file
from labrig.importers.grid import MAX_PREAMBLE_ROW_COUNT, CellGrid
from labrig.importers.layout import find_tables
from labrig.importers.logs.detection import add_time_quantity, can_be_abridged, guard_point_import, is_series
from labrig.importers.matched_table import ImportContext, MatchedTable, match_table
from labrig.importers.recipe import MAX_LISTED_COUNT, Recipe
from labrig.importers.selection import (
    ALL_TABLES,
    check_unselected_tables,
    describe_tables,
    find_clear_protocol,
    find_matching_protocols,
    inherit_constants,
    select_tables,
)
from labrig.importers.vocabulary import get_vocabulary
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.loader import load_protocol
from labrig.protocol.rig import build_default_bindings
from labrig.runs.run import DataChange, Run
lazy from labrig.importers.logs.reader import read_logs

type ProtocolAdapter = Callable[[CompiledProtocol], CompiledProtocol]


@dataclass(frozen=True, slots=True)
class OpenSheet:
    """A file whose tables are found and selected. No cell has yet been read as a number."""

    source: str
    file: SheetFile
    context: ImportContext
    overridden_protocol: str  # the one that the file names, if the caller has chosen another
    all_tables: list[MatchedTable]
    selected_tables: list[MatchedTable]
    selection_error: InputError | None  # the question which tables are meant; a preview goes on with the likeliest

    @property
    def unmatched_keys(self) -> list[str]:
        """The keys of the recipe's `columns` that match none of the selected tables."""
        tables = self.selected_tables
        return [key for key in tables[0].unmatched_keys if all(key in matched.unmatched_keys for matched in tables)]


def read_sheet(
    source: Sheet,
    recipe: Recipe | None = None,
    *,
    protocol: CompiledProtocol | None = None,
    given: Collection[str] = (),
    on_bench: ProtocolAdapter = lambda protocol: protocol,
    among_others: bool = False,
    **options: Any,
) -> Run:
    """Read the run in a file or a DataFrame. With no protocol named anywhere, use the one clear match.

    `options` may replace `recipe`. Its `set` and `let` are left to the caller, but errors in what they replace do not
    matter, nor those in the quantities `given`. With `among_others`, some mappings may be meant for other sheets.
    """
    recipe = recipe or Recipe.from_options(options)
    sheet = open_sheet(source, recipe, protocol, given, on_bench)
    changes = []
    if (
        not sheet.context.protocol
        and not sheet.selection_error
        and (name := find_clear_protocol(sheet.selected_tables[0].table, recipe))
    ):
        protocol = load_protocol(name)
        sheet = open_sheet(source, recipe, protocol, given, on_bench)
        changes.append(
            DataChange(
                "replaced",
                Message("The protocol {name} is used: no other fits the sheet as well.", name=protocol.identifier),
            )
        )
    grids = dict.fromkeys(matched.table.grid for matched in sheet.selected_tables)
    warnings = list(dict.fromkeys(*grid.warnings for grid in grids))
    if sheet.file.inputs:
        warnings.insert(
            0,
            Diagnostic(
                "unused-table",
                Message(
                    "The files that this one takes in are not read: {names}. "
                    "If the readings are in one of them, reduce that file.",
                    names=", ".join(sheet.file.inputs[:MAX_LISTED_COUNT]),
                ),
            ),
        )
    try:
        with add_error_location(Location(sheet.source)):
            run = _build_run(sheet, among_others)
    except InputError as error:  # what was left out of the file may have caused it
        raise error.with_hint(join_messages((warning.message for warning in warnings), "\n"), separator="\n") from None
    if not (recipe.rows or set(recipe.table) - {ALL_TABLES}):
        warnings += check_unselected_tables(sheet.all_tables, sheet.selected_tables)
    run.warnings[:0] = warnings
    run.changes += changes + [DataChange("replaced", text) for text in dict.fromkeys(_describe_recipe(sheet, run))]
    return run


def open_sheet(
    source: Sheet,
    recipe: Recipe,
    protocol: CompiledProtocol | None,
    given: Collection[str] = (),
    on_bench: ProtocolAdapter = lambda protocol: protocol,
) -> OpenSheet:
    """Find and select the tables of `source`. Of a long logged series, open only the first lines.

    `on_bench` adds a rig's formulas to the protocol, which may be one that the sheet itself names.
    """

    def create_context(protocol: CompiledProtocol | None) -> ImportContext:
        return ImportContext(recipe, add_time_quantity(protocol and on_bench(protocol), recipe), given)

    context = create_context(protocol)
    open_source = partial(
        open_file, source, context.vocabulary, recipe.sheet, recipe.encoding, context.column_map.min_width
    )
    file = open_source(abridged=True)
    if file.long:
        with suppress(InputError):  # what is missing may stand further down
            sheet = _select_tables(source, file, context, create_context)
            if can_be_abridged(sheet.selected_tables, sheet.context, file.long):
                return sheet
        file = open_source()
    return _select_tables(source, file, context, create_context)


def adapt_recipe(recipe: Recipe, sheet: OpenSheet) -> tuple[Recipe, list[Diagnostic]]:
    """Drop from a saved `recipe` what was typed for another file: its rows, and values that `sheet` has itself."""
    if not recipe.saved_for or recipe.saved_for == sheet.file.sha256:
        return recipe, []
    context = sheet.context
    warnings = []
    if recipe.rows:
        warnings.append(
            Diagnostic(
                "unused-option",
                Message(
                    "The rows {rows} of the recipe were chosen for another file, so all rows are read.",
                    rows=recipe.rows,
                ),
                alternatives=(SetOption("rows", recipe.rows),),
            )
        )
    values = {}
    for name, texts in recipe.set.items():
        own_sources = [
            next(
                (
                    source
                    for source in matched.sources
                    if source.has_values and source.name in context.resolve_value_name(name, texts[0], [])
                ),
                None,
            )
            for matched in sheet.selected_tables
        ]
        if all(own_sources):
            warnings.append(
                Diagnostic(
                    "unused-option",
                    Message(
                        "The recipe's {name} was typed for another file, so this file's own is used.",
                        name=context.vocabulary.get_identifier(name),
                    ),
                    alternatives=tuple(SetOption("set", f"{name}={text}") for text in texts),
                )
            )
        else:
            values[name] = texts
            warnings.append(
                Diagnostic(
                    "borrowed-constant",
                    Message(
                        "{name} = {value} comes from the recipe, and was typed for another file.",
                        name=context.vocabulary.get_identifier(name),
                        value="; ".join(texts),
                    ),
                )
            )
    return recipe.model_copy(update={"rows": None, "set": values, "saved_for": None}), warnings


def find_protocol_row(grids: Sequence[CellGrid]) -> Constant | None:
    """Find the constant "protocol" of the first worksheet that has one."""
    vocabulary = get_vocabulary(None)
    pattern = re.compile(build_keyword_pattern("cells.protocol"), re.IGNORECASE)
    for grid in grids:
        lines = [
            (number, move_name_first(cells, vocabulary))
            for number, cells in grid.lines[:MAX_PREAMBLE_ROW_COUNT]
            if pattern.search("\n".join(cells))
        ]
        constants = [
            constant
            for number, cells in lines
            for start, cell in enumerate(cells)
            if pattern.search(cell)
            for constant in parse_constants(cells[start:], number, vocabulary)[:1]
            if vocabulary.is_protocol_keyword(constant.header)
        ]
        for other in constants:
            if other.value != constants[0].value:
                raise InputError(
                    "several-protocols",
                    "the sheet names a second protocol.",
                    "Keep one run in a sheet.",
                    Location(worksheet=grid.name, row=other.row),
                )
        if constants:
            return constants[0]
    return None


def _select_tables(
    source: Sheet, file: SheetFile, context: ImportContext, create_context: Callable[[CompiledProtocol], ImportContext]
) -> OpenSheet:
    overridden_protocol = ""
    with add_error_location(Location(get_source_name(source))):
        row = find_protocol_row(file.grids)
        if row and not context.protocol:
            with add_error_location(Location(row=row.row)):
                context = create_context(load_protocol(row.value, source if isinstance(source, Path) else None))
        elif (
            row
            and context.protocol
            and _normalize_protocol_name(row.value) != _normalize_protocol_name(context.protocol.name)
        ):
            overridden_protocol = row.value
        tables = find_tables(file.grids, context.classifier, context.recipe.across)
        if file.misnamed and not (tables[0].number or tables[0].constants):
            raise InputError(
                "unsupported-file",
                "the file is named like a workbook, but is not one.",
                "It may be damaged. Get another copy, or save it again as .xlsx or .csv.",
            )
        all_tables = [match_table(table, context) for table in tables]
        selected, selection_error = select_tables(all_tables, context)
        inherit_constants(selected, all_tables, context)
    return OpenSheet(get_source_name(source), file, context, overridden_protocol, all_tables, selected, selection_error)


def _build_run(sheet: OpenSheet, among_others: bool) -> Run:
    context = sheet.context
    selected = sheet.selected_tables
    first = sheet.selected_tables[0]
    if not context.protocol:
        raise combine_errors(filter(None, [_ask_for_protocol(sheet), sheet.selection_error]))
    if sheet.selection_error and (len(selected) > 1 or sheet.unmatched_keys or len(sheet.file.grids) > 1):
        raise sheet.selection_error
    if sheet.unmatched_keys and not among_others:
        headers = [source.header for source in first.sources]
        entries = context.column_map.entries
        raise combine_errors(
            create_unknown_column_error(key, headers, first.width, locate_option(key, entries[key][0]))
            for key in sheet.unmatched_keys
        )
    tables = [matched.table for matched in sheet.all_tables if matched.table.grid is first.table.grid]
    titles = [*table.titles for table in tables]
    values = {constant.value for table in tables for constant in table.constants + table.shared_constants}
    run = Run(
        sheet.source, context.protocol, build_default_bindings(context.protocol), [], {}, sha256=sheet.file.sha256
    )
    # The title of one table among several does not name the run, unless that table is the whole run.
    table_titles = {table.title for table in tables if table is not first.table or len(selected) > 1}
    for title in titles[:1]:
        # Several cells are headers or data, unless a comma in the title was taken for the separator.
        is_text = title.is_one_cell or first.table.grid.separator == ","
        if is_text and title.row <= first.table.top and title.text not in table_titles:
            run.title = title.text
    run.synthetic = any(map(_mentions_synthetic, [*(title.text for title in titles), *values]))
    if sheet.selection_error:  # with the errors of the likeliest table, so that one command resolves them all
        apply_recipe(run, selected, context, sheet.selection_error)
    elif is_series(selected, context):
        read_logs(run, selected, context, sheet.file.long)
    else:
        with guard_point_import(run, selected, context, sheet.file.long, among_others):
            apply_recipe(run, selected, context)
    return run


def _ask_for_protocol(sheet: OpenSheet) -> InputError:
    names = list(find_matching_protocols(sheet.selected_tables[0].table, sheet.context.recipe)) or list_built_in_names(
        "protocols"
    )
    answers = [[SetOption("protocol", name)] for name in names]
    return InputError(
        "missing-protocol",
        "the sheet does not say which protocol it follows.",
        'Choose one, or add a row "protocol" above the table. Candidates: {names}.',
        fixes=[SetOption("protocol", PLACEHOLDER)],
        answers=answers,
        names=", ".join(names),
    )


def _describe_recipe(sheet: OpenSheet, run: Run) -> Iterator[Message]:
    """Describe, for the change log, how the sheet was read."""
    recipe = sheet.context.recipe
    selected = sheet.selected_tables
    if sheet.overridden_protocol:
        yield Message(
            "The protocol {new} replaces the sheet's {old}.", new=run.protocol.name, old=sheet.overridden_protocol
        )
    if recipe.table or sum(bool(matched.table.number) for matched in sheet.all_tables) > 1:
        yield Message("Tables read: {tables}.", tables=describe_tables(selected))
    if joined := selected[0].joined_tables:
        yield Message("Joined row by row: {tables}.", tables=describe_tables([selected[0], *joined]))
    if any(matched.table.is_transposed for matched in selected):
        yield Message("The table is read across: each column is a point.")
    if recipe.rows:
        yield Message("Only the rows {rows} are read.", rows=recipe.rows)
    for header, texts in recipe.where.items():
        yield Message('Only the rows where "{header}" is {text} are read.', header=header, text=join_messages(texts))
    if any(matched.rows.limit_indices for matched in selected):
        yield Message("The rows of ± figures are read as the limits of error of the rows above them.")
    sources = [*matched.sources for matched in selected]
    yield from filter(None, (_describe_source(source, run) for source in sources))
    if headers := dict.fromkeys(
        f'"{source.header}"' for source in sources if source.reported_name and not source.is_empty
    ):
        yield Message(
            "Kept as your own results, which labrig computes from the readings: {headers}.",
            headers=join_messages(headers),
        )


def _describe_source(source: SheetColumn, run: Run) -> Message | None:
    column = source.title
    subject = source.uncertainty_of
    if source.is_ignored:
        return Message("{column} is ignored.", column=column)
    if subject and source.role is Role.STANDARD_UNCERTAINTY:
        return Message(
            '{column} is read as the standard uncertainty of "{header}".', column=column, header=subject.header
        )
    if subject:
        return Message('{column} is read as the limit of error of "{header}".', column=column, header=subject.header)
    if source.role is Role.COUNTER and source.error:
        return Message("{column} is not used: {why}", column=column, why=source.error.cause)
    meaning = source.mapping or source.name + source.suffix
    if source.name and re.match(rf"{re.escape(source.name)}\b", meaning):
        meaning = join_messages([run.protocol.get_identifier(source.name), meaning.removeprefix(source.name)], "")
    if source.is_repeat:
        return Message("{column} is one of the repeats of {meaning}.", column=column, meaning=meaning)
    if source.mapping or source.suffix:
        return Message("{column} is read as {meaning}.", column=column, meaning=meaning)
    if source.is_used and source.constant and source.constant.value != source.cells[0]:
        return Message(
            "{column} is read as {meaning}.",
            column=column,
            meaning=format_constant_value(source.cells[0], source.heading),
        )
    if source.is_used and source.constant and source.constant.is_in_prose:
        value = format_constant_value(source.cells[0], source.heading)
        return Message(
            "{name} = {value} is taken from the text in row {row}.", name=source.header, value=value, row=source.row
        )
    return None


def _mentions_synthetic(text: str) -> bool:
    pattern = rf"({build_keyword_pattern('cells.not')}[ -])?(?<![a-z]){build_keyword_pattern('cells.synthetic')}"
    return any(not match[1] for match in re.finditer(pattern, text, re.IGNORECASE))


def _normalize_protocol_name(text: str) -> str:
    return re.sub(r"[\s_]+", "-", Path(text).stem.lower())
