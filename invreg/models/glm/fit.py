"""Fit a generalised linear model and its null models, and set up their score tests.

A hypothesis is tested as in least squares, on the working regression of its null model. That
regression has the working residuals as its outcome and the working weights as its weights. So its
restricted residuals are Pearson's, and flipping their signs flips those of the scores.

`ScoreFit` is the full model. For each hypothesis it gives the `NullModels`, which fit one
`NullModel` for each null value that a test or the search for an interval asks about.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats
from invreg.core.assumptions import Skewness
from invreg.core.guarantees import Assessment, GuaranteeLimit
from invreg.core.linalg.algebra import complement, thin_svd
from invreg.core.linalg.least_squares import (
    LeastSquares,
    NullSplit,
    split_columns,
    split_restrictions,
)
from invreg.core.linalg.slopes import on_rows
from invreg.core.options import PROJECTION, FitOptions
from invreg.core.protocol import Inversion
from invreg.core.runner import Runner
from invreg.core.signflip import Projection
from invreg.core.tolerances import GLM_NOISE, GLM_SEPARATED_WEIGHT, GLM_STEP
from invreg.design import Design
from invreg.estimators.calibration import clusters_of
from invreg.estimators.effects import absorbed_terms
from invreg.estimators.fit import Fit
from invreg.exceptions import NotConverged
from invreg.models.glm import notes
from invreg.models.glm.inputs import plain_family
from invreg.models.glm.intervals import Evaluation, SearchedFunction
from invreg.models.glm.likelihood import (
    GLMFit,
    Likelihood,
    NullScores,
    is_canonical,
    is_least_squares,
    keeps_range,
)
from invreg.notes import Note, catalogue
from invreg.phrases import which_rows

_FARTHEST_LOG = 25  # past this log of a ratio, a fitted mean is zero to working precision
_POWER_LINKS = ("Identity", "InversePower", "Sqrt", "Power")  # to which that does not apply


class ScoreFit(Fit):
    """The full model. Its inherited `regression` is least squares, and tells what is identified."""

    absorbs_long_factor = False

    def __init__(
        self,
        design: Design,
        options: FitOptions,
        family: Any,
        offset: Floats,
        limits: tuple[GuaranteeLimit, ...] | None = None,
    ):
        if len(design.clusterings) != 1:  # "auto" then has no other test to choose for a GLM
            options = replace(options, is_auto=False, may_permute=False)
        super().__init__(design, options, limits)
        self.family, self.offset = family, offset
        prior = np.ones(len(design.y)) if design.weights is None else design.weights
        self.likelihood = Likelihood(family, design.y, prior, absorbed_terms(design))

    def state(self) -> dict[str, Any]:
        return super().state() | {"family": plain_family(self.family), "offset": self.offset}

    # The estimates

    def basis(self, columns: Floats) -> Floats:
        """Return what `fitted_on` takes for a model of these columns and the absorbed effects."""
        return self.likelihood.basis(columns)

    def fitted_on(
        self, basis: Floats, shift: Floats | float = 0.0, near: Floats | None = None
    ) -> GLMFit | None:
        """Fit a `basis`, with `shift` added to the offset. See `Likelihood.fit` for `near`."""
        return self.likelihood.fit(basis, self.offset + shift, near)

    @cached_property
    def full(self) -> GLMFit | None:
        """The fit of all the columns; None if it breaks down or has no degrees of freedom."""
        return self.fitted_on(self.basis(self.design.X)) if self.regression.df_resid else None

    @property
    def params(self) -> Floats:
        return np.where(self.diverging, np.copysign(np.inf, self._last_params), self._last_params)

    @property
    def is_perfect(self) -> bool:
        """Separation, which also leaves no residuals, has a note of its own."""
        if self.full is None or self.full.unconverged.any():
            return False
        y = self.design.y
        return bool(np.abs(y - self.full.mean).max() <= GLM_NOISE[True] * np.ptp(y))

    @cached_property
    def diverging(self) -> Bools:
        """The coefficients that only separated rows identify. They have no finite estimate."""
        if self.full is None or not self.full.unconverged.any():
            return np.zeros(len(self.design.names), dtype=bool)
        converged = ~self.full.unconverged
        if converged.sum() < 2:
            return self.identified
        return self.identified & ~self._regression_on_rows(self.design.y, converged).identified

    @cached_property
    def _last_params(self) -> Floats:
        """The coefficients at which the iterations stopped."""
        if self.full is None:
            return np.full(len(self.design.names), np.nan)
        return self._regression_on_rows(self.full.linear - self.offset, slice(None)).params

    def _regression_on_rows(self, y: Floats, rows: Bools | slice) -> LeastSquares:
        """Regress `y` on the columns and absorbed effects, on some rows and without weights."""
        design = self.design
        absorbed = on_rows(absorbed_terms(design), rows)
        return LeastSquares(
            y[rows],
            design.X[rows],
            intercept=design.intercept,
            absorbed=absorbed,
            precision=design.precision,
        )

    @cached_property
    def explained_deviance(self) -> float:
        """The fraction of a constant mean's deviance that the regressors and effects explain."""
        y, prior = self.design.y, self.likelihood.prior
        constant = np.ones((len(y), int(self.regression.spans_constant)))
        baseline = Likelihood(self.family, y, prior).fit(constant, self.offset)
        if not (self.full and baseline):
            return np.nan
        residual, total = (self.family.deviance(y, f.mean, prior) for f in (self.full, baseline))
        return float(1 - residual / total) if total else np.nan

    def notes_on_estimates(self) -> list[Note]:
        """Return what a reader should know of how the full model's fit went."""
        if self.full is None:
            return [] if self.is_wide else [notes.full_model_not_converged()]
        problems = []
        if n_separated := int(self.full.unconverged.sum()):
            infinite = np.flatnonzero(self.diverging).tolist()
            separation = notes.separation(n_separated, self.names(infinite) if infinite else None)
            problems.append(separation.about(terms=[self.design.names[j] for j in infinite]))
        if self.full.margin:
            problems.append(notes.means_on_the_boundary())
        return problems

    # The tests

    @property
    def offers_exact(self) -> bool:
        return False

    @property
    def bounds_skewed_scores(self) -> bool:
        """Whether the classical score test bounds a skewed score's p-value from below."""
        return not is_least_squares(self.family)

    def runs_with(self, positions: list[int], **changes: Any) -> bool:
        """A GLM has no other method or invariance to offer as a remedy."""
        return not changes.keys() & {"method", "invariance"}

    @cached_property
    def under_auto(self) -> Fit:
        options = self.options.under_auto()
        return ScoreFit(self.design, options, self.family, self.offset, self.limits)

    def hypothesis_for(
        self, positions: list[int], values: Floats | None = None
    ) -> tuple[Runner, NullSplit]:
        zeros = np.zeros(len(positions))
        if not (split := split_columns(self.regression, positions, zeros)).rank:
            return self.runner, split  # callers refuse a hypothesis of rank zero
        model = self.nulls_of_columns(positions).at(zeros if values is None else values)
        return model.runner(), replace(model.split, codings=self._codings(positions))

    def restricted(self, matrix: Floats, values: Floats) -> tuple[Runner, NullSplit]:
        split_restrictions(self.regression, matrix, values)  # raises if they cannot be tested
        model = self.nulls_of_restrictions(matrix).at(values)
        return model.runner(), model.split

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            yield j, self.nulls_of_columns([j]).invert()

    def nulls_of_columns(self, positions: list[int]) -> "NullModels":
        """Return the models in which the coefficients at `positions` are fixed."""
        X, zeros = self.design.X, np.zeros(len(positions))
        matrix = 1.0 * (np.array(positions)[:, None] == np.arange(X.shape[1]))
        free, fixed = np.delete(X, positions, axis=1), X[:, positions]
        return self._nulls_type(
            self, matrix, free, fixed, lambda working: split_columns(working, positions, zeros)
        )

    def nulls_of_restrictions(self, matrix: Floats) -> "NullModels":
        """Return the models in which ``matrix @ beta`` is fixed."""
        scales, zeros = self.regression.scales, np.zeros(len(matrix))
        X, scaled = self.design.X / scales, matrix / scales
        lengths = np.maximum(np.linalg.norm(scaled, axis=1), np.finfo(float).tiny)
        left, singular, right = thin_svd(scaled / lengths[:, None])
        # The coefficients are free in the null space of the restrictions, and the pseudo-inverse
        # gives the rest of them from the null values.
        free, fixed = X @ complement(right.T), X @ (right.T @ (left / singular).T / lengths)
        return self._nulls_type(
            self, matrix, free, fixed, lambda working: split_restrictions(working, matrix, zeros)
        )

    @property
    def _nulls_type(self) -> type["NullModels"]:
        return NullModels

    def working_regression(self, model: GLMFit) -> LeastSquares:
        """Regress a fitted model's working residuals on all the columns."""
        if model is self.full:  # every coefficient's interval starts from this one, so it is kept
            return self._full_working_regression
        return self._least_squares((model.working, model.weights))

    @cached_property
    def _full_working_regression(self) -> LeastSquares:
        assert self.full is not None
        return self._least_squares((self.full.working, self.full.weights))


