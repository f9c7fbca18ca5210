"""``method="auto"``: give each hypothesis the most powerful test that is sound on its design.

The choice reads the regressors, clusters and weights, and never the outcome, so the chosen test
keeps its own guarantee. ``benchmarks/calibration.py`` measures how well the rules do.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.assumptions import weight_skewness
from invreg.core.blocks.within import LEVEL, predicted_power, t_power
from invreg.core.groups import make_draws
from invreg.core.guarantees import Assessment, overrejection_risk, partial_leverages
from invreg.core.linalg.least_squares import Hypothesis, NullSplit
from invreg.core.methods.block_t import BlockT, BlockTProblem
from invreg.core.methods.resampling import Method
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.prepared import PreparedTest
from invreg.core.runner import AssessedResult, Inversion, LargerRunner, Runner

_BY_BLOCKS, _BY_EITHER = (("method", BlockT.name),), (("invariance", "either"),)


@dataclass(frozen=True)
class Choice:
    """A test, and why it was chosen. The words take the units' name, "rows" or "clusters"."""

    test: str
    why: str
    options: tuple[tuple[str, str], ...] = ()  # those that ask for this test by name

    def applied(self, options: FitOptions) -> FitOptions:
        changes: dict[str, Any] = dict(self.options)
        return replace(options, is_auto=False, **changes)


CHOICES = {
    "spread": Choice("the studentized test", "enough {} share the information"),
    "no better": Choice("the studentized test", "a block t-test would have less power, or none"),
    "only": Choice("the studentized test", "no other applies"),
    "lopsided": Choice(
        "the larger p-value of flips and permutations",
        "the regressor is too lopsided to average out skewed errors",
        _BY_EITHER,
    ),
    "weak": Choice(
        "the block t-test", "too few {} carry it for flips to have as much power", _BY_BLOCKS
    ),
    "risky": Choice("the block t-test", "flips could reject too often with so few {}", _BY_BLOCKS),
}


