"""Write the paragraph for a paper's methods section, from the accounts of the tests that ran."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module

import pandas as pd

from invreg.arguments import check_flag
from invreg.design import in_prose
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.inference.options import REVISION, FitOptions
from invreg.inference.statistics import StatisticOptions
from invreg.remarks import Remark
from invreg.report.content import ModelFacts
from invreg.report.references import with_references
from invreg.results.findings import Findings
from invreg.results.procedures import Account, account_of, clusters_in_words, own_statistics

INTERVALS = "Confidence intervals span the values that the tests do not reject."
_STEP_DOWNS = {"pvalue_maxT": "max-T", "pvalue_minP": "min-P"}
_CORRECTIONS = {
    "pvalue_holm": "the method of Holm (1979)",
    "pvalue_bh": "control of the false discovery rate (Benjamini and Hochberg 1995)",
}


def on_model(findings: Findings, facts: ModelFacts, positions: list[int] | None) -> list[str]:
    """Describe the tests of some coefficients; by default the slopes', or their joint test."""
    estimator, tests = findings.estimator, findings.estimator.coefficients
    may_be_joint = positions is None and bool(estimator.slopes)
    if may_be_joint and estimator.fit.is_wide and estimator.shows_global_test:
        return _on_joint_test(findings, facts)
    positions = (estimator.slopes or [0]) if positions is None else positions
    with findings.announcing():
        tests.pvalues(positions)
    remarks = [*estimator.remarks(0.05), *findings.on_coefficients(positions)]
    untested = [tests.names[j] for j in positions if not tests.assessments[j].testable]
    positions = [j for j in positions if tests.assessments[j].testable]
    if may_be_joint and not positions and estimator.shows_global_test:
        return _on_joint_test(findings, facts)
    accounts = {
        tests.names[j]: account_of(
            estimator.fit, tests.assessments[j], estimator.assumptions, estimator.procedure(j)
        )
        for j in positions
    }
    return [
        _on_estimation(findings, facts),
        facts.testing,
        f"We could not test {in_prose(untested)}, and what follows concerns the other coefficients."
        if untested
        else "",
        *on_tests(accounts, estimator.sentences_on(positions)),
        INTERVALS,
        on_software(estimator.fit.options, remarks),
    ]


def _on_joint_test(findings: Findings, facts: ModelFacts) -> list[str]:
    """Describe the one test of a model whose single coefficients have none."""
    estimator, fit = findings.estimator, findings.estimator.fit
    found = estimator.global_test(StatisticOptions(), None, fit.options.n_jobs)
    names = [estimator.design.names[j] for j in estimator.slopes]
    null = estimator.global_null or f"the coefficients of {in_prose(names)} are zero"
    statistic = found.tally.statistic_name
    tested = f"tested that {null}, with the {statistic} statistic."
    if fit.is_wide:
        opening = (
            f"In a model with {len(estimator.slopes):,} regressors{on_sample(fit)}, we {tested}"
        )
    else:
        opening = f"{_on_estimation(findings, facts)} We {tested}"
    accounts = {}
    if found.assessment.testable:
        procedure = estimator.procedure(estimator.slopes[0])
        accounts[""] = account_of(fit, found.assessment, estimator.assumptions, procedure)
    remarks = [*estimator.remarks(0.05), *findings.worded(found, null, estimator.slopes)._remarks]
    return [
        opening,
        facts.testing,
        *on_tests(accounts, own_steps=own_statistics([statistic], StatisticOptions())),
        on_software(fit.options, remarks),
    ]


def _on_estimation(findings: Findings, facts: ModelFacts) -> str:
    estimator = findings.estimator
    sample = on_sample(estimator.fit, with_effects=estimator.fits_effects)
    return f"We estimated the model by {facts.estimation}{sample}."