@dataclass(frozen=True, eq=False)
class NullModel:
    """One fitted null model, and the score test of its hypothesis."""

    fit: ScoreFit
    null: GLMFit
    separated: Bools  # the rows that it predicts perfectly
    regression: LeastSquares  # its working regression, on all the columns
    split: NullSplit  # the hypothesis, laid out on that regression
    is_diverging: bool  # whether a tested coefficient has an infinite estimate
    at_estimate: Callable[[], "NullModel | None"]  # the full model, split in the same way
    choice: Callable[[], str]  # that of "auto", which is the same at every null value
    fixes_events: bool = False  # whether the null may fix how many events are expected
    bend: Callable[[], float] = lambda: 0.0  # a curved null's part in the score's bias

    def runner(self) -> Runner:
        """Return a runner whose tests respect the `floor`, and know what limits their guarantee."""
        limits = []
        if self.fit.options.is_auto or not self.fit.method.has_draws:
            limits.append(GuaranteeLimit("asymptotic"))  # a jackknife's scores are not yet normal
        if self.is_biased:
            limits.append(GuaranteeLimit("none", (notes.biased_score_test(),)))
        if self._has_unpooled_dispersion:
            reason = notes.overdispersed_high_leverage_units()
            limits.append(GuaranteeLimit("asymptotic", (reason,)))
        if self._is_skewed_least_squares:
            limits.append(GuaranteeLimit("asymptotic", (notes.skewed_gaussian_errors(),)))
        return self.fit.runner_on(self.regression, limits, self.floor, self._choose)

    def evaluate(self, alternative: str) -> Evaluation:
        """Test one direction without assessing the guarantee, as searches and simulations do."""
        if self.split.rank != 1:
            raise NotConverged("The null model leaves the coefficient no information.")
        results = []
        runner = self.fit.runner_on(self.regression, chooser=self._choose)
        for procedure in runner.chosen(self.split):
            method, rows = procedure.method, procedure.rows
            problem = method.lay_out(rows.compressed() if method.can_compress else rows, self.split)
            if problem.refusal:
                raise NotConverged(problem.refusal.text)
            statistic = Projection(problem, method.studentizer(problem), PROJECTION)
            results.append(method.test(problem, statistic, alternative, None))
        return Evaluation(tuple(results), self.floor(alternative))

    def _choose(self, runner: Runner, split: NullSplit) -> str:
        return self.choice()

    def floor(self, alternative: str) -> float:
        """Return the least p-value to report. It comes from the classical score test."""
        from scipy.special import ndtr

        floor = 0.0
        if self.fit.bounds_skewed_scores:
            floor = self.scores.classical_pvalue(alternative, self.fixes_events)
        if self.is_diverging and self.split.rank == 1:
            # Separated rows' scores have one sign at every null value, even at a true one under
            # which no event is expected. The family's own variance tells those values apart.
            z = float(self.split.departure[0])
            tails = {"two-sided": 2 * ndtr(-abs(z)), "greater": ndtr(-z), "less": ndtr(z)}
            floor = max(floor, float(tails[alternative]))
        return floor

    @cached_property
    def scores(self) -> NullScores:
        fit = self.fit
        return NullScores(
            fit.likelihood, self.null, self.separated, self.regression, self.split, clusters_of(fit)
        )

    @property
    def standard_error(self) -> float:
        """A rough standard error for one tested direction, which sets the steps of a search."""
        regression = self.regression
        scale = regression.resid_norm / np.sqrt(regression.df_resid) or 1.0
        return float(scale / self.split.columns[0, 0])

    @property
    def is_biased(self) -> bool:
        """Whether fitting the nuisance terms biases the score enough to void the guarantee."""
        return self.split.rank > 0 and self.scores.bias(self.bend()) > heuristics.GLM_HARMFUL_BIAS

    @property
    def _has_unpooled_dispersion(self) -> bool:
        """Whether a Poisson model's high-leverage units are more dispersed than the rest.

        The floor pools the dispersion over all units, so it is then too low for a skewed score.
        """
        if type(self.fit.family).__name__ != "Poisson" or self.split.rank != 1:
            return False
        if (full := self.at_estimate()) is None:
            return False
        skewness, excess = full.scores.unpooled_skewness()
        return bool(
            skewness > heuristics.GLM_VERY_SKEWED and excess > heuristics.GLM_EXCESS_DISPERSION
        )

    @property
    def _is_skewed_least_squares(self) -> bool:
        """Whether the estimate is skewed in a linear model, which has no floor to allow for it."""
        if not is_least_squares(self.fit.family):
            return False
        resid, tested = self.regression.resid[None], self.regression.basis @ self.split.tested
        skewness = Skewness.of(self.fit.design.y[None], resid, self.fit.draws.units)
        return bool(skewness.of_estimate(tested)[0] >= heuristics.HARMFUL_SKEWNESS)


