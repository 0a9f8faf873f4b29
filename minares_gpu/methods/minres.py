"""MINRES (Paige, Saunders) and MINRES-QLP (Choi, Paige, Saunders): x_k minimises ||r|| over the Krylov space.

Both factor R = L P, whose corner reveals a singular T. MINRES then has to stop short of the step that would
blow x up. MINRES-QLP, whose directions V P^T are orthonormal, takes that step without its last direction.
"""

from __future__ import annotations

from ..engines.base import Update
from .directions import NO_STEP, Coefficients, Directions, Weights
from .factorisations import LqOfU, QrOfT, Reflection, hypot
from .lanczos import lanczos
from .run import Estimates, Run


class QlpOfT:
    """The factorisations T = Q R and R = L P, which advance together."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.qr, self.lq = QrOfT(alpha, beta), LqOfU()
        self.gamma_last = self.epsilon_last = self.epsilon_older = 0.0

    def advance(
        self, alpha: float, beta: float
    ) -> tuple[tuple[float, float, float], float, Reflection, Reflection]:
        """From alpha_{k+1} and beta_{k+2}: row k of R, chi_k, and the two new reflections of P."""
        lambda_, gamma, epsilon, chi = self.qr.advance(alpha, beta)
        far, near = self.lq.advance(self.epsilon_older, self.gamma_last, lambda_, chi)
        self.gamma_last, self.epsilon_last, self.epsilon_older = gamma, epsilon, self.epsilon_last
        return (lambda_, gamma, epsilon), chi, far, near

    def estimates(self) -> tuple[float, float]:
        return self.qr.chi_bar, self.qr.chi_bar * hypot(self.qr.lambda_bar, self.qr.gamma_bar)


class Minres:
    def __init__(self, alpha: float, beta: float) -> None:
        self.factors, self.weights = QlpOfT(alpha, beta), Weights()

    def advance(
        self, alpha: float, beta: float, floor: float
    ) -> tuple[bool, tuple[float, float], Coefficients]:
        """Return whether T is singular, and if it is not, the estimates and the step."""
        factors, beta_next = self.factors, self.factors.qr.beta
        row_of_r, chi, _, _ = factors.advance(alpha, beta)
        if abs(factors.lq.psi_bar) <= floor:
            return True, (0.0, 0.0), NO_STEP
        return False, factors.estimates(), self.weights.advance(row_of_r, (0.0, 0.0, 1.0), chi, beta_next)


def minres(run: Run) -> Estimates:
    directions = Directions(run, with_d=False)
    columns = lanczos(run, directions.flush)
    alpha, beta, _ = next(columns)
    advance = run.engine.compile(Minres(alpha, beta))
    yield 1.0, hypot(alpha, beta)

    for alpha_next, beta_next, v_next in columns:
        run.singular, estimates, step = advance(alpha_next, beta_next, run.rcond * run.a_norm)
        if run.singular:
            return
        directions.rows.append((v_next, step))
        yield estimates
        if not beta:
            return
        beta = beta_next


def minres_qlp(run: Run) -> Estimates:
    engine, x = run.engine, run.x
    settled, w_older, w_last, v = run.vector(), run.vector(), run.vector(), run.vector(run.z)
    tau_bbar = tau_bar = 0.0  # x = settled + tau_bbar w_older + tau_bar w_last

    def form_x() -> None:
        engine.combine(
            [Update(x, 1.0, settled, 0.0), Update(x, tau_bbar, w_older), Update(x, tau_bar, w_last)]
        )

    run.form_x = form_x
    columns = lanczos(run)
    alpha, beta, _ = next(columns)
    factors = QlpOfT(alpha, beta)
    lq, estimates = factors.lq, factors.estimates()
    yield estimates
    for alpha_next, beta_next, v_next in columns:
        _, _, far, near = factors.advance(alpha_next, beta_next)
        run.singular = abs(lq.psi_bar) <= run.rcond * run.a_norm
        engine.combine(
            [
                # Reflect (w_older, v): the first result is final and joins `settled`.
                Update(settled, lq.tau * far.c, w_older),
                Update(settled, lq.tau * far.s, v),
                Update(w_older, -far.c, v, far.s),
                # Reflect (w_last, w_older) into (v, w_older).
                Update(v, near.c, w_last, 0.0),
                Update(v, near.s, w_older),
                Update(w_older, near.s, w_last, -near.c),
                Update(w_last, 1 / beta if beta else 0.0, v_next, 0.0),
            ]
        )
        w_older, w_last, v = v, w_older, w_last
        # The direction that is left out is a null vector, so the last estimates still stand.
        if run.singular:
            tau_bbar, tau_bar = lq.tau_bbar, 0.0
        else:
            tau_bbar, tau_bar, estimates = lq.tau_bbar, lq.tau_bar, factors.estimates()
        yield estimates
        if run.singular or not beta:
            return
        beta = beta_next
