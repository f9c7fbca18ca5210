"""`balance_table`, against pandas, statsmodels and a list of every assignment."""

import csv
import io
import pickle
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import invreg
from invreg import InvregError

OPTIONS = {"rng": 1, "n_resamples": 499}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"s": np.arange(120) // 40, "g": np.arange(120) // 4})
    df["arm"] = [rng.choice(3, p=np.roll([0.6, 0.2, 0.2], s)) for s in df.s]
    df["x"] = rng.lognormal(size=120) + df.s
    df["gaps"] = pd.Series(rng.normal(size=120)).where(rng.random(120) > 0.3)
    df["kind"] = pd.Series(rng.choice(list("abc"), 120)).where(df.index > 4)
    df["flag"] = rng.random(120) < 0.3
    return df


def test_means_and_rows_are_each_covariates_own(df):
    res = invreg.balance_table(df, "arm", ["x", "gaps", "kind", "flag", "C(s)"], **OPTIONS)
    frame = res.frame.sort_index()
    columns = {
        ("gaps", ""): df.gaps,
        ("kind", "b"): (1.0 * (df.kind == "b")).where(df.kind.notna()),
        ("flag", "True"): 1.0 * df.flag,
        ("s", "2"): 1.0 * (df.s == 2),
    }
    for key, values in columns.items():
        expected = values.groupby(df.arm).agg(["mean", "std", "count"])
        assert_allclose(frame.loc[key][["mean", "sd", "nobs"]], expected)
        assert_allclose(frame.loc[key].difference[1:], (expected["mean"] - expected["mean"][0])[1:])
    assert len(frame) == 3 * (2 + 3 + 2 + 3)
    assert [str(res).count(f"N with {name}") for name in ("x", "gaps", "kind")] == [0, 1, 1]


