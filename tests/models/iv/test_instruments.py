"""Several instruments: their strength, their agreement, and the test that "auto" takes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg

FAST = {"n_resamples": 199, "rng": 0}
FORMULA = "y ~ x | d ~ z1 + z2"


def sample(f, seed=0, gap=0.0, n=600):
    """The first stage has about this F. The instruments identify effects of +`gap` and -`gap`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z1", "z2", "e", "v"])
    slope = np.sqrt(f / n)
    data["d"] = slope * (data.z1 + data.z2) + 0.8 * data.e + 0.6 * data.v
    data["y"] = gap * slope * (data.z1 - data.z2) + data.x + data.e
    return data.assign(g=np.arange(n) % 40, w=rng.uniform(1, 3, n))


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"cluster": "g", "weights": "w"}])
def test_the_robust_f_and_hansens_j_agree_with_other_packages(options):
    gmm, data = pytest.importorskip("linearmodels.iv").IVGMM, sample(30, gap=0.2)
    res, weights = (
        invreg.iv_test(FORMULA, data, **options, **FAST),
        data.get(options.get("weights")),
    )
    first = smf.wls("d ~ x + z1 + z2", data, weights=1.0 if weights is None else weights)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.g}} if options else {"cov_type": "HC1"}
    )
    assert res.robust_f["d"] == pytest.approx(first.fit(**robust).f_test("z1 = 0, z2 = 0").fvalue)
    kind = {"weight_type": "clustered", "clusters": data.g} if options else {}
    peer = gmm.from_formula("y ~ 1 + x + [d ~ z1 + z2]", data, weights=weights, **kind).fit().j_stat
    assert res.overidentification.tolist() == pytest.approx([peer.stat, 1, peer.pval])
    assert "Hansen's J" in str(res.summary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("f", "forms"), [(0.1, ["all"]), (10, ["all", "fit"]), (100, ["fit"])])
def test_auto_takes_the_fitted_instrument_as_far_as_it_is_strong(f, forms):
    data = sample(f, gap=0.3)
    data["fit"] = smf.ols("d ~ x + z1 + z2", data).fit().fittedvalues
    formulas = {"all": FORMULA, "fit": "y ~ x | d ~ fit"}
    parts = [invreg.iv_test(formulas[form], data, **FAST) for form in forms]
    auto = invreg.iv_test(FORMULA, data, method="auto", **FAST)
    for res in auto, pickle.loads(pickle.dumps(auto)):
        for value in (0.0, 0.3):
            expected = max(part.partial_test("d", value=value).pvalue for part in parts)
            assert res.partial_test("d", value=value).pvalue == expected
        ends = np.array([part.conf_int().loc["d"] for part in parts])
        assert res.conf_int().loc["d"].tolist() == pytest.approx([ends.min(), ends.max()])
    assert ("fitted values" in auto.methods_text()) == ("fit" in forms)


def test_the_default_warns_of_effects_that_differ_and_quotes_auto():
    data = sample(100, gap=0.5)
    with pytest.warns(invreg.ValidityWarning, match="identify different effects") as caught:
        invreg.iv_test(FORMULA, data, **FAST).partial_test("d")
    pvalue = invreg.iv_test(FORMULA, data, method="auto", **FAST).pvalues["d"]
    assert pvalue > 0.05 and f"gives p = {pvalue:.3g}" in str(caught[0].message)


def test_weak_instruments_of_one_effect_raise_few_alarms():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tests = [
            invreg.iv_test(FORMULA, sample(2, seed), **FAST).partial_test("d")
            for seed in range(150)
        ]
    assert np.mean([any("different effects" in n for n in test.notes) for test in tests]) <= 0.05


@pytest.mark.filterwarnings("ignore")
def test_instruments_within_single_clusters_are_never_strong():
    data = sample(1).assign(d=lambda f: f.d + np.sin(f.g))
    res = invreg.iv_test("y ~ 1 | d ~ C(g)", data, cluster="g", method="auto", **FAST)
    assert "fitted values" not in str(res.summary()) and np.isnan(res.robust_f["d"])
    assert not res.pvalues["d"] <= 0.05


def test_an_offer_in_each_of_many_sites_is_not_a_treatment_of_one():
    data = sample(100).assign(g=lambda f: f.g % 10)
    offers = pd.get_dummies(data.g, prefix="o").mul(data.z1, axis=0)
    formula = f"y ~ 1 | g | d ~ {' + '.join(offers)}"
    assert "varies within" not in str(invreg.iv_test(formula, data.join(offers), **FAST).summary())


@pytest.mark.parametrize(("f", "gap"), [(2000, 0.0), (2000, 0.15), (100, 1.5)])
def test_auto_warns_if_the_first_stage_cannot_fix_the_weights_of_differing_effects(f, gap):
    data = sample(f, gap=gap)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        test = invreg.iv_test(FORMULA, data, method="auto", **FAST).partial_test("d")
        default = invreg.iv_test(FORMULA, data, **FAST).partial_test("d")
    assert any("too noisy to fix their weights" in note for note in test.notes) == (gap > 1)
    assert any("allows their effects" in note for note in default.notes) == (0 < gap < 1)
