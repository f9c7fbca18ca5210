"""Write differences between levels, and average slopes, as combinations of a fit's coefficients.

Each combination comes from the means of the fit's columns over its rows, with some variables set to
given values or moved a little. `_Averages` computes those means.

`_MainEffects` finds the effects that a model absorbs although its formula leaves their main effect
out. Writing ``x:z`` without ``x`` sets the main effect to zero only if the other terms cannot stand
in for it. If they can, the model is the one that has ``x``, and it must give the same answers.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats, Ints
from invreg.design.dtypes import kind_of
from invreg.design.formula.event_time import EventColumns
from invreg.design.formula.terms import Operand
from invreg.design.formula.variables import Levels, Numbers, Variable, read_levels
from invreg.design.names import spelling
from invreg.design.new_rows import ColumnBuilder, multiplied, recoded
from invreg.design.spec import Design
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue
from invreg.phrases import label_text, listing, suggest
from invreg.storage import Stored

# The step of a central difference, in standard deviations. Its error is then near 1e-10.
_STEP = 1e-5
_SMOOTH = 1e-3  # a jump makes the difference depend on the step by far more than this
_CANCELLED = 1e-12  # a difference of means this small, beside its column's size, is rounding
_MOST_COMPARISONS = 5000

#: Values to give to every row: a value for a column of the data, or a level's code for an operand.
Setting = Mapping[str | Operand, Any]
#: Tells for each row of a matrix whether a design determines that combination of coefficients.
Estimable = Callable[[Design, Floats], Bools]


@dataclass(frozen=True, eq=False)
class Comparisons(Stored, kind="Comparisons"):
    """Named combinations of the coefficients, and what a reader should know of their meaning."""

    names: tuple[str, ...]
    matrix: Floats  # (comparisons, coefficients)
    notes: tuple[str, ...] = ()
    absorbed: tuple[int, ...] = ()  # rows that lack a main effect which the model absorbs


@dataclass(frozen=True)
class _Factor:
    """A variable with a few levels, and for each level the setting that gives it to every row."""

    name: str
    levels: list[Any]
    settings: list[Setting]
    reference: int = 0
    is_coded: bool = False  # whether the formula gives it dummies, so that it has no other values

    def code(self, level: Any) -> int:
        """Return the position of a level that the user names."""
        return int(recoded(np.zeros(1, dtype=np.intp), [level], self.levels, self.name)[0])

    def pairs_with(self, base: int) -> list[tuple[int, int]]:
        """Pair the level at one position with each of the others."""
        return [(base, k) for k in range(len(self.levels)) if k != base]


def pairs_of_levels(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    term: str,
    by: str | Sequence[str] | None,
    control: Any,
    equally: bool,
    sign: str = "-",
) -> Comparisons:
    """Compare each level of a factor with each earlier one, or with a control.

    `equally` gives the levels of other factors equal weights, and not those of the sample. `sign`
    stands between the two levels in a comparison's name.
    """
    averages = _Averages(builder)
    factor = _checked_factor(averages, term, "`term`")
    names = [by] if isinstance(by, str) else list(by or ())
    if names:
        builder.refuse_added("`by`")
    groups = [_checked_factor(averages, name, "`by`") for name in names]
    if len({each.name for each in (factor, *groups)}) <= len(groups):
        raise InvregError("`by` must name other factors than `term`, each once.")
    if control is None:
        pairs = list(itertools.combinations(range(len(factor.levels)), 2))
    else:
        pairs = factor.pairs_with(factor.code(control))
    grid = list(_grid(groups, len(pairs)))
    rows: dict[str, Floats] = {}
    for where, at in grid:
        for name, row in _differences(averages, factor, pairs, at, equally, sign).items():
            rows[name + where] = row

    partners = averages.partners(factor.settings[0])
    held = averages.changed_by(grid[0][1])
    averaged = [operand for operand in partners if operand not in held]
    factors = [o.name for o in averaged if equally and isinstance(builder.variables[o], Levels)]
    notes = []
    if factors:
        notes.append(catalogue.levels_weighted_equally(factor.name, listing(factors)))
    if others := [operand.name for operand in averaged if operand.name not in factors]:
        notes.append(catalogue.differences_averaged(listing(others)))
    for group in groups:
        if set(partners).isdisjoint(averages.changed_by(group.settings[0])):
            notes.append(catalogue.same_differences_in_groups(factor.name, group.name))
    is_absorbed = _MainEffects(builder, averages, are_estimable).absorb_pairs(factor, pairs)
    if is_absorbed.all():  # no difference is left for the other notes to explain
        notes = []
    if is_absorbed.any():
        notes.append(catalogue.main_effect_absorbed(factor.name))
    return _comparisons(rows, notes, np.flatnonzero(np.tile(is_absorbed, len(grid))).tolist())


def average_effects(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    variables: str | Sequence[str],
    at: Any,
    values: Any,
) -> Comparisons:
    """Give a number's average slope, and a factor's average contrasts with its reference."""
    averages = _Averages(builder)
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
    groups = [_at_values(averages, name, given) for name, given in (at or {}).items()]
    rows: dict[str, Floats] = {}
    notes, main_effects = [], _MainEffects(builder, averages, are_estimable)
    absorbed: list[int] = []
    for name in dict.fromkeys(names):
        first = len(rows)
        factor = averages.factor(name) if values is None else _at_values(averages, name, values)
        if factor is None:
            for where, setting in _grid(groups, 1):
                rows[name + where] = averages.slope(name, setting)
            is_absorbed = [main_effects.absorb_slope(name)]
        elif factor.name in [group.name for group in groups]:
            raise InvregError(f"{name!r} cannot be both compared and held fixed by `at`.")
        else:
            pairs = factor.pairs_with(factor.reference)
            for where, setting in _grid(groups, len(factor.levels)):
                for pair, row in _differences(averages, factor, pairs, setting).items():
                    rows[f"{factor.name}: {pair}{where}"] = row
            is_absorbed = main_effects.absorb_pairs(factor, pairs).tolist()
        # The same comparisons come again at each point of the grid.
        absorbed += itertools.compress(range(first, len(rows)), itertools.cycle(is_absorbed))
        if any(is_absorbed):
            notes.append(catalogue.main_effect_absorbed(name))
        elif factor is None and (held := averages.held_in_slope(name)):
            notes.append(catalogue.slope_without_jumps(name, listing(held)))
    return _comparisons(rows, notes, absorbed)


def _comparisons(rows: dict[str, Floats], notes: list[Note], absorbed: list[int]) -> Comparisons:
    texts = tuple(note.text for note in notes)
    return Comparisons(tuple(rows), np.array(list(rows.values())), texts, tuple(absorbed))


class _Averages:
    """Weighted means of a design's columns over the rows used, with some variables set."""

    def __init__(self, builder: ColumnBuilder):
        self._builder, self._design = builder, builder.design
        self._operands = dict.fromkeys(o for product in builder.products for o, *_ in product)

    def column(self, name: str) -> pd.Series:
        """Return a column of the data that the regressors read, on the rows used."""
        builder = self._builder
        sources = dict.fromkeys(source for o in self._operands for source in builder.sources(o))
        if name in sources and name in builder.data:
            return builder.data[name]
        if name in sources:
            variable = builder.variables[next(o for o in self._operands if o.column == name)]
            assert isinstance(variable, Numbers)
            return pd.Series(variable.values, name=name)
        if name in [effect.name for effect in self._design.absorbed]:
            raise InvregError(
                f"{name!r} is an absorbed effect, so it has no coefficients to compare. Put "
                f"C({name}) among the regressors instead."
            )
        raise InvregError(f"No regressor reads a variable {name!r}. {suggest(name, sources)}")

    def factor(self, name: str) -> _Factor | None:
        """Find a factor by its term or its column; None if that is a number of many values."""
        return self._coded_factor(name) or self._plain_factor(name)

    def _coded_factor(self, name: str) -> _Factor | None:
        """Find a factor that the formula codes with dummies."""
        builder = self._builder
        coded = {o: v for o in self._operands if isinstance(v := builder.variables[o], Levels)}
        named = [operand for operand in coded if spelling(operand.name) == spelling(name)]
        for operand in named or [o for o in coded if builder.sources(o) == [name]]:
            variable, sources = coded[operand], builder.sources(operand)
            codes, first_rows = np.unique(variable.codes, return_index=True)
            settings: list[Setting]
            if len(sources) == 1 and builder.data[sources[0]].nunique(dropna=False) == len(codes):
                # The levels are the column's own values. Set the column, so that every term that
                # reads it changes.
                label = sources[0]
                settings = [{label: builder.data[label].iloc[row]} for row in first_rows]
            elif named:
                label, settings = operand.name, [{operand: code} for code in codes]
            else:
                continue
            levels = [variable.levels[code] for code in codes]
            base = getattr(variable.contrast, "reference", None)
            reference = levels.index(base) if base in levels else 0
            return _Factor(label, levels, settings, reference, is_coded=True)
        return None

    def _plain_factor(self, name: str) -> _Factor | None:
        """Make a factor of a column, unless it is a number of over two values and not a period."""
        column, variables = self.column(name), self._builder.variables
        events = [v for o in self._operands if isinstance(v := variables[o], EventColumns)]
        events = [event for event in events if event.variable == name]
        if kind_of(column) in ("float", "integer") and column.nunique() > 2 and not events:
            return None
        coded = read_levels(column, repr(name), read_table(column.to_frame()))
        levels = [coded.levels[code] for code in np.unique(coded.codes) if code >= 0]
        bases = [levels.index(p) for event in events for p in event.reference if p in levels]
        return _Factor(name, levels, [{name: level} for level in levels], bases[0] if bases else 0)

    def partners(self, setting: Setting) -> list[Operand]:
        """List the other operands that share a column with those that a setting changes."""
        changed = self.changed_by(setting)
        products = [self._builder.products[j] for j in self.columns_with(changed)]
        return list(dict.fromkeys(o for p in products for o, *_ in p if o not in changed))

    def mean(self, setting: Setting, at: Setting, equally: bool = False) -> Floats:
        """Return the means, with zeros for the columns that `setting` does not change.

        `at` is a further setting. `equally` gives each level of the other factors the same weight.
        """
        both = {**at, **setting}
        columns = self.columns_with(self.changed_by(setting))
        variables, means = self._variables(both, columns), np.zeros(len(self._design.names))
        fixed = self.changed_by(both)
        for j in columns:
            product, level_mean = [], 1.0
            for operand, k, contrast in self._builder.products[j]:
                if equally and contrast is not None and operand not in fixed:
                    level_mean *= contrast[self._codes_present(operand)].mean()
                else:
                    product.append((operand, k, contrast))
            means[j] = level_mean * self._averaged(multiplied(product, variables), j)
        return means

    def cleaned(self, row: Floats) -> Floats:
        """Set to zero the entries that are only rounding, such as the mean of a centred column."""
        return np.where(np.abs(row) > _CANCELLED * self._sizes, row, 0.0)

    @cached_property
    def _sizes(self) -> Floats:
        return np.abs(self._design.X).mean(axis=0)

    def slope(self, name: str, at: Setting) -> Floats:
        """Return the mean derivative of each column with respect to a numeric variable."""
        fine, coarse = (self._difference(name, at, step) for step in (_STEP, 4 * _STEP))
        spreads = self._design.X.std(axis=0) / self.column(name).std()
        if (jumps := np.abs(fine - coarse) > _SMOOTH * (np.abs(fine) + spreads)).any():
            raise InvregError(
                f"{self._design.names[int(jumps.argmax())]!r} jumps as {name!r} changes, so there "
                "is no slope. Compare two values instead, with `values=(low, high)`."
            )
        return np.where(np.abs(fine) > _STEP**2 * spreads, fine, 0.0)

    def held_in_slope(self, name: str) -> list[str]:
        """Name the factors made from a number, like ``I(age > 65)``, which a slope holds fixed."""
        variables = self._builder.variables
        return [o.name for o in self.changed_by({name: None}) if isinstance(variables[o], Levels)]

    def _difference(self, name: str, at: Setting, step: float) -> Floats:
        """Return the mean central difference of each column."""
        column = self.column(name).astype(float)
        values = np.array([at[name]], dtype=float) if name in at else column.to_numpy()
        # Near zero the step shrinks, as a log or a root bends fastest there.
        widths = step * np.clip(np.abs(values), 1e-3 * column.std(), column.std())
        # A spline ends where the data do, so no step leaves their range.
        low, high = column.min(), column.max()
        below = np.where(values >= low, np.maximum(values - widths, low), values - widths)
        above = np.where(values <= high, np.minimum(values + widths, high), values + widths)
        columns = self.columns_with(self.changed_by({name: None}))
        held = {o: v for o, v in self._variables(at, columns).items() if isinstance(v, Levels)}
        lower, upper = (self._variables({**at, name: x}, columns, held) for x in (below, above))
        slopes = np.zeros(len(self._design.names))
        for j in columns:
            product = self._builder.products[j]
            change = multiplied(product, upper) - multiplied(product, lower)
            slopes[j] = self._averaged(change / (above - below), j)
        return slopes

    def changed_by(self, setting: Setting) -> list[Operand]:
        """List the operands that a setting changes."""
        sources = self._builder.sources
        return [o for o in self._operands if o in setting or any(s in setting for s in sources(o))]

    def values_under(self, operand: Operand, setting: Setting) -> Variable:
        """Return an operand's values under a setting. If they are constant, one row may do."""
        return self._variables(setting, self.columns_with([operand])[:1])[operand]

    def columns_with(self, operands: list[Operand]) -> list[int]:
        """List the columns that hold any of these operands."""
        products = enumerate(self._builder.products)
        return [j for j, product in products if any(o in operands for o, *_ in product)]

    def _codes_present(self, operand: Operand) -> Ints:
        variable = self._builder.variables[operand]
        assert isinstance(variable, Levels)
        return np.unique(variable.codes)

    def _variables(
        self, setting: Setting, columns: list[int], held: Mapping[Operand, Variable] | None = None
    ) -> dict[Operand, Variable]:
        """Evaluate some columns' operands under a setting, except for those that are `held`."""
        builder = self._builder
        variables = {o: builder.variables[o] for j in columns for o, *_ in builder.products[j]}
        variables |= held or {}
        for operand in self.changed_by(setting):
            if operand not in variables or operand in (held or {}):
                continue
            if operand in setting:
                variables[operand] = Levels(np.array([setting[operand]]), [])
                continue
            sources = builder.sources(operand)
            is_constant = all(name in setting and np.size(setting[name]) == 1 for name in sources)
            # Constant values need only two rows. A single row could be mistaken for a scalar.
            count = 2 if is_constant else len(self._design.y)
            frame = {name: self._filled(name, setting, count) for name in sources}
            value = builder.evaluated(operand, pd.DataFrame(frame))
            if is_constant and isinstance(value, Levels):
                value = Levels(value.codes[:1], value.levels)
            elif is_constant and isinstance(value, Numbers):
                value = Numbers(value.values[:1])
            variables[operand] = value
        return variables

    def _filled(self, name: str, setting: Setting, count: int) -> pd.Series:
        """Return a column of the data under a setting, with `count` rows."""
        if name not in setting:
            return self.column(name)
        values = setting[name] if isinstance(setting[name], np.ndarray) else [setting[name]]
        column = self._builder.conformed(read_table({name: pd.Series(values)}), name)
        return column.repeat(count // len(column)).reset_index(drop=True)

    def _averaged(self, column: Floats | float, j: int) -> float:
        if not np.isfinite(column).all():
            raise InvregError(
                f"{self._design.names[j]!r} is undefined at the values asked for, or in rows where "
                "a variable is missing."
            )
        if np.ptp(column) == 0:
            return float(np.ravel(column)[0])
        return float(np.average(column, weights=self._design.weights))


def _checked_factor(averages: _Averages, name: Any, argument: str) -> _Factor:
    if not isinstance(name, str):
        raise InvregError(f"{argument} must be the name of a factor; got {name!r}.")
    if (factor := averages.factor(name)) is None:
        raise InvregError(
            f"{argument} must be a factor, but {name!r} is a number in this model. Write "
            f"C({name}) in the formula, or use `margins`."
        )
    if len(factor.levels) < 2:
        raise InvregError(f"{name!r} has a single level in the rows used.")
    return factor


def _at_values(averages: _Averages, name: str, given: Any) -> _Factor:
    """Make a factor of the values that the user gives for a variable."""
    values = list(dict.fromkeys(given)) if np.ndim(given) else [given]
    if not values:
        raise InvregError(f"Give at least one value for {name!r}.")
    factor = averages.factor(name)
    if factor is not None and factor.is_coded:
        return _Factor(factor.name, values, [factor.settings[factor.code(v)] for v in values])
    name = factor.name if factor else name
    return _Factor(name, values, [{name: value} for value in values])


def _grid(groups: list[_Factor], n_each: int) -> Iterator[tuple[str, Setting]]:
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
    averages: _Averages,
    factor: _Factor,
    pairs: list[tuple[int, int]],
    at: Setting,
    equally: bool = False,
    sign: str = "-",
) -> dict[str, Floats]:
    """Return each pair's difference in the columns' means, under a name such as "b - a"."""
    means = [averages.mean(setting, at, equally) for setting in factor.settings]
    labels = [label_text(level) for level in factor.levels]
    if len(set(labels)) < len(labels):
        labels = [repr(level) for level in factor.levels]
    labels = [f"({text})" if text.startswith("-") or " - " in text else text for text in labels]
    return {
        f"{labels[other]} {sign} {labels[base]}": averages.cleaned(means[other] - means[base])
        for base, other in pairs
    }


