"""Choose the cheapest route to the statistic ``N / D`` in every draw, and run it.

N is ``|L'v|^2`` and D is ``D(v)``, for ``v = g H e``. A `QuadraticRatio` holds that statistic and
the vectors that stand for e. Those are either separate vectors, such as simulated outcomes, or the
a and b of a line ``a + t b`` of null values. Along a line N and D are quadratics in t, kept as
their three `products` aa, ab and bb, so one pass over the draws gives the statistic at every t.

`route_for` picks a `Route`, and `null_terms` runs it. `SharedDraws` is for many statistics of the
same residuals, as in tests of gene sets, where it pays to make the draws once and keep them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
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

Route = Literal[
    "numerator",  # signed sums, where D is 1: `SignPlan`
    "direct",  # a signed sum for each unit's score: `DirectPlan`
    "expanded",  # two signed sums for each control: `ExpandedPlan`
    "two-way",  # signed sums for a two-way variance: `TwoWayPlan`
    "sparse",  # the scores, from sparse products with the signs: `SparseScores`
    "sparse-expanded",  # "expanded", from sparse products with the signs: `SparseExpansion`
    "vectors",  # whole transformed vectors, which any group can give
]
_SPARSE_ROUTES: dict[Route, type[SparseScores | SparseExpansion]] = {
    "sparse": SparseScores,
    "sparse-expanded": SparseExpansion,
}

_MAX_PLAN_CELLS = 30_000_000  # floats in the terms of one plan
_TERMS_PER_PASS = 4_000_000  # floats in the terms that one pass over the draws takes
_SPARSE_BLOCK = 96  # draws that a sparse route takes at a time
_SHARED_CELLS = 20_000_000  # signs or transformed vectors are kept up to this many floats
# A draw whose expanded D is below this fraction of the largest has lost digits, and is redone.
_CANCELLED_FRACTION = 1e-3


@dataclass(frozen=True, eq=False)
class RatioTerms:
    """The numerator N and the variance D, with a column for each draw.

    There is a row for each vector or, along a line, for each coefficient of a quadratic in t."""

    signed: Floats | None  # L'v for each vector, if L has one column
    squares: Floats | None  # otherwise, the products that make N
    bottom: Floats | None  # the products that make D, unless D is 1
    is_line: bool

    @property
    def top(self) -> Floats:
        """The products that make N."""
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
    """The statistic ``|L'v|^2 / D(v)``, and the vectors, stacked as rows, to compute it for."""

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
        leverages = studentizer.leverages(loadings, self.kernel)
        self.is_guarded = studentizer.needs_guard(leverages)
        # The draws transform these: H, or the guard, applied to each vector.
        self.starts = np.ascontiguousarray(studentizer.starting_map(leverages)(vectors.T).T)
        self.observed = self.pack(*self._evaluate(vectors[:, None, :]))

    @classmethod
    def of(cls, statistic: Quadratic, vectors: Floats) -> "QuadraticRatio":
        """Set a statistic up for separate vectors, with the kernel that it already has."""
        kernel = statistic.kernel if statistic.studentizer.studentized else None
        return cls(statistic.studentizer, statistic.loadings, vectors, kernel=kernel)

    def _evaluate(self, vectors: Floats) -> tuple[Floats, Floats | None]:
        """Return L'v and the products that make D, for a (vectors, draws, rows) array."""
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
        """Reduce L'v to N, unless L has one column, whose sign a one-sided test needs."""
        if self.loadings.shape[1] == 1:
            return RatioTerms(scores[:, 0], None, bottom, self.is_line)
        return RatioTerms(None, products(scores, self.is_line), bottom, self.is_line)

    def empty(self, count: int) -> RatioTerms:
        observed = self.observed
        signed, squares, bottom = (
            None if part is None else np.empty((len(part), count))
            for part in (observed.signed, observed.squares, observed.bottom)
        )
        return RatioTerms(signed, squares, bottom, self.is_line)

    def plan(self, route: Route, draws: Draws) -> SignPlan:
        """Return the plan for a route that takes signed sums."""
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
    def can_expand(self) -> bool:
        """Whether the squares in D may be expanded, as in `sign_sums`, at a loss of few digits."""
        studentizer = self.studentizer
        if self.kernel is None:
            return True
        n_controls = studentizer.nuisance.rank + heuristics.EXPAND_SPARE_CONTROLS
        is_tall = self.starts.shape[1] >= heuristics.EXPAND_ROWS_PER_CONTROL * n_controls
        return is_tall and studentizer.variance.are_rows and studentizer.nuisance.is_dense

    def of_vectors(self, moved: Floats) -> RatioTerms:
        """Evaluate (vectors, draws, rows) transformed vectors, which it may overwrite."""
        if self.kernel is None or not self.can_expand:
            return self.pack(*self._evaluate(moved))
        m, count, n = moved.shape
        sums = (moved.reshape(-1, n) @ self._functionals.T).reshape(m, count, -1).transpose(0, 2, 1)
        moved *= self.kernel[:, 0]
        pairs = [(0, 0), (0, 1), (1, 1)] if self.is_line else [(i, i) for i in range(m)]
        raw_squares = [(moved[i, :, None] @ moved[j, :, :, None])[:, 0, 0] for i, j in pairs]
        return self._expanded(sums, np.array(raw_squares))

    def of_shifts(self, draws: Draws) -> RatioTerms:
        """Evaluate every draw of `CyclicShifts`, whose inner products need no whole vectors."""
        sums = draws.shifted_sums(self.starts, self._functionals)
        if self.kernel is None:
            return self.pack(sums, None)
        squares = products(self.starts[:, None, :], self.is_line)
        return self._expanded(sums, draws.shifted_sums(squares, np.square(self.kernel.T))[:, 0])

    @cached_property
    def _functionals(self) -> Floats:
        """The rows whose inner products with v are L'v, and the z and y of `sign_sums`."""
        if self.kernel is None:
            return self.loadings.T
        basis = self.studentizer.nuisance.basis.T
        weighted = basis * np.square(self.kernel[:, 0])
        return np.vstack([self.loadings.T, basis, (weighted @ basis.T) @ basis - 2 * weighted])

    def _expanded(self, sums: Floats, raw_squares: Floats) -> RatioTerms:
        k = self.loadings.shape[1]
        z, y = np.split(sums[:, k:], 2, axis=1)
        return self.pack(sums[:, :k], raw_squares + products(z, self.is_line, y))


