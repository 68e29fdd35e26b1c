"""The assembly of a Run from the selected tables, or of one error with everything that prevents it."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, combine_errors
from labrig.core.escaping import escape_shell_argument
from labrig.core.fixes import PLACEHOLDER, MapColumn
from labrig.core.keywords import normalize_name
from labrig.core.messages import Message, join_messages
from labrig.formula.parser import parse_formula
from labrig.importers.cells import parse_bare_numbers
from labrig.importers.columns import Role, SheetColumn
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.matching import resolve_lengths
from labrig.importers.missing_inputs import check_unreadable_columns, iter_missing_input_errors, lacks_level
from labrig.importers.numbers import NumberReader
from labrig.importers.points import TablePoints, read_points
from labrig.importers.questions import (
    ask_about_bores,
    ask_about_fluid,
    ask_about_group_column,
    ask_about_numbered_drops,
    ask_about_unread_properties,
    ask_for_bore_per_pipe,
)
from labrig.importers.recipe import LABEL_SEPARATOR, MAX_LISTED_COUNT, matches_label
from labrig.model.quantity_traits import get_traits
from labrig.model.units import find_unit, find_unit_dimensions
from labrig.protocol.compiler import add_reading
from labrig.protocol.rig import find_binding
from labrig.runs.run import Column, ReportedColumn, Run, RunFormula
from labrig.uncertainty.sources import Indices

_MAX_UNUSED_WARNING_COUNT = 2  # more unused columns of one table share one warning
_MAX_GROUP_ERROR_COUNT = 30


@dataclass(eq=False, repr=False)
class _PointGroup:
    """The points that one table gives, or that one label among its columns does."""

    points: TablePoints
    indices: Indices  # among the table's points
    label: str  # "" if the points keep their own
    columns: dict[str, tuple[Column, SheetColumn]]
    tags: dict[str, list[str]]

    @cached_property
    def names(self) -> list[str]:
        """Everything that "for LABEL" may call this group, or some of its rows."""
        return [self.label, *{*texts for name, texts in self.tags.items() if name != "note"}]


def apply_recipe(
    run: Run, selected: Sequence[MatchedTable], context: ImportContext, selection_error: InputError | None = None
) -> None:
    """Fill the empty `run`. Raise all the errors that can be found as one, after any `selection_error`."""
    reader = NumberReader([*matched.sources for matched in selected], context.recipe.decimal)
    errors = [selection_error] if selection_error else []
    tables = []
    for matched in selected:
        overridden_names = context.find_overridden_names(matched.sources)
        resolve_lengths(matched.sources, overridden_names, context.vocabulary)
        points = read_points(matched, context, reader, overridden_names)
        if points.row_numbers or len(selected) == 1:
            values = {name: column.values for (name, _), (column, _) in points.columns.items()}
            errors += check_unreadable_columns(matched, overridden_names, context.vocabulary)
            errors += ask_about_unread_properties(matched, values, context)
            errors += ask_about_numbered_drops(matched, context, overridden_names)
            errors += ask_about_fluid(matched, context, overridden_names)
            run.warnings += [
                *matched.table.warnings,
                *matched.warnings,
                *_check_unused_sources(matched, overridden_names, context),
                *matched.rows.warnings,
            ]
        errors += points.errors
        if points.row_numbers:
            tables.append(points)
    groups = list(_iter_point_groups(tables, context))
    errors = errors or list(_check_for_readings(selected, tables, context))
    if any(matched.sources for matched in selected):
        errors += _check_missing_inputs(groups, context, has_errors=bool(errors))
    if not errors:
        _fill_run(run, groups)
        errors = list(ask_about_bores(run, [points.matched for points in tables], context)) or [
            *_check_groups(points) for points in tables
        ]
    if errors:
        raise combine_errors({error.diagnostics: error for error in errors}.values())
    run.warnings = list(dict.fromkeys([*run.warnings, *reader.warnings, *(*points.warnings for points in tables)]))
    for column in (*points.matched.unread_columns for points in tables):
        run.unparsed_columns[column.key] = (
            next(iter(find_unit_dimensions(column.unit_text)), "") if column.unit_text else ""
        )


def _check_unused_sources(
    matched: MatchedTable, overridden_names: Collection[str], context: ImportContext
) -> Iterator[Diagnostic]:
    """Warn of what is not read. Many unused columns share one warning, except those that seem to be meant as inputs."""
    unused = {
        source: source.error.diagnostics[0]
        for source in matched.sources
        if source.error
        and source.role not in (Role.COUNTER, Role.REPORTED)
        and not source.is_empty
        and source.name not in overridden_names
    }
    unknown = [
        column for column, error in unused.items() if not column.is_constant and not (error.fixes or error.remedy)
    ]
    if len(unknown) > _MAX_UNUSED_WARNING_COUNT:
        headers = join_messages(f'"{column.header}"' if column.header else column.position for column in unknown)
        yield Diagnostic(
            "unused-column",
            Message("These columns are not used: {names}.", names=headers),
            alternatives=(MapColumn(PLACEHOLDER, PLACEHOLDER),),
        )
        for column in unknown:
            del unused[column]
    for source, error in unused.items():
        code = "unused-constant" if source.is_constant else "unused-column"
        cause = Message("not used: {why}", why=error.cause)
        alternatives = () if error.fixes or source.role is not Role.UNKNOWN else (MapColumn(source.key, PLACEHOLDER),)
        yield Diagnostic(
            code, cause, error.remedy, source.location, error.fixes, alternatives=alternatives, answers=error.answers
        )
    empty = [source for source in matched.sources if source.is_used and source.is_empty and not source.is_text]
    if empty_headers := [
        f'"{source.header or source.name}"'
        for source in empty
        if source.name not in (*context.vocabulary.specimen, *overridden_names)
    ]:
        yield Diagnostic("unused-column", Message("These columns are empty: {names}.", names=", ".join(empty_headers)))


def _check_groups(points: TablePoints) -> Iterator[InputError]:
    flows = [column.values for (name, _), (column, _) in points.columns.items() if get_traits(name).measures == "flow"]
    if flows and all(name == "note" for name, _ in points.tags):
        yield from ask_about_group_column(points.matched, points.body_indices, flows[0])


def _check_for_readings(
    selected: Sequence[MatchedTable], tables: Sequence[TablePoints], context: ImportContext
) -> Iterator[InputError]:
    first = selected[0]
    recipe = context.recipe
    columns = [*matched.columns for matched in selected]
    if not first.table.number and not first.sources:
        yield InputError("no-readings", "the sheet holds no readings.", "Start from the blank sheet of a protocol.")
    elif first.table.body and not any(column.is_used for column in columns):
        near_misses = [column.error for column in columns if column.error and column.error.fixes]
        headers = ", ".join(
            dict.fromkeys(f'"{column.header}"' for column in columns[:MAX_LISTED_COUNT] if column.header)
        )
        remedy = Message("Say what each column is, by its header or its number.")
        if headers:
            remedy = join_messages([Message("The headers are {headers}.", headers=headers), remedy], " ")
        yield from near_misses or [InputError("no-known-header", "no column has a header that labrig knows.", remedy)]
    elif not tables and (recipe.rows or recipe.where) and any(any(matched.rows.is_data) for matched in selected):
        spans = ", ".join(
            f"{matched.table.body[0][0]}-{matched.last_row}"
            for matched in selected[:MAX_LISTED_COUNT]
            if matched.last_row
        )
        yield InputError(
            "no-selected-row",
            "the selection of rows leaves no row of readings.",
            "The readings are in the rows {rows}.",
            rows=spans,
        )
    elif not any(points.columns or points.tags for points in tables):
        yield InputError(
            "no-complete-row",
            "the table has no complete row of readings.",
            "Fill in a row for each point, under the header.",
        )


def _check_missing_inputs(
    groups: Sequence[_PointGroup], context: ImportContext, has_errors: bool
) -> Iterator[InputError]:
    """Report what single groups miss. What all miss is left to the reduction, unless the sheet says more."""
    vocabulary = context.vocabulary
    all_labels = {normalize_name(group.label) for group in groups}
    missing = {}
    for group in groups:
        sources = group.points.matched.sources
        given_names = {
            source.name for source in sources if source.name and not source.is_empty and source.label in group.label
        }
        if group_names := context.find_missing_inputs(
            given_names | context.find_overridden_names(sources, group.names, all_labels), group.tags
        ):
            missing[group] = group_names
    all_names = {*names for names in missing.values()}
    common_names = all_names.intersection(*(missing.get(group, ()) for group in groups))
    may_be_unread = not all(map(vocabulary.is_setup, all_names)) and any(
        group.points.matched.unread_columns for group in groups
    )
    reports_common = has_errors or may_be_unread or any(lacks_level(names, context) for names in missing.values())
    tables = dict.fromkeys(group.points for group in groups)
    has_several_tables = len(tables) > 1
    # Labelled tables are asked one by one below. Elsewhere, one diameter for all rows would pool different pipes.
    if "diameter" in common_names and not (has_several_tables and groups[0].label):
        row_numbers = [*points.row_numbers for points in tables]
        for error in ask_for_bore_per_pipe(row_numbers, [points.matched for points in tables], context):
            yield error
            missing = {group: [name for name in names if name != "diameter"] for group, names in missing.items()}
            reports_common = True
    for group, names in list(missing.items())[:_MAX_GROUP_ERROR_COUNT]:
        geometry = [
            name
            for name in names
            if has_several_tables and name in vocabulary.quantities and vocabulary.get_quantity(name).geometry
        ]
        own_names = [name for name in names if name not in common_names or name in geometry]
        if own_names:
            yield from iter_missing_input_errors(
                own_names, group.points.matched, context, _find_shell_safe_label(group, groups)
            )
        if reports_common or own_names:
            yield from iter_missing_input_errors(
                [name for name in names if name not in own_names], group.points.matched, context
            )


def _find_shell_safe_label(group: _PointGroup, groups: Sequence[_PointGroup]) -> str:
    """Return the group's label, or else the longest part of it that is safe in a shell and that no other label has."""
    is_truncated = group.label.endswith(PLACEHOLDER)  # a long caption, whose dots would look like a value to fill in
    if escape_shell_argument(group.label) and not is_truncated:
        return group.label
    parts = [part.strip() for part in re.split(r"[^\w ./,-]+", group.label)]
    if is_truncated:
        parts += [*re.findall(r"(?<!\S)(?=(\S+ \S+ \S+) )", part) for part in parts]
    unique = [
        part
        for part in parts
        if part and not any(matches_label(part, other.label) for other in groups if other is not group)
    ]
    return (min if is_truncated and unique else max)(unique or parts, key=len)


