"""`balance_table`, which tests each arm against the control with the covariates as outcomes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats, Ints, Seed
from invreg.arguments import names_unknown_options
from invreg.core.multiple import holm_corrected, step_down_min_p
from invreg.core.options import FitOptions
from invreg.core.signflip import at_least
from invreg.exceptions import InvregError
from invreg.models.experiments import notes
from invreg.models.experiments.api import checked_options
from invreg.models.experiments.assignments import is_function_of
from invreg.models.experiments.balance_inputs import Baseline, Key, read_baseline
from invreg.models.experiments.balance_report import BalanceTable, Names, lay_out
from invreg.models.experiments.estimator import Settings, fit_outcomes
from invreg.models.experiments.inputs import assigned_at_random, read_experiment
from invreg.models.experiments.outcomes import check_draws, have_same_draws, step_downs
from invreg.models.experiments.reassignment import ReassignmentTest
from invreg.notes import Note, issue
from invreg.phrases import in_prose, join, variable
from invreg.results.methods_text import on_software

_LEVEL = 0.05


@names_unknown_options
def balance_table(
    data: Any,
    treatment: str,
    covariates: str | Iterable[str],
    *,
    control: Any = None,
    cluster: Any = None,
    strata: Any = None,
    weights: None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    labels: bool | Mapping[Any, str | None] = False,
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
) -> BalanceTable:
    """Compare the arms of an experiment on covariates that were fixed before the assignment.

    Each p-value is exact for the null that the units of an arm and of the control were divided
    between those two at random. It does not test merely that the means are equal.

    Parameters
    ----------
    data : DataFrame or dict
        The data. Rows that lack the treatment, the cluster or the stratum are dropped, and counted.
    treatment : str
        The column of arms.
    covariates : list of str
        Columns. Text, categories, booleans and ``"C(name)"`` get a row for each level. Each
        covariate keeps all the rows that have it.
    control : optional
        The arm that the others are compared with. By default, it is the one called "control", or
        else the least number or the first ordered category.
    cluster, strata, n_resamples, rng
        As in `randomization_test`. With `strata`, the differences are those within strata.
    weights : None
        Weights are refused. Those that balance the arms would change with each assignment.
    labels : bool or dict
        True shows the variable labels that came with the data. A dict adds labels for columns and
        for arms, as in ``{"educ": "Schooling", 0: "Control"}``.
    digits : int
        The decimals to print. Large numbers get fewer, and small ones more.
    caption, label : str, optional
        The title, and the name for cross-references in LaTeX and HTML.

    Returns
    -------
    BalanceTable
        It prints as text, and exports to LaTeX, HTML, CSV and a frame.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> res = invreg.balance_table(spector.load_pandas().data, "PSI", ["GPA", "TUCE"], rng=1)
    >>> res.frame["difference"].dropna().round(2).tolist(), res.joint_pvalue > 0.05
    ([0.04, 0.87], True)
    """
    if weights is not None:
        raise InvregError(
            "`balance_table` takes no `weights`. Those that balance the arms would change with "
            "each assignment, and the lottery can be tested without sampling weights."
        )
    options, settings = checked_options("auto", 0, "two-sided", n_resamples, rng, None)
    baseline = read_baseline(data, treatment, covariates, control, cluster, strata)
    names = Names.checked(baseline, labels, digits, caption, label)
    check_draws(len(baseline.values), options.n_resamples)
    others = baseline.arm_names[1:]
    pairs = [_compare(baseline, arm, options, settings) for arm in range(1, len(others) + 1)]
    frame = _frame(baseline, pairs)

    concerned: dict[Note, list[str]] = {}
    for arm, pair in zip(others, pairs, strict=True):
        for note in pair.notes:
            concerned.setdefault(note, []).append(names.of_arm(arm))
    issue(concerned)
    remarks = [
        notes.concerning(in_prose(arms) if len(others) > 1 else "", note.text)
        for note, arms in concerned.items()
    ]
    remarks += _on_untested(baseline, pairs, names)
    assumption = (
        variable(treatment) + " was " + assigned_at_random(baseline.cluster, baseline.stratum)
    )
    draws = in_prose([*dict.fromkeys(text for pair in pairs for text in pair.draws)])
    by_holm = any(pair.uses_holm for pair in pairs)
    stratum = names.of(baseline.stratum.name) if baseline.stratum else None
    methods = [
        notes.on_balance_tests(assumption, draws) if draws else "",
        notes.on_balance_adjustment(len(others), by_holm) if draws else "",
        notes.on_differences_within(stratum) if stratum else "",
        *remarks,
        on_software(options, concerned),
    ]
    footnotes = [
        notes.under_balance_table(names.in_text(assumption), len(others), options.seed),
        notes.on_differences_within(stratum) if stratum else "",
        *remarks,
    ]
    joint = float(frame["pvalue_adjusted"].min())
    layout = lay_out(baseline, frame, joint, names, footnotes)
    return BalanceTable(frame, joint, options.seed, tuple(remarks), join(" ", methods), layout)


@dataclass(frozen=True, eq=False)
class _Pair:
    """One arm's comparisons with the control."""

    tests: pd.DataFrame  # a row for each of the baseline's values
    constant: list[Key]
    unmatched: list[Key]  # those that no stratum has in both arms
    notes: list[Note]
    draws: list[str]  # the statistics and the draws, in words
    uses_holm: bool