def on_sample(fit: Fit, nobs: Sequence[int] = (), with_effects: bool = True) -> str:
    """Return the clauses on weights, fixed effects and rows. Several outcomes give their `nobs`."""
    design, text = fit.design, ""
    if design.weights is not None:
        name = design.weights_name
        text += ", with weights" if name == "weights" else f", weighted by {name}"
    if design.absorbed and with_effects:
        text += f", with fixed effects for {in_prose([e.name for e in design.absorbed])}"
    least, most = min(nobs, default=len(design.y)), max(nobs, default=len(design.y))
    text += f", on {most:,}" if least == most else f", on {least:,} to {most:,}"
    clusters = [clusters_in_words(fit, g) for g in (design.cluster, design.second_cluster) if g]
    if not clusters:
        return f"{text} observations"
    within = "in" if least == len(design.y) == most else "in up to"
    return f"{text} observations {within} {in_prose(clusters)}"


def on_tests(
    accounts: Mapping[str, Account], details: Sequence[str] = (), own_steps: Iterable[str] = ()
) -> list[str]:
    """Describe some tests, given by their subjects. The model may add `details` of its own."""
    if not accounts:
        raise InvregError("Nothing here could be tested, so there is no test to describe.")

    def grouped(texts: Callable[[Account], Iterable[str]]) -> list[tuple[str, str]]:
        """Return each text, with the words that name its tests unless it holds for all."""
        subjects: dict[str, list[str]] = {}
        for subject, account in accounts.items():
            for text in texts(account):
                subjects.setdefault(text, []).append(subject)
        return [
            (text, "" if len(own) == len(accounts) else f" for {in_prose(own)}")
            for text, own in subjects.items()
        ]

    steps = [step for account in accounts.values() for step in account.own_steps]
    steps = list(dict.fromkeys([*steps, *own_steps]))
    lead = "These steps are" if len(steps) > 1 else "This step is"
    return [
        *(f"P-values{which} come from {text}." for text, which in grouped(lambda a: [a.procedure])),
        *(text.format(which) for text, which in grouped(lambda a: a.adjustments)),
        f"{lead} invreg's own: {in_prose(steps, len(steps))}." if steps else "",
        *details,
        *(f"Inference{which} is {text}." for text, which in grouped(lambda a: [a.guarantee])),
    ]


def on_family(
    opening: str,
    accounts: Mapping[str, Account],
    table: pd.DataFrame,
    what: str,
    software: str,
    own_steps: Iterable[str] = (),
) -> tuple[str, ...]:
    """Describe the tests of many outcomes or sets, if there are any."""
    if not accounts:
        return ()
    return opening, *on_tests(accounts, own_steps=own_steps), on_corrections(table, what), software


def on_corrections(table: pd.DataFrame, what: str) -> str:
    """Name the corrections for multiple testing that a table holds, if it has several tests."""
    found = {name for name in table if table[name].count()}
    said = [text for name, text in _CORRECTIONS.items() if name in found]
    if rules := [rule for name, rule in _STEP_DOWNS.items() if name in found]:
        said.insert(0, f"step-down {in_prose(rules)} (Westfall and Young 1993)")
    count = table["pvalue"].count()
    return f"We adjusted for {count:,} {what} by {in_prose(said)}." if count > 1 else ""


def on_software(options: FitOptions, remarks: Iterable[Remark]) -> str:
    """Name the release and the seed, and pass on the warnings that a reader should hear of."""
    version = import_module("invreg").__version__  # the package itself imports this module
    text = f"We used invreg {version} with seed {options.seed}"
    if options.revision < REVISION:
        text += ", on a fit that keeps the rules of the earlier release that stored it"
    if topics := dict.fromkeys(r.topic for r in remarks if r.warning and r.topic):
        text += f". It warned: {'; '.join(topics)}"
    return f"{text}."


def finished(sentences: Sequence[str], references: bool) -> str:
    if not sentences:
        raise InvregError(
            "This result tested nothing, or was stored before release 0.3, which began to record "
            "how it ran. Run the tests again."
        )
    text = " ".join(filter(None, sentences))
    return with_references(text) if check_flag("references", references) else text
