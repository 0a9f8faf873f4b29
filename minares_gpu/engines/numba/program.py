"""Runs a plan: its large steps each on all threads, and each stretch of small ones as a single line."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..plan import SLICE, SOURCE, TARGET, Exchange, Plan, Step
from .crew import GRAIN
from .grid import Grid, address
from .kernels import TILE, Pointer
from .lanes import WIDTH, ahead, at, load, look_up, pick, prefetch, store, widen, zeros
from .lines import share
from .native import compiled
from .recording import Recording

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
                    prefetch(columns, k, WIDTH)
                    t += widen(load(links, k, last), like) * (vi - look_up(v, ahead(columns, k)))
            elif has_values:
                for k in range(first, last, WIDTH):
                    prefetch(columns, k, WIDTH)
                    t += load(values, k, last) * look_up(v, ahead(columns, k))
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


def _is_small(step: Step) -> bool:
    return step.K.columns.size // 2 + 2 * step.K.shape[0] < 2 * GRAIN


class NumbaProgram:
    def __init__(self, plan: Plan, grid: Grid) -> None:
        self._grid, self._plan = grid, plan  # the tables point into the plan's arrays
        types: tuple[Any, ...] = np.int64, np.float64, grid.real, np.float32, np.int32
        self._kernel = compiled(sparse_steps, *map(np.dtype, types)).address
        steps = [step for step in plan.steps if isinstance(step, Step)]
        distinct = {id(step): step for step in steps}
        rows = {
            key: [
                step.K.shape[0],
                *map(address, (step.K.starts, step.K.columns, step.K.values, step.K.mass, step.weights)),
                *(-1 if slot is None else slot for slot in (step.v, step.b, step.y, step.scaled)),
                step.smooths,
            ]
            for key, step in distinct.items()
        }
        self._table = np.array([rows[id(step)] for step in steps], np.int64)  # with slots for addresses
        self._ends = [np.flatnonzero(self._table_of(slot)) for slot in (TARGET, SOURCE)]
        self._factors = np.array([step.a for step in steps], np.float64)
        self._shares = {
            key: share(step.K.shape[0], _work(step), chunked=True)
            for key, step in distinct.items()
            if not _is_small(step)
        }
        grid.work = max([grid.work, *(int(table[-1]) for table in self._shares.values())])
        self._whole = share(2**40, [0, 2 * GRAIN], 2**40)
        self._widen(1)

    def _table_of(self, slot: int) -> Any:
        """Where a table names that slot."""
        names = np.zeros(self._table.shape, bool)
        names[:, _VECTORS] = self._table[:, _VECTORS] == slot
        return names

    def _widen(self, columns: int) -> None:
        """Give each column its own work vectors, and a table and lines that point to them."""
        self._slots: list[Any] = [
            None,
            None,
            *(np.zeros((columns, size), self._grid.real) for size in self._plan.sizes),
        ]
        self._tables: list[Any] = []
        self._stretches: list[list[Any]] = []
        for column in range(columns):
            places = np.array([*(0 if slot is None else address(slot[column]) for slot in self._slots), 0])
            self._tables.append(table := self._table.copy())
            table[:, _VECTORS] = places[table[:, _VECTORS]]
            self._stretches.append(self._record(address(table)))

    def _record(self, table: int) -> list[Recording | Exchange]:
        stretches: list[Recording | Exchange] = [recording := Recording()]
        done, factors = 0, address(self._factors)
        for small, group in itertools.groupby(
            self._plan.steps, lambda s: isinstance(s, Step) and _is_small(s)
        ):
            steps = list(group)
            for step in steps[:1] if small else steps:
                if isinstance(step, Exchange):
                    stretches += (step, recording := Recording())
                    continue
                count, cuts = (len(steps), self._whole) if small else (1, self._shares[id(step)])
                pointers = table + 8 * FIELDS * done, factors + 8 * done, 0, 0, 0, 0, 0, 0
                recording.add(self._kernel, address(cuts), 0, count, 1.0, 0.0, 0.0, *pointers)
                done += count
        return stretches

    def __call__(self, ends: Sequence[tuple[int, int]]) -> None:
        """For each column, to the vector at one address from that at another."""
        if len(ends) > len(self._tables):
            self._widen(len(ends))
        for table, (target, source) in zip(self._tables, ends, strict=False):
            table.put(self._ends[0], target)
            table.put(self._ends[1], source)
        for stretch in zip(*self._stretches[: len(ends)], strict=True):
            if isinstance(first := stretch[0], Exchange):
                first.update(self._slots[first.slot][: len(ends)].T)
            else:
                self._grid.play(stretch)
