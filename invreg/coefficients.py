"""P-values and confidence sets of single coefficients, computed on demand and kept."""

from collections.abc import Iterator

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import DegenerateTestWarning, InvregError, ValidityWarning, warn
from invreg.fit import Fit
from invreg.inference.multiple import step_down_max_t
from invreg.inference.pencil import Pencil
from invreg.inference.validity import SATURATED, Verdict

_KEPT_DRAWS = 5_000_000  # over all coefficients, at 40 bytes each
NOT_IDENTIFIED = "The data do not identify it; see `params`."


class CoefficientTests:
    """An entry is stored only when it is complete, so an interrupt loses nothing but time."""

    def __init__(self, fit: Fit):
        self._fit = fit
        self._pencils: dict[int, Pencil] = {}
        self._sets: dict[tuple[int, float], list[tuple[float, float]]] = {}
        self._pvalues: dict[int, float] = {}
        self.verdicts: dict[int, Verdict] = {}
        self.tied: dict[int, float] = {}

    def pvalues(self, positions: list[int]) -> Floats:
        for _ in self._each([j for j in positions if j not in self._pvalues]):
            pass
        return np.array([self._pvalues[j] for j in positions])

    def sets(self, positions: list[int], alpha: float) -> list[list[tuple[float, float]]]:
        """Return each coefficient's confidence set; empty if it cannot be tested."""
        for j, pencil in self._each([j for j in positions if (j, alpha) not in self._sets]):
            self._sets[j, alpha] = pencil.confidence_set(alpha)
        return [list(self._sets.get((j, alpha), [])) for j in positions]

    def pencil(self, position: int) -> Pencil:
        found = dict(self._each([position]))
        if not found:
            name = self._fit.design.names[position]
            raise InvregError(f"{name!r} cannot be tested. {self.verdicts[position].reason}")
        return found[position]

    def max_t(self, positions: list[int]) -> Floats:
        """Adjust the p-values for the family-wise error rate, leaving out degenerate tests."""
        if self._fit.options.method == "paired":
            raise InvregError(
                "Max-T needs one observed statistic for each coefficient, which `method='paired'` "
                "does not have. Use `adjusted_pvalues(method='holm')`."
            )
        statistics = {j: p.statistics(0.0) for j, p in self._each(positions) if self.tied[j] < 1}
        adjusted = dict(zip(positions, self.pvalues(positions), strict=True))
        if statistics:
            observed = np.concatenate([seen for seen, _ in statistics.values()])
            null = np.array([drawn for _, drawn in statistics.values()])
            if self._fit.options.method == "residual":  # each has its own scale
                scales = null.mean(axis=1)
                scales[scales == 0] = 1.0
                observed, null = observed / scales, null / scales[:, None]
            stepped = step_down_max_t(observed, null, self._fit.draws)
            adjusted.update(zip(statistics, stepped, strict=True))
        return np.array(list(adjusted.values()))

    def remarks(self, positions: list[int]) -> tuple[list[str], list[str]]:
        """Say which tests have no power, and which have no guarantee."""
        fit = self._fit
        method = fit.options.method
        weak = [j for j in positions if fit.powerless_remark("", self.tied.get(j, 0.0), method)]
        tied = min((self.tied[j] for j in weak), default=0.0)
        powerless = fit.powerless_remark(fit.names(weak), tied, method) if weak else None
        doubtful = [
            f"No guarantee for {fit.names(affected)}. {reason}"
            for reason, affected in self.reasons(positions, testable=True).items()
        ]
        return [powerless] if powerless else [], doubtful

    def reasons(self, positions: list[int], testable: bool) -> dict[str, list[int]]:
        """Group coefficients by what is wrong with their tests."""
        groups: dict[str, list[int]] = {}
        for j in positions:
            verdict = self.verdicts[j]
            if verdict.reason and verdict.testable == testable:
                groups.setdefault(verdict.reason, []).append(j)
        return groups

    def _each(self, positions: list[int]) -> Iterator[tuple[int, Pencil]]:
        """Yield the testable coefficients with their pencils, sharing passes over the draws."""
        fit = self._fit
        new = [j for j in positions if j not in self._pvalues]
        for j in new:
            if not fit.regression.identified[j]:
                self._record(j, Verdict("none", NOT_IDENTIFIED, testable=False), None)
            elif fit.regression.df_resid == 0:
                self._record(j, Verdict("none", SATURATED, testable=False), None)
        testable = [j for j in positions if j not in self.verdicts or self.verdicts[j].testable]
        missing = [j for j in testable if j not in self._pencils]
        yield from [(j, self._pencils[j]) for j in testable if j in self._pencils]
        if missing:
            for i, verdict, pencil in fit.tester.pencils(fit.split([j]) for j in missing):
                self._record(missing[i], verdict, pencil)
                if pencil:
                    yield missing[i], pencil
        powerless, doubtful = self.remarks(new)
        for remark in powerless:
            warn(remark, DegenerateTestWarning)
        for remark in doubtful:
            warn(remark, ValidityWarning)

    def _record(self, j: int, verdict: Verdict, pencil: Pencil | None) -> None:
        self.verdicts[j] = verdict
        if pencil is None:
            self._pvalues[j] = np.nan
            return
        self.tied[j] = pencil.tied()
        self._pvalues[j] = float(pencil.pvalues(np.zeros(1))[0])
        while self._pencils and (len(self._pencils) + 1) * pencil.draws.count > _KEPT_DRAWS:
            del self._pencils[next(iter(self._pencils))]
        self._pencils[j] = pencil
