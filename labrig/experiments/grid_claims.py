"""The five claims of the papers on grids, tested on the user's own data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from labrig.formula.tree import REPEAT_SCATTER
from labrig.protocol.compiled import CompiledProtocol
from labrig.reduction.comparisons import Comparison, get_claim_band
from labrig.reduction.grouping import Groups
from labrig.uncertainty.scatter import compute_group_slopes
from labrig.uncertainty.sources import Array, Indices, Mask
from labrig.uncertainty.uncertain import Uncertain

type _ClaimResult = tuple[Indices, Array, Uncertain, Mask]  # the groups, expected values, differences and validity

_MIN_SPAN_RATIO = 1.15  # the ratio by which a quantity must vary for independence of it to be testable
_POROSITY_TOLERANCE = 0.05
_METHODS = ("constant-head", "drain-down", "local-loss")
# By claim, the tested method and the baseline methods in order of preference.
_METHOD_CLAIMS = {"drain-down-agrees": ("drain-down", _METHODS[:1]), "pressure-agrees": ("local-loss", _METHODS[:2])}
_TREND_CLAIMS = {"head-independent": "head", "reynolds-independent": "reynolds"}  # the independent variable


def check_claims(groups: Groups, point_groups: Groups, protocols: Mapping[str, CompiledProtocol]) -> list[Comparison]:
    """Return a comparison for each claim that the data can test.

    `groups` has a group for each grid, protocol and pipe. `point_groups` are the same groups over single laps.
    """
    methods = [
        next(filter(_METHODS.__contains__, protocols[name].include_order), "") for name in groups.keys["protocol"]
    ]
    comparisons = []
    first_protocol = next(iter(protocols.values()))
    for name, claim in first_protocol.claims.items():
        if claim.quantity not in groups:
            continue
        if name in _TREND_CLAIMS:
            outcome = _compute_trend(point_groups, _TREND_CLAIMS[name], claim.quantity)
        else:
            outcome = _compare_pairs(groups, claim.quantity, _list_pairs(name, groups, methods, claim.quantity))
        if outcome:
            indices, expected, difference, in_range = outcome
            protocol = next((other for other in protocols.values() if name in other.references), first_protocol)
            subject = (name, claim.title, claim.quantity, groups.select_keys(indices), indices)
            band = get_claim_band(protocol, name)
            comparisons.append(Comparison(*subject, expected + difference.value, expected, difference, band, in_range))
    return comparisons


def _list_pairs(claim_name: str, groups: Groups, methods: Sequence[str], quantity: str) -> list[tuple[int, int]]:
    """Pair each tested group with its baseline: the same grid and pipe by another method, or in the first pipe."""
    pairs = []
    pipes = groups.keys["pipe"]
    if claim_name in _METHOD_CLAIMS:
        tested_method, baseline_methods = _METHOD_CLAIMS[claim_name]
        for indices in _partition_groups(groups, quantity, "grid", "pipe"):
            baselines = [index for method in baseline_methods for index in indices if methods[index] == method]
            pairs += [(index, baselines[0]) for index in indices if baselines and methods[index] == tested_method]
    elif claim_name == "pipe-independent":
        for indices in _partition_groups(groups, quantity, "grid"):
            baselines = [index for index in indices if pipes[index] == pipes[indices[0]]]
            by_method = {methods[index]: index for index in reversed(baselines)}
            pairs += [
                (index, by_method.get(methods[index], baselines[0])) for index in indices if index not in baselines
            ]
    return pairs


def _partition_groups(groups: Groups, quantity: str, *keys: str) -> Iterable[list[int]]:
    """Partition the indices of the groups that have `quantity` by their values of `keys`."""
    partitions = defaultdict(list)
    for index in np.flatnonzero(~np.isnan(groups.get_nominal_values(quantity))).tolist():
        partitions[tuple(groups.keys[key][index] for key in keys)].append(index)
    return partitions.values()


def _compare_pairs(groups: Groups, quantity: str, pairs: Sequence[tuple[int, int]]) -> _ClaimResult | None:
    if not pairs:
        return None
    tested, baseline = np.array(sorted(pairs), np.intp).T
    means = groups[quantity]
    porosity = groups.get_nominal_values("porosity")
    # In a pipe of another bore the same plate has another porosity, so its loss need not be equal.
    in_range = ~(np.abs(porosity[tested] / porosity[baseline] - 1) > _POROSITY_TOLERANCE)
    return tested, means.value[baseline], means[tested] - means[baseline], in_range


def _compute_trend(groups: Groups, x_name: str, quantity: str) -> _ClaimResult | None:
    """Compute for each group the change of the least-squares line of `quantity` over its span of `x_name`."""
    if x_name not in groups:
        return None
    x = groups.values[x_name]
    y = groups.values[quantity]
    indices = np.flatnonzero(~np.isnan(x.value + y.value))
    minima = np.full(len(groups), np.inf)
    maxima = np.zeros(len(groups))
    np.minimum.at(minima, groups.group_indices[indices], x.value[indices])
    np.maximum.at(maxima, groups.group_indices[indices], x.value[indices])
    tested = np.flatnonzero(maxima > _MIN_SPAN_RATIO * minima)
    if not len(tested):
        return None
    indices = indices[np.isin(groups.group_indices[indices], tested)]
    slopes = compute_group_slopes(
        x[indices], y[indices], tested.searchsorted(groups.group_indices[indices]), REPEAT_SCATTER
    )
    return (
        tested,
        groups.get_nominal_values(quantity)[tested],
        slopes * (maxima - minima)[tested],
        np.ones(len(tested), bool),
    )
