"""The sentences of a randomization test's notes, and of its methods section."""

from collections.abc import Sequence
from typing import Literal

from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.signflip import TestResult
from invreg.exceptions import PowerWarning, SmallGroupWarning, ValidityWarning
from invreg.models.experiments.assignments import Experiment
from invreg.notes import FOOTNOTES, REFERENCES, note, note_on
from invreg.phrases import cite, counted, credit, in_prose

# How a treatment follows some groups: each switches at most once, many lie in one arm, or each lies
# in one arm in each period.
GroupPattern = Literal["switches", "groups", "cells"]

# Notes on the design


@note("assigned to larger units", ValidityWarning)
def assigned_to_larger_units(
    treatment: str,
    assumption: str,
    pattern: GroupPattern,
    group: str,
    time: str | None,
    *,
    n_groups: int,
    n_in_one_arm: int,
    has_periods: bool,
    is_balanced: bool,
    strata_hold_groups: bool,
) -> str:
    evidence = {
        "switches": f"switches at most once for each {group}",
        "groups": f"is constant within {n_in_one_arm:,} of the {n_groups:,} values of {group}",
        "cells": f"is constant within each {group} and {time}",
    }[pattern]
    cluster = f"cluster={_as_argument(group)}"
    if time is None:
        remedy = f"pass `{cluster}`"
        if not has_periods:
            remedy += ", and a panel's periods as `time`"
    elif is_balanced:
        remedy = f"pass `{cluster}, time={_as_argument(time)}`"
    else:
        remedy = f"use `invreg.ols_test` with `{cluster}`, as the panel is unbalanced"
    if not strata_hold_groups:
        remedy += ", and leave `strata` out"
    text = (
        f"{treatment} {evidence}, which would hardly ever happen if {assumption}. The test then "
        f"has no guarantee, and can reject far too often. If each {group} was assigned whole, "
        f"{remedy}."
    )
    if time is None:
        text += f" If the lottery ran within each, pass `strata={_as_argument(group)}`."
    return text


def _as_argument(name: str) -> str:
    return repr(name) if name.isidentifier() else "..."


@note()
def controls_reassigned(treatment: str, names: str) -> str:
    return (
        f"Re-assigned with {treatment}, whose values determine theirs: {names}. The null gives "
        "them no effect of their own."
    )


@note()
def other_arms_not_reassigned(names: str) -> str:
    return f"Units marked by {names} are taken to be in other arms, and are not re-assigned."


@note()
def possible_other_arms(names: str) -> str:
    return (
        f"{names} may mark other arms, or miss this one by chance. The p-value is the larger of "
        "the two readings', and is exact under either. If they are arms, one column that names "
        "every arm makes a better `treatment`."
    )


@note("erratic t", PowerWarning)
def erratic_t() -> str:
    return (
        "With so few treated or untreated units, the t is erratic. The test stays exact, but "
        "`statistic='coefficient'` usually has more power."
    )


@note("tests only a constant effect", ValidityWarning)
def only_the_sharp_null(smallest: str, remedy: str | None) -> str:
    text = (
        f"With only {smallest} in an arm, the statistic is the plain coefficient, which tests "
        "that every unit has the same given effect. It does not speak to the average effect: if "
        "effects vary, it can reject a true average several times too often."
    )
    if remedy is None:
        return f"{text} This design has no test of the average."
    return f"{text} For the average, use `{remedy}`, which assumes errors that are near normal."


@note()
def actual_assignment_listed() -> str:
    return (
        "`assignments` holds the actual assignment, which then counts twice. That is right for "
        "random draws; if it lists every assignment, leave the actual one out."
    )


@note("lagged outcome", ValidityWarning)
def lag_in_an_experiment(name: str) -> str:
    return (
        f"{name} is the outcome of another period, which any effect would change. The test of no "
        "effect stays exact, but the interval and the tests of other values do not. For those, "
        "leave it out."
    )


@note()
def lin_adjustment(has_strata: bool) -> str:
    return (
        "Lin's adjustment: the treatment is interacted with the centred controls"
        f"{' and strata' if has_strata else ''}, so it estimates the average effect in this "
        "sample. The controls are centred at their sample means, so for a wider population's "
        "average the interval can be too short."
    )


@note("strata left out of the model", ValidityWarning)
def strata_left_out(name: str, is_panel: bool, offer_lin: bool) -> str:
    remedy = f"Absorb {name} by period" if is_panel else f"Absorb {name}"
    if offer_lin:
        remedy += ", or use `adjust='lin'`"
    return (
        f"The share treated differs by {name}, which the model leaves out. The estimate then "
        "mixes the effect with the strata's differences, and the test, though exact, can miss "
        f"even a large effect. {remedy}."
    )


@note("not the average effect")
def strata_weighted_unequally(name: str) -> str:
    return (
        f"The share treated differs by {name}, so the estimate gives more weight to strata that "
        "are split evenly. If effects differ between strata, it is not the average effect, and "
        "the t does not test that."
    )


