"""New values of A: by `update`, or changed in place. Answers are judged by the dense pseudoinverse."""

import gc
import pickle
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import error, on_the_cpu, pseudoinverse_solution, run_python

from minares_gpu import Solver, gallery, minares, pinv
from minares_gpu.cli.problems import flow, truss
from minares_gpu.core.libraries import to_host
from minares_gpu.preconditioners.amg import aggregation, hierarchy
from minares_gpu.preconditioners.amg.sequential import levels

PROBLEMS = {
    None: lambda: gallery.kkt(60, 20, 2),
    "jacobi": lambda: gallery.dirichlet(9, 9),
    "amg": lambda: truss(12, 11)[0],
    "saddle": lambda: flow(7, True),
    "direct": lambda: flow(7, True),
    "ldl": lambda: gallery.kkt(60, 20, 2),
    "auto": lambda: gallery.neumann(12, 12),
}


def rescaled(A, rng, spread):
    """D A D, with A's pattern and rank."""
    scales, B = np.exp(spread * rng.uniform(-1, 1, A.shape[0])), A.copy()
    B.data = A.data * np.repeat(scales, np.diff(A.indptr)) * scales[A.indices]
    return B


@pytest.mark.parametrize("M", PROBLEMS)
def test_each_answer_is_that_of_the_newest_values(stack, rng, M):
    A = PROBLEMS[M]()
    solver, b = Solver(stack.put(A), M=M, engine=stack.engine), rng.standard_normal(A.shape[0])
    for new in (A, rescaled(A, rng, 0.01), -1e3 * A):
        solver.update(stack.put(new))
        assert error(to_host(solver.solve(stack.put(b)).x), pseudoinverse_solution(new, b)) < 1e-6


@on_the_cpu
@pytest.mark.parametrize("M", [None, "amg", "direct"])
def test_the_rank_may_change_either_way(stack, rng, M):
    A, b = truss(10, 9)[0], rng.standard_normal(180)
    solver = Solver(A, M=M, engine=stack.engine, nullspace="auto")
    for shift in (0.0, -1e-3, 0.0):
        solver.update(A, shift=shift)
        assert error(solver.solve(b).x, pseudoinverse_solution(A - shift * sp.eye(180), b)) < 1e-6


@pytest.mark.parametrize("M", [None, "amg", "direct"])
@pytest.mark.parametrize("calls_update", [True, False])
def test_a_change_in_place_is_never_missed(rng, M, calls_update):
    A, b = gallery.neumann(60, 60), rng.standard_normal(3600)
    P = pinv(A, M=M, engine="numba")
    P @ b
    A.setdiag(A.diagonal() + 0.1)
    if calls_update:
        P.update(A)
    assert error(A @ (P @ b), b) < 1e-7


@on_the_cpu
@pytest.mark.parametrize("A", [gallery.diffusion(40, 2, 10), truss(20, 20)[0]])
def test_the_aggregates_are_kept(stack, rng, monkeypatch, A):
    solver, b = Solver(A, M="amg", engine=stack.engine), rng.standard_normal(A.shape[0])
    first = solver.solve(b)
    for module, name in (
        (hierarchy, "aggregates_around_roots"),
        (aggregation, "best_neighbours"),
        (levels, "mesh_ordering"),
    ):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("it was not kept"))
    monkeypatch.setattr("minares_gpu.preconditioners.amg.sequential.matching._pair_up", None)
    solver.update(3 * A)
    assert error(3 * solver.solve(b).x, first.x) < 1e-6


@on_the_cpu
def test_kept_parts_that_have_stopped_working_are_renewed(stack, rng):
    A, hard, b = gallery.neumann(70, 70), gallery.diffusion(70, 2, 1e7), rng.standard_normal(4900)
    solver, fresh = Solver(A, M="amg", engine=stack.engine), stack.solve(hard, b, M="amg")
    solver.solve(b)
    solver.update(hard)
    assert error((result := solver.solve(b)).x, fresh.x) < 1e-5
    assert result.iterations < 2.5 * fresh.iterations
    assert solver.solve(b).iterations == fresh.iterations


