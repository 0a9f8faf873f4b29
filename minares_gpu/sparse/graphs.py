"""A `Bsr` matrix as a graph with a symmetric pattern: maxima over neighbours, and connected components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.jit import attempt
from ..core.libraries import Array, module_of
from ..core.loops import HostArray, Loop, unsigned
from .algebra import assembled
from .bsr import Bsr, as_indices
from .segments import bounds_of, segment_max


@Loop
def _maximise(
    start: int, stop: int, indptr: HostArray, indices: HostArray, values: HostArray, maxima: HostArray
) -> bool:
    for i in range(start, stop):
        top = values[i]
        for k in range(indptr[i], indptr[i + 1]):
            top = max(top, values[indices[k]])
        maxima[i] = top
    return True


def neighbourhood_max(G: Bsr, values: Array) -> Array:
    """For each node, the largest of its own value and its neighbours'. None may be negative."""
    maxima, pattern = G.xp.empty_like(values), (unsigned(G.indptr), unsigned(G.indices))
    if G.xp is np and attempt(lambda: _maximise.over(values.size, *pattern, values, maxima)):
        return maxima
    return G.xp.maximum(values, segment_max(values.take(G.indices), G.indptr))


def best_neighbours(G: Bsr, scores: Array) -> Array:
    """For each node, the neighbour whose link has the highest positive score; or -1."""
    keys = scores.astype(np.float32, copy=False).view(np.int32).astype(np.int64)
    keys <<= 32
    keys |= G.indices
    best = segment_max(keys, G.indptr)
    return G.xp.where(best >> 32 > 0, best.astype(np.int32), np.int32(-1))


def numbered(leaders: Array) -> tuple[int, Array]:
    """The number of groups and each node's, from each node's leader, which leads itself. -1 stays."""
    xp = module_of(leaders)
    before = bounds_of(leaders == xp.arange(leaders.size, dtype=leaders.dtype))
    return int(before[-1]), as_indices(xp.where(leaders < 0, -1, before[leaders]))


def components(G: Bsr) -> tuple[int, Array]:
    """Their number, and each node's. Every stored entry is a link."""
    xp, count = G.xp, G.block_rows
    if xp is np and count:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        # In a symmetric graph all components are strong, and those are found without a transposed copy.
        pattern = csr_array((np.broadcast_to(1.0, G.indices.size), G.indices, G.indptr), (count, count))
        return connected_components(pattern, connection="strong")
    # Boruvka's method: each node points to its highest neighbour, and each tree becomes a node.
    labels = xp.arange(count, dtype=np.int32)
    while True:
        leaders = neighbourhood_max(G, xp.arange(count, dtype=np.int32))
        while bool(((further := leaders[leaders]) != leaders).any()):
            leaders = further
        before, (count, trees) = count, numbered(leaders)
        if count == before:
            return count, labels
        labels, columns = trees[labels], trees[G.indices]
        G = replace(G.with_values(columns), indices=columns).kept(trees[G.rows()] != columns)
        G = assembled(trees[G.rows()], G.indices, xp.ones(G.indices.size), (count, count))
