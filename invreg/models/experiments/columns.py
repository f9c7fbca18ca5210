"""Find how a formula builds its columns from the treatment, so that each draw can rebuild them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.design import ExtendedDesign
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.phrases import listing

# A column is a sum of products: one of the assignment's features, times a number for each row.
# None stands for ones.
Recipe = tuple[tuple[int, Floats | None], ...]
_FEW_LEVELS = 20  # the formula is evaluated once for each


@dataclass(frozen=True, eq=False)
class TreatmentColumns:
    """The design's columns that read the treatment."""

    own: tuple[int, ...]  # those that read nothing else; they are the first features
    levels: Ints  # of each row of the data; -1 if the rows used do not have that treatment
    features: Floats  # (levels, features)
    recipes: dict[int, Recipe]  # by position


def treatment_columns(
    built: ExtendedDesign, data: Any, treatment: str, build: Callable[[Any], ExtendedDesign]
) -> TreatmentColumns:
    """Describe the columns, given a function that builds the same design on other data."""
    design, raw = built.design, read_table(data).column(treatment)
    users = [term for term, sources in built.sources.items() if treatment in sources]
    alone = [term for term in users if built.sources[term] == (treatment,)]
    if outcome := [term for term in users if term not in design.terms]:
        raise InvregError(
            f"The outcome {listing(outcome)} reads {treatment!r}, and cannot be rebuilt for each "
            "draw. To test an effect other than zero, pass `value`."
        )
    own = [j for term in alone for j in design.terms[term]]
    if not own:
        raise InvregError(
            f"The formula must have the treatment {treatment!r} as a regressor on its own."
        )
    codes = pd.factorize(raw)[0]
    seen, donors, used = np.unique(codes[built.kept], return_index=True, return_inverse=True)
    features = design.X[:, own][donors]
    if not np.allclose(features[used], design.X[:, own], rtol=1e-12, atol=0):
        raise _not_rebuilt(alone, treatment)
    recipes: dict[int, Recipe] = {j: ((m, None),) for m, j in enumerate(own)}
    if mixed := [term for term in users if term not in alone]:
        columns = [j for term in mixed for j in design.terms[term]]

        def under(values: pd.Series) -> Floats:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the actual design has raised them
                other = build(_replaced(data, treatment, values))
            if other.design.names != design.names or (other.kept != built.kept).any():
                raise _not_rebuilt(mixed, treatment)
            return other.design.X[:, columns]

        extra, loadings = _loadings(raw, built.kept, donors, used, under)
        # A trial assignment shows whether the recipes are right.
        order = np.random.default_rng(0).permutation(len(used))
        tried = under(_taken(raw, built.kept, order))
        for found, levels in ((design.X[:, columns], used), (tried, used[order])):
            rebuilt = np.einsum("im,mik->ik", extra[levels], loadings)
            if (np.abs(rebuilt - found) > 1e-9 * np.abs(found).max(axis=0)).any():
                raise _not_rebuilt(mixed, treatment)
        for k, j in enumerate(columns):
            parts = enumerate(loadings[:, :, k], start=len(own))
            recipes[j] = tuple((m, loading.copy()) for m, loading in parts if loading.any())
        features = np.hstack([features, extra])
    level_of = np.full(codes.max() + 2, -1)  # the last stands for a missing value
    level_of[seen] = np.arange(len(seen))
    return TreatmentColumns(tuple(own), level_of[codes], features, recipes)


def _loadings(
    raw: pd.Series, kept: np.ndarray, donors: Ints, used: Ints, under: Callable[[pd.Series], Floats]
) -> tuple[Floats, Floats]:
    """Return the (levels, m) features, and their (m, rows, columns) multipliers."""
    count = len(donors)
    if count <= _FEW_LEVELS or raw.dtype.kind not in "fiu":
        # Shifting the levels round gives each row each of them, and keeps all of them present.
        shifted = [under(_taken(raw, kept, donors[(used + s) % count])) for s in range(count)]
        loadings = np.empty((count, *shifted[0].shape))
        for shift, columns in enumerate(shifted):
            loadings[(used + shift) % count, np.arange(len(used))] = columns
        return np.eye(count), loadings
    # A dose of many values must enter its interactions linearly.
    dose = raw.astype(float)
    step, values = float(dose[kept].std()), dose[kept].to_numpy()
    actual = under(dose)
    slopes = (under(dose + step) - actual) / step
    features = np.column_stack([np.ones(count), values[donors]])
    return features, np.array([actual - values[:, None] * slopes, slopes])


def _taken(raw: pd.Series, kept: np.ndarray, sources: Ints) -> pd.Series:
    """Give each row that is used the treatment of another one."""
    rows = np.arange(len(raw))
    rows[kept] = rows[kept][sources]
    return raw.iloc[rows].set_axis(raw.index)


def _replaced(data: Any, treatment: str, values: pd.Series) -> Any:
    table = read_table(data)
    labels = dict(zip(table.names, table.labels, strict=True))
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        frame[labels.get(treatment, treatment)] = values.array
        return frame
    source = data if isinstance(data, dict) else {name: table.column(name) for name in labels}
    return {**source, labels[treatment] if source is data else treatment: values}


def _not_rebuilt(terms: list[str], treatment: str) -> InvregError:
    return InvregError(
        f"{listing(terms)} cannot be rebuilt for each draw. It depends on more than each row's "
        f"own {treatment!r}, or is an interaction that is not linear in a treatment of over "
        f"{_FEW_LEVELS} values. Make the transformed treatment a column, and pass that as "
        "`treatment`."
    )
