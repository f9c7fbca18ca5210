"""Average a design's columns, or their slopes, with some variables set to given values.

A column is a product of operands. Some of them are averaged over the rows used. The others are
*spread*: they are averaged over the combinations of their levels, which `Nesting` lists. The
column's mean is the product of the two averages.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Literal

import numpy as np

from invreg._typing import Floats
from invreg.design.formula.matrix import Product
from invreg.design.formula.terms import Operand
from invreg.design.formula.variables import Variable
from invreg.design.nesting import Nesting, name_of
from invreg.design.new_rows import multiplied
from invreg.design.settings import Key, Regressors, Setting
from invreg.design.slopes import Slopes, differentiate
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue
from invreg.phrases import listing

_CANCELLED = 1e-12  # a sum this small, beside the size of what it adds, is rounding
_KEPT_ROWS = 4_000_000  # the most rows of evaluated operands that a slope keeps for reuse

Average = Literal["equal", "sample", "unweighted", "grid", "proportional"]


@dataclass(frozen=True, eq=False)
class _Population:
    """The rows used, or some combinations of levels, with their operands' values."""

    setting: Setting
    weights: Floats | None
    variables: dict[Operand, Variable]


class Averages:
    """The means of the columns that the key `varied` changes, while the keys `held` are set.

    `partners` lists the other operands of those columns. `jumping` names the terms, such as
    ``I(age > 65)``, whose jumps a `slope` has left out.
    """

    def __init__(
        self,
        regressors: Regressors,
        average: Average,
        varied: Key,
        held: list[Key],
        follows_nesting: bool,
    ):
        self._regressors, self._design, self._average = regressors, regressors.design, average
        if average not in ("equal", "sample"):
            regressors.builder.refuse_added(f"`average={average!r}`")
        self.jumping: dict[str, None] = {}
        self._on_grid = average in ("grid", "proportional")
        self._weights = None if average == "unweighted" else self._design.weights
        self._given = given = [varied, *held]
        names = regressors.sources if self._on_grid else [k for k in given if isinstance(k, str)]
        numbers = [name for name in names if regressors.factor(name) is None]
        self._centres: Setting = {
            name: regressors.column(name).mean() for name in numbers if self._on_grid
        }
        # A grid is made of the data's columns. Otherwise the factors are the formula's.
        fixed = regressors.changed_by(given)
        coded = [o for o in regressors.operands if regressors.is_coded(o) and o not in fixed]
        keys = [key for key in (*given, *(names if self._on_grid else coded)) if key not in numbers]
        codes = {key: regressors.codes(key) for key in keys}
        if follows_nesting and average in ("equal", "grid"):
            codes |= regressors.nested_by_formula(codes, given)
        self._nesting = Nesting(codes, follows_nesting)

        moved, products = self.moved_by([varied]), regressors.builder.products
        self._products = {j: products[j] for j in regressors.columns_with(moved)}
        operands = dict.fromkeys(o for product in self._products.values() for o, *_ in product)
        self.partners = [operand for operand in operands if operand not in moved]
        related = self._nesting.with_parents(self._nesting.moved_by(given))
        if not self._on_grid and {*related} == {*given}:  # only the partners are then averaged
            codes = {key: values for key, values in codes.items() if key in (*given, *operands)}
            self._nesting = Nesting(codes, follows_nesting)
        self._is_equal = average in ("equal", "grid")
        spread = {key for key in (codes if self._is_equal else related) if key not in given}
        self._spread = set(regressors.changed_by(spread))

    def moved_by(self, keys: list[Key]) -> list[Operand]:
        """List the operands that change with these keys, nested factors included."""
        return self._regressors.changed_by(self._nesting.moved_by(keys))

    def can_occur(self, setting: Setting) -> bool:
        """Tell whether the nesting allows a setting's combination of levels."""
        return self._nesting.implied_by(self._chosen(setting)) is not None

    def notes(self, name: str, within: str) -> list[Note]:
        """Say what the effect of `name` was averaged over. The option `within` would avoid it."""
        regressors, notes = self._regressors, []
        held = regressors.changed_by(self._given)
        averaged = [operand for operand in self.partners if operand not in held]
        factors = [o.name for o in averaged if self._is_equal and o in self._spread]
        if self._on_grid:
            notes.append(catalogue.averaged_on_grid(self._is_equal))
        else:
            if factors:
                notes.append(catalogue.levels_weighted_equally(name, listing(factors), within))
            if others := [operand.name for operand in averaged if operand.name not in factors]:
                notes.append(catalogue.differences_averaged(listing(others)))
        if self._weights is not self._design.weights:
            notes.append(catalogue.averaged_without_weights())
        involved = {operand for product in self._products.values() for operand, *_ in product}
        for key, parents in self._nesting.parents.items():
            if parents and involved.intersection(regressors.changed_by([key])):
                outer = " and ".join(map(name_of, parents))
                notes.append(catalogue.nested_levels_averaged(name_of(key), outer))
        return notes

    def mean(self, setting: Setting) -> Floats:
        """Return the means under a setting, with zeros for the columns that do not change."""
        means = np.zeros(len(self._design.names))
        for j, parts in self._parts(setting):
            means[j] = np.prod(
                [self._mean(multiplied(part, over.variables), over, j) for part, over in parts]
            )
        return means

    def cleaned(self, row: Floats) -> Floats:
        """Set to zero the entries that are only rounding, such as the mean of a centred column."""
        return np.where(np.abs(row) > _CANCELLED * self._sizes, row, 0.0)

    @cached_property
    def _sizes(self) -> Floats:
        return np.abs(self._design.X).mean(axis=0)

    def slope(self, name: str, at: Setting) -> Floats:
        """Return the mean derivative of each column with respect to a numeric variable."""
        regressors, means = self._regressors, np.zeros(len(self._design.names))
        changed = regressors.changed_by([name])
        self.jumping |= {operand.name: None for operand in changed if regressors.is_coded(operand)}
        moving = [operand for operand in changed if not regressors.is_coded(operand)]
        derivative_over = cache(lambda over: self._derivative(name, over.setting))
        for j, parts in self._parts(at):
            means[j] = any(operand in moving for operand, *_ in self._products[j])
            for part, over in parts:
                values = multiplied([p for p in part if p[0] not in moving], over.variables)
                if curve := tuple(p for p in part if p[0] in moving):
                    slopes = derivative_over(over)(curve)
                    values = self._times(slopes, values, name, j)
                    if slopes.jumps_between:
                        self.jumping[":".join(operand.name for operand, *_ in curve)] = None
                mean = self._mean(values, over, j)
                means[j] *= mean * (abs(mean) > _CANCELLED * np.abs(values).mean())
        return means

    def _derivative(self, name: str, setting: Setting) -> Callable[[Any], Slopes]:
        """Return a function that differentiates a product of numbers, under a setting."""
        regressors = self._regressors
        data = regressors.column(name).to_numpy(dtype=float, na_value=np.nan)
        x = np.array([setting[name]], dtype=float) if name in setting else data

        @lru_cache(_KEPT_ROWS // len(x))  # the columns of a spline ask for the same points
        def evaluated(points: bytes, *operands: Operand) -> dict[Operand, Variable]:
            return regressors.under({**setting, name: np.frombuffer(points)}, operands)

        @cache
        def derivative(curve: Any) -> Slopes:
            def function(points: Floats) -> Floats:
                variables = evaluated(points.tobytes(), *(operand for operand, *_ in curve))
                return np.asarray(multiplied(curve, variables))

            spread = float(np.std(multiplied(curve, regressors.builder.variables)))
            return differentiate(function, x, data, spread)

        return derivative

    def _times(self, slopes: Slopes, rest: Floats | float, name: str, j: int) -> Floats:
        """Multiply slopes by the `rest` of their column, and refuse any that do not exist."""
        faults = {"jumps": slopes.jumps, "is infinitely steep": np.isinf(slopes.values)}
        for fault, flags in faults.items():
            if (rows := flags & (rest != 0)).any():
                raise InvregError(
                    f"{self._design.names[j]!r} {fault} as {name!r} changes near "
                    f"{np.broadcast_to(slopes.x, rows.shape)[rows][0]:.6g}, so there is no slope. "
                    "Compare two values instead, with `values=(low, high)`."
                )
        return np.where(rest != 0, slopes.values, 0.0) * rest

    def _parts(self, given: Setting) -> Iterator[tuple[int, list[tuple[Product, _Population]]]]:
        """Split each column into the operands that are averaged over rows, and those over cells."""
        setting, chosen = {**self._centres, **given}, self._chosen(given)
        populations = {(): _Population(setting, self._weights, {})}
        for j, product in self._products.items():
            spread: Any = tuple(operand for operand, *_ in product if operand in self._spread)
            if spread and self._on_grid:  # an operand may read a factor and a number together
                spread = tuple(operand for operand, *_ in product)
            if spread not in populations:
                populations[spread] = self._cells(spread, setting, chosen)
            parts = [
                ([p for p in product if p[0] not in spread], populations[()]),
                ([p for p in product if p[0] in spread], populations[spread]),
            ]
            for part, over in parts:
                new = (operand for operand, *_ in part if operand not in over.variables)
                over.variables.update(self._regressors.under(over.setting, new))
            yield j, parts

    def _cells(
        self, operands: list[Operand], setting: Setting, chosen: dict[Key, int]
    ) -> _Population:
        """Return the combinations of levels over which some operands are spread."""
        regressors, weights = self._regressors, self._weights
        known, sources = self._nesting.levels, regressors.builder.sources
        keys: list[Key] = [key for o in operands for key in ([o] if o in known else sources(o))]
        if not self._is_equal and weights is None:
            weights = np.ones(len(self._design.y))
        free = (key for key in keys if key not in setting)
        cells, shares = self._nesting.cells(free, chosen, None if self._is_equal else weights)
        values = {key: regressors.values(key, rows) for key, rows in cells.items()}
        return _Population({**values, **setting}, shares, {})

    def _chosen(self, setting: Setting) -> dict[Key, int]:
        """Find the levels of factors that a setting gives, if the data have them."""
        chosen: dict[Key, int] = {}
        for key, value in setting.items():
            if (rows := self._nesting.levels.get(key)) is not None:
                row_of = dict(zip(self._regressors.values(key, rows), rows.tolist(), strict=True))
                chosen |= {key: row_of[value]} if value in row_of else {}
        return chosen

    def _defined(self, column: Floats | float, j: int) -> Floats | float:
        if not np.isfinite(column).all():
            raise InvregError(
                f"{self._design.names[j]!r} is undefined at the values asked for, or in rows where "
                "a variable is missing."
            )
        return column

    def _mean(self, column: Floats | float, over: _Population, j: int) -> float:
        if np.ptp(self._defined(column, j)) == 0:
            return float(np.ravel(column)[0])
        return float(np.average(column, weights=over.weights))
