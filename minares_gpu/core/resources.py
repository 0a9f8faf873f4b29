"""The cores and the memory that this process may use: the machine's, its container's and its own limits."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUP, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
THREAD_MEMORY = 80 * 2**20  # A thread's stack and heap take this much address space, though little memory.
SMALL = 64 * 2**20  # Importing SciPy takes this many bytes, so a machine that runs us has so many to spare.


def _numbers(*paths: Path) -> list[int]:
    """Return the numbers in some files, or none if a file is missing or says "max"."""
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _groups(controller: str = "") -> list[Path]:
    """Return this process's control group and those around it, each of which may set limits.

    Version 1 of cgroups has a tree for each controller, and version 2 one tree with no name.
    """
    root, names = CGROUP / controller, f"(?:[^:]*,)?{controller}(?:,[^:]*)?" if controller else ""
    with suppress(OSError):
        if own := re.search(rf"^\d+:{names}:/(.+)", OWN_GROUPS.read_text(), re.MULTILINE):
            return [root / part for part in (Path(own[1]), *Path(own[1]).parents)]
    return [root]


@functools.cache
def _quota() -> float:
    pairs = [_numbers(group / "cpu.max") for group in _groups()]
    pairs += [_numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us") for group in _groups("cpu")]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2 and pair[0] > 0), default=math.inf)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(allowed, _quota())))


def _fields(path: Path) -> dict[str, int]:
    try:
        return {
            name: int(value) for name, value in re.findall(r"^(\w+) (\d+)", path.read_text(), re.MULTILINE)
        }
    except OSError:
        return {}


def _memory_limits() -> Iterator[tuple[int, int]]:
    """Yield each limit on resident memory in bytes, and how much of it is in use."""
    import psutil

    machine = psutil.virtual_memory()
    yield machine.total, machine.total - machine.available
    for controller, limit, used in (
        ("", "memory.max", "anon"),
        ("memory", "memory.limit_in_bytes", "total_rss"),
    ):
        for group in _groups(controller):
            if (found := _numbers(group / limit)) and found[0] < machine.total:
                yield found[0], _fields(group / "memory.stat").get(used, 0)


def _address_limits() -> Iterator[tuple[int, int]]:
    """Yield the same for the limits of `ulimit`, against which even untouched pages count."""
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                import psutil

                yield limit, getattr(psutil.Process().memory_info(), used, 0)


def memory() -> float:
    """Return the most bytes that this process could have."""
    return min(limit for limit, _ in (*_memory_limits(), *_address_limits()))


def free_address_space() -> float:
    return min((limit - used for limit, used in _address_limits()), default=math.inf)


def require_address_space(needed: float, purpose: str) -> None:
    """Native code that runs out of address space may hang or end the process, so it is not begun without."""
    if (free := free_address_space()) < needed:
        raise MemoryError(
            f"{purpose} needs {needed / 2**20:,.0f} MiB of address space, but this process's limit leaves "
            f"{max(free, 0) / 2**20:,.0f}. Raise ulimit -v."
        )


def has_room(needed: float) -> bool:
    """Tell whether so many bytes are free. A look at the limits takes longer than a small factorisation."""
    return needed <= (free_address_space() if needed < SMALL else free_memory())


def free_memory() -> float:
    return min(free_address_space(), *(limit - used for limit, used in _memory_limits()))
