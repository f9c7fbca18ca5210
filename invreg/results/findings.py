"""Ask an estimator for its tests, keep them, and attach the advice that they call for.

The hypotheses of a type II analysis of variance, and where type III misleads.

The notes under a table of coefficients: only what the reader can act on.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import check_flag
from invreg.core.guarantees import Assessment
from invreg.core.linalg.algebra import left_svd
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.options import AUTO_CHOICES, FitOptions, StatisticOptions
from invreg.design import Design, columns_of, parse_restrictions
from invreg.design.syntax import split_outside_brackets
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.coefficients import Pieces
from invreg.exceptions import NotConverged, NothingToTest
from invreg.notes import Note, catalogue, issue
from invreg.phrases import listing
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.layout import visible_pieces
from invreg.results.advice import Advice, Tested
from invreg.results.hypothesis import (
    HypothesisResult,
    check_alternative,
    describe_null,
    describe_restrictions,
    null_values,
    with_alternative,
)

_KEPT_DRAWS = 10_000_000  # a test of more is not kept, as a few of them would fill the memory
_LONGEST_QUOTED = 200  # characters; an average of many coefficients would bury the advice


class Findings:
    """The tests of one fitted model, in words."""

    def __init__(self, estimator: Estimator):
        self.estimator, self._design = estimator, estimator.design
        self._advice = Advice(estimator.fit, estimator.has_instruments)
        self._kept: dict[Hashable, tuple[HypothesisResult, int]] = {}
        self._announced: set[int] = set()

    @contextmanager
    def announcing(self) -> Iterator[None]:
        """Afterwards, warn once about each coefficient that has been tested by then."""
        yield
        new = sorted(self.estimator.coefficients.assessments.keys() - self._announced)
        self._announced.update(new)
        issue(self.on_coefficients(new) if new else ())

    def on_coefficients(self, positions: list[int]) -> list[Note]:
        """Return what to say of some coefficients that have been tested."""
        estimator, tests = self.estimator, self.estimator.coefficients
        advised = []
        for j in positions:
            name, assessment = self._design.names[j], tests.assessments[j]
            columns = estimator.columns_behind(j)
            if columns is not None and (assessment.testable or assessment.refused):
                method = assessment.method or estimator.fit.method.name
                advised.append(Tested(name, columns, assessment, tests.tied[j], method, (name,)))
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
        return self._result(
            ("global", exact, statistic),
            lambda: self.estimator.global_test(statistic, exact, n_jobs),
            null,
            slopes,
        )[0]

    def headline(self) -> HypothesisResult | None:
        """Return the global test, if a summary should show it."""
        if not self.estimator.shows_global_test:
            return None
        try:
            found = self.global_test(StatisticOptions(), None, None)
        except (NothingToTest, NotConverged):
            return None
        return None if np.isnan(found.pvalue) else found

    def partial_test(
        self,
        terms: str | Iterable[str],
        value: Any,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> HypothesisResult:
        positions = columns_of(self._design, terms)
        return self._of_columns(positions, value, alternative, statistic, n_jobs)[0]

    def restrictions(self, spec: Any, alternative: str) -> HypothesisResult:
        matrix, values = parse_restrictions(self._design, spec)
        check_alternative(alternative, len(matrix), "restriction", "restrictions")
        return self._result(
            (matrix.tobytes(), values.tobytes(), alternative, StatisticOptions()),
            lambda: self.estimator.test_restrictions(matrix, values, alternative),
            describe_restrictions(self._design, matrix, values),
            np.flatnonzero(matrix.any(axis=0)).tolist(),
            alternative,
        )[0]

    def anova(self, typ: int) -> pd.DataFrame:
        """Test each term whose coefficients the model can test."""
        slopes, hierarchy, rows = set(self.estimator.slopes), Hierarchy(self._design), {}
        for term, columns in self._design.terms.items():
            if not columns or not slopes.issuperset(columns):
                continue
            try:
                if typ == 2 and hierarchy.containing(term):
                    found, df = self._of_main_effect(term, hierarchy.type_two(term))
                else:
                    found, df = self._of_columns(
                        list(columns), 0, "two-sided", StatisticOptions(), None
                    )
            except NothingToTest:
                rows[term] = (0, np.nan, np.nan, "none")
            else:
                rows[term] = (df, found.statistic, found._announced().pvalue, found.guarantee)
        issue(hierarchy.type_three_notes(list(rows)) if typ == 3 else ())
        index = pd.Index(list(rows), name="term")
        return pd.DataFrame(list(rows.values()), index, ["df", "statistic", "pvalue", "guarantee"])

    def _of_main_effect(self, term: str, matrix: Floats) -> tuple[HypothesisResult, int]:
        return self._result(
            ("type II", term, StatisticOptions()),
            lambda: self.estimator.test_restrictions(matrix, np.zeros(len(matrix)), "two-sided"),
            f"{term} has no main effect",
            list(self._design.terms[term]),
        )

    def worded(
        self, found: Finding, null: str, positions: list[int], alternative: str = "two-sided"
    ) -> HypothesisResult:
        """Put a finished test of the coefficients at `positions` in words."""
        result, names = found.result, tuple(self._design.names[j] for j in positions)
        null, remarks = with_alternative(null, alternative), found.remarks
        if found.columns is not None:
            about = found.columns, found.assessment, result.tied, result.method, names
            subject = f'"{null}"' if len(null) <= _LONGEST_QUOTED else "this hypothesis"
            remarks += tuple(self._advice.on([Tested(subject, *about)]))
        return HypothesisResult(
            statistic=result.statistic,
            pvalue=result.pvalue,
            null_distribution=result.null,
            n_resamples=len(result.null),
            enumerated=result.enumerated,
            null_hypothesis=null,
            guarantee=found.assessment.guarantee,
            method=result.method,
            statistic_name=result.statistic_name,
            alternative=alternative,
            selected=None if result.selected is None else tuple(names[i] for i in result.selected),
            estimate=found.estimate,
            _function=found.function,
            _remarks=remarks,
        )

    def _of_columns(
        self,
        positions: list[int],
        value: Any,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> tuple[HypothesisResult, int]:
        values = null_values(self._design, value, positions)
        check_alternative(alternative, len(positions), "coefficient", "terms")
        return self._result(
            (*positions, values.tobytes(), alternative, statistic),
            lambda: self.estimator.test_columns(positions, values, alternative, statistic, n_jobs),
            describe_null(self._design, positions, values),
            positions,
            alternative,
        )

    def _result(
        self,
        key: tuple[Any, ...],
        run: Callable[[], Finding],
        null: str,
        positions: list[int],
        alternative: str = "two-sided",
    ) -> tuple[HypothesisResult, int]:
        """Return a test and its degrees of freedom. `key` ends with the statistic's options."""
        fit = self.estimator.fit
        # A user's function may change between calls.
        is_kept = not callable(key[-1].statistic) and fit.draws.count <= _KEPT_DRAWS
        if is_kept and key in self._kept:
            return self._kept[key]
        with fit.drawing(1):
            found = run()
        result = self.worded(found, null, positions, alternative), found.df
        return self._kept.setdefault(key, result) if is_kept else result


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
        return [big for big in self._interactions if self._operands[term] < self._operands[big]]

    def type_two(self, term: str) -> Floats:
        """Return the restrictions that say a term adds nothing to those that do not contain it.

        The interactions stay in the model, so the test holds whether or not they are zero. This
        is the hypothesis of statsmodels' ``anova_lm(typ=2)`` and of R's ``car::Anova``.
        """
        regression, terms = self._regression, self._design.terms
        involved = [j for name in (term, *self.containing(term)) for j in terms[name]]
        axes, singular = left_svd(np.delete(regression.coordinates, involved, axis=1))
        others = axes[:, singular > regression.tolerance]
        own = regression.coordinates[:, list(terms[term])]
        axes, singular = left_svd(own - others @ (others.T @ own))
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
        design = self._design
        return any(
            f"{partner}[T." in design.names[j]
            for big in self.containing(term)
            for partner in self._operands[big] - self._operands[term]
            for j in design.terms[big][:1]
        )

    @cached_property
    def _regression(self) -> LeastSquares:
        design = self._design
        absorbed = [effect.codes for effect in design.absorbed]
        return LeastSquares(
            design.y,
            design.X,
            absorbed=absorbed,
            weights=design.weights,
            precision=design.precision,
        )


