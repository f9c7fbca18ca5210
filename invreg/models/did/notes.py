"""The notes on a staggered panel and on the tests of its effects, and its methods sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from invreg import heuristics
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.estimators.base import OwnTest
from invreg.exceptions import DataWarning, DegenerateTestWarning, SmallGroupWarning, ValidityWarning
from invreg.models.did.intervals import OneTreatedFunction, UnevenBlocksFunction
from invreg.notes import FOOTNOTES, REFERENCES, Note, catalogue, joined, note, note_on
from invreg.phrases import cite, credit

LEVEL = 0.05  # a test that cannot reach it has no power


def on_test(assessment: Assessment, function: Invertible, with_numbers: bool) -> Iterator[Note]:
    """Yield the notes on an effect's test, still without a subject.

    Several effects can share a note only if it is made without the effect's own numbers.
    """
    if isinstance(function, OneTreatedFunction):
        if with_numbers:
            largest = function.breakdown(LEVEL)
            yield lau_li_breakdown(function.rho, None if np.isnan(largest) else largest)
        else:
            yield lau_li_test(function.rho)
    elif isinstance(function, UnevenBlocksFunction):
        if with_numbers:
            yield did_block_mean(len(function.plain.scores), float(function.plain.estimate))
        else:
            yield did_block_t_test()
    elif assessment.jackknife:
        test = catalogue.jackknife_test("clusters", *assessment.jackknife_claims)
        yield replace(test, sequel=effects_count_as_errors())
    elif assessment.permutations:
        yield catalogue.treatment_permuted()
    if assessment.rests_on_second:
        yield catalogue.rests_on_exchangeability()
    if assessment.limiting_pvalue > LEVEL:
        yield did_no_power()
    elif assessment.reasons and assessment.guarantee == "none":
        yield catalogue.no_guarantee(assessment.reasons)
    elif assessment.reasons:
        yield catalogue.may_overreject(assessment.reasons)
    if assessment.skewness >= heuristics.HARMFUL_SKEWNESS:
        yield did_skewed_errors()


# Why an effect has no p-value, or a weak guarantee. An `Assessment` holds these reasons.


@note()
def one_cluster_to_flip() -> str:
    return "It has one treated cluster, whose error sign flips cannot assess. Use `method='auto'`."


@note()
def no_cluster_to_spare() -> str:
    return (
        "The jackknife leaves out each cluster in turn, so it needs two treated clusters and two "
        "untreated ones. `method='auto'` has a test for a single treated cluster."
    )


@note()
def no_cluster_to_spare_in_difference() -> str:
    return (
        "A difference is tested by leaving out each cluster in turn, so each of its two effects "
        "needs two treated clusters and two untreated ones."
    )


@note()
def no_cluster_to_spare_with_covariates() -> str:
    return (
        "With covariates, Callaway and Sant'Anna's estimate is tested by leaving out each cluster "
        "in turn. That needs two treated clusters, and untreated ones to spare for the regression. "
        "`estimator='imputation'` has a test for a single treated cluster."
    )


@note()
def no_blocks_with_both_groups() -> str:
    return (
        "The block t-test needs two blocks, each with a treated cluster and an untreated one to "
        "compare it with."
    )


@note()
def too_few_control_clusters() -> str:
    return (
        "One treated cluster needs two others that are untreated in all of its periods, and whose "
        "outcomes change by different amounts."
    )


@note()
def unbalanced_treated_clusters(offer_auto: bool) -> str:
    remedy = " Use `method='auto'`." if offer_auto else ""
    return (
        "One or two treated clusters outweigh the others. If their effects differ from the "
        f"others', sign flips reject the true average far too often.{remedy}"
    )


@note()
def rho_too_low(implied: float) -> str:
    return (
        "Its treated cluster is smaller than some controls, so independent errors alone can make "
        f"it {implied:g} times as noisy. Leave `rho` out, or use `rho={implied:g}` or more."
    )


# Notes on the tests of some effects


@note("not tested", DegenerateTestWarning, cause="not_tested")
def did_not_tested(reasons: tuple[Note, ...]) -> str:
    return joined(reasons)


@note("some pairs are not tested")
def pairs_left_out(count: int, total: int) -> str:
    return (
        f"The test of equal effects leaves out {count} of the {total} pairs. "
        + no_cluster_to_spare_in_difference().text
    )


@note_on("one treated cluster", cause="lau_li_test")
def lau_li_test(subject: str, rho: float) -> str:
    return (
        f"With one treated cluster, the test of {subject} is Lau and Li's. It assumes normal "
        f"errors, and that this cluster's are at most rho = {rho:g} times as large as each "
        "control's."
    )


@note_on("one treated cluster", cause="lau_li_test")
def lau_li_breakdown(subject: str, rho: float, breakdown: float | None) -> str:
    where = "at no rho" if breakdown is None else f"up to rho = {breakdown:.3g}"
    test = lau_li_test(rho).about(subject).text
    return f"{test} At the 5% level, it rejects an effect of zero {where}."


@note_on("block t-test", cause="block_t")
def did_block_t_test(subject: str) -> str:
    return (
        f"The test of {subject} is the block t-test, which estimates the effect in separate blocks "
        "of clusters. It assumes normal errors. It is exact, at any variances, if the blocks have "
        "the same expected effect; if not, it is approximate, and assumes that no cluster is far "
        "noisier than the others. Clusters that are alike join the blocks in the order of their "
        "labels, so other labels give another p-value; `method='jackknife'` has no blocks."
    )


@note_on("block t-test", cause="block_t")
def did_block_mean(subject: str, count: int, mean: float) -> str:
    test = did_block_t_test().about(subject).text
    return f"{test} The {count} blocks have a plain mean of {mean:.4g}."


@note()
def effects_count_as_errors() -> str:
    return (
        "Differences between the clusters' effects count as errors. Where they are systematic, the "
        "test is approximate."
    )


@note_on("no power", DegenerateTestWarning, cause="no_power")
def did_no_power(subject: str) -> str:
    return (
        f"The test of {subject} has no power: so few clusters carry it that flipping them cannot "
        "tell even a huge effect from their own errors. `method='jackknife'` needs only two."
    )


@note_on("skewed errors", ValidityWarning, cause="skewed_errors")
def did_skewed_errors(subject: str) -> str:
    return (
        f"The errors are skewed, and too few rows carry {subject} to average that out, so its test "
        "can reject too often, most of all at small levels. Transform the outcome."
    )


# Notes on the panel as a whole


@note("uncertain dates of adoption", DataWarning)
def uncertain_adoption(unit: str, labels: str) -> str:
    return (
        f"For {unit} {labels}, the treatment is unknown just before it is first seen, and that "
        "first period is taken as the date of adoption. If you know the dates, pass them as the "
        "treatment."
    )


@note("collinear covariates")
def did_collinear_covariates(names: str) -> str:
    return (
        f"The covariates {names} are collinear with the fixed effects or each other. The estimates "
        "use only what they add."
    )


@note("a control varies only among the treated rows", DataWarning)
def interaction_among_controls(names: str, n_dropped: int) -> str:
    harm = "The estimate does not use it"
    if n_dropped:
        harm = (
            f"The untreated rows then predict nothing for {n_dropped:,} treated rows, which are "
            "dropped, so the estimate is the average effect on the others alone"
        )
    return (
        f"{names} varies only among the treated rows, as an interaction with the treatment does. "
        f"{harm}. For the effects of groups, leave it out and name the groups' column in `by=`."
    )


@note("treated rows outside the groups", DataWarning)
def rows_without_group(by: str, count: int) -> str:
    return (
        f"{by} is missing in {count:,} of the treated rows. They count in the average effect, but "
        "in no group."
    )


@note("too few draws to reject", SmallGroupWarning, cause="too_few_draws")
def did_few_draws(count: int, alpha: float) -> str:
    return f"With {count:,} draws, no flips can reach {alpha:g}. Raise `n_resamples`."


# Sentences for `methods_text()`

IMPUTATION = "the imputation estimator" + credit("Borusyak, Jaravel and Spiess", 2024)
CALLAWAY_SANTANNA = "the estimator of " + cite("Callaway and Sant'Anna", 2021)
OUTCOME_REGRESSION = (
    ", adjusted by outcome regression on the covariates of the earlier period of each comparison"
)
WEIGHTS_FROM = {
    "current": ", with each unit weighted as in the period of the effect",
    "earlier": ", with each unit weighted as in the earlier period of each comparison",
}
LAU_LI = OwnTest(
    name="Lau-Li t-test",
    procedure="the t-test for a single treated cluster of " + cite("Lau and Li", 2025),
    errors="the clusters are independent and normal, and the treated one's standard deviation is "
    "within the stated bound",
)


def method_sentence(effects: str, method: str, rho: float | None) -> str:
    """Return what a methods section adds to the name of the test of some effects."""
    if method == "studentized":
        return (
            f"To flip signs for {effects}, invreg took the estimator's weights on the outcomes as "
            "an instrument for the rows averaged over."
        )
    if method == "jackknife":
        return (
            f"For {effects}, the estimate was found again without each cluster that has over "
            f"{heuristics.DID_REFITTED_SHARE:.0%} of its variance, and the changes without the "
            "others were taken to first order. Differences between the clusters' effects were "
            "treated as errors."
        )
    if method == "block-t":
        return (
            f"For {effects}, clusters were assigned to blocks by their date of adoption, size and "
            "label, so other labels can give another p-value. To allow for the blocks' unequal "
            "shares, invreg rejected a value only if a second t-test, centred on the estimate, "
            "rejected it too."
        )
    return (
        f"For {effects}, we bounded the treated cluster's standard deviation at {rho:g} times each "
        "control's."
    )


def difference_sentence(by: str) -> str:
    return (
        f"All groups of {by} were compared with the same untreated rows. A difference between two "
        "was tested by invreg's worst-case jackknife, and the equality of more by the least "
        "p-value of all pairs, with Bonferroni's correction."
    )


def choice_sentence() -> str:
    return "A rule of invreg's own chose each test from the number and the sizes of its clusters."


REFERENCES |= {
    "Borusyak, Jaravel and Spiess 2024": "Borusyak, K., Jaravel, X. and Spiess, J. (2024). "
    "Revisiting event-study designs: robust and efficient estimation. Review of Economic Studies "
    "91(6), 3253-3285.",
    "Callaway and Sant'Anna 2021": "Callaway, B. and Sant'Anna, P. H. C. (2021). "
    "Difference-in-differences with multiple time periods. Journal of Econometrics 225(2), "
    "200-230.",
    "Lau and Li 2025": "Lau, C. P. and Li, X. (2025). Cluster-robust inference with a single "
    "treated cluster using the t-test. arXiv:2511.05710.",
}


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "lau_li_test": "Only one cluster is treated. The test (Lau and Li 2025) assumes normal errors, "
    "and that the ratio of that cluster's standard deviation to each control's is at most {rho:g}.",
    "uncertain_adoption": "For some units, treatment status is missing just before the first "
    "treated period observed, which is taken as their date of adoption.",
    "did_collinear_covariates": "Some controls are collinear with the fixed effects or with each "
    "other, and so add nothing to the model.",
    "interaction_among_controls": "A control varies only among the treated observations. The "
    "estimate does not adjust for it, and omits any treated observations that need it.",
    "rows_without_group": "Some treated observations belong to no group, and count only in the "
    "overall effect.",
    "pairs_left_out": "The test of equal effects omits the pairs that have too few clusters.",
    "no_cluster_to_spare_in_difference": "Each of the two effects needs two treated clusters and "
    "two untreated ones.",
    "no_cluster_to_spare_with_covariates": "There are too few treated or untreated clusters to "
    "leave out each in turn, as the test does.",
    "one_cluster_to_flip": "Only one cluster is treated.",
    "no_cluster_to_spare": "The test needs two treated clusters and two untreated ones.",
    "no_blocks_with_both_groups": "The test needs two treated clusters and two untreated ones.",
    "too_few_control_clusters": "Its one treated cluster has too few comparable untreated ones.",
    "unbalanced_treated_clusters": "One or two treated clusters outweigh all the others.",
    "rho_too_low": "Its one treated cluster may be noisier than the test assumes.",
}
