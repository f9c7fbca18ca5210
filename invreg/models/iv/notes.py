"""The notes on a model with instruments, and its methods sentences."""

from collections.abc import Sequence

from invreg.exceptions import CollinearityWarning
from invreg.notes import REFERENCES, note
from invreg.phrases import cite, in_prose

# Why a coefficient has no p-value. An `Assessment` holds these reasons.


@note()
def iv_control_not_tested() -> str:
    return "The Anderson-Rubin test is of the endogenous regressors, and not of the controls."


@note()
def several_endogenous() -> str:
    return "Several endogenous regressors have only their joint test; see `partial_test`."


# Notes on the instruments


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


def testing_sentence() -> str:
    authors = cite("Anderson and Rubin", 1949)
    return "We used the test of " + authors + ", which allows for weak instruments."


REFERENCES |= {
    "Anderson and Rubin 1949": "Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters "
    "of a single equation in a complete system of stochastic equations. Annals of Mathematical "
    "Statistics 20(1), 46-63.",
}
