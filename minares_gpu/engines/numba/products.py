"""The pass y <- a A v - c u: the choice of a form for an operator, and the launch of its kernel."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from ...inputs.operators import Operator
from ...loops import if_loaded
from ...ordering import local_order
from ..bands import blank_copy
from ..base import Vector
from ..scalars import Scalar
from . import product_kernels as kernels
from . import slices, sweeps
from .grid import Grid, address
from .kernels import TILE
from .lines import share
from .native import compiled
from .recording import NULLS

# A better form is sought once the products so far have cost as much as it would: so many, and so much work.
PATIENCE, OVERHEAD = 16, 300_000
SORTING = 3  # times that patience, for a form that sorts the entries
FAR = 2**18  # bytes between a row and a column, from which that entry of v is not near at hand
ROW_COST = 4  # a row's own overhead, in stored entries
_BY_DIAGONALS = {"i": kernels.byte_band_product, "f": kernels.band_product, "c": kernels.complex_band_product}


def _is_beyond(csr: Any, reach: int, place: Any = None) -> bool:
    """Whether a third of the entries lie so many bytes from the diagonal, with row i moved to place[i]."""
    entries = np.arange(0, csr.nnz, csr.nnz // 512 + 1, dtype=csr.indptr.dtype)
    ends = np.array([csr.indices[entries], np.searchsorted(csr.indptr, entries, "right") - 1], np.int64)
    rows, columns = ends if place is None else place[ends].astype(np.int64)
    return bool(np.mean(abs(rows - columns) * csr.dtype.itemsize > reach) > 1 / 3)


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
        self._stages = [SparseProduct._try_sorting, SparseProduct._try_diagonals]
        self._ordered: tuple[Any, ...] = ()  # the launch that comes first, and the arrays that it needs

    def _use(self, kernel: Any, speed: int, *arrays: Any, unit: int = TILE) -> None:
        grid, indptr = self._grid, self._rows[0]
        self._kernel = compiled(kernel, *[grid.real] * 3, *(array.dtype for array in arrays)).address
        self.kernel_name, self._arrays = kernel.__name__, arrays
        self._addresses = (*map(address, arrays), *NULLS)[:5]
        self.nbytes = sum(array.nbytes for array in arrays)
        self.is_shared = not self.is_scattered[0] and self.nbytes > 2 * grid.size * grid.real.itemsize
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

    @cached_property
    def is_far(self) -> bool:
        """Whether many columns lie so far from their rows that v is not read in order."""
        return _is_beyond(self._operator.csr, FAR)

    def gains_from_sharing(self) -> bool:
        """For a solve with many columns, which is long enough to settle the form at once."""
        while self._stages:
            self.improve(self._countdown)
        return self.is_shared

    def _try_diagonals(self) -> bool:
        csr = self._operator.csr
        # With block=1, MINARES has 8 vectors and may have 9.
        room = 0.9 * csr.shape[0] * csr.dtype.itemsize if self._frugal else self.nbytes
        for bands in blank_copy(csr, room):
            arrays = *self._rows, *bands
            self._run(kernels.fill_bands, True, *arrays)
            if not self._run(kernels.fill_bands, False, *arrays):
                self._use(_BY_DIAGONALS[bands.values.dtype.kind], 3, *bands)
                return True
        if csr.dtype.kind == "f":
            runs = np.empty(csr.shape[0], np.uint8)
            if self._run(kernels.mark_runs, csr.nnz, csr.indptr, csr.indices, runs) > csr.nnz / 2:
                self._use(kernels.run_product, 2, *self._rows, runs, np.array(csr.shape, np.int64))
                self.nbytes -= csr.indices.nbytes
                return True
        if _is_beyond(csr, 4 * FAR):
            self.is_scattered[0] = True
            self._use(kernels.row_product, 1, *self._arrays)
        return self._frugal

    def _try_sorting(self) -> bool:
        csr = self._operator.csr
        is_real, is_far = csr.dtype.kind == "f", self.is_far
        if is_real and not is_far and (arrays := slices.copy(csr)):
            self._use(slices.slice_product, 2, *arrays)
        elif is_far and not (is_real and self._try_ordering(csr)):
            self.is_scattered[0] = True
            self._use(sweeps.sweep_product, 1, *sweeps.copy(csr), unit=sweeps.ROWS * self._per_row)
        return True

    def _try_ordering(self, csr: Any) -> bool:
        order, place = local_order(csr)
        if not order.size or _is_beyond(csr, FAR, place) or not (arrays := slices.copy(csr, order)):
            return False
        arrays, places, grid = arrays[:-1], arrays[-1], self._grid
        product = np.empty(places.size, csr.dtype)
        kernel = compiled(slices.ordered_slices, grid.real, grid.real, *(array.dtype for array in arrays))
        cuts = share(grid.size, arrays[0][:: TILE // slices.WIDTH])
        self._use(slices.finish_ordered, 4, product, places)
        self._ordered = kernel.address, cuts, arrays
        self.kernel_name, self.is_shared = "ordered_slices", False
        grid.side_by_side = False  # there is one array for the bare product
        self.nbytes += product.nbytes + sum(array.nbytes for array in arrays)
        return True

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        operator, grid = self._operator, self._grid
        operator.products += 1
        if self._stages and grid.recording is None:
            self.improve(1)
        if self._ordered:
            kernel, cuts, arrays = self._ordered
            pointers = self._addresses[0], v.address, *map(address, arrays), 0, 0, 0
            grid.launch(kernel, address(cuts), 0, 0.0, 0.0, 0.0, 0.0, *pointers)
        return grid.launch(
            self._kernel, self._cuts, 1, a, operator.scale, operator.shift, c,
            y.address, v.address, u.address, *self._addresses,
        )[0]  # fmt: skip
