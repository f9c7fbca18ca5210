"""N and D of a quadratic statistic in every draw, for separate vectors or along a line.

On the line ``a + t b`` both are quadratic forms, kept as their three products aa, ab and bb. That
gives the statistic for every t from one pass over the draws.
"""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.sign_sums import SignPlan, plan_for, products
from invreg.inference.engine.studentizer import Studentizer
from invreg.inference.groups import Draws
from invreg.inference.parallel import map_blocks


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

    def store(self, where: slice | np.ndarray, source: "RatioTerms") -> None:
        for name in ("signed", "squares", "bottom"):
            if (values := getattr(source, name)) is not None:
                getattr(self, name)[:, where] = values


class QuadraticRatio:
    """The statistic ``|L'v|^2 / D(v)``, and the vectors, one a row, to compute it for."""

    def __init__(
        self, studentizer: Studentizer, loadings: Floats, vectors: Floats, is_line: bool = False
    ):
        self.studentizer, self.loadings, self.is_line = studentizer, loadings, is_line
        self.kernel = studentizer.kernel(loadings) if studentizer.studentized else None
        shares = studentizer.shares(loadings, self.kernel)
        self.is_guarded = studentizer.needs_guard(shares)
        self.starts = np.ascontiguousarray(studentizer.starting_map(shares)(vectors.T).T)
        self.observed = self.pack(*self._evaluate(vectors[:, None, :]))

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

    def fill_by_rows(self, draws: Draws, null: RatioTerms) -> None:
        """Transform whole vectors, which any group can do."""
        width = self.studentizer.width(1 if self.kernel is None else self.kernel.shape[1])

        def evaluate(start: int, stop: int) -> tuple[slice, RatioTerms]:
            moved = draws.transform(self.starts, start, stop)
            return slice(start, stop), self.pack(*self._evaluate(moved))

        cells = draws.count * width if draws.is_thread_safe else 0
        for where, part in map_blocks(evaluate, draws.blocks(len(self.starts) * width), cells):
            null.store(where, part)


def null_terms(ratios: list[QuadraticRatio], draws: Draws) -> list[RatioTerms]:
    """Evaluate ratios on the same draws. Signed sums take one matrix product for all of them."""
    nulls = [ratio.empty(draws.count) for ratio in ratios]
    planned: list[tuple[QuadraticRatio, SignPlan, RatioTerms]] = []
    for ratio, null in zip(ratios, nulls, strict=True):
        plan = plan_for(draws, ratio.studentizer, ratio.loadings, ratio.kernel, ratio.starts)
        if plan is None:
            ratio.fill_by_rows(draws, null)
        else:
            planned.append((ratio, plan, null))
    if planned:
        stacked = [plan.terms for _, plan, _ in planned]
        edges = np.cumsum([0, *map(len, stacked)])
        for start, stop, sums in draws.sums(np.vstack(stacked) if stacked[1:] else stacked[0]):
            for i, (ratio, plan, null) in enumerate(planned):
                part = plan.finish(sums[edges[i] : edges[i + 1]], ratio.is_line)
                null.store(slice(start, stop), ratio.pack(*part))

    # H would keep plus and minus the identity from tying with the data.
    positions, signs = draws.identities
    for ratio, null in zip(ratios, nulls, strict=True):
        seen = ratio.observed
        signed = None if seen.signed is None else seen.signed * signs
        null.store(positions, RatioTerms(signed, seen.squares, seen.bottom, ratio.is_line))
    return nulls
