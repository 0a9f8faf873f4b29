"""How the vectors of a space lie in memory, and how kernels are launched over them."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.space import Space
from ..scalars import Scalar
from ..store import Vector
from .kernels import DOTS, TILE
from .launches import LAUNCH, partition
from .pool import STRIDE, SUMS, ThreadPool
from .recording import Recording, address_of

# Vectors begin STAGGER bytes apart within a PAGE, so that they fall into different cache sets.
PAGE, STAGGER = 4096, 320
CACHE = 12 * 2**20  # A solve may expect to keep this many bytes in the last-level cache.


def address(data: Any) -> int:
    """Return the address of a NumPy array, or 0 for None."""
    return 0 if data is None else data.ctypes.data


class Launcher:
    """Kernels see `size` real entries, of dtype `real`. `work` is that of the longest launch so far."""

    def __init__(self, space: Space) -> None:
        self._space, self.real = space, space.real_dtype
        self.size = self.work = space.size * (2 if space.is_complex else 1)
        self.pool, self._even = ThreadPool(), partition(self.size)
        self.even = address(self._even)
        self.recording: Recording | None = None
        self._launch, self._results = array("q", bytes(LAUNCH.size)), array("d", bytes(8 * DOTS))
        self._graph = array("q", [address_of(self._launch)])
        self._graphs = array("q", [address_of(self._graph)])
        self._graphs_address, self._results_address = address_of(self._graphs), address_of(self._results)
        self._allocated, self._columns = itertools.count(), 0
        self._widen(1)

    def _widen(self, columns: int) -> None:
        stride = 8 * DOTS * (self.size // TILE + 2)
        self._columns, self._sums = columns, array("d", bytes(columns * stride))
        self.pool.control[SUMS], self.pool.control[STRIDE] = address_of(self._sums), stride

    def launch(
        self,
        kernel: int,
        partition: int,
        dots: int,
        a: Scalar,
        scale: float,
        b: float,
        c: Scalar,
        *pointers: int,
    ) -> Sequence[Scalar]:
        """Run or record kernel(start, stop, sums, scale * a, b, c, *pointers), with eight pointers.

        Its dots come first in what is returned, and are valid until the next launch.
        """
        if self.recording is not None:
            return self.recording.add(kernel, partition, dots, a, scale, b, c, *pointers)
        LAUNCH.pack_into(
            self._launch, 0, kernel, partition, dots, self._results_address, scale * a, b, c, *pointers
        )
        self.pool.execute(self.pool.address, self._graphs_address, 1, 1)
        return self._results

    def record(self, recording: Recording, passes: Callable[..., Any], *arguments: Any) -> Any:
        self.recording = recording
        try:
            return passes(*arguments)
        finally:
            self.recording = None

    def execute(self, recordings: Sequence[Recording]) -> None:
        """Run recordings.

        Those with the same kernels advance launch by launch, and so share each pass over a matrix.
        """
        while recordings:
            first = recordings[0]
            graphs = array(
                "q", [address_of(one.launches) for one in recordings if one.kernels == first.kernels]
            )
            if len(graphs) > self._columns:
                self._widen(len(graphs))
            self.pool.execute(self.pool.address, address_of(graphs), len(graphs), len(first.launches))
            if len(graphs) == len(recordings):
                return
            recordings = [one for one in recordings if one.kernels != first.kernels]

    def allocate(self) -> Vector:
        """Each vector starts on a cache line, and in another cache set: a pass reads a dozen in step."""
        dtype, size = self._space.dtype, self._space.size
        start = address(memory := np.empty(size * dtype.itemsize + PAGE, np.uint8))
        skip = (next(self._allocated) * STAGGER - start) % PAGE
        return Vector(np.ndarray(size, dtype, memory, skip), start + skip)

    def wrap(self, array: Any) -> Vector:
        data = np.ascontiguousarray(array, self._space.dtype)
        return Vector(data, address(data))
