"""Refusing what memory cannot hold, before trying to."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path
from typing import IO

BYTES_PER_UNKNOWN = 18 * 8  # a solve's vectors, in double precision
CHUNK = 1 << 24


def memory() -> float:
    """The bytes of this machine, or of its container; infinity where the system does not tell."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_room(shape: tuple[int, ...], stored_bytes: int) -> None:
    """Raise unless there is room for a matrix or vector, and for a solve of its size."""
    needed = stored_bytes + BYTES_PER_UNKNOWN * max(shape, default=0)
    if needed > memory():
        size = " x ".join(map(str, shape))
        raise ValueError(
            f"its header claims a size of {size} that needs {needed // 2**30:,} GiB, but there are only "
            f"{memory() / 2**30:,.0f} GiB of memory"
        )


def read_all(stream: IO[bytes]) -> bytes:
    """The rest of a stream, which may be a small file that unpacks to no end."""
    chunks: list[bytes] = []
    while chunk := stream.read(CHUNK):
        chunks.append(chunk)
        if 4 * CHUNK * (len(chunks) - 1) > memory():
            raise ValueError("it holds more text than memory has room to parse")
    return b"".join(chunks)
