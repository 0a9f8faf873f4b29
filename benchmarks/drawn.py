"""Seeded Hermitian problems from many families, in varied units, precisions and right-hand sides.

Each family takes a generator and a rough size, and returns a real symmetric matrix.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.spatial import cKDTree

from minares_gpu import gallery

DENSE_LIMIT = 900  # A dense family is cut to this size.
COMPLEX_LIMIT = 1200  # The dense answer to a larger complex problem would take too long.


def _kron(*factors: Any) -> Any:
    return reduce(lambda left, right: sp.kron(left, right, "csr"), factors)


def _band(size: int, middle: float, side: float = 1.0) -> Any:
    return sp.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(size, size), dtype=float)


def differences(size: int) -> Any:
    return sp.csr_array(sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size))


def on_axes(line: Any, dimensions: int) -> list[Any]:
    """Return an operator on a line, applied along each axis of a grid."""
    eye = sp.eye_array(line.shape[1])
    return [_kron(*[line if k == axis else eye for k in range(dimensions)]) for axis in range(dimensions)]


def _side(size: float, dimensions: int) -> int:
    return max(3, round(size ** (1 / dimensions)))


def scattered(rng: Generator, rows: int, columns: int, per_row: int) -> Any:
    places = np.arange(rows).repeat(per_row), rng.integers(columns, size=rows * per_row)
    return sp.csr_array((rng.standard_normal(rows * per_row), places), (rows, columns))


def _graph(rng: Generator, size: int, degree: float, decades: float = 0.0) -> Any:
    links = sp.triu(scattered(rng, size, size, 1 + int(degree)), 1, "csr")
    links.data = 10 ** rng.uniform(-decades, decades, links.nnz)
    links.data *= rng.random(links.nnz) < degree / (1 + int(degree))
    return links + links.T


def _with_redundant_rows(rng: Generator, B: Any, count: int) -> Any:
    mixer = scattered(rng, count, B.shape[0], 2)
    mixer.data = np.sign(mixer.data)
    return sp.vstack([B, mixer @ B], "csr")


def bars(rng: Generator, side: int, dimensions: int, reach: float, share: float = 1.0) -> Any:
    """Return the stiffness matrix of a distorted lattice, with a share of the bars up to some length."""
    points = np.indices((side,) * dimensions).reshape(dimensions, -1).T.astype(float)
    ends = cKDTree(points).query_pairs(reach, output_type="ndarray")
    ends = ends[rng.random(len(ends)) < share]
    points += rng.uniform(-0.15, 0.15, points.shape)
    along = points[ends[:, 1]] - points[ends[:, 0]]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    columns = (dimensions * ends[:, :, None] + np.arange(dimensions)).ravel()
    rows = np.arange(len(ends)).repeat(2 * dimensions)
    B = sp.csr_array((np.hstack([-along, along]).ravel(), (rows, columns)), (len(ends), points.size))
    return B.T @ B


def indicators(levels: Any, count: int) -> Any:
    return sp.csr_array((np.ones(levels.size), (np.arange(levels.size), levels)), (levels.size, count))


def curl(side: int) -> Any:
    D, N, E = differences(side), sp.eye_array(side), sp.eye_array(side - 1)
    rows = [
        [None, -_kron(N, E, D), _kron(N, D, E)],
        [_kron(E, N, D), None, -_kron(D, N, E)],
        [-_kron(E, D, N), _kron(D, E, N), None],
    ]
    return sp.csr_array(sp.bmat(rows))


def adjacency(rng: Generator, size: int) -> Any:
    return _graph(rng, size, rng.choice([1, 2, 3, 6]))


def grid_adjacency(rng: Generator, size: int) -> Any:
    dimensions = rng.choice([2, 3])
    return sum(on_axes(_band(_side(size, dimensions), 0), dimensions))


def twin_nodes(rng: Generator, size: int) -> Any:
    twins = rng.choice([2, 3])
    side = _side(size / twins, 2)
    return _kron(_band(side, 1), _band(side + 1, 1), np.ones((twins, twins)))


def wide_gram(rng: Generator, size: int) -> Any:
    B = scattered(rng, int(size * rng.choice([0.3, 0.6, 0.9])), size, rng.integers(3, 7))
    return B.T @ B


def fixed_effects(rng: Generator, size: int) -> Any:
    factors, rows = rng.choice([2, 3, 5]), 6 * size
    levels = [(rng.random(rows) ** 2 * (size // factors)).astype(int) for _ in range(factors)]
    covariates = sp.csr_array(np.column_stack([np.ones(rows), rng.normal(40, 10, rows)]))
    X = sp.hstack([*(indicators(one, size // factors) for one in levels), covariates], "csr")
    return X.T @ X


def augmented(rng: Generator, size: int) -> Any:
    redundant, rows = min(rng.choice([1, 5, 60, 200]), size // 6), 2 * size // 3
    B = _with_redundant_rows(rng, scattered(rng, size - rows - redundant, rows, 4), redundant)
    return sp.bmat([[sp.eye_array(rows), B.T], [B, None]])


def bipartite(rng: Generator, size: int) -> Any:
    rows = int(size * rng.choice([0.55, 0.6, 0.8]))
    B = scattered(rng, rows, size - rows, 4)
    return sp.bmat([[None, B], [B.T, None]])


def kkt(rng: Generator, size: int) -> Any:
    side, redundant = _side(0.6 * size, 2), min(rng.choice([1, 3, 40, 150, 500]), size // 5)
    decades = rng.choice([0, 1, 3])
    H = (
        sp.diags_array(10 ** rng.uniform(-decades, decades, side**2))
        if decades
        else gallery.dirichlet(side, side)
    )
    B = _with_redundant_rows(rng, scattered(rng, max(2, size // 3 - redundant), side**2, 4), redundant)
    return sp.bmat([[H, B.T], [B, None]])


def truss(rng: Generator, size: int) -> Any:
    dimensions, (reach, share) = rng.choice([2, 3]), rng.choice([(1.1, 1), (1.5, 0.7), (1.8, 1)])
    return bars(rng, _side(size / dimensions, dimensions), dimensions, reach, share)


def free_bodies(rng: Generator, size: int) -> Any:
    dimensions = rng.choice([2, 3])
    count = max(1, min(rng.choice([2, 4, 10, 30]), size // (dimensions * 3**dimensions)))
    side = _side(size / dimensions / count, dimensions)
    return sp.block_diag([10 ** rng.uniform(0, 1.5) * bars(rng, side, dimensions, 1.8) for _ in range(count)])


def curl_curl(rng: Generator, size: int) -> Any:
    C = curl(_side(size / 3, 3))
    return C.T @ sp.diags_array(np.where(rng.random(C.shape[0]) < 0.3, rng.choice([1, 1e-3]), 1)) @ C


def banded(rng: Generator, size: int) -> Any:
    width, nullity = rng.integers(2, 8), min(rng.choice([0, 1, 10, 80]), size // 4)
    diagonals = [(k == 0) + 0.3 / width * rng.standard_normal(size - k) for k in range(width)]
    B = sp.diags_array(diagonals, offsets=range(width))
    return B.T @ sp.diags_array(rng.choice([-1.0, 1], size) * (rng.permutation(size) >= nullity)) @ B


def low_rank(rng: Generator, size: int) -> Any:
    size = min(size, DENSE_LIMIT)
    V = rng.standard_normal((size, max(1, int(size * rng.choice([0.02, 0.3, 0.8, 0.97])))))
    return (V * rng.choice([1, rng.choice([-1, 1])], V.shape[1])) @ V.T


def laplacian(rng: Generator, size: int) -> Any:
    W = _graph(rng, size, rng.choice([1.2, 2.4, 8]), 1)
    degrees, kind = W.sum(axis=1), rng.choice(["plain", "normalised", "signless"])
    scales = sp.diags_array((degrees + (degrees == 0)) ** (-0.5 * (kind == "normalised")))
    return scales @ (sp.diags_array(degrees) + (W if kind == "signless" else -W)) @ scales


def diffusion(rng: Generator, size: int) -> Any:
    dimensions, build = rng.choice([2, 3]), rng.choice([gallery.diffusion, gallery.inclusions])
    A = build(
        max(_side(size, dimensions), 8 if dimensions == 2 else 4),
        dimensions,
        10.0 ** rng.integers(5),
        rng=rng,
    )
    return A + rng.choice([0, 1e-2]) * sp.eye_array(A.shape[0])


def helmholtz(rng: Generator, size: int) -> Any:
    dimensions = rng.choice([2, 3])
    A = gallery.dirichlet(*[_side(size, dimensions)] * dimensions)
    return A - rng.uniform(0.02, 0.4) * sp.eye_array(A.shape[0])


def plate(rng: Generator, size: int) -> Any:
    side = _side(size, 2)
    L = rng.choice([gallery.dirichlet, gallery.neumann])(side, side)
    return L @ L


def stokes(rng: Generator, size: int) -> Any:
    B = sp.vstack(on_axes(differences(side := _side(size / 3, 2)), 2))
    viscous = sp.block_diag([gallery.dirichlet(side - 1, side), gallery.dirichlet(side, side - 1)])
    return sp.bmat([[viscous if rng.random() < 0.5 else sp.eye_array(B.shape[0]), B], [B.T, None]])


def mass(rng: Generator, size: int) -> Any:
    """Some unknowns may have no mass."""
    dimensions = rng.choice([1, 2, 3])
    M = _kron(*[_band(_side(size, dimensions), 4)] * dimensions)
    has_mass = sp.diags_array(1.0 * (rng.random(M.shape[0]) >= rng.choice([0, 0.3])))
    return has_mass @ M @ has_mass


def kernel(rng: Generator, size: int) -> Any:
    """An exponential kernel, with some sites repeated."""
    size = min(size, DENSE_LIMIT)
    sites = rng.random((size, 3))[np.arange(size) % (size - rng.choice([0, 3, size // 4]))]
    return np.exp(-5 * np.linalg.norm(sites[:, None] - sites, axis=2))


def quasi_definite(rng: Generator, size: int) -> Any:
    B = scattered(rng, size // 3, size - size // 3, 3)
    H = sp.diags_array(10 ** rng.uniform(-2, 2, B.shape[1]))
    return sp.bmat([[H, B.T], [B, -(10.0 ** -rng.integers(1, 7)) * sp.eye_array(B.shape[0])]])


def hodge(rng: Generator, size: int) -> Any:
    """The Laplacian on a graph's edges, whose null vectors are its cycles."""
    ends = sp.triu(_graph(rng, max(size // 2, 4), rng.choice([2.5, 4])), 1).nonzero()
    incidence = indicators(ends[0], max(size // 2, 4)) - indicators(ends[1], max(size // 2, 4))
    return incidence @ incidence.T


FAMILIES = (
    adjacency, grid_adjacency, twin_nodes, wide_gram, fixed_effects, augmented, bipartite, kkt, truss,
    free_bodies, curl_curl, banded, low_rank, laplacian, diffusion, helmholtz, plate, stokes, mass, kernel,
    quasi_definite, hodge,
)  # fmt: skip
SPARSE_FAMILIES = tuple(family for family in FAMILIES if family not in (low_rank, kernel))


class Problem(NamedTuple):
    name: str
    A: Any
    b: Any


def draw(seed: int, sizes: tuple[int, int] = (30, 3000)) -> Problem:
    """The family follows from the seed. The size is drawn on a scale that is nearly logarithmic."""
    rng, families = np.random.default_rng(seed), FAMILIES if sizes[0] < DENSE_LIMIT else SPARSE_FAMILIES
    family = families[seed % len(families)]
    A = family(rng, int(sizes[0] * (sizes[1] / sizes[0]) ** rng.random() ** 1.3))
    size, dtype = A.shape[0], rng.choice(["float64", "complex128", "float32"], p=[0.72, 0.14, 0.14])
    decades = rng.choice([0, 1, 1 if dtype == "float32" else 2], p=[0.7, 0.2, 0.1])
    unit = rng.choice([1e-9, 1, 1e7])
    dtype = "float64" if dtype == "complex128" and COMPLEX_LIMIT < size < 20_000 else dtype
    scales = 10 ** (decades * rng.uniform(-0.5, 0.5, size))
    S = sp.diags_array(scales * np.exp(2j * np.pi * rng.random(size)) if dtype == "complex128" else scales)
    A = S @ A @ S.conj() * unit
    A = (A + A.conj().T) / 2
    if sp.issparse(A):
        (A := sp.csr_array(A)).eliminate_zeros()
    noise = rng.standard_normal((2, size)) + (
        1j * rng.standard_normal((2, size)) if dtype == "complex128" else 0
    )
    image = A @ noise[0]
    side = rng.choice(["in range", "random", "smooth", "nearly"], p=[0.35, 0.35, 0.15, 0.15])
    sides = {
        "in range": image,
        "random": noise[1],
        "smooth": 1 + np.cos(np.linspace(0, 4, size)),
        "nearly": image + 1e-4 * np.linalg.norm(image) / size**0.5 * noise[1],
    }
    name = f"{family.__name__} {seed}, n = {size}, {dtype}, {decades} decades, b {side}"
    return Problem(name, A.astype(dtype), sides[side].astype(dtype))


def dense_answer(A: Any, b: Any) -> Any | None:
    """Return A^+ b by an eigendecomposition, or None unless the null eigenvalues lie far below all others."""
    is_single, dense = np.finfo(A.dtype).eps > 1e-10, A.toarray() if sp.issparse(A) else A
    values, vectors = np.linalg.eigh(dense.astype(np.promote_types(A.dtype, np.float64)))
    sizes = abs(values) / (abs(values).max() or 1)
    in_range = sizes > (5e-7 if is_single else 3e-14)
    if not in_range.any() or sizes[in_range].min() < (1e-4 if is_single else 1e-9):
        return None
    return vectors[:, in_range] @ (vectors[:, in_range].conj().T @ b / values[in_range])
