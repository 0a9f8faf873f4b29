"""The inverses that the Lanczos method needs, by factors or by our solver, and counts by the inertia."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.kept import Kept
from ..core.libraries import Array, is_sparse, to_host
from ..core.options import Settings
from ..core.resources import has_room
from ..driver.prepared import PreparedSolver
from ..factorisations.factors import Factoriser, Factors
from ..factorisations.library import LibraryFailure
from ..operators.distributed import operator_on
from ..operators.matrix import check_matrix
from ..operators.operator import is_matrix, normalise
from ..preconditioners.costs import CHEAP, FactorCosts
from ..result import ConvergenceError, Status
from .pencil import ROUNDINGS, Pencil
from .request import Limits
from .rows import Map

TIGHT = 1e-4  # Solves with factors are refined if their backward error is above this share of the tolerance.
SLOW_SOLVE = "A solve by MINARES ran out of iterations. Pass a preconditioner, or your own inverse."


def shifted(pencil: Pencil, sigma: float) -> tuple[Any, float]:
    """Return K - sigma M, as an operand and a shift for our solver."""
    K, M = pencil.given
    if M is None or not sigma:
        return K, sigma
    if not (is_matrix(K) and is_matrix(M)):
        return lambda v: pencil.K(v[None])[0] - sigma * pencil.M(v[None])[0], 0.0
    K, M = (one.astype(np.promote_types(one.dtype, np.float64), copy=False) for one in (K, M))
    if is_sparse(K) != is_sparse(M):
        K, M = (one.toarray() if is_sparse(one) else one for one in (K, M))
    return K - sigma * M, 0.0


def users_inverse(name: str, operand: Any, pencil: Pencil, unit: float) -> Map:
    apply = operator_on(name, normalise(name, operand), pencil.space)
    return lambda rows: pencil.space.xp.stack([unit * apply(row) for row in rows])


class Singular(Exception):
    """The matrix that was to be inverted has a null vector."""


def solver_inverse(operand: Any, shift: float, settings: Settings, pencil: Pencil, limits: Limits) -> Map:
    """Return the inverse by MINARES, which chooses its own preconditioner unless the settings name one."""
    rtol = max(min(pencil.tol / 100, 1e-8), 10 * pencil.eps)
    own = replace(
        settings,
        shift=shift,
        rtol=rtol,
        check=False,
        progress=False,
        backward_stable=True,
        assume="nonsingular",
    )
    solver = PreparedSolver(operand, "minares", {"comm": settings.comm}, **vars(own))
    solver.prepare()

    def inverse(rows: Array) -> Array:
        remaining = limits.deadline.remaining()
        result = solver.solve(
            rows.T, settings=replace(own, time_limit=max(remaining, 0) if remaining < math.inf else None)
        )
        if result.status is Status.SINGULAR:
            raise Singular
        if result.status is Status.MAX_ITERATIONS:
            limits.reached = SLOW_SOLVE
        # A solve that stagnates has reached its rounding errors. The true residuals show if that is enough.
        elif not result.converged and result.status not in (Status.STAGNATED, Status.TIME_LIMIT):
            raise ConvergenceError(result, "A solve with the shifted matrix failed. ")
        x = result.x.reshape(rows.shape[::-1]).T
        return pencil.space.xp.ascontiguousarray(x) if result.status is not Status.TIME_LIMIT else 1.0 * rows

    return inverse


class Factorised:
    """Factors of K - sigma M for any sigma, on the host. They share one analysis."""

    def __init__(self, pencil: Pencil, settings: Settings) -> None:
        self._pencil, self._settings, self._kept = pencil, replace(settings, check=False, M=None), Kept()
        self._pattern: Any = None
        self._counts: dict[float, int] = {}

    @property
    def is_possible(self) -> bool:
        has_entries = all(one is None or is_matrix(one) for one in self._pencil.given)
        return has_entries and not self._pencil.space.comm.distributed

    def _factoriser(self, sigma: float, is_indefinite: bool = False) -> tuple[Factoriser, int]:
        operand, shift = shifted(self._pencil, sigma)
        given = operator_on("A", operand, space := self._pencil.space)
        given.shift, given.eps = shift, space.eps
        # An entry may cancel for one sigma and not for another, and then the analysis is not the same.
        pattern = None if given.csr is None else to_host(given.csr.indptr).tobytes()
        self._kept, self._pattern = self._kept if pattern == self._pattern else Kept(), pattern
        matrix = check_matrix(operand, given, self._settings, space)[0]
        self._kept.pop("way", None)
        factoriser = Factoriser(matrix, self._kept, self._settings.library)
        if is_indefinite:
            factoriser.rule_out_definite()
        return factoriser, matrix.exponent

    @cached_property
    def _sample(self) -> Factoriser:
        return self._factoriser(-self._pencil.scale)[0]

    def costs(self, limit: float) -> FactorCosts:
        """Predict the costs of factors. They are infinite if there are plainly none within the limit."""
        none, size = FactorCosts(math.inf, math.inf), self._pencil.stiffness.prepared.facts.size
        if not self.is_possible or 2 * size.least_factorisation() > limit:
            return none
        if (fill := self._sample.fill(CHEAP, at_stake=limit)) is None:
            return none
        library = self._sample.libraries(fill)[0]
        if not has_room(self._sample.memory(library, fill)):
            return none
        solve = library.repeated_share * self._sample.substitution(library, fill)
        return FactorCosts(self._sample.seconds(library, fill), solve)

    def _factors(self, sigma: float, is_indefinite: bool = False) -> tuple[Factors, int]:
        factoriser, exponent = self._factoriser(sigma, is_indefinite)
        fill = factoriser.fill(CHEAP)
        assert fill is not None
        factors = factoriser.factorise(lambda _: 0.0, fill, must_be_stable=True)
        self._counts[sigma] = factors.negatives()
        return factors, exponent

    def inverse(self, sigma: float) -> Map:
        """Raise `LibraryFailure` if there are no factors."""
        (factors, exponent), space = self._factors(sigma), self._pencil.space
        # The backward error of threshold pivoting would keep the residuals above a tight tolerance.
        backward = factors.leftover_residual / space.total**0.5
        refines = backward > max(self._pencil.tol * TIGHT, ROUNDINGS**0.5 * space.eps)
        return lambda rows: space.from_host(
            np.multiply(factors.solve(to_host(rows).T, refines=refines).T, 2.0**-exponent, order="C")
        )

    def below(self, sigma: float) -> int:
        """Count the eigenvalues below sigma, by Sylvester's law of inertia."""
        if any(not count for known, count in self._counts.items() if known >= sigma) or sigma == -math.inf:
            return 0
        if sigma == math.inf:  # The largest eigenvalues are asked for only with a definite M.
            return self._pencil.space.total
        if sigma not in self._counts:
            self._factors(sigma, is_indefinite=True)
        return self._counts[sigma]

    def between(self, low: float, high: float) -> int | None:
        """Count the eigenvalues in an interval, or return None if a factorisation fails."""
        try:
            return max(self.below(high) - self.below(low), 0) if low < high else 0
        except LibraryFailure:
            return None
