"""Sign flips of few treated clusters come with permutations of the treatment."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
OPTIONS = {"cluster": "unit", "n_resamples": 199, "rng": 0}


def panel(treated, units, seed=0):
    """The clusters' changes are skewed, while their levels and their rows are not."""
    rng, (unit, post) = np.random.default_rng(seed), np.divmod(np.arange(2 * units), 2)
    y = (post - 0.5) * rng.lognormal(size=units)[unit] + 3 * rng.normal(size=units)[unit]
    data = pd.DataFrame({"unit": unit, "post": post, "y": y, "arm": 1 * (unit < treated)})
    return data.assign(d=data.arm * data.post, x=rng.normal(size=len(unit)))


def test_either_gives_the_larger_of_the_flips_and_of_brute_force():
    data = panel(4, 12).assign(y=lambda f: np.exp(f.y / 3))
    means = data.groupby("unit").y.mean().to_numpy()

    def t(chosen):
        groups = means[list(chosen)], np.delete(means, list(chosen))
        variance = sum(g.var(ddof=1) / (len(g) - 1) for g in groups)  # HC3
        return abs(groups[0].mean() - groups[1].mean()) / np.sqrt(variance)

    permuted = np.mean([t(c) >= t(range(4)) - 1e-9 for c in combinations(range(12), 4)])
    options = OPTIONS | {"n_resamples": 9999}
    res = invreg.ols_test("y ~ arm", data, invariance="either", **options)
    runner, split = res._fit.hypothesis_for([1])
    assert runner.prepare(split, invreg.core.options.PROJECTION).parts[1].run()[0].pvalue == (
        pytest.approx(permuted)
    )
    flips = invreg.ols_test("y ~ arm", data, **options).pvalues["arm"]
    assert (
        res.pvalues["arm"] == res.partial_test("arm").pvalue == pytest.approx(max(flips, permuted))
    )
    assert "all 495 permutations of the treatment" in res.methods_text()


@pytest.mark.parametrize(("treated", "is_permuted"), [(8, True), (20, False)])
def test_auto_and_did_test_permute_only_a_minority(treated, is_permuted):
    data = panel(treated, 40)
    did = {"treatment": "d", "unit": "unit", "time": "post", "n_resamples": 199, "rng": 0}
    for call, formula, options in [
        (invreg.ols_test, "y ~ d | unit + post", OPTIONS),
        (invreg.did_test, "y ~ d", did),
    ]:
        auto = call(formula, data, method="auto", **options)
        flips = call(formula, data, method="studentized", **options)
        assert ("permutations of the treatment" in auto.methods_text()) == is_permuted
        assert auto.summary_frame().equals(flips.summary_frame()) != is_permuted
        low, high = auto.conf_int().loc["d"]
        for end, step in (low, -1e-6), (high, 1e-6):
            inside, outside = (auto.partial_test("d", value=end + k * step).pvalue for k in (-1, 1))
            assert outside <= 0.05 < inside
        assert pickle.loads(pickle.dumps(auto)).summary_frame().equals(auto.summary_frame())


def test_it_holds_its_level_where_flips_fail_and_the_default_warns():
    data = panel(10, 100)
    outcomes = pd.DataFrame({f"y{k}": panel(10, 100, k).y for k in range(1500)})
    found = {
        method: invreg.ols_test_outcomes(
            "~ d | unit + post", data.join(outcomes), list(outcomes), "d", method=method, **OPTIONS
        )
        for method in ("studentized", "auto")
    }
    rates = {method: np.mean(res.table.pvalue <= 0.05) for method, res in found.items()}
    assert rates["auto"] < 0.06 and rates["studentized"] > 0.08
    assert found["auto"].table.pvalue["y0"] == found["auto"]["y0"].pvalues["d"]
    assert any("errors are skewed" in n for n in found["studentized"]["y0"].partial_test("d").notes)


def test_corrections_over_permuted_tests_are_holms():
    data = panel(8, 40).assign(y=lambda f: f.y + 5 * f.d)
    res = invreg.ols_test("y ~ d + x | unit + post", data, method="auto", **OPTIONS)
    pd.testing.assert_series_equal(*(res.adjusted_pvalues(method=m) for m in ("minP", "holm")))


def test_a_covariate_does_not_single_out_treated_rows_without_events():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(100) < 3), "x": rng.normal(size=100)})
    data.loc[:2, "x"] = 1.4, 1.5, 1.6
    outcomes = pd.DataFrame(1.0 * (rng.random((100, 500)) < 0.2)).add_prefix("y")
    options = {"method": "auto", "n_resamples": 199, "rng": 0}
    res = invreg.ols_test_outcomes("~ d + x", data.join(outcomes), list(outcomes), "d", **options)
    assert np.mean(res.table.pvalue <= 0.05) < 0.05
    for name in list(outcomes)[:5]:
        assert res[name].pvalues["d"] == pytest.approx(res.table.pvalue[name], rel=1e-3)


def test_few_permutations_do_not_keep_a_test_of_pretrends_from_rejecting():
    unit, year = np.divmod(np.arange(70), 7)
    y = np.random.default_rng(0).normal(size=70) + 100 * year * (unit < 2)
    data = pd.DataFrame({"unit": unit, "year": year, "y": y, "d": 1 * ((unit < 2) & (year > 3))})
    res = invreg.did_test("y ~ d", data, "d", unit="unit", time="year", rng=0)
    assert res.pretrend_test().pvalue < 0.05
    assert np.isfinite(res.event_study()[["band_lower", "band_upper"]]).all(axis=None)


@pytest.mark.parametrize(("treated", "sizes", "risk"), [(3, (12, 50), 0.04), (9, (8, 30), 0.03)])
def test_small_treated_clusters_without_events_are_no_surprise(treated, sizes, risk):
    unit = np.repeat(np.arange(36), np.where(np.arange(36) < treated, *sizes))
    events = np.random.default_rng(0).random((len(unit), 600)) < risk
    outcomes = pd.DataFrame(1.0 * events).add_prefix("y")
    data = outcomes.assign(unit=unit, d=1 * (unit < treated))
    res = invreg.ols_test_outcomes("~ d", data, list(outcomes), "d", method="auto", **OPTIONS)
    assert np.mean(res.table.pvalue <= 0.05) < 0.05


def joint(terms, seed=0, **options):
    data = panel(10, 100, seed).assign(other=lambda f: f.post * f.unit.between(10, 19))
    formula = f"y ~ {' + '.join(terms)} | unit + post"
    return invreg.ols_test(formula, data, **OPTIONS, **options).partial_test(terms)


def test_a_joint_test_of_arms_permutes_each():
    auto = joint(["d", "other"], method="auto")
    assert auto.pvalue == joint(["d", "other"], invariance="either").pvalue
    assert any("permut" in note for note in auto.notes)


@pytest.mark.parametrize(
    ("terms", "remedy"), [(["d", "other"], "'either'"), (["x", "d"], "on its own")]
)
def test_a_joint_test_of_skewed_scores_warns_with_a_remedy_that_permutes_clusters(terms, remedy):
    said = [n for seed in range(20) for n in joint(terms, seed).notes if "errors are skewed" in n]
    assert len(said) >= 13 and all(remedy in note for note in said)
