"""A compact copy of a symmetric matrix whose entries lie on a few diagonals, as those of stencils do."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..space import Array, library_of, to_host

SAMPLE = 128  # rows that are looked at to plan the copy
LINE = 64  # bytes in a cache line
SPARE = 64  # entries past the end of a diagonal that a kernel may read


class Bands(NamedTuple):
    """The main diagonal and those above it, with no indices. Those below are the same numbers, shifted."""

    table: (
        Array  # n, the number of diagonals, then for each its offset and the place of its row 0 in `values`
    )
    unit: Array  # one number, which multiplies values that are bytes
    values: Array


def _sample(csr: Any) -> tuple[Any, Any]:
    """The offsets and the values, both without sign, of the entries in a few rows."""
    xp, size = sys.modules[library_of(csr)], csr.shape[0]

    def take(array: Array, places: Any) -> Any:
        return to_host(array.take(xp.asarray(places)))

    rows = np.unique([0, size - 1, *np.random.default_rng(0).integers(size, size=SAMPLE)])
    starts, ends = take(csr.indptr, np.array([rows, rows + 1])).astype(np.int64)
    lengths = ends - starts
    places = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return np.abs(take(csr.indices, places) - np.repeat(rows, lengths)), np.abs(take(csr.data, places))


def blank_copies(csr: Any, budget: float) -> Iterator[Bands]:
    """Room for the copy, in each form that may fit `csr` and `budget` bytes per row, the smallest first.

    These are guesses from a sample. An engine fills one in, and uses it only if it matches every entry.
    """
    if csr.dtype.kind != "f" or not csr.nnz:
        return
    xp, size = sys.modules[library_of(csr)], csr.shape[0]
    distances, entries = _sample(csr)
    upper = np.unique(distances)
    if not entries.any() or upper.size * size > csr.nnz:  # the diagonals would be less than half full
        return
    unit = entries[entries > 0].min()
    multiples = np.rint(entries / unit)
    forms = [(csr.dtype, 1)]
    if multiples.max() < 128 and np.array_equal(multiples * unit, entries):
        forms.insert(0, (np.dtype(np.int8), unit))
    offsets = np.union1d(-upper, upper)
    for dtype, factor in forms:
        if upper.size * dtype.itemsize > budget:
            return
        # Diagonals an odd number of cache lines apart do not compete for the same cache sets.
        stride = (((size + SPARE) * dtype.itemsize // LINE + 1) | 1) * LINE // dtype.itemsize
        places = np.searchsorted(upper, np.abs(offsets)) * stride + np.minimum(offsets, 0)
        places -= places.min()
        table = np.concatenate([[size, offsets.size], np.column_stack([offsets, places]).ravel()])
        values = xp.zeros(int(places.max()) + stride, dtype)
        yield Bands(xp.asarray(table, np.int64), xp.asarray([factor], csr.dtype), values)