def _iter_point_groups(tables: Sequence[TablePoints], context: ImportContext) -> Iterator[_PointGroup]:
    title = ""
    recipe = context.recipe
    specimen_names = set(context.vocabulary.specimen_names) - {"label"}
    are_named = any(matches_label(label, points.matched.table.label) for label in recipe.labels for points in tables)
    for points in tables:
        table = points.matched.table
        # Points that say which specimen they are of are grouped by that, which a title would pool.
        has_specimens = any(column.is_used and column.name in specimen_names for column in points.matched.columns)
        if are_named and table.title:
            title = table.title
        elif not table.is_continuation or len(recipe.table) > 1:
            title = table.label if len(tables) > 1 and (are_named or not has_specimens) else ""
        for label in dict.fromkeys(source.label for source in points.matched.sources if source.label) or [""]:
            columns = {
                name: pair for scope in ("", label) for (name, own), pair in points.columns.items() if own == scope
            }
            tags = {name: texts for scope in ("", label) for (name, own), texts in points.tags.items() if own == scope}
            indices = np.arange(len(points.row_numbers))
            if label:
                arrays = [
                    column.values for column, source in columns.values() if source.label and not source.is_constant
                ]
                indices = np.flatnonzero(~np.isnan(np.array(arrays)).all(axis=0)) if arrays else indices[:0]
            if indices.size:
                yield _PointGroup(points, indices, LABEL_SEPARATOR.join(filter(None, [title, label])), columns, tags)


