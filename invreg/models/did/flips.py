"""The tests of one average effect that flip the signs of clusters."""

from dataclasses import replace

import numpy as np

from invreg._typing import Floats
from invreg.core.fast.sign_sums import products
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment, DrawFacts
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares, NullSplit, split_columns
from invreg.core.linalg.slopes import on_rows
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION
from invreg.core.procedure import Procedure
from invreg.core.protocol import HypothesisTest, Inversion
from invreg.core.runner import Runner
from invreg.core.signflip import at_least, pvalue_of
from invreg.models.did import notes
from invreg.models.did.hypothesis import EffectHypothesis, EffectTest
from invreg.models.did.panel import Panel, TwoWayFit


class Flips(EffectTest):
    """The studentized test, with its leverage correction and its guard.

    The estimate ``w @ y`` is that of instrumental variables, with w as the instrument for the dummy
    D of the rows in the average. So the null b is tested by testing w in the regression of
    ``y - b * D``. Other treated rows have no weight, and are left out of that regression.
    """

    method = "studentized"

    def __init__(
        self, hypothesis: EffectHypothesis, draws: Draws, prepared: HypothesisTest | None = None
    ):
        super().__init__(hypothesis)
        self._draws, self._rows, self._prepared = draws, hypothesis.flipped_rows, prepared

    def _invert(self, y: Floats) -> Inversion:
        if self.hypothesis.n_treated == 1:
            return Assessment.untestable(notes.one_cluster_to_flip()), None
        assessment, function = self._invert_flips(y)
        if function is not None and self.hypothesis.is_unbalanced:
            offer_auto = self.hypothesis.effects.settings.method != "auto"
            reason = notes.unbalanced_treated_clusters(offer_auto)
            assessment = replace(assessment, guarantee="none", reasons=(reason,))
        return assessment, function

    def _invert_flips(self, y: Floats) -> Inversion:
        runner, split = self._runner(y)
        return runner.invert_along(split, self._contrast.target[self._rows].astype(float))

    def pvalues(self, outcomes: Floats) -> Floats:
        return self._regression_test().pvalues(outcomes[:, self._rows])

    def on_first_draws(self, n_resamples: int) -> "Flips":
        prepared = self._regression_test().on_first_draws(n_resamples)
        return Flips(self.hypothesis, self._draws.first(n_resamples), prepared)

    def on_other_draws(self, seed: int) -> "Flips":
        prepared = self._regression_test().on_other_draws(seed)
        return Flips(self.hypothesis, self._draws.with_seed(seed), prepared)

    def _regression_test(self) -> HypothesisTest:
        """Return the test of w for simulated outcomes. It is set up once, on an arbitrary one."""
        if self._prepared is None:
            runner, split = self._runner(np.random.default_rng(0).normal(size=len(self._rows)))
            self._prepared = runner.prepare(split, PROJECTION, keep_rows=True)
        return self._prepared

    def _runner(self, y: Floats) -> tuple[Runner, NullSplit]:
        rows, panel = self._rows, self._panel.take(self._rows)
        regression, split = regression_on(panel, y[rows], self._contrast.w[rows])
        # Every cluster has an untreated row, so all effects share their draws.
        draws = self._draws.on_units(Units(len(panel.unit), panel.cluster))
        return Runner([Procedure(regression, draws, self.hypothesis.fit.options)]), split


class ScoreFlips(Flips):
    """The limit of `Flips` among many clusters: it flips their scores, at a fixed variance.

    That takes one pass over the rows. `null_fit` is the two-way model on the flipped rows.
    """

    def __init__(self, hypothesis: EffectHypothesis, draws: Draws, null_fit: TwoWayFit):
        super().__init__(hypothesis, draws)
        self._null_fit = null_fit

    def _invert_flips(self, y: Floats) -> Inversion:
        estimate, noise = self._estimate_and_noise(y)
        dummy = self._contrast.target.astype(float)
        # The scores are linear in the null value, so their value and their slope suffice.
        scores, slopes = self._scores(y - estimate * dummy), self._scores(dummy)
        unit = norm(scores) if norm(scores) > noise else 0.0
        line = np.array([scores / (unit or np.inf), slopes])
        variance, sums = products(line[:, :, None], True), self._signed_sums(line)
        null = Curves(sums, np.broadcast_to(variance, (3, sums.shape[1])))
        observed = Curves(np.array([[0.0], [1.0]]), variance)
        assessment = Assessment("asymptotic", draws=(DrawFacts.of(self._draws),))
        return assessment, PValueFunction(null, observed, False, estimate, unit, noise)

    def pvalues(self, outcomes: Floats) -> Floats:
        scores = np.array([self._scores(y) for y in outcomes])
        hits = at_least(self._signed_sums(scores) ** 2, scores.sum(axis=1)[:, None] ** 2)
        return np.asarray(pvalue_of(hits.sum(axis=1), self._draws.count, self._draws.enumerated))

    def on_first_draws(self, n_resamples: int) -> "ScoreFlips":
        return ScoreFlips(self.hypothesis, self._draws.first(n_resamples), self._null_fit)

    def on_other_draws(self, seed: int) -> "ScoreFlips":
        return ScoreFlips(self.hypothesis, self._draws.with_seed(seed), self._null_fit)

    def _scores(self, y: Floats) -> Floats:
        by_row = self._contrast.w * self._null_fit.residuals(y)
        return np.bincount(self._panel.cluster, by_row).astype(float)

    def _signed_sums(self, terms: Floats) -> Floats:
        """Sum each row of (vectors, clusters) `terms` under the signs of each draw."""
        sums = np.empty((len(terms), self._draws.count))
        for start, stop, part in self._draws.sums(terms):
            sums[:, start:stop] = part
        return sums


def regression_on(panel: Panel, y: Floats, w: Floats) -> tuple[LeastSquares, NullSplit]:
    """Return the regression whose last column has the score ``w @ y``, and that column's null."""
    regression = two_way_regression(panel, np.column_stack([panel.X, w / panel.weights]), y)
    return regression, split_columns(regression, [panel.X.shape[1]], np.zeros(1))


def two_way_regression(panel: Panel, X: Floats, y: Floats) -> LeastSquares:
    """Regress `y` on some columns and the panel's absorbed effects."""
    return LeastSquares(
        y,
        X,
        absorbed=on_rows(panel.absorbed, slice(None)),
        weights=None if (panel.weights == 1).all() else panel.weights,
    )
