"""What the engines with kernels of their own have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

from ..core.space import Space
from ..operators.operator import Operator
from .base import Call, Engine, IterationGraph
from .scalars import DEFERRED, Quotient, Root, Scalar, as_quotient
from .schedule import Schedule
from .store import Vector

# An iteration moves 7 + 10 / BLOCK words for each unknown, so a longer block would gain under a tenth.
BLOCK = 7
LONGEST_GRAPH = 16  # A graph with more products than this is not recorded.
Program: TypeAlias = Callable[[Sequence[tuple[int, int]]], None]  # It takes each column's target and source.


class Product(Protocol):
    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        """`Engine.multiply` for one operator. u is not read if c is 0."""


class FusedEngine(Engine):
    """A diagonal M is applied within the orthogonalisation; any other is one more product."""

    block_under_a_cycle = BLOCK

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        super().__init__(space, A, M)
        self._a = self.product(A)
        self.use(M)
        if A.csr is not None and (self.runs_ahead or self._cycle is not None):
            self.block = BLOCK if self.runs_ahead else self.block_under_a_cycle

    def use(self, M: Operator | None) -> None:
        self.M, self._diagonal, self._scale = M, Vector(None), 0.0
        self._m: Product | None = None
        self._cycle: Program | None = None
        if M is not None and M.diagonal is not None:
            # Kernels see a complex vector as a real one, so each entry is needed twice.
            self._diagonal = self.wrap((1 + 1j) * M.diagonal if self.space.is_complex else M.diagonal)
            self._scale = M.scale
        elif M is not None and M.schedule is not None:
            self._cycle = self.program(M.schedule)
        elif M is not None:
            self._m = self.product(M)
        self.runs_ahead = M is None or M.csr is not None or M.diagonal is not None
        self.records = self.runs_ahead and self.A.csr is not None and self.space.size > 0

    @abstractmethod
    def program(self, schedule: Schedule) -> Program:
        """The schedule, ready to run."""

    @abstractmethod
    def product(self, operator: Operator) -> Product:
        """The fastest way to multiply by `operator`."""

    @abstractmethod
    def orthogonalise(
        self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector
    ) -> Scalar:
        """`precondition` with M = scale * diagonal; with no M, and z not touched, if `scale` is 0."""

    @abstractmethod
    def execute_all(self, calls: Sequence[Call]) -> list[Sequence[float]]:
        """`execute` for one column or several, from recordings."""

    @abstractmethod
    def merged(self, method: Callable[..., Any], calls: Sequence[Call]) -> list[Any]:
        """Call a method that only launches kernels, so that one launch does each for all columns."""

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self._a.multiply(y, v, a, c if u else 0.0, u or v)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        if self._cycle is not None:
            return self._cycles([(z, y, c, u)])[0]
        if self._m is None:
            return self.orthogonalise(z, y, c if u else 0.0, u or y, self._scale, self._diagonal)
        if u is not None:
            self.orthogonalise(y, y, c, u, 0.0, y)
        return self._m.multiply(z, y, 1.0, 0.0, y)

    def _cycles(self, calls: Sequence[Call]) -> list[Scalar]:
        assert self._cycle is not None
        self._each("orthogonalise", [(y, y, c, u, 0.0, y) for _, y, c, u in calls if u is not None])
        self._cycle([(z.address, y.address) for z, y, _, _ in calls])
        return [dot for (dot,) in self._each("combine", [((), [(y, z)]) for z, y, _, _ in calls])]

    def execute(self, graph: IterationGraph, numbers: Sequence[float]) -> Sequence[float]:
        if self.records and graph.products <= LONGEST_GRAPH:
            return self.execute_all([(graph, numbers)])[0]
        return super().execute(graph, numbers)

    def batched(self, name: str, calls: Sequence[Call]) -> list[Any]:
        if name == "execute" and all(graph.products <= LONGEST_GRAPH for graph, _ in calls):
            return self.execute_all(calls)
        if name == "precondition" and self._cycle is not None:
            return self._cycles(calls)
        operator = self.A if name == "multiply" else self.M if name == "precondition" else None
        if operator is not None and operator.csr is not None:
            return self._each(name, calls)
        if operator is not None and operator.diagonal is None and operator.apply_all is None:
            return Engine._each(self, name, calls)  # A function may return the same array every time.
        return super().batched(name, calls)

    def _each(self, name: str, calls: Sequence[Call]) -> list[Any]:
        if len(calls) < 2 or name in ("read", "execute"):
            return super()._each(name, calls)
        return self.merged(getattr(self, name), calls)

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return Quotient(a, b) if type(a) in DEFERRED or type(b) in DEFERRED else a / b if b else 0.0

    def negative(self, a: Scalar) -> Scalar:
        if type(a) not in DEFERRED:
            return -a
        top, bottom, factor = as_quotient(a)
        return Quotient(top, bottom, -factor)

    def sqrt(self, a: Scalar) -> Scalar:
        return Root(a, self._negligible) if type(a) in DEFERRED else super().sqrt(a)
