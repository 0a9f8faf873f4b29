"""The engine: it packs each pass's structure and launches its kernel, and waits for nothing until `read`."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from ...core.jit import START, attempt, compile_budget
from ...core.libraries import Array
from ...core.space import Space
from ...operators.operator import Operator
from ..base import Call, DirectionUpdate, Pair, Recurrence, Update
from ..fused import FusedEngine, Product, Program
from ..scalars import DEFERRED, Dot, Quotient, Scalar, as_quotient
from ..schedule import Schedule
from ..store import Vector
from .grid import LaunchGrid
from .kernels import COLUMNS, MAX_DOTS, MAX_ROWS, MAX_UPDATES, kernel
from .launches import COEFFICIENT, coefficient
from .products import CudaProduct, threads_per_row
from .program import CudaProgram

_ORTHOGONALISATION = struct.Struct("5Qd" + COEFFICIENT)


def _padded(values: list[Any], length: int) -> list[Any]:
    return values + [0] * (length - len(values))


def _deferred(update: Update) -> list[Quotient]:
    """Return those of an update's coefficients that are still on the device, without their factors."""
    return [Quotient(*as_quotient(number)[:2]) for number in (update.a, update.b) if type(number) in DEFERRED]


class CudaEngine(FusedEngine):
    name, remote = "cuda", True
    block_under_a_cycle = 3  # Device memory is scarce, and under a cycle each step waits for the host anyway.

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        self._grid = LaunchGrid(space, space.size * (1 if A.csr is None else threads_per_row(A.csr)))
        self._orthogonalise, self._combine, self._update_directions = (
            kernel(name, space.dtype) for name in ("orthogonalise", "combine", "update_directions")
        )
        real, addresses = space.real_dtype.char, 2 * (MAX_UPDATES + MAX_DOTS)
        self._combination = struct.Struct(f"QiiQ{addresses}Q{COEFFICIENT * 2}{2 * MAX_UPDATES}{real}")
        self._recurrence = struct.Struct(f"5Qq{MAX_ROWS}Q{5 * MAX_ROWS}{real}")
        super().__init__(space, A, M)

    def product(self, operator: Operator) -> Product:
        return CudaProduct(operator, self._grid)

    def program(self, schedule: Schedule) -> Program:
        return CudaProgram(schedule, self._grid)

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        def compiled() -> Callable[[float, float, float], Any]:
            from ..numba.recurrences import compiled_advance

            return compiled_advance(recurrence)

        # The code is only loaded from the cache, because compiling would outlast most solves on a GPU.
        with compile_budget(START):
            return (self.records and attempt(compiled)) or recurrence.advance

    def orthogonalise(
        self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector
    ) -> Dot:
        (dot,) = self._grid.claim(1)
        addresses = dot.address, z.address, y.address, u.address, diagonal.address
        self._grid.launch(self._orthogonalise, _ORTHOGONALISATION.pack(*addresses, scale, *coefficient(c)))
        return dot

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        """A launch takes a limited number of updates and dots, and two coefficients from the device."""
        batch: list[Update] = []
        late: list[Quotient] = []
        for update in updates:
            if len(batch) == MAX_UPDATES or len({*late, *_deferred(update)}) > 2:
                self._launch_combine(batch, late, ())
                batch, late = [], []
            batch.append(update)
            late = list(dict.fromkeys(late + _deferred(update)))
        totals = self._launch_combine(batch, late, dots[:MAX_DOTS])
        for first in range(MAX_DOTS, len(dots), MAX_DOTS):
            totals += self._launch_combine([], [], dots[first : first + MAX_DOTS])
        return totals

    def _launch_combine(
        self, updates: list[Update], late: list[Quotient], pairs: Sequence[Pair]
    ) -> list[Dot]:
        numbers, marks = [number for _, a, _, b in updates for number in (a, b)], 0
        for j, number in enumerate(numbers):
            if type(number) in DEFERRED:
                top, bottom, numbers[j] = as_quotient(number)
                marks |= (1 + late.index(Quotient(top, bottom))) << 2 * j
        dots = self._grid.claim(len(pairs))
        own = self._combination.pack(
            dots[0].address if dots else 0, len(updates), len(pairs), marks,
            *_padded([vector.address for y, _, x, _ in updates for vector in (y, x)], 2 * MAX_UPDATES),
            *_padded([vector.address for pair in pairs for vector in pair], 2 * MAX_DOTS),
            *(field for scalar in _padded(late, 2) for field in coefficient(scalar)),
            *_padded(numbers, 2 * MAX_UPDATES),
        )  # fmt: skip
        self._grid.launch(self._combine, own)
        return dots

    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        terms = _padded([vector.address for vector in (x, *w, *d)], 5)
        for first in range(0, len(rows), MAX_ROWS):
            vectors: list[int] = []
            numbers: list[float] = []
            for v, coefficients in rows[first : first + MAX_ROWS]:
                vectors.append(v.address)
                numbers += coefficients
            fields = *terms, len(vectors), *_padded(vectors, MAX_ROWS), *_padded(numbers, 5 * MAX_ROWS)
            self._grid.launch(self._update_directions, self._recurrence.pack(*fields))

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return self._grid.read(scalars)

    def execute_all(self, calls: Sequence[Call]) -> list[Sequence[float]]:
        return self._grid.execute(self, calls)

    def merged(self, method: Callable[..., Any], calls: Sequence[Call]) -> list[Any]:
        return self._grid.merged(method, calls)

    def width(self) -> int:
        return COLUMNS

    def stack(self, vectors: Sequence[Vector]) -> Array:
        rows = cupy.empty((len(vectors), self.space.size), self.space.dtype)
        self.merged(
            self.assign, [(self.wrap(row), vector) for row, vector in zip(rows, vectors, strict=True)]
        )
        return rows

    def allocate(self) -> Vector:
        return self.wrap(cupy.empty(self.space.size, self.space.dtype))

    def wrap(self, array: Array) -> Vector:
        data = cupy.ascontiguousarray(array, self.space.dtype)
        return Vector(data, data.data.ptr)
