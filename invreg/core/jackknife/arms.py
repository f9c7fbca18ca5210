"""Find the arms that a hypothesis compares, whichever of them is a factor's reference level.

`invreg.core.codings` has the columns that are read in place of the formula's.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.codings import MOST_TESTED_SINGLY, Recoding, recodings_for
from invreg.core.linalg.least_squares import NullSplit, split_contrast
from invreg.core.linalg.units import Units
from invreg.core.rows import FitRows
from invreg.core.tolerances import CANCELLED, SPANNED_LENGTH


def treatments_in(rows: FitRows, split: NullSplit) -> Bools | None:
    """Return the columns that a hypothesis names as booleans; None unless each has two values.

    If it sets some of a factor's arms against the reference arm, one more column marks that arm.
    """
    X, units = rows.regression.X, rows.data_units
    terms = [term for term in rows.structure.categorical_terms if len(term) > 1]
    treatments, seen = [], set()

    def new_columns(recoding: Recoding, positions: list[int]) -> Floats | None:
        """Compute recoded columns, unless another recoding had the same ones."""
        weights = recoding[:, positions].toarray()
        if (key := weights.tobytes()) in seen:
            return None
        seen.add(key)
        used = weights.any(axis=1)
        return np.asarray(X[:, used] @ weights[used])

    for recoding, matrix in _recoded(rows, split):
        for j in np.flatnonzero(matrix.any(axis=0)).tolist():
            if (column := new_columns(recoding, [j])) is not None:
                if (is_high := _as_booleans(column)) is None:
                    return None
                treatments.append(is_high)
        for term in terms:
            is_compared = (np.abs(matrix[:, term].sum(axis=1)) > CANCELLED).any()
            if is_compared and (columns := new_columns(recoding, term)) is not None:
                marks = _as_booleans(columns)
                marked = _marked_units(columns != 0 if marks is None else marks, units).sum(axis=1)
                if marked.max() <= 1 and not marked.all():
                    treatments.append(marked[units.codes, None] == 0)
    return np.hstack(treatments)


def is_lone_column(rows: FitRows, split: NullSplit) -> bool:
    """Tell whether a hypothesis is on one column, which is no part of a longer categorical term."""
    in_terms = [j for term in rows.structure.categorical_terms if len(term) > 1 for j in term]
    return any(
        np.count_nonzero(matrix) == 1 and not matrix[:, in_terms].any()
        for _, matrix in _recoded(rows, split)
    )


def arms_of(treatments: Bools, units: Units) -> Ints:
    """Number each unit's arm, with 0 for none. Treatments that share units count as one arm."""
    from scipy.sparse.csgraph import connected_components

    marked = _marked_units(treatments, units)
    arms = connected_components(marked.T @ marked)[1] + 1
    return np.where(marked.any(axis=1), arms[marked.argmax(axis=1)], 0)


def has_single_hypotheses(rows: FitRows, split: NullSplit) -> bool:
    """Tell whether a hypothesis has few enough parts to test singly, and none is redundant."""
    return split.rank <= 1 or split.rank == len(_matrix_of(rows, split)) <= MOST_TESTED_SINGLY


def single_hypotheses(rows: FitRows, split: NullSplit) -> Iterator[NullSplit]:
    """Yield the hypotheses on one estimate each that together make up a joint one.

    They are its coefficients once each factor's reference is its largest level, or any that ties.
    Coefficients that it sets equal to each other are compared in all pairs.
    """
    if split.rank <= 1:
        yield split
        return
    regression, matrix = rows.regression, _matrix_of(rows, split)
    found: dict[bytes, Floats] = {}  # by a key that ignores scale and sign
    for _, recoded in _recoded(rows, split):
        leading = _leading_columns(recoded / regression.scales)
        solved = _cleaned(np.linalg.solve(recoded[:, leading], recoded), regression.scales)
        singles = list(np.linalg.solve(recoded[:, leading], matrix))
        rest = np.delete(solved, leading, axis=1).round(9)
        for i, j in combinations(np.flatnonzero(rest.any(axis=1)), 2):
            if (rest[i] == rest[j]).all():
                singles.append(singles[i] - singles[j])
        for weights in _cleaned(np.array(singles), regression.scales):
            key = (weights / weights[np.flatnonzero(weights)[0]]).round(9) + 0.0
            found.setdefault(key.tobytes(), weights)
    yield from (split_contrast(regression, weights, 0.0) for weights in found.values())


def _recoded(rows: FitRows, split: NullSplit) -> Iterator[tuple[Recoding, Floats]]:
    """Yield each coding of the factors in a hypothesis, and the hypothesis in its terms."""
    matrix = _matrix_of(rows, split)
    for recoding in recodings_for(matrix, rows.structure.coded_factors):
        yield recoding, _cleaned(matrix @ recoding, rows.regression.scales)


def _as_booleans(columns: Floats) -> Bools | None:
    """Mark the higher value of each column; None unless each has two values."""
    is_high = columns != columns.min(axis=0)
    has_two = is_high.any(axis=0).all() and (is_high == (columns == columns.max(axis=0))).all()
    return np.asarray(is_high) if has_two else None


def _cleaned(matrix: Floats, scales: Floats) -> Floats:
    """Set rounding error to zero, so that a restriction names no needless column."""
    sizes = np.abs(matrix) / scales
    return np.where(sizes < CANCELLED * sizes.max(axis=1, keepdims=True), 0.0, matrix)


def _leading_columns(matrix: Floats) -> list[int]:
    """Return the columns that are no combinations of earlier ones."""
    leading: list[int] = []
    for j in np.flatnonzero(matrix.any(axis=0)).tolist():
        some = matrix[:, [*leading, j]]
        if np.linalg.matrix_rank(some / np.abs(some).max(axis=0), SPANNED_LENGTH) > len(leading):
            leading.append(j)
    return leading


def _marked_units(marks: Bools, units: Units) -> Bools:
    """Tell for each unit and each column whether any of its rows is marked."""
    return units.weighted_sums(np.ones(len(marks)), 1.0 * marks) > 0


def _matrix_of(rows: FitRows, split: NullSplit) -> Floats:
    """Return a hypothesis as a matrix, with a row for each restriction.

    Columns that add nothing to it are left out, such as a group's dummy beside absorbed units.
    """
    listed, regression = np.array(split.hypothesis), rows.regression
    if listed.ndim == 2:
        return listed
    is_identified = regression.identified[listed]
    # An empty cell's column is zero under only some references, so it cannot be left out.
    is_nonzero = regression.X[:, listed[~is_identified]].any(axis=0)
    if np.count_nonzero(is_identified) == split.rank > 0 and is_nonzero.all():
        listed = listed[is_identified]
    return np.asarray(1.0 * (listed[:, None] == np.arange(regression.n_columns)))
