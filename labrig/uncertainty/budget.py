"""The uncertainty budget: the contribution of each source of error to one result."""

import math
from collections import defaultdict
from dataclasses import dataclass

from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import Uncertain

SHARE_COMPARISON_DIGITS = 9  # shares that agree to this many digits are equal, so rounding errors do not order them


@dataclass(frozen=True, slots=True)
class Contribution:
    """The part of an uncertainty that comes from one source of error."""

    source: ErrorSource
    u: float  # in the result's unit
    limit: float
    share: float  # of the variance


def compute_budget(result: Uncertain, row: int = 0) -> list[Contribution]:
    """Compute the contributions to one row of `result`, sorted by decreasing share and then by name."""
    point = result[row]
    contributions = []
    for source, part in point.components.items():
        isolated = point.with_components({source: part})
        u = float(isolated.u[0])
        if u > 1e-9 * point.u[0]:  # anything less is the rounding residue of an error that cancels
            contributions.append(Contribution(source, u, float(isolated.limit[0]), float(u / point.u[0]) ** 2))
    return sorted(contributions, key=lambda item: (-round(item.share, SHARE_COMPARISON_DIGITS), item.source.name))


def find_dominant_remedy(contributions: list[Contribution]) -> tuple[str, float, float]:
    """Return the remedy with the largest share, that share, and the fraction of u left if its errors were halved."""
    shares: dict[str, float] = defaultdict(float)
    for contribution in contributions:
        shares[contribution.source.remedy] += contribution.share
    remedy, share = max(shares.items(), key=lambda item: round(item[1], SHARE_COMPARISON_DIGITS))
    return remedy, share, math.sqrt(1 - 0.75 * share)
