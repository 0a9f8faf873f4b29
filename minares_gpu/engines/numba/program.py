"""Runs a plan: its large steps each on all threads, and each stretch of small ones in a single call."""

from __future__ import annotations

import collections
import itertools
from typing import Any

import numpy as np

from ..plan import SLICE, SOURCE, TARGET, Exchange, Plan, Step
from .grid import GRAIN, Cuts, Grid
from .kernels import TILE, Pointer
from .lanes import WIDTH, at, load, pick, store, widen, zeros
from .launch import compiled, padded

assert SLICE == WIDTH
FIELDS = 11
_VECTORS = slice(6, 10)  # the fields that hold the addresses of v, b, y and scaled


def sparse_steps(
    start: int, stop: int, _sums: Pointer, count: float, _b: float, _c: float,
    table: Pointer, factors: Pointer, like: Pointer, single: Pointer, index: Pointer,
) -> None:  # fmt: skip
    """`Step`s, each with a row of `table`. The last three pointers only lend their types."""
    for step in range(int(count)):
        f, a = FIELDS * step, factors[step]
        rows, starts, columns = table[f], at(table[f + 1], table), at(table[f + 2], index)
        links, mass, weights = at(table[f + 3], single), at(table[f + 4], single), at(table[f + 5], single)
        values = at(table[f + 3], like)
        v, b, y, scaled = (
            at(table[f + 6], like),
            at(table[f + 7], like),
            at(table[f + 8], like),
            at(table[f + 9], like),
        )
        has_values, has_mass, has_b, has_y, has_scaled = (
            table[f + 3],
            table[f + 4],
            table[f + 7],
            table[f + 8],
            table[f + 9],
        )
        smooths, end = table[f + 10], min(stop, rows)
        for i in range(start, end, WIDTH):
            t = vi = zeros(like)
            first, last = starts[i // WIDTH], starts[i // WIDTH + 1]
            if has_mass:
                vi = load(v, i, end)
                t = widen(load(mass, i, end), like) * vi
                for k in range(first, last, WIDTH):
                    t += widen(load(links, k, last), like) * (vi - pick(v, load(columns, k, last)))
            elif has_values:
                for k in range(first, last, WIDTH):
                    t += load(values, k, last) * pick(v, load(columns, k, last))
            else:
                for k in range(first, last, WIDTH):
                    t += pick(v, load(columns, k, last))
            t = a * t
            if has_b:
                t += load(b, i, end)
            if smooths:
                store(y, i, end, load(v, i, end) + widen(load(weights, i, end), like) * t)
            elif has_y:
                store(y, i, end, t)
            if has_scaled:
                store(scaled, i, end, widen(load(weights, i, end), like) * t)


def _work(step: Step) -> Any:
    """That of all the rows before each tile."""
    ends = np.append(np.arange(0, step.K.shape[0], TILE), step.K.shape[0])
    return step.K.starts[-(-ends // SLICE)] // 2 + 2 * ends


class NumbaProgram:
    def __init__(self, plan: Plan, grid: Grid) -> None:
        self._grid, self._plan = grid, plan  # the table points into the plan's arrays
        self._slots = [None, None, *(np.zeros(size, grid.real) for size in plan.sizes)]
        steps = [step for step in plan.steps if isinstance(step, Step)]
        types: tuple[Any, ...] = np.int64, np.float64, grid.real, np.float32, np.int32
        self._kernel = compiled(sparse_steps, *map(np.dtype, types)).address
        self._no_sums = np.zeros((1, grid.sums.shape[1]))

        def address(array: Any) -> int:
            return 0 if array is None else array.ctypes.data

        rows = {
            id(step): [
                step.K.shape[0],
                *map(address, (step.K.starts, step.K.columns, step.K.values, step.K.mass, step.weights)),
                *(
                    0 if slot is None else address(self._slots[slot])
                    for slot in (step.v, step.b, step.y, step.scaled)
                ),
                step.smooths,
            ]
            for step in {id(step): step for step in steps}.values()
        }
        self._table = np.array([rows[id(step)] for step in steps], np.int64)
        self._factors = np.array([step.a for step in steps], np.float64)
        slots = np.array(
            [[-1 if slot is None else slot for slot in (s.v, s.b, s.y, s.scaled)] for s in steps]
        )
        self._ends = [slots == SOURCE, slots == TARGET]
        self._launches = list(self._divide(plan))

    def _divide(self, plan: Plan) -> Any:
        """Exchanges, and launches: the cuts by number of threads, the number of steps, and the pointers."""
        done, table, factors = 0, self._table.ctypes.data, self._factors.ctypes.data
        cuts: dict[int, Cuts] = {}
        whole = collections.defaultdict[int, Any](lambda: np.array([0, 2**62]))

        def is_small(step: Step | Exchange) -> bool:
            return isinstance(step, Step) and step.K.columns.size // 2 + 2 * step.K.shape[0] < 2 * GRAIN

        for small, group in itertools.groupby(plan.steps, is_small):
            stretch = list(group)
            for step in stretch[:1] if small else stretch:
                if isinstance(step, Exchange):
                    yield step
                    continue
                if not small and id(step.K) not in cuts:
                    cuts[id(step.K)] = self._grid.balanced(_work(step), step.K.shape[0])
                count = len(stretch) if small else 1
                pointers = padded(table + 8 * FIELDS * done, factors + 8 * done)
                yield whole if small else cuts[id(step.K)], count, pointers
                done += count

    def __call__(self, target: int, source: int) -> None:
        """From the vector at one address to that at another."""
        grid, vectors = self._grid, self._table[:, _VECTORS]
        vectors[self._ends[SOURCE]], vectors[self._ends[TARGET]] = source, target
        for launch in self._launches:
            if isinstance(launch, Exchange):
                launch.update(self._slots[launch.slot])
            else:
                cuts, count, pointers = launch
                grid.launch(self._kernel, cuts[grid.threads], self._no_sums, count, 0.0, 0.0, *pointers)
