"""The results of testing several outcomes of one experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from invreg.design import in_prose
from invreg.estimators.randomization import RandomizationEstimator
from invreg.estimators.randomization_outcomes import share_draws
from invreg.remarks import Remark
from invreg.report.trial_table import TrialSummary
from invreg.results.methods_text import (
    INTERVALS,
    finished,
    on_corrections,
    on_sample,
    on_software,
    on_tests,
)
from invreg.results.procedures import account_of
from invreg.results.randomization import RandomizationResults
from invreg.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationOutcomes(
    Mapping[str, RandomizationResults], Stored, kind="RandomizationOutcomes"
):
    """Each arm's effect on each outcome, from `randomization_test_outcomes`.

    It is also a dict of each outcome's own `RandomizationResults`. So ``res["wage"].pvalue``,
    ``summary_col(res)`` and ``plot_coefficients(res)`` work.

    Attributes
    ----------
    table : pandas.DataFrame
        By outcome and term: `coef`, `pvalue`, the 95% interval `ci_lower` and `ci_upper`, `nobs`
        and the `guarantee`. The step-downs `pvalue_maxT` and `pvalue_minP` correct over one arm's
        outcomes. `pvalue_holm` and `pvalue_bh` (Benjamini-Hochberg) correct over the whole table.
    treatment : str
        The treatment's column.
    assumption : str
        How the treatment is assumed to have been assigned.
    seed : int
        The seed of the draws.
    notes : tuple of str
        What a reader of these tests should know, the warnings included.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> pupils = spector.load_pandas().data
    >>> res = invreg.randomization_test_outcomes("~ PSI", pupils, ["GRADE", "TUCE"], "PSI", rng=1)
    >>> bool(res.table.pvalue["GRADE", "PSI"] == res["GRADE"].pvalue)
    True
    """

    table: pd.DataFrame
    treatment: str
    assumption: str
    seed: int
    notes: tuple[str, ...]
    _results: dict[str, RandomizationResults]

    __eq__, __hash__ = object.__eq__, object.__hash__

    def summary(self) -> TrialSummary:
        """Tabulate the estimates, intervals and p-values.

        Returns
        -------
        TrialSummary
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        setup = f"The tests assume that {self.assumption}. Their seed is {self.seed}."
        return TrialSummary(self.table, self.treatment, (setup, *self.notes))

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
        estimators = {name: res._estimator for name, res in self._results.items()}
        return finished(_methods(estimators, self.table), references)

    def __getitem__(self, outcome: str) -> RandomizationResults:
        return self._results[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _methods(estimators: dict[str, RandomizationEstimator], table: pd.DataFrame) -> list[str]:
    """Return the sentences of `RandomizationOutcomes.methods_text`."""
    fullest = max(estimators.values(), key=lambda one: len(one.design.y))
    facts, arms, names = fullest.facts(), fullest.own, fullest.design.names
    accounts, remarks = {}, list[Remark]()
    for outcome, one in estimators.items():
        one.coefficients.pvalues(arms)
        remarks += one.settings.remarks
        for j in arms:
            subject = f"{names[j]} on {outcome}" if arms[1:] else outcome
            found = one.coefficients.assessments[j]
            accounts[subject] = account_of(one.fit, found, one.assumptions, one.procedure(j))
            remarks += one.inverted(one.rows_for([j]))[1]
    sentences = [
        f"We estimated each outcome's model by {facts['estimation']}"
        f"{on_sample(fullest.fit, table['nobs'].tolist())}.",
        facts["testing"],
        *on_tests(accounts),
        INTERVALS,
        on_corrections(table, "tests"),
    ]
    if arms[1:]:
        sentences.append(
            "The step-downs correct over each arm's outcomes, and the others over all the tests."
        )
    by_holm = [names[j] for j in arms if not share_draws(list(estimators.values()), j)]
    if by_holm and len(estimators) > 1:
        sentences.append(
            f"For {in_prose(by_holm)}, the controls explained some re-assignments, so Holm's "
            "method stands in for both step-downs."
        )
    return [*sentences, on_software(fullest.fit.options, remarks)]
