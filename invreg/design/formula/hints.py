"""Advice for spellings that R and Stata have, and these formulas lack."""

import re

_DUMMIES = "Write C(x) for a dummy for each level."
_LAG = "Write x.groupby(unit).shift(), with the rows in order of time."
_OFFSET = "Subtract an offset from the outcome, as in 'I(y - t) ~ x'."
_BY_FUNCTION = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "ordered"], _DUMMIES),
    **dict.fromkeys(["lag", "lead", "l", "f"], _LAG),
    **dict.fromkeys(["diff", "d"], _LAG.replace("shift", "diff")),
    "relevel": "Write C(x, Treatment(level)) to choose the reference level.",
    "poly": "Write the powers out, as in x + I(x**2); they span the same columns.",
    "ns": "Write cr(x, df=3, constraints='center') for a natural cubic spline.",
    "offset": _OFFSET,
    "ifelse": "Write np.where(condition, a, b).",
    "interaction": "Write C(a):C(b), or a^b for an absorbed effect.",
    "as.numeric": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "ln": "Write np.log(x).",
    "c": "Write a list as [-1, 0].",
    "cbind": "Fit one outcome at a time.",
    "sunab": "Write i(event, cohort, ref=-1, ref2=never_treated) for cohort-by-period effects.",
}
_BY_PATTERN = {
    r"(?i)\[\s*f(w|weight)?\s*=": (
        "Frequency weights are not `weights`, since each row then stands for several "
        "observations. Repeat the rows, as in `data.loc[data.index.repeat(data.n)]`."
    ),
    r"(?i)\[\s*[ap](w|weight)\s*=": "Pass weights as `weights=`.",
    r"#": "Write Stata's a#b as a:b, and a##b as a*b.",
    r"(?<![\w.])i(b?\d+)?\.[A-Za-z_]": "Write Stata's i.x as C(x).",
    r"(?<![\w.])c\.[A-Za-z_]": "Write Stata's c.x as plain x.",
    r"(?<![\w.])[LFDlfd]\d*\.[A-Za-z_]": _LAG,
}


def function_hint(name: str) -> str | None:
    """Say what to write for a function of R's."""
    return _BY_FUNCTION.get(name)


def spelling_hint(text: str) -> str | None:
    """Say what to write for text in Stata's style."""
    return next((hint for pattern, hint in _BY_PATTERN.items() if re.search(pattern, text)), None)
