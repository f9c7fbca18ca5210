"""One panel gives one result however its times are written, or a message that names the cause."""

import datetime
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import invreg
from tests.calendars import FORMS, HOURS, MONTHS, STARTS, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


def did(data, treatment="g", formula="y ~ 1", **options):
    options = {"unit": "u", "time": "t", "n_resamples": 199, "rng": 0} | options
    return invreg.did_test(formula, data, treatment, **options)


def imputed(data):
    """Return the average effect and those by event time, from dummies on the untreated rows."""
    X, off = np.c_[pd.get_dummies(data.u), pd.get_dummies(data.k)].astype(float), data.d == 0
    gaps = (data.y - X @ np.linalg.lstsq(X[off], data.y[off], rcond=None)[0])[~off]
    by_event = gaps.groupby((data.k - data.start)[~off].astype(int)).mean()
    return {"average": gaps.mean()} | {f"event_time[{e}]": gap for e, gap in by_event.items()}


def assert_right(res, data):
    after = res.params.filter(regex=r"event_time\[\d").to_dict()
    assert {"average": res.estimate} | after == pytest.approx(imputed(data))


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32 - 1),
    treatment=st.sampled_from(["d", "g"]),
    dtype=st.sampled_from([None, object, "category", pd.CategoricalDtype(ordered=True)]),
)
def test_one_panel_gives_one_result_in_any_form_and_order(form, seed, treatment, dtype):
    times, description = FORMS[form]
    data = panel(times).sample(frac=1, random_state=seed)
    res = did(data.astype({"t": dtype}) if dtype else data, treatment)
    assert_right(res, data)
    # The jackknife takes no draws, so its p-value must be the same to rounding.
    found, expected = (
        did(frame, treatment, method="jackknife").pvalue for frame in (data, panel(range(1, 11)))
    )
    assert found == pytest.approx(expected)
    assert dtype or res.facts.calendar.startswith(description)


@pytest.mark.parametrize("form", FORMS)
def test_a_period_that_the_panel_lacks_still_counts_and_can_be_that_of_adoption(form):
    data = panel(FORMS[form][0]).query("k != 4")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_right(did(data), data)
    # A missing weekday may be a holiday.
    assert any("holiday" in str(w.message) for w in caught) == (form == "business days")


@pytest.mark.parametrize("form", FORMS)
def test_a_panel_survives_a_csv_file(form):
    data = panel(FORMS[form][0])
    assert_right(did(pd.read_csv(io.StringIO(data.to_csv()))), data)


CODES = [0, "0", -1, -999, ".", "", "never", "Never treated", "NA", np.inf, 9999]
EPOCHS = [pd.Timestamp("1970-01-01"), "1900-01-01", datetime.time(0), datetime.date(9999, 12, 31)]


@pytest.mark.parametrize(
    ("form", "never"),
    [(form, code) for form in ("years", "counts", "packed months", "waves") for code in CODES]
    + [(form, code) for form in ("months' starts", "months") for code in CODES + EPOCHS]
    + [("counts through zero", code) for code in (99, -999, "never")]
    + [("counts from zero", 0), ("counts from zero", -1), ("day first", "01/01/1970")],
)
def test_codes_for_never(form, never):
    data = panel(FORMS[form][0], never=never)
    res = did(data)
    assert_right(res, data)
    assert "8 units never treated (coded" in res.facts.calendar


def test_the_summary_says_what_was_understood_also_after_pickling():
    res = pickle.loads(pickle.dumps(did(panel(STARTS, never=0))))
    text = " ".join(res.summary().as_text().split())
    assert "monthly, 2019-07 to 2020-04; 8 units never treated (coded 0)" in text


@pytest.mark.parametrize(
    ("times", "starts", "codes", "message"),
    [
        (range(-4, 6), (6, 7, 4), {}, "u 2 is 0, which is read as never treated"),
        (range(10), (4, 6, 0, None), {}, "u 2 is 0, so it is dropped as always"),
        (range(2000, 2010), (4, 6, 0, None), {2000: -999}, "u 2 is -999, so it is dropped"),
        (
            pd.date_range("1975", periods=10, freq="YS"),
            (4, 6, 0),
            {pd.Timestamp("1975"): pd.Timestamp("1970")},
            "u 2 is 1970-01-01, so it is dropped",
        ),
    ],
)
def test_a_code_that_may_be_a_date_gets_a_warning(times, starts, codes, message):
    data = panel(times, starts)
    with pytest.warns(invreg.DataWarning, match=message):
        did(data.assign(g=data.g.replace(codes)))


def test_one_cohort_may_adopt_at_zero():
    data = panel(range(-4, 6), (4, None))
    assert_right(did(data), data)


@pytest.mark.parametrize("form", ["months", "packed months", "named months", "quarters", "weeks"])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_inside_a_period_starts_that_period(form, as_text):
    times = FORMS[form][0]
    periods = times if isinstance(times, pd.PeriodIndex) else MONTHS
    for dates in (periods.start_time + pd.Timedelta(days=1), periods.end_time.normalize()):
        data = panel(times).assign(g=panel(dates.astype(str) if as_text else dates).g)
        assert_right(did(data), data)


