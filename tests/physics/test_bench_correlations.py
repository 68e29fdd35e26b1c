"""Ducts, meters, fittings, weirs, beds and profiles, against exact solutions and the `fluids` library."""

import fluids as peer
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_bvp

from labrig.physics import ducts, fittings, flow_meters, porous_media, velocity_profiles, weirs

G = 9.80665


def compute_exact_poiseuille_number(aspect):
    """λ·Re from the Fourier series of the velocity field."""
    odd = np.arange(1, 400, 2)
    series = np.sum(np.tanh(odd * np.pi / (2 * aspect)) / odd**5.0)
    return 96 / ((1 + aspect) ** 2 * (1 - 192 * aspect / np.pi**5 * series))


@pytest.mark.parametrize(("width", "height"), [(1, 1), (2, 1), (1, 2), (0.03, 0.12), (10, 9), (8, 1), (1, 1000)])
def test_rectangle_matches_exact_series(width, height):
    exact = compute_exact_poiseuille_number(min(width, height) / max(width, height))
    assert ducts.rectangle_poiseuille_number(width, height) == approx(exact, rel=7e-4)


def test_rectangle_polynomial_has_published_coefficients():
    aspects = np.linspace(0, 1, 6)
    coefficients = np.polynomial.polynomial.polyfit(aspects, ducts.rectangle_poiseuille_number(aspects, 1), 5)
    assert coefficients / 96 == approx([1, -1.3553, 1.9467, -1.7012, 0.9564, -0.2537], abs=1e-9)


@pytest.mark.parametrize("core", [0.05, 0.5, 0.9])
def test_annulus_matches_numerical_solution(core):
    """With outer radius, viscosity and pressure gradient all 1. The unknowns are u, r·u′ and the flow within r."""
    radii = np.linspace(core, 1, 50)
    solution = solve_bvp(
        lambda r, y: np.array([y[1] / r, -r, 2 * np.pi * r * y[0]]),
        lambda inner, outer: np.array([inner[0], outer[0], inner[2]]),
        radii,
        np.zeros((3, radii.size)),
        tol=1e-8,
        max_nodes=10_000,
    )
    velocity, hydraulic_diameter = solution.y[2, -1] / (np.pi * (1 - core**2)), 2 * (1 - core)
    assert ducts.annulus_poiseuille_number(0.04 * core, 0.04) == approx(2 * hydraulic_diameter**2 / velocity, rel=1e-6)


def test_entrance_length_at_transition_is_138_diameters():
    assert ducts.laminar_entrance_length(2300, 0.004) == approx(138 * 0.004)


def build_peer_arguments(beta, reynolds, diameter):
    """`fluids` takes a mass flow, and finds the pipe's Reynolds number itself."""
    return {"D": diameter, "Do": beta * diameter, "rho": 998, "mu": 1e-3, "m": reynolds * 1e-3 * np.pi * diameter / 4}


@pytest.mark.parametrize(
    ("function", "taps"),
    [
        (flow_meters.iso_orifice_corner_taps, "corner"),
        (flow_meters.iso_orifice_flange_taps, "flange"),
        (flow_meters.iso_orifice_d_and_half_d_taps, "D"),
    ],
)
def test_orifice_matches_fluids(function, taps):
    grid = np.meshgrid([0.1, 0.4, 0.75], [5e3, 1e5, 1e7], [0.05, 0.071, 0.072, 0.3, 1])
    cases = np.reshape(grid, (3, -1))
    expected = [peer.C_Reader_Harris_Gallagher(**build_peer_arguments(*case), taps=taps) for case in cases.T]
    assert function(*cases) == approx(expected, rel=1e-12)


@pytest.mark.parametrize(("beta", "reynolds"), [(0.3, 7e4), (0.5, 2e4), (0.8, 2e4), (0.6, 1e7)])
def test_nozzle_matches_fluids(beta, reynolds):
    expected = peer.C_ISA_1932_nozzle(**build_peer_arguments(beta, reynolds, 0.1))
    assert flow_meters.iso_nozzle_coefficient(beta, reynolds) == approx(expected, rel=1e-12)


@pytest.mark.parametrize("case", [(0.2, 0.75, 1.4), (0.75, 0.8, 1.3), (0.5, 0.98, 1.66), (0.5, 0.99999, 1.4)])
def test_expansibilities_match_fluids(case):
    beta, ratio, kappa = case
    meter = {"D": 0.1, "Do": 0.1 * beta, "P1": 1e5, "P2": 1e5 * ratio, "k": kappa}
    assert flow_meters.orifice_expansibility(*case) == approx(peer.orifice_expansibility(**meter), rel=1e-12)
    assert flow_meters.nozzle_expansibility(*case) == approx(peer.nozzle_expansibility(**meter), rel=1e-9)


