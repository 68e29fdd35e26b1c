"""Detection of the segments in which a logged quantity, or the rate of a cumulative one, is steady.

Bottom-up segmentation merges adjacent linear segments while one line fits them within the noise. A segment is steady
if it is long and has no significant drift. Shorter plateaus are detected by the steep change on each side.
"""

import math
from bisect import bisect_right, insort
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from labrig.runs.run import Samples
from labrig.timeseries.clock import Span
from labrig.timeseries.estimators import (
    MAD_TO_SIGMA,
    apply_median_filter,
    compute_median,
    estimate_resolution,
    estimate_sigma,
    split_blocks,
)
from labrig.uncertainty.sources import Array, Indices, Mask

MIN_STEADY_SECONDS = 5.0
MAX_DRIFT = 0.05  # across a segment, relative to its level
_NEGLIGIBLE_DRIFT = 0.005
_MIN_BLOCKS = 5  # per segment
_MAX_BLOCKS = 100_000  # per series
_MERGE_CHI_SQUARE = 26.0  # the largest increase of χ² from replacing two lines with one
_SLOPE_CHI_SQUARE = 16.0  # the χ² from which a slope is significant
_MIN_PLATEAU_SECONDS = 1.5
_MAX_PLATEAU_SECONDS = 5 * MIN_STEADY_SECONDS
_PLATEAU_BLOCK_SECONDS = 0.3
_PLATEAU_RANGE_SIGMAS = 4.5


class _Segment(NamedTuple):
    start: float
    end: float
    level: float
    slope: float
    noise: float  # the standard deviation of one block
    block_count: int

    @property
    def duration(self) -> float:
        return self.end - self.start


class _Lines(NamedTuple):
    """The sufficient statistics of the weighted least-squares line of each segment."""

    starts: Indices
    weight: Array
    time: Array  # weighted mean
    level: Array  # weighted mean
    squares: Array  # centred sum of squared times
    products: Array  # centred sum of time-level products

    @property
    def slope(self) -> Array:
        return self.products / np.maximum(self.squares, 1e-300)

    @property
    def explained(self) -> Array:
        """The χ² that the slope explains."""
        return self.slope * self.products


def compute_min_duration(span: Span) -> float:
    """Return the minimum duration of a steady segment in a series that covers `span`."""
    return min(MIN_STEADY_SECONDS, (span[1] - span[0]) / 20)


def compute_intersection(first: Sequence[Span], second: Sequence[Span]) -> list[Span]:
    """Return the intersection of two sorted lists of disjoint spans.

    >>> compute_intersection([(0, 10), (20, 30)], [(5, 25)])
    [(5, 10), (20, 25)]
    """
    spans = []
    i = 0
    j = 0
    while i < len(first) and j < len(second):
        start = max(first[i][0], second[j][0])
        end = min(first[i][1], second[j][1])
        if start < end:
            spans.append((start, end))
        if first[i][1] < second[j][1]:
            i += 1
        else:
            j += 1
    return spans


