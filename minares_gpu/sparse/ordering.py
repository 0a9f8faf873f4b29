"""An order of the rows in which neighbours are close together, for meshes that arrive in none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray, Loop, unsigned

HUB = 50  # A row that is this many times as long as the mean is a hub.
# Cache lines count as reread if at most the share FRESH of WINDOW consecutive entries needs a new one.
WINDOW, FRESH = 2048, 0.25
IDENTITY = np.zeros(0, np.uint32)  # An empty permutation stands for the identity.


@Loop
def _breadth_first(indptr: HostArray, indices: HostArray, order: HostArray, place: HostArray) -> int:
    """Fill `order`, which has a spare entry, and its inverse `place`. Returns the bandwidth."""
    size, found, head, bandwidth = len(place), 0, 0, 0
    place[:] = size  # This value marks a row that has not been reached yet.
    for root in range(size):
        if place[root] == size:
            place[root], order[found], found = found, root, found + 1
        while head < found:
            row = order[head]
            # The loop has no branch, so that its cache misses overlap.
            for k in range(indptr[row], indptr[row + 1]):
                j = indices[k]
                at = min(int(place[j]), found)
                order[found], place[j], found = j, at, found + (at == found)
                bandwidth = max(bandwidth, abs(at - head))
            head += 1
    return bandwidth


class Ordering(NamedTuple):
    """New row i is row `order[i]`, and row i moves to `place[i]`."""

    order: HostArray = IDENTITY
    place: HostArray = IDENTITY
    bandwidth: int = 0


def local_order(csr: Matrix) -> Ordering:
    """Return a breadth-first order, as Cuthill and McKee's, or the identity if a hub puts every row near
    every other.
    """
    size = csr.shape[0]
    if np.diff(csr.indptr).max() > HUB * csr.nnz / size:
        return Ordering()
    order, place = np.empty(size + 1, np.uint32), np.empty(size, np.uint32)
    return Ordering(
        order[:size], place, _breadth_first(unsigned(csr.indptr), unsigned(csr.indices), order, place)
    )


def inverse_permutation(order: HostArray, width: int) -> HostArray:
    """Indices from the length of `order` up to `width` keep their places."""
    if not order.size:
        return IDENTITY
    place = np.arange(width, dtype=np.uint32)
    place[order] = np.arange(order.size, dtype=np.uint32)
    return place


def rereads_lines(csr: Matrix, per_line: int) -> bool:
    """Whether nearby rows read the same few cache lines of a vector, however far those are from the diagonal.

    So it is with finite elements whose unknowns are numbered by kind: vertices, then edges, and so on.
    """
    firsts = np.linspace(0, csr.nnz, 18)[1:-1].astype(np.int64)
    lines = np.sort(csr.indices.take(firsts[:, None] + np.arange(WINDOW), mode="clip") // per_line)
    return bool((lines[:, 1:] != lines[:, :-1]).mean() < FRESH)


def is_scattered(csr: Matrix, reach: float, place: HostArray = None) -> bool:
    """Whether a third of the entries lie over `reach` from the diagonal, with row i moved to place[i]."""
    entries = np.arange(0, csr.nnz, csr.nnz // 512 + 1, dtype=csr.indptr.dtype)
    ends = np.array([csr.indices[entries], np.searchsorted(csr.indptr, entries, "right") - 1], np.int64)
    rows, columns = ends if place is None else place[ends].astype(np.int64)
    return bool(np.count_nonzero(abs(rows - columns) > reach) > entries.size / 3)
