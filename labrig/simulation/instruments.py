"""Simulated instruments on the virtual rig: meters send frames on real ports, and manual readings are suggested."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from random import Random

import numpy as np

from labrig.core.diagnostics import Diagnostic
from labrig.core.messages import Message
from labrig.formula.tree import FAMILY_SUFFIX
from labrig.instruments.simulated_meter import SimulatedMeter
from labrig.model.quantities import split_member_name
from labrig.model.values import Value, parse_limit
from labrig.protocol.prompts import PromptField
from labrig.protocol.rig import ChannelBinding, ChannelBindings, find_binding
from labrig.protocol.simulation_model import SimulationModel, SimulationSettings
from labrig.protocol.steps import build_steps, list_prompted_names, strip_family_wildcard
from labrig.session.file_format import Entry, EntryValues
from labrig.session.state import RecordedPoint, SessionState
from labrig.simulation.model_completion import complete_model, create_missing_model_error
from labrig.simulation.runs import build_lap_settings, draw_systematic_error, invert_calibration
from labrig.simulation.trial_evaluation import PlainValues, to_plain_values
from labrig.simulation.virtual_rig import VirtualRig, apply_overrides

_SEED = 2016
_SYSTEMATIC_ERROR_FRACTION = 0.4  # of an instrument's accuracy
_READING_ERROR_FRACTION = 0.7  # of its reading error
_RELATIVE_NOISE = {"velocity": 0.008, "pressure": 0.01, "flow": 0.005}  # standard deviation of a sample, by dimension
_UPDATE_TIMEOUT_SECONDS = 2


@dataclass(frozen=True, slots=True)
class _RigSnapshot:
    rig: VirtualRig  # at the draft point, and then at each mark of its laps
    state: SessionState
    requested_names: tuple[str, ...]  # the current positions of movable probes, such as dp_3
    is_running: bool  # False while the rig is set up and zeroed
    changed_settings: SimulationSettings  # the settings that the operator changes for this point
    seed: str


class SimulatedInstruments:
    """The simulated instruments of one session.

    `meters` holds a SimulatedMeter for each instrument that can have a port. Enter each as a context to start it.
    """

    def __init__(self, state: SessionState, bindings: ChannelBindings, period: float) -> None:
        protocol = state.header.protocol
        self._bindings = bindings
        self._steps = build_steps(protocol)
        self._model = complete_model(SimulationModel(protocol), self._steps, to_plain_values(state.settings))
        self._setup_names = list_prompted_names(step for step in self._steps if step.kind == "setup")
        self._condition = threading.Condition()
        self._snapshots_by_meter: dict[str, _RigSnapshot] = {}  # the snapshot that each meter last sampled
        self.update_from_session(state, (), running=False)
        self.meters = {
            name: SimulatedMeter(binding.instrument, partial(self._sample_channel, name, Random(name)), period=period)
            for name, binding in find_connectable_meters(bindings).items()
        }

    @property
    def is_new_case(self) -> bool:
        return any(name in self.changed_settings for case in self._model.cases for name in case)

    @property
    def changed_settings(self) -> PlainValues:
        """The settings in which the draft point differs from the previous one, such as another fitting."""
        return self._snapshot.changed_settings

    def get_notices(self) -> list[Diagnostic]:
        """Return warnings of the values that the protocol file should add to its `[simulation]` table."""
        error = create_missing_model_error(self._model.unmodelled_names)
        warnings = []
        if names := ", ".join(self._model.guessed_names):
            cause = Message("The simulated values of {names} are guesses.", names=names)
            warnings.append(Diagnostic("simulation-incomplete", cause, error.remedy))
        if self._model.unmodelled_names:
            warnings.append(Diagnostic("simulation-incomplete", error.cause, error.remedy))
        return warnings

    def update_from_session(self, state: SessionState, requested_names: Iterable[str], *, running: bool) -> None:
        """Set the rig to the draft point of `state`, with the probes positioned to read `requested_names`."""
        model = self._model
        draft = state.draft
        sweep_index, point_index = divmod(state.next_series_number - 1, len(model.sweep))
        defaults = model.rig_settings | model.cases[sweep_index % len(model.cases)] | model.sweep[point_index]
        settings = apply_overrides(defaults, self._to_true_values(state.settings, state), self._steps)
        controlled = {
            name: entry
            for name, entry in draft.values.items()
            if not (isinstance(entry, Entry) and entry.source) and self._is_operator_controlled(name, settings)
        }
        settings = apply_overrides(settings, self._to_true_values(controlled, state), ())
        marks = [self._correct_entry(model.protocol.lap_quantities.level, mark, state) for mark in draft.marks]
        seed = f"{_SEED} {model.protocol.name} {draft.laps[0].number if draft.laps else state.next_point_number}"
        unsteadiness_factor = Random(f"{seed} flow").gauss(1, model.unsteadiness)
        rig = VirtualRig(model, [settings, *build_lap_settings(model, settings, marks)], unsteadiness_factor)
        # A case that the user has typed in place of the model's stays until the sweep ends.
        changed_settings = model.sweep[point_index] if point_index else defaults
        self._snapshot = _RigSnapshot(rig, state, tuple(requested_names), running, changed_settings, seed)

    def wait_for_update(self, meter: str) -> None:
        """Wait until `meter` has sent its last frame of the previous snapshot."""
        with self._condition:
            self._condition.wait_for(
                lambda: self._snapshots_by_meter.get(meter) is self._snapshot, _UPDATE_TIMEOUT_SECONDS
            )

    def suggest_answer(self, field: PromptField) -> str:
        """Return what an operator would type for `field` on the virtual rig, or "" if the model has no value."""
        if field.unit is None:
            is_changed = field.name in self.changed_settings or not field.default
            return self._snapshot.rig.get_tag_values(field.name)[0] if is_changed else ""
        name, values = self._read_field(field)
        if np.isnan(values).any():
            return ""
        binding = find_binding(self._bindings, name)
        resolution = binding.channel_spec.si_resolution if binding else 0
        if resolution:
            values = [round(value / resolution) * resolution for value in values]
        text = " ".join(_format_number(field.unit.from_si(value), 6 if resolution else 4) for value in values)
        limit = self._get_typed_limit(name, values[0]) if len(values) == 1 and not binding else None
        return text if limit is None else f"{text} ± {_format_number(limit / field.unit.scale, 2)}"

    def _read_field(self, field: PromptField) -> tuple[str, list[float]]:
        """Return the quantity that `field` prompts for, and its readings in SI."""
        snapshot = self._snapshot
        laps = self._model.protocol.lap_quantities
        if field.kind == "marks":
            marks = [] if snapshot.state.marks else self._model.marks
            return laps.level, [self._add_reading_errors(laps.level, mark.si, is_exact=True) for mark in marks]
        if field.kind == "lap":
            lap_number = int(field.name.removeprefix("lap_"))
            time = self._add_reading_errors(laps.time, self._get_true_value(laps.time, lap_number), field.name)
            return laps.time, [time] if lap_number > 1 else []
        name = strip_family_wildcard(field.name)
        with self._condition:
            members = snapshot.rig.get_member_names(field.name)
        is_exact = not snapshot.is_running or self._is_operator_controlled(name, snapshot.rig.points[0])
        return name, [
            self._add_reading_errors(member, self._get_true_value(member), member, is_exact=is_exact)
            for member in members
            if not field.optional or snapshot.rig.is_modelled(member)
        ]

    def _get_typed_limit(self, name: str, value: float) -> float | None:
        """Return the ± that a careful operator would type with a reading that has no instrument."""
        if text := self._model.definition.limits.get(name):
            return parse_limit(text, self._model.protocol.get_quantity(name).unit, value)
        return getattr(self._snapshot.rig.points[0].get(name), "limit", None)

    def _is_operator_controlled(self, name: str, settings: SimulationSettings) -> bool:
        """Return whether the operator sets `name`, so that the other readings follow from the typed value."""
        if name in settings or f"{name}_1" in settings:
            return True
        all_rules = self._model.derivation_rules
        family = split_member_name(name)[0] + FAMILY_SUFFIX
        if rules := self._model.definition.formulas.get(name) or all_rules.get(family) or all_rules.get(name):
            return any(not rule.operands for rule in rules)
        return all(equation.reading != name for equation in self._model.reading_equations)

    def _to_true_values(self, values: EntryValues, state: SessionState) -> PlainValues:
        return {
            name: self._correct_entry(name, value, state) if isinstance(value, Entry) else value
            for name, value in values.items()
        }

    def _correct_entry(self, name: str, entry: Entry, state: SessionState) -> Value:
        """Subtract the zero from `entry` and apply its calibration, as the reduction does."""
        zero = _find_zero(name, state)
        binding = find_binding(self._bindings, name)
        value = entry.value.si - (zero or 0.0)
        if binding and binding.calibration:
            offset = binding.calibration.parse_offset(binding.channel_spec) if zero is None else 0.0
            value = value * binding.calibration.scale + offset
        return Value(value, entry.value.unit)

    def _get_true_value(self, name: str, point_index: int = 0) -> float:
        snapshot = self._snapshot
        is_static = split_member_name(name)[0] in self._setup_names or name in self._model.rig_settings
        if not snapshot.is_running and not is_static:
            return 0.0
        with self._condition:  # the meters' threads evaluate the rig too
            return float(snapshot.rig.get_true_values(name)[point_index])

    def _add_reading_errors(
        self, name: str, true_value: float, seed_suffix: str = "", *, is_exact: bool = False
    ) -> float:
        """Add the zero and the errors of a visual reading to `true_value`. A value that is set by hand `is_exact`."""
        snapshot = self._snapshot
        binding = find_binding(self._bindings, name)
        zero = (_find_zero(name, snapshot.state) or 0.0) if snapshot.is_running else 0.0
        if binding is None or not true_value:
            return true_value + zero
        if is_exact:
            return float(invert_calibration(binding, np.array(true_value))) + zero
        limit = float(binding.channel_spec.compute_reading_error(np.array(true_value)))
        fraction = Random(f"{snapshot.seed} {seed_suffix}").uniform(-_READING_ERROR_FRACTION, _READING_ERROR_FRACTION)
        return _compute_indicated_value(binding, true_value) + zero + fraction * limit

    def _sample_channel(self, meter: str, rng: Random, channel: str) -> float | None:
        """Return the value that `channel` of `meter` displays, or None if it measures nothing on this rig."""
        with self._condition:
            snapshot = self._snapshots_by_meter[meter] = self._snapshot
            self._condition.notify_all()
        for name in (*snapshot.requested_names, *self._bindings):
            binding = find_binding(self._bindings, name)
            if binding and (binding.meter, binding.channel) == (meter, channel):
                true_value = self._get_true_value(name)
                spec = binding.channel_spec
                if np.isnan(true_value):
                    true_value = sum(spec.bounds) / 2 if spec.range else 1.0
                noise = _RELATIVE_NOISE.get(spec.dimension, 0) * true_value + spec.si_resolution / 3
                return _compute_indicated_value(binding, true_value) + rng.gauss(0, noise)
        return None


def find_connectable_meters(bindings: ChannelBindings) -> dict[str, ChannelBinding]:
    """Find the meters that can have a port, by name. Any thermometer counts, so that every rig has one."""
    return {
        binding.meter: binding
        for name, binding in bindings.items()
        if binding.port or binding.instrument.link or name == "temperature"
    }


def _find_zero(name: str, state: SessionState) -> float | None:
    zero = RecordedPoint(0, {}, {}, state.zeros).get_zero(name)
    return zero.value.si if zero else None


def _compute_indicated_value(binding: ChannelBinding, true_value: float) -> float:
    values = np.array(true_value)
    systematic_errors = _SYSTEMATIC_ERROR_FRACTION * draw_systematic_error(binding, values, _SEED)
    return float(invert_calibration(binding, values) + systematic_errors)


def _format_number(value: float, digit_count: int) -> str:
    return f"{float(f'{value:.{digit_count}g}'):.10g}"
