"""Lay terms out as columns, with patsy's order, contrasts and names.

Find the terms that a categorical term's columns mix with when a reference level changes.

Write down a formula's recipe, and read its variables back.
"""

import copy
import importlib
import itertools
import math
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy import EvalEnvironment
from patsy.builtins import C

from invreg._typing import Bools, Floats
from invreg.design.dtypes import precision_of, unless_double
from invreg.design.formula.event_time import EventColumns
from invreg.design.formula.terms import BoundExpression, Operand, Term, column_operand, term_name
from invreg.design.formula.variables import Levels, Numbers, Variable
from invreg.design.rows import Rows
from invreg.design.spec import Recipe, check_levels, check_size
from invreg.design.table import Table
from invreg.exceptions import DataWarning, InvregError, warn

Variables = Mapping[Operand, Variable]
#: One column: the product of each operand's column, and for levels the contrast's column.
Product = list[tuple[Operand, int, Floats | None]]

#: A term's name, its numeric operands and its categorical operands.
TermShape = tuple[str, Iterable[Hashable], Sequence[Hashable]]

_LIBRARIES = ("numpy", "scipy", "scipy.special", "pandas", "patsy", "math")


@dataclass(frozen=True)
class Matrix:
    """The regressors, their names and each term's positions. `Design` explains the fields."""

    X: Floats
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    precision: Floats | None = None
    recodings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    event_terms: dict[str, dict[str, Any]] = field(default_factory=dict)

    def only(self, terms: list[str]) -> "Matrix":
        """Keep the columns of these terms, in this order."""
        kept = [j for term in terms for j in self.terms[term]]
        moved = {j: position for position, j in enumerate(kept)}
        return Matrix(
            np.asfortranarray(self.X[:, kept]),
            tuple(self.names[j] for j in kept),
            {term: tuple(moved[j] for j in self.terms[term]) for term in terms},
            None if self.precision is None else unless_double(self.precision[kept]),
        )


def build_matrix(terms: list[Term], intercept: bool, variables: Variables, rows: Rows) -> Matrix:
    """Build the regressors from numbers on all rows and levels on the rows used."""
    names: list[str] = []
    products: list[Product] = []
    positions, event_terms = {}, {}
    families, laid_out = lay_out(terms, intercept, variables, rows)
    for label, columns in laid_out.items():
        if event := _event_term(columns, len(names), variables):
            event_terms[label] = event
        positions[label] = tuple(range(len(names), len(names) + len(columns)))
        for name, product in columns:
            names.append(name)
            products.append(product)
    refuse_repeated_names(names)
    X = np.empty((len(rows), len(names)), order="F")
    for j, product in enumerate(products):
        _fill(X[:, j], names[j], product, variables, rows)
    precision = _precision(X, terms, positions, variables)
    recodings = _recodings(families, positions, variables)
    return Matrix(X, tuple(names), positions, precision, recodings, event_terms)


def lay_out(
    terms: list[Term], intercept: bool, variables: Variables, rows: Rows
) -> tuple[list[list[Term]], dict[str, list[tuple[str, Product]]]]:
    """Return the families of terms, and by term each column's name and what it is made of."""
    # Absorbed effects span the constant, so levels are coded as if it were there.
    terms = [(), *terms] if intercept or rows.absorbed else terms
    for operand, variable in variables.items():
        if isinstance(variable, Levels):
            check_levels(operand.name, len(variable.levels), len(rows))
    families = _families(terms, variables)
    check_size(len(rows), sum(_least_width(term, variables) for term in terms), rows.absorbed)
    coded = _code_with_patsy(
        [term for family in families if not _is_plain(family, variables) for term in family],
        variables,
        rows,
    )
    columns: dict[str, list[tuple[str, Product]]] = {}
    for term in itertools.chain.from_iterable(families):
        if term or not rows.absorbed:
            label = term_name(term)
            plain: Product = [(operand, 0, None) for operand in term]
            columns.setdefault(label, []).extend(coded.get(term, [(label, plain)]))
    return families, columns


