"""Split the text of a formula into its regression, its absorbed effects and its instruments.

Text is never cut inside brackets or quotes. `split_outside_brackets` does that for any text.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from invreg.exceptions import InvregError

# A quoted string or one character. The apostrophe in [T.Cote d'Ivoire] opens no string.
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|(?<![^\Wrbf])'(?:\\.|[^'\\])*'|.""", re.DOTALL)


@dataclass(frozen=True)
class FormulaParts:
    """The parts of a formula, as text. A part that the formula lacks is None.

    Attributes
    ----------
    regression : str
        The outcome and the exogenous regressors, as ``"y ~ x"``.
    effects : str or None
        The absorbed effects, as ``"state + region^year"``.
    endogenous, instruments : str or None
        The two sides of the first stage.
    """

    regression: str
    effects: str | None = None
    endogenous: str | None = None
    instruments: str | None = None

    @property
    def without_instruments(self) -> str:
        """The regression and its effects, as one formula."""
        return self.regression if self.effects is None else f"{self.regression} | {self.effects}"


def split_formula(formula: str) -> FormulaParts:
    """Split at fixest's bars, and take out a first stage in linearmodels' brackets.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x | state + year"``, ``"y ~ x | state | d ~ z"`` or ``"y ~ x + [d ~ z]"``.

    Returns
    -------
    FormulaParts
        The text of each part.

    Examples
    --------
    >>> split_formula("y ~ x + [d ~ z1 + z2] | state")
    FormulaParts(regression='y ~ x', effects='state', endogenous='d', instruments='z1 + z2')
    """
    if not isinstance(formula, str):
        raise InvregError(
            f"`formula` must be a string such as 'y ~ x1 + x2'; got {type(formula).__name__}."
        )
    regression, *others = split_outside_brackets(formula, "|")
    if not all(others):
        raise InvregError(
            "The formula has nothing after a `|`; write it as 'y ~ x | state + year'."
        )
    regression, stages = _take_bracketed_stages(regression)
    effects = []
    for part in others:
        if stage := _first_stage(part):
            stages.append(stage)
        elif part != "0":  # a 0 stands for no absorbed effects
            effects.append(part)
    if len(effects) > 1:
        raise InvregError(
            "The formula has more than one `|` part without instruments. Join absorbed effects "
            "with `+`, as in 'y ~ x | state + year', and pass clusters as `cluster=`."
        )
    if len(stages) > 1:
        raise InvregError(
            "The formula has more than one first stage. Join them, as in 'd1 + d2 ~ z1 + z2'."
        )
    endogenous, instruments = stages[0] if stages else (None, None)
    return FormulaParts(regression, effects[0] if effects else None, endogenous, instruments)


def split_plain_formula(formula: str) -> FormulaParts:
    """Split a formula for a model that has no instruments."""
    parts = split_formula(formula)
    if parts.instruments is not None:
        raise InvregError(
            f"The formula instruments {parts.endogenous!r} with {parts.instruments!r}. Fit it "
            "with `invreg.iv_test`, which takes the same formula."
        )
    return parts


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at any of these characters outside brackets and quotes, and strip the parts."""
    if not any(separator in text for separator in separators):
        return [text.strip()]
    cuts = [at for at, token, depth in with_depth(text) if depth == 0 and token in set(separators)]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def with_depth(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the position, text and bracket depth of each character or quoted string."""
    depth = 0
    for match in _TOKEN.finditer(text):
        if match[0] in (")", "]", "}"):
            depth -= 1
        yield match.start(), match[0], depth
        if match[0] in ("(", "[", "{"):
            depth += 1


def _first_stage(text: str) -> list[str] | None:
    """Return the two sides of ``d ~ z``, which may be in brackets, or None for other text."""
    sides = split_outside_brackets(text, "~")
    if len(sides) == 1 and text[0] + text[-1] in ("()", "[]"):
        sides = split_outside_brackets(text[1:-1], "~")
    if len(sides) == 1:
        return None
    if len(sides) > 2 or not all(sides):
        raise InvregError(f"Write the first stage {text!r} as 'endogenous ~ instruments'.")
    return sides


def _take_bracketed_stages(regression: str) -> tuple[str, list[list[str]]]:
    """Take out and return each term ``[d ~ z]``. The bracket in ``x[~mask]`` is not a term."""
    if regression.count("~") < 2:
        return regression, []
    start = 0
    for at, token, depth in with_depth(regression):
        if depth == 0 and token == "[":
            start = at
        if depth or token != "]":
            continue
        before, after = regression[:start].rstrip(), regression[at + 1 :].lstrip()
        is_term = before.endswith(("+", "~")) and after[:1] in ("", "+", "-")
        if is_term and (stage := _first_stage(regression[start : at + 1])):
            before = before[:-1].rstrip() if before.endswith("+") else f"{before} 1"
            rest, stages = _take_bracketed_stages(f"{before} {after}".rstrip())
            return rest, [stage, *stages]
    return regression, []
