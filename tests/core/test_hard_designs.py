import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import longley

import invreg
from tests.literal import Literal, assert_same
from tests.samples import METHODS, sample


def table(formula, data, **options):
    return invreg.ols_test(formula, data, n_resamples=199, rng=0, **options).summary_frame()


def test_longley_matches_nist():
    # The certified values of NIST's Statistical Reference Datasets.
    certified = [
        -3482258.63459582,
        15.0618722713733,
        -0.358191792925910e-01,
        -2.02022980381683,
        -1.03322686717359,
        -0.511041056535807e-01,
        1829.15146461355,
    ]
    res = invreg.ols_test("TOTEMP ~ .", longley.load_pandas().data)
    np.testing.assert_allclose(res.params, certified, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_collinear_columns_leave_the_others_alone(method):
    data = sample(60).assign(twin=lambda d: 3 * d.x2 - d.x3, zero=0.0)
    with pytest.warns(invreg.CollinearityWarning, match="'x2', 'x3', 'twin', 'zero'") as caught:
        found = table("y ~ x1 + x2 + x3 + twin + zero", data, method=method)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert found.iloc[2:].isna().all(axis=None)
    np.testing.assert_allclose(found.iloc[:2], table("y ~ x1 + x2 + x3", data, method=method)[:2])


def test_a_dummy_trap_can_be_tested_as_a_whole():
    data = sample(60, 3)
    data = data.join(pd.get_dummies(data.g, prefix="d", dtype=float))
    with pytest.warns(invreg.CollinearityWarning, match="'Intercept', 'd_0', 'd_1', 'd_2'"):
        trap = invreg.ols_test("y ~ x1 + d_0 + d_1 + d_2", data, rng=0)
    coded = invreg.ols_test("y ~ x1 + C(g)", data, rng=0)
    assert trap.partial_test(["d_0", "d_1", "d_2"]).pvalue == coded.partial_test("C(g)").pvalue
    assert trap.test("d_1 = d_0").pvalue == coded.pvalues["C(g)[T.1]"]
    assert trap.global_pvalue == coded.global_pvalue
    for refused in (lambda: trap.partial_test("d_1"), lambda: trap.test("d_1 = 0")):
        with pytest.raises(invreg.InvregError, match="identif"):
            refused()


def test_an_empty_interaction_cell():
    data = sample(90).assign(a=np.arange(90) % 3, b=np.arange(90) % 2).query("a < 2 or b < 1")
    with pytest.warns(invreg.CollinearityWarning, match=r"C\(a\)\[T.2\]:C\(b\)\[T.1\]"):
        found = table("y ~ C(a) * C(b)", data)
    assert list(found.isna().any(axis=1)) == [False] * 5 + [True]


@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
def test_a_row_of_leverage_one(method):
    data = sample(12).assign(last=[0.0] * 11 + [1.0])
    res = invreg.ols_test("y ~ x1 + last", data, method=method)
    assert_same(res.partial_test("x1"), Literal(res, ["x1"]).test())
    np.testing.assert_allclose(res.params[:2], invreg.ols_test("y ~ x1", data.head(11)).params)
    assert np.isnan(res.pvalues["last"])
    assert np.isnan(res.adjusted_pvalues()["last"])
    assert res.adjusted_pvalues()[:2].equals(res.adjusted_pvalues(["Intercept", "x1"]))
    with pytest.warns(invreg.ValidityWarning, match="single row"):
        assert res.partial_test("last").guarantee == "none"


@pytest.mark.parametrize("method", METHODS)
def test_a_perfect_fit(method):
    data = sample().assign(y=lambda d: 1 + 2 * d.x1)
    with pytest.warns(invreg.DegenerateTestWarning, match="perfect"):
        res = invreg.ols_test("y ~ x1 + x2", data, method=method, n_resamples=999, rng=0)
    assert res.pvalues["x1"] < 0.01
    assert res.pvalues["x2"] == 1
    np.testing.assert_allclose(res.conf_int().loc["x1"], [2, 2])
    assert "perfect" in res.summary().as_text()


def test_as_many_columns_as_rows():
    with pytest.warns(invreg.InvregWarning):
        res = invreg.ols_test("y ~ x1 + x2 + x3 + x4", sample(5, 2), method="residual")
        assert res.partial_test("x1").pvalue == 1
    assert res.pvalues.isna().all()
    assert res.params.notna().all()


@pytest.mark.parametrize("method", METHODS)
def test_extreme_scales_and_means(method):
    data = sample().assign(y=lambda d: (d.y * 1024).round() / 1024)
    clean = table("y ~ x1 + x2", data, method=method)[1:]
    odd = data.assign(y=data.y + 1e9, x1=data.x1 * 1e-6, x2=data.x2 * 1e6)
    found = table("y ~ x1 + x2", odd, method=method)[1:]
    assert found.pvalue.equals(clean.pvalue)
    np.testing.assert_allclose(found.ci_upper * [1e-6, 1e6], clean.ci_upper, rtol=1e-9)
    tiny = table("y ~ x1 + x2", data.assign(y=data.y * 1e-200), method=method)[1:]
    assert tiny.pvalue.equals(clean.pvalue)


def test_the_tall_decomposition_matches_lapack():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 6)) + 1000 * rng.standard_normal((2000, 1))
    y = X @ np.arange(6) + rng.standard_normal(2000)
    expected = np.linalg.lstsq(X, y, rcond=None)[0]
    np.testing.assert_allclose(invreg.OLS(y, X).fit().params, expected, atol=1e-10)
