"""What a method may ask of an engine.

Every scalar is real: that is all that Hermitian problems need, and it lets a fused engine treat a complex
vector as a real one of twice the length. Accordingly, "dot" means the real part of u^H v.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from ..core.libraries import Array
from ..core.space import Space, exponent_of
from ..operators.operator import Operator
from .scalars import Scalar
from .store import Scope, Store, Vector

MAX_WIDTH = 16  # A batch has at most this many columns. More would cost memory, and share little more.


class Update(NamedTuple):
    """y <- a x + b y. With b = 0, what y held is ignored."""

    y: Vector
    a: Scalar
    x: Vector
    b: Scalar = 1.0


# One step of `Engine.update_directions`: v, and the coefficients (d1, d2, step, w1, w2).
DirectionUpdate: TypeAlias = tuple[Vector, tuple[float, float, float, float, float]]
Pair: TypeAlias = tuple[Vector, Vector]
Call: TypeAlias = tuple[Any, ...]  # These are all the arguments of one pass.


@dataclass(eq=False)
class IterationGraph:
    """A sequence of passes that recurs on the same vectors, so an engine may record it and then skip Python.

    `steps(engine, *numbers)` asks for the passes and returns some of their dots. It looks inside no scalar.
    """

    steps: Callable[..., Sequence[Scalar]]
    products: int  # This counts its products by A.
    executions: int = 0  # The engine owns this field and the next.
    recording: Any = None


class Recurrence(Protocol):
    """An object whose attributes are floats or other such objects, and whose methods are arithmetic."""

    def advance(self, alpha: float, beta: float, floor: float) -> Any: ...


class Engine(ABC):
    """The vector work of a solve with the operators A and M, each with its scale and shift applied."""

    name: str
    block = 1  # It pays to keep this many Lanczos steps, so that one pass can update x by all of them.
    # All steps of a block are taken before the host sees any, though the last may go unused.
    runs_ahead = True
    records = False  # It can execute a graph without calling the graph's steps.
    remote = False  # Each pass and each visit to the host has a latency, which columns do well to share.

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        self.space, self.A, self.M = space, A, M
        self.store = Store()
        self._negligible = space.eps**2

    def use(self, M: Operator | None) -> None:
        """Precondition with M from now on."""
        self.M = M

    def upgrade(self) -> None:  # noqa: B027
        """Change to compiled code, if the compile budget now allows it. Call this only between passes."""

    def renumber(self, *others: Vector) -> None:  # noqa: B027
        """Change to an order of the rows in which products are faster, if there is one.

        Call this only between passes.

        That moves the entries of the innermost scope's vectors and of the `others`, and marks the scope.
        """

    def restore_order(self, v: Vector) -> None:  # noqa: B027
        """Move v's entries back to the order that they had before `renumber`."""

    # The four passes over vectors.

    @abstractmethod
    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        """Set y <- a A v - c u, and return dot(v, y). y may be u, but not v."""

    @abstractmethod
    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        """Set y <- y - c u and then z <- M y, and return dot(y, z). Without an M, z is y."""

    @abstractmethod
    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        """Make the updates in order, then return the dots."""

    @abstractmethod
    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        """Run two chained three-term recurrences, whose last two terms are w and d, newest first.

        For each row, in this order::

            d <- [w[0] + d1 d[0] + d2 d[1], d[0]]
            x <- x + step d[0]
            w <- [v + w1 w[0] + w2 w[1], w[0]]

        If d is empty, the first line is skipped and w[0] takes the place of d[0].
        """

    # Several passes at once.

    def execute(self, graph: IterationGraph, numbers: Sequence[float]) -> Sequence[float]:
        """Make a graph's passes, and read its dots."""
        return self.read(graph.steps(self, *numbers))

    def width(self) -> int:
        """How many right-hand sides it pays to advance `batched`."""
        shared = self.A.apply_all is not None or (self.M is not None and self.M.apply_all is not None)
        return MAX_WIDTH if shared else 1

    def shares_two(self) -> bool:
        """Tell whether two columns cost little more than one, as they do with latency or a dense A."""
        return self.remote or self.A.apply_all is not None

    def batched(self, name: str, calls: Sequence[Call]) -> list[Any]:
        """Call the method with this name for several columns, which share one pass over A or M."""
        operator = self.A if name == "multiply" else self.M if name == "precondition" else None
        if operator is None or operator.apply_all is None or len(calls) == 1:
            return self._each(name, calls)
        if name == "precondition":
            self.subtract_first(calls)
            calls = [(z, y, 0.0, None) for z, y, _, _ in calls]
        with operator.precomputed(self.stack([call[1] for call in calls])):
            return self._each(name, calls)

    def _each(self, name: str, calls: Sequence[Call]) -> list[Any]:
        return [getattr(self, name)(*call) for call in calls]

    def subtract_first(self, calls: Sequence[Call]) -> None:
        """Make the subtractions y <- y - c u of some calls of `precondition`."""
        updates = [[Update(y, self.negative(c), u)] for _, y, c, u in calls if u is not None]
        if updates:
            self.batched("combine", [(update, ()) for update in updates])

    def stack(self, vectors: Sequence[Vector]) -> Array:
        """Return the vectors as the rows of a new array."""
        return self.space.xp.stack([vector.data for vector in vectors])

    # Scalars.

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        """Return the recurrence's `advance`, or a faster equivalent that may work on a copy of the object."""
        return recurrence.advance

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        """Bring scalars to the host, in one transfer."""
        return scalars

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """Return a / b, or 0 if b is 0. Steps that are taken ahead, past a breakdown, must stay harmless."""
        return a / b if b else 0.0

    def negative(self, a: Scalar) -> Scalar:
        return -a

    def sqrt(self, a: Scalar) -> Scalar:
        """The square root, or 0 if a is below eps**2."""
        return a**0.5 if a > self._negligible else 0.0

    # Storage.

    @abstractmethod
    def allocate(self) -> Vector:
        """A new vector, whose contents are arbitrary."""

    @abstractmethod
    def wrap(self, array: Array) -> Vector:
        """A vector to read from, which may share memory with `array`."""

    def array(self, v: Vector) -> Array:
        """The entries, once every pass that has been asked for is reflected in them."""
        return v.data

    def running(self, columns: int = 1) -> AbstractContextManager[Any]:
        """The context in which the passes may be called, for so many right-hand sides."""
        return self.space.activate()

    def scope(self) -> Scope:
        """Every vector from `empty`, `zeros` or `copy` belongs to the innermost scope."""
        return Scope(self.store)

    def empty(self) -> Vector:
        return self.store.take(self.allocate)

    # Shorthands.

    def zeros(self) -> Vector:
        y = self.empty()
        self.combine([Update(y, 0.0, y, 0.0)])
        return y

    def copy(self, x: Vector, a: float = 1.0) -> Vector:
        return self.assign(self.empty(), x, a)

    def assign(self, y: Vector, x: Vector, a: float = 1.0) -> Vector:
        self.combine([Update(y, a, x, 0.0)])
        return y

    def scale(self, y: Vector, *factors: float) -> None:
        if factors:
            self.combine([Update(y, factor, y, 0.0) for factor in factors])

    def dot(self, u: Vector, v: Vector) -> float:
        return self.read(self.combine((), [(u, v)]))[0]

    def norm(self, v: Vector) -> float:
        square, bound = self.dot(v, v), 4.0**self.space.safe_exponent
        return square**0.5 if 1 / bound < square < bound else self.space.norm(self.array(v))

    def product_norm(self, v: Vector) -> float:
        """Return ||A v||."""
        with self.scope():
            self.multiply(image := self.empty(), v)
            return self.norm(image)

    def normalise(self, v: Vector) -> float:
        """Scale v to a norm of 1, unless it is zero or not finite, and return the norm that it had."""
        norm, space = self.norm(v), self.space
        if 0 < norm < math.inf:
            exponent = 0 if space.eps**2 <= norm <= space.eps**-2 else exponent_of(norm)
            self.scale(v, *space.factors(-exponent), 1 / space.ldexp(norm, -exponent))
        return norm


