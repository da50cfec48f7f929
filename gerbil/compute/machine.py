"""The cores and memory that this process may use, which can be far less than the machine has."""

import contextlib
import ctypes
import math
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import joblib
import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MANY_CELLS = 1_000_000  # a smaller table leaves too little memory to be worth a trim


def cores() -> int:
    """joblib knows of affinity, of a container's quota, and of LOKY_MAX_CPU_COUNT."""
    return max(min([joblib.cpu_count(), *_quotas()]), 1)


def memory() -> float:
    """In bytes."""
    limits = [psutil.virtual_memory().total, *_group_memory()]
    if hasattr(psutil, "RLIMIT_AS") and (soft := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(soft)
    return float(min(limits))


def memory_in_use() -> float:
    """By this process, in bytes."""
    return float(psutil.Process().memory_info().rss)


def release_memory(cells: int) -> None:
    """After work on many cells, hand freed arrays back to the system. glibc would keep them."""
    if cells >= _MANY_CELLS and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # musl has none


# The libraries read only the top control group. SLURM and systemd limit a job in a nested one.


@cache
def _group_memory() -> list[int]:
    names = "memory.max", "memory.limit_in_bytes"
    files = (folder / name for folder in _folders("memory") for name in names)
    return [limit for file in files for limit in _numbers(file)]


@cache
def _quotas() -> list[int]:
    pairs = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2]


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, in either version of Linux's control groups."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                top = _GROUPS / controller if controllers else _GROUPS
                yield from (top / part for part in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """None where the file is absent, or says "max" or -1 for no limit."""
    try:
        words = file.read_text().split()
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []
