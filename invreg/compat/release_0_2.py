"""The rules of releases 0.1 and 0.2 that later ones corrected. A fit that they stored keeps them.

Each class overrides today's rule, and `invreg.compat.pickles` gives it to the fits that need it.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from invreg._typing import Alternative, Floats
from invreg.compat.release_0_3 import BlockOptions
from invreg.core.guarantees import REASSIGNED
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.algebra import column_norms, thin_svd
from invreg.core.protocol import Inversion
from invreg.core.tolerances import GLM_DEVIANCE, GLM_STEP
from invreg.estimators.base import Finding
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError, ValidityWarning
from invreg.models.experiments import notes
from invreg.models.experiments.estimator import RandomizationEstimator, Settings
from invreg.models.experiments.reassignment import result_at
from invreg.models.glm.estimator import GLMEstimator
from invreg.models.glm.fit import NullModel, NullModels, ScoreFit
from invreg.models.glm.intervals import Interpolator, SearchedFunction
from invreg.models.glm.likelihood import GLMFit
from invreg.notes import Note, note
from invreg.storage import Stored

# Least squares


class StoredOptions(BlockOptions, kind="StoredOptions"):
    """Those releases rotated no units, and flipped one dimension of two-way clusters."""

    rotates_units = False
    max_flipped_dimensions = 1

    def to_reproduce(self) -> str:
        kept = "on a fit that keeps the rules of the earlier release that stored it"
        return f"{super().to_reproduce()}, {kept}"


# GLMs. Release 0.2 fitted with statsmodels, took fixed effects as dummies, and accepted means
# outside the family's range. It refused a null model with any separated row. It did not bound the
# p-value of a skewed score or assess each test's bias, and its search took no shortcuts.

_MOST_ITERATIONS = 200

# A binary model was called biased if it had more coefficients than the first number, and fewer rows
# for each than the second.
_FEW_COEFFICIENTS, _ROWS_PER_COEFFICIENT = 10, 10


@note("too many coefficients", ValidityWarning)
def too_many_coefficients(n_coefficients: int, n_rows: int) -> str:
    return (
        f"With {n_coefficients:,} coefficients and fixed effects for {n_rows:,} binary outcomes, "
        "the estimates are biased away from zero, and intervals can miss a large effect. "
        "Use fewer, or a linear model."
    )


class StoredScoreFit(ScoreFit):
    """The full model, with one note on its size in place of a check of each test's bias."""

    def basis(self, columns: Floats) -> Floats:
        dummies = [e.codes[:, None] == np.arange(e.n_levels) for e in self.design.absorbed]
        return np.hstack([columns, *dummies])

    def fitted_on(
        self, basis: Floats, shift: Floats | float = 0.0, near: Floats | None = None
    ) -> GLMFit | None:
        y, prior = self.likelihood.y, self.likelihood.prior
        return _fit_by_statsmodels(self.family, y, basis, self.offset + shift, prior)

    def notes_on_estimates(self) -> list[Note]:
        problems, n_rows = super().notes_on_estimates(), len(self.design.y)
        rank = n_rows - self.regression.df_resid
        is_binary = type(self.family).__name__ == "Binomial" and self.design.weights is None
        has_too_many = rank > _FEW_COEFFICIENTS and rank * _ROWS_PER_COEFFICIENT > n_rows
        if is_binary and has_too_many and not self.is_wide:
            problems.append(too_many_coefficients(rank, n_rows))
        return problems

    @property
    def bounds_skewed_scores(self) -> bool:
        return False

    @property
    def _nulls_type(self) -> type[NullModels]:
        return _StoredNullModels


class StoredGLM(GLMEstimator, kind="StoredGLM"):
    fit_type = StoredScoreFit


class _StoredNullModel(NullModel):
    @property
    def is_biased(self) -> bool:
        return False


class _StoredSearch(SearchedFunction):
    """It runs the test at every step, and leaves a step-down's statistics as they are."""

    def _lowered_to_floor(self, observed: float, null: Floats, floor: float) -> float:
        return observed

    def _interpolator(self, alternative: str) -> Interpolator:
        return Interpolator(alternative, noise=np.inf)  # which leaves every draw in doubt

    def _safe_distance(self, distance: float, slack: float, critical: float) -> float:
        return 0.0

    def _testable_short_of(self, step: float, *_: Any) -> float:
        return step


class _StoredNullModels(NullModels):
    _model_type = _StoredNullModel
    _search_type = _StoredSearch

    def _at_estimate(self) -> None:
        """The full model never stands in for a null one, and has no say in a guarantee."""
        return None

    def _linearised(self, null: GLMFit | None) -> NullModel:
        if null is not None and null.unconverged.any():
            raise self._separation_error(null.unconverged)
        return super()._linearised(null)


