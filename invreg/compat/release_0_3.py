"""The rules of release 0.3 that a later one corrected. A fit that it stored keeps them.

Where few units carried a test, ``method="auto"`` took the block t-test. It never permuted a
treatment of whole clusters, and nor did ``invariance="either"``.
"""

from invreg.core.auto import power_of_flips
from invreg.core.blocks.within import LEVEL, t_power
from invreg.core.guarantees import overrejection_risk, partial_leverages
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.methods.block_t import BlockTProblem
from invreg.core.options import AUTO_CHOICES, PROJECTION, FitOptions
from invreg.core.runner import Runner
from invreg.notes.catalogue import AUTO_REASONS

_ENOUGH_POWER, _ENOUGH_JOINT_POWER = 0.6, 0.3  # of sound sign flips, which were then kept
_POWER_GIVEN_UP = 0.25  # the share of it, where they could over-reject
_MIN_POWER_RATIO = 2  # the least power of a useful block t-test, as a multiple of its level

AUTO_CHOICES.update(
    {"no better": {}, "weak": {"method": "block-t"}, "risky": {"method": "block-t"}}
)
AUTO_REASONS.update(
    {
        "no better": ("the studentized test", "a block t-test would have less power, or none"),
        "weak": ("the block t-test", "too few {units} carry it for flips to have as much power"),
        "risky": ("the block t-test", "flips could reject too often with so few {units}"),
    }
)


def _flips_or_blocks(runner: Runner, split: NullSplit, has_lag: bool) -> str:
    """Choose between sign flips and the block t-test, by their predicted power and their risk."""
    flips = runner.parts[0]
    test = flips.prepare(split, PROJECTION)
    power, leverages = power_of_flips(test), partial_leverages(test.problem)
    is_risky = not test.problem.exact and overrejection_risk(test.problem, test.method, leverages)
    enough = _ENOUGH_POWER if split.rank == 1 else _ENOUGH_JOINT_POWER
    if not is_risky and power >= enough:
        return "spread"
    if has_lag:
        return "only"
    problem = runner.by_method("block-t").method.lay_out(flips.rows, split)
    assert isinstance(problem, BlockTProblem)
    if problem.refusal:
        return "no better"
    level = LEVEL / split.rank
    by_blocks = min(t_power(each.shares, each.weights, level) for each in problem.scores)
    if power > 0 and by_blocks < _MIN_POWER_RATIO * level:
        return "no better"
    if by_blocks > power:
        return "weak" if power < _ENOUGH_POWER else "risky"
    is_nearly_as_good = by_blocks > (1 - _POWER_GIVEN_UP) * power
    return "risky" if is_risky and is_nearly_as_good else "no better"


class BlockOptions(FitOptions, kind="BlockOptions"):
    """The options of a fit whose "auto" may take the block t-test."""

    permutes_clusters = False
    few_units_method = "block-t"
    few_units_rule = _flips_or_blocks

    def to_reproduce(self) -> str:
        kept = ", on a fit that keeps the rules of the earlier release that stored it"
        return super().to_reproduce() + kept * self.is_auto
