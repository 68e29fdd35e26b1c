"""The `[simulation]` table of a protocol, with its values parsed and its helper quantities declared."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from labrig.core.diagnostics import InputError, Location, format_name_suggestion
from labrig.formula.dimension_analysis import infer_dimension
from labrig.formula.parser import parse_formula
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.model.quantities import split_member_name
from labrig.model.units import get_si_unit, parse_any_unit
from labrig.model.values import Value, extract_unit_text, parse_limit, parse_tolerance_band
from labrig.protocol.compiled import CompiledProtocol, build_protocol
from labrig.protocol.schema import (
    DerivationRule,
    QuantityDeclaration,
    SimulationDefinition,
    add_key_location,
    check_membership,
)

type SimulationSettings = dict[str, Value | str]  # text for a choice or a label
type SettingText = str | Sequence[str]

UNSTEADINESS_NAME = "unsteady"  # a random factor near 1, drawn for each point
MAX_SWEEP_POINT_COUNT = 10_000
_DEFAULT_POINT_COUNT = 6


@dataclass(frozen=True, slots=True)
class ReadingEquation:
    """An equation for a simulated `reading`: it takes the value at which `quantity` equals the result of `rules`."""

    reading: str
    quantity: str
    rules: Sequence[DerivationRule]


class SimulationModel:
    """The true values of a simulated rig. Its `protocol` also declares the helper quantities of the table."""

    def __init__(self, protocol: CompiledProtocol) -> None:
        self.definition = definition = _remove_unused_formulas(protocol)
        self.protocol = _HelperQuantities(protocol).build_protocol()
        self.derivation_rules = protocol.derivation_rules | {
            name: rules + protocol.derivation_rules.get(name, ()) for name, rules in definition.formulas.items()
        }
        self.rig_settings = self.parse_settings(definition.rig)
        cases = enumerate(definition.cases, 1)
        self.cases = [self.parse_settings(case, f"cases.{number}") for number, case in cases] or [{}]
        self.sweep = self.build_sweep(definition.sweep, definition.points)
        # `complete_model` fills in these three where the table is incomplete.
        self.reading_equations: list[ReadingEquation] = []
        self.guessed_names: list[str] = []
        self.unmodelled_names: list[str] = []
        with add_key_location("simulation", "marks"):
            self.marks = [protocol.get_reading(protocol.lap_quantities.level).parse(text) for text in definition.marks]
        for name, text in definition.limits.items():
            with add_key_location("simulation", "limits", name):
                parse_limit(text, protocol.get_reading(name).unit, 1.0)
        with add_key_location("simulation", "unsteadiness"):
            self.unsteadiness = parse_tolerance_band(definition.unsteadiness) if definition.unsteadiness else 0.0

    def parse_settings(self, setting_texts: Mapping[str, SettingText], key: str = "rig") -> SimulationSettings:
        """Parse the table `key`, in which a list gives the members of a numbered family."""
        settings: SimulationSettings = {}
        for name, texts in setting_texts.items():
            with add_key_location("simulation", key, name):
                if isinstance(texts, str):
                    settings[name] = self._parse_setting(name, texts)
                    continue
                for number, text in enumerate(texts, 1):
                    settings[f"{name}_{number}"] = self._parse_setting(f"{name}_{number}", text)
        return settings

    def build_sweep(
        self, setting_texts: Mapping[str, SettingText], point_count: int | None = None
    ) -> list[SimulationSettings]:
        """Build the settings of each point of one sweep. A list that is shorter than `point_count` is repeated."""
        list_lengths = [len(texts) for texts in setting_texts.values() if not isinstance(texts, str)]
        point_count = point_count or max(list_lengths, default=_DEFAULT_POINT_COUNT)
        if not 0 < point_count * len(self.cases) <= MAX_SWEEP_POINT_COUNT or 0 in list_lengths:
            raise InputError(
                "invalid-point-count",
                "a simulation has from 1 to {most} points.",
                "Correct it.",
                Location(key="simulation.sweep"),
                most=MAX_SWEEP_POINT_COUNT,
            )
        sweep: list[SimulationSettings] = [{} for _ in range(point_count)]
        for name, texts in setting_texts.items():
            with add_key_location("simulation", "sweep", name):
                for point, value in zip(sweep, cycle(self._parse_sweep_values(name, texts, point_count))):
                    point[name] = value
        return sweep

    def _parse_sweep_values(self, name: str, texts: SettingText, point_count: int) -> Sequence[Value | str]:
        if not isinstance(texts, str):
            return [self._parse_setting(name, text) for text in texts]
        if name in self.protocol.tags or ".." not in texts:
            raise InputError(
                "invalid-range",
                '"{text}" is neither a range nor a list.',
                'Write it like "0.5..2 m/s" or ["0.5 m/s", "2 m/s"].',
                text=texts,
            )
        quantity = self.protocol.get_quantity(name)
        start_text, end_text = texts.split("..", 1)
        end = quantity.parse(end_text)
        values = np.linspace(quantity.parse(start_text, end.unit).si, end.si, point_count)
        return [Value(float(round(value) if quantity.whole else value), end.unit) for value in values]

    def _parse_setting(self, name: str, text: str) -> Value | str:
        if name not in self.protocol.tags:
            return self.protocol.get_quantity(name).parse(text)
        choice = self.protocol.choices.get(name)
        if choice and not choice.open:
            check_membership([text], choice.options)
        return text


def create_cycle_error(names: Iterable[str]) -> InputError:
    """Create the error for formulas that depend on each other."""
    return InputError(
        "circular-formulas",
        "these formulas go round in a circle: {names}.",
        "Give one of them in terms of the readings.",
        names=", ".join(names),
    )


class _HelperQuantities:
    """The names in `[simulation]` that the protocol lacks. Each has the dimension of its value or first formula."""

    def __init__(self, protocol: CompiledProtocol) -> None:
        self._protocol = protocol
        simulation = protocol.simulation
        self._dimensions = dict.fromkeys([UNSTEADINESS_NAME, *simulation.counters], "number")
        self._numbered_names = set(simulation.counters)
        self._formulas: dict[str, str] = {}
        for name, rules in simulation.formulas.items():
            family = name.removesuffix(FAMILY_SUFFIX)
            if rules:
                self._formulas[family] = rules[0].formula
            if family != name:
                self._numbered_names.add(family)

    def build_protocol(self) -> CompiledProtocol:
        """Return the protocol with the helper quantities, and with the known quantities that only the table uses."""
        protocol = self._protocol
        names = list[str]()
        for key, table in _get_setting_tables(protocol.simulation).items():
            names += table
            for name in filter(self._is_helper, table):
                with add_key_location("simulation", key, name):
                    self._declare_setting(name, table[name], is_swept=key == "sweep")
        for name in filter(self._is_helper, protocol.simulation.formulas):
            with add_key_location("simulation", "formulas", name):
                self._check_is_used(name)
                self._resolve_dimension(name)
        names += [name.removesuffix(FAMILY_SUFFIX) for name in protocol.simulation.formulas]
        declarations = dict(protocol.file.own)
        for name, dimension in self._dimensions.items():
            if name not in protocol.known_quantities:
                unit = get_si_unit(dimension).symbol
                is_numbered = name in self._numbered_names
                declarations[name] = QuantityDeclaration(
                    title=name, symbol=name, unit=unit, optional=True, numbered=is_numbered
                )
        extra_names = [
            name
            for name in names
            if not (name in protocol.tags or self._is_helper(name) or protocol.has_quantity(name))
        ]
        return build_protocol(protocol.file, own=declarations, quantities=(*protocol.file.quantities, *extra_names))

    def _is_helper(self, name: str) -> bool:
        protocol = self._protocol
        is_quantity = not protocol.known_quantities.keys().isdisjoint([name, split_member_name(name)[0]])
        return not (is_quantity or protocol.is_family(name) or name in protocol.tags)

    def _declare_setting(self, name: str, texts: SettingText, *, is_swept: bool) -> None:
        self._check_is_used(name)
        text = texts if isinstance(texts, str) else "".join(texts[:1])
        self._dimensions[name] = parse_any_unit(extract_unit_text(text.rpartition("..")[2]) or "").dimension
        if not is_swept and not isinstance(texts, str):
            self._numbered_names.add(name)

    def _resolve_dimension(self, name: str, pending_names: tuple[str, ...] = ()) -> str:
        helper_name = name.removesuffix(FAMILY_SUFFIX)
        family = split_member_name(name)[0]
        if not self._is_helper(name) or helper_name not in (*self._dimensions, *self._formulas):
            is_helper_member = family != name and family in self._numbered_names
            return self._resolve_dimension(family) if is_helper_member else self._protocol.get_dimension(name)
        if helper_name in pending_names:
            raise create_cycle_error(pending_names)
        if helper_name not in self._dimensions:
            self._dimensions[helper_name] = infer_dimension(
                parse_formula(self._formulas[helper_name]),
                lambda operand: self._resolve_dimension(operand, (*pending_names, helper_name)),
            )
        return self._dimensions[helper_name]

    def _check_is_used(self, name: str) -> None:
        """Reject as a misspelling a helper quantity of the file itself that no formula uses."""
        protocol = self._protocol
        file_simulation = self._protocol.file.simulation
        if any(name in table for table in (*_get_setting_tables(file_simulation).values(), file_simulation.formulas)):
            texts = [f"{rule.formula} {rule.when}" for rules in protocol.simulation.formulas.values() for rule in rules]
            if name.removesuffix(FAMILY_SUFFIX) not in " ".join([*texts, *protocol.simulation.counters.values()]):
                remedy = format_name_suggestion(name, [*protocol.readings, *protocol.tags])
                raise InputError(
                    "unknown-quantity",
                    'the protocol {protocol} has no quantity "{name}".',
                    remedy,
                    protocol=protocol.name,
                    name=name,
                )


def _get_setting_tables(simulation: SimulationDefinition) -> dict[str, Mapping[str, SettingText]]:
    """Return the tables of values, by their keys under `[simulation]`."""
    cases = {f"cases.{number}": case for number, case in enumerate(simulation.cases, 1)}
    return {"rig": simulation.rig, "sweep": simulation.sweep, **cases}


def _remove_unused_formulas(protocol: CompiledProtocol) -> SimulationDefinition:
    """Remove a part's formula for a reading that the file lists for its own purpose.

    If the flow is not required, for example, `time` is not the duration of collecting a volume.
    """
    file = protocol.file
    unused_inputs = protocol.inputs.keys() - {*protocol.required_inputs, *file.quantities}
    names = {*readings for name in unused_inputs for readings in protocol.inputs[name].ways}
    names = names.intersection(protocol.readings, [*file.quantities, *file.own]).difference(file.simulation.formulas)
    formulas = {name: rules for name, rules in protocol.simulation.formulas.items() if name not in names}
    return protocol.simulation.model_copy(update={"formulas": formulas})
