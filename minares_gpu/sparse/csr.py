"""SciPy and CuPy sparse matrices of any format, turned into CSR that a kernel can trust."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.libraries import Array, library_of, module_of
from .fusion import Integers, fused
from .segments import segment_of_each


def _corrupt(name: str, fault: str) -> ValueError:
    return ValueError(f"{name} is a corrupt sparse matrix: {fault}. Rebuild it from its rows and columns.")


def check_range(name: str, label: str, indices: Array, bound: int) -> None:
    if indices.dtype.kind not in "iu":
        raise _corrupt(name, f"its {label} indices have dtype {indices.dtype}")
    if indices.shape[0]:
        for index in (int(indices.min()), int(indices.max())):
            if not 0 <= index < bound:
                raise _corrupt(name, f"it has the {label} index {index}, outside 0 to {bound - 1}")


def check_compressed(name: str, indptr: Array, indices: Array, stored: int, shape: tuple[int, int]) -> None:
    """Raise unless these describe `shape[0]` compressed rows (or columns) of length `shape[1]`."""
    if indptr.shape != (shape[0] + 1,):
        raise _corrupt(name, f"indptr has shape {indptr.shape}, not ({shape[0] + 1},)")
    if int(indptr[0]) != 0:
        raise _corrupt(name, f"indptr starts at {int(indptr[0])}, not 0")
    if bool((indptr[1:] < indptr[:-1]).any()):
        raise _corrupt(name, "indptr decreases")
    used = int(indptr[-1])
    if indices.shape != (stored,) or used > stored:
        raise _corrupt(name, f"indptr ends at {used}, with {indices.shape[0]} indices and {stored} values")
    check_range(name, "row or column", indices[:used], shape[1])


def _check_structure(name: str, matrix: Any) -> None:
    """The libraries' conversions trust the indices as blindly as our kernels do, so this comes first."""
    rows, columns = matrix.shape
    if matrix.format == "coo":
        if not matrix.row.shape == matrix.col.shape == matrix.data.shape:
            raise _corrupt(name, "its rows, columns and values differ in number")
        check_range(name, "row", matrix.row, rows)
        check_range(name, "column", matrix.col, columns)
    elif matrix.format in ("csr", "csc", "bsr"):
        height, width = getattr(matrix, "blocksize", (1, 1))
        shape = (columns, rows) if matrix.format == "csc" else (rows // height, columns // width)
        check_compressed(name, matrix.indptr, matrix.indices, matrix.data.shape[0], shape)
    elif matrix.format == "lil" and list(map(len, matrix.rows)) != list(map(len, matrix.data)):
        raise _corrupt(name, "its columns and values differ in number")


@fused
def _is_out_of_order(earlier: Integers, later: Integers, rows: Integers, later_rows: Integers) -> Array:
    return (rows == later_rows) & (earlier >= later)


def _is_canonical(csr: Any) -> bool:
    """CuPy's own test would give a whole row to one thread, so it is told the answer."""
    if library_of(csr) == "cupy" and csr.data.size < 2**31:
        rows, indices = segment_of_each(csr.indptr, csr.data.size), csr.indices
        csr.has_canonical_format = not _is_out_of_order(indices[:-1], indices[1:], rows[:-1], rows[1:]).any()
    return bool(csr.has_canonical_format)


def to_csr(name: str, matrix: Any, dtype: np.dtype[Any]) -> Any:
    """A CSR matrix of `dtype` with sorted indices and no duplicates. It shares what is canonical already."""
    _check_structure(name, matrix)
    if matrix.format != "csr":
        # CuPy's conversions sum duplicates in place; and small integers could overflow in that sum.
        own = matrix.copy() if library_of(matrix) == "cupy" else matrix
        matrix = (own if own.dtype == dtype else own.astype(dtype)).tocsr()
        _check_structure(name, matrix)
    xp = module_of(matrix)
    used = int(matrix.indptr[-1])
    parts = (matrix.data[:used].astype(dtype, copy=False), matrix.indices[:used], matrix.indptr)
    # This makes a new object, because the user's may have cached flags that no longer hold.
    csr = type(matrix)(tuple(xp.ascontiguousarray(part) for part in parts), shape=matrix.shape)
    if used and not _is_canonical(csr):
        csr = csr.copy()
        csr.has_canonical_format = False
        csr.sum_duplicates()
    return csr


def only_diagonal(csr: Any) -> bool:
    """Whether every nonzero of a square, canonical CSR matrix is on its diagonal."""
    if csr.nnz > csr.shape[0]:
        return False
    return int((csr.data != 0).sum()) == int((csr.diagonal() != 0).sum())