def _compare(baseline: Baseline, arm: int, options: FitOptions, settings: Settings) -> _Pair:
    """Test one arm on its own rows and the control's, so that no other arm can disturb it."""
    in_pair = np.isin(baseline.arms, (0, arm))
    rows = _in_mixed_strata(baseline, arm, in_pair)
    found, strata = [], baseline.strata[rows]
    if n_left := int((in_pair & ~rows).sum()):
        if not rows.any():
            raise InvregError(
                f"No stratum has both the control and the arm {baseline.arm_names[arm]!r}. If "
                "whole groups were assigned, pass them as `cluster`, not as `strata`."
            )
        found.append(notes.strata_of_one_arm(n_left))
    columns = ["difference", "pvalue", "pvalue_adjusted"]
    tests = pd.DataFrame(np.nan, range(len(baseline.values)), columns)
    constant, unmatched, outcomes, family = [], [], {}, []
    for number, (key, values) in enumerate(baseline.values.items()):
        has = rows & ~np.isnan(values)
        varies = has.any() and _varies_within(values[has], baseline.strata[has])
        family += [number] * bool(varies)
        if not _in_mixed_strata(baseline, arm, has).any():
            unmatched.append(key)
        elif varies:
            outcomes[str(number)] = values[rows]
        else:
            constant.append(key)
            tests.loc[number, "difference"] = 0.0
    if not outcomes:
        return _Pair(tests, constant, unmatched, found, [], False)

    data = {"d": 1 * (baseline.arms[rows] == arm)}
    by_stratum = strata if baseline.stratum else None
    experiment = read_experiment(
        "~ d",
        data,
        "d",
        strata=by_stratum,
        absorb=by_stratum,
        cluster=baseline.cluster.codes[rows] if baseline.cluster else None,
        time=None,
        assignments=None,
        env=None,
        has_outcome=False,
    )
    estimators = [*fit_outcomes(experiment, outcomes, options, settings, lin=False).values()]
    (j,), tested = experiment.own, [*map(int, outcomes)]
    pvalues = np.array([each.coefficients.pvalues([j])[0] for each in estimators])
    tests.loc[tested, "difference"] = [each.params[j] for each in estimators]
    tests.loc[tested, "pvalue"] = pvalues
    # A covariate that another assignment could have tested stays in the family, with a p-value of
    # one. Otherwise the family would depend on the assignment.
    uses_holm = len(family) > len(tested) or not have_same_draws(estimators, j)
    if uses_holm:
        adjusted = holm_corrected(np.append(pvalues, np.ones(len(family) - len(tested))))
        found += [notes.holm_for_balance()] * (len(family) > 1)
    else:
        adjusted = step_downs(estimators, j, pvalues)["minP"]
    n_comparisons = len(baseline.arm_names) - 1
    tests.loc[tested, "pvalue_adjusted"] = np.minimum(n_comparisons * adjusted[: len(tested)], 1.0)
    parts = [each.test_of(j).parts[0] for each in estimators]
    fullest = max(parts, key=lambda part: part.function.count)
    too_few = [note for note in fullest.notes_on_draws() if note.warning]
    if not too_few:
        least = n_comparisons * _least_adjusted(parts, len(family) if uses_holm else None)
        if least > _LEVEL:
            too_few.append(notes.balance_cannot_reject(min(least, 1), fullest.function.enumerated))
    found += too_few
    draws = [notes.drawn_for(p.statistic, p.n_drawn, p.function.enumerated) for p in parts]
    return _Pair(tests, constant, unmatched, found, draws, uses_holm)


