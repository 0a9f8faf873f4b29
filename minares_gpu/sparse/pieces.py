"""Sets of rows that are tied to the rest only by entries far smaller than their own.

The constant vector on such a piece is close to an eigenvector with a tiny eigenvalue, which a Krylov method
may never meet: an island in a segmentation, or a stiff inclusion in a soft material.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array, module_of
from ..core.thresholds import ROW_SLACK
from .bsr import Bsr
from .graphs import components
from .segments import segment_max, segment_sum, sum_by_label

CUTS = (1e-3, 1e-6, 1e-9)  # of the largest entry in either row, below which a link is cut
CHUNK = 2**16  # entries that stay in the cache


class Pieces(NamedTuple):
    labels: Array  # of each row
    weights: Array  # of each piece: the squared norm of the error that a unit constant on it stands for
    ties: Array  # the 1-norm of A times a piece's indicator, within the piece; infinity if that is null


def has_weak_entries(values: Array) -> bool:
    """A quick test, in little memory, without which no link would be cut."""
    xp, values, low, high = module_of(values), values.ravel(), math.inf, 0.0
    step = CHUNK if xp is np else max(values.size, 1)
    for first in range(0, values.size, step):
        sizes = abs(values[first : first + step])
        least = float(sizes.min()) or float(xp.where(sizes > 0, sizes, math.inf).min())
        low, high = min(low, least), max(high, float(sizes.max()))
    return low < CUTS[0] * high


def weakly_tied_pieces(A: Bsr, eps: float) -> list[Pieces]:
    """Of a Hermitian matrix: the pieces for each cut that gives new ones."""
    xp, rows, entries = A.xp, A.rows(), abs(A.data).astype(np.float32)
    peaks = segment_max(entries, A.indptr)
    is_stiffer = peaks[A.indices] < CUTS[0] * peaks[rows]
    borders_soft_rows = segment_max(is_stiffer.astype(np.float32), A.indptr)
    entries /= xp.maximum(xp.maximum(peaks[rows], peaks[A.indices]), np.float32(1e-37))
    found: list[Pieces] = []
    for cut in CUTS:
        # A link that is cut becomes a loop, which spares a copy of the pattern.
        count, labels = components(replace(A, indices=xp.where(entries >= cut, A.indices, rows)))
        if count == 1:
            break
        if found and count == found[-1].weights.size:
            continue
        sums = abs(segment_sum(A.data * (labels[rows] == labels[A.indices]), A.indptr))
        ties = sum_by_label(labels, xp.where(sums > ROW_SLACK * eps * peaks, sums, 0), count)
        sizes = sum_by_label(labels, xp.ones(labels.size), count)
        # A soft material around a piece spreads its jump over about its width, and holds it that much less.
        widths = xp.where(sum_by_label(labels, borders_soft_rows, count) > 0, sizes ** (1 / 3), 1)
        found.append(Pieces(labels, sizes * widths**2, xp.where(ties > 0, ties, math.inf)))
    return found
