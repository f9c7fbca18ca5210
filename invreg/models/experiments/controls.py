"""Handle the controls that depend on the assignment, though the formula does not say so.

A control that is a function of the arm, such as the treated group's dummy in a difference in
differences, is rebuilt in each draw. One that marks another arm keeps its units out of the
re-assignment. Any other that depends on the treatment is refused.

Only a control's values can tell which it is, and a baseline covariate can match an assignment by
chance. So a pattern counts only if other assignments would seldom show it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import comb, prod

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIE, UNMOVED_LENGTH
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments import notes
from invreg.models.experiments.assignments import (
    Experiment,
    SwappedPaths,
    arms_from,
    is_function_of,
)
from invreg.notes import Note
from invreg.phrases import listing


@dataclass(frozen=True, eq=False)
class _Control:
    """A term of the formula, at its `positions`, or the absorbed effect numbered `effect`."""

    name: str
    values: Floats  # (rows, columns); an absorbed effect has one column, of its codes
    positions: tuple[int, ...] = ()
    effect: int | None = None

    def columns(self) -> Floats:
        """Return its values, with an absorbed effect's as dummies."""
        return self.values if self.effect is None else 1.0 * (self.values == np.unique(self.values))


@dataclass(frozen=True, eq=False)
class _OtherArm:
    """A control that may mark another arm, since it marks none of the tested arm's units."""

    name: str
    unmarked: Bools  # of each unit
    tested_arm: Bools  # of each unit
    is_certain: bool  # whether an ordinary covariate would hardly ever miss the tested arm
    has_same_size: bool  # whether it marks about as many units as the tested arm has
    n_values: float  # about how many values of the control the tested arm might have had


def with_dependent_controls(experiment: Experiment, fit: Fit) -> tuple[Experiment, list[Note]]:
    """Return the experiment with such controls handled, and the notes that say how."""
    search, all_notes = _Search(experiment, fit), []
    search.check_weights()
    of_the_arm = [control for control in search.controls if search.is_function_of_arm(control)]
    others = [control for control in search.controls if control not in of_the_arm]
    if rebuilt := [control for control in of_the_arm if search.changes_the_model(control)]:
        experiment = _with_rebuilt(experiment, rebuilt)
        names = listing([control.name for control in rebuilt])
        all_notes.append(notes.controls_reassigned(experiment.treatment, names))
    for control in others:
        search.check_dose(control)
    if arms := search.other_arms(others):
        eligible = np.all([arm.unmarked for arm in arms], axis=0)
        names = listing([arm.name for arm in arms])
        if np.ptp(experiment.arms[eligible]) == 0:
            raise InvregError(
                f"Together, {names} determine {experiment.treatment!r}, so it cannot be "
                "re-assigned while they stay. For a difference in differences, pass the units as "
                "`cluster` and the periods as `time`; otherwise leave them out."
            )
        certain = [arm.unmarked for arm in arms if arm.is_certain]
        if len(certain) == len(arms):
            experiment = replace(experiment, eligible=(eligible,))
            all_notes.append(notes.other_arms_not_reassigned(names))
        else:  # the second reading takes the doubtful controls for ordinary covariates
            wider = np.all([np.ones_like(eligible), *certain], axis=0)
            experiment = replace(experiment, eligible=(eligible, wider))
            all_notes.append(notes.possible_other_arms(names))
    return experiment, all_notes


