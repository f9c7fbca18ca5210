"""Spread independent tasks over joblib's workers."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any


def run_tasks(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Any]:
    """Yield ``function(*task)`` in order. None takes the workers from `joblib.parallel_config`."""
    from joblib import Parallel, delayed, effective_n_jobs

    if effective_n_jobs(n_jobs) == 1:
        for task in tasks:
            yield _on_one_thread(function, task)
        return
    calls = (delayed(_on_one_thread)(function, task) for task in tasks)
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        pool = Parallel(n_jobs=n_jobs)
    yield from pool(calls)


def _on_one_thread(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    # BLAS rounds differently with different numbers of threads.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return function(*task)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
