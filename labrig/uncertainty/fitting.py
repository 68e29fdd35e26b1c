"""Least-squares fits whose parameters carry the errors of both coordinates, and their correlation."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
lazy from scipy.optimize import least_squares

from labrig.uncertainty.components import Components
from labrig.uncertainty.scatter import DEFAULT_SCATTER_SOURCE, SCATTER_ROUNDOFF_TOLERANCE, RandomErrors
from labrig.uncertainty.sources import Array, ErrorSource, Mask, compute_variance_ratio_limit
from labrig.uncertainty.uncertain import Uncertain, attach_interval, create_exact, create_measured

_MAX_ITERATIONS = 60
_REFIT_TOLERANCE = 1e-5  # of the displacement, which is sufficient for the end of an interval
_MAX_REFIT_RESIDUAL_RATIO = 0.01  # of the initial sum of squares; a larger residual may be another local minimum
_CANDIDATE_START_VALUES = np.array(
    [0, 0.5, 1, 2, -0.5, -1, -2, *(sign * 10.0**power for power in range(-7, 8) for sign in (1, -1))]
)
_START_GUESS_COUNT = 600
_REFINED_GUESS_COUNT = 6
_MAX_GUESS_POINT_PRODUCT = 3_000_000  # guesses times points
_LINEAR_INTERVAL_THRESHOLD = 0.03  # a parameter with a smaller relative U95 is treated as linear
_MIN_END_RATIO = 1e-12  # of an interval's end to the parameter, so that rounding does not lose the sign of the end
_MAX_INTERVAL_POINT_COUNT = 300  # this many points, spread along a curve, represent its nonlinearity


class FitError(ArithmeticError):
    """The points do not determine the parameters."""


@dataclass(frozen=True, slots=True)
class _Problem:
    """The problem of fitting curve(*xs, *parameters) to `y`, on nominal values."""

    curve: Callable[..., Any]
    xs: Sequence[Array]
    y: Array

    def evaluate(self, parameters: Array) -> Array:
        return np.asarray(self.curve(*self.xs, *parameters))

    def compute_residuals(self, parameters: Array) -> Array:
        return self.y - self.evaluate(parameters)

    def compute_cost(self, parameters: Array) -> float:
        """Compute the residual sum of squares, which is infinite outside the domain of the curve."""
        residuals = self.compute_residuals(parameters)
        cost = float(np.vdot(residuals, residuals))
        return math.inf if math.isnan(cost) else cost

    def compute_jacobian(self, parameters: Array) -> Array:
        """Compute the derivatives as points × parameters, by propagating a unit error of each parameter."""
        sources = {ErrorSource("parameter"): value for value in parameters}
        inputs = (create_measured(np.full(len(self.y), value), 1, source) for source, value in sources.items())
        components = self.curve(*self.xs, *inputs).components
        return np.array([components[source].values for source in sources]).T


def fit_curve(
    curve: Callable[..., Any],
    xs: Sequence[Uncertain],
    y: Uncertain,
    start: Sequence[float | None],
    scatter: ErrorSource = DEFAULT_SCATTER_SOURCE,
) -> list[Uncertain]:
    """Fit curve(*xs, *parameters) to `y` by unweighted least squares. A `start` value of None is searched for."""
    problem = _Problem(curve, [x.value for x in xs], y.value)
    optimum = _solve_least_squares(problem, start)
    jacobian = problem.compute_jacobian(optimum)
    inverse = _compute_pseudo_inverse(jacobian)
    parameters = _propagate_fit_errors(optimum, y - curve(*xs, *optimum), y.value, jacobian, inverse, scatter)
    if len(y) > _MAX_INTERVAL_POINT_COUNT:
        order = np.argsort(problem.evaluate(optimum))
        subset = order[np.linspace(0, len(y) - 1, _MAX_INTERVAL_POINT_COUNT, dtype=np.intp)]
        with suppress(FitError):  # the subset may omit the only point that determines a parameter
            inverse = _compute_pseudo_inverse(jacobian[subset])
            problem = _Problem(curve, [x.value[subset] for x in xs], y.value[subset])
    return [
        _attach_refit_interval(parameter, index, problem, optimum, inverse[index])
        for index, parameter in enumerate(parameters)
    ]


def compute_correlation(first: Uncertain, second: Uncertain) -> float:
    """Compute the correlation coefficient of two single values."""
    if not (first.u[0] and second.u[0]):
        return 0.0
    return float(((first / first.u + second / second.u).u[0] ** 2 - 2) / 2)


@np.errstate(all="ignore")  # a step may leave the domain of the curve, and is then shortened
def _solve_least_squares(problem: _Problem, start: Sequence[float | None]) -> Array:
    """Use Gauss-Newton if the curve is linear in its parameters or each has a start. Otherwise search globally."""
    guess = np.array([1.0 if value is None else value for value in start])
    if None not in start or len(_find_linear_parameters(problem, guess)) == len(guess):
        with suppress(FitError):
            return _solve_gauss_newton(problem, guess)
    return _search_parameters(problem, guess, np.array([value is None for value in start]))


def _compute_pseudo_inverse(jacobian: Array) -> Array:
    """Compute the pseudo-inverse with normalized columns. Raise FitError if `jacobian` is rank-deficient."""
    norms = np.linalg.norm(jacobian, axis=0)
    if len(jacobian) < len(norms) or not (np.isfinite(norms).all() and norms.all()):
        raise FitError
    left, singular_values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    if singular_values[-1] < 1e-10 * singular_values[0]:
        raise FitError
    return np.asarray((right.T / singular_values) @ left.T / norms[:, None])


def _solve_gauss_newton(
    problem: _Problem, parameters: Array, *, require_descent: bool = True, tolerance: float = 1e-10
) -> Array:
    """Halve each step until it stays in the curve's domain and, with `require_descent`, does not raise the cost."""
    for _ in range(_MAX_ITERATIONS):
        jacobian = problem.compute_jacobian(parameters)
        step = _compute_pseudo_inverse(jacobian) @ problem.compute_residuals(parameters)
        if not np.isfinite(step).all():
            break
        if np.abs(jacobian @ step).max() <= tolerance * np.abs(problem.y).max():
            return np.asarray(parameters + step)
        max_cost = problem.compute_cost(parameters) * (1 + 1e-12) if require_descent else np.finfo(float).max
        while problem.compute_cost(parameters + step) > max_cost and np.abs(step).max() > 1e-30:
            step /= 2
        parameters = parameters + step
    raise FitError


