"""Decide which rows are used, and read the arguments that give a value for each row.

`read_row_arguments` matches `cluster`, `absorb`, `weights` and a model's extra columns to the data,
whether they are given by name or by value. `select_rows` then makes the one row mask that serves
them, the outcome and the regressors. It warns of group labels that look like typing errors.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats
from invreg.arguments import check_choice
from invreg.design.dtypes import as_measurements, factorize
from invreg.design.spec import Grouping, Trend, check_trends
from invreg.design.syntax import split_outside_brackets
from invreg.design.table import Table, is_list_of_pairs, is_polars, to_array
from invreg.design.trends import slope_values, split_slopes
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text, which_rows

# A longer list of strings is taken for labels of the wrong length, not for misspelt names.
_MOST_NAMES = 8
# A column's name inside Q(""), C() or factor().
_WRAPPED_NAME = re.compile(r"""Q\(\s*(["'])(?P<quoted>.*)\1\s*\)|(?:C|factor)\((?P<coded>.*)\)""")

# Two of the keys of `Design.dropped`.
MISSING_VALUES, _ZERO_WEIGHTS = "missing values", "zero weights"
# The absorbed effect of one level that stands for the intercept, beside slopes alone.
CONSTANT = "(constant)"


# Reading the arguments


@dataclass(frozen=True)
class RowValues:
    """One value for each row of the data. `sources` names the columns that they come from.

    With a `slope`, the values are groups, which each have a slope on that variable.
    """

    name: str
    values: pd.Series
    sources: tuple[str, ...] = ()
    slope: "RowValues | None" = None


@dataclass(frozen=True)
class RowArguments:
    """The clusters, absorbed effects, weights and extra columns, before any row is dropped."""

    clusters: tuple[RowValues, ...]
    absorb: tuple[RowValues, ...]
    weights: RowValues | None
    numbers: dict[str, RowValues]
    labels: dict[str, RowValues]
    trends: tuple[RowValues, ...] = ()

    @property
    def columns(self) -> set[str]:
        """The columns of the data that these arguments read."""
        extras = (*self.numbers.values(), *self.labels.values())
        given = (*self.clusters, *self.absorb, *self.trends, self.weights, *extras)
        given += tuple(trend.slope for trend in self.trends)
        return {name for part in given if part is not None for name in part.sources}


def read_row_arguments(
    table: Table,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    effects: str | None = None,
) -> RowArguments:
    """Match the arguments, and the `effects` after a formula's bar, to the rows of the data."""
    clusters = _read_argument(table, cluster, "cluster")
    if len(clusters) > 2:
        raise InvregError(
            f"`cluster` has {len(clusters)} columns, but clusters can be one-way or two-way only. "
            "Pass the coarsest one or two within which errors may be dependent."
        )
    absorbed = [] if effects is None else _read_sum(table, effects, " to absorb", True)
    terms = _without_repeats(absorbed + _read_argument(table, absorb, "absorb"))
    absorbed, trends = [t for t in terms if not t.slope], [t for t in terms if t.slope]
    if trends and not absorbed:
        absorbed = [RowValues(CONSTANT, pd.Series(0, trends[0].values.index))]
    numbers = {key: given for key, given in (numbers or {}).items() if given is not None}
    labels = {key: given for key, given in (labels or {}).items() if given is not None}
    return RowArguments(
        clusters=tuple(clusters),
        absorb=tuple(absorbed),
        trends=tuple(trends),
        weights=None if weights is None else _read_numbers(table, weights, "weights"),
        numbers={key: _read_numbers(table, given, key) for key, given in numbers.items()},
        labels={key: _crossed(_read_argument(table, given, key)) for key, given in labels.items()},
    )


def _read_argument(
    table: Table, given: Any, argument: str, holds_labels: bool = True
) -> list[RowValues]:
    """Read each of the columns that an argument gives."""
    if given is None:
        return []
    parts = _split_argument(table, given, argument)
    if not parts and argument != "absorb":
        raise InvregError(f"`{argument}` is empty; pass a column name, an array or None.")
    columns = []
    for number, part in enumerate(parts, start=1):
        if isinstance(part, str) and holds_labels and part not in table and table.has_names:
            columns += _read_sum(table, part, f", which `{argument}` names", argument == "absorb")
        else:
            default_name = argument if len(parts) == 1 else f"{argument}{number}"
            columns.append(_read_vector(table, part, argument, default_name))
    return _without_repeats(columns)


def _read_numbers(table: Table, given: Any, argument: str) -> RowValues:
    parts = _read_argument(table, given, argument, holds_labels=False)
    if len(parts) > 1:
        raise InvregError(f"`{argument}` has {len(parts)} columns; pass one number for each row.")
    return parts[0]


def _split_argument(table: Table, given: Any, argument: str) -> list[Any]:
    """Separate the names or vectors in an argument that may hold several."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if is_polars(given) and not hasattr(given, "dtype"):
        return list(given.get_columns())
    if isinstance(given, list | tuple):
        if len(given) == len(table) and is_list_of_pairs(given):
            return [given]
        all_text = all(isinstance(item, str) for item in given)
        if len(given) != len(table):
            holds_several = (all_text and len(given) <= _MOST_NAMES) or any(
                np.ndim(item) for item in given
            )
            return list(given) if holds_several or all(str(i) in table for i in given) else [given]
        if all_text and len(set(given)) == len(given) and all(item in table for item in given):
            return list(given)
        given = to_array(given, f"`{argument}`")
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == len(table):
        return [given[:, j] for j in range(given.shape[1])]
    return [given]


def _read_vector(table: Table, given: Any, argument: str, default_name: str) -> RowValues:
    """Read one column, which is given by name or by value."""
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


def _read_sum(table: Table, text: str, where: str, takes_slopes: bool) -> list[RowValues]:
    """Read ``"a + b^c"`` as two groupings, the second with a level for each pair."""
    text = text.strip().removeprefix("~")  # fixest writes cluster = ~firm + year
    groupings = []
    for term in [text] if text in table else split_outside_brackets(text, "+"):
        is_plain = term in table or not takes_slopes
        term, variables, has_effects = (term, [], True) if is_plain else split_slopes(term)
        pieces = [term] if term in table else split_outside_brackets(term, "^:#")
        names = dict.fromkeys(_column_name(table, piece, text, where) for piece in pieces)
        groups = _crossed([RowValues(n, table.column(n), (n,)) for n in names])
        groupings += [groups] * has_effects
        for piece in variables:
            if "(" in piece and piece not in table and not _WRAPPED_NAME.fullmatch(piece):
                raise InvregError(f"Slopes take a column's name, so make {piece!r} a column.")
            name = _column_name(table, piece, piece, f" for the slopes by {groups.name}")
            values, label = slope_values(table.column(name).rename(name), groups.name, has_effects)
            groupings.append(replace(groups, slope=RowValues(label, pd.Series(values), (name,))))
    return groupings


def _column_name(table: Table, piece: str, text: str, where: str) -> str:
    """Return the column that one `piece` of the sum `text` names, or say what to write instead."""
    if piece in table:
        return piece
    if wrapped := _WRAPPED_NAME.fullmatch(piece):
        return _column_name(table, wrapped["quoted"] or wrapped["coded"] or "", text, where)
    parts = split_outside_brackets(piece, "*/,- ")
    if piece.partition("[")[0] in table:
        advice = "Slopes go last in an absorbed effect, as in 'y ~ x | state[year] + a^b[year]'."
    elif not piece or (len(parts) > 1 and all(part in table for part in parts if part)):
        advice = "Write 'a + b' for two groupings, and 'a^b' for a group for each pair."
    else:
        raise table.unknown(piece, where)
    raise InvregError(f"The data have no column {text.strip()!r}{where}. {advice}")


def _crossed(parts: list[RowValues]) -> RowValues:
    """Cross groupings into one, with a label for each combination. It is missing if a part is."""
    if len(parts) == 1:
        return parts[0]
    coded = [factorize(part.values, repr(part.name)) for part in parts]
    cells = np.zeros(len(parts[0].values), dtype=np.int64)
    for codes, labels in coded:
        cells = pd.factorize(cells * (len(labels) + 1) + codes + 1)[0]
    first_rows = np.unique(cells, return_index=True)[1]
    none = np.array([None])  # which the code -1 picks
    pieces = [np.append(labels.astype(object), none)[codes[first_rows]] for codes, labels in coded]
    combined = pd.Series([None if None in cell else cell for cell in zip(*pieces, strict=True)])
    return RowValues(
        "^".join(part.name for part in parts),
        combined.iloc[cells].set_axis(parts[0].values.index),
        tuple(name for part in parts for name in part.sources),
    )


def _without_repeats(parts: list[RowValues]) -> list[RowValues]:
    """Keep the first of any parts that come from the same columns of the data."""
    distinct: dict[object, RowValues] = {}
    for number, part in enumerate(parts):
        key = frozenset(part.sources) or number, part.slope and part.slope.sources
        distinct.setdefault(key, part)
    return list(distinct.values())


# Selecting the rows


class Exclusion(NamedTuple):
    """The rows that cannot be used because of one variable, which `what` names in messages."""

    what: str
    rows: Bools
    reason: str = MISSING_VALUES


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
    trends: tuple[Trend, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    def take(self, values: np.ndarray) -> np.ndarray:
        """Select the rows used; the result may be the input itself."""
        return values if self.keep is None else values[self.keep]


def select_rows(
    index: pd.Index, exclusions: Sequence[Exclusion], arguments: RowArguments, missing: str
) -> Rows:
    """Drop the rows in `exclusions`, those that lack an argument, and those of zero weight."""
    check_choice("missing", missing, ("drop", "raise"))
    if len(index) == 0:
        raise InvregError("The data have no rows. Check the filter or the file they came from.")
    cluster_ids = [_Labels(cluster, "The cluster variable") for cluster in arguments.clusters]
    effects = [_Labels(effect, "The absorbed effect") for effect in arguments.absorb]
    exclusions = [
        *exclusions,
        *(ids.exclusion("missing cluster ids") for ids in cluster_ids),
        *(effect.exclusion("missing absorbed effects") for effect in effects),
    ]
    slopes = [(_Labels(t, "The absorbed effect"), t.slope) for t in arguments.trends if t.slope]
    for groups, slope in slopes:
        what = f"The variable of the {slope.name}"
        exclusions.append(groups.exclusion("missing absorbed effects"))
        exclusions.append(Exclusion(what, slope.values.isna().to_numpy()))
    weights, weights_name = None, None
    if arguments.weights:
        weights_name = arguments.weights.name
        the_weight = f"The weight {weights_name!r}"
        weights = as_measurements(arguments.weights.values, the_weight)
        exclusions.append(Exclusion(the_weight, np.isnan(weights), "missing weights"))
        exclusions.append(Exclusion(the_weight, weights == 0, _ZERO_WEIGHTS))
    numbers, described = {}, {}
    for key, given in arguments.numbers.items():
        described[key] = f"The {key} variable {given.name!r}"
        numbers[key] = as_measurements(given.values, described[key])
        exclusions.append(Exclusion(described[key], np.isnan(numbers[key]), f"missing {key}"))
    labels = {key: _Labels(given, f"The {key} variable") for key, given in arguments.labels.items()}
    exclusions += [ids.exclusion(f"missing {key}") for key, ids in labels.items()]

    keep, dropped = _apply_exclusions(exclusions, index, missing)
    # A deep copy, because an index can share memory with an array of the user's.
    index = index.copy(deep=True) if keep is None else index[keep]
    if weights is not None:
        weights = weights.copy() if keep is None else weights[keep]
        _check_weights(weights, index, the_weight)
    clusters = tuple(ids.grouping(keep) for ids in cluster_ids)
    for cluster in clusters:
        if cluster.n_levels == 1:
            raise InvregError(
                f"All rows used fall in one cluster of {cluster.name!r}, and a test needs at "
                "least two. Cluster at a finer level, or leave `cluster` out."
            )
    absorbed = tuple(effect.grouping(keep) for effect in effects)
    trends = []
    for groups, slope in slopes:
        values = slope.values.to_numpy(copy=True)[slice(None) if keep is None else keep]
        refuse_infinite(values, index, f"The variable of the {slope.name}")
        known = (effect for effect in absorbed if effect.name == groups.name)  # warn only once
        trends.append(Trend(slope.name, next(known, None) or groups.grouping(keep), values))
    check_trends(trends, absorbed)
    for key, values in numbers.items():
        numbers[key] = values.copy() if keep is None else values[keep]
        refuse_infinite(numbers[key], index, described[key])
    groupings = {key: ids.grouping(keep) for key, ids in labels.items()}
    return Rows(
        keep,
        index,
        clusters,
        absorbed,
        weights,
        weights_name,
        dropped,
        numbers,
        groupings,
        tuple(trends),
    )


def _apply_exclusions(
    exclusions: list[Exclusion], index: pd.Index, missing: str
) -> tuple[Bools | None, dict[str, int]]:
    """Return the mask of the rows to keep, and count each other row under its first reason."""
    exclusions = [exclusion for exclusion in exclusions if exclusion.rows.any()]
    if not exclusions:
        return None, {}
    keep = np.ones(len(index), dtype=bool)
    dropped: dict[str, int] = {}
    for what, rows, reason in exclusions:
        if missing == "raise" and reason != _ZERO_WEIGHTS:
            raise InvregError(
                f"{what} is missing in {which_rows(rows, index)}. Fill in the values, or "
                "pass `missing='drop'`."
            )
        if count := int(np.count_nonzero(rows & keep)):
            dropped[reason] = dropped.get(reason, 0) + count
        keep &= ~rows
    if not keep.any():
        worst = max(exclusions, key=lambda exclusion: np.count_nonzero(exclusion.rows))
        state = "zero" if worst.reason == _ZERO_WEIGHTS else "missing"
        raise InvregError(
            f"No rows are left to fit. {worst.what} is {state} in {worst.rows.sum():,} of "
            f"{len(index):,} rows; fill it in or leave it out."
        )
    return keep, dropped


class _Labels:
    """Group labels as codes in order of first appearance, with -1 for a missing label."""

    def __init__(self, ids: RowValues, role: str):
        self.name = ids.name
        self.what = f"{role} {ids.name!r}"
        self.codes, self.labels = factorize(ids.values, self.what)

    def exclusion(self, reason: str) -> Exclusion:
        return Exclusion(self.what, self.codes < 0, reason)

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


def _check_weights(weights: Floats, index: pd.Index, what: str) -> None:
    if weights.min() < 0:
        raise InvregError(
            f"{what} is negative in {which_rows(weights < 0, index)}. Weights must be positive, "
            "or zero to drop a row."
        )
    if np.isinf(weights.max()):
        refuse_infinite(weights, index, what)


def refuse_infinite(values: Floats, index: pd.Index, what: str, hint: str = "") -> None:
    """Raise if a vector or a block of columns holds an infinity."""
    infinite = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
    if infinite.any():
        raise InvregError(
            f"{what} is infinite in {which_rows(infinite, index)}{hint}. Correct those values, "
            "or set them to NaN to drop the rows."
        )


# Labels that look like typing errors

_MISSING_LABEL = re.compile(r"|nan|<NA>|\.[a-z]?")
# Only the accents of Latin, Greek and Cyrillic: in other scripts, marks tell words apart.
_ACCENT_OR_INVISIBLE = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u2010\u2013\u2014\u2212\u3002", "''----.")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+/?>|\*\*|`|[\x00-\x08]")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0+)?")


def warn_of_stray_labels(labels: Sequence[object], what: str) -> None:
    """Warn of a label that stands for a missing value, and of two spellings of one label."""
    seen: dict[tuple[str, ...], object] = {}
    missing, pairs = [], []
    for label in labels:
        parts = label if isinstance(label, tuple) else (label,)
        texts = [(part if type(part) is str else label_text(part)).strip() for part in parts]
        if any(map(_MISSING_LABEL.fullmatch, texts)):
            missing.append(label)
        elif (first := seen.setdefault(tuple(map(_normalized, texts)), label)) is not label:
            pairs.append((first, label))
    if missing:
        warn(
            f"{what} has the label {missing[0]!r}, which is treated as a group of its own. If it "
            "marks missing values, replace it with None.",
            DataWarning,
        )
    if pairs:
        first, second = pairs[0]
        more = f", and {len(pairs) - 1:,} more such" if len(pairs) > 1 else ""
        printed = [unicodedata.normalize("NFC", str(label)) for label in pairs[0]]
        if printed[0] == printed[1] and str(first) != str(second):
            more = f" (spelt {first!a} and {second!a}){more}"
        warn(
            f"{what} has the labels {first!r} and {second!r}{more}, which are treated as "
            "different groups. If they are one, give them one spelling, as with "
            f"`{_merging_code(first, second)}`.",
            DataWarning,
        )


def _normalized(text: str) -> str:
    """Drop differences of case, accents, width, spacing, markup, final stops and leading zeros."""
    if not text.isascii():
        text = _ACCENT_OR_INVISIBLE.sub("", unicodedata.normalize("NFKD", text))
        text = text.translate(_TYPOGRAPHY)
    text = " ".join(_MARKUP.sub("", text.casefold()).split()).rstrip(". ")
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def _merging_code(first: object, second: object) -> str:
    """Return the pandas code that gives two labels one spelling."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        first, second = next((a, b) for a, b in zip(first, second, strict=True) if a != b)
    if str(first).strip() == str(second).strip():
        return ".astype(str).str.strip()"
    if isinstance(first, str) and isinstance(second, str) and first.lower() == second.lower():
        return ".str.lower()"
    return f".astype(object).replace({{{second!a}: {first!a}}})"
