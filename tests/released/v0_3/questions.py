"""Ask an object for each of its public members, and keep the numbers and the warnings' classes.

Wording may change between releases, so text is only checked to be there.
"""

import csv
import re
import tempfile
import warnings
from operator import attrgetter, methodcaller
from pathlib import Path

import numpy as np

import invreg
from tests.released import answers
from tests.released.answers import TABLE, attributes, plain
from tests.released.v0_2.answers import of_calibration
from tests.released.v0_3.inputs import DRAWS, confounded, frame, panel

REFUSED = "refused"
TEST = (
    "statistic pvalue n_resamples enumerated guarantee method statistic_name alternative "
    "selected estimate"
)
RESULTS = (
    "params nobs df_model df_resid rsquared rsquared_adj rsquared_within is_wide seed method "
    "n_resamples sampler pvalues guarantees global_pvalue"
)


def heard(question):
    """Return a question's plain answer, or `REFUSED`, with the classes of invreg's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = plain(question())
        except invreg.InvregError:
            return REFUSED
    classes = {w.category.__name__ for w in caught if issubclass(w.category, invreg.InvregWarning)}
    return [answer, *sorted(classes)]


def ask(value, leave_out=()):
    """Put an object's questions to it, in order. Each is named for the member that it uses."""
    kind = next(cls.__name__ for cls in type(value).__mro__ if cls.__name__ in QUESTIONS)
    return {
        name: heard(lambda question=question: question(value))
        for name, question in QUESTIONS[kind].items()
        if name.partition(";")[0] not in leave_out
    }


def without_refusals(found, recorded):
    """Return both sets of answers, less what the release refused, which a later one may answer."""
    refused = {name for name, answer in recorded.items() if answer == REFUSED}
    return [{name: own[name] for name in own if name not in refused} for own in (found, recorded)]


def read(names):
    return {name: attrgetter(name) for name in names.split()}


def is_text(value):
    return isinstance(value, str) and bool(value.strip())


def texts(names):
    return {name: lambda value, name=name: is_text(getattr(value, name)) for name in names.split()}


def printed(names):
    return {
        name: lambda value, name=name: is_text(getattr(value, name)()) for name in names.split()
    }


def columns(table, names):
    """Take the released columns by name, since later versions may add others."""
    return [list(map(str, table.index)), table[names.split()].to_numpy().tolist()]


