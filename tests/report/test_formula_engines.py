"""A statsmodels fit goes into `summary_col` alike whether patsy or formulaic read its formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import invreg
from invreg import summary_col
from tests.samples import sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
QUICK = {"rng": 1, "n_resamples": 99}


def data():
    frame = sample(120, 4)
    return frame.assign(
        a=frame.g.map(dict(enumerate("pqrs"))),
        heavy=frame.w > 1.5,
        band=pd.cut(frame.w, [0, 1, 2, 3]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.g, "D"),
        **{"my x": frame.x2},
    )


def by_formulaic(formula):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("statsmodels has only patsy before 0.15")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
        return smf.ols(formula, data()).fit()


def estimates(models, **options):
    return summary_col(models, **options).frame.xs("coef", level=1)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(a)", ["C(a)[T.q]", "C(a)[T.r]", "C(a)[T.s]"]),
        ("g", ["x1:C(g)[T.1]", "x1:C(g)[T.2]", "x1:C(g)[T.3]"]),
        (["heavy", "Intercept"], ["heavy", "Intercept"]),
        ("x2", ["bs(x2, df=3)[1]", "bs(x2, df=3)[2]", "bs(x2, df=3)[3]"]),
    ],
)
def test_a_formulaic_fit_has_its_terms_under_its_own_names(terms, names):
    fitted = by_formulaic("y ~ C(a) + x1 + x1:C(g) + heavy + bs(x2, df=3)")
    assert estimates(fitted, terms=terms)["(1)"].to_dict() == fitted.params[names].to_dict()


@pytest.mark.parametrize(
    "term",
    [
        *("C(a)", "a", "heavy", "I(x2 > 1)", "band", "C(day)", 'Q("my x")', "I(x2 / 1e3)"),
        *('C(a, Treatment("q"))', "C(a, Sum)", "C(a, Helmert)", "C(a, Diff)", "C(a, Poly)"),
        "bs(x2, df=4)",
    ],
)
def test_each_row_holds_the_same_estimate_from_both_engines_and_invreg(term):
    formula = f"y ~ {term} * x1"
    ours = invreg.ols_test(formula, data(), **QUICK)
    models = [by_formulaic(f"y ~ x1 * {term}"), smf.ols(formula, data()).fit(), ours]
    for options in ({}, {"labels": True}, {"terms": term}, {"terms": list(ours.params.index)}):
        table = estimates(models, **options)
        assert np.allclose(table, table[["(3)"]])  # which a blank cell fails too
    assert len(estimates(models)) == len(ours.params)


def test_a_stored_formulaic_fit_keeps_its_terms(monkeypatch):
    fitted = by_formulaic("y ~ C(a) + x1")
    # statsmodels reads the formula again as it loads a fit.
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert len(estimates(pickle.loads(pickle.dumps(fitted)), terms="C(a)")) == 3


def test_the_dummies_of_a_formulaic_fit_count_as_fixed_effects():
    models = [by_formulaic("y ~ x1 + C(a)"), invreg.ols_test("y ~ x1 | a", data(), **QUICK)]
    assert "Fixed effects: a & Yes & Yes" in summary_col(models, terms="x1").as_latex()


@pytest.mark.filterwarnings("ignore")
def test_terms_are_found_after_the_parameters_that_a_model_puts_first():
    counts = data().assign(y=np.random.default_rng(0).poisson(2, 120) * data().heavy)
    fitted = sm.ZeroInflatedPoisson.from_formula("y ~ C(a)", counts).fit(disp=0)
    assert list(estimates(fitted, terms="C(a)").index) == ["C(a)[T.q]", "C(a)[T.r]", "C(a)[T.s]"]
