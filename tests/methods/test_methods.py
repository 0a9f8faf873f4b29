"""The mathematics of each method, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    DTYPES,
    METHODS,
    Stack,
    error,
    krylov_minimiser,
    norm,
    pseudoinverse_solution,
    random_array,
    with_spectrum,
)

from minares_gpu import Status, gallery

DEFINITE = np.linspace(0.3, 6, 40)
INDEFINITE = np.concatenate([np.linspace(-4, -0.5, 15), np.linspace(0.7, 6, 25)])
SINGULAR = np.concatenate([INDEFINITE[:-3], np.zeros(3)])
SPECTRA = {"definite": DEFINITE, "negative": -DEFINITE, "indefinite": INDEFINITE, "singular": SINGULAR}
CASES = [(m, s) for m in METHODS for s in SPECTRA if m.startswith("min") or s in ("definite", "negative")]


def weight_of(method, A):
    """W, such that the method minimises ||W r||."""
    values, vectors = np.linalg.eigh(A)
    power = {"minares": 1, "car": 1, "cg": -1 / 2}.get(method, 0)
    return (vectors * abs(values) ** power) @ vectors.conj().T


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("method", "spectrum"), CASES)
def test_iterates_are_the_minimisers_and_estimates_are_the_true_norms(stack, rng, method, spectrum, dtype):
    A, b = with_spectrum(rng, SPECTRA[spectrum], dtype), random_array(rng, 40, dtype)
    xs, result = stack.iterates(sp.csr_array(A), b, 12, method=method, history=True)
    for k, x in enumerate(xs, 1):
        assert error(x, krylov_minimiser(A, b, k, weight_of(method, A))) < 1e-10
    residuals = np.array([b, *(b - A @ x for x in xs)])
    assert_allclose(result.history.r_norm, norm(residuals, axis=1), rtol=1e-10)
    assert_allclose(result.history.ar_norm, norm(residuals @ A.T, axis=1), rtol=1e-10)
    assert_allclose(
        [result.r_norm, result.ar_norm], [norm(residuals[-1]), norm(A @ residuals[-1])], rtol=1e-10
    )


@pytest.mark.parametrize(("short", "long"), [("car", "minares"), ("cr", "minres"), ("minres_qlp", "minres")])
def test_equivalent_methods_have_the_same_iterates_on_definite_systems(stack, rng, short, long):
    A, b = gallery.dirichlet(9, 11), rng.standard_normal(99)
    assert_allclose(
        stack.iterates(A, b, 20, method=short)[0], stack.iterates(A, b, 20, method=long)[0], atol=1e-10
    )


@pytest.mark.parametrize("method", ["minares", "car"])
def test_the_four_monotonicity_results_hold(stack, rng, method):
    A, b = with_spectrum(rng, np.geomspace(0.01, 1, 60)), rng.standard_normal(60)
    xs, _ = stack.iterates(A, b, 25, method=method)
    errors = np.linalg.solve(A, b) - xs
    assert (np.diff(norm(xs, axis=1)) > 0).all()
    assert (np.diff(norm(errors, axis=1)) < 0).all()
    assert (np.diff(np.einsum("ki,ij,kj->k", errors, A, errors)) < 0).all()
    assert (np.diff(norm(errors @ A, axis=1)) < 0).all()


@pytest.mark.parametrize("kind", ["diagonal", "sparse", "dense"])
@pytest.mark.parametrize("method", METHODS)
def test_preconditioned_iterates_are_those_of_the_split_system(stack, rng, method, kind):
    A, b = with_spectrum(rng, INDEFINITE if method.startswith("min") else DEFINITE), rng.standard_normal(40)
    M = (
        np.diag(rng.uniform(0.5, 3, 40))
        if kind == "diagonal"
        else with_spectrum(rng, rng.uniform(0.5, 3, 40))
    )
    root = scipy.linalg.sqrtm(M).real
    split = root @ A @ root
    xs, _ = stack.iterates(sp.csr_array(A), b, 8, method=method, M=M if kind == "dense" else sp.csr_array(M))
    for k, x in enumerate(xs, 1):
        assert error(x, root @ krylov_minimiser(split, root @ b, k, weight_of(method, split))) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_an_iteration_takes_one_product_by_a_and_one_by_m(stack, rng, method):
    A, M = stack.put(gallery.dirichlet(200)), stack.put(gallery.dirichlet(200) + 9 * sp.eye(200))
    b = rng.standard_normal(200)

    def products(steps):
        calls = []
        result = stack.solve(
            lambda v: calls.append("A") or A @ v,
            b,
            M=lambda v: calls.append("M") or M @ v,
            method=method,
            maxiter=steps,
        )
        assert result.matvecs == calls.count("A")
        return np.array([calls.count("A"), calls.count("M")])

    assert_array_equal(products(15) - products(5), [10, 10])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_every_dtype_is_solved_in_its_own_precision(stack, rng, method, dtype):
    A, b = with_spectrum(rng, DEFINITE, dtype), random_array(rng, 40, dtype)
    result = stack.solve(sp.csr_array(A), b, method=method)
    assert result.status is Status.SOLVED
    assert result.x.dtype == dtype
    assert norm(b - A.astype(complex) @ result.x) <= np.finfo(dtype).eps ** 0.5 * norm(b)


@pytest.mark.parametrize("dtype", [np.longdouble, np.clongdouble])
def test_long_doubles_reach_their_own_precision(rng, dtype):
    A, b = with_spectrum(rng, INDEFINITE, dtype), random_array(rng, 40, dtype)
    rtol = 100 * np.finfo(dtype).eps
    result = Stack("array").solve(A, b, rtol=rtol)
    assert result.status is Status.SOLVED
    assert result.x.dtype == dtype
    assert norm(b - A @ result.x) <= rtol * norm(b)


@pytest.mark.parametrize("method", ["minares", "minres", "minres_qlp"])
def test_the_block_changes_neither_the_count_nor_the_answer(stack, rng, method):
    A, b = gallery.dirichlet(13, 9) - 0.9 * sp.eye(117), rng.standard_normal(117)
    first, *others = (stack.solve(A, b, method=method, block=block) for block in (1, 3, 8, 40))
    assert first.status is Status.SOLVED
    for other in others:
        assert other.iterations == first.iterations
        assert_array_equal(other.x, first.x)


@pytest.mark.parametrize("method", METHODS)
def test_engines_agree(stack, rng, method):
    A, b = gallery.dirichlet(7, 8, 9), rng.standard_normal(504)
    result, oracle = stack.solve(A, b, method=method), Stack("array").solve(A, b, method=method)
    assert (result.status, result.iterations) == (Status.SOLVED, oracle.iterations)
    assert error(result.x, oracle.x) < 1e-12
    assert error(result.x, np.linalg.solve(A.toarray(), b)) < 1e-6


@pytest.mark.parametrize("block", [1, 8])
@pytest.mark.parametrize("method", ["minares", "minres", "minres_qlp"])
@pytest.mark.parametrize(
    ("last", "status", "count"), [(5.0, Status.SOLVED, 4), (0.0, Status.LEAST_SQUARES, 3)]
)
def test_the_end_of_the_lanczos_process(stack, method, block, last, status, count):
    A, b = sp.diags(np.repeat([1.0, -2.0, 3.0, last], 5)).tocsr(), np.ones(20)
    result = stack.solve(A, b, method=method, block=block, rtol=1e-14)
    assert (result.status, result.iterations) == (status, count)
    assert_allclose(result.x, pseudoinverse_solution(A, b), atol=1e-13)


@pytest.mark.parametrize("A", [gallery.neumann(10), gallery.neumann(6, 6), gallery.kkt(20, 8, 2)])
def test_minres_qlp_gives_the_pseudoinverse_solution(stack, rng, A):
    b = rng.standard_normal(A.shape[0])
    result = stack.solve(A, b, method="minres_qlp")
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-8


@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize(
    ("method", "vectors"),
    [("minares", 14), ("minres", 12), ("minres_qlp", 14), ("car", 8), ("cr", 6), ("cg", 5)],
)
def test_storage_is_as_the_manual_says_whatever_the_iterations(monkeypatch, method, vectors, M):
    from minares_gpu.engines.numba.engine import NumbaEngine

    allocate, made = NumbaEngine.allocate, []
    monkeypatch.setattr(NumbaEngine, "allocate", lambda engine: made.append(0) or allocate(engine))
    for maxiter in (10, 150):
        made.clear()
        Stack("numba").solve(gallery.dirichlet(500), np.ones(500), method=method, M=M, maxiter=maxiter)
        assert len(made) == vectors if M is None else vectors < len(made) <= vectors + 4
