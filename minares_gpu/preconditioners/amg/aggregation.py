"""Aggregation: by pairs of pairs for Laplacians, and around an independent set of nodes for systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.libraries import Array, module_of
from ...sparse.bsr import Bsr
from ...sparse.graphs import best_neighbours, neighbourhood_max, numbered, roots_of
from ...sparse.segments import segment_max, sum_by_label
from .grid import HierarchySetUp
from .strength import FREE, LEFT_OUT, RowStrength

COARSEST = 200  # rows up to which a level is inverted
WORST, PER_LINK = 3.0, 0.7  # the poorest pair to accept: in a grid, and for each link of a mean row
RELAX = 1.3  # by which that rises with each further pass, because a poor pair is better than no progress
PASSES = 8
ENOUGH, TWICE = 2.6, 2.5  # by which the work must fall: to end a level, and to visit the next one twice
FEWER = 6.0  # by which the rows must fall to end a level, where merging them merges few links
ROW_WORK = 3  # a row's own work, in links
NUDGE = 0.4  # of a score: the most by which the regularity of a pair may raise it
ROUNDS = 4  # of handshakes
NEAR = 1.5  # a partner is asked only if it is within this factor of the best that one of the two could get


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
            break  # the good partners are on other ranks, and the graph is about to be gathered
        worst *= RELAX if passes >= 2 else 1
        step = xp.full(sizes.size, FREE, np.int32)
    setup.kept[key] = group, coarse.rows, (visits := 2 if new_work <= work / TWICE else 1)
    return Coarsening(group, coarse, visits)


def _tie_breaks(G: Bsr, rows: Array, scores: Array) -> Array:
    """Factors near 1 that are alike from both ends of a link, and that pair the rows of a grid regularly.

    Each row looks back to its best earlier neighbour. Along a line of a grid those links form a chain with
    one stride, in which every second link is favoured. Other ties are broken by a hash.
    """
    xp, own = G.xp, G.xp.arange(G.block_rows, dtype=np.int32)
    low, high = xp.minimum(rows, G.indices), xp.maximum(rows, G.indices)
    # The exponent of the distance stands for its logarithm.
    factors = 1 + np.float32(NUDGE / 32) * (
        159 - ((high - low).astype(np.float32).view(np.int32) >> 23)
    ).astype(np.float32)
    previous = best_neighbours(G, scores * factors * (G.indices < rows))
    strides = own - previous
    goes_on = (previous >= 0) & (strides.take(previous) == strides)
    is_odd = roots_of(xp.where(goes_on, previous, own))[1] & 1
    noise = (low.view(np.uint32) * np.uint32(2654435761) ^ high.view(np.uint32)) * np.uint32(2246822519) >> 24
    factors += noise.astype(np.float32) * np.float32(NUDGE * 2.0**-14)
    return factors + np.float32(NUDGE) * (xp.where(is_odd, -1, previous).take(high) == low)


def match_by_handshakes(graph: Any, sizes: Array, worst: float, group: Array) -> Array:
    """Number the FREE rows of `group` by their pairs, and return the sum of the `sizes` in each.

    By Napov and Notay, a pair whose diagonals sum to d and e, linked by w, slows a two-level method by about
    d e / ((d + e) w). None is formed above `worst`. Each row proposes to its best partner, and mutual
    proposals pair; a row that is left over joins the best pair beside it.
    """
    xp, own = module_of(group), module_of(group).arange(group.size, dtype=np.int32)
    G = graph.A.with_values(graph.A.data.astype(np.float32))
    G = G.kept(G.indices < group.size) if graph.ghosts.count else G
    inverses = xp.where(group == FREE, 1 / sizes, np.nan).astype(np.float32)  # NaN fails every comparison

    scores = G.data * (inverses.take(rows := G.rows()) + inverses.take(G.indices))
    scores = xp.where(scores * worst >= 1, scores * _tie_breaks(G, rows, scores), 0)
    tops = segment_max(scores, G.indptr) / NEAR
    scores *= scores >= xp.minimum(tops.take(rows), tops.take(G.indices))
    offers, leaders = G.with_values(scores), xp.full(group.size, -1, np.int32)
    del rows, scores
    for _ in range(ROUNDS):
        best = best_neighbours(offers, offers.data)
        leaders = xp.where((best >= 0) & (best[best] == own), xp.minimum(own, best), leaders)
        is_free = leaders < 0
        offers = offers.kept(is_free.take(offers.indices) & is_free.take(offers.rows()) & (offers.data > 0))
        if not offers.nnz:
            break

    pair_inverses = xp.where(is_free, np.nan, 1 / _sums(leaders, sizes, group.size)[leaders]).astype(
        np.float32
    )
    G = G.kept(is_free.take(G.rows()))
    scores = G.data * (inverses.take(G.rows()) + pair_inverses.take(G.indices))
    hosts = best_neighbours(G, xp.where(scores * worst >= 1, scores, 0))
    leaders = xp.where(is_free, xp.where(hosts >= 0, leaders[hosts], own), leaders)
    count, group[:] = numbered(xp.where(group == FREE, leaders, -1))
    return _sums(group, sizes, count)


def _sums(labels: Array, values: Array, count: int) -> Array:
    """By labels, of which -1 counts for nothing."""
    return sum_by_label(labels + 1, values, count + 1)[1:]


def scrambled(xp: Any, count: int) -> Array:
    """Distinct positive integers, as if at random: each step permutes the numbers of 31 bits, and keeps 0."""
    keys = xp.arange(1, count + 1, dtype=np.uint32)
    for factor in (2654435761, 2246822519):
        keys = keys * np.uint32(factor) & np.uint32(2**31 - 1)
        keys ^= keys >> 15
    return keys.view(np.int32)


def aggregates_around_roots(links: Bsr, strong: Bsr, is_needed: Array) -> tuple[int, Array]:
    """Their number, and each node's; -1 for a node that is not needed and has no link.

    The roots are a maximal independent set at distance 2 in the strong graph (Bell, Dalton and Olson). The
    other nodes follow their heaviest link to one that has an aggregate.
    """
    xp, own = links.xp, links.xp.arange(links.block_rows, dtype=np.int32)
    keys, is_root = scrambled(xp, own.size) * (xp.diff(strong.indptr) > 0), xp.zeros(own.size, bool)

    def within_two(values: Array) -> Array:
        return neighbourhood_max(strong, neighbourhood_max(strong, values))

    while bool(keys.any()):
        is_new = (keys > 0) & (within_two(keys) == keys)
        is_root |= is_new
        keys *= within_two(keys * is_new) == 0
    leaders = neighbourhood_max(strong, (own + 1) * is_root) - 1
    for G in (strong, links, links):
        G = G.kept((leaders < 0).take(G.rows()))
        hosts = best_neighbours(G, G.data * (leaders >= 0).take(G.indices))
        leaders = xp.where(hosts >= 0, leaders[hosts], leaders)
    return numbered(xp.where((leaders < 0) & is_needed, own, leaders))
