"""What a factorisation would cost, found without one and in a time that the budget itself limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray, Loop


class Cost(NamedTuple):
    entries: float  # of L
    flops: float


@Loop
def _minimum_degree(
    indptr: HostArray, indices: HostArray, max_entries: float, max_flops: float
) -> tuple[float, float]:
    """Eliminate on the pattern alone, by approximate minimum degree (Amestoy, Davis and Duff), up to a limit.

    An eliminated row becomes an element: the clique of its neighbours, listed in `pool`. A row's own list
    holds first its elements and then its other neighbours, and never grows. Rows that are nearly dense are
    put last, as the library's own ordering does.
    """
    size = len(indptr) - 1
    lists, first = indices.astype(np.int32), indptr[:-1].astype(np.int64)
    length, elements = (indptr[1:] - indptr[:-1]).astype(np.int32), np.zeros(size, np.int32)
    pool, used = np.empty(int(max_entries) + size, np.int32), 0
    clique, members = np.zeros(size, np.int64), np.zeros(size, np.int32)
    mark, outside, counted = np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size, np.int32)
    gone, absorbed, degree = np.zeros(size, np.bool_), np.zeros(size, np.bool_), length.copy()
    # Circular lists of the rows of each degree, whose heads follow the rows.
    after, before = np.arange(2 * size + 1), np.arange(2 * size + 1)
    dense = least = 0
    for i in range(size):
        if length[i] > max(16.0, 10 * size**0.5):
            gone[i], dense = True, dense + 1
        else:
            head = size + degree[i]
            after[i], before[i], before[after[head]], after[head] = after[head], head, i, i

    entries, flops = dense**2 / 2, dense**3 / 3
    for turn in range(1, size - dense + 1):
        while after[size + least] >= size:
            least += 1
        p, begin = after[size + least], used
        after[before[p]], before[after[p]], gone[p] = after[p], before[p], True
        for k in range(first[p], first[p] + length[p]):
            e, is_element = lists[k], k < first[p] + elements[p]
            for place in range(members[e] * (not absorbed[e]) if is_element else 1):
                i = pool[clique[e] + place] if is_element else e
                if not gone[i] and mark[i] != turn:
                    mark[i], pool[used], used = turn, i, used + 1
            absorbed[e] |= is_element
        count, left = used - begin, size - dense - turn
        clique[p], members[p] = begin, count
        entries, flops = entries + count + dense, flops + float(count + dense) ** 2
        if count == left:  # the rest is one clique
            return entries + left * (left / 2 + dense), flops + ((left + dense) ** 3.0 - dense**3.0) / 3
        if entries + count**2 / 2 > max_entries or flops + count**3.0 / 3 > max_flops:
            return np.inf, np.inf

        for i in pool[begin:used]:  # how many members of each older element lie outside the new one
            for e in lists[first[i] : first[i] + elements[i]]:
                outside[e], counted[e] = (outside[e] if counted[e] == turn else members[e]) - 1, turn
        for i in pool[begin:used]:
            out, bound = first[i], count - 1
            for k in range(first[i], first[i] + elements[i]):
                e = lists[k]
                absorbed[e] |= outside[e] == 0
                if not absorbed[e]:
                    lists[out], out, bound = e, out + 1, bound + outside[e]
            middle = out
            for k in range(first[i] + elements[i], first[i] + length[i]):
                if not gone[lists[k]] and mark[lists[k]] != turn:
                    lists[out], out, bound = lists[k], out + 1, bound + 1
            if out == first[i] + length[i]:  # the pattern is not symmetric
                return np.inf, np.inf
            lists[out] = lists[middle]
            lists[middle], elements[i], length[i] = p, middle + 1 - first[i], out + 1 - first[i]
            degree[i] = min(bound, degree[i] + count - 1, left)
            after[before[i]], before[after[i]], head = after[i], before[i], size + degree[i]
            after[i], before[i], before[after[head]], after[head] = after[head], head, i, i
            least = min(least, degree[i])
    return entries, flops


def fits(A: Matrix, budget: Cost, may_compile: bool = True) -> bool:
    """Whether the factors of a symmetric CSR matrix can be had within the budget."""
    size = A.shape[0]
    if size**2 / 2 <= budget.entries and size**3 / 3 <= budget.flops:
        return True
    if not may_compile:
        return False
    pattern = abs(A) + abs(A).T
    entries, flops = _minimum_degree(
        pattern.indptr, pattern.indices, float(min(budget.entries, size**2 / 2)), float(budget.flops)
    )
    return entries <= budget.entries and flops <= budget.flops
