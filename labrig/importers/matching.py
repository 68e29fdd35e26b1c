"""The assignment of a role and a quantity to each column and constant.

Generators yield scored candidates for a column: first from its own header and cells, and then from what the other
columns give. The best candidate is assigned. If another is within `QUESTION_MARGIN` of it, the column is a question.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from labrig.core.diagnostics import InputError, add_error_location
from labrig.core.fixes import PLACEHOLDER, MapColumn
from labrig.core.keywords import build_keyword_pattern, is_keyword
from labrig.core.messages import Message
from labrig.importers.cells import has_number_prefix, is_filled, is_unit, is_value
from labrig.importers.columns import (
    IGNORE,
    SAMPLE_SIZE,
    ColumnMap,
    Role,
    SheetColumn,
    locate_option,
    match_column_range,
)
from labrig.importers.headings import Heading, parse_heading
from labrig.importers.recipe import REPEAT_SUFFIX, reject_placeholder, split_label
from labrig.importers.suggestions import build_mapping, create_column_question, create_mapping_error, is_in_divisions
from labrig.importers.uncertainty_columns import pair_uncertainty_columns
from labrig.importers.vocabulary import LENGTH_NAMES, Vocabulary
from labrig.model.quantities import split_member_name
from labrig.model.quantity_traits import get_traits
from labrig.model.units import find_unit, find_unit_dimensions, parse_any_unit, parse_unit

# Scores, by the evidence for a candidate.
FORMULA_INPUT_SCORE = 900
TAG_SCORE = 800
COLUMN_PAIR_SCORE = 700
RESULT_AS_INPUT_SCORE = 650
RESULT_SCORE = 600
COUNTER_SCORE = 500
READING_SCORE = 300
OTHER_PROTOCOL_SCORE = 200
CHOICE_SCORE = 150
NEAR_MISS_SCORE = 100
# Adjustments to READING_SCORE.
FITTING_UNIT_BONUS = 100
MISSING_TIME_BONUS = 60
MISSING_INPUT_BONUS = 30
ALIAS_RANK_PENALTY = 2  # for each earlier meaning of the same word
QUESTION_MARGIN = 1

METER_SUFFIXES = ("_start", "_end")

_REPORTED_PREFIX = "reported "
_WATER_COLUMN = "H₂O"
_TAP_PAIRS = (("h_1", "h_2"), ("pressure_1", "pressure_2"))


@dataclass(frozen=True, slots=True)
class Candidate:
    """A possible role of a column. `evidence` says, for the user, why the column is not simply read."""

    role: Role
    name: str = ""
    score: int = 0
    evidence: str = ""
    suffix: str = ""


def match_columns(
    sources: list[SheetColumn], vocabulary: Vocabulary, column_map: ColumnMap, formula_inputs: Collection[str]
) -> tuple[list[SheetColumn], list[str]]:
    """Assign a role to each of `sources`, and return them with the keys of `column_map` that match none.

    A column with several mappings is returned once for each.
    """
    if not sources:
        return [], list(column_map.entries)
    table = sources[0].table
    headers = [source.header for source in sources]
    width = sum(not source.is_constant for source in sources)
    indices_by_key = {key: column_map.find_indices(key, headers, table, width) for key in column_map.entries}
    matcher = _Matcher(vocabulary, formula_inputs)
    mapped: dict[int, list[SheetColumn]] = {}
    for key in sorted(indices_by_key, key=lambda key: "!" in key):
        indices = indices_by_key[key]
        is_mean = match_column_range(key) and key not in headers and len(indices) > 1
        for number, index in enumerate(indices, 1):
            if "!" in key:  # a mapping for this table replaces those for all tables
                mapped.pop(index, None)
            for mapping in column_map.entries[key]:
                column = replace(sources[index], suffix=f"{REPEAT_SUFFIX}{number}" if is_mean else "")
                with add_error_location(locate_option(key, mapping)):
                    matcher.apply_mapping(column, mapping)
                mapped.setdefault(index, []).append(column)
    columns = [*mapped.get(index, [source]) for index, source in enumerate(sources)]
    matcher.assign_roles(columns)
    unmatched_keys = [key for key, indices in indices_by_key.items() if not indices]
    return [column for column in columns if column.header or not column.is_empty], unmatched_keys


def resolve_lengths(sources: Sequence[SheetColumn], overridden_names: Collection[str], vocabulary: Vocabulary) -> None:
    """Decide whether each "distance between taps" is the whole length or that of one section, or else ask."""
    used = [source for source in sources if source.has_values]
    ambiguous = [
        source for source in used if not source.mapping and vocabulary.is_ambiguous_length(source.heading.name)
    ]
    names = {source.name for source in used if source not in ambiguous}
    is_counted = "sections" in overridden_names or any(
        source.name == "sections" and set(source.cells) - {"1", ""} for source in used
    )
    has_sections = is_counted or count_sections([*names, *overridden_names]) > 1
    overridden_lengths = [name for name in LENGTH_NAMES if name in overridden_names]
    for source in ambiguous:
        if "length" in names:
            source.name = "section_length"
        elif not has_sections or any(split_member_name(name)[0] == "section_length" for name in names):
            source.name = "length"
        elif overridden_lengths:
            source.name = overridden_lengths[0]
        elif not (is_counted and source.name == "section_length"):
            error = create_ambiguous_length_error(Message("Say which it is, or write that name in the sheet."))
            answers = [[MapColumn(source.key, name)] for name in LENGTH_NAMES]
            source.error = create_column_question(error.code, error.cause, error.remedy, source, answers)


def count_sections(names: Iterable[str]) -> int:
    """Count the sections that the numbered readings among `names` span."""
    counts = Counter(family for family, number in map(split_member_name, set(names)) if number)
    return max(counts["dp"], counts["h"] - 1, counts["section_length"])


def create_ambiguous_length_error(remedy: str) -> InputError:
    return InputError(
        "ambiguous-length", "there are several sections, and this could be the length of one or of them all.", remedy
    )


class _Matcher:
    def __init__(self, vocabulary: Vocabulary, formula_inputs: Collection[str]) -> None:
        self.vocabulary = vocabulary
        self.formula_inputs = formula_inputs
        self.mapped_names: set[str] = set()

    def apply_mapping(self, column: SheetColumn, mapping: str) -> None:
        """Assign the role that the user gives, which no candidate competes with."""
        vocabulary = self.vocabulary
        column.mapping = mapping
        if mapping.lower() == IGNORE:
            column.role = Role.IGNORED
            return
        reject_placeholder(mapping)
        text, column.label = split_label(mapping.removeprefix(_REPORTED_PREFIX))
        heading = parse_heading(text, vocabulary)
        match = re.match(r"(\w+)\s*(?:\[(.*?)\])?\s*(?:$|±|\+)", text)
        if match and self._is_formula_input(match[1]):
            heading = replace(heading, name=match[1], unit=match[2] or "")
        unit = heading.unit or (column.heading.unit if is_unit(column.heading.unit) else "")
        column.heading = replace(heading if heading.limit else column.heading, name=heading.name, unit=unit)
        if mapping.startswith(_REPORTED_PREFIX):
            candidate = Candidate(Role.REPORTED, vocabulary.require_result(heading.name))
        elif self._is_formula_input(heading.name):
            parse_any_unit(heading.unit)
            candidate = Candidate(Role.FORMULA_INPUT, heading.name)
        else:
            try:
                name = vocabulary.require_reading(heading.name, column.unit_text)
            except InputError as error:
                raise error.with_hint(Message("A name of your own must be used by a formula.")) from None
            candidate = Candidate(Role.TAG if name in vocabulary.tags else Role.READING, name)
            if heading.unit and candidate.role is Role.READING:
                parse_unit(self._convert_heading(column, name).unit, vocabulary.get_quantity(name).dimension)
        self._assign(column, [candidate, *self._iter_confusions(column, candidate)])
        self.mapped_names.add(column.name)

    def assign_roles(self, columns: list[SheetColumn]) -> None:
        """Assign a role to each of `columns` that has no mapping."""
        candidates = {column: list(self._iter_own_candidates(column)) for column in columns if not column.mapping}
        for column, options in candidates.items():
            self._assign(column, options)
        for previous, column in pairwise(columns):
            is_comma_file = column.table.grid.separator == "," and not column.is_constant
            if is_comma_file and previous.name == "note" and not column.header and not column.mapping:
                self._assign(column, [Candidate(Role.TAG, "note")])  # a note with commas and no quotes
        pair_uncertainty_columns(columns, self.vocabulary)
        for column, candidate in [*self._iter_tap_pair(columns), *self._iter_meter_pair(columns)]:
            self._assign(column, [candidate])
        given = Counter(column.name for column in columns if not column.is_empty)
        used = {column.name for column in columns if column.is_used}
        for column, options in candidates.items():
            if column.role in (Role.READING, Role.REPORTED, Role.UNKNOWN) and not column.suffix:
                given[column.name] -= not column.is_empty
                if additions := list(self._iter_context_candidates(column, options, given, used)):
                    self._assign(column, options + additions)
                given[column.name] += not column.is_empty
        self._reject_displaced(columns)

    def _iter_own_candidates(self, column: SheetColumn) -> Iterator[Candidate]:
        vocabulary = self.vocabulary
        text = column.heading.name
        if self._is_formula_input(text) and text not in self.mapped_names:
            yield Candidate(Role.FORMULA_INPUT, text, FORMULA_INPUT_SCORE)
        names = vocabulary.find_readings(text, column.unit_text)
        results = vocabulary.find_results(text)
        # A "series" above the table is a title: as a label it would make all rows one group.
        is_title = column.is_constant and names[:1] == ["label"] and not is_keyword(text, "cells.label")
        if names and names[0] in vocabulary.tags and not is_title:
            yield Candidate(Role.TAG, names[0], TAG_SCORE)
        if results and not (names and self._is_reading_likelier(column, names[0], results[0])):
            yield self._create_result_candidate(text, results)
        if text and _is_row_counter(column):
            yield Candidate(Role.COUNTER, "", COUNTER_SCORE, Message("it only numbers the rows."))
        readings = list(self._iter_reading_candidates(column, names))
        yield from readings
        if readings:
            yield from self._iter_confusions(column, max(readings, key=lambda candidate: candidate.score))
        elif vocabulary.is_known(text):
            yield Candidate(Role.UNKNOWN, "", OTHER_PROTOCOL_SCORE, Message("this protocol has no use for it."))
        elif tag := vocabulary.find_choice(column.cells[:SAMPLE_SIZE]) or self._find_label(column):
            yield Candidate(Role.TAG, tag, CHOICE_SCORE)
        else:
            yield Candidate(
                Role.UNKNOWN,
                self._find_near_miss(column),
                NEAR_MISS_SCORE,
                Message("labrig does not know this name.") if text else Message("it has no header."),
            )

    def _iter_reading_candidates(self, column: SheetColumn, names: Sequence[str]) -> Iterator[Candidate]:
        """Yield the readings among `names`. One letter has many meanings, so a unit that does not fit rules it out."""
        vocabulary = self.vocabulary
        is_letter = len(column.heading.name.rstrip("0123456789")) == 1 and is_unit(column.unit_text)
        for rank, name in enumerate(name for name in names if name not in vocabulary.tags):
            score = READING_SCORE - rank * ALIAS_RANK_PENALTY
            if self._fits_unit(column, name):
                yield Candidate(Role.READING, name, score + FITTING_UNIT_BONUS)
            elif not is_letter or get_traits(name).is_condition or self._find_fitting_alternative(column, name):
                yield Candidate(Role.READING, name, score)

    def _iter_confusions(self, column: SheetColumn, best: Candidate) -> Iterator[Candidate]:
        """Yield the quantities that the traits of `best` make as likely as `best` itself."""
        traits = get_traits(best.name)
        vocabulary = self.vocabulary
        if best.role is not Role.READING or split_member_name(best.name)[1] or best.name in vocabulary.member_rows:
            return
        if traits.negative_means and not column.mapping and sum(column.sample_numbers) < 0:
            yield replace(
                best,
                name=traits.negative_means,
                evidence=Message("its figures are negative, so it may be the pressure itself and not the vacuum."),
            )
        if traits.confused_with:
            evidence = Message("this could be one piezometer's level or the loss of head.")
            for name in filter(vocabulary.is_readable, (*traits.confused_with, f"{best.name}_1")):
                yield replace(best, name=name, evidence=evidence)

    def _iter_context_candidates(
        self, column: SheetColumn, options: Sequence[Candidate], given: Counter[str], used: Collection[str]
    ) -> Iterator[Candidate]:
        """Yield candidates for the inputs that the other columns, whose names `given` counts, leave missing."""
        vocabulary = self.vocabulary

        def is_given(names: Iterable[str]) -> bool:
            return any(given[name] > 0 or name in self.formula_inputs for name in names)

        if column.role is not Role.READING:  # a pump's head is computed from its gauges, or read if there are none
            for result in vocabulary.find_results(column.heading.name)[:1]:
                names = vocabulary.find_result_inputs(result)
                fitting = [name for name in names if self._fits_unit(column, name)]
                fitting.sort(key=lambda name: self._convert_heading(column, name).unit.endswith(_WATER_COLUMN))
                if fitting and not column.name and not is_given(names):
                    yield Candidate(Role.READING, fitting[0], RESULT_AS_INPUT_SCORE)
            return
        is_redundant = column.name not in self.formula_inputs and is_given(vocabulary.find_alternatives(column.name))
        is_timed = "time" in vocabulary.required_inputs or (not column.is_constant and is_given(["volume", "mass"]))
        for candidate in options:
            name = candidate.name
            alternatives = vocabulary.find_alternatives(candidate.name)
            if candidate.role is not Role.READING or candidate.evidence:
                continue
            if column.is_used:  # beside a volume and a time, a "mass" is not the collected water
                if is_redundant and alternatives and not is_given([name, *alternatives]):
                    yield replace(candidate, score=candidate.score + MISSING_INPUT_BONUS)
            elif not column.unit_text and name not in used and name != "mass_flow":  # a bare "t"
                is_missing_time = name == "time" and is_timed and not is_given([name])
                bonus = MISSING_TIME_BONUS if is_missing_time else MISSING_INPUT_BONUS
                yield replace(candidate, score=candidate.score + bonus)

    def _iter_tap_pair(self, columns: Sequence[SheetColumn]) -> Iterator[tuple[SheetColumn, Candidate]]:
        """Read "Upstream" and "Downstream" as two taps, if nothing else gives the loss. Bores would not vary."""
        if any(column.is_used and get_traits(column.name).measures == "loss" for column in columns):
            return
        unread = [column for column in columns if column.error and not column.is_constant]
        upstream, downstream = (
            [column for column in unread if is_keyword(column.heading.name, f"tables.{end}")]
            for end in ("upstream", "downstream")
        )
        taps = upstream + downstream
        if len(upstream) == len(downstream) == 1 and any(len(set(tap.sample_numbers)) > 1 for tap in taps):
            for names in _TAP_PAIRS:
                if all(map(self.vocabulary.is_readable, names)) and all(map(self._fits_unit, taps, names, strict=True)):
                    candidates = [Candidate(Role.READING, name, COLUMN_PAIR_SCORE) for name in names]
                    yield from zip(taps, candidates, strict=True)

    def _iter_meter_pair(self, columns: Sequence[SheetColumn]) -> Iterator[tuple[SheetColumn, Candidate]]:
        """Read "Start" and "End" in a unit of volume or mass as two readings of a meter or a balance."""
        unmapped = [column for column in columns if not column.mapping and not column.is_constant]
        for name in filter(self.vocabulary.is_readable, ("volume", "mass")):
            fitting = [column for column in unmapped if column.name in ("", name) and self._fits_unit(column, name)]
            starts, ends = (
                [
                    column
                    for column in fitting
                    if re.search(
                        rf"(?i)(?<![^\W_]){pattern}(?![^\W_])",
                        f"{column.table.get_text_above(column.index or 0)} {column.header}",
                    )
                ]
                for pattern in map(build_keyword_pattern, ("tables.start", "tables.end"))
            )
            has_other = any(column.name == name for column in columns if column not in starts + ends)
            if len(starts) == len(ends) == 1 and starts != ends and not has_other:
                for column, suffix in zip(starts + ends, METER_SUFFIXES, strict=True):
                    yield column, Candidate(Role.READING, name, COLUMN_PAIR_SCORE, suffix=suffix)

    def _assign(self, column: SheetColumn, candidates: Sequence[Candidate]) -> None:
        best, *others = sorted(candidates, key=lambda candidate: -candidate.score)
        column.role = best.role
        column.name = best.name
        column.reported_name = ""
        column.suffix = column.suffix or best.suffix
        column.error = InputError("unused-column", best.evidence) if best.evidence else None
        if best.role is Role.REPORTED:
            column.name = ""
            column.reported_name = best.name
        elif best.role is Role.FORMULA_INPUT:
            column.error = _check_formula_input_unit(column)
        elif best.role is Role.UNKNOWN and best.name:
            self._propose_near_miss(column, best)
        elif best.role is Role.READING:
            column.heading = self._convert_heading(column, best.name)
            rivals = [other for other in others if best.score - other.score < QUESTION_MARGIN]
            column.error = self._ask_for_quantity(column, [best, *rivals]) if rivals else self._check_unit(column)

    def _ask_for_quantity(self, column: SheetColumn, candidates: Sequence[Candidate]) -> InputError:
        names = [
            candidate.name
            for candidate in candidates
            if not get_traits(candidate.name).confused_with or candidate.evidence
        ]
        quantities = list(map(self.vocabulary.get_quantity, names))
        remedy = Message("Say which it is: {names}.", names=self.vocabulary.join_identifiers(names))
        answers = [[build_mapping(column, quantity)] for quantity in quantities]
        return create_column_question("ambiguous-quantity", candidates[-1].evidence, remedy, column, answers)

    def _propose_near_miss(self, column: SheetColumn, candidate: Candidate) -> None:
        name = candidate.name
        cause = candidate.evidence
        remedy = Message('Did you mean "{name}"?', name=name)
        if name in self.vocabulary.tags:
            column.error = InputError("unknown-header", cause, remedy, column.location, [MapColumn(column.key, name)])
        else:
            quantity = self.vocabulary.get_quantity(name)
            column.error = create_mapping_error("unknown-header", cause, remedy, column, quantity)
        if name in self.vocabulary.tags or not (column.unit_text and self._fits_unit(column, name)):
            column.name = ""

    def _check_unit(self, column: SheetColumn) -> InputError | None:
        vocabulary = self.vocabulary
        name = column.name
        if column.is_constant and not has_number_prefix(column.cells[0]):
            return InputError(
                "not-a-number", '"{text}" is not a number.', "Correct it.", column.location, text=column.cells[0]
            )
        try:
            if not column.is_constant or is_value(column.cells[0]):
                parse_unit(column.unit_text, vocabulary.get_quantity(name).dimension)
        except InputError as error:
            if is_in_divisions(column) and name == "head_loss" and vocabulary.is_readable("dp"):
                name = "dp"  # a manometer for air is not filled with the working fluid
            quantity = vocabulary.get_quantity(self._find_fitting_alternative(column, name) or name)
            return create_mapping_error(error.code, error.cause, error.remedy, column, quantity)
        return None

    def _reject_displaced(self, columns: Sequence[SheetColumn]) -> None:
        """Leave out the columns whose quantity the user maps elsewhere, and a time of day beside a duration."""
        filled = [column for column in columns if column.name and not column.is_empty]
        mapped = {(column.name, bool(column.label)) for column in filled if column.mapping}
        times = [column for column in filled if column.name == "time" and column.is_used]
        for column in columns:
            name = column.name
            if column.mapping or column.is_formula_input or name == "note":
                continue
            if (name, False) in mapped or ((name, True) in mapped and not column.is_constant):
                cause = Message("another column is read as {name}.", name=self.vocabulary.get_identifier(name))
                column.error = InputError("unused-column", cause)
            is_clock = name == "time" and not column.heading.unit and ":" in "".join(column.cells[:3])
            if is_clock and any(other.heading.unit or column.is_constant for other in times if other is not column):
                column.error = InputError("unused-column", "it looks like the time of day.")

    def _create_result_candidate(self, text: str, results: Sequence[str]) -> Candidate:
        vocabulary = self.vocabulary
        derived = [name for name in results if name in vocabulary.derived_names]
        if len(text) == 1 and vocabulary.derived_names and not derived:  # N is no porosity in a tube
            return Candidate(Role.UNKNOWN, "", RESULT_SCORE, Message("this protocol has no use for it."))
        name = (derived or results)[0]
        return Candidate(
            Role.REPORTED,
            name,
            RESULT_SCORE,
            Message("labrig computes the {title} itself.", title=vocabulary.get_quantity(name).title),
        )

    def _is_reading_likelier(self, column: SheetColumn, name: str, result: str) -> bool:
        """Compare two meanings of a header: μ is a viscosity only with a unit, and n a count only if it is whole."""
        vocabulary = self.vocabulary
        text = column.heading.name
        if name in vocabulary.tags or not self._fits_unit(column, name):
            return not find_unit(column.unit_text, vocabulary.get_quantity(result).dimension)
        if vocabulary.get_quantity(name).whole:
            return not any(0 < number < 1 for number in column.sample_numbers)
        if vocabulary.derived_names and result not in vocabulary.derived_names and vocabulary.is_symbol(text, name):
            return True
        return not vocabulary.is_symbol(text, result) or not self._fits_unit(column, result) or name in ("dp", "time")

    def _find_label(self, column: SheetColumn) -> str:
        """Return "label" for a column of names whose header is a word for the specimen, such as "Pump"."""
        cells = list(filter(is_filled, column.cells[:SAMPLE_SIZE]))
        has_groups = 1 < len(set(cells)) < len(cells) and not any(map(is_value, cells))
        if not (has_groups and is_keyword(column.heading.name, "tables.specimen")) or "label" in self.mapped_names:
            return ""
        return (
            "" if any("label" in self.vocabulary.find_readings(header) for header in column.table.headers) else "label"
        )

    def _find_near_miss(self, column: SheetColumn) -> str:
        """Find the name that an unknown header may be meant for, unless its unit rules that out."""
        vocabulary = self.vocabulary
        text = column.heading.name
        if not text:
            return ""
        names = vocabulary.find_quantities(re.split(r"[\[(]", column.header)[0]) or [vocabulary.find_near_miss(text)]
        if is_unit(column.unit_text):
            names = [name for name in names if name and name not in vocabulary.tags and self._fits_unit(column, name)]
        if column.is_constant and is_value(column.cells[0]):  # a number is no option of a choice such as `fluid`
            names = [name for name in names if name not in vocabulary.choices]
        return next(iter(names), "")

    def _find_fitting_alternative(self, column: SheetColumn, name: str) -> str:
        """Find the reading that replaces `name` in the column's unit: a "pressure drop" in metres is a head loss."""
        return next((other for other in self.vocabulary.find_alternatives(name) if self._fits_unit(column, other)), "")

    def _is_formula_input(self, name: str) -> bool:
        return name in self.formula_inputs and not self.vocabulary.is_readable(name)

    def _fits_unit(self, column: SheetColumn, name: str) -> bool:
        unit = self._convert_heading(column, name).unit or column.unit_text
        return self.vocabulary.get_quantity(name).dimension in find_unit_dimensions(unit)

    def _convert_heading(self, column: SheetColumn, name: str) -> Heading:
        """In a water rig, read a level in mm of water as mm, and a pump's gauge in metres as metres of water."""
        heading = column.heading
        traits = get_traits(name)
        if self.vocabulary.fluid != "water" or not (traits.is_level or traits.is_pump_gauge):
            return heading
        limit = heading.limit.removesuffix(heading.unit).strip()
        pressure_unit = find_unit(heading.unit, "pressure")
        length_unit = find_unit(heading.unit, "length")
        if traits.is_level and pressure_unit and pressure_unit.symbol.endswith(_WATER_COLUMN):
            return replace(heading, unit=pressure_unit.symbol.removesuffix(_WATER_COLUMN), limit=limit)
        if traits.is_pump_gauge and length_unit and length_unit.symbol == "m":
            return replace(heading, unit=f"m{_WATER_COLUMN}", limit=limit)
        return heading


def _check_formula_input_unit(column: SheetColumn) -> InputError | None:
    remedy = Message("Give its unit, or [1] for a plain number.")
    fixes = [MapColumn(column.key, column.name, PLACEHOLDER)]
    if not column.unit_text:
        return InputError(
            "missing-unit", "the unit is missing, and labrig never assumes one.", remedy, column.location, fixes
        )
    try:
        parse_any_unit(column.unit_text)
    except InputError as error:
        return InputError(error.code, error.cause, remedy, column.location, fixes)
    return None


def _is_row_counter(column: SheetColumn) -> bool:
    """Return whether the cells run 1, 2, 3 under a header that has no unit and is at most a known letter."""
    heading = column.heading
    if column.is_constant or column.unit_text or (len(heading.name) > 1 and heading.is_understood):
        return False
    numbers = [cell.removesuffix(".0") for cell in column.cells[:50] if has_number_prefix(cell)]
    return len(numbers) > heading.is_understood and numbers == [str(index + 1) for index in range(len(numbers))]
