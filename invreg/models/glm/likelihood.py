"""The numerical work on a GLM's likelihood: its maximum, and the moments of its scores.

The functions at the top tell what a statsmodels family and its link imply for the range of the
outcome and of its mean.

`Likelihood` fits a model by iteratively reweighted least squares, and linearises it at the fit.
Fixed effects are absorbed within each step, as in Correia, Guimaraes and Zylkin (2020), "Fast
Poisson estimation with high-dimensional fixed effects".

`NullScores` measures two ways in which the scores depart from what sign flips assume: skewness and
bias. Both follow from the null model. They are in units of Pearson's residuals, on the rows of the
working regression. ``docs/methods.rst`` has the formulas.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats
from invreg.core.linalg.algebra import column_norms, norm, thin_svd
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance, absorbed_effects
from invreg.core.linalg.slopes import Absorbed
from invreg.core.linalg.units import Units
from invreg.core.tolerances import (
    EPS,
    GLM_DEVIANCE,
    GLM_EDGE,
    GLM_NEWTON_SQUARE,
    GLM_STEP,
    SPANNED_SQUARE,
    TWO_GRAM_PASSES,
)

_POSITIVE = ("Poisson", "NegativeBinomial", "Gamma", "InverseGaussian", "Tweedie")
OF_COUNTS = ("Binomial", "Poisson", "NegativeBinomial")  # whose dispersion is known
_PROBABILITY_LINKS = ("logit", "cdflink")  # statsmodels derives the others of their kind from these
_CANONICAL = {"Binomial": "logit", "Poisson": "log", "Gaussian": "identity"}

_MOST_ITERATIONS, _MOST_HALVINGS = 200, 12


def link_name(family: Any) -> str:
    """Return the link's name in lower case, since statsmodels has two spellings of each."""
    return type(family.link).__name__.lower()


def mean_range(family: Any) -> tuple[float, float]:
    """Return the ends of the range in which the family's mean must lie."""
    names = {kind.__name__ for kind in type(family).__mro__}
    if "Binomial" in names:
        return 0.0, 1.0
    is_positive = names.intersection(_POSITIVE) and getattr(family, "var_power", 1) > 0
    return (0.0 if is_positive else -np.inf), np.inf


def keeps_range(family: Any) -> bool:
    """Tell whether every linear predictor gives a mean within the family's range."""
    low, high = mean_range(family)
    links = {kind.__name__.lower() for kind in type(family.link).__mro__}
    if low == -np.inf or links.intersection(_PROBABILITY_LINKS):
        return True
    return "log" in links and high == np.inf


def is_canonical(family: Any) -> bool:
    """Tell whether reweighted least squares is Newton's method, which converges fastest."""
    return _CANONICAL.get(type(family).__name__) == link_name(family)


def is_least_squares(family: Any) -> bool:
    return type(family).__name__ == "Gaussian" and link_name(family) == "identity"


def uninformative_rows(family: Any, y: Floats, absorbed: list[np.ndarray]) -> Bools:
    """Mark the groups whose outcomes all lie at one end of the range, such as counts of zero.

    Their effects are infinite, so they say nothing of the coefficients. Dropping one can leave a
    group of another effect in the same state, so the search repeats until it finds no more.
    """
    dropped = np.zeros(len(y), dtype=bool)
    if not keeps_range(family):
        return dropped
    while True:
        count = dropped.sum()
        for codes in absorbed:
            for end in mean_range(family):
                dropped |= np.bincount(codes, (y != end) & ~dropped)[codes] == 0
        if dropped.sum() == count:
            return dropped


@dataclass(frozen=True, eq=False)
class GLMFit:
    """A fitted model. Weighted least squares of `working` on the columns is its next step."""

    linear: Floats  # the linear predictor, offset included
    mean: Floats
    working: Floats  # residuals on the scale of the linear predictor
    weights: Floats  # times the root of these, `working` gives Pearson's residuals
    # The rows whose predictor a further step would still move. If the likelihood has no maximum,
    # as under separation, these are the rows that run off to infinity.
    unconverged: Bools
    # If not zero, the weights were taken at means that stay this far inside the family's range.
    margin: float = 0.0


@np.errstate(all="ignore")
def relative_curvature(link: Any, mean: Floats) -> Floats:
    """Return the second derivative of the mean in the linear predictor, over the first."""
    return np.nan_to_num(-link.deriv2(mean) / np.square(link.deriv(mean)))


