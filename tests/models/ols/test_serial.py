"""One time series, with long stretches as its clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")


@pytest.fixture
def series():
    x, y, z = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(3, 80)))
    return pd.DataFrame({"t": np.arange(80), "x": x, "y": y, "z": z + x})


def table(data, formula="y ~ x", **options):
    return invreg.ols_test(formula, data, rng=0, **options).summary_frame()


@pytest.mark.parametrize("method", ["studentized", "block-t"])
def test_eight_stretches_are_the_clusters_in_any_row_order(series, method):
    expected = table(series, cluster=series.t // 10, method=method)
    quarters = pd.period_range("1990Q1", periods=80, freq="Q")
    dates, words = quarters.to_timestamp(), quarters.strftime("Q%q %Y")
    for times in (series.t**2 / 7, quarters, dates, dates.date, pd.Categorical(words, words, True)):
        shuffled = series.assign(t=times).sample(frac=1, random_state=1)
        pd.testing.assert_frame_equal(table(shuffled, serial="t", method=method), expected)


def test_no_guarantee_is_for_this_very_sample(series):
    for formula, method in [("y ~ 0 + x", "studentized"), ("y ~ x", "block-t")]:
        res = pickle.loads(
            pickle.dumps(invreg.ols_test(formula, series, serial="t", method=method))
        )
        assert {*res.guarantees, res.global_test().guarantee} == {"asymptotic"}
        assert "8 consecutive stretches of t" in res.facts.invariance


def test_a_lagged_outcome_voids_the_guarantee_of_blocks_and_weakens_the_jackknifes(series):
    data = series.assign(lag=series.y.shift(), step=1.0 * (series.t % 30 > 26))
    res = invreg.ols_test("y ~ lag + x", data, serial="t", method="block-t")
    with pytest.warns(invreg.ValidityWarning, match="biases the estimate from each block"):
        assert res.partial_test("lag").guarantee == "none"
    for formula in ("y ~ step", "y ~ step + lag"):
        test = invreg.ols_test(formula, data, serial="t", method="auto", rng=0).partial_test("step")
        assert (test.method, test.guarantee) == ("jackknife", "asymptotic")


def test_a_lagged_outcome_keeps_auto_on_flips_that_have_any_power(series):
    data = series.assign(lag=series.y.shift(), step=1.0 * (series.t % 30 > 15))
    for formula, method in [("y ~ step", "jackknife"), ("y ~ step + lag", "studentized")]:
        res = invreg.ols_test(formula, data, serial="t", method="auto", rng=0)
        assert res.partial_test("step").method == method


def test_other_entry_points_take_it(series):
    expected = table(series, serial="t")
    hac = smf.ols("y ~ x", series).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    shuffled = smf.ols("y ~ x", series.sample(frac=1, random_state=1)).fit()
    arrays = invreg.OLS(series.y, series[["x"]].assign(Intercept=1.0)[["Intercept", "x"]])
    for res in (
        invreg.from_statsmodels(hac, rng=0),
        invreg.from_statsmodels(shuffled, serial="t", rng=0),
        arrays.fit(serial=series.t, rng=0),
    ):
        pd.testing.assert_frame_equal(res.summary_frame(), expected)
    iv = invreg.iv_test("y ~ 1 | x ~ z", series, serial="t", rng=0)
    assert iv.pvalues["x"] == table(series, "y ~ z", serial="t").pvalue["z"]
    assert iv.facts.cluster == ("stretches of t", 8)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda f: f.assign(t=f.t // 2), {}, "t has tied values in .* For a panel"),
        (lambda f: f.assign(t=f.t.where(f.t != 5)), {}, "`serial` is missing in"),
        (lambda f: f.assign(t=f.t.astype(str)), {}, "numbers, dates or periods"),
        (lambda f: f.head(9), {}, "at least 10 rows"),
        (lambda f: f.assign(g=f.t % 8), {"cluster": ["g", "t"]}, "give `cluster` one name"),
        (lambda f: f, {"method": "exact"}, "cannot take `method='exact'`"),
        (lambda f: f, {"invariance": "permutation"}, "needs `invariance='sign'`"),
    ],
)
def test_what_is_not_one_series_is_refused(series, change, options, words):
    with pytest.raises(invreg.InvregError, match=words):
        invreg.ols_test("y ~ x", change(series), serial="t", **options)
