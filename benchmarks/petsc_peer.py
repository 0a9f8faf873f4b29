"""PETSc's MINRES as a peer. It runs under whichever Python has petsc4py, so it imports nothing of ours.

As a script, on each rank: load a system from a folder, and answer each line of input with the seconds per
iteration, in the fastest of PETSc's formats.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# Open MPI refuses the superuser unless told twice, and containers have no other.
_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def find() -> tuple[list[str], dict[str, str]] | None:
    """An mpiexec and a Python that has petsc4py and mpi4py, and their environment."""
    environment = os.environ | _ENVIRONMENT
    for folder in Path("/usr/lib/petscdir").glob("*/*-real"):  # where Debian keeps it
        environment.setdefault("PETSC_DIR", str(folder))
    for python in filter(
        os.path.exists, (os.environ.get("PETSC_PYTHON", sys.executable), "/usr/bin/python3")
    ):
        command = [python, "-c", "import mpi4py, petsc4py.PETSc"]
        probe = subprocess.run(command, env=environment, capture_output=True)
        launcher = shutil.which("mpiexec", path=Path(python).parent) or shutil.which("mpiexec")
        if launcher and not probe.returncode:
            return [launcher, python], environment
    return None


@contextlib.contextmanager
def timer(found: Any, A: Any, b: Any, steps: int, ranks: int) -> Iterator[Callable[[], float]]:
    (launcher, python), environment = found
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"indptr": A.indptr, "indices": A.indices, "data": A.data, "b": b}.items():
            np.save(f"{folder}/{name}.npy", array)
        command = [launcher, "-n", str(ranks), python, __file__, folder, str(steps)]
        with subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as peer:

            def ask() -> float:
                print(file=peer.stdin, flush=True)
                return float(peer.stdout.readline())

            ask()
            yield ask


def _serve(folder: str, steps: int) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc

    comm = MPI.COMM_WORLD
    indptr, indices, data, b = (
        np.load(f"{folder}/{name}.npy", "r") for name in ("indptr", "indices", "data", "b")
    )
    first, last = [*np.searchsorted(indptr, np.arange(comm.size) * (indptr[-1] / comm.size)), b.size][
        comm.rank :
    ][:2]
    own, size = slice(indptr[first], indptr[last]), ((last - first, b.size),) * 2
    rows, columns = np.repeat(np.arange(first, last), np.diff(indptr[first : last + 1])), indices[own]

    def part(kept: Any) -> tuple[Any, ...]:
        starts = np.searchsorted(rows[kept], np.arange(first, last + 1))
        return starts.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), data[own][kept]

    whole = PETSc.Mat().createAIJ(size, csr=part(columns >= 0))
    half = PETSc.Mat().createSBAIJ(size, 1, csr=part(columns >= rows))
    x, rhs = whole.createVecs()
    rhs.array[:] = b[first:last]

    def pace(solver: Any) -> float:
        """The difference of a long solve and a short one, so that what they share drops out."""
        runs = []
        for limit in (1, 1 + steps):
            solver.setTolerances(rtol=0, atol=0, divtol=1e300, max_it=limit)
            comm.Barrier()
            started = time.perf_counter()
            solver.solve(rhs, x)
            runs.append((time.perf_counter() - started, solver.getIterationNumber()))
        return comm.allreduce((runs[1][0] - runs[0][0]) / (runs[1][1] - runs[0][1]), MPI.MAX)

    def solver_for(matrix: Any) -> Any:
        solver = PETSc.KSP().create()
        solver.setOperators(matrix)
        solver.setType("minres")
        solver.getPC().setType("none")
        pace(solver)
        return solver

    best = min(map(solver_for, (whole, half)), key=lambda solver: min(pace(solver), pace(solver)))
    while True:
        request = comm.Ibcast(go := np.array([comm.rank == 0 and bool(sys.stdin.readline())], "i"))
        while not request.Test():  # a blocking call would spin, and slow down whatever is being timed
            time.sleep(0.01)
        if not go[0]:
            return
        seconds = pace(best)
        if comm.rank == 0:
            print(seconds, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
