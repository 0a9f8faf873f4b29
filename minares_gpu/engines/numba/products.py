"""The pass y <- a A v - c u: the choice of a form for an operator, and the launch of its kernel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...inputs.operators import Operator
from ...loops import if_loaded
from ..bands import blank_copy, sample
from ..base import Vector
from ..scalars import Scalar
from . import product_kernels as kernels
from . import sweeps
from .grid import Grid, address
from .kernels import TILE
from .lines import share
from .native import compiled
from .recording import NULLS

# A better form is sought once the products so far have cost as much as it would: so many, and so much work.
PATIENCE, OVERHEAD = 16, 1_000_000
SORTING = 3  # times that patience, for a form that sorts the entries
FAR = 2**17  # bytes between a row and a column, from which that entry of v is not near at hand
ROW_COST = 4  # a row's own overhead, in stored entries


class OpaqueProduct:
    """The operator multiplies, and one pass does the rest."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid
        self._kernel = compiled(kernels.finish_product, *[grid.real] * 4).address

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        operator, grid = self._operator, self._grid
        product = grid.wrap(operator(v.data))
        if grid.recording is not None:
            grid.recording.kept.append(product)
        return grid.launch(
            self._kernel, grid.even, 1, a, operator.scale, operator.shift, c,
            y.address, v.address, u.address, product.address, 0, 0, 0, 0,
        )[0]  # fmt: skip


class SparseProduct:
    """Everything in one pass. `kernel_name` tells which form is in use, and `nbytes` how much of it is read.

    It `is_shared` if several columns gain from meeting it a piece at a time. See `NumbaEngine` for the rest.
    """

    def __init__(self, operator: Operator, grid: Grid, frugal: bool, wait: bool) -> None:
        self._operator, self._grid, self._frugal, self._wait, csr = operator, grid, frugal, wait, operator.csr
        self._per_row = grid.size // csr.shape[0]
        self._rows, self.is_scattered = (csr.indptr, csr.indices, csr.data), np.zeros(1, np.uint8)
        self._use(kernels.row_product, 1, *self._rows, self.is_scattered)
        grid.work = max(grid.work, int(self._share[-1]))
        self._patience = self._countdown = PATIENCE + OVERHEAD // int(self._share[-1])
        self._stages, self._is_far = [SparseProduct._try_sweeps, SparseProduct._try_diagonals], False

    def _use(self, kernel: Any, speed: int, *arrays: Any, unit: int = TILE) -> None:
        grid, indptr = self._grid, self._rows[0]
        self._kernel = compiled(kernel, *[grid.real] * 3, *(array.dtype for array in arrays)).address
        self.kernel_name, self._arrays = kernel.__name__, arrays
        self._addresses = (*map(address, arrays), *NULLS)[:5]
        self.nbytes = sum(array.nbytes for array in arrays)
        self.is_shared = not self.is_scattered[0] and self.nbytes > grid.size * grid.real.itemsize
        ends = np.minimum(np.arange(0, grid.size + unit, unit), grid.size) // self._per_row
        self._share = share(grid.size, (indptr[ends] + ROW_COST * ends) // speed, unit, self.is_shared)
        self._cuts = address(self._share)

    def _run(self, kernel: Any, a: float, *arrays: Any) -> float:
        """A kernel that prepares a form, and counts something."""
        function = compiled(kernel, *(array.dtype for array in arrays)).address
        pointers = (*map(address, arrays), *NULLS)[:8]
        return self._grid.launch(function, self._cuts, 1, a, 1.0, self._per_row, 0.0, *pointers)[0]

    def improve(self, products: int) -> int:
        """Count products that are about to be made. The number returned changes when the form does."""
        self._countdown -= products
        if self._countdown <= 0 and self._stages:
            if if_loaded(partial(self._stages.pop(), self), wait=self._wait):
                self._stages = []
            self._countdown = (SORTING - 1) * self._patience
        return self._kernel

    def _try_diagonals(self) -> bool:
        csr = self._operator.csr
        # With block=1, MINARES has 8 vectors and may have 9.
        room = 0.9 * csr.shape[0] * csr.dtype.itemsize if self._frugal else self.nbytes
        for bands in blank_copy(csr, room):
            arrays = *self._rows, *bands
            self._run(kernels.fill_bands, True, *arrays)
            if not self._run(kernels.fill_bands, False, *arrays):
                is_complex = csr.dtype.kind == "c"
                self._use(kernels.complex_band_product if is_complex else kernels.band_product, 3, *bands)
                return True
        if csr.dtype.kind == "f":
            runs = np.empty(csr.shape[0], np.uint8)
            if self._run(kernels.mark_runs, csr.nnz, csr.indptr, csr.indices, runs) > csr.nnz / 2:
                self._use(kernels.run_product, 2, *self._rows, runs, np.array(csr.shape, np.int64))
                self.nbytes -= csr.indices.nbytes
                return True
        distances = sample(csr)[0] * csr.dtype.itemsize
        self._is_far = np.count_nonzero(distances > FAR) > distances.size / 3
        self.is_scattered[0] = np.count_nonzero(distances > 8 * FAR) > distances.size / 3
        if self.is_scattered[0]:
            self._use(kernels.row_product, 1, *self._arrays)
        return self._frugal or not self._is_far

    def _try_sweeps(self) -> bool:
        if self._is_far:
            self.is_scattered[0] = True
            self._use(
                sweeps.sweep_product, 1, *sweeps.copy(self._operator.csr), unit=sweeps.ROWS * self._per_row
            )
        return True

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        operator, grid = self._operator, self._grid
        operator.products += 1
        if self._stages and grid.recording is None:
            self.improve(1)
        return grid.launch(
            self._kernel, self._cuts, 1, a, operator.scale, operator.shift, c,
            y.address, v.address, u.address, *self._addresses,
        )[0]  # fmt: skip
