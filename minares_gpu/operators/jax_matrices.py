"""JAX's sparse formats and devices. `torch_matrices` offers the same functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.libraries import Array, Matrix, is_framework_sparse, is_traced
from ..core.space import Space


def coordinates(name: str, matrix: Matrix) -> Matrix:
    if hasattr(matrix, "to_bcoo"):
        if is_traced():  # Otherwise XLA would spend seconds on expanding a constant indptr while it compiles.
            parts = matrix.data, matrix.indices, jax.lax.optimization_barrier(matrix.indptr)
            matrix = type(matrix)(parts, shape=matrix.shape)
        matrix = matrix.to_bcoo()
    if getattr(matrix, "n_sparse", None) != 2:
        raise TypeError(f"{name} must be a BCOO or BCSR matrix with two sparse dimensions.")
    return matrix


def unpadded(name: str, shape: tuple[int, int], values: Array, indices: Array) -> tuple[Array, Array, Array]:
    """The values, the columns and the rows. An index past the end is JAX's padding."""
    rows, columns = indices[:, 0], indices[:, 1]
    if not rows.size or (rows.max() < shape[0] and columns.max() < shape[1]):
        return values, columns, rows
    inside = (rows < shape[0]) & (columns < shape[1])
    if (values[~inside] != 0).any():
        raise ValueError(f"{name} is a corrupt sparse matrix: it has entries outside {shape}.")
    kept = slice(count) if inside[: (count := int(inside.sum()))].all() else inside
    return values[kept], columns[kept], rows[kept]


def entries(name: str, matrix: Matrix, view: Callable[[Array], Array]) -> tuple[Array, Array, Array, bool]:
    """Return the matrix's arrays, as the last arguments of `views.compressed`."""
    if hasattr(matrix, "indptr") and (getattr(matrix, "n_batch", 0), getattr(matrix, "n_dense", 0)) == (0, 0):
        used = int((indptr := view(matrix.indptr))[-1])
        return view(matrix.data)[:used], view(matrix.indices)[:used], indptr, True
    matrix = coordinates(name, matrix)
    return *unpadded(name, matrix.shape, view(matrix.data), view(matrix.indices)), False


def convert_sparse(name: str, matrix: Matrix, space: Space) -> Matrix:
    """Convert the matrix for the array engine: to BCOO, with valid indices and the space's dtype."""
    matrix = coordinates(name, matrix)
    unpadded(
        name, matrix.shape, matrix.data, jnp.where(matrix.indices < 0, max(matrix.shape), matrix.indices)
    )
    return matrix.astype(space.native_dtype)


def sparse_diagonal(matrix: Matrix, space: Space) -> Array:
    rows, columns = matrix.indices.T
    return space.zeros().at[rows].add(matrix.data * (rows == columns), mode="drop")


def place(array: Array) -> tuple[str, int]:
    device, *others = (array.data if is_framework_sparse(array) else array).devices()
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower() and not others
    return "cuda" if is_cuda else device.platform, device.local_hardware_id or 0


def stream(gpu: int) -> None:
    """Return None, since JAX does not expose its stream. DLPack orders the work on both sides."""


def plain(array: Array, dtype: np.dtype[Any]) -> Array:
    return array if array.dtype == dtype else array.astype(dtype)


def to_numpy(array: Array) -> Any:
    return np.asarray(array)


def adopt(array: Any, like: Array) -> Array:
    if not isinstance(array, np.ndarray):
        # CuPy's pool could reuse the memory while JAX's kernels still read it, so JAX gets a copy of its own.
        lent = jnp.from_dlpack(array.copy(order="C") if array.ndim == 2 else array)
        return jnp.array(lent, copy=True).block_until_ready()
    like = like.data if is_framework_sparse(like) else like
    return jax.device_put(
        array, like.sharding if like.shape == array.shape or len(like.devices()) == 1 else None
    )
