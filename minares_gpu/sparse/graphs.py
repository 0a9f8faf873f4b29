"""A `Bsr` matrix as a graph with a symmetric pattern: maxima over neighbours, trees, and components."""

from __future__ import annotations

import numpy as np

from ..core.jit import attempt
from ..core.libraries import Array, module_of
from ..core.loops import HostArray, Loop, unsigned
from . import device
from .bsr import Bsr
from .fusion import Integers, fused, positions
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
    maxima, pattern = G.xp.empty(values.size, values.dtype), (unsigned(G.indptr), unsigned(G.indices))
    if G.xp is not np:
        return device.reduce_segments(
            "maximise_neighbours", G.indices.size, G.indptr, G.indices, values, maxima
        )
    if attempt(lambda: _maximise.over(values.size, *pattern, values, maxima)):
        return maxima
    return np.maximum(values, segment_max(values.take(G.indices), G.indptr))


def best_neighbours(G: Bsr, scores: Array) -> Array:
    """For each node, the neighbour whose link has the highest positive score; or -1."""
    if G.xp is not np:
        picks = G.xp.empty(G.block_rows, np.int32)
        return device.reduce_segments("pick_neighbours", G.indices.size, G.indptr, G.indices, scores, picks)
    keys = scores.astype(np.float32, copy=False).view(np.int32).astype(np.int64)
    keys <<= 32
    keys |= G.indices
    best = segment_max(keys, G.indptr)
    return np.where(best >> 32 > 0, best.astype(np.int32), np.int32(-1))


def roots_of(parents: Array) -> tuple[Array, Array]:
    """Each node's root and its distance from it, by pointer jumping. A root is its own parent."""
    xp, size = module_of(parents), parents.size
    if xp is np:
        distances = (parents != np.arange(size, dtype=np.int32)).astype(np.int32)
        while ((further := parents.take(parents)) != parents).any():
            parents, distances = further, distances + distances.take(parents)
        return parents, distances
    distances, unfinished = xp.ones(size, np.int32), True
    while unfinished:
        found = xp.empty(size, np.int32), xp.empty(size, np.int32), xp.zeros(1, np.int32)
        device.launch("climb_trees", size, size, parents, distances, *found)
        parents, distances, unfinished = found
    return parents, distances


def pruned(G: Bsr, weights: Array) -> Bsr:
    """Return the graph with new weights.

    Links of weight 0 are dropped, except on a device, where that does not pay.
    """
    G = G.with_values(weights)
    return G.kept(weights > 0) if G.xp is np else G


@fused
def _leads(leaders: Integers) -> Array:
    return leaders == positions(leaders)


@fused
def _renumbered(leaders: Integers, numbers: Integers) -> Array:
    return np.where(leaders < 0, -1, numbers.take(leaders))


def numbered(leaders: Array) -> tuple[int, Array]:
    """Return the number of groups and each node's group, given each node's leader.

    A leader leads itself, and -1 is kept.
    """
    before = bounds_of(_leads(leaders))
    return int(before[-1]), _renumbered(leaders, before)


def components(G: Bsr) -> tuple[int, Array]:
    """Return the number of connected components, and each node's component. Every stored entry is a link."""
    xp, count = G.xp, G.block_rows
    if xp is np and count:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        # In a symmetric graph all components are strong, and those are found without a transposed copy.
        pattern = csr_array((np.broadcast_to(1.0, G.indices.size), G.indices, G.indptr), (count, count))
        return connected_components(pattern, connection="strong")
    # Shiloach and Vishkin's method: each tree is hooked to the highest that it touches, and then flattened.
    leaders = xp.arange(count, dtype=np.int32)
    while bool(((highest := neighbourhood_max(G, leaders)) != leaders).any()):
        xp.maximum.at(parents := leaders.copy(), leaders, highest)
        leaders = roots_of(parents)[0]
    return numbered(leaders)


@Loop
def _label_components(
    indptr: HostArray,
    indices: HostArray,
    data: HostArray,
    sizes: HostArray,
    negligible: float,
    votes: int,
    labels: HostArray,
) -> int:
    """Union and find, over the links that exceed `negligible` times the sizes of `votes` of their two rows.

    Each row comes in as its own label. Returns the number of components.
    """
    for i in range(len(labels)):
        root = labels[i]
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if (
                j < i
                and int(abs(data[k]) > negligible * sizes[i]) + (abs(data[k]) > negligible * sizes[j])
                >= votes
            ):
                other = labels[j]
                while labels[other] != other:
                    labels[other] = labels[labels[other]]
                    other = labels[other]
                labels[max(root, other)] = min(root, other)
                root = min(root, other)
                labels[i] = labels[j] = root
    count = 0
    for i in range(len(labels)):  # A parent comes before its child, and so already has its final label.
        is_root = labels[i] == i
        labels[i] = count if is_root else np.int64(labels[labels[i]])
        count += int(is_root)
    return count


def compiled_components(A: Bsr, sizes: Array, negligible: float, votes: int) -> tuple[int, Array] | None:
    """Return the components of a real matrix on the host without its weak links, or None if compiled code is
    not at hand.
    """
    if A.xp is not np or sizes.size >= 2**31 or A.blocks.dtype.char not in "fd":
        return None
    labels, sizes = np.arange(sizes.size, dtype=np.uint32), sizes.astype(np.float64, copy=False)
    arguments = unsigned(A.indptr), unsigned(A.indices), A.data, sizes, negligible, votes, labels
    return (
        (count, labels.view(np.int32)) if (count := attempt(lambda: _label_components(*arguments))) else None
    )
