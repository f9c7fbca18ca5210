"""One least-squares fit, and each null hypothesis as a split of that fit's span.

`LeastSquares` factors the whole design once. A hypothesis divides its span into the span of the
controls Z and the tested directions, which are orthogonal to it. A `NullSplit` holds both in the
coordinates of the fit's basis, so no test has to factor a matrix with a row for each observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats
from invreg.core.linalg.algebra import (
    column_norms,
    complement,
    left_svd,
    norm,
    rank_tolerance,
    thin_svd,
)
from invreg.core.linalg.projections import absorbed_effects
from invreg.core.linalg.slopes import Absorbed
from invreg.core.tolerances import (
    CONTRADICTION,
    EPS,
    PERFECT_FIT_ROUNDINGS,
    SPANNED_LENGTH,
    UNDETERMINED_SHARE,
)
from invreg.exceptions import InvregError

# What is tested, apart from its null value: the columns' positions, or the restrictions' rows.
Hypothesis = tuple[int, ...] | tuple[tuple[float, ...], ...]


class LeastSquares:
    """Weighted least squares with absorbed effects, by an SVD of unit-length columns.

    Rows are multiplied by the root of their weight, and the effects are projected out. What
    is left of X is ``basis @ coordinates * scales``, and of y, ``basis @ fitted + resid``.
    """

    def __init__(
        self,
        y: Floats,
        X: Floats,
        *,
        intercept: int | None = None,
        absorbed: Absorbed = (),
        weights: Floats | None = None,
        precision: Floats | None = None,
        is_linearised: bool = False,
    ):
        self.is_linearised = is_linearised  # a GLM's working regression, where nothing is exact
        self.n_rows, self.n_columns = X.shape
        self.y, self.X, self.absorbed, self.intercept = y, X, absorbed, intercept
        self.weights, self.precision, self.is_weighted = weights, precision, weights is not None
        self.root_weights = np.ones(len(y)) if weights is None else np.sqrt(weights)
        self.effects = absorbed_effects(absorbed, self.root_weights)
        self.mean = float(np.average(y, weights=weights))

        # A large mean would cost digits, so it is removed here and added back to the intercept.
        self.offset = np.zeros(self.n_columns)
        if intercept is not None:
            self.offset[intercept] = self.mean / X[0, intercept]
        outcome = (y - self.mean if intercept is not None or absorbed else y) * self.root_weights

        columns = X if weights is None else X * self.root_weights[:, None]
        self.scales = column_norms(columns)
        self.scales[self.scales == 0] = 1.0
        columns = columns / self.scales
        for _ in range(2):  # the second pass removes the first one's rounding error
            columns = self.effects.residualize(columns.T).T
            outcome = self.effects.residualize(outcome)
        self.basis, self._singular, self._right = thin_svd(columns)
        self.tolerance = rank_tolerance(X.shape, self._singular.max(initial=0.0))
        self.input_noise = 0.0
        if precision is not None:
            self._drop_input_noise(precision)
        self.coordinates = self._singular[:, None] * self._right
        self.rank = len(self._singular)
        self.df_resid = self.n_rows - self.effects.rank - self.rank

        self.fitted = outcome @ self.basis
        self.resid = outcome - self.basis @ self.fitted
        leftover = self.resid @ self.basis  # one step of iterative refinement
        self.fitted += leftover
        self.resid -= self.basis @ leftover
        self._scaled_params = (self.fitted / self._singular) @ self._right
        # A residual vector shorter than this is rounding noise.
        size = norm(y * self.root_weights) + norm(self._scaled_params)
        self.noise = PERFECT_FIT_ROUNDINGS * EPS * size
        if self.df_resid == 0 or norm(self.resid) <= self.noise:
            self.resid = np.zeros(self.n_rows)
        self.resid_norm = norm(self.resid)

    def _drop_input_noise(self, precision: Floats) -> None:
        """Judge the rank at the `precision` that each column came in, such as float32's.

        Rounding moved a unit-length column by no more than its precision. So it can account for a
        singular value up to the sum of the precisions, weighted by the singular vector's entries.
        """
        noise = np.abs(self._right) @ precision
        kept = self._singular > noise
        if not kept.all():
            self.input_noise = float(noise[~kept].max())
            self.tolerance = max(self.tolerance, self.input_noise)
            self.basis, self._singular = self.basis[:, kept], self._singular[kept]
            self._right = self._right[kept]

    @cached_property
    def identified(self) -> Bools:
        """Which coefficients the data determine."""
        identified = np.einsum("ij,ij->j", self._right, self._right) > 1 - UNDETERMINED_SHARE
        candidates = np.flatnonzero(identified)
        contrasts = np.zeros((len(candidates), self.n_columns))
        contrasts[np.arange(len(candidates)), candidates] = 1.0
        identified[candidates] = self.are_estimable(contrasts)
        return identified

    @property
    def is_wide(self) -> bool:
        """Whether there are more regressors than the rows can identify."""
        if self.df_resid == 0:
            return 0 < self.rank < self.n_columns
        # Centred columns, or repeated rows, leave a degree of freedom that identifies nothing.
        return self.n_columns > self.n_rows and not self.identified.any()

    def leverages(self) -> Floats:
        return self.effects.leverages() + np.einsum("ij,ij->i", self.basis, self.basis)

    @property
    def params(self) -> Floats:
        return np.where(self.identified, self._scaled_params / self.scales + self.offset, np.nan)

    def are_estimable(self, contrasts: Floats) -> Bools:
        """Tell for each row c whether the data determine ``c @ beta``."""
        scaled = contrasts / self.scales
        inside = scaled @ self._right.T
        outside = column_norms((scaled - inside @ self._right).T)
        return outside <= self.tolerance * column_norms((inside / self._singular).T)

    def without_noise(self, contrasts: Floats, noise: float) -> Floats:
        """Make estimable the rows that miss that by a relative `noise`, and keep their zeros."""
        mended = contrasts.copy()
        for j in np.flatnonzero(~self.are_estimable(contrasts)):
            scaled, used = contrasts[j] / self.scales, np.flatnonzero(contrasts[j])
            # Each row is the part outside the estimable space of a change in one used entry.
            outside = -self._right[:, used].T @ self._right
            outside[np.arange(len(used)), used] += 1
            change = np.linalg.lstsq(outside.T, scaled[used] @ outside, rcond=SPANNED_LENGTH)[0]
            if norm(change) <= noise * norm(scaled):
                mended[j, used] -= change * self.scales[used]
        return mended

    def directions(self, contrasts: Floats) -> Floats:
        """Return for each row c the column d with ``c @ params = d @ fitted + c @ offset``."""
        return self._right @ (contrasts / self.scales).T / self._singular[:, None]

    @cached_property
    def spans_constant(self) -> bool:
        if self.intercept is not None or self.effects.rank:
            return True
        leftover = self.root_weights - self.basis @ (self.root_weights @ self.basis)
        return norm(leftover) <= SPANNED_LENGTH * norm(self.root_weights)

    @property
    def rsquared(self) -> float:
        """The fraction of variation explained: about the mean, if the model can fit one."""
        return self.explained(self.resid_norm)

    def explained(self, resid_norm: float) -> float:
        total = norm((self.y - self.mean * self.spans_constant) * self.root_weights)
        return 1 - (resid_norm / total) ** 2 if total else np.nan


@dataclass(frozen=True, eq=False)
class NullSplit:
    """A null hypothesis, as a split of the model's span into tested directions and controls.

    All arrays but `columns` and `departure` are in the coordinates of `LeastSquares.basis`.
    """

    tested: Floats  # orthonormal, (model rank, k)
    nuisance: Floats  # its orthonormal complement
    columns: Floats  # the residualised tested columns, in the coordinates of `tested`
    departure: Floats  # e, less the full model's residuals, in the same coordinates
    estimate: float | None = None  # of the one coefficient or combination tested
    # The sets of tested columns that code a categorical term, of which only the span has meaning.
    codings: tuple[tuple[int, ...], ...] = ()
    hypothesis: Hypothesis = ()  # see `split_hypothesis`

    @property
    def rank(self) -> int:
        return self.tested.shape[1]


def split_columns(regression: LeastSquares, positions: list[int], values: Floats) -> NullSplit:
    """Split for the null that the coefficients at `positions` equal `values`."""
    if len(positions) == 1 and regression.identified[positions[0]]:
        contrast = np.zeros(regression.n_columns)
        contrast[positions] = 1.0
        return split_contrast(regression, contrast, float(values[0]))

    scales = regression.scales[positions]
    original = regression.coordinates[:, positions] * scales
    others = np.delete(regression.coordinates, positions, axis=1)
    axes, singular = left_svd(others)
    nuisance = axes[:, singular > regression.tolerance]
    tested = complement(nuisance)
    columns = tested.T @ original
    # Otherwise a column that the others explain would be scaled up from rounding noise.
    columns[:, column_norms(columns) <= regression.tolerance * scales] = 0.0
    departure = regression.fitted @ tested - columns @ (values - regression.offset[positions])
    return NullSplit(tested, nuisance, columns, departure, hypothesis=tuple(sorted(positions)))


def split_nothing(regression: LeastSquares) -> NullSplit:
    """Treat every column as a control."""
    rank = regression.rank
    return NullSplit(np.zeros((rank, 0)), np.eye(rank), np.zeros((0, 0)), np.zeros(0))


def split_contrast(regression: LeastSquares, contrast: Floats, value: float) -> NullSplit:
    """Split for the null that one estimable combination of coefficients equals `value`."""
    direction = regression.directions(contrast[None])
    centred = float(regression.fitted @ direction[:, 0])
    offset = float(contrast @ regression.offset)
    length = 1 / norm(direction[:, 0])
    tested = direction * length
    departure = np.array([(centred + (offset - value)) * length])
    columns, estimate = np.array([[length]]), centred + offset
    key = _canonical_hypothesis(contrast[None])
    return NullSplit(tested, complement(tested), columns, departure, estimate, hypothesis=key)


def split_restrictions(regression: LeastSquares, matrix: Floats, values: Floats) -> NullSplit:
    """Split for the null ``matrix @ beta = values``, less the rows that the others imply."""
    matrix, values = independent_rows(matrix, values)
    if not regression.are_estimable(matrix).all():
        raise InvregError(
            "A restriction involves coefficients that the data do not identify. Drop the "
            "collinear columns, or test whole terms with `partial_test`."
        )
    if len(matrix) == 1:
        return split_contrast(regression, matrix[0], float(values[0]))

    from scipy.linalg import qr

    # Solving for the dominant coefficients keeps rows apart when columns differ in scale.
    pivots = qr(matrix / regression.scales, mode="r", pivoting=True)[1][: len(matrix)]
    solved = np.linalg.solve(matrix[:, pivots], np.column_stack([matrix, values]))
    matrix, values = solved[:, :-1], solved[:, -1]
    matrix[:, pivots] = np.eye(len(matrix))
    directions = regression.directions(matrix)
    lengths = column_norms(directions)
    tested, triangle = np.linalg.qr(directions / lengths)
    gaps = regression.fitted @ directions + (matrix @ regression.offset - values)
    departure = np.linalg.solve(triangle.T, gaps / lengths)
    columns, key = np.eye(len(matrix)), _canonical_hypothesis(matrix)
    return NullSplit(tested, complement(tested), columns, departure, hypothesis=key)


def split_hypothesis(regression: LeastSquares, hypothesis: Hypothesis) -> NullSplit:
    """Repeat a split, with null values of zero, on another regression with the same columns."""
    listed, zeros = np.array(hypothesis), np.zeros(len(hypothesis))
    if listed.ndim == 1:
        return split_columns(regression, listed.tolist(), zeros)
    return split_restrictions(regression, listed, zeros)


def split_each(regression: LeastSquares, hypothesis: Sequence[Any]) -> list[NullSplit]:
    """Split for each of a joint hypothesis's columns or restrictions on its own."""
    return [split_hypothesis(regression, (each,)) for each in hypothesis]


