"""What a test can claim, as an `Assessment`.

`assess` decides that for every test of a regression. A model with a test of its own, such as an
experiment, makes that test's assessment itself.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.assumptions import Skewness
from invreg.core.groups.base import Draws
from invreg.core.groups.signs import RotatedFlips
from invreg.core.jackknife.worst_case import JackknifeFacts
from invreg.core.linalg.algebra import column_norms, thin_svd
from invreg.core.linalg.projections import BlockFunction, Nuisance, fitted_within_units, is_null
from invreg.core.linalg.units import BlockFacts, Units
from invreg.core.methods.jackknife import JackknifeProblem
from invreg.core.methods.permuted import PermutedProblem
from invreg.core.methods.resampling import Guarantee, Method, Studentized
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem, Statistic
from invreg.core.tolerances import CANCELLED, UNMOVED_LENGTH
from invreg.notes import Note, Wording, catalogue, joined


@dataclass(frozen=True)
class DrawFacts:
    """The draws behind one p-value, which may differ from the fit's."""

    count: int
    enumerated: bool
    n_units: int
    is_subgroup: bool
    is_rotated: bool
    corrects_leverage: bool
    centre_miss: float | None  # Berger and Boos's gamma, if the intercept was maximised over

    @classmethod
    def of(
        cls, draws: Draws, corrects_leverage: bool = False, centre_miss: float | None = None
    ) -> "DrawFacts":
        is_rotated = isinstance(draws, RotatedFlips)
        sampler = draws.flips.sampler if isinstance(draws, RotatedFlips) else draws.sampler
        is_subgroup = sampler == "subgroup" and not draws.enumerated
        sizes = draws.count, draws.enumerated, draws.units.count
        return cls(*sizes, is_subgroup, is_rotated, corrects_leverage, centre_miss)


@dataclass(frozen=True)
class Assessment:
    """A guarantee, and what the user should know about it."""

    guarantee: Guarantee
    reasons: tuple[Note, ...] = ()  # why it is weak or absent, if the user can act on that
    testable: bool = True  # whether a table shows a p-value and an interval
    fixed_pvalue: float | None = None  # what a test reports, whatever the draws say
    dominant: tuple[tuple[int, float], ...] = ()  # its high-leverage units, with their leverage
    guarded: bool = False  # whether the guard changed the draws
    limiting_pvalue: float = 0.0  # if guarded, the p-value of an overwhelming effect
    refused: bool = False  # whether the method, and not the design, is why there is no test
    blocks: BlockFacts | None = None
    jackknife: tuple[JackknifeFacts, ...] = ()  # one for each coefficient that a jackknife tests
    # The number of permutations of a treatment, and whether that is all, if flips come with them.
    permutations: tuple[tuple[int, bool], ...] = ()
    skewness: float = 0.0  # that of the estimate, if the test does not allow for it
    rests_on_second: bool = False  # whether skewness leaves only the second of two tests valid
    part: int = 0  # for the larger of two p-values, the test whose units `dominant` names
    method: str = ""  # the one that runs the test
    choice: str | None = None  # which of `AUTO_CHOICES` was made, if "auto" chose the test
    draws: tuple[DrawFacts, ...] = ()  # those of each test whose p-value counts

    @property
    def is_rotated(self) -> bool:
        """Whether the draws rescale the few units that determine the estimate."""
        return any(draws.is_rotated for draws in self.draws)

    @property
    def permutes_treatment(self) -> bool:
        """Whether permutations of the treatment accompany the test of every coefficient."""
        if self.jackknife:
            return all(facts.n_permutations for facts in self.jackknife)
        return bool(self.permutations)

    @property
    def jackknife_claims(self) -> tuple[bool, bool]:
        """Whether a jackknife's level is proved for two groups, and whether it also permutes."""
        is_proved = self.guarantee == "normal-family"
        has_two_groups = all(facts.has_two_groups for facts in self.jackknife)
        return is_proved and has_two_groups, any(facts.n_permutations for facts in self.jackknife)

    @property
    def has_blocks(self) -> bool:
        """Whether the test uses blocks. A joint block t-test has its own for each column."""
        return self.blocks is not None or self.method == "block-t"

    @property
    def explanation(self) -> str:
        """The `reasons` in words, for an error message."""
        return joined(self.reasons)

    def has_only(self, *reasons: Wording[...]) -> bool:
        """Tell whether it has a single reason, which is one of these."""
        return len(self.reasons) == 1 and self.reasons[0].code in {one.code for one in reasons}

    @classmethod
    def untestable(cls, reason: Note, refused: bool = False) -> "Assessment":
        return cls("none", (reason,), testable=False, fixed_pvalue=np.nan, refused=refused)

    def reported(self, pvalue: float) -> float:
        return pvalue if self.fixed_pvalue is None else self.fixed_pvalue


