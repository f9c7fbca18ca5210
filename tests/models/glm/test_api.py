import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import invreg
from invreg import DataWarning, DegenerateTestWarning, InvregError, glm_test
from tests.models.glm.test_guarantees import logit_panel
from tests.outside_data import outside
from tests.samples import assert_rate

links = sm.families.links
FEW = {"n_resamples": 199, "rng": 0}


def counts(n=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x", "z"])
    data["x"] += data.z / 2
    data["g"], data["w"], data["t"] = (
        np.arange(n) % 10,
        rng.uniform(0.5, 2, n),
        rng.uniform(1, 3, n),
    )
    data["y"] = rng.poisson(data.t * np.exp(0.5 + 0.4 * data.z) * rng.gamma(2, 0.5, n))
    return data.assign(b=1 * (data.y > 2), size=data.y + 0.5)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", sm.families.Poisson()),
        ("b", sm.families.Binomial()),
        ("b", sm.families.Binomial(links.Probit())),
        ("size", sm.families.Gamma(links.Log())),
        ("y", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_flips_the_effective_scores_of_the_null_model(outcome, family):
    data = counts()
    offset, value = 0.1 * data.t, 0.15
    res = glm_test(
        f"{outcome} ~ x + z",
        data,
        family,
        offset=offset,
        weights="w",
        cluster="g",
        method="residual",
    )
    full = smf.glm(
        f"{outcome} ~ x + z", data, family=family, offset=offset, var_weights=data.w
    ).fit(tol=1e-12)
    assert res.params.to_numpy() == pytest.approx(full.params.to_numpy(), rel=1e-4)
    shifted = offset + value * data.x
    null = smf.glm(f"{outcome} ~ z", data, family=family, offset=shifted, var_weights=data.w).fit(
        tol=1e-12
    )
    weights = data.w * family.weights(null.mu)
    scores = smf.wls("x ~ z", data, weights=weights).fit().resid * weights * null.resid_working
    signs = 1 - 2 * (np.arange(1024)[:, None] >> np.arange(10) & 1)
    sums = np.abs(signs @ scores.groupby(data.g).sum().to_numpy())
    test = res.partial_test("x", value)
    assert (test.pvalue, test.guarantee) == (np.mean(sums >= sums[0] * (1 - 1e-9)), "asymptotic")
    assert res.test(f"2 * x = {2 * value}").pvalue == res.pvalue_curve("x", value)[0] == test.pvalue


def test_a_gaussian_family_is_least_squares():
    data = counts()
    res, plain = (
        glm_test("y ~ x + z", data, sm.families.Gaussian(), **FEW),
        invreg.ols_test("y ~ x + z", data, **FEW),
    )
    assert res.summary_frame().to_numpy() == pytest.approx(
        plain.summary_frame().to_numpy(), abs=1e-4
    )
    assert res.test("x + z = 1").pvalue == plain.test("x + z = 1").pvalue


@pytest.mark.peer
@pytest.mark.parametrize(
    ("name", "formula", "family", "term", "cluster", "published"),
    [
        ("birthwt", "low ~ age + lwt + smoke + ht + ui", "binomial", "smoke", None, 0.0652),
        ("epil", "y ~ trt + lbase + lage + V4", "poisson", "lage", "subject", 0.0717),
    ],
)
def test_flipscores_effective_score(name, formula, family, term, cluster, published):
    options = {"method": "residual", "cluster": cluster, "n_resamples": 999_999, "rng": 0}
    pvalue = glm_test(formula, outside(name), family, **options).partial_test(term).pvalue
    assert pvalue == pytest.approx(published, abs=0.003)  # both have Monte Carlo error


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_the_interval_agrees_with_the_test_at_each_end(alternative):
    res = glm_test("y ~ x + z", counts(), "poisson", exposure="t", **FEW)
    low, high = res.conf_int(terms="z", alternative=alternative).iloc[0]
    assert np.isfinite(low) == (alternative == "two-sided")
    for end, outward in [(high, 1), (low, -1)][: 1 + np.isfinite(low)]:
        inside, beyond = (
            res.partial_test("z", b, alternative).pvalue for b in (end, end + 1e-5 * outward)
        )
        assert beyond <= 0.05 < inside


def test_an_interval_that_never_closes_is_unbounded():
    with pytest.warns(invreg.SmallGroupWarning):
        res = glm_test("y ~ x", counts().assign(g=lambda d: d.g % 4), "poisson", cluster="g")
    assert res.confidence_set("x") == [(-np.inf, np.inf)]


def test_separation_stops_only_a_test_whose_null_model_has_it():
    data = counts().assign(b=lambda d: 1 * (d.x > 0))
    with pytest.warns(DataWarning, match="Separation"):
        res = glm_test("b ~ x + z", data, **FEW)
    assert res.params["x"] == np.inf and res.partial_test("x").pvalue == res.global_pvalue == 0.005
    low, high = res.conf_int(terms="x").iloc[0]
    assert low > 0 and high == np.inf
    with pytest.raises(InvregError, match="null model did not converge"):
        res.partial_test("z")
    with pytest.warns(DegenerateTestWarning, match="did not converge"):
        assert np.isnan(res.pvalues["z"])


def test_a_group_without_events_spoils_only_its_own_estimate():
    data = counts().assign(rare=lambda d: 1 * (d.g < 2), y=lambda d: d.y * (d.g > 1))
    with pytest.warns(DataWarning, match="12 of the rows.*for 'rare'"):
        res = glm_test("y ~ z + rare", data, "poisson", **FEW)
    rest = smf.poisson("y ~ z", data[data.g > 1]).fit(disp=0).params
    assert res.params.to_numpy() == pytest.approx([*rest, -np.inf], rel=1e-5)
    low, high = res.conf_int(terms="rare").iloc[0]
    assert low == -np.inf and high < 0
    # At the end, the group's expected count is about the 3.84 of the classical score test.
    expected = np.exp(rest.Intercept + rest.z * data.z + high)[data.rare == 1].sum()
    assert expected == pytest.approx(3.84, rel=0.1)


def test_absorbed_effects_are_dummies():
    data, options = counts(100), {"cluster": "g", **FEW}
    absorbed, dummies = (
        glm_test(f"y ~ x {tail}", data, "poisson", **options) for tail in ("| g", "+ C(g)")
    )
    assert absorbed.summary_frame("x").to_numpy() == pytest.approx(
        dummies.summary_frame("x").to_numpy(), abs=1e-5
    )
    assert absorbed.guarantees["x"] == "asymptotic"


def test_takes_over_statsmodels_fits():
    data = counts()
    data.loc[4, "x"] = np.nan
    data["trials"] = data.y + 3
    probit, binomial = sm.families.Binomial(links.Probit()), sm.families.Binomial()
    pairs = [
        (smf.logit("b ~ x + z", data).fit(disp=0), glm_test("b ~ x + z", data, **FEW)),
        (smf.probit("b ~ x + z", data).fit(disp=0), glm_test("b ~ x + z", data, probit, **FEW)),
        (
            smf.poisson("y ~ x + z", data, exposure=data.t, offset=data.w).fit(disp=0),
            glm_test("y ~ x + z", data, "poisson", exposure="t", offset="w", **FEW),
        ),
        (
            smf.glm("y + I(trials - y) ~ x + z", data, family=binomial).fit(),
            glm_test("I(y / trials) ~ x + z", data, weights="trials", **FEW),
        ),
    ]
    for fitted, own in pairs:
        res = invreg.from_statsmodels(fitted, **FEW)
        assert res.params.to_numpy() == pytest.approx(fitted.params.to_numpy(), rel=1e-4)
        assert res.pvalues.equals(own.pvalues)
    repeated = smf.glm("b ~ x", data, family=binomial, freq_weights=data.trials).fit()
    with pytest.raises(InvregError, match="freq_weights"):
        invreg.from_statsmodels(repeated)


def test_ratios_reach_tables_plots_and_pickles():
    res = glm_test("y ~ z", counts(), "poisson", **FEW)
    ratios, columns = res.exponentiated(), ["coef", "ci_lower", "ci_upper"]
    expected = np.exp(res.summary_frame("z")[columns].to_numpy())
    assert ratios.summary_frame("z")[columns].to_numpy() == pytest.approx(expected)
    assert ratios.pvalue_curve("z", 1)[0] == res.pvalues["z"]
    assert "are rate ratios" in invreg.summary_col([ratios], terms="z").as_text()
    assert invreg.plot_coefficients(ratios).get_xlabel().startswith("Rate ratio")
    assert (
        pickle.loads(pickle.dumps(ratios)).summary("z").as_text() == ratios.summary("z").as_text()
    )


def test_ratios_do_not_repeat_the_warnings_of_the_fit_or_of_its_tests():
    data = counts(60).assign(y=lambda d: 1 * (d.x > 0))
    with pytest.warns(invreg.DataWarning, match="Separation"):
        separated = glm_test("y ~ x", data, **FEW)
    biased = glm_test("y ~ x | g", logit_panel(60, 4, 1), **FEW)
    with pytest.warns(invreg.ValidityWarning, match="interval can miss"):
        biased.conf_int()
    with warnings.catch_warnings():
        warnings.simplefilter("error", invreg.InvregWarning)
        separated.exponentiated()
        biased.exponentiated().conf_int()
    assert biased.params["x"] == pytest.approx(np.log(biased.exponentiated().params["x"]))


@pytest.mark.slow
def test_size_under_overdispersion():
    rejected = [
        glm_test("y ~ x + z", counts(50, seed), "poisson", exposure="t", n_resamples=99, rng=seed)
        .partial_test("x")
        .pvalue
        <= 0.05
        for seed in range(600)
    ]
    assert_rate(rejected, 0.04, 0.06)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "lie from 0 to 1"),
        ("x ~ z", {"family": "poisson"}, "not be negative"),
        ("I(0 * b) ~ x", {}, "nothing to explain"),
        ("b ~ x", {"family": "tobit"}, "`family` must be"),
        ("b ~ x", {"exposure": "t"}, "log link"),
        ("y ~ x", {"family": "poisson", "exposure": "z"}, "must be positive"),
        ("b ~ x", {"method": "exact"}, "no guarantee for a GLM"),
        ("b ~ x", {"invariance": "permutation"}, "not exchangeable"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(InvregError, match=message):
        glm_test(formula, counts(), **options)
