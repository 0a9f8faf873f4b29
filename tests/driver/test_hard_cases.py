"""Matrices as applications build them, on which M="auto" must be right and every estimate honest."""

import warnings

import drawn
import hard_cases as cases
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from references import direct_solver, repeated_sites, set_spectrum
from support import error

from minares_gpu import ConvergenceWarning, Solver, Status, gallery, minares, pinv
from minares_gpu.cli.problems import truss


def of_family(family, size):
    def build(rng):
        return cases.by_eigenvalues(A := family(rng, size), rng.standard_normal(A.shape[0]))

    return build


SOLVABLE = {
    "twin nodes": of_family(drawn.twin_nodes, 700),
    "banded": of_family(drawn.banded, 500),
    "fixed effects": cases.fixed_effects,
    "softmax Hessian": cases.softmax_hessian,
    "dense indefinite": cases.dense_indefinite,
    "free bodies": lambda rng: cases.free_bodies(rng, 12),
    "adjoint of fixed rows": cases.adjoint_of_fixed_rows,
    "eddy currents": lambda _: cases.eddy_currents(5),
    "tilted membrane": lambda _: cases.tilted_membrane(),
    "periodic steel cell": lambda _: cases.periodic_steel_cell(),
    "small weight": lambda rng: cases.small_weight(rng, 40),
}


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return minares(*arguments, **options)


def is_honest(result, expected):
    return not result.converged or error(result.x, expected) <= max(30 * result.error, 1e-9)


@pytest.mark.parametrize("engine", ["array", "numba"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_auto_gives_the_pseudoinverse_solution(rng, name, engine):
    A, b, expected = SOLVABLE[name](rng)
    result = minares(A, b, M="auto", engine=engine)
    assert (result.converged, result.min_norm) == (True, True)
    assert error(result.x, expected) <= 1e-4


def test_a_real_matrix_with_a_null_space_of_half_its_size(rng, load):
    A, b, expected = cases.by_eigenvalues(load("dwt_992"), rng.standard_normal(992))
    result = minares(A, b, M="auto")
    assert error(result.x, expected) <= 1e-6
    assert result.matvecs < 2000


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_a_large_null_space_with_columns_updates_and_pinv(rng, dtype):
    twins = sp.kron(
        gallery.dirichlet(400) + sp.eye_array(400), [[1, 1j], [-1j, 1]] if "c" in dtype else [[1, 1]] * 2
    )
    A, B = sp.csr_array(twins).astype(dtype), rng.standard_normal((800, 3)).astype(dtype)
    expected, limit = np.linalg.pinv(twins.toarray(), 1e-10, True) @ B, 1e-3 if dtype == "float32" else 1e-7
    solver = Solver(A, M="direct")
    assert error(solver.solve(B).x, expected) <= limit
    solver.update(2 * A)
    assert error(solver.solve(B).x, expected / 2) <= limit
    assert error(pinv(A, M="auto") @ B, expected) <= limit


def test_many_bodies_cost_about_what_a_few_do(rng):
    products = []
    for count in (2, 30):
        A, b, expected = cases.free_bodies(rng, count, 3)
        result = minares(A, b, M="equilibrate")
        assert (error(result.x, expected) <= 1e-5, result.nullity) == (True, 6 * count)
        products.append(result.matvecs)
    assert products[1] <= 3 * products[0]


@pytest.mark.parametrize("options", [{"M": "auto"}, {"xtol": 1e-6}, {"M": "equilibrate", "xtol": 1e-6}])
def test_a_mode_that_b_hardly_touches_shows_in_the_estimate(rng, options):
    for build in (*[cases.near_mechanism] * 8, cases.pose_graph):
        A, b, expected = build(rng)
        assert is_honest(quietly(A, b, **options), expected)


@pytest.mark.parametrize("extent", [1e2, 1e3, 1e5])
@pytest.mark.parametrize("sites", [60, 294, 295, 400])
def test_the_promise_is_the_same_at_every_size_and_in_any_units(rng, sites, extent):
    (A, null), _ = repeated_sites("spline", sites, 3, extent, rng)
    b = A @ rng.standard_normal(A.shape[0])
    assert is_honest(quietly(A, b, xtol=1e-4), direct_solver(A, null)(b))


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (of_family(drawn.low_rank, 200), {"xtol": 1e-6}),
        (of_family(drawn.grid_adjacency, 900), {"M": "auto", "xtol": 1e-9}),
        (of_family(drawn.bipartite, 600), {"M": "auto"}),
    ],
)
def test_a_right_answer_is_a_success_with_an_estimate(rng, build, options):
    A, b, expected = build(rng)
    result = minares(A, b, **options)
    assert result.converged
    assert is_honest(result, expected)


