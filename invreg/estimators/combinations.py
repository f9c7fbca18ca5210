"""Linear combinations of a model's coefficients, such as contrasts, margins and predictions.

`Combinations` tests them as if they were coefficients, and `SmoothEffects` does so for a GLM's
average effects. `Predictor` estimates them wherever the data determine their value, even if some of
the coefficients are not identified.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.guarantees import Assessment
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.multiple import holm_corrected
from invreg.core.protocol import Inversion
from invreg.design import Design, RowChange
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation
from invreg.estimators.coefficients import STEP_DOWNS
from invreg.estimators.effects import absorbed_terms
from invreg.exceptions import InvregError, NoStepDown
from invreg.notes import Note, catalogue

_SOLVER_TOLERANCE = 1e-14  # of the iterations that find the absorbed effects
# A prediction is identified if it moves by no more than this when the coefficients change by
# about one in a direction that leaves all the fitted values as they are.
_IDENTIFIED_TOLERANCE = 1e-6
SLOPE_NOISE = 1e-6  # the relative error of a numerical derivative

Adjustment = Literal["auto", "minP", "maxT", "holm", "bonferroni", "none"]


class Combinations(Estimator):
    """An estimator whose coefficients are ``matrix @ beta``, which another `model` tests."""

    def __init__(
        self,
        model: Estimator,
        names: tuple[str, ...],
        matrix: Floats,
        absorbed: tuple[int, ...] = (),
    ):
        """The rows numbered in `absorbed` involve an absorbed effect, and are not identified."""
        self._absorbed = absorbed
        self.model, self.matrix, self.fit, self.name = model, matrix, model.fit, model.name
        terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
        self._design = replace(model.design, names=names, terms=terms, intercept=None)
        self._notes: dict[int, tuple[Note, ...]] = {}
        self._stepped_down: dict[str, Floats] = {}

    @property
    def design(self) -> Design:
        return self._design

    @cached_property
    def params(self) -> Floats:
        estimates = Predictor(self.model).combined(self.matrix)
        estimates[list(self._absorbed)] = np.nan
        return estimates

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        testable = []
        for j in positions:
            if np.isnan(self.matrix[j]).any():
                yield j, (Assessment.untestable(catalogue.missing_variable()), None)
            elif not self.matrix[j].any() and j not in self._absorbed:
                yield j, (Assessment.untestable(catalogue.constant_combination()), None)
            elif np.isnan(self.params[j]):
                yield j, (Assessment.untestable(catalogue.not_identified()), None)
            else:
                testable.append(j)
        if testable:
            for i, inversion, notes in self.model.invert_combinations(self.matrix[testable]):
                self._notes[testable[i]] = notes
                yield testable[i], inversion

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        return self.model.test_restrictions(matrix @ self.matrix, values, alternative)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        raise InvregError("Only the tests of a model's own coefficients can be simulated.")

    def columns_behind(self, position: int) -> tuple[int, ...] | None:
        behind = [self.model.columns_behind(j) for j in self.involved(position)]
        if None in behind:
            return None
        return tuple(dict.fromkeys(j for columns in behind for j in columns or ()))

    def involved(self, position: int) -> list[int]:
        """Return the model's columns that an estimate is about."""
        return np.flatnonzero(self.matrix[position]).tolist()

    @cached_property
    def under_auto(self) -> Estimator | None:
        auto = self.model.under_auto
        return auto and Combinations(auto, self._design.names, self.matrix, self._absorbed)

    def notes_on(self, positions: list[int]) -> list[Note]:
        return list(dict.fromkeys(note for j in positions for note in self._notes.get(j, ())))

    def notes(self, alpha: float) -> list[Note]:
        # Notes on single coefficients belong under the model's own table.
        return [note for note in self.model.notes(alpha) if not note.terms]

    def resolved(self, adjust: Adjustment) -> Adjustment:
        """Turn "auto" into min-P or Holm's, and refuse a step-down without shared draws."""
        if adjust not in ("auto", *STEP_DOWNS):
            return adjust
        rule: Adjustment = "minP" if adjust == "auto" else adjust
        try:
            if self.model.columns_behind(self.model.tested[0]) is None:
                raise InvregError(f"In {self.name}, each comparison has its own draws.")
            self.adjusted(rule)
        except InvregError as error:
            self.coefficients.pvalues(self.tested)  # an error in the tests themselves is raised
            if adjust == "auto":
                return "holm"
            reason = error.obstacle if isinstance(error, NoStepDown) else error
            raise InvregError(f"{reason} Use `adjust='holm'`.") from None
        # A step-down has fallen back on Holm's correction if a test did not use the fit's draws.
        assessments = self.coefficients.assessments.values()
        return "holm" if any(a.jackknife or a.permutations for a in assessments) else rule

    def adjusted(self, adjust: Adjustment) -> Floats:
        """Return p-values that control the family-wise error over all the combinations."""
        pvalues = self.coefficients.pvalues(self.tested)
        if adjust == "none" or self.n_tests < 2:
            return pvalues
        if adjust == "holm":
            return holm_corrected(pvalues)
        if adjust == "bonferroni":
            return np.minimum(pvalues * self.n_tests, 1.0)
        if adjust not in self._stepped_down:
            self._stepped_down[adjust] = self.step_down(self.tested, adjust)
        return self._stepped_down[adjust].copy()

    def level(self, alpha: float, adjust: Adjustment) -> float:
        """Return the level at which all the intervals cover at once, unless `adjust` is "none"."""
        if adjust in STEP_DOWNS:
            return self.simultaneous_level(self.tested, alpha, "two-sided")
        return alpha if adjust == "none" else alpha / max(self.n_tests, 1)

    def guarantees(self, adjust: Adjustment) -> list[str]:
        """Return each test's guarantee. A step-down on the draws holds only in large samples."""
        is_stepped = self.n_tests > 1 and adjust in STEP_DOWNS
        assessments = [self.coefficients.assessments[j] for j in self.tested]
        labels = [str(one.guarantee) if one.testable else "none" for one in assessments]
        return ["asymptotic" if is_stepped and label != "none" else label for label in labels]

    @property
    def n_tests(self) -> int:
        """The number of combinations that have a p-value. Asking for it runs all the tests."""
        return int(np.count_nonzero(~np.isnan(self.coefficients.pvalues(self.tested))))


