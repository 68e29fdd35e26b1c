"""Discharge coefficients and expansibilities of orifice plates, nozzles and Venturi tubes, after ISO 5167.

β is the throat's diameter over the pipe's bore D. The Reynolds number is the pipe's, not the throat's.
"""

import numpy as np

from labrig.physics.signatures import Length, Number, mark_numerical

_INCH = 0.0254


def orifice_expansibility(beta: Number, pressure_ratio: Number, isentropic_exponent: Number) -> Number:
    """Compute the factor by which the expansion of a gas reduces the flow through an orifice plate.

        ε = 1 − (0.351 + 0.256β⁴ + 0.93β⁸)(1 − τ^(1/κ))

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        pressure_ratio: τ, the absolute pressure at the downstream tap over that upstream, [-].
        isentropic_exponent: κ, [-].

    Unit of the result: [-].

    Range: τ ≥ 0.75, with the density taken upstream.

    Source: ISO 5167-2:2003.

    >>> print(f"{orifice_expansibility(0.5, 0.95, 1.4):.4g}")
    0.9867
    """
    return 1 - (0.351 + 0.256 * beta**4 + 0.93 * beta**8) * (1 - pressure_ratio ** (1 / isentropic_exponent))


def nozzle_expansibility(beta: Number, pressure_ratio: Number, isentropic_exponent: Number) -> Number:
    """Compute the factor by which the expansion of a gas reduces the flow through a nozzle or a Venturi tube.

        ε = √[κτ^(2/κ)/(κ − 1) · (1 − β⁴)/(1 − β⁴τ^(2/κ)) · (1 − τ^((κ − 1)/κ))/(1 − τ)]

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        pressure_ratio: τ, the absolute pressure at the downstream tap over that upstream, [-].
        isentropic_exponent: κ, [-].

    Unit of the result: [-].

    Range: 0.75 ≤ τ < 1, with the density taken upstream.

    Source: ISO 5167-3:2003 and ISO 5167-4:2003.

    >>> print(f"{nozzle_expansibility(0.5, 0.95, 1.4):.4g}")
    0.9706
    """
    tau = pressure_ratio
    kappa = isentropic_exponent
    expansion = kappa * tau ** (2 / kappa) / (kappa - 1)
    approach = (1 - beta**4) / (1 - beta**4 * tau ** (2 / kappa))
    work = (1 - tau ** ((kappa - 1) / kappa)) / (1 - tau)
    return np.sqrt(expansion * approach * work)


@mark_numerical
def iso_orifice_corner_taps(beta: Number, reynolds: Number, diameter: Length) -> Number:
    """Compute the discharge coefficient of an orifice plate with taps at its two faces.

        C = 0.5961 + 0.0261β² − 0.216β⁸ + terms in Re, L₁, L₂ and D (Reader-Harris/Gallagher),  L₁ = L₂ = 0

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        reynolds: Reynolds number of the pipe, [-].
        diameter: bore of the pipe, [m].

    Unit of the result: [-].

    Range: 50 ≤ D ≤ 1000 mm, a throat from 12.5 mm, 0.1 ≤ β ≤ 0.75, Re ≥ 5000 and Re ≥ 16000β².

    Source: ISO 5167-2:2003.

    >>> print(f"{iso_orifice_corner_taps(0.5, 100000, 0.1):.4g}")
    0.6069
    """
    return _compute_reader_harris_gallagher(beta, reynolds, diameter, upstream=0, downstream=0)


