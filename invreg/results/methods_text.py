"""Write the paragraph for a paper's methods section.

Each test gets an `Account`, which is built from its `Assessment`. That records what ran, which
need not be what the options asked for. The functions named ``on_...`` then give the sentences on
one topic each, and `finished` joins them and adds the references.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module

import pandas as pd

from invreg.arguments import check_flag
from invreg.core.guarantees import Assessment, DrawFacts
from invreg.core.jackknife.worst_case import JackknifeFacts
from invreg.core.options import AUTO_CHOICES, FitOptions, StatisticOptions
from invreg.design import Grouping
from invreg.estimators.base import Estimator
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.notes import REFERENCES, Note, catalogue
from invreg.phrases import cite, credit, in_prose, join, parts_in
from invreg.report.content import ModelFacts
from invreg.results.findings import GROUP_NAMES, Findings

_INVARIANCE_TEST = "the invariance test of " + cite("Guo and Toulis", 2023)
_STUDENTIZED = "a studentized version of " + _INVARIANCE_TEST
_TESTS_WITH_DRAWS = {
    "studentized": _STUDENTIZED,
    "exact": _STUDENTIZED,  # where the controls need no blocks
    "residual": _INVARIANCE_TEST,
    "wild": "the restricted wild bootstrap-t" + credit("Cameron, Gelbach and Miller", 2008),
    "paired": "the paired regressions of " + cite("Guan", 2023),
}
_GUARANTEES = {  # the assumptions follow each of these
    "exact": "exact in finite samples if",
    "exact-if-normal": "valid in finite samples if",
    "normal-family": "valid in finite samples if",
    "2-alpha": "valid in finite samples at twice the nominal level if",
    "asymptotic": "valid in large samples if",
    "none": "not known to be valid on this design, even if",
}
_BLOCK_T_ERRORS = (  # which it assumes in place of the fit's invariance
    "the blocks are independent, with the same expected effect and errors that are normal given "
    "each block's scale"
)
_OWN_STATISTICS = ("max", "sis", "lasso", "adaptive")

INTERVALS = "Confidence intervals span the values that the tests do not reject."
_STEP_DOWNS = {"pvalue_maxT": "max-T", "pvalue_minP": "min-P"}
_CORRECTIONS = {
    "pvalue_holm": "the method of " + cite("Holm", 1979),
    "pvalue_bh": "control of the false discovery rate" + credit("Benjamini and Hochberg", 1995),
}


@dataclass(frozen=True)
class Sentence:
    """A sentence on some tests, in two parts. Between them go the tests' names, if they differ."""

    start: str
    end: str


@dataclass(frozen=True)
class Account:
    """One test, in the words of a methods section."""

    procedure: str  # completes "P-values come from ..."
    guarantee: str  # completes "Inference is ..."
    adjustments: tuple[Sentence, ...] = ()  # how the test departs from that procedure
    own_steps: tuple[str, ...] = ()  # the steps that invreg adds to the works cited


# Whole paragraphs


def finished(sentences: Sequence[str], references: bool) -> str:
    """Join the sentences, some of which may be empty, and add the works that they cite."""
    if not sentences:
        raise InvregError(
            "This result tested nothing, or was stored before release 0.3, which began to record "
            "how it ran. Run the tests again."
        )
    text = join(" ", sentences)
    works = sorted({part.work for part in parts_in(text) if part.work})
    if check_flag("references", references) and works:
        return "\n".join([text, "", *(REFERENCES[work] for work in works)])
    return str(text)


def on_model(findings: Findings, facts: ModelFacts, positions: list[int] | None) -> list[str]:
    """Return the sentences of `Results.methods_text`, which says what the default tests are."""
    estimator, tests = findings.estimator, findings.estimator.coefficients
    may_be_joint = positions is None and bool(estimator.slopes)
    if may_be_joint and estimator.fit.is_wide and estimator.shows_global_test:
        return _on_joint_test(findings, facts)
    positions = (estimator.slopes or [0]) if positions is None else positions
    with findings.warning_once():
        tests.pvalues(positions)
    notes = [*estimator.notes(0.05), *findings.on_coefficients(positions)]
    untested = [tests.names[j] for j in positions if not tests.assessments[j].testable]
    positions = [j for j in positions if tests.assessments[j].testable]
    if may_be_joint and not positions and estimator.shows_global_test:
        return _on_joint_test(findings, facts)
    accounts = {
        tests.names[j]: account_in_model(estimator, j, tests.assessments[j]) for j in positions
    }
    return [
        _on_estimation(findings, facts),
        facts.testing,
        f"We could not test {in_prose(untested)}, and what follows concerns the other coefficients."
        if untested
        else "",
        *on_tests(accounts, estimator.sentences_on(positions)),
        INTERVALS,
        on_software(estimator.fit.options, notes),
    ]