class _Search:
    """Compare each control with the actual assignment, and with trial assignments."""

    def __init__(self, experiment: Experiment, fit: Fit):
        self._experiment, self._fit, design = experiment, fit, experiment.design
        self._name, self._units = experiment.treatment, experiment.clusters()
        self._arms, self._strata = experiment.arms, experiment.strata
        if experiment.given is not None:
            self._arms = arms_from(design.X[:, experiment.own[0]], self._units)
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
        """Refuse weights that are a function of the arm and the stratum."""
        weights, strata = self._experiment.design.weights, self._strata[self._units.codes]
        if weights is not None and self._varies_by_arm(weights[:, None], strata):
            raise InvregError(
                f"The weights depend on {self._name!r}, as inverse probabilities do, so they would "
                "differ in each draw. Leave them out: with `strata`, `adjust='lin'` estimates the "
                "same average effect."
            )

    def is_function_of_arm(self, control: _Control) -> bool:
        return self._varies_by_arm(control.values, self._experiment.periods)

    def changes_the_model(self, control: _Control) -> bool:
        """Tell whether a draw would take the control outside the span of the actual controls."""
        experiment, columns = self._experiment, control.columns()
        table = _by_arm(self._arms[self._units.codes], experiment.periods, columns)
        runner, split = self._fit.hypothesis_for(list(experiment.tested))
        regression = runner.regression
        controls = regression.effects.extended(regression.basis @ split.nuisance)
        # One random combination of its columns stands for all of them.
        combined = table @ np.random.default_rng(0).standard_normal(columns.shape[1])
        for arms in islice(self._trial_arms(), heuristics.CONTROL_SPAN_TRIALS):
            arms = np.minimum(arms, len(combined) - 1)[self._units.codes]
            drawn = combined[arms, experiment.periods] * regression.root_weights
            # A value that the data do not give is NaN, and counts as a change.
            if not norm(controls.residualize(drawn)) <= UNMOVED_LENGTH * norm(drawn):
                return True
        return False

    def check_dose(self, control: _Control) -> None:
        """Refuse a transform of a dose. Its values seldom repeat, so smoothness must reveal it."""
        if self._arms.max() < heuristics.MANY_DOSES or self._experiment.periods.any():
            return
        by_unit = control.values[np.unique(self._units.codes, return_index=True)[1]]
        if is_function_of(control.values, self._units.codes) and self._is_rare(
            lambda arms: _is_smooth_in(by_unit, arms), 0
        ):
            raise InvregError(
                f"{control.name!r} looks like a function of {self._name!r}, so it would differ in "
                f"each draw. Build it in the formula, as in `I({self._name} ** 2)`, or drop it."
            )

    def other_arms(self, controls: list[_Control]) -> list[_OtherArm]:
        """Return the controls that mark other arms, or may well do so.

        Ignoring another arm multiplies the level by at most one over the chance of missing it.
        So a control that most assignments would miss too does little harm, and is left alone.
        """
        candidates = [arm for control in controls for arm in self._as_other_arm(control)]
        doubtful = [arm for arm in candidates if not arm.is_certain]
        doubtful = [arm for arm in doubtful if (arm.tested_arm == doubtful[0].tested_arm).all()]
        if doubtful and not any(arm.has_same_size for arm in doubtful):
            unmarked = np.all([arm.unmarked for arm in doubtful], axis=0)
            chance = _chance_of_falling_within(doubtful[0].tested_arm, unmarked, self._strata)
            # Any as many of the binary controls might have missed the arm, at any of their values.
            n_binary = sum(len(np.unique(control.values[:, 0])) == 2 for control in controls)
            chance *= comb(max(n_binary, len(doubtful)), len(doubtful))
            if chance * prod(arm.n_values for arm in doubtful) > heuristics.OTHER_ARM_LIKELY:
                doubtful = []
        return [arm for arm in candidates if arm.is_certain] + doubtful

    def _as_other_arm(self, control: _Control) -> Iterator[_OtherArm]:
        """Yield a control that is constant in the tested arm, and refuse one that depends on it."""
        is_treated = self._arms != self._untreated
        for treated, side in ((True, is_treated), (False, ~is_treated)):
            size = np.count_nonzero(side)
            if size < 2 or (matching := _matching_units(control.values, self._units, side)) is None:
                continue
            chance = _chance_of_falling_within(side, matching, self._strata)
            if chance > 1 - 1e-9:
                continue
            # Any control might have matched, on either side, and at any of its values.
            chance *= 2 * len(self.controls) / matching.mean()
            is_certain = chance <= heuristics.OTHER_ARM_SURE
            if self._experiment.given is not None:
                holds = _falls_within(matching, treated)
                if is_certain and self._is_rare(holds, heuristics.CONTROL_CHANCE_MATCHES):
                    raise _not_in_assignments(control.name, self._name)
                continue
            self._check_interaction(control, side, is_certain)
            if is_certain and not treated:
                raise InvregError(
                    f"{control.name!r} varies only among treated units, so it depends on "
                    f"{self._name!r}. If it is an interaction, build it in the formula, as in "
                    f"`{self._name} * x`. If it was measured afterwards, leave it out. If it marks "
                    f"another arm, add it to `strata`, as in `strata={control.name!r}`."
                )
            # A dummy may be coded in reverse, so that its smaller side is the tested arm.
            could_be_arm = treated or (self._arms.max() == 1 and 2 * size < len(side))
            if self._experiment.periods.any():  # another arm's treatment would start at some time
                could_be_arm &= not is_function_of(control.values, self._units.codes)
            if is_certain or (could_be_arm and np.count_nonzero(matching) > size):
                width = control.values.shape[1]
                gap = abs((~matching).sum() / width - size)
                is_alike = (
                    size >= heuristics.MIN_ARM_SIZE
                    and gap <= size / heuristics.OTHER_ARM_SIZE_PARTS
                )
                is_factor = width > 1 or len(np.unique(control.values)) > 2
                n_values = 1 / matching.mean() if is_factor else 1.0
                yield _OtherArm(control.name, matching, side, is_certain, bool(is_alike), n_values)

    def _check_interaction(self, control: _Control, side: Bools, is_certain: bool) -> None:
        """Refuse a control that is constant on one `side`, and copies a control on the other."""
        design, rows = self._experiment.design, ~side[self._units.codes]
        column = control.values[rows, 0]
        others = [j for other in self.controls if other is not control for j in other.positions]
        if not control.positions:
            return
        if not is_certain and len(np.unique(column)) < heuristics.HAND_BUILT_INTERACTION_MIN_VALUES:
            return
        if (copied := _copied_column(column, design.X[rows][:, others])) is not None:
            raise InvregError(
                f"{control.name!r} is an interaction of {design.names[others[copied]]!r} with the "
                "treatment, so it would differ in each draw. Leave it out, and build it in the "
                f"formula, as in `{self._name} * {design.names[others[copied]]}`."
            )

    @cached_property
    def _untreated(self) -> int:
        """The arm whose columns are zero, or else the lowest."""
        experiment = self._experiment
        is_zero = ~experiment.features[:, :, : len(experiment.own)].any(axis=(1, 2))
        return int(is_zero.argmax()) if experiment.given is None else 0

    def _varies_by_arm(self, values: Floats, groups: Ints) -> bool:
        """Tell whether the arms and `groups` together determine values that `groups` do not."""

        def holds(arms: Ints) -> bool:
            return is_function_of(values, arms[self._units.codes] * (groups.max() + 1) + groups)

        allowed = heuristics.CONTROL_CHANCE_MATCHES
        return not is_function_of(values, groups) and self._is_rare(holds, allowed)

    def _is_rare(self, holds: Callable[[Ints], bool], allowed: int) -> bool:
        """Tell whether a pattern holds in the actual arms, and in at most `allowed` trials."""
        if not holds(self._arms):
            return False
        hits = misses = 0
        for arms in self._trial_arms():
            if not holds(arms):
                misses += 1
            # A trial that only relabels the arms is no evidence, unless most have a single unit.
            elif not is_function_of(arms[:, None], self._arms) or arms.max() >= len(arms) // 2:
                hits += 1
            if hits > allowed:
                return False
        return misses > hits

    def _trial_arms(self) -> Iterator[Ints]:
        """Yield trial assignments. They do not depend on the seed, so neither does the search."""
        count = heuristics.CONTROL_TRIALS
        if (given := self._experiment.given) is not None:
            yield from (arms_from(draw, self._units) for draw in given.T[:count])
            return
        units = np.arange(len(self._arms))
        draws = SwappedPaths(1.0 * self._arms[:, None], self._strata, units, 0 * units, 0, count)
        step = count if draws.enumerated else 8  # most searches stop after a few trials
        for start in range(0, draws.count, step):
            yield from draws.values(start, min(start + step, draws.count)).astype(np.intp)


