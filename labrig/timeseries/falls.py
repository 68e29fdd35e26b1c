"""Detection of the falls of a logged level, of the time steps within a fall, and of the tare of a scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.polynomial.legendre import legvander

from labrig.runs.run import Samples
from labrig.timeseries.clock import Span
from labrig.timeseries.estimators import (
    FallCurve,
    apply_median_filter,
    compute_median,
    estimate_noise,
    estimate_resolution,
    estimate_sigma,
    split_blocks,
)
from labrig.uncertainty.sources import Array, Mask

_TOP_MARGIN = 0.03  # the fraction of the height that is excluded while the outlet opens
_BOTTOM_MARGIN = 0.1  # the fraction that is excluded because the outlet no longer runs full
_MIN_HEIGHT = 0.1  # of the log's range
_MIN_REFILL = 0.04  # of the log's range; a smaller refill is detected as a pause
_MAX_GAP = 0.04  # of a fall's duration; a longer sampling gap splits the fall
_MAX_BANDS = 40
_MAX_GLITCH_SAMPLES = 30  # a fall with fewer may be a sensor glitch, or stale samples from before a restart
_MAX_BLOCKS = 100_000

_STEP_CURVE_DEGREE = 4
_STEP_MIN_SAMPLES = 24
_STEP_MAX_BLOCKS = 200
_STEP_WIDTHS = (1, 2, 4, 8)  # in blocks
_STEP_CORRELATIONS = (0.0, 0.3, 0.55, 0.75, 0.88, 0.97)
_STEP_THRESHOLD = 26.0  # of twice the log-likelihood ratio; benchmarks/logs.py measures the false-alarm rate
_MIN_DELAY = 0.001  # of the fall's duration; a smaller delay shifts the slope by under 0.15 %
_MIN_PART_DURATION = 0.25  # of the fall's duration; the slope of a shorter part is too noisy
_MAX_SPLIT_DEPTH = 4


@dataclass(frozen=True, slots=True)
class Fall:
    """The interval from a maximum of the level to the next minimum."""

    filling: Span  # the preceding rise; empty if there was none
    spans: list[Span]  # in which the level falls smoothly
    rest_level: float | None  # the asymptote, if the fall reached one


@dataclass(frozen=True, slots=True)
class TimeStep:
    """A discontinuity in a fall: a short pause of the flow, a step of the clock or a jump of the level."""

    span: Span  # the samples to exclude
    delay: float  # of all later samples, in seconds
    cause: Literal["clock", "pause", "jump"]


def find_falls(samples: Samples) -> list[Fall]:
    time = samples.time
    level = samples.values
    if len(time) < 2:
        return []
    if len(time) <= 100 and (np.diff(level) < 0).all():  # manually selected marks
        return [Fall((time[0], time[0]), [(time[0], time[-1])], None)]
    valid = ~_detect_dropouts(level)
    changes = np.abs(np.diff(level))
    resolution = estimate_resolution(level) or (float(changes[changes > 0].min()) if changes.any() else 0.0)
    size = max(min(len(time) // 200, 5), len(time) // _MAX_BLOCKS, 1)
    time = split_blocks(time[valid], size).mean(axis=1)
    level = compute_median(split_blocks(level[valid], size))
    if falls := list(_iter_falls(time, level, resolution)):
        return falls
    low, high = np.quantile(level, [0.1, 0.9])  # retry without outliers: false echoes may dominate the range
    valid = np.abs(level - (low + high) / 2) <= 2 * (high - low)
    return list(_iter_falls(time[valid], level[valid], resolution))


def _detect_dropouts(level: Array) -> Mask:
    """Mask the constant runs that are entered and left by opposite jumps, as when a sensor loses its echo."""
    starts = np.flatnonzero(np.diff(level, prepend=np.nan))
    values = level[starts]
    lengths = np.diff(starts, append=len(level))
    jumps = np.diff(values)
    is_large = np.abs(jumps) > max(8 * estimate_sigma(jumps), 0.02 * estimate_sigma(values - values.mean()))
    is_outlier = np.r_[False, is_large[:-1] & is_large[1:] & (jumps[:-1] * jumps[1:] < 0), False][: len(values)]
    return np.repeat(is_outlier & (lengths < len(level) / 2), lengths)


def _iter_falls(time: Array, level: Array, resolution: float) -> Iterator[Fall]:
    noise = estimate_noise(level)
    level = apply_median_filter(level, 5 if len(level) > 40 else 3)
    level_range = float(np.ptp(apply_median_filter(level, 9)))
    min_height, min_refill = (
        max(fraction * level_range, 12 * noise, 3.5 * resolution) for fraction in (_MIN_HEIGHT, _MIN_REFILL)
    )
    if not min_height:
        return
    start = 0
    noise = max(noise, resolution / 3)
    for peak, trough in _iter_extrema(level.tolist(), min_height, min_refill):
        rising = level[start : peak + 1]
        rise = level[peak] - level[start]
        filling = time[start], time[start]
        if rise > min_height / 2:
            low, high = level[start] + rise * np.array([_TOP_MARGIN, 1 - _TOP_MARGIN])
            filling = time[start + np.flatnonzero(rising <= low)[-1]], time[start + np.argmax(rising >= high)]
        falling = slice(peak, trough + 1)
        spans, rest_level = _split_fall(time[falling], level[falling], noise, resolution, min_height)
        if spans:
            yield Fall(filling, spans, rest_level)
        start = trough


def _iter_extrema(levels: list[float], min_height: float, min_refill: float) -> Iterator[tuple[int, int]]:
    """Yield the indices of each peak and the next trough over `min_height` below it. A `min_refill` ends a trough."""
    peak = trough = 0
    for index, level in enumerate(levels):
        if levels[peak] - levels[trough] > min_height and level - levels[trough] > min_refill:
            yield peak, trough
            peak = trough = index
        elif level > levels[peak]:
            peak = trough = index
        elif level < levels[trough]:
            trough = index
    if levels[peak] - levels[trough] > min_height:
        yield peak, trough


def _split_fall(
    time: Array, level: Array, noise: float, resolution: float, min_height: float
) -> tuple[list[Span], float | None]:
    """Return the smooth spans of one fall and its rest level, from the times at which it crosses height bands."""
    sorted_levels = np.sort(np.interp(np.linspace(time[0], time[-1], max(len(time), 2000)), time, level))
    interval = (time[-1] - time[0]) / (len(sorted_levels) - 1)
    height = level[0] - level[-1]

    def compute_crossing_times(heights: Array) -> Array:
        """Use the total time above each height, which is robust to noise."""
        return np.asarray(time[0] + interval * (len(sorted_levels) - sorted_levels.searchsorted(heights)))

    top = level[0] - min(_TOP_MARGIN * height + 4 * noise, height / 4)
    bottom = level[-1] + min(_BOTTOM_MARGIN * height + 2 * noise, height / 4)
    band_count = int(np.clip(min(height / max(2 * resolution, 3 * noise, 1e-300), len(time) / 2), 4, _MAX_BANDS))
    heights = np.linspace(top, bottom, band_count + 1)
    times = compute_crossing_times(heights)
    breaks = _detect_breaks(np.sqrt(heights - level[-1]), times)
    intervals = np.diff(time)
    for gap in np.flatnonzero(intervals > max(4 * np.quantile(intervals, 0.9), _MAX_GAP * np.ptp(times))):
        breaks |= (times[1:] > time[gap]) & (times[:-1] < time[gap + 1])
    is_smooth = np.convolve(breaks, np.ones(3), "same") == 0  # the bands next to a break are excluded too
    spans = [
        (float(times[first]), float(times[last]))
        for first, last in np.flatnonzero(np.diff(np.r_[False, is_smooth, False])).reshape(-1, 2)
        if heights[first] - heights[last] > max(min_height / 2, _MIN_HEIGHT * height)
        and np.ptp(time.searchsorted(times[[first, last]])) > 2  # fewer samples are a jump, as of a moved sensor
    ]
    nominal_duration = np.median(np.diff(times)) * height / (heights[0] - heights[1])
    noise_floor = level[-1] + 4 * noise
    tail_start, tail_end = compute_crossing_times(noise_floor + height * np.array([0.035, 0.005]))
    if tail_end - tail_start > 0.07 * nominal_duration and bottom > noise_floor + 0.05 * height:
        return spans, float(np.median(sorted_levels[sorted_levels <= noise_floor + 0.005 * height]))
    return spans, None


def _detect_breaks(root_heights: Array, times: Array) -> Mask:
    """Mask the bands in which the level jumps or pauses.

    A sensor that sticks recovers, whereas a pause delays all later crossings. A slow band is therefore a pause only
    if a step in `times` at that band is significant.
    """
    durations = np.diff(times)
    local_median = apply_median_filter(np.pad(durations, 4, "reflect"), 9)[4:-4]
    is_fast = durations <= 0.15 * np.median(durations[durations > 0.02 * durations.mean()] if durations.any() else 0)
    breaks = np.convolve(np.convolve(is_fast, np.ones(3), "same") == 3, np.ones(3), "same") > 0
    breaks |= durations > 8 * np.median(0 if is_fast.all() else durations[~is_fast])  # leakage before the opening
    candidates = np.flatnonzero((durations > 1.6 * local_median) | (durations < 0.3 * local_median) | breaks)
    if not len(candidates) or len(candidates) + 6 > len(times):
        return breaks | (durations > 5 * local_median)
    design = np.c_[np.vander(root_heights / root_heights[0], 4), np.arange(len(times))[:, None] > candidates]
    coefficients = np.linalg.lstsq(design, times - times[0])[0]
    sigma = np.linalg.norm(times - times[0] - design @ coefficients) / np.sqrt(len(times) - design.shape[1])
    breaks[candidates] |= np.abs(coefficients[4:]) > max(8 * sigma, 0.01 * np.median(durations) * len(durations))
    return breaks


def measure_fall(fall: Fall, level: Samples) -> tuple[int, float]:
    """Return the sample count and the height of `fall`."""
    values = level.slice_by_time(fall.spans[0][0], fall.spans[-1][1]).values
    return len(values), float(compute_median(values[:3]) - compute_median(values[-3:])) if len(values) else 0.0


def is_significant_fall(fall: Fall, level: Samples, reference_count: int, reference_height: float) -> bool:
    """Whether `fall` is neither negligible compared with the reference fall nor a sensor glitch."""
    count, height = measure_fall(fall, level)
    if count < _MAX_GLITCH_SAMPLES and (4 * count < reference_count or _has_rebound(fall, level, count, height)):
        return False
    return height >= _MIN_HEIGHT * reference_height


def _has_rebound(fall: Fall, level: Samples, sample_count: int, height: float) -> bool:
    """Whether the level regains `height` in one sampling interval after `fall`, which is too fast for a refill."""
    end = int(level.time.searchsorted(fall.spans[-1][1]))
    window = slice(max(end - 2, 0), end + sample_count // 2 + 4)
    values = level.values[window]
    intervals = np.diff(level.time[window])
    if not len(intervals):
        return False
    index = int(np.diff(values).argmax())
    rise = min(values[index + 1], compute_median(values[index + 1 :])) - values[index]
    return bool(rise > 0.8 * height and intervals[index] <= 2 * compute_median(intervals))


def is_outlet_level(rest_level: float, marks: Samples) -> bool:
    """Whether the vertex of the parabola through `marks` indicates an outlet at `rest_level` rather than at 0."""
    if len(marks) < 5 or abs(rest_level) < 0.015 * (marks.values[0] - rest_level):
        return False
    curvature, slope, intercept = np.polyfit(marks.time - marks.time[0], marks.values, 2)
    vertex = intercept - slope**2 / (4 * curvature)
    return bool(curvature > 0 and abs(vertex - rest_level) < 0.6 * abs(vertex))


def split_at_time_steps(level: Samples, spans: list[Span], resolution: float) -> tuple[list[Span], list[TimeStep]]:
    """Return the parts of one fall's `spans` that are free of time steps, and the steps within and between them."""
    parts = []
    steps = []
    for before, after in pairwise(spans):
        step = _find_time_step(level.slice_by_time(before[0], after[1]), resolution)
        if step and step.span[0] < after[0] and step.span[1] > before[1]:
            steps.append(replace(step, span=(before[1], after[0])))

    def split_spans(candidates: list[Span], reference_duration: float, depth: int) -> None:
        for start, end in candidates:
            if end - start < _MIN_PART_DURATION * reference_duration:
                continue
            step = _find_time_step(level.slice_by_time(start, end), resolution) if depth else None
            if step:
                steps.append(step)
                split_spans([(start, step.span[0]), (step.span[1], end)], end - start, depth - 1)
            else:
                parts.append((start, end))

    split_spans(spans, max(end - start for start, end in spans), _MAX_SPLIT_DEPTH)
    return parts, steps


