"""The solution of a design, with sizing, uncertainty, warnings, and the comparison with piezometers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import inf
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labrig.core.diagnostics import Diagnostic, InputError, Location, add_error_location
from labrig.core.files import read_toml
from labrig.core.messages import Message, join_messages
from labrig.model.values import Value
from labrig.porous.design import Design, DesignKey, PiezometerReadings, parse_design
from labrig.porous.hydraulics import (
    NoSolutionError,
    Pipe,
    PipeProfile,
    compute_filtration_velocity,
    compute_froude_number,
)
from labrig.porous.solver import SEGMENT_TOLERANCE, find_pipe_size, solve_by_shooting, solve_pipe, try_solve_by_shooting
from labrig.reduction import comparisons as checks
from labrig.uncertainty.sources import SQRT_3, Array, ErrorSource
from labrig.uncertainty.uncertain import Uncertain, create_exact, create_measured, propagate_numerically, select_where
lazy from labrig.reduction.result import Result

_IDLE_WALL_NONUNIFORMITY = 100  # a non-uniformity at which part of the pipe does nothing
_NEAR_CRITICAL_FROUDE, _NEAR_CROWN_DEPTH_RATIO = 0.9, 0.9  # Froude number; depth over bore
_NUMERICAL_NOISE = 1e-7  # a smaller relative uncertainty is what the shooting leaves in a difference
_ASYMMETRY_THRESHOLD = 0.25  # of a result's limit


@dataclass(frozen=True, slots=True)
class PiezometerComparison:
    """The measured and the computed levels, on the piezometers' own scale, with a verdict for each."""

    positions: list[float]
    measured: Array
    datum: float  # of the computed heads, which is the level outside
    difference: Uncertain  # measured − computed
    band: float
    verdicts: list[str]

    @property
    def computed(self) -> Array:
        return self.measured - self.difference.value

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.difference.value**2)))


def create_uncertain_input(name: str, *values: Value) -> Uncertain:
    """Create an input with a row for each of `values`, whose ± are independent limits of error."""
    numbers = [value.si for value in values]
    limits = np.array([value.limit or 0.0 for value in values])
    return (
        create_measured(numbers, limits / SQRT_3, ErrorSource(name, size=len(values)))
        if limits.any()
        else create_exact(numbers)
    )


def compare_piezometers(readings: PiezometerReadings, heads: Uncertain) -> PiezometerComparison:
    """Compare `readings` with `heads`, which are computed at the piezometers, relative to the level outside.

    If that level was not read, the computed line is shifted to the readings' mean, and only its shape is tested.
    """
    levels = create_uncertain_input("piezometers", *readings.levels)
    count = len(heads)
    if readings.outside_level:
        datum = create_uncertain_input("outside_level", readings.outside_level)
        band_basis = np.abs(heads.value).max()
    else:
        datum = (levels - heads).sum_by(np.zeros(count, np.intp), 1) / count
        band_basis = np.ptp(heads.value)
    difference = levels - datum - heads
    check = checks.Comparison(
        name="piezometers",
        title="",
        quantity="h",
        keys={},
        group_indices=np.arange(count),
        values=(levels - datum).value,
        expected=np.full(count, band_basis),  # what the band is a share of
        difference=difference,
        band=readings.band,
        in_range=np.ones(count, bool),
    )
    verdicts = [checks.VERDICTS[verdict] for verdict in check.verdict_indices]
    band = readings.band * float(band_basis)
    return PiezometerComparison(readings.positions, levels.value, float(datum.value[0]), difference, band, verdicts)


def iter_comparison_assumptions(readings: PiezometerReadings) -> Iterator[str]:
    band_basis = (
        Message("the largest wall head at a piezometer")
        if readings.outside_level
        else Message("the computed line's range")
    )
    yield Message(
        "Good readings lie within a band of {band:g} % of {basis}.", band=100 * readings.band, basis=band_basis
    )
    if not readings.outside_level:
        yield Message(
            "With no {key}, the computed line is moved to the readings' mean, and only its shape is judged.",
            key=DesignKey("outside_level"),
        )
    if any(level.limit is None for level in readings.levels):
        yield Message("Piezometer levels with no ± are taken as exact.")


