"""The choice of a statistic for step 3 of `signflip`, and the statistics that select no columns.

`signflip` has the projection, which is the default for a few tested columns. `Ridge` is the default
for many, where a projection would fit every draw about equally well. `Adaptive` combines several
statistics through their ranks among the same draws, and `UserFunction` wraps the user's own. Those
that select columns are in `selecting`.
"""

from dataclasses import replace

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.groups.base import WINDOW, Draws
from invreg.core.linalg.algebra import column_norms, left_svd, thin_svd, unit_columns
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.options import StatisticOptions
from invreg.core.selecting import Frozen, Lasso, Maximum, Screening
from invreg.core.signflip import (
    NullProblem,
    Projection,
    Quadratic,
    Statistic,
    Studentizer,
    VectorBlock,
    lowered,
    safe_ratio,
)
from invreg.core.tolerances import (
    HUGE_RATIO,
    LEAST_TIE_FACTOR,
    ROUNDING,
    SPANNED_LENGTH,
    TIE,
    USER_SLACK,
    ZERO_SQUARE_FROM_GRAM,
)
from invreg.exceptions import InvregError


class Ridge(Quadratic):
    """The squared length of the fitted values from a ridge regression of v, as in equation (7)."""

    name = "ridge"

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        axes, squares = _spectrum(problem, options.standardize)
        penalty = squares.mean() if options.ridge == "auto" else float(options.ridge)
        shrinkage = squares / (squares + penalty)
        unit = float(shrinkage[0])
        super().__init__(problem, studentizer, options, axes * (shrinkage / unit))
        self.unit = unit
        if problem.rank == problem.df:
            # With almost no shrinkage all draws give nearly one value, so ties must be closer.
            spread = 1 - (shrinkage[-1] / unit) ** 2
            self.tolerance = TIE * max(LEAST_TIE_FACTOR, float(spread))


class UserFunction(Statistic):
    """The user's ``f(v, X)``, which is called once for each draw, with v in the outcome's units."""

    is_slow = True
    is_sum_of_squares = has_large_sample_theory = False

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        assert callable(options.statistic)
        self._function = options.statistic
        self.name = getattr(options.statistic, "__name__", type(options.statistic).__name__)
        self.e, self._length = _merge_ties(problem.e), problem.length
        self._columns = problem.columns

    def evaluate(self, block: VectorBlock) -> Floats:
        columns = self._columns.view()
        columns.flags.writeable = False
        return np.array([self._call(v, columns) for v in block.vectors * self._length])

    def _call(self, vector: Floats, columns: Floats) -> float:
        returned = self._function(vector, columns)
        value = np.asarray(returned)
        if value.size != 1 or value.dtype.kind not in "biuf" or np.isnan(value).any():
            raise InvregError(
                f"`statistic` must return one real number for each vector; {self.name} returned "
                f"{returned!r:.80}."
            )
        return float(value.item())


class Adaptive(Statistic):
    """Minus the log of a weighted harmonic mean of the p-values of several statistics.

    Its parts are ridge with a small and with the default penalty, the `Maximum`, and signed ranks.
    """

    name = "adaptive"
    slack = USER_SLACK  # it may be zero but for rounding, on any scale
    is_sum_of_squares = False

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self.e = _merge_ties(problem.e)
        axes, squares = _spectrum(problem, standardize=False)
        small = axes * (squares / (squares + squares[-1] * heuristics.ADAPTIVE_SMALL_PENALTY))
        axes, squares = _spectrum(problem, options.standardize)
        middle = axes * (squares / (squares + squares.mean()))
        setup = problem, studentizer, options
        self._parts: list[tuple[float, Statistic]] = [
            (heuristics.ADAPTIVE_SMALL_RIDGE_WEIGHT, Quadratic(*setup, small)),
            (heuristics.ADAPTIVE_MAXIMUM_WEIGHT, Maximum(*setup)),
        ]
        # Ranks of residuals stand in for ranks of errors only when the test is exact, and are the
        # same in every draw only if the group keeps magnitudes.
        if problem.exact and problem.draws.keeps_magnitudes:
            self._parts.append((heuristics.ADAPTIVE_RANKS_WEIGHT, _SignedRanks(*setup)))
        rest = 1 - sum(weight for weight, _ in self._parts)
        self._parts.append((rest, Quadratic(*setup, middle)))
        self.loadings = self._parts[0][1].loadings
        self.width = max(part.width for _, part in self._parts)

    def leverages(self) -> Floats | None:
        """The parts use the same draws, so a unit is guarded if any part needs that."""
        by_part = [part.leverages() for _, part in self._parts]
        known = [leverages for leverages in by_part if leverages is not None]
        return np.max(known, axis=0) if known else None

    def evaluate(self, block: VectorBlock) -> Floats:
        return np.column_stack([part.evaluate(block) for _, part in self._parts])

    def combine(self, observed: Floats, null: Floats, draws: Draws) -> tuple[float, Floats]:
        total = np.zeros(1 + len(null))
        for j, (weight, _) in enumerate(self._parts):
            # A whole group already holds the data, as its identity.
            reference = np.append(observed[:, j], null[:, j])[1 if draws.enumerated else 0 :]
            reference.sort()
            pieces = [observed[:, j], *np.split(null[:, j], range(WINDOW, len(null), WINDOW))]
            done = 0
            for values in pieces:
                n_at_least = len(reference) - np.searchsorted(reference, lowered(values))
                weighted_inverse = weight * len(reference) / np.maximum(n_at_least, 1)
                total[done : done + len(values)] += weighted_inverse
                done += len(values)
        combined = np.log(total, out=total)
        return float(combined[0]), combined[1:]


