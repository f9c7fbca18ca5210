"""Find the arms that a hypothesis compares, whichever of them is a factor's reference level.

The reference is usually the label that sorts first, so no answer may depend on it.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.least_squares import NullSplit, split_contrast, split_each
from invreg.core.linalg.units import Units
from invreg.core.rows import FitRows
from invreg.core.tolerances import CANCELLED


def treatments_in(rows: FitRows, split: NullSplit) -> Bools | None:
    """Return the columns that a hypothesis names as booleans; None if one has over two values.

    If it sets some of a factor's arms against the reference arm, one more column marks that arm.
    """
    X, units, matrix = rows.regression.X, rows.data_units, _matrix_of(rows, split)
    columns = X[:, matrix.any(axis=0)]
    is_low = columns == columns.min(axis=0)
    if not (is_low | (columns == columns.max(axis=0))).all():
        return None
    treatments = [~is_low]
    for term in rows.structure.categorical_terms:
        if len(term) > 1 and (np.abs(matrix[:, term].sum(axis=1)) > CANCELLED).any():
            arms = _arms(X[:, term] != 0, units)
            if arms is not None and not arms.all():
                treatments.append(arms[units.codes, None] == 0)
    return np.hstack(treatments)


def arms_of(treatments: Bools, units: Units) -> Ints:
    """Number each unit's arm, with 0 for none. Treatments that share units count as one arm."""
    from scipy.sparse.csgraph import connected_components

    marked = _marked_units(treatments, units)
    arms = connected_components(marked.T @ marked)[1] + 1
    return np.where(marked.any(axis=1), arms[marked.argmax(axis=1)], 0)


def single_hypotheses(rows: FitRows, split: NullSplit) -> Iterator[NullSplit]:
    """Yield the hypotheses on one estimate each that together make up a joint one.

    A factor that is tested whole has each level compared with the largest, or with all that tie.
    """
    if split.rank <= 1:
        yield split
        return
    regression, matrix, left = rows.regression, _matrix_of(rows, split), list(split.hypothesis)
    for term in rows.structure.categorical_terms:
        if len(term) < 2:
            continue
        if all(j in left for j in term):
            by_level = np.eye(regression.n_columns)[term]
            others = [j for j in left if j not in term]
        elif len(left) == len(term) == split.rank == np.linalg.matrix_rank(matrix[:, term]):
            # These restrictions compare the levels in some way, as a type II main effect does.
            by_level, others = np.linalg.solve(matrix[:, term], matrix).astype(float), []
        else:
            continue
        for contrast in _against_largest(regression.X[:, term] != 0, rows.data_units):
            left, weights = others, contrast @ by_level
            sizes = np.abs(weights) / regression.scales
            weights[sizes < CANCELLED * sizes.max()] = 0.0  # so that it names no needless column
            yield split_contrast(regression, weights, 0.0)
    yield from split_each(regression, left)


def _against_largest(in_level: Bools, units: Units) -> Iterator[Floats]:
    """Yield contrasts of a term's columns; none unless they are levels beside a reference."""
    arms = _arms(in_level, units)
    levels = _arms(in_level, Units(len(in_level))) if arms is None else arms[units.codes]
    if levels is None or levels.all():
        return
    count = in_level.shape[1] + 1
    sizes = [(np.count_nonzero(units.sum(levels == k)), np.sum(levels == k)) for k in range(count)]
    coefficients = np.eye(count)[:, 1:]  # the reference level's is zero
    for first, second in combinations(range(count), 2):
        if max(sizes) in (sizes[first], sizes[second]):
            yield coefficients[second] - coefficients[first]


def _arms(marks: Bools, units: Units) -> Ints | None:
    """Number from 1 the column that marks each unit, or give it 0; None if any unit has two."""
    marked = _marked_units(marks, units)
    counts = marked.sum(axis=1)
    return marked.argmax(axis=1) + counts if counts.max() <= 1 else None


def _marked_units(marks: Bools, units: Units) -> Bools:
    """Tell for each unit and each column whether any of its rows is marked."""
    return units.weighted_sums(np.ones(len(marks)), 1.0 * marks) > 0


def _matrix_of(rows: FitRows, split: NullSplit) -> Floats:
    """Return a hypothesis as a matrix, with a row for each restriction."""
    listed = np.array(split.hypothesis)
    if listed.ndim == 2:
        return listed
    return np.asarray(1.0 * (listed[:, None] == np.arange(rows.regression.n_columns)))
