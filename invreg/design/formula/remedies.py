"""Say how to rewrite a term whose coefficients the model cannot identify."""

import ast
from collections.abc import Iterable

from invreg.design.spec import Design
from invreg.design.splitting import split_outside_brackets


def collinearity_remedy(design: Design, positions: Iterable[int]) -> str | None:
    """Word the remedy for an event study that has a coefficient for every period.

    Without ``D`` as a term of its own, patsy codes ``C(t, Treatment(3)):D`` with a column for
    each period, the reference included. They add up to ``D``, which unit effects absorb.

    Parameters
    ----------
    design : Design
        The model.
    positions : iterable of int
        The columns that are not identified.

    Returns
    -------
    str or None
        Sentences to add to the warning, or None if no such term is among these columns.

    Examples
    --------
    >>> from invreg.design import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "t": [2, 3, 2, 3], "D": [0, 0, 1, 1]}
    >>> design = design_from_formula("y ~ C(t, Treatment(3)):D | D + t", data)
    >>> collinearity_remedy(design, [0, 1])
    "'C(t, Treatment(3)):D' has a column for every level ... Write i(t, D, ref=3) ..."
    """
    unidentified = set(positions)
    for term, columns in design.terms.items():
        if len(columns) < 2 or not unidentified.issuperset(columns):
            continue
        if term in design.event_terms:
            if advice := _for_event_term(term, design):
                return advice
        elif (call := _as_event_term(term, design.names[columns[0]])) is not None:
            return (
                f"{term!r} has a column for every level of its period, the reference included, "
                f"and the other terms or effects explain their sum. Write {call} to leave the "
                "reference period out."
            )
    return None


def _for_event_term(term: str, design: Design) -> str:
    if not design.event_terms[term]["reference"]:
        return f"{term!r} needs a reference period; name one with `ref=`."
    return (
        f"If every unit is treated at some time, {term!r} needs a second reference period, as in "
        "ref=[-1, -5], or units that are never treated."
    )


def _as_event_term(term: str, first_column: str) -> str | None:
    """Rewrite ``C(t, Treatment(3)):D`` as ``i(t, D, ref=3)``, if all levels of `t` are coded."""
    pieces = split_outside_brackets(term, ":")
    if len(pieces) != 2:
        return None
    coded = [piece for piece in pieces if f"{piece}[" in first_column]
    coded = [piece for piece in coded if f"{piece}[T." not in first_column]
    if not coded:
        return None
    period = max(coded, key=lambda piece: "Treatment" in piece)
    (variable, reference), (other, _) = _unwrap(period), _unwrap(pieces[pieces[0] == period])
    return f"i({variable}, {other}, ref={reference})"


def _unwrap(code: str) -> tuple[str, str]:
    """Return the variable inside C(), and its reference level, as text."""
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return f"Q({code!r})", "..."
    match node:
        case ast.Call(ast.Name("C"), [variable, *_]):
            for inner in ast.walk(node):
                match inner:
                    case ast.Call(ast.Name("Treatment"), [level]) | ast.Call(
                        ast.Name("Treatment"), [], [ast.keyword(value=level)]
                    ):
                        return ast.unparse(variable), ast.unparse(level)
            return ast.unparse(variable), "..."
    return code, "..."
