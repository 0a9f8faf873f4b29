"""`Engine.multiply` for each way in which A can be given, and the kernels that prepare the faster ways.

Every way adds a row's terms from left to right, so all give the same bits. The conventions are those of
`kernels`.
"""

from __future__ import annotations

from typing import Any

from numba import int64
from numba.extending import register_jitable
from numpy import rint

from .kernels import DOTS, TILE, Pointer
from .simd import (
    WIDTH,
    ahead,
    at,
    complex_parts,
    fetch,
    gather,
    itemsize,
    load,
    load_cached,
    prefetch,
    scratch,
    store,
    total,
    widen,
    zeros,
)

SHORT_RUN = 6  # A run with fewer rows than this is faster one row at a time than in WIDTH lanes.
# This many stored entries are multiplied in the time that one entry of v takes to come from memory.
LOOK_AHEAD = 48
STREAMS = 9  # At most this many diagonals are read in step, since memory serves more streams slowly.
_ROOM = TILE + WIDTH


@register_jitable(forceinline=True)
def finish(
    product: Any,
    i: int,
    stop: int,
    sums: Pointer,
    a: float,
    shift: float,
    c: float,
    y: Pointer,
    v: Pointer,
    u: Pointer,
) -> Any:
    """Store lanes of y = a (product - shift v) - c u, and return their terms of dot(v, y)."""
    vi = load(v, i, stop)
    yi = a * (product - shift * vi)
    if c:
        yi -= c * load(u, i, stop)
    prefetch(y, i, WIDTH)
    store(y, i, stop, yi)
    return widen(vi, sums) * widen(yi, sums)


def finish_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, product: Pointer,
) -> None:  # fmt: skip
    """Finish `Engine.multiply`, given the bare product that an operator returned."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            dot += finish(load(product, i, stop), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


@register_jitable(forceinline=True)
def _row_sum(row_sum: Any, k: int, end: int, indices: Pointer, values: Pointer, v: Pointer) -> Any:
    """Return a row's product with v.

    The loop is unrolled here, because LLVM's unrolling suits only long rows.
    """
    prefetch(values, k, 4)
    prefetch(indices, k, 4)
    while k + 4 <= end:
        prefetch(values, k + 4, 4)
        for j in range(4):
            row_sum += values[k + j] * v[indices[k + j]]
        k += 4
    if k + 2 <= end:
        for j in range(2):
            row_sum += values[k + j] * v[indices[k + j]]
        k += 2
    if k < end:
        row_sum += values[k] * v[indices[k]]
    return row_sum


@register_jitable(forceinline=True)
def _scattered_sum(
    row_sum: Any, first: int, end: int, indices: Pointer, values: Pointer, v: Pointer, last: int
) -> Any:
    """Return a row's product with v, prefetching. In a large graph, most reads of v would miss the cache."""
    for k in range(first, end):
        prefetch(values, k, 1)
        prefetch(indices, k, 1)
        fetch(v, indices[min(k + LOOK_AHEAD, last)])
        row_sum += values[k] * v[indices[k]]
    return row_sum


