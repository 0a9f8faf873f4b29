"""Aggregation: by pairs of pairs for Laplacians, and around an independent set of nodes for systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import Array, module_of
from ...sparse.bsr import Bsr
from ...sparse.fusion import Doubles, Flags, Integers, fused, positions
from ...sparse.graphs import best_neighbours, neighbourhood_max, numbered, pruned
from .grid import HierarchySetUp
from .strength import FREE, LEFT_OUT, RowStrength

# A level with at most this many rows is inverted, since a dense product then costs less than further levels.
COARSEST = 200
# The poorest quality of a pair that is accepted is WORST, as in a grid, or PER_LINK times the links of a mean
# row.
WORST, PER_LINK = 3.0, 0.7
# Each further pass accepts pairs that are poorer by this factor, because a poor pair is better than no
# progress.
RELAX = 1.3
PASSES = 8  # So many passes could merge 256 rows into one, which no level needs.
# A level ends once the work has fallen by ENOUGH. A W-cycle stays linear in cost if it falls by TWICE.
ENOUGH, TWICE = 2.6, 2.5
# A level also ends once the rows have fallen by this factor, since merging rows may merge few links.
FEWER = 6.0
ROW_WORK = 3  # A row's own work is worth this many links.


class Coarsening(NamedTuple):
    group: Array
    graph: Any
    visits: int


def pairwise_aggregates(
    graph: Any,
    strength: RowStrength,
    match: Callable[..., Array],
    merge: Callable[..., Any],
    setup: HierarchySetUp,
    depth: int,
) -> Coarsening:
    """Pair rows, then pairs and so on, until the work has fallen enough (Notay).

    `match` is like `match_by_handshakes`, and `merge(graph, group, count)` gives the graph of the groups.
    """

    if (key := (match, depth)) in setup.kept:
        group, count, visits = setup.kept[key]
        return Coarsening(group, merge(graph, group, count), visits)

    def totals(graph: Any) -> tuple[float, float]:
        rows, links = graph.ghosts.comm.sum([graph.rows, graph.links])
        return rows, links + ROW_WORK * rows

    (rows, work), coarse, sizes, xp = totals(graph), graph, strength.diagonal, module_of(strength.group)
    worst = max(WORST, PER_LINK * (work / rows - ROW_WORK))
    group = step = strength.group
    for passes in range(1, PASSES + 1):
        sizes = match(coarse, sizes, worst, step)
        coarse = merge(coarse, step, sizes.size)
        group = step if passes == 1 else xp.concatenate([step, xp.full(1, LEFT_OUT, np.int32)])[group]
        new_rows, new_work = totals(coarse)
        if new_work <= work / ENOUGH or new_rows <= max(rows / FEWER, COARSEST / 2):
            break
        if passes >= 2 and graph.ghosts.comm.distributed and new_rows > rows / 2:
            break  # The good partners are on other ranks, and the graph is about to be gathered.
        worst *= RELAX if passes >= 2 else 1
        step = xp.full(sizes.size, FREE, np.int32)
    setup.kept[key] = group, coarse.rows, (visits := 2 if new_work <= work / TWICE else 1)
    return Coarsening(group, coarse, visits)


def scrambled(like: Array) -> Array:
    """Map positive integers to distinct ones, as if at random.

    Each step permutes the numbers of 31 bits, and keeps 0.
    """
    keys = (positions(like) + 1).view(np.uint32)
    for factor in (2654435761, 2246822519):
        keys = keys * np.uint32(factor) & np.uint32(2**31 - 1)
        keys ^= keys >> 15
    return keys.view(np.int32)


@fused
def _first_keys(starts: Integers, ends: Integers) -> Array:
    return scrambled(starts) * (ends > starts)


@fused
def _new_roots(keys: Integers, highest: Integers) -> Array:
    """Return the number of each node that becomes a root in this round, counted from 1."""
    return (positions(keys) + 1) * ((keys > 0) & (highest == keys))


@fused
def _after_round(keys: Integers, roots: Integers, new: Integers, near_new: Integers) -> tuple[Array, Array]:
    return keys * (near_new == 0), roots | new


@fused
def _counted_from_zero(roots: Integers) -> Array:
    return roots - 1


@fused
def _towards_aggregates(weights: Doubles, rows: Integers, columns: Integers, leaders: Integers) -> Array:
    has_leader = leaders.take(columns) >= 0
    return weights * (has_leader & (leaders.take(rows) < 0))


@fused
def _joined(leaders: Integers, hosts: Integers) -> Array:
    return np.where(hosts >= 0, leaders.take(hosts), leaders)


@fused
def _with_singletons(leaders: Integers, is_needed: Flags) -> Array:
    return np.where((leaders < 0) & is_needed, positions(leaders), leaders)


def aggregates_around_roots(links: Bsr, strong: Bsr, is_needed: Array) -> tuple[int, Array]:
    """Return the number of aggregates, and each node's aggregate.

    A node that needs none and has no link gets -1.

    The roots are a maximal independent set at distance 2 in the strong graph (Bell, Dalton and Olson). In a
    round, a node becomes a root if its key is the highest within that distance, and the nodes near it lose
    their keys. The other nodes then follow their heaviest link to one that has an aggregate.
    """
    keys = _first_keys(strong.indptr[:-1], strong.indptr[1:])
    roots = links.xp.zeros(links.block_rows, np.int32)

    def within_two(values: Array) -> Array:
        return neighbourhood_max(strong, neighbourhood_max(strong, values))

    while keys.size and int(keys.max()):
        new = _new_roots(keys, within_two(keys))
        keys, roots = _after_round(keys, roots, new, within_two(new))
    leaders = _counted_from_zero(neighbourhood_max(strong, roots))
    for G in (strong, links, links):
        G = pruned(G, _towards_aggregates(G.data, G.rows(), G.indices, leaders))
        leaders = _joined(leaders, best_neighbours(G, G.data))
    return numbered(_with_singletons(leaders, is_needed))
