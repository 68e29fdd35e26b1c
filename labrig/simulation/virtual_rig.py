"""The true values of a simulated rig, computed from its protocol's `[simulation]` table."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from labrig.formula.parser import parse_formula
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.model.quantities import split_member_name
from labrig.model.units import get_si_unit
from labrig.model.values import Value
from labrig.protocol.schema import Step
from labrig.protocol.simulation_model import UNSTEADINESS_NAME, ReadingEquation, SimulationModel, SimulationSettings
from labrig.protocol.steps import FAMILY_WILDCARD, strip_family_wildcard
from labrig.reduction.calculator import Calculator
from labrig.simulation.trial_evaluation import PlainValues, create_trial_calculator
from labrig.uncertainty.sources import Array, Mask
from labrig.uncertainty.uncertain import create_exact

_MAX_MEMBER_COUNT = 1001
_ROOT_SCAN_GRID = np.logspace(-9, 7, 65)  # the values, in SI, among which a reading's equation is bracketed
_ROOT_REFINEMENT_COUNT = 4


class VirtualRig:
    """The true value of any quantity at each of `points`, which hold the operator's settings."""

    def __init__(
        self, model: SimulationModel, points: Sequence[SimulationSettings], unsteadiness_factor: float = 1.0
    ) -> None:
        self.model = model
        unsteadiness = {UNSTEADINESS_NAME: Value(unsteadiness_factor, get_si_unit("number"))}
        self.points = [point | unsteadiness for point in points]

    @np.errstate(all="ignore")
    def get_true_values(self, name: str) -> Array:
        """Return the values of `name`, with NaN at the points where the model does not define it."""
        self._calculator.ensure_computed(name)
        values = self._calculator.table.get_nominal_values(name)
        return np.where(np.isfinite(values), values, np.nan)

    def is_modelled(self, name: str) -> bool:
        """Return whether the model defines `name`, as opposed to a default that the protocol assumes."""
        formulas = self.model.definition.formulas
        family = split_member_name(name)[0] + FAMILY_SUFFIX
        return name in formulas or family in formulas or any(name in point for point in self.points)

    def get_tag_values(self, name: str) -> list[str]:
        """Return the label, or the option of the choice `name`, at each point."""
        return [str(point.get(name, "")) for point in self.points]

    @np.errstate(all="ignore")
    def evaluate_condition(self, condition: str) -> Mask:
        return self._calculator.evaluate_condition(condition)

    def get_member_names(self, name: str) -> list[str]:
        """Expand a family wildcard into the names of its members. Any other name is its own single member."""
        family = strip_family_wildcard(name)
        if family == name:
            return [name]
        counter = self.model.protocol.get_quantity(family).counted_by
        count = round(np.nan_to_num(self.get_true_values(counter)).max()) if counter else 0
        if not count:
            count = len(self._calculator.get_member_names(family + FAMILY_SUFFIX))
            while f"{family}_{count + 1}" in self.model.derivation_rules:
                count += 1
        return [f"{family}_{number}" for number in range(1, count + 1)]

    def list_readings(self, alternative: Iterable[str]) -> list[str]:
        """List the readings in a step's `alternative`, with each family expanded to at least its first member."""
        return [
            *(self.get_member_names(name) or [name.replace(FAMILY_WILDCARD, "_1")])
            for name in alternative
            if self.model.protocol.has_reading(strip_family_wildcard(name))
        ]

    def find_missing_readings(self, alternative: Iterable[str], point_mask: Mask) -> list[str]:
        """Find the readings in `alternative` for which the model has no value at some point in `point_mask`."""
        return [
            name for name in self.list_readings(alternative) if np.isnan(self.get_true_values(name)[point_mask]).any()
        ]

    @cached_property
    @np.errstate(all="ignore")
    def _calculator(self) -> Calculator:
        base = create_trial_calculator(self.model.protocol, self.points, self.model.derivation_rules)
        table = base.table

        def copy_calculator() -> Calculator:
            return Calculator(table.copy(), base.experiment, base.derivation_rules)

        for name, formula in self.model.definition.counters.items():
            calculator = copy_calculator()
            counts = np.nan_to_num(
                calculator.evaluate_nominal(calculator.expand_formula(parse_formula(formula)))
            ).round()
            for number in range(1, min(int(counts.max()), _MAX_MEMBER_COUNT) + 1):
                table.values[f"{name}_{number}"] = create_exact(np.where(number <= counts, number, np.nan))
        for equation in self.model.reading_equations:
            given = table.get_nominal_values(equation.reading)
            roots = _solve_reading_equation(copy_calculator(), equation)
            table.values[equation.reading] = create_exact(np.where(np.isnan(given), roots, given))
        return copy_calculator()


def apply_overrides(settings: SimulationSettings, overrides: PlainValues, steps: Iterable[Step]) -> SimulationSettings:
    """Apply the user's `overrides`. One also replaces the rest of its family, and a setup step's other alternatives."""
    families = {split_member_name(name)[0] for name in overrides}
    removed_names = set(overrides)
    for step in steps:
        alternatives = [set(map(strip_family_wildcard, names)) for names in step.reading_lists]
        selected = [names for names in alternatives if names and names <= families]
        if selected and step.kind == "setup":
            removed_names |= set().union(*alternatives) - selected[0]
    replaced_families = {
        split_member_name(name)[0]
        for name, value in overrides.items()
        if value is None or split_member_name(name)[1] == 1
    }
    kept = {
        name: value
        for name, value in settings.items()
        if name not in removed_names and split_member_name(name)[0] not in replaced_families
    }
    return kept | {name: value for name, value in overrides.items() if value is not None}


def _solve_reading_equation(calculator: Calculator, equation: ReadingEquation) -> Array:
    """Find the largest root of `equation` at each point by successively finer scans, or NaN if it has none."""
    indices = np.arange(len(calculator.table))
    protocol_rules = calculator.protocol.derivation_rules.get(equation.quantity, ())
    rules = {**calculator.derivation_rules, equation.quantity: protocol_rules}
    grid = np.tile(_ROOT_SCAN_GRID, (len(indices), 1))
    for _ in range(_ROOT_REFINEMENT_COUNT):
        scan = Calculator(calculator.table.select(indices.repeat(grid.shape[1])), calculator.experiment, rules)
        scan.table.values[equation.reading] = create_exact(grid.ravel())
        scan.ensure_computed(equation.quantity)
        residuals = scan.table.get_nominal_values(equation.quantity) - scan.evaluate_rules(equation.rules)
        residuals = residuals.reshape(grid.shape)
        crossings = residuals[:, :-1] * residuals[:, 1:] <= 0
        last_crossing = crossings.shape[1] - 1 - crossings[:, ::-1].argmax(axis=1)
        grid = np.linspace(grid[indices, last_crossing], grid[indices, last_crossing + 1], grid.shape[1], axis=1)
        grid[~crossings.any(axis=1)] = np.nan
    return np.asarray(grid.mean(axis=1))
