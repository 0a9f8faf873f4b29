"""The engine: it writes out each pass's tables and launches its kernel, or records that."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ...core.jit import attempt
from ...core.libraries import Array
from ...core.loops import allowed_threads
from ...core.space import Space
from ...operators.operator import Operator
from ..base import MAX_WIDTH, Call, DirectionUpdate, IterationGraph, Pair, Recurrence, Update
from ..fused import BLOCK, FusedEngine, Product, Program
from ..scalars import DEFERRED, Scalar
from ..schedule import Schedule
from ..store import Vector
from . import kernels
from .interleaved import INTERLEAVED
from .launcher import CACHE, Launcher
from .native import compiled
from .pool import GRAIN
from .products import OpaqueProduct, SparseProduct
from .recording import Recording, address_of
from .recurrences import compiled_advance

# A graph runs this many times before it is recorded, since recording costs more than it would save a short
# run.
DIRECT_EXECUTIONS = 2
_TABLES = (np.dtype(np.int64), np.dtype(np.float64))


class NumbaEngine(FusedEngine):
    """With `low_memory`, it keeps no copy of A."""

    name = "numba"

    def __init__(self, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> None:
        real, self._low_memory = space.real_dtype, low_memory
        self._orthogonalise = compiled(kernels.orthogonalise, *[real] * 4)
        self._combine = compiled(kernels.combine, *_TABLES, real)
        self._update_directions = compiled(kernels.update_directions, *_TABLES, real)
        self._launcher = Launcher(space)
        super().__init__(space, A, M)

    def product(self, operator: Operator) -> Product:
        if operator.csr is None or not self._launcher.size:
            return OpaqueProduct(operator, self._launcher)
        return SparseProduct(operator, self._launcher, self._low_memory)

    def program(self, schedule: Schedule) -> Program:
        from .program import NumbaProgram

        return NumbaProgram(schedule, self._launcher)

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        return attempt(lambda: compiled_advance(recurrence)) or recurrence.advance

    def _is_renumbered(self) -> bool:
        return (scope := self.store.innermost) is not None and scope.is_renumbered

    def renumber(self, *others: Vector) -> None:
        given, scope = self._a, self.store.innermost
        if scope is None or not isinstance(given, SparseProduct) or not (self.M is None or self._scale):
            return
        if found := attempt(lambda: given.renumbered):
            (order, self._place, _), self._renumbered_a = found
            for v in {*scope.owned, *others}:
                v.data[:] = v.data.take(order)
            if self._scale:
                self._renumbered_diagonal = self.wrap(self._diagonal.data.take(order))
            scope.is_renumbered = True

    def restore_order(self, v: Vector) -> None:
        v.data[:] = v.data.take(self._place)

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return (self._renumbered_a if self._is_renumbered() else self._a).multiply(
            y, v, a, c if u else 0.0, u or v
        )

    def orthogonalise(
        self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector
    ) -> Scalar:
        diagonal = self._renumbered_diagonal if scale and self._is_renumbered() else diagonal
        return self._launcher.launch(
            self._orthogonalise, self._launcher.even, 1, 1.0, scale, 0.0, c,
            z.address, y.address, u.address, diagonal.address, 0, 0, 0, 0,
        )[0]  # fmt: skip

    def _run(
        self, kernel: int, dots: int, a: int, b: int, vectors: list[int], numbers: list[Scalar], x: int = 0
    ) -> Sequence[Scalar]:
        launcher, addresses = self._launcher, array("q", vectors)
        if launcher.recording is None:
            table = array("d", numbers)
        else:
            table = array("d", [0.0 if type(number) in DEFERRED else number for number in numbers])
            launcher.recording.kept += (addresses, table)
            for place, number in enumerate(numbers):
                if type(number) in DEFERRED:
                    launcher.recording.fill(address_of(table) + 8 * place, number)
        return launcher.launch(
            kernel, launcher.even, dots, a, 1.0, b, 0.0,
            address_of(addresses), address_of(table), x, 0, 0, 0, 0, 0,
        )  # fmt: skip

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

    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        vectors = [vector.address for vector in (*w, *(d or w))]
        numbers: list[float] = []
        for v, coefficients in rows:
            vectors.append(v.address)
            numbers += coefficients
        self._run(self._update_directions, 0, len(rows), len(d), vectors, numbers, x.address)

    def _recorded(self, graph: IterationGraph, numbers: Sequence[float], formats: list[int]) -> Recording:
        if graph.recording is None or graph.recording[0] != formats:
            recording = Recording(len(numbers))
            recording.close(self._launcher.record(recording, graph.steps, self, *recording.inputs))
            graph.recording = formats, recording
        else:
            self.A.products += graph.products
        recording = graph.recording[1]
        recording.registers[: len(numbers)] = array("d", numbers)
        return recording

    def _improve(self, products: int) -> list[int]:
        """Let the matrices change their formats if these products repay that, and return the formats'
        numbers.
        """
        if self._is_renumbered():
            return []
        return [one.improve(products) for one in (self._a, self._m) if isinstance(one, SparseProduct)]

    def execute(self, graph: IterationGraph, numbers: Sequence[float]) -> Sequence[float]:
        graph.executions += 1
        return (
            super().execute(graph, numbers)
            if graph.executions > DIRECT_EXECUTIONS
            else graph.steps(self, *numbers)
        )

    def execute_all(self, calls: Sequence[Call]) -> list[Sequence[float]]:
        formats = self._improve(calls[0][0].products * len(calls))
        recordings = [self._recorded(graph, numbers, formats) for graph, numbers in calls]
        self._launcher.execute(recordings)
        return [recording.read(recording.registers) for recording in recordings]

    def merged(self, method: Callable[..., Any], calls: Sequence[Call]) -> list[Any]:
        if method == self.combine and any(len(dots) > kernels.DOTS for _, dots in calls):
            return [method(*call) for call in calls]
        self._improve(len(calls) * (method == self.multiply))
        recordings = [Recording() for _ in calls]
        results = [
            self._launcher.record(one, method, *call) for one, call in zip(recordings, calls, strict=True)
        ]
        self._launcher.execute(recordings)
        return [recording.value(result) for recording, result in zip(recordings, results, strict=True)]

    def width(self) -> int:
        """A batch must not push out of the cache what one solve would have kept inside it."""
        if not isinstance(self._a, SparseProduct):
            return super().width()
        vector = self._launcher.size * self._launcher.real.itemsize
        fitting = min(CACHE // ((BLOCK + 8) * vector), MAX_WIDTH)
        if self.M is not None and self.M.diagonal is None:
            return MAX_WIDTH if self._cycle is None else INTERLEAVED
        return fitting if fitting > 1 else MAX_WIDTH // 2 if self._a.gains_from_sharing() else 1

    def allocate(self) -> Vector:
        return self._launcher.allocate()

    def wrap(self, array: Array) -> Vector:
        return self._launcher.wrap(array)

    def running(self, columns: int = 1) -> AbstractContextManager[Any]:
        # Starting a worker costs as much as a few hundred of the parts that it will run.
        if (useful := self._launcher.work * min(columns, MAX_WIDTH) // (2 * GRAIN)) < 2:
            return nullcontext()
        return self._launcher.pool.started(min(useful, allowed_threads(self.space.comm.local_ranks)))
