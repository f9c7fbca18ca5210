"""Finite-sample guarantees, proved by running the test on every data set in an orbit."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom, permutation_test

import invreg
from tests.literal import Literal, elements_of

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def assert_valid(pvalues, factor=1):
    """The errors are uniform on their orbit, so these p-values are equally likely."""
    pvalues = np.array(pvalues)
    for level in np.unique(pvalues):
        assert np.mean(pvalues <= level) <= factor * level + 1e-12
    assert pvalues.min() < 0.5  # a test that never rejects would pass the lines above


def orbit(errors, X, **options):
    cluster = options.pop("cluster", None)
    for g in elements_of(invreg.OLS(errors, X, cluster=cluster).fit(**options)):
        yield invreg.OLS(g @ errors, X, cluster=cluster).fit(**options)


@pytest.mark.peer
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_sign_flips_equal_scipy(alternative):
    y = np.array([3, -1, 2, 2, 0, 5, -2, 1, 1, 4.0])
    ours = invreg.OLS(y, np.ones((10, 1))).fit().partial_test("const", alternative=alternative)
    scipys = permutation_test((y,), np.sum, permutation_type="samples", alternative=alternative)
    assert ours.pvalue == pytest.approx(scipys.pvalue, abs=1e-12)
    assert ours.guarantee == "exact"


@pytest.mark.peer
@pytest.mark.parametrize("y", [[1.2, 0.3, 2.9, -1, 4, 0.8, 2], [0, 0, 1, 0, 1, 1, 1.0]])
def test_permutations_equal_scipy(y):
    x = np.array([0, 1, 1, 2, 3, 5, 8.0])
    res = invreg.ols_test("y ~ x", {"y": y, "x": x}, invariance="permutation", method="residual")

    def covariance(v, axis):
        return np.abs(v @ (x - x.mean()))

    scipys = permutation_test((y,), covariance, permutation_type="pairings", alternative="greater")
    assert res.pvalues["x"] == res.global_pvalue == pytest.approx(scipys.pvalue, abs=1e-12)


@pytest.mark.parametrize("statistic", ["projection", "ridge", "max", "sis", "lasso", "adaptive"])
@pytest.mark.parametrize("errors", [[0.3, 2, 9, 1.1, 0.7, 4], [1, 1, 1, 0, 2, 2.0]])
def test_global_null_under_flips(errors, statistic):
    X = np.random.default_rng(0).integers(-2, 3, (6, 3)).astype(float)
    options = {"n_select": 2} if statistic in ("sis", "lasso") else {}
    tests = [res.global_test(statistic, **options) for res in orbit(np.array(errors), X)]
    assert {test.guarantee for test in tests} == {"exact"}
    assert_valid([test.pvalue for test in tests])


@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
@pytest.mark.parametrize("errors", [[0.3, 2, 9, -1.1, 0.7], [0, 1, 0, 1, 1.0]])
def test_an_intercept_under_permutations(errors, method):
    X = np.column_stack([np.ones(5), [0, 1, 0, 1, 1.0]])
    fits = list(orbit(np.array(errors), X, invariance="permutation", method=method))
    assert {res.guarantees["x1"] for res in fits} == {"exact"}
    assert_valid([res.pvalues["x1"] for res in fits])
    assert [res.partial_test("x1").pvalue for res in fits] == [res.pvalues["x1"] for res in fits]


@pytest.mark.parametrize(
    "statistic", ["adaptive", lambda v, X: abs(np.searchsorted(np.sort(v), v) @ X[:, 0])]
)
def test_ranks_of_a_binary_outcome(statistic):
    X = np.column_stack([np.ones(5), [0.1, 1, 3, -1, 0.4], [1, 5, 2, 0, 0.0]])
    fits = orbit(np.array([0, 1, 0, 1, 1.0]), X, invariance="permutation")
    assert_valid([res.global_test(statistic).pvalue for res in fits])


@pytest.mark.parametrize(("invariance", "clusters"), [("sign", 5), ("permutation", 5), ("both", 3)])
def test_cluster_dummies(invariance, clusters):
    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(clusters), 3 if invariance == "sign" else 2)
    X = np.column_stack([rng.standard_cauchy(len(cluster)), np.eye(clusters)[cluster]])
    errors = rng.standard_cauchy(len(cluster))
    tests = [r.partial_test("x1") for r in orbit(errors, X, invariance=invariance, cluster=cluster)]
    assert {test.guarantee for test in tests} == {"exact"}
    assert_valid([test.pvalue for test in tests])


@pytest.mark.parametrize(("invariance", "n"), [("sign", 8), ("permutation", 5)])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_paired_holds_twice_its_level(invariance, n, alternative):
    rng = np.random.default_rng(2)
    X = rng.standard_cauchy((n, 2))
    fits = orbit(rng.standard_cauchy(n) * X[:, 0], X, invariance=invariance, method="paired")
    assert_valid([res.partial_test("x1", 0, alternative).pvalue for res in fits], factor=2)


def test_the_exact_global_test_with_an_intercept():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(8), rng.lognormal(size=(8, 2))])
    errors = rng.standard_cauchy(8) * X[:, 1]
    pvalues = [
        invreg.OLS(7 + errors * signs, X).fit().global_test(exact=True).pvalue
        for signs in itertools.product([1, -1], repeat=8)
    ]
    assert_valid(pvalues)


@pytest.mark.parametrize("invariance", ["sign", "both"])
@pytest.mark.parametrize(("cluster", "p"), [(None, 1), (None, 50), (np.arange(36) // 2, 2)])
def test_the_exact_global_test_is_the_maximum_over_centres(cluster, p, invariance):
    rng = np.random.default_rng(4)
    X, weights = np.column_stack([np.ones(36), rng.lognormal(size=(36, p))]), rng.uniform(1, 2, 36)
    y = 5 + 0.2 * X[:, 1] + rng.standard_normal(36)
    model = invreg.OLS(y, X, cluster=cluster, weights=weights)
    res = model.fit(invariance=invariance, n_resamples=39, rng=0)
    literal = Literal(res, list(res.params.index[1:]))
    literal.H = np.eye(36)
    statistic = literal.ridge if p > 2 else literal.projection
    means = np.sort([np.average(y[c], weights=weights[c]) for c in literal.units])
    cut = int(binom.ppf(0.0005, len(means), 0.5)) - 1
    observed, hits = statistic(literal.y), []
    for centre in np.linspace(means[cut], means[-1 - cut], 25):
        v = np.sqrt(weights) * (y - centre)
        hits.append(sum(statistic(g @ v) >= observed for g in literal.elements))
    test = res.global_test(exact=True)
    assert test.guarantee == "exact"
    assert test.statistic == pytest.approx(observed)
    # A grid can step over the peak, but it cannot exceed it.
    assert test.pvalue in [min(1, 0.001 + (max(hits) + more) / 40) for more in (1, 2)]
