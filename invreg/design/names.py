"""Find the columns of a design that a name or a pattern stands for.

A name may be that of a coefficient, of a formula's term or of a term's variable. A pattern may have
wildcards, as ``lead*`` does, or select levels, as ``period[<0]`` does. To place a level in such a
range, `span_of` reads the numbers that a label such as ``"<=-3"``, ``"2+"`` or ``"(0, 5]"`` covers.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

from invreg.design.spec import Design
from invreg.design.syntax import split_outside_brackets, with_depth
from invreg.exceptions import InvregError
from invreg.phrases import listing, suggest

_QUOTED_NAME = re.compile(r"""\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
# Spaces matter inside quotes, inside a level's brackets and between two words.
_SPELLING_TOKEN = re.compile(r""""([^"]*)"|'([^']*)'|(\[[^\]]*\]|(?<=\w) (?=\w)|\S)""")

# The parts of a pattern that selects levels.
_RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_BOUND = re.compile(r"(<=|>=|<|>)\s*(.+)")
_CODING_MARK = re.compile(r"^[TSHD]\.")  # patsy writes a level as [T.north]
_ISO_DATE = re.compile(r"\d{4}(-(0\d|1[012])(-\d\d( \d\d:[\d:.+-]+)?)?|Q\d)")

Span = tuple[float, float]  # the least and the greatest number, both included
# The forms of label that `span_of` reads. `_N` captures one number.
_SYMBOLS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2264": "<=", "\u2265": ">="})
_N = r"([-+]?(?:inf|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))"
_NUMBER = re.compile(_N)
_BIN_BOUND = re.compile(rf"([<>])(=?)\s*{_N}")
_AND_ABOVE = re.compile(rf"{_N}\s*(?:\+|plus|(?:or|and) (?:more|later|above|over|after|up))")
_AND_BELOW = re.compile(rf"{_N}\s*(?:-|(?:or|and) (?:less|fewer|earlier|below|under|before))")
_RANGE = re.compile(rf"{_N}\s*(?:-|to|\.\.)\s*{_N}")
_INTERVAL = re.compile(rf"([\[(]){_N},\s*{_N}([\])])")  # as `pandas.cut` writes it


def columns_of(design: Design, terms: str | Iterable[str]) -> list[int]:
    """Find the columns that names stand for.

    Parameters
    ----------
    design : Design
        The model.
    terms : str or iterable of str
        Column names, formula terms such as ``"C(region)"``, a term's variable such as
        ``"region"``, patterns such as ``"period[<0]"`` and ``"lead*"``, or compiled regular
        expressions.

    Returns
    -------
    list of int
        Positions in ``design.X``, in the order given and without repeats.

    Examples
    --------
    >>> from invreg.design import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "x": [0, 1, 4, 2], "region": [1, 2, 3, 3]}
    >>> columns_of(design_from_formula("y ~ C(region) + x", data), ["x", "region"])
    [3, 1, 2]
    """
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise InvregError("`terms` is empty; name at least one coefficient or formula term.")
    lookup = NameLookup(design)
    positions: list[int] = []
    for name in names:
        if not isinstance(name, str | re.Pattern) and str(name) not in lookup.exact:
            raise InvregError(f"`terms` must hold names of coefficients or terms; got {name!r}.")
        columns = lookup.select(name if isinstance(name, re.Pattern) else str(name))
        if not columns:
            raise InvregError(
                f"{name!r} has a single level in the rows used, so it has no coefficient to test."
            )
        positions += columns
    return list(dict.fromkeys(positions))


