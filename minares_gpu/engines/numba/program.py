"""Runs a schedule: each large pass on all threads, and each sequence of small ones as a single launch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...core.jit import attempt
from ...sparse.bsr import Bsr
from ...sparse.sell import SLICE, Sell, sell_of
from ..schedule import SOURCE, TARGET, Exchange, Schedule, SparsePass, once_each
from .block_kernels import block_pass, interleaved_block_pass
from .interleaved import INTERLEAVED
from .kernels import TILE
from .launcher import Launcher, address
from .launches import partition
from .native import compiled
from .pass_kernels import FIELDS, VECTORS, interleaved_passes, sparse_passes
from .pool import GRAIN
from .recording import Recording
from .simd import LINE

FEWEST = 5  # With fewer columns than this, single cycles are faster than one interleaved cycle.


def _laid_out(schedule: Schedule, real: np.dtype[Any]) -> Schedule:
    """Return the matrix in the SELL format if its blocks are single entries, and otherwise as it is."""
    sell = once_each(lambda K: sell_of(K, real) if isinstance(K, Bsr) and K.blocks.shape[1:] == (1, 1) else K)
    step = once_each(lambda step: step._replace(K=sell(step.K)) if isinstance(step, SparsePass) else step)
    return schedule._replace(steps=list(map(step, schedule.steps)))


def _fields(step: SparsePass) -> list[int]:
    """Return a step's row of the table, with slots in the place of the vectors' addresses."""
    K, slots = step.K, (step.v, step.b, step.y, step.scaled)
    own = (K.indptr, K.indices, K.blocks.base) if isinstance(K, Bsr) else (K.starts, K.columns, K.values)
    arrays = map(address, (*own, K.row_sums, step.weights))
    return [K.shape[0], *arrays, *(-1 if slot is None else slot for slot in slots), step.smooths]


def _zeros(rows: int, width: int, real: np.dtype[Any]) -> Any:
    """Return zeros that begin at the start of a cache line."""
    memory = np.zeros(rows * width * real.itemsize + LINE, np.uint8)
    return np.ndarray((rows, width), real, memory, -address(memory) % LINE)


class _Executor:
    """The work vectors and the launches of a schedule, for a `width` of 1 or INTERLEAVED."""

    def __init__(self, schedule: Schedule, launcher: Launcher, width: int) -> None:
        self._launcher, self._width = launcher, width
        # The table points into the schedule's arrays, which must therefore stay alive.
        self._schedule = schedule
        steps = [step for step in schedule.steps if isinstance(step, SparsePass)]
        self._table = np.array(list(map(once_each(_fields), steps)), np.int64)
        self._factors = np.array([step.a for step in steps], np.float64)
        self._partitions, self._whole = dict[int, Any](), partition(2**40, [0, 2 * GRAIN], 2**40)

        # Until its last step, a batch's cycle keeps the target's columns interleaved too.
        sizes = 0, launcher.size * (width > 1), *schedule.sizes
        self._slots = [_zeros(size, width, launcher.real) for size in sizes]
        self._names, self._columns = self._table[:, VECTORS], np.zeros((2, width), np.int64)
        self._sources, self._targets = np.nonzero(self._names == SOURCE), np.nonzero(self._names == TARGET)
        self._names[:] = np.array([*map(address, self._slots), 0])[self._names]
        if width > 1:
            self._names[self._sources], self._names[-1, 2] = (-address(one) for one in self._columns[::-1])
        self._segments = self._record()

    def _kernel(self, K: Sell | Bsr) -> int:
        types = [np.dtype(kind) for kind in (np.int64, np.float64, self._launcher.real, np.float32, np.int32)]
        if isinstance(K, Sell):
            return compiled(interleaved_passes if self._width > 1 else sparse_passes, *types)
        _, height, breadth = K.blocks.shape
        lanes = height if height <= 2 else -(-height // 4) * 4
        kernel = interleaved_block_pass if self._width > 1 else block_pass
        return compiled(kernel, *types, HEIGHT=height, BREADTH=breadth, LANES=lanes)

    def _is_small(self, step: SparsePass | Exchange) -> bool:
        if not (isinstance(step, SparsePass) and isinstance(step.K, Sell)):
            return False
        return (step.K.columns.size // 2 + 2 * step.K.shape[0]) * -(-self._width // 2) < 2 * GRAIN

    def _cuts(self, K: Sell | Bsr) -> Any:
        rows, unit = (K.block_rows, SLICE) if isinstance(K, Bsr) else (K.shape[0], TILE)
        ends = np.append(np.arange(0, rows, unit), rows)
        entries = (
            K.indptr[ends].astype(np.int64) * math.prod(K.blocks.shape[1:]) // 2
            if isinstance(K, Bsr)
            else K.starts[-(-ends // SLICE)]
        )
        work = (entries // 2 + 2 * ends) * -(-self._width // 2)
        self._launcher.work = max(self._launcher.work, int(work[-1]))
        return partition(rows, work, unit)

    def _record(self) -> list[Recording | Exchange]:
        segments: list[Recording | Exchange] = [recording := Recording()]
        done, table, factors = 0, address(self._table), address(self._factors)
        for small, group in itertools.groupby(self._schedule.steps, self._is_small):
            steps = list(group)
            for step in steps[:1] if small else steps:
                if isinstance(step, Exchange):
                    segments += (step, recording := Recording())
                    continue
                if not (small or id(step.K) in self._partitions):
                    self._partitions[id(step.K)] = self._cuts(step.K)
                count, cuts = (len(steps), self._whole) if small else (1, self._partitions[id(step.K)])
                pointers = table + 8 * FIELDS * done, factors + 8 * done, 0, 0, 0, 0, 0, 0
                recording.add(self._kernel(step.K), address(cuts), 0, count, 1.0, 0.0, 0.0, *pointers)
                done += count
        return segments

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        if self._width == 1:
            ((self._names[self._targets], self._names[self._sources]),) = ends
        else:  # The spare lanes repeat the last column.
            self._columns.T[:] = [*ends, *[ends[-1]] * (self._width - len(ends))]
        for segment in self._segments:
            if isinstance(segment, Exchange):
                segment.update(self._slots[segment.slot])
            else:
                self._launcher.execute([segment])


class NumbaProgram:
    def __init__(self, schedule: Schedule, launcher: Launcher) -> None:
        self._schedule, self._launcher = _laid_out(schedule, launcher.real), launcher
        self._single = _Executor(self._schedule, launcher, 1)
        # Messages are always worth sharing.
        self._fewest = 2 if any(isinstance(step, Exchange) for step in schedule.steps) else FEWEST

    @cached_property
    def _batch(self) -> _Executor | None:
        return attempt(lambda: _Executor(self._schedule, self._launcher, INTERLEAVED))

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        """Apply the schedule to each column, which is given by the addresses of its target and its source."""
        while len(ends) >= self._fewest and self._batch:
            self._batch(ends[:INTERLEAVED])
            ends = ends[INTERLEAVED:]
        for pair in ends:
            self._single([pair])
