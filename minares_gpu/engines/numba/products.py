"""The pass y <- a A v - c u: the choice of a kernel for an operator, and its launch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...inputs.operators import Operator
from ..bands import blank_copy, sample
from ..base import Vector
from . import product_kernels as kernels
from .grid import Grid
from .kernels import TILE
from .launch import compiled, padded

# To find a faster way costs up to four products, so it waits until a solve has run to this many.
ANALYSE_AFTER = 16
FAR = 2**20  # bytes between a row and a column, from which that entry of v is not in a core's own cache
ROW_COST = 4  # a row's own overhead, in stored entries


class OpaqueProduct:
    """The operator multiplies, and one pass does the rest."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid
        self._kernel = compiled(kernels.finish_product, *[grid.real] * 4).address

    def multiply(self, y: Vector, v: Vector, a: float, c: float, u: Vector) -> float:
        operator, grid = self._operator, self._grid
        product = grid.wrap(operator(v.data))
        pointers = padded(y.address, v.address, u.address, product.address)
        return grid.launch(
            self._kernel, grid.cuts, grid.sums, a * operator.scale, operator.shift, c, *pointers
        )


class SparseProduct:
    """Everything in one pass. `kernel_name` tells which way is in use; `spare` is the vectors it may take."""

    def __init__(self, operator: Operator, grid: Grid, spare: float) -> None:
        self._operator, self._grid, self._spare, csr = operator, grid, spare, operator.csr
        self._countdown = ANALYSE_AFTER
        ends = np.append(np.arange(0, csr.shape[0], TILE * csr.shape[0] // grid.size), csr.shape[0])
        self._work = csr.indptr[ends] + ROW_COST * ends
        self._rows, self.is_scattered = (csr.indptr, csr.indices, csr.data), np.zeros(1, np.uint8)
        self._use(kernels.row_product, 1, *self._rows, self.is_scattered)

    def _use(self, kernel: Any, speed: int, *arrays: Any) -> None:
        self._kernel = compiled(kernel, *[self._grid.real] * 3, *(array.dtype for array in arrays)).address
        self.kernel_name, self._arrays = kernel.__name__, arrays
        self._addresses = padded(*(array.ctypes.data for array in arrays), after=3)
        self._cuts = self._grid.balanced(self._work // speed)

    def _run(self, kernel: Any, a: float, *arrays: Any) -> float:
        grid, address = self._grid, compiled(kernel, *(array.dtype for array in arrays)).address
        pointers = padded(*(array.ctypes.data for array in arrays))
        return grid.launch(address, self._cuts[grid.threads], grid.sums, a, 0.0, 0.0, *pointers)

    def _analyse(self) -> None:
        csr = self._operator.csr
        if csr.dtype.kind == "f" and (self._try_bands(csr) or self._try_runs(csr)):
            return
        if csr.shape[0] * csr.dtype.itemsize > FAR:
            distances, _ = sample(csr)
            self.is_scattered[0] = np.count_nonzero(distances * csr.dtype.itemsize > FAR) > distances.size / 3

    def _try_bands(self, csr: Any) -> bool:
        if (bands := blank_copy(csr, self._spare)) is None:
            return False
        self._run(kernels.fill_bands, True, *self._rows, *bands)
        if self._run(kernels.fill_bands, False, *self._rows, *bands):
            return False
        self._use(kernels.band_product, 5, *bands)
        return True

    def _try_runs(self, csr: Any) -> bool:
        runs = np.empty(csr.shape[0], np.uint8)
        if self._run(kernels.mark_runs, csr.nnz, csr.indptr, csr.indices, runs) <= csr.nnz / 2:
            return False
        self._use(kernels.run_product, 2, *self._rows, runs, np.array(csr.shape, np.int64))
        return True

    def multiply(self, y: Vector, v: Vector, a: float, c: float, u: Vector) -> float:
        operator, grid = self._operator, self._grid
        operator.products += 1
        self._countdown -= 1
        if not self._countdown:
            self._analyse()
        return grid.launch(
            self._kernel, self._cuts[grid.threads], grid.sums, a * operator.scale, operator.shift, c,
            y.address, v.address, u.address, *self._addresses,
        )  # fmt: skip
