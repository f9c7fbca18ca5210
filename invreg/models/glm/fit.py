"""Fit a generalised linear model, and join it to the inference layer.

A hypothesis is tested on the null model's working regression. Its outcome is the working
residuals and its weights the working weights, so that its restricted residuals are Pearson's.

Fit the null models of a GLM's hypothesis, judge their score tests, and invert them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats
from invreg.compat.glm import fit_as_released
from invreg.core import heuristics
from invreg.core.assumptions import Skewness
from invreg.core.guarantees import Assessment, GuaranteeLimit
from invreg.core.linalg.algebra import complement, thin_svd
from invreg.core.linalg.least_squares import (
    LeastSquares,
    NullSplit,
    split_columns,
    split_restrictions,
)
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION, FitOptions
from invreg.core.protocol import Inversion
from invreg.core.runner import Runner
from invreg.core.signflip import Projection
from invreg.core.tolerances import GLM_NOISE, GLM_SEPARATED_WEIGHT, GLM_STEP
from invreg.design import Design
from invreg.estimators.fit import Fit
from invreg.exceptions import NotConverged
from invreg.models.glm.inputs import plain_family
from invreg.models.glm.intervals import SearchedFunction, Trial
from invreg.models.glm.likelihood import (
    GLMFit,
    Likelihood,
    NullScores,
    is_canonical,
    is_least_squares,
    keeps_range,
)
from invreg.notes import legacy
from invreg.phrases import which_rows

_FARTHEST_LOG = 25  # past this log of a ratio, a fitted mean is zero to working precision
_FARTHEST_SPREADS = 1000
_BIASED = (
    "The model has too few rows for each coefficient and fixed effect, which biases {} "
    "(Neyman and Scott 1948). Use fewer of them, or a linear or Poisson model."
)
_BIASED_TEST = GuaranteeLimit(
    "none", (legacy("", _BIASED.format("the test, so that it can reject far too often")),)
)
_BIASED_INTERVAL = _BIASED.format("the estimate, so that the interval can miss far too often")
_SKEWED_TEXT = (
    "The errors are skewed and the regressor is lopsided, so sign flips can reject too often. "
    "This model is least squares: use `invreg.ols_test` with `invariance='either'`."
)
_SKEWED = GuaranteeLimit("asymptotic", (legacy("", _SKEWED_TEXT),))
_UNPOOLED_TEXT = (
    "The few rows or clusters that carry it have skewed counts, and seem more overdispersed than "
    "the rest. A small sample of such counts tends to lack the large ones, so the test can find "
    "too low a rate for them two or three times as often as it should, and the interval can miss "
    "a higher one."
)
_UNPOOLED = GuaranteeLimit("asymptotic", (legacy("", _UNPOOLED_TEXT),))


class ScoreFit(Fit):
    """A GLM. Its own `regression` is least squares, which tells what is identified."""

    absorbs_long_factor = False

    def __init__(
        self,
        design: Design,
        options: FitOptions,
        family: Any,
        offset: Floats,
        limits: tuple[GuaranteeLimit, ...] | None = None,
    ):
        # The default is the only test that `method="auto"` could choose for a GLM.
        super().__init__(design, replace(options, is_auto=False, may_permute=False), limits)
        self.family, self.offset = family, offset
        prior = np.ones(len(design.y)) if design.weights is None else design.weights
        self.likelihood = Likelihood(family, design.y, prior, [e.codes for e in design.absorbed])
        self.is_corrected = options.revision >= 1

    def state(self) -> dict[str, Any]:
        return super().state() | {"family": plain_family(self.family), "offset": self.offset}

    @property
    def offers_exact(self) -> bool:
        return False

    def runs_with(self, positions: list[int], **changes: Any) -> bool:
        """A GLM has no other method or invariance to offer as a remedy."""
        return not changes.keys() & {"method", "invariance"}

    def basis(self, columns: Floats) -> Floats:
        """Return what `fitted_on` takes for a model of these columns and the absorbed effects."""
        if self.is_corrected:
            return self.likelihood.basis(columns)
        dummies = [e.codes[:, None] == np.arange(e.n_levels) for e in self.design.absorbed]
        return np.hstack([columns, *dummies])

    def fitted_on(
        self, basis: Floats, shift: Floats | float = 0.0, near: Floats | None = None
    ) -> GLMFit | None:
        """Fit a `basis`, with `shift` added to the offset, from a linear predictor `near` it."""
        model, offset = self.likelihood, self.offset + shift
        if self.is_corrected:
            return model.fit(basis, offset, near)
        return fit_as_released(self.family, model.y, basis, offset, model.prior)

    @cached_property
    def full(self) -> GLMFit | None:
        return self.fitted_on(self.basis(self.design.X)) if self.regression.df_resid else None

    @cached_property
    def diverging(self) -> Bools:
        """The coefficients that only separated rows identify. They have no finite estimate."""
        if self.full is None or not self.full.unsettled.any():
            return np.zeros(len(self.design.names), dtype=bool)
        if (settled := ~self.full.unsettled).sum() < 2:
            return self.identified
        return self.identified & ~self._on_rows(self.design.y, settled).identified

    @cached_property
    def last_params(self) -> Floats:
        """The coefficients at which the iterations stopped."""
        if self.full is None:
            return np.full(len(self.design.names), np.nan)
        return self._on_rows(self.full.linear - self.offset, slice(None)).params

    @property
    def params(self) -> Floats:
        return np.where(self.diverging, np.copysign(np.inf, self.last_params), self.last_params)

    @cached_property
    def explained_deviance(self) -> float:
        """The share of a constant mean's deviance that the regressors and effects explain."""
        y, prior = self.design.y, self.likelihood.prior
        constant = np.ones((len(y), int(self.regression.spans_constant)))
        bare = Likelihood(self.family, y, prior).fit(constant, self.offset)
        if not (self.full and bare):
            return np.nan
        left, whole = (self.family.deviance(y, f.mean, prior) for f in (self.full, bare))
        return float(1 - left / whole) if whole else np.nan

    def working_regression(self, model: GLMFit) -> LeastSquares:
        """Regress a fitted model's working residuals on all the columns."""
        if model is self.full:  # every coefficient's interval starts from this one
            return self._at_full
        return self._least_squares((model.working, model.weights))

    @cached_property
    def _at_full(self) -> LeastSquares:
        assert self.full is not None
        return self._least_squares((self.full.working, self.full.weights))

    def hypothesis_for(
        self, positions: list[int], values: Floats | None = None
    ) -> tuple[Runner, NullSplit]:
        zeros = np.zeros(len(positions))
        if not (split := split_columns(self.regression, positions, zeros)).rank:
            return self.runner, split  # which callers refuse
        models = NullModels.of_columns(self, positions)
        runner, split = models.at(zeros if values is None else values).judged()
        return runner, replace(split, codings=self._codings(positions))

    def restricted(self, matrix: Floats, values: Floats) -> tuple[Runner, NullSplit]:
        split_restrictions(self.regression, matrix, values)  # which checks them
        return NullModels.of_restrictions(self, matrix).at(values).judged()

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            yield j, NullModels.of_columns(self, [j]).inverted()

    def _on_rows(self, y: Floats, rows: Bools | slice) -> LeastSquares:
        design = self.design
        absorbed = [np.unique(e.codes[rows], return_inverse=True)[1] for e in design.absorbed]
        return LeastSquares(
            y[rows],
            design.X[rows],
            intercept=design.intercept,
            absorbed=absorbed,
            precision=design.precision,
        )


