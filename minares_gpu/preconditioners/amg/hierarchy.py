"""The levels of a multigrid, set up in array operations, which run on the host and on a GPU alike."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.libraries import Array, to_host
from ...core.loops import HostArray
from ...core.thresholds import NULL_ROUNDINGS
from ...sparse.algebra import transposed
from ...sparse.bsr import Bsr
from ...sparse.fusion import fused
from ...sparse.orthonormal import orthonormal_on_groups
from ..protocol import Unsuitable
from .aggregation import COARSEST, aggregates_around_roots, pairwise_aggregates
from .cycle import CHEBYSHEV_ROOTS, DAMPING, Level
from .grid import Grid, HierarchySetUp, should_gather
from .handshakes import match_by_handshakes
from .prolongation import galerkin, merged_links, smoothed_prolongation
from .strength import OUTSIDE, block_sizes, node_graphs, row_strength

STUCK = 0.95  # a level that keeps this share of its rows is the last, and is only smoothed
NOISE = 1e-13  # of the terms of its sum, below which a coarse entry or eigenvalue is zero
INDEFINITE = 1e-5  # the same, for a negative eigenvalue that rules the matrix out
UNCOUPLED = 1.25  # a row whose l1 norm is within this factor of its diagonal is left to the smoother
DENSEST, HUB = 40, 10  # the mean row, and the longest over that, up to which a smoothed P stays sparse


class _Coarsened(NamedTuple):
    level: Level
    P: Bsr
    R: Bsr
    coarse: Grid


def _by_pairs(grid: Grid, depth: int, setup: HierarchySetUp) -> _Coarsened:
    strength = row_strength(grid.A, grid.ghosts.comm, DAMPING)
    if not depth:
        strength.require_finest(grid.ghosts.total, setup.strict)
    else:
        strength.require_coarse()
    group, coarse, visits = pairwise_aggregates(
        grid, strength, match_by_handshakes, merged_links, setup, depth
    )
    P = Bsr.by_labels(group, coarse.rows)
    return _Coarsened(Level(grid.A.rounded(), strength.smoother, visits=visits), P, transposed(P), coarse)


@fused
def _inverse_roots(diagonal: Array, scales: Array, noise: float) -> tuple[Array, Array]:
    """Of a diagonal, with 0 where it is mere rounding; and where it is plainly negative."""
    return np.where(diagonal > noise * scales, 1 / np.sqrt(diagonal), 0), diagonal < -INDEFINITE * scales


@fused
def _l1_weights(roots: Array, sums: Array) -> tuple[Array, Array]:
    """By Gershgorin's theorem for A scaled to a unit diagonal, W A <= 1. Also which rows are coupled."""
    return np.where(roots > 0, roots / sums, 0), sums * roots > UNCOUPLED


@fused
def _chebyshev_weights(weights: Array, on_empty_rows: float) -> tuple[Array, ...]:
    weights = np.where(weights > 0, weights, on_empty_rows)
    return tuple((weights / root).astype(np.float32) for root in CHEBYSHEV_ROOTS)


def _by_smoothed_aggregation(grid: Grid, depth: int, setup: HierarchySetUp, noise: float) -> _Coarsened:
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

    count, labels = setup.once(
        ("roots", depth),
        lambda: aggregates_around_roots(*node_graphs(A, norms, grid.modes.shape[2]), is_coupled.any(axis=1)),
    )
    modes = grid.modes * is_coupled[:, :, None] if is_finest else grid.modes
    tentative, coarse_modes = orthonormal_on_groups(modes, labels, count)
    P = smoothed_prolongation(A, weights, Bsr.by_labels(labels, count, tentative), ghosts)
    coarse, coarse_ghosts = galerkin(grid._replace(A=A), P, R := transposed(P), tentative, labels)

    scales = (diagonal * is_coupled).max(axis=1) if grid.scales is None else grid.scales
    xp.maximum.at(peaks := xp.zeros(count + 1), labels, scales)  # the last is for the label -1
    first, second = _chebyshev_weights(weights.ravel(), float(is_finest))  # M must be positive on every row
    level = Level(grid.A.rounded(), first, second_weights=second)
    return _Coarsened(level, P, R, Grid(coarse, coarse_ghosts, coarse_modes, peaks[:-1]))


def dense_inverse(
    A: HostArray, scales: HostArray, noise: float, on_nullspace: float = 0.0
) -> tuple[Bsr, bool]:
    """The pseudoinverse of |A| in the units that `scales` give to its rows; and whether A is indefinite."""
    roots = np.where(scales > 0, scales, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(roots[:, None] * A * roots)
    vectors *= roots[:, None] * np.where(abs(values) > noise, 1 / abs(values), on_nullspace) ** 0.5
    return Bsr.of(vectors @ vectors.T), bool((values < -max(INDEFINITE, noise)).any())


def _coarsest(grid: Grid, noise: float) -> Level:
    A = grid.A.to_scipy().toarray()
    scales = A.diagonal() if grid.scales is None else np.repeat(to_host(grid.scales), grid.A.blocks.shape[1])
    inverse, is_indefinite = dense_inverse(A, scales, NOISE if grid.scales is None else noise)
    if is_indefinite:
        raise Unsuitable(OUTSIDE.format("this one is indefinite"))
    return Level(inverse, np.zeros(grid.rows, np.float32), is_inverse=True)


def _stays_sparse(A: Bsr) -> bool:
    mean = A.nnz / A.shape[0]
    return mean <= DENSEST and int(A.xp.diff(A.indptr).max()) <= HUB * mean


def levels_of(grid: Grid, eps: float, setup: HierarchySetUp, *, for_gpu: bool = False) -> list[Level]:
    """By smoothed aggregation if the grid has modes, and otherwise by pairs. `eps` is that of A's entries.

    Pairs need a W-cycle, whose many small passes would each cost a GPU a launch. So there, the coarse levels
    are made by smoothed aggregation, for which a V-cycle is enough.
    """
    levels: list[Level] = []
    assemble, noise = None, NOISE if grid.modes is None else max(NOISE, NULL_ROUNDINGS * eps)
    while not levels or grid.rows > COARSEST or grid.ghosts.comm.distributed:
        setup.report(1 - 0.5 ** len(levels))
        ghosts, xp = grid.ghosts, grid.A.xp
        if (
            for_gpu
            and levels
            and grid.modes is None
            and setup.once(("sparse", len(levels)), partial(_stays_sparse, grid.A))
        ):
            grid = grid._replace(modes=xp.ones((grid.rows, 1, 1)))
        level, P, R, coarse = (
            _by_pairs(grid, len(levels), setup)
            if grid.modes is None
            else _by_smoothed_aggregation(grid, len(levels), setup, noise)
        )
        level, assemble = level._replace(assemble=assemble, refresh=grid.refresh()), None
        if not coarse.ghosts.total or (
            not ghosts.comm.distributed and coarse.ghosts.total > STUCK * ghosts.total
        ):
            return [*levels, level]
        if ghosts.comm.distributed and should_gather(ghosts, coarse.ghosts):
            first, coarse, assemble = coarse.ghosts.first, coarse.gathered(), ghosts.add_up
            R = transposed(
                P := replace(P, shape=(P.shape[0], coarse.rows), indices=P.indices + np.int32(first))
            )
        levels.append(level._replace(P=P.rounded(), R=R.rounded()))
        grid = coarse
        del P, R, coarse
    return [*levels, _coarsest(grid, noise)._replace(assemble=assemble)]