class Wrapper(Engine):
    """An engine that hands everything to another, for subclasses that change a pass or two."""

    def __init__(self, inner: Engine) -> None:
        super().__init__(inner.space, inner.A, inner.M)
        self.inner, self.name, self.block = inner, inner.name, inner.block
        self.store, self.runs_ahead, self.remote = inner.store, inner.runs_ahead, inner.remote

    def use(self, M: Operator | None) -> None:
        self.inner.use(M)
        self.M, self.runs_ahead = M, self.inner.runs_ahead

    def upgrade(self) -> None:
        self.inner.upgrade()
        self.name = self.inner.name

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self.inner.multiply(y, v, a, c, u)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        return self.inner.precondition(z, y, c, u)

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        return self.inner.combine(updates, dots)

    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        self.inner.update_directions(x, w, d, rows)

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return self.inner.read(scalars)

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return self.inner.quotient(a, b)

    def negative(self, a: Scalar) -> Scalar:
        return self.inner.negative(a)

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        return self.inner.compile(recurrence)

    def sqrt(self, a: Scalar) -> Scalar:
        return self.inner.sqrt(a)

    def allocate(self) -> Vector:
        return self.inner.allocate()

    def wrap(self, array: Array) -> Vector:
        return self.inner.wrap(array)

    def array(self, v: Vector) -> Array:
        return self.inner.array(v)

    def running(self, columns: int = 1) -> AbstractContextManager[Any]:
        return self.inner.running(columns)
