"""A matrix as a weighted graph: a link's weight is minus its entry, so that a Laplacian's are positive.

With the row sums, the links give back the matrix; see `Sell`. Row i's links lie from `first[i]` to `last[i]`,
perhaps with gaps between rows. Columns from the number of rows on are ghosts, which belong to other ranks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....core.libraries import Matrix
from ....core.loops import HostArray, Loop, unsigned
from ....core.thresholds import ROW_SLACK
from ....sparse.bsr import Bsr
from ....sparse.ghosts import Ghosts
from ....sparse.ordering import IDENTITY


@Loop
def read_links(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, order: HostArray,
    place: HostArray, scale: float, shift: float, slack: float, first: HostArray, last: HostArray,
    columns: HostArray, weights: HostArray, row_sums: HostArray,
) -> None:  # fmt: skip
    """The graph of scale (A - shift I), renumbered if there is an `order`. Sums within `slack` are 0."""
    renumber = len(order) > 0
    for i in range(start, stop):
        row, out, total, size = np.int64(order[i]) if renumber else i, np.int64(first[i]), -shift, abs(shift)
        for k in range(indptr[row], indptr[row + 1]):
            j, entry = indices[k], data[k]
            total, size = total + entry, size + abs(entry)
            if j != row and entry != 0:
                at = np.uint64(out)
                columns[at], weights[at] = place[j] if renumber else j, -scale * entry
                out += 1
        last[i], row_sums[i] = out, scale * total if abs(total) > slack * size else 0.0


class Graph(NamedTuple):
    """Weights are in single precision, which is plenty for a preconditioner."""

    first: HostArray
    last: HostArray
    columns: HostArray
    weights: HostArray
    row_sums: HostArray
    ghosts: Ghosts

    @classmethod
    def blank(cls, rows: int, room: int, ghosts: Ghosts) -> Graph:
        index = np.uint32 if room < 2**32 else np.uint64
        first, last = np.empty((2, rows), index)
        return cls(first, last, np.empty(room, np.uint32), np.empty(room, np.float32), np.empty(rows), ghosts)

    @classmethod
    def of(
        cls,
        csr: Bsr,
        ghosts: Ghosts,
        scale: float,
        shift: float,
        eps: float,
        order: HostArray = IDENTITY,
        place: HostArray = IDENTITY,
    ) -> Graph:
        """Return the graph of scale (csr - shift I), in which row `order[i]` becomes row i."""
        rows, graph = csr.shape[0], cls.blank(csr.shape[0], csr.nnz, ghosts)
        if order.size:
            graph.first[0], graph.first[1:] = 0, np.cumsum(np.diff(csr.indptr)[order[:-1]])
        else:
            graph.first[:] = csr.indptr[:-1]
        arrays = unsigned(csr.indptr), unsigned(csr.indices), csr.data, order, place
        read_links.over(rows, *arrays, float(scale), float(shift), ROW_SLACK * eps, *graph[:5])
        return graph

    @property
    def rows(self) -> int:
        return self.first.size

    @property
    def width(self) -> int:
        return self.rows + self.ghosts.count

    def lengths(self) -> HostArray:
        return self.last - self.first

    @property
    def links(self) -> int:
        return int(self.lengths().sum())

    def tocsr(self) -> Matrix:
        """Return the weights as a SciPy matrix."""
        import scipy.sparse as sp

        lengths = self.lengths().astype(np.int64)
        indptr = np.append(0, np.cumsum(lengths))
        places = np.repeat(self.first.astype(np.int64) - indptr[:-1], lengths) + np.arange(indptr[-1])
        return sp.csr_array(
            (self.weights[places], self.columns[places].astype(np.int64), indptr), (self.rows, self.width)
        )

    def dense(self) -> tuple[HostArray, None]:
        """Return the matrix as a dense array. Its rows have no other scale than their diagonal."""
        weights = self.tocsr().toarray().astype(np.float64)
        return np.diag(self.row_sums + weights.sum(axis=1)) - weights, None

    def gathered(self) -> Graph:
        """The whole graph, on every rank."""
        import scipy.sparse as sp

        own, ghosts = self.tocsr(), self.ghosts
        own = sp.csr_array((own.data, ghosts.names()[own.indices], own.indptr), (self.rows, ghosts.total))
        parts, row_sums = zip(*ghosts.comm.allgather((own, self.row_sums)), strict=True)
        whole = sp.csr_array(sp.vstack(parts))
        bounds = whole.indptr.astype(np.uint32)
        arrays = (
            bounds[:-1],
            bounds[1:],
            whole.indices.astype(np.uint32),
            whole.data,
            np.concatenate(row_sums),
        )
        return Graph(*arrays, Ghosts.none(ghosts.total))
