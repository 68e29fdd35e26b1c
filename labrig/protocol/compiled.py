"""CompiledProtocol: a protocol file merged with everything that it includes, and the facts that follow from it."""

import json
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from labrig.core.diagnostics import Diagnostic, InputError, format_name_suggestion
from labrig.core.files import list_built_in_names, validate_table
from labrig.core.messages import Identifier, Message
from labrig.formula.dimension_analysis import check_dimension, detect_unit_conversions
from labrig.formula.parser import parse_condition, parse_equation, parse_formula
from labrig.formula.tree import FAMILY_SUFFIX, Formula
from labrig.model.quantities import BUILT_IN_TAGS, Quantity, load_built_in_quantities, split_member_name
from labrig.protocol.includes import SHADOWED_PREFIX, find_shadowed_names, merge_file, resolve_include_order
from labrig.protocol.quantities import build_declared_quantity, find_quantity, require_quantity
from labrig.protocol.schema import (
    Calculation,
    DerivationRule,
    FitDefinition,
    InputDefinition,
    LapQuantities,
    ProtocolFile,
    ProtocolHeader,
    add_key_location,
)


class CompiledProtocol(ProtocolHeader, Calculation):
    """An immutable, hashable protocol. Each key of `Calculation` holds the merged value of all included files.

    Create one with `load_protocol` or `compile_protocol`. Equal files give the same object, so results are cached.
    """

    file: ProtocolFile  # the keys that the file itself states; a session stores these
    fingerprint: str  # `file` as JSON
    shadowed_names: frozenset[str]  # the file's own names that hide an included quantity or choice

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CompiledProtocol):
            return NotImplemented
        return (self.fingerprint, self.diagram) == (other.fingerprint, other.diagram)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @property
    def identifier(self) -> Identifier:
        return Identifier(self.name, self.title)

    @cached_property
    def include_order(self) -> list[str]:
        """The built-in protocols and parts that it depends on, the nearest first."""
        return list(dict.fromkeys(filter(None, [self.origin, *resolve_include_order(self.file.include)])))

    @property
    def is_built_in_or_copy(self) -> bool:
        return bool(self.origin) or self.name in self.file.include

    @cached_property
    def study_kind(self) -> str:
        """The kind of experiment. Only runs of one kind can form a study."""
        built_in_names = list_built_in_names("protocols")
        return self.study or next((name for name in self.include_order if name in built_in_names), "")

    @property
    def lap_quantities(self) -> LapQuantities:
        """The names of the readings of a "laps" step, even if the protocol has no table `[laps]`."""
        return self.laps or LapQuantities()

    @cached_property
    def known_quantities(self) -> dict[str, Quantity]:
        """Its readings and results, and the quantities that all protocols have in common."""
        quantities = dict(load_built_in_quantities())
        for name, declaration in self.own.items():
            base_quantity = None if name in self.shadowed_names else quantities.get(name)
            with add_key_location("own", name):
                quantities[name] = build_declared_quantity(name, declaration, base_quantity)
        foreign_names = [name for name in self.file.quantities if not find_quantity(name, quantities)]
        return quantities | {name: require_quantity(name, quantities) for name in foreign_names}

    @cached_property
    def family_names(self) -> frozenset[str]:
        """The names such as h_i, each of which stands for all members of a numbered family."""
        names = (name + FAMILY_SUFFIX for name, quantity in self.known_quantities.items() if quantity.numbered)
        return frozenset(names).difference(self.known_quantities)

    @cached_property
    def readings(self) -> dict[str, Quantity]:
        """The quantities that a run may hold, with a numbered family under its own name."""
        excluded_names = {*self._declared_formula_names, *self.not_read}
        names = [
            name
            for name in self.known_quantities
            if name in self.quantities and name not in excluded_names and not name.startswith(SHADOWED_PREFIX)
        ]
        names.sort(key=lambda name: not self.known_quantities[name].geometry)
        names += self.file.quantities
        names += [name for name in self.file.new_quantity_names if name not in excluded_names]
        return {name: self.get_quantity(name) for name in names}

    @cached_property
    def tags(self) -> tuple[str, ...]:
        """The text fields of a point: its label, its note and the like, and the protocol's choices."""
        return (*BUILT_IN_TAGS, *(name for name in self.choices if not name.startswith(SHADOWED_PREFIX)))

    @cached_property
    def derivation_rules(self) -> dict[str, tuple[DerivationRule, ...]]:
        """For each computable quantity, its rules from `[own]`, `[formulas]` and the rig, in order of precedence."""
        rules = dict(self.formulas)
        for name, declaration in self.own.items():
            if declaration.formula:
                # A redeclared quantity is not the built-in one of that name, so it inherits no formulas.
                fallback_rules = self.file.formulas if name in self.file.new_quantity_names else rules
                rules[name] = (DerivationRule(formula=declaration.formula), *fallback_rules.get(name, ()))
        return rules

    @cached_property
    def declared_results(self) -> list[str]:
        """The results that the file itself has formulas for, without the included ones."""
        return [name for name in self._declared_formula_names if name not in self.readings]

    @cached_property
    def required_inputs(self) -> dict[str, InputDefinition]:
        """The inputs of every point: those under `needs`, and the dependencies of the file's own results."""
        names = list(self.needs)
        if self.file.infer_needs:
            results = [name for name in self.declared_results if not self.is_optional(name)]
            names += self.find_dependencies(results, through=self.declared_results)
        return {name: self.inputs.get(name) or InputDefinition() for name in names}

    @cached_property
    def withheld(self) -> dict[str, list[Diagnostic]]:
        """The results that are not computed because a formula of the file converts units, with their warnings."""
        warnings_by_name = {}
        for name in self.declared_results:
            for rule in (self.derivation_rules[name][0], *self.file.formulas.get(name, ())):
                formula = parse_formula(rule.formula)
                if warnings := detect_unit_conversions(name, formula, lambda operand: self.get_quantity(operand).unit):
                    warnings_by_name[name] = warnings
        return warnings_by_name

    @cached_property
    def formula_warnings(self) -> list[Diagnostic]:
        """The warnings of formulas that convert units, or that have the wrong dimension, which format 1 allowed."""
        warnings = list(chain.from_iterable(self.withheld.values()))
        for name in self.declared_results:
            try:
                check_dimension(parse_formula(self.derivation_rules[name][0].formula), name, self.get_dimension)
            except InputError as error:
                cause = Message(
                    "{name}: {fault} It is used as it is, with all values in SI.", name=name, fault=error.cause
                )
                warnings.append(Diagnostic("formula-dimension", cause))
        return warnings

    @cached_property
    def group_level_results(self) -> frozenset[str]:
        """The results that belong to a whole group, so that all its points hold the same value."""
        results = set(self.group_results)
        for name in self.declared_results:
            formula = parse_formula(self.derivation_rules[name][0].formula)
            operands = _find_ungrouped_names(formula)
            varying = {name for name in operands if name != "gravity" and not self.get_quantity(name).geometry}
            if varying <= results and (varying or operands != formula.names):
                results.add(name)
        return frozenset(results)

    def has_reading(self, name: str) -> bool:
        """Return whether a run may hold `name` as a reading."""
        family, number = split_member_name(name)
        return name in self.readings or bool(number and family in self.readings and self.readings[family].numbered)

    def has_quantity(self, name: str) -> bool:
        """Return whether a run may have `name`, as a reading or as a result."""
        family = name.removesuffix(FAMILY_SUFFIX) if self.is_family(name) else split_member_name(name)[0]
        return (
            name in self.derivation_rules
            or family + FAMILY_SUFFIX in self.derivation_rules
            or name in self.own
            or name in self.results
            or self.has_reading(family if self.is_family(name) else name)
        )

    def is_family(self, name: str) -> bool:
        return name in self.family_names

    def is_optional(self, name: str) -> bool:
        """Return whether the file declares the quantity `name` as optional."""
        return name in self.file.own and self.file.own[name].optional

    def get_quantity(self, name: str) -> Quantity:
        """Return any reading or result, even one of another built-in protocol, which a rig file may name."""
        return require_quantity(name, self.known_quantities)

    def get_dimension(self, name: str) -> str:
        return self.get_quantity(name).dimension

    def get_reading(self, name: str) -> Quantity:
        """Return the quantity `name`, or raise InputError if this protocol does not read it."""
        if not self.has_reading(name):
            raise InputError(
                "unknown-quantity",
                'the protocol {protocol} has no quantity "{name}".',
                format_name_suggestion(name, self.readings),
                protocol=self.identifier,
                name=name,
            )
        return self.get_quantity(name)

    def get_family(self, name: str) -> Quantity:
        """Return dp for dp_3. Any other quantity is its own family."""
        return self.get_quantity(name if name in self.known_quantities else split_member_name(name)[0])

    def get_identifier(self, name: str) -> Identifier:
        """Return `name` with the title of its quantity or choice, or with itself as the title if it has neither."""
        definition = self.choices.get(name) or find_quantity(name, self.known_quantities)
        return Identifier(name, definition.title if definition else name)

    def get_primary_reading(self, name: str) -> str:
        """Return the reading to request where the input `name` is missing."""
        return self.inputs.get(name, InputDefinition()).list_alternatives(name)[0][0]

    def parse_fit_model(self, fit: FitDefinition) -> tuple[str, Formula, list[str]]:
        """Return the quantity, the formula and the parameters of `fit`: the names that are not quantities."""
        quantity_name, formula = parse_equation(fit.model)
        parameters = [name for name in formula.names if name in fit.parameters or not self.has_quantity(name)]
        return quantity_name, formula, parameters

    def select_table_quantities(self, names: Iterable[str], *, for_groups: bool) -> list[str]:
        """Select those of `names` for the table of points, or of groups. A mean along a curve is meaningless."""
        has_two_levels = self.curves or not self.group_level_results.isdisjoint(self.main)
        return [name for name in names if not has_two_levels or (name in self.group_level_results) == for_groups]

    def find_dependencies(self, names: Iterable[str], through: Collection[str] = ()) -> list[str]:
        """Find the readings and inputs that `names` depend on, by the last unconditional rule of each.

        The search stops at an input, unless it is in `through`.
        """
        dependencies = []
        queue = list(dict.fromkeys(names))
        for name in queue:
            rules = [rule for rule in self.derivation_rules.get(name, ()) if not rule.when]
            reading = name.removesuffix(FAMILY_SUFFIX) if self.is_family(name) else name
            if name in self.inputs and name not in through:
                dependencies.append(name)
            elif rules:
                queue += [operand for operand in rules[-1].operands if operand not in queue]
            elif name not in self.derivation_rules and self.has_reading(reading) and not self.is_optional(name):
                dependencies.append(name)
        return dependencies

    def find_missing_inputs(
        self,
        given_names: Iterable[str],
        targets: Iterable[str] | None = None,
        *,
        choices: Iterable[tuple[str, str]] = (),
    ) -> list[str]:
        """Find the readings and choices to request from a run that has only `given_names`.

        By default these are the ones without which the run is rejected. With `targets`, they are the ones that those
        quantities need. `choices` holds the name and the option of each choice that is known.
        """
        target_names = None if targets is None else tuple(targets)
        return list(_find_missing_inputs(self, frozenset(given_names), target_names, tuple(choices)))

    @cached_property
    def _declared_formula_names(self) -> list[str]:
        names = [name for name, declaration in self.file.own.items() if declaration.formula]
        return list(dict.fromkeys([*names, *self.file.formulas]))


