"""The checks that test_mpi.py runs on every rank: ``mpi_ranks.py <check> [argument]``."""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from support import METHODS, Stack, cuda_machine, error, pseudoinverse_solution

import minares_gpu
from minares_gpu import Solver, Status, eigenpair, gallery, lanczos, minares, null_vector
from minares_gpu.cli.formats import read_matrix
from minares_gpu.cli.problems import flow, truss
from minares_gpu.core.libraries import to_host
from minares_gpu.preconditioners.amg.sequential.graph import Graph

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
NEUMANN = gallery.neumann(12, 13)
B = np.cos(np.arange(156.0)) + 1


def shares(n):
    """This rank's rows: in an even split, an uneven one, and one in which a rank has none."""
    splits = {1: [[]], 2: [[0.5], [0.13], [0.0]], 3: [[1 / 3, 2 / 3], [0.01, 0.8], [0.4, 0.4]]}[comm.size]
    return [slice(*[round(n * cut) for cut in (0, *split, 1)][comm.rank : comm.rank + 2]) for split in splits]


def whole(x):
    return np.concatenate(comm.allgather(to_host(x)))


def check_against_serial(A, b, rows, method="minares", stack=None, **options):
    solve, stack = getattr(minares_gpu, method), stack or Stack("auto")
    serial = solve(A, b, **options)
    own = {name: value[rows] if hasattr(value, "shape") else value for name, value in options.items()}
    result = stack.call(method, A[rows], b[rows], comm=comm, **own)
    assert (result.status, result.min_norm, result.engine) == (serial.status, serial.min_norm, "distributed")
    assert abs(result.iterations - serial.iterations) <= 2
    assert error(whole(result.x), serial.x) < 1e-7
    assert len(set(comm.allgather((result.iterations, result.r_norm, result.ar_norm)))) == 1
    return result


def neumann():
    for rows in shares(156):
        for engine in ("array", "numba"):
            assert check_against_serial(NEUMANN, B, rows, stack=Stack(engine)).status is Status.LEAST_SQUARES
        check_against_serial(NEUMANN, B, rows, M="jacobi", nullspace=np.ones(156))
        check_against_serial(NEUMANN, B + 1j * B[::-1], rows, shift=0.3)
        for method in METHODS:
            check_against_serial(
                NEUMANN, B, rows, method, shift=-1.0, M=sp.csr_array(9 * sp.eye(156) - NEUMANN)
            )


def null_spaces():
    """Components that span ranks, lie within one, or are single rows; and null vectors that must be found."""
    rng = np.random.default_rng(0)
    graph = sp.block_diag(
        [gallery.graph_laplacian(60, 4, 3), sp.csr_array((2, 2)), gallery.neumann(5), gallery.dirichlet(9)],
        "csr",
    )
    given = sp.csr_array(scipy.linalg.null_space(graph.toarray()) @ rng.standard_normal((6, 7)))
    for A, options in [
        (graph, {}),
        (graph, {"M": "jacobi", "nullspace": "auto"}),
        (graph, {"M": "jacobi", "nullspace": given}),
        (gallery.kkt(50, 20, 3), {}),
        (gallery.kkt(50, 20, 3), {"M": "jacobi", "nullspace": "auto"}),
    ]:
        b = rng.standard_normal(A.shape[0])
        for rows in shares(len(b)):
            own = {name: value[rows] if hasattr(value, "shape") else value for name, value in options.items()}
            result = minares(A[rows], b[rows], comm=comm, **own)
            assert result.status is Status.LEAST_SQUARES
            assert result.min_norm
            assert error(whole(result.x), pseudoinverse_solution(A, b)) < min(
                1e-7, 100 * result.error + 1e-13
            )
            assert A is not graph or abs(result.iterations - minares(A, b, **options).iterations) <= 2
    found = minares_gpu.null_space(graph[shares(76)[0]], comm=comm)
    Z = whole(found.basis)
    assert found.complete
    assert np.allclose(Z.T @ Z, np.eye(6))
    assert np.allclose(graph @ Z, 0)


