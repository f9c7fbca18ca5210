"""Series, event studies, experiments and lags read time as `did_test` does."""

import pickle

import numpy as np
import pandas as pd
import pytest

import invreg
from tests.calendars import FORMS, HOURS, panel

pytestmark = [
    pytest.mark.filterwarnings("ignore::invreg.InvregWarning"),
    pytest.mark.filterwarnings("error::invreg.DataWarning"),
]
DRAWS = {"n_resamples": 99, "rng": 0}


@pytest.mark.parametrize("form", FORMS)
def test_stretches_follow_time(form):
    times, description = FORMS[form]
    data = panel(times).sample(frac=1, random_state=0)
    res = invreg.ols_test("y ~ x", data, cluster="u", serial="t", stretches=5, **DRAWS)
    assert list(res.design.second_cluster.codes) == list(data.k // 2)
    assert description in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [None, pd.CategoricalDtype(ordered=True)])
def test_an_event_study_has_its_periods_in_order_and_leaves_out_the_first(form, dtype):
    data = panel(FORMS[form][0]).sample(frac=1, random_state=0)
    res = invreg.ols_test("y ~ i(t)", data.astype({"t": dtype}) if dtype else data, **DRAWS)
    means = data.groupby("k").y.mean()
    assert list(res.params[1:]) == pytest.approx(list(means[1:] - means[0]))
    assert form != "named months" or res.facts.calendar == FORMS["months"][1]


def test_packed_months_are_plotted_evenly():
    pytest.importorskip("matplotlib")
    res = invreg.ols_test("y ~ i(t)", panel(FORMS["packed months"][0]), **DRAWS)
    assert list(invreg.plot_event_study(res).get_xticks()) == list(range(10))


@pytest.mark.parametrize("form", ["named months", "hours as the clocks go back"])
def test_an_experiment_says_how_it_read_its_periods(form):
    res = invreg.randomization_test(
        "y ~ d | u + t", panel(FORMS[form][0]), "d", cluster="u", time="t", **DRAWS
    )
    assert res.facts.calendar.startswith(FORMS[form][1])


def test_a_series_on_a_wall_clock_is_told_of_the_repeated_hour():
    data = panel(HOURS.tz_localize(None)).query("u == 0")
    with pytest.raises(invreg.InvregError, match="tied values.*clocks went back"):
        invreg.ols_test("y ~ x", data, serial="t")


def test_two_factors_leave_out_their_first_cell():
    data = panel(range(3), (1, 2)).assign(b=lambda d: np.where(d.u % 3, "q", "p"))
    res = invreg.ols_test("y ~ i(t, b)", data, **DRAWS)
    means = data.groupby(["t", "b"]).y.mean()
    assert list(res.params[1:]) == pytest.approx(list(means.iloc[1:] - means.iloc[0]))
    fitted = data.groupby(["t", "b"]).y.transform("mean")
    assert list(pickle.loads(pickle.dumps(res)).predict(data)) == pytest.approx(list(fitted))


