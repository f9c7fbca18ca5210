"""Read and check a GLM's inputs: its formula, its offsets and its family.

Beyond what a linear model's formula has, it may hold offsets, and an outcome of successes and
failures. The family is one of statsmodels', which a stored fit keeps as names and numbers.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from invreg._typing import Floats
from invreg.core.methods import METHODS
from invreg.core.options import FitOptions
from invreg.design import Design, design_with_extras
from invreg.design.formula.expressions import (
    call_arguments,
    evaluate_numbers,
    is_users_function,
    log_exposure,
    take_offsets,
)
from invreg.design.formula.terms import columns_in, read_operand
from invreg.design.spec import without_rows
from invreg.design.syntax import split_outside_brackets, split_plain_formula
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.models.glm.likelihood import uninformative_rows
from invreg.phrases import which_rows

_BY_NAME = {  # a family and its link
    "binomial": ("Binomial", "Logit"),
    "logit": ("Binomial", "Logit"),
    "probit": ("Binomial", "Probit"),
    "poisson": ("Poisson", "Log"),
}
_PARAMETERS = ("alpha", "var_power", "eql", "power")  # of a family or of a link

# A family's least and greatest outcome, whether the least itself can occur, and the rule in words.
_RANGES = {
    "Binomial": (
        0,
        1,
        True,
        "lie from 0 to 1; for successes out of trials, write 'cbind(successes, failures) ~ ...'",
    ),
    **dict.fromkeys(("Poisson", "NegativeBinomial"), (0, np.inf, True, "not be negative")),
    **dict.fromkeys(("Gamma", "InverseGaussian"), (0, np.inf, False, "be positive")),
}


def glm_design(
    formula: str,
    data: Any,
    family: Any,
    *,
    offset: Any = None,
    exposure: Any = None,
    env: EvalEnvironment | None = None,
    **row_arguments: Any,
) -> tuple[Design, Floats]:
    """Return the design and its whole offset: the argument's, the formula's and the exposure's.

    `row_arguments` are the `cluster`, `absorb`, `weights` and `missing` of `design_with_extras`.
    """
    table, parts = read_table(data), split_plain_formula(formula)
    plain_formula = formula
    counts: list[str] = []
    offsets: list[str] = []
    if len(sides := split_outside_brackets(parts.regression, "~")) == 2:
        counts = _successes_and_failures(sides[0], family, env)
        right, offsets = take_offsets(sides[1], env)
        if counts or offsets:
            regression = f"{'' if counts else sides[0]} ~ {right}"
            plain_formula = replace(parts, regression=regression).without_instruments
    # The counts and offsets are evaluated apart from the formula, and join it as extra columns.
    in_formula = dict(zip(("successes", "failures"), counts, strict=False))
    in_formula |= {f"offset({text})": text for text in offsets}
    numbers = {key: evaluate_numbers(text, table, env) for key, text in in_formula.items()}
    operands = [read_operand(text, table) for text in in_formula.values()]
    built = design_with_extras(
        plain_formula,
        data,
        numbers={"offset": offset, "exposure": exposure} | numbers,
        reserved=[name for operand in operands for name in columns_in(operand, table, env)],
        has_outcome=not counts,
        env=env,
        **row_arguments,
    )
    design, numbers = replace(built.design, formula=formula), built.numbers
    total: Floats = np.zeros(len(design.y))
    for key in numbers:
        if key.startswith("offset"):
            total += numbers[key]
    if (at_risk := numbers.get("exposure")) is not None:
        total = total + log_exposure(at_risk, family.link, design.index)
    if not counts:
        return design, total
    design = _as_proportion(design, numbers["successes"], numbers["failures"], counts)
    is_empty = numbers["successes"] + numbers["failures"] == 0
    return without_rows(design, is_empty, "having no trials"), total[~is_empty]


def _successes_and_failures(left: str, family: Any, env: EvalEnvironment | None) -> list[str]:
    """Read R's ``cbind(s, f)`` or statsmodels' ``s + f``; nothing for a single outcome."""
    from statsmodels.genmod.families import Binomial

    arguments = None if is_users_function("cbind", env) else call_arguments("cbind", left)
    if arguments is not None:
        counts = split_outside_brackets(arguments, ",")
    else:
        counts = split_outside_brackets(left, "+")
        if len(counts) == 1 or not isinstance(family, Binomial):
            return []
    if len(counts) != 2 or not all(counts) or not isinstance(family, Binomial):
        raise InvregError(
            f"The outcome {left!r} must be one column; or, for the binomial family, two that "
            "count the successes and the failures, as in 'cbind(dead, total - dead) ~ dose'."
        )
    return counts


def _as_proportion(design: Design, successes: Floats, failures: Floats, names: list[str]) -> Design:
    """Make the proportion of successes the outcome, and weight it by the trials."""
    for counts, name in zip((successes, failures), names, strict=True):
        if (counts < 0).any():
            raise InvregError(
                "The outcome's two columns count the successes and the failures, but "
                f"{name!r} is negative in {which_rows(counts < 0, design.index)}."
            )
        if not counts.any():
            raise InvregError(f"{name!r} is 0 in every row used, so there is nothing to explain.")
    trials = successes + failures
    return replace(
        design,
        y=successes / np.where(trials > 0, trials, 1.0),
        outcome=f"share of {names[0]}",
        weights=trials if design.weights is None else trials * design.weights,
        weights_name="trials" + (f" times {design.weights_name}" if design.weights_name else ""),
    )


def checked_model(
    design: Design, options: FitOptions, family: Any, offset: Floats
) -> tuple[Design, Floats]:
    """Refuse what a GLM cannot take. Return the design and offset on the informative rows."""
    if options.invariance != "sign":
        raise InvregError("A GLM's residuals are not exchangeable; use `invariance='sign'`.")
    if options.method == "jackknife":
        if design.cluster is None:
            raise InvregError(
                "A GLM's jackknife needs `cluster`, since it assumes scores that are near normal, "
                "and those of single rows are not. Use `method='studentized'`."
            )
    elif METHODS[options.method].finite_sample:
        raise InvregError(
            f"`method={options.method!r}` has no guarantee for a GLM, whose errors are not "
            "symmetric. Use 'auto'; or, for an experiment, `invreg.randomization_test`."
        )
    if design.trends:
        raise InvregError(
            f"A GLM cannot absorb the {design.trends[0].name}. Each slope's error would bias the "
            "estimates, by more than the data can show, even in a Poisson model. Fit a rate or a "
            "log with `ols_test` or `did_test`, which have no such bias."
        )
    if not design.names:
        raise InvregError("The formula leaves no regressor to estimate; add one right of `~`.")
    name, y = type(family).__name__, design.y
    low, high, includes_low, rule = _RANGES.get(name, (-np.inf, np.inf, True, ""))
    if (outside := (y < low) | (y > high) | ((y == low) & (not includes_low))).any():
        raise InvregError(
            f"The outcome {design.outcome!r} does not suit the {name} family in "
            f"{which_rows(outside, design.index)}. It must {rule}."
        )
    rows = uninformative_rows(family, y, [effect.codes for effect in design.absorbed])
    alike = "with only zeros or only ones" if name == "Binomial" else "without events"
    return without_rows(design, rows, f"groups {alike}"), offset[~rows]


def read_family(family: Any) -> Any:
    """Return a new family from the user's name, class or object, free of any earlier fit."""
    from statsmodels.genmod import families

    if isinstance(family, str) and family.lower() in _BY_NAME:
        name, link = _BY_NAME[family.lower()]
        return getattr(families, name)(getattr(families.links, link)())
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if not isinstance(family, families.Family):
        raise InvregError(
            "`family` must be 'binomial', 'logit', 'probit', 'poisson' or a statsmodels family, "
            f"such as `sm.families.Gamma(sm.families.links.Log())`; got {family!r:.80}."
        )
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # a fit of successes and failures leaves its trials here
    return family