@dataclass(frozen=True)
class GuaranteeLimit:
    """A fact about a whole fit, such as a lagged outcome, that limits all its guarantees."""

    at_most: Guarantee
    reasons: tuple[Note, ...] = ()  # if there are any, the user is warned


@dataclass(frozen=True)
class AssumptionChecks:
    """What the checks of a whole fit found that affects each of its tests."""

    limits: tuple[GuaranteeLimit, ...] = ()
    skewness: Skewness | None = None  # that of the errors, if it may affect the tests
    model: Nuisance | None = None  # its span, which `Skewness.of_estimate` needs for permutations
    permutes_rows: bool = False

    def applied(self, assessment: Assessment, tested: Callable[[], Floats]) -> Assessment:
        """Amend a test's assessment. `tested` gives its directions on the rows of the data."""
        if not assessment.testable:
            return assessment
        if self.skewness:
            directions, permuted = tested(), self.model if self.permutes_rows else None
            found = float(self.skewness.of_estimate(directions, permuted)[0])
            if assessment.permutes_treatment and found >= heuristics.HARMFUL_SKEWNESS:
                found = float(self.skewness.of_estimate(directions, self.model)[0])
                is_mild = found < heuristics.HARMFUL_SKEWNESS
                assessment = replace(assessment, rests_on_second=is_mild)
            assessment = replace(assessment, skewness=found)
        for limit in self.limits:
            guarantee = weakest([assessment.guarantee, limit.at_most])
            reasons = limit.reasons + assessment.reasons
            assessment = replace(assessment, guarantee=guarantee, reasons=reasons)
        return assessment


def of_larger_pvalue(first: Assessment, second: Assessment) -> Assessment:
    """Judge the larger of two p-values, which is meant to hold if either test's assumption does."""
    for one in (first, second):
        if not one.testable:
            return one
    weaker = first if first.guarantee == weakest([first.guarantee, second.guarantee]) else second
    distant = max(first.limiting_pvalue, second.limiting_pvalue)
    shown = int(second.limiting_pvalue > first.limiting_pvalue and bool(second.dominant))
    return replace(
        weaker,
        dominant=(first, second)[shown].dominant,
        guarded=first.guarded or second.guarded,
        limiting_pvalue=distant,
        skewness=min(first.skewness, second.skewness),
        rests_on_second=first.skewness >= heuristics.HARMFUL_SKEWNESS > second.skewness,
        part=shown,
        draws=first.draws + second.draws,
        permutations=first.permutations + second.permutations,
    )


def weakest(guarantees: Iterable[Guarantee]) -> Guarantee:
    return max(guarantees, key=get_args(Guarantee).index)


# The classical F-test needs normal errors of equal variance, which no invariance gives.
F_TEST = Assessment("none")


# Re-assigning a treatment as the experiment did, whatever the statistic and the errors.
REASSIGNED = Assessment("exact")


class FullModel:
    """The span of the tested and untested columns together. A fit's tests share one."""

    def __init__(self, rows: FitRows, basis: Floats | None = None, columns: Floats | None = None):
        """Take the fit's own model, extended by weighted `columns` with this `basis` if given."""
        self.rows, self._added = rows, columns
        self._basis = rows.basis if basis is None else np.hstack([rows.basis, basis])

    @cached_property
    def exactly_fitted(self) -> BlockFunction:
        """The projection on the directions within single units that the model fits exactly."""
        return BlockFunction(
            self.rows.effects.extended(self._basis), self.rows.draws.units, is_null
        )

    @cached_property
    def unmoved(self) -> Floats:
        """An orthonormal basis of the vectors that no element changes, net of absorbed effects."""
        regression, draws = self.rows.regression, self.rows.draws
        moved = self._basis - draws.fixed_part(self._basis)
        squares, axes = np.linalg.eigh(moved.T @ moved)
        found = [self._basis @ axes[:, squares < UNMOVED_LENGTH**2]]
        if regression.effects.rank:  # absorbing can move a column that was constant
            for columns in (regression.X * regression.root_weights[:, None], self._added):
                if columns is not None:
                    found.append(regression.effects.residualize(_fixed(columns, draws).T).T)
        return thin_svd(np.hstack(found))[0]


