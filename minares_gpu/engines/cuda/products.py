"""The pass y <- a A v - c u: the choice of a kernel for an operator, and its launch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ...inputs.operators import Operator
from ...libraries import Array
from ..bands import blank_copy
from ..base import Scalar, Vector
from .kernels import kernel
from .scalars import Dot, Grid, coefficient

WARP = 32
# Past this many turns of its threads' loop, and this many mean rows, one row holds up the whole launch.
LONG_TURNS, LONG_ROWS = 256, 32


def threads_per_row(csr: Any) -> int:
    """The power of two that gives each thread one or two entries of a mean row, up to a warp."""
    mean = csr.nnz // max(csr.shape[0], 1)
    return min(1 << max(mean.bit_length() - 1, 0), WARP)


class CudaProduct:
    """`kernel_name` tells which way was chosen."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid
        self._apply: Callable[[Array], Array] | None = None
        csr = operator.csr
        if csr is None:
            self._apply = operator.apply
        elif self._is_skewed(csr):
            from cupyx.cusparse import spmv

            output = cupy.zeros(csr.shape[0], csr.dtype)
            self._apply = lambda v: spmv(csr, v, y=output)
        if self._apply is not None:
            self._use("finish_product", np.int32)
        elif not self._use_bands(csr):
            self._use("row_product", csr.indices.dtype, threads_per_row(csr), *self._arrays(csr))

    @staticmethod
    def _is_skewed(csr: Any) -> bool:
        bound = LONG_TURNS * threads_per_row(csr)
        if csr.nnz <= bound:
            return False
        longest = int((csr.indptr[1:] - csr.indptr[:-1]).max())
        return longest > max(bound, LONG_ROWS * csr.nnz / csr.shape[0])

    @staticmethod
    def _arrays(csr: Any) -> tuple[Array, Array, Array]:
        return csr.indptr.astype(csr.indices.dtype, copy=False), csr.indices, csr.data

    def _use(self, name: str, index: Any, *arguments: Any) -> None:
        self.kernel_name, self._kernel, self._arguments = (
            name,
            kernel(name, self._grid.dtype, index),
            arguments,
        )

    def _use_bands(self, csr: Any) -> bool:
        """Diagonals round otherwise than rows do, so the choice is made at once, and whatever the block."""
        grid, bands = self._grid, blank_copy(csr, vectors=1)
        if bands is None:
            return False
        fill = kernel("fill_bands", grid.dtype, csr.indices.dtype)
        for writing in (1, 0):
            (wrong,) = grid.claim(1)
            grid.launch(fill, wrong.address, writing, *self._arrays(csr), *bands)
        if grid.read([wrong])[0]:
            return False
        self._use("band_product", np.int32, *bands)
        return True

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Dot:
        operator, arguments = self._operator, self._arguments
        operator.products += 1
        if self._apply is not None:
            arguments = (cupy.ascontiguousarray(self._apply(v.data), self._grid.dtype),)
        (dot,) = self._grid.claim(1)
        self._grid.launch(
            self._kernel, dot.address, y.address, v.address, coefficient(a), coefficient(c), u.address,
            float(operator.scale), float(operator.shift), *arguments,
        )  # fmt: skip
        return dot
