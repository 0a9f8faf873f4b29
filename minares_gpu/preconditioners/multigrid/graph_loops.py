"""The loops of the set-up. A graph is rows of links, row i from `first[i]` to `last[i]`, with gaps between.

A link's weight is minus the matrix's entry, so that a Laplacian's are positive. Columns from the number of
rows on are ghosts, which belong to other ranks.
"""

from __future__ import annotations

import numpy as np

from ...loops import HostArray, Loop

LEFT_OUT, FREE = -1, -2  # in place of an aggregate's number
TIE = 0.999  # the first of nearly equal partners wins, which keeps the aggregates of a grid regular
DOMINANT = 4.0  # a row whose mass is this many times its links needs no coarse level
BLUR = 1e-5  # of the links of a row: how far their rounding to single precision may move its diagonal
TOUCHED = 1e-300  # stands for a sum of zero, which would mean that there is no link
JOIN = 1.1  # a neighbour's aggregate is preferred to a free partner if it is this much better


@Loop
def read_links(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, order: HostArray,
    place: HostArray, scale: float, shift: float, slack: float, first: HostArray, last: HostArray,
    columns: HostArray, weights: HostArray, mass: HostArray,
) -> None:  # fmt: skip
    """The graph of scale (A - shift I), renumbered if there is an `order`. A mass within `slack` is zero."""
    renumber = len(order) > 0
    for i in range(start, stop):
        row, out, total, size = np.int64(order[i]) if renumber else i, np.int64(first[i]), -shift, abs(shift)
        for k in range(indptr[row], indptr[row + 1]):
            j, entry = indices[k], data[k]
            total, size = total + entry, size + abs(entry)
            if j != row and entry != 0:
                at = np.uint64(out)
                columns[at], weights[at] = place[j] if renumber else j, -scale * entry
                out += 1
        last[i], mass[i] = out, scale * total if abs(total) > slack * size else 0.0


@Loop
def weigh_rows(
    start: int, stop: int, first: HostArray, last: HostArray, weights: HostArray, mass: HostArray,
    damping: float, sizes: HostArray, smoother: HostArray, group: HostArray,
) -> tuple[float, float, float]:  # fmt: skip
    """Each row's diagonal, its l1-Jacobi weight, and whether it is FREE to join an aggregate.

    Returns how many rows have a diagonal that is plainly negative; how many with links have one that is not
    positive; and the sum over the rows of their pull, the negative entries' sum, over the diagonal.
    """
    negative = faulty = pulls = 0.0
    for i in range(start, stop):
        total = spread = 0.0
        for k in range(first[i], last[i]):
            total, spread = total + weights[k], spread + abs(weights[k])
        diagonal, pull = mass[i] + total, (spread + total) / 2
        sizes[i], group[i] = (
            max(diagonal, BLUR * spread),
            FREE if mass[i] < DOMINANT * pull and pull else LEFT_OUT,
        )
        smoother[i] = (damping if spread else 1.0) / (abs(diagonal) + spread) if diagonal or spread else 0.0
        negative, faulty = negative + (diagonal < -BLUR * spread), faulty + (spread > 0 and diagonal <= 0)
        pulls += pull / diagonal if pull else 0.0
    return negative, faulty, pulls


@Loop
def pair_up(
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


@Loop
def list_members(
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
def merge_rows(
    start: int, stop: int, first: HostArray, last: HostArray, columns: HostArray, weights: HostArray,
    mass: HostArray, group: HostArray, bounds: HostArray, members: HostArray, room: HostArray, width: int,
    new_first: HostArray, new_last: HostArray, new_columns: HostArray, new_weights: HostArray,
    new_mass: HostArray,
) -> None:  # fmt: skip
    """The graph of the groups, P^T A P. Sums are in double precision, so both ends round a link alike."""
    sums, out = np.zeros(width + 1), np.uint64(room[start])
    for g in range(start, stop):
        # Links within the group, and to rows that are left out, gather at places that are never listed.
        begin, total, sums[0], sums[g + 1] = out, 0.0, TOUCHED, 1e300
        for member in range(bounds[g], bounds[g + 1]):
            i = members[member]
            total += mass[i]
            for k in range(first[i], last[i]):
                other = np.uint32(group[columns[k]] + 1)
                before = sums[other]
                sums[other] = before + weights[k] or TOUCHED
                new_columns[out] = other - 1
                out += np.uint64(before == 0)
        for k in range(begin, out):
            other = np.uint32(new_columns[k] + 1)
            new_weights[k], sums[other] = sums[other], 0.0
        new_first[g], new_last[g], new_mass[g], sums[g + 1] = begin, out, total + (sums[0] - TOUCHED), 0.0


@Loop
def fill_slices(
    start: int, stop: int, first: HostArray, last: HostArray, columns: HostArray, values: HostArray,
    order: HostArray, place: HostArray, starts: HostArray, new_columns: HostArray, new_values: HostArray,
) -> None:  # fmt: skip
    """Copy rows into slices of 16. `order` picks the rows and `place` renames the columns, unless empty."""
    rows, picks, renames, valued = len(first), len(order) > 0, len(place) > 0, len(values) > 0
    for piece in range(start, stop):
        for lane in range(16):
            out, i = np.uint64(starts[piece] + lane), 16 * piece + lane
            if i < rows:
                row = np.int64(order[i]) if picks else i
                for k in range(first[row], last[row]):
                    new_columns[out] = place[columns[k]] if renames else columns[k]
                    if valued:
                        new_values[out] = values[k]
                    out += np.uint64(16)
            for spare in range(out, np.uint64(starts[piece + 1]), np.uint64(16)):
                new_columns[spare] = 0 if valued else -1
                if valued:
                    new_values[spare] = 0


@Loop
def invert(weights: HostArray, mass: HostArray, inverse: HostArray) -> bool:
    """A generalised inverse of a small dense graph, which grounds the last row of a floating component.

    As in Grassmann, Taksar and Heyman's elimination, a pivot is summed from weights and masses rather than
    updated, so that a zero one is exact at any contrast. Returns whether no pivot was negative.
    """
    size = len(mass)
    lower = np.zeros((size, size))  # becomes the inverse of L
    for k in range(size):
        lower[k, k], pivot, spread = 1.0, mass[k], abs(mass[k])
        for j in range(k + 1, size):
            pivot, spread = pivot + weights[k, j], spread + abs(weights[k, j])
        if pivot < -BLUR * spread:
            return False
        if pivot <= 1e-7 * spread:
            continue
        pivot_row, pivot_lower = weights[k, k + 1 :], lower[k, : k + 1]
        for i in range(k + 1, size):
            factor = weights[k, i] / pivot
            if factor:
                mass[i] += factor * mass[k]
                row, row_lower = weights[i, k + 1 :], lower[i]
                for j in range(len(row)):
                    row[j] += factor * pivot_row[j]
                for j in range(k + 1):
                    row_lower[j] += factor * pivot_lower[j]
        for i in range(k + 1):
            factor, row = pivot_lower[i] / pivot, inverse[i]
            for j in range(k + 1):
                row[j] += factor * pivot_lower[j]
    return True
