"""MINRES and MINRES-QLP: x_k minimises ||r|| over the Krylov space.

Both factor R = L P, whose corner reveals a singular T. MINRES then has to stop short of the step that would
blow x up. MINRES-QLP, whose directions V P^T are orthonormal, takes that step without its last direction.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..engines.base import Update, Vector
from .directions import Directions
from .factorisations import LqOfU, QrOfT, Reflection, hypot
from .lanczos import Column, lanczos
from .run import Estimates, Run


class _Step(NamedTuple):
    row_of_r: tuple[float, float, float]
    chi: float
    beta_next: float
    v_next: Vector
    far: Reflection
    near: Reflection


class _Factors:
    """T = Q R and R = L P, advanced together."""

    def __init__(self, run: Run, columns: Iterator[Column]) -> None:
        self._run, self._columns = run, columns
        alpha, beta, _ = next(columns)
        self.qr, self.lq = QrOfT(alpha, beta), LqOfU()

    def __iter__(self) -> Iterator[_Step]:
        gamma_last = epsilon_last = epsilon_older = 0.0
        for alpha_next, beta_next, v_next in self._columns:
            beta = self.qr.beta
            lambda_, gamma, epsilon, chi = self.qr.advance(alpha_next, beta_next)
            far, near = self.lq.advance(epsilon_older, gamma_last, lambda_, chi)
            self._run.singular = abs(self.lq.psi_bar) <= self._run.rcond * self._run.a_norm
            yield _Step((lambda_, gamma, epsilon), chi, beta, v_next, far, near)
            if self._run.singular or not beta:
                return
            gamma_last, epsilon_last, epsilon_older = gamma, epsilon, epsilon_last

    def estimates(self) -> tuple[float, float]:
        return self.qr.chi_bar, self.qr.chi_bar * hypot(self.qr.lambda_bar, self.qr.gamma_bar)


def minres(run: Run) -> Estimates:
    directions = Directions(run, with_d=False)
    factors = _Factors(run, lanczos(run, directions.flush))
    yield factors.estimates()
    for step in factors:
        if run.singular:
            return
        directions.advance(step.row_of_r, (0.0, 0.0, 1.0), step.chi, step.beta_next, step.v_next)
        yield factors.estimates()


def minres_qlp(run: Run) -> Estimates:
    engine, x = run.engine, run.x
    settled, w_older, w_last, v = run.vector(), run.vector(), run.vector(), run.vector(run.z)
    tau_bbar = tau_bar = 0.0  # x = settled + tau_bbar w_older + tau_bar w_last

    def settle() -> None:
        engine.combine(
            [Update(x, 1.0, settled, 0.0), Update(x, tau_bbar, w_older), Update(x, tau_bar, w_last)]
        )

    run.settle = settle
    factors = _Factors(run, lanczos(run))
    lq, estimates = factors.lq, factors.estimates()
    yield estimates
    for _, _, beta_next, v_next, far, near in factors:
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
                Update(w_last, 1 / beta_next if beta_next else 0.0, v_next, 0.0),
            ]
        )
        w_older, w_last, v = v, w_older, w_last
        if run.singular:  # the direction left out is a null vector, so the last estimates still stand
            tau_bbar, tau_bar = lq.tau_bbar, 0.0
        else:
            tau_bbar, tau_bar, estimates = lq.tau_bbar, lq.tau_bar, factors.estimates()
        yield estimates