def _find_time_step(samples: Samples, resolution: float) -> TimeStep | None:
    """Compare a smooth curve with the same curve delayed from some sample on.

    The statistic is the likelihood ratio under AR(1) noise, maximised over the position and the width of the step.
    """
    if len(samples) < _STEP_MIN_SAMPLES:
        return None
    valid = ~FallCurve(samples, resolution).spikes
    size = int(valid.sum()) // _STEP_MAX_BLOCKS + 1
    time, level = (split_blocks(array[valid], size).mean(axis=1) for array in (samples.time, samples.values))
    count = len(time)
    if count < _STEP_MIN_SAMPLES or not np.ptp(time):
        return None
    slope = Legendre.fit(time, level, 2, full=True)[0].deriv()(time)
    starts, widths = np.array([(start, width) for width in _STEP_WIDTHS for start in range(2, count - width - 2)]).T
    templates = -slope[:, None] * np.clip((np.arange(count)[:, None] - starts) / widths, 0, 1)
    curves = legvander(2 * (time - time[0]) / np.ptp(time) - 1, _STEP_CURVE_DEGREE)
    fits = [_fit_templates(curves, templates, level, correlation) for correlation in _STEP_CORRELATIONS]
    step_squares, _, best, delay = min(fits)
    critical_ratio = np.exp(_STEP_THRESHOLD / (count - _STEP_CURVE_DEGREE - 3))
    is_significant = min(fit[1] for fit in fits) > step_squares * critical_ratio
    if not is_significant or abs(delay) < _MIN_DELAY * np.ptp(time):
        return None
    span = float(time[starts[best] - 2]), float(time[starts[best] + widths[best] + 2])
    gap = np.diff(samples.slice_by_time(*span).time).max() - np.median(np.diff(samples.time))
    if delay < 0:
        return TimeStep(span, delay, "jump")
    return TimeStep(span, delay, "clock" if gap > delay / 2 else "pause")


