"""``method="block-t"``, against separate regressions and in simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
MODEL = "invest ~ value + capital"
BY_FIRM = {"cluster": "firm", "blocks": "firm", "method": "block-t"}
PANEL = {"cluster": "unit", "method": "block-t", "rng": 0}


def panel(treated, units=15, seed=0):
    rng, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(6 * units), 6)
    d, (x, y, z) = 1.0 * ((unit < treated) & (year > 2)), rng.normal(size=(3, len(unit)))
    columns = {"unit": unit, "year": year, "d": d, "x": x, "z": z, "w": rng.uniform(1, 4, len(d))}
    return pd.DataFrame(columns).assign(y=y + 3 * d + unit + year**2)


def by_firm(grunfeld, formula=MODEL):
    return pd.DataFrame([smf.ols(formula, f).fit().params for _, f in grunfeld.groupby("firm")])


def test_clusters_as_blocks_give_ibragimov_and_muellers_test(grunfeld):
    res = invreg.ols_test(MODEL, grunfeld, **BY_FIRM)
    assert res.blocks("capital").estimates.mean() == pytest.approx(0.1942454, rel=1e-6)
    assert res.pvalues["capital"] == pytest.approx(0.001787798, rel=1e-6)
    assert list(res.conf_int().loc["capital"]) == pytest.approx([0.0915452, 0.2969456], rel=1e-6)
    assert (res.n_resamples, set(res.guarantees)) == (0, {"exact-if-normal"})
    assert "normal given its scale" in " ".join(str(res.summary()).split())


def test_one_sided_tests_and_restrictions_are_t_tests_too(grunfeld):
    res, each = invreg.ols_test(MODEL, grunfeld, **BY_FIRM), by_firm(grunfeld)
    ours = res.partial_test("capital", 0.1, "greater")
    theirs = stats.ttest_1samp(each.capital, 0.1, alternative="greater")
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue))
    ours, theirs = (
        res.test("value = 2 * capital"),
        stats.ttest_1samp(each.value - 2 * each.capital, 0),
    )
    assert ours.pvalue == pytest.approx(theirs.pvalue)
    assert ours.conf_int() == pytest.approx(tuple(theirs.confidence_interval()))


def test_several_coefficients_get_bonferronis_level(grunfeld):
    res, each = invreg.ols_test(MODEL, grunfeld, **BY_FIRM), by_firm(grunfeld)
    least = stats.ttest_1samp(each[["value", "capital"]], [[0.04, 0.3]]).pvalue.min()
    assert res.partial_test(["value", "capital"], [0.04, 0.3]).pvalue == pytest.approx(2 * least)
    assert res.test("value = 0.04, capital = 0.3").pvalue == pytest.approx(2 * least)
    least = min(
        stats.ttest_1samp(each.value - each.capital, 0).pvalue,
        stats.ttest_1samp(each.Intercept, 30).pvalue,
    )
    assert res.test("value = capital, Intercept = 30").pvalue == pytest.approx(2 * least)


def test_each_treated_unit_gets_a_block_with_its_own_effects_and_weights():
    data = panel(3)
    res = invreg.ols_test("y ~ d + x | unit + year", data, weights="w", **PANEL)
    labels, formula = res.blocks("d").labels, "y ~ d + x + C(unit) + C(year)"
    assert labels[data.d > 0].nunique() == labels.nunique() == 3
    each = [smf.wls(formula, b, weights=b.w).fit().params["d"] for _, b in data.groupby(labels)]
    assert list(res.blocks("d").estimates) == pytest.approx(each)
    theirs = stats.ttest_1samp(each, 0).confidence_interval()
    assert list(res.conf_int().loc["d"]) == pytest.approx(list(theirs))
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(again.summary_frame(), res.summary_frame())


def test_unequal_blocks_get_weights_that_leave_the_interval_bounded():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(24), 6)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=144) * 1.12**g, "y": rng.normal(size=144)})
    res = invreg.ols_test(
        "y ~ x | g", data.assign(y=data.y + data.x), cluster="g", method="block-t"
    )
    blocks = res.blocks("x")
    assert blocks.weights.nunique() > 1
    theirs = stats.ttest_1samp(blocks.weights * (blocks.estimates - 0.7), 0)
    assert res.partial_test("x", 0.7).pvalue == pytest.approx(theirs.pvalue)
    ends = res.conf_int(0.001).loc["x"]
    assert res.pvalue_curve("x", ends) == pytest.approx([0.001, 0.001])


def test_two_treated_clusters_hold_the_level_and_have_power():
    rates = invreg.ols_test("y ~ d | unit + year", panel(2), **PANEL).calibration()
    assert rates["size"].max() < 0.05 + 3.5 * np.sqrt(0.05 * 0.95 / 2000)
    assert np.isfinite(rates["detectable"]).all()
    assert rates[["cr2", "hansen"]].notna().all(axis=None)


@pytest.mark.parametrize("instruments", [["z"], ["z", "x"]])
def test_with_instruments_it_inverts_the_reduced_forms(instruments):
    data = panel(0, 5).assign(d=lambda f: 3 * f.z + 2 * f.x + f.w)
    data["y"] += data.d - data.year**2
    terms, options = " + ".join(instruments), PANEL | {"blocks": "unit"}
    res = invreg.iv_test(f"y ~ 1 | d ~ {terms}", data, **options)
    for value in (0.0, *res.conf_int(0.07).loc["d"]):
        parts = data.assign(y=data.y - value * data.d).groupby("unit")
        each = pd.DataFrame([smf.ols(f"y ~ {terms}", part).fit().params for _, part in parts])
        theirs = len(instruments) * stats.ttest_1samp(each[instruments], 0).pvalue.min()
        assert res.partial_test("d", value).pvalue == pytest.approx(theirs)
        assert res.pvalue_curve("d", value) == pytest.approx([0.07 if value else theirs])


def test_many_outcomes_get_their_own_tests():
    data = panel(3)
    with pytest.warns(invreg.PowerWarning, match="has no draws"):
        found = invreg.ols_test_outcomes("~ d | unit + year", data, ["y", "z"], "d", **PANEL)
    own = [invreg.ols_test(f"{y} ~ d | unit + year", data, **PANEL).pvalues["d"] for y in "yz"]
    assert list(found.table["pvalue"]) == pytest.approx(own)


def test_what_it_cannot_do_is_refused_by_name():
    data = panel(1)
    res = invreg.ols_test("y ~ d + x + z | unit + year", data, **PANEL)
    with pytest.warns(invreg.DegenerateTestWarning, match="needs two blocks"):
        assert np.isnan(res.pvalues["d"])
    for call, words in [
        (lambda: res.adjusted_pvalues(["x", "z"]), "has no draws"),
        (lambda: res.partial_test("x", statistic="ridge"), "only statistic"),
        (lambda: res.blocks(["x", "z"]), "name only one"),
        (lambda: invreg.plot_null_distribution(res.partial_test("x")), "no draws to plot"),
        (
            lambda: invreg.ols_test("y ~ x", data, **PANEL | {"cluster": ["unit", "year"]}),
            "Two-way",
        ),
        (lambda: invreg.ols_test("y ~ x", data, invariance="permutation", **PANEL), "symmetric"),
    ]:
        with pytest.raises(invreg.InvregError, match=words):
            call()


@pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
def test_the_summary_names_an_arbitrary_split_and_the_estimate_of_the_interval():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=60), "y": rng.normal(size=60), "g": np.arange(60) % 5}

    def notes(method, **options):
        res = invreg.ols_test("y ~ x", data, method=method, rng=0, **options)
        return res, " ".join(res.summary("x").content.notes)

    assert all("arbitrary" in notes(method)[1] for method in ("block-t", "exact"))
    res, text = notes("block-t", blocks="g")
    assert "arbitrary" not in text
    assert f"with a mean of {res.blocks('x').estimates.mean():.4g}" in text
