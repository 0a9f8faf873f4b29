"""The assembly and the product of `Bsr` matrices on the device, with little work for any one thread.

A row of a product is made by one thread, with Gustavson's method. But a hub's row has too many terms for
that, and is made by expansion, sorting and compression (Bell, Dalton and Olson), with a thread to a term.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..core.libraries import Array, module_of
from . import device
from .bsr import Bsr, as_indices, checked_count
from .fusion import Integers, fused, positions
from .segments import bounds_of, places_of, segment_of_each, segment_sum

SCRATCH = 2**18  # A product may always have so many slots of hash tables at a time.
LONG, UNEVEN = 4096, 32  # A hub's row has over LONG terms, and over UNEVEN times the mean.
# Up to FEW rows would leave most of a GPU idle. They count as hubs' rows if they have PER_ROW terms for each
# of them, since sorting them takes a few dozen launches a row.
FEW, PER_ROW = 256, 256
TERM_SLOTS = 16  # A term that is expanded and sorted takes the memory of so many slots, beside its values.


def assembled(rows: Array, columns: Array, blocks: Array, shape: tuple[int, int]) -> Bsr:
    """Return the matrix of these blocks. Those in one position are added up."""
    xp, width = module_of(rows), max(shape[1] // blocks.shape[2], 1)
    keys = rows.astype(np.int64) * width + columns
    keys = keys[order := xp.argsort(keys)]
    is_first = xp.ones(keys.size + 1, bool)
    is_first[1:-1] = keys[1:] != keys[:-1]
    keys = keys[(bounds := places_of(is_first))[:-1]]
    indptr = xp.searchsorted(keys, xp.arange(shape[0] // blocks.shape[1] + 1, dtype=np.int64) * width)
    return Bsr(shape, as_indices(indptr), as_indices(keys % width), segment_sum(blocks[order], bounds))


@fused
def _table_sizes(terms: Integers, most: int, columns: int) -> Array:
    return (terms <= most) * ((distinct := np.minimum(terms, columns)) + (distinct >> 1) + 1)


@fused
def _places(owners: Integers, bounds: Integers, starts: Integers) -> Array:
    return starts.take(owners) + (positions(owners) - bounds.take(owners))


def _entries(indptr: Array, rows: Array) -> tuple[Array, Array]:
    """List the entries of some rows. Return each one's place in `rows`, and its place in the matrix."""
    starts = indptr.take(rows)
    count = checked_count(bounds := bounds_of(indptr.take(rows + 1) - starts))
    owners = segment_of_each(bounds := as_indices(bounds), count)
    return owners, _places(owners, bounds, starts)


def _long_rows(A: Bsr, B: Bsr, terms: Array, most: int, slots: int) -> Iterator[tuple[Array, Bsr]]:
    """Yield some rows of A B that have over `most` terms, as many at a time as fit in so many slots."""
    (_, height, inner), width, rows = A.blocks.shape, B.blocks.shape[2], places_of(terms > most)
    turns = terms.take(rows).get().cumsum(dtype=np.int64) * (TERM_SLOTS + 6 * height * width) // slots
    for first, last in itertools.pairwise([*np.flatnonzero(np.diff(turns, prepend=-1)), rows.size]):
        owners, lefts = _entries(A.indptr, rows[first:last])
        factors, rights = _entries(B.indptr, A.indices.take(lefts))
        a, b = A.blocks.take(lefts.take(factors), axis=0), B.blocks.take(rights, axis=0)
        blocks = sum(a[:, :, m, None].astype(np.float64) * b[:, None, m] for m in range(inner))
        shape = int(last - first) * height, B.shape[1]
        yield rows[first:last], assembled(owners.take(factors), B.indices.take(rights), blocks, shape)


def product(A: Bsr, B: Bsr) -> Bsr:
    """Rows are counted in turns, so that their hash tables take no more memory than A and B's indices."""
    xp, rows, (_, height, inner), width = A.xp, A.block_rows, A.blocks.shape, B.blocks.shape[2]
    terms, turn = xp.empty(rows, np.int32), max(SCRATCH, A.indices.size + B.indices.size)
    device.reduce_segments("count_terms", A.indices.size, A.indptr, A.indices, B.indptr, terms)
    most, long = LONG, []
    if rows and (longest := int(terms.max())) > most:
        total = int(bounds_of(terms)[-1])
        most = max(most, min(UNEVEN * total // rows, max(PER_ROW * min(rows, FEW), total // FEW), longest))
        long = list(_long_rows(A, B, terms, most, 2 * turn)) if longest > most else []

    patterns = rows, terms, most, A.indptr, A.indices, B.indptr, B.indices
    total = int((starts := bounds_of(_table_sizes(terms, most, B.block_columns)))[-1])
    tables, lengths = xp.empty(min(total, turn + 2 * B.block_columns), np.int32), xp.empty(rows, np.int32)
    for first in range(0, total, turn):
        device.launch("count_columns", rows, *patterns, starts, first, first + turn, tables, lengths)
    del starts, tables
    for which, part in long:
        lengths[which] = xp.diff(part.indptr)
    count = checked_count(bounds := bounds_of(lengths))
    indptr = as_indices(bounds)
    del bounds, lengths

    C = Bsr((A.shape[0], B.shape[1]), indptr, xp.empty(count, np.int32), xp.zeros((count, height, width)))
    listed = *patterns, indptr, C.indices, xp.empty(2 * count, np.int32)
    device.launch("list_columns", rows, *listed)
    values = height, inner, width, A.blocks, B.blocks, C.blocks
    device.launch("multiply_blocks", rows * height * width, *listed, *values)
    for which, part in long:
        places = _entries(indptr, which)[1]
        C.indices[places], C.blocks[places] = part.indices, part.blocks
    return C
