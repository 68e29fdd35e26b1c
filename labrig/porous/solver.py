"""The shooting solver for the wall head that passes the design flow, and the search for a bore or a taper."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from math import copysign, exp, inf, isfinite, log, pi
from typing import NamedTuple

import numpy as np
lazy from scipy.optimize import minimize_scalar

from labrig.core.diagnostics import Diagnostic
from labrig.core.messages import Message, join_messages
from labrig.porous.design import VARY_OPTION_TITLES, DesignKey
from labrig.porous.hydraulics import (
    NoSolutionError,
    Pipe,
    PipeProfile,
    compute_filtration_velocity,
    compute_froude_number,
    compute_part_full_wall_flow,
    compute_wetted_section,
)

_FULL_PIPE_TOLERANCE = 1e-7  # the last Newton step; what is then left is about its square
_NEGLIGIBLE_SEEPAGE = 1e-100  # a seepage in m/s whose square is still a number
_SEGMENT_ITERATIONS = range(200)
_DIVERGENCE_THRESHOLD = 1e12  # times the design flow

_MAX_ROOT_EVALUATIONS = 200

_OUTLET_DEPTH_KEY = DesignKey("outlet_depth")
_PART_FULL_TOLERANCE = 1e-13  # of the bore
_BALANCE_TOLERANCE = 1e-9

DEFAULT_SEGMENT_COUNT = 200
FLOW_TOLERANCE = 1e-6
SEGMENT_TOLERANCE = 2e-4  # of the heads and the non-uniformity

_MAX_SEGMENT_COUNT, _MAX_PART_FULL_SEGMENT_COUNT = 12_800, 3_200  # for automatic refinement
_MAX_DISCRETIZATION_ERROR = 0.01  # after automatic refinement
_SHOOTING_TOLERANCE = 1e-10  # far inside FLOW_TOLERANCE, since sensitivities are differences of two solutions
_LOG_HEAD_BOUNDS = (-150.0, 20.0)  # logarithms of the trial heads, in metres

_MAX_SCALE_FACTOR = 10  # how many times larger or smaller than the given one a diameter may be
_SCAN_STEP_COUNT = 24  # each way, about 10 % each
_BISECTION_STEP_COUNT = 2**17 + 1  # within one scan step, which gives a size to about 1e-6


def march_full_pipe(pipe: Pipe, wall_head: float, segment_count: int) -> tuple[float, PipeProfile | None]:
    """Return the total wall flow for `wall_head` at the closed end, and the profile.

    Each segment is solved by Newton's method on its mean head. Marching starts at the closed end, because a rounding
    error grows in the other direction. The flow is infinite if the head diverges or a segment is too long.
    """
    coefficient = pipe.wall_coefficient
    exponent = pipe.wall_exponent
    friction = pipe.friction_function
    step = pipe.length / segment_count
    gravity = pipe.gravity
    sign = pipe.sign
    momentum = pipe.momentum
    flow = 0.0
    max_flow = _DIVERGENCE_THRESHOLD * pipe.flow
    heads = [wall_head]
    flows = [0.0]
    seepage = previous_seepage = compute_filtration_velocity(wall_head, coefficient, exponent)
    diameters = pipe.compute_diameters(segment_count)
    for start, end in pairwise(diameters.tolist()):
        diameter = (start + end) / 2
        area = pi / 4 * diameter * diameter
        wall_area = pi * diameter * step
        speed, gain = flow / area, wall_area / area  # the velocity at the start, and its rise for each m/s of seepage
        inertia = sign * momentum * gain / gravity
        widening = sign * 2 * (end - start) / (diameter * gravity)
        drag = step / (2 * gravity * diameter)
        can_extrapolate = min(previous_seepage, seepage) > _NEGLIGIBLE_SEEPAGE
        guess = seepage * seepage / previous_seepage if can_extrapolate else speed or 1.0
        seepage, previous_seepage = guess, seepage
        for _ in _SEGMENT_ITERATIONS:
            velocity = speed + gain * seepage / 2
            loss = friction(speed, speed + gain * seepage, diameter) * drag - widening
            rise = velocity * (inertia * seepage + loss * velocity)
            mean_head = coefficient * seepage**exponent
            residual = 2 * (mean_head - wall_head) - rise
            derivative = (
                2 * exponent * mean_head / seepage - inertia * (speed + gain * seepage) - loss * velocity * gain
            )
            change = residual / derivative if derivative > 0 else inf
            if change < seepage:
                seepage -= change
                if abs(change) < _FULL_PIPE_TOLERANCE * seepage:
                    wall_head = 2 * coefficient * seepage**exponent - wall_head
                    break
            elif (
                seepage < _NEGLIGIBLE_SEEPAGE or loss * speed * speed <= -2 * wall_head
            ):  # reversed even with no seepage
                seepage, wall_head = 0.0, wall_head + loss * speed * speed if seepage >= _NEGLIGIBLE_SEEPAGE else 0.0
                break
            else:
                seepage *= 0.1 if residual > 0 else 2
        else:
            return inf, None
        flow += wall_area * seepage
        if flow > max_flow:
            return inf, None
        heads.append(wall_head)
        flows.append(flow)
    wall_flows = pi * diameters * (np.clip(heads, 0, None) / coefficient) ** (1 / exponent)
    return flow, PipeProfile(pipe, np.array(heads), np.array(flows), pi / 4 * diameters**2, wall_flows)


def find_monotonic_root[T](
    function: Callable[[float], tuple[float, T]], guess: float, limits: tuple[float, float], tolerance: float
) -> tuple[float, float, T]:
    """Find the root of an increasing `function`, whose slope should be near 1, by secant steps and bisection.

    Unlike scipy's solvers this needs no bracket, so a good `guess` takes three evaluations. `function` returns its
    residual, which may be infinite, and a state. Return the last argument with its residual and state. If `limits`
    contain no root, that residual exceeds `tolerance`.

    >>> round(find_monotonic_root(lambda x: (x**3 - 2, None), 1, (0, 9), 1e-12)[0], 9)
    1.25992105
    """
    (low, high) = limits
    slope = 1.0
    argument = min(max(guess, low), high)
    residual, state = function(argument)
    tried = {argument}
    for iteration in range(_MAX_ROOT_EVALUATIONS):
        if abs(residual) <= tolerance:
            break
        low, high = (low, argument) if residual > 0 else (argument, high)
        step = residual / slope if isfinite(residual) else copysign(2**iteration, residual)
        candidate = min(max(argument - step, low), high)
        force_bisection = iteration > 8 and iteration % 2 == 0
        if candidate in tried or force_bisection:
            candidate = (low + high) / 2
        if candidate in tried:
            break
        tried.add(candidate)
        previous_residual = residual
        (residual, state) = function(candidate)
        secant = (residual - previous_residual) / (candidate - argument)
        argument = candidate
        slope = secant if secant > 0 and isfinite(secant) else slope / 4
    return argument, residual, state


class CrossSection(NamedTuple):
    """The flow at one cross-section of a part-full pipe."""

    diameter: float
    depth: float
    flow: float
    is_balanced: bool = True  # False where no subcritical depth under the crown balances the segment below


def march_part_full_pipe(pipe: Pipe, wall_head: float, segment_count: int) -> tuple[float, list[CrossSection]]:
    """Return the total wall flow for `wall_head` at the outlet, whose depth controls it, and the sections upstream.

    A trial head may fill or choke the pipe, so an unbalanced section is only marked, and is rejected afterwards.
    """
    sections = [_build_outlet_section(pipe)]
    level = sections[0].depth + wall_head
    step = pipe.length / segment_count
    rise = 0.0
    for diameter in pipe.compute_diameters(segment_count)[-2::-1].tolist():
        sections.append(_solve_upstream_section(pipe, level, step, sections[-1], diameter, sections[-1].depth + rise))
        rise = sections[-1].depth - sections[-2].depth
    return pipe.flow - sections[-1].flow, sections


class InsufficientResolutionError(NoSolutionError):
    """There is no solution with this number of segments, but there may be one with more."""


def solve_pipe(pipe: Pipe, segment_count: int | None = None) -> tuple[PipeProfile, float]:
    """Return the profile and its estimated relative discretization error, which is infinite if unknown.

    Without `segment_count`, refine from the default until that error is within SEGMENT_TOLERANCE.
    """
    count = segment_count or DEFAULT_SEGMENT_COUNT
    reference_profile = try_solve_by_shooting(pipe, count // 4 if count >= 16 else count * 4)
    while True:
        is_final = segment_count is not None or count >= (
            _MAX_SEGMENT_COUNT if pipe.outlet_depth is None else _MAX_PART_FULL_SEGMENT_COUNT
        )
        try:
            profile = solve_by_shooting(pipe, count, reference_profile)
        except InsufficientResolutionError:
            if is_final:
                raise
            reference_profile = None
        else:
            error = _estimate_discretization_error(profile, reference_profile) if reference_profile else inf
            if is_final and segment_count is None and error > _MAX_DISCRETIZATION_ERROR:
                raise _create_convergence_error(pipe)
            if is_final or error <= SEGMENT_TOLERANCE:
                return profile, error
            reference_profile = profile
        count *= 4


def try_solve_by_shooting(
    pipe: Pipe, segment_count: int, initial_profile: PipeProfile | None = None
) -> PipeProfile | None:
    try:
        return solve_by_shooting(pipe, segment_count, initial_profile)
    except NoSolutionError:
        return None


def solve_by_shooting(pipe: Pipe, segment_count: int, initial_profile: PipeProfile | None = None) -> PipeProfile:
    """Solve `pipe` on exactly `segment_count` segments, starting from `initial_profile`, that of a similar pipe."""
    exponent = pipe.wall_exponent
    is_full = pipe.outlet_depth is None
    if initial_profile:
        guess = initial_profile.wall_head[0 if is_full else -1]
    else:  # the head for a uniform wall flow
        wall_area = pi * (pipe.diameter_closed + pipe.diameter_open) / 2 * pipe.length
        guess = pipe.wall_coefficient * (pipe.flow / wall_area) ** exponent

    def evaluate_trial_head(log_head: float) -> tuple[float, PipeProfile | list[CrossSection] | None]:
        flow, state = (march_full_pipe if is_full else march_part_full_pipe)(pipe, exp(log_head), segment_count)
        # The residual is scaled so that its slope against log_head is near 1.
        return (exponent * log(flow / pipe.flow) if flow > 0 else -inf), state

    log_head, residual, state = find_monotonic_root(
        evaluate_trial_head, log(guess), _LOG_HEAD_BOUNDS, _SHOOTING_TOLERANCE
    )
    profile = _build_part_full_profile(pipe, exp(log_head), state) if isinstance(state, list) else state
    if residual < -FLOW_TOLERANCE and log_head == _LOG_HEAD_BOUNDS[1]:
        remedy = Message("Check the flow, the sizes and {key}.", key=DesignKey("wall_coefficient"))
        raise InsufficientResolutionError("flow-unreachable", Message("no head can deliver this flow."), remedy)
    if not (profile and abs(residual) <= FLOW_TOLERANCE):
        raise _create_convergence_error(pipe)
    if profile.wall_head.min() <= 0:
        raise _create_reverse_flow_error(profile) if is_full else _create_convergence_error(pipe)
    return profile


def _build_part_full_profile(pipe: Pipe, wall_head: float, sections: list[CrossSection]) -> PipeProfile:
    """Build the profile of `sections`, or raise if the pipe fills or chokes at one of them."""
    level = sections[0].depth + wall_head
    law = (pipe.wall_coefficient, pipe.wall_exponent)
    rows = []
    for index, (diameter, depth, flow, is_balanced) in enumerate(sections):
        if not is_balanced:
            raise _create_section_error(
                depth >= diameter * (1 - _BALANCE_TOLERANCE), pipe.length * index / (len(sections) - 1)
            )
        wall_flow = compute_part_full_wall_flow(level, depth, diameter, *law)
        rows.append((level - depth, flow, compute_wetted_section(depth, diameter)[0], wall_flow, depth))
    return PipeProfile(pipe, *np.transpose(rows[::-1]))


def _create_section_error(is_full: bool, outlet_distance: float) -> NoSolutionError:
    if is_full:
        return NoSolutionError(
            "pipe-fills",
            "the pipe fills: the water reaches the crown {x:.3g} m upstream of the outlet.",
            "Widen the bore, lower the flow or {key}, or remove {key} to solve a full pipe.",
            x=outlet_distance,
            key=_OUTLET_DEPTH_KEY,
        )
    return NoSolutionError(
        "supercritical-flow",
        "the flow turns supercritical {x:.3g} m upstream of the outlet.",
        "Raise {key}, widen the pipe there, or lower the flow.",
        x=outlet_distance,
        key=_OUTLET_DEPTH_KEY,
    )


def _build_outlet_section(pipe: Pipe) -> CrossSection:
    assert pipe.outlet_depth is not None
    diameter = pipe.diameter_open
    if pipe.outlet_depth >= diameter:
        raise NoSolutionError(
            "pipe-fills",
            "the pipe fills: {key} is not below the bore at the open end, {bore:.4g} m.",
            "Lower it, or remove {key} to solve a full pipe.",
            key=_OUTLET_DEPTH_KEY,
            bore=diameter,
        )
    compute_froude = partial(compute_froude_number, pipe.flow, diameter=diameter, gravity=pipe.gravity)
    if (number := compute_froude(pipe.outlet_depth)) >= 1:
        critical_depth, *_ = find_monotonic_root(
            lambda depth: (1 - compute_froude(depth), None), diameter / 2, (1e-4 * diameter, diameter), 1e-9
        )
        raise NoSolutionError(
            "supercritical-outlet",
            "the flow is supercritical at the outlet, with a Froude number of {number:.3g}.",
            "Raise {key} above the critical depth, {critical:.4g} m, widen the bore, or lower the flow.",
            number=number,
            key=_OUTLET_DEPTH_KEY,
            critical=critical_depth,
        )
    return CrossSection(diameter, pipe.outlet_depth, pipe.flow)


def _solve_upstream_section(
    pipe: Pipe, level: float, step: float, downstream: CrossSection, diameter: float, guess: float
) -> CrossSection:
    """Solve the section one segment upstream of `downstream`."""
    gravity = pipe.gravity
    mean_diameter = (downstream.diameter + diameter) / 2
    downstream_area = compute_wetted_section(downstream.depth, downstream.diameter)[0]
    downstream_flow = max(downstream.flow, 0)

    def compute_momentum_residual(depth_ratio: float) -> tuple[float, float]:
        """Return the momentum imbalance in bores of head, and the inflow. Δ(Q²/ω) is kept whole to conserve it."""
        depth = depth_ratio * diameter
        mean_depth = (downstream.depth + depth) / 2
        inflow = step * compute_part_full_wall_flow(
            level, mean_depth, mean_diameter, pipe.wall_coefficient, pipe.wall_exponent
        )
        flow = max(downstream.flow - inflow, 0)  # too high a trial head uses the flow up before the closed end
        if compute_froude_number(flow, depth, diameter, gravity) >= 1:
            return -inf, inflow
        area = compute_wetted_section(depth, diameter)[0]
        mean_area, perimeter, _ = compute_wetted_section(mean_depth, mean_diameter)
        velocity = (flow + downstream_flow) / 2 / mean_area
        hydraulic_diameter = 4 * mean_area / perimeter
        factor = pipe.friction_function(flow / mean_area, downstream_flow / mean_area, hydraulic_diameter)
        friction = factor * velocity**2 / (2 * gravity * hydraulic_diameter) * step
        momentum = (
            downstream_flow**2 / downstream_area
            - flow**2 / area
            + (pipe.momentum - 2) * velocity * (downstream_flow - flow)
        )
        pressed_area = (downstream_area + 4 * mean_area + area) / 6
        return (depth - downstream.depth - momentum / (gravity * pressed_area) - friction) / diameter, inflow

    depth_ratio, residual, inflow = find_monotonic_root(
        compute_momentum_residual, guess / diameter, (1e-6, 1), _PART_FULL_TOLERANCE
    )
    return CrossSection(diameter, depth_ratio * diameter, downstream.flow - inflow, abs(residual) < _BALANCE_TOLERANCE)


def _estimate_discretization_error(profile: PipeProfile, other: PipeProfile) -> float:
    """Compute Richardson's error estimate for a second-order method."""
    change = max(abs(other.results[name] / value - 1) for name, value in profile.results.items())
    return change / abs((profile.segment_count / other.segment_count) ** 2 - 1)


