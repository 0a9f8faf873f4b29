"""The pass y <- a A v - c u: the choice of a format for an operator, and the launch of its kernel."""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core.jit import attempt
from ...operators.operator import Operator
from ...sparse.dia import dia_candidates
from ...sparse.ordering import Ordering, is_scattered, local_order, rereads_lines
from ..scalars import Scalar
from ..store import Vector
from . import product_kernels as kernels
from .blocked_coo import BLOCK_ROWS, blocked_coo_copy, blocked_coo_product
from .kernels import TILE
from .launcher import Launcher, address
from .launches import partition
from .native import compiled
from .recording import NULLS
from .sell_product import sell_copy, sell_product
from .simd import LINE

# A faster format is built once the products so far have cost as much as building it: this many products,
# plus a fixed amount of work.
PAYBACK_PRODUCTS, OVERHEAD = 16, 300_000
SORTING = 3  # A format that sorts the entries takes this many times as many products to repay.
FAR = 2**18  # An entry of v that lies this many bytes from the row's own is likely to miss the cache.
ROW_COST = 4  # A row's own overhead is worth this many stored entries.
_BY_DIAGONALS = {"i": kernels.byte_dia_product, "f": kernels.dia_product, "c": kernels.complex_dia_product}


def _is_beyond(csr: Any, reach: float, place: Any = None) -> bool:
    size = csr.dtype.itemsize
    return is_scattered(csr, reach / size, place) and not rereads_lines(csr, LINE // size)


class OpaqueProduct:
    """The operator makes the bare product, and one further pass does the rest of `Engine.multiply`."""

    def __init__(self, operator: Operator, launcher: Launcher) -> None:
        self._operator, self._launcher = operator, launcher
        self._kernel = compiled(kernels.finish_product, *[launcher.real] * 4)

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        operator, launcher = self._operator, self._launcher
        product = launcher.wrap(operator(v.data))
        if launcher.recording is not None:
            launcher.recording.kept.append(product)
        return launcher.launch(
            self._kernel, launcher.even, 1, a, operator.scale, operator.shift, c,
            y.address, v.address, u.address, product.address, 0, 0, 0, 0,
        )[0]  # fmt: skip


class SparseProduct:
    """Everything in one pass. `kernel_name` tells the format in use, and `nbytes` how much of it is read.

    It `is_shared` if several columns gain from reading it a piece at a time, while the piece is in the cache.
    """

    def __init__(self, operator: Operator, launcher: Launcher, low_memory: bool) -> None:
        self._operator, self._launcher, self._low_memory, csr = operator, launcher, low_memory, operator.csr
        self._per_row = launcher.size // csr.shape[0]
        self._rows, self.is_scattered = (csr.indptr, csr.indices, csr.data), np.zeros(1, np.uint8)
        self._use(kernels.row_product, 1, *self._rows, self.is_scattered)
        launcher.work = max(launcher.work, int(self._partition[-1]))
        self._payback = self._countdown = PAYBACK_PRODUCTS + OVERHEAD // int(self._partition[-1])
        self._stages = [SparseProduct._try_sorting, SparseProduct._try_dia]

    def _use(self, kernel: Any, speed: int, *arrays: Any, unit: int = TILE) -> None:
        launcher, indptr = self._launcher, self._rows[0]
        self._kernel = compiled(kernel, *[launcher.real] * 3, *(array.dtype for array in arrays))
        self.kernel_name, self._arrays = kernel.__name__, arrays
        self._addresses = (*map(address, arrays), *NULLS)[:5]
        self.nbytes = sum(array.nbytes for array in arrays)
        self.is_shared = not self.is_scattered[0] and self.nbytes > 2 * launcher.size * launcher.real.itemsize
        ends = np.minimum(np.arange(0, launcher.size + unit, unit), launcher.size) // self._per_row
        self._partition = partition(
            launcher.size, (indptr[ends] + ROW_COST * ends) // speed, unit, self.is_shared
        )
        self._cuts = address(self._partition)

    def _run(self, kernel: Any, a: float, *arrays: Any) -> float:
        """Run a kernel that prepares a format, and return what it has counted."""
        function = compiled(kernel, *(array.dtype for array in arrays))
        pointers = (*map(address, arrays), *NULLS)[:8]
        return self._launcher.launch(function, self._cuts, 1, a, 1.0, self._per_row, 0.0, *pointers)[0]

    def improve(self, products: int) -> int:
        """Count products that are about to be made. The number returned changes when the format does."""
        self._countdown -= products
        if self._countdown <= 0 and self._stages:
            if attempt(partial(self._stages.pop(), self)):
                self._stages = []
            self._countdown = (SORTING - 1) * self._payback
        return self._kernel

    @cached_property
    def is_far(self) -> bool:
        """Whether many columns lie so far from their rows that v is not read in order."""
        return _is_beyond(self._operator.csr, FAR)

    def gains_from_sharing(self) -> bool:
        """Tell whether several columns gain from sharing a pass.

        Their solve is long enough to settle the format at once.
        """
        while self._stages:
            self.improve(self._countdown)
        return self.is_shared

    def _try_dia(self) -> bool:
        csr = self._operator.csr
        # With block=1, MINARES has 8 vectors and may have 9.
        room = 0.9 * csr.shape[0] * csr.dtype.itemsize if self._low_memory else self.nbytes
        for dia in dia_candidates(csr, room):
            arrays = *self._rows, *dia
            self._run(kernels.fill_dia, True, *arrays)
            if not self._run(kernels.fill_dia, False, *arrays):
                self._use(_BY_DIAGONALS[dia.values.dtype.kind], 3, *dia)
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
        return self._low_memory

    def _try_sorting(self) -> bool:
        csr = self._operator.csr
        if self.is_far:
            self.is_scattered[0] = True
            self._use(blocked_coo_product, 1, *blocked_coo_copy(csr), unit=BLOCK_ROWS * self._per_row)
        elif csr.dtype.kind == "f" and (arrays := sell_copy(csr, Ordering())):
            self._use(sell_product, 2, *arrays)
        return True

    @cached_property
    def renumbered(self) -> tuple[Ordering, SparseProduct] | None:
        """For a mesh that arrives unordered, return an order that makes it local, and the product in that
        order.
        """
        csr = self._operator.csr
        if self._low_memory or csr.dtype.kind != "f" or not self.is_far:
            return None
        if not (ordering := local_order(csr)).order.size or _is_beyond(csr, FAR, ordering.place):
            return None
        if not (arrays := sell_copy(csr, ordering)):
            return None
        (product := copy.copy(self))._stages = []
        product._use(sell_product, 2, *arrays)
        return ordering, product

    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        operator, launcher = self._operator, self._launcher
        operator.products += 1
        if self._stages and launcher.recording is None:
            self.improve(1)
        return launcher.launch(
            self._kernel, self._cuts, 1, a, operator.scale, operator.shift, c,
            y.address, v.address, u.address, *self._addresses,
        )[0]  # fmt: skip
