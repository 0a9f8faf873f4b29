"""Banded QR and LQ factorisations that grow by one column an iteration.

Names are the paper's in ASCII. Reflections from before the first column start as c = -1, s = 0, which
removes the paper's special cases for k = 1 and k = 2.

An engine may compile these classes as they stand, so their attributes are plain numbers.
"""

from __future__ import annotations

from typing import NamedTuple


def hypot(a: float, b: float) -> float:
    """Unlike math.hypot, this keeps long doubles. The scaled problem's numbers are safe to square."""
    return (a * a + b * b) ** 0.5


class Reflection(NamedTuple):
    """The symmetric orthogonal matrix [[c, s], [s, -c]]."""

    c: float
    s: float

    def apply(self, a: float, b: float) -> tuple[float, float]:
        return self.c * a + self.s * b, self.s * a - self.c * b


def reflect(a: float, b: float) -> tuple[Reflection, float]:
    """The reflection that takes (a, b) to (norm, 0), and that norm."""
    norm = (a * a + b * b) ** 0.5
    return Reflection(a / norm, b / norm) if norm else Reflection(1.0, 0.0), norm


class QrOfT:
    """T = Q R, as in MINRES, and Q^T e_1 = (chi_1, ..., chi_k, chi_bar)."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.lambda_bar, self.gamma_bar, self.beta = alpha, beta, beta
        self.chi_bar = 1.0

    def advance(self, alpha: float, beta: float) -> tuple[float, float, float, float]:
        """From alpha_{k+1} and beta_{k+2}: row k of R, (lambda, gamma, epsilon), and chi_k."""
        q, lambda_ = reflect(self.lambda_bar, self.beta)
        gamma, self.lambda_bar = q.apply(self.gamma_bar, alpha)
        epsilon, self.gamma_bar = q.s * beta, -q.c * beta
        chi, self.chi_bar = q.c * self.chi_bar, q.s * self.chi_bar
        self.beta = beta
        return lambda_, gamma, epsilon, chi


class QrOfN:
    """N = Q~ U, where column k of N is row k of R, and Q~^T T e_1 = (zeta_1, ..., zeta_bbar, zeta_bar)."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.zeta_bbar, self.zeta_bar = alpha, beta
        self.c_near = self.c_far = self.c_older = -1.0
        self.s_near = self.s_far = self.s_older = 0.0

    def advance(self, lambda_: float, gamma: float, epsilon: float) -> tuple[float, float, float, float]:
        """From column k of N: column k of U, (rho, phi, mu), and zeta_k."""
        rho, lambda_hat = self.s_older * lambda_, -self.c_older * lambda_
        phi_bar, mu_bar = self.s_near * lambda_hat, -self.c_near * lambda_hat
        phi, gamma_hat = Reflection(self.c_far, self.s_far).apply(phi_bar, gamma)

        near, mu_bbar = reflect(mu_bar, gamma_hat)
        far, mu = reflect(mu_bbar, epsilon)
        self.c_older, self.s_older = self.c_far, self.s_far
        (self.c_near, self.s_near), (self.c_far, self.s_far) = near, far

        zeta_ring, self.zeta_bbar = near.apply(self.zeta_bbar, self.zeta_bar)
        zeta, self.zeta_bar = far.c * zeta_ring, far.s * zeta_ring
        return rho, phi, mu, zeta


class LqOfU:
    """U = L P^, and the last three entries (tau, tau_bbar, tau_bar) of the t that solves L t = z.

    Any upper triangle with three diagonals will do for U: MINRES-QLP is this factorisation of R.
    `psi_bar`, the corner of L, tends to the smallest singular value from above.
    """

    def __init__(self) -> None:
        self.psi_bbar = self.psi_bar = 1.0
        self.theta_bar = self.xi = self.tau = self.tau_bbar = self.tau_bar = 0.0

    def advance(self, rho: float, phi: float, mu: float, zeta: float) -> tuple[Reflection, Reflection]:
        """From column k of U and zeta_k: the reflections of columns (k - 2, k) and (k - 1, k)."""
        far, _ = reflect(self.psi_bbar, rho)
        theta, delta = far.apply(self.theta_bar, phi)
        omega, eta = far.s * mu, -far.c * mu
        near, self.psi_bbar = reflect(self.psi_bar, delta)
        self.theta_bar, self.psi_bar = near.s * eta, -near.c * eta

        self.tau = far.c * self.tau_bbar
        self.tau_bbar = (self.xi - theta * self.tau) / self.psi_bbar
        self.xi = zeta - omega * self.tau
        # The paper prints tau_bar_{k-1} here, but forward substitution needs tau_bbar_{k-1}.
        self.tau_bar = (self.xi - self.theta_bar * self.tau_bbar) / self.psi_bar if self.psi_bar else 0.0
        return far, near
