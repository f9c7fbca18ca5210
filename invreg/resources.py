"""Manage what a long computation uses: workers and threads, a progress bar, and memory."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import islice, starmap
from typing import Any

from invreg import heuristics
from invreg.exceptions import InvregError

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    cells: int = 0,
) -> Iterator[Any]:
    """Yield ``function(*task)`` in order, on `n_jobs` workers or those of `joblib.parallel_config`.

    If there is one worker, thread-safe tasks can still run on as many threads as BLAS has. To ask
    for that, give the number of array `cells` that they process in all.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    if effective_n_jobs(n_jobs) == 1:
        yield from map_blocks(lambda *task: _on_one_thread(function, task), iter(tasks), cells)
        return
    calls = (delayed(_on_one_thread)(function, task) for task in tasks)
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        pool = Parallel(n_jobs=n_jobs)
    yield from pool(calls)


def map_blocks(
    function: Callable[..., Any], blocks: Iterator[tuple[Any, ...]], cells: int
) -> Iterator[Any]:
    """Yield ``function(start, stop)`` in order, on BLAS's threads if there are many `cells`.

    Giving each thread whole blocks is faster than BLAS's own threading, which passes every block
    between the cores' caches, and leaves one core to generate all the random draws.
    """
    if cells < heuristics.THREADS_FROM_CELLS:
        yield from starmap(function, blocks)
        return
    blas = _thread_pools().select(user_api="blas")
    threads = min((library["num_threads"] for library in blas.info()), default=1)
    with ThreadPoolExecutor(threads) as pool:
        # Small batches bound the memory, and leave little to finish after an interrupt.
        while batch := list(islice(blocks, threads * (16 if cells < 2e9 else 2))):
            with _ONE_BLAS_THREAD:
                results = list(pool.map(lambda block: function(*block), batch))
            yield from results


def _on_one_thread(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    # BLAS rounds differently with different numbers of threads.
    with _ONE_BLAS_THREAD:
        return function(*task)


class _SharedLimit:
    """Limit BLAS to one thread until the last of any concurrent callers has finished.

    The limit belongs to the process. If each fit saved and restored it, then a fit that began
    during another would save a limit of one thread, and could restore that for good.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limiter.restore_original_limits()


_ONE_BLAS_THREAD = _SharedLimit()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """Return a tqdm bar. With `show` None, it appears after 2 s in a terminal or a notebook."""
    from tqdm import tqdm

    hidden = not (_is_watched() if show is None else show)
    return tqdm(total=total, initial=done, unit=unit, disable=hidden, delay=0 if show else 2)


@contextmanager
def drawing(total: int, advice: str = "") -> Iterator[None]:
    """Show one bar for the `total` draws that the work inside reports to `advance`."""
    if _BAR.get() is not None or not _is_watched():
        yield
        return
    with progress_bar(total, "draw", None) as bar:
        bar.unit_scale, bar.leave = True, False
        bar.set_postfix_str(advice, refresh=False)
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def advance(count: int) -> None:
    """Report finished draws."""
    if (bar := _BAR.get()) is not None:
        bar.update(min(count, bar.total - bar.n))


def _is_watched() -> bool:
    """Tell whether the output goes to a notebook or a terminal."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse at once any work whose `n_bytes` are over a cap, such as ``ulimit -v`` sets."""
    if sys.platform == "win32":
        return
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    cap = min((cap for cap in caps if cap != resource.RLIM_INFINITY), default=n_bytes)
    if n_bytes > cap:
        raise InvregError(
            f"{what} needs about {n_bytes / 1e9:.1f} GB, above this process's limit of "
            f"{cap / 1e9:.1f} GB. {advice}"
        )