def _create_convergence_error(pipe: Pipe) -> NoSolutionError:
    # A part-full march is slow, and it fails from rounding, which more segments do not reduce.
    return (InsufficientResolutionError if pipe.outlet_depth is None else NoSolutionError)(
        "no-convergence",
        Message(
            "the solution does not converge. The wall flow crowds into a short stretch, "
            "and the rest passes almost none."
        ),
        Message(
            "Shorten the pipe, widen the bore, or choose a wall with a larger {key}. "
            "If the design sets segments, remove that key.",
            key=DesignKey("wall_coefficient"),
        ),
    )


def _create_reverse_flow_error(profile: PipeProfile) -> NoSolutionError:
    pipe = profile.pipe
    position = profile.position[profile.wall_head <= 0][0]
    key = DesignKey("wall_coefficient")
    cause = Message(
        "no solution: no head can deliver this flow. The head across the wall falls to zero {where:.3g} m from the "
        "closed end, where the flow through the wall would stop or reverse.",
        where=float(position),
    )
    if pipe.diameter_closed == pipe.diameter_open:
        remedy = Message("Widen the bore, shorten the pipe, or choose a wall with a larger {key}.", key=key)
    else:
        remedy = Message(
            "Ease the taper, widen the bore, shorten the pipe, or choose a wall with a larger {key}.", key=key
        )
    return InsufficientResolutionError("reverse-wall-flow", cause, remedy)


