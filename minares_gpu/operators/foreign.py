"""Operands that are not matrices of NumPy, SciPy or CuPy: which kind they are, and how they multiply."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.libraries import Array, allowing_autograd, library_of


def matrices_of(array: Any) -> Any:
    """The module that converts the matrices of this array's library, which is PyTorch or JAX."""
    if library_of(array) == "torch":
        from . import torch_matrices

        return torch_matrices
    from . import jax_matrices

    return jax_matrices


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
        return allowing_autograd(operator.matvec)
    if hasattr(operator, "__matmul__"):
        return allowing_autograd(operator.__matmul__)
    return allowing_autograd(operator) if callable(operator) else None


def matmat_of(operator: Any) -> Callable[[Array], Array] | None:
    """Return the operand's product by several columns, unless that is only LinearOperator's default loop.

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