class NameLookup:
    """Find a design's coefficients by their names, terms, variables or a pattern.

    Examples
    --------
    >>> from invreg.design import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "t": [-2, -1, 0, 1]}
    >>> lookup = NameLookup(design_from_formula("y ~ i(t, ref=-1)", data))
    >>> lookup.coefficient("t[-2]"), lookup.find("t[>=0]"), lookup.select("t")
    (1, (2, 3), (1, 2, 3))
    """

    def __init__(self, design: Design):
        self.design = design
        # The columns of each term and coefficient, by the design's own spelling of its name.
        self.exact = design.terms | {name: (j,) for j, name in enumerate(design.names)}

    @cached_property
    def lengths(self) -> list[int]:
        """The distinct lengths of the names in `exact`, longest first."""
        return sorted({len(name) for name in self.exact if name}, reverse=True)

    @cached_property
    def _by_spelling(self) -> dict[str, set[tuple[int, ...]]]:
        candidates: dict[str, set[tuple[int, ...]]] = {}
        for name, positions in self.exact.items():
            candidates.setdefault(spelling(name), set()).add(positions)
        return candidates

    def named(self, name: str) -> tuple[int, ...] | None:
        """Return the positions of the coefficient or term with this name, in any spelling."""
        if name in self.exact:
            return self.exact[name]
        quoted = _QUOTED_NAME.fullmatch(name.strip())
        if quoted and (literal := quoted[1] or quoted[2]) in self.exact:
            return self.exact[literal]
        matches = self._by_spelling.get(spelling(name), set())
        return next(iter(matches)) if len(matches) == 1 else None

    def find(self, name: str) -> tuple[int, ...]:
        """Return the positions for a name or pattern, or raise an error that says why not."""
        positions = self.named(name)
        if positions is None and not (positions := self._matching(name)):
            raise self._unknown(name)
        return positions

    def coefficient(self, name: str) -> int:
        """Return the position for a name that must stand for exactly one column."""
        positions = self.find(name)
        if len(positions) != 1:
            raise InvregError(
                f"{name!r} has {len(positions)} coefficients. Name one of them, or test them "
                "together with `partial_test`."
            )
        return positions[0]

    def select(self, name: str | re.Pattern[str]) -> tuple[int, ...]:
        """Do as `find`, but also take a term's variable or a regular expression.

        Equations use `find`, so that ``x = 1`` is never read as a claim about ``np.log(x)``.
        """
        if isinstance(name, re.Pattern):
            if matches := [j for j, column in enumerate(self.design.names) if name.search(column)]:
                return tuple(matches)
            raise InvregError(
                f"No coefficient matches {name.pattern!r}. {self._list_of_coefficients()}"
            )
        if self.named(name) is None and (term := self._term_of(name)):
            return self.design.terms[term]
        return self.find(name)

    def _term_of(self, variable: str) -> str | None:
        """Find the term that is made of just these variables, or else the only one with them."""
        wanted = set(split_outside_brackets(variable, ":"))
        variables_of = {}
        for term in self.design.terms:
            if all(name in term for name in wanted):
                pieces = split_outside_brackets(term, ":")
                variables_of[term] = frozenset().union(*map(_variables_in, pieces))
        terms = [term for term, variables in variables_of.items() if variables == wanted]
        terms = terms or [term for term, variables in variables_of.items() if variables > wanted]
        if len(terms) > 1:
            raise InvregError(
                f"{variable!r} is in several terms: {listing(terms)}. Name one, or list them to "
                "test them together."
            )
        return terms[0] if terms else None

    def _matching(self, pattern: str) -> tuple[int, ...]:
        """Return the positions that a pattern matches, and refuse one that is ambiguous."""
        parts = split_outside_brackets(pattern, "*")
        if len(parts) > 1 and all(parts) and all(self.named(part) for part in parts):
            raise InvregError(
                f"{pattern!r} could be a pattern or a formula's product. List the terms instead, "
                f"as in {[*parts, ':'.join(parts)]}."
            )
        names = self.design.names
        if len(parts) > 1:  # each * outside brackets stands for any text
            matches = [j for j, name in enumerate(names) if _fits_wildcards(name, parts)]
            if matches:
                return tuple(matches)
        matches = _match_levels(pattern, names)
        terms = [term for term, columns in self.design.terms.items() if set(matches) & set(columns)]
        if len(terms) > 1 and self.design.formula is not None:
            raise InvregError(
                f"{pattern!r} fits coefficients of several terms: {listing(terms)}. Add the other "
                f"variable, as in {names[matches[0]]!r}."
            )
        return tuple(matches)

    def _list_of_coefficients(self) -> str:
        return f"The coefficients are {listing(self.design.names, 12)}."

    def _unknown(self, name: str) -> InvregError:
        """Return the error that best explains why a name was not found."""
        variable, _, level = name.strip().removesuffix("]").partition("[")
        for event in self.design.event_terms.values():
            if variable == event["variable"] and level in map(str, event["reference"]):
                return InvregError(f"{name!r} is the reference period, whose effect is set to 0.")
        if re.search(r"\[\s*[<>]|\[.*\.\.|\*(?![^(]*\))", name):
            return InvregError(f"No coefficient matches {name!r}. {self._list_of_coefficients()}")
        spelt = spelling(name)
        absorbed = [spelling(effect.name) for effect in self.design.absorbed]
        if spelt.partition("[")[0] in (*absorbed, *(f"C({effect})" for effect in absorbed)):
            return InvregError(
                f"{name!r} is an absorbed effect, so it has no coefficients to test. Move it from "
                "`absorb` into the formula."
            )
        if absorbed and spelt.lower() in ("intercept", "const"):
            return InvregError(
                "The absorbed effects take the place of the intercept, so it cannot be tested. "
                "Fit the model without `absorb` to estimate it."
            )
        return InvregError(
            f"The model has no coefficient or term {name!r}. {suggest(name, self.exact)}"
        )


