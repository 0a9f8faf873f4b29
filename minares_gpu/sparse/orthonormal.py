"""A QR factorisation of the same few columns on each of many groups of rows, by Cholesky's method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.libraries import Array, module_of
from .algebra import product, transposed
from .bsr import Bsr
from .fusion import Doubles, Integers, fused
from .segments import sum_by_label

# A column is dropped if less than this share of its squared norm lies outside the earlier columns.
DEPENDENT = 1e-13


@fused
def _reciprocal_roots(pivots: Doubles, squares: Doubles) -> Array:
    is_kept = pivots > DEPENDENT * squares
    return is_kept / np.sqrt(np.where(is_kept, pivots, 1.0))


@fused
def _spread(labels: Integers, values: Doubles) -> Array:
    return np.where(labels < 0, 0, values.take(labels))


def orthonormal_on_groups(
    columns: Array, labels: Array, count: int, total: Callable[[Array], Array] = lambda own: own
) -> tuple[Array, Array]:
    """Q and R with columns[i] = Q[i] R[labels[i]]. On each group, a column of Q is a unit vector or zero.

    `columns` has the shape (nodes, rows of a node, k). `total` adds up Gram matrices over ranks.
    """
    xp, k = module_of(columns), columns.shape[2]
    if k == 1 and count:
        squares = total(sum_by_label(labels + 1, (columns * columns).sum(axis=(1, 2)), count + 1)[1:])
        inverses = _reciprocal_roots(squares, squares)
        return columns * _spread(labels, inverses)[:, None, None], (squares * inverses)[:, None, None]
    B = Bsr.by_labels(labels, count, xp.ascontiguousarray(columns))
    gram, squares = xp.zeros((count, k, k)), product(transposed(B), B)
    gram[squares.indices] = squares.blocks
    gram = total(gram)

    R, inverse = xp.zeros_like(gram), xp.zeros_like(gram)
    for j in range(k):
        row = gram[:, j] - (R[:, :, j : j + 1] * R).sum(axis=1)
        reciprocal = _reciprocal_roots(row[:, j], gram[:, j, j])[:, None]
        R[:, j, j:] = (row * reciprocal)[:, j:]
        inverse[:, :, j] = (xp.asarray(np.eye(k)[j]) - (inverse * R[:, None, :, j]).sum(axis=2)) * reciprocal

    bounds = xp.arange(count + 1, dtype=np.int32)
    Q = product(B, Bsr((count * k, count * k), bounds, bounds[:-1], inverse))
    if Q.indices.size == labels.size:
        return Q.blocks, R
    whole = xp.zeros(columns.shape)
    whole[Q.rows()] = Q.blocks
    return whole, R
