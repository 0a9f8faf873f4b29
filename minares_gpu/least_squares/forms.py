"""Three ways to apply the pseudoinverse of N = T^H T + damp^2 I, from the fastest to the most robust.

The normal equations cannot tell a singular value below sqrt(eps) ||T|| from zero. The other two can.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.blas import threads_for
from ..core.libraries import Array, is_sparse
from ..core.options import Settings
from ..core.resources import has_room
from ..driver.prepared import PreparedSolver
from ..lending import preconditioner
from ..result import Attempt, Result, Status
from .tall import Tall

QR_FLOPS = 3e10  # Any B may be made dense if m n^2 is at most this. Its QR then takes some seconds.
TINY = 5e6  # If m n^2 is at most this, a QR factorisation takes less time than the solver's checks.
# The search for a large null space of a dense N costs as much as the QR factorisation of a matrix that has so
# many times more rows than columns.
SEARCH_ROWS = 10
USUAL_SOLVES = 2  # The refinement and its checks cost about as much as so many full solves.
RANK_CUT = 4500  # A pivot of max(m, n) eps ||T|| counts as zero, as in NumPy, but at most this many eps.
PATIENCE = 5  # A small operator is made dense once a solve has taken so many iterations for each column.
WELL_CONDITIONED = 100  # If a solve takes more iterations than this, T only seemed well conditioned.
# The preconditioner that omits the dense rows is given up after so many iterations. It needs a basis of the
# null space, and the search for that is slow if the nullity is large.
PRECONDITIONED = 1000
INVERSE_STEPS = 4  # Inverse iteration gives the least singular value to one digit in so many steps.

Solve: TypeAlias = Callable[[Array, Settings], Result]  # It takes b, and the settings of that one solve.


class Form(NamedTuple):
    name: str
    solve: Solve
    cond: float = 0.0  # This is T's condition number on its range, if the form knows T's rank.


class GivesWay(Exception):
    """The next form would be cheaper than more iterations."""


def _solver(matrix: Any, settings: Settings, shift: float = 0.0) -> Solve:
    """Return solves that share a set-up. Each brings its own tolerances and limits."""
    solver = PreparedSolver(matrix, "minares", {}, **vars(replace(settings, shift=shift)))
    solver.will_serve(USUAL_SOLVES)

    def solve(g: Array, limits: Settings) -> Result:
        solver.settings = replace(solver.settings, time_limit=limits.time_limit)  # This limits the set-up.
        return solver.solve(g, settings=replace(limits, shift=shift, M=settings.M))

    return solve


def _normal_equations(unlimited: Solve, patience: int | None = None) -> Form:
    """A solve raises `GivesWay` after `patience` iterations, unless the user's limit is lower."""

    def solve(g: Array, limits: Settings) -> Result:
        is_capped = patience is not None and (limits.maxiter is None or patience < limits.maxiter)
        result = unlimited(g, replace(limits, maxiter=patience) if is_capped else limits)
        if is_capped and result.status is Status.MAX_ITERATIONS:
            raise GivesWay
        return result

    return Form("the normal equations", solve)


def _unformed(T: Tall, settings: Settings, patience: int | None) -> Iterator[Form]:
    """Multiply by T and its adjoint in turn. If T has a few dense rows, the others give a preconditioner."""
    if settings.M is not None and (gram := T.gram_of_sparse_rows()) is not None:
        M = preconditioner(gram, settings.M, engine=settings.engine)
        solve = _solver(T.normal, replace(settings, M=M))
        yield _normal_equations(lambda *given: replace(solve(*given), preconditioner=M.name), PRECONDITIONED)
        settings = replace(settings, M="auto")
    if settings.M not in (None, "auto"):
        raise ValueError(
            f'M="{settings.M}" needs the entries of the normal equations. They are not formed for an '
            "operator, nor for a matrix whose many dense rows would fill them. Leave out M."
        )
    yield _normal_equations(_solver(T.normal, settings), patience)


