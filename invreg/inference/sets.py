"""Test many sets of columns against the same controls, on the same draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.evaluation import in_outcome_units, outcome_of, transformed
from invreg.inference.linalg import column_norms, rank_tolerance, thin_svd
from invreg.inference.methods import Method
from invreg.inference.problem import Problem
from invreg.inference.scheme import Block
from invreg.inference.statistics import (
    Projection,
    Statistic,
    StatisticOptions,
    UserFunction,
    make_statistic,
)
from invreg.inference.validity import Verdict, assess_directions

_SHARED_CELLS = 20_000_000  # transformed vectors are kept between sets up to this many floats


@dataclass(frozen=True, eq=False)
class SetOutcome:
    """One set's test."""

    statistic: float
    pvalue: float
    name: str
    verdict: Verdict
    scores: np.ndarray | None  # the data's and the draws' standardised statistics, for max-T


@dataclass(frozen=True, eq=False)
class SetTests:
    """What all the sets share. `controls` is their problem, with nothing tested yet."""

    controls: Problem
    method: Method
    options: StatisticOptions
    f_test_below: int

    def run(self, values: Floats, sets: Sequence[Ints]) -> list[SetOutcome | None]:
        """Test sets of the weighted columns `values`; None where the controls span a set."""
        scheme = self.method.scheme(self.controls)
        lengths = column_norms(values)
        unit: Floats = values / np.where(lengths > 0, lengths, 1.0)
        for _ in range(2):  # the second pass removes the first one's rounding error
            unit = self.controls.nuisance.residualize(unit.T).T
        varies = column_norms(unit) > rank_tolerance(unit.shape[:1], 1.0)
        shared: dict[bytes, list[Block]] = {}
        outcomes: list[SetOutcome | None] = []
        for members in sets:
            usable = members[varies[members]]
            if not len(usable):
                outcomes.append(None)
                continue
            tested, singular, right = thin_svd(unit[:, usable])
            coordinates = singular[:, None] * right * lengths[usable]
            problem = replace(self.controls, tested=tested, coordinates=coordinates)
            if len(members) < self.f_test_below and problem.rank < problem.df:
                projection = Projection(problem, scheme, self.options)
                outcomes.append(_with_f_test(self._one(problem, projection, shared), problem))
            else:
                statistic = make_statistic(problem, scheme, self.options)
                outcomes.append(self._one(problem, statistic, shared))
        return outcomes

    def _one(
        self, problem: Problem, statistic: Statistic, shared: dict[bytes, list[Block]]
    ) -> SetOutcome:
        draws, n = problem.draws, len(problem.e)
        verdict = assess_directions(problem, self.method)
        if statistic.caveat or (isinstance(statistic, UserFunction) and not problem.exact):
            verdict = Verdict("none", statistic.caveat)
        if isinstance(statistic, Projection) and problem.rank == problem.df:
            return SetOutcome(np.nan, 1.0, statistic.name, verdict, None)

        if statistic.width <= 4 * n and n * draws.count <= _SHARED_CELLS:
            key = statistic.e.tobytes()
            if key not in shared:
                shared[key] = list(transformed(statistic, draws, draws.blocks(n)))
            values = [statistic.evaluate(block) for block in shared[key]]
        else:
            blocks = transformed(statistic, draws, draws.blocks(statistic.width))
            values = [statistic.evaluate(block) for block in blocks]
        outcome = outcome_of(statistic, np.concatenate(values), draws)
        scores = None
        if outcome.tied < 1:
            scores = _standardised(np.append(outcome.statistic, outcome.null), draws.enumerated)
        observed = in_outcome_units(outcome, statistic, problem.length).statistic
        return SetOutcome(observed, outcome.pvalue, statistic.name, verdict, scores)


def _standardised(values: Floats, enumerated: bool) -> np.ndarray:
    """Centre and scale by a pool that treats the data like any draw, which keeps exactness."""
    pool = values[1:] if enumerated else values
    pool = pool[np.isfinite(pool)]
    return ((values - pool.mean()) / (pool.std() or 1.0)).astype(np.float32)


def _with_f_test(outcome: SetOutcome, problem: Problem) -> SetOutcome:
    """Replace the p-value by the classical one, keeping the draws for max-T."""
    from scipy.special import fdtrc

    scores = problem.e @ problem.tested
    left, df = np.square(problem.e - problem.tested @ scores).sum(), problem.df - problem.rank
    with np.errstate(all="ignore"):
        value = float((scores @ scores / problem.rank) / (left / df)) if scores.any() else 0.0
    # It needs normal errors of equal variance, which no invariance gives.
    pvalue = float(fdtrc(problem.rank, df, value))
    return SetOutcome(value, pvalue, "F", Verdict("none"), outcome.scores)
