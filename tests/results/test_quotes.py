"""The default's notes quote what the same question gets from ``method="auto"``."""

import numpy as np
import pandas as pd
import pytest

import invreg

pytestmark = pytest.mark.filterwarnings("ignore")
OPTIONS = {"cluster": "unit", "rng": 1, "n_resamples": 999}


@pytest.fixture(scope="module")
def trial():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(20), 20)
    arm, x = np.array(list("bbbccc" + 14 * "a"))[unit], rng.normal(size=len(unit))
    data = pd.DataFrame({"unit": unit, "arm": arm, "x": x, "d": 1 * (arm == "b")})
    data["y"] = 1.5 * data.d + x + rng.normal(size=len(unit)) + rng.normal(size=20)[unit] / 3
    return data.assign(event=1 * (data.y > 0.5), other=rng.normal(size=len(unit)))


def both(call, *args, **options):
    return call(*args, **OPTIONS, **options), call(*args, method="auto", **OPTIONS, **options)


def printed(table):
    return " ".join(str(table).split())


def interval(low, high):
    return f"interval of [{low:.3g}, {high:.3g}]"


@pytest.mark.parametrize("adjust", ["auto", "bonferroni"])
@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (invreg.ols_test, "y ~ arm + x", {}),
        (invreg.glm_test, "event ~ arm", {"family": "binomial"}),
    ],
)
def test_pairs_quote_the_corrected_answer(trial, call, formula, options, adjust):
    default, auto = both(call, formula, trial, **options)
    text = printed(default.pairwise("arm", adjust=adjust).summary(0.04))
    table = auto.pairwise("arm", adjust=adjust).summary_frame(0.04)
    for name, row in table.iloc[:2].iterrows():
        pvalues = f"p = {row.pvalue:.3g} ({row.pvalue_adjusted:.3g} after correction)"
        ends = interval(row.ci_lower, row.ci_upper)
        assert f"For {name}, method='auto' gives {pvalues}, with a 96% simultaneous {ends}" in text


def test_margins_and_ratios_quote_their_intervals(trial):
    default, auto = both(invreg.ols_test, "y ~ d * x", trial)
    row = auto.margins("d").summary_frame().iloc[0]
    quote = f"p = {row.pvalue:.3g}, with a 95% confidence {interval(row.ci_lower, row.ci_upper)}"
    assert quote in printed(default.margins("d"))
    assert interval(*auto.ratio("d", "x").conf_int()) in printed(default.ratio("d", "x"))


def test_a_prediction_is_quoted_as_a_mean(trial):
    default, auto = both(invreg.glm_test, "event ~ arm", trial, family="binomial")
    text, row = printed(default.get_prediction({"arm": ["c"]})), {"arm": ["c"]}
    assert f"gives a 95% confidence {interval(*auto.get_prediction(row).conf_int()[0])}." in text


def test_outcomes_quote_their_own_fits(trial):
    trial = trial.assign(other=trial.other.mask(trial.index % 7 == 0))
    default, auto = both(invreg.ols_test_outcomes, "~ d + x", trial, ["y", "other"], "d")
    for name in default:
        quote = f"For {name} alone, method='auto' gives p = {auto.table.pvalue[name]:.3g}"
        ends = interval(*auto[name].conf_int().loc["d"])
        assert printed(default.summary()).count(f"{quote}, with a 95% confidence {ends}") == 1
    assert "gives p" not in printed(auto.summary())


def test_many_outcomes_quote_the_few_smallest_pvalues(trial):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(trial), 30))).add_prefix("z")
    res = invreg.ols_test_outcomes("~ d", trial.join(noise), list(noise), "d", **OPTIONS)
    text = printed(res.summary())
    assert text.count("gives p") == 6 and f"For {res.table.pvalue.idxmin()} alone" in text


def test_a_table_cuts_no_quote_short(trial):
    data = trial.assign(arm=trial.unit.clip(upper=12) // 2)
    formula = "y ~ C(arm, Treatment(6))"
    default, auto = both(invreg.ols_test, formula, data)
    text = printed(default.summary())
    assert all(interval(*ends) in text for ends in auto.conf_int().to_numpy()[1:])
