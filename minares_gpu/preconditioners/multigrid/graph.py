"""A matrix as a weighted graph with a mass on each node, and how to coarsen one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...libraries import Matrix
from ...loops import HostArray, unsigned
from ...margins import ROW_SLACK
from ...mpi.ghosts import Ghosts
from . import graph_loops as loops

NONE = np.zeros(0, np.uint32)  # for an order or a renaming that changes nothing


class Members(NamedTuple):
    bounds: HostArray
    members: HostArray
    room: HostArray


class Weighed(NamedTuple):
    """See `weigh_rows`. The counts are over all ranks."""

    sizes: HostArray
    smoother: HostArray
    group: HostArray
    negative: float
    faulty: float
    pulls: float


class Graph(NamedTuple):
    """See `graph_loops`. Weights are in single precision, which is plenty for a preconditioner."""

    first: HostArray
    last: HostArray
    columns: HostArray
    weights: HostArray
    mass: HostArray
    ghosts: Ghosts

    @classmethod
    def blank(cls, rows: int, room: int, ghosts: Ghosts) -> Graph:
        index = np.uint32 if room < 2**32 else np.uint64
        first, last = np.empty((2, rows), index)
        return cls(first, last, np.empty(room, np.uint32), np.empty(room, np.float32), np.empty(rows), ghosts)

    @classmethod
    def of(
        cls,
        csr: Matrix,
        ghosts: Ghosts,
        scale: float,
        shift: float,
        eps: float,
        order: HostArray = NONE,
        place: HostArray = NONE,
    ) -> Graph:
        """That of scale (csr - shift I), in which row `order[i]` becomes row i."""
        rows, graph = csr.shape[0], cls.blank(csr.shape[0], csr.nnz, ghosts)
        if order.size:
            graph.first[0], graph.first[1:] = 0, np.cumsum(np.diff(csr.indptr)[order[:-1]])
        else:
            graph.first[:] = csr.indptr[:-1]
        arrays = unsigned(csr.indptr), unsigned(csr.indices), csr.data, order, place
        loops.read_links.over(rows, *arrays, float(scale), float(shift), ROW_SLACK * eps, *graph[:5])
        return graph

    @property
    def rows(self) -> int:
        return self.first.size

    @property
    def width(self) -> int:
        return self.rows + self.ghosts.count

    def lengths(self) -> HostArray:
        return self.last - self.first

    def weigh(self, damping: float) -> Weighed:
        arrays = np.empty(self.rows), np.empty(self.rows, np.float32), np.empty(self.rows, np.int32)
        parts = loops.weigh_rows.over(
            self.rows, self.first, self.last, self.weights, self.mass, damping, *arrays
        )
        return Weighed(*arrays, *self.ghosts.team.sum(np.sum(parts, axis=0).tolist()))

    def members(self, group: HostArray, count: int) -> Members:
        bounds, room = np.zeros(count + 2, np.uint32), np.zeros(count + 1, self.first.dtype)
        loops.list_members(
            group, self.first, self.last, bounds, members := np.empty(self.rows, np.uint32), room
        )
        return Members(bounds[:-1], members, room)

    def merged(self, group: HostArray, count: int) -> Graph:
        """The graph of `count` groups of this rank's rows."""
        listed, (ghosts, group) = self.members(group, count), self.ghosts.merged(group, count)
        graph = Graph.blank(count, int(listed.room[-1]) + 1, ghosts)
        loops.merge_rows.over(count, *self[:5], group, *listed, graph.width, *graph[:5])
        return graph

    def tocsr(self) -> Matrix:
        """The weights."""
        import scipy.sparse as sp

        lengths = self.lengths().astype(np.int64)
        indptr = np.append(0, np.cumsum(lengths))
        places = np.repeat(self.first.astype(np.int64) - indptr[:-1], lengths) + np.arange(indptr[-1])
        return sp.csr_array(
            (self.weights[places], self.columns[places].astype(np.int64), indptr), (self.rows, self.width)
        )

    def gathered(self) -> Graph:
        """The whole graph, on every rank."""
        import scipy.sparse as sp

        own, ghosts = self.tocsr(), self.ghosts
        own = sp.csr_array((own.data, ghosts.names()[own.indices], own.indptr), (self.rows, ghosts.total))
        parts, masses = zip(*ghosts.team.gather((own, self.mass)), strict=True)
        whole = sp.csr_array(sp.vstack(parts))
        bounds = whole.indptr.astype(np.uint32)
        arrays = bounds[:-1], bounds[1:], whole.indices.astype(np.uint32), whole.data, np.concatenate(masses)
        return Graph(*arrays, Ghosts.none(ghosts.total))
