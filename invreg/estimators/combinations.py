"""Evaluate a fitted model at other rows, wherever the data determine its value.

Linear combinations of a model's coefficients, tested as if they were coefficients.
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
from invreg.design import Design
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation
from invreg.exceptions import InvregError, NoStepDown
from invreg.notes import Note, catalogue

_SOLVED = 1e-14  # where the iterations for the absorbed effects stop
_DETERMINED = 1e-6  # how far a prediction may follow a change of size 1 that the fit cannot see

Adjustment = Literal["auto", "minP", "maxT", "holm", "bonferroni", "none"]


class Predictor:
    """Even collinear coefficients determine some combinations, and any solution gives those."""

    def __init__(self, model: Estimator):
        self._model, self._design = model, model.design
        self.link, self.offset = model.link, model.offset

    def combined(self, matrix: Floats) -> Floats:
        """Return ``matrix @ beta``: NaN where it is not identified, infinite under separation."""
        params = self._model.params
        known = np.isfinite(params)
        found = matrix[:, known] @ params[known]
        rows = np.flatnonzero((matrix[:, ~known] != 0).any(axis=1) & ~np.isnan(matrix).any(axis=1))
        if len(rows):
            found[rows] = self._solved(matrix[rows])
            with np.errstate(invalid="ignore"):
                runaway = np.where(matrix[rows] != 0, matrix[rows] * params, 0.0).sum(axis=1)
            found[rows] = np.where(np.isinf(runaway), runaway, found[rows])
        found[np.isnan(matrix).any(axis=1)] = np.nan
        return found

    def at(self, X: Floats, effects: list[Ints]) -> Floats:
        """Return the linear predictor, without an offset, at columns and the effects' codes."""
        if not effects:
            return self.combined(X)
        if np.isnan(self._linear).any():  # the model has no estimates
            return np.full(len(X), np.nan)
        regression, own = self._regression, self._design.X
        coefs = self._solution
        found = X @ coefs + self._summed(effects, self._effects(regression.y - own @ coefs))
        # A random change that leaves every fitted value alone moves what is not determined.
        random = np.random.default_rng(0)
        change, spanned = random.standard_normal(len(coefs)), regression.coordinates.T
        change -= spanned @ np.linalg.lstsq(spanned, change, rcond=None)[0]
        change *= np.sqrt(len(own)) / regression.scales * (regression.rank < len(coefs))
        shifts = random.standard_normal(self._dummies.shape[1])
        shifts -= self._effects(self._dummies @ shifts + own @ change)
        moved = X @ change + self._summed(effects, shifts)
        return np.where(np.abs(moved) <= _DETERMINED, found, np.nan)

    def means(self, linear: Floats, are_ends: bool = False) -> Floats:
        """Turn linear predictors into means. An interval's ends stop where a power link does."""
        if self.link is None:
            return linear
        if are_ends and getattr(self.link, "power", 1) != 1:
            linear = np.maximum(linear, 0.0)
        with np.errstate(all="ignore"):
            return np.where(np.isnan(linear), np.nan, self.link.inverse(linear))

    @cached_property
    def _linear(self) -> Floats:
        return self._model.linear_fit

    @cached_property
    def _regression(self) -> LeastSquares:
        """The regression of the fitted linear predictor on the columns, which is a perfect fit."""
        return _regression_on(self._design, self._linear)

    @cached_property
    def _solution(self) -> Floats:
        regression = self._regression
        spanned = regression.coordinates
        scaled = spanned.T @ (regression.fitted / np.einsum("ij,ij->i", spanned, spanned))
        return scaled / regression.scales + regression.offset

    def _solved(self, matrix: Floats) -> Floats:
        if np.isnan(self._linear).any():  # the model has no estimates
            return np.full(len(matrix), np.nan)
        return np.where(self._regression.are_estimable(matrix), matrix @ self._solution, np.nan)

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum([0, *(effect.n_levels for effect in self._design.absorbed)])

    @cached_property
    def _dummies(self) -> Any:
        from scipy.sparse import csr_array

        codes = np.column_stack([effect.codes for effect in self._design.absorbed])
        ends = np.arange(0, codes.size + 1, codes.shape[1])
        return csr_array((np.ones(codes.size), (codes + self._starts[:-1]).ravel(), ends))

    def _effects(self, target: Floats) -> Floats:
        """Return values of all the levels whose sums, row by row, are `target`."""
        from scipy.sparse.linalg import lsqr

        scales = 1 / np.sqrt(self._dummies.sum(axis=0))
        limit = 10 * len(scales) + 100
        return lsqr(self._dummies * scales, target, 0, _SOLVED, _SOLVED, iter_lim=limit)[0] * scales

    def _summed(self, effects: list[Ints], values: Floats) -> Floats:
        parts = zip(effects, self._starts, strict=False)
        return np.sum([np.where(c < 0, np.nan, values[start + c]) for c, start in parts], axis=0)


