"""Several statistics on the same draws, combined through their ranks."""

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.null_problem import NullProblem, merge_ties
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.groups import Draws
from invreg.inference.groups.base import WINDOW
from invreg.inference.linear.algebra import column_norms, left_svd
from invreg.inference.pvalues import lowered, ratio
from invreg.inference.statistics.base import Statistic, StatisticOptions, unit_columns
from invreg.inference.statistics.maximum import Maximum
from invreg.inference.statistics.quadratic import Quadratic, spectrum
from invreg.inference.tolerances import SPANNED_LENGTH, ZERO_SQUARE_FROM_GRAM

# The default ridge gets the remaining weight. These were chosen on the paper's two tables, with
# other seeds than the reported ones. The small penalty needs most: no other part stands in for it.
SMALL_RIDGE, MAXIMUM, RANKS = 0.7, 0.05, 0.2


class Adaptive(Statistic):
    """Minus the log of a weighted harmonic mean of the parts' p-values."""

    name = "adaptive"
    is_sum_of_squares = False

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self.e = merge_ties(problem.e)
        axes, squares = spectrum(problem, standardize=False)
        small = axes * (squares / (squares + squares[-1] / 2))
        axes, squares = spectrum(problem, options.standardize)
        middle = axes * (squares / (squares + squares.mean()))
        self._parts: list[tuple[float, Statistic]] = [
            (SMALL_RIDGE, Quadratic(problem, studentizer, options, small)),
            (MAXIMUM, Maximum(problem, studentizer, options)),
        ]
        # Ranks of residuals stand in for ranks of errors only when the test is exact, and are the
        # same in every draw only if the group keeps magnitudes.
        if problem.exact and problem.draws.keeps_magnitudes:
            self._parts.append((RANKS, _SignedRanks(problem, studentizer, options)))
        rest = 1 - sum(weight for weight, _ in self._parts)
        self._parts.append((rest, Quadratic(problem, studentizer, options, middle)))
        self.caveat = self._parts[0][1].caveat
        self.width = max(part.width for _, part in self._parts)

    def shares(self) -> Floats | None:
        """The parts share their draws, so a unit is guarded if any part needs that."""
        shares = [found for _, part in self._parts if (found := part.shares()) is not None]
        return np.max(shares, axis=0) if shares else None

    def evaluate(self, block: VectorBlock) -> Floats:
        return np.column_stack([part.evaluate(block) for _, part in self._parts])

    def combine(self, observed: Floats, null: Floats, draws: Draws) -> tuple[float, Floats]:
        total = np.zeros(1 + len(null))
        for j, (weight, _) in enumerate(self._parts):
            pool = np.append(observed[:, j], null[:, j])[draws.enumerated :]
            pool.sort()
            pieces = [observed[:, j], *np.split(null[:, j], range(WINDOW, len(null), WINDOW))]
            done = 0
            for values in pieces:
                at_least = len(pool) - np.searchsorted(pool, lowered(values))
                total[done : done + len(values)] += weight * len(pool) / np.maximum(at_least, 1)
                done += len(values)
        combined = np.log(total, out=total)
        return float(combined[0]), combined[1:]


class _SignedRanks(Statistic):
    """Ridge on signed ranks with rows of unit length, which no outlier in y or X can sway."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        rows: Floats = (problem.tested @ unit_columns(problem.coordinates)).T
        rows[:, column_norms(rows) <= SPANNED_LENGTH] = 0.0  # or noise would be scaled up
        rows = unit_columns(rows)
        columns = problem.nuisance.residualize(rows).T
        axes, singular = left_svd(columns)
        squares = singular[: problem.rank] ** 2
        self._loadings = axes[:, : problem.rank] * (
            squares / (squares + squares.mean() + ZERO_SQUARE_FROM_GRAM)
        )
        self._sizes = np.sort(np.abs(merge_ties(problem.e)))

    def evaluate(self, block: VectorBlock) -> Floats:
        sizes = np.abs(block.vectors)
        ranks = sum(np.searchsorted(self._sizes, sizes, side) for side in ("left", "right"))
        scores = (np.sign(block.vectors) * (ranks + 1) / len(self._sizes)) @ self._loadings
        return ratio(np.einsum("bk,bk->b", scores, scores), None)