class _MainEffects:
    """Tells which comparisons are not identified, because the model absorbs a main effect.

    A variable's main effects are its own column or dummies, and each transform of it alone.
    """

    def __init__(self, builder: ColumnBuilder, averages: _Averages, are_estimable: Estimable):
        self._builder, self._averages, self._are_estimable = builder, averages, are_estimable
        self._in_formula = {product[0][0] for product in builder.products if len(product) == 1}

    def absorb_slope(self, name: str) -> bool:
        """Tell whether a number's slope is not identified."""
        operands, variables = self._averages.changed_by({name: None}), self._builder.variables
        left_out = [
            variables[o] for o in operands if o not in self._in_formula and o.column is None
        ]
        blocks = [_columns(variable) for variable in left_out if not isinstance(variable, Levels)]
        if not any(operand.column == name for operand in self._in_formula):
            blocks.append(self._averages.column(name).to_numpy(dtype=float)[:, None])
        return any(
            self._unidentified(operands, block, np.ones((1, block.shape[1])))[0] for block in blocks
        )

    def absorb_pairs(self, factor: _Factor, pairs: list[tuple[int, int]]) -> Bools:
        """Tell for each pair of levels whether their difference is not identified."""
        operands = self._averages.changed_by(factor.settings[0])
        base, other = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        is_absorbed = np.zeros(len(pairs), dtype=bool)
        for block, at_levels in self._left_out(factor, operands):
            is_absorbed |= self._unidentified(operands, block, at_levels[other] - at_levels[base])
        return is_absorbed

    def _left_out(
        self, factor: _Factor, operands: list[Operand]
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield the columns of each omitted main effect, and their values at each level."""
        for operand in (operand for operand in operands if operand not in self._in_formula):
            fitted = self._builder.variables[operand]
            by_level = [self._averages.values_under(operand, each) for each in factor.settings]
            rows = [_columns(variable, fitted).mean(axis=0) for variable in by_level]
            yield _columns(fitted), np.array(rows)
        (name,) = factor.settings[0]
        if factor.is_coded or not isinstance(name, str):  # its dummies are among the operands
            return
        if any(operand.column == name for operand in self._in_formula):
            return
        column, values = self._averages.column(name), [s[name] for s in factor.settings]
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
        design, dropped = self._builder.design, self._averages.columns_with(operands)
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
