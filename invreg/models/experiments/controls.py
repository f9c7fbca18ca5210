"""Deal with controls that a re-assignment should change, though the formula does not say so.

A control that is a function of the arm, such as the treated group's dummy in a difference in
differences, is rebuilt in each draw. One that marks another arm keeps its units out of the
re-assignment. Any other that depends on the treatment is refused.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, prod

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core import heuristics
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.units import Units
from invreg.core.tolerances import UNMOVED_LENGTH
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments.assignments import (
    SwappedPaths,
    chance_of_falling_within,
    copied_column,
    is_function_of,
    is_peculiar,
    is_smooth_in,
    matching_units,
)
from invreg.models.experiments.inputs import Experiment
from invreg.notes import Note, legacy
from invreg.phrases import listing


@dataclass(frozen=True, eq=False)
class _Control:
    name: str
    values: Floats  # (rows, columns); an absorbed effect has one column, of its codes
    positions: tuple[int, ...] = ()
    effect: int | None = None


@dataclass(frozen=True, eq=False)
class _Arm:
    """The units that a control marks, none of which is in the tested arm."""

    name: str
    outside: Bools  # the units that it does not mark
    side: Bools  # the tested arm
    is_sure: bool
    has_arms_size: bool
    n_values: float  # at about how many of the control's values the tested arm might have lain


def with_assigned_controls(experiment: Experiment, fit: Fit) -> tuple[Experiment, list[Note]]:
    """Return the experiment with such controls provided for, and notes that say so."""
    search = _Search(experiment, fit)
    search.check_weights()
    following = [control for control in search.controls if search.follows_the_arms(control)]
    moved = [control for control in following if search.changes_the_model(control)]
    others = [control for control in search.controls if control not in following]
    remarks = []
    if moved:
        experiment = _rebuilding(experiment, moved)
        text = (
            f"Re-assigned with {experiment.treatment}, whose values determine theirs: "
            f"{listing([control.name for control in moved])}. The null gives them no effect of "
            "their own."
        )
        remarks.append(legacy("", text))
    for control in others:
        search.check_dose(control)
    if arms := search.other_arms(others):
        eligible = np.all([arm.outside for arm in arms], axis=0)
        sure = [arm.outside for arm in arms if arm.is_sure]
        names = listing([arm.name for arm in arms])
        if np.ptp(experiment.arms[eligible]) == 0:
            raise InvregError(
                f"Together, {names} determine {experiment.treatment!r}, so it cannot be "
                "re-assigned while they stay. For a difference in differences, pass the units as "
                "`cluster` and the periods as `time`; otherwise leave them out."
            )
        readings = [eligible]
        text = f"Units marked by {names} are taken to be in other arms, and are not re-assigned."
        if len(sure) < len(arms):
            readings.append(np.all([np.ones_like(eligible), *sure], axis=0))
            text = (
                f"{names} may mark other arms, or miss this one by chance. The p-value is the "
                "larger of the two readings', and is exact under either. If they are arms, one "
                "column that names every arm makes a better `treatment`."
            )
        experiment = replace(experiment, eligible=tuple(readings))
        remarks.append(legacy("", text))
    return experiment, remarks


class _Search:
    def __init__(self, experiment: Experiment, fit: Fit):
        self._experiment, self._fit, design = experiment, fit, experiment.design
        self._name, n = experiment.treatment, len(design.y)
        self._units = Units(n, design.cluster.codes if design.cluster else None)
        self._arms, self._strata = experiment.arms, experiment.strata
        if experiment.given is not None:
            self._arms = self._arms_of(design.X[:, experiment.own[0]])
            self._strata = np.zeros_like(self._arms)
        self.controls = [
            _Control(term, design.X[:, columns], columns)
            for term, columns in design.terms.items()
            if columns and columns[0] not in experiment.recipes and columns != (design.intercept,)
        ]
        self.controls += [
            _Control(effect.name, 1.0 * effect.codes[:, None], effect=number)
            for number, effect in enumerate(design.absorbed)
        ]

    def check_weights(self) -> None:
        weights, strata = self._experiment.design.weights, self._strata[self._units.codes]
        if weights is not None and self._is_function(weights[:, None], strata):
            raise InvregError(
                f"The weights depend on {self._name!r}, as inverse probabilities do, so they would "
                "differ in each draw. Leave them out: with `strata`, `adjust='lin'` estimates the "
                "same average effect."
            )

    def follows_the_arms(self, control: _Control) -> bool:
        return self._is_function(control.values, self._experiment.periods)

    def changes_the_model(self, control: _Control) -> bool:
        """Tell whether the other controls fail to span the control as a draw would have it."""
        experiment, columns = self._experiment, _as_columns(control)
        table = _by_arm(self._arms[self._units.codes], experiment.periods, columns)
        runner, split = self._fit.hypothesis_for(list(experiment.tested))
        regression = runner.regression
        fixed = regression.effects.extended(regression.basis @ split.nuisance)
        mix = table @ np.random.default_rng(0).standard_normal(columns.shape[1])
        for _, arms in zip(range(5), self._drawn(), strict=False):
            arms = np.minimum(arms, len(mix) - 1)[self._units.codes]
            drawn = mix[arms, experiment.periods] * regression.root_weights
            if not norm(fixed.residualize(drawn)) <= UNMOVED_LENGTH * norm(drawn):
                return True
        return False

    def check_dose(self, control: _Control) -> None:
        """Refuse a transform of a treatment whose values are too many to repeat."""
        if self._arms.max() < heuristics.MANY_DOSES or self._experiment.periods.any():
            return
        first = np.unique(self._units.codes, return_index=True)[1]
        values = control.values[first]
        if is_function_of(control.values, self._units.codes) and self._is_peculiar(
            lambda arms: is_smooth_in(values, arms), 0
        ):
            raise InvregError(
                f"{control.name!r} looks like a function of {self._name!r}, so it would differ in "
                f"each draw. Build it in the formula, as in `I({self._name} ** 2)`, or drop it."
            )

    def other_arms(self, controls: list[_Control]) -> list[_Arm]:
        """Return the controls that mark other arms, or may well do so.

        Ignoring another arm multiplies the level by at most one over the chance of missing it.
        So a control that most assignments would miss too does little harm, and is left alone.
        """
        found = [arm for control in controls for arm in self._avoided(control)]
        doubtful = [arm for arm in found if not arm.is_sure]
        doubtful = [arm for arm in doubtful if (arm.side == doubtful[0].side).all()]
        if doubtful and not any(arm.has_arms_size for arm in doubtful):
            outside = np.all([arm.outside for arm in doubtful], axis=0)
            chance = chance_of_falling_within(doubtful[0].side, outside, self._strata)
            discrete = sum(len(np.unique(control.values[:, 0])) == 2 for control in controls)
            choices = comb(max(discrete, len(doubtful)), len(doubtful))
            if (
                chance * choices * prod(arm.n_values for arm in doubtful)
                > heuristics.OTHER_ARM_LIKELY
            ):
                doubtful = []
        return [arm for arm in found if arm.is_sure] + doubtful

    def _avoided(self, control: _Control) -> Iterator[_Arm]:
        """Yield a control that is constant in the tested arm, and refuse one that depends on it."""
        treated = self._arms != self._untreated
        for side in (treated, ~treated):
            size = np.count_nonzero(side)
            found = size > 1 and matching_units(control.values, self._units, side)
            if not isinstance(found, np.ndarray):
                continue
            chance = chance_of_falling_within(side, found, self._strata)
            if chance > 1 - 1e-9:
                continue
            # Any control might have matched, on either side, and at any of its values.
            chance *= 2 * len(self.controls) / found.mean()
            is_sure = chance <= heuristics.OTHER_ARM_SURE
            if self._experiment.given is not None:
                if is_sure and self._is_peculiar(
                    _within(found, side is treated), heuristics.CONTROL_CHANCE_MATCHES
                ):
                    raise _not_in_assignments(control.name, self._name)
                continue
            self._check_product(control, side, is_sure)
            if is_sure and side is not treated:
                raise InvregError(
                    f"{control.name!r} varies only among treated units, so it depends on "
                    f"{self._name!r}. If it is an interaction, build it in the formula, as in "
                    f"`{self._name} * x`. If it was measured afterwards, leave it out. If it marks "
                    f"another arm, add it to `strata`, as in `strata={control.name!r}`."
                )
            could_be_arm = side is treated or (self._arms.max() == 1 and 2 * size < len(side))
            if self._experiment.periods.any():  # another arm's treatment would start at some time
                could_be_arm &= not is_function_of(control.values, self._units.codes)
            if is_sure or (could_be_arm and np.count_nonzero(found) > size):
                width = control.values.shape[1]
                has_size = (
                    size >= heuristics.MIN_ARM_SIZE
                    and abs((~found).sum() / width - size) <= size / 5
                )
                is_factor = width > 1 or len(np.unique(control.values)) > 2
                n_values = 1 / found.mean() if is_factor else 1.0
                yield _Arm(control.name, found, side, is_sure, bool(has_size), n_values)

    def _check_product(self, control: _Control, side: Bools, is_sure: bool) -> None:
        design, rows = self._experiment.design, ~side[self._units.codes]
        column = control.values[rows, 0]
        others = [j for c in self.controls if c is not control for j in c.positions]
        if not control.positions or not (is_sure or len(np.unique(column)) > 3):
            return
        if (copied := copied_column(column, design.X[rows][:, others])) is not None:
            raise InvregError(
                f"{control.name!r} is an interaction of {design.names[others[copied]]!r} with the "
                "treatment, so it would differ in each draw. Leave it out, and build it in the "
                f"formula, as in `{self._name} * {design.names[others[copied]]}`."
            )

    @cached_property
    def _untreated(self) -> int:
        """The arm whose columns are zero, or else the lowest."""
        experiment = self._experiment
        zero = ~experiment.features[:, :, : len(experiment.own)].any(axis=(1, 2))
        return int(zero.argmax()) if experiment.given is None else 0

    def _is_function(self, values: Floats, keys: Ints) -> bool:
        def holds(arms: Ints) -> bool:
            groups = arms[self._units.codes] * (keys.max() + 1) + keys
            return is_function_of(values, groups)

        return not is_function_of(values, keys) and self._is_peculiar(
            holds, heuristics.CONTROL_CHANCE_MATCHES
        )

    def _is_peculiar(self, holds: Callable[[Ints], bool], allowed: int) -> bool:
        return is_peculiar(holds, self._arms, self._drawn(), allowed)

    def _drawn(self) -> Iterator[Ints]:
        """Yield trial assignments. They do not depend on the seed, so neither does the search."""
        if (given := self._experiment.given) is not None:
            yield from map(self._arms_of, given.T[: heuristics.CONTROL_TRIALS])
            return
        units = np.arange(len(self._arms))
        draws = SwappedPaths(
            1.0 * self._arms[:, None], self._strata, units, 0 * units, 0, heuristics.CONTROL_TRIALS
        )
        step = heuristics.CONTROL_TRIALS if draws.enumerated else 8
        for start in range(0, draws.count, step):
            yield from draws.values(start, min(start + step, draws.count)).astype(np.intp)

    def _arms_of(self, treatment: Floats) -> Ints:
        means = np.round(self._units.sum(treatment) / self._units.sizes, 9)
        return np.unique(means, return_inverse=True)[1]


def _not_in_assignments(name: str, treatment: str) -> InvregError:
    return InvregError(
        f"{name!r} depends on {treatment!r}, but `assignments` does not say what it would be in "
        "each draw. Leave it out, or absorb the units in its place. If it marks another arm, keep "
        "that arm's units untreated in every draw."
    )


def _within(matching: Bools, treated: bool) -> Callable[[Ints], bool]:
    return lambda arms: bool(matching[(arms > 0) == treated].all())


def _as_columns(control: _Control) -> Floats:
    if control.effect is None:
        return control.values
    return 1.0 * (control.values == np.unique(control.values))


def _by_arm(arms: Ints, periods: Ints, columns: Floats) -> Floats:
    """Tabulate columns by arm and period. A cell without rows is NaN, unless its arm tells."""
    table = np.full((arms.max() + 1, periods.max() + 1, columns.shape[1]), np.nan)
    if is_function_of(columns, arms):
        table[arms] = columns[:, None, :]
    table[arms, periods] = columns
    return table


def _rebuilding(experiment: Experiment, moved: list[_Control]) -> Experiment:
    if experiment.given is not None:
        raise _not_in_assignments(moved[0].name, experiment.treatment)
    features, recipes = experiment.features, dict(experiment.recipes)
    for control in moved:
        table = _by_arm(experiment.arms[experiment.units], experiment.periods, _as_columns(control))
        if np.isnan(table).any():
            raise InvregError(
                f"{control.name!r} follows {experiment.treatment!r}, but no row tells its value "
                "for some path and period, so it cannot be re-assigned. Leave it out, or keep a "
                "balanced panel."
            )
        start = max(len(experiment.design.names), max(recipes) + 1)
        positions = control.positions or range(start, start + table.shape[2])
        recipes |= {j: ((m, None),) for m, j in enumerate(positions, start=features.shape[2])}
        features = np.concatenate([features, table], axis=2)
    effects = tuple(control.effect for control in moved if control.effect is not None)
    return replace(experiment, features=features, recipes=recipes, moved_effects=effects)
