"""``method="auto"``: give each hypothesis the most powerful test that is sound on its design.

The choice reads the regressors, clusters and weights, and never the outcome or the draws. So the
chosen test keeps its own guarantee, and is the same for any seed or order of the rows.
``benchmarks/calibration.py`` measures how well the rules do.
"""

import numpy as np

from invreg import heuristics
from invreg.core.assumptions import weight_skewness
from invreg.core.blocks.within import LEVEL, predicted_power, t_power
from invreg.core.guarantees import overrejection_risk, partial_leverages
from invreg.core.jackknife.arms import (
    arms_of,
    has_single_hypotheses,
    is_lone_column,
    single_hypotheses,
    treatments_in,
)
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.methods.block_t import BlockTProblem
from invreg.core.methods.jackknife import Jackknife, JackknifeProblem, estimates_in
from invreg.core.options import AUTO_CHOICES, PROJECTION
from invreg.core.procedure import PreparedTest
from invreg.core.protocol import LargerTest
from invreg.core.runner import Runner


def choose(runner: Runner, split: NullSplit, has_lag: bool = False) -> str:
    """Return which of `AUTO_CHOICES` a hypothesis gets. `has_lag` marks a lagged outcome."""
    flips = runner.parts[0]
    draws = flips.draws
    is_plain = draws.has_signed_sums and draws.is_group and flips.rows.variance.is_one_way
    if not (is_plain and len(runner.parts) == 1 and split.rank <= heuristics.AUTO_MAX_TESTED):
        return "only"
    tested = runner.regression.basis @ split.tested
    largest_leverage = draws.units.sum(np.square(tested).mean(axis=1)).max()
    choice = "spread"
    if largest_leverage >= heuristics.AUTO_SMALL_LEVERAGE:
        choice = (type(flips.options).few_units_rule or _flips_or_jackknife)(runner, split, has_lag)
    if AUTO_CHOICES[choice] or not flips.options.may_permute:
        return choice
    if draws.clusters:
        return "rare" if _has_rare_treatment(runner, split) else choice
    is_skewed = weight_skewness(tested) >= heuristics.AUTO_SKEWED_REGRESSOR
    if not is_skewed or largest_leverage >= heuristics.AUTO_DOMINANT_LEVERAGE:
        return choice
    # Permutations cannot test an intercept, and need not hold with weights.
    both = LargerTest(
        [part.prepare(split, PROJECTION) for part in runner.procedures("lopsided", split)]
    )
    can_reject = both.parts[1].problem.draws.smallest_pvalue <= LEVEL
    is_sound = both.assessment.testable and both.assessment.guarantee != "none"
    return "lopsided" if can_reject and is_sound else choice


def _has_rare_treatment(runner: Runner, split: NullSplit) -> bool:
    """Tell whether a hypothesis is on treatments that can be permuted, and one of few clusters."""
    rows = runner.parts[0].rows
    if not has_single_hypotheses(rows, split) or treatments_in(rows, split) is None:
        return False
    most = heuristics.AUTO_JOINT_TREATED_SHARE if split.rank > 1 else 1.0
    is_rare = any(
        estimate.treated is not None and estimate.treated.mean() <= most and estimate.is_lopsided
        for estimate, _ in estimates_in(rows, split, may_permute=False)
    )
    return is_rare and runner.can_permute_treatment(split)


def _flips_or_jackknife(runner: Runner, split: NullSplit, has_lag: bool) -> str:
    """Keep sign flips if they are sound. If not, weigh their power against the jackknife's."""
    flips = runner.parts[0]
    test = flips.prepare(split, PROJECTION)
    power = power_of_flips(test)
    is_risky, has_weak_part = _is_risky(test, power), _has_weak_part(test)
    enough = heuristics.AUTO_ENOUGH_POWER if split.rank == 1 else heuristics.AUTO_ENOUGH_JOINT_POWER
    if not (is_risky or has_weak_part) and power >= enough:
        return "spread"
    if has_lag and power > LEVEL:  # the jackknife's family has no regressor that follows the errors
        return "only"
    jackknife = runner.by_method("jackknife").method
    assert isinstance(jackknife, Jackknife)
    if jackknife.screen(flips.rows, split).refusal:
        return "only"
    if power <= LEVEL or has_weak_part or _has_few_treated(test):
        return "few"
    if is_risky:
        t_tests = jackknife.lay_out(flips.rows, split).tests
        by_jackknife = min(each.power(LEVEL / len(t_tests)) for each in t_tests)
        if by_jackknife > heuristics.AUTO_POWER_RATIO_IF_RISKY * power:
            return "uneven"
    has_blocks = not runner.regression.is_linearised
    if has_blocks and t_test_beats_flips(runner, split, power, may_overreject(test)):
        return "uneven" if is_risky else "few"
    return "kept"


