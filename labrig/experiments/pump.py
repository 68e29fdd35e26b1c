"""A pump's curves at several speeds, tested against the affinity laws: H/n² over Q/n is one curve at all speeds n."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from labrig.formula.tree import REPEAT_SCATTER
from labrig.reduction.comparisons import Comparison, get_claim_band
from labrig.reduction.evaluation_table import EvaluatedRun
from labrig.reduction.experiment import Experiment
from labrig.reduction.grouping import Groups
from labrig.uncertainty.fitting import FitError, fit_curve
from labrig.uncertainty.sources import Indices
from labrig.uncertainty.uncertain import Uncertain, concatenate

_CLAIM_NAME = "affinity"
_MIN_SPEED_DIFFERENCE = 0.05  # relative; curves at closer speeds test nothing
_EXTRAPOLATION_MARGIN = 0.05  # the fraction of its span by which a curve is extrapolated beyond its points
_MIN_POINT_COUNT = 3  # of a parabola
_MAX_CURVE_COUNT = 50


class PumpExperiment(Experiment):
    def evaluate_claims(self, runs: Sequence[EvaluatedRun], groups: Groups) -> list[Comparison]:
        """Compare each curve with the fastest one at another speed, scaled to its own speed."""
        protocol = runs[0].points.run.protocol
        if _CLAIM_NAME not in protocol.claims or not all(map(groups.__contains__, ("speed", "flow", "pump_head"))):
            return []
        speeds = groups.get_nominal_values("speed")
        expected = {}
        differences = {}
        curves = np.flatnonzero((groups.counts >= _MIN_POINT_COUNT) & ~np.isnan(speeds))[:_MAX_CURVE_COUNT]
        for index in curves.tolist():
            others = curves[np.abs(speeds[curves] / speeds[index] - 1) > _MIN_SPEED_DIFFERENCE]
            if len(others):
                with suppress(FitError):
                    expected[index], differences[index] = _compare_worse_half(
                        groups, index, others[speeds[others].argmax()]
                    )
        if not expected:
            return []
        claim = protocol.claims[_CLAIM_NAME]
        indices = np.array(list(expected))
        heads = np.array(list(expected.values()))
        difference = concatenate(list(differences.values()))
        subject = (_CLAIM_NAME, claim.title, claim.quantity, groups.select_keys(indices), indices)
        band = get_claim_band(protocol, _CLAIM_NAME)
        in_range = np.ones(len(indices), bool)
        return [Comparison(*subject, heads + difference.value, heads, difference, band, in_range)]


def _compare_worse_half(curves: Groups, tested_index: int, baseline_index: int) -> tuple[float, Uncertain]:
    """Return the mean expected head, and the mean difference from it, in the half of the flows that deviates more.

    Averaged over all flows, a curve that crosses the baseline would seem to agree with it.
    """
    speed = curves.values["speed"]
    flow = curves.values["flow"] / speed
    head = curves.values["pump_head"] / speed**2
    baseline = _get_curve_points(curves, baseline_index)
    indices = _get_curve_points(curves, tested_index)
    parameters = fit_curve(_evaluate_parabola, [flow[baseline]], head[baseline], [0.0, 0.0, 0.0], REPEAT_SCATTER)
    low = flow.value[baseline].min()
    high = flow.value[baseline].max()
    indices = indices[np.abs(flow.value[indices] - (low + high) / 2) <= (high - low) * (0.5 + _EXTRAPOLATION_MARGIN)]
    if not len(indices):
        raise FitError
    halves = (flow.value[indices] > np.median(flow.value[indices])).astype(np.intp)
    point_counts = np.bincount(halves)  # a trend in the differences is not scatter, so these are plain means

    def average_halves(values: Uncertain) -> Uncertain:
        return (values[indices] / point_counts[halves]).sum_by(halves, len(point_counts))

    # Average each term first: copying the parameters' errors to every point would take quadratic time and memory.
    constant, linear, square = (average_halves(term * speed**2) for term in (1, flow, flow**2))
    expected = parameters[0] * constant + parameters[1] * linear + parameters[2] * square
    differences = average_halves(curves.values["pump_head"]) - expected
    worse_half = int(np.abs(differences.value / expected.value).round(12).argmax())  # the lower flows, if they tie
    return expected.value[worse_half], differences[worse_half]


def _get_curve_points(curves: Groups, curve_index: int) -> Indices:
    is_complete = ~np.isnan(curves.values["speed"].value + curves.values["pump_head"].value)
    indices = np.flatnonzero((curves.group_indices == curve_index) & is_complete)
    if len(indices) < _MIN_POINT_COUNT:
        raise FitError
    return indices


def _evaluate_parabola(x: Uncertain, constant: Uncertain, linear: Uncertain, square: Uncertain) -> Uncertain:
    return constant + linear * x + square * x**2


EXPERIMENT = PumpExperiment()