def _fill_run(run: Run, groups: Sequence[_PointGroup]) -> None:
    run.row_numbers = [*np.take(group.points.row_numbers, group.indices).tolist() for group in groups]
    run.is_transposed = all(group.points.matched.table.is_transposed for group in groups)
    sources = {name: source for group in groups for name, (_, source) in group.columns.items()}
    is_whole_table = len(groups) == 1 and len(run) == len(groups[0].points.row_numbers)
    run.columns = {
        name: groups[0].columns[name][0] if is_whole_table else _concatenate_columns(name, groups) for name in sources
    }
    tags = [_select_tags(group) for group in groups]
    for name in dict.fromkeys(*group_tags for group_tags in tags):
        run.tags[name] = [
            *(group_tags.get(name) or [""] * len(group.indices)) for group_tags, group in zip(tags, groups, strict=True)
        ]
    for name, source in sources.items():
        if source.is_formula_input or source.suffix:
            run.protocol = add_reading(run.protocol, name, run.columns[name].unit)
        if source.suffix and not run.protocol.has_reading(source.name):
            run.protocol = add_reading(run.protocol, source.name, run.columns[name].unit)
        if source.suffix and (binding := find_binding(run.channel_bindings, source.name)):
            run.channel_bindings = run.channel_bindings | {name: binding}
    _add_combining_formulas(run, groups)
    start = 0
    for group in groups:
        run.reported_columns += _iter_reported_columns(run, group, start)
        start += len(group.indices)


