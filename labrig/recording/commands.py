"""The commands that change a session, and the outcome of executing one. All front ends share them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.protocol.rig import Rig
from labrig.recording.value_parser import RawValues, UnitLookup
from labrig.runs.run import DataChange
from labrig.session.file_format import Entry, EntryValues


@dataclass(frozen=True, kw_only=True)
class Command:
    request: str | None = None  # an idempotency key, which is stored with the line and so survives a restart
    position: int | None = None  # of the prompt that the caller saw; the command is rejected if it has changed
    after: str | None = None  # the id of the draft's line that the command must follow; corrections do not change it
    confirmed: bool = False  # save implausible values instead of returning questions


@dataclass(frozen=True)
class Answer(Command):
    """Answer fields of the current step: all of `values`, or none. A lap's answer is its time since the start."""

    values: Mapping[str, str | Entry]


@dataclass(frozen=True)
class Capture(Command):
    """Read the fields `names` from their meters simultaneously. Each is saved or rejected separately."""

    names: Sequence[str]


class UndoAnswer(Command):
    """Undo the last answer, even one that finished a point. Its line stays in the file."""


class RedoPoint(Command):
    """Discard the draft, or if it is empty, exclude the last point or lap series so that it can be repeated."""


@dataclass(frozen=True)
class ValueCommand(Command):
    values: RawValues
    get_default_unit: UnitLookup | None = field(default=None, kw_only=True)  # without it, a bare number is rejected


class AddPoint(ValueCommand):
    """Record a whole point, independently of the steps."""


class SetValues(ValueCommand):
    """Set values for the following points. An unchanged value stays one reading, with one error."""


class SetZeros(ValueCommand):
    """Set the zeros that are subtracted in the following points."""


@dataclass(frozen=True, kw_only=True)
class Correction(Command):
    reason: str = ""  # checked last, so that a dialogue can ask for it once the rest is accepted


@dataclass(frozen=True)
class Amend(ValueCommand, Correction):
    """Correct `point`, or else the zeros if `zero` is set, or else the settings of all points. None removes a value."""

    point: int | None = None
    zero: bool = False


@dataclass(frozen=True)
class Exclude(Correction):
    """Exclude `point` from the results, or `restore` it. The start of a lap series takes its laps with it."""

    point: int
    restore: bool = False


@dataclass(frozen=True)
class Repair(ValueCommand, Correction):
    """Replace the lost entry `seq` by `values`, or the header by `rig`, or confirm an entry of unknown content."""

    seq: int
    rig: Rig | None = None


@dataclass(frozen=True)
class AddNote(Command):
    text: str
    point: int | None = None


@dataclass
class Outcome:
    """The result of executing a command."""

    saved: bool = False  # on the disk, now or by an earlier command with the same `request`
    errors: list[Diagnostic] = field(default_factory=list)  # `location.header` is the field at fault, if any
    questions: list[Diagnostic] = field(default_factory=list)  # repeat the command as `confirmed` to save it
    warnings: list[Diagnostic] = field(default_factory=list)  # the questions about the saved values
    alarms: list[Diagnostic] = field(default_factory=list)  # the point was saved, but its result is impossible
    point_numbers: list[int] = field(default_factory=list)  # the points that were finished, excluded or restored
    values: EntryValues = field(default_factory=dict)  # the saved values
    changes: list[DataChange] = field(default_factory=list)  # the additions to the session's change log

    @property
    def error_codes(self) -> dict[str, str]:
        """The code of each error by its field, which is "" for the command as a whole."""
        return {error.location.header: error.code for error in self.errors}

    def merge(self, other: Outcome) -> None:
        self.saved |= other.saved
        self.errors += other.errors
        self.warnings += other.warnings
        self.alarms += other.alarms
        self.point_numbers += other.point_numbers
        self.values |= other.values

    def raise_for_errors(self) -> Self:
        if self.errors:
            raise InputError.from_diagnostics(self.errors)
        return self