class SearchedNulls(ABC):
    """The null models of one hypothesis, among which an interval is found by a search."""

    _search_type = SearchedFunction
    _fit: ScoreFit
    _rank: int  # how many values the hypothesis fixes
    estimate: float | None  # if it fixes one
    _limit = np.inf  # the largest size that the value can have

    @abstractmethod
    def at(self, values: Floats) -> NullModel:
        """Fit one null model, or raise `NotConverged` and say why."""

    @abstractmethod
    def _at_estimate(self) -> NullModel | None:
        """Return the null model at the estimate, which is the full model; None if it has no fit."""

    @abstractmethod
    def _reach(self, standard_error: float, has_draws: bool) -> float:
        """Return how far from the estimate to search for the ends of an interval."""

    def _standard_error(self, model: NullModel) -> float:
        """Return the scale of the search's steps, given the first null model."""
        return model.standard_error

    @property
    def _noise(self) -> float:
        return GLM_NOISE[is_canonical(self._fit.family)]

    def invert(self, origin: float = 0.0) -> Inversion:
        """Return the test of one coefficient or combination, at every distance from `origin`."""
        assert self.estimate is not None
        failure = None
        try:
            model = self.at(np.array([origin]))
        except NotConverged as error:
            # The origin may be out of the link's range, while other values still have a test.
            if (full := self._at_estimate()) is None:
                return Assessment.untestable(catalogue.fit_failed(str(error)), refused=True), None
            model, failure = full, notes.no_pvalue_for_zero(str(error))
        result, assessment = model.runner().prepare(model.split, PROJECTION).run()
        if not assessment.testable:
            return assessment, None
        results, at_origin = result.parts or (result,), None
        if failure:
            assessment = replace(assessment, reasons=(failure, *assessment.reasons))
        else:
            at_origin = Evaluation(results, model.floor("two-sided"))
        # The limiting p-value assumes that the model stays linear however far the null value goes.
        assessment = replace(self.assess_interval(assessment), limiting_pvalue=0.0)
        centre, standard_error = self.estimate - origin, self._standard_error(model)

        def evaluate(distance: float, alternative: str) -> Evaluation:
            fitted = self._at_estimate() if distance == centre else None
            return (fitted or self.at(np.array([origin + distance]))).evaluate(alternative)

        return assessment, self._search_type(
            evaluate,
            centre,
            standard_error,
            reach=self._reach(standard_error, has_draws=len(result.null) > 0),
            noise=self._noise,
            at_zero=at_origin,
            count=len(result.null),
            n_parts=len(results),
            limit=self._limit,
        )

    def assess_interval(self, assessment: Assessment) -> Assessment:
        """Extend a test's assessment to its interval, as the bias may be larger at the estimate."""
        if assessment.guarantee != "none" and (full := self._at_estimate()) and full.is_biased:
            reasons = (notes.biased_score_interval(), *assessment.reasons)
            return replace(assessment, guarantee="none", reasons=reasons)
        return assessment

    @cached_property
    def _choice(self) -> str:
        """The choice of "auto". It reads the working weights at zero, or else at the estimate."""
        try:
            model: NullModel | None = self.at(np.zeros(self._rank))
        except NotConverged:
            model = self._at_estimate()
        return model and self._fit.runner_on(model.regression).choice(model.split) or "only"


