"""The advice on collinear splines must cure them. That on event studies is tested with i()."""

import re

import numpy as np
import pytest

import invreg
from invreg.design import collinearity_remedy
from tests.design.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
KNOTS = 4


def advised(terms):
    data = panel().assign(kind=lambda d: np.where(d.g == 0, "a", "b"), unit=lambda d: d.g**2)
    res = invreg.ols_test(f"y ~ {terms}", data)
    return res, collinearity_remedy(res.design, np.flatnonzero(res.params.isna()))


@pytest.mark.parametrize(
    ("spline", "terms"),
    [
        ("cr(x, df=4)", "{} * z"),
        ("cr(x, 4)", "{}"),
        ("cr(x, df=KNOTS)", "C(D) * {}"),
        ("cr(x, knots=[-0.5, 0.5])", "{} * z | g"),
        ("cc(t, df=4)", "{}:D | g + t"),
        ("bs(x, df=5, include_intercept=True)", "z * {}"),
        ("te(cr(x, df=3), cr(z, df=3))", "{}"),
    ],
)
def test_the_advice_gives_the_same_fit_with_every_coefficient(spline, terms):
    res, advice = advised(terms.format(spline))
    cured, _ = advised(terms.format(re.search("Write (.*) in its place.$", advice)[1]))
    assert cured.params.notna().all()
    np.testing.assert_allclose(cured.fittedvalues, res.fittedvalues, atol=1e-9)


def test_a_line_beside_its_spline_is_to_be_left_out():
    assert re.search("Write cr.*leave out 'x'", advised("x + cr(x, df=4)")[1])
    assert (
        advised("0 + x + cr(x, df=4)")[1] == "The spline holds a straight line, so leave out 'x'."
    )


@pytest.mark.parametrize(
    "terms",
    [
        "cr(unit, df=4) | g",
        "bs(unit, 4):D | g",
        "bs(unit, 3, degree=0):D | g",
        "bs(unit, 4):C(D) | g",
        "kind / C(g)",
    ],
)
def test_other_terms_get_neither_advice(terms):
    res, advice = advised(terms)
    assert res.params.isna().any() and advice is None
