"""Average a fit's columns over its rows, with some variables set or moved.

Write pairs of levels, slopes and contrasts as combinations of a fit's coefficients.

Find the effects that a model absorbs, although its formula leaves their main effect out.

Writing ``x:z`` without ``x`` sets the main effect to zero only if the other terms cannot stand in
for it. If they can, the model is the one that has ``x``, and it must give the same answers.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats
from invreg.design.dtypes import kind_of
from invreg.design.formula.event_time import EventColumns
from invreg.design.formula.terms import Operand
from invreg.design.formula.variables import Levels, Numbers, Variable, read_levels
from invreg.design.names import spelling
from invreg.design.new_rows import ColumnBuilder, multiplied, recoded
from invreg.design.spec import Design
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.phrases import label_text, listing, suggest
from invreg.storage import Stored

# The step of a central difference, as a share of the spread. Its error is then near 1e-10.
_STEP = 1e-5
_CANCELLED = 1e-12
_SMOOTH = 1e-3  # a jump makes the difference depend on the step by far more than this
#: Values by column of the data, or levels' codes by operand.
Setting = Mapping[str | Operand, Any]

_MOST_COMPARISONS = 5000
_ABSORBED = (
    "The fixed effects or other terms absorb the main effect of {}. The coefficients tell only how "
    "its effect varies, and not how large it is."
)

#: Tells for each row of a matrix whether a design determines that combination of coefficients.
Estimable = Callable[[Design, Floats], Bools]


@dataclass(frozen=True)
class Factor:
    """A variable with a few levels, and the setting that puts every row at each."""

    name: str
    levels: list[Any]
    settings: list[Setting]
    reference: int = 0
    is_coded: bool = False  # whether the formula gives it dummies, so that it has no other values

    def code(self, level: Any) -> int:
        return int(recoded(np.zeros(1, dtype=np.intp), [level], self.levels, self.name)[0])


class Averages:
    """Weighted means of the columns over the rows used."""

    def __init__(self, builder: ColumnBuilder):
        self._builder, self._design = builder, builder.design
        self._used = dict.fromkeys(o for product in builder.products for o, *_ in product)

    def column(self, name: str) -> pd.Series:
        """Return a column of the data that the regressors read, on the rows used."""
        builder = self._builder
        known = dict.fromkeys(source for o in self._used for source in builder.sources(o))
        if name in known and name in builder.data:
            return builder.data[name]
        if name in known:
            variable = builder.variables[next(o for o in self._used if o.column == name)]
            assert isinstance(variable, Numbers)
            return pd.Series(variable.values, name=name)
        if name in [effect.name for effect in self._design.absorbed]:
            raise InvregError(
                f"{name!r} is an absorbed effect, so it has no coefficients to compare. Put "
                f"C({name}) among the regressors instead."
            )
        raise InvregError(f"No regressor reads a variable {name!r}. {suggest(name, known)}")

    def factor(self, name: str) -> Factor | None:
        """Find a factor by its term or its column; None if that is a number of many values."""
        builder = self._builder
        coded = {o: v for o in self._used if isinstance(v := builder.variables[o], Levels)}
        named = [operand for operand in coded if spelling(operand.name) == spelling(name)]
        for operand in named or [o for o in coded if builder.sources(o) == [name]]:
            variable, sources = coded[operand], builder.sources(operand)
            codes, donors = np.unique(variable.codes, return_index=True)
            settings: list[Setting] = [{operand: code} for code in codes]
            if len(sources) == 1 and builder.data[sources[0]].nunique(False) == len(codes):
                # The levels are the column's own values, so every term that reads it follows.
                settings = [{sources[0]: builder.data[sources[0]].iloc[row]} for row in donors]
            elif not named:
                continue
            levels = [variable.levels[code] for code in codes]
            base = getattr(variable.contrast, "reference", None)
            short = sources[0] if operand not in settings[0] else operand.name
            return Factor(
                short, levels, settings, levels.index(base) if base in levels else 0, True
            )
        column = self.column(name)
        events = [v for o in self._used if isinstance(v := builder.variables[o], EventColumns)]
        periods = [event for event in events if event.variable == name]
        if kind_of(column) in ("float", "integer") and column.nunique() > 2 and not periods:
            return None
        found = read_levels(column, repr(name), read_table(column.to_frame()))
        levels = [found.levels[code] for code in np.unique(found.codes) if code >= 0]
        bases = [levels.index(p) for event in periods for p in event.reference if p in levels]
        return Factor(name, levels, [{name: level} for level in levels], [*bases, 0][0])

    def partners(self, setting: Setting) -> list[Operand]:
        """List the other operands that share a column with those that a setting changes."""
        changed = self.reading(setting)
        products = [self._builder.products[j] for j in self.columns_with(changed)]
        return list(dict.fromkeys(o for p in products for o, *_ in p if o not in changed))

    def mean(self, setting: Setting, at: Setting, equally: bool = False) -> Floats:
        """Return the means, with zeros for the columns that `setting` does not reach.

        `at` is a further setting. `equally` gives each level of the other factors the same weight.
        """
        both = {**at, **setting}
        columns = self.columns_with(self.reading(setting))
        variables, means = self._variables(both, columns), np.zeros(len(self._design.names))
        fixed = self.reading(both)
        for j in columns:
            product, share = [], 1.0
            for operand, k, contrast in self._builder.products[j]:
                if equally and contrast is not None and operand not in fixed:
                    share *= contrast[self._present(operand)].mean()
                else:
                    product.append((operand, k, contrast))
            means[j] = share * self._averaged(multiplied(product, variables), j)
        return means

    def cleaned(self, row: Floats) -> Floats:
        """Clear what is only rounding, such as the mean of a centred column."""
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
        """Name the factors made from a number, such as ``I(age > 65)``, which a slope holds."""
        variables = self._builder.variables
        return [o.name for o in self.reading({name: None}) if isinstance(variables[o], Levels)]

    def _difference(self, name: str, at: Setting, step: float) -> Floats:
        column = self.column(name).astype(float)
        values = np.array([at[name]], dtype=float) if name in at else column.to_numpy()
        # Near zero the step shrinks, as a log or a root bends fastest there.
        widths = step * np.clip(np.abs(values), 1e-3 * column.std(), column.std())
        # A spline ends where the data do, so no step leaves their range.
        low, high = column.min(), column.max()
        below = np.where(values >= low, np.maximum(values - widths, low), values - widths)
        above = np.where(values <= high, np.minimum(values + widths, high), values + widths)
        columns = self.columns_with(self.reading({name: None}))
        held = {o: v for o, v in self._variables(at, columns).items() if isinstance(v, Levels)}
        lower, upper = (self._variables({**at, name: x}, columns, held) for x in (below, above))
        slopes = np.zeros(len(self._design.names))
        for j in columns:
            product = self._builder.products[j]
            change = multiplied(product, upper) - multiplied(product, lower)
            slopes[j] = self._averaged(change / (above - below), j)
        return slopes

    def reading(self, setting: Setting) -> list[Operand]:
        """List the operands that a setting changes."""
        sources = self._builder.sources
        return [o for o in self._used if o in setting or any(s in setting for s in sources(o))]

    def moved(self, operand: Operand, setting: Setting) -> Variable:
        """Return an operand's values under a setting; one row may stand for all."""
        return self._variables(setting, self.columns_with([operand])[:1])[operand]

    def columns_with(self, operands: list[Operand]) -> list[int]:
        """List the columns that hold any of these operands."""
        products = enumerate(self._builder.products)
        return [j for j, product in products if any(o in operands for o, *_ in product)]

    def _present(self, operand: Operand) -> np.ndarray:
        variable = self._builder.variables[operand]
        assert isinstance(variable, Levels)
        return np.unique(variable.codes)

    def _variables(
        self, setting: Setting, columns: list[int], held: Mapping[Operand, Variable] | None = None
    ) -> dict[Operand, Variable]:
        builder = self._builder
        variables = {o: builder.variables[o] for j in columns for o, *_ in builder.products[j]}
        variables |= held or {}
        for operand in self.reading(setting):
            if operand not in variables or operand in (held or {}):
                continue
            if operand in setting:
                variables[operand] = Levels(np.array([setting[operand]]), [])
                continue
            sources = builder.sources(operand)
            is_constant = all(name in setting and np.size(setting[name]) == 1 for name in sources)
            count = 2 if is_constant else len(self._design.y)  # one row could pass for a scalar
            frame = {name: self._filled(name, setting, count) for name in sources}
            found = builder.evaluated(operand, pd.DataFrame(frame))
            if is_constant and isinstance(found, Levels):
                found = Levels(found.codes[:1], found.levels)
            elif is_constant and isinstance(found, Numbers):
                found = Numbers(found.values[:1])
            variables[operand] = found
        return variables

    def _filled(self, name: str, setting: Setting, count: int) -> pd.Series:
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


