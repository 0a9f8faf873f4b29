"""Other array libraries go through the array engine, and come back as themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, error, pseudoinverse_solution, require

import minares_gpu
from minares_gpu import Status, eigenpair, gallery, lanczos, minares, singular_triplet

SINGULAR, DEFINITE = gallery.neumann(5, 6).toarray(), gallery.dirichlet(5, 6).toarray()
B = np.cos(np.arange(30.0)) + 1
KINDS = ["strict", "torch", "torch sparse", "jax", "jax sparse"]

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support is in beta|invariant checks)")


@pytest.fixture
def torch():
    require("torch")
    import torch

    return torch


@pytest.fixture
def jax():
    require("jax")
    import jax
    import jax.experimental.sparse

    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture(params=KINDS)
def library(request):
    """Functions that make a matrix and a vector of the library, and that bring one back."""
    name, _, sparse = request.param.partition(" ")
    if name == "strict":
        import array_api_strict as xp

        def put(array):
            return xp.asarray(array, device=xp.Device("device1"))

        return put, put, lambda x: np.from_dlpack(x.to_device(xp.Device("CPU_DEVICE")))
    module = request.getfixturevalue(name)
    if name == "torch":
        return (
            (lambda A: module.tensor(A).to_sparse_csr()) if sparse else module.tensor,
            module.tensor,
            module.Tensor.numpy,
        )
    return (
        module.experimental.sparse.BCOO.fromdense if sparse else module.numpy.asarray,
        module.numpy.asarray,
        np.asarray,
    )


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("method", METHODS)
def test_x_has_the_type_dtype_and_device_of_b(library, method, dtype):
    matrix, vector, back = library
    b, x0 = vector(B.astype(dtype)), vector(np.ones(30, dtype))
    result = getattr(minares_gpu, method)(matrix(DEFINITE.astype(dtype)), b, x0, shift=-1.0, M="jacobi")
    assert (type(result.x), result.x.dtype, result.x.device) == (type(b), b.dtype, b.device)
    assert error(back(result.x), np.linalg.solve(DEFINITE + np.eye(30), B)) < 10 * np.finfo(dtype).eps ** 0.5
    assert (back(b) == B.astype(dtype)).all() and (back(x0) == 1).all()


@pytest.mark.parametrize("known", [False, True])
def test_the_minimum_norm_solution(library, known):
    matrix, vector, back = library
    options = {"nullspace": vector(np.ones(30)), "M": matrix(np.diag(np.linspace(1, 2, 30)))} if known else {}
    result = minares(matrix(SINGULAR), vector(B), rtol=1e-10, **options)
    assert result.status is Status.LEAST_SQUARES and result.engine == "array"
    assert error(back(result.x), pseudoinverse_solution(SINGULAR, B)) < 1e-8


def test_the_applications(library):
    matrix, vector, back = library
    assert_allclose(eigenpair(matrix(DEFINITE), 0.4, rng=0).value, np.linalg.eigvalsh(DEFINITE)[0])
    tall = DEFINITE[:, :4] + 1j * SINGULAR[:, :4]
    assert_allclose(singular_triplet(matrix(tall), 8.0, rng=0).value, np.linalg.norm(tall, 2))
    V = back(lanczos(matrix(DEFINITE), vector(B), 4).V)
    assert_allclose(V.T @ V, np.eye(5), atol=1e-12)


def test_torch_refuses_to_lose_a_gradient(torch):
    A, b = torch.tensor(DEFINITE), torch.tensor(B)
    learnt = torch.tensor(DEFINITE, requires_grad=True)
    for arguments in [(learnt, b), (A, b.clone().requires_grad_()), (lambda v: learnt @ v, b)]:
        with pytest.raises(TypeError, match="carries a gradient"):
            minares(*arguments)
        with torch.no_grad():
            assert minares(*arguments).converged


def test_jax_refuses_to_be_traced_but_takes_a_jitted_operator(jax):
    A, b = jax.numpy.asarray(DEFINITE), jax.numpy.asarray(B)
    for transformed in (
        jax.jit(lambda v: minares(A, v).x),
        jax.jit(lambda v: minares(A, b).x + v),
        jax.grad(lambda v: minares(A, v).x.sum()),
        jax.grad(lambda v: minares(lambda u: v[0] * (A @ u), b).x.sum()),
    ):
        with pytest.raises(TypeError, match=r"traced by jax\.jit"):
            transformed(b)
    assert error(np.asarray(minares(jax.jit(lambda v: A @ v), b).x), np.linalg.solve(DEFINITE, B)) < 1e-7


def test_libraries_are_not_mixed(torch):
    with pytest.raises(TypeError, match="A belongs to numpy but b to torch"):
        minares(DEFINITE, torch.tensor(B))
