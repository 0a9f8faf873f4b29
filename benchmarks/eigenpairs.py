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
from scipy.spatial import ConvexHull

from minares_gpu import eigsh, gallery
from minares_gpu.eigen.search import Search

TOL = 1e-6  # Each residual must be at most this share of the largest wanted eigenvalue times ||M x||.
PATIENCE = 3.2  # `lobpcg` is stopped at so many times our time.


class Pencil(NamedTuple):
    name: str
    K: Any
    M: Any = None
    modes: Any = None

    @property
    def mass(self) -> Any:
        return sp.eye_array(self.K.shape[0], format="csr") if self.M is None else self.M

    @property
    def shift(self) -> float:
        """The peers need a shift below zero, which must suit the units."""
        return 1e-7 * (self.K.diagonal() / self.mass.diagonal()).max()


def linear_elements(mesh: Any) -> list[Any]:
    """Return the Laplacian and the consistent mass."""
    import skfem
    from skfem.models.poisson import laplace, mass

    basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
    return [sp.csr_array(form.assemble(basis)) for form in (laplace, mass)]


def closed_surface(count: int) -> list[Any]:
    """Return the cotangent Laplacian and the lumped mass of a triangulated, bumpy sphere."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    radii = (1 - heights**2) ** 0.5
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    triangles = ConvexHull(points).simplices
    points *= 1 + 0.2 * np.sin(4 * points[:, :1]) * np.cos(3 * points[:, 1:2])
    edges = points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, 2, axis=1)]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    local = edges @ edges.transpose(0, 2, 1) / (4 * areas[:, None, None])
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    masses = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))
    return [sp.csr_array((local.ravel(), places)), sp.diags_array(masses, format="csr")]


def pencils(share: float) -> Iterator[Pencil]:
    def cells(*counts: int) -> list[int]:
        return [round(count * share ** (1 / 3)) for count in counts]

    free = body(mesh := box(*cells(52, 25, 25)))
    consistent = sp.kron(linear_elements(mesh)[1], sp.eye_array(3), "csr")
    yield Pencil(
        "free body, lumped", free.A, sp.diags_array(consistent.sum(axis=1), format="csr"), free.modes
    )
    yield Pencil("free body, consistent", free.A, consistent, free.modes)
    yield Pencil("3-D grid", gallery.neumann(*cells(50, 47, 43)))
    yield Pencil("3-D mesh, consistent", *linear_elements(box(*cells(49, 46, 42))))
    yield Pencil("social graph", gallery.power_law(round(100_000 * share), 3, 1.0, rng=0))
    yield Pencil("surface mesh, lumped", *closed_surface(round(50_000 * share)))


def ours(pencil: Pencil, k: int) -> Any:
    return tuple(eigsh(pencil.K, k, pencil.M, which="SA", tol=TOL, near_nullspace=pencil.modes))


def shift_and_invert(pencil: Pencil, k: int, factorise: Callable[[Any], Any] | None = None) -> Any:
    K, shift = pencil.K, pencil.shift
    solve = factorise and factorise(sp.csr_array(K + shift * pencil.mass))
    inverse = solve and spl.LinearOperator(K.shape, solve, dtype=float)
    return spl.eigsh(K, k, pencil.M, sigma=-shift, OPinv=inverse, tol=TOL / 10)


def lobpcg(pencil: Pencil, k: int, largest: float, limit: float) -> Any:
    """It is told the largest wanted eigenvalue, since its tolerance is absolute."""
    import pyamg

    deadline = time.perf_counter() + limit

    def precondition(v: Any) -> Any:
        if time.perf_counter() > deadline:
            raise TimeoutError(f"over {limit:.3g}")
        return cycle @ v

    K = sp.csr_matrix(pencil.K + pencil.shift * pencil.mass)
    blocked = K if pencil.modes is None else sp.bsr_matrix(K, blocksize=(3, 3))
    cycle = pyamg.smoothed_aggregation_solver(blocked, pencil.modes).aspreconditioner()
    start = np.random.default_rng(0).standard_normal((K.shape[0], k))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return spl.lobpcg(
            pencil.K,
            start,
            pencil.M,
            M=spl.LinearOperator(K.shape, precondition, dtype=float),
            tol=TOL * largest * (pencil.mass.sum() / K.shape[0]) ** 0.5,
            largest=False,
            maxiter=200,
        )


def timed(solve: Callable[[], Any], pencil: Pencil, expected: Any = None) -> tuple[float | str, Any]:
    """Return the seconds, with a mark if the pairs miss the tolerance or differ from the expected ones."""
    try:
        started, (values, vectors) = time.perf_counter(), solve()
    except TimeoutError as ended:
        return str(ended), None
    seconds = time.perf_counter() - started
    scale, masses = max(values.max(), pencil.shift), pencil.mass @ vectors
    residuals = np.linalg.norm(pencil.K @ vectors - masses * values, axis=0) / np.linalg.norm(masses, axis=0)
    is_right = residuals.max() <= 3 * TOL * scale
    is_right &= expected is None or abs(np.sort(values) - expected).max() <= 1e-4 * scale
    return seconds if is_right else f"({seconds:.3g})", values


def blocks(pencil: Pencil, k: int) -> float:
    """Return the peak of memory beyond what outlasts the search, in blocks of k vectors.

    That is the answer, the engine's copies of K and M, and the preconditioner with its work vectors.
    """
    complete, beyond = Search._complete, [0]

    def measured(*arguments: Any) -> Any:
        tracemalloc.reset_peak()
        found = complete(*arguments)
        held, peak = tracemalloc.get_traced_memory()
        beyond.append(peak - held)
        return found

    tracemalloc.start()
    with mock.patch.object(Search, "_complete", measured):
        ours(pencil, k)
    tracemalloc.stop()
    return max(beyond) / (8 * pencil.K.shape[0] * k)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the full number of unknowns")
    parser.add_argument("--pairs", type=int, nargs="+", default=(6, 20, 100))
    parser.add_argument("--only", default="", help="run only the problems whose names contain this")
    parser.add_argument("--memory", action="store_true", help="also measure our peak, in blocks of k vectors")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments, lines = parser.parse_args(), []
    for pencil in (one for one in pencils(arguments.share) if arguments.only in one.name):
        size, is_flat = pencil.K.shape[0], pencil.name.startswith("surface")
        # A first call loads the kernels.
        eigsh(pencil.K, 8, pencil.M, which="SA", tol=0.1, near_nullspace=pencil.modes)
        for pairs in arguments.pairs:
            k = pairs + 6 * (pencil.modes is not None)
            seconds, values = timed(partial(ours, pencil, k), pencil)
            # A social graph of this size has no affordable factors.
            may_factorise = "CHOLMOD" in direct_peers.installed() and (
                pencil.name != "social graph" or size < 5e4
            )
            peers = (
                may_factorise and partial(shift_and_invert, pencil, k, direct_peers.cholmod),
                is_flat and partial(shift_and_invert, pencil, k),
                not is_flat and partial(lobpcg, pencil, k, values.max(), PATIENCE * float(seconds)),
            )
            theirs = [timed(peer, pencil, values)[0] if peer else None for peer in peers]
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
