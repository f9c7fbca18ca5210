"""Methods that transform the restricted residuals and recompute one statistic."""

from collections.abc import Iterable, Iterator

import numpy as np

from invreg._typing import Floats
from invreg.inference.evaluation import evaluate_all, in_outcome_units, outcome_of
from invreg.inference.groups import Draws
from invreg.inference.leverage import BlockFunction, inverse_root
from invreg.inference.methods.base import Method
from invreg.inference.moments import Form, Moments, null_moments
from invreg.inference.pencil import Curves, curves
from invreg.inference.problem import Problem
from invreg.inference.pvalues import Outcome, ratio
from invreg.inference.scheme import Scheme
from invreg.inference.statistics import Quadratic, Statistic

_CELLS_PER_PASS = 16_000_000  # coefficients share a pass over the draws up to this many floats


class Resampling(Method):
    """Subclasses give the scheme."""

    def test(
        self, problem: Problem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> Outcome:
        draws, scheme = problem.draws, statistic.scheme
        if isinstance(statistic, Quadratic):
            form = Form(scheme, statistic.loadings, problem.e[None])
            signed = alternative != "two-sided"
            null = _values(null_moments([form], draws)[0], signed)
            outcome = Outcome.count(
                _values(form.observed, signed)[0],
                null,
                draws,
                lower_tail=alternative == "less",
                tolerance=statistic.tolerance,
            )
            if signed:
                return outcome.scaled(1 if scheme.studentized else problem.length * statistic.unit)
        else:
            outcome = outcome_of(statistic, evaluate_all(statistic, draws, n_jobs), draws)
        return in_outcome_units(outcome, statistic, problem.length)

    def curves(self, problems: Iterable[Problem]) -> Iterator[tuple[Curves, Curves]]:
        forms: list[Form] = []
        cells = 0
        for problem in problems:
            draws, direction = problem.draws, problem.tested
            forms.append(Form(self.scheme(problem), direction, np.vstack([problem.e, direction.T])))
            cells += 6 * (problem.nuisance.basis.size + len(direction)) + 5 * draws.count
            if cells > _CELLS_PER_PASS:
                yield from _curves_of(forms, draws)
                forms, cells = [], 0
        if forms:
            yield from _curves_of(forms, draws)


class Residual(Resampling):
    """The paper's Procedure 2."""

    name = "residual"

    def scheme(self, problem: Problem) -> Scheme:
        return Scheme(problem.nuisance, problem.draws.units, studentized=False)


class Studentized(Resampling):
    """Residuals are inflated by their leverage, and the statistic divided by its variance."""

    name = "studentized"

    def scheme(self, problem: Problem) -> Scheme:
        units = problem.draws.units
        correction = None if problem.exact else BlockFunction(problem.nuisance, units, inverse_root)
        return Scheme(problem.nuisance, units, studentized=True, correction=correction)


def _values(moments: Moments, signed: bool) -> Floats:
    values = ratio(moments.top[0], None if moments.bottom is None else moments.bottom[0])
    if not signed:
        return values
    assert moments.signed is not None
    return np.copysign(np.sqrt(values), moments.signed[0])


def _curves_of(forms: list[Form], draws: Draws) -> Iterator[tuple[Curves, Curves]]:
    for form, null in zip(forms, null_moments(forms, draws), strict=True):
        seen = form.observed
        assert null.signed is not None and seen.signed is not None
        yield curves(null.signed, null.bottom), curves(seen.signed, seen.bottom)
