"""Choose the cheapest way to a quadratic statistic's draws under sign flips.

N and D of a quadratic statistic in every draw, for separate vectors or along a line.

On the line ``a + t b`` both are quadratic forms, kept as their three products aa, ab and bb. That
gives the statistic for every t from one pass over the draws.

Run many statistics of the same residuals on draws that are made once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.fast.sign_sums import DirectPlan, ExpandedPlan, SignPlan, products
from invreg.core.fast.sparse import SparseExpansion, SparseScores, TwoWayLayout, TwoWayPlan
from invreg.core.groups.base import Draws
from invreg.core.signflip import (
    Projection,
    Quadratic,
    Statistic,
    Studentizer,
    VectorBlock,
    safe_ratio,
    transformed,
)
from invreg.core.statistics import Ridge
from invreg.resources import advance, map_blocks

# The first four take signed sums. "vectors" transforms whole vectors, which any group can do.
Route = Literal[
    "numerator", "direct", "expanded", "two-way", "sparse", "sparse-expanded", "vectors"
]
_MOST_CELLS = 30_000_000

_TERMS_PER_PASS = 4_000_000  # floats
_SPARSE_BLOCK = 96  # draws
_SPARSE_ROUTES: dict[Route, type[SparseScores | SparseExpansion]] = {
    "sparse": SparseScores,
    "sparse-expanded": SparseExpansion,
}

_SHARED_CELLS = 20_000_000  # signs or transformed vectors are kept up to this many floats
_LEAST_LEFT = 1e-3  # of a squared-out D; a draw with less has lost digits, and is done again


def route_for(
    draws: Draws, studentizer: Studentizer, kernel: Floats | None, n_vectors: int
) -> Route:
    if not draws.has_signed_sums:
        return "vectors"
    if kernel is None:
        return "numerator"
    units, nuisance, variance = studentizer.units, studentizer.nuisance, studentizer.variance
    by_rows = heuristics.ROW_COST * units.n_rows + (
        2 * nuisance.crossed.rank**2 if nuisance.crossed else 0
    )
    sum_cost = heuristics.FAST_SUM_COST if draws.sums_cost_little else units.count
    if not variance.is_one_way:
        layout = TwoWayLayout(draws, studentizer, kernel)
        n_sums = units.count if layout.as_matrix else layout.n_sums
        fits = n_vectors * max(n_sums, layout.n_sums) * units.count <= _MOST_CELLS
        return "two-way" if fits and n_sums * sum_cost <= by_rows * kernel.shape[1] else "sparse"
    if _suits_sparse_scores(studentizer, kernel):
        return "sparse"
    scores = variance.count * kernel.shape[1]
    expands = draws.keeps_magnitudes and scores > max(32, 2 * nuisance.rank)
    if nuisance.is_dense and draws.keeps_magnitudes:
        return "expanded" if expands or scores * units.count > _MOST_CELLS else "direct"
    n_sums = 2 * nuisance.rank if expands else scores
    cells = max(n_sums * draws.pools().count, nuisance.rank * units.count * expands)
    if cells > _MOST_CELLS or n_sums * sum_cost > by_rows:
        is_tall = units.count >= max(
            heuristics.SPARSE_FROM_UNITS, heuristics.SPARSE_UNITS_PER_LEVEL * nuisance.rank
        )
        return "sparse-expanded" if expands and is_tall and kernel.shape[1] == 1 else "vectors"
    return "expanded" if expands else "direct"


def _suits_sparse_scores(studentizer: Studentizer, kernel: Floats) -> bool:
    units, nuisance = studentizer.units, studentizer.nuisance
    levels = nuisance.rank - nuisance.basis.shape[1]
    is_large = (
        min(levels, units.count) >= heuristics.SPARSE_FROM_UNITS
        and units.n_rows >= heuristics.SPARSE_ROWS_PER_CLUSTER * units.count
    )
    return is_large and kernel.shape[1] == 1


@dataclass(frozen=True, eq=False)
class RatioTerms:
    """The first axis runs over vectors, or over a line's three products; the last over draws."""

    signed: Floats | None  # L'v for each vector, if L has one column
    squares: Floats | None  # else the products that make N
    bottom: Floats | None  # the products that make D, if there is one
    is_line: bool

    @property
    def top(self) -> Floats:
        if self.squares is not None:
            return self.squares
        assert self.signed is not None
        return products(self.signed[:, None, :], self.is_line)

    def values(self, alternative: str) -> Floats:
        """Return the statistic of each separate vector, or its signed root in a one-sided test."""
        values = safe_ratio(self.top, self.bottom)
        if alternative == "two-sided":
            return values
        assert self.signed is not None
        return np.copysign(np.sqrt(values, out=values), self.signed, out=values)

    def store(self, where: slice | np.ndarray, source: "RatioTerms") -> None:
        for name in ("signed", "squares", "bottom"):
            if (values := getattr(source, name)) is not None:
                getattr(self, name)[:, where] = values


