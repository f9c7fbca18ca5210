"""The regression under each re-assignment, at every null value at once.

Under the null that the treatment d adds b to every outcome, ``y - b d`` does not depend on the
assignment. Its residual on the controls is a multiple of ``r + t u``, where r is the fit's
residual, u is the residual of d on the controls, and t is linear in b. With x the residual of a
draw's treatment, the draw's coefficient ``x'(r + t u) / x'x`` is linear in t, and its robust
variance is quadratic. So `PValueFunction` inverts the test from exact roots.

`invert_one_column` does that where a draw changes one column. `Refits` does it where a draw changes
several: arms, interactions, or controls that are functions of the arm. `StratifiedRefits` is a
faster form of it for Lin's regression with strata.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.fast.sign_sums import products
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.dummies import Dummies
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.rows import compress
from invreg.core.signflip import safe_ratio
from invreg.core.tolerances import (
    SPANNED_LENGTH,
    SPANNED_SQUARE,
    UNDETERMINED_SHARE,
    ZERO_SQUARE,
    ZERO_SQUARE_FROM_GRAM,
)
from invreg.models.experiments.assignments import Assignments
from invreg.models.experiments.columns import RebuiltColumns
from invreg.resources import advance, map_blocks

# The numbers that a block of draws holds. Listing assignments takes a step for each unit, however
# few are listed, so enumerated ones come in larger blocks.
_BLOCK_CELLS, _ENUMERATED_CELLS, _MIN_BLOCK_DRAWS = 1 << 17, 1 << 23, 8  # for one column
_REBUILT_BLOCK_CELLS, _REBUILT_ENUMERATED_CELLS = 1 << 18, 1 << 21  # for several


@dataclass(frozen=True, eq=False)
class _Rows:
    """The parts of a one-column regression that no draw changes."""

    nuisance: Nuisance
    roots: Floats  # of the weights
    line: Floats  # the residuals r and the residualised treatment u, each of length one
    cells: Units
    clusters: Units


def invert_one_column(
    regression: LeastSquares,
    split: NullSplit,
    assignments: Assignments,
    clusters: Units,
    studentized: bool,
) -> PValueFunction:
    """Return the test of the one column that the assignments change.

    An assignment that the controls explain has no coefficient, and is left out. That depends on
    the design alone, so the test is exact among the others.
    """
    assert split.estimate is not None
    nuisance = regression.effects.extended(regression.basis @ split.nuisance)
    resid = regression.resid / (regression.resid_norm or 1.0)
    line = np.array([resid, regression.basis @ split.tested[:, 0]])
    rows = _Rows(nuisance, regression.root_weights, line, assignments.cells, clusters)
    refit = _TStatistics(rows) if studentized else _Coefficients(rows)
    slope, roots = float(split.columns[0, 0]), regression.root_weights
    # A large mean would cost digits, and the controls usually take it out anyway.
    has_constant = np.abs(nuisance.residualize(roots)).max() <= SPANNED_LENGTH * roots.max()
    centre = float(np.median(assignments.actual)) if has_constant else 0.0

    def evaluate(values: Floats) -> tuple[Floats, Bools]:
        return refit((values - centre) / slope)

    def block(start: int, stop: int) -> Floats:
        values = assignments.values(start, stop)
        parts = [evaluate(values[at : at + step]) for at in range(0, len(values), step)]
        return np.hstack([terms[:, usable] for terms, usable in parts])

    step, count = max(_MIN_BLOCK_DRAWS, _BLOCK_CELLS // refit.width), assignments.count
    length = max(step, _ENUMERATED_CELLS // refit.width) if assignments.enumerated else 4 * step
    blocks = ((start, min(start + length, count)) for start in range(0, count, length))
    drawn = []
    for terms in map_blocks(block, blocks, count * refit.width):
        drawn.append(terms)
        advance(terms.shape[1])
    null, observed = _curves(np.hstack(drawn)), _curves(evaluate(assignments.actual[None])[0])
    unit, noise = regression.resid_norm / slope, regression.noise / slope
    return PValueFunction(null, observed, assignments.enumerated, split.estimate, unit, noise)


def _curves(terms: Floats) -> Curves:
    """Wrap polynomials in t: two rows for the estimates, then any for their variances."""
    return Curves.cleaned(terms[:2], terms[2:] if len(terms) > 2 else None)


def _variance_terms(scores: Floats) -> Floats:
    """Return the variances' coefficients in t, given the (2, clusters, draws) scores of r and u."""
    terms = products(scores, is_line=True)
    # The actual assignment and its mirror image fit u exactly, and must tie at every t.
    terms[1:, terms[2] < ZERO_SQUARE_FROM_GRAM] = 0.0
    return terms


