"""Test an average effect by flipping clusters.

The estimate ``w @ y`` is that of instrumental variables, with w as the instrument for the target
rows' dummy D. So the null b is tested by testing w in the regression of ``y - b * D``. Other
treated rows have no weight and are left out, so that their effects do not enter the errors.
"""

from functools import cached_property

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.sign_sums import products
from invreg.inference.groups import Draws
from invreg.inference.guarantees import Assessment, DrawFacts
from invreg.inference.inversion.curves import Curves
from invreg.inference.inversion.pvalue_function import PValueFunction
from invreg.inference.linear.algebra import norm
from invreg.inference.linear.least_squares import LeastSquares
from invreg.inference.linear.null_split import NullSplit, split_columns
from invreg.inference.linear.units import Units
from invreg.inference.options import FitOptions
from invreg.inference.prepared import PreparedTest
from invreg.inference.pvalues import at_least
from invreg.inference.runner import Inversion, Runner
from invreg.inference.staggered.contrasts import Contrast
from invreg.inference.staggered.panel import Panel, TwoWayFit
from invreg.inference.statistics import StatisticOptions
from invreg.inference.tolerances import EPS, PERFECT_FIT_ROUNDINGS

# If no cluster has more of the information, and the model has no more columns for each row, then
# leverage is negligible and the variance hardly moves from draw to draw.
_SMALL_SHARE = 0.02


def regression_on(panel: Panel, y: Floats, w: Floats) -> tuple[LeastSquares, NullSplit]:
    """Return the regression whose last column has the score ``w @ y``, and that column's null."""
    effects = (panel.unit, panel.period, *panel.effects)
    regression = LeastSquares(
        y,
        np.column_stack([panel.X, w / panel.weights]),
        absorbed=[np.unique(codes, return_inverse=True)[1] for codes in effects],
        weights=None if (panel.weights == 1).all() else panel.weights,
    )
    return regression, split_columns(regression, [panel.X.shape[1]], np.zeros(1))


class Flips:
    """The studentized test, with its leverage correction and its guard."""

    method = "studentized"

    def __init__(self, panel: Panel, contrast: Contrast, draws: Draws, options: FitOptions):
        self._panel, self._contrast, self._draws, self._options = panel, contrast, draws, options
        self._rows = ~panel.treated | contrast.target

    def invert(self, y: Floats) -> Inversion:
        runner, split = self._runner(y)
        return runner.invert_along(split, 1.0 * self._contrast.target[self._rows])

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        """Return the p-values of (outcomes, rows) simulated outcomes, at a null of zero."""
        test = self._prepared.on_first_draws(n_draws).on_other_draws(seed)
        return test.pvalues(outcomes[:, self._rows])

    @cached_property
    def _prepared(self) -> PreparedTest:
        runner, split = self._runner(np.random.default_rng(0).normal(size=len(self._rows)))
        return runner.prepare(split, StatisticOptions("projection"), keep_rows=True)

    def _runner(self, y: Floats) -> tuple[Runner, NullSplit]:
        rows, panel = self._rows, self._panel.take(self._rows)
        regression, split = regression_on(panel, y[rows], self._contrast.w[rows])
        # Every cluster has an untreated row, so all effects share their draws.
        draws = self._draws.on_units(Units(len(panel.unit), panel.cluster))
        return Runner(regression, draws, self._options), split


class ScoreFlips(Flips):
    """What that test tends to among many clusters: flips of their scores, in one pass."""

    def invert(self, y: Floats) -> Inversion:
        estimate, target = float(self._contrast.w @ (y - y.mean())), 1.0 * self._contrast.target
        scores, slopes = self._scores(y - estimate * target), self._scores(target)
        noise = PERFECT_FIT_ROUNDINGS * EPS * float(np.abs(self._contrast.w) @ np.abs(y))
        unit = norm(scores) if norm(scores) > noise else 0.0
        line = np.array([scores / (unit or np.inf), slopes])
        bottom, sums = products(line[:, :, None], True), _signed_sums(self._draws, line)
        null = Curves(sums, np.broadcast_to(bottom, (3, sums.shape[1])))
        observed = Curves(np.array([[0.0], [1.0]]), bottom)
        assessment = Assessment("asymptotic", draws=(DrawFacts.of(self._draws),))
        return assessment, PValueFunction(null, observed, False, estimate, unit, noise)

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        scores = np.array([self._scores(y) for y in outcomes])
        draws = self._draws.first(n_draws).afresh(seed)
        hits = at_least(_signed_sums(draws, scores) ** 2, scores.sum(axis=1)[:, None] ** 2)
        return np.asarray(draws.pvalue(hits.sum(axis=1)))

    @cached_property
    def fit(self) -> TwoWayFit:
        return TwoWayFit(self._panel, self._rows)

    def _scores(self, y: Floats) -> Floats:
        return np.bincount(self._panel.cluster, self._contrast.w * self.fit.residuals(y)).astype(
            float
        )


def flips_of(panel: Panel, contrast: Contrast, draws: Draws, options: FitOptions) -> Flips:
    """Return the test that the design needs."""
    shares = np.bincount(panel.cluster, contrast.w**2 / panel.weights)
    if shares.max() <= _SMALL_SHARE * shares.sum():
        test = ScoreFlips(panel, contrast, draws, options)
        if test.fit.n_columns <= _SMALL_SHARE * test.fit.df_resid:
            return test
    return Flips(panel, contrast, draws, options)


def _signed_sums(draws: Draws, terms: Floats) -> Floats:
    sums = np.empty((len(terms), draws.count))
    for start, stop, part in draws.sums(terms):
        sums[:, start:stop] = part
    return sums