@note("not the average effect", ValidityWarning, cause=strata_weighted_unequally.cause)
def average_effect_needs_lin(name: str) -> str:
    return f"{strata_weighted_unequally(name).text} For the average effect, use `adjust='lin'`."


@note()
def interval_of_a_constant_effect() -> str:
    return "The interval holds the effects that are not rejected, if all units share one."


@note()
def only_treatment_assigned() -> str:
    return "Only the treatment was assigned at random."


# Notes on a test. They have a subject only where they concern some of a table's tests.


def concerning(subject: str, text: str) -> str:
    return f"For {subject}: {text}" if subject else text


@note_on("too few draws to reject", SmallGroupWarning, cause="too_few_draws")
def too_few_assignments(
    subject: str, count: int, smallest: float, alpha: float, enumerated: bool
) -> str:
    remedy = "more units, or larger strata" if enumerated else "more, or other, draws"
    return concerning(
        subject,
        f"With {counted(count, 'assignment')}, the actual one included, no p-value can fall below "
        f"{smallest:.3g} or reach {alpha:g}. That takes {remedy}.",
    )


@note_on()
def assignments_left_out(subject: str, count: int) -> str:
    text = f"Left out: {count:,} assignments that the controls explain entirely."
    return concerning(subject, text)


@note_on("no guarantee", ValidityWarning, cause="no_guarantee")
def weak_null_needs_t(subject: str) -> str:
    return concerning(
        subject,
        "The null leaves other effects of the treatment open. Only the robust t tests such a null, "
        "and that takes `statistic='t'` and large arms.",
    )


@note_on("may reject too often", ValidityWarning, cause="may_overreject")
def few_noisy_units(subject: str, offer_exact: bool) -> str:
    text = (
        "Few rows or clusters carry this estimate, as when the treatment is interacted with a "
        "skewed covariate, and they may be noisier than the rest. The test can then reject a true "
        "null two or three times as often as it should."
    )
    if offer_exact:
        text += (
            " If the errors are symmetric, `invreg.ols_test` with `method='exact'` holds its level."
        )
    return concerning(subject, text)


# Notes on a balance table


@note()
def rows_without_assignment(counts: str) -> str:
    return f"Rows dropped: {counts}."


@note()
def covariates_keep_their_rows() -> str:
    return (
        "Each covariate uses the rows that have it. The null includes that the assignment does "
        "not change which values are missing."
    )


@note()
def strata_of_one_arm(count: int) -> str:
    return (
        f"The differences and tests leave out {counted(count, 'row')} in strata that lack the arm "
        "or the control. The means include them."
    )


@note()
def constant_covariates(names: str, has_strata: bool) -> str:
    where = "within strata" if has_strata else "in the two arms compared"
    return f"Not tested where constant {where}: {names}."


@note()
def covariates_of_one_arm(names: str, has_strata: bool) -> str:
    where = " in any one stratum" if has_strata else ""
    return f"Not compared where the two arms do not both have values{where}: {names}."


@note()
def holm_for_balance() -> str:
    return (
        "Some assignments leave an arm without values of a covariate, so Holm's method stands in "
        "for min-P."
    )


@note("too few draws to reject", SmallGroupWarning, cause="too_few_draws")
def balance_cannot_reject(least: float, enumerated: bool) -> str:
    return (
        f"With so few {'possible assignments' if enumerated else 'draws'}, no adjusted p-value can "
        f"fall below {'about ' * (not enumerated)}{least:.3g}, so a large one is no sign of "
        f"balance. {'Compare fewer covariates or arms' if enumerated else 'Raise `n_resamples`'}."
    )


def on_differences_within(stratum: str) -> str:
    return (
        f"Differences are averages of those within each {stratum}, weighted as by a regression "
        "with its fixed effects. Where the shares treated differ, they are not the differences "
        "of the means."
    )


def under_balance_table(assumption: str, n_comparisons: int, seed: int) -> str:
    rule = "step-down min-P" + ", and Bonferroni's over arms" * (n_comparisons > 1)
    return (
        f"P-values come from randomization tests (seed {seed}), and are exact for the null that "
        f"{assumption}. Adjusted ones control the family-wise error over the table ({rule}), and "
        "the joint test takes the least of them."
    )


# Sentences for `methods_text`

_FISHER = "randomization tests" + credit("Fisher", 1935)
SHARP_TEST = _FISHER + " of the sharp null that all units have one given effect"


def estimation(is_lin: bool) -> str:
    adjustment = ", with the covariate adjustment of " + cite("Lin", 2013) if is_lin else ""
    return "least squares" + adjustment


def on_lin_estimand() -> str:
    return (
        "Covariates were centred at their sample means, so estimates and tests concern the average "
        "effect in this sample, not in a wider population. Where effects vary, a test of that "
        "average is at best valid in large samples."
    )


