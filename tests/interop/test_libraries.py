"""Arrays of other libraries reach the fastest engine that can serve them, and come back as themselves."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, error, pseudoinverse_solution, run_python

import minares_gpu
from minares_gpu import Solver, Status, eigenpair, gallery, lanczos, minares, pinv, singular_triplet

SINGULAR, DEFINITE = gallery.neumann(5, 6).toarray(), gallery.dirichlet(5, 6).toarray()
B = np.cos(np.arange(30.0)) + 1
KINDS = ["strict", "torch", "torch sparse", "jax", "jax sparse"]

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support is in beta|invariant checks)")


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
@pytest.mark.parametrize("engine", ["auto", "array"])
def test_x_has_the_type_dtype_and_device_of_b(library, method, dtype, engine):
    matrix, vector, back = library
    b, x0 = vector(B.astype(dtype)), vector(np.ones(30, dtype))
    result = getattr(minares_gpu, method)(
        matrix(DEFINITE.astype(dtype)), b, x0, shift=-1.0, M="jacobi", engine=engine
    )
    assert (type(result.x), result.x.dtype, result.x.device) == (type(b), b.dtype, b.device)
    assert error(back(result.x), np.linalg.solve(DEFINITE + np.eye(30), B)) < 10 * np.finfo(dtype).eps ** 0.5
    assert (back(b) == B.astype(dtype)).all()
    assert (back(x0) == 1).all()


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("engine", ["auto", "array"])
def test_the_minimum_norm_solution(library, known, engine):
    matrix, vector, back = library
    options = {"nullspace": vector(np.ones(30)), "M": matrix(np.diag(np.linspace(1, 2, 30)))} if known else {}
    for b in (B, np.column_stack([B, B**2])):
        result = minares(matrix(SINGULAR), vector(b), rtol=1e-10, engine=engine, **options)
        assert result.status is Status.LEAST_SQUARES
        assert engine in ("auto", result.engine)
        assert error(back(result.x), pseudoinverse_solution(SINGULAR, b)) < 1e-8
        assert error(back(pinv(matrix(SINGULAR), engine=engine) @ vector(b)), back(result.x)) < 1e-6


def test_the_applications(library):
    matrix, vector, back = library
    assert_allclose(eigenpair(matrix(DEFINITE), 0.4, rng=0).value, np.linalg.eigvalsh(DEFINITE)[0])
    tall = DEFINITE[:, :4] + 1j * SINGULAR[:, :4]
    assert_allclose(singular_triplet(matrix(tall), 8.0, rng=0).value, np.linalg.norm(tall, 2))
    V = back(lanczos(matrix(DEFINITE), vector(B), 4).V)
    assert_allclose(V.T @ V, np.eye(5), atol=1e-12)


def test_the_spectral_functions_refuse_to_lose_a_gradient(torch):
    learnt = torch.tensor(DEFINITE, requires_grad=True)
    with pytest.raises(TypeError, match="carries a gradient"):
        eigenpair(learnt, 0.4, rng=0)
    with torch.no_grad():
        assert eigenpair(learnt, 0.4, rng=0).converged


LARGE = gallery.diffusion(70, 2, 100.0)
LAYOUTS = ["csr", "coo", "csc", "bsr", "BCOO", "BCSR", "padded BCOO"]


def large(request, layout):
    """The matrix, its values as NumPy sees them, and the function that makes a vector."""
    if layout.islower():
        torch = request.getfixturevalue("torch")
        A = torch.sparse_csr_tensor(
            *(torch.tensor(part) for part in (LARGE.indptr, LARGE.indices, LARGE.data))
        )
        A = A.to_sparse(
            layout=getattr(torch, f"sparse_{layout}"), blocksize=(2, 2) if layout == "bsr" else None
        )
        return A, A.values().numpy(), torch.tensor
    jax = request.getfixturevalue("jax")
    A = getattr(jax.experimental.sparse, layout[-4:]).from_scipy_sparse(LARGE)
    A = A.sum_duplicates(nse=LARGE.nnz + 9) if "padded" in layout else A
    return A, np.asarray(A.data), jax.numpy.asarray


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_sparse_matrix_reaches_numba_and_multigrid_without_a_copy_of_its_values(request, rng, layout):
    A, values, vector = large(request, layout)
    x, solver = rng.standard_normal(4900), Solver(A, M="amg", rtol=1e-12)
    result = solver.solve(b := vector(LARGE @ x))
    assert (result.engine, result.preconditioner, type(result.x)) == ("numba", "amg", type(b))
    assert error(np.asarray(result.x), x - x.mean()) < 1e-8
    assert np.shares_memory(solver._prepared.context.engine.A.csr.data, values) == (
        layout not in ("csc", "bsr")
    )
    assert minares(A, b, rtol=0.5, engine="array").engine == "array"


def test_functions_among_the_options_still_see_the_callers_arrays(library):
    matrix, vector, _ = library
    b, seen = vector(B), set()
    minares(matrix(DEFINITE), b, M=lambda v: seen.add(type(v)) or v, callback=lambda x: seen.add(type(x)))
    assert seen == {type(b)}


def test_a_corrupt_tensor_is_refused(torch):
    A = torch.sparse_csr_tensor([0, 1, 2], [0, 2**32 + 1], [1.0, 1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="corrupt"):
        minares(A, torch.ones(2))


def test_a_tensor_on_a_gpu_reaches_the_cuda_engine_on_the_callers_stream(torch, machine, monkeypatch):
    """PyTorch has no emulated device, so its tensors are made to claim one, and to export CuPy arrays."""
    import cupy

    from minares_gpu.operators import torch_matrices

    exports = []

    def export(tensor, **options):
        exports.append((options.get("stream"), copy := cupy.asarray(tensor.numpy())))
        return copy.__dlpack__(**options)

    monkeypatch.setattr(torch_matrices, "place", lambda tensor: ("cuda", 1))
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda tensor: (2, 1))
    monkeypatch.setattr(torch.Tensor, "__dlpack__", export)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=77))
    monkeypatch.setattr(torch, "from_dlpack", lambda x: torch.tensor(x.get()))
    dense = torch.tensor(DEFINITE)
    for A in (dense, dense.to_sparse_csr(), dense.to_sparse_coo()):
        machine.clear()
        result = minares(A, torch.tensor(B))
        assert result.engine == "cuda"
        assert error(result.x.numpy(), np.linalg.solve(DEFINITE, B)) < 1e-7
        assert {(launch.device, launch.stream) for launch in machine.launches} == {(1, 77)}
    assert {stream for stream, _ in exports} == {77}


@pytest.mark.parametrize("engine", ["auto", "array"])
def test_autocast_does_not_reach_into_a_solve(torch, engine):
    A, b = torch.tensor(DEFINITE, dtype=torch.float32), torch.tensor(B, dtype=torch.float32)
    with torch.autocast("cpu"):
        for operand in (A, lambda v: (A @ v[:, None])[:, 0]):
            assert error(minares(operand, b, engine=engine).x.numpy(), np.linalg.solve(DEFINITE, B)) < 1e-3


def test_jax_in_single_precision_and_across_devices(jax):
    script = """
