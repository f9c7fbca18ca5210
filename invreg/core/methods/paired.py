"""Guan's paired regressions (PALMRT), for any group.

Each draw g compares the fit of ``[gX, Z, gZ]`` with that of ``[X, Z, gZ]``. Both hold Z, so e can
replace y and U can replace X. By Frisch, Waugh and Lovell, the two residual sums of squares differ
by ``|P(gU) e|^2 - |P(U) e|^2``, where P projects on what ``[Z, gZ]`` leaves of its argument.

Those are functions of the Gram matrix of ``[Q, gQ, gU, U, e]``, with Q a basis of Z. Since g is
orthogonal, ``(gA)'(gA) = A'A`` for ``A = [Q, U, vectors]``, so only ``A'gA`` changes between draws.
Projecting columns out of a Gram matrix is a Schur complement, and no regression is run on rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from invreg._typing import Floats
from invreg.core.fast.sign_sums import products
from invreg.core.groups.base import Draws
from invreg.core.intervals.curves import Curves
from invreg.core.linalg.dummies import Dummies
from invreg.core.linalg.projections import Nuisance
from invreg.core.methods.resampling import Method
from invreg.core.rows import is_invariant
from invreg.core.signflip import NullProblem, Statistic, Studentizer, TestResult
from invreg.core.tolerances import SAME_CURVE, SPANNED_SQUARE, TIE, ZERO_SQUARE_FROM_GRAM
from invreg.exceptions import InvregError
from invreg.notes import catalogue
from invreg.resources import advance

_MAX_DENSE_LEVELS = 1_000
_MAX_DENSE_CELLS = 200_000_000
_MAX_TERM_CELLS = 30_000_000


class Paired(Method):
    """Its observed statistic is 0, and a draw's value is how much better gX fits than X does."""

    name = "paired"
    projection_only = True
    finite_sample = "2-alpha"
    has_observed_statistic = False
    no_common_draws = "`method='paired'` has no single observed statistic for a coefficient"
    note_on_ties = catalogue.paired_draws_tie()

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.plain(problem, studentized=False)

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        gains = problem.draws.in_windows(
            lambda window: _gains(replace(problem, draws=window), alternative)
        )
        result = TestResult.count(0.0, gains, problem.draws, lower_tail=alternative == "less")
        return result.scaled(problem.length * (problem.length if alternative == "two-sided" else 1))

    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        for problem in problems:
            scores = _scores(problem, np.column_stack([problem.e, problem.direction]))
            # Each has the shape (2, k, draws), which becomes (2, draws) for one column.
            lines = [np.array(part.T) for part in scores]
            moved, kept = (s[:, 0] if problem.rank == 1 else products(s, True) for s in lines)
            # Rounding in an ill-posed [Z, gZ] must not break a tie that holds for every value.
            for sign in (1, -1):
                same = np.abs(moved - sign * kept).sum(axis=0) <= SAME_CURVE * np.abs(kept).sum(
                    axis=0
                )
                moved[:, same] = sign * kept[:, same]
            yield Curves.cleaned(moved, None), Curves.cleaned(kept, None)


def _gains(problem: NullProblem, alternative: str) -> Floats:
    """Return how much more of e the transformed columns explain than the real ones, by draw."""
    moved, kept = _scores(problem, problem.e[:, None])
    if alternative == "two-sided":
        moved, kept = (np.square(s[:, :, -1]).sum(axis=1) for s in (moved, kept))
    else:
        moved, kept = moved[:, 0, -1], kept[:, 0, -1]
    gains = moved - kept
    gains[np.abs(gains) <= TIE * np.abs(kept) + ZERO_SQUARE_FROM_GRAM] = 0.0
    return gains


def _scores(problem: NullProblem, vectors: Floats) -> tuple[Floats, Floats]:
    """Project the m columns of `vectors` on orthonormal bases of gX and of X, all free of [Z, gZ].

    Both results have the shape (draws, k, m).
    """
    nuisance = _usable(problem.nuisance, problem.draws)
    q, k = nuisance.basis.shape[1], problem.rank
    columns = np.column_stack([nuisance.basis, problem.tested, vectors])
    own = columns.T @ columns
    moved, kept = [], []
    for cross, by_level in _cross_products(columns, problem.draws, nuisance.factor):
        advance(len(cross))
        grams = _join(own, cross, q, k)
        if by_level is None:  # Q is still orthonormal
            grams = _minus_gram(grams[:, q:, q:], grams[:, :q, q:])
        else:
            grams = _project_out(_without_factor(grams, *by_level, q, k), q)
        grams = _project_out(grams, q)
        moved.append(_whiten(grams[:, :k, :k]) @ grams[:, :k, 2 * k :])
        kept.append(_whiten(grams[:, k : 2 * k, k : 2 * k]) @ grams[:, k : 2 * k, 2 * k :])
    return np.concatenate(moved), np.concatenate(kept)


