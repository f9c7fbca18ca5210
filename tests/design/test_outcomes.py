import numpy as np
import pytest

import invreg
from invreg.design import capture_environment, read_outcomes
from tests.design.panels import panel


@pytest.mark.parametrize(
    ("formula", "lost", "recoded"),
    [
        ("~ arm + x", "a", {"Intercept", "arm[T.c]"}),
        ("~ arm + x | t", "a", {"arm[T.c]"}),
        ("~ arm * x", "a", {"Intercept", "arm[T.c]", "x", "arm[T.c]:x"}),
        ("~ C(arm, Sum) + x", "b", {"Intercept", "C(arm, Sum)[S.a]"}),
        ("~ arm * x", "b", set()),
        ("~ C(arm, Treatment('b')) + x", "a", set()),
    ],
)
def test_coefficients_that_change_their_meaning_with_a_lost_level(formula, lost, recoded):
    d = panel().assign(arm=np.tile(list("abc"), 32))
    d["y2"] = d.y.where(d.arm != lost)
    _, _, groups = read_outcomes(
        formula, d, ["y", "y2"], missing="drop", env=capture_environment(0)
    )
    assert [set(group.recoded) for group in groups] == [set(), recoded]


@pytest.mark.filterwarnings("ignore::invreg.DegenerateTestWarning")
def test_an_outcome_that_the_reference_lacks_gets_no_other_contrast():
    d = panel().assign(arm=np.tile(list("abc"), 32))
    d["y2"] = d.y.where(d.arm != "a")
    with pytest.warns(invreg.DataWarning, match="reference level has no rows with 'y2'"):
        res = invreg.ols_test_outcomes("~ arm", d, ["y", "y2"], "arm[T.c]", n_resamples=99)
    assert res.table[["coef", "pvalue"]].isna().to_numpy().tolist() == [[False] * 2, [True] * 2]
    with pytest.warns(invreg.DataWarning, match="compares other levels"):
        assert res["y2"].nobs == 64