class _Coefficients:
    """Each draw's coefficient as a line in t, and whether it is identified.

    Everything is a sum over cells, so the rows are visited once only.
    """

    def __init__(self, rows: _Rows):
        cells, nuisance, roots = rows.cells, rows.nuisance, rows.roots
        self.width, self._weights = cells.count, cells.sum(np.square(roots))
        self._sums = cells.weighted_sums(roots, np.column_stack([*rows.line, nuisance.basis]))
        self._levels = nuisance.factor.unit_sums(cells, roots) if nuisance.factor else None
        self._crossed = nuisance.crossed
        self._crossed_sums = self._crossed.level_sums(cells, roots) if self._crossed else None

    def __call__(self, values: Floats) -> tuple[Floats, Bools]:
        sums, raw_squares = (values @ self._sums).T, np.square(values) @ self._weights
        squares = raw_squares - np.square(sums[2:]).sum(axis=0)
        if self._levels is not None:
            squares -= np.square(self._levels.T @ values.T).sum(axis=0)
        if self._crossed and self._crossed_sums is not None:
            by_level = self._crossed_sums.T @ values.T
            squares -= (by_level * (self._crossed.inverse @ by_level)).sum(axis=0)
        usable = squares > SPANNED_SQUARE * raw_squares
        return sums[:2] / np.where(usable, squares, 1.0), usable


class _TStatistics:
    """The numerator and the sandwich variance of each draw's t, and whether it is identified."""

    def __init__(self, rows: _Rows):
        self._rows = rows = _compressed(rows)
        self.width, clusters = len(rows.roots), rows.clusters
        self._summer = (
            None if clusters.are_rows else clusters.sum_matrix(np.ones(self.width)).tocsr()
        )

    def __call__(self, values: Floats) -> tuple[Floats, Bools]:
        rows = self._rows
        x: Floats = (values if rows.cells.are_rows else values[:, rows.cells.codes]) * rows.roots
        raw_squares, x = np.einsum("bi,bi->b", x, x), rows.nuisance.residualize(x)
        squares = np.einsum("bi,bi->b", x, x)
        usable = squares > SPANNED_SQUARE * raw_squares
        x = np.multiply(x.T, 1 / np.sqrt(np.where(usable, squares, 1.0)), order="C")
        estimates = rows.line @ x
        parts = [x * rows.line[0][:, None], x * rows.line[1][:, None], np.square(x)]
        if self._summer is not None:
            parts = [self._summer @ part for part in parts]
        scores = np.array([parts[i] - parts[2] * estimates[i] for i in (0, 1)])
        return np.vstack([estimates, _variance_terms(scores)]), usable


def _compressed(rows: _Rows) -> _Rows:
    """Replace the rows of each cell and absorbed level by fewer with the same inner products."""
    nuisance, factor, n = rows.nuisance, rows.nuisance.factor, len(rows.roots)
    if nuisance.crossed or rows.cells.count == n:
        return rows
    keys = rows.cells.codes * factor.n_levels + factor.codes if factor else rows.cells.codes
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    dummy = factor.values if factor else rows.roots
    parts = [np.column_stack([rows.roots, dummy, *rows.line]), nuisance.basis]
    short, groups = compress(parts, Units(n, codes))
    origins = firsts[groups.codes]
    dummies = factor and Dummies(factor.codes[origins], short[:, 1], factor.n_levels)
    return _Rows(
        nuisance=Nuisance(short[:, 4:], dummies),
        roots=short[:, 0],
        line=np.ascontiguousarray(short[:, 2:4].T),
        cells=Units(len(short), rows.cells.codes[origins]),
        clusters=Units(len(short), rows.clusters.codes[origins]),
    )


@dataclass(frozen=True, eq=False)
class Fits:
    """The regressions of a block of draws."""

    basis: Floats  # (draws, columns, rows): orthonormal or zero rows that span the rebuilt columns
    weights: Floats  # (draws, contrasts, rows): the w with which a contrast's estimate is w'y
    usable: Bools  # whether the contrasts are identified

    def __getitem__(self, draws: Bools | slice) -> "Fits":
        return replace(self, **{f.name: getattr(self, f.name)[draws] for f in fields(self)})

    def residuals(self, vectors: Floats) -> Floats:
        """Return the (draws, vectors, rows) residuals of outcomes that are free of the nuisance."""
        return vectors - (vectors @ self.basis.transpose(0, 2, 1)) @ self.basis


