"""Turn an estimator's tests into what the user sees: named results, with their notes.

`Findings` asks an estimator for its tests, caches them and attaches the notes that they call for.
`summary_content` does the same for a table of coefficients, under which it puts only the notes
that a reader can act on. `Hierarchy` gives the hypotheses of an analysis of variance.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Pieces
from invreg.arguments import check_flag
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.linalg.algebra import left_svd
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.options import AUTO_CHOICES, StatisticOptions
from invreg.design import Design, parse_restrictions
from invreg.design.syntax import split_outside_brackets
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.effects import absorbed_terms
from invreg.estimators.fit import involved_columns
from invreg.exceptions import NotConverged, NothingToTest
from invreg.notes import Note, catalogue, issue
from invreg.phrases import listing
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.layout import visible_pieces
from invreg.results.advice import Advice, Tested, with_answers_in_place
from invreg.results.hypothesis import (
    HypothesisResult,
    check_alternative,
    describe_null,
    describe_restrictions,
    null_values,
)
from invreg.results.quotes import Quotes

_CACHED_DRAWS = 10_000_000  # a test with more is not cached, as a few would fill the memory
_LONGEST_QUOTED_NULL = 200  # in characters; a longer hypothesis would bury the note that quotes it

GROUP_NAMES = {
    "sign": "sign flips",
    "permutation": "permutations",
    "both": "signed permutations",
    "either": "flips or permutations",
}
# A table names these tests by their method, and the others by their group.
_SHORT_NAMES = {
    "wild": "wild bootstrap",
    "paired": "PALMRT",
    "exact": "block sign flips",
    "block-t": "block t-test",
    "jackknife": "worst-case jackknife",
}


class Findings:
    """The tests of one fitted model, with their hypotheses in words and their notes."""

    def __init__(self, estimator: Estimator, quotes: Quotes | None = None):
        self.estimator, self._design = estimator, estimator.design
        self.quotes = quotes or Quotes(estimator)
        self._advice = Advice(estimator.fit, estimator.has_instruments)
        self._cache: dict[Hashable, tuple[HypothesisResult, int]] = {}
        self._warned: set[int] = set()

    @contextmanager
    def warning_once(self) -> Iterator[None]:
        """On leaving, raise the warnings of each coefficient that has newly been tested."""
        yield
        if new := sorted(self.estimator.coefficients.assessments.keys() - self._warned):
            self._warned.update(new)
            issue(self.on_coefficients(new))

    def on_coefficients(self, positions: list[int], quotes: Quotes | None = None) -> list[Note]:
        """Return the notes on some tested coefficients. A table may have `quotes` of its own."""
        estimator, tests = self.estimator, self.estimator.coefficients
        advised = []
        for j in positions:
            name, assessment = self._design.names[j], tests.assessments[j]
            columns = estimator.columns_behind(j)
            if columns is not None and (assessment.testable or assessment.refused):
                method = assessment.method or estimator.fit.method.name
                about = name, columns, assessment, tests.tied[j], method, (name,)
                by_auto = partial((quotes or self.quotes).of_coefficient, j)
                advised.append(Tested(*about, self._mean_of_blocks([j], assessment), by_auto))
        return self._advice.on(advised) + estimator.notes_on(positions)

    def global_test(
        self, statistic: StatisticOptions, exact: Any, n_jobs: int | None
    ) -> HypothesisResult:
        exact = None if exact is None else check_flag("exact", exact)
        if not (slopes := self.estimator.slopes):
            raise NothingToTest(
                "The model has only an intercept, so there is no global null. Test the intercept "
                "with `partial_test`."
            )
        zeros = np.zeros(len(slopes))
        null = self.estimator.global_null or describe_null(self._design, slopes, zeros)
        run = methodcaller("global_test", statistic, exact, n_jobs)
        return self._cached(("global", exact), statistic, run, null, slopes)[0]

    def headline(self) -> HypothesisResult | None:
        """Return the global test, if a summary should show it."""
        if not self.estimator.shows_global_test:
            return None
        try:
            result = self.global_test(StatisticOptions(), None, None)
        except (NothingToTest, NotConverged):
            return None
        return None if np.isnan(result.pvalue) else result

    def partial_test(
        self,
        positions: list[int],
        value: Any,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> tuple[HypothesisResult, int]:
        """Return the test of some coefficients, and its degrees of freedom."""
        values = null_values(self._design, value, positions)
        check_alternative(alternative, len(positions), "coefficient", "terms")
        key = (*positions, values.tobytes())
        null = describe_null(self._design, positions, values, alternative)
        run = methodcaller("test_columns", positions, values, alternative, statistic, n_jobs)
        return self._cached(key, statistic, run, null, positions, alternative)

    def restrictions(self, spec: Any, alternative: str) -> HypothesisResult:
        matrix, values = parse_restrictions(self._design, spec)
        check_alternative(alternative, len(matrix), "restriction", "restrictions")
        key, positions = (matrix.tobytes(), values.tobytes()), involved_columns(matrix)
        null = describe_restrictions(self._design, matrix, values, alternative)
        run = methodcaller("test_restrictions", matrix, values, alternative)
        return self._cached(key, StatisticOptions(), run, null, positions, alternative)[0]

    def anova(self, typ: int) -> pd.DataFrame:
        """Test each term whose coefficients the model can test."""
        slopes, hierarchy, rows = set(self.estimator.slopes), Hierarchy(self._design), {}
        for term, columns in self._design.terms.items():
            if not columns or not slopes.issuperset(columns):
                continue
            try:
                if typ == 2 and hierarchy.containing(term):
                    result, df = self._main_effect(term, hierarchy.type_two(term))
                else:
                    result, df = self.partial_test(
                        list(columns), 0, "two-sided", StatisticOptions(), None
                    )
            except NothingToTest:
                rows[term] = (0, np.nan, np.nan, "none")
            else:
                issue(result._remarks)
                rows[term] = (df, result.statistic, result.pvalue, result.guarantee)
        if typ == 3:
            issue(hierarchy.type_three_notes(list(rows)))
        index = pd.Index(list(rows), name="term")
        return pd.DataFrame(list(rows.values()), index, ["df", "statistic", "pvalue", "guarantee"])

    def worded(
        self,
        finding: Finding,
        null: str,
        positions: list[int],
        alternative: str = "two-sided",
        quote: Callable[[str], Note | None] | None = None,
    ) -> HypothesisResult:
        """Return the result of a finished test of the coefficients at `positions`.

        The `null` is the whole hypothesis in words, with its alternative if that is one-sided.
        Given its name, `quote` returns the answer of "auto" to the same question.
        """
        result, assessment, notes = finding.result, finding.assessment, finding.notes
        names = tuple(self._design.names[j] for j in positions)
        if finding.columns is not None:
            subject = f'"{null}"' if len(null) <= _LONGEST_QUOTED_NULL else "this hypothesis"
            tested = Tested(subject, finding.columns, assessment, result.tied, result.method, names)
            if quote:
                centre = self._mean_of_blocks(positions, assessment, finding.function)
                tested = replace(tested, centre=centre, by_auto=partial(quote, subject))
            notes += tuple(self._advice.on([tested]))
        return HypothesisResult(
            statistic=result.statistic,
            pvalue=result.pvalue,
            null_distribution=result.null,
            n_resamples=len(result.null),
            enumerated=result.enumerated,
            null_hypothesis=null,
            guarantee=assessment.guarantee,
            method=result.method,
            statistic_name=result.statistic_name,
            alternative=alternative,
            selected=None if result.selected is None else tuple(names[i] for i in result.selected),
            estimate=finding.estimate,
            _function=finding.function,
            _remarks=notes,
            _inference=inference_name(self.estimator, assessment),
        )

    def _mean_of_blocks(
        self, positions: list[int], assessment: Assessment, function: Invertible | None = None
    ) -> float | None:
        """Return the estimate that a block t-test's interval is for; None for any other test."""
        if assessment.method != "block-t" or not assessment.testable:
            return None
        if self.estimator.has_instruments or (function is None and len(positions) > 1):
            return None
        return (function or self.estimator.coefficients.function(positions[0])).estimate

    def _main_effect(self, term: str, matrix: Floats) -> tuple[HypothesisResult, int]:
        run = methodcaller("test_restrictions", matrix, np.zeros(len(matrix)), "two-sided")
        null, positions = f"{term} has no main effect", list(self._design.terms[term])
        return self._cached(("type II", term), StatisticOptions(), run, null, positions)

    def _cached(
        self,
        hypothesis: Hashable,
        statistic: StatisticOptions,
        run: Callable[[Estimator], Finding],
        null: str,
        positions: list[int],
        alternative: str = "two-sided",
    ) -> tuple[HypothesisResult, int]:
        """Return a test and its degrees of freedom, and `run` it only if it is not in the cache."""
        fit, key = self.estimator.fit, (hypothesis, alternative, statistic)
        # A user's own statistic may change between calls.
        can_cache = not callable(statistic.statistic) and fit.draws.count <= _CACHED_DRAWS
        if can_cache and key in self._cache:
            return self._cache[key]
        with fit.drawing(1):
            finding = run(self.estimator)
        quote = partial(self.quotes.of_test, run, positions, alternative)
        result = self.worded(finding, null, positions, alternative, quote), finding.df
        return self._cache.setdefault(key, result) if can_cache else result