def find_steady_spans(time: Array, values: Array) -> list[Span]:
    """Return the sorted steady spans. Slow oscillations resemble ramps, so low coverage retries with longer blocks."""
    count = len(time)
    if count < 2 * _MIN_BLOCKS:
        return []
    min_duration = compute_min_duration((time[0], time[-1]))
    interval = _estimate_interval(time)
    size = max(round(min_duration / _MIN_BLOCKS / interval) if interval else 1, count // _MAX_BLOCKS, 1)
    best_spans: list[Span] = []
    best_duration = 0.0
    for factor in (1, 3, 9):
        if best_duration < (time[-1] - time[0]) / 2 and (factor == 1 or 6 * _MIN_BLOCKS * size * factor < count):
            block_size = min(size * factor, count // (2 * _MIN_BLOCKS))
            spans = [
                _trim_span(*span, block_size * interval, time)
                for span in _find_block_spans(time, values, block_size, min_duration)
            ]
            duration = sum(end - start for start, end in spans)
            if duration > 1.4 * best_duration:
                best_spans = spans
                best_duration = duration
    return best_spans


def _estimate_interval(time: Array) -> float:
    return float(compute_median(np.diff(time[:5000]))) if len(time) > 1 else 0.0


def _trim_span(start: float, end: float, block_duration: float, time: Array) -> Span:
    """Remove a margin at each interior end, where noise masks the beginning of a ramp."""
    margin = min(block_duration + (end - start) / 50, (end - start) / 6)
    return start + margin if start > time[0] else start, end - margin if end + block_duration < time[-1] else end


def _find_block_spans(time: Array, values: Array, size: int, min_duration: float) -> list[Span]:
    """Return the steady spans of the medians of blocks of `size` samples."""
    times = split_blocks(time, size)
    levels = compute_median(split_blocks(values, size))
    noise = _estimate_local_noise(levels, estimate_resolution(values))
    smoothed = apply_median_filter(levels, 5)
    levels = np.where(np.abs(levels - smoothed) > 5 * noise, smoothed, levels)
    lines, noise = _split_into_lines(times.mean(axis=1), levels, noise)
    counts = np.diff(lines.starts, append=len(levels))
    starts = times[lines.starts, 0]
    ends = times[lines.starts + counts - 1, -1]
    is_long = (counts >= _MIN_BLOCKS - (size == 1)) & (ends - starts >= 0.75 * min_duration)
    is_steady = is_long & _is_drift_acceptable(lines, ends - starts)
    columns = (starts, ends, lines.level, lines.slope, np.add.reduceat(noise, lines.starts) / counts, counts)
    segments = list(map(_Segment, *(column[is_steady].tolist() for column in columns), strict=True))
    return _merge_segments(segments, min_duration, times[:, 0], levels)


def _estimate_local_noise(levels: Array, resolution: float) -> Array:
    """Return the standard deviation at each level, from nearby second differences: noise grows with the flow."""
    differences = np.abs(np.diff(levels, 2))
    width = min(len(differences), 24)
    sigmas = np.pad(MAD_TO_SIGMA * compute_median(split_blocks(differences, width)) / np.sqrt(6), 1, "edge")
    sigmas = np.maximum.reduce([sigmas[:-2], sigmas[1:-1], sigmas[2:]])
    noise: Array = sigmas.take(np.arange(len(levels)) // width, mode="clip")
    level_range = float(np.ptp(apply_median_filter(levels, 5))) or 1.0
    return noise.clip(resolution / 2).clip(5e-4 * np.minimum(np.abs(levels), level_range) + 1e-5 * level_range)


def _fit_lines(starts: Indices, time: Array, levels: Array, weights: Array) -> _Lines:
    def compute_sums(terms: Array | float) -> Array:
        return np.asarray(np.add.reduceat(weights * terms, starts))

    counts = np.diff(starts, append=len(time))
    weight = compute_sums(1)
    mean_time = compute_sums(time) / weight
    mean_level = compute_sums(levels) / weight
    time = time - mean_time.repeat(counts)
    levels = levels - mean_level.repeat(counts)
    return _Lines(starts, weight, mean_time, mean_level, compute_sums(time**2), compute_sums(time * levels))


def _merge_lines(lines: _Lines, max_cost: float) -> _Lines:
    """Repeatedly merge the adjacent pairs whose increase of χ² is a local minimum below `max_cost`."""
    while len(lines.starts) > 1:
        starts, weight, time, level, squares, products = lines
        pair_weight = weight[:-1] + weight[1:]
        fraction = weight[1:] / pair_weight
        reduced_weight = weight[:-1] * fraction
        time_step = np.diff(time)
        level_step = np.diff(level)
        pairs = _Lines(
            starts[:-1],
            pair_weight,
            time[:-1] + fraction * time_step,
            level[:-1] + fraction * level_step,
            squares[:-1] + squares[1:] + reduced_weight * time_step**2,
            products[:-1] + products[1:] + reduced_weight * time_step * level_step,
        )
        explained = lines.explained
        cost = reduced_weight * level_step**2 + explained[:-1] + explained[1:] - pairs.explained
        rank = np.floor(cost) + np.arange(len(cost)) * 0.618 % 1  # the fractional part breaks ties
        selected = (cost < max_cost) & (rank < np.r_[np.inf, rank[:-1]]) & (rank < np.r_[rank[1:], np.inf])
        if not selected.any():
            break
        lines = _Lines._make(
            np.r_[np.where(selected, new, old[:-1]), old[-1]][np.r_[True, ~selected]]
            for old, new in zip(lines, pairs, strict=True)
        )
    return lines


def _split_into_lines(time: Array, levels: Array, noise: Array) -> tuple[_Lines, Array]:
    """Return the piecewise linear fit, and `noise` inflated for autocorrelation.

    The inflation is estimated iteratively from the residuals of flat segments; those of a curve are not noise.
    """
    zeros = np.zeros(len(time))
    inflation = 0.3
    lines = _Lines(np.arange(len(time)), noise**-2.0, time, levels, zeros, zeros)
    lines = _merge_lines(lines, _MERGE_CHI_SQUARE * inflation)
    for _ in range(5):
        counts = np.diff(lines.starts, append=len(time))
        labels = np.repeat(np.arange(len(counts)), counts)
        trend = lines.slope[labels] * (time - lines.time[labels])
        residuals = (levels - lines.level[labels] - trend) / noise
        is_flat = np.bincount(labels, (trend / noise) ** 2) <= 4 * np.bincount(labels, residuals**2)
        mask = (is_flat & (counts >= _MIN_BLOCKS))[labels]
        if mask.sum() >= 20:
            residuals = residuals[mask]
        sigma = estimate_sigma(residuals)
        residuals = residuals.clip(-4 * sigma, 4 * sigma)
        correlation = np.clip(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1.0), -0.3, 0.9)
        new_inflation = sigma**2 * (1 + correlation) / (1 - correlation)
        if new_inflation < 1.1 * inflation:
            break
        lines = _merge_lines(lines, _MERGE_CHI_SQUARE * new_inflation)
        inflation = new_inflation
    noise = noise * np.sqrt(inflation)
    starts = lines.starts
    weights = noise**-2.0
    for direction in (1, -1):
        ends = np.r_[starts[1:], len(time)]
        knees = []
        is_sloped = _fit_lines(starts, time, levels, weights).explained > _SLOPE_CHI_SQUARE
        for start, end in np.c_[starts, ends][is_sloped & (ends - starts >= 2 * _MIN_BLOCKS)]:
            indices = np.arange(start, end)[::direction]
            if knee := _find_knee(direction * time[indices], levels[indices], weights[indices]):
                knees.append(indices[knee])
        starts = np.sort([*starts, *knees])
    return _fit_lines(starts, time, levels, weights), noise


def _find_knee(time: Array, levels: Array, weights: Array) -> int:
    """Return the index at which a ramp becomes constant, or 0 if that model is no better than one line."""
    time = time - time[0]
    levels = levels - np.average(levels, weights=weights)
    remaining_weight = weights.sum() - weights.cumsum()
    sums, squares = (np.cumsum(weights * terms) + remaining_weight * terms for terms in (time, time**2))
    products = np.cumsum(weights * levels * time) - np.cumsum(weights * levels) * time
    explained = products**2 / np.maximum(squares - sums**2 / weights.sum(), 1e-300)
    knee = 1 + int(np.argmax(explained[1:-_MIN_BLOCKS]))
    return knee if explained[knee] - explained[-1] > _SLOPE_CHI_SQUARE / 2 else 0


def _is_drift_acceptable(lines: _Lines, durations: Array) -> Mask:
    """Test each segment's drift, summed over neighbours of similar slope because they may form one slow ramp."""
    slope = lines.slope
    magnitude = np.abs(lines.level)
    drift = np.abs(slope) * durations
    ratio = slope[1:] / np.where(slope[:-1], slope[:-1], np.nan)
    ramp_labels = np.cumsum(np.r_[False, ~((ratio > 0.2) & (ratio < 5))])
    is_negligible = (lines.explained < _SLOPE_CHI_SQUARE) | (drift <= _NEGLIGIBLE_DRIFT * magnitude)
    return np.asarray(is_negligible | (np.bincount(ramp_labels, drift)[ramp_labels] <= MAX_DRIFT * magnitude))


def _merge_segments(segments: list[_Segment], min_duration: float, time: Array, levels: Array) -> list[Span]:
    """Merge segments of equal level across short disturbances and gaps, and drop settling transients."""
    merged = segments[:1]
    for previous, segment in pairwise(segments):
        gap = slice(*time.searchsorted([previous.end, segment.start]))
        last = merged[-1]
        tolerance = max(5 * segment.noise, MAX_DRIFT * abs(segment.level))
        outlier_times = time[gap][np.abs(levels[gap] - segment.level) > tolerance]
        is_brief = len(outlier_times) <= 2 * _MIN_BLOCKS or np.ptp(outlier_times) <= 2 * min_duration
        if is_brief and _is_adjacent(last, segment, min_duration) and _has_equal_level(previous, segment):
            longer = last if last.block_count >= segment.block_count else segment
            merged[-1] = longer._replace(
                start=last.start, end=segment.end, block_count=last.block_count + segment.block_count
            )
        else:
            merged.append(segment)
    transients = {
        short
        for pair in pairwise(merged)
        for short, long in (pair, pair[::-1])
        if _is_adjacent(*pair, min_duration) and _is_transient(short, long, min_duration)
    }
    return [(segment.start, segment.end) for segment in merged if segment not in transients]


def _is_adjacent(before: _Segment, after: _Segment, min_duration: float) -> bool:
    return after.start - before.end <= max(2 * min_duration, (after.end - before.start) / 3)


def _is_transient(short: _Segment, long: _Segment, min_duration: float) -> bool:
    """Whether `short` is the settling of `long`, and not a separate set point."""
    difference = abs(short.level - long.level)
    is_separate = short.duration > 4 * min_duration and abs(short.slope) * short.duration < difference / 4
    return difference < MAX_DRIFT * abs(long.level) and short.block_count <= 0.4 * long.block_count and not is_separate


def _has_equal_level(before: _Segment, after: _Segment) -> bool:
    """Whether the levels agree within the noise or a relative tolerance, which is wider for continuous lines."""
    noise = max(before.noise, after.noise)
    difference = after.level - before.level
    jump = difference - (after.slope * after.duration + before.slope * before.duration) / 2
    tolerance = (0.02 if abs(jump) < 3 * noise else 0.002) * abs(after.level)
    return abs(difference) < max(5 * noise * math.sqrt(1 / before.block_count + 1 / after.block_count), tolerance)


def find_constant_rate_spans(cumulative: Samples) -> list[Span]:
    """Return the spans in which a mass or volume changes at a steady rate, excluding the emptying of the tank."""
    time, rates = _compute_rates(cumulative)
    if len(rates) < 2:
        return []
    rates = rates * detect_direction(cumulative)
    reversals = np.flatnonzero(rates < -max(6 * estimate_sigma(np.diff(rates)), 0.2 * estimate_sigma(rates)))
    starts = np.r_[time[2:], np.inf, np.inf][reversals]
    ends = np.r_[-np.inf, -np.inf, time][reversals]
    forward_spans = [
        (start, end) for start, end in zip([-np.inf, *starts], [*ends, np.inf], strict=True) if start < end
    ]
    return compute_intersection(find_steady_spans(time, rates), forward_spans)


def detect_direction(cumulative: Samples) -> int:
    """Return −1 if the quantity mostly decreases, as in a supply tank, and 1 otherwise."""
    rates = _compute_rates(cumulative)[1]
    return -1 if np.sign(rates).sum() < -2 * np.sqrt(len(rates)) else 1


def _compute_rates(cumulative: Samples) -> tuple[Array, Array]:
    """Return midpoint times and finite differences, over intervals of at most about 1 s."""
    stride = max(min(len(cumulative) // 100, round(len(cumulative) / (np.ptp(cumulative.time) or 1))), 1)
    time = cumulative.time[::stride]
    values = apply_median_filter(cumulative.values, 5)[::stride]
    return (time[1:] + time[:-1]) / 2, np.nan_to_num(np.diff(values) / np.diff(time), posinf=0, neginf=0)


def add_short_plateaus(
    spans: list[Span], signals: Mapping[str, Samples], steady_spans: Mapping[str, list[Span]]
) -> list[Span]:
    """Return `spans` plus the short spans in which every signal has a plateau or one of its `steady_spans`."""
    plateaus = {name: _find_plateaus(samples, steady_spans.get(name, [])) for name, samples in signals.items()}
    result = list(spans)
    previous_end = -np.inf
    for candidate, source in sorted((span, name) for name in plateaus for span in plateaus[name]):
        matches = {name: _find_overlap(plateaus[name], candidate) for name in signals}
        overlaps = [matches[name] or _find_overlap(steady_spans.get(name, []), candidate) for name in signals]
        if None in overlaps or candidate[0] < previous_end:
            continue
        starts, ends = zip(*filter(None, overlaps), strict=True)
        start, end = span = max(starts), min(ends)
        if end - start < (candidate[1] - candidate[0]) / 2:
            continue
        if outer := _find_overlap(result, span):
            # An excursion of a single signal is a sensor fault.
            is_shared = sum(map(bool, matches.values())) >= min(2, len(matches))
            if not is_shared or not _is_excursion(signals[source], span, outer):
                continue
            sides = [(outer[0], start - MIN_STEADY_SECONDS), (end + MIN_STEADY_SECONDS, outer[1])]
            index = bisect_right(result, outer) - 1
            result[index : index + 1] = [side for side in sides if side[1] - side[0] >= _MIN_PLATEAU_SECONDS]
        insort(result, span)
        previous_end = end
    return result


def _find_overlap(spans: Sequence[Span], span: Span) -> Span | None:
    """Return the last of the sorted, disjoint `spans` that overlaps `span`."""
    index = bisect_right(spans, (span[1], -np.inf)) - 1
    return spans[index] if index >= 0 and spans[index][1] > span[0] else None


def _is_excursion(samples: Samples, inner: Span, outer: Span) -> bool:
    """Whether the level in `inner` differs from the surrounding level in `outer`, and is not a dropout to zero."""
    margin = 2 * _MAX_PLATEAU_SECONDS
    values = samples.slice_by_time(max(outer[0], inner[0] - margin), min(outer[1], inner[1] + margin)).values
    if not len(values):
        return False
    level = float(compute_median(samples.slice_by_time(*inner).values))
    baseline = float(compute_median(values))
    return min(abs(level - baseline), abs(level)) > MAX_DRIFT * abs(baseline)


def _find_plateaus(samples: Samples, steady_spans: Sequence[Span]) -> list[Span]:
    interval = _estimate_interval(samples.time)
    if not interval:
        return []
    size = max(int(_PLATEAU_BLOCK_SECONDS / interval), 1)
    if len(samples) // size < 4 * _MIN_BLOCKS:
        return []
    times = split_blocks(samples.time, size)
    levels = compute_median(split_blocks(samples.values, size))
    width = max(_MIN_BLOCKS, round(_MIN_PLATEAU_SECONDS / (size * interval)))
    tolerance = _PLATEAU_RANGE_SIGMAS * _estimate_local_noise(levels, estimate_resolution(samples.values))
    count = len(levels) - width + 1
    is_flat = np.ptp([levels[offset : offset + count] for offset in range(width)], axis=0) <= tolerance[:count]
    is_linked = np.convolve(is_flat, np.ones(width - 1)) > 0  # a flat window contains the block and its successor
    # A sample-and-hold meter turns a ramp into noise-free steps.
    steady_values = (samples.slice_by_time(*span).values for span in steady_spans[:20])
    has_noise = any(len(values) and np.ptp(values) for values in steady_values)
    plateaus = []
    for first, last in np.flatnonzero(np.diff(np.r_[False, is_linked, False])).reshape(-1, 2).tolist():
        start = float(times[first, 0])
        end = float(times[last, -1])
        if end - start > _MAX_PLATEAU_SECONDS or (has_noise and not np.ptp(levels[first : last + 1])):
            continue
        if _is_plateau(levels, first, last + 1, tolerance[(first + last) // 2]):
            plateaus.append((start + (end - start) / 6, end - (end - start) / 6))
    return plateaus


def _is_plateau(levels: Array, start: int, end: int, tolerance: float) -> bool:
    """Whether `levels[start:end]` is constant, and the signal departs steeply on each side."""
    inner = levels[start:end]
    length = end - start
    level = float(inner.mean())
    half = length // 2
    if abs(inner[:half].mean() - inner[-half:].mean()) > tolerance / 2:
        return False

    def measure_departures(distance: int) -> list[float]:
        sides = (levels[max(start - distance, 0) : start], levels[end : end + distance])
        return [max(side - level, key=abs) for side in sides if len(side)]

    departures = measure_departures(length)
    if len(departures) == 2 and departures[0] * departures[1] > 0:
        # A parabolic wave crest departs by 4 times its quadratic coefficient.
        curvature = np.polyfit(np.linspace(-1, 1, length), inner, 2)[0] * np.sign(departures[0])
        return bool(min(map(abs, measure_departures(half))) > max(3.7 * tolerance, 7 * curvature))
    return bool(min(map(abs, departures), default=0) > 3 * tolerance)
