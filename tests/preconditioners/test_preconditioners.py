"""The built-in preconditioners: that each is a fixed positive definite map, and that all lead to A^+ b."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from references import direct_solver, elastic_bar, laplacian, poisson, redundant_kkt
from scipy.sparse.linalg import splu
from support import (
    DTYPES,
    METHODS,
    Stack,
    error,
    norm,
    on_the_cpu,
    pseudoinverse_solution,
    random_array,
    require,
    with_spectrum,
)

from minares_gpu import Solver, Status, gallery, minares
from minares_gpu.cli.problems import truss, with_hub
from minares_gpu.core.libraries import to_host
from minares_gpu.engines.schedule import schedule_operator
from minares_gpu.factorisations.factors import Factoriser
from minares_gpu.preconditioners.amg import aggregation, hierarchy
from minares_gpu.preconditioners.amg.multigrid import Multigrid
from minares_gpu.preconditioners.amg.sequential import levels

NAMES = ["auto", "amg", "direct", "ldl", "equilibrate"]
PIECES = sp.block_diag(
    [
        gallery.diffusion(14, 2, 1e3),
        sp.csr_array((3, 3)),
        gallery.power_law(90),
        gallery.dirichlet(40),
        sp.eye(2),
    ],
    "csr",
)
LAPLACIANS = {
    "inclusions": lambda: gallery.inclusions(20, 2, 1e6),
    "hubs": lambda: gallery.power_law(400, 3, 1e4),
    "unordered": lambda: gallery.neighbours(400),
    "pieces": lambda: PIECES,
    "negative": lambda: -gallery.diffusion(7, 3, 10),
    "mass": lambda: sp.csr_array(gallery.neumann(20, 20) + sp.diags(np.geomspace(1e-3, 1e3, 400))),
    "positive links": lambda: sp.csr_array(sp.diags([0.2, -1.5, 2.6, -1.5, 0.2], range(-2, 3), (400, 400))),
}


def as_matrix(stack, A, M, columns=None):
    """What the engine applies, column by column."""
    problem = Solver(stack.put(A), M=M, engine=stack.engine)._prepared.context
    with (engine := problem.engine).running():
        z, images = engine.zeros(), []
        for column in np.eye(A.shape[0], dtype=A.dtype) if columns is None else columns:
            engine.precondition(z, engine.wrap(stack.put(column)))
            images.append(to_host(z.data).copy())
    return np.array(images).T * 2.0**problem.preconditioner.exponent


@on_the_cpu
@pytest.mark.parametrize("name", LAPLACIANS)
def test_the_cycle_is_one_positive_definite_linear_map(stack, rng, monkeypatch, name):
    for module in (aggregation, hierarchy, levels):  # so that there are many levels
        monkeypatch.setattr(module, "COARSEST", 6)
    A = LAPLACIANS[name]()
    M, mixtures = as_matrix(stack, A, "amg"), rng.standard_normal((3, A.shape[0]))
    # The array engine multiplies by an explicit diagonal, whose rounding the contrast magnifies.
    rounding = 1e-15 * (1e6 if stack.engine == "array" else 1e3)
    assert norm(M - M.T) < rounding * norm(M)
    assert np.linalg.eigvalsh(M)[0] > 0
    assert error(as_matrix(stack, A, "amg", mixtures), M @ mixtures.T) < rounding
    root = np.linalg.cholesky(M)
    values = np.sort(abs(np.linalg.eigvalsh(root.T @ A @ root)))
    assert values[-1] / values[values > 1e-6 * values[-1]][0] < 30


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["pieces", "unordered", "hub", "truss 2-D", "truss 3-D"])
def test_engines_agree_on_a_cycle(stack, rng, name, dtype):
    others = {
        "hub": lambda: with_hub(900),
        "truss 2-D": lambda: truss(20, 20)[0],
        "truss 3-D": lambda: truss(6, 6, 6)[0],
    }
    A = (LAPLACIANS | others)[name]().astype(dtype)
    columns = random_array(rng, (2, A.shape[0]), dtype)
    reference = Solver(A, M="amg", engine="array")._prepared.context
    engine = Solver(stack.put(A), engine=stack.engine)._prepared.context.engine
    engine.use(schedule_operator(reference.engine.M.schedule, engine.space))
    with engine.running():
        for column in columns:
            engine.precondition(z := engine.zeros(), engine.wrap(stack.put(column)))
            assert error(to_host(z.data), reference.engine.M(column)) < 1e3 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("count", [5, 8, 11])
@pytest.mark.parametrize("name", [*LAPLACIANS, "one level", "threaded", "PyAMG", "truss"])
def test_the_cycle_of_a_batch_has_the_bits_of_each_column_alone(rng, name, count, dtype):
    others = {
        "one level": lambda: gallery.neumann(3, 3),
        "threaded": lambda: gallery.neighbours(9000),
        "truss": lambda: truss(30, 30)[0],
    }
    A, M = (LAPLACIANS | others).get(name, lambda: gallery.dirichlet(20, 20))(), "amg"
    if name == "PyAMG":
        require("pyamg")
        import pyamg

        M = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A), max_coarse=5)
    columns, A = random_array(rng, (count, A.shape[0]), dtype), A.astype(dtype)
    problem = Solver(A, M=M, engine="numba")._prepared.context
    with (engine := problem.engine).running(count):
        calls = [(engine.zeros(), engine.wrap(column), 0.0, None) for column in columns]
        engine.batched("precondition", calls)
    images = np.array([z.data for z, *_ in calls]).T * 2.0**problem.preconditioner.exponent
    assert images.any()
    assert np.array_equal(images, as_matrix(Stack("numba"), A, M, columns))


@on_the_cpu
@pytest.mark.parametrize("M", NAMES)
@pytest.mark.parametrize("name", LAPLACIANS)
def test_every_name_gives_the_pseudoinverse_solution(stack, rng, name, M):
    A = LAPLACIANS[name]()
    b, x0 = rng.standard_normal((2, A.shape[0])) + 1
    null = laplacian(A).null
    expected = direct_solver(A, null[:, norm(A @ null, axis=0) < 1e-6])(b)
    result = stack.solve(A, b, x0, M=M)
    assert result.min_norm
    assert error(result.x, expected) < 1e-6
    assert M == "auto" or result.preconditioner == M


@pytest.mark.parametrize("M", NAMES)
@pytest.mark.parametrize(("dtype", "shift"), [("float64", 0.0), ("float32", -0.5), ("complex128", 0.0)])
def test_every_name_on_every_engine(stack, rng, M, dtype, shift):
    A, b = gallery.diffusion(15, 2, 10), random_array(rng, 225, dtype)
    result = stack.solve(A.astype(b.real.dtype), b, M=M, shift=shift)
    assert result.min_norm
    assert result.x.dtype == dtype
    assert (
        error(result.x, pseudoinverse_solution(A - shift * sp.eye(225), b)) < 10 * np.finfo(dtype).eps ** 0.5
    )


@pytest.mark.parametrize("method", METHODS)
def test_multigrid_takes_few_iterations_at_any_size_and_contrast(rng, method):
    for side, contrast in [(50, 1), (200, 1), (200, 1e6)]:
        A, b = gallery.inclusions(side, 2, contrast), rng.standard_normal(side**2)
        result = Stack("numba").solve(A, b, method=method, M="amg")
        assert result.iterations <= 30
        assert error(result.x, direct_solver(A, np.ones((side**2, 1)))(b)) < 1e-6


@pytest.mark.parametrize(("order", "dimensions"), [(1, 2), (2, 2), (2, 3)])
def test_auto_takes_multigrid_for_finite_elements(rng, order, dimensions):
    require("skfem")
    A, null = poisson(order, 10 - 2 * order if dimensions == 2 else 3, dimensions)
    result = minares(A, b := rng.standard_normal(A.shape[0]), M="auto")
    assert result.preconditioner == "amg"
    assert result.iterations < 60
    assert result.min_norm
    assert error(result.x, direct_solver(A, null)(b)) < 1e-6


def test_multigrid_with_a_shift_into_the_spectrum(rng):
    A, b = gallery.dirichlet(30, 30), rng.standard_normal(900)
    result = minares(A, b, M="amg", shift=0.06)
    assert error(result.x, np.linalg.solve(A.toarray() - 0.06 * np.eye(900), b)) < 1e-6


@pytest.mark.parametrize(
    ("A", "reason"),
    [
        (gallery.kkt(30, 10), "zeros or both signs"),
        (sp.csr_array(gallery.neumann(30, 30) - 0.5 * sp.eye(900)), "indefinite"),
        (sp.csr_array([[2, 1j], [-1j, 2]]), "complex"),
        (
            sp.csr_array(3 * gallery.neumann(9, 9) - sp.diags(2 * gallery.neumann(9, 9).diagonal())),
            "outweigh",
        ),
    ],
)
def test_multigrid_names_the_other_choices_for_a_matrix_outside_its_class(A, reason):
    with pytest.raises(ValueError, match=f'{reason}.*"auto", "ldl", "equilibrate"'):
        minares(A, np.ones(A.shape[0]), M="amg")


def test_an_operator_has_no_entries_to_build_from():
    assert minares(lambda v: 2 * v, np.ones(3), M="auto").preconditioner is None
    for M in NAMES[1:]:
        with pytest.raises(TypeError, match="needs the entries"):
            minares(lambda v: v, np.ones(3), M=M)


def test_a_pyamg_hierarchy_runs_through_our_cycle(stack, rng, monkeypatch):
    require("pyamg")
    require("skfem")
    import pyamg

    A, modes = elastic_bar(8, 2)
    hierarchy = pyamg.smoothed_aggregation_solver(sp.bsr_matrix(A, blocksize=(3, 3)), modes, max_coarse=3)
    monkeypatch.setattr(type(hierarchy), "solve", None)
    result = stack.solve(A, b := rng.standard_normal(243), M=hierarchy, nullspace=modes)
    assert result.preconditioner == "user"
    assert result.iterations < 0.6 * minares(A, b, nullspace=modes).iterations
    assert error(result.x, direct_solver(A, modes)(b)) < 1e-7
    assert stack.engine == "cuda" or np.linalg.eigvalsh(as_matrix(stack, A, hierarchy))[0] > 0


@on_the_cpu
@pytest.mark.parametrize("M", ["auto", "direct", "ldl", "equilibrate"])
@pytest.mark.parametrize("redundant", [0, 3, 20])
def test_singular_and_badly_scaled_saddle_points(stack, rng, M, redundant):
    A, null = redundant_kkt(90, 30, redundant, rng, weight=1e3)
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]), M=M)
    assert result.min_norm
    assert error(result.x, direct_solver(A, null)(b)) < 1e-6


@pytest.mark.parametrize("M", ["auto", "direct", "ldl", "equilibrate"])
def test_a_dense_complex_indefinite_matrix(stack, rng, M):
    A, b = with_spectrum(rng, [0, -3, -1, 0.01, 2, 50], "complex128"), random_array(rng, 6, "complex128")
    assert error(stack.solve(A, b, M=M).x, pseudoinverse_solution(A, b)) < 1e-7


def test_ldl_leaves_a_quasi_definite_matrix_two_eigenvalues(rng):
    A = sp.csr_array(gallery.kkt(40, 15, 0) - sp.diags(np.r_[np.zeros(40), np.ones(15)]))
    values = np.linalg.eigvals(as_matrix(Stack("array"), A, "ldl") @ A.toarray()).real
    assert np.ptp(abs(values)) < 1e-6 * abs(values).max()
    assert (values < 0).sum() == 15


@pytest.mark.parametrize(
    "A",
    [
        gallery.dirichlet(60, 60),
        gallery.dirichlet(14, 14, 14),
        gallery.power_law(2000),
        gallery.kkt(2000, 700),
    ],
)
def test_the_cost_of_a_factorisation_is_foreseen(A):
    factors = splu(
        sp.csc_array(abs(A) + 1e6 * sp.eye(A.shape[0])), "MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    counts, costs = np.diff(factors.L.indptr), Solver(A)._prepared.state.setup.factoriser
    assert 0.5 < costs._count().entries / counts.sum() < 2
    assert 0.25 < costs._count().flops / (counts**2.0).sum() < 4
    assert costs.guessed is None or 0.5 < costs.guessed.entries / counts.sum() < 4


def test_auto_does_not_begin_an_expensive_factorisation(rng, monkeypatch):
    monkeypatch.setattr(Factoriser, "factorise", None)
    A = sp.csr_array(gallery.dirichlet(26, 26, 26) - 0.3 * sp.eye(26**3))
    x = rng.standard_normal(26**3)
    result = minares(A, A @ x, M="auto")
    assert result.preconditioner is None
    assert error(result.x, x) < 1e-4


def test_auto_moves_on_from_a_choice_that_stalls_and_keeps_the_iterate(stack, monkeypatch):
    monkeypatch.setattr(
        "minares_gpu.preconditioners.auto.CHEAP", 0.0
    )  # Otherwise it would begin with factors.
    A, b, xs = sp.csr_array(gallery.dirichlet(150) @ gallery.dirichlet(150)), np.cos(np.arange(150.0)), []
    result = stack.solve(A, b, M="auto", callback=lambda x: xs.append(norm(b - A @ to_host(x))))
    assert result.preconditioner == "direct"
    assert error(result.x, direct_solver(A)(b)) < 1e-6
    assert (before := sum(attempt.iterations for attempt in result.attempts[:-1])) > 0
    assert max(xs[before - 1 :]) < 0.2 * norm(b)


@pytest.mark.parametrize(
    "name", ["zenios", "laser", "tuma2", "aug3dcqp", "bcsstk14", "rail_5177", "mhd1280b", "Erdos971"]
)
def test_auto_on_real_matrices(load, rng, name):
    A = load(name)
    result = minares(A, b := A @ rng.standard_normal(A.shape[0]), M="auto")
    assert result.status is Status.SOLVED
    assert result.min_norm
    assert norm(b - A @ result.x) <= 1.5e-8 * norm(b)


def test_a_solver_sets_up_once(rng, monkeypatch):
    solver = Solver(PIECES, M="amg")
    monkeypatch.setattr(Multigrid, "set_up", None)
    assert all(solver.solve(b).converged for b in rng.standard_normal((2, PIECES.shape[0])))


@pytest.mark.parametrize("M", NAMES)
def test_the_time_limit_and_the_progress_bar_cover_the_set_up(M, capsys, monkeypatch):
    A, b = gallery.neumann(60, 60), np.arange(3600.0)
    minares(A, b, M=M, progress=True)
    assert "setting up" in capsys.readouterr().err
    for name in ("diagonal.ruiz", "direct.require_rows", "amg.multigrid.multigrid_of"):
        monkeypatch.setattr(f"minares_gpu.preconditioners.{name}", None)
    result = Stack("numba").solve(A, b, M=M, time_limit=0)
    assert (result.status, result.iterations) == (Status.TIME_LIMIT, 0)


def test_a_factorisation_that_could_not_end_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(Factoriser, "factorise", None)
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    result = Stack("numba").solve(gallery.dirichlet(30, 30, 30), np.ones(27_000), M="ldl", time_limit=0.1)
    assert result.status is Status.TIME_LIMIT
