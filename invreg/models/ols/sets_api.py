"""`ols_test_sets` and its results: tests of many sets of columns, such as gene sets."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from invreg._typing import (
    Floats,
    InvarianceName,
    Missing,
    Multipliers,
    Sampler,
    Seed,
    StatisticName,
)
from invreg.arguments import CALLER, check_choice, check_count, names_unknown_options
from invreg.core.groups.base import Group
from invreg.core.guarantees import F_TEST, Assessment
from invreg.core.multiple import check_kept_draws, holm_corrected, worse_than_holm
from invreg.core.options import StatisticOptions, UserStatistic
from invreg.design import capture_environment, column_names, design_with_candidates
from invreg.estimators.checks import resampling_notes
from invreg.estimators.fit import Fit
from invreg.estimators.options import INDEPENDENT, SIGN, fit_options, statistic_options
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.models.ols.gmt import read_gmt_for
from invreg.models.ols.notes import F_TEST_ACCOUNT, on_sets
from invreg.models.ols.sets import run_sets
from invreg.notes import Note, catalogue, issue
from invreg.phrases import counted, listing
from invreg.results.advice import Advice, Tested
from invreg.results.methods_text import account_of, finished, on_family, on_software, own_statistics
from invreg.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class SetResults(Stored, kind="SetResults"):
    """The tests of many sets.

    Attributes
    ----------
    table : pandas.DataFrame
        By set: `size` (members found in the data), `statistic`, `pvalue`, `pvalue_bh`
        (Benjamini-Hochberg), `pvalue_maxT` (step-down, on statistics standardised over the
        draws), `n_unknown`, `statistic_name`, the `guarantee` of `pvalue`, and `pvalue_minP`
        (step-down, on the draws' p-values). A set that is empty, or that the controls explain,
        has NaN and does not count in the corrections. Prefer min-P, unless there are so many
        sets that it cannot reach your level: it is no less than about sets over draws.
    unknown : dict
        For each set that has any, its members that are not columns of the data.
    nobs : int
        The number of rows used.
    dropped : dict
        The number of rows dropped, by reason.
    n_resamples : int
        The number of draws, or the size of the group if it was enumerated.
    seed : int
        The seed of the draws.
    notes : tuple of str
        What a reader of these tests should know, the warnings included.
    sampler : str
        How the draws were chosen.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> sets = {"means": ["poverty", "hs_grad"], "place": ["urban"]}
    >>> invreg.ols_test_sets("murder ~ 1", states, sets, rng=1).table["size"].tolist()
    [2, 1]
    """

    table: pd.DataFrame
    unknown: dict[Any, tuple[str, ...]]
    nobs: int
    n_resamples: int
    seed: int
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sampler: str = "independent"
    _methods: tuple[str, ...] = ()

    def methods_text(self, *, references: bool = True) -> str:
        """Describe the tests, with citations, for a paper's methods section.

        Parameters
        ----------
        references : bool
            Whether the full references follow the paragraph.

        Returns
        -------
        str
            A paragraph that says what was run.
        """
        return finished(self._methods, references)

    def __repr__(self) -> str:
        shown = self.table.sort_values(["pvalue", "pvalue_maxT"]).head(10)
        shown = shown.filter(regex="^(size|statistic|pvalue.*)$")
        return (
            f"{len(self.table):,} sets, {self.nobs:,} rows ({sum(self.dropped.values()):,} "
            f"dropped), {self.n_resamples:,} draws, seed {self.seed}. The smallest p-values:\n"
            f"{shown.to_string(float_format='{:.4g}'.format)}"
        )


@names_unknown_options
def ols_test_sets(
    formula: str,
    data: Any,
    sets: Mapping[Any, Iterable[str]] | str | os.PathLike[str],
    *,
    statistic: StatisticName | UserStatistic = "auto",
    ridge: str | float = "auto",
    standardize: bool = True,
    reselect: bool = True,
    n_select: int | None = None,
    f_test_below: int | None = None,
    invariance: InvarianceName | Group = SIGN,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: Literal["auto", "studentized", "residual"] = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = INDEPENDENT,
    flip: str | None = None,
) -> SetResults:
    """Test each set of columns, given the controls, on one set of draws.

    Parameters
    ----------
    formula : str
        The outcome and the controls, such as ``"t3 ~ C(diet)"``; ``"t3 ~ 1"`` has none.
    data : DataFrame or dict
        The data, with a numeric column for each member.
    sets : dict or path
        The members of each set by its name, or a GMT file.
    statistic, ridge, standardize, reselect, n_select
        As in `OLSResults.partial_test`.
    f_test_below : int, optional
        Give sets of fewer members the classical F-test. The paper uses 5.
    invariance, cluster, absorb, weights, n_resamples, rng, missing
        As in `ols_test`. Members may not have missing values in the rows used.
    method : {"auto", "studentized", "residual"}
        As in `ols_test`. The sets share their draws, so "auto" chooses only the sampler.
    n_jobs : int, optional
        The joblib workers. Results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, for long runs in a terminal or notebook.
    guard, multipliers, sampler, flip
        As in `ols_test`.

    Returns
    -------
    SetResults
        Its `table` has a row for each set.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> sets = {"means": ["poverty", "hs_grad"], "place": ["urban"]}
    >>> found = invreg.ols_test_sets("murder ~ 1", states, sets, rng=1)
    >>> (found.table["pvalue_minP"] < 0.05).to_dict()
    {'means': True, 'place': False}
    """
    check_choice("method", method, ("auto", "studentized", "residual"))
    options = fit_options(
        invariance=invariance,
        method=method,
        n_resamples=n_resamples,
        rng=rng,
        n_jobs=n_jobs,
        guard=guard,
        multipliers=multipliers,
        sampler=sampler,
        flip=flip,
    )
    chosen = statistic_options(statistic, ridge, standardize, reselect, n_select)
    f_test_below = 0 if f_test_below is None else check_count("f_test_below", f_test_below)
    if f_test_below and cluster is not None:
        raise InvregError("The F-test ignores clusters; leave out `f_test_below` or `cluster`.")
    columns = set(map(str, column_names(data)))
    members, unknown = _match(_read_sets(sets, columns), columns)
    check_kept_draws(len(members), options.n_resamples, "sets")
    names = list(dict.fromkeys(name for each in members.values() for name in each))
    design, values = design_with_candidates(
        formula,
        data,
        names,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    _check_members(names, values, design.outcome)
    fit = Fit(design, replace(options, is_auto=False))
    number = {name: j for j, name in enumerate(names)}
    positions = [np.array([number[m] for m in each], dtype=np.intp) for each in members.values()]
    table, assessments, ran = run_sets(fit, values, positions, chosen, f_test_below, progress)
    table.insert(0, "size", [len(each) for each in positions])
    table.insert(5, "n_unknown", [len(unknown.get(name, ())) for name in members])
    table.index = pd.Index(list(members), name="set", tupleize_cols=False)
    notes = resampling_notes(fit) + Advice(fit).on(
        Tested(f"set {name}", (), assessment, 0.0, ran)
        for name, assessment in zip(members, assessments, strict=True)
        if assessment
    )
    notes += _lost_by_max_t(table, fit.draws.count)
    issue(notes)
    return SetResults(
        table,
        unknown,
        nobs=len(design.y),
        n_resamples=fit.draws.count,
        seed=options.seed,
        dropped=design.dropped,
        notes=tuple(note.text for note in notes),
        sampler=fit.draws.sampler,
        _methods=_methods(fit, table, assessments, chosen, notes),
    )


def _methods(
    fit: Fit,
    table: pd.DataFrame,
    assessments: list[Assessment | None],
    statistic: StatisticOptions,
    notes: list[Note],
) -> tuple[str, ...]:
    """Return the sentences of `SetResults.methods_text`."""
    accounts = {
        f"set {name}": F_TEST_ACCOUNT if assessment == F_TEST else account_of(fit, assessment)
        for name, assessment in zip(table.index, assessments, strict=True)
        if assessment and assessment.testable
    }
    names = table["statistic_name"][table["pvalue"].notna()].unique().tolist()
    opening, software = on_sets(fit, names), on_software(fit.options, notes)
    return on_family(opening, accounts, table, "sets", software, own_statistics(names, statistic))


def _lost_by_max_t(table: pd.DataFrame, n_draws: int) -> list[Note]:
    """Warn only if max-T misses a set that Holm's rejects, as the user did not ask for max-T."""
    pvalues, max_t = table["pvalue"].to_numpy(), table["pvalue_maxT"].to_numpy()
    holm, worse = holm_corrected(pvalues), worse_than_holm(max_t, pvalues, n_draws)
    lost = [f"set {table.index[i]}" for i in worse if holm[i] <= 0.05 < max_t[i]]
    return [catalogue.max_t_worse_than_holm().about(listing(lost, 5))] if lost else []


def _read_sets(sets: Any, columns: set[str]) -> dict[Any, list[str]]:
    """Return the distinct members of each set, from a dict or a GMT file."""
    if isinstance(sets, str | os.PathLike):
        sets = read_gmt_for(sets, columns)
    if not isinstance(sets, Mapping) or not sets:
        raise InvregError("`sets` must be a dict of at least one list of columns, or a GMT file.")
    listed = {}
    for name, members in sets.items():
        if not isinstance(members, Iterable):
            raise InvregError(f"Set {name!r} must be a list of column names; got {members!r}.")
        names = [members] if isinstance(members, str) else list(map(str, members))
        # A Python set has no order of its own from one run to the next.
        listed[name] = sorted(names) if isinstance(members, set | frozenset) else names
    return {name: list(dict.fromkeys(members)) for name, members in listed.items()}


def _match(
    sets: dict[Any, list[str]], columns: set[str]
) -> tuple[dict[Any, list[str]], dict[Any, tuple[str, ...]]]:
    """Split each set into the members that are columns and those that are not."""
    known = {name: [m for m in members if m in columns] for name, members in sets.items()}
    unknown = {
        name: tuple(m for m in members if m not in columns) for name, members in sets.items()
    }
    unknown = {name: members for name, members in unknown.items() if members}
    if lost := list(dict.fromkeys(m for members in unknown.values() for m in members)):
        warn(
            f"{counted(len(lost), 'unknown member')} of {len(unknown):,} of the sets matched no "
            f"column of `data`, and were left out: {listing(lost, 5)}. See `unknown`.",
            DataWarning,
        )
    return known, unknown


def _check_members(names: list[str], values: Floats, outcome: str) -> None:
    if outcome in names:
        raise InvregError(f"The outcome {outcome!r} is a member of a set; take it out.")
    if incomplete := [names[j] for j in np.flatnonzero(np.isnan(values).any(axis=0))]:
        raise InvregError(
            f"Members of sets have missing values: {listing(incomplete, 5)}. All sets share the "
            "same rows, so drop or impute those rows or columns first."
        )
