"""The pass y <- a A v - c u, for each way in which A can be given."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...inputs.operators import Operator
from ..bands import blank_copies
from ..base import Vector
from . import kernels
from .grid import Grid
from .launch import compiled

# A copy by diagonals costs about four products by rows, and is made once a solve has run to this many.
COPY_AFTER = 16
ROW_COST = 4  # of a row's own overhead, in stored entries


class OpaqueProduct:
    """The operator multiplies, and one pass does the rest."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid
        self._kernel = compiled(kernels.finish_product, *[grid.real] * 4).address

    def multiply(self, y: Vector, v: Vector, a: float, c: float, u: Vector) -> float:
        operator, grid = self._operator, self._grid
        product = grid.wrap(operator(v.data))
        return grid.launch(
            self._kernel, grid.cuts, grid.sums, a * operator.scale, operator.shift, c,
            y.address, v.address, u.address, product.address, 0, 0,
        )  # fmt: skip


class SparseProduct:
    """Everything in one pass: by rows at first, and by diagonals if the matrix and the solve allow."""

    def __init__(self, operator: Operator, grid: Grid, *, may_copy: bool) -> None:
        self._operator, self._grid, csr = operator, grid, operator.csr
        self._countdown = COPY_AFTER if may_copy else -1
        self._use(kernels.csr_product, csr.indptr, csr.indices, csr.data)
        per_row = grid.size // csr.shape[0]
        ends = np.append(np.arange(0, csr.shape[0], kernels.TILE // per_row), csr.shape[0])
        self._cuts = grid.balanced(csr.indptr[ends] + ROW_COST * ends)

    def _use(self, kernel: Any, *arrays: Any) -> None:
        self._kernel = compiled(kernel, *[self._grid.real] * 3, *(array.dtype for array in arrays)).address
        self._arrays, self._addresses = arrays, [array.ctypes.data for array in arrays]

    def _copy_by_diagonals(self) -> None:
        grid, rows = self._grid, self._arrays
        for bands in blank_copies(self._operator.csr, np.inf):
            kernel = compiled(kernels.fill_bands, *(array.dtype for array in (*rows, *bands))).address
            fill = functools.partial(grid.launch, kernel, self._cuts[grid.threads], grid.sums)
            addresses = [array.ctypes.data for array in (*rows, *bands)]
            fill(True, 0.0, 0.0, *addresses)
            if not fill(False, 0.0, 0.0, *addresses):
                return self._use(kernels.band_product, *bands)

    def multiply(self, y: Vector, v: Vector, a: float, c: float, u: Vector) -> float:
        operator, grid = self._operator, self._grid
        operator.products += 1
        self._countdown -= 1
        if not self._countdown:
            self._copy_by_diagonals()
        return grid.launch(
            self._kernel, self._cuts[grid.threads], grid.sums, a * operator.scale, operator.shift, c,
            y.address, v.address, u.address, *self._addresses,
        )  # fmt: skip
