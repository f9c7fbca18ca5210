"""Put one finished test in words: a name for a table, and an account for a methods section.

An account is built from the test's `Assessment`, which records what ran, and not from the options
that asked for it.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from invreg.design import Grouping
from invreg.estimators.fit import Fit
from invreg.inference.choice import CHOICES
from invreg.inference.guarantees import Assessment, DrawFacts
from invreg.inference.options import FitOptions
from invreg.inference.statistics import StatisticOptions

_GROUPS = {
    "sign": "sign flips",
    "permutation": "permutations",
    "both": "signed permutations",
    "either": "flips or permutations",
}
_SHORT_NAMES = {
    "residual": "{} of raw residuals",
    "wild": "wild bootstrap",
    "paired": "PALMRT",
    "exact": "block sign flips",
    "block-t": "block t-test",
    "lau-li": "Lau-Li t-test",
}
_STUDENTIZED = "a studentized version of the invariance test of Guo and Toulis (2023)"
_TESTS_WITH_DRAWS = {
    "studentized": _STUDENTIZED,
    "exact": _STUDENTIZED,  # where the controls need no blocks
    "residual": "the invariance test of Guo and Toulis (2023)",
    "wild": "the restricted wild bootstrap-t (Cameron, Gelbach and Miller 2008)",
    "paired": "the paired regressions of Guan (2023)",
}
_GUARANTEES = {
    "exact": "exact in finite samples if {}",
    "exact-if-normal": "valid in finite samples if {}",
    "2-alpha": "valid in finite samples at twice the nominal level if {}",
    "asymptotic": "valid in large samples if {}",
    "none": "not known to be valid on this design, even if {}",
}
# The tests without draws assume other things of the errors than the fit's invariance.
_ERRORS = {
    "block-t": "the blocks are independent, with the same expected effect and errors that are "
    "normal given each block's scale",
    "lau-li": "the clusters are independent and normal, and the treated one's standard deviation "
    "is within the stated bound",
}
_OWN_STATISTICS = ("max", "sis", "lasso", "adaptive")


@dataclass(frozen=True)
class Account:
    """One test, in the words of a methods section."""

    procedure: str  # completes "P-values come from ..."
    guarantee: str  # completes "Inference is ..."
    adjustments: tuple[str, ...] = ()  # sentences, with braces where they name their tests
    own_steps: tuple[str, ...] = ()  # those that invreg adds to the works cited


def inference_name(options: FitOptions, assessment: Assessment) -> str:
    """Name a test for a table. It is empty where the model has a test of its own."""
    if not assessment.method:
        return ""
    invariance = _chosen_options(assessment).get("invariance", options.invariance)
    group = _GROUPS[invariance] if isinstance(invariance, str) else "custom group"
    group = "Webb weights" if options.multipliers == "webb" else group
    return _SHORT_NAMES.get(assessment.method, "{}").format(group)


def account_of(
    fit: Fit,
    found: Assessment,
    assumptions: Callable[[str], str] = lambda errors: errors,
    procedure: str = "",
) -> Account:
    """Describe a test of `fit`.

    The model adds its own `assumptions` to those on the errors. One that has a test of its own
    gives its `procedure`.
    """
    chosen = _chosen_options(found)
    if chosen.get("invariance", fit.options.invariance) != fit.options.invariance:
        fit = fit.variant(chosen)
    assumed = assumptions(_ERRORS.get(found.method, fit.error_assumption))
    if found.is_rotated:
        assumed += ", and the errors of the few units that determine the estimate are near normal"
    return Account(
        procedure or _procedure(fit, found),
        _GUARANTEES[found.guarantee].format(assumed),
        tuple(_adjustments(fit, found)),
        tuple(_own_steps(fit, found)),
    )


def own_statistics(names: Collection[str], options: StatisticOptions) -> list[str]:
    """Return invreg's own steps among the statistics that ran."""
    steps = [f"the {name} statistic" for name in _OWN_STATISTICS if name in names]
    if "ridge" in names and options.ridge == "auto":
        steps.append("the choice of the ridge penalty")
    return steps


def clusters_in_words(fit: Fit, cluster: Grouping, count: int | None = None) -> str:
    count = count or cluster.n_levels
    if fit.design.serial:
        return f"{count:,} consecutive {cluster.name}"
    return (
        f"{count:,} clusters" if cluster.name == "cluster" else f"{count:,} {cluster.name} clusters"
    )


def _chosen_options(assessment: Assessment) -> dict[str, str]:
    """Return the options that ask for the test which "auto" chose, if it chose."""
    if assessment.choice is None:
        return {}
    return dict(next(c for c in CHOICES.values() if c.test == assessment.choice[0]).options)