class Likelihood:
    """An outcome with its family, prior weights and fixed effects, to fit on any columns."""

    def __init__(self, family: Any, y: Floats, prior: Floats, absorbed: Absorbed = ()):
        self.family, self.y, self.prior, self.absorbed = family, y, prior, absorbed
        self._low, self._high = mean_range(family)
        self._keeps_range, self._scaled_prior = keeps_range(family), prior / prior.mean()
        # statsmodels' log link takes a mean below EPS for EPS, which suits no tiny outcome.
        self._is_log = link_name(family) == "log"
        self._least_mean = EPS * (min(np.abs(y).max(), 1.0) or 1.0) if self._is_log else EPS

    def basis(self, X: Floats) -> Floats:
        """Return orthogonal columns that span what `X` adds to the effects. `fit` takes these."""
        lengths = column_norms(X)
        columns: Floats = X / np.where(lengths > 0, lengths, 1.0)
        if self.absorbed:
            effects = absorbed_effects(self.absorbed, np.ones(len(X)))
            columns = effects.residualize(effects.residualize(columns.T)).T
        return np.asfortranarray(thin_svd(columns)[0])

    def fit(self, basis: Floats, offset: Floats, near: Floats | None = None) -> GLMFit | None:
        """Return the best fit found, or None if there is none with means in the family's range.

        `near` is a linear predictor to start from. Only a canonical link uses it: the others
        converge slowly enough for the start to show in the sixth digit.
        """
        family = self.family
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # `unconverged` judges convergence
            if near is not None and is_canonical(family):
                fit = self._iterate(basis, offset, near, is_warm=True)
                if fit and not fit.unconverged.any():
                    return fit
            means = family.starting_mu(self.y)
            is_tiny = self._least_mean < EPS
            start = np.log(np.maximum(means, self._least_mean)) if is_tiny else family.link(means)
            fit = self._iterate(basis, offset, start)
            if self._keeps_range or (fit and self._is_interior(fit)):
                return fit
            if link_name(family) not in ("identity", "log"):
                return None  # beyond the range, the other links have a pole or turn back
            # The likelihood is highest on the edge of the range, where a weight is infinite. Scores
            # have mean zero under any weights, so bounded ones still give a valid test.
            average = float(np.average(self.y, weights=self.prior))
            margin = heuristics.GLM_BOUNDED_WEIGHT_MARGIN * min(
                average - self._low, self._high - average
            )
            return self._iterate(basis, offset, start, margin=margin)

    def scored(self, linear: Floats) -> tuple[float, Floats]:
        """Return the deviance at a predictor, infinite if out of range, and each row's score."""
        if (point := self._linearised(linear, 0.0)) is None:
            return np.inf, np.zeros(len(linear))
        return self._deviance(point) * self.prior.mean(), point.weights * point.working

    def separated(self, fit: GLMFit) -> Bools | None:
        """Return the rows that a fit predicts perfectly; None if others have not converged."""
        if not fit.unconverged.any():
            return fit.unconverged
        at_end = (self.y == self._low) | (self.y == self._high)
        rows = at_end & (np.abs(self.y - fit.mean) <= GLM_EDGE * np.abs(self.y).mean())
        return None if (fit.unconverged & ~rows).any() else rows

    @cached_property
    def variances_of_counts(self) -> Floats | float:
        """The variance that the family gives Pearson's residuals; zero unless it is of counts."""
        if type(self.family).__name__ not in OF_COUNTS:
            return 0.0
        if (self.y == np.round(self.y)).all():  # any weights are then not numbers of trials
            return self.prior
        events = self.y * self.prior
        return float(np.allclose(events, np.round(events), rtol=0))

    def within_range(self, mean: Floats, margin: float) -> Floats:
        """Clip means to the family's range, less a `margin` at each end."""
        if self._keeps_range and not margin:  # such a link reaches an end only by rounding
            return np.clip(mean, self._low + self._least_mean, self._high - EPS)
        return np.clip(mean, self._low + margin, self._high - margin)

    def _is_interior(self, fit: GLMFit) -> bool:
        """Tell whether a fit has converged short of any end of the range that the link can pass."""
        room, link = self._high - fit.mean, link_name(self.family)
        if link == "identity":
            room = np.minimum(room, fit.mean - self._low)
        # Under a log link, separated rows may tend to a mean of zero, which the link never passes.
        converged = self.separated(fit) is not None if link == "log" else not fit.unconverged.any()
        return converged and bool(room.min() > GLM_EDGE * np.abs(self.y).mean())

    def _iterate(
        self,
        basis: Floats,
        offset: Floats,
        start: Floats,
        is_warm: bool = False,
        margin: float = 0.0,
    ) -> GLMFit | None:
        """Take statsmodels' steps, but halve one that leaves the range or raises the deviance.

        The iterations stop when the deviance no longer changes. After a warm start, or with bounded
        weights, which have no deviance, a negligible step also stops them.
        """
        if (point := self._linearised(start, margin)) is None:
            return None
        # The start need not be a predictor that the columns can give. A whole step leads to one.
        is_attainable = has_stopped = False
        deviance = self._deviance(point)
        for iteration in range(_MOST_ITERATIONS + 1):
            gap = 0.0 if is_attainable else point.linear - offset
            step = self._projected(basis, point.working + gap, point.weights) - gap
            if is_attainable and (is_warm or margin):
                pearson = point.weights @ np.square(point.working)
                has_stopped |= point.weights @ np.square(step) <= GLM_NEWTON_SQUARE * pearson
            if has_stopped or iteration == _MOST_ITERATIONS:
                break
            tolerance = GLM_DEVIANCE * (self._least_deviance + abs(deviance))
            for halvings in range(_MOST_HALVINGS):
                moved = self._linearised(point.linear + step / 2**halvings, margin)
                reached = self._deviance(moved) if moved else np.nan
                if moved and not (is_attainable and reached > deviance + tolerance):
                    break
            else:
                break  # no fraction of the step improves the fit
            assert moved is not None
            is_attainable |= halvings == 0
            has_stopped = is_attainable and abs(reached - deviance) <= tolerance
            point, deviance = moved, reached
        if not is_attainable:
            return None
        unconverged = np.abs(step) > GLM_STEP * np.abs(point.linear)
        if unconverged.any():  # a predictor near zero needs another scale, which costs more to find
            scale = np.abs(point.linear) + np.median(np.abs(point.working))
            unconverged = np.abs(step) > GLM_STEP * scale
        return replace(point, unconverged=unconverged)

    def _linearised(self, linear: Floats, margin: float) -> GLMFit | None:
        """Return the working residuals and weights at a predictor; None if it is out of range."""
        link = self.family.link
        mean = link.inverse(linear)
        if not (self._keeps_range or margin):
            is_inside = (mean > self._low) & (mean < self._high)
            # A square root's inverse gives a positive mean for a negative predictor too.
            if not is_inside.all() or (hasattr(link, "power") and (linear <= 0).any()):
                return None
        slope = 1 / np.maximum(mean, self._least_mean) if self._is_log else link.deriv(mean)
        variance = self.family.variance(self.within_range(mean, margin))
        working, weights = (self.y - mean) * slope, self.prior / (np.square(slope) * variance)
        if not (np.isfinite(working).all() and 0 < weights.min() <= weights.max() < np.inf):
            return None
        return GLMFit(linear, mean, working, weights, np.zeros(0, dtype=bool), margin)

    @cached_property
    def _least_deviance(self) -> float:
        """The least scale of the test for convergence: 1, or a constant mean's deviance if less."""
        constant = np.full(len(self.y), np.average(self.y, weights=self.prior))
        total = float(self.family.deviance(self.y, constant, self._scaled_prior))
        return total if 0 < total < 1 else 1.0

    def _deviance(self, point: GLMFit) -> float:
        if point.margin:  # bounded weights belong to no likelihood
            return np.nan
        return float(self.family.deviance(self.y, point.mean, self._scaled_prior))

    def _projected(self, basis: Floats, target: Floats, weights: Floats) -> Floats:
        """Return the fitted values of weighted least squares on the basis and the effects."""
        roots = np.sqrt(weights)
        columns, outcome = basis * roots[:, None], target * roots
        if not self.absorbed:
            return basis @ _coefficients(columns, outcome)
        effects = self._effects(roots)
        columns, outcome = effects.residualize(columns.T).T, effects.residualize(outcome)
        return target - (outcome - columns @ _coefficients(columns, outcome)) / roots

    def _effects(self, roots: Floats) -> Nuisance:
        """Return the weighted span of the effects. With many rows it stays sparse, to be quick."""
        return absorbed_effects(self.absorbed, roots, len(roots) >= heuristics.GLM_SPARSE_FROM_ROWS)


