"""The equilibrated matrix K = S A S on the host, in the forms that the libraries take."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..core.kept import Kept
from ..core.libraries import Matrix, to_host
from ..core.loops import HostArray
from ..operators.matrix import SystemMatrix
from ..sparse.algebra import BALANCED, ruiz
from ..sparse.bsr import Bsr
from ..sparse.ghosts import Ghosts
from .library import Kind


def _upper_pattern(A: Matrix) -> tuple[HostArray, ...]:
    """Return the upper triangle's indptr and indices, with the whole diagonal, and each entry's place."""
    size, index = A.shape[0], np.int32 if A.nnz < 2**31 else np.int64
    rows = np.repeat(np.arange(size, dtype=index), np.diff(A.indptr))
    above = np.flatnonzero(A.indices > rows)
    indptr = (np.searchsorted(above, A.indptr) + np.arange(size + 1)).astype(index)
    is_above, places = np.ones(indptr[-1], bool), np.zeros(indptr[-1], index)
    is_above[indptr[:-1]] = False
    places[is_above] = above
    indices = A.indices.take(places).astype(index, copy=False) if A.nnz else places.copy()
    indices[indptr[:-1]] = np.arange(size)
    return indptr, indices, places


class ScaledMatrix:
    """Here A is the solver's own scaled and shifted matrix, in double precision. Vectors are columns."""

    def __init__(self, matrix: SystemMatrix, kept: Kept) -> None:
        given, self._kept = matrix.given, kept
        entries: Any = to_host(given.matrix)
        entries = entries.real if entries.dtype.kind == "c" and not _values(entries).imag.any() else entries
        entries = entries.astype(np.complex128 if entries.dtype.kind == "c" else np.float64, copy=False)
        self.is_dense, self.dtype, self.size = given.csr is None, entries.dtype, entries.shape[0]
        self._entries, self._shift, self._scale = entries, float(given.shift), 1.0
        if abs(matrix.exponent) <= matrix.space.safe_exponent:
            self._scale = 2.0**-matrix.exponent
        else:  # The factor itself might overflow, so it is applied at once, in two halves.
            for part in (-matrix.exponent // 2, -matrix.exponent - -matrix.exponent // 2):
                self._entries, self._shift = self._entries * 2.0**part, self._shift * 2.0**part
        self.eps = max(given.eps, float(np.finfo(float).eps))  # A was given in this precision.
        self.diagonal = (self._entries.diagonal().real - self._shift) * self._scale
        self.sign = -1.0 if self.diagonal.sum() < 0 else 1.0
        # An empty row is as good as a positive diagonal entry, since a small one is added to it.
        self._sizes = self.sign * self.diagonal
        if not self.diagonal.all():
            is_empty = self._entries @ np.cos(np.arange(1.0, self.size + 1)) == 0
            self._sizes[is_empty & (self.diagonal == 0)] = 1.0
        self.kind = Kind(
            self.size, _values(entries).size, bool((self._sizes > 0).all()), bool(self._sizes.all())
        )
        self._counted = matrix.scaled
        self._unshifted: HostArray = None

    def product(self, columns: HostArray) -> HostArray:
        """Multiply by A."""
        self._counted.products += columns.shape[1]
        image = self._entries @ columns
        if self._shift:
            image -= self._shift * columns
        image *= self._scale
        return image

    def scaled_product(self, columns: HostArray) -> HostArray:
        """Multiply by K."""
        image = self.product(self.scales * columns)
        image *= self.scales
        return image

    @cached_property
    def pattern(self) -> tuple[HostArray, ...]:
        return self._kept.once("upper triangle", lambda: _upper_pattern(self._entries))

    def _off_diagonal(self, scales: HostArray) -> HostArray:
        """Return the entries of S A S, or those of its upper triangle, with zeros on the diagonal."""
        if self.is_dense:
            values = np.multiply(self._entries, (self._scale * scales)[:, None], order="C")
            values *= scales
            np.fill_diagonal(values, 0)
            return values
        indptr, indices, places = self.pattern
        values = self._entries.data.take(places) if self._entries.nnz else np.zeros(places.size, self.dtype)
        values *= np.repeat(self._scale * scales, np.diff(indptr))
        values *= scales.take(indices)
        values[indptr[:-1]] = 0
        return values

    @cached_property
    def scales(self) -> HostArray:
        """The diagonal of S, as a column. Every row of K that is not empty peaks near 1.

        For a definite matrix that is so with S = diag(A)^(-1/2). Any other takes Ruiz's sweeps.
        """
        if self.kind.may_be_definite:
            values = self._off_diagonal(scales := self._sizes**-0.5)
            peak = abs(values).max() if self.dtype.kind == "c" else max(values.max(), -values.min())
            if peak <= 1 + BALANCED:
                self._unshifted = values
                return scales[:, None]
        if not self.is_dense:
            return ruiz(self._magnitudes(), Ghosts.none(self.size))[:, None]
        sizes = abs(self._entries) * self._scale
        np.fill_diagonal(sizes, abs(self.diagonal))
        return ruiz(sizes, Ghosts.none(self.size))[:, None]

    def _magnitudes(self) -> Bsr:
        import scipy.sparse as sp

        A = (
            self._entries - self._shift * sp.eye_array(self.size, format="csr")
            if self._shift
            else self._entries
        )
        return Bsr.of(A).with_values(abs(A.data) * self._scale)

    def plus(self, shifts: HostArray | float, *, dense: bool) -> Matrix:
        """Return sign (K + diag(shifts)) as a dense array or an upper triangle, with new values."""
        import scipy.sparse as sp

        scales = self.scales[:, 0]
        values, self._unshifted = self._unshifted, None
        values = self._off_diagonal(scales) if values is None else values
        diagonal = self.sign * (self.diagonal * scales**2 + shifts)
        if self.sign < 0:
            values *= -1
        if self.is_dense:
            np.fill_diagonal(values, diagonal)
            return values if dense else _as_upper(values)
        indptr, indices, _ = self.pattern
        values[indptr[:-1]] = diagonal
        upper = sp.csr_array((values, indices, indptr), (self.size,) * 2)
        return upper.toarray() if dense else upper

    def sparse_pattern(self) -> Matrix:
        """Return A as a sparse matrix, for its pattern."""
        import scipy.sparse as sp

        return sp.csr_array(self._entries) if self.is_dense else self._entries


def _values(matrix: Matrix) -> HostArray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _as_upper(values: HostArray) -> Matrix:
    """Return the whole upper triangle of a dense array, zeros included, so that its pattern never changes."""
    import scipy.sparse as sp

    rows, columns = np.triu_indices(size := len(values))
    indptr = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)
    return sp.csr_array((values[rows, columns], columns.astype(np.int32), indptr), values.shape)


def real_form(upper: Matrix) -> Matrix:
    """Return the upper triangle of a Hermitian matrix's real form, for (Re x, Im x) interleaved."""
    import scipy.sparse as sp

    re, im = upper.data.real, upper.data.imag
    blocks = np.stack([re, -im, im, re], axis=1).reshape(-1, 2, 2)
    whole = Bsr.of(sp.bsr_array((blocks, upper.indices, upper.indptr), (2 * upper.shape[0],) * 2).tocsr())
    return whole.kept(whole.indices >= whole.rows()).to_scipy()


def complex_form(matrix: Matrix) -> Matrix:
    """Return the complex symmetric P + iQ, given its real form [[P, Q], [Q, -P]] with interleaved rows."""
    import scipy.sparse as sp

    if isinstance(matrix, np.ndarray):
        return matrix[::2, ::2] + 1j * matrix[::2, 1::2]
    even = matrix[::2].tocoo()
    values = np.where(even.col % 2, 1j, 1) * even.data
    return sp.csr_array((values, (even.row, even.col // 2)), (even.shape[0],) * 2)
