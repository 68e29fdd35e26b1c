"""The formula functions that aggregate over a group of points. Every point of a group gets the same value."""

from collections.abc import Callable
from functools import partial

import numpy as np

from labrig.formula.tree import REPEAT_SCATTER
from labrig.uncertainty.scatter import collapse_components, compute_group_means, compute_group_slopes
from labrig.uncertainty.sources import Indices, Mask
from labrig.uncertainty.uncertain import Uncertain, create_exact, expand_to_rows

_DUPLICATE_X_TOLERANCE = 1e-9  # relative; unit conversion causes rounding errors
_MAX_COMPONENT_COUNT = 200_000  # of a group value, summed over all the points that it is copied to


def aggregate_groups(function_name: str, columns: list[Uncertain], group_indices: Indices, mask: Mask) -> Uncertain:
    """Apply a group function to the points in `mask` that have all `columns`. It needs one point for each column."""
    mask = mask & ~np.isnan(sum(column.value for column in columns))
    mask &= np.bincount(group_indices, mask)[group_indices] >= len(columns)
    if not mask.any():
        return create_exact(np.full(len(mask), np.nan))
    filled_groups, members = np.unique(group_indices[mask], return_inverse=True)
    operands = [column[np.flatnonzero(mask)] for column in columns]
    values = _GROUP_FUNCTIONS[function_name](*operands, members, len(filled_groups))
    return broadcast_to_points(expand_to_rows(values, filled_groups, int(group_indices.max()) + 1), group_indices)


def broadcast_to_points(values: Uncertain, group_indices: Indices) -> Uncertain:
    """Copy each group's value to its points."""
    components_per_group = sum(len(components.values) for components in values.components.values()) / len(values)
    if len(group_indices) * components_per_group > _MAX_COMPONENT_COUNT:  # keeps memory linear in the point count
        values = collapse_components(values)
    return values[group_indices]


def _select_extreme(sign: int, column: Uncertain, group_indices: Indices, group_count: int) -> Uncertain:
    """Select the minimum of `sign` × `column` in each group."""
    order = np.lexsort([sign * column.value, group_indices])
    return column[order[group_indices[order].searchsorted(np.arange(group_count))]]


def _integrate_groups(y: Uncertain, x: Uncertain, group_indices: Indices, group_count: int) -> Uncertain:
    """Integrate `y` over `x` in each group by the trapezoidal rule. Points with equal `x` are averaged first."""
    order = np.lexsort([x.value, group_indices])
    sorted_groups = group_indices[order]
    sorted_x = x.value[order]
    is_new_node = (np.diff(sorted_groups) != 0) | (np.diff(sorted_x) > _DUPLICATE_X_TOLERANCE * np.abs(sorted_x[1:]))
    nodes = np.append(0, is_new_node.cumsum())
    x, y = ((column[order] / np.bincount(nodes)[nodes]).sum_by(nodes, int(nodes[-1]) + 1) for column in (x, y))
    node_groups = sorted_groups[np.append(True, is_new_node)]
    left = np.flatnonzero(np.diff(node_groups) == 0)
    if not len(left):
        return create_exact(np.zeros(group_count))
    areas: Uncertain = (y[left] + y[left + 1]) * (x[left + 1] - x[left]) / 2
    return areas.sum_by(node_groups[left], group_count)


_GROUP_FUNCTIONS: dict[str, Callable[..., Uncertain]] = {
    "group_mean": partial(compute_group_means, scatter=REPEAT_SCATTER),
    "group_sum": Uncertain.sum_by,
    "group_min": partial(_select_extreme, 1),
    "group_max": partial(_select_extreme, -1),
    "group_integral": _integrate_groups,
    "group_slope": lambda y, x, group_indices, _: compute_group_slopes(x, y, group_indices, REPEAT_SCATTER),
}
