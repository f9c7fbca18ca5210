"""The sentences of a double selection's notes, and of its part of a methods section."""

from collections.abc import Sequence

from invreg.exceptions import ValidityWarning
from invreg.notes import FOOTNOTES, REFERENCES, note
from invreg.phrases import cite, credit, in_prose

_KEEP_ALL = "There are rows enough to keep all the candidates, with `ols_test`."


@note()
def control_not_tested() -> str:
    return (
        "Double selection protects only the treatment's test. To test a control, name it in "
        "`treatment` as well."
    )


@note("confounders may be missed", ValidityWarning)
def missed_confounders(
    names: str, treatment: str, before: float, after: float, can_keep_all: bool = False
) -> str:
    remedy = "Put their terms in the formula, so that they are always kept."
    return (
        f"The lassos may have missed confounders. Adding {names}, which still predict "
        f"{treatment}, moves its estimate from {before:.3g} to {after:.3g}. The test can then "
        f"reject far too often. {_KEEP_ALL if can_keep_all else remedy}"
    )


@note("too few rows to see every confounder", ValidityWarning)
def confounders_can_hide(sample: str, n_candidates: int, bias: float, can_keep_all: bool) -> str:
    remedy = "Put the likely confounders in the formula, so that they are always kept."
    return (
        f"With {sample} and {n_candidates:,} candidates, a confounder that is too weak for "
        f"the lassos to see can move the estimate by {bias:.1f} standard errors. A few such "
        f"confounders make the test reject several times too often. "
        f"{_KEEP_ALL if can_keep_all else remedy}"
    )


@note("forward selection added to the lassos' controls")
def forward_selection_added_controls() -> str:
    return (
        "Forward selection added controls that the lassos left out, which can change the "
        "estimate. For the published rule alone, pass `forward=False`."
    )


@note()
def forward_selection_is_off() -> str:
    return (
        "With clusters, the lassos alone can overlook several strong confounders, without "
        "a warning, and the test then rejects far too often. `forward=True` looks for them."
    )


# Sentences for `methods_text()`. A summary quotes the two rules as well.

ESTIMATION = "least squares after double selection" + credit(
    "Belloni, Chernozhukov and Hansen", 2014
)
_PLUG_IN = cite("Belloni, Chernozhukov and Hansen", 2014)
_HDM = cite("Chernozhukov, Hansen and Spindler", 2016)
_CLUSTERED = cite("Belloni, Chernozhukov, Hansen and Kozbur", 2016)


def penalty_rule(penalty: str, has_clusters: bool, is_two_way: bool) -> str:
    """Name and credit the rule that `Lassos.choose` takes."""
    if penalty == "cv":
        folds = ", over folds of whole clusters" if has_clusters else ""
        return f"a penalty from cross-validation{folds}"
    if not has_clusters:
        return "the plug-in penalty of " + (_PLUG_IN if penalty == "plugin" else _HDM)
    larger = ", of which invreg takes the larger over the two dimensions" if is_two_way else ""
    return (
        "the plug-in penalty of " + _HDM + " and the clustered loadings of " + _CLUSTERED + larger
    )


def forward_rule(is_extended: bool) -> str:
    criterion = "an extended BIC" + credit("Chen and Chen", 2008) if is_extended else "the BIC"
    return "forward selection on " + criterion + ", a step of invreg's own"


def on_lassos(treatments: Sequence[str], n_chosen: int, n_candidates: int, rule: str) -> str:
    return (
        f"Lassos of the outcome and of {in_prose(treatments)} chose {n_chosen:,} of "
        f"{n_candidates:,} candidate controls, with " + rule + "."
    )


def on_forward_selection(rule: str, n_added: int) -> str:
    return "Then " + rule + f", added {n_added or 'no'} more."


def on_chosen_controls() -> str:
    return "The tests take the chosen controls as given."


REFERENCES |= {
    "Belloni, Chernozhukov and Hansen 2014": "Belloni, A., Chernozhukov, V. and Hansen, C. (2014). "
    "Inference on treatment effects after selection among high-dimensional controls. Review of "
    "Economic Studies 81(2), 608-650.",
    "Belloni, Chernozhukov, Hansen and Kozbur 2016": "Belloni, A., Chernozhukov, V., Hansen, C. "
    "and Kozbur, D. (2016). Inference in high-dimensional panel models with an application to gun "
    "control. Journal of Business & Economic Statistics 34(4), 590-605.",
    "Chen and Chen 2008": "Chen, J. and Chen, Z. (2008). Extended Bayesian information criteria "
    "for model selection with large model spaces. Biometrika 95(3), 759-771.",
    "Chernozhukov, Hansen and Spindler 2016": "Chernozhukov, V., Hansen, C. and Spindler, M. "
    "(2016). hdm: high-dimensional metrics. The R Journal 8(2), 185-199.",
}


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "missed_confounders": "The lasso may have missed confounders: adding controls that it left out "
    "moves the estimate from {before:.3g} to {after:.3g}. The p-value may be too small.",
    "confounders_can_hide": "The sample is too small for the lasso to detect every confounder "
    "among the candidate controls, so the estimate may be biased and its p-value too small.",
    "forward_selection_added_controls": "The controls include some that forward selection added to "
    "those chosen by the lasso.",
    "control_not_tested": "Its variable is a control, and only the treatment is tested.",
}
