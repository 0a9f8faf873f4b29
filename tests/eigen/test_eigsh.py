"""`eigsh` against dense and analytic spectra."""

import importlib
import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spl

from minares_gpu import ConvergenceWarning, eigsh, gallery, preconditioner
from minares_gpu.core.communicator import Communicator
from minares_gpu.core.space import space_of
from minares_gpu.eigen.basis import Basis


def grid(*shape, is_free=False):
    """A Laplacian, with all its eigenvalues. Equal sides make them repeat up to six times."""
    A, values = sp.csr_array((1, 1)), np.zeros(1)
    for n in shape:
        line = sp.diags_array(
            [-np.ones(n - 1), 2.0 * np.ones(n), -np.ones(n - 1)], offsets=[-1, 0, 1]
        ).tolil()
        line[0, 0] = line[-1, -1] = 1 if is_free else 2
        angles = np.arange(n) / n if is_free else np.arange(1, n + 1) / (n + 1)
        A, values = sp.kronsum(A, line), np.add.outer(values, 2 - 2 * np.cos(np.pi * angles)).ravel()
    return sp.csr_array(A), np.sort(values)


def wanted(values, k, which="LM", sigma=None):
    keys = values if sigma is None else 1 / (values - sigma + 1e-300)
    if which == "BE":
        return np.sort(values[np.argsort(keys)[np.r_[: k // 2, -(k - k // 2) : 0]]])
    return np.sort(
        values[np.argsort({"LM": -abs(keys), "SM": abs(keys), "LA": -keys, "SA": keys}[which])[:k]]
    )


def assert_pairs(result, K, M, expected, accuracy=1e-9):
    w, V = result
    masses = V if M is None else M @ V
    assert result.converged
    assert abs(w - expected).max() <= accuracy * abs(expected).max()
    assert abs(V.conj().T @ masses - np.eye(len(w))).max() <= accuracy
    noise = 1e-14 * abs(K).max() * abs(V).max() * len(V) ** 0.5
    assert result.residuals == pytest.approx(np.linalg.norm(K @ V - masses * w, axis=0), rel=0.1, abs=noise)


@pytest.fixture
def as_if_large(monkeypatch):
    """The dense solver would rightly take over a pencil of these sizes from the method under test."""
    monkeypatch.setattr("minares_gpu.eigen.ways.DENSE_AT_MOST", 0)


@pytest.mark.parametrize("choice", ["auto", "amg", "direct", None])
@pytest.mark.parametrize("k", [1, 7, 30])
@pytest.mark.parametrize("is_free", [False, True])
def test_repeated_eigenvalues_come_with_all_their_copies(rng, is_free, k, choice):
    K, values = grid(10, 10, 10, is_free=is_free)
    assert_pairs(
        eigsh(K, k + is_free, which="SA", preconditioner=choice, rng=rng), K, None, values[: k + is_free]
    )


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize("mass", ["identity", "uneven", "singular"])
def test_more_pairs_than_the_basis_of_the_block_iteration_holds(rng, mass, tol):
    K, _ = grid(9, 9, 9)
    weights = {"identity": np.ones(729), "uneven": rng.uniform(1, 9, 729), "singular": rng.random(729) < 0.7}
    M = sp.diags_array(1.0 * weights[mass])
    values = 1 / scipy.linalg.eigh(M.toarray(), K.toarray(), eigvals_only=True)[::-1][:90]
    assert_pairs(eigsh(K, 90, M, which="SA", tol=tol, preconditioner="amg", rng=rng), K, M, values)


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize("kind", ["free", "with a mass", "complex and indefinite"])
def test_many_pairs_of_an_even_mesh_come_by_a_filter(rng, kind, tol):
    K, values = grid(12, 12, 12, is_free=True)
    M = sp.diags_array(rng.uniform(1, 2, 1728)) if kind == "with a mass" else None
    if M is not None:
        values = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)
    elif kind != "free":
        phases = sp.diags_array(np.exp(6j * rng.random(1728)))
        K, values = sp.csr_array(phases @ K @ phases.conj() - 3 * sp.eye_array(1728)), values - 3
    result = eigsh(spl.aslinearoperator(K), 60, M, which="SA", tol=tol, rng=rng)
    assert result.method == "Chebyshev filter"
    assert_pairs(result, K, M, values[:60])


def test_a_filter_that_cuts_off_wanted_pairs_is_not_believed(rng, as_if_large, monkeypatch):
    monkeypatch.setattr("minares_gpu.eigen.chebyshev.SPARE", 0.2)
    K, values = grid(12, 12, 12)
    assert_pairs(eigsh(spl.aslinearoperator(K), 60, which="SA", tol=1e-6, rng=rng), K, None, values[:60])


@pytest.mark.parametrize("choice", ["amg", "direct"])
def test_more_copies_than_a_block_holds(rng, choice):
    part, values = grid(60, is_free=True)
    K = sp.block_diag([part] * 13, "csr")
    assert_pairs(eigsh(K, 28, sigma=0, preconditioner=choice, rng=rng), K, None, np.repeat(values, 13)[:28])


@pytest.mark.parametrize("is_operator", [False, True])
@pytest.mark.parametrize(
    ("which", "sigma"),
    [
        ("LM", None),
        ("SM", None),
        ("LA", None),
        ("SA", None),
        ("BE", None),
        ("LM", 0.7),
        ("LA", 0.7),
        ("SA", 0.7),
    ],
)
def test_each_end_of_a_complex_indefinite_pencil(rng, as_if_large, which, sigma, is_operator):
    size = 450
    upper = sp.diags_array(rng.standard_normal(size - 1) * np.exp(1j * rng.random(size - 1)), offsets=1)
    K = (upper + upper.conj().T + sp.diags_array(np.linspace(-40, 60, size))).tocsr()
    M = sp.eye_array(size) + 0.1 * grid(size)[0]
    values = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)
    form = spl.aslinearoperator if is_operator else lambda A: A
    assert_pairs(eigsh(form(K), 4, form(M), sigma, which, rng=rng), K, M, wanted(values, 4, which, sigma))


@pytest.mark.parametrize("choice", ["auto", "amg", "direct"])
@pytest.mark.parametrize(("stiffness", "density"), [(1.0, 1.0), (2e11, 7.8e3), (2e5, 7.8e-9), (1e-9, 1e9)])
def test_a_free_body_gives_its_six_zeros_first_in_any_units(rng, stiffness, density, choice):
    K, modes = free_body()
    M = sp.diags_array(np.repeat(rng.uniform(1, 2, K.shape[0] // 3), 3))
    values = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)[:12] * stiffness / density
    K, M = stiffness * K, density * M
    assert_pairs(eigsh(K, 12, M, which="SM", preconditioner=choice, near_nullspace=modes), K, M, values)


def free_body():
    import skfem
    from skfem.models.elasticity import linear_elasticity

    from minares_gpu import rigid_body_modes

    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 3, 11), np.linspace(0, 1, 5), np.linspace(0, 1, 5))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    return sp.csr_array(linear_elasticity().assemble(basis)), rigid_body_modes(mesh.p.T)


@pytest.mark.parametrize("choice", ["auto", "amg", "direct"])
@pytest.mark.parametrize("side", [8, 24])
def test_a_semidefinite_mass(rng, side, choice):
    K, _ = grid(side, side)
    M = sp.diags_array((rng.random(side**2) < 0.6).astype(float))
    values = 1 / scipy.linalg.eigh(M.toarray(), K.toarray(), eigvals_only=True)[::-1][:8]
    assert_pairs(eigsh(K, 8, M, sigma=0, preconditioner=choice), K, M, values)


@pytest.mark.parametrize("choice", ["auto", None])
def test_sigma_may_be_a_repeated_eigenvalue(choice):
    K, values = grid(22, 22)
    expected = wanted(values, 5, sigma=values[8])
    assert_pairs(eigsh(K, 5, sigma=values[8], preconditioner=choice), K, None, expected)


@pytest.mark.parametrize("penalty", [1e16, 1e30])
@pytest.mark.parametrize("side", [12, 26])
@pytest.mark.parametrize(("which", "sigma"), [("SA", None), ("LM", 0.0), ("LM", 1.1)])
def test_a_penalty_on_the_boundary_does_not_spoil_the_other_eigenvalues(rng, penalty, side, which, sigma):
    is_fixed = np.pad(np.zeros((side - 2, side - 2)), 1, constant_values=1).ravel()
    K = grid(side, side)[0] + sp.diags_array(penalty * is_fixed)
    result = eigsh(K, 6, sigma=sigma, which=which, rng=rng)
    assert result.converged
    assert result.values == pytest.approx(wanted(grid(side - 2, side - 2)[1], 6, which, sigma), rel=1e-10)


@pytest.mark.parametrize("choice", ["auto", "jacobi"])
@pytest.mark.parametrize("side", [7, 24])
def test_the_units_of_the_unknowns_change_no_eigenvalue(rng, side, choice):
    K, values = grid(side, side)
    units = sp.diags_array(10.0 ** rng.choice([-6, 0, 6], side**2))
    result = eigsh(units @ K @ units, 9, units @ units, which="SA", tol=1e-6, preconditioner=choice, rng=rng)
    assert result.converged
    assert result.values == pytest.approx(values[:9], rel=1e-8)


def test_soft_unknowns_of_a_stiff_matrix_reach_their_own_rounding_level(rng):
    stiff, values = grid(24, 24)
    K = sp.block_diag([1e10 * stiff, sp.eye_array(6)], "csr")
    result = eigsh(K, 8, sigma=0, rng=rng)
    assert result.converged
    assert result.values == pytest.approx(np.r_[np.ones(6), 1e10 * values[:2]], rel=1e-6)


@pytest.mark.parametrize(
    ("which", "sigma"), [("LM", None), ("LA", None), ("SA", None), ("BE", None), ("SM", None), ("LM", -9.0)]
)
def test_close_eigenvalues_far_from_the_shift_take_few_restarts(rng, as_if_large, which, sigma):
    """With a fixed shift, or none, each of these would take thousands."""
    line, values = grid(2000)
    K = sp.block_diag([line + sp.eye_array(2000), -line - 1.5 * sp.eye_array(2000)], "csr")
    expected = wanted(np.r_[values + 1, -values - 1.5], 7, which, sigma)
    assert_pairs(eigsh(K, 7, sigma=sigma, which=which, maxiter=300, rng=rng), K, None, expected)


def test_the_tolerance_refers_to_the_eigenvalue_and_not_to_its_distance_from_sigma(rng, as_if_large):
    K, values = grid(22, 22)
    result = eigsh(spl.aslinearoperator(K), 4, sigma=-50, tol=1e-6, rng=rng)
    assert_pairs(result, K, None, values[:4])
    assert (result.residuals <= 1e-6 * values[:4]).all()


def test_a_sigma_on_an_eigenvalue_costs_the_other_pairs_no_second_run(rng):
    K, values = grid(30, 23, is_free=True)

    def solves(sigma):
        solve = mock.Mock(wraps=spl.splu(sp.csc_array(K - sigma * sp.eye_array(690))).solve)
        inverse = spl.LinearOperator(K.shape, solve, dtype=float)
        assert_pairs(eigsh(K, 20, sigma=sigma, OPinv=inverse, tol=1e-8, rng=rng), K, None, values[:20])
        return solve.call_count

    assert solves(-1e-12) <= 1.3 * solves(-1e-2)


@pytest.mark.parametrize(("which", "sigma"), [("SA", None), ("LM", 0.0)])
def test_unknowns_without_mass_beside_an_eigenvalue_with_many_copies(rng, which, sigma):
    """Eliminating those unknowns leaves a matrix that is -2 I but for three entries."""
    values = np.r_[np.full(597, -2.0), 5, 6, 7]
    coupling = sp.random_array((600, 100), density=0.003, rng=rng)
    K = sp.bmat([[sp.diags_array(values) + coupling @ coupling.T, coupling], [coupling.T, sp.eye_array(100)]])
    M = sp.diags_array(np.r_[np.ones(600), np.zeros(100)])
    assert_pairs(eigsh(K := K.tocsr(), 30, M, sigma, which, rng=rng), K, M, values[:30])


@pytest.mark.parametrize("form", [sp.csr_array, spl.aslinearoperator])
@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize(("stiffness", "density"), [(1e200, 1.0), (1e-200, 1.0), (1e-150, 1e-250)])
def test_units_whose_squares_leave_the_range(rng, as_if_large, stiffness, density, sigma, form):
    (K, values), unit = grid(21, 20), stiffness / density
    M = sp.eye_array(420, format="csr")
    w, V = result = eigsh(form(stiffness * K), 3, density * M, sigma and sigma * unit, rng=rng)
    assert result.converged
    assert w / unit == pytest.approx(wanted(values, 3, sigma=sigma), rel=1e-10)
    assert np.linalg.norm(V * density**0.5, axis=0) == pytest.approx(1)


@pytest.mark.parametrize(("which", "sign"), [("SA", 1), ("LA", -1)])
def test_a_missed_copy_is_not_taken_for_its_negative(rng, which, sign):
    values = sign * np.where(np.arange(500) < 5, -1.0, 1.0)
    K = sp.diags_array(values).tocsr()
    result = eigsh(spl.aslinearoperator(K), 6, which=which, preconditioner=None, rng=rng)
    assert_pairs(result, K, None, wanted(values, 6, which))


@pytest.mark.parametrize("k", [4, 10])
def test_a_missed_copy_is_found_though_the_other_end_has_nearly_its_magnitude(rng, monkeypatch, k):
    monkeypatch.setattr("minares_gpu.eigen.shifts.USUAL", 0.3)  # The shift then moves, whatever the engine.
    K, values = grid(40, 40)
    K, values = sp.block_diag([K, (1e-5 - 1) * K], "csr"), np.r_[values, (1e-5 - 1) * values]
    for _ in range(4):
        assert_pairs(eigsh(K, k, rng=rng), K, None, wanted(np.sort(values), k, "LM"))


def test_the_lowest_of_an_indefinite_matrix_do_not_wait_for_the_dense_solver(rng):
    K, values = grid(40, 40)
    result = eigsh(K := (K - 4 * sp.eye_array(1600)).tocsr(), 10, which="SA", rng=rng)
    assert result.method != "dense"
    assert_pairs(result, K, None, values[:10] - 4)


def test_growth_in_the_pivots_does_not_keep_the_residuals_above_rounding(rng, as_if_large):
    for _ in range(10):
        half = sp.random_array((800, 800), density=0.005, rng=rng, data_sampler=rng.standard_normal)
        expected = wanted(np.linalg.eigvalsh((K := (half + half.T).tocsr()).toarray()), 8, "LM", 0.7)
        assert_pairs(eigsh(K, 8, sigma=0.7, rng=rng), K, None, expected)


def test_slow_convergence_is_not_taken_for_rounding(rng):
    K, values = grid(2500)
    assert_pairs(eigsh(K, 1, which="SA", tol=1e-6, preconditioner=None, rng=rng), K, None, values[:1], 1e-8)


@pytest.mark.parametrize(("which", "sigma"), [("SA", None), ("LM", 3.0)])
def test_a_small_operator_on_which_iterations_are_slow_goes_to_the_dense_solver(rng, which, sigma):
    line, values = grid(500)
    result = eigsh(spl.aslinearoperator(line @ line), 4, sigma=sigma, which=which, rng=rng)
    assert (result.method, result.converged) == ("dense", True)
    assert result.values == pytest.approx(wanted(values**2, 4, which, sigma), abs=1e-13)


def test_a_shifted_solve_that_runs_out_of_iterations_is_announced(rng):
    K = sp.diags_array(np.geomspace(1e-9, 1, 420) * (-1.0) ** np.arange(420))
    with pytest.warns(ConvergenceWarning, match="ran out of iterations"):
        assert not eigsh(spl.aslinearoperator(K), 2, sigma=1e-8, preconditioner=None, rng=rng).converged


def test_the_basis_of_the_block_iteration_stays_orthonormal_over_many_restarts(rng):
    K, M = grid(15, 15)[0], sp.diags_array(rng.uniform(1, 9, 225))
    space, locked = (
        space_of(np.zeros(225), np.dtype(float), Communicator()),
        np.eye(1, 225) / M.data[0, 0] ** 0.5,
    )
    basis = Basis(space, lambda rows: rows @ K, lambda rows: rows @ M, locked, room=8, leavers=0)
    basis.extend(rng.standard_normal((6, 225)))
    for _ in range(200):
        # Each block lies mostly in the basis, and each restart mixes it into the vectors that are kept.
        basis.extend(basis.combined(rng.standard_normal((6, 2))) + 0.02 * rng.standard_normal((2, 225)))
        basis.restart(np.linalg.qr(rng.standard_normal((8, 6)))[0], 0)
    V = np.vstack([basis.combined(np.eye(6)), locked])
    assert abs(V @ M @ V.T - np.eye(7)).max() <= 1e-9
    assert abs(V[:6] @ K @ V[:6].T - basis.H).max() <= 1e-9


def test_both_ends_may_be_copies_of_one_eigenvalue(rng):
    K = 3.0 * sp.eye_array(500, format="csr")
    assert_pairs(eigsh(K, 5, which="BE", rng=rng), K, None, np.full(5, 3.0))


def test_single_precision_is_kept():
    K, values = grid(25, 25)
    result = eigsh(K.astype(np.float32), 4, sigma=0)
    assert (result.converged, result.values.dtype, result.vectors.dtype) == (True, np.float32, np.float32)
    assert result.values == pytest.approx(values[:4], rel=1e-4)


@pytest.mark.parametrize(("limit", "name"), [({"maxiter": 2}, "maxiter"), ({"time_limit": 0}, "time_limit")])
def test_pairs_that_have_not_converged_are_announced(limit, name):
    with pytest.warns(ConvergenceWarning, match=f"Raise {name}"):
        assert not eigsh(grid(40, 40)[0], 6, which="SA", preconditioner=None, **limit).converged


@pytest.mark.parametrize("size", [30, 900])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda K: {"M": K - 2 * sp.eye_array(K.shape[0])}, "M must be positive semidefinite"),
        (lambda K: {"k": K.shape[0] + 1}, "has only"),
        (lambda K: {"k": 0}, "k must be at least 1"),
        (lambda K: {"which": "LR"}, "which must be one of"),
        (lambda K: {"M": sp.triu(K)}, "M is not"),
        (lambda K: {"M": sp.eye_array(3)}, r"M has shape \(3, 3\), but A has \d+ rows"),
        (lambda K: {"preconditioner": sp.eye_array(3), "k": 1}, "preconditioner has shape"),
        (lambda K: {"preconditioner": "ilu"}, "preconditioner must be"),
    ],
)
def test_bad_input_is_named(size, change, cause):
    K = grid(size)[0]
    with pytest.raises(ValueError, match=cause):
        eigsh(K, **{"k": 3, "sigma": 0} | change(K))


