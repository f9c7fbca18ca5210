"""Compute the tests of many sets of columns. `sets_api` has the call and its results.

The controls are fitted once. Each set is tested against them alone, and on the same draws, so that
the step-downs can compare the sets draw by draw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.core.fast.ratio import SharedDraws
from invreg.core.guarantees import (
    F_TEST,
    Assessment,
    AssumptionChecks,
    FullModel,
    assess,
    of_larger_pvalue,
)
from invreg.core.linalg.algebra import column_norms, rank_tolerance, thin_svd
from invreg.core.linalg.least_squares import split_nothing
from invreg.core.methods.resampling import Method, in_outcome_units
from invreg.core.multiple import StepDowns, bh_corrected
from invreg.core.options import StatisticOptions
from invreg.core.protocol import AssessedResult, HypothesisTest
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem, Projection, Statistic, TestResult, run_test
from invreg.core.statistics import statistic_class
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.resources import progress_bar, run_tasks

_SETS_PER_TASK = 64


@dataclass(frozen=True, eq=False)
class SetRow:
    """What the table of sets keeps of one set's test."""

    statistic: float
    pvalue: float
    statistic_name: str
    assessment: Assessment
    scores: np.ndarray | None  # the data's and the draws' standardised statistics, for step-downs

    @classmethod
    def of(cls, test: "SetTest") -> "SetRow":
        result, assessment = test.run()
        scores = test.for_step_downs()
        return cls(result.statistic, result.pvalue, result.statistic_name, assessment, scores)


def run_sets(
    fit: Fit,
    values: Floats,
    sets: Sequence[Ints],
    statistic: StatisticOptions,
    f_test_below: int,
    progress: bool | None,
) -> tuple[pd.DataFrame, list[Assessment | None], str]:
    """Test sets of the columns `values`, given the controls' `fit`.

    Return the table, each set's assessment, and the name of the method that ran.
    """
    if not fit.regression.resid_norm:
        raise InvregError("The controls fit the outcome exactly, leaving nothing for a set to add.")
    method = fit.runner.parts[0].unstudentized() if callable(statistic.statistic) else fit.method
    values, parts = values * fit.regression.root_weights[:, None], fit.runner.parts
    # Each group of transformations has its own p-values and step-downs, and the larger ones count.
    by_part, adjusted = [], []
    with progress_bar(len(sets) * len(parts), "set", progress) as bar:
        for part in parts:
            tests = SetTests(part.rows, method, statistic, f_test_below, part.checks)
            step_downs = StepDowns(part.draws.enumerated)
            rows = _run_in_chunks(tests, values, sets, fit.options.n_jobs, step_downs, bar.update)
            adjusted.append(step_downs.adjusted(_pvalues(rows)))
            by_part.append(rows)
    rows = by_part[0] if len(by_part) == 1 else list(map(_larger, *by_part))
    max_t, min_p = np.max(adjusted, axis=0)
    columns = {
        "statistic": [row.statistic if row else np.nan for row in rows],
        "pvalue": _pvalues(rows),
        "pvalue_bh": bh_corrected(_pvalues(rows)),
        "pvalue_maxT": max_t,
        "statistic_name": [row.statistic_name if row else None for row in rows],
        "guarantee": [row.assessment.guarantee if row else "none" for row in rows],
        "pvalue_minP": min_p,
    }
    return pd.DataFrame(columns), [row.assessment if row else None for row in rows], method.name


@dataclass(eq=False)
class SetTest(HypothesisTest):
    """The invariance test of one set, on draws that it shares with the other sets."""

    problem: NullProblem
    statistic: Statistic
    assessment: Assessment
    shared: SharedDraws
    _result: TestResult | None = None

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        statistic, fixed = self.statistic, self.assessment.fixed_pvalue
        if fixed is not None:
            result = TestResult(np.nan, np.zeros(0), fixed, 1.0, enumerated=False)
        else:
            result = in_outcome_units(self._ranked, statistic, self.problem.length)
        return replace(result, statistic_name=statistic.name), self.assessment

    def for_step_downs(self) -> np.ndarray | None:
        """Return the data's statistic and then the draws', standardised, if they differ.

        The mean and the spread treat the data like any draw, which keeps an exact test exact. An
        enumerated group already has the data among its draws.
        """
        if self.assessment.fixed_pvalue is not None or not self._ranked.tied < 1:
            return None
        values = np.append(self._ranked.statistic, self._ranked.null)
        pool = values[1:] if self.problem.draws.enumerated else values
        if not np.isfinite(pool.sum()):
            pool = pool[np.isfinite(pool)]
        mean = pool.mean()
        spread = np.sqrt((pool - mean) @ (pool - mean) / len(pool))
        return ((values - mean) / (spread or 1.0)).astype(np.float32)

    @property
    def _ranked(self) -> TestResult:
        # Before Python 3.12, `cached_property` has one lock, which would make the threads queue.
        if self._result is None:
            null = self.shared.values(self.statistic)
            self._result = run_test(self.statistic, self.problem.draws, null=null)
        return self._result


