"""Cut text at a separator, except inside brackets and quotes."""

import re
from collections.abc import Iterator

# An apostrophe within a word, as in the level [T.Cote d'Ivoire], opens no quotation.
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|(?<![^\Wrbf])'(?:\\.|[^'\\])*'|.""", re.DOTALL)


def with_depth(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield each character or quotation's position, itself, and the brackets around it."""
    depth = 0
    for match in _TOKEN.finditer(text):
        depth -= match[0] in (")", "]", "}")
        yield match.start(), match[0], depth
        depth += match[0] in ("(", "[", "{")


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at any of these characters, and strip the parts."""
    if not any(separator in text for separator in separators):
        return [text.strip()]
    cuts = [at for at, token, depth in with_depth(text) if depth == 0 and token in set(separators)]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
