"""How the vectors of a space lie in memory, and how their tiles are shared among threads."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ...space import Space
from ..base import Vector
from .kernels import TILE
from .launch import launcher, sums_for

# The work that repays waking a thread, in stored entries of a product or entries of a vector.
GRAIN = 12_000
PAGE, STAGGER = 4096, 320  # bytes


class Cuts(dict[int, Any]):
    """For each number of threads, where to cut the vectors so that all get the same work."""

    def __init__(self, work: Any, size: int) -> None:
        self._work, self._size = work, size  # work[t] is that of all tiles before the t-th

    def __missing__(self, threads: int) -> Any:
        total = self._work[-1]
        parts = max(1, min(threads, total // GRAIN))
        tiles = np.rint(np.interp(np.linspace(0, total, parts + 1), self._work, np.arange(len(self._work))))
        self[threads] = np.minimum(tiles.astype(np.int64) * TILE, self._size)
        return self[threads]


class Grid:
    """Kernels see `size` real entries, of dtype `real`."""

    def __init__(self, space: Space) -> None:
        self._space, self.real = space, space.real_dtype
        self.size = space.size * (2 if space.is_complex else 1)
        (self.launch,) = map(launcher().get_overload, launcher().signatures)  # skips the look at each type
        self.sums = sums_for(self.size)
        self.useful_threads = 1
        self._even = self.balanced(np.arange(len(self.sums)) * TILE)
        self._allocated = itertools.count()
        self.use_threads(1)

    def balanced(self, work: Any, size: int | None = None) -> Cuts:
        self.useful_threads = max(self.useful_threads, int(work[-1]) // GRAIN)
        return Cuts(work, self.size if size is None else size)

    def use_threads(self, count: int) -> None:
        self.threads, self.cuts = count, self._even[count]

    def allocate(self) -> Vector:
        """Each vector starts on a cache line, and in another cache set: a pass reads a dozen in step."""
        dtype, size = self._space.dtype, self._space.size
        memory = np.empty(size * dtype.itemsize + PAGE, np.uint8)
        skip = (next(self._allocated) * STAGGER - memory.ctypes.data) % PAGE
        data = memory[skip : skip + size * dtype.itemsize].view(dtype)
        return Vector(data, data.ctypes.data)

    def wrap(self, array: Any) -> Vector:
        data = np.ascontiguousarray(array, self._space.dtype)
        return Vector(data, data.ctypes.data)
