"""Lau and Li's test, against their table and against simulation."""

import numpy as np
import pytest
from scipy import stats

from invreg.models.did.intervals import _tail, critical_value, worst_tail


@pytest.mark.parametrize(("m", "rho", "expected"), [(5, 1.0, 3.041), (10, 2.0, 4.581)])
def test_critical_values_are_the_papers(m, rho, expected):
    assert critical_value(0.05, m, rho) == pytest.approx(expected, abs=5e-4)


def test_the_tail_for_two_groups_of_controls_equals_a_simulation():
    draws = np.random.default_rng(0).normal(size=(200_000, 7)) * [0.7, 1, 1, 1, 1, 3, 3]
    sizes = np.abs(draws[:, 0] - draws[:, 1:].mean(axis=1)) / draws[:, 1:].std(axis=1, ddof=1)
    found = _tail(0.8, 6, 0.7, np.array([2.0]), np.array([9.0]))
    assert found[0] == pytest.approx(np.mean(sizes > 0.8), abs=0.004)


def test_near_the_centre_equal_variances_are_not_the_worst():
    t, m, rho = 0.5, 6, 0.2
    assert worst_tail(t, m, rho) > 2 * stats.t.sf(t / np.hypot(rho, m**-0.5), m - 1) + 0.01
    rng = np.random.default_rng(0)
    for _ in range(20):
        draws = rng.normal(size=(20_000, m)) * (1 + rng.exponential(size=m) ** 3)
        gaps = rho * rng.normal(size=len(draws)) - draws.mean(axis=1)
        assert np.mean(np.abs(gaps) > t * draws.std(axis=1, ddof=1)) < worst_tail(t, m, rho) + 0.01