def _event_term(
    columns: list[tuple[str, Product]], start: int, variables: Variables
) -> dict[str, Any] | None:
    """Describe a term that holds one ``i()``, as `Design.event_terms` does."""
    found = [
        (variable, j)
        for _, product in columns
        for operand, j, _ in product
        if isinstance(variable := variables[operand], EventColumns)
    ]
    if not found or len(found) != len(columns):
        return None
    order = sorted(range(len(found)), key=lambda k: found[k][1])
    has_text = any(isinstance(period, str) for period in found[0][0].order)
    return {
        **({"order": found[0][0].order} if has_text else {}),
        "variable": found[0][0].variable,
        "columns": tuple(start + k for k in order),
        "periods": tuple(found[0][0].periods[found[k][1]] for k in order),
        "reference": found[0][0].reference,
    }


def _precision(
    X: Floats, terms: list[Term], positions: dict[str, tuple[int, ...]], variables: Variables
) -> Floats | None:
    """Give each column the coarsest precision among its own values and those it is made from."""
    precision = precision_of(X)
    for term in terms:
        if len(term) == 1 and term[0].column is not None:
            continue
        for variable in (variables[operand] for operand in term):
            if isinstance(variable, Numbers):
                coarsest = precision_of(variable.values).max(initial=variable.precision)
                columns = list(positions[term_name(term)])
                precision[columns] = np.maximum(precision[columns], coarsest)
    return unless_double(precision)


def _recodings(
    families: list[list[Term]], positions: dict[str, tuple[int, ...]], variables: Variables
) -> dict[str, tuple[str, ...]]:
    shapes: list[TermShape] = []
    has_events = any(isinstance(variable, EventColumns) for variable in variables.values())
    for family in families:
        if len(family) == 1 and _is_plain(family, variables) and not has_events:
            continue
        for term in family:
            categorical = [operand for operand in term if isinstance(variables[operand], Levels)]
            shapes.append((term_name(term), set(term).difference(categorical), categorical))
    shapes += _event_shapes([term for family in families for term in family], variables)
    return {
        name: tuple(other for other in others if other in positions)  # not an absorbed intercept
        for name, others in marginal_terms(shapes).items()
    }


def _event_shapes(terms: list[Term], variables: Variables) -> Iterator[TermShape]:
    """See ``i(t, x, ref=0)`` as ``C(t):x``, which it is once `x` is in the model."""
    for term in terms:
        events = [v for operand in term if isinstance(v := variables[operand], EventColumns)]
        if events:
            numeric = {o for o in term if type(variables[o]) is Numbers}
            scaled = numeric | {column_operand(event.by) for event in events if event.by}
            yield term_name(term), scaled, [operand for operand in term if operand not in numeric]


def refuse_repeated_names(names: list[str]) -> None:
    """Raise if two regressors have one name."""
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise InvregError(f"More than one regressor is named {name!r}. Rename or drop the extras.")


