"""Sums and maxima over segments of an array, on the host or the device. Segment i ends where i + 1 begins.

No result depends on the order in which a device runs its threads, as one from atomic additions would.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.libraries import Array, module_of
from ..core.loops import HostArray
from . import device


def bounds_of(lengths: Array) -> Array:
    """Return the bounds of consecutive segments with these lengths.

    For a mask, that counts the true entries before each.
    """
    dtype = np.int32 if lengths.dtype == bool and lengths.size < 2**31 else np.int64
    bounds = module_of(lengths).zeros(lengths.size + 1, dtype)
    lengths.cumsum(dtype=dtype, out=bounds[1:])
    return bounds


def segment_of_each(bounds: Array, size: int) -> Array:
    """For each of the `size` entries, the segment that holds it."""
    if (xp := module_of(bounds)) is np:
        return np.repeat(np.arange(bounds.size - 1, dtype=np.int32), np.diff(bounds))
    device.launch("find_segments", size, size, bounds.size - 1, bounds, found := xp.empty(size, np.int32))
    return found


def places_of(mask: Array) -> Array:
    """Return the indices of the true entries. On a device, that takes no kernels of its own."""
    if module_of(mask) is np:
        return np.flatnonzero(mask)
    return segment_of_each(before := bounds_of(mask), int(before[-1]))


def on_segments(function: np.ufunc, values: HostArray, bounds: HostArray) -> HostArray:
    """Reduce each segment by a ufunc, on the host. An empty segment gives 0."""
    filled = bounds[1:] > bounds[:-1]
    if filled.all() and len(values):
        return function.reduceat(values, bounds[:-1])
    results = np.zeros((filled.size, *values.shape[1:]), values.dtype)
    if len(values):
        results[filled] = function.reduceat(values, bounds[:-1][filled])
    return results


def segment_sum(values: Array, bounds: Array) -> Array:
    """Sum each segment along the first axis, in double precision."""
    xp = module_of(values)
    values = xp.ascontiguousarray(values, np.promote_types(values.dtype, np.float64))
    if xp is np:
        return on_segments(np.add, values, bounds)
    sums = xp.empty((bounds.size - 1, *values.shape[1:]), values.dtype)
    reals = (array.view(np.float64) if values.dtype.kind == "c" else array for array in (values, sums))
    columns = math.prod(values.shape[1:]) * values.itemsize // 8
    device.reduce_segments("sum_segments", len(values), bounds, *reals, columns=columns)
    return sums


def segment_max(values: Array, bounds: Array) -> Array:
    """Return each segment's maximum, or 0 if it is empty.

    The values have 32 or 64 bits, and are not negative.
    """
    if (xp := module_of(values)) is np:
        return on_segments(np.maximum, values, bounds)
    maxima = xp.empty(bounds.size - 1, values.dtype)
    return device.reduce_segments("maximise_segments", values.size, bounds, values.itemsize, values, maxima)


def grouped(labels: Array, count: int) -> tuple[Array, Array]:
    """The stable order that sorts labels from range(count), and the bounds of each label's segment in it."""
    if (xp := module_of(labels)) is np:
        import scipy.sparse as sp

        # Transposing a sparse matrix of one row is a counting sort.
        row = sp.csr_array(
            (np.arange(labels.size, dtype=np.int32), labels, [0, labels.size]), (1, count)
        ).tocsc()
        return row.data, row.indptr.astype(np.int32, copy=False)
    order = xp.argsort(labels).astype(np.int32)
    bounds = xp.searchsorted(labels.take(order), xp.arange(count + 1, dtype=labels.dtype))
    return order, bounds.astype(np.int32)


def sum_by_label(labels: Array, values: Array, count: int) -> Array:
    if count == 1 and module_of(labels) is np:
        return values.sum(axis=0, dtype=np.promote_types(values.dtype, np.float64), keepdims=True)
    if count == 1:
        return segment_sum(values, module_of(labels).asarray(np.array([0, len(values)], np.int32)))
    if module_of(labels) is np and values.ndim == 1 and values.dtype.char in "fd?":
        return np.bincount(labels, values, count)
    order, bounds = grouped(labels, count)
    return segment_sum(values[order], bounds)
