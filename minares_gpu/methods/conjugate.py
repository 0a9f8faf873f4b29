"""CG (Hestenes, Stiefel), CR (Stiefel) and CAR, the paper's Algorithms 3 to 5, for definite A of either sign.

They minimise the error in A's norm, ||r|| and ||Ar||. With a preconditioner, z = M r and the vectors named
m_* are M times their namesakes; without one they are the same vectors, and `_distinct` drops the duplicates.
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
from .run import Breakdown, Estimates, Run

# Given z and beta, the updates that make p the next direction, z + beta p.
NextDirection: TypeAlias = Callable[[Vector, Scalar], list[Update]]


class _Curvature:
    """Checks that the Rayleigh quotients of A keep one sign, and stay above rounding."""

    def __init__(self, run: Run) -> None:
        self._run, self._sign = run, 0.0

    def check(self, product: float, square: float) -> None:
        """Given v^H A v and v^H v."""
        run = self._run
        if not math.isfinite(product):
            raise Breakdown(Status.NOT_FINITE)
        self._sign = self._sign or math.copysign(1.0, product)
        if self._sign * product <= run.eps * run.a_norm * square:
            raise Breakdown(Status.NOT_DEFINITE)
        run.a_norm = max(run.a_norm, abs(product) / square)


class _TridiagonalBuilder:
    """Builds T from the coefficients. For CR and CAR it is that of another inner product, but the same A."""

    def __init__(self, run: Run) -> None:
        self._t, self._carried, self._above = run.t, 0.0, 0.0

    def add(self, inverse_alpha: float, beta: float) -> float:
        """Given 1 / alpha_k and beta_k. Returns the norm of the new column."""
        above, diagonal = self._above, inverse_alpha + self._carried
        self._carried, self._above = beta * inverse_alpha, abs(beta) ** 0.5 * abs(inverse_alpha)
        if math.isfinite(diagonal + self._above):
            self._t.append(diagonal, self._above)
        return (above * above + diagonal * diagonal + self._above * self._above) ** 0.5


def _distinct(*updates: Update) -> list[Update]:
    """The updates, each vector's only once."""
    return list({update.y: update for update in updates}.values())


def _update_and_precondition(engine: Engine, updates: Sequence[Update], y: Vector, image: Vector) -> Scalar:
    """Make the updates, set image <- M y, and return y's squared norm. Without an M that is one pass."""
    if engine.M is None:
        return engine.combine(updates, [(y, y)])[0]
    engine.combine(updates)
    return engine.precondition(image, y)


def _step_length(run: Run, rho: float, square: float) -> float:
    if not run.root(square):
        raise Breakdown(Status.BAD_PRECONDITIONER)
    return rho / square


def _next_direction(moves: list[Update], p: Vector, p_old: Vector, z: Vector, beta: Scalar) -> list[Update]:
    if p is p_old:
        return [*moves, Update(p, 1.0, z, beta)]
    return [*moves, Update(p, 1.0, z, 0.0), Update(p, beta, p_old)]


class _SearchDirections:
    """The directions p, and the moves of x along them.

    Where a visit to the host is expensive, the other vectors run a block of steps ahead. Their directions
    are kept, so that x can stop at any of them.
    """

    def __init__(self, run: Run) -> None:
        self._run, engine = run, run.engine
        self._ring = [run.vector() for _ in range(run.block if engine.remote and engine.records else 1)]
        self._lengths = [0.0] * len(self._ring)  # of the moves that x has yet to make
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


def cg(run: Run) -> Estimates:
    """The residual is one step ahead of x: the next alpha and beta give ||Ar|| for free."""
    directions = _SearchDirections(run)
    curvature = _Curvature(run)
    columns = _TridiagonalBuilder(run)
    r = run.r
    z = run.z
    q, rho, p_square = run.vector(), 1.0, 1.0

    def step(
        engine: Engine, p: Vector, next_direction: NextDirection, rho: Scalar, rho_old: Scalar
    ) -> list[Scalar]:
        engine.combine(next_direction(z, engine.quotient(rho, rho_old)))
        pq = engine.multiply(q, p)
        return [engine.precondition(z, r, engine.quotient(rho, pq), q), rho, pq]

    for rho_next, _, pq in directions.follow(step, rho, 0.0):
        if not math.isfinite(pq):
            raise Breakdown(Status.NOT_FINITE)
        beta = run.root(rho_next) ** 2 / rho
        # r is a Lanczos vector, so ||Ar|| / ||r|| is the norm of a column of T. Without curvature that
        # formula is 0 / 0, and the last product tells instead.
        column = columns.add(pq / rho, beta)
        yield rho**0.5, rho**0.5 * column if pq else run.root(run.engine.dot(q, q))

        curvature.check(pq, p_square)
        directions.go(rho / pq)
        if not beta:
            yield 0.0, 0.0
            return
        rho, p_square = rho_next, rho_next + beta * beta * p_square


