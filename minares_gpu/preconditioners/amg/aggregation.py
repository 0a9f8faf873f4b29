"""Aggregation by pairs of pairs of rows (Notay), judged by the quality measure of Napov and Notay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.loops import HostArray, Loop
from .coarsest import COARSEST
from .graph import Graph
from .prolongation import galerkin
from .strength import FREE, LEFT_OUT, RowStrength

WORST, PER_LINK = 3.0, 0.7  # the poorest pair to accept: in a grid, and for each link of a mean row
RELAX = 1.3  # by which that rises with each further pass, because a poor pair is better than no progress
PASSES = 8
ENOUGH, TWICE = 2.6, 2.5  # by which the work must fall: to end a level, and to visit the next one twice
FEWER = 6.0  # by which the rows must fall to end a level, where merging them merges few links
ROW_WORK = 3  # a row's own work, in links
TIE = 0.999  # the first of nearly equal partners wins, which keeps the aggregates of a grid regular
JOIN = 1.1  # a neighbour's aggregate is preferred to a free partner if it is this much better


@Loop
def _pair_up(
    first: HostArray, last: HostArray, columns: HostArray, weights: HostArray, sizes: HostArray, worst: float,
    group: HostArray, group_sizes: HostArray,
) -> int:  # fmt: skip
    """Put each FREE row in a group with its best partner, and return the number of groups.

    By Napov and Notay, a pair whose diagonals sum to d and e, linked by w, slows a two-level method by about
    d e / ((d + e) w). None is formed above `worst`. This compares the inverses, which need no division.
    """
    rows, count, least = len(first), 0, np.float32(1 / worst)
    # One array serves free rows and groups, which spares the inner loop a branch that cannot be predicted.
    inverses = np.empty(2 * rows, np.float32)
    for i in range(rows):
        inverses[i] = 1 / sizes[i]
    for i in range(rows):
        if group[i] != FREE:
            continue
        own, partner, host, best, best_host = inverses[i], -1, -1, least, least
        for k in range(first[i], last[i]):
            j = columns[k]
            if j >= rows:
                continue
            theirs = group[j]
            merit = weights[k] * (own + inverses[np.uint64(j + (theirs >= 0) * (rows + theirs - j))])
            as_partner, as_host = (theirs == FREE) & (TIE * merit > best), (theirs >= 0) & (merit > best_host)
            best, partner = merit if as_partner else best, j + 0 if as_partner else partner
            best_host, host = merit if as_host else best_host, theirs + 0 if as_host else host
        if host < 0 or (partner >= 0 and best_host <= JOIN * best):
            host, group_sizes[count], count = count, 0.0, count + 1
            if partner >= 0:
                group[partner], group_sizes[host] = host, sizes[partner]
        group[i] = host
        group_sizes[host] += sizes[i]
        inverses[rows + host] = 1 / group_sizes[host]
    return count


class Coarsening(NamedTuple):
    group: HostArray
    graph: Graph
    visits: int


def _totals(graph: Graph) -> tuple[float, float]:
    """Over all ranks: the rows, and the work of a product."""
    rows, links = graph.ghosts.comm.sum([graph.rows, int(graph.lengths().sum())])
    return rows, links + ROW_WORK * rows


def pairwise_aggregates(graph: Graph, strength: RowStrength) -> Coarsening:
    """Pair rows, then pairs and so on, until the work has fallen enough."""
    (rows, work), coarse, sizes = _totals(graph), graph, strength.diagonal
    worst = max(WORST, PER_LINK * (work / rows - ROW_WORK))
    group = step = strength.group
    for passes in range(1, PASSES + 1):
        count = _pair_up(*coarse[:4], sizes, worst, step, merged_sizes := np.empty(coarse.rows))
        coarse, sizes = galerkin(coarse, step, count), merged_sizes[:count]
        group = step if passes == 1 else np.append(step, np.int32(LEFT_OUT)).take(group)
        new_rows, new_work = _totals(coarse)
        if new_work <= work / ENOUGH or new_rows <= max(rows / FEWER, COARSEST / 2):
            break
        if passes >= 2 and graph.ghosts.comm.distributed and new_rows > rows / 2:
            break  # the good partners are on other ranks, and the graph is about to be gathered
        worst *= RELAX if passes >= 2 else 1
        step = np.full(count, FREE, np.int32)
    return Coarsening(group, coarse, 2 if new_work <= work / TWICE else 1)