def based_on(statistic: str) -> str:
    return f"based on the {'robust t statistic' if statistic == 't' else 'coefficient'}"


def procedure(
    experiment: Experiment, statistic: str, is_sharp: bool, functions: Sequence[PValueFunction]
) -> str:
    """Complete "P-values come from ...", given a coefficient's test under each reading."""
    test, reassigned = SHARP_TEST, experiment.treatment
    if not is_sharp:
        test = (
            "randomization tests of the residuals under a null that leaves the treatment's other "
            "effects open" + credit("Wu and Ding", 2021)
        )
    elif len(experiment.own) > 1:
        test = _FISHER + " of the sharp null of one given difference between the arms compared"
        reassigned = "only the units in those arms"
    source = "random" if experiment.given is None else "supplied"
    draws = [
        f"{_reassignments(function.count, function.enumerated, source)} of {reassigned}"
        for function in functions
    ]
    if len(draws) > 1:
        return test + (
            f", {based_on(statistic)}, as the larger of two p-values: one from {draws[0]}, "
            "which left out the units that a control may place in another arm, and one from "
            f"{draws[1]}, which left out only those that surely are in one"
        )
    others = ", which left out the units in other arms" if experiment.eligible else ""
    return test + f", {based_on(statistic)}, using {draws[0]}{others}"


def _reassignments(count: int, enumerated: bool, source: str = "random") -> str:
    return f"all {count:,} re-assignments" if enumerated else f"{count:,} {source} re-assignments"


def on_joint_test(value: float, result: TestResult) -> str:
    return (
        f"The joint test that each of the treatment's coefficients is {value:g} used the "
        f"{result.statistic_name} statistic, and "
        f"{_reassignments(len(result.null), result.enumerated)}."
    )


def on_main_test(value: float, alternative: str) -> str:
    sides = {"greater": ", against a larger one", "less": ", against a smaller one"}
    return f"The main test is of an effect of {value:g}{sides.get(alternative, '')}."


def on_outcome_models(is_lin: bool, sample: str) -> str:
    return "We estimated each outcome's model by " + estimation(is_lin) + f"{sample}."


def on_step_downs_by_arm() -> str:
    return "The step-downs correct over each arm's outcomes, and the others over all the tests."


def on_holm_for_step_downs(terms: Sequence[str]) -> str:
    return (
        f"For {in_prose(terms)}, the controls explained some re-assignments, so Holm's method "
        "stands in for both step-downs."
    )


def drawn_for(statistic: str, count: int, enumerated: bool) -> str:
    return f"{based_on(statistic)} in {_reassignments(count, enumerated)}"


def on_balance_tests(assumption: str, draws: str) -> str:
    return (
        "We compared each arm's covariates with the control's by "
        + _FISHER
        + f" among the units of those two arms, {draws}. They are exact for the null that "
        + assumption
        + ", whatever the covariates."
    )


def on_balance_adjustment(n_comparisons: int, by_holm: bool) -> str:
    text = "We adjusted each arm's p-values by step-down min-P" + credit("Westfall and Young", 1993)
    if by_holm:
        text += ", or where that does not apply by the method of " + cite("Holm", 1979)
    if n_comparisons > 1:
        text += f", and multiplied them by the {n_comparisons} arms compared with the control"
    return text + ". The joint test's p-value is the least adjusted one."


REFERENCES |= {
    "Fisher 1935": "Fisher, R. A. (1935). The Design of Experiments. Edinburgh: Oliver and Boyd.",
    "Lin 2013": "Lin, W. (2013). Agnostic notes on regression adjustments to experimental data: "
    "reexamining Freedman's critique. Annals of Applied Statistics 7(1), 295-318.",
    "Wu and Ding 2021": "Wu, J. and Ding, P. (2021). Randomization tests for weak null hypotheses "
    "in randomized experiments. Journal of the American Statistical Association 116, 1898-1913.",
}


# What a table of models says of these notes and reasons, to a journal's reader

FOOTNOTES |= {
    "assigned_to_larger_units": "The treatment seems to have been assigned to larger groups than "
    "the randomization test assumes, so the p-values may be far too small.",
    "erratic_t": "So few units are treated or untreated that the test, though exact, has little "
    "power.",
    "only_the_sharp_null": "An arm has so few units that the test is of the same effect for every "
    "unit. If effects vary, the p-value and interval do not apply to their average.",
    "lag_in_an_experiment": "A control is the outcome of another period, which the treatment may "
    "affect. The p-value for no effect is exact, but the interval is not.",
    "strata_left_out": "The share treated differs between randomization strata, which the model "
    "omits, so the estimate mixes the treatment's effect with differences between the strata.",
    "strata_weighted_unequally": "The share treated differs between randomization strata, and the "
    "estimate gives more weight to those that are split evenly. If effects differ between strata, "
    "it is not the average treatment effect.",
    "only_treatment_assigned": "Its variable is a control, and was not assigned at random.",
}
