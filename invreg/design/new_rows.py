"""Build a fit's columns for rows other than its own.

`new_rows` reads the rows at which to predict: their columns, absorbed effects and offset. It uses a
`ColumnBuilder`, which writes each column as a product of the formula's operands. A `FittedOperand`
evaluates one operand with the levels and the state, such as a spline's knots, that the fit learnt.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Floats, Ints
from invreg.design.dtypes import as_measurements, factorize, kind_of
from invreg.design.formula.event_time import EventColumns, Events
from invreg.design.formula.expressions import evaluate, evaluate_numbers, log_exposure, take_offsets
from invreg.design.formula.matrix import Product, environment_of, lay_out
from invreg.design.formula.terms import Operand, column_operand, columns_in
from invreg.design.formula.variables import (
    Levels,
    Numbers,
    Variable,
    read_levels,
    read_matrix,
    read_variable,
)
from invreg.design.rows import Rows, read_row_arguments
from invreg.design.spec import Design, Recipe, check_size
from invreg.design.syntax import split_formula, split_outside_brackets
from invreg.design.table import Table, is_polars, read_table, to_array
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text, listing

# An operand is tried on two samples of this many rows, to see whether it depends on other rows.
_TRIED_ROWS = 200
_SAME_OPERAND = 1e-9  # the relative tolerance of that trial
# The relative tolerance for a rebuilt column. It is loose because statsmodels computes an
# expression of float32 columns in single precision, and invreg does not.
_SAME_COLUMN = 1e-5
_QUOTED = re.compile(r"""Q\(\s*(["'])(.*)\1\s*\)""")


@dataclass(frozen=True)
class NewRows:
    """Rows to predict at, coded as in the design. A missing value is NaN, or the code -1."""

    X: Floats
    effects: list[Ints]  # the codes of each absorbed effect
    offset: Floats
    index: pd.Index


def new_rows(
    design: Design,
    exog: Any,
    env: EvalEnvironment | None,
    link: Any,
    fitted_offset: Floats,
    offset: Any,
    exposure: Any,
) -> NewRows:
    """Read `exog`, or take the rows used if it is None. `link` is None for a linear model."""
    is_given = offset is not None or exposure is not None
    if is_given and (link is None or exog is None):
        raise InvregError("`offset` and `exposure` are for a GLM's new rows, given as `exog`.")
    if exog is None:
        return NewRows(design.X, [e.codes for e in design.absorbed], fitted_offset, design.index)
    if design.trends:
        raise InvregError(
            f"The {design.trends[0].name} are absorbed, so only the rows used can be predicted. "
            "Leave out `exog`, or write the slopes among the regressors, as in C(state):year."
        )
    builder = ColumnBuilder(design, env)
    table = builder.read(exog)
    X, total_offset, in_formula = builder.matrix(table), np.zeros(len(table)), []
    if link is not None and design.formula:
        right = split_outside_brackets(split_formula(design.formula).regression, "~")[-1]
        in_formula = take_offsets(right, env)[1]
    for text in in_formula:
        total_offset += evaluate_numbers(text, table, env)
    if offset is not None:
        total_offset += _row_numbers(table, offset, "offset")
    if exposure is not None:
        at_risk = _row_numbers(table, exposure, "exposure")
        total_offset += log_exposure(at_risk, link, table.index)
    if fitted_offset.any() and not (is_given or in_formula):
        warn(
            "The model has an offset or an exposure, but the new rows have none, so the means are "
            "for an offset of 0 or an exposure of 1. Pass `offset=` or `exposure=`.",
            DataWarning,
        )
    return NewRows(X, _effect_codes(design, table), total_offset, table.index)


def _row_numbers(table: Table, given: Any, argument: str) -> Floats:
    """Read an offset or an exposure: a scalar, the name of a column, or a value for each row."""
    if np.isscalar(given) and not isinstance(given, str):
        given = np.full(len(table), given)
    column = read_row_arguments(table, numbers={argument: given}).numbers[argument]
    return as_measurements(column.values, f"`{argument}`")


def _effect_codes(design: Design, table: Table) -> list[Ints]:
    """Return the new rows' levels of each absorbed effect, in the fit's codes."""
    effects = []
    for effect in design.absorbed:
        if len(set(effect.labels)) < effect.n_levels:
            raise InvregError(
                f"The fit does not record distinct labels for {effect.name!r}, as when it was "
                "stored by an earlier release of invreg. Fit the model again."
            )
        if effect.name not in table and not all(n in table for n in effect.name.split("^")):
            raise InvregError(
                f"The new rows have no column {effect.name!r}, which is an absorbed effect."
            )
        (given,) = read_row_arguments(table, absorb=effect.name).absorb
        codes, labels = factorize(given.values, repr(effect.name))
        effects.append(recoded(codes, labels.tolist(), list(effect.labels), effect.name))
    return effects


class ColumnBuilder:
    """Each column of a design, as a product of operands that can be evaluated on other rows.

    `env` holds the caller's variables, for the functions that a pickle left out.

    Attributes
    ----------
    products : list of Product
        The factors of each column.
    operands : dict
        The operands that have a state or levels, or that enter an interaction.
    variables : dict
        The value of every operand on the rows used.
    data : pandas.DataFrame
        The columns that `operands` read, on the rows used.
    added : list of str
        The columns that the model added to the formula's, as Lin's adjustment does.
    """

    def __init__(self, design: Design, env: EvalEnvironment | None = None):
        self.design, self.data = design, pd.DataFrame(index=range(len(design.y)))
        self.operands: dict[Operand, FittedOperand] = {}
        self.added: list[str] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit has raised them
            recorded = self._learn(design.recipe, env) if design.recipe else {}
        self.variables = {operand: fitted.variable for operand, fitted in self.operands.items()}
        self.products = [
            recorded[name] if name in recorded else self._plain_column(j)
            for j, name in enumerate(design.names)
        ]
        for j, name in enumerate(design.names):
            if name in recorded and not self._reproduces(j):
                raise InvregError(
                    f"The formula no longer gives the fit's column {name!r}. One of its "
                    "functions is random, or it or the data have changed since. Fit again."
                )

    def refuse_added(self, what: str) -> None:
        """Refuse a request that would need the `added` columns to be built again."""
        if self.added:
            raise InvregError(
                f"The model added {listing(self.added, 3)} to the formula's columns, and cannot "
                f"build them again for {what}. Write those terms in the formula instead."
            )

    def sources(self, operand: Operand) -> list[str]:
        """List the columns of the data that an operand reads."""
        return self.operands[operand].sources if operand in self.operands else [str(operand.column)]

    def evaluated(self, operand: Operand, frame: pd.DataFrame) -> Variable:
        """Evaluate an operand on a frame of `conformed` columns."""
        if operand in self.operands:
            return self.operands[operand].on(frame)
        return Numbers(frame[operand.column].to_numpy(dtype=float))

    def conformed(self, table: Table, name: str) -> pd.Series:
        """Read a column of new rows as the type that the fit had. One not in `data` is numeric."""
        if name not in table:
            raise InvregError(f"The new rows have no column {name!r}, which the model needs.")
        column, what = table.column(name).reset_index(drop=True), f"Column {name!r} of the new rows"
        fitted = self.data.get(name)
        if fitted is not None and isinstance(fitted.dtype, pd.CategoricalDtype):
            codes, labels = factorize(column, what)
            codes = recoded(codes, labels.tolist(), fitted.cat.categories.tolist(), name)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))
        dtypes = column.dtype, getattr(fitted, "dtype", None)
        if all(isinstance(dtype, pd.DatetimeTZDtype) for dtype in dtypes):
            return column.dt.tz_convert(dtypes[1].tz)  # type: ignore[union-attr]
        kind = "float" if fitted is None else kind_of(fitted)
        if kind == "float" or (kind == "integer" and kind_of(column) != "integer"):
            return pd.Series(as_measurements(column, what))
        return column.astype(object) if kind_of(column) == "category" else column

    def read(self, new: Any) -> Table:
        """Read new rows: a frame, a dict, one row as a Series, or a matrix if the fit took one."""
        design = self.design
        if isinstance(new, pd.Series):
            is_row = new.name not in design.names and new.index.dtype.kind not in "iu"
            new = pd.DataFrame([new.to_dict()], [new.name or 0]) if is_row else new.to_frame()
        if isinstance(new, Mapping) and not all(np.ndim(value) for value in new.values()):
            count = max(np.size(value) for value in new.values())  # repeat the scalars
            new = {name: v if np.ndim(v) else [v] * count for name, v in new.items()}
        if isinstance(new, list) and new and all(isinstance(row, Mapping) for row in new):
            new = pd.DataFrame(new)
        if isinstance(new, pd.DataFrame | Mapping) or is_polars(new) or hasattr(new, "to_pandas"):
            return read_table(new)
        array, width = to_array(new, "`exog`"), len(design.names)
        if design.formula is not None:
            raise InvregError(
                "The model has a formula, so `exog` must be a frame or a dict of columns."
            )
        array = array.reshape(-1, width) if array.ndim < 2 and width in (1, array.size) else array
        if array.shape[1:] != (width,):
            raise InvregError(
                f"`exog` must have the model's {width} columns; got shape {array.shape}."
            )
        return read_table(pd.DataFrame(read_matrix(array, "`exog`"), columns=list(design.names)))

    def matrix(self, table: Table) -> Floats:
        """Return the columns on new rows. A row that lacks a finite value is all NaN."""
        design = self.design
        self.refuse_added("new rows")
        check_size(len(table), len(design.names))
        X, products = np.empty((len(table), len(design.names)), order="F"), list(self.products)
        if not len(table):
            return X
        j = design.intercept
        if j is not None and design.formula is None and design.names[j] not in table:
            products[j] = []  # new rows may leave out the constant column of a matrix
        needed = dict.fromkeys(operand for product in products for operand, *_ in product)
        names = dict.fromkeys(name for operand in needed for name in self.sources(operand))
        frame = pd.DataFrame(
            {name: self.conformed(table, name) for name in names}, range(len(table))
        )
        variables = {operand: self.evaluated(operand, frame) for operand in needed}
        for j, product in enumerate(products):
            X[:, j] = multiplied(product, variables) if product else design.X[0, j]
        X[~np.isfinite(X).all(axis=1)] = np.nan
        return X

    def _learn(self, recipe: Recipe, caller: EvalEnvironment | None) -> dict[str, Product]:
        """Fit the recipe's operands again, and return the product for each column, by name."""
        design, env = self.design, environment_of(recipe, caller)
        # The levels come from the `coded` rows. A model may drop more rows later, as a GLM does.
        coded = recipe.data.index if recipe.kept is None else recipe.data.index[recipe.kept]
        rows = Rows(recipe.kept, coded, (), design.absorbed, None, None, {}, {}, {})
        used = np.arange(len(coded)) if design.kept is None else np.flatnonzero(design.kept[coded])
        self.data = recipe.data.iloc[coded[used]].reset_index(drop=True)
        has_constant = recipe.intercept or bool(design.absorbed)
        recorded: dict[str, Product] = {}
        names = {"Intercept", *design.names}
        for number, layout in enumerate(recipe.layouts):
            terms = [tuple(Operand(*operand) for operand in term) for term in layout]
            for operand in (operand for term in terms for operand in term):
                if operand not in self.operands:
                    fitted = FittedOperand(operand, recipe, rows, used, env, has_constant)
                    self.operands[operand] = fitted
            variables = {operand: fitted.for_layout for operand, fitted in self.operands.items()}
            by_term = lay_out(terms, recipe.intercept, variables, rows)[1]
            products: dict[str, Product] = {}
            for term, columns in by_term.items():
                # A name holds the repr of its level, which a pickle or another pandas may spell
                # otherwise. Then the positions match the columns, and their values are checked.
                labels, positions = [name for name, _ in columns], design.terms.get(term, ())
                if len(positions) == len(labels) and not names.issuperset(labels):
                    labels = [design.names[j] for j in positions]
                products.update(zip(labels, (product for _, product in columns), strict=True))
            # The first layout is the formula itself, so the design must have all its columns.
            if number == 0 and (unknown := [name for name in products if name not in names]):
                raise _not_recorded(unknown[0])
            recorded = products | recorded
        return recorded

    def _reproduces(self, j: int) -> bool:
        """Tell whether a column's product gives the design's own values."""
        column, rebuilt = self.design.X[:, j], multiplied(self.products[j], self.variables)
        if np.size(rebuilt) not in (1, len(column)):
            return False
        return np.allclose(rebuilt, column, rtol=0, atol=_SAME_COLUMN * np.abs(column).max())

    def _plain_column(self, j: int) -> Product:
        """Return the product for a column outside the recipe: a numeric column of the data."""
        design, name = self.design, self.design.names[j]
        if j == design.intercept and name == "Intercept":
            return []
        quoted = _QUOTED.fullmatch(name) if design.formula else None
        names_a_column = quoted or name.isidentifier() or not design.formula
        is_own_term = not design.formula or design.terms.get(name) == (j,)
        if not is_own_term or not (names_a_column or design.recipe):
            raise _not_recorded(name)
        if not names_a_column and design.recipe and name not in design.recipe.odd_names:
            self.added.append(name)
        operand = column_operand(quoted[2] if quoted else name)
        self.variables[operand] = Numbers(design.X[:, j])
        return [(operand, 0, None)]


