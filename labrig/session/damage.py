"""Withhold the points that depend on a lost entry, and apply the repairs that restore them."""

from collections.abc import Sequence

from labrig.core.diagnostics import Diagnostic, InputError, Location, Severity
from labrig.core.messages import Message, join_messages
from labrig.session.file_format import JournalLine
from labrig.session.lost_entries import LostEntries
from labrig.session.state import RecordedPoint, SessionState, get_zero_name, join_numbers

MAX_LISTED_ENTRY_COUNT = 10


class _LostValue(str):
    """A placeholder for a value of a lost entry."""

    __slots__ = ()


def apply_repairs(
    lines: Sequence[JournalLine], lost: Sequence[LostEntries]
) -> tuple[list[JournalLine], list[LostEntries]]:
    """Return `lines` with the recoverable entries back in their positions, and the entries that remain lost."""
    repairs = {(line.get("entry"), line.get("count")): line for line in lines if line["kind"] == "repair"}
    recovered = []
    remaining = []
    for entries in lost:
        repair = repairs.get((entries.seq, entries.count), {})
        target = entries.target
        if target and not target["values"]:  # an exclude, restore or undo: the target checksum covers its whole effect
            recovered.append(_recover_line(target, lines[0] | {"values": {}, "reason": Message("its line is damaged")}))
        elif target and repair.get("values"):
            recovered.append(_recover_line(target, repair))
        elif not repair:
            remaining.append(entries)
    return sorted([*lines, *recovered], key=lambda line: line["seq"]), remaining


def find_withheld_points(state: SessionState) -> set[int]:
    """Return the numbers of the included points whose results depend on a lost entry."""
    if not state.lost:
        return set()
    included = {point.number for point in state.included_points}
    if not all(entries.target for entries in state.lost):
        return included
    points = _replay_with_placeholders(state).points.values()
    withheld = included & {point.number for point in points if _has_lost_value(point)}
    laps = state.get_lap_indices()
    series_without_start = {series for number, (series, lap) in laps.items() if lap == 0 and number in withheld}
    return withheld | {number for number, (series, _) in laps.items() if series in series_without_start}


def select_usable_points(state: SessionState, source: str) -> tuple[list[RecordedPoint], list[Diagnostic]]:
    """Return the finished points that are not withheld, and a warning if any is. Raise InputError if all are."""
    withheld = find_withheld_points(state)
    points = [point for point in state.finished_points if point.number not in withheld]
    if not withheld:
        return points, []
    if not points:
        raise _create_damage_error(state, source)
    cause = Message(
        "These points depend on a damaged line, and are withheld: {numbers}.", numbers=join_numbers(sorted(withheld))
    )
    return points, [Diagnostic("damaged-line", cause, _describe_remedy(state), severity=Severity.CRITICAL_WARNING)]


def check_log_is_usable(state: SessionState, source: str) -> None:
    """Raise InputError if a lost entry could have set a value or a zero that applies to the log."""
    if not all("point" in entries.target for entries in state.lost):
        raise _create_damage_error(state, source)


def _describe_remedy(state: SessionState) -> Message:
    seqs = join_numbers(entries.seq for entries in state.lost[:MAX_LISTED_ENTRY_COUNT])
    return Message("Undo the edit, restore the file from a copy, or repair these entries: {entries}.", entries=seqs)


def _create_damage_error(state: SessionState, source: str) -> InputError:
    causes = [Message("the results depend on a damaged line, and are withheld.")]
    causes += [warning.message for warning in state.warnings[:MAX_LISTED_ENTRY_COUNT]]
    return InputError("damaged-line", join_messages(causes, " "), _describe_remedy(state), Location(source))


def _recover_line(target: JournalLine, replacement: JournalLine) -> JournalLine:
    return target | {key: replacement[key] for key in ("time", "session", "values", "reason")}


def _replay_with_placeholders(state: SessionState) -> SessionState:
    """Replay the session with placeholders for the lost values. Later entries overwrite them like any other value."""
    placeholders = [
        entries.target | {"values": dict.fromkeys(entries.target["values"], _LostValue("lost")), "reason": ""}
        for entries in state.lost
    ]
    return SessionState(state.header, sorted([*state.lines, *placeholders], key=lambda line: line["seq"]))


def _has_lost_value(point: RecordedPoint) -> bool:
    values = point.values
    zeros = [point.zeros.get(name) or point.zeros.get(get_zero_name(name)) for name in values if values[name]]
    return any(isinstance(value, _LostValue) for value in (*values.values(), *zeros))