def _least_adjusted(tests: list[ReassignmentTest], n_by_holm: int | None) -> float:
    """Return the adjusted p-value of a huge gap in the covariate for which that is least.

    Min-P compares the gap with each other covariate's most extreme draw, and those tie with it.
    """
    functions = [test.function for test in tests]
    null = [function.statistics(0.0)[1] for function in functions]
    if n_by_holm:
        return n_by_holm * min(
            float(at_least(row, row.max()).mean()) if function.enumerated else 1 / (len(row) + 1)
            for function, row in zip(functions, null, strict=True)
        )
    if functions[0].enumerated:
        return float(step_down_min_p(np.max(null, axis=1), null, enumerated=True).min())
    huge = np.append(np.inf, np.zeros(len(null) - 1))
    return float(step_down_min_p(huge, null, enumerated=False)[0])


def _in_mixed_strata(baseline: Baseline, arm: int, rows: Bools) -> Bools:
    """Keep those of some rows in whose stratum they include both this arm and the control."""
    strata = baseline.strata
    counts = [np.bincount(strata, rows & (baseline.arms == each)) for each in (0, arm)]
    return rows & (np.minimum(*counts) > 0)[strata]


def _varies_within(values: Floats, strata: Ints) -> bool:
    return bool(np.ptp(values)) and not is_function_of(values - values.min(), strata)


def _frame(baseline: Baseline, pairs: list[_Pair]) -> pd.DataFrame:
    """Return a row for each covariate, level and arm."""
    values, by_arm = pd.DataFrame(dict(enumerate(baseline.values.values()))), []
    for arm in range(len(baseline.arm_names)):
        own = values[baseline.arms == arm]
        described = pd.DataFrame({"mean": own.mean(), "sd": own.std(), "nobs": own.count()})
        by_arm.append(described.join(pairs[arm - 1].tests) if arm else described)
    keys = [(*key, arm) for key in baseline.values for arm in baseline.arm_names]
    index = pd.MultiIndex.from_tuples(keys, names=["covariate", "level", "arm"])
    return pd.concat(by_arm).sort_index(kind="stable").set_axis(index)


def _on_untested(baseline: Baseline, pairs: list[_Pair], names: Names) -> list[str]:
    """Say which rows of the data, and which of the table, the tests did not use."""

    def listed(keys: Iterable[Key]) -> str:
        return in_prose([*dict.fromkeys(map(names.of_row, keys))])

    found = []
    if baseline.dropped:
        counts = [f"{count:,} for {reason}" for reason, count in baseline.dropped.items()]
        found.append(notes.rows_without_assignment(in_prose(counts)))
    if any(np.isnan(values).any() for values in baseline.values.values()):
        found.append(notes.covariates_keep_their_rows())
    if constant := [key for pair in pairs for key in pair.constant]:
        found.append(notes.constant_covariates(listed(constant), baseline.stratum is not None))
    if unmatched := [key for pair in pairs for key in pair.unmatched]:
        found.append(notes.covariates_of_one_arm(listed(unmatched), baseline.stratum is not None))
    return [note.text for note in found]
