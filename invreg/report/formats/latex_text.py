"""Escape any text to ASCII that pdflatex can set, in either the OT1 or the T1 font encoding."""

import re
import unicodedata

from invreg.exceptions import InvregWarning, warn
from invreg.report.wording import one_line, unbroken

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma "
    "Upsilon Phi Psi Omega"
)
_SIGNS = "sim times pm div cdot leq geq neq approx infty surd rightarrow leftarrow partial prime"
_MATHS = {
    **dict(zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)),
    **dict(zip("~×±÷·≤≥≠≈∞√→←∂′", _SIGNS.split(), strict=True)),
}
_COMMANDS = {
    **dict(zip("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i".split(), strict=True)),  # noqa: SIM905
    "\\": "textbackslash",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "–": "textendash",
    "—": "textemdash",
    "‘": "textquoteleft",
    "’": "textquoteright",
    "“": "textquotedblleft",
    "”": "textquotedblright",
    "¡": "textexclamdown",
    "¿": "textquestiondown",
    "£": "pounds",
    "€": "texteuro",
    "¥": "textyen",
    "¢": "textcent",
    "°": "textdegree",
    "‰": "textperthousand",
    "§": "S",
    "†": "dag",
    "‡": "ddag",
    "©": "copyright",
    "®": "textregistered",
}
_REPLACEMENTS = {
    **{char: "\\" + char for char in "_%&$#{}"},
    **{char: rf"\ensuremath{{\{name}}}" for char, name in _MATHS.items()},
    **{char: rf"\{name}{{}}" for char, name in _COMMANDS.items()},
    # Greek letters that look like Latin ones have no command.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    '"': r"\texttt{\char34}",  # the default text font has only curly quotes
    "`": r"\`{}",
    "−": r"\ensuremath{-}",
    "⁄": "/",
    "‐": "-",
}
# LaTeX's command for each of Unicode's combining accents.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0331",
        "`'^~=u.\"rHvdccb",
        strict=True,
    )
)
_LIGATURES = ("--", "''", ",,")
_LONGEST_UNBROKEN = 20  # characters; a longer word may break across lines


def escape(text: str) -> str:
    """Escape text for a table cell, a caption or a note."""
    words = unbroken(one_line(text), "\xa0").replace("\xa0<=", "\xa0≤").split(" ")
    escaped = " ".join("~".join(map(_escape_word, word.split("\xa0"))) for word in words)
    # After \\ or a rule, a leading [ or * would be read as that command's option, and
    # booktabs reads a leading ( in the same way.
    return "{}" + escaped if escaped.startswith(("[", "*", "(")) else escaped


def _escape_word(word: str) -> str:
    """Escape a word, prevent its ligatures, and let it break across lines if it is long."""
    # A letter stays with the accents that follow it.
    letters = re.findall(".[\u0300-\u036f]*", word)
    pieces = []
    since_break = 0
    for letter, following in zip(letters, [*letters[1:], ""], strict=False):
        pieces.append(_escape_letter(letter))
        if letter + following in _LIGATURES:
            pieces.append("{}")
        since_break += 1 if letter.isascii() else 3
        is_separator = letter in "_:+,/)]" and len(word) > _LONGEST_UNBROKEN
        is_overlong = since_break >= _LONGEST_UNBROKEN and not word.isdigit()
        if following and (is_separator or is_overlong):
            pieces.append(r"\allowbreak{}")
            since_break = 0
    return "".join(pieces)


def _escape_letter(letter: str) -> str:
    if letter in _REPLACEMENTS:
        return _REPLACEMENTS[letter]
    if letter.isascii():
        return letter
    spelling = _spell(letter)
    if spelling is not None:
        return spelling
    warn(
        "pdflatex has no glyph for some characters in this table, so they are written as codes "
        "such as <U+4E2D>. Rename them, or pass your own LaTeX to `summary_col` with "
        "`escape=False`.",
        InvregWarning,
    )
    return "".join(rf"\textless{{}}U+{ord(char):04X}\textgreater{{}}" for char in letter)


def _spell(letter: str) -> str | None:
    """Build a letter from its Unicode parts: base letters, accents, and a raised position."""
    pieces: list[str] = []
    for part in unicodedata.normalize("NFKD", letter):
        if part in _ACCENTS and pieces:
            base = r"\i" if pieces[-1] == "i" and _ACCENTS[part] not in "dcb" else pieces[-1]
            pieces[-1] = rf"\{_ACCENTS[part]}{{{base}}}"
        elif part == "\u0328" and pieces:
            # Only the T1 encoding has the ogonek.
            pieces[-1] = rf"{{\fontencoding{{T1}}\selectfont\k{{{pieces[-1]}}}}}"
        elif part.isascii() or part in _REPLACEMENTS:
            pieces.append(_REPLACEMENTS.get(part, part))
        else:
            return None
    spelling = "".join(pieces)
    position = unicodedata.decomposition(letter[0]).partition(" ")[0]
    command = {"<super>": "textsuperscript", "<sub>": "textsubscript"}.get(position)
    return rf"\{command}{{{spelling}}}" if command else spelling
