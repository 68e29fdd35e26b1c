"""Layouts with several plausible meanings that give different results. Each is an error that lists the answers."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.core.fixes import PLACEHOLDER, AddFormula, Fix, IgnoreColumn, MapColumn, SetOption, SetValue
from labrig.core.keywords import build_keyword_pattern, fold_text
from labrig.core.messages import Message, join_messages
from labrig.importers.cells import DITTO, is_filled, is_value, parse_bare_numbers
from labrig.importers.columns import SAMPLE_SIZE, Role, SheetColumn
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.recipe import MAX_LISTED_COUNT, format_row_list
from labrig.importers.suggestions import create_column_question
from labrig.model.quantities import split_member_name
from labrig.model.quantity_traits import get_traits
from labrig.physics import fluids
from labrig.runs.run import Run
from labrig.uncertainty.sources import Array

_SECTION_NAMES = {"sections", "section_length", "tap"}
_MAX_GROUP_COUNT = 20
_MIN_GROUP_ROW_COUNT = 3
_MAX_EXAMPLE_COUNT = 5
_MAX_LIMIT_RATIO = 0.3  # of a limit of error to its value
_TYPICAL_LIMIT_RATIO = 0.1
_ROOM_TEMPERATURES = np.array([12.0, 16.0, 20.0, 24.0, 28.0])  # where the sheet gives none
# The factors to SI of the units in which each quantity is commonly written.
_COMMON_SCALES = {
    "density": (1, 1000, 16.0185, 515.379),
    "viscosity": (1, 0.1, 1e-3, 1e-5, 1e-6, 1.48816, 47.8803),
    "kinematic_viscosity": (1, 1e-4, 1e-5, 1e-6, 0.092903),
    "diameter": (1, 1e-2, 1e-3, 0.0254, 0.3048),
}


def ask_about_duplicate_columns(
    group: Sequence[SheetColumn], second: SheetColumn, context: ImportContext, may_be_repeats: bool = True
) -> InputError:
    """Ask about the columns and constants `group` of one quantity, of which `second` contradicts the first."""
    first = group[0]
    cause = Message(
        '{name} is given twice: as "{first}" ({here}) and as "{second}" ({there}).',
        name=context.vocabulary.get_identifier(first.name),
        first=first.header,
        here=first.position,
        second=second.header,
        there=second.position,
    )
    columns = [source for source in group if not source.is_constant]
    unit = first.unit_text or "1"
    if not columns:
        values = [[SetValue(first.name, source.cells[0], source.heading.unit)] for source in group[:MAX_LISTED_COUNT]]
        return InputError(
            "duplicate-quantity",
            cause,
            "Give the right value. If each has its own table, name the cells of one table.",
            fixes=[SetValue(first.name, unit=first.unit_text)],
            answers=values,
        )
    alike = [column for column in columns if column.unit_text == first.unit_text and may_be_repeats]
    are_alike = first in alike and second in alike
    if are_alike and (titles := _find_column_titles(alike)):
        fixes = [
            MapColumn(column.number_key, first.name, unit, title) for column, title in zip(alike, titles, strict=True)
        ]
        return InputError(
            "duplicate-quantity",
            cause,
            "If each column is of its own fitting or pipe, name each with a label.",
            fixes=fixes,
        )
    answers: list[list[Fix]] = [
        [IgnoreColumn(column.number_key) for column in columns if column is not kept]
        for kept in group[:MAX_LISTED_COUNT]
    ]
    remedy = Message("Leave one out.")
    is_mean = (
        DITTO in second.cells[:SAMPLE_SIZE] and DITTO not in first.cells[:SAMPLE_SIZE]
    )  # written once for several repeats
    if are_alike and not is_mean and (alike[-1].index or 0) - (first.index or 0) == len(alike) - 1:
        answers.insert(0, [MapColumn(f"{first.number_key}-{alike[-1].number_key}", first.name, unit)])
        remedy = Message("If they are repeats, take the mean of that range of columns. Else leave one out.")
    answers = [answer for answer in answers if answer]
    return InputError(
        "duplicate-quantity",
        cause,
        remedy,
        fixes=answers[0] if len(answers) == 1 else [IgnoreColumn(PLACEHOLDER)],
        answers=answers if len(answers) > 1 else (),
    )


def ask_about_unsigned_limits(
    rows: list[int], arrays: Sequence[Array], cells: Mapping[SheetColumn, Sequence[str]]
) -> Iterator[InputError]:
    """Ask if every second row seems to hold the limits of error of the row above, with no ± to say so."""
    pairs = []
    for values in arrays if len(rows) >= 4 else ():
        upper = np.abs(values[:-1:2])
        lower = np.abs(values[1::2])
        is_written = (upper != lower) & ~np.isnan(lower)  # an empty cell may have been taken from the upper row
        if is_written.any():
            pairs.append((upper[is_written], lower[is_written]))
    are_small = all(
        len(lower) > 1 and ((lower <= _MAX_LIMIT_RATIO * upper) | (upper == 0)).all() for upper, lower in pairs
    )
    if not (pairs and are_small and (len(pairs) == len(arrays) or len(pairs) > 1)):
        return
    has_fixed_limit = any(np.ptp(lower) == 0 < np.ptp(upper) for upper, lower in pairs)
    if not (
        has_fixed_limit
        or (len(pairs) > 1 and all((lower <= _TYPICAL_LIMIT_RATIO * upper).all() for upper, lower in pairs))
    ):
        return
    filters = (
        SetOption("where", f"{column.key}={texts[0]}")
        for column, texts in cells.items()
        if len(set(texts[::2])) == 1 and texts[0] not in texts[1::2]
    )
    cause = Message(
        "every second row, from row {number} on, looks like limits of error and not like a point.", number=rows[1]
    )
    remedy = Message("Write ± before those figures, or say which rows are points.")
    answers = [
        [next(filters, SetOption("rows", format_row_list(rows[:SAMPLE_SIZE:2])))],
        [SetOption("rows", format_row_list(rows))],
    ]
    yield InputError("unsigned-limits", cause, remedy, fixes=[SetOption("rows", PLACEHOLDER)], answers=answers)


def ask_about_numbered_drops(
    matched: MatchedTable, context: ImportContext, overridden_names: Collection[str]
) -> Iterator[InputError]:
    """Ask whether dp1, dp2, … are sections, repeats or fittings. The spelling dp_1 is documented as a section."""
    names = {*overridden_names, *matched.names}
    if not context.protocol or "sections-assumed" not in context.protocol.warnings or "dp" in names:
        return
    drops = [source for source in matched.sources if source.has_values and split_member_name(source.name)[0] == "dp"]
    has_sections = any(split_member_name(name)[0] in _SECTION_NAMES for name in names)
    if has_sections or len({source.name for source in drops}) < 2 or all(map(_is_section, drops)):
        return
    cause = Message(
        "{headers} could be sections of one pipe, repeats of one reading, or different fittings.",
        headers=join_messages(f'"{source.header}"' for source in drops[:_MAX_EXAMPLE_COUNT]),
    )
    remedy = Message(
        "For sections take their sum, for repeats their mean, and for fittings or pipes label each column."
    )
    by_label = [
        MapColumn(source.key, "dp", label=str(split_member_name(source.name)[1])) for source in drops[:_MAX_GROUP_COUNT]
    ]
    answers: list[Sequence[Fix]] = [[AddFormula("dp", "sum(dp_i)")], [AddFormula("dp", "mean(dp_i)")], by_label]
    yield InputError(
        "ambiguous-numbered-columns", cause, remedy, drops[0].location, [AddFormula("dp", PLACEHOLDER)], answers=answers
    )


def ask_about_group_column(matched: MatchedTable, body_indices: Sequence[int], flows: Array) -> Iterator[InputError]:
    """Ask about an unknown text column that splits unlabelled rows into sweeps over the same flows."""
    for column in matched.columns:
        if column.role is not Role.UNKNOWN or not column.header or column.unit_text:
            continue
        cells = [column.cells[index] for index in body_indices]
        counts = Counter(cells)
        are_names = 1 < len(counts) <= _MAX_GROUP_COUNT and all(
            is_filled(cell) and not is_value(cell) for cell in counts
        )
        if not are_names or min(counts.values()) < _MIN_GROUP_ROW_COUNT:
            continue
        groups = [group for name in counts if (group := flows[(np.array(cells) == name) & ~np.isnan(flows)]).size]
        if len(groups) > 1 and max(map(np.min, groups)) < min(map(np.max, groups)):  # unlike "laminar" and "turbulent"
            cause = Message(
                "it splits the rows into groups ({names}), which would be pooled.",
                names=join_messages(list(counts)[:_MAX_EXAMPLE_COUNT]),
            )
            remedy = Message("To keep them apart, read it as the label. To pool them, leave it out.")
            answers: list[list[Fix]] = [[MapColumn(column.key, "label")], [IgnoreColumn(column.key)]]
            yield create_column_question("ambiguous-group-column", cause, remedy, column, answers)


def ask_about_unread_properties(
    matched: MatchedTable, values: Mapping[str, Array], context: ImportContext
) -> Iterator[InputError]:
    """Ask about an unreadable column of densities, viscosities or bores that disagrees with the value in use."""
    for column in matched.columns:
        name = column.name
        tolerance = get_traits(column.name).agreement_tolerance
        if name not in _COMMON_SCALES or not column.error or column.mapping or column.is_empty:
            continue
        if any(source.mapping and source.name == name for source in matched.sources):
            continue
        numbers = np.array(parse_bare_numbers(compress(column.cells[:SAMPLE_SIZE], matched.rows.is_data)))
        if name in context.find_overridden_names(matched.sources, []):  # one value cannot stand for several
            agrees = not numbers.size or bool(numbers.max() <= numbers.min() * (1 + 3 * tolerance))
        else:
            expected = _compute_expected_values(name, values, context)
            ratios = (
                numbers[:, None] * scale / np.unique(array)[:50] for array in expected for scale in _COMMON_SCALES[name]
            )
            agrees = name in context.find_overridden_names(matched.sources) or (
                numbers.size > 0 and any((np.abs(ratio - 1) < tolerance).any(axis=1).all() for ratio in ratios)
            )
        if not agrees:
            error = column.error.with_hint(Message("If it is a result of your own, leave it out."))
            yield error.with_changes(location=column.location, alternatives=(IgnoreColumn(column.key),))


def ask_about_bores(run: Run, tables: Sequence[MatchedTable], context: ImportContext) -> Iterator[InputError]:
    """Ask if the sheet names several pipes, and the run has one bore for them all."""
    recipe = context.recipe
    answered = {name for name, *_ in recipe.formulas}.union(
        *(context.vocabulary.find_readings(name) for name, *_ in recipe.values)
    )
    bores = run.columns["diameter"].values if "diameter" in run.columns else np.empty(0)
    has_one_bore = "diameter" in context.rig_names or (bores.size and np.nanmin(bores) == np.nanmax(bores))
    is_stated = all(_states_own_bore(matched, len(tables) > 1) for matched in tables)
    if has_one_bore and not is_stated and "diameter" not in answered:
        yield from ask_for_bore_per_pipe(run.row_numbers, tables, context)


def ask_for_bore_per_pipe(
    row_numbers: Sequence[int], tables: Sequence[MatchedTable], context: ImportContext
) -> Iterator[InputError]:
    """Ask for the diameter of each pipe, if the rows `row_numbers` of `tables` name several pipes."""
    subject, names, mappings = next(_iter_pipe_names(row_numbers, tables, context), ("", [], []))
    if names:
        cause = Message(
            "{place} names several pipes ({names}), but does not give a bore for each.",
            place=subject,
            names=join_messages(names[:_MAX_EXAMPLE_COUNT]),
        )
        remedy = Message("If they differ, give each its own diameter. If they are alike, give one for all.")
        answers: list[list[MapColumn | SetValue]] = [
            [*mappings, *(SetValue("diameter", unit="mm", label=name) for name in names[:_MAX_GROUP_COUNT])],
            [SetValue("diameter", unit="mm")],
        ]
        yield InputError("several-pipes", cause, remedy, fixes=answers[0], answers=answers)


def ask_about_fluid(
    matched: MatchedTable, context: ImportContext, overridden_names: Collection[str]
) -> Iterator[InputError]:
    """Ask if a title or a caption names a fluid, but not the one that the run is about to use."""
    vocabulary = context.vocabulary
    names = {*matched.names, *overridden_names}
    if "fluid" not in vocabulary.choices or "fluid" in names or "density" in names:
        return
    text = fold_text("\n".join(title.text for title in matched.table.titles if not title.is_sentence))
    matches = {
        fluid: match[0]
        for fluid in ("water", "air", "other")
        if (
            match := re.search(
                rf"(?<![a-z\u0430-\u044f]){fold_text(build_keyword_pattern(f'fluids.{fluid}'))}(?![a-z\u0430-\u044f])",
                text,
            )
        )
    }
    if matches and vocabulary.fluid not in matches:
        fluid, word = next(iter(matches.items()))
        cause = Message(
            'a title has the word "{word}", but the fluid would be taken as {fluid}.',
            word=word,
            fluid=Message(vocabulary.fluid),
        )
        answers = [[SetValue("fluid", name)] for name in (word if fluid == "other" else fluid, vocabulary.fluid)]
        yield InputError("ambiguous-fluid", cause, "Say which fluid flows.", fixes=[SetValue("fluid")], answers=answers)


def _find_column_titles(columns: Sequence[SheetColumn]) -> list[str]:
    """Find the words in the row above the header, if each of `columns` has its own there."""
    titles = [column.table.get_text_above(column.index or 0) for column in columns]
    are_words = all(title[:1].isalpha() or " " in title for title in titles)
    return titles if are_words and len({title.rstrip("0123456789") for title in titles}) == len(titles) else []


def _is_section(source: SheetColumn) -> bool:
    is_named = re.search(build_keyword_pattern("tables.section"), source.header, re.IGNORECASE)
    return bool(source.mapping or source.header.startswith(source.name) or is_named)


def _compute_expected_values(name: str, values: Mapping[str, Array], context: ImportContext) -> list[Array]:
    """Compute the values of `name` that the run will use. A column headed only "viscosity" may hold either kind."""
    if name == "diameter":
        return [values[name]] if name in values else []
    is_air = context.recipe.set.get("fluid", [context.vocabulary.fluid])[0] == "air"
    temperature = values.get("temperature", _ROOM_TEMPERATURES)
    density = np.asarray(values.get("density", (fluids.air_density if is_air else fluids.water_density)(temperature)))
    viscosity = np.asarray(
        values.get("viscosity", (fluids.air_viscosity if is_air else fluids.water_viscosity)(temperature))
    )
    return (
        [density]
        if name == "density"
        else [viscosity, values.get("kinematic_viscosity", np.nanmean(viscosity) / density)]
    )


def _states_own_bore(matched: MatchedTable, has_siblings: bool) -> bool:
    """Return whether the bore is in every row, or a constant of this table among several, so no oversight."""
    bores = [source for source in matched.sources if source.is_used and source.name == "diameter"]
    if any(source.constant in matched.table.constants for source in bores):
        return has_siblings
    return any(
        not source.is_constant and all(map(is_value, compress(source.cells, matched.rows.is_data))) for source in bores
    )


def _iter_pipe_names(
    row_numbers: Sequence[int], tables: Sequence[MatchedTable], context: ImportContext
) -> Iterator[tuple[str, list[str], list[MapColumn]]]:
    """Yield the subject that names several pipes, their names, and the mappings that make the names labels."""
    rows = set(row_numbers[:SAMPLE_SIZE])
    for matched in tables:
        is_used = [number in rows for number, _ in matched.table.body[:SAMPLE_SIZE]]
        for column in matched.columns:
            if column.name == "note" or not (column.is_text or (column.role is Role.UNKNOWN and not column.unit_text)):
                continue
            names = list(
                dict.fromkeys(cell for cell in compress(column.cells, is_used) if is_filled(cell) and cell != DITTO)
            )
            are_groups = len(names) <= max(len(rows) // 2, 2) and (
                _names_pipe(column.header) or all(map(_names_pipe, names))
            )
            if len(names) > 1 and (column.name == "pipe" or are_groups):
                yield column.title, names, [] if column.is_text else [MapColumn(column.key, "label")]
    titles = [matched.table.title for matched in tables if matched.table.title]
    # Where a length of pipe is under test, titles that differ in more than a number are likely to be those of pipes.
    are_distinct = (
        "length" in context.find_missing_inputs({"dp"}, {}) and len({re.sub(r"\d+", "", title) for title in titles}) > 1
    )
    if len(titles) > 1 and (are_distinct or all(map(_names_pipe, titles))):
        yield Message("The sheet"), titles, []


def _names_pipe(text: str) -> bool:
    """Return whether `text` has a word for a pipe, or a size in millimetres or inches."""
    pipe, millimetres = map(build_keyword_pattern, ("tables.pipe", "units.mm"))
    return bool(re.search(rf"(?<![a-z]){pipe}|\d\s*(?:mm|{millimetres}|in\b|\")", text, re.IGNORECASE))
