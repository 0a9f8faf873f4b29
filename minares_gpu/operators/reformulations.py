"""Matrices that are Hermitian in disguise, each with the maps between its system and the Hermitian one.

Both keep the norm of the residual, and so least-squares solutions. Vectors may have one column or several.
The Hermitian matrix is made where A is, on the host or on a GPU.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.libraries import Array, Matrix, is_sparse
from ..core.space import Space
from ..sparse.algebra import plus_diagonal, transposed
from ..sparse.bsr import Bsr, indptr_of
from ..sparse.segments import bounds_of
from .arrays import as_array
from .operator import Operator, as_operator, diagonal_of, is_hierarchy, normalise
from .symmetry import is_complex_symmetric


def _entries(A: Operator, space: Space) -> Bsr | None:
    if A.matrix is None or space.comm.distributed or space.library not in ("numpy", "cupy"):
        return None
    return Bsr.of(A.matrix)


def _like(A: Operator, entries: Bsr, space: Space) -> Matrix:
    """Return the entries as a matrix like A: in its precision, and dense if it is. Zeros are dropped."""
    entries = entries.kept(entries.data != 0)
    if A.eps > max(space.eps, 1e-10):
        dtype = np.complex64 if entries.blocks.dtype.kind == "c" else np.float32
        entries = replace(entries, blocks=entries.blocks.astype(dtype))
    if A.csr is not None:
        return entries.to_csr()
    dense = entries.xp.zeros(entries.shape, entries.blocks.dtype)
    dense[entries.rows(), entries.indices] = entries.data
    return dense


class FixedValues:
    """A row that holds only its diagonal fixes a value, so its column can move to the right-hand side.

    In `matrix` those rows stand alone, with a diagonal of the others' size, and their unknowns are zero.
    """

    def __init__(self, A: Operator, entries: Bsr, fixed: Array, space: Space) -> None:
        self.shift, xp, diagonal = A.shift, entries.xp, diagonal_of(A, space) - A.shift
        if (others := diagonal[~fixed & (diagonal != 0)]).size:
            usual = xp.sort(abs(others))[others.size // 2] * (-1 if others.real.sum() < 0 else 1)
        else:
            usual = abs(entries.data).max()
        self._fixed = xp.flatnonzero(fixed)
        self._diagonal = diagonal[self._fixed]

        in_column, on_diagonal = fixed.take(entries.indices), entries.indices == entries.rows()
        moved = entries.kept(in_column & ~on_diagonal)
        places = bounds_of(fixed).take(moved.indices)
        self._columns = Bsr((space.size, self._fixed.size), moved.indptr, places, moved.blocks).to_csr()
        values = xp.where(in_column, 0, entries.data)
        values[in_column & on_diagonal] = usual + A.shift
        self.matrix = _like(A, entries.with_values(values), space)

    @classmethod
    def of(cls, A: Operator, space: Space) -> FixedValues | None:
        """Return the reformulation, or None unless a row fixes a value and its column has other entries."""
        if (entries := _entries(A, space)) is None:
            return None
        entries, diagonal = entries.kept(entries.data != 0), diagonal_of(A, space)
        fixed = (entries.xp.diff(entries.indptr) == 1) & (diagonal != 0) & (diagonal != A.shift)
        rows, columns = entries.rows(), entries.indices
        if not ((in_column := fixed.take(columns)) & (rows != columns)).any():
            return None
        # The last row of a stored triangle holds only its diagonal too.
        below, above = (bool((side & ~in_column).any()) for side in (rows > columns, rows < columns))
        return cls(A, entries, fixed, space) if below == above else None

    def _values(self, b: Array) -> Array:
        return (b[self._fixed].T / self._diagonal).T

    def right_hand_side(self, b: Array) -> Array:
        return self.unknowns(b - self._columns @ self._values(b))

    def unknowns(self, x: Array) -> Array:
        x = x.copy()
        x[self._fixed] = 0
        return x

    def solution(self, y: Array, b: Array) -> Array:
        x = y.copy()
        x[self._fixed] = self._values(b)
        return x

    def null_vectors(self, given: Any) -> Any:
        return given

    def preconditioner(self, M: Any, space: Space) -> Any:
        return M


class FixedColumns(FixedValues):
    """This is the adjoint of such a matrix.

    The other unknowns are solved for first, and give the fixed rows'.
    """

    @classmethod
    def of(cls, A: Operator, space: Space) -> FixedValues | None:
        if (entries := _entries(A, space)) is None:
            return None
        adjoint = transposed(entries.with_values(entries.data.conj())).to_csr()
        return super().of(replace(A, matrix=adjoint if A.csr is not None else A.matrix.conj().T), space)

    def right_hand_side(self, b: Array) -> Array:
        return self.unknowns(b)

    def solution(self, y: Array, b: Array) -> Array:
        x = y.copy()
        x[self._fixed] = ((b[self._fixed] - (self._columns.T @ y.conj()).conj()).T / self._diagonal.conj()).T
        return x


class RealForm:
    """A complex symmetric P + iQ is the real symmetric [[P, Q], [Q, -P]] on (Re x, -Im x), interleaved."""

    shift = 0.0  # The shift is part of P.

    def __init__(self, A: Operator, S: Bsr, space: Space) -> None:
        self._xp, xp = space.xp, S.xp
        if A.shift:
            S = plus_diagonal(S, xp.full(space.size, -A.shift, space.real_dtype))
        indptr = indptr_of(2 * xp.diff(S.indptr).take(xp.arange(2 * space.size) // 2))
        indices, values = xp.empty(4 * S.nnz, np.int32), xp.empty(4 * S.nnz, space.real_dtype)
        rows, P, Q = S.rows(), S.data.real, S.data.imag
        for half, ends in enumerate((S.indptr[:-1], S.indptr[1:])):  # Each row becomes two.
            places = 2 * (xp.arange(S.nnz, dtype=np.int32) + ends.take(rows))
            for column in range(2):
                indices[places + column] = 2 * S.indices + column
                values[places + column] = -P if half and column else Q if half or column else P
        del rows, places
        self.matrix = _like(A, Bsr((2 * space.size,) * 2, indptr, indices, values.reshape(-1, 1, 1)), space)

    @classmethod
    def of(cls, A: Operator, space: Space) -> RealForm | None:
        S = _entries(A, space) if space.is_complex else None
        return cls(A, S, space) if S is not None and is_complex_symmetric(S, A.eps) else None

    def right_hand_side(self, b: Array) -> Array:
        return self._xp.stack([b.real, b.imag], axis=1).reshape(2 * b.shape[0], *b.shape[1:])

    def unknowns(self, x: Array) -> Array:
        return self.right_hand_side(x.conj())

    def solution(self, y: Array, b: Array) -> Array:
        return y[::2] - 1j * y[1::2]

    def null_vectors(self, given: Any) -> Any:
        """Return the real form of some null vectors. Each vector z gives two, z and i z."""
        z = given.toarray() if is_sparse(given) else as_array("nullspace", given)
        return self.unknowns(self._xp.column_stack([z, 1j * z]))

    def preconditioner(self, M: Any, space: Space) -> Any:
        """A Hermitian positive definite M is symmetric and positive definite on real and imaginary parts."""
        M = as_operator("M", normalise("M", M.aspreconditioner() if is_hierarchy(M) else M), space)
        return lambda v: self.right_hand_side(M(space.cast(v[::2] + 1j * v[1::2])))
