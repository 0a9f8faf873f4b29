"""The hierarchy for matrices like a Laplacian: pairwise aggregation, with constant prolongation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.loops import HostArray
from ...core.space import Space
from ...engines.schedule import Schedule
from ...operators.host_rows import HostRows
from ...sparse.ordering import IDENTITY, inverse_permutation, is_scattered, local_order
from ...sparse.sell import order_by_length, sell_of_matrix, to_sell
from ..protocol import Unsuitable
from .aggregation import pairwise_aggregates
from .coarsest import COARSEST, invert_graph
from .cycle import DAMPING, Level, cycle_schedule
from .graph import Graph
from .prolongation import constant_transfers
from .strength import RowStrength, row_strength

STUCK = 0.95  # a level that keeps this share of its rows is the last, and is only smoothed
SURE, POSSIBLE = (
    1.5,
    1.55,
)  # a row's negative entries over its diagonal, on average: quadratic elements reach 1.45; plates, 1.6
GATHER = 20_000  # rows from which every rank takes the whole graph: messages would cost more than they save
NEAR = 2**15  # rows between the ends of a link, beyond which they do not share a cache
OUTSIDE = 'M="amg" is for matrices like a Laplacian, but {}. Use M="auto", "ldl", "equilibrate" or "jacobi".'


def mesh_ordering(rows: HostRows) -> tuple[HostArray, HostArray]:
    """A breadth-first order and its inverse, if the rows arrive in none."""
    if rows.ghosts.comm.distributed or not is_scattered(csr := rows.csr, min(NEAR, csr.shape[0] / 8) + 16):
        return IDENTITY, IDENTITY
    order, place = local_order(csr)
    return order, place


def _inverse(graph: Graph, space: Space) -> Level:
    inverse = np.zeros((graph.rows,) * 2)
    if not invert_graph(graph.tocsr().toarray().astype(np.float64), graph.row_sums.copy(), inverse):
        raise Unsuitable(OUTSIDE.format("this one is indefinite"))
    return Level(sell_of_matrix(inverse, space.real_dtype), np.zeros(graph.rows, np.float32), is_inverse=True)


def _laid_out(graph: Graph, order: HostArray, place: HostArray, weights: HostArray) -> Level:
    def in_order(values: HostArray) -> HostArray:
        return (values.take(order) if order.size else values).astype(np.float32, copy=False)

    A = replace(to_sell(graph.width, *graph[:4], order, place), row_sums=in_order(graph.row_sums))
    return Level(
        A, in_order(weights), refresh=graph.ghosts.refresh if graph.ghosts.comm.distributed else None
    )


def _finest(rows: HostRows, order: HostArray, place: HostArray) -> Graph:
    """The graph, with the sign that makes its diagonal positive."""
    comm, sample = rows.ghosts.comm, np.arange(0, rows.csr.shape[0], rows.csr.shape[0] // 64 + 1)
    signs = np.sign(rows.csr[sample, sample]).sum() if sample.size else 0.0
    scale = math.copysign(rows.scale, comm.sum([float(signs)])[0] or -rows.shift or 1.0)
    # A shift into the spectrum is turned round, as is usual for Helmholtz's equation.
    for shift in (rows.shift, -rows.shift)[: 1 + (scale * rows.shift > 0)]:
        graph = Graph.of(rows.csr, rows.ghosts, scale, shift, rows.eps, order, place)
        if not shift or not any(comm.allgather(bool((graph.row_sums < 0).any()))):
            break
    return graph


def _require_class(strength: RowStrength, rows: int, strict: bool) -> None:
    if strength.faulty or strength.negative:
        raise Unsuitable(OUTSIDE.format("this one has zeros or both signs on its diagonal"))
    if strength.coupling > (SURE if strict else POSSIBLE) * rows:
        raise Unsuitable(OUTSIDE.format("the entries off this one's diagonal far outweigh it"))


def pairwise_cycle(
    rows: HostRows,
    ordering: tuple[HostArray, HostArray],
    space: Space,
    strict: bool,
    report: Callable[[float], None],
) -> Schedule:
    """If `strict`, a doubtful matrix is refused. `report` is told the share of the set-up that is done."""
    graph, entry = _finest(rows, *ordering), ordering[0]
    order = (
        order_by_length(graph.lengths(), 0.1 if entry.size else 0.5)
        if not graph.ghosts.comm.distributed
        else IDENTITY
    )
    entry = entry[order] if entry.size and order.size else entry if entry.size else order
    levels: list[Level] = []
    place, assemble = inverse_permutation(order, graph.width), None
    while not levels or graph.rows > COARSEST or graph.ghosts.comm.distributed:
        report(1 - 0.5 ** len(levels))
        strength, comm = row_strength(graph, DAMPING), graph.ghosts.comm
        if not levels:
            _require_class(strength, graph.ghosts.total, strict)
            strength.smoother[strength.smoother == 0] = 1.0  # M must be positive on empty rows too
        elif strength.negative:
            raise Unsuitable(OUTSIDE.format("this one is indefinite"))
        level = _laid_out(graph, order, place, strength.smoother)._replace(assemble=assemble)
        group, coarse, visits = pairwise_aggregates(graph, strength)
        if not comm.distributed and coarse.rows > STUCK * graph.rows:
            return cycle_schedule([*levels, level], entry, space.is_complex)

        assemble = None
        if comm.distributed and not GATHER < coarse.ghosts.total <= graph.ghosts.total / 2:
            group = np.where(group < 0, group, group + np.int32(coarse.ghosts.first))
            coarse, assemble = coarse.gathered(), graph.ghosts.add_up
        sorts = coarse.rows > COARSEST and not coarse.ghosts.comm.distributed
        coarse_order = order_by_length(coarse.lengths(), 0.1) if sorts else IDENTITY
        coarse_place = inverse_permutation(coarse_order, coarse.width)

        P, R = constant_transfers(graph, group, coarse.rows, (order, place), (coarse_order, coarse_place))
        levels.append(level._replace(P=P, R=R, visits=visits))
        graph, order, place = coarse, coarse_order, coarse_place
    return cycle_schedule(
        [*levels, _inverse(graph, space)._replace(assemble=assemble)], entry, space.is_complex
    )
