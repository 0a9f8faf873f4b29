"""PyTorch's sparse layouts and devices. `jax_matrices` offers the same functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.space import Space
from ..sparse.csr import check_compressed


def _compressed(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, bool]:
    """The checked indptr and indices of any compressed layout, and whether it is by rows."""
    by_rows = matrix.layout in (torch.sparse_csr, torch.sparse_bsr)
    indptr = matrix.crow_indices() if by_rows else matrix.ccol_indices()
    indices = matrix.col_indices() if by_rows else matrix.row_indices()
    blocks = [
        size // block for size, block in zip(matrix.shape, [*matrix.values().shape[1:], 1, 1], strict=False)
    ]
    shape = (blocks[0], blocks[1]) if by_rows else (blocks[1], blocks[0])
    check_compressed(name, indptr.cpu().numpy(), indices.cpu().numpy(), matrix.values().shape[0], shape)
    return indptr, indices, by_rows


def triplets(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values as they are stored, and the row and the column of each."""
    if matrix.dense_dim():
        raise TypeError(f"{name} must have two sparse dimensions, but has {matrix.dense_dim()} dense.")
    if matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        return matrix.values(), matrix.indices()[0], matrix.indices()[1]
    (indptr, indices, by_rows), values = _compressed(name, matrix), matrix.values()
    outer = torch.repeat_interleave(indptr.diff())
    rows, columns = (outer, indices) if by_rows else (indices, outer)
    if values.ndim == 3:
        _, height, width = values.shape
        rows = rows[:, None, None] * height + torch.arange(height, device=rows.device)[:, None]
        columns = columns[:, None, None] * width + torch.arange(width, device=rows.device)
    return values, rows.expand(values.shape).reshape(-1), columns.expand(values.shape).reshape(-1)


def entries(name: str, matrix: Tensor, view: Callable[[Tensor], Any]) -> tuple[Any, Any, Any, bool]:
    """Return the matrix's arrays, as the last arguments of `views.compressed`."""
    if (matrix := matrix.detach()).layout == torch.sparse_csr and not matrix.dense_dim():
        return view(matrix.values()), view(matrix.col_indices()), view(matrix.crow_indices()), True
    # The method coalesce() would trust the indices, so they are taken as they are.
    if matrix.layout == torch.sparse_coo and not matrix.dense_dim():
        return view(matrix._values()), view(matrix._indices()[1]), view(matrix._indices()[0]), False
    values, rows, columns = triplets(name, matrix)
    return view(values.reshape(-1)), view(columns), view(rows), False


def convert_sparse(name: str, matrix: Tensor, space: Space) -> Tensor:
    """Convert the matrix for the array engine: to CSR, with valid indices and the space's dtype."""
    if matrix.layout == torch.sparse_csr:
        _compressed(name, matrix)
        return matrix.to(space.native_dtype)
    values, rows, columns = triplets(name, matrix)
    values = values.reshape(-1).to(space.native_dtype)
    places = torch.stack([rows.long(), columns.long()])
    return torch.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True).to_sparse_csr()


def sparse_diagonal(matrix: Tensor, space: Space) -> Tensor:
    values, rows, columns = triplets("A", matrix)
    return space.zeros().index_add(0, rows, values * (rows == columns))


def place(array: Tensor) -> tuple[str, int]:
    return array.device.type, array.device.index or 0


def stream(gpu: int) -> int:
    return torch.cuda.current_stream(gpu).cuda_stream


def plain(array: Tensor, dtype: np.dtype[Any]) -> Tensor:
    return array.detach().to(getattr(torch, dtype.name)).resolve_conj().resolve_neg()


def to_numpy(array: Tensor) -> Any:
    return array.numpy()


def adopt(array: Any, like: Tensor) -> Tensor:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)
