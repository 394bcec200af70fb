"""How much memory this process may use, and refusing work that would need more."""

import contextlib
from pathlib import Path

import psutil

from lgmm_ppl.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """In bytes: the machine's memory and swap, or any lower limit on this process or its container."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    if hasattr(psutil, "RLIMIT_DATA"):
        for kind in (psutil.RLIMIT_DATA, psutil.RLIMIT_AS):
            soft, _ = psutil.Process().rlimit(kind)
            limits.append(soft)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # there is no container, or its limit is "max"
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` is the least that the work takes, in bytes, so that nothing is refused which could have run."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need at least {gigabytes(needed)} of memory, and the limit here is {gigabytes(limit)}. "
            f"{remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"
