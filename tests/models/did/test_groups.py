"""Groups, windows and outcome regression in `did_test`, against literal estimators and R's did."""

import pickle

import causaldata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg.models.did.effect_tests import choose_test
from invreg.models.did.hypothesis import EffectHypothesis
from tests.models.did.test_api import CS, did, staggered

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def grouped(n_groups=2, **options):
    data = staggered([3, 3, 4, 4, 5, 5] * 2, 24, **options)
    return data.assign(g=data.unit % n_groups)


def gaps(data, fitted_on):
    fit = smf.wls("y ~ x + C(unit) + C(time)", data[fitted_on], weights=data.w[fitted_on]).fit()
    return data.y - fit.predict(data)


@pytest.fixture(scope="module")
def castle():
    data = causaldata.castle.load_pandas().data
    return data.assign(first=data.year.where(data.post > 0).groupby(data.sid).transform("min"))


def test_groups_average_the_same_gaps_as_the_whole():
    data = grouped()
    res, plain = (did(data, "y ~ x", weights="w", by=by) for by in ("g", None))
    assert (res.estimate, res.pvalue) == (plain.estimate, plain.pvalue)
    treated = data.assign(gap=gaps(data, data.d == 0)).query("d == 1")
    expected = [np.average(part.gap, weights=part.w) for _, part in treated.groupby("g")]
    assert list(res.groups().coef) == pytest.approx(expected)
    assert list(res.pvalues.index) == ["d", "g[0]", "g[1]"]
    test = res.test("g[1] = g[0]")
    assert test.estimate == pytest.approx(expected[1] - expected[0])
    assert res.pairwise().pvalues.iloc[0] == test.pvalue
    assert "the groups of g have equal effects" in str(res) and f"{test.pvalue:.4f}" in str(res)
    assert str(pickle.loads(pickle.dumps(res))) == str(res)
    assert str(pickle.loads(pickle.dumps(res.pairwise()))) == str(res.pairwise())


@pytest.mark.parametrize("options", [{}, {"estimator": CS}])
def test_a_difference_has_the_deviations_of_refits_and_ignores_a_common_effect(options):
    data = grouped()
    res = did(data, "y ~ x", by="g", weights="w", **options)
    model, row = res._estimator, 1.0 * (res.params.index == "g[1]") - (res.params.index == "g[0]")
    estimate = EffectHypothesis(model.fit, model.effects, *model._as_average(row)).estimate
    deviations = estimate.deviations(data.y.to_numpy()[None] * estimate.root_weights)[0]
    for unit in (0, 5):
        without = did(data[data.unit != unit], "y ~ x", by="g", weights="w", **options).params
        assert deviations[unit] == pytest.approx(
            row @ res.params - without["g[1]"] + without["g[0]"]
        )

    test = res.test("g[1] - g[0] = 0.5")
    moved = data.assign(y=data.y + data.d * (30 + 2 * data.g))
    other = did(moved, "y ~ x", by="g", weights="w", **options).test("2 * g[0] - 2 * g[1] = -5")
    assert other.pvalue == pytest.approx(test.pvalue, abs=1e-6)
    low, high = test.conf_int()
    inside, outside = (res.test(f"g[1] - g[0] = {high + k * (high - low)}") for k in (-1e-4, 1e-4))
    assert outside.pvalue <= 0.05 < inside.pvalue


def test_equality_does_not_depend_on_labels_or_rows_or_its_spelling():
    data = grouped(3).assign(y=lambda d: d.y + d.d * d.g)
    res = did(data, by="g", method="jackknife")
    pvalue = res.test("g[0] = g[1], g[1] = g[2]").pvalue
    assert pvalue == pytest.approx(3 * res.pairwise().pvalues.min()) and pvalue < 1
    renamed = data.assign(g=data.g.map({0: "z z", 1: "a", 2: "m"})).sample(frac=1, random_state=0)
    other = did(renamed, by="g", method="jackknife")
    assert other.test("g[m] = g[a], g[z z] = g[m]").pvalue == pytest.approx(pvalue)
    assert list(other.pairwise(control="m").params.index) == ["g[a] - g[m]", "g[z z] - g[m]"]


