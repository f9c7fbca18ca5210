"""What results report on how well a design suits its tests.

`Diagnostics` has the quantities on which the paper's theorems depend. `calibrate` tabulates the
simulated size and power. `Blocks` shows the blocks that an exact test flips, or that a block
t-test compares.
"""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from invreg import heuristics
from invreg.core.calibration import EXPONENTS
from invreg.core.guarantees import partial_leverages
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.units import BlockFacts
from invreg.core.methods.block_t import BlockTProblem
from invreg.core.runner import Runner
from invreg.estimators.base import Estimator
from invreg.estimators.calibration import RATES
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.notes import catalogue, issue
from invreg.phrases import listing
from invreg.resources import progress_bar
from invreg.storage import Stored

_THEORY_LABELS = {
    "condition_number": "Condition number of the columns",
    "s": "Least squared singular value, over n",
    "x_star": "Largest entry of the columns",
    "a_n": "Concentration of the test on single rows",
    "A_n": "Chance of missing even a huge effect",
    "B_n": "Chance of a miss, times the squared effect",
    "detection_radius": "Smallest effect that is detected",
    "validity_rate": "Error in the level of method='residual'",
}

# Every model's calibration has these columns, with NaN where one does not apply to it.
_COLUMNS = [
    *(name + suffix for name in RATES for suffix in ("", "_error")),
    "detectable",
    *(name + suffix for name in EXPONENTS for suffix in ("", "_error")),
]


@dataclass(frozen=True, repr=False)
class Diagnostics(Stored, kind="Diagnostics"):
    """How well a design suits a test. It prints as advice, followed by the theory's quantities.

    Columns are weighted, and free of any absorbed effects. The last four entries are rates, not
    bounds: the theorems leave their constants out, and they change with the units of X. Use
    them to compare designs. The theorems do not cover `did_test`, which has NaN for those and for
    the first three. Its leverage and its controls are those of the untreated rows' fit.

    Attributes
    ----------
    condition_number, s, x_star : float
        The ratio of the extreme non-zero singular values, the least one squared over n, and the
        largest absolute entry. As in the paper, they describe the tested columns in a global
        test and the controls in a partial test; NaN if there are none.
    max_leverage : float
        The largest leverage of a row in the full model.
    controls_per_row : float
        The rank of the untested columns and absorbed effects, over n.
    rank : int
        The rank of A, the projection on the residualised tested columns.
    a_n : float
        The sum of A's squared diagonal, over its rank. Near 1, a few rows decide the test.
    effective_clusters : float
        How many equally informative clusters the test amounts to; rows, without `cluster`.
    treated_clusters : int or None
        For a single 0/1 column, the number of clusters (or rows) with a 1.
    A_n, B_n : float
        The type II error is of order ``A_n + B_n / |beta|^2``. Both are computed on the
        residualised tested columns, with the residual variance for the errors' largest one.
    detection_radius : float
        The root of `B_n`: the order of the smallest ``|beta|`` that is detected.
    validity_rate : float
        The order of the error in the level of ``method="residual"``; 0 without controls.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty + urban", states, rng=1)
    >>> round(res.diagnostics("poverty").effective_clusters)
    23
    """

    condition_number: float
    s: float
    x_star: float
    max_leverage: float
    controls_per_row: float
    rank: int
    a_n: float
    effective_clusters: float
    treated_clusters: int | None
    A_n: float
    B_n: float
    detection_radius: float
    validity_rate: float
    _subject: str = "the tested columns"
    _units: tuple[str, int] | None = None  # "rows" or "clusters", and how many there are
    _leveraged: str | None = None  # the label of the row with the largest leverage
    _is_experiment: bool = False  # the advice on other methods then does not apply

    def to_series(self) -> pd.Series:
        """Return the entries by name.

        Returns
        -------
        pandas.Series
            Floats, with NaN where an entry does not apply.
        """
        return pd.Series(
            {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}, dtype=float
        )

    def __repr__(self) -> str:
        lines = [f"Diagnostics for the test of {self._subject}"]
        lines += [
            textwrap.fill(s, 78, initial_indent="- ", subsequent_indent="  ")
            for s in self._advice()
        ]
        caveat = (
            "" if np.isnan(self.A_n) else " (the last four are orders of magnitude, not bounds)"
        )
        lines += ["", f"For comparing designs{caveat}:"]
        for name, label in _THEORY_LABELS.items():
            if not np.isnan(value := getattr(self, name)):
                shown = f"{value:.3g}" if value < 1e6 else "over a million"
                lines.append(f"  {label:<46}{shown:>16}")
        return "\n".join(lines)

    def _advice(self) -> Iterator[str]:
        units, count = self._units or ("units", None)
        given = f"The {count:,} {units} carry" if count else "The data carry"
        text = f"{given} the information of {self.effective_clusters:.1f} equal {units}."
        if self.effective_clusters < heuristics.FEW_EFFECTIVE_UNITS:
            text += (
                " That is few: the test may have little power, or miss its level. calibration() "
                "measures both."
            )
        yield text
        row = f", in row {self._leveraged}" if self._leveraged else ""
        text = f"The largest leverage is {self.max_leverage:.2f}{row}."
        if self.max_leverage > heuristics.HIGH_LEVERAGE:
            text += " The fit passes close to that row whatever its outcome; check it."
        yield text
        if self.treated_clusters is not None:
            text = f"{self.treated_clusters:,} of the {units} are treated."
            if self.treated_clusters <= heuristics.FEW_TREATED_CLUSTERS and not self._is_experiment:
                text += " If they were chosen as good as at random, use randomization_test."
            yield text
        text = f"The controls use up {self.controls_per_row:.0%} of the rows."
        if self.controls_per_row > heuristics.MANY_CONTROLS_PER_ROW and not self._is_experiment:
            text += " Avoid method='residual', which then rejects too often."
        yield text


