"""The record of a kernel launch, and the compiled code that runs one thread's part of it.

A launch is fifteen words in memory. It either runs a kernel over the rows of a vector, or works out a
coefficient for a later launch from the dots of earlier ones.
"""

from __future__ import annotations

import math
import struct
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .kernels import DOTS, TILE
from .native import call, doubles, words

LAUNCH = struct.Struct("4q3d8q")
# A kernel's launch: its address, that of its `partition`, the number and address of its dots, its arguments.
KERNEL, PARTITION, COUNT, RESULTS, A, B, C, POINTERS = range(8)
# A coefficient's launch has no kernel. It is a `Quotient`, whose terms are given by their addresses.
TARGET, TOP, BOTTOM, FACTOR, TOP_FLOOR, BOTTOM_FLOOR = range(1, 7)
# A partition: the entries in all and in a unit, the units in all and in a chunk, the work before each unit.
SIZE, UNIT, UNITS, CHUNK, WORK = range(5)

# A piece of a matrix with this much work stays in a core's own cache while all columns use it.
CHUNK_WORK = 16_000
SHORT = 2**14  # For vectors up to this length, threads share out the columns rather than the rows.


def partition(size: int, work: Any = None, unit: int = TILE, chunked: bool = False) -> Any:
    """Describe how threads may split a launch.

    `work` is cumulative by units, and by default it counts entries.
    """
    units = -(-size // unit)
    table = np.empty(WORK + units + 1, np.int64)
    table[WORK:] = np.arange(0, (units + 1) * unit, unit) if work is None else work
    chunk = max(CHUNK_WORK * units // max(int(table[-1]), 1), 1) if chunked else max(units, 1)
    table[:WORK] = size, unit, units, chunk
    return table


@register_jitable
def _term(address: int, floor: float) -> float:
    value = doubles(address)[0]
    return value if floor == 0 else math.sqrt(value) if value > floor else 0.0


@register_jitable
def set_coefficient(launch: int) -> None:
    fields, numbers = words(launch), doubles(launch)
    top, bottom = _term(fields[TOP], numbers[TOP_FLOOR]), _term(fields[BOTTOM], numbers[BOTTOM_FLOOR])
    doubles(fields[TARGET])[0] = numbers[FACTOR] * (top / bottom) if bottom != 0 else 0.0


@register_jitable
def add_up(launch: int, sums: int) -> None:
    """Add up the tiles' shares of each dot of a launch."""
    fields, parts = words(launch), doubles(sums)
    for dot in range(fields[COUNT]):
        total = 0.0
        for tile in range((words(fields[PARTITION])[SIZE] + TILE - 1) // TILE):
            total += parts[DOTS * tile + dot]
        doubles(fields[RESULTS])[dot] = total


@register_jitable
def _cut(table: Any, part: int, parts: int) -> int:
    """Return the unit at which a part begins, so that all parts get about the same work."""
    low, high = 0, table[UNITS]
    goal = table[WORK + high] * part // parts
    while low < high and part < parts:
        middle = (low + high) // 2
        if table[WORK + middle] + table[WORK + middle + 1] < 2 * goal:
            low = middle + 1
        else:
            high = middle
    return high


@register_jitable
def run_part(graphs: int, columns: int, place: int, sums: int, stride: int, part: int, parts: int) -> None:
    """Run one part of the launch at a given place in each column's graph.

    Each column has its sums `stride` bytes after the last one's.
    """
    table = words(words(words(words(graphs)[0])[place])[PARTITION])
    size, unit, first, last, begin, end = table[SIZE], table[UNIT], 0, table[UNITS], 0, columns
    if columns >= parts and (size <= SHORT or last == 1):
        begin, end = columns * part // parts, columns * (part + 1) // parts
    else:
        first, last = _cut(table, part, parts), _cut(table, part + 1, parts)
    chunk = table[CHUNK] if end - begin > 1 else table[UNITS] + 1
    for start in range(first, last, chunk):
        bounds = start * unit, min(min(start + chunk, last) * unit, size)
        for column in range(begin, end):
            launch = words(words(graphs)[column])[place]
            f, x, p = words(launch), doubles(launch), words(launch + 8 * POINTERS)
            pointers = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]
            call(f[KERNEL], (*bounds, sums + column * stride, x[A], x[B], x[C], *pointers))