def assess(
    problem: NullProblem, method: Method, model: FullModel, statistic: Statistic | None = None
) -> Assessment:
    """Judge a test by `statistic`, which is the projection if none is given."""
    if problem.refusal:
        assessment = Assessment.untestable(problem.refusal, refused=True)
    else:
        assessment = _assess(problem, method, model, statistic)
    corrects_leverage = method.corrects_leverage and not problem.exact
    draws = (DrawFacts.of(problem.draws, corrects_leverage),) if method.has_draws else ()
    if isinstance(problem, JackknifeProblem):
        assessment = replace(assessment, jackknife=problem.facts)
    if isinstance(problem, PermutedProblem):
        counts = tuple(test.count(problem.draws) for test in problem.tests)
        assessment = replace(assessment, permutations=counts)
    return replace(assessment, blocks=problem.blocks, method=method.name, draws=draws)


def of_profiled_intercept(draws: Draws, centre_miss: float) -> Assessment:
    """Judge the global test that takes the largest p-value over the plausible intercepts."""
    facts = DrawFacts.of(draws, centre_miss=centre_miss)
    return Assessment("exact", method=Studentized.name, draws=(facts,))


def _assess(
    problem: NullProblem, method: Method, model: FullModel, statistic: Statistic | None
) -> Assessment:
    if not method.has_draws:  # the other checks are about the fit's draws
        return Assessment(method.finite_sample or "asymptotic")
    finite = method.finite_sample or ("exact" if problem.exact else None)
    unmoved = _unmoved_directions(problem, model)
    saturated = problem.rank == problem.df and (statistic is None or statistic.is_projection)
    if saturated or unmoved == problem.rank:  # a test that never rejects holds any level
        reason = catalogue.saturated() if saturated else catalogue.constant_under_permutations()
        return Assessment(method.finite_sample or "exact", (reason,), False, fixed_pvalue=1.0)
    if statistic is not None and statistic.is_chosen_on_outcome:
        return Assessment("none", (catalogue.columns_chosen_once(),))
    if _draws_are_biased_low(problem, statistic):
        return Assessment("none", (catalogue.length_mistaken_for_signal(),))

    needs_residuals = problem.rank == 1 and not (finite and problem.draws.exchanges_rows)
    if needs_residuals and _fitted_directions(problem, model) > heuristics.MAX_FITTED_DIMENSIONS:
        reason = catalogue.rests_on_one_unit()
        return Assessment(finite, (reason,), False) if finite else Assessment.untestable(reason)
    if finite:
        return Assessment(finite)
    # With fewer residual degrees of freedom than a cluster has rows, any columns fit part of it
    # exactly. That is usual in wide data, and the leverage correction allows for it.
    is_wide = problem.df - problem.rank < model.rows.data_units.sizes.max()
    is_suspect = problem.rank > 1 and not (is_wide and method.corrects_leverage)
    if is_suspect and _fitted_directions(problem, model) > heuristics.MAX_FITTED_DIMENSIONS:
        return Assessment("none", (catalogue.tests_unit_dummies(),))
    if unmoved and problem.rank < problem.df:
        return Assessment("none", (catalogue.partly_constant_under_permutations(),))
    if statistic is not None and not statistic.has_large_sample_theory:
        return Assessment("none")
    return _assess_in_large_samples(problem, method, model)


def with_negative_variance(assessment: Assessment) -> Assessment:
    """Amend an assessment once the observed two-way variance has turned out to be negative."""
    return replace(assessment, reasons=(*assessment.reasons, catalogue.negative_variance()))


def _assess_in_large_samples(problem: NullProblem, method: Method, model: FullModel) -> Assessment:
    """Judge a test that transforms residuals whose nuisance space the group does not preserve."""
    if not problem.draws.has_large_sample_theory:
        return Assessment("none")
    if cause := _leak_between_strata(problem, model):
        return Assessment("none", (catalogue.between_strata(cause),))
    leverages = partial_leverages(problem)
    risk = overrejection_risk(problem, method, leverages)
    return Assessment("asymptotic", (risk,) if risk else (), dominant=dominant_units(leverages))


def _unmoved_directions(problem: NullProblem, model: FullModel) -> int:
    """Count the tested directions that, given Z, are spanned by columns that no draw changes.

    That does not depend on how the hypothesis or the model was written down.
    """
    if not problem.draws.fixes_means:
        return 0
    overlap = problem.tested.T @ model.unmoved
    if not overlap.size:
        return 0
    return int(np.count_nonzero(np.linalg.svd(overlap, compute_uv=False) > UNMOVED_LENGTH))


def _fixed(columns: Floats, draws: Draws) -> Floats:
    """Return the columns that no element changes, at unit length."""
    lengths = column_norms(columns)
    kept = (lengths > 0) & (
        column_norms(columns - draws.fixed_part(columns)) <= CANCELLED * lengths
    )
    return columns[:, kept] / lengths[kept]


