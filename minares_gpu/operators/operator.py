"""Matrices, operators and functions, behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from ..core.communicator import Communicator
from ..core.libraries import (
    Array,
    is_framework_sparse,
    is_sparse,
    library_of,
    module_of,
    native_dtype,
    refuse_derivatives,
    representable,
)
from ..core.space import Space
from ..sparse.csr import only_diagonal, to_csr
from . import foreign
from .arrays import as_array, numpy_dtype, require_place


class WiderOutput(TypeError):
    """A function with no dtype of its own turned out to have a wider one than b."""

    def __init__(self, name: str, dtype: np.dtype[Any]) -> None:
        super().__init__(f"{name} returned a {dtype} vector for a real one. Make b {dtype}.")
        self.dtype = dtype


@dataclass(eq=False)
class Operator:
    """A linear map on a space. Engines apply ``scale * (A - shift I)``, which has a norm near 1."""

    name: str
    apply: Callable[[Array], Array]
    matrix: Any = None  # This is set if the entries are known, and `apply` then returns a new array.
    diagonal: Array = None  # This is set if the operator is a real diagonal matrix.
    # Under MPI, this holds the columns of other ranks, and `matrix` is the local square block.
    halo: Any = None
    # This is set if it is a `Schedule`, which the fused engines run with their own kernels.
    schedule: Any = None
    # This is the eps of the dtype in which it was given, if that is narrower than the space's.
    eps: float = 0.0
    shift: float = 0.0
    scale: float = 1.0
    products: int = 0
    # This applies it to each row of an array, if that is faster than a loop.
    apply_all: Callable[[Array], Array] | None = None
    ready: Iterator[Array] | None = None  # `precomputed` has made these products ahead of their use.

    def __post_init__(self) -> None:
        self.csr: Any = self.matrix if is_sparse(self.matrix) else None  # It is a matrix of SciPy or CuPy.

    @contextmanager
    def precomputed(self, rows: Array) -> Iterator[None]:
        """Multiply these vectors at once. The calls within must then ask for them, in this order."""
        assert self.apply_all is not None
        products = self.apply_all(rows)
        self.ready = (products[j, :] for j in range(rows.shape[0]))
        try:
            yield
        finally:
            self.ready = None

    def __call__(self, vector: Array) -> Array:
        """The bare product, with neither shift nor scale."""
        self.products += 1
        if self.ready is not None:
            return next(self.ready)
        if self.halo is None:
            return self.apply(vector)
        self.halo.send(vector)
        product = self.apply(vector)
        self.halo.add_to(product, 1.0, vector)
        return product


def is_matrix(operand: Any) -> bool:
    """Whether the entries of a normalised operand are known."""
    return is_sparse(operand) or is_framework_sparse(operand) or compat.is_array_api_obj(operand)


def is_hierarchy(operand: Any) -> bool:
    """Whether this is a PyAMG MultilevelSolver."""
    return hasattr(operand, "levels") and hasattr(operand, "aspreconditioner")


def normalise(name: str, operand: Any) -> Any:
    """A two-dimensional array or sparse matrix, or something that has a product."""
    refuse_derivatives(name, operand)
    operand = foreign.adapt(operand)
    if not (is_sparse(operand) or is_framework_sparse(operand)):
        if (
            is_matrix(operand)
            or isinstance(operand, list | tuple | np.ndarray)
            or hasattr(operand, "to_numpy")
        ):
            operand = as_array(name, operand)
        elif foreign.product_of(operand) is None:
            raise TypeError(
                f"{name} must be a matrix, an operator with @ or a function, not {type(operand).__name__}."
            )
    if hasattr(operand, "shape") and len(operand.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {tuple(operand.shape)}.")
    return operand


def declared_dtype(name: str, operand: Any) -> np.dtype[Any] | None:
    """The dtype that a normalised operand says it has."""
    if is_matrix(operand):
        return numpy_dtype(name, operand)
    dtype = getattr(operand, "dtype", None)
    if isinstance(dtype, type):
        return numpy_dtype(name, np.empty(0, dtype))
    return None if dtype is None else numpy_dtype(name, operand)


def stand_in(name: str, operand: Any, size: int) -> Array:
    """Zeros in the library, on the device and of the dtype that suit a normalised operand."""
    dtype, library = declared_dtype(name, operand) or np.dtype(np.float64), library_of(operand)
    if not is_matrix(operand) or library == "numpy":
        return module_of(operand).zeros(size, dtype)
    entries = operand if compat.is_array_api_obj(operand) else operand.data
    space = Space(
        compat.array_namespace(entries), library, compat.device(entries), dtype, size, size, Communicator()
    )
    with space.activate():
        return space.zeros()


def require_square(name: str, operand: Any, size: int | None = None) -> None:
    if not hasattr(operand, "shape"):
        return
    rows, columns = operand.shape
    if rows != columns:
        raise ValueError(
            f"{name} must be square, but has shape {(rows, columns)}. For a rectangular least-squares "
            "problem, use lstsq."
        )
    if size is not None and rows != size:
        raise ValueError(f"{name} has shape {(rows, columns)}, but b has {size} entries.")


def convert_matrix(name: str, matrix: Any, space: Space) -> Any:
    """A matrix in the space's dtype, with valid indices, in the format that multiplies fastest."""
    require_place(name, matrix, space)
    if is_sparse(matrix):
        return to_csr(name, matrix, space.dtype)
    if is_framework_sparse(matrix):
        return foreign.matrices_of(matrix).convert_sparse(name, matrix, space)
    return space.cast(matrix)


