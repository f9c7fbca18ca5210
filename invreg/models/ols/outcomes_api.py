"""`ols_test_outcomes` and its results: one term's tests on many outcomes, with corrections."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import InvarianceName, MethodName, Missing, Multipliers, Sampler, Seed
from invreg.arguments import CALLER, check_count, names_unknown_options
from invreg.core.groups.base import Group
from invreg.core.multiple import check_kept_draws
from invreg.core.options import FitOptions, StatisticOptions
from invreg.design import OutcomeGroup, capture_environment, read_outcomes, with_blocks
from invreg.estimators.base import LinearEstimator
from invreg.estimators.checks import collinear, resampling_notes
from invreg.estimators.fit import Fit
from invreg.estimators.options import SIGN, fit_options
from invreg.exceptions import InvregError
from invreg.models.ols.api import OLSResults
from invreg.models.ols.notes import (
    on_outcomes,
    outcomes_without_pvalue,
    outcomes_without_step_down,
    reference_level_missing,
)
from invreg.models.ols.outcomes import ManyOutcomes
from invreg.notes import Note, catalogue, issue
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
from invreg.resources import progress_bar
from invreg.results.advice import MOST_NAMED, Advice, Tested, with_answers_in_place
from invreg.results.methods_text import account_of, finished, on_family, on_software
from invreg.results.quotes import Quotes
from invreg.storage import Stored

_PVALUES = {"pvalue": "p-value", "pvalue_bh": "BH", "pvalue_maxT": "max-T", "pvalue_minP": "min-P"}


class OutcomeSummary(Printable, Stored, kind="OutcomeSummary"):
    """A row for each outcome, as `OutcomeResults.summary` returns it."""

    def __init__(
        self,
        table: pd.DataFrame,
        n_outcomes: int,
        term: str,
        setup: str,
        assumption: str,
        notes: Sequence[str],
    ):
        self._table = table
        header = tuple(map(Cell, ["", "coef", *_PVALUES.values(), "N"]))
        body = tuple(
            (
                Cell(str(name)),
                number_cell(row["coef"], decimals_for(row["coef"], 0.0, 4), figures=2),
                *(pvalue_cell(row[column], 4) for column in _PVALUES),
                count_cell(row["nobs"]),
            )
            for name, row in table.iterrows()
        )
        guarantees = table["guarantee"][table["pvalue"].notna()].unique()
        lines = [
            f"BH controls the false discovery rate, and max-T and min-P the family-wise error, "
            f"over {n_outcomes:,} outcomes. Tests: {setup}. They assume that {assumption}.",
            *(f"Guarantee: {explain_guarantee(guarantee)}." for guarantee in guarantees),
            *(note.replace("`", "") for note in notes),
        ]
        part = f": the {len(table):,} smallest p-values" if len(table) < n_outcomes else ""
        title = Cell(f"Tests of {term}{part}")
        self._layout = Layout(title, (), Grid((header,), body), tuple(map(Cell, lines)))

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision."""
        rows: list[list[Field]] = [["outcome", *self._table.columns]]
        rows += [list(row) for row in self._table.itertuples()]
        rows.append([])
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)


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
        """By outcome, its group and its number in that group."""
        return {name: (g, i) for g in self._groups for i, name in enumerate(g.names)}

    def __getitem__(self, outcome: str) -> OLSResults:
        group, number = self._places[outcome]
        if group.design is None:
            raise InvregError(f"{outcome!r} has too few rows to fit the model.")
        if group.recoded:
            issue([_recoding_note(group, group.recoded)])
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