def _coefficients(columns: Floats, outcome: Floats) -> Floats:
    """Solve least squares, by the normal equations if those are well conditioned."""
    if not columns.shape[1]:
        return np.zeros(0)
    squares, axes = np.linalg.eigh(columns.T @ columns)
    if squares[0] > TWO_GRAM_PASSES * squares[-1]:  # the next step corrects this one's rounding
        return axes @ ((outcome @ columns) @ axes / squares)
    return np.linalg.lstsq(columns, outcome, rcond=None)[0]


@dataclass(frozen=True, eq=False)
class _UnitScores:
    """One residual for each independent row or cluster. The score is ``residuals @ loadings``."""

    residuals: Floats
    loadings: Floats
    skewness: Floats  # of each residual, by the family, at a dispersion of one
    weights: Floats  # each unit's information, which weighs it in pooled moments
    dispersion: float  # the residuals' pooled variance
    rates: Floats | None  # the fitted means, in a Poisson model

    @property
    def deviation(self) -> float:
        """The standard deviation of the score in one direction."""
        if self.rates is None or self.dispersion <= 1:
            return float(np.sqrt(self.dispersion))
        # Excess dispersion grows with the mean, as in a negative binomial model.
        tested = np.average(self.rates, weights=np.square(self.loadings).sum(axis=1))
        pooled = np.average(self.rates, weights=self.weights)
        return float(np.sqrt(1 + (self.dispersion - 1) * tested / pooled))


