"""Measure each tuned threshold at its value and on either side: python benchmarks/thresholds.py

Each section of invreg/heuristics.py has a study, which is a list of trials with known truths. For
each threshold, the trials that read it run again at a lower and at a higher value, on the same
data. The results go to data/thresholds.csv. Name thresholds, or words from the titles of sections,
to redo only those. Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1, for the sake of the times.

A trial returns some of these measures. They are pooled over the trials whose results the threshold
changes on either side, or over all that read it if it changes none.

size      the rate at which a true null is rejected at 5%, with no warning; the largest is kept
power     the rate at which a false null is rejected; the mean is kept, as for the next two
missed    the rate at which a note is absent from a design that needs it
needless  the rate at which a note is given on a design that does not need it
seconds   processor time; the total is kept, as a multiple of that at the value in use
"""

import argparse
import ast
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from invreg import heuristics

Measures = dict[str, float]
Trial = Callable[[], Measures]
Study = dict[str, Trial]  # by their names

OUTPUT = Path(__file__).parents[1] / "data" / "thresholds.csv"
# Each of these files has STUDIES, which maps titles of sections to functions that return a Study.
STUDY_FILES = [f"threshold_{kind}" for kind in ("tests", "notes", "limits", "experiments", "speed")]
POOLING = {"size": "max", "power": "mean", "missed": "mean", "needless": "mean", "seconds": "sum"}
# The usual steps would take the adaptive statistic's weights to a sum above one.
SMALLER_STEPS = {
    "ADAPTIVE_SMALL_RIDGE_WEIGHT": (0.5, 0.74),
    "ADAPTIVE_MAXIMUM_WEIGHT": (0.025, 0.09),
    "ADAPTIVE_RANKS_WEIGHT": (0.1, 0.24),
}


def only_for(trial: Trial, *thresholds: str) -> Trial:
    """Keep a slow trial to the thresholds that it is meant for."""
    limited = partial(trial)
    limited.thresholds = thresholds
    return limited


def meant_for(trial: Trial, thresholds: list[str]) -> list[str]:
    """Apply `only_for`. Call this before a trial goes to a worker, which drops its attributes."""
    return [name for name in thresholds if name in getattr(trial, "thresholds", thresholds)]


