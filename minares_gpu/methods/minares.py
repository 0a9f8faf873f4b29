"""MINARES: x_k minimises ||Ar|| over the Krylov space.

It is Algorithm 2 of Montoison, Orban and Saunders, "MinAres: An Iterative Solver for Symmetric Linear
Systems", which these modules call the paper.

Vectors: x, two w, two d, and block + 1 of the Lanczos process.
Words moved per unknown and iteration: the product 3, the orthogonalisation 3, the directions 1 + 10/block.
"""

from __future__ import annotations

from .directions import NO_STEP, Coefficients, Directions, Weights
from .factorisations import LqOfU, QrOfN, QrOfT, hypot
from .lanczos import lanczos
from .run import Estimates, Run


class Minares:
    """The scalars of the method: the QR of T, the QR of N, and the LQ of U that gives ||r||."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.qr_t, self.qr_n, self.lq_u = QrOfT(alpha, beta), QrOfN(alpha, beta), LqOfU()
        self.weights = Weights()
        self.pi_bbar = self.pi_bar = 0.0

    def advance(self, alpha: float, beta: float, floor: float) -> tuple[bool, float, float, Coefficients]:
        """Take alpha_{k+1} and beta_{k+2}.

        Return whether T is singular, and if it is not, ||r||, ||Ar|| and the step.
        """
        qr_t, qr_n, lq_u, beta_next = self.qr_t, self.qr_n, self.lq_u, self.qr_t.beta
        lambda_, gamma, epsilon, chi = qr_t.advance(alpha, beta)
        if lambda_ <= floor:  # The process has ended, and x_{k-1} is final.
            return True, 0.0, 0.0, NO_STEP
        rho, phi, mu, zeta = qr_n.advance(lambda_, gamma, epsilon)
        step = self.weights.advance((lambda_, gamma, epsilon), (rho, phi, mu), zeta, beta_next)
        if not beta_next:  # The process has ended with a nonsingular T, so x_k solves the system.
            return False, 0.0, 0.0, step

        far, near = lq_u.advance(rho, phi, mu, zeta)
        self.pi_bbar, self.pi_bar = near.apply(self.pi_bar, far.s * self.pi_bbar - far.c * chi)
        # This is how far the residual is behind that of MINRES, whose norm is chi_bar.
        lag = hypot(self.pi_bbar - lq_u.tau_bbar, self.pi_bar - lq_u.tau_bar)
        return False, hypot(lag, qr_t.chi_bar), hypot(qr_n.zeta_bbar, qr_n.zeta_bar), step


def minares(run: Run) -> Estimates:
    directions = Directions(run, with_d=True)
    columns = lanczos(run, directions.flush)
    alpha, beta, _ = next(columns)
    advance = run.engine.compile(Minares(alpha, beta))
    yield 1.0, hypot(alpha, beta)

    for alpha_next, beta_next, v_next in columns:
        run.singular, r_norm, ar_norm, step = advance(alpha_next, beta_next, run.rcond * run.a_norm)
        if run.singular:
            return
        directions.rows.append((v_next, step))
        yield r_norm, ar_norm
        if not beta:
            return
        beta = beta_next
