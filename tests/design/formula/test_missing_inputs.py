"""A row is used exactly when an expression's value is known there."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest

from invreg import DataWarning, InvregError
from tests.design.panels import assert_columns, design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


@pytest.fixture
def d():
    data = panel()
    data.loc[[3, 20, 21, 50], "x"] = data.loc[[20, 70], "z"] = np.nan
    data["s"] = pd.Series(list("abc") * 32).where(data.x.notna())
    data["b"] = (data.x > 0).astype(float).where(data.x.notna())
    return data


def above(left, right=0):
    return (left > right).astype(float).where((left - right).notna())


def positive(values):
    return values > 0


def as_dummy(values):
    return np.where(values > 0, 1, 0)


def filled_dummy(values):
    return values.fillna(0) > 0


def impute(values):
    return np.log1p(values.abs().fillna(1))


def signs(values):
    return np.where(values > 0, 1, np.where(values < 0, -1, 0))


GUESSES = {
    "I(y.groupby(g).diff() > 0)": lambda d: above(d.y.groupby(d.g).diff()),
    "I(x > x.groupby(g).transform('median'))": lambda d: above(
        d.x, d.groupby("g").x.transform("median")
    ),
    "I(x > np.median(x))": lambda d: above(d.x, d.x.median()),
    "I((x > 0) & (z.fillna(1) > -9))": lambda d: above(d.x),
    "I(np.sqrt(y) > 1)": lambda d: above(d.y.where(d.y >= 0), 1),
    "I((x > 0).astype(int) * 2)": lambda d: 2 * above(d.x),
    "I(x.to_numpy() > 0)": lambda d: above(d.x),
    "x.gt(0)": lambda d: above(d.x),
    "np.greater(x, 0)": lambda d: above(d.x),
    "x.between(0, 1)": lambda d: above(d.x) - above(d.x, 1),
    "np.digitize(x, [0])": lambda d: above(d.x),
    "b.astype(bool)": lambda d: d.b,
    "b.eq(1)": lambda d: d.b,
    "s.isin(['b'])": lambda d: d.s.map({"a": 0, "b": 1, "c": 0}),
    "I(s == 'b')": lambda d: d.s.map({"a": 0, "b": 1, "c": 0}),
    "y.where(x > 0, 0)": lambda d: d.y * above(d.x),
    "np.select([x > 0, x <= 0], [y, 0])": lambda d: d.y * above(d.x),
    "C(np.where(x > 0, 1, 0))": lambda d: above(d.x),
    "center(1 * (x > 0))": lambda d: above(d.x) - above(d.x).mean(),
    "positive(x)": lambda d: above(d.x),
    "as_dummy(x)": lambda d: above(d.x),
    "I((x > 0) ^ (y > 0))": lambda d: (above(d.x) - above(d.y)).abs(),
}


@pytest.mark.parametrize("code", GUESSES)
def test_a_guess_at_a_missing_value_drops_the_row(d, code):
    with pytest.warns(DataWarning, match="compares a missing value"):
        assert_columns(design_of(f"y ~ {code}", d, missing="drop"), GUESSES[code](d))
    with pytest.raises(InvregError, match="is missing in"):
        design_of(f"y ~ {code}", d, missing="raise")


def test_a_guess_in_the_outcome(d):
    with pytest.warns(DataWarning, match="compares a missing value in 12 rows"):
        design = design_of("I(y.groupby(g).diff() > 0) ~ t", d)
    np.testing.assert_array_equal(design.y, d.y.diff()[d.t > 0] > 0)


KNOWN = {
    "np.where(b.notna(), x, 0)": lambda d: d.x.fillna(0),
    "np.where(t == 4, x, 0)": lambda d: d.x.where(d.t == 4, 0),
    "np.where(x.isna(), 0, x > 0)": lambda d: d.x > 0,
    "I(x.notna() & (x > 0))": lambda d: d.x > 0,
    "I(x.fillna(0) > 0)": lambda d: d.x > 0,
    "I((x > 0).fillna(False))": lambda d: d.x > 0,
    "I((x > 0).groupby(g).transform('mean'))": lambda d: above(d.x).groupby(d.g).transform("mean"),
    "s.str.contains('b', na=False)": lambda d: d.s == "b",
    "I(s.fillna('b') == 'b')": lambda d: d.s.isin(["b"]) | d.s.isna(),
    "x.isna()": lambda d: d.x.isna(),
    "np.isfinite(x)": lambda d: d.x.notna(),
    "np.nan_to_num(x)": lambda d: d.x.fillna(0),
    "np.fmax(x, y)": lambda d: d[["x", "y"]].max(axis=1),
    "x.combine_first(z)": lambda d: d.x.fillna(d.z),
    "x.interpolate()": lambda d: d.x.interpolate(),
    "x.shift()": lambda d: d.x.shift(),
    "x.groupby(g).transform('max')": lambda d: d.groupby("g").x.transform("max"),
    "I(y - x.mean())": lambda d: d.y - d.x.mean(),
    "center(x.shift())": lambda d: d.x.shift() - d.x.shift().mean(),
    "I(center(x) * center(z))": lambda d: (e := d[["x", "z"]].dropna()).sub(e.mean()).prod(axis=1),
    "impute(x)": lambda d: np.log1p(d.x.abs().fillna(1)),
}


@pytest.mark.parametrize("code", KNOWN)
def test_a_value_that_is_known_keeps_the_row(d, code):
    assert_columns(design_of(f"y ~ {code}", d), KNOWN[code](d))


@pytest.mark.parametrize("function", [signs, filled_dummy])
def test_a_function_that_cannot_be_judged_is_reported(d, function):
    with pytest.warns(DataWarning, match="has a value in 4 rows"):
        assert_columns(design_of("y ~ function(x)", d), pd.Series(function(d.x)))


@pytest.mark.parametrize(
    "code",
    [
        "bs(x, df=3, degree=0)",
        "bs(x, df=4)",
        "cr(x, df=3)",
        "cc(x, df=3)",
        "te(cr(x, 3), cr(z, 3))",
    ],
)
def test_splines_learn_from_the_complete_rows(d, code):
    complete = d.dropna(subset=["x", "z"] if "z" in code else ["x"])
    expected = patsy.dmatrix(f"0 + {code}", complete, return_type="dataframe")
    assert_columns(design_of(f"y ~ {code}", d), expected)


@pytest.mark.parametrize("code", ["bs(x, df=1)", "cr(x, df=1)", "bs(y * 2, df=1)"])
def test_a_faulty_spline_is_named(d, code):
    with pytest.raises(InvregError, match=r"Evaluating '\w+\("):
        design_of(f"y ~ {code}", d)


def random_number(rng, d, depth):
    """Return an expression, and its values with NaN where they are not known."""
    if depth == 0:
        name = rng.choice(["x", "z", "k"])
        return name, d[name].astype(float)
    (a, u), (b, v) = random_number(rng, d, depth - 1), random_number(rng, d, rng.integers(depth))
    c, w = random_condition(rng, d, depth - 1)
    chosen = u.where(w == 1, v).where(w.notna() | (u == v))
    return [
        (f"({a} + {b})", u + v),
        (f"({a} * {b})", u * v),
        (f"np.abs({a})", u.abs()),
        (f"{a}.fillna(2)", u.fillna(2)),
        (f"{a}.groupby(g).shift()", u.groupby(d.g).shift()),
        (f"{a}.groupby(g).transform('max')", u.groupby(d.g).transform("max")),
        (f"{a}.where({c}, {b})", chosen),
        (f"(zero + np.where({c}, {a}, {b}))", chosen),
        (f"{c}.astype(int)", w),
        (f"({c} * {a})", w * u),
    ][rng.integers(10)]


def random_condition(rng, d, depth):
    """Return a condition, and its truth in three-valued logic as 1, 0 or NaN."""
    a, u = random_number(rng, d, depth)
    simple = [
        (f"({a} > 0.25)", above(u, 0.25)),
        (f"{a}.le(0.25)", 1 - above(u, 0.25)),
        (f"{a}.isna()", u.isna() * 1.0),
    ]
    if depth == 0 or rng.random() < 0.3:
        return simple[rng.integers(3)]
    (c, v), (e, w) = random_condition(rng, d, depth - 1), random_condition(rng, d, depth - 1)
    return [
        (f"({c} & {e})", (v * w).mask((v == 0) | (w == 0), 0)),
        (f"({c} | {e})", (v * w * 0).mask((v == 1) | (w == 1), 1)),
        (f"(~{c})", 1 - v),
    ][rng.integers(3)]


@pytest.mark.parametrize("seed", range(60))
def test_random_formulas_equal_columns_computed_beforehand(seed):
    rng = np.random.default_rng(seed)
    d = panel(seed).assign(k=pd.array(rng.integers(-2, 3, 96), dtype="Int64"), zero=0.0)
    for name in ("x", "z", "k", "y"):
        d[name] = d[name].mask(rng.random(96) < 0.08)
    d = d.sample(frac=1, random_state=seed)
    (a, u), (c, w) = random_number(rng, d, 2), random_condition(rng, d, 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*compares a missing value")
        design = design_of(f"y ~ I({c}) + I({a} * 1)", d)
    assert_columns(design, pd.concat([w, u], axis=1)[d.y.notna()])