def build_protocol(file: ProtocolFile, **overrides: Any) -> CompiledProtocol:
    """Merge `file`, of the current format and with the keys in `overrides` replaced, with all that it includes."""
    tables = file.model_copy(update=overrides).model_dump(mode="json", exclude_unset=True)
    return _build_protocol(json.dumps(tables), file.diagram)  # unlike pydantic, json accepts an undecodable file name


def find_missing_names(alternatives: Sequence[Sequence[str]], available_names: Collection[str]) -> list[str]:
    """Return the rest of the alternative that `available_names` begin, or of the first. Empty if one is complete."""
    if any(all(name in available_names for name in alternative) for alternative in alternatives):
        return []
    started = [alternative for alternative in alternatives if alternative[0] in available_names]
    return [name for name in (started or alternatives)[0] if name not in available_names]


@lru_cache(256)  # all runs of a class have the same protocol
def _build_protocol(fingerprint: str, diagram: Path | None) -> CompiledProtocol:
    file = ProtocolFile(**json.loads(fingerprint), diagram=diagram)
    shadowed_names = find_shadowed_names(file)
    keys = dict(file) | dict(validate_table(Calculation, merge_file(file, shadowed_names)))
    keys |= {"file": file, "fingerprint": fingerprint, "shadowed_names": shadowed_names}
    protocol: CompiledProtocol = CompiledProtocol.model_construct(**keys)
    return protocol


