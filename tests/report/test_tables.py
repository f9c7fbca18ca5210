import csv
import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.report.formats.text import display_width
from invreg.report.layout import format_number, format_pvalue
from tests.samples import panel, sample

ODD = ["a_b%&$#^~\\{}<>|", "[first]", "<b>x</b>", "=1+1", "@x", "-y", "größe α", "long_name " * 12]


@pytest.fixture(scope="module")
def odd():
    values = np.random.default_rng(0).standard_normal((60, len(ODD)))
    X = pd.DataFrame(values * np.geomspace(1e-15, 1e15, len(ODD)), columns=[n.strip() for n in ODD])
    y = pd.Series(values.sum(axis=1) + np.sin(np.arange(60)), name="+out_$")
    cluster = pd.Series(np.arange(60) % 20, name="id#")
    return invreg.OLS(y, X, cluster=cluster).fit(n_resamples=199, rng=0)


@pytest.fixture(scope="module")
def models():
    options = {"data": panel(), "rng": 0, "n_resamples": 999}
    return [
        invreg.ols_test("y ~ x1", **options),
        invreg.ols_test("y ~ x1 + x2", absorb=["unit", "year"], cluster="unit", **options),
    ]


def cells(text, start):
    return next(line for line in text.splitlines() if line.startswith(start))[len(start) :].split()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1e-4, "0.0001"),
        (1 / 100_001, "0.00001"),
        (1e-8, "1.0e-08"),
        (0.05004, "0.05004"),
        (1, "1.000"),
    ],
)
def test_pvalues_never_round_to_zero_or_across_a_level(value, text):
    assert format_pvalue(value, 3) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [(-1.2e-9, "-1.20e-09"), (3e15, "3.000e+15"), (-np.inf, "-inf"), (np.nan, "n/a"), (0, "0.000")],
)
def test_extreme_numbers(value, text):
    assert format_number(value, 3) == text


def test_the_summary_shows_the_results_own_numbers(models):
    res = models[1]
    summary = res.summary(alpha=0.1)
    expected = res.summary_frame(alpha=0.1)
    np.testing.assert_allclose(
        np.array(cells(str(summary), "x2"), float), expected.loc["x2"], atol=5e-5
    )
    stored = pd.read_csv(io.StringIO(summary.as_csv()), index_col=0, nrows=2)
    np.testing.assert_allclose(stored.iloc[:, :4], expected, rtol=1e-12)
    assert summary._repr_html_() == summary.as_html()
    for phrase in (
        "90% lower",
        "unit (12), year (6)",
        "symmetric about zero",
        "studentized",
        "999",
    ):
        assert phrase in summary.as_text()


def test_models_side_by_side(models):
    text = invreg.summary_col(models).as_text()
    assert cells(text, "x1")[0] == f"{models[0].params['x1']:.3f}***"
    assert "[{:.3f}, {:.3f}]".format(*models[1].conf_int().loc["x2"]) in text
    assert cells(text, "Fixed effects: year") == ["No", "Yes"]
    assert cells(text, "Clusters") == ["12"]
    assert cells(text, "N ") == ["72", "72"]
    text = invreg.summary_col(models, stats=["global_pvalue", "method"]).as_text()
    assert cells(text, "p-value, all slopes zero") == [f"{m.global_pvalue:.3f}" for m in models]
    assert cells(text, "Method") == ["studentized"] * 2


def test_the_users_choices(models):
    table = invreg.summary_col(
        dict(zip(["Pooled", "Within"], models, strict=True)),
        terms=["x2", "x1"],
        rename={"x1": "Price", "unit": "Firm"},
        below="pvalue",
        digits=2,
        stars=False,
        caption="Demand",
        label="tab:demand",
        notes="My note.",
    )
    text, latex = table.as_text(), table.as_latex()
    assert (
        text.index("x2")
        < text.index("Price")
        < text.index("effects: Firm")
        < text.index("My note.")
    )
    assert "Intercept" not in text and "*" not in text and "Within" in text
    assert f"({models[1].pvalues['x2']:.2f})" in text
    assert r"\caption{Demand}" in latex and r"\label{tab:demand}" in latex
    assert table.frame.loc[("Price", "ci_upper"), "Within"] == models[1].conf_int().loc["x1", 1]


def test_stars_follow_the_unrounded_pvalue(models):
    pvalue = models[1].pvalues["x2"]
    text = invreg.summary_col(models[1], stars=[pvalue, pvalue - 1e-9]).as_text()
    assert cells(text, "x2")[0].count("*") == 1


def test_own_maths_passes_through_but_data_names_do_not(odd):
    latex = invreg.summary_col([odd], rename={"@x": r"$\beta_1$"}, escape=False).as_latex()
    assert r"$\beta_1$" in latex and r"a\_b\%\&\$\#" in latex


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["x3"]}, "no coefficient"),
        ({"model_names": ["a"]}, "1 names for 2 models"),
        ({"below": ["se", "t"]}, "`below`"),
        ({"adjust": "minP"}, "share their draws"),
        ({"adjust": "sidak"}, "`adjust`"),
        ({"family": "row"}, "`family` needs `adjust`"),
        ({"split": "no"}, "`split`"),
        ({"stars": [5]}, "`stars`"),
        ({"digits": -1}, "`digits`"),
        ({"label": r"}\input{x"}, "`label`"),
    ],
)
def test_bad_choices(models, options, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.summary_col(models, **options)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_in_html_and_csv(odd):
    for table in (odd.summary(), invreg.summary_col([odd], caption="<script>", notes="=evil()")):
        page = Page(table.as_html())
        assert not page.tags & {"b", "script"}
        assert set(odd.params.index) <= set(page.texts)
        rows = csv.reader(io.StringIO(table.as_csv()), quoting=csv.QUOTE_NONNUMERIC)
        texts = [cell for row in rows for cell in row if isinstance(cell, str)]
        assert not [text for text in texts if text.startswith(("=", "+", "-", "@"))]
        assert {"'=1+1", "'+out_$", "[first]"} <= set(texts)


def test_long_and_wide_names_keep_columns_aligned():
    names = {"x1": "収入と支出", "x2": "n" * 90}
    res = invreg.ols_test("y ~ .", sample()[["y", *names]].rename(columns=names), rng=0)
    lines = res.summary().as_text().splitlines()
    rows = [line for line in lines if line.startswith(("Intercept", *names.values()))]
    assert len(rows) == 3 and len(set(map(display_width, rows))) == 1


@pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
def test_latex_compiles(odd, models, tmp_path):
    if not shutil.which("pdflatex") and not os.environ.get("INVREG_REQUIRE_LATEX"):
        pytest.skip("pdflatex is not installed")
    unbounded = invreg.ols_test("y ~ x1 + I(2*x1) + x2", sample(20, 4), cluster="g")
    long = invreg.ols_test("y ~ C(g)", sample(400, 45), n_resamples=39, rng=0)
    tables = [
        *(res.summary() for res in (odd, unbounded, long)),
        invreg.summary_col([odd, unbounded], caption=ODD[0], label="a:b", notes=ODD[:2]),
        invreg.summary_col([long, *models * 4], below="pvalue", caption="Long"),
        invreg.summary_col(models, rename={"x1": r"$\beta_1$"}, escape=False),
        invreg.summary_col([odd, *models * 3], labels={"y": ODD[-1]}, groups=[ODD[0], *ODD[:6]]),
    ]
    body = "\n\\clearpage\n".join(table.as_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Float too large" not in run.stdout
