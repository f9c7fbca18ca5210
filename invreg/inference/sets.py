"""Test many sets of columns against the same controls, on the same draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.compression import FitRows
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.guarantees import F_TEST, Assessment, FullModel, Premises, assess
from invreg.inference.linear.algebra import column_norms, thin_svd
from invreg.inference.linear.null_split import split_nothing
from invreg.inference.methods import Method
from invreg.inference.statistics import Projection, Statistic, StatisticOptions, statistic_class
from invreg.inference.statistics.null_distribution import in_outcome_units, tally_of
from invreg.inference.statistics.shared_draws import SharedDraws
from invreg.inference.tolerances import rank_tolerance


@dataclass(frozen=True, eq=False)
class SetRow:
    """What the table of sets keeps of one set's test."""

    statistic: float
    pvalue: float
    name: str
    assessment: Assessment
    scores: np.ndarray | None  # the data's and the draws' standardised statistics, for step-downs


class SetTests:
    """What all the sets share. `rows` is the fit of the controls alone."""

    def __init__(
        self,
        rows: FitRows,
        method: Method,
        options: StatisticOptions,
        f_test_below: int,
        premises: Premises,
    ):
        self.rows, self.method, self.options = rows, method, options
        self.f_test_below, self.premises = f_test_below, premises
        self.controls = NullProblem.build(rows, split_nothing(rows.regression))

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
        found: list[SetRow | None] = []
        for members in sets:
            usable = members[varies[members]]
            if not len(usable):
                found.append(None)
                continue
            tested, singular, right = thin_svd(unit[:, usable])
            coordinates = singular[:, None] * right * lengths[usable]
            problem = replace(self.controls, tested=tested, coordinates=coordinates)
            problem = self.method.with_own_draws(problem)
            own = shared if problem.draws is self.controls.draws else SharedDraws(problem.draws)
            classical = len(members) < self.f_test_below and problem.rank < problem.df
            kind = (
                Projection if classical else statistic_class(self.options, problem.rank, problem.df)
            )
            statistic = kind(problem, studentizer, self.options)
            model = FullModel(self.rows, tested, values[:, usable])
            assessment = assess(problem, self.method, model, statistic)
            assessment = replace(assessment, guarded=statistic.is_guarded)
            row = _test(problem, statistic, self.premises.applied(assessment, tested.view), own)
            found.append(_with_f_test(row, problem) if classical else row)
        return found


def _test(
    problem: NullProblem,
    statistic: Statistic,
    assessment: Assessment,
    shared: SharedDraws,
) -> SetRow:
    draws = problem.draws
    if assessment.fixed_pvalue is not None:
        return SetRow(np.nan, assessment.fixed_pvalue, statistic.name, assessment, None)
    tally = tally_of(statistic, shared.values(statistic), draws)
    scores = None
    if tally.tied < 1:
        scores = _standardised(np.append(tally.statistic, tally.null), draws.enumerated)
    observed = in_outcome_units(tally, statistic, problem.length).statistic
    return SetRow(observed, tally.pvalue, statistic.name, assessment, scores)


def _standardised(values: Floats, enumerated: bool) -> np.ndarray:
    """Centre and scale by a pool that treats the data like any draw, which keeps exactness."""
    pool = values[1:] if enumerated else values
    if not np.isfinite(pool.sum()):
        pool = pool[np.isfinite(pool)]
    mean = pool.mean()
    spread = np.sqrt((pool - mean) @ (pool - mean) / len(pool))
    return ((values - mean) / (spread or 1.0)).astype(np.float32)


def _with_f_test(row: SetRow, problem: NullProblem) -> SetRow:
    """Replace the p-value by the classical one, keeping the draws for the step-downs."""
    from scipy.special import fdtrc

    scores = problem.e @ problem.tested
    left, df = np.square(problem.e - problem.tested @ scores).sum(), problem.df - problem.rank
    with np.errstate(all="ignore"):
        value = float((scores @ scores / problem.rank) / (left / df)) if scores.any() else 0.0
    return SetRow(value, float(fdtrc(problem.rank, df, value)), "F", F_TEST, row.scores)