def _families(terms: list[Term], variables: Variables) -> list[list[Term]]:
    """Group terms by their numeric operands, as patsy does to order and code them."""
    families: dict[frozenset[Operand], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset([f for f in term if isinstance(variables[f], Numbers)])
        families.setdefault(numeric, []).append(term)
    return [sorted(family, key=len) for family in families.values()]


def _is_plain(family: list[Term], variables: Variables) -> bool:
    """Tell whether each term is a product of vectors, for which patsy has nothing to decide."""
    values = [variables[operand] for term in family for operand in term]
    return all(isinstance(value, Numbers) and value.values.ndim == 1 for value in values)


def _least_width(term: Term, variables: Variables) -> int:
    width = 1
    for operand in term:
        value = variables[operand]
        if isinstance(value, Levels):
            width *= max(len(value.levels) - 1, 1)
        elif value.values.ndim == 2:
            width *= value.values.shape[1]
    return width


class _StandIn:
    """A factor in patsy's protocol that shows its levels or width, but none of the rows."""

    origin = None

    def __init__(self, operand: Operand, variable: Variable):
        self.operand = operand
        self.variable = variable

    def name(self) -> str:
        return self.operand.name

    def memorize_passes_needed(self, state: Any, env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.variable, Numbers):
            return self.variable.values[:1]
        return C([], self.variable.contrast, self.variable.levels)


def _code_with_patsy(
    terms: list[Term], variables: Variables, rows: Rows
) -> dict[Term, list[tuple[str, Product]]]:
    if not terms:
        return {}
    stand_ins = {
        operand: _StandIn(operand, variables[operand]) for term in terms for operand in term
    }
    patsy_terms = {term: patsy.Term([stand_ins[operand] for operand in term]) for term in terms}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(patsy_terms.values())], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, TypeError, ValueError) as error:
        coded = [f.name for f in stand_ins if getattr(variables[f], "contrast", None) is not None]
        raise InvregError(
            f"The contrasts of {', '.join(coded)} cannot be built: {error}. Check them against "
            "the levels in the rows used."
        ) from None
    check_size(len(rows), len(info.column_names), rows.absorbed)
    columns = {}
    for term, patsy_term in patsy_terms.items():
        names = info.column_names[info.term_slices[patsy_term]]
        products = [r for part in info.term_codings[patsy_term] for r in _products(part)]
        for operand in term:
            if isinstance(events := variables[operand], EventColumns):
                names = [
                    name.replace(
                        f"{operand.name}[{j}]" if len(events.names) > 1 else operand.name,
                        events.names[j],
                        1,
                    )
                    for name, product in zip(names, products, strict=True)
                    for part, j, _ in product
                    if part == operand
                ]
        columns[term] = list(zip(names, products, strict=True))
        if not names:
            warn(
                f"{patsy_term.name()!r} has a single level in the rows used, so it adds no column "
                "to the model.",
                DataWarning,
            )
    return columns


def _products(subterm: patsy.SubtermInfo) -> Iterator[Product]:
    choices: list[Product] = []
    for stand_in in subterm.factors:
        variable = stand_in.variable
        if isinstance(variable, Numbers):
            width = math.prod(variable.values.shape[1:])
            choices.append([(stand_in.operand, j, None) for j in range(width)])
            continue
        contrast = subterm.contrast_matrices[stand_in].matrix
        if len(contrast) != len(variable.levels) or not np.isfinite(contrast).all():
            raise InvregError(
                f"The contrast matrix of {stand_in.name()!r} must have a row of finite numbers "
                f"for each of the {len(variable.levels)} levels in the rows used."
            )
        choices.append([(stand_in.operand, j, column) for j, column in enumerate(contrast.T)])
    # In patsy's names, the first operand varies fastest.
    return (list(reversed(choice)) for choice in itertools.product(*reversed(choices)))


def _fill(out: Floats, name: str, product: Product, variables: Variables, rows: Rows) -> None:
    parts = []
    for operand, j, contrast in product:
        variable = variables[operand]
        if isinstance(variable, Numbers):
            values = variable.values
            parts.append(rows.take(values if values.ndim == 1 else values[:, j]))
        elif contrast is not None:
            parts.append(contrast[variable.codes])
    out[:] = parts[0] if parts else 1.0
    for part in parts[1:]:
        with np.errstate(all="ignore"):
            out *= part
    if len(parts) > 1 and not np.isfinite(out).all():
        raise InvregError(f"The product {name!r} overflows. Rescale its variables.")


