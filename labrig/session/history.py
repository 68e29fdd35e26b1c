"""Describe each line of a session as a row of its history."""

from collections.abc import Iterator
from itertools import starmap

from labrig.session.file_format import Entry, EntryValue, JournalLine, format_entry
from labrig.session.state import SessionState, join_numbers


def format_history(state: SessionState) -> Iterator[str]:
    """Yield a header row, and a row for each readable line."""
    yield f"{'entry':>5}  {'time (UTC)':<19}  what"
    for line in state.lines:
        if line["seq"] not in state.unreadable_seqs:
            reason = f" (reason: {line['reason']})" if "reason" in line else ""
            yield f"{line['seq']:>5}  {line['time'][:19].replace('T', ' ')}  {_describe_line(line, state)}{reason}"


def _describe_line(line: JournalLine, state: SessionState) -> str:
    subject = _describe_subject(line, state)
    values = state.load_values(line) if "values" in line else {}
    details = "; ".join(starmap(_describe_value, values.items())) or line.get("text") or line.get("message")
    if "marks" in line:
        subject = "marks"
        details = ", ".join(map(format_entry, state.load_marks(line)))
    return f"{subject}: {details}" if details else subject


def _describe_subject(line: JournalLine, state: SessionState) -> str:
    point = f"point {line['point']}" if "point" in line else ""
    numbers = join_numbers(line.get("points") or line.get("lines", ()))
    rig = f" on the rig {state.header.rig.name}" if state.header.rig else ""
    amended = f"{point} and its drain-down" if "laps" in line else point or "the run"
    subjects = {
        "session": f"began {state.protocol.name}{rig}{', SYNTHETIC' if state.header.synthetic else ''}",
        "point": point,
        "amend": "amended the zero" if line.get("zero") else f"amended {amended}",
        "exclude": f"left out point {numbers}{', to repeat it' if line.get('redo') else ''}",
        "restore": f"put back point {numbers}",
        "undo": f"took back entry {numbers}",
        "note": f"note on {point}" if point else "note",
        "gap": f"meter {line.get('state')}",
        "repair": f"repaired entry {line.get('entry')}",
        "end": "ended the drain-down early",
    }
    return subjects.get(line["kind"], str(line["kind"]))


def _describe_value(name: str, value: EntryValue) -> str:
    if not value:
        return f"no {name}"
    text = f"{name} = {format_entry(value)}"
    if isinstance(value, Entry) and value.source:
        text += f" ({len(value.samples)} samples from {value.source}{', drifting' if value.is_drifting else ''})"
    return text
