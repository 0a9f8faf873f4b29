"""CG, CR and CAR (the paper's Algorithms 3 to 5), for definite A of either sign.

They minimise the error in A's norm, ||r|| and ||Ar||. With a preconditioner, z = M r and the vectors named
m_* are M times their namesakes; without one they are the same vectors, and `_either` drops the duplicates.
"""

from __future__ import annotations

import math

from ..engines.base import Update
from ..result import Status
from .run import Breakdown, Estimates, Run


class _Curvature:
    """Insists that the Rayleigh quotients of A keep one sign and stand clear of rounding."""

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


def _either(*updates: Update) -> list[Update]:
    """The updates, each vector's only once."""
    return list({update.y: update for update in updates}.values())


def _step_length(run: Run, rho: float, square: float) -> float:
    if not run.root(square):
        raise Breakdown(Status.BAD_PRECONDITIONER)
    return rho / square


def cg(run: Run) -> Estimates:
    """The residual is one step ahead of x: the next alpha and beta give ||Ar|| for free."""
    engine, curvature, x, r, z = run.engine, _Curvature(run), run.x, run.r, run.z
    p, q = run.vector(z), run.vector()
    rho = p_square = 1.0
    carried = above = 0.0  # beta / alpha and sqrt(beta) / alpha of the step before

    while True:
        pq = engine.multiply(q, p)
        rho_next = engine.precondition(z, r, engine.quotient(rho, pq), q)
        pq, rho_next = engine.read([pq, rho_next])
        if not math.isfinite(pq):
            raise Breakdown(Status.NOT_FINITE)
        beta, inverse_alpha = run.root(rho_next) ** 2 / rho, pq / rho
        below = beta**0.5 * inverse_alpha
        # r is a Lanczos vector, so ||Ar|| / ||r|| is the norm of a column of T. Without curvature the
        # formula is 0 / 0, and a product tells instead.
        column = (above**2 + (inverse_alpha + carried) ** 2 + below**2) ** 0.5
        yield rho**0.5, rho**0.5 * column if pq else run.root(engine.dot(q, q))

        curvature.check(pq, p_square)
        engine.combine([Update(x, rho / pq, p), Update(p, 1.0, z, beta)])
        if not beta:
            yield 0.0, 0.0
            return
        rho, p_square = rho_next, rho_next + beta * beta * p_square
        carried, above = beta * inverse_alpha, below


def cr(run: Run) -> Estimates:
    engine, curvature, x, r, z = run.engine, _Curvature(run), run.x, run.r, run.z
    p, s, q = run.vector(), run.vector(), run.vector()
    m_s, m_q = run.image(s), run.image(q)
    rho, r_square = 0.0, 1.0

    while True:
        rho_next = engine.multiply(s, z)
        s_square = [] if engine.M is None else [engine.precondition(m_s, s)]
        beta = engine.quotient(rho_next, rho)
        dots = engine.combine(
            _either(Update(p, 1.0, z, beta), Update(q, 1.0, s, beta), Update(m_q, 1.0, m_s, beta)),
            [(q, m_q)] if s_square else [(q, q), (s, s)],
        )
        rho, r_square, q_square, ar_square = engine.read([rho_next, r_square, *dots, *s_square])
        yield run.root(r_square), run.root(ar_square)

        curvature.check(rho, r_square)
        alpha = _step_length(run, rho, q_square)
        updates = _either(Update(x, alpha, p), Update(r, -alpha, q), Update(z, -alpha, m_q))
        (r_square,) = engine.combine(updates, [(r, z)])


def car(run: Run) -> Estimates:
    """Three passes an iteration, and one visit to the host: beta never leaves the engine.

    Vectors: x, r, s = A r, t = A s, p, q = A p and u = A q.
    """
    engine, curvature, x, r, z = run.engine, _Curvature(run), run.x, run.r, run.z
    p, s, q, t, u = (run.vector() for _ in range(5))
    m_s, m_q, m_u = run.image(s), run.image(q), run.image(u)
    engine.multiply(s, z)
    rho, r_square, s_square = 0.0, 1.0, engine.precondition(m_s, s)

    while True:
        rho_next = engine.multiply(t, m_s)
        beta = engine.quotient(rho_next, rho)
        updates = _either(
            Update(p, 1.0, z, beta),
            Update(q, 1.0, s, beta),
            Update(m_q, 1.0, m_s, beta),
            Update(u, 1.0, t, beta),
        )
        u_square = run.weigh(updates, u, m_u)
        rho, r_square, s_square, u_square = engine.read([rho_next, r_square, s_square, u_square])

        # s is only updated, never computed from r. Below the rounding errors of its first value it says
        # nothing of A r, and would pass a merely ill-conditioned A off as singular.
        ar_norm, drift = run.root(s_square), 4 * run.eps * run.a_norm
        yield run.root(r_square), max(ar_norm, drift)
        if ar_norm <= drift:
            return

        curvature.check(rho, s_square)
        alpha = _step_length(run, rho, u_square)
        updates = _either(
            Update(x, alpha, p),
            Update(r, -alpha, q),
            Update(z, -alpha, m_q),
            Update(s, -alpha, u),
            Update(m_s, -alpha, m_u),
        )
        r_square, s_square = engine.combine(updates, [(r, z), (s, m_s)])