def _procedure(fit: Fit, found: Assessment) -> str:
    if found.method == "lau-li":
        return "the t-test for a single treated cluster of Lau and Li (2025)"
    if found.method == "block-t":
        return _block_t_test(fit, found)
    if found.blocks:
        return (
            f"a sign-flip test of scores that were computed separately in {_blocks(fit, found)}, "
            f"after Canay, Romano and Shaikh (2017), using {_count(found.draws[0])} flips"
        )
    text = _TESTS_WITH_DRAWS[found.method]
    if fit.design.second_cluster:
        text += ", with a two-way clustered variance (Cameron, Gelbach and Miller 2011)"
    draws = [_draws(fit, part, own) for part, own in enumerate(found.draws)]
    if len(draws) == 1:
        return f"{text}, using {draws[0]}"
    return f"{text}, as the larger of two p-values: one from {draws[0]}, and one from {draws[1]}"


def _block_t_test(fit: Fit, found: Assessment) -> str:
    source = "(Ibragimov and Müller 2010), with the bound of Bakirov and Székely (2006)"
    if found.blocks is None:
        return (
            f"a t-test of each tested column's estimates from separate blocks {source} and "
            "Bonferroni's correction over the columns"
        )
    estimates = "weighted estimates" if found.blocks.is_weighted else "estimates"
    return f"a t-test of the {estimates} from {_blocks(fit, found)} {source}"


def _blocks(fit: Fit, found: Assessment) -> str:
    assert found.blocks is not None
    if fit.design.blocks:
        return f"{found.blocks.count:,} blocks that we specified"
    return f"{found.blocks.count:,} blocks"


def _count(draws: DrawFacts) -> str:
    return f"all {draws.count:,}" if draws.enumerated else f"{draws.count:,} random"


def _draws(fit: Fit, part: int, draws: DrawFacts) -> str:
    """Describe the draws of a test's only p-value, or of one of its two."""
    invariance, cluster = fit.options.invariance, fit.resamplings[part].cluster
    if not isinstance(invariance, str):
        return f"{_count(draws)} transformations from the group {type(invariance).__name__}"
    if invariance == "either":
        invariance = ("sign", "permutation")[part]
    units = clusters_in_words(fit, cluster, draws.n_units) if cluster else "observations"
    if fit.options.multipliers == "webb":
        text = f"sets of six-point weights (Webb 2023) for the {units}"
    elif cluster is None or invariance == "sign":
        text = f"{_GROUPS[invariance]} of the {units}"
    elif invariance == "permutation":
        text = f"permutations within each {cluster.name}"
    else:
        text = f"permutations within each {cluster.name} combined with sign flips of the {units}"
    if draws.is_subgroup:
        text += ", drawn from one random subgroup"
    return f"{_count(draws)} {text}"


def _adjustments(fit: Fit, found: Assessment) -> Iterator[str]:
    units = "clusters" if fit.flips_clusters else "observations"
    units = "stretches" if fit.design.serial else units
    if found.guarded:
        yield (
            "The resampled residuals{} were taken from a fit that gives less weight to the most "
            f"influential {units}."
        )
    if found.is_rotated:
        yield f"In each draw{{}}, the few {units} that determine the estimate were also rescaled."
    if found.has_blocks:
        yield (
            "The test{} uses only the variation within blocks, so its interval need not be centred "
            "on the estimate."
        )
    if found.blocks and found.blocks.n_tied:
        yield f"Some {units} with identical regressors were placed in the blocks{{}} at random."
    for draws in found.draws:
        if (miss := draws.centre_miss) is not None:
            yield (
                "As the intercept is unknown, the sign flips' p-value{} is the largest over a "
                f"{100 * (1 - miss):.10g}% confidence interval for it from the sign test, plus "
                f"{miss:.10f}".rstrip("0")
                + " (Berger and Boos 1994)."
            )


def _own_steps(fit: Fit, found: Assessment) -> Iterator[str]:
    steps = {
        "the choice of each test from the design": found.choice is not None,
        "the division of the series into stretches": bool(fit.design.serial),
        "the choice of the blocks": found.has_blocks and fit.design.blocks is None,
        "the blocks' weights": found.blocks is not None and found.blocks.is_weighted,
        "the studentization": _TESTS_WITH_DRAWS.get(found.method) is _STUDENTIZED
        and not found.has_blocks,
        "a correction of the residuals for their leverage": any(
            draws.corrects_leverage for draws in found.draws
        ),
        "the downweighting of influential units": found.guarded,
        "the random rescaling": found.is_rotated,
        "taking the larger p-value": len(found.draws) > 1,
    }
    return (step for step, has_run in steps.items() if has_run)
