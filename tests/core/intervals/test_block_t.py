"""The t-test of a few estimates, against scipy, its formula and simulations."""

import pickle

import numpy as np
import pytest
from scipy import stats

from invreg.core.intervals.block_t import (
    BlockTFunction,
    BonferroniFunction,
    critical_value,
    pvalues_of,
    t_statistics,
    tail_bound,
)

SIDES = ("two-sided", "greater", "less")


def test_the_bound_has_the_values_of_its_formula():
    assert tail_bound(1.2, 10) == pytest.approx(0.376161, abs=1e-6)
    assert tail_bound(-1.7, 40) == pytest.approx(0.097364, abs=1e-6)
    assert tail_bound(0.99, 5) == 1


@pytest.mark.parametrize("q", [2, 3, 7, 60])
def test_the_critical_value_inverts_the_bound_and_is_students_at_usual_levels(q):
    for alpha in (1e-9, 0.01, 0.083, 0.2, 0.45):
        assert tail_bound(critical_value(alpha, q), q) == pytest.approx(alpha, rel=1e-6)
    assert critical_value(0.08, q) == pytest.approx(stats.t.isf(0.04, q - 1))
    assert critical_value(0.7, q) == 1


def test_the_bound_holds_where_students_tail_does_not():
    scores = np.random.default_rng(0).standard_normal((20_000, 10)) * ([1] * 2 + [1e-3] * 8)
    t = t_statistics(scores)
    assert np.mean(2 * stats.t.sf(np.abs(t), 9) <= 0.3) > 0.38
    assert np.mean(pvalues_of(t, 10) <= 0.3) < 0.31


@pytest.mark.parametrize("alternative", SIDES)
def test_equal_weights_give_the_one_sample_t_test(alternative):
    estimates = np.array([2.0, 2.6, 3.1, 2.2]) * (-1 if alternative == "less" else 1)
    function = pickle.loads(pickle.dumps(BlockTFunction.of_estimates(estimates)))
    theirs = stats.ttest_1samp(estimates, 0.5, alternative=alternative)
    assert function.pvalues(np.array([0.5]), alternative) == pytest.approx([theirs.pvalue])
    (ends,) = function.confidence_set(0.02, alternative)
    assert ends == pytest.approx(tuple(theirs.confidence_interval(0.98)))


@pytest.mark.parametrize("alternative", SIDES)
def test_a_set_holds_the_values_that_are_not_rejected(alternative):
    rng, grid, shapes = np.random.default_rng(1), np.linspace(-40, 40, 801) + 0.013, set()
    for alpha in np.tile([0.01, 0.1, 0.3, 0.6], 10):
        parts = [BlockTFunction(1.0, rng.normal(size=4), rng.normal(1, 0.6, 4)) for _ in range(2)]
        for function in (parts[0], BonferroniFunction(tuple(parts))):
            pieces = function.confidence_set(alpha, alternative)
            inside = [any(low <= value <= high for low, high in pieces) for value in grid]
            assert inside == list(function.pvalues(grid, alternative) > alpha)
            shapes.add(len(pieces))
    assert {1, 2} <= shapes


def test_equal_estimates_get_the_pvalue_of_their_signs():
    function = BlockTFunction.of_estimates(np.array([0.3, 0.1 + 0.2, 0.3]))
    assert function.pvalues(np.array([0.0, function.estimate])).tolist() == [0.25, 1.0]
    assert function.confidence_set(0.05) == [(-np.inf, np.inf)]
    assert function.confidence_set(0.3) == [(function.estimate, function.estimate)]