def test_two_small_groups_that_adopt_alike_can_differ():
    # Swapping the groups only changes the sign, so no permutation p-value is below 2 / 24.
    data = staggered([3, 5, 3, 5], 24)
    data = data.assign(g=1 * (data.unit < 2), y=data.y + 100 * data.d * (data.unit < 2))
    test = did(data, "y ~ d", by="g").test("g[1] = g[0]")
    assert test.pvalue < 0.05 and np.isfinite(test.conf_int()).all()


def test_a_group_of_one_cluster_has_no_difference():
    data = grouped().assign(g=lambda d: d.unit == 0)
    res = did(data, by="g")
    assert np.isnan(res.test("g[True] = g[False]").pvalue) and "equal effects" not in str(res)


def test_a_missing_group_drops_no_row():
    data = grouped().assign(g=lambda d: d.g.where(d["first"].notna() & (d.unit != 0)))
    with pytest.warns(invreg.DataWarning, match="missing in 4 of the treated rows"):
        res = did(data, by="g")
    assert res.estimate == did(data).estimate and list(res.groups().treated) == [5, 6]


def test_groups_within_a_unit_need_units_of_their_own():
    data = pd.concat([grouped().assign(sex=0), grouped(seed=1, effect=3).assign(sex=1)])
    with pytest.raises(invreg.InvregError, match=r"unit=\['unit', 'sex'\]"):
        did(data, by="sex")
    res = did(data, by="sex", unit=["unit", "sex"], cluster="unit")
    low, high = res.test("sex[1] = sex[0]").conf_int()
    assert 0 < low < 2 < high


@pytest.mark.parametrize("formula", ["y ~ own", "y ~ 1 | own"])
def test_a_hand_made_interaction_points_to_by(formula):
    data = grouped().assign(own=lambda d: d.d * d.g)
    with pytest.warns(invreg.DataWarning, match="18 treated rows, which are dropped.*`by=`"):
        res = did(data, formula)
    assert "by=" in str(pickle.loads(pickle.dumps(res)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.test("d = g[0]"), "share no rows"),
        (lambda res: res.test("g[1] = 2 * g[0]"), "share no rows"),
        (lambda res: res.pairwise("x"), "no pairs but"),
        (lambda res: res.event_study(window=(3, -1)), "first and the last"),
        (lambda res: res.event_study(window=(20, 30)), "none of the event times"),
        (lambda res: res.event_study(ends="bin"), "needs a `window`"),
        (lambda res: res.event_study(window=(0, 2), ends="bin"), "before adoption"),
        (lambda res: res.pretrend_test(window=(0, 2)), "no placebo"),
        (lambda res: did(grouped()).groups(), "no groups"),
        (lambda res: did(grouped().assign(g=1), by="g"), "has 1 value"),
        (lambda res: did(grouped(), "y ~ x", estimator=CS, method="studentized"), "jackknife"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(invreg.InvregError, match=message):
        call(did(grouped(), by="g"))


def test_a_bin_of_all_the_leads_is_refused():
    with pytest.raises(invreg.InvregError, match="up to -1 leaves their units too few"):
        did(grouped(), "y ~ d").event_study(window=(-1, 2), ends="bin")


def test_a_window_drops_or_bins_the_ends():
    data = grouped()
    res, since = did(data, "y ~ x", weights="w"), data.time - data["first"]
    whole, part = res.event_study(), res.event_study(window=(-2, 1))
    pd.testing.assert_frame_equal(part.iloc[:, :4], whole.loc[-2:1].iloc[:, :4])
    assert (part.band_upper <= whole.band_upper.loc[-2:1]).all()
    assert res.pretrend_test(window=(-2, None)).null_hypothesis.count("=") == 2

    binned = res.event_study(window=(-2, 1), ends="bin")
    assert list(binned.binned) == [True, False, False, True]
    assert list(binned.pvalue.loc[-1:0]) == list(whole.pvalue.loc[-1:0])
    for end, rows in ((-2, since <= -2), (1, since >= 1)):
        expected = np.average(gaps(data, (data.d == 0) & ~rows)[rows], weights=data.w[rows])
        assert binned.coef[end] == pytest.approx(expected)
    assert "[<=-2]" in res.pretrend_test(window=(-2, 1), ends="bin").null_hypothesis


@pytest.mark.parametrize("estimator", ["imputation", CS])
def test_the_figure_is_scaled_to_the_informative_event_times(castle, estimator):
    res = did(castle, "l_homicide ~ 1", "first", unit="sid", time="year", estimator=estimator)
    ax, table = invreg.plot_event_study(res), res.event_study()
    (low, high), dense = ax.get_ylim(), table.query("treated >= 14")
    assert low < dense.ci_lower.min() and dense.ci_upper.max() < high < low + 1.5
    arrows = {x for line in ax.lines if line.get_marker() == "^" for x in line.get_xdata()}
    assert arrows >= set(table.index[table.band_upper > high]) != set()
    assert [text.get_text() for text in ax.texts] == ["Adoption"]
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y1 <= ax.get_window_extent().y1 + 1

    ax = invreg.plot_event_study(res, window=(-5, 2), ends="bin", ylim=(-0.1, 0.1))
    ticks = [tick.get_text() for tick in ax.get_xticklabels()]
    assert (ticks[0], ticks[-1]) == ("≤\N{MINUS SIGN}5", "≥2") and ax.get_ylim()[1] < 0.15
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "overall", "by_event"),
    [
        ({"controls": "never"}, 0.0073571, [-0.0054112, -0.0796842, 0.0284993, 0.0068862]),
        ({"weights": "popwt"}, 0.0756519, [-0.0153256, -0.0579349, 0.0838001, 0.0921960]),
    ],
)
def test_outcome_regression_gives_the_estimates_of_r(castle, options, overall, by_event):
    """They are from did 2.5.1, with `est_method="reg"` and `base_period="universal"`."""
    keys = {"unit": "sid", "time": "year", "estimator": CS}
    res = did(castle, "l_homicide ~ unemployrt + poverty", "first", **keys, **options)
    found = res.params[["first", *(f"event_time[{e}]" for e in (-4, -2, 0, 3))]]
    assert list(found) == pytest.approx([overall, *by_event], abs=2e-7)
    assert "outcome regression" in res.methods_text()


