"""Many right-hand sides, and the pseudoinverse as an operator."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_solvers
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, error, hidden, norm, on_numba, on_the_cpu, pseudoinverse_solution, random_array

from minares_gpu import ConvergenceError, ConvergenceWarning, Solver, Status, gallery, minares, pinv
from minares_gpu.core.libraries import to_host

SINGULAR, DEFINITE = gallery.neumann(7, 8), gallery.dirichlet(7, 8)


def errors(X, expected):
    return norm(X - expected, axis=0) / np.maximum(norm(expected, axis=0), 1e-300)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", METHODS)
def test_each_column_is_the_solve_that_it_would_be_alone(stack, rng, method, order):
    B, X0 = (np.asarray(rng.standard_normal((56, 3)) * [1, 1e-30, 1e30], order=order) for _ in range(2))
    result = stack.solve(DEFINITE, B, X0, method=method, M="jacobi")
    assert result.x.shape == (56, 3)
    assert errors(result.x, np.linalg.solve(DEFINITE.toarray(), B)).max() < 1e-6
    for j, column in enumerate(result.columns):
        alone = stack.solve(DEFINITE, B[:, j], X0[:, j], method=method, M="jacobi")
        assert column.iterations == alone.iterations
        assert column.status is Status.SOLVED
        assert_array_equal(to_host(column.x), result.x[:, j])
        assert error(result.x[:, j], alone.x) < 1e-12


@pytest.mark.parametrize("how", ["matrix", "dense", "function", "amg", "ldl", "auto", "user's M"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_columns_of_every_kind_may_be_mixed(stack, rng, how, dtype):
    A, b = sp.csr_array(sp.block_diag([SINGULAR, gallery.neumann(9)])), random_array(rng, 65, dtype)
    operator = A.toarray() if how == "dense" else A
    options = {"M": how} if how in ("amg", "ldl", "auto") else {}
    if how in ("function", "user's M"):
        operator, signs = hidden(stack, A.astype(dtype), rng)
        A = sp.diags(signs) @ A @ sp.diags(signs)
    if how == "user's M":
        options = {"M": sp.csr_array(gallery.dirichlet(65) + 2 * sp.eye(65)), "nullspace": "auto"}
    B = np.column_stack([b, 0 * b, A @ b, b, 1e-100 * b, random_array(rng, 65, dtype)])
    result = stack.solve(operator, B, rtol=1e-10, **options)
    expected = pseudoinverse_solution(A, B)
    assert errors(result.x, expected).max() < 1e-7
    assert not result.x[:, 1].any()
    assert [column.status is Status.SOLVED for column in result.columns] == [0, 1, 1, 0, 0, 0]
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert tuple(result)[1] == 0
    assert_allclose(result.r_norm, norm(B - A @ expected))


def test_one_column_gives_a_vector_and_none_gives_none(stack):
    assert (result := stack.solve(DEFINITE, np.ones((56, 1)))).x.shape == (56,)
    assert result.columns is None
    assert (result := stack.solve(DEFINITE, np.ones((56, 0)))).x.shape == (56, 0)
    assert result.converged


def test_the_worst_status_wins_and_one_warning_names_its_columns(stack, rng):
    easy = np.linalg.eigh(DEFINITE.toarray())[1][:, 0]
    B = np.column_stack([easy, rng.standard_normal(56), easy, rng.standard_normal(56)])
    result = stack.solve(DEFINITE, B, maxiter=3)
    assert result.status is Status.MAX_ITERATIONS
    assert result.message.startswith("Columns 1, 3 of 4")
    assert [column.converged for column in result.columns] == [True, False, True, False]


class Counted:
    def __init__(self, A):
        self.A, self.shape, self.dtype, self.widths = A, A.shape, A.dtype, []

    def matvec(self, v):
        assert v.ndim == 1
        self.widths.append(1)
        return self.A @ v

    def matmat(self, V):
        self.widths.append(V.shape[1])
        return self.A @ V


@on_the_cpu
def test_columns_share_each_product_and_finished_ones_drop_out(stack, rng):
    A, M = Counted(gallery.dirichlet(200)), Counted(sp.eye(200))
    B = rng.standard_normal((200, 6))
    B[:, :2] = np.sin(np.pi * np.outer(np.arange(1, 201), [1, 2]) / 201)  # eigenvectors
    result = stack.solve(A, B, M=M)
    assert result.converged
    assert sum(A.widths) == result.matvecs
    for widths in (A.widths, M.widths):
        assert widths.count(4) > 190
        assert len(widths) < result.iterations + 40
        assert widths.count(6) < 12
    assert [column.matvecs < 10 for column in result.columns] == [True] * 2 + [False] * 4


def test_functions_and_operators_without_matmat_get_one_vector_at_a_time(rng):
    def product(v, kept=np.zeros(56)):  # noqa: B008
        assert v.shape == (56,)
        kept[:] = DEFINITE @ v
        return kept

    B, plain = rng.standard_normal((56, 3)), scipy_solvers.LinearOperator((56, 56), product, dtype=float)
    for A in (product, plain, 1.0 * plain):
        for engine in ("array", "numba"):
            assert error(minares(A, B, engine=engine).x, np.linalg.solve(DEFINITE.toarray(), B)) < 1e-7


@on_numba
def test_a_null_vector_is_found_once(stack, rng):
    A = gallery.neumann(30, 30)
    operator, _ = hidden(stack, A, rng)
    B = rng.standard_normal((900, 20))
    alone, result = stack.solve(operator, B[:, -1]), stack.solve(operator, B)
    assert result.min_norm
    assert error(result.x[:, -1], alone.x) < 1e-6
    assert result.columns[-1].iterations < 0.8 * alone.iterations


@on_numba
def test_all_columns_move_to_the_next_preconditioner_together(stack, rng):
    A = gallery.dirichlet(3000) @ gallery.dirichlet(3000) + 1e-6 * sp.eye(3000)
    X = rng.standard_normal((3000, 4))
    result = stack.solve(sp.csr_array(A), A @ X, M="auto", rtol=1e-13)
    assert result.preconditioner == "direct"
    assert errors(result.x, X).max() < 1e-5


@on_the_cpu
def test_memory_beyond_b_and_x_does_not_grow_with_the_columns(stack, rng):
    A, peaks = gallery.dirichlet(70, 70), []
    solver = Solver(A, engine=stack.engine, rtol=0.1)
    for count in (16, 16, 128):
        B = rng.standard_normal((4900, count))
        tracemalloc.start()
        solver.solve(B)
        peaks.append(tracemalloc.get_traced_memory()[1] - B.nbytes)
        tracemalloc.stop()
    assert peaks[2] < peaks[0] + 16 * 4900 * 8


def test_what_observers_see(stack, rng):
    B, steps, shown = rng.standard_normal((56, 3)), [], []
    result = stack.solve(
        DEFINITE, B, history=True, monitor=steps.append, callback=lambda X: shown.append(to_host(X))
    )
    assert result.history is None
    assert {X.shape for X in shown} == {(56, 3)}
    assert error(shown[-1], result.x) < 1e-12
    assert len(shown) >= result.iterations
    assert not np.array_equal(shown[0], shown[-1])
    for j, column in enumerate(result.columns):
        own = [step for step in steps if step.column == j]
        assert [iteration for iteration, _, _ in own] == list(range(1, column.iterations + 1))
        assert_array_equal([step.r_norm for step in own], column.history.r_norm[1:])
    stopped = stack.solve(DEFINITE, B, monitor=lambda step: step.column == 1 and step.iteration == 3)
    assert stopped.status is Status.STOPPED
    assert stopped.columns[2].iterations <= 8


def test_an_error_in_one_column_is_raised_and_leaves_the_solver_usable(stack, rng):
    B, faults = stack.put(rng.standard_normal((56, 4))), [KeyError("once")]

    def monitor(step):
        if step.column == 2 and step.iteration == 5 and faults:
            raise faults.pop()

    solver = Solver(stack.put(DEFINITE), monitor=monitor, engine=stack.engine)
    with pytest.raises(KeyError, match="once"):
        solver.solve(B)
    assert error(DEFINITE @ to_host(solver.solve(B).x), to_host(B)) < 1e-7


@pytest.mark.parametrize("M", [None, "jacobi", "amg"])
def test_pinv_is_the_pseudoinverse_and_keeps_shapes(stack, rng, M):
    P = stack.call("pinv", SINGULAR, M=M, rtol=1e-10)
    for shape in [(56,), (56, 1), (56, 3)]:
        x = to_host(P @ stack.put(b := rng.standard_normal(shape)))
        assert x.shape == shape
        assert error(x, pseudoinverse_solution(SINGULAR, b)) < 1e-8


def test_pinv_serves_as_the_inverse_in_eigsh():
    P = pinv(DEFINITE, shift=1.3, rtol=1e-12)
    assert isinstance(P, scipy_solvers.LinearOperator)
    assert P.H is P
    found = scipy_solvers.eigsh(
        DEFINITE, 3, sigma=1.3, OPinv=pickle.loads(pickle.dumps(P)), v0=np.cos(np.arange(56))
    )[0]
    values = np.linalg.eigvalsh(DEFINITE.toarray())
    assert_allclose(np.sort(found), np.sort(values[np.argsort(abs(values - 1.3))[:3]]))


def test_pinv_serves_inside_a_schur_complement(rng):
    C, G = rng.standard_normal((5, 56)), rng.standard_normal((5, 2))
    outer = scipy_solvers.aslinearoperator(C)
    S = outer @ pinv(SINGULAR, M="auto", rtol=1e-13) @ outer.T
    expected = np.linalg.solve(C @ pseudoinverse_solution(SINGULAR, C.T), G)
    assert error(minares(S, G, rtol=1e-10).x, expected) < 1e-8


def test_pinv_raises_with_the_result_attached(stack):
    P = stack.call("pinv", DEFINITE, maxiter=2)
    with pytest.raises(ConvergenceError, match="iteration limit") as caught:
        P @ stack.put(np.cos(np.arange(56)))
    assert caught.value.result.status is Status.MAX_ITERATIONS
    assert caught.value.result.iterations == 2
    with pytest.raises(ValueError, match="other solutions"):
        pinv(DEFINITE, min_norm=False)


def test_a_solver_warns_once_for_many_columns():
    with pytest.warns(ConvergenceWarning) as caught:
        Solver(DEFINITE, maxiter=1).solve(np.eye(56))
    assert len(caught) == 1
    assert "and 36 more" in str(caught[0].message)
