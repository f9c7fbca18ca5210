"""The fixed effects of a design, whether they are absorbed or written as dummies.

`FixedEffects` finds them, and the regressors that are hard to test beside them: a treatment that
varies in few levels, and a lagged outcome. `LongFactor` absorbs a formula's factor of many levels,
which speeds up the tests of the other columns.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.assumptions import Lag, feedback, find_lag
from invreg.core.codings import MOST_TESTED_SINGLY, Factor
from invreg.core.guarantees import GuaranteeLimit
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.slopes import Absorbed, Slopes
from invreg.core.linalg.units import Units
from invreg.design import Design, Grouping
from invreg.design.syntax import split_outside_brackets
from invreg.notes import catalogue


def absorbed_terms(design: Design) -> Absorbed:
    """Return all that a regression on this design absorbs: its effects, and then its trends."""
    slopes = [Slopes(trend.groups.codes, trend.values) for trend in design.trends]
    return [*(effect.codes for effect in design.absorbed), *slopes]


class FixedEffects:
    """The absorbed effects of a design, and the terms that are one factor's dummies."""

    def __init__(self, design: Design):
        self._design = design
        self._term_of = {j: term for term, columns in design.terms.items() for j in columns}
        self._confined: dict[str, tuple[int, Grouping] | None] = {}

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The factors with enough levels to count as fixed effects."""
        least = heuristics.FIXED_EFFECT_MIN_LEVELS
        return [factor for factor in self._factors if factor.n_levels >= least]

    @property
    def factor_codes(self) -> list[Ints]:
        return [factor.codes for factor in self._factors]

    @cached_property
    def _factors(self) -> list[Grouping]:
        effects = list(self._design.absorbed)
        for term in self._design.recodings:
            # An interaction's dummies leave out most cells, so they do not partition the rows.
            if len(split_outside_brackets(term, ":")) == 1:
                codes = dummy_codes(self._design.X[:, self._design.terms[term]])
                if codes is not None:
                    codes = np.unique(codes, return_inverse=True)[1]
                    effects.append(Grouping(term, codes, int(codes.max()) + 1))
        return effects

    def confining(self, position: int) -> tuple[int, Grouping] | None:
        """Find an effect such that a column's term varies within only a few of its levels.

        An example is a policy in one state. Return the number of those levels, and the effect.
        """
        term = self._term_of.get(position)
        if term is None or not self.groupings:
            return None
        if term not in self._confined:
            columns = self._design.X[:, self._design.terms[term]]
            factors = split_outside_brackets(term, ":")
            candidates = [
                (count, effect)
                for effect in self.groupings
                if effect.name not in factors and (count := _few_varying_levels(columns, effect))
            ]
            self._confined[term] = min(candidates, key=lambda pair: pair[0], default=None)
        return self._confined[term]

    def lagged_outcome(self, y: Floats) -> tuple[GuaranteeLimit, ...]:
        """Limit the guarantees if a regressor is the outcome `y` of another row.

        Such a regressor responds to the errors, so no test is exact. Each control that persists
        from row to row, such as a unit's effect or a trend, also biases the estimate, by about
        ``sqrt((1 + rho) / (1 - rho) / n)`` standard errors (Nickell 1981).
        """
        design = self._design
        if design.time_order is not None:
            return self._limits_in_a_series(y, design.time_order)
        clusters = design.clusterings
        units = {g.name: g.codes for g in (*self.groupings, *clusters)}
        lag = find_lag(y, design.X, list(units.values()))
        return () if lag is None else (self._limit_from_lag(y, lag),)

    def _limit_from_lag(self, y: Floats, lag: Lag) -> GuaranteeLimit:
        """Estimate the bias of a lag in standard errors, and limit the guarantees by its size."""
        design, name = self._design, self._design.names[lag.column]
        absorbed = absorbed_terms(design)
        controls = LeastSquares(y, np.delete(design.X, lag.column, axis=1), absorbed=absorbed)
        # Each control counts by its autocorrelation, and each absorbed level around the lag as one.
        products = controls.basis[lag.rows] * controls.basis[lag.sources]
        n_persistent = len(y) * products.sum(axis=1).mean()
        levels = [*design.absorbed, *(trend.groups for trend in design.trends)]
        n_persistent += sum(e.n_levels for e in levels if lag.stays_within(e.codes))
        later, earlier = controls.resid[lag.rows], controls.resid[lag.sources]
        rho = np.clip(
            later @ earlier / (earlier @ earlier or 1.0), 0, heuristics.LAG_MAX_AUTOCORRELATION
        )
        bias = n_persistent * np.sqrt((1 + rho) / (1 - rho) / len(y))
        within = [effect for effect in self.groupings if lag.stays_within(effect.codes)]
        if bias <= heuristics.HARMFUL_LAG_BIAS:
            return GuaranteeLimit("asymptotic")
        if not within:
            reason = catalogue.lag_in_a_series(name, float(bias))
            return GuaranteeLimit(
                "none" if bias > heuristics.NO_GUARANTEE_LAG_BIAS else "asymptotic", (reason,)
            )
        unit = max(within, key=lambda effect: effect.n_levels).name
        return GuaranteeLimit("none", (catalogue.lag_beside_effects(name, unit),))

    def _limits_in_a_series(self, y: Floats, order: Ints) -> tuple[GuaranteeLimit, ...]:
        """With the order of time known, look for any regressor that responds to the last error."""
        design = self._design
        if lag := find_lag(y[order], design.X[order], []):
            return (self._limit_from_lag(y, Lag(lag.column, order[lag.rows], order[lag.sources])),)
        absorbed = absorbed_terms(design)
        errors = LeastSquares(y, design.X, absorbed=absorbed).resid
        bias = feedback(errors[order], design.X[order])
        if bias.max(initial=0.0) <= heuristics.HARMFUL_LAG_BIAS:
            return ()
        reason = catalogue.feedback_from_errors(design.names[bias.argmax()], float(bias.max()))
        return (GuaranteeLimit("none", (reason,)),)


def _few_varying_levels(columns: Floats, effect: Grouping) -> int:
    """Count the levels within which any column varies, but return 0 unless they are few."""
    row_of_level = np.empty(effect.n_levels, dtype=np.intp)
    row_of_level[effect.codes] = np.arange(len(columns))
    varies = (columns != columns[row_of_level[effect.codes]]).any(axis=1)
    count = int(np.count_nonzero(np.bincount(effect.codes[varies])))
    few = min(
        heuristics.FEW_TREATED_LEVELS, effect.n_levels * heuristics.FEW_TREATED_LEVELS_FRACTION
    )
    return count if count == 1 or count <= few else 0


@dataclass(frozen=True, eq=False)
class LongFactor:
    """The same model, with the intercept and a factor's many dummies as one absorbed effect."""

    regression: LeastSquares
    others: dict[int, int]  # maps the other columns' positions in the design to `regression`
    params: Floats  # of all the design's columns

    @classmethod
    def find(cls, design: Design) -> "LongFactor | None":
        """Absorb the longest factor, if it has a reference level and nothing is collinear."""
        dummies = max(map(list, design.terms.values()), key=len, default=[])
        if len(dummies) < heuristics.ABSORB_FROM_LEVELS or design.intercept is None:
            return None
        codes = dummy_codes(design.X[:, dummies])
        if codes is None or not np.bincount(codes, minlength=len(dummies) + 1).all():
            return None
        others = sorted(set(range(len(design.names))) - {*dummies, design.intercept})
        X, weights = design.X[:, others], design.weights
        precision = None if design.precision is None else design.precision[others]
        fitted = LeastSquares(design.y, X, absorbed=[codes], weights=weights, precision=precision)
        if not (others and fitted.df_resid and fitted.identified.all()):
            return None
        weights = np.ones(len(codes)) if weights is None else weights
        totals = np.bincount(codes, weights * (design.y - X @ fitted.params))
        means = totals / np.bincount(codes, weights)
        params = np.empty(len(design.names))
        params[others], params[dummies] = fitted.params, means[1:] - means[0]
        params[design.intercept] = means[0] / design.X[0, design.intercept]
        return cls(fitted, {j: i for i, j in enumerate(others)}, params)


