"""The paper's simulation studies, each as a replication and a grid of settings.

A checkpoint holds a hash of its replication's source, so editing one makes its checkpoints stale.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, MethodName
from invreg.arguments import check_choice
from invreg.exceptions import InvregWarning
from invreg.models.ols.api import OLS
from invreg.simulation.generators import (
    Sample,
    dense_sample,
    sparse_sample,
    tall_partial_sample,
    wide_partial_sample,
)
from invreg.simulation.rivals import anova_test, cgz_test, debiased_lasso_test, sketched_f_test
from invreg.simulation.runner import grid, run_study

Outcomes = dict[tuple[Any, ...], float]
Generator = np.random.Generator
# The paper takes 1,000 or 2,000 draws. Fewer cost a little power, and leave the level as it is.
GLOBAL_DRAWS, PARTIAL_DRAWS = 499, 199
_COVARIANCES: dict[str, list[Any]] = {"decay": ["slow", "fast"], "sigma_norm": [100, 300]}
_TAILS = {"design": ["normal", "t1"], "errors": ["normal", "t1", "t2"]}


@contextmanager
def _unwarned() -> Iterator[None]:
    """Hide warnings that a study expects, and would repeat in each replication."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InvregWarning)
        yield


def _global_tests(
    sample: Sample, signals: Iterable[float], rng: Generator, power: float
) -> Outcomes:
    """Test the global null in every way, with coefficients of length ``signal**power``."""
    n, p = sample.X.shape
    res = OLS(sample.errors, sample.X).fit(n_resamples=GLOBAL_DRAWS, rng=rng)
    statistics: dict[str, dict[str, Any]] = {
        "Inv": {"statistic": "ridge", "ridge": np.log(p / n), "standardize": False},
        "auto": {},
        "adaptive": {"statistic": "adaptive"},
    }
    outcomes: Outcomes = {}
    for signal in signals:
        # Testing -beta on the errors is testing zero on the outcome, and saves a fit.
        value, y = -(signal**power) * sample.direction, sample.outcome(signal**power)
        for name, options in statistics.items():
            outcomes[signal, name] = res.partial_test(res.design.names, value, **options).pvalue
        outcomes[signal, "SF"] = sketched_f_test(y, sample.X, rng=rng)
        outcomes[signal, "CGZ"] = cgz_test(y, sample.X, rng=rng)
    return outcomes


def _table1(rng: Generator, **setting: Any) -> Outcomes:
    return _global_tests(dense_sample(rng, **setting), (0, 0.5, 1, 2), rng, power=1)


def _table2(rng: Generator, **setting: Any) -> Outcomes:
    return _global_tests(sparse_sample(rng, **setting), (0, 0.02, 0.04, 0.06), rng, power=0.5)


def _table1_variants(rng: Generator, decay: str) -> Outcomes:
    """Run the paper's statistic on Panel A under other readings of its description."""
    described = dense_sample(rng, decay=decay)
    n, p = described.X.shape
    variants = {
        "as described": (described, 1),
        "penalty times p": (described, p),
        "decay of eigenvalues": (dense_sample(rng, decay=decay, of_eigenvalues=True), 1),
    }
    for seed in range(3):
        fixed = dense_sample(rng, decay=decay, structure_seed=seed)
        variants[f"fixed U and beta {seed}"] = fixed, 1
    outcomes: Outcomes = {}
    for name, (sample, factor) in variants.items():
        res = OLS(sample.errors, sample.X).fit(n_resamples=PARTIAL_DRAWS, rng=rng)
        for signal in (1, 2):
            outcomes[signal, name] = res.partial_test(
                res.design.names,
                -signal * sample.direction,
                ridge=factor * np.log(p / n),
                standardize=False,
            ).pvalue
    return outcomes


def _figure1(
    rng: Generator, signals: Iterable[float] = (0, 0.25, 0.5, 1), **setting: Any
) -> Outcomes:
    sample = wide_partial_sample(rng, **setting)
    columns, k = np.hstack([sample.X, sample.controls]), sample.X.shape[1]
    model = OLS(sample.outcome(), columns)
    ours = model.fit(n_resamples=PARTIAL_DRAWS, rng=rng)
    papers = model.fit(method="residual", n_resamples=PARTIAL_DRAWS, rng=rng)
    tested = ours.design.names[:k]
    outcomes: Outcomes = {}
    for signal in signals:
        value = -signal * sample.direction
        with _unwarned():  # its faults are what is measured
            outcomes[signal, "RR"] = papers.partial_test(tested, value, reselect=False).pvalue
        for name in ("auto", "sis", "lasso"):
            outcomes[signal, name] = ours.partial_test(tested, value, statistic=name).pvalue
        y = sample.outcome(signal)
        outcomes[signal, "DLasso"] = debiased_lasso_test(y, sample.X, sample.controls, rng=rng)
    return outcomes


def _figure1g(rng: Generator, n: int) -> Outcomes:
    return _figure1(rng, signals=[0], n=n)


