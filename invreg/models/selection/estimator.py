"""Least squares after the double selection of Belloni, Chernozhukov and Hansen (2014)."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.calibration import ConventionalTests, ErrorPattern, own_pattern, simulated_pvalues
from invreg.core.guarantees import Assessment, GuaranteeLimit
from invreg.core.linalg.algebra import norm
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.protocol import Inversion
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.design import Grouping
from invreg.estimators.base import Finding, LinearEstimator
from invreg.estimators.calibration import (
    Simulation,
    clusters_of,
    linear_simulations,
    patterns_of,
    simulated_test,
)
from invreg.estimators.effects import FixedEffects
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.selection.inputs import CandidateDesign
from invreg.models.selection.lassos import Lassos, Penalty, Picks, runs_forward
from invreg.notes import Note, legacy
from invreg.phrases import listing

_CONTROL = (
    "Double selection protects only the treatment's test. To test a control, name it in "
    "`treatment` as well."
)


class SelectionEstimator(LinearEstimator, kind="SelectionEstimator"):
    """Its `fit` has the formula's columns, and then the candidates chosen for any target."""

    name = "double selection"

    def __init__(
        self,
        model: CandidateDesign,
        penalty: Penalty,
        forward: bool,
        options: FitOptions,
        picks: dict[str, Picks] | None = None,
        added: dict[str, Picks] | None = None,
    ):
        """Select, unless a stored fit gives its `picks`, and those that forward selection `added`.

        Both are by the name of each target.
        """
        self.model, self.penalty, self._options = model, penalty, options
        design = model.design
        self.runs_forward = runs_forward(design, penalty, forward)
        if picks is None:
            found = {name: self._lassos.choose(y, name) for name, y in self._targets.items()}
            picks = {name: own.picks for name, own in found.items()}
            added = {name: own.by_forward for name, own in found.items()}
        self.picks, self._added = picks, added
        self.chosen = self._union(self.picks[design.outcome])
        full = model.with_controls(self.chosen)
        # The outcome chose some of the controls, so no test is exact.
        limits = (*FixedEffects(full).lagged_outcome(full.y), GuaranteeLimit("asymptotic"))
        super().__init__(Fit(full, options, limits))

    @property
    def added(self) -> dict[str, Picks]:
        """By target, those of its `picks` that forward selection added to its lasso's."""
        if self._added is None:  # release 0.3 did not store them, so the steps run again
            self._added = dict.fromkeys(self.picks, ())
            for name, y in self._targets.items() if self.runs_forward else ():
                by_lasso = self._lassos.choose(y, name).by_lasso
                self._added[name] = tuple(j for j in self.picks[name] if j not in by_lasso)
        return self._added

    @property
    def only_by_forward(self) -> Picks:
        """The controls that the model would lack under the published rule."""
        by_lassos = {j for name, own in self.picks.items() for j in {*own} - {*self.added[name]}}
        return tuple(j for j in self.chosen if j not in by_lassos)

    @property
    def extends_bic(self) -> bool:
        """Whether forward selection also charges for the number of candidates."""
        return self._lassos.extends_bic

    def check(self) -> None:
        """Refuse a selection that leaves the treatment no test."""
        fit = self.fit
        if fit.regression.df_resid == 0:
            raise InvregError(
                f"With the {len(self.chosen):,} chosen controls, the model fits its "
                f"{len(fit.design.y):,} rows exactly. Offer fewer candidates, or change `penalty`."
            )
        if lost := [j for j in self.tested if not fit.identified[j]]:
            if cluster := self._exhausted_clusters(lost):
                raise InvregError(
                    f"{fit.names(lost)} is not identified: it varies only between the "
                    f"{cluster.n_levels:,} clusters of {cluster.name}, and with the "
                    f"{len(self.chosen):,} chosen controls, the model fits every "
                    "cluster's mean. So few clusters cannot tell these candidates apart. Offer "
                    "fewer, or choose a few controls yourself and use `ols_test`."
                )
            raise InvregError(
                f"{fit.names(lost)} is not identified, being collinear with the chosen controls or "
                "with another treatment. Check that no candidate is made from the treatment."
            )

    def _exhausted_clusters(self, lost: list[int]) -> Grouping | None:
        """Find clusters whose means are all fitted, and within which the treatment is constant."""
        design, regression = self.design, self.fit.regression
        for cluster in filter(None, (design.cluster, design.second_cluster)):
            some_row = np.unique(cluster.codes, return_index=True)[1][cluster.codes]
            treatments = design.X[:, lost]
            # A random value for each cluster is fitted only if every one would be.
            values = np.random.default_rng(0).standard_normal(cluster.n_levels)[cluster.codes]
            values *= regression.root_weights
            left = self.fit.without_effects(values)
            left = left - regression.basis @ (left @ regression.basis)
            is_fitted = left @ left <= SPANNED_SQUARE * (values @ values)
            if is_fitted and np.array_equal(treatments, treatments[some_row]):
                return cluster
        return None

    @cached_property
    def missed_confounders(self) -> list[Note]:
        """Warn if candidates that were left out predict a treatment, and move its estimate.

        Forward selection, where it runs, has added them itself.
        """
        model, design = self.model, self.design
        if self.runs_forward:
            return []
        remarks = []
        for j in self.tested:
            if not (missed := self._lassos.overlooked(design.X[:, j], self.chosen)):
                continue
            longer = Fit(model.with_controls([*self.chosen, *missed]), self._options, ())
            if not (longer.identified[j] and longer.regression.df_resid > 0):
                continue
            if abs(
                longer.params[j] - self.params[j]
            ) > heuristics.CONFOUNDER_SHIFT * _standard_error(longer, j):
                added = listing([model.names[k] for k in missed], heuristics.FORWARD_MAX_STEPS)
                text = (
                    f"The lassos may have missed confounders. Adding {added}, which still predict "
                    f"{design.names[j]}, moves its estimate from {self.params[j]:.3g} to "
                    f"{longer.params[j]:.3g}. The test can then reject far too often. Put their "
                    "terms in the formula, so that they are always kept."
                )
                remarks.append(legacy("confounders may be missed", text, warning="ValidityWarning"))
        return remarks

    def notes(self, alpha: float) -> list[Note]:
        remarks = [*super().notes(alpha), *self.missed_confounders]
        if self.only_by_forward:
            text = (
                "Forward selection added controls that the lassos left out, which can change the "
                "estimate. For the published rule alone, pass `forward=False`."
            )
            remarks.append(legacy("forward selection added to the lassos' controls", text))
        elif runs_forward(self.design, self.penalty, True) and not self.runs_forward:
            text = (
                "With clusters, the lassos alone can overlook several strong confounders, without "
                "a warning, and the test then rejects far too often. `forward=True` looks for them."
            )
            remarks.append(legacy("", text))
        return remarks

    def assumptions(self, errors: str) -> str:
        sparsity = "a few of the candidates capture the confounding"
        return f"{sparsity}, the selection finds the strong ones, and {errors}"

    def sentences_on(self, positions: list[int]) -> list[str]:
        return ["The tests take the chosen controls as given."]

    @property
    def tested(self) -> list[int]:
        return list(self.model.treatments)

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in set(positions) - set(self.tested):
            yield j, (Assessment.untestable(legacy("", _CONTROL)), None)
        yield from super().invert([j for j in positions if j in self.tested])

    def test_columns(self, positions: list[int], *args: Any) -> Finding:
        self._check_tested(positions)
        return super().test_columns(positions, *args)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        self._check_tested(np.flatnonzero(matrix.any(axis=0)).tolist())
        return super().test_restrictions(matrix, values, alternative)

    def invert_combinations(
        self, matrix: Floats
    ) -> Iterator[tuple[int, Inversion, tuple[Note, ...]]]:
        has_controls = np.delete(matrix, self.tested, axis=1).any(axis=1)
        for i in np.flatnonzero(has_controls).tolist():
            yield i, (Assessment.untestable(legacy("", _CONTROL)), None), ()
        own = np.flatnonzero(~has_controls).tolist()
        for k, inversion, remarks in super().invert_combinations(matrix[own]):
            yield own[k], inversion, remarks

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        self._check_tested(np.flatnonzero(matrix.any(axis=0)).tolist())
        return super().test_within(matrix, weights, value)

    def global_test(
        self, statistic: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> Finding:
        if exact:
            raise InvregError("No test is exact after a selection; leave out `exact`.")
        zeros = np.zeros(len(self.tested))
        return self.test_columns(self.tested, zeros, "two-sided", statistic, n_jobs)

    @property
    def global_null(self) -> str:
        return "all the treatment's coefficients are zero"

    @property
    def shows_global_test(self) -> bool:
        return len(self.tested) > 1

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        return super().diagnose(positions, False)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        self._check_tested([position])
        runner, split = self.fit.hypothesis_for([position])
        tested = runner.regression.basis @ split.tested
        patterns = patterns_of(self.fit, tested) | own_pattern(runner.regression, runner.errors)
        # Only the detectable effect is taken from these, which keep the chosen controls.
        unselected = linear_simulations(self.fit, position, alpha, 1, seed)

        def run(number: int, name: str) -> dict[str, float]:
            rng = np.random.default_rng([seed, number])
            rates = self._reselected_rates(position, patterns[name], alpha, replications, rng)
            return unselected[name]() | rates

        return {name: partial(run, k, name) for k, name in enumerate(patterns)}

    def _reselected_rates(
        self,
        position: int,
        pattern: ErrorPattern,
        alpha: float,
        replications: int,
        rng: np.random.Generator,
    ) -> dict[str, float]:
        """Add errors to the fitted values, select again, and test the coefficient that they hold.

        The treatments stay as they are, and so their lassos would only repeat their choices.
        """
        regression, design = self.fit.regression, self.design
        roots, sigma = regression.root_weights, regression.resid_norm / np.sqrt(self.df_resid)
        outcomes = design.y - self.resid + sigma * pattern.draw(rng, replications) / roots
        by_selection = defaultdict(list)
        for i, y in enumerate(outcomes):
            by_selection[self._union(self._lassos.choose(y, design.outcome).picks)].append(i)
        nulls = (outcomes - self.params[position] * design.X[:, position]) * roots
        pvalues = np.full((3, replications), np.nan)
        for chosen, own in by_selection.items():
            fit = Fit(self.model.with_controls(chosen), self._options, self.fit.limits)
            if fit.identified[position] and fit.regression.df_resid > 0:
                runner, split = fit.hypothesis_for([position])
                test, tested = simulated_test(runner, split, alpha)
                usual = ConventionalTests(runner.regression, tested, clusters_of(fit))
                pvalues[0, own] = simulated_pvalues(test, nulls[own], rng)
                pvalues[1:, own] = usual.pvalues(nulls[own])
        # A replication without a test rejects nothing.
        rates = np.where(np.isnan(pvalues).all(axis=1), np.nan, (pvalues <= alpha).mean(axis=1))
        return dict(zip(("size", "classical", "robust"), rates, strict=True))

    @cached_property
    def _lassos(self) -> Lassos:
        model = self.model
        kept = [j for j in range(len(model.design.names)) if j not in model.treatments]
        seed = self._options.seed
        return Lassos(model.design, kept, model.X, self.penalty, self.runs_forward, seed)

    @property
    def _targets(self) -> dict[str, Floats]:
        design = self.model.design
        treatments = {design.names[j]: design.X[:, j] for j in self.model.treatments}
        return {design.outcome: design.y} | treatments

    def _union(self, for_outcome: Picks) -> Picks:
        picks = self.picks | {self.model.design.outcome: for_outcome}
        return tuple(sorted({j for own in picks.values() for j in own}))

    def _check_tested(self, positions: list[int]) -> None:
        if controls := [j for j in positions if j not in self.tested]:
            raise InvregError(f"{self.fit.names(controls)} is not a treatment. {_CONTROL}")

    def _state(self) -> dict[str, Any]:
        state = self.fit.state()
        del state["design"]
        rule = {"penalty": self.penalty, "forward": self.runs_forward}
        return state | rule | {"model": self.model, "picks": self.picks, "added": self._added}

    def _restore(self, state: dict[str, Any]) -> None:
        rule = state["penalty"], state.get("forward", True)  # release 0.3 had no other
        choices = state["picks"], state.get("added")
        SelectionEstimator.__init__(self, state["model"], *rule, state["options"], *choices)
        self.fit.restore(state)


def _standard_error(fit: Fit, position: int) -> float:
    """Return the classical one, or a clustered one if that is larger. It is only a yardstick."""
    runner, split = fit.hypothesis_for([position])
    regression = runner.regression
    weights = regression.basis @ split.tested[:, 0] / split.columns[0, 0]  # of the estimate
    errors = [norm(weights) * regression.resid_norm / np.sqrt(regression.df_resid)]
    errors += [norm(units.sum(weights * regression.resid)) for units in clusters_of(fit)]
    return float(max(errors))
