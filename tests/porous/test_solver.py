"""The solver against closed forms, and against scipy on the equations as they are printed: from the open end."""

from dataclasses import replace
from math import acos, cos, cosh, pi, sin, sqrt, tan, tanh

import fluids
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from labrig.porous.hydraulics import NoSolutionError, Pipe, compute_part_full_wall_flow
from labrig.porous.solver import solve_by_shooting, solve_pipe

G = 9.80665
COLLECTOR = Pipe("collect", 3, 0.2, 0.2, 0.04, 600, 2, 2, G, friction_factor=0)
DISTRIBUTOR = replace(COLLECTOR, mode="distribute", momentum=1)
PART_FULL = Pipe("collect", 3, 0.3, 0.3, 0.025, 400, 1.5, 2, G, friction_factor=0, outlet_depth=0.16)
ROUGH = {"friction_factor": None, "roughness": 1e-3, "temperature": 10}
CHEZY = {"friction_factor": None, "chezy": 40}
VISCOSITY_AT_10 = 1305.900e-6 / 999.7025  # IAPWS


def set_c_parameter(pipe, c):
    """The same pipe with the wall that gives this c = √θ·πdL/(ω√(2gA))."""
    return replace(pipe, wall_coefficient=pipe.momentum * (4 * pipe.length / pipe.diameter_open / c) ** 2 / (2 * G))


def compute_exact_heads(pipe, c):
    gain, ratio = (tanh(c), cosh(c) ** 2) if pipe.mode == "collect" else (tan(c), cos(c) ** 2)
    at_open = pipe.momentum * (pipe.flow / (pi / 4 * pipe.diameter_open**2) / gain) ** 2 / (2 * G)
    return at_open, at_open / ratio


def compute_friction_slope(pipe, velocity, radius):
    if pipe.chezy:
        return velocity**2 / (pipe.chezy**2 * radius)
    factor = pipe.friction_factor
    if factor is None:
        reynolds = max(abs(velocity) * 4 * radius / VISCOSITY_AT_10, 1e-9)
        factor = 64 / reynolds if reynolds <= 2320 else fluids.Alshul_1952(reynolds, pipe.roughness / (4 * radius))
    return factor * velocity**2 / (8 * G * radius)


def compute_seepage(pipe, head):
    return (max(head, 0) / pipe.wall_coefficient) ** (1 / pipe.wall_exponent)


def solve_with_scipy(pipe, compute_slopes, start, around):
    """The outside level, and the head at the closed end, that leave no flow there."""
    span = (pipe.length, 0) if pipe.mode == "collect" else (0, pipe.length)

    def integrate_to_closed_end(level):
        return solve_ivp(compute_slopes, span, [pipe.flow, start], args=(level,), rtol=1e-9, atol=1e-12).y[:, -1]

    level = brentq(lambda level: integrate_to_closed_end(level)[0], around * 0.99, around * 1.01, xtol=1e-11)
    return level, integrate_to_closed_end(level)[1]


def solve_full_with_scipy(pipe, around):
    collects = pipe.mode == "collect"
    first, last = (pipe.diameter_closed, pipe.diameter_open)[:: 1 if collects else -1]

    def compute_slopes(x, state, level):
        flow, head = state
        d = first + (last - first) * x / pipe.length
        area, widening = pi * d**2 / 4, pi * d / 2 * (last - first) / pipe.length
        gain = pi * d * (compute_seepage(pipe, level - head) if collects else -compute_seepage(pipe, head - level))
        v = flow / area
        return gain, -(pipe.momentum * v * gain - v**2 * widening) / (G * area) - compute_friction_slope(pipe, v, d / 4)

    level, head = solve_with_scipy(pipe, compute_slopes, 0, around if collects else -around)
    return abs(level), abs(level - head)


def integrate_wall_flow(pipe, level, depth, d):
    def compute_seepage_at_angle(angle):
        return compute_seepage(pipe, level - max(depth, d / 2 * (1 - cos(angle))))

    kinks = [acos(1 - 2 * min(height, d) / d) for height in (depth, level)]
    return d * (kinks[0] * compute_seepage_at_angle(0) + quad(compute_seepage_at_angle, *kinks, epsabs=1e-13)[0])


def solve_part_full_with_scipy(pipe, around):
    taper = (pipe.diameter_open - pipe.diameter_closed) / pipe.length

    def compute_area(depth, d):
        return fluids.geometry.A_partial_circle(d, depth)

    def compute_slopes(x, state, level):
        (flow, depth), d = state, pipe.diameter_closed + taper * x
        wet, gain = compute_area(depth, d), integrate_wall_flow(pipe, level, depth, d)
        widening = (compute_area(depth, d + 1e-6) - compute_area(depth, d - 1e-6)) / 2e-6 * taper
        v, width, radius = flow / wet, 2 * sqrt(depth * (d - depth)), wet / (d * acos(1 - 2 * depth / d))
        slope = -(pipe.momentum * v * gain - v**2 * widening) / (G * wet) - compute_friction_slope(pipe, v, radius)
        return gain, slope / (1 - v**2 * width / (G * wet))

    return solve_with_scipy(pipe, compute_slopes, pipe.outlet_depth, around)


