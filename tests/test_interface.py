"""Results, options, observers, the kinds of operator, and the errors that bad input gets."""

import dataclasses
import pickle
import time

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import METHODS, error, norm

import minares_gpu
from minares_gpu import ConvergenceWarning, Solver, Status, gallery, minares, plot_history

A = gallery.dirichlet(8, 9)
B = np.cos(np.arange(72.0))
X = np.linalg.solve(A.toarray(), B)


def test_a_result_is_immutable_and_unpacks_like_scipys():
    result = minares(A, B[:, None])
    x, info = result
    assert x is result.x
    assert x.shape == (72,)
    assert info == 0
    assert result.history is None
    # The largest column of a tridiagonal matrix has at least 1 / sqrt(3) of its norm.
    assert 3**-0.5 < result.a_norm / norm(A.toarray(), 2) <= 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, x)


def test_the_warning_points_at_the_caller():
    with pytest.warns(ConvergenceWarning) as caught:
        minares(A, B, maxiter=1)
        Solver(A, maxiter=1).solve(B)
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("method", METHODS)
def test_every_option_is_documented(method):
    from minares_gpu.core.options import Options

    assert all(name in getattr(minares_gpu, method).__doc__ for name in Options.__annotations__)


@pytest.mark.parametrize(
    ("of_a", "of_b", "expected"),
    [
        ("i4", "i8", "f8"),
        ("f4", "f4", "f4"),
        ("f4", "f8", "f8"),
        ("f8", "f4", "f8"),
        ("f4", "c8", "c8"),
        ("c8", "f8", "c16"),
        ("i1", "?", "f8"),
    ],
)
def test_the_dtype_is_the_promotion(of_a, of_b, expected):
    x = minares(A.astype(of_a), np.ones(72, of_b)).x
    assert x.dtype == expected
    assert norm(A @ x - 1) < 1e-2


class Multiplier:
    def __init__(self, matrix):
        self.matrix = matrix

    def __matmul__(self, v):
        return self.matrix @ v


@pytest.mark.parametrize("kind", ["dense", "linear operator", "matmul", "function", "own buffer"])
def test_every_kind_of_operator(stack, kind):
    matrix, buffer = stack.put(A), stack.put(np.empty(72))

    def into_buffer(v):
        buffer[:] = matrix @ v
        return buffer

    if kind == "linear operator" and stack.engine == "cuda":
        import cupyx.scipy.sparse.linalg

        operator = cupyx.scipy.sparse.linalg.aslinearoperator(matrix)
    else:
        operators = {"dense": A.toarray(), "matmul": Multiplier(matrix), "function": lambda v: matrix @ v}
        operator = (operators | {"own buffer": into_buffer, "linear operator": aslinearoperator(A)})[kind]
    assert error(stack.solve(operator, B, rtol=1e-12).x, X) < 1e-10
    assert error(stack.solve(A, B, M=operator, rtol=1e-12).x, X) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_may_return_its_input(stack, method):
    assert_allclose(stack.solve(lambda v: v, B, method=method, shift=-1.0).x, B / 2)
    assert error(stack.solve(A, B, method=method, M=lambda v: v, rtol=1e-12).x, X) < 1e-10


def test_a_complex_function_with_a_real_b(stack):
    H = np.array([[2, 1j], [-1j, -3]])
    on_device = stack.put(H)
    assert_allclose(stack.solve(lambda v: on_device @ v, np.ones(2)).x, np.linalg.solve(H, np.ones(2)))


def test_a_solver_serves_many_systems_and_keeps_none_of_their_answers(stack):
    solver = Solver(stack.put(A), engine=stack.engine, rtol=1e-12)
    first, second, again, other = (solver.solve(stack.put(b)) for b in (B, 3 * B[::-1], B, 1j * B))
    assert_array_equal(first.x.tolist(), again.x.tolist())
    for result, expected in [(first, X), (second, 3 * X[::-1]), (other, 1j * X)]:
        assert error(np.array(result.x.tolist()), expected) < 1e-10
    assert first.matvecs == again.matvecs <= first.iterations + 12


def test_a_solver_checks_when_it_is_made_and_can_be_pickled():
    with pytest.raises(ValueError, match="upper triangle"):
        Solver(sp.triu(A))
    assert error(pickle.loads(pickle.dumps(Solver(A, "cg", rtol=1e-12))).solve(B).x, X) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_the_monitor_sees_the_history_and_can_stop(stack, method):
    steps = []
    result = stack.solve(
        A, B, method=method, history=True, monitor=lambda s: steps.append(s) or s.iteration == 5
    )
    assert (result.status, result.iterations, result.converged) == (Status.STOPPED, 5, False)
    assert_allclose(steps, np.column_stack([range(6), result.history.r_norm, result.history.ar_norm])[1:])
    assert steps[-1].r_norm == pytest.approx(norm(B - A @ result.x))


