"""Find the terms that a categorical term's columns mix with when a reference level changes."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations

#: A term's name, its numeric operands and its categorical operands.
TermShape = tuple[str, Iterable[Hashable], Sequence[Hashable]]


def marginal_terms(shapes: Iterable[TermShape]) -> dict[str, tuple[str, ...]]:
    """Map each term with a categorical operand to its marginal terms, given in coding order.

    All the dummies of ``x:a:b`` span ``x``, ``x:a``, ``x:b`` and what ``x:a:b`` adds to them.
    Each of these pieces is coded in the first term that spans it, and another reference level
    adds multiples of the lower pieces to the higher. So in ``0 + a + b``, where ``a`` holds the
    constant, ``a`` is marginal to ``b``.
    """
    owners: dict[tuple[frozenset[Hashable], frozenset[Hashable]], str] = {}
    marginal = {}
    for name, numeric, categorical in shapes:
        family = frozenset(numeric)
        found = [
            owners.setdefault((family, frozenset(piece)), name)
            for size in range(len(categorical) + 1)
            for piece in combinations(categorical, size)
        ]
        if categorical:
            marginal[name] = tuple(owner for owner in dict.fromkeys(found) if owner != name)
    return marginal