@dataclass(frozen=True, slots=True)
class WallTest:
    """The wall law that was fitted to a sample's run, and the range of filtration velocities in that run."""

    path: Path
    coefficient: Uncertain
    exponent: Uncertain
    min_velocity: float
    max_velocity: float
    assumptions: list[str]
    warnings: list[Diagnostic]


@dataclass(frozen=True, slots=True)
class Solution:
    """A solved design: its profile, its results with their uncertainty, and its warnings."""

    source: str
    design: Design
    wall: WallTest | None
    inputs: dict[str, Uncertain]  # as solved: after sizing, and with the wall test's law
    profile: PipeProfile
    results: dict[str, Uncertain]
    segment_error: float
    comparison: PiezometerComparison | None
    assumptions: list[str]
    warnings: list[Diagnostic]


def solve_design(source: str, design: Design, wall: WallTest | None = None) -> Solution:
    inputs = {name: create_uncertain_input(name, value) for name, value in design.values.items()}
    assumptions = [*design.assumptions]
    warnings = [*design.warnings]
    if wall:
        inputs |= {"wall_coefficient": wall.coefficient, "wall_exponent": wall.exponent}
    pipe = _build_pipe(design.mode, _get_nominal_values(inputs))
    if design.target_nonuniformity:
        pipe, sizing_warnings = find_pipe_size(pipe, design.target_nonuniformity, design.vary, design.segments)
        inputs = _replace_diameters(inputs, pipe, design.vary)
        warnings += sizing_warnings
    profile, segment_error = solve_pipe(pipe, design.segments)
    results, heads = _propagate_uncertainty(profile, inputs, design.measured.positions if design.measured else [])
    warnings += [
        *_iter_solution_warnings(profile, segment_error),
        *_check_input_limits(design, profile, inputs, results),
    ]
    if wall:
        assumptions += wall.assumptions
        warnings += [*wall.warnings, *_check_wall_test_range(profile, wall)]
    if exact_names := [name for name, value in inputs.items() if not value.u[0] and name != "gravity"]:
        assumptions.append(Message("Taken as exact: {names}.", names=join_messages(map(DesignKey, exact_names))))
    comparison = None
    if design.measured:
        comparison = compare_piezometers(design.measured, heads)
        assumptions += iter_comparison_assumptions(design.measured)
    return Solution(source, design, wall, inputs, profile, results, segment_error, comparison, assumptions, warnings)


def load_and_solve(path: Path | None, keys: Mapping[str, Any], reduce: Callable[[Path], Result]) -> Solution:
    """Solve the design in `path`, overridden by `keys`. `reduce` reduces the wall test, if the design names one."""
    tables = (read_toml(path) if path else {}) | {key: _to_toml_value(value) for key, value in keys.items()}
    with add_error_location(Location(str(path or ""))):
        design = parse_design({key: value for key, value in tables.items() if value is not None})
        directory = path.parent if path and "wall_run" not in keys else Path()
        try:
            wall = None if design.wall_run is None else _load_wall_test(directory / design.wall_run, reduce)
        except InputError as error:  # its locations are in another file, so they follow the design's key
            raise InputError.from_diagnostics(
                replace(item, location=Location(key="wall_run", details=(item.location.to_message(),)))
                for item in error.diagnostics
            ) from None
        return solve_design(str(path or ""), design, wall)


def _get_nominal_values(inputs: Mapping[str, Uncertain]) -> dict[str, float]:
    return {name: float(value.value[0]) for name, value in inputs.items()}


