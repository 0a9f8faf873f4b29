"""A tiny copy of a stencil: a symmetric matrix with a few diagonals, of small multiples of one number."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..libraries import Array, module_of, to_host

SAMPLE = 128  # rows that are looked at to plan the copy
LINE = 64  # bytes in a cache line
SPARE = 64  # entries past the end of a diagonal that a kernel may read


class Bands(NamedTuple):
    """The main diagonal and those above it, with no indices. Those below are the same numbers, shifted."""

    table: (
        Array  # n, the number of diagonals, then for each its offset and the place of its row 0 in `values`
    )
    unit: Array  # that one number
    values: Array  # the multiples, a byte each


def sample(csr: Any) -> tuple[Any, Any]:
    """The offsets and the values, both without sign, of the entries in a few rows."""
    xp, size = module_of(csr), csr.shape[0]

    def take(array: Array, places: Any) -> Any:
        return to_host(array.take(xp.asarray(places)))

    rows = np.unique([0, size - 1, *np.random.default_rng(0).integers(size, size=SAMPLE)])
    starts, ends = take(csr.indptr, np.array([rows, rows + 1])).astype(np.int64)
    lengths = ends - starts
    places = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return np.abs(take(csr.indices, places) - np.repeat(rows, lengths)), np.abs(take(csr.data, places))


def blank_copy(csr: Any, vectors: float) -> Bands | None:
    """Room for the copy, if `csr` seems to allow one, and it takes no more than so many vectors.

    This is a guess from a sample. An engine fills the copy in, and uses it only if it matches every entry.
    """
    if csr.dtype.kind != "f" or not csr.nnz:
        return None
    xp, size = module_of(csr), csr.shape[0]
    distances, entries = sample(csr)
    upper = np.unique(distances)
    # Diagonals that are less than half full are slower than rows.
    if not entries.any() or upper.size > min(vectors * csr.dtype.itemsize, csr.nnz / size):
        return None
    unit = entries[entries > 0].min()
    multiples = np.rint(entries / unit)
    if multiples.max() > 127 or not np.array_equal(multiples * unit, entries):
        return None
    # Diagonals an odd number of cache lines apart do not compete for the same cache sets.
    stride = (((size + SPARE) // LINE + 1) | 1) * LINE
    offsets = np.union1d(-upper, upper)
    places = np.searchsorted(upper, np.abs(offsets)) * stride + np.minimum(offsets, 0)
    places -= places.min()
    table = np.concatenate([[size, offsets.size], np.column_stack([offsets, places]).ravel()])
    values = xp.zeros(int(places.max()) + stride, np.int8)
    return Bands(xp.asarray(table, np.int64), xp.asarray([unit], csr.dtype), values)
