"""Discharge coefficients of thin-plate weirs with a free, aerated nappe.

    rectangular:  Q = C·(2/3)·√(2g)·b·H^1.5            V-notch:  Q = C·(8/15)·√(2g)·tan(θ/2)·H^2.5

H is the head as it is read. The sources add a small length to it for viscosity and surface tension; here that is part
of C, so that C can be compared with a measured one.
"""

import numpy as np

from labrig.physics.signatures import Angle, Length, Number, mark_numerical


def rehbock_coefficient(head: Length, crest_height: Length) -> Number:
    """Compute the discharge coefficient of a rectangular weir that is as wide as its channel.

        C = (0.602 + 0.0832·H/P)(1 + 1.25 mm/H)^1.5

    Parameters:
        head: H, above the crest, [m].
        crest_height: P, above the channel floor, [m].

    Unit of the result: [-].

    Range: 0.03 ≤ H ≤ 0.75 m and H ≤ P, with a width and a crest height from 0.3 m.

    Source: Rehbock (1929).

    >>> print(f"{rehbock_coefficient(0.1, 0.4):.4g}")
    0.6345
    """
    return (0.602 + 0.0832 * head / crest_height) * (1 + 0.00125 / head) ** 1.5


@mark_numerical
def kindsvater_shen_coefficient(head: Length, notch_angle: Angle) -> Number:
    """Compute the discharge coefficient of a fully contracted V-notch.

        C = Cₑ(1 + k/H)^2.5,  with Cₑ and k interpolated in the angle

    Parameters:
        head: H, above the crest, [m].
        notch_angle: whole angle θ, [rad].

    Unit of the result: [-].

    Range: 20° to 100°, H ≥ 0.05 m, a crest height P ≥ 0.45 m, a channel width B ≥ 0.9 m, H ≤ 0.4P and H ≤ 0.2B. Outside
    those angles the end values of the table apply, so a reference must state that range.

    Source: Shen (1981), as tabulated by Blevins (1984).

    >>> print(f"{kindsvater_shen_coefficient(0.1, 1.5708):.4g}")
    0.592
    """
    angles = np.radians([20, 40, 60, 80, 100])
    coefficient = np.interp(notch_angle, angles, [0.59, 0.58, 0.575, 0.575, 0.58])
    added_head = np.interp(notch_angle, angles, [0.0028, 0.0017, 0.0012, 0.001, 0.001])
    return coefficient * (1 + added_head / head) ** 2.5
