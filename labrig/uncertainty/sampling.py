"""Sampling models: every Uncertain records how it was computed, so that Monte Carlo evaluates the same model.

A model computes some rows for a batch of draws, as an array of rows × draws. It references the inputs and the
operations, but no intermediate result.
"""

from collections.abc import Callable, Sequence

import numpy as np

from labrig.uncertainty.components import ComponentsBySource, find_key_positions
from labrig.uncertainty.sources import Array, ErrorSource, Indices, Mask

type SamplingModel = Callable[[DrawBatch, Indices], Array]


class DrawBatch:
    """One batch of draws, which caches the result of each model. `get_draws` returns errors × draws of a source."""

    def __init__(self, get_draws: Callable[[ErrorSource, Indices], Array]) -> None:
        self.get_draws = get_draws
        self.result_cache: dict[tuple[SamplingModel, bytes], Array] = {}

    def evaluate(self, model: SamplingModel, rows: Indices) -> Array:
        key = (model, rows.tobytes())
        if key not in self.result_cache:
            self.result_cache[key] = model(self, rows)
        return self.result_cache[key]


def build_linear_model(values: Array, components: ComponentsBySource) -> SamplingModel:
    """Build the model of an input: its value plus each component times the draw of its error."""

    def evaluate_model(batch: DrawBatch, rows: Indices) -> Array:
        result = values[rows, None]
        for source, all_rows in components.items():
            part = all_rows.take_rows(rows)
            terms = part.values[:, None] * batch.get_draws(source, part.error_indices)
            result = result + (terms if part.rows is None else _sum_by_row(terms, part.rows, len(rows)))
        return result

    return evaluate_model


def build_function_model(function: Callable[..., Array], operands: Sequence[SamplingModel | float]) -> SamplingModel:
    """Build the model of an elementwise `function` of models and constants."""
    return lambda batch, rows: function(
        *(batch.evaluate(operand, rows) if callable(operand) else operand for operand in operands)
    )


def build_indexed_model(model: SamplingModel, row_indices: Indices) -> SamplingModel:
    """Build the model of the rows `row_indices` of `model`."""

    def evaluate_model(batch: DrawBatch, rows: Indices) -> Array:
        # Compute each row once. Otherwise a group's sum is repeated for each member, in quadratic time.
        distinct_rows, positions = np.unique(row_indices[rows], return_inverse=True)
        return batch.evaluate(model, distinct_rows)[positions]

    return evaluate_model


def build_conditional_model(condition: Mask, if_true: SamplingModel, if_false: SamplingModel) -> SamplingModel:
    """Build the model that selects `if_true` or `if_false` row by row. A branch that no row selects is skipped."""

    def evaluate_model(batch: DrawBatch, rows: Indices) -> Array:
        mask = condition[rows]
        if mask.all() or not mask.any():
            return batch.evaluate(if_true if mask.all() else if_false, rows)
        return np.where(mask[:, None], batch.evaluate(if_true, rows), batch.evaluate(if_false, rows))

    return evaluate_model


def build_group_sum_model(addends: SamplingModel, group_indices: Indices) -> SamplingModel:
    """Build the model that has one row for each group: the sum of the group's `addends`."""

    def evaluate_model(batch: DrawBatch, rows: Indices) -> Array:
        order = group_indices.argsort(kind="stable")
        positions, result_rows = find_key_positions(group_indices[order], rows)
        return _sum_by_row(batch.evaluate(addends, order[positions]), result_rows, len(rows))

    return evaluate_model


def _sum_by_row(terms: Array, sorted_rows: Indices, row_count: int) -> Array:
    result = np.zeros((row_count, terms.shape[1]))
    rows, starts = np.unique(sorted_rows, return_index=True)
    result[rows] = np.add.reduceat(terms, starts)
    return result
