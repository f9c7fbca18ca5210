"""Set up the regression, the resampling and the test method for one design."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats
from invreg.arguments import check_choice
from invreg.core import heuristics
from invreg.core.auto import choose
from invreg.core.blocks.search import Partition
from invreg.core.groups import gains_from_subgroup, make_draws
from invreg.core.groups.base import Draws
from invreg.core.guarantees import GuaranteeLimit
from invreg.core.linalg.least_squares import (
    LeastSquares,
    NullSplit,
    split_columns,
    split_restrictions,
)
from invreg.core.linalg.units import VarianceUnits
from invreg.core.methods import METHODS
from invreg.core.methods.resampling import Method
from invreg.core.options import AUTO_CHOICES, FitOptions, StatisticOptions
from invreg.core.protocol import Inversion
from invreg.core.runner import Procedure, Runner
from invreg.design import Design, Grouping
from invreg.estimators.effects import FixedEffects, LongFactor
from invreg.exceptions import InvregError, NothingToTest
from invreg.notes import catalogue
from invreg.phrases import listing
from invreg.resources import drawing

_SERIAL = GuaranteeLimit("asymptotic")  # stretches of one series are independent only in the limit
_LAG_IN_BLOCKS = GuaranteeLimit("none", (catalogue.lag_in_blocks(),))


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """One group's draws, and the clusters that it acts on."""

    draws: Draws
    cluster: Grouping | None

    @property
    def flips_clusters(self) -> bool:
        return self.cluster is not None and self.draws.units is self.draws.clusters