def cr(run: Run) -> Estimates:
    directions = _SearchDirections(run)
    curvature = _Curvature(run)
    columns = _TridiagonalBuilder(run)
    r = run.r
    z = run.z
    s, q = run.vector(), run.vector()
    m_s, m_q = run.image(s), run.image(q)
    rho_old = alpha = 0.0

    def step(
        engine: Engine, p: Vector, next_direction: NextDirection, rho_old: Scalar, q_square: Scalar
    ) -> list[Scalar]:
        back = engine.negative(engine.quotient(rho_old, q_square))
        (r_square,) = engine.combine(_distinct(Update(r, back, q), Update(z, back, m_q)), [(r, z)])
        rho = engine.multiply(s, z)
        s_square = [] if engine.M is None else [engine.precondition(m_s, s)]
        beta = engine.quotient(rho, rho_old)
        updates = next_direction(z, beta) + _distinct(Update(q, 1.0, s, beta), Update(m_q, 1.0, m_s, beta))
        dots = engine.combine(updates, [(q, m_q)] if s_square else [(q, q), (s, s)])
        return [rho, *dots, *s_square, r_square]

    for rho, q_square, ar_square, r_square in directions.follow(step, 0.0, 0.0):
        if alpha:
            columns.add(1 / alpha, rho / rho_old)
        yield run.root(r_square), run.root(ar_square)

        curvature.check(rho, r_square)
        alpha, rho_old = _step_length(run, rho, q_square), rho
        directions.go(alpha)


def car(run: Run) -> Estimates:
    """Three passes an iteration. Vectors: x, r, s = A r, t = A s, p, q = A p and u = A q."""
    directions = _SearchDirections(run)
    curvature = _Curvature(run)
    columns = _TridiagonalBuilder(run)
    r = run.r
    z = run.z
    s, q, t, u = (run.vector() for _ in range(4))
    m_s, m_q, m_u = run.image(s), run.image(q), run.image(u)
    run.engine.multiply(s, z)
    run.engine.precondition(m_s, s)
    rho_old = alpha = 0.0

    def step(
        engine: Engine, p: Vector, next_direction: NextDirection, rho_old: Scalar, u_square: Scalar
    ) -> list[Scalar]:
        back = engine.negative(engine.quotient(rho_old, u_square))
        updates = _distinct(
            Update(r, back, q), Update(z, back, m_q), Update(s, back, u), Update(m_s, back, m_u)
        )
        r_square, s_square = engine.combine(updates, [(r, z), (s, m_s)])
        rho = engine.multiply(t, m_s)
        beta = engine.quotient(rho, rho_old)
        updates = _distinct(Update(q, 1.0, s, beta), Update(m_q, 1.0, m_s, beta), Update(u, 1.0, t, beta))
        return [
            rho,
            _update_and_precondition(engine, next_direction(z, beta) + updates, u, m_u),
            r_square,
            s_square,
        ]

    for rho, u_square, r_square, s_square in directions.follow(step, 0.0, 0.0):
        if alpha:
            columns.add(1 / alpha, rho / rho_old)
        # s is only updated, never computed from r. Below the rounding errors of its first value it says
        # nothing of A r, and would pass a merely ill-conditioned A off as singular.
        ar_norm, drift = run.root(s_square), 4 * run.eps * run.a_norm
        yield run.root(r_square), max(ar_norm, drift)
        if ar_norm <= drift:
            return

        curvature.check(rho, s_square)
        alpha, rho_old = _step_length(run, rho, u_square), rho
        directions.go(alpha)
