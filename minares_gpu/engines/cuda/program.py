"""Runs a schedule as one CUDA graph between a few launches, with no wait for the host and no allocation."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..schedule import SOURCE, TARGET, Exchange, Schedule, SparsePass, once_each
from .grid import Grid
from .kernels import THREADS, kernel
from .launches import Launch, LaunchSequence

_STEP = struct.Struct("2q9Qd")


def _is_inner(step: SparsePass | Exchange) -> bool:
    """Whether its launch is the same whatever the source and the target are."""
    return isinstance(step, SparsePass) and {SOURCE, TARGET}.isdisjoint((step.v, step.b, step.y))


class CudaProgram:
    def __init__(self, schedule: Schedule, grid: Grid) -> None:
        self._schedule, self._upload, self._real = (
            schedule,
            once_each(cupy.asarray),
            np.finfo(grid.dtype).dtype,
        )
        self._kernel = kernel("sparse_pass", grid.dtype)
        self._segments = [
            (inner, list(steps)) for inner, steps in itertools.groupby(schedule.steps, _is_inner)
        ]
        self._widen(1)
        self._sequence(
            [step for step in schedule.steps if isinstance(step, SparsePass)], [(0, 0)]
        )  # uploads the levels

    def _widen(self, columns: int) -> None:
        self._columns = columns
        self._slots: list[Any] = [
            None,
            None,
            *(cupy.zeros((columns, n), self._real) for n in self._schedule.sizes),
        ]
        self._sequences: dict[tuple[int, int], LaunchSequence] = {}  # by segment and number of columns

    def _launch(self, step: SparsePass, column: int, target: int, source: int) -> Launch:
        K, ends = step.K, {SOURCE: source, TARGET: target, None: 0}
        arrays = map(self._upload, (K.starts, K.columns, K.values, K.row_sums, step.weights))
        addresses = [0 if array is None else array.data.ptr for array in arrays]
        for slot in (step.v, step.b, step.y, step.scaled):
            rows = self._slots[slot or 0]
            addresses.append(ends[slot] if rows is None else rows.data.ptr + column * rows.strides[0])
        own = _STEP.pack(K.shape[0], step.smooths, *addresses, step.a)
        return Launch(self._kernel, -(-K.shape[0] // THREADS), own, ())

    def _sequence(self, steps: Sequence[Any], ends: Sequence[tuple[int, int]]) -> LaunchSequence:
        steps = [step for step in steps if step.K.shape[0]]
        return LaunchSequence(
            [[self._launch(step, j, *pair) for step in steps] for j, pair in enumerate(ends)]
        )

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        """For each column, to the vector at one address from that at another."""
        if len(ends) > self._columns:
            self._widen(len(ends))
        for place, (inner, steps) in enumerate(self._segments):
            if inner:
                if (key := (place, len(ends))) not in self._sequences:
                    self._sequences[key] = self._sequence(steps, ends)
                self._sequences[key]()
                continue
            for step in steps:
                if isinstance(step, Exchange):
                    step.update(self._slots[step.slot][: len(ends)].T)
                else:
                    self._sequence([step], ends)()
