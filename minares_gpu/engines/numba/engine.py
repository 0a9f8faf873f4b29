"""The engine: it writes out each pass's tables and launches its kernel, or records that."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ...inputs.operators import Operator
from ...libraries import Array
from ...loops import allowed_threads, if_loaded
from ...space import Space
from ..base import MAX_WIDTH, Call, Pair, Recurrence, Row, Tape, Update, Vector
from ..fused import BLOCK, FusedEngine, Product, Program
from ..plan import Plan
from ..scalars import DEFERRED, Scalar
from . import kernels
from .abreast import ABREAST
from .crew import GRAIN
from .grid import CACHE, Grid
from .native import compiled
from .products import OpaqueProduct, SparseProduct
from .recording import Recording, address_of
from .recurrences import compiled_advance

REHEARSALS = 2  # to record a tape costs as much as it saves in a few plays, which a short run never has
_TABLES = (np.dtype(np.int64), np.dtype(np.float64))


class NumbaEngine(FusedEngine):
    """A `frugal` one keeps no copy of the matrix. Unless it may `wait`, it does without faster code that is
    not loaded yet."""

    name = "numba"

    def __init__(self, space: Space, A: Operator, M: Operator | None, frugal: bool, wait: bool) -> None:
        real, self._frugal, self._wait = space.real_dtype, frugal, wait
        self._sweep = compiled(kernels.sweep, *[real] * 4).address
        self._combine = compiled(kernels.combine, *_TABLES, real).address
        self._replay = compiled(kernels.replay, *_TABLES, real).address
        self._grid = Grid(space)
        super().__init__(space, A, M)

    def product(self, operator: Operator) -> Product:
        if operator.csr is None or not self._grid.size:
            return OpaqueProduct(operator, self._grid)
        return SparseProduct(operator, self._grid, self._frugal, self._wait)

    def program(self, plan: Plan) -> Program:
        from .program import NumbaProgram

        return NumbaProgram(plan, self._grid)

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        return if_loaded(lambda: compiled_advance(recurrence), wait=self._wait) or recurrence.advance

    def sweep(self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector) -> Scalar:
        return self._grid.launch(
            self._sweep, self._grid.even, 1, 1.0, scale, 0.0, c,
            z.address, y.address, u.address, diagonal.address, 0, 0, 0, 0,
        )[0]  # fmt: skip

    def _run(
        self, kernel: int, dots: int, a: int, b: int, vectors: list[int], numbers: list[Scalar], x: int = 0
    ) -> Sequence[Scalar]:
        grid, addresses = self._grid, array("q", vectors)
        if grid.recording is None:
            table = array("d", numbers)
        else:
            table = array("d", [0.0 if type(number) in DEFERRED else number for number in numbers])
            grid.recording.kept += (addresses, table)
            for place, number in enumerate(numbers):
                if type(number) in DEFERRED:
                    grid.recording.fill(address_of(table) + 8 * place, number)
        return grid.launch(
            kernel,
            grid.even,
            dots,
            a,
            1.0,
            b,
            0.0,
            address_of(addresses),
            address_of(table),
            x,
            0,
            0,
            0,
            0,
            0,
        )

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        vectors: list[int] = []
        numbers: list[Scalar] = []
        for y, a, x, b in updates:
            vectors += (y.address, x.address)
            numbers += (a, b)
        count = min(len(dots), kernels.DOTS)
        for u, v in dots[:count]:
            vectors += (u.address, v.address)
        totals = list(self._run(self._combine, count, len(updates), count, vectors, numbers)[:count])
        for first in range(count, len(dots), kernels.DOTS):
            totals += self.combine((), dots[first : first + kernels.DOTS])
        return totals

    def replay(self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[Row]) -> None:
        vectors = [vector.address for vector in (*w, *(d or w))]
        numbers: list[float] = []
        for v, coefficients in rows:
            vectors.append(v.address)
            numbers += coefficients
        self._run(self._replay, 0, len(rows), len(d), vectors, numbers, x.address)

    def _recorded(self, tape: Tape, numbers: Sequence[float], forms: list[int]) -> Recording:
        if tape.recording is None or tape.recording[0] != forms:
            recording = Recording(len(numbers))
            recording.close(self._grid.record(recording, tape.steps, self, *recording.inputs))
            tape.recording = forms, recording
        else:
            self.A.products += tape.products
        recording = tape.recording[1]
        recording.registers[: len(numbers)] = array("d", numbers)
        return recording

    def _improve(self, products: int) -> list[int]:
        """Let the matrices change their forms, if these products make it worth it; and name the forms."""
        return [one.improve(products) for one in (self._a, self._m) if isinstance(one, SparseProduct)]

    def play(self, tape: Tape, numbers: Sequence[float]) -> Sequence[float]:
        tape.plays += 1
        return super().play(tape, numbers) if tape.plays > REHEARSALS else tape.steps(self, *numbers)

    def play_all(self, calls: Sequence[Call]) -> list[Sequence[float]]:
        forms = self._improve(calls[0][0].products * len(calls))
        recordings = [self._recorded(tape, numbers, forms) for tape, numbers in calls]
        self._grid.play(recordings)
        return [recording.read(recording.registers) for recording in recordings]

    def merged(self, method: Callable[..., Any], calls: Sequence[Call]) -> list[Any]:
        if method == self.combine and any(len(dots) > kernels.DOTS for _, dots in calls):
            return [method(*call) for call in calls]
        self._improve(len(calls) * (method == self.multiply))
        recordings = [Recording() for _ in calls]
        results = [self._grid.record(one, method, *call) for one, call in zip(recordings, calls, strict=True)]
        self._grid.play(recordings)
        return [recording.value(result) for recording, result in zip(recordings, results, strict=True)]

    def width(self) -> int:
        """A panel must not push out of the cache what one solve would have kept inside it."""
        if not isinstance(self._a, SparseProduct):
            return super().width()
        vector = self._grid.size * self._grid.real.itemsize
        fitting = min(CACHE // ((BLOCK + 8) * vector), MAX_WIDTH)
        if self.M is not None and self.M.diagonal is None:
            return MAX_WIDTH if self._cycle is None else ABREAST
        return fitting if fitting > 1 else MAX_WIDTH // 2 if self._a.gains_from_sharing() else 1

    def allocate(self) -> Vector:
        return self._grid.allocate()

    def wrap(self, array: Array) -> Vector:
        return self._grid.wrap(array)

    def running(self, columns: int = 1) -> AbstractContextManager[Any]:
        # To start a helper costs as much as some hundred of its parts.
        if (useful := self._grid.work * min(columns, MAX_WIDTH) // (2 * GRAIN)) < 2:
            return nullcontext()
        return self._grid.crew.hired(min(useful, allowed_threads(self.space.team.neighbours)))
