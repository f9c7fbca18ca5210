"""What a GLM's formula, family and groups may hold, and what its pickle does."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from invreg import DataWarning, InvregError, glm_test
from tests.models.glm.test_api import FEW, counts

families, links = sm.families, sm.families.links


def assert_same(first, second):
    assert first.params.to_numpy() == pytest.approx(second.params.to_numpy())
    assert first.partial_test("x", 0.1).pvalue == second.partial_test("x", 0.1).pvalue


def test_a_family_that_another_fit_has_used():
    data, family = counts().assign(failures=3), families.Binomial()
    smf.glm("y + failures ~ x", data, family=family).fit()
    assert_same(*(glm_test("b ~ x", data[:50], f, **FEW) for f in (family, "binomial")))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(np.log(t))", {}),
        ("y ~ offset(np.log(t / w)) + x + offset(np.log(w))", {}),
        ("y ~ x + offset(np.log(t / w))", {"exposure": "w"}),
        ("y ~ . + offset(np.log(t / w)) ", {"exposure": "w"}),
    ],
)
def test_an_offset_in_the_formula(formula, options):
    data = counts()[["y", "x", "t", "w"]]
    data.loc[3, "t"] = np.nan
    res = glm_test(formula, data, "poisson", **options, **FEW)
    assert_same(res, glm_test("y ~ x", data, "poisson", exposure="t", **FEW))
    assert res.nobs == 59 and res.design.formula == formula


@pytest.mark.parametrize("outcome", ["y + failures", "cbind(y, failures)", "cbind(y, n - y)"])
def test_successes_and_failures(outcome):
    data = counts().assign(failures=np.arange(60) % 4, n=lambda d: d.y + d.failures)
    used = data[data.n > 0]
    res = glm_test(f"{outcome} ~ x + offset(z / 2)", data, **FEW)
    peer = smf.glm("y + failures ~ x", used, family=families.Binomial(), offset=used.z / 2).fit()
    assert res.params.to_numpy() == pytest.approx(peer.params.to_numpy())
    assert_same(res, glm_test("I(y / n) ~ x", used, weights="n", offset=used.z / 2, **FEW))
    assert res.design.dropped == {"having no trials": 60 - len(used)}


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x - offset(t)", "poisson", "term of its own"),
        ("y ~ x:offset(t)", "poisson", "term of its own"),
        ("y ~ x + offset(np.log(t - t))", "poisson", "infinite"),
        ("cbind(y, b) ~ x", "poisson", "for the binomial family"),
        ("y + b + g ~ x", "binomial", "successes and the failures"),
        ("cbind(y, b - y) ~ x", "binomial", "'b - y' is negative"),
        ("cbind(y, 0 * y) ~ x", "binomial", "nothing to explain"),
        ("b ~ x | b", "binomial", "Every row is dropped"),
    ],
)
def test_formulas_that_are_refused(formula, family, message):
    with pytest.raises(InvregError, match=message):
        glm_test(formula, counts(), family)


def test_groups_without_events_are_dropped_and_counted():
    data = counts().assign(y=lambda d: d.y * (d.g > 0))
    options = {"family": "poisson", "cluster": "g", "exposure": "t", **FEW}
    res = glm_test("y ~ x | g", data, **options)
    assert_same(res, glm_test("y ~ x | g", data[data.g > 0], **options))
    assert "6 for groups without events" in res.summary().as_text()
    assert res.fittedvalues.index.equals(data.index[data.g > 0])
    assert np.array_equal(res.design.kept, data.g > 0)


def test_dropping_one_group_can_empty_another():
    data = counts().assign(period=np.arange(60) // 10)
    data["b"] = (data.g + data.period) % 2
    data.loc[data.g == 0, "b"], data.loc[data.period == 0, "b"] = 1, 0
    data.loc[0, "b"] = 1  # which keeps period 0 until group 0 has gone
    res = glm_test("b ~ x | period + g", data, **FEW)
    assert res.design.dropped == {"groups with only zeros or only ones": 15}


@pytest.mark.parametrize("empty", [0, 4])  # the reference level, and another
def test_a_factors_level_without_events_leaves_the_other_tests_alone(empty):
    data = counts().assign(y=lambda d: (d.y + 1) * (d.g != empty))
    options = {"family": "poisson", "cluster": "g"}  # whose flips are enumerated
    with pytest.warns(DataWarning, match="Separation"):
        res = glm_test("y ~ x + C(g)", data, **options)
    dropped = glm_test("y ~ x | g", data, **options)
    assert res.params["x"] == pytest.approx(dropped.params["x"])
    assert res.partial_test("x").pvalue == pytest.approx(dropped.pvalues["x"], abs=1 / 256)


class OwnLink(links.Log):
    pass


@pytest.mark.parametrize(
    ("outcome", "family", "is_plain"),
    [
        ("b", families.Binomial(links.Probit()), True),
        ("b", families.Binomial(links.CDFLink(stats.logistic)), True),
        ("b", families.Binomial(links.CDFLink(stats.t(5))), False),
        ("y", families.NegativeBinomial(alpha=0.3), True),
        ("size", families.Tweedie(links.Power(0.3), var_power=1.5, eql=True), True),
        ("size", families.Gamma(OwnLink()), False),
    ],
)
def test_a_pickle_holds_the_familys_name_and_parameters(outcome, family, is_plain):
    res = glm_test(f"{outcome} ~ x", counts(), family, **FEW)
    stored = pickle.dumps(res)
    assert (b"statsmodels" not in stored and b"scipy" not in stored) == is_plain
    assert_same(res, pickle.loads(stored))
