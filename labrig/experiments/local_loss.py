"""The loss at a grid or a fitting, from the piezometric lines upstream and downstream of it."""

from collections.abc import Sequence

import numpy as np

from labrig.core.messages import Message
from labrig.experiments.grids import GridExperiment
from labrig.reduction.calculator import Calculator
from labrig.uncertainty.sources import Mask
from labrig.uncertainty.uncertain import Uncertain, create_exact, select_where, sum_pairwise


def extrapolate_head_lines(calculator: Calculator) -> None:
    """Fill in upstream_head and downstream_head at the grid, and taps_in_line: the tap count of the longer line."""
    table = calculator.table
    if "upstream_head" in table or not all(map(table.__contains__, ("h_1", "tap_1", "grid_position"))):
        return
    names = table.get_member_names("h")
    mask = table.get_present_mask("h_1")
    levels = [table[name] for name in names]
    offsets = [table[name] - table["grid_position"] for name in table.get_member_names("tap")]
    positions = np.array([offset.value for offset in offsets])
    upstream_counts = (positions < 0).sum(axis=0)
    downstream_counts = (positions > 0).sum(axis=0)
    is_at_grid = upstream_counts + downstream_counts < len(names)
    has_duplicates = (np.diff(np.sort(positions, axis=0), axis=0) == 0).any(axis=0)
    remedy = Message("Check the positions of the taps and of the grid, measured in the direction of flow.")
    for code, is_invalid, name, cause in (
        ("no-upstream-tap", upstream_counts == 0, "grid_position", Message("no tap lies upstream of the grid.")),
        ("tap-at-grid", is_at_grid, "grid_position", Message("a tap lies at the grid itself.")),
        ("duplicate-tap-position", has_duplicates, "", Message("two taps lie at one position.")),
    ):
        table.reject_points(code, mask & is_invalid, name, cause, remedy)
    if 0 in downstream_counts[mask]:
        table.add_assumption(Message("No tap lies downstream of the grid, so the outflow is free, at a head of zero."))
    if 1 in upstream_counts[mask] or 1 in downstream_counts[mask]:
        table.add_assumption(Message("Where one side of the grid has a single tap, the line of heads there is level."))
    explanation = Message("the least-squares line through the levels on this side, extended to the grid")
    for name, tap_masks in (("upstream_head", positions < 0), ("downstream_head", positions > 0)):
        inputs = [level for level, tap_mask in zip(names, tap_masks, strict=True) if tap_mask.any()]
        table.fill_missing(name, _compute_intercept(offsets, levels, tap_masks), explanation, *inputs, mask=mask)
    table.fill_missing("taps_in_line", create_exact(np.maximum(upstream_counts, downstream_counts)), "", mask=mask)


def _compute_intercept(xs: Sequence[Uncertain], ys: Sequence[Uncertain], tap_masks: Mask) -> Uncertain:
    """Compute y at x = 0 for each point, from the taps in `tap_masks`: level through one tap, and zero with none."""
    zero = create_exact(np.zeros(len(xs[0])))
    tap_counts = create_exact(np.maximum(tap_masks.sum(axis=0), 1.0))

    def compute_masked_mean(terms: Sequence[Uncertain]) -> Uncertain:
        return (
            sum_pairwise([select_where(mask, term, zero) for term, mask in zip(terms, tap_masks, strict=True)])
            / tap_counts
        )

    x_mean = compute_masked_mean(xs)
    y_mean = compute_masked_mean(ys)
    variance = compute_masked_mean([(x - x_mean) ** 2 for x in xs])
    covariance = compute_masked_mean([(x - x_mean) * (y - y_mean) for x, y in zip(xs, ys, strict=True)])
    return y_mean - select_where(variance.value > 1e-12, covariance / variance, zero) * x_mean


class LocalLossExperiment(GridExperiment):
    quantity_handlers = dict.fromkeys(("upstream_head", "downstream_head", "taps_in_line"), extrapolate_head_lines)


EXPERIMENT = LocalLossExperiment()
