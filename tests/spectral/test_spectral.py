"""The Lanczos process, and null, eigen- and singular vectors, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import dense, norm, on_the_cpu, random_array, with_spectrum

from minares_gpu import ConvergenceWarning, eigenpair, gallery, null_space, null_vector, singular_triplet
from minares_gpu.core.libraries import to_host


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_the_lanczos_relation(stack, rng, dtype, reorthogonalize):
    A, b = 1e5 * with_spectrum(rng, [50, *np.linspace(-1, 1, 59)], dtype), random_array(rng, 60, dtype)
    process = stack.call("lanczos", A, b, 25, reorthogonalize=reorthogonalize)
    V, beta = to_host(process.V), process.beta
    T = sp.diags([beta[1:], process.alpha, beta[1:-1]], [-1, 0, 1], (26, 25))
    assert_allclose(beta[0] * V[:, 0], b)
    assert norm(A @ V[:, :25] - V @ T) < 1e-14 * norm(A, 2)
    loss = norm(V.conj().T @ V - np.eye(26))  # the outlier converges at once, and takes orthogonality with it
    assert loss < 1e-14 if reorthogonalize else loss > 1e-3


def test_the_lanczos_process_ends_with_the_krylov_space(stack):
    A = np.diag([1.0, 1, 2, 2, 5, 5])
    process = stack.call("lanczos", A, np.ones(6), 10)
    assert process.V.shape == (6, 4)
    assert process.beta[3] == 0
    assert not to_host(process.V)[:, 3].any()
    assert_allclose(np.linalg.eigvalsh(np.diag(process.alpha) + np.diag(process.beta[1:3], -1)), [1, 2, 5])
    assert stack.call("lanczos", A, np.zeros(6), 10).beta.tolist() == [0]


def test_the_null_vector_of_a_grid_is_constant(stack):
    found = stack.call("null_vector", gallery.neumann(8, 8), rng=0)
    assert found.converged
    assert found.solves == 1
    assert_allclose(abs(to_host(found.vector)), 1 / 8, rtol=1e-8)


def test_a_nonsingular_matrix_has_no_null_vector(stack):
    with pytest.warns(ConvergenceWarning, match="nonsingular: it has no null vector"):
        found = stack.call("null_vector", gallery.dirichlet(8, 8), rng=0)
    assert not found.converged
    assert found.vector is None


def test_a_search_that_is_cut_short_does_not_say_that_there_is_none():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not null_vector(gallery.neumann(30, 30), maxiter=3, rng=0).converged
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not eigenpair(gallery.neumann(30, 30), 1.0, maxiter=3, rng=0).converged


def test_the_null_vector_of_laser(stack, load):
    found = stack.call("null_vector", A := load("laser"), rng=0)
    z = to_host(found.vector)
    assert found.converged
    assert norm(z) == pytest.approx(1)
    assert norm(A @ z) < 1e-8 * abs(A).max()


def check_eigenpair(stack, A, guess, values):
    pair = stack.call("eigenpair", A, guess, rng=0)
    v, size = to_host(pair.vector), abs(values).max()
    assert pair.converged
    assert abs(pair.value - values[abs(values - guess).argmin()]) <= 1e-12 * size
    assert norm(v) == pytest.approx(1)
    assert norm(A @ v - pair.value * v) <= 1e-8 * size
    return pair


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_an_exact_eigenvalue_takes_one_solve_and_a_guess_finds_the_nearest(stack, rng, dtype):
    A = with_spectrum(rng, values := np.array([-9.0, -4, -4, -1, 0, 0.5, 2, 3, 3.1, 7, 8, 12]), dtype)
    assert [check_eigenpair(stack, A, exact, values).solves for exact in (-4, 3.1)] == [1, 1]
    for guess in (2.49, 2.51, 3 + 1e-9, 40):
        check_eigenpair(stack, A, guess, values)


@pytest.mark.parametrize("gap", [*10.0 ** -np.arange(3, 16), 0.0])
def test_a_guess_may_be_any_distance_from_its_eigenvalue(rng, gap):
    values = np.array([-9.0, -4, -4, -1, 0, 0.5, 2, 3, 3.1, 7, 8, 12])
    for dtype in ["float64", "complex128"] * 10:
        pair = eigenpair(with_spectrum(rng, values, dtype), 3 + gap, rng=rng)
        assert pair.converged
        assert abs(pair.value - 3) <= 1e-11


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale_does_not_matter_to_a_search(scale):
    assert eigenpair(scale * np.diag([1.0, 2, 4]), 2.2 * scale, rng=0).value == pytest.approx(
        2 * scale, abs=0
    )
    assert singular_triplet(scale * np.eye(4, 3) * [1, 2, 4], 2.2 * scale, rng=0).value == pytest.approx(
        2 * scale, abs=0
    )


@on_the_cpu
@pytest.mark.parametrize("name", ["nos3", "Erdos971"])
def test_eigenpairs_of_real_matrices(stack, load, name):
    values = np.linalg.eigvalsh((A := load(name)).toarray())
    for value in values[[0, len(values) // 4, -20, -1]]:
        distances = abs(values - value)
        check_eigenpair(stack, A, value + distances[distances > 1e-10].min() / 10, values)


def check_triplet(found, B, guess):
    B, u, v = dense(B), to_host(found.u), to_host(found.v)
    values = np.linalg.svd(B, compute_uv=False)
    assert found.converged
    assert abs(found.value - values[abs(values - guess).argmin()]) <= 1e-9 * values[0]
    assert_allclose([norm(u), norm(v)], 1)
    assert max(norm(B @ v - found.value * u), norm(B.conj().T @ u - found.value * v)) <= 1e-8 * values[0]


@pytest.mark.parametrize(("shape", "dtype"), [((9, 4), "float64"), ((4, 9), "complex128")])
def test_singular_triplets_ignore_the_zeros_of_the_augmented_matrix(stack, rng, shape, dtype):
    B = sp.csr_array(random_array(rng, shape, dtype))
    for guess in (0.0, 0.01, 2.5, 9.0):
        check_triplet(stack.call("singular_triplet", B, guess, rng=0), B, guess)


@pytest.mark.parametrize("shape", [(7, 5), (5, 7), (5, 5)])
@pytest.mark.parametrize("guess", [0.0, 1e-3])
def test_a_singular_value_of_zero_has_both_its_vectors(rng, shape, guess):
    B = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    check_triplet(singular_triplet(aslinearoperator(B), guess, rng=0), B, guess)


@on_the_cpu
def test_singular_triplets_of_ash219(stack, load):
    values = np.linalg.svd((B := load("ash219")).toarray(), compute_uv=False)
    for k in (0, 40, 84):
        exact = stack.call("singular_triplet", B, values[k], rng=0)
        check_triplet(exact, B, values[k])
        assert exact.solves == 1
        guess = values[k] + np.sort(abs(values - values[k]))[1] / 10
        check_triplet(stack.call("singular_triplet", B, guess, rng=0), B, guess)


def test_bad_input_to_a_search():
    B = np.arange(6.0).reshape(3, 2)
    with pytest.raises(TypeError, match="rmatvec"):
        singular_triplet(LinearOperator((3, 2), B.dot), 1.0)
    with pytest.raises(ValueError, match="not the adjoint"):
        singular_triplet(LinearOperator((3, 2), B.dot, (2 * B).T.dot), 1.0)
    with pytest.raises(ValueError, match="value must be at least 0"):
        singular_triplet(B, -1.0)
    with pytest.raises(TypeError, match="v0"):
        eigenpair(lambda v: v, 1.0)
    with pytest.raises(ValueError, match="not symmetric"):
        null_vector(B[:2])
    assert eigenpair(lambda v: 3 * v, 1.0, v0=np.ones(2)).value == pytest.approx(3)


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_null_space_spans_that_of_lapack(stack, rng, dtype, M):
    A = with_spectrum(rng, [0, 0, 0, *np.linspace(1, 3, 9)], dtype)
    found = stack.call("null_space", A, M=M, rng=0)
    Z, expected = to_host(found.basis), scipy.linalg.null_space(A, 1e-10)
    assert found.complete
    assert Z.shape == (12, 3)
    assert_allclose(Z @ Z.conj().T, expected @ expected.conj().T, atol=1e-13)
    assert found.residual == pytest.approx(norm(A @ Z, axis=0).max(), abs=1e-15)


def test_null_space_says_when_it_is_not_all(rng):
    A = gallery.graph_laplacian(300, 4, 10)
    found = null_space(A, limit=4)
    assert not found.complete
    assert norm(A @ found.basis) < 1e-14
    assert_allclose(found.basis.T @ found.basis, np.eye(4), atol=1e-14)
    assert null_space(A, limit=10).complete
    none = null_space(with_spectrum(rng, [1e-9, 1, -2]), rng=0)
    assert none.complete
    assert none.basis.shape == (3, 0)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not null_space(gallery.kkt(40, 10), maxiter=2, rng=0).complete


def test_the_searches_take_a_preconditioner(stack, rng):
    scales = np.geomspace(1, 30, 20)
    A = scales[:, None] * gallery.neumann(4, 5).toarray() * scales
    v0, z = rng.standard_normal(20), 1 / scales / norm(1 / scales)
    found = stack.call("null_vector", A, v0=v0, M="jacobi")
    assert found.converged
    assert_allclose(to_host(found.vector), z * np.sign(z @ v0), atol=1e-9)
    values = np.linalg.eigvalsh(A)
    for guess in (values[1], 0.9 * values[1]):
        pair = stack.call("eigenpair", A, guess, rng=0, M=np.diag(1 / A.diagonal()))
        assert pair.converged
        assert pair.value == pytest.approx(values[1])
    B = sp.csr_array(rng.standard_normal((5, 3)))
    check_triplet(stack.call("singular_triplet", B, 1.0, rng=0, M=np.diag(np.linspace(1, 2, 8))), B, 1.0)


def test_the_preconditioned_lanczos_relation(stack, rng):
    A, b = 1e3 * with_spectrum(rng, np.linspace(-1, 2, 30)), rng.standard_normal(30)
    M = 1e-7 * with_spectrum(rng, np.linspace(1, 5, 30))
    process = stack.call("lanczos", A, b, 10, M=M, reorthogonalize=True)
    V, beta = to_host(process.V), process.beta
    T = sp.diags([beta[1:], process.alpha, beta[1:-1]], [-1, 0, 1], (11, 10))
    assert norm(M @ A @ V[:, :10] - V @ T) < 1e-13 * norm(V @ T)
    assert_allclose(V.T @ np.linalg.solve(M, V), np.eye(11), atol=1e-13)
    assert_allclose(beta[0] * V[:, 0], M @ b)
