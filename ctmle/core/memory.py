"""Refusing work that cannot fit in the memory at hand, before it starts."""

from contextlib import suppress
from pathlib import Path

from ctmle.core.errors import InputError

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_COPIES_OF_A_DESIGN = 3
"""Its own, the solver's standardised one, and a training set's or a resample's."""


def available_bytes() -> int:
    """What this process can still take: the machine's free memory, within any limit set on it."""
    import psutil

    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No such file, or no limit in it
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(0, min(room))


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse ``what`` if it needs more bytes than there are."""
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and the limit is the "
            f"{available / 2**30:,.1f} GiB of memory at hand. {remedy}"
        )


def check_dense(what: str, rows: int, columns: int) -> None:
    """Refuse a dense matrix that cannot be held, with its working copies."""
    check_memory(
        f"{what} makes a dense matrix of {rows:,} rows by {columns:,} columns, which",
        8 * _COPIES_OF_A_DESIGN * rows * columns,
        "Use fewer terms; hdps() screens codes.",
    )
