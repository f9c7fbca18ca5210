"""The summary of one model.

The printed form of one test's result.

The table of some comparisons, margins, predictions or a ratio.
"""

from collections.abc import Mapping, Sequence

import pandas as pd

from invreg.report.content import TABLE_COLUMNS, FinishedTest, ModelFacts, SummaryContent
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    Cell,
    Fact,
    Facts,
    Grid,
    Layout,
    Pieces,
    count_cell,
    decimals_for,
    describe_pieces,
    format_confidence,
    format_number,
    format_pvalue,
    number_cell,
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

_ANSWER_DIGITS = 4
_PVALUES = {"pvalue": "p-value", "pvalue_adjusted": "adjusted"}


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
        facts = [_model_facts(content.facts)]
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


def _model_facts(facts: ModelFacts) -> Facts:
    wide: list[Fact] = []
    if facts.formula is not None:
        wide.append(("Formula", Cell(shorten_formula(facts.formula))))
    wide += [(label, Cell(shorten(text, 240))) for label, text in facts.details]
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
    draws = Cell(describe_draws(facts)) if facts.enumerated else count_cell(facts.n_resamples)
    if not facts.n_resamples:
        draws = Cell(describe_draws(facts))
    elif facts.sampler != "independent":
        draws = Cell(f"{facts.n_resamples:,}, {facts.sampler}")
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
            (facts.headline[0], Cell(shorten(test.null_hypothesis, 240))),
            ("Guarantee", Cell(explain_guarantee(test.guarantee))),
        ),
        left=(
            ("Statistic", Cell(test.statistic_name)),
            ("Observed", number_cell(test.statistic, _DIGITS, figures=2)),
        ),
        right=((facts.headline[1], pvalue_cell(test.pvalue, _DIGITS, [alpha])),),
    )


def _shown_guarantees(content: SummaryContent) -> list[str]:
    guarantees = (content.guarantees.get(term) for term in content.coefficients.index)
    return list(dict.fromkeys(filter(None, guarantees)))


def _coefficient_grid(content: SummaryContent) -> Grid | None:
    if content.coefficients.empty:
        return None
    level = format_confidence(content.alpha)
    header = [
        "",
        content.facts.exponentiated or "coef",
        "p-value",
        f"{level} lower",
        f"{level} upper",
    ]
    guarantees_differ = len(_shown_guarantees(content)) > 1
    if guarantees_differ:
        header.append("guarantee")
    body = []
    for term, coef, pvalue, lower, upper in content.coefficients[TABLE_COLUMNS].itertuples():
        digits = decimals_for(coef, upper - lower, _DIGITS)
        pieces = visible_pieces(content.sets.get(term, []), content.facts.no_effect)
        start = [Cell(str(term)), number_cell(coef, digits, figures=2)]
        start.append(pvalue_cell(pvalue, _DIGITS, [content.alpha]))
        last = [Cell(content.guarantees.get(term, ""))] * guarantees_differ
        for piece in pieces if len(pieces) > 1 else [(lower, upper)]:
            body.append((*start, *(number_cell(end, digits, figures=2) for end in piece), *last))
            start, last = [Cell(), Cell(), Cell("and")], [Cell()] * guarantees_differ
    return Grid(header=(tuple(map(Cell, header)),), body=tuple(body))


def _notes(content: SummaryContent) -> list[str]:
    notes = []
    guarantees, above = _shown_guarantees(content), content.global_test
    if above and guarantees == [above.guarantee]:
        notes.append(f"Guarantee for the coefficients: {above.guarantee}, as above.")
    elif guarantees:
        explained = "; ".join(map(explain_guarantee, guarantees))
        notes.append(f"Guarantee for the coefficients: {explained}.")
    if not content.coefficients.empty and content.coefficients["pvalue"].isna().any():
        notes.append(MISSING_NOTE)
    return notes + [shorten(note, 600) for note in content.notes]


def describe_test(
    test: FinishedTest,
    draws: str,
    estimate: float | None,
    pieces: Pieces | None,
    selected: Sequence[str] | None,
    notes: Sequence[str],
) -> Layout:
    lines = {"Null": shorten(test.null_hypothesis, 240), "p-value": format_pvalue(test.pvalue)}
    if estimate is not None:
        width = pieces[-1][1] - pieces[0][0] if pieces else 0.0
        digits = decimals_for(estimate, width, 4)
        lines["Estimate"] = format_number(estimate, digits, 2)
        if pieces:
            shown = visible_pieces(pieces)
            lines["95% interval" if len(shown) == 1 else "95% set"] = describe_pieces(shown, digits)
    if selected is not None:
        lines["Selected"] = shorten(", ".join(selected) or "none", 240)
    statistic = f"{format_number(test.statistic, 4, 2)} ({test.statistic_name}, {test.method})"
    lines |= {
        "Statistic": statistic,
        "Draws": draws,
        "Guarantee": explain_guarantee(test.guarantee),
    }
    facts = Facts(tuple((label, Cell(text)) for label, text in lines.items()))
    return Layout(
        None, (facts,), None, tuple(Cell(shorten(n.replace("`", ""), 600)) for n in notes)
    )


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
        self._table, level = table, format_confidence(alpha)
        has_interval = table.iloc[:, -2].notna().to_numpy()
        guarantees = list(dict.fromkeys(table["guarantee"][has_interval]))
        header = ["", measure, *(_PVALUES[name] for name in table.columns[1:-3])]
        header += [f"{level} lower", f"{level} upper"] + ["guarantee"] * (len(guarantees) > 1)
        body = []
        for name, estimate, *pvalues, lower, upper, guarantee in table.itertuples():
            digits = decimals_for(estimate, upper - lower, _ANSWER_DIGITS)
            start = [Cell(str(name)), number_cell(estimate, digits, figures=2)]
            start += [pvalue_cell(pvalue, _ANSWER_DIGITS, [alpha]) for pvalue in pvalues]
            last = [Cell(guarantee)] * (len(guarantees) > 1)
            pieces = visible_pieces((sets or {}).get(name, []), no_effect)
            for piece in pieces if pieces[1:] else [(lower, upper)]:
                body.append(
                    (*start, *(number_cell(end, digits, figures=2) for end in piece), *last)
                )
                start, last = [Cell()] * (len(start) - 1) + [Cell("and")], [Cell()] * len(last)
        model = shorten_formula(facts.formula) if facts.formula else facts.outcome
        draws = f", {describe_draws(facts)} draws" * (describe_draws(facts) != "none")
        said = [
            f"Model: {model}. Tests: {facts.method}{draws}, seed "
            f"{facts.seed}. They assume that {facts.invariance}.",
            *(f"Guarantee: {explain_guarantee(guarantee)}." for guarantee in guarantees),
            *(shorten(note.replace("`", ""), 600) for note in notes),
        ]
        grid = Grid((tuple(map(Cell, header)),), tuple(body))
        self._layout = Layout(Cell(title), (), grid, tuple(map(Cell, said)))

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision, and then its notes."""
        rows: list[list[Field]] = [["term", *self._table.columns]]
        rows += [[str(name), *values] for name, *values in self._table.itertuples()]
        rows.append([])
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)