class _SignedRanks(Statistic):
    """Ridge of signed ranks on rows of unit length, which is robust to outliers in y and in X."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        rows: Floats = (problem.tested @ unit_columns(problem.coordinates)).T
        rows[:, column_norms(rows) <= SPANNED_LENGTH] = 0.0  # or noise would be scaled up
        rows = unit_columns(rows)
        columns = problem.nuisance.residualize(rows).T
        axes, singular = left_svd(columns)
        squares = singular[: problem.rank] ** 2
        shrinkage = squares / (squares + squares.mean() + ZERO_SQUARE_FROM_GRAM)
        self._loadings = axes[:, : problem.rank] * shrinkage
        self._sizes = np.sort(np.abs(_merge_ties(problem.e)))

    def evaluate(self, block: VectorBlock) -> Floats:
        sizes = np.abs(block.vectors)
        ranks = sum(np.searchsorted(self._sizes, sizes, side) for side in ("left", "right"))
        scores = (np.sign(block.vectors) * (ranks + 1) / len(self._sizes)) @ self._loadings
        return safe_ratio(np.einsum("bk,bk->b", scores, scores), None)


STATISTICS: dict[str, type[Statistic]] = {
    kind.name: kind for kind in (Projection, Ridge, Maximum, Screening, Lasso, Adaptive)
}


def statistic_class(options: StatisticOptions, rank: int, df: int) -> type[Statistic]:
    """Return the statistic that the options ask for, with `rank` tested directions among `df`."""
    if not options.reselect:
        if options.statistic not in ("auto", "lasso", "sis", "max"):
            raise InvregError(
                "`reselect=False` needs a statistic that selects columns: 'lasso', 'sis' or 'max'."
            )
        return Frozen
    if callable(options.statistic):
        return UserFunction
    if options.statistic == "auto":
        max_rank = max(1, df * heuristics.PROJECTION_MAX_DF_FRACTION)
        return Projection if options.ridge == "auto" and rank <= max_rank else Ridge
    return STATISTICS[options.statistic]


def resolve_statistic(
    options: StatisticOptions, split: NullSplit, df: int
) -> tuple[type[Statistic], NullSplit]:
    """Choose a split's statistic, so that the default does not depend on how factors are coded.

    Ridge depends on the columns, not just on their span, and so on each reference level. The
    default gives it an orthonormal basis of each categorical term instead, which removes that.
    """
    kind = statistic_class(options, split.rank, df)
    if kind is not Ridge or (options.statistic, options.ridge) != ("auto", "auto"):
        return kind, split
    if not split.codings:
        return kind, split
    coded = [j for coding in split.codings for j in coding]
    if len(split.codings) == 1 and len(coded) == split.columns.shape[1]:
        return Projection, split
    bases = [thin_svd(unit_columns(split.columns[:, coding]))[0] for coding in split.codings]
    # The root of df gives the bases about unit mean square, in case ridge does not standardise.
    columns = np.hstack([np.delete(split.columns, coded, axis=1), np.sqrt(df) * np.hstack(bases)])
    return kind, replace(split, columns=columns, codings=())


def _spectrum(problem: NullProblem, standardize: bool) -> tuple[Floats, Floats]:
    """Return the left singular vectors of MX and its squared singular values.

    With `standardize`, the columns of MX are first scaled to a mean square of one.
    """
    coordinates = problem.coordinates
    if standardize:
        coordinates = unit_columns(coordinates) * np.sqrt(problem.n_rows)
    rotation, singular = left_svd(coordinates)
    # A single column keeps its sign, which one-sided tests need.
    if rotation.shape == (1, 1):
        rotation = np.ones((1, 1))
    return problem.tested @ rotation, np.maximum(singular, singular[0] / HUGE_RATIO) ** 2


def _merge_ties(e: Floats) -> Floats:
    """Equalise the magnitudes that differ only by rounding, so that they share a rank."""
    order = np.argsort(np.abs(e))
    sizes = np.append(0.0, np.abs(e)[order])
    is_new = np.append(True, np.diff(sizes) > ROUNDING * sizes[-1])
    merged = np.empty(len(e))
    merged[order] = sizes[is_new][np.cumsum(is_new) - 1][1:]
    return np.sign(e) * merged