def _fitted_directions(problem: NullProblem, model: FullModel) -> float:
    """Count the tested directions that lie within one flipped unit and are fitted exactly.

    Sign flips learn a unit's variance from its residual, and in these directions it has none.
    """
    draws = problem.draws
    if not draws.flips_units or problem.rank == problem.df:
        return 0.0
    if draws.units.are_rows and draws.exchanges_rows:
        return 0.0
    if draws.units is model.rows.draws.units:
        return float(np.vdot(problem.tested, model.exactly_fitted(problem.tested)))
    span = problem.nuisance.extended(problem.tested)  # the method has units of its own
    return float(fitted_within_units(span, draws.units, problem.tested).sum())


def _leak_between_strata(problem: NullProblem, model: FullModel) -> str | None:
    """Name the cause, if the statistic has variance that no permutation reproduces.

    Residuals lose the part of the strata's means that Z fits; the statistic does not. That matters
    for independent errors if much of the tested direction lies along those means. It matters far
    sooner for a shock that a stratum's m rows share, which has m times the variance, and which
    enters the weighted errors in proportion to the root of the weights.
    """
    draws, tested, regression = problem.draws, problem.tested, model.rows.regression
    if not draws.fixes_means:
        return None

    def lost(between: Floats) -> float:
        return float(np.square(between.T - problem.nuisance.residualize(between.T)).sum())

    strata = draws.clusters or Units(draws.n_rows, np.zeros(draws.n_rows, dtype=np.intp))
    roots, means = regression.root_weights[:, None], draws.fixed_part(tested)
    shocks = roots * strata.means(roots * tested) / strata.means(roots * roots)
    allowed = heuristics.MAX_MISSED_VARIANCE * np.square(tested - means).sum()
    by_shocks = lost(shocks) * draws.n_rows / strata.count
    if regression.is_weighted and not draws.clusters and regression.spans_constant:
        by_shocks = 0.0  # a shock to all rows is part of the intercept
    if by_shocks > allowed:
        return "clusters" if draws.clusters else "intercept"
    return "weights" if lost(means) > allowed else None


def _draws_are_biased_low(problem: NullProblem, statistic: Statistic | None) -> bool:
    """Tell whether projecting out Z lowers each draw's statistic by much of its spread."""
    if statistic is None or statistic.studentizer.studentized or problem.exact:
        return False
    loadings = statistic.loadings
    if loadings is None or loadings.shape[1] < problem.df:
        return False
    weights = np.einsum("ij,ij->j", loadings, loadings)
    spread = np.sqrt(2 * problem.df * weights.var())
    shrinkage = (1 - problem.df / problem.n_rows) * weights.sum()
    return bool(shrinkage > heuristics.MAX_SHRINKAGE_OF_DRAWS * spread)


def partial_leverages(problem: NullProblem) -> Floats:
    """Return each unit's partial leverage on the tested directions. They sum to one."""
    by_row = np.einsum("ij,ij->i", problem.tested, problem.tested)
    return problem.draws.units.sum(by_row) / problem.rank


def dominant_units(leverages: Floats) -> tuple[tuple[int, float], ...]:
    """Return the few units that have most of the partial leverage, and theirs, largest first."""
    above_average = heuristics.DOMINANT_LEVERAGE_RATIO / len(leverages)
    large = np.flatnonzero(leverages > max(heuristics.GUARD_FROM_LEVERAGE, above_average))
    if leverages[large].sum() < heuristics.DOMINANT_TOTAL_LEVERAGE:
        return ()
    return tuple(
        (int(unit), float(leverages[unit])) for unit in large[np.argsort(-leverages[large])]
    )


def overrejection_risk(problem: NullProblem, method: Method, leverages: Floats) -> Note | None:
    """Say why an asymptotic test may reject far too often on this design, if it may."""
    if problem.draws.moves_rows or not (method.corrects_leverage and method.options.guard):
        return None
    if isinstance(problem.draws, RotatedFlips):
        return catalogue.rotated_units()
    top = np.sort(np.append(leverages, np.zeros(5)))[:-6:-1]
    is_unbalanced = (
        top[0] > heuristics.RISKY_LARGEST_LEVERAGE
        and top.sum() > heuristics.RISKY_TOP_FIVE_LEVERAGE
    )
    has_clusters = not problem.draws.units.are_rows
    is_borderline = (
        has_clusters
        and heuristics.RISKY_FOURTH_LEVERAGE[0] < top[3] < heuristics.RISKY_FOURTH_LEVERAGE[1]
    )
    return catalogue.few_units() if is_unbalanced or is_borderline else None
