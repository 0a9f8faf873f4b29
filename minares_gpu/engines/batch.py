"""The engine through which the solves of several columns advance in step.

Each solve is the ordinary one, on a stack of its own (a greenlet). When it asks for a pass that is worth
sharing, it is suspended until the others have asked too. So no method, and no part of the driver, is written
a second time. The order depends on the requests alone, and is therefore the same on every MPI rank.
"""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

from ..operators.operator import Operator
from .base import Call, DirectionUpdate, Engine, IterationGraph, Pair, Update, Wrapper
from .scalars import Scalar
from .store import Vector

_Value = TypeVar("_Value")

# Cheap requests are served first, which lets stragglers catch up before an expensive one.
_ORDER = ("combine", "update_directions", "read", "precondition", "multiply", "execute", "barrier")


class _Column(greenlet):
    def __init__(self, solve: Callable[[], Any]) -> None:
        super().__init__(solve)
        self.gr_context = contextvars.copy_context()  # NumPy keeps its error state in the context.
        self.request: Any = None  # This is a name and its arguments, and in the end what the solve returned.
        self.scope: Any = None
        self.products = 0


class ColumnBatch(Wrapper):
    def __init__(self, inner: Engine) -> None:
        super().__init__(inner)
        self.records, self._sharing = inner.records, False

    def use(self, M: Operator | None) -> None:
        super().use(M)
        self.records = self.inner.records

    def run(self, solves: Sequence[Callable[[], _Value]]) -> list[tuple[_Value, int]]:
        """Run the solves in step. Return what each returned, and how many products by A it took."""
        live = columns = [_Column(solve) for solve in solves]
        self._scheduler, self._sharing, outer = getcurrent(), len(columns) > 1, self.store.innermost
        try:
            for column in columns:
                self._resume(column)
            while live := [column for column in live if not column.dead]:
                self._sharing = len(live) > 1
                self._serve(live)
        finally:
            self._sharing = False
            for column in live:  # After an error in one column, the others unwind.
                self.store.innermost = column.scope
                column.throw()
            self.store.innermost = outer
        return [(column.request, column.products) for column in columns]

    def _resume(self, column: _Column, *reply: Any) -> None:
        before, self.store.innermost = self.A.products, column.scope
        column.request = column.switch(*reply)
        column.scope = self.store.innermost
        column.products += self.A.products - before

    def _serve(self, live: list[_Column]) -> None:
        name = min({column.request[0] for column in live}, key=_ORDER.index)
        group = [column for column in live if column.request[0] == name]
        calls, replies = [column.request[1] for column in group], [None] * len(group)
        if name == "barrier":
            calls[0][0]()
        else:
            replies = self._together(name, calls, group)
        for column, reply in zip(group, replies, strict=False):
            self._resume(column, reply)

    def _together(self, name: str, calls: list[Call], group: list[_Column]) -> list[Any]:
        for column, call in zip(group, calls, strict=True):
            column.products += call[0].products if name == "execute" else name == "multiply"
        return self.inner.batched(name, calls)

    def _ask(self, is_shared: bool, name: str, *arguments: Any) -> Any:
        if self._sharing and is_shared:
            return self._scheduler.switch((name, arguments))
        return getattr(self.inner, name)(*arguments)

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self._ask(True, "multiply", y, v, a, c, u)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        return self._ask(self.remote or self.M is not None, "precondition", z, y, c, u)

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        return self._ask(self.remote, "combine", updates, dots)

    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        self._ask(self.remote, "update_directions", x, w, d, rows)

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return self._ask(self.remote, "read", scalars)

    def execute(self, graph: IterationGraph, numbers: Sequence[float]) -> Sequence[float]:
        return self._ask(True, "execute", graph, numbers) if self.records else super().execute(graph, numbers)

    def barrier(self, action: Callable[[], object]) -> None:
        """Wait for the others to come here too, and have `action` called once for all."""
        if self._sharing:
            self._scheduler.switch(("barrier", (action,)))
        else:
            action()
