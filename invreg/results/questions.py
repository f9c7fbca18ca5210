"""The questions that follow a fit: pairs, margins, predictions and ratios."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import CALLER, check_choice, names_unknown_options
from invreg.design import (
    Average,
    ColumnBuilder,
    average_effects,
    capture_environment,
    new_rows,
    pairs_of_levels,
    parse_restrictions,
)
from invreg.estimators.base import Estimator
from invreg.estimators.combinations import Adjustment, Predictor, are_estimable, without_noise
from invreg.estimators.fit import involved_columns
from invreg.exceptions import InvregError
from invreg.notes import catalogue
from invreg.phrases import listing
from invreg.phrases import variable as marked
from invreg.report.content import ModelFacts
from invreg.results.contrasts import Contrasts, Prediction
from invreg.results.ratio import Ratio


class Questions(ABC):
    """The part of `Results` that goes beyond the coefficients."""

    _estimator: Estimator

    @property
    @abstractmethod
    def facts(self) -> ModelFacts:
        """What tables show about the model."""

    @names_unknown_options
    def pairwise(
        self,
        term: str,
        *,
        by: str | Sequence[str] | None = None,
        control: Any = None,
        adjust: Adjustment | None = "auto",
        average: Average = "equal",
    ) -> Contrasts:
        """Compare every pair of a factor's levels, or each level with a control.

        If one factor is nested in another, only the combinations that occur are used.

        Parameters
        ----------
        term : str
            The factor: its column, or its term such as ``"C(dose)"``.
        by : str or list of str, optional
            Other factors, at each of whose levels the comparisons are made.
        control : optional
            The level with which each other one is compared.
        adjust : {"auto", "minP", "maxT", "holm", "bonferroni", "none"}
            The correction, over all the rows and all levels of `by`. "auto" is Westfall and
            Young's min-P where the tests share their draws. Otherwise it is Holm's, with
            Bonferroni's intervals, which keep a guarantee that holds in any sample.
        average : {"equal", "sample", "unweighted", "grid", "proportional"}
            How to average over the variables that `term` interacts with. "sample" takes the rows
            used, with the fit's weights, and "unweighted" takes them without. "equal" is "sample"
            with equal weights for the levels of factors. "grid" is emmeans' default: equal weights
            for factors and for numbers with two values, and other numbers at their means.
            "proportional" is "grid" with the sample's weights for the levels.

        Returns
        -------
        Contrasts
            A row for each later level less an earlier one, or less the control. A GLM's are on the
            scale of its link, and are ratios after `exponentiated`.

        References
        ----------
        Westfall and Young (1993), Resampling-Based Multiple Testing, Wiley.
        """
        check_choice("average", average, get_args(Average))
        builder = ColumnBuilder(self._estimator.regressors, capture_environment(CALLER))
        facts = self.facts
        sign = "/" if facts.exponentiated else "-"
        pairs = pairs_of_levels(builder, are_estimable, term, by, control, average, sign)
        title = "Comparisons of " + marked(facts.outcome) + " between levels of " + marked(term)
        if self._estimator.link is not None and not facts.exponentiated:
            title += ", on the scale of the link"
        self._check_tested(pairs.matrix)
        return Contrasts(self._estimator, facts, title, pairs, checked_adjust(adjust))

    @names_unknown_options
    def margins(
        self,
        variable: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        values: Sequence[Any] | None = None,
        adjust: Adjustment | None = "none",
        average: Average = "sample",
    ) -> Contrasts:
        """Average a variable's effect over the rows used, through all the terms that hold it.

        The intervals take the regressors as fixed, so they are for the average over these rows.
        It is NaN if fixed effects or other terms absorb the variable's main effect, whether or
        not the formula lists that.

        A GLM's effects are on its mean, such as a probability, even after `exponentiated`. Their
        tests are asymptotic. They need an `average` over the rows, and no absorbed effects.

        Parameters
        ----------
        variable : str or list of str
            Columns of the data. A number gets its average slope. A factor, or a number with two
            values, gets each level's average difference from the reference.
        at : dict, optional
            Values, or lists of them, at which to hold some variables in every row, such as
            ``{"age": [30, 60]}``. Each combination has its own row in the table.
        values : list, optional
            Values of the one `variable`, each of which is compared with the first.
        adjust : {"none", "auto", "minP", "maxT", "holm", "bonferroni"}
            The correction for multiple testing, as in `pairwise`.
        average : {"sample", "unweighted", "equal", "grid", "proportional"}
            As in `pairwise`. The default has the fit's weights. "unweighted" is the default of
            marginaleffects, and "grid" that of emmeans' ``emtrends``.

        Returns
        -------
        Contrasts
            The average slopes and differences.
        """
        check_choice("average", average, get_args(Average))
        model = self._estimator
        if has_link := model.link is not None:
            _check_average_of_means(model, average)
        builder = ColumnBuilder(model.regressors, capture_environment(CALLER))
        effects = average_effects(builder, are_estimable, variable, at, values, average, has_link)
        if np.isnan(model.params).any():
            effects = replace(effects, matrix=without_noise(builder.design, effects.matrix))
        facts = replace(self.facts, exponentiated=None)
        title = f"Average effects on {'the mean of ' * has_link}" + marked(facts.outcome)
        if has_link:
            effects = replace(effects, notes=(*_on_average_of_means(model), *effects.notes))
        self._check_tested(effects.matrix)
        return Contrasts(model, facts, title, effects, checked_adjust(adjust))

    @names_unknown_options
    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.Series | Floats:
        """Predict the mean of the outcome at new rows.

        Transforms keep the fit's knots, means and levels. A level that the fit has not seen is
        an error.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The columns that the formula reads, and those of any absorbed effects; or a matrix,
            if the model was given one. By default, the rows used.
        offset, exposure : str or array_like, optional
            A GLM's, for the new rows. An ``offset()`` in the formula is computed from `exog`.

        Returns
        -------
        pandas.Series or ndarray
            An array if `exog` is one. NaN where a value is missing, or where the data do not
            determine the mean.
        """
        model, env = self._estimator, capture_environment(CALLER)
        design = model.regressors
        predictor = Predictor(model)
        rows = new_rows(design, exog, env, predictor.link, predictor.offset, offset, exposure)
        means = predictor.means(predictor.at(rows.X, rows.effects) + rows.offset)
        is_array = design.formula is None and isinstance(exog, np.ndarray | list | tuple)
        return means if is_array else pd.Series(means, rows.index)

    @names_unknown_options
    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict the mean of the outcome at new rows, with confidence intervals.

        Parameters
        ----------
        exog, offset, exposure
            As in `predict`.

        Returns
        -------
        Prediction
            Its `summary_frame` has the means and their intervals.
        """
        model, env = self._estimator, capture_environment(CALLER)
        design = model.regressors
        if design.absorbed:
            raise InvregError(
                "A mean includes the absorbed effects, which have no test. `predict` gives the "
                "means alone; for intervals, put the effects among the regressors, with C()."
            )
        if len(model.tested) < len(design.names):
            raise InvregError(
                f"A mean involves every coefficient, and {model.name} tests only some of them. "
                "`predict` gives the means alone."
            )
        predictor = Predictor(model)
        rows = new_rows(design, exog, env, predictor.link, predictor.offset, offset, exposure)
        return Prediction(model, self.facts, rows.X, rows.offset, rows.index)

    def ratio(self, numerator: str, denominator: str) -> Ratio:
        """Estimate the ratio of two coefficients, with Fieller's confidence set.

        Parameters
        ----------
        numerator, denominator : str
            Coefficients, or linear combinations as in `test`. A parabola turns at
            ``ratio("-x", "2 * I(x ** 2)")``.

        Returns
        -------
        Ratio
            It has `estimate`, `conf_int` and `confidence_set`. The set may be unbounded.

        References
        ----------
        Fieller (1954), "Some problems in interval estimation", Journal of the Royal Statistical
        Society B 16, 175-185.
        """
        sides, design = [], self._estimator.regressors
        for text in (numerator, denominator):
            side = parse_restrictions(design, f"{text} = 0")
            if not isinstance(text, str) or len(side[0]) != 1:
                raise InvregError(
                    f"Each part of a ratio must be one coefficient or combination; got {text!r}."
                )
            sides.append(side)
        matrix, constants = map(np.concatenate, zip(*sides, strict=True))
        self._check_tested(matrix)
        return Ratio(self._estimator, self.facts, (numerator, denominator), matrix, constants)

    def _check_tested(self, matrix: Floats) -> None:
        """Refuse combinations that involve a coefficient which the model does not test."""
        model, names = self._estimator, self._estimator.design.names
        if others := [names[j] for j in sorted(set(involved_columns(matrix)) - set(model.tested))]:
            raise InvregError(
                f"The answer involves {listing(others)}, but {model.name} tests only "
                f"{listing(names[j] for j in model.tested)}. For the controls, use `ols_test`."
            )