def test_outcome_regression_removes_trends_in_the_covariates():
    data = staggered([3, 4, 5] * 40, 300).assign(z=lambda d: d.unit % 7, r=lambda d: d.unit % 3)
    trending = data.assign(y=data.y + data.time**2 * (data.z + 5 * (data.r == 1)))
    res, other = (did(each, "y ~ z + C(r)", estimator=CS) for each in (data, trending))
    pd.testing.assert_frame_equal(res.summary_frame(), other.summary_frame(), rtol=1e-6)
    assert not any("collinear" in note for note in res.summary().content.notes)
    # Small clusters are not refitted, and their scores must be close to the refits.
    estimate = choose_test(other._estimator.hypothesis_for(0)).hypothesis.estimate
    y = trending.y.to_numpy()
    exact = np.array([estimate.change_without(unit) @ y for unit in range(0, 300, 10)])
    errors = estimate.first_order_deviations(y[None])[0, ::10] - exact
    assert np.linalg.norm(errors) < 0.05 * np.linalg.norm(exact)


def test_a_treated_unit_whose_level_no_control_has_is_dropped():
    data = grouped().assign(r=lambda d: np.where(d.unit == 0, "own", d.g))
    res = did(data, "y ~ C(r)", estimator=CS)
    assert res.design.dropped == {"treated rows without a comparison": 4}
    assert res.estimate == pytest.approx(
        did(data[data.unit > 0], "y ~ C(r)", estimator=CS).estimate
    )


def test_diagnostics_count_the_clusters_that_carry_an_effect():
    res = did(staggered([4] * 4, 24))
    shares = np.array([1 / 4**2] * 4 + [1 / 20**2] * 20)
    found = res.diagnostics()
    assert found.effective_clusters == pytest.approx(shares.sum() ** 2 / (shares @ shares))
    assert found.treated_clusters == 4 and "randomization_test" not in str(found)
    assert list(res.leave_one_out().partial_leverage) == pytest.approx(shares / shares.sum())
