"""Measure the size and power of a GLM's test, by fitting outcomes drawn from its null model.

`GLMCalibration` runs the simulations. Its `OutcomeModel` draws each outcome around given means,
with the family's variance or with more.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from invreg._typing import Floats
from invreg.core.calibration import ConventionalTests, ErrorPattern, effect_with_power
from invreg.core.linalg.least_squares import split_columns
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION
from invreg.estimators.calibration import RATES, Simulation, clusters_of
from invreg.exceptions import InvregError, NotConverged
from invreg.models.glm.fit import ScoreFit
from invreg.models.glm.inputs import checked_model
from invreg.models.glm.likelihood import OF_COUNTS, GLMFit, Likelihood, mean_range

_DRAWS_IN_TAIL = 10  # a test's size hardly depends on its number of draws, so few are taken
_POWER_REPLICATIONS = 100  # for each effect tried, since every replication is a new fit
_LARGEST_GROWTH = 1e9  # of the largest mean, under an effect that is tried

_COUNTS = ("Poisson", "NegativeBinomial")
_LEAST_EXCESS = 0.5  # the least squared coefficient of variation of a shock to a positive mean
_LATENT_FRACTION = 0.5  # the part of a binomial outcome's latent variance that is due to shocks


class GLMCalibration:
    """The simulations of one coefficient. A sample that has no test counts as no rejection."""

    def __init__(self, fit: ScoreFit, position: int, alpha: float):
        self._fit, self._position, self._alpha = fit, position, alpha
        self._nulls = fit.nulls_of_columns([position])
        self._at_zero = self._nulls.at(np.zeros(1))
        fitted = fit.full or self._at_zero.null
        self._outcomes = OutcomeModel(fit.likelihood, fitted, fit.regression.df_resid)

    def simulations(self, replications: int, seed: int) -> dict[str, Simulation]:
        leverages = np.square(self._at_zero.regression.basis @ self._at_zero.split.tested[:, 0])
        patterns = self._outcomes.patterns(leverages, clusters_of(self._fit))
        return {
            name: partial(self._run, pattern, replications, [seed, number])
            for number, (name, pattern) in enumerate(patterns.items())
        }

    def _run(
        self, pattern: ErrorPattern | None, replications: int, seed: list[int]
    ) -> dict[str, float]:
        """Return the sizes of this test and of Wald's tests, and the detectable effect."""

        def rejection_rates(truth: GLMFit, count: int, with_wald: bool) -> Floats:
            rng = np.random.default_rng(seed)
            outcomes = (self._outcomes.draw(truth, pattern, rng) for _ in range(count))
            pvalues = [self._pvalues(y, int(rng.integers(1 << 32)), with_wald) for y in outcomes]
            return np.mean(np.array(pvalues) <= self._alpha, axis=0)

        def power(effect: float) -> float:
            try:
                truth = self._nulls.at(np.array([effect])).null
            except NotConverged:
                return 0.0
            if truth.mean.max() > _LARGEST_GROWTH * self._at_zero.null.mean.max() > 0:
                return 0.0  # a test without power has sent the search too far to draw counts
            return float(rejection_rates(truth, min(replications, _POWER_REPLICATIONS), False)[0])

        model = self._at_zero
        rates = rejection_rates(model.null, replications, True).tolist()
        sizes = dict(zip(RATES, rates, strict=True))
        if not model.runner().prepare(model.split, PROJECTION).assessment.testable:
            return sizes | {"size": np.nan}
        return sizes | {"detectable": effect_with_power(power, model.standard_error)}

    def _pvalues(self, y: Floats, seed: int, with_wald: bool) -> list[float]:
        """Return the p-values of this test, of Wald's, and of Wald's with a jackknife variance."""
        fit = self._fit
        count = min(fit.options.n_resamples, math.ceil(_DRAWS_IN_TAIL / self._alpha) - 1)
        options = replace(fit.options, seed=seed, n_resamples=count)
        try:
            design = replace(fit.design, y=y)
            design, offset = checked_model(design, options, fit.family, fit.offset)
            # A subclass has rules of its own, which the simulated fits must follow too.
            refit = type(fit)(design, options, fit.family, offset, limits=())
        except InvregError:
            return [1.0] * 3
        try:
            model = refit.nulls_of_columns([self._position]).at(np.zeros(1))
            pvalue = model.evaluate("two-sided").pvalue
        except NotConverged:
            pvalue = 1.0
        return [pvalue, *(wald_pvalues(refit, self._position) if with_wald else (1.0, 1.0))]


