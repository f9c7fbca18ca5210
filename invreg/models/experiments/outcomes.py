"""Several outcomes of one experiment, tested on the same re-assignments.

The table of a trial's arms and outcomes.

The results of testing several outcomes of one experiment.

Test several outcomes of one experiment.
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
from invreg.core.multiple import corrected, holm_corrected
from invreg.core.options import FitOptions
from invreg.design import capture_environment
from invreg.exceptions import InvregError
from invreg.models.experiments.api import (
    RandomizationResults,
    checked_experiment,
    checked_options,
    identified_fit,
    randomization_estimator,
)
from invreg.models.experiments.estimator import RandomizationEstimator, Settings, Statistic
from invreg.models.experiments.inputs import Experiment, read_experiment_outcomes
from invreg.notes import Note, issue
from invreg.phrases import in_prose, listing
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
    account_of,
    finished,
    on_corrections,
    on_sample,
    on_software,
    on_tests,
)
from invreg.storage import Stored

_NUMBERS = {"coef": "coef", "ci_lower": "95% lower", "ci_upper": "95% upper"}
_PVALUES = {"pvalue": "p-value", "pvalue_minP": "min-P", "pvalue_holm": "Holm"}


def outcome_estimators(
    experiment: Experiment,
    outcomes: dict[str, Floats],
    options: FitOptions,
    settings: Settings,
    lin: bool,
) -> dict[str, RandomizationEstimator]:
    """Fit each outcome on the rows that have it. Every draw re-assigns the units of all rows."""
    experiment, _, settings = checked_experiment(experiment, options, settings)
    found = {}
    for name, y in outcomes.items():
        if np.isnan(y).all():
            raise InvregError(f"The outcome {name!r} is missing in every row that is used.")
        own = experiment.on_rows(~np.isnan(y), name, y)
        try:
            found[name] = randomization_estimator(own, identified_fit(own, options), settings, lin)
        except InvregError as error:
            raise InvregError(f"On the rows that have {name!r}: {error}") from None
    return found


def share_draws(estimators: list[RandomizationEstimator], position: int) -> bool:
    """Tell whether the outcomes' draws line up, as they do unless the controls explained some."""
    matrix = estimators[0].rows_for([position])
    counts = [reading.draws.count for reading in estimators[0].readings(matrix)]
    return all(
        function.count >= count
        for one in estimators
        for function, count in zip(one.inverted(one.rows_for([position]))[0], counts, strict=True)
    )


def across_outcomes(
    estimators: list[RandomizationEstimator], position: int, pvalues: Floats
) -> tuple[Floats, Floats]:
    """Return one coefficient's max-T and min-P (Westfall and Young 1993).

    The outcomes that the arm does not change have one joint distribution over the draws, whatever
    it does to the others. So the family-wise error is held exactly.
    """
    if not share_draws(estimators, position):
        return multiple.holm_corrected(pvalues), multiple.holm_corrected(pvalues)
    tests = [one.inverted(one.rows_for([position]))[0] for one in estimators]
    readings = estimators[0].readings(estimators[0].rows_for([position]))
    max_t, min_p = pvalues.copy(), pvalues.copy()
    for reading, *functions in zip(readings, *tests, strict=True):
        statistics = [function.statistics(0.0) for function in functions]
        observed = np.concatenate([seen for seen, _ in statistics])
        null, enumerated = np.array([drawn for _, drawn in statistics]), reading.draws.enumerated
        if not reading.studentized:  # the scale counts the data as a draw, which keeps it exact
            scales = null.sum(axis=1) + observed * (not enumerated)
            scales[scales == 0] = 1.0
            observed, null = observed / scales, null / scales[:, None]
        max_t = np.maximum(max_t, multiple.step_down_max_t(observed, null, enumerated))
        min_p = np.maximum(min_p, multiple.step_down_min_p(observed, null, enumerated))
    return max_t, min_p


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
        said = [
            "Min-P controls the family-wise error over one arm's outcomes, and Holm over the "
            "whole table. The intervals are not corrected.",
            *(f"Guarantee: {explain_guarantee(kind)}." for kind in table["guarantee"].unique()),
            *(note.replace("`", "") for note in notes),
        ]
        title = Cell(f"Randomization tests of {treatment}")
        self._layout = Layout(title, (), Grid((header,), tuple(body)), tuple(map(Cell, said)))

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision."""
        flat = self._table.reset_index()
        rows: list[list[Field]] = [list(flat.columns), *map(list, flat.itertuples(index=False)), []]
        return write_csv(rows + [["Note", note] for note in self._layout.notes])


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
    accounts, remarks = {}, list[Note]()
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
    tests = len(values) * len(experiment.own)
    what = f"Keeping {options.n_resamples:,} draws for each of {tests:,} tests"
    check_memory(56 * tests * options.n_resamples, what, "Lower `n_resamples`.")
    estimators = outcome_estimators(experiment, values, options, settings, adjust == "lin")
    results = {name: RandomizationResults(estimator) for name, estimator in estimators.items()}
    terms = [experiment.design.names[j] for j in experiment.own]
    frames = {
        name: res.summary_frame(terms).assign(nobs=res.nobs, guarantee=res.guarantees[terms])
        for name, res in results.items()
    }
    table = pd.concat(frames, names=["outcome", "term"])
    pvalues = table["pvalue"].to_numpy()
    by_arm = zip(experiment.own, pvalues.reshape(len(results), -1).T, strict=True)
    stepped = np.array([across_outcomes(list(estimators.values()), *arm) for arm in by_arm])
    corrections = {
        "pvalue_maxT": stepped[:, 0].T.ravel(),
        "pvalue_minP": stepped[:, 1].T.ravel(),
        "pvalue_holm": holm_corrected(pvalues),
        "pvalue_bh": corrected(pvalues, "fdr_bh"),
    }
    for place, (name, column) in enumerate(corrections.items(), start=4):
        table.insert(place, name, column)
    said: dict[Note, list[str]] = {}
    for name, estimator in estimators.items():
        on_arms = [estimator.inverted(estimator.rows_for([j]))[1] for j in experiment.own]
        for remark in dict.fromkeys(chain(estimator.settings.remarks, *on_arms)):
            said.setdefault(remark, []).append(name)
    issue(said)
    notes = tuple(
        (f"For {listing(names)}: " if len(names) < len(results) else "") + remark.text
        for remark, names in said.items()
    )
    about = treatment, experiment.description, options.seed
    return RandomizationOutcomes(table, *about, notes, results)
