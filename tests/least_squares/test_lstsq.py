"""`lstsq` against LAPACK's dense least squares."""

import tracemalloc

import hard_cases
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from minares_gpu import ConvergenceWarning, Status, lstsq


def dense_answer(B, c, damp=0.0, rcond=1e-12):
    B = B.toarray() if sp.issparse(B) else B
    stacked = np.vstack([B, damp * np.eye(B.shape[1])])
    return np.linalg.lstsq(stacked, np.concatenate([c, np.zeros((B.shape[1], *c.shape[1:]))]), rcond)[0]


def error_of(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def drawn(rng, shape, rank, is_complex=False):
    """A sparse matrix of the given rank, as the product of two of full rank."""

    def factor(rows, columns):
        part = sp.random_array((rows, columns), density=2 / min(rows, columns), rng=rng)
        return (part * (1 + 0.5j if is_complex else 1) + 3 * sp.eye_array(rows, columns)).tocsr()

    return factor(shape[0], rank) @ factor(rank, shape[1])


def with_singular_values(rng, shape, values):
    U, V = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in shape)
    return U * values @ V.T


@pytest.mark.parametrize("form", [sp.csr_array, sp.coo_matrix, lambda B: B.toarray(), aslinearoperator])
@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"), [((400, 150), 150), ((400, 150), 90), ((120, 350), 120), ((120, 350), 70)]
)
def test_any_shape_rank_and_form(rng, shape, rank, is_complex, damp, form):
    B, c = drawn(rng, shape, rank, is_complex), rng.standard_normal(shape[0])
    result = lstsq(form(B), c, damp)
    assert result.status is (Status.SOLVED if rank == shape[0] and not damp else Status.LEAST_SQUARES)
    assert error_of(result.x, dense_answer(B, c, damp)) <= min(1e-6, 30 * result.error + 1e-13)
    assert result.r_norm == pytest.approx(np.linalg.norm(c - B @ result.x), abs=1e-12)
    assert result.nullity in (None, 0 if damp else shape[1] - rank)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", ["Maragal_4", "illc1850", "ash219"])
def test_real_matrices(rng, load, name, transposed):
    B = load(name).T if transposed else load(name)
    result = lstsq(B, c := rng.standard_normal(B.shape[0]))
    assert result.converged
    assert error_of(result.x, dense_answer(B, c)) <= min(1e-4, 30 * result.error + 1e-12)


@pytest.mark.parametrize("effects", [2, 3])
def test_a_regression_with_fixed_effects(rng, effects):
    B, c = hard_cases.regression(rng, 600, 60, effects=effects)
    result = lstsq(B, c, xtol=1e-9)
    assert result.converged
    assert error_of(result.x, dense_answer(B, c)) <= 1e-8