def _join(own: Floats, cross: Floats, q: int, k: int) -> Floats:
    """Return the Gram matrices of [Q, gQ, gU, U, vectors], from A'A and each A'gA."""
    m = len(own)
    plain, moved = np.r_[:q, 2 * q + k : m + q + k], slice(q, 2 * q + k)
    grams = np.empty((len(cross), m + q + k, m + q + k))
    grams[:, plain[:, None], plain] = own
    grams[:, moved, moved] = own[: q + k, : q + k]
    grams[:, plain, moved] = cross[:, :, : q + k]
    grams[:, moved, plain] = cross[:, :, : q + k].transpose(0, 2, 1)
    return grams


def _minus_gram(grams: Floats, coordinates: Floats) -> Floats:
    return grams - coordinates.transpose(0, 2, 1) @ coordinates


def _project_out(grams: Floats, count: int) -> Floats:
    """Return the other columns' Gram matrices, once the first `count` are projected out."""
    coordinates = _whiten(grams[:, :count, :count]) @ grams[:, :count, count:]
    return _minus_gram(grams[:, count:, count:], coordinates)


def _whiten(grams: Floats) -> Floats:
    """Return the map from inner products with some columns to coordinates in their span."""
    if grams.shape[1] == 1:
        return (grams > SPANNED_SQUARE) / np.sqrt(np.maximum(grams, SPANNED_SQUARE))
    squares, axes = np.linalg.eigh(grams)
    scales = (squares > SPANNED_SQUARE) / np.sqrt(np.maximum(squares, SPANNED_SQUARE))
    return scales[:, :, None] * axes.transpose(0, 2, 1)


def _usable(nuisance: Nuisance, draws: Draws) -> Nuisance:
    """Make the absorbed effects dense, but for one factor whose dummies sign flips cannot mix."""
    if nuisance.crossed and nuisance.crossed.rank * draws.n_rows > _MAX_DENSE_CELLS:
        raise InvregError(
            "`method='paired'` needs dense dummies for all absorbed effects but the largest, and "
            f"these are above its limit of {_MAX_DENSE_CELLS:,} cells. Use `method='studentized'`."
        )
    nuisance = nuisance.with_one_factor()
    factor = nuisance.factor
    if factor is None or draws.has_signed_sums:
        return nuisance
    if is_invariant(Nuisance(nuisance.basis[:, :0], factor), draws):
        return Nuisance(nuisance.basis)
    if factor.n_levels > _MAX_DENSE_LEVELS:
        raise InvregError(
            f"`method='paired'` cannot shuffle rows across the {factor.n_levels:,} levels of an "
            f"absorbed effect; the limit is {_MAX_DENSE_LEVELS:,}. Cluster by that effect, or use "
            "`invariance='sign'`."
        )
    return Nuisance(nuisance.basis).extended(factor.dense())


def _cross_products(
    columns: Floats, draws: Draws, factor: Dummies | None
) -> Iterator[tuple[Floats, tuple[Floats, Floats] | None]]:
    """Yield ``A' g A`` for blocks of draws; with a factor F, also ``F' g A`` and ``F' g F``."""
    n, m = columns.shape
    if draws.has_signed_sums and not factor and draws.units.count * m * m < _MAX_TERM_CELLS:
        terms = draws.units.inner(columns, columns).reshape(-1, m * m)
        for *_, sums in draws.sums(np.ascontiguousarray(terms.T)):
            yield sums.T.reshape(-1, m, m), None
        return
    vectors = np.vstack([columns.T, factor.values]) if factor else np.ascontiguousarray(columns.T)
    for start, stop in draws.blocks(m * max(n, m)):
        moved = draws.transform(vectors, start, stop)
        cross = (moved[:m].reshape(-1, n) @ columns).reshape(m, -1, m).transpose(1, 2, 0)
        if factor is None:
            yield cross, None
        else:
            sums = (factor.matrix @ moved.reshape(-1, n).T).reshape(factor.n_levels, m + 1, -1)
            yield cross, (sums[:, :m].transpose(2, 0, 1), sums[:, m].T)


def _without_factor(grams: Floats, sums: Floats, overlaps: Floats, q: int, k: int) -> Floats:
    """Project out F and gF. A flipped dummy overlaps only its original, by this cosine."""
    left = 1 - np.square(overlaps)
    scales = ((left > SPANNED_SQUARE) / np.sqrt(np.maximum(left, SPANNED_SQUARE)))[:, :, None]
    of_plain, of_moved = sums * scales, sums[:, :, : q + k]
    on_flipped = [of_plain[:, :, :q], -overlaps[:, :, None] * scales * of_moved, of_plain[:, :, q:]]
    moved = slice(q, 2 * q + k)
    grams[:, moved, moved] = _minus_gram(grams[:, moved, moved], of_moved)
    return _minus_gram(grams, np.concatenate(on_flipped, axis=2))
