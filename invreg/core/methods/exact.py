"""Two exact tests under sign flips: of any hypothesis by blocks, and of the global null.

`Exact` flips blocks that each fit their own controls. In block j, let A_j be the tested columns,
residualised on that block's own rows of Z. Under the null ``A_j'(y - Xb)_j = A_j' eps_j``, whatever
the controls' coefficients are. These sums are independent and symmetric, so flipping the blocks is
exact under any variances. That holds for any blocks that depend on the design alone, and
`invreg.core.blocks` chooses them for power.

`exact_global_test` allows for an unknown intercept, after Berger and Boos (1994). Under the null,
``y - mu`` is symmetric at the true centre mu, where flipping it gives an exact p(mu). If an
interval C misses mu with probability gamma at most, then

    P(gamma + max over C of p <= alpha) <= P(mu not in C) + P(p(mu) <= alpha - gamma) <= alpha.

The observed statistic does not depend on mu, as M and the tested columns are free of the constant.
A draw's is a ratio of quadratics in mu, so it crosses the observed one at the roots of a quadratic,
and the maximum over C comes from counting those crossings.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.blocks.search import Partitions
from invreg.core.blocks.within import MIN_BLOCKS, Layout, information, within_blocks
from invreg.core.fast.ratio import QuadraticRatio, null_terms
from invreg.core.groups.base import MOST_HELD, WINDOW, Draws
from invreg.core.groups.signs import SignFlips
from invreg.core.intervals.curves import (
    Bins,
    Curves,
    CurvesOnDemand,
    RecomputedCurves,
    count_crossings,
    quadratic_roots,
)
from invreg.core.linalg.algebra import thin_svd
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import BlockFacts, Units, VarianceUnits
from invreg.core.methods.resampling import Resampling
from invreg.core.options import FitOptions
from invreg.core.rows import FitRows
from invreg.core.signflip import (
    NullProblem,
    Quadratic,
    Studentizer,
    TestResult,
    lowered,
    pvalue_of,
    safe_ratio,
)
from invreg.core.tolerances import HORIZON, LEAST_SCALE_SQUARE, SPANNED_LENGTH, SPANNED_SQUARE
from invreg.notes import Note, catalogue

_MOST_COLUMNS = 500  # the search for blocks keeps a Gram matrix of this size for each


def too_wide(regression: LeastSquares, method: str) -> Note | None:
    """Say why the blocks cannot be searched for, if the model has too many columns."""
    largest = regression.effects.factor.n_levels if regression.effects.factor else 0
    if regression.n_rows - regression.df_resid - largest <= _MOST_COLUMNS:
        return None
    return catalogue.too_wide_for_blocks(method, _MOST_COLUMNS)


class Exact(Resampling):
    """It runs the ordinary test if that is exact, and otherwise flips blocks."""

    name = "exact"
    finite_sample = "exact"
    can_compress = False
    needs_flips = uses_blocks = takes_callables = True
    no_common_draws = "`method='exact'` flips other blocks for each coefficient"

    def __init__(self, options: FitOptions):
        super().__init__(options)
        self.partitions = Partitions(options.seed)

    def studentizer(self, problem: NullProblem) -> Studentizer:
        # No flip changes the sum of the blocks' squared scores, so studentizing would do nothing.
        return Studentizer.plain(problem, studentized=problem.blocks is None)

    def lay_out(self, rows: FitRows, split: NullSplit) -> NullProblem:
        assert self.partitions is not None
        problem = rows.without_nested_effects().null_problem(split)
        if problem.exact and not self.partitions.given:
            return problem
        regression, units = rows.regression, rows.draws.units
        if problem.rank == problem.df or units.count < MIN_BLOCKS:
            return replace(problem, refusal=catalogue.too_few_blocks_to_flip())
        if refusal := too_wide(regression, self.name):
            return replace(problem, refusal=refusal)
        layout = Layout.of_split(regression, split, units.codes)
        partition = self.partitions.of(regression, units, split.hypothesis)
        codes = partition.codes.astype(np.intp)
        loadings = within_blocks(layout, codes)
        shares = information(loadings, codes)
        facts = BlockFacts(codes, shares, partition.n_tied)
        if facts.count < MIN_BLOCKS:
            refusal = catalogue.too_few_blocks_to_flip(facts.count, bool(self.partitions.given))
            return replace(problem, refusal=refusal, blocks=facts)

        # A block without information has no sign of its own, which keeps the group small.
        blocks = Units(len(codes), np.maximum(np.cumsum(shares > 0) - 1, 0)[codes])
        tested, coordinates = _orthonormal(loadings)
        nuisance = _ScoreComplement(tested[:, :0], loadings=loadings, codes=codes)
        return replace(
            problem,
            nuisance=nuisance,
            tested=tested,
            coordinates=coordinates @ problem.coordinates,
            e=nuisance.residualize(problem.e),
            moves_along=problem.tested[:, 0],
            draws=SignFlips(len(codes), blocks, self.options.seed, self.options.n_resamples),
            variance=VarianceUnits.one_way(blocks),
            exact=True,
            blocks=facts,
        )


def _orthonormal(loadings: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the directions that the blocks keep, and the loadings' coordinates."""
    if loadings.shape[1] == 1:  # one column keeps its sign, for one-sided tests
        length = np.linalg.norm(loadings)
        return loadings / length, np.full((1, 1), length)
    left, values, right = thin_svd(loadings)
    kept = np.square(values) > SPANNED_SQUARE
    return left[:, kept], (values[:, None] * right)[kept]


