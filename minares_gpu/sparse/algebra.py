"""The product, the transpose and the assembly of `Bsr` matrices: by Numba, by SciPy or on the device."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..core.jit import attempt
from ..core.libraries import Array, module_of, to_host
from ..core.loops import HostArray, Loop, unsigned
from . import device
from .bsr import Bsr, as_indices, indptr_of
from .segments import bounds_of, grouped, segment_sum

HEIGHT = INNER = WIDTH = 1  # of the blocks in a compiled product, which is given its own
CHUNK = 2**19  # the fewest terms that the device sorts at a time; a larger product takes 16 turns


def transposed(A: Bsr) -> Bsr:
    order, indptr = grouped(A.indices, A.block_columns)
    blocks = A.xp.ascontiguousarray(A.blocks.take(order, axis=0).transpose(0, 2, 1))
    return Bsr((A.shape[1], A.shape[0]), indptr, A.rows().take(order), blocks)


def _distinct(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """The pattern of these positions; the order that sorts them; and where in it each distinct one begins."""
    xp, keys = module_of(rows), rows.astype(np.int64) * shape[1] + columns
    keys = keys[order := xp.argsort(keys)]
    is_first = xp.ones(keys.size + 1, bool)
    is_first[1:-1] = keys[1:] != keys[:-1]
    keys = keys[(bounds := xp.flatnonzero(is_first))[:-1]]
    indptr = xp.searchsorted(keys, xp.arange(shape[0] + 1, dtype=np.int64) * shape[1])
    return as_indices(indptr), as_indices(keys % max(shape[1], 1)), order, bounds


def assembled(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Bsr:
    """From single entries, of which those in one position are added up."""
    if module_of(values) is np:
        import scipy.sparse as sp

        return Bsr.of(sp.csr_array((values, (rows, columns)), shape))
    indptr, indices, order, bounds = _distinct(rows, columns, shape)
    return Bsr(shape, indptr, indices, segment_sum(values[order], bounds).reshape(-1, 1, 1))


def plus_diagonal(A: Bsr, diagonal: Array) -> Bsr:
    xp, own = A.xp, A.xp.arange(A.shape[0], dtype=np.int32)
    parts = (A.rows(), own), (A.indices, own), (A.data, diagonal)
    rows, columns, values = map(xp.concatenate, parts)
    return assembled(rows, columns, values, A.shape)


def in_blocks(A: Bsr, size: int) -> Bsr:
    """A plain matrix with no duplicates, in new square blocks of double precision."""
    if size == 1:
        return replace(A, blocks=A.blocks.astype(np.float64))
    if (xp := A.xp) is np:
        matrix = A.to_scipy().tobsr((size, size))
        return Bsr(A.shape, as_indices(matrix.indptr), as_indices(matrix.indices), matrix.data)
    nodes = Bsr(
        (A.shape[0] // size, A.shape[1] // size), as_indices(A.indptr[::size]), A.indices // size, A.blocks
    )
    indptr, indices = _pattern(Bsr.by_labels(xp.arange(nodes.shape[0]), nodes.shape[0]), nodes)
    blocked = Bsr(A.shape, indptr, indices, xp.zeros((indices.size, size, size)))
    keys = blocked.rows().astype(np.int64) * nodes.shape[1] + indices
    all_rows = A.rows()
    for first in range(0, A.indices.size, step := max(CHUNK, A.indices.size // 16)):
        rows, columns = all_rows[first : first + step], A.indices[first : first + step]
        places = xp.searchsorted(keys, (rows // size).astype(np.int64) * nodes.shape[1] + columns // size)
        blocked.data[(places * size + rows % size) * size + columns % size] = A.data[first : first + step]
    return blocked


def _pattern(A: Bsr, B: Bsr) -> tuple[Array, Array]:
    """That of A B, by listing and sorting the terms of some rows at a time (Bell, Dalton and Olson)."""
    xp = A.xp
    ends = bounds_of(xp.diff(B.indptr)[A.indices])  # of the terms that each block of A gives
    row_ends, total = ends[A.indptr], int(ends[-1])
    goals = xp.arange(0, total, max(CHUNK, total // 16))[1:]
    cuts = sorted({0, *to_host(xp.searchsorted(row_ends, goals)).tolist(), A.block_rows})
    lengths, indices = [xp.zeros(0, np.int32)], [xp.zeros(0, np.int32)]
    for first, last in itertools.pairwise(cuts):
        terms = xp.arange(int(row_ends[first]), int(row_ends[last]))
        sources = xp.searchsorted(ends, terms, side="right") - 1
        columns = B.indices[B.indptr[A.indices[sources]] + (terms - ends[sources])]
        rows = xp.searchsorted(row_ends[first + 1 : last + 1], terms, side="right")
        del terms, sources
        indptr, found, _, _ = _distinct(rows, columns, (last - first, B.block_columns))
        lengths.append(xp.diff(indptr))
        indices.append(found)
    return indptr_of(xp.concatenate(lengths)), xp.concatenate(indices)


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
def _fill_product(
    start: int, stop: int, a_indptr: HostArray, a_indices: HostArray, b_indptr: HostArray,
    b_indices: HostArray, columns: int, a: HostArray, b: HostArray, indptr: HostArray, indices: HostArray,
    c: HostArray,
) -> None:  # fmt: skip
    """Gustavson's method, on blocks that are given flat. `c` comes as zeros."""
    after = np.zeros(columns, np.uint32)  # for each column, the place that follows its last block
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
    """Of real matrices in double precision. B may hold duplicates."""
    shape, (_, height, inner), width = (A.shape[0], B.shape[1]), A.blocks.shape, B.blocks.shape[2]
    if A.xp is not np:
        indptr, indices = _pattern(A, B)
        C = Bsr(shape, indptr, indices, A.xp.zeros((indices.size, height, width)))
        arrays = [
            A.xp.ascontiguousarray(array) for X in (A, B, C) for array in (X.indptr, X.indices, X.blocks)
        ]
        device.launch(
            "multiply_blocks", A.block_rows * height * width, A.block_rows, height, inner, width, *arrays
        )
        return C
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
