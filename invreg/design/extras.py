"""Build a `Design` together with the other columns that a model needs on the same rows.

`design_with_extras` reads such columns as offsets, strata and instruments. `read_outcomes` reads
many outcomes, and builds one design for each pattern of missing values among them.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.design.build import assemble, read_timeline
from invreg.design.dtypes import DOUBLE
from invreg.design.formula.matrix import Matrix, build_matrix
from invreg.design.formula.terms import Term, columns_in, expand_formula, expand_terms, term_name
from invreg.design.rows import (
    MISSING_VALUES,
    read_row_arguments,
    refuse_infinite,
)
from invreg.design.spec import Design, Grouping, check_size
from invreg.design.syntax import split_outside_brackets, split_plain_formula
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.phrases import listing
from invreg.storage import Stored

_NEGLIGIBLE_LOADING = 1e-7  # rounding error, when one unit vector is regressed on others


@dataclass(frozen=True, eq=False)
class ExtendedDesign:
    """A Design, and the extra columns on its rows. An extra given as None has no entry.

    Attributes
    ----------
    design : Design
        The outcome and the regressors, of which there may be none.
    kept : ndarray of bool
        One flag for each row of the user's data: whether it is used.
    numbers : dict of str to ndarray of shape (n,)
        The finite values of each numeric extra.
    groupings : dict of str to Grouping
        The levels of each extra that holds labels.
    columns : dict of str to pandas.Series
        Every extra in its own dtype, as for sorting dates, and with the name to show in a table.
    blocks : dict of str to Matrix
        The columns `X`, with their `names`, `terms` and `precision`, of each further sum of
        terms.
    sources : dict of str to tuple of str
        The columns of the data that the outcome, each term and each term of a block reads.
    """

    design: Design
    kept: Bools
    numbers: dict[str, Floats]
    groupings: dict[str, Grouping]
    columns: dict[str, pd.Series]
    blocks: dict[str, Matrix]
    sources: dict[str, tuple[str, ...]]


def design_with_extras(
    formula: str,
    data: Any,
    *,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    blocks: Mapping[str, str] | None = None,
    reserved: Collection[str] = (),
    has_outcome: bool = True,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
    env: EvalEnvironment | None = None,
    time: Any = None,
) -> ExtendedDesign:
    """Build a design, dropping also the rows in which an extra column is missing.

    Parameters
    ----------
    formula, data, cluster, absorb, weights, missing, env, time
        As in `design_from_formula`. A ``.`` leaves out the columns that the extras read. For a
        formula with instruments, pass the `without_instruments` of `split_formula`.
    numbers : dict, optional
        Numeric extras by the name of the user's argument, such as ``{"offset": "log_pop"}``.
        Each is None, or a name or a vector as `weights` is.
    labels : dict, optional
        Extras that hold labels, such as ``{"strata": "village"}``. Each is None, or is given as
        `cluster` is. Several columns are combined into one.
    blocks : dict, optional
        Further sums of terms, such as ``{"instruments": "z + C(quarter)"}``. Each is coded as if
        it were added to the formula, and leaves out the terms that the formula has.
    reserved : collection of str
        Other columns that a ``.`` must leave out.
    has_outcome : bool
        If False, the formula is ``"~ x"`` or ``"x"``, and the design's outcome is all zeros and
        has the name ``""``.

    Returns
    -------
    ExtendedDesign
        The design, the extras on its rows, and the rows kept.

    Examples
    --------
    >>> data = {"y": [1, 3, 2, 5], "x": [0, 1, 2, 3], "z": [2, None, 1, 7], "s": list("abba")}
    >>> built = design_with_extras("y ~ x", data, labels={"strata": "s"}, blocks={"iv": "z"})
    >>> built.kept.tolist(), built.groupings["strata"].labels, built.blocks["iv"].names
    ([True, False, True, True], ('a', 'b'), ('z',))
    """
    table = read_table(data)
    parts = split_plain_formula(formula)
    arguments = read_row_arguments(table, cluster, absorb, weights, numbers, labels, parts.effects)
    all_terms = " ".join([formula, *(blocks or {}).values()])
    table.timeline = read_timeline(all_terms, table, arguments, time)
    added = {key: expand_terms(text, table, key) for key, text in (blocks or {}).items()}
    further = [term for terms in added.values() for term in terms]

    def columns_read(term: Term) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in term for name in columns_in(part, table, env)))

    not_in_dot = arguments.columns.union(reserved, *map(columns_read, further))
    model = expand_formula(parts.regression, table, env, not_in_dot, has_outcome)
    in_formula = set(map(frozenset, model.terms))
    for key, terms in added.items():
        added[key] = [term for term in terms if frozenset(term) not in in_formula]
    design, rows, variables = assemble(
        model, table, arguments, missing, env, blocks=list(added.values())
    )

    matrices = {}
    for key, terms in added.items():
        whole = build_matrix([*model.terms, *terms], model.intercept, variables, rows)
        matrices[key] = whole.only([term_name(term) for term in terms])
    outcome = [] if model.outcome is None else [(model.outcome,)]
    sources = {term_name(term): columns_read(term) for term in [*outcome, *model.terms, *further]}
    kept = np.ones(len(table), dtype=bool) if rows.keep is None else rows.keep
    columns = {
        key: extra.values[kept].set_axis(rows.index).rename(extra.name)
        for key, extra in (arguments.numbers | arguments.labels).items()
    }
    design = replace(design, formula=formula)
    return ExtendedDesign(design, kept, rows.numbers, rows.groupings, columns, matrices, sources)


def with_columns(design: Design, more: Matrix) -> Design:
    """Return the design with more regressors, after its own."""
    start, precision = len(design.names), None
    terms = {term: tuple(start + j for j in columns) for term, columns in more.terms.items()}
    if design.precision is not None or more.precision is not None:
        precision = np.full(start + len(more.names), DOUBLE)
        precision[:start] = DOUBLE if design.precision is None else design.precision
        precision[start:] = DOUBLE if more.precision is None else more.precision
    return replace(
        design,
        X=np.asfortranarray(np.hstack([design.X, more.X])),
        names=design.names + more.names,
        terms=design.terms | terms,
        precision=precision,
    )


# Many outcomes


@dataclass(frozen=True, eq=False)
class OutcomeGroup(Stored, kind="OutcomeGroup"):
    """Outcomes that are observed on the same rows."""

    names: tuple[str, ...]
    design: Design | None  # with no outcome; None if those rows are too few to build one
    values: Floats  # (outcomes, the design's rows)
    within: Bools  # for each row of the design on all usable rows, whether it is among these
    recoded: tuple[str, ...] = ()  # coefficients whose meaning differs from that on all rows

    def design_of(self, number: int) -> Design:
        """Return the design that one outcome's own `ols_test` would build."""
        assert self.design is not None
        name = self.names[number]
        left = name if name.isidentifier() else f"Q({name!r})"
        right = str(self.design.formula).strip().removeprefix("~").strip()
        formula = f"{left} ~ {right}"
        return replace(self.design, y=self.values[number].copy(), outcome=name, formula=formula)


