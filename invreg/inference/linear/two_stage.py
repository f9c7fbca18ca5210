"""Two-stage least squares."""

import numpy as np

from invreg._typing import Floats
from invreg.inference.linear.least_squares import LeastSquares


class TwoStage:
    """`reduced` regresses the outcome on `n_controls` controls, and then the instruments."""

    def __init__(self, reduced: LeastSquares, n_controls: int, endogenous: Floats):
        roots, span = reduced.root_weights, reduced.effects.extended(reduced.basis)
        errors = endogenous.T * roots
        for _ in range(2):  # the second pass removes the first one's rounding error
            errors = span.residualize(errors)
        precision = reduced.precision
        if precision is not None:
            precision = np.append(precision[:n_controls], np.zeros(endogenous.shape[1]))
        second = LeastSquares(
            reduced.y,
            np.hstack([reduced.X[:, :n_controls], endogenous - (errors / roots).T]),
            intercept=reduced.intercept,
            absorbed=reduced.absorbed,
            weights=reduced.weights,
            precision=precision,
        )
        self.params, self.df_resid = second.params, second.df_resid
        # The second stage's own residuals still hold the first stage's errors.
        self.resid = (second.resid - self.params[n_controls:] @ errors) / roots