def preconditioners():
    rng = np.random.default_rng(0)
    kkt, scales = gallery.kkt(60, 20, 2), sp.diags(10 ** rng.uniform(-1, 1, 82))
    for A, M, used in [
        (sp.csr_array(scales @ kkt @ scales), "equilibrate", "equilibrate"),
        (kkt, "auto", None),
        (
            sp.block_diag([gallery.diffusion(20, 2, 1e3), sp.csr_array((1, 1)), gallery.dirichlet(9)], "csr"),
            "amg",
            "amg",
        ),
    ]:
        b = rng.standard_normal(A.shape[0]) * (1 + 1j * (M == "amg"))
        for rows in shares(len(b)):
            result = minares(A[rows], b[rows], comm=comm, M=M)
            assert result.min_norm
            assert result.preconditioner == used
            assert error(whole(result.x), pseudoinverse_solution(A, b)) < 1e-6
    with pytest.raises(ValueError, match="one process"):
        minares(kkt[shares(82)[0]], np.ones(82)[shares(82)[0]], comm=comm, M="ldl")


def multigrid():
    """Two levels stay spread over the ranks, and none of them ever holds the finest graph."""
    gathered, gather = [], Graph.gathered
    Graph.gathered = lambda graph: gathered.append(graph.ghosts.total) or gather(graph)
    for A, share in [
        (gallery.inclusions(350, 2), 0.2),
        (gallery.diffusion(30, 3, 1e4), 0.5),
        (gallery.neighbours(20_000), 0.9),
    ]:
        b = np.random.default_rng(0).standard_normal(n := A.shape[0])
        rows = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
        result = minares(A[rows], b[rows], comm=comm, M="auto", engine="numba")
        serial = minares(A, b, M="amg")
        assert result.preconditioner == "amg"
        assert result.iterations <= 1.5 * serial.iterations
        assert error(whole(result.x), serial.x) < 1e-6
        assert gathered.pop() <= share * n


def systems():
    """The shares of four ranks cut through nodes."""
    (plane, plane_modes), (solid, solid_modes) = truss(61, 45), truss(17, 11, 10)
    for A, M, modes in [
        (plane, "amg", plane_modes),
        (solid, "amg", solid_modes),
        (solid[330:, 330:], "amg", None),
        (gallery.inclusions(90, 2), "amg", None),
        (flow(30, True), "saddle", None),
        (flow(30, False), "saddle", None),
    ]:
        b = np.random.default_rng(0).standard_normal(n := A.shape[0])
        rows = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
        serial = minares(A, b, M=M, near_nullspace=modes, engine="array")
        own = None if modes is None else modes[rows]
        result = minares(A[rows], b[rows], M=M, near_nullspace=own, engine="array", comm=comm)
        assert result.iterations <= 2 * serial.iterations
        assert error(whole(result.x), serial.x) < 1e-6


def updates():
    (A, modes), b = truss(9, 8), np.cos(np.arange(144.0))
    for rows, engine in zip(shares(144), ("array", "numba", "numba"), strict=True):
        solver = Solver(A[rows], M="amg", near_nullspace=modes[rows], comm=comm, engine=engine)
        for factor in (1.0, 1.01, 5.0):
            solver.update(factor * A[rows])
            assert error(whole(solver.solve(b[rows]).x), pseudoinverse_solution(factor * A, b)) < 1e-6
        asymmetric = A.copy()
        asymmetric[143, 142] += 1e-6
        with pytest.raises(ValueError, match=r"A\[14[23], 14[23]\]"):
            solver.update(asymmetric[rows])
        assert error(whole(solver.solve(b[rows]).x), pseudoinverse_solution(5 * A, b)) < 1e-6
    for rows in shares(176):
        result = minares(
            (K := flow(8, False))[rows], (f := np.cos(np.arange(176.0)))[rows], M="saddle", comm=comm
        )
        assert error(whole(result.x), pseudoinverse_solution(K, f)) < 1e-6


def laser(folder):
    A = sp.csr_array(read_matrix(Path(folder) / "laser.mtx.gz"))
    A /= abs(A).max()
    for rows in shares(3002):
        assert check_against_serial(A, np.ones(3002), rows, rtol=0, ar_atol=1e-10).iterations == 79
        check_against_serial(A, np.ones(3002), rows)


def cuda():
    machine = cuda_machine()
    for rows in shares(156)[1:]:
        check_against_serial(NEUMANN, B, rows, stack=Stack("cuda"))
        result = Stack("cuda").call("minares", NEUMANN[rows], B[rows], comm=comm, M="amg")
        assert error(whole(result.x), pseudoinverse_solution(NEUMANN, B)) < 1e-7
    assert machine is None or not machine.faults, machine.faults


def operator():
    """An operator that communicates by itself, on the user's communicator."""
    for rows in shares(156):
        result = minares(lambda v, rows=rows: NEUMANN[rows] @ whole(v), B[rows], comm=comm)
        assert error(whole(result.x), minares(NEUMANN, B).x) < 1e-7