@pytest.mark.parametrize("least", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
def test_small_singular_values_are_resolved_or_reported(rng, monkeypatch, shape, least):
    B = with_singular_values(rng, shape, np.r_[np.linspace(1, 0.1, 40), least])
    c = B @ (exact := B.T @ np.linalg.lstsq(B.T, rng.standard_normal(shape[1]), 1e-13)[0])
    for result in (lstsq(B, c), lstsq(aslinearoperator(B), c)):
        assert result.converged
        assert error_of(result.x, exact) <= 1e-4
    if least < 1e-8:
        monkeypatch.setattr("minares_gpu.least_squares.forms.QR_FLOPS", 0)  # So B counts as a large operator.
        with pytest.warns(ConvergenceWarning, match="too small to be resolved|Rounding errors"):
            assert not lstsq(aslinearoperator(B), c).converged


@pytest.mark.parametrize("shape", [(150, 100), (100, 150)])
def test_a_small_operator_on_which_iterations_are_slow_is_made_dense(rng, shape):
    B = with_singular_values(rng, shape, np.geomspace(1, 1e-6, 100))
    result = lstsq(aslinearoperator(B), c := rng.standard_normal(shape[0]))
    assert result.converged
    assert error_of(result.x, dense_answer(B, c)) <= 1e-6


@pytest.mark.filterwarnings("ignore::minares_gpu.AccuracyWarning")
def test_in_single_precision_a_small_singular_value_is_not_taken_for_zero(rng):
    B = with_singular_values(rng, (60, 12), np.r_[np.linspace(1, 0.1, 11), 3e-5]).astype(np.float32)
    exact = rng.choice([-1.0, 1.0], 12) @ np.linalg.svd(B)[2]
    result = lstsq(aslinearoperator(B), (B @ exact).astype(np.float32))
    assert error_of(result.x, exact) <= 3 * result.error


@pytest.mark.parametrize("transposed", [False, True])
def test_a_link_that_the_normal_equations_round_away_is_resolved(rng, transposed):
    weights = np.where(np.arange(299) == 150, 1e-8, 1.0)
    B = sp.diags_array(weights) @ (sp.eye_array(299, 300, k=1) - sp.eye_array(299, 300))
    B = sp.vstack([B, B], "csr").T if transposed else sp.vstack([B, B], "csr")
    result = lstsq(B, c := B @ rng.standard_normal(B.shape[1]))
    assert result.converged
    assert error_of(result.x, dense_answer(B, c)) <= 1e-5


def test_small_singular_values_of_a_matrix_too_large_to_be_made_dense(rng):
    """Each pair of columns differs by 1e-9, so the normal equations see half the rank."""
    block = np.array([[1.0, 1.0], [1e-9, 0.0], [0.0, -1e-9]])
    B, exact = sp.kron(sp.diags_array(rng.uniform(1, 2, 4000)), block, "csr"), rng.standard_normal(8000)
    result = lstsq(B, B @ exact)
    assert result.converged
    assert error_of(result.x, exact) <= 1e-5


@pytest.mark.parametrize("transposed", [False, True])
def test_dense_rows_and_columns_do_not_fill_the_memory(rng, transposed):
    size = 20_000
    B = sp.vstack([sp.eye_array(size), rng.standard_normal((2, size)) / 50], "csr")
    exact = B.T @ rng.standard_normal(size + 2)
    B, exact = (B.T, B @ exact) if transposed else (B, exact)
    tracemalloc.start()
    result = lstsq(B, B @ exact, engine="array")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error_of(result.x, exact) <= 1e-6
    assert peak < size**2 * 8 / 50


@pytest.mark.parametrize(("transposed", "nullity"), [(False, 0), (True, 0), (False, 100)])
def test_a_dense_row_does_not_cost_the_other_rows_their_preconditioner(rng, transposed, nullity):
    """With a large nullity that preconditioner may give way, but x must still be the least."""
    line = sp.eye_array(59, 60, k=1) - sp.eye_array(59, 60)
    field = sp.vstack([sp.kron(line, sp.eye_array(60)), sp.kron(sp.eye_array(60), line)])
    B = sp.block_diag([field, sp.csr_array((1, nullity))])
    B = sp.vstack([B, np.ones((1, B.shape[1]))], "csr")
    B = B.T if transposed else B
    exact = B.T @ rng.standard_normal(B.shape[0])
    result = lstsq(B, B @ exact, xtol=1e-7)
    assert result.converged
    assert error_of(result.x, exact) <= 1e-7
    assert nullity or result.iterations <= 150


@pytest.mark.parametrize("smallest", [1.0, 1e-4])
def test_a_well_conditioned_matrix_does_not_wait_for_its_normal_equations(rng, smallest):
    """The trial cannot see a few small singular values, so the first form must give way to them."""
    B = sp.random_array((30_000, 600), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    B = (B @ sp.diags_array(np.r_[np.geomspace(smallest, smallest**0.75, 40), np.ones(560)])).tocsr()
    result = lstsq(B, c := rng.standard_normal(30_000), xtol=1e-8)
    assert (result.converged, result.preconditioner is None) == (True, smallest == 1)
    assert error_of(result.x, np.linalg.lstsq(B.toarray(), c, rcond=None)[0]) <= 1e-8


def test_factors_that_would_outlast_the_time_limit_are_not_begun(rng, monkeypatch):
    B, c = sp.csr_array(drawn(rng, (400, 200), 200)), rng.standard_normal(400)
    monkeypatch.setattr("minares_gpu.factorisations.factors.Factoriser.seconds", lambda *_: 1e6)
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        assert lstsq(B, c, M="direct", time_limit=100).status is Status.TIME_LIMIT


@pytest.mark.parametrize("scale", [1e-309, 1e-200, 1e200])
@pytest.mark.parametrize("columns", [40, 200])
def test_units_do_not_matter(rng, columns, scale):
    B, c = drawn(rng, (2 * columns, columns), columns - 10), rng.standard_normal(2 * columns)
    assert error_of(lstsq(scale * B, scale * c).x, dense_answer(B, c)) <= 1e-8


def test_many_columns_in_single_precision(rng):
    B, c = drawn(rng, (200, 60), 60).astype(np.float32), rng.standard_normal((200, 3)).astype(np.float32)
    c[:, 1] = 0
    result = lstsq(B, c)
    assert (result.x.dtype, [one.status.name for one in result.columns][1]) == (np.float32, "SOLVED")
    assert error_of(result.x, dense_answer(B.astype(float), c)) <= 1e-4


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (4, 0), (0, 4)])
def test_a_zero_or_empty_matrix(shape):
    result = lstsq(np.zeros(shape), np.ones(shape[0]))
    assert result.converged
    assert np.array_equal(result.x, np.zeros(shape[1]))


