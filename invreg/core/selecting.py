"""Statistics that select a few of the tested columns, for alternatives in which few of them matter.

`Maximum` takes the best single column. `Screening` and `Lasso` select several columns from each
vector, and project that vector on them. They select afresh in every draw, so each is a fixed
function of v, as step 3 of `signflip` requires. `Frozen` is the paper's recipe, which selects once,
on the data, and keeps those columns in every draw. That favours the data, and has no guarantee.
"""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, sqrt
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.linalg.algebra import thin_svd, unit_columns
from invreg.core.linalg.projections import inverse_root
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
    ZERO_CORRELATION,
)

FOLDS = 10  # of a cross-validated lasso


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
        if not self.studentizer.studentized:
            return safe_ratio(top, None)
        return safe_ratio(top, self.studentizer.variances(block, self._kernel))


class Selection(Statistic):
    """The projection statistic on `n_select` columns, which are chosen again in every draw."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        columns = problem.tested @ unit_columns(problem.coordinates)
        default = ceil(sqrt(problem.df) / heuristics.SELECTION_ROOT_DF_DIVISOR)
        self.n_select = min(options.n_select or default, problem.rank)
        # Each column is stored as a row. A last row of zeros stands for an empty slot (-1).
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
    """Sure independence screening, which selects the columns most correlated with the vector."""

    name = "sis"

    def choose(self, vectors: Floats) -> Ints:
        sizes = np.abs(vectors @ self._columns[:-1].T)
        chosen = np.empty((len(vectors), self.n_select), dtype=np.intp)
        each = np.arange(len(vectors))
        for slot in range(self.n_select):
            best = _first_argmax(sizes)
            chosen[:, slot] = np.where(sizes[each, best] > ZERO_CORRELATION, best, -1)
            sizes[each, best] = -1.0
        return chosen


class Lasso(Selection):
    """The lasso's support at the largest penalty that leaves `n_select` columns in it."""

    name = "lasso"
    is_slow = True

    def choose(self, vectors: Floats) -> Ints:
        return lasso_path_supports(vectors, self._columns, self.n_select)


class Frozen(Quadratic):
    """The projection on columns that were chosen by looking at the outcome."""

    depends_on_outcome = True
    is_chosen_on_outcome = True

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        rule = "lasso" if options.statistic == "auto" else str(options.statistic)
        self.name = f"{rule} (frozen)"
        columns: Floats = problem.tested @ unit_columns(problem.coordinates)
        if rule == "lasso":
            self._chosen = _cross_validated_support(problem.e, columns, problem.draws.seed)
        else:
            chooser = Screening if rule == "sis" else Maximum
            self._chosen = chooser(problem, studentizer, options).selected()
        columns = columns[:, self._chosen]
        if not len(self._chosen):  # fall back on the constant
            ones = np.full(len(columns), len(columns) ** -0.5)
            columns = problem.nuisance.residualize(ones)[:, None]
        basis = thin_svd(columns)[0]
        # With nothing to project on, every draw ties and the p-value is 1.
        super().__init__(problem, studentizer, options, basis if basis.size else 0 * columns)

    def selected(self) -> Ints:
        return self._chosen


def _first_argmax(sizes: Floats) -> Ints:
    """Return the place of each row's largest entry. The first wins a tie, whatever the rounding."""
    return np.argmax(sizes >= sizes.max(axis=1, keepdims=True) - SELECTION_TIE, axis=1)


def _whitener(grams: Floats) -> Floats:
    """Return W for each Gram matrix, such that ``W @ columns`` has orthonormal or zero rows."""
    count, size, _ = grams.shape
    whitener = np.zeros((count, size, size))
    for j in range(size):
        earlier = whitener[:, :j]
        overlaps = np.einsum("bik,bk->bi", earlier, grams[:, j])
        remainder = grams[:, j, j] - np.einsum("bi,bi->b", overlaps, overlaps)
        row = -np.einsum("bi,bik->bk", overlaps, earlier)
        row[:, j] = 1.0
        whitener[:, j] = row * inverse_root(remainder)[:, None]
    return whitener


