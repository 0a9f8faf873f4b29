"""MINARES (the paper's Algorithm 2): x_k minimises ||Ar|| over the Krylov space.

Vectors: x, two w, two d, and block + 1 of the Lanczos process.
Traffic per iteration, in words per unknown: the product 3, the orthogonalisation 3, the replay 1 + 10/block.
"""

from __future__ import annotations

from .directions import Directions
from .factorisations import LqOfU, QrOfN, QrOfT, hypot
from .lanczos import lanczos
from .run import Estimates, Run


def minares(run: Run) -> Estimates:
    directions = Directions(run, with_d=True)
    columns = lanczos(run, directions.flush)
    alpha, beta, _ = next(columns)
    qr_t, qr_n, lq_u = QrOfT(alpha, beta), QrOfN(alpha, beta), LqOfU()
    pi_bbar = pi_bar = 0.0
    yield 1.0, hypot(alpha, beta)

    for alpha_next, beta_next, v_next in columns:
        lambda_, gamma, epsilon, chi = qr_t.advance(alpha_next, beta_next)
        if lambda_ <= run.rcond * run.a_norm:  # T is singular at the end of the process: x_{k-1} is final
            run.singular = True
            return
        rho, phi, mu, zeta = qr_n.advance(lambda_, gamma, epsilon)
        directions.advance((lambda_, gamma, epsilon), (rho, phi, mu), zeta, beta, v_next)
        if not beta:  # T is nonsingular at the end of the process: x_k solves the system
            yield 0.0, 0.0
            return

        far, near = lq_u.advance(rho, phi, mu, zeta)
        pi_bbar, pi_bar = near.apply(pi_bar, far.s * pi_bbar - far.c * chi)
        lag = hypot(pi_bbar - lq_u.tau_bbar, pi_bar - lq_u.tau_bar)  # behind MINRES, whose ||r|| is chi_bar
        yield hypot(lag, qr_t.chi_bar), hypot(qr_n.zeta_bbar, qr_n.zeta_bar)
        beta = beta_next
