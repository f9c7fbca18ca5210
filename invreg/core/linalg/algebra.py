"""Lengths, orthonormal bases and ranks, with one rule for what counts as rounding error."""

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats
from invreg.core.tolerances import EPS, ONE_GRAM_PASS, SAFE_LENGTH, SPANNED_LENGTH, TWO_GRAM_PASSES


def column_norms(matrix: Floats) -> Floats:
    """Return each column's length, even where its squares would overflow or vanish."""
    with np.errstate(over="ignore", under="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for j in np.flatnonzero((norms < 1 / SAFE_LENGTH) | (norms > SAFE_LENGTH)):
        largest = np.abs(matrix[:, j]).max(initial=0.0)
        norms[j] = largest * np.linalg.norm(matrix[:, j] / largest) if largest else 0.0
    return norms


def norm(vector: Floats) -> float:
    return float(column_norms(vector[:, None])[0])


def thin_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``U, s, V'`` of unit-length columns, without directions that are rounding error."""
    n, p = matrix.shape
    if n == 0 or p == 0:
        return np.zeros((n, 0)), np.zeros(0), np.zeros((0, p))
    is_tall = n > max(heuristics.GRAM_FROM_ROWS, heuristics.GRAM_ROWS_PER_COLUMN * p)
    if is_tall and (from_grams := _svd_from_grams(matrix)) is not None:
        left, values, right = from_grams
    elif p > n:
        right, values, left = (part.T for part in np.linalg.svd(matrix.T, full_matrices=False))
    else:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(values > rank_tolerance(matrix.shape, values[0]))
    return left[:, :rank], values[:rank], right[:rank]


def left_svd(matrix: Floats) -> tuple[Floats, Floats]:
    """Return ``U, s``. Leaving out V' saves most of the work on a wide matrix."""
    if matrix.shape[1] > 2 * len(matrix) > 0:
        scale = np.abs(matrix).max() or 1.0
        scaled = matrix / scale
        squares, axes = np.linalg.eigh(scaled @ scaled.T)
        if squares[0] > ONE_GRAM_PASS * squares[-1]:  # squaring has then cost few digits
            return axes[:, ::-1], scale * np.sqrt(squares[::-1])
        matrix = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left, values


def _svd_from_grams(matrix: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return a tall matrix's SVD, faster than LAPACK and as accurate; None if ill-conditioned."""
    squares, axes = np.linalg.eigh(matrix.T @ matrix)
    if squares[0] <= TWO_GRAM_PASSES * squares[-1]:
        return None
    rough = matrix @ (axes / np.sqrt(squares))
    correction = np.linalg.cholesky(rough.T @ rough).T
    rotation, values, right = np.linalg.svd(correction @ (axes * np.sqrt(squares)).T)
    return rough @ np.linalg.solve(correction, rotation), values, right


def complement(basis: Floats) -> Floats:
    """Return an orthonormal basis of the orthogonal complement of independent columns."""
    n, rank = basis.shape
    return np.linalg.qr(basis, mode="complete")[0][:, rank:] if rank else np.eye(n)


def unit_columns(coordinates: Floats) -> Floats:
    """Scale columns to length one, leaving columns of zeros as they are."""
    lengths = column_norms(coordinates)
    return coordinates / np.where(lengths > 0, lengths, 1.0)


def rank_tolerance(shape: tuple[int, ...], largest: float) -> float:
    """Return the singular value below which unit-length columns count as dependent."""
    return EPS * max(1000.0, 10 * max(shape) ** 0.5) * max(largest, 1.0)


def is_nonzero(weights: Floats) -> Bools:
    """Mark the weights that are more than rounding error."""
    return np.abs(weights) > SPANNED_LENGTH * np.abs(weights).max()
