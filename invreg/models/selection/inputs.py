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
from invreg.models.selection.lassos import Lassos, Penalty
from invreg.phrases import listing
from invreg.storage import Stored


@dataclass(frozen=True, eq=False)
class CandidateDesign(Stored, kind="CandidateDesign"):
    """The formula's design, and candidate controls on the same rows."""

    design: Design
    treatments: tuple[int, ...]  # positions in the design, whose other columns are always kept
    X: Floats  # the candidates
    names: tuple[str, ...]
    precision: Floats | None = None

    def with_controls(self, chosen: Sequence[int]) -> Design:
        """Return the design with these candidates after its own columns."""
        chosen = list(chosen)
        names = tuple(self.names[j] for j in chosen)
        precision = None if self.precision is None else self.precision[chosen]
        terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
        return with_columns(self.design, Matrix(self.X[:, chosen], names, terms, precision))

    @property
    def targets(self) -> dict[str, Floats]:
        """The outcome and each treatment's column, by name. Each of them gets a lasso."""
        design = self.design
        treatments = {design.names[j]: design.X[:, j] for j in self.treatments}
        return {design.outcome: design.y} | treatments

    def lassos(self, penalty: Penalty, forward: bool, seed: int) -> Lassos:
        """Set up the lassos, which partial out all of the formula's columns but the treatments."""
        kept = [j for j in range(len(self.design.names)) if j not in self.treatments]
        return Lassos(self.design, kept, self.X, penalty, forward, seed)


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
        """Return the columns of the data from which some terms are made."""
        return {name for term in terms for part in term for name in columns_in(part, table, env)}

    takes_the_rest = isinstance(controls, str) and controls.strip() == "."
    terms = [] if takes_the_rest else _candidate_terms(controls, table)
    model = expand_formula(parts.regression, table, env, arguments.columns | sources(terms))
    assert model.outcome is not None
    if takes_the_rest:
        taken = arguments.columns | sources([(model.outcome,), *model.terms])
        terms = [(column_operand(name),) for name in table.names if name not in taken]
    in_formula = set(map(frozenset, model.terms))
    terms = [term for term in terms if frozenset(term) not in in_formula]
    design, rows, variables = assemble(model, table, arguments, missing, env, blocks=[terms])

    treatments = columns_of(design, treatment)
    if design.intercept in treatments:
        raise InvregError("The intercept cannot be the treatment.")
    treated = [t for t in model.terms if set(treatments) & set(design.terms.get(term_name(t), ()))]
    for term in [(model.outcome,), *treated]:
        if not (columns := sources([term])):
            continue
        # Only a candidate that uses all its columns is refused: `a` is a fair control for `a:b`.
        if derived := [term_name(t) for t in terms if columns <= sources([t])]:
            raise InvregError(
                f"{listing(derived)} cannot be a control, being made from {term_name(term)}, which "
                "is the outcome or a treatment. Take it out of `controls`."
            )
    if not terms:
        raise InvregError(
            "`controls` has no candidate that the formula does not already hold. With nothing to "
            "choose from, use `invreg.ols_test`."
        )
    matrix = build_matrix([*model.terms, *terms], model.intercept, variables, rows)
    candidates = _with_reference_levels(matrix.only([term_name(term) for term in terms]))
    return CandidateDesign(replace(design, formula=formula), tuple(treatments), *candidates)


def _candidate_terms(controls: str | Iterable[str], table: Table) -> list[Term]:
    """Read `controls` as names of columns or, if it is other text, as terms of a formula."""
    if isinstance(controls, str) and controls not in table:
        return expand_terms(controls, table, "controls")
    is_list = isinstance(controls, Iterable) and not isinstance(controls, str)
    names = list(controls) if is_list else [controls]
    if not all(isinstance(name, str) for name in names):
        raise InvregError(
            "`controls` must be a list of the names of columns, or the right-hand side of a "
            "formula, such as '(x1 + x2 + C(region))**2'."
        )
    return [(column_operand(str(name)),) for name in dict.fromkeys(names)]


def _with_reference_levels(matrix: Matrix) -> tuple[Floats, tuple[str, ...], Floats | None]:
    """Give each factor's reference level a dummy too, or a lasso could never single it out."""
    extra = {}
    for term, positions in matrix.terms.items():
        if len(positions) > 1 and ":" not in term:
            dummies = matrix.X[:, list(positions)]
            reference = 1 - dummies.sum(axis=1)
            if np.isin(dummies, (0, 1)).all() and reference.min() == 0 and reference.any():
                extra[f"{term}[reference]"] = reference
    precision = matrix.precision
    if precision is not None:
        precision = np.append(precision, np.full(len(extra), np.finfo(float).eps))
    return np.column_stack([matrix.X, *extra.values()]), (*matrix.names, *extra), precision
