import sys

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import invreg
from tests.samples import sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.CollinearityWarning")


def frame():
    data = sample(60)
    return data.assign(kind=np.array(["b", "a", "c"])[data.g % 3], flag=data.x4 > 1)


def design_of(formula, data, **options):
    return invreg.OLS.from_formula(formula, data, **options).design


FACTORS = ["x1", "x2", "kind", "flag", "C(g)", "np.log(w)", "I(x3**2)", "C(kind, Sum)", "bs(x4, 3)"]
terms = st.builds(
    str.join,
    st.sampled_from([":", "*", "/"]),
    st.lists(st.sampled_from(FACTORS), min_size=1, max_size=2),
)


@pytest.mark.peer
@given(st.lists(terms, min_size=1, max_size=4), st.sampled_from(["", " - 1", " + 0", " - x1 + w"]))
def test_designs_equal_patsys(parts, ending):
    formula, data = "y ~ " + " + ".join(parts) + ending, frame()
    ours, (_, theirs) = design_of(formula, data), patsy.dmatrices(formula, data)
    assert list(ours.names) == theirs.design_info.column_names
    np.testing.assert_allclose(ours.X, theirs, rtol=1e-12, atol=1e-14)


@pytest.mark.peer
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("right", ["x1*kind + np.log(w)", "0 + x1 + x2", "0 + kind + x1", "1"])
def test_estimates_equal_statsmodels(right, weights):
    data = frame()
    ours = invreg.ols_test(f"y ~ {right}", data, weights=weights)
    theirs = smf.wls(f"y ~ {right}", data, weights=data.w if weights else 1.0).fit()
    for name in ("params", "resid", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-9)
    for name in ("nobs", "df_model", "df_resid", "rsquared"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))


def test_the_callers_functions_and_variables():
    def doubled(values):
        return 2 * values

    data, power = sample(), 3  # noqa: F841 (the formula reads it)
    formula = "y ~ doubled(x1) + I(x2**power)"
    for res in (invreg.ols_test(formula, data), invreg.OLS.from_formula(formula, data).fit()):
        np.testing.assert_allclose(res.design.X[:, 1:], np.c_[2 * data.x1, data.x2**3])


def test_arrays_add_no_intercept_and_recognise_one():
    data = sample()
    by_formula = invreg.ols_test("y ~ x1 + x2", data, rng=0)
    by_frame = invreg.OLS(data.y, sm.add_constant(data[["x1", "x2"]], prepend=False)).fit(rng=0)
    assert list(by_frame.params.index) == ["x1", "x2", "const"]
    assert by_frame.global_pvalue == by_formula.global_pvalue
    assert by_frame.pvalues["const"] == by_formula.pvalues["Intercept"]
    assert list(invreg.OLS(data.y.to_numpy(), data.x1.to_numpy()).fit().params.index) == ["x1"]


def test_the_dot_leaves_out_columns_with_another_part():
    data = frame()
    names = design_of("np.log(w) ~ . - y - flag + I(x1**2)", data, cluster="g", absorb="kind").names
    assert names == ("x1", "x2", "x3", "x4", "I(x1 ** 2)")
    assert "w" not in design_of("y ~ .", data, weights="w").names


def test_odd_names_under_the_dot():
    odd = {"x1": "a b", "x2": "log.income", "x3": "class", "x4": 'say "2+2"'}
    data = sample()[["y", *odd]]
    res = invreg.ols_test("y ~ .", data.rename(columns=odd), rng=0)
    assert list(res.params.index[1:]) == list(odd.values())
    clean = invreg.ols_test("y ~ .", data, rng=0)
    assert res.partial_test("a b").pvalue == clean.pvalues["x1"]
    assert res.test("a b = class").pvalue == clean.test("x1 = x3").pvalue


def test_twenty_thousand_spelled_out_terms():
    names = [f"v{j}" for j in range(20_000)]
    values = np.random.default_rng(0).standard_normal((8, 20_001))
    limit = sys.getrecursionlimit()
    design = design_of("y ~ " + " + ".join(names), pd.DataFrame(values, columns=[*names, "y"]))
    assert design.names == ("Intercept", *names)
    np.testing.assert_array_equal(design.X[:, 1:], values[:, :-1])
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + knid", "Did you mean 'kind'"),
        ("y ~ np.log(ww)", "Did you mean 'w'"),
        ("x1 + x2", "has no outcome"),
        ("y ~ x1 +", "formula cannot be read"),
        ("y + x1 ~ x2", "must have one outcome"),
        ("y ~ y + x1", "also a regressor"),
        ("y ~ 0", "no regressor"),
        ("y ~ np.log(x1 - x1)", "infinite.*log of zero"),
        ("kind ~ x1", "must be numeric"),
    ],
)
def test_faulty_formulas(formula, message):
    with pytest.raises(invreg.InvregError, match=message):
        design_of(formula, frame())


def test_names_that_hide_a_formula_function():
    data = frame()
    expected = design_of("y ~ C(g) + I(x1**2) + x2", data).X
    hidden = data.rename(columns={"x2": "C", "x1": "I"})
    np.testing.assert_array_equal(design_of("y ~ C(g) + I(I**2) + C", hidden).X, expected)
    C = 3  # noqa: F841 (it hides patsy's C)
    model = invreg.OLS.from_formula("y ~ C(g) + I(x1**2) + x2", data)
    np.testing.assert_array_equal(model.design.X, expected)


def test_a_huge_factor_points_to_absorb():
    data = pd.DataFrame({"y": np.arange(200_000) % 7, "id": np.arange(200_000) // 2})
    with pytest.raises(invreg.InvregError, match="100,000 levels.*absorb="):
        design_of("y ~ C(id)", data)