def fast_statistics(statistic: Quadratic, draws: Draws, alternative: str) -> tuple[Floats, Floats]:
    """Return the observed statistic and `signflip.null_distribution`, by the cheapest route."""
    ratio = QuadraticRatio.of(statistic, statistic.e[None])
    null = draws.in_windows(lambda window: null_terms([ratio], window)[0].values(alternative)[0])
    return ratio.observed.values(alternative)[0], null


def null_terms(ratios: list[QuadraticRatio], draws: Draws) -> list[RatioTerms]:
    """Return each ratio's N and D in every draw. As many as fit in memory share one pass."""
    nulls = [ratio.empty(draws.count) for ratio in ratios]
    planned: list[tuple[QuadraticRatio, SignPlan, RatioTerms]] = []
    by_vectors: list[tuple[QuadraticRatio, RatioTerms]] = []
    for ratio, null in zip(ratios, nulls, strict=True):
        route = route_for(draws, ratio.studentizer, ratio.kernel, len(ratio.starts))
        if route in _SPARSE_ROUTES:
            _run_sparse(route, ratio, null, draws)
        elif route != "vectors":
            planned.append((ratio, ratio.plan(route, draws), null))
            cells = sum(plan.terms.size for _, plan, _ in planned)
            if draws.sums_cost_little or cells > _TERMS_PER_PASS:
                _run_plans(planned, draws)
        elif draws.has_shifted_sums and ratio.can_expand:
            null.store(slice(None), ratio.of_shifts(draws))
            advance(draws.count)
        else:
            by_vectors.append((ratio, null))
    _run_plans(planned, draws)
    _transform_vectors(by_vectors, draws)

    # Plus and minus the identity take the data's values, as H would keep them from tying.
    positions, signs = draws.identities
    for ratio, null in zip(ratios, nulls, strict=True):
        observed = ratio.observed
        signed = None if observed.signed is None else observed.signed * signs
        null.store(positions, RatioTerms(signed, observed.squares, observed.bottom, ratio.is_line))
    return nulls


def route_for(
    draws: Draws, studentizer: Studentizer, kernel: Floats | None, n_vectors: int
) -> Route:
    """Return the cheapest route that the group allows and that fits in memory."""
    if not draws.has_signed_sums:
        return "vectors"
    if kernel is None:
        return "numerator"
    units, nuisance, variance = studentizer.units, studentizer.nuisance, studentizer.variance
    n_columns = kernel.shape[1]
    # These are the costs in each draw of a whole vector and of one signed sum.
    vector_cost = heuristics.ROW_COST * units.n_rows
    if nuisance.crossed:
        vector_cost += 2 * nuisance.crossed.rank**2
    sum_cost = heuristics.FAST_SUM_COST if draws.sums_cost_little else units.count

    if not variance.is_one_way:
        layout = TwoWayLayout(draws, studentizer, kernel)
        n_sums = units.count if layout.as_matrix else layout.n_sums
        fits = n_vectors * max(n_sums, layout.n_sums) * units.count <= _MAX_PLAN_CELLS
        return "two-way" if fits and n_sums * sum_cost <= vector_cost * n_columns else "sparse"

    n_levels = nuisance.rank - nuisance.basis.shape[1]
    has_many_levels = min(n_levels, units.count) >= heuristics.SPARSE_FROM_UNITS
    has_large_clusters = units.n_rows >= heuristics.SPARSE_ROWS_PER_CLUSTER * units.count
    if has_many_levels and has_large_clusters and n_columns == 1:
        return "sparse"

    n_scores = variance.count * n_columns
    has_many_scores = n_scores > max(heuristics.EXPAND_FROM_SCORES, 2 * nuisance.rank)
    expands = draws.keeps_magnitudes and has_many_scores
    if nuisance.is_dense and draws.keeps_magnitudes:
        return "expanded" if expands or n_scores * units.count > _MAX_PLAN_CELLS else "direct"
    n_sums = 2 * nuisance.rank if expands else n_scores
    cells = max(n_sums * draws.pools().count, nuisance.rank * units.count if expands else 0)
    if cells <= _MAX_PLAN_CELLS and n_sums * sum_cost <= vector_cost:
        return "expanded" if expands else "direct"
    min_units = max(heuristics.SPARSE_FROM_UNITS, heuristics.SPARSE_UNITS_PER_LEVEL * nuisance.rank)
    if expands and units.count >= min_units and n_columns == 1:
        return "sparse-expanded"
    return "vectors"


