"""The null vectors that a sparse matrix shows by itself: components whose rows sum to zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.space import Space
from ..core.thresholds import NULL_ROUNDINGS, ROW_SLACK
from ..operators.operator import Operator
from ..operators.row_summary import RowSummary, by_products
from ..sparse.fusion import Doubles, fused
from .components import Components
from .rounding import is_rounding
from .sparse_basis import Basis, Constant

GOLDEN = 0.6180339887498949  # The multiples of the golden ratio have fractional parts that all differ.


class Structure(NamedTuple):
    sparse: Basis | None = None
    # Whether there is no other null vector. That holds for a Laplacian, grounded or not, of either sign:
    # by Taussky's theorem, one row that is strictly dominant makes its whole component nonsingular.
    complete: bool = False


def _ignores_constants(A: Operator, a_norm: float, space: Space) -> bool:
    """The null-vector test on the constant vector. A product with random signs gives the rounding."""
    eps, ones = max(space.comm.allgather(A.eps)), Constant(space).column(0)
    image = A(ones) - A.shift * ones
    if (defect := space.norm(image)) > NULL_ROUNDINGS * eps * (a_norm / A.scale + abs(A.shift)):
        return False
    signs = space.cast(space.xp.sign(space.xp.real(space.random(np.random.default_rng(space.comm.rank)))))
    return is_rounding(
        defect, space.dot(ones, image), eps * (space.norm(A(signs * ones)) + abs(A.shift)), space
    )


@fused
def _has_null_mean(totals: Doubles, rows: Doubles, eps: float) -> Array:
    return abs(totals) <= eps * rows


def structural_null_vectors(
    A: Operator, a_norm: float, inspected: RowSummary | None, space: Space
) -> Structure:
    """Find those of A - shift I, whose scaled norm is about `a_norm`.

    Only a sparse matrix shows its components.
    """
    if not all(space.comm.allgather(A.csr is not None)):
        return Structure(Constant(space) if _ignores_constants(A, a_norm, space) else None)
    sizes, relative_sums, signs = inspected or by_products(A, space)
    complete = bool(set.intersection(*space.comm.allgather(signs)))
    if all(space.comm.allgather(bool(space.xp.isnan(relative_sums).all()))):
        return Structure(None, complete)

    parts = Components(A, sizes, space)
    labels, rows, totals = parts.labels, parts.rows, parts.totals
    # Rounding errors may be a few in each row, but not in their mean. One NaN rules its component out.
    null = _has_null_mean(totals(relative_sums), rows, A.eps)
    if any(space.comm.allgather(bool(null.any()))) and any(
        space.comm.allgather(bool((rows < space.total).any()))
    ):
        # Row sums vouch for the constant vector only. An indicator is null only if no other row refers to it.
        z = space.cast(space.xp.asarray(1 + labels * GOLDEN % 1))
        slack = 4 * A.eps * (ROW_SLACK + space.xp.diff(A.csr.indptr)) * sizes
        failed = null & (totals(1.0 * (abs(A(z) - A.shift * z) > slack)) > 0)
        null, complete = null & ~failed, complete and not any(space.comm.allgather(bool(failed.any())))
    if not any(space.comm.allgather(bool(null.any()))):
        return Structure(None, complete)
    if any(space.comm.allgather(bool((rows > space.total - 1).any()))):
        return Structure(Constant(space), complete)

    weights = rows[labels].astype(np.promote_types(space.real_dtype, np.float64)) ** -0.5
    return Structure(parts.columns(weights, null), complete)
