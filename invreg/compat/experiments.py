"""A randomization test that release 0.2 stored. It keeps its numbers, and cannot draw again."""

from dataclasses import dataclass
from typing import Any

from invreg._typing import Alternative, Floats
from invreg.core.guarantees import REASSIGNED, Assessment
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.estimators.base import Finding
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments.estimator import SHARP_TEST, RandomizationEstimator, Settings
from invreg.models.experiments.reassignment import Reassigned
from invreg.notes import Note
from invreg.storage import Stored

_NOT_KEPT = (
    "This result was stored by invreg 0.2, which kept only the test of the treatment's "
    "coefficient. Run `randomization_test` again."
)


@dataclass(frozen=True, eq=False)
class Reassignment(Stored, kind="Reassignment"):
    """What release 0.2 stored: the test of one coefficient, without the design of its draws."""

    position: int
    description: str
    function: PValueFunction
    scale: float
    statistic: str
    value: float
    alternative: Alternative
    remarks: tuple[Note, ...]


class StoredRandomization(RandomizationEstimator, kind="StoredRandomization"):
    """It answers what it can from the stored test."""

    @property
    def tested(self) -> list[int]:
        return self.own

    @property
    def is_lin(self) -> bool:
        return False

    def procedure(self, position: int) -> str:
        count = self._found.function.count
        return f"{SHARP_TEST}, {self._statistic_in_words}, using {count:,} re-assignments"

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        matrix, values = self._checked(matrix, values)
        if matrix.sum() != 1:
            raise InvregError(_NOT_KEPT)
        function = self._found.function
        result = self._tally(function, float(values[0]), alternative)
        return Finding(result, REASSIGNED, function.estimate, function)

    def readings(self, matrix: Floats) -> list[Reassigned]:
        raise InvregError(_NOT_KEPT)

    def inverted(self, matrix: Floats) -> tuple[tuple[PValueFunction, ...], list[Note]]:
        return (self._found.function,), []

    def _assess(self, matrix: Floats) -> Assessment:
        return REASSIGNED

    def _state(self) -> dict[str, Any]:
        return {"design": self.design, "options": self.fit.options, "found": self._found}

    def _restore(self, state: dict[str, Any]) -> None:
        found: Reassignment = state["found"]
        self._found, self.fit = found, Fit(state["design"], state["options"], ())
        self.own, self.description = [found.position], found.description
        self.settings = Settings(found.statistic, found.value, found.alternative, found.remarks)
