"""Evaluate a protocol's derivation rules on a table. Requesting a quantity computes all its dependencies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from labrig.core.diagnostics import InputError, Location
from labrig.core.messages import Message
from labrig.formula.parser import parse_condition, parse_formula
from labrig.formula.tree import FAMILY_SUFFIX, GROUP_FUNCTION_ARITIES, Formula, count_formula_members, expand_families
from labrig.model.quantities import split_member_name
from labrig.protocol.includes import describe_rig_formula
from labrig.protocol.schema import DerivationRule
from labrig.reduction.evaluation_table import Derivation, EvaluationTable
from labrig.reduction.group_functions import aggregate_groups
from labrig.reduction.grouping import assign_group_indices
from labrig.reduction.labels import build_point_labels, list_curve_abscissas
from labrig.runs.run import RunFormula
from labrig.uncertainty.sources import SQRT_3, Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, create_exact, create_measured

_PARTIAL_INPUT_OPERATIONS = {"mean", "u95", "covariance", *GROUP_FUNCTION_ARITIES}  # accept missing operands
_MAX_EVALUATION_ATTEMPTS = 100_000  # only a protocol with many dependency cycles reaches this


class CalculatorHooks:
    """The hooks of an Experiment that a Calculator calls. By default they do nothing."""

    # By quantity, a function that fills in its column before its derivation rules are tried.
    quantity_handlers: Mapping[str, Callable[[Calculator], None]] = {}

    def build_labels(self, table: EvaluationTable) -> list[str] | None:
        """Return the label of each point, or None for the default labels."""
        return None


@dataclass(eq=False, repr=False)
class Calculator:
    """Computes the columns of `table` on demand, by trying each quantity's derivation rules in order.

    Without `derivation_rules` and `run_formulas` it is read-only: it evaluates formulas and adds no column.
    """

    table: EvaluationTable
    experiment: CalculatorHooks = field(default_factory=CalculatorHooks)
    derivation_rules: Mapping[str, Sequence[DerivationRule]] = field(default_factory=dict)
    run_formulas: Sequence[RunFormula] = ()
    repeat_calculator: Calculator | None = None  # if the points are laps, the calculator of the whole series
    other_runs: Sequence[EvaluationTable] = ()  # in a study
    is_single_group: bool = False

    def __post_init__(self) -> None:
        self.protocol = self.table.run.protocol
        self._resolved_names: set[str] = set()
        self._in_progress_names: set[str] = set()
        self._cycle_count = self._attempt_count = 0

    @cached_property
    def labels(self) -> list[str]:
        self.ensure_computed(*self.protocol.group_by or (), *list_curve_abscissas(self.protocol))
        return self.experiment.build_labels(self.table) or build_point_labels(self.table)

    @cached_property
    def group_indices(self) -> Indices:
        return np.zeros(len(self.table), np.intp) if self.is_single_group else assign_group_indices(self.labels)

    def ensure_computed(self, *names: str) -> None:
        """Compute each of `names` for all the points that have no value for it and have the inputs of a rule."""
        for name in names:
            if name in self._in_progress_names:  # such as flow from velocity, and velocity from flow
                self._cycle_count += 1
            elif not self.is_resolved(name):
                previous_cycle_count = self._cycle_count
                self._in_progress_names.add(name)
                self._compute_quantity(name)
                self._in_progress_names.remove(name)
                if previous_cycle_count == self._cycle_count or not self._in_progress_names:
                    self._resolved_names.add(name)

    def is_resolved(self, name: str) -> bool:
        """Return whether the column `name` is final."""
        keys = (name, split_member_name(name)[0] + FAMILY_SUFFIX)
        has_rule = any(key in self.derivation_rules for key in keys) or name in self.experiment.quantity_handlers
        return name in self._resolved_names or not (has_rule or any(each.name == name for each in self.run_formulas))

    def get_member_names(self, name: str) -> list[str]:
        """Return h_1, h_2, … for the family h_i, and `[name]` for any other name."""
        count = self._count_members(name)
        if count is None:
            return [name]
        return [f"{name.removesuffix(FAMILY_SUFFIX)}_{number}" for number in range(1, count + 1)]

    def expand_formula(self, formula: Formula | str, member_number: int = 0) -> Formula:
        """Replace the families in `formula` with their members."""
        parsed = parse_formula(formula) if isinstance(formula, str) else formula
        return expand_families(parsed, self._count_members, member_number)

    def evaluate_condition(self, condition: Formula | str) -> Mask:
        """Return the points that meet `condition`, for any member if it names a family. An empty one is always met."""
        if isinstance(condition, str):
            return self.evaluate_condition(parse_condition(condition)) if condition else np.ones(len(self.table), bool)
        members = (self.expand_formula(condition, number) for number in self._get_member_numbers(condition))
        return np.array([self._evaluate_condition_node(member) for member in members]).any(axis=0)

    def evaluate_formula(self, formula: Formula) -> Uncertain:
        """Evaluate `formula` for each point. The result is NaN where an input is missing."""
        self.ensure_computed(*formula.names)
        operations: dict[str, Any] = {name: partial(self._aggregate, name) for name in GROUP_FUNCTION_ARITIES}
        operations |= {"u95": lambda column: create_exact(column.U95), "covariance": _compute_covariance}
        columns = {name: self.table.get_column(name) for name in formula.names}
        return self._broadcast(formula.evaluate(columns, operations))

    def evaluate_nominal(self, formula: Formula | str) -> Array:
        """Expand the families in `formula`, and return its nominal value for each point."""
        return self.evaluate_formula(self.expand_formula(formula)).value

    def evaluate_rules(self, rules: Sequence[DerivationRule]) -> Array:
        """Return for each point the nominal value of the first of `rules` that applies to it, or NaN."""
        values = np.full(len(self.table), np.nan)
        for rule in rules:
            mask = np.isnan(values) & self.evaluate_condition(rule.when)
            if mask.any():
                values[mask] = self.evaluate_nominal(rule.formula)[mask]
        return values

    def _compute_quantity(self, name: str) -> None:
        self._attempt_count += 1
        if self._attempt_count > _MAX_EVALUATION_ATTEMPTS:
            names = ", ".join(sorted(self._in_progress_names)[:10])
            raise InputError(
                "formula-cycle",
                "these formulas form a dependency cycle: {names}.",
                "Give one of them in terms of the readings.",
                Location(self.protocol.name),
                names=names,
            )
        for run_formula in self.run_formulas:
            if run_formula.name == name:
                mask = get_formula_mask(self.table, run_formula)
                self._apply_rule(name, self.expand_formula(run_formula.formula), mask)
        if name in self.experiment.quantity_handlers:
            self.experiment.quantity_handlers[name](self)
        rules = self._iter_rules(name)
        while not self.table.get_present_mask(name).all() and (candidate := next(rules, None)):
            rule, formula, condition = candidate
            self._apply_rule(name, formula, True, rule, condition)

    def _iter_rules(self, name: str) -> Iterator[tuple[DerivationRule, Formula, Formula | None]]:
        """Yield each rule for `name` with its expanded formula and condition.

        A rule for a single quantity that refers to h_i is yielded once for each member of h.
        """
        family, member_number = split_member_name(name)
        numbers_by_key = {name: 0, family + FAMILY_SUFFIX: member_number} if member_number else {name: 0}
        if self.protocol.is_family(name) or not numbers_by_key.keys().isdisjoint(self.protocol.withheld):
            return
        for key, fixed_number in numbers_by_key.items():
            for rule in self.derivation_rules.get(key, ()):
                formula = parse_formula(rule.formula)
                condition = parse_condition(rule.when) if rule.when else None
                numbers = max(map(self._get_member_numbers, [formula, condition or formula]), key=max)
                for number in [fixed_number] if fixed_number else numbers:
                    yield (
                        rule,
                        self.expand_formula(formula, number),
                        condition and self.expand_formula(condition, number),
                    )

    def _apply_rule(
        self,
        name: str,
        formula: Formula,
        scope: Mask | bool,
        rule: DerivationRule | None = None,
        condition: Formula | None = None,
    ) -> None:
        """Evaluate `formula` for the points in `scope` that have no `name`. `rule` is None for a run formula.

        Final columns are checked first, so that a rule which cannot apply computes and assumes nothing.
        """
        table = self.table
        accepts_missing = not formula.ops.isdisjoint(_PARTIAL_INPUT_OPERATIONS)
        required_names = [] if accepts_missing else formula.names
        mask = scope & ~table.get_present_mask(name) & table.get_present_mask(*filter(self.is_resolved, required_names))
        if condition and mask.any():
            mask &= self._evaluate_condition_node(condition)
        for required_name in required_names:
            if mask.any():
                self.ensure_computed(required_name)
                mask &= table.get_present_mask(required_name)
        if not mask.any():
            return
        value = self.evaluate_formula(formula)
        if accepts_missing:  # NaN is an error only for a mean that has all its operands
            mask &= ~np.isnan(value.value) | (table.get_present_mask(*formula.names) & ("mean" in formula.ops))
        if mask.any():
            table.notes.used_names.update(formula.names)
            value = value + self._build_rule_error(name, rule) if rule and rule.limit else value
            table.apply_derivation(_build_derivation(name, mask, formula, rule), value)

    def _build_rule_error(self, name: str, rule: DerivationRule) -> Uncertain:
        """Build the error of the method itself from `rule.limit`."""
        identifier = self.protocol.get_identifier(name)
        title = rule.limit_title or Message("{name}: assumed", name=identifier)
        remedy = rule.limit_remedy or Message("the measurement of {name}", name=identifier)
        u = np.abs(self.evaluate_nominal(rule.limit)) / SQRT_3
        return create_measured(np.zeros(len(u)), u, ErrorSource(f"{name}:assumed", title=title, remedy=remedy))

    def _evaluate_condition_node(self, condition: Formula) -> Mask:
        """Evaluate an expanded condition. `and` and `or` short-circuit, since an operand may compute new columns."""
        left = condition.args[0]
        right = condition.args[-1]
        match condition.op:
            case "logical_and":
                mask = self._evaluate_condition_node(left)
                return mask & self._evaluate_condition_node(right) if mask.any() else mask
            case "logical_or":
                mask = self._evaluate_condition_node(left)
                return mask if mask.all() else mask | self._evaluate_condition_node(right)
            case "logical_not":
                return ~self._evaluate_condition_node(left)
            case "given":
                return self.table.get_given_mask(left.name)
        if right.op == "text":
            return np.asarray(condition.operation(self.table.get_choice_values(left.name), right.text))
        return np.asarray(condition.operation(self.evaluate_formula(left).value, self.evaluate_formula(right).value))

    def _aggregate(self, function_name: str, *operands: Uncertain | float | Formula) -> Uncertain:
        """Call a group function. An optional last operand is the condition that selects the points."""
        columns = [self._broadcast(operand) for operand in operands if not isinstance(operand, Formula)]
        condition = operands[-1] if isinstance(operands[-1], Formula) else ""
        return aggregate_groups(function_name, columns, self.group_indices, self.evaluate_condition(condition))

    def _broadcast(self, value: Uncertain | float) -> Uncertain:
        return value if isinstance(value, Uncertain) else create_exact(np.full(len(self.table), value))

    def _count_members(self, name: str) -> int | None:
        """Count the members of the family `name`, such as h_i. Return None if `name` is not a family."""
        if not self.protocol.is_family(name):
            return None
        family = name.removesuffix(FAMILY_SUFFIX)
        counts = [
            count_formula_members(parse_formula(rule.formula), self._count_members) or 0
            for rule in self.derivation_rules.get(name, ())
        ]
        # A formula for dp replaces dp_1, dp_2, …, unless it is computed from them, as dp = mean(dp_i) is.
        names = [each.name for each in self.run_formulas if each.name != family or name not in each.formula.names]
        if counts:
            names += self.table.run.columns
        counts += [number or 0 for stem, number in map(split_member_name, names) if stem == family]
        return max(counts) if counts else len(self.table.get_member_names(family))

    def _get_member_numbers(self, formula: Formula) -> range:
        """Return the member numbers that `formula` iterates over, or only 0 if it iterates over no family."""
        count = formula.iterated_families and count_formula_members(formula, self._count_members)
        return range(1, count + 1) if count else range(1)


def get_formula_mask(table: EvaluationTable, run_formula: RunFormula) -> Mask:
    """Return the points of `table` to which `run_formula` applies."""
    return np.ones(len(table), bool) if run_formula.rows is None else run_formula.rows[table.row_indices]


def _compute_covariance(first: Uncertain, second: Uncertain) -> Uncertain:
    """Compute the covariance from the variance of the sum. Scaling both to u = 1 avoids cancellation."""
    first_scaled, second_scaled = (column / np.where(column.u > 0, column.u, 1.0) for column in (first, second))
    return create_exact(first.u * second.u * ((first_scaled + second_scaled).u ** 2 - 2) / 2)


def _build_derivation(name: str, mask: Mask, formula: Formula, rule: DerivationRule | None) -> Derivation:
    create = partial(Derivation, name, mask, formula.names)
    if rule is None:
        return create(formula.inlined_formula, Message("the run's own formula"), is_run_formula=True)
    if rule.rig_formula:
        return create(formula.inlined_formula, describe_rig_formula(rule.rig_formula))
    if not formula.ops.isdisjoint(GROUP_FUNCTION_ARITIES):  # substituting one point's values would not reproduce it
        explanation = rule.why or Message("over the points of its group, as {formula}", formula=rule.formula)
        return create(None, explanation, rule.assume)
    if not formula.names:
        return create(None, rule.why or Message("not given, so assumed"), rule.assume)
    return create(formula.inlined_formula, rule.why, rule.assume)