def are_estimable(design: Design, matrix: Floats) -> Bools:
    """Tell for each row of `matrix` whether a design determines that combination."""
    return _regression_on(design, np.zeros(len(design.y))).are_estimable(matrix)


def _regression_on(design: Design, y: Floats) -> LeastSquares:
    absorbed = [effect.codes for effect in design.absorbed]
    return LeastSquares(
        y, design.X, intercept=design.intercept, absorbed=absorbed, precision=design.precision
    )


class Combinations(Estimator):
    """The rows of `matrix`, times the coefficients of `model`. Only their names are its own."""

    def __init__(
        self,
        model: Estimator,
        names: tuple[str, ...],
        matrix: Floats,
        absorbed: tuple[int, ...] = (),
    ):
        """The `absorbed` rows are not identified, whatever the coefficients are."""
        self._absorbed = absorbed
        self.model, self.matrix, self.fit, self.name = model, matrix, model.fit, model.name
        terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
        self._design = replace(model.design, names=names, terms=terms, intercept=None)
        self._remarks: dict[int, tuple[Note, ...]] = {}
        self._stepped: dict[str, Floats] = {}

    @property
    def design(self) -> Design:
        return self._design

    @cached_property
    def params(self) -> Floats:
        found = Predictor(self.model).combined(self.matrix)
        found[list(self._absorbed)] = np.nan
        return found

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
        found = self.model.invert_combinations(self.matrix[testable]) if testable else ()
        for i, inversion, remarks in found:
            self._remarks[testable[i]] = remarks
            yield testable[i], inversion

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        return self.model.test_restrictions(matrix @ self.matrix, values, alternative)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        raise InvregError("Only the tests of a model's own coefficients can be simulated.")

    def columns_behind(self, position: int) -> tuple[int, ...] | None:
        involved = np.flatnonzero(self.matrix[position]).tolist()
        behind = [self.model.columns_behind(j) for j in involved]
        if None in behind:
            return None
        return tuple(dict.fromkeys(j for columns in behind for j in columns or ()))

    def notes_on(self, positions: list[int]) -> list[Note]:
        return list(dict.fromkeys(r for j in positions for r in self._remarks.get(j, ())))

    def notes(self, alpha: float) -> list[Note]:
        # Those on single coefficients belong under the model's own table.
        return [remark for remark in self.model.notes(alpha) if not remark.terms]

    def resolved(self, adjust: Adjustment) -> Adjustment:
        """Settle "auto", and refuse a step-down on draws that the tests do not share."""
        if adjust not in ("auto", "minP", "maxT"):
            return adjust
        rule: Adjustment = "minP" if adjust == "auto" else adjust
        try:
            if self.model.columns_behind(self.model.tested[0]) is None:
                raise InvregError(f"In {self.name}, each comparison has its own draws.")
            self.adjusted(rule)
        except InvregError as error:
            self.coefficients.pvalues(self.tested)  # which raises if the tests are at fault
            if adjust == "auto":
                return "holm"
            reason = error.obstacle if isinstance(error, NoStepDown) else error
            raise InvregError(f"{reason} Use `adjust='holm'`.") from None
        return rule

    def adjusted(self, adjust: Adjustment) -> Floats:
        """Return p-values that control the family-wise error over all the combinations."""
        pvalues = self.coefficients.pvalues(self.tested)
        if adjust == "none" or self.n_tests < 2:
            return pvalues
        if adjust == "holm":
            return holm_corrected(pvalues)
        if adjust == "bonferroni":
            return np.minimum(pvalues * self.n_tests, 1.0)
        if adjust not in self._stepped:
            self._stepped[adjust] = self.step_down(self.tested, adjust)
        return self._stepped[adjust].copy()

    def level(self, alpha: float, adjust: Adjustment) -> float:
        """Return the level of each interval, so that all cover at once unless that is "none"."""
        if adjust in ("minP", "maxT"):
            return self.simultaneous_level(self.tested, alpha, "two-sided")
        return alpha if adjust == "none" else alpha / max(self.n_tests, 1)

    def guarantees(self, adjust: Adjustment) -> list[str]:
        """Return each test's guarantee. A step-down on the draws holds only in large samples."""
        is_stepped = self.n_tests > 1 and adjust in ("minP", "maxT")
        self.coefficients.pvalues(self.tested)
        found = [self.coefficients.assessments[j] for j in self.tested]
        labels = [str(one.guarantee) if one.testable else "none" for one in found]
        return ["asymptotic" if is_stepped and label != "none" else label for label in labels]

    @property
    def n_tests(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.coefficients.pvalues(self.tested))))
