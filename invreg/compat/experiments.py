"""A randomization test that release 0.2 stored. It keeps its numbers, and cannot draw again."""

from dataclasses import dataclass
from typing import Any, NoReturn

from invreg._typing import Alternative, Floats
from invreg.core.guarantees import REASSIGNED
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.protocol import Inversion
from invreg.estimators.base import Finding
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments import notes
from invreg.models.experiments.estimator import RandomizationEstimator, Settings
from invreg.models.experiments.reassignment import result_at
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
    """An estimator that answers from the stored test, and refuses whatever needs new draws."""

    @property
    def tested(self) -> list[int]:
        return self.main_effects

    @property
    def is_lin(self) -> bool:
        return False

    def procedure(self, position: int) -> str:
        statistic, count = notes.based_on(self._test.statistic), self._test.function.count
        return f"{notes.SHARP_TEST}, {statistic}, using {count:,} re-assignments"

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        matrix, values = self._checked(matrix, values)
        if matrix.sum() != 1:
            raise InvregError(_NOT_KEPT)
        function = self._test.function
        result = result_at(function, float(values[0]), alternative, self._test.statistic, self.fit)
        return Finding(result, REASSIGNED, function.estimate, function)

    def _invert_testable(self, position: int) -> Inversion:
        return REASSIGNED, self._test.function

    def _set_up(self, matrix: Floats, values: Floats, alternative: str) -> NoReturn:
        raise InvregError(_NOT_KEPT)

    def _state(self) -> dict[str, Any]:
        return {"design": self.design, "options": self.fit.options, "found": self._test}

    def _restore(self, state: dict[str, Any]) -> None:
        test: Reassignment = state["found"]
        self._test, self.fit = test, Fit(state["design"], state["options"], ())
        self.main_effects, self.description = [test.position], test.description
        self.settings = Settings(test.statistic, test.value, test.alternative, test.remarks)
