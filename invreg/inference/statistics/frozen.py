"""The paper's recipe: choose columns once, on the data, and keep them in every draw."""

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.studentizer import Studentizer
from invreg.inference.linear.algebra import thin_svd
from invreg.inference.linear.lasso import cross_validated_lasso
from invreg.inference.statistics.base import StatisticOptions, unit_columns
from invreg.inference.statistics.maximum import Maximum
from invreg.inference.statistics.quadratic import Quadratic
from invreg.inference.statistics.selection import Screening
from invreg.inference.tolerances import ZERO_CORRELATION


class Frozen(Quadratic):
    """The projection on columns that were chosen by looking at the outcome."""

    depends_on_outcome = True
    caveat = (
        "With `reselect=False` the columns are chosen on the outcome and then held fixed, so the "
        "test rejects a true null far too often. Use it only to replicate the paper."
    )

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