def summary_content(
    findings: Findings,
    facts: ModelFacts,
    positions: list[int],
    table: pd.DataFrame,
    sets: list[Pieces],
    alpha: float,
    headline: HypothesisResult | None,
    can_list_sets: bool = True,
) -> SummaryContent:
    """Add the guarantees and the notes to a finished table of the coefficients at `positions`."""
    estimator = findings.estimator
    notes = estimator.notes(alpha)
    said = {(note.cause, note.terms) for note in notes}  # in the model's own words
    usual = _table_notes(findings, positions, alpha, can_list_sets)
    notes += [note for note in usual if (note.cause, note.terms) not in said]
    coef, low, high = (table[name] for name in ("coef", "ci_lower", "ci_upper"))
    if outside := tuple(table.index[((coef < low) | (coef > high)) & (low < high)]):
        notes.append(catalogue.estimate_outside_interval().about(listing(outside), outside))
    printed, causes = list(notes), {note.cause for note in notes}
    for note in headline._remarks if headline else ():
        if note.cause not in causes or (note.warning and len(estimator.slopes) != 1):
            printed.append(note)
    found = zip(
        table.index, (estimator.coefficients.assessments[j] for j in positions), strict=True
    )
    tested = {name: one for name, one in found if one.testable}
    guarantees = {name: str(one.guarantee) for name, one in tested.items()}
    distinct = {(note.code, note.values, note.subject): note for note in printed}
    shown = tuple(note.text.replace("`", "") for note in distinct.values())
    pieces = dict(zip(table.index, sets, strict=True))
    inference = {name: inference_name(estimator.fit.options, one) for name, one in tested.items()}
    return SummaryContent(
        facts, headline, table, guarantees, alpha, shown, tuple(notes), pieces, inference
    )


