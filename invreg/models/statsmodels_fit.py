"""Test a model that statsmodels has fitted, on that fit's rows, weights and clusters.

A `cluster` that names a column is read from the data frame behind the fit. statsmodels keeps the
user's frame itself, which may since have been sorted, and sorting with ``ignore_index=True`` leaves
no mark on the index. So the fit's own values are looked for in the frame, to tell whether its rows
are still in order.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats, InvarianceName, MethodName, Multipliers, Sampler, Seed
from invreg.arguments import names_unknown_options
from invreg.core.groups.base import Group
from invreg.design import Design, design_from_arrays, with_blocks, with_serial
from invreg.design.dtypes import kind_of, warn_of_numeric_levels
from invreg.design.formula.expressions import evaluate
from invreg.design.formula.matrix import marginal_terms, record_recipe
from invreg.design.formula.terms import expand_formula
from invreg.design.formula.variables import Numbers
from invreg.design.rows import read_row_arguments, warn_of_stray_labels
from invreg.design.spec import Recipe
from invreg.design.table import Table, read_table, to_array
from invreg.estimators.options import INDEPENDENT, SIGN, fit_options
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.models.glm.api import GLMResults, fitted_glm
from invreg.models.glm.inputs import read_family
from invreg.models.ols.api import OLSResults
from invreg.report.spellings import formula_terms

_INDEPENDENT_ERRORS = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")
_SERIAL_ERRORS = "hac"
_CLUSTERED_ERRORS = ("cluster", "cluster-crv3", "cluster-jk")

# statsmodels computes an expression of float32 columns in single precision, and we do not.
_SINGLE_ROUNDING = 1e-5


@names_unknown_options
def from_statsmodels(
    fitted: Any,
    *,
    cluster: Any = None,
    invariance: InvarianceName | Group = SIGN,
    method: MethodName = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    n_jobs: int | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = INDEPENDENT,
    blocks: Any = None,
    flip: str | None = None,
    serial: Any = None,
    stretches: int | None = None,
) -> OLSResults | GLMResults:
    """Test a statsmodels fit, on its own rows, weights and clusters.

    Parameters
    ----------
    fitted : statsmodels results
        An OLS, WLS, GLM, Logit, Probit or Poisson fit. A HAC fit gets `serial`, in the order of
        its rows; its kernel and lags play no part.
    cluster : str or array_like, optional
        Clusters, if the fit has none of its own.
    invariance, method, n_resamples, rng, n_jobs, guard, multipliers, sampler, blocks, flip
        As in `ols_test`.
    serial, stretches
        As in `ols_test`.

    Returns
    -------
    OLSResults or GLMResults
        Estimates, tests and intervals.

    Examples
    --------
    >>> import invreg
    >>> import statsmodels.formula.api as smf
    >>> from statsmodels.datasets import grunfeld
    >>> fitted = smf.ols("invest ~ value + capital", grunfeld.load_pandas().data).fit()
    >>> invreg.from_statsmodels(fitted, cluster="firm").partial_test("capital").pvalue
    0.01953125
    """
    options = fit_options(
        invariance=invariance,
        method=method,
        n_resamples=n_resamples,
        rng=rng,
        n_jobs=n_jobs,
        guard=guard,
        multipliers=multipliers,
        sampler=sampler,
        flip=flip,
    )
    design = design_from_statsmodels(fitted, cluster=cluster, serial=serial, stretches=stretches)
    model = fitted.model
    design = with_blocks(design, blocks, getattr(model.data, "frame", None))
    if (family := _glm_family(model)) is None:
        return OLSResults(design, options)
    weights = _glm_weights(model)
    offset = _glm_offset(model)
    if weights is not None:  # the design has dropped the rows of zero weight
        offset = offset[weights > 0]
    return fitted_glm(design, options, family, offset)


def design_from_statsmodels(
    fitted: Any, *, cluster: Any = None, serial: Any = None, stretches: int | None = None
) -> Design:
    """Take over the design of an OLS, WLS or GLM fit.

    Parameters
    ----------
    fitted : statsmodels results
        From ``fit`` or ``get_robustcov_results``. Its cluster groups are kept.
    cluster : str or array_like, optional
        A column of the fit's data frame, or one value for each row given to the model or used
        by it.
    serial : str or array_like, optional
        The times of one series, given likewise. A HAC fit has its rows' order by default.
    stretches : int, optional
        The number of stretches into which they are cut.

    Returns
    -------
    Design
        With the fit's rows, names, terms and weights.
    """
    weights = _checked_weights(fitted)
    model = fitted.model
    fitted_clusters = _fitted_clusters(fitted)
    used = _rows_used(model)
    labels = model.data.row_labels
    index = pd.RangeIndex(len(used))[used] if labels is None else labels
    clusters = fitted_clusters if cluster is None else _matched_to_fit(cluster, model, index, used)
    names = [str(name) for name in model.exog_names]
    design = design_from_arrays(
        pd.Series(model.endog, index=index, name=_outcome_name(model)),
        pd.DataFrame(model.exog, index=index, columns=names),
        cluster=[values.set_axis(index) for values in clusters] or None,
        weights=weights,
    )
    if cluster is not None and fitted_clusters:
        _warn_if_replaced(fitted_clusters, clusters)
    dropped = dict(design.dropped)
    if n_missing := int(np.count_nonzero(~used)):
        dropped = {"missing values": n_missing + dropped.pop("missing values", 0), **dropped}
    formula, kept = getattr(model, "formula", None), used.copy()
    kept[used] = True if design.kept is None else design.kept
    design = replace(
        design,
        **_formula_fields(model),
        formula=formula if isinstance(formula, str) else None,
        dropped=dropped,
        kept=kept,
        recipe=_recipe(model, kept),
    )
    if serial is None and cluster is None and str(fitted.cov_type).lower() == _SERIAL_ERRORS:
        serial = pd.Series(range(len(design.y)), design.index, name="rows")
    elif isinstance(serial, str) and hasattr(model.data, "frame"):  # it may since have been sorted
        times = _matched_to_fit(serial, model, index, used)[0]
        serial = times[kept[used]].set_axis(design.index)
    return with_serial(design, serial, None, stretches)


# The kind of model, and its weights


def _checked_weights(fitted: Any) -> Floats | None:
    """Refuse all but a plain least-squares or GLM fit, and return any weights."""
    from statsmodels.base.model import LikelihoodModelResults
    from statsmodels.regression.linear_model import OLS, WLS

    if isinstance(fitted, WLS) or _glm_family(fitted):
        raise InvregError("The model has not been fitted; pass the result of its `.fit()`.")
    model: Any = getattr(fitted, "model", None)
    is_glm = _glm_family(model) is not None
    if type(model) not in (OLS, WLS) and not is_glm:
        name = type(fitted if model is None else model).__name__
        raise InvregError(
            "Only a statsmodels OLS or WLS fit, or a GLM, Logit, Probit or Poisson one, can be "
            f"taken over; got {name}. Use `invreg.ols_test` or `invreg.glm_test`."
        )
    results = getattr(fitted, "_results", fitted)
    is_altered = getattr(results, "regularized", False) or hasattr(results, "trimmed")
    if hasattr(results, "constraints"):
        raise InvregError("A constrained fit cannot be taken over. Pass the result of `.fit()`.")
    if not isinstance(results, LikelihoodModelResults) or is_altered:
        raise InvregError(
            f"A regularised fit ({type(results).__name__}) cannot be taken over, as its "
            "estimates are not those of the whole model. Pass the result of `.fit()`."
        )
    if model.exog is None or model.endog is None:
        raise InvregError("The fit's data were removed by `remove_data`; fit the model again.")
    if np.ndim(model.endog) > 1:
        raise InvregError(
            f"The fit has {model.endog.shape[1]} outcomes, as statsmodels also makes of a text or "
            "boolean one. Fit one numeric outcome at a time."
        )
    if is_glm:
        return _glm_weights(model)
    if getattr(model, "offset", None) is not None:
        raise InvregError("The fit has an offset; subtract it from the outcome and fit again.")
    return np.broadcast_to(model.weights, len(model.endog)) if type(model) is WLS else None


def _glm_family(model: Any) -> Any:
    """Return the family of a GLM, Logit, Probit or Poisson model; None for any other."""
    from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    if type(model) is GLM:
        return read_family(model.family)
    if type(model) in (Logit, Probit):
        return families.Binomial(getattr(families.links, type(model).__name__)())
    return families.Poisson() if type(model) is Poisson else None


def _glm_offset(model: Any) -> Floats:
    """Add the offset and the exposure, which statsmodels keeps as its log."""
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    return sum((np.asarray(p, float) for p in parts if p is not None), np.zeros(len(model.endog)))


def _glm_weights(model: Any) -> Floats | None:
    """Return the variance weights times any binomial trials; None if they are all one."""
    if np.any(getattr(model, "freq_weights", 1) != 1):
        raise InvregError(
            "The fit has `freq_weights`, which stand for repeated rows that would each be flipped. "
            "Repeat the rows; or, to flip each row whole, fit them as `var_weights`."
        )
    weights = np.asarray(getattr(model, "var_weights", 1.0) * getattr(model, "n_trials", 1.0))
    return None if np.all(weights == 1) else np.broadcast_to(weights, len(model.endog))


def _outcome_name(model: Any) -> str:
    names = model.endog_names  # a binomial's successes and failures have two
    return f"share of {names[0]}" if isinstance(names, list) else str(names)


# The rows and their clusters


def _rows_used(model: Any) -> Bools:
    """Flag the rows that statsmodels kept among those it was given."""
    dropped = list(getattr(model.data, "missing_row_idx", ()))
    used = np.ones(len(model.endog) + len(dropped), dtype=bool)
    used[dropped] = False
    return used


def _fitted_clusters(fitted: Any) -> list[pd.Series]:
    """Return the labels of each dimension by which the fit's own covariance is clustered."""
    cov_type = str(fitted.cov_type)
    if cov_type.lower() in (*_INDEPENDENT_ERRORS, _SERIAL_ERRORS):
        return []
    if cov_type.lower() not in _CLUSTERED_ERRORS:
        raise InvregError(
            f"The fit has cov_type={cov_type!r}, which allows a dependence between rows that "
            "invreg does not. Fit it without `cov_type`, and pass the panel's units as `cluster=`, "
            "or both its units and its times."
        )
    given = fitted.cov_kwds["groups"]
    groups = to_array(given, "The fit's groups").squeeze()
    if len(groups) != len(fitted.model.endog):
        raise InvregError("The fit's groups do not match its rows; fit it again with one per row.")
    # statsmodels matches groups to rows by position, whatever their index.
    if groups.ndim == 1:
        return [pd.Series(groups, name=getattr(given, "name", None))]
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    return [pd.Series(column) for column in groups.T]


