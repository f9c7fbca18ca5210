"""The tests of many sets of columns, with corrections for multiple testing."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from invreg.design import in_prose
from invreg.estimators.fit import Fit
from invreg.inference.guarantees import F_TEST, Assessment
from invreg.inference.statistics import StatisticOptions
from invreg.remarks import Remark
from invreg.results.methods_text import finished, on_family, on_sample, on_software
from invreg.results.procedures import Account, account_of, own_statistics
from invreg.storage import Stored

_CLASSICAL = Account(
    "the classical F-test",
    "not covered by the invariance, as that test assumes normal errors of one variance",
)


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


def set_methods(
    fit: Fit,
    table: pd.DataFrame,
    assessments: list[Assessment | None],
    statistic: StatisticOptions,
    remarks: list[Remark],
) -> tuple[str, ...]:
    """Return the sentences of `SetResults.methods_text`."""
    accounts = {
        f"set {name}": _CLASSICAL if found == F_TEST else account_of(fit, found)
        for name, found in zip(table.index, assessments, strict=True)
        if found and found.testable
    }
    names = table["statistic_name"][table["pvalue"].notna()].unique().tolist()
    opening = (
        f"In a linear model{on_sample(fit)}, we tested the columns of each set jointly, with the "
        f"{in_prose(names)} statistic{'s, one for each set' if names[1:] else ''}."
    )
    software = on_software(fit.options, remarks)
    return on_family(opening, accounts, table, "sets", software, own_statistics(names, statistic))
