"""The standard error of a mean of logged samples whose noise is autocorrelated.

The noise model is an AR(1) process plus white noise. A short log determines its correlation time poorly, so the error
is averaged over a grid of models, each weighted by the likelihood of the log's cosine transform.
"""

import math
from functools import lru_cache

import numpy as np

from labrig.uncertainty.scatter import compute_type_a_uncertainty
from labrig.uncertainty.sources import Array, compute_coverage_factor

_MAX_BATCHES = 96
_MIN_COEFFICIENTS = 4
_MIN_DOF = 5.0  # below this, Welch-Satterthwaite would shrink the interval once other errors are added
_MAX_CORRELATION_TIME = 3.0  # in durations of the log, for a mean; benchmarks/logs.py measures the coverage
_TIME_COUNT = 20
_MATCHED_Z = 1.2  # the mixture is matched to a normal distribution at this quantile; its far tail is mostly the prior
_WHITE_RATIOS = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10])  # of the white noise's variance to that of the AR(1) process
_RATIO_PRIOR = np.array([5, 1, 1, 1.2, 0.7, 0.2, 0.05])
_Z = np.linspace(0, 6, 121)
_NORMAL_COVERAGE = np.array([math.erf(z / math.sqrt(2)) for z in _Z])


def estimate_long_run_error(values: Array, fitted: int = 1) -> tuple[float, float]:
    """Return the standard error of the mean of `values`, and its degrees of freedom.

    `values` may be the residuals of a polynomial with `fitted` coefficients. The result is then the error of a mean of
    white noise that would disturb the polynomial's slope equally.
    """
    count = min(len(values), _MAX_BATCHES)
    if count - fitted < _MIN_COEFFICIENTS or not np.ptp(values):
        return compute_type_a_uncertainty(values)
    starts = len(values) * np.arange(count) // count
    batches = np.add.reduceat(values - values.mean(), starts) / np.diff(starts, append=len(values))
    basis, spectra, variances, log_prior = _build_models(count, fitted)
    scales = (1 / spectra) @ (basis @ batches) ** 2 / len(basis)
    if not scales.all():
        return compute_type_a_uncertainty(values)
    log_weights = log_prior - len(basis) / 2 * np.log(scales)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    errors = np.sqrt(scales * variances)
    limits = np.geomspace(errors.min() / 2, 2 * errors.max(), 60)
    coverage = np.interp(limits[:, None] / errors, _Z, _NORMAL_COVERAGE) @ weights
    matched_error = np.interp(math.erf(_MATCHED_Z / math.sqrt(2)), coverage, limits) / _MATCHED_Z
    limit = matched_error * compute_coverage_factor(len(basis))
    log_errors = np.log(errors) - weights @ np.log(errors)
    dof = max(1 / (1 / len(basis) + 2 * float(weights @ log_errors**2)), min(_MIN_DOF, len(basis)))
    return float(limit / compute_coverage_factor(dof)), dof


@lru_cache(maxsize=64)
def _build_models(count: int, fitted: int) -> tuple[Array, Array, Array, Array]:
    """Return the cosine basis, and each model's spectrum, variance of the mean, and log prior with its determinant."""
    indices = np.arange(count)
    cosines = np.cos(np.pi * np.outer(indices + 0.5, indices[fitted:]) / count)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), fitted - 1)
    basis = np.linalg.qr(np.c_[polynomials, cosines])[0].T[fitted:]
    max_time = _MAX_CORRELATION_TIME * count / fitted**1.3  # the exponent is tuned to the coverage of a slope
    times = np.geomspace(0.1, max_time, _TIME_COUNT)
    correlations = np.exp(-1 / times)
    prior = np.outer(_RATIO_PRIOR, np.ones(_TIME_COUNT))
    if fitted == 1:  # a little white noise masks how slow the rest is, and a mean is the most sensitive to that
        prior[np.isin(_WHITE_RATIOS, (0.1, 0.3))] *= times / times.mean()
    target = np.ones(count) if fitted == 1 else polynomials[:, 1]
    vectors = np.vstack([target / np.linalg.norm(target), basis])
    # The variance of a projection is its autocorrelation times the autocovariance of the noise, summed over the lags.
    lagged = np.fft.irfft(np.abs(np.fft.rfft(vectors, 2 * count)) ** 2)[:, :count] * np.where(indices, 2, 1)
    powers = (correlations[:, None] ** indices @ lagged.T + _WHITE_RATIOS[:, None, None]).reshape(-1, len(vectors))
    spectra = powers[:, 1:]
    log_prior = np.log(prior.ravel()) - np.log(spectra).sum(axis=1) / 2
    return basis, spectra, powers[:, 0] / count, log_prior
