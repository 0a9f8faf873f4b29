"""A copy of a real matrix in slices of WIDTH rows, which are multiplied a row to a lane.

The rows of each tile are sorted by length, so a slice needs little padding and its loop no branch that is
hard to predict. Columns are offsets of 16 bits where they can be. A mesh that arrives unordered is cut into
tiles of neighbours instead, so that each entry of v is fetched once for all the rows that need it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...libraries import Matrix
from ...loops import HostArray, Loop, unsigned
from .kernels import DOTS, TILE, Pointer
from .lanes import WIDTH, ahead, fetch, load, look_up, prefetch, scratch, store, total, widen, zeros
from .product_kernels import finish

PADDING = 1.35  # entries of the copy for each of the matrix, from which rows are faster
LEAD = 8 * WIDTH  # entries that are multiplied while those of v arrive
_SLICES = TILE // WIDTH


@Loop
def _sort_tiles(
    start: int, stop: int, indptr: HostArray, indices: HostArray, rows: HostArray, widths: HostArray,
    ends: HostArray,
) -> None:  # fmt: skip
    """Put each tile's longest rows first; note each slice's longest row, and each tile's extreme columns."""
    size, lengths = len(indptr) - 1, np.empty(TILE, np.int64)
    for tile in range(start, stop):
        own, low, high = rows[tile * TILE : (tile + 1) * TILE], size, 0
        for i in range(TILE):
            row, length = own[i], 0
            if row < size and indptr[row + 1] > indptr[row]:
                length = int(indptr[row + 1] - indptr[row])
                low, high = (
                    min(low, int(indices[indptr[row]])),
                    max(high, int(indices[indptr[row + 1] - 1])),
                )
            j = i
            while j > 0 and lengths[j - 1] < length:
                lengths[j], own[j] = lengths[j - 1], own[j - 1]
                j -= 1
            lengths[j], own[j] = length, row
        for piece in range(_SLICES):
            widths[tile * _SLICES + piece] = lengths[piece * WIDTH]
        ends[0, tile], ends[1, tile] = min(low, high), high


@Loop
def _fill(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, rows: HostArray,
    starts: HostArray, bases: HostArray, columns: HostArray, values: HostArray,
) -> None:  # fmt: skip
    """The copy comes in as zeros, which are its padding."""
    for place in range(start * TILE, stop * TILE):
        row, out = rows[place], starts[place // WIDTH] + place % WIDTH
        if row < len(indptr) - 1:
            for k in range(indptr[row], indptr[row + 1]):
                columns[out], values[out] = np.int64(indices[k]) - bases[place // TILE], data[k]
                out += WIDTH


def narrowest(data: HostArray) -> np.dtype[Any]:
    """Single precision, if that loses nothing of these values."""
    fits = data.dtype == np.float64 and all(
        np.array_equal(a.astype(np.float32), a) for a in (data[:99], data)
    )
    return np.dtype(np.float32) if fits else data.dtype


def copy(csr: Matrix, order: HostArray = None) -> tuple[Any, ...] | None:
    """The last arguments of `slice_product`; or with an `order`, `ordered_slices`' and then `places`."""
    size, tiles, pattern = (
        csr.shape[0],
        -(-csr.shape[0] // TILE),
        (unsigned(csr.indptr), unsigned(csr.indices)),
    )
    if size >= 2**31:
        return None
    rows = np.arange(tiles * TILE, dtype=np.uint32)
    if order is not None:
        rows[:size] = order
    widths, ends = np.empty(tiles * _SLICES, np.int64), np.empty((2, tiles), np.int64)
    _sort_tiles.over(tiles, *pattern, rows, widths, ends, unit=TILE)
    starts = np.append(0, np.cumsum(widths) * WIDTH)
    if starts[-1] > PADDING * csr.nnz + size:
        return None
    is_near = order is None and (ends[1] - ends[0]).max() < 2**16
    columns = np.zeros(starts[-1], np.uint16 if is_near else np.uint32)
    values, bases = np.zeros(starts[-1], narrowest(csr.data)), ends[0] * is_near
    _fill.over(tiles, *pattern, csr.data, rows, starts, bases, columns, values, unit=TILE)
    if order is not None:
        places = np.empty_like(rows)
        places[rows] = np.arange(rows.size, dtype=rows.dtype)
        return starts, columns, values, places
    return starts, rows.astype(np.uint8), columns, values, bases


def slice_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, starts: Pointer, rows: Pointer, columns: Pointer, values: Pointer,
    bases: Pointer,
) -> None:  # fmt: skip
    """`rows` has each lane's row within its tile."""
    product, lanes = scratch(y, TILE), scratch(y, WIDTH)
    for tile in range(start, stop, TILE):
        near = ahead(v, bases[tile // TILE])
        for first in range(tile, tile + TILE, WIDTH):
            terms = zeros(y)
            for k in range(starts[first // WIDTH], starts[first // WIDTH + 1], WIDTH):
                prefetch(columns, k, WIDTH)
                terms += widen(load(ahead(values, k), 0, WIDTH), y) * look_up(near, ahead(columns, k))
            store(lanes, 0, WIDTH, terms)
            for lane in range(WIDTH):
                product[rows[first + lane]] = lanes[lane]
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            dot += finish(load(ahead(product, i - tile), 0, WIDTH), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def ordered_slices(
    start: int, stop: int, _sums: Pointer, _a: float, _b: float, _c: float,
    product: Pointer, v: Pointer, starts: Pointer, columns: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """The bare product, in the copy's own order and in whole tiles."""
    stop = (stop + TILE - 1) // TILE * TILE
    final = starts[stop // WIDTH] - WIDTH
    for first in range(start, stop, WIDTH):
        terms = zeros(v)
        for k in range(starts[first // WIDTH], starts[first // WIDTH + 1], WIDTH):
            prefetch(columns, k, WIDTH)
            for lane in range(WIDTH):
                fetch(v, columns[min(k + LEAD, final) + lane])
            terms += widen(load(ahead(values, k), 0, WIDTH), v) * look_up(v, ahead(columns, k))
        store(ahead(product, first), 0, WIDTH, terms)


def finish_ordered(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, product: Pointer, places: Pointer,
) -> None:  # fmt: skip
    """Rows fetch their products. Were those sent instead, threads would fight over the same cache lines."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            dot += finish(look_up(product, ahead(places, i)), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)
