"""The option `nullspace`: the user's null vectors, checked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import engines
from ..core.libraries import Array, Matrix, is_sparse, to_host
from ..core.options import Settings
from ..core.space import Space, unit_vector
from ..core.thresholds import NULL_ROUNDINGS
from ..operators.arrays import as_array, conform, require_place
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator
from ..operators.row_summary import RowSummary
from ..sparse.bsr import Bsr
from ..sparse.csr import to_csr
from .deflation import Deflation
from .sparse_basis import Basis, SparseColumns, orthonormalise
from .structure import structural_null_vectors

_ZERO = "nullspace is zero. Pass nonzero null vectors, or leave it out."


class GivenNullVectors:
    """Unit `dense` vectors, or orthonormal `sparse`. `defect` is the largest ||Az|| of the scaled A."""

    def __init__(self, given: Any, A: Operator, a_norm: float, rcond: float, space: Space) -> None:
        self._A, self._a_norm, self._space = A, a_norm, space
        self._limit = max(max(space.comm.allgather(A.eps)) ** 0.5, rcond) * a_norm
        self._limit += 100 * space.eps * A.scale * abs(A.shift)
        self.dense: list[Array] = []
        self.sparse: Basis | None = None
        self.defect = 0.0
        with space.comm.sharing_errors():
            if not is_sparse(given):
                given = as_array("nullspace", given)
            if given.ndim != 2 and (given.ndim != 1 or is_sparse(given)):
                raise ValueError(
                    f"nullspace must have shape (n,) or (n, k), but has shape {tuple(given.shape)}."
                )
        count = given.shape[1] if given.ndim == 2 else 1
        space.comm.require_same(**{"The number of null vectors": count, "nullspace's form": is_sparse(given)})
        if count and is_sparse(given):
            self._take_sparse(given)
        elif count:
            self._take_dense([given] if given.ndim == 1 else [given[:, j] for j in range(count)])

    def _defect(self, z: Array) -> float:
        A = self._A
        return A.scale * self._space.norm(A(z) - A.shift * z)

    def _check(self, z: Array, j: int) -> None:
        if not (defect := self._defect(z)) <= self._limit:
            raise ValueError(
                f"Column {j} of nullspace is not a null vector of A: ||Az|| / (||A|| ||z||) is about "
                f'{defect / (self._a_norm or 1):.1e}. Leave it out, or pass nullspace="auto".'
            )
        self.defect = max(self.defect, defect)

    def _take_dense(self, columns: list[Array]) -> None:
        space = self._space
        with space.comm.sharing_errors():
            columns = [conform("nullspace", column, space) for column in columns]
        for j, column in enumerate(columns):
            if norm := space.norm(column):
                self.dense.append(unit_vector(column, norm, space))
                self._check(self.dense[-1], j)
        if not self.dense:
            raise ValueError(_ZERO)

    def _take_sparse(self, given: Matrix) -> None:
        import scipy.sparse as sp

        space = self._space
        with space.comm.sharing_errors():
            require_place("nullspace", given, space)
            if given.shape[0] != space.size:
                raise ValueError(f"nullspace has {given.shape[0]} rows, but b has {space.size} entries.")
            dtype = np.dtype(np.complex128 if given.dtype.kind == "c" else np.float64)
            columns = sp.csc_array(to_host(to_csr("nullspace", given, dtype)))
            if not np.isfinite(columns.data).all():
                raise ValueError("nullspace must be finite, but holds NaN or infinity.")
        peaks = np.zeros(columns.shape[1])
        np.maximum.at(peaks, columns.tocoo().col, abs(columns.data))
        peaks = np.max(space.comm.allgather(peaks), axis=0)
        if not (used := np.flatnonzero(peaks)).size:
            raise ValueError(_ZERO)
        columns = columns[:, used] @ sp.diags_array(1 / peaks[used])
        columns = columns @ sp.diags_array(sum(space.comm.allgather((abs(columns) ** 2).sum(axis=0))) ** -0.5)

        # One product clears all the columns at once. Only if it does not is each looked at.
        mixture = self._defect(space.from_host(columns @ np.random.default_rng(0).uniform(1, 2, used.size)))
        if mixture <= self._limit:
            self.defect = mixture / used.size**0.5
        else:
            for place, j in enumerate(used.tolist()):
                self._check(space.from_host(columns[:, [place]].toarray()[:, 0]), j)
        basis = orthonormalise(columns, space)
        self.sparse = SparseColumns(
            Bsr.of(sp.csr_array(basis)), basis.shape[1] if space.comm.distributed else 0, space
        )


def initial_deflation(matrix: SystemMatrix, summary: RowSummary | None, settings: Settings) -> Deflation:
    """Return what the user or the structure of the matrix tells of the null space."""
    A, space = matrix.scaled, matrix.space
    known = Deflation(engines.plain(space, A), inexact=matrix.null_eps > space.eps)
    if not space.total or not (settings.gives_nullspace or settings.deflates):
        return known
    if not settings.gives_nullspace:
        sparse, complete = structural_null_vectors(A, matrix.norm, summary, space)
        complete = complete and settings.rcond is None
        return replace(known, blocks=(sparse,) if sparse else (), complete=complete, is_laplacian=complete)
    given = GivenNullVectors(settings.nullspace, A, matrix.norm, settings.rcond or 0.0, space)
    # Mere rounding errors spread over all eigenvectors, and so turn a null vector by a tiny angle only.
    if given.defect > NULL_ROUNDINGS * max(space.comm.allgather(A.eps)) * matrix.norm:
        known = replace(known, defect=given.defect, inexact=True)
    known = replace(known, blocks=(given.sparse,) if given.sparse else (), by_components=False)
    for z in given.dense:
        known = known.plus(known.engine.wrap(z))
    return known
