"""Gradients through a solve, against those of the dense pseudoinverse and against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, error, random_array, require, run_python

import minares_gpu
from minares_gpu import ConvergenceError, ConvergenceWarning, gallery, minares, pinv

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (... tensor support is in beta|invariant checks)")

TIGHT = {"rtol": 1e-13}
SIGNS = np.array([1.0, -1.0, 1.0, -1.0])
# A graph with two components. Its Laplacian has rank 4 whatever the weights are.
EDGES = np.array([[0, 1], [1, 2], [2, 3], [0, 2], [4, 5]])
INCIDENCE = np.eye(6)[EDGES[:, 0]] - np.eye(6)[EDGES[:, 1]]
PATTERN = np.nonzero(INCIDENCE.T @ INCIDENCE)
SPREAD = INCIDENCE[:, PATTERN[0]].T * INCIDENCE[:, PATTERN[1]].T  # from the weights to the stored values


def factor(rng, dtype):
    """F, for the indefinite A = F diag(SIGNS) F^H of rank 4, whose null space turns as F changes."""
    return np.linalg.qr(random_array(rng, (6, 4), dtype))[0] * [1, 1.5, 2, 1.2]


def leaves(torch, *arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(6,), (6, 3)])
@pytest.mark.parametrize("form", ["dense", "function", "pinv", "ldl", "array engine"])
@pytest.mark.parametrize("consistent", [False, True])
def test_torch_agrees_with_the_dense_pseudoinverse(torch, rng, dtype, shape, form, consistent):
    F, b, g = factor(rng, dtype), *(random_array(rng, shape, dtype) for _ in range(2))
    b, g = (F @ b[:4], F @ g[:4]) if consistent else (b, g)
    A, b = leaves(torch, (F * SIGNS) @ F.conj().T, b)
    options = TIGHT | {"ldl": {"M": "ldl"}, "array engine": {"engine": "array"}}.get(form, {})
    operand = (lambda v: A @ v) if form == "function" else A
    x = pinv(A, **options) @ b if form == "pinv" else minares(operand, b, **options).x
    found = torch.autograd.grad(x, [A, b], torch.tensor(g))
    expected = torch.autograd.grad(torch.linalg.pinv((A + A.mH) / 2, rtol=1e-10) @ b, [A, b], torch.tensor(g))
    for ours, theirs in zip(found, expected, strict=True):
        assert error(ours.resolve_conj().numpy(), theirs.resolve_conj().numpy()) < 1e-9


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("form", ["dense", "function"])
def test_torch_first_and_second_derivatives_pass_the_finite_differences(torch, rng, dtype, form):
    def solution(F, b):
        G = F * torch.tensor(
            SIGNS
        )  # a function then closes over two tensors, of which one is made of the other
        return minares(G @ F.mH if form == "dense" else lambda v: G @ (F.mH @ v), b, **TIGHT).x

    inputs = leaves(torch, factor(rng, dtype), random_array(rng, (6, 2), dtype))
    assert torch.autograd.gradcheck(solution, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


def sparse_laplacian(torch, layout, weights):
    values, (rows, columns) = torch.tensor(SPREAD) @ weights, map(torch.tensor, PATTERN)
    indptr = torch.searchsorted(rows, torch.arange(7))
    if layout.startswith("coo"):
        A = torch.sparse_coo_tensor(torch.stack([rows, columns]), values, (6, 6))
        return A if layout == "coo" else A.to_sparse_csr()
    build = getattr(torch, f"sparse_{layout}_tensor")
    return build(indptr, columns, values[:, None, None] if layout == "bsr" else values, (6, 6))


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo", "coo to csr"])
def test_torch_gradients_reach_the_values_of_a_sparse_matrix(torch, rng, layout):
    def solution(weights, b):
        return minares(sparse_laplacian(torch, layout, weights), b, M="auto", **TIGHT).x

    inputs = leaves(torch, rng.uniform(1, 2, 5), rng.standard_normal(6))
    assert torch.autograd.gradcheck(solution, inputs)
    if layout.startswith("coo"):
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.gradgradcheck(solution, inputs)
    else:
        assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


@pytest.mark.parametrize("leaf", ["values", "matrix"])
def test_a_large_sparse_matrix_is_never_made_dense(torch, leaf):
    n = 300_000  # 720 GB
    indptr = torch.arange(n + 1)
    values = torch.full((n,), 2.0, dtype=torch.float64, requires_grad=leaf == "values")
    A = torch.sparse_csr_tensor(indptr, indptr[:-1], values, (n, n)).requires_grad_()
    minares(A, torch.ones(n, dtype=torch.float64)).x.sum().backward()
    assert_allclose(values.grad if leaf == "values" else A.grad.values(), -0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_every_solver_has_gradients_for_a_shift_and_b(torch, rng, method, M):
    A = torch.tensor(gallery.dirichlet(6).toarray())

    def solution(shift, b):
        return getattr(minares_gpu, method)(A, b, torch.ones(6), shift=shift, M=M, **TIGHT).x

    assert torch.autograd.gradcheck(
        solution, leaves(torch, np.array(-0.5), rng.standard_normal(6)), fast_mode=True
    )


def test_gradients_pass_through_a_function_that_hides_its_parameters(torch, rng):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(context, A, v):
            context.save_for_backward(A, v)
            return A @ v

        @staticmethod
        def backward(context, g):
            A, v = context.saved_tensors
            return torch.outer(g, v), A @ g

    def solution(F, b):
        A = (F * torch.tensor(SIGNS)) @ F.T
        return minares(lambda v: Product.apply(A, v), b, **TIGHT).x

    assert torch.autograd.gradcheck(solution, leaves(torch, factor(rng, "float64"), rng.standard_normal(6)))


def test_the_set_up_is_reused_and_the_graph_does_not_grow_with_the_iterations(torch, monkeypatch):
    prepare, calls, saved = minares_gpu.driver.prepared.set_up, [], []
    monkeypatch.setattr(
        minares_gpu.driver.prepared, "set_up", lambda *given: calls.append(0) or prepare(*given)
    )
    A, b = leaves(torch, gallery.neumann(200).toarray(), np.cos(np.arange(200.0)))
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: saved.append(0) or tensor, lambda tensor: tensor
    ):
        result = minares(A, b, atol=1e-9)
    (1e-30 * result.x[0]).backward()
    assert result.iterations > 100
    assert len(saved) <= 4
    assert len(calls) == 1
    assert error(1e30 * b.grad.numpy(), np.linalg.pinv(A.detach().numpy())[0]) < 1e-6


@pytest.mark.parametrize(
    "options", [{"M": "jacobi"}, {"min_norm": False}, {"x0": np.ones(6)}, {"ar_rtol": 1e-3}]
)
def test_a_solution_that_is_not_the_pseudoinverses_refuses_a_gradient(torch, rng, options):
    A, b = leaves(torch, INCIDENCE.T @ INCIDENCE, rng.standard_normal(6))
    x = minares(A, b, **{name: torch.tensor(v) if name == "x0" else v for name, v in options.items()}).x
    with pytest.raises(RuntimeError, match='nullspace="auto"'):
        x[0].backward()


def test_a_solve_that_fails_in_either_direction_says_so(torch):
    A = gallery.dirichlet(40).toarray()
    easy, hard = leaves(torch, np.linalg.eigh(A)[1][:, 0], np.ones(40))
    with pytest.raises(ConvergenceError, match="for the gradient failed"):
        minares(torch.tensor(A), easy, maxiter=3).x[0].backward()
    with pytest.warns(ConvergenceWarning), pytest.raises(ConvergenceError, match="no gradient"):
        minares(torch.tensor(A), hard, maxiter=3).x[0].backward()


def test_a_function_that_changes_before_the_backward_pass_is_noticed(torch):
    (b,), scale = leaves(torch, np.ones(3)), [2.0]
    x = minares(lambda v: scale[0] * v, b).x
    scale[0] = 3.0
    with pytest.raises(RuntimeError, match="has changed"):
        x.sum().backward()


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("form", ["dense", "function"])
def test_jax_agrees_with_the_dense_pseudoinverse_and_the_finite_differences(jax, rng, dtype, form):
    jnp = jax.numpy

    def solution(F, b):
        G = F * SIGNS
        return pinv(G @ F.conj().T if form == "dense" else lambda v: G @ (F.conj().T @ v), **TIGHT) @ b

    def reference(F, b):
        return jnp.linalg.pinv((F * SIGNS) @ F.conj().T, rtol=1e-10) @ b

    inputs = jnp.asarray(factor(rng, dtype)), jnp.asarray(random_array(rng, (6, 2), dtype))
    for function in (solution, jax.jit(solution)):
        (x, back), (expected, expected_back) = jax.vjp(function, *inputs), jax.vjp(reference, *inputs)
        for ours, theirs in zip([x, *back(inputs[1])], [expected, *expected_back(inputs[1])], strict=True):
            assert error(np.asarray(ours), np.asarray(theirs)) < 1e-9
    jax.test_util.check_grads(solution, inputs, order=2 if dtype == "float64" else 1, eps=1e-5)


@pytest.mark.parametrize("layout", ["BCOO", "BCSR"])
def test_jax_transforms_a_sparse_solve(jax, rng, layout):
    jnp, sparse = jax.numpy, jax.experimental.sparse
    indptr = np.searchsorted(PATTERN[0], np.arange(7))
    pattern = (np.column_stack(PATTERN),) if layout == "BCOO" else (PATTERN[1], indptr)

    def solution(weights, b):
        A = getattr(sparse, layout)((SPREAD @ weights, *map(jnp.asarray, pattern)), shape=(6, 6))
        return pinv(A, M="auto", **TIGHT) @ b

    def reference(weights, b):
        return jnp.linalg.pinv((INCIDENCE.T * weights) @ INCIDENCE, rtol=1e-10) @ b

    W, B = jnp.asarray(rng.uniform(1, 2, (3, 5))), jnp.asarray(rng.standard_normal((3, 6)))
    for transform, inputs in [
        (jax.jacrev, (W[0], B[0])),
        (lambda f: jax.jit(jax.jacfwd(f)), (W[0], B[0])),
        (lambda f: jax.jit(jax.vmap(f)), (W, B)),
        (lambda f: jax.vmap(jax.grad(lambda w, b: f(w, b)[0]), (None, 0)), (W[0], B)),
    ]:
        assert (
            error(np.asarray(transform(solution)(*inputs)), np.asarray(transform(reference)(*inputs))) < 1e-9
        )


def test_jax_differentiates_the_shift_and_maps_b_to_columns(jax, rng):
    jnp, columns = jax.numpy, set()
    A, B = jnp.asarray(gallery.dirichlet(6).toarray()), jnp.asarray(rng.standard_normal((4, 6)))
    jax.test_util.check_grads(
        lambda shift: pinv(A, shift=shift, **TIGHT) @ B[0], (jnp.asarray(-0.5),), order=2
    )
    P = pinv(A, monitor=lambda step: columns.add(step.column), **TIGHT)
    assert error(np.asarray(jax.jit(jax.vmap(P))(B)), np.linalg.solve(A, B.T).T) < 1e-10
    assert columns == {
        0,
        1,
        2,
        3,
    }


def test_a_solve_that_fails_under_jit_says_so(jax):
    A = jax.numpy.asarray(gallery.dirichlet(40).toarray())
    with pytest.raises(Exception, match="iteration limit"):
        jax.jit(lambda b: pinv(A, maxiter=2) @ b)(A[0]).block_until_ready()


def test_a_large_function_under_jit_does_not_wait_for_its_own_caller():
    require("jax")
    script = """
import jax, jax.numpy as jnp
from minares_gpu import pinv
def loss(c, b):
    return (pinv(lambda v: c * v - jnp.roll(v, 1) - jnp.roll(v, -1)) @ b).mean()
both = jax.jit(lambda c, b: (jax.grad(loss)(c, b), jax.grad(loss)(c + 1, b), jax.grad(loss)(c + 3, b)))
print(*both(3.0, jnp.ones(1_000_000)))
"""
    assert_allclose(
        np.array(run_python("-c", script, timeout=120).split(), float), [-1, -1 / 4, -1 / 16], 1e-2
    )
