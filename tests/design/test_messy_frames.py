"""Each awkward input gives the clean frame's table, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import invreg
from tests.samples import sample


def fit(data, formula="y ~ x1 + x2", **options):
    return invreg.ols_test(formula, data, n_resamples=199, rng=0, **options)


def assert_same(left, right):
    np.testing.assert_allclose(left.summary_frame(), right.summary_frame(), rtol=1e-9)
    assert (left.nobs, left.global_pvalue) == (right.nobs, right.global_pvalue)


@pytest.fixture
def data():
    return sample(60, 12)


@pytest.mark.parametrize(
    "form",
    [
        lambda column: column.name,
        lambda column: column.to_numpy(),
        lambda column: column.to_numpy()[:, None],
        lambda column: column.tolist(),
        lambda column: column.sample(frac=1, random_state=0),
        lambda column: column.to_frame(),
    ],
    ids=["name", "array", "column array", "list", "shuffled Series", "frame"],
)
def test_one_row_mask_serves_everything(data, form):
    data = data.astype({"g": float})
    data.loc[[3, 7], "x1"] = data.loc[7, "y"] = data.loc[11, "g"] = data.loc[20, "w"] = np.nan
    data.loc[30, "w"] = 0
    res = fit(data, cluster=form(data.g), weights=form(data.w))
    assert_same(res, fit(data.dropna().drop(30), cluster="g", weights="w"))
    assert res.facts.dropped == {
        "missing values": 2,
        "missing cluster ids": 1,
        "missing weights": 1,
        "zero weights": 1,
    }
    assert "1 for missing cluster ids" in res.summary().as_text()
    assert list(res.resid.index) == list(data.dropna().drop(30).index)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: "firm " + g.astype(str),
        lambda g: -g / 7,
        lambda g: pd.Timestamp("2020-01-31") - pd.to_timedelta(g, "D"),
        lambda g: pd.Categorical(g, categories=range(30, -1, -1)),
        lambda g: g.astype("Int8"),
        lambda g: g.astype(str).astype("string[pyarrow]"),
        lambda g: g + 2**62,
    ],
    ids=["text", "floats", "dates", "unused levels", "nullable", "arrow", "beyond float precision"],
)
def test_the_type_of_the_ids_does_not_matter(data, relabel):
    other = data.assign(g=relabel(data.g))
    assert_same(fit(other, cluster="g", absorb="g"), fit(data, cluster="g", absorb="g"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"kind": "string"}),
        lambda d: d.astype({"kind": "category", "x1": object}),
        lambda d: d.set_axis([0, 1] * 30),
        lambda d: d.set_index(["g", d.index % 2]),
        lambda d: pl.from_pandas(d),
        lambda d: d.to_dict("list"),
        lambda d: {name: column.to_numpy() for name, column in d.items()},
    ],
    ids=["NA", "arrow", "string", "object", "repeats", "levels", "polars", "lists", "arrays"],
)
def test_containers_and_dtypes(data, convert):
    data["kind"] = np.array(["b", "a", "c"])[np.arange(60) % 3]
    data["count"] = np.arange(60.0) % 7 + 1
    data.loc[2, "x1"] = data.loc[5, "count"] = data.loc[9, "kind"] = np.nan
    options = {"formula": "y ~ x1 + kind + np.log(count)", "cluster": "g", "weights": "w"}
    res, clean = fit(convert(data), **options), fit(data.dropna(), **options)
    assert_same(res, clean)
    assert list(res.params.index) == list(clean.params.index)


def test_effects_named_by_an_index_level(data):
    assert_same(fit(data.set_index("g"), absorb="g"), fit(data, absorb="g"))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float32", "int8[pyarrow]"])
def test_narrow_numbers_are_widened_before_arithmetic(data, dtype):
    data["k"] = np.arange(60.0) * 2
    formula = "y ~ I(k**2) + I((k - 100)**5 / 3)"
    assert_same(fit(data.astype({"k": "int64"}).astype({"k": dtype}), formula), fit(data, formula))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_boolean_outcome_counts_true_as_one(data, dtype):
    high = data.y > 0
    assert_same(fit(data.assign(y=high.astype(dtype))), fit(data.assign(y=high * 1.0)))


@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda x: f"{x:.2f}".replace(".", ","), "decimal comma"),
        (lambda x: f"{x:.1f}%", "percent sign"),
        (lambda x: f" {x:.1f} ", "spaces"),
        (lambda x: "." if x < 0 else str(x), "'.' marks missing"),
    ],
)
@pytest.mark.parametrize("column", ["x1", "y"])
def test_numbers_stored_as_text(data, column, spell, cause):
    with pytest.raises(
        invreg.InvregError, match=f"'{column}' holds numbers stored as text.*{cause}"
    ):
        fit(data.assign(**{column: data[column].map(spell)}))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x1=pd.date_range("2020", periods=60)), {}, "'x1' holds dates"),
        (lambda d: d.rename(columns={"x3": "x1"}), {}, "more than one column named 'x1'"),
        (lambda d: d.assign(x2=d.x2.mask(d.index == 4, np.inf)), {}, "'x2' is infinite.*4"),
        (lambda d: d.assign(x2=np.nan), {}, "No rows are left.*'x2'"),
        (lambda d: d.head(0), {}, "no rows"),
        (lambda d: d.assign(y=2.5), {}, "equals 2.5 in every row"),
        (lambda d: d.assign(g=1), {"cluster": "g"}, "one cluster"),
        (lambda d: d, {"cluster": "gg"}, "Did you mean 'g'"),
        (lambda d: d, {"cluster": np.arange(59)}, "59.*60"),
        (lambda d: d, {"cluster": ["g", "w", "x1"]}, "one-way or two-way only"),
        (lambda d: d, {"weights": pd.Series(1.0, range(100, 160))}, "index lacks the labels"),
        (lambda d: d.assign(w=-d.w), {"weights": "w"}, "negative"),
        (lambda d: d.assign(x1=d.x1.shift()), {"missing": "raise"}, "'x1' is missing in 1 row"),
        (lambda d: d, {"missing": "none"}, "'drop', 'raise'"),
        (lambda d: d.to_numpy(), {}, "DataFrame"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(invreg.InvregError, match=message):
        fit(change(data), **options)


def test_arrays_of_different_lengths(data):
    with pytest.raises(invreg.InvregError, match="60 rows but `exog` has 59"):
        invreg.OLS(data.y, data[["x1"]].head(59))


def test_a_log_of_a_negative_number_is_reported(data):
    with pytest.warns(invreg.DataWarning, match="undefined"):
        res = fit(data, "y ~ np.log(x1)")
    assert_same(res, fit(data[data.x1 > 0], "y ~ np.log(x1)"))


def test_levels_that_vanish_with_dropped_rows(data):
    data["kind"] = pd.Categorical(np.array(["a", "b", "c"])[np.arange(60) % 3], list("abcd"))
    data.loc[data.kind == "a", "x1"] = np.nan
    clean = data.dropna().astype({"kind": str})
    assert_same(fit(data, "y ~ x1 + kind"), fit(clean, "y ~ x1 + kind"))


def test_the_fit_and_the_frame_are_independent(data):
    data.loc[3, "x3"] = np.nan
    before, values = data.copy(), data[["x1", "x2"]].to_numpy(copy=True)
    res, by_array = fit(data, cluster="g", weights="w"), invreg.OLS(data.y, values)
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :] = values[:] = 0
    assert_same(res, fit(before, cluster="g", weights="w"))
    np.testing.assert_array_equal(by_array.design.X, before[["x1", "x2"]])
