"""An order of the rows that the design defines, whatever order they came in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats, Ints

_REFINEMENTS = 3  # units still alike after these count as tied, which is valid in any case


@dataclass(frozen=True, eq=False)
class DesignOrder:
    """`rows` sorts the data; `units` and `kinds` describe the sorted rows."""

    rows: Ints
    units: Ints  # each row's unit, numbered in order
    kinds: Ints  # for each unit, a code shared by those that the design cannot tell apart


def design_order(
    columns: Floats, factors: Sequence[Ints], clusters: Ints | None, rng: np.random.Generator
) -> DesignOrder:
    """Sort by a digest of each unit's regressors, and break ties at random.

    The digest reads ranks and never labels, since codes may follow the order of the rows, and
    that may follow the outcome. So the sorted design has one distribution for every input order.
    """
    n = len(columns)
    digest = np.zeros(n, dtype=np.uint64)
    for column in columns.T:
        digest = _mix(digest + np.unique(column, return_inverse=True)[1].astype(np.uint64))
    groupings = [*factors, *([] if clusters is None else [clusters])]
    for codes in groupings * _REFINEMENTS:
        digest = _mix(digest + _digest_of_levels(digest, codes)[codes])

    keys = [rng.permutation(n), digest]
    if clusters is None:
        rows = np.lexsort(keys)
        return DesignOrder(rows, np.arange(n), numbered(digest[rows]))
    of_clusters = _digest_of_levels(digest, clusters)
    rows = np.lexsort([*keys, rng.permutation(len(of_clusters))[clusters], of_clusters[clusters]])
    return DesignOrder(rows, numbered(clusters[rows]), numbered(np.sort(of_clusters)))


def numbered(labels: np.ndarray) -> Ints:
    """Replace labels by 0, 1, ... in the order in which they first appear."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def _digest_of_levels(digest: np.ndarray, codes: Ints) -> np.ndarray:
    totals = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(totals, codes, digest)  # integer sums wrap, and do not depend on their order
    return _mix(totals)


def _mix(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words one to one, with the constants of SplitMix64."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
