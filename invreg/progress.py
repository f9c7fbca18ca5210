"""A progress bar that shows only when somebody is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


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
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
