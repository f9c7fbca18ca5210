"""With a small arm, a randomization test says that it does not speak to the average effect."""

import warnings

import numpy as np
import pandas as pd
import pytest

import invreg

FAST = {"n_resamples": 199, "rng": 0}


def trial(treated, count=30):
    cluster = np.repeat(np.arange(count), 4)
    y = np.random.default_rng(0).normal(size=len(cluster))
    return pd.DataFrame({"c": cluster, "d": 1 * (cluster < treated), "y": y})


def test_it_names_a_call_that_holds_its_level_for_the_average():
    data = trial(4)
    with pytest.warns(
        invreg.ValidityWarning, match=r"ols_test\(\.\.\., cluster='c', method='auto'\)"
    ):
        invreg.randomization_test("y ~ d", data, "d", cluster="c", **FAST)

    rng = np.random.default_rng(1)
    baselines, effects = rng.normal(size=30), 3 * rng.normal(size=30)
    drawn = rng.random((1000, 30)).argsort(axis=1)[:, data.c]
    outcomes = baselines[drawn] + (effects - effects.mean())[drawn] * data.d.to_numpy()
    outcomes = pd.DataFrame(outcomes.T).add_prefix("y")
    options = {"cluster": "c", "method": "auto", **FAST}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = invreg.ols_test_outcomes("~ d", data.join(outcomes), list(outcomes), "d", **options)
    assert np.mean(found.table.pvalue <= 0.05) < 0.065


def test_it_names_no_call_for_one_treated_cluster():
    with pytest.warns(invreg.ValidityWarning, match="no test of the average"):
        invreg.randomization_test("y ~ d", trial(1), "d", cluster="c", **FAST)


@pytest.mark.parametrize(
    ("treated", "count", "statistic"), [(5, 30, "auto"), (4, 8, "auto"), (4, 30, "coefficient")]
)
def test_it_is_silent_with_a_t_with_equal_arms_and_on_a_chosen_statistic(treated, count, statistic):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        options = {"cluster": "c", "statistic": statistic, **FAST}
        invreg.randomization_test("y ~ d", trial(treated, count), "d", **options)
