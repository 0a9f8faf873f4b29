"""Hard problems with known null spaces, and right answers that owe nothing to this package's solvers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist
from scipy.special import xlogy


class Known(NamedTuple):
    """A matrix, and a basis of its null space by construction."""

    A: Any
    null: Any = None


def direct_solver(A: Any, null: Any = None) -> Callable[[Any], Any]:
    """b -> A^+ b by a sparse LU with one unknown pinned for each null vector, refined in long double."""
    A, size = sp.csr_array(A), A.shape[0]
    basis = np.zeros((size, 0)) if null is None else np.linalg.qr(null)[0]
    pinned = qr(basis.conj().T, mode="r", pivoting=True)[1][: basis.shape[1]] if basis.size else []
    free = np.setdiff1d(np.arange(size), pinned)
    narrow, wide = (complex, np.clongdouble) if A.dtype.kind == "c" else (float, np.longdouble)
    factors, A = splu(sp.csc_array(A[free][:, free], dtype=narrow)), A.astype(wide)

    def project(v: Any) -> Any:
        return v - basis @ (basis.conj().T @ v)

    def solve(b: Any) -> Any:
        x = np.zeros(size, wide)
        for _ in range(6):
            x[free] += factors.solve(project(b - A @ x).astype(narrow)[free])
            x = project(x)
        return x.astype(narrow)

    return solve


def laplacian(A: Any) -> Known:
    count, labels = connected_components(A)
    return Known(A, np.eye(count)[labels])


def set_spectrum(values: Any, rng: np.random.Generator) -> Known:
    Q = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    A = (Q * values) @ Q.T
    return Known((A + A.T) / 2, Q[:, values == 0] if (values == 0).any() else None)


def redundant_kkt(
    variables: int, constraints: int, redundant: int, rng: np.random.Generator, weight: float = 1.0
) -> Known:
    """[[weight H, C^T], [C, 0]], whose last constraints are sums of two others."""
    hessian = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(variables,) * 2)
    C = sp.eye_array(constraints, variables) * 8 + sp.csr_array(
        rng.integers(-2, 3, (constraints, variables)) * (rng.random((constraints, variables)) < 3 / variables)
    )
    sums = sum(np.eye(constraints)[rng.integers(constraints, size=redundant)] for _ in range(2))
    C = sp.vstack([C, sp.csr_array(sums) @ C]) / 8
    null = np.vstack([np.zeros((variables, redundant)), sums.T, -np.eye(redundant)])
    return Known(sp.csr_array(sp.bmat([[weight * hessian, C.T], [C, None]])), null if redundant else None)


def poisson(order: int, refinements: int, dimensions: int = 2) -> Known:
    """The stiffness matrix of P1 or P2 elements on a distorted mesh, with no boundary condition."""
    import skfem
    from skfem.models.poisson import laplace

    mesh = (skfem.MeshTri if dimensions == 2 else skfem.MeshTet)().refined(refinements)
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, mesh.p.shape) / 2**refinements
    element = getattr(skfem, f"Element{'Tri' if dimensions == 2 else 'Tet'}P{order}")()
    A = sp.csr_array(laplace.assemble(skfem.Basis(type(mesh)(mesh.p + jitter, mesh.t), element)))
    return Known((A + A.T) / 2, np.ones((A.shape[0], 1)))


def elastic_bar(length: int, width: int) -> Known:
    """A free bar of hexahedra, with its six rigid modes."""
    import skfem
    from skfem.models.elasticity import linear_elasticity

    mesh = skfem.MeshHex.init_tensor(*(np.arange(cells + 1.0) for cells in (length, width, width)))
    A = sp.csr_array(
        linear_elasticity(1.0, 1.0).assemble(
            skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
        )
    )
    shifts = [np.tile(axis, mesh.p.shape[1]) for axis in np.eye(3)]
    turns = [np.cross(axis, mesh.p.T).ravel() for axis in np.eye(3)]
    return Known((A + A.T) / 2, np.column_stack(shifts + turns))


def penalised(A: Any, rows: Any, penalty: float) -> Known:
    """Boundary values imposed by huge diagonal entries."""
    return Known(sp.csr_array(A + sp.diags_array(penalty * np.isin(np.arange(A.shape[0]), rows))))


def with_unit_rows(A: Any, rows: Any, stiffness: float) -> Known:
    """Boundary values imposed by rows and columns of the identity, in a matrix of another scale."""
    fixed = np.isin(np.arange(A.shape[0]), rows) * 1.0
    free = sp.diags_array(1 - fixed)
    return Known(sp.csr_array(stiffness * (free @ A @ free) + sp.diags_array(fixed)))


def _weighted_grid(shape: tuple[int, ...], weight: Callable[[Any, Any], Any]) -> Any:
    cells = np.arange(np.prod(shape)).reshape(shape)
    i, j = (
        np.concatenate([np.delete(cells, end, axis).ravel() for axis in range(len(shape))]) for end in (-1, 0)
    )
    links = sp.csr_array((weight(i, j), (i, j)), (cells.size,) * 2)
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def islands(side: int, rng: np.random.Generator, tie: float = 1e-10) -> tuple[Known, Any]:
    """The random walker on a two-phase image, whose edge is marked 1 and whose middle 0; and its b."""
    phases = gaussian_filter(rng.standard_normal((side, side)), 2.5) > 0.03
    grey = (phases + 0.02 * rng.standard_normal(phases.shape)).ravel()
    L = _weighted_grid(phases.shape, lambda i, j: np.exp(-13 / grey.std() * (grey[i] - grey[j]) ** 2) + tie)
    marks = np.pad(np.full((side - 2,) * 2, np.nan), 1, constant_values=1)
    marks[side // 2 - 2 : side // 2 + 2, side // 2 - 2 : side // 2 + 2] = 0
    free = np.isnan(marks.ravel())
    return Known(L[free][:, free]), -(L @ np.nan_to_num(marks.ravel()))[free]


def pore_network(side: int, rng: np.random.Generator, spread: float = 4) -> tuple[Known, Any]:
    """Conductances near 1e-15 beside unit rows for the pressures on two faces, and clusters that float."""
    L = _weighted_grid(
        (side,) * 3, lambda i, _: (rng.random(i.size) < 0.4) * rng.lognormal(-34.5, spread, i.size)
    )
    pressures = np.r_[[2e5] * side**2, np.zeros(side**3 - 2 * side**2), [1e5] * side**2]
    null, fixed = laplacian(L).null, pressures > 0
    A = with_unit_rows(L, np.flatnonzero(fixed), 1).A
    return Known(A, null[:, ~null[fixed].any(axis=0)]), np.where(fixed, pressures, -(L @ pressures))


def mixed_units(A: Any, decades: float, rng: np.random.Generator) -> tuple[Known, Any]:
    """Three kinds of unknown, each in a unit of its own; b is a unit load in the original ones."""
    units = 10 ** (decades * (rng.integers(3, size=A.shape[0]) / 2 - 0.5))
    return Known(sp.csr_array(sp.diags_array(units) @ A @ sp.diags_array(units))), units


def repeated_sites(
    kind: str, sites: int, twins: int, extent: float, rng: np.random.Generator
) -> tuple[Known, Any]:
    """Interpolation by a thin-plate "spline" or an exponential "kernel", with some sites measured twice."""
    points = rng.random((sites, 2))[np.r_[:twins, :sites]]
    data = np.sin(3 * points[:, 0]) + points[:, 1] + 0.01 * rng.standard_normal(len(points))
    distances = cdist(extent * points, extent * points)
    if kind == "spline":
        linear = np.column_stack([np.ones(len(points)), extent * points])
        A = np.block([[xlogy(distances**2, distances), linear], [linear.T, np.zeros((3, 3))]])
    else:
        A = (1 + distances) * np.exp(-distances)
    null = np.eye(len(A), twins) - np.eye(len(A), twins, -twins)
    return Known(A, null), np.pad(data, (0, len(A) - data.size))


def smoother(size: int, weight: float, rng: np.random.Generator) -> tuple[Known, Any]:
    """Whittaker's, and a noisy signal."""
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    signal = 5 + np.sin(np.linspace(0, 6, size)) + 0.1 * rng.standard_normal(size)
    return Known(sp.csr_array(sp.eye_array(size) + weight * D.T @ D)), signal


def beam(elements: int) -> tuple[Known, Any]:
    """A cantilever of cubic Hermite elements, under its own weight."""
    h = 1 / elements
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    element = element * np.outer([1, h, 1, h], [1, h, 1, h])
    gather = sp.csr_array(np.eye(2 * elements + 2)[(2 * np.arange(elements)[:, None] + np.arange(4)).ravel()])
    A = sp.csr_array(gather.T @ sp.kron(sp.eye_array(elements), element) @ gather)[2:, 2:]
    return Known(A), np.tile([h, 0], elements)
