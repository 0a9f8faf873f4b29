"""Null spaces that are read off the matrix, found by solving, or given as a sparse matrix."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from references import direct_solver, redundant_kkt
from support import error, hidden, norm, on_the_cpu, pseudoinverse_solution, random_array, with_spectrum

from minares_gpu import Solver, Status, gallery, minares

MIXED = sp.block_diag([gallery.graph_laplacian(60, 4, 3), sp.csr_array((2, 2)), gallery.dirichlet(9)], "csr")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_components_and_empty_rows_cost_no_iterations(stack, rng, sign, dtype):
    A, b = sign * MIXED, random_array(rng, 71, dtype)
    read, given = stack.solve(A, b), stack.solve(A, b, nullspace=scipy.linalg.null_space(A.toarray()))
    assert read.min_norm
    assert abs(read.iterations - given.iterations) <= 1
    assert error(read.x, pseudoinverse_solution(A, b)) < 1e-7


def test_a_hundred_thousand_components(rng):
    A, b = sp.kron(sp.eye(100_000), gallery.neumann(3), "csr"), rng.standard_normal((100_000, 3))
    expected = (b @ np.linalg.pinv(gallery.neumann(3).toarray())).ravel()
    for options in ({}, {"M": "jacobi", "nullspace": sp.kron(sp.eye(100_000), np.ones((3, 1)))}):
        result = minares(A, b.ravel(), **options)
        assert result.min_norm
        assert result.iterations <= 2
        assert error(result.x, expected) < 1e-12


def test_stored_zeros_join_nothing_and_a_shift_counts(stack, rng):
    A = sp.csr_array(MIXED + 2 * sp.eye(71) + sp.diags([np.full(70, 9.0)] * 2, [-1, 1]))
    b = rng.standard_normal(71)
    A.data = (MIXED + 2 * sp.eye(71)).toarray()[A.nonzero()]
    result = stack.solve(A, b, shift=2.0)
    assert abs(result.iterations - stack.solve(MIXED, b).iterations) <= 1
    assert error(result.x, pseudoinverse_solution(MIXED, b)) < 1e-7


@on_the_cpu
@pytest.mark.parametrize("ground", [1e-12 * np.ones(30), 1e-9 * np.eye(30)[0]], ids=["mass", "one row"])
def test_a_weakly_grounded_laplacian_is_not_singular(stack, ground):
    A = sp.csr_array(gallery.neumann(5, 6) + sp.diags(ground))
    result = stack.solve(A, b := np.ones(30), maxiter=3000)
    assert result.status in (Status.SOLVED, Status.STAGNATED)
    assert error(result.x, direct_solver(A)(b)) < 1e-3


@on_the_cpu
@pytest.mark.parametrize(
    ("A", "allowance"),
    [(gallery.neumann(40, 40), 2), (gallery.neumann(12, 12, 12), 2), (gallery.diffusion(30, 2, 1e4), 4)],
)
def test_finding_the_null_vector_costs_little_and_loses_nothing(stack, rng, A, allowance):
    (operand, signs), b = hidden(stack, A, rng), rng.standard_normal(A.shape[0]) + 1
    found, given = stack.solve(operand, signs * b), stack.solve(operand, signs * b, nullspace=signs)
    expected = signs * direct_solver(A, np.ones((len(b), 1)))(b)
    assert found.iterations <= allowance * given.iterations
    assert error(found.x, expected) <= max(10 * error(given.x, expected), 1e-8)


def test_an_operator_with_empty_rows(stack, rng):
    d = np.r_[np.zeros(5), np.linspace(-1, 2, 21) + 0.05]
    on_device = stack.put(d)
    result = stack.solve(lambda v: on_device * v, b := rng.standard_normal(26))
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(np.diag(d), b)) < 1e-8


@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize(("taint", "nullity"), [("M", 0), ("M", 1), ("M", 3), ("x0", 3), ("both", 2)])
def test_auto_gives_the_pseudoinverse_solution_whatever_m_and_x0(stack, rng, taint, nullity, consistent):
    A = with_spectrum(rng, [*[0] * nullity, -2, -1, *np.linspace(1, 3, 6)])
    b = rng.standard_normal(8 + nullity)
    b = A @ b if consistent else b
    M = None if taint == "x0" else with_spectrum(rng, np.geomspace(1, 9, len(b)))
    result = stack.solve(A, b, None if taint == "M" else rng.standard_normal(len(b)), M=M, nullspace="auto")
    assert result.status is (Status.SOLVED if consistent or not nullity else Status.LEAST_SQUARES)
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


@on_the_cpu
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_auto_with_a_large_null_space(stack, rng, dtype):
    A, b = with_spectrum(rng, [*[0] * 70, *np.linspace(1, 3, 10)], dtype), random_array(rng, 80, dtype)
    result = stack.solve(A, b, M=np.diag(np.geomspace(1, 30, 80)), nullspace="auto")
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


def test_a_solver_searches_the_null_space_once(rng):
    A, null = redundant_kkt(60, 20, 3, rng)
    solver, (b, c) = Solver(A, M="jacobi", nullspace="auto"), rng.standard_normal((2, 83))
    first, second = solver.solve(b), solver.solve(c)
    assert second.min_norm
    assert second.iterations < first.iterations / 4
    assert error(second.x, direct_solver(A, null)(c)) < 1e-7


def test_a_limit_that_cuts_the_search_short_is_no_success(stack, rng):
    A = gallery.kkt(30, 10, 2)
    b = A @ rng.standard_normal(42)
    enough = stack.solve(A, b, M="jacobi").iterations + 3
    result = stack.solve(A, b, M="jacobi", nullspace="auto", maxiter=enough)
    assert result.status is Status.MAX_ITERATIONS
    assert not result.min_norm
    assert "least norm" in result.message


def test_a_sparse_null_space_may_overlap_and_repeat(stack, rng):
    labels = np.r_[np.arange(60) % 3, 3, 4, np.full(9, 5)]
    Z = np.eye(6)[labels][:, :5] @ np.array([[1, 1, 0, 0, 0, 0, 2], [0, 1e6, 0, 0, 0, 0, 0], *np.eye(7)[2:5]])
    result = stack.solve(MIXED, b := rng.standard_normal(71), M="jacobi", nullspace=sp.csr_array(Z))
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(MIXED, b)) < 1e-7
    Z[70, 3] = 1
    with pytest.raises(ValueError, match="Column 3 of nullspace is not a null vector"):
        stack.solve(MIXED, b, nullspace=sp.csr_array(Z))


@pytest.mark.parametrize("opaque", [False, True])
def test_without_min_norm_the_iterates_and_their_count_are_the_papers(stack, rng, opaque):
    A, b = gallery.neumann(6, 7), rng.standard_normal(42) + 1
    operand, signs = hidden(stack, A, rng) if opaque else (A, 1)
    plain = stack.solve(operand, signs * b, min_norm=False)
    paper = stack.solve(operand, signs * b, min_norm=False, rcond=np.finfo(float).eps ** (2 / 3))
    assert plain.iterations == paper.iterations
    assert not norm(plain.x - paper.x)