@dataclass(frozen=True, eq=False)
class NullModel:
    """One fitted null model, as a working regression that is split by the hypothesis."""

    fit: "ScoreFit"
    null: GLMFit
    separated: Bools  # the rows that it predicts perfectly
    regression: LeastSquares
    split: NullSplit
    is_diverging: bool  # whether a tested coefficient has an infinite estimate
    at_estimate: Callable[[], "NullModel | None"]  # the full model, split in the same way

    @cached_property
    def scores(self) -> NullScores:
        design = self.fit.design
        clusters = [
            Units(len(design.y), g.codes) for g in (design.cluster, design.second_cluster) if g
        ]
        model = self.fit.likelihood
        return NullScores(model, self.null, self.separated, self.regression, self.split, clusters)

    @property
    def is_biased(self) -> bool:
        return (
            self.fit.is_corrected
            and self.split.rank > 0
            and self.scores.bias() > heuristics.GLM_HARMFUL_BIAS
        )

    @property
    def has_dispersed_carriers(self) -> bool:
        """Whether the floor, which pools the dispersion, falls short for a Poisson model."""
        if type(self.fit.family).__name__ != "Poisson" or self.split.rank != 1:
            return False
        if (full := self.at_estimate()) is None:
            return False
        skewness, excess = full.scores.unpooled_skewness()
        return bool(
            skewness > heuristics.GLM_VERY_SKEWED and excess > heuristics.GLM_EXCESS_DISPERSION
        )

    @property
    def standard_error(self) -> float:
        """A rough one, for one tested direction."""
        working = self.regression
        scale = working.resid_norm / np.sqrt(working.df_resid) or 1.0
        return float(scale / self.split.columns[0, 0])

    def floor(self, alternative: str) -> float:
        """Return the least p-value that the classical score test allows."""
        from scipy.special import ndtr

        found = 0.0
        if self.fit.is_corrected and not is_least_squares(self.fit.family):
            found = self.scores.classical_pvalue(alternative)
        if self.is_diverging and self.split.rank == 1:
            # Separated rows' scores share one sign at every null value, even at a true one under
            # which no event is expected. The family's own variance tells those apart.
            z = float(self.split.departure[0])
            tails = {"two-sided": 2 * ndtr(-abs(z)), "greater": ndtr(-z), "less": ndtr(z)}
            found = max(found, float(tails[alternative]))
        return found

    def judged(self) -> tuple[Runner, NullSplit]:
        """Return a runner whose tests keep to the floor, and know what limits their guarantee."""
        self.regression.pvalue_floor = lambda _, alternative: self.floor(alternative)
        limits = [_BIASED_TEST] * self.is_biased
        limits += [_UNPOOLED] * self.has_dispersed_carriers
        if is_least_squares(self.fit.family):
            resid, tested = self.regression.resid[None], self.regression.basis @ self.split.tested
            skewness = Skewness.of(self.fit.design.y[None], resid, self.fit.draws.units)
            limits += [_SKEWED] * bool(
                skewness.of_estimate(tested)[0] >= heuristics.HARMFUL_SKEWNESS
            )
        return self.fit.runner_on(self.regression, limits), self.split

    def trial(self, alternative: str) -> Trial:
        """Count the draws for one tested direction. A search needs no guarantee at each step."""
        if self.split.rank != 1:
            raise NotConverged("The null model leaves the coefficient no information.")
        results = []
        for runner in self.fit.runner_on(self.regression).parts:
            method = runner.method
            problem = method.lay_out(runner.rows.compressed(), self.split)
            statistic = Projection(problem, method.studentizer(problem), PROJECTION)
            results.append(method.test(problem, statistic, alternative, None))
        return Trial(tuple(results), self.floor(alternative))