def _fit_templates(
    curves: Array, templates: Array, level: Array, correlation: float
) -> tuple[float, float, int, float]:
    """Return the residual sums of squares with the best template and without one, its index and its delay."""
    curves, templates, residuals = (
        np.concatenate([array[:1] * np.sqrt(1 - correlation**2), array[1:] - correlation * array[:-1]])  # whitening
        for array in (curves, templates, level)
    )
    basis = np.linalg.qr(curves)[0]
    residuals -= basis @ (basis.T @ residuals)
    norms = np.maximum((templates**2).sum(axis=0) - ((basis.T @ templates) ** 2).sum(axis=0), 1e-300)
    products = residuals @ templates
    best = int(np.argmax(products**2 / norms))
    squares = float(residuals @ residuals)
    delay = float(products[best] / norms[best])
    return squares - delay * float(products[best]), squares, best, delay


def is_zero_at_origin(cumulative: Samples, resolution: float) -> bool:
    """Whether the curve extrapolates to 0 at time 0, so that the first sample is collected water and not a tare."""
    time = cumulative.time
    values = cumulative.values
    if len(time) < 4 or not 0 < time[0] < np.ptp(time) / 4:
        return False
    curve = Polynomial.fit(time, values, 2)
    return bool(abs(curve(0)) <= 3 * max(estimate_sigma(values - curve(time)), resolution, 1e-4 * np.ptp(values)))


def estimate_tare(before: Array, rising: Array, resolution: float) -> tuple[float, bool]:
    """Return the reading before the samples `rising` (0 if insignificant), and whether it was stable.

    The last stable interval is used, because the vessel may be put on the scale after logging starts.
    """
    stride = 1 + len(rising) // 20_000
    before = np.r_[before, rising[:1]][::stride]
    rising = rising[::stride]
    noise = max(estimate_noise(rising), resolution)
    min_count = int(3 + 15 * noise * len(rising) / (np.ptp(rising) or np.inf))  # enough samples to detect a flow
    smoothed = apply_median_filter(before, 5)
    lag = max(min_count, len(rising) // 30)
    stable_indices = np.flatnonzero(np.abs(smoothed[lag:] - smoothed[:-lag]) <= 2 * noise)
    tare = float(smoothed[stable_indices[-1]] if len(stable_indices) else smoothed.min())
    stable_values = before[np.abs(before - tare) <= 5 * noise]
    if len(stable_values) < min_count:
        return tare if abs(tare) > 4 * noise else 0.0, False
    tare = float(compute_median(stable_values))
    return tare if abs(tare) > 3 * noise else 0.0, True
