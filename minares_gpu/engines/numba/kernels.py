"""The passes over vectors. Each kernel does one thread's share, the real entries from `start` to `stop`.

All begin with the same arguments, `start, stop, sums, a, b, c`, and go on with pointers; see `launch`.
Dots are summed in double precision and tile by tile, so their bits do not depend on the number of threads.
A complex vector is a real one of twice the length, except inside a row of the CSR product.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from numba.extending import register_jitable
from numpy import int64, rint

from .lanes import WIDTH, ahead, at, itemsize, load, prefetch, scratch, store, total, widen, zeros

Pointer: TypeAlias = Any

TILE = 256
AHEAD = 256  # how many entries before their use to prefetch
DOTS = 4  # that one launch can return; sums[DOTS * tile + j] is a tile's share of the j-th


@register_jitable(forceinline=True)
def _finish(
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
    store(y, i, stop, yi)
    return widen(vi, sums) * widen(yi, sums)


def finish_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, product: Pointer,
) -> None:  # fmt: skip
    """`Engine.multiply`, given the product that an operator returned."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            dot += _finish(load(product, i, stop), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def csr_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, indptr: Pointer, indices: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """`Engine.multiply` by rows. Pointers, unlike Numba's arrays, spend nothing on negative indices."""
    product, entries = scratch(values, WIDTH), at(v, values)
    per_row = itemsize(values) // itemsize(y)
    product[0] = 0
    zero, k = product[0], int64(indptr[start // per_row])
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            row_ends = ahead(indptr, i // per_row + 1)
            for row in range(min(WIDTH, stop - i) // per_row):
                row_end, row_sum = int64(row_ends[row]), zero
                prefetch(values, k + AHEAD)
                prefetch(indices, k + AHEAD)
                # Unrolled by hand: LLVM's way suits long loops, and rows are short.
                while k + 4 <= row_end:
                    prefetch(values, k + AHEAD + 4)
                    for j in range(4):
                        row_sum += values[k + j] * entries[indices[k + j]]
                    k += 4
                if k + 2 <= row_end:
                    for j in range(2):
                        row_sum += values[k + j] * entries[indices[k + j]]
                    k += 2
                if k < row_end:
                    row_sum += values[k] * entries[indices[k]]
                product[row], k = row_sum, row_end
            dot += _finish(load(at(product, y), 0, stop - i), i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def band_product(
    start: int, stop: int, sums: Pointer, a: float, shift: float, c: float,
    y: Pointer, v: Pointer, u: Pointer, table: Pointer, unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """`Engine.multiply` by diagonals, which gives the same bits as by rows. See `Bands` for the table."""
    size, count, factor = table[0], table[1], unit[0]
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            product = zeros(y)
            for band in range(1, count + 1):
                column, place = i + table[2 * band], i + table[2 * band + 1]
                entries = widen(load(ahead(values, place), 0, WIDTH), y)
                if itemsize(values) == 1:
                    entries = factor * entries
                product += entries * load(v, column, size)
            dot += _finish(product, i, stop, sums, a, shift, c, y, v, u)
        sums[tile // TILE * DOTS] = total(dot)


def fill_bands(
    start: int, stop: int, sums: Pointer, writing: float, _b: float, _c: float,
    indptr: Pointer, indices: Pointer, data: Pointer, table: Pointer, unit: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Copy rows into the diagonals that are not mirrored; or count the entries that the copy gets wrong."""
    count, factor = table[1], unit[0]
    for tile in range(start, stop, TILE):
        wrong = 0
        for row in range(tile, min(tile + TILE, stop)):
            k, row_end = int(indptr[row]), int(indptr[row + 1])
            for band in range(1, count + 1):
                offset, place, entry = table[2 * band], row + table[2 * band + 1], factor - factor
                if k < row_end and indices[k] == row + offset:
                    entry = data[k]
                    k += 1
                if not writing:
                    wrong += entry != factor * values[place] and 0 <= row + offset
                elif offset >= 0:
                    values[place] = (
                        entry if itemsize(values) > 1 else rint(min(max(entry / factor, -127), 127))
                    )
            wrong += row_end - k
        sums[tile // TILE * DOTS] = wrong


def sweep(
    start: int, stop: int, sums: Pointer, scale: float, _b: float, c: float,
    z: Pointer, y: Pointer, u: Pointer, diagonal: Pointer,
) -> None:  # fmt: skip
    """`FusedEngine.sweep`."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            zi = yi = load(y, i, stop)
            if c:
                zi = yi = yi - c * load(u, i, stop)
                store(y, i, stop, yi)
            if scale:
                zi = scale * (load(diagonal, i, stop) * yi)
                store(z, i, stop, zi)
            dot += widen(yi, sums) * widen(zi, sums)
        sums[tile // TILE * DOTS] = total(dot)


def combine(
    start: int, stop: int, sums: Pointer, updates: float, dots: float, _c: float,
    vectors: Pointer, numbers: Pointer, like: Pointer,
) -> None:  # fmt: skip
    """`Engine.combine`. `vectors` has two addresses for each update and dot, `numbers` each update's a, b."""
    for tile in range(start, stop, TILE):
        end = min(tile + TILE, stop)
        for i in range(tile, end, WIDTH):
            for j in range(int(updates)):
                y, a, b, yi = at(vectors[2 * j], like), numbers[2 * j], numbers[2 * j + 1], zeros(like)
                if a:
                    yi = a * load(at(vectors[2 * j + 1], like), i, stop)
                if b:
                    yi += b * load(y, i, stop)
                store(y, i, stop, yi)
        for j in range(int(dots)):
            pair = 2 * (int(updates) + j)
            u, v, dot = at(vectors[pair], like), at(vectors[pair + 1], like), zeros(sums)
            for i in range(tile, end, WIDTH):
                dot += widen(load(u, i, stop), sums) * widen(load(v, i, stop), sums)
            sums[tile // TILE * DOTS + j] = total(dot)


def replay(
    start: int, stop: int, _sums: Pointer, rows: float, with_d: float, _c: float,
    vectors: Pointer, numbers: Pointer, x: Pointer,
) -> None:  # fmt: skip
    """`Engine.replay`. `vectors` has the addresses of w, d and each row's v, `numbers` five for each row."""
    w_new, w_old, d_new, d_old = at(vectors[0], x), at(vectors[1], x), at(vectors[2], x), at(vectors[3], x)
    for i in range(start, stop, WIDTH):
        xi, w0, w1 = load(x, i, stop), load(w_new, i, stop), load(w_old, i, stop)
        d0 = d1 = zeros(x)
        if with_d:
            d0, d1 = load(d_new, i, stop), load(d_old, i, stop)
        for row in range(int(rows)):
            k = 5 * row
            d0, d1 = (numbers[k + 1] * d1 + numbers[k] * d0 + w0, d0) if with_d else (w0, w0)
            xi += numbers[k + 2] * d0
            w0, w1 = numbers[k + 4] * w1 + numbers[k + 3] * w0 + load(at(vectors[4 + row], x), i, stop), w0
        store(x, i, stop, xi)
        store(w_new, i, stop, w0)
        store(w_old, i, stop, w1)
        if with_d:
            store(d_new, i, stop, d0)
            store(d_old, i, stop, d1)
