"""The sliced ELLPACK format SELL-C-sigma (Kreutzer, Hager, Wellein, Fehske and Bishop), with C = 16."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray, Loop, unsigned
from .bsr import Bsr
from .ordering import IDENTITY

SLICE = 16  # A slice has one row for each SIMD lane.
WINDOW = 2048  # This is sigma. Sorting by length among so many rows costs no locality.


@dataclass(frozen=True, eq=False)
class Sell:
    """A real sparse matrix in slices of rows, each stored by columns and padded to its longest row.

    Neighbouring SIMD lanes, or GPU threads, then read neighbouring entries. The padding is zeros in column 0.
    Without `values` every entry is 1, and the padding has the column -1.

    With `row_sums` s, row i gives s_i v_i + sum_j w_ij (v_i - v_j). In that form a Laplacian keeps its exact
    null space however its weights w are rounded, so w and s are in single precision. Other values are in the
    precision of the vectors.
    """

    shape: tuple[int, int]
    starts: HostArray  # Each slice begins at one of these places in `columns` and `values`.
    columns: HostArray
    values: HostArray = None
    row_sums: HostArray = None

    def to_scipy(self) -> Matrix:
        import scipy.sparse as sp

        places = np.arange(self.columns.size)
        rows = np.repeat(np.arange(self.starts.size - 1) * SLICE, np.diff(self.starts)) + places % SLICE
        values = (self.columns >= 0) * 1.0 if self.values is None else self.values.astype(np.float64)
        used = values != 0
        matrix = sp.csr_array((values[used], (rows[used].astype(np.int32), self.columns[used])), self.shape)
        if self.row_sums is None:
            return matrix
        return sp.csr_array(sp.diags_array(self.row_sums + matrix.sum(axis=1), shape=self.shape) - matrix)


@Loop
def _fill(
    start: int, stop: int, first: HostArray, last: HostArray, columns: HostArray, values: HostArray,
    order: HostArray, place: HostArray, bases: HostArray, starts: HostArray, new_columns: HostArray,
    new_values: HostArray,
) -> None:  # fmt: skip
    rows, picks, renames, valued = len(first), len(order) > 0, len(place) > 0, len(values) > 0
    for piece in range(start, stop):
        base = bases[piece] if len(bases) else 0
        for lane in range(SLICE):
            out, i = np.uint64(starts[piece] + lane), SLICE * piece + lane
            row = (np.int64(order[i]) if i < len(order) else rows) if picks else i
            if row < rows:
                for k in range(first[row], last[row]):
                    new_columns[out] = np.int64(place[columns[k]] if renames else columns[k]) - base
                    if valued:
                        new_values[out] = values[k]
                    out += np.uint64(SLICE)
            for spare in range(out, np.uint64(starts[piece + 1]), np.uint64(SLICE)):
                new_columns[spare] = 0 if valued else -1
                if valued:
                    new_values[spare] = 0


def slice_widths(lengths: HostArray) -> HostArray:
    return np.maximum.reduceat(lengths, np.arange(0, lengths.size, SLICE)) if lengths.size else lengths


def to_sell(
    width: int, first: HostArray, last: HostArray, columns: HostArray, values: HostArray = None,
    order: HostArray = IDENTITY, place: HostArray = IDENTITY, *, bases: HostArray = None,
    index_dtype: Any = np.int32, dtype: Any = None,
) -> Sell:  # fmt: skip
    """Convert rows that lie from `first[i]` to `last[i]` in `columns` and `values`.

    Row i of the result is row `order[i]`, and is empty if there is no such row. Column j becomes `place[j]`,
    less the `bases` of its slice.
    """
    widths = slice_widths(
        np.append(last - first, first.dtype.type(0)).take(order, mode="clip") if order.size else last - first
    )
    starts = np.append(0, np.cumsum(widths, dtype=np.int64) * SLICE)
    given = np.zeros(0, np.float32) if values is None else values
    bases = starts[:0] if bases is None else bases
    copy = (
        np.empty(starts[-1], index_dtype),
        np.empty(starts[-1] * (values is not None), dtype or given.dtype),
    )
    _fill.over(widths.size, first, last, columns, given, order, place, bases, starts, *copy, unit=SLICE)
    return Sell((first.size, width), starts, copy[0], None if values is None else copy[1])


def order_by_length(lengths: HostArray, waste: float) -> HostArray:
    """An order in which rows of a slice are about as long, unless padding adds less than `waste` anyway."""
    if SLICE * int(slice_widths(lengths).sum()) <= (1 + waste) * int(lengths.sum()) + SLICE**2:
        return IDENTITY
    classes = np.minimum(lengths, 128).astype(np.uint16)
    long = classes == 128
    classes[long] = 128 + 4 * np.log2(lengths[long] / 128)
    # Hubs are too rare to fill the slices of a small window.
    window = lengths.size if long.any() else max(WINDOW, lengths.size // 255)
    keys = classes + (np.arange(lengths.size) // window << 8).astype(np.uint16)
    return np.argsort(keys, kind="stable").astype(np.uint32)


def sell_of(A: Bsr, dtype: np.dtype[np.floating]) -> Sell:
    """Convert a matrix with blocks of 1 by 1. `dtype` is that of the vectors."""
    bounds = unsigned(A.indptr)
    values = A.data.astype(dtype if A.row_sums is None else np.float32, copy=False)
    is_pattern = A.row_sums is None and bool((values == 1).all())
    sell = to_sell(A.shape[1], bounds[:-1], bounds[1:], unsigned(A.indices), None if is_pattern else values)
    return replace(sell, row_sums=A.row_sums)


def sell_selection(width: int, picks: HostArray) -> Sell:
    """Row i takes entry `picks[i]`, or nothing if that is negative."""
    columns = np.full(-(-picks.size // SLICE) * SLICE, -1, np.int32)
    columns[: picks.size] = picks
    return Sell((picks.size, width), np.arange(0, columns.size + 1, SLICE), columns)