def summary_content(
    findings: Findings,
    facts: ModelFacts,
    positions: list[int],
    table: pd.DataFrame,
    sets: list[Pieces],
    alpha: float,
    headline: HypothesisResult | None,
    quotes: Quotes,
    can_list_sets: bool = True,
) -> SummaryContent:
    """Add the guarantees and the notes to a finished table of the coefficients at `positions`."""
    estimator = findings.estimator
    notes = estimator.notes(alpha)
    # A model's own note takes the place of the general one with the same cause and terms.
    covered = {(note.cause, note.terms) for note in notes}
    general = _table_notes(findings, positions, alpha, can_list_sets, quotes)
    notes += [note for note in general if (note.cause, note.terms) not in covered]
    notes = with_answers_in_place(notes)
    coef, low, high = (table[name] for name in ("coef", "ci_lower", "ci_upper"))
    if outside := tuple(table.index[((coef < low) | (coef > high)) & (low < high)]):
        notes.append(catalogue.estimate_outside_interval().about(listing(outside), outside))

    # Print a note of the global test if its cause is new. Print its warnings even if not, except
    # with one slope, where they would repeat that slope's.
    printed, causes = list(notes), {note.cause for note in notes}
    for note in headline._remarks if headline else ():
        is_own = bool(note.warning) or note.code == catalogue.auto_answers.code
        is_new = note.cause not in causes and note.code != catalogue.auto_answers.code
        if is_new or (is_own and len(estimator.slopes) != 1):
            printed.append(note)
    distinct = {(note.code, note.values, note.subject): note for note in printed}
    texts = tuple(note.text.replace("`", "") for note in distinct.values())

    guarantees, inference = {}, {}
    for name, j in zip(table.index, positions, strict=True):
        if (assessment := estimator.coefficients.assessments[j]).testable:
            guarantees[name] = str(assessment.guarantee)
            inference[name] = inference_name(estimator, assessment)
    pieces = dict(zip(table.index, sets, strict=True))
    return SummaryContent(
        facts, headline, table, guarantees, alpha, texts, tuple(notes), pieces, inference
    )