def _matched_to_fit(cluster: Any, model: Any, index: pd.Index, used: Bools) -> list[pd.Series]:
    """Match clusters or times to the fit's rows, whether or not they cover the dropped rows."""
    frame = getattr(model.data, "frame", None)
    labelled = model.data.row_labels is not None
    fit_rows = Table({}, [], index, labelled)
    if isinstance(cluster, str | list | tuple) and len(cluster) and frame is not None:
        names_columns = isinstance(cluster, str) or len(cluster) != len(index)
        table = read_table(frame) if names_columns else fit_rows
    elif isinstance(cluster, pd.Series | pd.DataFrame) and labelled:
        covers_frame = isinstance(frame, pd.DataFrame) and cluster.index.equals(frame.index)
        table = read_table(frame) if covers_frame else fit_rows
    elif hasattr(cluster, "__len__") and not isinstance(cluster, str) and len(cluster) == len(used):
        table = Table({}, [], pd.RangeIndex(len(used)), labelled=False)
    else:
        table = fit_rows
    clusters = read_row_arguments(table, cluster).clusters
    labels = [given.values.rename(given.name) for given in clusters]
    if table is fit_rows:
        return labels
    if (
        len(table) != len(used)
        or (table.labelled and not table.index[used].equals(index))
        or (any(given.sources for given in clusters) and not _rows_are_in_place(model, table, used))
    ):
        raise InvregError(
            "The data frame has changed since the fit, as by sorting in place, so `cluster` "
            "cannot be matched to its rows. Fit the model again."
        )
    return [values[used] for values in labels]


