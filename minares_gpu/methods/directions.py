"""The search directions W = V inv(R) and D = W inv(U), and the update of x along them."""

from __future__ import annotations

from typing import TypeAlias

from ..engines.base import DirectionUpdate
from .run import Run

# These are for one row of `Engine.update_directions`.
Coefficients: TypeAlias = tuple[float, float, float, float, float]
NO_STEP = (0.0, 0.0, 0.0, 0.0, 0.0)


class Weights:
    """The coefficients of the directions' recurrences.

    Like the Lanczos vectors, the directions are stored undivided: the engine holds beta_k lambda_k w_k and
    beta_k lambda_k mu_k d_k. So w_{k+1} can be formed at iteration k, before lambda_{k+1} is known, and
    v_{k+1} need not be kept for longer.
    """

    def __init__(self) -> None:
        self.beta = 1.0
        self.w_ratio = 0.0  # This is epsilon_{k-1} over the factor of w_{k-1}.
        self.d_last = self.d_older = 1.0  # These are the factors of d_{k-1} and d_{k-2}.

    def advance(
        self,
        row_of_r: tuple[float, float, float],
        column_of_u: tuple[float, float, float],
        zeta: float,
        beta_next: float,
    ) -> Coefficients:
        """For x += zeta d_k. With U = I, that is x += zeta w_k."""
        lambda_, gamma, epsilon = row_of_r
        rho, phi, mu = column_of_u
        w_factor = self.beta * lambda_
        d_factor = w_factor * mu
        coefficients = (
            -w_factor * phi / self.d_last,
            -w_factor * rho / self.d_older,
            zeta / d_factor,
            -beta_next * gamma / w_factor,
            -beta_next * self.w_ratio,
        )
        self.beta, self.w_ratio = beta_next, epsilon / w_factor
        self.d_last, self.d_older = d_factor, self.d_last
        return coefficients


class Directions:
    """Collects each iteration's Lanczos vector and coefficients, to apply a block of them in one pass."""

    def __init__(self, run: Run, *, with_d: bool) -> None:
        self._run = run
        self._w = [run.vector(run.z), run.vector()]
        self._d = [run.vector(), run.vector()] if with_d else []
        self.rows: list[DirectionUpdate] = []
        run.form_x = self.flush

    def flush(self) -> None:
        if self.rows:
            self._run.engine.update_directions(self._run.x, self._w, self._d, self.rows)
            self.rows = []