class NullModels(SearchedNulls):
    """The models in which ``matrix @ beta`` is fixed, one for each of its values.

    In each, the coefficients of the `free` columns are fitted, and ``fixed @ values`` joins the
    offset. `split` lays the hypothesis out on a working regression.
    """

    _model_type = NullModel

    def __init__(
        self,
        fit: ScoreFit,
        matrix: Floats,
        free: Floats,
        fixed: Floats,
        split: Callable[[LeastSquares], NullSplit],
    ):
        self._fit, self._free, self._fixed, self._split = fit, free, fixed, split
        involved, self._rank = matrix.any(axis=0), len(matrix)
        self._is_diverging = bool(fit.diverging[involved].any())
        with np.errstate(invalid="ignore"):
            estimates = matrix[:, involved] @ fit.params[involved]
        self.estimate = float(estimates[0]) if len(matrix) == 1 else None

    def at(self, values: Floats) -> NullModel:
        fit, full = self._fit, self._fit.full
        near = full.linear if full and not full.unconverged.any() else None
        return self._linearised(fit.fitted_on(self._basis, self._fixed @ values, near))

    @cached_property
    def _basis(self) -> Floats:
        return self._fit.basis(self._free)

    def _at_estimate(self) -> NullModel | None:
        if self.estimate is not None and not np.isfinite(self.estimate):
            return None
        try:
            return self._linearised(self._fit.full)
        except NotConverged:
            return None

    def _reach(self, standard_error: float, has_draws: bool) -> float:
        least, most = heuristics.GLM_SEARCH_REACH
        reach = most * standard_error
        if type(self._fit.family.link).__name__ not in _POWER_LINKS:
            # A t-test would mistake the rounding error of means near zero for agreement.
            spread = self._fixed.std() if has_draws else np.ptp(self._fixed)
            column_scale = spread or np.abs(self._fixed).max()
            reach = max(min(reach, _FARTHEST_LOG / 2 / float(column_scale)), least * standard_error)
        return float(reach)

    def _linearised(self, null: GLMFit | None) -> NullModel:
        """Lay the hypothesis out on a fit's working regression, or raise `NotConverged`."""
        fit = self._fit
        if null is None or (separated := fit.likelihood.separated(null)) is None:
            raise self._convergence_error()
        if separated.all():
            raise self._separation_error(null.unconverged)
        if separated.any():  # such rows have no score and no information, but keep their places
            least = GLM_SEPARATED_WEIGHT * null.weights[~separated].mean()
            weights = np.where(separated, least, null.weights)
            null = replace(null, working=null.working * ~separated, weights=weights)
        regression = fit.working_regression(null)
        split = replace(self._split(regression), estimate=self.estimate)
        if np.square(regression.basis[separated] @ split.tested).sum() > GLM_STEP:
            raise self._separation_error(separated)  # the test would rest on the separated rows
        of_hypothesis = self._is_diverging, self._at_estimate, lambda: self._choice
        return self._model_type(fit, null, separated, regression, split, *of_hypothesis)

    def _convergence_error(self) -> NotConverged:
        hint = "Check that the link suits the outcome, and that the null value is within reason."
        if not keeps_range(self._fit.family):
            hint = (
                "No fit was found whose means are all within the family's range. Under this "
                "link the null value may be impossible; a log or logit link allows any value."
            )
        return NotConverged(f"The null model did not converge, so there is no test. {hint}")

    def _separation_error(self, rows: Bools) -> NotConverged:
        return NotConverged(
            "The null model did not converge, so there is no test: the untested columns seem "
            f"to predict {which_rows(rows, self._fit.design.index)} perfectly, as a "
            "group with no events does. Drop those rows or that column, or test it too."
        )