class SmoothEffects(Combinations):
    """The average effects of some `changes` on a mean with a link. `matrix` has their gradients."""

    def __init__(
        self,
        model: Estimator,
        names: tuple[str, ...],
        changes: tuple[RowChange, ...],
        absorbed: tuple[int, ...] = (),
    ):
        self._changes, self._effects = changes, [model.average_effect(each) for each in changes]
        super().__init__(model, names, np.array([e.gradient for e in self._effects]), absorbed)

    @cached_property
    def params(self) -> Floats:
        estimates = np.array([effect.estimate for effect in self._effects])
        estimates[list(self._absorbed)] = np.nan
        return estimates

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            if j in self._absorbed:
                yield j, (Assessment.untestable(catalogue.not_identified()), None)
            else:
                yield j, self._effects[j].invert()

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        raise InvregError("Average effects on a mean with a link are tested only one by one.")

    def involved(self, position: int) -> list[int]:
        return self._changes[position].varied

    @cached_property
    def under_auto(self) -> Estimator | None:
        auto = self.model.under_auto
        return auto and SmoothEffects(auto, self._design.names, self._changes, self._absorbed)


class Predictor:
    """The estimates of a model's linear combinations, and its predictions at any rows.

    With collinear columns, the normal equations have many solutions. They all agree on a
    combination that is identified, so any one of them serves.
    """

    def __init__(self, model: Estimator):
        self._model, self._design = model, model.design
        self.link, self.offset = model.link, model.offset

    def combined(self, matrix: Floats) -> Floats:
        """Return ``matrix @ beta``: NaN where it is not identified, infinite under separation."""
        params = self._model.params
        is_finite, is_missing = np.isfinite(params), np.isnan(matrix).any(axis=1)
        estimates = matrix[:, is_finite] @ params[is_finite]
        rows = np.flatnonzero((matrix[:, ~is_finite] != 0).any(axis=1) & ~is_missing)
        if len(rows):  # these involve a coefficient that is NaN or infinite
            with np.errstate(invalid="ignore"):
                sums = np.where(matrix[rows] != 0, matrix[rows] * params, 0.0).sum(axis=1)
            estimates[rows] = np.where(np.isinf(sums), sums, self._if_identified(matrix[rows]))
        estimates[is_missing] = np.nan
        return estimates

    def at(self, X: Floats, effects: list[Ints]) -> Floats:
        """Return the linear predictor, less any offset, at new rows' columns and effects' codes."""
        if not effects:
            return self.combined(X)
        if np.isnan(self._linear_fit).any():  # the model has no estimates
            return np.full(len(X), np.nan)
        if self._design.trends:  # `new_rows` then gives only the rows used
            return self._linear_fit + self.combined(X - self._design.X)
        regression, fitted_X, coefs = self._regression, self._design.X, self._solution
        levels = self._solve_levels(regression.y - fitted_X @ coefs)
        predictions = X @ coefs + self._sum_levels(effects, levels)
        # Change the coefficients and the effects at random, but so that no fitted value moves. A
        # prediction that moves is not identified.
        rng = np.random.default_rng(0)
        change, spanned = rng.standard_normal(len(coefs)), regression.coordinates.T
        change -= spanned @ np.linalg.lstsq(spanned, change, rcond=None)[0]
        change *= np.sqrt(len(fitted_X)) / regression.scales * (regression.rank < len(coefs))
        shifts = rng.standard_normal(self._dummies.shape[1])
        shifts -= self._solve_levels(self._dummies @ shifts + fitted_X @ change)
        moved = X @ change + self._sum_levels(effects, shifts)
        return np.where(np.abs(moved) <= _IDENTIFIED_TOLERANCE, predictions, np.nan)

    def means(self, linear: Floats, are_ends: bool = False) -> Floats:
        """Turn linear predictors into means. A power link cuts an interval's ends off at zero."""
        if self.link is None:
            return linear
        if are_ends and getattr(self.link, "power", 1) != 1:
            linear = np.maximum(linear, 0.0)
        with np.errstate(all="ignore"):
            return np.where(np.isnan(linear), np.nan, self.link.inverse(linear))

    @cached_property
    def _linear_fit(self) -> Floats:
        return self._model.linear_fit

    @cached_property
    def _regression(self) -> LeastSquares:
        """The regression of the fitted linear predictor on the columns, which is a perfect fit."""
        return _regression_on(self._design, self._linear_fit)

    @cached_property
    def _solution(self) -> Floats:
        """One vector of coefficients that gives the fitted linear predictor."""
        regression = self._regression
        spanned = regression.coordinates
        scaled = spanned.T @ (regression.fitted / np.einsum("ij,ij->i", spanned, spanned))
        return scaled / regression.scales + regression.offset

    def _if_identified(self, matrix: Floats) -> Floats:
        if np.isnan(self._linear_fit).any():  # the model has no estimates
            return np.full(len(matrix), np.nan)
        return np.where(self._regression.are_estimable(matrix), matrix @ self._solution, np.nan)

    @cached_property
    def _starts(self) -> Ints:
        """Where each absorbed effect's levels start, in one vector of all the levels."""
        return np.cumsum([0, *(effect.n_levels for effect in self._design.absorbed)])

    @cached_property
    def _dummies(self) -> Any:
        from scipy.sparse import csr_array

        codes = np.column_stack([effect.codes for effect in self._design.absorbed])
        ends = np.arange(0, codes.size + 1, codes.shape[1])
        return csr_array((np.ones(codes.size), (codes + self._starts[:-1]).ravel(), ends))

    def _solve_levels(self, target: Floats) -> Floats:
        """Return values for all the absorbed levels whose sums, row by row, are `target`."""
        from scipy.sparse.linalg import lsqr

        scales, tolerance = 1 / np.sqrt(self._dummies.sum(axis=0)), _SOLVER_TOLERANCE
        limit = 10 * len(scales) + 100
        solution = lsqr(self._dummies * scales, target, 0, tolerance, tolerance, iter_lim=limit)
        return solution[0] * scales

    def _sum_levels(self, effects: list[Ints], values: Floats) -> Floats:
        """Add up the `values` of each row's levels. A negative code marks a missing level."""
        parts = zip(effects, self._starts, strict=False)
        return np.sum([np.where(c < 0, np.nan, values[start + c]) for c, start in parts], axis=0)


def are_estimable(design: Design, matrix: Floats) -> Bools:
    """Tell for each row of `matrix` whether a design determines that combination."""
    return _regression_on(design, np.zeros(len(design.y))).are_estimable(matrix)


def without_noise(design: Design, slopes: Floats) -> Floats:
    """Keep numerical derivatives identified where collinear columns' slopes should cancel."""
    return _regression_on(design, np.zeros(len(design.y))).without_noise(slopes, SLOPE_NOISE)


def _regression_on(design: Design, y: Floats) -> LeastSquares:
    absorbed = absorbed_terms(design)
    return LeastSquares(
        y, design.X, intercept=design.intercept, absorbed=absorbed, precision=design.precision
    )