def _select_tags(group: _PointGroup) -> dict[str, list[str]]:
    tags = {name: [texts[index] for index in group.indices.tolist()] for name, texts in group.tags.items()}
    if group.label:
        labels = tags.get("label", [])
        if len(set(labels)) == len(labels):  # labels that only number the points give way
            labels = [""] * len(group.indices)
        tags["label"] = [LABEL_SEPARATOR.join(filter(None, [group.label, label])) for label in labels]
    return tags


def _concatenate_columns(name: str, groups: Sequence[_PointGroup]) -> Column:
    """Concatenate the groups' columns. A cell that serves several groups, such as a constant, stays one reading."""
    values = []
    limits = []
    reading_indices = []
    offsets: dict[object, int] = {}
    reading_count = 0
    for group in groups:
        missing = np.full(len(group.indices), np.nan)
        column, source = group.columns.get(name, (None, None))
        origin = source and ((source.table.grid, source.constant) if source.constant else (source.table, source.index))
        if origin not in offsets:
            offsets[origin] = reading_count
            reading_count += column.reading_count if column else 1
        values.append(column.values[group.indices] if column else missing)
        limits.append(column.limits[group.indices] if column and column.limits is not None else missing)
        reading_indices.append(
            offsets[origin] + (column.reading_indices[group.indices] if column else np.zeros_like(group.indices))
        )
    all_limits = np.concatenate(limits)
    return replace(
        next(group.columns[name][0] for group in groups if name in group.columns),
        values=np.concatenate(values),
        reading_indices=np.unique(np.concatenate(reading_indices), return_inverse=True)[1],
        limits=None if np.isnan(all_limits).all() else all_limits,
    )


def _add_combining_formulas(run: Run, groups: Sequence[_PointGroup]) -> None:
    """Add a formula for each mean of repeats, and for each difference of a meter's two readings."""
    group_indices = defaultdict(list)
    for index, group in enumerate(groups):
        parts = defaultdict(list)
        for name, (_, source) in group.columns.items():
            if source.suffix:
                parts[source.name, source.is_repeat].append(name)
        for (name, is_repeat), names in parts.items():
            mean = f"mean({', '.join(names)})" if len(names) > 1 else names[0]
            group_indices[name, mean if is_repeat else f"{name}_end - {name}_start"].append(index)
    group_of_row = np.repeat(np.arange(len(groups)), [len(group.indices) for group in groups])
    for (name, text), indices in group_indices.items():
        mask = None if len(indices) == len(groups) else np.isin(group_of_row, indices)
        run.formulas.append(RunFormula(name, parse_formula(text), mask, f"{name} = {text}"))


def _iter_reported_columns(run: Run, group: _PointGroup, start: int) -> Iterator[ReportedColumn]:
    """Yield the author's own results for `group`, whose rows begin at the index `start` of `run`."""
    points = group.points
    for source in points.matched.sources:
        if not source.reported_name or source.is_empty or not run.protocol.has_quantity(source.reported_name):
            continue
        indices = group.indices.tolist()
        texts = [str(source.cells[0 if source.is_constant else points.body_indices[index]]) for index in indices]
        numbers = np.array([next(iter(parse_bare_numbers(text.split()[:1])), np.nan) for text in texts])
        unit = find_unit(source.unit_text, run.protocol.get_quantity(source.reported_name).dimension)
        locations = [source.locate(points.row_numbers[index]) for index in indices]
        yield ReportedColumn(
            source.reported_name,
            start + np.arange(len(texts)),
            unit.to_si(numbers) if unit else numbers,
            unit,
            texts,
            locations,
            source.is_constant and len(texts) > 1,
        )