def _run_plans(planned: list[tuple[QuadraticRatio, SignPlan, RatioTerms]], draws: Draws) -> None:
    """Take the signed sums of all the plans in one pass over the draws, and empty the list."""
    if not planned:
        return
    stacked = [plan.terms for _, plan, _ in planned]
    edges = np.cumsum([0, *map(len, stacked)])
    for start, stop, sums in draws.sums(np.vstack(stacked) if len(stacked) > 1 else stacked[0]):
        for i, (ratio, plan, null) in enumerate(planned):
            part = plan.finish(sums[edges[i] : edges[i + 1]], ratio.is_line)
            null.store(slice(start, stop), ratio.pack(*part))
        advance(len(planned) * (stop - start))
    planned.clear()


def _run_sparse(route: Route, ratio: QuadraticRatio, null: RatioTerms, draws: Draws) -> None:
    assert ratio.kernel is not None
    studentizer = ratio.studentizer
    sparse_maps = _SPARSE_ROUTES[route](studentizer, ratio.loadings, ratio.kernel, ratio.starts)

    def evaluate(start: int, stop: int) -> tuple[slice, RatioTerms]:
        scores, bottom = sparse_maps.evaluate(draws.signs(start, stop), ratio.is_line)
        return slice(start, stop), ratio.pack(scores, bottom)

    width = len(ratio.starts) * max(studentizer.variance.count, studentizer.nuisance.rank)
    step = max(1, min(_SPARSE_BLOCK, _TERMS_PER_PASS // width))
    for where, part in map_blocks(evaluate, draws.ranges(step), draws.count * draws.n_rows):
        null.store(where, part)
        advance(where.stop - where.start)


def _transform_vectors(pairs: list[tuple[QuadraticRatio, RatioTerms]], draws: Draws) -> None:
    """Evaluate ratios on whole transformed vectors, drawing each element once for all of them."""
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
    """It keeps the signs, or the transformed vectors, for many statistics of the same residuals.

    A guarded statistic starts from vectors of its own, so it can reuse only the signs.
    """

    def __init__(self, draws: Draws):
        self._draws = draws
        self._blocks: dict[bytes, list[VectorBlock]] = {}

    def values(self, statistic: Statistic) -> Floats:
        """Return a statistic's values in every draw."""
        draws, n = self._draws, len(statistic.e)
        fits = n * draws.count <= _SHARED_CELLS
        if fits and isinstance(statistic, Projection | Ridge) and self._suits_sums(statistic):
            return self._from_sums(statistic)
        is_wide = statistic.width > heuristics.SHARED_MAX_WIDTH * n
        if not fits or is_wide or statistic.is_guarded:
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
        """Tell whether signed sums are possible, and cheaper than whole vectors."""
        draws, studentizer = self._draws, statistic.studentizer
        are_signs = draws.has_signed_sums and draws.keeps_magnitudes
        if not (are_signs and studentizer.variance.is_one_way):
            return False
        if statistic.is_guarded:  # it cannot use the kept vectors
            return studentizer.nuisance.rank <= len(statistic.e) // 2
        return studentizer.nuisance.rank <= heuristics.SHARED_SUMS_MAX_CONTROLS

    def _from_sums(self, statistic: Quadratic) -> Floats:
        studentizer, e, loadings = statistic.studentizer, statistic.e, statistic.loadings
        units = studentizer.units
        starts = studentizer.starting_map(statistic.leverages())(e[:, None]).T
        if studentizer.studentized:
            plan: SignPlan = ExpandedPlan(studentizer, units, loadings, statistic.kernel, starts)
        else:
            plan = SignPlan(units, loadings, starts)
        scores, bottom = plan.finish(plan.terms @ self._signs, is_line=False)
        values = safe_ratio(products(scores, is_line=False), bottom)[0]
        if bottom is not None:
            inexact = np.flatnonzero(bottom[0] <= _CANCELLED_FRACTION * bottom.max())
            if inexact.size:
                vectors = starts * self._signs[:, inexact][units.codes].T
                values[inexact] = statistic.evaluate(studentizer.block(vectors))
        if (identities := self._draws.identities[0]).size:
            values[identities] = statistic.evaluate(studentizer.block(e[None]))
        return values
