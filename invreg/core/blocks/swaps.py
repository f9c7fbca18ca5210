"""Build an initial partition into q blocks, and improve it by swaps between pairs of blocks.

The things that are swapped are `Items`: single rows, or sets of rows that stay together. A block's
information is the residual sum of squares of the tested columns on its controls. That follows from
the block's *moments*, the Gram matrix of its rows of [controls, tested], so a swap is valued
without a refit. `anneal` maximises the sum of the blocks' `utility`.

Units come sorted by their partial leverage. A *family* is a set of units that share a dummy.
"""

import heapq
from abc import ABC, abstractmethod

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.linalg.units import Units

# This is added to each block's Gram matrix, since a block may lack some dummies. It only guides
# the search: the test itself uses `within_blocks`.
_RIDGE = 1e-8
_MIN_TEMPERATURE = 1e-6  # far above rounding error, which must not decide between equal swaps
_NOISE_OFFSETS = 4096  # each round reads its noise from one pool, at one of this many offsets


def serpentine(places: Ints, q: Ints | int) -> Ints:
    """Assign sorted places to q blocks back and forth, which balances what they are sorted by."""
    phase = places % (2 * q)
    return np.minimum(phase, 2 * q - 1 - phase)


def split_families(families: Ints, leverages: Floats, q: int) -> Ints:
    """Cut each family into as few pieces as `q` equal blocks allow, and return each unit's.

    Every block that gets part of a family must fit that family's dummy again, at a loss of power.
    """
    sizes = np.bincount(families)
    wanted = np.rint(q * np.bincount(families, leverages))
    counts = np.clip(wanted, 1, np.maximum(sizes // 2, 1)).astype(np.intp)
    places = np.empty(len(families), dtype=np.intp)
    places[np.argsort(families, kind="stable")] = np.arange(len(families))
    places -= (np.cumsum(sizes) - sizes)[families]
    return renumbered((np.cumsum(counts) - counts)[families] + serpentine(places, counts[families]))


def assign_greedily(leverages: np.ndarray, q: int) -> Ints:
    """Assign each item, from the largest partial leverage down, to the block with least so far."""
    # Items without information still help to fit the controls, so they are spread too.
    # Integer sizes keep ties exact.
    sizes = np.rint(1e9 * (leverages + heuristics.SWAP_BASE_SIZE / len(leverages))).astype(np.int64)
    order = np.argsort(-sizes, kind="stable")
    blocks = serpentine(np.arange(len(order)), q)
    loads = [(0, j) for j in range(q)]
    for place, size in enumerate(sizes[order[: heuristics.SWAP_GREEDY_ITEMS * q]].tolist()):
        load, block = loads[0]
        blocks[place] = block
        heapq.heapreplace(loads, (load + size, block))
    return blocks[np.argsort(order)]


def connected_families(units: Ints, levels: Ints) -> Ints:
    """Return each unit's family, where units that share a level are joined, directly or not."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = units.max() + 1
    nodes = count + levels.max() + 1
    ends = units.astype(np.int32), (count + levels).astype(np.int32)
    graph = coo_array((np.ones(len(units)), ends), shape=(nodes, nodes))
    return renumbered(connected_components(graph, directed=False)[1][:count])


def utility(info: Floats, q: int) -> Floats:
    """Return the value of a block's information. It is concave, as equal blocks have more power."""
    curvature = heuristics.SWAP_CURVATURE + heuristics.SWAP_FEW_BLOCKS_CURVATURE / q**2
    return np.log1p(curvature * np.maximum(info, 0.0)) / curvature


class Items(ABC):
    """The things that are assigned to blocks.

    Item number `count` is a placeholder with no rows. A swap with it moves the other item.
    """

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
        """Return the (pairs, m, m) gains in utility, plus `noise`, of swapping the m `members`.

        The pairs are blocks 0 and 1, blocks 2 and 3, and so on.
        """

    @abstractmethod
    def cost(self, q: int) -> float:
        """Return the rough cost of a round, in microseconds of a typical core."""

    def information(self, moments: Floats) -> Floats:
        p = self.n_controls
        cross = moments[..., :p, p:]
        slopes = np.linalg.solve(moments[..., :p, :p] + _RIDGE * np.eye(p), cross)
        return np.einsum("...ii->...", moments[..., p:, p:]) - (cross * slopes).sum(axis=(-2, -1))

    def value(self, totals: Floats) -> float:
        return float(utility(self.information(totals), len(totals)).sum())

    def n_candidates(self, q: int) -> int:
        return min(heuristics.SWAP_CANDIDATES, -(-self.count // q) + 2)


class SingleRows(Items):
    """Single rows, whose swaps are rank-two updates and can all be valued exactly."""

    def __init__(self, columns: Floats, n_controls: int):
        self.count, self.n_controls = len(columns), n_controls
        self._rows = np.vstack([columns, np.zeros(columns.shape[1])])

    def moments(self, items: Ints) -> Floats:
        rows = self._rows[items]
        return rows[..., :, None] * rows[..., None, :]

    def totals(self, blocks: Ints, q: int) -> Floats:
        rows = self._rows[:-1]  # without the placeholder
        return Units(self.count, blocks, q).inner(rows, rows)

    def cost(self, q: int) -> float:
        m, d = self.n_candidates(q), self._rows.shape[1]
        fixed, pair, square, cube, cross = heuristics.SWAP_ROW_COSTS
        return fixed + q * (pair * m * m + square * d * d + cube * d**3 + cross * m * d)

    def gains(self, totals: Floats, members: Ints, q: int, noise: Floats) -> Floats:
        p, m = self.n_controls, members.shape[1]
        inverse = np.linalg.inv(totals[:, :p, :p] + _RIDGE * np.eye(p))
        slopes = inverse @ totals[:, :p, p:]
        info = np.einsum("jii->j", totals[:, p:, p:]) - (totals[:, :p, p:] * slopes).sum((1, 2))
        partners = members[np.arange(len(members)) ^ 1]  # those of the other block in each pair
        rows = self._rows[np.hstack([members, partners])]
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
        gains = utility(info[:, None, None] + change, q) - utility(info, q)[:, None, None]
        return gains[::2] + gains[1::2].transpose(0, 2, 1) + noise


class RowSets(Items):
    """Sets of rows. A first-order approximation picks the few swaps that are valued exactly."""

    def __init__(self, columns: Floats, n_controls: int, codes: Ints):
        units = Units(len(codes), codes)
        self.count, self.n_controls = units.count, n_controls
        moments = units.inner(columns, columns)
        self._moments = np.concatenate(
            [moments, np.zeros_like(moments[:1])]
        )  # and the placeholder's

    def moments(self, items: Ints) -> Floats:
        return self._moments[items]

    def totals(self, blocks: Ints, q: int) -> Floats:
        return np.array([self._moments[:-1][blocks == j].sum(axis=0) for j in range(q)])

    def cost(self, q: int) -> float:
        m, d = self.n_candidates(q), self._moments.shape[1]
        fixed, pair, candidate, check, cube = heuristics.SWAP_SET_COSTS
        per_moment = candidate * m + check * heuristics.SWAP_EXACT_CHECKS
        return fixed + q * (pair * m * m + per_moment * d * d + cube * d**3)

    def gains(self, totals: Floats, members: Ints, q: int, noise: Floats) -> Floats:
        approximate = self._approximate_gains(totals, members, q) + noise
        pairs, m, _ = approximate.shape
        approximate[(members[::2, :, None] == members[1::2, None, :])] = -np.inf  # placeholders
        ranked = np.argsort(-approximate.reshape(pairs, -1), axis=1, kind="stable")
        best = ranked[:, : heuristics.SWAP_EXACT_CHECKS]
        pair = np.arange(pairs)[:, None]
        change = self._moments[members[1::2][pair, best % m]]
        change -= self._moments[members[::2][pair, best // m]]
        after = utility(self.information(totals[::2, None] + change), q)
        after += utility(self.information(totals[1::2, None] - change), q)
        before = utility(self.information(totals), q)
        gains = np.full((pairs, m * m), -np.inf)
        gains[pair, best] = after - (before[::2] + before[1::2])[:, None]
        gains[:, -1] = 0.0  # two placeholders, to leave the pair as it is
        return gains.reshape(pairs, m, m) + noise

    def _approximate_gains(self, totals: Floats, members: Ints, q: int) -> Floats:
        """Value the swaps as if each block had half of its pair's Gram matrix of controls."""
        p, pairs, m = self.n_controls, len(totals) // 2, members.shape[1]
        pooled = totals[::2] + totals[1::2]
        inverse = np.linalg.inv(pooled[:, :p, :p] + _RIDGE * np.eye(p))
        k = pooled.shape[1] - p
        fit = np.hstack([-inverse @ pooled[:, :p, p:], np.broadcast_to(np.eye(k), (pairs, k, k))])
        parts = [self._moments[members.reshape(pairs, -1)], totals.reshape(pairs, 2, p + k, p + k)]
        products = np.hstack([part @ fit[:, None] for part in parts])
        squares = (products * fit[:, None]).sum(axis=(2, 3))
        scores = products[:, :-1, :p]
        flat = pairs, 2 * m + 1, -1  # the candidates of both blocks, and then the first block
        inner = (inverse[:, None] @ scores).reshape(flat) @ scores.reshape(flat).transpose(0, 2, 1)
        lengths, with_block = np.einsum("jii->ji", inner), inner[:, -1]
        loss = (lengths[:, -1:] + lengths[:, :m] - 2 * with_block[:, :m])[:, :, None]
        loss = 2 * (loss + (lengths + 2 * with_block)[:, None, m:-1] - 2 * inner[:, :m, m:-1])
        moved = squares[:, None, m:-2] - squares[:, :m, None]
        first, second = squares[:, -2, None, None], squares[:, -1, None, None]
        return utility(first + moved - loss, q) + utility(second - moved - loss, q)


def anneal(items: Items, blocks: Ints, q: int, effort: float) -> Ints:
    """Improve `blocks` by simulated annealing, and return them unchanged if that gains nothing.

    Each round pairs the blocks at random, and makes each pair's best swap after adding noise to the
    gains. The noise lets rows reach blocks that lack their dummies. It falls as `effort` is spent.
    """
    rounds = min(int(effort / items.cost(q)), heuristics.SWAP_ROUNDS_PER_ITEM * items.count)
    if rounds < 2:
        return blocks
    rng = np.random.default_rng(q)  # a fixed seed keeps the result a function of the design
    initial, totals = blocks, items.totals(blocks, q)
    to_beat = items.value(totals) + _MIN_TEMPERATURE
    blocks = np.append(blocks, 0)
    n_candidates = items.n_candidates(q)
    shape = (q // 2, n_candidates + 1, n_candidates + 1)
    pool = rng.gumbel(size=np.prod(shape) + _NOISE_OFFSETS)
    # A search too short to move every item has no time to cool down again.
    start = heuristics.SWAP_INITIAL_NOISE / items.count * min(1.0, rounds * q / 2 / items.count)
    for remaining in np.linspace(1, -heuristics.SWAP_COLD_ROUNDS, rounds):
        temperature = start * max(remaining, 0) ** 2 + _MIN_TEMPERATURE
        offset = rng.integers(_NOISE_OFFSETS)
        noise = temperature * pool[offset : offset + len(pool) - _NOISE_OFFSETS].reshape(shape)
        paired = rng.permutation(q)[: q - q % 2]
        members = _sample_members(blocks[:-1], q, n_candidates, rng)[paired]
        gains = items.gains(totals[paired], members, q, noise)
        leaving, entering = np.divmod(gains.reshape(q // 2, -1).argmax(axis=1), n_candidates + 1)
        pairs = 2 * np.arange(q // 2)
        leaving, entering = members[pairs, leaving], members[pairs + 1, entering]
        change = items.moments(entering) - items.moments(leaving)
        totals[paired[::2]] += change
        totals[paired[1::2]] -= change
        blocks[leaving], blocks[entering] = paired[1::2], paired[::2]
    return blocks[:-1] if items.value(totals) > to_beat else initial


def _sample_members(blocks: Ints, q: int, n_candidates: int, rng: np.random.Generator) -> Ints:
    """Return up to `n_candidates` random items of each block, and then at least one placeholder."""
    count = len(blocks)
    chosen = rng.choice(count, min(count, 2 * q * n_candidates), replace=False)
    chosen = chosen[np.argsort(blocks[chosen].astype(np.int16), kind="stable")]
    their_blocks = blocks[chosen]
    places = np.arange(len(chosen)) - np.searchsorted(their_blocks, np.arange(q))[their_blocks]
    members = np.full((q, n_candidates + 1), count)
    fits = places < n_candidates
    members[their_blocks[fits], places[fits]] = chosen[fits]
    return members


def renumbered(labels: np.ndarray) -> Ints:
    """Replace labels by 0, 1, ... in the order in which they first appear."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]
