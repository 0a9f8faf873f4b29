"""Matrices of PyTorch, JAX and PETSc, none of which this package imports."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..libraries import Array, library_of
from ..space import Space
from .sparse import check_compressed


def is_foreign_sparse(matrix: Any) -> bool:
    library = library_of(matrix)
    if library == "torch":
        return "sparse" in str(getattr(matrix, "layout", ""))
    return library == "jax" and hasattr(matrix, "todense")


def convert_sparse(name: str, matrix: Any, space: Space) -> Any:
    """A PyTorch CSR tensor or a JAX BCOO matrix, with valid indices and the space's dtype."""
    if space.library == "jax":
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if getattr(matrix, "n_sparse", None) != 2:
            raise TypeError(f"{name} must be a BCOO matrix with two sparse dimensions. Use BCOO.fromdense.")
        # An index past the end is JAX's padding, whose value is zero.
        outside = ((matrix.indices < 0) | (matrix.indices >= space.xp.asarray(matrix.shape))).any(axis=1)
        if bool((outside & (matrix.data != 0)).any()):
            raise ValueError(f"{name} is a corrupt sparse matrix: it has entries outside {matrix.shape}.")
        return matrix.astype(space.native_dtype)
    if "csr" not in str(matrix.layout):
        raise TypeError(f"{name} has the layout {matrix.layout}. Pass {name}.to_sparse_csr().")
    indptr, indices = matrix.crow_indices().cpu().numpy(), matrix.col_indices().cpu().numpy()
    check_compressed(name, indptr, indices, matrix.values().shape[0], matrix.shape)
    return matrix.to(space.native_dtype)


def sparse_diagonal(matrix: Any, space: Space) -> Array:
    """The diagonal of what `convert_sparse` returned."""
    if space.library == "jax":
        rows, columns = matrix.indices.T
        return space.zeros().at[rows].add(matrix.data * (rows == columns), mode="drop")
    entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    return space.zeros().index_add(0, rows, entries.values() * (rows == columns))


class PetscMatrix:
    """A petsc4py matrix as an operator on this rank's rows. PETSc does the communication."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._input, self._output = matrix.createVecs()
        self.shape = matrix.getLocalSize()
        self.dtype = self._input.array.dtype

    def __matmul__(self, vector: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        self._input.array[:] = vector
        self._matrix.mult(self._input, self._output)
        return self._output.array.copy()

    def diagonal(self) -> np.ndarray[Any, Any]:
        return self._matrix.getDiagonal().array.copy()


def adapt(matrix: Any) -> Any:
    """Give a PETSc matrix the operator protocol; leave anything else alone."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return PetscMatrix(matrix) if petsc is not None and isinstance(matrix, petsc.Mat) else matrix


def product_of(operator: Any) -> Callable[[Array], Array] | None:
    """The function v -> A v of something that is not a matrix, if it has one."""
    if hasattr(operator, "matvec"):
        return operator.matvec
    if hasattr(operator, "__matmul__"):
        return operator.__matmul__
    return operator if callable(operator) else None


def matmat_of(operator: Any) -> Callable[[Array], Array] | None:
    """Its product by several columns, unless that is just a loop, as a LinearOperator's is by default.

    That loop would hand (n, 1) arrays to a function that may expect vectors.
    """
    if not hasattr(operator, "matmat"):
        return None
    if library_of(operator) in ("numpy", "cupy") and hasattr(operator, "_matmat"):
        if getattr(operator, "_CustomLinearOperator__matmat_impl", True) is None:
            return None
        if type(operator)._matmat.__qualname__ == "LinearOperator._matmat":
            return None
        if not all(matmat_of(part) for part in getattr(operator, "args", ()) if hasattr(part, "matvec")):
            return None
    return operator.matmat
