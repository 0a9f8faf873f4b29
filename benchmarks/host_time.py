"""What an iteration on CUDA costs the host, with the launches stubbed out. It runs on the tests' emulator.

This is Python's time alone, and says nothing of a GPU's.
"""

from __future__ import annotations

import statistics
import time
from typing import Any
from unittest import mock

import emulated
import numpy as np
from common import machine, table

from minares_gpu import Solver, gallery

BLOCK, ITERATIONS = 7, 700


def measure(method: str) -> list[Any]:
    """From e_1, every step of the process has the same scalars. So stale ones keep the method going."""
    import cupy
    import cupyx.scipy.sparse

    from minares_gpu.engines.cuda import grid, launches

    A, b = cupyx.scipy.sparse.csr_matrix(gallery.dirichlet(2000)), cupy.asarray(np.eye(1, 2000)[0])
    stamps: list[float] = []
    submissions, play, submit = [0], launches.LaunchSequence.__call__, grid.submit

    def stub_graph(script: Any) -> None:
        if script._graph is None:
            play(script)
        elif len(stamps) < ITERATIONS // BLOCK:
            stamps.append(time.perf_counter())
            submissions[0] += 1

    def stub_launch(launch: Any) -> None:
        if not 0 < len(stamps) < ITERATIONS // BLOCK:
            return submit(launch)
        submissions[0] += 1
        launches._packed([launch])

    with (
        mock.patch.object(launches.LaunchSequence, "__call__", stub_graph),
        mock.patch.object(grid, "submit", stub_launch),
    ):
        Solver(A, method, rtol=0, maxiter=ITERATIONS + 6 * BLOCK).solve(b)
    return [method, 1e6 * statistics.median(np.diff(stamps)) / BLOCK, submissions[0] / len(stamps) / BLOCK]


def main() -> None:
    emulated.install()
    rows = [measure(method) for method in ("minares", "minres", "car", "cr", "cg")]
    print(f"Emulated CUDA. {machine()}.\n\n{table(['method', 'host, µs an iteration', 'submissions'], rows)}")


if __name__ == "__main__":
    main()
