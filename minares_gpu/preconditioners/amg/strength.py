"""Strength of connection: which rows are coupled strongly enough to need a coarse level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.loops import HostArray, Loop
from .graph import Graph

LEFT_OUT, FREE = -1, -2  # in place of an aggregate's number: a row that needs none, and one that has none yet
DOMINANT = 4.0  # a row whose sum is this many times its links needs no coarse level
BLUR = 1e-5  # of the links of a row: how far their rounding to single precision may move its diagonal


class RowStrength(NamedTuple):
    diagonal: HostArray
    smoother: HostArray  # the weights of l1-Jacobi
    group: HostArray  # FREE or LEFT_OUT
    # Over all ranks:
    negative: float  # rows whose diagonal is plainly negative
    faulty: float  # rows with links whose diagonal is not positive
    coupling: float  # the sum over the rows of their negative entries' sum, relative to the diagonal


@Loop
def _measure_rows(
    start: int, stop: int, first: HostArray, last: HostArray, weights: HostArray, row_sums: HostArray,
    damping: float, sizes: HostArray, smoother: HostArray, group: HostArray,
) -> tuple[float, float, float]:  # fmt: skip
    negative = faulty = coupling = 0.0
    for i in range(start, stop):
        total = spread = 0.0
        for k in range(first[i], last[i]):
            total, spread = total + weights[k], spread + abs(weights[k])
        diagonal, negatives = row_sums[i] + total, (spread + total) / 2
        sizes[i], group[i] = (
            max(diagonal, BLUR * spread),
            FREE if row_sums[i] < DOMINANT * negatives and negatives else LEFT_OUT,
        )
        smoother[i] = (damping if spread else 1.0) / (abs(diagonal) + spread) if diagonal or spread else 0.0
        negative, faulty = negative + (diagonal < -BLUR * spread), faulty + (spread > 0 and diagonal <= 0)
        coupling += negatives / diagonal if negatives else 0.0
    return negative, faulty, coupling


def row_strength(graph: Graph, damping: float) -> RowStrength:
    arrays = np.empty(graph.rows), np.empty(graph.rows, np.float32), np.empty(graph.rows, np.int32)
    parts = _measure_rows.over(
        graph.rows, graph.first, graph.last, graph.weights, graph.row_sums, damping, *arrays
    )
    return RowStrength(*arrays, *graph.ghosts.comm.sum(np.sum(parts, axis=0).tolist()))
