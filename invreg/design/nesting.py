"""Find which factors are nested in others, and list the combinations of levels that can occur.

Sites are nested in kinds if each site has one kind, and there are more sites than kinds. Kind is
then a parent of site. Here a level is known by the first row that has it.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from invreg._typing import Floats, Ints
from invreg.codes import is_nested
from invreg.design.settings import Key
from invreg.exceptions import InvregError
from invreg.phrases import listing

_MOST_CELLS = 10_000_000


def name_of(key: Key) -> str:
    return key if isinstance(key, str) else key.name


class Nesting:
    """Some factors, and the `parents` of each. Unless it `is_sought`, all count as crossed."""

    def __init__(self, codes: Mapping[Key, Ints], is_sought: bool):
        self.levels: dict[Key, Ints] = {}
        self._of_row: dict[Key, Ints] = {}
        for key, values in codes.items():
            _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
            self.levels[key], self._of_row[key] = first, first[inverse]
        sizes = {key: len(levels) for key, levels in self.levels.items()}
        self.parents = {
            key: [
                other
                for other in codes
                if is_sought and 1 < sizes[other] < size and is_nested(codes[key], codes[other])
            ]
            for key, size in sizes.items()
        }

    def with_parents(self, keys: Iterable[Key]) -> list[Key]:
        """List these factors and their parents, with each after its own."""
        found = dict.fromkeys(k for key in keys for k in (*self.parents.get(key, ()), key))
        return sorted(found, key=lambda key: len(self.parents.get(key, ())))

    def moved_by(self, keys: Iterable[Key]) -> list[Key]:
        """List these keys, and the factors whose possible levels depend on theirs."""
        found = self.with_parents(keys)
        return found + [k for k, of in self.parents.items() if k not in found and {*of} & {*found}]

    def implied_by(self, chosen: Mapping[Key, int]) -> dict[Key, int] | None:
        """Add the levels of their parents to some `chosen` levels. None if they cannot all hold."""
        implied = dict(chosen)
        for key, row in chosen.items():
            for parent in self.parents[key]:
                level = int(self._of_row[parent][row])
                if implied.setdefault(parent, level) != level:
                    return None
        return implied

    def cells(
        self, keys: Iterable[Key], chosen: Mapping[Key, int], weights: Floats | None
    ) -> tuple[dict[Key, Ints], Floats]:
        """Return each factor's level in each combination, and the combinations' shares.

        A factor that is not `chosen` divides the share of its parents' cell among the levels that
        occur there: equally, or else by the `weights` of their rows.
        """
        cells: dict[Key, Ints] = {}
        shares, chosen = np.ones(1), self.implied_by(chosen) or chosen
        for key in self.with_parents(keys):
            if key in chosen:
                cells[key] = np.full(len(shares), chosen[key])
                continue
            levels, parents = self.levels[key], self.parents[key]
            if len(shares) * len(levels) > _MOST_CELLS:
                raise InvregError(
                    f"{listing(map(name_of, [*cells, key]))} have too many combinations of levels "
                    "to average over. Use `average='sample'`."
                )
            sizes = np.ones((len(shares), len(levels)))
            if weights is not None:
                sizes *= np.bincount(self._of_row[key], weights)[levels]
            for parent in parents:
                sizes *= cells[parent][:, None] == self._of_row[parent][levels]
            if not sizes.any(axis=1).all():
                raise InvregError(
                    f"{name_of(key)!r} is nested in {listing(map(name_of, parents))}, and some "
                    "combinations of those do not occur, so there is nothing to average in them. "
                    "Make their combinations one factor, and compare its levels."
                )
            cell, level = np.nonzero(sizes)
            shares = shares[cell] * (sizes / sizes.sum(axis=1, keepdims=True))[cell, level]
            cells = {other: rows[cell] for other, rows in cells.items()} | {key: levels[level]}
        return cells, shares
