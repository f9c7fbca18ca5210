"""The rules of release 0.3 that a later one corrected. A fit that it stored keeps them.

Where few units carried a test, ``method="auto"`` took the block t-test. It never permuted a
treatment of whole clusters, and nor did ``invariance="either"``.
"""

from invreg.core.auto import may_overreject, power_of_flips, t_test_beats_flips
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.options import AUTO_CHOICES, PROJECTION, FitOptions
from invreg.core.runner import Runner
from invreg.notes.catalogue import AUTO_REASONS

_ENOUGH_POWER, _ENOUGH_JOINT_POWER = 0.6, 0.3  # of sound sign flips, which were then kept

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
    test = runner.parts[0].prepare(split, PROJECTION)
    power, are_warned = power_of_flips(test), may_overreject(test)
    enough = _ENOUGH_POWER if split.rank == 1 else _ENOUGH_JOINT_POWER
    if not are_warned and power >= enough:
        return "spread"
    if has_lag:
        return "only"
    if power < _ENOUGH_POWER and t_test_beats_flips(runner, split, power, are_warned=False):
        return "weak"
    return "risky" if t_test_beats_flips(runner, split, power, are_warned) else "no better"


class BlockOptions(FitOptions, kind="BlockOptions"):
    """The options of a fit whose "auto" may take the block t-test."""

    permutes_clusters = False
    few_units_method = "block-t"
    few_units_rule = _flips_or_blocks

    def to_reproduce(self) -> str:
        kept = ", on a fit that keeps the rules of the earlier release that stored it"
        return super().to_reproduce() + kept * self.is_auto
