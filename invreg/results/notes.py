"""The notes under a table of coefficients: only what the reader can act on."""

import numpy as np
import pandas as pd

from invreg.design import listing
from invreg.estimators.coefficients import Pieces
from invreg.inference.guarantees import NOT_IDENTIFIED, SATURATED
from invreg.remarks import Remark
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.pieces import IN_PIECES, visible_pieces
from invreg.results.findings import Findings
from invreg.results.hypothesis_result import HypothesisResult
from invreg.results.procedures import inference_name

_WIDE = (
    "With more regressors than rows, single coefficients are not identified. Test groups of them "
    "with `partial_test`, or one treatment with `double_selection_test`."
)


def summary_content(
    findings: Findings,
    facts: ModelFacts,
    positions: list[int],
    table: pd.DataFrame,
    sets: list[Pieces],
    alpha: float,
    headline: HypothesisResult | None,
) -> SummaryContent:
    """Add the guarantees and the notes to a finished table of the coefficients at `positions`."""
    estimator = findings.estimator
    remarks = estimator.remarks(alpha)
    said = {(remark.topic, remark.terms) for remark in remarks}  # in the model's own words
    usual = _table_remarks(findings, positions, alpha)
    remarks += [remark for remark in usual if (remark.topic, remark.terms) not in said]
    remarks += _off_centre(table)
    notes, topics = [remark.text for remark in remarks], {remark.topic for remark in remarks}
    for remark in headline._remarks if headline else ():
        if remark.topic not in topics or (remark.warning and len(estimator.slopes) != 1):
            notes.append(remark.text)
    found = zip(
        table.index, (estimator.coefficients.assessments[j] for j in positions), strict=True
    )
    tested = {name: one for name, one in found if one.testable}
    guarantees = {name: str(one.guarantee) for name, one in tested.items()}
    shown = tuple(note.replace("`", "") for note in dict.fromkeys(notes))
    pieces = dict(zip(table.index, sets, strict=True))
    inference = {name: inference_name(estimator.fit.options, one) for name, one in tested.items()}
    return SummaryContent(
        facts, headline, table, guarantees, alpha, shown, tuple(remarks), pieces, inference
    )


def _table_remarks(findings: Findings, positions: list[int], alpha: float) -> list[Remark]:
    tests, is_wide = findings.estimator.coefficients, findings.estimator.fit.is_wide
    sets = dict(zip(positions, tests.sets(positions, alpha), strict=True))

    def about(topic: str, text: str, affected: list[int]) -> list[Remark]:
        names = tuple(tests.names[j] for j in affected)
        return (
            [Remark(topic, text.replace("{}", tests.listing(affected), 1), names)] if names else []
        )

    remarks = [Remark("more regressors than rows", _WIDE)] if is_wide else []
    untested: dict[str | None, list[int]] = {}
    for j in positions:
        if not tests.assessments[j].testable:
            untested.setdefault(tests.assessments[j].reason, []).append(j)
            del sets[j]
    for reason, affected in untested.items():
        if reason == NOT_IDENTIFIED and not is_wide:
            text = "Not identified, being collinear or absorbed: {}."
            remarks += about("not identified", text, affected)
        elif reason not in (NOT_IDENTIFIED, SATURATED):
            remarks += about("not tested", f"Not tested: {{}}. {reason}", affected)
    remarks += about(
        "unbounded interval",
        "Unbounded, as the test cannot reject arbitrarily distant values: the interval for {}.",
        [j for j, pieces in sets.items() if not np.isfinite(pieces).all()],
    )
    remarks += about(
        IN_PIECES,
        "The confidence set comes in pieces for {}. `conf_int` spans them all, and "
        "`confidence_set` lists them.",
        [j for j, pieces in sets.items() if len(visible_pieces(pieces)) > 1],
    )
    remarks += about(
        "empty confidence set",
        "The test rejects every value for {}, so there is no interval.",
        [j for j, pieces in sets.items() if not pieces],
    )
    return remarks + findings.on_coefficients(list(sets))


def _off_centre(table: pd.DataFrame) -> list[Remark]:
    """Explain an estimate that lies outside its own interval."""
    coef, low, high = (table[name] for name in ("coef", "ci_lower", "ci_upper"))
    names = tuple(table.index[((coef < low) | (coef > high)) & (low < high)])
    text = (
        f"The interval for {listing(names)} leaves out the estimate, as the test weights the rows "
        "otherwise than the fit does. A few of them probably drive the estimate."
    )
    return (
        [Remark("the test weights rows otherwise than the estimate", text, names)] if names else []
    )
