"""Estimate and test a GLM's average effects on the scale of the mean.

An average effect is a smooth function of the coefficients, since the rows are taken as given. To
test a value of it, `EffectNulls` finds the best fit that has that value, and the effect's gradient
there. That fit is also the best one on the plane that the gradient defines. So the test is the
score test of a linear restriction, with all its safeguards. Taking the gradient at the estimate,
as the delta method does, fails with few events.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.guarantees import Assessment
from invreg.core.linalg.algebra import norm
from invreg.core.protocol import Inversion
from invreg.core.tolerances import GLM_NOISE, GLM_STEP, HUGE_RATIO
from invreg.design import RowChange
from invreg.estimators.combinations import SLOPE_NOISE
from invreg.exceptions import NotConverged
from invreg.models.glm import notes
from invreg.models.glm.fit import NullModel, ScoreFit, SearchedNulls
from invreg.models.glm.likelihood import GLMFit, Likelihood, mean_range, relative_curvature
from invreg.notes import Note, catalogue

_MOST_SEARCHES, _MOST_ITERATIONS = 4, 200
_LIKELIHOOD_TOLERANCE = 1e-10  # in squared standard errors; the fit on the plane does the rest


class AverageEffect:
    """The effect of one change, as a function of the coefficients."""

    def __init__(self, fit: ScoreFit, change: RowChange):
        self.fit, self.change = fit, change

    @cached_property
    def estimate(self) -> float:
        """Under separation, it is the limit that the fit tends to."""
        return np.nan if self._obstacle else self._at_estimate[0]

    @cached_property
    def gradient(self) -> Floats:
        return self._at_estimate[1]

    def invert(self) -> Inversion:
        """Return its test at every null value."""
        if self._obstacle:
            return Assessment.untestable(self._obstacle), None
        return EffectNulls(self.fit, self.change, self.estimate).invert()

    @cached_property
    def _at_estimate(self) -> tuple[float, Floats]:
        if self.fit.full is None:
            return np.nan, np.full(len(self.fit.design.names), np.nan)
        surface = _Surface(self.fit, self.change)
        return surface.at(surface.coefficients(self.fit.full))

    @cached_property
    def _obstacle(self) -> Note | None:
        """Why the effect has no estimate, if it has none."""
        fit, change = self.fit, self.change
        if fit.full is None:
            return notes.effect_without_fit()
        if not change.varied:
            return catalogue.constant_combination()
        if not fit.regression.are_estimable(self.gradient[None])[0]:
            return catalogue.not_identified()
        # A row's limit is certain if the change sets every diverging column, or none.
        diverging = set(np.flatnonzero(fit.diverging).tolist()) - {fit.design.intercept}
        is_certain = diverging.isdisjoint(change.before) or (
            diverging.issubset(change.before)
            and not (change.is_slope and diverging.intersection(change.varied))
        )
        return None if is_certain and not fit.full.unconverged.all() else notes.effect_separated()


class _Surface:
    """An average effect at any coefficients."""

    def __init__(self, fit: ScoreFit, change: RowChange):
        self._fit, self._weights = fit, change.weights
        self._before, self._after = change.matrices(fit.design.X)
        # It takes coordinates in the regression's basis to coefficients, even of collinear columns.
        self.axes = fit.regression.directions(np.eye(len(fit.design.names))).T

    def coefficients(self, model: GLMFit) -> Floats:
        """Return coefficients that give a model's linear predictor."""
        regression = self._fit.regression
        weighted = (model.linear - self._fit.offset) * regression.root_weights
        return self.axes @ (weighted @ regression.basis)

    @np.errstate(all="ignore")
    def at(self, coefficients: Floats) -> tuple[float, Floats]:
        """Return the effect and its gradient."""
        fit, link, weights = self._fit, self._fit.family.link, self._weights
        before, after = (X @ coefficients + fit.offset for X in (self._before, self._after))
        effect = float(weights @ (link.inverse(after) - link.inverse(before)))
        # Far in a tail, some links give NaN for a slope that is zero.
        low, high = (weights * np.nan_to_num(link.inverse_deriv(x)) for x in (before, after))
        gradient = high @ self._after - low @ self._before
        if fit.regression.rank < len(gradient) and np.isfinite(gradient).all():
            gradient = fit.regression.without_noise(gradient[None], SLOPE_NOISE)[0]
        return effect, gradient

    @np.errstate(all="ignore")
    def bend(self, model: NullModel) -> float:
        """Return the trace of the effect's Hessian times a null fit's variance, over its own error.

        The errors of many fitted terms bias a curved function of them. That can cancel the bias of
        the coefficients, as it does for a Poisson model's dummies.
        """
        fit, link, coefficients = self._fit, self._fit.family.link, self.coefficients(model.null)
        axes = model.regression.directions(np.eye(len(coefficients))).T
        tested, trace = model.split.tested[:, 0], 0.0
        for sign, X in (-1, self._before), (1, self._after):
            linear, rows = X @ coefficients + fit.offset, X @ axes
            variances = np.square(rows).sum(axis=1) - np.square(rows @ tested)
            second = link.inverse_deriv(linear) * relative_curvature(link, link.inverse(linear))
            trace += sign * self._weights @ np.nan_to_num(second * variances * ~model.separated)
        return float(np.nan_to_num(trace / (self.at(coefficients)[1] @ axes @ tested)))

    def only_direction(self, coefficients: Floats) -> Floats | None:
        """Return the gradient's part along the change, if all the rows move in one direction.

        The effect is then zero exactly when that combination of the coefficients is.
        """
        fit, moves = self._fit, (self._after - self._before) * self._weights[:, None]
        scaled = moves / fit.regression.scales
        total, lengths = scaled.sum(axis=0), np.linalg.norm(scaled, axis=1)
        if not norm(total):
            return None
        aside = scaled - np.outer(lengths, total / norm(total))
        if norm(aside.ravel()) > SLOPE_NOISE * norm(lengths):
            return None
        slopes = fit.family.link.inverse_deriv(self._before @ coefficients + fit.offset)
        return fit.regression.without_noise((np.nan_to_num(slopes) @ moves)[None], SLOPE_NOISE)[0]


