"""Run a simulation over a grid of settings, and count how often each test rejects.

The replications run in batches. A `Checkpoint` keeps the finished ones on disk, so that an
interrupted study can resume.
"""

import functools
import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invreg.arguments import check_alpha, check_count, check_jobs
from invreg.exceptions import InvregError
from invreg.resources import progress_bar

# For each outcome's labels: how often the event happened, and in how many trials.
EventCounts = dict[tuple[Any, ...], tuple[int, int]]

Replicate = Callable[..., Mapping[Any, Any]]
RESULT_COLUMNS = ("rate", "mc_error", "replications")
BATCH_SIZE = 25


class Batch(NamedTuple):
    """Replications ``start`` to ``stop - 1`` of the cell at position ``cell``."""

    cell: int
    start: int
    stop: int


def grid(**options: Iterable[Any]) -> list[dict[str, Any]]:
    """Return one cell for each combination of the options.

    Parameters
    ----------
    **options : iterable
        The values of each setting.

    Returns
    -------
    list of dict
        The cells, with the last option changing fastest.

    Examples
    --------
    >>> from invreg import simulation
    >>> simulation.grid(n=[20, 50], errors=["t1"])
    [{'n': 20, 'errors': 't1'}, {'n': 50, 'errors': 't1'}]
    """
    for name, values in options.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InvregError(f"`{name}` must be a list of values, such as [{values!r}].")
    return [dict(zip(options, cell, strict=True)) for cell in itertools.product(*options.values())]


