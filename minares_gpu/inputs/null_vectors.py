"""The option `nullspace`: the user's null vectors, checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..libraries import Array, Matrix, is_sparse, to_host
from ..space import Space, unit_vector
from .arrays import as_array, conform, require_place
from .blocks import Blocks, SparseColumns, orthonormalise
from .operators import Operator
from .sparse import to_csr

_ZERO = "nullspace is zero. Pass nonzero null vectors, or leave it out."


class NullVectors:
    """Unit `dense` vectors, or orthonormal `blocks`. `defect` is the largest ||Az|| of the scaled A."""

    def __init__(self, given: Any, A: Operator, a_norm: float, rcond: float, space: Space) -> None:
        self._A, self._a_norm, self._space = A, a_norm, space
        self._limit = max(max(space.team.gather(A.eps)) ** 0.5, rcond) * a_norm
        self._limit += 100 * space.eps * A.scale * abs(A.shift)
        self.dense: list[Array] = []
        self.blocks: Blocks | None = None
        self.defect = 0.0
        with space.team.together():
            if not is_sparse(given):
                given = as_array("nullspace", given)
            if given.ndim != 2 and (given.ndim != 1 or is_sparse(given)):
                raise ValueError(
                    f"nullspace must have shape (n,) or (n, k), but has shape {tuple(given.shape)}."
                )
        count = given.shape[1] if given.ndim == 2 else 1
        space.team.require_same(**{"The number of null vectors": count, "nullspace's form": is_sparse(given)})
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
        with space.team.together():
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
        with space.team.together():
            require_place("nullspace", given, space)
            if given.shape[0] != space.size:
                raise ValueError(f"nullspace has {given.shape[0]} rows, but b has {space.size} entries.")
            dtype = np.dtype(np.complex128 if given.dtype.kind == "c" else np.float64)
            columns = sp.csc_array(to_host(to_csr("nullspace", given, dtype)))
            if not np.isfinite(columns.data).all():
                raise ValueError("nullspace must be finite, but holds NaN or infinity.")
        peaks = np.zeros(columns.shape[1])
        np.maximum.at(peaks, columns.tocoo().col, abs(columns.data))
        peaks = np.max(space.team.gather(peaks), axis=0)
        if not (used := np.flatnonzero(peaks)).size:
            raise ValueError(_ZERO)
        columns = columns[:, used] @ sp.diags_array(1 / peaks[used])
        columns = columns @ sp.diags_array(sum(space.team.gather((abs(columns) ** 2).sum(axis=0))) ** -0.5)

        # One product clears all the columns at once. Only if it does not is each looked at.
        mixture = self._defect(space.from_host(columns @ np.random.default_rng(0).uniform(1, 2, used.size)))
        if mixture <= self._limit:
            self.defect = mixture / used.size**0.5
        else:
            for place, j in enumerate(used.tolist()):
                self._check(space.from_host(columns[:, [place]].toarray()[:, 0]), j)
        basis = orthonormalise(columns, space)
        self.blocks = SparseColumns(basis, basis.shape[1] if space.team.distributed else 0, space)