@dataclass(frozen=True, eq=False)
class Comparisons(Stored, kind="Comparisons"):
    """Named combinations of the coefficients, and what a reader should know of their meaning."""

    names: tuple[str, ...]
    matrix: Floats  # (comparisons, coefficients)
    notes: tuple[str, ...] = ()
    absorbed: tuple[int, ...] = ()  # rows that lack a main effect which the model absorbs


def pairs_of_levels(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    term: str,
    by: str | Sequence[str] | None,
    control: Any,
    equally: bool,
    sign: str = "-",
) -> Comparisons:
    """Compare each level of a factor with each earlier one, or with a control."""
    averages = Averages(builder)
    factor = _factor(averages, term, "`term`")
    names = [by] if isinstance(by, str) else list(by or ())
    if names:
        builder.refuse_added("`by`")
    groups = [_factor(averages, name, "`by`") for name in names]
    if len({found.name for found in (factor, *groups)}) <= len(groups):
        raise InvregError("`by` must name other factors than `term`, each once.")
    places = range(len(factor.levels))
    pairs = list(itertools.combinations(places, 2))
    if control is not None:
        pairs = [(factor.code(control), k) for k in places if k != factor.code(control)]
    grid = list(_grid(groups, len(pairs)))
    rows: dict[str, Floats] = {}
    for where, at in grid:
        rows |= _differences(averages, factor, pairs, at, equally, ("", sign, where))
    partners = averages.partners(factor.settings[0])
    left = [o for o in partners if o not in averages.reading(grid[0][1])]
    factors = [o.name for o in left if equally and isinstance(builder.variables[o], Levels)]
    notes = []
    if factors:
        notes.append(
            f"{factor.name} interacts with {listing(factors)}, whose levels are averaged with "
            "equal weights. Use `by=` to compare within each, or `average='sample'` to weight "
            "them as in the data."
        )
    if others := [operand.name for operand in left if operand.name not in factors]:
        notes.append(
            f"The differences vary with {listing(others)}; they are averaged over the rows."
        )
    for group in groups:
        if not set(averages.reading(group.settings[0])) & set(partners):
            notes.append(
                f"The model has no interaction of {factor.name} with {group.name}, so each level "
                f"of {group.name} has the same differences."
            )
    lost = MainEffects(builder, averages, are_estimable).absorb_pairs(factor, pairs)
    if lost.any():
        notes = [*notes * (not lost.all()), _ABSORBED.format(factor.name)]
    absorbed = np.flatnonzero(np.tile(lost, len(grid))).tolist()
    return Comparisons(tuple(rows), np.array(list(rows.values())), tuple(notes), tuple(absorbed))


