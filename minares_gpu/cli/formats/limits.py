"""Refusing what memory cannot hold, before trying to."""

from __future__ import annotations

import io
import math
import os
from typing import IO

from ...core.resources import memory

BYTES_PER_UNKNOWN = 18 * 8  # A solve holds about 18 vectors in double precision.
CHUNK = 1 << 20  # A pipe is read in pieces of this many bytes, which keeps the number of system calls small.


def require_room(shape: tuple[int, ...], stored_bytes: int) -> None:
    """Raise unless there is room for a matrix or vector, and for a solve of its size."""
    needed = stored_bytes + BYTES_PER_UNKNOWN * max(shape, default=0)
    if needed > memory():
        size = " x ".join(map(str, shape))
        raise ValueError(
            f"its header claims a size of {size} that needs {needed / 2**30:,.1f} GiB, but there are only "
            f"{memory() / 2**30:,.1f} GiB of memory"
        )


class Rewindable(io.BufferedIOBase):
    """This wraps a pipe so that it can be read again. The pipe is consumed only as far as a reader gets."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._kept, self._length = pipe, io.BytesIO(), 0

    def _draw(self, end: float) -> None:
        place = self._kept.tell()
        self._kept.seek(self._length)
        while self._length < end and (chunk := self._pipe.read(CHUNK)):
            self._length += self._kept.write(chunk)
            if 4 * self._length > memory():
                raise ValueError("it holds more than memory has room for")
        self._kept.seek(place)

    def read(self, size: int | None = -1) -> bytes:
        self._draw(math.inf if size is None or size < 0 else self._kept.tell() + size)
        return self._kept.read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._draw(math.inf if whence == os.SEEK_END else 0)
        return self._kept.seek(offset, whence)

    def readable(self) -> bool:
        return True

    seekable = readable
