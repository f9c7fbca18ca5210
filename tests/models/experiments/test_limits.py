"""Designs on which a randomization test promises less than it seems to."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from invreg import ValidityWarning, ols_test, randomization_test

pytestmark = pytest.mark.filterwarnings("error::invreg.ValidityWarning")
DRAWS = {"n_resamples": 99, "rng": 1}


def panel(policy, units=24, periods=8):
    rng = np.random.default_rng(0)
    u, t = np.divmod(np.arange(units * periods), periods)
    data = {"u": u, "t": t, "post": 1 * (t >= 4), "y": rng.normal(size=len(u))}
    return pd.DataFrame(data | {"d": 1 * policy(u, t, rng)}).sample(frac=1, random_state=0)


POLICIES = {
    "at once": lambda u, t, _: (u < 12) & (t >= 4),
    "stepped wedge": lambda u, t, _: t > u % 7,
    "few units": lambda u, t, _: (u < 1) & (t >= 3),
    "on and off": lambda u, t, _: (u < 12) & ((t + u) % 4 < 2),
}


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("formula", ["y ~ d | u + t", "y ~ d + C(t) + C(u, Sum)", "y ~ d + t | u"])
def test_a_policy_of_whole_units_is_not_taken_for_a_lottery_among_rows(formula, policy):
    data = panel(POLICIES[policy])
    with pytest.warns(ValidityWarning, match="pass `cluster='u', time='t'`"):
        res = randomization_test(formula, data, "d", **DRAWS)
    assert res.guarantee == pickle.loads(pickle.dumps(res)).guarantees["d"] == "none"
    mended = randomization_test(
        formula, data, "d", cluster="u", time="t", statistic="coefficient", **DRAWS
    )
    assert mended.guarantee == "exact"


def test_a_result_stored_by_0_3_with_that_warning_still_has_no_guarantee():
    with pytest.warns(ValidityWarning):
        res = randomization_test("y ~ d | u + t", panel(POLICIES["at once"]), "d", **DRAWS)

    def loaded(topic):
        """Load the result with its one note as 0.3.0 stored it: in words, without a code."""
        stored = res.__getstate__()
        (note,) = stored["state"]["estimator"]["state"]["settings"]["state"]["remarks"]
        note["state"] = {
            "topic": topic,
            "text": "Words.",
            "terms": (),
            "warning": "ValidityWarning",
        }
        result = object.__new__(type(res))
        result.__setstate__(stored)
        return result

    old = loaded("assigned to larger units")
    assert old._estimator.settings.remarks[0].code == "stored" and old.notes == ("Words.",)
    for result in (old, pickle.loads(pickle.dumps(old))):
        assert result.guarantee == result.guarantees["d"] == "none"
        assert result.partial_test("d", 1).guarantee == "none"
    assert loaded("lagged outcome").guarantee == "exact"


def test_the_remedy_suits_the_panel():
    data = panel(POLICIES["at once"])
    with pytest.warns(ValidityWarning, match="12 of the 24 values of u.*periods as `time`"):
        randomization_test("y ~ d | u", data, "d", **DRAWS)
    with pytest.warns(ValidityWarning, match="ols_test` with `cluster='u'`"):
        randomization_test("y ~ d | u + t", data[5:], "d", **DRAWS)
    with pytest.warns(ValidityWarning, match="leave `strata` out"):
        randomization_test("y ~ d | u + t", data, "d", strata="u", **DRAWS)


@pytest.mark.parametrize(
    "lottery",
    [
        lambda u, t, rng: rng.random(len(u)) < 0.5,
        lambda u, t, rng: rng.random(len(u)) < 0.03,
        lambda u, t, rng: rng.random(len(u)) < 0.3 + 0.4 * (u % 2),
        lambda u, t, rng: (u < 12) & (t == 7),  # which is re-assigned within that period
    ],
)
def test_lotteries_among_rows_keep_their_guarantee(lottery):
    assert randomization_test("y ~ d | u + t", panel(lottery), "d", **DRAWS).guarantee == "exact"


def trial(skewed):
    """Each arm has the same 100 quantiles of x, and errors that alternate in sign."""
    place, d = np.divmod(np.arange(200), 2)
    x = (stats.lognorm(1) if skewed else stats.norm).ppf((place + 0.5) / 100)
    return {"d": d, "x": x, "y": x + (-1) ** place * (1 + 2 * d * abs(x))}


def test_an_interaction_that_rests_on_few_noisy_rows_warns():
    res = randomization_test("y ~ d * x", trial(skewed=True), "d", **DRAWS)
    assert res.guarantee == "exact"
    with pytest.warns(ValidityWarning, match="Few rows or clusters carry.*method='exact'"):
        res.partial_test("d:x")
    remedy = ols_test("y ~ d * x", trial(skewed=True), method="exact", **DRAWS)
    assert remedy.partial_test("d:x").guarantee == "exact"
    ordinary = randomization_test("y ~ d * x", trial(skewed=False), "d", **DRAWS)
    assert ordinary.partial_test("d:x").guarantee == "asymptotic"


def test_lins_average_is_said_to_be_the_samples():
    res = randomization_test("y ~ d + x", trial(skewed=False), "d", adjust="lin", **DRAWS)
    for text in (" ".join(res.notes), " ".join(res.methods_text().split())):
        assert "average effect in this sample" in text
        assert "sample means" in text
