"""The engine: it packs each pass's tables and launches its kernel, and waits for nothing until `read`."""

from __future__ import annotations

from collections.abc import Sequence

import cupy

from ...inputs.operators import Operator
from ...libraries import Array
from ...space import Space
from ..base import Pair, Row, Scalar, Update, Vector
from ..fused import FusedEngine, Product, Program
from ..plan import Plan
from .kernels import MAX_DOTS, MAX_ROWS, MAX_UPDATES, Structure, kernel
from .products import CudaProduct, threads_per_row
from .program import CudaProgram
from .scalars import Dot, Grid, Quotient, Root, coefficient


class CudaEngine(FusedEngine):
    name = "cuda"

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        self._grid = Grid(space, space.size * (1 if A.csr is None else threads_per_row(A.csr)))
        self._sweep, self._combine, self._replay = (
            kernel(name, space.dtype) for name in ("sweep", "combine", "replay")
        )
        real = space.real_dtype.char
        self._combination = Structure(
            (3, "q"), (2 * MAX_UPDATES, "Q"), (2 * MAX_DOTS, "Q"), (2 * MAX_UPDATES, real)
        )
        self._recurrence = Structure((1, "q"), (MAX_ROWS, "Q"), (5 * MAX_ROWS, real))
        super().__init__(space, A, M)

    def product(self, operator: Operator) -> Product:
        return CudaProduct(operator, self._grid)

    def program(self, plan: Plan) -> Program:
        return CudaProgram(plan, self._grid)

    def sweep(self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector) -> Dot:
        (dot,) = self._grid.claim(1)
        self._grid.launch(
            self._sweep,
            dot.address,
            z.address,
            y.address,
            coefficient(c),
            u.address,
            float(scale),
            diagonal.address,
        )
        return dot

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        """A launch takes a limited number of updates and dots, and one b that is still on the device."""
        batch: list[Update] = []
        deferred = None
        for update in updates:
            waits = isinstance(update.b, Dot | Root | Quotient)
            if len(batch) == MAX_UPDATES or (waits and deferred is not None and update.b is not deferred):
                self._launch_combine(batch, deferred, ())
                batch, deferred = [], None
            batch.append(update)
            deferred = update.b if waits else deferred
        totals = self._launch_combine(batch, deferred, dots[:MAX_DOTS])
        for first in range(MAX_DOTS, len(dots), MAX_DOTS):
            totals += self._launch_combine([], None, dots[first : first + MAX_DOTS])
        return totals

    def _launch_combine(self, updates: list[Update], deferred: Scalar, pairs: Sequence[Pair]) -> list[Dot]:
        table = self._combination.pack(
            (
                len(updates),
                len(pairs),
                sum(1 << j for j, update in enumerate(updates) if update.b is deferred),
            ),
            [vector.address for y, _, x, _ in updates for vector in (y, x)],
            [vector.address for pair in pairs for vector in pair],
            [number for _, a, _, b in updates for number in (a, 0.0 if b is deferred else b)],
        )
        dots = self._grid.claim(len(pairs))
        self._grid.launch(self._combine, dots[0].address if dots else 0, table, coefficient(deferred or 0.0))
        return dots

    def replay(self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[Row]) -> None:
        terms = [vector.address for vector in (x, *w, *d)] + [0, 0] * (not d)
        for first in range(0, len(rows), MAX_ROWS):
            batch = rows[first : first + MAX_ROWS]
            numbers = [number for _, coefficients in batch for number in coefficients]
            table = self._recurrence.pack([len(batch)], [v.address for v, _ in batch], numbers)
            self._grid.launch(self._replay, *terms, table)

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return self._grid.read(scalars)

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return Quotient(a, b)

    def sqrt(self, a: Scalar) -> Scalar:
        return Root(a, self._negligible)

    def allocate(self) -> Vector:
        return self.wrap(cupy.empty(self.space.size, self.space.dtype))

    def wrap(self, array: Array) -> Vector:
        data = cupy.ascontiguousarray(array, self.space.dtype)
        return Vector(data, data.data.ptr)
