"""Sets of rows that are tied to the rest only by entries far smaller than their own.

The constant vector on such a piece is close to an eigenvector with a tiny eigenvalue, which a Krylov method
may never meet: an island in a segmentation, or a stiff inclusion in a soft material.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array, Matrix, module_of
from ..core.loops import HostArray
from ..core.thresholds import ROW_SLACK

CUTS = (1e-3, 1e-6, 1e-9)  # of the largest entry in either row, below which a link is cut
CHUNK = 2**16  # entries that stay in the cache


class Pieces(NamedTuple):
    labels: HostArray  # of each row
    sizes: HostArray  # of each piece
    ties: HostArray  # the 1-norm of A times a piece's indicator, within the piece; infinity if that is null


def has_weak_entries(values: Array) -> bool:
    """A quick test, in little memory, without which no link would be cut."""
    xp, values, low, high = module_of(values), values.ravel(), math.inf, 0.0
    step = CHUNK if xp is np else max(values.size, 1)
    for first in range(0, values.size, step):
        sizes = abs(values[first : first + step])
        least = float(sizes.min()) or float(xp.where(sizes > 0, sizes, math.inf).min())
        low, high = min(low, least), max(high, float(sizes.max()))
    return low < CUTS[0] * high


def weakly_tied_pieces(A: Matrix, eps: float) -> list[Pieces]:
    """Of a Hermitian SciPy CSR matrix: the pieces for each cut that gives new ones."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    size, lengths, entries = A.shape[0], np.diff(A.indptr), abs(A.data).astype(np.float32)
    peaks = np.zeros(size, np.float32)
    peaks[lengths > 0] = np.maximum.reduceat(entries, A.indptr[:-1][lengths > 0])
    entries /= np.maximum(np.maximum(np.repeat(peaks, lengths), peaks[A.indices]), np.float32(1e-37))
    found: list[Pieces] = []
    for cut in CUTS:
        # A link that is cut becomes a loop, which spares a copy of the pattern.
        targets = np.where(
            entries >= cut, A.indices, np.repeat(np.arange(size, dtype=A.indices.dtype), lengths)
        )
        count, labels = connected_components(
            sp.csr_array((A.data.real, targets, A.indptr), A.shape), directed=False
        )
        if count == 1:
            break
        if found and count == found[-1].sizes.size:
            continue
        inner = A.data * (np.repeat(labels, lengths) == labels[A.indices])
        sums = abs(sp.csr_array((inner, A.indices, A.indptr), A.shape) @ np.ones(size))
        ties = np.bincount(labels, np.where(sums > ROW_SLACK * eps * peaks, sums, 0))
        found.append(Pieces(labels, np.bincount(labels), np.where(ties > 0, ties, math.inf)))
    return found