def average_effects(
    builder: ColumnBuilder,
    are_estimable: Estimable,
    variables: str | Sequence[str],
    at: Any,
    values: Any,
) -> Comparisons:
    """Give a number's average slope, and a factor's average contrasts with its reference."""
    averages = Averages(builder)
    names = [variables] if isinstance(variables, str) else list(variables)
    if at is not None and not isinstance(at, Mapping):
        raise InvregError("`at` must be a dict of variables' values, such as {'age': [30, 60]}.")
    if not names or (values is not None and (names[1:] or np.ndim(values) != 1 or len(values) < 2)):
        raise InvregError("Name one variable or more; `values` takes one, and two values or more.")
    if at:
        builder.refuse_added("`at`")
    groups = [_at_values(averages, name, given) for name, given in (at or {}).items()]
    rows: dict[str, Floats] = {}
    notes, mains = [], MainEffects(builder, averages, are_estimable)
    absorbed: list[int] = []
    for name in dict.fromkeys(names):
        first = len(rows)
        factor = averages.factor(name) if values is None else _at_values(averages, name, values)
        if factor is not None and factor.name in [group.name for group in groups]:
            raise InvregError(f"{name!r} cannot be both compared and held fixed by `at`.")
        places = range(len(factor.levels) if factor else 1)
        pairs = [(factor.reference, k) for k in places if k != factor.reference] if factor else []
        for where, setting in _grid(groups, len(places)):
            if factor is None:
                rows[name + where] = averages.slope(name, setting)
                continue
            rows |= _differences(
                averages, factor, pairs, setting, False, (f"{factor.name}: ", "-", where)
            )
        lost = mains.absorb_pairs(factor, pairs) if factor else [mains.absorb_slope(name)]
        absorbed += [i for i in range(first, len(rows)) if lost[(i - first) % len(lost)]]
        if any(lost):
            notes.append(_ABSORBED.format(name))
        elif factor is None and (held := averages.held_in_slope(name)):
            notes.append(
                f"The slope in {name} leaves out the jumps of {listing(held)}. To include them, "
                "compare two values with `values=`."
            )
    return Comparisons(tuple(rows), np.array(list(rows.values())), tuple(notes), tuple(absorbed))


