"""What the driver hands to a method, and what it expects back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from ..engines.base import Engine
from ..engines.store import Vector
from ..result import Status
from .tridiagonal import Tridiagonal


class Breakdown(Exception):
    """The method cannot go on, and a restart would not help."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass(eq=False)
class Run:
    """One run of a method on A x = r, from x = 0. Norms are in M's inner product, and r has norm 1.

    The method may overwrite r and z, and need not keep x current except in `form_x`. A Krylov method opens
    no scope of its own, since the run's may change its order of rows; see `Engine.renumber`.
    """

    engine: Engine
    r: Vector
    z: Vector  # This is M r, or r itself if there is no M.
    x: Vector
    a_norm: float  # This is a lower bound, which the method raises as it learns more.
    rcond: float
    eps: float  # This is the relative rounding error of a product.
    block: int
    singular: bool = False  # A method sets this if it ends because A is singular to within rcond.
    t: Tridiagonal = field(default_factory=Tridiagonal)  # The method fills this if it can.
    form_x: Callable[[], None] = lambda: None

    def vector(self, like: Vector | None = None) -> Vector:
        """A copy of `like`, or zeros, that lasts as long as the run."""
        return self.engine.zeros() if like is None else self.engine.copy(like)

    def image(self, vector: Vector, like: Vector | None = None) -> Vector:
        """Return room for M times `vector`. Without an M, that is the vector itself."""
        return vector if self.engine.M is None else self.vector(like)

    def root(self, square: float) -> float:
        """Return a norm from its square, which a positive definite M leaves negative only by rounding."""
        if 0 <= square < math.inf:
            return square**0.5
        if not math.isfinite(square):
            raise Breakdown(Status.NOT_FINITE)
        if square < -self.eps:
            raise Breakdown(Status.BAD_PRECONDITIONER)
        return 0.0


# A method yields its estimates of ||r|| and ||Ar|| at iteration 0, 1, ..., for as long as it is asked to.
# It returns when only a restart could gain more.
Estimates: TypeAlias = Iterator[tuple[float, float]]
Method: TypeAlias = Callable[[Run], Estimates]