def test_history_and_callback_cover_every_iteration_of_an_inconsistent_solve(stack):
    xs = []
    result = stack.solve(gallery.neumann(8, 9), B + 1, history=True, callback=xs.append)
    assert len(xs) == len(result.history.r_norm) - 1 == result.iterations
    assert_allclose(xs[-1].tolist(), result.x, atol=1e-12)


def test_the_time_limit(stack):
    result = stack.solve(A, B, time_limit=0)
    assert (result.status, result.iterations) == (Status.TIME_LIMIT, 0)
    assert "time_limit" in result.message
    result = stack.solve(A, B, time_limit=0.3, monitor=lambda step: time.sleep(0.1))
    assert result.status is Status.TIME_LIMIT
    assert result.iterations <= 3


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_turns_to_nan_leaves_a_finite_x(stack, method):
    matrix, calls = stack.put(A), []
    result = stack.solve(
        lambda v: calls.append(0) or matrix @ v * (np.nan if len(calls) > 12 else 1), B, method=method
    )
    assert result.status is Status.NOT_FINITE
    assert np.isfinite(result.x).all()
    assert norm(B - A @ result.x) < 0.5 * norm(B)


def test_the_progress_bar_fills_on_standard_error(capsys):
    minares(A, B, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "-----] iteration 1 " in err
    assert "#####] iteration" in err
    assert err.rstrip().endswith("SOLVED")


def spoiled(array, value):
    array = array.copy()
    (array.data if sp.issparse(array) else array)[3] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "words"),
    [
        ((A[:70], B), {}, ValueError, r"square.*\(70, 72\)"),
        ((A, B[:70]), {}, ValueError, "b has 70 entries"),
        ((A, np.ones((72, 2, 2))), {}, ValueError, r"shape \(72, 2, 2\)"),
        ((A, np.ones((72, 2)), np.ones(72)), {}, ValueError, r"x0 must have b's shape, \(72, 2\)"),
        ((A, np.where(np.arange(720).reshape(72, 10) == 39, np.nan, 1)), {}, ValueError, r"b\[3, 9\] is nan"),
        ((A, B, B[:5]), {}, ValueError, "x0 has 5 entries"),
        ((B, B), {}, ValueError, "two dimensions"),
        ((A, spoiled(B, np.nan)), {}, ValueError, r"b\[3\] is nan"),
        ((A, B, spoiled(B, np.inf)), {}, ValueError, r"x0\[3\] is inf"),
        ((spoiled(A, np.inf), B), {"check": False}, ValueError, r"A\[1, 0\] is inf"),
        ((lambda v: v[:-1], B), {}, ValueError, r"returned shape \(71,\)"),
        (("A.mtx", B), {}, TypeError, "not str"),
        ((A, B), {"M": sp.eye(5)}, ValueError, "M has shape"),
        ((A, B), {"M": sp.tril(A)}, ValueError, "M is not symmetric"),
        ((A, B), {"M": "ilu"}, ValueError, "'ilu'"),
        ((lambda v: v, B), {"M": "jacobi"}, TypeError, "needs the diagonal"),
        ((A, B), {"nullspace": np.zeros(72)}, ValueError, "nullspace is zero"),
        ((A, B), {"rtol": -1}, ValueError, "rtol must be at least 0"),
        ((A, B), {"shift": 1j}, TypeError, "shift must be a real number"),
        ((A, B), {"maxiter": 2.5}, TypeError, "maxiter must be an integer"),
        ((A, B), {"block": 0}, ValueError, "block must be at least 1"),
        ((A, B), {"maxitr": 1}, TypeError, "Use 'maxiter'"),
        ((A, B), {"method": "car", "block": 2}, TypeError, "no option 'block'"),
        ((A, B), {"comm": 2}, TypeError, "communicator"),
    ],
)
def test_bad_input_is_named_before_an_engine_is_made(stack, monkeypatch, arguments, options, kind, words):
    monkeypatch.setattr("minares_gpu.engines.create", None)
    with pytest.raises(kind, match=words):
        stack.solve(*arguments, **options)


def test_plot_history_draws_each_result():
    from matplotlib import pyplot

    results = [minares(A, B, history=True), minares_gpu.cg(A, B, history=True)]
    figure = plot_history(*results)
    assert [line.get_label() for line in figure.axes[0].lines] == ["minares", "cg"]
    assert_array_equal(figure.axes[1].lines[1].get_ydata(), results[1].history.ar_norm)
    pyplot.close(figure)
    with pytest.raises(ValueError, match="history=True"):
        plot_history(minares(A, B))


def test_a_result_that_was_pickled_before_it_had_attempts_still_opens():
    result = minares(np.eye(2), np.ones(2))
    for name in ("attempts", "nullity"):
        del vars(result)[name]
    opened = pickle.loads(pickle.dumps(result))
    assert (opened.attempts, opened.nullity, opened.converged) == ((), None, True)