def spelling(name: str) -> str:
    """Reduce a name to a form that ignores Q(), quote styles, optional spaces and a:b for b:a."""
    name = _QUOTED_NAME.sub(lambda match: match[1] or match[2] or "", name)
    name = "".join(
        piece or f"'{double or single}'" for double, single, piece in _SPELLING_TOKEN.findall(name)
    )
    return ":".join(sorted(split_outside_brackets(name, ":")))


def split_level(piece: str) -> tuple[str, str | None]:
    """Split ``C(t)[T.3]`` into ``C(t)`` and ``T.3``."""
    if piece.endswith("]"):
        for at, token, depth in with_depth(piece):
            if token == "[" and depth == 0:
                return piece[:at], piece[at + 1 : -1]
    return piece, None


@lru_cache(maxsize=1024)
def _variables_in(code: str) -> frozenset[str]:
    """Name the variables of one operand: ``t`` for ``C(t, Treatment(3))``."""
    try:
        return frozenset(_variables(ast.parse(code, mode="eval").body))
    except SyntaxError:
        return frozenset([code])


def _variables(node: ast.AST) -> list[str]:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return [str(name)]
        case ast.Attribute():
            return [ast.unparse(node)]
        case ast.Call(ast.Name("C"), [first, *_]):
            return _variables(first)
        case ast.Call(function, args):
            owner = function.value if isinstance(function, ast.Attribute) else None
            is_method = owner is not None and ast.unparse(owner) not in ("np", "pd")
            inputs = [owner] if owner is not None and is_method else args
            return [name for given in inputs for name in _variables(given)]
    return [name for child in ast.iter_child_nodes(node) for name in _variables(child)]


def _fits_wildcards(text: str, parts: list[str]) -> bool:
    """Tell whether a text is made of these parts, in order, with anything between them."""
    first, *middle, last = parts
    start, end = len(first), len(text) - len(last)
    for part in middle:
        if (at := text.find(part, start, end)) < 0:
            return False
        start = at + len(part)
    return start <= end and text.startswith(first) and text.endswith(last)