def t_test_beats_flips(runner: Runner, split: NullSplit, power: float, are_warned: bool) -> bool:
    """Tell whether a t-test of few blocks has more than the flips' `power`, or nearly, if warned.

    Sound flips give way only then. This is the rule of release 0.3, whose seeded results must stay,
    so the block t-test stands in for the jackknife. Its power is the same for any seed.
    """
    problem = runner.by_method("block-t").method.lay_out(runner.parts[0].rows, split)
    assert isinstance(problem, BlockTProblem)
    if problem.refusal:
        return False
    level = LEVEL / split.rank
    by_blocks = min(t_power(each.shares, each.weights, level) for each in problem.scores)
    if power > 0 and by_blocks < heuristics.AUTO_USEFUL_POWER_RATIO * level:
        return False
    return by_blocks > power * (heuristics.AUTO_POWER_RATIO_IF_WARNED if are_warned else 1)


def may_overreject(test: PreparedTest) -> bool:
    """Tell whether the default warns that these sign flips may reject too often."""
    problem = test.problem
    return not problem.exact and bool(
        overrejection_risk(problem, test.method, partial_leverages(problem))
    )


def _has_few_treated(test: PreparedTest) -> bool:
    """Tell whether 0/1 columns set apart a few units, which matter to the test.

    If they differ in size, flips can then reject too often, or never, whatever power is predicted.
    """
    rows = test.procedure.rows
    if (treatments := treatments_in(rows, test.split)) is None:
        return False
    arms = arms_of(treatments, rows.data_units)
    is_few = np.bincount(arms)[arms] <= heuristics.FEW_TREATED_CLUSTERS
    share = partial_leverages(test.problem)[is_few].sum()
    is_joint = test.problem.rank > 1
    least = heuristics.AUTO_FEW_TREATED_JOINT_SHARE if is_joint else heuristics.AUTO_SMALL_LEVERAGE
    return bool(np.ptp(arms) and share > least)


def _has_weak_part(test: PreparedTest) -> bool:
    """Tell whether a joint test of clusters holds a comparison that flips cannot be trusted with.

    That is a risky one in the test of a trial's arms, or a lone 0/1 column that marks few clusters
    or whose effect flips could never find. One thin level of a longer term, such as an event
    study's far lead, does not count.
    """
    rows, split = test.procedure.rows, test.split
    if split.rank <= 1 or rows.data_units.are_rows or not has_single_hypotheses(rows, split):
        return False
    treatments = treatments_in(rows, split)
    is_of_arms = treatments is not None and arms_of(treatments, rows.data_units).max() > 2
    for part in single_hypotheses(rows, split):
        if (is_of_arms or is_lone_column(rows, part)) and treatments_in(rows, part) is not None:
            single = test.procedure.prepare(part, PROJECTION)
            power = power_of_flips(single)
            if power <= LEVEL or (
                _is_risky(single, power) if is_of_arms else _has_few_treated(single)
            ):
                return True
    return False


def _is_risky(test: PreparedTest, power: float) -> bool:
    """Tell whether sign flips could reject too often, which the default warns of only if likely."""
    problem, leverages = test.problem, partial_leverages(test.problem)
    if problem.exact:
        return False
    are_rows = problem.draws.units.are_rows
    if may_overreject(test) or (not are_rows and _has_few_treated(test)):
        return True
    # The rules below were set on single coefficients, and on no time series.
    if problem.rank > 1 or test.procedure.rows.structure.is_series or len(leverages) < 4:
        return False
    if are_rows:
        is_weak = power < heuristics.AUTO_ENOUGH_POWER
        return bool(is_weak and leverages.max() >= heuristics.AUTO_DOMINANT_LEVERAGE)
    (low, high), fourth = heuristics.AUTO_RISKY_FOURTH_LEVERAGE, np.sort(leverages)[-4]
    return bool(low < fourth < high and 1 / (leverages @ leverages) < heuristics.AUTO_FEW_CLUSTERS)


def power_of(runner: Runner, split: NullSplit) -> float | None:
    """Predict the power of one coefficient's sign flips or jackknife; None for any other test."""
    test = runner.prepare(split, PROJECTION).parts[0]
    if isinstance(test.problem, JackknifeProblem):
        return min((each.power(LEVEL) for each in test.problem.tests), default=0.0)
    is_default = test.method.name == "studentized" and test.problem.draws.is_group
    return power_of_flips(test) if is_default else None


def power_of_flips(test: PreparedTest) -> float:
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
