"""Compute the tests of one term on many outcomes. `outcomes_api` has the call and its results.

Outcomes that are known on the same rows form a group, which is fitted once. Each outcome gets the
p-value of its own fit. The step-downs compare outcomes draw by draw, so for them every group takes
its part of the draws of one fit on all the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.assumptions import Skewness, is_discrete
from invreg.core.groups.base import Draws
from invreg.core.groups.signs import PartOfFlips
from invreg.core.guarantees import Assessment, AssumptionChecks
from invreg.core.linalg.projections import Nuisance
from invreg.core.methods.permuted import PermutedTreatment
from invreg.core.multiple import StepDowns, bh_corrected, holm_corrected
from invreg.core.options import AUTO_CHOICES, StatisticOptions
from invreg.core.procedure import PreparedTest
from invreg.core.signflip import at_least, pvalue_of
from invreg.design import OutcomeGroup, columns_of
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.ols.notes import ROWS_DIFFER
from invreg.resources import run_tasks

_BATCH = 64  # outcomes that are tested at a time


@dataclass(frozen=True, eq=False)
class OutcomeBatch:
    """The tests of some outcomes. NaN marks one that the controls fit exactly."""

    pvalues: Floats
    observed: Floats
    null: Floats | None  # (outcomes, draws), on one scale and in single precision


@dataclass(frozen=True, eq=False)
class OutcomeAssessment:
    """An assessment of the term's test in one group's fit."""

    fit: Fit
    positions: tuple[int, ...]
    assessment: Assessment
    tied: float  # the fraction of draws that tie with the data
    outcomes: tuple[str, ...] = ()  # those that it concerns, if not the whole group


class ManyOutcomes:
    """The tests of `term` on the outcomes `names`. Exhaust `run`, and then ask for the `table`.

    `whole` is the fit on every row that has its regressors, whose draws the outcomes share.
    """

    def __init__(self, whole: Fit, term: Any, names: list[str], groups: list[OutcomeGroup]):
        positions = columns_of(whole.design, term)
        runner, split = whole.checked(positions)
        self.choice = runner.choice(split)
        if self.choice:  # "auto" chooses once for all the outcomes, so that they share draws
            whole = Fit(whole.design, whole.options.changed(AUTO_CHOICES[self.choice]), ())
        runner, split = whole.checked(positions)
        # Permutations of a treatment are not the fit's draws, and get Holm's correction instead.
        self._permutes_treatment = isinstance(runner.chosen(split)[-1].method, PermutedTreatment)
        self.whole, self._names, self.groups = whole, names, groups
        self.tested = [whole.design.names[j] for j in positions]
        self.assessments: list[OutcomeAssessment] = []  # all those that may call for notes
        self.by_outcome: dict[str, OutcomeAssessment] = {}  # unless its rows cannot test the term
        self.recoded: list[OutcomeGroup] = []  # on whose rows the term would compare other levels
        self.obstacle = self._why_no_shared_draws()
        self._term = term if isinstance(term, str) else self.tested
        self._number = {name: i for i, name in enumerate(names)}
        self._coefs, self._nobs = np.full(len(names), np.nan), np.zeros(len(names), int)
        # Each resampling has its own p-values and step-downs, and the larger ones are reported.
        self._pvalues = np.full((len(whole.resamplings), len(names)), np.nan)
        self._step_downs = [StepDowns(each.draws.enumerated) for each in whole.resamplings]

    def run(self) -> Iterator[float]:
        """Run the tests, yielding how many outcomes have just finished."""
        started: list[tuple[int, list[int]]] = []  # each task's resampling and outcomes

        def tasks() -> Iterator[tuple[PreparedTest, PreparedTest | None, Floats]]:
            for group in self.groups:
                numbers = [self._number[name] for name in group.names]
                for part, test, shared in self._prepare(group, numbers):
                    step = min(_BATCH, test.batch_size)
                    for start in range(0, len(numbers), step):
                        started.append((part, numbers[start : start + step]))
                        yield test, shared, group.values[start : start + step]

        draws, n_jobs = self.whole.draws, self.whole.options.n_jobs
        cells = len(self._names) * draws.count if draws.is_thread_safe else 0
        for done, batch in enumerate(run_tasks(_test_batch, tasks(), n_jobs, cells)):
            part, numbers = started[done]
            self._pvalues[part, numbers] = batch.pvalues
            if batch.null is not None:
                for k in np.flatnonzero(~np.isnan(batch.pvalues)):
                    self._step_downs[part].add(numbers[k], batch.observed[k], batch.null[k])
            yield len(numbers) / len(self._pvalues)

    def table(self) -> pd.DataFrame:
        """Return `OutcomeResults.table`."""
        pvalues = self._pvalues.max(axis=0)
        max_t, min_p = np.max([each.adjusted(pvalues) for each in self._step_downs], axis=0)
        if self._permutes_treatment:
            max_t, min_p = np.maximum([max_t, min_p], holm_corrected(self._pvalues[-1]))
        guarantees = [
            "none" if np.isnan(pvalue) else self.by_outcome[name].assessment.guarantee
            for name, pvalue in zip(self._names, pvalues, strict=True)
        ]
        columns = {
            "coef": self._coefs,
            "pvalue": pvalues,
            "pvalue_bh": bh_corrected(pvalues),
            "pvalue_maxT": np.nan if self.obstacle else max_t,
            "pvalue_minP": np.nan if self.obstacle else min_p,
            "nobs": self._nobs,
            "guarantee": np.array(guarantees, dtype=object),
        }
        return pd.DataFrame(columns, pd.Index(self._names, name="outcome"))

    def _why_no_shared_draws(self) -> str | None:
        fit = self.whole
        if not fit.method.has_observed_statistic:
            return fit.method.no_common_draws
        if all(group.within.all() for group in self.groups if group.design):
            return None
        shared = fit.resamplings[:1] if self._permutes_treatment else fit.resamplings
        only_flips = all(each.draws.has_signed_sums for each in shared)
        return None if only_flips and fit.method.partitions is None else ROWS_DIFFER

    def _prepare(
        self, group: OutcomeGroup, numbers: list[int]
    ) -> Iterator[tuple[int, PreparedTest, PreparedTest | None]]:
        """Fit and assess a group, whose outcomes have these `numbers` in the table.

        Yield each resampling's number, the group's own test, and that test on the shared draws.
        """
        if group.design is None:
            return
        self._nobs[numbers] = len(group.design.y)
        if not set(self.tested).isdisjoint(group.recoded):
            self.recoded.append(group)
            return
        # One outcome stands for the group. A discrete one is preferred, as it calls for a note.
        varied = group.values[np.ptp(group.values, axis=1) > 0]
        example = varied[is_discrete(varied).argmax()] if len(varied) else group.values[0]
        design = replace(group.design, y=example)
        try:
            fit, positions = Fit(design, self.whole.options, ()), columns_of(design, self._term)
            runner, split = fit.checked(positions)
        except InvregError:
            if group.within.all():  # missing rows are not the cause
                raise
            return
        if [design.names[j] for j in positions] != self.tested:  # a level has lost its rows
            return
        tested = runner.regression.basis @ split.tested
        if len(positions) == 1:
            direction = tested[:, 0] * runner.regression.root_weights
            self._coefs[numbers] = group.values @ direction / split.columns[0, 0]

        test = runner.prepare(split, StatisticOptions(), keep_rows=True)
        result, assessment = test.run()
        # Skewness and lags are not shared by the group, and are checked outcome by outcome.
        assessment = replace(assessment, skewness=0.0)
        common = OutcomeAssessment(fit, tuple(positions), assessment, result.tied)
        self.assessments.append(common)
        if not assessment.testable:
            return
        self.by_outcome |= dict.fromkeys(group.names, common)
        if all(part.minds_skewness for part in runner.parts):
            last = runner.parts[-1]
            permuted = last.model_span if assessment.permutes_treatment else last.permuted
            self._check_skewness(common, group, test.parts[0], tested, permuted)
        if len(self._names) <= heuristics.LAG_SEARCH_MAX_OUTCOMES:
            self._check_lags(common, group, tested)

        for k, own in enumerate(test.parts):
            part = self._matching_part(fit, k)
            if self.obstacle or (k and self._permutes_treatment):
                yield part, own, None
            elif group.within.all():
                yield part, own, own
            else:
                all_rows = self.whole.resamplings[part].draws
                draws = _flips_on_rows(all_rows, fit.resamplings[k].draws, group)
                yield part, own, replace(own, problem=replace(own.problem, draws=draws))

    def _matching_part(self, fit: Fit, part: int) -> int:
        """Find a group's resampling among the whole fit's.

        Two-way clusters are ordered by their numbers of levels, so missing rows can swap them.
        """
        first, own = self.whole.cluster, fit.cluster
        is_swapped = first and own and first.name != own.name and len(fit.resamplings) == 2
        return 1 - part if is_swapped else part

    def _check_skewness(
        self,
        common: OutcomeAssessment,
        group: OutcomeGroup,
        test: PreparedTest,
        tested: Floats,
        permuted: Nuisance | None,
    ) -> None:
        """Add one assessment for all the outcomes of a group whose estimates are too skewed."""
        batches = []
        for start in range(0, len(group.values), _BATCH):
            outcomes = group.values[start : start + _BATCH]
            errors = test.residuals(outcomes)
            if test.regression.df_resid:
                errors = errors - (errors @ tested) @ tested.T
            of_errors = Skewness.of(outcomes, errors, common.fit.draws.units)
            batches.append(of_errors.of_estimate(tested, permuted))
        skewness = np.concatenate(batches)
        skewed = np.flatnonzero(skewness >= heuristics.HARMFUL_SKEWNESS)
        if skewed.size:
            assessment = Assessment(common.assessment.guarantee, skewness=skewness.max())
            names = tuple(group.names[i] for i in skewed)
            self.assessments.append(replace(common, assessment=assessment, outcomes=names))

    def _check_lags(self, common: OutcomeAssessment, group: OutcomeGroup, tested: Floats) -> None:
        """Weaken the guarantee of each outcome that has a lag among the regressors."""
        for name, y in zip(group.names, group.values, strict=True):
            if limits := common.fit.effects.lagged_outcome(y):
                plain = Assessment(common.assessment.guarantee)
                assessment = AssumptionChecks(limits).applied(plain, tested.view)
                weakened = replace(common.assessment, guarantee=assessment.guarantee)
                self.by_outcome[name] = replace(common, assessment=weakened)
                self.assessments.append(replace(common, assessment=assessment, outcomes=(name,)))


def _test_batch(own: PreparedTest, shared: PreparedTest | None, outcomes: Floats) -> OutcomeBatch:
    """Take the p-values from `own`, and the draws for step-downs from `shared`, if there is one."""
    varies = own.residuals(outcomes).any(axis=1) & (np.ptp(outcomes, axis=1) > 0)
    if not own.method.has_draws:
        return OutcomeBatch(np.where(varies, own.pvalues(outcomes), np.nan), np.zeros(0), None)
    observed, null = own.statistics(outcomes)
    hits = np.count_nonzero(at_least(null, observed[:, None], own.statistic.tolerance), axis=1)
    pvalues = np.where(varies, pvalue_of(hits, null.shape[1], own.problem.draws.enumerated), np.nan)
    if shared is None:
        return OutcomeBatch(pvalues, observed, None)
    if shared is not own:
        observed, null = shared.statistics(outcomes)
    if not shared.statistic.studentizer.studentized:
        # Put the outcomes on one scale. It treats the data like any draw, which keeps an exact
        # test exact. An enumerated group already has the data among its draws.
        scales = null.sum(axis=1)
        if not shared.problem.draws.enumerated:
            scales = scales + observed
        scales = np.where(scales > 0, scales, 1.0) / null.shape[1]
        observed, null = observed / scales, null / scales[:, None]
    with np.errstate(over="ignore"):
        return OutcomeBatch(pvalues, observed.astype(np.float32), null.astype(np.float32))


def _flips_on_rows(whole: Draws, own: Draws, group: OutcomeGroup) -> Draws:
    """Return the whole fit's flips, on the rows that a group of outcomes has."""
    unit_in_whole = np.empty(own.units.count, dtype=np.intp)
    unit_in_whole[own.units.codes] = whole.units.codes[group.within]
    if not np.array_equal(unit_in_whole[own.units.codes], whole.units.codes[group.within]):
        raise InvregError(
            f"On the rows of {group.names[0]!r}, the other kind of the two-way clusters would "
            "be flipped. Name one with `flip`, or test this outcome on its own."
        )
    return PartOfFlips(whole, own, unit_in_whole)