class QuadraticRatio:
    """The statistic ``|L'v|^2 / D(v)``, and the vectors, one a row, to compute it for."""

    def __init__(
        self,
        studentizer: Studentizer,
        loadings: Floats,
        vectors: Floats,
        is_line: bool = False,
        kernel: Floats | None = None,
    ):
        self.studentizer, self.loadings, self.is_line = studentizer, loadings, is_line
        if kernel is None and studentizer.studentized:
            kernel = studentizer.kernel(loadings)
        self.kernel = kernel
        shares = studentizer.leverages(loadings, self.kernel)
        self.is_guarded = studentizer.needs_guard(shares)
        self.starts = np.ascontiguousarray(studentizer.starting_map(shares)(vectors.T).T)
        self.observed = self.pack(*self._evaluate(vectors[:, None, :]))

    @classmethod
    def of(cls, statistic: Quadratic, vectors: Floats) -> "QuadraticRatio":
        """Set a statistic up for separate vectors, with the kernel that it already has."""
        kernel = statistic.kernel if statistic.studentizer.studentized else None
        return cls(statistic.studentizer, statistic.loadings, vectors, kernel=kernel)

    def _evaluate(self, vectors: Floats) -> tuple[Floats, Floats | None]:
        """Return L'v and D's products for (vectors, draws, rows)."""
        m, count, n = vectors.shape
        flat = vectors.reshape(-1, n)
        scores = (flat @ self.loadings).reshape(m, count, -1).transpose(0, 2, 1)
        if self.kernel is None:
            return scores, None
        residuals, variance = self.studentizer.nuisance.residualize(flat), self.studentizer.variance
        if variance.are_rows:
            by_row = (residuals * self.kernel[:, 0]).reshape(m, count, n)
            return scores, products(by_row.transpose(0, 2, 1), self.is_line)
        parts = []
        for units, weight in variance.partitions:
            by_unit = units.inner(residuals.T, self.kernel).transpose(1, 0, 2).reshape(m, count, -1)
            parts.append(weight * products(by_unit.transpose(0, 2, 1), self.is_line))
        return scores, np.sum(parts, axis=0)

    def pack(self, scores: Floats, bottom: Floats | None) -> RatioTerms:
        if self.loadings.shape[1] == 1:
            return RatioTerms(scores[:, 0], None, bottom, self.is_line)
        return RatioTerms(None, products(scores, self.is_line), bottom, self.is_line)

    def empty(self, count: int) -> RatioTerms:
        seen = self.observed
        signed, squares, bottom = (
            None if part is None else np.empty((len(part), count))
            for part in (seen.signed, seen.squares, seen.bottom)
        )
        return RatioTerms(signed, squares, bottom, self.is_line)

    def plan(self, route: Route, draws: Draws) -> SignPlan:
        """Return the terms of the signed sums that a route takes."""
        studentizer, kernel = self.studentizer, self.kernel
        if kernel is None or route == "numerator":
            return SignPlan(draws.pools(), self.loadings, self.starts)
        arrays = self.loadings, kernel, self.starts
        if route == "two-way":
            layout = TwoWayLayout(draws, studentizer, kernel)
            return TwoWayPlan(layout, studentizer.units, *arrays, self.is_line)
        if route == "direct":
            return DirectPlan(studentizer, *arrays)
        return ExpandedPlan(studentizer, draws.pools(), *arrays)

    @property
    def expands(self) -> bool:
        """Whether D may be squared out, as `sign_sums` does, and lose few digits by it."""
        studentizer = self.studentizer
        if self.kernel is None:
            return True
        is_tall = self.starts.shape[1] >= heuristics.EXPAND_ROWS_PER_CONTROL * (
            studentizer.nuisance.rank + 10
        )
        return is_tall and studentizer.variance.are_rows and studentizer.nuisance.is_dense

    def of_vectors(self, moved: Floats) -> RatioTerms:
        """Evaluate (vectors, draws, rows) transformed vectors, which it may overwrite."""
        if self.kernel is None or not self.expands:
            return self.pack(*self._evaluate(moved))
        m, count, n = moved.shape
        sums = (moved.reshape(-1, n) @ self._fixed.T).reshape(m, count, -1).transpose(0, 2, 1)
        moved *= self.kernel[:, 0]
        pairs = [(0, 0), (0, 1), (1, 1)] if self.is_line else [(i, i) for i in range(m)]
        own = np.array([(moved[i, :, None] @ moved[j, :, :, None])[:, 0, 0] for i, j in pairs])
        return self._expanded(sums, own)

    def of_shifts(self, draws: Draws) -> RatioTerms:
        sums = draws.shifted_sums(self.starts, self._fixed)
        if self.kernel is None:
            return self.pack(sums, None)
        squares = products(self.starts[:, None, :], self.is_line)
        return self._expanded(sums, draws.shifted_sums(squares, np.square(self.kernel.T))[:, 0])

    @cached_property
    def _fixed(self) -> Floats:
        """The rows whose inner products with v are L'v, and `sign_sums`' z and y."""
        if self.kernel is None:
            return self.loadings.T
        basis = self.studentizer.nuisance.basis.T
        weighted = basis * np.square(self.kernel[:, 0])
        return np.vstack([self.loadings.T, basis, (weighted @ basis.T) @ basis - 2 * weighted])

    def _expanded(self, sums: Floats, own: Floats) -> RatioTerms:
        k = self.loadings.shape[1]
        z, y = np.split(sums[:, k:], 2, axis=1)
        return self.pack(sums[:, :k], own + products(z, self.is_line, y))