def test_each_arm_is_tested_within_strata_on_its_own_rows(df):
    res = invreg.balance_table(df, "arm", ["x", "gaps"], strata="s", **OPTIONS)
    pair = df[df.arm != 1].assign(d=lambda df: df.arm // 2)
    with pytest.warns(invreg.ValidityWarning, match="average"):
        expected = invreg.randomization_test_outcomes(
            "~ d | s", pair, ["x", "gaps"], "d", strata="s", **OPTIONS
        ).table
    found = res.frame.xs("2", level="arm")
    assert_allclose(found.difference.iloc[0], smf.ols("x ~ d + C(s)", pair).fit().params["d"])
    assert_allclose(found.pvalue, expected.pvalue)
    assert_allclose(found.pvalue_adjusted, np.minimum(2 * expected.pvalue_minP, 1))
    assert res.joint_pvalue == res.frame.pvalue_adjusted.min()
    assert "within each s" in res.methods_text()


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.filterwarnings("ignore::invreg.SmallGroupWarning")
def test_no_test_rejects_too_often_over_all_assignments(has_gaps):
    rng = np.random.default_rng(1)
    df = pd.DataFrame({"g": np.repeat(np.arange(9), [1, 2, 3] * 3)})
    df["x"], df["rare"] = rng.lognormal(size=9)[df.g] + rng.normal(size=18), df.g == 4
    df["z"] = pd.Series(rng.normal(size=18)).where((df.g < 4) | (not has_gaps))
    found, gaps = [], []
    for treated in combinations(range(9), 3):
        df["d"] = df.g.isin(treated)
        res = invreg.balance_table(df, "d", ["x", "rare", "z"], cluster="g")
        found.append([*res.frame.pvalue.iloc[1::2], res.joint_pvalue])
        gaps.append(abs(df.x[df.d].mean() - df.x[~df.d].mean()))
    pvalues = np.array(found)
    assert_allclose(pvalues[:, 0], [np.mean(np.array(gaps) >= gap - 1e-12) for gap in gaps])
    for level in np.unique(pvalues[~np.isnan(pvalues)]):
        assert (np.mean(pvalues <= level, axis=0) <= level + 1e-12).all()
    assert ("Holm" in res.methods_text()) == has_gaps


def test_order_and_spelling_do_not_matter():
    rng = np.random.default_rng(2)
    df = pd.DataFrame({"d": [0, 1] * 6, "x": rng.normal(size=12), "k": list("aabbbccccaab")})
    other = df.sample(frac=1, random_state=0).assign(
        d=lambda df: df.d.map({0: "usual", 1: "new"}),
        k=lambda df: df.k.map({"a": "z", "b": "y", "c": "x"}),
        x=lambda df: 1e9 + 1e3 * df.x,
    )
    first = invreg.balance_table(df, "d", ["x", "k"], rng=1).frame
    second = invreg.balance_table(other, "d", ["k", "x"], control="usual", rng=2).frame
    columns = ["pvalue", "pvalue_adjusted"]
    assert_allclose(first[columns].dropna(), second[columns].dropna()[::-1])


def test_what_cannot_be_tested_is_named(df):
    df = df.assign(one=1.0, none=np.nan, takeup=df.x.where(df.arm > 0))
    df.loc[:2, "arm"], df.loc[df.index[df.arm == 1][:2], "s"] = np.nan, 9
    res = invreg.balance_table(
        df, "arm", ["x", "one", "s", "none", "takeup"], strata="s", **OPTIONS
    )
    assert res.frame.pvalue.dropna().index.unique("covariate").tolist() == ["x"]
    text = " ".join(res.notes)
    for part in ("3 for missing treatment", "strata: one and s", "none and takeup", "out 2 rows"):
        assert part in text
    assert np.isnan(invreg.balance_table(df, "arm", "one").joint_pvalue)


def test_covariates_that_every_cluster_shares_or_that_are_the_treatment(df):
    df = df.assign(d=df.g % 2, wave=np.arange(120) % 4 / 10, copy=df.g % 2)
    res = invreg.balance_table(df, "d", ["wave", "copy"], cluster="g", **OPTIONS)
    assert res.frame.pvalue.dropna().tolist() == [1, 1 / 500]
    assert res.frame.pvalue_adjusted.dropna().tolist() == [1, 1 / 500]


def test_too_few_assignments_warn():
    with pytest.warns(invreg.SmallGroupWarning, match="6 assignments"):
        invreg.balance_table({"d": [0, 0, 1, 1], "x": [1, 2, 4, 8]}, "d", "x")


def test_adjusted_pvalues_that_cannot_reach_five_percent_warn():
    # Each covariate is most extreme in another of the 40 assignments.
    data = {"d": np.arange(40) == 0} | {f"x{j}": 1.0 * (np.arange(40) == j) for j in range(3)}
    assert invreg.balance_table(data, "d", ["x0", "x1"]).joint_pvalue == 2 / 40
    with pytest.warns(invreg.SmallGroupWarning, match="below 0.075"):
        assert invreg.balance_table(data, "d", ["x0", "x1", "x2"]).joint_pvalue == 3 / 40


def test_formats_keep_text_as_text_and_pickle(df):
    df = df.rename(columns={"x": "=x_1"})
    labels = {"gaps": r"<b>50% & \bad", 0: "Usual_care", "s": "site #"}
    res = invreg.balance_table(
        df, "arm", ["=x_1", "gaps"], strata="s", labels=labels, caption="A$", label="t:b", **OPTIONS
    )
    for part in (r"50\% \&", r"Usual\_care", r"site \#", r"A\$", r"\label{t:b}"):
        assert part in res.as_latex()
    assert r"\bad" not in res.as_latex()
    assert "&lt;b&gt;" in res.as_html()
    rows = list(csv.reader(io.StringIO(res.as_csv())))
    assert rows[1][0] == "'=x_1"
    assert float(rows[2][6]) == res.frame.difference.iloc[1]
    copy = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(copy.frame, res.frame)
    assert (copy.as_latex(), copy.methods_text()) == (res.as_latex(), res.methods_text())
    assert "Westfall, P. H." in copy.methods_text()


@pytest.mark.parametrize(
    ("treatment", "covariates", "options", "message"),
    [
        ("kind", "x", {}, "`control=`"),
        ("arm", "x", {"control": 7}, "the arms are"),
        ("x", "gaps", {}, "2 to 20 arms"),
        ("arm", [], {}, "list of names"),
        ("arm", "y", {}, "no column 'y'"),
        ("arm", "arm", {}, "is the treatment"),
        ("arm", "C(x)", {}, "120 levels"),
        ("arm", "huge", {}, "infinite"),
        ("arm", "x", {"weights": "x"}, "no `weights`"),
        ("arm", "x", {"cluster": "g"}, "'arm' varies within g"),
        ("s", "x", {"cluster": "g", "strata": "flag"}, "varies within g"),
        ("s", "x", {"strata": "g"}, "No stratum has both"),
        ("arm", "x", {"label": "a}"}, "`label`"),
    ],
)
def test_bad_input_is_refused(df, treatment, covariates, options, message):
    with pytest.raises(InvregError, match=message):
        invreg.balance_table(df.assign(huge=np.inf), treatment, covariates, **options)


def test_draws_too_few_for_the_whole_table_get_a_warning():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 15))).add_prefix("x")
    names = list(data)
    data = data.assign(d=np.arange(100) % 2, x3=data.x3 + 10 * (np.arange(100) % 2))
    with pytest.warns(invreg.SmallGroupWarning, match="Raise `n_resamples`"):
        assert invreg.balance_table(data, "d", names, n_resamples=199, rng=1).joint_pvalue > 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert invreg.balance_table(data, "d", names, n_resamples=999, rng=1).joint_pvalue < 0.05
