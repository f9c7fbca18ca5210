"""An object of each kind that the release could pickle, and the questions to ask of it."""

import pandas as pd

import invreg
from tests.released import answers
from tests.released.calls import METHODS, selection
from tests.released.inputs import GENES, fit, fit_sets, frame, unguarded

WARNINGS = "Collinearity Data DegenerateTest Invreg SmallGroup Validity"
GROUPS = ("leverage", "panel", "permutation", "both in clusters", "custom", "custom, enumerated")


def ask_fit(res):
    return answers.of_fit(res) | {
        "estimates": answers.of_estimates(res),
        "restriction": answers.of_interval(res.test("x = z")),
        "summary": res.summary().content.coefficients[answers.TABLE].to_numpy(),
    }


def ask_model(model):
    # A model holds no options, so fitting it is a new call.
    res = unguarded(model.fit, n_resamples=99, rng=2)
    return [answers.of_design(model.design), res.pvalues]


def ask_sets(sets):
    return [answers.of_sets(sets), sets.dropped, "stray" in repr(sets)]


def shows_number(table, number):
    """Whether each format shows the number's first two digits, however it is rounded."""
    formats = [str(table), table.as_text(), table.as_latex(), table.as_html(), table.as_csv()]
    return [f"{abs(number):.6f}"[:3] in text for text in formats]


def ask_summary(summary):
    content = summary.content
    return {
        "table": content.coefficients[answers.TABLE],
        "global": answers.of_test(content.global_test),
        "facts": answers.of_facts(content.facts),
        "labels": [content.guarantees, content.alpha],
        "shown": shows_number(summary, content.coefficients.coef["x"]),
    }


def ask_comparison(table):
    return [answers.of_comparison(table), shows_number(table, table.frame.iloc[0, 0])]


def ask_liver(liver):
    return [liver.frame, liver.probes]


def ask_exception(error):
    kinds = ["InvregError", *(f"{kind}Warning" for kind in WARNINGS.split())]
    bases = [kind for kind in kinds if isinstance(error, getattr(invreg, kind))]
    return [str(error), bases, isinstance(error, TypeError), isinstance(error, ValueError)]


QUESTIONS = {
    "fit": ask_fit,
    "wide fit": lambda res: answers.of_test(res.global_test()),
    "model": ask_model,
    "design": answers.of_design,
    "facts": answers.of_facts,
    "test": lambda test: [answers.of_test(test), test.null_hypothesis],
    "interval": answers.of_interval,
    "sets": ask_sets,
    "diagnostics": lambda found: [answers.of_diagnostics(found), bool(repr(found))],
    "summary": ask_summary,
    "comparison": ask_comparison,
    "selection": list,
    "liver": ask_liver,
    "sample": answers.of_sample,
    "exception": ask_exception,
}


def ask(name, loaded):
    return answers.plain(QUESTIONS[name.partition(";")[0]](loaded))


def objects():
    """Return the objects by name. A name starts with its key in `QUESTIONS`."""
    found = {}
    for model in GROUPS:
        for method in METHODS:
            res = fit(model, method=method, n_resamples=39)
            found[f"interval; {model}; {method}"] = res.test("x + z = 0.2")
            if method == "studentized" or model == "leverage":
                found[f"fit; {model}; {method}"] = res
    for model in ("enumerated", "uneven clusters", "absorbed", "factor, gaps"):
        res = found[f"fit; {model}; used"] = fit(model)
        res.summary()
        found[f"interval; {model}"] = res.test("x = z")
    found["interval; all permutations"] = fit("all permutations").test("x = z")
    panel, wide, data = fit("panel"), fit("wide", n_resamples=39), frame()
    animals = pd.DataFrame({"dose": [50.0, 150.0]}, index=["first", "second"])
    tables = [animals.set_axis([name], axis=1) for name in ("dose", "ALT", "probe", "title")]
    found |= {
        "wide fit": wide,
        "model; arrays": invreg.OLS(data.y.to_numpy(), data[["x", "spiky"]].to_numpy()),
        "model; formula": invreg.OLS.from_formula(
            "y ~ x + C(level)", data.set_axis(data.index * 2), cluster="g", absorb="t", weights="w"
        ),
        "design": panel.design,
        "facts": panel.facts,
        "test; global": fit("plain").global_test(),
        "test; one-sided": panel.partial_test("x", alternative="less"),
        "test; selected": wide.partial_test(GENES, statistic="sis"),
        "sets": fit_sets(),
        "diagnostics": panel.diagnostics("d"),
        "summary; panel": panel.summary(),
        "summary; leverage": fit("leverage").summary(alpha=0.1),
        "comparison": invreg.summary_col([fit("plain"), panel], terms=["x", "z"]),
        "selection": selection(),
        "liver": invreg.datasets.LiverToxicity(*tables),
        "sample": invreg.simulation.wide_partial_sample(1, n=6, n_tested=4),
        "exception; error": invreg.InvregError("a message"),
    }
    for kind in WARNINGS.split():
        found[f"exception; {kind}"] = getattr(invreg, f"{kind}Warning")("a message")
    try:
        fit("plain", seed=1)
    except invreg.InvregError as error:
        found["exception; unknown option"] = error
    return found
