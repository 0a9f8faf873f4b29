"""Weakly coupled components: sets of rows whose links to the rest are far smaller than their own entries.

The constant vector on such a component is close to an eigenvector with a tiny eigenvalue, which a Krylov
method may never meet. Examples are an island in a segmentation, and a stiff inclusion in a soft material.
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
from .segments import segment_sum, sum_by_label

CUTS = (1e-3, 1e-6, 1e-9)  # A link is cut below these shares of the largest entry in either of its rows.
NEGLIGIBLE = 1e-3  # Couplings below this share of the rounding of a component's entries are meant to be none.
CHUNK = 2**16  # This many entries stay in the cache.


class WeakCouplings(NamedTuple):
    # No component's indicator has a smaller Rayleigh quotient that is not zero.
    least_quotient: float = math.inf
    loose_rows: float = 0.0  # So many rows are in components whose couplings are as small as A's rounding.


def least_over_largest(values: Array) -> float:
    """Return the least magnitude that is not zero, over the largest. This takes little memory."""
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
    """Join the function's results on all slabs. On the host, a slab at a time keeps the temporaries small."""
    xp, size, parts = A.xp, A.block_rows, []
    step = max(CHUNK * size // max(A.indices.size, 1) if xp is np else size, 1)
    for first in range(0, max(size, 1), step):
        indptr = A.indptr[first : first + step + 1]
        span = slice(int(indptr[0]), int(indptr[-1]))
        slab = Bsr((indptr.size - 1, A.shape[1]), indptr - indptr[0], A.indices[span], A.blocks[span])
        values = slab.data.astype(np.promote_types(slab.data.dtype, np.float64)) * scale
        parts.append(function(_Slab(slab.indptr, slab.rows() + np.int32(first), slab.indices, values)))
    return xp.concatenate(parts)


def weak_couplings(A: Bsr, scale: float, eps: float) -> WeakCouplings:
    """Examine the components into which a Hermitian matrix times `scale` falls under each cut."""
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

    least, loose_rows, before = math.inf, 0.0, 1
    for cut in CUTS:
        count, labels = compiled_components(A, peaks, cut / scale, votes=2) or components(
            replace(A, indices=by_slabs(partial(strong_links, cut)))
        )
        if count == 1:
            break
        if count == before:
            continue
        sums, before = by_slabs(partial(inner_sums, labels)), count
        couplings = sum_by_label(labels, xp.where(sums > ROW_SLACK * eps * peaks, sums, 0), count)
        sizes = sum_by_label(labels, xp.ones(labels.size), count)
        least = min(least, float(xp.where((couplings > 0) & (sizes > 1), couplings / sizes, math.inf).min()))
        if bool((couplings == 0).any()):
            outer, own = (
                sum_by_label(labels, one, count) for one in (by_slabs(partial(outer_sizes, labels)), peaks)
            )
            is_loose = (couplings == 0) & (outer > NEGLIGIBLE * eps * own) & (outer < ROW_SLACK * eps * own)
            loose_rows = max(loose_rows, float(sizes[is_loose].sum()))
    return WeakCouplings(least, loose_rows)
