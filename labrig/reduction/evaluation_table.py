"""The table that a reduction fills in: one row per point, one column per quantity, and each column's derivation."""

from collections import UserDict
from collections.abc import Callable, Collection, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
from numpy.typing import NDArray

from labrig.core.diagnostics import Diagnostic, InputError, Location, Severity
from labrig.core.fixes import Fix
from labrig.core.messages import Message, join_messages
from labrig.formula.tree import Formula
from labrig.model.quantities import split_member_name
from labrig.model.units import Unit
from labrig.reduction.choices import resolve_choice
from labrig.runs.run import Run
from labrig.uncertainty.second_order import SecondOrderErrors
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, concatenate, create_exact, select_where

_MAX_LISTED_ROW_COUNT = 5
_MAX_MAGNITUDE = 1e100  # above this, a variance could overflow
_SECOND_ORDER_ERRORS = SecondOrderErrors(
    lambda source: Message("{source}, second order", source=source.title or source.name)
)


@dataclass(frozen=True, slots=True)
class Derivation:
    """How the quantity `name` was computed for the points in `mask`: by `formula`, or as `explanation` describes."""

    name: str
    mask: Mask
    inputs: Sequence[str]
    formula: Formula | None = None
    explanation: str = ""
    assumption: str = ""
    is_run_formula: bool = False  # the result of a run formula counts as a reading


@dataclass(eq=False, repr=False)
class EvaluationNotes:
    """The state that all the tables of one reduction share."""

    warnings: list[Diagnostic] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    banners: list[str] = field(default_factory=list)  # notices for the first page of a report
    used_names: set[str] = field(default_factory=set)
    zero_corrected_names: set[str] = field(default_factory=set)
    names_without_uncertainty: list[str] = field(default_factory=list)  # readings with no ± and no instrument
    choices: dict[str, NDArray[np.str_]] = field(default_factory=dict)  # the resolved option of each row of the run


