"""The kinds of step, each of which knows its unanswered fields and the line that saves an answer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import override

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location
from labrig.core.messages import Message
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import find_binding
from labrig.protocol.schema import Step
from labrig.protocol.steps import FAMILY_WILDCARD, build_steps, check_step, strip_family_wildcard
from labrig.recording.validation import check_lap_order, check_lap_start, check_marks_descending
from labrig.reduction.experiment import CompoundInput
from labrig.session.file_format import EntryValues, JournalLine, get_member_entries, get_si_value
from labrig.session.state import RecordedPoint, SessionState
from labrig.simulation.trial_evaluation import is_condition_met, to_plain_values

MARKS_FIELD = "marks"
LAP_FIELD_PREFIX = "lap_"  # followed by the number of the mark, from 1


@dataclass
class Change:
    """A validated line that is not yet written."""

    kind: str
    fields: JournalLine
    points: Sequence[RecordedPoint] = ()  # those that it finishes, excludes or restores
    questions: list[Diagnostic] = field(default_factory=list)
    alarms: list[Diagnostic] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class PendingStep:
    """An unfinished step. Each member of a counted family, and each lap, has a field name of its own."""

    step: RecordingStep
    alternatives: list[list[str]]  # the field names of those that match the answers so far
    answered_names: set[str]


class StepSequence:
    """The validated steps of `protocol`, in the order of recording."""

    def __init__(self, protocol: CompiledProtocol, compound_inputs: Mapping[str, CompoundInput]) -> None:
        self.compound_inputs = compound_inputs
        self.steps = [
            _STEP_CLASSES[step.kind](self, number, step) for number, step in enumerate(build_steps(protocol), 1)
        ]
        for number, step in enumerate(protocol.steps, 1):
            with add_error_location(Location(protocol.name, details=(Message("step {number}", number=number),))):
                check_step(step, protocol, compound_inputs)
        self.requested_names = {  # all that some step asks for, apart from zeros
            strip_family_wildcard(name)
            for step in self.steps
            if step.definition.kind != "zero"
            for alternative in step.definition.alternatives
            for name in alternative
        }

    def iter_applicable_steps(self, state: SessionState, draft: EntryValues) -> Iterator[RecordingStep]:
        """Yield the steps whose condition is met if the draft has the values `draft`."""
        for step in self.steps:
            values = state.settings if step.definition.is_setup else state.settings | draft
            if is_condition_met(step.definition.when, state.protocol, to_plain_values(values)):
                yield step

    def find_pending_step(self, state: SessionState, draft: EntryValues) -> PendingStep | None:
        """Return the first unfinished step, or None if the values `draft` complete a point."""
        return next(
            filter(None, (step.find_pending(state, draft) for step in self.iter_applicable_steps(state, draft))), None
        )


@dataclass(frozen=True)
class RecordingStep:
    """A step that asks for readings of every point. The answer that leaves no step pending finishes the point."""

    sequence: StepSequence
    number: int  # from 1
    definition: Step

    def get_saved_values(self, state: SessionState, draft: EntryValues) -> EntryValues:
        """Return the values among which this step's answers are stored."""
        return draft

    def build_change(self, state: SessionState, names: list[str], values: EntryValues) -> Change:
        """Build the line that saves `values` as the answer to the fields `names`."""
        if self.sequence.find_pending_step(state, state.draft.values | values):
            return Change("reading", {"values": values})
        return _build_point_change(state, values)

    def get_context(self, state: SessionState) -> EntryValues | None:
        """Return the values that an answer must be possible with, or None if the protocol's refusals do not apply."""
        if self.definition.kind in ("zero", "laps"):
            return None
        return state.settings | self.get_saved_values(state, state.draft.values)

    def find_pending(self, state: SessionState, draft: EntryValues) -> PendingStep | None:
        """Return the progress of this step, or None if an alternative is answered completely."""
        saved_values = self.get_saved_values(state, draft)
        alternatives = [self._list_field_names(names, state) for names in self.definition.alternatives]
        answered = {name for names in alternatives for name in names if self._is_answered(name, saved_values)}
        max_answered_count = max(len(answered.intersection(names)) for names in alternatives)
        alternatives = [names for names in alternatives if len(answered.intersection(names)) == max_answered_count]
        return None if any(map(answered.issuperset, alternatives)) else PendingStep(self, alternatives, answered)

    def _list_field_names(self, names: Sequence[str], state: SessionState) -> list[str]:
        """Return the fields of the alternative `names`, with one for each member of a counted family."""
        field_names = []
        for name in self._select_names(names, state):
            family = strip_family_wildcard(name)
            counter = name != family and state.protocol.get_reading(family).counted_by
            count = int(get_si_value(state.settings, counter) or 0) if counter else 0
            if count > 1:
                field_names += [f"{family}_{number}" for number in range(1, count + 1)]
            else:
                field_names.append(family if counter else name)
        return field_names

    def _select_names(self, names: Sequence[str], state: SessionState) -> Sequence[str]:
        """Omit the geometry that the settings give, unless the step asks for nothing else."""
        protocol = state.protocol
        remaining_names = [
            name
            for name in names
            if not (state.settings.get(name) and protocol.has_reading(name) and protocol.get_reading(name).geometry)
        ]
        return remaining_names or names

    def _is_answered(self, name: str, saved_values: EntryValues) -> bool:
        if name in self.sequence.compound_inputs:
            return self.sequence.compound_inputs[name].marker in saved_values
        is_skipped = saved_values.get(strip_family_wildcard(name), "") is None
        return is_skipped or name.replace(FAMILY_WILDCARD, "_1") in saved_values