def _on_joint_test(findings: Findings, facts: ModelFacts) -> list[str]:
    """Describe the one test of a model whose single coefficients have none."""
    estimator, fit = findings.estimator, findings.estimator.fit
    finding = estimator.global_test(StatisticOptions(), None, fit.options.n_jobs)
    names = [estimator.design.names[j] for j in estimator.slopes]
    null = estimator.global_null or f"the coefficients of {in_prose(names)} are zero"
    statistic = finding.result.statistic_name
    tested = f"tested that {null}, with the {statistic} statistic."
    if fit.is_wide:
        opening = (
            f"In a model with {len(estimator.slopes):,} regressors{on_sample(fit)}, we {tested}"
        )
    else:
        opening = _on_estimation(findings, facts) + f" We {tested}"
    accounts = {}
    if finding.assessment.testable:
        accounts[""] = account_in_model(estimator, estimator.slopes[0], finding.assessment)
    notes = [*estimator.notes(0.05), *findings.worded(finding, null, estimator.slopes)._remarks]
    return [
        opening,
        facts.testing,
        *on_tests(accounts, own_steps=own_statistics([statistic], StatisticOptions())),
        on_software(fit.options, notes),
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


# The sentences on each topic


def _on_estimation(findings: Findings, facts: ModelFacts) -> str:
    estimator = findings.estimator
    sample = on_sample(estimator.fit, with_effects=estimator.fits_effects)
    return "We estimated the model by " + facts.estimation + f"{sample}."


def on_sample(fit: Fit, nobs: Sequence[int] = (), with_effects: bool = True) -> str:
    """Return the clauses on weights, fixed effects and rows. Several outcomes give their `nobs`."""
    design, text = fit.design, ""
    if design.weights is not None:
        name = design.weights_name
        text += ", with weights" if name == "weights" else f", weighted by {name}"
    if design.absorbed and with_effects:
        text += f", with fixed effects for {in_prose([e.name for e in design.absorbed])}"
        text += "".join(f", with {trend.name}" for trend in design.trends)
    least, most = min(nobs, default=len(design.y)), max(nobs, default=len(design.y))
    text += f", on {most:,}" if least == most else f", on {least:,} to {most:,}"
    clusters = [_clusters(fit, g) for g in design.clusterings]
    if not clusters:
        return f"{text} observations"
    within = "in" if least == len(design.y) == most else "in up to"
    return f"{text} observations {within} {in_prose(clusters)}"


def on_tests(
    accounts: Mapping[str, Account], details: Sequence[str] = (), own_steps: Iterable[str] = ()
) -> list[str]:
    """Describe some tests, given by their names. The model may add `details` of its own."""
    if not accounts:
        raise InvregError("Nothing here could be tested, so there is no test to describe.")

    def grouped(sentences_of: Callable[[Account], Iterable[Sentence]]) -> Iterator[str]:
        """Yield each sentence once, and name its tests unless it holds for all."""
        tests: dict[Sentence, list[str]] = {}
        for name, account in accounts.items():
            for sentence in sentences_of(account):
                tests.setdefault(sentence, []).append(name)
        for sentence, names in tests.items():
            which = "" if len(names) == len(accounts) else f" for {in_prose(names)}"
            yield sentence.start + which + sentence.end

    steps = [step for account in accounts.values() for step in account.own_steps]
    steps = list(dict.fromkeys([*steps, *own_steps]))
    lead = "These steps are" if len(steps) > 1 else "This step is"
    return [
        *grouped(lambda account: [Sentence("P-values", " come from " + account.procedure + ".")]),
        *grouped(lambda account: account.adjustments),
        f"{lead} invreg's own: {in_prose(steps, len(steps))}." if steps else "",
        *details,
        *grouped(lambda account: [Sentence("Inference", f" is {account.guarantee}.")]),
    ]


def on_corrections(table: pd.DataFrame, what: str) -> str:
    """Name the corrections for multiple testing that a table holds, if it has several tests."""
    filled = {name for name in table if table[name].count()}
    methods = [text for name, text in _CORRECTIONS.items() if name in filled]
    if rules := [rule for name, rule in _STEP_DOWNS.items() if name in filled]:
        methods.insert(0, f"step-down {in_prose(rules)}" + credit("Westfall and Young", 1993))
    count = table["pvalue"].count()
    return f"We adjusted for {count:,} {what} by " + in_prose(methods) + "." if count > 1 else ""


def on_software(options: FitOptions, notes: Iterable[Note]) -> str:
    """Name the release and the seed, and pass on the warnings that a reader should hear of."""
    version = import_module("invreg").__version__  # the package itself imports this module
    text = f"We used invreg {version} {options.to_reproduce()}"
    if topics := dict.fromkeys(note.topic for note in notes if note.warning and note.topic):
        text += f". It warned: {'; '.join(topics)}"
    return f"{text}."


# The account of one test


def account_in_model(estimator: Estimator, position: int, assessment: Assessment) -> Account:
    """Describe a test in its model's own words, as far as the model has any."""
    own = estimator.own_tests.get(assessment.method)
    words = (own.procedure, own.errors) if own else (estimator.procedure(position), "")
    return account_of(estimator.fit, assessment, estimator.assumptions, *words)


def account_of(
    fit: Fit,
    assessment: Assessment,
    assumptions: Callable[[str], str] = lambda errors: errors,
    procedure: str = "",
    errors: str = "",
) -> Account:
    """Describe a test of `fit`.

    The model adds its own `assumptions` to those on the errors. One that has a test of its own
    gives its `procedure`, and may give what that assumes of the `errors`.
    """
    chosen = AUTO_CHOICES[assessment.choice] if assessment.choice else {}
    if assessment.permutations:  # the words on sign flips get those on the permutations added
        chosen = {"invariance": "sign"}
    if chosen.get("invariance", fit.options.invariance) != fit.options.invariance:
        fit = fit.variant(chosen)
    usual = _BLOCK_T_ERRORS if assessment.method == "block-t" else fit.error_assumption
    if assessment.permutations:
        usual += ", or else the clusters are exchangeable"
    assumed = assumptions(errors or usual)
    if assessment.jackknife:
        assumed += "; and if " + _jackknife_errors(fit, assessment)
    if assessment.is_rotated:
        assumed += ", and the errors of the few units that determine the estimate are near normal"
    return Account(
        procedure or _procedure(fit, assessment),
        f"{_GUARANTEES[assessment.guarantee]} {assumed}",
        tuple(_adjustments(fit, assessment)),
        tuple(_own_steps(fit, assessment)),
    )


def own_statistics(names: Collection[str], options: StatisticOptions) -> list[str]:
    """Return invreg's own steps among the statistics that ran."""
    steps = [f"the {name} statistic" for name in _OWN_STATISTICS if name in names]
    if "ridge" in names and options.ridge == "auto":
        steps.append("the choice of the ridge penalty")
    return steps


def _procedure(fit: Fit, assessment: Assessment) -> str:
    if assessment.method == "block-t":
        return _block_t_test(fit, assessment)
    if assessment.jackknife:
        return _jackknife(fit, assessment.jackknife)
    if assessment.blocks:
        return (
            "a sign-flip test of scores that were computed separately in "
            f"{_blocks(fit, assessment)}, after "
            + cite("Canay, Romano and Shaikh", 2017)
            + f", using {_count(assessment.draws[0])} flips"
        )
    text = _TESTS_WITH_DRAWS[assessment.method]
    if fit.design.second_cluster:
        text += ", with a two-way clustered variance" + credit("Cameron, Gelbach and Miller", 2011)
    draws = [_draws(fit, part, each) for part, each in enumerate(assessment.draws)]
    if assessment.permutations:
        count, enumerated = assessment.permutations[0]
        drawn = f"all {count:,}" if enumerated else f"{count:,} random"
        draws.append(f"{drawn} permutations of the treatment among the clusters")
        if len(assessment.permutations) > 1:
            draws[-1] += ", with Bonferroni's correction over the columns"
    if len(draws) == 1:
        return text + ", using " + draws[0]
    return text + ", as the larger of two p-values: one from " + join(", and one from ", draws)


def _jackknife(fit: Fit, tests: Sequence[JackknifeFacts]) -> str:
    text: str = (
        f"a jackknife t-test that leaves out each of the {_units(fit)} in turn, with its largest "
        "tail over a family of normal errors, after " + cite("Pötscher and Preinerstorfer", 2021)
    )
    if any(test.weights_by_leverage for test in tests):
        text += ", and with weights for leverage after " + cite("Banerjee", 1961)
    if permuted := [test for test in tests if test.n_permutations]:
        count = permuted[0].n_permutations
        draws = f"all {count:,}" if permuted[0].enumerated else f"{count:,} random"
        text += f", or from {draws if len(tests) == 1 else 'the'} permutations of the treatment "
        text += f"among the {_units(fit)} where those gave a larger p-value"
    return text + ", with Bonferroni's correction over the columns" * (len(tests) > 1)


def _jackknife_errors(fit: Fit, assessment: Assessment) -> str:
    family = catalogue.error_family(_units(fit) if fit.flips_clusters else "rows")
    normal = "normal" if assessment.guarantee == "normal-family" else "near normal"
    text = f"the errors are {normal}, and belong to a family {family}"
    has_two_groups = assessment.jackknife_claims[0]
    return text + ", or else have one variance in each of the two groups" * has_two_groups


def _units(fit: Fit) -> str:
    if fit.design.serial and not fit.design.second_cluster:
        return "stretches"
    return "clusters" if fit.flips_clusters else "observations"


def _block_t_test(fit: Fit, assessment: Assessment) -> str:
    source = credit("Ibragimov and Müller", 2010)
    source += ", with the bound of " + cite("Bakirov and Székely", 2006)
    if assessment.blocks is None:
        test = "a t-test of each tested column's estimates from separate blocks" + source
        return test + " and Bonferroni's correction over the columns"
    estimates = "weighted estimates" if assessment.blocks.is_weighted else "estimates"
    return f"a t-test of the {estimates} from {_blocks(fit, assessment)}" + source


def _blocks(fit: Fit, assessment: Assessment) -> str:
    assert assessment.blocks is not None
    if fit.design.blocks:
        return f"{assessment.blocks.count:,} blocks that we specified"
    return f"{assessment.blocks.count:,} blocks"


def _clusters(fit: Fit, cluster: Grouping, count: int | None = None) -> str:
    count = count or cluster.n_levels
    if fit.design.serial and cluster is fit.design.clusterings[-1]:
        return f"{count:,} consecutive {cluster.name}"
    if cluster.name == "cluster":  # the name of an unnamed array
        return f"{count:,} clusters"
    return f"{count:,} {cluster.name} clusters"


def _count(draws: DrawFacts) -> str:
    return f"all {draws.count:,}" if draws.enumerated else f"{draws.count:,} random"


def _draws(fit: Fit, part: int, draws: DrawFacts) -> str:
    """Describe the draws of a test's only p-value, or of one of its two."""
    invariance, cluster = fit.options.invariance, fit.resamplings[part].cluster
    if not isinstance(invariance, str):
        return f"{_count(draws)} transformations from the group {type(invariance).__name__}"
    if invariance == "either":
        invariance = ("sign", "permutation")[part]
    units = _clusters(fit, cluster, draws.n_units) if cluster else "observations"
    if fit.options.multipliers == "webb":
        text: str = "sets of six-point weights" + credit("Webb", 2023) + f" for the {units}"
    elif cluster is None or invariance == "sign":
        text = f"{GROUP_NAMES[invariance]} of the {units}"
    elif invariance == "permutation":
        text = f"permutations within each {cluster.name}"
    else:
        text = f"permutations within each {cluster.name} combined with sign flips of the {units}"
    if draws.is_subgroup:
        text += ", drawn from one random subgroup"
    return f"{_count(draws)} " + text


def _adjustments(fit: Fit, assessment: Assessment) -> Iterator[Sentence]:
    units = _units(fit)
    if assessment.guarded:
        yield Sentence(
            "The resampled residuals",
            f" were taken from a fit that gives less weight to the most influential {units}.",
        )
    if assessment.is_rotated:
        yield Sentence(
            "In each draw", f", the few {units} that determine the estimate were also rescaled."
        )
    if assessment.has_blocks:
        yield Sentence(
            "The test",
            " uses only the variation within blocks, so its interval need not be centred on the "
            "estimate.",
        )
    if assessment.blocks and assessment.blocks.n_tied:
        yield Sentence(
            f"Some {units} with identical regressors were placed in the blocks", " at random."
        )
    for draws in assessment.draws:
        if (miss := draws.centre_miss) is not None:
            decimal = f"{miss:.10f}".rstrip("0")  # which avoids scientific notation
            yield Sentence(
                "As the intercept is unknown, the sign flips' p-value",
                f" is the largest over a {100 * (1 - miss):.10g}% confidence interval for it from "
                f"the sign test, plus {decimal}" + credit("Berger and Boos", 1994) + ".",
            )


def _own_steps(fit: Fit, assessment: Assessment) -> Iterator[str]:
    steps = {
        "the choice of each test from the design": assessment.choice is not None,
        "the division of the series into stretches": bool(fit.design.serial),
        "the choice of the blocks": assessment.has_blocks and fit.design.blocks is None,
        "the blocks' weights": assessment.blocks is not None and assessment.blocks.is_weighted,
        "the family of errors": bool(assessment.jackknife),
        "the choice of the jackknife's weights": bool(assessment.jackknife),
        "the studentization": assessment.method in ("studentized", "exact")
        and not assessment.has_blocks,
        "a correction of the residuals for their leverage": any(
            draws.corrects_leverage for draws in assessment.draws
        ),
        "the downweighting of influential units": assessment.guarded,
        "the random rescaling": assessment.is_rotated,
        "taking the larger p-value": len(assessment.draws) + len(assessment.permutations) > 1
        or any(test.n_permutations for test in assessment.jackknife),
    }
    return (step for step, has_run in steps.items() if has_run)
