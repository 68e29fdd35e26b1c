"""Flow through beds of grains."""

from labrig.physics.signatures import Density, Length, Number, Pressure, Velocity, Viscosity


def ergun_pressure_drop(
    velocity: Velocity,
    length: Length,
    grain_diameter: Length,
    bed_porosity: Number,
    density: Density,
    viscosity: Viscosity,
) -> Pressure:
    """Compute the pressure drop along a packed bed, as the sum of a viscous and an inertial term.

        Δp = l·(150·μ·v·(1 − e)²/(e³d²) + 1.75·ρ·v²·(1 − e)/(e³d))

    Parameters:
        velocity: superficial velocity v, [m/s].
        length: length of the bed l, [m].
        grain_diameter: d, [m].
        bed_porosity: e, [-].
        density: ρ, [kg/m³].
        viscosity: dynamic viscosity μ, [Pa·s].

    Unit of the result: [Pa].

    Range: fitted for ρvd/(μ(1 − e)) from about 1 to 2300; below that it reduces to Darcy's law. v is the flow over the
    whole section of the bed. For grains that are not round, d is their diameter times their sphericity.

    Source: Ergun (1952).

    >>> print(f"{ergun_pressure_drop(0.001, 0.3, 0.0005, 0.4, 998.2, 0.001002):.4g}")
    1024
    """
    e = bed_porosity
    d = grain_diameter
    viscous = 150 * viscosity * velocity * (1 - e) ** 2 / (e**3 * d**2)
    inertial = 1.75 * density * velocity**2 * (1 - e) / (e**3 * d)
    return length * (viscous + inertial)
