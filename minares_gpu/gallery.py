"""Test problems, as SciPy CSR arrays of float64."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .core.options import integer, real

__all__ = [
    "diffusion",
    "dirichlet",
    "graph_laplacian",
    "inclusions",
    "kkt",
    "neighbours",
    "neumann",
    "power_law",
]


def _laplacian(shape: tuple[int, ...], *, grounded: bool) -> Any:
    if not 1 <= len(shape) <= 3:
        raise TypeError(f"A grid has 1, 2 or 3 sides, as in neumann(100, 100), but {len(shape)} were given.")
    shape = tuple(integer("A side of the grid", side, 1) for side in shape)
    size = int(np.prod(shape))
    degree, bands, offsets = np.zeros(size), [], []
    for axis, side in enumerate(shape):
        if side > 1:
            stride = int(np.prod(shape[axis + 1 :]))
            linked = (np.arange(size - stride) // stride % side < side - 1).astype(np.float64)
            degree[:-stride] += linked
            degree[stride:] += linked
            bands += [-linked, -linked]
            offsets += [-stride, stride]
    diagonal = np.full(size, 2.0 * len(shape)) if grounded else degree
    return sp.diags_array([diagonal, *bands], offsets=[0, *offsets], shape=(size, size), format="csr")


def neumann(*shape: int) -> Any:
    """The Laplacian of a grid with 1 to 3 sides and no flux through its boundary.

    It is positive semidefinite, and the constants are its null space.

    Examples
    --------
    >>> neumann(3).toarray()
    array([[ 1., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  1.]])
    """
    return _laplacian(shape, grounded=False)


def dirichlet(*shape: int) -> Any:
    """The Laplacian of a grid with 1 to 3 sides and zeros beyond its boundary. It is positive definite."""
    return _laplacian(shape, grounded=True)


def kkt(variables: int, constraints: int, redundant: int = 1, *, rng: Any = 0) -> Any:
    """The indefinite matrix [[H, C^T], [C, 0]], whose null space has the dimension `redundant`.

    H is positive definite and tridiagonal. C has `constraints` independent sparse rows, followed by
    `redundant` more, each a multiple of one of those.
    """
    variables = integer("variables", variables, 1)
    constraints, redundant = integer("constraints", constraints, 1), integer("redundant", redundant, 0)
    if constraints > variables:
        raise ValueError(f"{variables} variables allow no more independent constraints; got {constraints}.")
    rng = np.random.default_rng(rng)
    # Each row has a dominant entry in a column of its own, which makes the rows independent.
    own = rng.permutation(variables)[:constraints, None]
    columns = np.hstack([own, rng.integers(variables, size=(constraints, 2))])
    values = np.hstack([np.ones((constraints, 1)), rng.uniform(-0.4, 0.4, (constraints, 2))])
    rows = np.repeat(np.arange(constraints), 3)
    independent = sp.csr_array((values.ravel(), (rows, columns.ravel())), shape=(constraints, variables))
    jacobian = sp.vstack([independent, 2 * independent[rng.integers(constraints, size=redundant)]])
    hessian = dirichlet(variables) + sp.eye_array(variables)
    return sp.csr_array(sp.bmat([[hessian, jacobian.T], [jacobian, None]]))


def graph_laplacian(nodes: int, degree: int = 8, components: int = 1, *, rng: Any = 0) -> Any:
    """The Laplacian of a random graph whose degrees follow a power law, with a mean of about `degree`.

    Node i belongs to component i % components. The indicators of the components span the null space.
    """
    nodes, degree = integer("nodes", nodes, 1), integer("degree", degree, 2)
    if integer("components", components, 1) > nodes:
        raise ValueError(f"{nodes} nodes cannot form {components} components.")
    rng = np.random.default_rng(rng)
    # Each node links to earlier ones of its component, the earliest most often: P(degree) ~ degree**-3.
    source = np.repeat(np.arange(components, nodes), degree // 2)
    earlier = (source // components * rng.random(source.size) ** 2).astype(np.int64)
    target = earlier * components + source % components
    index = np.int32 if nodes * (degree + 1) < 2**31 else np.int64
    links = sp.csr_array((np.ones(source.size), (source.astype(index), target.astype(index))), (nodes, nodes))
    links.data[:] = 1.0
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def _of_links(nodes: int, source: Any, target: Any, weights: Any) -> Any:
    """The Laplacian of weighted links, each of which is given in one direction."""
    index = np.int32 if 2 * source.size + nodes < 2**31 else np.int64
    links = sp.csr_array((weights, (source.astype(index), target.astype(index))), (nodes, nodes))
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def _grid_links(side: int, dimensions: int) -> tuple[Any, Any]:
    side, dimensions = integer("side", side, 1), integer("dimensions", dimensions, 1)
    cells = np.arange(side**dimensions).reshape((side,) * dimensions)
    source, target = (
        np.concatenate([np.delete(cells, end, axis).ravel() for axis in range(dimensions)]) for end in (-1, 0)
    )
    return source, target


def _log_uniform(contrast: float, count: int, rng: np.random.Generator) -> Any:
    return real("contrast", contrast, 1) ** rng.uniform(-0.5, 0.5, count)


def diffusion(side: int, dimensions: int, contrast: float = 1.0, *, rng: Any = 0) -> Any:
    """Diffusion with no flux through the boundary of a grid, whose links have random conductances.

    Their logarithms are uniform, and the largest is `contrast` times the least. Constants are the null space.
    """
    source, target = _grid_links(side, dimensions)
    return _of_links(
        side**dimensions, source, target, _log_uniform(contrast, source.size, np.random.default_rng(rng))
    )


def inclusions(side: int, dimensions: int, contrast: float = 1e6, *, rng: Any = 0) -> Any:
    """The same with 8 blocks to a side, about a quarter of which conduct `contrast` times as well."""
    source, target = _grid_links(side, dimensions)
    blocks = np.where(
        np.random.default_rng(rng).random((8,) * dimensions) < 0.25, real("contrast", contrast, 1), 1.0
    )
    resistance = 1 / blocks[np.ix_(*[np.arange(side) * 8 // side] * dimensions)].ravel()
    return _of_links(side**dimensions, source, target, 2 / (resistance[source] + resistance[target]))


def neighbours(nodes: int, degree: int = 6, *, rng: Any = 0) -> Any:
    """The Laplacian of random points in a square, each linked to its `degree` nearest by Gaussian weights.

    The points are in no order, and a large graph has a few small components beside the main one.
    """
    from scipy.spatial import KDTree

    degree = integer("degree", degree, 1)
    points = np.random.default_rng(rng).random((integer("nodes", nodes, degree + 1), 2))
    distances, nearest = KDTree(points).query(points, degree + 1)
    weights = np.exp(-((distances[:, 1:] / distances.mean()) ** 2))
    return _of_links(nodes, np.repeat(np.arange(nodes), degree), nearest[:, 1:].ravel(), weights.ravel())


def power_law(nodes: int, links: int = 4, contrast: float = 1.0, *, rng: Any = 0) -> Any:
    """The Laplacian of a connected graph with hubs, whose weights are as random as those of `diffusion`.

    Each node has `links` to earlier ones, the earliest most often.
    """
    rng = np.random.default_rng(rng)
    source = np.repeat(np.arange(1, integer("nodes", nodes, 1)), integer("links", links, 1))
    target = (source * rng.random(source.size) ** 2).astype(np.int64)
    return _of_links(nodes, source, target, _log_uniform(contrast, source.size, rng))