def test_modes_at_the_level_of_rounding_are_named_or_kept_on_request(rng):
    A, b, expected = cases.pose_graph(rng, 500, 1e-8)
    result = quietly(A, b, M="auto")
    assert error(result.x, expected) < 0.05 or f"nullity {result.nullity}" in result.message
    assert error(quietly(A, b, M="auto", assume="nonsingular").x, expected) < 0.05


@pytest.mark.parametrize("M", ["auto", "amg", "direct", None])
def test_a_word_that_proves_false_is_reported(rng, M):
    b, A = rng.standard_normal(400), gallery.dirichlet(20, 20)
    assert error(minares(A, b, M=M, assume="definite").x, direct_solver(A)(b)) < 1e-6
    with pytest.warns(ConvergenceWarning, match="assume"):
        assert minares(gallery.neumann(20, 20), b, M=M, assume="nonsingular").status is Status.SINGULAR
    if M != "amg":
        with pytest.warns(ConvergenceWarning, match="assume"):
            assert minares(A - sp.eye_array(400), b, M=M, assume="definite").status is Status.NOT_DEFINITE


def test_a_failure_with_an_operator_advises_no_named_preconditioner():
    with pytest.warns(ConvergenceWarning) as caught:
        minares(spl.aslinearoperator(gallery.dirichlet(400)), np.ones(400), maxiter=5)
    assert '"auto"' not in str(caught[0].message)


def test_a_solver_probes_once_while_its_matrix_drifts_little(rng):
    A, b = truss(40, 30)[0][60:, 60:], rng.standard_normal(2340)
    solver = Solver(A, M="amg", rtol=1e-10)
    first, second = solver.solve(b), solver.solve(b)
    solver.update(moved := 1.01 * A)
    third = solver.solve(b)
    assert max(second.matvecs, third.matvecs) < 0.75 * first.matvecs
    assert error(third.x, direct_solver(moved)(b)) < 1e-6


@pytest.mark.parametrize(
    ("M", "scale"), [("auto", 1e-310), ("direct", 1e-310), ("amg", 1e-310), ("equilibrate", 1e-310)]
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_numpy_matrix_even_with_subnormal_entries(M, scale):
    A, x = gallery.dirichlet(30).toarray(), np.arange(30.0)
    assert error(minares(np.matrix(scale * A), scale * (A @ x), M=M).x, x) < 1e-6


@pytest.mark.parametrize("M", ["equilibrate", "jacobi"])
def test_an_error_along_a_tiny_eigenvalue_is_not_taken_for_a_null_vector(rng, M):
    for _ in range(5):
        A, x = set_spectrum(np.logspace(-12, 0, 40), rng).A, rng.standard_normal(40)
        assert is_honest(quietly(A, A @ x, M=M, xtol=1e-6, maxiter=10_000), x)


def test_gradients_through_a_large_null_space(rng, torch):
    twins = torch.tensor(np.kron(gallery.dirichlet(300).toarray() + np.eye(300), np.ones((2, 2))))
    scale, b, weights = (
        torch.tensor(v, requires_grad=True) for v in (np.array(1.5), *rng.standard_normal((2, 600)))
    )
    ours = minares((scale * twins).to_sparse(), b, M="direct").x
    dense = torch.linalg.pinv(scale * twins, 1e-10) @ b
    for found, expected in zip(
        *(torch.autograd.grad(x @ weights, (scale, b)) for x in (ours, dense)), strict=True
    ):
        assert (found - expected).norm() <= 1e-7 * expected.norm()