import jax, jax.numpy as jnp, numpy as np
from minares_gpu import gallery, minares
A, b = jnp.asarray(gallery.dirichlet(4, 4).toarray()), jnp.ones(16)
class Declared:
    shape, dtype = (16, 16), np.dtype("float64")
    def __matmul__(self, v):
        return A @ v
mesh = jax.sharding.Mesh(np.array(jax.devices()), "i")
rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("i"))
sharded = jax.device_put(A, rows)
for arguments in [(Declared(), b), (sharded, b), (sharded, jax.device_put(b, rows))]:
    x = minares(*arguments).x
    print(x.dtype, len(x.devices()), np.allclose(np.asarray(A) @ np.asarray(x), 1, atol=1e-3))
"""
    out = run_python(
        "-W", "error::UserWarning", "-c", script, XLA_FLAGS="--xla_force_host_platform_device_count=2"
    )
    assert out.splitlines() == ["float32 1 True", "float32 1 True", "float32 2 True"]


def test_jax_refuses_to_be_traced_but_takes_a_jitted_operator(jax):
    A, b = jax.numpy.asarray(DEFINITE), jax.numpy.asarray(B)
    for transformed in (
        jax.jit(lambda v: minares(A, v).x),
        jax.jit(lambda v: minares(A, b).x + v),
        jax.grad(lambda v: minares(A, v).x.sum()),
        jax.grad(lambda v: minares(lambda u: v[0] * (A @ u), b).x.sum()),
    ):
        with pytest.raises(TypeError, match=r"traced by jax\.jit.*pinv"):
            transformed(b)
    assert error(np.asarray(minares(jax.jit(lambda v: A @ v), b).x), np.linalg.solve(DEFINITE, B)) < 1e-7


def test_libraries_are_not_mixed(torch):
    with pytest.raises(TypeError, match="A belongs to numpy but b to torch"):
        minares(DEFINITE, torch.tensor(B))


def test_a_narrow_tensor_that_is_changed_through_its_data_gives_no_stale_answer(torch):
    matrix = torch.diag(torch.arange(1.0, 9)).to(torch.bfloat16)
    solver = minares_gpu.Solver(matrix)
    solver.solve(torch.ones(8))
    matrix.data *= 2
    assert torch.allclose(solver.solve(torch.ones(8)).x, 0.5 / torch.arange(1.0, 9), rtol=1e-2)
