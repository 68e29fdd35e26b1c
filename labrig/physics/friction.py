"""Darcy friction factors of a round pipe."""

import numpy as np

from labrig.physics.signatures import Number, mark_numerical

# The Reynolds numbers at which laminar flow in a pipe ends, and turbulent flow begins.
MAX_LAMINAR_REYNOLDS = 2320
MIN_TURBULENT_REYNOLDS = 4000


def laminar(reynolds: Number) -> Number:
    """Compute the Darcy friction factor of laminar flow.

        λ = 64/Re

    Parameters:
        reynolds: Reynolds number of the pipe, [-].

    Unit of the result: [-].

    Range: Re ≤ 2320.

    Source: the Hagen–Poiseuille law.

    >>> print(f"{laminar(1600):.4g}")
    0.04
    """
    return 64 / reynolds


def altshul(reynolds: Number, relative_roughness: Number) -> Number:
    """Compute the Darcy friction factor of turbulent flow at any roughness.

        λ = 0.11(Δ/d + 68/Re)^0.25

    Parameters:
        reynolds: Reynolds number of the pipe, [-].
        relative_roughness: roughness over the bore, Δ/d, [-].

    Unit of the result: [-].

    Range: Re > 2320.

    Source: Altshul, as used by Karpov and Pavlov (2023).

    >>> print(f"{altshul(15610, 0.002):.4g}")
    0.03106
    """
    return 0.11 * (relative_roughness + 68 / reynolds) ** 0.25


def blasius(reynolds: Number) -> Number:
    """Compute the Darcy friction factor of turbulent flow in a smooth pipe.

        λ = 0.3164/Re^0.25

    Parameters:
        reynolds: Reynolds number of the pipe, [-].

    Unit of the result: [-].

    Range: 4000 < Re < 100 000.

    Source: Blasius.

    >>> print(f"{blasius(10000):.4g}")
    0.03164
    """
    return 0.3164 / reynolds**0.25


def colebrook_equation(reynolds: Number, relative_roughness: Number, friction_factor: Number) -> Number:
    """Compute the right side of the Colebrook–White equation, which has λ on both sides.

        λ = 1/(2·log₁₀(Δ/(3.7d) + 2.51/(Re·√λ)))²

    Parameters:
        reynolds: Reynolds number of the pipe, [-].
        relative_roughness: roughness over the bore, Δ/d, [-].
        friction_factor: Darcy friction factor λ, [-].

    Unit of the result: [-].

    Range: Re > 4000.

    Source: Colebrook and White.

    >>> print(f"{colebrook_equation(100000, 0.0001, 0.01851):.4g}")
    0.01851
    """
    logarithm: Number = np.log10(relative_roughness / 3.7 + 2.51 / (reynolds * np.sqrt(friction_factor)))
    return 1 / (2 * logarithm) ** 2


@mark_numerical
def colebrook(reynolds: Number, relative_roughness: Number) -> Number:
    """Compute the Darcy friction factor that solves the Colebrook–White equation.

        1/√λ = −2·log₁₀(Δ/(3.7d) + 2.51/(Re·√λ))

    Parameters:
        reynolds: Reynolds number of the pipe, [-].
        relative_roughness: roughness over the bore, Δ/d, [-].

    Unit of the result: [-].

    Range: Re > 4000. Newton's method on 1/√λ gives twelve digits.

    Source: Colebrook and White.

    >>> print(f"{colebrook(100000, 0.0001):.4g}")
    0.01851
    """
    rough = relative_roughness / 3.7
    viscous = 2.51 / reynolds
    slope = 2 / np.log(10)
    root = altshul(reynolds, relative_roughness) ** -0.5
    for _ in range(3):
        inner = rough + viscous * root
        root = root - (root + slope * np.log(inner)) / (1 + slope * viscous / inner)
    return root**-2