class Fit:
    """A design with its regression and resampling scheme. No test runs until one is asked for."""

    absorbs_long_factor = True

    def __init__(
        self, design: Design, options: FitOptions, limits: Sequence[GuaranteeLimit] | None = None
    ):
        """Take the `caveats` that limit every guarantee, or look for a lagged outcome."""
        self.design, self.options, self.effects = design, options, FixedEffects(design)
        self.limits = self.effects.lagged_outcome(design.y) if limits is None else tuple(limits)
        # A lag biases each block's estimate, the more the shorter its part of the series.
        self._spoils_blocks = bool(self.limits) and bool(design.serial or not design.cluster)
        # With two of them, a test reports the larger p-value.
        self.resamplings, self._variance = _resamplings(design, options)
        self.cluster, self.draws = self.resamplings[0].cluster, self.resamplings[0].draws
        self._variants: dict[Any, Fit] = {}
        self._remedies: dict[Any, bool] = {}
        # Blocks are chosen on the design's own columns.
        absorbs = self.absorbs_long_factor and not METHODS[options.method].needs_flips
        self._long = LongFactor.find(design) if absorbs else None
        # These two give whatever a long factor and its absorbed effect agree on.
        self.regression = self._long.regression if self._long else self._least_squares()
        self.runner = self.runner_on(self.regression)
        if design.blocks:
            self._take_blocks(design.blocks)

    def state(self) -> dict[str, Any]:
        """Return what to store: the inputs, and the blocks, which a later search might not find."""
        state = {"design": self.design, "options": self.options} | self.runner.decisions()
        if "_with_dummies" in vars(self):
            state["with_dummies"] = self._with_dummies.decisions()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self.runner.restore(state)
        if state.get("with_dummies", {}).get("choices"):
            self._with_dummies.restore(state["with_dummies"])

    @property
    def method(self) -> Method:
        return self.runner.method

    @property
    def is_wide(self) -> bool:
        return self.regression.is_wide

    @property
    def identified(self) -> Bools:
        return np.ones(len(self.params), dtype=bool) if self._long else self.regression.identified

    @property
    def params(self) -> Floats:
        return self._long.params.copy() if self._long else self.regression.params

    @property
    def slopes(self) -> list[int]:
        return [j for j in range(len(self.design.names)) if j != self.design.intercept]

    @property
    def offers_exact(self) -> bool:
        """Whether this model, with these clusters, could be fitted by `method="exact"`."""
        return self.design.second_cluster is None

    @property
    def flips_clusters(self) -> bool:
        return self.resamplings[0].flips_clusters

    @property
    def error_assumption(self) -> str:
        """What the draws assume of the errors, in words."""
        design, cluster = self.design, self.design.cluster
        assumed = [
            each.draws.describe(cluster.name if cluster else None) for each in self.resamplings
        ]
        text = assumed[0]
        if self.options.invariance == "either":
            text = f"either {assumed[0]}, or {assumed[1]}"
        if design.serial and cluster:
            text = (
                f"errors in {cluster.n_levels} consecutive {cluster.name} are nearly "
                "independent, and symmetric about zero within each"
            )
        if cluster and design.second_cluster:
            names = f"{cluster.name} or {design.second_cluster.name}"
            text = f"errors are independent unless they share {names}"
            if self.cluster and not self.resamplings[1:]:  # flips then break any other dependence
                text = f"errors are independent across {self.cluster.name}"
        return ("after weighting, " if design.weights is not None else "") + text

    @property
    def assumption(self) -> str:
        """The invariance, in words. With two-way clusters, it also says which are flipped."""
        text = self.error_assumption
        if self.design.second_cluster and self.cluster:
            flips = "flipped" if self.draws.is_group else "given Webb multipliers"
            text += f"; each {self.cluster.name} is {flips}"
            if second := self.resamplings[1:] and self.resamplings[1].cluster:
                text += f", then each {second.name}, and the larger p-value counts"
        return text

    def runner_on(self, regression: LeastSquares, limits: Sequence[GuaranteeLimit] = ()) -> Runner:
        """Return the runner of this fit's tests on a regression with the same rows."""
        own = [*self.limits, _SERIAL] if self.design.serial else [*self.limits]
        if self._spoils_blocks and not METHODS[self.options.method].has_draws:
            own.append(_LAG_IN_BLOCKS)
        parts = [
            Procedure(regression, each.draws, self.options, self._variance, [*own, *limits])
            for each in self.resamplings
        ]
        chooser = partial(choose, allows_blocks=not self._spoils_blocks)
        return Runner(parts, chooser if self.options.is_auto else None)

    def runs_with(self, positions: list[int], **changes: Any) -> bool:
        """Tell whether other options give these coefficients a test with a guarantee.

        Advice asks this before it names a remedy.
        """
        if (asked := (*positions, *changes.items())) not in self._remedies:
            self._remedies[asked] = self._runs_with(positions, changes)
        return self._remedies[asked]

    def _runs_with(self, positions: list[int], changes: dict[str, Any]) -> bool:
        try:
            variant = self.variant(changes)
            if not positions:
                return True
            runner, split = variant.hypothesis_for(positions)
            test = runner.prepare(split, StatisticOptions())
        except InvregError:
            return False
        can_reject = all(part.problem.draws.smallest_pvalue <= 0.05 for part in test.parts)
        can_reject |= not test.parts[0].method.has_draws
        found = test.assessment
        is_cured = (
            changes.get("invariance") != "either" or found.skewness < heuristics.HARMFUL_SKEWNESS
        )
        return found.testable and found.guarantee != "none" and can_reject and is_cured

    def variant(self, changes: dict[str, Any]) -> "Fit":
        """Return the same design's fit under other options."""
        if (key := tuple(changes.items())) not in self._variants:
            options = self.options.changed({"multipliers": "rademacher"} | changes)
            self._variants[key] = Fit(replace(self.design, blocks=None), options, self.limits)
        return self._variants[key]

    def auto_choice(self, positions: list[int]) -> dict[str, str]:
        """Return the options, beyond the defaults, that "auto" chooses for these coefficients."""
        if not (positions and self.offers_exact and self.options.invariance == "sign"):
            return {}
        if not (fit := self).options.is_auto:
            fit = self.variant({"method": "studentized", "is_auto": True, "may_permute": True})
        runner, split = fit.hypothesis_for(positions)
        choice = runner.choice(split) if split.rank else None
        return AUTO_CHOICES[choice] if choice else {}

    def runner_for(self, positions: list[int]) -> Runner:
        """Return a runner whose regression has these columns."""
        if self._long and not all(j in self._long.others for j in positions):
            return self._with_dummies
        return self.runner

    def hypothesis_for(
        self, positions: list[int], values: Floats | None = None
    ) -> tuple[Runner, NullSplit]:
        """Return the hypothesis that these coefficients equal `values` or zero, with its runner."""
        runner, own = self.runner_for(positions), positions
        if self._long and runner is self.runner:
            own = [self._long.others[j] for j in positions]
        values = np.zeros(len(positions)) if values is None else values
        split = split_columns(runner.regression, own, values)
        return runner, replace(split, codings=self._codings(positions)) if own[1:] else split

    def checked(
        self, positions: list[int], values: Floats | None = None
    ) -> tuple[Runner, NullSplit]:
        """Return `hypothesis_for` these columns, but refuse them if the others explain them."""
        runner, split = self.hypothesis_for(positions, values)
        if split.rank:
            return runner, split
        if self.regression.df_resid == 0:
            raise NothingToTest(
                "The untested columns fit the outcome exactly, and leave no residual degrees of "
                f"freedom to test {self.names(positions)}. Choose fewer controls with "
                "`invreg.double_selection`, or test more columns together."
            )
        raise NothingToTest(
            f"{self.names(positions)} cannot be tested: not identified, being collinear with the "
            "other columns or the absorbed effects. Drop those, or test them all together."
        )

    def restricted(self, matrix: Floats, values: Floats) -> tuple[Runner, NullSplit]:
        """Return the hypothesis ``matrix @ beta = values``, with its runner."""
        runner = self.runner_for(np.flatnonzero(matrix.any(axis=0)).tolist())
        if self._long and runner is self.runner:
            matrix = matrix[:, list(self._long.others)]
        return runner, split_restrictions(runner.regression, matrix, values)

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        """Yield the test of each identified coefficient at every value, in any order."""
        shared: dict[Runner, list[int]] = {}
        for j in positions:
            shared.setdefault(self.runner_for([j]), []).append(j)
        for runner, own in shared.items():
            for i, inversion in runner.invert(self.hypothesis_for([j])[1] for j in own):
                yield own[i], inversion

    def without_effects(self, weighted: Floats) -> Floats:
        """Project the absorbed effects off a weighted vector."""
        effects = self.regression.effects
        return effects.residualize(effects.residualize(weighted))

    @cached_property
    def _with_dummies(self) -> Runner:
        return self.runner_on(self._least_squares())

    def _least_squares(self, working: tuple[Floats, Floats] | None = None) -> LeastSquares:
        """Fit the design's outcome, or a GLM's `working` outcome and weights."""
        design = self.design
        y, weights = working or (design.y, design.weights)
        return LeastSquares(
            y,
            design.X,
            intercept=design.intercept,
            absorbed=[effect.codes for effect in design.absorbed],
            weights=weights,
            precision=design.precision,
            is_linearised=working is not None,
        )

    def drawing(self, n_tests: int) -> AbstractContextManager[None]:
        """Return the progress bar for some tests."""
        helps = gains_from_subgroup(self.draws) and self.method.partitions is None
        count = sum(each.draws.count for each in self.resamplings) * self.method.has_draws
        return drawing(n_tests * count, "sampler='subgroup' is faster" * helps)

    def names(self, positions: list[int], limit: int = 8) -> str:
        return listing([self.design.names[j] for j in positions], limit)

    def _take_blocks(self, blocks: Grouping) -> None:
        partitions, cluster = self.method.partitions, self.cluster
        if partitions is None:
            raise InvregError(
                "`blocks` is an option of `method='exact'` and 'block-t'; ask for one too."
            )
        if cluster:
            some_block = np.empty(cluster.n_levels, dtype=np.intp)
            some_block[cluster.codes] = blocks.codes
            if (split := cluster.codes[some_block[cluster.codes] != blocks.codes]).size:
                raise InvregError(
                    f"`blocks` splits {cluster.name} {cluster.labels[split[0]]}. Blocks must be "
                    "independent, so keep each cluster within one."
                )
        partitions.given = Partition(blocks.codes)

    def _codings(self, positions: list[int]) -> tuple[tuple[int, ...], ...]:
        """Group the tested columns that a change of reference level mixes, by their places."""
        place, terms = {j: i for i, j in enumerate(positions)}, self.design.terms
        whole = {term for term, columns in terms.items() if all(j in place for j in columns)}
        groups: list[set[int]] = []
        for term, marginal in self.design.recodings.items():
            if term in whole:
                mixed = {place[j] for name in {term, *marginal} & whole for j in terms[name]}
                mixed = mixed.union(*(group for group in groups if group & mixed))
                groups = [group for group in groups if not group & mixed] + [mixed]
        return tuple(tuple(sorted(group)) for group in groups if len(group) > 1)