def read_outcomes(
    formula: str, data: Any, outcomes: str | Iterable[str], **options: Any
) -> tuple[Design, list[str], list[OutcomeGroup]]:
    """Return the design on all usable rows, the outcomes' names, and the groups of outcomes."""
    sides = split_outside_brackets(formula, "~") if isinstance(formula, str) else []
    if len(sides) > 1 and sides[0]:
        raise InvregError(f"Leave the outcome out of the formula, as in '~ {sides[1]}'.")
    table, names = read_table(data), _outcome_names(outcomes)
    check_size(len(table), len(names))
    values = table.matrix(names, are_outcomes=True).T
    options |= {"has_outcome": False, "reserved": names}
    built = design_with_extras(formula, data, **options)
    in_formula = {name for sources in built.sources.values() for name in sources}
    if both := [name for name in names if name in in_formula]:
        raise InvregError(
            f"{listing(both)} is both an outcome and a regressor; take it out of one."
        )
    whole, observed = built.design, ~np.isnan(values[:, built.kept])
    for j in np.flatnonzero(np.isinf(values[:, built.kept]).any(axis=1)):
        refuse_infinite(values[j, built.kept], whole.index, f"The outcome {names[j]!r}")
    if options["missing"] == "raise" and not observed.all():
        incomplete = [names[j] for j in np.flatnonzero(~observed.all(axis=1))]
        raise InvregError(
            f"Outcomes have missing values: {listing(incomplete, 5)}. Use `missing='drop'`."
        )
    by_pattern: dict[bytes, list[int]] = {}
    for number, pattern in enumerate(np.packbits(observed, axis=1)):
        by_pattern.setdefault(pattern.tobytes(), []).append(number)
    groups = []
    for numbers in by_pattern.values():
        design: Design | None = whole
        kept = built.kept
        if not observed[numbers[0]].all():
            as_extra = {"y": names[numbers[0]]}  # which drops the rows that lack the outcome
            try:
                subset = design_with_extras(formula, data, numbers=as_extra, **options)
                dropped = Counter(subset.design.dropped)
                dropped[MISSING_VALUES] += dropped.pop("missing y", 0)
                design, kept = replace(subset.design, dropped=dict(dropped)), subset.kept
            except InvregError:
                design, kept = None, np.zeros(len(kept), dtype=bool)
        group_names = tuple(names[j] for j in numbers)
        within = kept[built.kept]
        recoded: tuple[str, ...] = ()
        if design is not None and design is not whole:
            recoded = _recoded_coefficients(design, whole, within)
        groups.append(OutcomeGroup(group_names, design, values[numbers][:, kept], within, recoded))
    return whole, names, groups


def _outcome_names(outcomes: Any) -> list[str]:
    names = [outcomes] if isinstance(outcomes, str) else outcomes
    if not isinstance(names, Iterable) or getattr(names, "ndim", 1) != 1:
        raise InvregError("`outcomes` must be a list of names of columns of `data`.")
    listed = list(map(str, names))
    if isinstance(names, set | frozenset):  # whose order changes from one run to the next
        listed.sort()
    if not listed:
        raise InvregError("`outcomes` must name at least one column.")
    if len(set(listed)) < len(listed):
        distinct, counts = np.unique(listed, return_counts=True)
        raise InvregError(f"`outcomes` repeats {listing(distinct[counts > 1].tolist(), 5)}.")
    return listed


def _recoded_coefficients(subset: Design, whole: Design, within: Bools) -> tuple[str, ...]:
    """Name the coefficients that keep their name but not their meaning on fewer rows.

    That happens when a reference level, or any level of a contrast such as Sum, has no row left.
    A coefficient is affected if the difference between the two codings loads on its column.
    """
    difference = whole.X[within]
    positions = {name: j for j, name in enumerate(whole.names)}
    common = [j for j, name in enumerate(subset.names) if name in positions]
    difference[:, [positions[subset.names[j]] for j in common]] -= subset.X[:, common]
    difference = difference[:, difference.any(axis=0)]
    if not difference.size:
        return ()
    columns = np.column_stack([subset.X, np.ones(len(subset.X))]) if subset.absorbed else subset.X
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    difference /= np.linalg.norm(difference, axis=0)
    loadings = np.linalg.lstsq(columns, difference, rcond=None)[0]
    return tuple(subset.names[j] for j in common if np.abs(loadings[j]).max() > _NEGLIGIBLE_LOADING)
