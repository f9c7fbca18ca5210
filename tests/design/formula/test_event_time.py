import numpy as np
import pandas as pd
import pytest

import invreg
from invreg import DataWarning, InvregError
from invreg.design import collinearity_remedy
from tests.design.panels import design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


@pytest.mark.parametrize("store", [float, "Int64", "category", str])
def test_periods_are_in_numeric_order_however_they_are_stored(store):
    d = panel().assign(p=lambda d: 3 * d.t - 10)
    design = design_of("y ~ x + i(p, ref=-1)", d.astype({"p": store}))
    periods = (-10, -7, -4, 2, 5, 8, 11)
    assert design.names == ("Intercept", "x", *(f"p[{p}]" for p in periods))
    np.testing.assert_array_equal(design.X[:, 2:], d.p.to_numpy()[:, None] == periods)
    event = {"variable": "p", "columns": tuple(range(2, 9)), "periods": periods, "reference": (-1,)}
    assert design.event_terms == {"i(p, ref=-1)": event}
    assert design.recodings == {"i(p, ref=-1)": ("Intercept",)}


@pytest.mark.parametrize("term", ["i(t, D, ref=3)", "i(t, D == 1, 3)", "i(t, ref=3):D"])
def test_effects_equal_differences_in_differences_of_means(term):
    d = panel()
    res = invreg.ols_test(f"y ~ {term} | g + t", d, cluster="g", rng=0)
    gap = d.pivot_table("y", "t", "D").diff(axis=1)[1]
    np.testing.assert_allclose(res.params, (gap - gap[3]).drop(3))
    assert res.params.index[0] in ("t[0]:D", "t[0]:(D == 1)")
    (event,) = res.design.event_terms.values()
    assert (event["periods"], event["reference"]) == ((0, 1, 2, 4, 5, 6, 7), (3,))


def test_references_by_default_in_a_list_and_as_dates():
    d = panel().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, "D"))
    assert design_of("y ~ i(t)", d).names[1] == "t[1]"
    assert design_of("y ~ 0 + i(t)", d).names[0] == "t[0]"
    assert design_of("y ~ i(t.clip(0, 3), ref=[0, 2])", d).names == ("Intercept", "t[1]", "t[3]")
    assert design_of("y ~ i(day, ref='2020-01-01')", d).names[1] == "day[2020-01-02]"
    assert design_of("y ~ i(D, ref=0)", d).names == ("Intercept", "D[1]")


def test_units_without_an_event_time():
    d = panel()
    filled = design_of("y ~ i(event.fillna(-1), ref=-1) | g + t", d)
    np.testing.assert_array_equal(design_of("y ~ i(event, D, ref=-1) | g + t", d).X, filled.X)
    with pytest.warns(DataWarning, match="no period in 48 rows.*never treated"):
        assert len(design_of("y ~ i(event, ref=-1) | g + t", d).y) == 48


def test_cohort_by_period_effects_and_their_average():
    d = panel()
    res = invreg.ols_test("y ~ i(event, cohort, ref=-1, ref2=0) | g + t", d, cluster="g", rng=0)
    means = d.pivot_table("y", "t", "cohort")
    gaps = means.sub(means[0], axis=0)
    cells = {
        (t - c, c): gaps[c][t] - gaps[c][c - 1] for c in (3, 5) for t in range(8) if t != c - 1
    }
    assert list(res.params.index) == [f"event[{e}]:cohort[{c}]" for e, c in sorted(cells)]
    np.testing.assert_allclose(res.params, [cells[cell] for cell in sorted(cells)])
    after = {cell: effect for cell, effect in cells.items() if cell[0] >= 0}
    sizes = [{3: 2, 5: 4}[c] for _, c in after]
    assert res.test("mean(event[>=0]) = 0").estimate == pytest.approx(np.mean([*after.values()]))
    weighted = np.average([*after.values()], weights=sizes)
    assert res.test("weighted_mean(event[>=0]) = 0").estimate == pytest.approx(weighted)


def test_the_users_own_i_wins_and_a_loop_variable_does_not():
    d = panel().assign(i=lambda d: d.t)
    i = 3
    assert design_of("y ~ i(i, ref=0)", d).names[1] == "i[1]"
    i = np.square  # noqa: F841 (the formula reads it)
    np.testing.assert_array_equal(design_of("y ~ i(x)", d).X[:, 1], d.x**2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ i(t, ref=-1)", "reference -1 .* is not a level"),
        ("y ~ i(t, D * (t != 2), ref=2)", "none of the rows where the term applies"),
        ("y ~ i(t, bin=2)", "not 'bin'"),
        ("y ~ i(t * 0, ref=0)", "no period but the reference"),
        ("y ~ i(t, 1 / D, ref=0)", "infinite"),
        ("y ~ I(i(t))", "a term of its own"),
        ("i(t) ~ x", "one numeric column"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(InvregError, match=message):
        design_of(formula, panel())


@pytest.mark.filterwarnings("ignore::invreg.CollinearityWarning")
@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("C(t, Treatment(3)):D", "Write i(t, D, ref=3)"),
        ("D:C(t, Treatment(reference=3))", "Write i(t, D, ref=3)"),
        ("C(t):D", "Write i(t, D, ref=...)"),
        ("i(t, D)", "needs a reference period"),
        ("C(cohort)", None),
    ],
)
def test_the_remedy_for_a_term_of_nothing_but_nan(term, remedy):
    res = invreg.ols_test(f"y ~ {term} | g + t", panel())
    assert res.params.isna().all()
    advice = collinearity_remedy(res.design, range(len(res.params)))
    assert advice is None if remedy is None else remedy in advice
