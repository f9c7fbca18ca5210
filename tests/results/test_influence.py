"""Standard errors and estimates without each cluster, against refits by brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def panel(n_groups=12, n_periods=6):
    rng = np.random.default_rng(0)
    n = n_groups * n_periods
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z1", "z2", "z3", "e"])
    df["g"], df["t"] = np.repeat(np.arange(n_groups) + 5, n_periods), np.arange(n) % n_periods
    df["w"], df["arm"] = rng.uniform(0.5, 3, n), df.g % 2
    df["d1"], df["d2"] = df.z1 + df.z3 + df.e, df.z2 - df.z3 + rng.normal(size=n)
    df["y"] = 100 + df.x + df.d1 + df.e * (1 + df.arm) + rng.normal(size=n)
    df["count"] = rng.poisson(np.exp(1 + 0.4 * df.x))
    df["first"] = df.g.map({5: 2, 6: 2, 7: 3, 8: 4, 9: 4})
    return df.sample(frac=0.95, random_state=0)


DID = {"treatment": "first", "unit": "g", "time": "t", "weights": "w"}
MODELS = {
    "rows": (lambda d: invreg.ols_test("y ~ x + z1", d, weights="w"), "x"),
    "intercept": (lambda d: invreg.ols_test("y ~ x", d, cluster="g"), "Intercept"),
    "effects": (lambda d: invreg.ols_test("y ~ x | g + t", d, cluster="g", weights="w"), "x"),
    "dummies": (lambda d: invreg.ols_test("y ~ x + C(g)", d, cluster="g"), "x"),
    "poisson": (lambda d: invreg.glm_test("count ~ x | t", d, "poisson", cluster="g"), "x"),
    "poisson by rows": (lambda d: invreg.glm_test("count ~ x", d, "poisson", weights="w"), "x"),
    "instruments": (
        lambda d: invreg.iv_test("y ~ x | g | d1 + d2 ~ z1 + z2 + z3", d, cluster="g", weights="w"),
        "d2",
    ),
    "instrument by rows": (lambda d: invreg.iv_test("y ~ x | d1 ~ z1", d), "d1"),
    "experiment": (
        lambda d: invreg.randomization_test("y ~ arm + x", d, "arm", cluster="g"),
        "arm",
    ),
    "imputation": (lambda d: invreg.did_test("y ~ x", d, **DID), "first"),
    "placebo": (lambda d: invreg.did_test("y ~ x", d, **DID), "event_time[-2]"),
    "changes": (
        lambda d: invreg.did_test("y ~ 1", d, estimator="callaway-santanna", **DID),
        "first",
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_the_estimates_are_those_of_refits(model):
    (fit, term), df = MODELS[model], panel()
    res = fit(df)
    table, is_clustered = res.leave_one_out(term), bool(res.facts.clusters)
    labels = df.g if is_clustered else df.index
    refits = np.array([fit(df[labels != label]).params[term] for label in table.index])
    assert set(table.index) == set(labels) and table.nobs.sum() == res.nobs
    np.testing.assert_allclose(table.coef, refits, rtol=1e-6)
    assert table.partial_leverage.sum() == pytest.approx(1)
    if term in res.bse:
        variance = np.square(refits - res.params[term]).sum() * (1 - is_clustered / len(refits))
        assert res.bse[term] == pytest.approx(np.sqrt(variance), rel=1e-5)


def test_rows_get_hc3_and_the_partial_leverage_of_the_residualised_regressor():
    df = panel()
    res = invreg.ols_test("y ~ x + z1", df)
    np.testing.assert_allclose(res.bse, smf.ols("y ~ x + z1", df).fit(cov_type="HC3").bse)
    left = smf.ols("x ~ z1", df).fit().resid
    np.testing.assert_allclose(res.leave_one_out("x").partial_leverage, left**2 / (left @ left))


def test_two_way_clusters_take_the_largest_of_three_variances():
    df = panel()
    first, second, cells = (
        invreg.ols_test("y ~ x", df, cluster=labels).bse ** 2 for labels in ("g", "t", df.index)
    )
    res = invreg.ols_test("y ~ x", df, cluster=["g", "t"])
    np.testing.assert_allclose(res.bse**2, np.max([first, second, first + second - cells], axis=0))
    assert list(res.leave_one_out("x", cluster="t").index) == list(range(6))


@pytest.mark.parametrize("formula", ["y ~ x + only", "y ~ x + only | t", "count ~ x + only"])
def test_an_estimate_that_needs_a_cluster_has_no_standard_error(formula):
    df = panel().assign(only=lambda d: 1.0 * (d.g == 7))
    if formula.startswith("count"):
        res = invreg.glm_test(formula, df, "poisson", cluster="g")
    else:
        res = invreg.ols_test(formula, df, cluster="g")
    assert np.isnan(res.bse["only"]) and res.bse["x"] > 0
    assert list(res.leave_one_out("only").query("coef.isna()").index) == [7]


def test_many_clusters_are_refitted_where_it_matters():
    df = panel(150, 4).assign(few=lambda d: 1.0 * (d.g < 8))
    res = invreg.glm_test("count ~ x + few", df, "poisson", cluster="g")
    table = res.leave_one_out("few")
    for label, error in ((5, 1e-6), (7, 1e-6), (90, 0.05)):
        others = df[df.g != label]
        refit = smf.glm("count ~ x + few", others, family=sm.families.Poisson()).fit()
        change = refit.params["few"] - res.params["few"]
        assert table.change[label] == pytest.approx(change, rel=error)


def test_refusals_name_their_cause():
    df = panel()
    res = invreg.ols_test("y ~ x + I(2 * x) + z1", df)
    for call, message in [
        (res.leave_one_out, "must name a coefficient"),
        (lambda: res.leave_one_out("x"), "no finite estimate"),
        (lambda: res.leave_one_out("z1", cluster="g"), "has no clusters"),
        (lambda: invreg.iv_test("y ~ x | d1 ~ z1", df).leave_one_out("x"), "only a control"),
    ]:
        with pytest.raises(invreg.InvregError, match=message):
            call()


def test_the_plot_names_the_clusters_that_matter_most():
    df = panel().assign(g=lambda d: "$" + d.g.astype(str))
    res = invreg.ols_test("y ~ x", df, cluster="g")
    table, ax = res.leave_one_out(), invreg.plot_leave_one_out(res, n_labels=1)
    assert list(ax.lines[0].get_ydata()) == list(table.coef)
    assert [text.get_text() for text in ax.texts] == ["\\" + table.change.abs().idxmax()]