def applications():
    rows = shares(156)[-1]
    assert np.allclose(abs(whole(null_vector(NEUMANN[rows], comm=comm, rng=0).vector)), 156**-0.5)
    assert eigenpair(NEUMANN[rows], 0.05, comm=comm, rng=0).value == pytest.approx(2 - 2 * np.cos(np.pi / 13))
    assert np.allclose(lanczos(NEUMANN[rows], B[rows], 5, comm=comm).alpha, lanczos(NEUMANN, B, 5).alpha)


def decisions():
    """Only the last rank has a reason to stop or to raise."""
    rows = shares(156)[0]
    A, b = NEUMANN[rows], B[rows]

    def broken(*arguments):
        raise OSError("disk full")

    result = minares(A, b, comm=comm, monitor=(lambda step: step.iteration == 5) if LAST else None)
    assert result.status is Status.STOPPED
    assert len(set(comm.allgather(result.iterations))) == 1
    with pytest.warns(minares_gpu.ConvergenceWarning, match="time limit"):
        minares(
            A, b, comm=comm, **({"time_limit": 0.2, "callback": lambda x: time.sleep(0.05)} if LAST else {})
        )

    corrupt, calls = A.copy(), iter(range(999))
    corrupt.indices[0] = 156
    for arguments, options, words in [
        ((A, b * np.nan), {}, "must be finite"),
        ((A, b[1:]), {}, "this rank's rows"),
        ((corrupt, b), {}, "corrupt"),
        ((A * np.inf, b), {}, "must be finite"),
        ((A.toarray(), b), {}, "dense rows"),
        ((A * 2, b), {}, "not symmetric"),
        ((A, b), {"rtol": -1}, "rtol must be at least"),
        ((A, b), {"rtol": 0.1}, "rtol must be the same on every rank"),
        ((A, b, b), {}, "x0 must be the same on every rank"),
        ((A, b), {"monitor": broken}, "disk full"),
        ((A, b), {"engine": "cuda"}, "cuda"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError, RuntimeError), match=words):
            minares(*(arguments if LAST else (A, b)), comm=comm, **(options if LAST else {}))
    with pytest.raises((OSError, RuntimeError), match="disk full"):
        minares(A, b, comm=comm, M=lambda v: broken() if LAST and next(calls) > 15 else v)
    assert minares(A, b, comm=comm).converged


class Counting(MPI.Intracomm):
    messages = reductions = sent = others = 0
    longest = 8

    def Allreduce(self, mine, everyone):
        assert mine.size <= self.longest
        Counting.reductions += 1
        super().Allreduce(mine, everyone)

    def Isend(self, buffer, rank):
        Counting.messages += 1
        Counting.sent += buffer.size
        return super().Isend(buffer, rank)

    def allgather(self, value):
        Counting.others += 1
        return super().allgather(value)


def traffic():
    """Slabs of a 60 x 40 grid need one line of 40 from each neighbour."""
    rows, counting = shares(2400)[0], Counting(comm.Dup())
    neighbours = (comm.rank > 0) + (not LAST)
    jacobi = sp.csr_array(sp.eye_array(2400) / 4)[rows]  # A named M would add the probe's traffic.
    for method, M in [(method, M) for method in METHODS for M in (None, jacobi)]:
        marks = {}

        def monitor(step, marks=marks):
            marks[step.iteration] = np.array([Counting.reductions, Counting.sent, Counting.others])

        Solver(gallery.dirichlet(60, 40)[rows], method, comm=counting, M=M, monitor=monitor).solve(
            np.ones(2400)[rows]
        )
        assert ((marks[49] - marks[14]) / 35).tolist() == [2, 40 * neighbours, 0], (method, M)


def eigenpairs_and_recycling():
    A, b = gallery.dirichlet(22, 22), np.cos(np.arange(484.0))
    values, x = np.linalg.eigvalsh(A.toarray()), np.linalg.solve(A.toarray(), b)
    for rows in shares(484):
        for which, expected in (("SA", values[:4]), ("LA", values[-4:])):
            result = minares_gpu.eigsh(A[rows], 4, which=which, tol=1e-8, comm=comm)
            assert result.converged
            assert error(result.values, expected) < 1e-10
        mass = sp.csr_array(4 * sp.eye_array(484))
        result = minares_gpu.eigsh(A[rows], 2, mass[rows], which="BE", tol=1e-6, comm=comm)
        assert result.converged
        assert error(result.values, values[[0, -1]] / 4) < 1e-10
        solver = Solver(A[rows], M="amg", rtol=1e-10, recycle=3, comm=comm)
        solver.solve(b[rows])
        solver.update(2 * A[rows])
        again = solver.solve(b[rows])
        assert again.iterations <= 2
        assert error(whole(again.x), x / 2) < 1e-8


