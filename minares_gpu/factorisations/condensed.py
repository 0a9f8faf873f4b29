"""Static condensation: sparse products eliminate a large diagonal block, and feral factorises the rest.

Most unknowns may have no coupling with each other, like a regression's effects of one kind. The matrix is
then [[D, C], [C^T, E]] with a diagonal D, and only E - C^T inv(D) C needs a library. feral would spend most
of its time on the many tiny fronts of D.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray
from ..sparse.fill import Fill
from .feral import PIVOT_THRESHOLD, Feral

LEAST_SHARE = 2 / 3  # With fewer rows in D, the products cost about what they save.


class Condensation(NamedTuple):
    eliminated: HostArray  # These are the rows of D.
    kept: HostArray  # These are the rows of E.
    inverses: HostArray  # These are the diagonal of inv(D), as a column.
    C: Matrix


def _kept_rows(upper: Matrix) -> HostArray | None:
    """Mark the rows of E, or return None if D would be small.

    D takes each row that has a lower degree than all its neighbours, as a minimum degree ordering would. The
    matrix is equilibrated, so a diagonal entry is a stable pivot unless it is small.
    """
    size, lengths = upper.shape[0], np.diff(upper.indptr)
    degrees = (lengths + np.bincount(upper.indices, minlength=size)).astype(np.int32)
    if np.count_nonzero(degrees < degrees.mean()) < LEAST_SHARE * size:
        return None
    rows, columns = np.repeat(np.arange(size, dtype=upper.indices.dtype), lengths), upper.indices
    is_kept = upper.data[upper.indptr[:-1]] < PIVOT_THRESHOLD
    is_kept[np.where(degrees[rows] <= degrees[columns], columns, rows)[rows != columns]] = True
    return is_kept if 0 < np.count_nonzero(is_kept) <= (1 - LEAST_SHARE) * size else None


def _condensed(upper: Matrix) -> tuple[Matrix, Condensation | None]:
    """Return the upper triangle that is left to factorise."""
    import scipy.sparse as sp

    if (is_kept := _kept_rows(upper)) is None:
        return upper, None
    eliminated, kept = np.flatnonzero(~is_kept), np.flatnonzero(is_kept)
    kept_rows, inverses = upper[kept], 1 / upper.data[upper.indptr[eliminated], None]
    C = sp.csr_array(upper[eliminated][:, kept] + kept_rows[:, eliminated].T)
    scaled = sp.csr_array((C.data * np.repeat(inverses, np.diff(C.indptr)), C.indices, C.indptr), C.shape)
    complement = sp.triu(kept_rows[:, kept] - C.T.tocsr() @ scaled, format="csr")
    complement.sort_indices()
    return complement, Condensation(eliminated, kept, inverses, C)


class CondensingFeral(Feral):
    """It is plain feral on a matrix that has no large diagonal block."""

    def count(self, upper: Matrix, whole: Matrix) -> Fill | None:
        rest, parts = _condensed(upper)
        fill = super().count(rest, whole)
        if parts is None or fill is None:
            return fill
        own = Fill.of_columns(1 + np.diff(parts.C.indptr))
        return Fill(fill.entries + own.entries, fill.flops + own.flops)

    def factorise(self, matrix: Matrix, fill: Fill, *, is_hermitian: bool = True) -> None:
        rest, self._parts = _condensed(matrix)
        super().factorise(rest, fill)

    def solve(self, columns: HostArray) -> HostArray:
        if self._parts is None:
            return super().solve(columns)
        eliminated, kept, inverses, C = self._parts
        x, top = np.empty_like(columns), inverses * columns.take(eliminated, axis=0)
        x[kept] = bottom = super().solve(columns.take(kept, axis=0) - C.T @ top)
        x[eliminated] = top - inverses * (C @ bottom)
        return x
