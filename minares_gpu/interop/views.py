"""Arrays of PyTorch and JAX, seen as NumPy's on the CPU and as CuPy's on a GPU. Values are not copied."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..core.libraries import FRAMEWORKS, Array, Matrix, is_framework_sparse, library_of, module_of
from ..core.options import Settings
from ..engines import cuda_failure
from ..operators.arrays import as_array, numpy_dtype, require_library
from ..operators.foreign import matrices_of, product_of
from ..operators.operator import is_hierarchy, is_matrix, normalise
from ..sparse.csr import check_compressed, check_range


def compressed(
    name: str, shape: tuple[int, int], values: Array, columns: Array, rows: Array, by_rows: bool
) -> Matrix:
    """A SciPy or CuPy matrix. `rows` is CSR's indptr if the entries come `by_rows`, or else their rows."""
    xp = module_of(values)
    if xp is np:
        from scipy.sparse import coo_array as coo
        from scipy.sparse import csr_array as csr
    else:
        from cupyx.scipy.sparse import coo_matrix as coo
        from cupyx.scipy.sparse import csr_matrix as csr

    if by_rows:
        check_compressed(name, rows, columns, values.shape[0], shape)
    else:
        check_range(name, "row", rows, shape[0])
        check_range(name, "column", columns, shape[1])
    index = np.int32 if max(*shape, values.shape[0]) < 2**31 else np.int64  # Narrow indices multiply faster.
    rows, columns = rows.astype(index, copy=False), columns.astype(index, copy=False)
    if not by_rows and bool((rows[1:] < rows[:-1]).any()):
        return coo((values, (rows, columns)), shape=shape)
    indptr = rows if by_rows else xp.searchsorted(rows, xp.arange(shape[0] + 1, dtype=index)).astype(index)
    return csr((values, columns, indptr), shape=shape)


class ZeroCopyView:
    """It converts the arrays that share one matrix's library and device."""

    def __init__(self, like: Matrix, gpu: int | None) -> None:
        self.like, self._matrices, self._gpu = like, matrices_of(like), gpu

    @classmethod
    def of(cls, A: Matrix) -> ZeroCopyView | None:
        """Return the view for A, or None unless A is on the CPU or on a GPU that CuPy can use."""
        kind, index = matrices_of(A).place(A) if library_of(A) in FRAMEWORKS and is_matrix(A) else (None, 0)
        if kind == "cuda" and not cuda_failure():
            return cls(A, index)
        return cls(A, None) if kind == "cpu" else None

    @contextmanager
    def context(self) -> Iterator[None]:
        """On a GPU, our launches join the caller's stream."""
        with ExitStack() as stack:
            if self._gpu is not None:
                cuda = sys.modules["cupy"].cuda
                stack.enter_context(cuda.Device(self._gpu))
                if (stream := self._matrices.stream(self._gpu)) is not None:
                    stack.enter_context(
                        cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, stream)))
                    )
            yield

    def _view(self, array: Array) -> Array:
        if self._matrices.place(array)[0] == "cpu":
            return self._matrices.to_numpy(array)
        return sys.modules["cupy"].from_dlpack(array)

    def _array(self, name: str, array: Any) -> Array:
        require_library(name, array := as_array(name, array), library_of(self.like))
        return self._view(self._matrices.plain(array, numpy_dtype(name, array)))

    def vectors(self, b: Any, x0: Any) -> tuple[Array, Array]:
        require_library("A", self.like, library_of(b := as_array("b", b)))
        return self._array("b", b), x0 if x0 is None or isinstance(x0, str) else self._array("x0", x0)

    def back(self, array: Array, like: Array = None) -> Array:
        return self._matrices.adopt(array, self.like if like is None else like)

    def operand(self, name: str, matrix: Matrix) -> Matrix:
        with self.context():
            if not is_framework_sparse(matrix):
                return self._array(name, matrix)
            dtype = numpy_dtype(name, matrix)

            def view(part: Array) -> Array:
                return self._view(part if "int" in str(part.dtype) else self._matrices.plain(part, dtype))

            values, *pattern = self._matrices.entries(name, matrix, view)
            return compressed(name, tuple(matrix.shape), values.astype(dtype, copy=False), *pattern)

    def settings(self, settings: Settings) -> Settings:
        """Return the settings with views in place of their arrays.

        The user's functions still get the user's kind of array.
        """
        M, nullspace, callback = settings.M, settings.nullspace, settings.callback
        if not (M is None or isinstance(M, str) or is_hierarchy(M)):
            if is_matrix(given := normalise("M", M)):
                M = self.operand("M", given)
            else:
                product: Any = product_of(given)

                def M(v: Array) -> Array:
                    return self._array("The output of M", product(self.back(v)))

        if settings.gives_nullspace:
            nullspace = self.operand("nullspace", nullspace)
        if library_of(modes := settings.near_nullspace) in FRAMEWORKS:
            settings = replace(settings, near_nullspace=self.operand("near_nullspace", modes))
        shown = callback and (lambda x: callback(self.back(x)))
        return replace(settings, M=M, nullspace=nullspace, callback=shown)
