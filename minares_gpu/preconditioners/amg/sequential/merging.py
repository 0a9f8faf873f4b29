"""Prolongation that is constant on each aggregate, and its Galerkin product P^T A P."""

from __future__ import annotations

import numpy as np

from ....core.loops import HostArray, Loop
from ....sparse.sell import Sell, sell_selection, to_sell
from .graph import Graph

TOUCHED = 1e-300  # This stands in for a sum of zero, which would mean that there is no link.


@Loop
def _list_members(
    group: HostArray,
    first: HostArray,
    last: HostArray,
    bounds: HostArray,
    members: HostArray,
    room: HostArray,
) -> None:
    """Group g gets `members[bounds[g]:bounds[g + 1]]`, whose links would fit from `room[g]` on."""
    for i in range(len(first)):
        g = group[i]
        if g >= 0:
            bounds[np.uint32(g + 2)] += 1
            room[np.uint32(g + 1)] += last[i] - first[i]
    for g in range(1, len(room)):
        bounds[g + 1] += bounds[g]
        room[g] += room[g - 1]
    for i in range(len(first)):
        g = group[i]
        if g >= 0:
            members[bounds[np.uint32(g + 1)]] = i
            bounds[np.uint32(g + 1)] += 1


@Loop
def _merge_rows(
    start: int, stop: int, first: HostArray, last: HostArray, columns: HostArray, weights: HostArray,
    row_sums: HostArray, group: HostArray, bounds: HostArray, members: HostArray, room: HostArray, width: int,
    new_first: HostArray, new_last: HostArray, new_columns: HostArray, new_weights: HostArray,
    new_row_sums: HostArray,
) -> None:  # fmt: skip
    """The graph of the groups, P^T A P. Sums are in double precision, so both ends round a link alike."""
    sums, out = np.zeros(width + 1), np.uint64(room[start])
    for g in range(start, stop):
        # Links within the group, and to rows that are left out, gather at places that are never listed.
        begin, total, sums[0], sums[g + 1] = out, 0.0, TOUCHED, 1e300
        for member in range(bounds[g], bounds[g + 1]):
            i = members[member]
            total += row_sums[i]
            for k in range(first[i], last[i]):
                other = np.uint32(group[columns[k]] + 1)
                before = sums[other]
                sums[other] = before + weights[k] or TOUCHED
                new_columns[out] = other - 1
                out += np.uint64(before == 0)
        for k in range(begin, out):
            other = np.uint32(new_columns[k] + 1)
            new_weights[k], sums[other] = sums[other], 0.0
        new_first[g], new_last[g], new_row_sums[g], sums[g + 1] = begin, out, total + (sums[0] - TOUCHED), 0.0


def _members(graph: Graph, group: HostArray, count: int) -> tuple[HostArray, HostArray, HostArray]:
    bounds, room = np.zeros(count + 2, np.uint32), np.zeros(count + 1, graph.first.dtype)
    _list_members(group, graph.first, graph.last, bounds, members := np.empty(graph.rows, np.uint32), room)
    return bounds[:-1], members, room


def merged_graph(graph: Graph, group: HostArray, count: int) -> Graph:
    """The graph of `count` groups of this rank's rows."""
    listed, (ghosts, group) = _members(graph, group, count), graph.ghosts.merged(group, count)
    coarse = Graph.blank(count, int(listed[2][-1]) + 1, ghosts)
    _merge_rows.over(count, *graph[:5], group, *listed, coarse.width, *coarse[:5])
    return coarse


def constant_transfers(
    graph: Graph,
    group: HostArray,
    count: int,
    fine: tuple[HostArray, HostArray],
    coarse: tuple[HostArray, HostArray],
) -> tuple[Sell, Sell]:
    """Return P and its transpose, between two levels.

    Each level's layout is an order of its rows and that order's inverse.
    """
    order, place = fine
    coarse_order, coarse_place = coarse
    bounds, members, _ = _members(graph, group, count)
    picks = group[order] if order.size else group
    if coarse_place.size:
        picks = np.append(coarse_place.view(np.int32), np.int32(-1))[picks]
    return sell_selection(count, picks), to_sell(
        graph.rows, bounds[:-1], bounds[1:], members, None, coarse_order, place
    )
