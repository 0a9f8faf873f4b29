"""The passes of a schedule: for one column with a row to a SIMD lane, or for several with a column to a lane.

Both give the same bits. A step is a row of FIELDS words in a table. The conventions are those of `kernels`.
"""

from __future__ import annotations

from ...sparse.sell import SLICE
from .interleaved import INTERLEAVED, load_row, store_row, zero_row
from .kernels import Pointer
from .simd import WIDTH, ahead, at, fetch, load, look_up, pick, prefetch, store, widen, zeros

assert SLICE == WIDTH
LEAD = 8 * SLICE  # A row of v is prefetched this many entries before it is needed.
FIELDS = 11  # A step takes this many words of the table.
VECTORS = slice(6, 10)  # These fields of a step name its vectors v, b, y and scaled.


def sparse_passes(
    start: int, stop: int, _sums: Pointer, count: float, _b: float, _c: float,
    table: Pointer, factors: Pointer, like: Pointer, single: Pointer, index: Pointer,
) -> None:  # fmt: skip
    """Run some `SparsePass`es, each given by a row of `table`.

    The last three pointers only give their types.
    """
    for step in range(int(count)):
        f, a = FIELDS * step, factors[step]
        rows, starts, columns = table[f], at(table[f + 1], table), at(table[f + 2], index)
        links = at(table[f + 3], single)
        row_sums = at(table[f + 4], single)
        weights = at(table[f + 5], single)
        values = at(table[f + 3], like)
        v = at(table[f + 6], like)
        b = at(table[f + 7], like)
        y = at(table[f + 8], like)
        scaled = at(table[f + 9], like)
        has_values = table[f + 3]
        has_row_sums = table[f + 4]
        has_b = table[f + 7]
        has_y = table[f + 8]
        has_scaled = table[f + 9]
        smooths, end = table[f + 10], min(stop, rows)
        for i in range(start, end, WIDTH):
            t = vi = zeros(like)
            first, last = starts[i // WIDTH], starts[i // WIDTH + 1]
            if has_row_sums:
                vi = load(v, i, end)
                t = widen(load(row_sums, i, end), like) * vi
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


def interleaved_passes(
    start: int, stop: int, _sums: Pointer, count: float, _b: float, _c: float,
    table: Pointer, factors: Pointer, like: Pointer, single: Pointer, index: Pointer,
) -> None:  # fmt: skip
    """This is `sparse_passes` for interleaved columns."""
    for step in range(int(count)):
        f, a = FIELDS * step, factors[step]
        rows, starts, columns = table[f], at(table[f + 1], table), at(table[f + 2], index)
        links = at(table[f + 3], single)
        row_sums = at(table[f + 4], single)
        weights = at(table[f + 5], single)
        values, has_values, has_row_sums = at(table[f + 3], like), table[f + 3], table[f + 4]
        v, b, y, scaled, smooths = table[f + 6], table[f + 7], table[f + 8], table[f + 9], table[f + 10]
        final = starts[(rows + SLICE - 1) // SLICE] - 1
        for i in range(start, min(stop, rows)):
            t = vi = zero_row(like)
            if has_row_sums:
                vi = load_row(v, i, like)
                t = row_sums[i] * vi
            k, last = starts[i // SLICE] + i % SLICE, starts[i // SLICE + 1]
            while k < last:
                fetch(at(v, like), INTERLEAVED * columns[min(k + LEAD, final)])
                if has_row_sums:
                    t += links[k] * (vi - load_row(v, columns[k], like))
                elif has_values:
                    t += values[k] * load_row(v, columns[k], like)
                elif columns[k] >= 0:
                    t += load_row(v, columns[k], like)
                k += SLICE
            t = a * t
            if b:
                t += load_row(b, i, like)
            if smooths:
                store_row(y, i, load_row(v, i, like) + weights[i] * t)
            elif y:
                store_row(y, i, t)
            if scaled:
                store_row(scaled, i, weights[i] * t)
