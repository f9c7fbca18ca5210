"""Set up the global, partial and linear hypotheses, and put their findings in words."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design import columns_of, parse_restrictions
from invreg.design.lookup import NameLookup
from invreg.exceptions import (
    DegenerateTestWarning,
    InvregError,
    InvregWarning,
    ValidityWarning,
    check_choice,
    warn,
)
from invreg.fit import Fit
from invreg.hypothesis_result import HypothesisResult
from invreg.inference.exact_global import DEFAULT_FROM_UNITS
from invreg.inference.methods import METHODS
from invreg.inference.methods.wild import can_invert_variance
from invreg.inference.pencil import Pencil
from invreg.inference.split import Split, split_columns, split_restrictions
from invreg.inference.statistics import Projection, Ridge, StatisticOptions
from invreg.inference.tester import Finding
from invreg.options import check_flag

_RELATIONS = {"two-sided": "=", "greater": "<=", "less": ">="}
Remark = tuple[str, type[InvregWarning]]
Answer = tuple[HypothesisResult, list[Remark]]


class NothingToTest(InvregError):
    """The tested columns add nothing to the others."""


class Hypotheses:
    """The tests of one fit, kept once they are computed."""

    def __init__(self, fit: Fit):
        self._fit = fit
        self._answers: dict[Hashable, Answer] = {}

    def global_test(self, options: StatisticOptions, exact: Any, n_jobs: int | None) -> Answer:
        exact = None if exact is None else check_flag("exact", exact)
        return self._kept(("global", exact), options, lambda: self._global(options, exact, n_jobs))

    def partial_test(
        self,
        terms: str | Iterable[str],
        value: Any,
        alternative: str,
        options: StatisticOptions,
        n_jobs: int | None,
    ) -> Answer:
        fit = self._fit
        positions = columns_of(fit.design, terms)
        values = self._null_values(value, positions)
        check_choice("alternative", alternative, _RELATIONS)
        if alternative != "two-sided" and len(positions) > 1:
            raise InvregError(
                f"A one-sided test is for one coefficient, but `terms` has {len(positions)}. "
                "Use `alternative='two-sided'`."
            )

        def run() -> Answer:
            split = self.checked(split_columns(fit.regression, positions, values), positions)
            finding = fit.tester.test(split, options, alternative, n_jobs)
            null = self._describe(positions, values, alternative)
            return self._answer(finding, split, null, positions, alternative)

        return self._kept((*positions, values.tobytes(), alternative), options, run)

    def restrictions(self, spec: Any) -> Answer:
        fit = self._fit
        matrix, values = parse_restrictions(fit.design, spec)

        def run() -> Answer:
            split = split_restrictions(fit.regression, matrix, values)
            finding = fit.tester.test(split, StatisticOptions("projection"))
            pencil = None
            if split.rank == 1 and finding.verdict.testable:
                pencil = next(fit.tester.pencils([split]))[2]
            return self._answer(finding, split, self._equations(matrix, values), pencil=pencil)

        return self._kept((matrix.tobytes(), values.tobytes()), StatisticOptions(), run)

    def checked(self, split: Split, positions: list[int]) -> Split:
        """Refuse a test of columns that the others explain."""
        fit = self._fit
        if split.rank:
            return split
        if fit.regression.df_resid == 0:
            raise NothingToTest(
                "The untested columns fit the outcome exactly, and leave no residual degrees of "
                f"freedom to test {fit.names(positions)}. Choose fewer controls with "
                "`invreg.double_selection`, or test more columns together."
            )
        raise NothingToTest(
            f"{fit.names(positions)} cannot be tested: not identified, being collinear with the "
            "other columns or the absorbed effects. Drop those, or test them all together."
        )

    def _kept(self, key: Hashable, options: StatisticOptions, run: Callable[[], Answer]) -> Answer:
        if callable(options.statistic):  # the user's function may change between calls
            return run()
        if (key, options) not in self._answers:
            self._answers[key, options] = run()
        return self._answers[key, options]

    def _global(self, options: StatisticOptions, exact: bool | None, n_jobs: int | None) -> Answer:
        fit, tester = self._fit, self._fit.tester
        positions = fit.slopes
        if not positions:
            raise NothingToTest(
                "The model has only an intercept, so there is no global null. Test the intercept "
                "with `partial_test`."
            )
        split = self.checked(fit.split(positions), positions)
        kind, n_units = tester.kind(split, options), fit.draws.units.count
        can_profile = tester.can_profile_intercept() and kind in (Projection, Ridge)
        if can_profile and (exact or (exact is None and n_units >= DEFAULT_FROM_UNITS)):
            finding = tester.exact_global_test(split, options)
        else:
            if exact and not (options.reselect and tester.is_exact(split)):
                raise InvregError(_why_not_exact(tester.can_profile_intercept(), options))
            method, df = tester.method, fit.regression.df_resid + split.rank
            unsuited = kind is not Projection or (
                method.name == "wild" and not can_invert_variance(split.rank, df, n_units)
            )
            if method.projection_only and (unsuited or exact):
                method = METHODS["studentized"]
            finding = tester.test(split, options, n_jobs=n_jobs, method=method)
        aside = " but the intercept" if fit.design.intercept is not None else ""
        aside = " but the absorbed effects" if fit.design.absorbed else aside
        return self._answer(finding, split, f"all coefficients{aside} are zero", positions)

    def _answer(
        self,
        finding: Finding,
        split: Split,
        null: str,
        positions: list[int] | None = None,
        alternative: str = "two-sided",
        pencil: Pencil | None = None,
    ) -> Answer:
        fit, outcome, verdict = self._fit, finding.outcome, finding.verdict
        selected = None
        if positions and finding.selected is not None:
            selected = tuple(fit.design.names[positions[i]] for i in finding.selected)
        result = HypothesisResult(
            statistic=outcome.statistic,
            pvalue=outcome.pvalue,
            null_distribution=outcome.null,
            n_resamples=fit.draws.count,
            enumerated=fit.draws.enumerated,
            null_hypothesis=null,
            guarantee=verdict.guarantee,
            method=finding.method,
            statistic_name=finding.statistic,
            alternative=alternative,
            selected=selected,
            estimate=split.estimate,
            _pencil=pencil,
        )
        remarks: list[Remark] = []
        if verdict.reason and verdict.guarantee == "none":
            remarks.append((verdict.reason, ValidityWarning))
        if verdict.reason and verdict.guarantee != "none":
            remarks.append((f"The test is degenerate. {verdict.reason}", DegenerateTestWarning))
        elif remark := fit.powerless_remark(f'"{null}"', outcome.tied, finding.method):
            remarks.append((remark, DegenerateTestWarning))
        return result, remarks

    def _null_values(self, value: Any, positions: list[int]) -> Floats:
        if isinstance(value, pd.Series) and value.index.dtype.kind not in "iu":
            value = value.to_dict()
        if isinstance(value, Mapping):
            lookup = NameLookup(self._fit.design)
            by_position = {lookup.coefficient(str(name)): v for name, v in value.items()}
            if set(by_position) != set(positions):
                raise InvregError("`value` must name each tested coefficient, and no other.")
            value = [by_position[j] for j in positions]
        values = finite_numbers("value", value)
        if values.shape not in ((), (len(positions),)):
            raise InvregError(
                f"`value` must be one number, or one for each of the {len(positions)} tested "
                f"coefficients; got shape {values.shape}."
            )
        return np.broadcast_to(values, len(positions)).copy()

    def _describe(self, positions: list[int], values: Floats, alternative: str) -> str:
        names, relation = self._fit.design.names, _RELATIONS[alternative]
        if len(positions) > 8:
            equal = f"{values[0]:.12g}" if np.ptp(values) == 0 else "the values given"
            return f"the coefficients of {self._fit.names(positions, 4)} equal {equal}"
        pairs = zip(positions, values, strict=True)
        return ", ".join(f"{names[j]} {relation} {value:.12g}" for j, value in pairs)

    def _equations(self, matrix: Floats, values: Floats) -> str:
        if np.count_nonzero(matrix) > 24:
            return f"R beta = r, for the {len(matrix):,} restrictions given"
        equations = []
        for row, value in zip(matrix, values, strict=True):
            left = ""
            for j in np.flatnonzero(row):
                factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):.12g}*"
                left += f" {'-' if row[j] < 0 else '+'} {factor}{self._fit.design.names[j]}"
            equations.append(f"{left.removeprefix(' +').strip() or 0} = {value + 0:.12g}")
        return ", ".join(equations)


def announce(answer: Answer) -> HypothesisResult:
    """Issue an answer's warnings, and return its result."""
    for message, category in answer[1]:
        warn(message, category)
    return answer[0]


def finite_numbers(argument: str, value: Any) -> Floats:
    try:
        if np.asarray(value).dtype.kind in "iufO":
            numbers = np.array(value, dtype=float)
            if np.isfinite(numbers).all():
                return numbers
    except (TypeError, ValueError):
        pass
    raise InvregError(f"`{argument}` must hold finite numbers; got {value!r:.80}.")


def _why_not_exact(has_intercept: bool, options: StatisticOptions) -> str:
    if not options.reselect:
        return "No test with `reselect=False` is exact; leave out one of the two options."
    if has_intercept:
        return (
            "With an intercept and sign flips, only the projection and ridge statistics have an "
            "exact test. Use one of them, or `invariance='permutation'`, or leave out `exact`."
        )
    return (
        "No exact global test exists here, since the group does not preserve the span of the "
        "intercept or the absorbed effects. Leave out `exact`, or cluster by the absorbed effect."
    )
