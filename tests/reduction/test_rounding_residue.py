"""Rounding residue from a cancelled error or a tie must not affect results."""

import numpy as np
import pytest
from pytest import approx

from labrig.uncertainty.budget import compute_budget
from labrig.uncertainty.scatter import compute_group_means
from labrig.uncertainty.sources import ErrorSource
from labrig.uncertainty.uncertain import create_measured


def test_cancelled_error_is_exactly_zero():
    bore = create_measured(np.linspace(0.011, 0.099, 50), 1e-4, ErrorSource("calipers"))
    actual = 0.3 / bore**2 * bore * bore
    assert not actual.u.any() and not actual.limit.any()


@pytest.mark.parametrize("residue", [0.0, 1e-19, -1e-19])
def test_group_mean_ignores_rounding_residue(residue):
    """The error reaches two of three rows, so it is random, and their large scatter takes its place."""
    values = np.array([1.0, 2.0, 3.0])
    x = create_measured(values, [0.1, 0.1, residue], ErrorSource("thermometer"))
    assert compute_group_means(x, np.zeros(3, np.intp), 1).u[0] == approx(values.std(ddof=1) / np.sqrt(3))


@pytest.mark.parametrize("perturbation", [1 - 1e-15, 1 + 1e-15])
def test_equal_shares_are_sorted_by_name(perturbation):
    x = create_measured(1.0, 0.1 * perturbation, ErrorSource("b")) + create_measured(1.0, 0.1, ErrorSource("a"))
    assert [line.source.name for line in compute_budget(x)] == ["a", "b"]
