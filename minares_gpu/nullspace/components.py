"""The connected components of a sparse matrix. A null vector's part on any one of them is null too."""

from __future__ import annotations

import numpy as np

from ..core.libraries import Array, module_of, to_host
from ..core.loops import HostArray
from ..core.space import Space
from ..operators.operator import Operator
from ..sparse.bsr import Bsr
from ..sparse.graphs import compiled_components, components
from ..sparse.segments import bounds_of, sum_by_label
from .sparse_basis import SparseColumns


def local_components(A: Operator, sizes: Array) -> tuple[int, Array]:
    """Return this rank's connected components.

    An entry below the rounding error of both its rows connects nothing.
    """
    graph, xp = Bsr.of(A.csr), module_of(sizes)
    if found := compiled_components(graph, sizes, A.eps / 2, votes=1):
        return found
    if sizes.size and not bool((abs(graph.data) > A.eps / 2 * float(sizes.max())).all()):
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


class Components:
    """Under MPI, `labels` are on the host, and the first `shared` components reach into other ranks."""

    def __init__(self, A: Operator, sizes: Array, space: Space) -> None:
        self._space = space
        count, labels = local_components(A, sizes)
        self.labels, self.shared = _across_ranks(A, count, self._placed(labels), space)
        self.count = max(self.shared, int(self.labels.max(initial=-1)) + 1) if self.shared else count
        self.rows = self.totals(module_of(self.labels).ones(space.size))

    def _placed(self, array: Array) -> Array:
        return to_host(array) if self._space.comm.distributed else array

    def totals(self, values: Array) -> Array:
        """Sum real values over each component."""
        own, shared = sum_by_label(self.labels, self._placed(values), self.count), self.shared
        return np.concatenate([self._space.comm.sum(own[:shared].tolist()), own[shared:]]) if shared else own

    def dots(self, u: Array, v: Array) -> Array:
        return self.totals((u.conj() * v).real)

    def spread(self, values: Array) -> Array:
        """Return a vector that has each component's value in all its rows."""
        return self._space.cast(self._space.xp.asarray(values[self.labels]))

    def how_many(self, mask: Array) -> int:
        """Count some components over all ranks."""
        return int(mask[: self.shared].sum()) + int(self._space.comm.sum([int(mask[self.shared :].sum())])[0])

    def columns(self, vector: Array, mask: Array) -> SparseColumns:
        """Return the vector's parts on some components as a basis. Each part must have a norm of 1."""
        xp, vector = module_of(self.labels), self._placed(vector)
        places = xp.where(mask, bounds_of(mask)[:-1], -1)[self.labels]
        values = vector.astype(np.promote_types(vector.dtype, np.float64)).reshape(-1, 1, 1)
        shared = int(mask[: self.shared].sum())
        return SparseColumns(Bsr.by_labels(places, int(mask.sum()), values), shared, self._space)
