"""Set up the regression, the draws and the test method for one design."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats
from invreg.arguments import check_choice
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
from invreg.core.procedure import Procedure
from invreg.core.protocol import Inversion
from invreg.core.rows import Structure
from invreg.core.runner import Runner
from invreg.design import Design, Grouping
from invreg.estimators.effects import (
    FixedEffects,
    LongFactor,
    absorbed_terms,
    categorical_terms,
    coded_factors,
)
from invreg.exceptions import InvregError, NotConverged, NothingToTest
from invreg.notes import catalogue
from invreg.phrases import listing, variable
from invreg.resources import drawing

# Blocks of time from one series are independent only in the limit.
_SERIAL = GuaranteeLimit("asymptotic")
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

    absorbs_long_factor = True  # whether a factor of many levels may be absorbed; see `LongFactor`

    def __init__(
        self, design: Design, options: FitOptions, limits: Sequence[GuaranteeLimit] | None = None
    ):
        """The `limits` weaken every guarantee. By default, they are those of a lagged outcome."""
        self.design, self.options, self.effects = design, options, FixedEffects(design)
        self.limits = self.effects.lagged_outcome(design.y) if limits is None else tuple(limits)
        # A lag biases each block's estimate, and more so the shorter the block's part of a series.
        self._lag_biases_blocks = bool(self.limits) and bool(design.serial or not design.cluster)
        # If there are two groups, each test runs on both and reports the larger p-value.
        self.resamplings, self._variance = _resamplings(design, options)
        self.cluster, self.draws = self.resamplings[0].cluster, self.resamplings[0].draws
        self._variants: dict[Any, Fit] = {}
        self._structures: dict[bool, Structure] = {}  # by whether a long factor is absorbed
        self._remedies: dict[Any, bool] = {}
        # Methods with blocks choose them on the design's own columns, and so need the dummies.
        absorbs = self.absorbs_long_factor and not METHODS[options.method].uses_blocks
        self._long = LongFactor.find(design) if absorbs else None
        # If a factor with many levels is absorbed, the regression and the runner omit its dummies.
        # Use `runner_for` to reach given columns.
        self.regression = self._long.regression if self._long else self._least_squares()
        self.runner = self.runner_on(self.regression)
        if design.blocks:
            self._use_blocks(design.blocks)

    def state(self) -> dict[str, Any]:
        """Return what to store: the inputs, and the blocks, which a later search might not find."""
        state = {"design": self.design, "options": self.options} | self.runner.decisions()
        if "_with_dummies" in vars(self):  # that is, if a test has needed it
            state["with_dummies"] = self._with_dummies.decisions()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        """Take up the blocks, and the choices of "auto", from a stored `state`."""
        self.runner.restore(state)
        if state.get("with_dummies", {}).get("choices"):
            self._with_dummies.restore(state["with_dummies"])

    # The regression and the resampling scheme

    @property
    def method(self) -> Method:
        return self.runner.method

    @property
    def is_wide(self) -> bool:
        return self.regression.is_wide

    @property
    def is_perfect(self) -> bool:
        """Whether the model gives the outcome exactly, up to rounding."""
        return not self.regression.resid_norm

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
    def flips_clusters(self) -> bool:
        return self.resamplings[0].flips_clusters

    def without_effects(self, weighted: Floats) -> Floats:
        """Project the absorbed effects off a weighted vector, twice to remove rounding error."""
        effects = self.regression.effects
        return effects.residualize(effects.residualize(weighted))

    def _least_squares(self, working: tuple[Floats, Floats] | None = None) -> LeastSquares:
        """Fit the design's outcome, or a GLM's `working` outcome and weights."""
        design = self.design
        y, weights = working or (design.y, design.weights)
        return LeastSquares(
            y,
            design.X,
            intercept=design.intercept,
            absorbed=absorbed_terms(design),
            weights=weights,
            precision=design.precision,
            is_linearised=working is not None,
        )

    def _use_blocks(self, blocks: Grouping) -> None:
        """Check the user's own blocks, and give them to the method."""
        partitions, cluster = self.method.partitions, self.cluster
        if partitions is None:
            raise InvregError(
                "`blocks` is an option of `method='exact'` and 'block-t'; ask for one too."
            )
        if cluster:
            block_of = np.empty(cluster.n_levels, dtype=np.intp)
            block_of[cluster.codes] = blocks.codes
            split = cluster.codes[block_of[cluster.codes] != blocks.codes]
            if split.size:
                raise InvregError(
                    f"`blocks` splits {cluster.name} {cluster.labels[split[0]]}. Blocks must be "
                    "independent, so keep each cluster within one."
                )
        partitions.given = Partition(blocks.codes)

    # Hypotheses, and the runners that test them

    def hypothesis_for(
        self, positions: list[int], values: Floats | None = None
    ) -> tuple[Runner, NullSplit]:
        """Return the hypothesis that these coefficients equal `values` or zero, with its runner."""
        runner, columns = self.columns_in_runner(positions)
        values = np.zeros(len(positions)) if values is None else values
        split = split_columns(runner.regression, columns, values)
        if len(positions) > 1:
            split = replace(split, codings=self._codings(positions))
        return runner, split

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
        runner = self.runner_for(involved_columns(matrix))
        if self._long and runner is self.runner:
            matrix = matrix[:, list(self._long.others)]
        return runner, split_restrictions(runner.regression, matrix, values)

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        """Yield, in any order, the test at every null value of each identified coefficient."""
        runners = {j: self.runner_for([j]) for j in positions}
        return _invert_by_runner(runners, lambda j: self.hypothesis_for([j])[1])

    def invert_rows(self, matrix: Floats) -> Iterator[tuple[int, Inversion]]:
        """Yield, in any order, the test at every null value of each row of ``matrix @ beta``."""
        runners = {i: self.runner_for(np.flatnonzero(row).tolist()) for i, row in enumerate(matrix)}
        return _invert_by_runner(runners, lambda i: self.restricted(matrix[[i]], np.zeros(1))[1])

    def runner_for(self, positions: list[int]) -> Runner:
        """Return a runner whose regression has these columns."""
        if self._long and not all(j in self._long.others for j in positions):
            return self._with_dummies
        return self.runner

    def columns_in_runner(self, positions: list[int]) -> tuple[Runner, list[int]]:
        """Return `runner_for` some columns, and their positions in its regression."""
        runner = self.runner_for(positions)
        if self._long and runner is self.runner:
            return runner, [self._long.others[j] for j in positions]
        return runner, positions

    def runner_on(
        self,
        regression: LeastSquares,
        limits: Sequence[GuaranteeLimit] = (),
        floor: Callable[[str], float] | None = None,
        chooser: Callable[[Runner, NullSplit], str] | None = None,
    ) -> Runner:
        """Return the runner of this fit's tests on a regression with the same rows.

        A model that has already made the choice of "auto" gives it through its own `chooser`.
        """
        of_fit = [*self.limits, _SERIAL] if self.design.serial else [*self.limits]
        if self._lag_biases_blocks and self.options.method == "block-t":
            of_fit.append(_LAG_IN_BLOCKS)
        all_limits, structure = [*of_fit, *limits], self._structure_of(regression)
        parts = [
            Procedure(
                regression, each.draws, self.options, self._variance, all_limits, floor, structure
            )
            for each in self.resamplings
        ]
        chooser = chooser or partial(choose, has_lag=self._lag_biases_blocks)
        return Runner(parts, chooser if self.options.is_auto else None)

    def _structure_of(self, regression: LeastSquares) -> Structure:
        is_short = self._long is not None and regression is self._long.regression
        if is_short not in self._structures:
            design, categorical = self.design, categorical_terms(self.design)
            kept = self._long.others if self._long and is_short else None
            terms = [list(design.terms[term]) for term in categorical]
            if kept:
                terms = [[kept[j] for j in term] for term in terms if kept.keys() >= set(term)]
            factors = coded_factors(design, categorical, regression.X, kept)
            structure = Structure(self.effects.factor_codes, terms, factors, bool(design.serial))
            self._structures[is_short] = structure
        return self._structures[is_short]

    @cached_property
    def _with_dummies(self) -> Runner:
        """The runner for hypotheses on a long factor's dummies or on the intercept."""
        return self.runner_on(self._least_squares())

    def _codings(self, positions: list[int]) -> tuple[tuple[int, ...], ...]:
        """Group the tested columns that a change of reference level would mix with each other.

        The groups hold indices into `positions`. Only terms that are tested whole count.
        """
        index, terms = {j: i for i, j in enumerate(positions)}, self.design.terms
        whole = {term for term, columns in terms.items() if all(j in index for j in columns)}
        groups: list[set[int]] = []
        for term, marginal in self.design.recodings.items():
            if term in whole:
                mixed = {index[j] for name in {term, *marginal} & whole for j in terms[name]}
                mixed = mixed.union(*(group for group in groups if group & mixed))
                groups = [group for group in groups if not group & mixed] + [mixed]
        return tuple(tuple(sorted(group)) for group in groups if len(group) > 1)

    # The same design under other options, which notes may suggest

    @property
    def offers_exact(self) -> bool:
        """Whether this model, with these clusters, could be fitted by `method="exact"`."""
        return self.design.second_cluster is None

    def runs_with(self, positions: list[int], **changes: Any) -> bool:
        """Tell whether other options give these coefficients a test with a guarantee.

        A note names those options as a remedy only if they do.
        """
        key = (*positions, *changes.items())
        if key not in self._remedies:
            self._remedies[key] = self._runs_with(positions, changes)
        return self._remedies[key]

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
        assessment = test.assessment
        is_sound = assessment.testable and assessment.guarantee != "none" and can_reject
        if changes.get("invariance") != "either":
            return is_sound
        # It is offered as a remedy for skewness. Shuffling within clusters mends only that of rows.
        found, tested = runner.parts[0].checks.skewness, runner.regression.basis @ split.tested
        if found and self.cluster and not assessment.permutes_treatment:
            is_sound &= bool(found.of_rows(tested)[0] >= heuristics.HARMFUL_SKEWNESS)
        return is_sound and assessment.skewness < heuristics.HARMFUL_SKEWNESS

    def auto_choice(self, positions: list[int]) -> dict[str, str]:
        """Return the options, beyond the defaults, that "auto" chooses for these coefficients."""
        asked = self.options.invariance, self.options.multipliers
        if not positions or self.design.second_cluster or asked != ("sign", "rademacher"):
            return {}
        try:
            runner, split = (self if self.options.is_auto else self.under_auto).hypothesis_for(
                positions
            )
        except NotConverged:
            return {}
        choice = runner.choice(split) if split.rank else None
        return AUTO_CHOICES[choice] if choice else {}

    def auto_permutes_treatment(self, positions: list[int]) -> bool:
        """Tell whether "auto" would give these coefficients the jackknife with permutations."""
        if "method" not in self.auto_choice(positions):
            return False
        runner, split = self.under_auto.hypothesis_for(positions)
        return runner.prepare(split, StatisticOptions()).assessment.permutes_treatment

    @cached_property
    def under_auto(self) -> "Fit":
        """The same design's fit by ``method="auto"``."""
        return Fit(replace(self.design, blocks=None), self.options.under_auto(), self.limits)

    def variant(self, changes: dict[str, Any]) -> "Fit":
        """Return the same design's fit under other options."""
        if (key := tuple(changes.items())) not in self._variants:
            options = self.options.changed({"multipliers": "rademacher"} | changes)
            self._variants[key] = Fit(replace(self.design, blocks=None), options, self.limits)
        return self._variants[key]

    # What the user reads

    @property
    def error_assumption(self) -> str:
        """What the draws assume of the errors, in words."""
        return self._after_weighting(self._of_errors())

    @property
    def assumption(self) -> str:
        """The invariance, in words. With two-way clusters, it also says which are flipped."""
        return self._after_weighting(self.unweighted_assumption)

    def _after_weighting(self, assumption: str) -> str:
        return assumption if self.design.weights is None else "after weighting, " + assumption

    def _of_errors(self) -> str:
        design, cluster = self.design, self.design.cluster
        assumed = [
            each.draws.describe(cluster.name if cluster else None) for each in self.resamplings
        ]
        text = assumed[0]
        if self.options.invariance == "either":
            text = "either " + assumed[0] + ", or " + assumed[1]
            if cluster and self.options.permutes_clusters:
                text += " (or the clusters are, where a treatment is permuted among them)"
        if design.serial and cluster:
            text = (
                f"errors in {cluster.n_levels} consecutive {cluster.name} are nearly "
                "independent, and symmetric about zero within each"
            )
        if cluster and design.second_cluster:
            names = variable(cluster.name) + " or " + variable(design.second_cluster.name)
            text = "errors are independent unless they share " + names
            # Flips of one dimension alone break any dependence along the other.
            if self.cluster and len(self.resamplings) == 1:
                text = "errors are independent across " + variable(self.cluster.name)
        return text

    @property
    def unweighted_assumption(self) -> str:
        text = self._of_errors()
        if self.design.second_cluster and self.design.serial and len(self.resamplings) > 1:
            return text + "; each dimension is flipped in turn, and the larger p-value counts"
        if self.design.second_cluster and self.cluster:
            flips = "flipped" if self.draws.is_group else "given Webb multipliers"
            text += "; each " + variable(self.cluster.name) + f" is {flips}"
            if len(self.resamplings) > 1 and (second := self.resamplings[1].cluster):
                text += ", then each " + variable(second.name) + ", and the larger p-value counts"
        return text

    def names(self, positions: list[int], limit: int = 8) -> str:
        """List some columns for a message."""
        return listing([self.design.names[j] for j in positions], limit)

    def drawing(self, n_tests: int) -> AbstractContextManager[None]:
        """Return the progress bar for the draws of some tests."""
        suits_subgroup = gains_from_subgroup(self.draws) and self.method.partitions is None
        count = sum(each.draws.count for each in self.resamplings) if self.method.has_draws else 0
        return drawing(n_tests * count, "sampler='subgroup' is faster" if suits_subgroup else "")


