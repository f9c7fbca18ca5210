"""A progress bar that shows only when somebody is watching."""

import sys
from typing import Any


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """Return a tqdm bar. With `show` None, it appears after 2 s in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    hidden = not (watched if show is None else show)
    return tqdm(total=total, initial=done, unit=unit, disable=hidden, delay=0 if show else 2)