def calibrate(
    estimator: Estimator,
    positions: list[int],
    alpha: float,
    replications: int,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """Run a model's simulations for each coefficient, and tabulate them."""
    fit, names = estimator.fit, estimator.design.names
    if fit.regression.df_resid == 0:
        raise InvregError("The model fits any outcome exactly, so no coefficient has a test.")
    if not (identified := [j for j in positions if not np.isnan(estimator.params[j])]):
        raise InvregError(
            f"{listing([names[j] for j in positions])} cannot be tested: not identified."
        )
    rows = {}
    with progress_bar(len(identified), "term", progress) as bar:
        for j in identified:
            simulations = estimator.simulations(j, alpha, replications, seed)
            for pattern, run in simulations.items():
                rows[names[j], pattern] = run()
                bar.update(1 / len(simulations))
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "pattern"])
    frame = pd.DataFrame(list(rows.values()), index).reindex(columns=_COLUMNS)
    for name in (*RATES, *EXPONENTS):
        frame[f"{name}_error"] = np.sqrt(frame[name] * (1 - frame[name]) / replications)
    frame.attrs["alpha"] = alpha
    return frame


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(Stored, kind="Blocks"):
    """The blocks of one test by "exact" or "block-t", as `OLSResults.blocks` returns them.

    Attributes
    ----------
    labels : pandas.Series
        The block of each row used, numbered from 0. It can be passed as ``blocks=``.
    shares : pandas.Series
        By block, its partial leverage: its part of the information that least squares has on the
        tested columns.
    n_tied : int
        How many rows or clusters had identical regressors, and were assigned to blocks at random.
    estimates, weights : pandas.Series or None
        For the block t-test, the estimate from each block that is used, and its weight. With
        instruments, these are the instrument's coefficients in the reduced form.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty + urban", states, method="exact", rng=1)
    >>> blocks = res.blocks("poverty")
    >>> blocks.count >= 6, 0.8 < blocks.information <= 1, len(blocks.labels)
    (True, True, 51)
    """

    labels: pd.Series
    shares: pd.Series
    n_tied: int
    estimates: pd.Series | None = None
    weights: pd.Series | None = None

    @classmethod
    def _from_hypothesis(cls, fit: Fit, runner: Runner, split: NullSplit) -> "Blocks":
        """Lay a hypothesis out as its test does, and read off the blocks."""
        procedure = runner.chosen(split)[0]
        if runner.is_auto and procedure.method.name == "jackknife":
            issue([catalogue.blocks_not_used()])  # programs written for release 0.3 ask for them
            procedure = runner.by_method("block-t")
        if procedure.method.partitions is None:
            raise InvregError(
                "Only a test by `method='exact'` or 'block-t' has blocks, and this one is by "
                f"{procedure.method.name!r}."
            )
        problem = procedure.method.lay_out(procedure.rows, split)
        facts = problem.blocks
        if facts is None and problem.refusal:
            raise InvregError(f"This test has no blocks. {problem.refusal.text}")
        if facts is None and isinstance(problem, BlockTProblem):
            raise InvregError("The block t-test has blocks for each coefficient; name only one.")
        if facts is None:  # the ordinary test is exact, and each unit is its own block
            facts = BlockFacts(fit.draws.units.codes, partial_leverages(problem), 0)
        labels = pd.Series(facts.codes.copy(), fit.design.index, name="block")
        blocks = cls(labels, pd.Series(facts.shares.copy(), name="share"), facts.n_tied)
        if not isinstance(problem, BlockTProblem) or problem.refusal:
            return blocks
        weights = pd.Series(problem.scores[0].weights, name="weight").loc[lambda w: w > 0]
        estimates = pd.Series(problem.estimates(), weights.index, name="estimate")
        return replace(blocks, estimates=estimates, weights=weights / weights.sum())

    @property
    def count(self) -> int:
        """The number of blocks that have information."""
        return int((self.shares > 0).sum())

    @property
    def information(self) -> float:
        """The share of the information that the blocks keep."""
        return float(self.shares.sum())

    def __repr__(self) -> str:
        tied = f"; {self.n_tied:,} identical units were assigned at random" if self.n_tied else ""
        return f"<Blocks: {self.count:,}, with {self.information:.1%} of the information{tied}>"