def columns():
    wide = np.column_stack([B, 0 * B, NEUMANN @ B, *np.random.default_rng(0).standard_normal((8, 156))])
    signs = sp.diags(np.random.default_rng(0).choice([-1.0, 1.0], 156))
    for rows in shares(156):
        for A, options in [
            (NEUMANN, {"engine": "array"}),
            (NEUMANN, {"engine": "numba", "M": "amg"}),
            (sp.csr_array(signs @ NEUMANN @ signs), {"M": "equilibrate"}),
        ]:
            result = minares(A[rows], wide[rows], comm=comm, rtol=1e-10, **options)
            assert result.min_norm
            assert error(whole(result.x), pseudoinverse_solution(A, wide)) < 1e-7
    rows = shares(156)[0]
    stopped = minares(NEUMANN[rows], wide[rows], comm=comm, monitor=lambda step: LAST and step.iteration == 3)
    assert stopped.status is Status.STOPPED
    with pytest.raises(ValueError, match="number of b's columns must be the same"):
        minares(NEUMANN[rows], wide[rows, : 2 + LAST], comm=comm)


def column_traffic():
    """Eight columns take as many messages as one, though multigrid takes more than no M."""
    A, rows, counting = gallery.diffusion(220, 2, 100), shares(48_400)[0], Counting(comm.Dup())
    Counting.longest = np.inf  # multigrid sums a coarse vector
    wide = A @ np.random.default_rng(0).standard_normal((48_400, 8))
    for method, M in [("minares", None), ("cg", "jacobi"), ("minares", "amg")]:
        counts, xs = [], []
        for b in (wide[rows, 0], wide[rows]):
            marks = {}

            def monitor(step, marks=marks):
                marks.setdefault(step.iteration, [Counting.reductions, Counting.messages, Counting.others])
                return step.iteration == 8

            xs.append(Solver(A[rows], method, comm=counting, M=M, monitor=monitor, rtol=1e-13).solve(b).x)
            counts.append(np.subtract(marks[8], marks[1]).tolist())
        assert counts[0] == counts[1], (method, M, counts)
        assert min(counts[0][:2]) >= 7, (method, M, counts)
        assert error(whole(xs[1][:, 0]), whole(xs[0])) < 1e-9


def diagonals():
    rows = shares(156)[0]

    class Operator:
        shape, dtype = (156, 156), np.dtype(float)

        def __init__(self, diagonal):
            self.diagonal = diagonal if LAST else lambda: np.ones(rows.stop - rows.start)

        def matvec(self, v):
            return v

    with pytest.raises((KeyError, RuntimeError), match="no diagonal"):
        minares(Operator(lambda: {}["no diagonal"]), B[rows], comm=comm, M="jacobi")
    with pytest.raises(ValueError, match="diagonal of A has 3 entries"):
        minares(Operator(lambda: np.ones(3)), B[rows], comm=comm, M="jacobi")


def memory():
    """A rank with few rows allocates far less than one whole vector."""
    n = 400_000
    rows = slice(*[0, 100, n][comm.rank : comm.rank + 2])
    A, b = gallery.dirichlet(n)[rows], np.ones(n)[rows]
    minares(NEUMANN[shares(156)[0]], B[shares(156)[0]], comm=comm)  # imports what it needs
    tracemalloc.start()
    assert minares(A, b, shift=-5.0, comm=comm, engine="array").converged
    assert comm.rank or tracemalloc.get_traced_memory()[1] < n


def petsc():
    from petsc4py import PETSc

    for rows in shares(156):
        own, size = NEUMANN[rows], (rows.stop - rows.start, 156)
        matrix = PETSc.Mat().createAIJ((size, size), csr=(own.indptr, own.indices, own.data), comm=comm)
        result = minares(matrix, B[rows], comm=comm, M="jacobi", nullspace=np.ones(size[0]), rtol=1e-10)
        assert error(whole(result.x), minares(NEUMANN, B).x) < 1e-7


if __name__ == "__main__":
    warnings.simplefilter("error", minares_gpu.ConvergenceWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
    if all(comm.allgather(True)) and comm.rank == 0:
        print("passed on", comm.size)
