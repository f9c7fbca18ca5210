"""Find a fit's variables by name, and evaluate its operands with some of them set to values."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Ints
from invreg.codes import is_nested
from invreg.design.dtypes import kind_of
from invreg.design.formula.event_time import EventColumns
from invreg.design.formula.terms import Operand
from invreg.design.formula.variables import Levels, Numbers, Variable, read_levels
from invreg.design.names import spelling
from invreg.design.new_rows import ColumnBuilder, recoded
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.phrases import suggest

#: What can be set: a column of the data, to a value, or a categorical operand, to a level's code.
Key = str | Operand
#: For each key, one value to give to every row, or else an array or a Series of values.
Setting = Mapping[Key, Any]


@dataclass(frozen=True)
class Factor:
    """A variable with a few levels, and for each level the setting that gives it to every row."""

    name: str
    levels: list[Any]
    settings: list[Setting]
    reference: int = 0
    is_coded: bool = False  # whether the formula gives it dummies, so that it has no other values

    @property
    def key(self) -> Key:
        return next(iter(self.settings[0]))

    def code(self, level: Any) -> int:
        """Return the position of a level that the user names."""
        return int(recoded(np.zeros(1, dtype=np.intp), [level], self.levels, self.name)[0])

    def pairs_with(self, base: int) -> list[tuple[int, int]]:
        """Pair the level at one position with each of the others."""
        return [(base, k) for k in range(len(self.levels)) if k != base]


class Regressors:
    """The operands of a design's columns, and the `sources` in the data that they read."""

    def __init__(self, builder: ColumnBuilder):
        self.builder, self.design = builder, builder.design
        self.operands = dict.fromkeys(o for product in builder.products for o, *_ in product)
        self.sources = dict.fromkeys(name for o in self.operands for name in builder.sources(o))

    def column(self, name: str) -> pd.Series:
        """Return a column of the data that the regressors read, on the rows used."""
        builder, sources = self.builder, self.sources
        if name in sources and name in builder.data:
            return builder.data[name]
        if name in sources:
            variable = builder.variables[next(o for o in self.operands if o.column == name)]
            assert isinstance(variable, Numbers)
            return pd.Series(variable.values, name=name)
        if name in [effect.name for effect in self.design.absorbed]:
            raise InvregError(
                f"{name!r} is an absorbed effect, so it has no coefficients to compare. Put "
                f"C({name}) among the regressors instead."
            )
        raise InvregError(f"No regressor reads a variable {name!r}. {suggest(name, sources)}")

    def factor(self, name: str) -> Factor | None:
        """Find a factor by its term or its column; None if that is a number of many values."""
        return self._coded_factor(name) or self._plain_factor(name)

    def _coded_factor(self, name: str) -> Factor | None:
        """Find a factor that the formula codes with dummies."""
        builder = self.builder
        coded = {o: v for o in self.operands if isinstance(v := builder.variables[o], Levels)}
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
            return Factor(label, levels, settings, reference, is_coded=True)
        return None

    def _plain_factor(self, name: str) -> Factor | None:
        """Make a factor of a column, unless it is a number of over two values and not a period."""
        column, variables = self.column(name), self.builder.variables
        events = [v for o in self.operands if isinstance(v := variables[o], EventColumns)]
        events = [event for event in events if event.variable == name]
        if kind_of(column) in ("float", "integer") and column.nunique() > 2 and not events:
            return None
        coded = read_levels(column, repr(name), read_table(column.to_frame()))
        levels = [coded.levels[code] for code in np.unique(coded.codes) if code >= 0]
        bases = [levels.index(p) for event in events for p in event.reference if p in levels]
        return Factor(name, levels, [{name: level} for level in levels], bases[0] if bases else 0)

    def codes(self, key: Key) -> Ints:
        """Return the code of each row's level, or of its value of a column."""
        if isinstance(key, str):
            return pd.factorize(self.column(key), use_na_sentinel=False)[0]
        variable = self.builder.variables[key]
        assert isinstance(variable, Levels)
        return variable.codes

    def nested_by_formula(self, codes: dict[Key, Ints], given: list[Key]) -> dict[Key, Ints]:
        """Return codes for the nested factors that the `codes` of some factors do not show.

        Those are the periods of an ``i()`` term within a `given` factor, and factors whose labels
        start again in each group of ``a / b``, if some group lacks one.
        """
        found: dict[Key, Ints] = {}
        for operand in self.operands:
            events = self.builder.variables[operand]
            if isinstance(events, EventColumns) and self.builder.sources(operand) == [
                events.variable
            ]:
                periods = self.codes(events.variable)
                if any(is_nested(periods, codes[key]) for key in given if key in codes):
                    found[events.variable] = periods
        columns = {key: set(self.columns_with(self.changed_by([key]))) for key in codes}
        for inner, outer in itertools.permutations(codes, 2):
            if inner not in given and columns[inner] < columns[outer]:
                n_inner, n_outer = (len(np.unique(codes[key])) for key in (inner, outer))
                own = found.get(inner, codes[inner])
                pairs = pd.factorize(own * (codes[outer].max() + 1) + codes[outer])[0]
                if pairs.max() + 1 < n_inner * n_outer:
                    found[inner] = pairs
        return found

    def values(self, key: Key, rows: Ints) -> Any:
        """Return what some rows have for a key, as a setting gives it."""
        return self.column(key).iloc[rows] if isinstance(key, str) else self.codes(key)[rows]

    def changed_by(self, keys: Collection[Key]) -> list[Operand]:
        """List the operands that change when these keys are set."""
        sources = self.builder.sources
        return [o for o in self.operands if o in keys or any(s in keys for s in sources(o))]

    def columns_with(self, operands: list[Operand]) -> list[int]:
        """List the columns that hold any of these operands."""
        products = enumerate(self.builder.products)
        return [j for j, product in products if any(o in operands for o, *_ in product)]

    def is_coded(self, operand: Operand) -> bool:
        """Tell whether an operand has levels, and not numbers."""
        return isinstance(self.builder.variables[operand], Levels)

    def under(self, setting: Setting, operands: Iterable[Operand]) -> dict[Operand, Variable]:
        """Evaluate operands under a setting. One that it makes constant has a single row."""
        return {o: self._evaluated(o, setting) for o in dict.fromkeys(operands)}

    def _evaluated(self, operand: Operand, setting: Setting) -> Variable:
        if operand in setting:
            return Levels(np.atleast_1d(setting[operand]), [])
        builder, sources = self.builder, self.builder.sources(operand)
        if not any(name in setting for name in sources):
            return builder.variables[operand]
        count = max(np.size(setting.get(name, self.design.y)) for name in sources)
        # A single row could be mistaken for a scalar.
        frame = {name: self._filled(name, setting, max(count, 2)) for name in sources}
        value = builder.evaluated(operand, pd.DataFrame(frame))
        if isinstance(value, Levels):
            return Levels(value.codes[:count], value.levels)
        return Numbers(value.values[:count])

    def _filled(self, name: str, setting: Setting, count: int) -> pd.Series:
        """Return a column of the data under a setting, with `count` rows."""
        if name not in setting:
            return self.column(name)
        given = setting[name]
        values = pd.Series(given if isinstance(given, np.ndarray | pd.Series) else [given])
        column = self.builder.conformed(read_table({name: values}), name)
        return column.repeat(count // len(column)).reset_index(drop=True)
