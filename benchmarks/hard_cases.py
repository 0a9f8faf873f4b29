"""Problems as people build them, on which a solver can fall off a cliff or be wrong in silence.

Each returns A, b and the right x, which comes from a dense or a sparse direct method that is not ours.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from drawn import bars, curl, differences, indicators, on_axes
from references import direct_solver

from minares_gpu import gallery


class Case(NamedTuple):
    A: Any
    b: Any
    x: Any


def by_eigenvalues(A: Any, b: Any, cut: float = 1e-13) -> Case:
    values, vectors = np.linalg.eigh((A.toarray() if sp.issparse(A) else A).astype(float))
    kept = abs(values) > cut * abs(values).max()
    return Case(A, b, vectors[:, kept] @ (vectors[:, kept].T @ b / values[kept]))


def _by_scaled_factors(A: Any, b: Any, pinned: Any = ()) -> Any:
    """Solve a system in mixed units, with some unknowns held at zero."""
    free = np.setdiff1d(np.arange(len(b)), pinned)
    K = sp.csr_array(A)[free][:, free]
    scales = np.ones(free.size)
    x = np.zeros(len(b), np.result_type(A.dtype, b))
    for _ in range(20):
        scales /= (scales * (abs(K) * scales).max(axis=1).toarray().ravel()) ** 0.5
    S = sp.diags_array(scales := 2 ** np.round(np.log2(scales)))
    x[free] = scales * direct_solver(S @ K @ S)(scales * b[free])
    return x


def _plane_stress(columns: int, rows: int, moduli: Any = 1.0) -> Any:
    """Return the stiffness matrix of a rectangle of square bilinear elements."""
    D, mean = differences(2).toarray(), lambda t: np.array([[1 - t, t]])
    points, hooke = 0.5 + np.array([-1, 1]) / 12**0.5, np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]])
    element = np.zeros((8, 8))
    for s in points:
        for t in points:
            dx, dy, (u, v) = np.kron(D, mean(t)), np.kron(mean(s), D), np.eye(2)
            strain = np.vstack([np.kron(dx, u), np.kron(dy, v), np.kron(dy, u) + np.kron(dx, v)])
            element += strain.T @ hooke @ strain / 4
    nodes = np.arange((columns + 1) * (rows + 1)).reshape(columns + 1, rows + 1)
    corners = nodes[:-1, :-1].reshape(-1, 1) + np.array([0, 1, rows + 1, rows + 2])
    gather = indicators((2 * corners[:, :, None] + np.arange(2)).ravel(), 2 * nodes.size)
    K = gather.T @ sp.kron(sp.diags_array(moduli * np.ones(columns * rows)), element) @ gather
    return sp.csr_array((K + K.T) / 2)


def periodic_steel_cell(side: int = 8) -> Case:
    """A floating cell in pascals, strained through multipliers.

    Rounding keeps even the right x's residual high.
    """
    is_stiff = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)).ravel() < 0.3 * side
    K, line = _plane_stress(side, side, 2e11 * (1 + 9 * is_stiff)), sp.eye_array(side + 1, format="csr")
    jump = line[[side]] - line[[0]]
    C = sp.kron(sp.vstack(on_axes(jump, 2)), sp.eye_array(2))
    A, size = sp.csr_array(sp.bmat([[K, C.T], [C, None]])), K.shape[0]
    b = np.concatenate([np.zeros(size), np.tile([1e-3, 0], side + 1), np.tile([0, -3e-4], side + 1)])
    # The null vectors are two translations, and two redundant constraints on the corners.
    corners = np.concatenate([jump.toarray()[0], -jump.toarray()[0]])
    null = sp.block_diag(
        [np.kron(one[:, None], np.eye(2)) for one in (np.ones(size // 2), corners)]
    ).toarray()
    x = _by_scaled_factors(A, b, [0, 1, len(b) - 2, len(b) - 1])
    return Case(A, b, x - null @ (null.T @ x / (null**2).sum(axis=0)))


def tilted_membrane(side: int = 9, angle: float = 0.5) -> Case:
    """A steel membrane in space, clamped by multipliers. Each free node can move along the normal."""
    plane, nodes = _plane_stress(side, side, 2e9), (side + 1) ** 2
    in_space = sp.kron(sp.eye_array(nodes), [[np.cos(angle), 0], [0, 1], [-np.sin(angle), 0]], "csr")
    K, C = in_space @ plane @ in_space.T, sp.eye_array(3 * (side + 1), 3 * nodes, format="csr")
    load = np.zeros(2 * nodes)
    load[-2 * (side + 1) + 1 :: 2] = -100
    u = in_space @ _by_scaled_factors(plane, load, np.arange(2 * (side + 1)))
    A = sp.csr_array(sp.bmat([[(K + K.T) / 2, C.T], [C, None]]))
    return Case(A, np.r_[in_space @ load, np.zeros(C.shape[0])], np.r_[u, C @ (in_space @ load - K @ u)])


def adjoint_of_fixed_rows(rng: np.random.Generator, side: int = 8) -> Case:
    K = _plane_stress(2 * side, side, 7e4 * rng.uniform(0.1, 1, 2 * side**2) ** 3)
    is_free = np.arange(K.shape[0]) >= 2 * (side + 1)
    A = sp.csr_array((sp.diags_array(1.0 * is_free) @ K + sp.diags_array(1.0 * ~is_free)).T)
    return Case(A, b := rng.standard_normal(K.shape[0]), direct_solver(A)(b))


def pose_graph(rng: np.random.Generator, poses: int = 200, prior: float = 1e-4) -> Case:
    """The normal equations of a path in the plane with a weak prior. b hardly moves the path."""
    headings = np.cumsum(rng.normal(0, 0.15, poses))[:-1]
    c, s, zero = np.cos(headings), np.sin(headings), np.zeros(poses - 1)
    blocks = np.array(
        [
            [-c, -s, zero, c, s, zero],
            [s, -c, zero - 1, -s, c, zero],
            [zero, zero, zero - 10, zero, zero, zero + 10],
        ]
    )
    columns = (3 * np.arange(poses - 1).repeat(3)[:, None] + np.arange(6)).ravel()
    J = 100 * sp.csr_array((blocks.transpose(2, 0, 1).ravel(), (np.arange(3 * poses - 3).repeat(6), columns)))
    A = sp.csr_array(J.T @ J + sp.diags_array(np.pad([prior, prior, 0.1], (0, 3 * poses - 3))))
    return Case(A, b := J.T @ rng.standard_normal(J.shape[0]), _by_scaled_factors(A, b))


def softmax_hessian(
    rng: np.random.Generator, features: int = 40, classes: int = 8, samples: int = 600
) -> Case:
    """Adding one vector to the weights of all classes changes nothing, so each feature is a null vector."""
    X = np.maximum(rng.standard_normal((samples, features)) @ rng.standard_normal((features,) * 2), 0)
    X *= 10 ** rng.uniform(-2, 0, features)
    p = np.exp(0.3 * X @ rng.standard_normal((features, classes)))
    p /= p.sum(axis=1, keepdims=True)
    curvatures = p[:, :, None] * (np.eye(classes) - p[:, None])
    H = np.einsum("si,sj,skl->ikjl", X, X, curvatures, optimize=True).reshape(features * classes, -1)
    return by_eigenvalues((H + H.T) / 2, np.kron(X[0], p[0] - np.eye(classes)[0]), 1e-14)


def eddy_currents(side: int = 7) -> Case:
    """A complex symmetric curl-curl matrix, with conduction on a few edges and none in the air."""
    C = curl(side)
    conducts = np.zeros(C.shape[1])
    conducts[:: C.shape[1] // 20] = 1
    A = sp.csr_array(C.T @ C + 0.5j * sp.diags_array(conducts))
    b = C.T @ np.cos(np.arange(C.shape[0]) ** 2.0) + 0j
    return Case(A, b, np.linalg.pinv(A.toarray(), 1e-11) @ b)


def dense_indefinite(rng: np.random.Generator, size: int = 100, nullity: int = 10) -> Case:
    V = rng.standard_normal((size, size - nullity))
    A = (V * rng.choice([-1, 1], size - nullity)) @ V.T
    return by_eigenvalues((A + A.T) / 2, rng.standard_normal(size))


def near_mechanism(rng: np.random.Generator, side: int = 5) -> Case:
    """Half the bars of a lattice are missing, which often leaves a mode nearly null. b is in the range."""
    A = sp.csr_array(bars(rng, side, 3, 1.5, 0.5))
    return by_eigenvalues(A, A @ rng.standard_normal(A.shape[0]))


def free_bodies(rng: np.random.Generator, count: int = 30, side: int = 4) -> Case:
    bodies = [by_eigenvalues(bars(rng, side, 3, 1.8), rng.standard_normal(3 * side**3)) for _ in range(count)]
    A, b, x = zip(*bodies, strict=True)
    return Case(sp.csr_array(sp.block_diag(A)), np.concatenate(b), np.concatenate(x))


def small_weight(rng: np.random.Generator, side: int = 100) -> Case:
    """[[1e-10 I, B^T], [B, 0]] for a grid's incidence matrix, on which a factorisation delays most pivots."""
    B = sp.csr_array(sp.vstack(on_axes(differences(side), 2)).T)[1:]
    A = sp.csr_array(sp.bmat([[1e-10 * sp.eye_array(B.shape[1]), B.T], [B, None]]))
    return Case(A, A @ (x := rng.standard_normal(A.shape[0])), x)


