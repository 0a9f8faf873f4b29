"""No false success and no false failure: symmetry, matrices in disguise, xtol, and honest estimates."""

import itertools
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from references import direct_solver, islands, pore_network, repeated_sites, set_spectrum, with_unit_rows
from scipy.sparse.linalg import spsolve
from support import error, norm, on_the_cpu, pseudoinverse_solution, random_array

from minares_gpu import AccuracyWarning, ConvergenceWarning, Status, cg, gallery, minares, pinv


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1.0])
def test_one_asymmetric_entry_is_named_even_in_rows_of_small_scale(stack, size):
    scales = sp.diags_array(np.repeat([1.0, 1e-6], 450))
    A = sp.csr_array(scales @ gallery.dirichlet(30, 30) @ scales)
    A[700, 701] *= 1 + size
    with pytest.raises(ValueError, match=r"not symmetric: A\[70[01], 70[01]\] is"):
        stack.solve(A, np.ones(900))


@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("method", ["minares", "minres", "minres_qlp"])
def test_rows_that_fix_a_value_are_solved(stack, rng, method, M):
    fixed = np.arange(225) % 50 == 0
    A = sp.csr_array(sp.diags_array(1.0 * ~fixed) @ gallery.neumann(15, 15) + sp.diags_array(3.0 * fixed))
    result = stack.solve(A, b := rng.standard_normal(225), method=method, M=M)
    assert result.status is Status.SOLVED
    assert result.r_norm == pytest.approx(norm(b - A @ result.x), rel=1e-3, abs=1e-12)
    assert error(result.x, spsolve(A.tocsc(), b)) < 1e-6


@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("rank", [20, 17])
def test_complex_symmetric_matrices_are_solved(stack, rng, rank, M):
    U = np.linalg.qr(random_array(rng, (20, 20), complex))[0][:, :rank]
    S, b = (U * np.linspace(1, 5, rank)) @ U.T, random_array(rng, 20, complex)
    assert error(stack.solve(S, b, M=M).x, np.linalg.pinv(S, 1e-10) @ b) < 1e-7
    assert error(pinv(S, M=M) @ b, np.linalg.pinv(S, 1e-10) @ b) < 1e-7
    with pytest.raises(ValueError, match="complex symmetric"):
        cg(S, b)


@pytest.mark.parametrize("M", [None, "jacobi", "amg", "direct"])
@pytest.mark.parametrize("xtol", [1e-3, 1e-10])
def test_xtol_bounds_the_estimate_and_nearly_the_error(rng, M, xtol):
    A, x = gallery.dirichlet(40, 40), rng.standard_normal(1600)
    result = minares(A, A @ x, M=M, xtol=xtol)
    assert result.converged
    assert result.error <= xtol
    assert error(result.x, x) < 10 * xtol


@on_the_cpu
def test_an_xtol_beyond_reach_is_a_failure_that_says_so(stack, rng):
    result = stack.solve(gallery.dirichlet(200), rng.standard_normal(200), xtol=1e-18)
    assert result.status is Status.STAGNATED
    assert "above xtol" in result.message


def test_a_doubtful_success_warns_only_if_no_tolerance_was_given():
    A, b = with_unit_rows(gallery.neumann(12, 12), np.arange(12), 1e11).A, np.cos(np.arange(144.0))
    maxiter = minares(A, A @ b, rtol=1e-8).iterations  # which leaves none to mend the error with
    with pytest.warns(AccuracyWarning, match="relative error") as caught:
        assert minares(A, A @ b, maxiter=maxiter).converged
    assert caught[0].filename == __file__


@on_the_cpu
@pytest.mark.parametrize("M", [None, "jacobi", "auto"])
def test_weakly_tied_islands_are_right_or_say_that_they_may_not_be(stack, rng, M):
    (A, _), b = islands(40, rng)
    result = stack.solve(A, b, M=M, rtol=1e-8)
    assert error(result.x, direct_solver(A)(b)) < max(1e-6, 10 * result.error)


