"""Sets of rows that are tied to the rest only by entries far smaller than their own.

The constant vector on such a piece is close to an eigenvector with a tiny eigenvalue, which a Krylov method
may never meet: an island in a segmentation, or a stiff inclusion in a soft material.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array, module_of
from ..core.thresholds import ROW_SLACK
from .algebra import row_peaks
from .bsr import Bsr
from .graphs import compiled_components, components
from .segments import segment_max, segment_sum, sum_by_label

CUTS = (1e-3, 1e-6, 1e-9)  # of the largest entry in either row, below which a link is cut
NEGLIGIBLE = 1e-3  # of the rounding of a piece's entries: ties below this are meant to be none
CHUNK = 2**16  # entries that stay in the cache


class Pieces(NamedTuple):
    labels: Array  # of each row
    weights: Array  # of each piece: the squared norm of the error that a unit constant on it stands for
    ties: Array  # the 1-norm of A times a piece's indicator, within the piece; infinity if that is null
    loose_rows: float  # those of the pieces whose ties, though not zero, are of the order of A's rounding


def least_over_largest(values: Array) -> float:
    """Of the magnitudes that are not zero. It is quick, and takes little memory."""
    xp, values, low, high = module_of(values), values.ravel(), math.inf, 0.0
    step = CHUNK if xp is np else max(values.size, 1)
    for first in range(0, values.size, step):
        sizes = abs(values[first : first + step])
        least = float(sizes.min()) or float(xp.where(sizes > 0, sizes, math.inf).min())
        low, high = min(low, least), max(high, float(sizes.max()))
    return low / high if high else 1.0


class _Slab(NamedTuple):
    """The entries of some consecutive rows."""

    indptr: Array
    rows: Array
    columns: Array
    values: Array


def _by_slabs(A: Bsr, scale: float, function: Callable[[_Slab], Array]) -> Array:
    """The function's results, joined. On the host, a slab at a time keeps the temporaries small."""
    xp, size, parts = A.xp, A.block_rows, []
    step = max(CHUNK * size // max(A.indices.size, 1) if xp is np else size, 1)
    for first in range(0, max(size, 1), step):
        indptr = A.indptr[first : first + step + 1]
        span = slice(int(indptr[0]), int(indptr[-1]))
        slab = Bsr((indptr.size - 1, A.shape[1]), indptr - indptr[0], A.indices[span], A.blocks[span])
        values = slab.data.astype(np.promote_types(slab.data.dtype, np.float64)) * scale
        parts.append(function(_Slab(slab.indptr, slab.rows() + np.int32(first), slab.indices, values)))
    return xp.concatenate(parts)


def weakly_tied_pieces(A: Bsr, scale: float, eps: float) -> list[Pieces]:
    """Of a Hermitian matrix times `scale`: the pieces for each cut that gives new ones."""
    xp, by_slabs = A.xp, partial(_by_slabs, A, scale)
    peaks = row_peaks(A) * scale

    def strong_links(cut: float, slab: _Slab) -> Array:
        """A link that is cut becomes a loop, so that the rows keep their lengths."""
        is_strong = abs(slab.values) > cut * xp.maximum(peaks[slab.rows], peaks[slab.columns])
        return xp.where(is_strong, slab.columns, slab.rows)

    def inner_sums(labels: Array, slab: _Slab) -> Array:
        return abs(segment_sum(slab.values * (labels[slab.rows] == labels[slab.columns]), slab.indptr))

    def outer_sizes(labels: Array, slab: _Slab) -> Array:
        return segment_sum(abs(slab.values) * (labels[slab.rows] != labels[slab.columns]), slab.indptr)

    def borders_soft_rows(slab: _Slab) -> Array:
        is_softer = peaks[slab.columns] < CUTS[0] * peaks[slab.rows]
        return segment_max(is_softer.astype(np.float32), slab.indptr)

    found: list[Pieces] = []
    for cut in CUTS:
        count, labels = compiled_components(A, peaks, cut / scale, votes=2) or components(
            replace(A, indices=by_slabs(partial(strong_links, cut)))
        )
        if count == 1:
            break
        if found and count == found[-1].weights.size:
            continue
        sums = by_slabs(partial(inner_sums, labels))
        ties = sum_by_label(labels, xp.where(sums > ROW_SLACK * eps * peaks, sums, 0), count)
        sizes = sum_by_label(labels, xp.ones(labels.size), count)
        # A soft material around a piece spreads its jump over about its width, and holds it that much less.
        is_embedded = sum_by_label(labels, by_slabs(borders_soft_rows), count) > 0
        widths = xp.where(is_embedded, sizes ** (1 / 3), 1)
        loose_rows = 0.0
        if bool((ties == 0).any()):
            outer, own = (
                sum_by_label(labels, one, count) for one in (by_slabs(partial(outer_sizes, labels)), peaks)
            )
            is_loose = (ties == 0) & (outer > NEGLIGIBLE * eps * own) & (outer < ROW_SLACK * eps * own)
            loose_rows = float(sizes[is_loose].sum())
        found.append(Pieces(labels, sizes * widths**2, xp.where(ties > 0, ties, math.inf), loose_rows))
    return found
