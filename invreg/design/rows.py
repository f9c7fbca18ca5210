"""Read the `cluster`, `absorb` and `weights` arguments, each given by name or by value.

The one row mask that serves the outcome, regressors, clusters, effects and weights.

Spot labels of clusters, effects, strata or factors that are probably typing accidents.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats
from invreg.arguments import check_choice
from invreg.design.dtypes import as_measurements, factorize
from invreg.design.spec import Design, Grouping
from invreg.design.syntax import split_outside_brackets
from invreg.design.table import Table, is_list_of_pairs, is_polars, to_array
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text, which_rows

# A longer list of strings is taken for labels of the wrong length, not for misspelt names.
_MOST_NAMES = 8
_WRAPPED = re.compile(r"""Q\(\s*(["'])(?P<quoted>.*)\1\s*\)|(?:C|factor)\((?P<coded>.*)\)""")

_ZERO_WEIGHTS = "zero weights"

_MISSING = re.compile(r"|nan|<NA>|\.[a-z]?")
# Only the accents of Latin, Greek and Cyrillic: in other scripts, marks tell words apart.
_ACCENT_OR_INVISIBLE = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u2010\u2013\u2014\u2212\u3002", "''----.")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+/?>|\*\*|`|[\x00-\x08]")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0+)?")


@dataclass(frozen=True)
class RowValues:
    """One value for each row of the data, and the columns `sources` that they come from."""

    name: str
    values: pd.Series
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class RowArguments:
    """The clusters, absorbed effects, weights and extra columns, before any row is dropped."""

    clusters: tuple[RowValues, ...]
    absorb: tuple[RowValues, ...]
    weights: RowValues | None
    numbers: dict[str, RowValues]
    labels: dict[str, RowValues]

    @property
    def columns(self) -> set[str]:
        """The data columns that play one of these parts."""
        extras = (*self.numbers.values(), *self.labels.values())
        given = (*self.clusters, *self.absorb, self.weights, *extras)
        return {name for part in given if part is not None for name in part.sources}


def read_row_arguments(
    table: Table,
    cluster: Any,
    absorb: Any,
    weights: Any,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    effects: str | None = None,
) -> RowArguments:
    """Match the arguments, and the `effects` after a formula's bar, to the rows of the data."""
    clusters = _read(table, cluster, "cluster")
    if len(clusters) > 2:
        raise InvregError(
            f"`cluster` has {len(clusters)} columns, but clusters can be one-way or two-way only. "
            "Pass the coarsest one or two within which errors may be dependent."
        )
    return RowArguments(
        clusters=tuple(clusters),
        absorb=tuple(_distinct([*_after_bar(table, effects), *_read(table, absorb, "absorb")])),
        weights=None if weights is None else _read_single(table, weights, "weights"),
        numbers={key: _read_single(table, given, key) for key, given in _given(numbers)},
        labels={key: _crossed(_read(table, given, key)) for key, given in _given(labels)},
    )


def _given(extras: Mapping[str, Any] | None) -> list[tuple[str, Any]]:
    return [(key, given) for key, given in (extras or {}).items() if given is not None]


def _read_single(table: Table, given: Any, argument: str) -> RowValues:
    parts = _read(table, given, argument, holds_labels=False)
    if len(parts) > 1:
        raise InvregError(f"`{argument}` has {len(parts)} columns; pass one number for each row.")
    return parts[0]


def _crossed(parts: list[RowValues]) -> RowValues:
    """Make one label of each combination of labels; it is missing if any of them is."""
    if len(parts) == 1:
        return parts[0]
    coded = [factorize(part.values, repr(part.name)) for part in parts]
    cells = np.zeros(len(parts[0].values), dtype=np.int64)
    for codes, labels in coded:
        cells = pd.factorize(cells * (len(labels) + 1) + codes + 1)[0]
    first = np.unique(cells, return_index=True)[1]
    # Code -1 picks the None at the end.
    blank = np.array([None])
    pieces = [
        np.concatenate([labels.astype(object), blank])[codes[first]] for codes, labels in coded
    ]
    combined = pd.Series([None if None in cell else cell for cell in zip(*pieces, strict=True)])
    return RowValues(
        "^".join(part.name for part in parts),
        combined.iloc[cells].set_axis(parts[0].values.index),
        tuple(name for part in parts for name in part.sources),
    )