def _solve(x: Floats, raw_squares: Floats, contrasts: Floats) -> Fits:
    """Fit (draws, columns, rows) columns, from which the nuisance has been projected out.

    `raw_squares` are their squared lengths before that, which tell what is mere rounding error.
    """
    gram = x @ x.transpose(0, 2, 1)
    squares = np.einsum("bkk->bk", gram)
    is_nonzero = squares > SPANNED_SQUARE * raw_squares
    scales = 1 / np.sqrt(np.where(is_nonzero, squares, np.where(raw_squares > 0, raw_squares, 1.0)))
    kept = scales * is_nonzero
    eigenvalues, axes = np.linalg.eigh(gram * kept[:, :, None] * kept[:, None, :])
    spanned = (eigenvalues > SPANNED_SQUARE)[:, None, :]
    along = (contrasts * scales[:, None, :]) @ axes
    unidentified, total = np.square(along * ~spanned).sum(axis=2), np.square(along).sum(axis=2)
    usable = (unidentified <= UNDETERMINED_SHARE * total + ZERO_SQUARE).all(axis=1)
    inverse_roots = spanned / np.sqrt(np.maximum(eigenvalues, SPANNED_SQUARE))[:, None, :]
    basis = (axes * inverse_roots * kept[:, :, None]).transpose(0, 2, 1) @ x
    return Fits(basis, (along * inverse_roots) @ basis, usable)