@on_the_cpu
@pytest.mark.parametrize("M", [None, "jacobi", "amg", "direct"])
def test_an_island_whose_ties_are_lost_in_the_rounding_of_a_is_right_or_warned_of(stack, M):
    """Its links are all there, so the solution is 1, as outside. But its rows' sums cannot tell."""
    links = np.ones(399)
    links[[200, 210]] = 2.0**-23
    A = sp.diags_array([-links, np.r_[1, links] + np.r_[links, 0], -links], offsets=[-1, 0, 1]).tolil()
    A[399, 399] += 1
    b = np.r_[1, np.zeros(398), 1].astype(np.float32)
    result = stack.solve(A.tocsr().astype(np.float32), b, M=M)
    miss = norm(result.x - 1) / max(norm(result.x), 20)
    assert miss <= 10 * result.error
    assert miss < 1e-2 or not result.converged or "relative error of x may be" in result.message


@pytest.mark.filterwarnings("ignore::minares_gpu.ConvergenceWarning")
@pytest.mark.parametrize("side", ["smooth", "in the range"])
@pytest.mark.parametrize("engine", ["array", "numba"])
def test_tilted_or_missing_null_vectors_show_in_the_estimate(rng, side, engine):
    (A, null), b = repeated_sites("spline", 60, 3, 1e4, rng)
    b = b if side == "smooth" else A @ rng.standard_normal(b.size)
    result, expected = minares(A, b, M="ldl", rtol=1e-8, engine=engine), direct_solver(A, null)(b)
    miss = norm(result.x - expected) / max(norm(result.x), norm(expected))
    assert not result.converged if result.error is None else miss < max(10 * result.error, 1e-6)


def test_a_small_ill_conditioned_matrix_gets_the_iterations_that_it_needs(rng):
    A, b = set_spectrum(np.logspace(-8, 0, 40), rng).A, rng.standard_normal(40)
    result = minares(A, b)
    assert result.iterations > 400
    assert error(result.x, np.linalg.solve(A, b)) < 1e-6
    with pytest.warns(ConvergenceWarning):
        assert minares(A, b, rtol=1e-12).iterations == 400


@on_the_cpu
def test_conductances_far_below_the_unit_rows_are_solved_for(stack, rng):
    (A, null), b = pore_network(9, rng)
    assert error(stack.solve(A, b, M="auto").x, direct_solver(A, null)(b)) < 1e-4


@pytest.mark.parametrize("M", ["jacobi", "own"])
def test_the_estimate_sees_a_slow_mode_that_is_not_constant_on_its_inclusion(rng, M):
    signs = sp.diags_array(rng.choice([-1.0, 1.0], 576))
    A = sp.csr_array(signs @ (gallery.inclusions(24, 2, 1e7, rng=1) + 1e-4 * sp.eye_array(576)) @ signs)
    x = rng.standard_normal(576)
    solve = partial(minares, A, A @ x, M=M if M == "jacobi" else sp.diags_array(1 / A.diagonal()), rtol=1e-8)
    result = solve()
    assert error(result.x, x) < 10 * result.error


@pytest.mark.parametrize("M", ["auto", "ldl", "direct", "amg"])
def test_a_time_limit_that_falls_within_the_set_up_is_a_status(stack, monkeypatch, M):
    """Each reading of the clock takes a second, so that the limit falls at each look in turn."""
    A, clock = gallery.dirichlet(40, 40), itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(clock)))
    for limit in range(1, 5):
        result = stack.solve(A @ A if M == "auto" else A, np.ones(1600), M=M, time_limit=limit)
        assert result.status is Status.TIME_LIMIT


@pytest.mark.parametrize("M", ["auto", "amg", "ldl", "direct", "equilibrate"])
def test_long_double_is_solved_with_m_in_double(rng, M):
    A, b = gallery.diffusion(16, 2, 1e3), rng.standard_normal(256)
    result = minares(A.astype(np.longdouble), b.astype(np.longdouble), M=M, shift=-0.5)
    assert result.x.dtype == np.longdouble
    assert error(result.x, pseudoinverse_solution(A + 0.5 * sp.eye(256), b)) < 1e-7
