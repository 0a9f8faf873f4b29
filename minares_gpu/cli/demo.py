"""Solve a large singular, inconsistent Neumann problem, beside SciPy's minres and lsmr."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.jit import numba_failure
from ..core.libraries import to_host
from ..core.options import integer, real
from ..driver.prepared import PreparedSolver
from . import device

_ROW = "{:<18}{:>9}{:>12}{:>13}{:>15}{:>12}  {}"
TRIAL = 10  # A peer's speed is judged from this many iterations.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--side", type=int, default=100, help="points on each side of the cube (default: 100)"
    )
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each peer (default: 10)")
    device.add_device(parser)


def _exact(b: Any, side: int) -> Any:
    """Return the minimum-norm least-squares solution in closed form. The eigenvectors are cosines."""
    from scipy.fft import dctn, idctn

    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    values = line[:, None, None] + line[:, None] + line
    values[0, 0, 0] = np.inf
    return idctn(dctn(b.reshape(values.shape), norm="ortho") / values, norm="ortho").ravel()


def _peers(A: Any, b: Any) -> dict[str, Callable[[int], tuple[Any, int, bool]]]:
    """Return the peers.

    Each takes a limit on the iterations, and returns x, its count and whether it claims success.
    """
    from scipy.sparse.linalg import LinearOperator, lsmr, minres

    def run_minres(limit: int) -> tuple[Any, int, bool]:
        steps: list[None] = []
        x, info = minres(A, b, rtol=1e-10, maxiter=limit, callback=lambda _: steps.append(None))
        return x, len(steps), info == 0

    def run_lsmr(limit: int) -> tuple[Any, int, bool]:
        # This spares lsmr a transpose.
        symmetric = LinearOperator(A.shape, matvec=A.dot, rmatvec=A.dot, dtype=A.dtype)
        x, reason, iterations, *_ = lsmr(symmetric, b, atol=1e-10, btol=1e-10, maxiter=limit)
        return x, iterations, reason != 7

    return {"SciPy minres": run_minres, "SciPy lsmr": run_lsmr}


def run(arguments: argparse.Namespace) -> int:
    from ..gallery import neumann

    side, time_limit = integer("--side", arguments.side, 2), real("--time-limit", arguments.time_limit, 0)
    device.require(arguments.device)
    A = neumann(side, side, side)
    b = np.random.default_rng(0).standard_normal(side**3) + 0.1
    exact, norm = _exact(b, side), np.linalg.norm
    print(f"The Neumann Laplacian of a {side} x {side} x {side} grid: {side**3:,} unknowns, singular.")
    least = abs(b.mean()) * b.size**0.5 / norm(b)
    print(f"b has a nonzero mean, so no x can bring ||r||/||b|| below {least:.3e}.")

    def report(name: str, seconds: float, x: Any, iterations: int, verdict: str) -> None:
        r = b - A @ x
        figures = norm(r) / norm(b), norm(A @ r) / norm(A @ b), norm(x - exact) / norm(exact)
        print(
            _ROW.format(name, f"{seconds:.2f}", iterations, *(f"{f:.3e}" for f in figures), verdict),
            flush=True,
        )

    system = device.move(A, arguments.device), device.move(b, arguments.device)
    started = time.perf_counter()
    engine = "cuda" if arguments.device == "cuda" else "array" if numba_failure() else "numba"
    for M in (None, "auto"):
        PreparedSolver(system[0], "minares", {"M": M, "maxiter": 2 * TRIAL, "engine": engine}).solve(
            system[1]
        )
    print(
        f"Compiling or loading the {engine} engine took {time.perf_counter() - started:.1f} s. "
        "The times below are warm.\n"
    )
    print(
        _ROW.format("solver", "seconds", "iterations", "||r||/||b||", "||Ar||/||Ab||", "error in x", "says")
    )
    converged = True
    for name, M in {'minares M="auto"': "auto", "minares": None}.items():
        started = time.perf_counter()
        result = PreparedSolver(system[0], "minares", {"M": M, "engine": engine}).solve(system[1])
        x, converged = to_host(result.x), converged and result.converged
        report(name, time.perf_counter() - started, x, result.iterations, result.status.name)

    for name, peer in _peers(A, b).items():
        started = time.perf_counter()
        # SciPy's lsmr cannot be interrupted, so the time limit is turned into a number of iterations.
        _, iterations, _ = peer(TRIAL)
        limit = max(int(time_limit * iterations / (time.perf_counter() - started)), 1)
        started = time.perf_counter()
        x, iterations, success = peer(limit)
        report(name, time.perf_counter() - started, x, iterations, "success" if success else "out of time")
    print("\nResiduals are recomputed from each x. The error is relative to the exact minimum-norm solution.")
    return 0 if converged else 1
