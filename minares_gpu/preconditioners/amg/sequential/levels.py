"""The hierarchy for matrices like a Laplacian: pairwise aggregation, with constant prolongation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ....core.loops import HostArray
from ....operators.rows import Rows
from ....sparse.bsr import Bsr
from ....sparse.ordering import IDENTITY, inverse_permutation, is_scattered, local_order
from ....sparse.sell import order_by_length, to_sell
from ...protocol import Unsuitable
from ..aggregation import COARSEST, pairwise_aggregates
from ..cycle import DAMPING, Hierarchy, Level
from ..grid import HierarchySetUp, should_gather
from ..hierarchy import STUCK
from ..strength import OUTSIDE
from .coarsest import invert_graph
from .graph import Graph
from .matching import match_in_order
from .merging import constant_transfers, merged_graph
from .strength import measure_rows

NEAR = 2**15  # rows between the ends of a link, beyond which they do not share a cache


def mesh_ordering(rows: Rows) -> tuple[HostArray, HostArray]:
    """A breadth-first order and its inverse, if the rows arrive in none."""
    if rows.ghosts.comm.distributed or not is_scattered(
        csr := rows.entries, min(NEAR, csr.shape[0] / 8) + 16
    ):
        return IDENTITY, IDENTITY
    return local_order(csr)[:2]


def _inverse(graph: Graph) -> Level:
    inverse = np.zeros((graph.rows,) * 2)
    if not invert_graph(graph.tocsr().toarray().astype(np.float64), graph.row_sums.copy(), inverse):
        raise Unsuitable(OUTSIDE.format("this one is indefinite"))
    return Level(Bsr.of(inverse), np.zeros(graph.rows, np.float32), is_inverse=True)


def _laid_out(graph: Graph, order: HostArray, place: HostArray, weights: HostArray) -> Level:
    def in_order(values: HostArray) -> HostArray:
        return (values.take(order) if order.size else values).astype(np.float32, copy=False)

    A = replace(to_sell(graph.width, *graph[:4], order, place), row_sums=in_order(graph.row_sums))
    return Level(
        A, in_order(weights), refresh=graph.ghosts.refresh if graph.ghosts.comm.distributed else None
    )


def sequential_hierarchy(rows: Rows, setup: HierarchySetUp) -> Hierarchy:
    """The equivalent of `hierarchy.levels_of` for pairs, with the rows of each level laid out for SIMD."""
    entry, entry_place = setup.once("order", partial(mesh_ordering, rows))
    graph = Graph.of(rows.entries, rows.ghosts, rows.scale, rows.shift, rows.eps, entry, entry_place)
    order = (
        order_by_length(graph.lengths(), 0.1 if entry.size else 0.5)
        if not graph.ghosts.comm.distributed
        else IDENTITY
    )
    entry = entry[order] if entry.size and order.size else entry if entry.size else order
    levels: list[Level] = []
    place, assemble = inverse_permutation(order, graph.width), None
    while not levels or graph.rows > COARSEST or graph.ghosts.comm.distributed:
        setup.report(1 - 0.5 ** len(levels))
        strength, comm = measure_rows(graph, DAMPING), graph.ghosts.comm
        if levels:
            strength.require_coarse()
        else:
            strength.require_finest(graph.ghosts.total, setup.strict)
        level = _laid_out(graph, order, place, strength.smoother)._replace(assemble=assemble)
        group, coarse, visits = pairwise_aggregates(
            graph, strength, match_in_order, merged_graph, setup, len(levels)
        )
        if not comm.distributed and coarse.rows > STUCK * graph.rows:
            return Hierarchy([*levels, level], entry if entry.size else None)

        assemble = None
        if comm.distributed and should_gather(graph.ghosts, coarse.ghosts):
            group = np.where(group < 0, group, group + np.int32(coarse.ghosts.first))
            coarse, assemble = coarse.gathered(), graph.ghosts.add_up
        sorts = coarse.rows > COARSEST and not coarse.ghosts.comm.distributed
        coarse_order = order_by_length(coarse.lengths(), 0.1) if sorts else IDENTITY
        coarse_place = inverse_permutation(coarse_order, coarse.width)

        P, R = constant_transfers(graph, group, coarse.rows, (order, place), (coarse_order, coarse_place))
        levels.append(level._replace(P=P, R=R, visits=visits))
        graph, order, place = coarse, coarse_order, coarse_place
    return Hierarchy([*levels, _inverse(graph)._replace(assemble=assemble)], entry if entry.size else None)
