"""Seeded calls of every entry point of 0.3.0. Each returns its answers, by question."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import invreg
from invreg import datasets, simulation
from invreg.datasets import files
from tests.datasets.real_files import require
from tests.released.answers import of_comparison, of_sample
from tests.released.calls import rivals, study
from tests.released.inputs import GENES
from tests.released.v0_3 import questions
from tests.released.v0_3.inputs import FAMILIES, FITS, confounded, frame
from tests.released.v0_3.questions import ask, heard, of_contrasts, of_test

# These questions take a search or a simulation, so only the named fits are asked.
SLOW = {
    "calibration": {
        *("ols, panel", "either", "block-t, own blocks", "auto, three treated", "serial"),
        *("two-way", "iv", "logit", "experiment", "did", "did, three treated", "selection"),
    },
    "ratio": {"ols", "either", "block-t, own blocks", "logit", "iv", "did", "experiment"},
}


def fitted(name):
    """Fit a model, with the warnings that it gives at once, and then ask it everything."""
    made = []
    at_once = heard(lambda: made.append((FITS | FAMILIES)[name]()))
    leave_out = [question for question, fits in SLOW.items() if name not in fits]
    return {"fit": at_once} | ask(made[0], leave_out)


def each(**calls):
    return {name: heard(call) for name, call in calls.items()}


def options_of_questions():
    res, poisson, did = FITS["ols"](), FITS["Poisson"](), FITS["did"]()
    factors = invreg.ols_test("y ~ level * C(half)", frame(), n_resamples=99, rng=7)
    return each(
        control=lambda: of_contrasts(res.pairwise("level", control="b", adjust="maxT")),
        by=lambda: of_contrasts(factors.pairwise("level", by="half", adjust="holm")),
        average=lambda: of_contrasts(factors.pairwise("level", average="sample", adjust=None)),
        ratios=lambda: of_contrasts(poisson.exponentiated().pairwise("level")),
        at=lambda: of_contrasts(res.margins("level", {"x": [-1, 1]}, adjust="bonferroni")),
        values=lambda: of_contrasts(res.margins("x", values=[0, 1, 2], adjust="minP")),
        type_three=lambda: questions.columns(factors.anova(), "df statistic pvalue"),
        holm=lambda: res.adjusted_pvalues(method="holm"),
        exact=lambda: of_test(res.global_test("ridge", exact=True)),
        lasso=lambda: of_test(res.partial_test(["x", "z"], statistic="lasso", n_select=1)),
        mean_effect=lambda: questions.of_interval(did.test("mean(event_time[>=0]) = 0")),
    )


def double_selection():
    select = partial(invreg.double_selection, "y", "d", GENES[:20], data=confounded())
    return each(
        default=select,
        kept=partial(select, keep=["x", "w9"], absorb="t", weights="w"),
        post_lasso=partial(select, penalty="post-lasso"),
        clusters=partial(select, cluster="g"),
        two_way=partial(select, cluster=["g", "year"], penalty="post-lasso"),
        folds=partial(select, cluster="g", penalty="cv", rng=3),
    )


def tables():
    names = ("ols, panel", "auto, three treated", "iv", "did", "selection, clusters", "experiment")
    fits = [FITS[name]() for name in names] + [smf.ols("y ~ x", frame()).fit()]
    table = partial(invreg.summary_col, fits, terms=["x", "few", "dose", "law", "d", "arm"])
    return each(
        mixed=lambda: of_comparison(table(alpha=0.1, labels=True)).to_numpy(),
        outcomes=lambda: of_comparison(invreg.summary_col(FAMILIES["trial"]())).to_numpy(),
    )


def plots():
    """Each plot must draw on the axes that it is given, and return them."""
    res, did = FITS["ols"](), FITS["did"]()

    def draws(plot, *args):
        ax = Figure().subplots()
        return lambda: plot(*args, ax=ax) is ax and ax.has_data()

    return each(
        calibration=draws(invreg.plot_calibration, res.calibration("z", replications=10)),
        coefficients=draws(invreg.plot_coefficients, [res, did]),
        event_study=draws(invreg.plot_event_study, did),
        null_distribution=draws(invreg.plot_null_distribution, res.global_test()),
        pvalue_curve=draws(invreg.plot_pvalue_curve, res, "z"),
        residuals=draws(invreg.plot_residuals, res),
    )


def read_gmt():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.gmt"
        path.write_text("first\tna\tw1\tw2\nsecond\tna\tw3\n", encoding="utf-8")
        read = partial(invreg.read_gmt, path)
        return each(guessed=read, bare=partial(read, descriptions=False))


def simulations():
    def paper():
        table = simulation.replicate_paper("table1_variants", 1, progress=False)
        return np.asarray(table["rate"])

    generators = ("dense_sample", "sparse_sample", "wide_partial_sample", "tall_partial_sample")
    samples = {name: lambda n=name: of_sample(getattr(simulation, n)(3)) for name in generators}
    return each(**samples, rivals=rivals, study=study, paper=paper)


def debiased_lasso():
    pytest.importorskip("hidimstat", reason="it needs the simulation extra")
    data = confounded()
    test = partial(simulation.debiased_lasso_test, data["y"], rng=3)
    return each(
        alone=partial(test, data[GENES[10:20]]),
        controls=partial(test, data[GENES[10:13]], data[GENES[:10]]),
    )


def loaders():
    def loaded(file, load):
        require(file)
        table = load()
        numbers = table.select_dtypes("number").abs().to_numpy(dtype=float)
        return [table.shape, table.columns[:5], np.nansum(numbers)]

    return each(
        panel=lambda: loaded(files.ABORTION, datasets.load_abortion_panel),
        crime=lambda: loaded(files.ABORTION, lambda: datasets.load_abortion_crime("murder")),
        growth=lambda: loaded(files.GROWTH, datasets.load_growth),
        liver=lambda: loaded(files.LIVER, lambda: datasets.load_liver_toxicity().frame),
        riboflavin=lambda: loaded(files.RIBOFLAVIN, datasets.load_riboflavin),
    )


OTHERS = (
    *(options_of_questions, double_selection, tables, plots, read_gmt),
    *(simulations, debiased_lasso, loaders),
)
CALLS = {name: partial(fitted, name) for name in FITS | FAMILIES}
CALLS |= {call.__name__: call for call in OTHERS}
