"""A paper's main table: panels, standard errors, control means, adjusted p-values, and the page."""

import csv
import io
import os
import pickle
import re
import shutil
import subprocess
from functools import cache

import causaldata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import invreg
from invreg import InvregError, summary_col
from invreg.notes import CATALOGUE, FOOTNOTES
from tests.report.reading import row, rows, words

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
QUICK = {"rng": 1, "n_resamples": 199}


@cache
def data():
    rng, (state, year) = np.random.default_rng(5), np.divmod(np.arange(240), 8)
    frame = pd.DataFrame(rng.normal(size=(240, 4)), columns=["theft", "arson", "x", "z"])
    frame = frame.assign(state=state, year=year, south=state % 2, pop=1.0 + state % 7)
    frame["law"] = 1 * ((state < 14) & (year >= 4 + state % 3))
    frame["arm"] = rng.choice(["control", "cash", "loan"], 240)
    frame["arson"] = frame.arson.where(frame.index % 17 > 0)
    return frame.assign(theft=frame.theft + frame.law, cash=1 * (frame.arm == "cash")).assign(
        loan=1 * (frame.arm == "loan")
    )


def ols(formula, **options):
    return invreg.ols_test(formula, data(), **QUICK, **options)


def did(formula, **options):
    return invreg.did_test(formula, data(), "law", unit="state", time="year", **QUICK, **options)


@cache
def specifications(y):
    return [
        ols(f"{y} ~ law | state + year", cluster="state"),
        ols(f"{y} ~ law + x | state + year", cluster="state", weights="pop"),
        did(f"{y} ~ law", weights="pop"),
        did(f"{y} ~ law", estimator="callaway-santanna"),
    ]


def panels():
    return {"Theft": specifications("theft"), "R&D arson": specifications("arson")}


def test_shared_rows_stand_once_and_the_others_in_their_panels():
    own = {"Trend": ["a", "b", "c", "d"], "Years": {"Theft": [1, 2, 3, 4]}}
    table = summary_col(panels(), terms="law", rows=own)
    assert rows(table, "N") == [[str(res.nobs) for res in fits] for fits in panels().values()]
    assert rows(table, "Controls") == [["No", "Yes", "No", "No"]]
    assert len(rows(table, "Trend")) == len(rows(table, "Years")) == 1
    text = table.as_text()
    places = [text.index(s) for s in ("Panel A: Theft\n", "Years", "Panel B: R&D arson", "Trend")]
    assert places == sorted(places) and text.count("(1)") == text.count("in brackets") == 1
    assert r"\multicolumn{5}{l}{\textit{Panel B: R\&D arson}}" in table.as_latex()
    assert 'colspan="5"' in table.as_html() and "Panel B: R&amp;D arson" in table.as_html()
    for title, fits in panels().items():
        assert list(table.frame.loc[title, "law", "coef"]) == [res.params["law"] for res in fits]
        assert list(table.stats.loc[title, "N"]) == [res.nobs for res in fits]
    lines = list(csv.reader(io.StringIO(table.as_csv())))
    assert ["Theft", "N", "", *["240"] * 4] in lines and lines[0][:3] == table.frame.index.names
    assert pickle.loads(pickle.dumps(table)).as_csv() == table.as_csv()


def test_a_panel_may_lack_a_model_and_its_outcomes_may_differ():
    theft, arson = specifications("theft"), specifications("arson")
    table = summary_col({"A. One": theft[:2], "Two": [None, arson[1]]}, terms="law")
    assert "A. One (outcome: theft)" in words(table) and "Panel A" not in words(table)
    assert rows(table, "Fixed effects: year") == [["Yes", "Yes"]]
    assert table.frame.loc["Two", "(1)"].isna().all()
    mixed = summary_col({"One": [theft[0], arson[0]], "Two": [arson[1], theft[1]]}, terms="law")
    assert rows(mixed, "Outcome") == [["theft", "arson"], ["arson", "theft"]]


def test_a_caution_on_one_panels_model_marks_only_that_panel():
    few = ols("theft ~ law", cluster="south")
    table = summary_col({"One": [ols("theft ~ law")], "Two": [few]}, terms="law", below=None)
    assert ["(a" in cells[0] for cells in rows(table, "law")] == [False, True]
    assert "(1) (" not in words(table)


def test_bad_panels():
    a, b = specifications("theft")[:2]
    for given, message in [
        ({"A": [a, b], "B": [a]}, "Put None"),
        ({"A": [a], "B": a}, "every key a list"),
        ({"A": [a], "B": [None]}, "'B' has no models"),
        ({"A": {"x": a}, "B": {"y": b}}, "name their columns differently"),
    ]:
        with pytest.raises(InvregError, match=message):
            summary_col(given)
    with pytest.raises(InvregError, match="no panel by 'theft'"):
        summary_col(panels(), rows={"Years": {"theft": [1] * 4}})