@dataclass(frozen=True, eq=False, kw_only=True)
class _ScoreComplement(Nuisance):
    """The space that is orthogonal to each block's loadings, which includes its own controls."""

    loadings: Floats
    codes: Ints

    @cached_property
    def _axes(self) -> list[tuple[Ints, Floats]]:
        found = []
        for _, rows in Units(len(self.codes), self.codes).batches:
            if rows.size:
                axes, lengths, _ = np.linalg.svd(self.loadings[rows], full_matrices=False)
                found.append((rows, axes * (lengths > SPANNED_LENGTH)[:, None, :]))
        return found

    def residualize(self, vectors: Floats) -> Floats:
        columns = np.atleast_2d(vectors).T
        kept = np.empty_like(columns)
        for rows, axes in self._axes:
            kept[rows] = axes @ (axes.transpose(0, 2, 1) @ columns[rows])
        return kept.T.reshape(vectors.shape)


def centre_interval(means: Floats, n_resamples: int) -> tuple[float, float, float]:
    """Return the sign test's interval for the centre of symmetry, and its error rate gamma."""
    from scipy.special import bdtr

    gamma, count = min(0.001, 1 / (n_resamples + 1)), len(means)
    candidates = np.arange(max(0, int(count / 2 - 4 * count**0.5)), count // 2 + 1)
    outside = candidates[2 * bdtr(candidates, count, 0.5) <= gamma]
    if outside.size == 0:
        return -np.inf, np.inf, 0.0
    ends = [outside[-1], count - 1 - outside[-1]]
    low, high = np.partition(means, ends)[ends]
    return float(low), float(high), gamma


def unit_means(regression: LeastSquares, units: Units) -> Floats:
    """Return each unit's weighted mean of y, minus the overall mean."""
    weights = regression.root_weights**2
    return units.sum(weights * (regression.y - regression.mean)) / units.sum(weights)


def exact_global_test(
    problem: NullProblem,
    statistic: Quadratic,
    constant: Floats,
    centres: tuple[float, float, float],
) -> TestResult:
    """Take the largest p-value over the plausible centres, and add the chance of missing it.

    `constant` is the intercept's column on the problem's rows, and `centres` is the
    `centre_interval` of the centred outcome.
    """
    draws, tolerance = problem.draws, statistic.tolerance
    size = float(np.linalg.norm(constant))
    studentizer = Studentizer.plain(problem, studentized=True)
    quadratic = QuadraticRatio(
        studentizer, statistic.loadings, np.array([problem.e, constant / size]), True
    )
    assert quadratic.observed.bottom is not None
    observed = float(safe_ratio(quadratic.observed.top[0], quadratic.observed.bottom[0])[0])
    threshold = float(lowered(observed, tolerance))

    def curves_of(window: Draws) -> tuple[Curves, Curves]:
        terms = null_terms([quadratic], window)[0]
        top, bottom = terms.top, terms.bottom
        assert bottom is not None
        for products in (top, bottom):  # the data's own statistic does not depend on the centre
            products[1:, window.identities[0]] = 0.0
        return (Curves(top, bottom),) * 2

    null: Curves | CurvesOnDemand
    if draws.count <= MOST_HELD:
        null = curves_of(draws)[0]
    else:
        null = RecomputedCurves(
            draws.count, lambda at: curves_of(draws.window(at, at + WINDOW))
        ).side(0)

    def statistics(t: float) -> Floats:
        windows = range(0, draws.count, WINDOW)
        return np.concatenate([null[at : at + WINDOW].at(np.array([t])) for at in windows])

    def counts(chunk: slice, t: Floats) -> Bools:
        return null[chunk].at(t) >= threshold

    def roots(chunk: slice) -> Floats:
        part = null[chunk]
        assert part.bottom is not None
        gap = part.top - min(threshold, 1 / LEAST_SCALE_SQUARE) * part.bottom
        return quadratic_roots(gap[0], 2 * gap[1], gap[2])

    def may_hold_maximum(bins: Bins) -> Bools:
        overlaps = (bins.edges[:-1] <= last) & (bins.edges[1:] >= first)
        return overlaps & (bins.most >= bins.least[overlaps].max())

    # y - mu is a multiple of e + t * constant / size, at t = (mean - mu) * size / |e|.
    low, high, gamma = centres
    first, last = np.clip(np.array([-high, -low]) * size / (problem.length or 1), -HORIZON, HORIZON)
    steps = count_crossings(draws.count, roots, counts, may_hold_maximum)
    starts, stops = np.maximum(steps.edges[:-1], first), np.minimum(steps.edges[1:], last)
    best = int(np.argmax(np.where(starts <= stops, steps.counts, -1)))
    results = (
        TestResult.count(observed, statistics(t), draws, tolerance=tolerance)
        for t in ((starts[best] + stops[best]) / 2, first, last)
    )
    worst = max(results, key=lambda result: result.pvalue)
    pvalue = max(worst.pvalue, float(pvalue_of(steps.counts[best], draws.count, draws.enumerated)))
    return replace(worst, pvalue=min(1.0, gamma + pvalue))
