"""`eigsh` against SciPy's `eigsh` and `lobpcg`, for the smallest pairs at an equal residual."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import direct_peers
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from applications import body, box
from common import RESULTS, machine, save, table

from minares_gpu import eigsh, gallery
from minares_gpu.eigen.search import Search

TOL = 1e-6  # Each residual must be at most this share of the largest wanted eigenvalue times ||M x||.
PATIENCE = 3.2  # `lobpcg` is stopped at so many times our time.


class Pencil(NamedTuple):
    name: str
    K: Any
    modes: Any = None

    @property
    def shift(self) -> float:
        """The peers need a shift below zero, which must suit the units."""
        return 1e-7 * self.K.diagonal().max()


def pencils(share: float) -> Iterator[Pencil]:
    """Each K is scaled by a lumped mass, which makes the problem a standard one."""
    rng = np.random.default_rng(0)
    free = body(box(*(round(cells * share ** (1 / 3)) for cells in (52, 25, 25))))
    yield Pencil("free body", sp.csr_array(free.A), free.modes)
    yield Pencil("3-D mesh", gallery.neumann(*(round(side * share ** (1 / 3)) for side in (50, 47, 43))))
    yield Pencil("social graph", gallery.power_law(round(100_000 * share), 3, 1.0, rng=rng))
    yield Pencil("surface mesh", gallery.neumann(*(round(side * share**0.5) for side in (250, 200))))


def ours(pencil: Pencil, k: int) -> Any:
    return tuple(eigsh(pencil.K, k, which="SA", tol=TOL, near_nullspace=pencil.modes))


def shift_and_invert(pencil: Pencil, k: int, factorise: Callable[[Any], Any] | None = None) -> Any:
    K, shift = pencil.K, pencil.shift
    solve = factorise and factorise(sp.csr_array(K + shift * sp.eye_array(K.shape[0])))
    inverse = solve and spl.LinearOperator(K.shape, solve, dtype=float)
    return spl.eigsh(K, k, sigma=-shift, OPinv=inverse, tol=TOL / 10)


def lobpcg(pencil: Pencil, k: int, largest: float, limit: float) -> Any:
    """It is told the largest wanted eigenvalue, since its tolerance is absolute."""
    import pyamg

    deadline = time.perf_counter() + limit

    def precondition(v: Any) -> Any:
        if time.perf_counter() > deadline:
            raise TimeoutError(f"over {limit:.3g}")
        return cycle @ v

    K = sp.csr_matrix(pencil.K + pencil.shift * sp.eye_array(pencil.K.shape[0]))
    blocked = K if pencil.modes is None else sp.bsr_matrix(K, blocksize=(3, 3))
    cycle = pyamg.smoothed_aggregation_solver(blocked, pencil.modes).aspreconditioner()
    start = np.random.default_rng(0).standard_normal((K.shape[0], k))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return spl.lobpcg(
            pencil.K,
            start,
            M=spl.LinearOperator(K.shape, precondition, dtype=float),
            tol=TOL * largest,
            largest=False,
            maxiter=200,
        )


def timed(solve: Callable[[], Any], K: Any, expected: Any = None) -> tuple[float | str, Any]:
    """Return the seconds, with a mark if the pairs miss the tolerance or differ from the expected ones."""
    try:
        started, (values, vectors) = time.perf_counter(), solve()
    except TimeoutError as ended:
        return str(ended), None
    seconds, scale = time.perf_counter() - started, max(values.max(), 1e-7 * abs(K).max())
    is_right = np.linalg.norm(K @ vectors - vectors * values, axis=0).max() <= 3 * TOL * scale
    is_right &= expected is None or abs(np.sort(values) - expected).max() <= 1e-4 * scale
    return seconds if is_right else f"({seconds:.3g})", values


def blocks(pencil: Pencil, k: int) -> float:
    """Return the peak of memory beyond the set-up and the answer, in blocks of k vectors.

    The set-up includes the preconditioner and the engine's copy of K.
    """
    complete, held = Search._complete, [0]

    def after_set_up(*arguments: Any) -> Any:
        held[0] = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        return complete(*arguments)

    tracemalloc.start()
    with mock.patch.object(Search, "_complete", after_set_up):
        ours(pencil, k)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - held[0]) / (8 * pencil.K.shape[0] * k) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the full number of unknowns")
    parser.add_argument("--pairs", type=int, nargs="+", default=(6, 20, 100))
    parser.add_argument("--only", default="", help="run only the problems whose names contain this")
    parser.add_argument("--memory", action="store_true", help="also measure our peak, in blocks of k vectors")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments, lines = parser.parse_args(), []
    for pencil in (one for one in pencils(arguments.share) if arguments.only in one.name):
        size, is_flat = pencil.K.shape[0], pencil.name == "surface mesh"
        eigsh(pencil.K, 2, which="SA", tol=0.1, near_nullspace=pencil.modes)  # This loads the kernels.
        for pairs in arguments.pairs:
            k = pairs + 6 * (pencil.modes is not None)
            seconds, values = timed(partial(ours, pencil, k), pencil.K)
            # A social graph of this size has no affordable factors.
            may_factorise = "CHOLMOD" in direct_peers.installed() and (
                pencil.name != "social graph" or size < 5e4
            )
            peers = (
                may_factorise and partial(shift_and_invert, pencil, k, direct_peers.cholmod),
                is_flat and partial(shift_and_invert, pencil, k),
                not is_flat and partial(lobpcg, pencil, k, values.max(), PATIENCE * float(seconds)),
            )
            theirs = [timed(peer, pencil.K, values)[0] if peer else None for peer in peers]
            lines.append(
                [pencil.name, size, k, seconds, *theirs, blocks(pencil, k) if arguments.memory else None]
            )
            print(*lines[-1], flush=True)
    header = [
        "seconds",
        "n",
        "k",
        "ours",
        "`eigsh` with CHOLMOD",
        "`eigsh`",
        "`lobpcg` with PyAMG",
        "peak, blocks",
    ]
    print(machine(), table(header, lines), "A time in brackets gave wrong or inexact pairs.", sep="\n")
    save(arguments.output, "eigenpairs.json", lines)


if __name__ == "__main__":
    main()
