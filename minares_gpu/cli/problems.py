"""Small problems that between them reach every kernel, for `minares compile` and `minares info --check`."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .. import gallery
from ..modes import rigid_body_modes


def truss(*shape: int) -> tuple[Any, Any]:
    """Return the stiffness matrix of a free, fully braced lattice of bars, and its rigid-body modes."""
    import scipy.sparse as sp

    size, points = len(shape), np.indices(shape).reshape(len(shape), -1).T
    strains = []
    for step in map(np.array, itertools.product((-1, 0, 1), repeat=size)):
        if tuple(step) > (0,) * size:
            starts = np.flatnonzero(((points + step >= 0) & (points + step < shape)).all(axis=1))
            nodes = sp.eye_array(len(points), format="csr")
            ends = nodes[np.ravel_multi_index(tuple((points[starts] + step).T), shape)]
            strains.append(sp.kron(ends - nodes[starts], step[None] / np.linalg.norm(step)))
    B = sp.csr_array(sp.vstack(strains))
    return narrowed(sp.csr_array(B.T @ B)), rigid_body_modes(points)


def flow(side: int, viscous: bool) -> Any:
    """Stokes's equations, or Darcy's, on a staggered grid in a closed box."""
    import scipy.sparse as sp

    difference = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1)
    B = sp.hstack([sp.kron(difference, sp.eye_array(side)), sp.kron(sp.eye_array(side), difference)])
    H = sp.block_diag([gallery.dirichlet(side - 1, side), gallery.dirichlet(side, side - 1)])
    return narrowed(sp.csr_array(sp.bmat([[H if viscous else sp.eye_array(H.shape[0]), B.T], [B, None]])))


def with_hub(size: int) -> Any:
    """A path, and one node that is linked to all the others."""
    import scipy.sparse as sp

    spokes = -np.ones((size - 1, 1)) / size
    return narrowed(
        sp.csr_array(
            sp.bmat([[gallery.dirichlet(size - 1) + sp.eye_array(size - 1), spokes], [spokes.T, [[2.0]]]])
        )
    )


def narrowed(A: Any, index: Any = np.int32) -> Any:
    """Return the matrix with indices of the given dtype."""
    A = A.copy()
    A.sum_duplicates()
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def right_hand_side(A: Any, columns: int = 1) -> Any:
    parts = np.random.default_rng(0).standard_normal((2, A.shape[0], columns))
    return (parts[0] + 1j * parts[1] if A.dtype.kind == "c" else parts[0]).astype(A.dtype)
