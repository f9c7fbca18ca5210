"""Run the tests of one regression.

A `Runner` gives each hypothesis to one `Procedure`, or to two if the larger p-value counts.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from invreg._typing import Floats
from invreg.core.groups import make_draws
from invreg.core.jackknife.arms import treatments_in
from invreg.core.linalg.least_squares import Hypothesis, NullSplit
from invreg.core.methods.permuted import PermutedTreatment
from invreg.core.options import AUTO_CHOICES, PROJECTION, FitOptions, StatisticOptions
from invreg.core.procedure import PreparedTest, Procedure
from invreg.core.protocol import (
    AssessedResult,
    Inversion,
    LargerTest,
    larger_inversion,
    larger_test,
)


class Runner:
    """It runs any test of one regression, and reports the largest p-value of its `parts`.

    Under ``method="auto"``, the function `choose` gives each hypothesis one of `AUTO_CHOICES`,
    which may call for other procedures.
    """

    def __init__(
        self,
        parts: Sequence[Procedure],
        choose: Callable[["Runner", NullSplit], str] | None = None,
    ):
        self.parts, self._choose = tuple(parts), choose
        self.regression, self.method = parts[0].regression, parts[0].method
        self.is_auto = choose is not None
        self._choices: dict[Hypothesis, str] = {}
        self._can_permute: dict[Hypothesis, bool] = {}
        self._by_method: dict[str, Procedure] = {}

    @property
    def errors(self) -> Floats:
        """The best guess of the weighted errors. A model may replace it before any test runs."""
        return self.parts[0].errors

    @errors.setter
    def errors(self, errors: Floats) -> None:
        for part in self.parts:
            part.errors = errors

    def prepare(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        keep_rows: bool = False,
        choice: str | None = None,
    ) -> PreparedTest | LargerTest[PreparedTest]:
        """Set up a test. Other outcomes need `keep_rows`. A `choice` replaces that of "auto"."""
        is_free = is_default_statistic(options)
        choice, tests = choice or self.choice(split, is_free), []
        for part in self.procedures(choice, split if is_free else None):
            test = part.prepare(split, options, alternative, keep_rows=keep_rows)
            tests.append(replace(test, assessment=replace(test.assessment, choice=choice)))
        return larger_test(tests)

    def global_test(
        self, split: NullSplit, options: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> AssessedResult:
        """Test all the slopes. See `Procedure.prepare_global`."""
        is_free = is_default_statistic(options) and not exact
        choice = self.choice(split, is_free)
        parts = self.procedures(choice, split if is_free else None)
        is_permuted = isinstance(parts[-1].method, PermutedTreatment)
        if is_permuted or (choice and "method" in AUTO_CHOICES[choice]):
            return self.prepare(split, options).run()
        tests = [part.prepare_global(split, options, exact) for part in parts]
        result, assessment = larger_test(tests).run(n_jobs)
        return result, replace(assessment, choice=choice)

    def invert(self, splits: Iterable[NullSplit]) -> Iterator[tuple[int, Inversion]]:
        """Yield each single contrast's number and its test at every value, in any order.

        The tests of one procedure share its passes over the draws.
        """
        if not (self.is_auto or self._is_either_of_clusters):
            yield from _invert_together(self.parts, splits)
            return
        shared: dict[tuple[Procedure, ...], list[tuple[int, NullSplit]]] = {}
        for i, split in enumerate(splits):
            shared.setdefault(self.chosen(split), []).append((i, split))
        for parts, own in shared.items():
            for k, (assessment, function) in _invert_together(parts, [s for _, s in own]):
                i, split = own[k]
                yield i, (replace(assessment, choice=self.choice(split)), function)

    def invert_along(self, split: NullSplit, column: Floats) -> Inversion:
        """Test `split` on the outcome ``y - b * column``, at every b. `column` is unweighted."""
        found = [part.invert_along(split, column) for part in self.chosen(split)]
        assessment, function = larger_inversion(found)
        return replace(assessment, choice=self.choice(split)), function

    def choice(self, split: NullSplit, is_free: bool = True) -> str | None:
        """Return what "auto" chooses for a hypothesis; None under any other method."""
        if self._choose is None:
            return None
        if not is_free:  # only sign flips take a statistic of the user's choosing
            return "only"
        if split.hypothesis not in self._choices:
            self._choices[split.hypothesis] = self._choose(self, split)
        return self._choices[split.hypothesis]

    def chosen(self, split: NullSplit) -> tuple[Procedure, ...]:
        """Return the procedures that test a hypothesis with the default statistic."""
        return self.procedures(self.choice(split), split)

    def procedures(self, choice: str | None, split: NullSplit | None) -> tuple[Procedure, ...]:
        """Return those of a choice. A `split` is given if it is to have the default statistic."""
        changes = AUTO_CHOICES[choice] if choice else {}
        if "method" in changes:
            return (self.by_method(changes["method"]),)
        if choice == "rare" or (
            split and self._is_either_of_clusters and self.can_permute_treatment(split)
        ):
            return self.parts[0], self._by_treatment
        return (*self.parts, self.by_permutations) if changes else self.parts

    def can_permute_treatment(self, split: NullSplit) -> bool:
        """Tell whether a hypothesis is on treatments that can be permuted among the clusters."""
        flips = self.parts[0]
        # A GLM allows for skewness in its own way.
        if not flips.options.permutes_clusters or self.regression.is_linearised:
            return False
        if split.hypothesis not in self._can_permute:
            self._can_permute[split.hypothesis] = (
                treatments_in(flips.rows, split) is not None
                and not self._by_treatment.method.lay_out(flips.rows, split).refusal
            )
        return self._can_permute[split.hypothesis]

    @property
    def _is_either_of_clusters(self) -> bool:
        return self.parts[0].options.invariance == "either" and bool(self.parts[0].draws.clusters)

    @cached_property
    def _by_treatment(self) -> Procedure:
        """The permutations of a treatment among the clusters, which run beside sign flips."""
        procedure = self._like_flips(self.parts[0].options)
        procedure.method = PermutedTreatment(procedure.options)
        return procedure

    def by_method(self, name: str) -> Procedure:
        """Return the procedure of a method that "auto" may take in place of sign flips."""
        if name not in self._by_method:
            self._by_method[name] = self._like_flips(replace(self.parts[0].options, method=name))
        return self._by_method[name]

    def _like_flips(self, options: FitOptions) -> Procedure:
        """Return another procedure on the units, the limits and the errors of the sign flips."""
        flips = self.parts[0]
        known = flips.limits, flips.floor, flips.rows.structure
        procedure = Procedure(self.regression, flips.draws, options, None, *known)
        procedure.errors = flips.errors
        return procedure

    @cached_property
    def by_permutations(self) -> Procedure:
        """The permutations of all rows, which "auto" may run beside sign flips."""
        flips, options = self.parts[0], self.parts[0].options
        sampler = "auto" if options.sampler == "subgroup" else options.sampler
        n_rows, count = flips.draws.n_rows, options.n_resamples
        draws = make_draws("permutation", n_rows, None, options.seed, count, sampler=sampler)
        return Procedure(self.regression, draws, options, limits=flips.limits)

    @property
    def _blocked(self) -> Procedure:
        """The procedure that keeps the blocks, if any does. "auto" once took blocks too."""
        return self.by_method("block-t") if self.is_auto else self.parts[0]

    def decisions(self) -> dict[str, Any]:
        """Return the blocks and choices, to store: a later release's search might find others."""
        partitions = self._blocked.method.partitions
        blocks = {"blocks": list(partitions.chosen.items()) if partitions else []}
        return blocks | {"choices": list(self._choices.items())} if self.is_auto else blocks

    def restore(self, decisions: dict[str, Any]) -> None:
        if partitions := self._blocked.method.partitions:
            partitions.chosen.update(decisions["blocks"])
        if self.is_auto:
            self._choices.update(decisions["choices"])


def is_default_statistic(options: StatisticOptions) -> bool:
    """Tell whether the options ask for nothing, or for the projection that every method has."""
    return options in (StatisticOptions(), PROJECTION)


def _invert_together(
    parts: Sequence[Procedure], splits: Iterable[NullSplit]
) -> Iterator[tuple[int, Inversion]]:
    """Advance the procedures' passes together, so that few tests' draws are held at a time."""
    splits = list(splits) if parts[1:] else splits
    waiting: dict[int, dict[int, Inversion]] = {}
    for found in zip(*(part.invert(splits) for part in parts), strict=True):
        for k, (i, inversion) in enumerate(found):
            waiting.setdefault(i, {})[k] = inversion
            if len(waiting[i]) == len(parts):
                by_part = waiting.pop(i)
                yield i, larger_inversion([by_part[k] for k in range(len(parts))])
