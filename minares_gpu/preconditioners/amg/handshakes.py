"""Matching by handshakes: each row proposes to its best partner, and mutual proposals make a pair.

By Napov and Notay, a pair whose diagonals sum to d and e, linked by w, slows a two-level method by about
d e / ((d + e) w). A link's score is the inverse of that, w (1/d + 1/e).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.libraries import Array
from ...sparse.bsr import Bsr
from ...sparse.fusion import Doubles, Integers, Singles, fused, positions
from ...sparse.graphs import best_neighbours, numbered, pruned, roots_of
from ...sparse.segments import segment_max, sum_by_label
from .strength import FREE

NUDGE = 0.4  # The regularity of a pair may raise its score by at most this share.
ROUNDS = 3  # After this many rounds of handshakes few rows are left, and those join a pair.
# A row proposes to a partner only if their score is within this factor of the best that one of them could
# get.
NEAR = 1.1


@fused
def _inverses(sizes: Doubles, group: Integers) -> Array:
    """Return the inverse sizes. A row that is not to be matched gets NaN, which fails every comparison."""
    return np.where(group == FREE, 1 / sizes, np.nan).astype(np.float32)


@fused
def _scores(
    weights: Doubles, rows: Integers, columns: Integers, own: Singles, theirs: Singles, worst: float
) -> Array:
    """Return each link's score, from the inverse sizes at its two ends.

    A pair that would be too poor scores 0.
    """
    scores = weights.astype(np.float32) * (own.take(rows) + theirs.take(columns))
    return np.where(scores * worst >= 1, scores, 0)


@fused
def _by_nearness(scores: Singles, rows: Integers, columns: Integers) -> tuple[Array, Array]:
    """Return factors that favour near rows, and the links' scores to earlier rows times those factors."""
    # The exponents stand in for logarithms.
    exponents = abs(rows - columns).astype(np.float32).view(np.int32) >> 23
    factors = 1 + np.float32(NUDGE / 32) * (159 - exponents).astype(np.float32)
    return factors, scores * factors * (columns < rows)


@fused
def _chained(previous: Integers) -> Array:
    """Return a row's predecessor if that row looks back by the same stride, and otherwise the row itself."""
    own = positions(previous)
    return np.where((previous >= 0) & (previous - previous.take(previous) == own - previous), previous, own)


@fused
def _every_second(previous: Integers, distances: Integers) -> Array:
    return np.where(distances & 1 == 0, previous, -1)


@fused
def _nudged(
    scores: Singles, factors: Singles, rows: Integers, columns: Integers, favoured: Integers
) -> Array:
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    noise = (low.view(np.uint32) * np.uint32(2654435761) ^ high.view(np.uint32)) * np.uint32(2246822519) >> 24
    factors = factors + noise.astype(np.float32) * np.float32(NUDGE * 2.0**-14)
    return scores * (factors + np.float32(NUDGE) * (favoured.take(high) == low).astype(np.float32))


def _with_ties_broken(G: Bsr, rows: Array, scores: Array) -> Array:
    """Return the scores times factors near 1, which are equal from both ends of a link and pair a grid
    regularly.

    Each row looks back to its best earlier neighbour. Along a line of a grid those links form a chain with
    one stride, in which every second link is favoured. Other ties are broken by a hash.
    """
    factors, backwards = _by_nearness(scores, rows, G.indices)
    previous = best_neighbours(G, backwards)
    del backwards
    return _nudged(scores, factors, rows, G.indices, _every_second(previous, roots_of(_chained(previous))[1]))


@fused
def _near_best(scores: Singles, rows: Integers, columns: Integers, tops: Singles) -> Array:
    return scores * (scores * NEAR >= np.minimum(tops.take(rows), tops.take(columns)))


@fused
def _shaken(partners: Integers, proposals: Integers) -> Array:
    is_mutual = (proposals >= 0) & (proposals.take(proposals) == positions(proposals))
    return np.where(is_mutual, proposals, partners)


@fused
def _between_free_rows(scores: Singles, rows: Integers, columns: Integers, partners: Integers) -> Array:
    return scores * ((partners.take(rows) & partners.take(columns)) < 0)


@fused
def _inverses_for_joining(partners: Integers, inverses: Singles, sizes: Doubles) -> tuple[Array, Array]:
    """Return the inverse sizes of the rows that are left over, and those of the pairs."""
    of_pairs = (1 / (sizes + sizes.take(partners))).astype(np.float32)
    return np.where(partners < 0, inverses, np.nan), np.where(partners < 0, np.nan, of_pairs)


@fused
def _leaders(partners: Integers, hosts: Integers, group: Integers) -> Array:
    """Return the first row of the pair that each row belongs to, or has joined."""
    members = np.where(hosts >= 0, hosts, positions(hosts))
    others = partners.take(members)
    return np.where(group == FREE, np.where(others >= 0, np.minimum(members, others), members), -1)


def match_by_handshakes(graph: Any, sizes: Array, worst: float, group: Array) -> Array:
    """Number the FREE rows of `group` by their pairs, and return the sum of the `sizes` in each.

    No pair is formed whose score is below 1 / `worst`. A row that is left over joins the best pair beside it.
    """
    G = graph.A.kept(graph.A.indices < group.size) if graph.ghosts.count else graph.A
    rows, inverses = G.rows(), _inverses(sizes, group)
    scores = _with_ties_broken(G, rows, _scores(G.data, rows, G.indices, inverses, inverses, worst))
    offers = G.with_values(_near_best(scores, rows, G.indices, segment_max(scores, G.indptr)))
    del scores
    partners = G.xp.full(group.size, -1, np.int32)
    for turn in range(ROUNDS):
        if turn:
            offers = pruned(offers, _between_free_rows(offers.data, offers.rows(), offers.indices, partners))
        partners = _shaken(partners, best_neighbours(offers, offers.data))

    inverses = _inverses_for_joining(partners, inverses, sizes)
    offers = pruned(G, _scores(G.data, rows, G.indices, *inverses, worst))
    count, group[:] = numbered(_leaders(partners, best_neighbours(offers, offers.data), group))
    return sum_by_label(group + 1, sizes, count + 1)[1:]
