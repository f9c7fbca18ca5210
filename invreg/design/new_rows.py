"""One operand of a fitted formula, evaluated on other rows with the fit's state and levels.

Build a fit's columns for new rows.

Read the rows at which to predict: their columns, absorbed effects and offset.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Floats, Ints
from invreg.design.dtypes import as_measurements, factorize, kind_of
from invreg.design.formula.event_time import EventColumns, Events
from invreg.design.formula.expressions import evaluate, evaluated, log_exposure, take_offsets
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

_TRIED_ROWS = 200
_SAME = 1e-9

# statsmodels computes an expression of float32 columns in single precision, and we do not.
_SAME_COLUMN = 1e-5
_QUOTED = re.compile(r"""Q\(\s*(["'])(.*)\1\s*\)""")


class FittedOperand:
    """Learn an operand's state from `data`, as the fit did.

    Levels are those of `rows`, and `used` are the places among them of the design's rows.

    Attributes
    ----------
    sources : list of str
        The columns that it reads.
    whole : Numbers or Levels
        Its values as `lay_out` takes them.
    variable : Numbers or Levels
        Its values on the rows used.
    """

    def __init__(
        self,
        operand: Operand,
        data: pd.DataFrame,
        rows: Rows,
        used: Ints,
        env: EvalEnvironment,
        constant: bool,
    ):
        self.operand, self._env, table = operand, env, read_table(data)
        self.sources = list(dict.fromkeys(columns_in(operand, table, env)))
        self._data = data[self.sources].iloc[rows.index[used]]
        self._learnt: dict[int, Any] = {}
        self._anchors = np.zeros(0, dtype=np.intp)
        if operand.column is not None:
            found: Variable | Events = read_variable(data[operand.column], operand.name, table)
        else:
            evaluated = evaluate(operand.name, table, env, numeric=False)
            found, self._learnt = evaluated.variable, evaluated.learnt
        if isinstance(found, Events):
            # i() looks its references up among the levels, so other rows come with one of each.
            coded = [part.codes for part in (found.periods, found.by) if isinstance(part, Levels)]
            self._all_rows = data[self.sources]
            self._anchors = np.concatenate([np.unique(c, return_index=True)[1] for c in coded])
            found = found.on(rows, constant)
        self.variable: Variable
        if isinstance(found, Levels):
            found = found.on(rows, operand.name)
            self.variable = replace(found, codes=found.codes[used])
        else:
            self.variable = replace(found, values=found.values[rows.index[used]])
        self.whole = found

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
        """Try whether some of the fit's rows get their values when they stand alone."""
        if self.operand.column is not None:
            return True
        order = np.random.default_rng(0).permutation(len(self._data))[: 2 * _TRIED_ROWS]
        fitted = self.variable.codes if isinstance(self.variable, Levels) else self.variable.values
        for rows in filter(len, (order[::2], order[1::2], order[[0, 0]])):
            try:
                found = self._evaluated(self._data.iloc[rows])
            except InvregError:
                return False
            values = found.codes if isinstance(found, Levels) else found.values
            if not np.allclose(values, fitted[rows], rtol=0, atol=_SAME * np.abs(fitted).max()):
                return False
        return True

    def _evaluated(self, frame: pd.DataFrame) -> Variable:
        name, fitted = self.operand.name, self.variable
        frame = frame[self.sources].reset_index(drop=True)
        if len(self._anchors):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # of pandas 2, on empty columns
                frame = pd.concat([frame, self._all_rows.iloc[self._anchors]], ignore_index=True)
        table = read_table(frame)
        if self.operand.column is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the fit has raised those that apply
                found = evaluate(name, table, self._env, False, self._learnt).variable
        elif isinstance(fitted, Levels):
            found = read_levels(frame[self.operand.column], repr(name), table)
        else:
            found = read_variable(frame[self.operand.column], name, table)
        if isinstance(found, Events) and isinstance(fitted, EventColumns):
            return found.first(len(frame) - len(self._anchors)).like(fitted)
        if isinstance(fitted, Levels):
            if isinstance(found, Numbers):
                found = read_levels(found.values, repr(name), table)
            assert isinstance(found, Levels)
            return replace(fitted, codes=recoded(found.codes, found.levels, fitted.levels, name))
        if not isinstance(found, Numbers) or found.values.shape[1:] != fitted.values.shape[1:]:
            raise InvregError(f"{name!r} gives other columns on these rows than it did in the fit.")
        return found


def recoded(codes: Ints, labels: list[Any], levels: list[Any], name: str) -> Ints:
    """Turn codes of `labels` into those of a fit's `levels`, matching by value or else by text."""
    places = {label_text(level): k for k, level in enumerate(levels)}
    places |= {level: k for k, level in enumerate(levels)}
    found = np.array([*(places.get(x, places.get(label_text(x), -1)) for x in labels), -1])
    if unseen := [labels[code] for code in np.unique(codes) if code >= 0 and found[code] < 0]:
        raise InvregError(
            f"{name!r} has the level{'s' * (len(unseen) > 1)} {listing(unseen)}, which the rows of "
            f"the fit do not have. Its levels are {listing(levels, 12)}."
        )
    return found[codes]


def conformed(table: Table, name: str, fitted: pd.Series | None) -> pd.Series:
    """Read a column of new rows as the kind that the fit had, which is numbers if it is None."""
    if name not in table:
        raise InvregError(f"The new rows have no column {name!r}, which the model needs.")
    column, what = table.column(name).reset_index(drop=True), f"Column {name!r} of the new rows"
    if fitted is not None and isinstance(fitted.dtype, pd.CategoricalDtype):
        codes, labels = factorize(column, what)
        codes = recoded(codes, labels.tolist(), fitted.cat.categories.tolist(), name)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))
    kind = "float" if fitted is None else kind_of(fitted)
    if kind == "float" or (kind == "integer" and kind_of(column) != "integer"):
        return pd.Series(as_measurements(column, what))
    return column.astype(object) if kind_of(column) == "category" else column