def _find_linear_parameters(problem: _Problem, guess: Array) -> list[int]:
    """Find parameters in which the curve is jointly linear: changing them changes none of their derivatives."""
    linear_indices: list[int] = []
    jacobian = problem.compute_jacobian(guess)
    for index in range(len(guess)):
        candidates = [*linear_indices, index]
        displaced = guess.copy()
        displaced[candidates] += 0.37
        before = jacobian[:, candidates]
        after = problem.compute_jacobian(displaced)[:, candidates]
        # A derivative that has decayed to zero everywhere does not change either.
        if (np.abs(before[:, -1]) > 0).any() and np.allclose(before, after, 1e-9, 0, equal_nan=True):
            linear_indices = candidates
    return linear_indices


def _search_parameters(problem: _Problem, guess: Array, is_free: Mask) -> Array:
    """Run scipy's trust-region method from the best of many guesses, each with its linear parameters solved for."""
    linear_indices = max(
        (_find_linear_parameters(problem, np.where(is_free, value, guess)) for value in (1.0, 1e-4, -0.5)), key=len
    )
    count = max(min(_START_GUESS_COUNT, _MAX_GUESS_POINT_PRODUCT // len(problem.y)), 2 * len(_CANDIDATE_START_VALUES))
    guesses = np.where(is_free, np.random.default_rng(0).choice(_CANDIDATE_START_VALUES, (count, len(guess))), guess)
    guesses[:, linear_indices] = 0.0
    starts = [guess, *(_solve_linear_parameters(problem, row, linear_indices) for row in np.unique(guesses, axis=0))]
    solutions: list[Array] = []
    scale = float(np.abs(problem.y).max()) or 1.0
    for start in sorted(starts, key=problem.compute_cost)[:_REFINED_GUESS_COUNT]:
        with suppress(ValueError, np.linalg.LinAlgError):  # a start outside the domain of the curve
            solution = least_squares(  # type: ignore[call-overload]  # the stubs want 1-D and 2-D shapes
                lambda parameters: -problem.compute_residuals(parameters) / scale,
                start,
                lambda parameters: problem.compute_jacobian(parameters) / scale,
                x_scale="jac",
                ftol=1e-14,
                xtol=1e-14,
                gtol=1e-14,
            )
            if solution.success:
                solutions.append(solution.x)
    if not solutions:
        raise FitError
    return min(solutions, key=problem.compute_cost)


def _solve_linear_parameters(problem: _Problem, guess: Array, linear_indices: list[int]) -> Array:
    """Return `guess` with its linear parameters, which are zero, replaced by their optimum."""
    offset = problem.evaluate(guess)
    solution = guess.copy()
    if linear_indices:
        columns = [problem.evaluate(guess + step) - offset for step in np.eye(len(guess))[linear_indices]]
        with suppress(FitError):
            solution[linear_indices] = _compute_pseudo_inverse(np.column_stack(columns)) @ (problem.y - offset)
    return solution


@np.errstate(all="ignore")
def _refit_curve(problem: _Problem, start: Array) -> Array:
    """Fit points that were displaced from the curve with the parameters `start`.

    The solution often lies far along a curved valley of the cost. Descending steps converge slowly there, so undamped
    steps are tried first.
    """
    displacement = np.abs(problem.compute_residuals(start)).max() / (np.abs(problem.y).max() or 1)
    tolerance = max(1e-10, _REFIT_TOLERANCE * displacement)
    with suppress(FitError):
        solution = _solve_gauss_newton(problem, start, require_descent=False, tolerance=tolerance)
        if problem.compute_cost(solution) <= _MAX_REFIT_RESIDUAL_RATIO * problem.compute_cost(start):
            return solution
    return _solve_gauss_newton(problem, start)


@np.errstate(all="ignore")
def _attach_refit_interval(
    parameter: Uncertain, index: int, problem: _Problem, optimum: Array, weights: Array
) -> Uncertain:
    """Find the interval by fitting the curve again, displaced so as to move `parameter` by ±U95 to first order.

    That is exact where some function of the parameter enters linearly, as the logarithm of a power law's factor does.
    An end that no fit reaches is infinite.
    """
    if parameter.U95[0] <= _LINEAR_INTERVAL_THRESHOLD * abs(optimum[index]):
        return parameter
    displacement = weights / (weights @ weights) * parameter.U95[0]

    def compute_extent(sign: int) -> Array:
        try:
            end = _refit_curve(replace(problem, y=problem.evaluate(optimum) + sign * displacement), optimum)[index]
        except FitError:
            return np.array([np.inf])
        if 0 < end / optimum[index] < _MIN_END_RATIO:
            end = _MIN_END_RATIO * optimum[index]
        extent = sign * (end - parameter.value)
        return np.asarray(np.where(extent > 0, extent, np.inf))

    extents = compute_extent(-1), compute_extent(1)
    return attach_interval(parameter, extent=lambda: extents)


def _propagate_fit_errors(
    optimum: Array, residuals: Uncertain, y: Array, jacobian: Array, inverse: Array, scatter: ErrorSource
) -> list[Uncertain]:
    """Map the errors of `residuals` to the parameters through `inverse`. Scatter is treated as in a group's mean."""
    count = len(optimum)
    dof = len(y) - len(optimum)
    single_group = np.zeros(len(y), np.intp)
    squares = float(residuals.value @ residuals.value)
    random = RandomErrors(residuals, single_group)
    expected = random.compute_expected_sum_of_squares(list(np.linalg.qr(jacobian).Q.T))[0]
    max_squares = expected * compute_variance_ratio_limit(dof) + SCATTER_ROUNDOFF_TOLERANCE**2 * (y @ y)
    parameters = [create_exact(value) for value in optimum]
    if (
        dof > 0
        and squares > max_squares
        and any(squares / dof * (weights @ weights) > random.compute_sum_variance(weights)[0] for weights in inverse)
    ):
        residuals = residuals - random.errors
        source = replace(scatter, size=count, dof=dof, pooled=True)
        covariance_factor = np.linalg.qr(inverse.T).R.T * np.sqrt(squares / dof)  # L, where the covariance is L·Lᵀ
        parameters = [
            Uncertain(parameter.value, {source: Components(row, np.arange(count), np.zeros(count, np.intp))})
            for parameter, row in zip(parameters, covariance_factor, strict=True)
        ]
    return [
        parameter + (residuals * weights).sum_by(single_group, 1)
        for parameter, weights in zip(parameters, inverse, strict=True)
    ]