def wald_pvalues(fit: ScoreFit, position: int) -> tuple[float, float]:
    """Return the classical and the jackknife Wald p-value; 1 without a finite estimate."""
    from scipy.special import ndtr

    if fit.full is None or not np.isfinite(estimate := fit.params[position]):
        return 1.0, 1.0
    regression = fit.working_regression(fit.full)
    if (split := split_columns(regression, [position], np.zeros(1))).rank != 1:
        return 1.0, 1.0
    tested, z = regression.basis @ split.tested, estimate * split.columns[0, 0]
    conventional = ConventionalTests(regression, tested, clusters_of(fit))
    classical, robust = conventional.pvalues((regression.resid + z * tested[:, 0])[None])
    is_known = type(fit.family).__name__ in OF_COUNTS
    return float(2 * ndtr(-abs(z)) if is_known else classical[0]), float(robust[0])


class OutcomeModel:
    """It draws outcomes of the observed kind: 0/1, proportions, counts, positive or real numbers.

    A pattern is a law of normal shocks to the means. The shocks add variance or dependence, and
    leave each row's expectation as it is.
    """

    def __init__(self, likelihood: Likelihood, fitted: GLMFit, df_resid: int):
        self._likelihood, y, prior = likelihood, likelihood.y, likelihood.prior
        self._low, self._high = mean_range(likelihood.family)
        self._is_binary = self._high == 1 and bool(np.isin(y, (0, 1)).all())
        self._trials = np.ones(len(y)) if self._is_binary else prior
        counts = np.append(self._trials, y * self._trials) if self._high == 1 else y
        is_discrete = self._high == 1 or type(likelihood.family).__name__ in _COUNTS
        self._is_count = is_discrete and np.allclose(counts, np.round(counts), rtol=0)
        pearson = float(fitted.weights @ np.square(fitted.working)) / df_resid
        self.dispersion = 1.0 if self._is_count else pearson
        mean = likelihood.within_range(fitted.mean, fitted.margin)
        excess_variance = np.square(y - mean) - self._variance(mean)
        self._excess = max(float(excess_variance.sum() / (mean @ mean)), _LEAST_EXCESS)

    def patterns(
        self, leverages: Floats, clusters: Sequence[Units]
    ) -> dict[str, ErrorPattern | None]:
        """Return the patterns by name, given each row's partial leverage on the test."""
        ones = np.ones(len(leverages))
        patterns: dict[str, ErrorPattern | None] = {"the family's variance": None}
        if not self._is_binary:  # the mean of a 0/1 outcome fixes its variance
            patterns["overdispersed"] = ErrorPattern(ones, ())
            patterns["growing with share"] = ErrorPattern(np.sqrt(leverages / leverages.max()), ())
        if clusters:
            patterns["shocks to clusters"] = ErrorPattern(ones, clusters)
            patterns["serial correlation"] = ErrorPattern(ones, clusters, True)
        return patterns

    def draw(self, fit: GLMFit, pattern: ErrorPattern | None, rng: np.random.Generator) -> Floats:
        """Return one outcome whose expectation is the fit's means."""
        mean = self._likelihood.within_range(fit.mean, fit.margin)
        if pattern:
            mean = self._shocked(mean, pattern.draw(rng, 1)[0], pattern.spreads)
        variance = self._variance(mean)
        if self._low == -np.inf:
            return rng.normal(mean, np.sqrt(variance))
        if self._high == 1 and self._is_count:
            return rng.binomial(np.round(self._trials).astype(int), mean) / self._trials
        if self._high == 1:  # a proportion that is not a count of successes
            size = np.maximum(mean * (1 - mean) / variance - 1, 0.1)
            return rng.beta(size * mean, size * (1 - mean))
        if self._is_count:  # a negative binomial is a Poisson whose rate has a gamma law
            alpha = getattr(self._likelihood.family, "alpha", 0.0)
            return 1.0 * rng.poisson(rng.gamma(1 / alpha, alpha * mean) if alpha else mean)
        if (self._likelihood.y == 0).any():  # a Poisson number of exponential amounts
            return rng.gamma(rng.poisson(2 * mean**2 / variance), variance / mean / 2)
        return np.maximum(rng.gamma(mean**2 / variance, variance / mean), 1e-12 * mean)

    def _variance(self, mean: Floats) -> Floats:
        variance = self._likelihood.family.variance(mean)
        return variance if self._is_count else self.dispersion * variance / self._likelihood.prior

    def _shocked(self, mean: Floats, shocks: Floats, spreads: Floats) -> Floats:
        """Add normal shocks to the means, to their probits or to their logs, as the range suits."""
        from scipy.special import ndtr, ndtri

        if self._low == -np.inf:
            return mean + 2 * np.sqrt(self._variance(mean)) * shocks
        if self._high == 1:
            latent = ndtri(mean) + np.sqrt(_LATENT_FRACTION) * shocks
            moved = ndtr(latent / np.sqrt(1 - _LATENT_FRACTION * spreads**2))
            return self._likelihood.within_range(moved, 1e-12)
        scale = np.sqrt(np.log1p(self._excess))
        return mean * np.exp(scale * shocks - np.square(scale * spreads) / 2)
