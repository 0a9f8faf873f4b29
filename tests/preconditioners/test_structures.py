"""Multigrid for elasticity, with and without its modes, against a direct solve."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from references import direct_solver
from support import Stack, error, on_numba, on_the_cpu, pseudoinverse_solution, require

from minares_gpu import Solver, Status, gallery, minares, rigid_body_modes
from minares_gpu.cli.problems import truss
from minares_gpu.preconditioners.amg import hierarchy


@functools.cache
def elastic(name):
    require("skfem")
    import skfem
    from applications import body, box

    return {
        "triangles": lambda: body(box(40, 20)),
        "quadratic triangles": lambda: body(box(20, 10), True, skfem.ElementTriP2()),
        "quadrilaterals, two materials": lambda: body(box(40, 20, bricks=True), contrast=1e4),
        "tetrahedra": lambda: body(box(14, 7, 7), True),
        "quadratic tetrahedra": lambda: body(box(6, 4, 4), element=skfem.ElementTetP2()),
        "bricks, two materials": lambda: body(box(14, 7, 7, bricks=True), True, contrast=1e4),
    }[name]()


def exact(problem, b):
    return direct_solver(problem.A, problem.null if problem.null.size else None)(b)


@on_the_cpu
@pytest.mark.parametrize(
    "name",
    [
        "triangles",
        "quadratic triangles",
        "quadrilaterals, two materials",
        "tetrahedra",
        "quadratic tetrahedra",
        "bricks, two materials",
    ],
)
@pytest.mark.parametrize("has_modes", [True, False])
def test_bodies_of_every_kind(stack, rng, name, has_modes):
    problem = elastic(name)
    b = rng.standard_normal(problem.A.shape[0]) + 1
    result = stack.solve(problem.A, b, M="amg", near_nullspace=problem.modes if has_modes else None)
    assert result.min_norm
    assert error(result.x, exact(problem, b)) < 1e-6
    assert result.iterations < (80 if has_modes else 600 if problem.null.size else 250)


@on_the_cpu
@pytest.mark.parametrize("has_modes", [True, False])
@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_the_order_of_the_unknowns_does_not_change_the_iterations(stack, rng, name, has_modes):
    A, _, _, modes = problem = elastic(name)
    order = np.arange(A.shape[0]).reshape(-1, 2 if name == "triangles" else 3).T.ravel()
    b = rng.standard_normal(A.shape[0])
    by_nodes = stack.solve(A, b, M="amg", near_nullspace=modes if has_modes else None)
    result = stack.solve(
        A[order][:, order], b[order], M="amg", near_nullspace=modes[order] if has_modes else None
    )
    assert error(result.x, exact(problem, b)[order]) < 1e-6
    assert result.iterations < 1.2 * by_nodes.iterations


@on_numba
@pytest.mark.parametrize("form", ["unit rows", "enforced", "penalty", "rollers removed"])
def test_fixed_unknowns_in_every_form(stack, rng, form):
    A, modes = truss(40, 30)
    fixed = np.arange(A.shape[0]) < 60
    if form == "rollers removed":
        kept = np.flatnonzero(~((fixed & (np.arange(2400) % 2 == 0)) | (np.arange(2400) % 60 == 1)))
        A, modes = A[kept][:, kept], modes[kept]
    else:
        free, unit = sp.diags_array(1.0 * ~fixed), sp.diags_array(1.0 * fixed)
        A = sp.csr_array(
            {
                "unit rows": 1e6 * free @ A @ free + unit,
                "enforced": free @ A + unit,
                "penalty": A + 1e10 * unit,
            }[form]
        )
    result = stack.solve(A, b := rng.standard_normal(A.shape[0]), M="amg", near_nullspace=modes)
    assert error(result.x, direct_solver(A)(b)) < 1e-6
    assert result.iterations < 70


@pytest.mark.parametrize("pieces", [2, 9])
def test_the_modes_of_each_free_piece_are_null_vectors_for_free(stack, rng, pieces):
    A, modes = truss(7, 6)
    whole, b = sp.block_diag([A] * pieces, "csr"), rng.standard_normal(84 * pieces)
    result = stack.solve(whole, b, M="amg", near_nullspace=np.vstack([modes] * pieces))
    assert error(result.x, pseudoinverse_solution(A, b.reshape(pieces, 84).T).T.ravel()) < 1e-6
    assert result.iterations < 50


@on_the_cpu
def test_the_hinge_between_two_bodies_is_found_though_no_mode_shows_it(stack, rng):
    A, _ = truss(12, 12)
    points = np.indices((12, 12)).reshape(2, -1).T
    places = [sp.eye_array(288, 574, k=k) for k in (0, 286)]  # the last node of one is the first of the other
    whole = sp.csr_array(sum(E.T @ A @ E for E in places))
    result = stack.solve(
        whole,
        b := rng.standard_normal(574),
        M="amg",
        near_nullspace=rigid_body_modes(np.vstack([points, points[1:] + 11])),
    )
    assert result.status is Status.LEAST_SQUARES
    assert error(result.x, pseudoinverse_solution(whole, b)) < 1e-6


@on_the_cpu
@pytest.mark.parametrize("shape", [(13, 12), (5, 5, 4)])
@pytest.mark.parametrize("given", ["modes", "none", "noise"])
def test_the_cycle_is_symmetric_and_positive_definite(stack, rng, monkeypatch, shape, given):
    monkeypatch.setattr(hierarchy, "COARSEST", 12)
    A, modes = truss(*shape)
    modes = {"modes": modes, "none": None, "noise": rng.standard_normal(modes.shape)}[given]
    context = Solver(A, M="amg", near_nullspace=modes, engine=stack.engine)._prepared.context
    M = context.engine.M.apply_all(np.eye(A.shape[0]))
    assert error(M.T, M) < 1e-6
    assert np.linalg.eigvalsh(M)[0] > 0
    assert np.linalg.eigvals(M @ A.toarray()).real.max() * context.matrix.scaled.scale < 1 + 1e-5


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_many_columns_in_other_dtypes(stack, rng, dtype):
    A, modes = truss(12, 11)
    B = rng.standard_normal((264, 5)).astype(dtype) * (1 + 2j if dtype == "complex128" else 1)
    result = stack.solve(A.astype(B.real.dtype), B, M="amg", near_nullspace=modes)
    assert error(result.x, pseudoinverse_solution(A, B)) < 20 * np.finfo(dtype).eps ** 0.5


@pytest.mark.parametrize("kind", ["noise", "repeated", "zero", "huge", "one", "many", "sparse"])
def test_useless_modes_never_cost_the_answer(rng, kind):
    A, modes = truss(16, 15)
    given = {
        "noise": rng.standard_normal((480, 3)), "repeated": np.hstack([modes, 2 * modes]), "zero": 0 * modes,
        "huge": 1e200 * modes, "one": modes[:, 2], "many": rng.standard_normal((480, 40)),
        "sparse": sp.csr_array(modes),
    }[kind]  # fmt: skip
    result = minares(A, b := rng.standard_normal(480), M="amg", near_nullspace=given)
    assert error(result.x, pseudoinverse_solution(A, b)) < 1e-6


@pytest.mark.parametrize(
    ("modes", "fault"),
    [
        (np.ones((7, 3)), "7 rows, but b has 8"),
        (np.ones((3, 8)), "Transpose"),
        (np.full((8, 2), np.nan), "finite"),
        (np.ones((8, 2, 2)), "shape"),
    ],
)
def test_bad_modes_are_refused_by_name(modes, fault):
    with pytest.raises(ValueError, match=f"near_nullspace.*{fault}"):
        minares(truss(2, 2)[0], np.ones(8), M="auto", near_nullspace=modes)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_rigid_body_modes_keep_all_distances_to_first_order(rng, dimensions):
    points = rng.standard_normal((9, dimensions)) + 1e3
    modes = rigid_body_modes(points).reshape(9, dimensions, -1)
    assert abs(np.einsum("ijd,ijdk->ijk", points[:, None] - points, modes[:, None] - modes)).max() < 1e-10
    assert np.linalg.matrix_rank(modes.reshape(9 * dimensions, -1)) == dimensions * (dimensions + 1) // 2
    with pytest.raises(ValueError, match="Transpose"):
        rigid_body_modes(points.T)


def test_handshakes_need_about_the_iterations_of_the_compiled_matching(rng):
    for A in (
        gallery.neumann(90, 90),
        gallery.diffusion(20, 3, 1e4),
        gallery.neighbours(8000),
        gallery.power_law(5000, 3, 1e3),
    ):
        b = rng.standard_normal(A.shape[0])
        handshakes, in_order = (
            Stack(engine).solve(A, b, M="amg").iterations for engine in ("array", "numba")
        )
        assert handshakes <= 1.35 * in_order
