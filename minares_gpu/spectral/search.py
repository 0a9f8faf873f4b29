"""The search for the eigenvector nearest to a shift, by solves with A - shift I.

If the shift is an eigenvalue, the system is inconsistent and its least-squares residual is the eigenvector.
If not, the solution is a step of inverse iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.options import real
from ..core.space import Space, unit_vector
from ..interop import prepared_solver
from ..operators.distributed import operator_on
from ..operators.probe import Probe
from ..result import Result, Status

BASIS = 20  # Inverse iteration keeps this many vectors, as ARPACK does for one pair.
RESTARTS = 5  # If so many restarts do not single out an eigenvalue, many are about equally near.
SETTLED = 1e-4  # The shift stays until the eigenvector is known to within this angle.
RAYLEIGH_STEPS = 6  # Rayleigh quotient iteration converges cubically, so more steps would not help.


class Pair(NamedTuple):
    value: float
    vector: Array
    residual: float  # This is ||A vector - value vector||.


class Search:
    """`obstacle` is the message of a solve that hit a limit or broke down."""

    def __init__(self, A: Any, space: Space, rtol: float | None, options: dict[str, Any]) -> None:
        self.space, self._options = space, options
        self.rtol = space.eps**0.6 if rtol is None else real("rtol", rtol, 0, 1)
        self.apply = operator_on("A", A, space)
        # The converted matrix serves every solve, unless it is only this rank's block.
        self._A = A if self.apply.matrix is None or space.comm.distributed else self.apply.matrix
        self.a_norm = Probe(space).sizes(self.apply).norm
        self.solves = 0
        self.obstacle: str | None = None

    @property
    def tolerance(self) -> float:
        return self.rtol * self.a_norm

    def unit(self, vector: Array) -> Array | None:
        norm = self.space.norm(vector)
        return unit_vector(vector, norm, self.space) if 0 < norm < np.inf else None

    def pair(self, vector: Array) -> Pair:
        """A unit vector with its Rayleigh quotient."""
        image = self.apply(vector)
        value = self.space.dot(vector, image)
        return Pair(value, vector, self.space.norm(image - value * vector))

    def solver(self, shift: float, rtol: float) -> Callable[[Array], tuple[Result, Array]]:
        """A function from b to the result and the residual of (A - shift I) x = b.

        Near an eigenvalue x is huge, and rounding keeps its residual far above `rtol`. Such an x is already
        as good an eigenvector as there can be, so the solve is content with a small backward error.
        """
        rcond = min(self.space.eps ** (2 / 3), self.rtol / 4)
        options = self._options | {"shift": shift, "rcond": rcond, "min_norm": False}
        if options["M"] is not None:  # Otherwise the least-squares residual would be a weighted one.
            options["nullspace"] = "auto"
        solve = prepared_solver(
            self._A, "minares", options | {"rtol": rtol}, backward_stable=True, reformulates=False
        ).solve
        self._options = self._options | {"check": False}

        def solution(b: Array) -> tuple[Result, Array]:
            result = solve(b)
            self.solves += 1
            self.a_norm = max(self.a_norm, result.a_norm - abs(shift))
            if not result.converged and result.status is not Status.STAGNATED:
                remedy = "Raise maxiter." if result.status is Status.MAX_ITERATIONS else "Check the operator."
                self.obstacle = f"A solve ended with the status {result.status.name}. {remedy}"
            residual = b - (self.apply(result.x) - shift * result.x)
            if options["M"] is not None and result.status is Status.LEAST_SQUARES and rtol > rcond:
                # With M, the residual's part in the range has only met rtol, and is solved for in its turn.
                residual = self.solver(shift, rcond)(residual)[1]
            return result, residual

        return solution

    def best(self, *vectors: Array, rival: Pair | None = None) -> Pair:
        pairs = [self.pair(unit) for unit in map(self.unit, vectors) if unit is not None]
        return min(pairs + ([rival] if rival else []), key=lambda pair: pair.residual)

    def _inverse_iteration(self, solve: Callable[[Array], Any], start: Array) -> Iterator[tuple[Pair, bool]]:
        """The Lanczos process on inv(A - shift I): the dominant Ritz pair, and whether it has settled.

        Plain inverse iteration would crawl when two eigenvalues are about as near to the shift.
        """
        space, basis, columns = self.space, [start], np.zeros((BASIS, BASIS))
        scale = self.a_norm or 1.0
        for k in range(BASIS):
            result, residual = solve(basis[k])
            if result.status is not Status.SOLVED:  # The shift is an eigenvalue, or all but one.
                yield self.best(result.x, residual), True
                return
            w = scale * result.x
            for _ in range(2):
                for j, v in enumerate(basis):
                    part = space.dot(v, w)
                    w, columns[j, k] = w - part * v, columns[j, k] + part
            values, vectors = np.linalg.eigh(columns[: k + 1, : k + 1], UPLO="U")
            first, *others = np.argsort(-np.abs(values))
            error = space.norm(w) * abs(vectors[k, first])
            gap = np.abs(values[others] - values[first]).min() if others else 0.0
            settled = error <= max(SETTLED * gap, space.eps**0.5 * abs(values[first]))
            yield self.best(sum(float(c) * v for c, v in zip(vectors[:, first], basis, strict=True))), settled
            basis.append(self.unit(w))

    def _approach(self, shift: float, start: Array) -> tuple[Pair, bool]:
        solve = self.solver(shift, self.space.eps**0.5)
        for _ in range(RESTARTS):
            for pair, settled in self._inverse_iteration(solve, start):
                if settled:
                    return pair, True
            start = pair.vector
        return pair, False

    def nearest(self, shift: float, start: Array) -> Pair:
        """The shift stays until the nearest eigenvalue stands out. Then Rayleigh quotients take over."""
        pair, settled = self._approach(shift, start)
        if not settled:
            self.obstacle = "Many eigenvalues are about equally near to the guess. Pass a closer one."
        for _ in range(RAYLEIGH_STEPS):
            if pair.residual <= self.tolerance or self.obstacle:
                break
            result, residual = self.solver(pair.value, 0.01)(pair.vector)
            pair, last = self.best(result.x, residual, rival=pair), pair
            if pair is last:
                break
        return pair

    def outcome(self, residual: float) -> dict[str, Any]:
        """The fields that the results of all searches have."""
        figure = f"the residual is {residual / (self.a_norm or 1):.1e} times the matrix's norm"
        converged = bool(residual <= self.tolerance)
        remedy = self.obstacle or "Rounding errors allow no less. Loosen rtol, or use a wider dtype."
        message = f"Converged: {figure}." if converged else f"Not converged: {figure}. {remedy}"
        return {
            "residual": float(residual),
            "converged": converged,
            "message": message,
            "solves": self.solves,
        }