@pytest.mark.parametrize(
    ("pipe", "c"),
    [(COLLECTOR, c) for c in (0.01, 0.8, 3, 10, 25)]
    + [(DISTRIBUTOR, c) for c in (0.01, 0.8, 1.5, 1.56)]
    + [(replace(COLLECTOR, momentum=2.6), 1), (replace(DISTRIBUTOR, momentum=1.05), 1)],
)
def test_closed_form_solutions(pipe, c):
    profile, error = solve_pipe(set_c_parameter(pipe, c))
    at_open, at_closed = compute_exact_heads(pipe, c)
    assert profile.wall_head[[-1, 0]] == pytest.approx([at_open, at_closed], rel=3e-4, abs=0)
    assert profile.nonuniformity == pytest.approx(cosh(c) if pipe.mode == "collect" else 1 / cos(c), rel=3e-4)
    assert profile.flow_error < 1e-6
    assert error < 3e-4


def test_segment_count_is_refined_for_steep_profile():
    assert solve_pipe(COLLECTOR)[0].segment_count == 200
    assert solve_pipe(set_c_parameter(COLLECTOR, 10))[0].segment_count > 200
    assert solve_pipe(set_c_parameter(COLLECTOR, 10), 200)[0].segment_count == 200


def test_linear_wall_matches_closed_form():
    """With m = 1 and no friction, z = z₀ − V²/2g makes V a tanh along the pipe."""
    pipe = replace(DISTRIBUTOR, wall_exponent=1, wall_coefficient=2)
    profile, _ = solve_pipe(pipe)
    top = sqrt(2 * G * profile.wall_head[0])
    velocity = top * np.tanh(4 / 0.2 * top / (2 * G * 2) * profile.position)
    assert profile.flow / profile.area == pytest.approx(velocity, rel=1e-4)


@pytest.mark.parametrize("c", [pi / 2, 1.571, 1.6, 3, 5, 7, 40])
def test_unreachable_distributor_flow_is_rejected(c):
    with pytest.raises(NoSolutionError, check=lambda error: error.code in ("flow-unreachable", "reverse-wall-flow")):
        solve_pipe(set_c_parameter(DISTRIBUTOR, c))


@pytest.mark.parametrize(
    "pipe",
    [
        replace(DISTRIBUTOR, diameter_open=0.07, wall_exponent=1.5, wall_coefficient=60),
        replace(DISTRIBUTOR, wall_exponent=1.5, wall_coefficient=0.5),
        replace(DISTRIBUTOR, wall_exponent=1, wall_coefficient=0.003),  # the head dies away until it underflows
    ],
)
def test_reversed_wall_head_is_rejected(pipe):
    with pytest.raises(NoSolutionError, check=lambda error: error.code == "reverse-wall-flow"):
        solve_pipe(pipe)


@pytest.mark.parametrize("pipe", [COLLECTOR, DISTRIBUTOR])
@pytest.mark.parametrize("closed", [0.08, 0.2, 0.25])
@pytest.mark.parametrize("wall", [(12, 1), (40, 1.3), (600, 2)])
@pytest.mark.parametrize("friction", [{"friction_factor": 0.04}, ROUGH, CHEZY])
def test_full_pipes_agree_with_scipy(pipe, closed, wall, friction):
    pipe = replace(pipe, diameter_closed=closed, wall_coefficient=wall[0], wall_exponent=wall[1], **friction)
    heads = solve_pipe(pipe)[0].wall_head[[-1, 0]]
    assert heads == pytest.approx(solve_full_with_scipy(pipe, heads[0]), rel=1e-4)


@pytest.mark.parametrize(
    "pipe",
    [
        Pipe("distribute", 300, 0.016, 0.016, 1e-4, 1e6, 1, 1, G, **ROUGH),  # laminar for much of its length
        Pipe("collect", 60, 0.1, 0.1, 0.01, 300, 1.5, 2, G, friction_factor=0.05),
        Pipe("distribute", 20, 0.2, 0.2, 0.04, 600, 2, 1, G, friction_factor=0.03),  # c > π/2, saved by friction
    ],
)
def test_long_pipes_agree_with_scipy(pipe):
    heads = solve_pipe(pipe)[0].wall_head[[-1, 0]]
    assert heads == pytest.approx(solve_full_with_scipy(pipe, heads[0]), rel=3e-4)


@pytest.mark.parametrize(
    "pipe",
    [
        set_c_parameter(COLLECTOR, 1.5),
        replace(DISTRIBUTOR, diameter_closed=0.1, wall_coefficient=40, wall_exponent=1.3, **CHEZY),
        replace(PART_FULL, diameter_closed=0.25, friction_factor=0.03),
    ],
)
def test_convergence_is_second_order_and_error_is_estimated(pipe):
    truth = solve_by_shooting(pipe, 2000).results
    errors = [
        max(abs(x / truth[name] - 1) for name, x in solve_by_shooting(pipe, n).results.items()) for n in (20, 40, 80)
    ]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([2, 2], abs=0.1)
    assert solve_pipe(pipe, 80)[1] == pytest.approx(errors[-1], rel=0.15)