class NullModels:
    """The models in which ``matrix @ beta`` has a given value.

    In each, the coefficients of the `free` columns are fitted, and ``moving @ values`` joins the
    offset. `split` lays the hypothesis out on a working regression.
    """

    def __init__(
        self,
        fit: "ScoreFit",
        matrix: Floats,
        free: Floats,
        moving: Floats,
        split: Callable[[LeastSquares], NullSplit],
    ):
        self._fit, self._moving, self._split, self._free = fit, moving, split, free
        involved = matrix.any(axis=0)
        self._is_diverging = bool(fit.diverging[involved].any())
        with np.errstate(invalid="ignore"):
            estimates = matrix[:, involved] @ fit.params[involved]
        self.estimate = float(estimates[0]) if len(matrix) == 1 else None

    @classmethod
    def of_columns(cls, fit: "ScoreFit", positions: list[int]) -> "NullModels":
        X, zeros = fit.design.X, np.zeros(len(positions))
        matrix = 1.0 * (np.array(positions)[:, None] == np.arange(X.shape[1]))
        free, moving = np.delete(X, positions, axis=1), X[:, positions]
        return cls(fit, matrix, free, moving, lambda on: split_columns(on, positions, zeros))

    @classmethod
    def of_restrictions(cls, fit: "ScoreFit", matrix: Floats) -> "NullModels":
        scales, zeros = fit.regression.scales, np.zeros(len(matrix))
        X, scaled = fit.design.X / scales, matrix / scales
        lengths = np.maximum(np.linalg.norm(scaled, axis=1), np.finfo(float).tiny)
        left, singular, right = thin_svd(scaled / lengths[:, None])
        free, moving = X @ complement(right.T), X @ (right.T @ (left / singular).T / lengths)
        return cls(fit, matrix, free, moving, lambda on: split_restrictions(on, matrix, zeros))

    def at(self, values: Floats) -> NullModel:
        """Fit one null model, or raise `NotConverged` and say why."""
        fit, full = self._fit, self._fit.full
        near = full.linear if full and not full.unsettled.any() else None
        return self._linearised(fit.fitted_on(self._basis, self._moving @ values, near))

    def inverted(self, origin: float = 0.0) -> Inversion:
        """Return the test of one coefficient or combination, at every distance from `origin`."""
        assert self.estimate is not None
        fit, at_zero, obstacle = self._fit, None, None
        try:
            model = self.at(np.array([origin]))
        except NotConverged as error:
            # Zero may be out of the link's range, and other values still have a test.
            if (found := self._at_estimate()) is None:
                return replace(Assessment.untestable(legacy("", str(error))), refused=True), None
            model, obstacle = found, f"It has an interval, but no p-value for zero. {error}"
        runner, split = model.judged()
        result, assessment = runner.prepare(split, PROJECTION).run()
        if not assessment.testable:
            return assessment, None
        if obstacle is None:
            at_zero = Trial(result.parts or (result,), model.floor("two-sided"))
        # The guard's measure of power assumes that the model stays linear however far one goes.
        assessment = replace(self.with_interval(assessment, obstacle), limiting_pvalue=0.0)
        noise = GLM_NOISE[is_canonical(fit.family)] if fit.is_corrected else None
        spread, reach = self._steps(model)
        sizes = len(result.null), len(runner.parts)
        centre = self.estimate - origin

        def trial(value: float, alternative: str) -> Trial:
            known = self._at_estimate() if value == centre else None
            return (known or self.at(np.array([origin + value]))).trial(alternative)

        return assessment, SearchedFunction(trial, centre, spread, reach, noise, at_zero, *sizes)

    def with_interval(self, assessment: Assessment, remark: str | None = None) -> Assessment:
        """Extend a test's assessment to its interval, which lies where the bias may be larger."""
        reasons, guarantee = assessment.reasons, assessment.guarantee
        reasons = (legacy("", remark), *reasons) if remark else reasons
        if guarantee != "none" and (model := self._at_estimate()) and model.is_biased:
            reasons, guarantee = (legacy("", _BIASED_INTERVAL), *reasons), "none"
        return replace(assessment, guarantee=guarantee, reasons=reasons)

    @cached_property
    def _basis(self) -> Floats:
        return self._fit.basis(self._free)

    def _at_estimate(self) -> NullModel | None:
        """Return the null model that the estimate gives, which is the full model."""
        if not (self._fit.is_corrected and np.isfinite(self.estimate or 0.0)):
            return None
        try:
            return self._linearised(self._fit.full)
        except NotConverged:
            return None

    def _steps(self, model: NullModel) -> tuple[float, float]:
        """Return about one standard error, and how far from the estimate to search."""
        spread = model.standard_error
        reach = _FARTHEST_SPREADS * spread
        if type(self._fit.family.link).__name__ not in (
            "Identity",
            "InversePower",
            "Sqrt",
            "Power",
        ):
            typical = self._moving.std() or np.abs(self._moving).max()
            reach = max(min(reach, _FARTHEST_LOG / 2 / typical), 8 * spread)
        return float(spread), float(reach)

    def _linearised(self, null: GLMFit | None) -> NullModel:
        fit = self._fit
        separated = fit.likelihood.separated(null) if null else None
        if null is None or (separated is None and fit.is_corrected):
            cause = (
                "Check that the link suits the outcome, and that the null value is within reason."
            )
            if not keeps_range(fit.family):
                cause = (
                    "No fit was found whose means are all within the family's range. Under this "
                    "link the null value may be impossible; a log or logit link allows any value."
                )
            raise NotConverged(f"The null model did not converge, so there is no test. {cause}")
        if separated is None or separated.all() or (separated.any() and not fit.is_corrected):
            raise self._separation(null.unsettled)
        if separated.any():  # such rows have no score and no information, but keep their places
            least = GLM_SEPARATED_WEIGHT * null.weights[~separated].mean()
            weights = np.where(separated, least, null.weights)
            null = replace(null, working=null.working * ~separated, weights=weights)
        regression = fit.working_regression(null)
        split = replace(self._split(regression), estimate=self.estimate)
        if np.square(regression.basis[separated] @ split.tested).sum() > GLM_STEP:
            raise self._separation(separated)
        return NullModel(
            fit, null, separated, regression, split, self._is_diverging, self._at_estimate
        )

    def _separation(self, rows: Bools) -> NotConverged:
        return NotConverged(
            "The null model did not converge, so there is no test: the untested columns seem "
            f"to predict {which_rows(rows, self._fit.design.index)} perfectly, as a "
            "group with no events does. Drop those rows or that column, or test it too."
        )