def _table_notes(
    findings: Findings, positions: list[int], alpha: float, can_list_sets: bool, quotes: Quotes
) -> list[Note]:
    """Return the notes on the rows that have no test or an unusual set, then those on the tests."""
    tests, is_wide = findings.estimator.coefficients, findings.estimator.fit.is_wide
    sets = dict(zip(positions, tests.sets(positions, alpha), strict=True))
    affected: dict[Note, list[int]] = {}
    for j in positions:
        if (assessment := tests.assessments[j]).testable:
            continue
        del sets[j]
        if not assessment.has_only(catalogue.not_identified, catalogue.saturated):
            affected.setdefault(catalogue.untested_rows(assessment.reasons), []).append(j)
        elif assessment.has_only(catalogue.not_identified) and not is_wide:
            affected.setdefault(catalogue.unidentified_rows(), []).append(j)
    in_pieces = [j for j in sets if len(visible_pieces(sets[j])) > 1]
    affected |= {
        catalogue.unbounded_interval(): [j for j in sets if not np.isfinite(sets[j]).all()],
        catalogue.set_in_pieces(can_list_sets): in_pieces,
        catalogue.empty_set(): [j for j in sets if not sets[j]],
    }
    notes = [catalogue.wide_model()] if is_wide else []
    for note, rows in affected.items():
        if rows:
            notes.append(note.about(tests.listing(rows), [tests.names[j] for j in rows]))
    return notes + findings.on_coefficients(list(sets), quotes)


