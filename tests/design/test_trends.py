"""Absorbed slopes, as in ``| state[year]``, against explicit dummies times the variable."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import invreg
from invreg import InvregError, heuristics

pytestmark = pytest.mark.filterwarnings("ignore")
OPTIONS = {"rng": 1, "n_resamples": 499}
ABSORBED, EXPLICIT = "y ~ d + x | g[year] + year", "y ~ d + x + C(g):t | g + year"


def panel(n_units=24, n_years=9, n_treated=10, seed=0):
    """An unbalanced panel, in which two units have one row and two have two."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n_units * n_years), n_years)
    df = pd.DataFrame({"g": g, "t": t - 4.0, "year": 2001 + t, "region": g % 3, "sex": g % 2})
    df[["x", "z"]] = rng.normal(size=(len(df), 2))
    df["d"] = 1 * ((g < n_treated) & (t >= 3 + g % 4))
    df["y"] = rng.normal(size=n_units)[g] * t + df.x + df.d + rng.normal(size=len(df))
    df["w"], df["e"] = rng.uniform(0.5, 3, len(df)), df.z + rng.normal(size=len(df))
    df["count"] = rng.poisson(np.exp(1.5 + 0.3 * df.x + rng.normal(0, 0.1, n_units)[g] * df.t))
    df["year2"], df["t2"] = df.year**2, df.t**2
    keep = (rng.random(len(df)) > 0.08) & (g < n_units - 4) | (g >= n_units - 4) & (t <= g % 2)
    return df[keep].reset_index(drop=True)


@pytest.fixture(params=["dense", "sparse"])
def df(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
        monkeypatch.setattr(heuristics, "DENSE_EFFECTS_CELLS", 0)
    return panel()


def assert_same_tests(found, expected, terms=("d", "x")):
    columns, terms = ["coef", "pvalue", "ci_lower", "ci_upper"], list(terms)
    assert list(found.params.index) == terms
    assert found.df_resid == expected.df_resid
    frames = [res.summary_frame(terms)[columns] for res in (found, expected)]
    assert_allclose(*frames, rtol=1e-5, atol=1e-8)
    assert found.guarantees[terms].tolist() == expected.guarantees[terms].tolist()


@pytest.mark.parametrize(
    ("effects", "columns"),
    [
        ("g[year]", "C(g) + C(g):t"),
        ("g[year] + year", "C(g) + C(g):t + C(year)"),
        ("g[year, year2] + year", "C(g) + C(g):t + C(g):t2 + C(year)"),
        ("g[year] + g[[year2]] + g[year]", "C(g) + C(g):t + C(g):t2"),
        ("g[[z]]", "C(g):z"),
        ("year + g[[year]]", "C(year) + C(g):I(year / 2000)"),
        ("g + region[[year]]", "C(g) + C(region):t"),
        ("region^sex[z] + g[year]", "C(region):C(sex):z + C(g) + C(g):t"),
    ],
)
def test_estimates_are_those_of_explicit_columns(df, effects, columns):
    res = invreg.ols_test(f"y ~ d + x | {effects}", df, weights="w")

    def residuals(formula):
        model = smf.wls(formula, df, weights=df.w)
        coefs, _, rank, _ = np.linalg.lstsq(model.wexog, model.wendog, rcond=1e-10)
        return model.wendog - model.wexog @ coefs, pd.Series(coefs, model.exog_names), rank

    full, coefs, rank = residuals(f"y ~ {columns} + d + x")
    within = residuals(f"y ~ {columns}")[0]
    assert_allclose(res.params, coefs[["d", "x"]], rtol=1e-8)
    assert res.df_resid == len(df) - rank
    assert_allclose(res.rsquared_within, 1 - full @ full / (within @ within), rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": "g"},
        {"cluster": "g", "weights": "w"},
        {"cluster": "year"},
        {"cluster": ["g", "year"]},
        {"cluster": "g", "method": "auto"},
        {"cluster": "g", "method": "jackknife"},
        {"cluster": "g", "method": "paired"},
        {"cluster": "g", "method": "exact", "blocks": "region"},
        {"cluster": "g", "method": "block-t", "blocks": "region"},
        {"invariance": "permutation"},
    ],
    ids=str,
)
def test_tests_are_those_of_explicit_columns(df, options):
    found, expected = (invreg.ols_test(f, df, **options, **OPTIONS) for f in (ABSORBED, EXPLICIT))
    assert_same_tests(found, expected)