@pytest.mark.parametrize(("shape", "rank"), [((50, 10), 10), ((50, 10), 5), ((3000, 10), 5), ((10, 50), 5)])
def test_a_c_that_is_orthogonal_to_the_range_gives_zero(rng, shape, rank):
    B, c = with_singular_values(rng, shape, np.linspace(1, 2, rank)), rng.standard_normal(shape[0])
    for _ in range(2):
        c -= B @ dense_answer(B, c)
    result = lstsq(B, c)
    assert result.status is Status.LEAST_SQUARES
    assert np.linalg.norm(result.x) <= 1e-14 * np.linalg.norm(c)


def test_a_slight_damping_of_a_consistent_wide_system_is_a_success(rng):
    B = with_singular_values(rng, (30, 80), np.linspace(1, 0.1, 8))
    result = lstsq(B, B @ (exact := B.T @ rng.standard_normal(30)), 1e-9)
    assert result.status is Status.LEAST_SQUARES
    assert error_of(result.x, exact) <= 1e-6


def test_a_limit_is_reported(rng):
    B, c = hard_cases.regression(rng, 600, 60)
    with pytest.warns(ConvergenceWarning, match="within maxiter"):
        result = lstsq(B, c, M=None, maxiter=5)
    assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, 5)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((np.ones((3, 2)), np.ones(2)), {}, "c has 2 rows"),
        ((np.ones((3, 2)), np.ones(3), -1), {}, "damp must be at least 0"),
        ((np.full((3, 2), np.nan), np.ones(3)), {}, "B's products must be finite"),
        ((np.ones((3, 2)), [1, np.inf, 1]), {}, "c must be finite"),
        ((lambda v: v, np.ones(3)), {}, "a shape and an adjoint"),
        ((np.ones((3, 2)), np.ones(3)), {"shift": 1.0}, "no option 'shift'"),
        ((np.ones((3, 2)), np.ones(3)), {"M": np.eye(2)}, "name of a preconditioner"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lstsq(*arguments, **options)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
def test_on_the_emulated_gpu(rng, gpu, shape, is_complex):
    import cupy
    import cupyx.scipy.sparse

    B, c = drawn(rng, shape, 35), rng.standard_normal(shape[0])
    B.data = B.data * np.exp(2j * rng.random(B.shape[1]))[B.indices] if is_complex else B.data
    result = lstsq(cupyx.scipy.sparse.csr_matrix(B), cupy.asarray(c))
    assert error_of(result.x.get(), dense_answer(B, c)) <= 1e-7


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("damp", [0.0, 0.2])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("shape", "rank"), [((9, 5), 5), ((9, 5), 3), ((4, 8), 4), ((5, 8), 3)])
def test_gradients_are_those_of_the_dense_pseudoinverse(torch, shape, rank, dtype, damp, is_sparse):
    torch.manual_seed(0)
    sizes = (shape[0], rank), (rank, shape[1]), (shape[0], 2), (shape[1], 2)
    left, right, c, weights = (
        torch.randn(size, dtype=getattr(torch, dtype), requires_grad=True) for size in sizes
    )

    def gradients(solve):
        return torch.autograd.grad((solve(left @ right) * weights).real.sum(), (left, right, c))

    def dense(B):
        return (
            torch.linalg.pinv(torch.cat([B, damp * torch.eye(shape[1], dtype=B.dtype)]), 1e-10)[:, : shape[0]]
            @ c
        )

    def sparse(B):
        places = torch.ones(shape).nonzero().T
        return torch.sparse_coo_tensor(places, B.reshape(-1), shape, check_invariants=True)

    ours = gradients(lambda B: lstsq(sparse(B) if is_sparse else B, c, damp).x)
    for found, expected in zip(ours, gradients(dense), strict=True):
        assert (found - expected).norm() <= 1e-7 * expected.norm()