def _not_recorded(name: str) -> InvregError:
    return InvregError(
        f"The fit does not record how {name!r} is built from the data, as it was stored by an "
        "earlier release of invreg, or taken from a statsmodels formula that invreg reads "
        "otherwise. Fit the model again with invreg."
    )


class FittedOperand:
    """One operand of a formula, which learns its state from the `recipe` as the fit did.

    Its levels are those that occur in `rows`. `used` gives the positions, among `rows`, of the
    design's rows.

    Attributes
    ----------
    sources : list of str
        The columns that it reads.
    for_layout : Numbers or Levels
        Its values as `lay_out` takes them.
    variable : Numbers or Levels
        Its values on the rows used.
    """

    def __init__(
        self,
        operand: Operand,
        recipe: Recipe,
        rows: Rows,
        used: Ints,
        env: EvalEnvironment,
        has_constant: bool,
    ):
        self.operand, self._env, data = operand, env, recipe.data
        table = read_table(data)
        table.timeline = recipe.timeline
        self.sources = list(dict.fromkeys(columns_in(operand, table, env)))
        self._data = data[self.sources].iloc[rows.index[used]]
        self._learnt: dict[int, Any] = {}
        self._level_rows = self._data.iloc[:0]
        if operand.column is not None:
            value: Variable | Events = read_variable(data[operand.column], operand.name, table)
        else:
            evaluation = evaluate(operand.name, table, env, numeric=False)
            value, self._learnt = evaluation.variable, evaluation.learnt
        if isinstance(value, Events):
            # i() looks its references up among the levels that it sees. So a row of each level is
            # kept, and is appended to any new rows.
            codes = [part.codes for part in (value.periods, value.by) if isinstance(part, Levels)]
            first_rows = np.concatenate([np.unique(c, return_index=True)[1] for c in codes])
            self._level_rows = data[self.sources].iloc[first_rows]
            value = value.on(rows, has_constant)
        self.variable: Variable
        if isinstance(value, Levels):
            value = value.on(rows, operand.name)
            self.variable = replace(value, codes=value.codes[used])
        else:
            self.variable = replace(value, values=value.values[rows.index[used]])
        self.for_layout = value

    def on(self, frame: pd.DataFrame) -> Variable:
        """Evaluate on a frame that has the `sources`, with NaN or code -1 where one is missing."""
        if not self._is_rowwise:
            raise InvregError(
                f"{self.operand.name!r} depends on other rows than its own, as a lag, a rank or a "
                "group's mean does, so it has no value for new rows. Make it a column of the data, "
                "and fit again."
            )
        return self._evaluated(frame)

    @cached_property
    def _is_rowwise(self) -> bool:
        """Whether samples of the fit's rows keep their values when the other rows are left out."""
        if self.operand.column is not None:
            return True
        order = np.random.default_rng(0).permutation(len(self._data))[: 2 * _TRIED_ROWS]
        fitted = self.variable.codes if isinstance(self.variable, Levels) else self.variable.values
        tolerance = _SAME_OPERAND * np.abs(fitted).max()
        for rows in filter(len, (order[::2], order[1::2], order[[0, 0]])):
            try:
                alone = self._evaluated(self._data.iloc[rows])
            except InvregError:
                return False
            values = alone.codes if isinstance(alone, Levels) else alone.values
            if not np.allclose(values, fitted[rows], rtol=0, atol=tolerance):
                return False
        return True

    def _evaluated(self, frame: pd.DataFrame) -> Variable:
        name, fitted, n_rows = self.operand.name, self.variable, len(frame)
        frame = frame[self.sources].reset_index(drop=True)
        if len(self._level_rows):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # of pandas 2, on empty columns
                frame = pd.concat([frame, self._level_rows], ignore_index=True)
        table = read_table(frame)
        if self.operand.column is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the fit has raised those that apply
                value = evaluate(name, table, self._env, False, self._learnt).variable
        elif isinstance(fitted, Levels):
            value = read_levels(frame[self.operand.column], repr(name), table)
        else:
            value = read_variable(frame[self.operand.column], name, table)
        if isinstance(value, Events) and isinstance(fitted, EventColumns):
            return value.first(n_rows).like(fitted)
        if isinstance(fitted, Levels):
            if isinstance(value, Numbers):
                value = read_levels(value.values, repr(name), table)
            assert isinstance(value, Levels)
            return replace(fitted, codes=recoded(value.codes, value.levels, fitted.levels, name))
        if not isinstance(value, Numbers) or value.values.shape[1:] != fitted.values.shape[1:]:
            raise InvregError(f"{name!r} gives other columns on these rows than it did in the fit.")
        return value