def find_pipe_size(pipe: Pipe, target: float, vary: str, segment_count: int | None) -> tuple[Pipe, list[Diagnostic]]:
    """Size `pipe` for the non-uniformity `target`. "bore" scales both diameters, and "taper" only the closed end's.

    Friction and regained head can cancel, so non-uniformity is not monotonic in size. A scan precedes the bisection.
    """
    sized_pipe, warnings = _search_pipe_size(pipe, target, vary, segment_count or DEFAULT_SEGMENT_COUNT)
    if segment_count is None and (required_count := solve_pipe(sized_pipe)[0].segment_count) != DEFAULT_SEGMENT_COUNT:
        return _search_pipe_size(pipe, target, vary, required_count)
    return sized_pipe, warnings


def _scan_sizes(
    compute_nonuniformity: Callable[[float], float], target: float, sizes: list[float]
) -> tuple[float, bool]:
    """Return the first of `sizes` that meets `target`, or else the best one, and whether it is on the target.

    A size is the logarithm of the factor on the diameter. Its non-uniformity is infinite if it has no solution.
    """
    best_size = sizes[0]
    if compute_nonuniformity(best_size) <= target:
        return best_size, False
    for bracket in zip(sizes, sizes[1:], [*sizes[2:], sizes[-1]], strict=False):
        failing_size, size, _ = bracket
        before, nonuniformity, after = map(compute_nonuniformity, bracket)
        if target < nonuniformity < min(before, after):  # a local minimum; its reciprocal is finite
            size = float(minimize_scalar(lambda size: -1 / compute_nonuniformity(size), bracket).x)
        if compute_nonuniformity(size) <= target:
            steps = np.linspace(failing_size, size, _BISECTION_STEP_COUNT)
            index = bisect_left(steps, True, key=lambda step: compute_nonuniformity(step) <= target)
            # At the boundary of solvability, keep the scanned size as a margin.
            return (size, False) if compute_nonuniformity(steps[index - 1]) == inf else (steps[index], True)
        best_size = min(best_size, size, key=compute_nonuniformity)
    return best_size, False


