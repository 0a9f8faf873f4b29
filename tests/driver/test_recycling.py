"""`Solver(recycle=k)` starts from earlier solutions, and never changes which x is the answer."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from references import direct_solver
from support import error

from minares_gpu import Solver, gallery
from minares_gpu.core.libraries import to_host

SIDE = 14
POINTS = np.linspace(0, 1, SIDE**2)


def source(step):
    return np.sin(7 * POINTS + 0.03 * step) + np.cos(3 * POINTS * (1 + 0.01 * step))


@pytest.mark.parametrize("M", [None, "amg"])
def test_a_smooth_sequence_takes_far_fewer_iterations_than_from_a_warm_start(stack, M):
    A = gallery.neumann(SIDE, SIDE)
    solve, counts = direct_solver(A, np.ones((SIDE**2, 1))), {}
    for recycle in (0, 6):
        solver, x = Solver(stack.put(A), M=M, rtol=1e-8, recycle=recycle, engine=stack.engine), None
        for step in range(10):
            result = solver.solve(stack.put(source(step)), None if recycle else x)
            x, counts[recycle] = result.x, result.iterations
        assert error(to_host(x), solve(source(9))) < 1e-6
    assert counts[6] <= counts[0] / 2


@pytest.mark.parametrize("M", [None, "auto", "amg", "equilibrate"])
def test_an_update_that_makes_a_null_vector_leaves_none_in_x(M):
    A = gallery.neumann(SIDE, SIDE)
    solver = Solver(sp.csr_array(A + 0.1 * sp.eye_array(SIDE**2)), M=M, recycle=4)
    for step in range(4):
        solver.solve(source(step))
    solver.update(A)
    assert error(solver.solve(source(4)).x, direct_solver(A, np.ones((SIDE**2, 1)))(source(4))) < 1e-6


def test_columns_complex_values_and_a_pickle():
    A = gallery.dirichlet(SIDE, SIDE)
    solver = pickle.loads(pickle.dumps(Solver(A, recycle=3, rtol=1e-10)))
    for step in range(5):
        b = np.column_stack([source(step), 1j * source(2 * step)])
        assert error(solver.solve(b).x, np.linalg.solve(A.toarray(), b)) < 1e-8
    assert solver.solve(b).iterations <= 2
