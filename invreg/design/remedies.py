"""Say how to rewrite a term whose coefficients the model cannot identify."""

import ast
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from invreg import heuristics
from invreg.design.names import split_level
from invreg.design.spec import Design
from invreg.design.syntax import split_outside_brackets

# Labels that suggest the control group.
_CONTROL_LABEL = re.compile(r"(?i)control|ctrl|placebo|never|untreated|comparison|no\b|none")


def collinearity_remedy(design: Design, positions: Iterable[int]) -> str | None:
    """Say how to rewrite an event study or a spline whose coefficients are all unidentified.

    Without ``D`` as a term of its own, patsy codes ``C(t, Treatment(3)):D`` with a column for
    each period, the reference included. They add up to ``D``, which unit effects absorb. In the
    same way, the columns of ``cr(x, df=4)`` add up to the constant.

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
            return _remedy_for_event_term(term, design)
        if remedy := _remedy_for_spline(term, design):
            return remedy
        if remedy := _remedy_for_trends(term, design):
            return remedy
        if _has_dummies(term, design) and (call := _as_event_term(term, design.names[columns[0]])):
            return (
                f"{term!r} has a column for every level of its period, the reference included, "
                f"and the other terms or effects explain their sum. Write {call} to leave the "
                "reference period out."
            )
    return None


def _remedy_for_trends(term: str, design: Design) -> str | None:
    """Offer to absorb ``C(state):year``, whose slopes add up to what the period effects hold."""
    written = re.fullmatch(r"C\((\w+)\):(\w+)|(\w+):C\((\w+)\)", term)
    if written is None or len(np.unique(design.X[:, design.terms[term]])) <= 2:
        return None
    groups, variable = written.group(1, 2) if written[1] else written.group(4, 3)
    if groups not in [effect.name for effect in design.absorbed]:
        return None
    return f"If {term!r} is a control, absorb it, as in `| {groups}[{variable}]`."


def _has_dummies(term: str, design: Design) -> bool:
    """Tell whether a term's columns could be periods', and not a basis or nested levels."""
    if design.recipe is not None and term not in design.recodings:  # it holds no factor
        return False
    is_filled = design.X[:, design.terms[term]] != 0
    return bool(is_filled.sum(axis=1).max() <= 1 and is_filled.any(axis=0).mean() > 0.5)


def _remedy_for_spline(term: str, design: Design) -> str | None:
    """Say how to take the constant out of a term's spline, if that is what it repeats."""
    values = design.X[:, design.terms[term]]
    for effect in design.absorbed:
        first_rows = np.unique(effect.codes, return_index=True)[1]
        if np.allclose(values, values[first_rows[effect.codes]], atol=1e-9 * np.abs(values).max()):
            return None  # all of the term is absorbed
    pieces = split_outside_brackets(term, ":")
    terms = {frozenset(split_outside_brackets(name, ":")): name for name in design.terms}
    for piece in pieces:
        if (call := _parsed_call(piece)) is None or not (fixed := _without_constant(call)):
            continue
        rest = frozenset(pieces) - {piece}
        line = None if fixed.startswith("cc") else terms.get(rest | {ast.unparse(call.args[0])})
        drop = f"The spline holds a straight line, so leave out {line!r}." if line else ""
        if line and not design.absorbed and (rest or frozenset(["Intercept"])) not in terms:
            return drop
        return (
            f"The columns of {piece} add up to one, so their sum repeats the constant or the "
            f"variable that they multiply. Write {fixed} in its place. {drop}"
        ).rstrip()
    return None


def _without_constant(call: ast.Call) -> str | None:
    """Rewrite one of patsy's bases that spans the constant, with the same knots, so it does not."""
    function = ast.unparse(call.func)
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    margins = [ast.unparse(margin.func) for margin in call.args if isinstance(margin, ast.Call)]
    if function == "bs" and getattr(options.get("include_intercept"), "value", False) is True:
        del options["include_intercept"]
    elif "constraints" not in options and (
        function in ("cr", "cc") or (function == "te" and {"cr", "cc"}.issuperset(margins))
    ):
        options["constraints"] = ast.Constant("center")
    else:
        return None
    if function != "te" and len(call.args) == 2:
        options = {"df": call.args.pop()} | options
    match options.get("df"):
        case ast.Constant(int(df)):
            options["df"] = ast.Constant(df - 1)
        case ast.expr() as code if not isinstance(code, ast.Constant):
            options["df"] = ast.BinOp(code, ast.Sub(), ast.Constant(1))
    call.keywords = [ast.keyword(name, value) for name, value in options.items()]
    return ast.unparse(call)