class NullScores:
    """The scores of one hypothesis under its null model. `separated` rows have none."""

    def __init__(
        self,
        likelihood: Likelihood,
        null: GLMFit,
        separated: Bools,
        regression: LeastSquares,
        split: NullSplit,
        clusters: Sequence[Units],
    ):
        self._regression, self._clusters, self._score = regression, clusters, split.departure
        self._tested = regression.basis @ split.tested
        self._e = regression.resid + self._tested @ split.departure
        self._weights = np.square(regression.root_weights)
        self._likelihood, self._null, self._has_score = likelihood, null, ~separated

    def classical_pvalue(self, alternative: str, keeps_variance: bool = False) -> float:
        """Return the least p-value to report: zero, unless skewness can make flips too liberal.

        Where a group expects few events, its scores tend to have one sign under a true null. Flips
        mistake that for an effect. Rao's score test, with a pooled dispersion, holds its level in
        that tail, and so does the larger of the two p-values.

        A null that fixes how many events there are needs `keeps_variance`, as too few events shrink
        the pooled dispersion too. The score of counts then has at least the family's variance.
        """
        rank = len(self._score)
        is_wide = rank > max(
            1, (self._regression.df_resid + rank) / heuristics.GLM_BOUND_DF_PER_DIRECTION
        )
        if is_wide or not self._score.any():
            return 0.0
        variances = self._likelihood.variances_of_counts if keeps_variance else 0.0
        least = float(np.sqrt(np.sum(variances * np.square(self._tested.T)) / rank))
        return max(self._bound(units, alternative, least) for units in self._by_unit)

    def bias(self, bend: float = 0.0) -> float:
        """Return the mean that fitting the nuisance terms gives the score, in standard deviations.

        This is the incidental-parameter bias of Neyman and Scott (1948), to first order. It is zero
        for the fixed effects of a Poisson model, and for those of any model without other terms.
        A null that is not linear adds its own `bend`; see `margins._Surface.bend`.
        """
        curvature = relative_curvature(self._likelihood.family.link, self._null.mean)
        shifts = self._has_score * curvature * self._leverages / self._regression.root_weights
        drift = norm(shifts @ self._tested - bend) * self._rows.dispersion / 2
        deviation = max(units.deviation for units in self._by_unit)
        # A joint statistic's own standard deviation grows with the number of directions.
        return float(drift / deviation / len(self._score) ** 0.25) if deviation else 0.0

    def unpooled_skewness(self) -> tuple[float, float]:
        """Return a Poisson score's skewness, and the ratio of its variance to the pooled one.

        Both use the dispersion of the high-leverage units, which an effect would inflate under the
        null, so call this on the full model. The skewness is that of a negative binomial with this
        dispersion, since a small sample of skewed counts understates its own.
        """
        units = self._by_unit[0]
        if units.rates is None or len(self._score) != 1 or not units.dispersion:
            return 0.0, 0.0
        loadings = units.loadings[:, 0]
        variance = float(np.square(loadings) @ np.square(units.residuals))
        by_family = abs(float(units.skewness @ loadings**3))
        skewness = by_family * (2 * variance - 1) / np.sqrt(max(variance, 1.0))
        return skewness, variance / units.deviation**2

    def _bound(self, units: _UnitScores, alternative: str, least_deviation: float) -> float:
        """Return the classical p-value, corrected for skewness, if these units are independent."""
        from scipy.special import chdtrc, ndtr

        if not units.dispersion:
            return 0.0
        deviation, rank = max(units.deviation, least_deviation), len(self._score)
        cubes = units.loadings * np.square(units.loadings).sum(axis=1, keepdims=True)
        # The family understates the skewness of overdispersed outcomes, so it is also estimated.
        candidates = deviation * units.skewness @ cubes, _pooled_skewness(units) * cubes.sum(axis=0)
        if rank == 1:  # only the tail away from the skewness is at risk
            side = {"greater": 1, "less": -1}.get(alternative, np.sign(self._score[0]))
            skewness = max(-side * float(candidate[0]) for candidate in candidates)
            if side * self._score[0] < 0:
                return 0.0
        else:
            skewness = max(map(norm, candidates)) / np.sqrt(rank)
        if skewness <= heuristics.GLM_BOUND_FROM_SKEWNESS:
            return 0.0
        # The bound fades out as the skewness falls, so that p-values do not jump at a threshold.
        slack = (
            heuristics.GLM_BOUND_LOOSENESS
            * max(heuristics.GLM_FULL_BOUND_SKEWNESS - skewness, 0.0)
            / (skewness - heuristics.GLM_BOUND_FROM_SKEWNESS)
        )
        z = norm(self._score) / deviation
        if rank == 1:  # this tail is shorter than the normal's, by Cornish and Fisher's term
            z += skewness * max(z * z - 1, 0.0) / 6
        z += slack
        return float(chdtrc(rank, z * z) if alternative == "two-sided" else ndtr(-z))

    @cached_property
    def _leverages(self) -> Floats:
        """Each row's leverage in the null model."""
        return self._regression.leverages() - np.einsum("ij,ij->i", self._tested, self._tested)

    @cached_property
    def _rows(self) -> _UnitScores:
        likelihood, weights = self._likelihood, self._weights
        family = likelihood.family
        mean = likelihood.within_range(self._null.mean, self._null.margin)
        skewness = family.variance.deriv(mean) / np.sqrt(family.variance(mean) * likelihood.prior)
        skewness = skewness * np.sign(family.link.deriv(mean)) * self._has_score
        df = float(weights @ (1 - self._leverages))  # weighted, as the squares are
        dispersion = float(weights @ np.square(self._e)) / df if df > 0 else 0.0
        rates = mean if type(family).__name__ == "Poisson" else None
        return _UnitScores(self._e, self._tested, skewness, weights, dispersion, rates)

    @cached_property
    def _by_unit(self) -> list[_UnitScores]:
        """The scores of each dimension's clusters, or else those of the rows."""
        return [self._by_cluster(units) for units in self._clusters] or [self._rows]

    def _by_cluster(self, units: Units) -> _UnitScores:
        """Reduce each cluster to its residual along the tested direction, at unit length."""
        along = self._tested @ (self._score if self._score.any() else np.ones(len(self._score)))
        along /= norm(along)
        squares = units.sum(along * along)
        is_informative = squares > SPANNED_SQUARE
        # Each direction points the way in which skewed rows would make its residual skewed.
        signs = np.where(units.sum(along * along * along) < 0, -1.0, 1.0)
        scales = is_informative * signs / np.sqrt(np.maximum(squares, SPANNED_SQUARE))
        along *= scales[units.codes]
        residuals, weights = units.sum(along * self._e), units.sum(self._weights) * is_informative
        count = int(is_informative.sum())
        dispersion = np.average(residuals**2, weights=weights) * count / max(count - 1, 1)
        skewness = units.sum(along * along * along * self._rows.skewness)
        loadings = units.weighted_sums(along, self._tested)
        if (rates := self._rows.rates) is not None:
            rates = units.sum(rates * self._weights) / units.sum(self._weights)
        return _UnitScores(residuals, loadings, skewness, weights, float(dispersion), rates)


def _pooled_skewness(units: _UnitScores) -> float:
    """Return the residuals' skewness, less the standard error that it has under normal errors."""
    weights = units.weights * np.sqrt(units.weights)
    weights /= weights.sum()
    scaled = units.residuals / np.sqrt(units.dispersion)
    skewness = float(weights @ (scaled * scaled * scaled))
    return float(np.sign(skewness) * max(abs(skewness) - np.sqrt(6 * weights @ weights), 0.0))