def as_operator(name: str, operand: Any, space: Space) -> Operator:
    """The operator of a normalised operand that is square on this process."""
    dtype = declared_dtype(name, operand)
    eps = max(space.eps, 0.0 if dtype is None else float(np.finfo(dtype).eps))
    if not is_matrix(operand):
        # An operator that does its own communication may state its global shape.
        if getattr(operand, "shape", None) != (space.total, space.total):
            require_square(name, operand, space.size)
        operator = Operator(name, lambda v: v, eps=eps)
        operator.apply = _checked_product(operator, foreign.product_of(operand), dtype, space)
        if matmat := foreign.matmat_of(operand):
            operator.apply_all = _by_rows(_checked_product(operator, matmat, dtype, space), space)
        return operator
    require_square(name, operand, space.size)
    matrix = convert_matrix(name, operand, space)
    # A sparse product by several columns gains less than their transposition costs.
    apply_all = None if is_sparse(matrix) else _by_rows(matrix.__matmul__, space)
    return Operator(name, matrix.__matmul__, matrix, eps=eps, apply_all=apply_all)


def _by_rows(product: Callable[[Array], Array], space: Space) -> Callable[[Array], Array]:
    """Turn a product with columns into one with rows."""
    contiguous = space.xp.ascontiguousarray if space.library in ("numpy", "cupy") else lambda array: array

    def apply_all(rows: Array) -> Array:
        return contiguous(product(contiguous(rows.T)).T)

    return apply_all


def _checked_product(
    operator: Operator, product: Any, dtype: np.dtype[Any] | None, space: Space
) -> Callable[[Array], Array]:
    """The product of a user's operator, fed the dtype that it expects, and with its output checked."""
    name, xp = operator.name, space.xp
    split = space.is_complex and dtype is not None and dtype.kind == "f"
    feed = np.promote_types(space.real_dtype if split else space.dtype, dtype or np.float32)
    native_feed = native_dtype(representable(feed, space.library), xp)

    def call(vector: Array) -> Array:
        output = product(xp.astype(vector, native_feed, copy=split))
        if type(output) is type(vector) and output.shape == vector.shape and output.dtype == vector.dtype:
            refuse_derivatives(f"The output of {name}", output)
            return output
        output = as_array(f"The output of {name}", output)
        require_place(f"The output of {name}", output, space)
        shape = tuple(vector.shape)
        if tuple(output.shape) not in (shape, (*shape, 1), (1, *shape)):
            wanted = f"{space.size} entries" if vector.ndim == 1 else f"columns of shape {shape}"
            raise ValueError(f"{name} returned shape {tuple(output.shape)} for {wanted}.")
        found = numpy_dtype(f"The output of {name}", output)
        if found.kind == "c" and not space.is_complex:
            raise WiderOutput(name, np.promote_types(found, space.dtype))
        operator.eps = max(operator.eps, float(np.finfo(found).eps))
        return xp.reshape(output, shape)

    def apply(vector: Array) -> Array:
        try:
            if not split:
                return space.cast(call(vector))
            real_part = xp.astype(call(xp.real(vector)), space.native_dtype)
            return real_part + 1j * space.cast(call(xp.imag(vector)))
        except Exception as error:
            space.comm.fail(error)
            return xp.zeros_like(vector)

    return apply


def diagonal_of(operator: Operator, space: Space) -> Array:
    """The diagonal of an operator whose entries are known."""
    if is_framework_sparse(operator.matrix):
        return foreign.matrices_of(operator.matrix).sparse_diagonal(operator.matrix, space)
    if operator.csr is not None:
        return operator.csr.diagonal() if operator.csr.nnz else space.zeros()
    return space.xp.linalg.diagonal(operator.matrix)


def diagonal_operator(name: str, diagonal: Array, space: Space) -> Operator:
    """The operator that multiplies entry by entry; `diagonal` is real."""
    return Operator(name, lambda v: diagonal * v, diagonal=diagonal, eps=space.eps)


def simplify(operator: Operator, space: Space) -> Operator:
    """Recognise a real diagonal matrix, which the fused engines apply within another pass."""
    matrix, xp, diagonal = operator.matrix, space.xp, None
    if plain := matrix is not None and operator.halo is None and not is_framework_sparse(matrix):
        diagonal = diagonal_of(operator, space)
        if operator.csr is not None:
            plain = only_diagonal(matrix) if matrix.nnz else True
        else:
            plain = int(xp.count_nonzero(matrix)) == int(xp.count_nonzero(diagonal))
        plain = plain and not (space.is_complex and bool(xp.any(xp.imag(diagonal) != 0)))
    if not all(space.comm.allgather(plain)):
        return operator
    return diagonal_operator(operator.name, xp.real(diagonal) if space.is_complex else diagonal, space)