def _orthogonal_factors(T: Tall, matrix: Any) -> Form:
    """The complete orthogonal decomposition T = Q U^H Z^H gives N = Z U U^H Z^H, with a triangular U.

    The columns are pivoted only in a second QR factorisation, of the first one's small triangle.
    """
    from scipy.linalg import get_lapack_funcs, qr, solve_triangular

    space, size, started = T.space, T.space.size, time.perf_counter()
    dense = matrix.toarray("F") if is_sparse(matrix) else matrix
    dense = np.vstack([dense, T.damp * np.eye(size, dtype=space.dtype)]) if T.damp else dense
    R = np.triu(get_lapack_funcs("geqrt", [dense])(min(size, 64), dense)[0][:size])
    R, order = qr(R, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(abs(R.diagonal()) > min(T.rows, RANK_CUT) * space.eps * T.norm))
    Z, U = qr(R[:rank, np.argsort(order)].conj().T, mode="economic", check_finite=False)

    def inverse(g: Array) -> Array:
        with threads_for(Z.size):
            half = solve_triangular(U, (g.conj() @ Z).conj(), check_finite=False)
            return Z @ solve_triangular(U, half, trans="C", check_finite=False)

    v = space.random(np.random.default_rng(0))
    for _ in range(INVERSE_STEPS):
        v = inverse(v / (space.norm(v) or 1.0))
    cond = max(math.hypot(T.norm, T.damp) * space.norm(v) ** 0.5, 1.0)
    attempt = Attempt("qr", 1, time.perf_counter() - started, f"Factorised: the rank is {rank}.", "lapack")

    def solve(g: Array, limits: Settings) -> Result:
        return Result(
            x=inverse(g), status=Status.SOLVED, message="", iterations=1, matvecs=0, r_norm=0.0, ar_norm=0.0,
            a_norm=0.0, min_norm=True, method="minares", engine="array", history=None, preconditioner="qr",
            cond=cond**2, nullity=size - rank, attempts=(attempt,),
        )  # fmt: skip

    return Form("a dense QR factorisation", solve, cond)


def _has_cholesky_factor(T: Tall, gram: Any) -> bool:
    """Rounding may hide one or two null vectors from this test, but not many."""
    from scipy.linalg import get_lapack_funcs

    shifted = gram + T.damp**2 * np.eye(len(gram), dtype=gram.dtype)
    return not get_lapack_funcs("potrf", [gram])(shifted.T, overwrite_a=True, clean=False)[1]


def _augmented_system(T: Tall, matrix: Any, settings: Settings) -> Form:
    """With a = sqrt(eps), [[a I, T], [T^H, -damp^2 I / a]] avoids squaring the condition of T."""
    import scipy.sparse as sp

    a, (rows, columns), dtype = T.space.eps**0.5, matrix.shape, T.space.dtype
    corner = sp.eye_array(columns, dtype=dtype) * (-(T.damp**2) / a) if T.damp else None
    blocks = [[sp.eye_array(rows, dtype=dtype) * a, matrix], [matrix.conj().T, corner]]
    whole = _solver(sp.bmat(blocks, "csr"), replace(settings, M="direct", m_finds_nullspace=True))

    def solve(g: Array, limits: Settings) -> Result:
        # The upper part of the solution outweighs the lower, so no tolerance on the whole would do.
        limits = replace(limits, rtol=0.0, xtol=None, backward_stable=True)
        result = whole(np.concatenate([np.zeros(rows, dtype), -g / a]), limits)
        return replace(result, x=result.x[rows:], cond=None)

    return Form("the augmented system", solve)


def forms(T: Tall, settings: Settings) -> Iterator[Form]:
    """Set up each form that suits T, only when it is asked for."""
    rows, size = T.rows, T.space.size
    # QR runs on the host, by LAPACK, so it does not go first if the options ask for something else.
    is_automatic = settings.M == "auto" and settings.engine != "cuda" and not settings.library
    is_small = rows * size**2 <= QR_FLOPS and has_room(3 * rows * size * T.space.dtype.itemsize)
    may_be_made_dense = not T.is_on_host and T.space.library == "numpy" and is_small and size > 0
    if is_automatic and T.is_cheaper_unformed():
        yield _normal_equations(_solver(T.normal, settings), WELL_CONDITIONED)
    if not (is_automatic and T.is_on_host and 0 < rows * size**2 <= TINY):
        gram = T.gram()
        is_qr_cheap = isinstance(gram, np.ndarray) and is_small and 0 < rows <= SEARCH_ROWS * size
        if gram is None:
            yield from _unformed(T, settings, PATIENCE * size if may_be_made_dense else None)
        elif not (is_qr_cheap and is_automatic) or _has_cholesky_factor(T, gram):
            yield _normal_equations(_solver(gram, settings, -(T.damp**2)))
    if T.is_on_host or may_be_made_dense:
        matrix = T.on_host()
        is_dense = is_small or not is_sparse(matrix)
        yield _orthogonal_factors(T, matrix) if is_dense else _augmented_system(T, matrix, settings)


class Limits:
    """`maxiter` and `time_limit` hold for all the solves of one column together."""

    def __init__(self, settings: Settings, started: float) -> None:
        self._settings, self._started, self.results = settings, started, list[Result]()

    @property
    def iterations(self) -> int:
        return sum(result.iterations for result in self.results)

    @property
    def reached(self) -> Status | None:
        # A solve also ends by the time limit if its factorisation is predicted to outlast it.
        left = self._left()
        if left.time_limit == 0 or any(result.status is Status.TIME_LIMIT for result in self.results):
            return Status.TIME_LIMIT
        return Status.MAX_ITERATIONS if left.maxiter == 0 else None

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
