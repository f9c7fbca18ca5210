"""`did_test`, against R's didimputation and did, literal estimators, and simulation."""

import pickle

import causaldata
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats

import invreg
from invreg import heuristics
from invreg.models.did.effect_tests import choose_test
from invreg.models.did.few_treated import Jackknife, OneTreated
from invreg.models.did.flips import Flips, ScoreFlips
from tests.outside_data import outside

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
CS = "callaway-santanna"


def staggered(firsts=(3, 3, 3, 4, 4, 4, 5, 6), n_units=20, seed=0, effect=1.0):
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(6 * n_units), 6)
    first = np.append(firsts, np.full(n_units - len(firsts), np.nan))[unit]
    data = pd.DataFrame({"unit": unit, "time": time + 1, "first": first})
    data["d"] = 1 * (data.time >= first)
    data["x"], data["w"] = rng.normal(size=len(data)), rng.uniform(0.5, 2, len(data))
    return data.assign(y=effect * data.d + unit + time**2 + rng.normal(size=len(data)))


def did(data, formula="y ~ d", treatment="d", **options):
    options = {"unit": "unit", "time": "time", "n_resamples": 199, "rng": 0} | options
    return invreg.did_test(formula, data, treatment, **options)


@pytest.mark.parametrize(
    ("options", "overall", "leads", "lags"),
    [
        ({}, -0.04770992, None, [-0.0310669, -0.0522349, -0.1360781, -0.1047075]),
        (
            {"estimator": CS, "controls": "never"},
            -0.03995128,
            [0.00330636, 0.02502183, 0.02445874],
            [-0.01993182, -0.05095737, -0.1372587, -0.1008114],
        ),
        (
            {"estimator": CS},
            -0.03976363,
            [0.00330636, 0.02695659, 0.02426890],
            [-0.01892220, -0.05358935, -0.1362743, -0.1008114],
        ),
    ],
)
def test_mpdta_gives_the_estimates_of_r(options, overall, leads, lags):
    res = did(
        outside("mpdta"), "lemp ~ 1", "first.treat", unit="countyreal", time="year", **options
    )
    assert res.estimate == pytest.approx(overall, abs=1e-8)
    for times, expected in ((range(4), lags), (range(-4, -1), leads)):
        if expected:
            found = res.params[[f"event_time[{time}]" for time in times]]
            assert list(found) == pytest.approx(expected, abs=1e-7)


def test_organ_donations_give_lau_and_lis_interval():
    data = causaldata.organ_donations.load_pandas().data
    data["d"] = (data.State == "California") & (data.Quarter_Num > 3)
    res = did(data, "Rate ~ d", unit="State", time="Quarter_Num")
    assert res.method == "lau-li" and res.estimate == pytest.approx(-0.02245897, abs=1e-8)
    assert list(res.conf_int().loc["d"]) == pytest.approx([-0.0868869, 0.0419689], abs=1e-7)
    at_breakdown = did(data, "Rate ~ d", unit="State", time="Quarter_Num", rho=res.breakdown())
    assert at_breakdown.pvalue == pytest.approx(0.05)
    assert f"up to rho = {res.breakdown():.3g}" in " ".join(str(res).split())


def test_imputation_is_literal_with_gaps_weights_covariates_and_more_effects():
    data = staggered().assign(region=lambda d: d.unit % 2).drop([0, 9, 17, 70, 71])
    res = did(data, "y ~ d + x | region^time", weights="w")
    untreated, treated = data[data.d == 0], data[data.d == 1]
    # The dummies are collinear, and statsmodels' cut-off for that is within rounding error.
    X = patsy.dmatrix("x + C(unit) + C(time):C(region)", data, return_type="dataframe")
    roots = np.sqrt(untreated.w)
    fitted = np.linalg.lstsq(X[data.d == 0].mul(roots, axis=0), untreated.y * roots, rcond=1e-10)
    gaps = treated.y - X[data.d == 1] @ fitted[0]
    for name, rows in {
        "d": treated.d == 1,
        "event_time[1]": treated.time - treated["first"] == 1,
        "cohort[4]": treated["first"] == 4,
    }.items():
        assert res.params[name] == pytest.approx(np.average(gaps[rows], weights=treated.w[rows]))


def test_the_flips_are_the_anderson_rubin_test_of_the_weights():
    data = staggered()
    dummies = pd.get_dummies(data[["unit", "time"]].astype(str)).to_numpy(float)
    is_treated = data.d.to_numpy() == 1
    data["z"] = data.d / data.d.sum()
    data.loc[~is_treated, "z"] = -dummies[is_treated].mean(axis=0) @ np.linalg.pinv(
        dummies[~is_treated]
    )
    iv = invreg.iv_test("y ~ 1 | unit + time | d ~ z", data, cluster="unit", n_resamples=199, rng=0)
    pd.testing.assert_frame_equal(
        did(data, method="studentized").summary_frame(), iv.summary_frame()
    )