def test_auto_chooses_again_for_another_pattern_or_class(rng):
    A, b = gallery.dirichlet(160, 160), rng.standard_normal(25_600)
    solver = Solver(A, M="auto")
    for new, expected in ((A - 0.2 * sp.eye_array(25_600), "direct"), (gallery.dirichlet(25, 32, 32), "amg")):
        solver.update(new)
        assert (result := solver.solve(b)).preconditioner == expected
        assert error(new @ result.x, b) < 1e-7


@pytest.mark.parametrize("M", [None, "amg", "direct"])
def test_a_bad_matrix_is_refused_and_the_old_one_stays(stack, rng, M):
    A, b = gallery.dirichlet(16, 16), rng.standard_normal(256)
    solver = Solver(stack.put(A), M=M, engine=stack.engine)
    broken = [A.copy(), A.copy(), gallery.dirichlet(5)]
    broken[0].data[7], broken[1].data[1] = np.nan, 5.0
    for bad, fault in zip(broken, ("finite", "symmetric", "shape"), strict=True):
        with pytest.raises(ValueError, match=fault):
            solver.update(stack.put(bad), shift=1.0)
        assert error(to_host(solver.solve(stack.put(b)).x), pseudoinverse_solution(A, b)) < 1e-6


def test_reformulated_matrices_and_functions_take_new_values(rng):
    S, b = sp.csr_array(gallery.dirichlet(8, 8) - (0.3 + 0.1j) * sp.eye_array(64)), rng.standard_normal(64)
    solver = Solver(S, M="direct")
    solver.update(2 * S, shift=0.5)
    assert error(solver.solve(b).x, np.linalg.solve(2 * S.toarray() - 0.5 * np.eye(64), b)) < 1e-8
    solver = Solver(lambda v: 2 * v)
    solver.solve(b)
    solver.update(lambda v: 4 * v)
    assert error(solver.solve(b).x, b / 4) < 1e-12


def test_a_pickle_holds_the_newest_values_and_shift():
    solver = Solver(np.diag([1.0, 2.0]))
    solver.update(np.diag([3.0, 5.0]), shift=1.0)
    assert np.allclose(pickle.loads(pickle.dumps(solver)).solve([2.0, 2.0]).x, [1, 0.5])


@pytest.mark.parametrize("M", ["auto", "amg", "ldl"])
def test_old_set_ups_are_freed_without_the_cycle_collector(rng, M):
    A, b, held = gallery.diffusion(80, 2, 10), rng.standard_normal(6400), []
    solver = Solver(A, M=M)
    gc.disable()
    tracemalloc.start()
    try:
        for step in range(10):
            solver.update((1 + step % 2) * 3 * A)
            solver.solve(b)
            minares(A, b, M=M)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held[-1] < 1.2 * held[3]


def test_an_edited_source_file_leaves_no_stale_kernel(tmp_path):
    package = Path(sys.modules["minares_gpu"].__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "script.py").write_text(
        "import numpy as np, minares_gpu as m\nA = m.gallery.dirichlet(40, 40)\n"
        "result = m.minares(A, np.ones(1600), engine='numba', maxiter=10)\n"
        "print(np.isclose(result.r_norm, np.linalg.norm(1 - A @ result.x)))"
    )
    kernels = copy / "engines/numba/kernels.py"
    for tile in ("256", "512"):
        kernels.write_text(kernels.read_text().replace("TILE = 256", f"TILE = {tile}"))
        assert run_python("-W", "ignore", tmp_path / "script.py", NUMBA_CACHE_DIR="") == "True\n"
    assert len(list((copy / "__pycache__").glob("minares-*"))) == 1


def test_two_builds_of_one_python_version_both_keep_their_kernels(tmp_path):
    package = Path(sys.modules["minares_gpu"].__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    (script := tmp_path / "script.py").write_text(
        "import sys, numpy, scipy.sparse\nsys.version += sys.argv[1]\nfrom minares_gpu.core import cache\n"
        "print(cache.load('kernel', 'cpu'))\ncache.store('kernel', 'cpu', sys.argv[1].encode())"
    )
    loaded = [run_python(script, build, NUMBA_CACHE_DIR="").strip() for build in "abab"]
    assert loaded == ["None", "None", "b'a'", "b'b'"]
