"""Choose the test of one average effect. The entry point is `choose_test`.

The estimate is ``w @ y``. Which test suits it depends on how many clusters are treated:

- `Flips` flips the signs of clusters, and `ScoreFlips` is its limit among many clusters.
- `Permutations` of the dates of adoption come with the flips if few clusters are treated.
- `Jackknife` serves an effect that has too few treated or control clusters to flip. It also
  serves differences, and outcome regression, whose errors are not those of one two-way model.
- `BlockT` is another test of few clusters, which runs only if it is asked for.
- `OneTreated` serves an effect with a single treated cluster.
"""

import numpy as np

from invreg import heuristics
from invreg.core.protocol import LargerTest
from invreg.models.did import notes
from invreg.models.did.few_treated import BlockT, Jackknife, OneTreated, Permutations
from invreg.models.did.flips import Flips, ScoreFlips
from invreg.models.did.hypothesis import EffectHypothesis, EffectTest
from invreg.models.did.panel import TwoWayFit


def choose_test(hypothesis: EffectHypothesis) -> EffectTest | LargerTest[EffectTest]:
    """Return the test that the user asked for, or else the one that suits the design."""
    method = hypothesis.effects.settings.method
    if len(hypothesis.contrast.averages) > 1 or hypothesis.effects.panel.conditions.size:
        return Jackknife(hypothesis)
    if method == "studentized":
        return _flips(hypothesis)
    by_name: dict[str, type[EffectTest]] = {test.method: test for test in (Jackknife, BlockT)}
    if method in by_name:
        return by_name[method](hypothesis)
    if hypothesis.n_treated == 1:
        return OneTreated(hypothesis)

    has_few = min(hypothesis.n_treated, hypothesis.n_controls) < heuristics.DID_MIN_CLUSTERS_TO_FLIP
    t_test, tried = by_name[hypothesis.fit.options.few_units_method], []
    for set_up in (t_test, _flips) if has_few or hypothesis.is_unbalanced else (_flips, t_test):
        test = set_up(hypothesis)
        if test.assessment.testable and test.assessment.limiting_pvalue <= notes.LEVEL:
            return _with_permutations(test) if isinstance(test, Flips) else test
        tried.append(test)
    # Neither has power, so take the first that at least has a p-value.
    return next((test for test in tried if test.assessment.testable), tried[0])


def _with_permutations(flips: Flips) -> EffectTest | LargerTest[EffectTest]:
    """Add permutations to sign flips, if too few clusters are treated to average out skewness."""
    hypothesis = flips.hypothesis
    if hypothesis.fit.options.permutes_clusters and hypothesis.estimate.is_lopsided:
        return LargerTest([flips, Permutations(hypothesis)]) if hypothesis.permutations else flips
    return flips


def _flips(hypothesis: EffectHypothesis) -> EffectTest:
    """Return the test by sign flips, in its quick form if leverage is negligible."""
    panel, draws = hypothesis.effects.panel, hypothesis.fit.draws
    partial_leverages = np.bincount(panel.cluster, hypothesis.contrast.w**2 / panel.weights)
    if partial_leverages.max() <= heuristics.DID_NEGLIGIBLE_LEVERAGE * partial_leverages.sum():
        null_fit = TwoWayFit(panel, hypothesis.flipped_rows)
        if null_fit.n_columns <= heuristics.DID_NEGLIGIBLE_LEVERAGE * null_fit.df_resid:
            return ScoreFlips(hypothesis, draws, null_fit)
    return Flips(hypothesis, draws)
