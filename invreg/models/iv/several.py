"""Test some of several endogenous regressors, or restrictions that leave others free.

If the free ones are strongly identified, they are estimated under the null. That leaves a smaller
model with instruments, which is tested like any other. If not, `projection` has the test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.guarantees import Assessment, weakest
from invreg.core.intervals.pvalue_function import Invertible, LargerPValue
from invreg.core.linalg.algebra import column_norms, complement, norm
from invreg.core.linalg.least_squares import independent_rows
from invreg.core.options import PROJECTION, FitOptions, StatisticOptions
from invreg.core.procedure import PreparedTest
from invreg.core.protocol import HypothesisTest, Inversion
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation, simulated_test
from invreg.estimators.fit import involved_columns
from invreg.exceptions import InvregError
from invreg.models.iv import notes
from invreg.models.iv.estimator import IVEstimator
from invreg.models.iv.instruments import Form
from invreg.models.iv.projection import (
    ProjectedFunction,
    ProjectedTest,
    least_rejected,
    least_rejected_weights,
)
from invreg.models.iv.two_stage import InstrumentedDesign, without_free
from invreg.notes import Note
from invreg.phrases import in_prose, listing
from invreg.storage import Stored

Restrictions = tuple[tuple[float, ...], ...]  # on the endogenous coefficients


class SeveralEndogenous(IVEstimator, kind="SeveralEndogenous"):
    """It leaves the test of all the endogenous regressors together to `IVEstimator`."""

    def __init__(self, model: InstrumentedDesign, options: FitOptions, form: Form | None = None):
        super().__init__(model, options, form)
        self._subsets: dict[Restrictions, _Subset] = {}

    def _subset(self, restrictions: Floats) -> "_Subset":
        if (key := tuple(map(tuple, restrictions.tolist()))) not in self._subsets:
            self._subsets[key] = _Subset(self, restrictions)
        return self._subsets[key]

    def _alone(self, position: int) -> "_Subset":
        return self._subset(1.0 * (np.array([self.tested]) == position))

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        yield from super().invert([j for j in positions if j not in self.tested])
        yield from ((j, self._alone(j).invert()) for j in positions if j in self.tested)

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        if len(positions) == len(self.tested):
            return super().test_columns(positions, values, alternative, statistic, n_jobs)
        return Estimator.test_columns(self, positions, values, alternative, statistic, n_jobs)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        self.check_alternative(alternative)
        self._check_tested(involved_columns(matrix))
        restrictions, independent = independent_rows(matrix[:, self.tested], values)
        if len(restrictions) == len(self.tested):
            return super().test_restrictions(matrix, values, alternative)
        subset = self._subset(restrictions)
        finding = subset.test(independent)
        if len(restrictions) == 1 and finding.assessment.testable:
            estimate, function = float(subset.estimates[0]), subset.invert()[1]
            finding = replace(finding, estimate=estimate, function=function)
        subject = in_prose([self.design.names[j] for j in involved_columns(matrix)])
        about = (subset.note.about(subject),) if finding.assessment.testable else ()
        return replace(finding, notes=about)

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        """A search takes many steps, so none of them is kept or inverted."""
        row, values = independent_rows((weights @ matrix)[None, self.tested], np.array([value]))
        return _Subset(self, row).test(values)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        self._check_tested([position])
        return self._alone(position).simulations(alpha, replications, seed)

    def notes_on(self, positions: list[int]) -> list[Note]:
        return [
            self._alone(j).note.about(self.design.names[j])
            for j in positions
            if self.coefficients.assessments[j].testable
        ]

    def sentences_on(self, positions: list[int]) -> list[str]:
        subsets = {self.design.names[j]: self._alone(j) for j in positions}
        estimated = [name for name, subset in subsets.items() if subset.is_strong]
        projected = [name for name in subsets if name not in estimated]
        sentences = [notes.on_other_endogenous(estimated, projected)]
        for form in ("fitted", "both"):
            if names := [name for name in estimated if subsets[name].smaller.form == form]:
                sentences.append(notes.on_fitted_instrument(form == "both", names))
        return sentences

    @cached_property
    def under_auto(self) -> Estimator | None:
        return SeveralEndogenous(self.model, self.fit.options.under_auto())

    def _check_tested(self, positions: list[int]) -> None:
        if not set(positions) <= set(self.tested):
            raise InvregError(
                "The Anderson-Rubin test is of no control; `terms` must be among "
                f"{listing(self._endogenous_names)}."
            )

    def _state(self) -> dict[str, Any]:
        decisions = [(key, subset.decisions()) for key, subset in self._subsets.items()]
        return super()._state() | {"subsets": decisions}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._subsets = {
            key: _Subset(self, np.array(key), decisions) for key, decisions in state["subsets"]
        }


class _Subset:
    """Independent restrictions on the endogenous coefficients, which leave some of them free."""

    def __init__(
        self, whole: SeveralEndogenous, restrictions: Floats, stored: dict[str, Any] | None = None
    ):
        self.whole, self.restrictions, self._stored = whole, restrictions, stored or {}
        self.instruments = instruments = whole._instruments
        # The null values multiply the `fixed` columns, and the `free` ones have any coefficients.
        scales = column_norms(whole._endogenous)
        columns, scaled = whole._endogenous / scales, restrictions / scales
        lengths = column_norms(scaled.T)
        axes, triangle = np.linalg.qr(scaled.T / lengths)
        self.fixed = columns @ axes @ np.linalg.inv(triangle).T / lengths
        self.free = columns @ complement(axes)
        self.effective_f = instruments.effective_f(self.free.T)
        self.is_strong = self._stored.get("is_strong", self.effective_f >= instruments.strong_f)
        params = np.where(restrictions.any(axis=0), whole.params[whole.tested], 0.0)
        self.estimates = restrictions @ params

    @cached_property
    def smaller(self) -> IVEstimator:
        """The model in which only the `fixed` columns are endogenous."""
        model = without_free(self.whole.model, self.instruments, self.fixed, self.free)
        smaller = IVEstimator(model, self.whole.fit.options, self._stored.get("form"))
        if "form" in self._stored:
            smaller.fit.restore(self._stored)
        return smaller

    @cached_property
    def joint(self) -> HypothesisTest:
        """The test of all the instruments, for any errors."""
        runner, split = self.whole.instruments_null
        return runner.prepare(split, PROJECTION, keep_rows=True)

    @property
    def note(self) -> Note:
        if self.is_strong:
            return notes.others_estimated(self.effective_f, self.smaller.form)
        return notes.others_projected(self.effective_f, self.instruments.strong_f)

    def decisions(self) -> dict[str, Any]:
        """Return what a later release might decide otherwise."""
        if not self.is_strong:
            return {"is_strong": False}
        return {"is_strong": True, "form": self.smaller.form} | self.smaller.fit.runner.decisions()

    def errors(self, values: Floats) -> Floats:
        """Return the errors under a null, at the least rejected free coefficients."""
        errors = self.whole.design.y - self.fixed @ values
        return least_rejected(self.instruments, errors, self.free)

    def test(self, values: Floats) -> Finding:
        if np.isnan(self.estimates).any():
            raise InvregError(notes.first_stages_collinear().text)
        if self.is_strong:
            tested, default = self.smaller.tested, StatisticOptions()
            finding = self.smaller.test_columns(tested, values, "two-sided", default, None)
        else:
            finding = self.whole._test_errors(self.errors(values))
        assessment, columns = _asymptotic(finding.assessment), self.whole.columns_behind(0)
        return replace(finding, assessment=assessment, estimate=None, columns=columns)

    def invert(self) -> Inversion:
        """Return the test of the one restriction at every value."""
        whole = self.whole
        if np.isnan(self.estimates[0]):
            return Assessment.untestable(notes.first_stages_collinear()), None
        if self.is_strong:
            has_spare = self.instruments.rank > len(whole.tested)
            if has_spare and not whole.fit.method.inverts_joint_tests:
                reason = notes.no_set_by_method(whole.fit.options.method)
                return Assessment.untestable(reason, refused=True), None
            _, (assessment, function) = next(self.smaller.invert(self.smaller.tested))
            return _asymptotic(assessment), function
        assessment = _asymptotic(whole._test_errors(self.errors(np.zeros(1))).assessment)
        parts: list[Invertible] = [
            _Projected(whole, self.restrictions, k) for k in range(len(self.joint.parts))
        ]
        function = parts[0] if len(parts) == 1 else LargerPValue(tuple(parts))
        return assessment, function if assessment.testable else None

    def simulations(self, alpha: float, replications: int, seed: int) -> dict[str, Simulation]:
        """The free columns stay as they are, and the tested one follows its first stage."""
        smaller = self.smaller
        if self.is_strong:
            return smaller.simulations(smaller.tested[0], alpha, replications, seed)
        joint = simulated_test(*self.whole.instruments_null, alpha)[0]
        runner, split = smaller.instruments_null
        test = ProjectedTest(joint, self.instruments, self.free)
        tested = runner.regression.basis @ split.tested
        return smaller.simulations_of(test, tested, alpha, replications, seed)


@dataclass(frozen=True, eq=False)
class _Projected(ProjectedFunction, Stored, kind="ProjectedFunction"):
    """It stores the model, since each null value needs the data."""

    whole: SeveralEndogenous
    restriction: Floats
    part: int  # which of the joint test's p-values it takes

    @cached_property
    def _subset(self) -> _Subset:
        return self.whole._subset(self.restriction)

    @property
    def estimate(self) -> float:
        return float(self._subset.estimates[0])

    @cached_property
    def _unit(self) -> float:
        subset, whole = self._subset, self.whole
        slopes = subset.instruments.slopes(np.hstack([subset.fixed, subset.free]).T)
        sigma = norm(whole.fit.runner.errors) / np.sqrt(whole.df_resid) or 1.0
        return float(sigma * norm(np.linalg.pinv(slopes)[:, 0]))

    @property
    def _joint(self) -> PreparedTest:
        test = self._subset.joint.parts[self.part]
        assert isinstance(test, PreparedTest)
        return test

    def _errors(self, value: float) -> Floats:
        return self._subset.errors(np.array([value]))

    def _least_rejected_value(self) -> float:
        subset = self._subset
        vectors = np.vstack([self.whole.design.y, subset.fixed.T, subset.free.T])
        weights = least_rejected_weights(subset.instruments, vectors)
        return float(-weights[1] / weights[0]) if weights[0] else self.estimate


def _asymptotic(assessment: Assessment) -> Assessment:
    """No test holds in any sample once it estimates the free coefficients, or searches for them."""
    if not assessment.testable:
        return assessment
    return replace(assessment, guarantee=weakest([assessment.guarantee, "asymptotic"]))
