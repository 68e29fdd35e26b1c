"""Write, read and export the continuous log of a session. Each line holds about one second of one quantity."""

import csv
from array import array
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labrig.core.diagnostics import InputError, Location, convert_os_errors
from labrig.core.escaping import escape_csv_formula
from labrig.core.files import write_output
from labrig.core.messages import join_messages
from labrig.model.values import Value
from labrig.protocol.rig import find_binding
from labrig.runs.run import Log, Run, Samples
from labrig.session.damage import check_log_is_usable
from labrig.session.file_format import Entry, EntryValues, JournalLine, decode_line, iter_text_lines, round_float_noise
from labrig.session.reader import build_run, read_state
from labrig.session.state import RecordedPoint, SessionState

_SPECIMEN_NAMES = {"holes", "grid"}  # unlike other settings, their first value does not apply to earlier samples


class _Segment(NamedTuple):
    """The settings and zeros that apply to the log from the line `first_seq` on."""

    first_seq: int
    settings: EntryValues
    zeros: EntryValues


def build_log_fields(name: str, samples: Sequence[tuple[float, float | None, str]]) -> JournalLine:
    """Build the fields of a "log" line. Each sample is its Unix time, its value in SI, and its status."""
    start = round(samples[0][0], 3)
    return {
        "quantity": name,
        "start": start,
        "after": [round(time - start, 3) for time, _, _ in samples],
        "samples": [status if value is None else round_float_noise(value) for _, value, status in samples],
    }


def export_log(path: Path, csv_path: Path) -> int:
    """Write the logged samples of the session at `path` to `csv_path`, and return their count."""
    state, scan = read_state(path)
    if csv_path.suffix.lower() != ".csv":
        raise InputError("wrong-suffix", "the table's name must end in .csv.", "Rename it.", Location(str(csv_path)))
    sample_count = 0
    with write_output(csv_path) as temporary_path, temporary_path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "quantity", "value", "unit", "status"])
        for line, offset, sample in _iter_logged_samples(path, scan.session_id):
            timestamp = datetime.fromtimestamp(line["start"] + offset, UTC).isoformat(timespec="milliseconds")
            value, status = (None, escape_csv_formula(sample)) if isinstance(sample, str) else (sample, "ok")
            unit = state.protocol.get_quantity(line["quantity"]).si_symbol
            writer.writerow([timestamp, escape_csv_formula(line["quantity"]), value, unit, status])
            sample_count += 1
        if not sample_count:
            raise InputError("no-log", "the session has no log.", "Record it with logging on.", Location(str(path)))
    return sample_count


def read_logs(path: Path) -> Run:
    """Return a Run with one row for each segment of the log, with the settings and zeros of that segment.

    Time counts from the first sample. A setting that was first given later, such as the bore, applies from the start.
    """
    state, scan = read_state(path)
    check_log_is_usable(state, str(path))
    segments = _build_segments(state)
    first_seqs = [segment.first_seq for segment in segments]
    # Times and values alternate in each array. The keys are the segment index and the quantity.
    buffers: dict[int, dict[str, array[float]]] = defaultdict(lambda: defaultdict(lambda: array("d")))
    start = None
    resolve_quantity = cache(partial(_resolve_logged_quantity, state, path))
    for line, offset, sample in _iter_logged_samples(path, scan.session_id):
        start = line["start"] if start is None else start
        if not isinstance(sample, str):
            buffer = buffers[bisect(first_seqs, line["seq"]) - 1][resolve_quantity(line["quantity"])]
            buffer.extend((line["start"] - start + offset, sample))
    points = []
    logs = []
    for number, (index, buffers_by_name) in enumerate(buffers.items(), 1):
        log = Log({}, {})
        first_entries: EntryValues = {}
        for name, buffer in buffers_by_name.items():
            times, values = np.reshape(buffer, (-1, 2)).T
            order = np.argsort(times, kind="stable")  # a log by the system clock can step back
            unit = state.protocol.get_quantity(name).unit
            first_value = float(values[order[0]])
            log.samples[name], log.placeholder_values[name] = Samples(times[order], values[order], unit), first_value
            first_entries[name] = Entry(Value(first_value, unit))
        points.append(RecordedPoint(number, first_entries, segments[index].settings, segments[index].zeros))
        logs.append(log)
    return replace(build_run(state, str(path), points), logs=logs)


def _resolve_logged_quantity(state: SessionState, path: Path, logged_name: str) -> str:
    """Return the quantity that the points read from the channel of `logged_name`, which may serve several."""

    def get_channel_key(name: str) -> tuple[str, str] | None:
        binding = find_binding(state.header.channel_bindings, name)
        return (binding.meter, binding.channel) if binding else None

    names = {
        name
        for point in state.included_points
        for name, entry in point.readings.items()
        if isinstance(entry, Entry) and entry.source and get_channel_key(name) == get_channel_key(logged_name)
    }
    if len(names) > 1:
        identifiers = join_messages(map(state.protocol.get_identifier, sorted(names)))
        raise InputError(
            "ambiguous-log",
            "one meter read {names} in turn, and its log does not tell them apart.",
            "Reduce the recorded points, with no time range and no search for steady segments.",
            Location(str(path)),
            names=identifiers,
        )
    return next(iter(names), logged_name)


def _build_segments(state: SessionState) -> list[_Segment]:
    """Split the session where a setting or a zero changes. Tags, geometry and counts of the draft are settings too."""
    replayed = SessionState(state.header, [])
    segments = [_Segment(0, {}, {})]
    for line in state.lines:
        if line["seq"] in state.undone_seqs:
            continue
        replayed.apply_line(line)
        if line["kind"] == "amend" and "point" not in line:  # an amendment is retroactive
            for segment in segments:
                table, amended = (
                    (segment.zeros, replayed.zeros) if line.get("zero") else (segment.settings, replayed.settings)
                )
                table.update({name: amended.get(name) for name in line["values"]})
        draft_settings = _select_draft_settings(replayed) if line["kind"] in ("reading", "point") else {}
        if line["kind"] not in ("set", "zero") and not draft_settings:
            continue
        previous = segments[-1]
        current = _Segment(line["seq"], replayed.settings | draft_settings, dict(replayed.zeros))
        added_names = current.settings.keys() - previous.settings.keys()
        is_unchanged = (
            previous.settings.items() <= current.settings.items() and previous.zeros.items() <= current.zeros.items()
        )
        if is_unchanged and added_names.isdisjoint([*draft_settings, *_SPECIMEN_NAMES]):
            segments[-1] = current._replace(first_seq=previous.first_seq)
        else:
            segments.append(current)
    return segments


def _select_draft_settings(state: SessionState) -> EntryValues:
    protocol = state.protocol
    return {
        name: value
        for name, value in state.draft.values.items()
        if value
        and (name in protocol.tags or protocol.get_quantity(name).geometry or protocol.get_quantity(name).whole)
    }


def _iter_logged_samples(path: Path, session_id: str) -> Iterator[tuple[JournalLine, float, float | str]]:
    """Yield the line, the time offset, and the value or status of each intact sample, in constant memory."""
    last_seq = 0
    with convert_os_errors(path), path.open("rb") as file:
        for _, text in iter_text_lines(file):
            line = decode_line(text)
            if line and line["kind"] == "log" and line["session"] == session_id and line["seq"] > last_seq:
                last_seq = line["seq"]
                for offset, sample in zip(line["after"], line["samples"], strict=True):
                    yield line, offset, sample
