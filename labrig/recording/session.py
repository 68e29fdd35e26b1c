"""Execute commands on a session file: locking, idempotency and validation for the terminal, the page and Python.

The progress through the steps follows from the file alone, so any front end can resume the work of another.
"""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from functools import cached_property, singledispatchmethod
from pathlib import Path
from typing import Self

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location, combine_errors
from labrig.core.messages import Message
from labrig.instruments.live_meter import MeterEvent
from labrig.protocol.compiled import CompiledProtocol
from labrig.protocol.rig import Rig, build_rig_bindings, get_rig_values
from labrig.recording import commands
from labrig.recording.commands import Command, Outcome
from labrig.recording.meter_set import MeterSet, PortOverrides
from labrig.recording.prompts import Prompt, PromptBuilder
from labrig.recording.setup import ProtocolSource, check_resumed_session, create_session_setup
from labrig.recording.steps import Change, StepSequence
from labrig.recording.validation import check_lap_order, check_lap_start, check_plausibility, reject_impossible_values
from labrig.recording.value_parser import RawValues, ValueParser
from labrig.reduction.experiment import Experiment
from labrig.reduction.pipeline import reduce_run
from labrig.reduction.result import Result
from labrig.session.file_format import Entry, EntryValue, EntryValues, JournalLine
from labrig.session.header import SessionSetup, build_header_fields, get_meter_identifier
from labrig.session.journal import InitialLines, Journal
from labrig.session.lost_entries import HEADER_SEQ
from labrig.session.reader import build_run, build_usable_run
from labrig.session.state import RecordedPoint, SessionState, get_lap_time, select_series_values

ALARM_CODES = ("implausible", "negative-loss")


