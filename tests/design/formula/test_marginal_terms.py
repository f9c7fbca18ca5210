import numpy as np
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf

from invreg.design import design_from_formula
from invreg.models.statsmodels_fit import design_from_statsmodels
from tests.samples import sample


def frame(order=(0, 1, 2)):
    data = sample(120)
    letters = np.array(list("abc"))[list(order)]
    return data.assign(a=letters[data.index % 3], b=letters[data.index // 3 % 3])


@pytest.mark.parametrize(
    "right", ["a * b + x1", "0 + a + b", "a + a:b", "a * x1 + x2", "a:b", "x1 + x1:a + x1:a:b"]
)
def test_recoded_columns_need_the_marginal_terms_and_no_others(right):
    design = design_from_formula(f"y ~ {right}", frame())
    recoded = design_from_formula(f"y ~ {right}", frame((2, 0, 1)))
    assert set(design.recodings) == {t for t in design.terms if {"a", "b"} & set(t.split(":"))}
    for term, marginal in design.recodings.items():
        mix = np.linalg.lstsq(design.X, recoded.X[:, recoded.terms[term]], rcond=None)[0]
        needed = {name for name, js in design.terms.items() if np.abs(mix[list(js)]).max() > 1e-8}
        assert needed - {term} == set(marginal)


def test_an_absorbed_intercept_is_not_listed():
    design = design_from_formula("y ~ a * b", frame(), absorb="g")
    assert design.recodings == {"a": (), "b": (), "a:b": ("a", "b")}


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_statsmodels_fits_have_them_too(engine, monkeypatch):
    if engine == "formulaic":
        pytest.importorskip("formulaic")
        if not hasattr(statsmodels.formula, "options"):
            pytest.skip("this statsmodels has only patsy")
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    design = design_from_statsmodels(smf.ols("y ~ a * x1", frame()).fit())
    assert design.recodings == {"a": ("Intercept",), "a:x1": ("x1",)}
