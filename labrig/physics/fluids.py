"""Density (kg/m³) and dynamic viscosity (Pa·s) of air and water. Temperature is in °C, humidity a fraction."""

import numpy as np

from labrig.physics.signatures import Density, Number, Pressure, Temperature, Viscosity

STANDARD_GRAVITY = 9.80665


def air_density(temperature: Temperature) -> Density:
    """Compute the density of dry air at sea level.

        ρ = 353/(t + 273.15)

    Parameters:
        temperature: t, [°C].

    Unit of the result: [kg/m³].

    Range: sea-level pressure only; it is 18 % high at 840 hPa.

    Source: Karpov and Pavlov (2023).

    >>> print(f"{air_density(20.4):.4g}")
    1.203
    """
    return 353 / (temperature + 273.15)


def air_viscosity(temperature: Temperature) -> Viscosity:
    """Compute the dynamic viscosity of air, linear in the temperature.

        μ = 1.712·10⁻⁵ + 4.93·10⁻⁸·t

    Parameters:
        temperature: t, [°C].

    Unit of the result: [Pa·s].

    Range: room temperatures.

    Source: Karpov and Pavlov (2023).

    >>> print(f"{air_viscosity(20):.4g}")
    1.811e-05
    """
    return 1.712e-5 + 4.93e-8 * temperature


def sutherland_air_viscosity(temperature: Temperature) -> Viscosity:
    """Compute the dynamic viscosity of air by Sutherland's law.

        μ = 1.458·10⁻⁶·T^1.5/(T + 110.4),  T = t + 273.15

    Parameters:
        temperature: t, [°C].

    Unit of the result: [Pa·s].

    Range: also temperatures far from that of a room, unlike `air_viscosity`.

    Source: Sutherland's law.

    >>> print(f"{sutherland_air_viscosity(15):.4g}")
    1.789e-05
    """
    kelvin = temperature + 273.15
    return 1.458e-6 * kelvin**1.5 / (kelvin + 110.4)


def saturation_pressure(temperature: Temperature) -> Pressure:
    """Compute the saturation pressure of water vapour.

        pₛ = exp(1.2378847·10⁻⁵·T² − 1.9121316·10⁻²·T + 33.93711047 − 6343.1645/T),  T = t + 273.15

    Parameters:
        temperature: t, [°C].

    Unit of the result: [Pa].

    Range: 600 to 1100 hPa, and 15 to 27 °C.

    Source: CIPM-2007.

    >>> print(f"{saturation_pressure(20):.4g}")
    2339
    """
    kelvin = temperature + 273.15
    return np.exp(1.2378847e-5 * kelvin**2 - 1.9121316e-2 * kelvin + 33.93711047 - 6343.1645 / kelvin)


def vapour_fraction(humidity: Number, saturation: Pressure, pressure: Pressure, temperature: Temperature) -> Number:
    """Compute the mole fraction of water vapour in moist air.

        x = h·(1.00062 + 3.14·10⁻⁸·p + 5.6·10⁻⁷·t²)·pₛ/p

    Parameters:
        humidity: relative humidity h, as a fraction, [-].
        saturation: saturation pressure of water vapour pₛ, [Pa].
        pressure: absolute pressure p, [Pa].
        temperature: t, [°C].

    Unit of the result: [-].

    Range: 600 to 1100 hPa, and 15 to 27 °C.

    Source: CIPM-2007.

    >>> print(f"{vapour_fraction(0.5, 2339, 101325, 20):.4g}")
    0.01159
    """
    return humidity * (1.00062 + 3.14e-8 * pressure + 5.6e-7 * temperature**2) * saturation / pressure


def compressibility(pressure: Pressure, temperature: Temperature, vapour: Number) -> Number:
    """Compute the compressibility factor of moist air.

        Z = 1 − (p/T)[a₀ + a₁t + a₂t² + (b₀ + b₁t)x + (c₀ + c₁t)x²] + (p/T)²(d + e·x²),  T = t + 273.15

    Parameters:
        pressure: absolute pressure p, [Pa].
        temperature: t, [°C].
        vapour: mole fraction of water vapour x, [-].

    Unit of the result: [-].

    Range: 600 to 1100 hPa, and 15 to 27 °C.

    Source: CIPM-2007.

    >>> print(f"{compressibility(101325, 20, 0.0116):.4g}")
    0.9996
    """
    ratio = pressure / (temperature + 273.15)
    dry = 1.58123e-6 - 2.9331e-8 * temperature + 1.1043e-10 * temperature**2
    virial = dry + (5.707e-6 - 2.051e-8 * temperature) * vapour + (1.9898e-4 - 2.376e-6 * temperature) * vapour**2
    return 1 - ratio * virial + ratio**2 * (1.83e-11 - 0.765e-8 * vapour**2)


def moist_air_density(pressure: Pressure, temperature: Temperature, vapour: Number, compressibility: Number) -> Density:
    """Compute the density of moist air.

        ρ = p·(0.02896546(1 − x) + 0.01801528x)/(8.314472·Z·(t + 273.15))

    Parameters:
        pressure: absolute pressure p, [Pa].
        temperature: t, [°C].
        vapour: mole fraction of water vapour x, [-].
        compressibility: compressibility factor Z, [-].

    Unit of the result: [kg/m³].

    Range: 600 to 1100 hPa, and 15 to 27 °C.

    Source: CIPM-2007.

    >>> print(f"{moist_air_density(101325, 20, 0.0116, 0.9996):.4g}")
    1.199
    """
    molar_mass = 0.02896546 * (1 - vapour) + 0.01801528 * vapour
    return pressure * molar_mass / (8.314472 * compressibility * (temperature + 273.15))


def water_density(temperature: Temperature) -> Density:
    """Compute the density of water.

        ρ = 999.97495[1 − (t − 3.983035)²(t + 301.797)/(522528.9(t + 69.34881))]

    Parameters:
        temperature: t, [°C].

    Unit of the result: [kg/m³].

    Range: 0 to 80 °C, to within 0.01 %.

    Source: Tanaka et al. (2001).

    >>> print(f"{water_density(20):.4g}")
    998.2
    """
    t = temperature
    return 999.97495 * (1 - (t - 3.983035) ** 2 * (t + 301.797) / (522528.9 * (t + 69.34881)))


def water_viscosity(temperature: Temperature) -> Viscosity:
    """Compute the dynamic viscosity of water.

        μ = 10⁻⁶(280.68r^−1.9 + 511.45r^−7.7 + 61.131r^−19.6 + 0.45903r^−40),  r = (t + 273.15)/300

    Parameters:
        temperature: t, [°C].

    Unit of the result: [Pa·s].

    Range: 0 to 80 °C, to within 0.01 %.

    Source: Pátek et al. (2009).

    >>> print(f"{water_viscosity(20):.4g}")
    0.001002
    """
    ratio = (temperature + 273.15) / 300
    return 1e-6 * (280.68 * ratio**-1.9 + 511.45 * ratio**-7.7 + 61.131 * ratio**-19.6 + 0.45903 * ratio**-40)
