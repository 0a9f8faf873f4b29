"""A converged answer is a right answer: badly scaled, ill-conditioned and single-precision problems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from references import direct_solver, elastic_bar, penalised, poisson, set_spectrum, with_unit_rows
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import aslinearoperator
from support import METHODS, Stack, error, hidden, norm, on_numba, on_the_cpu, require, with_spectrum

from minares_gpu import Status, gallery, minares


def laplacian_solution(A, b):
    return direct_solver(A, np.ones((len(b), 1)))(b)


@on_numba
@pytest.mark.parametrize("opaque", [False, True])
def test_stiff_inclusions(stack, rng, opaque):
    A, b = gallery.inclusions(64, 2, 1e6), rng.standard_normal(4096) + 1
    operand, signs = hidden(stack, A, rng) if opaque else (A, 1)
    result = stack.solve(operand, signs * b)
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(signs * result.x, laplacian_solution(A, b)) < min(1e-5, 10 * result.error)


@pytest.mark.parametrize(("penalty", "M"), [(1e12, None), (1e30, "jacobi")])
def test_penalty_rows(stack, penalty, M):
    A, b = penalised(gallery.neumann(50), [0, 49], penalty).A, np.r_[0, np.ones(48), 0]
    result = stack.solve(A, b, M=M)
    assert result.status is Status.SOLVED
    assert error(result.x, np.arange(50) * np.arange(50)[::-1] / 2) < 1e-5


@on_the_cpu
@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e20, 1e30])
@pytest.mark.parametrize("opaque", [False, True])
def test_a_badly_scaled_matrix_is_solved_or_the_remedy_is_named(stack, rng, penalty, opaque):
    require("skfem")
    A = penalised(poisson(2, 2).A, [0, 1, 2], penalty).A
    expected = direct_solver(A)(b := rng.standard_normal(A.shape[0]))
    result = stack.solve(aslinearoperator(A) if opaque else A, b, maxiter=3000)
    assert error(result.x, expected) < 1e-5 if result.converged else penalty > 1e12 and "M=" in result.message
    assert error(stack.solve(A, b, M="jacobi").x, expected) < 1e-5


def test_jacobi_keeps_small_entries_but_not_rounding_residue(stack, rng):
    scales = sp.diags(10 ** rng.uniform(-6, 6, 30))
    A = sp.csr_array(scales @ gallery.dirichlet(5, 6) @ scales)
    x = rng.standard_normal(30) / scales.diagonal()
    by_name, by_hand = (stack.solve(A, A @ x, M=M) for M in ("jacobi", sp.diags(1 / A.diagonal()).tocsr()))
    assert by_name.converged
    assert abs(by_name.iterations - by_hand.iterations) <= 1
    K, b = gallery.kkt(30, 10, 0), rng.standard_normal(40)
    clean, soiled = (stack.solve(K + residue * sp.eye(40), b, M="jacobi") for residue in (0, 1e-25))
    assert soiled.converged
    assert abs(soiled.iterations - clean.iterations) <= 2


@on_the_cpu
@pytest.mark.parametrize("opaque", [False, True])
def test_a_definite_matrix_in_single_precision_is_not_singular(stack, opaque):
    A = gallery.dirichlet(500).astype("float32")
    result = stack.solve(aslinearoperator(A) if opaque else A, np.ones(500, "float32"))
    assert result.status in (Status.SOLVED, Status.STAGNATED)
    assert error(result.x, np.arange(1, 501) * np.arange(500, 0, -1) / 2) < 1e-2


@on_the_cpu
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("shape", [(50, 50), (16, 16, 16)])
def test_least_squares_in_single_precision(stack, rng, shape, opaque):
    A = gallery.neumann(*shape).astype("float32")
    b = (rng.standard_normal(A.shape[0]) + 1).astype("float32")
    operand, signs = hidden(stack, A, rng) if opaque else (A, 1)
    result = stack.solve(operand, signs * b)
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(signs * result.x, laplacian_solution(A, b)) < 5e-2


@pytest.mark.parametrize("form", ["read", "given", "found"])
def test_a_null_vector_is_judged_in_the_precision_of_the_matrix(stack, rng, form):
    A, b = gallery.power_law(120, 3, 10, rng=rng), rng.standard_normal(120) + 1
    signs = sp.diags(rng.choice([-1.0, 1.0], 120) if form == "found" else np.ones(120))
    options = {"nullspace": np.ones(120)} if form == "given" else {}
    result = stack.solve(sp.csr_array(signs @ A @ signs).astype("float32"), signs @ b, **options)
    assert result.status is Status.LEAST_SQUARES
    assert error(signs @ result.x, laplacian_solution(A, b)) < 1e-3


@on_the_cpu
def test_an_interior_point_matrix(stack, rng):
    G, D = rng.standard_normal((60, 40)), np.repeat([1e-12, 1e12], [20, 40]) * rng.uniform(0.5, 2, 60)
    A, b = np.block([[np.eye(40), G.T], [G, -np.diag(D)]]), rng.standard_normal(100)
    expected = direct_solver(A)(b)
    plain, jacobi = stack.solve(A, b), stack.solve(A, b, M="jacobi")
    assert not plain.converged or error(plain.x, expected) < 1e-5
    assert jacobi.status is Status.SOLVED
    assert error(jacobi.x, expected) < 1e-5


@pytest.mark.parametrize("opaque", [False, True])
def test_the_estimate_sees_equations_on_a_tiny_scale(stack, rng, opaque):
    A = with_unit_rows(gallery.neumann(12, 12), np.arange(12), 1e11).A
    x, matrix = rng.standard_normal(144), stack.put(A)
    result = stack.solve((lambda v: matrix @ v) if opaque else A, A @ x, rtol=1e-8)
    assert result.status is Status.SOLVED
    assert 0.1 < error(result.x, x) < 10 * result.error
    assert result.cond > 1e10
    assert "error of x may be" in result.message
    assert "M=" in result.message


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("method", METHODS)
def test_the_estimates_of_every_method(stack, rng, method, M):
    scales = sp.diags(rng.uniform(1, 3, 120))
    A, b = sp.csr_array(scales @ gallery.dirichlet(10, 12) @ scales), rng.standard_normal(120)
    root = A.diagonal() ** -0.5 if M else np.ones(120)
    result = stack.solve(A, b, method=method, M=M, rtol=1e-6)
    assert result.cond == pytest.approx(np.linalg.cond(root[:, None] * A.toarray() * root), rel=0.3)
    assert 0.3 < result.error / error(result.x, np.linalg.solve(A.toarray(), b)) < 100


@pytest.mark.parametrize("nullity", [0, 2])
def test_the_condition_number_of_an_indefinite_matrix_is_that_on_its_range(stack, rng, nullity):
    values = np.concatenate([np.linspace(-4, -0.1, 30), np.linspace(0.3, 2, 30), np.zeros(nullity)])
    result = stack.solve(with_spectrum(rng, values), rng.standard_normal(60 + nullity))
    assert result.cond == pytest.approx(40, rel=0.1)


def test_there_is_no_estimate_where_nothing_is_known():
    A, b = gallery.neumann(6, 6), np.arange(36.0)
    assert minares(A, b, M="jacobi").error is None
    assert minares(A, b, min_norm=False).error is None
    assert minares(A, b, minares(A, b).x).error is None
    assert minares(A, 0 * b).error == 0


def test_an_explicit_rcond_draws_the_line_where_it_is_told(stack):
    A = sp.diags([1e-12, *np.linspace(1, 2, 20)]).tocsr()
    cut = stack.solve(A, np.ones(21), rcond=np.finfo(float).eps ** (2 / 3))
    default = stack.solve(A, np.ones(21))
    assert cut.status is Status.LEAST_SQUARES
    assert abs(cut.x[0]) < 1e-6
    assert "rcond" in cut.message
    assert default.status is Status.SOLVED
    assert default.x[0] == pytest.approx(1e12)


def test_a_multigrid_cycle_that_is_unsound_on_the_null_space(rng):
    require("pyamg")
    import pyamg

    A, b = gallery.neumann(100, 100), rng.standard_normal(10_000) + 1
    M = pyamg.ruge_stuben_solver(sp.csr_matrix(A)).aspreconditioner()
    result = Stack("numba").solve(A, b, M=M, maxiter=300)
    assert result.converged or (norm(b - A @ result.x) <= norm(b) and 'nullspace="auto"' in result.message)
    assert error(minares(A, b, M=M, nullspace="auto").x, laplacian_solution(A, b)) < 1e-7


def test_a_free_elastic_bar_with_its_rigid_modes(rng):
    require("pyamg")
    require("skfem")
    import pyamg

    A, modes = elastic_bar(24, 3)
    M = pyamg.smoothed_aggregation_solver(sp.bsr_matrix(A, blocksize=(3, 3)), modes).aspreconditioner()
    b = rng.standard_normal(A.shape[0])
    result = minares(A, b, M=M, nullspace=modes)
    assert result.min_norm
    assert error(result.x, direct_solver(A, modes)(b)) < 1e-7


@on_the_cpu
@pytest.mark.parametrize("opaque", [False, True])
def test_the_pseudoinverse_itself_as_the_preconditioner(stack, rng, opaque):
    A = gallery.neumann(24, 24)
    b = rng.standard_normal(576) + 1
    line = 2 - 2 * np.cos(np.pi * np.arange(24) / 24)
    values = np.where(line[:, None] + line > 0, line[:, None] + line, np.inf)
    operand, signs = hidden(stack, A, rng) if opaque else (A, 1)

    def M(v):
        return signs * idctn(dctn((signs * v).reshape(24, 24), norm="ortho") / values, norm="ortho").ravel()

    bare = stack.solve(operand, signs * b, M=M)
    assert bare.converged or "nullspace" in bare.message
    result = stack.solve(operand, signs * b, M=M, nullspace="auto")
    assert result.min_norm
    assert error(signs * result.x, laplacian_solution(A, b)) < 1e-8


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("method", ["cg", "cr", "car"])
def test_a_semidefinite_matrix_at_the_rounding_floor_is_not_called_indefinite(stack, rng, method, opaque):
    ring = sp.csr_array(gallery.dirichlet(40) - sp.diags([[1.0], [1.0]], [-39, 39]))
    b = ring @ rng.standard_normal(40)
    operand, signs = hidden(stack, ring, rng) if opaque else (ring, 1)
    result = stack.solve(operand, signs * b, method=method, rtol=0, maxiter=2000)
    assert result.status is Status.STAGNATED
    assert norm(b - ring @ (signs * result.x)) < 1e-13 * norm(b)


@on_the_cpu
@pytest.mark.parametrize("method", ["minres", "minres_qlp"])
@pytest.mark.parametrize("shape", [(200,), (30, 30), (10, 10, 10)])
def test_minres_on_an_inconsistent_system(stack, rng, method, shape):
    A = gallery.neumann(*shape)
    (operand, signs), b = hidden(stack, A, rng), rng.standard_normal(A.shape[0]) + 1
    result = stack.solve(operand, signs * b, method=method)
    assert result.min_norm
    assert error(signs * result.x, laplacian_solution(A, b)) < 1e-7


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_failure_is_no_worse_than_the_start(stack, method):
    A, M, b = np.array([[1.0, 9.0], [9.0, 100.0]]), np.diag([1.0, 1e-6]), np.array([1.0, 0.0])
    result = stack.solve(A, b, method=method, M=M, maxiter=1)
    assert not result.converged
    assert result.r_norm == norm(b - A @ result.x) <= 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(8))
def test_no_converged_answer_is_far_worse_than_its_estimate(rng, seed, dtype):
    """The promise of benchmarks/accuracy.py, on small random spectra."""

    rng, converged = rng.spawn(8)[seed], 0
    for _ in range(12):
        size, decades = rng.integers(5, 25), rng.uniform(0, 12 if dtype == "float64" else 5)
        values = np.logspace(-decades, 0, size) * rng.choice([1, rng.choice([1, -1])], size)
        A, null = set_spectrum(np.append(values, np.zeros(rng.choice([0, 1, 4]))), rng)
        A, b = A.astype(dtype), rng.standard_normal(len(A)).astype(dtype)
        result = Stack("array").solve(A, b, maxiter=4000)
        converged += result.converged
        assert not result.converged or error(result.x, direct_solver(A, null)(b)) <= max(
            1e-6, 100 * result.error
        )
    assert converged >= 5


@on_the_cpu
@pytest.mark.parametrize("seed", range(3))
def test_a_covariance_of_low_rank_is_singular_though_its_entries_carry_errors(stack, seed):
    phases = np.outer(np.arange(2048), [0.11, 0.35, 0.8, 1.3, 2.4])
    powers = np.array([5.0, 3.0, 2.0, 1.0, 0.5])
    column, b = np.cos(phases) @ powers, np.random.default_rng(seed).standard_normal(2048)
    inverse = np.linalg.pinv(np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(powers**0.5, 2))
    result = stack.solve(lambda v: scipy.linalg.matmul_toeplitz(column, v), b)
    assert result.min_norm
    assert result.iterations < 100
    assert error(result.x, inverse.T @ (inverse @ b)) < 1e-7


@pytest.mark.parametrize(("M", "accuracy"), [("equilibrate", 1), ("auto", 1e-3)])
@pytest.mark.parametrize("side", [16, 40])
def test_the_slow_mode_of_a_stiff_inclusion_is_seen_though_b_hides_it(rng, side, M, accuracy):
    A, x = gallery.inclusions(side, 2, 1e7, rng=rng), rng.standard_normal(side**2)
    result = minares(A, A @ x, M=M, rtol=1e-8)
    assert result.converged
    assert error(result.x, x - x.mean()) < min(accuracy, 10 * result.error)


def test_a_mode_below_the_shift_of_a_factorisation_is_seen(rng):
    A, x = gallery.inclusions(16, 2, 1e6).astype(np.float32), rng.standard_normal(256, np.float32)
    result = minares(A, A @ x, M="ldl", rtol=3e-4)
    assert error(result.x, x - x.mean()) < 10 * result.error


def test_constraints_that_jacobi_leaves_faint_show_in_the_estimate(rng):
    G, H = 1e-9 * rng.standard_normal((20, 60)), np.diag(rng.uniform(1, 2, 60))
    A, x = np.block([[H, G.T], [G, np.zeros((20, 20))]]), rng.standard_normal(80)
    result = minares(A, A @ x, M="jacobi", rtol=1e-8)
    assert result.converged
    assert 0.1 < error(result.x, x) < 100 * result.error
    assert "error of x" in result.message
