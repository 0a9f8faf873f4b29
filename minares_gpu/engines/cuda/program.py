"""Runs a schedule as one CUDA graph between a few launches, with no wait for the host and no allocation."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cupy
import numpy as np

from ...sparse.bsr import Bsr
from ...sparse.segments import places_of
from ..schedule import SOURCE, TARGET, Exchange, Schedule, SparsePass, once_each
from .grid import LaunchGrid
from .kernels import CHUNK, THREADS, kernel
from .launches import Launch, LaunchSequence, submit
from .products import WARP

# These are the two halves of the structure `SparsePass` in passes.cu.
_OPERANDS, _VECTORS = struct.Struct("8i6Q"), struct.Struct("4QdQ")
_SMALL = struct.Struct("Qq")
# For a pass with fewer rows and entries than this, one block takes less time than a launch would.
SMALL = 2**14
# A thread gets PER_THREAD entries of a mean row, and at most LONGEST blocks of a long one.
PER_THREAD, LONGEST = 8, 256


class _DeviceMatrix:
    """A `Bsr` as the kernels read it."""

    def __init__(self, K: Bsr, real: np.dtype[Any]) -> None:
        K, (count, height, breadth) = K.moved(cupy.asarray), K.blocks.shape
        is_single = K.blocks.dtype == np.float32
        values = cupy.ascontiguousarray(K.blocks.transpose(0, 2, 1), np.float32 if is_single else real)
        share = min(count // max(K.block_rows, 1), count * breadth // max(K.block_rows * PER_THREAD, 1))
        lanes = 1 if _is_small(K) else min(1 << max(share.bit_length() - 1, 0), WARP)
        longest = LONGEST * lanes
        most = int(cupy.diff(K.indptr).max()) if count > longest else 0
        long_rows = places_of(cupy.diff(K.indptr) > longest) if most > longest else K.indptr[:0]
        self.chunks = count // CHUNK * height if most > max(longest, 2 * CHUNK) else 0
        self.sizes = K.shape[0], height, breadth, lanes, is_single, longest, long_rows.size
        self.arrays = long_rows, K.indptr, K.indices, values, K.row_sums
        self.blocks = -(-K.shape[0] * lanes // THREADS)


def _is_small(K: Any) -> bool:
    return K.shape[0] + K.nnz <= SMALL


def _is_inner(step: SparsePass | Exchange) -> bool:
    """Tell whether a pass's launch is the same whatever the source and the target are."""
    return isinstance(step, SparsePass) and {SOURCE, TARGET}.isdisjoint((step.v, step.b, step.y))


def _pack_operands(
    matrix: Callable[..., _DeviceMatrix], upload: Callable[..., Any], step: SparsePass
) -> bytes:
    K = matrix(step.K)
    addresses = (0 if array is None else array.data.ptr for array in (*K.arrays, upload(step.weights)))
    return _OPERANDS.pack(*K.sizes[:4], step.smooths, *K.sizes[4:], *addresses)


class CudaProgram:
    def __init__(self, schedule: Schedule, grid: LaunchGrid) -> None:
        self._schedule, self._real = schedule, (real := np.finfo(grid.dtype).dtype)
        self._matrix = once_each(lambda K: _DeviceMatrix(K, real))
        self._large, self._small = kernel("sparse_pass", grid.dtype), kernel("small_passes", grid.dtype)
        self._operands = once_each(partial(_pack_operands, self._matrix, once_each(cupy.asarray)))
        self._segments = [
            (inner, list(steps)) for inner, steps in itertools.groupby(schedule.steps, _is_inner)
        ]
        passes = (step for step in schedule.steps if isinstance(step, SparsePass))
        self._chunks = max((self._matrix(step.K).chunks for step in passes), default=0)
        self._sum_chunks = kernel("sum_chunks", grid.dtype)
        self._widen(1)
        for step in schedule.steps:  # This uploads all that a cycle needs.
            if isinstance(step, SparsePass):
                self._operands(step)
        for place, (inner, steps) in enumerate(self._segments):
            if inner:
                self._sequences[place, 1] = self._sequence(steps, 1)

    def _widen(self, columns: int) -> None:
        self._columns = columns
        self._slots: list[Any] = [
            None,
            None,
            *(cupy.zeros((columns, n), self._real) for n in self._schedule.sizes),
        ]
        self._chunk_sums = cupy.empty((columns, self._chunks))
        # The key is a segment of the schedule and a number of columns.
        self._sequences: dict[tuple[int, int], LaunchSequence] = {}
        self._tables: list[Any] = []  # Those sequences point into these tables of small passes.

    def _fields(self, step: SparsePass, column: int, target: int = 0, source: int = 0) -> bytes:
        ends, addresses = {SOURCE: source, TARGET: target, None: 0}, []
        for slot in (step.v, step.b, step.y, step.scaled):
            rows = self._slots[slot or 0]
            addresses.append(ends[slot] if rows is None else rows.data.ptr + column * rows.strides[0])
        sums = (
            self._matrix(step.K).chunks and self._chunk_sums.data.ptr + column * self._chunk_sums.strides[0]
        )
        return self._operands(step) + _VECTORS.pack(*addresses, step.a, sums)

    def _large_pass(self, step: SparsePass, fields: bytes) -> list[Launch]:
        K = self._matrix(step.K)
        launches = Launch(self._sum_chunks, K.chunks, fields, ()), Launch(self._large, K.blocks, fields, ())
        return [launch for launch in launches if launch.blocks]

    def _launches(self, steps: Sequence[SparsePass], column: int) -> Iterator[Launch]:
        for is_small, group in itertools.groupby(steps, lambda step: _is_small(step.K)):
            if not is_small:
                for step in group:
                    yield from self._large_pass(step, self._fields(step, column))
                continue
            fields = [self._fields(step, column) for step in group]
            self._tables.append(table := cupy.asarray(np.frombuffer(b"".join(fields), np.uint8)))
            yield Launch(self._small, 1, _SMALL.pack(table.data.ptr, len(fields)), ())

    def _sequence(self, steps: Sequence[Any], columns: int) -> LaunchSequence:
        steps = [step for step in steps if step.K.shape[0]]
        return LaunchSequence([list(self._launches(steps, column)) for column in range(columns)])

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        """Apply the schedule to each column, which is given by the addresses of its target and its source."""
        if len(ends) > self._columns:
            self._widen(len(ends))
        for place, (inner, steps) in enumerate(self._segments):
            if inner:
                if (key := (place, len(ends))) not in self._sequences:
                    self._sequences[key] = self._sequence(steps, len(ends))
                self._sequences[key]()
                continue
            for step in steps:
                if isinstance(step, Exchange):
                    step.update(self._slots[step.slot][: len(ends)].T)
                elif step.K.shape[0]:
                    passes = (
                        self._large_pass(step, self._fields(step, j, *pair)) for j, pair in enumerate(ends)
                    )
                    for launches in zip(*passes, strict=True):
                        submit(*launches)
