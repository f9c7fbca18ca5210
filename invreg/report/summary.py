"""The printed forms of one fit: its summary, one of its tests, and a question put to it.

The questions are comparisons of levels, margins, predictions and ratios.
"""

from collections.abc import Mapping, Sequence

import pandas as pd

from invreg._typing import Pieces
from invreg.report.content import TABLE_COLUMNS, FinishedTest, ModelFacts, SummaryContent
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    Cell,
    Fact,
    Facts,
    Grid,
    Layout,
    Row,
    count_cell,
    decimals_for,
    format_confidence,
    format_number,
    format_pvalue,
    number_cell,
    pieces_cell,
    pvalue_cell,
    visible_pieces,
)
from invreg.report.wording import (
    MISSING_NOTE,
    describe_draws,
    explain_guarantee,
    shorten,
    shorten_formula,
)
from invreg.storage import Stored

_DIGITS = 4
_LONGEST_FACT = 240  # characters
_LONGEST_NOTE = 1800  # with room for the answers of "auto" that it may quote
_PVALUE_HEADS = {"pvalue": "p-value", "pvalue_adjusted": "adjusted"}


class Summary(Printable, Stored, kind="Summary"):
    """The summary of one fit, as ``results.summary()`` returns it.

    It prints as text, and shows as HTML in Jupyter.

    Parameters
    ----------
    content : SummaryContent
        The finished numbers and notes.

    Attributes
    ----------
    content : SummaryContent
        What the summary shows, unrounded.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty + urban", states, rng=1)
    >>> res.summary().as_csv().splitlines()[0]
    '"term","coef","pvalue","ci_lower","ci_upper","guarantee"'
    """

    def __init__(self, content: SummaryContent) -> None:
        self.content = content
        facts = [_model_facts(content.facts.as_estimated)]
        if content.global_test is not None:
            facts.append(_global_facts(content.global_test, content.facts, content.alpha))
        self._layout = Layout(
            title=Cell(content.facts.title),
            facts=tuple(facts),
            grid=_coefficient_grid(content),
            notes=tuple(map(Cell, _notes(content))),
        )

    def as_csv(self) -> str:
        """Return the summary as CSV, with numbers at full precision.

        The coefficient table comes first, under the header ``term, coef, pvalue, ci_lower,
        ci_upper, guarantee``. After an empty row, each fact and note has a row of its own.
        """
        content = self.content
        rows: list[list[Field]] = [["term", *TABLE_COLUMNS, "guarantee"]]
        for term, *numbers in content.coefficients[TABLE_COLUMNS].itertuples():
            rows.append([str(term), *numbers, content.guarantees.get(term, "")])
        rows += [[], ["Alpha", content.alpha]]
        for facts in self._layout.facts:
            rows += [list(fact) for fact in facts.wide + facts.left + facts.right]
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)


