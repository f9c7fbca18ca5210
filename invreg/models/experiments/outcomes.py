"""`randomization_test_outcomes`, which tests several outcomes of one experiment, and its results.

All the outcomes are tested on the same re-assignments, so a step-down can compare them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from invreg._typing import Floats, Missing, Seed
from invreg.arguments import CALLER, names_unknown_options
from invreg.core import multiple
from invreg.design import capture_environment
from invreg.models.experiments import notes
from invreg.models.experiments.api import RandomizationResults, checked_options
from invreg.models.experiments.assignments import Experiment
from invreg.models.experiments.estimator import RandomizationEstimator, Statistic, fit_outcomes
from invreg.models.experiments.inputs import read_experiment_outcomes
from invreg.notes import Note, issue
from invreg.phrases import listing
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    Cell,
    Grid,
    Layout,
    count_cell,
    decimals_for,
    number_cell,
    pvalue_cell,
)
from invreg.report.wording import explain_guarantee
from invreg.resources import check_memory
from invreg.results.methods_text import (
    INTERVALS,
    account_in_model,
    finished,
    on_corrections,
    on_sample,
    on_software,
    on_tests,
)
from invreg.storage import Stored

_BYTES_PER_DRAW = 56  # for each test
_STEP_DOWNS = ("maxT", "minP")
_NUMBERS = {"coef": "coef", "ci_lower": "95% lower", "ci_upper": "95% upper"}
_PVALUES = {"pvalue": "p-value", "pvalue_minP": "min-P", "pvalue_holm": "Holm"}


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

    def summary(self) -> "TrialSummary":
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


@names_unknown_options
def randomization_test_outcomes(
    formula: str,
    data: Any,
    outcomes: str | Iterable[str],
    treatment: str,
    *,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    absorb: Any = None,
    weights: Any = None,
    statistic: Statistic = "auto",
    n_resamples: int = 9999,
    rng: Seed = None,
    assignments: Any = None,
    missing: Missing = "drop",
    adjust: Literal["lin"] | None = None,
) -> RandomizationOutcomes:
    """Test each arm on each outcome, with shared re-assignments and a step-down correction.

    Each outcome keeps all the rows that it has. The draws re-assign every unit that has any
    outcome, so the null includes that the treatment does not change which outcomes are missing.

    Parameters
    ----------
    formula : str
        The regressors alone, such as ``"~ C(arm) + age"``.
    data : DataFrame or dict
        The data, with a numeric column for each outcome.
    outcomes : list of str
        The outcomes' columns.
    treatment, cluster, strata, time, absorb, weights, statistic, n_resamples, rng
        As in `randomization_test`.
    assignments, missing, adjust
        As in `randomization_test`.

    Returns
    -------
    RandomizationOutcomes
        Its `table` has a row for each outcome and arm.

    References
    ----------
    Westfall, P. H. and Young, S. S. (1993). *Resampling-Based Multiple Testing*. Wiley.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> pupils = spector.load_pandas().data
    >>> res = invreg.randomization_test_outcomes("~ PSI", pupils, ["GRADE", "TUCE"], "PSI", rng=1)
    >>> (res.table["pvalue_minP"] < 0.1).tolist()
    [True, False]
    """
    options, settings = checked_options(statistic, 0, "two-sided", n_resamples, rng, adjust)
    experiment, values = read_experiment_outcomes(
        formula,
        data,
        outcomes,
        treatment,
        {"strata": strata, "time": time, "assignments": assignments},
        env=capture_environment(CALLER),
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
    )
    check_draws(len(values) * len(experiment.own), options.n_resamples)
    estimators = fit_outcomes(experiment, values, options, settings, adjust == "lin")
    results = {name: RandomizationResults(estimator) for name, estimator in estimators.items()}
    table = _table(results, experiment)
    concerned: dict[Note, list[str]] = {}
    for name, estimator in estimators.items():
        for note in _notes_of(estimator):
            concerned.setdefault(note, []).append(name)
    issue(concerned)
    texts = tuple(
        notes.concerning(listing(names), note.text) if len(names) < len(results) else note.text
        for note, names in concerned.items()
    )
    return RandomizationOutcomes(
        table, treatment, experiment.description, options.seed, texts, results
    )


def check_draws(n_tests: int, n_draws: int) -> None:
    """Refuse more draws than a step-down could keep in memory."""
    what = f"Keeping {n_draws:,} draws for each of {n_tests:,} tests"
    check_memory(_BYTES_PER_DRAW * n_tests * n_draws, what, "Lower `n_resamples`.")


def _table(results: dict[str, RandomizationResults], experiment: Experiment) -> pd.DataFrame:
    """Tabulate each arm's test on each outcome, with the corrections for multiple testing."""
    terms = [experiment.design.names[j] for j in experiment.own]
    frames = {
        name: res.summary_frame(terms).assign(nobs=res.nobs, guarantee=res.guarantees[terms])
        for name, res in results.items()
    }
    table = pd.concat(frames, names=["outcome", "term"])
    pvalues = table["pvalue"].to_numpy()
    estimators = [res._estimator for res in results.values()]
    by_arm = zip(experiment.own, pvalues.reshape(len(results), -1).T, strict=True)
    adjusted = [step_downs(estimators, j, of_arm) for j, of_arm in by_arm]
    corrections = {
        f"pvalue_{rule}": np.column_stack([of_arm[rule] for of_arm in adjusted]).ravel()
        for rule in _STEP_DOWNS
    }
    corrections["pvalue_holm"] = multiple.holm_corrected(pvalues)
    corrections["pvalue_bh"] = multiple.corrected(pvalues, "fdr_bh")
    for place, (name, column) in enumerate(corrections.items(), start=4):
        table.insert(place, name, column)
    return table


