"""CAR: x_k minimises ||Ar|| over the Krylov space, for a definite A of either sign.

It is Algorithm 5 of the paper. With s = A r, t = A s, q = A p and u = A q, an iteration is::

    alpha = rho / ||u||^2
    x += alpha p,   r -= alpha q,   s -= alpha u
    t = A s,   rho = s^H t,   beta = rho / rho_old
    p = r + beta p,   q = s + beta q,   u = t + beta u

From p = q = u = 0 and alpha = beta = 0, the same lines also give the paper's initial values.
"""

from __future__ import annotations

from ..engines.base import Engine, Update
from ..engines.scalars import Scalar
from ..engines.store import Vector
from .lanczos import END
from .run import Estimates, Run
from .short_recurrences import (
    Curvature,
    NextDirection,
    SearchDirections,
    TridiagonalBuilder,
    distinct,
    step_length,
    update_and_precondition,
)


def car(run: Run) -> Estimates:
    directions, curvature, columns = SearchDirections(run), Curvature(run), TridiagonalBuilder(run)
    r, z = run.r, run.z
    s, q, t, u = (run.vector() for _ in range(4))
    m_s, m_q, m_u = run.image(s), run.image(q), run.image(u)
    run.engine.multiply(s, z)
    run.engine.precondition(m_s, s)

    def iteration(
        engine: Engine, p: Vector, next_p: NextDirection, rho_old: Scalar, u_square: Scalar
    ) -> list[Scalar]:
        # r -= alpha q and s -= alpha u. The step of x is made by `directions`.
        minus_alpha = engine.negative(engine.quotient(rho_old, u_square))
        residuals = [Update(y, minus_alpha, v) for y, v in ((r, q), (z, m_q), (s, u), (m_s, m_u))]
        r_square, s_square = engine.combine(distinct(*residuals), [(r, z), (s, m_s)])

        # t = A s, rho = s^H t and beta = rho / rho_old.
        rho = engine.multiply(t, m_s)
        beta = engine.quotient(rho, rho_old)

        # p = r + beta p, q = s + beta q and u = t + beta u.
        images = [Update(y, 1.0, v, beta) for y, v in ((q, s), (m_q, m_s), (u, t))]
        u_square = update_and_precondition(engine, next_p(z, beta) + distinct(*images), u, m_u)
        return [rho, u_square, r_square, s_square]

    rho_old = alpha = 0.0
    for rho, u_square, r_square, s_square in directions.follow(iteration, 0.0, 0.0):
        if alpha:
            columns.add(1 / alpha, rho / rho_old)
        # The vector s is only updated, never computed from r. Below the rounding errors of its first value it
        # says nothing of A r, and would pass a merely ill-conditioned A off as singular.
        ar_norm, drift = run.root(s_square), END * run.eps * run.a_norm
        yield run.root(r_square), max(ar_norm, drift)
        if ar_norm <= drift:
            return

        curvature.check(rho, s_square)
        alpha, rho_old = step_length(run, rho, u_square), rho
        directions.go(alpha)