@dataclass(frozen=True, eq=False)
class Refits:
    """Some contrasts of the rebuilt columns' coefficients, under each assignment of arms.

    The columns that no draw changes are the `nuisance`, and are projected out once. Each draw then
    solves a small least-squares problem. Outcomes must be weighted, and free of the nuisance.
    """

    columns: RebuiltColumns
    contrasts: Floats  # (contrasts, columns)
    nuisance: Nuisance
    roots: Floats  # of the weights
    clusters: Units
    draws: Assignments  # of arms
    studentized: bool

    @property
    def width(self) -> int:
        """How many numbers one draw holds in memory."""
        return len(self.roots) * len(self.columns.recipes)

    def fits(self, drawn: Floats) -> Fits:
        """Fit the regression under each of some (draws, cells) assignments."""
        x: Floats = self.columns(drawn.astype(np.intp)[:, self.draws.cells.codes]) * self.roots
        raw_squares = np.einsum("bki,bki->bk", x, x)
        x = self.nuisance.residualize(x.reshape(-1, x.shape[2])).reshape(x.shape)
        return _solve(x, raw_squares, self.contrasts)

    def cluster_sums(self, scores: Floats) -> Floats:
        """Add up (..., rows) scores within clusters."""
        if self.clusters.are_rows:
            return scores
        flat = scores.reshape(-1, scores.shape[-1]).T
        sums = self.clusters.weighted_sums(np.ones(len(flat)), flat)
        return sums.T.reshape(*scores.shape[:-1], -1)

    def invert(
        self, resid: Floats, direction: Floats, estimate: float, noise: float
    ) -> PValueFunction:
        """Test one contrast at all b, where the outcome is ``resid + (estimate - b) direction``."""
        length, slope = (norm(resid) if norm(resid) > noise else 0.0), norm(direction)
        line = np.array([resid / length if length else 0 * resid, direction / slope])

        def terms(fits: Fits) -> Floats:
            weights = fits.weights[:, 0]
            if not self.studentized:
                return slope * (line @ weights.T)
            weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
            scores = self.cluster_sums(fits.residuals(line) * weights[:, None, :])
            variances = _variance_terms(np.ascontiguousarray(scores.transpose(1, 2, 0)))
            return np.vstack([line @ weights.T, variances])

        null, observed = map(_curves, self._drawn_and_actual(terms))
        enumerated = self.draws.enumerated
        return PValueFunction(null, observed, enumerated, estimate, length / slope, noise / slope)

    def joint(self, outcome: Floats) -> tuple[float, Floats]:
        """Return the data's and the draws' Wald statistic, or else explained sum of squares."""
        length = norm(outcome) or 1.0
        outcome = outcome[None] / length

        def statistic(fits: Fits) -> Floats:
            eigenvalues, axes = np.linalg.eigh(fits.weights @ fits.weights.transpose(0, 2, 1))
            weights = (axes / np.sqrt(eigenvalues)[:, None, :]).transpose(0, 2, 1) @ fits.weights
            estimates = weights @ outcome[0]
            if not self.studentized:
                return safe_ratio(np.square(estimates).sum(axis=1), None)[None] * length**2
            scores = self.cluster_sums(fits.residuals(outcome) * weights)
            eigenvalues, axes = np.linalg.eigh(scores @ scores.transpose(0, 2, 1))
            eigenvalues[eigenvalues < SPANNED_SQUARE * eigenvalues[:, -1:]] = 0.0
            along = np.square((estimates[:, None, :] @ axes)[:, 0])
            along[along < ZERO_SQUARE_FROM_GRAM] = 0.0
            return safe_ratio(along, eigenvalues).sum(axis=1)[None]

        null, observed = self._drawn_and_actual(statistic)
        return float(observed[0, 0]), null[0]

    def separate(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return each contrast's squared t, or squared estimate, in the data and in the draws."""
        outcome = outcome[None] / (norm(outcome) or 1.0)

        def statistics(fits: Fits) -> Floats:
            squares = np.square(fits.weights @ outcome[0])
            if not self.studentized:
                return safe_ratio(squares, None).T
            scores = self.cluster_sums(fits.residuals(outcome) * fits.weights)
            return safe_ratio(squares, np.square(scores).sum(axis=2)).T

        null, observed = self._drawn_and_actual(statistics)
        return observed[:, 0], null

    def usable_fits(self, drawn: Floats) -> Iterator[Fits]:
        """Fit a few draws at a time, and leave out those whose contrasts are not identified."""
        step = max(1, _REBUILT_BLOCK_CELLS // self.width)
        for at in range(0, len(drawn), step):
            fits = self.fits(drawn[at : at + step])
            if (usable := fits.usable).all():
                yield fits
            elif usable.any():
                yield fits[usable]

    def _drawn_and_actual(self, statistic: Callable[[Fits], Floats]) -> tuple[Floats, Floats]:
        """Return a (terms, draws) statistic for the usable draws, and for the data."""

        def block(start: int, stop: int) -> list[Floats]:
            return [statistic(fits) for fits in self.usable_fits(self.draws.values(start, stop))]

        cells = _REBUILT_ENUMERATED_CELLS if self.draws.enumerated else _REBUILT_BLOCK_CELLS
        count, length = self.draws.count, max(1, cells // len(self.roots))
        blocks = ((start, min(start + length, count)) for start in range(0, count, length))
        actual = statistic(self.fits(self.draws.actual[None]))
        drawn = [actual[:, :0]]
        for parts in map_blocks(block, blocks, count * self.width):
            drawn += parts
            advance(sum(part.shape[1] for part in parts))
        return np.hstack(drawn), actual


@dataclass(frozen=True, eq=False)
class StratifiedRefits(Refits):
    """Lin's regression with strata, without a column for each stratum and arm.

    The model must hold nothing but a mean for each stratum and arm, and the covariates' slopes in
    each arm. An arm's effect is then the average over strata, by their sizes, of its mean less the
    control's, once the slopes have moved both means to the covariates' overall mean.
    """

    strata: Ints  # of each row
    covariates: Floats  # (covariates, rows), centred
    arm_contrasts: Floats  # (contrasts, arms): the contrasts, in terms of the arms' means

    @property
    def width(self) -> int:
        return len(self.roots) * (self.arm_contrasts.shape[1] * len(self.covariates) + 3)

    def fits(self, drawn: Floats) -> Fits:
        arms, sizes = drawn.astype(np.intp)[:, self.draws.cells.codes], np.square(self.roots)
        shares = np.bincount(self.strata, sizes) / sizes.sum()
        n_arms, (count, n) = self.arm_contrasts.shape[1], arms.shape
        cells = arms * len(shares) + self.strata
        totals = np.array([np.bincount(draw, sizes, n_arms * len(shares)) for draw in cells])
        row_totals = np.take_along_axis(totals, cells, axis=1)
        dummies = self.roots / np.sqrt(row_totals)
        # These weights would give the contrasts if there were no covariates.
        unadjusted = self.arm_contrasts[:, arms].transpose(1, 0, 2)
        unadjusted = unadjusted * (shares[self.strata] * self.roots / row_totals)[:, None, :]
        in_arm = arms[:, None, None, :] == np.arange(n_arms)[:, None, None]
        x = (in_arm * (self.covariates * self.roots)).reshape(count, -1, n)
        slopes = _solve(
            _less_cell_means(x, cells, dummies),
            np.einsum("bki,bki->bk", x, x),
            unadjusted @ x.transpose(0, 2, 1),
        )
        usable = slopes.usable & (totals[:, np.tile(shares > 0, n_arms)] > 0).all(axis=1)
        return _CellFits(slopes.basis, unadjusted - slopes.weights, usable, cells, dummies)


@dataclass(frozen=True, eq=False)
class _CellFits(Fits):
    """Regressions that also have a mean for each stratum and arm, outside their `basis`."""

    cells: Ints
    dummies: Floats

    def residuals(self, vectors: Floats) -> Floats:
        return _less_cell_means(super().residuals(vectors), self.cells, self.dummies)


def _less_cell_means(vectors: Floats, cells: Ints, dummies: Floats) -> Floats:
    """Project each draw's (draws, rows) unit-length `dummies` off (draws, k, rows) vectors."""
    cells = cells + (cells.max() + 1) * np.arange(len(cells))[:, None]
    left = np.array(vectors)
    for k in range(left.shape[1]):
        left[:, k] -= np.bincount(cells.ravel(), (left[:, k] * dummies).ravel())[cells] * dummies
    return left
