"""torch.func, torch.compile and autograd operators, against the dense pseudoinverse; and shared set-ups."""

import numpy as np
import pytest

from minares_gpu import gallery, minares, pinv
from minares_gpu.core import kept
from minares_gpu.factorisations.factors import _Holder

L = gallery.neumann(6).toarray()


def operand(torch, kind, scales):
    """Singular for all scales."""
    laplacian = torch.tensor(L)
    if kind == "function":
        return lambda v: scales * (laplacian @ (scales * v))
    return scales[:, None] * laplacian * scales


def both(torch, kind):
    def ours(scales, b):
        return pinv(operand(torch, kind, scales), rtol=1e-12) @ b

    def dense(scales, b):
        return torch.linalg.pinv(operand(torch, "dense", scales), hermitian=True) @ b

    return (
        ours,
        dense,
        (torch.linspace(1, 2, 6, dtype=torch.float64), torch.arange(6.0, dtype=torch.float64) ** 2),
    )


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("kind", ["dense", "function"])
@pytest.mark.parametrize(
    "transform", ["grad", "jacrev", "jacfwd", "jvp", "vmap of b", "vmap of A", "hessian"]
)
def test_the_transforms_of_torch_func(torch, kind, transform):
    ours, dense, (scales, b) = both(torch, kind)
    func = torch.func
    apply = {
        "grad": lambda f: torch.cat(func.grad(lambda *given: f(*given).square().sum(), (0, 1))(scales, b)),
        "jacrev": lambda f: torch.cat(func.jacrev(f, (0, 1))(scales, b)),
        "jacfwd": lambda f: func.jacfwd(f)(scales, b),
        "jvp": lambda f: func.jvp(f, (scales, b), (b.cos(), scales))[1],
        "vmap of b": lambda f: func.vmap(f, (None, 1))(scales, torch.stack([b, b.cos(), scales], 1)),
        "vmap of A": lambda f: func.vmap(f, (0, None))(torch.stack([scales, scales.exp()]), b),
        "hessian": lambda f: func.jacrev(func.grad(lambda given: f(given, b).square().sum()))(scales),
    }[transform]
    assert torch.allclose(apply(ours), apply(dense), rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_coo", "to_sparse_csr"])
def test_an_operator_that_was_made_outside_a_transform_serves_within(torch, layout):
    P, b = pinv(getattr(torch.tensor(L), layout)(), rtol=1e-12), torch.arange(6.0, dtype=torch.float64)
    assert np.allclose(torch.func.jacrev(lambda v: P @ v)(b), np.linalg.pinv(L))
    assert np.allclose(torch.func.vmap(lambda v: P @ v)(torch.eye(6, dtype=torch.float64)), np.linalg.pinv(L))


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_function_solves_anew_and_carries_gradients(torch):
    ours, dense, (scales, b) = both(torch, "dense")
    through_minares = lambda scales, b: 1.0 * minares(operand(torch, "dense", scales), b, rtol=1e-12).x  # noqa: E731
    for function in (ours, through_minares):
        compiled = torch.compile(function, backend="aot_eager")
        for given in (scales.requires_grad_(), scales**2):
            assert torch.allclose(compiled(given, b), dense(given, b))
        assert torch.allclose(
            *(torch.autograd.grad(f(scales, b).square().sum(), scales)[0] for f in (compiled, dense))
        )


@pytest.mark.filterwarnings("ignore")
def test_what_cannot_follow_a_solve_is_refused(torch):
    A, b = torch.tensor(L), torch.arange(6.0, dtype=torch.float64)
    P = pinv(A)
    for function in (lambda v: P @ v, lambda v: minares(A, v).x):
        with pytest.raises(TypeError, match="trace"):
            torch.jit.trace(function, b)
    with pytest.raises(TypeError, match="pinv"):
        torch.func.grad(lambda v: minares(A, v).x.sum())(b)


@pytest.mark.parametrize("b_has_gradient", [False, True])
def test_a_hessian_vector_product_is_an_operator(torch, b_has_gradient):
    w = torch.linspace(-1, 1, 6, dtype=torch.float64, requires_grad=True)
    loss = lambda w: w.diff().cosh().sum()  # noqa: E731
    (g,) = torch.autograd.grad(loss(w), w, create_graph=True)
    b = w.detach().exp().requires_grad_(b_has_gradient)
    x = minares(lambda v: torch.autograd.grad(g @ v, w, retain_graph=True)[0], b, rtol=1e-12).x
    inverse = torch.linalg.pinv(torch.autograd.functional.hessian(loss, w), hermitian=True)
    assert torch.allclose(x, inverse @ b)
    assert not b_has_gradient or torch.allclose(torch.autograd.grad(x[0], b)[0], inverse[0])


def test_an_untaken_branch_of_jax_may_hold_nan(jax):
    jnp = jax.numpy
    B = jnp.array([np.arange(6.0), [np.nan] * 6])

    def guarded(scale, b):
        return jax.lax.cond(
            jnp.isfinite(b).all(), lambda: pinv(scale * jnp.array(L)) @ b, lambda: jnp.zeros(6)
        )

    expected = [np.linalg.pinv(L) @ np.arange(6.0), np.zeros(6)]
    for wrap in (jax.jit, lambda function: function):
        assert np.allclose(wrap(jax.vmap(guarded, (None, 0)))(1.0, B), expected)
        assert np.allclose(wrap(jax.vmap(guarded))(jnp.array([1.0, np.nan]), B), expected)


def test_jax_multiplies_at_full_precision(jax):
    seen = set()

    def A(v):
        seen.add(jax.config.jax_default_matmul_precision)
        return 2 * v

    minares(A, jax.numpy.ones(3, "float32"))
    assert seen == {"highest"}


@pytest.fixture
def analyses(monkeypatch):
    calls, analyse = [], _Holder.__init__
    monkeypatch.setattr(_Holder, "__init__", lambda *some, **more: calls.append(analyse(*some, **more)))
    return calls


def test_a_training_loop_in_torch_analyses_once_and_never_sees_stale_values(torch, analyses):
    _, dense, (scales, b) = both(torch, "dense")
    steps = [(scales**power).requires_grad_() for power in (1, 2, 3)]
    solutions = [minares(operand(torch, "dense", step), b, M="direct").x for step in steps]
    for step, x in zip(steps, solutions, strict=True):  # each gradient needs factors that have been replaced
        assert torch.allclose(
            *(torch.autograd.grad(one.square().sum(), step)[0] for one in (x, dense(step, b)))
        )
    assert len(analyses) == 1


def test_a_jitted_training_loop_analyses_once(jax, analyses):
    step = jax.jit(
        jax.grad(lambda scale: (pinv(scale * jax.numpy.array(L), M="direct") @ jax.numpy.arange(6.0))[0])
    )
    for scale in (1.0, 2.0, 5.0):
        assert np.isclose(step(scale), -(np.linalg.pinv(L) @ np.arange(6.0))[0] / scale**2)
    assert len(analyses) == 1


def test_only_the_last_few_set_ups_are_kept(torch, analyses):
    for size in range(3, 9):
        minares(torch.eye(size), torch.ones(size), M="direct")
    assert len(kept.recent) == kept.RECENT
