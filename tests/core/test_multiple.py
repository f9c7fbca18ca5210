"""Step-down corrections and simultaneous intervals, against their definitions."""

import warnings

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.core import multiple
from tests.samples import assert_rate, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
TERMS = ["x1", "x2", "x3", "x4"]


def pools(tests):
    """Stack each test's statistic before its draws. An enumerated group holds the data already."""
    values = np.array([np.append(test.statistic, test.null_distribution) for test in tests])
    return values, values[:, 1:] if tests[0].enumerated else values


def step_down(values, enumerated):
    """For each test, the share of draws in which a test that is no stronger does as well."""
    observed, pool = values[:, 0], values[:, 1:] if enumerated else values
    single = [np.mean(pool[observed <= seen].max(axis=0) >= seen - 1e-9) for seen in observed]
    return [
        max(p for p, other in zip(single, observed, strict=True) if other >= seen)
        for seen in observed
    ]


def min_p(tests):
    values, pool = pools(tests)
    pvalues = (pool[:, None, :] >= values[:, :, None] * (1 - 1e-9)).mean(axis=2)
    return step_down(-pvalues, tests[0].enumerated)


def standardised_max_t(tests):
    values, pool = pools(tests)
    scores = (values - pool.mean(axis=1, keepdims=True)) / pool.std(axis=1, keepdims=True)
    return step_down(scores, tests[0].enumerated)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
def test_min_p_of_coefficients(method, cluster):
    res = invreg.ols_test(
        "y ~ x1 + x2 + x3 + x4", sample(), method=method, cluster=cluster, n_resamples=299, rng=0
    )
    expected = min_p([res.partial_test(term) for term in TERMS])
    np.testing.assert_allclose(res.adjusted_pvalues(TERMS, "minP"), expected)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_both_step_downs_of_sets(cluster):
    data, options = sample(), {"cluster": cluster, "n_resamples": 299, "rng": 0}
    sets = {"a": ["x1"], "b": ["x1", "x2"], "c": ["x3", "x2"], "d": ["w"], "e": ["x2"]}
    table = invreg.ols_test_sets("y ~ x4", data, sets, **options).table
    tests = [
        invreg.ols_test("y ~ x4 + " + " + ".join(members), data, **options).partial_test(members)
        for members in sets.values()
    ]
    np.testing.assert_allclose(table.pvalue_maxT, standardised_max_t(tests))
    np.testing.assert_allclose(table.pvalue_minP, min_p(tests))
    assert (table.pvalue_minP > table.pvalue).any()


@pytest.mark.parametrize("guard", [True, False])
def test_max_t_warns_when_leverage_ruins_it(statecrime, guard):
    res = invreg.ols_test("murder ~ poverty + single + hs_grad", statecrime, rng=1, guard=guard)
    with pytest.warns(invreg.PowerWarning, match="single.*Min-P"):
        max_t = res.adjusted_pvalues()
    holm, min_p = (res.adjusted_pvalues(method=method) for method in ("holm", "minP"))
    assert max_t.single > 2 * holm.single
    assert (min_p <= holm + 3 * np.sqrt(holm / 9999)).all()


def test_max_t_is_silent_on_an_even_design():
    data = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (200, 5)), columns=["y", *TERMS])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(invreg.ols_test("y ~ .", data, rng=0).adjusted_pvalues()) == 5


def test_simultaneous_intervals_lie_between_pointwise_and_bonferroni():
    res = invreg.ols_test("y ~ x1 + x2 + x3 + x4", sample(200), rng=0)
    narrow, wide = res.conf_int(0.05, TERMS), res.conf_int(0.05 / 4, TERMS)
    band = res.conf_int(0.05, TERMS, simultaneous=True)
    assert ((wide[0] <= band[0]) & (band[0] < narrow[0])).all()
    assert ((narrow[1] < band[1]) & (band[1] <= wide[1])).all()
    assert res.conf_int(terms="x1", simultaneous=True).equals(res.conf_int(terms="x1"))


@pytest.mark.slow
def test_family_wise_error_and_joint_coverage():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(80), rng.standard_normal((80, 4)) + rng.standard_normal((80, 1))])
    rejected, missed = [], []
    for seed in range(600):
        y = rng.standard_t(4, 80) * (0.5 + np.abs(X[:, 1]))
        res = invreg.OLS(y, X).fit(n_resamples=499, rng=seed)
        band = res.conf_int(0.1, TERMS, simultaneous=True)
        rejected.append((res.adjusted_pvalues(TERMS, "minP") <= 0.1).any())
        missed.append(((band[0] > 0) | (band[1] < 0)).any())
    assert_rate(rejected, 0.08, 0.11)
    assert_rate(missed, 0.08, 0.11)


@pytest.mark.parametrize("enumerated", [False, True])
def test_step_downs_in_batches_equal_their_definitions(enumerated, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.poisson(6, (40, 200)).astype(np.float32)  # with many ties
    observed = values[:, 0] + (0 if enumerated else rng.poisson(3, 40))
    null = values if enumerated else values[:, 1:]
    pool = values if enumerated else np.column_stack([observed, null])
    ranks = (pool[:, None, :] >= pool[:, :, None]).sum(axis=2)
    monkeypatch.setattr(multiple, "_BATCH", 7)
    step_downs = multiple.StepDowns(enumerated)
    for test in rng.permutation(40):
        step_downs.add(test, observed[test], null[test])
    for found, scores in zip(step_downs.adjusted(np.zeros(40)), (pool, -ranks), strict=True):
        seen = scores[:, 0]
        single = np.array([np.mean(scores[seen <= own].max(axis=0) >= own) for own in seen])
        assert found == pytest.approx([single[seen >= own].max() for own in seen])


def test_benjamini_hochberg_equals_statsmodels():
    pvalues = np.append(np.random.default_rng(0).random(50).round(2) ** 3, np.nan)
    expected = multiple.corrected(pvalues, "fdr_bh")
    assert np.array_equal(multiple.bh_corrected(pvalues), expected, equal_nan=True)
