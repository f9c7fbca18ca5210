"""The largest single-column statistic.

The start of the lasso path, for many targets at once.

scikit-learn solves one target a call, which is too slow for thousands of draws. This is least
angle regression with the lasso's dropping rule (Efron, Hastie, Johnstone and Tibshirani, 2004).

Select a few columns from each vector, then project that vector on them.

The paper's recipe: choose columns once, on the data, and keep them in every draw.
"""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, sqrt
from typing import Any

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core.linalg.algebra import thin_svd, unit_columns
from invreg.core.options import StatisticOptions
from invreg.core.signflip import (
    NullProblem,
    Quadratic,
    Statistic,
    Studentizer,
    VectorBlock,
    safe_ratio,
)
from invreg.core.tolerances import (
    CANCELLED,
    END_OF_PATH,
    SELECTION_TIE,
    SPANNED_SQUARE,
    ZERO_CORRELATION,
)

FOLDS = 10


class Maximum(Statistic):
    """The largest of the projection statistics of the tested columns, taken one at a time."""

    name = "max"

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self._columns = problem.tested @ unit_columns(problem.coordinates)
        self._kernel = studentizer.column_kernels(self._columns)
        self.width = studentizer.width(self._columns.shape[1])

    def evaluate(self, block: VectorBlock) -> Floats:
        return self._by_column(block).max(axis=1)

    def leverages(self) -> Floats | None:
        return self.studentizer.leverages(self._columns, self._kernel)

    def selected(self) -> Ints:
        return self._by_column(self.studentizer.block(self.e[None])).argmax(axis=1)

    def _by_column(self, block: VectorBlock) -> Floats:
        top = np.square(block.vectors @ self._columns)
        studentized = self.studentizer.studentized
        return safe_ratio(
            top, self.studentizer.variances(block, self._kernel) if studentized else None
        )


def strongest(sizes: Floats) -> Ints:
    """Return each row's largest entry; among ties the first, so that rounding plays no part."""
    return np.argmax(sizes >= sizes.max(axis=1, keepdims=True) - SELECTION_TIE, axis=1)


def lasso_path_supports(targets: Floats, columns: Floats, size: int) -> Ints:
    """Follow each target's path until `size` columns are active, or the path ends.

    `columns` holds one unit-length column a row, and a last row of zeros for empty slots (-1).
    """
    supports = np.full((len(targets), size), -1, dtype=np.intp)
    correlations = targets @ columns.T
    first = strongest(np.abs(correlations))
    level = np.abs(correlations[np.arange(len(targets)), first])
    supports[:, 0] = np.where(level > SELECTION_TIE, first, -1)

    running = np.flatnonzero((level > SELECTION_TIE) & (size > 1))
    correlations, level = correlations[running], level[running]
    coefficients = np.zeros((len(running), size))
    for _ in range(20 * size):  # a guard against cycling on tied data
        if not len(running):
            break
        each, active = np.arange(len(running)), supports[running]
        rates, slopes = _direction(columns, active, correlations)
        entering, to_enter = _next_entry(correlations, slopes, level, active)
        with np.errstate(all="ignore"):
            to_zero = np.where(coefficients * rates < 0, -coefficients / rates, np.inf)
        leaving = to_zero.argmin(axis=1)
        drops = to_zero[each, leaving] < to_enter
        step = np.minimum(np.where(drops, to_zero[each, leaving], to_enter), level)

        coefficients += step[:, None] * rates
        slopes *= step[:, None]
        correlations -= slopes
        level = level - step
        ended = level <= END_OF_PATH
        slot = np.where(drops, leaving, np.argmax(active < 0, axis=1))
        active[each, slot] = np.where(ended, active[each, slot], np.where(drops, -1, entering))
        coefficients[each, slot] = 0.0
        supports[running] = active
        going = ~ended & (active < 0).any(axis=1)
        if not going.all():
            running, level = running[going], level[going]
            correlations, coefficients = correlations[going], coefficients[going]
    return supports


def _direction(columns: Floats, active: Ints, correlations: Floats) -> tuple[Floats, Floats]:
    """Return how coefficients rise and correlations fall as the penalty falls by one."""
    chosen = columns[active]
    grams = chosen @ chosen.transpose(0, 2, 1)
    slots = np.arange(active.shape[1])
    grams[:, slots, slots] = 1.0 + CANCELLED
    signs = np.sign(np.take_along_axis(correlations, active, axis=1))
    rates = np.linalg.solve(grams, signs[:, :, None])
    return rates[:, :, 0], (rates.transpose(0, 2, 1) @ chosen)[:, 0] @ columns.T


def _next_entry(
    correlations: Floats, slopes: Floats, level: Floats, active: Ints
) -> tuple[Ints, Floats]:
    """Return the column whose correlation next reaches the active ones', and the step to it."""
    # As the penalty falls to zero a correlation heads for `final`, so it enters with that sign,
    # at the penalty |final| / (1 - sign * slope).
    final = correlations - level[:, None] * slopes
    closing = 1 - np.sign(final) * slopes
    penalties = np.abs(final, out=final)
    penalties[penalties < SELECTION_TIE] = 0.0  # columns that the active ones span
    penalties /= np.maximum(closing, SELECTION_TIE, out=closing)
    np.put_along_axis(penalties, active, -1.0, axis=1)
    entering = strongest(penalties)
    return entering, np.maximum(level - penalties[np.arange(len(level)), entering], 0.0)