def test_many_clusters_take_a_shortcut_that_changes_little(monkeypatch):
    data = staggered([3, 5] * 50, 300, effect=0.1)
    quick = did(data, n_resamples=999)
    quick = quick.summary_frame().iloc[0]
    monkeypatch.setattr(heuristics, "DID_NEGLIGIBLE_LEVERAGE", 0.0)
    full = did(data, n_resamples=999).summary_frame().iloc[0]
    assert not quick.equals(full) and list(quick) == pytest.approx(list(full), abs=0.005)


def test_the_block_t_test_compares_separate_estimates():
    data = staggered([4, 4, 4], 9)
    means = data.groupby(["unit", data.time >= 4]).y.mean().unstack()
    changes = (means[True] - means[False]).to_numpy()
    expected = stats.ttest_1samp(changes[:3] - changes[3:].reshape(2, 3).mean(axis=0), 0)
    for frame in (data, data[::-1]):
        res = did(frame, method="block-t")
        assert (res.method, res.guarantees["d"]) == ("block-t", "exact-if-normal")
        assert list(res.conf_int().loc["d"]) == pytest.approx(expected.confidence_interval())
    assert "other labels give another p-value" in " ".join(res.summary().content.notes)


def test_few_treated_or_control_units_get_the_jackknife():
    assert did(staggered([4] * 3)).method == did(staggered([4] * 17)).method == "jackknife"


def test_other_event_times_do_not_enter_a_test():
    data = staggered()
    grown = data.assign(y=data.y + 100 * (data.time - data["first"] >= 1))
    before, after = did(data), did(grown)
    for name in ("event_time[-2]", "event_time[0]"):
        pd.testing.assert_frame_equal(before.summary_frame(name), after.summary_frame(name))


@pytest.mark.parametrize("estimator", ["imputation", CS])
def test_bands_and_the_pretrend_test(estimator):
    data = staggered([4] * 6 + [5] * 6, 24)
    res = did(data, estimator=estimator)
    table = res.event_study()
    assert (table.band_lower < table.ci_lower).all() and (table.band_upper > table.ci_upper).all()
    assert table.treated[0] == 12 and table.treated[2] == 6
    trending = data.assign(y=data.y + 3 * data.time * data["first"].notna())
    assert did(trending, estimator=estimator).pretrend_test().pvalue < 0.05
    assert res.pretrend_test().pvalue >= table.pvalue[table.index < 0].min()
    average = res.test("mean(event_time[>=0]) = 0")
    low, high = average.conf_int()
    assert low < average.estimate == pytest.approx(table.coef[table.index >= 0].mean())
    assert res.test("2 * d = 0").conf_int() == pytest.approx(tuple(2 * res.conf_int().loc["d"]))


@pytest.mark.parametrize(
    "as_time",
    [
        lambda t: pd.Timestamp("2020-01-31") + pd.offsets.MonthEnd(3 * int(t)),
        lambda t: pd.Timestamp("2020-01-01") + pd.Timedelta(weeks=t),
        lambda t: pd.Period("2020Q1") + int(t),
        lambda t: 2000 + t,
    ],
    ids=["quarters' ends", "weeks", "periods", "years"],
)
def test_any_kind_of_time_and_of_treatment_gives_the_same_effects(as_time):
    data = staggered().query("time != 2")
    expected = did(data).params
    timed = data.assign(time=data.time.map(as_time), first=data["first"].map(as_time, "ignore"))
    for res in (did(timed), did(timed, "y ~ first", "first")):
        assert list(res.params) == pytest.approx(list(expected))
        assert list(res.params.filter(like="event").index) == list(
            expected.filter(like="event").index
        )


def test_categories_are_read_by_their_values():
    data = staggered()
    coded = data.astype({"time": "category", "d": "category", "first": "category"})
    ordered = data.astype(dict.fromkeys(["time", "first"], pd.CategoricalDtype(range(1, 7), True)))
    for res in did(coded), did(coded, "y ~ 1", "first"), did(ordered, "y ~ 1", "first"):
        assert list(res.params) == pytest.approx(list(did(data).params))


def test_an_average_effect_without_a_test_says_why():
    with pytest.warns(invreg.DegenerateTestWarning, match="needs two others"):
        assert np.isnan(did(staggered([3], 2)).pvalue)