def step_downs(
    estimators: list[RandomizationEstimator], position: int, pvalues: Floats
) -> dict[str, Floats]:
    """Correct one arm's p-values across the outcomes, by each rule (Westfall and Young 1993).

    The outcomes that the arm does not change have one joint distribution over the draws, whatever
    it does to the others. So the family-wise error is held exactly.
    """
    if not have_same_draws(estimators, position):
        return dict.fromkeys(_STEP_DOWNS, multiple.holm_corrected(pvalues))
    adjusted = dict.fromkeys(_STEP_DOWNS, pvalues)
    by_outcome = [estimator.test_of(position).parts for estimator in estimators]
    for tests in zip(*by_outcome, strict=True):  # under one reading of the design
        statistics = [test.function.statistics(0.0) for test in tests]
        observed = np.concatenate([seen for seen, _ in statistics])
        null, enumerated = (
            np.array([drawn for _, drawn in statistics]),
            tests[0].function.enumerated,
        )
        if not tests[0].studentized:  # the scale counts the data as a draw, which keeps it exact
            scales = null.sum(axis=1) if enumerated else null.sum(axis=1) + observed
            scales[scales == 0] = 1.0
            observed, null = observed / scales, null / scales[:, None]
        for rule in _STEP_DOWNS:
            stepped = multiple.step_down(rule, observed, null, enumerated)
            adjusted[rule] = np.maximum(adjusted[rule], stepped)
    return adjusted


def have_same_draws(estimators: Iterable[RandomizationEstimator], position: int) -> bool:
    """Tell whether every outcome has all the draws, as it does unless the controls explain some."""
    tests = (test for estimator in estimators for test in estimator.test_of(position).parts)
    return all(test.function.count == test.n_drawn for test in tests)


def _notes_of(estimator: RandomizationEstimator) -> list[Note]:
    """Return the distinct notes on one outcome's design, and on the draws of its arms' tests."""
    on_draws = [estimator.test_of(j).parts[0].notes_on_draws() for j in estimator.main_effects]
    return list(dict.fromkeys(chain(estimator.settings.remarks, *on_draws)))


def _methods(estimators: dict[str, RandomizationEstimator], table: pd.DataFrame) -> list[str]:
    """Return the sentences of `RandomizationOutcomes.methods_text`."""
    fullest = max(estimators.values(), key=lambda estimator: len(estimator.design.y))
    arms, names = fullest.main_effects, fullest.design.names
    accounts, all_notes = {}, list[Note]()
    for outcome, estimator in estimators.items():
        estimator.coefficients.pvalues(arms)  # an unpickled result has yet to run its tests
        all_notes += _notes_of(estimator)
        for j in arms:
            subject = f"{names[j]} on {outcome}" if fullest.has_several_arms else outcome
            assessment = estimator.coefficients.assessments[j]
            accounts[subject] = account_in_model(estimator, j, assessment)
    by_holm = [names[j] for j in arms if not have_same_draws(estimators.values(), j)]
    return [
        notes.on_outcome_models(fullest.is_lin, on_sample(fullest.fit, table["nobs"].tolist())),
        notes.on_lin_estimand() if fullest.is_lin else "",
        *on_tests(accounts),
        INTERVALS,
        on_corrections(table, "tests"),
        notes.on_step_downs_by_arm() if fullest.has_several_arms else "",
        notes.on_holm_for_step_downs(by_holm) if by_holm and len(estimators) > 1 else "",
        on_software(fullest.fit.options, all_notes),
    ]


class TrialSummary(Printable, Stored, kind="TrialSummary"):
    """A row for each arm and outcome, as `RandomizationOutcomes.summary` returns it."""

    def __init__(self, table: pd.DataFrame, treatment: str, notes: Sequence[str]):
        self._table = table
        header = tuple(map(Cell, ["", *_NUMBERS.values(), *_PVALUES.values(), "N"]))
        body = []
        for term, rows in table.groupby(level="term", sort=False):
            # An arm's row names its level alone, since the title names the treatment.
            _, _, level = str(term).rpartition("[T.")
            for (outcome, _), row in rows.iterrows():
                arm = level.removesuffix("]") if level != term else term
                digits = decimals_for(row["coef"], row["ci_upper"] - row["ci_lower"], 4)
                body.append(
                    (
                        Cell(outcome if term == treatment else f"{arm}: {outcome}"),
                        *(number_cell(row[column], digits, figures=2) for column in _NUMBERS),
                        *(pvalue_cell(row[column], 4) for column in _PVALUES),
                        count_cell(row["nobs"]),
                    )
                )
        footnotes = [
            "Min-P controls the family-wise error over one arm's outcomes, and Holm over the "
            "whole table. The intervals are not corrected.",
            *(f"Guarantee: {explain_guarantee(kind)}." for kind in table["guarantee"].unique()),
            *(note.replace("`", "") for note in notes),
        ]
        title = Cell(f"Randomization tests of {treatment}")
        self._layout = Layout(title, (), Grid((header,), tuple(body)), tuple(map(Cell, footnotes)))

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision."""
        flat = self._table.reset_index()
        rows: list[list[Field]] = [list(flat.columns), *map(list, flat.itertuples(index=False)), []]
        return write_csv(rows + [["Note", note] for note in self._layout.notes])