def regression(
    rng: np.random.Generator, workers: int = 20_000, firms: int = 2000, years: int = 8, effects: int = 3
) -> tuple[Any, Any]:
    """Return B and c for the effects of workers, of firms and perhaps of years, with two covariates.

    A worker moves in one year of ten, mostly to a firm nearby, so the firms are weakly connected.
    """
    steps = np.round(5 * rng.standard_t(2, (workers, years))).astype(int) * (
        rng.random((workers, years)) < 0.1
    )
    employers = (rng.integers(firms, size=(workers, 1)) + steps.cumsum(axis=1)) % firms
    rows = np.arange(workers * years)
    levels = (rows // years, workers), (employers.ravel(), firms), (rows % years, years)
    covariates = sp.csr_array(rng.standard_normal((rows.size, 2)))
    B = sp.hstack([*(indicators(*level) for level in levels[:effects]), covariates], "csr")
    return B, B @ rng.standard_normal(B.shape[1]) + rng.standard_normal(rows.size)


def fixed_effects(rng: np.random.Generator, workers: int = 800, firms: int = 80) -> Case:
    B, c = regression(rng, workers, firms)
    return by_eigenvalues(sp.csr_array(B.T @ B), B.T @ c)


def high_contrast(rng: np.random.Generator, side: int = 40) -> Case:
    A, b = gallery.diffusion(side, 2, 1e6, rng=rng), rng.standard_normal(side**2)
    return Case(A, b, direct_solver(A, np.ones((side**2, 1)))(b))