def _read(table: Table, given: Any, argument: str, holds_labels: bool = True) -> list[RowValues]:
    if given is None:
        return []
    parts = _split(table, given, argument)
    if not parts and argument != "absorb":
        raise InvregError(f"`{argument}` is empty; pass a column name, an array or None.")
    read = []
    for number, part in enumerate(parts, start=1):
        if isinstance(part, str) and holds_labels and part not in table and table.has_names:
            read += _read_sum(table, part, f", which `{argument}` names")
        else:
            default_name = argument if len(parts) == 1 else f"{argument}{number}"
            read.append(_read_one(table, part, argument, default_name))
    return _distinct(read)


def _distinct(parts: list[RowValues]) -> list[RowValues]:
    read: dict[frozenset[str] | int, RowValues] = {}
    for number, part in enumerate(parts):
        read.setdefault(frozenset(part.sources) or number, part)
    return list(read.values())


def _after_bar(table: Table, effects: str | None) -> list[RowValues]:
    return [] if effects is None else _read_sum(table, effects, " to absorb")


def _read_sum(table: Table, text: str, where: str) -> list[RowValues]:
    """Read ``"a + b^c"`` as two groupings, the second with a level for each pair."""
    text = text.strip().removeprefix("~")  # fixest writes cluster = ~firm + year
    groupings = []
    for term in [text] if text in table else split_outside_brackets(text, "+"):
        pieces = [term] if term in table else split_outside_brackets(term, "^:#")
        names = dict.fromkeys(_column_name(table, piece, text, where) for piece in pieces)
        groupings.append(_crossed([RowValues(n, table.column(n), (n,)) for n in names]))
    return groupings


def _column_name(table: Table, piece: str, text: str, where: str) -> str:
    if piece in table:
        return piece
    if wrapped := _WRAPPED.fullmatch(piece):
        return _column_name(table, wrapped["quoted"] or wrapped["coded"] or "", text, where)
    parts = split_outside_brackets(piece, "*/,- ")
    if piece.partition("[")[0] in table:
        advice = "Slopes by group cannot be absorbed; put C(state):year among the regressors."
    elif not piece or (len(parts) > 1 and all(part in table for part in parts if part)):
        advice = "Write 'a + b' for two groupings, and 'a^b' for a group for each pair."
    else:
        raise table.unknown(piece, where)
    raise InvregError(f"The data have no column {text.strip()!r}{where}. {advice}")