def marginal_terms(shapes: Iterable[TermShape]) -> dict[str, tuple[str, ...]]:
    """Map each term with a categorical operand to its marginal terms, given in coding order.

    All the dummies of ``x:a:b`` span ``x``, ``x:a``, ``x:b`` and what ``x:a:b`` adds to them.
    Each of these pieces is coded in the first term that spans it, and another reference level
    adds multiples of the lower pieces to the higher. So in ``0 + a + b``, where ``a`` holds the
    constant, ``a`` is marginal to ``b``.
    """
    owners: dict[tuple[frozenset[Hashable], frozenset[Hashable]], str] = {}
    marginal = {}
    for name, numeric, categorical in shapes:
        family = frozenset(numeric)
        found = [
            owners.setdefault((family, frozenset(piece)), name)
            for size in range(len(categorical) + 1)
            for piece in combinations(categorical, size)
        ]
        if categorical:
            marginal[name] = tuple(owner for owner in dict.fromkeys(found) if owner != name)
    return marginal


def record_recipe(
    layouts: Sequence[Sequence[Term]],
    intercept: bool,
    categorical: set[Operand],
    table: Table,
    kept: Bools | None,
    env: EvalEnvironment | None,
) -> Recipe:
    """Keep what the terms need, leaving out numeric columns that enter only on their own."""
    built = {
        operand: None
        for terms in layouts
        for term in terms
        for operand in term
        if term[1:] or operand.column is None or operand in categorical
    }
    columns: dict[str, Any] = {}
    callers: dict[str, Any] = {}
    for operand in built:
        bound = None if operand.column is not None else BoundExpression(operand.name, table, env)
        for name in bound.columns.values() if bound else [str(operand.column)]:
            if name not in columns:
                columns[name] = table.column(name).array.copy()
        callers |= bound.callers if bound else {}
    alone = {term[0].name: None for terms in layouts for term in terms if term[0] not in built}
    recipe = Recipe(
        [
            [tuple((o.name, o.column, o.code) for o in term) for term in terms if term[0] in built]
            for terms in layouts
        ],
        intercept,
        pd.DataFrame(index=pd.RangeIndex(len(table))),
        kept,
        tuple(name for name in alone if not name.isidentifier()),
    )
    for name, value in callers.items():
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(table),):
            columns[name] = table.match(value, repr(name)).array.copy()  # new rows need their own
        elif _is_plain_value(value):
            recipe.constants[name] = copy.deepcopy(value)
        elif place := _place_in_library(value):
            recipe.imports[name] = place
        else:
            recipe.objects[name] = value
    return replace(recipe, data=pd.DataFrame(columns, recipe.data.index, copy=False))


def environment_of(recipe: Recipe, caller: EvalEnvironment | None) -> EvalEnvironment:
    """Return the fit's variables. Those that a pickle left out come from today's `caller`."""
    imported = {}
    for name, (module, attribute) in recipe.imports.items():
        with suppress(ImportError, AttributeError):  # then the formula's own error names it
            found = importlib.import_module(module)
            imported[name] = getattr(found, attribute) if attribute else found
    known = recipe.constants | imported | recipe.objects
    for name in recipe.left_out:
        if caller is None or name not in caller.namespace:
            raise InvregError(
                f"The formula uses your own {name!r}, which a pickle does not hold. Define it "
                "again, as it was, where you make this call."
            )
        known[name] = caller.namespace[name]
    return EvalEnvironment([known])


def _is_plain_value(value: Any) -> bool:
    if isinstance(value, list | tuple | set | range):
        return all(map(_is_plain_value, value))
    if isinstance(value, Mapping):
        return type(value) is dict and _is_plain_value(list(value.items()))
    plain = Number | str | bytes | np.generic | np.ndarray | pd.Series | pd.Index | pd.Timestamp
    return value is None or isinstance(value, plain)


def _place_in_library(value: Any) -> tuple[str, str] | None:
    if isinstance(value, ModuleType):
        return value.__name__, ""
    name = str(getattr(value, "__name__", ""))
    for known in patsy.builtins.__all__:  # a transform has the name of its class
        if getattr(patsy.builtins, known) is value:
            return "patsy.builtins", known
    homes = (home for home in _LIBRARIES if getattr(sys.modules.get(home), name, None) is value)
    return next(((home, name) for home in homes), None)
