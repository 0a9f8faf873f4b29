"""Twenty steps whose values drift: `Solver.update`, against a fresh call each step and PETSc's own reuse."""

from __future__ import annotations

import argparse
import time
import tracemalloc
from typing import Any

import numpy as np
import petsc_expert
import scipy.sparse as sp
from applications import Application, body, box, helmholtz
from common import machine, table

from minares_gpu import Solver, gallery, minares

DRIFT = 0.03  # of an entry in one step, at most
norm = np.linalg.norm


def drifting(problem: Application, steps: int) -> list[Any]:
    """D A D for a smooth diagonal D that wanders, or for a Laplacian the like change of its weights."""
    A, places = problem.A, np.linspace(0, 6, problem.A.shape[0])
    rows, matrices = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), []
    for step in range(steps):
        scales = np.exp(DRIFT / 2 * step * np.sin(places + 0.02 * step))
        B = sp.csr_array((A.data * scales[rows] * scales[A.indices], A.indices, A.indptr))
        if problem.null.size:
            B.data[rows == A.indices] -= B @ np.ones(A.shape[0])
        matrices.append(B)
    return matrices


def compare(problem: Application, M: str, steps: int) -> list[Any]:
    first, *later = drifting(problem, steps)
    b = problem.in_range(np.random.default_rng(0).standard_normal(problem.A.shape[0]))
    options = {"M": M, "rtol": 1e-8, "near_nullspace": problem.modes}
    minares(first, b, **options)
    times, solver, disagreement = np.zeros(2), None, 0.0
    for A in (first, *later):
        stamps = [time.perf_counter()]
        fresh = minares(A, b, **options)
        stamps.append(time.perf_counter())
        if solver:
            solver.update(A)
        solver = solver or Solver(A, **options)
        kept = solver.solve(b)
        times += np.diff([*stamps, time.perf_counter()])
        assert fresh.converged and kept.converged
        disagreement = max(disagreement, norm(kept.x - fresh.x) / norm(fresh.x) / (kept.error + fresh.error))
    petsc = [
        petsc_expert.solve(problem._replace(A=first), b, ranks, [A.data for A in later]) for ranks in (1, 2)
    ]
    theirs = min((run[0] for run in petsc if run), default=None)

    tracemalloc.start()
    held = []
    for A in (first, later[-1]) * 3:
        solver.update(A)
        solver.solve(b)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return [
        b.size,
        *times.tolist(),
        theirs,
        times[0] / times[1],
        theirs and theirs / times[1],
        float(disagreement),
        held[-1] / held[1],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=400)
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    side, L = arguments.side, gallery.diffusion(arguments.side, 2, 100)
    cases = {
        "diffusion": (Application(L, "scalar", np.full((side**2, 1), 1 / side)), "amg"),
        "clamped body": (body(box(side // 10, side // 20, side // 20), clamped=True), "amg"),
        "Helmholtz": (helmholtz(box(side * 3 // 4, side * 3 // 4), 700), "direct"),
    }
    rows = [
        [f'{name}, `M="{M}"`', *compare(problem, M, arguments.steps)] for name, (problem, M) in cases.items()
    ]
    header = ["problem", "n", "fresh, s", "`update`, s", "PETSc, s", "fresh / `update`", "PETSc / `update`"]
    print(f"{machine()}.\n\n{table([*header, 'difference / estimates', 'memory, late / early'], rows)}")


if __name__ == "__main__":
    main()
