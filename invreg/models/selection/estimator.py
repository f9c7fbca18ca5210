"""Least squares after the double selection of Belloni, Chernozhukov and Hansen (2014).

The tests are those of a linear model that holds the chosen controls. The selection protects only
the treatments' coefficients, so every question about a control is refused.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.calibration import (
    ConventionalTests,
    ErrorPattern,
    pattern_like_fit,
    simulated_pvalues,
)
from invreg.core.guarantees import Assessment, GuaranteeLimit
from invreg.core.linalg.algebra import norm
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.protocol import Inversion
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.design import Grouping
from invreg.estimators.base import Finding, LinearEstimator
from invreg.estimators.calibration import (
    RATES,
    Simulation,
    clusters_of,
    linear_simulations,
    patterns_of,
    simulated_test,
)
from invreg.estimators.effects import FixedEffects
from invreg.estimators.fit import Fit, involved_columns
from invreg.exceptions import InvregError
from invreg.models.selection import notes
from invreg.models.selection.inputs import CandidateDesign
from invreg.models.selection.lassos import Lassos, Penalty, Picks, runs_forward
from invreg.notes import Note
from invreg.phrases import listing


class SelectionEstimator(LinearEstimator, kind="SelectionEstimator"):
    """Its `fit` has the formula's columns, and then the candidates chosen for any target."""

    name = "double selection"
    picks: dict[str, Picks]  # the candidates chosen for each target, by its name
    added: Mapping[str, Picks]  # those of them that forward selection added to the lasso's

    def __init__(
        self, model: CandidateDesign, penalty: Penalty, forward: bool, options: FitOptions
    ):
        self.model, self.penalty, self._options = model, penalty, options
        self.runs_forward = runs_forward(model.design, penalty, forward)
        selections = {name: self._lassos.choose(y, name) for name, y in model.targets.items()}
        self.picks = {name: selection.picks for name, selection in selections.items()}
        self.added = {name: selection.by_forward for name, selection in selections.items()}
        self._fit_chosen_controls()

    def _fit_chosen_controls(self) -> None:
        self.chosen = self._union(self.picks[self.model.design.outcome])
        design = self.model.with_controls(self.chosen)
        # The outcome chose some of the controls, so no test is exact.
        limits = (*FixedEffects(design).lagged_outcome(design.y), GuaranteeLimit("asymptotic"))
        self.fit = Fit(design, self._options, limits)

    @property
    def only_by_forward(self) -> Picks:
        """The controls that the model would lack under the published rule."""
        by_lassos: set[int] = set()
        for target, picks in self.picks.items():
            by_lassos |= set(picks) - set(self.added[target])
        return tuple(j for j in self.chosen if j not in by_lassos)

    @property
    def uses_extended_bic(self) -> bool:
        """Whether forward selection also penalises the number of candidates."""
        return self._lassos.uses_extended_bic

    def check(self) -> None:
        """Refuse a selection that leaves the treatment no test."""
        fit = self.fit
        if fit.regression.df_resid == 0:
            raise InvregError(
                f"With the {len(self.chosen):,} chosen controls, the model fits its "
                f"{len(fit.design.y):,} rows exactly. Offer fewer candidates, or change `penalty`."
            )
        if unidentified := [j for j in self.tested if not fit.identified[j]]:
            if cluster := self._saturated_clusters(unidentified):
                raise InvregError(
                    f"{fit.names(unidentified)} is not identified: it varies only between the "
                    f"{cluster.n_levels:,} clusters of {cluster.name}, and with the "
                    f"{len(self.chosen):,} chosen controls, the model fits every "
                    "cluster's mean. So few clusters cannot tell these candidates apart. Offer "
                    "fewer, or choose a few controls yourself and use `ols_test`."
                )
            raise InvregError(
                f"{fit.names(unidentified)} is not identified, being collinear with the chosen "
                "controls or with another treatment. Check that no candidate is made from the "
                "treatment."
            )

    def _saturated_clusters(self, unidentified: list[int]) -> Grouping | None:
        """Find clusters whose means are all fitted, and within which the treatment is constant."""
        design, regression = self.design, self.fit.regression
        for cluster in design.clusterings:
            first_rows = np.unique(cluster.codes, return_index=True)[1][cluster.codes]
            treatments = design.X[:, unidentified]
            # The model fits random cluster means only if it would fit any.
            values = np.random.default_rng(0).standard_normal(cluster.n_levels)[cluster.codes]
            values *= regression.root_weights
            resid = self.fit.without_effects(values)
            resid = resid - regression.basis @ (resid @ regression.basis)
            is_fitted = resid @ resid <= SPANNED_SQUARE * (values @ values)
            if is_fitted and np.array_equal(treatments, treatments[first_rows]):
                return cluster
        return None

    @cached_property
    def missed_confounders(self) -> list[Note]:
        """The notes on left-out candidates that predict a treatment, and move its estimate."""
        return [note for j in self.tested if (note := self._on_missed_confounders(j))]

    def _on_missed_confounders(self, j: int) -> Note | None:
        """Refit with the clear predictors of a treatment, and then with faint confounders."""
        model, treatment = self.model, self.design.X[:, j]
        # Forward selection, if it has run, has added the clear predictors itself.
        clear = () if self.runs_forward else self._lassos.overlooked(treatment, self.chosen)
        faint = self._lassos.faint_confounders(treatment, self.resid, self.chosen, self._room)
        for missed in filter(None, [clear, *faint]):
            longer = Fit(model.with_controls([*self.chosen, *missed]), self._options, ())
            if not (longer.identified[j] and longer.regression.df_resid > 0):
                continue
            before, after = float(self.params[j]), float(longer.params[j])
            least = heuristics.CONFOUNDER_SHIFT if missed is clear else heuristics.FAINT_SHIFT
            if abs(after - before) > least * _standard_error(longer, j):
                names = listing([model.names[k] for k in missed], heuristics.FORWARD_MAX_STEPS)
                # A faint set lacks some of the confounders, and may be too long to list.
                keeps_all = missed is not clear and self._can_keep_all
                return notes.missed_confounders(
                    names, self.design.names[j], before, after, keeps_all
                )
        return None

    @property
    def _can_keep_all(self) -> bool:
        n_left_out = len(self.model.names) - len(self.chosen)
        return 2 * n_left_out < self.fit.regression.df_resid and not self.design.cluster

    @property
    def _room(self) -> int:
        """The number of further controls that the rows could well support."""
        return self.fit.regression.df_resid // heuristics.FORWARD_UNITS_PER_COLUMN

    @cached_property
    def too_few_rows(self) -> list[Note]:
        """The note that the sample is too small for the lassos to see confounders that matter."""
        design, n_candidates = self.design, len(self.model.names)
        bias = max(self._lassos.unseen_bias(design.X[:, j]) for j in self.tested)
        n_left_out = n_candidates - len(self.chosen)
        # Among so many candidates, `missed_confounders` cannot tell a few faint ones from noise.
        is_wide = n_left_out > self._room
        least = heuristics.UNSEEN_CONFOUNDER_BIAS / (heuristics.UNSEEN_IF_WIDE if is_wide else 1)
        if bias < least or not n_left_out:
            return []
        counts = [f"{grouping.n_levels:,} clusters" for grouping in design.clusterings]
        sample = counts[0] if counts else f"{len(design.y):,} rows"
        return [notes.confounders_can_hide(sample, n_candidates, bias, self._can_keep_all)]

    def notes(self, alpha: float) -> list[Note]:
        on_fit = [*super().notes(alpha), *self.missed_confounders, *self.too_few_rows]
        if self.only_by_forward:
            on_fit.append(notes.forward_selection_added_controls())
        elif not self.runs_forward and runs_forward(self.design, self.penalty, forward=True):
            on_fit.append(notes.forward_selection_is_off())
        return on_fit

    def assumptions(self, errors: str) -> str:
        sparsity = "a few of the candidates capture the confounding"
        return f"{sparsity}, the selection finds the strong ones, and " + errors

    def sentences_on(self, positions: list[int]) -> list[str]:
        return [notes.on_chosen_controls()]

    @property
    def tested(self) -> list[int]:
        return list(self.model.treatments)

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in set(positions) - set(self.tested):
            yield j, (Assessment.untestable(notes.control_not_tested()), None)
        yield from super().invert([j for j in positions if j in self.tested])

    def test_columns(self, positions: list[int], *args: Any) -> Finding:
        self._check_tested(positions)
        return super().test_columns(positions, *args)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        self._check_tested(involved_columns(matrix))
        return super().test_restrictions(matrix, values, alternative)

    def invert_combinations(
        self, matrix: Floats
    ) -> Iterator[tuple[int, Inversion, tuple[Note, ...]]]:
        has_controls = np.delete(matrix, self.tested, axis=1).any(axis=1)
        for i in np.flatnonzero(has_controls).tolist():
            yield i, (Assessment.untestable(notes.control_not_tested()), None), ()
        testable = np.flatnonzero(~has_controls).tolist()
        for k, inversion, row_notes in super().invert_combinations(matrix[testable]):
            yield testable[k], inversion, row_notes

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        self._check_tested(involved_columns(matrix))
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
        """The global test has controls here, so it is diagnosed as a partial one."""
        return super().diagnose(positions, False)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        self._check_tested([position])
        runner, split = self.fit.hypothesis_for([position])
        tested = runner.regression.basis @ split.tested
        patterns = patterns_of(self.fit, tested) | pattern_like_fit(
            runner.regression, runner.errors
        )
        # These do not select again. The rates below replace theirs, but not the detectable effect.
        fixed_controls = linear_simulations(self.fit, position, alpha, 1, seed)

        def run(number: int, name: str) -> dict[str, float]:
            rng = np.random.default_rng([seed, number])
            rates = self._reselected_rates(position, patterns[name], alpha, replications, rng)
            return fixed_controls[name]() | rates

        return {name: partial(run, k, name) for k, name in enumerate(patterns)}

    def _reselected_rates(
        self,
        position: int,
        pattern: ErrorPattern,
        alpha: float,
        replications: int,
        rng: np.random.Generator,
    ) -> dict[str, float]:
        """Add errors to the fitted values, select again, and test the coefficient's true value.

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
        for chosen, samples in by_selection.items():  # samples with the same controls share a fit
            fit = Fit(self.model.with_controls(chosen), self._options, self.fit.limits)
            if fit.identified[position] and fit.regression.df_resid > 0:
                runner, split = fit.hypothesis_for([position])
                test, tested = simulated_test(runner, split, alpha)
                conventional = ConventionalTests(runner.regression, tested, clusters_of(fit))
                pvalues[0, samples] = simulated_pvalues(test, nulls[samples], rng)
                pvalues[1:, samples] = conventional.pvalues(nulls[samples])
        # A replication without a test counts as no rejection, unless none of them has one.
        rates = np.where(np.isnan(pvalues).all(axis=1), np.nan, (pvalues <= alpha).mean(axis=1))
        return dict(zip(RATES, rates, strict=True))

    @cached_property
    def _lassos(self) -> Lassos:
        return self.model.lassos(self.penalty, self.runs_forward, self._options.seed)

    def _union(self, for_outcome: Picks) -> Picks:
        """Return the candidates chosen for the treatments, together with these for the outcome."""
        by_target = self.picks | {self.model.design.outcome: for_outcome}
        return tuple(sorted({j for picks in by_target.values() for j in picks}))

    def _check_tested(self, positions: list[int]) -> None:
        if controls := [j for j in positions if j not in self.tested]:
            reason = notes.control_not_tested().text
            raise InvregError(f"{self.fit.names(controls)} is not a treatment. {reason}")

    def _state(self) -> dict[str, Any]:
        state = self.fit.state()
        del state["design"]  # the model and the picks give it
        rule = {"penalty": self.penalty, "forward": self.runs_forward}
        return state | rule | {"model": self.model, "picks": self.picks, "added": dict(self.added)}

    def _restore(self, state: dict[str, Any]) -> None:
        """Keep the stored selection, which another version of the lasso might not repeat."""
        self.model, self.penalty, self._options = state["model"], state["penalty"], state["options"]
        self.runs_forward, self.picks, self.added = state["forward"], state["picks"], state["added"]
        self._fit_chosen_controls()
        self.fit.restore(state)


def _standard_error(fit: Fit, position: int) -> float:
    """Return the largest of the classical and clustered standard errors, as a rough scale."""
    runner, split = fit.hypothesis_for([position])
    regression = runner.regression
    weights = regression.basis @ split.tested[:, 0] / split.columns[0, 0]  # of y in the estimate
    errors = [norm(weights) * regression.resid_norm / np.sqrt(regression.df_resid)]
    errors += [norm(units.sum(weights * regression.resid)) for units in clusters_of(fit)]
    return float(max(errors))