class ColumnBuilder:
    """Each column of a design, as a product of operands that can be evaluated on other rows.

    `env` holds the caller's variables, for the functions that a pickle left out.

    Attributes
    ----------
    products : list of Product
        What each column is made of.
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
            known = self._learn(design.recipe, env) if design.recipe else {}
        self.variables: dict[Operand, Variable] = {o: f.variable for o, f in self.operands.items()}
        self.products = [
            known[name] if name in known else self._plain(j) for j, name in enumerate(design.names)
        ]
        for j in (j for j, name in enumerate(design.names) if name in known):
            column, tolerance = design.X[:, j], _SAME_COLUMN * np.abs(design.X[:, j]).max()
            found = multiplied(self.products[j], self.variables)
            if np.size(found) not in (1, len(column)) or not np.allclose(
                found, column, 0, tolerance
            ):
                raise InvregError(
                    f"The formula no longer gives the fit's column {design.names[j]!r}. One of its "
                    "functions is random, or it or the data have changed since. Fit again."
                )

    def refuse_added(self, what: str) -> None:
        """Refuse a request for which the columns that the model added would have to follow."""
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
        """Read a column of new rows as the fit read its own."""
        return conformed(table, name, self.data.get(name))

    def read(self, new: Any) -> Table:
        """Read new rows: a frame, a dict, one row as a Series, or a matrix if the fit took one."""
        design = self.design
        if isinstance(new, pd.Series):
            is_row = new.name not in design.names and new.index.dtype.kind not in "iu"
            new = pd.DataFrame([new.to_dict()], [new.name or 0]) if is_row else new.to_frame()
        if isinstance(new, Mapping) and not all(np.ndim(value) for value in new.values()):
            count = max(np.size(value) for value in new.values())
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
        if (j := design.intercept) is not None and design.formula is None:
            products[j] = products[j] if design.names[j] in table else []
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
        design, env = self.design, environment_of(recipe, caller)
        # A model may drop more rows after its levels are settled, as a GLM does.
        coded = recipe.data.index if recipe.kept is None else recipe.data.index[recipe.kept]
        rows = Rows(recipe.kept, coded, (), design.absorbed, None, None, {}, {}, {})
        used = np.arange(len(coded)) if design.kept is None else np.flatnonzero(design.kept[coded])
        self.data = recipe.data.iloc[coded[used]].reset_index(drop=True)
        has_constant = recipe.intercept or bool(design.absorbed)
        known: dict[str, Product] = {}
        names = {"Intercept", *design.names}
        for number, layout in enumerate(recipe.layouts):
            terms = [tuple(Operand(*operand) for operand in term) for term in layout]
            for operand in (operand for term in terms for operand in term):
                if operand not in self.operands:
                    fitted = FittedOperand(operand, recipe.data, rows, used, env, has_constant)
                    self.operands[operand] = fitted
            whole = {operand: fitted.whole for operand, fitted in self.operands.items()}
            columns = lay_out(terms, recipe.intercept, whole, rows)[1]
            if not number and (
                lost := [c for cs in columns.values() for c, _ in cs if c not in names]
            ):
                raise _not_recorded(lost[0])
            known = {name: p for term in columns.values() for name, p in term} | known
        return known

    def _plain(self, j: int) -> Product:
        """Take a column that the recipe leaves out for a numeric column of the data."""
        design, name = self.design, self.design.names[j]
        if j == design.intercept and name == "Intercept":
            return []
        quoted = _QUOTED.fullmatch(name) if design.formula else None
        is_known = quoted or name.isidentifier() or not design.formula
        if design.formula and design.terms.get(name) != (j,) or not (is_known or design.recipe):
            raise _not_recorded(name)
        if not is_known and design.recipe and name not in design.recipe.odd_names:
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


def multiplied(product: Product, variables: Mapping[Operand, Variable]) -> Floats | float:
    """Return one column. Variables of one row stand for that row repeated."""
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


@dataclass(frozen=True)
class NewRows:
    """Rows as the design has them. One that lacks a value has NaN, or the code -1."""

    X: Floats
    effects: list[Ints]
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
    builder = ColumnBuilder(design, env)
    table = builder.read(exog)
    X, shift, written = builder.matrix(table), np.zeros(len(table)), []
    if link is not None and design.formula:
        right = split_outside_brackets(split_formula(design.formula).regression, "~")[-1]
        written = take_offsets(right, env)[1]
    for text in written:
        shift += evaluated(text, table, env)
    if offset is not None:
        shift += _numbers(table, offset, "offset")
    if exposure is not None:
        at_risk = _numbers(table, exposure, "exposure")
        shift += log_exposure(at_risk, SimpleNamespace(link=link), table.index)
    if fitted_offset.any() and not (is_given or written):
        warn(
            "The model has an offset or an exposure, but the new rows have none, so the means are "
            "for an offset of 0 or an exposure of 1. Pass `offset=` or `exposure=`.",
            DataWarning,
        )
    return NewRows(X, _effect_codes(design, table), shift, table.index)


def _numbers(table: Table, given: Any, argument: str) -> Floats:
    if np.isscalar(given) and not isinstance(given, str):
        given = np.full(len(table), given)
    found = read_row_arguments(table, None, None, None, {argument: given}).numbers[argument]
    return as_measurements(found.values, f"`{argument}`")


def _effect_codes(design: Design, table: Table) -> list[Ints]:
    found = []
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
        (given,) = read_row_arguments(table, None, effect.name, None).absorb
        codes, labels = factorize(given.values, repr(effect.name))
        found.append(recoded(codes, labels.tolist(), list(effect.labels), effect.name))
    return found
