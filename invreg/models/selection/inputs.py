"""Read a model, and the candidates from which its other controls will be chosen."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from invreg._typing import Floats
from invreg.design import Design, columns_of
from invreg.design.build import assemble
from invreg.design.extras import with_columns
from invreg.design.formula.matrix import Matrix, build_matrix
from invreg.design.formula.terms import (
    Term,
    column_operand,
    columns_in,
    expand_formula,
    expand_terms,
    term_name,
)
from invreg.design.rows import read_row_arguments
from invreg.design.syntax import split_plain_formula
from invreg.design.table import Table, read_table
from invreg.exceptions import InvregError
from invreg.phrases import listing
from invreg.storage import Stored


@dataclass(frozen=True, eq=False)
class CandidateDesign(Stored, kind="CandidateDesign"):
    """The formula's design, and candidate controls on the same rows."""

    design: Design
    treatments: tuple[int, ...]  # positions in the design, whose other columns are always kept
    X: Floats
    names: tuple[str, ...]
    precision: Floats | None = None

    def with_controls(self, chosen: Sequence[int]) -> Design:
        """Return the design with these candidates after its own columns."""
        chosen = list(chosen)
        names = tuple(self.names[j] for j in chosen)
        precision = None if self.precision is None else self.precision[chosen]
        terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
        return with_columns(self.design, Matrix(self.X[:, chosen], names, terms, precision))


def design_for_selection(
    formula: str,
    data: Any,
    treatment: str | Iterable[str],
    controls: str | Iterable[str],
    *,
    cluster: Any,
    absorb: Any,
    weights: Any,
    missing: str,
    env: EvalEnvironment | None,
) -> CandidateDesign:
    """Build the formula's design and the candidates, on the rows where all of them have values."""
    table, parts = read_table(data), split_plain_formula(formula)
    arguments = read_row_arguments(table, cluster, absorb, weights, effects=parts.effects)

    def sources(terms: Iterable[Term]) -> set[str]:
        return {name for term in terms for part in term for name in columns_in(part, table, env)}

    takes_the_rest = isinstance(controls, str) and controls.strip() == "."
    terms = [] if takes_the_rest else _candidate_terms(controls, table)
    model = expand_formula(parts.regression, table, env, arguments.columns | sources(terms))
    assert model.outcome is not None
    if takes_the_rest:
        taken = arguments.columns | sources([(model.outcome,), *model.terms])
        terms = [(column_operand(name),) for name in table.names if name not in taken]
    own = set(map(frozenset, model.terms))
    terms = [term for term in terms if frozenset(term) not in own]
    design, rows, variables = assemble(model, table, arguments, missing, env, blocks=[terms])

    treatments = columns_of(design, treatment)
    if design.intercept in treatments:
        raise InvregError("The intercept cannot be the treatment.")
    treated = [t for t in model.terms if set(treatments) & set(design.terms.get(term_name(t), ()))]
    # Of a treatment such as `a:b`, `a` alone is a fair control.
    for term in [(model.outcome,), *treated]:
        if (read := sources([term])) and (
            derived := [term_name(t) for t in terms if read <= sources([t])]
        ):
            raise InvregError(
                f"{listing(derived)} cannot be a control, being made from {term_name(term)}, which "
                "is the outcome or a treatment. Take it out of `controls`."
            )
    if not terms:
        raise InvregError(
            "`controls` has no candidate that the formula does not already hold. With nothing to "
            "choose from, use `invreg.ols_test`."
        )
    whole = build_matrix([*model.terms, *terms], model.intercept, variables, rows)
    found = _with_reference_levels(whole.only([term_name(term) for term in terms]))
    return CandidateDesign(replace(design, formula=formula), tuple(treatments), *found)


def _candidate_terms(controls: str | Iterable[str], table: Table) -> list[Term]:
    if isinstance(controls, str) and controls not in table:
        return expand_terms(controls, table, "controls")
    listed = isinstance(controls, Iterable) and not isinstance(controls, str)
    names = list(controls) if listed else [controls]
    if not all(isinstance(name, str) for name in names):
        raise InvregError(
            "`controls` must be a list of the names of columns, or the right-hand side of a "
            "formula, such as '(x1 + x2 + C(region))**2'."
        )
    return [(column_operand(str(name)),) for name in dict.fromkeys(names)]


def _with_reference_levels(found: Matrix) -> tuple[Floats, tuple[str, ...], Floats | None]:
    """Give each factor's reference level a dummy too, or a lasso could never single it out."""
    extra = {}
    for term, positions in found.terms.items():
        if len(positions) > 1 and ":" not in term:
            dummies = found.X[:, list(positions)]
            rest = 1 - dummies.sum(axis=1)
            if np.isin(dummies, (0, 1)).all() and rest.min() == 0 and rest.any():
                extra[f"{term}[reference]"] = rest
    precision = found.precision
    if precision is not None:
        precision = np.append(precision, np.full(len(extra), np.finfo(float).eps))
    return np.column_stack([found.X, *extra.values()]), (*found.names, *extra), precision
