"""As a stand-in for SciPy's solvers, inside the programs that call those."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg as scipy_solvers
from support import METHODS, error, norm, require, run_python

import minares_gpu
from minares_gpu import ConvergenceWarning, cg, gallery, minares

A, B = gallery.dirichlet(5, 5), np.cos(np.arange(25.0))


@pytest.mark.filterwarnings("ignore::minares_gpu.ConvergenceWarning")  # it allows a solve 20 iterations
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", [3, 5, 12])
def test_inside_newton_krylov(method, side):
    L = gallery.dirichlet(side, side)
    u = scipy.optimize.newton_krylov(
        lambda u: L @ u + u**3 - 1, np.zeros(side**2), method=getattr(minares_gpu, method)
    )
    assert abs(L @ u + u**3 - 1).max() < 1e-5


@pytest.mark.parametrize("cycle", ["V", "W", "F"])
def test_as_the_accelerator_of_pyamg(cycle):
    require("pyamg")
    import pyamg

    L = pyamg.gallery.poisson((40, 40), format="csr")
    x = pyamg.smoothed_aggregation_solver(L).solve(L @ np.ones(1600), accel=cg, cycle=cycle, tol=1e-10)
    assert error(x, np.ones(1600)) < 1e-8


def test_a_small_defect_is_named_only_if_the_solve_fails(rng):
    skewed = scipy_solvers.aslinearoperator(A.toarray() + 1e-5 * rng.standard_normal((25, 25)))
    assert "symmetric" not in minares(skewed, B).message
    with pytest.warns(ConvergenceWarning, match="iteration limit was reached") as caught:
        minares(skewed, B, maxiter=3)
    assert "symmetric" not in str(caught[0].message)
    with pytest.warns(ConvergenceWarning, match="likely cause is that A is not symmetric"):
        minares(skewed, B, rtol=1e-14, maxiter=20)


@pytest.mark.parametrize("M", [None, "jacobi", np.diag(np.arange(1.0, 26))])
@pytest.mark.parametrize("b", [B, np.column_stack([B, B**2])])
def test_the_guess_mb_and_an_infinite_tolerance(stack, M, b):
    result = stack.solve(A, b, "Mb", M=M, atol=np.inf)
    assert result.converged
    assert not result.iterations
    assert error(result.x, b if M is None else b / 4 if isinstance(M, str) else M @ b) < 1e-15


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_preconditioner_costs_few_products(method):
    inverse, counts = np.linalg.inv(A.toarray()), {"A": 0, "M": 0}

    def counted(name, matrix):
        def product(v):
            counts[name] += 1
            return matrix @ v

        return scipy_solvers.LinearOperator(A.shape, product, dtype=float)

    result = getattr(minares_gpu, method)(counted("A", A), B, M=counted("M", inverse), check=False)
    assert result.iterations == 1, counts
    assert norm(B - A @ result.x) < 1e-13, counts
    assert max(counts.values()) <= 6 + (method == "car"), counts


def test_the_gallery_needs_no_import_of_its_own():
    assert run_python("-c", "import minares_gpu; print(minares_gpu.gallery.neumann(3).shape)") == "(3, 3)\n"


@pytest.mark.parametrize("ours", ["minres", "minares"])
def test_scipys_own_tests_pass_but_for_the_documented_differences(tmp_path, ours):
    folder = Path(scipy_solvers.__file__).parent / "_isolve" / "tests"
    if not folder.is_dir() or not scipy.__version__.startswith("1.17"):
        pytest.skip("the list of differences is that for the tests of SciPy 1.17")
    (tmp_path / "swap.py").write_text(
        "import minares_gpu, scipy.sparse.linalg as public, scipy.sparse.linalg._isolve as private\n"
        f"public.minres = private.minres = minares_gpu.{ours}\n"
        "public.minres.__name__ = 'minres'\n"
        "public.cg = private.cg = minares_gpu.cg\n"
    )
    files = [folder / "test_minres.py", folder / "test_iterative.py"]
    flags = ["-p", "swap", "-p", "no:cacheprovider", "-q", "-k", "(minres or cg) and not bicg and not cgs"]
    (tmp_path / "pytest.ini").touch()  # or a SciPy that is installed below our settings would get those
    out = subprocess.run(
        [sys.executable, "-m", "pytest", "-c", "pytest.ini", *flags, *files],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    ).stdout
    failed = {
        line.split("::")[1].split("[")[0].split()[0] for line in out.splitlines() if line.startswith("FAILED")
    }
    assert failed == {"test_singular"}, out