def involved_columns(matrix: Floats) -> list[int]:
    """Return the positions of the coefficients that ``matrix @ beta`` involves."""
    return np.flatnonzero(matrix.any(axis=0)).tolist()


def _invert_by_runner(
    runners: dict[int, Runner], split_of: Callable[[int], NullSplit]
) -> Iterator[tuple[int, Inversion]]:
    """Invert numbered hypotheses. Those with the same runner share its passes over the draws."""
    for runner in dict.fromkeys(runners.values()):
        numbers = [number for number in runners if runners[number] is runner]
        for i, inversion in runner.invert(map(split_of, numbers)):
            yield numbers[i], inversion


def _resamplings(
    design: Design, options: FitOptions
) -> tuple[list[GroupDraws], VarianceUnits | None]:
    """Return the draws of each group that the tests use, and the units of a two-way variance."""

    def draws_of(invariance: Any, cluster: Grouping | None, is_first: bool = True) -> GroupDraws:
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
            return [draws_of("sign", first), draws_of("permutation", first, is_first=False)], None
        return [draws_of(options.invariance, first)], None
    if options.invariance != "sign" or not method.is_studentized:
        raise InvregError(
            "Two-way clusters need `invariance='sign'`, and `method='studentized'` or 'wild'; "
            "otherwise, cluster by one of the two."
        )
    flipped = sorted([first, second], key=lambda grouping: grouping.n_levels)
    if options.flip is not None:
        check_choice("flip", options.flip, [first.name, second.name])
        flipped = [next(grouping for grouping in flipped if grouping.name == options.flip)]
    flipped = flipped[: options.max_flipped_dimensions]  # the one with fewer clusters comes first
    resamplings = [draws_of("sign", grouping, k == 0) for k, grouping in enumerate(flipped)]
    return resamplings, VarianceUnits.two_way(first.codes, second.codes)