def null_terms(ratios: list[QuadraticRatio], draws: Draws) -> list[RatioTerms]:
    """Evaluate ratios on the same draws, which are made once for as many of them as fit."""
    nulls = [ratio.empty(draws.count) for ratio in ratios]
    planned: list[tuple[QuadraticRatio, SignPlan, RatioTerms]] = []
    by_rows: list[tuple[QuadraticRatio, RatioTerms]] = []
    for ratio, null in zip(ratios, nulls, strict=True):
        route = route_for(draws, ratio.studentizer, ratio.kernel, len(ratio.starts))
        if route in _SPARSE_ROUTES:
            _run_sparse(route, ratio, null, draws)
        elif route != "vectors":
            planned.append((ratio, ratio.plan(route, draws), null))
            cells = sum(plan.terms.size for _, plan, _ in planned)
            if draws.sums_cost_little or cells > _TERMS_PER_PASS:
                _run_plans(planned, draws)
        elif draws.has_shifted_sums and ratio.expands:
            null.store(slice(None), ratio.of_shifts(draws))
            advance(draws.count)
        else:
            by_rows.append((ratio, null))
    _run_plans(planned, draws)
    _transform_vectors(by_rows, draws)

    # H would keep plus and minus the identity from tying with the data.
    positions, signs = draws.identities
    for ratio, null in zip(ratios, nulls, strict=True):
        seen = ratio.observed
        signed = None if seen.signed is None else seen.signed * signs
        null.store(positions, RatioTerms(signed, seen.squares, seen.bottom, ratio.is_line))
    return nulls


def fast_null_distribution(statistic: Quadratic, draws: Draws, alternative: str) -> Floats:
    """Return what `signflip.null_distribution` does, by the cheapest route."""
    ratio = QuadraticRatio.of(statistic, statistic.e[None])
    return draws.in_windows(lambda some: null_terms([ratio], some)[0].values(alternative)[0])


def _run_plans(planned: list[tuple[QuadraticRatio, SignPlan, RatioTerms]], draws: Draws) -> None:
    """Take one matrix product for all the plans, and empty the list."""
    if not planned:
        return
    stacked = [plan.terms for _, plan, _ in planned]
    edges = np.cumsum([0, *map(len, stacked)])
    for start, stop, sums in draws.sums(np.vstack(stacked) if stacked[1:] else stacked[0]):
        for i, (ratio, plan, null) in enumerate(planned):
            part = plan.finish(sums[edges[i] : edges[i + 1]], ratio.is_line)
            null.store(slice(start, stop), ratio.pack(*part))
        advance(len(planned) * (stop - start))
    planned.clear()


