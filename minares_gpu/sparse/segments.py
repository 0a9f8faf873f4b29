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
    """Those of consecutive segments with these lengths."""
    xp = module_of(lengths)
    bounds = xp.zeros(lengths.size + 1, np.int64)
    bounds[1:] = xp.cumsum(lengths, dtype=np.int64)
    return bounds


def segment_of_each(bounds: Array, size: int) -> Array:
    """For each of the `size` entries, the segment that holds it."""
    if (xp := module_of(bounds)) is np:
        return np.repeat(np.arange(bounds.size - 1, dtype=np.int32), np.diff(bounds))
    return xp.searchsorted(bounds[1:], xp.arange(size, dtype=bounds.dtype), side="right").astype(np.int32)


def _on_host(function: np.ufunc, values: HostArray, bounds: HostArray) -> HostArray:
    filled = bounds[1:] > bounds[:-1]
    if filled.all() and len(values):
        return function.reduceat(values, bounds[:-1])
    results = np.zeros((filled.size, *values.shape[1:]), values.dtype)
    if len(values):
        results[filled] = function.reduceat(values, bounds[:-1][filled])
    return results


def segment_sum(values: Array, bounds: Array) -> Array:
    """Along the first axis, in double precision."""
    xp = module_of(values)
    values = xp.ascontiguousarray(values, np.promote_types(values.dtype, np.float64))
    if xp is np:
        return _on_host(np.add, values, bounds)
    parts = values.reshape(len(values), math.prod(values.shape[1:])).view(np.float64)
    sums = device.reduce_segments("sum_segments", parts, bounds)
    return sums.view(values.dtype).reshape(bounds.size - 1, *values.shape[1:])


def segment_max(values: Array, bounds: Array) -> Array:
    """Of numbers that are not negative; 0 for an empty segment."""
    if module_of(values) is np:
        return _on_host(np.maximum, values, bounds)
    # Such floating-point numbers are in the order of the integers that have the same bits.
    wide = values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)
    maxima = device.reduce_segments("maximise_segments", wide.view(np.int64).reshape(wide.size, 1), bounds)
    return maxima.ravel().view(wide.dtype).astype(values.dtype, copy=False)


def grouped(labels: Array, count: int) -> tuple[Array, Array]:
    """The stable order that sorts labels from range(count), and the bounds of each label's segment in it."""
    if (xp := module_of(labels)) is np:
        import scipy.sparse as sp

        # One row, transposed: that is a counting sort.
        row = sp.csr_array(
            (np.arange(labels.size, dtype=np.int32), labels, [0, labels.size]), (1, count)
        ).tocsc()
        return row.data, row.indptr.astype(np.int32, copy=False)
    order = xp.argsort(labels)
    bounds = xp.searchsorted(labels[order], xp.arange(count + 1, dtype=labels.dtype))
    return order.astype(np.int32), bounds.astype(np.int32)


def sum_by_label(labels: Array, values: Array, count: int) -> Array:
    if count == 1:
        return values.sum(axis=0, dtype=np.promote_types(values.dtype, np.float64), keepdims=True)
    if module_of(labels) is np and values.ndim == 1 and values.dtype.char in "fd?":
        return np.bincount(labels, values, count)
    order, bounds = grouped(labels, count)
    return segment_sum(values[order], bounds)