def _with_rebuilt(experiment: Experiment, controls: list[_Control]) -> Experiment:
    """Make these controls features of the arms, so that each draw rebuilds them."""
    if experiment.given is not None:
        raise _not_in_assignments(controls[0].name, experiment.treatment)
    features, recipes = experiment.features, dict(experiment.recipes)
    for control in controls:
        table = _by_arm(experiment.arms[experiment.units], experiment.periods, control.columns())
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
    effects = tuple(control.effect for control in controls if control.effect is not None)
    return replace(experiment, features=features, recipes=recipes, moved_effects=effects)


def _by_arm(arms: Ints, periods: Ints, columns: Floats) -> Floats:
    """Tabulate columns by arm and period. An empty cell is NaN, unless the arm alone decides."""
    table = np.full((arms.max() + 1, periods.max() + 1, columns.shape[1]), np.nan)
    if is_function_of(columns, arms):
        table[arms] = columns[:, None, :]
    table[arms, periods] = columns
    return table


def _is_smooth_in(values: Floats, ranks: Ints) -> bool:
    """Tell whether a single column seldom changes direction as the treatment rises."""
    column = values[:, 0]
    n_unusual = np.count_nonzero(column != np.median(column))
    if values.shape[1] > 1 or n_unusual < heuristics.DOSE_TRANSFORM_MIN_UNITS:
        return False
    steps = np.sign(np.diff(column[np.argsort(ranks, kind="stable")]))
    return int(np.count_nonzero(np.diff(steps[steps != 0]))) <= heuristics.DOSE_TRANSFORM_MAX_TURNS