class EffectNulls(SearchedNulls):
    """The models in which an average effect is fixed, one for each of its values."""

    _rank = 1
    estimate: float

    def __init__(self, fit: ScoreFit, change: RowChange, estimate: float):
        self._fit, self._surface, self.estimate = fit, _Surface(fit, change), estimate
        self._is_diverging = bool(fit.diverging[change.varied].any())
        self._limit = np.inf if change.is_slope else float(np.ptp(mean_range(fit.family)))

    def at(self, values: Floats) -> NullModel:
        value, surface, coefficients = float(values[0]), self._surface, self._start[0]
        if value == 0 and (direction := surface.only_direction(coefficients)) is not None:
            return self._on_plane(direction, 0.0)
        for _ in range(_MOST_SEARCHES):
            coefficients = self._best_with(value, coefficients)
            effect, gradient = surface.at(coefficients)
            if not (np.isfinite(gradient).all() and gradient.any()):
                break
            model = self._on_plane(gradient, float(gradient @ coefficients) + value - effect)
            # The best fit on the plane has the null value only if the search found a maximum. If
            # the search stalled short of one, that fit is nearer, so the next starts from it.
            coefficients = surface.coefficients(model.null)
            missed = surface.at(coefficients)[0] - value
            if abs(missed) <= GLM_STEP * self._unit:
                model = replace(model, fixes_events=True)
                if self._is_diverging:  # an infinite coefficient has no expansion
                    return model
                return replace(model, bend=partial(surface.bend, model))
        raise NotConverged(f"No fit was found whose average effect is {value:.6g}.")

    def _on_plane(self, row: Floats, value: float) -> NullModel:
        """Fit the null model of ``row @ beta = value``."""
        model = self._fit.nulls_of_restrictions(row[None]).at(np.array([value]))
        return replace(model, is_diverging=self._is_diverging, choice=lambda: self._choice)

    @np.errstate(all="ignore")
    def _best_with(self, value: float, start: Floats) -> Floats:
        """Search for the coefficients of highest likelihood that give the effect this value."""
        from scipy.optimize import minimize

        fit, surface, (_, axes, dispersion) = self._fit, self._surface, self._start
        likelihood, X, unit = fit.likelihood, fit.design.X, self._unit

        def loss(point: Floats) -> tuple[float, Floats]:
            deviance, scores = likelihood.scored(X @ (start + axes @ point) + fit.offset)
            return min(deviance / 2 / dispersion, HUGE_RATIO), -scores @ X @ axes / dispersion

        constraint = {
            "type": "eq",
            "fun": lambda point: (surface.at(start + axes @ point)[0] - value) / unit,
            "jac": lambda point: surface.at(start + axes @ point)[1] @ axes / unit,
        }
        options = {"maxiter": _MOST_ITERATIONS, "ftol": _LIKELIHOOD_TOLERANCE}
        origin = np.zeros(axes.shape[1])
        found = minimize(
            loss, origin, jac=True, method="SLSQP", constraints=constraint, options=options
        )
        return np.asarray(start + axes @ found.x)

    @cached_property
    def _start(self) -> tuple[Floats, Floats, float]:
        """The coefficients that a search starts from, and steps of a standard error from them.

        Last comes the dispersion that those standard errors assume.
        """
        fit, model = self._fit, self._fit.full
        assert model is not None
        if model.unconverged.any():  # the likelihood is flat there, so start short of separation
            y, prior, share = fit.design.y, fit.likelihood.prior, fit.regression.leverages()
            shrunk = (y + share * np.average(y, weights=prior)) / (1 + share)
            basis = fit.basis(fit.design.X)
            model = Likelihood(fit.family, shrunk, prior).fit(basis, fit.offset) or model
        dispersion = float(model.weights @ np.square(model.working)) / fit.regression.df_resid or 1
        columns = fit.design.X @ self._surface.axes * np.sqrt(model.weights / dispersion)[:, None]
        axes = self._surface.axes @ np.linalg.pinv(np.linalg.qr(columns, mode="r"))
        return self._surface.coefficients(model), axes, dispersion

    @cached_property
    def _unit(self) -> float:
        """The delta method's standard error, at the start."""
        start, axes, _ = self._start
        return norm(self._surface.at(start)[1] @ axes)

    def _standard_error(self, model: NullModel) -> float:
        """That of the null at zero is far too small where one group has hardly any events."""
        return self._unit

    def _at_estimate(self) -> NullModel | None:
        try:
            return self.at(np.array([self.estimate]))
        except NotConverged:
            return None

    def _reach(self, standard_error: float, has_draws: bool) -> float:
        return heuristics.GLM_SEARCH_REACH[1] * standard_error

    @property
    def _noise(self) -> float:
        return GLM_NOISE[False]
