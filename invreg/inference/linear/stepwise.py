"""Look for the predictors that a lasso left out, by forward selection.

The plug-in penalty admits a column only if its own score stands out. In a small sample, or with few
clusters, each of several strong predictors is noise to the others, and none of them may stand out.
"""

from collections.abc import Sequence

import numpy as np

from invreg._typing import Bools, Floats
from invreg.inference.linear.algebra import column_norms, thin_svd
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import SPANNED_SQUARE

MAX_STEPS = 15
UNITS_PER_COLUMN = 3  # the search stops before the support leaves too little to judge by


def extended_support(
    target: Floats, X: Floats, support: Bools, clusterings: Sequence[Units]
) -> Bools:
    """Add columns one at a time, and keep the steps up to the least BIC.

    A step may lose if later ones make up for it. With more columns than clusters, the plain BIC
    would keep every step, so Chen and Chen's (2008) charge for the number of ways to choose is
    added, with their gamma at 1/2.
    """
    count, is_extended = _fewest_units(X, clusterings), extends_bic(X, clusterings)
    size, spare = int(support.sum()), int((~support).sum())
    steps = min(MAX_STEPS, count // UNITS_PER_COLUMN - size, spare)
    columns = np.column_stack([X, target])
    columns /= column_norms(columns)
    basis = thin_svd(columns[:, :-1][:, support])[0]
    columns -= basis @ (basis.T @ columns)
    X, residual = columns[:, :-1], columns[:, -1]  # views, which each step updates
    added, scores = [], [0.0]
    for step in range(steps):
        squares = np.einsum("ij,ij->j", columns, columns)
        free = squares[:-1] > SPANNED_SQUARE
        if squares[-1] <= SPANNED_SQUARE or not free.any():
            break
        explained = free * (residual @ X) ** 2 / np.maximum(squares[:-1], SPANNED_SQUARE)
        left = np.maximum(1 - explained / squares[-1], SPANNED_SQUARE)
        # Bartlett's correction of the likelihood ratio, for the columns already fitted.
        gains = -np.log(left) * _effective_rows(residual, X, clusterings)
        gains *= 1 - (size + step + 2.5) / count
        added.append(best := int(gains.argmax()))
        ways = max((spare - step) / (step + 1), 1) if is_extended else 1
        scores.append(scores[-1] + gains[best] - np.log(count * ways))
        direction = X[:, best] / np.sqrt(squares[best])
        columns -= np.outer(direction, direction @ columns)
    extended = support.copy()
    extended[added[: int(np.argmax(scores))]] = True
    return extended


def extends_bic(X: Floats, clusterings: Sequence[Units]) -> bool:
    """Tell whether the columns outnumber the clusters, or the rows."""
    return X.shape[1] > _fewest_units(X, clusterings)


def _fewest_units(X: Floats, clusterings: Sequence[Units]) -> int:
    return min((units.count for units in clusterings), default=len(X))


def _effective_rows(residual: Floats, X: Floats, clusterings: Sequence[Units]) -> Floats:
    """Count the independent rows behind each column's correlation with the residual.

    That is about the number of clusters if both are constant within them, and the number of rows if
    either is independent from row to row. Each cluster's own cosine tells which, with little noise.
    """
    found = np.full(X.shape[1], float(len(X)))
    for units in clusterings:
        scores = np.square(units.weighted_sums(residual, X)).sum(axis=0)
        largest = units.sum(residual**2) @ units.weighted_sums(np.ones(len(X)), X**2)
        cosines = scores / np.maximum(largest, np.finfo(float).tiny)  # their mean square
        equal_clusters = len(X) ** 2 / np.square(units.sizes, dtype=float).sum()
        found = np.minimum(found, equal_clusters / np.maximum(cosines, equal_clusters / len(X)))
    return found
