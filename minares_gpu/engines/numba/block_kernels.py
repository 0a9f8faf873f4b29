"""The passes of a schedule whose matrices have blocks, which are in single precision and stored by columns.

A kernel is compiled for each shape of block. `start` and `stop` count block rows; see also `pass_kernels`.
"""

from __future__ import annotations

from .interleaved import load_row, store_row, zero_row
from .kernels import Pointer
from .simd import ahead, at, lane, load_few, prefetch

# Each compiled kernel has its own shape of a block, and number of SIMD lanes for a block's column.
HEIGHT = BREADTH = LANES = 1


def block_pass(
    start: int, stop: int, _sums: Pointer, _count: float, _b: float, _c: float,
    table: Pointer, factors: Pointer, like: Pointer, single: Pointer, index: Pointer,
) -> None:  # fmt: skip
    a, indptr, indices = factors[0], at(table[1], index), at(table[2], index)
    values, weights = at(table[3], single), at(table[5], single)
    v, b, y, scaled = at(table[6], like), at(table[7], like), at(table[8], like), at(table[9], like)
    has_b, has_scaled, smooths = table[7], table[9], table[10]
    for node in range(start, stop):
        sums = 0.0 * load_few(values, like, LANES)  # This makes zeros of the right SIMD type.
        for k in range(indptr[node], indptr[node + 1]):
            block, entries = ahead(values, k * HEIGHT * BREADTH), ahead(v, indices[k] * BREADTH)
            for line in range(0, HEIGHT * BREADTH, 16):
                prefetch(block, line, 1)
            terms = entries[0] * load_few(block, like, LANES)
            for column in range(1, BREADTH):
                terms += entries[column] * load_few(ahead(block, column * HEIGHT), like, LANES)
            sums += terms
        sums = a * sums
        for place in range(HEIGHT):
            i, t = node * HEIGHT + place, lane(sums, place)
            if has_b:
                t += b[i]
            y[i] = v[i] + weights[i] * t if smooths else t
            if has_scaled:
                scaled[i] = weights[i] * t


def interleaved_block_pass(
    start: int, stop: int, _sums: Pointer, _count: float, _b: float, _c: float,
    table: Pointer, factors: Pointer, like: Pointer, single: Pointer, index: Pointer,
) -> None:  # fmt: skip
    """This is `block_pass` for interleaved columns, and gives the same bits."""
    a, indptr, indices = factors[0], at(table[1], index), at(table[2], index)
    values, weights = at(table[3], single), at(table[5], single)
    v, b, y, scaled, smooths = table[6], table[7], table[8], table[9], table[10]
    for node in range(start, stop):
        for place in range(HEIGHT):
            i, t = node * HEIGHT + place, zero_row(like)
            for k in range(indptr[node], indptr[node + 1]):
                entries, first = ahead(values, k * HEIGHT * BREADTH + place), indices[k] * BREADTH
                terms = entries[0] * load_row(v, first, like)
                for column in range(1, BREADTH):
                    terms += entries[column * HEIGHT] * load_row(v, first + column, like)
                t += terms
            t = a * t
            if b:
                t += load_row(b, i, like)
            store_row(y, i, load_row(v, i, like) + weights[i] * t if smooths else t)
            if scaled:
                store_row(scaled, i, weights[i] * t)