class AnswerTable(Printable, Stored, kind="AnswerTable"):
    """A table of estimates and intervals, from the `summary` of a question put to a fit.

    It prints as text, shows as HTML in Jupyter, and exports with `as_latex`, `as_html` and
    `as_csv`.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty * urban", states, rng=1)
    >>> res.margins("urban").summary().as_csv().splitlines()[0]
    '"term","coef","pvalue","ci_lower","ci_upper","guarantee"'
    """

    def __init__(
        self,
        title: str,
        measure: str,
        table: pd.DataFrame,
        alpha: float,
        facts: ModelFacts,
        notes: Sequence[str],
        sets: Mapping[str, Pieces] | None = None,
        no_effect: float = 0.0,
    ):
        # The columns are the estimate, any p-values, the two ends and the guarantee.
        self._table = table
        has_interval = table.iloc[:, -2].notna().to_numpy()
        guarantees = list(dict.fromkeys(table["guarantee"][has_interval]))
        guarantees_differ = len(guarantees) > 1
        pvalue_heads = [_PVALUE_HEADS[name] for name in table.columns[1:-3]]
        header = _header([measure, *pvalue_heads], alpha, guarantees_differ)
        body: list[Row] = []
        for name, *numbers, guarantee in table.itertuples():
            pieces = visible_pieces((sets or {}).get(name, []), no_effect)
            shown_guarantee = guarantee if guarantees_differ else None
            body += _estimate_rows(str(name), numbers, pieces, alpha, shown_guarantee)
        model = shorten_formula(facts.formula) if facts.formula else facts.outcome
        draws = f", {describe_draws(facts)} draws" if facts.n_resamples else ""
        sentences = [
            f"Model: {model}. Tests: {facts.method}{draws}, seed {facts.seed}. They assume that "
            f"{facts.invariance}.",
            *(f"Guarantee: {explain_guarantee(guarantee)}." for guarantee in guarantees),
        ]
        footnotes = (*map(Cell, sentences), *map(_note_cell, notes))
        self._layout = Layout(Cell(title), (), Grid((header,), tuple(body)), footnotes)

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision, and then its notes."""
        rows: list[list[Field]] = [["term", *self._table.columns]]
        rows += [[str(name), *values] for name, *values in self._table.itertuples()]
        rows.append([])
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)


def describe_test(
    test: FinishedTest,
    draws: str,
    estimate: float | None,
    pieces: Pieces | None,
    selected: Sequence[str] | None,
    notes: Sequence[str],
) -> Layout:
    """Lay out one test, with its estimate and 95% confidence set if it has them."""
    lines = {
        "Null": shorten(test.null_hypothesis, _LONGEST_FACT),
        "p-value": format_pvalue(test.pvalue),
    }
    if estimate is not None:
        width = pieces[-1][1] - pieces[0][0] if pieces else 0.0
        digits = decimals_for(estimate, width, _DIGITS)
        lines["Estimate"] = format_number(estimate, digits, 2)
        if pieces:
            shown = visible_pieces(pieces)
            label = "95% interval" if len(shown) == 1 else "95% set"
            lines[label] = pieces_cell(shown, digits).text
    if selected is not None:
        lines["Selected"] = shorten(", ".join(selected) or "none", _LONGEST_FACT)
    statistic = format_number(test.statistic, _DIGITS, 2)
    lines["Statistic"] = f"{statistic} ({test.statistic_name}, {test.method})"
    lines["Draws"] = draws
    lines["Guarantee"] = explain_guarantee(test.guarantee)
    facts = Facts(tuple((label, Cell(text)) for label, text in lines.items()))
    return Layout(None, (facts,), None, tuple(map(_note_cell, notes)))


def _model_facts(facts: ModelFacts) -> Facts:
    wide: list[Fact] = []
    if facts.formula is not None:
        wide.append(("Formula", Cell(shorten_formula(facts.formula))))
    wide += [(label, Cell(shorten(text, _LONGEST_FACT))) for label, text in facts.details]
    if facts.calendar:
        wide.append(("Time", Cell(facts.calendar)))
    wide.append((facts.assumption, Cell(facts.invariance)))
    if facts.clusters:
        wide.append(("Clusters", Cell(", ".join(f"{name} ({n:,})" for name, n in facts.clusters))))
    if facts.absorbed:
        effects = ", ".join(f"{name} ({levels:,})" for name, levels in facts.absorbed)
        wide.append(("Fixed effects", Cell(effects)))
    if facts.weights is not None:
        wide.append(("Weights", Cell(facts.weights)))
    reasons = [f"{count:,} for {reason}" for reason, count in facts.dropped.items() if count]
    if reasons:
        wide.append(("Dropped", Cell("; ".join(reasons))))
    if facts.n_resamples and facts.sampler != "independent":
        draws = Cell(f"{facts.n_resamples:,}, {facts.sampler}")
    elif facts.n_resamples and not facts.enumerated:
        draws = count_cell(facts.n_resamples)
    else:
        draws = Cell(describe_draws(facts))
    return Facts(
        wide=tuple(wide),
        left=(
            ("Dep. variable", Cell(shorten(facts.outcome, 120))),
            ("Rows used", count_cell(facts.nobs)),
            ("Rows dropped", count_cell(sum(facts.dropped.values()))),
            ("Df model", count_cell(facts.df_model)),
            ("Df residuals", count_cell(facts.df_resid)),
        ),
        right=(
            ("Method", Cell(facts.method)),
            ("Draws", draws),
            ("Seed", Cell(str(facts.seed), value=int(facts.seed))),
            ("Regressors", count_cell(facts.n_regressors)),
            (facts.rsquared_name, number_cell(facts.rsquared, 3)),
        ),
    )


def _global_facts(test: FinishedTest, facts: ModelFacts, alpha: float) -> Facts:
    return Facts(
        wide=(
            (facts.headline[0], Cell(shorten(test.null_hypothesis, _LONGEST_FACT))),
            ("Guarantee", Cell(explain_guarantee(test.guarantee))),
        ),
        left=(
            ("Statistic", Cell(test.statistic_name)),
            ("Observed", number_cell(test.statistic, _DIGITS, figures=2)),
        ),
        right=((facts.headline[1], pvalue_cell(test.pvalue, _DIGITS, [alpha])),),
    )


def _coefficient_grid(content: SummaryContent) -> Grid | None:
    if content.coefficients.empty:
        return None
    facts, alpha = content.facts, content.alpha
    guarantees_differ = len(_shown_guarantees(content)) > 1
    header = _header([facts.exponentiated or "coef", "p-value"], alpha, guarantees_differ)
    body: list[Row] = []
    for term, *numbers in content.coefficients[TABLE_COLUMNS].itertuples():
        pieces = visible_pieces(content.sets.get(term, []), facts.no_effect)
        guarantee = content.guarantees.get(term, "") if guarantees_differ else None
        body += _estimate_rows(str(term), numbers, pieces, alpha, guarantee)
    return Grid((header,), tuple(body))


def _shown_guarantees(content: SummaryContent) -> list[str]:
    """List the distinct guarantees of the coefficients in the table."""
    guarantees = (content.guarantees.get(term) for term in content.coefficients.index)
    return list(dict.fromkeys(filter(None, guarantees)))


def _header(first_heads: list[str], alpha: float, with_guarantee: bool) -> Row:
    level = format_confidence(alpha)
    heads = ["", *first_heads, f"{level} lower", f"{level} upper"]
    return tuple(map(Cell, [*heads, "guarantee"] if with_guarantee else heads))


def _estimate_rows(
    name: str, numbers: Sequence[float], pieces: Pieces, alpha: float, guarantee: str | None
) -> list[Row]:
    """Return an estimate's row, and one more for each further piece of its confidence set.

    `numbers` are the estimate, any p-values, and the ends of the interval that spans the set.
    """
    estimate, *pvalues, lower, upper = numbers
    digits = decimals_for(estimate, upper - lower, _DIGITS)
    left = [Cell(name), number_cell(estimate, digits, figures=2)]
    left += [pvalue_cell(pvalue, _DIGITS, [alpha]) for pvalue in pvalues]
    right = [] if guarantee is None else [Cell(guarantee)]
    rows = []
    for piece in pieces if len(pieces) > 1 else [(lower, upper)]:
        rows.append((*left, *(number_cell(end, digits, figures=2) for end in piece), *right))
        left, right = [Cell()] * (len(left) - 1) + [Cell("and")], [Cell()] * len(right)
    return rows


def _notes(content: SummaryContent) -> list[str]:
    notes = []
    guarantees, global_test = _shown_guarantees(content), content.global_test
    if global_test and guarantees == [global_test.guarantee]:
        notes.append(f"Guarantee for the coefficients: {global_test.guarantee}, as above.")
    elif guarantees:
        explained = "; ".join(map(explain_guarantee, guarantees))
        notes.append(f"Guarantee for the coefficients: {explained}.")
    if not content.coefficients.empty and content.coefficients["pvalue"].isna().any():
        notes.append(MISSING_NOTE)
    return notes + [shorten(note, _LONGEST_NOTE) for note in content.notes]


def _note_cell(note: str) -> Cell:
    return Cell(shorten(note.replace("`", ""), _LONGEST_NOTE))
