"""The notes on a model with instruments, and its methods sentences."""

from collections.abc import Sequence

from invreg.exceptions import CollinearityWarning
from invreg.notes import FOOTNOTES, REFERENCES, note, note_on
from invreg.phrases import cite, credit, in_prose

# Why a coefficient has no p-value. An `Assessment` holds these reasons.


@note()
def iv_control_not_tested() -> str:
    return "The Anderson-Rubin test is of the endogenous regressors, and not of the controls."


@note()
def several_endogenous() -> str:
    return (
        "This fit was stored when several endogenous regressors had only their joint test; see "
        "`partial_test`, or fit the model again."
    )


@note()
def first_stages_collinear() -> str:
    return (
        "The instruments move the endogenous regressors in step, so this has no estimate. Test "
        "them all together with `partial_test`."
    )


@note()
def no_set_by_method(method: str) -> str:
    return (
        f"`method={method!r}` has no confidence set with an instrument to spare. Use "
        "`method='studentized'`."
    )


@note()
def effects_seem_to_differ(pvalue: float, auto_allows: bool) -> str:
    remedy = "Use one instrument at a time."
    if auto_allows:
        remedy = "`method='auto'` allows their effects to differ."
    return (
        f"The instruments seem to identify different effects (Hansen's J: p = {pvalue:.2g}), "
        "unless one is invalid. The test assumes one effect for all, so its set can be too short, "
        f"and miss what two-stage least squares estimates. {remedy}"
    )


@note()
def weights_too_noisy(pvalue: float) -> str:
    return (
        f"The instruments seem to identify different effects (Hansen's J: p = {pvalue:.2g}), and "
        "the first stage is too noisy to fix their weights in the average. The set can then be "
        "too short. Use one instrument, such as an offer pooled over sites."
    )


# Notes on the instruments

# What each `Form` of the test assumes of several instruments.
ASSUMED_OF_SEVERAL = {
    "all": "they all identify the same effect",
    "fitted": "they are strong",
    "both": "they are strong or else all identify the same effect",
}


@note()
def several_instruments(form: str) -> str:
    if form == "all":
        return "The test assumes that all the instruments identify one and the same effect."
    fitted = "takes the first stage's fitted values as the only instrument"
    if form == "fitted":
        return (
            f"The instruments are strong, so `method='auto'` {fitted}. The interval is then for "
            "what two-stage least squares estimates, even if their effects differ."
        )
    return (
        "The instruments are neither weak nor strong, so `method='auto'` reports the larger of two "
        "p-values. One tests them all, and assumes that they identify one effect. The other "
        f"{fitted}, and assumes that they are strong."
    )


@note_on()
def others_estimated(subject: str, effective_f: float, form: str) -> str:
    text = (
        f"For {subject}, the other endogenous regressors are strongly identified (effective F = "
        f"{effective_f:,.1f}). So the test estimates them under each null, by a rule of invreg's "
        "own."
    )
    if form == "fitted":
        text += " It takes the fitted first stage as the only instrument, so effects may differ."
    elif form == "both":
        text += " It also tests the fitted first stage alone, and the larger p-value counts."
    return text


@note_on()
def others_projected(subject: str, effective_f: float, strong_f: float) -> str:
    return (
        f"For {subject}, the other endogenous regressors are not strongly identified (effective "
        f"F = {effective_f:,.1f}, below {strong_f:g}). So, by a rule of invreg's own, the p-value "
        "is the joint test's at their least rejected values. That is conservative."
    )


@note("redundant instruments", CollinearityWarning)
def redundant_instruments(names: str) -> str:
    return (
        f"The instruments {names} are collinear with the controls, the absorbed effects or each "
        "other. The estimates and tests use only the directions that they add."
    )


@note("unbounded interval", cause="unbounded")
def weak_instruments() -> str:
    return (
        "The set is unbounded because the first stage is not significant at this level: the "
        "instruments may be irrelevant, and so effects of any size cannot be ruled out."
    )


@note("empty confidence set", cause="empty_set")
def instruments_disagree() -> str:
    return (
        "The set is empty: at no value of the coefficient are all the instruments unrelated to the "
        "errors. Some may be invalid, or they may identify different effects."
    )


# Sentences for `methods_text()`


def estimation_phrase(endogenous: Sequence[str], instruments: Sequence[str]) -> str:
    return (
        f"two-stage least squares, instrumenting {in_prose(endogenous)} with "
        f"{in_prose(instruments)}"
    )


def testing_sentence(allows_weak: bool) -> str:
    ending = ", which allows for weak instruments." if allows_weak else "."
    return "We used the test of " + cite("Anderson and Rubin", 1949) + ending


def on_fitted_instrument(is_one_of_two: bool, names: Sequence[str] = ()) -> str:
    text = "we took the first stage's fitted values as the only instrument"
    if is_one_of_two:
        text = "we reported the larger p-value of that test and of one in which " + text
    if names:
        text = f"for {in_prose(names)} {text}"
    source = credit("Montiel Olea and Pflueger", 2013)
    return "By a rule of invreg's own, which reads the effective F" + source + f", {text}."


def on_other_endogenous(estimated: Sequence[str], projected: Sequence[str]) -> str:
    """Describe the tests of single endogenous regressors, given their names by the kind of test."""
    text: str = (
        "By a rule of invreg's own, we judged whether the other endogenous regressors were "
        "strongly identified from their least effective F"
    )
    text += credit("Montiel Olea and Pflueger", 2013) + "."
    if estimated:
        text += (
            f" For {in_prose(estimated)} they were, as the test then assumes, and we estimated "
            "their coefficients by two-stage least squares under each null."
        )
    if projected:
        text += (
            f" For {in_prose(projected)} they were not, and we reported the joint test at the "
            "values of their coefficients that a search found to be least rejected."
        )
    return text


REFERENCES |= {
    "Anderson and Rubin 1949": "Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters "
    "of a single equation in a complete system of stochastic equations. Annals of Mathematical "
    "Statistics 20(1), 46-63.",
    "Montiel Olea and Pflueger 2013": "Montiel Olea, J. L. and Pflueger, C. (2013). A robust test "
    "for weak instruments. Journal of Business and Economic Statistics 31(3), 358-369.",
}


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "redundant_instruments": "Some instruments are collinear with the controls, the fixed effects "
    "or each other, and so add nothing to the first stage.",
    "weak_instruments": "The first stage is not significant, so the instruments may be irrelevant "
    "and the confidence interval is unbounded.",
    "instruments_disagree": "There is no confidence interval, as the test rejects every value of "
    "the effect. Some instruments may be invalid, or they may identify different effects.",
    "iv_control_not_tested": "Its variable is a control, and only instrumented ones are tested.",
    "several_endogenous": "The instrumented variables are tested only jointly.",
    "effects_seem_to_differ": "The instruments seem to identify different effects, and the test "
    "assumes a single one.",
    "weights_too_noisy": "The instruments seem to identify different effects, whose weights in the "
    "estimate are imprecise.",
}