def _warn_if_replaced(fitted: list[pd.Series], given: list[pd.Series]) -> None:
    def partitions(clusters: list[pd.Series]) -> set[bytes]:
        return {pd.factorize(labels)[0].tobytes() for labels in clusters}

    if partitions(fitted) != partitions(given):
        warn("`cluster` replaces the different clusters of the statsmodels fit.", DataWarning)


def _rows_are_in_place(model: Any, table: Table, used: Bools) -> bool:
    """Tell whether the frame still has its rows in the fit's order.

    Some variable must be where the fit had it, and none may have the same values in other rows. A
    column that now holds other values was overwritten, and says nothing about the order.
    """
    confirmed = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fitted, current in _fitted_and_current_values(model, table):
            if np.ptp(fitted) == 0:
                continue
            if np.allclose(current[used], fitted, rtol=0, atol=_SINGLE_ROUNDING * np.ptp(fitted)):
                confirmed = True
            elif Counter(fitted.tolist()) <= Counter(current.tolist()):
                return False
    return confirmed


def _fitted_and_current_values(model: Any, table: Table) -> Iterator[tuple[Floats, Floats]]:
    """Pair each variable of the fit with what the whole frame gives for it today."""
    name = str(model.endog_names)
    with suppress(InvregError):  # the outcome may call a function that is out of reach here
        outcome = evaluate(f"Q({name!r})" if name in table else name, table, None, True).variable
        assert isinstance(outcome, Numbers)
        yield np.asarray(model.endog, dtype=float), outcome.values
    spec, frame = _formula_spec(model), model.data.frame
    if spec is None:
        return
    try:
        frame = pd.DataFrame(frame).reset_index(drop=True)
        if hasattr(spec, "get_model_matrix"):
            rebuilt = spec.get_model_matrix(frame)
        else:
            (rebuilt,) = patsy.build_design_matrices([spec], frame, return_type="dataframe")
        current = pd.DataFrame(rebuilt).reindex(frame.index).to_numpy(dtype=float)
    except Exception:  # a column is gone, or the user's function fails on today's values
        return
    yield from zip(np.asarray(model.exog, dtype=float).T, current.T, strict=True)


