"""What a method may ask of an engine.

Every scalar is real: that is all that Hermitian problems need, and it lets a fused engine treat a complex
vector as a real one of twice the length. Accordingly, "dot" means the real part of u^H v.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

from ..inputs.operators import Operator
from ..libraries import Array
from ..space import Space, exponent_of
from .store import Scope, Store, Vector

# A float, or an engine's handle on a number that the host has not seen yet. Only the engine looks inside.
Scalar: TypeAlias = Any


class Update(NamedTuple):
    """y <- a x + b y. With b = 0, what y held is ignored."""

    y: Vector
    a: float
    x: Vector
    b: Scalar = 1.0


# One step of `Engine.replay`: v, and the coefficients (d1, d2, step, w1, w2).
Row: TypeAlias = tuple[Vector, tuple[float, float, float, float, float]]
Pair: TypeAlias = tuple[Vector, Vector]


class Engine(ABC):
    """The vector work of a solve with the operators A and M, each with its scale and shift applied."""

    name: str
    block = 1  # how many Lanczos steps it pays to keep, for one pass to update x by all of them
    runs_ahead = True  # whether to take them in one visit to the host, though the last may go unused

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        self.space, self.A, self.M = space, A, M
        self.store = Store()
        self._negligible = space.eps**2

    def use(self, M: Operator | None) -> None:
        """Precondition with M from now on."""
        self.M = M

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
    def replay(self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[Row]) -> None:
        """Run two chained three-term recurrences, whose last two terms are w and d, newest first.

        For each row, in this order::

            d <- [w[0] + d1 d[0] + d2 d[1], d[0]]
            x <- x + step d[0]
            w <- [v + w1 w[0] + w2 w[1], w[0]]

        If d is empty, the first line is skipped and w[0] takes the place of d[0].
        """

    # Scalars.

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        """Bring scalars to the host, in one transfer."""
        return scalars

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """a / b, or 0 if b is 0: steps taken blindly past a breakdown must stay harmless."""
        return a / b if b else 0.0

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

    def running(self) -> AbstractContextManager[Any]:
        """The context in which the passes may be called."""
        return self.space.activate()

    def scope(self) -> AbstractContextManager[Scope]:
        """Every vector from `empty`, `zeros` or `copy` belongs to the innermost scope."""
        return self.store.scope()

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
        self.store, self.runs_ahead = inner.store, inner.runs_ahead

    def use(self, M: Operator | None) -> None:
        self.inner.use(M)
        self.M, self.runs_ahead = M, self.inner.runs_ahead

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self.inner.multiply(y, v, a, c, u)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        return self.inner.precondition(z, y, c, u)

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        return self.inner.combine(updates, dots)

    def replay(self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[Row]) -> None:
        self.inner.replay(x, w, d, rows)

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return self.inner.read(scalars)

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return self.inner.quotient(a, b)

    def sqrt(self, a: Scalar) -> Scalar:
        return self.inner.sqrt(a)

    def allocate(self) -> Vector:
        return self.inner.allocate()

    def wrap(self, array: Array) -> Vector:
        return self.inner.wrap(array)

    def array(self, v: Vector) -> Array:
        return self.inner.array(v)

    def running(self) -> AbstractContextManager[Any]:
        return self.inner.running()