@pytest.mark.parametrize("depth", [0.122, 0.16, 0.25])  # the first is just above critical
def test_frictionless_part_full_collector_conserves_momentum(depth):
    profile, _ = solve_pipe(replace(PART_FULL, outlet_depth=depth))

    def compute_pressure_force(depth):
        return quad(lambda y: (depth - y) * 2 * sqrt(y * (0.3 - y)), 0, depth, epsabs=1e-14)[0]

    force = profile.flow**2 / (G * profile.area) + [compute_pressure_force(depth) for depth in profile.depth]
    assert force == pytest.approx(force[-1], rel=1e-7)
    assert profile.depth[0] > profile.depth[-1] == depth


@pytest.mark.parametrize(
    "change",
    [
        {"friction_factor": 0.04},
        {"momentum": 2.6, **ROUGH},
        {"diameter_closed": 0.22, **CHEZY},
        {"wall_coefficient": 30, "friction_factor": 0.03},  # the crown stands out of the water
    ],
)
def test_part_full_collectors_agree_with_scipy(change):
    pipe = replace(PART_FULL, **change)
    actual = solve_pipe(pipe)[0].results
    expected = solve_part_full_with_scipy(pipe, actual["outside_level"])
    assert (actual["outside_level"], actual["depth_closed"]) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("level", [0.17, 0.29, 0.3, 0.3001, 0.31, 2])
@pytest.mark.parametrize("exponent", [1, 1.3, 2])
def test_dry_wall_flow_agrees_with_adaptive_quadrature(level, exponent):
    expected = integrate_wall_flow(replace(PART_FULL, wall_exponent=exponent), level, 0.16, 0.3)
    assert compute_part_full_wall_flow(level, 0.16, 0.3, 400, exponent) == pytest.approx(expected, rel=1e-6)


def test_supercritical_outlet_reports_critical_depth():
    angle = brentq(lambda a: 0.025**2 * 0.3 * sin(a) - G * (0.15**2 * (a - sin(2 * a) / 2)) ** 3, 0.1, 3)
    with pytest.raises(NoSolutionError, match=rf"supercritical at the outlet.*{0.15 * (1 - cos(angle)):.4g} m"):
        solve_pipe(replace(PART_FULL, outlet_depth=0.1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outlet_depth": 0.3}, "fills: outlet_depth"),
        ({"outlet_depth": 0.29}, "fills: the water reaches the crown"),
        ({"diameter_closed": 0.15}, "fills: the water reaches the crown"),
        ({"diameter_closed": 0.1, "flow": 1e-4}, "fills: the water reaches the crown"),
        ({"length": 200, "friction_factor": 0.1, "wall_coefficient": 1e6}, "fills: the water reaches the crown"),
        ({"outlet_depth": 0.123, "diameter_closed": 0.16, "momentum": 0}, "turns supercritical"),
    ],
)
def test_filled_or_choked_collector_is_rejected(change, message):
    with pytest.raises(NoSolutionError, match=message):
        solve_pipe(replace(PART_FULL, **change))


@pytest.mark.parametrize(
    "pipe",
    [
        Pipe("collect", 270, 0.18, 0.18, 0.01, 17_000, 2, 2, G, **ROUGH),  # laminar friction leaves the far end dead
        Pipe("distribute", 0.81, 0.134, 0.134, 0.0146, 1e-3, 1.3, 1, G, roughness=1e-4),  # too steep for any segments
    ],
)
def test_non_convergence_is_rejected(pipe):
    with pytest.raises(NoSolutionError, check=lambda error: error.code == "no-convergence"):
        solve_pipe(pipe)


def create_log_strategy(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@settings(max_examples=150)
@given(
    st.builds(
        Pipe,
        mode=st.sampled_from(["collect", "distribute"]),
        length=create_log_strategy(-3, 5),
        diameter_closed=create_log_strategy(-4, 2),
        diameter_open=create_log_strategy(-4, 2),
        flow=create_log_strategy(-12, 5),
        wall_coefficient=create_log_strategy(-6, 15),
        wall_exponent=st.floats(1, 2),
        momentum=st.floats(0, 10),
        gravity=st.just(G),
        friction_factor=st.none() | st.floats(0, 100),
    ),
    st.none() | st.floats(0.1, 1),
)
def test_any_pipe_gives_balanced_solution_or_error(pipe, filled):
    if filled:
        pipe = replace(pipe, mode="collect", outlet_depth=filled * pipe.diameter_open)
    try:
        profile, _ = solve_pipe(pipe, 16)
    except NoSolutionError as refusal:
        assert refusal.remedy
    else:
        assert profile.flow_error <= 1e-6
        assert (profile.wall_head > 0).all()
        assert np.isfinite(list(profile.results.values())).all()
