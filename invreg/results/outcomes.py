"""The tests of one term on many outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from invreg.design import OutcomeGroup, in_prose, listing
from invreg.estimators.design_remarks import collinear, resampling_remarks
from invreg.estimators.outcomes import ManyOutcomes
from invreg.exceptions import InvregError, check_count
from invreg.inference.options import FitOptions
from invreg.remarks import Remark, issue
from invreg.report.outcome_table import OutcomeSummary
from invreg.results.advice import Advice, Tested
from invreg.results.methods_text import finished, on_family, on_sample, on_software
from invreg.results.ols import OLSResults
from invreg.results.procedures import account_of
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
    _methods: tuple[str, ...] = ()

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
        draws = f"{self.n_resamples:,}" if self.n_resamples else "no"
        setup = f"{self._options.method}, {draws} draws, seed {self.seed}"
        return OutcomeSummary(shown, len(self), self.term, setup, self.assumption, self.notes)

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

    @cached_property
    def _places(self) -> dict[str, tuple[OutcomeGroup, int]]:
        return {name: (g, i) for g in self._groups for i, name in enumerate(g.names)}

    def __getitem__(self, outcome: str) -> OLSResults:
        group, number = self._places[outcome]
        if group.design is None:
            raise InvregError(f"{outcome!r} has too few rows to fit the model.")
        if group.recoded:
            issue([_recoding_remark(group, group.recoded)])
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


def outcome_remarks(many: ManyOutcomes, table: pd.DataFrame) -> list[Remark]:
    """Return what to say of the finished tests of many outcomes."""
    said = {remark.text: remark for remark in collinear(many.whole)}
    for found in many.findings:
        subject, method = ", ".join(many.tested), found.fit.method.name
        subject += f" in {listing(found.outcomes, 5)}" if found.outcomes else ""
        assessment = replace(found.assessment, choice=many.choice)
        tested = Tested(subject, found.positions, assessment, found.tied, method)
        for remark in resampling_remarks(found.fit) + Advice(found.fit).on([tested]):
            # Outcomes with other rows differ in the details; one remark of each kind is enough.
            is_own = found.outcomes and remark.topic in ("skewed errors", "no guarantee")
            said.setdefault(remark.text if is_own else remark.topic or remark.text[:20], remark)
    remarks = [*said.values(), *(_recoding_remark(group, many.tested) for group in many.recoded)]
    if untested := table.index[table["pvalue"].isna()].tolist():
        text = (
            f"No p-value for {listing(untested, 5)}. An outcome gets none if it is constant, "
            "the controls fit it exactly, or its rows cannot test the term."
        )
        remarks.append(Remark("not tested", text, warning="DegenerateTestWarning"))
    if many.obstacle:
        text = (
            f"Max-T and min-P are NaN, as they compare the outcomes draw by draw, and "
            f"{many.obstacle}. Use `pvalue_bh`, or apply Holm's correction to `pvalue`."
        )
        remarks.append(Remark("no step-down", text, warning="PowerWarning"))
    return remarks


def outcome_methods(
    many: ManyOutcomes, table: pd.DataFrame, remarks: list[Remark]
) -> tuple[str, ...]:
    """Return the sentences of `OutcomeResults.methods_text`."""
    tested = table[table["pvalue"].notna()]
    shared = {
        found: account_of(found.fit, replace(found.assessment, choice=many.choice))
        for found in set(many.tests.values())
    }
    accounts = {name: shared[many.tests[name]] for name in tested.index}
    opening = (
        "We regressed each outcome on the same regressors by least squares"
        f"{on_sample(many.whole, tested['nobs'].tolist())}, and tested {in_prose(many.tested)}"
        f"{' jointly' if many.tested[1:] else ''}."
    )
    return on_family(opening, accounts, table, "outcomes", on_software(many.whole.options, remarks))


def _recoding_remark(group: OutcomeGroup, names: Sequence[str]) -> Remark:
    """Say that some coefficients compare other levels for these outcomes than for the rest."""
    changed = tuple(name for name in names if name in group.recoded)
    text = (
        f"A reference level has no rows with {listing(group.names, 5)}, so there "
        f"{listing(changed, 5)} compares other levels than for the other outcomes. Choose a "
        "reference that every outcome has, with C(factor, Treatment(level))."
    )
    return Remark("reference level missing", text, changed, "DataWarning")