def dummy_codes(columns: Floats) -> Ints | None:
    """Number each row's dummy from 1, with 0 for none. Return None if these are not dummies."""
    marked = columns == 1
    counts = np.count_nonzero(marked, axis=1)
    if counts.max() != 1 or counts.sum() != np.count_nonzero(columns):
        return None
    return marked.argmax(axis=1) + counts


def categorical_terms(design: Design) -> dict[str, tuple[str, ...]]:
    """Return `Design.recodings`, and any such terms that a model adds, as instruments."""
    found = dict(design.recodings)
    for term, columns in design.terms.items():
        if term not in found and columns and "[T." in design.names[columns[0]].replace(term, ""):
            operands = {"Intercept", *split_outside_brackets(term, ":")}
            found[term] = tuple(
                other for other in design.terms if operands > {*split_outside_brackets(other, ":")}
            )
    return found


def coded_factors(
    design: Design, terms: dict[str, tuple[str, ...]], X: Floats, kept: dict[int, int] | None
) -> list[Factor]:
    """Find the factors with a reference level in the categorical `terms`, by their columns' names.

    `kept` gives each column's position in X, if that is not the design's own. A factor is left out
    if it has too many levels for a test of each.
    """
    by_factor: dict[str, dict[tuple[str, ...], list[int]]] = {}
    terms_of: dict[str, set[str]] = {}
    for term, marginal_terms in terms.items():
        operands = split_outside_brackets(term, ":")
        each = (rf"(?:({re.escape(name)}(?:\[.*?\])?)(?::|$))?" for name in operands)
        pattern = re.compile("".join(each))
        for j in design.terms[term]:
            if (kept and j not in kept) or not (match := pattern.fullmatch(design.names[j])):
                continue
            for name, part in zip(operands, match.groups(""), strict=True):
                if part.startswith(name + "[T."):
                    others = tuple(other for other in match.groups() if other not in (part, None))
                    by_factor.setdefault(name, {}).setdefault(others, []).append(j)
                    terms_of.setdefault(name, set()).update([term, *marginal_terms])
    units, factors = Units(len(X), design.cluster.codes if design.cluster else None), []
    for name, by_others in by_factor.items():
        rows = [by_others[others] for others in sorted(by_others, key=len)]
        if len(set(map(len, rows))) > 1 or len(rows[0]) > MOST_TESTED_SINGLY:
            continue
        marginal = sorted({j for t in terms_of[name] for j in design.terms[t]}.difference(*rows))
        if kept:
            rows = [[kept[j] for j in row] for row in rows]
            marginal = [kept[j] for j in marginal if j in kept]
        factors.append(Factor(X, units, np.array(rows), marginal, () in by_others))
    return factors