def test_on_the_emulated_gpu(gpu):
    import cupyx.scipy.sparse

    K, values = grid(22, 22)
    result = eigsh(cupyx.scipy.sparse.csr_matrix(K), 3, which="SA", tol=1e-6)
    assert (result.converged, result.method) == (True, "block iteration")
    assert result.values.get() == pytest.approx(values[:3], rel=1e-9)


def test_a_semidefinite_mass_on_the_emulated_gpu(gpu):
    from cupyx.scipy.sparse import csr_matrix

    K, M = grid(8, 8)[0], sp.diags_array(np.arange(64.0) % 3).tocsr()
    values = 1 / scipy.linalg.eigh(M.toarray(), K.toarray(), eigvals_only=True)[::-1][:2]
    result = eigsh(csr_matrix(K), 2, csr_matrix(M), sigma=0, tol=1e-6, preconditioner="direct")
    assert (result.converged, result.method) == (True, "shift and invert")
    assert result.values.get() == pytest.approx(values, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "indefinite"), [*itertools.product(["auto", "direct"], [False, True]), ("amg", False)]
)
def test_our_preconditioners_serve_scipys_solvers(rng, name, indefinite):
    A = gallery.dirichlet(70, 70)
    A = A - 0.01 * indefinite * abs(A).max() * sp.eye_array(4900)
    x, info = spl.minres(
        A, A @ (exact := rng.standard_normal(4900)), M=preconditioner(A, name), maxiter=30, rtol=1e-12
    )
    assert info == 0
    assert np.linalg.norm(x - exact) <= 1e-6 * np.linalg.norm(exact)


def test_the_symmetric_cases_of_scipys_own_tests(monkeypatch):
    """They are small, so they are run by the dense solver, and then again with it turned away."""
    theirs = importlib.import_module("scipy.sparse.linalg._eigen.arpack.tests.test_arpack")
    monkeypatch.setattr(theirs, "eigsh", eigsh)
    cases, forms = theirs.SymmetricParams(), (sp.csr_array, spl.aslinearoperator, np.asarray)
    modes = [(None, "normal"), (0.5, "normal"), (0.5, "buckling"), (0.5, "cayley")]
    for is_dense in (True, False):
        if not is_dense:
            monkeypatch.setattr("minares_gpu.eigen.search.Search._is_small", lambda self: False)
        for case, dtype, which, form in itertools.product(
            range(6), "fdFD", ["LM", "SM", "LA", "SA", "BE"], forms
        ):
            pencils = cases.real_test_cases if dtype.islower() else cases.complex_test_cases
            if (
                case < len(pencils)
                and (dtype.islower() or which != "BE")
                and (is_dense or form is sp.csr_array)
            ):
                for sigma, mode in modes if dtype.islower() else modes[:2]:
                    theirs.eval_evec(True, pencils[case], dtype, 2, which, None, sigma, form, None, mode)
