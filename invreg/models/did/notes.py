"""What to say of a staggered panel, and of the tests of its effects."""

from collections.abc import Iterator

import numpy as np

from invreg.core import heuristics
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.estimators.fit import Fit
from invreg.models.did.inputs import StaggeredDesign
from invreg.models.did.intervals import OneTreatedFunction, UnevenBlocksFunction
from invreg.notes import Note, legacy
from invreg.phrases import listing

_LEVEL = 0.05
ONE_TREATED = (
    "It has one treated cluster, whose error sign flips cannot assess. Use `method='auto'`."
)
LOPSIDED = (
    "One or two treated clusters outweigh the others. If their effects differ from the others', "
    "sign flips reject the true average far too often."
)
ONLY_AVERAGES = (
    "`did_test` tests single effects, alone or jointly, and averages of effects after adoption, "
    "such as 'mean(event_time[>=0]) = 0'. It has no test of a difference between effects, or of "
    "an average of placebo effects."
)
# What a methods section adds to the name of each test. The empty braces stand for the effects.
IN_METHODS = {
    "studentized": "To flip signs for {}, invreg took the estimator's weights on the outcomes as "
    "an instrument for the rows averaged over.",
    "block-t": "For {}, clusters were assigned to blocks by their date of adoption, size and "
    "label, so other labels can give another p-value. To allow for the blocks' unequal shares, "
    "invreg rejected a value only if a second t-test, centred on the estimate, rejected it too.",
    "lau-li": "For {}, we bounded the treated cluster's standard deviation at {rho} times each "
    "control's.",
}
CHOSEN = "A rule of invreg's own chose each test from the number and the sizes of its clusters."


def named(remark: Note, names: list[str]) -> Note:
    """Put the names of some effects in the place of a remark's braces."""
    text = remark.text.replace("{}", listing(names), 1)
    return legacy(remark.topic, text, tuple(names), remark.warning)


def on_test(
    method: str, assessment: Assessment, function: Invertible | None, quotes: bool = True
) -> Iterator[Note]:
    """Yield the remarks on an effect's test, with braces for its name. `quotes` adds numbers."""
    if isinstance(function, OneTreatedFunction):
        text = (
            "With one treated cluster, the test of {} is Lau and Li's. It assumes normal errors, "
            f"and that this cluster's are at most rho = {function.rho:g} times as large as each "
            "control's."
        )
        if quotes:
            largest = function.breakdown(_LEVEL)
            reach = "at no rho" if np.isnan(largest) else f"up to rho = {largest:.3g}"
            text += f" At the 5% level, it rejects an effect of zero {reach}."
        yield legacy("one treated cluster", text)
    if method == "block-t":
        text = (
            "The test of {} is the block t-test, which estimates the effect in separate blocks of "
            "clusters. It assumes normal errors. It is exact, at any variances, if the blocks have "
            "the same expected effect; if not, it is approximate, and assumes that no cluster is "
            "far noisier than the others."
        )
        if quotes and isinstance(function, UnevenBlocksFunction):
            plain = function.plain
            text += f" The {len(plain.scores)} blocks have a plain mean of {plain.estimate:.4g}."
        yield legacy("block t-test", text)
    if assessment.limiting_pvalue > _LEVEL:
        text = (
            "The test of {} has no power: so few clusters carry it that flipping them cannot tell "
            "even a huge effect from their own errors."
        )
        yield legacy("no power", text, warning="DegenerateTestWarning")
    elif assessment.explanation:
        lead = "No guarantee for" if assessment.guarantee == "none" else "Take care with"
        topic = "no guarantee" if assessment.guarantee == "none" else "may reject too often"
        yield legacy(topic, f"{lead} {{}}. {assessment.explanation}", warning="ValidityWarning")
    if assessment.skewness >= heuristics.HARMFUL_SKEWNESS:
        text = (
            "The errors are skewed, and too few rows carry {} to average that out, so its test "
            "can reject too often, most of all at small levels. Transform the outcome."
        )
        yield legacy("skewed errors", text, warning="ValidityWarning")


def on_panel(data: StaggeredDesign, fit: Fit, alpha: float = _LEVEL) -> list[Note]:
    """Return the remarks on the data as a whole."""
    remarks, draws = [], fit.draws
    if data.uncertain:
        text = (
            f"For {data.design.absorbed[0].name} {listing(data.uncertain)}, the treatment is "
            "unknown just before it is first seen, and that first period is taken as the date of "
            "adoption. If you know the dates, pass them as the treatment."
        )
        remarks.append(legacy("uncertain dates of adoption", text, warning="DataWarning"))
    if lost := [j for j in range(len(data.design.names)) if not fit.identified[j]]:
        text = (
            f"The covariates {fit.names(lost)} are collinear with the fixed effects or each "
            "other. The estimates use only what they add."
        )
        remarks.append(legacy("collinear covariates", text))
    if not draws.enumerated and draws.smallest_pvalue > alpha:
        text = f"With {draws.count:,} draws, no flips can reach {alpha:g}. Raise `n_resamples`."
        remarks.append(legacy("too few draws to reject", text, warning="SmallGroupWarning"))
    return remarks