def timed(call: Callable[[], Measures]) -> Measures:
    """Return a call's answers and its best time. Quick calls are noisier, so they repeat more."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.2:
        start = time.process_time()
        answers = call()
        times.append(time.process_time() - start)
        if sum(times) > 2:  # slow calls need no warm-up, and would take most of the study's time
            break
    rounded = {key: round(float(value), 6) for key, value in answers.items()}
    return rounded | {"seconds": min(times[1:] or times)}


def sections() -> dict[str, list[str]]:
    """Return the names of the thresholds under each title of invreg/heuristics.py."""
    source = Path(heuristics.__file__).read_text(encoding="utf-8")
    _, *parts = re.split(r"^# --- (.+) ---$", source, flags=re.MULTILINE)
    return {
        title: [statement.targets[0].id for statement in ast.parse(body).body]
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    }


def moved(value: Any, factor: float) -> Any:
    """Multiply a threshold by a factor, on a scale that keeps it in its range.

    That is the odds of a share, the logarithm of a ratio below two, and otherwise the number.
    """
    if isinstance(value, tuple):
        return tuple(moved(part, factor) for part in value)
    if isinstance(value, int):
        return max(int(value * factor), 1) if value > 1 else value * factor
    if 0 < value < 1:
        return float(f"{factor * value / (1 - value + factor * value):.5g}")
    return float(f"{value**factor if 1 < value < 2 else value * factor:.5g}")


@contextmanager
def recorded_reads() -> Iterator[set[str]]:
    """Collect the names of the thresholds that are read inside the block."""
    reads: set[str] = set()

    class Recording(ModuleType):
        def __getattribute__(self, name: str) -> Any:
            reads.add(name)
            return super().__getattribute__(name)

    heuristics.__class__ = Recording
    try:
        yield reads
    finally:
        heuristics.__class__ = ModuleType


def afresh(trial: Trial) -> Measures:
    """Run a trial without the results that invreg cached under other thresholds."""
    for name, module in list(sys.modules.items()):
        if name.startswith("invreg."):
            for member in vars(module).values():
                if hasattr(member, "cache_clear"):
                    member.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial()


def sweep(name: str, trial: Trial, thresholds: list[str]) -> list[dict]:
    """Run one trial on both sides of each of the thresholds that it reads."""
    with recorded_reads() as reads:
        in_use = afresh(trial)
    rows = []
    for threshold in filter(reads.__contains__, thresholds):
        value = getattr(heuristics, threshold)
        lower, higher = SMALLER_STEPS.get(threshold) or sorted([moved(value, 0.5), moved(value, 2)])
        for side, tried in ("lower", lower), ("in use", value), ("higher", higher):
            measures = in_use
            if side != "in use" or "seconds" in in_use:  # times are taken side by side
                with patch.object(heuristics, threshold, tried):
                    measures = afresh(trial)
            changed = any(measures[key] != in_use[key] for key in in_use if key != "seconds")
            about = {"threshold": threshold, "side": side, "value": repr(tried), "trial": name}
            rows.append(about | {"changed": changed} | measures)
    return rows


def pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each side of each threshold, with the counts of trials run and changed."""
    rows = rows.reindex(columns=["threshold", "side", "value", "trial", "changed", *POOLING])
    groups = rows.groupby(["threshold", "side", "value"], sort=False)
    counts = groups.agg({"trial": "count", "changed": "sum"})
    is_changed = rows.groupby(["threshold", "trial"])["changed"].transform("any")
    changes_none = ~rows.groupby("threshold")["changed"].transform("any")
    measures = rows[is_changed | changes_none].groupby(counts.index.names).agg(POOLING)
    table = counts.join(measures).reset_index()
    in_use = table[table["side"] == "in use"].set_index("threshold")["seconds"]
    table["seconds"] /= table["threshold"].map(in_use).replace(0, np.nan)
    return table.rename(columns={"trial": "trials", "seconds": "time"})


def study_of(title: str) -> Study:
    for file in STUDY_FILES:
        if title in (studies := import_module(file).STUDIES):
            return studies[title]()
    sys.exit(f"The section {title!r} has no study.")


def save(table: pd.DataFrame, output: Path) -> None:
    """Replace the rows of these thresholds, and keep the file in the order of heuristics.py."""
    if output.exists():
        kept = pd.read_csv(output, dtype={"value": str})
        table = pd.concat([kept[~kept["threshold"].isin(table["threshold"])], table])
    names = [name for thresholds in sections().values() for name in thresholds]
    table = table[table["threshold"].isin(names)]
    table = table.sort_values("threshold", key=lambda cells: cells.map(names.index), kind="stable")
    table.to_csv(output, index=False, float_format="%.3f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="thresholds, or words from titles of sections")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    parser.add_argument("--trials", type=Path, help="a file for the measures of every trial")
    arguments = parser.parse_args()
    wanted, all_rows = arguments.names or [""], []
    for title, thresholds in sections().items():
        if not any(word in title for word in wanted):
            thresholds = [name for name in thresholds if name in wanted]
        if not thresholds:
            continue
        found = Parallel(arguments.jobs)(
            delayed(sweep)(name, trial, meant)
            for name, trial in study_of(title).items()
            if (meant := meant_for(trial, thresholds))
        )
        rows = [row for of_trial in found for row in of_trial]
        if unread := set(thresholds) - {row["threshold"] for row in rows}:
            sys.exit(f"No trial reads {', '.join(sorted(unread))}.")
        table = pooled(pd.DataFrame(rows))
        print(title, table.to_string(index=False, float_format="%.3f", na_rep=""), sep="\n")
        save(table, arguments.output)
        all_rows += rows
    if not all_rows:
        parser.error("no threshold or section has such a name")
    if arguments.trials:
        pd.DataFrame(all_rows).to_csv(arguments.trials, index=False)


if __name__ == "__main__":
    import_module("thresholds").main()  # so that the workers can import its functions by name
