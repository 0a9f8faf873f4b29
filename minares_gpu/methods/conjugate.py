"""CG (Hestenes and Stiefel) and CR (Stiefel), the paper's Algorithms 3 and 4, for a definite A.

CG minimises the error in A's norm, and CR minimises ||r||.
"""

from __future__ import annotations

import math

from ..engines.base import Engine, Update
from ..engines.scalars import Scalar
from ..engines.store import Vector
from ..result import Status
from .run import Breakdown, Estimates, Run
from .short_recurrences import (
    Curvature,
    NextDirection,
    SearchDirections,
    TridiagonalBuilder,
    distinct,
    step_length,
)


def cg(run: Run) -> Estimates:
    """The residual is one step ahead of x: the next alpha and beta give ||Ar|| for free."""
    directions = SearchDirections(run)
    curvature = Curvature(run)
    columns = TridiagonalBuilder(run)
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
    directions = SearchDirections(run)
    curvature = Curvature(run)
    columns = TridiagonalBuilder(run)
    r = run.r
    z = run.z
    s, q = run.vector(), run.vector()
    m_s, m_q = run.image(s), run.image(q)
    rho_old = alpha = 0.0

    def step(
        engine: Engine, p: Vector, next_direction: NextDirection, rho_old: Scalar, q_square: Scalar
    ) -> list[Scalar]:
        back = engine.negative(engine.quotient(rho_old, q_square))
        (r_square,) = engine.combine(distinct(Update(r, back, q), Update(z, back, m_q)), [(r, z)])
        rho = engine.multiply(s, z)
        s_square = [] if engine.M is None else [engine.precondition(m_s, s)]
        beta = engine.quotient(rho, rho_old)
        updates = next_direction(z, beta) + distinct(Update(q, 1.0, s, beta), Update(m_q, 1.0, m_s, beta))
        dots = engine.combine(updates, [(q, m_q)] if s_square else [(q, q), (s, s)])
        return [rho, *dots, *s_square, r_square]

    for rho, q_square, ar_square, r_square in directions.follow(step, 0.0, 0.0):
        if alpha:
            columns.add(1 / alpha, rho / rho_old)
        yield run.root(r_square), run.root(ar_square)

        curvature.check(rho, r_square)
        alpha, rho_old = step_length(run, rho, q_square), rho
        directions.go(alpha)
