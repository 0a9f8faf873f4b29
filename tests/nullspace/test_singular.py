"""Minimum-norm solutions, known null spaces, and preconditioners on singular systems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import error, norm, pseudoinverse_solution, random_array, require, with_spectrum

from minares_gpu import Status, gallery, minares

PROBLEMS = {
    "line": gallery.neumann(60),
    "square": gallery.neumann(18, 23),
    "cube": gallery.neumann(7, 8, 9),
    "kkt": gallery.kkt(60, 25, 4),
    "graph": gallery.graph_laplacian(150, 4, 3),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_is_the_pseudoinverse_solution(stack, rng, name):
    A = PROBLEMS[name]
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]))
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


def test_car_finds_it_on_a_semidefinite_matrix(stack, rng):
    result = stack.solve(A := PROBLEMS["cube"], b := rng.standard_normal(504), method="car")
    assert result.status is Status.LEAST_SQUARES
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


def test_without_min_norm_the_iterate_keeps_a_null_component(stack, rng):
    result = stack.solve(A := PROBLEMS["cube"], b := rng.standard_normal(504) + 1, min_norm=False)
    assert result.status is Status.LEAST_SQUARES
    assert not result.min_norm
    assert abs(result.x.mean()) > 1
    assert error(result.x - result.x.mean(), pseudoinverse_solution(A, b)) < 1e-7


def test_the_null_component_of_x0_stays_unless_the_null_space_is_given(stack, rng):
    A, b, x0 = PROBLEMS["cube"], rng.standard_normal(504), rng.standard_normal(504) + 3
    expected = pseudoinverse_solution(A, b)
    kept, removed = stack.solve(A, b, x0), stack.solve(A, b, x0, nullspace=np.ones(504), rtol=1e-10)
    assert not kept.min_norm
    assert error(kept.x, expected + x0.mean()) < 1e-7
    assert removed.min_norm
    assert error(removed.x, expected) < 1e-7


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("method", ["minares", "car", "cg"])
def test_null_vectors_need_be_neither_orthonormal_nor_independent(stack, rng, method, dtype):
    A, b = with_spectrum(rng, [0, 0, 0, *np.linspace(1, 9, 27)], dtype), random_array(rng, 30, dtype)
    nullspace = scipy.linalg.null_space(A, 1e-10) @ random_array(rng, (3, 5), dtype) * [1, 1e6, 1e-6, 1, 1]
    result = stack.solve(A, b, method=method, nullspace=nullspace, M="jacobi", rtol=1e-11)
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-9


def test_a_part_of_the_null_space_is_enough_without_a_preconditioner(stack, rng):
    A, b = PROBLEMS["graph"], rng.standard_normal(150)
    result = stack.solve(A, b, nullspace=(np.arange(150) % 3 == 0) * 1.0)
    assert result.status is Status.LEAST_SQUARES
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


def test_jacobi_is_safe_where_the_diagonal_is_zero(stack, rng):
    A = gallery.kkt(60, 25, 0)
    result = stack.solve(A, b := rng.standard_normal(85), M="jacobi")
    assert result.status is Status.SOLVED
    assert norm(b - A @ result.x) <= 1.5e-8 * norm(b)


def test_the_test_on_ar_returns_the_plain_iterate(stack, rng):
    A, b = PROBLEMS["square"], rng.standard_normal(414) + 1
    result = stack.solve(A, b, ar_rtol=1e-4)
    assert result.status is Status.A_RESIDUAL
    assert not result.min_norm
    assert 3e-5 < norm(A @ (b - A @ result.x)) / norm(A @ b) <= 1e-4


def test_rcond_zero_does_not_let_x_blow_up(stack, rng):
    result = stack.solve(A := PROBLEMS["cube"], b := rng.standard_normal(504), rcond=0)
    assert result.status is Status.LEAST_SQUARES
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-9


def test_a_loose_rtol_does_not_make_an_ill_conditioned_system_inconsistent(stack):
    result = stack.solve(sp.diags([1e-8, *np.linspace(1, 2, 20)]).tocsr(), np.ones(21), rtol=1e-3)
    assert result.status is Status.SOLVED
    assert abs(result.x[0] / 1e8 - 1) < 1e-2


def test_multigrid_takes_about_as_many_iterations_on_any_grid(rng):
    require("pyamg")
    import pyamg

    counts = []
    for side in (100, 316, 1000):
        A, b = gallery.neumann(side, side), rng.standard_normal(side**2) + 1
        M = pyamg.ruge_stuben_solver(sp.csr_matrix(A)).aspreconditioner()
        result = minares(A, b, M=M, nullspace=np.ones(side**2))
        assert result.status is Status.LEAST_SQUARES
        assert result.min_norm
        assert norm(b - b.mean() - A @ result.x) <= 1.5e-8 * norm(b)
        assert abs(result.x.mean()) < 1e-10
        counts.append(result.iterations)
    assert max(counts) <= min(counts) + 3 <= 15, counts
