"""Designs on which flips of a GLM's scores alone would miss their level."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from invreg import DataWarning, InvregError, ValidityWarning, glm_test

families, links = sm.families, sm.families.links
DRAWS = {"n_resamples": 999, "rng": 1}


def two_groups(events):
    """100 exposed rows, against 76 events in 1,900."""
    y = np.repeat([1, 0, 1, 0], [events, 100 - events, 76, 1824])
    return {"x": np.repeat([1, 0], [100, 1900]), "y": y, "z": np.cos(np.arange(2000))}


def logit_panel(n_groups, size, slope, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    x = rng.normal(size=len(group))
    y = rng.logistic(size=len(x)) < slope * x + rng.normal(size=n_groups)[group] / 2
    return {"g": group, "x": x, "y": 1 * y, "w": rng.uniform(0.9, 1.1, len(x))}


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("events", [0, 1, 2])
@pytest.mark.parametrize("method", ["studentized", "wild", "residual"])
def test_few_events_in_a_group_are_no_more_surprising_than_they_are_rare(events, method):
    res = glm_test("y ~ x", two_groups(events), method=method, **DRAWS)
    chance = stats.hypergeom.cdf(events, 2000, 76 + events, 100)
    assert res.partial_test("x").pvalue == res.pvalues["x"] >= chance
    assert res.partial_test("x", alternative="less").pvalue >= chance / 4


def test_intervals_and_step_downs_keep_to_the_same_bound():
    res = glm_test("y ~ x + z", two_groups(1), **DRAWS)
    high = res.conf_int(terms="x").loc["x", 1]
    inside, beyond = res.pvalue_curve("x", [high, high + 1e-5])
    assert high > 0 and beyond <= 0.05 < inside
    for rule in ("minP", "maxT"):  # two nearly independent tests
        assert res.adjusted_pvalues(["x", "z"], rule)["x"] > 1.5 * res.pvalues["x"] > 0.1


def test_a_joint_test_of_groups_without_events_is_pearsons():
    data = {"g": np.repeat(list("abc"), [900, 50, 50]), "y": 1 * (np.arange(1000) < 27)}
    with pytest.warns(DataWarning, match="Separation"):
        res = glm_test("y ~ g", data, **DRAWS)
    expected = stats.chi2_contingency([[27, 0, 0], [873, 50, 50]]).pvalue
    found = [res.partial_test("g"), res.global_test(), res.test("g[T.b] = 0, g[T.c] = 0")]
    assert [test.pvalue for test in found] == pytest.approx([expected] * 3, abs=0.002)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("size", [1, 3])
def test_clumped_counts_without_an_event_among_the_treated(size):
    """One cluster in ten has all the events, so twenty without any are no surprise."""
    cluster = np.repeat(np.arange(400), size)
    data = {"g": cluster, "x": 1 * (cluster < 20), "y": 6 * (cluster >= 362)}
    res = glm_test("y ~ x", data, "poisson", cluster="g", **DRAWS)
    assert res.pvalues["x"] == pytest.approx(stats.hypergeom.pmf(0, 400, 38, 20), rel=0.2)


@pytest.mark.parametrize(("shape", "weights"), [((100, 11), None), ((60, 4), "w")])
def test_a_biased_fixed_effects_logit_has_no_guarantee(shape, weights):
    res = glm_test("y ~ x | g", logit_panel(*shape, 1), weights=weights, n_resamples=99, rng=0)
    with pytest.warns(ValidityWarning, match="biases the test"):
        assert res.partial_test("x", 1).guarantee == "none"
    with pytest.warns(ValidityWarning, match="interval can miss"):
        assert res.guarantees["x"] == res.test("x = 0").guarantee == "none"
    # With no slope, the rows of a group are alike, and fitting its effect biases nothing.
    assert res.partial_test("x").guarantee == "asymptotic"


@pytest.mark.parametrize(("shape", "family"), [((4, 200), "binomial"), ((100, 4), "poisson")])
def test_large_groups_and_poisson_effects_keep_their_guarantee(shape, family):
    res = glm_test("y ~ x | g", logit_panel(*shape, 1), family, n_resamples=99, rng=0)
    assert res.guarantees["x"] == "asymptotic"


@pytest.mark.slow
def test_the_estimated_bias_is_the_mean_of_the_score():
    fits = [glm_test("y ~ x | g", logit_panel(60, 10, 1, seed))._fit for seed in range(150)]
    models = [fit.nulls_of_columns([0]).at(np.ones(1)) for fit in fits]
    score, bias = np.mean([(m.split.departure[0], m.scores.bias()) for m in models], axis=0)
    assert bias > 0.5 and score == pytest.approx(bias, abs=3 / np.sqrt(150))


def test_a_null_value_that_gives_negative_means_has_no_test():
    rng = np.random.default_rng(1)
    x = rng.standard_normal(200)
    data = {"x": x, "y": rng.gamma(5, 1 / (5 * (1 + 0.1 * x)))}
    res = glm_test("y ~ x", data, families.Gamma(), **DRAWS)
    with pytest.raises(InvregError, match="within the family's range"):
        res.partial_test("Intercept")
    with pytest.warns(ValidityWarning, match="no p-value for zero"):
        table = res.summary_frame()
    wald = sm.GLM(data["y"], sm.add_constant(x), families.Gamma()).fit(cov_type="HC1").conf_int()
    assert table[["ci_lower", "ci_upper"]].to_numpy() == pytest.approx(wald, abs=0.015)
    assert np.isnan(table.pvalue["Intercept"]) and np.isnan(res.adjusted_pvalues()["Intercept"])


def test_an_identity_links_interval_ends_where_its_test_rejects():
    rng = np.random.default_rng(3)
    x = rng.normal(size=240)
    data = {"x": x, "y": 1 * (rng.random(240) < 0.5 + 0.12 * x)}
    res = glm_test("y ~ x", data, families.Binomial(links.Identity()), **DRAWS)
    low, high = res.conf_int(terms="x").iloc[0]
    values = np.linspace(-0.3, 0.5, 17)
    assert np.array_equal(res.pvalue_curve("x", values) > 0.05, (low < values) & (values < high))


def test_an_estimate_on_the_edge_of_the_range_solves_the_bounded_equations():
    data = {"x": np.repeat([0, 1], 40), "y": 1 * (np.arange(80) >= 60)}
    with pytest.warns(DataWarning, match="bounded weights"):
        res = glm_test("y ~ x", data, families.Binomial(links.Identity()), **DRAWS)
    assert res.params.to_numpy() == pytest.approx([0, 0.5], abs=1e-8)


@pytest.mark.filterwarnings("error::invreg.ValidityWarning")
def test_a_small_group_that_is_more_overdispersed_than_the_rest_warns():
    def counts(size, excess):
        return stats.nbinom.ppf((np.arange(size) + 0.5) / size, 1 / excess, 1 / (1 + 3 * excess))

    def fit(exposed, rest):
        data = {"y": np.r_[counts(15, exposed), counts(285, rest)], "d": 1 * (np.arange(300) < 15)}
        return glm_test("y ~ d", data, "poisson", **DRAWS)

    for ask in (lambda r: r.partial_test("d"), lambda r: r.test("d = 1"), lambda r: r.conf_int()):
        with pytest.warns(ValidityWarning, match="more overdispersed than the rest"):
            ask(fit(3, 0.2))
    for alike in (0.2, 3):
        assert fit(alike, alike).partial_test("d").guarantee == "asymptotic"