@mark_numerical
def iso_orifice_flange_taps(beta: Number, reynolds: Number, diameter: Length) -> Number:
    """Compute the discharge coefficient of an orifice plate with taps 25.4 mm from its two faces.

        C = 0.5961 + 0.0261β² − 0.216β⁸ + terms in Re, L₁, L₂ and D (Reader-Harris/Gallagher),  L₁ = L₂ = 25.4 mm/D

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        reynolds: Reynolds number of the pipe, [-].
        diameter: bore of the pipe, [m].

    Unit of the result: [-].

    Range: 50 ≤ D ≤ 1000 mm, a throat from 12.5 mm, 0.1 ≤ β ≤ 0.75, Re ≥ 5000 and Re ≥ 170β²·D with D in mm.

    Source: ISO 5167-2:2003.

    >>> print(f"{iso_orifice_flange_taps(0.5, 100000, 0.1):.4g}")
    0.6062
    """
    return _compute_reader_harris_gallagher(
        beta, reynolds, diameter, upstream=_INCH / diameter, downstream=_INCH / diameter
    )


@mark_numerical
def iso_orifice_d_and_half_d_taps(beta: Number, reynolds: Number, diameter: Length) -> Number:
    """Compute the discharge coefficient of an orifice plate with taps one bore upstream and half a bore downstream.

        C = 0.5961 + 0.0261β² − 0.216β⁸ + terms in Re, L₁, L₂ and D (Reader-Harris/Gallagher),  L₁ = 1, L₂ = 0.47

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        reynolds: Reynolds number of the pipe, [-].
        diameter: bore of the pipe, [m].

    Unit of the result: [-].

    Range: 50 ≤ D ≤ 1000 mm, a throat from 12.5 mm, 0.1 ≤ β ≤ 0.75, Re ≥ 5000 and Re ≥ 16000β².

    Source: ISO 5167-2:2003.

    >>> print(f"{iso_orifice_d_and_half_d_taps(0.5, 100000, 0.1):.4g}")
    0.6062
    """
    return _compute_reader_harris_gallagher(beta, reynolds, diameter, upstream=1, downstream=0.47)


def iso_nozzle_coefficient(beta: Number, reynolds: Number) -> Number:
    """Compute the discharge coefficient of an ISA 1932 nozzle.

        C = 0.99 − 0.2262β^4.1 − (0.00175β² − 0.0033β^4.15)(10⁶/Re)^1.15

    Parameters:
        beta: β, the throat diameter over the bore, [-].
        reynolds: Reynolds number of the pipe, [-].

    Unit of the result: [-].

    Range: 50 ≤ D ≤ 500 mm, 0.3 ≤ β ≤ 0.8 and Re ≥ 2·10⁴, or Re ≥ 7·10⁴ where β < 0.44.

    Source: ISO 5167-3:2003.

    >>> print(f"{iso_nozzle_coefficient(0.5, 100000):.4g}")
    0.9733
    """
    return 0.99 - 0.2262 * beta**4.1 - (0.00175 * beta**2 - 0.0033 * beta**4.15) * (1e6 / reynolds) ** 1.15


def _compute_reader_harris_gallagher(
    beta: Number, reynolds: Number, diameter: Length, upstream: Number | float, downstream: Number | float
) -> Number:
    """Evaluate the orifice equation of ISO 5167-2. `upstream` and `downstream` are L₁ and L₂, in bores."""
    a = (19000 * beta / reynolds) ** 0.8
    m = 2 * downstream / (1 - beta)
    limit = 0.5961 + 0.0261 * beta**2 - 0.216 * beta**8
    viscous = 0.000521 * (1e6 * beta / reynolds) ** 0.7 + (0.0188 + 0.0063 * a) * beta**3.5 * (1e6 / reynolds) ** 0.3
    spacing = 0.043 + 0.080 * np.exp(-10 * upstream) - 0.123 * np.exp(-7 * upstream)
    upstream_tap = spacing * (1 - 0.11 * a) * beta**4 / (1 - beta**4)
    downstream_tap = -0.031 * (m - 0.8 * m**1.1) * beta**1.3
    small_pipe = 0.011 * (0.75 - beta) * np.maximum(2.8 - diameter / _INCH, 0)  # zero from a bore of 71.12 mm
    return limit + viscous + upstream_tap + downstream_tap + small_pipe
