"""Size and power. Replication i uses seed i, and the bounds are binomial quantiles."""

import numpy as np
import pytest

import invreg
from invreg.simulation import sparse_sample, wide_partial_sample
from tests.samples import INVARIANCES, assert_rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invreg.InvregWarning")]


def generators(count):
    return (np.random.default_rng(seed) for seed in range(count))


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_size_and_power_of_each_invariance(invariance, clustered):
    codes = np.repeat(np.arange(20), 3)
    groups = {"cluster": codes, "absorb": codes} if clustered else {}
    pvalues = []
    for rng in generators(600):
        X = with_intercept(rng.standard_normal((60, 3)) + rng.standard_normal((60, 1)))
        errors = rng.exponential(size=60) if invariance == "permutation" else rng.standard_t(4, 60)
        errors += clustered * rng.standard_normal(20)[codes]
        res = invreg.OLS(X[:, 2] + errors, X, **groups).fit(
            invariance=invariance, n_resamples=99, rng=rng
        )
        pvalues.append(res.pvalue_curve("x1", [0, 1]))
    size, power = (np.array(pvalues) <= 0.05).T
    assert_rate(size, 0.05, 0.05)
    assert_rate(power, 0.9, 1)


def test_studentizing_mends_many_controls():
    rejections = []
    for rng in generators(500):
        model = invreg.OLS(rng.standard_normal(60), with_intercept(rng.standard_normal((60, 30))))
        fits = (model.fit(method=m, n_resamples=99, rng=rng) for m in ("studentized", "residual"))
        rejections.append([res.partial_test("x1").pvalue <= 0.05 for res in fits])
    studentized, residual = np.array(rejections).T
    assert_rate(studentized, 0.05, 0.05)
    assert_rate(residual, 0.15, 1)


def test_unabsorbed_clusters_void_the_guarantee_of_permutations():
    codes, tests = np.repeat(np.arange(20), 10), []
    for rng in generators(300):
        between, within = rng.standard_normal(20)[codes], rng.standard_normal(200)
        X = with_intercept(between - within + rng.standard_normal(200), between + within)
        y = 3 * rng.standard_normal(20)[codes] + rng.standard_normal(200)
        models = (invreg.OLS(y, X, cluster=codes, absorb=absorb) for absorb in (None, codes))
        fits = (m.fit(invariance="permutation", n_resamples=99, rng=rng) for m in models)
        tests.append([res.partial_test("x1") for res in fits])
    pooled, absorbed = zip(*tests, strict=True)
    assert {test.guarantee for test in pooled} == {"none"}
    assert_rate([test.pvalue <= 0.05 for test in pooled], 0.3, 1)
    assert_rate([test.pvalue <= 0.05 for test in absorbed], 0.05, 0.05)


def test_the_exact_global_test_under_skewed_heteroskedasticity():
    size, power = [], []
    for rng in generators(500):
        X = with_intercept(rng.lognormal(size=(40, 3)))
        y = 3 + X[:, 1] * rng.standard_normal(40)
        test = invreg.OLS(y, X).fit(n_resamples=99, rng=rng).global_test()
        assert test.guarantee == "exact"
        size.append(test.pvalue <= 0.05)
        power.append(invreg.OLS(y + 2 * X[:, 2], X).fit(n_resamples=99, rng=rng).global_pvalue)
    assert_rate(size, 0, 0.05)
    assert_rate(np.array(power) <= 0.05, 0.5, 1)


def test_paired_under_cauchy_covariates_and_heteroskedasticity():
    pvalues = []
    for rng in generators(600):
        X = with_intercept(rng.standard_cauchy((50, 6)))
        y = X[:, 2] + np.abs(X[:, 1]) * rng.standard_normal(50)
        res = invreg.OLS(y, X).fit(method="paired", n_resamples=99, rng=rng)
        pvalues.append(res.pvalue_curve("x1", [0, 5]))
    size, power = (np.array(pvalues) <= 0.05).T
    assert_rate(size, 0, 0.1)
    assert_rate(power, 0.5, 1)


@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
def test_family_wise_error_of_max_t(method):
    errors, found = [], []
    for rng in generators(300):
        X = rng.standard_normal((100, 6)) * [1, 1, 10, 0.1, 1, 1]
        y = X[:, 0] + rng.standard_normal(100) * (0.5 + np.abs(X[:, 1]) / 2)
        res = invreg.OLS(y, X).fit(method=method, n_resamples=99, rng=rng)
        adjusted = res.adjusted_pvalues()
        errors.append(adjusted.iloc[1:].min() <= 0.05)
        found.append(adjusted.iloc[0] <= 0.05)
    assert_rate(errors, 0.05, 0.05)
    assert_rate(found, 0.99, 1)


@pytest.mark.parametrize("statistic", ["ridge", "max", "sis", "lasso", "adaptive"])
def test_wide_partial_tests(statistic):
    tested, size, power = [f"x{j}" for j in range(1, 81)], [], []
    for rng in generators(400):
        data = wide_partial_sample(rng)
        res = invreg.OLS(data.outcome(), np.hstack([data.X, data.controls])).fit(
            n_resamples=99, rng=rng
        )
        size.append(res.partial_test(tested, statistic=statistic).pvalue <= 0.05)
        power.append(res.partial_test(tested, data.direction, statistic=statistic).pvalue <= 0.05)
    assert_rate(size, 0.05, 0.05)
    assert_rate(power, 0.9 if statistic in ("sis", "lasso") else 0.5, 1)


def test_frozen_selection_over_rejects():
    tested, rejections = [f"x{j}" for j in range(1, 81)], []
    for rng in generators(50):
        data = wide_partial_sample(rng)
        res = invreg.OLS(data.outcome(), np.hstack([data.X, data.controls])).fit(
            method="residual", n_resamples=99, rng=rng
        )
        rejections.append(res.partial_test(tested, statistic="sis", reselect=False).pvalue <= 0.05)
    assert_rate(rejections, 0.9, 1)


def test_adaptive_beats_the_papers_statistic_on_sparse_signals():
    gains = []
    for rng in generators(150):
        data = sparse_sample(rng)
        res = invreg.OLS(data.outcome(0.02**0.5), data.X).fit(n_resamples=199, rng=rng)
        paper = res.global_test("ridge", np.log(310 / 40), standardize=False)
        gains.append(int(res.global_test("adaptive").pvalue <= 0.05) - int(paper.pvalue <= 0.05))
    assert np.mean(gains) > 0.2
