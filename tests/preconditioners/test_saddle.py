"""M="saddle", against the dense pseudoinverse."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from support import error, on_the_cpu, pseudoinverse_solution, random_array

from minares_gpu import gallery, minares
from minares_gpu.cli.problems import flow


def stabilised(A, size):
    is_constraint = A.diagonal() == 0
    return sp.csr_array(A - size * sp.diags_array(1.0 * is_constraint))


def bordered(A):
    ones = np.ones((A.shape[0], 1))
    return sp.csr_array(sp.bmat([[A, ones], [ones.T, None]]))


def with_dense_column(A):
    column = 1.0 * (A.diagonal() == 0)[:, None] * np.cos(np.arange(A.shape[0]))[:, None]
    return sp.csr_array(sp.bmat([[A, column], [column.T, [[1.0]]]]))


MATRICES = {
    "Stokes": lambda: flow(12, True),
    "Darcy": lambda: flow(16, False),
    "stabilised": lambda: stabilised(flow(12, True), 0.05),
    "negative": lambda: -stabilised(flow(16, False), 1e-3),
    "redundant constraints": lambda: gallery.kkt(200, 80, 3),
    "a dense row": lambda: bordered(gallery.neumann(18, 18)),
    "a dense column": lambda: with_dense_column(flow(16, False)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_blocks_are_found_in_any_order_of_rows(stack, rng, name):
    A = MATRICES[name]()
    order, b = rng.permutation(A.shape[0]), rng.standard_normal(A.shape[0]) + 1
    result = stack.solve(A := A[order][:, order], b, M="saddle")
    assert result.min_norm
    assert result.preconditioner == "saddle"
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-6


@on_the_cpu
@pytest.mark.parametrize(
    ("of_a", "of_b"), [("float32", "float32"), ("float64", "complex128"), ("complex128", "complex128")]
)
def test_other_dtypes_and_many_columns(stack, rng, of_a, of_b):
    A, B = flow(8, True), random_array(rng, (176, 5), of_b)
    phases = sp.diags_array(np.exp(1j * np.arange(176))) if of_a == "complex128" else sp.eye_array(176)
    A = sp.csr_array(phases @ A @ phases.conj())
    result = stack.solve(A.astype(of_a), B, M="saddle")
    assert error(result.x, pseudoinverse_solution(A, B)) < 100 * np.finfo(of_a).eps ** 0.5


@on_the_cpu
@pytest.mark.parametrize("viscous", [True, False])
def test_the_iterations_grow_by_at_most_half_for_ten_times_the_unknowns(stack, rng, viscous):
    small, large = (
        stack.solve(A := flow(side, viscous), rng.standard_normal(A.shape[0]), M="saddle")
        for side in (24, 76)
    )
    assert large.converged
    assert large.iterations <= 1.5 * small.iterations


def test_a_dense_column_does_not_fill_the_schur_complement(rng):
    A = with_dense_column(flow(40, False))
    tracemalloc.start()
    minares(A, rng.standard_normal(A.shape[0]), M="saddle", engine="array")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1600**2 * 8 / 2


@pytest.mark.parametrize(
    ("A", "fault"),
    [(gallery.neumann(5, 5), "has none"), (-gallery.dirichlet(9), "has none"), (np.eye(4)[::-1], "all zero")],
)
def test_a_matrix_with_no_blocks_is_refused(A, fault):
    with pytest.raises(ValueError, match=f"needs constraints.*{fault}"):
        minares(A, np.ones(A.shape[0]), M="saddle")
