"""Blocked COO: a copy of a matrix whose columns lie all over a long vector, as a large graph's do.

Row by row, most reads of v would miss the cache. Here each block of rows has its entries sorted by column,
so v is read in order while the block's sums stay in the cache. An entry holds its row within the block and
its column within a panel, 16 bits each. Each row still adds its terms from left to right.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.libraries import Matrix
from ...core.loops import HostArray, Loop, unsigned
from .kernels import DOTS, TILE, Pointer
from .product_kernels import finish
from .sell_product import narrowest
from .simd import WIDTH, ahead, at, fetch, itemsize, load, prefetch, scratch, total, zeros

# A block's sums fit in a core's cache, and a column within a panel fits in 16 bits.
BLOCK_ROWS, PANEL = 8192, 2**16
GROUP = 64  # The order among this many neighbouring columns does not matter to the cache.
LOOK_AHEAD = 64  # This many entries are multiplied in the time that one entry of v takes to come from memory.


@Loop
def _sort_blocks(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, bounds: HostArray,
    places: HostArray, values: HostArray,
) -> None:  # fmt: skip
    """Sort the entries by a counting sort. Block b's entries in panel p then begin at `bounds[b, p]`."""
    size, panels = len(indptr) - 1, bounds.shape[1] - 1
    following = np.empty(panels * (PANEL // GROUP) + 1, np.uint64)
    for block in range(start, stop):
        first, last = block * BLOCK_ROWS, min((block + 1) * BLOCK_ROWS, size)
        following[:] = 0
        for k in range(indptr[first], indptr[last]):
            following[np.uint64(indices[k] // GROUP + 1)] += 1
        following[0] = indptr[first]
        for group in range(1, len(following)):
            following[group] += following[group - 1]
        for panel in range(panels + 1):
            bounds[block, panel] = following[panel * (PANEL // GROUP)]
        for row in range(first, last):
            for k in range(indptr[row], indptr[row + 1]):
                own = np.uint64(indices[k] // GROUP)
                out = following[own]
                places[out], values[out] = (row - first) * PANEL + indices[k] % PANEL, data[k]
                following[own] += np.uint64(1)


def blocked_coo_copy(csr: Matrix) -> tuple[Any, ...]:
    """Build the copy, and return it as the last arguments of `blocked_coo_product`."""
    size, data = csr.shape[0], csr.data
    bounds = np.empty((-(-size // BLOCK_ROWS), -(-size // PANEL) + 1), np.int64)
    places = np.zeros(csr.nnz + LOOK_AHEAD + 4, np.uint32)
    values = np.empty(csr.nnz, narrowest(data))
    _sort_blocks.over(
        len(bounds),
        unsigned(csr.indptr),
        unsigned(csr.indices),
        data,
        bounds,
        places,
        values,
        unit=BLOCK_ROWS,
    )
    return np.append(bounds.shape[1], bounds), places, values, data[:0]


def blocked_coo_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, bounds: Pointer, places: Pointer, values: Pointer, like: Pointer,
) -> None:  # fmt: skip
    """`bounds` begins with the length of its rows. `like` gives the type of a vector's entries."""
    product, per_row, width = scratch(like, BLOCK_ROWS), itemsize(like) // itemsize(y), bounds[0]
    for first in range(start, stop, BLOCK_ROWS * per_row):
        for row in range(BLOCK_ROWS):
            product[row] = 0
        ends = ahead(bounds, 1 + first // (BLOCK_ROWS * per_row) * width)
        for panel in range(width - 1):
            entries, k, end = ahead(at(v, like), panel * PANEL), ends[panel], ends[panel + 1]
            while k + 4 <= end:
                prefetch(values, k, 4)
                prefetch(places, k, 4)
                for j in range(4):
                    fetch(entries, places[k + j + LOOK_AHEAD] & (PANEL - 1))
                    place = places[k + j]
                    product[place >> 16] += values[k + j] * entries[place & (PANEL - 1)]
                k += 4
            for j in range(k, end):
                product[places[j] >> 16] += values[j] * entries[places[j] & (PANEL - 1)]
        for tile in range(first, min(first + BLOCK_ROWS * per_row, stop), TILE):
            dot = zeros(sums)
            for i in range(tile, min(tile + TILE, stop), WIDTH):
                dot += finish(
                    load(at(product, y), i - first, stop - first), i, stop, sums, a, shift, c, y, v, u
                )
            sums[tile // TILE * DOTS] = total(dot)
