"""The inputs that a protocol requires of each point, and the selection of the points that have them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from labrig.core.diagnostics import InputError, Location, combine_errors
from labrig.core.fixes import PLACEHOLDER, Fix, IgnoreColumn, MapColumn, SetValue
from labrig.core.messages import Identifier, Message, join_messages
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.protocol.compiled import CompiledProtocol, find_missing_names
from labrig.protocol.schema import ConditionalMessage
from labrig.reduction.calculator import Calculator
from labrig.reduction.evaluation_table import EvaluationTable
from labrig.reduction.grouping import Groups
from labrig.reduction.zero_correction import subtract_zero_rows
from labrig.runs.run import Run
from labrig.uncertainty.sources import Mask

_CONSTANT_DIMENSIONS = ("temperature", "density", "viscosity", "angle")  # a run usually gives these once
_MAX_CANDIDATE_COLUMN_COUNT = 3  # with more unparsed columns of one dimension, none is suggested


@dataclass(frozen=True, slots=True)
class InputRequirement:
    """The points in `mask` need one of `alternatives`. Each is a list of readings, identified by its first."""

    title: str
    alternatives: Sequence[Sequence[str]]
    mask: Mask
    exclusive_count: int = 0  # this many leading alternatives must not occur together in one point
    zero_warning_code: str = ""  # if set, a point in which the input is zero is skipped with this warning
    zero_reading_when: str = ""  # the condition under which a skipped point gives the zero of the other readings


def select_complete_points(calculator: Calculator, extra_requirements: Iterable[InputRequirement]) -> EvaluationTable:
    """Return the table without its incomplete points, which get a warning. An input that no point has is an error.

    Points with zero flow are removed too, after they have been subtracted as the zero of the others.
    """
    table = calculator.table
    requirements = [each for each in (*_iter_requirements(calculator), *extra_requirements) if each.mask.any()]
    _reject_missing_inputs(table, requirements)
    is_kept = np.ones(len(table), bool)
    omissions = []
    for requirement in requirements:
        if requirement.zero_warning_code:
            is_kept &= ~_apply_zero_rows(calculator, requirement)
    for requirement in requirements:
        given = {name: _get_given_mask(table, name) for names in requirement.alternatives for name in names}
        alternatives = [names for names in requirement.alternatives if all(given[name].any() for name in names)]
        complete_masks = [is_kept & np.all([given[name] for name in names], axis=0) for names in alternatives]
        _reject_conflicting_inputs(table, requirement, zip(alternatives, complete_masks, strict=True))
        while (mask := is_kept & requirement.mask & ~np.any(complete_masks, axis=0)).any():
            first = mask.argmax()
            gaps = (
                [name for name in names if not given[name][first]] for names in alternatives or requirement.alternatives
            )
            name = min(gaps, key=len)[0]
            omissions.append((first, name, mask & ~given[name]))
            is_kept &= ~mask | given[name]
            if not is_kept.any():
                remedy = append_unparsed_hint(Message("Fill it in."), table.run)
                table.reject_points(
                    "no-complete-point", mask, name, Message("there is no value, and so no complete point."), remedy
                )
    for _, name, mask in sorted(omissions):
        cause = Message("left out, because {name} is missing.", name=calculator.protocol.get_identifier(name))
        table.add_warning("incomplete-row", cause, mask)
    return table if is_kept.all() else table.select(np.flatnonzero(is_kept))


def append_unparsed_hint(remedy: str, run: Run) -> Message:
    """Append to `remedy` the warnings of unparsed columns and damaged lines, which may hold the missing input."""
    hints = [warning.message for warning in run.warnings if warning.code.startswith(("unused", "damaged"))]
    return join_messages(filter(None, [remedy, *hints[:3]]), "\n")


def describe_missing_inputs(protocol: CompiledProtocol, name: str, missing_names: Iterable[str]) -> Message:
    missing = join_messages(map(protocol.get_identifier, dict.fromkeys(missing_names)))
    return Message("{name} cannot be computed without {missing}.", name=protocol.get_identifier(name), missing=missing)


def _iter_requirements(calculator: Calculator) -> Iterator[InputRequirement]:
    for name, definition in calculator.protocol.required_inputs.items():
        mask = calculator.evaluate_condition(definition.when)
        if not (mask.any() or definition.optional):
            continue
        alternatives = [_expand_alternative(calculator, entries) for entries in definition.list_alternatives(name)]
        if definition.optional:
            mask &= _get_optional_input_mask(calculator.table, [names[0] for names in alternatives], definition.absent)
        yield InputRequirement(
            definition.title or calculator.protocol.get_identifier(name).title_message,
            alternatives,
            mask,
            len(alternatives) - len(definition.otherwise) if definition.exclusive else 0,
            f"zero-{name}" if definition.zero == "skip" else "",
            definition.zero_reading_when,
        )


def _get_given_mask(table: EvaluationTable, name: str) -> Mask:
    """Return the points that give `name`. A choice also counts as given by its default."""
    return table.get_choice_values(name) != "" if name in table.run.protocol.choices else table.get_given_mask(name)


def _expand_alternative(calculator: Calculator, entries: Sequence[str]) -> list[str]:
    """Expand h_i to as many members as the longest family in `entries` has, and last(h_i) to one member."""
    count = max([1, *(len(calculator.get_member_names(entry)) for entry in entries)])
    names = []
    for entry in entries:
        if calculator.protocol.is_family(entry):
            names += [f"{entry.removesuffix(FAMILY_SUFFIX)}_{number}" for number in range(1, count + 1)]
        else:
            names.append(calculator.expand_formula(entry).name.replace(FAMILY_SUFFIX, "_2") if "(" in entry else entry)
    return names


def _get_optional_input_mask(table: EvaluationTable, names: Sequence[str], absent: ConditionalMessage | None) -> Mask:
    """Return the points that need an optional input: all of them, if any point has one of `names`.

    Without an `absent` message, a group of repeats in which no point has it is exempt, as one of several fittings is.
    """
    has_input = np.array([_get_given_mask(table, name) for name in names]).any(axis=0)
    if absent and not has_input.any():
        _report_absent_input(table, names, absent)
    if absent or not has_input.any():
        return np.full(len(table), has_input.any())
    groups = Groups({}, {name: table.get_tag_values(name) for name in ("label", *table.run.protocol.choices)})
    return np.asarray(groups.has_any_point(has_input) | (groups.counts == 1))[groups.group_indices]


def _report_absent_input(table: EvaluationTable, names: Sequence[str], absent: ConditionalMessage) -> None:
    """State that the run has none of `names`, with a critical warning if an unparsed column may be one of them."""
    table.add_assumption(absent.message)
    table.notes.banners.append(absent.message)
    dimensions = {"", *map(table.run.protocol.get_dimension, names)}
    headers = [f'"{header}"' for header, dimension in table.run.unparsed_columns.items() if dimension in dimensions]
    if headers:
        unparsed = Message("These columns were not understood: {headings}.", headings=", ".join(headers[:6]))
        table.add_warning(
            absent.code,
            join_messages([absent.message, unparsed], " "),
            remedy=absent.remedy,
            fixes=absent.build_fixes(),
            alternatives=absent.build_alternatives(),
            critical=True,
        )


def _apply_zero_rows(calculator: Calculator, requirement: InputRequirement) -> Mask:
    """Return the points in which the input is zero, after subtracting their readings from the other points."""
    table = calculator.table
    title = requirement.title
    values = np.array([table.get_nominal_values(names[0]) for names in requirement.alternatives])
    is_zero: Mask = requirement.mask & (values == 0).any(axis=0) & ~(values > 0).any(axis=0)
    if is_zero.all():
        cause = Message("the {title} is zero.", title=title)
        table.reject_points("all-points-zero", is_zero, "", cause, Message("Check the value and its unit."))
    if is_zero.any():
        is_zero_reading = is_zero & calculator.evaluate_condition(requirement.zero_reading_when)
        is_subtracted = subtract_zero_rows(table, is_zero_reading, requirement.mask & ~is_zero)
        cause = Message("left out, as the {title} is zero. It gives no zero offset to subtract.", title=title)
        table.add_warning(requirement.zero_warning_code, cause, is_zero & ~(is_zero_reading & is_subtracted))
    return is_zero


def _reject_missing_inputs(table: EvaluationTable, requirements: Sequence[InputRequirement]) -> None:
    """Raise one InputError for all the inputs that no point has."""
    protocol = table.run.protocol
    errors = []
    available_names = {*table.values, *(name for name in protocol.tags if _get_given_mask(table, name).any())}
    for requirement in requirements:
        if not find_missing_names(requirement.alternatives, available_names):
            continue
        readable = [
            names
            for names in requirement.alternatives
            if all(name in protocol.tags or protocol.has_reading(name) for name in names)
        ] or requirement.alternatives
        is_started = any(names[0] in available_names for names in readable)
        for name in find_missing_names(readable, available_names):
            errors.append(
                _create_missing_input_error(table.run, name, requirement.title, [] if is_started else readable)
            )
            available_names.add(name)
    if errors:
        raise combine_errors(errors).with_hint(append_unparsed_hint("", table.run), separator="\n")


def _create_missing_input_error(run: Run, name: str, title: str, alternatives: Sequence[Sequence[str]]) -> InputError:
    """Create the error for the missing `name`. With several `alternatives`, it lists them all under `title`."""
    protocol = run.protocol
    fixes = _suggest_input_fixes(run, name)
    if len(alternatives) > 1:
        cause = Message("nothing gives the {title}.", title=title)
        options = join_messages(
            (join_messages(map(protocol.get_identifier, names), " + ") for names in alternatives), "; "
        )
        remedy = Message("Add one of these to the file, or give its value: {alternatives}.", alternatives=options)
    else:
        title = protocol.get_identifier(name).title_message
        cause = Message("{name} is missing.", name=Identifier(f"{name} ({title})", title))
        remedy = Message("Add it to the file, or give its value.")
        if name in protocol.choices:
            options = join_messages(Identifier(*option) for option in protocol.choices[name].options.items())
            remedy = join_messages([remedy, Message("Use one of: {names}.", names=options)], " ")
    return InputError("missing-input", cause, remedy, Location(run.source), fixes[:1], alternatives=fixes[1:])


def _suggest_input_fixes(run: Run, name: str) -> list[Fix]:
    """List the ways to supply `name`, the most likely first."""
    if name in run.protocol.choices:
        return [SetValue(name, next(iter(run.protocol.choices[name].options)))]
    quantity = run.protocol.get_quantity(name)
    set_value = SetValue(name, unit=quantity.unit.symbol)
    if quantity.geometry or quantity.whole or quantity.dimension in _CONSTANT_DIMENSIONS:
        return [set_value]
    headers = [header for header, dimension in run.unparsed_columns.items() if dimension == quantity.dimension]
    if 0 < len(headers) <= _MAX_CANDIDATE_COLUMN_COUNT:
        return [MapColumn(headers[0], name), set_value]
    return [MapColumn(PLACEHOLDER, name, quantity.unit.symbol or "1"), set_value]


def _reject_conflicting_inputs(
    table: EvaluationTable, requirement: InputRequirement, complete_masks: Iterable[tuple[Sequence[str], Mask]]
) -> None:
    """Reject a point that has two exclusive alternatives. An operand of a run formula conflicts with nothing."""
    run = table.run
    exclusive = requirement.alternatives[: requirement.exclusive_count]
    operands = {*derivation.inputs for derivation in table.derivations if derivation.is_run_formula}
    candidates = [(names[0], mask) for names, mask in complete_masks if names in exclusive and names[0] not in operands]
    for (first, first_mask), (second, second_mask) in combinations(candidates, 2):
        if first != second and (first_mask & second_mask).any():
            name = first if first in run.columns else second
            fix = IgnoreColumn((run.columns[name].heading if name in run.columns else "") or name)
            raise InputError(
                "conflicting-inputs",
                "both {first} and {second} give the {title}.",
                "Keep one, and ignore the other's column.",
                table.get_location(first_mask & second_mask),
                [fix],
                first=run.protocol.get_identifier(first),
                second=run.protocol.get_identifier(second),
                title=requirement.title,
            )
