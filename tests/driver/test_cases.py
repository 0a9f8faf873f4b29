"""Small inputs of the kinds that Krylov solvers are known to get wrong, on every engine."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, error, norm, pseudoinverse_solution

from minares_gpu import Status, gallery
from minares_gpu.core.libraries import to_host

D50 = sp.diags(np.linspace(1, 10, 50)).tocsr()
P50, N20 = gallery.dirichlet(50, 50), gallery.neumann(20, 20)
G = np.random.default_rng(1).standard_normal(400)
G -= G.mean()


def test_success_means_the_true_residual(stack):
    result = stack.solve(P50, b := np.ones(2500), rtol=1e-5)
    assert result.status is Status.SOLVED
    assert 1e-6 * norm(b) < norm(b - P50 @ result.x) <= 1e-5 * norm(b)


def test_a_tolerance_out_of_reach_stagnates_promptly(stack):
    result = stack.solve(P50.astype("float32"), b := np.ones(2500, "float32"), rtol=1e-7)
    assert result.status is Status.STAGNATED
    assert "rtol" in result.message
    assert result.iterations < 400
    assert result.x.dtype == "float32"
    assert norm(b - P50 @ result.x) < 1e-4 * norm(b)


@pytest.mark.parametrize(
    ("a", "c"), [(1e-20, 1e-20), (1, 1e12), (1e300, 1e290), (1e-300, 1e-5), (1e-5, 1e-300)]
)
def test_scale_changes_nothing(stack, a, c):
    result = stack.solve(a * D50, c * np.ones(50))
    assert (result.status, result.iterations) == (Status.SOLVED, stack.solve(D50, np.ones(50)).iterations)
    assert error(result.x * (a / c), 1 / D50.diagonal()) < 1e-7


def test_an_absolute_tolerance_stops_there(stack):
    result = stack.solve(D50, b := np.ones(50), rtol=0, atol=1e-3)
    assert result.status is Status.SOLVED
    assert 3e-4 < norm(b - D50 @ result.x) <= 1e-3
    result = stack.solve(D50, b, atol=8.0)
    assert (result.status, result.iterations) == (Status.SOLVED, 0)


@pytest.mark.parametrize("maxiter", [0, 1, 7])
def test_the_limit_is_exact(stack, maxiter):
    result = stack.solve(P50, np.ones(2500), maxiter=maxiter)
    assert (result.status, result.iterations, result.converged) == (Status.MAX_ITERATIONS, maxiter, False)
    assert result[1] > 0
    assert "maxiter" in result.message


def test_inconsistent(stack):
    result = stack.solve(np.diag([1.0, 2, 3, 0]), np.ones(4))
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert_allclose(result.x, [1, 1 / 2, 1 / 3, 0], atol=1e-13)


@pytest.mark.parametrize("c", [0, 1e-6, 1e-3, 1])
def test_slightly_inconsistent(stack, c):
    result = stack.solve(N20, G + c, rtol=1e-10)
    assert result.status is (Status.LEAST_SQUARES if c else Status.SOLVED)
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(N20, G)) < 1e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("A", "b", "x", "status"),
    [
        (D50, np.zeros(50), np.zeros(50), Status.SOLVED),
        (N20, np.ones(400), np.zeros(400), Status.LEAST_SQUARES),
        (sp.csr_array((3, 3)), np.ones(3), np.zeros(3), Status.LEAST_SQUARES),
        (np.zeros((0, 0)), np.zeros(0), np.zeros(0), Status.SOLVED),
        (np.array([[-4.0]]), np.array([2.0]), [-0.5], Status.SOLVED),
    ],
    ids=["b=0", "Ab=0", "A=0", "n=0", "n=1"],
)
def test_nothing_to_solve(stack, method, A, b, x, status):
    b = stack.put(b.copy())
    result = stack.call(method, A, b)
    assert result.status is status
    assert_array_equal(to_host(result.x), x)
    result.x[...] = 7
    assert not (to_host(b) == 7).any()


def test_a_warm_start_needs_no_iteration_and_leaves_the_inputs_alone(stack):
    b = np.ones(2500)
    x0 = stack.solve(P50, b).x
    kept = x0.copy()
    b.flags.writeable = x0.flags.writeable = False
    b, x0 = stack.put(b), stack.put(x0)
    result = stack.solve(P50, b, x0)
    assert (result.status, result.iterations) == (Status.SOLVED, 0)
    assert stack.solve(P50, b, x0, rtol=1e-10).iterations > 0
    assert_array_equal(to_host(x0), kept)
    assert_array_equal(to_host(b), 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_shift_with_a_warm_start(stack, method):
    result = stack.solve(sp.diags([1.0, 2, 3]).tocsr(), np.ones(3), np.ones(3), method=method, shift=0.5)
    assert_allclose(result.x, [2, 2 / 3, 2 / 5], rtol=1e-12)


def test_complex(stack):
    b = np.array([1, 1j])
    assert_allclose(stack.solve(np.array([[2, 1j], [-1j, -3]]), b).x, [2 / 7, -3j / 7], atol=1e-14)
    assert_allclose(stack.solve(sp.diags([2.0, -4.0]).tocsr(), b).x, [0.5, -0.25j], atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_preconditioner_takes_one_iteration(stack, method):
    d = np.logspace(0, 8, 50)
    result = stack.solve(sp.diags(d).tocsr(), np.ones(50), method=method, M=sp.diags(1 / d).tocsr())
    assert (result.status, result.iterations) == (Status.SOLVED, 1)
    assert_allclose(result.x, 1 / d, rtol=1e-13)


def test_a_scaled_preconditioner_changes_nothing(stack):
    plain, scaled = (stack.solve(P50, np.ones(2500), M=M) for M in (None, 1e-12 * sp.eye(2500, format="csr")))
    assert (scaled.status, scaled.iterations) == (Status.SOLVED, plain.iterations)
    assert error(scaled.x, plain.x) < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("b", [[1.0, 1.0], [2.0, 1.0], [1.0, 2.0]])
def test_an_indefinite_preconditioner_is_named(stack, method, b):
    result = stack.solve(np.eye(2), np.array(b), method=method, M=np.diag([1.0, -1.0]))
    assert result.status is Status.BAD_PRECONDITIONER
    assert result[1] == -1
    assert np.isfinite(result.x).all()
    assert "positive definite" in result.message


def test_preconditioned_and_inconsistent(stack):
    weighted = stack.solve(N20, b := G + 1, M="jacobi")
    assert weighted.status is Status.WEIGHTED_LEAST_SQUARES
    assert "nullspace=" in weighted.message
    assert not weighted.min_norm
    root = N20.diagonal() ** -0.5
    assert (
        error(weighted.x, root * pseudoinverse_solution(root[:, None] * N20.toarray() * root, root * b))
        < 1e-7
    )

    plain = stack.solve(N20, b, M="jacobi", nullspace=np.ones(400), rtol=1e-10)
    assert plain.status is Status.LEAST_SQUARES
    assert plain.min_norm
    assert error(plain.x, pseudoinverse_solution(N20, b)) < 1e-8


def test_a_wrong_null_space_is_refused(stack):
    with pytest.raises(ValueError, match="not a null vector"):
        stack.solve(P50, np.ones(2500), nullspace=np.ones(2500))


@pytest.mark.parametrize("method", ["car", "cr", "cg"])
def test_the_wrong_method_tells_the_truth(stack, method):
    indefinite = stack.solve(np.diag([1.0, -1.0]), np.ones(2), method=method)
    assert indefinite.status is Status.NOT_DEFINITE
    assert "minares" in indefinite.message
    assert np.isfinite(indefinite.x).all()

    singular = stack.solve(np.diag([1.0, 0.0]), np.ones(2), method=method)
    assert singular.status is (Status.NOT_DEFINITE if method == "cg" else Status.LEAST_SQUARES)
    assert np.isfinite(singular.x).all()
    if singular.converged:
        assert_allclose(singular.x, [1, 0], atol=1e-14)


def test_a_real_matrix_that_is_not_symmetric_is_refused(stack, load):
    with pytest.raises(ValueError, match=r"not symmetric: A\[\d+, \d+\] is"):
        stack.solve(load("west0479"), np.ones(479))


def test_a_real_matrix_that_is_complex_symmetric_is_solved(stack, load):
    A = load("qc324")
    assert error(stack.solve(A, np.ones(324), M="auto").x, np.linalg.solve(A.toarray(), np.ones(324))) < 1e-7


@pytest.mark.parametrize(
    ("A", "reason"),
    [
        (sp.triu(P50, format="csr"), "only its upper triangle"),
        (sp.tril(P50, format="csr"), "only its lower triangle"),
        (np.array([[1.0, 2.0], [3.0, 1.0]]), r"A\[0, 1\] is 2 but A\[1, 0\] is 3"),
    ],
)
def test_the_refusal_says_how_a_matrix_is_not_hermitian(stack, A, reason):
    with pytest.raises(ValueError, match=reason):
        stack.solve(A, np.ones(A.shape[0]))


SMALL = gallery.dirichlet(4, 6)


def compressed(stack, data, indices, indptr, index="int32"):
    """A CSR matrix with exactly these arrays, whatever its constructor would make of them."""
    A = stack.put(sp.csr_matrix(SMALL.copy()))
    A = type(A)((A.data, A.indices, A.indptr), shape=A.shape)
    A.data = stack.put(data)
    A.indices = stack.put(indices.astype(index))
    A.indptr = stack.put(indptr.astype(index))
    return A


def untidy(stack, kind):
    data, indices, indptr = SMALL.data.copy(), SMALL.indices.copy(), SMALL.indptr.copy()
    if kind == "unsorted":
        order = np.lexsort((-indices, np.repeat(np.arange(24), np.diff(indptr))))
        return compressed(stack, data[order], indices[order], indptr)
    if kind == "duplicates":
        return compressed(stack, np.repeat(data / 2, 2), np.repeat(indices, 2), 2 * indptr)
    if kind == "zeros":
        return compressed(stack, SMALL.toarray().ravel(), np.tile(np.arange(24), 24), 24 * np.arange(25))
    if kind == "int64":
        return compressed(stack, data, indices, indptr, "int64")
    if stack.engine != "cuda":
        return SMALL.asformat(kind)
    import cupyx.scipy.sparse

    if kind == "dia":
        parts = stack.put(SMALL.todia().data), stack.put(SMALL.todia().offsets)
        return cupyx.scipy.sparse.dia_matrix(parts, shape=SMALL.shape)
    return getattr(cupyx.scipy.sparse, f"{kind}_matrix")(SMALL.asformat(kind))


def contents(A):
    if A.format == "dok":
        return dict(A.items())
    names = ("data", "indices", "indptr", "row", "col", "offsets", "rows")
    return [to_host(getattr(A, name)).tolist() for name in names if hasattr(A, name)]


def check_untidy(stack, kind):
    A, b = untidy(stack, kind), np.arange(24.0)
    before = contents(A)
    result = stack.solve(A, stack.put(np.repeat(b, 2))[::2], rtol=1e-13)
    assert_allclose(result.x, np.linalg.solve(SMALL.toarray(), b), rtol=1e-11)
    assert contents(A) == before


@pytest.mark.parametrize("kind", ["unsorted", "duplicates", "zeros", "int64", "coo", "csc", "dia"])
def test_untidy_sparse_input_is_solved_and_left_alone(stack, kind):
    check_untidy(stack, kind)


@pytest.mark.parametrize("stack", ["array", "numba"], indirect=True)
@pytest.mark.parametrize("kind", ["bsr", "lil", "dok"])
def test_formats_that_only_scipy_has(stack, kind):
    check_untidy(stack, kind)


@pytest.mark.parametrize("stack", ["array", "numba"], indirect=True)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_lists_and_the_matrix_class(stack):
    for A, b in [([[2, 0], [0, -4]], [1, 1]), (np.matrix([[2, 0], [0, -4]]), np.matrix([[1], [1]]))]:
        x = stack.solve(A, b).x
        assert type(x) is np.ndarray
        assert x.shape == (2,)
        assert_allclose(x, [0.5, -0.25])


@pytest.mark.parametrize(
    ("part", "place", "value", "reason"),
    [
        (1, 5, 24, "index 24"),
        (1, 5, -1, "index -1"),
        (2, 3, 1, "indptr decreases"),
        (2, 24, 999, "indptr ends"),
    ],
)
def test_corrupt_sparse_input_is_refused(stack, part, place, value, reason):
    arrays = [SMALL.data.copy(), SMALL.indices.copy(), SMALL.indptr.copy()]
    arrays[part][place] = value
    with pytest.raises(ValueError, match=f"corrupt.*{reason}"):
        stack.solve(compressed(stack, *arrays), np.ones(24))


def test_the_old_keyword_names_the_new_one(stack):
    with pytest.raises(TypeError, match="Use 'rtol'"):
        stack.solve(D50, np.ones(50), tol=1e-6)