@pytest.mark.parametrize(("narrow", "wide"), [(0.01, 0.02), (0.017, 0.02), (0.01, 1)])
def test_sudden_expansion_matches_fluids(narrow, wide):
    assert fittings.borda_carnot_expansion((narrow / wide) ** 2) == approx(peer.diffuser_sharp(narrow, wide))


def test_sudden_contraction_matches_exact_values():
    # The three-quarter powers of 1/16 and 81/256 are 1/8 and 27/64.
    ratios = np.array([0, 175 / 256, 15 / 16, 1])
    assert fittings.idelchik_contraction(ratios) == approx([peer.entrance_sharp("Idelchik"), 27 / 128, 1 / 16, 0])


@pytest.mark.parametrize("diameter", [0.0158, 0.0266, 0.0525, 0.1023, 0.3032])
def test_crane_friction_factor_matches_fluids(diameter):
    factor = fittings.crane_friction_factor(diameter)
    assert factor == approx(peer.von_Karman(0.0457e-3 / diameter), rel=1e-12)
    assert factor == approx(peer.ft_Crane(diameter), abs=5e-4)  # a fit to the table, which has three decimals


@pytest.mark.parametrize(("head", "crest"), [(0.03, 0.3), (0.2, 0.5), (0.75, 0.75)])
def test_rehbock_weir_matches_fluids(head, crest):
    flow = weirs.rehbock_coefficient(head, crest) * 2 / 3 * np.sqrt(2 * G) * 0.6 * head**1.5
    assert flow == approx(peer.Q_weir_rectangular_full_Rehbock(head, crest, 0.6), rel=1e-12)


def compute_v_notch_flow(head, degrees):
    angle = np.radians(degrees)
    return weirs.kindsvater_shen_coefficient(head, angle) * 8 / 15 * np.sqrt(2 * G) * np.tan(angle / 2) * head**2.5


@pytest.mark.parametrize("feet", [0.2, 0.5, 1.25])
def test_right_angle_notch_matches_cone_formula(feet):
    """Q = 2.49·H^2.48 in feet and seconds. `Q_weir_V_Shen` of fluids 1.3.1 lacks (8/15)·√2, and is a third higher."""
    assert compute_v_notch_flow(0.3048 * feet, 90) == approx(2.49 * feet**2.48 * 0.3048**3, rel=0.015)


@pytest.mark.parametrize(
    ("degrees", "coefficient", "added_mm"),
    [
        (20, 0.59, 2.8),
        (30, 0.585, 2.25),
        (40, 0.58, 1.7),
        (60, 0.575, 1.2),
        (80, 0.575, 1),
        (90, 0.5775, 1),
        (100, 0.58, 1),
    ],
)
def test_notch_flow_matches_integral_with_tabulated_coefficient(degrees, coefficient, added_mm):
    head, spread = 0.06 + added_mm / 1000, 2 * np.tan(np.radians(degrees) / 2)
    ideal = quad(lambda z: spread * z * np.sqrt(2 * G * (head - z)), 0, head, epsabs=1e-14)[0]
    assert compute_v_notch_flow(0.06, degrees) == approx(coefficient * ideal, rel=1e-7)


@pytest.mark.parametrize(("velocity", "grain", "porosity"), [(1e-4, 3e-4, 0.35), (0.01, 0.002, 0.4), (0.2, 0.01, 0.5)])
def test_packed_bed_matches_fluids(velocity, grain, porosity):
    expected = peer.packed_bed.Ergun(dp=grain, voidage=porosity, vs=velocity, rho=998, mu=1.1e-3, L=0.3)
    assert porous_media.ergun_pressure_drop(velocity, 0.3, grain, porosity, 998, 1.1e-3) == approx(expected, rel=1e-12)


@pytest.mark.parametrize("exponent", [5, 7, 10.3])
def test_power_law_ratio_matches_profile_integral(exponent):
    mean = quad(lambda r: 2 * r * (1 - r) ** (1 / exponent), 0, 1)[0]
    assert velocity_profiles.power_law_velocity_ratio(exponent) == approx(mean, rel=1e-8)


@pytest.mark.parametrize(("reynolds", "measured"), [(4e3, 6), (1.1e5, 7), (3.2e6, 10)])
def test_power_law_exponent_matches_measured_profiles(reynolds, measured):
    factor = peer.friction_factor(reynolds)
    exponent = velocity_profiles.power_law_exponent(factor)
    assert exponent == approx(-2 * np.log10(2.51 / (reynolds * np.sqrt(factor))))  # Colebrook's 1/√λ
    ratio = velocity_profiles.power_law_velocity_ratio
    assert ratio(exponent) == approx(ratio(measured), rel=0.05)
