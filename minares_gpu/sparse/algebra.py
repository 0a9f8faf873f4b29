"""The product, the transpose and the assembly of `Bsr` matrices: by Numba, by SciPy or on the device."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.jit import attempt, unaliased
from ..core.libraries import Array, module_of
from ..core.loops import HostArray, Loop, unsigned
from . import device_algebra
from .bsr import Bsr, as_indices, indptr_of
from .ghosts import Ghosts
from .segments import grouped, places_of, segment_max

HEIGHT = INNER = WIDTH = 1  # Each compiled product is given its own sizes of blocks.

SWEEPS = 10  # Each of Ruiz's sweeps halves the logarithm of a row's imbalance, so ten suffice for any double.
BALANCED = 0.1  # The sweeps end once every row's peak is this close to 1. Further ones would gain nothing.


def transposed(A: Bsr) -> Bsr:
    order, indptr = grouped(A.indices, A.block_columns)
    blocks = A.xp.ascontiguousarray(A.blocks.take(order, axis=0).transpose(0, 2, 1))
    return Bsr((A.shape[1], A.shape[0]), indptr, A.rows().take(order), blocks)


def assembled(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Bsr:
    """From single entries, of which those in one position are added up."""
    if module_of(values) is not np:
        return device_algebra.assembled(rows, columns, values.reshape(-1, 1, 1), shape)
    import scipy.sparse as sp

    return Bsr.of(sp.csr_array((values, (rows, columns)), shape))


def plus_diagonal(A: Bsr, diagonal: Array) -> Bsr:
    """Of a plain matrix with no duplicates, with new values."""
    xp, own = A.xp, A.xp.arange(A.shape[0], dtype=np.int32)
    if (stored := places_of(A.indices == A.rows())).size == own.size:
        blocks = A.blocks.astype(np.promote_types(A.blocks.dtype, diagonal.dtype))
        blocks.reshape(-1)[stored] += diagonal
        return replace(A, blocks=blocks)
    parts = (A.rows(), own), (A.indices, own), (A.data, diagonal)
    rows, columns, values = map(xp.concatenate, parts)
    if stored.size or xp is np:
        return assembled(rows, columns, values, A.shape)
    order, indptr = grouped(rows, own.size)  # No position occurs twice, so nothing has to be added up.
    return Bsr(A.shape, indptr, columns.take(order), values.take(order).reshape(-1, 1, 1))


@Loop
def _find_peaks(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, scales: HostArray,
    peaks: HostArray,
) -> bool:  # fmt: skip
    for i in range(start, stop):
        peak = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            peak = max(peak, abs(data[k]) * (scales[indices[k]] if len(scales) else 1.0))
        peaks[i] = peak
    return True


def row_peaks(A: Bsr, scales: Array = None) -> Array:
    """The largest magnitude in each row of a plain matrix, whose columns may be multiplied by `scales`."""
    if A.xp is np and A.blocks.dtype.char in "fd":
        peaks, factors = np.empty(A.shape[0]), np.zeros(0) if scales is None else scales
        arrays = unsigned(A.indptr), unsigned(A.indices), A.data, factors, peaks
        if attempt(lambda: _find_peaks.over(peaks.size, *arrays)):
            return peaks
    return segment_max(abs(A.data) if scales is None else abs(A.data) * scales.take(A.indices), A.indptr)


def in_blocks(A: Bsr, size: int) -> Bsr:
    """A plain matrix with no duplicates, in new square blocks of double precision."""
    if size == 1:
        return replace(A, blocks=A.blocks.astype(np.float64))
    if (xp := A.xp) is np:
        matrix = A.to_scipy().tobsr((size, size))
        return Bsr(A.shape, as_indices(matrix.indptr), as_indices(matrix.indices), matrix.data)
    # As products with unit vectors: one puts each entry in a row of a block, and the other stacks those rows.
    own = xp.arange(max(A.shape), dtype=np.int32)
    units = xp.asarray(np.eye(size)).take(own % size, axis=0)
    widen = Bsr.by_labels(own[: A.shape[1]] // size, A.shape[1] // size, units[: A.shape[1], None])
    bounds = xp.arange(0, (rows := A.shape[0]) + 1, size, dtype=np.int32)
    return product(Bsr((rows, rows), bounds, own[:rows], units[:rows, :, None]), product(A, widen))


@Loop
def _count_product(
    start: int, stop: int, a_indptr: HostArray, a_indices: HostArray, b_indptr: HostArray,
    b_indices: HostArray, columns: int, lengths: HostArray,
) -> None:  # fmt: skip
    seen_in = np.zeros(columns, np.int32)
    for i in range(start, stop):
        count = 0
        for k in range(a_indptr[i], a_indptr[i + 1]):
            for place in range(b_indptr[a_indices[k]], b_indptr[a_indices[k] + 1]):
                count += seen_in[b_indices[place]] != i + 1
                seen_in[b_indices[place]] = i + 1
        lengths[i] = count


@Loop
@unaliased
def _fill_product(
    start: int, stop: int, a_indptr: HostArray, a_indices: HostArray, b_indptr: HostArray,
    b_indices: HostArray, columns: int, a: HostArray, b: HostArray, indptr: HostArray, indices: HostArray,
    c: HostArray,
) -> None:  # fmt: skip
    """Gustavson's method, on blocks that are given flat. `c` comes as zeros."""
    after = np.zeros(columns, np.uint32)  # For each column, this is the place that follows its last block.
    for i in range(start, stop):
        used = np.int64(indptr[i])
        for k in range(a_indptr[i], a_indptr[i + 1]):
            for place in range(b_indptr[a_indices[k]], b_indptr[a_indices[k] + 1]):
                j = b_indices[place]
                if after[j] <= indptr[i]:
                    indices[used], after[j], used = j, used + 1, used + 1
                left, right = np.int64(k) * HEIGHT * INNER, np.int64(place) * INNER * WIDTH
                out = (np.int64(after[j]) - 1) * HEIGHT * WIDTH
                for row in range(HEIGHT):
                    for column in range(WIDTH):
                        total = 0.0
                        for m in range(INNER):
                            total += (
                                a[np.uint64(left + row * INNER + m)]
                                * b[np.uint64(right + m * WIDTH + column)]
                            )
                        c[np.uint64(out + row * WIDTH + column)] += total


