"""A compact copy of a symmetric matrix whose entries lie on a few diagonals, as those of stencils do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import kernels
from .lanes import WIDTH
from .launch import compiled

SAMPLE = 256  # rows that are looked at to plan the copy
LINE = 64  # bytes


class Bands:
    """The main diagonal and those above it, with no indices; those below are the same numbers, shifted.

    Where every entry is exactly a small multiple of one `unit`, each takes a byte. The plan is a guess from
    a sample of rows, and `fill` verifies it on every entry.

    `table` holds the size, the number of diagonals, and for each its offset and where in `values` it has
    the entry of row 0.
    """

    def __init__(self, csr: Any) -> None:
        self._csr, size = csr, csr.shape[0]
        rows = np.unique([0, size - 1, *np.random.default_rng(0).integers(size, size=SAMPLE)])
        starts, lengths = csr.indptr[rows], csr.indptr[rows + 1] - csr.indptr[rows]
        places = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        self._upper = np.unique(np.abs(csr.indices[places] - np.repeat(rows, lengths)))
        entries = np.abs(csr.data[places])
        unit = entries[entries > 0].min(initial=np.inf)
        multiples = np.rint(entries / unit)
        self._dtypes = [(csr.dtype, csr.dtype.type(1))]
        if np.isfinite(unit) and multiples.max() < 128 and np.array_equal(multiples * unit, entries):
            self._dtypes.insert(0, (np.dtype(np.int8), unit))

    @property
    def pays(self) -> bool:
        """Whether the diagonals are at least half full."""
        return 0 < self._upper.size * self._csr.shape[0] <= self._csr.nnz

    def fill(self, run: Callable[..., float]) -> bool:
        """Make the copy with `run(kernel, a, b, c, *addresses)`, and tell whether it is exact."""
        csr, size = self._csr, self._csr.shape[0]
        offsets = np.union1d(-self._upper, self._upper)
        for dtype, unit in self._dtypes:
            # Diagonals an odd number of cache lines apart do not compete for the same cache sets.
            stride = (((size + WIDTH) * dtype.itemsize // LINE + 1) | 1) * LINE // dtype.itemsize
            places = np.searchsorted(self._upper, np.abs(offsets)) * stride + np.minimum(offsets, 0)
            places -= places.min()
            self.table = np.concatenate([[size, offsets.size], np.column_stack([offsets, places]).ravel()])
            self.unit, self.values = np.array([unit]), np.zeros(places.max() + stride, dtype)
            arrays = (csr.indptr, csr.indices, csr.data, self.table, self.unit, self.values)
            kernel = compiled(kernels.fill_bands, *(array.dtype for array in arrays)).address
            addresses = [array.ctypes.data for array in arrays]
            run(kernel, 1.0, 0.0, 0.0, *addresses)
            if not run(kernel, 0.0, 0.0, 0.0, *addresses):
                return True
        return False
