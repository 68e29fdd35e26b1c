"""A porous pipe, its flow profile, and the formulas of its wall and of a part-full section.

Values are floats in SI, because the solver evaluates one segment at a time. Positions run from the closed end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import acos, cos, pi, sin, sqrt
from typing import cast

import numpy as np

from labrig.core.diagnostics import InputError
from labrig.physics import fluids, friction
from labrig.physics.friction import MAX_LAMINAR_REYNOLDS
from labrig.uncertainty.sources import Array

# Gauss-Legendre on 0..1 in t², which crowds the nodes at the top, where the wall head may fall to zero like a root.
_DRY_WALL_QUADRATURE = [
    (float((node + 1) / 2) ** 2, float(weight * (node + 1) / 2))
    for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True)
]

# A segment's Darcy factor, from the velocity at each of its ends and its hydraulic diameter.
type FrictionFunction = Callable[[float, float, float], float]


def compute_filtration_velocity(wall_head: float, coefficient: float, exponent: float) -> float:
    """Compute V_w in m/s from the wall law z = A·V_w^m (Grabovsky and Grachev, equation 4), or 0 if z ≤ 0.

    >>> compute_filtration_velocity(0.24, 600, 2)
    0.02
    """
    return float((wall_head / coefficient) ** (1 / exponent)) if wall_head > 0 else 0.0


def compute_wetted_section(depth: float, diameter: float) -> tuple[float, float, float]:
    """Compute the area, wetted perimeter and surface width of water of `depth` in a round pipe.

    >>> [round(size, 4) for size in compute_wetted_section(1, 2)]
    [1.5708, 3.1416, 2.0]
    """
    angle = _compute_angle_from_invert(depth, diameter)
    return diameter**2 / 4 * (angle - sin(2 * angle) / 2), diameter * angle, diameter * sin(angle)


def compute_froude_number(flow: float, depth: float, diameter: float, gravity: float) -> float:
    """Compute V/√(gω/B) in a part-full round pipe. Above 1 the flow is supercritical."""
    area, _, width = compute_wetted_section(depth, diameter)
    return flow / area / sqrt(gravity * area) * sqrt(width)


def compute_part_full_wall_flow(
    level: float, depth: float, diameter: float, coefficient: float, exponent: float
) -> float:
    """Compute the inflow in m³/s per metre, with the water outside at `level` above the invert.

    Below the inner surface the wall head is level − depth. Above it, it is level − (the wall's height there).
    """
    surface = _compute_angle_from_invert(depth, diameter)
    top = _compute_angle_from_invert(level, diameter)
    above_axis = level - diameter / 2
    radius = diameter / 2
    span = max(top - surface, 0)
    above_surface = sum(
        weight * compute_filtration_velocity(above_axis + radius * cos(top - span * node), coefficient, exponent)
        for node, weight in _DRY_WALL_QUADRATURE
    )
    return diameter * (
        surface * compute_filtration_velocity(level - depth, coefficient, exponent) + span * above_surface
    )


class NoSolutionError(InputError):
    """The design is well formed, but this pipe cannot carry this flow."""


@dataclass(frozen=True)
class Pipe:
    """A porous pipe and its design flow, in SI. The fields are named as the keys of a design."""

    mode: str
    length: float
    diameter_closed: float
    diameter_open: float
    flow: float
    wall_coefficient: float
    wall_exponent: float
    momentum: float
    gravity: float
    friction_factor: float | None = None
    chezy: float | None = None
    roughness: float = 0.0
    temperature: float = 20.0
    outlet_depth: float | None = None

    @property
    def sign(self) -> int:
        """The wall head is sign × (level outside − head inside)."""
        return 1 if self.mode == "collect" else -1

    def compute_diameters(self, segment_count: int) -> Array:
        return np.linspace(self.diameter_closed, self.diameter_open, segment_count + 1)

    @cached_property
    def friction_function(self) -> FrictionFunction:
        """With the Darcy factor 8g/C², λV²/(2g·4R) equals Chézy's slope V²/(C²R)."""
        fixed = 8 * self.gravity / self.chezy**2 if self.chezy else self.friction_factor
        if fixed is not None:
            return lambda *_: fixed
        temperature = np.array(self.temperature)
        viscosity = float(fluids.water_viscosity(temperature) / fluids.water_density(temperature))
        laminar, altshul = (cast(Callable[..., float], law) for law in (friction.laminar, friction.altshul))

        def compute_friction_factor(start: float, end: float, diameter: float) -> float:
            start = start * diameter / viscosity
            end = end * diameter / viscosity
            reynolds = (start + end) / 2
            if max(start, end) <= MAX_LAMINAR_REYNOLDS:
                return laminar(reynolds) if reynolds > 0 else 0.0
            turbulent_factor = altshul(reynolds, self.roughness / diameter)
            if min(start, end) > MAX_LAMINAR_REYNOLDS:
                return turbulent_factor
            # Each law takes its share of the segment where the regime changes, or the shooting would meet a jump.
            turbulent_fraction = (max(start, end) - MAX_LAMINAR_REYNOLDS) / abs(end - start)
            return turbulent_fraction * turbulent_factor + (1 - turbulent_fraction) * laminar(reynolds)

        return compute_friction_factor


@dataclass(frozen=True, slots=True)
class PipeProfile:
    """The heads and flows at the segment boundaries, from the closed end to the open end."""

    pipe: Pipe
    wall_head: Array
    flow: Array
    area: Array
    wall_flow: Array  # per metre
    depth: Array | None = None  # of a part-full collector

    @property
    def segment_count(self) -> int:
        return len(self.flow) - 1

    @property
    def position(self) -> Array:
        return np.linspace(0, self.pipe.length, len(self.flow))

    @property
    def diameter(self) -> Array:
        return self.pipe.compute_diameters(self.segment_count)

    @property
    def velocity(self) -> Array:
        return self.flow / self.area

    @property
    def head(self) -> Array:
        """The piezometric head inside, above the level outside."""
        return -self.pipe.sign * self.wall_head

    @property
    def flow_error(self) -> float:
        """The fraction of the design flow that the wall flow does not account for."""
        return abs(float(self.flow[-1] - self.flow[0]) / self.pipe.flow - 1)

    @property
    def nonuniformity(self) -> float:
        return float(self.wall_flow.max() / self.wall_flow.min())

    @property
    def results(self) -> dict[str, float]:
        results = {
            "wall_head_open": float(self.wall_head[-1]),
            "wall_head_closed": float(self.wall_head[0]),
            "nonuniformity": self.nonuniformity,
        }
        if self.depth is None:
            return results
        return results | {
            "outside_level": float(self.depth[-1] + self.wall_head[-1]),
            "depth_closed": float(self.depth[0]),
        }


def _compute_angle_from_invert(height: float, diameter: float) -> float:
    return acos(1 - 2 * height / diameter) if height < diameter else pi