class SetupStep(RecordingStep):
    """Asks once for values of the whole run."""

    @override
    def get_saved_values(self, state: SessionState, draft: EntryValues) -> EntryValues:
        return state.settings

    @override
    def build_change(self, state: SessionState, names: list[str], values: EntryValues) -> Change:
        return Change("set", {"values": values})

    @override
    def _select_names(self, names: Sequence[str], state: SessionState) -> list[str]:
        """Omit the optional fields once a point exists, since they would apply to only some points."""
        return [name for name in names if not state.points or name not in self.definition.optional]


class ZeroStep(RecordingStep):
    """Asks, before the first point, for the zero of each quantity that has an instrument."""

    @override
    def get_saved_values(self, state: SessionState, draft: EntryValues) -> EntryValues:
        return state.zeros

    @override
    def build_change(self, state: SessionState, names: list[str], values: EntryValues) -> Change:
        return Change("zero", {"values": values})

    @override
    def _list_field_names(self, names: Sequence[str], state: SessionState) -> list[str]:
        bindings = state.header.channel_bindings
        return [name for name in names if not state.points and find_binding(bindings, strip_family_wildcard(name))]

    @override
    def _is_answered(self, name: str, saved_values: EntryValues) -> bool:
        return strip_family_wildcard(name) in saved_values or super()._is_answered(name, saved_values)


class LapsStep(RecordingStep):
    """Asks for the marks of a falling level, and then for the time at each mark. Every mark is a point."""

    @override
    def get_saved_values(self, state: SessionState, draft: EntryValues) -> EntryValues:
        return draft | {
            f"{LAP_FIELD_PREFIX}{number}": lap.readings.get(state.protocol.lap_quantities.time)
            for number, lap in enumerate(state.draft.laps, 1)
        }

    @override
    def find_pending(self, state: SessionState, draft: EntryValues) -> PendingStep:
        names = [MARKS_FIELD, *(f"{LAP_FIELD_PREFIX}{index + 1}" for index in range(len(state.draft.marks)))]
        return PendingStep(self, [names], set(names[: len(state.draft.laps) + bool(state.draft.marks)]))

    @override
    def build_change(self, state: SessionState, names: list[str], values: EntryValues) -> Change:
        protocol = state.protocol
        draft = state.draft
        lap_count = len(state.draft.laps)
        if names == [MARKS_FIELD]:
            marks = get_member_entries(values, protocol.lap_quantities.level)
            check_marks_descending(marks)
            return Change("reading", {"values": {}, "marks": marks})
        if names != [f"{LAP_FIELD_PREFIX}{lap_count + 1}"]:
            raise InputError("lap-skipped", "laps are taken one at a time, in order.", "Give the next one first.")
        time = get_si_value(values, protocol.lap_quantities.time)
        if time is None:  # the series ends early; a start without a lap is discarded
            return Change("end", {}, draft.laps) if lap_count > 1 else Change("undo", {"lines": draft.line_seqs[-1:]})
        values = values | {protocol.lap_quantities.level: draft.marks[lap_count]}
        check_lap_start(time, is_start=not draft.laps)
        if draft.laps:
            check_lap_order(draft.laps[-1].readings, values, protocol)
        change = _build_point_change(state, values)
        if lap_count + 1 < len(draft.marks):
            return Change("point", change.fields | {"more": True})
        return change


_STEP_CLASSES: dict[str, type[RecordingStep]] = {
    "setup": SetupStep,
    "zero": ZeroStep,
    "point": RecordingStep,
    "laps": LapsStep,
}


def _build_point_change(state: SessionState, values: EntryValues) -> Change:
    draft = state.draft
    number = state.next_point_number
    point = RecordedPoint(number, draft.values | values, state.settings, state.zeros)
    return Change("point", {"point": number, "parts": list(draft.reading_seqs), "values": values}, [*draft.laps, point])