def of_test(test):
    draws = test.null_distribution
    return [*attributes(test, TEST).values(), len(draws), np.sort(draws)[len(draws) // 2 :][:1]]


def of_interval(test):
    return [of_test(test), test.conf_int(0.1)]


def of_contrasts(contrasts):
    return [contrasts.adjust, contrasts.adjusted_pvalues(), contrasts.conf_int(0.1).to_numpy()]


def of_blocks(blocks):
    estimates = attributes(blocks, "estimates weights shares count n_tied information")
    return ["".join(f"{label:x}," for label in blocks.labels), estimates]


def of_rates(rates):
    own = rates.filter(items=["size", "cr2", "hansen"]).to_numpy()
    return [of_calibration(rates), own, rates.index.get_level_values(1)]


def of_facts(facts):
    names = "second_cluster sampler outcome_mean estimator exponentiated first_stage selection"
    return answers.of_facts(facts) | attributes(facts, names)


def terms(res):
    """Return the first two terms that a fit tests; the event study's first, for `did_test`."""
    if isinstance(res, invreg.DiDResults):
        return [res.params.index[0], "event_time[0]"]
    names = res.params.index if isinstance(res, invreg.OLSResults) else res.pvalues.index
    slopes = [name for name in names if name != "Intercept"]
    return sorted(slopes, key=lambda name: "[" in name)[:2]


def term(res):
    return terms(res)[0]


def new_rows(res):
    if isinstance(res, invreg.DiDResults):
        return panel(7, 7)[:2]
    return (confounded() if isinstance(res, invreg.SelectionResults) else frame(120))[1:3]


def exposed(method):
    """Ask for predictions, with an exposure for the one model that has one."""

    def question(res):
        has_exposure = res.design.formula == "visits ~ level"
        return getattr(res, method)(new_rows(res), **{"exposure": "w"} if has_exposure else {})

    return question


def numbers_in_csv(table):
    """Return the numbers of the rows that start with a term, which follow the row "term"."""
    rows = list(csv.reader(table.as_csv().splitlines()))
    start = next(i for i, row in enumerate(rows) if row and row[0] in ("term", "outcome"))
    return [float(cell) for cell in rows[start + 1][1:] if re.fullmatch(r"-?[\d.e-]+", cell)][:4]


def written(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_latex(path := Path(folder) / "table.tex")
        return table.as_latex() in path.read_text(encoding="utf-8")


OF_RESULTS = read(RESULTS) | {
    "design": lambda res: answers.of_design(res.design),
    "facts": lambda res: of_facts(res.facts),
    "invariance": lambda res: [res.invariance == name for name in ("sign", "either")],
    "resid": lambda res: res.resid[:2],
    "fittedvalues": lambda res: res.fittedvalues[:2],
    "summary_frame": lambda res: res.summary_frame(terms(res), 0.1)[TABLE].to_numpy(),
    "summary": lambda res: res.summary(term(res)).content.coefficients[TABLE].to_numpy(),
    "conf_int": lambda res: res.conf_int(0.2, terms(res), simultaneous=True).to_numpy(),
    "conf_int; one-sided": lambda res: res.conf_int(0.1, term(res), alternative="less").to_numpy(),
    "confidence_set": lambda res: res.confidence_set(term(res), 0.1),
    "pvalue_curve": lambda res: res.pvalue_curve(term(res), [0.1, 0.6]),
    "adjusted_pvalues": lambda res: res.adjusted_pvalues(terms(res)),
    "adjusted_pvalues; minP": lambda res: res.adjusted_pvalues(terms(res), "minP"),
    "global_test": lambda res: of_test(res.global_test()),
    "partial_test": lambda res: of_test(res.partial_test(terms(res))),
    "partial_test; one-sided": lambda res: of_test(res.partial_test(term(res), 0.2, "greater")),
    "test": lambda res: of_interval(res.test(f"2 * {term(res)} = 0.2")),
    "anova": lambda res: columns(res.anova(2)[:3], "df statistic pvalue guarantee"),
    "pairwise": lambda res: of_contrasts(res.pairwise("level")),
    "margins": lambda res: of_contrasts(res.margins(term(res))),
    "predict": exposed("predict"),
    "get_prediction": lambda res: exposed("get_prediction")(res).conf_int(0.1),
    "ratio": lambda res: res.ratio(terms(res)[-1], "Intercept").confidence_set(0.2),
    "diagnostics": lambda res: answers.of_diagnostics(res.diagnostics(term(res))),
    "calibration": lambda res: of_rates(res.calibration(term(res), 0.2, replications=10)),
    "methods_text": lambda res: is_text(res.methods_text()),
}
OF_TABLES = printed("as_text as_latex as_html _repr_html_") | {
    "as_csv": numbers_in_csv,
    "to_latex": written,
}
OF_FAMILIES = {
    "notes": lambda res: all(map(is_text, res.notes)),
    "methods_text": lambda res: is_text(res.methods_text()),
    "seed": attrgetter("seed"),
}
OF_MAPPINGS = (
    OF_FAMILIES
    | texts("assumption")
    | printed("_repr_html_")
    | {
        "summary": lambda res: numbers_in_csv(res.summary()),
        "keys": lambda res: list(res.keys()),
        "get": lambda res: res.get("y").pvalues,
        "values": lambda res: [own.nobs for own in res.values()],
        "items": lambda res: {name: own.params.iloc[-1] for name, own in res.items()},
    }
)
BLOCKS = {"blocks": lambda res: of_blocks(res.blocks())}
EFFECTS = "coef pvalue ci_lower ci_upper band_lower band_upper treated method"
CORRECTED = "coef pvalue pvalue_bh pvalue_maxT pvalue_minP nobs guarantee"

QUESTIONS = {
    "Results": OF_RESULTS,
    "OLSResults": OF_RESULTS | {"blocks": lambda res: of_blocks(res.blocks(term(res)))},
    "IVResults": OF_RESULTS
    | BLOCKS
    | {"first_stage": lambda res: columns(res.first_stage, "pvalue F partial_rsquared")},
    "GLMResults": OF_RESULTS
    | {
        "family": lambda res: [type(res.family).__name__, type(res.family.link).__name__],
        "exponentiated": lambda res: res.exponentiated().summary_frame(term(res), 0.1)[TABLE],
    },
    "SelectionResults": OF_RESULTS | BLOCKS | read("selected controls"),
    "DiDResults": OF_RESULTS
    | read("estimate pvalue")
    | printed("_repr_html_")
    | {
        "event_study": lambda res: columns(res.event_study(0.1), EFFECTS),
        "cohorts": lambda res: columns(res.cohorts(0.1), EFFECTS),
        "pretrend_test": lambda res: attributes(res.pretrend_test(), "statistic pvalue guarantee"),
        "breakdown": lambda res: res.breakdown(0.3),
    },
    "RandomizationResults": OF_RESULTS
    | read("treatment estimate pvalue statistic statistic_name alternative guarantee enumerated")
    | texts("null_hypothesis")
    | printed("_repr_html_")
    | {
        "notes": OF_FAMILIES["notes"],
        "null_distribution": lambda res: res.null_distribution[:3],
    },
    "OutcomeResults": OF_MAPPINGS
    | read("term n_resamples sampler")
    | {"table": lambda res: columns(res.table, CORRECTED)},
    "RandomizationOutcomes": OF_MAPPINGS
    | read("treatment")
    | {"table": lambda res: columns(res.table, f"{CORRECTED} pvalue_holm ci_lower ci_upper")},
    "SetResults": OF_FAMILIES
    | read("unknown nobs n_resamples dropped sampler")
    | {"table": lambda res: columns(res.table, f"{answers.SET_COLUMNS} pvalue_minP")},
    "HypothesisResult": read(TEST)
    | texts("null_hypothesis")
    | printed("_repr_html_")
    | {
        "notes": OF_FAMILIES["notes"],
        "null_distribution": lambda test: test.null_distribution[:3],
        "conf_int": methodcaller("conf_int"),
        "confidence_set": methodcaller("confidence_set", 0.2),
    },
    "Contrasts": read("params pvalues adjust matrix")
    | printed("_repr_html_")
    | {
        "adjusted_pvalues": methodcaller("adjusted_pvalues"),
        "conf_int": lambda found: found.conf_int(0.1).to_numpy(),
        "confidence_set": lambda found: found.confidence_set(found.params.index[0]),
        "summary_frame": lambda found: columns(found.summary_frame(), " ".join(TABLE)),
        "summary": lambda found: numbers_in_csv(found.summary()),
    },
    "Prediction": read("predicted predicted_mean")
    | printed("_repr_html_")
    | {
        "conf_int": methodcaller("conf_int", 0.1),
        "summary_frame": lambda found: columns(
            found.summary_frame(), "mean mean_ci_lower mean_ci_upper guarantee"
        ),
        "summary": lambda found: numbers_in_csv(found.summary()),
    },
    "Ratio": read("estimate guarantee")
    | printed("_repr_html_")
    | {
        "conf_int": methodcaller("conf_int"),
        "confidence_set": methodcaller("confidence_set"),
        "pvalue_curve": methodcaller("pvalue_curve", [-1, 0.5]),
        "summary_frame": lambda found: columns(found.summary_frame(), "coef ci_lower ci_upper"),
        "summary": lambda found: numbers_in_csv(found.summary()),
    },
    "Blocks": read("labels shares n_tied estimates weights count information"),
    "Diagnostics": read(answers.DIAGNOSTICS)
    | {"to_series": lambda found: found.to_series()[answers.DIAGNOSTICS.split()]},
    "Summary": OF_TABLES | {"content": lambda table: table.content.coefficients[TABLE]},
    "Comparison": OF_TABLES | {"frame": lambda table: answers.of_comparison(table).to_numpy()},
    "AnswerTable": OF_TABLES,
    "OutcomeSummary": OF_TABLES,
    "TrialSummary": OF_TABLES,
    "OLS": {
        "fit": lambda model: model.fit(**DRAWS).pvalues,
        "from_formula": lambda model: model.from_formula("y ~ x", frame()).fit(**DRAWS).pvalues,
    },
    "Design": {"fields": answers.of_design},
    "ModelFacts": {"fields": of_facts},
    "Sample": {
        name: lambda sample, name=name: getattr(sample, name).sum()
        for name in ("X", "direction", "controls", "control_coefficients", "errors")
    }
    | {"outcome": lambda sample: sample.outcome(0.5)[:3]},
    "LiverToxicity": read("treatment clinical genes probes frame"),
    "Exception": {
        "message": lambda error: is_text(str(error)),
        "kinds": lambda error: [
            isinstance(error, kind)
            for kind in (invreg.InvregError, invreg.InvregWarning, TypeError, ValueError)
        ],
    },
}
