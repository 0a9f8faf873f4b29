"""The Lanczos process, and null, eigen- and singular vectors, against dense LAPACK."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import dense, norm, random_array, with_spectrum

from minares_gpu import ConvergenceWarning, eigenpair, gallery, null_vector, singular_triplet
from minares_gpu.libraries import to_host

on_the_cpu = pytest.mark.parametrize("stack", ["array", "numba"], indirect=True)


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
    assert process.V.shape == (6, 4) and process.beta[3] == 0 and not to_host(process.V)[:, 3].any()
    assert_allclose(np.linalg.eigvalsh(np.diag(process.alpha) + np.diag(process.beta[1:3], -1)), [1, 2, 5])
    assert stack.call("lanczos", A, np.zeros(6), 10).beta.tolist() == [0]


def test_the_null_vector_of_a_grid_is_constant(stack):
    found = stack.call("null_vector", gallery.neumann(8, 8), rng=0)
    assert found.converged and found.solves == 1
    assert_allclose(abs(to_host(found.vector)), 1 / 8, rtol=1e-8)


def test_a_nonsingular_matrix_has_no_null_vector(stack):
    with pytest.warns(ConvergenceWarning, match="nonsingular: it has no null vector"):
        found = stack.call("null_vector", gallery.dirichlet(8, 8), rng=0)
    assert not found.converged and found.vector is None


def test_a_search_that_is_cut_short_does_not_say_that_there_is_none():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not null_vector(gallery.neumann(30, 30), maxiter=3, rng=0).converged
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not eigenpair(gallery.neumann(30, 30), 1.0, maxiter=3, rng=0).converged


def test_the_null_vector_of_laser(stack, load):
    found = stack.call("null_vector", A := load("laser"), rng=0)
    z = to_host(found.vector)
    assert found.converged and norm(z) == pytest.approx(1) and norm(A @ z) < 1e-8 * abs(A).max()


def check_eigenpair(stack, A, guess, values):
    pair = stack.call("eigenpair", A, guess, rng=0)
    v, size = to_host(pair.vector), abs(values).max()
    assert pair.converged and abs(pair.value - values[abs(values - guess).argmin()]) <= 1e-12 * size
    assert norm(v) == pytest.approx(1) and norm(A @ v - pair.value * v) <= 1e-8 * size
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
        assert pair.converged and abs(pair.value - 3) <= 1e-11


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
    assert found.converged and abs(found.value - values[abs(values - guess).argmin()]) <= 1e-9 * values[0]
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