class RecordingSession:
    """The session at `path`, resumed or created, and open for writing. All methods are thread-safe.

    A `guided` session follows the protocol's steps, and connects its meters at once. Otherwise any reading may
    follow, and the meters are connected on first use. `values` are settings for the following points, `samples` is the
    length of a burst, and `period` is the interval of simulated samples in seconds.
    """

    def __init__(
        self,
        path: Path,
        protocol: ProtocolSource | None = None,
        rig: Rig | None = None,
        *,
        get_experiment: Callable[[CompiledProtocol], Experiment],
        guided: bool = True,
        simulate: bool = False,
        values: RawValues | None = None,
        ports: PortOverrides | None = None,
        samples: int | None = None,
        on_event: Callable[[MeterEvent], None] | None = None,
        period: float = 0.1,
    ) -> None:
        def create_initial_lines() -> InitialLines:
            if protocol is None:
                raise InputError(
                    "session-not-found",
                    "there is no such session, and a new one needs a protocol.",
                    "Check the name, or name the protocol.",
                    location,
                )
            if path.suffix.lower() != ".jsonl":
                raise InputError(
                    "wrong-suffix",
                    "a session's name ends in .jsonl.",
                    "Name it {name}.",
                    location,
                    name=f"{path.stem}.jsonl",
                )
            setup = create_session_setup(protocol, rig)
            settings = _build_initial_settings(setup, get_experiment(setup.protocol), values or {})
            header_line = "session", build_header_fields(setup, synthetic=simulate)
            return [header_line, ("set", {"values": settings})] if settings else [header_line]

        location = Location(str(path))
        self._is_guided = guided
        self._sample_count = samples
        self._meter_options = (ports or {}, on_event, period)
        self._capture_lock = threading.Lock()
        with ExitStack() as self._exit_stack:
            self.journal = Journal(path, create_initial_lines)
            self._exit_stack.callback(self.journal.close)
            self.header = self.state.header
            self.protocol = self.state.protocol
            self.experiment = get_experiment(self.protocol)
            self.parser = ValueParser(self.protocol, self.header.channel_bindings)
            self.steps = StepSequence(self.protocol, self.experiment.compound_inputs)
            if self.journal.resumed:
                with add_error_location(location):
                    check_resumed_session(self.header, protocol, rig, simulate=simulate)
                self.execute(commands.SetValues(values or {}, confirmed=True)).raise_for_errors()
            # The ports and links are those of the current rig file.
            self.channel_bindings = self.header.channel_bindings | (
                build_rig_bindings(self.protocol, rig) if rig else {}
            )
            if guided:
                _ = self.meter_set
            self._exit_stack = self._exit_stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._exit_stack.close()

    @property
    def state(self) -> SessionState:
        return self.journal.state

    @cached_property
    def meter_set(self) -> MeterSet:
        meter_set = MeterSet(self.journal, self.channel_bindings, *self._meter_options)
        self._exit_stack.callback(meter_set.close)
        return meter_set

    def execute(self, command: Command) -> Outcome:
        """Validate and save `command`. Invalid input and a failed write are returned in `Outcome.errors`."""
        try:
            if isinstance(command, commands.Capture):
                return self._capture(command)
            with self.journal.lock:
                return Outcome(saved=True) if command.request in self.state.request_ids else self._commit(command)
        except InputError as error:
            return Outcome(errors=list(error.diagnostics))

    def get_prompt(self) -> Prompt:
        """Return the pending step. There is always one: a session ends only by closing it."""
        with self.journal.lock:
            state = self.state
            pending = self.steps.find_pending_step(state, state.draft.values) or self.steps.find_pending_step(state, {})
            if not pending:
                raise InputError(
                    "no-point-step",
                    "no step reads a point with these choices.",
                    "Add one under [[steps]].",
                    Location(self.protocol.name),
                )
            if not self._capture_lock.locked():
                names = [name for names in pending.alternatives for name in names if name not in pending.answered_names]
                self.meter_set.update_simulation(names, running=not pending.step.definition.is_setup)
            return PromptBuilder(state, self.steps, self.parser, self.meter_set).build_prompt(pending)

    def get_notices(self) -> list[Diagnostic]:
        """Return the warnings to show before the first answer: damage, expired calibrations, and simulated guesses."""
        expiry_dates = {
            get_meter_identifier(binding): binding.calibration.due
            for binding in self.channel_bindings.values()
            if binding.calibration
        }
        expired = [
            Diagnostic(
                "calibration-due", Message("The calibration of {meter} ran out on {day}.", meter=meter, day=str(due))
            )
            for meter, due in expiry_dates.items()
            if due and due < date.today()
        ]
        simulation = self.meter_set.simulation
        return [*self.state.warnings, *expired, *(simulation.get_notices() if simulation else ())]

    def get_result(self, *, brief: bool = False) -> Result | None:
        """Reduce the points so far, or return None if there are none. Raise InputError if they cannot be reduced."""
        with self.journal.lock:
            run = build_usable_run(self.state, str(self.journal.path))
        return reduce_run(run, self.experiment, brief=brief) if run.row_numbers else None

    def _commit(self, command: Command) -> Outcome:
        """Validate `command`, and append its line. The caller holds the journal's lock."""
        self._check_position(command)
        change = self._prepare(command)
        if change is None:
            return Outcome(saved=True)
        if change.questions and not command.confirmed:
            return Outcome(questions=change.questions)
        if isinstance(command, commands.Correction):
            if not command.reason.strip():
                raise InputError(
                    "missing-reason", "a correction needs a reason.", "Say why, for whoever reads the results."
                )
            change.fields["reason"] = command.reason.strip()
        if command.request is not None:
            change.fields["request"] = command.request
        change_count = len(self.state.changes)
        self.journal.append(change.kind, change.fields)
        return Outcome(
            saved=True,
            warnings=change.questions,
            alarms=change.alarms,
            point_numbers=[point.number for point in change.points],
            values=change.fields.get("values", {}),
            changes=self.state.changes[change_count:],
        )

    def _check_position(self, command: Command) -> None:
        state = self.state
        is_displaced = command.after is not None and command.after != state.get_draft_line_id()
        if is_displaced or command.position not in (None, state.position):
            raise InputError("stale-position", "The session has moved on meanwhile, so this was not saved.")

    def _capture(self, command: commands.Capture) -> Outcome:
        """Read the bursts without the journal's lock, and save each one as soon as it is complete."""
        with self._capture_lock:
            with self.journal.lock:
                if command.request in self.state.request_ids:
                    return Outcome(saved=True)
                self._check_position(command)
                prompt = self.get_prompt()
            prompt.check_single_alternative(command.names)
            outcome = Outcome()
            position = prompt.position
            for name, burst in self.meter_set.read_bursts(
                command.names, self._sample_count, zero=prompt.kind == "zero"
            ):
                try:
                    with self.journal.lock:
                        answer = commands.Answer(
                            {name: burst.result()}, request=command.request, position=position, confirmed=True
                        )
                        outcome.merge(self._commit(answer))
                        position = self.state.position
                except InputError as error:
                    outcome.errors += error.with_changes(location=replace(error.location, header=name)).diagnostics
            return outcome

    @singledispatchmethod
    def _prepare(self, command: Command) -> Change | None:
        """Validate `command`, and return its line, or None if it changes nothing."""
        raise NotImplementedError(type(command))

    @_prepare.register
    def _prepare_answer(self, command: commands.Answer) -> Change:
        state = self.state
        prompt = self.get_prompt()
        builder = PromptBuilder(state, self.steps, self.parser, self.meter_set)
        step = self.steps.steps[prompt.step_number - 1]
        names = list(command.values)
        is_zero = prompt.kind == "zero"
        context = step.get_context(state)
        values: EntryValues = {}
        errors = []
        for name, answer in command.values.items():
            try:
                parsed = builder.parse_answer(prompt.get_field(name), answer, zero=is_zero)
                if context is not None:
                    self._check_partial_values(context | values | parsed)
                values |= parsed
            except InputError as error:
                errors.append(error.with_changes(location=Location(header=name)))
        if errors:
            raise combine_errors(errors)
        prompt.check_single_alternative(names)
        try:
            change = step.build_change(state, names, values)
            change.alarms = self._reduce_points(change.points)
        except InputError as error:
            raise error.with_changes(location=Location(header=names[0] if len(names) == 1 else "")) from None
        if change.kind != "undo":
            change.fields["step"] = step.number
        change.questions = check_plausibility(values, context or {}, self.header, zero=is_zero)
        return change

    @_prepare.register
    def _prepare_undo(self, command: commands.UndoAnswer) -> Change:
        if not self.state.undoable_seqs:
            raise InputError("nothing-to-undo", "There is nothing to go back to. Amend a value to correct it.")
        return Change("undo", {"lines": self.state.undoable_seqs[-1:], "back": True})

    @_prepare.register
    def _prepare_redo(self, command: commands.RedoPoint) -> Change:
        state = self.state
        if state.draft.line_seqs and not state.draft.laps:
            return Change("undo", {"lines": state.draft.line_seqs})
        if not state.last_included_point:
            raise InputError("nothing-to-redo", "There is no point to repeat yet.")
        numbers = [point.number for point in state.get_lap_series(state.last_included_point) if not point.exclusion]
        return Change("exclude", {"points": numbers, "redo": True})

    @_prepare.register
    def _prepare_point(self, command: commands.AddPoint) -> Change:
        state = self.state
        with add_error_location(self._get_location(state.next_point_number)):
            point = RecordedPoint(state.next_point_number, self._parse_values(command), state.settings, state.zeros)
        self._check_point(point, state.last_included_point)
        questions = check_plausibility(point.readings, state.settings, self.header)
        return Change("point", {"point": point.number, "values": point.readings}, [point], questions)

    @_prepare.register
    def _prepare_settings(self, command: commands.SetValues) -> Change | None:
        settings = self.state.settings
        values = self.parser.parse(command.values, command.get_default_unit)
        if not self.state.lost:  # a lost entry may have changed the settings
            values = {name: value for name, value in values.items() if not _is_equal(value, settings.get(name))}
        if not values:
            return None
        if self._is_guided:
            self._check_partial_values(settings | values)
        else:  # a script may still supply any reading
            reject_impossible_values(settings | values, self.protocol)
        return Change("set", {"values": values}, questions=check_plausibility(values, settings, self.header))

    @_prepare.register
    def _prepare_zeros(self, command: commands.SetZeros) -> Change:
        values = self._parse_values(command, zero=True)
        return Change("zero", {"values": values}, questions=check_plausibility(values, {}, self.header, zero=True))

    @_prepare.register
    def _prepare_amendment(self, command: commands.Amend) -> Change:
        state = self.state
        values = self._parse_values(command, zero=command.zero)
        fields: JournalLine = {"values": values}
        if command.zero:
            fields["zero"] = True
        elif command.point is not None:
            point = self._get_point(command.point)
            fields["point"] = point.number
            # One line corrects the whole series, so that a crash cannot leave it partly corrected.
            if get_lap_time(point.values, self.protocol) is not None and select_series_values(values, self.protocol):
                fields["laps"] = [lap.number for lap in state.get_lap_series(point)]
        else:
            points = state.included_points
            for name in values:
                if points and not state.settings.get(name) and all(name in point.readings for point in points):
                    raise InputError(
                        "point-required",
                        "each point has its own {name}.",
                        "Name the point to correct.",
                        self._get_location(),
                        name=self.protocol.get_identifier(name),
                    )
        return self._validate_amendment(fields)

    @_prepare.register
    def _prepare_exclusion(self, command: commands.Exclude) -> Change:
        point = self._get_point(command.point)
        if bool(point.exclusion) != command.restore:
            cause = Message("it is not left out.") if command.restore else Message("it is left out already.")
            raise InputError("exclusion-unchanged", cause, location=self._get_location(point.number))
        series = self.state.get_lap_series(point)
        points = series if point is series[0] and not get_lap_time(point.values, self.protocol) else [point]
        if command.restore:
            restored = [lap for lap in series if lap in points or not lap.exclusion]
            _reject_new_fault(self._check_points, [lap for lap in series if not lap.exclusion], restored)
        return Change("restore" if command.restore else "exclude", {"points": [lap.number for lap in points]}, points)

    @_prepare.register
    def _prepare_repair(self, command: commands.Repair) -> Change:
        seq = command.seq
        location = self._get_location()
        entries = next((entries for entries in self.state.lost if entries.seq == seq), None)
        if entries is None:
            raise InputError("repair-not-needed", f"entry {seq} needs no repair.", location=location)
        target = entries.target
        expected_names = entries.target.get("values", {}).keys()
        is_zero = target.get("kind") == "zero" or "zero" in target
        values = self.parser.parse(command.values, zero=is_zero)
        if values.keys() != expected_names or (command.rig and seq != HEADER_SEQ):
            remedy = f"Give these values: {', '.join(expected_names) or 'none'}. Only entry {HEADER_SEQ} takes a rig."
            raise InputError("repair-mismatch", f"the arguments do not match entry {seq}.", remedy, location)
        change = Change("repair", {"entry": seq, "count": entries.count, "values": values})
        context = self.state.settings
        if target.get("point") in self.state.points:
            change.questions = self._validate_amendment(target | {"values": values}).questions
        else:
            if not is_zero:
                reject_impossible_values(context | values, self.protocol)
            change.questions = check_plausibility(values, context, self.header, zero=is_zero)
        if seq == HEADER_SEQ:
            setup = create_session_setup(self.protocol, command.rig)
            change.fields |= build_header_fields(setup, synthetic=self.header.synthetic)
        return change

    @_prepare.register
    def _prepare_note(self, command: commands.AddNote) -> Change:
        if not command.text.strip():
            raise InputError("empty-note", "the note is empty.", "Write what should be remembered.")
        target = {} if command.point is None else {"point": self._get_point(command.point).number}
        return Change("note", {**target, "text": command.text.strip()})

    def _validate_amendment(self, fields: JournalLine) -> Change:
        """Apply the checks of typed answers to the points as the "amend" line `fields` would leave them."""
        state = self.state
        values = fields["values"]
        is_zero = "zero" in fields
        before = state.included_points
        if is_zero:
            context = {}
            after = [replace(point, zeros=point.zeros | values) for point in before]
        elif "point" in fields:
            target = state.points[fields["point"]]
            context = target.values
            shared = select_series_values(values, self.protocol)
            before = [point for point in state.get_lap_series(target) if point is target or not point.exclusion]
            after = [
                replace(point, readings=point.readings | (values if point is target else shared)) for point in before
            ]
        else:
            # The readings of a point may make a setting possible, as a given density does a high temperature.
            context = (before[-1].readings if before else state.draft.values) | state.settings
            after = [replace(point, settings=point.settings | values) for point in before]
        with add_error_location(self._get_location(fields.get("point"))):
            if not is_zero:
                _reject_new_fault(self._check_partial_values, context, context | values)
            old_time = get_lap_time(context, self.protocol)
            new_time = get_lap_time(context | values, self.protocol)
            if old_time is not None and new_time is not None:
                check_lap_start(new_time, is_start=old_time == 0)
        _reject_new_fault(self._check_points, before, after)
        if all(values.values()):  # a removal may be the first half of a replacement, such as a volume by a mass
            _reject_new_fault(self._reduce_points, before, after)
        return Change("amend", fields, questions=check_plausibility(values, context, self.header, zero=is_zero))

    def _check_partial_values(self, values: EntryValues) -> None:
        """Raise InputError if `values` are impossible, whatever the steps may still add to them."""
        reject_impossible_values(values, self.protocol, self.steps.requested_names - values.keys())

    def _check_points(self, points: Sequence[RecordedPoint]) -> None:
        for previous, point in zip([None, *points], points, strict=False):
            self._check_point(point, previous)

    def _check_point(self, point: RecordedPoint, previous: RecordedPoint | None) -> None:
        with add_error_location(self._get_location(point.number)):
            reject_impossible_values(point.values, self.protocol)
            if previous:
                check_lap_order(previous.values, point.values, self.protocol)

    def _reduce_points(self, points: Sequence[RecordedPoint]) -> list[Diagnostic]:
        """Reduce `points` alone, so that a fault in another point does not block them, and return their alarms."""
        if not points:
            return []
        result = reduce_run(build_run(self.state, "", points), self.experiment, brief=True)
        return [warning for warning in result.warnings if warning.code in ALARM_CODES]

    def _parse_values(self, command: commands.ValueCommand, *, zero: bool = False) -> EntryValues:
        if not command.values:
            raise InputError("missing-value", "no value was given.", 'Give a name and a value, such as head="40 cm".')
        return self.parser.parse(command.values, command.get_default_unit, zero=zero)

    def _get_point(self, number: int) -> RecordedPoint:
        if number not in self.state.points:
            raise InputError(
                "unknown-point",
                "there is no such point.",
                "The session's history shows their numbers.",
                self._get_location(number),
            )
        return self.state.points[number]

    def _get_location(self, point_number: int | None = None) -> Location:
        return Location(str(self.journal.path), point=point_number)


