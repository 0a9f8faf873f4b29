"""One level's matrix while a hierarchy is being set up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.kept import Kept
from ...core.libraries import Array, to_host
from ...core.loops import HostArray
from ...core.thresholds import ROW_SLACK
from ...operators.rows import Rows
from ...sparse.algebra import plus_diagonal
from ...sparse.bsr import Bsr, as_indices, indptr_of
from ...sparse.fusion import Doubles, Integers, fused
from ...sparse.ghosts import Ghosts
from ...sparse.segments import segment_sum

# Every rank takes the whole of a level with fewer nodes, since messages would cost more than they save.
GATHER = 20_000


class HierarchySetUp(NamedTuple):
    """How a hierarchy is to be set up; see `multigrid_of`."""

    strict: bool
    report: Callable[[float], None]
    kept: Kept


@fused
def _beyond_rounding(sums: Doubles, sizes: Doubles, eps: float) -> Array:
    return sums * (abs(sums) > ROW_SLACK * eps * sizes)


@fused
def _is_off_diagonal(values: Doubles, rows: Integers, columns: Integers) -> Array:
    return (columns != rows) & (values != 0)


class Grid(NamedTuple):
    """For pairs, A is given by the weights of its links; for smoothed aggregation, by a block to a link."""

    A: Bsr
    ghosts: Ghosts  # These are ghosts of nodes, not of rows.
    modes: Array = None  # These are the near-null vectors, of shape (nodes, rows of a node, vectors).
    scales: Array = None  # This is the size of the terms that were summed into each node's block.

    @classmethod
    def of_links(cls, rows: Rows) -> Grid:
        A = rows.shifted()
        row_sums = _beyond_rounding(
            segment_sum(A.data, A.indptr), segment_sum(abs(A.data), A.indptr), rows.eps
        )
        A.blocks[...] *= -1
        return cls(
            replace(A.kept(_is_off_diagonal(A.data, A.rows(), A.indices)), row_sums=row_sums), rows.ghosts
        )

    @property
    def rows(self) -> int:
        return self.A.shape[0]

    @property
    def links(self) -> int:
        return self.A.nnz

    def explicit(self) -> Bsr:
        """Return A with its entries stored, rather than its links."""
        if (A := self.A).row_sums is None:
            return A
        return plus_diagonal(A.with_values(A.data * -1), A.diagonal())

    def dense(self) -> tuple[HostArray, HostArray]:
        """Return A as a dense array on the host, and each row's scale if the nodes have one."""
        scales = None if self.scales is None else np.repeat(to_host(self.scales), self.A.blocks.shape[1])
        return self.A.to_scipy().toarray(), scales

    def refresh(self) -> Callable[[Array], None] | None:
        """Under MPI, return the function that fetches the ghosts of a vector. The call is collective."""
        if not (ghosts := self.ghosts).comm.distributed:
            return None
        size = self.A.blocks.shape[1]
        return Ghosts(
            ghosts.comm, self.rows, (ghosts.wanted[:, None] * size + np.arange(size)).ravel()
        ).refresh

    def gathered(self) -> Grid:
        """The whole level, on every rank."""
        A, ghosts = self.A, self.ghosts
        own = np.diff(A.indptr), ghosts.names()[A.indices], A.blocks, A.row_sums, self.modes, self.scales
        lengths, indices, blocks, row_sums, modes, scales = (
            None if parts[0] is None else np.concatenate(parts)
            for parts in zip(*ghosts.comm.allgather(own), strict=True)
        )
        size = ghosts.total * A.blocks.shape[1]
        whole = Bsr((size, size), indptr_of(lengths), as_indices(indices), blocks, row_sums)
        return Grid(whole, Ghosts.none(ghosts.total), modes, scales)


def should_gather(fine: Ghosts, coarse: Ghosts) -> bool:
    """Whether the coarse level is small, or the ranks cannot shrink it apart."""
    return not GATHER < coarse.total <= fine.total / 2