def _factor(averages: Averages, name: Any, argument: str) -> Factor:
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


def _at_values(averages: Averages, name: str, given: Any) -> Factor:
    """Make a factor of the values that the user gives for a variable."""
    values = list(dict.fromkeys(given)) if np.ndim(given) else [given]
    if not values:
        raise InvregError(f"Give at least one value for {name!r}.")
    factor = averages.factor(name)
    if factor is not None and factor.is_coded:
        return Factor(factor.name, values, [factor.settings[factor.code(v)] for v in values])
    name = factor.name if factor else name
    return Factor(name, values, [{name: value} for value in values])


def _grid(groups: list[Factor], each: int) -> Iterator[tuple[str, Setting]]:
    """Yield every combination of the groups' levels, with the words for it."""
    if (count := each * int(np.prod([len(g.levels) for g in groups]))) > _MOST_COMPARISONS:
        raise InvregError(
            f"That makes {count:,} comparisons, above the limit of {_MOST_COMPARISONS:,}. Compare "
            "with a control, or use fewer levels."
        )
    for codes in itertools.product(*(range(len(group.levels)) for group in groups)):
        chosen = list(zip(groups, codes, strict=True))
        where = ", ".join(f"{group.name} = {label_text(group.levels[k])}" for group, k in chosen)
        setting = {key: value for group, k in chosen for key, value in group.settings[k].items()}
        yield f" | {where}" * bool(where), setting


def _differences(
    averages: Averages,
    factor: Factor,
    pairs: list[tuple[int, int]],
    at: Setting,
    equally: bool,
    words: tuple[str, str, str],
) -> dict[str, Floats]:
    """Name each difference with `words` before, between and after its two levels."""
    before, sign, after = words
    means = [averages.mean(setting, at, equally) for setting in factor.settings]
    labels = [label_text(level) for level in factor.levels]
    if len(set(labels)) < len(labels):
        labels = [repr(level) for level in factor.levels]
    labels = [f"({text})" if text.startswith("-") or " - " in text else text for text in labels]
    rows: dict[str, Floats] = {}
    for base, other in pairs:
        row = averages.cleaned(means[other] - means[base])
        rows[f"{before}{labels[other]} {sign} {labels[base]}{after}"] = row
    return rows


