"""Every kind of result in a table of maketables, alone and beside pyfixest's fits."""

import pickle
from functools import cache

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg

pytestmark = [pytest.mark.peer, pytest.mark.filterwarnings("ignore::invreg.InvregWarning")]
QUICK = {"rng": 1, "n_resamples": 199}
CONTROLS = "Controls not shown"


def data():
    rng, (firm, t) = np.random.default_rng(3), np.divmod(np.arange(144), 6)
    frame = pd.DataFrame(rng.normal(size=(144, 4)), columns=["y", "x", "z", "v"])
    return frame.assign(
        firm_id=firm,
        t=t,
        lag=t - 2.0,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
        a=rng.choice(["p", "q", "r"], 144),
        b=rng.choice(["m", "n"], 144),
        d=firm % 2,
        dose=frame.z + frame.v,
        law=1 * ((firm < 12) & (t >= 3 + firm % 2)),
        count=rng.poisson(3, 144),
    )


def wide():
    frame = pd.DataFrame(np.random.default_rng(3).normal(size=(24, 40))).add_prefix("v")
    return invreg.ols_test("v0 ~ .", frame, cluster=data().firm_id[::6].to_numpy(), **QUICK)


def call(function, formula, *args, **options):
    return lambda: function(formula, data(), *args, **{"cluster": "firm_id"} | QUICK | options)


PANEL = {"unit": "firm_id", "time": "t"}
FLIPS, ASSIGNED = "Sign flips by firm id", "Randomization by firm id"
# Each model, with what its rows on the inference and on the controls say.
MODELS = {
    "ols": (call(invreg.ols_test, "y ~ d + x"), FLIPS, None),
    "wide": (wide, "Global test by cluster", "Yes"),
    "glm": (call(invreg.glm_test, "count ~ x", "poisson"), f"Score, {FLIPS.lower()}", None),
    "iv": (call(invreg.iv_test, "y ~ 1 | dose ~ z"), f"Anderson-Rubin, {FLIPS.lower()}", None),
    "iv, x": (call(invreg.iv_test, "y ~ x | dose ~ z"), f"Anderson-Rubin, {FLIPS.lower()}", "Yes"),
    "did": (call(invreg.did_test, "y ~ law", "law", **PANEL), FLIPS, None),
    "did, x": (call(invreg.did_test, "y ~ law + x", "law", **PANEL), FLIPS, "Yes"),
    "trial": (call(invreg.randomization_test, "y ~ d", "d", cluster=None), "Randomization", None),
    "trial, x": (call(invreg.randomization_test, "y ~ d + x", "d"), ASSIGNED, "Yes"),
    "none chosen": (
        call(invreg.double_selection_test, "y ~ d", "d", ["x", "z"], forward=False),
        FLIPS,
        "0 of 2 chosen",
    ),
    "outcomes": (
        lambda: call(invreg.ols_test_outcomes, "~ x", ["y", "v"], "x")()["v"],
        FLIPS,
        None,
    ),
}


@cache
def fitted(model):
    return MODELS[model][0]()


def cells(models, part, **options):
    return maketables.ETable(models, **options).df.loc[part]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_names_its_test_and_only_the_controls_that_it_has(model):
    for res in (fitted(model), pickle.loads(pickle.dumps(fitted(model)))):
        table = maketables.ETable([res], coef_fmt="b:.3f* \n (ci95l:.3f, ci95u:.3f)")
        stats = table.df.loc["stats"].iloc[:, 0]
        assert (stats["Inference"], stats.get(CONTROLS)) == MODELS[model][1:]
        assert all(table.make(kind) for kind in ("tex", "typst", "docx"))


def test_intervals_are_shown_and_standard_errors_are_labelled():
    models = [smf.ols("y ~ dose", data()).fit(), fitted("iv"), fitted("did")]
    table = cells(models, "coef", coef_fmt="b:.4f \n [ci95l:.4f, ci95u:.4f]")
    coef, _, low, high = fitted("iv").summary_frame().loc["dose"]
    assert table.loc["dose"].iloc[1].split() == [f"{coef:.4f}", f"[{low:.4f},", f"{high:.4f}]"]
    assert list(cells(models, "stats").loc["Observations"]) == ["144"] * 3
    assert list(cells(models, "fe").loc["t"]) == ["-", "-", "x"]
    assert (
        cells([fitted("ols")], "coef").loc["x"].iloc[0].endswith(f"({fitted('ols').bse['x']:.3f})")
    )
    labelled = cells([fitted("ols")], "stats").loc["Conventional SE, not used for inference"]
    assert list(labelled) == ["Jackknife (CR3)"]


@pytest.mark.parametrize("step", [1, -1])
def test_a_wide_fit_shows_its_global_test_beside_other_models(step):
    models = [fitted("wide"), fitted("ols")]
    table = maketables.ETable(models[::step]).df.iloc[:, ::step]
    assert list(table.loc["coef"].iloc[:, 0]) == ["", "", ""]
    shown = table.loc["stats"].loc["p-value, all slopes zero"].astype(float)
    assert list(shown) == pytest.approx([res.global_pvalue for res in models], abs=5e-4)


def test_the_words_on_clusters_hold_nothing_that_latex_would_run():
    name = r"R&D_$#{5%}~\input"
    res = invreg.ols_test(
        "y ~ x", data().assign(**{name: data().t}), cluster=[name, "a^b"], **QUICK
    )
    latex = maketables.ETable([res]).make("tex")
    assert r"Inference & Sign flips by R D 5 input and a $\times$ b \\" in latex


# The names that pyfixest 0.60 gives to the last coefficient, which the second test confirms.
PYFIXEST = {
    "i(t, ref=2) | firm_id": "t::5",
    "i(lag, ref=-1) | firm_id": "lag::3.0",
    "i(lag.clip(-1, 2), ref=-1)": "lag::2.0",
    "i(day)": "day::2020-01-06 00:00:00",
    "i(t, x)": "t::5:x",
    "i(lag, d, ref=-1) | firm_id + t": "lag::3.0:d",
    "x:i(t, ref=2)": "x:t::5",
    "i(a, b, ref='p', ref2='m')": "a::r:b::n",
    "C(lag)": "C(lag)[T.3.0]",
    "a * b": "a[T.r]:b[T.n]",
    "x * C(a) | b^t": "x:C(a)[T.r]",
}


@pytest.mark.parametrize("formula", PYFIXEST)
def test_coefficients_have_the_names_that_pyfixest_gives_them(formula):
    res = invreg.ols_test(f"y ~ {formula}", data(), **QUICK)
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert each.__maketables_coef_table__.index[-1] == PYFIXEST[formula]


def test_a_factor_beside_an_event_term_keeps_its_brackets():
    res = invreg.ols_test("y ~ i(t, ref=2):C(b)", data(), **QUICK)
    assert res.__maketables_coef_table__.index[-1] == "t::5:C(b)[n]"


@pytest.mark.parametrize("formula", PYFIXEST)
def test_each_row_holds_the_same_estimate_as_pyfixest(formula):
    pyfixest = pytest.importorskip("pyfixest")  # it does not install with the oldest versions
    # maketables overlooks pyfixest's fixed effects if there are spaces between them.
    theirs = pyfixest.feols("y ~ " + formula.replace(" + ", "+"), data())
    assert theirs.coef().index[-1] == PYFIXEST[formula]
    ours = invreg.ols_test(f"y ~ {formula}", data(), **QUICK)
    table = maketables.ETable([theirs, ours], coef_fmt="b:.5f").df.drop("stats")
    assert list(table.iloc[:, 0]) == list(table.iloc[:, 1])
