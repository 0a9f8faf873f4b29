"""The loop over the levels of a multigrid, and two ways to coarsen that run on the host and on a GPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import Array
from ...core.loops import HostArray
from ...core.thresholds import NULL_ROUNDINGS
from ...sparse.algebra import transposed
from ...sparse.bsr import Bsr
from ...sparse.fusion import Doubles, fused
from ...sparse.orthonormal import orthonormal_on_groups
from ..protocol import Unsuitable
from .aggregation import COARSEST, aggregates_around_roots, pairwise_aggregates
from .cycle import CHEBYSHEV_ROOTS, DAMPING, Level
from .grid import Grid, HierarchySetUp, should_gather
from .handshakes import match_by_handshakes
from .prolongation import galerkin, merged_links, smoothed_prolongation
from .strength import OUTSIDE, block_sizes, node_graphs, row_strength

STUCK = 0.95  # A level whose coarse grid keeps this share of its rows is the last, and is only smoothed.
NOISE = 1e-13  # A coarse entry or eigenvalue is zero below this share of the terms that were summed into it.
# A negative eigenvalue beyond this share of those terms rules the matrix out. Single precision explains less.
INDEFINITE = 1e-5
UNCOUPLED = 1.25  # A row whose l1 norm is within this factor of its diagonal is left to the smoother.
# A smoothed P stays sparse if the mean row has at most DENSEST entries, and the longest HUB times as many.
DENSEST, HUB = 40, 10


class Coarsened(NamedTuple):
    """A level and the grid below it. `transfers(coarse, first)` returns P and R, once that grid is final.

    If the ranks have gathered the coarse grid, this rank's aggregates begin at its row `first`.
    """

    level: Level
    coarse: Any
    transfers: Callable[[Any, int], tuple[Any, Any]]


def _transfers(P: Bsr, R: Bsr, coarse: Grid, first: int) -> tuple[Bsr, Bsr]:
    if P.shape[1] != coarse.rows:
        R = transposed(P := replace(P, shape=(P.shape[0], coarse.rows), indices=P.indices + np.int32(first)))
    return P.rounded(), R.rounded()


def _by_pairs(grid: Grid, depth: int, setup: HierarchySetUp) -> Coarsened:
    strength = row_strength(grid.A, grid.ghosts.comm, DAMPING)
    strength.require(depth, grid.ghosts.total, setup.strict)
    group, coarse, visits = pairwise_aggregates(
        grid, strength, match_by_handshakes, merged_links, setup, depth
    )
    P = Bsr.by_labels(group, coarse.rows)
    level = Level(grid.A.rounded(), strength.smoother, visits=visits, refresh=grid.refresh())
    return Coarsened(level, coarse, partial(_transfers, P, transposed(P)))


@fused
def _inverse_roots(diagonal: Doubles, scales: Doubles, noise: float) -> tuple[Array, Array]:
    """Return diagonal**-1/2, with 0 where the diagonal is mere rounding, and where it is plainly negative."""
    return np.where(diagonal > noise * scales, 1 / np.sqrt(diagonal), 0), diagonal < -INDEFINITE * scales


@fused
def _l1_weights(roots: Doubles, sums: Doubles) -> tuple[Array, Array]:
    """Return the l1-Jacobi weights W, and which rows are coupled. Gershgorin's theorem gives W A <= 1."""
    return np.where(roots > 0, roots / sums, 0), sums * roots > UNCOUPLED


@fused
def _chebyshev_weights(weights: Doubles, on_empty_rows: float) -> tuple[Array, ...]:
    weights = np.where(weights > 0, weights, on_empty_rows)
    return tuple((weights / root).astype(np.float32) for root in CHEBYSHEV_ROOTS)


