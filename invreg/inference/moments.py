"""N and D of a quadratic statistic in every draw, for one vector or for a pair.

For a pair (a, b) both are quadratic forms, kept as their three products aa, ab and bb. That
gives the statistic of ``a + t b`` for every t from one pass over the draws.
"""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats
from invreg.inference.groups import CustomDraws, Draws, SignFlips
from invreg.inference.parallel import map_blocks
from invreg.inference.scheme import Scheme
from invreg.inference.sign_plans import SignPlan, pair_products, plan_for


@dataclass(frozen=True, eq=False)
class Moments:
    """The last axis runs over draws."""

    signed: Floats | None  # L'v for each vector, if L has one column
    squares: Floats | None  # else the products that make N
    bottom: Floats | None  # the products that make D, if there is one

    @property
    def top(self) -> Floats:
        if self.squares is not None:
            return self.squares
        assert self.signed is not None
        return pair_products(self.signed[:, None, :])


class Form:
    """The statistic ``|L'v|^2 / D(v)``, and the vectors to compute it for."""

    def __init__(self, scheme: Scheme, loadings: Floats, vectors: Floats):
        self.scheme, self.loadings, self.vectors = scheme, loadings, vectors
        self.kernel = scheme.kernel(loadings) if scheme.studentized else None
        self.corrected = np.ascontiguousarray(scheme.correct(vectors.T).T)
        self.observed = self._pack(*self._evaluate(vectors[:, None, :]))

    def _evaluate(self, vectors: Floats) -> tuple[Floats, Floats | None]:
        """Return L'v and D's products for (vectors, draws, rows)."""
        m, count, n = vectors.shape
        flat = vectors.reshape(-1, n)
        scores = (flat @ self.loadings).reshape(m, count, -1).transpose(0, 2, 1)
        if self.kernel is None:
            return scores, None
        residuals = self.scheme.nuisance.residualize(flat)
        by_unit: Floats
        if self.scheme.units.are_rows:
            by_unit = (residuals * self.kernel[:, 0]).reshape(m, count, n)
        else:
            by_unit = self.scheme.units.inner(residuals.T, self.kernel)
            by_unit = by_unit.transpose(1, 0, 2).reshape(m, count, -1)
        return scores, pair_products(by_unit.transpose(0, 2, 1))

    def _pack(self, scores: Floats, bottom: Floats | None) -> Moments:
        if self.loadings.shape[1] == 1:
            return Moments(scores[:, 0], None, bottom)
        return Moments(None, pair_products(scores), bottom)

    def _empty(self, count: int) -> Moments:
        parts = (self.observed.signed, self.observed.squares, self.observed.bottom)
        return Moments(*(None if part is None else np.empty((len(part), count)) for part in parts))

    def _by_rows(self, draws: Draws, null: Moments) -> None:
        width = self.scheme.width(1 if self.kernel is None else self.kernel.shape[1])

        def evaluate(start: int, stop: int) -> tuple[slice, Moments]:
            moved = draws.transform(self.corrected, start, stop)
            return slice(start, stop), self._pack(*self._evaluate(moved))

        # A user's group may not be safe to call from two threads.
        cells = 0 if isinstance(draws, CustomDraws) else draws.count * width
        for where, part in map_blocks(evaluate, draws.blocks(len(self.vectors) * width), cells):
            _store(null, where, part)


def null_moments(forms: list[Form], draws: Draws) -> list[Moments]:
    """Evaluate forms on the same draws. Sign flips take one matrix product for all of them."""
    nulls = [form._empty(draws.count) for form in forms]
    planned: list[tuple[Form, SignPlan, Moments]] = []
    for form, null in zip(forms, nulls, strict=True):
        plan = None
        if isinstance(draws, SignFlips):
            plan = plan_for(form.scheme, form.loadings, form.kernel, form.corrected)
        if plan is None:
            form._by_rows(draws, null)
        else:
            planned.append((form, plan, null))
    if planned:
        assert isinstance(draws, SignFlips)
        stacked = [plan.terms for _, plan, _ in planned]
        edges = np.cumsum([0, *map(len, stacked)])
        for start, stop, sums in draws.sums(np.vstack(stacked) if stacked[1:] else stacked[0]):
            for i, (form, plan, null) in enumerate(planned):
                part = form._pack(*plan.finish(sums[edges[i] : edges[i + 1]]))
                _store(null, slice(start, stop), part)

    # H would keep plus and minus the identity from tying with the data.
    positions, signs = draws.identities
    for form, null in zip(forms, nulls, strict=True):
        seen = form.observed
        signed = None if seen.signed is None else seen.signed * signs
        _store(null, positions, Moments(signed, seen.squares, seen.bottom))
    return nulls


def _store(target: Moments, where: slice | np.ndarray, source: Moments) -> None:
    for name in ("signed", "squares", "bottom"):
        if (values := getattr(source, name)) is not None:
            getattr(target, name)[:, where] = values
