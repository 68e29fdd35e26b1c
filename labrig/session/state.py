"""Replay the lines of a session into its state: points, settings, zeros and corrections."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.messages import Message, join_messages
from labrig.model.quantities import load_built_in_quantities, split_member_name
from labrig.protocol.compiled import CompiledProtocol
from labrig.runs.run import DataChange
from labrig.session.file_format import (
    Entry,
    EntryValue,
    EntryValues,
    JournalLine,
    build_member_values,
    deserialize_value,
    format_entries,
    format_entry,
    get_entry,
    get_si_value,
)
from labrig.session.header import SessionHeader
from labrig.session.lost_entries import LostEntries
from labrig.session.scan import create_damage_warning

_PASSIVE_LINE_KINDS = {"session", "gap", "note", "repair"}  # they do not change `position`


def get_zero_name(name: str) -> str:
    """Return the name whose zero also applies to `name`: its `zero_from`, or its family, such as dp for dp_3."""
    quantity = load_built_in_quantities().get(name)
    return quantity.zero_from if quantity and quantity.zero_from else split_member_name(name)[0]


def get_lap_time(values: EntryValues, protocol: CompiledProtocol) -> float | None:
    """Return the time since the start of the lap series, or None if `values` are not a lap. The start has time 0."""
    return (
        get_si_value(values, protocol.lap_quantities.time)
        if protocol.laps and values.get(protocol.lap_quantities.level)
        else None
    )


def select_series_values(values: EntryValues, protocol: CompiledProtocol) -> EntryValues:
    """Return the `values` that all laps of a series share."""
    return {
        name: value
        for name, value in values.items()
        if name not in (protocol.lap_quantities.time, protocol.lap_quantities.level, "note")
    }


@dataclass(eq=False)
class RecordedPoint:
    """One finished set of readings, with the settings and zeros that applied when it was recorded."""

    number: int
    readings: EntryValues
    settings: EntryValues  # consecutive points share this dictionary until a setting changes
    zeros: EntryValues
    exclusion: DataChange | None = None

    @property
    def values(self) -> EntryValues:
        return self.settings | self.readings

    def get_zero(self, name: str) -> Entry | None:
        return get_entry(self.zeros, name) or get_entry(self.zeros, get_zero_name(name))


@dataclass
class PointDraft:
    """The unfinished point or lap series."""

    values: EntryValues = field(default_factory=dict)
    reading_seqs: list[int] = field(default_factory=list)  # the lines that the next point depends on
    line_seqs: list[int] = field(default_factory=list)  # those, and the lines of the laps
    laps: list[RecordedPoint] = field(default_factory=list)
    marks: list[Entry] = field(default_factory=list)


class SessionState:
    """The result of applying the `lines` of a session in order."""

    def __init__(self, header: SessionHeader, lines: Sequence[JournalLine]) -> None:
        self.header = header
        self.protocol = header.protocol
        self.lines: list[JournalLine] = []
        self.settings: EntryValues = {}
        self.zeros: EntryValues = {}
        self.points: dict[int, RecordedPoint] = {}
        self.next_point_number = 1
        self.draft = PointDraft()
        self.marks: list[Entry] = []  # of the latest lap series
        self.changes: list[DataChange] = []
        self.warnings: list[Diagnostic] = []
        self.lost: list[LostEntries] = []  # not yet repaired
        self.unreadable_seqs: set[int] = set()  # intact lines that could not be applied
        self.undoable_seqs: list[int] = []  # the undo stack
        self.request_ids: set[str] = set()
        self.position = 0  # the seq of the last line that could change the prompt
        self._readings_by_seq: dict[int, EntryValues] = {}
        self.undone_seqs = {*line.get("lines", ()) for line in lines if line["kind"] == "undo"}
        for line in lines:
            self.apply_line(line)

    @property
    def included_points(self) -> list[RecordedPoint]:
        return [point for point in self.points.values() if not point.exclusion]

    @property
    def last_included_point(self) -> RecordedPoint | None:
        return next((point for point in reversed(self.points.values()) if not point.exclusion), None)

    @property
    def finished_points(self) -> list[RecordedPoint]:
        """The included points, without the start of a lap series that has no lap yet."""
        return [point for point in self.included_points if [point] != self.draft.laps]

    @property
    def result_count(self) -> int:
        """The number of points in the results. The start of a lap series has no result."""
        return sum(
            get_si_value(point.readings, self.protocol.lap_quantities.time) != 0 for point in self.included_points
        )

    @property
    def next_series_number(self) -> int:
        """The ordinal of the draft among the included points, where a lap series counts as one."""
        later_lap_count = sum(lap > 0 for _, lap in self.get_lap_indices().values())
        return len(self.included_points) - later_lap_count + (not self.draft.laps)

    def get_lap_indices(self) -> dict[int, tuple[int, int]]:
        """Map the number of each included lap to its series number and its lap index. The start has index 0."""
        indices = {}
        series = 0
        lap = 0
        for point in self.included_points:
            time = get_lap_time(point.readings, self.protocol)
            series, lap = (series, lap + 1) if time else (series + 1, 0)
            if time is not None:
                indices[point.number] = series, lap
        return indices

    def get_lap_series(self, point: RecordedPoint) -> list[RecordedPoint]:
        """Return all points of the lap series that contains `point`, or `point` alone if it is not a lap."""
        if get_lap_time(point.values, self.protocol) is None:
            return [point]
        series: list[RecordedPoint] = []
        for other in self.points.values():
            if not get_lap_time(other.values, self.protocol):
                if other.number > point.number:
                    break
                series = []
            series.append(other)
        return series

    def get_draft_line_id(self, index: int = -1) -> str:
        """Return the request id, or else the seq, of the draft's line at `index`. Return "" if the draft is empty."""
        if not self.draft.line_seqs:
            return ""
        seq = self.draft.line_seqs[index]
        return next(str(line.get("request", seq)) for line in reversed(self.lines) if line["seq"] == seq)

    def get_undone_answers(self, step_number: int) -> list[EntryValues]:
        """Return the answers to step `step_number` that were undone since the last point, the latest first."""
        answers = []
        undone_seqs = set[int]()
        for line in reversed(self.lines):
            if line["kind"] == "undo" and line.get("back"):
                undone_seqs.update(line["lines"])
            elif line["seq"] in undone_seqs and line["seq"] not in self.unreadable_seqs and "values" in line:
                if line["step"] == step_number:
                    marks = build_member_values(self.protocol.lap_quantities.level, self.load_marks(line))
                    answers.append(self.load_values(line) | marks)
            elif line["kind"] in ("undo", "end", "exclude") or (line["kind"] == "point" and not line.get("more")):
                break
        return answers

    def load_values(self, line: JournalLine) -> EntryValues:
        """Convert the stored readings of `line` to entries."""
        return {name: deserialize_value(value, name, self.protocol) for name, value in line["values"].items()}

    def load_marks(self, line: JournalLine) -> list[Entry]:
        """Return the levels at which the laps of `line` are timed."""
        return [
            deserialize_value(mark, self.protocol.lap_quantities.level, self.protocol) for mark in line.get("marks", ())
        ]

    def apply_line(self, line: JournalLine) -> None:
        """Apply the next line. An "undo" takes effect only in a new SessionState that replays `lines`."""
        self.lines.append(line)
        if "request" in line:
            self.request_ids.add(line["request"])
        is_passive = line["kind"] in _PASSIVE_LINE_KINDS
        if not is_passive:
            self.position = line["seq"]
        try:
            if line["seq"] in self.undone_seqs:
                self._log_undone_line(line)
                return
            self._dispatch_line(line)
        except KeyError, TypeError, ValueError, AttributeError, InputError:
            cause = Message("Entry {seq} is not used: labrig cannot read it, or its point is missing.", seq=line["seq"])
            self.warnings.append(create_damage_warning(cause))
            self.unreadable_seqs.add(line["seq"])
            return
        if "step" in line:
            self.undoable_seqs.append(line["seq"])
        elif not is_passive and line["kind"] != "undo":
            self.undoable_seqs.clear()

    def _dispatch_line(self, line: JournalLine) -> None:
        match line["kind"]:
            case "set":
                self.settings = self.settings | self.load_values(line)
            case "zero":
                zeros = self.load_values(line)
                self.zeros = {
                    name: zero for name, zero in self.zeros.items() if not zeros.get(get_zero_name(name))
                } | zeros
            case "reading":
                self._apply_reading(line)
            case "point":
                self._apply_point(line)
            case "end":
                self.draft = PointDraft()
            case "amend":
                self._apply_amendment(line)
            case "exclude":
                self._apply_exclusion(line)
            case "restore":
                self._apply_restoration(line)
            case "note":
                text = line["text"]
                message = (
                    Message("Point {number}: {text}", number=line["point"], text=text) if "point" in line else text
                )
                self.changes.append(DataChange("note", message))
            case "repair":
                message = Message("Entry {seq} was damaged or deleted, and has been repaired.", seq=line["entry"])
                self.changes.append(DataChange("amended", message, line["reason"]))
            case kind if kind not in ("session", "undo", "gap"):
                raise ValueError(f"unknown kind of line: {kind}")

    def _apply_reading(self, line: JournalLine) -> None:
        self._readings_by_seq[line["seq"]] = values = self.load_values(line)
        self.draft.values |= values
        self.draft.reading_seqs.append(line["seq"])
        self.draft.line_seqs.append(line["seq"])
        if "marks" in line:
            self.marks = self.draft.marks = self.load_marks(line)

    def _apply_point(self, line: JournalLine) -> None:
        number = line["point"]
        values = self.load_values(line)
        part_seqs = line.get("parts", ())
        self.next_point_number = max(self.next_point_number, number + 1)
        if "step" in line and not line.get("more"):
            self.draft = PointDraft()
        if any(seq not in self._readings_by_seq for seq in part_seqs):
            cause = Message("Point {number} is not used: it depends on a damaged or missing line.", number=number)
            self.warnings.append(create_damage_warning(cause))
            return
        readings = {name: value for seq in part_seqs for name, value in self._readings_by_seq[seq].items()} | values
        if self.points.pop(number, None):
            self.changes.append(DataChange("amended", Message("Point {number} was recorded again.", number=number)))
        self.points[number] = point = RecordedPoint(number, readings, self.settings, self.zeros)
        if line.get("more"):
            if not self.draft.laps:  # the later laps depend on the start
                self._readings_by_seq[line["seq"]] = {}
                self.draft.reading_seqs.append(line["seq"])
            self.draft.laps.append(point)
            self.draft.line_seqs.append(line["seq"])

    def _apply_amendment(self, line: JournalLine) -> None:
        values = self.load_values(line)
        for name, new_value in values.items():
            identifier = self.protocol.get_identifier(name)
            overriding_numbers = []
            if "laps" in line and name in select_series_values(values, self.protocol):
                subject = Message("{name} of points {numbers}", name=identifier, numbers=join_numbers(line["laps"]))
                old_values = self._amend_laps(line["laps"], name, new_value)
            elif "point" in line:
                point = self.points[line["point"]]
                subject = Message("{name} of point {number}", name=identifier, number=point.number)
                old_values = [point.values.get(name)]
                point.readings[name] = new_value
            elif line.get("zero"):
                subject = Message("the zero of {name}", name=identifier)
                old_values = self._amend_zero(name, values)
            else:
                subject = Message("{name} of the whole run", name=identifier)
                tables = [self.settings, *(point.settings for point in self.points.values())]
                old_values = _replace_value(name, new_value, tables)
                overriding_numbers = [point.number for point in self.points.values() if name in point.readings]
                if name in self.draft.values:
                    overriding_numbers.append(self.next_point_number)
            old_text = join_messages(dict.fromkeys(map(format_entry, old_values)))
            message = Message(
                "Changed {what} from {old} to {new}.", what=subject, old=old_text, new=format_entry(new_value)
            )
            if overriding_numbers:
                note = Message(
                    "Points that keep a value of their own: {numbers}.", numbers=join_numbers(overriding_numbers)
                )
                message = join_messages([message, note], " ")
            if old_values:
                self.changes.append(DataChange("amended", message, line["reason"]))

    def _amend_laps(self, numbers: list[int], name: str, value: EntryValue) -> list[EntryValue]:
        """Set `name` in the points `numbers` and in the future laps of their series. Return the old values."""
        laps = [self.points[number] for number in numbers if number in self.points]
        old_values = [lap.values.get(name) for lap in laps]
        _replace_value(name, value, [lap.readings for lap in laps])
        if laps and laps[0] in self.draft.laps:
            self.draft.values[name] = self._readings_by_seq[self.draft.reading_seqs[-1]][name] = value
        return old_values

    def _amend_zero(self, name: str, values: EntryValues) -> list[EntryValue]:
        """Set the zero of `name` in all points, and remove its members' zeros unless they are in `values`.

        Return the old zeros.
        """
        tables = [self.zeros, *(point.zeros for point in self.points.values())]
        member_zeros = [
            table.pop(member)
            for table in tables
            for member in list(table)
            if get_zero_name(member) == name and member not in values
        ]
        return member_zeros + [zero for zero in _replace_value(name, values[name], tables) if zero or not member_zeros]

    def _apply_exclusion(self, line: JournalLine) -> None:
        reason = Message("repeated at the bench") if line.get("redo") else line["reason"]
        for point in filter(None, map(self.points.get, line["points"])):
            readings = format_entries(point.readings, self.protocol)
            message = Message("Left out point {number} ({values}).", number=point.number, values=readings)
            point.exclusion = DataChange("excluded", message, reason)
        if self.draft.laps and self.draft.laps[0].exclusion:  # a lap series cannot continue without its start
            self.draft = PointDraft()

    def _apply_restoration(self, line: JournalLine) -> None:
        for point in filter(None, map(self.points.get, line["points"])):
            point.exclusion = None
            message = Message("Point {number} was left out, and then put back.", number=point.number)
            self.changes.append(DataChange("note", message, line["reason"]))

    def _log_undone_line(self, line: JournalLine) -> None:
        """Add an undone point to `changes`, so that the results list it as a correction."""
        if line["kind"] == "point":
            values = format_entries(self.load_values(line), self.protocol)
            message = Message("Took back {values} of point {number}.", values=values, number=line["point"])
            self.changes.append(DataChange("amended", message, Message("went back at the bench")))


def _replace_value(name: str, value: EntryValue, tables: list[EntryValues]) -> list[EntryValue]:
    """Set `name` to `value` in all `tables`, and return the old values."""
    old_values = [table.get(name) for table in tables]
    for table in tables:
        table[name] = value
    return old_values


def join_numbers(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
