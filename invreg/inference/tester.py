"""Run the tests of one fit on one set of draws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg._typing import Ints
from invreg.exceptions import InvregError
from invreg.inference import exact_global
from invreg.inference.groups import CustomDraws, Draws
from invreg.inference.methods import METHODS, Method
from invreg.inference.pencil import Pencil
from invreg.inference.problem import Problem
from invreg.inference.pvalues import Outcome
from invreg.inference.regression import Regression
from invreg.inference.space import Space
from invreg.inference.split import Split
from invreg.inference.statistics import (
    Projection,
    Quadratic,
    Ridge,
    Statistic,
    StatisticOptions,
    UserFunction,
    statistic_class,
)
from invreg.inference.validity import SATURATED, UNMOVED, Verdict, assess


@dataclass(frozen=True, eq=False)
class Finding:
    """A finished test, before it is put in words."""

    outcome: Outcome
    verdict: Verdict
    method: str
    statistic: str
    selected: Ints | None = None


class Tester:
    """A regression, a group's draws and a method."""

    def __init__(self, regression: Regression, draws: Draws, method: Method):
        self.regression, self.draws, self.method = regression, draws, method
        self.rows = Space.of_rows(regression, draws)

    @cached_property
    def reduced(self) -> Space:
        return self.rows.reduced()

    def kind(self, split: Split, options: StatisticOptions) -> type[Statistic]:
        return statistic_class(options, split.rank, self.regression.df_resid + split.rank)

    def test(
        self,
        split: Split,
        options: StatisticOptions,
        alternative: str = "two-sided",
        n_jobs: int | None = None,
        method: Method | None = None,
    ) -> Finding:
        """Test a hypothesis by the fit's method, or by another."""
        method, kind = method or self.method, self.kind(split, options)
        if method.projection_only and kind is not Projection:
            if options != StatisticOptions(standardize=options.standardize):
                raise InvregError(
                    f"`method={method.name!r}` compares least-squares fits, so its only statistic "
                    "is 'projection'. Fit with `method='studentized'` for the others."
                )
            kind = Projection
        if kind is UserFunction:
            method = METHODS["residual"]
        if alternative != "two-sided" and kind not in (Projection, Ridge):
            raise InvregError("A one-sided test needs `statistic='auto'` or 'projection'.")
        space = self.reduced if kind in (Projection, Ridge) else self.rows
        problem = Problem.build(space, split)
        statistic = kind(problem, method.scheme(problem), options)
        verdict = assess(space, split, problem, method)
        outcome = method.test(problem, statistic, alternative, n_jobs)
        if kind is Projection and problem.rank == problem.df:
            verdict = Verdict(method.finite_sample or "exact", SATURATED, testable=False)
        if verdict.reason in (UNMOVED, SATURATED):  # a test that never rejects holds any level
            outcome = replace(outcome, pvalue=1.0, tied=1.0)
        elif statistic.caveat:
            verdict = Verdict("none", statistic.caveat)
        elif kind is UserFunction and not problem.exact:
            verdict = Verdict("none")
        return Finding(outcome, verdict, method.name, statistic.name, statistic.selected())

    def is_exact(self, split: Split) -> bool:
        return Problem.build(self.reduced, split).exact

    def can_profile_intercept(self) -> bool:
        """Tell whether the group flips whole units, and Z in a global test is the intercept."""
        flips = self.draws.has_negation and not isinstance(self.draws, CustomDraws)
        return flips and self.regression.intercept is not None

    def exact_global_test(self, split: Split, options: StatisticOptions) -> Finding:
        """Test the global null exactly, over every plausible value of the intercept."""
        regression, space = self.regression, self.reduced
        problem = Problem.build(space, split)
        statistic = self.kind(split, options)(problem, METHODS["residual"].scheme(problem), options)
        assert isinstance(statistic, Quadratic)
        outcome = exact_global.exact_global_test(
            problem,
            statistic,
            space.basis @ (regression.root_weights @ regression.basis),
            exact_global.unit_means(regression, self.draws.units),
        )
        return Finding(outcome, Verdict("exact"), "studentized", statistic.name)

    def pencils(self, splits: Iterable[Split]) -> Iterator[tuple[int, Verdict, Pencil | None]]:
        """Yield each single contrast's number, verdict and test at every value, in any order."""
        regression, space = self.regression, self.reduced
        waiting: list[tuple[int, Verdict, float, float]] = []
        refused: list[tuple[int, Verdict, None]] = []

        def problems() -> Iterator[Problem]:
            for i, split in enumerate(splits):
                problem = Problem.build(space, replace(split, departure=np.zeros(1)))
                verdict = assess(space, split, problem, self.method)
                if verdict.testable:
                    assert split.estimate is not None
                    waiting.append((i, verdict, split.estimate, float(split.columns[0, 0])))
                    yield problem
                else:
                    refused.append((i, verdict, None))

        for done, (null, observed) in enumerate(self.method.curves(problems())):
            i, verdict, estimate, length = waiting[done]
            unit, noise = regression.resid_norm / length, regression.noise / length
            yield i, verdict, Pencil(null, observed, space.draws, estimate, unit, noise)
        yield from refused
