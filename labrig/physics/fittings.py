"""Loss coefficients of pipe fittings. Each is referred to the velocity in the narrower pipe, as handbooks give it."""

import numpy as np

from labrig.physics.signatures import Length, Number


def borda_carnot_expansion(area_ratio: Number) -> Number:
    """Compute the loss coefficient of a sudden expansion, referred to the upstream velocity.

        ζ = (1 − a)²

    Parameters:
        area_ratio: a, the narrow area over the wide area, [-].

    Unit of the result: [-].

    Range: Re ≥ 3300. It follows from the momentum balance for a flat profile.

    Source: Idelchik.

    >>> print(f"{borda_carnot_expansion(0.25):.4g}")
    0.5625
    """
    return (1 - area_ratio) ** 2


def idelchik_contraction(area_ratio: Number) -> Number:
    """Compute the loss coefficient of a sudden sharp-edged contraction, referred to the downstream velocity.

        ζ = 0.5(1 − a)^0.75

    Parameters:
        area_ratio: a, the narrow area over the wide area, [-].

    Unit of the result: [-].

    Range: Re ≥ 10⁴ in the narrow pipe.

    Source: Idelchik.

    >>> print(f"{idelchik_contraction(0.25):.4g}")
    0.403
    """
    return 0.5 * (1 - area_ratio) ** 0.75


def crane_friction_factor(diameter: Length) -> Number:
    """Compute the friction factor of fully rough flow in clean steel pipe, which scales the loss of a fitting.

        λ = 0.25/log₁₀²(0.0457 mm/(3.7d))

    Parameters:
        diameter: bore of the pipe, [m].

    Unit of the result: [-].

    Range: turbulent flow. A fitting with an equivalent length of N bores has ζ = N·λ, in a pipe of any material.

    Source: Crane, Technical Paper 410.

    >>> print(f"{crane_friction_factor(0.025):.4g}")
    0.02287
    """
    logarithm: Number = np.log10(4.57e-5 / (3.7 * diameter))
    return 0.25 / logarithm**2
