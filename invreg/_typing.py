"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

Pieces: TypeAlias = list[tuple[float, float]]  # a confidence set, as disjoint intervals in order
# All that SPEC 7 lists for an `rng` argument.
Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
# The options with fixed choices, so that a type checker catches a misspelt one.
InvarianceName: TypeAlias = Literal["sign", "permutation", "both", "either"]
MethodName: TypeAlias = Literal[
    "auto", "studentized", "residual", "wild", "paired", "exact", "block-t", "jackknife"
]
Multipliers: TypeAlias = Literal["rademacher", "webb"]
Sampler: TypeAlias = Literal["independent", "subgroup", "auto"]
Missing: TypeAlias = Literal["drop", "raise"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
StatisticName: TypeAlias = Literal["auto", "projection", "ridge", "max", "sis", "lasso", "adaptive"]
Window = tuple[float | None, float | None]  # the first and the last period to show