def lasso_path_supports(targets: Floats, columns: Floats, size: int) -> Ints:
    """Follow each target's lasso path until `size` columns are active, and return those columns.

    This is least angle regression with the lasso's dropping rule (Efron, Hastie, Johnstone and
    Tibshirani, 2004), for many targets at once. scikit-learn solves one target in each call, which
    is too slow for thousands of draws. `columns` holds each unit-length column as a row, and a last
    row of zeros for the slots (-1) that stay empty if the path ends early.
    """
    supports = np.full((len(targets), size), -1, dtype=np.intp)
    correlations = targets @ columns.T
    first = _first_argmax(np.abs(correlations))
    penalty = np.abs(correlations[np.arange(len(targets)), first])
    supports[:, 0] = np.where(penalty > SELECTION_TIE, first, -1)

    running = np.flatnonzero((penalty > SELECTION_TIE) & (size > 1))
    correlations, penalty = correlations[running], penalty[running]
    coefficients = np.zeros((len(running), size))
    for _ in range(20 * size):  # the limit stops any cycling on tied data
        if not len(running):
            break
        each, active = np.arange(len(running)), supports[running]
        rates, slopes = _direction(columns, active, correlations)
        entering, to_enter = _next_entry(correlations, slopes, penalty, active)
        with np.errstate(all="ignore"):
            to_zero = np.where(coefficients * rates < 0, -coefficients / rates, np.inf)
        leaving = to_zero.argmin(axis=1)
        drops = to_zero[each, leaving] < to_enter
        step = np.minimum(np.where(drops, to_zero[each, leaving], to_enter), penalty)

        coefficients += step[:, None] * rates
        slopes *= step[:, None]
        correlations -= slopes
        penalty = penalty - step
        ended = penalty <= END_OF_PATH
        slot = np.where(drops, leaving, np.argmax(active < 0, axis=1))
        active[each, slot] = np.where(ended, active[each, slot], np.where(drops, -1, entering))
        coefficients[each, slot] = 0.0
        supports[running] = active
        continues = ~ended & (active < 0).any(axis=1)
        if not continues.all():
            running, penalty = running[continues], penalty[continues]
            correlations, coefficients = correlations[continues], coefficients[continues]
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
    correlations: Floats, slopes: Floats, penalty: Floats, active: Ints
) -> tuple[Ints, Floats]:
    """Return the column whose correlation next reaches the active ones', and the step to it."""
    # As the penalty falls to zero a correlation tends to `final`, so it enters with that sign,
    # at the penalty |final| / (1 - sign * slope).
    final = correlations - penalty[:, None] * slopes
    closing = 1 - np.sign(final) * slopes
    entries = np.abs(final, out=final)
    entries[entries < SELECTION_TIE] = 0.0  # columns that the active ones span
    entries /= np.maximum(closing, SELECTION_TIE, out=closing)
    np.put_along_axis(entries, active, -1.0, axis=1)
    entering = _first_argmax(entries)
    return entering, np.maximum(penalty - entries[np.arange(len(penalty)), entering], 0.0)


def _cross_validated_support(e: Floats, columns: Floats, seed: int) -> Ints:
    n = len(e)
    if n < 2 or not e.any():
        return np.zeros(0, dtype=np.intp)
    order = np.random.default_rng(seed).permutation(n)
    fractions = np.geomspace(
        1, heuristics.FROZEN_LASSO_MIN_PENALTY, heuristics.FROZEN_LASSO_PENALTIES
    )
    penalties = (np.abs(e @ columns).max() or 1.0) * fractions
    path = {"alphas": penalties, "fit_intercept": False, "precompute": False}
    coefficients = cross_validated_lasso(e * n**0.5, columns * n**0.5, order, **path)
    return np.flatnonzero(np.abs(coefficients) > ZERO_CORRELATION)


def cross_validated_lasso(target: Floats, X: Floats, order: np.ndarray, **path: Any) -> Floats:
    """Return the lasso's coefficients at the least cross-validated error.

    The folds are consecutive rows in the given `order`, and `path` goes to ``LassoCV``.
    """
    from sklearn import config_context
    from sklearn.linear_model import LassoCV

    lasso = LassoCV(**{"cv": min(FOLDS, len(target))} | path)
    with quiet_solver(), config_context(skip_parameter_validation=True):
        return lasso.fit(X[order], target[order]).coef_


@contextmanager
def quiet_solver() -> Iterator[None]:
    """Hide the solver's warning on nearly collinear columns, where any of them serves as well."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
