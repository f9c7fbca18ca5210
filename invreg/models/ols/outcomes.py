"""One test, run on many outcomes that share their rows.

Test one term on many outcomes, on draws that they share.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.assumptions import Skewness, is_discrete
from invreg.core.groups.base import Draws
from invreg.core.groups.signs import PartOfFlips
from invreg.core.guarantees import Assessment, AssumptionChecks
from invreg.core.linalg.projections import Nuisance
from invreg.core.multiple import StepDowns, bh_corrected
from invreg.core.options import AUTO_CHOICES, StatisticOptions
from invreg.core.runner import PreparedTest
from invreg.core.signflip import at_least, pvalue_of
from invreg.design import OutcomeGroup, columns_of
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.resources import run_tasks

_BATCH = 64  # outcomes
_SEARCHED_FOR_LAGS = 200  # more outcomes than this are an assay, and not a panel


@dataclass(frozen=True, eq=False)
class OutcomeBatch:
    """The tests of some outcomes. NaN marks one that the controls fit exactly."""

    pvalues: Floats
    observed: Floats
    null: Floats | None  # (outcomes, draws), on one scale and in single precision


def run_outcomes(own: PreparedTest, shared: PreparedTest | None, outcomes: Floats) -> OutcomeBatch:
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
        # The pool treats the data like any draw, which keeps an exact test exact.
        scales = null.sum(axis=1) + observed * (not shared.problem.draws.enumerated)
        scales = np.where(scales > 0, scales, 1.0) / null.shape[1]
        observed, null = observed / scales, null / scales[:, None]
    with np.errstate(over="ignore"):
        return OutcomeBatch(pvalues, observed.astype(np.float32), null.astype(np.float32))


@dataclass(frozen=True, eq=False)
class OutcomeAssessment:
    """An assessment of the term's test in one fit: for some `outcomes`, or else for all of its."""

    fit: Fit
    positions: tuple[int, ...]
    assessment: Assessment
    tied: float
    outcomes: tuple[str, ...] = ()