class AutoRunner(Runner):
    """It hands each hypothesis to one runner. The inherited attributes are those of `usual`."""

    def __init__(self, usual: Runner, allows_blocks: bool = True):
        vars(self).update(vars(usual))
        self._usual, self._allows_blocks = usual, allows_blocks
        self._chosen: dict[Hypothesis, str] = {}

    @property
    def parts(self) -> tuple[Runner, ...]:
        return self._usual.parts

    def decisions(self) -> dict[str, Any]:
        return self._block_t.decisions() | {"choices": list(self._chosen.items())}

    def restore(self, decisions: dict[str, Any]) -> None:
        self._block_t.restore(decisions)
        self._chosen.update(decisions["choices"])

    def choice(self, split: NullSplit) -> Choice:
        if split.hypothesis not in self._chosen:
            self._chosen[split.hypothesis] = self._choose(split)
        return CHOICES[self._chosen[split.hypothesis]]

    def in_words(self, choice: Choice) -> tuple[str, str]:
        return choice.test, choice.why.format("clusters" if self.draws.clusters else "rows")

    def chosen(self, split: NullSplit) -> Runner:
        options = self.choice(split).options
        if options == _BY_BLOCKS:
            return self._block_t
        return self._either if options == _BY_EITHER else self._usual

    def prepare(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        method: Method | None = None,
        keep_rows: bool = False,
    ) -> PreparedTest:
        runner = self._route(split, options, method is None)[0]
        return runner.prepare(split, options, alternative, method, keep_rows)

    def test(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        n_jobs: int | None = None,
    ) -> AssessedResult:
        runner, choice = self._route(split, options)
        result, assessment = runner.test(split, options, alternative, n_jobs)
        return result, self._explained(assessment, choice)

    def global_test(
        self, split: NullSplit, options: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> AssessedResult:
        runner, choice = self._route(split, options, not exact)
        if choice.options == _BY_BLOCKS:
            return self.test(split, options)
        result, assessment = runner.global_test(split, options, exact, n_jobs)
        return result, self._explained(assessment, choice)

    def invert(self, splits: Iterable[NullSplit]) -> Iterator[tuple[int, Inversion]]:
        shared: dict[Runner, list[tuple[int, NullSplit]]] = {}
        for i, split in enumerate(splits):
            shared.setdefault(self.chosen(split), []).append((i, split))
        for runner, own in shared.items():
            for k, (assessment, function) in runner.invert(split for _, split in own):
                yield own[k][0], (self._explained(assessment, self.choice(own[k][1])), function)

    def invert_along(self, split: NullSplit, column: Floats) -> Inversion:
        assessment, function = self.chosen(split).invert_along(split, column)
        return self._explained(assessment, self.choice(split)), function

    def _route(
        self, split: NullSplit, options: StatisticOptions, is_free: bool = True
    ) -> tuple[Runner, Choice]:
        """Only flips take a statistic of the user's choosing."""
        if is_free and options in (StatisticOptions(), StatisticOptions("projection")):
            return self.chosen(split), self.choice(split)
        return self._usual, CHOICES["only"]

    def _explained(self, assessment: Assessment, choice: Choice) -> Assessment:
        return replace(assessment, choice=self.in_words(choice))

    def _choose(self, split: NullSplit) -> str:
        draws = self.draws
        is_plain = draws.has_signed_sums and self.rows.can_be_exact
        if not (is_plain and len(self.parts) == 1 and split.rank <= heuristics.AUTO_MAX_TESTED):
            return "only"
        tested = self.regression.basis @ split.tested
        largest = draws.units.sum(np.square(tested).mean(axis=1)).max()
        found = (
            "spread" if largest < heuristics.AUTO_SMALL_LEVERAGE else self._against_block_t(split)
        )
        if CHOICES[found].options or not self.options.may_permute or draws.clusters:
            return found
        if (
            weight_skewness(tested) < heuristics.AUTO_SKEWED_REGRESSOR
            or largest >= heuristics.AUTO_DOMINANT_LEVERAGE
        ):
            return found
        # Permutations cannot test an intercept, and need not hold with weights.
        both = self._either.prepare(split, StatisticOptions("projection"))
        can_reject = both.parts[1].problem.draws.smallest_pvalue <= LEVEL
        is_sound = both.assessment.testable and both.assessment.guarantee != "none"
        return "lopsided" if can_reject and is_sound else found

    def _against_block_t(self, split: NullSplit) -> str:
        test = self._usual.prepare(split, StatisticOptions("projection"))
        power = _power_of_flips(test)
        shares = partial_leverages(test.problem)
        is_risky = not test.problem.exact and overrejection_risk(test.problem, test.method, shares)
        if not is_risky and power >= (
            heuristics.AUTO_ENOUGH_POWER if split.rank == 1 else heuristics.AUTO_ENOUGH_JOINT_POWER
        ):
            return "spread"
        if not self._allows_blocks:
            return "only"
        problem = self._block_t.method.lay_out(self.rows, split)
        assert isinstance(problem, BlockTProblem)
        if problem.refusal:
            return "no better"
        level = LEVEL / split.rank
        by_blocks = min(t_power(each.shares, each.weights, level) for each in problem.scores)
        # Below twice its level, a test is worth having only where flips can never reject.
        if power > 0 and by_blocks < 2 * level:
            return "no better"
        if by_blocks > power:
            return "weak" if power < heuristics.AUTO_ENOUGH_POWER else "risky"
        return (
            "risky"
            if is_risky and by_blocks > (1 - heuristics.AUTO_POWER_GIVEN_UP) * power
            else "no better"
        )

    @cached_property
    def _block_t(self) -> Runner:
        options = replace(self.options, method=BlockT.name)
        return Runner(self.regression, self.draws, options, limits=self.limits)

    @cached_property
    def _either(self) -> Runner:
        options = self.options
        sampler = "auto" if options.sampler == "subgroup" else options.sampler
        draws = make_draws(
            "permutation",
            self.draws.n_rows,
            None,
            options.seed,
            options.n_resamples,
            sampler=sampler,
        )
        permuting = Runner(self.regression, draws, options, limits=self.limits)
        return LargerRunner(self._usual, permuting)


def _power_of_flips(test: PreparedTest) -> float:
    """Predict the power from the units in which the guard leaves the effect; 0 if there is none."""
    problem, statistic = test.problem, test.statistic
    if not test.assessment.testable:
        return 0.0
    start = problem.tested
    if statistic.is_guarded:
        start = statistic.studentizer.starting_map(statistic.leverages())(start)
    held = np.abs(problem.draws.units.sum((problem.tested * start).sum(axis=1)))
    # Rounding must not count as a unit's part, or break a tie between two tests.
    flips = predicted_power((held / held.sum()).round(9))
    return (
        max(heuristics.GUARDED_POWER_INTERCEPT + heuristics.GUARDED_POWER_SLOPE * flips, LEVEL)
        if flips
        else 0.0
    )