@dataclass(eq=False, repr=False)
class EvaluationTable:
    """The quantities of a run's points. Copies and selections share `notes` with the original."""

    run: Run
    row_indices: Indices  # the row of the run for each point
    values: MutableMapping[str, Uncertain]  # NaN where a quantity does not apply
    derivations: list[Derivation] = field(default_factory=list)
    notes: EvaluationNotes = field(default_factory=EvaluationNotes)

    def __len__(self) -> int:
        return len(self.row_indices)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __getitem__(self, name: str) -> Uncertain:
        """Return the column `name`, and record that a result depends on it."""
        self.notes.used_names.add(name)
        return self.get_column(name)

    def get_column(self, name: str) -> Uncertain:
        """Return the column `name`, or NaN for every point if the table has no such column."""
        return self.values[name] if name in self else create_exact(np.full(len(self), np.nan))

    def get_nominal_values(self, name: str) -> Array:
        return self.get_column(name).value

    def get_unit(self, name: str) -> Unit:
        """Return the unit in which `name` was read, or else the display unit of its quantity."""
        return (self.run.columns.get(name) or self.run.protocol.get_quantity(name)).unit

    def get_present_mask(self, *names: str) -> Mask:
        """Return the points that have a value for every one of `names`."""
        return ~np.isnan(sum(map(self.get_nominal_values, names), np.zeros(len(self))))

    def get_given_mask(self, name: str) -> Mask:
        """Return the points for which the run itself, and not a derivation rule, gives the quantity or tag `name`."""
        if name in self.run.tags:
            return np.array(self.get_tag_values(name), bool)
        mask = self.get_present_mask(name)
        for derivation in self.derivations:
            if derivation.name == name and not derivation.is_run_formula:
                mask &= ~derivation.mask
        return mask

    def get_tag_values(self, name: str) -> list[str]:
        tags = self.run.tags.get(name)
        return [tags[row_index] for row_index in self.row_indices.tolist()] if tags else [""] * len(self)

    def get_choice_values(self, name: str) -> NDArray[np.str_]:
        """Return each point's option of the choice `name`, such as "air" for `fluid`. Other tags give their text."""
        if name not in self.notes.choices:
            self.notes.choices[name], assumptions = resolve_choice(self.run, name)
            self.notes.assumptions += assumptions
        return self.notes.choices[name][self.row_indices]

    def get_member_names(self, name: str) -> list[str]:
        """Return name_1 … name_N, or no names if a run formula has combined them into `name`. Reject a gap."""
        if any(step.is_run_formula and step.name == name and f"{name}_1" in step.inputs for step in self.derivations):
            return []
        numbers = sorted(number for family, number in map(split_member_name, self.values) if number and family == name)
        for expected, number in enumerate(numbers, 1):
            if number != expected:
                present, missing = (self.run.protocol.get_identifier(f"{name}_{each}") for each in (number, expected))
                raise InputError(
                    "member-number-gap",
                    "there is {present} but no {missing}.",
                    "Number them from 1, in the direction of flow.",
                    Location(self.run.source),
                    present=present,
                    missing=missing,
                )
        return [f"{name}_{number}" for number in numbers]

    def copy(self) -> Self:
        return replace(self, values=dict(self.values), derivations=list(self.derivations))

    def select(self, point_indices: Indices) -> Self:
        values = {name: value[point_indices] for name, value in self.values.items()}
        derivations = [replace(step, mask=step.mask[point_indices]) for step in self.derivations]
        return replace(self, row_indices=self.row_indices[point_indices], values=values, derivations=derivations)

    def fill_missing(
        self, name: str, value: Uncertain, explanation: str, *inputs: str, mask: Mask | bool = True
    ) -> None:
        """Assign `value` to the points in `mask` that have no `name`, with `explanation` in place of a formula."""
        missing_mask = ~self.get_present_mask(name) & ~np.isnan(value.value) & mask
        if missing_mask.any():
            self.apply_derivation(Derivation(name, missing_mask, inputs, explanation=explanation), value)

    def apply_derivation(self, derivation: Derivation, value: Uncertain) -> None:
        """Store `value` for the points in `derivation.mask`. Reject NaN and overflow."""
        invalid_mask = derivation.mask & ~(np.abs(value.value) < _MAX_MAGNITUDE)
        if invalid_mask.any():
            name, *inputs = map(self.run.protocol.get_identifier, (derivation.name, *derivation.inputs))
            operands = join_messages(inputs) or Message("its formula")
            cause = Message("{name} cannot be computed from {inputs}.", name=name, inputs=operands)
            if not np.isnan(value.value[invalid_mask.argmax()]):
                cause = join_messages([cause, Message("It overflows, or divides by zero.")], " ")
            self.reject_points(
                "not-computable", invalid_mask, "", cause, Message("Check those values and their units.")
            )
        self.values[derivation.name] = select_where(derivation.mask, value, self.get_column(derivation.name))
        self.derivations.append(derivation)

    def correct_second_order(
        self, columns: dict[str, Uncertain], reported_names: Collection[str]
    ) -> dict[str, Uncertain]:
        """Return `columns` with their second-order errors. Add an assumption if any of `reported_names` has some."""
        corrected = _SECOND_ORDER_ERRORS.correct_results(columns)
        if names := join_messages(
            self.run.protocol.get_identifier(name) for name in corrected if name in reported_names
        ):
            self.add_assumption(
                Message("Near a zero derivative, second-order errors are included: {names}.", names=names)
            )
        return columns | corrected

    def add_assumption(self, assumption: str) -> None:
        if assumption and assumption not in self.notes.assumptions:
            self.notes.assumptions.append(assumption)

    def add_warning(
        self,
        code: str,
        cause: str,
        mask: Mask | None = None,
        *,
        remedy: str = "",
        fixes: Sequence[Fix] = (),
        alternatives: Sequence[Fix] = (),
        critical: bool = False,
    ) -> None:
        """Add a warning about the points in `mask`, or about the whole run if `mask` is None."""
        severity = Severity.CRITICAL_WARNING if critical else Severity.WARNING
        warning = Diagnostic(code, cause, remedy, fixes=(*fixes,), alternatives=(*alternatives,), severity=severity)
        self.add_diagnostic(warning, mask)

    def add_diagnostic(self, warning: Diagnostic, mask: Mask | None = None) -> None:
        """Add `warning` with the location of the points in `mask`. Skip a duplicate, and a `mask` with no points."""
        if mask is not None:
            if not mask.any():
                return
            single_row = replace(self.get_location(mask), file="")
            location = single_row if mask.sum() == 1 else Location(details=(self.format_row_names(mask),))
            warning = replace(warning, location=location)
        if warning not in self.notes.warnings:
            self.notes.warnings.append(warning)

    def reject_points(self, code: str, mask: Mask, name: str, cause: str, remedy: str) -> None:
        """Raise an InputError at the column `name` of the first point in `mask`, if there is such a point."""
        if mask.any():
            raise InputError(code, cause, remedy, self.get_location(mask, name))

    def get_location(self, mask: Mask, name: str = "") -> Location:
        """Return the location of the first point in `mask`, in the column `name` if that is given."""
        return self.run.get_location(int(self.row_indices[mask.argmax()]), name)

    def format_row_names(self, mask: Mask) -> Message:
        return format_row_list(self.row_indices[mask].tolist(), self.run.format_row_name, _MAX_LISTED_ROW_COUNT)


