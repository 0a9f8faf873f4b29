"""The null vectors that a sparse matrix shows by itself: components whose rows sum to zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Array, module_of, to_host
from ..core.loops import HostArray
from ..core.space import Space
from ..core.thresholds import NULL_ROUNDINGS, ROW_SLACK
from ..operators.operator import Operator
from ..operators.row_summary import RowSummary, by_products
from ..sparse.bsr import Bsr
from ..sparse.graphs import compiled_components, components
from ..sparse.segments import bounds_of, sum_by_label
from .rounding import is_rounding
from .sparse_basis import Constant, SparseBasis, SparseColumns

GOLDEN = 0.6180339887498949  # The multiples of the golden ratio have fractional parts that all differ.


class Structure(NamedTuple):
    sparse: SparseBasis | None = None
    # Whether there is no other null vector. That holds for a Laplacian, grounded or not, of either sign:
    # by Taussky's theorem, one row that is strictly dominant makes its whole component nonsingular.
    complete: bool = False


def local_components(A: Operator, sizes: Array) -> tuple[int, Array]:
    """Return this rank's connected components.

    An entry below the rounding error of both its rows connects nothing.
    """
    graph, xp = Bsr.of(A.csr), module_of(sizes)
    if found := compiled_components(graph, sizes, A.eps / 2, votes=1):
        return found
    if sizes.size and not bool((abs(graph.data) > A.eps / 2 * sizes.max()).all()):
        graph = graph.kept(
            abs(graph.data) > A.eps / 2 * xp.minimum(sizes[graph.rows()], sizes[graph.indices])
        )
    return components(graph)


def _across_ranks(A: Operator, count: int, labels: HostArray, space: Space) -> tuple[HostArray, int]:
    """Rename the labels so that the lowest are those shared with other ranks.

    Return them, and how many are shared.
    """
    if not space.comm.distributed:
        return labels, 0
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    first = sum(space.comm.allgather(count)[: space.comm.rank])
    links = np.empty((2, 0), np.int64) if A.halo is None else A.halo.links(labels.astype(np.int64) + first)
    joined, ends = np.unique(np.hstack(space.comm.allgather(links)), return_inverse=True)
    between = sp.coo_array((np.ones(ends.size // 2), tuple(ends.reshape(2, -1))), (joined.size or 1,) * 2)
    shared, groups = connected_components(between, directed=False) if joined.size else (0, joined)
    names, mine = np.full(count, -1), (joined >= first) & (joined < first + count)
    names[joined[mine] - first] = groups[mine]
    names[names < 0] = shared + np.arange(np.count_nonzero(names < 0))
    return names[labels], shared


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

    count, labels = local_components(A, sizes)
    placed = to_host if space.comm.distributed else lambda array: array
    labels, shared = _across_ranks(A, count, placed(labels), space)
    xp, count = module_of(labels), max(shared, int(labels.max(initial=-1)) + 1) if shared else count

    def totals(values: Array) -> Array:
        own = sum_by_label(labels, placed(values), count)
        return np.concatenate([space.comm.sum(own[:shared].tolist()), own[shared:]]) if shared else own

    # Rounding errors may be a few in each row, but not in their mean. One NaN rules its component out.
    rows = totals(xp.ones(space.size))
    null = abs(totals(relative_sums)) <= A.eps * rows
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
    if any(space.comm.allgather(bool((rows == space.total).any()))):
        return Structure(Constant(space), complete)

    weights = rows[labels].astype(np.promote_types(space.real_dtype, np.float64)) ** -0.5
    places = xp.where(null, bounds_of(null)[:-1], -1)[labels]
    columns = Bsr.by_labels(places, int(null.sum()), weights.reshape(-1, 1, 1))
    return Structure(SparseColumns(columns, int(null[:shared].sum()), space), complete)
