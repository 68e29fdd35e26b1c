"""Propagation of distributions (JCGM 101) through the sampling model of each Uncertain."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labrig.core.progress import track_items
from labrig.uncertainty.sampling import DrawBatch, SamplingModel
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

_SEED = 101
_MAX_RETAINED_SAMPLES = 500_000  # draws of one result held at once, unless a single row needs more
_MAX_BATCH_VALUES = 1_000_000  # numbers in all the intermediate results of a batch; small enough for the CPU cache
_INTERVAL_TOLERANCE = 0.1  # of U95


@dataclass(frozen=True, slots=True)
class Distribution:
    """The standard deviation and the probabilistically symmetric 95 % interval of each row."""

    u: Array
    low: Array
    high: Array

    def find_disagreeing_rows(self, first_order: Uncertain, draws: int) -> Mask:
        """Find the rows in which value ± U95 differs from an end of the interval (JCGM 101, section 8).

        An interval that is narrower than U95 by up to a sixth is accepted, because one rectangular input gives that.
        """
        u95 = first_order.U95
        tolerance = (_INTERVAL_TOLERANCE + 5 / np.sqrt(draws)) * u95 + 1e-9 * np.abs(first_order.value)
        extents = np.array([self.high - first_order.value, first_order.value - self.low])
        return np.asarray(((extents > u95 + tolerance) | (extents < u95 * 5 / 6 - tolerance)).any(axis=0))


@np.errstate(all="ignore")
def run_monte_carlo(results: Mapping[str, Uncertain], draws: int) -> dict[str, Distribution]:
    """Sample each row of each result `draws` times. The seed is fixed, and memory does not grow with the row count."""
    row_count = len(next(iter(results.values())))
    models = [result.sampling_model for result in results.values()]
    summaries = np.empty((len(models), row_count, 3))
    rng = np.random.default_rng(_SEED)
    block_size = max(1, _MAX_RETAINED_SAMPLES // draws)
    for start in track_items(range(0, row_count, block_size), description="Monte Carlo"):
        rows = np.arange(start, min(start + block_size, row_count))
        summaries[:, rows] = np.apply_along_axis(_summarize_samples, 2, _sample_models(models, rows, draws, rng))
    return {name: Distribution(*summary.T) for name, summary in zip(results, summaries, strict=True)}


def _sample_models(models: Sequence[SamplingModel], rows: Indices, draws: int, rng: np.random.Generator) -> Array:
    """Return the samples as models × rows × draws."""
    required_errors, values_per_draw = _collect_required_errors(models, rows)
    samples = np.empty((len(models), len(rows), draws))
    batch_size = max(64, _MAX_BATCH_VALUES // values_per_draw)
    for start in track_items(range(0, draws, batch_size), description="Monte Carlo"):
        batch = _draw_batch(required_errors, min(batch_size, draws - start), rng)
        for index, model in enumerate(models):
            samples[index, :, start : start + batch_size] = batch.evaluate(model, rows)
    return samples


def _collect_required_errors(models: Sequence[SamplingModel], rows: Indices) -> tuple[dict[ErrorSource, Indices], int]:
    """Find by a dry run the errors that `rows` depend on, and the number of intermediate values in one draw."""
    requests = defaultdict(list)

    def record_request(source: ErrorSource, error_indices: Indices) -> Array:
        requests[source].append(error_indices)
        return np.zeros((len(error_indices), 1))

    batch = DrawBatch(record_request)
    for model in models:
        batch.evaluate(model, rows)
    required_errors = {source: np.unique(np.concatenate(indices)) for source, indices in requests.items()}
    return required_errors, sum(map(len, batch.result_cache.values()))


def _draw_batch(required_errors: Mapping[ErrorSource, Indices], count: int, rng: np.random.Generator) -> DrawBatch:
    samples = {source: source.draw_samples(rng, indices, count) for source, indices in required_errors.items()}
    return DrawBatch(lambda source, indices: samples[source][required_errors[source].searchsorted(indices)])


def _summarize_samples(samples: Array) -> tuple[float, float, float]:
    """Return the standard deviation and the 2.5 % and 97.5 % quantiles of the finite `samples`."""
    samples = samples[np.isfinite(samples)]
    if len(samples) < 2:
        return np.nan, np.nan, np.nan
    tail_count = round(0.025 * (len(samples) - 1))
    samples.partition([tail_count, -1 - tail_count])
    return samples.std(ddof=1), samples[tail_count], samples[-1 - tail_count]