@pytest.mark.parametrize("never", [0, np.inf, 99])
def test_codes_for_the_never_treated(never):
    data = staggered()
    assert did(data.fillna(never), "y ~ 1", "first").estimate == pytest.approx(did(data).estimate)


def test_rows_without_a_comparison_are_dropped_and_counted():
    data = staggered([1, 2, 3, 3, 4, 5, 5, 5], 8)
    assert did(data).facts.dropped == {
        "units that are always treated": 6,
        "periods without an untreated unit": 14,
    }
    data = staggered()
    data.loc[(data.unit == 0) & (data.time == 2), "y"] = np.nan
    assert did(data, estimator=CS).facts.dropped["treated rows without a comparison"] == 4


def test_a_missing_outcome_keeps_the_date_and_a_gap_is_reported():
    data = staggered()
    is_first = (data.unit == 7) & (data.time == 5) | (data.unit == 6) & (data.time == 5)
    assert "cohort[5]" in did(data.assign(y=data.y.mask(is_first))).params
    with pytest.warns(invreg.DataWarning, match="unit '6', '7', the treatment is unknown"):
        did(data[~is_first])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(d=d.d.mask(d.index == 11, 0)), {}, "unit 1 switches off in 6"),
        (lambda d: pd.concat([d, d[14:15]]), {}, "unit 2 has more than one row for 3"),
        (lambda d: d.assign(d=d.d * d.w), {}, "neither for unit 0"),
        (lambda d: d.assign(d=d["first"].notna()), {}, "No unit adopts"),
        (lambda d: d.assign(time=d.time.map(dict(enumerate("xabcdef")))), {}, "is text"),
        (lambda d: d, {"formula": "y ~ d * x"}, "made from the treatment"),
        (lambda d: d.assign(x=d.d), {"formula": "y ~ d + x"}, "'x' marks the treated rows"),
        (lambda d: d, {"formula": "y ~ d | x", "estimator": CS}, "takes no further effects"),
        (lambda d: d, {"controls": "never"}, "needs `estimator="),
        (lambda d: d, {"cluster": "time"}, "must hold whole units"),
        (lambda d: d, {"cluster": ["unit", "time"]}, "two-way"),
        (lambda d: d, {"rho": -1}, "`rho`"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(invreg.InvregError, match=message):
        did(change(staggered()), **options)


@pytest.mark.parametrize("firsts", [[4], [3, 4, 5], [3, 4] * 4])
def test_tables_plots_and_pickles(firsts):
    data = staggered(firsts, 40).assign(state=lambda d: d.unit % 20)
    res = did(data, "y ~ d + x", cluster="state", weights="w")
    copy = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(copy.event_study(), res.event_study())
    assert str(copy) == str(res)
    twfe = invreg.ols_test("y ~ d | unit + time", data, cluster="unit", n_resamples=99)
    assert f"{res.estimate:.3f}" in str(invreg.summary_col([twfe, res]))
    points = invreg.plot_event_study(res).lines[-2].get_ydata()
    assert list(points) == pytest.approx(list(res.event_study().coef))


@pytest.mark.slow
@pytest.mark.parametrize("firsts", [[4], [3, 5], [3, 3, 4, 4, 4, 5, 5, 6]])
def test_calibration_finds_the_level(firsts):
    rates = did(staggered(firsts, 16)).calibration(replications=600).loc["d"]
    assert 0.025 < rates["size"]["equal variances"] < 0.075
    assert 0 < rates["detectable"]["equal variances"] < 20
    # One treated unit's test assumes that it is no noisier than the others, and shows it.
    assert (rates["size"]["top 1, 10 times noisier"] > 0.3) == (len(firsts) == 1)


@pytest.mark.parametrize(
    ("formula", "firsts", "is_noted"),
    [
        ("y ~ x + d | unit + time", [3, 4] * 4, True),
        ("y ~ d + C(time) + C(unit)", [3, 4] * 4, True),
        ("y ~ d | unit + time", [4] * 8, False),
        ("y ~ I(1 * (x > 0)) | unit + time", [3, 4] * 4, False),
    ],
)
def test_least_squares_points_here(formula, firsts, is_noted):
    data = staggered(firsts).sample(frac=1, random_state=0)
    res = invreg.ols_test(formula, data, cluster="unit", n_resamples=99, rng=0)
    assert ("did_test" in str(res.summary(res.design.names[-1]))) == is_noted


@pytest.mark.parametrize(
    ("firsts", "n_units", "kind"),
    [
        ([3, 4] * 5, 20, Flips),
        ([3, 5] * 50, 300, ScoreFlips),
        ([3, 4, 5], 20, Jackknife),
        ([4], 20, OneTreated),
    ],
)
def test_every_test_follows_the_protocol(firsts, n_units, kind):
    res = did(staggered(firsts, n_units, effect=0.1))
    test = choose_test(res._estimator.hypothesis_for(0))
    result, assessment = test.run()
    assert type(test) is kind and assessment is test.assessment is test.invert()[0]
    assert (result.pvalue, result.method) == (res.pvalue, res.method)
    # Other draws serve the data and simulated outcomes alike.
    other = test.on_first_draws(99).on_other_draws(5)
    changed, _ = other.run()
    assert len(changed.null) == min(len(result.null), 99)
    assert (changed.pvalue != result.pvalue) == (res.method == "studentized")
    assert other.pvalues(res.design.y[None])[0] == pytest.approx(changed.pvalue, rel=0.01)


def size_of(res, effects, replications=2000):
    """Return how often the 5% test rejects the true average of `effects`, under normal errors."""
    estimator, d = res._estimator, res.design.X[:, 0]
    test = choose_test(estimator.hypothesis_for(0))
    assert test.pvalues(res.design.y[None])[0] == pytest.approx(res.pvalue, rel=0.01)
    centred = d * (effects - np.average(effects, weights=d * estimator.panel.weights))
    errors = np.random.default_rng(0).normal(size=(replications, len(d)))
    return np.mean(test.on_other_draws(0).pvalues(errors + np.asarray(centred)) <= 0.05)


@pytest.mark.parametrize(("n_treated", "heavy"), [(8, [40]), (8, [20, 20]), (5, [10])])
def test_heavy_treated_units_may_have_their_own_effect(n_treated, heavy):
    data = staggered([4] * n_treated, 40)
    data["w"] = data.unit.map(dict(enumerate(heavy))).fillna(1.0)
    res = did(data, weights="w")
    assert res.method == "jackknife" and size_of(res, 1.5 * (data.w > 1)) < 0.06
    # Flips of five have no power, and say that.
    said = "outweigh the others.*method='auto'" if n_treated > 5 else "no power"
    with pytest.warns(invreg.InvregWarning, match=said):
        assert did(data, weights="w", method="studentized").guarantees["d"] == "none"


def test_a_large_cluster_is_heavy_too_and_mild_weights_are_not():
    data = staggered([4] * 20, 40).assign(state=lambda d: d.unit.clip(lower=12))
    assert did(data, cluster="state").method == "jackknife"
    res = did(data, weights=1 + data.unit % 5)
    assert (res.method, res.guarantees["d"]) == ("studentized", "asymptotic")


@pytest.mark.parametrize("estimator", ["imputation", CS])
def test_the_block_t_test_is_of_the_reported_average(estimator):
    data = staggered([2] * 3 + [6] * 17, 40)
    growth = 2 * (data.time - data["first"]).fillna(0)
    res = did(data.assign(y=data.y + data.d * growth), method="block-t", estimator=estimator)
    assert size_of(res, growth) < 0.06
    assert res.test(f"d = {res.estimate}").pvalue == 1
    low, high = res.conf_int().loc["d"]
    for end, side in ((low, "greater"), (high, "less")):
        assert res.test(f"d = {end}").pvalue == pytest.approx(0.05)
        assert res.test(f"d = {end}", alternative=side).pvalue == pytest.approx(0.025)


def test_rho_allows_for_a_small_treated_cluster():
    data = staggered([4, 4], 82).assign(state=lambda d: (d.unit + 6) // 8)  # 2 units against 8
    res = did(data, cluster="state")
    assert 0.035 < size_of(res, 0 * data.d) < 0.065
    assert res.pvalue == did(data, cluster="state", rho=2).pvalue
    assert "rho = 2 times" in " ".join(str(res).split()) and "at 2 times" in res.methods_text()
    with pytest.warns(invreg.ValidityWarning, match="`rho=2` or more"):
        assert did(data, cluster="state", rho=1).pvalue < res.pvalue
    one = staggered([4])
    for weight, rho in ((1 / 9, 3), (9, 1)):
        weights = np.where(one.unit == 0, weight, 1)
        assert did(one, weights=weights).pvalue == did(one, weights=weights, rho=rho).pvalue


def test_a_table_counts_covariates_as_controls_and_event_times_not():
    table = invreg.summary_col([did(staggered()), did(staggered(), "y ~ d + x")]).as_text()
    row = next(line for line in table.splitlines() if line.startswith("Controls"))
    assert row.split()[1:] == ["No", "Yes"]
