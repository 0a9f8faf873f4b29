"""Three ways to apply the pseudoinverse of N = T^H T + damp^2 I, from the fastest to the most robust.

The normal equations cannot tell a singular value below sqrt(eps) ||T|| from zero. The other two can.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, is_sparse
from ..core.options import Settings
from ..core.resources import has_room
from ..driver.prepared import PreparedSolver
from ..result import Result, Status
from .tall import Tall

SVD_FLOPS = 3e10  # A sparse matrix is made dense if m n^2 is at most this, which takes some seconds.
USUAL_SOLVES = 2  # The refinement and its checks cost about as much as so many full solves.
RANK_CUT = 4500  # The SVD takes max(m, n) eps ||T|| as zero, as NumPy does, but at most this many eps.


class Form(NamedTuple):
    """`solve` takes a right-hand side and the settings of that one solve."""

    name: str
    solve: Callable[[Array, Settings], Result]
    cond: float = 0.0  # This is T's condition number on its range, if the form knows all its singular values.


def _solver(matrix: Any, settings: Settings, shift: float = 0.0) -> PreparedSolver:
    solver = PreparedSolver(matrix, "minares", {}, **vars(replace(settings, shift=shift, time_limit=None)))
    solver.will_serve(USUAL_SOLVES)
    return solver


def _normal_equations(T: Tall, settings: Settings) -> Form:
    if (gram := T.gram()) is None:
        if settings.M not in (None, "auto"):
            raise ValueError(
                f'M="{settings.M}" needs the entries of the normal equations. They are not formed for an '
                "operator, nor for a matrix whose dense rows would fill them. Leave out M."
            )
        solver = _solver(T.normal, settings)
    else:
        solver = _solver(gram, settings, -(T.damp**2))

    def solve(g: Array, limits: Settings) -> Result:
        return solver.solve(g, settings=replace(limits, shift=solver.settings.shift))

    return Form("the normal equations", solve)


def _singular_values(T: Tall, matrix: Any) -> Form:
    import scipy.linalg

    dense = matrix.toarray() if is_sparse(matrix) else matrix
    triangle = scipy.linalg.qr(dense, mode="r", check_finite=False)[0][: dense.shape[1]]
    _, values, adjoint = scipy.linalg.svd(triangle, check_finite=False)
    rank = int(np.sum(values > min(T.rows, RANK_CUT) * T.space.eps * values[0]))
    adjoint, squares = adjoint[:rank], values[:rank] ** 2 + T.damp**2
    cond = float(np.sqrt(squares[0] / squares[-1])) if rank else 1.0

    def solve(g: Array, limits: Settings) -> Result:
        return Result(
            x=adjoint.conj().T @ (adjoint @ g / squares), status=Status.SOLVED, message="", iterations=1,
            matvecs=0, r_norm=0.0, ar_norm=0.0, a_norm=0.0, min_norm=True, method="minares", engine="array",
            history=None, preconditioner="svd", cond=cond**2, nullity=0 if T.damp else T.space.size - rank,
        )  # fmt: skip

    return Form("a dense SVD", solve, cond)


def _augmented_system(T: Tall, matrix: Any, settings: Settings) -> Form:
    """With a = sqrt(eps), [[a I, T], [T^H, -damp^2 I / a]] avoids squaring the condition of T."""
    import scipy.sparse as sp

    a, (rows, columns), dtype = T.space.eps**0.5, matrix.shape, T.space.dtype
    corner = sp.eye_array(columns, dtype=dtype) * (-(T.damp**2) / a) if T.damp else None
    blocks = [[sp.eye_array(rows, dtype=dtype) * a, matrix], [matrix.conj().T, corner]]
    solver = _solver(sp.bmat(blocks, "csr"), replace(settings, M="direct", m_finds_nullspace=True))

    def solve(g: Array, limits: Settings) -> Result:
        # The upper part of the solution outweighs the lower, so no tolerance on the whole would do.
        limits = replace(limits, M="direct", rtol=0.0, xtol=None, backward_stable=True)
        result = solver.solve(np.concatenate([np.zeros(rows, dtype), -g / a]), settings=limits)
        return replace(result, x=result.x[rows:], cond=None)

    return Form("the augmented system", solve)


def forms(T: Tall, settings: Settings) -> Iterator[Form]:
    """Set up each form that suits T, only when it is asked for."""
    yield _normal_equations(T, settings)
    if (matrix := T.on_host()) is None:
        return
    is_small = T.rows * T.space.size**2 <= SVD_FLOPS and has_room(
        3 * T.rows * T.space.size * matrix.dtype.itemsize
    )
    yield (
        _singular_values(T, matrix)
        if is_small or not is_sparse(matrix)
        else _augmented_system(T, matrix, settings)
    )


class Limits:
    """`maxiter` and `time_limit` hold for all the solves of one column together."""

    def __init__(self, settings: Settings, started: float) -> None:
        self._settings, self._started, self.results = settings, started, list[Result]()

    @property
    def iterations(self) -> int:
        return sum(result.iterations for result in self.results)

    @property
    def reached(self) -> Status | None:
        left = self._left()
        return (
            Status.TIME_LIMIT
            if left.time_limit == 0
            else Status.MAX_ITERATIONS
            if left.maxiter == 0
            else None
        )

    def _left(self) -> Settings:
        maxiter, limit = self._settings.maxiter, self._settings.time_limit
        return replace(
            self._settings,
            maxiter=maxiter and max(maxiter - self.iterations, 0),
            time_limit=limit and max(self._started + limit - time.perf_counter(), 0.0),
        )

    def solve(self, form: Form, g: Array, xtol: float | None = None) -> Result:
        """Return N^+ g, to the solver's default accuracy unless there is an `xtol`."""
        self.results.append(form.solve(g, replace(self._left(), rtol=None, atol=0.0, xtol=xtol)))
        return self.results[-1]