class StackedEvaluationTable(EvaluationTable):
    """A read-only view of the points of several tables, one table after another."""

    def __init__(self, tables: Sequence[EvaluationTable]) -> None:
        self.tables = tables
        columns = _StackedColumns({name: tables for table in tables for name in table.values})
        super().__init__(tables[0].run, np.concatenate([table.row_indices for table in tables]), columns)

    @override
    def get_given_mask(self, name: str) -> Mask:
        return np.concatenate([table.get_given_mask(name) for table in self.tables])

    @override
    def get_tag_values(self, name: str) -> list[str]:
        return [*table.get_tag_values(name) for table in self.tables]

    @override
    def get_choice_values(self, name: str) -> NDArray[np.str_]:
        return np.concatenate([table.get_choice_values(name) for table in self.tables])

    @cached_property
    def point_runs(self) -> list[Run]:
        """The run of each point."""
        return [table.run for table in self.tables for _ in table.row_indices]


class _StackedColumns(UserDict[str, Any]):
    """Holds the source tables under each name, and replaces them with the concatenated column on first access."""

    @override
    def __getitem__(self, name: str) -> Any:
        if not isinstance(self.data[name], Uncertain):
            self.data[name] = concatenate([table.get_column(name) for table in self.data[name]])
        return self.data[name]


@dataclass(frozen=True, slots=True)
class EvaluatedRun:
    """The completed tables of a run. `repeats` is `points`, except that it has one row for a whole series of laps."""

    points: EvaluationTable
    repeats: EvaluationTable
    repeat_point_counts: Indices | None = None

    @property
    def tables(self) -> list[EvaluationTable]:
        """The distinct tables."""
        return list(dict.fromkeys([self.points, self.repeats]))

    @property
    def repeat_indices(self) -> Indices:
        """The index in `repeats` of each point."""
        return self.repeats.row_indices.searchsorted(self.points.row_indices)


def create_aggregate_table(run: Run, values: Mapping[str, Uncertain], row_count: int) -> EvaluationTable:
    """Create a table of `values` that belong to no single row of `run`, such as group means."""
    return EvaluationTable(run, np.zeros(row_count, np.intp), dict(values))


def mask_values(column: Uncertain, mask: Mask) -> Uncertain:
    """Return `column` with NaN outside `mask`."""
    return select_where(mask, column, create_exact(np.full(len(mask), np.nan)))


def format_row_list(indices: Sequence[int], format_row: Callable[[int], Message], max_count: int) -> Message:
    """Format the first `max_count` of `indices` with `format_row`, followed by the count of the others."""
    if len(indices) == 1:
        return format_row(indices[0])
    rows = join_messages(map(format_row, indices[:max_count]))
    omitted_count = len(indices) - max_count
    return Message("{rows} and {count} more", rows=rows, count=omitted_count) if omitted_count > 0 else rows
