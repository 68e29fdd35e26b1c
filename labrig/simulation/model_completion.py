"""Guessing the values that a `[simulation]` table omits, so that any protocol can be tried without a rig.

A reading that a reference depends on is solved to satisfy it. The others get values within the references' ranges.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from random import Random

import numpy as np

from labrig.core.diagnostics import InputError, Location
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.model.quantities import Quantity
from labrig.model.values import Value
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.schema import DerivationRule, Step
from labrig.protocol.simulation_model import ReadingEquation, SimulationModel
from labrig.protocol.steps import FAMILY_WILDCARD
from labrig.simulation.trial_evaluation import PlainValues
from labrig.simulation.virtual_rig import VirtualRig, apply_overrides

_GUESS_ATTEMPT_COUNT = 40
_ERROR_PENALTY = 100  # of an impossible point, relative to one that only gets a warning
_TYPICAL_SI_VALUES = {
    "length": 0.05,
    "area": 0.01,
    "flow": 1e-3,
    "time": 30.0,
    "pressure": 1e3,
    "angle": math.pi / 4,
    "temperature": 20.0,
    "density": 1e3,
    "viscosity": 1e-3,
    "fraction": 0.4,
    "rotational speed": 150.0,
}


def complete_model(model: SimulationModel, steps: Sequence[Step], overrides: PlainValues) -> SimulationModel:
    """Return `model` with a guess for each reading that `steps` need and that neither it nor `overrides` define."""

    def build_rig(candidate: SimulationModel) -> VirtualRig:
        points = [candidate.rig_settings | case | point for case in candidate.cases for point in candidate.sweep]
        return VirtualRig(candidate, [apply_overrides(point, overrides, steps) for point in points])

    read_names = [*step.read for step in steps]
    for name, choice in model.protocol.choices.items():
        is_set = any(name in point for point in (model.rig_settings, *model.cases, *model.sweep))
        is_replaced_by_cases = choice.open and any(model.cases)  # a simulated grid is none of the listed fittings
        if name in read_names and not is_set and not is_replaced_by_cases:
            model.rig_settings[name] = choice.default or next(iter(choice.options))
    is_constant = dict(_iter_unmodelled_readings(build_rig(model), steps))
    for name in read_names:  # the size of a family cannot be guessed
        if name.endswith(FAMILY_WILDCARD) and is_constant.pop(name.replace(FAMILY_WILDCARD, "_1"), None) is not None:
            model.unmodelled_names.append(name)
    if not model.marks and any(step.kind == "laps" for step in steps):
        model.unmodelled_names.append("marks")
    model.reading_equations = list(_iter_equations(model, [name for name in is_constant if not is_constant[name]]))
    solved_names = {equation.reading for equation in model.reading_equations}
    model.guessed_names = [name for name in is_constant if name not in solved_names]
    if not model.guessed_names:
        return model
    rng = Random(model.protocol.name)
    penalties = {}
    for attempt in range(_GUESS_ATTEMPT_COUNT):
        guess = _add_guessed_values(model, is_constant, rng, spread_decades=min(attempt / 10, 1.5))
        penalties[guess] = _compute_penalty(build_rig(guess))
        if not penalties[guess]:
            break
    return min(penalties, key=penalties.__getitem__)


def create_missing_model_error(names: Sequence[str], protocol_name: str = "") -> InputError:
    return InputError(
        "simulation-incomplete",
        "the simulator has no value for {names}.",
        'Under [simulation], give each a value in "rig", a range in "sweep", or a formula in "formulas".',
        Location(protocol_name),
        names=", ".join(names),
    )


def _iter_unmodelled_readings(rig: VirtualRig, steps: Sequence[Step]) -> Iterator[tuple[str, bool]]:
    """Yield each undefined reading, and whether it is read once. A volume is undefined only because its flow is."""
    protocol = rig.model.protocol
    formulas = rig.model.definition.formulas
    for step in steps:
        mask = rig.evaluate_condition(step.when)
        missing = [rig.find_missing_readings(names, mask) for names in step.reading_lists]
        if step.kind not in ("setup", "point") or not all(missing):
            continue
        for name in missing[0] if step.is_setup else _find_transitive_dependencies(missing[0], formulas):
            if name not in formulas and protocol.has_reading(name) and np.isnan(rig.get_true_values(name)).any():
                yield name, step.is_setup or protocol.get_quantity(name).geometry


def _find_transitive_dependencies(names: Iterable[str], rules: Mapping[str, Sequence[DerivationRule]]) -> list[str]:
    """Return `names` and all the names that their `rules` depend on."""
    queue = list(dict.fromkeys(names))
    for name in queue:
        for rule in (*rules.get(name, ()), *rules.get(name.rpartition("_")[0] + FAMILY_SUFFIX, ())):
            queue += [operand for operand in rule.operands if operand not in queue]
    return queue


def _iter_equations(model: SimulationModel, varying_names: Sequence[str]) -> Iterator[ReadingEquation]:
    """Yield for each result with a true value or a reference an equation for the last reading that it depends on."""
    protocol = model.protocol
    formulas = model.definition.formulas
    true_rules = {
        name: rules
        for name, rules in formulas.items()
        if name in protocol.derivation_rules and not protocol.has_reading(name) and not protocol.is_family(name)
    }
    for reference in protocol.references.values():
        if reference.formula and reference.quantity not in formulas:
            rule = DerivationRule(formula=reference.formula, when=reference.when)
            true_rules[reference.quantity] = (*true_rules.get(reference.quantity, ()), rule)
    fixed_names = set[str]()
    ranges = _collect_reference_ranges(protocol)
    for quantity, rules in true_rules.items():
        operands = [*rule.operands for rule in rules]
        inputs = _find_transitive_dependencies([quantity, *operands], protocol.derivation_rules)
        if free_names := [name for name in varying_names if name in inputs and name not in fixed_names]:
            direct_inputs = _find_transitive_dependencies([quantity], protocol.derivation_rules)
            reading = max(reversed(free_names), key=lambda name: (name in direct_inputs, name not in ranges))
            yield ReadingEquation(reading, quantity, rules)
            fixed_names.update(inputs)


def _collect_reference_ranges(protocol: CompiledProtocol) -> dict[str, tuple[float, float]]:
    references = reversed(protocol.references.values())
    return {name: bounds for reference in references for name, bounds in reference.ranges.items()}


def _add_guessed_values(
    model: SimulationModel, is_constant: Mapping[str, bool], rng: Random, spread_decades: float
) -> SimulationModel:
    """Copy `model` with random values that lie within `spread_decades` powers of ten of the typical ones."""
    guess = copy(model)
    ranges = _collect_reference_ranges(model.protocol)
    guess.rig_settings = dict(model.rig_settings)
    guess.sweep = list(map(dict, model.sweep))
    for name in model.guessed_names:
        quantity = model.protocol.get_quantity(name)
        low, high = _choose_value_range(quantity, ranges.get(name), 10 ** rng.uniform(-spread_decades, spread_decades))
        if is_constant[name]:
            guess.rig_settings[name] = _round_guess(math.sqrt(low * high), quantity)
            continue
        for point, value in zip(guess.sweep, np.linspace(low, high, len(guess.sweep)), strict=True):
            point[name] = _round_guess(float(value), quantity)
    return guess


def _choose_value_range(
    quantity: Quantity, valid_range: tuple[float, float] | None, factor: float
) -> tuple[float, float]:
    """Choose a threefold span about `factor` times the typical value, within the bounds and `valid_range`."""
    bounds = [(max(quantity.above, quantity.least, 0), quantity.most), *filter(None, [valid_range, quantity.usual])]
    minimum = 1.1 * max(low for low, _ in bounds)
    maximum = 0.9 * min(high for _, high in bounds)
    typical_value = factor * _TYPICAL_SI_VALUES.get(quantity.dimension, 4 * quantity.unit.scale)
    high = abs(min(max(1.8 * typical_value, 3 * minimum), maximum))
    return min(max(high / 3, minimum), high), high


def _round_guess(si_value: float, quantity: Quantity) -> Value:
    unit = quantity.unit
    return Value(
        max(round(si_value), 1) if quantity.whole else unit.to_si(float(f"{unit.from_si(si_value):.3g}")), unit
    )


def _compute_penalty(rig: VirtualRig) -> int:
    """Count the points that are unsolved or impossible, and with less weight those with a warning or out of range."""
    protocol = rig.model.protocol
    equations = rig.model.reading_equations
    solved_names = [equation.reading for equation in equations]
    errors = [np.isnan(rig.get_true_values(name)) for name in (*solved_names, *(item.quantity for item in equations))]
    errors += [rig.evaluate_condition(refusal.when) for refusal in protocol.refusals.values()]
    warnings = [rig.evaluate_condition(warning.when) for warning in protocol.warnings.values()]
    ranges = _collect_reference_ranges(protocol)
    for name in {*solved_names, *protocol.declared_results, *ranges}:
        quantity = protocol.get_quantity(name)
        values = rig.get_true_values(name)
        errors.append((values <= quantity.above) | (values < quantity.least) | (values > quantity.most))
        warnings += [(values < low) | (values > high) for low, high in filter(None, [ranges.get(name), quantity.usual])]
    return int(_ERROR_PENALTY * np.sum(errors) + np.sum(warnings))