def _table_notes(
    findings: Findings, positions: list[int], alpha: float, can_list_sets: bool
) -> list[Note]:
    """Return the notes on the rows that have no test or an unusual set, and then the advice."""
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
    affected |= {
        catalogue.unbounded_interval(): [j for j in sets if not np.isfinite(sets[j]).all()],
        catalogue.set_in_pieces(can_list_sets): [j for j in sets if visible_pieces(sets[j])[1:]],
        catalogue.empty_set(): [j for j in sets if not sets[j]],
    }
    notes = [catalogue.wide_model()] if is_wide else []
    for note, rows in affected.items():
        if rows:
            notes.append(note.about(tests.listing(rows), [tests.names[j] for j in rows]))
    return notes + findings.on_coefficients(list(sets))


GROUP_NAMES = {
    "sign": "sign flips",
    "permutation": "permutations",
    "both": "signed permutations",
    "either": "flips or permutations",
}


_SHORT_NAMES = {
    "residual": "{} of raw residuals",
    "wild": "wild bootstrap",
    "paired": "PALMRT",
    "exact": "block sign flips",
    "block-t": "block t-test",
    "lau-li": "Lau-Li t-test",
}


def inference_name(options: FitOptions, assessment: Assessment) -> str:
    """Name a test for a table. It is empty where the model has a test of its own."""
    if not assessment.method:
        return ""
    chosen = AUTO_CHOICES[assessment.choice] if assessment.choice else {}
    invariance = chosen.get("invariance", options.invariance)
    group = GROUP_NAMES[invariance] if isinstance(invariance, str) else "custom group"
    group = "Webb weights" if options.multipliers == "webb" else group
    return _SHORT_NAMES.get(assessment.method, "{}").format(group)
