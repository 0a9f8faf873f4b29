"""The engine: it writes out each pass's tables and launches its kernel."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numba
import numpy as np

from ...inputs.operators import Operator
from ...libraries import Array
from ...space import Space
from ..base import Pair, Row, Update, Vector
from ..fused import FusedEngine, Product, Program
from ..plan import Plan
from . import kernels
from .grid import Grid
from .launch import compiled, launcher, padded
from .products import OpaqueProduct, SparseProduct
from .threads import Pacer, reserve

_TABLES = (np.dtype(np.int64), np.dtype(np.float64))


def self_test() -> None:
    """Raise if Numba cannot compile."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    launcher()


class NumbaEngine(FusedEngine):
    name = "numba"

    def __init__(self, space: Space, A: Operator, M: Operator | None, frugal: bool) -> None:
        self._grid, self._frugal = Grid(space), frugal
        self._pacer: Pacer | None = None
        real = self._grid.real
        self._sweep = compiled(kernels.sweep, *[real] * 4).address
        self._combine = compiled(kernels.combine, *_TABLES, real).address
        self._replay = compiled(kernels.replay, *_TABLES, real).address
        super().__init__(space, A, M)

    def product(self, operator: Operator) -> Product:
        if operator.csr is None or not self._grid.size:
            return OpaqueProduct(operator, self._grid)
        # MINARES has block + 7 vectors, and may have 16 by default and 9 with block=1.
        return SparseProduct(operator, self._grid, 0.9 if self._frugal else 1.9)

    def program(self, plan: Plan) -> Program:
        from .program import NumbaProgram

        return NumbaProgram(plan, self._grid)

    def sweep(self, z: Vector, y: Vector, c: float, u: Vector, scale: float, diagonal: Vector) -> float:
        grid = self._grid
        return grid.launch(
            self._sweep, grid.cuts, grid.sums, scale, 0.0, c,
            z.address, y.address, u.address, diagonal.address, 0, 0, 0, 0,
        )  # fmt: skip

    def _run(self, kernel: int, a: int, b: int, vectors: list[int], numbers: list[float], x: int = 0) -> None:
        grid, addresses, table = self._grid, array("q", vectors), array("d", numbers)
        pointers = padded(addresses.buffer_info()[0], table.buffer_info()[0], x)
        grid.launch(kernel, grid.cuts, grid.sums, a, b, 0.0, *pointers)

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[float]:
        vectors: list[int] = []
        numbers: list[float] = []
        for y, a, x, b in updates:
            vectors += (y.address, x.address)
            numbers += (a, b)
        now, later = dots[: kernels.DOTS], dots[kernels.DOTS :]
        for u, v in now:
            vectors += (u.address, v.address)
        self._run(self._combine, len(updates), len(now), vectors, numbers)
        totals = self._grid.sums[-1, : len(now)].tolist()
        for first in range(0, len(later), kernels.DOTS):
            totals += self.combine((), later[first : first + kernels.DOTS])
        return totals

    def replay(self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[Row]) -> None:
        vectors = [vector.address for vector in (*w, *(d or w))]
        numbers: list[float] = []
        for v, coefficients in rows:
            vectors.append(v.address)
            numbers += coefficients
        self._run(self._replay, len(rows), len(d), vectors, numbers, x.address)

    def read(self, scalars: Sequence[float]) -> Sequence[float]:
        if self._pacer is not None and len(scalars) < 2:  # not a method's: there is serial work around it
            self._pacer.restart(self.A.products)
        elif self._pacer is not None:
            self._grid.use_threads(self._pacer.update(self.A.products))
        return scalars

    def allocate(self) -> Vector:
        return self._grid.allocate()

    def wrap(self, array: Array) -> Vector:
        return self._grid.wrap(array)

    @contextmanager
    def running(self) -> Iterator[None]:
        with reserve(self._grid.useful_threads, self.space.team.neighbours) as count:
            self._pacer = Pacer(count, self.A.products)
            self._grid.use_threads(count)
            try:
                yield
            finally:
                self._pacer = None
                self._grid.use_threads(1)