LAGS = {
    "x.shift()": lambda x: x.shift(),
    "x.shift(-2)": lambda x: x.shift(-2),
    "np.abs(x.diff()).shift()": lambda x: x.diff().abs().shift(),
    "x.shift().fillna(0)": lambda x: x.shift().fillna(0),
    "x.rolling(3, min_periods=1).mean()": lambda x: x.rolling(3, min_periods=1).mean(),
    "x.ewm(span=3).mean()": lambda x: x.ewm(span=3).mean(),
    "x.cumsum()": lambda x: x.cumsum(),
    "np.cumsum(x)": lambda x: x.cumsum(),
    "x.where(k != 3).interpolate()": lambda x: x.where(np.arange(10) != 3).interpolate(),
    "x.groupby(u).transform('shift')": lambda x: x.shift(),
    "x.groupby(list(u)).shift()": lambda x: x.shift(),
    "I(x * x.groupby(u).cumcount())": lambda x: x * np.arange(10),
    "x.groupby(u).shift()": lambda x: x.shift(),
    "I(x - x.groupby(u).shift(2))": lambda x: x.diff(2),
}
MODELS = {
    "did": lambda f, data: invreg.did_test(f"y ~ {f}", data, "d", unit="u", time="t", **DRAWS),
    "panel": lambda f, data: invreg.ols_test(f"y ~ d + {f}", data, cluster="u", serial="t"),
    "series": lambda f, data: invreg.ols_test(
        f"y ~ {f}", data[data.u == 0], serial="t", stretches=2
    ),
    "instruments": lambda f, data: invreg.iv_test(
        f"y ~ 1 | d ~ {f}", data, cluster="u", serial="t"
    ),
    "experiment": lambda f, data: invreg.randomization_test(
        f"y ~ d + {f} | t", data, "d", cluster="u", time="t", **DRAWS
    ),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("code", LAGS)
@pytest.mark.parametrize("index", ["u", "row"])
def test_lags_follow_time_within_units(model, code, index):
    data = panel(FORMS["named months"][0]).assign(row=range(240))
    data["z"] = data.groupby("u").x.transform(LAGS[code])
    data = data.sample(frac=1, random_state=1).set_index(index, drop=False).rename_axis(None)
    found, expected = (MODELS[model](term, data) for term in (code, "z"))
    assert found.nobs == expected.nobs
    assert list(found.params) == pytest.approx(list(expected.params))


def test_a_fit_with_a_lag_in_time_still_has_margins_after_pickling():
    data = panel(range(10)).sample(frac=1, random_state=1)
    res = pickle.loads(pickle.dumps(MODELS["panel"]("x.shift()", data)))
    assert res.margins("d").params.iloc[0] == pytest.approx(res.params["d"])


def test_a_lag_among_rows_that_tie_in_time_gets_a_warning():
    data = pd.concat([panel(range(10))] * 2, ignore_index=True)
    with pytest.warns(invreg.DataWarning, match="several share a unit and a time"):
        MODELS["did"]("x.shift()", data)


def test_an_event_study_predicts_at_the_same_instants_in_another_zone():
    data = panel(HOURS)
    res = pickle.loads(pickle.dumps(invreg.ols_test("y ~ i(t)", data, **DRAWS)))
    elsewhere = data.assign(t=data.t.dt.tz_convert("Asia/Tokyo"))
    assert list(res.predict(elsewhere)) == pytest.approx(
        list(data.groupby("k").y.transform("mean"))
    )


def test_a_window_of_days_follows_an_index_of_dates():
    data = panel(pd.date_range("2020", periods=60, freq="2D")).query("u == 0").set_index("t")
    data = data.assign(z=data.x.rolling("5D").mean(), part=data.k % 3).sample(
        frac=1, random_state=0
    )
    found, expected = (
        invreg.ols_test(f"y ~ {term} | part", data, serial="t").params.iloc[0]
        for term in ("x.rolling('5D').mean()", "z")
    )
    assert found == pytest.approx(expected)


def test_a_result_with_a_level_for_the_groups_is_refused():
    with pytest.raises(invreg.InvregError, match="index"):
        MODELS["did"]("x.groupby(u).rolling(2).mean()", panel(range(10)))


def test_an_expression_may_find_the_bounds_of_units_itself():
    data = panel(range(10)).assign(z=lambda d: d.groupby("u").x.diff().fillna(0))
    with pytest.warns(invreg.DataWarning, match="compares a missing value in 1 row"):
        found = MODELS["did"]("np.where(u != u.shift(), 0, x.diff())", data)
    assert found.estimate == pytest.approx(MODELS["did"]("z", data[1:]).estimate)


@pytest.mark.parametrize("levels", [["10mg", "20mg", "5mg"], [1, 2, 98, 99], [12011, 12019, 42003]])
def test_levels_that_are_no_times_keep_their_order(levels):
    data = panel(levels, (1, 2)).rename(columns={"t": "kind"})
    res = invreg.ols_test("y ~ i(kind)", data, **DRAWS)
    assert list(res.params.index[1:]) == [f"kind[{level}]" for level in levels[1:]]


def test_a_series_may_be_called_inf():
    data = panel(range(10)).assign(inf=lambda d: d.y, nan=lambda d: d.d)
    found = invreg.ols_test("inf ~ nan + x.shift()", data, cluster="u", serial="t")
    assert list(found.params) == pytest.approx(list(MODELS["panel"]("x.shift()", data).params))


def test_a_shift_of_the_index_is_not_told_that_rows_tie():
    data = panel(pd.date_range("2020", periods=40)).query("u == 0").set_index("t")
    with pytest.warns(invreg.DataWarning, match="undefined in 1 row") as caught:
        found = invreg.ols_test("y ~ x.shift(1, freq='D').reindex(x.index)", data, serial="t")
    assert not any("share a unit" in str(w.message) for w in caught)
    expected = invreg.ols_test("y ~ x.shift()", data, serial="t")
    assert list(found.params) == pytest.approx(list(expected.params))
