"""The hierarchy for matrices like a Laplacian: pairwise aggregation, with constant prolongation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ....core.loops import HostArray
from ....operators.rows import Rows
from ....sparse.ordering import IDENTITY, inverse_permutation, is_scattered, local_order
from ....sparse.sell import Sell, order_by_length, to_sell
from ..aggregation import COARSEST, pairwise_aggregates
from ..cycle import DAMPING, Hierarchy, Level
from ..grid import HierarchySetUp
from ..hierarchy import Coarsened, coarsened_levels
from .graph import Graph
from .matching import match_in_order
from .merging import constant_transfers, merged_graph
from .strength import measure_rows

NEAR = 2**15  # The ends of a link that are more than this many rows apart do not share a cache.


def mesh_ordering(rows: Rows) -> tuple[HostArray, HostArray]:
    """A breadth-first order and its inverse, if the rows arrive in none."""
    if rows.ghosts.comm.distributed or not is_scattered(
        csr := rows.entries, min(NEAR, csr.shape[0] / 8) + 16
    ):
        return IDENTITY, IDENTITY
    return local_order(csr)[:2]


def _laid_out(graph: Graph, order: HostArray, place: HostArray, weights: HostArray) -> Level:
    def in_order(values: HostArray) -> HostArray:
        return (values.take(order) if order.size else values).astype(np.float32, copy=False)

    A = replace(to_sell(graph.width, *graph[:4], order, place), row_sums=in_order(graph.row_sums))
    return Level(
        A, in_order(weights), refresh=graph.ghosts.refresh if graph.ghosts.comm.distributed else None
    )


def sequential_hierarchy(rows: Rows, setup: HierarchySetUp) -> Hierarchy:
    """The equivalent of `hierarchy.levels_of` for pairs, with the rows of each level laid out for SIMD."""
    entry, entry_place = setup.kept.once("order", partial(mesh_ordering, rows))
    graph = Graph.of(rows.entries, rows.ghosts, rows.scale, rows.shift, rows.eps, entry, entry_place)
    order = (
        order_by_length(graph.lengths(), 0.1 if entry.size else 0.5)
        if not graph.ghosts.comm.distributed
        else IDENTITY
    )
    entry = entry[order] if entry.size and order.size else entry if entry.size else order
    layouts = [(order, inverse_permutation(order, graph.width))]

    def coarsen(graph: Graph, depth: int) -> Coarsened:
        strength = measure_rows(graph, DAMPING)
        strength.require(depth, graph.ghosts.total, setup.strict)
        level = _laid_out(graph, *layouts[depth], strength.smoother)
        group, coarse, visits = pairwise_aggregates(
            graph, strength, match_in_order, merged_graph, setup, depth
        )

        def transfers(coarse: Graph, first: int) -> tuple[Sell, Sell]:
            sorts = coarse.rows > COARSEST and not coarse.ghosts.comm.distributed
            order = order_by_length(coarse.lengths(), 0.1) if sorts else IDENTITY
            layouts.append((order, inverse_permutation(order, coarse.width)))
            shifted = np.where(group < 0, group, group + np.int32(first)) if first else group
            return constant_transfers(graph, shifted, coarse.rows, *layouts[depth:])

        return Coarsened(level._replace(visits=visits), coarse, transfers)

    return Hierarchy(coarsened_levels(graph, coarsen, setup), entry if entry.size else None)