def test_years_and_dates_can_be_mixed():
    years = pd.date_range("2000", periods=10, freq="YS")
    laws = years + pd.Timedelta(days=200)
    for times, dates in (years.year, laws), (years, years.year), (years.year, 100 * years.year + 7):
        data = panel(times).assign(g=panel(dates).g)
        assert_right(did(data), data)


def test_a_date_between_two_instants_starts_the_later_with_a_warning():
    data = panel(STARTS).assign(g=panel(STARTS - pd.Timedelta(days=9)).g)
    with pytest.warns(invreg.DataWarning, match="u 0 is 2019-10-23.*later one, 2019-11-01"):
        assert_right(did(data), data)


@pytest.mark.parametrize("times", [HOURS, STARTS.tz_localize("Asia/Tokyo")])
def test_adoption_may_be_in_another_zone(times):
    data = panel(times).assign(g=panel(times.tz_convert("America/Chicago")).g)
    assert_right(did(data), data)


def test_months_as_fractions_of_years_keep_their_units_in_single_precision():
    data = panel((2019 + np.arange(10) / 12).astype("float32"))
    events = did(data).event_study().loc[0:]
    assert list(events.index) == pytest.approx(np.arange(6) / 12)
    assert list(events.coef) == pytest.approx(list(imputed(data).values())[1:])


def test_an_order_that_was_given_stands_and_one_that_is_only_alphabetical_is_doubted():
    names = MONTHS.strftime("%B")
    data = panel(names)
    assert_right(did(data.astype({"t": pd.CategoricalDtype(names, True)})), data)
    with pytest.warns(invreg.DataWarning, match="'April', 'August'.*only alphabetical"):
        did(data.assign(t=pd.Categorical(data.t, ordered=True)))


def test_dates_that_pandas_read_month_first_are_noticed():
    def misread(dates):
        return [d.replace(month=d.day, day=d.month) if d.day <= 12 else d for d in dates]

    with pytest.warns(invreg.DataWarning, match="day and month are swapped"):
        did(panel(misread(STARTS)))
    with pytest.raises(invreg.InvregError, match="day and month are swapped"):
        did(panel(misread(pd.date_range("2020-03-08", periods=10))))


def test_an_unknown_code_for_months_gets_a_warning():
    with pytest.warns(invreg.DataWarning, match="89 steps from 1912 to 2001"):
        did(panel(MONTHS.strftime("%y%m").astype(int)))
    with pytest.warns(invreg.DataWarning, match="7 steps from 194 to 201"):
        did(panel([193, 194, 201, 202, 203, 204, 211, 212, 213, 214]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (panel(range(2000, 2010), never="ask Ann"), "'g' of u 2 is the text 'ask Ann'"),
        (panel(STARTS).assign(g=panel([2019] * 10).g), "'g' of u 0 is 2019, which is no time"),
        (panel([*MONTHS.astype(str)[:9], "total"]), "'total' in 24 rows .the first is labelled 9"),
        (panel([f"01/{m:02}/2019" for m in range(1, 11)]), "may be 2019-02-01 or 2019-01-02"),
        (panel(HOURS.tz_localize(None), (3, 8, None)), "more than one row.*clocks went back"),
        (panel(HOURS).assign(g=panel(HOURS.tz_localize(None)).g), "have a zone"),
        (panel(range(10)).assign(u=range(240)), "repeated cross-sections, `unit` must be"),
    ],
)
def test_a_refusal_names_the_cause_and_the_cell(data, message):
    with pytest.raises(invreg.InvregError, match=message):
        did(data)


# Repeated cross-sections, and weights that vary over time


def people(starts=(4, 6, None)):
    rng, data = np.random.default_rng(1), panel(range(2000, 2010), starts)
    data = data.loc[data.index.repeat(rng.integers(1, 6, len(data)))].reset_index(drop=True)
    return data.assign(y=data.y + rng.normal(size=len(data)), w=rng.uniform(1, 3, len(data)))


def test_repeated_cross_sections_match_dummies():
    res = did(data := people())
    assert_right(res, data)
    assert "repeated cross-sections" in res.facts.calendar
    with pytest.raises(invreg.InvregError, match="u 0 has both treated and untreated rows in"):
        did(pd.concat([data, data.query("u == 0 and k == 4").assign(d=0)]), "d")


@pytest.mark.parametrize("starts", [(4, 6, None), (4, *[None] * 7), (4, *[None] * 23)])
@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "callaway-santanna"}]
    + [{"estimator": "callaway-santanna", "weights_from": "earlier"}],
)
def test_repeated_cross_sections_give_the_effects_of_their_weighted_means(starts, options):
    data = people(starts)
    sums = data.assign(y=data.y * data.w).groupby(["u", "t", "d"], as_index=False)[["y", "w"]].sum()
    found, expected = (
        did(frame, "d", weights="w", **options) for frame in (data, sums.assign(y=sums.y / sums.w))
    )
    assert found.params.to_dict() == pytest.approx(expected.params.to_dict())
    assert found.method == expected.method
    assert found.pvalue == pytest.approx(expected.pvalue, abs=0.01)


