"""The cores and the memory that this process may use: the machine's, its container's and its own limits."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")


def _numbers(*paths: Path) -> list[int]:
    """Those in some files; none if a file is missing, or says "max"."""
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _groups() -> list[Path]:
    """This process's control group and those around it, each of which may set limits."""
    with suppress(OSError):
        if own := re.search(r"^0::/(.+)", Path("/proc/self/cgroup").read_text(), re.MULTILINE):
            return [CGROUP / part for part in (Path(own[1]), *Path(own[1]).parents)]
    return [CGROUP]


@functools.cache
def _quota() -> float:
    pairs = [_numbers(group / "cpu.max") for group in _groups()]
    pairs.append(_numbers(CGROUP / "cpu/cpu.cfs_quota_us", CGROUP / "cpu/cpu.cfs_period_us"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2 and pair[0] > 0), default=math.inf)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(allowed, _quota())))


def _fields(path: Path, unit: int) -> dict[str, int]:
    try:
        return {
            name: unit * int(value)
            for name, value in re.findall(r"^(\w+):?\s+(\d+)", path.read_text(), re.MULTILINE)
        }
    except OSError:
        return {}


def _memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit in bytes, and how much of it is in use."""
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        yield total, total - _fields(Path("/proc/meminfo"), 1024).get("MemAvailable", total)
    for group in _groups():
        if found := _numbers(group / "memory.max"):
            yield found[0], _fields(group / "memory.stat", 1).get("anon", 0)
    if found := _numbers(CGROUP / "memory/memory.limit_in_bytes"):
        yield found[0], _fields(CGROUP / "memory/memory.stat", 1).get("total_rss", 0)
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit, _fields(Path("/proc/self/status"), 1024).get(used, 0)


def memory() -> float:
    """In bytes; infinity where the system does not tell."""
    return min((limit for limit, _ in _memory_limits()), default=math.inf)


def free_memory() -> float:
    return min((limit - used for limit, used in _memory_limits()), default=math.inf)
