"""The size of a sparse factorisation, guessed from a breadth-first search in a small part of its time.

The front of the search is a separator, and by George's nested dissection the largest separator sets the cost.
The constants are fitted to minimum-degree orderings of meshes in two and three dimensions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix

MESH_LIKE = 16  # fronts that the graph must be deep for the guess to hold; one with hubs is far shallower


class Fill(NamedTuple):
    entries: float  # of L
    flops: float
    depth: float = 0.0  # of the graph, in fronts: a Krylov method with no M needs some times as many steps

    @classmethod
    def dense(cls, size: int) -> Fill:
        return cls(size**2 / 2, size**3 / 3)


def guess_fill(A: Matrix) -> Fill | None:
    """Of a SciPy matrix with a symmetric pattern; None unless its graph is like a mesh."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import breadth_first_order

    size, start, front = A.shape[0], int(np.argmax(np.diff(A.indptr))), math.inf
    pattern = A if A.dtype == np.float64 else sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    for _ in range(2):  # the second search begins at an end of the graph, and so has the narrower fronts
        order, parents = breadth_first_order(pattern, start)
        place = np.empty(size, np.int32)
        place[order] = np.arange(order.size, dtype=np.int32)
        front = min(front, float((np.arange(1, order.size) - place[parents[order[1:]]]).max(initial=1)))
        start = order[-1]
    if order.size < 0.9 * size or MESH_LIKE * front > size:
        return None
    entries = min(2 * A.nnz + 25 * size + 10 * front**2, size * front)
    return Fill(entries, 10 * front**3 + 4 * size * front, size / front)
