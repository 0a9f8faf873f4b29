"""The error of x from a dense eigendecomposition, for a small matrix that is badly scaled or ill-conditioned.

The residual says least about such a matrix, and for a small one that costs little more than the solve.
"""

from __future__ import annotations

import numpy as np

from ..core.libraries import to_host
from ..core.thresholds import NULL_ROUNDINGS
from ..nullspace.context import SolveContext
from ..operators.rows import has_rows
from ..preconditioners.diagonal import ruiz
from .residuals import Iterate, System

LARGEST = 300  # rows
ILL_CONDITIONED = 1e4


def is_small_and_hard(context: SolveContext, condition: float) -> bool:
    matrix, space = context.matrix, context.space
    is_at_hand = not space.comm.distributed and has_rows(matrix.given, space)
    return is_at_hand and space.size <= LARGEST and (condition > ILL_CONDITIONED or matrix.is_uneven)


def dense_error(context: SolveContext, system: System, iterate: Iterate) -> float:
    """||A^+ r||; or ||x||, if a vector has been taken for null that is not so once A is equilibrated."""
    engine = system.engine
    rows = context.matrix.rows("auto")
    A = rows.shifted().moved(to_host)
    scales = ruiz(A, rows.ghosts)
    values, vectors = np.linalg.eigh(scales[:, None] * A.to_scipy().toarray() * scales)
    is_null = abs(values) <= NULL_ROUNDINGS * context.matrix.null_eps * abs(values).max()
    if is_null.sum() < len(context.deflation) and not context.deflation.inexact:
        return iterate.measured.norms.x
    basis, null = (
        scales[:, None] * vectors[:, ~is_null],
        np.linalg.qr(scales[:, None] * vectors[:, is_null])[0],
    )
    with engine.scope():
        r = system.b_minus_a(iterate.x)
        if is_null.sum() != len(context.deflation):  # otherwise these null vectors show how ours are tilted
            context.deflation.remove_from(r)
        r = to_host(engine.array(r)).astype(np.complex128)
    error = basis @ (basis.conj().T @ (r - null @ (null.conj().T @ r)) / values[~is_null])
    return float(np.linalg.norm(error - null @ (null.conj().T @ error)))
