"""The greedy matching of rows, in their order."""

from __future__ import annotations

import numpy as np

from ....core.loops import HostArray, Loop
from ..strength import FREE
from .graph import Graph

TIE = 0.999  # The first of nearly equal partners wins, which keeps the aggregates of a grid regular.
JOIN = 1.1  # A neighbour's aggregate is preferred to a free partner if it is better by this factor.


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


def match_in_order(graph: Graph, sizes: HostArray, worst: float, group: HostArray) -> HostArray:
    """See `handshakes.match_by_handshakes`."""
    count = _pair_up(*graph[:4], sizes, worst, group, merged_sizes := np.empty(graph.rows))
    return merged_sizes[:count]
