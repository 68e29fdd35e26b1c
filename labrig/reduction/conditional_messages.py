"""Apply a protocol's refusals, warnings and assumptions to a table."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Severity
from labrig.core.fixes import PLACEHOLDER, MapColumn
from labrig.core.messages import FormattedNumber, Message, join_messages
from labrig.formula.parser import parse_condition
from labrig.model.quantities import Quantity, split_member_name
from labrig.model.units import parse_any_unit, parse_unit
from labrig.protocol.schema import PLACEHOLDER_PATTERN, ConditionalMessage
from labrig.reduction.calculator import Calculator
from labrig.runs.run import Column, Run
from labrig.uncertainty.rounding import round_to_uncertainty
from labrig.uncertainty.sources import Mask

_MAX_SUGGESTED_COLUMN_COUNT = 20


def apply_refusals(calculator: Calculator, *, resolved_only: bool = False) -> None:
    """Raise one InputError with every refusal that applies. `resolved_only` skips those that need more columns."""

    def is_resolved(refusal: ConditionalMessage) -> bool:
        names = parse_condition(refusal.when).names if refusal.when else []
        return not refusal.unused and all(map(calculator.is_resolved, names))

    refusals = {
        name: each for name, each in calculator.protocol.refusals.items() if not resolved_only or is_resolved(each)
    }
    errors = [
        replace(error, location=calculator.table.get_location(mask, refusal.at))
        for refusal, error, mask in iter_diagnostics(refusals, calculator)
    ]
    if errors:
        raise InputError.from_diagnostics(errors)


def add_conditional_messages(calculator: Calculator, result_names: Iterable[str]) -> None:
    """Add the assumptions that the results depend on, and the protocol's warnings that apply."""
    table = calculator.table
    protocol = calculator.protocol
    relevant_names = table.notes.used_names.union(result_names)
    for derivation in table.derivations:
        if derivation.name in relevant_names:
            table.add_assumption(derivation.assumption)
    for _, assumption, _ in iter_diagnostics(protocol.assumptions, calculator):
        table.add_assumption(assumption.cause)
    for definition, warning, mask in iter_diagnostics(protocol.warnings, calculator):
        table.add_diagnostic(warning, None if definition.whole_run else mask)


def iter_diagnostics(
    definitions: Mapping[str, ConditionalMessage],
    calculator: Calculator,
    parameters: Mapping[str, Quantity] = frozendict(),
) -> Iterator[tuple[ConditionalMessage, Diagnostic, Mask]]:
    """Yield each of `definitions` that applies to any point, with its diagnostic (without location) and its points."""
    for name, definition in definitions.items():
        if (
            _are_column_conditions_met(definition, calculator)
            and (mask := calculator.evaluate_condition(definition.when)).any()
        ):
            cause = format_conditional_message(definition, calculator, mask, parameters)
            alternatives = (
                *definition.build_alternatives(),
                *_suggest_labels(calculator.table.run, definition.label_each),
            )
            diagnostic = Diagnostic(
                definition.code or name,
                cause,
                definition.remedy,
                fixes=tuple(definition.build_fixes()),
                alternatives=alternatives,
                severity=Severity.CRITICAL_WARNING if definition.first else Severity.WARNING,
            )
            yield definition, diagnostic, mask


def format_conditional_message(
    definition: ConditionalMessage,
    calculator: Calculator,
    mask: Mask,
    parameters: Mapping[str, Quantity] = frozendict(),
) -> Message:
    """Fill the placeholders of `definition.message` from the first point in `mask`. A fit supplies `parameters`."""
    table = calculator.table
    protocol = calculator.protocol
    point_index = int(mask.argmax())

    def format_placeholder(name: str) -> str:
        if name in protocol.tags:
            return table.get_tag_values(name)[point_index]
        calculator.ensure_computed(name)
        value = float(table.get_nominal_values(name)[point_index])
        if np.isnan(value):
            return "–"
        quantity = parameters.get(name) or (protocol.has_quantity(name) and protocol.get_quantity(name))
        unit = quantity.unit if quantity else parse_any_unit("")
        number = FormattedNumber(round_to_uncertainty(unit.from_si(value), digits=4))
        return join_messages([number, unit.localizable_symbol], " ") if unit.symbol else number

    names = PLACEHOLDER_PATTERN.findall(definition.message)
    return Message(str(definition.message), **{name: format_placeholder(name) for name in names})


def _are_column_conditions_met(definition: ConditionalMessage, calculator: Calculator) -> bool:
    """Check the conditions `unused` and `written_in` of `definition`."""
    run = calculator.table.run
    # The recorder's trial of one point has no source, and cannot know which readings the other points use.
    if definition.unused and (not run.source or calculator.table.notes.used_names.intersection(definition.unused)):
        return False
    return all(
        any(
            math.isclose(column.unit.scale, parse_unit(symbol, column.unit.dimension).scale)
            for column in _get_family_columns(run, name).values()
            for symbol in symbols
        )
        for name, symbols in definition.written_in.items()
    )


def _get_family_columns(run: Run, family: str) -> dict[str, Column]:
    return {name: column for name, column in run.columns.items() if family in (name, split_member_name(name)[0])}


def _suggest_labels(run: Run, family: str) -> list[MapColumn]:
    """List the fixes that make each numbered column of `family` a point with its own label."""
    return [
        MapColumn(column.heading or PLACEHOLDER, family, column.unit.symbol or "1", name)
        for name, column in _get_family_columns(run, family).items()
        if name != family
    ][:_MAX_SUGGESTED_COLUMN_COUNT]
