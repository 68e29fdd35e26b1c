"""The errors for the inputs that a table does not give, and for the needed columns that cannot be read."""

import re
from collections.abc import Collection, Iterator, Sequence

from labrig.core.diagnostics import InputError
from labrig.core.fixes import PLACEHOLDER, AddFormula, MapColumn, SetValue
from labrig.core.keywords import is_keyword
from labrig.core.messages import Message, join_messages
from labrig.importers.columns import SheetColumn
from labrig.importers.matched_table import ImportContext, MatchedTable
from labrig.importers.recipe import MAX_LISTED_COUNT
from labrig.importers.suggestions import build_mapping, create_divisions_error, is_in_divisions
from labrig.importers.vocabulary import Vocabulary
from labrig.model.quantities import Quantity, split_member_name
from labrig.model.quantity_traits import get_traits
from labrig.model.units import find_unit_dimensions

_MAX_LIKELY_COLUMN_COUNT = 3  # with more columns of the right dimension, none is likely


def check_unreadable_columns(
    matched: MatchedTable, overridden_names: Collection[str], vocabulary: Vocabulary
) -> Iterator[InputError]:
    """Yield the errors of the columns and constants that cannot be read, where the run would miss them."""
    given_names = {
        *overridden_names,
        *(source.name for source in matched.sources if source.has_values),
    }
    has_flow = "flow" in matched.names
    for source in matched.sources:
        is_reported_velocity = source.name == "velocity" and has_flow and not source.mapping
        if (
            source.error
            and source.name
            and not source.is_empty
            and not is_reported_velocity
            and _is_needed(source, given_names, vocabulary)
        ):
            yield source.error.with_changes(location=source.location)


def iter_missing_input_errors(
    names: Sequence[str], matched: MatchedTable, context: ImportContext, label: str = ""
) -> Iterator[InputError]:
    """Yield an error for each of the missing `names`, of the group `label` if there is one."""
    vocabulary = context.vocabulary
    unread = matched.unread_columns
    has_amount = any(get_traits(name).measures == "flow" for name in matched.names)
    if lacks_level(names, context):
        names = ["head" if name == "head_start" and not has_amount else name for name in names if name != "head_end"]
    for name in names:
        if vocabulary.quantities.keys().isdisjoint([name, split_member_name(name)[0]]):
            yield _create_missing_choice_error(name, vocabulary)
            continue
        quantity = vocabulary.get_quantity(name)
        description = vocabulary.get_identifier(name)
        cause = Message("nothing gives {name}.", name=description)
        if label:
            cause = Message('"{group}" has no {name}.', group=label, name=description)
        if vocabulary.is_setup(name) or not matched.columns or (name == "head_start" and has_amount):
            fix = SetValue(name, unit=quantity.unit.symbol, label=label)
            yield InputError("missing-input", cause, "Add it to the file, or give its value.", fixes=[fix])
        else:
            yield _ask_for_column(cause, quantity, unread)


def lacks_level(missing_names: Collection[str], context: ImportContext) -> bool:
    """Return whether a fall has neither end. It then needs one column of levels, or a start beside an amount."""
    return bool(context.protocol and context.protocol.laps) and {"head_start", "head_end"}.issubset(missing_names)


def find_likely_columns(quantity: Quantity, unread: Sequence[SheetColumn]) -> list[SheetColumn]:
    """Find the `unread` columns with the dimension of `quantity`, with those that share a word with it first."""
    fitting = [
        column for column in unread if column.unit_text and quantity.dimension in find_unit_dimensions(column.unit_text)
    ]
    fitting.sort(key=lambda column: -_count_shared_words(quantity, column))
    return fitting if len(fitting) <= _MAX_LIKELY_COLUMN_COUNT or _count_shared_words(quantity, fitting[0]) else []


def _ask_for_column(cause: str, quantity: Quantity, unread: Sequence[SheetColumn]) -> InputError:
    """Ask which column holds `quantity`. A unit of the right dimension makes a column an answer, but not a fix."""
    likely = find_likely_columns(quantity, unread)
    scale = next(filter(is_in_divisions, unread), None)
    if scale and not likely and get_traits(quantity.name).measures == "loss":
        return create_divisions_error(cause, scale, quantity)
    if likely and quantity.name == "head" and is_keyword(likely[0].heading.name, "series.distance"):
        unit = likely[0].unit_text
        fixes = MapColumn(likely[0].key, "gap", unit), AddFormula("head", f"{PLACEHOLDER} [{unit}] - gap")
        return InputError(
            "missing-input",
            cause,
            "With a sensor above the water, the head is its height over the outlet less the distance.",
            fixes=fixes,
        )
    columns = (likely or [column for column in unread if not column.unit_text and not column.name])[:MAX_LISTED_COUNT]
    remedy = Message("Add it to the file, or say which column holds it.")
    if columns:
        remedy = Message(
            "Add it to the file, or say which column holds it: {headers}.",
            headers=join_messages(f'"{column.header or column.key}"' for column in columns),
        )
    answers = [[build_mapping(column, quantity)] for column in columns]
    return InputError(
        "missing-input", cause, remedy, fixes=[MapColumn(PLACEHOLDER, quantity.name, PLACEHOLDER)], answers=answers
    )


def _create_missing_choice_error(name: str, vocabulary: Vocabulary) -> InputError:
    options = vocabulary.choices[name].options if name in vocabulary.choices else {}
    return InputError(
        "missing-input",
        "{name} is missing.",
        Message("Use one of: {names}.", names=", ".join(options)) if options else "",
        fixes=[SetValue(name)] if name in vocabulary.tags else [],
        answers=[[SetValue(name, option)] for option in options],
        name=vocabulary.get_identifier(name),
    )


def _is_needed(source: SheetColumn, given_names: set[str], vocabulary: Vocabulary) -> bool:
    family, number = split_member_name(source.name)
    traits = get_traits(family)
    if source.mapping and (source.label or source.name not in given_names):
        return True
    is_optional = traits.is_optional or (family in vocabulary.specimen and family not in vocabulary.required_inputs)
    if source.name in given_names or (is_optional and not (source.is_constant and source.heading.is_understood)):
        return False
    if family == "time" and any(get_traits(name).is_accumulated for name in given_names):
        return True
    other_families = {split_member_name(name)[0] for name in given_names} - ({family} if number else set())
    return not any(
        other in traits.substitutes or get_traits(other).measures == traits.measures != "" for other in other_families
    )


def _count_shared_words(quantity: Quantity, column: SheetColumn) -> int:
    return len(set(quantity.name.split("_")).intersection(re.findall(r"[a-z]+", column.header.lower())))
