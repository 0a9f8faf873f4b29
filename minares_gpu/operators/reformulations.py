"""Matrices that are Hermitian in disguise, each with the maps between its system and the Hermitian one.

Both keep the norm of the residual, and so least-squares solutions. Vectors may have one column or several.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.libraries import Array, Matrix, is_sparse, sparse_like, to_host
from ..core.loops import HostArray
from ..core.space import Space
from .arrays import as_array
from .operator import Operator, as_operator, is_hierarchy, normalise
from .symmetry import is_complex_symmetric


def _host_csr(A: Operator, space: Space) -> Matrix | None:
    import scipy.sparse as sp

    if A.matrix is None or space.comm.distributed or space.library not in ("numpy", "cupy"):
        return None
    return sp.csr_array(to_host(A.matrix))


def _like(A: Operator, csr: Matrix, space: Space) -> Matrix:
    """Dense if A is, in A's precision, and on its device."""
    if A.eps > space.eps:
        csr = csr.astype(np.complex64 if csr.dtype.kind == "c" else np.float32) if A.eps > 1e-10 else csr
    return space.xp.asarray(csr.toarray()) if A.csr is None else sparse_like(csr, space.zeros()[:0])


class FixedValues:
    """A row that holds only its diagonal fixes a value, so its column can move to the right-hand side.

    In `matrix` those rows stand alone, with a diagonal of the others' size, and their unknowns are zero.
    """

    def __init__(self, A: Operator, csr: Matrix, fixed: HostArray, space: Space) -> None:
        import scipy.sparse as sp

        self.shift, self._xp, diagonal = A.shift, space.xp, csr.diagonal() - A.shift
        others = diagonal[~fixed & (diagonal != 0)]
        usual = np.median(abs(others)) * (np.sign(others.real.sum()) or 1) if others.size else abs(csr).max()
        free = sp.diags_array((~fixed).astype(space.real_dtype))
        own = sp.diags_array((fixed * (usual + A.shift)).astype(space.real_dtype))
        self.matrix = _like(A, sp.csr_array(free @ csr @ free + own), space)
        self._fixed, self._diagonal = (
            space.xp.asarray(np.flatnonzero(fixed)),
            space.xp.asarray(diagonal[fixed]),
        )
        self._columns = sparse_like(sp.csr_array(free @ csr[:, fixed]), self._diagonal)

    @classmethod
    def of(cls, A: Operator, space: Space) -> FixedValues | None:
        """None unless some row fixes a value and its column holds other entries."""
        if (csr := _host_csr(A, space)) is None:
            return None
        pattern, diagonal = csr != 0, csr.diagonal()
        fixed = (pattern.sum(axis=1) == 1) & (diagonal != 0) & (diagonal != A.shift)
        if not (pattern.sum(axis=0)[fixed] > 1).any():
            return None
        # The last row of a stored triangle holds only its diagonal too.
        rows, columns = pattern[~fixed][:, ~fixed].nonzero()
        return cls(A, csr, fixed, space) if (rows > columns).any() == (rows < columns).any() else None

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


class RealForm:
    """A complex symmetric P + iQ is the real symmetric [[P, Q], [Q, -P]] on (Re x, -Im x), interleaved."""

    shift = 0.0  # it is part of P

    def __init__(self, A: Operator, csr: Matrix, space: Space) -> None:
        import scipy.sparse as sp

        real, self._xp = space.real_dtype, space.xp
        csr = sp.csr_array(csr - A.shift * sp.eye_array(space.size, dtype=real)) if A.shift else csr
        P, Q = csr.data.real, csr.data.imag
        blocks = np.stack([P, Q, Q, -P], axis=1).reshape(-1, 2, 2)
        whole = sp.bsr_array((blocks, csr.indices, csr.indptr), (2 * space.size,) * 2).tocsr()
        whole.eliminate_zeros()
        self.matrix = _like(A, whole, space)

    @classmethod
    def of(cls, A: Operator, space: Space) -> RealForm | None:
        csr = _host_csr(A, space) if space.is_complex else None
        return cls(A, csr, space) if csr is not None and is_complex_symmetric(csr, A.eps) else None

    def right_hand_side(self, b: Array) -> Array:
        return self._xp.stack([b.real, b.imag], axis=1).reshape(2 * b.shape[0], *b.shape[1:])

    def unknowns(self, x: Array) -> Array:
        return self.right_hand_side(x.conj())

    def solution(self, y: Array, b: Array) -> Array:
        return y[::2] - 1j * y[1::2]

    def null_vectors(self, given: Any) -> Any:
        """Each gives two: z and i z."""
        z = given.toarray() if is_sparse(given) else as_array("nullspace", given)
        return self.unknowns(self._xp.column_stack([z, 1j * z]))

    def preconditioner(self, M: Any, space: Space) -> Any:
        """A Hermitian positive definite M is symmetric and positive definite on real and imaginary parts."""
        M = as_operator("M", normalise("M", M.aspreconditioner() if is_hierarchy(M) else M), space)
        return lambda v: self.right_hand_side(M(space.cast(v[::2] + 1j * v[1::2])))
