"""Every fast path gives the literal implementation's statistics on the same draws."""

from functools import partial

import numpy as np
import pytest

import invreg
from invreg.core.selecting import lasso_path_supports
from tests.literal import Literal, assert_same, lasso_support
from tests.samples import INVARIANCES, METHODS, panel, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
FORMULA = "y ~ x1 + x2 + x3 + x4"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_single_and_joint_tests(invariance, cluster, method):
    options = {"invariance": invariance, "cluster": cluster, "method": method}
    res = invreg.ols_test(FORMULA, sample(), n_resamples=99, rng=1, **options)
    one = Literal(res, ["x2"])
    assert_same(res.partial_test("x2", value=0.2), one.test(value=0.2))
    assert res.pvalues["x2"] == one.test()[2]
    assert res.pvalue_curve("x2", [-0.4])[0] == one.test(value=-0.4)[2]
    two = Literal(res, ["x4", "x1"])
    assert_same(res.partial_test(["x4", "x1"], value=[0.1, 0.5]), two.test(value=[0.1, 0.5]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("n", "clusters"), [(90, 45), (120, 7), (30, 5)], ids=["small", "compressed", "enumerated"]
)
def test_weighted_clusters_of_each_shape(n, clusters, method):
    options = {"cluster": "g", "weights": "w", "method": method}
    res = invreg.ols_test(FORMULA, sample(n, clusters), n_resamples=49, rng=2, **options)
    for tested in (["x1"], ["Intercept"], ["x2", "x3"]):
        assert_same(res.partial_test(tested), Literal(res, tested).test())
    assert res.pvalues["x1"] == res.partial_test("x1").pvalue


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "year", "region"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_an_absorbed_factor_that_stays_sparse(invariance, cluster, method):
    options = {"invariance": invariance, "cluster": cluster, "method": method, "weights": "w"}
    data = panel(units=36, years=4, drop=0.1)
    res = invreg.ols_test("y ~ x1 + x2", data, absorb="unit", n_resamples=12, rng=3, **options)
    for tested in (["x1"], ["x1", "x2"]):
        assert_same(res.partial_test(tested), Literal(res, tested).test())


@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_one_sided(invariance, method):
    res = invreg.ols_test(
        FORMULA, sample(), invariance=invariance, method=method, n_resamples=99, rng=4
    )
    literal = Literal(res, ["x3"])
    assert_same(res.partial_test("x3", -0.9, "greater"), literal.test(literal.signed, -0.9))
    less = literal.test(lambda v: -literal.signed(v), -0.9)[2]
    assert res.partial_test("x3", -0.9, "less").pvalue == less


def test_one_sided_paired_tests_point_the_right_way():
    res = invreg.ols_test(FORMULA, sample(200), method="paired", n_resamples=199, rng=4)
    assert res.partial_test("x3", alternative="less").pvalue == 1 / 200
    assert res.partial_test("x3", alternative="greater").pvalue == 1


@pytest.mark.parametrize("method", ["studentized", "residual"])
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_wide_statistics(invariance, cluster, method):
    data = sample(24, 8)
    tested = [f"z{j}" for j in range(30)]
    rng = np.random.default_rng(5)
    data[tested] = (rng.standard_normal((24, 30)) + data[["x2"]].to_numpy()) * np.arange(1, 31)
    options = {"invariance": invariance, "cluster": cluster, "method": method}
    res = invreg.ols_test("y ~ x1 + " + "+".join(tested), data, n_resamples=29, rng=5, **options)
    literal, test = Literal(res, tested), partial(res.partial_test, tested)
    assert_same(test(), literal.test(literal.ridge))
    by_hand = partial(literal.ridge, penalty=700.0, standardize=False)
    assert_same(test(statistic="ridge", ridge=700, standardize=False), literal.test(by_hand))
    assert_same(test(statistic="max"), literal.test(literal.max))
    assert_same(test(statistic="sis"), literal.test(partial(literal.sis, size=2)))
    assert_same(test(statistic="lasso", n_select=5), literal.test(partial(literal.lasso, size=5)))


def test_without_controls_ridge_is_the_papers_fitted_length():
    rng = np.random.default_rng(6)
    X, y = rng.standard_normal((15, 40)), rng.standard_normal(15)
    res = invreg.OLS(y, X).fit(method="residual", n_resamples=99, rng=0)
    test = res.global_test("ridge", ridge=2.5, standardize=False)
    beta = np.linalg.solve(X.T @ X + 2.5 * np.eye(40), X.T @ y)
    assert test.statistic == pytest.approx(np.sum((X @ beta) ** 2))
    assert test.guarantee == "exact"


@pytest.mark.peer
def test_lasso_supports_equal_scikit_learns_even_when_columns_leave():
    rng = np.random.default_rng(7)
    X = rng.standard_normal((20, 4)) @ rng.standard_normal((4, 40)) + rng.normal(0, 0.3, (20, 40))
    X /= np.linalg.norm(X, axis=0)
    targets = rng.standard_normal((100, 20)) / 4
    columns = np.vstack([X.T, np.zeros(20)])
    ten, nine = (lasso_path_supports(targets, columns, size) for size in (10, 9))
    assert [sorted(row) for row in ten] == [list(lasso_support(v, X, 10)) for v in targets]
    assert any(set(small) - set(large) for small, large in zip(nine, ten, strict=True))
