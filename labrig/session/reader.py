"""Read a session file into a Run. Readers take no lock, so they work while the session is being recorded."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from labrig.core.diagnostics import Diagnostic, Location, add_error_location, convert_os_errors
from labrig.core.messages import Message
from labrig.model.resolution import count_padded_decimals
from labrig.protocol.compiled import CompiledProtocol
from labrig.runs.run import Column, Run
from labrig.session.damage import apply_repairs, select_usable_points
from labrig.session.file_format import Entry, EntryValues, get_entry
from labrig.session.header import get_meter_identifier, read_header
from labrig.session.lost_entries import LostEntries
from labrig.session.migration import migrate_scan
from labrig.session.scan import JournalScan, scan_journal
from labrig.session.state import RecordedPoint, SessionState, get_zero_name


def read_session(path: Path) -> Run:
    """Return a Run of the usable points of the session at `path`."""
    with convert_os_errors(path):
        data = path.read_bytes()
    state, _ = _replay_journal(io.BytesIO(data), path)
    run = build_usable_run(state, str(path))
    run.sha256 = hashlib.sha256(data).hexdigest()
    if any(state.draft.values.values()) and len(state.draft.laps) < 2:
        cause = Message("Point {number} was begun but not finished, and is not used.", number=state.next_point_number)
        run.warnings.append(Diagnostic("unfinished-point", cause))
    return run


def read_state(path: Path) -> tuple[SessionState, JournalScan]:
    with convert_os_errors(path), path.open("rb") as file:
        return _replay_journal(file, path)


def build_usable_run(state: SessionState, source: str) -> Run:
    """Return a Run of the finished points, except those that depend on a lost entry."""
    points, warnings = select_usable_points(state, source)
    run = build_run(state, source, points)
    run.warnings += warnings
    return run


def build_run(state: SessionState, source: str, points: Sequence[RecordedPoint]) -> Run:
    """Return a Run with one row for each of `points`."""
    header = state.header
    tags = state.protocol.tags
    rows = [point.values for point in points]
    names = dict.fromkeys(name for row in rows for name, value in row.items() if value)
    zeros = _build_zero_columns(points)
    return Run(
        source=source,
        protocol=header.protocol,
        channel_bindings=dict(header.channel_bindings),
        row_numbers=[point.number for point in points],
        columns={name: _build_column(name, rows, zeros) for name in names if name not in tags},
        tags={name: [str(row.get(name) or "") for row in rows] for name in tags if name in names},
        recording_date=header.recording_date,
        synthetic=header.synthetic,
        changes=[*state.changes, *(point.exclusion for point in state.points.values() if point.exclusion)],
        warnings=[*state.warnings, *_iter_gap_warnings(state), *_iter_drift_warnings(points, state.protocol)],
    )


def create_drift_warning(subject: str) -> Diagnostic:
    return Diagnostic("drift", Message("The reading of {what} was drifting: the flow had not settled.", what=subject))


def _replay_journal(file: BinaryIO, path: Path) -> tuple[SessionState, JournalScan]:
    scan = scan_journal(file)
    with add_error_location(Location(str(path))):
        migrate_scan(scan)
        header = read_header(scan)
    lines, lost = apply_repairs(scan.lines, scan.lost)
    state = SessionState(header, lines)
    state.warnings[:0] = scan.warnings
    # An intact line that could not be applied is lost too, if it gives values to the run or to an existing point.
    unreadable = [
        LostEntries(line["seq"])
        for line in lines
        if line["seq"] in state.unreadable_seqs
        and line["kind"] in ("set", "zero", "amend")
        and ("point" not in line or line["point"] in state.points)
    ]
    state.lost = lost + apply_repairs(lines, unreadable)[1]
    return state, scan


def _build_zero_columns(points: Sequence[RecordedPoint]) -> dict[str, Column]:
    names = {name for point in points for name, zero in point.zeros.items() if isinstance(zero, Entry)}
    columns = {name: Column.from_readings([point.get_zero(name) for point in points], heading=name) for name in names}
    for name, column in columns.items():
        family_column = columns.get(get_zero_name(name), column)
        if family_column is not column:
            is_inherited = np.array([not point.zeros.get(name) for point in points])
            columns[name] = replace(column, inherited=(family_column, is_inherited))
    return columns


def _build_column(name: str, rows: Sequence[EntryValues], zero_columns: dict[str, Column]) -> Column:
    entries = [get_entry(row, name) for row in rows]
    column = Column.from_readings(entries, zero_columns.get(name) or zero_columns.get(get_zero_name(name)))
    texts = [entry.text for entry in entries if entry]
    return replace(column, padded_decimals=count_padded_decimals(texts)) if all(texts) else column


def _iter_drift_warnings(points: Sequence[RecordedPoint], protocol: CompiledProtocol) -> Iterator[Diagnostic]:
    subjects: dict[Entry, Message] = {}  # an entry that several points share is reported once
    for point in points:
        for name, entry in point.values.items():
            if isinstance(entry, Entry) and entry.is_drifting:
                subject = Message("{name} of point {number}", name=protocol.get_identifier(name), number=point.number)
                subjects.setdefault(entry, subject)
        for name, entry in point.zeros.items():
            if isinstance(entry, Entry) and entry.is_drifting:
                subjects.setdefault(entry, Message("the zero of {name}", name=protocol.get_identifier(name)))
    return map(create_drift_warning, subjects.values())


def _iter_gap_warnings(state: SessionState) -> Iterator[Diagnostic]:
    gap_starts: dict[str, str] = {}  # by meter
    identifiers = {binding.meter: get_meter_identifier(binding) for binding in state.header.channel_bindings.values()}
    for line in state.lines:
        if line["kind"] != "gap":
            continue
        meter: str = identifiers.get(line["meter"]) or line["meter"]
        time = line["time"][11:19]
        if line["state"] == "lost":
            gap_starts.setdefault(meter, time)
        elif meter in gap_starts:
            cause = Message(
                "{meter} gave no readings from {start} to {end} UTC.",
                meter=meter,
                start=gap_starts.pop(meter),
                end=time,
            )
            yield Diagnostic("meter-gap", cause)
    for meter, start in gap_starts.items():
        yield Diagnostic("meter-gap", Message("{meter} gave no readings from {start} UTC.", meter=meter, start=start))
