"""An object of each kind that 0.3.0 could pickle, and the questions to ask of it."""

import pickle
import zipfile

import pandas as pd

import invreg
from tests.released.answers import RECORDS
from tests.released.stored import WARNINGS
from tests.released.v0_2.inputs import indexed_frames
from tests.released.v0_2.stored import ask_index
from tests.released.v0_3 import questions
from tests.released.v0_3.calls import SLOW
from tests.released.v0_3.inputs import DRAWS, FAMILIES, FITS, frame

# The release could store this again, but failed on everything that reads its `facts`.
OLD_EXPERIMENT = "experiment; stored by 0.2.0"
NEED_FACTS = ("facts", "summary", "methods_text", "_repr_html_", "margins", "pairwise")
# Each has its own kind of stored p-value function.
WITH_INTERVALS = (
    *("ols", "either", "two-way", "exact", "block-t", "iv", "iv, block-t", "logit"),
    *("experiment", "did", "did, three treated", "did, one treated"),
)
# A fit that has been asked stores its blocks, and what "auto" chose.
USED = ("exact", "block-t", "auto, three treated", "auto, small group", "selection, clusters")


def ask(name, loaded):
    if name.startswith("index"):
        return {"index": questions.heard(lambda: ask_index(loaded))}
    return questions.ask(loaded, [*SLOW, *(NEED_FACTS if name == OLD_EXPERIMENT else ())])


def from_release_0_2(name):
    with zipfile.ZipFile(RECORDS / "0.2.0" / "pickles-pandas2.zip") as archive:
        return pickle.loads(archive.read(name))


def errors():
    res, found = FITS["ols, gaps and a copy"](), {}
    for name, call in {
        "bad input": lambda: res.conf_int(2),
        "unknown option": lambda: res.summary(level=0.9),
        "nothing to test": lambda: res.partial_test("copy"),
    }.items():
        try:
            call()
        except invreg.InvregError as error:
            found[f"error; {name}"] = error
    found["error; not converged"] = invreg.exceptions.NotConverged("a message")
    for kind in [*WARNINGS.split(), "Power"]:
        found[f"warning; {kind}"] = getattr(invreg, f"{kind}Warning")("a message")
    return found


def objects():
    """Return the objects by name."""
    found = {name: make() for name, make in (FITS | FAMILIES).items()}
    for name in USED:
        found[f"{name}; used"] = FITS[name]()
        found[f"{name}; used"].summary()
    for name in WITH_INTERVALS:
        res = FITS[name]()
        found[f"test; {name}"] = res.test(f"{questions.term(res)} = 0.1")
        found[f"summary; {name}"] = res.summary()
    for name, data in indexed_frames().items():
        found[f"index; {name}"] = invreg.ols_test("y ~ x", data, **DRAWS)
    res, poisson, blocked = FITS["ols"](), FITS["Poisson"](), FITS["block-t, own blocks"]()
    several = invreg.iv_test("y ~ 1 | dose ~ w1 + w2", frame(120), method="block-t", blocks="t")
    animals = pd.DataFrame({"dose": [50.0, 150.0]}, index=["first", "second"])
    tables = [animals.set_axis([name], axis=1) for name in ("dose", "ALT", "probe", "title")]
    return (
        found
        | errors()
        | {
            "results of any model": invreg.Results(res._estimator),
            "Poisson; ratios": poisson.exponentiated(),
            OLD_EXPERIMENT: from_release_0_2("experiment; rows"),
            "two-way; stored by 0.2.0": from_release_0_2("fit; two-way"),
            "test; two instruments in blocks": several.test("dose = 0"),
            "test; global": res.global_test(),
            "test; selected": FITS["ols, wide"]().global_test("sis"),
            "test; pre-trends": FITS["did"]().pretrend_test(),
            "pairs": res.pairwise("level"),
            "pairs; blocks": blocked.pairwise("level"),
            "pairs; ratios": poisson.exponentiated().pairwise("level", control="a"),
            "pairs; arms": FITS["experiment, arms"]().pairwise("level"),
            "margins": res.margins("x", {"level": ["a", "b"]}),
            "prediction": res.get_prediction(frame()[:2]),
            "prediction; Poisson": poisson.get_prediction(frame()[:1], exposure="w"),
            "ratio": res.ratio("x", "Intercept"),
            "blocks; exact": FITS["exact"]().blocks("x"),
            "blocks; block-t": blocked.blocks("x"),
            "diagnostics": FITS["ols, three treated"]().diagnostics("few"),
            "table; pairs": res.pairwise("level").summary(),
            "table; outcomes": FAMILIES["outcomes"]().summary(),
            "table; trial": FAMILIES["trial"]().summary(),
            "table; models": invreg.summary_col([res, FITS["selection, clusters"]()]),
            "summary; selection": FITS["selection, clusters"]().summary(),
            "model": invreg.OLS.from_formula("y ~ x + level | t", frame(), cluster="g"),
            "design": FITS["ols, panel"]().design,
            "facts": FITS["selection, clusters"]().facts,
            "liver": invreg.datasets.LiverToxicity(*tables),
            "sample": invreg.simulation.wide_partial_sample(1, n=6, n_tested=4),
        }
    )
