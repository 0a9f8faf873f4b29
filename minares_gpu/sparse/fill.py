"""The size of a sparse factorisation: counted for a given order, or guessed from a breadth-first search."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.jit import attempt
from ..core.libraries import Matrix
from ..core.loops import HostArray, Loop, unsigned

MESH_LIKE = 16  # The guess holds for a graph that is this many fronts deep. One with hubs is far shallower.
SHALLOW = 6  # A random graph is fewer than this many fronts deep.
DISSECTION = 30_000  # Finding a nested dissection takes as long as this many flops for each entry of A.


class Fill(NamedTuple):
    entries: float  # These are the entries of L.
    flops: float
    depth: float = 0.0  # This is the depth of a mesh's graph, in fronts.

    @classmethod
    def dense(cls, size: int) -> Fill:
        return cls(size**2 / 2, size**3 / 3)

    @classmethod
    def of_columns(cls, lengths: HostArray) -> Fill:
        lengths = np.asarray(lengths, float)
        return cls(float(lengths.sum()), float((lengths**2).sum()))

    def repays_dissection(self, entries_of_a: float) -> bool:
        return self.flops > DISSECTION * entries_of_a


NO_FILL = Fill(0.0, 0.0)


@Loop
def _count_columns(
    indptr: HostArray, indices: HostArray, order: HostArray, place: HostArray, lengths: HostArray
) -> bool:
    """Find the length of each column of L, in time almost linear in A's entries (Gilbert, Ng and Peyton).

    Row i of L is a subtree of the elimination tree. It adds 1 at each of its leaves, and takes 1
    away where two consecutive leaves meet and above its root. A column's length is the sum of that
    over the column's subtree.
    """
    size = len(order)
    parent, ancestor = np.full(size + 1, size), np.full(size + 1, size)
    for i in range(size):  # This builds the tree by Liu's method, with path compression.
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = int(place[indices[k]])
            while j < i:
                above, ancestor[j] = ancestor[j], i
                parent[j] = i if above == size else parent[j]
                j = above
    descendants, first = np.ones(size + 1, np.int64), np.zeros(size + 1, np.int64)
    for j in range(size):
        descendants[parent[j]] += descendants[j]
    free, postorder = np.zeros(size + 1, np.int64), np.zeros(size, np.int64)
    for j in range(size - 1, -1, -1):  # A subtree takes consecutive numbers, from `first` on.
        first[j] = free[j] = free[parent[j]]
        free[parent[j]] += descendants[j]
        postorder[first[j] + descendants[j] - 1] = j
    last_first, last_leaf, ancestor = np.full(size, -1), np.full(size, -1), np.arange(size + 1)
    for number in range(size):
        j = int(postorder[number])
        lengths[j] += descendants[j] == 1
        lengths[parent[j]] -= 1
        for k in range(indptr[order[j]], indptr[order[j] + 1]):
            i = int(place[indices[k]])
            if i > j and first[j] > last_first[i]:
                meeting, last_first[i], last_leaf[i] = last_leaf[i], first[j], j
                lengths[j] += 1
                while meeting >= 0 and ancestor[meeting] != meeting:
                    ancestor[meeting] = ancestor[ancestor[meeting]]
                    meeting = ancestor[meeting]
                lengths[meeting if meeting >= 0 else size] -= 1
        ancestor[j] = parent[j]
    for j in range(size):
        lengths[parent[j]] += lengths[j]
    return True


def count_fill(A: Matrix, order: HostArray) -> Fill | None:
    """Count the fill of a CSR matrix with a symmetric pattern, or return None without compiled code."""
    order = order.astype(np.int64)
    place = np.empty(A.shape[0], np.int32)
    lengths = np.zeros(A.shape[0] + 1, np.int64)
    place[order] = np.arange(order.size)
    is_counted = attempt(
        lambda: _count_columns(unsigned(A.indptr), unsigned(A.indices), order, place, lengths)
    )
    return Fill.of_columns(lengths[:-1]) if is_counted else None


def widest_front(A: Matrix) -> float:
    """Return the widest front of a breadth-first search, or infinity if no component has most of the rows."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import breadth_first_order

    size, start, front = A.shape[0], int(np.argmax(np.diff(A.indptr))), math.inf
    pattern = A if A.dtype == np.float64 else sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    for _ in range(2):  # The second search begins at an end of the graph, and so has narrower fronts.
        order, parents = breadth_first_order(pattern, start)
        place = np.empty(size, np.int32)
        place[order] = np.arange(order.size, dtype=np.int32)
        front = min(front, float((np.arange(1, order.size) - place[parents[order[1:]]]).max(initial=1)))
        start = order[-1]
    return front if order.size >= 0.9 * size else math.inf


def guess_fill(A: Matrix, front: float) -> Fill | None:
    """Guess the fill of a CSR matrix with a symmetric pattern, or return None unless it is like a mesh's.

    The front of the search is a separator, and by George's nested dissection the largest separator sets the
    cost. The constants are fitted to minimum-degree orderings of meshes in two and three dimensions.
    """
    if MESH_LIKE * front > (size := A.shape[0]):
        return None
    entries = min(2 * A.nnz + 25 * size + 10 * front**2, size * front)
    return Fill(entries, 10 * front**3 + 4 * size * front, size / front)


def is_expander(A: Matrix, front: float) -> bool:
    """Tell whether the graph is shallow without having dense rows. No ordering then saves much fill."""
    return A.shape[0] / SHALLOW < front < math.inf and np.diff(A.indptr).max() < 10 * A.shape[0] ** 0.5
