"""Projection and ridge: statistics of the form ``|L'v|^2``."""

import numpy as np

from invreg._typing import Floats
from invreg.inference.linalg import left_svd
from invreg.inference.problem import Problem
from invreg.inference.pvalues import TIE_TOLERANCE, ratio
from invreg.inference.scheme import Block, Scheme
from invreg.inference.statistics.base import Statistic, StatisticOptions, unit_columns


class Quadratic(Statistic):
    """``N(v) = |L'v|^2`` for fixed loadings L, over D(v) if the scheme is studentized."""

    def __init__(
        self, problem: Problem, scheme: Scheme, options: StatisticOptions, loadings: Floats
    ):
        super().__init__(problem, scheme, options)
        self.loadings = loadings
        self._kernel: Floats | None = None
        if not (scheme.studentized or problem.exact) and _swamped_by_length(problem, loadings):
            self.caveat = self.caveat or (
                "The tested columns span all the residuals, so `method='residual'` mistakes the "
                "length lost to the controls for a signal. Use `method='studentized'`."
            )

    def evaluate(self, block: Block) -> Floats:
        scores = block.vectors @ self.loadings
        top = np.einsum("bk,bk->b", scores, scores)
        if not self.scheme.studentized:
            return ratio(top, None)
        if self._kernel is None:
            self._kernel = self.scheme.kernel(self.loadings)
        return ratio(top, self.scheme.variances(block, self._kernel).sum(axis=1))


class Projection(Quadratic):
    """The squared length of v's projection on the tested columns."""

    name = "projection"

    def __init__(self, problem: Problem, scheme: Scheme, options: StatisticOptions):
        super().__init__(problem, scheme, options, problem.tested)


class Ridge(Quadratic):
    """The squared length of the fitted values of a ridge regression of v."""

    name = "ridge"

    def __init__(self, problem: Problem, scheme: Scheme, options: StatisticOptions):
        axes, squares = spectrum(problem, options.standardize)
        penalty = squares.mean() if options.ridge == "auto" else float(options.ridge)
        shrinkage = squares / (squares + penalty)
        unit = float(shrinkage[0])
        super().__init__(problem, scheme, options, axes * (shrinkage / unit))
        self.unit = unit
        if problem.rank == problem.df:
            # With almost no shrinkage every draw has nearly the same length.
            spread = 1 - (shrinkage[-1] / unit) ** 2
            self.tolerance = TIE_TOLERANCE * max(1e-3, float(spread))


def _swamped_by_length(problem: Problem, loadings: Floats) -> bool:
    """Each draw loses a share q/n of its squared length to Z. Compare that with N's spread."""
    if loadings.shape[1] < problem.df:
        return False
    weights = np.einsum("ij,ij->j", loadings, loadings)
    spread = np.sqrt(2 * problem.df * weights.var())
    return bool((1 - problem.df / problem.n_rows) * weights.sum() > 0.5 * spread)


def spectrum(problem: Problem, standardize: bool) -> tuple[Floats, Floats]:
    """Return U and d squared, for the tested columns as given or at unit mean square."""
    coordinates = problem.coordinates
    if standardize:
        coordinates = unit_columns(coordinates) * np.sqrt(problem.n_rows)
    rotation, singular = left_svd(coordinates)
    # The first axis keeps the column's sign, for one-sided tests.
    if rotation.shape == (1, 1):
        rotation = np.ones((1, 1))
    return problem.tested @ rotation, np.maximum(singular, 1e-100 * singular[0]) ** 2