@lru_cache(1024)  # an importer asks this for each candidate table and protocol
def _find_missing_inputs(
    protocol: CompiledProtocol,
    given_names: frozenset[str],
    targets: tuple[str, ...] | None,
    choices: tuple[tuple[str, str], ...],
) -> list[str]:
    options = {"fluid": protocol.fluid} | dict(choices)
    available_names = {*given_names, *(split_member_name(name)[0] + FAMILY_SUFFIX for name in given_names)}
    if protocol.member_rows and protocol.member_rows[0] in given_names:
        available_names.update(name + FAMILY_SUFFIX for name in given_names.intersection(protocol.member_rows))
    if targets is None:
        names = [
            name
            for name, definition in protocol.required_inputs.items()
            if not definition.optional
            and (not definition.when or _evaluate_by_names(options, parse_condition(definition.when), given_names))
        ]
    else:
        names = [name for name in protocol.find_dependencies(targets) if name not in given_names]
    missing_names: list[str] = []
    for name in names:
        alternatives = [
            [*parse_formula(entry).names for entry in alternative]
            for alternative in protocol.inputs.get(name, InputDefinition()).list_alternatives(name)
        ]
        missing_names += find_missing_names(alternatives, available_names.union(missing_names))
    return list(dict.fromkeys(name.replace(FAMILY_SUFFIX, "_1") for name in missing_names))


def _evaluate_by_names(options: dict[str, str], condition: Formula, names: frozenset[str]) -> Any:
    """Evaluate `condition` from `names` alone. Return None if it needs a value, or a choice not in `options`."""
    if condition.op == "given":
        return condition.args[0].name in names
    if condition.op == "count":
        families = [family + FAMILY_SUFFIX for family, number in map(split_member_name, names) if number]
        return families.count(condition.args[0].name)
    if condition.name:
        return options.get(condition.name)
    if not condition.args:
        return condition.evaluate({})
    values = [_evaluate_by_names(options, argument, names) for argument in condition.args]
    if None in values and condition.op not in ("logical_and", "logical_or"):
        return None
    return condition.operation(*(value or False for value in values))


def _find_ungrouped_names(formula: Formula) -> list[str]:
    """Find the names in `formula` that are not inside a group function."""
    if formula.name:
        return formula.names
    if formula.op.startswith("group_"):
        return []
    return list(dict.fromkeys(*_find_ungrouped_names(argument) for argument in formula.args))