def run_study(
    replicate: Replicate,
    cells: Iterable[Mapping[str, Any]],
    n_replications: int,
    *,
    labels: Sequence[str] = ("test",),
    alpha: float = 0.05,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Estimate rejection or coverage rates in each cell of a simulation.

    Each replication's generator depends only on `seed`, the cell's settings and the
    replication's number. So results do not depend on the workers, or on the other cells.

    Parameters
    ----------
    replicate : callable
        ``replicate(rng, **cell)`` runs one replication and returns a dict. A float in it is a
        p-value, counted when at most `alpha`. A bool, or the integer 0 or 1, is an event such as
        "the interval covered". NaN or None is left out of the rate and of `replications`.
    cells : iterable of dict
        The settings of each cell: strings, numbers, bools or None. See :func:`grid`.
    n_replications : int
        The number of replications in each cell.
    labels : sequence of str
        The column names for the keys of that dict. With several labels, the keys are tuples.
    alpha : float
        The level of the tests.
    seed : int
        The seed of the study.
    n_jobs : int or None
        The number of joblib workers. None follows ``joblib.parallel_config``.
    checkpoint : path or None
        A file that records finished work; call again to resume, or to add replications. It is
        refused if the cells, labels, level, seed or the code of `replicate` differ. Changes to
        the functions that `replicate` calls are not seen.
    progress : bool or None
        Whether to show a progress bar. None shows one in a terminal or a notebook.

    Returns
    -------
    DataFrame
        One row for each cell and outcome: the settings, the labels, `rate`, its Monte Carlo
        standard error `mc_error`, and `replications`.

    Examples
    --------
    >>> from invreg import simulation
    >>> def toss(rng, chance):
    ...     return {"heads": bool(rng.random() < chance)}
    >>> simulation.run_study(toss, simulation.grid(chance=[0.0, 1.0]), 10)["rate"].tolist()
    [0.0, 1.0]
    """
    from joblib import Parallel, delayed, effective_n_jobs

    labels = (labels,) if isinstance(labels, str) else tuple(labels)
    settings = _check_cells(cells, labels)
    n_replications = check_count("n_replications", n_replications)
    alpha, seed, n_jobs = check_alpha(alpha), check_count("seed", seed, least=0), check_jobs(n_jobs)
    batches = [
        Batch(cell, start, min(start + BATCH_SIZE, n_replications))
        for start in range(0, n_replications, BATCH_SIZE)
        for cell in range(len(settings))
    ]
    store, done = None, {}
    if checkpoint is not None:
        study = {"cells": settings, "labels": labels, "alpha": alpha, "seed": seed}
        store = Checkpoint(Path(checkpoint), {"replicate": _fingerprint(replicate), **study})
        done = store.open()
    waiting = [batch for batch in batches if batch not in done]

    total = n_replications * len(settings)
    finished = total - sum(batch.stop - batch.start for batch in waiting)
    workers = effective_n_jobs(n_jobs)
    # A few batches run at a time, since not every joblib backend can return results one by one.
    wave_size = 1 if workers == 1 else 8 * workers
    with (
        progress_bar(total, "rep", progress, finished) as bar,
        Parallel(n_jobs=n_jobs) as parallel,
    ):
        for first in range(0, len(waiting), wave_size):
            wave = waiting[first : first + wave_size]
            counted = parallel(
                delayed(_run_batch)(replicate, settings[batch.cell], batch, labels, alpha, seed)
                for batch in wave
            )
            for batch, counts in zip(wave, counted, strict=True):
                done[batch] = counts
                if store is not None:
                    store.add(batch, counts)
                bar.update(batch.stop - batch.start)
    return _rates({batch: done[batch] for batch in batches}, settings, labels)


class Checkpoint:
    """A file of JSON lines: the study's settings, then one line for each finished batch."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self.settings = json.loads(json.dumps(settings))

    def open(self) -> dict[Batch, EventCounts]:
        """Return the batches already done, starting the file if there is none."""
        if self.path.is_dir():
            raise InvregError(f"`checkpoint` must name a file, but {self.path} is a folder.")
        content = self.path.read_bytes() if self.path.exists() else b""
        if not content:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_bytes(json.dumps({"study": self.settings}).encode() + b"\n")
            return {}
        *lines, unfinished = content.split(b"\n")
        try:
            header, *records = (json.loads(line) for line in lines)
            saved = dict(header["study"])
            done = {
                Batch(*record["batch"]): {tuple(key): tuple(n) for key, n in record["tally"]}
                for record in records
            }
        except (ValueError, KeyError, TypeError) as error:
            raise InvregError(
                f"{self.path} is not a study checkpoint, or is damaged; "
                "delete it or choose another `checkpoint`."
            ) from error
        changed = [name for name, value in self.settings.items() if saved.get(name) != value]
        if changed:
            raise InvregError(
                f"The checkpoint {self.path} is from a study with different {', '.join(changed)}; "
                "delete it or choose another `checkpoint`."
            )
        if unfinished:  # the last run stopped in the middle of a write
            with self.path.open("r+b") as file:
                file.truncate(len(content) - len(unfinished))
        return done

    def add(self, batch: Batch, counts: EventCounts) -> None:
        """Record a finished batch. Existing files have these keys, so they must not change."""
        record = {"batch": batch, "tally": list(counts.items())}
        with self.path.open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")


def _run_batch(
    replicate: Replicate,
    cell: dict[str, Any],
    batch: Batch,
    labels: tuple[str, ...],
    alpha: float,
    seed: int,
) -> EventCounts:
    from threadpoolctl import threadpool_limits

    cell_seed = int(_digest(json.dumps(cell, sort_keys=True)), 16)
    counts: EventCounts = {}
    # One thread makes the rounding, and so each decision, the same for any number of workers.
    with threadpool_limits(1):
        for number in range(batch.start, batch.stop):
            outcomes = replicate(np.random.default_rng([seed, cell_seed, number]), **cell)
            if not isinstance(outcomes, Mapping):
                raise InvregError(
                    f"`replicate` must return a dict of outcomes; got {type(outcomes).__name__}."
                )
            for name, value in outcomes.items():
                key = tuple(map(_plain, name if isinstance(name, tuple) else (name,)))
                if len(key) != len(labels):
                    raise InvregError(
                        f"The outcome {name!r} has {len(key)} parts but `labels` has "
                        f"{len(labels)}; give one label for each part."
                    )
                events, trials = counts.setdefault(key, (0, 0))
                event = _event(name, _plain(value), alpha)
                if event is not None:
                    counts[key] = (events + event, trials + 1)
    return counts


def _event(name: object, value: object, alpha: float) -> bool | None:
    """Tell whether a p-value rejects, or an event happened; None if the value is missing."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return None
    if isinstance(value, int | float) and 0 <= value <= 1:
        return value <= alpha if isinstance(value, float) else bool(value)
    raise InvregError(f"The outcome {name!r} must be a p-value or a bool; got {value!r}.")


def _rates(
    done: dict[Batch, EventCounts], cells: list[dict[str, Any]], labels: tuple[str, ...]
) -> pd.DataFrame:
    totals: list[dict[tuple[Any, ...], Any]] = [{} for _ in cells]
    for batch, counts in done.items():
        for key, pair in counts.items():
            totals[batch.cell][key] = totals[batch.cell].get(key, 0) + np.array(pair)
    rows = []
    for cell, total in zip(cells, totals, strict=True):
        for key, (events, trials) in total.items():
            rate = events / trials if trials else np.nan
            numbers = (rate, np.sqrt(rate * (1 - rate) / max(trials, 1)), trials)
            rows.append(cell | dict(zip(labels + RESULT_COLUMNS, key + numbers, strict=True)))
    settings = dict.fromkeys(name for cell in cells for name in cell)
    return pd.DataFrame(rows, columns=[*settings, *labels, *RESULT_COLUMNS])


def _check_cells(
    cells: Iterable[Mapping[str, Any]], labels: tuple[str, ...]
) -> list[dict[str, Any]]:
    cells = list(cells)
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise InvregError("`cells` must be a list of dicts; use [{}] for a study with no settings.")
    plain = [{name: _plain(value) for name, value in cell.items()} for cell in cells]
    for name, value in (item for cell in plain for item in cell.items()):
        if name in labels + RESULT_COLUMNS:
            raise InvregError(f"The setting {name!r} is also a column of the results; rename it.")
        if not isinstance(value, str | int | float | None):
            raise InvregError(
                f"The setting {name!r} must be a string, a number, a bool or None; got {value!r}."
            )
    return plain


def _fingerprint(function: Callable[..., Any]) -> str:
    """Identify a function by its name and source, so that a checkpoint notices a change."""
    if isinstance(function, functools.partial):
        import joblib

        return f"{_fingerprint(function.func)}:{joblib.hash((function.args, function.keywords))}"
    name = getattr(function, "__qualname__", type(function).__qualname__)
    try:
        return f"{name}:{_digest(inspect.getsource(function))}"
    except (OSError, TypeError):  # typed at a prompt, or an object with __call__
        return name


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
