"""M="direct", and what both factorisations know of their memory."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from references import direct_solver, repeated_sites, smoother
from support import DTYPES, error, pseudoinverse_solution, random_array, run_python, with_spectrum

from minares_gpu import Solver, Status, gallery, minares
from minares_gpu.cli.problems import flow, truss


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("nullity", [0, 1, 5])
def test_the_pseudoinverse_solution_of_an_indefinite_matrix(stack, rng, dtype, nullity):
    values = np.append(rng.choice([-1, 1], 30) * np.geomspace(0.03, 1, 30), np.zeros(nullity))
    A, B = with_spectrum(rng, values, dtype), random_array(rng, (30 + nullity, 5), dtype)
    result = stack.solve(A, B, M="direct")
    assert (result.preconditioner, result.min_norm) == ("direct", True)
    assert result.status is (Status.LEAST_SQUARES if nullity else Status.SOLVED)
    assert result.iterations <= 4
    assert error(result.x, np.linalg.pinv(A.astype(complex), 1e-4, hermitian=True) @ B) < max(
        10 * result.error, 1e-13
    )
    assert result.error < np.finfo(dtype).eps ** 0.25


@pytest.mark.parametrize(
    "A",
    [
        flow(9, True),
        truss(4, 4, 3)[0],
        gallery.kkt(90, 30, 4),
        sp.block_diag([gallery.kkt(9, 3, 1), sp.csr_array((3, 3))], "csr"),
        -gallery.neumann(12, 12),
    ],
)
def test_sparse_singular_matrices(rng, A):
    b, x0 = rng.standard_normal((2, A.shape[0]))
    result = minares(A, b, x0, M="direct")
    assert result.preconditioner == "direct"
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_many_columns_share_the_factors_of_a_definite_matrix(rng, sign):
    A, B = sign * gallery.diffusion(30, 2, 100), rng.standard_normal((900, 11))
    assert error(minares(A, B, M="direct", engine="numba").x, pseudoinverse_solution(A, B)) < 1e-8


@pytest.mark.parametrize("M", ["direct", "auto"])
def test_a_large_null_space_is_handed_over(rng, M):
    factor = rng.standard_normal((60, 150)) * np.geomspace(1, 1e-2, 150)
    data = rng.standard_normal(60)
    result, plain = (minares(factor.T @ factor, factor.T @ data, M=one) for one in (M, None))
    assert result.preconditioner != "direct"
    assert result.iterations <= 2 * plain.iterations
    assert error(result.x, np.linalg.lstsq(factor, data, rcond=None)[0]) < 1e-4


@pytest.mark.parametrize("extent", [1, 1e2, 1e4])
def test_a_spline_with_repeated_sites_is_right_or_says_that_it_may_not_be(stack, rng, extent):
    (A, null), b = repeated_sites("spline", 60, 3, extent, rng)
    result = stack.solve(A, b, M="auto")
    assert error(result.x, direct_solver(A, null)(b)) < max(1e-6, 10 * result.error)


def test_a_residual_at_its_rounding_floor_is_a_success_if_x_is_right(rng):
    (A, _), b = smoother(1000, 1e9, rng)
    result = minares(A, b, M="auto")
    assert result.status is Status.SOLVED
    assert result.r_norm > 1.5e-8 * np.linalg.norm(b)
    assert error(result.x, direct_solver(A)(b)) < 1e-5


def test_the_factors_serve_any_thread(rng):
    A, B = flow(9, True), rng.standard_normal((4, 225))
    with ThreadPoolExecutor(2) as pool:
        solver = pool.submit(Solver, A, M="direct").result()
        found = [result.x for result in pool.map(solver.solve, B)] + [solver.solve(B[0]).x]
    assert error(np.array(found).T, pseudoinverse_solution(A, B[[0, 1, 2, 3, 0]].T)) < 1e-8


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_the_factors_serve_a_forked_child():
    script = """
import os, numpy as np
from minares_gpu import Solver, gallery
A = gallery.dirichlet(100, 100)
solver = Solver(A, M="direct")
if not (child := os.fork()):
    first = solver.solve(A @ np.ones(10_000)).x
    solver.update(2 * A)
    os._exit(int(not np.allclose([first, 2 * solver.solve(A @ np.ones(10_000)).x], 1)))
print(os.waitpid(child, 0)[1], solver.solve(np.ones(10_000)).converged)
"""
    assert run_python("-W", "ignore", "-c", script, timeout=60) == "0 True\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_under_a_memory_limit_a_named_factorisation_is_refused_and_auto_does_without():
    script = """
import re, resource, numpy as np, scipy.sparse as sp, scipy.sparse.csgraph, scipy.linalg, feral
from minares_gpu import gallery, minares
A = sp.csr_array(gallery.dirichlet(40, 40, 40) - 0.1 * sp.eye_array(64_000))
used = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 400 * 2**20,) * 2)
for M in ("direct", "ldl"):
    try:
        minares(A, np.ones(64_000), M=M)
    except ValueError as error:
        print(bool(re.search(r"needs at least [\\d,]+ MiB", str(error))))
result = minares(A, A @ np.ones(64_000), M="auto")
print(result.preconditioner not in ("direct", "ldl"), np.allclose(result.x, 1, atol=1e-4))
"""
    assert run_python("-c", script) == "True\nTrue\nTrue True\n"
