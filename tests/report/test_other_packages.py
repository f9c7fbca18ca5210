"""pyfixest's and linearmodels' fits keep their own numbers in `summary_col`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import summary_col
from tests.report.reading import row, words

pytestmark = [pytest.mark.peer, pytest.mark.filterwarnings("ignore")]
OPTIONS = {"alpha": 0.1, "below": ["se", "interval"]}


@pytest.fixture(scope="module")
def data():
    rng, (firm, t) = np.random.default_rng(3), np.divmod(np.arange(144), 6)
    frame = pd.DataFrame(rng.normal(size=(144, 3)), columns=["y", "x", "z"])
    frame = frame.assign(firm=firm, t=t, lag=t - 2.0, region=firm % 4, w=1.0 + firm % 3)
    frame = frame.assign(law=1 * ((firm < 12) & (t > 2)), dose=frame.z + rng.normal(size=144))
    return frame.assign(count=rng.poisson(3, 144), x=frame.x.where(frame.index != 7))


def shown(table, column, names):
    return table.frame.iloc[:, column].unstack().loc[names]


def untreated_mean(data, outcome="y", weights=None):
    rows = data.dropna().query("law == 0")
    return np.average(rows[outcome], weights=weights and rows[weights])


def test_pyfixest(data):
    pf = pytest.importorskip("pyfixest")
    fits = [
        pf.feols("y ~ law + x | firm + region^t", data, {"CRV1": "firm+t"}, weights="w"),
        pf.fepois("count ~ law + x | t", data, vcov="hetero"),
        pf.feols("y ~ law + x | t | dose ~ z", data, {"CRV1": "region"}),
        pf.feols("y ~ law + x", data, {"CRV3": "firm"}, lean=True),
    ]
    ours = invreg.ols_test("y ~ law + x | firm + region^t", data, weights="w", rng=1)
    table = summary_col([*fits, ours], **OPTIONS)
    for j, fit in enumerate(fits):
        tidy = fit.tidy(alpha=0.1)
        own = shown(table, j, tidy.index)[["coef", "se", "pvalue", "ci_lower", "ci_upper"]]
        np.testing.assert_allclose(own, tidy.drop(columns="t value"), rtol=1e-12)
    assert row(table, "Estimator") == ["OLS", "Poisson", "2SLS", "OLS", "OLS"]
    assert row(table, "Clusters") == ["24 and 6", "4", "24"] and row(table, "N") == ["143"] * 5
    assert row(table, "Fixed effects: region^t") == ["Yes", "No", "No", "No", "Yes"]
    assert row(table, "Inference")[:4] == [
        "Clustered SE",
        "HC1 SE",
        "Clustered SE",
        "Clustered CR3 SE",
    ]
    assert row(table, "Weights") == ["w", "w"]
    for name in ("R-squared", "Within R-squared"):
        assert table.stats.loc[name].iloc[0] == pytest.approx(table.stats.loc[name].iloc[4])
    assert "in column 2, from the HC1 standard errors that pyfixest reports" in words(table)
    means = summary_col(fits, terms="law", stats="control_mean").stats.iloc[0].tolist()
    expected = [untreated_mean(data, weights="w"), untreated_mean(data, "count")]
    assert means[:3] == pytest.approx([*expected, untreated_mean(data)]) and means[3] == ""


def test_pyfixests_multiple_fits_and_its_names(data):
    pf = pytest.importorskip("pyfixest")
    several = pf.feols("y + z ~ csw(law, x) | firm", data)
    assert row(summary_col(several), "Outcome") == ["y", "y", "z", "z"]
    assert summary_col({"One": several, "Two": several}).frame.shape == (16, 4)
    for formula in ("i(lag, ref=-1) | firm", "i(t, x)", "C(region) + I(x ** 2)"):
        fits = [pf.feols(f"y ~ {formula}", data), invreg.ols_test(f"y ~ {formula}", data, rng=1)]
        estimates = summary_col(fits).frame.xs("coef", level="quantity")
        np.testing.assert_allclose(estimates["(1)"], estimates["(2)"], atol=1e-6)
    events = summary_col(pf.feols("y ~ i(t, ref=2) + x", data), terms="t[>2]")
    assert list(events.frame.index.unique("term")) == ["t[3]", "t[4]", "t[5]"]


def test_linearmodels(data):
    lm = pytest.importorskip("linearmodels")
    rows, formula = data.dropna(), "y ~ 1 + law + x"
    panel, clustered = data.set_index(["firm", "t"]), {"cov_type": "clustered"}
    effects = rows[["firm", "t"]].astype("category")
    two_way = lm.PanelOLS.from_formula(
        f"{formula} + EntityEffects + TimeEffects", panel, weights=panel.w
    )
    fits = [
        two_way.fit(**clustered, cluster_entity=True, cluster_time=True),
        lm.iv.AbsorbingLS(rows.y, rows[["law", "x"]], absorb=effects, weights=rows.w).fit(
            **clustered, clusters=rows.firm
        ),
        lm.PanelOLS.from_formula(formula, panel, other_effects=panel[["region"]]).fit(
            **clustered, clusters=panel.region
        ),
        lm.RandomEffects.from_formula(formula, panel).fit(cov_type="kernel"),
        lm.IV2SLS.from_formula(f"{formula} + [dose ~ z]", rows).fit(**clustered, clusters=rows.t),
        lm.IV2SLS.from_formula(formula, data).fit(cov_type="unadjusted"),
    ]
    ours = invreg.ols_test("y ~ law + x | firm + t", data, weights="w", rng=1)
    table = summary_col([*fits, ours], **OPTIONS)
    for j, fit in enumerate(fits):
        own = shown(table, j, fit.params.index)[["coef", "se", "pvalue", "ci_lower", "ci_upper"]]
        theirs = np.column_stack([fit.params, fit.std_errors, fit.pvalues, fit.conf_int(0.9)])
        np.testing.assert_array_equal(own, theirs)
    assert row(table, "Estimator") == ["OLS", "OLS", "OLS", "Random effects", "2SLS", "OLS", "OLS"]
    assert row(table, "Fixed effects: t") == ["Yes", "Yes", "No", "No", "No", "No", "Yes"]
    assert row(table, "Fixed effects: region")[:3] == ["No", "No", "Yes"]
    assert row(table, "Clustered by") == ["firm, t", "firm", "region", "groups"]
    assert row(table, "Clusters") == ["24 and 6", "24", "4", "6"] and row(table, "N") == ["143"] * 7
    for name in ("R-squared", "Within R-squared"):
        values = table.stats.loc[name]
        assert list(values.iloc[:2]) == pytest.approx([values.iloc[-1]] * 2)
    assert "from the Driscoll-Kraay standard errors that linearmodels reports" in words(table)
    means = summary_col(fits, terms="law", stats="control_mean").stats.iloc[0].tolist()
    assert means == pytest.approx(
        [untreated_mean(data, weights="w")] * 2 + [untreated_mean(data)] * 4
    )


def test_neither_package_is_imported():
    code = "import invreg.report, sys; print({'pyfixest', 'linearmodels'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_did2s_claims_nothing_about_the_stage_that_it_has_not_kept(data):
    pf, rows = pytest.importorskip("pyfixest"), data.dropna()
    theirs = pf.did2s(rows, "y", "~ x | firm + t", "~ law", "law", "firm")
    ours = invreg.did_test("y ~ law + x", rows, "law", unit="firm", time="t", n_resamples=199)
    table = summary_col([theirs, ours])
    assert row(table, "Outcome") == ["y", "y"] and row(table, "Clustered by") == ["groups", "firm"]
    assert table.stats.loc[["Controls", "Fixed effects: firm"], "(1)"].tolist() == ["", ""]


def test_quantiles_are_told_apart(data):
    table = summary_col([smf.quantreg("y ~ x", data).fit(q) for q in (0.1, 0.9)])
    assert "(quantile 0.1) (quantile 0.9)" in words(table)
