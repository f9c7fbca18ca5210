"""The design quantities in the paper's theorems, and the effective number of clusters."""

import numpy as np

from invreg._typing import Floats
from invreg.inference.linear.algebra import column_norms, thin_svd
from invreg.inference.linear.units import Units


def conditioning(matrix: Floats) -> tuple[float, float, float]:
    """Return kappa, s and x*, over the non-zero singular values; NaN for an empty matrix."""
    lengths = column_norms(matrix)
    _, values, right = thin_svd(matrix / np.where(lengths > 0, lengths, 1.0))
    if not len(values):
        return np.nan, np.nan, np.nan
    singular = np.linalg.svd(values[:, None] * right * lengths, compute_uv=False)
    smallest, largest = float(singular[-1]), float(singular[0])
    kappa = largest / smallest if smallest else np.inf
    return kappa, smallest * smallest / len(matrix), float(np.abs(matrix).max())


def effective_units(tested: Floats, units: Units) -> float:
    """Return how many equal units would spread the tested directions' variance as evenly.

    This is Carter, Schnepel and Steigerwald's (2017) count, for uncorrelated errors.
    """
    shares = units.sum(np.einsum("ij,ij->i", tested, tested))
    return float(shares.sum() ** 2 / np.square(shares).sum())


def treated_units(column: Floats, units: Units) -> int | None:
    """For a 0/1 column, return the number of units with any 1; else None."""
    if not ((column == 0) | (column == 1)).all():
        return None
    return int(np.count_nonzero(units.sum(column)))