def _matching_units(values: Floats, units: Units, side: Bools) -> Bools | None:
    """If the values are constant among the units on one `side`, flag all units that have them."""
    rows = side[units.codes]
    differs = (values != values[rows.argmax()]).any(axis=1)
    return None if differs[rows].any() else units.sum(differs) == 0


def _falls_within(matching: Bools, treated: bool) -> Callable[[Ints], bool]:
    """Return the test of whether all treated units, or all untreated ones, are `matching`."""
    return lambda arms: bool(matching[(arms > 0) == treated].all())


def _chance_of_falling_within(side: Bools, matching: Bools, strata: Ints) -> float:
    """Return the hypergeometric chance that a draw puts a whole side among the matching units."""
    from scipy.special import gammaln

    total, chosen, inside = (np.bincount(strata, weights=w) for w in (None, side, matching))
    ways = gammaln(inside + 1) - gammaln(inside - chosen + 1)
    return float(np.exp((ways - gammaln(total + 1) + gammaln(total - chosen + 1)).sum()))


def _copied_column(column: Floats, others: Floats) -> int | None:
    """Find the column of `others` that this one equals, up to its origin and scale."""
    if np.ptp(column) == 0:
        return None
    column, others = column - column.mean(), others - others.mean(axis=0)
    squares = np.square(others).sum(axis=0) * (column @ column)
    copies = np.flatnonzero((np.square(column @ others) >= (1 - TIE) * squares) & (squares > 0))
    return int(copies[0]) if copies.size else None


def _not_in_assignments(name: str, treatment: str) -> InvregError:
    return InvregError(
        f"{name!r} depends on {treatment!r}, but `assignments` does not say what it would be in "
        "each draw. Leave it out, or absorb the units in its place. If it marks another arm, keep "
        "that arm's units untreated in every draw."
    )