def small_panel():
    u, t = np.divmod(np.arange(120), 5)
    data = pd.DataFrame({"u": u + 1, "t": t + 1, "g": np.array([3, 4, 0])[u % 3]})
    effects = (data.g > 0) * (data.t >= data.g) * (u % 4 + t)
    weights = 1 + (7 * u + 3 * t * t + u * t) % 5
    return data.assign(y=np.sin(np.arange(120.0) ** 2) + effects, w=weights)


@pytest.mark.parametrize(
    ("controls", "expected"),  # from did 2.5.1: the average, by event time, and by cohort
    [
        (
            "never",
            [4.202403, -0.183333, 0.144981, 3.516387, 4.354296, 5.423254, 4.360936, 4.017448],
        ),
        (
            "not-yet",
            [4.156117, -0.183333, 0.02677, 3.403566, 4.354296, 5.423254, 4.274977, 4.017448],
        ),
    ],
)
def test_earlier_weights_agree_with_the_did_package(controls, expected):
    options = {"estimator": "callaway-santanna", "controls": controls, "weights": "w"}
    res = did(small_panel(), weights_from="earlier", **options)
    assert list(res.params) == pytest.approx(expected, abs=1e-6)
    assert "earlier period" in res.methods_text() and "earlier period" in res.facts.details[0][1]
    assert "period of the effect" in did(small_panel(), **options).methods_text()
    average = res.test("mean(event_time[>=0]) = 0")
    assert average.estimate == pytest.approx(np.mean(expected[3:6]), abs=1e-6)
    assert res.test(f"mean(event_time[>=0]) = {average.estimate}").pvalue > 0.9
    assert pickle.loads(pickle.dumps(res)).estimate == res.estimate


def test_cross_sections_agree_with_the_did_package():
    data, rows = small_panel(), np.arange(120.0)
    data = pd.concat([data.assign(y=data.y + np.cos(k * rows)) for k in (1, 2, 3)])
    res = did(data, estimator="callaway-santanna", controls="never")
    expected = [4.573527, -0.487436, 0.109629, 3.957768, 4.5466, 5.8589]  # did 2.5.1, panel = FALSE
    assert list(res.params[:6]) == pytest.approx(expected, abs=1e-6)


def test_time_may_be_a_year_and_its_part():
    data = panel(MONTHS)
    data = data.assign(year=data.t.dt.year, month=data.t.dt.month)
    assert_right(did(data, time=["year", "month"]), data)
    options = {"cluster": "u", "time": ["year", "month"], "n_resamples": 99}
    assert (
        "monthly" in invreg.randomization_test("y ~ d | u + k", data, "d", **options).facts.calendar
    )


def test_two_digit_years_that_cross_a_century_get_a_warning():
    with pytest.warns(invreg.DataWarning, match="from FY00 to FY99"):
        did(panel([f"FY{year % 100:02}" for year in range(95, 105)], (6, 8, None)))


def test_a_date_is_not_guessed_among_fractions_of_years():
    with pytest.raises(invreg.InvregError, match="2019-11, which is no time like"):
        did(panel(2019 + np.arange(10) / 4).assign(g=panel(MONTHS).g))


@pytest.mark.parametrize("never", [None, 0])
def test_a_design_of_two_periods_may_adopt_at_one(never):
    data = panel([0, 1], (1, None), never)
    assert_right(did(data), data)
    assert_right(did(data.assign(d=data.d.map({0: "No", 1: "Yes"})), "d"), data)


def test_text_names_the_fiscal_quarters_of_the_panel():
    quarters = pd.period_range("2019Q1", periods=10, freq="Q-SEP")
    data = panel(quarters).assign(g=panel(quarters.astype(str)).g).query("k != 4")
    assert_right(res := did(data), data)
    assert res.facts.calendar.startswith("quarterly, 2019Q1 to 2021Q2")


@pytest.mark.parametrize("step", [1, 10])
def test_three_terms_in_a_year_get_a_warning(step):
    terms = [10 * step * (2018 + k // 3) + step * (1 + k % 3) for k in range(10)]
    with pytest.warns(invreg.DataWarning, match="unevenly spaced"):
        did(panel(terms))


def test_erratic_dates_in_an_ordered_category_are_successive_periods():
    dates = pd.Timestamp("2020") + pd.to_timedelta(np.arange(10) ** 3, "D")
    data = panel(dates).astype({"t": pd.CategoricalDtype(dates, True)})
    assert_right(did(data), data)


def test_the_last_day_of_a_month_does_not_start_a_month_that_is_missing():
    data = panel(MONTHS, (3, 6, None))
    data = data.assign(g=panel(MONTHS.end_time.normalize(), (3, 6, None)).g).query("k != 4")
    assert_right(did(data), data)