def inference_name(estimator: Estimator, assessment: Assessment) -> str:
    """Name a test for a table. It is empty if `ModelFacts.test` says it all."""
    if not assessment.method:
        return ""
    if own := estimator.own_tests.get(assessment.method):
        return own.name
    options = estimator.fit.options
    chosen = AUTO_CHOICES[assessment.choice] if assessment.choice else {}
    invariance = chosen.get("invariance", options.invariance)
    group = GROUP_NAMES[invariance] if isinstance(invariance, str) else "custom group"
    group = "Webb weights" if options.multipliers == "webb" else group
    if assessment.method == "residual":
        return f"{group} of raw residuals"
    return _SHORT_NAMES.get(assessment.method, group)


class Hierarchy:
    """Which terms of a formula are part of which interactions."""

    def __init__(self, design: Design):
        self._design = design
        self._operands = {
            term: frozenset(split_outside_brackets(term, ":") if design.formula else [term])
            for term in design.terms
        }
        self._interactions = [term for term, parts in self._operands.items() if len(parts) > 1]

    def containing(self, term: str) -> list[str]:
        """List the interactions that a term is part of."""
        operands = self._operands
        return [other for other in self._interactions if operands[term] < operands[other]]

    def type_two(self, term: str) -> Floats:
        """Return the restrictions that say a term adds nothing to those that do not contain it.

        The interactions stay in the model, so the test holds whether or not they are zero. This
        is the hypothesis of statsmodels' ``anova_lm(typ=2)`` and of R's ``car::Anova``.
        """
        regression, terms = self._regression, self._design.terms
        involved = [j for name in (term, *self.containing(term)) for j in terms[name]]
        axes, singular = left_svd(np.delete(regression.coordinates, involved, axis=1))
        others = axes[:, singular > regression.tolerance]
        columns = regression.coordinates[:, list(terms[term])]
        axes, singular = left_svd(columns - others @ (others.T @ columns))
        tested = axes[:, singular > regression.tolerance]
        if not tested.size:
            raise NothingToTest(f"The other terms explain {term!r}.")
        matrix = np.zeros((tested.shape[1], regression.n_columns))
        matrix[:, involved] = tested.T @ regression.coordinates[:, involved]
        return matrix * regression.scales

    def type_three_notes(self, tested: list[str]) -> list[Note]:
        """Name the terms that are tested only at the reference level of another factor."""
        terms = [term for term in tested if self._is_at_a_reference(term)]
        return [catalogue.tested_at_a_reference(len(terms)).about(listing(terms))] if terms else []

    def _is_at_a_reference(self, term: str) -> bool:
        """Tell whether a term interacts with a factor that patsy has named as treatment-coded."""
        design = self._design
        return any(
            f"{partner}[T." in design.names[j]
            for interaction in self.containing(term)
            for partner in self._operands[interaction] - self._operands[term]
            for j in design.terms[interaction][:1]
        )

    @cached_property
    def _regression(self) -> LeastSquares:
        design = self._design
        absorbed = absorbed_terms(design)
        return LeastSquares(
            design.y,
            design.X,
            absorbed=absorbed,
            weights=design.weights,
            precision=design.precision,
        )