class SetFTest(SetTest):
    """The classical F-test of a small set. Its draws serve only the step-downs."""

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        from scipy.special import fdtrc

        problem = self.problem
        scores = problem.e @ problem.tested
        rss, df = np.square(problem.e - problem.tested @ scores).sum(), problem.df - problem.rank
        with np.errstate(all="ignore"):
            value = float((scores @ scores / problem.rank) / (rss / df)) if scores.any() else 0.0
        pvalue = float(fdtrc(problem.rank, df, value))
        return TestResult(value, np.zeros(0), pvalue, 0.0, False, statistic_name="F"), F_TEST


class SetTests:
    """The tests of sets on one group's draws. `rows` is the fit of the controls alone."""

    def __init__(
        self,
        rows: FitRows,
        method: Method,
        options: StatisticOptions,
        f_test_below: int,
        checks: AssumptionChecks,
    ):
        self.rows, self.method, self.options = rows, method, options
        self.f_test_below, self.checks = f_test_below, checks
        self.controls = rows.null_problem(split_nothing(rows.regression))

    def run(self, values: Floats, sets: Sequence[Ints]) -> list[SetRow | None]:
        """Test sets of the weighted columns `values`; None where the controls span a set."""
        studentizer = self.method.studentizer(self.controls)
        lengths = column_norms(values)
        unit: Floats = values / np.where(lengths > 0, lengths, 1.0)
        for _ in range(2):  # the second pass removes the first one's rounding error
            unit = self.controls.nuisance.residualize(unit.T).T
        noise = max(rank_tolerance(unit.shape[:1], 1.0), self.rows.regression.input_noise)
        varies = column_norms(unit) > noise
        shared = SharedDraws(self.controls.draws)
        results: list[SetRow | None] = []
        for members in sets:
            usable = members[varies[members]]
            if not len(usable):
                results.append(None)
                continue
            tested, singular, right = thin_svd(unit[:, usable])
            coordinates = singular[:, None] * right * lengths[usable]
            problem = replace(self.controls, tested=tested, coordinates=coordinates)
            problem = self.method.with_own_draws(problem)
            draws = shared if problem.draws is self.controls.draws else SharedDraws(problem.draws)
            rank, df = problem.rank, problem.df
            classical = len(members) < self.f_test_below and rank < df
            kind = Projection if classical else statistic_class(self.options, rank, df)
            statistic = kind(problem, studentizer, self.options)
            model = FullModel(self.rows, tested, values[:, usable])
            assessment = assess(problem, self.method, model, statistic)
            assessment = replace(assessment, guarded=statistic.is_guarded)
            assessment = self.checks.applied(assessment, tested.view)
            test = (SetFTest if classical else SetTest)(problem, statistic, assessment, draws)
            results.append(SetRow.of(test))
        return results


def _run_in_chunks(
    tests: SetTests,
    values: Floats,
    sets: Sequence[Ints],
    n_jobs: int | None,
    step_downs: StepDowns,
    count_done: Callable[[int], Any],
) -> list[SetRow | None]:
    """Test all the sets, and hand their draws to `step_downs` as each chunk finishes."""

    def tasks() -> Iterator[tuple[Floats, list[Ints]]]:
        for start in range(0, len(sets), _SETS_PER_TASK):
            chunk = sets[start : start + _SETS_PER_TASK]
            used = np.unique(np.concatenate(chunk))
            yield values[:, used], [np.searchsorted(used, members) for members in chunk]

    rows: list[SetRow | None] = []
    draws, is_built_in = tests.rows.draws, not callable(tests.options.statistic)
    cells = len(sets) * draws.count if draws.is_thread_safe and is_built_in else 0
    for finished in run_tasks(tests.run, tasks(), n_jobs, cells):
        for row in finished:
            if row and row.scores is not None:
                step_downs.add(len(rows), row.scores[0], row.scores[1:])
            rows.append(replace(row, scores=None) if row else None)
        count_done(len(finished))
    return rows


def _pvalues(rows: list[SetRow | None]) -> Floats:
    return np.array([row.pvalue if row else np.nan for row in rows])


def _larger(first: SetRow | None, second: SetRow | None) -> SetRow | None:
    if first is None or second is None:
        return None
    assessment = of_larger_pvalue(first.assessment, second.assessment)
    return replace(first, pvalue=np.maximum(first.pvalue, second.pvalue), assessment=assessment)