def _build_pipe(mode: str, numbers: Mapping[str, float]) -> Pipe:
    fields = dict(numbers)
    if diameter := fields.pop("diameter", None):
        fields |= {"diameter_closed": diameter, "diameter_open": diameter}
    return Pipe(mode, **fields)


def _replace_diameters(inputs: dict[str, Uncertain], pipe: Pipe, vary: str) -> dict[str, Uncertain]:
    """Return `inputs` with the diameters of `pipe`, which keep the ± of the old ones."""
    sizes = {
        "diameter": pipe.diameter_open,
        "diameter_closed": pipe.diameter_closed,
        "diameter_open": pipe.diameter_open,
    }
    return {
        part: value - value.value + sizes[part] if part in sizes else value
        for name, value in inputs.items()
        for part in (("diameter_closed", "diameter_open") if (name, vary) == ("diameter", "taper") else [name])
    }


def _propagate_uncertainty(
    profile: PipeProfile, inputs: dict[str, Uncertain], positions: list[float]
) -> tuple[dict[str, Uncertain], Uncertain]:
    """Return the results, and the heads at `positions`. All are rows of one function, to share each solution."""
    nominal = _get_nominal_values(inputs)
    names = list(profile.results)

    def compute_outputs(*columns: Array) -> Array:
        numbers = {name: float(column[0]) for name, column in zip(inputs, columns, strict=True)}
        try:
            perturbed_profile = (
                profile
                if numbers == nominal
                else solve_by_shooting(_build_pipe(profile.pipe.mode, numbers), profile.segment_count, profile)
            )
        except NoSolutionError as error:
            cause = Message("a small part of the stated ± is enough to fail: {cause}", cause=error.cause)
            raise error.with_changes(cause=cause) from None
        return np.array(
            [*perturbed_profile.results.values(), *np.interp(positions, profile.position, perturbed_profile.head)]
        )

    rows = np.arange(len(names) + len(positions))
    outputs = propagate_numerically(compute_outputs, *(value[0 * rows] for value in inputs.values()))
    outputs = select_where(outputs.u > _NUMERICAL_NOISE * np.abs(outputs.value), outputs, create_exact(outputs.value))
    return {name: outputs[row] for row, name in enumerate(names)}, outputs[rows[len(names) :]]


def _check_input_limits(
    design: Design, profile: PipeProfile, inputs: dict[str, Uncertain], results: dict[str, Uncertain]
) -> Iterator[Diagnostic]:
    """Solve at both ends of each ±, because first-order propagation misses a failure or a curvature within it."""
    numbers = _get_nominal_values(inputs)
    for name, uncertain_input in inputs.items():
        is_fitted = design.wall_run and name.startswith("wall_")  # a fit's A and m never move alone
        if is_fitted or not uncertain_input.u[0]:
            continue
        extremes = [numbers | {name: numbers[name] + sign * float(uncertain_input.limit[0])} for sign in (-1, 1)]
        low, high = (
            try_solve_by_shooting(_build_pipe(design.mode, extreme), profile.segment_count, profile)
            for extreme in extremes
        )
        if not (low and high):
            message = Message("Within the ± of {key} there is a pipe that has no solution.", key=DesignKey(name))
            yield Diagnostic("near-failure", message)
        elif any(
            abs((low.results[key] + high.results[key]) / 2 - value)
            > _ASYMMETRY_THRESHOLD * results[key].limit[0] + _NUMERICAL_NOISE * value
            for key, value in profile.results.items()
        ):
            message = Message(
                "The results do not follow {key} linearly over its ±, so their uncertainty is only a guide. "
                "Solve the design at both ends of that ±.",
                key=DesignKey(name),
            )
            yield Diagnostic("nonlinear", message)