def row_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, indptr: Pointer, indices: Pointer, values: Pointer,
    is_scattered: Pointer,
) -> None:  # fmt: skip
    """Multiply by any CSR matrix, real or complex.

    Pointers, unlike Numba's arrays, do not test for negative indices.
    """
    product, entries = scratch(values, WIDTH), at(v, values)
    per_row, scattered = itemsize(values) // itemsize(y), is_scattered[0]
    product[0] = 0
    zero, k, last = product[0], int64(indptr[start // per_row]), int64(indptr[stop // per_row]) - 1
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            row_ends = ahead(indptr, i // per_row + 1)
            for row in range(min(WIDTH, stop - i) // per_row):
                end = int64(row_ends[row])
                if scattered:
                    product[row] = _scattered_sum(zero, k, end, indices, values, entries, last)
                else:
                    product[row] = _row_sum(zero, k, end, indices, values, entries)
                k = end
            dot += finish(load(at(product, y), 0, stop - i), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def mark_runs(
    start: int, stop: int, sums: Pointer, stored: float, _b: float, _c: float,
    indptr: Pointer, indices: Pointer, runs: Pointer,
) -> None:  # fmt: skip
    """For each row, how many from it on (up to WIDTH) repeat its columns one place further to the right.

    A row has a run only if WIDTH rows of its length would fit in the arrays. Counts the entries in runs.
    """
    for tile in range(start, stop, TILE):
        end, run, covered = min(tile + TILE, stop), 0, 0
        for row in range(end - 1, tile - 1, -1):
            first, below = int64(indptr[row]), int64(indptr[row + 1])
            length, alike = below - first, False
            if row + 1 < end and indptr[row + 2] - below == length:
                alike = True
                for j in range(length):
                    alike &= indices[first + j] + 1 == indices[below + j]
            run = run + 1 if alike else 1
            runs[row] = min(run, WIDTH) if first + WIDTH * length <= stored else 0
            covered += length * (run > SHORT_RUN)
        sums[tile // TILE * DOTS] = covered


def run_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, indptr: Pointer, indices: Pointer, values: Pointer, runs: Pointer,
    sizes: Pointer,
) -> None:  # fmt: skip
    """A real CSR matrix in which rows come in runs, as on a grid. It needs no copy of the matrix.

    A run is multiplied a row to a lane, with the indices of its first row alone. Lanes past its end hold
    nonsense, which the next rows overwrite.
    """
    product = scratch(y, _ROOM)
    product[0] = 0
    zero, size = product[0], sizes[0]
    for tile in range(start, stop, TILE):
        end, row = min(tile + TILE, stop), tile
        while row < end:
            first, last, run = int64(indptr[row]), int64(indptr[row + 1]), int64(runs[row])
            if run <= SHORT_RUN:
                product[row - tile] = _row_sum(zero, first, last, indices, values, v)
                row += 1
                continue
            lanes, length = zeros(y), last - first
            for j in range(length):
                prefetch(values, first + WIDTH * (length + j), WIDTH)
                column = int64(indices[first + j])
                lanes += gather(ahead(values, first + j), length) * load(v, column, size)
            store(product, row - tile, _ROOM, lanes)
            row += run
        dot = zeros(sums)
        for i in range(tile, end, WIDTH):
            dot += finish(load(product, i - tile, end - tile), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def byte_dia_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, table: Pointer, unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Multiply by a copy that is stored by diagonals, with a byte for each entry. See `Dia`."""
    size, count, factor = table[0], table[1], unit[0]
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            product = zeros(y)
            for diagonal in range(1, count + 1):
                column, place = i + table[2 * diagonal], i + table[2 * diagonal + 1]
                product += (factor * widen(load(ahead(values, place), 0, WIDTH), y)) * load(v, column, size)
            dot += finish(product, i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def dia_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, table: Pointer, _unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Multiply by a copy that is stored by diagonals, with any real entries.

    A tile takes a few diagonals at a time.
    """
    size, count, partial = table[0], table[1], scratch(y, TILE)
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for first in range(1, count + 1, STREAMS):
            last = min(first + STREAMS, count + 1)
            for i in range(tile, min(tile + TILE, stop), WIDTH):
                product = zeros(y) if first == 1 else load_cached(ahead(partial, i - tile), 0, WIDTH)
                for diagonal in range(first, last):
                    column, place = i + table[2 * diagonal], i + table[2 * diagonal + 1]
                    product += load(ahead(values, place), 0, WIDTH) * load_cached(v, column, size)
                if last > count:
                    dot += finish(product, i, stop, sums, a, shift, c, y, v, u)
                else:
                    store(ahead(partial, i - tile), 0, WIDTH, product)
        sums[tile // TILE * DOTS] = total(dot)


def complex_dia_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, table: Pointer, _unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Multiply by a complex copy that is stored by diagonals.

    Those below the main one are stored conjugated.
    """
    size, count = 2 * table[0], table[1]
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            product = zeros(y)
            for diagonal in range(1, count + 1):
                offset, place = table[2 * diagonal], i + 2 * table[2 * diagonal + 1]
                entries = load(ahead(at(values, y), place), 0, WIDTH)
                straight, crossed = complex_parts(entries, load(v, i + 2 * offset, size))
                product += straight - crossed if offset < 0 else straight + crossed
            dot += finish(product, i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def fill_dia(
    start: int, stop: int, sums: Pointer, writing: float, per_row: float, _c: float,
    indptr: Pointer, indices: Pointer, data: Pointer, table: Pointer, unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Copy rows into the diagonals that are not mirrored; or count the entries that the copy gets wrong."""
    count, factor = table[1], unit[0]
    mirrored = table[3] - table[2] == table[2 * count + 1]
    for tile in range(start, stop, TILE):
        wrong = 0
        for row in range(tile // int(per_row), min(tile + TILE, stop) // int(per_row)):
            k, row_end = int(indptr[row]), int(indptr[row + 1])
            for diagonal in range(1, count + 1):
                offset, place, entry = table[2 * diagonal], row + table[2 * diagonal + 1], factor - factor
                if k < row_end and indices[k] == row + offset:
                    entry = data[k].conjugate() if offset < 0 else data[k]
                    k += 1
                if not writing:
                    wrong += entry != factor * values[place] and row + offset >= 0
                elif offset < 0 and mirrored:
                    continue
                elif itemsize(values) == 1:
                    values[place] = rint(min(max(entry.real / factor.real, -127), 127))
                else:
                    at(values, data)[place] = entry
            wrong += row_end - k
        sums[tile // TILE * DOTS] = wrong
