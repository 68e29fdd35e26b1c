"""The chain rule, which runs from a result back to its inputs when its errors are first accessed."""

import operator
import random

import GTC
import numpy as np
import pytest
from pytest import approx

from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import create_exact, create_measured


def create_normal(value, u):
    return create_measured(value, u, ErrorSource("x", distribution="normal"))


@pytest.mark.parametrize("seed", range(20))
def test_shared_subexpressions_match_gtc_in_any_order(seed):
    rng = random.Random(seed)
    readings = [(rng.uniform(1, 2), rng.uniform(0.01, 0.1)) for _ in range(3)]
    pairs = [(create_normal(*reading), GTC.ureal(*reading)) for reading in readings]
    for _ in range(25):
        step = rng.choice([operator.add, operator.mul, operator.truediv, lambda a, b: (a - b) ** 2 + 1])
        pair = tuple(map(step, rng.choice(pairs), rng.choice(pairs), strict=True))
        if 0.01 < pair[1].x < 100:
            pairs.append(pair)
        if rng.random() < 0.2:  # resolve some nodes before later ones are created
            actual, expected = rng.choice(pairs)
            assert actual.u[0] == approx(expected.u, abs=1e-12)
    for actual, expected in rng.sample(pairs, len(pairs)):
        assert (actual.value[0], actual.u[0]) == approx((expected.x, expected.u), abs=1e-12)


def test_shared_node_is_visited_once():
    """Path by path, this would take 2⁵⁰⁰⁰ steps, and more stack than there is."""
    x = create_normal(3.0, 0.1)
    for _ in range(5000):
        x = (x + x) / 2
    assert x.u[0] == approx(0.1)


def test_only_single_row_is_broadcast():
    assert (create_normal(2.0, 0.1) * np.array([1.0, 2.0, 3.0])).u == approx([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"\[2, 3\] rows"):
        create_exact([1, 2]) + create_exact([1, 2, 3])
