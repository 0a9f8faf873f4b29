"""The engine: it writes out each pass's tables and launches its kernel."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numba
import numpy as np

from ...inputs.operators import Operator
from ...space import Array, Space
from ..base import Engine, Pair, Row, Update, Vector
from . import kernels
from .grid import Grid
from .launch import compiled, launcher, threads
from .products import product_for

BLOCK = 8
_TABLES = (np.dtype(np.int64), np.dtype(np.float64))


def self_test() -> None:
    """Raise if Numba cannot compile."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    launcher()


class NumbaEngine(Engine):
    name = "numba"

    def __init__(self, space: Space, A: Operator, M: Operator | None, frugal: bool) -> None:
        super().__init__(space, A, M)
        self._grid = grid = Grid(space)
        self._product = product_for(A, grid, may_copy=not frugal)
        self._diagonal = self._m_product = None
        if M is not None and M.diagonal is not None:
            self._diagonal = grid.wrap((1 + 1j) * M.diagonal if space.is_complex else M.diagonal)
        elif M is not None:
            self._m_product = product_for(M, grid, may_copy=not frugal)
        if A.csr is not None and (M is None or M.csr is not None or M.diagonal is not None):
            self.block = BLOCK
        self._precondition = compiled(kernels.precondition, *[grid.real] * 4).address
        self._combine = compiled(kernels.combine, *_TABLES, grid.real).address
        self._replay = compiled(kernels.replay, *_TABLES, grid.real).address

    def multiply(
        self, y: Vector, v: Vector, a: float = 1.0, c: float = 0.0, u: Vector | None = None
    ) -> float:
        return self._product.multiply(y, v, a, c if u else 0.0, u)

    def precondition(self, z: Vector, y: Vector, c: float = 0.0, u: Vector | None = None) -> float:
        grid, diagonal = self._grid, self._diagonal
        if self._m_product is not None:
            if u is not None:
                self.combine([Update(y, -c, u)])
            return self._m_product.multiply(z, y)
        return grid.launch(
            self._precondition, grid.cuts, grid.sums, self.M.scale if self.M else 0.0, 0.0, c if u else 0.0,
            z.address, y.address, u.address if u else 0, diagonal.address if diagonal else 0, 0, 0,
        )  # fmt: skip

    def _run(self, kernel: int, a: int, b: int, vectors: list[int], numbers: list[float], x: int = 0) -> None:
        grid, addresses, table = self._grid, array("q", vectors), array("d", numbers)
        grid.launch(
            kernel,
            grid.cuts,
            grid.sums,
            a,
            b,
            0.0,
            addresses.buffer_info()[0],
            table.buffer_info()[0],
            x,
            0,
            0,
            0,
        )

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

    def allocate(self) -> Vector:
        return self._grid.allocate()

    def wrap(self, array: Array) -> Vector:
        return self._grid.wrap(array)

    @contextmanager
    def running(self) -> Iterator[None]:
        with threads(self.space.team.neighbours) as count:
            self._grid.use_threads(count)
            try:
                yield
            finally:
                self._grid.use_threads(1)
