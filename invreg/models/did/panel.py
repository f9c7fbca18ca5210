"""The arrays of a staggered panel, and the two-way regression on some of its rows."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.slopes import Absorbed, Slopes, slope_dummies
from invreg.core.tolerances import ABSORBED, SPANNED_SQUARE, UNDETERMINED_SHARE


@dataclass(frozen=True, eq=False)
class Panel:
    """The arrays of a panel, each with one entry for each row."""

    unit: Ints
    period: Ints  # in the order of time
    first: Ints  # the unit's first treated period, which may lie past the last
    never: Bools  # whether the data never show the unit treated
    cluster: Ints
    weights: Floats
    X: Floats  # the covariates that have one slope in all periods
    conditions: Floats  # standardised covariates, given which the trends are parallel
    effects: tuple[Ints, ...]  # the absorbed effects besides those of units and periods
    trends: tuple[Slopes, ...]

    @cached_property
    def treated(self) -> Bools:
        return self.period >= self.first

    @cached_property
    def untreated_fit(self) -> "TwoWayFit":
        return TwoWayFit(self, ~self.treated)

    @cached_property
    def cells(self) -> Ints:
        """Each row's place in a table of units and periods."""
        return self.unit * (self.period.max() + 1) + self.period

    def table(self, values: Floats) -> Floats:
        """Return the totals of some values by unit and period."""
        shape = self.unit.max() + 1, self.period.max() + 1
        return np.bincount(self.cells, values, shape[0] * shape[1]).reshape(shape).astype(float)

    @cached_property
    def cell_weights(self) -> Floats:
        return self.table(self.weights)

    @cached_property
    def shares_of_cells(self) -> Floats:
        """Each row's share of the weight of its unit and period; 1 unless they have several."""
        return self.weights / self.cell_weights.ravel()[self.cells]

    @cached_property
    def cell_conditions(self) -> Floats:
        """The `conditions` by unit, period and column."""
        table = np.zeros((*self.cell_weights.shape, self.conditions.shape[1]))
        table[self.unit, self.period] = self.conditions
        return table

    @property
    def has_varying_weights(self) -> bool:
        """Whether some unit's total weight differs between its periods."""
        totals = self.cell_weights
        return not np.allclose(totals, (totals > 0) * totals.max(axis=1, keepdims=True), atol=0)

    @property
    def absorbed(self) -> Absorbed:
        return [self.unit, self.period, *self.effects, *self.trends]

    @cached_property
    def columns(self) -> Any:
        """All the model's columns but the units' dummies, as a sparse array."""
        from scipy.sparse import csr_array, hstack

        n = len(self.unit)
        parts = [
            csr_array((np.ones(n), codes, np.arange(n + 1)))
            for codes in (self.period, *self.effects)
        ]
        parts += [slopes.matrix.T for slopes in slope_dummies(self.absorbed, np.ones(n))]
        if self.X.shape[1]:
            # Remove the units' means, which are absorbed and would cost the Gram matrix digits.
            sums = np.column_stack([np.bincount(self.unit, column) for column in self.X.T])
            within = self.X - (sums / np.maximum(np.bincount(self.unit), 1)[:, None])[self.unit]
            lengths = column_norms(within)
            varies = lengths > ABSORBED * column_norms(self.X)
            parts.append(csr_array(within[:, varies] / lengths[varies]))
        if self.conditions.shape[1]:  # their first values get a slope in each period
            earliest = (self.cell_weights > 0).argmax(axis=1)[self.unit]
            by_period = self.period, np.arange(n + 1)
            parts += [
                csr_array((x, *by_period)) for x in self.cell_conditions[self.unit, earliest].T
            ]
        return hstack(parts, format="csr")

    def take(self, rows: Bools) -> "Panel":
        """Return some of the rows. Units, periods and clusters keep their codes."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        effects = tuple(codes[rows] for codes in arrays.pop("effects"))
        trends = tuple(Slopes(t.codes[rows], t.values[rows]) for t in arrays.pop("trends"))
        taken = {name: array[rows] for name, array in arrays.items()}
        return Panel(**taken, effects=effects, trends=trends)

    def count_clusters(self, rows: Bools) -> int:
        """Count the clusters that have any of these rows."""
        return int(np.count_nonzero(np.bincount(self.cluster[rows])))


class TwoWayFit:
    """Weighted least squares of the two-way model on some rows, with the units partialled out.

    Unlike `LeastSquares`, it predicts the other rows too, and it keeps no dense matrix that has a
    row for each observation. Z stands for all the model's columns, and W for the weights.
    """

    def __init__(self, panel: Panel, rows: Bools):
        from scipy.sparse import csc_array

        self._unit, self._columns, n = panel.unit, panel.columns, len(rows)
        self.weights = panel.weights * rows
        totals = np.bincount(panel.unit, self.weights)
        self._inverse_totals = (totals > 0) / np.where(totals > 0, totals, 1.0)
        weighted = self._columns.copy()
        weighted.data *= np.repeat(self.weights, np.diff(weighted.indptr))
        by_unit = csc_array((np.ones(n), panel.unit, np.arange(n + 1))).tocsr()
        self._unit_sums = (by_unit @ weighted).toarray()
        gram = (self._columns.T @ weighted).toarray()
        scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        gram -= (self._unit_sums.T * self._inverse_totals) @ self._unit_sums
        squares, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        axes, kept = axes / scales[:, None], squares > SPANNED_SQUARE
        self._whitener = axes[:, kept] / np.sqrt(squares[kept])
        self._null_space = axes[:, ~kept]  # the slopes that the fitted rows leave undetermined
        self.n_columns = int(kept.sum())  # the rank of Z, less the number of units
        self.df_resid = int(rows.sum() - np.count_nonzero(totals) - self.n_columns)

    def solve(self, vector: Floats) -> Floats:
        """Return ``Z (Z'WZ)^+ Z' vector`` on all rows, where W is zero outside the fitted ones."""
        means = np.bincount(self._unit, vector) * self._inverse_totals
        scores = self._columns.T @ vector - means @ self._unit_sums
        slopes = self._whitener @ (scores @ self._whitener)
        return means[self._unit] + self._demeaned_fit(slopes)

    def residuals(self, y: Floats) -> Floats:
        """Return y less its fitted or imputed values."""
        for _ in range(2):  # the second pass removes the first one's rounding error
            y = y - self.solve(self.weights * y)
        return y

    @cached_property
    def is_imputable(self) -> Bools:
        """Mark the rows whose predicted values the fitted rows determine."""
        # A random vector of the null space almost surely moves every other row's prediction.
        mixture = np.random.default_rng(0).uniform(1, 2, self._null_space.shape[1])
        slopes = self._null_space @ mixture
        size = np.abs(self._columns @ slopes).max()
        is_determined = np.abs(self._demeaned_fit(slopes)) <= UNDETERMINED_SHARE * size
        return is_determined & (self._inverse_totals > 0)[self._unit]

    def _demeaned_fit(self, slopes: Floats) -> Floats:
        """Return the columns times `slopes`, less each unit's mean over its fitted rows."""
        unit_means = self._unit_sums @ slopes * self._inverse_totals
        return self._columns @ slopes - unit_means[self._unit]
