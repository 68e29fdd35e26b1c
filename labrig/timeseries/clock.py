"""Parsing of logger timestamps, and of the time range that `--from` and `--to` select."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Protocol

import numpy as np

from labrig.core.diagnostics import InputError, Location, add_error_location
from labrig.core.fixes import Option
from labrig.model.units import get_si_unit
from labrig.model.values import parse_value
from labrig.uncertainty.sources import Array

type Span = tuple[float, float]  # start and end, in seconds

DAY_SECONDS = 86400.0
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))  # field indices of the year, month and day
_TIMESTAMP_PATTERN = re.compile(
    r"\[?(?:(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[T ,_]*)?(?:(\d{1,4}):)?(\d{1,4}):(\d\d?(?:[.,]\d*)?)(?::(\d{3}))?"
    r"\s*(?:([ap])\.?\s?m\.?)?\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?\]?",
    re.IGNORECASE,
)


def is_timestamp(cell: str) -> bool:
    """Whether `cell` is a clock time, with or without a date.

    >>> is_timestamp("1:21.5"), is_timestamp("6/11/2017 1:14:00 p.m."), is_timestamp("81.5")
    (True, True, False)
    """
    return bool(_TIMESTAMP_PATTERN.fullmatch(cell))


def parse_timestamps(cells: Iterable[object], in_hours: bool = False) -> tuple[Array, bool]:
    """Return the times in seconds (NaN for an invalid cell), and whether they are times of day.

    Two fields are minutes and seconds, unless they follow a date or `in_hours` is set. Rollovers are unwrapped.
    """
    dates: list[tuple[str, int]] = []  # the date text and the UTC offset in seconds
    times = []
    has_hours = False
    for cell in cells:
        match = _TIMESTAMP_PATTERN.fullmatch(cell.strip()) if isinstance(cell, str) else None
        if not match:
            times.append(np.nan)
            dates.append(("", 0))
            continue
        day, hours, minutes, seconds, milliseconds, meridiem, sign, zone_hours, zone_minutes = match.groups()
        if hours is None and (day or meridiem or in_hours):
            hours = minutes
            minutes = seconds[:2]
            seconds = "0"
        has_hours |= hours is not None
        hour = int(hours) % 12 + 12 * (meridiem in "pP") if meridiem else int(hours or 0)
        times.append(3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".")) + int(milliseconds or 0) / 1000)
        dates.append((day, int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0))
    time = np.array(times, float)
    if any(day for day, _ in dates):
        return time + _compute_date_offsets(dates), True
    valid = np.flatnonzero(~np.isnan(time))
    before = time[valid[:-1]]
    after = time[valid[1:]]
    period = DAY_SECONDS if has_hours else 3600.0  # spreadsheets format fractional seconds as 59:59.9
    rollovers = (before > 0.9 * period) & (before < period) & (after < 0.1 * period)
    half_day_rollovers = (before // 600 == 77) & (after // 600 == 6) & has_hours  # from 12:5x to 1:0x
    time[valid[1:]] += np.cumsum(period * rollovers + DAY_SECONDS / 2 * half_day_rollovers)
    return time, bool(has_hours and len(valid) and time[valid[0]] >= 600)


def _compute_date_offsets(dates: Sequence[tuple[str, int]]) -> Array:
    """Return the seconds from the first date to each date, in the field order that gives the shortest log."""
    distinct = [(text, zone) for text, zone in dict.fromkeys(dates) if text]
    candidates = [[_parse_ordinal(text, order) for text, _ in distinct] for order in _DATE_ORDERS]
    days = min(candidates, key=lambda days: (np.isnan(days).sum(), np.nansum(np.abs(np.diff(days)))))
    first_day = next((day for day in days if not np.isnan(day)), 0)
    offsets = {
        key: (day - first_day) * DAY_SECONDS - key[1] + distinct[0][1] for key, day in zip(distinct, days, strict=True)
    }
    return np.array([offsets.get(key, np.nan) for key in dates])


def _parse_ordinal(text: str, order: tuple[int, int, int]) -> float:
    fields = re.split("[-/.]", text)
    year, month, day = (int(fields[index]) for index in order)
    try:
        return date(year + 2000 if year < 100 else year, month, day).toordinal()
    except ValueError:
        return np.nan


def is_newest_first(time: Array) -> bool:
    return bool(len(time) > 100 and time[-1] < time[0] and (np.diff(time) <= 0).all())


class SeriesOptions(Protocol):
    """The options of a Recipe that select the segments of a series."""

    @property
    def steady(self) -> bool: ...
    @property
    def from_time(self) -> str | None: ...
    @property
    def to_time(self) -> str | None: ...


def parse_time_range(options: SeriesOptions, span: Span, clock_origin: float | None) -> Span:
    """Return the selected range, clipped to `span`. `clock_origin` is the time of day at time 0, if the log has one."""
    bounds = []
    for flag, text, default in (("from", options.from_time, -np.inf), ("to", options.to_time, np.inf)):
        with add_error_location(Location(option=Option(flag, text or ""))):
            bounds.append(_parse_bound(text, span, clock_origin) if text else default)
    start, end = bounds
    if start >= end:
        raise InputError(
            "reversed-time-range",
            "the start of the selected part is not before its end.",
            "Check whether the two are swapped.",
        )
    return max(start, span[0]), min(end, span[1])


def _parse_bound(text: str, span: Span, clock_origin: float | None) -> float:
    """Parse `text` as an elapsed time, or as a time of day if that matches `span`."""
    seconds = parse_value(text, "time", get_si_unit("time")).si
    if clock_origin is None or ":" not in text:
        return seconds
    start, end = span
    time_of_day = seconds * 60 if text.count(":") == 1 else seconds
    lead = DAY_SECONDS / 4 if end < DAY_SECONDS / 2 else 0  # a bound may precede the start of a short log
    elapsed = (time_of_day - clock_origin + lead) % DAY_SECONDS - lead
    if text.count(":") == 2:
        return elapsed if start <= elapsed <= end or seconds > end else seconds
    return elapsed if seconds > end and abs(elapsed) < end + 60 else seconds