class MainEffects:
    """A variable's main effects are its own column or dummies, and each transform of it alone."""

    def __init__(self, builder: ColumnBuilder, averages: Averages, are_estimable: Estimable):
        self._builder, self._averages, self._are_estimable = builder, averages, are_estimable
        self._listed = {product[0][0] for product in builder.products if len(product) == 1}

    def absorb_slope(self, name: str) -> bool:
        """Tell whether a number's slope is not identified."""
        reading, variables = self._averages.reading({name: None}), self._builder.variables
        left_out = [variables[o] for o in reading if o not in self._listed and o.column is None]
        blocks = [_columns(found) for found in left_out if not isinstance(found, Levels)]
        if not any(operand.column == name for operand in self._listed):
            blocks.append(self._averages.column(name).to_numpy(dtype=float)[:, None])
        return any(self._lost(reading, block, np.ones((1, block.shape[1])))[0] for block in blocks)

    def absorb_pairs(self, factor: Factor, pairs: list[tuple[int, int]]) -> Bools:
        """Tell for each pair of levels whether their difference is not identified."""
        reading = self._averages.reading(factor.settings[0])
        base, other = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        lost = np.zeros(len(pairs), dtype=bool)
        for block, at_levels in self._left_out(factor, reading):
            lost |= self._lost(reading, block, at_levels[other] - at_levels[base])
        return lost

    def _left_out(self, factor: Factor, reading: list[Operand]) -> Iterator[tuple[Floats, Floats]]:
        """Yield the columns of each main effect that is left out, and a row for each level."""
        for operand in (operand for operand in reading if operand not in self._listed):
            fitted = self._builder.variables[operand]
            found = [self._averages.moved(operand, setting) for setting in factor.settings]
            rows = [_columns(one, fitted).mean(axis=0) for one in found]
            yield _columns(fitted), np.array(rows)
        (name,) = factor.settings[0]
        if factor.is_coded or not isinstance(name, str):  # its dummies are among the operands
            return
        if any(operand.column == name for operand in self._listed):
            return
        column, values = self._averages.column(name), [s[name] for s in factor.settings]
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        places = pd.Index(levels).get_indexer(pd.Index(values))
        is_number = pd.api.types.is_numeric_dtype(column)
        if (places >= 0).all() and (len(values) == len(levels) or not is_number):
            yield np.eye(len(levels))[codes], np.eye(len(levels))[places]
        elif is_number:
            yield column.to_numpy(dtype=float)[:, None], np.array(values, dtype=float)[:, None]

    def _lost(self, reading: list[Operand], block: Floats, changes: Floats) -> Bools:
        """Put a main effect beside the terms that do not read the variable, and try `changes`."""
        if not (np.isfinite(block).all() and np.isfinite(changes).all()):
            return np.zeros(len(changes), dtype=bool)
        design, own = self._builder.design, self._averages.columns_with(reading)
        others = np.setdiff1d(np.arange(len(design.names)), own)
        precision = design.precision
        if precision is not None:
            precision = np.append(precision[others], np.full(block.shape[1], precision[own].max()))
        beside = replace(
            design, X=np.hstack([design.X[:, others], block]), intercept=None, precision=precision
        )
        padded = np.pad(changes, ((0, 0), (len(others), 0)))
        return ~self._are_estimable(beside, padded)


def _columns(variable: Variable, fitted: Variable | None = None) -> Floats:
    """Return numbers as columns, and levels as the dummies of the `fitted` ones."""
    if not isinstance(variable, Levels):
        return variable.values.reshape(len(variable.values), -1)
    count = len((fitted if isinstance(fitted, Levels) else variable).levels)
    return (variable.codes[:, None] == np.arange(count)).astype(float)