def _canonical_hypothesis(matrix: Floats) -> Hypothesis:
    """Return a key for independent restrictions that does not depend on their scale or order."""
    involved = np.flatnonzero(matrix.any(axis=0))
    if len(involved) == len(matrix):
        return tuple(involved.tolist())
    leading = matrix[np.arange(len(matrix)), (matrix != 0).argmax(axis=1)]
    return tuple(sorted(map(tuple, (matrix / leading[:, None]).tolist())))


def independent_rows(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Drop the restrictions that earlier ones imply, and refuse those that contradict them."""
    largest = np.abs(matrix).max(axis=0)
    balanced = matrix[:, largest > 0] / largest[largest > 0]
    kept: list[int] = []
    for i, row in enumerate(balanced):
        earlier = balanced[kept].T
        lengths = column_norms(earlier)
        weights = np.linalg.lstsq(earlier / lengths, row, rcond=None)[0] / lengths
        if norm(row - earlier @ weights) > SPANNED_LENGTH * norm(row):
            kept.append(i)
            continue
        size = abs(values[i]) + norm(row) * np.abs(values[kept] / lengths).sum()
        if abs(values[i] - weights @ values[kept]) > CONTRADICTION * size:
            raise InvregError(
                f"The restrictions are contradictory: number {i + 1} cannot hold"
                f"{' together with those before it' if kept else ''}. Remove or correct it."
            )
    if not kept:
        raise InvregError("The restrictions hold for any coefficients; there is nothing to test.")
    return matrix[kept], values[kept]
