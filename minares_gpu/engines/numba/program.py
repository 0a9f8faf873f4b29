"""Runs a plan: its large steps each on all threads, and each stretch of small ones as a single line."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..plan import SLICE, SOURCE, TARGET, Exchange, Plan, Step, once_each
from .abreast import ABREAST
from .crew import GRAIN
from .grid import Grid, address
from .kernels import TILE
from .lanes import LINE
from .lines import share
from .native import compiled
from .recording import Recording
from .step_kernels import FIELDS, VECTORS, panel_steps, sparse_steps

FEWEST = 5  # columns that repay a cycle of ABREAST


def _fields(step: Step) -> list[int]:
    """With slots in the place of vectors."""
    K, slots = step.K, (step.v, step.b, step.y, step.scaled)
    arrays = map(address, (K.starts, K.columns, K.values, K.mass, step.weights))
    return [K.shape[0], *arrays, *(-1 if slot is None else slot for slot in slots), step.smooths]


def _zeros(rows: int, width: int, real: np.dtype[Any]) -> Any:
    """From the start of a cache line."""
    memory = np.zeros(rows * width * real.itemsize + LINE, np.uint8)
    return np.ndarray((rows, width), real, memory, -address(memory) % LINE)


class _Runner:
    """The work vectors and the lines of a plan, for a `width` of 1 or ABREAST."""

    def __init__(self, plan: Plan, grid: Grid, width: int) -> None:
        self._grid, self._plan, self._width = grid, plan, width  # the table points into the plan's arrays
        types: tuple[Any, ...] = np.int64, np.float64, grid.real, np.float32, np.int32
        self._kernel = compiled(panel_steps if width > 1 else sparse_steps, *map(np.dtype, types)).address
        steps = [step for step in plan.steps if isinstance(step, Step)]
        self._table = np.array(list(map(once_each(_fields), steps)), np.int64)
        self._factors = np.array([step.a for step in steps], np.float64)
        self._share, self._whole = once_each(self._cuts), share(2**40, [0, 2 * GRAIN], 2**40)

        # Until its last step, a panel's cycle keeps the target's columns together too.
        sizes = 0, grid.size * (width > 1), *plan.sizes
        self._slots = [_zeros(size, width, grid.real) for size in sizes]
        self._names, self._columns = self._table[:, VECTORS], np.zeros((2, width), np.int64)
        self._sources, self._targets = np.nonzero(self._names == SOURCE), np.nonzero(self._names == TARGET)
        self._names[:] = np.array([*map(address, self._slots), 0])[self._names]
        if width > 1:
            self._names[self._sources], self._names[-1, 2] = (-address(one) for one in self._columns[::-1])
        self._stretches = self._record()

    def _is_small(self, step: Step | Exchange) -> bool:
        if not isinstance(step, Step):
            return False
        return (step.K.columns.size // 2 + 2 * step.K.shape[0]) * -(-self._width // 2) < 2 * GRAIN

    def _cuts(self, step: Step) -> Any:
        ends = np.append(np.arange(0, step.K.shape[0], TILE), step.K.shape[0])
        work = (step.K.starts[-(-ends // SLICE)] // 2 + 2 * ends) * -(-self._width // 2)
        self._grid.work = max(self._grid.work, int(work[-1]))
        return share(step.K.shape[0], work)

    def _record(self) -> list[Recording | Exchange]:
        stretches: list[Recording | Exchange] = [recording := Recording()]
        done, table, factors = 0, address(self._table), address(self._factors)
        for small, group in itertools.groupby(self._plan.steps, self._is_small):
            steps = list(group)
            for step in steps[:1] if small else steps:
                if isinstance(step, Exchange):
                    stretches += (step, recording := Recording())
                    continue
                count, cuts = (len(steps), self._whole) if small else (1, self._share(step))
                pointers = table + 8 * FIELDS * done, factors + 8 * done, 0, 0, 0, 0, 0, 0
                recording.add(self._kernel, address(cuts), 0, count, 1.0, 0.0, 0.0, *pointers)
                done += count
        return stretches

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        if self._width == 1:
            ((self._names[self._targets], self._names[self._sources]),) = ends
        else:  # spare lanes repeat the last column
            self._columns.T[:] = [*ends, *[ends[-1]] * (self._width - len(ends))]
        for stretch in self._stretches:
            if isinstance(stretch, Exchange):
                stretch.update(self._slots[stretch.slot])
            else:
                self._grid.play([stretch])


class NumbaProgram:
    def __init__(self, plan: Plan, grid: Grid) -> None:
        self._plan, self._grid, self._single = plan, grid, _Runner(plan, grid, 1)
        # Messages are always worth sharing.
        self._fewest = 2 if any(isinstance(step, Exchange) for step in plan.steps) else FEWEST

    @cached_property
    def _panel(self) -> _Runner:
        return _Runner(self._plan, self._grid, ABREAST)

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        """For each column, to the vector at one address from that at another."""
        while len(ends) >= self._fewest:
            self._panel(ends[:ABREAST])
            ends = ends[ABREAST:]
        for pair in ends:
            self._single([pair])
