"""The results of a test after double selection."""

from dataclasses import replace

import pandas as pd

from invreg._typing import Seed
from invreg.arguments import names_unknown_options
from invreg.design import columns_of, in_prose, listing
from invreg.estimators.design_remarks import design_remarks
from invreg.estimators.lassos import Picks
from invreg.estimators.selection import SelectionEstimator
from invreg.remarks import issue
from invreg.report.content import ModelFacts
from invreg.results.base import Results, Terms
from invreg.results.blocks import Blocks

_DOUBLE_SELECTION = "Belloni, Chernozhukov and Hansen 2014"
_PLUG_IN = "Belloni, Chernozhukov and Hansen (2014)"
_HDM = "Chernozhukov, Hansen and Spindler (2016)"
_CLUSTERED = "Belloni, Chernozhukov, Hansen and Kozbur (2016)"


class SelectionResults(Results, kind="SelectionResults"):
    """A treatment's test given the chosen controls, from `double_selection_test`.

    The tables, `pvalues` and `conf_int` have the treatment alone. `params` has the controls too,
    but they have no tests, since the selection does not protect their estimates.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data.drop(columns="violent")
    >>> res = invreg.double_selection_test("murder ~ poverty", states, "poverty", ".", rng=1)
    >>> res.guarantees.to_dict()
    {'poverty': 'asymptotic'}
    """

    _estimator: SelectionEstimator

    def __init__(self, estimator: SelectionEstimator):
        estimator.check()
        super().__init__(estimator)
        issue([*design_remarks(self._fit), *estimator.missed_confounders])

    @property
    def selected(self) -> dict[str, list[str]]:
        """The candidates that its lasso or forward selection chose, by outcome or treatment."""
        return {target: self._named(own) for target, own in self._estimator.picks.items()}

    @property
    def added(self) -> dict[str, list[str]]:
        """Those of `selected` that forward selection added; another lasso may have them too."""
        return {target: self._named(own) for target, own in self._estimator.added.items()}

    @property
    def controls(self) -> list[str]:
        """All of `selected`, which the model holds beside the formula's terms."""
        return self._named(self._estimator.chosen)

    @names_unknown_options
    def calibration(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        *,
        replications: int = 200,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Measure how often selecting and then testing rejects a true null, by simulation.

        Each replication adds errors to the fitted values, and selects again. So the truth is the
        fitted model, and a confounder that both lassos missed plays no part.

        Parameters
        ----------
        terms, alpha, replications, rng, progress
            As in `Results.calibration`. Each replication runs a lasso, so the default has fewer.

        Returns
        -------
        pandas.DataFrame
            As from `Results.calibration`. The ``detectable`` effect keeps the chosen controls.
        """
        return super().calibration(
            terms, alpha, replications=replications, rng=rng, progress=progress
        )

    def blocks(self, terms: Terms | None = None) -> Blocks:
        """Return the blocks that ``method="exact"`` flips.

        Parameters
        ----------
        terms : str or list of str, optional
            The tested coefficients; by default, all the treatments.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        positions = self._estimator.tested if terms is None else columns_of(self.design, terms)
        return Blocks._of(self._fit, *self._fit.checked(positions))

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        estimator, facts = self._estimator, super().facts
        chosen, offered = len(estimator.chosen), len(estimator.model.names)
        added = len(estimator.only_by_forward)
        penalty = self._penalty_in_words()
        lassos = f"{chosen - added:,}, with {penalty}"
        details = [("Controls chosen", f"{chosen:,} of {offered:,}"), ("By the lassos", lassos)]
        testing = (
            f"Lassos of the outcome and of {in_prose(self._tabled)} chose {chosen - added:,} of "
            f"{offered:,} candidate controls, with {penalty}."
        )
        if estimator.runs_forward:
            step = self._forward_in_words()
            details.append(("Added forward", f"{added:,} that no lasso chose, by {step}"))
            testing += f" Then {step}, added {added or 'no'} more."
        else:
            details.append(("Added forward", "0, as forward selection did not run"))
        added_by_target = self.added
        for target, own in self.selected.items():
            forward = added_by_target[target]
            details.append(
                (f"For {target}", ", ".join(n for n in own if n not in forward) or "none")
            )
            if forward:
                details.append(("  and forward", ", ".join(forward)))
        return replace(
            facts,
            title="Regression Results After Double Selection",
            details=(*facts.details, *details),
            assumption="Assumptions",
            invariance=estimator.assumptions(facts.invariance),
            headline=("Joint null", "Joint p-value"),
            selection=(chosen, offered),
            estimation=f"least squares after double selection ({_DOUBLE_SELECTION})",
            testing=testing,
        )

    def _penalty_in_words(self) -> str:
        """Credit the rule that `Lassos.choose` takes."""
        penalty, design = self._estimator.penalty, self.design
        if penalty == "cv":
            whole = ", over folds of whole clusters" if design.cluster else ""
            return f"a penalty from cross-validation{whole}"
        if not design.cluster:
            return f"the plug-in penalty of {_PLUG_IN if penalty == 'plugin' else _HDM}"
        text = f"the plug-in penalty of {_HDM} and the clustered loadings of {_CLUSTERED}"
        if design.second_cluster:
            text += ", of which invreg takes the larger over the two dimensions"
        return text

    def _forward_in_words(self) -> str:
        is_extended = self._estimator.extends_bic
        criterion = "an extended BIC (Chen and Chen 2008)" if is_extended else "the BIC"
        return f"forward selection on {criterion}, a step of invreg's own"

    def _named(self, picks: Picks) -> list[str]:
        return [self._estimator.model.names[j] for j in picks]

    def __repr__(self) -> str:
        return (
            f"<SelectionResults: {self.design.outcome} on {listing(self._tabled)}, "
            f"{len(self.controls):,} controls chosen, {self.nobs:,} rows, method={self.method!r}, "
            f"seed={self.seed}; see .summary()>"
        )
