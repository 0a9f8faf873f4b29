"""Rows of any length, laid out in slices for the engines."""

from __future__ import annotations

import numpy as np

from ...engines.plan import SLICE, Sliced
from ...libraries import Matrix
from ...loops import HostArray
from . import graph_loops as loops
from .graph import NONE

WINDOW = 2048  # rows among which sorting by length costs no locality
_NO_VALUES = np.zeros(0, np.float32)


def _widths(lengths: HostArray) -> HostArray:
    return np.maximum.reduceat(lengths, np.arange(0, lengths.size, SLICE)) if lengths.size else lengths


def tidy_order(lengths: HostArray, waste: float) -> HostArray:
    """An order in which rows of a slice are about as long, unless padding adds less than `waste` anyway."""
    if SLICE * int(_widths(lengths).sum()) <= (1 + waste) * int(lengths.sum()) + SLICE**2:
        return NONE
    classes = np.minimum(lengths, 128).astype(np.uint16)
    long = classes == 128
    classes[long] = 128 + 4 * np.log2(lengths[long] / 128)
    # Hubs are too rare to fill the slices of a small window.
    window = lengths.size if long.any() else max(WINDOW, lengths.size // 255)
    return np.argsort(
        classes + (np.arange(lengths.size) // window << 8).astype(np.uint16), kind="stable"
    ).astype(np.uint32)


def inverse_of(order: HostArray, width: int) -> HostArray:
    """Columns beyond the rows keep their places."""
    if not order.size:
        return NONE
    place = np.arange(width, dtype=np.uint32)
    place[order] = np.arange(order.size, dtype=np.uint32)
    return place


def sliced(
    width: int, first: HostArray, last: HostArray, columns: HostArray, values: HostArray = None,
    order: HostArray = NONE, place: HostArray = NONE, mass: HostArray = None,
) -> Sliced:  # fmt: skip
    """Row i of the result is row `order[i]`, and column j becomes `place[j]`."""
    widths = _widths((last - first)[order] if order.size else last - first)
    starts = np.append(0, np.cumsum(widths, dtype=np.int64) * SLICE)
    given = _NO_VALUES if values is None else values
    new_columns, new_values = (
        np.empty(starts[-1], np.int32),
        np.empty(starts[-1] * (values is not None), given.dtype),
    )
    loops.fill_slices.over(
        widths.size, first, last, columns, given, order, place, starts, new_columns, new_values, unit=SLICE
    )
    return Sliced((first.size, width), starts, new_columns, None if values is None else new_values, mass)


def of_matrix(matrix: Matrix, dtype: np.dtype[np.floating]) -> Sliced:
    import scipy.sparse as sp

    csr = sp.csr_array(matrix)
    bounds = csr.indptr.astype(np.uint32 if csr.nnz < 2**32 else np.uint64)
    return sliced(
        csr.shape[1], bounds[:-1], bounds[1:], csr.indices.astype(np.uint32), csr.data.astype(dtype)
    )


def selection(width: int, picks: HostArray) -> Sliced:
    """Row i takes entry `picks[i]`, or nothing if that is negative."""
    columns = np.full(-(-picks.size // SLICE) * SLICE, -1, np.int32)
    columns[: picks.size] = picks
    return Sliced((picks.size, width), np.arange(0, columns.size + 1, SLICE), columns)


def empty(rows: int) -> Sliced:
    return Sliced((rows, rows), np.zeros(-(-rows // SLICE) + 1, np.int64), np.zeros(0, np.int32))
