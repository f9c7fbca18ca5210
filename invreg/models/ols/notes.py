"""The notes, and the sentences of `methods_text()`, for tests of many outcomes or many sets."""

from collections.abc import Sequence

from invreg.estimators.fit import Fit
from invreg.exceptions import DataWarning, DegenerateTestWarning, PowerWarning
from invreg.notes import FOOTNOTES, note
from invreg.phrases import in_prose, listing
from invreg.results.methods_text import Account, on_sample

# An `obstacle` for `outcomes_without_step_down`. The others are each method's `no_common_draws`.
ROWS_DIFFER = "outcomes with different rows share draws only under sign flips without blocks"

F_TEST_ACCOUNT = Account(
    "the classical F-test",
    "not covered by the invariance, as that test assumes normal errors of one variance",
)


@note("not tested", DegenerateTestWarning, cause="not_tested")
def outcomes_without_pvalue(outcomes: tuple[str, ...]) -> str:
    return (
        f"No p-value for {listing(outcomes, 5)}. An outcome gets none if it is constant, the "
        "controls fit it exactly, or its rows cannot test the term."
    )


@note("no step-down", PowerWarning)
def outcomes_without_step_down(obstacle: str) -> str:
    return (
        f"Max-T and min-P are NaN, as they compare the outcomes draw by draw, and {obstacle}. Use "
        "`pvalue_bh`, or apply Holm's correction to `pvalue`."
    )


@note("reference level missing", DataWarning)
def reference_level_missing(outcomes: tuple[str, ...], coefficients: tuple[str, ...]) -> str:
    return (
        f"A reference level has no rows with {listing(outcomes, 5)}, so there "
        f"{listing(coefficients, 5)} compares other levels than for the other outcomes. Choose a "
        "reference that every outcome has, with C(factor, Treatment(level))."
    )


def on_outcomes(fit: Fit, nobs: Sequence[int], tested: Sequence[str]) -> str:
    """Open the paragraph on many outcomes, which have `nobs` rows each."""
    return (
        "We regressed each outcome on the same regressors by least squares"
        f"{on_sample(fit, nobs)}, and tested {in_prose(tested)}"
        f"{' jointly' if len(tested) > 1 else ''}."
    )


def on_sets(fit: Fit, statistics: Sequence[str]) -> str:
    """Open the paragraph on many sets, given the names of the statistics that were used."""
    noun = "statistics, one for each set" if len(statistics) > 1 else "statistic"
    return (
        f"In a linear model{on_sample(fit)}, we tested the columns of each set jointly, with the "
        f"{in_prose(statistics)} {noun}."
    )


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "outcomes_without_step_down": "The p-values could not be adjusted across outcomes by "
    "resampling, as the outcomes' tests do not share their resamples.",
    "reference_level_missing": "The reference category has no observations for some outcomes, "
    "whose coefficients therefore compare other categories.",
}
