"""Choose the notes that the assessments of tests call for, in tables and single tests alike."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from invreg import heuristics
from invreg.core.assumptions import is_discrete
from invreg.core.guarantees import Assessment
from invreg.core.linalg.units import treated_units
from invreg.core.methods import METHODS
from invreg.design import Grouping
from invreg.estimators.fit import Fit
from invreg.estimators.over_time import persistent_shocks, too_few_stretches
from invreg.notes import Note, catalogue

_LEVEL = 0.05  # a test that cannot reach it has no power
MOST_NAMED = 6  # tests in one note

# The notes that quote the answer of "auto". Each test's answer follows the first that it has.
_CALL_FOR_AUTO = {
    note.cause
    for note in (
        catalogue.no_power,
        catalogue.little_power,
        catalogue.no_guarantee,
        catalogue.may_overreject,
        catalogue.skewed_errors,
        catalogue.few_treated_clusters,
    )
}

# Notes that still lack their subject. Each has a detail, which may be empty, to put in brackets
# after the test's name.
_Notes = Iterator[tuple[Note, str]]


@dataclass(frozen=True)
class Tested:
    """What `Advice` needs to know of one finished test."""

    subject: str  # a coefficient's name, or a null hypothesis in quotes
    positions: tuple[int, ...]  # the coefficients that it involves
    assessment: Assessment
    tied: float  # the fraction of draws that tie with the data
    method: str
    terms: tuple[str, ...] | None = None  # what a table marks, if not the columns at `positions`
    centre: float | None = None  # the mean of the blocks' estimates, if a t-test compares them
    # It runs the same test by "auto", and gives a note with the answer if that is another test's.
    by_auto: Callable[[], Note | None] = lambda: None


class Advice:
    """The notes on one fit's tests. A note names a remedy only if that works on this design."""

    def __init__(self, fit: Fit, has_instruments: bool = False):
        self._fit, self._has_instruments = fit, has_instruments

    def on(self, tests: Iterable[Tested]) -> list[Note]:
        """Return each note once, naming all the tests that have it."""
        tests = list(tests)
        shared: dict[Note, list[tuple[Tested, str]]] = {}
        for test in tests:
            for note, detail in self._notes(test):
                shared.setdefault(note, []).append((test, detail))
        notes, names = self._choices(tests), self._fit.design.names
        unanswered = {test.subject for test in tests}
        for note, affected in shared.items():
            subjects: list[str] = []
            terms: list[str] = []
            for test, detail in affected:
                subjects.append(f"{test.subject} ({detail})" if detail else test.subject)
                terms += test.terms or [names[j] for j in test.positions]
            note = note.about(_listed(subjects), dict.fromkeys(terms))
            if note.cause in _CALL_FOR_AUTO:
                answered = [test for test, _ in affected if test.subject in unanswered]
                unanswered -= {test.subject for test in answered}
                note = replace(note, sequel=self._answers_of_auto(answered))
            notes.append(note)
        if self._has_small_group:
            answers = self._answers_of_auto([test for test in tests if test.subject in unanswered])
            notes += [answers] if answers else []
        return notes

    def _answers_of_auto(self, tests: list[Tested]) -> Note | None:
        """Give the answers of "auto" to the first few tests, if the fit is by the default."""
        fit, options = self._fit, self._fit.options
        asked = options.method_name, options.invariance, options.multipliers
        if asked != ("studentized", "sign", "rademacher") or fit.design.second_cluster:
            return None
        answers = [
            answer
            for test in tests[:MOST_NAMED]
            # A combination of several columns may get another choice than their joint test.
            if len(test.positions) > 1 or fit.auto_choice(list(test.positions))
            if (answer := test.by_auto())
        ]
        return catalogue.auto_answers(tuple(answers)) if answers else None

    def _choices(self, tests: list[Tested]) -> list[Note]:
        """Say in one note what "auto" chose for each test, and why."""
        subjects: dict[str, list[str]] = {}
        for test in tests:
            if test.assessment.choice and test.assessment.testable:
                subjects.setdefault(test.assessment.choice, []).append(test.subject)
        listed = tuple((choice, _listed(names)) for choice, names in subjects.items())
        units = "clusters" if self._fit.draws.clusters else "rows"
        return [catalogue.auto_choices(listed, units)] if listed else []

    def _notes(self, test: Tested) -> _Notes:
        assessment = test.assessment
        if not assessment.testable and assessment.guarantee != "none":
            yield catalogue.degenerate_test(assessment.reasons), ""
            return
        if assessment.refused:
            yield catalogue.refused_test(assessment.reasons), ""
            return
        yield from self._weak_guarantee(test)
        if assessment.testable:
            yield from self._power(test)
            yield from self._dominant_units(test)
            yield from self._few_treated(test)
            yield from self._skewness(test)
            yield from self._assumptions(test)
            yield from self._over_time(test)
            yield from self._method(test)

    def _weak_guarantee(self, test: Tested) -> _Notes:
        assessment, offer = test.assessment, None
        has_few_units = assessment.has_only(catalogue.few_units)
        # A test that the guard has left without power gets that warning instead.
        if not assessment.reasons or (has_few_units and assessment.limiting_pvalue > _LEVEL):
            return
        is_rotated = assessment.has_only(catalogue.rotated_units)
        if (has_few_units or is_rotated) and self._auto_takes_jackknife(test):
            offer = "auto"
        elif has_few_units and self._is_remedy(test, method="exact"):
            offer = "exact"
        if assessment.guarantee == "none":
            yield catalogue.no_guarantee(assessment.reasons, offer), ""
        else:
            yield catalogue.may_overreject(assessment.reasons, offer), ""

    def _power(self, test: Tested) -> _Notes:
        method, limit = METHODS[test.method], test.assessment.limiting_pvalue
        if not method.has_draws:
            return
        if self._has_small_group:
            return  # the note on the whole fit says so
        at_best = f"a huge effect gets p = {limit:.2g}"
        if limit > _LEVEL:
            offer_auto = self._auto_takes_jackknife(test)
            yield catalogue.no_power(self._units, offer_auto, self._has_instruments), at_best
        elif limit > heuristics.LITTLE_POWER_PVALUE:
            yield catalogue.little_power(), at_best
        elif method.note_on_ties and test.tied > _LEVEL:
            yield method.note_on_ties, f"{test.tied:.0%} of its draws tie with the data"
        elif test.tied == 1:
            yield catalogue.all_draws_tie(), ""

    def _dominant_units(self, test: Tested) -> _Notes:
        fit, assessment = self._fit, test.assessment
        if not (dominant := assessment.dominant):
            return
        resampling = fit.resamplings[assessment.part]
        cluster = resampling.cluster if resampling.flips_clusters else None
        labels = ", ".join(self._label(cluster, unit) for unit, _ in dominant)
        rows = "rows" if len(dominant) > 1 else "row"
        kind = cluster.name if cluster else rows
        note = catalogue.dominant_units(self._units, assessment.guarded, fit.draws.moves_rows)
        yield note, f"{kind} {labels}: {sum(leverage for _, leverage in dominant):.0%}"

    def _few_treated(self, test: Tested) -> _Notes:
        """Notice a treatment that varies in few clusters, or else in few levels of an effect."""
        fit, has_instruments = self._fit, self._has_instruments
        if not fit.flips_clusters:
            if confined := [pair for j in test.positions if (pair := fit.effects.confining(j))]:
                count, effect = min(confined, key=lambda pair: pair[0])
                if has_instruments and len(confined) > heuristics.FEW_TREATED_LEVELS:
                    return  # instruments work together, as one offer in each of many sites does
                values = effect.n_levels, effect.name, has_instruments
                if count == 1:
                    yield catalogue.one_treated_level(*values), ""
                else:
                    yield catalogue.few_treated_levels(count, *values), ""
        elif len(test.positions) == 1 and METHODS[test.method].has_draws:
            total = fit.draws.units.count
            treated = treated_units(fit.design.X[:, test.positions[0]], fit.draws.units)
            if treated is not None and treated <= min(heuristics.FEW_TREATED_CLUSTERS, total - 1):
                offer_auto = self._auto_takes_jackknife(test)
                note = catalogue.few_treated_clusters(total, offer_auto, has_instruments)
                yield note, str(treated)

    def _skewness(self, test: Tested) -> _Notes:
        fit, assessment, positions = self._fit, test.assessment, list(test.positions)
        if assessment.rests_on_second and (assessment.permutes_treatment or not fit.cluster):
            yield catalogue.rests_on_exchangeability(), ""
        if assessment.skewness < heuristics.HARMFUL_SKEWNESS or assessment.guarantee == "none":
            return
        method = "studentized" if METHODS[test.method].needs_flips else test.method
        is_permuted = fit.options.invariance in ("either", "permutation") or (
            fit.options.is_auto and "invariance" in fit.auto_choice(positions)
        )
        is_permuted |= assessment.permutes_treatment
        if not is_permuted and assessment.jackknife and fit.auto_permutes_treatment(positions):
            remedy = catalogue.use_auto_to_permute()
        elif not is_permuted and self._is_remedy(test, invariance="either", method=method):
            other_method = None if method == test.method else method
            remedy = catalogue.use_either(other_method, "invariance" in fit.auto_choice(positions))
        elif not is_permuted and (permutable := self._permuted_alone(positions)):
            remedy = catalogue.use_auto_on_treatment(fit.names(permutable))
        else:
            is_count = self._is_discrete and bool(fit.design.y.min() >= 0)
            suits_glm = is_count and not self._has_instruments
            remedy = catalogue.change_the_model(suits_glm, self._has_instruments)
        yield catalogue.skewed_errors(is_permuted, METHODS[test.method].has_draws, remedy), ""

    def _permuted_alone(self, positions: list[int]) -> list[int]:
        """Return the coefficients of a joint test of clusters that "auto" permutes one by one."""
        fit = self._fit
        if not (fit.cluster and 1 < len(positions) <= heuristics.AUTO_MAX_TESTED):
            return []
        return [
            j
            for j in positions
            if "invariance" in fit.auto_choice([j]) or fit.auto_permutes_treatment([j])
        ]

    def _assumptions(self, test: Tested) -> _Notes:
        fit, guarantee = self._fit, test.assessment.guarantee
        needs_symmetry = all(each.draws.has_negation for each in fit.resamplings)
        is_finite_sample = guarantee in ("exact", "exact-if-normal", "normal-family", "2-alpha")
        is_mild = test.assessment.skewness < heuristics.HARMFUL_SKEWNESS  # else `_skewness` warns
        if is_finite_sample and needs_symmetry and is_mild and self._is_discrete:
            yield catalogue.discrete_outcome(guarantee), ""
        n = fit.regression.n_rows
        controls, method = n - fit.regression.df_resid - len(test.positions), METHODS[test.method]
        uncorrected = not (method.is_studentized or method.finite_sample) and guarantee != "exact"
        if uncorrected and controls > max(
            heuristics.MANY_CONTROLS_PER_ROW * n, heuristics.NEVER_MANY_CONTROLS
        ):
            yield catalogue.many_controls(controls, n, test.method), ""

    def _over_time(self, test: Tested) -> _Notes:
        for check in (persistent_shocks, too_few_stretches):
            if note := check(self._fit, list(test.positions)):
                yield note, ""

    def _method(self, test: Tested) -> _Notes:
        assessment, blocks = test.assessment, test.assessment.blocks
        detail = "each coefficient at Bonferroni's level"
        if assessment.permutations:
            yield catalogue.treatment_permuted(), ""
        elif assessment.jackknife:
            note = catalogue.jackknife_test(self._units, *assessment.jackknife_claims)
            yield note, detail if len(assessment.jackknife) > 1 else ""
        elif not METHODS[test.method].has_draws:
            if blocks:
                detail = f"{blocks.count:,} blocks, {blocks.shares.sum():.0%} of the information"
                detail += "" if test.centre is None else f", with a mean of {test.centre:.4g}"
            yield catalogue.block_t_test(self._units), detail
        elif blocks:
            yield catalogue.blocks_flipped(), f"{blocks.count:,}, {blocks.shares.sum():.0%}"
        is_split = not blocks or blocks.codes.max() + 1 < self._fit.draws.units.count
        if blocks and blocks.n_tied:
            yield catalogue.blocks_drawn_at_random(self._units), f"{blocks.n_tied:,} {self._units}"
        elif assessment.has_blocks and self._fit.design.blocks is None and is_split:
            yield catalogue.blocks_found_by_search(), ""

    def _auto_takes_jackknife(self, test: Tested) -> bool:
        """Tell whether changing to "auto" would give this hypothesis the jackknife."""
        fit = self._fit
        return not fit.options.is_auto and "method" in fit.auto_choice(list(test.positions))

    def _is_remedy(self, test: Tested, **options: str) -> bool:
        return self._fit.offers_exact and self._fit.runs_with(list(test.positions), **options)

    @property
    def _has_small_group(self) -> bool:
        return any(p.rows.live_draws.smallest_pvalue > _LEVEL for p in self._fit.runner.parts)

    @property
    def _units(self) -> str:
        return "clusters" if self._fit.flips_clusters else "rows"

    def _label(self, cluster: Grouping | None, unit: int) -> str:
        if cluster is None:
            return str(self._fit.design.index[unit])
        return cluster.labels[unit] if cluster.labels else f"number {unit + 1}"

    @cached_property
    def _is_discrete(self) -> bool:
        return bool(is_discrete(self._fit.design.y))


def with_answers_in_place(notes: list[Note]) -> list[Note]:
    """Move the answers of "auto" into the fit's note on too small a group, which they remedy."""
    codes = [note.code for note in notes]
    if not {catalogue.small_group.code, catalogue.auto_answers.code} <= set(codes):
        return notes
    notes, place = list(notes), codes.index(catalogue.small_group.code)
    answers = codes.index(catalogue.auto_answers.code)
    notes[place] = replace(notes[place], sequel=notes[answers])
    return notes[:answers] + notes[answers + 1 :]


def _listed(subjects: list[str]) -> str:
    named, n_others = ", ".join(subjects[:MOST_NAMED]), len(subjects) - MOST_NAMED
    return f"{named} and {n_others:,} more" if n_others > 0 else named
