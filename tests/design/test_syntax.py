import numpy as np
import pytest

import invreg
from invreg.design import FormulaParts, split_formula
from tests.design.panels import design_of, panel


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("y ~ I((a | b)) + Q('c|d')", ("y ~ I((a | b)) + Q('c|d')",)),
        ("y ~ x | a + b^c", ("y ~ x", "a + b^c")),
        ("y ~ x | 0", ("y ~ x",)),
        ("y ~ x | d ~ z", ("y ~ x", None, "d", "z")),
        ("y ~ 1 | a | d + e ~ z + I(~w)", ("y ~ 1", "a", "d + e", "z + I(~w)")),
        ("y ~ x | a | (d ~ z)", ("y ~ x", "a", "d", "z")),
        ("y ~ 1 + [d ~ z] + x", ("y ~ 1 + x", None, "d", "z")),
        ("y ~ [d ~ z]", ("y ~ 1", None, "d", "z")),
        ("y ~ I(x - x[~m].mean())", ("y ~ I(x - x[~m].mean())",)),
    ],
)
def test_splitting(formula, parts):
    assert split_formula(formula) == FormulaParts(*parts)


def test_effects_after_the_bar_equal_dummies():
    d = panel().assign(region=lambda d: d.g % 3)
    res = invreg.ols_test("y ~ x | g + region^t", d, rng=0)
    dummies = np.c_[d.x, np.eye(12)[d.g], np.eye(24)[d.region * 8 + d.t]]
    assert res.params["x"] == pytest.approx(np.linalg.lstsq(dummies, d.y, rcond=None)[0][0])
    assert [(e.name, e.n_levels) for e in res.design.absorbed] == [("g", 12), ("region^t", 24)]


def test_the_bar_and_absorb_add_up_and_stay_out_of_the_dot():
    design = design_of("y ~ . | g", panel()[["y", "x", "g", "t"]], absorb=["g", "t"])
    assert (design.names, [e.name for e in design.absorbed]) == (("x",), ["g", "t"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t | x ~ z", "invreg.iv_test"),
        ("y ~ t | g | x ~ z", "invreg.iv_test"),
        ("y ~ 1 + t + [x ~ z]", "invreg.iv_test"),
        ("y ~ x |", "nothing after"),
        ("y ~ x | g | t", "`cluster=`"),
        ("y ~ x | gg", "Did you mean 'g'"),
        ("y ~ x | g[t]^t", "Slopes go last"),
        ("y ~ x | g*t", r"'a \+ b' for two"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.ols_test(formula, panel())
