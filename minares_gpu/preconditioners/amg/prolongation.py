"""Prolongation that is constant on each aggregate, or smoothed (Vanek, Mandel and Brezina); and P^T A P."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.libraries import Array
from ...sparse.algebra import product, transposed
from ...sparse.bsr import Bsr
from ...sparse.fusion import Doubles, Integers, fused
from ...sparse.ghosts import Ghosts
from ...sparse.segments import places_of, segment_max, segment_sum
from .aggregation import scrambled
from .grid import Grid

# The Jacobi step on P has the weight JACOBI / rho(W A), and POWER_STEPS of the power method estimate rho.
JACOBI, POWER_STEPS = 1.4, 4


@fused
def _leaves_group(columns: Integers, rows: Integers, group: Integers) -> Array:
    return (columns >= 0) & (columns != group.take(rows))


def merged_links(grid: Grid, group: Array, count: int) -> Grid:
    """The Galerkin product for a constant P. A link to a row that is left out adds to the row sum."""
    A, (ghosts, columns) = grid.A, grid.ghosts.merged(group, count)
    row_sums, columns = A.row_sums, columns.take(A.indices)
    A = Bsr((A.shape[0], count + ghosts.count), A.indptr, columns, A.blocks)
    if columns.size and int(columns.min()) < 0:
        row_sums = row_sums + segment_sum(A.data * (columns < 0), A.indptr)
    R = transposed(Bsr.by_labels(group, count))
    coarse = product(R, A.kept(_leaves_group(columns, A.rows(), group)))
    return Grid(replace(coarse, row_sums=R @ row_sums), ghosts)


@fused
def _random_start(weights: Doubles) -> Array:
    return np.sqrt(weights) * (scrambled(weights) / 2.0**31 - 0.5)


def _top_of_spectrum(A: Bsr, weights: Array, ghosts: Ghosts) -> float:
    """Estimate rho(W A) by the power method, in the norm of W^-1. A poor estimate costs only speed."""
    v, squares = _random_start(weights.ravel()).reshape(weights.shape), []
    for step in range(POWER_STEPS):  # Since W A <= 1, v cannot overflow.
        v = weights * (image := (A @ ghosts.extended(v).ravel()).reshape(weights.shape))
        squares += [float((v * image).sum())] if step >= POWER_STEPS - 2 else []
    before, after = ghosts.comm.sum(squares)
    return max((after / before) ** 0.5, 0.3) if after else 1.0


def smoothed_prolongation(A: Bsr, weights: Array, T: Bsr, ghosts: Ghosts) -> Bsr:
    """One Jacobi step on T. A node that is linked to another rank keeps its row of T, so P stays local."""
    weights = weights * (JACOBI / _top_of_spectrum(A, weights, ghosts))
    xp, size = A.xp, A.blocks.shape[1]
    rows = A.rows()
    if A.block_columns > A.block_rows:
        weights = weights * (segment_max(A.indices, A.indptr) < A.block_rows)[:, None]
        A = A.kept(weights.any(axis=1)[rows] | (A.indices == rows))
        rows = A.rows()
    blocks = A.blocks * (weights * -1).take(rows, axis=0)[:, :, None]
    blocks[places_of(A.indices == rows)] += xp.asarray(np.eye(size))
    return product(Bsr((A.shape[0], A.shape[0]), A.indptr, A.indices, blocks), T)


def galerkin(grid: Grid, P: Bsr, R: Bsr, tentative: Array, labels: Array) -> tuple[Bsr, Ghosts]:
    """Return R A P and its ghosts. The ghosts' rows of P are their `tentative` ones."""
    ghosts, columns = grid.ghosts.merged(labels, P.block_columns)
    if ghosts.comm.distributed:
        _, height, width = tentative.shape
        blocks = grid.ghosts.fetch(tentative.reshape(labels.size, height * width)).reshape(-1, height, width)
        theirs = Bsr.by_labels(columns[labels.size :], ghosts.size + ghosts.count, blocks)
        P = Bsr(
            (grid.A.shape[1], theirs.shape[1]),
            np.append(P.indptr, theirs.indptr[1:] + P.indptr[-1]),
            np.append(P.indices, theirs.indices),
            np.concatenate([P.blocks, theirs.blocks]),
        )
    return product(R, product(grid.A, P)), ghosts
