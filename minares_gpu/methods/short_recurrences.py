"""What CG, CR and CAR share: the search directions, the test of curvature, and the Lanczos matrix T.

With a preconditioner, z = M r, and the vectors named m_* are M times their namesakes. Without one they are
the same vectors, and `distinct` drops the updates that would then be made twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

from ..engines.base import Engine, IterationGraph, Update
from ..engines.scalars import Scalar
from ..engines.store import Vector
from ..result import Status
from .run import Breakdown, Run

# This takes z and beta, and returns the updates that make p the next direction, z + beta p.
NextDirection: TypeAlias = Callable[[Vector, Scalar], list[Update]]


class Curvature:
    """Checks that the Rayleigh quotients of A keep one sign, and stay above rounding."""

    def __init__(self, run: Run) -> None:
        self._run, self._sign = run, 0.0

    def check(self, product: float, square: float) -> None:
        """Check one Rayleigh quotient, given v^H A v and v^H v."""
        run = self._run
        if not math.isfinite(product):
            raise Breakdown(Status.NOT_FINITE)
        self._sign = self._sign or math.copysign(1.0, product)
        if self._sign * product <= run.eps * run.a_norm * square:
            raise Breakdown(Status.NOT_DEFINITE)
        run.a_norm = max(run.a_norm, abs(product) / square)


class TridiagonalBuilder:
    """Builds T from the coefficients. For CR and CAR it is that of another inner product, but the same A."""

    def __init__(self, run: Run) -> None:
        self._t, self._carried, self._above = run.t, 0.0, 0.0

    def add(self, inverse_alpha: float, beta: float) -> float:
        """Add a column of T from 1 / alpha_k and beta_k, and return its norm."""
        above, diagonal = self._above, inverse_alpha + self._carried
        self._carried, self._above = beta * inverse_alpha, abs(beta) ** 0.5 * abs(inverse_alpha)
        if math.isfinite(diagonal + self._above):
            self._t.append(diagonal, self._above)
        return (above * above + diagonal * diagonal + self._above * self._above) ** 0.5


def distinct(*updates: Update) -> list[Update]:
    """Return the updates with only one for each vector."""
    return list({update.y: update for update in updates}.values())


def update_and_precondition(engine: Engine, updates: Sequence[Update], y: Vector, image: Vector) -> Scalar:
    """Make the updates, set image <- M y, and return y's squared norm. Without an M that is one pass."""
    if engine.M is None:
        return engine.combine(updates, [(y, y)])[0]
    engine.combine(updates)
    return engine.precondition(image, y)


def step_length(run: Run, rho: float, square: float) -> float:
    if not run.root(square):
        raise Breakdown(Status.BAD_PRECONDITIONER)
    return rho / square


def _next_direction(moves: list[Update], p: Vector, p_old: Vector, z: Vector, beta: Scalar) -> list[Update]:
    if p is p_old:
        return [*moves, Update(p, 1.0, z, beta)]
    return [*moves, Update(p, 1.0, z, 0.0), Update(p, beta, p_old)]


class SearchDirections:
    """The directions p, and the moves of x along them.

    Where a visit to the host is expensive, the other vectors run a block of steps ahead. Their directions
    are kept, so that x can stop at any of them.
    """

    def __init__(self, run: Run) -> None:
        self._run, engine = run, run.engine
        self._ring = [run.vector() for _ in range(run.block if engine.remote and engine.records else 1)]
        self._lengths = [0.0] * len(self._ring)  # These are the lengths of the moves that x has yet to make.
        self._place = 0
        run.form_x = self._move

    def _move(self, count: int | None = None) -> None:
        moves = [(length, p) for length, p in zip(self._lengths[:count], self._ring, strict=False) if length]
        if moves:
            self._run.engine.combine([Update(self._run.x, length, p) for length, p in moves])
            self._lengths[:count] = [0.0] * len(self._lengths[:count])

    def go(self, alpha: float) -> None:
        """x += alpha p, for the step that `follow` has just yielded."""
        self._lengths[self._place] = alpha

    def follow(self, step: Callable[..., Sequence[Scalar]], *state: float) -> Iterator[Sequence[float]]:
        """Yield the dots of each `step(engine, p, next_direction, *state)`. The first are the next state."""
        ring, x, engine = self._ring, self._run.x, self._run.engine

        def steps(engine: Engine, last_move: Scalar, *state: Scalar) -> list[Scalar]:
            scalars: list[Scalar] = []
            for k, p in enumerate(ring):
                next_direction = partial(
                    _next_direction, [] if k else [Update(x, last_move, ring[-1])], p, ring[k - 1]
                )
                scalars += (dots := step(engine, p, next_direction, *state))
                state = tuple(dots[: len(state)])
            return scalars

        graph = IterationGraph(steps, len(ring))
        while True:
            self._move(-1)
            last_move, self._lengths[-1] = self._lengths[-1], 0.0
            values = engine.execute(graph, (last_move, *state))
            count = len(values) // len(ring)
            for self._place in range(len(ring)):
                yield (dots := values[self._place * count : (self._place + 1) * count])
            state = tuple(dots[: len(state)])
