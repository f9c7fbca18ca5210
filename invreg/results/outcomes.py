"""The tests of one term on many outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from invreg.design import OutcomeGroup
from invreg.exceptions import InvregError, check_count
from invreg.inference.options import FitOptions
from invreg.report.outcome_table import OutcomeSummary
from invreg.results.ols import OLSResults
from invreg.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeResults(Stored, Mapping[str, OLSResults], kind="OutcomeResults"):
    """The tests of one term on many outcomes, from `ols_test_outcomes`.

    It is also a dict of each outcome's own `OLSResults`, fitted when asked for. So
    ``res["wage"].conf_int()``, ``summary_col(res)`` and ``plot_coefficients(res)`` work.

    Attributes
    ----------
    table : pandas.DataFrame
        By outcome: `coef` (NaN for a term of several columns), `pvalue`, `pvalue_bh`
        (Benjamini-Hochberg), the step-downs `pvalue_maxT` and `pvalue_minP`, `nobs`, and the
        `guarantee` of `pvalue`. An outcome that cannot be tested has NaN, and does not count.
        Min-P is no less than about outcomes over draws, so prefer max-T for thousands of them.
    term : str
        What was tested.
    assumption : str
        The invariance, in words.
    n_resamples : int
        The number of shared draws, or the size of the group if it was enumerated.
    sampler : str
        How the draws were chosen.
    notes : tuple of str
        What a reader of these tests should know, the warnings included.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test_outcomes("~ poverty", states, ["murder", "urban"], "poverty", rng=1)
    >>> bool(res.table.pvalue["urban"] == res["urban"].pvalues["poverty"])
    True
    """

    table: pd.DataFrame
    term: str
    assumption: str
    n_resamples: int
    sampler: str
    notes: tuple[str, ...]
    _groups: tuple[OutcomeGroup, ...]
    _options: FitOptions

    __eq__, __hash__ = object.__eq__, object.__hash__  # a Mapping would refit to compare

    @property
    def seed(self) -> int:
        """The seed of the draws."""
        return self._options.seed

    def summary(self, top: int | None = None) -> OutcomeSummary:
        """Tabulate the estimates and p-values.

        Parameters
        ----------
        top : int, optional
            Show only so many outcomes, those with the smallest p-values.

        Returns
        -------
        OutcomeSummary
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        shown = self.table
        if top is not None and check_count("top", top) < len(shown):
            shown = shown.sort_values(["pvalue", "pvalue_maxT"], kind="stable").head(top)
        setup = f"{self._options.method}, {self.n_resamples:,} draws, seed {self.seed}"
        return OutcomeSummary(shown, len(self), self.term, setup, self.assumption, self.notes)

    @cached_property
    def _places(self) -> dict[str, tuple[OutcomeGroup, int]]:
        return {name: (g, i) for g in self._groups for i, name in enumerate(g.names)}

    def __getitem__(self, outcome: str) -> OLSResults:
        group, number = self._places[outcome]
        if group.design is None:
            raise InvregError(f"{outcome!r} has too few rows to fit the model.")
        return OLSResults(group.design_of(number), self._options)

    def __contains__(self, outcome: object) -> bool:
        return outcome in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.index)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return self.summary(20).as_text()

    def _repr_html_(self) -> str:
        return self.summary(20).as_html()
