"""LabVIEW's measurement files (.lvm), whose segments are placed on one time axis."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from labrig.core.diagnostics import InputError, Location
from labrig.timeseries.clock import parse_timestamps

UNKNOWN_TIME_HEADER = "X_Value"  # it has no unit, so the reader asks before it uses these times

_HEADER_KEYS = {"Decimal_Separator", "Samples", "Date", "Time", "Y_Unit_Label", "X0", "Delta_X"}
_CLOCK_JITTER = 0.02  # seconds; the Windows clock ticks every 16 ms


@dataclass
class _Segment:
    header: dict[str, list[str]]  # with the keys of earlier headers that it does not repeat
    line_number: int
    rows: list[int] = field(default_factory=list)  # indices of its data lines

    def get_text(self, key: str) -> str:
        return self.header.get(key, [""])[0].strip()

    def get_number(self, key: str) -> float:
        return _parse_number(self.get_text(key) or "0", self.line_number)


def convert_to_table(text: str) -> str:
    """Return a .lvm file as a plain table: units in the header, and a time in every row. Rows keep their numbers."""
    lines = text.split("\n")
    separator = "," if re.search(r"^Separator,", "\n".join(lines[:20]), re.MULTILINE) else "\t"
    segments, header_index = _find_segments(lines, separator)
    output = [""] * len(lines)
    if not segments:
        return ""
    names = lines[header_index].split(separator)
    headers = list(_iter_headers(names, segments[0].header))
    decimal = "," if segments[0].get_text("Decimal_Separator") == "," else "."
    if lines[segments[0].rows[0]].startswith(separator):
        times, is_known = _compute_times(segments)
        headers[0] = headers[0] if is_known else UNKNOWN_TIME_HEADER
        for index, time in zip((*segment.rows for segment in segments), times, strict=True):
            output[index] = f"{time:.15g}".replace(".", decimal) + separator + lines[index].partition(separator)[2]
    else:
        columns = [index for index, name in enumerate(names) if name == "X_Value"]
        ends = [
            [_parse_time(lines[segment.rows[end]].partition(separator)[0]) for end in (0, -1)] for segment in segments
        ]
        for segment, offset in zip(segments, _compute_offsets(segments, ends), strict=True):
            for index in segment.rows:
                output[index] = _adjust_times(lines[index], separator, decimal, columns, offset or 0.0)
    output[header_index] = separator.join(headers)
    return "\n".join(output)


def _find_segments(lines: list[str], separator: str) -> tuple[list[_Segment], int]:
    """Return the segments that have data, and the index of the first line of column names."""
    header: dict[str, list[str]] = {}
    segments: list[_Segment] = []
    header_index = -1
    is_special = False
    is_new = True
    for index, line in enumerate(lines):
        key, _, rest = line.partition(separator)
        is_special = key == "***Start_Special***" or (is_special and key != "***End_Special***")
        if is_special or not rest.strip():
            continue
        if key == "X_Value":
            header_index = index if header_index < 0 else header_index
        elif key[:1].isalpha() or key[:1] == "*" or header_index < 0:
            if key in _HEADER_KEYS:
                header[key] = rest.split(separator)
            is_new |= key in ("X0", "Delta_X", "Time")
        else:
            if is_new:
                segments.append(_Segment(dict(header), index))
            segments[-1].rows.append(index)
            is_new = False
    return segments, header_index


def _compute_times(segments: list[_Segment]) -> tuple[list[float], bool]:
    """Return the time of each row from X0 and Delta_X, and whether the file states when each segment began.

    If it does not, the segments follow one another with no gap.
    """
    if any(len({value.strip() for value in segment.header.get("Delta_X", ())} - {""}) != 1 for segment in segments):
        raise InputError(
            "missing-time-column",
            "this LabVIEW file has no column of times, and no one Delta_X for all its channels.",
            'Save it again with "one column per channel" of X values.',
        )
    local_times = [
        segment.get_number("X0") + segment.get_number("Delta_X") * np.arange(len(segment.rows)) for segment in segments
    ]
    offsets = _compute_offsets(segments, [[times[0], times[-1]] for times in local_times])
    # With "one header only", the segments after the first have no header.
    is_known = None not in offsets and not any(
        0 < segment.get_number("Samples") < len(segment.rows) for segment in segments
    )
    if not is_known:
        offsets = [0.0]
        for segment, (before, after) in zip(segments, pairwise(local_times), strict=False):
            offsets.append((offsets[-1] or 0.0) + before[-1] + segment.get_number("Delta_X") - after[0])
    return [
        time + (offset or 0.0) for times, offset in zip(local_times, offsets, strict=True) for time in times.tolist()
    ], is_known


def _compute_offsets(segments: list[_Segment], ends: list[list[float]]) -> list[float | None]:
    """Return what to add to each segment's X values, whose first and last are in `ends`. None where that is unknown.

    Increasing X values are used unchanged. Where they restart, the segment's Date and Time give its start.
    """
    stamps = parse_timestamps(f"{segment.get_text('Date')} {segment.get_text('Time')}".strip() for segment in segments)[
        0
    ].tolist()
    offsets: list[float | None] = [0.0]
    for index in range(1, len(segments)):
        first = ends[index][0]
        previous_last = ends[index - 1][1]
        previous_offset = offsets[-1]
        start = ends[0][0] + stamps[index] - stamps[0]
        earliest = previous_last + (previous_offset or 0.0)
        if not first <= previous_last:
            offsets.append(previous_offset)
        elif stamps[index] > stamps[index - 1] and start > earliest - _CLOCK_JITTER:
            offsets.append(max(start, earliest + 1e-6) - first)
        else:
            offsets.append(None)
    return offsets


def _parse_time(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _adjust_times(line: str, separator: str, decimal: str, columns: list[int], offset: float) -> str:
    if not offset:
        return line
    cells = line.split(separator)
    for index in columns:
        if index < len(cells) and not math.isnan(time := _parse_time(cells[index])):
            cells[index] = f"{time + offset:.15g}".replace(".", decimal)
    return separator.join(cells)


def _iter_headers(names: list[str], header: dict[str, list[str]]) -> Iterator[str]:
    """Yield the headers with units. The unit label of a channel is one column to its left."""
    units = [*header.get("Y_Unit_Label", ()), *[""] * len(names)]
    for index, name in enumerate(names):
        unit = units[index - 1] if name != "Comment" and not name.endswith(("]", f"({units[index - 1]})")) else ""
        yield "time [s]" if name == "X_Value" else f"{name} [{unit}]" if unit else name


def _parse_number(text: str, line: int) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(
            "not-a-number", '"{text}" is not a number.', "Correct it.", Location(row=line), text=text[:80]
        ) from None
