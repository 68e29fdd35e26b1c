"""Perforated plates at a pipe's outlet, after Latukhina et al. (2016, 2017). n is the porosity."""

import numpy as np

from labrig.physics.signatures import Array, Number


def compute_porosity(holes: Array, hole_diameter: Array, diameter: Array) -> Array:
    """Compute the porosity n = N·d²/D² of a plate with N `holes`. Both diameters are in one unit."""
    return holes * hole_diameter**2 / diameter**2


def grid_loss_2016(n: Number) -> Number:
    """Compute the loss coefficient of a four-hole grid by the 2016 fit.

        ζc = 3(1/n)^1.6

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: 0.057 ≤ n ≤ 0.231, and 2000 < Re < 20 000.

    Source: Latukhina, Loktionova and Polupanova (2016).

    >>> print(f"{grid_loss_2016(0.1024):.4g}")
    115
    """
    return 3 * (1 / n) ** 1.6


def grid_loss_2017(n: Number) -> Number:
    """Compute the loss coefficient of a grid by the 2017 fit, which is zero for an open pipe.

        ζc = 3((1/n)^1.6 − 1)

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: assumed to be n ≥ 0.057, and 2000 < Re < 20 000.

    Source: Latukhina, Loktionova, Miftakhova and Polupanova (2017).

    >>> print(f"{grid_loss_2017(0.1024):.4g}")
    112
    """
    return 3 * ((1 / n) ** 1.6 - 1)


def grid_loss_by_linear_porosity(linear_porosity: Number) -> Number:
    """Compute the loss coefficient of a grid whose porosity n is near 0.1.

        ζc = 220(1 − 0.57·n_d)

    Parameters:
        linear_porosity: n_d, the summed diameters of the holes over the bore, [-].

    Unit of the result: [-].

    Range: 0.095 ≤ n ≤ 0.11, and 0.32 ≤ n_d ≤ 0.84.

    Source: Latukhina, Loktionova and Polupanova (2016).

    >>> print(f"{grid_loss_by_linear_porosity(0.64):.4g}")
    139.7
    """
    return 220 * (1 - 0.57 * linear_porosity)


def perforated_plate_loss(n: Number) -> Number:
    """Compute the loss coefficient of a perforated plate.

        ζc = 0.85(0.31 + 2(1/n − 1)²)

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: assumed to be 0.1 ≤ n ≤ 0.2, where the source found it to match.

    Source: reference 9 of Latukhina, Loktionova and Polupanova (2016).

    >>> print(f"{perforated_plate_loss(0.16):.4g}")
    47.12
    """
    return 0.85 * (0.31 + 2 * (1 / n - 1) ** 2)


def grid_relative_flow(zeta_0: Number, n: Number) -> Number:
    """Compute the flow with a grid over that of the bare pipe, at equal head.

        Qc/Q₀ = √((1 + ζ₀)/(1 + ζ₀ + ζc)),  ζc = 3((1/n)^1.6 − 1)

    Parameters:
        zeta_0: loss coefficient of the bare pipe ζ₀, [-].
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: that of `grid_loss_2017`.

    Source: Latukhina, Loktionova, Miftakhova and Polupanova (2017).

    >>> print(f"{grid_relative_flow(4.9, 0.3):.4g}")
    0.5011
    """
    return np.sqrt((1 + zeta_0) / (1 + zeta_0 + grid_loss_2017(n)))


def grid_relative_permeability(n: Number) -> Number:
    """Compute the permeability of a grid over the area of the pipe.

        k₀/ω₀ = 2·10⁻⁵·n

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: the rig of the source only.

    Source: Latukhina, Loktionova, Miftakhova and Polupanova (2017).

    >>> print(f"{grid_relative_permeability(0.16):.4g}")
    3.2e-06
    """
    return 2e-5 * n


def idelchik_pipe(n: Number) -> Number:
    """Compute the loss coefficient of a thin sharp-edged plate inside a pipe.

        ζc = (1 − n + 0.707(1 − n)^0.375)²/n²

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: a hole Reynolds number from 100 000.

    Source: Idelchik.

    >>> print(f"{idelchik_pipe(0.1):.4g}")
    249.5
    """
    return (1 - n + 0.707 * (1 - n) ** 0.375) ** 2 / n**2


def idelchik_exit(n: Number) -> Number:
    """Compute the loss coefficient of a thin sharp-edged plate at a free outlet.

        ζc = (1 + 0.707(1 − n)^0.375)²/n² − 1

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: a hole Reynolds number from 100 000.

    Source: derived from Idelchik's general orifice formula.

    >>> print(f"{idelchik_exit(0.1):.4g}")
    281.1
    """
    return (1 + 0.707 * (1 - n) ** 0.375) ** 2 / n**2 - 1


def usual_grid_loss(n: Number) -> Number:
    """Compute a typical loss coefficient of a grid: the geometric mean of two fits that differ widely.

        ζc = √(grid_loss_2016(n)·(1 + idelchik_pipe(n)))

    Parameters:
        n: porosity, the area of the holes over that of the pipe, [-].

    Unit of the result: [-].

    Range: a rough estimate at any n, and not a reference.

    Source: labrig's own combination of Latukhina, Loktionova and Polupanova (2016) and Idelchik.

    >>> print(f"{usual_grid_loss(0.1):.4g}")
    173
    """
    return np.sqrt(grid_loss_2016(n) * (1 + idelchik_pipe(n)))
