"""The memory and the cores that this process may use, and the refusal of a job that needs more."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from dmft._core.errors import InputError

_ROOT = Path("/")
# Asking the system takes longer than a small job, and a request this small cannot be the one that fails.
_ALWAYS_FITS = 64 * 2**20


def require_memory(size: float, what: str, cure: str) -> None:
    """Raise `InputError` unless `size` more bytes are free. Call it before the work that needs them.

    `what` is the subject of a sentence, such as "A scan of 10,000 points", and `cure` is a whole one.
    """
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {cure}"
        )


def free_memory() -> int:
    """Return the bytes that can still be allocated, within the limits of a container or a batch job."""
    return max(
        0, min([psutil.virtual_memory().available, *_room_in_control_groups(), *_room_in_address_space()])
    )


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _room_in_control_groups() -> Iterator[int]:
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
            for group in (Path(name), *Path(name).parents):
                folder = _ROOT / f"sys/fs/cgroup/{controllers}/{group}"
                with suppress(OSError, ValueError, KeyError):
                    usage = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                    yield int((folder / limit).read_text()) - int(usage[used])


def _room_in_address_space() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
