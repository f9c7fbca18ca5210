"""Turn the assessments of tests into warnings and notes, for tables and single tests alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from invreg.core import heuristics
from invreg.core.assumptions import is_discrete
from invreg.core.guarantees import FEW_UNITS, ROTATED, Assessment
from invreg.core.linalg.units import treated_units
from invreg.core.methods import METHODS
from invreg.design import Grouping
from invreg.estimators.fit import Fit
from invreg.notes import Note

_LEVEL = 0.05  # a test that cannot reach it has no power
_NAMED = 6  # tests that one remark lists
_WHAT = "{subjects}"
_AUTO = "`method='auto'`, whose block t-test needs only errors that are normal given their scale"
_RANDOMIZE_TREATMENT = "if the treatment was assigned at random, `invreg.randomization_test`"
_RANDOMIZE_INSTRUMENT = "if the instrument was assigned at random, its `invreg.randomization_test`"


@dataclass(frozen=True)
class Tested:
    """What the advice needs to know of one finished test."""

    subject: str  # a coefficient's name, or a null hypothesis in quotes
    positions: tuple[int, ...]  # the coefficients that it involves
    assessment: Assessment
    tied: float  # the share of draws that tie with the data
    method: str
    terms: tuple[str, ...] | None = None  # what a table marks, if not the columns at `positions`


@dataclass(frozen=True)
class _Concern:
    """A remark that several tests may share. `_WHAT` in the text stands for them."""

    topic: str
    text: str
    warning: str | None = None


class Advice:
    """The remarks on one fit's tests."""

    def __init__(self, fit: Fit, has_instruments: bool = False):
        self._fit, self._has_instruments = fit, has_instruments
        self._randomize = _RANDOMIZE_INSTRUMENT if has_instruments else _RANDOMIZE_TREATMENT

    def on(self, tests: Iterable[Tested]) -> list[Note]:
        """Return one remark for each concern, naming all the tests that have it."""
        tests = list(tests)
        shared: dict[_Concern, list[tuple[Tested, str]]] = {}
        for test in tests:
            for concern, detail in self._concerns(test):
                shared.setdefault(concern, []).append((test, detail))
        remarks, names = _choices(tests), self._fit.design.names
        for concern, found in shared.items():
            subjects = [f"{t.subject} ({detail})" if detail else t.subject for t, detail in found]
            text = concern.text.replace(_WHAT, _listed(subjects), 1)
            marked = (test.terms or [names[j] for j in test.positions] for test, _ in found)
            terms = tuple(dict.fromkeys(name for own in marked for name in own))
            remarks.append(Note(concern.topic, text, terms, concern.warning))
        return remarks

    def _concerns(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        assessment = test.assessment
        if not assessment.testable and assessment.guarantee != "none":
            text = f"The test of {_WHAT} is degenerate. {assessment.reason}"
            yield _Concern("degenerate test", text, "DegenerateTestWarning"), ""
            return
        if assessment.refused:
            text = f"No p-value for {_WHAT}. {assessment.reason}"
            yield _Concern("not tested", text, "DegenerateTestWarning"), ""
            return
        # A test that the guard has left no power gets that warning instead.
        if assessment.reason and not (
            assessment.reason == FEW_UNITS and assessment.limiting_pvalue > _LEVEL
        ):
            lead = "No guarantee for" if assessment.guarantee == "none" else "Take care with"
            topic = "no guarantee" if assessment.guarantee == "none" else "may reject too often"
            text = f"{lead} {_WHAT}. {assessment.reason}"
            if assessment.reason in (FEW_UNITS, ROTATED) and self._auto_takes_blocks(test):
                text += f" Use {_AUTO}."
            elif assessment.reason == FEW_UNITS and self._runs(test, method="exact"):
                text += " `method='exact'` holds its level regardless."
            yield _Concern(topic, text, "ValidityWarning"), ""
        if assessment.testable:
            yield from self._power(test)
            yield from self._few_units(test)
            yield from self._few_levels(test)
            yield from self._skewness(test)
            yield from self._assumptions(test)
            yield from self._blocks(test)

    def _power(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        if not METHODS[test.method].has_draws:
            return
        if any(p.rows.live_draws.smallest_pvalue > _LEVEL for p in self._fit.runner.parts):
            return  # the fit has said so
        advice = METHODS[test.method].advice_on_ties
        if test.assessment.limiting_pvalue > _LEVEL:
            auto = f"{_AUTO}; " * self._auto_takes_blocks(test)
            text = (
                f"The test has no power for {_WHAT}. The estimate rests on so few {self._units} "
                "that their signs have too few patterns to reach 5%, however large the effect. "
                "The options rest on stronger assumptions: "
                f"{auto}{self._randomize}; or, if all the errors are of like size, `guard=False`."
            )
            detail = f"a huge effect gets p = {test.assessment.limiting_pvalue:.2g}"
        elif test.assessment.limiting_pvalue > heuristics.LITTLE_POWER_PVALUE:
            text = (
                f"The test has little power for {_WHAT}. No effect gets a p-value much below 5%, "
                "so the ends of an interval can lie very far out, and say little."
            )
            detail = f"a huge effect gets p = {test.assessment.limiting_pvalue:.2g}"
            yield _Concern("little power", text), detail
            return
        elif advice and test.tied > _LEVEL:
            text = f"`method={test.method!r}` has no power for {_WHAT}. {advice}"
            detail = f"{test.tied:.0%} of its draws tie with the data"
        elif test.tied == 1:
            text, detail = (
                (
                    f"The test of {_WHAT} is degenerate: every draw ties with the data, so the "
                    "p-value is 1. Check that the invariance moves the tested columns."
                ),
                "",
            )
        else:
            return
        yield _Concern("no power", text, "DegenerateTestWarning"), detail

    def _few_units(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        fit, dominant = self._fit, test.assessment.dominant
        if dominant:
            if test.assessment.guarded:
                effect = "The test allows for that, at a cost in power"
            elif fit.draws.moves_rows:
                effect = "If their errors are the larger ones, permutations reject too often"
            else:
                effect = (
                    "If their errors are the larger ones, this test rejects too often; the "
                    "default method, with `guard=True`, allows for that"
                )
            text = (
                f"Most of the information on {_WHAT} comes from a few {self._units}. {effect}. "
                "Check them, and see whether a transformation such as a log evens them out. "
                "`calibration()` measures the size and power on this design."
            )
            resampling = fit.resamplings[test.assessment.part]
            cluster = resampling.cluster if resampling.flips_clusters else None
            labels = ", ".join(self._label(cluster, unit) for unit, _ in dominant)
            kind = cluster.name if cluster else "row" + "s" * (len(dominant) > 1)
            detail = f"{kind} {labels}: {sum(share for _, share in dominant):.0%}"
            yield _Concern(f"a few {self._units} dominate", text), detail
        if fit.flips_clusters and len(test.positions) == 1 and METHODS[test.method].has_draws:
            units = fit.draws.units
            treated = treated_units(fit.design.X[:, test.positions[0]], units)
            if (
                treated is not None
                and treated <= heuristics.FEW_TREATED_CLUSTERS
                and treated < units.count
            ):
                auto = f" {_AUTO}; or" * self._auto_takes_blocks(test)
                text = (
                    f"Few treated clusters, of {units.count:,}: {_WHAT}. Sign flips then have "
                    f"little power, and may miss their level. Use{auto}, {self._randomize}."
                )
                yield _Concern("few treated clusters", text), str(treated)

    def _few_levels(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        if self._fit.flips_clusters:
            return
        found = [pair for j in test.positions if (pair := self._fit.effects.confining(j))]
        if found:
            count, effect = min(found, key=lambda pair: pair[0])
            text = (
                f"The treatment in {_WHAT} varies within only {count} of the {effect.n_levels:,} "
                f"levels of {effect.name}. A shock to the rows of one level then looks like an "
                "effect, and the test, which allows for none, can reject far too often. Cluster "
                f"by {effect.name}, or use, {self._randomize}."
            )
            yield (
                _Concern("few treated levels", text, "ValidityWarning" if count == 1 else None),
                "",
            )

    def _skewness(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        if test.assessment.needs_second and not self._fit.cluster:
            text = (
                f"The errors are skewed, so the test of {_WHAT} rests on their being exchangeable. "
                "That holds if there is no effect. If an effect also changes the outcome's spread, "
                "as a proportional one does, the interval can miss it too often."
            )
            yield _Concern("", text), ""
        if (
            test.assessment.skewness < heuristics.HARMFUL_SKEWNESS
            or test.assessment.guarantee == "none"
        ):
            return
        method = "studentized" if METHODS[test.method].needs_flips else test.method
        fit, positions = self._fit, list(test.positions)
        is_permuted = fit.options.invariance in ("either", "permutation") or (
            fit.options.is_auto and "invariance" in fit.auto_choice(positions)
        )
        if not is_permuted and self._runs(test, invariance="either", method=method):
            remedy = "Use `invariance='either'`" + (
                "" if method == test.method else f" with `method={method!r}`"
            )
            remedy += ", which also holds for skewed errors that are exchangeable."
            if "invariance" in fit.auto_choice(positions):
                remedy += " `method='auto'` chooses that by itself."
        else:
            has_glm = self._is_discrete and fit.design.y.min() >= 0 and not self._has_instruments
            model = (
                "Model the outcome with `invreg.glm_test`" if has_glm else "Transform the outcome"
            )
            remedy = f"{model}, or use, {self._randomize}."
        tests = "Sign flips assume" if METHODS[test.method].has_draws else "Block t-tests assume"
        cause = f"{tests} symmetry, so they"
        if is_permuted:
            cause = "They are also larger in the rows that decide the estimate, so permutations too"
        text = (
            f"The errors are skewed, and the regressor is too lopsided to average that out for "
            f"{_WHAT}. {cause} can reject far too often, most of all at small levels. {remedy}"
        )
        yield _Concern("skewed errors", text, "ValidityWarning"), ""

    def _auto_takes_blocks(self, test: Tested) -> bool:
        fit = self._fit
        return not fit.options.is_auto and "method" in fit.auto_choice(list(test.positions))

    def _runs(self, test: Tested, **options: str) -> bool:
        return self._fit.offers_exact and self._fit.runs_with(list(test.positions), **options)

    def _assumptions(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        fit, guarantee = self._fit, test.assessment.guarantee
        needs_symmetry = all(each.draws.has_negation for each in fit.resamplings)
        is_unwarned = needs_symmetry and test.assessment.skewness < heuristics.HARMFUL_SKEWNESS
        if (
            guarantee in ("exact", "exact-if-normal", "2-alpha")
            and is_unwarned
            and self._is_discrete
        ):
            text = (
                "The outcome looks like a 0/1 variable or a count. Such errors are rarely "
                f'symmetric, which the guarantee "{guarantee}" assumes, so take it as approximate. '
                "For an experiment, `invreg.randomization_test` is exact without that assumption."
            )
            yield _Concern("errors of a discrete outcome are not symmetric", text), ""
        n = fit.regression.n_rows
        controls, method = n - fit.regression.df_resid - len(test.positions), METHODS[test.method]
        uncorrected = not (method.is_studentized or method.finite_sample) and guarantee != "exact"
        if uncorrected and controls > max(heuristics.MANY_CONTROLS_PER_ROW * n, 2):
            text = (
                f"With many controls ({controls:,} for {n:,} rows), `method={test.method!r}` "
                "rejects too often. Use `method='studentized'`."
            )
            yield _Concern("too many controls for this method", text), ""

    def _blocks(self, test: Tested) -> Iterator[tuple[_Concern, str]]:
        blocks, is_t_test = test.assessment.blocks, not METHODS[test.method].has_draws
        if is_t_test:
            text = (
                f"The block t-test of {_WHAT} compares estimates from separate blocks of "
                f"{self._units}, and centres its interval on their mean. It assumes more than "
                "symmetry: that each block's estimate is normal given its scale. The scales may "
                "differ, and may be random, as with Student or Cauchy errors."
            )
            detail = "each coefficient at Bonferroni's level"
            if blocks:
                detail = f"{blocks.count:,} blocks, {blocks.shares.sum():.0%} of the information"
            yield _Concern("block t-test", text), detail
        if blocks is None:
            return
        text = (
            f"Blocks flipped, and the share of the information that they keep: {_WHAT}. An "
            "interval is centred on the estimate from within the blocks, which is near the "
            "least-squares one."
        )
        if not is_t_test:
            yield _Concern("", text), f"{blocks.count:,}, {blocks.shares.sum():.0%}"
        if blocks.n_tied:
            text = (
                f"Some {self._units} with identical regressors were assigned at random to the "
                f"blocks of {_WHAT}. Another seed gives a different p-value that is just as "
                "valid, so fix `rng` before you look."
            )
            yield _Concern("", text), f"{blocks.n_tied:,} {self._units}"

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


def _choices(tests: list[Tested]) -> list[Note]:
    """Say in one sentence what "auto" chose for each test, and why."""
    subjects: dict[tuple[str, str], list[str]] = {}
    for test in tests:
        if test.assessment.choice and test.assessment.testable:
            subjects.setdefault(test.assessment.choice, []).append(test.subject)
    parts = [f"{name} for {_listed(own)}, as {why}" for (name, why), own in subjects.items()]
    return [Note("", f"`method='auto'` chose {'; and '.join(parts)}.")] if parts else []


def _listed(subjects: list[str]) -> str:
    more = f" and {len(subjects) - _NAMED:,} more" if subjects[_NAMED:] else ""
    return ", ".join(subjects[:_NAMED]) + more
