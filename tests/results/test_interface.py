"""Every model answers every method with least squares' columns, or says why it cannot."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.models.iv.calibration import FirstStage

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
DRAWS = {"n_resamples": 99, "rng": 1}


def data():
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(96), 4)
    frame = pd.DataFrame(rng.normal(size=(96, 4)), columns=["x", "c1", "c2", "y"])
    frame = frame.assign(unit=unit, time=time, d=1 * (rng.permutation(96) < 48))
    return frame.assign(z=frame.d + 0.3 * rng.normal(size=96), count=rng.poisson(3, 96))


def staggered():
    frame = data()
    return frame.assign(d=1 * (frame.time >= np.where(frame.unit < 12, 2 + frame.unit % 2, 9)))


MODELS = {
    "ols": lambda: invreg.ols_test("y ~ d + x", data(), **DRAWS),
    "either": lambda: invreg.ols_test("y ~ d + x", data(), invariance="either", **DRAWS),
    "two-way": lambda: invreg.ols_test("y ~ d + x", data(), cluster=["unit", "time"], **DRAWS),
    "randomization": lambda: invreg.randomization_test("y ~ d + x", data(), "d", **DRAWS),
    "lin": lambda: invreg.randomization_test("y ~ d + x", data(), "d", adjust="lin", **DRAWS),
    "selection": lambda: invreg.double_selection_test(
        "y ~ d + x", data(), "d", ["c1", "c2"], **DRAWS
    ),
    "did": lambda: invreg.did_test(
        "y ~ d + x", staggered(), "d", unit="unit", time="time", **DRAWS
    ),
    "iv": lambda: invreg.iv_test("y ~ x | d ~ z", data(), **DRAWS),
    "glm": lambda: invreg.glm_test("count ~ d + x", data(), "poisson", **DRAWS),
    "block-t": lambda: invreg.ols_test("y ~ d + x", data(), method="block-t", blocks="time"),
}
# A method that is not listed here for a model must answer.
REFUSED = {"iv": {"one-sided"}, "block-t": {"adjusted_pvalues"}}
METHODS = {
    "test": lambda res: res.test("d = 0").pvalue,
    "partial_test": lambda res: res.partial_test("d", 0, "two-sided", "projection").pvalue,
    "one-sided": lambda res: res.partial_test("d", alternative="less").pvalue,
    "global_test": lambda res: res.global_test().pvalue,
    "anova": lambda res: res.anova().loc[["d"]],
    "conf_int": lambda res: res.conf_int(0.1, "d", simultaneous=True),
    "pvalue_curve": lambda res: res.pvalue_curve("d", [0.0])[0],
    "adjusted_pvalues": lambda res: res.adjusted_pvalues("d", "minP").to_frame(),
    "calibration": lambda res: res.calibration("d", 0.2, replications=10).droplevel(1)[:1],
    "diagnostics": lambda res: res.diagnostics("d").to_series().to_frame(),
    "summary_frame": lambda res: res.summary_frame("d"),
}

QUESTIONS = {
    "predict": lambda res: np.allclose(res.predict(data()[:2]), res.fittedvalues[:2]),
    "get_prediction": lambda res: res.get_prediction(data()[:2]).summary_frame().shape == (2, 4),
    "margins": lambda res: res.margins("d").pvalues.item() == pytest.approx(res.pvalues["d"]),
    "anova": lambda res: res.anova(typ=2).pvalue["d"] == pytest.approx(res.pvalues["d"]),
    "methods_text": lambda res: "P-values come from" in res.methods_text(),
}
# The questions that each model refuses, with its reason. It must answer all the others.
SOME_TESTED = {"get_prediction": "tests only some of them"}
UNANSWERED = {
    "ols": {},
    "either": {},
    "two-way": {},
    "randomization": SOME_TESTED,
    "lin": SOME_TESTED | {"predict": "cannot build them again", "anova": "cannot be tested"},
    "selection": SOME_TESTED,
    "did": dict.fromkeys(["predict", "get_prediction", "margins"], "averages of effects"),
    "iv": SOME_TESTED,
    "glm": {},
    "block-t": {},
}


@cache
def fitted(model):
    return MODELS[model]()


@cache
def answer(model, method):
    return METHODS[method](fitted(model))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_answers_every_method(model, method):
    if method in REFUSED.get(model, ()):
        with pytest.raises(invreg.InvregError):
            answer(model, method)
    elif isinstance(expected := answer("ols", method), pd.DataFrame):
        found = answer(model, method)
        assert found.columns.equals(expected.columns) and found.index.equals(expected.index)
    elif method in ("test", "partial_test", "pvalue_curve"):
        assert answer(model, method) == pytest.approx(fitted(model).pvalues["d"])
    else:
        assert 0 < answer(model, method) <= 1


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_answers_the_questions_after_a_fit_or_says_why_not(model, question):
    res, is_answered = fitted(model), QUESTIONS[question]
    if reason := UNANSWERED[model].get(question):
        with pytest.raises(invreg.InvregError, match=reason):
            is_answered(res)
    else:
        assert is_answered(res)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_goes_into_tables_plots_and_pickles(model):
    res = fitted(model)
    stored = pickle.loads(pickle.dumps(res))
    assert type(stored) is type(res) and isinstance(res, invreg.Results)
    for table in lambda r: r.summary(), lambda r: invreg.summary_col([fitted("ols"), r]):
        for form in "as_text", "as_latex", "as_html", "as_csv":
            assert getattr(table(stored), form)() == getattr(table(res), form)()
    labels = invreg.plot_coefficients(res, terms="d").get_yticklabels()
    assert [label.get_text() for label in labels] == ["d"]
    plt.close("all")


def test_an_iv_restriction_has_the_scaled_interval():
    res = fitted("iv")
    found = res.test("2 * d = 1")
    assert found.pvalue == res.partial_test("d", 0.5).pvalue
    assert found.conf_int() == pytest.approx(2 * res.conf_int().iloc[0].to_numpy())
    with pytest.raises(invreg.InvregError, match="of no control"):
        res.test("d = x")


@pytest.mark.peer
def test_the_usual_iv_tests_in_calibration_are_linearmodels():
    from linearmodels import IV2SLS

    frame, fit = data(), fitted("iv")._fit
    instruments = fit.regression.basis @ fit.hypothesis_for([2])[1].tested
    stage = FirstStage(fit.regression, instruments, frame.d.to_numpy(float), frame.y.to_numpy(), [])
    model = IV2SLS.from_formula("y ~ 1 + x + [d ~ z]", frame)
    expected = [model.fit(cov_type=k, debiased=True).pvalues.d for k in ("unadjusted", "robust")]
    found = stage.usual_pvalues(frame.y.to_numpy()[None], frame.d.to_numpy(float)[None])
    assert np.ravel(found) == pytest.approx(expected)


def test_iv_calibration_keeps_the_users_weak_first_stage():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(100, 9)), columns=["y", *(f"z{k}" for k in range(8))])
    frame["d"] = frame.y + 0.3 * rng.normal(size=100)
    res = invreg.iv_test(f"y ~ 1 | d ~ {' + '.join(frame.columns[1:9])}", frame, **DRAWS)
    rates = res._estimator.simulations(1, 0.05, 300, 0)["equal variances"]()
    assert rates["size"] < 0.09 and rates["classical"] > 0.3


def test_a_factors_dummies_count_as_its_fixed_effects():
    import statsmodels.formula.api as smf

    models = [smf.ols("y ~ d + C(time)", data()).fit(), fitted("ols")]
    models += [invreg.ols_test(f, data(), **DRAWS) for f in ("y ~ d | time", "y ~ d + time")]
    lines = invreg.summary_col(models, terms="d").as_text().splitlines()
    row = next(line for line in lines if line.startswith("Fixed effects: time"))
    assert row.split()[-4:] == ["Yes", "No", "Yes", "No"]
