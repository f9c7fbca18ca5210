"""Change one variable in every row, for a model whose mean is not linear in its columns.

A linear model's average effect needs only the columns' means, which `Averages` gives. A GLM's needs
each row's columns before and after the change.
"""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats
from invreg.design.averages import Averages
from invreg.design.new_rows import multiplied
from invreg.design.settings import Setting
from invreg.storage import Stored

# A slope is a central difference, in which no column moves by more of its standard deviation.
_STEP = 1e-4

#: Values that replace some of a design's columns, by position. One value stands for every row's.
Columns = dict[int, Floats]


@dataclass(frozen=True, eq=False)
class RowChange(Stored, kind="RowChange"):
    """Its effect is ``weights @ (means after - means before)``.

    The weights of a slope also divide each row's difference by the length of its step.
    """

    before: Columns
    after: Columns
    weights: Floats
    is_slope: bool

    def matrices(self, X: Floats) -> tuple[Floats, Floats]:
        """Return all the columns before the change, and after it."""
        before, after = X.copy(), X.copy()
        for j in self.before:
            before[:, j], after[:, j] = self.before[j], self.after[j]
        return before, after

    @property
    def varied(self) -> list[int]:
        """The columns that the change moves. The others in `before` are only held at a value."""
        return [j for j in self.before if (self.before[j] != self.after[j]).any()]


class RowChanges(Averages):
    """Averages over the rows used, which can also give the change in each row."""

    def between(self, before: Setting, after: Setting) -> RowChange:
        """Return the change from one setting to another of the same keys."""
        return RowChange(self._columns(before), self._columns(after), self._shares, False)

    def along(self, name: str, at: Setting) -> RowChange:
        """Return a short step of a number, under a setting."""
        regressors, X = self._regressors, self._design.X
        moving = [o for o in regressors.changed_by([name]) if not regressors.is_coded(o)]
        derivative, slopes, fastest = self._derivative(name, at), {}, np.zeros(len(X))
        for j, product in self._products.items():
            if curve := tuple(p for p in product if p[0] in moving):
                rest = [p for p in product if p[0] not in moving]
                values = multiplied(rest, regressors.under(at, (o for o, *_ in rest)))
                slopes[j] = self._times(derivative(curve), values, name, j)
                fastest = np.maximum(fastest, np.abs(slopes[j]) / (X[:, j].std() or 1.0))
        steps = _STEP / np.where(fastest > 0, fastest, 1.0)
        centre = {j: X[:, j] for j in slopes} | self._columns(at)

        def moved(side: float) -> Columns:
            return {j: column + side * steps * slopes.get(j, 0.0) for j, column in centre.items()}

        return RowChange(moved(-0.5), moved(0.5), self._shares / steps, True)

    @property
    def _shares(self) -> Floats:
        weights = np.ones(len(self._design.y)) if self._weights is None else self._weights
        return weights / weights.sum()

    def _columns(self, setting: Setting) -> Columns:
        """Evaluate the columns that a setting changes."""
        regressors = self._regressors
        changed = regressors.columns_with(regressors.changed_by(setting.keys()))
        products = {j: regressors.builder.products[j] for j in changed}
        variables = regressors.under(setting, (o for each in products.values() for o, *_ in each))
        return {
            j: np.atleast_1d(self._defined(multiplied(product, variables), j))
            for j, product in products.items()
        }