def _compiled_product(A: Bsr, B: Bsr) -> Bsr:
    (_, height, inner), width, rows = A.blocks.shape, B.blocks.shape[2], A.block_rows
    patterns = *map(unsigned, (A.indptr, A.indices, B.indptr, B.indices)), B.block_columns
    unit = 1 + A.blocks.size // (4 * rows + 1)
    _count_product.over(rows, *patterns, lengths := np.empty(rows, np.int32), unit=unit)
    indptr = indptr_of(lengths)
    C = Bsr(
        (A.shape[0], B.shape[1]),
        indptr,
        np.empty(indptr[-1], np.int32),
        np.zeros((indptr[-1], height, width)),
    )
    fill = _fill_product.given(HEIGHT=height, INNER=inner, WIDTH=width)
    fill.over(rows, *patterns, A.data, B.data, unsigned(indptr), C.indices, C.data, unit=unit)
    return C


def product(A: Bsr, B: Bsr) -> Bsr:
    """Return the product of two real matrices, in double precision. B may hold duplicates."""
    shape, (_, height, inner), width = (A.shape[0], B.shape[1]), A.blocks.shape, B.blocks.shape[2]
    if A.xp is not np:
        return device_algebra.product(A, B)
    if found := attempt(lambda: _compiled_product(A, B)):
        return found
    import scipy.sparse as sp

    if height == inner == width == 1:
        return Bsr.of(A.to_scipy() @ B.to_scipy())
    matrix = sp.bsr_array((A.blocks, A.indices, A.indptr), A.shape) @ sp.bsr_array(
        (B.blocks, B.indices, B.indptr), B.shape
    )
    used = matrix.indptr[-1]
    return Bsr(shape, as_indices(matrix.indptr), as_indices(matrix.indices[:used]), matrix.data[:used])


def ruiz(A: Bsr | HostArray, ghosts: Ghosts) -> Array:
    """Return scales s for which every row of diag(s) A diag(s) that is not empty peaks near 1 (Ruiz).

    A dense A must hold the magnitudes of the entries.
    """
    xp = A.xp if isinstance(A, Bsr) else np
    scales = xp.ones(A.shape[0])
    for sweep in range(SWEEPS):
        if isinstance(A, Bsr):
            peaks = row_peaks(A, ghosts.extended(scales) if sweep else None)
        else:
            peaks = (A * scales if sweep else A).max(axis=1)
        peaks = xp.where(peaks > 0, peaks * scales, 1.0)
        scales /= xp.sqrt(peaks)
        if all(ghosts.comm.allgather(bool((abs(peaks - 1) < BALANCED).all()))):
            break
    return scales
