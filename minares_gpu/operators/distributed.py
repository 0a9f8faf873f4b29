"""A rank's rows of a matrix, split into a square local block and a halo."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.libraries import is_sparse, to_host
from ..core.space import Space
from ..sparse.ghosts import Ghosts
from .halo import Halo
from .operator import Operator, as_operator, convert_matrix, declared_dtype, is_matrix


def _split(csr: Any, first: int) -> tuple[Any, Any, Any, Any]:
    """Return the diagonal block, and then the rows, the columns and the matrix of the other entries."""
    import scipy.sparse

    size = csr.shape[0]
    outside = np.flatnonzero((csr.indices < first) | (csr.indices >= first + size))
    rows, row_places = np.unique(np.searchsorted(csr.indptr, outside, side="right") - 1, return_inverse=True)
    ghosts, ghost_places = np.unique(csr.indices[outside].astype(np.int64), return_inverse=True)
    coupling = scipy.sparse.csr_array(
        (csr.data[outside], (row_places, ghost_places)), (rows.size, ghosts.size)
    )
    return csr[:, first : first + size], rows, ghosts, coupling


def _has_global_columns(name: str, operand: Any, space: Space) -> bool:
    """Whether these are rows of a distributed matrix, rather than something that acts on local entries."""
    if not is_matrix(operand):
        return False
    shape, expected = tuple(operand.shape), (space.size, space.total)
    if shape == (space.size, space.size) and (name == "M" or shape == expected):
        return False
    if shape != expected:
        raise ValueError(
            f"With comm=, {name} must be this rank's rows with all their columns, of shape {expected}, "
            f"but has shape {shape}."
        )
    if not is_sparse(operand):
        raise TypeError(
            f"With comm=, {name} must be a SciPy or CuPy sparse matrix, or an operator that does its own "
            "communication: dense rows would need the whole vector on every rank."
        )
    return True


def operator_on(name: str, operand: Any, space: Space) -> Operator:
    """The operator of a normalised operand, on one process or across many. It is collective."""
    if not (comm := space.comm).distributed:
        return as_operator(name, operand, space)
    starts = np.cumsum([0, *comm.allgather(space.size)])
    rows = ghosts = np.empty(0, np.int64)
    coupling = None
    with comm.sharing_errors():
        if _has_global_columns(name, operand, space):
            csr = convert_matrix(name, operand, space)
            block, rows, ghosts, coupling = _split(to_host(csr), int(starts[comm.rank]))
            operator = as_operator(name, type(csr)(block), space)
            operator.eps = max(
                operator.eps, float(np.finfo(declared_dtype(name, operand) or space.dtype).eps)
            )
        else:
            operator = as_operator(name, operand, space)
    if not (wanted := Ghosts(comm, space.size, ghosts)).is_idle:
        operator.halo = Halo(space, wanted, rows, coupling)
    return operator