@names_unknown_options
def ols_test_outcomes(
    formula: str,
    data: Any,
    outcomes: str | Iterable[str],
    term: str | Iterable[str],
    *,
    invariance: InvarianceName | Group = SIGN,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: MethodName = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = "auto",
    blocks: Any = None,
    flip: str | None = None,
) -> OutcomeResults:
    """Test one term for each of many outcomes, on shared draws.

    Each outcome keeps all the rows that it has, and gets the p-value of its own `ols_test` with the
    same seed and sampler.

    Parameters
    ----------
    formula : str
        The regressors alone, such as ``"~ treated + age"``. A ``.`` leaves out the outcomes.
    data : DataFrame or dict
        The data, with a numeric column for each outcome.
    outcomes : list of str
        The outcomes' columns.
    term : str or list of str
        The coefficient to test; or a factor, or several coefficients, to test jointly.
    invariance, cluster, absorb, weights, method, n_resamples, rng, missing
        As in `ols_test`.
    n_jobs : int, optional
        The joblib workers. Results do not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, for long runs in a terminal or notebook.
    guard, multipliers, sampler, blocks, flip
        As in `ols_test`.

    Returns
    -------
    OutcomeResults
        Its `table` has a row for each outcome.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test_outcomes("~ poverty", states, ["murder", "urban"], "poverty", rng=1)
    >>> (res.table["pvalue_minP"] < 0.05).to_dict()
    {'murder': True, 'urban': False}
    """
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
    design, names, groups = read_outcomes(
        formula,
        data,
        outcomes,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    check_kept_draws(len(names), options.n_resamples, "outcomes")
    groups = [replace(g, design=g.design and with_blocks(g.design, blocks, data)) for g in groups]
    many = ManyOutcomes(Fit(with_blocks(design, blocks, data), options, ()), term, names, groups)
    with progress_bar(len(names), "outcome", progress) as bar:
        for count in many.run():
            bar.update(count)
    table, draws = many.table(), many.whole.draws
    notes = _notes(many, table)
    issue(notes)
    return OutcomeResults(
        table,
        term if isinstance(term, str) else ", ".join(many.tested),
        many.whole.assumption,
        draws.count if many.whole.method.has_draws else 0,
        draws.sampler,
        tuple(note.text for note in notes),
        tuple(groups),
        many.whole.options,
        _methods(many, table, notes),
    )


def _notes(many: ManyOutcomes, table: pd.DataFrame) -> list[Note]:
    """Return the notes on the finished tests of many outcomes."""
    # Groups of outcomes give notes that differ only in their details, so the first with each cause
    # stands for the rest. These causes are the exception, where a note names its own outcomes.
    repeated = (catalogue.skewed_errors.cause, catalogue.no_guarantee.cause)
    distinct: dict[Note | str, Note] = {}
    quotes = _OutcomeQuotes(many, table)
    for each in many.assessments:
        subject = ", ".join(many.tested)
        if each.outcomes:
            subject += f" in {listing(each.outcomes, 5)}"
        assessment = replace(each.assessment, choice=many.choice)
        tested = Tested(subject, each.positions, assessment, each.tied, each.fit.method.name)
        tested = replace(tested, by_auto=partial(quotes.of, each.outcomes))
        found = resampling_notes(each.fit) + Advice(each.fit).on([tested])
        for note in with_answers_in_place(found):
            is_repeated = each.outcomes and note.cause in repeated
            distinct.setdefault(note if is_repeated else note.cause or note.code, note)
    notes = [*collinear(many.whole), *distinct.values()]
    notes += [_recoding_note(group, many.tested) for group in many.recoded]
    if untested := tuple(table.index[table["pvalue"].isna()]):
        notes.append(outcomes_without_pvalue(untested))
    if many.obstacle:
        notes.append(outcomes_without_step_down(many.obstacle))
    return notes


class _OutcomeQuotes:
    """The answers of "auto" for a few outcomes. Each is quoted once, in the first note to ask."""

    def __init__(self, many: ManyOutcomes, table: pd.DataFrame):
        self._many, self._quoted = many, set[str]()
        self._by_pvalue = table["pvalue"].dropna().sort_values(kind="stable").index

    def of(self, outcomes: tuple[str, ...]) -> Note | None:
        """Quote those with the smallest p-values, among some `outcomes` or else among all."""
        if self._many.choice or (room := MOST_NAMED - len(self._quoted)) <= 0:
            return None
        concerned = set(outcomes or self._by_pvalue) - self._quoted
        names = [name for name in self._by_pvalue if name in concerned][:room]
        self._quoted.update(names)
        answers = tuple(answer for name in names if (answer := self._answer(name)))
        return catalogue.auto_answers(answers) if answers else None

    def _answer(self, name: str) -> Note | None:
        many = self._many
        group = next(group for group in many.groups if name in group.names)
        fit = Fit(group.design_of(group.names.index(name)), many.whole.options)
        positions = list(many.by_outcome[name].positions)
        null = positions, np.zeros(len(positions)), "two-sided", StatisticOptions(), None
        subject = f"{name} alone"
        return Quotes(LinearEstimator(fit)).of_test(
            methodcaller("test_columns", *null), positions, "two-sided", subject
        )


def _methods(many: ManyOutcomes, table: pd.DataFrame, notes: list[Note]) -> tuple[str, ...]:
    """Return the sentences of `OutcomeResults.methods_text`."""
    tested = table[table["pvalue"].notna()]
    distinct = {
        each: account_of(each.fit, replace(each.assessment, choice=many.choice))
        for each in set(many.by_outcome.values())
    }
    accounts = {name: distinct[many.by_outcome[name]] for name in tested.index}
    opening = on_outcomes(many.whole, tested["nobs"].tolist(), many.tested)
    return on_family(opening, accounts, table, "outcomes", on_software(many.whole.options, notes))


def _recoding_note(group: OutcomeGroup, names: Sequence[str]) -> Note:
    """Say which of these coefficients compare other levels for a group than for the rest."""
    changed = tuple(name for name in names if name in group.recoded)
    return reference_level_missing(group.names, changed).about(terms=changed)