def _check_average_of_means(model: Estimator, average: Average) -> None:
    """Refuse the margins that a model with a link does not have."""
    if absorbed := [effect.name for effect in model.design.absorbed]:
        raise InvregError(
            "A GLM's `margins` cannot take absorbed effects: an average effect depends on those of "
            f"{listing(absorbed)}, and inherits their bias. If each level has many rows, put them "
            "among the regressors, with C(). Or fit the model with `ols_test`."
        )
    if average not in ("sample", "unweighted"):
        raise InvregError(
            f"A GLM's `margins` averages over the rows, so it cannot take `average={average!r}`. "
            "Use 'sample' or 'unweighted', and hold variables at chosen values with `at`."
        )


def _on_average_of_means(model: Estimator) -> Iterator[str]:
    yield catalogue.effects_on_the_mean(bool(model.offset.any())).text
    for cluster in model.design.clusterings:
        reached = (np.count_nonzero(np.bincount(cluster.codes, x != 0)) for x in model.design.X.T)
        if 2 * sum(count == 1 for count in reached) > cluster.n_levels:
            yield catalogue.effects_beside_cluster_dummies(cluster.name).text


def checked_adjust(adjust: Adjustment | None) -> Adjustment:
    check_choice("adjust", adjust or "none", get_args(Adjustment))
    return adjust or "none"