def _remedy_for_event_term(term: str, design: Design) -> str:
    """Find the likeliest reason why an ``i()`` term is collinear, and give its remedy."""
    event = design.event_terms[term]
    variable, reference = event["variable"], event["reference"]
    if not reference:
        return f"{term!r} needs a reference period; name one with `ref=`."
    call = _parsed_call(term)
    factors = [split_outside_brackets(design.names[j], ":") for j in event["columns"]]
    if call is not None and (near := _near_reference(event)):
        far = [period for period in event["periods"] if not near[0] <= period <= near[1]]
        period = ast.unparse(call.args[0])
        period = period if isinstance(call.args[0], ast.Name | ast.Call) else f"({period})"
        call.args[0] = ast.Name(f"{period}.where({period}.between{near}, {reference[0]})")
        return (
            f"{term!r} has periods such as {far[0]}, far from the reference, as when units that "
            "are never treated have a start date such as 0 or 9999. Put their rows in the "
            f"reference period, as in {ast.unparse(call)}."
        )
    levels = (split_level(pieces[-1])[1] for pieces in factors if len(pieces) > 1)
    groups = list(dict.fromkeys(levels))
    if call is not None and len(groups) > 1 and "ref2" not in [k.arg for k in call.keywords]:
        control = next((g for g in groups if _CONTROL_LABEL.match(str(g))), groups[0])
        call.keywords.append(ast.keyword("ref2", ast.Constant(control)))
        return (
            f"{term!r} has columns for every group, and together they repeat the period effects. "
            f"Name the control group with `ref2=`, as in {ast.unparse(call)}."
        )
    if len(factors[0]) == 1 and variable in [effect.name for effect in design.absorbed]:
        return (
            f"The effects of {variable!r} are absorbed. Give i() the column that marks the treated "
            f"units as well, as in i({variable}, treated, ref={reference[0]!r})."
        )
    second = f"a second reference period, as in ref={[reference[0], event['periods'][0]]}"
    if design.trends:
        return f"Beside the {design.trends[0].name}, {term!r} needs {second}."
    return (
        f"If every unit is treated at some time, {term!r} needs {second}, or units that are never "
        "treated."
    )


def _parsed_call(term: str) -> ast.Call | None:
    """Parse a term that is one call, such as of i(), with its variable as the first argument."""
    try:
        node = ast.parse(term, mode="eval").body
    except SyntaxError:  # an interaction
        return None
    return node if isinstance(node, ast.Call) and node.args else None


def _near_reference(event: dict[str, Any]) -> tuple[float, float] | None:
    """Return the ends of the reference's run of periods, if a wide gap separates it from others."""
    periods, reference = {*event["periods"], *event["reference"]}, event["reference"]
    if any(isinstance(period, str) or math.isinf(period) for period in periods):
        return None
    ordered = sorted(periods)
    gaps = np.diff(ordered)
    is_wide = gaps > heuristics.WIDE_GAP_BETWEEN_PERIODS * np.median(gaps)
    cuts = [0, *(np.flatnonzero(is_wide) + 1), len(ordered)]
    runs = [ordered[start:end] for start, end in itertools.pairwise(cuts)]
    near = next(run for run in runs if reference[0] in run)
    return (near[0], near[-1]) if len(runs) > 1 and len(near) > 1 else None


def _as_event_term(term: str, first_column: str) -> str | None:
    """Rewrite ``C(t, Treatment(3)):D`` as ``i(t, D, ref=3)``, if all levels of `t` are coded."""
    pieces = split_outside_brackets(term, ":")
    if len(pieces) != 2:
        return None
    # patsy marks a level with "T." only if it leaves the reference level out.
    coded = [piece for piece in pieces if f"{piece}[" in first_column]
    coded = [piece for piece in coded if f"{piece}[T." not in first_column]
    if not coded:
        return None
    period = max(coded, key=lambda piece: "Treatment" in piece)
    variable, reference = _unwrap(period)
    other, _ = _unwrap(pieces[1] if pieces[0] == period else pieces[0])
    return f"i({variable}, {other}, ref={reference})"


def _unwrap(code: str) -> tuple[str, str]:
    """Return the variable inside C() and its reference level as text, with "..." for none."""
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
