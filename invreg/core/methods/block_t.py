"""The t-test of estimates from two or more blocks that each fit their own controls.

With the loadings A of ``method="exact"``, block j estimates ``b_j = A_j'y / A_j'A_j``. These are
independent and centred on the coefficient, whatever the controls' coefficients are. If each is
normal given its scale, their t-test holds its level (Ibragimov and Müller 2010). Hotelling's test
has no such bound, so several coefficients get one test each, at Bonferroni's level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats
from invreg.core.blocks.search import Partitions, for_t_test
from invreg.core.blocks.within import MIN_T_BLOCKS, BlockScores, Layout, within_blocks
from invreg.core.codings import MOST_TESTED_SINGLY
from invreg.core.intervals.block_t import (
    BlockTFunction,
    BonferroniFunction,
    bonferroni,
    pvalues_of,
    t_statistics,
)
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.linalg.least_squares import NullSplit, split_each
from invreg.core.linalg.units import BlockFacts
from invreg.core.methods.exact import too_wide
from invreg.core.methods.resampling import TTests
from invreg.core.options import FitOptions
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem
from invreg.core.tolerances import ROUNDING
from invreg.notes import catalogue


@dataclass(frozen=True, eq=False)
class BlockTProblem(NullProblem):
    """A hypothesis, with the scores of each coefficient or restriction in it."""

    scores: tuple[BlockScores, ...] = ()

    def estimates(self) -> Floats:
        """Return each block's estimate of the one coefficient, minus its null value."""
        (scores,) = self.scores
        along_tested = scores(self.e[None])[0] / scores.weights[scores.weights > 0]
        return along_tested * self.length / self.coordinates[0, 0]


class BlockT(TTests):
    """The block t-test. It needs no draws, and holds its level with two blocks or more."""

    name = "block-t"
    finite_sample = "exact-if-normal"
    uses_blocks = True
    no_common_draws = "`method='block-t'` has no draws"
    partitions: Partitions

    def __init__(self, options: FitOptions):
        super().__init__(options)
        self.partitions = Partitions(options.seed, for_t_test())

    def lay_out(self, rows: FitRows, split: NullSplit) -> BlockTProblem:
        problem = rows.without_nested_effects().null_problem(split, kind=BlockTProblem)
        assert isinstance(problem, BlockTProblem)
        regression, units, given = rows.regression, rows.draws.units, self.partitions.given
        is_joint = split.rank != 1
        if problem.rank == problem.df or units.count < MIN_T_BLOCKS:
            return replace(problem, refusal=catalogue.too_few_blocks_for_t(is_joint))
        if refusal := too_wide(regression, self.name):
            return replace(problem, refusal=refusal)
        if split.rank > 1 and not split.rank == len(split.hypothesis) <= MOST_TESTED_SINGLY:
            return replace(problem, refusal=self.refusal_to_test_singly)

        found, facts = [], None
        for part in split_each(regression, split.hypothesis) if split.rank > 1 else [split]:
            partition = self.partitions.of(regression, units, part.hypothesis)
            codes = partition.codes.astype(np.intp)
            within = within_blocks(Layout.of_split(regression, part, units.codes), codes)
            scores = BlockScores.of(within, codes, equal_weights=given is not None)
            if split.rank == 1:
                is_weighted = len(set(scores.weights.round(9)) - {0.0}) > 1
                facts = BlockFacts(codes, scores.shares, partition.n_tied, is_weighted)
            if scores.count < MIN_T_BLOCKS:
                refusal = catalogue.too_few_blocks_for_t(is_joint, scores.count, bool(given))
                return replace(problem, refusal=refusal, blocks=facts)
            found.append(scores)
        return replace(problem, scores=tuple(found), blocks=facts)

    def statistics(self, problem: NullProblem) -> list[float]:
        return [float(t[0]) for t, _ in _statistics(problem, problem.e[None])]

    def pvalues(self, problem: NullProblem, vectors: Floats, alternative: str) -> Floats:
        return bonferroni([pvalues_of(t, q, alternative) for t, q in _statistics(problem, vectors)])

    def function(
        self, problem: NullProblem, estimate: float, unit: float, noise: float
    ) -> Invertible:
        assert isinstance(problem, BlockTProblem)
        parts = []
        for scores in problem.scores:
            at_estimate, slopes = scores(np.vstack([problem.e, problem.direction]))
            if problem.moves_along is None:  # the slopes then equal the weights, up to rounding
                weights = scores.weights[scores.weights > 0]
                estimates = estimate + unit * at_estimate / weights
                return BlockTFunction.of_estimates(estimates, weights, noise)
            parts.append(BlockTFunction(estimate, unit * at_estimate, slopes, noise))
        return BonferroniFunction(tuple(parts))


def _statistics(problem: NullProblem, vectors: Floats) -> Iterator[tuple[Floats, int]]:
    """Yield, by coefficient, the t statistics of unit-length vectors and the number of blocks."""
    assert isinstance(problem, BlockTProblem)
    for scores in problem.scores:
        found = scores(vectors)
        found[np.abs(found) < ROUNDING] = 0.0
        yield t_statistics(found), scores.count