def test_the_global_test_leaves_the_trends_out(df):
    found, expected = (invreg.ols_test(f, df, cluster="g", **OPTIONS) for f in (ABSORBED, EXPLICIT))
    assert found.global_test().pvalue == expected.partial_test(["d", "x"]).pvalue


def test_auto_with_few_treated_units():
    df, options = panel(n_treated=3), {"cluster": "g", "method": "auto", **OPTIONS}
    assert_same_tests(*(invreg.ols_test(f, df, **options) for f in (ABSORBED, EXPLICIT)))


def test_blocks_that_are_searched_for_ignore_the_order_of_rows(df):
    options = {"cluster": "g", "method": "exact", **OPTIONS}
    found = invreg.ols_test(ABSORBED, df, **options)
    shuffled = invreg.ols_test(ABSORBED, df.sample(frac=1, random_state=0), **options)
    assert set(found.guarantees) == {"exact"}
    assert_allclose(found.pvalues, shuffled.pvalues)


def test_instruments(df):
    options = {"cluster": "g", **OPTIONS}
    found = invreg.iv_test("y ~ x | g[year] + year | e ~ z", df, **options)
    expected = invreg.iv_test("y ~ x + C(g):t | g + year | e ~ z", df, **options)
    assert_allclose(found.params[["e", "x"]], expected.params[["e", "x"]])
    assert_allclose(found.summary_frame(["e"]), expected.summary_frame(["e"]), rtol=1e-6)


def test_a_glm_refuses_them(df):
    with pytest.raises(invreg.InvregError, match="GLM cannot absorb the g trends in year"):
        invreg.glm_test("count ~ d | g[year]", df, "poisson")


def test_many_outcomes_with_different_rows(df):
    df = df.assign(e=df.e.where(df.index % 7 > 0))
    res = invreg.ols_test_outcomes("~ d | g[year]", df, ["y", "e"], "d", cluster="g", **OPTIONS)
    for outcome in ("y", "e"):
        alone = invreg.ols_test(f"{outcome} ~ d + C(g):t | g", df)
        assert_allclose(res.table["coef"][outcome], alone.params["d"])
    assert "with g trends in year" in res.methods_text()


def test_margins_calibration_and_pickles(df):
    found, expected = (
        invreg.ols_test(f.replace("d + x", "d * x"), df, cluster="g", **OPTIONS)
        for f in (ABSORBED, EXPLICIT)
    )
    assert_allclose(*(res.margins("x").params for res in (found, expected)))
    assert_allclose(*(res.margins("x").pvalues for res in (found, expected)))
    assert_allclose(found.predict(), expected.predict())
    assert str(found.calibration("d", replications=50)) == str(
        expected.calibration("d", replications=50)
    )
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())


def test_margins_of_what_the_slopes_hold_are_not_identified():
    assert invreg.ols_test("y ~ x + x:t | g[year]", panel()).margins("t").params.isna().all()
    res = invreg.ols_test("y ~ C(region) | year + region[[z]]", panel())
    assert res.margins("region").params.isna().all()


def test_the_trends_are_named():
    res = invreg.ols_test("y ~ d | g[year] + region[[z]]", panel(), **OPTIONS)
    for text in (str(res.summary()), str(invreg.summary_col([res])), res.methods_text()):
        assert "g trends in year" in text
        assert "region slopes on z" in text


