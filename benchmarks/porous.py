"""The porous-pipe solver against scipy's solve_ivp with brentq, and its growth with the segments."""

from collections.abc import Iterator
from functools import partial
from math import pi
from pathlib import Path

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.measuring import Measurement, measure_best_times
from labrig.porous.hydraulics import Pipe
from labrig.porous.solver import solve_pipe

PIPES = {
    "tapered collector": Pipe("collect", 4, 0.12, 0.25, 0.05, 40, 1.3, 2, 9.80665, friction_factor=0.04),
    "straight distributor": Pipe("distribute", 3, 0.2, 0.2, 0.04, 600, 2, 1, 9.80665, friction_factor=0.03),
}


def solve_with_scipy(pipe: Pipe, tolerance: float) -> tuple[float, float]:
    """Compute the wall heads at the open and the closed end, shooting from the open end as the paper does."""
    sign, gravity, taper = pipe.sign, pipe.gravity, (pipe.diameter_open - pipe.diameter_closed) / pipe.length

    def compute_derivatives(position, state):
        flow, head = state.tolist()
        diameter = pipe.diameter_closed + taper * float(position)
        area = pi / 4 * diameter**2
        gain, velocity = pi * diameter * (max(head, 0) / pipe.wall_coefficient) ** (1 / pipe.wall_exponent), flow / area
        inertia = (pipe.momentum * velocity * gain - velocity**2 * pi / 2 * diameter * taper) / (gravity * area)
        return gain, sign * inertia + pipe.friction_factor * velocity**2 / (2 * gravity * diameter)

    ends = {}

    def compute_residual_flow(head: float) -> float:
        ends[head] = solve_ivp(
            compute_derivatives, (pipe.length, 0), [pipe.flow, head], rtol=tolerance, atol=tolerance / 100
        ).y[:, -1]
        return ends[head][0]

    wall_area = pi / 2 * (pipe.diameter_closed + pipe.diameter_open) * pipe.length
    uniform_head = pipe.wall_coefficient * (pipe.flow / wall_area) ** pipe.wall_exponent
    head = brentq(compute_residual_flow, uniform_head / 2, uniform_head * 2, rtol=tolerance)
    return head, ends[head][1]


def compare_with_scipy(name: str, pipe: Pipe) -> Measurement:
    reference_heads = solve_with_scipy(pipe, 1e-12)

    def compute_error(heads) -> float:
        return max(abs(head / expected - 1) for head, expected in zip(heads, reference_heads, strict=True))

    labrig_error = compute_error(solve_pipe(pipe, 200)[0].wall_head[[-1, 0]])
    tolerance = next(
        10 ** (-exponent / 2)
        for exponent in range(4, 24)
        if compute_error(solve_with_scipy(pipe, 10 ** (-exponent / 2))) <= labrig_error
    )
    labrig_seconds, scipy_seconds = measure_best_times(
        partial(solve_pipe, pipe, 200), partial(solve_with_scipy, pipe, tolerance), repeats=30
    )
    detail = f"{1e3 * labrig_seconds:.2f} ms against {1e3 * scipy_seconds:.2f} ms, "
    detail += f"both within {labrig_error:.1e} (scipy at rtol {tolerance:.0e})"
    return Measurement(
        f"porous pipe, {name}: 200 segments over solve_ivp with brentq",
        labrig_seconds / scipy_seconds,
        detail,
        maximum=1,
    )


def measure(output_directory: Path) -> Iterator[Measurement]:
    for name, pipe in PIPES.items():
        yield compare_with_scipy(name, pipe)
    short_seconds, long_seconds = measure_best_times(
        *(partial(solve_pipe, PIPES["tapered collector"], count) for count in (2_000, 20_000))
    )
    detail = f"{1e3 * long_seconds:.0f} ms against {1e3 * short_seconds:.1f} ms"
    yield Measurement("porous pipe: 20,000 segments over 2,000", long_seconds / short_seconds, detail, maximum=12)