def _run_sparse(route: Route, ratio: QuadraticRatio, null: RatioTerms, draws: Draws) -> None:
    assert ratio.kernel is not None
    scores = _SPARSE_ROUTES[route](ratio.studentizer, ratio.loadings, ratio.kernel, ratio.starts)

    def evaluate(start: int, stop: int) -> tuple[slice, RatioTerms]:
        found = scores.evaluate(draws.signs(start, stop), ratio.is_line)
        return slice(start, stop), ratio.pack(*found)

    width = len(ratio.starts) * max(
        ratio.studentizer.variance.count, ratio.studentizer.nuisance.rank
    )
    step = max(1, min(_SPARSE_BLOCK, _TERMS_PER_PASS // width))
    blocks = ((start, min(start + step, draws.count)) for start in range(0, draws.count, step))
    for where, part in map_blocks(evaluate, blocks, draws.count * draws.n_rows):
        null.store(where, part)
        advance(where.stop - where.start)


def _transform_vectors(pairs: list[tuple[QuadraticRatio, RatioTerms]], draws: Draws) -> None:
    """Transform whole vectors, which any group can do."""
    if not pairs:
        return
    width = max(
        len(r.starts) * r.studentizer.width(1 if r.kernel is None else r.kernel.shape[1])
        for r, _ in pairs
    )

    def evaluate(start: int, stop: int) -> tuple[slice, list[RatioTerms]]:
        transform = draws.transformer(start, stop)
        return slice(start, stop), [ratio.of_vectors(transform(ratio.starts)) for ratio, _ in pairs]

    cells = draws.count * width * len(pairs) if draws.is_thread_safe else 0
    for where, parts in map_blocks(evaluate, draws.blocks(width), cells):
        for (_, null), part in zip(pairs, parts, strict=True):
            null.store(where, part)
        advance(len(pairs) * (where.stop - where.start))


class SharedDraws:
    """A guarded statistic has vectors of its own, and can share only the signs."""

    def __init__(self, draws: Draws):
        self._draws = draws
        self._blocks: dict[bytes, list[VectorBlock]] = {}

    def values(self, statistic: Statistic) -> Floats:
        """Return a statistic's values in every draw."""
        draws, n = self._draws, len(statistic.e)
        fits = n * draws.count <= _SHARED_CELLS
        if fits and isinstance(statistic, Projection | Ridge) and self._suits_sums(statistic):
            return self._from_sums(statistic)
        if not fits or statistic.width > 4 * n or statistic.is_guarded:
            blocks = transformed(statistic, draws, draws.blocks(statistic.width))
            return np.concatenate([statistic.evaluate(block) for block in blocks])
        key = statistic.e.tobytes()
        if key not in self._blocks:
            self._blocks[key] = list(transformed(statistic, draws, draws.blocks(n)))
        return np.concatenate([statistic.evaluate(block) for block in self._blocks[key]])

    @cached_property
    def _signs(self) -> Floats:
        return np.ascontiguousarray(self._draws.signs(0, self._draws.count).T)

    def _suits_sums(self, statistic: Quadratic) -> bool:
        draws, studentizer = self._draws, statistic.studentizer
        if not (
            draws.has_signed_sums and draws.keeps_magnitudes and studentizer.variance.is_one_way
        ):
            return False
        return studentizer.nuisance.rank <= (
            len(statistic.e) // 2 if statistic.is_guarded else heuristics.SHARED_SUMS_MAX_CONTROLS
        )

    def _from_sums(self, statistic: Quadratic) -> Floats:
        studentizer, e, loadings = statistic.studentizer, statistic.e, statistic.loadings
        units, starts = (
            studentizer.units,
            studentizer.starting_map(statistic.leverages())(e[:, None]).T,
        )
        if studentizer.studentized:
            plan: SignPlan = ExpandedPlan(studentizer, units, loadings, statistic.kernel, starts)
        else:
            plan = SignPlan(units, loadings, starts)
        scores, bottom = plan.finish(plan.terms @ self._signs, is_line=False)
        values = safe_ratio(products(scores, is_line=False), bottom)[0]
        if (
            bottom is not None
            and (lost := np.flatnonzero(bottom[0] <= _LEAST_LEFT * bottom.max())).size
        ):
            vectors = starts * self._signs[:, lost][units.codes].T
            values[lost] = statistic.evaluate(studentizer.block(vectors))
        if (identities := self._draws.identities[0]).size:
            values[identities] = statistic.evaluate(studentizer.block(e[None]))
        return values
