"""Spot numbers and dates stored as text, and labels that are probably typing accidents."""

import re
from collections.abc import Sequence
from numbers import Real

from invreg.exceptions import DataWarning, InvregError, warn

_MISSING_MARKS = re.compile(r"(?i)|\.[a-z]?|\.\.+|[-–—?*]+|#?n/?a|nan|null|none|missing|<na>|#\S+")
_NUMBER = re.compile(
    r"[<>≤≥=~(\s]*[-+−]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%$€£¥)*\s]*"
)
_DATE = re.compile(r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4})([ T]\d\d?:.*)?")
_CAUSES = (
    ("%", "a percent sign"),
    ("[$€£¥]", "a currency sign"),
    (",", "a decimal comma or thousands separator"),
    ("[<>≤≥]", "a detection limit"),
    (r"\s", "stray spaces"),
)
_SAMPLE_SIZE = 2000
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_STATA_MISSING = re.compile(r"\.[a-z]?")
_AS_NUMBERS = "For the numbers, use `pandas.read_stata(path, convert_categoricals=False)`"


def refuse_disguised_text(distinct: Sequence[object], what: str, alternative: str = "") -> None:
    """Refuse text whose distinct values are mostly numbers or dates."""
    texts = [str(value) for value in distinct]
    sample = texts[:: len(texts) // _SAMPLE_SIZE + 1]
    filled = [text.strip() for text in sample if not _MISSING_MARKS.fullmatch(text.strip())]
    dates = [text for text in filled if _DATE.fullmatch(text)]
    if 2 * len(dates) > len(filled):
        raise InvregError(
            f"{what} holds dates stored as text, such as {dates[0]!r}. Parse it with "
            f"`pandas.to_datetime` and derive a number from it{alternative}."
        )
    if 2 * sum(1 for text in filled if _NUMBER.fullmatch(text)) > len(filled):
        raise InvregError(
            f"{what} holds numbers stored as text{_likely_cause(texts)}. Clean it and convert it "
            f"with `pandas.to_numeric`{alternative}."
        )


def refuse_partly_labelled(levels: Sequence[object], what: str, alternative: str = "") -> None:
    """Refuse categories that are numbers but for a few labels, as Stata's top codes give."""
    labels = [level for level in levels if isinstance(level, str)]
    if labels and sum(isinstance(level, Real) for level in levels) > len(labels):
        raise InvregError(
            f"{what} holds numbers, of which some have a value label such as {labels[0]!r}, so "
            f"it was read as categories. {_AS_NUMBERS}{alternative}."
        )


def warn_of_numeric_levels(levels: Sequence[object], name: str) -> None:
    """Warn of categories that mix numbers with labels, and so may stand for a number."""
    texts = [str(level) for level in levels]
    labels = [text for text in texts if not _PLAIN_NUMBER.fullmatch(text)]
    has_numbers = any(isinstance(level, Real) for level in levels)
    if labels and len(labels) < len(texts) and (has_numbers or 2 * len(labels) < len(texts)):
        warn(
            f"{name!r} mixes numbers with labels such as {labels[0]!r}, and gets a dummy for each "
            f"value. {_AS_NUMBERS}, or write C({name}) if dummies are meant.",
            DataWarning,
        )


def _likely_cause(texts: list[str]) -> str:
    for text in texts:
        if _MISSING_MARKS.fullmatch(text.strip()):
            source = ", as in Stata" if _STATA_MISSING.fullmatch(text.strip()) else ""
            return f", probably because {text!r} marks missing values{source}"
        if not _NUMBER.fullmatch(text):
            return f", probably because {text!r} is not a number"
        for pattern, cause in _CAUSES:
            if re.search(pattern, text):
                return f", probably because of {cause}, as in {text!r}"
    return f", such as {texts[0]!r}"


def warn_of_stray_labels(labels: Sequence[object], what: str) -> None:
    """Warn of a label that stands for a missing value, or two that read the same."""
    seen: dict[str, object] = {}
    for label in labels:
        text = str(label).strip()
        if text in ("", "nan", "<NA>") or (len(text) < 3 and _STATA_MISSING.fullmatch(text)):
            warn(
                f"{what} has the label {label!r}, which is treated as a group of its own. If it "
                "marks missing values, replace it with None.",
                DataWarning,
            )
            return
        if text in seen:
            warn(
                f"{what} has the labels {seen[text]!r} and {label!r}, which are treated as "
                "different groups. If they are one, merge them with `.astype(str).str.strip()`.",
                DataWarning,
            )
            return
        seen[text] = label
