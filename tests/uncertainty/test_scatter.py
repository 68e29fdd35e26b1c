import math

import numpy as np
from pytest import approx

from labrig.uncertainty.scatter import (
    collapse_components,
    compute_group_means,
    compute_group_slopes,
    compute_type_a_uncertainty,
    find_outliers,
)
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import create_exact, create_measured
from tests.uncertainty.helpers import fit_line

REPEATS = np.array([10.2, 9.7, 10.4, 9.9, 9.8])
ONE_GROUP = np.zeros(5, np.intp)


def create_readings(values, independent_u, shared=0.0):
    return create_measured(values, independent_u, ErrorSource("own", len(values))) + create_measured(
        0, shared, ErrorSource("shared")
    )


def test_explained_scatter_is_not_added():
    mean = compute_group_means(create_readings(REPEATS, 0.3, 0.5), ONE_GROUP, 1)
    assert (mean.value[0], mean.u[0], mean.dof[0]) == (approx(10), approx(math.hypot(0.3 / 5**0.5, 0.5)), math.inf)


def test_excess_scatter_replaces_random_errors():
    mean = compute_group_means(create_readings(REPEATS, 0.1, 0.5), ONE_GROUP, 1)
    sem = REPEATS.std(ddof=1) / 5**0.5
    assert (mean.u[0], mean.dof[0]) == approx((math.hypot(sem, 0.5), 4 * (1 + 0.25 / sem**2) ** 2))


def test_scatter_threshold_is_chi_square_95_percent():
    critical = REPEATS.std(ddof=1) / math.sqrt(9.4877 / 4)
    dofs = [compute_group_means(create_readings(REPEATS, critical * k), ONE_GROUP, 1).dof[0] for k in (0.999, 1.001)]
    assert dofs == [approx(4), math.inf]


def test_shared_reading_is_not_averaged_down():
    copied = create_measured(np.zeros(5), 0.5, ErrorSource("head", 3), np.full(5, 2))
    assert compute_group_means(create_exact(REPEATS) + copied, ONE_GROUP, 1).u[0] == approx(
        math.hypot(0.5, REPEATS.std(ddof=1) / 5**0.5)
    )


def test_empty_groups_have_no_mean():
    means = compute_group_means(create_readings([1.0, np.nan, 3.0, 9.0], 2.0), np.array([2, 1, 2, -1]), 3)
    assert means.value == approx([np.nan, np.nan, 2], nan_ok=True)
    assert means.u[2] == approx(2**0.5)


def test_group_slopes_match_individual_fits():
    groups, noise = np.arange(14) // 6, np.random.default_rng(4).normal(size=14)
    x = create_readings(np.arange(14.0), 0.01, 0.3)
    y = create_readings(2 * x.value + noise * np.array([0.05, 2, 1])[groups], 0.1) * create_measured(
        1, 0.01, ErrorSource("scale")
    )
    slopes = compute_group_slopes(x, y, groups)
    for group in range(3):
        _, expected = fit_line(x[np.flatnonzero(groups == group)], y[np.flatnonzero(groups == group)])
        for attribute in ("value", "u", "dof"):
            assert getattr(slopes, attribute)[group] == approx(getattr(expected, attribute)[0])
    assert np.isfinite(slopes.dof).tolist() == [False, True, False]


def test_type_a_of_uncorrelated_samples_is_standard_error():
    samples = [1.0, 3.0, 1.5, 2.5, 1.2, 2.9]
    assert compute_type_a_uncertainty(samples) == approx((np.std(samples, ddof=1) / 6**0.5, 5))


def test_repeated_samples_do_not_reduce_uncertainty():
    samples = np.random.default_rng(1).normal(size=40)
    assert compute_type_a_uncertainty(samples.repeat(10))[0] >= 0.99 * samples.std(ddof=1) / 40**0.5
    assert compute_type_a_uncertainty([3.0] * 20) == (0, math.inf)


def test_type_a_of_autoregressive_signal_matches_closed_form():
    noise, correlation = np.random.default_rng(2).normal(size=20000), 0.8
    for i in range(1, len(noise)):
        noise[i] += correlation * noise[i - 1]
    assert compute_type_a_uncertainty(noise)[0] == approx(1 / (1 - correlation) / len(noise) ** 0.5, rel=0.12)


def test_outlier_is_detected_without_false_positives():
    assert find_outliers(create_readings([32.1, 32.3, 23.2], 0.12), np.zeros(3, np.intp)).tolist() == [
        False,
        False,
        True,
    ]
    groups = np.arange(2000) // 5
    valid = create_readings(30 + np.random.default_rng(3).uniform(-0.2, 0.2, 2000), 0.2 / 3**0.5)
    assert not find_outliers(valid, groups).any()


def test_collapsing_preserves_u_dof_and_limit():
    x = create_measured(REPEATS, 0.3, ErrorSource("own", 5, "student", np.arange(2.0, 7))) + create_readings(
        np.zeros(5), 0.4, 0.2
    )
    mean = compute_group_means(x, ONE_GROUP, 1)
    collapsed = collapse_components(mean)
    assert [collapsed.u, collapsed.dof, collapsed.limit] == [approx(mean.u), approx(mean.dof), approx(mean.limit)]
    assert all(len(part.values) == 1 for part in collapsed.components.values())
