"""Strength of connection: which rows need a coarse level, and which links may join nodes in an aggregate."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.communicator import Communicator
from ...core.jit import attempt
from ...core.libraries import Array
from ...core.loops import HostArray, Loop, unsigned
from ...sparse.bsr import Bsr
from ...sparse.fusion import Doubles, Integers, Singles, fused
from ...sparse.segments import segment_max, segment_sum
from ..protocol import Unsuitable

# These stand in for an aggregate's number, in a row that needs none and in one that has none yet.
LEFT_OUT, FREE = -1, -2
DOMINANT = 4.0  # A row whose sum is this many times its links is solved by the smoother alone.
BLUR = 1e-5  # Rounding a row's links to single precision may move its diagonal by this share of them.
# A link is strong if it has this share of the geometric mean of the heaviest links of its two nodes. The
# shares are for 1 mode, for up to 3, and for more. Each mode adds an unknown to an aggregate, so with many
# modes, small aggregates would cost too much.
STRONG = (0.25, 0.5, 0.34)
# A row's negative entries over its diagonal, on average: quadratic elements reach 1.45; plates, 1.6.
SURE, POSSIBLE = 1.5, 1.55
OUTSIDE = (
    'M="amg" is for matrices like a Laplacian or a stiffness matrix, but {}. Use M="auto", "ldl", '
    '"equilibrate" or "jacobi"; "direct"; or "saddle".'
)


@fused
def _positive(weights: Singles) -> Array:
    """M must be positive on empty rows too."""
    return np.where(weights == 0, 1, weights)


class RowStrength(NamedTuple):
    """This describes the rows of a matrix that is given by the weights of its links."""

    diagonal: Array
    smoother: Array  # These are the weights of l1-Jacobi.
    group: Array  # Each row is FREE or LEFT_OUT.
    # The other fields are sums over all ranks.
    negative: float  # This counts the rows whose diagonal is plainly negative.
    faulty: float  # This counts the rows with links whose diagonal is not positive.
    coupling: float  # This adds up each row's negative entries, relative to its diagonal.

    def require(self, depth: int, rows: int, strict: bool) -> None:
        """Raise unless the matrix is like a Laplacian. If `strict`, a doubtful one is refused too."""
        if depth and self.negative:
            raise Unsuitable(OUTSIDE.format("this one is indefinite"))
        if depth:
            return
        if self.faulty or self.negative:
            raise Unsuitable(OUTSIDE.format("this one has zeros or both signs on its diagonal"))
        if self.coupling > (SURE if strict else POSSIBLE) * rows:
            fault = "the entries off this one's diagonal far outweigh it, and it has no near_nullspace"
            raise Unsuitable(OUTSIDE.format(fault))
        self.smoother[:] = _positive(self.smoother)


@fused
def _measure_rows(row_sums: Doubles, total: Doubles, spread: Doubles, damping: float) -> tuple[Array, ...]:
    """The fields of `RowStrength`, with each row's term in place of a count."""
    diagonal, negatives = row_sums + total, (spread + total) / 2
    sizes = abs(diagonal) + spread
    return (
        np.maximum(diagonal, BLUR * spread),
        np.where(sizes > 0, np.where(spread > 0, damping, 1.0) / sizes, 0).astype(np.float32),
        np.where((row_sums < DOMINANT * negatives) & (negatives > 0), FREE, LEFT_OUT).astype(np.int32),
        diagonal < -BLUR * spread,
        (spread > 0) & (diagonal <= 0),
        np.where(negatives > 0, negatives / diagonal, 0),
    )


def row_strength(A: Bsr, comm: Communicator, damping: float) -> RowStrength:
    total, spread = segment_sum(A.data, A.indptr), segment_sum(abs(A.data), A.indptr)
    diagonal, smoother, group, *terms = _measure_rows(A.row_sums, total, spread, damping)
    return RowStrength(diagonal, smoother, group, *comm.sum([float(term.sum()) for term in terms]))


@Loop
def _measure_blocks(
    start: int, stop: int, indptr: HostArray, indices: HostArray, blocks: HostArray, scales: HostArray,
    sums: HostArray, norms: HostArray,
) -> bool:  # fmt: skip
    size = blocks.shape[1]
    for node in range(start, stop):
        for k in range(indptr[node], indptr[node + 1]):
            square, first = 0.0, np.int64(indices[k]) * size
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += abs(blocks[k, i, j]) * scales[np.uint64(first + j)]
                    square += blocks[k, i, j] ** 2
                sums[np.uint64(node * size + i)] += total
            norms[k] = square**0.5
    return True


def block_sizes(A: Bsr, scales: Array) -> tuple[Array, Array]:
    """Return |A| times `scales`, and the Frobenius norm of each block."""
    sums, norms = A.xp.zeros(A.shape[0]), A.xp.empty(A.indices.size)
    arrays = unsigned(A.indptr), unsigned(A.indices), A.blocks, scales, sums, norms
    if A.xp is np and attempt(
        lambda: _measure_blocks.over(A.block_rows, *arrays, unit=A.blocks.shape[1] ** 2)
    ):
        return sums, norms
    if A.blocks.shape[1] == 1:
        return replace(A, blocks=(sizes := abs(A.blocks))) @ scales, sizes.ravel()
    norms[:] = 0
    for j in range(A.blocks.shape[2]):  # One column of the blocks at a time takes little memory.
        column = abs(A.blocks[:, :, j])
        norms += (column**2).sum(axis=1)
        column *= scales[j :: A.blocks.shape[2]].take(A.indices)[:, None]
        sums += segment_sum(column, A.indptr).ravel()
    return sums, norms**0.5


@fused
def _is_link(norms: Doubles, rows: Integers, columns: Integers, nodes: int) -> Array:
    return (columns != rows) & (columns < nodes) & (norms > 0)


@fused
def _is_strong(norms: Doubles, rows: Integers, columns: Integers, roots: Doubles, share: float) -> Array:
    return norms >= share * roots.take(rows) * roots.take(columns)


def node_graphs(A: Bsr, norms: Array, modes: int) -> tuple[Bsr, Bsr]:
    """The links among this rank's nodes, weighted by the norms of their blocks; and the strong ones alone."""
    links = A.with_values(norms).kept(_is_link(norms, A.rows(), A.indices, A.block_rows))
    roots, share = segment_max(links.data, links.indptr) ** 0.5, STRONG[(modes > 1) + (modes > 3)]
    return links, links.kept(_is_strong(links.data, links.rows(), links.indices, roots, share))
