"""Lay out the terms of a formula as columns, with patsy's order, contrasts and names.

patsy is shown only each operand's levels or width, and decides the coding. The columns are then
multiplied out here. `record_recipe` keeps what is needed to build them again for other rows.

As in patsy, the terms that have the same numeric operands are coded together. They are a family.
"""

import copy
import importlib
import itertools
import math
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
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
#: The factors of one column: an operand, the number of its column, and any contrast of its levels.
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
        _fill_column(X[:, j], names[j], product, variables, rows)
    precision = _precision(X, terms, positions, variables)
    recodings = _recodings(families, positions, variables)
    return Matrix(X, tuple(names), positions, precision, recodings, event_terms)


def lay_out(
    terms: list[Term], intercept: bool, variables: Variables, rows: Rows
) -> tuple[list[list[Term]], dict[str, list[tuple[str, Product]]]]:
    """Return the families of terms and, for each term, its columns' names and factors."""
    # Absorbed effects span the constant, so levels are coded as if it were there.
    terms = [(), *terms] if intercept or rows.absorbed else terms
    for operand, variable in variables.items():
        if isinstance(variable, Levels):
            check_levels(operand.name, len(variable.levels), len(rows))
    families = _families(terms, variables)
    check_size(len(rows), sum(_min_columns(term, variables) for term in terms), rows.absorbed)
    coded = _code_with_patsy(
        [term for family in families if not _needs_no_coding(family, variables) for term in family],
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


def refuse_repeated_names(names: list[str]) -> None:
    """Raise if two regressors have one name."""
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise InvregError(f"More than one regressor is named {name!r}. Rename or drop the extras.")


def _families(terms: list[Term], variables: Variables) -> list[list[Term]]:
    """Group terms by their numeric operands, as patsy does to order and code them."""
    families: dict[frozenset[Operand], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset([o for o in term if isinstance(variables[o], Numbers)])
        families.setdefault(numeric, []).append(term)
    return [sorted(family, key=len) for family in families.values()]


def _needs_no_coding(family: list[Term], variables: Variables) -> bool:
    """Tell whether each term is a product of vectors, for which patsy has nothing to decide."""
    values = [variables[operand] for term in family for operand in term]
    return all(isinstance(value, Numbers) and value.values.ndim == 1 for value in values)


def _min_columns(term: Term, variables: Variables) -> int:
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
    """Ask patsy for the names and the factors of each term's columns."""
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
        coded = [o.name for o in stand_ins if getattr(variables[o], "contrast", None) is not None]
        raise InvregError(
            f"The contrasts of {', '.join(coded)} cannot be built: {error}. Check them against "
            "the levels in the rows used."
        ) from None
    check_size(len(rows), len(info.column_names), rows.absorbed)
    columns = {}
    for term, patsy_term in patsy_terms.items():
        names = info.column_names[info.term_slices[patsy_term]]
        subterms = info.term_codings[patsy_term]
        products = [product for subterm in subterms for product in _products(subterm)]
        for operand in term:
            if isinstance(events := variables[operand], EventColumns):
                for k, product in enumerate(products):  # patsy's "i(t)[0]" becomes "t[2001]"
                    j = next(j for part, j, _ in product if part == operand)
                    numbered = f"{operand.name}[{j}]" if len(events.names) > 1 else operand.name
                    names[k] = names[k].replace(numbered, events.names[j], 1)
        columns[term] = list(zip(names, products, strict=True))
        if not names:
            warn(
                f"{patsy_term.name()!r} has a single level in the rows used, so it adds no column "
                "to the model.",
                DataWarning,
            )
    return columns


def _products(subterm: patsy.SubtermInfo) -> Iterator[Product]:
    """Yield the factors of each column of one of patsy's subterms."""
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


def _fill_column(
    out: Floats, name: str, product: Product, variables: Variables, rows: Rows
) -> None:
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


def _event_term(
    columns: list[tuple[str, Product]], start: int, variables: Variables
) -> dict[str, Any] | None:
    """Describe a term that holds one ``i()``, as `Design.event_terms` does."""
    factors = [
        (variable, j)
        for _, product in columns
        for operand, j, _ in product
        if isinstance(variable := variables[operand], EventColumns)
    ]
    if not factors or len(factors) != len(columns):
        return None
    events = factors[0][0]
    by_period = sorted((j, start + k) for k, (_, j) in enumerate(factors))
    has_text = any(isinstance(period, str) for period in events.order)
    return {
        **({"order": events.order} if has_text or events.calendar else {}),
        **({"calendar": events.calendar} if events.calendar else {}),
        "variable": events.variable,
        "columns": tuple(position for _, position in by_period),
        "periods": tuple(events.periods[j] for j, _ in by_period),
        "reference": events.reference,
    }


# Marginal terms


def marginal_terms(shapes: Iterable[TermShape]) -> dict[str, tuple[str, ...]]:
    """Map each categorical term to the terms that it mixes with when a reference level changes.

    The full set of dummies of ``x:a:b`` spans ``x``, ``x:a``, ``x:b`` and what ``x:a:b`` adds to
    them. Each of these subspaces is coded in the first term that spans it, so `shapes` must be in
    coding order. Another reference level adds multiples of the lower subspaces to the higher ones.
    So in ``0 + a + b``, where ``a`` holds the constant, ``a`` is marginal to ``b``.
    """
    coded_in: dict[tuple[frozenset[Hashable], frozenset[Hashable]], str] = {}
    marginal = {}
    for name, numeric, categorical in shapes:
        family = frozenset(numeric)
        spanning = [
            coded_in.setdefault((family, frozenset(subset)), name)
            for size in range(len(categorical) + 1)
            for subset in itertools.combinations(categorical, size)
        ]
        if categorical:
            marginal[name] = tuple(other for other in dict.fromkeys(spanning) if other != name)
    return marginal


def _recodings(
    families: list[list[Term]], positions: dict[str, tuple[int, ...]], variables: Variables
) -> dict[str, tuple[str, ...]]:
    """Find the marginal terms of each categorical term, for `Design.recodings`."""
    shapes: list[TermShape] = []
    has_events = any(isinstance(variable, EventColumns) for variable in variables.values())
    for family in families:
        if len(family) == 1 and _needs_no_coding(family, variables) and not has_events:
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
    """Treat ``i(t, x, ref=0)`` as ``C(t):x``, which it equals once `x` is in the model."""
    for term in terms:
        events = [v for operand in term if isinstance(v := variables[operand], EventColumns)]
        if events:
            numeric = {o for o in term if type(variables[o]) is Numbers}
            scaled = numeric | {column_operand(event.by) for event in events if event.by}
            yield term_name(term), scaled, [operand for operand in term if operand not in numeric]


# The recipe


def record_recipe(
    layouts: Sequence[Sequence[Term]],
    intercept: bool,
    categorical: set[Operand],
    table: Table,
    kept: Bools | None,
    env: EvalEnvironment | None,
) -> Recipe:
    """Record what the terms need, leaving out numeric columns that enter only on their own."""
    recorded = {
        operand: None
        for terms in layouts
        for term in terms
        for operand in term
        if len(term) > 1 or operand.column is None or operand in categorical
    }
    columns: dict[str, Any] = {}
    callers: dict[str, Any] = {}
    for operand in recorded:
        if operand.column is None:
            bound = BoundExpression(operand.name, table, env)
            names = list(bound.columns.values())
            callers |= bound.callers
        else:
            names = [operand.column]
        for name in names:
            if name not in columns:
                columns[name] = table.column(name).array.copy()
    constants, imports, objects = {}, {}, {}
    for name, value in callers.items():
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(table),):
            # New rows need values of their own for it, as they do for a column.
            columns[name] = table.match(value, repr(name)).array.copy()
        elif _is_plain_value(value):
            constants[name] = copy.deepcopy(value)
        elif place := _import_path(value):
            imports[name] = place
        else:
            objects[name] = value
    stored = [
        [tuple((o.name, o.column, o.code) for o in term) for term in terms if term[0] in recorded]
        for terms in layouts
    ]
    data = pd.DataFrame(columns, pd.RangeIndex(len(table)), copy=False)
    alone = {term[0].name: None for terms in layouts for term in terms if term[0] not in recorded}
    odd_names = tuple(name for name in alone if not name.isidentifier())
    return Recipe(
        stored, intercept, data, kept, odd_names, constants, imports, objects, (), table.timeline
    )


def environment_of(recipe: Recipe, caller: EvalEnvironment | None) -> EvalEnvironment:
    """Return the fit's variables. Those that a pickle left out come from the present `caller`."""
    imported = {}
    for name, (module, attribute) in recipe.imports.items():
        with suppress(ImportError, AttributeError):  # then the formula's own error names it
            library = importlib.import_module(module)
            imported[name] = getattr(library, attribute) if attribute else library
    variables = recipe.constants | imported | recipe.objects
    for name in recipe.left_out:
        if caller is None or name not in caller.namespace:
            raise InvregError(
                f"The formula uses your own {name!r}, which a pickle does not hold. Define it "
                "again, as it was, where you make this call."
            )
        variables[name] = caller.namespace[name]
    return EvalEnvironment([variables])


def _is_plain_value(value: Any) -> bool:
    """Tell whether a value is data that any pickle can hold, and not code."""
    if isinstance(value, list | tuple | set | range):
        return all(map(_is_plain_value, value))
    if isinstance(value, Mapping):
        return type(value) is dict and _is_plain_value(list(value.items()))
    plain = Number | str | bytes | np.generic | np.ndarray | pd.Series | pd.Index | pd.Timestamp
    return value is None or isinstance(value, plain)


def _import_path(value: Any) -> tuple[str, str] | None:
    """Return the module and the name by which to import a value, if it is a library's."""
    if isinstance(value, ModuleType):
        return value.__name__, ""
    name = str(getattr(value, "__name__", ""))
    for builtin in patsy.builtins.__all__:  # a transform has the name of its class
        if getattr(patsy.builtins, builtin) is value:
            return "patsy.builtins", builtin
    homes = (home for home in _LIBRARIES if getattr(sys.modules.get(home), name, None) is value)
    return next(((home, name) for home in homes), None)
