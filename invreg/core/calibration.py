"""Simulate the size and the power of one prepared test, beside those of the conventional tests.

The design stays fixed, and only the errors are drawn. An `ErrorPattern` is their distribution:
either normal, with variances that hurt the test, or shaped like the fit's own residuals. Every test
here takes many outcomes at once, stacked as rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import ceil

import numpy as np

from invreg._typing import Bools, Floats
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.projections import (
    BlockFunction,
    Nuisance,
    fitted_within_units,
    inverse_root,
    pseudo_inverse,
)
from invreg.core.linalg.units import Units, signed_partitions
from invreg.core.protocol import HypothesisTest
from invreg.core.tolerances import SPANNED_SQUARE, ZERO_SQUARE

POWER = 0.8  # the power against a "detectable" effect
POWER_REPLICATIONS = 500
_NORMAL_EFFECT = 2.8  # the standard deviations that a z-test detects at the 5% level
_SEARCH_FACTORS = (1.25, 1.25, 1.5, 2, 2, 4, 10, 100)  # by which the trial effect grows or shrinks
_DRAWS_IN_TAIL = 20  # a test's size hardly depends on its number of draws, so few are taken
_OUTCOMES_PER_SEED = 100
_ERROR_CELLS = 2_000_000  # simulated errors held at a time

WIDEST_RATIO = 10  # between the largest and the smallest standard deviation
SERIAL_CORRELATION = 0.8
_NOISY = ((1, 10), (3, 3), (3, 10), (4, 10), (5, 10))  # how many units are noisier, and by how much

EXPONENTS = {"cr2": 0.5, "hansen": 1.0}  # the k of each `AdjustedTest`
_MOST_EXACT = 1000  # with more units, its |K| is estimated from random probes
_PROBES = 100
_PROBE_CELLS = 4_000_000


# The errors


@dataclass(frozen=True, eq=False)
class ErrorPattern:
    """A distribution of the weighted errors, whose variance averages one over the rows."""

    spreads: Floats  # each row's standard deviation
    clusters: Sequence[Units]  # the rows of each cluster have a shock in common
    is_serial: bool = False  # whether errors are also AR(1) within the first kind of cluster

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, rows) errors. Half of their variance comes from any clusters."""
        errors = rng.standard_normal((count, len(self.spreads)))
        if self.is_serial:
            for _, rows in self.clusters[0].batches:
                for earlier, later in zip(rows.T[:-1], rows.T[1:], strict=True):
                    errors[:, later] *= np.sqrt(1 - SERIAL_CORRELATION**2)
                    errors[:, later] += SERIAL_CORRELATION * errors[:, earlier]
        for units in self.clusters:
            shocks = rng.standard_normal((count, units.count)) / np.sqrt(len(self.clusters))
            errors += shocks[:, units.codes]
        return errors * (self.spreads / np.sqrt(2 if self.clusters else 1))


@dataclass(frozen=True, eq=False)
class ResampledErrors(ErrorPattern):
    """Independent draws from a fit's residuals, which keep their skewness and tails."""

    pool: Floats = field(kw_only=True)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        errors = rng.choice(self.pool, (count, len(self.spreads)))
        return (errors - self.pool.mean()) / (self.pool.std() or 1.0)


@dataclass(frozen=True, eq=False)
class BinaryErrors(ErrorPattern):
    """A 0/1 outcome less its probabilities, `chances`. `spreads` are the roots of the weights."""

    chances: Floats = field(kw_only=True)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        events = rng.random((count, len(self.chances))) < self.chances
        variance = np.mean(self.chances * (1 - self.chances) * self.spreads**2)
        return (events - self.chances) * (self.spreads / np.sqrt(variance))


def pattern_like_fit(regression: LeastSquares, errors: Floats) -> dict[str, ErrorPattern]:
    """Return, by its name, the pattern that is shaped like a fit's outcome or weighted `errors`."""
    y, roots = regression.y, regression.root_weights
    if len(np.unique(y)) == 2:
        chances = np.full(len(y), np.mean(y == y.max()))
        return {"like the 0/1 outcome": BinaryErrors(roots, (), chances=chances)}
    if not errors.any():
        return {}
    return {"like the residuals": ResampledErrors(np.ones(len(y)), (), pool=errors)}


