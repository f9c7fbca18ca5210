"""The sentences of a GLM's notes, and of its part of a methods section."""

from invreg.exceptions import DataWarning, DegenerateTestWarning
from invreg.notes import FOOTNOTES, REFERENCES, note
from invreg.phrases import cite, in_prose

# Why a test's guarantee is weak. An `Assessment` holds these reasons, and other notes quote them.


def _incidental_parameter_bias(effect: str) -> str:
    return (
        f"The model has too few rows for each coefficient and fixed effect, which biases {effect} "
        "(Neyman and Scott 1948). Use fewer of them, or a linear or Poisson model."
    )


@note()
def biased_score_test() -> str:
    return _incidental_parameter_bias("the test, so that it can reject far too often")


@note()
def biased_score_interval() -> str:
    return _incidental_parameter_bias("the estimate, so that the interval can miss far too often")


@note()
def skewed_gaussian_errors() -> str:
    return (
        "The errors are skewed and the regressor is lopsided, so sign flips can reject too often. "
        "This model is least squares: use `invreg.ols_test` with `invariance='either'`."
    )


@note()
def overdispersed_high_leverage_units() -> str:
    return (
        "The few rows or clusters that carry it have skewed counts, and seem more overdispersed "
        "than the rest. A small sample of such counts tends to lack the large ones, so the test "
        "can find too low a rate for them two or three times as often as it should, and the "
        "interval can miss a higher one."
    )


@note()
def no_pvalue_for_zero(message: str) -> str:
    return f"It has an interval, but no p-value for zero. {message}"


@note()
def effect_without_fit() -> str:
    return "The full model has no estimates, and so no average effects."


@note()
def effect_separated() -> str:
    return (
        "Under this separation, the data do not determine the means that the effect compares. The "
        "fit's `partial_test` can still tell whether the variable matters."
    )


# Notes on the fit of the full model


@note("no estimates", DegenerateTestWarning)
def full_model_not_converged() -> str:
    return "The full model did not converge, so it has no estimates. The tests do not need it."


@note("separation", DataWarning)
def separation(n_rows: int, infinite: str | None) -> str:
    """`infinite` lists the coefficients that have no finite estimate, if there are any."""
    no_estimate = f" No finite estimate exists for {infinite}." if infinite else ""
    return (
        f"Separation: the model predicts {n_rows:,} of the rows perfectly.{no_estimate} The "
        "score tests rest on the other rows. For an infinite estimate, they take the "
        "classical score test's p-value where that is larger."
    )


@note("means at the end of their range", DataWarning)
def means_on_the_boundary() -> str:
    return (
        "The likelihood is highest where a fitted mean reaches the end of its range, which "
        "this link allows. The estimates use bounded weights instead, and some fitted "
        "means may lie outside the range. The tests remain valid if the link is right."
    )


# Sentences for `methods_text()`


def on_score_tests(model: str | None) -> str:
    """Describe the tests. Give the family and link as `model` if no other sentence names them."""
    null_model = f"null model ({model})" if model else "null model"
    return (
        f"We tested the scores of the {null_model}, after "
        + cite("Hemerik, Goeman and Finos", 2020)
        + ", by resampling the residuals of its working regression."
    )


def on_skewed_scores() -> str:
    return (
        "Where a score is skewed, a safeguard of invreg's own can raise its p-value as far as that "
        "of a classical score test, corrected for the skewness."
    )


def on_infinite_estimates(names: list[str]) -> str:
    return (
        f"As {in_prose(names)} had no finite estimate, invreg took the classical score test's "
        "p-value where that was larger."
    )


REFERENCES |= {
    "Hemerik, Goeman and Finos 2020": "Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust "
    "testing in generalized linear models by sign flipping score contributions. Journal of the "
    "Royal Statistical Society, Series B 82(3), 841-864.",
}


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "full_model_not_converged": "The likelihood's maximization did not converge, so there are no "
    "estimates. The p-values come from score tests, which do not need them.",
    "separation": "The model predicts some outcomes perfectly, so some estimates may be infinite. "
    "The tests rest on the other observations.",
    "means_on_the_boundary": "Some fitted means reach or pass the limits of the outcome's range, "
    "so the estimates are not exactly those of maximum likelihood.",
    "biased_score_test": "The model has too few observations for each parameter.",
    "biased_score_interval": "The model has too few observations for each parameter.",
    "skewed_gaussian_errors": "The errors and the regressor are both skewed.",
    "overdispersed_high_leverage_units": "It rests on a few observations or clusters, whose counts "
    "are overdispersed.",
}
