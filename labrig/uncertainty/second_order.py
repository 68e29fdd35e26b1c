"""Second-order errors at or near a stationary point, where first-order propagation loses an input's error.

At θ = 180° ± 20° the derivative of cos θ is zero, yet the result may be 6 % off. Each result's sampling model is
evaluated with its inputs displaced, so the stationary point may lie in one formula or arise across several. The value
is not corrected, so the added variance is the mean square deviation from the value, bias included (compare
GUM F.2.4.4). A bias does not average out, so all rows share the added error.

Six trials screen all rows. Only the rows that they mark as nonlinear get the trials for each source and each pair.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from labrig.uncertainty.components import Components, ComponentsBySource
from labrig.uncertainty.sampling import DrawBatch
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

# The outer nodes of three-point Gauss quadrature. Each has the weight 1/(2·node²), and the centre contributes zero.
_RECTANGULAR_NODE = math.sqrt(9 / 5)
_NORMAL_NODE = math.sqrt(3)
_SLOPE_STEP = 1e-3  # of the forward difference for a first derivative
_MIXED_STEP = 0.05  # of the finite difference for a mixed derivative
_NODE_MULTIPLES = (1.0, -1.0, 3.0, -3.0, _SLOPE_STEP)
_SOURCE_SUFFIX = ":second-order"
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_MIN_RESIDUAL = 0.25  # of u; a row that departs less from its linearization is not examined
_MIN_ADDITION = 0.15  # of u; a smaller term changes u by about 1 % or less
_ROUNDING_TOLERANCE = 1e-13  # of the value
_MAX_BATCH_CELLS = 20_000  # rows × trials in one evaluation
_MAX_PAIRED_SOURCES = 40  # mixed terms take time quadratic in their number


class SecondOrderErrors:
    """One second-order error source for each first-order source. Results that hold the same one are correlated."""

    def __init__(self, format_title: Callable[[ErrorSource], str]) -> None:
        self._sources: WeakKeyDictionary[ErrorSource, ErrorSource] = WeakKeyDictionary()  # by the first-order source
        self._format_title = format_title

    @np.errstate(all="ignore")  # a displaced input may leave the domain of a formula
    def correct_results(self, results: Mapping[str, Uncertain]) -> dict[str, Uncertain]:
        """Return those of `results` that are near a stationary point, with their second-order errors added.

        All `results` have the same length. Listing them in the order of computation keeps the recursion shallow.
        """
        results = {name: _strip_second_order(result) for name, result in results.items() if result.components}
        if not results:
            return {}
        is_nonlinear = _find_nonlinear_rows(list(results.values()))
        results = {name: results[name] for name, mask in zip(results, is_nonlinear, strict=True) if mask.any()}
        if not results:
            return {}
        trials = _Trials(list(results.values()), np.flatnonzero(is_nonlinear.any(axis=0)))
        terms = _compute_terms(trials)
        return {
            name: result.with_components(result.components | self._build_components(trials, terms[:, index]))
            for index, (name, result) in enumerate(results.items())
            if terms[:, index].any()
        }

    def _build_components(self, trials: _Trials, terms: Array) -> ComponentsBySource:
        """Convert the `terms` of one result, as sources × examined rows, to components over all rows."""
        components = {}
        for source, term in zip(trials.sources, terms, strict=True):
            if term.any():
                # The square of a rectangular error has a limit of √5 times its root mean square.
                added_source = ErrorSource(
                    source.name + _SOURCE_SUFFIX,
                    distribution="normal",
                    coverage=math.sqrt(5),
                    title=self._format_title(source),
                    remedy=source.remedy,
                )
                values = np.zeros(len(trials.results[0]))
                values[trials.row_indices] = term
                error_indices = np.zeros(len(values), np.intp)
                components[self._sources.setdefault(source, added_source)] = Components(values, error_indices)
        return components


class _Trials:
    """Evaluates some rows of `results` with their error sources displaced."""

    def __init__(self, results: Sequence[Uncertain], row_indices: Indices) -> None:
        self.results = results
        self.row_indices = row_indices
        self.sources = list(dict.fromkeys(*result.components for result in results))
        self.values = np.array([result.value[row_indices] for result in results])
        self.u = np.array([result.u[row_indices] for result in results])
        self.rounding_errors = _ROUNDING_TOLERANCE * np.abs(self.values)

    def iter_deviations(self, displacements: Array) -> Iterator[Array]:
        """Yield the deviations from the values, as results × rows, for each row of trials × sources `displacements`."""
        batch_size = max(1, _MAX_BATCH_CELLS // len(self.results[0]))  # a group mean evaluates all rows
        for start in range(0, len(displacements), batch_size):
            yield from self._compute_deviations(displacements[start : start + batch_size])

    def _compute_deviations(self, displacements: Array) -> Array:
        draws = dict(zip(self.sources, displacements.T, strict=True))
        batch = DrawBatch(lambda source, _: draws.get(source, np.zeros(1))[None, :])
        deviations = np.empty((len(displacements), *self.values.shape))
        for index, result in enumerate(self.results):
            deviations[:, index] = batch.evaluate(result.sampling_model, self.row_indices).T - self.values[index]
        return deviations


def _strip_second_order(result: Uncertain) -> Uncertain:
    """Remove second-order errors inherited from a corrected operand, which the trials find again."""
    components = {
        source: part for source, part in result.components.items() if not source.name.endswith(_SOURCE_SUFFIX)
    }
    return result if len(components) == len(result.components) else result.with_components(components)


def _find_nonlinear_rows(results: Sequence[Uncertain]) -> Mask:
    """Return a mask of results × rows. All sources are displaced at once, by unequal amounts so that none cancel."""
    trials = _Trials(results, np.arange(len(results[0])))
    phases = _GOLDEN_ANGLE * np.arange(1, len(trials.sources) + 1)
    tolerance = _MIN_RESIDUAL * trials.u + trials.rounding_errors
    is_linear = np.ones(tolerance.shape, bool)
    for direction in (np.cos(phases), np.sin(phases)):
        tangent, up, down = trials.iter_deviations(np.outer([_SLOPE_STEP, 1, -1], 2.2 * direction))
        tangent /= _SLOPE_STEP
        is_linear &= (np.abs(up - tangent) <= tolerance) & (np.abs(down + tangent) <= tolerance)
    return np.asarray(~is_linear & ~np.isnan(trials.values))  # a trial that gives NaN counts as nonlinear


def _compute_terms(trials: _Trials) -> Array:
    """Return sources × results × rows of signed second-order components, zero away from a stationary point."""
    slopes, variances, signs = np.empty((3, len(trials.sources), *trials.values.shape))
    for index, direction in enumerate(np.eye(len(trials.sources))):
        node = _RECTANGULAR_NODE if trials.sources[index].distribution == "rectangular" else _NORMAL_NODE
        up, down, far_up, far_down, tangent = trials.iter_deviations(np.outer(_NODE_MULTIPLES, node * direction))
        slopes[index] = tangent / (_SLOPE_STEP * node)
        excess = (up**2 + down**2) / (2 * node**2) - slopes[index] ** 2
        # On the side of the smaller deviation, the slope reverses or grows again beyond a stationary point. For a steep
        # monotonic function such as 1/x it only decays, and the first-order uncertainty is kept.
        near, far = np.where(np.abs(up) < np.abs(down), (up, far_up), (down, far_down))
        outer_step = (far - near) / 2
        is_stationary = (near * outer_step <= 0) | (np.abs(outer_step) > 1.2 * np.abs(near))
        variances[index] = np.where(is_stationary & (excess > 0) & np.isfinite(excess), excess, 0.0)
        signs[index] = np.where(up + down < 0, -1.0, 1.0)
    _add_mixed_variances(variances, trials, slopes)
    magnitudes = np.sqrt(variances)
    is_significant = magnitudes > _MIN_ADDITION * trials.u + trials.rounding_errors
    additions: Array = np.where(is_significant, signs * magnitudes, 0.0)
    return additions


def _add_mixed_variances(variances: Array, trials: _Trials, slopes: Array) -> None:
    """Add (∂²f/∂x∂y·u(x)·u(y))² to `variances` near a saddle point, such as that of x·y at x = y = 0.

    Each pair's term is assigned to its first source. Among too many sources, those with the least slope are paired.
    """
    paired_indices = np.argsort(np.nansum(np.abs(slopes), axis=(1, 2)), kind="stable")[:_MAX_PAIRED_SOURCES]
    pairs = np.array(list(combinations(sorted(paired_indices), 2)), np.intp).reshape(-1, 2)
    steps = _MIXED_STEP * np.eye(len(trials.sources))
    single_deviations = list(trials.iter_deviations(steps))
    for (first, second), deviations in zip(pairs, trials.iter_deviations(steps[pairs].sum(axis=1)), strict=True):
        mixed = np.abs(deviations - single_deviations[first] - single_deviations[second]) / _MIXED_STEP**2
        threshold = np.hypot(slopes[first], slopes[second]) / 2 + trials.rounding_errors / _MIXED_STEP**2
        variances[first] += np.where(np.isfinite(mixed) & (mixed > threshold), mixed**2, 0.0)
