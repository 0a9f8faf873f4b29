"""M="ldl": with A = L D L^T, the inverse of L |D| L^T (Gill, Murray, Ponceleon and Saunders).

M A then has only the eigenvalues 1 and -1, but for the small diagonal that lets any order of pivots do.
"""

from __future__ import annotations

import importlib.util

import numpy as np

from ..core.deadline import OutOfTime
from ..core.libraries import Array, Matrix, to_host
from ..core.loops import HostArray, Loop, unsigned
from ..core.space import Space
from ..engines import numba_failure
from ..operators.host_rows import HostRows
from ..operators.operator import Operator
from ..sparse.fill import Cost, fits
from .diagonal import ruiz
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

FLOPS_PER_SECOND = 3e9  # more than a factorisation will reach: one that could not end in time is not begun


@Loop
def _substitute(
    indptr: HostArray, indices: HostArray, lower: HostArray, inverses: HostArray, x: HostArray
) -> None:
    """x <- inv(L^T) diag(inverses) inv(L) x, where L is a unit diagonal plus these columns."""
    for j in range(len(x)):
        xj = x[j]
        for k in range(indptr[j], indptr[j + 1]):
            x[indices[k]] -= lower[k] * xj
    for j in range(len(x) - 1, -1, -1):
        xj = inverses[j] * x[j]
        for k in range(indptr[j], indptr[j + 1]):
            xj -= lower[k] * x[indices[k]]
        x[j] = xj


@Loop
def _substitute_columns(
    indptr: HostArray, indices: HostArray, lower: HostArray, inverses: HostArray, x: HostArray
) -> None:
    """The same for the columns of x, in one pass over L each way."""
    for j in range(len(x)):
        for k in range(indptr[j], indptr[j + 1]):
            i, entry = indices[k], lower[k]
            for column in range(x.shape[1]):
                x[i, column] -= entry * x[j, column]
    for j in range(len(x) - 1, -1, -1):
        for column in range(x.shape[1]):
            x[j, column] *= inverses[j]
        for k in range(indptr[j], indptr[j + 1]):
            i, entry = indices[k], lower[k]
            for column in range(x.shape[1]):
                x[j, column] -= entry * x[i, column]


def _real_form(rows: HostRows) -> tuple[Matrix, HostArray]:
    """The equilibrated matrix, which if complex acts on real and imaginary parts in turn; and its scales."""
    import scipy.sparse as sp

    if len(rows.ghosts.comm.allgather(None)) > 1:
        raise Unsuitable(
            'M="ldl" needs the whole matrix on one process. With comm=, use M="auto", "amg" or "equilibrate".'
        )
    A = rows.shifted()
    scales = ruiz(A, rows.ghosts)
    A = sp.csr_array(
        (A.data * np.repeat(scales, np.diff(A.indptr)) * scales[A.indices], A.indices, A.indptr),
        A.shape,
        copy=True,
    )
    if A.dtype.kind == "c":
        A, scales = (
            sp.csr_array(sp.kron(A.real, np.eye(2)) + sp.kron(A.imag, [[0, -1], [1, 0]])),
            np.repeat(scales, 2),
        )
    A.eliminate_zeros()
    return A, scales


class DefiniteLdl(Preconditioner):
    """The substitutions are serial by nature, so a vector on a GPU visits the host."""

    name, traits = "ldl", Traits(sound_on_nullspace=False)

    def require_suitable(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        A, _ = self._equilibrated = _real_form(setup.matrix.host_rows(self.name))
        if importlib.util.find_spec("qdldl") is None:
            raise Unsuitable('M="ldl" needs the package qdldl. Install it, or use M="auto".')
        if setup.budget is not None and not fits(A, setup.budget, not numba_failure()):
            raise Unsuitable("The factors would cost too much.")
        flops = FLOPS_PER_SECOND * setup.deadline.remaining()
        if flops < np.inf and not fits(A, Cost(min(flops, 2e9), flops), not numba_failure()):
            raise Unsuitable("The factors would take too long.") if setup.budget else OutOfTime

    def update(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.2)
        small = max(setup.matrix.given.eps, np.finfo(float).eps) ** 0.5  # added to the diagonal
        A, scales = vars(self).pop("_equilibrated")
        self._factorise(A, scales, small, space := setup.matrix.space)
        self.install_inverse(
            Operator("M", self.apply, eps=space.eps, apply_all=self.apply_all), -setup.matrix.exponent
        )
        self.rounding_gain = 1 / small

    def _factorise(self, A: Matrix, scales: HostArray, small: float, space: Space) -> None:
        import qdldl
        import scipy.sparse as sp

        # A zero diagonal is taken for a constraint's, with the other sign than the rest. Random sizes keep
        # the additions from cancelling each other.
        diagonal = A.diagonal()
        signs = np.where(diagonal != 0, np.sign(diagonal), -1.0 if diagonal.sum() >= 0 else 1.0)
        added = small * signs * np.random.default_rng(0).uniform(0.5, 1, signs.size)
        try:
            lower, pivots, order = qdldl.Solver(
                sp.csc_matrix(sp.triu(A + sp.diags_array(added))), upper=True
            ).factors()
        except RuntimeError:
            pivots = np.zeros(1)
        if not (np.isfinite(pivots).all() and pivots.all()):
            raise Unsuitable('M="ldl" met a zero pivot. Use M="auto" or "equilibrate".')
        self._arrays = unsigned(lower.indptr), unsigned(lower.indices), lower.data, 1 / abs(pivots)
        self._order, self._scales, self._space = order, scales[order, None, None], space

    def apply(self, vector: Array) -> Array:
        return self.apply_all(vector[None])[0]

    def apply_all(self, vectors: Array) -> Array:
        """To each row. If a real matrix meets complex vectors, their parts are columns of their own."""
        space, size = self._space, self._order.size
        parts = np.ascontiguousarray(to_host(vectors)).view(space.real_dtype).reshape(len(vectors), size, -1)
        x = np.multiply(parts[:, self._order].transpose(1, 0, 2), self._scales, dtype=np.float64, order="C")
        loop, columns = (
            (_substitute, x.ravel()) if x.size == size else (_substitute_columns, x.reshape(size, -1))
        )
        (loop.interpreted if numba_failure() else loop)(*self._arrays, columns)
        result = np.empty_like(parts)
        result[:, self._order] = (x * self._scales).transpose(1, 0, 2)
        return space.from_host(result.reshape(len(vectors), -1).view(space.dtype))