def _match_levels(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names in which some factor fits each factor of the pattern.

    Names with further factors count only if no name is without them, so that ``period[<0]``
    finds ``period[-2]:treated``, but prefers ``period[-2]``.
    """
    wanted = [split_level(piece) for piece in split_outside_brackets(pattern, ":")]
    if all(selector is None for _, selector in wanted):
        return []
    by_n_factors: dict[int, list[int]] = {}
    for j, name in enumerate(names):
        pieces = [split_level(piece) for piece in split_outside_brackets(name, ":")]
        if all(any(_factor_fits(*want, *piece) for piece in pieces) for want in wanted):
            by_n_factors.setdefault(len(pieces), []).append(j)
    return by_n_factors[min(by_n_factors)] if by_n_factors else []


def _factor_fits(variable: str, selector: str | None, head: str, level: str | None) -> bool:
    """Tell whether ``head[level]`` in a name fits ``variable[selector]`` in a pattern."""
    # bs(x, 3)[0] is a column of a spline, and not a level of x.
    is_its_variable = head.startswith(("C(", "Q(")) and _variables_in(head) == {variable}
    if variable.replace(" ", "") != head.replace(" ", "") and not is_its_variable:
        return False
    if selector is None or level is None:
        return selector is None
    level = _CODING_MARK.sub("", level)
    parts = [_CODING_MARK.sub("", s.strip()) for s in split_outside_brackets(selector, ",")]
    if level == _CODING_MARK.sub("", selector.strip()) or level in parts:
        return True
    verdicts = [_selects(part, level) for part in parts]
    if None in verdicts and True not in verdicts:
        raise InvregError(
            f"It is unclear whether {variable}[{selector}] takes in the level {level!r}, which is "
            f"not wholly inside or outside that range. List the levels, as in "
            f"{variable}[{level}, ...], or label them with numbers such as '<=-3', '0' and '2+'."
        )
    return True in verdicts


def _selects(selector: str, level: str) -> bool | None:
    """Tell whether a level is in a selector's range; None if only partly, or if that is unknown."""
    if bound := _BOUND.fullmatch(selector):
        return _within(level, [(_RELATIONS[bound[1]], bound[2])])
    low, dots, high = selector.partition("..")
    if dots:
        return _within(level, [(operator.ge, low), (operator.le, high)])
    if "*" in selector:
        return _fits_wildcards(level, selector.split("*"))
    if span_of(level) is None or _ISO_DATE.fullmatch(level):
        return False
    return _within(level, [(operator.ge, selector), (operator.le, selector)])


def _within(level: str, bounds: list[tuple[Callable[[Any, Any], bool], str]]) -> bool | None:
    """Tell whether a level meets all the bounds; None if it fails none but one is undecided."""
    verdicts = [_meets(level, relation, bound.strip()) for relation, bound in bounds]
    if False in verdicts:
        return False
    return None if None in verdicts else True


def _meets(level: str, relation: Callable[[Any, Any], bool], bound: str) -> bool | None:
    """Compare a level with one bound; None if the level straddles it or cannot be placed."""
    is_year = len(bound) == 4 and bound.isdigit()
    if _ISO_DATE.fullmatch(level) and (is_year or _ISO_DATE.fullmatch(bound)):
        # ISO dates sort as text. Cutting a date short gives the month or the year that it is in.
        comparable = is_year or (len(level) >= len(bound) and level[4] == bound[4])
        return relation(level[: len(bound)], bound) if comparable else None
    limit, span = span_of(bound), span_of(level)
    if limit is None or limit[0] != limit[1]:
        return False  # the bound is not a number, so it can only match a level by name
    if span is None:
        return None
    first, last = (relation(end, limit[0]) for end in span)
    return first if first == last else None


def span_of(label: object) -> Span | None:
    """Return the numbers that a label covers, or None if it does not say.

    Examples
    --------
    >>> span_of(-2), span_of("2+"), span_of("-5 to -3"), span_of("before")
    ((-2.0, -2.0), (2.0, inf), (-5.0, -3.0), None)
    """
    text = str(label).translate(_SYMBOLS).strip().lower()
    if _NUMBER.fullmatch(text):
        return float(text), float(text)
    if match := _BIN_BOUND.fullmatch(text):
        far = -math.inf if match[1] == "<" else math.inf
        near = float(match[3]) if match[2] else math.nextafter(float(match[3]), far)
        return min(near, far), max(near, far)
    if match := _AND_ABOVE.fullmatch(text):
        # Some write "-3+" for three or more periods before, and some for -3 and later.
        return None if float(match[1]) < 0 else (float(match[1]), math.inf)
    if match := _AND_BELOW.fullmatch(text):
        return -math.inf, float(match[1])
    if (match := _RANGE.fullmatch(text)) and float(match[1]) < float(match[2]):
        return float(match[1]), float(match[2])
    if match := _INTERVAL.fullmatch(text):
        low, high = float(match[2]), float(match[3])
        return (
            low if match[1] == "[" else math.nextafter(low, math.inf),
            high if match[4] == "]" else math.nextafter(high, -math.inf),
        )
    return None