def plain_family(family: Any) -> Any:
    """Describe a family by names and numbers, to store it. A user's own class stays an object."""
    from scipy import stats
    from statsmodels.genmod import families

    plain = {}
    for key, part, module in ("family", family, families), ("link", family.link, families.links):
        if getattr(module, name := type(part).__name__, None) is not type(part):
            return family
        parameters = {k: float(vars(part)[k]) for k in _PARAMETERS if k in vars(part)}
        plain[key] = {"name": name} | parameters
    if hasattr(family.link, "dbn"):  # a distribution, whose cdf is the inverse link
        distribution = family.link.dbn
        name = getattr(distribution, "name", "")
        if type(getattr(stats, name, None)) is not type(distribution):
            return family
        plain["link"]["dbn"] = name
    return plain


def stored_family(stored: Any) -> Any:
    """Undo `plain_family`. A family that was stored as an object is returned as it is."""
    from scipy import stats
    from statsmodels.genmod import families

    if not isinstance(stored, dict):
        return stored
    of_family, of_link = dict(stored["family"]), dict(stored["link"])
    name = of_link.pop("name")
    # statsmodels is dropping the links' names in lower case, such as inverse_power.
    kinds = {key.lower(): kind for key, kind in vars(families.links).items() if key[0].isupper()}
    link = kinds[{"nbinom": "negativebinomial"}.get(name, name.lower().replace("_", ""))]()
    if "dbn" in of_link:
        of_link["dbn"] = getattr(stats, of_link["dbn"])
    for parameter, value in of_link.items():
        setattr(link, parameter, value)
    if "eql" in of_family:
        of_family["eql"] = bool(of_family["eql"])
    return getattr(families, of_family.pop("name"))(link, **of_family, check_link=False)
