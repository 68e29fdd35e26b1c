"""The power-law profile of turbulent flow in a round pipe: u = u₀(1 − r/R)^(1/n)."""

import numpy as np

from labrig.physics.signatures import Number


def power_law_velocity_ratio(exponent: Number) -> Number:
    """Compute the mean velocity of a power-law profile over the velocity on its axis.

        v/u₀ = 2n²/((n + 1)(2n + 1))

    Parameters:
        exponent: n, [-].

    Unit of the result: [-].

    Range: fully developed flow from Re = 4000. The parabola of laminar flow has the ratio 0.5.

    Source: Schlichting (1979).

    >>> print(f"{power_law_velocity_ratio(7):.4g}")
    0.8167
    """
    return 2 * exponent**2 / ((exponent + 1) * (2 * exponent + 1))


def power_law_exponent(friction_factor: Number) -> Number:
    """Compute an estimate of the n of the power-law profile.

        n = 1/√λ

    Parameters:
        friction_factor: Darcy friction factor λ, [-].

    Unit of the result: [-].

    Range: Re ≥ 4000. In a smooth pipe it gives 5.0, 7.5 and 10.2 at Re = 4·10³, 1.1·10⁵ and 3.2·10⁶, where the measured
    profiles have 6, 7 and 10.

    Source: Schlichting (1979), for the measured profiles.

    >>> print(f"{power_law_exponent(0.015625):.4g}")
    8
    """
    return 1 / np.sqrt(friction_factor)
