"""The nodes of a system of equations, such as elasticity, found from its matrix alone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import Array
from ...operators.rows import Rows, Sample
from ...sparse.algebra import assembled, in_blocks
from ...sparse.bsr import as_indices
from ...sparse.ghosts import Ghosts
from .grid import Grid

SIZES = (2, 3)  # A node has this many unknowns in plane and in solid elasticity.
COUPLED = 0.02  # In a system, at least this share of a row links it to other components.
# Translations are nearly null, so a row's sums over the components are at most this part of that share.
BALANCED = 0.25


class Nodes(NamedTuple):
    """Unknowns come node by node or, if there is a `stride`, component by component."""

    size: int = 1
    stride: int = 0

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """The node and the component of each global index."""
        if self.stride:
            return unknowns % self.stride, unknowns // self.stride
        return unknowns // self.size, unknowns % self.size

    def translations(self, ghosts: Ghosts, xp: Any) -> Array:
        components = self.split(xp.arange(ghosts.first, ghosts.first + ghosts.size))[1]
        return 1.0 * (components[:, None] == xp.arange(self.size))


def _votes(nodes: Nodes, sample: Sample) -> float:
    """Count the rows that couple components at shared nodes, yet sum to about zero over each."""
    rows, count, sizes = sample.rows, int(sample.rows.max(initial=-1)) + 1, abs(sample.values)
    neighbours, components = nodes.split(sample.columns)
    is_own, keys = components == nodes.split(sample.own)[1], neighbours * count + rows
    shared = np.bincount(rows, sizes * (~is_own & np.isin(keys, keys[is_own])), count)
    sums = np.bincount(rows * nodes.size + components, sample.values, count * nodes.size)
    defects = abs(sums).reshape(count, nodes.size).sum(axis=1)
    return float(np.sum((shared > COUPLED * np.bincount(rows, sizes, count)) & (defects < BALANCED * shared)))


def find_nodes(sample: Sample, ghosts: Ghosts) -> Nodes:
    """Return the nodes on which constant displacements are nearly null, or else nodes of one unknown each."""
    if ghosts.comm.distributed:
        sample = sample._replace(own=sample.own + ghosts.first, columns=ghosts.names()[sample.columns])
    candidates = [
        Nodes(size, stride)
        for size in SIZES
        if not ghosts.total % size
        for stride in (0, ghosts.total // size)
    ]
    is_link = (sample.own != sample.columns) & (sample.values != 0)
    if not candidates or not any(ghosts.comm.allgather(np.unique(sample.values[is_link] > 0).size > 1)):
        return Nodes()  # Links of one sign cannot cancel.
    coupled = np.unique(sample.rows[is_link]).size
    rows, *votes = ghosts.comm.sum([coupled, *(_votes(nodes, sample) for nodes in candidates)])
    return candidates[int(np.argmax(votes))] if max(votes) > rows / 4 else Nodes()


def grid_of_nodes(rows: Rows, nodes: Nodes, modes: Array) -> tuple[Grid, Array]:
    """The finest level, and which entry of a vector each of its rows is; None if they are in the same order.

    A node that two ranks share becomes one on each, padded with empty rows, for which the entry is -1.
    """
    A, ghosts, xp = rows.shifted() if rows.shift else rows.entries, rows.ghosts, rows.entries.xp
    size = 1 if nodes.stride and ghosts.comm.distributed else nodes.size
    order, count = None, A.shape[0] // size
    if size > 1 and (nodes.stride or ghosts.comm.distributed):
        node, component = nodes.split(xp.arange(ghosts.first, ghosts.first + ghosts.size, dtype=np.int32))
        node -= 0 if nodes.stride else ghosts.first // size
        count = int(node.max()) + 1 if node.size else 0
        order = xp.full(count * size, -1, np.int32)
        order[node * size + component] = xp.arange(node.size, dtype=np.int32)
        modes = xp.concatenate([modes, xp.zeros((1, modes.shape[1]))])[order]
        if ghosts.comm.distributed:
            component = np.append(component, ghosts.wanted % size)
        ghosts, node = ghosts.merged(node, count)
        places = as_indices(node * size + component)
        A = assembled(
            places[A.rows()], places[A.indices], A.data, (count * size, (count + ghosts.count) * size)
        )
    A = in_blocks(A, size)
    A.blocks[...] *= 1.0 if rows.shift else rows.scale
    return Grid(A, ghosts, modes.reshape(count, size, modes.shape[1])), order
