"""Sources of error, such as an instrument's accuracy or the rounding of a reading, and their quantiles."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

SQRT_3 = math.sqrt(3)  # the ratio of a limit of error to its standard uncertainty (GUM 4.3.7)

# Polynomials fitted to scipy's quantiles, so that a plain reduction does not import scipy. The tests compare them with
# scipy to within 1e-6, from 1 degree of freedom up.
_LOG_STUDENT_COEFFICIENTS = (
    -0.0483465390386,
    0.357532895371,
    -1.17068455618,
    2.21059113165,
    -2.61862518627,
    1.99309374772,
    -1.01789922639,
    0.442022535256,
    -0.118767147112,
    -0.229719283912,
    0.152015369434,
    0.707585883391,
    1.21036471418,
    0.672926097785,
)
_CHI_SQUARE_COEFFICIENTS = (
    0.0383902769252,
    -0.173948430624,
    0.290980175322,
    -0.205710611015,
    0.111505360297,
    -0.128280687052,
    -0.55469426461,
    1.13704426383,
    2.32617276033,
    1.00000001589,
)


@dataclass(frozen=True, slots=True, weakref_slot=True, eq=False)
class ErrorSource:
    """A set of `size` independent errors with one cause, each of unit standard uncertainty.

    Results are correlated if they hold the same ErrorSource object. A source of size 1 is one error for all rows.
    """

    name: str
    size: int = 1
    distribution: Literal["rectangular", "normal", "student"] = "rectangular"
    dof: float | Array = math.inf  # one for all the errors, or one for each
    coverage: float = 2.0  # the coverage factor of the limit of a normal error
    pooled: bool = False  # all the errors were estimated from one variance, as in a fit
    title: str = ""  # for display
    remedy: str = ""  # what to improve in order to reduce it

    def get_dof(self, error_indices: Indices) -> float | Array:
        return self.dof[error_indices] if isinstance(self.dof, np.ndarray) else self.dof

    def get_limit_factor(self, error_indices: Indices) -> float | Array:
        """Return the ratio of the limit of each error to its standard uncertainty."""
        if self.distribution == "student":
            return compute_coverage_factor(self.get_dof(error_indices))
        return SQRT_3 if self.distribution == "rectangular" else self.coverage

    def draw_samples(self, rng: np.random.Generator, error_indices: Indices, count: int) -> Array:
        """Draw `count` samples of each error (JCGM 101, 6.4)."""
        shape = (len(error_indices), count)
        if self.distribution == "student":
            return rng.standard_t(np.reshape(self.get_dof(error_indices), (-1, 1)), shape)
        if self.distribution == "normal":
            return rng.standard_normal(shape)
        return rng.uniform(-SQRT_3, SQRT_3, shape)


def compute_coverage_factor(dof: ArrayLike) -> Array:
    """Compute the two-sided 95 % quantile of Student's t (GUM G.3).

    >>> compute_coverage_factor([4, np.inf]).round(3).tolist()
    [2.776, 1.96]
    """
    return np.asarray(np.exp(np.polyval(_LOG_STUDENT_COEFFICIENTS, 1 / np.maximum(dof, 1))))


def compute_variance_ratio_limit(dof: ArrayLike) -> Array:
    """Compute χ²₉₅/dof: the ratio of observed to expected variance that is exceeded with a probability of 5 %."""
    return np.asarray(np.polyval(_CHI_SQUARE_COEFFICIENTS, 1 / np.sqrt(np.maximum(dof, 1))))