def _by_smoothed_aggregation(grid: Grid, depth: int, setup: HierarchySetUp, noise: float) -> Coarsened:
    A, ghosts, xp, is_finest = grid.explicit(), grid.ghosts, grid.A.xp, not depth
    diagonal = A.diagonal().reshape(nodes := (A.block_rows, A.blocks.shape[1]))
    scales = xp.zeros(nodes) if grid.scales is None else xp.broadcast_to(grid.scales[:, None], nodes)
    roots, is_negative = _inverse_roots(diagonal, scales, noise)
    if any(ghosts.comm.allgather(bool(is_negative.any()))):
        fault = "has zeros or both signs on its diagonal" if is_finest else "is indefinite"
        raise Unsuitable(OUTSIDE.format(f"this one {fault}"))

    sums, norms = block_sizes(A, ghosts.extended(roots).ravel())
    sums = sums.reshape(nodes)
    if is_finest and any(ghosts.comm.allgather(bool(((roots == 0) & (sums > 0)).any()))):
        raise Unsuitable(OUTSIDE.format("this one has zeros or both signs on its diagonal"))
    weights, is_coupled = _l1_weights(roots, sums)

    count, labels = setup.kept.once(
        ("roots", depth),
        lambda: aggregates_around_roots(*node_graphs(A, norms, grid.modes.shape[2]), is_coupled.any(axis=1)),
    )
    modes = grid.modes * is_coupled[:, :, None] if is_finest else grid.modes
    tentative, coarse_modes = orthonormal_on_groups(modes, labels, count)
    P = smoothed_prolongation(A, weights, Bsr.by_labels(labels, count, tentative), ghosts)
    coarse, coarse_ghosts = galerkin(grid._replace(A=A), P, R := transposed(P), tentative, labels)

    scales = (diagonal * is_coupled).max(axis=1) if grid.scales is None else grid.scales
    xp.maximum.at(peaks := xp.zeros(count + 1), labels, scales)  # The last entry is for the label -1.
    first, second = _chebyshev_weights(weights.ravel(), float(is_finest))  # M must be positive on every row.
    level = Level(grid.A.rounded(), first, second_weights=second, refresh=grid.refresh())
    return Coarsened(level, Grid(coarse, coarse_ghosts, coarse_modes, peaks[:-1]), partial(_transfers, P, R))


def dense_inverse(
    A: HostArray, scales: HostArray, noise: float, on_nullspace: float = 0.0
) -> tuple[Bsr, bool]:
    """Return the pseudoinverse of |A| in the units that `scales` give to its rows, and whether A is
    indefinite.
    """
    roots = np.where(scales > 0, scales, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(roots[:, None] * A * roots)
    vectors *= roots[:, None] * np.where(abs(values) > noise, 1 / abs(values), on_nullspace) ** 0.5
    return Bsr.of(vectors @ vectors.T), bool((values < -max(INDEFINITE, noise)).any())


def _coarsest(grid: Any, noise: float) -> Level:
    A, scales = grid.dense()
    inverse, is_indefinite = dense_inverse(
        A, A.diagonal() if scales is None else scales, NOISE if scales is None else noise
    )
    if is_indefinite:
        raise Unsuitable(OUTSIDE.format("this one is indefinite"))
    return Level(inverse, np.zeros(grid.rows, np.float32), is_inverse=True)


def _stays_sparse(A: Bsr) -> bool:
    mean = A.nnz / A.shape[0]
    return mean <= DENSEST and int(A.xp.diff(A.indptr).max()) <= HUB * mean


def coarsened_levels(
    grid: Any, coarsen: Callable[[Any, int], Coarsened], setup: HierarchySetUp, noise: float = NOISE
) -> list[Level]:
    """Call `coarsen(grid, depth)` until the grid is small enough to invert. It is a `Grid` or a `Graph`."""
    levels: list[Level] = []
    assemble = None
    while not levels or grid.rows > COARSEST or grid.ghosts.comm.distributed:
        setup.report(1 - 0.5 ** len(levels))
        ghosts, first, (level, coarse, transfers) = grid.ghosts, 0, coarsen(grid, len(levels))
        level, assemble, is_distributed = level._replace(assemble=assemble), None, ghosts.comm.distributed
        if not coarse.ghosts.total or (not is_distributed and coarse.ghosts.total > STUCK * ghosts.total):
            return [*levels, level]
        if is_distributed and should_gather(ghosts, coarse.ghosts):
            first, coarse, assemble = coarse.ghosts.first, coarse.gathered(), ghosts.add_up
        P, R = transfers(coarse, first)
        levels.append(level._replace(P=P, R=R))
        grid = coarse
        del transfers, coarse  # They hold arrays in double precision, which would add to the peak memory.
    return [*levels, _coarsest(grid, noise)._replace(assemble=assemble)]


def levels_of(grid: Grid, eps: float, setup: HierarchySetUp, *, for_gpu: bool = False) -> list[Level]:
    """Coarsen by smoothed aggregation if the grid has modes, or else by pairs. `eps` is that of A's entries.

    Pairs need a W-cycle, whose many small passes would each cost a GPU a launch. So there, the coarse levels
    are made by smoothed aggregation, for which a V-cycle is enough.
    """
    noise = NOISE if grid.modes is None else max(NOISE, NULL_ROUNDINGS * eps)

    def coarsen(grid: Grid, depth: int) -> Coarsened:
        may_smooth = for_gpu and depth and grid.modes is None
        if may_smooth and setup.kept.once(("sparse", depth), partial(_stays_sparse, grid.A)):
            grid = grid._replace(modes=grid.A.xp.ones((grid.rows, 1, 1)))
        if grid.modes is None:
            return _by_pairs(grid, depth, setup)
        return _by_smoothed_aggregation(grid, depth, setup, noise)

    return coarsened_levels(grid, coarsen, setup, noise)