def test_callaway_and_santanna_have_no_fixed_effects():
    table = summary_col(specifications("theft"))
    assert row(table, "Fixed effects: state") == ["Yes", "Yes", "Yes"]  # and an empty cell
    res = specifications("theft")[3]
    assert "Fixed effects" not in str(res.summary()) and res.__maketables_fixef_string__ is None


def test_a_head_that_is_the_label_of_its_outcome_stands_once():
    fits = {"Theft": ols("theft ~ law"), "Arson": ols("arson ~ law")}
    assert (
        summary_col(fits, labels={"theft": "Theft", "arson": "Arson"}).as_text().count("Theft") == 1
    )


def test_labels_reach_the_row_of_a_trend():
    fits = [ols("theft ~ law | state + year"), ols("theft ~ law | state[year]")]
    table = summary_col(fits, labels={"state": "State", "year": "time"})
    assert row(table, "Fixed effects: State trends in time") == ["No", "Yes"]


def test_dummies_that_have_a_row_of_fixed_effects_are_not_controls():
    table = summary_col([ols("theft ~ law + C(year)"), ols("theft ~ law + x | year")], terms="law")
    assert row(table, "Controls") == ["No", "Yes"]
    assert row(table, "Fixed effects: year") == ["Yes", "Yes"]


def test_several_things_stand_under_an_estimate():
    res, usual = ols("theft ~ law + x"), smf.ols("theft ~ law + x", data()).fit(cov_type="HC3")
    fits = [res, usual, res.margins("law")]
    table = summary_col(fits, terms="law", below=["se", "pvalue", "interval"])
    error = f"({usual.bse['law']:.3f})"
    assert f"{error} {error} {{{res.pvalues['law']:.3f}}} {{<0.001}}" in words(table)
    assert table.frame.loc["law", "se"].tolist() == pytest.approx(
        [usual.bse["law"], usual.bse["law"], np.nan], nan_ok=True
    )
    assert r"$\{0.005\}$" in table.as_latex() and '"law","se",' in table.as_csv()
    assert (
        "Those in column 1 are conventional jackknife standard errors (HC3), and there the "
        "p-values, stars and intervals do not come from them."
    ) in words(table)
    with pytest.raises(InvregError, match="None of these estimates has a standard error"):
        summary_col(fits[2], below="se")


def test_the_errors_of_ratios_are_labelled_as_those_of_logs():
    res = invreg.glm_test("cash ~ x", data(), "binomial", **QUICK).exponentiated()
    assert "(HC3, of the log of the odds ratio)" in words(summary_col(res, below="se"))


def control_means(fits, **options):
    return list(summary_col(fits, stats="control_mean", **options).stats.loc["Control mean"])


def test_control_means():
    frame = data()
    untreated, control = frame[frame.law == 0], frame[frame.arm == "control"]
    plain, weighted = untreated.theft.mean(), np.average(untreated.theft, weights=untreated["pop"])
    fits = [*specifications("theft"), smf.wls("theft ~ law", frame, weights=frame["pop"]).fit()]
    expected = [plain, weighted, weighted, plain, weighted]
    assert control_means(fits, terms="law") == pytest.approx(expected)

    arms = "C(arm, Treatment('control'))"
    fits = [ols(f"theft ~ x + {arms}"), ols("theft ~ cash + loan + south")]
    fits += [
        invreg.randomization_test(f"theft ~ {terms}", frame, treatment, **QUICK)
        for terms, treatment in [(arms, "arm"), ("cash + loan", "cash")]
    ]
    terms = ["arm", "cash", "loan", "south"]
    assert control_means(fits, terms=terms) == pytest.approx([control.theft.mean()] * 4)
    said = words(summary_col(fits, terms=terms, stats=["default", "control_mean"]))
    assert "where arm is in its reference category; in column 2, of the observations" in said
    assert "where cash is 0 and loan is 0; in columns 3 and 4, of the control arm." in said


def test_a_model_without_a_control_group_has_no_control_mean():
    both, summed = ols("theft ~ x + law"), ols("theft ~ C(arm, Sum)")
    assert control_means([both, ols("theft ~ law")], terms=["x", "law"])[0] == ""
    for res, terms, message in [(both, None, "first in `terms`"), (summed, "arm", "No model")]:
        with pytest.raises(InvregError, match=message):
            control_means(res, terms=terms)


