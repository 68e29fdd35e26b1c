"""Laminar flow in tubes, and in ducts that are not round.

The Poiseuille number is λ·Re, with Darcy's λ and both on the hydraulic diameter. It is 64 for a round pipe. Sources
that use Fanning's friction factor, as Shah and London do, print a quarter of it.
"""

import numpy as np

from labrig.physics.signatures import Length, Number, mark_numerical


@mark_numerical
def rectangle_poiseuille_number(width: Length, height: Length) -> Number:
    """Compute the product λ·Re of fully developed laminar flow in a rectangular duct.

        λ·Re = 96(1 − 1.3553α + 1.9467α² − 1.7012α³ + 0.9564α⁴ − 0.2537α⁵),  α = short side/long side

    Parameters:
        width: of the duct, [m].
        height: of the duct, [m].

    Unit of the result: [-].

    Range: any α, to within 0.07 % of the exact series. Either side may be the longer.

    Source: Shah and London (1978).

    >>> print(f"{rectangle_poiseuille_number(0.02, 0.02):.4g}")
    56.92
    """
    aspect: Number = np.minimum(width, height) / np.maximum(width, height)
    return 96 * (
        1 - 1.3553 * aspect + 1.9467 * aspect**2 - 1.7012 * aspect**3 + 0.9564 * aspect**4 - 0.2537 * aspect**5
    )


def annulus_poiseuille_number(core_diameter: Length, diameter: Length) -> Number:
    """Compute the product λ·Re of fully developed laminar flow in a concentric annulus.

        λ·Re = 64(1 − k)²/(1 + k² − (1 − k²)/ln(1/k)),  k = core diameter/bore

    Parameters:
        core_diameter: outer diameter of the core, [m].
        diameter: bore of the pipe, [m].

    Unit of the result: [-].

    Range: exact for 0 < k < 1, over which it rises from 64 to 96.

    Source: Shah and London (1978).

    >>> print(f"{annulus_poiseuille_number(0.01, 0.02):.4g}")
    95.25
    """
    k = core_diameter / diameter
    logarithm: Number = np.log(diameter / core_diameter)
    return 64 * (1 - k) ** 2 / (1 + k**2 - (1 - k**2) / logarithm)


def laminar_entrance_length(reynolds: Number, diameter: Length) -> Length:
    """Compute the length of round tube in which a flat velocity profile becomes a parabola.

        l = 0.06·Re·d

    Parameters:
        reynolds: Reynolds number of the pipe, [-].
        diameter: bore of the pipe, [m].

    Unit of the result: [m].

    Range: laminar flow from a Reynolds number of about 100.

    Source: the rounded value of the textbooks.

    >>> print(f"{laminar_entrance_length(2000, 0.003):.4g}")
    0.36
    """
    return 0.06 * reynolds * diameter
