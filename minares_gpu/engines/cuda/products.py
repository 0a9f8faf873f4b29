"""The pass y <- a A v - c u: the choice of a kernel for an operator, and its launch."""

from __future__ import annotations

import struct
from typing import Any

import cupy
import numpy as np

from ...core.libraries import Array
from ...operators.operator import Operator
from ...sparse.dia import dia_candidates
from ..scalars import Dot, Scalar
from ..store import Vector
from .grid import LaunchGrid
from .kernels import COLUMNS, SEGMENT, kernel
from .launches import COEFFICIENT, coefficient

WARP = 32  # Every NVIDIA GPU has 32 threads to a warp.
# Past this many turns of its threads' loop, and this many mean rows, one row holds up the whole launch.
LONG_TURNS, LONG_ROWS = 256, 32

_PRODUCT = struct.Struct("5Qd" + 2 * COEFFICIENT)


def threads_per_row(csr: Any) -> int:
    """The power of two that gives each thread one or two entries of a mean row, up to a warp."""
    mean = csr.nnz // max(csr.shape[0], 1)
    return min(1 << max(mean.bit_length() - 1, 0), WARP)


class CudaProduct:
    """`kernel_name` tells which way was chosen."""

    def __init__(self, operator: Operator, grid: LaunchGrid) -> None:
        self._operator, self._grid, csr = operator, grid, operator.csr
        # Each item is a kernel, with the arguments that all columns share.
        self._launches: list[tuple[Any, tuple[Any, ...]]] = []
        if csr is None:
            self._use("finish_product", np.int32, grid.size)
        elif not self._use_dia(csr):
            self._use_rows(csr)

    def _use_rows(self, csr: Any) -> None:
        (indptr, *entries), sums, width = self._arrays(csr), 0, threads_per_row(csr)
        bound, lower = LONG_TURNS * width, csr.nnz // SEGMENT
        longest = int(cupy.diff(indptr).max()) if csr.nnz > bound else 0
        stride, upper = lower + lower // SEGMENT, lower if longest > bound * SEGMENT else 0
        if longest > max(bound, LONG_ROWS * csr.nnz / max(csr.shape[0], 1)):
            sums = cupy.empty((COLUMNS, stride), csr.dtype)
            for span, place in ((SEGMENT, 0), (SEGMENT**2, upper))[: 1 + bool(upper)]:
                starts = cupy.arange(csr.nnz // span, dtype=indptr.dtype) * span
                listed = cupy.flatnonzero(indptr[cupy.searchsorted(indptr, starts, "right")] >= starts + span)
                self._use("segment_sums", indptr.dtype, listed.size, listed, sums, stride, place, *entries)
        self._use("row_product", indptr.dtype, self._grid.size, width, indptr, sums, stride, upper, *entries)

    @staticmethod
    def _arrays(csr: Any) -> tuple[Array, Array, Array]:
        return csr.indptr.astype(csr.indices.dtype, copy=False), csr.indices, csr.data

    def _use(self, name: str, index: Any, *arguments: Any) -> None:
        self.kernel_name = name
        self._launches.append((kernel(name, self._grid.dtype, index), arguments))

    def _use_dia(self, csr: Any) -> bool:
        """Change to the diagonal format if it fits.

        It rounds differently from CSR, so the choice is made once, before any product.
        """
        grid, dia = self._grid, next(dia_candidates(csr, csr.shape[0] * csr.dtype.itemsize), None)
        if dia is None or dia.values.dtype != np.int8:
            return False
        fill = kernel("fill_dia", grid.dtype, csr.indices.dtype)
        for writing in (1, 0):
            (wrong,) = grid.claim(1)
            grid.launch(fill, struct.pack("Q", wrong.address), (grid.size, writing, *self._arrays(csr), *dia))
        if grid.read([wrong])[0]:
            return False
        self._use("dia_product", np.int32, grid.size, *dia)
        return True

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Dot:
        operator, grid, given = self._operator, self._grid, None
        if operator.csr is None:
            given = cupy.ascontiguousarray(operator(v.data), grid.dtype)
        else:
            operator.products += 1
        (dot,) = grid.claim(1)
        addresses = dot.address, y.address, v.address, u.address, 0 if given is None else given.data.ptr
        own = _PRODUCT.pack(*addresses, operator.shift, *coefficient(a, operator.scale), *coefficient(c))
        for function, common in self._launches:
            grid.launch(function, own, common)
        return dot