@pytest.mark.parametrize(
    ("adjust", "method"), [("holm",) * 2, ("bonferroni",) * 2, ("bh", "fdr_bh")]
)
@pytest.mark.parametrize("family", ["table", "panel", "row", "column"])
def test_adjusted_pvalues_are_those_of_statsmodels(adjust, method, family):
    fits = {y: [ols(f"{y} ~ law + x"), ols(f"{y} ~ law + z")] for y in ("theft", "arson")}
    table = summary_col(fits, adjust=adjust, family=family)
    raw, adjusted = (
        table.frame.xs(name, level="quantity")
        .rename_axis(columns="column")
        .unstack([0, 1])
        .dropna()
        for name in ("pvalue", "pvalue_adjusted")
    )
    raw = raw.drop("Intercept", level="term")
    keys = {"table": np.zeros(len(raw)), "row": ["panel", "term"]}.get(family, family)
    expected = raw.groupby(keys).transform(lambda p: multipletests(p, method=method)[1])
    assert adjusted.to_dict() == pytest.approx(expected.to_dict())
    assert len(rows(table, "Adjusted p-value")) == 6
    where = {
        "table": "8 coefficients tested in the table",
        "row": "the coefficients tested in each",
    }
    assert where.get(family, f"4 coefficients tested in each {family}") in words(table)


def test_holm_over_many_outcomes_is_that_of_their_own_table():
    res = invreg.randomization_test_outcomes("~ cash", data(), ["theft", "x", "z"], "cash", **QUICK)
    shown = summary_col(res, adjust="holm").frame.loc["cash", "pvalue_adjusted"]
    assert list(shown) == pytest.approx(list(res.table["pvalue_holm"]))


def numbers(table, column, term):
    return table.frame.iloc[:, column].loc[term].tolist()


def test_margins_pairs_tests_and_ratios_are_columns():
    res = ols("theft ~ law * x + arm + C(year)", cluster="state")
    margins, pairs, ratio = res.margins("law"), res.pairwise("arm"), res.ratio("x", "law")
    test, other = res.test("law = x"), res.test("law = 1", "greater")
    answers = [margins, pairs, pickle.loads(pickle.dumps(test)), other, ratio]
    table = summary_col([*answers, ols("theft ~ x | year")], alpha=0.1)
    name, own = next(margins.summary_frame(0.1).iterrows())
    assert numbers(table, 0, name) == list(own.iloc[:4])
    name, own = next(pairs.summary_frame(0.1).iterrows())
    assert numbers(table, 1, name) == list(own[["coef", "pvalue_adjusted", "ci_lower", "ci_upper"]])
    assert numbers(table, 2, "law - x") == [test.estimate, test.pvalue, *test.conf_int(0.1)]
    assert numbers(table, 3, "law") == [other.estimate, other.pvalue, *other.conf_int(0.1)]
    assert numbers(table, 4, "x / law")[::2] == [ratio.estimate, ratio.conf_int(0.1)[0]]
    assert row(table, "Clusters") == ["30"] * 5 and row(table, "Fixed effects: year") == ["Yes"] * 6
    said = words(table)
    assert "In column 1, the estimates are average effects on theft;" in said
    assert "In column 2, the p-values, stars and intervals are adjusted for 3 comparisons" in said
    assert "for the null hypothesis law = 1, against law > 1." in said
    with pytest.raises(InvregError, match="needs an estimate"):
        summary_col(res.test("law = 0, x = 0"))
    with pytest.raises(InvregError, match="adjusted p-values already"):
        summary_col(pairs, adjust="holm")


def test_frames_of_effects_are_columns():
    res = did("theft ~ law", by="south")
    events = res.event_study(window=(-2, 1), ends="bin")
    given = [events.loc[0:], res.groups(), res.pairwise(), res.test("south[1] = south[0]")]
    table = summary_col(given, alpha=0.1, labels=True, below=["se", "interval"])
    expected = res.event_study(0.1, window=(-2, 1), ends="bin").loc[1]
    assert numbers(table, 0, "event_time ≥ 1")[:4] == list(expected.iloc[:4])
    assert numbers(table, 1, "south = 1")[4] == res.bse["south[1]"]
    difference = table.frame.loc["(south = 1) − (south = 0)", "coef"].iloc[2:]
    assert list(difference) == pytest.approx([res.groups().coef.diff().iloc[1]] * 2)
    assert "event_time = -1" not in words(table) and row(table, "N") == ["240"] * 4
    assert "and normal" in words(summary_col(given[3]))  # the jackknife's, and not the fit's
    assert len(pd.concat([events, res.cohorts()])) and b"invreg." not in pickle.dumps(events)
    for frame, message in [
        (events.assign(coef=100 * events.coef), "no longer its fit's"),
        (pickle.loads(pickle.dumps(events)), "straight from a fit"),
    ]:
        with pytest.raises(InvregError, match=message):
            summary_col(frame)


