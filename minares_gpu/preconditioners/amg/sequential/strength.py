"""`strength.row_strength`, in one compiled pass."""

from __future__ import annotations

import numpy as np

from ....core.loops import HostArray, Loop
from ..strength import BLUR, DOMINANT, FREE, LEFT_OUT, RowStrength
from .graph import Graph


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
        sizes[i] = max(diagonal, BLUR * spread)
        group[i] = FREE if row_sums[i] < DOMINANT * negatives and negatives else LEFT_OUT
        smoother[i] = (damping if spread else 1.0) / (abs(diagonal) + spread) if diagonal or spread else 0.0
        negative, faulty = negative + (diagonal < -BLUR * spread), faulty + (spread > 0 and diagonal <= 0)
        coupling += negatives / diagonal if negatives else 0.0
    return negative, faulty, coupling


def measure_rows(graph: Graph, damping: float) -> RowStrength:
    arrays = np.empty(graph.rows), np.empty(graph.rows, np.float32), np.empty(graph.rows, np.int32)
    parts = _measure_rows.over(
        graph.rows, graph.first, graph.last, graph.weights, graph.row_sums, damping, *arrays
    )
    return RowStrength(*arrays, *graph.ghosts.comm.sum(np.sum(parts, axis=0).tolist()))