class Selection(Statistic):
    """The projection statistic on `n_select` columns, chosen again in every draw."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        columns = problem.tested @ unit_columns(problem.coordinates)
        self.n_select = min(options.n_select or ceil(sqrt(problem.df) / 3), problem.rank)
        # One row a column. The last row is zero, and stands for an empty slot (-1).
        self._columns = np.vstack([columns.T, np.zeros(len(columns))])
        self._kernel = np.ascontiguousarray(studentizer.column_kernels(self._columns.T).T)
        self.width = max(len(self._columns), len(columns) * self.n_select)

    @abstractmethod
    def choose(self, vectors: Floats) -> Ints:
        """Return (vectors, n_select) column numbers, with -1 in empty slots."""

    def leverages(self) -> Floats | None:
        return self.studentizer.leverages(self._columns.T, self._kernel.T)

    def selected(self) -> Ints:
        chosen = self.choose(self.e[None])[0]
        return np.sort(chosen[chosen >= 0])

    def evaluate(self, block: VectorBlock) -> Floats:
        chosen = self.choose(block.vectors)
        columns = self._columns[chosen]
        whitener = _whitener(columns @ columns.transpose(0, 2, 1))
        top = np.square(whitener @ (columns @ block.vectors[:, :, None])).sum(axis=(1, 2))
        if not self.studentizer.studentized:
            return safe_ratio(top, None)
        scores = (whitener @ self._kernel[chosen]) * block.residuals[:, None, :]
        return safe_ratio(top, self.studentizer.variance.sum_of_squares(scores).sum(axis=1))


class Screening(Selection):
    """Sure independence screening: the columns most correlated with the vector."""

    name = "sis"

    def choose(self, vectors: Floats) -> Ints:
        sizes = np.abs(vectors @ self._columns[:-1].T)
        chosen = np.empty((len(vectors), self.n_select), dtype=np.intp)
        each = np.arange(len(vectors))
        for slot in range(self.n_select):
            best = strongest(sizes)
            chosen[:, slot] = np.where(sizes[each, best] > ZERO_CORRELATION, best, -1)
            sizes[each, best] = -1.0
        return chosen


class Lasso(Selection):
    """The lasso's support at the largest penalty that leaves `n_select` columns in it."""

    name = "lasso"
    is_slow = True

    def choose(self, vectors: Floats) -> Ints:
        return lasso_path_supports(vectors, self._columns, self.n_select)


def _whitener(grams: Floats) -> Floats:
    """Return W such that the rows of ``W @ columns`` are orthonormal, or zero if dependent."""
    count, size, _ = grams.shape
    whitener = np.zeros((count, size, size))
    for j in range(size):
        earlier = whitener[:, :j]
        overlaps = np.einsum("bik,bk->bi", earlier, grams[:, j])
        left = grams[:, j, j] - np.einsum("bi,bi->b", overlaps, overlaps)
        row = -np.einsum("bi,bik->bk", overlaps, earlier)
        row[:, j] = 1.0
        whitener[:, j] = (
            row * ((left > SPANNED_SQUARE) / np.sqrt(np.maximum(left, SPANNED_SQUARE)))[:, None]
        )
    return whitener


class Frozen(Quadratic):
    """The projection on columns that were chosen by looking at the outcome."""

    depends_on_outcome = True
    is_chosen_on_outcome = True

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        rule = "lasso" if options.statistic == "auto" else str(options.statistic)
        self.name = f"{rule} (frozen)"
        columns: Floats = problem.tested @ unit_columns(problem.coordinates)
        if rule == "lasso":
            self._chosen = _lasso_support(problem.e, columns, problem.draws.seed)
        else:
            chooser = Screening if rule == "sis" else Maximum
            self._chosen = chooser(problem, studentizer, options).selected()
        columns = columns[:, self._chosen]
        if not len(self._chosen):
            ones = np.full(len(columns), len(columns) ** -0.5)
            columns = problem.nuisance.residualize(ones)[:, None]
        basis = thin_svd(columns)[0]
        # With nothing to project on, every draw ties and the p-value is 1.
        super().__init__(problem, studentizer, options, basis if basis.size else 0 * columns)

    def selected(self) -> Ints:
        return self._chosen


def _lasso_support(e: Floats, columns: Floats, seed: int) -> Ints:
    n = len(e)
    if n < 2 or not e.any():
        return np.zeros(0, dtype=np.intp)
    order = np.random.default_rng(seed).permutation(n)
    penalties = (np.abs(e @ columns).max() or 1.0) * np.geomspace(1, 0.02, 25)
    path = {"alphas": penalties, "fit_intercept": False, "precompute": False}
    coefficients = cross_validated_lasso(e * n**0.5, columns * n**0.5, order, **path)
    return np.flatnonzero(np.abs(coefficients) > ZERO_CORRELATION)


def cross_validated_lasso(target: Floats, X: Floats, order: np.ndarray, **path: Any) -> Floats:
    """Return the coefficients at the least ten-fold error. `path` goes to ``LassoCV``."""
    from sklearn import config_context
    from sklearn.linear_model import LassoCV

    lasso = LassoCV(**{"cv": min(FOLDS, len(target))} | path)
    with quiet_solver(), config_context(skip_parameter_validation=True):
        return lasso.fit(X[order], target[order]).coef_


@contextmanager
def quiet_solver() -> Iterator[None]:
    """Hide the solver's complaint on nearly collinear columns, where any of them serves."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