def error_patterns(
    leverages: Floats, units: Units, clusters: Sequence[Units]
) -> dict[str, ErrorPattern]:
    """Return the patterns by name, given each unit's partial leverage on a test."""
    # Rounding error must not rank units that are equal.
    leverages = np.round(leverages / leverages.max(), 9)
    growing = np.sqrt(np.maximum(leverages, WIDEST_RATIO**-2))
    spreads = {
        "equal variances": np.ones(len(leverages)),
        "growing with share": growing,
        "falling with share": 1 / growing,
    }
    ranks = np.argsort(np.argsort(-leverages, kind="stable"))
    for count, factor in _NOISY:
        spreads[f"top {count}, {factor} times noisier"] = np.where(ranks < count, factor, 1.0)
    patterns = {}
    for name, by_unit in spreads.items():
        by_row = by_unit[units.codes]
        patterns[name] = ErrorPattern(by_row / np.sqrt(np.mean(by_row**2)), clusters)
    if clusters:
        patterns["serial correlation"] = ErrorPattern(np.ones(units.n_rows), clusters, True)
    return patterns


# The conventional tests


class ConventionalTests:
    """The classical and the robust Wald tests.

    The robust variance is the jackknife's: HC3 for rows, and CR3 for clusters. Leaving out unit c
    moves the estimate by ``U_c' M_cc^+ r_c``, for an orthonormal basis U of the tested directions
    and the full model's M and residuals r. `_needed_units` explains the exception.
    """

    def __init__(self, regression: LeastSquares, tested: Floats, clusters: Sequence[Units]):
        self._model = regression.effects.extended(regression.basis)
        self._tested, self._df = tested, regression.df_resid
        self._robust_df = min(units.count for units in clusters) - 1 if clusters else self._df
        self._parts = [
            (
                units,
                sign * (1 - 1 / units.count if clusters else 1),
                BlockFunction(self._model, units, pseudo_inverse)(tested),
                _needed_units(self._model, tested, units),
            )
            for units, sign in signed_partitions(clusters or [Units(len(tested))])
        ]

    def pvalues(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the classical and the robust p-values of (outcomes, rows) weighted errors."""
        from scipy.special import fdtrc

        k, resid = self._tested.shape[1], self._model.residualize(vectors)
        estimates = vectors @ self._tested
        classical = np.square(estimates).sum(axis=1) / np.square(resid).sum(axis=1) * self._df
        variance = np.zeros((len(vectors), k, k))
        for units, weight, kernel, is_needed in self._parts:
            scores = units.inner(resid.T, kernel).transpose(1, 0, 2)
            scores[:, is_needed] = estimates[:, None]
            variance += weight * (scores.transpose(0, 2, 1) @ scores)
        sizes, axes = np.linalg.eigh(variance)
        along = np.square((estimates[:, None, :] @ axes)[:, 0])
        robust = (along / np.maximum(np.abs(sizes), ZERO_SQUARE)).sum(axis=1)
        return fdtrc(k, self._df, classical / k), fdtrc(k, self._robust_df, robust / k)


class AdjustedTest:
    """A robust t-test whose degrees of freedom are fitted to the design, with one-way `units`.

    The estimate's weights w are `tested`, a unit vector in the model's span. For each unit c, let
    ``P_c = M_(.c) M_cc^(-k) w_c``, and let ``K = P'P``. The variance is the sum of ``(P_c'y)^2``,
    scaled to be unbiased under errors of one variance, and has ``(tr K)^2 / |K|^2`` degrees of
    freedom. With the `exponent` k = 1/2 that is CR2, or HC2, with the degrees of freedom of Bell
    and McCaffrey (2002). With k = 1 it is the adjusted jackknife of Hansen (2025).
    """

    def __init__(self, regression: LeastSquares, tested: Floats, units: Units, exponent: float):
        self._model = regression.effects.extended(regression.basis)
        self._tested, self._units = tested, units

        def corrected(power: float) -> Floats:
            function = BlockFunction(self._model, units, partial(_inverse_power, power))
            return function(tested[:, None])[:, 0]

        # CR2 has no refits, and so no exception. A needed unit's P is w, which is orthogonal to M.
        is_needed = _needed_units(self._model, tested[:, None], units) & (exponent == 1)
        self._kernel, self._n_needed = (
            corrected(exponent) * ~is_needed[units.codes],
            is_needed.sum(),
        )
        diagonal = units.sum(tested * corrected(2 * exponent - 1)) * ~is_needed
        self._trace = diagonal.sum() + self._n_needed
        squares = diagonal @ diagonal + self._off_diagonal(diagonal) + self._n_needed**2
        with np.errstate(invalid="ignore"):
            self.df = self._trace**2 / squares

    def standard_errors(self, vectors: Floats) -> Floats:
        """Return the standard error of ``vectors @ tested``, for (outcomes, rows) vectors."""
        squares = np.square(self._scores(vectors)).sum(axis=1)
        squares += self._n_needed * np.square(vectors @ self._tested)
        with np.errstate(invalid="ignore"):
            return np.sqrt(squares / self._trace)

    def pvalues(self, vectors: Floats) -> Floats:
        from scipy.special import stdtr

        with np.errstate(divide="ignore"):
            return 2 * stdtr(self.df, -abs(vectors @ self._tested) / self.standard_errors(vectors))

    def _scores(self, vectors: Floats) -> Floats:
        return self._units.weighted_sums(self._kernel, self._model.residualize(vectors).T).T

    def _off_diagonal(self, diagonal: Floats) -> float:
        """Return the sum of K's squared entries off its diagonal, from its products with probes."""
        count, codes = self._units.count, self._units.codes
        if count <= _MOST_EXACT:
            probes = np.eye(count)
        else:
            probes = np.random.default_rng(0).choice([-1, 1], (_PROBES, count)) / np.sqrt(_PROBES)
        batches = np.array_split(
            probes, min(len(probes), 1 + len(probes) * len(codes) // _PROBE_CELLS)
        )
        products = (self._scores(b[:, codes] * self._kernel) - b * diagonal for b in batches)
        return float(sum(np.vdot(product, product) for product in products))


def _needed_units(model: Nuisance, tested: Floats, units: Units) -> Bools:
    """Mark the units without which one coefficient has no estimate, such as the only treated one.

    A jackknife refits by a generalised inverse, which then gives the coefficient zero. So leaving
    such a unit out moves the estimate by its whole size (Hansen 2025).
    """
    if tested.shape[1] > 1:
        return np.zeros(units.count, dtype=bool)
    return fitted_within_units(model, units, tested) > SPANNED_SQUARE


def _inverse_power(power: float, eigenvalues: Floats) -> Floats:
    roots = inverse_root(eigenvalues)
    return (roots > 0) * roots ** (2 * power)


# Size and power


def rejection_rates(
    test: HypothesisTest,
    usual: ConventionalTests,
    pattern: ErrorPattern,
    alpha: float,
    replications: int,
    rng: np.random.Generator,
    adjusted: Sequence[AdjustedTest] = (),
) -> Floats:
    """Return the sizes of the test, of the two conventional ones, and of any `adjusted` ones."""
    rejected = np.zeros(3 + len(adjusted))
    for errors in batches(pattern, rng, replications):
        peers = [*usual.pvalues(errors), *(peer.pvalues(errors) for peer in adjusted)]
        pvalues = np.array([simulated_pvalues(test, errors, rng), *peers])
        rejected += np.where(np.isnan(pvalues), np.nan, pvalues <= alpha).sum(axis=1)
    return rejected / replications


def detectable_effect(
    test: HypothesisTest, tested: Floats, pattern: ErrorPattern, alpha: float, seed: int
) -> float:
    """Return the multiple of the unit vector `tested` against which the test has `POWER`.

    Every trial has the same errors, so the power curve is smooth enough to interpolate.
    """

    def errors() -> Iterator[Floats]:
        return batches(pattern, np.random.default_rng(seed), POWER_REPLICATIONS)

    def power(effect: float) -> float:
        outcomes = ((batch + effect * tested) / test.root_weights for batch in errors())
        return float(np.mean(np.concatenate([test.pvalues(y) for y in outcomes]) <= alpha))

    return effect_with_power(power, np.concatenate([batch @ tested for batch in errors()]).std())


def effect_with_power(power: Callable[[float], float], standard_error: float) -> float:
    """Return the effect at which a power curve reaches `POWER`; infinite if it never does."""
    effect = _NORMAL_EFFECT * float(standard_error)
    at_effect = power(effect)
    for factor in _SEARCH_FACTORS:
        trial = effect * factor if at_effect < POWER else effect / factor
        at_trial = power(trial)
        if (at_trial < POWER) != (at_effect < POWER):
            return effect + (trial - effect) * (POWER - at_effect) / (at_trial - at_effect)
        effect, at_effect = trial, at_trial
    return np.inf if at_effect < POWER else 0.0


def with_few_draws(test: HypothesisTest, alpha: float) -> HypothesisTest:
    """Return the test with just enough draws to simulate its size at the level `alpha`."""
    return test.on_first_draws(ceil(_DRAWS_IN_TAIL / alpha) - 1)


def simulated_pvalues(test: HypothesisTest, weighted: Floats, rng: np.random.Generator) -> Floats:
    """Test weighted outcomes. The seed changes often, so that Monte Carlo error averages out."""
    parts = np.array_split(weighted, -(-len(weighted) // _OUTCOMES_PER_SEED))
    seeds = rng.integers(1 << 32, size=len(parts)).tolist()
    return np.concatenate(
        [
            test.on_other_draws(seed).pvalues(part / test.root_weights)
            for seed, part in zip(seeds, parts, strict=True)
        ]
    )


def batches(pattern: ErrorPattern, rng: np.random.Generator, count: int) -> Iterator[Floats]:
    """Yield `count` vectors of errors, in batches that fit in memory."""
    step = max(1, _ERROR_CELLS // len(pattern.spreads))
    for start in range(0, count, step):
        yield pattern.draw(rng, min(step, count - start))
