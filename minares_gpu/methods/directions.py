"""The search directions W = V inv(R) and D = W inv(U), and the update of x along them."""

from __future__ import annotations

from ..engines.base import Row, Vector
from .run import Run


class Directions:
    """Collects each iteration's coefficients, for the engine to replay a block of them in one pass.

    Like the Lanczos vectors, the directions are stored undivided: the engine holds beta_k lambda_k w_k and
    beta_k lambda_k mu_k d_k. So w_{k+1} can be formed at iteration k, before lambda_{k+1} is known, and
    v_{k+1} need not be kept for longer.
    """

    def __init__(self, run: Run, *, with_d: bool) -> None:
        self._run = run
        self._w = [run.vector(run.z), run.vector()]
        self._d = [run.vector(), run.vector()] if with_d else []
        self._rows: list[Row] = []
        self._beta = 1.0
        self._w_ratio = 0.0  # epsilon_{k-1} over the factor of w_{k-1}
        self._d_factors = (1.0, 1.0)  # of d_{k-1} and d_{k-2}
        run.settle = self.flush

    def advance(
        self,
        row_of_r: tuple[float, float, float],
        column_of_u: tuple[float, float, float],
        zeta: float,
        beta_next: float,
        v_next: Vector,
    ) -> None:
        """Queue x += zeta d_k. With U = I, that is x += zeta w_k."""
        lambda_, gamma, epsilon = row_of_r
        rho, phi, mu = column_of_u
        w_factor = self._beta * lambda_
        d_factor = w_factor * mu
        last, older = self._d_factors
        coefficients = (
            -w_factor * phi / last,
            -w_factor * rho / older,
            zeta / d_factor,
            -beta_next * gamma / w_factor,
            -beta_next * self._w_ratio,
        )
        self._rows.append((v_next, coefficients))
        self._beta, self._w_ratio, self._d_factors = beta_next, epsilon / w_factor, (d_factor, last)

    def flush(self) -> None:
        if self._rows:
            self._run.engine.replay(self._run.x, self._w, self._d, self._rows)
            self._rows = []
