import datetime
import pickle
from dataclasses import replace

import dateutil.tz
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import InvregError
from invreg.design import ColumnBuilder, capture_environment
from tests.design.panels import design_of, panel


def data():
    d = panel().assign(arm=np.tile(list("bca"), 32), w=lambda d: np.exp(d.z))
    return d.assign(grade=pd.Categorical(np.tile(["low", "high"], 48), ["low", "high", "top"]))


def rebuilt(design, new):
    builder = ColumnBuilder(design, capture_environment(1))
    return builder.matrix(builder.read(new))


def stored(design):
    return pickle.loads(pickle.dumps(design))


@pytest.mark.parametrize(
    "terms",
    [
        "x + Q('z') + x:w",
        "arm * x + C(t, Poly)",
        "0 + C(arm, Sum):np.log(w) + I(x > 0)",
        "bs(x, 4) + cr(z, df=3) + center(w):standardize(x)",
        "te(cr(x, df=3), cc(z, df=3)) + bs(center(w), knots=knots, degree=1)",
    ],
)
def test_new_rows_get_patsys_columns_after_pickling(terms):
    d, knots = data(), [0.0, 1.0]
    d.loc[:5, "y"] = np.nan  # transforms learn from these rows too
    new = d.iloc[[40, 7, 19]].assign(x=[0.3, -0.2, 0.9], w=[1.0, 2.0, 0.5])
    expected = patsy.dmatrix(patsy.dmatrices(f"y ~ {terms}", d)[1].design_info, new)
    design = design_of(f"y ~ {terms}", d)
    knots[0], d["x"] = -0.5, 0.0  # neither reaches the fit
    np.testing.assert_allclose(rebuilt(stored(design), new), expected, atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "I((x - x.mean()) / np.std(x)) + bs(z, knots=np.quantile(z, [0.3, 0.6]))",
        "I(center(x) * center(event)) + grade + I(grade.cat.codes * z)",
        "i(t, D, ref=3) | g",
        "i(event, cohort, ref=-1, ref2=0) + i(arm)",
        "pd.cut(x, [-9, 0, 9]) + np.where(D == 1, event, 0)",
    ],
)
def test_a_few_of_the_fits_own_rows_get_their_columns(terms):
    d = data()
    design = design_of(f"y ~ {terms}", d)
    for rows in ([3], [30, 2, -1]):
        new = d.loc[design.index[rows]].astype({"grade": str})
        np.testing.assert_allclose(rebuilt(stored(design), new), design.X[rows], atol=1e-12)


@pytest.mark.parametrize("terms", ["C(f)", "C(f) * x", "0 + C(f, Sum):x | g"])
@pytest.mark.parametrize(
    "zone",
    [
        dateutil.tz.tzutc(),
        dateutil.tz.gettz("Europe/Berlin"),
        datetime.timezone(datetime.timedelta(hours=-5), "EST"),
        None,
    ],
)
def test_levels_whose_repr_changes_in_a_pickle(zone, terms):
    try:
        levels = pd.date_range("2020", periods=3, freq="550D", tz=zone)
    except AttributeError:
        pytest.skip("an old pandas cannot use the named zones of a new dateutil")
    levels = levels if zone else levels.to_period("Y")
    d = data().assign(f=levels[np.arange(96) % 3])
    design = design_of(f"y ~ {terms}", d)
    # Before 2.2, pandas wrote A-DEC for Y-DEC.
    loaded = pickle.loads(pickle.dumps(design).replace(b"Y-DEC", b"A-DEC"))
    np.testing.assert_allclose(rebuilt(loaded, d[4:9]), design.X[4:9])


def test_every_kind_of_new_rows():
    design, row = design_of("y ~ arm + x", data()), {"arm": "c", "x": 2}
    lists = {name: [value] for name, value in row.items()}
    for new in (row, [row], lists, pd.Series(row), pl.DataFrame(lists), lists | {"arm": "c"}):
        np.testing.assert_array_equal(rebuilt(design, new), [[1, 0, 1, 2]])
    gaps = rebuilt(design, {"arm": ["a", None, "b"], "x": [np.nan, 1, 1]})
    np.testing.assert_array_equal(gaps, [[np.nan] * 4, [np.nan] * 4, [1, 1, 0, 1]])
    arrays = invreg.OLS(data().y, data()[["x"]].assign(const=1.0)).design
    for new in ([3, 1], [[3, 1]], {"x": 3}):
        np.testing.assert_array_equal(rebuilt(arrays, new), [[3, 1]])


def test_models_with_instruments_and_from_statsmodels():
    d, power = data(), 2  # noqa: F841 (the formula reads it)
    taken = invreg.from_statsmodels(smf.ols("y ~ arm * center(x) + I(z ** power)", d).fit())
    for res in (taken, invreg.iv_test("y ~ arm | np.log(w) ~ x", d)):
        new = d[["arm", "x", "z", "w"]][:2]
        np.testing.assert_allclose(rebuilt(stored(res.design), new), res.design.X[:2])


def test_a_function_of_the_users_is_looked_up_again_and_checked():
    def bend(values):
        return values**2

    design = design_of("y ~ bend(x)", data())
    loaded = stored(design)
    assert rebuilt(loaded, {"x": 3})[0, 1] == 9
    bend = np.abs  # noqa: F811, F841
    assert rebuilt(design, {"x": 3})[0, 1] == 9
    with pytest.raises(InvregError, match="no longer gives the fit's column 'bend"):
        rebuilt(loaded, {"x": 3})
    with pytest.raises(InvregError, match="your own 'bend', which a pickle does not hold"):
        ColumnBuilder(loaded)


def scaled(values):
    return values / values.max()


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("arm", {"arm": "d"}, "level 'd', which the rows of the fit do not have"),
        ("grade", {"grade": "top"}, "level 'top'"),
        ("C(t)", {"t": 9}, "level 9"),
        ("i(t, ref=0)", {"t": 9}, r"no 't\[9\]'"),
        ("x", {"x": "much"}, "must be numeric"),
        ("bs(x, 4)", {"x": 50}, "outside the outermost knots"),
        ("x.shift()", {}, "depends on other rows"),
        ("x.rank()", {}, "depends on other rows"),
        ("scaled(x)", {}, "depends on other rows"),
        ("pd.qcut(x, 3)", {}, "depends on other rows"),
        ("x.groupby(g).transform('mean')", {}, "depends on other rows"),
    ],
)
def test_refusals(terms, change, message):
    with pytest.raises(InvregError, match=message):
        rebuilt(design_of(f"y ~ {terms}", data()), data()[:2].assign(**change))


def test_a_missing_column_and_a_fit_without_a_recipe():
    with pytest.raises(InvregError, match="no column 'z'"):
        rebuilt(design_of("y ~ x + z", data()), {"x": 1})
    plain, coded = (replace(design_of(f, data()), recipe=None) for f in ("y ~ x", "y ~ arm"))
    np.testing.assert_array_equal(rebuilt(plain, {"x": 2}), [[1, 2]])
    with pytest.raises(InvregError, match="earlier release"):
        ColumnBuilder(coded)
