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


class _Columns:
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
    columns = _Columns(run)

    while True:
        pq = engine.multiply(q, p)
        rho_next = engine.precondition(z, r, engine.quotient(rho, pq), q)
        pq, rho_next = engine.read([pq, rho_next])
        if not math.isfinite(pq):
            raise Breakdown(Status.NOT_FINITE)
        beta = run.root(rho_next) ** 2 / rho
        # r is a Lanczos vector, so ||Ar|| / ||r|| is the norm of a column of T. Without curvature the
        # formula is 0 / 0, and a product tells instead.
        column = columns.add(pq / rho, beta)
        yield rho**0.5, rho**0.5 * column if pq else run.root(engine.dot(q, q))

        curvature.check(pq, p_square)
        engine.combine([Update(x, rho / pq, p), Update(p, 1.0, z, beta)])
        if not beta:
            yield 0.0, 0.0
            return
        rho, p_square = rho_next, rho_next + beta * beta * p_square


def cr(run: Run) -> Estimates:
    engine, curvature, x, r, z = run.engine, _Curvature(run), run.x, run.r, run.z
    p, s, q = run.vector(), run.vector(), run.vector()
    m_s, m_q = run.image(s), run.image(q)
    rho, r_square, alpha, columns = 0.0, 1.0, 0.0, _Columns(run)

    while True:
        rho_next = engine.multiply(s, z)
        s_square = [] if engine.M is None else [engine.precondition(m_s, s)]
        beta = engine.quotient(rho_next, rho)
        dots = engine.combine(
            _either(Update(p, 1.0, z, beta), Update(q, 1.0, s, beta), Update(m_q, 1.0, m_s, beta)),
            [(q, m_q)] if s_square else [(q, q), (s, s)],
        )
        rho, beta, r_square, q_square, ar_square = engine.read([rho_next, beta, r_square, *dots, *s_square])
        if alpha:
            columns.add(1 / alpha, beta)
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
    alpha, columns = 0.0, _Columns(run)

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
        rho, beta, r_square, s_square, u_square = engine.read([rho_next, beta, r_square, s_square, u_square])
        if alpha:
            columns.add(1 / alpha, beta)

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