@pytest.mark.parametrize(
    "time",
    [
        lambda t: t + 1e12,
        lambda t: t * 1e-200,
        lambda t: pd.to_datetime({"year": 2020, "month": t + 5, "day": 1}),
        lambda t: pd.to_datetime({"year": 2020, "month": t + 5, "day": 1}).dt.to_period("M"),
        lambda t: [f"{2000 + int(k + 4) // 4}Q{int(k + 4) % 4 + 1}" for k in t],
        lambda t: pd.Categorical(t),
    ],
)
def test_the_origin_and_the_type_of_time_do_not_matter(time):
    df = panel()
    df["time"] = pd.Series(time(df.t)).where(df.index != 5)
    found = invreg.ols_test("y ~ d + x | year", df, absorb="g[time]", **OPTIONS)
    assert_same_tests(found, invreg.ols_test(ABSORBED, df.drop(index=5), **OPTIONS))


def test_imputation_fits_the_trends_on_untreated_rows():
    df = panel()
    df.loc[(df.g == 0) & (df.year > 2001), "d"] = 1  # one untreated row gives no slope
    keys = {"unit": "g", "time": "year", "weights": "w", **OPTIONS}
    res = invreg.did_test("y ~ d + x | g[year]", df, "d", **keys)
    model = smf.ols("y ~ x + C(g) + C(year) + C(g):t", df)
    X, roots, untreated = model.exog, np.sqrt(df.w.to_numpy()), (df.d == 0).to_numpy()
    solver = np.linalg.pinv((X * roots[:, None])[untreated], rcond=1e-10)
    is_imputable = np.abs(X - X @ solver @ (X * roots[:, None])[untreated]).max(axis=1) < 1e-7
    gaps, used = df.y - X @ solver @ (df.y * roots)[untreated], ~untreated & is_imputable
    assert_allclose(res.params["d"], np.average(gaps[used], weights=df.w[used]))
    assert res.nobs == len(df) - (~is_imputable).sum() < len(df)
    explicit = invreg.did_test("y ~ d + x + C(g):t", df, "d", **keys)
    assert_allclose(res.pvalues, explicit.pvalues, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(res)).pvalues, res.pvalues)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d | g[]", "Write 'g\\[\\]' as"),
        ("y ~ d | g[yeer]", "no column 'yeer' for the slopes by g"),
        ("y ~ d | g[I(t**2)]", "make 'I"),
        ("y ~ d | g[word]", "'word' of the slopes by g"),
        ("y ~ d | g[[date]]", "no zero"),
        ("y ~ d | g[huge]", "infinite"),
        ("y ~ d - 1 | g[[t]]", "with an intercept"),
    ],
)
def test_bad_slopes_are_refused(formula, message):
    df = panel().assign(word="a", date=pd.Timestamp(2020, 1, 1), huge=np.inf)
    with pytest.raises(InvregError, match=message):
        invreg.ols_test(formula, df)


def test_what_cannot_take_trends_says_so():
    df, keys = panel(), {"unit": "g", "time": "year"}
    with pytest.raises(InvregError, match="g trends in year"):
        invreg.ols_test(ABSORBED, df).predict(df)
    with pytest.raises(InvregError, match="g trends in year"):
        invreg.randomization_test(ABSORBED, df, "d")
    with pytest.raises(InvregError, match="g trends in year"):
        invreg.did_test("y ~ d | g[year]", df, "d", **keys, estimator="callaway-santanna")
    with pytest.raises(InvregError, match="10,001 slopes"):
        invreg.ols_test(ABSORBED, panel(10_001, 8))
    with pytest.raises(InvregError, match="limit of 2,000"):
        invreg.did_test("y ~ d | g[year]", panel(2001), "d", **keys)


def test_collinear_trends_get_their_remedies():
    df = panel().assign(since=lambda df: (df.year - 2004 - df.g % 4).where(df.g < 10, -1))
    with pytest.warns(UserWarning, match=r"\| g\[year\]"):
        invreg.ols_test("y ~ x + C(g):year | g + year", df.query("g < 20"))
    with pytest.warns(UserWarning, match="Beside the g trends"):
        invreg.ols_test("y ~ i(since, ref=-1) | g[year] + year", df)
