"""PETSc as an expert would set it up, given the null space, the rigid-body modes and the kind of problem.

`solve` runs this file under PETSC_PYTHON, a Python with petsc4py, mpi4py and SciPy.
So it imports nothing of ours.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-8}


def _field_split(multigrid: int) -> dict[str, Any]:
    """MINRES stops in M's norm, in which 1e-10 gives a Euclidean residual near 1e-8."""
    return {
        "ksp_type": "minres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_detect_saddle_point": True, "pc_fieldsplit_schur_fact_type": "diag",
        "pc_fieldsplit_schur_precondition": "selfp", f"fieldsplit_{1 - multigrid}_pc_type": "jacobi",
        **{f"fieldsplit_{field}_ksp_type": "preonly" for field in (0, 1)},
        **{f"fieldsplit_{multigrid}_{name}": value for name, value in _HYPRE.items()},
    }  # fmt: skip


CONFIGURATIONS = {
    "elasticity": _CG | {"pc_type": "gamg", "mg_coarse_pc_type": "svd", "pc_gamg_reuse_interpolation": True},
    "scalar": _CG | _HYPRE | {"pc_hypre_boomeramg_relax_type_coarse": "symmetric-SOR/Jacobi"},
    "stokes": _field_split(0),
    "darcy": _field_split(1),
    "unpreconditioned": {"ksp_type": "minres", "ksp_rtol": 1e-8, "ksp_max_it": 20_000, "pc_type": "none"},
    "direct": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def solve(problem: Any, b: Any, ranks: int, later_values: Sequence[Any] = ()) -> tuple[float, Any] | None:
    """The seconds and the last x; None without PETSc, or if it fails. `later_values` are of further steps."""
    if not (python := os.environ.get("PETSC_PYTHON")):
        return None
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}  # for containers
    launcher = [str(Path(python).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        A = problem.A
        modes = np.zeros((b.size, 0)) if problem.modes is None else np.linalg.qr(problem.modes)[0]
        np.savez(
            f"{folder}/problem.npz", indptr=A.indptr, indices=A.indices, values=[A.data, *later_values], b=b,
            kind=problem.kind, null=problem.null, modes=modes,
        )  # fmt: skip
        done = subprocess.run(
            [*launcher, python, __file__, folder], env=environment, capture_output=True, text=True
        )
        return None if done.returncode else (float(done.stdout.split()[-1]), np.load(f"{folder}/x.npy"))


def _main(folder: str) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc

    comm, given = MPI.COMM_WORLD, dict(np.load(f"{folder}/problem.npz"))
    size, block = given["b"].size, {0: 1, 3: 2, 6: 3}[given["modes"].shape[1]]
    steps = [sp.csr_array((values, given["indices"], given["indptr"])) for values in given["values"]]
    # Each rank gets whole nodes, and its share of both fields of a saddle point.
    is_constraint = steps[0].diagonal() == 0
    fields = [
        np.array_split(np.flatnonzero(mask).reshape(-1, block), comm.size)
        for mask in (~is_constraint, is_constraint)
    ]
    shares = [np.concatenate(parts).ravel() for parts in zip(*fields, strict=True)]
    order, own = np.concatenate(shares), shares[comm.rank]
    steps = [A[own][:, order].tobsr((block, block)).tocsr().sorted_indices() for A in steps]
    arrays = [(A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data) for A in steps]

    def vector(v: Any) -> Any:
        return PETSc.Vec().createWithArray(v[own].copy(), (own.size, size), block)

    for name, value in CONFIGURATIONS[str(given["kind"])].items():
        PETSc.Options()[name] = value
    matrix = PETSc.Mat().createAIJ(((own.size, size),) * 2, block, csr=arrays[0])
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    for attach, name in ((matrix.setNearNullSpace, "modes"), (matrix.setNullSpace, "null")):
        if given[name].size:
            attach(PETSc.NullSpace().create(vectors=list(map(vector, given[name].T))))
    b, x, solver, seconds = vector(given["b"]), vector(np.zeros(size)), PETSc.KSP().create(), 0.0
    for step, parts in enumerate(arrays):
        if step:
            matrix.setValuesCSR(*parts)
            matrix.assemble()
        comm.Barrier()
        started = time.perf_counter()
        solver.setOperators(matrix)
        solver.setFromOptions()
        solver.solve(b, x)
        seconds += comm.allreduce(time.perf_counter() - started, MPI.MAX)
        assert solver.getConvergedReason() > 0
    if parts := comm.gather(x.array):
        np.save(f"{folder}/x.npy", np.concatenate(parts)[np.argsort(order)])
        print(seconds)


if __name__ == "__main__":
    _main(sys.argv[1])
