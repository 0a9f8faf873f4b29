"""A copy of a stencil, a matrix with a few diagonals, that needs no indices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, module_of, to_host

SAMPLE = 128  # The copy is planned from this many rows, and checked on all.
LINE = 64  # A cache line has this many bytes.
SPARE = 64  # A kernel may read this many entries past the end of a diagonal.
LONGEST = 512  # At most this many entries of one row are sampled.


class Dia(NamedTuple):
    """If the matrix is exactly Hermitian, the diagonals below the main one are those above it, shifted.

    `table` has n, the number of diagonals, and then each one's offset and the place of its row 0 in `values`.
    """

    table: Array
    unit: Array  # This is 1, unless all entries are small multiples of one number. Then it is that number.
    values: Array  # These are the multiples of `unit`, which take a byte each if they are small.


def sample(csr: Any) -> tuple[Any, Any]:
    """The offsets and the values, both without sign, of the entries in a few rows."""
    xp, size = module_of(csr), csr.shape[0]

    def take(array: Array, places: Any) -> Any:
        return to_host(array.take(xp.asarray(places.astype(csr.indptr.dtype))))

    rows = np.unique([0, size - 1, *np.random.default_rng(0).integers(size, size=SAMPLE)])
    starts, ends = take(csr.indptr, np.array([rows, rows + 1])).astype(np.int64)
    lengths = np.minimum(ends - starts, LONGEST)
    places = np.repeat(starts + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return np.abs(take(csr.indices, places) - np.repeat(rows, lengths)), np.abs(take(csr.data, places))


def dia_candidates(csr: Any, room: float) -> Iterator[Dia]:
    """Space for each copy that `csr` seems to allow within so many bytes, the smallest first.

    These are guesses from a sample. An engine fills a copy in, and uses it only if it matches every entry.
    """
    if not csr.nnz:
        return
    xp, size = module_of(csr), csr.shape[0]
    distances, entries = sample(csr)
    upper = np.unique(distances)
    # Diagonals that are less than half full are slower than rows.
    if not entries.any() or upper.size > csr.nnz / size:
        return
    offsets, unit = np.union1d(-upper, upper), entries[entries > 0].min()
    multiples = np.rint(entries / unit)
    in_bytes = csr.dtype.kind == "f" and multiples.max() <= 127 and np.array_equal(multiples * unit, entries)
    # Diagonals an odd number of cache lines apart do not compete for the same cache sets.
    stride = (((size + SPARE) // LINE + 1) | 1) * LINE
    mirrored = np.searchsorted(upper, np.abs(offsets)) * stride + np.minimum(offsets, 0)
    kinds = [(np.dtype(np.int8), unit, mirrored)] if in_bytes else []
    for dtype, factor, places in [
        *kinds,
        (csr.dtype, 1, mirrored),
        (csr.dtype, 1, np.arange(offsets.size) * stride),
    ]:
        places = places - places.min()
        if (length := int(places.max()) + stride) * dtype.itemsize <= room + LINE**2 * offsets.size:
            table = np.concatenate([[size, offsets.size], np.column_stack([offsets, places]).ravel()])
            yield Dia(xp.asarray(table, np.int64), xp.asarray([factor], csr.dtype), xp.zeros(length, dtype))