class ManyOutcomes:
    """`whole` is the fit on every row that has its regressors, whose draws the outcomes share."""

    def __init__(self, whole: Fit, term: Any, names: list[str], groups: list[OutcomeGroup]):
        positions = columns_of(whole.design, term)
        runner, split = whole.checked(positions)
        self.choice = runner.choice(split)
        if self.choice:  # all the outcomes get one test, to share its draws
            whole = Fit(whole.design, whole.options.changed(AUTO_CHOICES[self.choice]), ())
        self.whole, self._names, self._groups = whole, names, groups
        self.tested = [whole.design.names[j] for j in positions]
        self.findings: list[OutcomeAssessment] = []
        self.recoded: list[OutcomeGroup] = []  # on whose rows the term would compare other levels
        self.obstacle = self._why_no_shared_draws()
        self._term = term if isinstance(term, str) else self.tested
        self._number = {name: i for i, name in enumerate(names)}
        self._coefs, self._nobs = np.full(len(names), np.nan), np.zeros(len(names), int)
        self.tests: dict[
            str, OutcomeAssessment
        ] = {}  # by outcome, unless its rows cannot test the term
        # With two groups, each has its own p-values and step-downs, and the larger ones count.
        self._pvalues = np.full((len(whole.resamplings), len(names)), np.nan)
        self._step_downs = [StepDowns(each.draws.enumerated) for each in whole.resamplings]

    def run(self) -> Iterator[float]:
        """Run the tests, yielding how many outcomes have just finished."""
        started: list[tuple[int, list[int]]] = []

        def tasks() -> Iterator[tuple[Any, ...]]:
            for group in self._groups:
                places = [self._number[name] for name in group.names]
                for part, tests in self._prepared(group, places):
                    step = min(_BATCH, tests[0].batch_size)
                    for start in range(0, len(places), step):
                        started.append((part, places[start : start + step]))
                        yield *tests, group.values[start : start + step]

        draws, n_jobs = self.whole.draws, self.whole.options.n_jobs
        cells = len(self._names) * draws.count * draws.is_thread_safe
        for done, batch in enumerate(run_tasks(run_outcomes, tasks(), n_jobs, cells)):
            part, numbers = started[done]
            self._pvalues[part, numbers] = batch.pvalues
            for k in np.flatnonzero(~np.isnan(batch.pvalues)) if batch.null is not None else ():
                self._step_downs[part].add(numbers[k], batch.observed[k], batch.null[k])
            yield len(numbers) / len(self._pvalues)

    def table(self) -> pd.DataFrame:
        pvalues = self._pvalues.max(axis=0)
        adjusted = [step_downs.adjusted(pvalues) for step_downs in self._step_downs]
        max_t, min_p = np.max(adjusted, axis=0) * (np.nan if self.obstacle else 1)
        guarantees = [
            "none" if np.isnan(pvalue) else self.tests[name].assessment.guarantee
            for name, pvalue in zip(self._names, pvalues, strict=True)
        ]
        columns = {
            "coef": self._coefs,
            "pvalue": pvalues,
            "pvalue_bh": bh_corrected(pvalues),
            "pvalue_maxT": max_t,
            "pvalue_minP": min_p,
            "nobs": self._nobs,
            "guarantee": np.array(guarantees, dtype=object),
        }
        return pd.DataFrame(columns, pd.Index(self._names, name="outcome"))

    def _why_no_shared_draws(self) -> str | None:
        fit = self.whole
        if not fit.method.has_observed_statistic:
            return fit.method.no_common_draws
        if all(group.within.all() for group in self._groups if group.design):
            return None
        only_flips = all(each.draws.has_signed_sums for each in fit.resamplings)
        if only_flips and fit.method.partitions is None:
            return None
        return "outcomes with different rows share draws only under sign flips without blocks"

    def _prepared(
        self, group: OutcomeGroup, places: list[int]
    ) -> Iterator[tuple[int, tuple[PreparedTest, PreparedTest | None]]]:
        """Yield, by resampling, these outcomes' own test and their test on the shared draws."""
        if group.design is None:
            return
        self._nobs[places] = len(group.design.y)
        if not set(self.tested).isdisjoint(group.recoded):
            self.recoded.append(group)
            return
        varied = group.values[np.ptp(group.values, axis=1) > 0]
        example = varied[is_discrete(varied).argmax()] if len(varied) else group.values[0]
        design = replace(group.design, y=example)
        try:
            fit, positions = Fit(design, self.whole.options, ()), columns_of(design, self._term)
            runner, split = fit.checked(positions)
        except InvregError:
            if group.within.all():
                raise
            return
        if [design.names[j] for j in positions] != self.tested:  # a level has lost its rows
            return
        tested = runner.regression.basis @ split.tested
        if len(positions) == 1:
            direction = tested[:, 0] * runner.regression.root_weights
            self._coefs[places] = group.values @ direction / split.columns[0, 0]
        test = runner.prepare(split, StatisticOptions(), keep_rows=True)
        result, assessment = test.run()
        finding = OutcomeAssessment(
            fit, tuple(positions), replace(assessment, skewness=0.0), result.tied
        )
        self.findings.append(finding)
        if not assessment.testable:
            return
        self.tests |= dict.fromkeys(group.names, finding)
        if all(part.minds_skewness for part in runner.parts):
            self._look_for_skewness(
                finding, group, test.parts[0], tested, runner.parts[-1].permuted
            )
        if len(self._names) <= _SEARCHED_FOR_LAGS:
            self._look_for_lags(finding, group, tested)
        for own, resampling in zip(test.parts, fit.resamplings, strict=True):
            part = self._part_like(fit, fit.resamplings.index(resampling))
            if self.obstacle or group.within.all():
                yield part, (own, None if self.obstacle else own)
            else:
                shared = _part_of(self.whole.resamplings[part].draws, resampling.draws, group)
                yield part, (own, replace(own, problem=replace(own.problem, draws=shared)))

    def _part_like(self, fit: Fit, part: int) -> int:
        """Match a resampling to the whole fit's. Missing rows can swap two-way clusters."""
        first, own = self.whole.cluster, fit.cluster
        is_swapped = first and own and first.name != own.name and len(fit.resamplings) == 2
        return 1 - part if is_swapped else part

    def _look_for_skewness(
        self,
        finding: OutcomeAssessment,
        group: OutcomeGroup,
        test: PreparedTest,
        tested: Floats,
        permuted: Nuisance | None,
    ) -> None:
        found = []
        for start in range(0, len(group.values), _BATCH):
            outcomes = group.values[start : start + _BATCH]
            errors = test.residuals(outcomes)
            if test.regression.df_resid:
                errors = errors - (errors @ tested) @ tested.T
            of_errors = Skewness.of(outcomes, errors, finding.fit.draws.units)
            found.append(of_errors.of_estimate(tested, permuted))
        skewness = np.concatenate(found)
        if names := tuple(
            group.names[i] for i in np.flatnonzero(skewness >= heuristics.HARMFUL_SKEWNESS)
        ):
            assessment = Assessment(finding.assessment.guarantee, skewness=skewness.max())
            self.findings.append(replace(finding, assessment=assessment, outcomes=names))

    def _look_for_lags(
        self, finding: OutcomeAssessment, group: OutcomeGroup, tested: Floats
    ) -> None:
        for name, y in zip(group.names, group.values, strict=True):
            if limits := finding.fit.effects.lagged_outcome(y):
                plain = Assessment(finding.assessment.guarantee)
                assessment = AssumptionChecks(limits).applied(plain, tested.view)
                weakened = replace(finding.assessment, guarantee=assessment.guarantee)
                self.tests[name] = replace(finding, assessment=weakened)
                self.findings.append(replace(finding, assessment=assessment, outcomes=(name,)))


def _part_of(whole: Draws, own: Draws, group: OutcomeGroup) -> Draws:
    """Return the whole fit's flips, on the rows that a group of outcomes has."""
    places = np.empty(own.units.count, dtype=np.intp)
    places[own.units.codes] = whole.units.codes[group.within]
    if not np.array_equal(places[own.units.codes], whole.units.codes[group.within]):
        raise InvregError(
            f"On the rows of {group.names[0]!r}, the other kind of the two-way clusters would "
            "be flipped. Name one with `flip`, or test this outcome on its own."
        )
    return PartOfFlips(whole, own, places)
