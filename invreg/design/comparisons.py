"""Write differences between levels, and average slopes, as combinations of a fit's coefficients.

Each combination comes from the means of the fit's columns, with some variables set to given values
or moved a little. `Averages` computes those means.

`_MainEffects` finds the effects that a model absorbs although its formula leaves their main effect
out. Writing ``x:z`` without ``x`` sets the main effect to zero only if the other terms cannot stand
in for it. If they can, the model is the one that has ``x``, and it must give the same answers.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats
from invreg.codes import is_nested
from invreg.design.averages import Average, Averages
from invreg.design.changes import RowChange, RowChanges
from invreg.design.formula.event_time import EventColumns
from invreg.design.formula.terms import Operand
from invreg.design.formula.variables import Levels, Variable
from invreg.design.new_rows import ColumnBuilder
from invreg.design.settings import Factor, Regressors, Setting
from invreg.design.spec import Design
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue, issue
from invreg.phrases import label_text, listing
from invreg.storage import Stored

_MOST_COMPARISONS = 5000

#: Tells for each row of a matrix whether a design determines that combination of coefficients.
Estimable = Callable[[Design, Floats], Bools]


@dataclass(frozen=True, eq=False)
class Comparisons(Stored, kind="Comparisons"):
    """Named combinations of the coefficients, and what a reader should know of their meaning."""

    names: tuple[str, ...]
    matrix: Floats  # (comparisons, coefficients)
    notes: tuple[str, ...] = ()
    absorbed: tuple[int, ...] = ()  # rows that lack a main effect which the model absorbs
    # If the mean is not linear in the coefficients, the change that each comparison averages.
    changes: tuple[RowChange, ...] = ()


def pairs_of_levels(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    term: str,
    by: str | Sequence[str] | None,
    control: Any,
    average: Average,
    sign: str = "-",
) -> Comparisons:
    """Compare each level of a factor with each earlier one, or with a control.

    `sign` stands between the two levels in a comparison's name.
    """
    regressors = Regressors(builder)
    factor = _checked_factor(regressors, term, "`term`")
    names = [by] if isinstance(by, str) else list(by or ())
    if names:
        builder.refuse_added("`by`")
    groups = [_checked_factor(regressors, name, "`by`") for name in names]
    if len({each.name for each in (factor, *groups)}) <= len(groups):
        raise InvregError("`by` must name other factors than `term`, each once.")
    if control is None:
        pairs = list(itertools.combinations(range(len(factor.levels)), 2))
    else:
        pairs = factor.pairs_with(factor.code(control))
    averages = Averages(regressors, average, factor.key, [group.key for group in groups], True)
    main_effects = _MainEffects(regressors, are_estimable)
    rows, lost, _ = _differences(averages, main_effects, factor, pairs, groups, "", sign)

    notes = []
    if len(lost) < len(rows):  # or else no difference is left for these notes to explain
        notes = averages.notes(factor.name, "by")
        moved = averages.moved_by([factor.key])
        for group in groups:
            if {*averages.partners, *moved}.isdisjoint(averages.moved_by([group.key])):
                notes.append(catalogue.same_differences_in_groups(factor.name, group.name))
    if lost:
        notes.append(catalogue.main_effect_absorbed(factor.name))
    notes += main_effects.nested_in(factor, rows, lost)
    return _comparisons(rows, notes, lost)


def average_effects(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    variables: str | Sequence[str],
    at: Any,
    values: Any,
    average: Average,
    by_row: bool = False,
) -> Comparisons:
    """Give a number's average slope, and a factor's average contrasts with its reference.

    `by_row` adds their `changes`, for an `average` over the rows.
    """
    regressors = Regressors(builder)
    names = [variables] if isinstance(variables, str) else list(variables)
    if at is not None and not isinstance(at, Mapping):
        raise InvregError("`at` must be a dict of variables' values, such as {'age': [30, 60]}.")
    are_values_valid = values is None or (
        len(names) == 1 and np.ndim(values) == 1 and len(values) > 1
    )
    if not names or not are_values_valid:
        raise InvregError("Name one variable or more; `values` takes one, and two values or more.")
    if at:
        builder.refuse_added("`at`")
    groups = [_at_values(regressors, name, given) for name, given in (at or {}).items()]
    held = [group.key for group in groups]
    # An effect over the rows changes one variable in each, and leaves the others as they are.
    follows_nesting = average not in ("sample", "unweighted")
    rows: dict[str, Floats] = {}
    notes, main_effects = [], _MainEffects(regressors, are_estimable)
    absorbed: set[str] = set()
    changes: dict[str, RowChange] = {}
    for name in dict.fromkeys(names):
        factor = regressors.factor(name) if values is None else _at_values(regressors, name, values)
        key = name if factor is None else factor.key
        averages = RowChanges(regressors, average, key, held, follows_nesting)
        if factor is None:
            found = {name + where: averages.slope(name, at) for where, at in _grid(groups, 1)}
            lost = set(found) if main_effects.absorb_slope(name) else set()
            changes |= {name + w: averages.along(name, at) for w, at in _grid(groups, 1) if by_row}
        elif factor.name in [group.name for group in groups]:
            raise InvregError(f"{name!r} cannot be both compared and held fixed by `at`.")
        else:
            pairs = factor.pairs_with(factor.reference)
            form = f"{factor.name}: ", "-"
            found, lost, ends = _differences(averages, main_effects, factor, pairs, groups, *form)
            changes |= {row: averages.between(*ends[row]) for row in found if by_row}
            notes += main_effects.nested_in(factor, found, lost)
        rows, absorbed = rows | found, absorbed | lost
        if lost:
            notes.append(catalogue.main_effect_absorbed(name))
        elif averages.jumping:
            notes.append(catalogue.slope_without_jumps(name, listing(averages.jumping)))
        if average != "sample":
            notes += averages.notes(name, "at")
    return replace(_comparisons(rows, notes, absorbed), changes=tuple(changes.values()))


def _comparisons(rows: dict[str, Floats], notes: list[Note], absorbed: set[str]) -> Comparisons:
    issue(notes)
    texts = tuple(dict.fromkeys(note.text for note in notes))
    positions = tuple(k for k, name in enumerate(rows) if name in absorbed)
    return Comparisons(tuple(rows), np.array(list(rows.values())), texts, positions)


def _checked_factor(regressors: Regressors, name: Any, argument: str) -> Factor:
    if not isinstance(name, str):
        raise InvregError(f"{argument} must be the name of a factor; got {name!r}.")
    if (factor := regressors.factor(name)) is None:
        raise InvregError(
            f"{argument} must be a factor, but {name!r} is a number in this model. Write "
            f"C({name}) in the formula, or use `margins`."
        )
    if len(factor.levels) < 2:
        raise InvregError(f"{name!r} has a single level in the rows used.")
    return factor


def _at_values(regressors: Regressors, name: str, given: Any) -> Factor:
    """Make a factor of the values that the user gives for a variable."""
    values = list(dict.fromkeys(given)) if np.ndim(given) else [given]
    if not values:
        raise InvregError(f"Give at least one value for {name!r}.")
    factor = regressors.factor(name)
    if factor is not None and factor.is_coded:
        return Factor(factor.name, values, [factor.settings[factor.code(v)] for v in values])
    name = factor.name if factor else name
    return Factor(name, values, [{name: value} for value in values])


def _grid(groups: list[Factor], n_each: int) -> Iterator[tuple[str, Setting]]:
    """Yield each combination of the groups' levels: a suffix for names, and its setting.

    Each will get `n_each` comparisons, whose total is limited.
    """
    if (count := n_each * int(np.prod([len(g.levels) for g in groups]))) > _MOST_COMPARISONS:
        raise InvregError(
            f"That makes {count:,} comparisons, above the limit of {_MOST_COMPARISONS:,}. Compare "
            "with a control, or use fewer levels."
        )
    for codes in itertools.product(*(range(len(group.levels)) for group in groups)):
        chosen = list(zip(groups, codes, strict=True))
        where = ", ".join(f"{group.name} = {label_text(group.levels[k])}" for group, k in chosen)
        setting = {key: value for group, k in chosen for key, value in group.settings[k].items()}
        yield (f" | {where}" if where else ""), setting


def _differences(
    averages: Averages,
    main_effects: "_MainEffects",
    factor: Factor,
    pairs: list[tuple[int, int]],
    groups: list[Factor],
    prefix: str,
    sign: str,
) -> tuple[dict[str, Floats], set[str], dict[str, tuple[Setting, Setting]]]:
    """Return each pair's difference in the columns' means, under a name such as "b - a".

    Also name the differences whose main effect is absorbed, and give each one's two settings.
    """
    labels = [label_text(level) for level in factor.levels]
    if len(set(labels)) < len(labels):
        labels = [repr(level) for level in factor.levels]
    labels = [f"({text})" if text.startswith("-") or " - " in text else text for text in labels]
    is_absorbed = main_effects.absorb_pairs(factor, pairs, averages.moved_by([factor.key]))
    rows, absorbed, ends = {}, set(), {}
    for where, at in _grid(groups, len(pairs)):
        settings: list[Setting] = [{**at, **setting} for setting in factor.settings]
        means = {k: averages.mean(s) for k, s in enumerate(settings) if averages.can_occur(s)}
        for (base, other), is_lost in zip(pairs, is_absorbed, strict=True):
            if base in means and other in means:
                name = f"{prefix}{labels[other]} {sign} {labels[base]}{where}"
                rows[name] = averages.cleaned(means[other] - means[base])
                ends[name] = settings[base], settings[other]
                absorbed |= {name} if is_lost else set()
    if not rows:
        raise InvregError(
            f"No two levels of {factor.name!r} occur at the same level of "
            f"{listing(group.name for group in groups)}, as one is nested in the other."
        )
    return rows, absorbed, ends


class _MainEffects:
    """Tells which comparisons are not identified, because the model absorbs a main effect.

    A variable's main effects are its own column or dummies, and each transform of it alone.
    """

    def __init__(self, regressors: Regressors, are_estimable: Estimable):
        builder = regressors.builder
        self._builder, self._regressors, self._are_estimable = builder, regressors, are_estimable
        self._in_formula = {product[0][0] for product in builder.products if len(product) == 1}

    def absorb_slope(self, name: str) -> bool:
        """Tell whether a number's slope is not identified."""
        operands, variables = self._regressors.changed_by([name]), self._builder.variables
        left_out = [
            variables[o] for o in operands if o not in self._in_formula and o.column is None
        ]
        blocks = [_columns(variable) for variable in left_out if not isinstance(variable, Levels)]
        if not any(operand.column == name for operand in self._in_formula):
            blocks.append(self._regressors.column(name).to_numpy(dtype=float)[:, None])
        return any(
            self._unidentified(operands, block, np.ones((1, block.shape[1])))[0] for block in blocks
        )

    def absorb_pairs(
        self, factor: Factor, pairs: list[tuple[int, int]], moved: list[Operand]
    ) -> Bools:
        """Tell for each pair of levels, which differ in `moved`, whether it is not identified."""
        operands = self._regressors.changed_by([factor.key])
        base, other = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        # Levels that have slopes of their own differ by those too.
        by_slopes = (trend.groups.name.split("^") for trend in self._builder.design.trends)
        sources = {name for operand in operands for name in self._builder.sources(operand)}
        is_absorbed = np.full(len(pairs), any(sources.intersection(names) for names in by_slopes))
        for block, at_levels in self._left_out(factor, operands):
            is_absorbed |= self._unidentified(moved, block, at_levels[other] - at_levels[base])
        return is_absorbed

    def nested_in(self, factor: Factor, rows: dict[str, Floats], lost: set[str]) -> list[Note]:
        """If no comparison of a factor is identified, name a nested factor that is the cause."""
        regressors, design = self._regressors, self._builder.design
        own, changed = regressors.codes(factor.key), regressors.changed_by([factor.key])
        others = {effect.name: effect.codes for effect in design.absorbed}
        for operand in (o for o in regressors.operands if o not in changed):
            if isinstance(variable := self._builder.variables[operand], Levels):
                others[operand.name] = variable.codes
            elif isinstance(variable, EventColumns) and variable.variable in regressors.sources:
                others[variable.variable] = regressors.codes(variable.variable)
        inner = next((name for name, codes in others.items() if is_nested(codes, own)), None)
        left = [row for name, row in rows.items() if name not in lost]
        if inner is None or (left and self._are_estimable(design, np.array(left)).any()):
            return []
        return [catalogue.nested_factor_held(factor.name, inner)]

    def _left_out(self, factor: Factor, operands: list[Operand]) -> Iterator[tuple[Floats, Floats]]:
        """Yield the columns of each omitted main effect, and their values at each level."""
        for operand in (operand for operand in operands if operand not in self._in_formula):
            fitted = self._builder.variables[operand]
            by_level = [
                self._regressors.under(each, [operand])[operand] for each in factor.settings
            ]
            rows = [_columns(variable, fitted).mean(axis=0) for variable in by_level]
            yield _columns(fitted), np.array(rows)
        name = factor.key
        if factor.is_coded or not isinstance(name, str):  # its dummies are among the operands
            return
        if any(operand.column == name for operand in self._in_formula):
            return
        column, values = self._regressors.column(name), [s[name] for s in factor.settings]
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        positions = pd.Index(levels).get_indexer(pd.Index(values))
        is_number = pd.api.types.is_numeric_dtype(column)
        if (positions >= 0).all() and (len(values) == len(levels) or not is_number):
            yield np.eye(len(levels))[codes], np.eye(len(levels))[positions]
        elif is_number:
            yield column.to_numpy(dtype=float)[:, None], np.array(values, dtype=float)[:, None]

    def _unidentified(self, operands: list[Operand], block: Floats, changes: Floats) -> Bools:
        """Tell which `changes` of a main effect's columns, `block`, are not estimable.

        The block is put in a design with only the columns that hold none of the `operands`.
        """
        if not (np.isfinite(block).all() and np.isfinite(changes).all()):
            return np.zeros(len(changes), dtype=bool)
        design, dropped = self._builder.design, self._regressors.columns_with(operands)
        others = np.setdiff1d(np.arange(len(design.names)), dropped)
        precision = design.precision
        if precision is not None:
            of_block = np.full(block.shape[1], precision[dropped].max())
            precision = np.append(precision[others], of_block)
        trial = replace(
            design, X=np.hstack([design.X[:, others], block]), intercept=None, precision=precision
        )
        padded = np.pad(changes, ((0, 0), (len(others), 0)))
        return ~self._are_estimable(trial, padded)


def _columns(variable: Variable, fitted: Variable | None = None) -> Floats:
    """Return a variable as a matrix. Levels become a dummy for each level of `fitted`."""
    if not isinstance(variable, Levels):
        return variable.values.reshape(len(variable.values), -1)
    count = len((fitted if isinstance(fitted, Levels) else variable).levels)
    return (variable.codes[:, None] == np.arange(count)).astype(float)
