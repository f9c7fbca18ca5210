import numpy as np
import pandas as pd
import polars as pl
import pytest

from invreg import DataWarning, InvregError
from tests.design.panels import assert_columns, design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


def fresh(values):
    return pd.Series(values.to_numpy() * 2)


@pytest.mark.parametrize(
    "code",
    [
        "fresh(x)",
        "I(fresh(x) + z)",
        "C(fresh(t))",
        "I(fresh(x) > z)",
        "x.reset_index(drop=True)",
        "pd.DataFrame(np.c_[x, z])",
    ],
)
def test_a_fresh_index_is_refused(code):
    with pytest.raises(InvregError, match="labelled 0, 1, 2"):
        design_of(f"y ~ {code}", panel().sort_values("x"))


def test_a_fresh_index_that_is_the_datas_own():
    assert_columns(design_of("y ~ fresh(x)", panel()), 2 * panel().x)


def test_labels_that_are_carried_along_still_match_rows():
    d, original = panel().sort_values("x"), panel()  # noqa: F841 (the formula reads it)
    for code in ("x.sort_index()", "original.x", "original.x.copy()"):
        assert_columns(design_of(f"y ~ {code}", d), d.x)


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas], ids=["pandas", "polars"])
def test_a_grouped_window_returns_to_its_rows(convert):
    d = panel().sort_values(["t", "g"], ignore_index=True)
    design = design_of("y ~ x.groupby(g).rolling(2).sum().droplevel(0)", convert(d))
    assert_columns(design, d.x + d.x.shift(12))


@pytest.mark.parametrize("options", [{"absorb": ["t", "g"]}, {"cluster": "g"}])
@pytest.mark.parametrize(
    ("formula", "count"),
    [("y ~ x.shift()", 11), ("y.diff(2) ~ x", 22), ("y ~ np.abs(x.shift(periods=-1))", 11)],
)
def test_a_bare_lag_that_crosses_units(formula, count, options):
    with pytest.warns(DataWarning, match=f"another group of 'g' in {count} rows"):
        design_of(formula, panel(), **options)


@pytest.mark.parametrize("code", ["x.groupby(g).shift()", "x.shift().where(t > 0)"])
def test_a_lag_within_units(code):
    d = panel()
    d.loc[d.t == 0, "y"] = np.nan
    design = design_of(f"y ~ {code} | g + t", d)
    np.testing.assert_array_equal(design.X[:, 0], d.x[d.t < 7])
