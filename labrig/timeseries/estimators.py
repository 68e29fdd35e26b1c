"""Robust statistics: median filters, noise, and the mean, rate or marks of a segment with standard errors."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial

from labrig.runs.run import Samples
from labrig.uncertainty.correlated_noise import estimate_long_run_error
from labrig.uncertainty.sources import Array, Mask

MAD_TO_SIGMA = 1.4826  # the standard deviation of normal noise over its median absolute deviation
_MAX_PLOT_SAMPLES = 2000  # per quantity
_MIN_REPORTED_DRIFT = 0.02  # relative to the mean
_MAX_CHANGE = 0.15  # relative to the mean; a ramp of this size biases the mean of a square by 0.2 %
_STEADINESS_BLOCK_COUNT = 8
_SPIKE_SIGMAS = 5.0
_MIN_SPIKE_STEPS = 2.5  # in units of the resolution
_MAX_SPIKE_FRACTION = 0.1
_MIN_ROBUST_SAMPLES = 8  # fewer samples give no usable residuals


def compute_median(values: Array) -> Array:
    """Return the median along the last axis. For short rows, sorting is several times faster than `np.median`."""
    ordered = np.sort(values)
    width = values.shape[-1]
    return (ordered[..., (width - 1) // 2] + ordered[..., width // 2]) / 2


def split_blocks(values: Array, size: int) -> Array:
    """Return one row per complete block of `size` values."""
    return values[: len(values) // size * size].reshape(-1, size)


def apply_median_filter(values: Array, width: int) -> Array:
    return compute_median(sliding_window_view(np.pad(values, width // 2, "edge"), width))


def select_subsample(values: Array, max_count: int) -> Array:
    """Return at most `max_count` evenly spaced elements of `values`."""
    return values[:: len(values) // max_count + 1]


def estimate_sigma(deviations: Array) -> float:
    """Return the standard deviation about zero, from the median absolute value."""
    return MAD_TO_SIGMA * float(compute_median(np.abs(select_subsample(deviations, 5000)))) if len(deviations) else 0.0


def estimate_noise(values: Array) -> float:
    """Return the standard deviation of the noise from second differences, which cancel a linear trend."""
    return estimate_sigma(np.diff(values, 2)) / math.sqrt(6)


def estimate_resolution(values: Array) -> float:
    """Return the quantization step, or 0. Unlike a set-point change, it is small or recurs at short intervals."""
    changes = np.abs(np.diff(values))
    indices = np.flatnonzero(changes)
    if len(indices) < 6:
        return 0.0
    step = float(changes[indices].min())
    recurrences = (changes[indices[1:]] < 1.5 * step) & (np.diff(indices) <= 10)
    return step if recurrences.sum() >= 5 or step < 0.02 * np.ptp(values) else 0.0


def drop_held_samples(samples: Samples) -> Samples:
    """Drop the repeated samples of a meter that is logged faster than it updates.

    Updates are periodic and, unlike set-point changes, small and of alternating sign.
    """
    is_update = samples.values[1:] != samples.values[:-1]
    if not 12 <= is_update.sum() <= len(samples) / 3:
        return samples
    starts = np.flatnonzero(np.r_[True, is_update])
    time = samples.time[starts]
    values = samples.values[starts]
    intervals = np.diff(time)
    changes = np.diff(values)
    period = compute_median(intervals)
    is_periodic = np.mean(np.abs(intervals / period - 1) < 0.25) > 0.7
    is_noise = np.mean((changes[1:] * changes[:-1] < 0) & (np.abs(changes[1:]) < 0.05 * np.abs(values[2:]))) > 0.15
    if not (is_periodic and is_noise and period):
        return samples
    ages = samples.time - time.repeat(np.diff(starts, append=len(samples)))
    repeats = np.floor(ages / period - 0.3).clip(0)  # an update may equal the previous reading
    mask = np.r_[True, is_update | (np.diff(repeats) > 0)]
    return Samples(samples.time[mask], samples.values[mask], samples.unit, samples.limit)


def reduce_for_plot(samples: Samples) -> Samples:
    """Keep the minimum and maximum of each block, which preserves the envelope in a plot."""
    if len(samples) <= _MAX_PLOT_SAMPLES:
        return samples
    size = math.ceil(2 * len(samples) / _MAX_PLOT_SAMPLES)
    blocks = split_blocks(np.pad(samples.values, (0, -len(samples) % size), "edge"), size)
    starts = size * np.arange(len(blocks))
    indices = np.unique(np.r_[0, starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1), len(samples) - 1])
    return Samples(samples.time[indices], samples.values[indices], samples.unit)


@dataclass(frozen=True, slots=True)
class Estimate:
    value: float
    error: float = 0.0  # the standard error due to noise
    dof: float = math.inf
    is_drifting: bool = False


def estimate_mean(samples: Samples, resolution: float) -> tuple[Estimate, Mask]:
    """Return the mean without spikes, and the spike mask."""
    values = samples.values
    count = len(samples)
    deviations = values - compute_median(select_subsample(values, 5000))
    inflation = 1 + (12 / count) ** 2  # a small sample may underestimate sigma
    threshold = max(_SPIKE_SIGMAS * inflation * estimate_sigma(deviations), _MIN_SPIKE_STEPS * resolution)
    spikes = np.abs(deviations) > threshold
    if spikes.sum() > 4 + _MAX_SPIKE_FRACTION * count:
        # Frequent outliers throughout the segment are pump pulsation, unless they repeat one sentinel value.
        outliers = values[spikes]
        gaps = np.diff([0, *np.flatnonzero(spikes), count])
        if np.mean(outliers == compute_median(outliers)) < 0.5 and gaps.max() < count / 4:
            spikes &= values == 0
    values = values[~spikes]
    mean = float(values.mean())
    half = len(values) // 2
    drift = 2 * float(values[-half:].mean() - values[:half].mean()) if half > 4 else 0.0
    is_drifting = (
        abs(drift) > _MIN_REPORTED_DRIFT * abs(mean)
        and abs(drift) > 16 * estimate_long_run_error(values - np.linspace(0, drift, len(values)))[0]
    )
    error, dof = estimate_long_run_error(values)
    if values.std() < 0.3 * resolution:  # without dither, the quantization error does not average out
        error = math.hypot(error, resolution / math.sqrt(12))
        dof = math.inf
    return Estimate(mean, error, dof, is_drifting), spikes


def is_unsteady(samples: Samples) -> bool:
    """Whether the level changes enough to bias a nonlinear relation between the means of two quantities."""
    if len(samples) < 2 * _STEADINESS_BLOCK_COUNT:
        return False
    blocks = split_blocks(samples.values, len(samples) // _STEADINESS_BLOCK_COUNT)
    levels = compute_median(blocks)
    noise = float(compute_median(blocks.std(axis=1, ddof=1)))
    return bool(np.ptp(levels) > max(_MAX_CHANGE * abs(levels.mean()), 8 * noise))


def estimate_increase(samples: Samples, resolution: float, duration: float) -> tuple[Estimate, Mask]:
    """Return the least-squares slope times `duration`, and the spike mask."""
    line, spikes = _fit_robust_polynomial(samples, 1, resolution)
    time = samples.time[~spikes]
    values = samples.values[~spikes]
    if len(time) < 3 or not time.var():
        return Estimate(math.nan), spikes
    error, dof = estimate_long_run_error(values - line(time), fitted=2)
    return Estimate(float(line.deriv()(time[0])) * duration, error / float(time.std()) * duration, dof), spikes


class FallCurve:
    """A polynomial fit of a fall, used to detect spikes and to remove the curvature bias from each mark."""

    def __init__(self, samples: Samples, resolution: float) -> None:
        degree = int(np.clip(len(samples) // 4, 1, 4))
        self._curve, self.spikes = _fit_robust_polynomial(samples, degree, resolution)
        self.time = samples.time[~self.spikes]
        self._residuals = samples.values[~self.spikes] - self._curve(self.time)
        self._error, self._dof = 0.0, math.inf  # a short fall is overfitted, so only instrument errors apply
        if len(self.time) >= _MIN_ROBUST_SAMPLES:
            self._error, self._dof = estimate_long_run_error(self._residuals, degree + 1)

    def compute_bins(self, count: int) -> tuple[Array, Array]:
        """Return the edges and mean times of at most `count` bins with equal sample counts."""
        edges = np.unique(np.append(self.time[len(self.time) * np.arange(count) // count], np.inf))
        starts = self.time.searchsorted(edges)
        return edges, np.add.reduceat(self.time, starts[:-1]) / np.diff(starts)

    def estimate_marks(self, edges: Array, centres: Array) -> list[Estimate]:
        """Return the curve at each bin centre plus the mean residual of that bin."""
        bins = np.split(self._residuals, self.time.searchsorted(edges))[1:-1]
        marks = []
        for residuals, value in zip(bins, self._curve(centres).tolist(), strict=True):
            fraction = max(len(residuals), 1) / len(self.time)
            offset = float(residuals.mean()) if len(residuals) else 0.0
            marks.append(Estimate(value + offset, self._error / math.sqrt(fraction), max(self._dof * fraction, 1.0)))
        return marks


def _fit_robust_polynomial(samples: Samples, degree: int, resolution: float) -> tuple[Polynomial, Mask]:
    """Fit block medians first, then refit the samples that are not spikes. Return the fit and the spike mask."""
    time = samples.time
    values = samples.values
    count = len(samples)
    valid = np.ones(count, bool)
    if count < _MIN_ROBUST_SAMPLES:
        return _fit_polynomial(time, values, degree), ~valid
    for extreme in (values.min(), values.max()):  # an extreme that recurs throughout is a sentinel value
        indices = np.flatnonzero(values == extreme)
        if np.ptp(indices) > count / 2 > len(indices):
            valid[indices] = False
    valid |= valid.sum() < _MIN_ROBUST_SAMPLES
    size = max(int(valid.sum()) // 30, 1)
    times, levels = (compute_median(split_blocks(array[valid], size)) for array in (time, values))
    while True:
        curve = _fit_polynomial(times, levels, degree)
        residuals = np.abs(levels - curve(times))
        if not (len(times) > 20 and residuals.max() > 3 * estimate_sigma(residuals)):
            break
        times, levels = np.delete([times, levels], residuals.argmax(), axis=1)  # a block of false echoes
    min_spike = _MIN_SPIKE_STEPS * max(resolution, 1e-3 * float(np.ptp(curve.linspace(10)[1])))
    for _ in range(3):
        residuals = values - curve(time)
        spikes = np.abs(residuals) > max(_SPIKE_SIGMAS * estimate_sigma(residuals[valid]), min_spike)
        size = max(int(np.sum(~spikes)) // 2000, 1)
        times, levels = (split_blocks(array[~spikes], size).mean(axis=1) for array in (time, values))
        curve = _fit_polynomial(times, levels, degree)
    return curve, spikes


def _fit_polynomial(time: Array, values: Array, degree: int) -> Polynomial:
    if not np.ptp(time):
        return Polynomial([values.mean()])
    return Polynomial.fit(time, values, min(degree, len(time) - 1), full=True)[0]