# The formula


def _formula_spec(model: Any) -> Any:
    """Return patsy's or formulaic's record of the regressors, or None if there is none."""
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    return spec if spec is not None and list(spec.column_names) == list(model.exog_names) else None


def _formula_fields(model: Any) -> dict[str, Any]:
    """Read the formula's terms, from patsy or formulaic, under any version of statsmodels."""
    spec = _formula_spec(model)
    if spec is None:
        return {}
    terms, shapes = formula_terms(spec), []
    levels: dict[str, list[Any]] = {}
    for name, term in zip(terms, spec.term_slices, strict=True):
        operands = [] if name == "Intercept" else list(term.factors)
        by_operand = {operand: _levels_of(operand, spec) for operand in operands}
        categorical = [operand for operand in operands if by_operand[operand] is not None]
        levels |= {getattr(f, "code", None) or str(f): by_operand[f] or [] for f in categorical}
        shapes.append((name, set(operands).difference(categorical), categorical))
    for name, labels in levels.items():
        warn_of_stray_labels(labels, repr(name))
        if name.isidentifier():
            warn_of_numeric_levels(labels, name)
    return {"terms": terms, "recodings": marginal_terms(shapes)}


def _levels_of(factor: Any, spec: Any) -> list[Any] | None:
    """Return a factor's levels, or None if it is numeric."""
    if hasattr(spec, "encoder_state"):  # formulaic
        kind, state = spec.encoder_state.get(factor.expr, (None, {}))
        is_categorical = getattr(kind, "value", None) == "categorical"
        return list(state.get("categories", ())) if is_categorical else None
    if spec.factor_infos is None or spec.factor_infos[factor].type != "categorical":
        return None
    return list(spec.factor_infos[factor].categories)


def _recipe(model: Any, kept: Bools) -> Recipe | None:
    """Record how to build the columns for new rows, by reading the formula with our own parser.

    The columns that this gives are checked when it is used.
    """
    spec, formula = _formula_spec(model), getattr(model, "formula", None)
    if spec is None or not isinstance(formula, str):
        return None
    infos = getattr(spec, "factor_infos", None) or {}
    scopes = [
        info.state["eval_env"].namespace for info in infos.values() if "eval_env" in info.state
    ]
    env = EvalEnvironment(scopes)
    try:
        table = read_table(model.data.frame)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = expand_formula(f"~ {formula.partition('~')[2]}", table, env, (), False)
        columns = {o for term in parsed.terms for o in term if o.column is not None}
        numeric = ("float", "integer")
        categorical = {o for o in columns if kind_of(table.column(str(o.column))) not in numeric}
        recipe = record_recipe([parsed.terms], parsed.intercept, categorical, table, kept, env)
    except InvregError:  # formulaic reads some formulas that we do not
        return None
    return recipe if len(table) == len(kept) else None