def _resamplings(
    design: Design, options: FitOptions
) -> tuple[list[GroupDraws], VarianceUnits | None]:
    """Return the groups that the tests use, and the variance's units if those are others."""

    def drawn(invariance: Any, cluster: Grouping | None, is_first: bool = True) -> GroupDraws:
        # A second group may have no subgroup to sample from.
        sampler = options.sampler if is_first or options.sampler != "subgroup" else "auto"
        codes, count = cluster.codes if cluster else None, options.n_resamples
        draws = make_draws(
            invariance, len(design.y), codes, options.seed, count, options.multipliers, sampler
        )
        return GroupDraws(draws, cluster)

    first, second = design.cluster, design.second_cluster
    method = METHODS[options.method]
    if design.serial and (
        options.invariance != "sign" or (method.finite_sample and method.has_draws)
    ):
        raise InvregError(
            "`serial` gives an asymptotic test of stretches of time, so it needs "
            "`invariance='sign'`, and cannot take `method='exact'` or 'paired'."
        )
    if first is None or second is None:
        if options.flip is not None:
            raise InvregError("`flip` chooses between two-way clusters; give `cluster` two names.")
        if options.invariance == "either":
            return [drawn("sign", first), drawn("permutation", first, False)], None
        return [drawn(options.invariance, first)], None
    if options.invariance != "sign" or not method.is_studentized:
        raise InvregError(
            "Two-way clusters need `invariance='sign'`, and `method='studentized'` or 'wild'; "
            "otherwise, cluster by one of the two."
        )
    flipped = sorted([first, second], key=lambda grouping: grouping.n_levels)
    if options.flip is not None:
        check_choice("flip", options.flip, [first.name, second.name])
        flipped = [next(grouping for grouping in flipped if grouping.name == options.flip)]
    elif options.method == "wild" or not options.flips_both_dimensions:  # boottest's rule
        flipped = flipped[:1]
    resamplings = [drawn("sign", grouping, not k) for k, grouping in enumerate(flipped)]
    return resamplings, VarianceUnits.two_way(first.codes, second.codes)
