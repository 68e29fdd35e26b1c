"""Convert the page's actions to recording commands, or apply them to the meters. See docs/bench-routes.md."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from labrig.core.diagnostics import InputError
from labrig.core.files import TomlTable
from labrig.core.messages import join_messages
from labrig.model.units import Unit
from labrig.recording import commands
from labrig.recording.auto_capture import AutoCapture
from labrig.recording.commands import Outcome
from labrig.session.file_format import get_entry
from labrig.session.state import SessionState
from labrig.web.sessions import OpenSession
from labrig.web.views.localization import View

ShortText = Annotated[str, Field(max_length=200)]
LongText = Annotated[str, Field(max_length=4000)]


class NewSessionRequest(TomlTable):
    protocol: ShortText
    rig: ShortText | None = None
    ports: dict[ShortText, ShortText] = {}


class ActionRequest(TomlTable):
    action: Literal[
        "answer", "capture", "back", "redo", "amend", "set", "exclude", "restore", "note",
        "connect", "unplug", "plug", "hands_free", "pass_over",
    ]  # fmt: skip
    request: Annotated[str, Field(min_length=1, max_length=64)]
    position: int | None = None
    after: ShortText | None = None
    values: dict[ShortText, LongText] = {}
    confirmed: bool = False
    names: tuple[ShortText, ...] = ()  # the fields to capture, or the meters to plug or unplug
    point: int | None = None
    zero: bool = False
    reason: LongText = ""
    text: LongText = ""
    ports: dict[ShortText, ShortText] = {}


def perform_action(session: OpenSession, action: ActionRequest) -> View:
    """Perform `action`, and return the view of its outcome."""
    command = _build_command(session.recording.state, action)
    if action.action == "capture":
        session.active_captures.add(action.request)
    try:
        outcome = session.recording.execute(command) if command else _control_meters(session, action)
    except InputError as error:
        outcome = Outcome(errors=list(error.diagnostics))
    finally:
        session.touch()
        session.active_captures.discard(action.request)
    refusals: dict[str, list[str]] = {}
    for diagnostic in outcome.errors:
        location = diagnostic.location
        refusals.setdefault(location.header, []).append(
            replace(diagnostic, location=replace(location, header="")).message
        )
    return {
        "saved": outcome.saved,
        "points": outcome.point_numbers,
        "refusals": {field: join_messages(messages, " ") for field, messages in refusals.items()},
        "questions": [question.message for question in outcome.questions],
        "warnings": [warning.message for warning in outcome.warnings],
        "alarms": [alarm.message for alarm in outcome.alarms],
    }


def _build_command(state: SessionState, action: ActionRequest) -> commands.Command | None:
    """Return the command for `action`, or None if it does not change the session file."""

    def get_displayed_unit(name: str) -> Unit:
        point = state.points.get(action.point or 0)
        entry = get_entry(point.readings if point else state.zeros if action.zero else state.settings, name)
        return entry.value.unit if entry else state.protocol.get_reading(name).unit

    options = action.model_dump(include={"request", "position", "after", "confirmed"})
    values = {name: text.strip() or None for name, text in action.values.items()}
    match action.action:
        case "answer":
            return commands.Answer(action.values, **options)
        case "capture":
            return commands.Capture(action.names, **options)
        case "back":
            return commands.UndoAnswer(**options)
        case "redo":
            return commands.RedoPoint(**options)
        case "set":
            return commands.SetValues(values, get_default_unit=get_displayed_unit, **options)
        case "amend":
            return commands.Amend(
                values, action.point, action.zero, reason=action.reason, get_default_unit=get_displayed_unit, **options
            )
        case "exclude" | "restore":
            return commands.Exclude(action.point or 0, action.action == "restore", reason=action.reason, **options)
        case "note":
            return commands.AddNote(action.text, action.point, **options)
    return None


def _control_meters(session: OpenSession, action: ActionRequest) -> Outcome:
    match action.action:
        case "hands_free":  # a full disk is reported with the next reading
            session.auto_capture = AutoCapture(session.recording, lambda error: None) if action.text else None
        case "pass_over" if session.auto_capture:
            session.auto_capture.skip_current_level()
        case "plug" | "unplug":
            simulation = session.recording.meter_set.simulation
            for name in action.names:
                if not simulation or name not in simulation.meters:
                    raise InputError("unknown-meter", "{meter} is not a simulated meter.", meter=name)
                if action.action == "unplug" and name not in session.unplugged_meters:
                    simulation.meters[name].unplug()
                    session.unplugged_meters.add(name)
                elif action.action == "plug" and name in session.unplugged_meters:
                    simulation.meters[name].plug_in()
                    session.unplugged_meters.remove(name)
    return Outcome(saved=True)