def _search_pipe_size(pipe: Pipe, target: float, vary: str, segment_count: int) -> tuple[Pipe, list[Diagnostic]]:
    def scale_pipe(size: float) -> Pipe:
        if vary == "taper":
            return replace(pipe, diameter_closed=pipe.diameter_open * exp(size))
        return replace(
            pipe, diameter_closed=pipe.diameter_closed * exp(size), diameter_open=pipe.diameter_open * exp(size)
        )

    @cache
    def compute_nonuniformity(size: float) -> float:
        profile = try_solve_by_shooting(scale_pipe(size), segment_count)
        return profile.nonuniformity if profile else inf

    sizes = (np.linspace(-1, 1, 2 * _SCAN_STEP_COUNT + 1) * log(_MAX_SCALE_FACTOR)).tolist()
    scans = [sizes[_SCAN_STEP_COUNT::-1], sizes[_SCAN_STEP_COUNT:]] if vary == "taper" else [sizes]
    is_on_target = dict(_scan_sizes(compute_nonuniformity, target, scan) for scan in scans)
    # Prefer the passing size that is closest to the given one, and otherwise the best failing size.
    size = min(is_on_target, key=lambda size: (max(compute_nonuniformity(size), target), abs(size)))
    if compute_nonuniformity(size) > target:
        raise _create_unreachable_target_error(scale_pipe(size), compute_nonuniformity(size), target, vary)
    if vary == "taper" and size == 0:
        message = Message("The pipe meets the target with no taper.")
    else:
        message = Message(
            "This {vary} does better than the target. Within about 10 % of it the flow has no solution, "
            "or the search ends.",
            vary=VARY_OPTION_TITLES[vary],
        )
    return scale_pipe(size), [] if is_on_target[size] else [Diagnostic("target-exceeded", message)]


def _create_unreachable_target_error(best: Pipe, nonuniformity: float, target: float, vary: str) -> NoSolutionError:
    cause = Message(
        "no {vary} meets a non-uniformity of {target:g}, within a factor of {factor} of the given bore.",
        vary=VARY_OPTION_TITLES[vary],
        target=target,
        factor=_MAX_SCALE_FACTOR,
    )
    key = DesignKey("wall_coefficient")
    best_description = Message(
        "The best is {best:.5g}, with {closed:.4g} m at the closed end and {open:.4g} m at the open end.",
        best=nonuniformity,
        closed=best.diameter_closed,
        open=best.diameter_open,
    )
    if nonuniformity == inf:
        best_description = Message("None has a solution.")
        remedy = Message("Solve the design without a target to see why.")
    elif vary == "taper":
        remedy = Message(
            "Ease the target, widen the bore, shorten the pipe, or choose a wall with a larger {key}.", key=key
        )
    else:
        remedy = Message("Ease the target, shorten the pipe, or choose a wall with a larger {key}.", key=key)
    return NoSolutionError("target-unreachable", join_messages([cause, best_description], " "), remedy)
