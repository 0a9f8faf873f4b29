"""The engine of engine="auto" on the CPU: it is the array engine until the Numba one is worth waiting for."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from ..core.jit import attempt
from ..core.libraries import Array
from ..core.space import Space
from ..operators.operator import Operator
from .array import ArrayEngine
from .base import Call, Engine, IterationGraph, Wrapper
from .fused import BLOCK
from .store import Vector

# From this many unknowns, a run keeps a block of steps, since it may go on in compiled code.
BLOCK_FROM = 20_000


class AdaptiveEngine(Wrapper):
    """`compiled(M)` makes the Numba engine, or returns None if that would take too long to load."""

    def __init__(
        self, space: Space, A: Operator, M: Operator | None, compiled: Callable[..., Engine | None]
    ) -> None:
        self._compiled, self._vectors = compiled, weakref.WeakSet[Vector]()
        self._columns, self._running = 0, ExitStack()
        super().__init__(compiled(M) or ArrayEngine(space, A, M))
        self._adopt(self.inner)

    def _adopt(self, engine: Engine) -> None:
        self.inner, engine.store = engine, self.store
        self.name, self.M, self.records = engine.name, engine.M, engine.records
        self.block, self.runs_ahead = engine.block, engine.runs_ahead
        if isinstance(engine, ArrayEngine) and self.A.csr is not None and self.space.size >= BLOCK_FROM:
            self.block, self.runs_ahead = BLOCK, False
        # The array engine rebinds the vectors' arrays, and does not keep their addresses.
        for vector in list(self._vectors):
            wrapped = engine.wrap(vector.data)
            vector.data, vector.address = wrapped.data, wrapped.address
        if self._columns:
            self._running.close()
            self._running.enter_context(engine.running(self._columns))

    def upgrade(self) -> None:
        if isinstance(self.inner, ArrayEngine) and (engine := self._compiled(self.M)):
            self._adopt(engine)

    def renumber(self, *others: Vector) -> None:
        self.inner.renumber(*others)

    def restore_order(self, v: Vector) -> None:
        self.inner.restore_order(v)

    def use(self, M: Operator | None) -> None:
        engine: Any = self.inner
        if isinstance(engine, ArrayEngine) or not attempt(lambda: (engine.use(M),)):
            engine = self._compiled(M) or ArrayEngine(self.space, self.A, M)
        self._adopt(engine)

    def allocate(self) -> Vector:
        self._vectors.add(vector := self.inner.allocate())
        return vector

    def wrap(self, array: Array) -> Vector:
        self._vectors.add(vector := self.inner.wrap(array))
        return vector

    def execute(self, graph: IterationGraph, numbers: Sequence[float]) -> Sequence[float]:
        return self.inner.execute(graph, numbers)

    def batched(self, name: str, calls: Sequence[Call]) -> list[Any]:
        return self.inner.batched(name, calls)

    def width(self) -> int:
        return self.inner.width()

    @contextmanager
    def running(self, columns: int = 1) -> Iterator[None]:
        self.upgrade()
        self._columns = max(columns, 1)
        try:
            with self._running:
                self._running.enter_context(self.inner.running(columns))
                yield
        finally:
            self._columns = 0