def _tall(rng: Generator, **setting: Any) -> Outcomes:
    sample = tall_partial_sample(rng, **setting)
    model = OLS(sample.outcome(), np.hstack([sample.X, sample.controls]))
    tested = model.design.names[: sample.X.shape[1]]
    outcomes: Outcomes = {}
    methods: dict[str, MethodName] = {"RR": "residual", "studentized": "studentized"}
    for name, method in methods.items():
        res = model.fit(method=method, n_resamples=PARTIAL_DRAWS, rng=rng)
        with _unwarned():  # Cauchy columns can fit a row exactly
            for signal in (0, 0.2):
                outcomes[signal, name] = res.partial_test(tested, -signal * sample.direction).pvalue
    for signal in (0, 0.2):
        outcomes[signal, "ANOVA"] = anova_test(sample.outcome(signal), sample.X, sample.controls)
    return outcomes


@cache
def _abortion_design() -> tuple[pd.DataFrame, Floats]:
    """Return the violent-crime design, and a standard deviation for each state's errors."""
    from invreg.datasets import ABORTION_BASE_CONTROLS, load_abortion_crime

    data = load_abortion_crime("violent")
    small = OLS(data["crime"], data[["abortion", *ABORTION_BASE_CONTROLS]], absorb=data["year"])
    return data, small.fit(rng=0).resid.groupby(data["state"]).transform("std").to_numpy()


def _abortion(rng: Generator, errors: str) -> dict[str, bool]:
    data, scale = _abortion_design()
    y = rng.standard_normal(len(data))
    if errors == "by state":  # each state's own variance, and a first-order autocorrelation of 0.5
        by_state = y.reshape(-1, 12)
        for year in range(1, 12):
            by_state[:, year] = 0.5 * by_state[:, year - 1] + 0.75**0.5 * by_state[:, year]
        y = y * scale
    X = data.drop(columns=["state", "year", "crime"])
    covered = {}
    tests: list[tuple[str, MethodName, Any]] = [
        ("paper", "residual", None),
        ("studentized", "studentized", None),
        ("studentized, by state", "studentized", data["state"]),
    ]
    for name, method, cluster in tests:
        with _unwarned():  # nine controls are redundant
            model = OLS(y, X, absorb=data["year"], cluster=cluster)
            res = model.fit(method=method, n_resamples=PARTIAL_DRAWS, rng=rng)
        low, high = res.conf_int(terms="abortion").iloc[0]
        covered[name] = bool(low <= 0 <= high)
    return covered


@dataclass(frozen=True)
class _Study:
    replicate: Callable[..., Any]
    cells: list[dict[str, Any]]
    replications: int
    labels: tuple[str, ...] = ("signal", "test")


STUDIES = {
    "table1": _Study(
        _table1,
        [
            {"design": design, "errors": errors, **cell}
            for design, errors in (("normal", "normal"), ("t1", "normal"), ("t1", "t1"))
            for cell in grid(**_COVARIANCES)
        ],
        2000,
    ),
    "table1_variants": _Study(_table1_variants, grid(decay=["slow", "fast"]), 2000),
    "table2": _Study(
        _table2,
        [
            {"n": n, "p": p, **cell}
            for n, p in ((40, 310), (60, 400), (80, 550))
            for cell in grid(errors=["normal", "lognormal"], order=[10, 20])
        ],
        2000,
    ),
    "figure1": _Study(_figure1, grid(**_TAILS), 500),
    "figure1g": _Study(_figure1g, grid(n=[40, 60, 80, 100, 120]), 125),
    "tall": _Study(_tall, grid(**_TAILS, n_tested=[10, 50, 90]), 2000),
    "abortion": _Study(_abortion, grid(errors=["normal", "by state"]), 2000, ("interval",)),
}


def replicate_paper(
    study: str,
    n_replications: int | None = None,
    *,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run one of the paper's simulation studies, with invreg's own tests beside the paper's.

    Parameters
    ----------
    study : {"table1", "table1_variants", "table2", "figure1", "figure1g", "tall", "abortion"}
        The two tables on the global null; other readings of Table 1's Panel A; the partial
        null with p > n, its size as n grows, and the partial null with p < n; or coverage on
        the abortion and crime design.
    n_replications : int, optional
        The replications in each cell; by default 2,000, but 500 for "figure1" and 125 for
        "figure1g".
    n_jobs, checkpoint, progress
        As in `run_study`.

    Returns
    -------
    DataFrame
        Rates of rejection at 5%, or of coverage, as from `run_study`.

    Examples
    --------
    >>> from invreg import simulation
    >>> list(simulation.replicate_paper("tall", 2).columns[-3:])
    ['rate', 'mc_error', 'replications']
    """
    check_choice("study", study, STUDIES)
    chosen = STUDIES[study]
    return run_study(
        chosen.replicate,
        chosen.cells,
        chosen.replications if n_replications is None else n_replications,
        labels=chosen.labels,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
