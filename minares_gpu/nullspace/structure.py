"""The null vectors that a sparse matrix shows by itself: components whose rows sum to zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix, to_host
from ..core.loops import HostArray, unsigned
from ..core.space import Space
from ..core.thresholds import NULL_ROUNDINGS, ROW_SLACK
from ..operators.matrix import Compiled
from ..operators.operator import Operator
from ..operators.row_summary import RowSummary, by_products, label_components
from .rounding import is_rounding
from .sparse_basis import Constant, SparseBasis, SparseColumns


class Structure(NamedTuple):
    sparse: SparseBasis | None = None
    # Whether there is no other null vector. That holds for a Laplacian, grounded or not, of either sign:
    # by Taussky's theorem, one row that is strictly dominant makes its whole component nonsingular.
    complete: bool = False


def _local_components(A: Operator, sizes: HostArray, compiled: Compiled) -> tuple[int, HostArray]:
    """An entry that is below the rounding error of both its rows, such as a stored zero, connects nothing."""
    graph: Matrix = to_host(A.csr)
    if sizes.size < 2**31 and graph.dtype.char in "fd":
        labels = np.arange(sizes.size, dtype=np.uint32)
        arguments = unsigned(graph.indptr), unsigned(graph.indices), graph.data, sizes, A.eps / 2, labels
        if count := compiled(lambda: label_components(*arguments)):
            return count, labels.view(np.int32)
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    links = abs(graph.data) > A.eps / 2 * np.minimum(
        np.repeat(sizes, np.diff(graph.indptr)), sizes[graph.indices]
    )
    graph = sp.csr_array(
        (links.astype(np.float64), graph.indices, graph.indptr), graph.shape, copy=not links.all()
    )
    if not links.all():
        graph.eliminate_zeros()
    # In a symmetric graph all components are strong, and those are found without a transposed copy.
    return connected_components(graph, connection="strong") if sizes.size else (0, np.zeros(0, int))


def _components(A: Operator, count: int, labels: HostArray, space: Space) -> tuple[HostArray, int]:
    """The labels, renamed so that the lowest are shared with other ranks; and how many those are."""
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
    A: Operator, a_norm: float, inspected: RowSummary | None, compiled: Compiled, space: Space
) -> Structure:
    """Of A - shift I, whose scaled norm is about `a_norm`. Only a sparse matrix shows its components."""
    if not all(space.comm.allgather(A.csr is not None)):
        return Structure(Constant(space) if _ignores_constants(A, a_norm, space) else None)
    sizes, relative_sums, signs = inspected or by_products(A, space)
    complete, unbalanced = bool(set.intersection(*space.comm.allgather(signs))), np.isnan(relative_sums)
    if all(space.comm.allgather(bool(unbalanced.all()))):
        return Structure(None, complete)

    count, labels = _local_components(A, sizes, compiled if inspected else lambda work: None)
    labels, shared = _components(A, count, labels, space)

    def totals(values: HostArray) -> HostArray:
        if count == 1 and not space.comm.distributed:
            return np.array([space.size if values is None else values.sum(dtype=np.float64)])
        own = np.bincount(labels, values, shared)
        return np.concatenate([space.comm.sum(own[:shared].tolist()), own[shared:]])

    # Rounding errors may be a few in each row, but not in their mean. One NaN rules its component out.
    rows = totals(None)
    null = abs(totals(relative_sums)) <= A.eps * rows
    if any(space.comm.allgather(bool(null.any()))) and any(
        space.comm.allgather(bool((rows < space.total).any()))
    ):
        # Row sums vouch for the constant vector only. An indicator is null only if no other row refers to it.
        weights = 1 + np.random.default_rng(0).random(null.size)
        z = space.from_host(weights[labels])
        slack = 4 * A.eps * (ROW_SLACK + np.diff(to_host(A.csr.indptr))) * sizes
        failed = null & (totals(1.0 * (abs(to_host(A(z) - A.shift * z)) > slack)) > 0)
        null, complete = null & ~failed, complete and not any(space.comm.allgather(bool(failed.any())))
    if not any(space.comm.allgather(bool(null.any()))):
        return Structure(None, complete)
    if any(space.comm.allgather(bool((rows == space.total).any()))):
        return Structure(Constant(space), complete)

    import scipy.sparse as sp

    members, places = null[labels], np.cumsum(null, dtype=labels.dtype) - 1
    weights = rows[labels[members]].astype(np.promote_types(space.real_dtype, np.float64)) ** -0.5
    starts = np.append(labels.dtype.type(0), np.cumsum(members, dtype=labels.dtype))
    columns = sp.csr_array((weights, places[labels[members]], starts), (space.size, int(null.sum())))
    return Structure(SparseColumns(columns, int(null[:shared].sum()), space), complete)
