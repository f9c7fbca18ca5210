"""Refuse at once what cannot fit in the memory that the process is allowed."""

import sys

from invreg.exceptions import InvregError


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise if work that needs `n_bytes` is over a cap such as ``ulimit -v`` sets."""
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
