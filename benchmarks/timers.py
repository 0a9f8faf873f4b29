"""Seconds per iteration in the steady state, for our solvers and SciPy's, and the memory bandwidth."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse.linalg as scipy_solvers
from common import seconds
from threadpoolctl import ThreadpoolController

from minares_gpu import Solver

Timer = Callable[[], float]
BLOCK = 7  # our steps come in blocks, so they are timed over whole ones


def _pace(stamps: list[float], skip: int, period: int = 1) -> float:
    count = (len(stamps) - 1 - skip) // period * period
    return (stamps[skip + count] - stamps[skip]) / count


def ours(A: Any, b: Any, steps: int, **options: Any) -> tuple[Timer, Solver]:
    """A long run that is stopped early. Its first blocks renumber and record graphs, and are not timed."""
    stamps: list[float] = []
    skip = BLOCK * (6 if A.shape[-1] < 5e4 else 2)

    def monitor(step: Any) -> bool:
        stamps.append(time.perf_counter())
        return step.iteration > steps + skip

    solver = Solver(A, rtol=0, monitor=monitor, **options)

    def timer() -> float:
        stamps.clear()
        solver.solve(b)
        return _pace(stamps, skip, BLOCK)

    for _ in range(1 + 200 // (steps + skip) * (A.shape[-1] < 3e6)):  # until the matrix has its best form
        timer()
    return timer, solver


def as_symmetric(A: Any, product: Callable[[Any], Any] | None = None) -> Any:
    """Given a matrix, lsmr would multiply by its transpose, which is slower."""
    return scipy_solvers.LinearOperator(
        A.shape, matvec=product or A.dot, rmatvec=product or A.dot, dtype=A.dtype
    )


def scipy_pace(method: str, A: Any, b: Any, steps: int) -> float:
    stamps: list[float] = []
    if method == "lsmr":  # it has no callback, and takes two products an iteration
        operator = as_symmetric(A, lambda v: stamps.append(time.perf_counter()) or A @ v)
        scipy_solvers.lsmr(operator, b, atol=0, btol=0, conlim=0, maxiter=steps + 1)
        return 2 * _pace(stamps, 2, 2)
    solve = getattr(scipy_solvers, method)
    solve(A, b, rtol=0, maxiter=steps + 2, callback=lambda _: stamps.append(time.perf_counter()))
    return _pace(stamps, 1)


class TunedScipy:
    """SciPy with the format (CSR or DIA) and the BLAS threads (one or all) that suit it best."""

    def __init__(self, A: Any, b: Any, steps: int) -> None:
        self._b, self._steps, self._blas = b, steps, ThreadpoolController()
        entries = A[:: max(A.shape[0] // 500, 1)].tocoo()
        offsets = np.unique(entries.col - entries.row * max(A.shape[0] // 500, 1))
        formats = [A, A.todia()] if offsets.size * A.shape[0] < 1.5 * A.nnz and offsets.size < 100 else [A]
        self.A = min(formats, key=lambda form: min(seconds(lambda: form @ b) for _ in range(3)))
        method, paces = "minres" if A.dtype.kind == "f" else "cg", {}
        for self.threads in (1, numba.get_num_threads()):
            paces[self.threads] = min(self.timer(method)() for _ in range(2))
        self.threads = min(paces, key=paces.__getitem__)

    def limits(self) -> Any:
        return self._blas.limit(limits=self.threads, user_api="blas")

    def timer(self, method: str) -> Timer:
        def timer() -> float:
            with self.limits():
                return scipy_pace(method, self.A, self._b, self._steps)

        return timer


def bare_product(A: Any, v: Any, steps: int) -> Timer:
    def products() -> None:
        for _ in range(steps):
            A @ v

    return lambda: seconds(products) / steps


@numba.njit(parallel=True)
def _axpy(y: Any, x: Any) -> None:
    for i in numba.prange(y.size):
        y[i] += 0.5 * x[i]


def seconds_per_byte() -> Timer:
    """Of y += a x on all threads and far beyond the cache, counting two reads and one write."""
    x, y = np.ones((2, 40_000_000))
    _axpy(y, x)
    return lambda: min(seconds(lambda: _axpy(y, x)) for _ in range(3)) / (3 * x.nbytes)


def bytes_per_iteration(solver: Solver, A: Any) -> float:
    """What MINARES must move: the matrix in the form in use, and 7 + 10 / block words per unknown."""
    return solver._prepared.context.engine.inner._a.nbytes + (7 + 10 / BLOCK) * A.shape[0] * A.dtype.itemsize
