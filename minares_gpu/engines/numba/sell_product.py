"""The product by a copy of a real matrix in the SELL format, with a row to each SIMD lane.

The rows of each tile are sorted by length, so a slice needs little padding and its loop no branch that is
hard to predict. Columns are offsets of 16 bits where they can be. A mesh that arrives unordered is cut into
tiles of neighbours instead, so that each entry of v is fetched once for all the rows that need it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.libraries import Matrix
from ...core.loops import HostArray, Loop, unsigned
from ...sparse.ordering import inverse_permutation
from ...sparse.sell import to_sell
from .kernels import DOTS, TILE, Pointer
from .product_kernels import finish
from .simd import WIDTH, ahead, fetch, load, look_up, prefetch, scratch, store, total, widen, zeros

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


def narrowest(data: HostArray) -> np.dtype[Any]:
    """Single precision, if that loses nothing of these values."""
    fits = data.dtype == np.float64 and all(
        np.array_equal(a.astype(np.float32), a) for a in (data[:99], data)
    )
    return np.dtype(np.float32) if fits else data.dtype


def sell_copy(csr: Matrix, order: HostArray = None) -> tuple[Any, ...] | None:
    """The last arguments of `sell_product`; or, with an `order`, those of its ordered twin and `places`."""
    size = csr.shape[0]
    tiles = -(-csr.shape[0] // TILE)
    indptr = unsigned(csr.indptr)
    indices = unsigned(csr.indices)
    if size >= 2**31:
        return None
    rows = np.arange(tiles * TILE, dtype=np.uint32)
    if order is not None:
        rows[:size] = order
    widths, ends = np.empty(tiles * _SLICES, np.int64), np.empty((2, tiles), np.int64)
    _sort_tiles.over(tiles, indptr, indices, rows, widths, ends, unit=TILE)
    if WIDTH * widths.sum() > PADDING * csr.nnz + size:
        return None
    is_near = order is None and (ends[1] - ends[0]).max() < 2**16
    bases, index = ends[0] * is_near, np.uint16 if is_near else np.uint32
    sell = to_sell(
        size, indptr[:-1], indptr[1:], indices, csr.data, rows,
        bases=np.repeat(bases, _SLICES), index_dtype=index, dtype=narrowest(csr.data),
    )  # fmt: skip
    if order is not None:
        return sell.starts, sell.columns, sell.values, inverse_permutation(rows, rows.size)
    return sell.starts, rows.astype(np.uint8), sell.columns, sell.values, bases


def sell_product(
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


def ordered_sell_product(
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
    """Gather the bare product into the vectors' order. A scatter would make threads share cache lines."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            dot += finish(look_up(product, ahead(places, i)), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)
