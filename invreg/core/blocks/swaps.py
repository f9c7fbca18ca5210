"""An order of the rows that the design defines, whatever order they came in.

First partitions, for the swaps to improve. Units are numbered in the order of dealing.

Improve a partition by swapping its items between pairs of blocks.

A block's information is the residual sum of squares of the tested columns on its controls. It is
read from the block's moments: the Gram matrix of its rows of [controls, tested].
"""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.linalg.units import Units

_REFINEMENTS = 3  # units still alike after these count as tied, which is valid in any case

# Added to each block's Gram matrix, since a block may lack some dummies. It guides the search
# only: the test itself uses `within_blocks`.
_RIDGE = 1e-8
_LEAST_HEAT = 1e-6  # far above rounding error, so that rounding does not decide between equal swaps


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


def worth(shares: Floats, q: int) -> Floats:
    """Value a block's information. The curve bends, since even blocks have more power."""
    bend = 10.0 + 1000.0 / q**2  # with few blocks, one weak block spoils the test
    return np.log1p(bend * np.maximum(shares, 0.0)) / bend


class Items(ABC):
    """The things that are dealt to blocks. Number `count` is a blank: swapping with it moves."""

    count: int
    n_controls: int

    @abstractmethod
    def moments(self, items: Ints) -> Floats:
        """Return each item's moments."""

    @abstractmethod
    def totals(self, blocks: Ints, q: int) -> Floats:
        """Return each block's moments."""

    @abstractmethod
    def gains(self, totals: Floats, members: Ints, q: int, noise: Floats) -> Floats:
        """Value the swaps between blocks 0 and 1, 2 and 3, and so on, as (pairs, m, m)."""

    @abstractmethod
    def cost(self, q: int) -> float:
        """Return the rough cost of a round, in microseconds of a typical core."""

    def shares(self, moments: Floats) -> Floats:
        p = self.n_controls
        cross = moments[..., :p, p:]
        slopes = np.linalg.solve(moments[..., :p, :p] + _RIDGE * np.eye(p), cross)
        return np.einsum("...ii->...", moments[..., p:, p:]) - (cross * slopes).sum(axis=(-2, -1))

    def value(self, totals: Floats) -> float:
        return float(worth(self.shares(totals), len(totals)).sum())

    def width(self, q: int) -> int:
        return min(heuristics.SWAP_CANDIDATES, -(-self.count // q) + 2)


class Rows(Items):
    """Single rows, whose swaps are rank-two updates and can all be valued exactly."""

    def __init__(self, columns: Floats, n_controls: int):
        self.count, self.n_controls = len(columns), n_controls
        self._rows = np.vstack([columns, np.zeros(columns.shape[1])])

    def moments(self, items: Ints) -> Floats:
        rows = self._rows[items]
        return rows[..., :, None] * rows[..., None, :]

    def totals(self, blocks: Ints, q: int) -> Floats:
        rows = self._rows[:-1]  # without the blank
        return Units(self.count, blocks, q).inner(rows, rows)

    def cost(self, q: int) -> float:
        m, d = self.width(q), self._rows.shape[1]
        return 150 + q * (0.02 * m * m + 0.03 * d * d + 1e-4 * d**3 + 0.02 * m * d)

    def gains(self, totals: Floats, members: Ints, q: int, noise: Floats) -> Floats:
        p, m = self.n_controls, members.shape[1]
        inverse = np.linalg.inv(totals[:, :p, :p] + _RIDGE * np.eye(p))
        slopes = inverse @ totals[:, :p, p:]
        shares = np.einsum("jii->j", totals[:, p:, p:]) - (totals[:, :p, p:] * slopes).sum((1, 2))
        rows = self._rows[np.hstack([members, _partners(members)])]
        controls = rows[:, :, :p]
        residuals = rows[:, :, p:] - controls @ slopes
        solved = controls @ inverse
        leverage = np.einsum("jip,jip->ji", solved, controls)
        squares = np.einsum("jik,jik->ji", residuals, residuals)
        # Axis 1 is the row that leaves the block, and axis 2 the row that enters.
        leaves, enters = np.maximum(1 - leverage[:, :m, None], 1e-12), 1 + leverage[:, None, m:]
        cross = solved[:, :m] @ controls[:, m:].transpose(0, 2, 1)
        change = 2 * residuals[:, :m] @ residuals[:, m:].transpose(0, 2, 1) * cross
        change += leaves * squares[:, None, m:] - enters * squares[:, :m, None]
        change /= leaves * enters + cross * cross
        gains = worth(shares[:, None, None] + change, q) - worth(shares, q)[:, None, None]
        return gains[::2] + gains[1::2].transpose(0, 2, 1) + noise


class Bundles(Items):
    """Sets of rows. A first-order guess picks the few swaps that are then valued exactly."""

    def __init__(self, columns: Floats, n_controls: int, codes: Ints):
        units = Units(len(codes), codes)
        self.count, self.n_controls = units.count, n_controls
        self._moments = _padded(units.inner(columns, columns), self.count + 1)

    def moments(self, items: Ints) -> Floats:
        return self._moments[items]

    def totals(self, blocks: Ints, q: int) -> Floats:
        return np.array([self._moments[:-1][blocks == j].sum(axis=0) for j in range(q)])

    def cost(self, q: int) -> float:
        m, d = self.width(q), self._moments.shape[1]
        return 250 + q * (
            0.02 * m * m + (0.003 * m + 0.015 * heuristics.SWAP_EXACT_CHECKS) * d * d + 3e-4 * d**3
        )

    def gains(self, totals: Floats, members: Ints, q: int, noise: Floats) -> Floats:
        guesses = self._guesses(totals, members, q) + noise
        pairs, m, _ = guesses.shape
        guesses[(members[::2, :, None] == members[1::2, None, :])] = -np.inf  # two blanks
        best = np.argsort(-guesses.reshape(pairs, -1), axis=1, kind="stable")[
            :, : heuristics.SWAP_EXACT_CHECKS
        ]
        pair = np.arange(pairs)[:, None]
        change = self._moments[members[1::2][pair, best % m]]
        change -= self._moments[members[::2][pair, best // m]]
        after = worth(self.shares(totals[::2, None] + change), q)
        after += worth(self.shares(totals[1::2, None] - change), q)
        before = worth(self.shares(totals), q)
        gains = np.full((pairs, m * m), -np.inf)
        gains[pair, best] = after - (before[::2] + before[1::2])[:, None]
        gains[:, -1] = 0.0  # two blanks, to leave the pair as it is
        return gains.reshape(pairs, m, m) + noise

    def _guesses(self, totals: Floats, members: Ints, q: int) -> Floats:
        """Value the swaps as if each block had half of its pair's Gram matrix of controls."""
        p, pairs, m = self.n_controls, len(totals) // 2, members.shape[1]
        pooled = totals[::2] + totals[1::2]
        inverse = np.linalg.inv(pooled[:, :p, :p] + _RIDGE * np.eye(p))
        k = pooled.shape[1] - p
        fit = np.hstack([-inverse @ pooled[:, :p, p:], np.broadcast_to(np.eye(k), (pairs, k, k))])
        parts = [self._moments[members.reshape(pairs, -1)], totals.reshape(pairs, 2, p + k, p + k)]
        products = np.hstack([part @ fit[:, None] for part in parts])
        squares = (products * fit[:, None]).sum(axis=(2, 3))
        pulls = products[:, :-1, :p]
        inner = (inverse[:, None] @ pulls).reshape(pairs, 2 * m + 1, -1) @ pulls.reshape(
            pairs, 2 * m + 1, -1
        ).transpose(0, 2, 1)
        own, with_block = np.einsum("jii->ji", inner), inner[:, -1]
        loss = (own[:, -1:] + own[:, :m] - 2 * with_block[:, :m])[:, :, None]
        loss = 2 * (loss + (own + 2 * with_block)[:, None, m:-1] - 2 * inner[:, :m, m:-1])
        moved = squares[:, None, m:-2] - squares[:, :m, None]
        first, second = squares[:, -2, None, None], squares[:, -1, None, None]
        return worth(first + moved - loss, q) + worth(second - moved - loss, q)


def improve(items: Items, blocks: Ints, q: int, effort: float) -> Ints:
    """Anneal: pair the blocks at random, and make each pair's best swap after adding noise.

    The noise lets rows reach blocks that lack their dummies. It dies down as `effort` is spent.
    """
    rounds = min(int(effort / items.cost(q)), heuristics.SWAP_ROUNDS_PER_ITEM * items.count)
    if rounds < 2:
        return blocks
    rng = np.random.default_rng(q)  # fixed: the result is a function of the design
    given, totals = blocks, items.totals(blocks, q)
    to_beat = items.value(totals) + _LEAST_HEAT
    blocks = np.append(blocks, 0)
    width = items.width(q)
    shape = (q // 2, width + 1, width + 1)
    pool = rng.gumbel(size=np.prod(shape) + 4096)
    # A search too short to move every item has no time to cool down again.
    start = heuristics.SWAP_INITIAL_NOISE / items.count * min(1.0, rounds * q / 2 / items.count)
    for left in np.linspace(1, -0.15, rounds):
        heat = start * max(left, 0) ** 2 + _LEAST_HEAT
        noise = heat * pool[rng.integers(4096) :][: len(pool) - 4096].reshape(shape)
        playing = rng.permutation(q)[: q - q % 2]
        members = _some_members(blocks[:-1], q, width, rng)[playing]
        gains = items.gains(totals[playing], members, q, noise)
        leaving, entering = np.divmod(gains.reshape(q // 2, -1).argmax(axis=1), width + 1)
        pairs = 2 * np.arange(q // 2)
        leaving, entering = members[pairs, leaving], members[pairs + 1, entering]
        change = items.moments(entering) - items.moments(leaving)
        totals[playing[::2]] += change
        totals[playing[1::2]] -= change
        blocks[leaving], blocks[entering] = playing[1::2], playing[::2]
    return blocks[:-1] if items.value(totals) > to_beat else given


def _some_members(blocks: Ints, q: int, width: int, rng: np.random.Generator) -> Ints:
    """Return up to `width` random items of each block, and then at least one blank."""
    count = len(blocks)
    chosen = rng.choice(count, min(count, 2 * q * width), replace=False)
    chosen = chosen[np.argsort(blocks[chosen].astype(np.int16), kind="stable")]
    homes = blocks[chosen]
    places = np.arange(len(chosen)) - np.searchsorted(homes, np.arange(q))[homes]
    members = np.full((q, width + 1), count)
    fits = places < width
    members[homes[fits], places[fits]] = chosen[fits]
    return members


def _partners(members: Ints) -> Ints:
    return members[np.arange(len(members)) ^ 1]


def _padded(moments: Floats, count: int) -> Floats:
    return np.concatenate([moments, np.zeros((count - len(moments), *moments.shape[1:]))])