def multiplied(product: Product, variables: Mapping[Operand, Variable]) -> Floats | float:
    """Multiply out one column. A variable that has a single row is broadcast over all."""
    column: Floats | float = 1.0
    for operand, j, contrast in product:
        variable = variables[operand]
        if isinstance(variable, Levels):
            assert contrast is not None
            part = np.append(contrast, np.nan)[variable.codes]
        else:
            part = variable.values if variable.values.ndim == 1 else variable.values[:, j]
        with np.errstate(all="ignore"):
            column = column * part
    return column


def recoded(codes: Ints, labels: list[Any], levels: list[Any], name: str) -> Ints:
    """Turn codes of `labels` into those of a fit's `levels`, matching by value or else by text."""
    code_of = {label_text(level): k for k, level in enumerate(levels)}
    code_of |= {level: k for k, level in enumerate(levels)}
    # The last entry keeps the code -1, of a missing value, as it is.
    new_codes = np.array([*(code_of.get(x, code_of.get(label_text(x), -1)) for x in labels), -1])
    if unseen := [labels[code] for code in np.unique(codes) if code >= 0 and new_codes[code] < 0]:
        raise InvregError(
            f"{name!r} has the {'levels' if len(unseen) > 1 else 'level'} {listing(unseen)}, which "
            f"the rows of the fit do not have. Its levels are {listing(levels, 12)}."
        )
    return new_codes[codes]
