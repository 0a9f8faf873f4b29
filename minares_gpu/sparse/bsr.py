"""Block compressed sparse rows, in NumPy or CuPy arrays: the format in which every set-up works."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.libraries import Array, Matrix, is_sparse, module_of, to_host
from . import device
from .segments import bounds_of, segment_of_each, segment_sum

SPARE = 4  # A SIMD load may read this many entries past the last block.


def as_indices(array: Array) -> Array:
    return module_of(array).ascontiguousarray(array, np.int32)


def checked_count(bounds: Array) -> int:
    if (count := int(bounds[-1])) >= 2**31:
        raise MemoryError("A matrix of the set-up would have over 2**31 entries.")
    return count


def indptr_of(lengths: Array) -> Array:
    checked_count(bounds := bounds_of(lengths))
    return as_indices(bounds)


@dataclass(frozen=True, eq=False)
class Bsr:
    """`blocks` has the shape (stored, height, width), and a plain sparse matrix has blocks of 1 by 1.

    A row's blocks may come in any order. With `row_sums` the entries are weights of links, as in `Sell`.
    """

    shape: tuple[int, int]
    indptr: Array
    indices: Array
    blocks: Array
    row_sums: Array = None

    @classmethod
    def of(cls, matrix: Matrix) -> Bsr:
        """Convert a dense array, or share the values of a CSR matrix of SciPy or CuPy."""
        if is_sparse(matrix):
            # Only the compiled set-up of pairwise aggregation can take so many entries.
            if matrix.data.size >= 2**31:
                return cls(matrix.shape, matrix.indptr, matrix.indices, matrix.data.reshape(-1, 1, 1))
            return cls(
                matrix.shape,
                as_indices(matrix.indptr),
                as_indices(matrix.indices),
                matrix.data.reshape(-1, 1, 1),
            )
        rows, columns = module_of(matrix).nonzero(matrix)
        indptr = indptr_of((matrix != 0).sum(axis=1))
        return cls(matrix.shape, indptr, as_indices(columns), matrix[rows, columns].reshape(-1, 1, 1))

    @classmethod
    def by_labels(cls, labels: Array, count: int, blocks: Array = None) -> Bsr:
        """Block row i holds `blocks[i]`, by default 1, in the column `labels[i]` unless that is negative."""
        xp = module_of(labels)
        blocks = xp.ones((labels.size, 1, 1)) if blocks is None else blocks
        shape = labels.size * blocks.shape[1], count * blocks.shape[2]
        every = cls(shape, xp.arange(labels.size + 1, dtype=np.int32), as_indices(labels), blocks)
        return every.kept(labels >= 0)

    @property
    def xp(self) -> Any:
        return module_of(self.indptr)

    @property
    def block_rows(self) -> int:
        return self.indptr.size - 1

    @property
    def block_columns(self) -> int:
        return self.shape[1] // self.blocks.shape[2]

    @property
    def nnz(self) -> int:
        return self.blocks.size

    @property
    def data(self) -> Array:
        return self.blocks.reshape(-1)

    def rows(self) -> Array:
        """The block row of each stored block."""
        return segment_of_each(self.indptr, self.indices.size)

    def with_values(self, values: Array) -> Bsr:
        """Return a matrix with the same pattern, and one number for each stored block."""
        return Bsr((self.block_rows, self.block_columns), self.indptr, self.indices, values.reshape(-1, 1, 1))

    def kept(self, mask: Array) -> Bsr:
        """Return the matrix of those blocks for which `mask` holds."""
        if (count := int((before := bounds_of(mask))[-1])) == mask.size:
            return self
        places = np.flatnonzero(mask) if self.xp is np else segment_of_each(before, count)
        indptr = as_indices(before.take(self.indptr))
        del before
        return replace(
            self, indptr=indptr, indices=self.indices.take(places), blocks=self.blocks.take(places, axis=0)
        )

    def diagonal(self) -> Array:
        if self.xp is np and self.row_sums is None:
            return self._scipy.diagonal()
        if self.row_sums is not None:
            return self.row_sums + segment_sum(self.data, self.indptr)
        own = self.blocks.diagonal(axis1=1, axis2=2) * (self.rows() == self.indices)[:, None]
        return segment_sum(own, self.indptr).ravel()

    @cached_property
    def _scipy(self) -> Matrix:
        import scipy.sparse as sp

        if self.blocks.shape[1:] == (1, 1):
            return self.to_csr()
        return sp.bsr_array((self.blocks, self.indices, self.indptr), self.shape)

    def __matmul__(self, vector: Array) -> Array:
        """Multiply by the stored entries, and ignore the `row_sums`."""
        if self.xp is np:
            return self._scipy @ vector
        if "c" not in (self.blocks.dtype.kind, vector.dtype.kind):
            (count, height, width), image = self.blocks.shape, self.xp.empty(self.shape[0])
            operands = width, self.indices, self.blocks, vector, image
            return device.reduce_segments("multiply_vector", count, self.indptr, *operands, columns=height)
        terms = self.blocks * vector.reshape(self.block_columns, 1, self.blocks.shape[2])[self.indices]
        return segment_sum(terms.sum(axis=2), self.indptr).ravel()

    def moved(self, move: Callable[[Array], Array]) -> Bsr:
        """Return the matrix with each of its arrays moved to the host or to a device."""
        arrays = self.indptr, self.indices, self.blocks, self.row_sums
        return Bsr(self.shape, *(None if array is None else move(array) for array in arrays))

    def to_csr(self) -> Matrix:
        """A plain matrix as one of SciPy or CuPy, with the same arrays."""
        if self.xp is np:
            from scipy.sparse import csr_array
        else:
            from cupyx.scipy.sparse import csr_matrix as csr_array  # CuPy 14.0 has no sparse arrays.
        return csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    def to_scipy(self) -> Matrix:
        """Return a SciPy matrix in CSR or BSR, in double precision at least. It may share memory."""
        import scipy.sparse as sp

        host = self.moved(to_host)
        host = replace(
            host, blocks=np.ascontiguousarray(host.blocks, np.promote_types(host.blocks.dtype, np.float64))
        )
        if self.row_sums is None:
            return host._scipy
        return sp.csr_array(sp.diags_array(host.diagonal(), shape=self.shape, format="csr") - host._scipy)

    def rounded(self) -> Bsr:
        """Return the matrix in single precision, with each block stored by columns, as the kernels of a cycle
        read it.
        """
        count, height, width = self.blocks.shape
        memory = self.xp.zeros(self.blocks.size + SPARE, np.float32)
        blocks = memory[: self.blocks.size].reshape(count, width, height).transpose(0, 2, 1)
        blocks[...] = self.blocks
        return replace(
            self, blocks=blocks, row_sums=None if self.row_sums is None else self.row_sums.astype(np.float32)
        )
