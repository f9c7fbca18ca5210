"""One time series, with long stretches as its clusters."""

import pickle
import warnings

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
        (lambda f: f.assign(t=f.t.map(lambda t: "a" * (t + 1))), {}, "has no order in time"),
        (lambda f: f.head(9), {}, "at least 10 rows"),
        (lambda f: f.assign(g=f.t % 8), {"cluster": ["g", "t"]}, "give `cluster` one name"),
        (lambda f: f, {"method": "exact"}, "cannot take `method='exact'`"),
        (lambda f: f, {"invariance": "permutation"}, "needs `invariance='sign'`"),
    ],
)
def test_what_is_not_one_series_is_refused(series, change, options, words):
    with pytest.raises(invreg.InvregError, match=words):
        invreg.ols_test("y ~ x", change(series), serial="t", **options)


def firms(years, rho, seed=0):
    rng, (firm, year) = np.random.default_rng(seed), np.divmod(np.arange(20 * years), years)
    shocks = lfilter([1], [1, -rho], rng.normal(size=(2, years)))
    x, y = shocks[:, year] + rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"firm": firm, "year": 1960 + year, "x": x, "y": y})


def test_a_panels_stretches_are_its_second_dimension():
    data, fast = firms(30, 0.8).sample(frac=1, random_state=0), {"n_resamples": 199, "rng": 0}
    res = invreg.ols_test("y ~ x", data, cluster="firm", serial="year", stretches=7, **fast)
    data["stretch"] = (data.year - 1960) * 7 // 30
    with pytest.warns(invreg.PowerWarning, match="only 7 values of stretch"):
        by_hand = invreg.ols_test("y ~ x", data, cluster=["firm", "stretch"], **fast)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pd.testing.assert_frame_equal(res.summary_frame(), by_hand.summary_frame())
    assert "20 firm clusters and 7 consecutive stretches of year" in res.methods_text()


@pytest.mark.parametrize("as_dates", [False, True])
def test_two_way_clusters_warn_only_of_shocks_that_persist(as_dates):
    def is_warned(rho, seed):
        data = firms(50, rho, seed).sample(frac=1, random_state=seed)
        data["year"] = pd.to_datetime(data.year, format="%Y") if as_dates else data.year - 1960
        res = invreg.ols_test("y ~ x", data, cluster=["firm", "year"], n_resamples=99, rng=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return any("serial='year'" in note for note in res.partial_test("x").notes)

    assert np.mean([is_warned(0.8, seed) for seed in range(20)]) >= 0.9
    assert np.mean([is_warned(0.0, seed) for seed in range(60)]) <= 0.1


def test_a_late_step_is_offered_more_stretches_which_give_a_shorter_interval():
    data = pd.DataFrame({"t": range(72), "y": np.random.default_rng(0).normal(size=72)})
    data["post"], options = 1 * (data.t >= 60), {"serial": "t", "method": "auto", "rng": 0}
    with pytest.warns(invreg.PowerWarning, match="`stretches=18`"):
        few = invreg.ols_test("y ~ t + post", data, **options).conf_int(terms="post")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        more = invreg.ols_test("y ~ t + post", data, stretches=18, **options).conf_int(terms="post")
    assert np.ptp(more.to_numpy()) < np.ptp(few.to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"stretches": 4}, "name those too"), ({"serial": "t", "stretches": 1}, "from 2 to the 30")],
)
def test_bad_stretches_are_refused(options, message):
    data = pd.DataFrame({"t": range(30), "y": np.sin(range(30))})
    with pytest.raises(invreg.InvregError, match=message):
        invreg.ols_test("y ~ t", data, **options)


def test_firms_that_are_numbered_by_size_are_not_taken_for_time():
    data = firms(12, 0.0).assign(x=lambda f: f.firm + f.x / 9, y=lambda f: f.y + f.firm**2 / 9)
    res = invreg.ols_test("y ~ x", data, cluster=["firm", "year"], n_resamples=99, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not any("serial='firm'" in note for note in res.partial_test("x").notes)


@pytest.mark.parametrize("first_id", [1, 1950])
def test_time_is_found_without_a_telling_name(first_id):
    data = firms(40, 0.9).assign(a=lambda f: f.firm + first_id, b=lambda f: f.year - f.year.min())
    res = invreg.ols_test("y ~ x", data, cluster=["a", "b"], n_resamples=99, rng=0)
    with pytest.warns(invreg.ValidityWarning, match="If b is time.*serial='b'"):
        res.partial_test("x")


def test_errors_that_persist_only_within_firms_seldom_get_the_warning():
    firm, year = np.divmod(np.arange(800), 20)
    warned = 0
    for seed in range(60):
        x, y = np.random.default_rng(seed).normal(size=(2, 40, 20)).cumsum(axis=2).reshape(2, -1)
        data = {"y": y, "x": x, "firm": firm, "year": year}
        res = invreg.ols_test("y ~ x | firm", data, cluster=["firm", "year"], n_resamples=99, rng=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warned += any("serial=" in note for note in res.partial_test("x").notes)
    assert warned <= 6
