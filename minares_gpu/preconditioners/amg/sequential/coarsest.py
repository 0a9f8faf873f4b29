"""The inverse of the coarsest level."""

from __future__ import annotations

import numpy as np

from ....core.loops import HostArray, Loop
from ..strength import BLUR


@Loop
def invert_graph(weights: HostArray, row_sums: HostArray, inverse: HostArray) -> bool:
    """A generalised inverse of a small dense graph, which grounds the last row of a floating component.

    As in Grassmann, Taksar and Heyman's elimination, a pivot is summed from weights and row sums rather than
    updated, so that a zero one is exact at any contrast. Returns whether no pivot was negative.
    """
    size = len(row_sums)
    lower = np.zeros((size, size))  # becomes the inverse of L
    for k in range(size):
        lower[k, k], pivot, spread = 1.0, row_sums[k], abs(row_sums[k])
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
                row_sums[i] += factor * row_sums[k]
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