def _split(table: Table, given: Any, argument: str) -> list[Any]:
    """Separate the names or vectors in an argument that may hold several."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if is_polars(given) and not hasattr(given, "dtype"):
        return list(given.get_columns())
    if isinstance(given, list | tuple):
        if len(given) == len(table) and is_list_of_pairs(given):
            return [given]
        names = all(isinstance(item, str) for item in given)
        if len(given) != len(table):
            is_list = (names and len(given) <= _MOST_NAMES) or any(np.ndim(item) for item in given)
            return list(given) if is_list or all(str(i) in table for i in given) else [given]
        if names and len(set(given)) == len(given) and all(item in table for item in given):
            return list(given)
        given = to_array(given, f"`{argument}`")
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == len(table):
        return [given[:, j] for j in range(given.shape[1])]
    return [given]


def _read_one(table: Table, given: Any, argument: str, default_name: str) -> RowValues:
    if isinstance(given, str | int):
        name = str(given)
        if not table.names and name not in table:
            raise InvregError(
                f"`{argument}` is the name {name!r}, but there is no data frame to look it up "
                "in. Pass the values themselves."
            )
        if name not in table:
            raise table.unknown(name, f", which `{argument}` names")
        return RowValues(name, table.column(name), (name,))
    values = table.match(given, f"`{argument}`")
    name = default_name if values.name is None else str(values.name)
    if values.name is None or name not in table:
        return RowValues(name, values)
    # pandas keeps the name through arithmetic, so `1 / df.x` is not the column x.
    if table.column(name).array.equals(values.array):
        return RowValues(name, values, (name,))
    return RowValues(default_name, values)


class Gap(NamedTuple):
    """The rows in which one variable has no value."""

    what: str
    rows: Bools
    reason: str = "missing values"


@dataclass(frozen=True)
class Rows:
    """The rows that are used, with their clusters, effects, weights and extra columns."""

    keep: Bools | None  # None when every row is used
    index: pd.Index
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]
    weights: Floats | None
    weights_name: str | None
    dropped: dict[str, int]
    numbers: dict[str, Floats]
    groupings: dict[str, Grouping]

    def __len__(self) -> int:
        return len(self.index)

    def take(self, values: np.ndarray) -> np.ndarray:
        """Select the rows used; the result may be the input itself."""
        return values if self.keep is None else values[self.keep]

    def design(
        self,
        y: Floats,
        X: Floats,
        outcome: str,
        names: tuple[str, ...],
        terms: dict[str, tuple[int, ...]],
        intercept: int | None,
        **details: Any,
    ) -> Design:
        """Make the Design from finite values on these rows; `X` is kept without a copy."""
        if outcome and (y == y[0]).all():
            raise InvregError(
                f"The outcome {outcome!r} equals {y[0]:g} in every row used ({len(y):,}), so "
                "there is nothing to explain. Check the outcome and the choice of rows."
            )
        return Design(
            y=y.copy(),
            X=X,
            outcome=outcome,
            names=names,
            terms=terms,
            intercept=intercept,
            index=self.index,
            cluster=self.clusters[0] if self.clusters else None,
            second_cluster=self.clusters[1] if self.clusters[1:] else None,
            absorbed=self.absorbed,
            weights=self.weights,
            weights_name=self.weights_name,
            dropped=self.dropped,
            kept=self.keep,
            **details,
        )


def all_finite(values: Floats) -> bool:
    """Tell whether there is neither a NaN nor an infinity."""
    return bool(np.isfinite(values).all())


def refuse_infinite(values: Floats, index: pd.Index, what: str, hint: str = "") -> None:
    """Raise if a vector or a block of columns holds an infinity."""
    infinite = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
    if infinite.any():
        raise InvregError(
            f"{what} is infinite in {which_rows(infinite, index)}{hint}. Correct those values, "
            "or set them to NaN to drop the rows."
        )


def select_rows(index: pd.Index, gaps: Sequence[Gap], options: RowArguments, missing: str) -> Rows:
    """Drop incomplete rows and rows of zero weight, counting each under its first reason."""
    check_choice("missing", missing, ("drop", "raise"))
    if len(index) == 0:
        raise InvregError("The data have no rows. Check the filter or the file they came from.")
    gaps = list(gaps)
    cluster_ids = [_Ids(cluster, "The cluster variable") for cluster in options.clusters]
    effects = [_Ids(effect, "The absorbed effect") for effect in options.absorb]
    gaps += [Gap(ids.what, ids.codes < 0, "missing cluster ids") for ids in cluster_ids]
    gaps += [Gap(effect.what, effect.codes < 0, "missing absorbed effects") for effect in effects]
    weights, weights_name = None, None
    if options.weights:
        weights_name = options.weights.name
        what = f"The weight {weights_name!r}"
        weights = as_measurements(options.weights.values, what)
        gaps.append(Gap(what, np.isnan(weights), "missing weights"))
        gaps.append(Gap(what, weights == 0, _ZERO_WEIGHTS))
    numbers = {key: as_measurements(v.values, _role(key, v)) for key, v in options.numbers.items()}
    for key, values in numbers.items():
        gaps.append(Gap(_role(key, options.numbers[key]), np.isnan(values), f"missing {key}"))
    labels = {key: _Ids(given, f"The {key} variable") for key, given in options.labels.items()}
    gaps += [Gap(ids.what, ids.codes < 0, f"missing {key}") for key, ids in labels.items()]

    keep, dropped = _combine([gap for gap in gaps if gap.rows.any()], index, missing)
    # A deep copy, because an index can share memory with an array of the user's.
    index = index.copy(deep=True) if keep is None else index[keep]
    if weights is not None:
        weights = weights.copy() if keep is None else weights[keep]
        _check_weights(weights, index, what)
    clusters = tuple(ids.grouping(keep) for ids in cluster_ids)
    for cluster in clusters:
        if cluster.n_levels == 1:
            raise InvregError(
                f"All rows used fall in one cluster of {cluster.name!r}, and a test needs at "
                "least two. Cluster at a finer level, or leave `cluster` out."
            )
    absorbed = tuple(effect.grouping(keep) for effect in effects)
    for key, values in numbers.items():
        numbers[key] = values.copy() if keep is None else values[keep]
        refuse_infinite(numbers[key], index, _role(key, options.numbers[key]))
    groupings = {key: ids.grouping(keep) for key, ids in labels.items()}
    return Rows(keep, index, clusters, absorbed, weights, weights_name, dropped, numbers, groupings)


def _role(argument: str, given: RowValues) -> str:
    return f"The {argument} variable {given.name!r}"


def _combine(gaps: list[Gap], index: pd.Index, missing: str) -> tuple[Bools | None, dict[str, int]]:
    if not gaps:
        return None, {}
    keep = np.ones(len(index), dtype=bool)
    dropped: dict[str, int] = {}
    for gap in gaps:
        if missing == "raise" and gap.reason != _ZERO_WEIGHTS:
            raise InvregError(
                f"{gap.what} is missing in {which_rows(gap.rows, index)}. Fill in the values, or "
                "pass `missing='drop'`."
            )
        if count := int(np.count_nonzero(gap.rows & keep)):
            dropped[gap.reason] = dropped.get(gap.reason, 0) + count
        keep &= ~gap.rows
    if not keep.any():
        worst = max(gaps, key=lambda gap: np.count_nonzero(gap.rows))
        state = "zero" if worst.reason == _ZERO_WEIGHTS else "missing"
        raise InvregError(
            f"No rows are left to fit. {worst.what} is {state} in {worst.rows.sum():,} of "
            f"{len(index):,} rows; fill it in or leave it out."
        )
    return keep, dropped


def _check_weights(weights: Floats, index: pd.Index, what: str) -> None:
    if weights.min() < 0:
        raise InvregError(
            f"{what} is negative in {which_rows(weights < 0, index)}. Weights must be positive, "
            "or zero to drop a row."
        )
    if math.isinf(weights.max()):
        refuse_infinite(weights, index, what)


class _Ids:
    """Group labels as codes in order of first appearance, with -1 for a missing label."""

    def __init__(self, ids: RowValues, role: str):
        self.name = ids.name
        self.what = f"{role} {ids.name!r}"
        self.codes, self.labels = factorize(ids.values, self.what)

    def grouping(self, keep: Bools | None) -> Grouping:
        codes, labels = self.codes, self.labels
        if keep is not None:
            codes, used = pd.factorize(codes[keep])
            labels = labels[used]
        if labels.dtype.kind == "f" and np.isinf(labels.astype(float)).any():
            raise InvregError(f"{self.what} has infinite labels; correct them or set them to NaN.")
        if labels.dtype.kind not in "fiubMm":
            warn_of_stray_labels(labels.tolist(), self.what)
        spell = str if labels.dtype.kind in "iub" else label_text
        return Grouping(self.name, codes, len(labels), tuple(map(spell, labels.tolist())))


def warn_of_stray_labels(labels: Sequence[object], what: str) -> None:
    """Warn of a label that stands for a missing value, and of two that read the same."""
    seen: dict[tuple[str, ...], object] = {}
    missing, pairs = [], []
    for label in labels:
        parts = label if isinstance(label, tuple) else (label,)
        texts = [(part if type(part) is str else label_text(part)).strip() for part in parts]
        if any(map(_MISSING.fullmatch, texts)):
            missing.append(label)
        elif (first := seen.setdefault(tuple(map(_folded, texts)), label)) is not label:
            pairs.append((first, label))
    if missing:
        warn(
            f"{what} has the label {missing[0]!r}, which is treated as a group of its own. If it "
            "marks missing values, replace it with None.",
            DataWarning,
        )
    if pairs:
        first, second = pairs[0]
        more = f", and {len(pairs) - 1:,} more such" if pairs[1:] else ""
        looks = [unicodedata.normalize("NFC", str(label)) for label in pairs[0]]
        if looks[0] == looks[1] and str(first) != str(second):
            more = f" (spelt {first!a} and {second!a}){more}"
        warn(
            f"{what} has the labels {first!r} and {second!r}{more}, which are treated as "
            "different groups. If they are one, give them one spelling, as with "
            f"`{_remedy(first, second)}`.",
            DataWarning,
        )


def _folded(text: str) -> str:
    """Drop differences of case, accents, width, spacing, markup, final stops and leading zeros."""
    if not text.isascii():
        text = _ACCENT_OR_INVISIBLE.sub("", unicodedata.normalize("NFKD", text))
        text = text.translate(_TYPOGRAPHY)
    text = " ".join(_MARKUP.sub("", text.casefold()).split()).rstrip(". ")
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def _remedy(first: object, second: object) -> str:
    if isinstance(first, tuple) and isinstance(second, tuple):
        first, second = next((a, b) for a, b in zip(first, second, strict=True) if a != b)
    if str(first).strip() == str(second).strip():
        return ".astype(str).str.strip()"
    if isinstance(first, str) and isinstance(second, str) and first.lower() == second.lower():
        return ".str.lower()"
    return f".astype(object).replace({{{second!a}: {first!a}}})"
