"""The product by a copy of a real matrix in the SELL format, with a row to each SIMD lane.

The rows of each tile are sorted by length, so a slice needs little padding and its loop no branch that is
hard to predict. Columns are offsets of 16 bits where they can be.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.libraries import Matrix
from ...core.loops import HostArray, Loop, unsigned
from ...sparse.ordering import Ordering
from ...sparse.segments import on_segments
from ...sparse.sell import to_sell
from .kernels import DOTS, TILE, Pointer
from .product_kernels import finish
from .simd import WIDTH, ahead, load, look_up, prefetch, scratch, store, total, widen, zeros

PADDING = 1.35  # If the copy needs more than this many entries for each of the matrix's, then CSR is faster.
LONGEST = 255  # Rows with more entries than this count as equally long when they are sorted.
_SLICES = TILE // WIDTH


@Loop
def _sort_tiles(start: int, stop: int, lengths: HostArray, lanes: HostArray, widths: HostArray) -> None:
    """Put each tile's longest rows first, and note each slice's longest row."""
    for tile in range(start, stop):
        own, rows = lengths[tile * TILE : (tile + 1) * TILE], lanes[tile * TILE : (tile + 1) * TILE]
        ends = np.zeros(LONGEST + 2, np.int64)  # This is a counting sort.
        for i in range(TILE):
            ends[LONGEST + 1 - min(own[i], LONGEST)] += 1
        for k in range(LONGEST):
            ends[k + 1] += ends[k]
        for i in range(TILE):
            key = LONGEST - min(own[i], LONGEST)
            lane = ends[key]
            rows[lane], ends[key] = tile * TILE + i, lane + 1
            piece = tile * _SLICES + lane // WIDTH
            widths[piece] = max(widths[piece], own[i])


def narrowest(data: HostArray) -> np.dtype[Any]:
    """Return the values in single precision if that loses nothing, and otherwise as they are."""
    fits = data.dtype == np.float64 and all(
        np.array_equal(a.astype(np.float32), a) for a in (data[:99], data)
    )
    return np.dtype(np.float32) if fits else data.dtype


def _column_ranges(csr: Matrix, ordering: Ordering) -> tuple[HostArray, HostArray]:
    """Find the least and the greatest column in each tile."""
    firsts = np.arange(0, csr.shape[0], TILE)
    if ordering.order.size:
        return np.maximum(firsts - ordering.bandwidth, 0), firsts + TILE + ordering.bandwidth
    bounds, columns = np.append(csr.indptr[firsts], csr.nnz), csr.indices[: csr.nnz]
    return on_segments(np.minimum, columns, bounds).astype(np.int64), on_segments(np.maximum, columns, bounds)


def sell_copy(csr: Matrix, ordering: Ordering) -> tuple[Any, ...] | None:
    """Build the copy in the given order, as the last arguments of `sell_product`.

    Return None if it would not pay.
    """
    size, (order, place, _), indptr = csr.shape[0], ordering, unsigned(csr.indptr)
    if size >= 2**31:
        return None
    padded = -(-size // TILE) * TILE
    lengths = np.zeros(padded, np.int64)
    lanes = np.empty(padded, np.uint32)
    widths = np.zeros(padded // WIDTH, np.int64)
    lengths[:size] = np.diff(csr.indptr).take(order) if order.size else np.diff(csr.indptr)
    _sort_tiles.over(padded // TILE, lengths, lanes, widths, unit=TILE)
    if WIDTH * widths.sum() > PADDING * csr.nnz + size:
        return None
    low, high = _column_ranges(csr, ordering)
    bases, index = (low, np.uint16) if (high - low).max() < 2**16 else (0 * low, np.uint32)
    rows = np.append(order, np.uint32(size)).take(lanes, mode="clip") if order.size else lanes
    sell = to_sell(
        size, indptr[:-1], indptr[1:], unsigned(csr.indices), csr.data, rows, place,
        bases=np.repeat(bases, _SLICES), index_dtype=index, dtype=narrowest(csr.data),
    )  # fmt: skip
    return sell.starts, lanes.astype(np.uint8), sell.columns, sell.values, bases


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