def test_every_caution_has_a_footnote_in_sentences_without_code():
    marked = [entry for entry in CATALOGUE.values() if entry.topic]
    ours = [entry for entry in marked if entry.words.__module__.startswith("invreg")]
    assert [e.code for e in ours if not {e.code, e.cause} & FOOTNOTES.keys()] == []
    assert (
        FOOTNOTES.keys() - {key for e in CATALOGUE.values() for key in (e.code, e.cause)} == set()
    )
    for text in FOOTNOTES.values():
        assert re.fullmatch(r"[A-Z]\S*( \S+){3,}\.", text) and not re.search("[`_=]|invreg", text)


def tables_in(table):
    return table.as_latex().split(r"\toprule")[1:]


def test_columns_are_split_only_between_groups_and_only_if_allowed():
    fits = specifications("theft") * 3
    assert len(tables_in(summary_col(fits[:8], below=["se", "interval"]))) == 1
    for sizes, expected in [((3, 3, 3), [3, 6]), ((2, 7, 3), [2, 3, 7]), ((9, 1), [1, 9])]:
        groups = np.repeat(["One", "Two", "Three"][: len(sizes)], sizes)
        parts = tables_in(summary_col(fits[: sum(sizes)], groups=groups))
        assert sorted(len(re.findall(r"\{\}\(\d+\)", part)) for part in parts) == expected
    assert len(tables_in(summary_col(fits, split=False))) == 1
    with pytest.warns(invreg.InvregWarning, match="split only between groups"):
        summary_col(fits * 2, groups=["All"] * 24).as_latex()


def test_a_long_table_is_split_between_its_panels():
    fits = {f"Sample {j}": specifications("theft")[:2] for j in range(9)}
    parts = tables_in(summary_col(fits, below=["se", "interval"]))
    assert len(parts) > 1 and sum(part.count("Panel ") for part in parts) == 9
    assert all("Panel " in part.split(r"\midrule")[1] for part in parts)
    assert len(tables_in(summary_col(fits, below=["se", "interval"], split=False))) == 1


@pytest.mark.parametrize("points", [10, 11, 12])
def test_up_to_eight_columns_fit_the_line(points, tmp_path):
    if not shutil.which("pdflatex") and not os.environ.get("INVREG_REQUIRE_LATEX"):
        pytest.skip("pdflatex is not installed")
    options = {"terms": "law", "below": ["se", "interval"], "adjust": "holm", "caption": "Crime"}
    body = ""
    for count in (6, 7, 8):
        table = summary_col({key: (fits * 2)[:count] for key, fits in panels().items()}, **options)
        body += table.as_latex().replace(r"\makebox", r"\typeout{WIDTH \the\wd0}\makebox")
    (tmp_path / "t.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}\textwidth=6.5in"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "too large" not in run.stdout, run.stdout[-2000:]
    widths = [float(width) for width in re.findall(r"WIDTH ([\d.]+)pt", run.stdout)]
    assert len(widths) == 3 and max(widths) <= 6.5 * 72.27


def test_dummies_and_their_slopes_count_as_the_effects_that_they_span():
    formulas = [
        "| state[year] + south^arm",
        "+ C(state):year + C(state) + arm:C(south)",
        "| state[[x]]",
    ]
    table = summary_col([ols(f"theft ~ z {formula}") for formula in formulas], terms="z")
    assert row(table, "Fixed effects: state trends in year") == ["Yes", "Yes", "No"]
    assert row(table, "Fixed effects: south^arm") == ["Yes", "Yes", "No"]
    assert "Controls" not in str(table) and "constant" not in str(table)


def test_the_comparison_group_tells_two_columns_apart():
    fits = [
        did("theft ~ law", estimator="callaway-santanna", controls=c) for c in ("not-yet", "never")
    ]
    assert "never-treated" in words(summary_col(fits))
    assert "never-treated" not in words(summary_col(fits[0]))


@pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
def test_a_footnote_gives_each_test_only_its_own_guarantee():
    castle = causaldata.castle.load_pandas().data.assign(law=lambda d: 1 * (d.post > 0))
    res = invreg.did_test("l_homicide ~ law", castle, "law", unit="sid", time="year", **QUICK)
    cohorts = res.cohorts()
    said = words(summary_col([cohorts[cohorts.treated == 1]]))
    assert "within the stated bound" in said and "any variances" not in said
    said = words(summary_col([cohorts]))
    assert "the tests that the letters name" in said and "valid in" not in said
    said = words(summary_col([cohorts], assumptions=True))
    assert "bound (Lau-Li t-test), or valid in large samples (sign flips)" in said
