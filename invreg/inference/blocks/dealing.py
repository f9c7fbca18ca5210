"""First partitions, for the swaps to improve. Units are numbered in the order of dealing."""

import heapq

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.blocks.order import numbered


def dealt(places: Ints, hands: Ints | int) -> Ints:
    """Deal to the hands back and forth, which evens out anything that the cards are sorted by."""
    turn = places % (2 * hands)
    return np.minimum(turn, 2 * hands - 1 - turn)


def pieces(families: Ints, shares: Floats, q: int) -> Ints:
    """Cut each family of units into as few pieces as `q` even blocks allow.

    A family shares a dummy, and each block that it reaches must fit that dummy anew.
    """
    sizes = np.bincount(families)
    wanted = np.rint(q * np.bincount(families, shares))
    counts = np.clip(wanted, 1, np.maximum(sizes // 2, 1)).astype(np.intp)
    places = np.empty(len(families), dtype=np.intp)
    places[np.argsort(families, kind="stable")] = np.arange(len(families))
    places -= (np.cumsum(sizes) - sizes)[families]
    return numbered((np.cumsum(counts) - counts)[families] + dealt(places, counts[families]))


def levelled(shares: np.ndarray, q: int) -> Ints:
    """Give each item, from the largest down, to the block with least so far."""
    # Items without information still help to fit the controls, so they are spread too.
    sizes = np.rint(1e9 * (shares + 0.1 / len(shares))).astype(np.int64)  # so that ties are exact
    order = np.argsort(-sizes, kind="stable")
    hands = dealt(np.arange(len(order)), q)
    loads = [(0, j) for j in range(q)]
    for place, size in enumerate(sizes[order[: 16 * q]].tolist()):  # the rest hardly matter
        load, block = loads[0]
        hands[place] = block
        heapq.heapreplace(loads, (load + size, block))
    return hands[np.argsort(order)]


def linked(units: Ints, levels: Ints) -> Ints:
    """Return the families of units that are joined, directly or not, by sharing a level."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = units.max() + 1
    nodes = count + levels.max() + 1
    ends = units.astype(np.int32), (count + levels).astype(np.int32)
    graph = coo_array((np.ones(len(units)), ends), shape=(nodes, nodes))
    return numbered(connected_components(graph, directed=False)[1][:count])
