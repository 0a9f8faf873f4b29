"""Substitution with the factors of L |D| L^T, for one column or many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.jit import attempt
from ..core.loops import HostArray, Loop, in_threads

COLUMNS = 1  # Each compiled substitution is given its own number of columns.
WIDE = 8  # This many columns share a pass over L, since eight doubles fill a cache line.


@Loop
def _substitute(
    indptr: HostArray, indices: HostArray, lower: HostArray, inverses: HostArray, order: HostArray,
    b: HostArray, first: int, solution: HostArray,
) -> bool:  # fmt: skip
    """Solve for COLUMNS columns, from `first` on. Each column of L begins with its unit diagonal."""
    size, count = len(order), min(COLUMNS, b.shape[1] - first)
    x, own = np.zeros(size * COLUMNS), np.empty(COLUMNS)
    for j in range(size):
        for c in range(count):
            x[j * COLUMNS + c] = b[order[j], first + c]
    for j in range(size):
        for c in range(COLUMNS):
            own[c] = x[j * COLUMNS + c]
        for k in range(indptr[j] + 1, indptr[j + 1]):
            at, entry = np.int64(indices[np.uint64(k)]) * COLUMNS, lower[np.uint64(k)]
            for c in range(COLUMNS):
                x[np.uint64(at + c)] -= entry * own[c]
    for j in range(size - 1, -1, -1):
        for c in range(COLUMNS):
            own[c] = inverses[j] * x[j * COLUMNS + c]
        for k in range(indptr[j] + 1, indptr[j + 1]):
            at, entry = np.int64(indices[np.uint64(k)]) * COLUMNS, lower[np.uint64(k)]
            for c in range(COLUMNS):
                own[c] -= entry * x[np.uint64(at + c)]
        for c in range(COLUMNS):
            x[j * COLUMNS + c] = own[c]
        for c in range(count):
            solution[order[j], first + c] = own[c]
    return True


@dataclass(eq=False)
class Triangular:
    """Row i of the factors is row `order[i]` of the matrix."""

    indptr: HostArray
    indices: HostArray
    lower: HostArray
    inverses: HostArray  # These are the reciprocals of |D|.
    order: HostArray

    @classmethod
    def of(cls, columns: tuple[HostArray, ...], pivots: HostArray, order: HostArray) -> Triangular:
        indptr, indices, lower = columns
        return cls(indptr, indices.astype(np.uint32), lower, 1 / abs(pivots), np.asarray(order, np.uint32))

    def compiled_solve(self, b: HostArray) -> HostArray | None:
        x, width = np.empty(b.shape), 1 if b.shape[1] <= 2 else WIDE
        arrays = self.indptr, self.indices, self.lower, self.inverses, self.order, b
        function = attempt(lambda: _substitute.given(COLUMNS=width).compiled_for((*arrays, 0, x)))
        if function is None:
            return None
        in_threads([partial(function, *arrays, first, x) for first in range(0, b.shape[1], width)])
        return x

    @cached_property
    def _by_superlu(self) -> Any:
        """The LU factorisation of a triangular matrix is that matrix, with fast substitutions."""
        import scipy.sparse as sp
        from scipy.sparse.linalg import splu

        L = sp.csc_array(
            (self.lower, self.indices.astype(np.int32), self.indptr.astype(np.int32)), (self.order.size,) * 2
        )
        return splu(L, "NATURAL", diag_pivot_thresh=0, options={"Equil": False})

    def solve(self, b: HostArray) -> HostArray:
        if (x := self.compiled_solve(b)) is None:
            x, L = np.empty(b.shape), self._by_superlu
            x[self.order] = L.solve(self.inverses[:, None] * L.solve(b[self.order]), "T")
        return x
