"""Refusing work that cannot fit in the memory at hand, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ctmle.core.errors import InputError

_ALWAYS_FITS = 2**26
_FEWEST_COPIES = 5
"""What the leanest search holds of a dense design: its own, the solver's standardised one, and
those of training sets."""


class _Hierarchy(NamedTuple):
    """Where a version of Linux's control groups keeps a limit, the use and the cached files.

    The kernel gives up cached files, active or not, before it refuses memory.
    """

    controller: str
    directory: str
    limit: str
    used: str
    prefix: str


_HIERARCHIES = (
    _Hierarchy("", "", "memory.max", "memory.current", ""),
    _Hierarchy("memory", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text().strip()
    return ""


def room_in_control_groups(own: int, root: Path = Path("/")) -> Iterator[int]:
    """The bytes left in this process's control group, and in each above it. It uses ``own``."""
    lines = (line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines())
    paths = {name: path for _, names, path in lines for name in names.split(",")}
    for kind in _HIERARCHIES:
        group = PurePosixPath(paths.get(kind.controller, "").lstrip("/"))
        for each in (group, *group.parents):
            directory = root / "sys/fs/cgroup" / kind.directory / each
            if (limit := _text(directory / kind.limit)).isdigit():
                counts = dict(
                    line.split() for line in _text(directory / "memory.stat").splitlines()
                )
                cached = (counts.get(f"{kind.prefix}{each}active_file", 0) for each in ("", "in"))
                used = int(_text(directory / kind.used) or 0) - sum(map(int, cached))
                yield int(limit) - max(used, own)


def available_bytes() -> int:
    """What this process can still take: the machine's free memory, within any limit set on it."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *room_in_control_groups(used.rss)]
    if hasattr(process, "rlimit"):  # ulimit -v and ulimit -d
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", used.rss)),
        ):
            if (limit := process.rlimit(kind)[0]) > 0:
                room.append(limit - taken)
    return max(0, min(room))


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse ``what`` if it needs more bytes than there are."""
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and the limit is the "
            f"{available / 2**30:,.1f} GiB of memory at hand. {remedy}"
        )


def check_dense(what: str, rows: int, columns: int, copies: int = _FEWEST_COPIES) -> None:
    """Refuse a dense matrix that cannot be held, with its working copies."""
    check_memory(
        f"{what} makes a dense matrix of {rows:,} rows by {columns:,} columns, which",
        8 * copies * rows * columns,
        "Use fewer terms; hdps() screens codes.",
    )
