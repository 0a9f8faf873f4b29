"""Orthonormal vectors that are too many, or too simple, to keep as an engine's vectors."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..core.libraries import Array, Matrix
from ..core.loops import HostArray
from ..core.space import Space
from ..sparse.algebra import transposed
from ..sparse.bsr import Bsr


class Basis(Protocol):
    count: int

    def project(self, vector: Array) -> Array:
        """Return the part of `vector` in the span of the basis, as a number if that part is constant."""

    def column(self, j: int) -> Array: ...


class Constant:
    """The constant vector, which takes no memory."""

    count = 1

    def __init__(self, space: Space) -> None:
        self._space = space

    def project(self, vector: Array) -> Array:
        space = self._space
        return space.sum(space.xp.sum(vector, keepdims=True)) / space.total

    def column(self, j: int) -> Array:
        return self._space.zeros() + self._space.total**-0.5


class SparseColumns:
    """The orthonormal columns of a sparse matrix. Under MPI, the first `shared` go on in other ranks' rows.

    They are kept in double precision at least, because a product adds up a whole column in one running sum.
    """

    def __init__(self, columns: Bsr, shared: int, space: Space) -> None:
        self._space, self._shared = space, shared
        if space.library == "numpy":
            self._columns = columns.to_scipy()
            self._adjoint = self._columns.T.conj(copy=False)
        else:
            self._columns = columns.moved(space.xp.asarray)
            self._adjoint = transposed(replace(self._columns, blocks=self._columns.blocks.conj()))
        own = space.comm.allgather(columns.shape[1] - shared)
        self.count, self._before = shared + sum(own), sum(own[: space.comm.rank])

    def project(self, vector: Array) -> Array:
        parts = self._adjoint @ vector
        if self._shared:
            parts[: self._shared] = self._space.sum(parts[: self._shared])
        return self._columns @ parts

    def column(self, j: int) -> Array:
        places = np.arange(self._columns.shape[1])
        places[self._shared :] += self._before
        return self._space.cast(self._columns @ self._space.xp.asarray(1.0 * (places == j)))


class DenseColumns:
    """The orthonormal columns of an array on one process. They are kept in double precision."""

    def __init__(self, columns: HostArray, space: Space) -> None:
        self._space, self._columns, self.count = space, space.xp.asarray(columns), columns.shape[1]

    def project(self, vector: Array) -> Array:
        return self._columns @ (vector.conj() @ self._columns).conj()

    def column(self, j: int) -> Array:
        return self._space.cast(self._columns[:, j].copy())


def orthonormalise(columns: Matrix, space: Space) -> Matrix:
    """A basis of the span of a SciPy matrix's unit columns. Only columns that overlap are mixed."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    for _ in range(2):  # The Gram matrix squares the condition number, and a second pass mends that.
        gram = sp.csr_array(sum(space.comm.allgather(columns.conj().T @ columns)))
        _, labels = connected_components(abs(gram), directed=False)
        alone = np.bincount(labels)[labels] == 1
        others = np.flatnonzero(~alone)[np.argsort(labels[~alone], kind="stable")]
        mixers = [sp.diags_array(gram.diagonal()[alone].real ** -0.5)] if alone.any() else []
        for group in np.split(others, np.flatnonzero(np.diff(labels[others])) + 1) if others.size else []:
            squares, vectors = np.linalg.eigh(gram[group][:, group].toarray())
            independent = squares > 8 * group.size * np.finfo(squares.dtype).eps
            mixers.append(vectors[:, independent] * squares[independent] ** -0.5)
        columns = columns[:, np.concatenate([np.flatnonzero(alone), others])] @ sp.block_diag(mixers, "csc")
    return columns
