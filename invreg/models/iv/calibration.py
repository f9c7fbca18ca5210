"""Simulate a test with instruments on the user's own first stage, for `calibration()`."""

from collections.abc import Iterator, Sequence

import numpy as np

from invreg._typing import Floats
from invreg.core.calibration import (
    POWER_REPLICATIONS,
    ErrorPattern,
    batches,
    effect_with_power,
    simulated_pvalues,
)
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.units import Units, VarianceUnits
from invreg.core.protocol import HypothesisTest
from invreg.estimators.calibration import RATES


class FirstStage:
    """The fitted first stage, with the size of its errors and their correlation with the outcome's.

    `instruments` is an orthonormal basis of what the instruments add to the controls, and `errors`
    are the weighted residuals of two-stage least squares.
    """

    def __init__(
        self,
        reduced: LeastSquares,
        instruments: Floats,
        endogenous: Floats,
        errors: Floats,
        clusters: Sequence[Units],
    ):
        self._span, self._instruments = reduced.effects.extended(reduced.basis), instruments
        weighted = endogenous * reduced.root_weights
        self._fitted = instruments @ (weighted @ instruments)
        resid = self._span.residualize(weighted)
        self._df = reduced.df_resid + instruments.shape[1] - 1
        self._first_stage_sigma = norm(resid) / np.sqrt(reduced.df_resid)
        self._sigma = norm(errors) / np.sqrt(self._df)
        # Use the outcome's errors under the null of no effect. With weak instruments, those at the
        # estimate would bias the correlation towards zero.
        lengths = norm(resid) * reduced.resid_norm or 1.0
        self._correlation = float(resid @ reduced.resid) / lengths
        self._robust_df = min(units.count for units in clusters) - 1 if clusters else self._df
        n = reduced.n_rows
        self._variance = VarianceUnits(((Units(n), n / self._df),))
        if len(clusters) == 1:
            self._variance = VarianceUnits(((clusters[0], 1 + 1 / self._robust_df),))
        elif clusters:
            self._variance = VarianceUnits.two_way(clusters[0].codes, clusters[1].codes)

    def simulate(
        self,
        test: HypothesisTest,
        pattern: ErrorPattern,
        alpha: float,
        replications: int,
        seed: Sequence[int],
    ) -> dict[str, float]:
        """Return the sizes of `test` and of the usual t-tests, and the effect that it detects."""
        rng = np.random.default_rng(seed)
        pvalues = [
            [simulated_pvalues(test, errors, rng), *self.usual_pvalues(errors, regressor)]
            for errors, regressor in self._samples(pattern, rng, replications)
        ]
        rates = (np.hstack(pvalues) <= alpha).mean(axis=1)
        sizes = dict(zip(RATES, rates, strict=True))
        if not test.assessment.testable:
            return sizes | {"size": np.nan}

        def power(effect: float) -> float:
            samples = self._samples(pattern, np.random.default_rng(seed), POWER_REPLICATIONS)
            outcomes = ((u + effect * d) / test.root_weights for u, d in samples)
            return float(np.mean(np.concatenate([test.pvalues(y) for y in outcomes]) <= alpha))

        effect = effect_with_power(power, 1 / (norm(self._fitted) or 1.0))
        return sizes | {"detectable": effect * self._sigma}

    def usual_pvalues(self, errors: Floats, regressor: Floats) -> tuple[Floats, Floats]:
        """Return the p-values of two-stage least squares, with classical and sandwich variances."""
        from scipy.special import fdtrc

        fitted = (regressor @ self._instruments) @ self._instruments.T
        information, score = np.square(fitted).sum(axis=1), (fitted * errors).sum(axis=1)
        resid = errors - regressor * (score / information)[:, None]
        resid = self._span.residualize(resid) + (resid @ self._instruments) @ self._instruments.T
        classical = information * np.square(resid).sum(axis=1) / self._df
        robust = np.abs(self._variance.sum_of_squares(fitted * resid))
        with np.errstate(divide="ignore"):
            squares = score**2 / classical, score**2 / robust
        return fdtrc(1, self._df, squares[0]), fdtrc(1, self._robust_df, squares[1])

    def _samples(
        self, pattern: ErrorPattern, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of the outcome's errors, and of the regressor net of the controls."""
        uncorrelated = np.sqrt(max(1 - self._correlation**2, 0.0))
        for errors in batches(pattern, rng, count):
            noise = self._correlation * errors + uncorrelated * pattern.draw(rng, len(errors))
            yield errors, self._fitted + self._first_stage_sigma * noise