def _build_initial_settings(setup: SessionSetup, experiment: Experiment, values: RawValues) -> EntryValues:
    """Validate the steps and the rig of `setup`, and return the rig's values overridden by `values`."""
    protocol = setup.protocol
    rig = setup.rig
    parser = ValueParser(setup.protocol, setup.gauges)
    StepSequence(protocol, experiment.compound_inputs)
    with add_error_location(Location(rig.name if rig else "")):
        settings = parser.parse(get_rig_values(protocol, rig))
        for component in experiment.get_rig_components(rig) if rig else ():
            reject_impossible_values(settings | parser.parse(component.values), protocol)
    settings |= parser.parse(values)
    reject_impossible_values(settings, protocol)
    return settings


def _reject_new_fault[T](check: Callable[[T], object], before: T, after: T) -> None:
    """Raise the error of `check(after)`, unless `before` fails too: an old fault must not block its own correction."""
    try:
        check(after)
    except InputError:
        try:
            check(before)
        except InputError:
            return
        raise


def _is_equal(value: EntryValue, other: EntryValue) -> bool:
    """Test whether a typed `value` repeats `other`. A burst is always a new reading."""
    if isinstance(value, Entry) and isinstance(other, Entry) and not value.samples:
        pairs = (value.value.si, other.value.si), (value.value.limit or 0, other.value.limit or 0)
        return all(math.isclose(*pair, rel_tol=1e-12) for pair in pairs)
    return value == other