def _fit_by_statsmodels(
    family: Any, y: Floats, X: Floats, offset: Floats, prior: Floats
) -> GLMFit | None:
    """Return the best fit found, or None if all attempts broke down. `X` may lack full rank."""
    lengths = column_norms(X)
    basis = thin_svd(X / np.where(lengths > 0, lengths, 1.0))[0] * np.sqrt(len(y))
    best = None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # `unconverged` judges convergence
        for linear in _attempts(family, y, basis, offset, prior):
            fit = _linearised(family, y, basis, linear, prior)
            if fit and not fit.unconverged.any():
                return fit
            best = best or fit
    return best


def _attempts(
    family: Any, y: Floats, basis: Floats, offset: Floats, prior: Floats
) -> Iterator[Floats]:
    """Yield the linear predictor of a plain fit, and then that of a more careful one."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationError

    if not basis.shape[1]:
        yield offset
        return
    options = {"maxiter": _MOST_ITERATIONS, "scale": 1.0}
    # Reweighting can overshoot from a poor start, which a line search does not.
    for searches_first in (False, True):
        try:
            model = GLM(y, basis, family, offset, var_weights=prior / prior.mean(), hasconst=False)
            start = None
            if searches_first:
                start = -offset @ basis / len(y)
                start = model.fit(
                    start, method="bfgs", max_start_irls=0, skip_hessian=True, **options
                ).params
            fitted = model.fit(start, tol=GLM_DEVIANCE, rtol=GLM_DEVIANCE, **options)
            yield basis @ fitted.params + offset
        except (ValueError, np.linalg.LinAlgError, PerfectSeparationError):
            continue


def _linearised(
    family: Any, y: Floats, basis: Floats, linear: Floats, prior: Floats
) -> GLMFit | None:
    mean = family.link.inverse(linear)
    slope = family.link.deriv(mean)
    working, weights = (y - mean) * slope, prior / (np.square(slope) * family.variance(mean))
    if not (np.isfinite([working, weights]).all() and (weights > 0).all()):
        return None
    roots = np.sqrt(weights)
    step = basis @ np.linalg.lstsq(basis * roots[:, None], working * roots, rcond=None)[0]
    scale = np.abs(linear) + np.median(np.abs(working))
    return GLMFit(linear, mean, working, weights, np.abs(step) > GLM_STEP * scale)


# Experiments. Release 0.2 stored one finished test, which keeps its numbers but cannot draw again.

_NOT_KEPT = (
    "This result was stored by invreg 0.2, which kept only the test of the treatment's "
    "coefficient. Run `randomization_test` again."
)


@dataclass(frozen=True, eq=False)
class Reassignment(Stored, kind="Reassignment"):
    """What release 0.2 stored: the test of one coefficient, without the design of its draws."""

    position: int
    description: str
    function: PValueFunction
    scale: float
    statistic: str
    value: float
    alternative: Alternative
    remarks: tuple[Note, ...]


class StoredRandomization(RandomizationEstimator, kind="StoredRandomization"):
    """An estimator that answers from the stored test, and refuses whatever needs new draws."""

    @property
    def tested(self) -> list[int]:
        return self.main_effects

    @property
    def is_lin(self) -> bool:
        return False

    def procedure(self, position: int) -> str:
        statistic, count = notes.based_on(self._test.statistic), self._test.function.count
        return notes.SHARP_TEST + f", {statistic}, using {count:,} re-assignments"

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        matrix, values = self._checked(matrix, values)
        if matrix.sum() != 1:
            raise InvregError(_NOT_KEPT)
        function = self._test.function
        result = result_at(function, float(values[0]), alternative, self._test.statistic, self.fit)
        return Finding(result, REASSIGNED, function.estimate, function)

    def _invert_testable(self, position: int) -> Inversion:
        return REASSIGNED, self._test.function

    def _set_up(self, matrix: Floats, values: Floats, alternative: str) -> NoReturn:
        raise InvregError(_NOT_KEPT)

    def _state(self) -> dict[str, Any]:
        return {"design": self.design, "options": self.fit.options, "found": self._test}

    def _restore(self, state: dict[str, Any]) -> None:
        test: Reassignment = state["found"]
        self._test, self.fit = test, Fit(state["design"], state["options"], ())
        self.main_effects, self.description = [test.position], test.description
        self.settings = Settings(test.statistic, test.value, test.alternative, test.remarks)
