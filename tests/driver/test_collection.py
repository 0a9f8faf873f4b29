"""Matrices of the SuiteSparse collection. The counts come from a plain NumPy version of the paper."""

import numpy as np
import pytest
from support import error, norm, on_the_cpu, pseudoinverse_solution

from minares_gpu import Status


def test_laser_takes_the_published_iterations(stack, load):
    A, b = load("laser"), np.ones(3002)
    result = stack.solve(A, b, rtol=0, ar_atol=1e-10)
    assert (result.status, result.iterations) == (Status.A_RESIDUAL, 79)
    assert norm(A @ (b - A @ result.x)) <= 1e-10
    assert stack.solve(A, b, rtol=0, ar_rtol=1e-8).iterations == 49


@on_the_cpu
@pytest.mark.parametrize(("tolerance", "count"), [("atol", 591), ("ar_atol", 519)])
def test_rail_5177_takes_the_expected_iterations(stack, load, tolerance, count):
    A = load("rail_5177")
    result = stack.solve(A, A @ np.ones(5177), rtol=0, **{tolerance: 1e-10})
    assert result.converged
    assert result.iterations == pytest.approx(count, rel=0.01)


@on_the_cpu
def test_zenios_takes_no_more_than_the_expected_iterations(stack, load):
    """Its range has only 265 dimensions, so rounding sets the count, and more accurate dots lower it."""
    result = stack.solve(A := load("zenios"), b := np.ones(2873), rtol=0, ar_atol=1e-6)
    assert result.status is Status.A_RESIDUAL
    assert result.iterations <= 1.05 * 2600
    assert norm(A @ (b - A @ result.x)) <= 1e-6


@on_the_cpu
@pytest.mark.parametrize("name", ["laser", "Erdos971", "Sandi_authors", "bcsstm04"])
def test_singular_matrices_give_the_pseudoinverse_solution(stack, load, rng, name):
    A = load(name)
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]))
    assert result.status is Status.LEAST_SQUARES
    assert result.min_norm
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-7


@on_the_cpu
@pytest.mark.parametrize("rtol", [1e-8, 1e-3])
@pytest.mark.parametrize("name", ["1138_bus", "bcsstk14", "tuma2", "nos7"])
def test_ill_conditioned_matrices_are_solved_and_not_called_inconsistent(stack, load, rng, name, rtol):
    A = load(name)
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]), rtol=rtol, maxiter=100_000)
    if name == "nos7" and result.status is Status.STAGNATED:  # its rounding floor is about 1e-8
        rtol = 3e-8
    else:
        assert result.status is Status.SOLVED
    assert norm(b - A @ result.x) <= rtol * norm(b)


@on_the_cpu
@pytest.mark.parametrize("name", ["zenios", "aug3dcqp"])
def test_matrices_singular_to_working_precision_end_with_a_true_status(stack, load, rng, name):
    A = load(name)
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]), maxiter=8000)
    r = b - A @ result.x
    assert np.isfinite(result.x).all()
    assert norm(r) < norm(b)
    assert result.r_norm == pytest.approx(norm(r), rel=1e-6)
    assert result.status in (Status.LEAST_SQUARES, Status.MAX_ITERATIONS, Status.STAGNATED)
    if result.converged:
        eps, a_norm = np.finfo(float).eps, abs(A).sum(axis=1).max()
        assert norm(A @ r) <= a_norm * (
            eps ** (2 / 3) * norm(r) + 10 * eps * (a_norm * norm(result.x) + norm(b))
        )


def test_mhd1280b_converges_with_jacobi(stack, load, rng):
    result = stack.solve(A := load("mhd1280b"), b := rng.standard_normal(1280), M="jacobi")
    assert result.status is Status.SOLVED
    assert norm(b - A @ result.x) <= 1.5e-8 * norm(b)
