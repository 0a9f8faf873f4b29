"""The same tests for each library. Those that pip does not install run in CI's conda-forge environment."""

import os
import signal
import subprocess
import sys
import time

import hard_cases
import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, error, run_python

from minares_gpu import Solver, eigsh, gallery, minares
from minares_gpu.factorisations.condensed import CondensingFeral
from minares_gpu.factorisations.factors import LIBRARIES, VARIANTS
from minares_gpu.factorisations.library import Kind

GRID = gallery.dirichlet(24, 24)
PHASES = sp.diags_array(np.exp(1j * np.arange(576.0)))
LINKS = sp.eye_array(200, 576) - sp.eye_array(200, 576, k=5)
EFFECTS = hard_cases.regression(np.random.default_rng(0), 600, 60)[0]
MATRICES = {
    "definite": GRID,
    "negative definite": -GRID,
    "singular": gallery.neumann(24, 24),
    "Hermitian": PHASES @ GRID @ PHASES.conj(),
    "quasi-definite": sp.bmat([[GRID, LINKS.T], [LINKS, -sp.eye_array(200)]]),
    "indefinite": GRID - 1.3 * sp.eye_array(576),
    "saddle point": sp.bmat([[GRID, LINKS.T], [LINKS, None]]),
    "complex symmetric": GRID - (1.3 + 0.1j) * sp.eye_array(576),
    "large diagonal block": EFFECTS.T @ EFFECTS,
    "indefinite, with a large diagonal block": EFFECTS.T @ EFFECTS - 0.5 * sp.eye_array(EFFECTS.shape[1]),
    "large null space": sp.kron(gallery.dirichlet(300), np.ones((2, 2))),
}
NEED_PIVOTS = ("indefinite", "saddle point", "complex symmetric")


@pytest.fixture(params=LIBRARIES)
def library(request):
    if failure := LIBRARIES[request.param].failure():
        assert not os.environ.get("MINARES_ALL_LIBRARIES"), failure
        pytest.skip(failure)
    return request.param


@pytest.mark.parametrize("name", MATRICES)
def test_each_kind_of_matrix_with_an_update(rng, library, name):
    A = sp.csr_array(MATRICES[name])
    B = rng.standard_normal((A.shape[0], 2))
    expected, solver = np.linalg.pinv(A.toarray(), 1e-12) @ B, Solver(A, M="direct", library=library)
    result = solver.solve(B)
    assert error(result.x, expected) < 1e-7
    assert result.attempts[-1].library == library or (library == "cholmod" and name in NEED_PIVOTS)
    solver.update(3 * A)
    assert error(solver.solve(B[:, 0]).x, expected[:, 0] / 3) < 1e-7


def test_the_inertia_counts_the_eigenvalues(library):
    result = eigsh(GRID, 9, sigma=0, preconditioner="direct", library=library)
    assert "inertia" in result.message
    assert result.values == pytest.approx(np.linalg.eigvalsh(GRID.toarray())[:9], rel=1e-10)


@pytest.mark.parametrize(("small", "rows_left"), [(0, 70), (30, 100)])
def test_a_large_diagonal_block_is_condensed_but_for_its_small_pivots(rng, small, rows_left):
    coupling = sp.random_array((600, 70), density=0.05, rng=rng)
    pivots = np.r_[np.full(small, 1e-13), np.ones(600 - small)]
    A = sp.bmat([[sp.diags_array(pivots), coupling], [coupling.T, np.ones((70, 70)) + 9 * np.eye(70)]], "csr")
    upper, b = sp.triu(A, format="csr"), rng.standard_normal((670, 2))
    library = CondensingFeral(Kind(670, A.nnz, may_be_definite=True, has_diagonal=True))
    library.factorise(upper, library.count(upper, A))
    assert len(library._parts.kept) == rows_left
    assert library.negatives() == np.count_nonzero(np.linalg.eigvalsh(A.toarray()) < 0)
    assert np.linalg.norm(A @ (x := library.solve(b.copy())) - b) < 1e-11 * np.linalg.norm(x)


@pytest.mark.parametrize("fault", ["raises", "is wrong"])
def test_a_broken_library_gives_way_to_the_next(monkeypatch, library, fault):
    for variant in VARIANTS:
        if variant.name == library:
            monkeypatch.setattr(variant, "solve", lambda self, b: 1 / 0 if fault == "raises" else 7 * b)
    result = minares(GRID, GRID @ np.ones(576), M="direct", library=library)
    assert error(result.x, np.ones(576)) < 1e-9
    assert f"{library} gave way" in result.attempts[-1].outcome


def test_a_library_that_does_not_load_is_passed_over_unless_it_is_asked_for():
    script = """
import sys; sys.modules.update(feral=None, sksparse=None, mumps=None)
from minares_gpu import gallery, minares
A = gallery.dirichlet(30, 30)
print(minares(A, A.sum(axis=1), M="direct").attempts[-1].library)
try: minares(A, A.sum(axis=1), M="direct", library="feral")
except ValueError as error: print(error)
"""
    assert run_python("-c", script).startswith('lapack\nlibrary="feral" needs the package feral-solver')


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space_does_not_abort_the_process():
    script = f"""
import resource, sys; sys.path.insert(0, {str(ROOT / "benchmarks")!r})
import hard_cases, numpy as np, psutil
from minares_gpu import minares
A, b, x = hard_cases.small_weight(np.random.default_rng(0), 130)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 300 * 2**20,) * 2)
try: print(np.linalg.norm(minares(A, b, M="direct").x - x) < 1e-4 * np.linalg.norm(x))
except (ValueError, MemoryError): print(True)
"""
    assert run_python("-c", script).strip() == "True"


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.parametrize("delay", [0.05, 0.17, 0.31])
def test_an_interrupt_leaves_the_solver_whole_and_the_exit_clean(library, delay):
    script = f"""
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from minares_gpu import Solver, gallery
A = gallery.dirichlet(*[{25 if library == "lapack" else 150}] * 2)
solver = Solver(A, M="direct", library={library!r}, engine="array")
try:
    print(flush=True)
    while True: solver.update(A); solver.solve(A.sum(axis=1))
except KeyboardInterrupt:
    result = solver.solve(A.sum(axis=1))
    print(result.preconditioner, abs(result.x - 1).max() < 1e-8)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1, text=True) as process:
        try:
            process.stdout.readline()
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            assert (*process.communicate(timeout=60), process.returncode) == ("direct True\n", "", 0)
        finally:
            process.kill()
