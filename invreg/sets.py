"""Test many sets of columns, such as gene sets, with corrections for multiple testing."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.design import capture_environment, column_names, design_with_candidates, read_gmt
from invreg.design.phrases import listing
from invreg.exceptions import (
    DataWarning,
    InvregError,
    ValidityWarning,
    check_choice,
    check_count,
    warn,
)
from invreg.fit import Fit
from invreg.inference.groups import Draws, Group
from invreg.inference.methods import METHODS
from invreg.inference.multiple import corrected, step_down_max_t
from invreg.inference.parallel import run_tasks
from invreg.inference.problem import Problem
from invreg.inference.sets import SetOutcome, SetTests
from invreg.inference.split import split_nothing
from invreg.inference.statistics import UserStatistic
from invreg.options import CALLER, fit_options, names_unknown_options, statistic_options
from invreg.progress import progress_bar

MAX_SET_DRAWS = 2_000_000_000  # sets times draws: max-T keeps 4 bytes for each
_SETS_PER_TASK = 64


@dataclass(frozen=True, eq=False, repr=False)
class SetResults:
    """The tests of many sets.

    Attributes
    ----------
    table : pandas.DataFrame
        By set: `size` (members found in the data), `statistic`, `pvalue`, `pvalue_bh`
        (Benjamini-Hochberg), `pvalue_maxT` (step-down, on statistics standardised over the
        draws), `n_unknown`, `statistic_name` and the `guarantee` of `pvalue`. A set that is
        empty, or that the controls explain, has NaN and does not count in the corrections.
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
    """

    table: pd.DataFrame
    unknown: dict[Any, tuple[str, ...]]
    nobs: int
    n_resamples: int
    seed: int
    dropped: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = self.table.sort_values(["pvalue", "pvalue_maxT"]).iloc[:10, :5]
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
    statistic: str | UserStatistic = "auto",
    ridge: str | float = "auto",
    standardize: bool = True,
    reselect: bool = True,
    n_select: int | None = None,
    f_test_below: int | None = None,
    invariance: str | Group = "sign",
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: str = "studentized",
    n_resamples: int = 9999,
    rng: int | np.random.Generator | None = None,
    missing: str = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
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
    method : {"studentized", "residual"}
        As in `ols_test`.
    n_jobs : int, optional
        The joblib workers. Results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, for long runs in a terminal or notebook.

    Returns
    -------
    SetResults
        Its `table` has a row for each set.
    """
    check_choice("method", method, ("studentized", "residual"))
    options = fit_options(invariance, method, n_resamples, rng, n_jobs)
    chosen = statistic_options(statistic, ridge, standardize, reselect, n_select)
    small = 0 if f_test_below is None else check_count("f_test_below", f_test_below)
    if small and cluster is not None:
        raise InvregError("The F-test ignores clusters; leave out `f_test_below` or `cluster`.")
    members, unknown = _match(_read_sets(sets), set(map(str, column_names(data))))
    if len(members) * options.n_resamples > MAX_SET_DRAWS:
        raise InvregError(
            f"{len(members):,} sets times {options.n_resamples:,} draws is above the limit of "
            f"{MAX_SET_DRAWS:,}. Lower `n_resamples`."
        )
    names = list(dict.fromkeys(name for found in members.values() for name in found))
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
    fit = Fit(design, options)
    if not fit.regression.resid_norm:
        raise InvregError("The controls fit the outcome exactly, leaving nothing for a set to add.")
    fit.warn_about_group()

    controls = Problem.build(fit.tester.rows, split_nothing(fit.regression))
    tests = SetTests(
        controls, METHODS["residual" if callable(statistic) else method], chosen, small
    )
    number = {name: j for j, name in enumerate(names)}
    positions = [np.array([number[m] for m in found], dtype=np.intp) for found in members.values()]
    values = values * fit.regression.root_weights[:, None]
    outcomes = _run(tests, values, positions, options.n_jobs, progress)
    for reason in {o.verdict.reason for o in outcomes if o and o.verdict.reason}:
        warn(reason, ValidityWarning)

    table = _table(outcomes, fit.draws)
    table.insert(0, "size", [len(found) for found in positions])
    table.insert(5, "n_unknown", [len(unknown.get(name, ())) for name in members])
    table.index = pd.Index(list(members), name="set", tupleize_cols=False)
    return SetResults(table, unknown, len(design.y), fit.draws.count, options.seed, design.dropped)


def _read_sets(sets: Any) -> dict[Any, list[str]]:
    if isinstance(sets, str | os.PathLike):
        sets = read_gmt(sets)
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
    found = {name: [m for m in members if m in columns] for name, members in sets.items()}
    unknown = {
        name: tuple(m for m in members if m not in columns) for name, members in sets.items()
    }
    unknown = {name: members for name, members in unknown.items() if members}
    if lost := list(dict.fromkeys(m for members in unknown.values() for m in members)):
        warn(
            f"{len(lost):,} unknown member{'s' * (len(lost) > 1)} of {len(unknown):,} of the sets "
            f"matched no column of `data`, and were left out: {listing(lost, 5)}. See `unknown`.",
            DataWarning,
        )
    return found, unknown


def _check_members(names: list[str], values: Floats, outcome: str) -> None:
    if outcome in names:
        raise InvregError(f"The outcome {outcome!r} is a member of a set; take it out.")
    if incomplete := [names[j] for j in np.flatnonzero(np.isnan(values).any(axis=0))]:
        raise InvregError(
            f"Members of sets have missing values: {listing(incomplete, 5)}. All sets share the "
            "same rows, so drop or impute those rows or columns first."
        )


def _run(
    tests: SetTests, values: Floats, sets: Sequence[Ints], n_jobs: int | None, progress: bool | None
) -> list[SetOutcome | None]:
    def tasks() -> Iterator[tuple[Floats, list[Ints]]]:
        for start in range(0, len(sets), _SETS_PER_TASK):
            chunk = sets[start : start + _SETS_PER_TASK]
            used = np.unique(np.concatenate(chunk))
            yield values[:, used], [np.searchsorted(used, members) for members in chunk]

    outcomes: list[SetOutcome | None] = []
    with progress_bar(len(sets), "set", progress) as bar:
        for finished in run_tasks(tests.run, tasks(), n_jobs):
            outcomes += finished
            bar.update(len(finished))
    return outcomes


def _table(outcomes: list[SetOutcome | None], draws: Draws) -> pd.DataFrame:
    pvalues = np.array([o.pvalue if o else np.nan for o in outcomes])
    max_t = pvalues.copy()
    scores = {i: o.scores for i, o in enumerate(outcomes) if o and o.scores is not None}
    observed = np.array([row[0] for row in scores.values()], dtype=float)
    # The scores are kept in single precision, so ties need a wider margin.
    stepped = step_down_max_t(observed, [row[1:] for row in scores.values()], draws, 1e-6)
    max_t[list(scores)] = np.maximum(stepped, pvalues[list(scores)])
    return pd.DataFrame(
        {
            "statistic": [o.statistic if o else np.nan for o in outcomes],
            "pvalue": pvalues,
            "pvalue_bh": corrected(pvalues, "fdr_bh"),
            "pvalue_maxT": max_t,
            "statistic_name": [o.name if o else None for o in outcomes],
            "guarantee": [o.verdict.guarantee if o else "none" for o in outcomes],
        }
    )