def _iter_solution_warnings(profile: PipeProfile, segment_error: float) -> Iterator[Diagnostic]:
    if segment_error > SEGMENT_TOLERANCE:
        error = Message("an error of about {share:.2g} %", share=100 * segment_error)
        error = Message("an unknown error") if segment_error == inf else error
        message = Message(
            "With {key} = {count} the results have {error}. Use more.",
            key=DesignKey("segments"),
            count=profile.segment_count,
            error=error,
        )
        yield Diagnostic("few-segments", message)
    if profile.nonuniformity > _IDLE_WALL_NONUNIFORMITY:
        position = profile.position[profile.wall_flow.argmin()]
        yield Diagnostic(
            "idle-wall", Message("The wall passes almost no water {x:.3g} m from the closed end.", x=float(position))
        )
    if profile.depth is None:
        return
    sections = zip(profile.flow, profile.depth, profile.diameter, strict=True)
    froude_number = max(compute_froude_number(*section, profile.pipe.gravity) for section in sections)
    if froude_number > _NEAR_CRITICAL_FROUDE:
        yield Diagnostic(
            "near-critical",
            Message("The Froude number reaches {number:.3g}, so expect a wavy surface.", number=float(froude_number)),
        )
    if (depth_ratio := (profile.depth / profile.diameter).max()) > _NEAR_CROWN_DEPTH_RATIO:
        yield Diagnostic(
            "nearly-full",
            Message(
                "The depth reaches {share:.0f} % of the bore, so a wave may seal the pipe.", share=100 * depth_ratio
            ),
        )
    if profile.results["outside_level"] < profile.diameter.max():
        yield Diagnostic(
            "not-submerged", Message("The water outside stands below the crown. The wall above it passes nothing.")
        )


def _check_wall_test_range(profile: PipeProfile, wall: WallTest) -> Iterator[Diagnostic]:
    law = (profile.pipe.wall_coefficient, profile.pipe.wall_exponent)
    slowest, fastest = (
        compute_filtration_velocity(head, *law) for head in (profile.wall_head.min(), profile.wall_head.max())
    )
    if slowest < wall.min_velocity or fastest > wall.max_velocity:
        yield Diagnostic(
            "wall-law-extrapolated",
            Message(
                "The filtration velocity runs from {slowest:.3g} to {fastest:.3g} mm/s, but the wall was "
                "tested from {low:.3g} to {high:.3g} mm/s.",
                slowest=1e3 * slowest,
                fastest=1e3 * fastest,
                low=1e3 * wall.min_velocity,
                high=1e3 * wall.max_velocity,
            ),
        )


def _to_toml_value(value: object) -> object:
    """Convert a numpy number or a path to the built-in type that a TOML file would give."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return str(value) if isinstance(value, PathLike) else value


def _load_wall_test(path: Path, reduce: Callable[[Path], Result]) -> WallTest:
    result = reduce(path)
    location = Location(str(path))
    fit = next((fit for fit in result.fits if fit.name == "wall-law"), None)
    if fit is None:
        raise InputError(
            "wall-law-missing",
            "this run gives no wall law.",
            "Name a run of the protocol porous-wall that has two or more different flows.",
            location,
        )
    nominal_exponent = fit.parameters["m"].value[0]
    if not 0.9 <= nominal_exponent <= 2.1:  # scatter may put a good fit a little outside 1 to 2
        raise InputError(
            "wall-exponent-out-of-range",
            "its {key} is {actual:.3g}, and a porous wall's lies between 1 and 2.",
            "Reduce that run, and check its readings.",
            location,
            key=DesignKey("wall_exponent"),
            actual=float(nominal_exponent),
        )
    notes = [*result.assumptions, *(change.message for change in result.run.changes)]
    if result.run.synthetic:
        notes.insert(0, Message("The data is synthetic."))
    return WallTest(
        path,
        fit.parameters["A"],
        fit.parameters["m"],
        *fit.span,
        assumptions=[join_messages([path.name, note], ": ") for note in notes],
        warnings=[
            Diagnostic(warning.code, join_messages([path.name, warning.message], ": ")) for warning in result.warnings
        ],
    )
