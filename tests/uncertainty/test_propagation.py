"""First-order propagation against the GUM's worked examples and against GTC."""

import math

import GTC
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from labrig.uncertainty.budget import compute_budget, find_dominant_remedy
from labrig.uncertainty.sources import ErrorSource, compute_coverage_factor, compute_variance_ratio_limit
from labrig.uncertainty.uncertain import concatenate, create_exact, create_measured, propagate_numerically, select_where

ROOT_3 = math.sqrt(3)


def create_normal(value, u, dof=math.inf, name="x"):
    return create_measured(value, u, ErrorSource(name, np.size(value), "normal", dof, remedy=name))


def test_gum_h1_end_gauge():
    standard = create_normal(50000623, 25, 18, "standard")
    difference = create_normal(215, 5.8, 24) + create_normal(0, 3.9, 5) + create_normal(0, 6.7, 8)
    expansion = create_normal(0, 1e-6 / ROOT_3, 50) * (create_normal(-0.1, 0.2) + create_normal(0, 0.5 / math.sqrt(2)))
    warming = create_normal(11.5e-6, 2e-6 / ROOT_3) * create_normal(0, 0.05 / ROOT_3, 2, "temperature")
    length = standard + difference - standard * (expansion + warming)
    assert (length.value[0], length.u[0], length.dof[0]) == (
        approx(50000838),
        approx(31.664, 1e-4),
        approx(16.75, 1e-3),
    )
    assert length.U95[0] == approx(stats.t.ppf(0.975, length.dof[0]) * 31.664, 1e-4)
    contributions = compute_budget(length)
    assert [(contribution.source.name, round(contribution.u, 1)) for contribution in contributions[:2]] == [
        ("standard", 25),
        ("temperature", 16.6),
    ]
    assert sum(contribution.share for contribution in contributions) == approx(1)
    assert find_dominant_remedy(contributions) == ("standard", approx(25**2 / 31.664**2, 1e-4), approx(0.7297, 1e-3))


def test_quantiles_match_scipy():
    dof = np.concatenate([np.linspace(1, 30, 300), np.geomspace(30, 1e7, 100)])
    assert compute_coverage_factor(dof) == approx(stats.t.ppf(0.975, dof), rel=1e-6)
    assert compute_variance_ratio_limit(dof) == approx(stats.chi2.ppf(0.95, dof) / dof, rel=1e-6)


OPERATIONS = [
    lambda module, a, b: a + b,
    lambda module, a, b: a * b,
    lambda module, a, b: a / b,
    lambda module, a, b: module.sqrt(a) + 2 / b,
    lambda module, a, b: module.exp(-a / (a + b)),
    lambda module, a, b: module.log(1 + a) + module.log10(1 + b),
    lambda module, a, b: a ** (b / (1 + b)),
    lambda module, a, b: 3 + (a - b) / (a + b),
    lambda module, a, b: 2 ** (1 - a / (a + b)) * b**0.25,
]
INPUT = st.tuples(st.floats(0.5, 5), st.floats(0.001, 0.1), st.sampled_from([2, 7, 30, math.inf]))
STEP = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99))


@given(st.lists(INPUT, min_size=1, max_size=4), st.lists(STEP, min_size=1, max_size=6))
def test_random_expression_matches_gtc(inputs, steps):
    actual, expected = [create_normal(*x) for x in inputs], [GTC.ureal(*x) for x in inputs]
    for operation, i, j in steps:
        for module, terms in ((np, actual), (GTC, expected)):
            terms.append(operation(module, terms[i % len(terms)], terms[j % len(terms)]))
    assert (actual[-1].value[0], actual[-1].u[0]) == approx((expected[-1].x, expected[-1].u), rel=1e-8, abs=1e-12)
    if expected[-1].u > 1e-9:
        assert 1 / actual[-1].dof[0] == approx(1 / expected[-1].df, rel=1e-5, abs=1e-5)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.integers(0, 2), st.booleans()), min_size=1))
def test_indexing_selection_and_sums_match_gtc(rows):
    values = np.linspace(1, 2, 6)
    first, second, groups, choice = map(np.array, zip(*rows, strict=True))
    x = create_normal(values, 0.1, 5) * create_normal(3, 0.2)
    actual = select_where(choice, x[first] / x[second], x[first] * x[second]).sum_by(groups, 3)
    scale = GTC.ureal(3, 0.2)
    y = [GTC.ureal(value, 0.1, 5) * scale for value in values]
    for group in set(groups):
        expected = sum(y[i] / y[j] if divide else y[i] * y[j] for i, j, g, divide in rows if g == group)
        assert (actual.value[group], actual.u[group]) == approx((expected.x, expected.u), abs=1e-12)


def test_only_shared_error_cancels_in_difference():
    shared, independent = (
        create_measured([5.0, 3.0], 1, ErrorSource("offset")),
        create_measured([5.0, 3.0], 1, ErrorSource("reading", 2)),
    )
    assert ((shared[0] - shared[1]).u[0], (independent[0] - independent[1]).u[0]) == (0, approx(math.sqrt(2)))


def test_limit_combines_input_limits():
    create_rectangular = create_measured(0, 3 / ROOT_3, ErrorSource("scale"))
    type_a = create_measured(0, 1, ErrorSource("samples", 1, "student", 4))
    certificate = create_measured(0, 2, ErrorSource("certificate", 1, "normal", coverage=2))
    assert (create_rectangular + type_a + certificate).limit[0] == approx(math.hypot(3, 2.776445, 4))


def test_nan_does_not_affect_other_branch():
    x = create_normal([1.0, np.nan], 0.1)
    assert select_where(np.array([True, False]), x * x, create_exact([0.0, 7.0])).u.tolist() == approx([0.2, 0])


def test_concatenation_keeps_correlation():
    a, b = create_normal([1.0, 2.0], 0.1), create_normal(5.0, 0.3)
    both = concatenate([a, b, a * b])
    assert (both[3] - both[0] * both[2]).u[0] == approx(0, abs=1e-15)
    assert both.u == approx([0.1, 0.1, 0.3, math.hypot(0.5, 0.3), math.hypot(0.5, 0.6)])


@pytest.mark.parametrize(("u", "expected"), [(0.04, 0.2), (0, 0)])
def test_sqrt_of_zero_has_finite_uncertainty(u, expected):
    assert np.sqrt(create_normal(0.0, u)).u[0] == approx(expected)


def test_numerical_propagation_keeps_correlation():
    a, b = create_normal([3.0, 6.0], 0.1), create_normal(4.0, 0.2)
    assert (propagate_numerically(np.hypot, a, b) - np.sqrt(a * a + b * b)).u == approx([0, 0], abs=1e-7)
