"""``method="auto"``: give each hypothesis the most powerful test that is sound on its design.

The choice reads the regressors, clusters and weights, and never the outcome, so the chosen test
keeps its own guarantee. ``benchmarks/calibration.py`` measures how well the rules do.
"""

import numpy as np

from invreg import heuristics
from invreg.core.assumptions import weight_skewness
from invreg.core.blocks.within import LEVEL, predicted_power, t_power
from invreg.core.guarantees import overrejection_risk, partial_leverages
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.methods.block_t import BlockTProblem
from invreg.core.options import AUTO_CHOICES, PROJECTION
from invreg.core.protocol import LargerTest
from invreg.core.runner import PreparedTest, Runner


def choose(runner: Runner, split: NullSplit, allows_blocks: bool = True) -> str:
    """Return which of `AUTO_CHOICES` a hypothesis gets."""
    flips = runner.parts[0]
    draws, is_plain = flips.draws, flips.draws.has_signed_sums and flips.rows.can_be_exact
    if not (is_plain and len(runner.parts) == 1 and split.rank <= heuristics.AUTO_MAX_TESTED):
        return "only"
    tested = runner.regression.basis @ split.tested
    largest_leverage = draws.units.sum(np.square(tested).mean(axis=1)).max()
    choice = "spread"
    if largest_leverage >= heuristics.AUTO_SMALL_LEVERAGE:
        choice = _flips_or_blocks(runner, split, allows_blocks)
    if AUTO_CHOICES[choice] or not flips.options.may_permute or draws.clusters:
        return choice
    is_skewed = weight_skewness(tested) >= heuristics.AUTO_SKEWED_REGRESSOR
    if not is_skewed or largest_leverage >= heuristics.AUTO_DOMINANT_LEVERAGE:
        return choice
    # Permutations cannot test an intercept, and need not hold with weights.
    both = LargerTest([part.prepare(split, PROJECTION) for part in runner.procedures("lopsided")])
    can_reject = both.parts[1].problem.draws.smallest_pvalue <= LEVEL
    is_sound = both.assessment.testable and both.assessment.guarantee != "none"
    return "lopsided" if can_reject and is_sound else choice


def _flips_or_blocks(runner: Runner, split: NullSplit, allows_blocks: bool) -> str:
    """Choose between sign flips and the block t-test, by their predicted power and their risk."""
    flips = runner.parts[0]
    test = flips.prepare(split, PROJECTION)
    power, leverages = _power_of_flips(test), partial_leverages(test.problem)
    is_risky = not test.problem.exact and overrejection_risk(test.problem, test.method, leverages)
    enough = heuristics.AUTO_ENOUGH_POWER if split.rank == 1 else heuristics.AUTO_ENOUGH_JOINT_POWER
    if not is_risky and power >= enough:
        return "spread"
    if not allows_blocks:
        return "only"
    problem = runner.by_blocks.method.lay_out(flips.rows, split)
    assert isinstance(problem, BlockTProblem)
    if problem.refusal:
        return "no better"
    level = LEVEL / split.rank
    by_blocks = min(t_power(each.shares, each.weights, level) for each in problem.scores)
    if power > 0 and by_blocks < heuristics.AUTO_MIN_POWER_RATIO * level:
        return "no better"
    if by_blocks > power:
        return "weak" if power < heuristics.AUTO_ENOUGH_POWER else "risky"
    is_nearly_as_good = by_blocks > (1 - heuristics.AUTO_POWER_GIVEN_UP) * power
    return "risky" if is_risky and is_nearly_as_good else "no better"


def _power_of_flips(test: PreparedTest) -> float:
    """Predict the power from how the guard spreads an effect over the units; 0 without a test."""
    problem, statistic = test.problem, test.statistic
    if not test.assessment.testable:
        return 0.0
    start = problem.tested
    if statistic.is_guarded:
        start = statistic.studentizer.starting_map(statistic.leverages())(start)
    by_unit = np.abs(problem.draws.units.sum((problem.tested * start).sum(axis=1)))
    # Rounding error must not count as part of the effect, or break a tie between two tests.
    flips = predicted_power((by_unit / by_unit.sum()).round(9))
    return (
        max(heuristics.GUARDED_POWER_INTERCEPT + heuristics.GUARDED_POWER_SLOPE * flips, LEVEL)
        if flips
        else 0.0
    )
