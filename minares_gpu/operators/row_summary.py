"""Row sums, signs and norms of a sparse matrix: in one compiled pass, or else from its products."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, module_of
from ..core.loops import HostArray, Loop, unsigned
from ..core.space import Space
from ..core.thresholds import ROW_SLACK
from ..sparse.fusion import Doubles, Integers, fused
from .operator import Operator, diagonal_of


class RowSummary(NamedTuple):
    """This describes this rank's rows of A - shift I."""

    sizes: Array  # Each row of |A| would sum to this, if A were a Laplacian.
    relative_sums: Array  # This is each row's sum over its size, or NaN where the sum is more than rounding.
    signs: set[int]  # For these s, s A has no positive entry off the diagonal and no negative row sum.


class Inspection(NamedTuple):
    summary: RowSummary
    sizes: Sizes
    is_symmetric: bool  # It is symmetric to the last bit.


class Sizes(NamedTuple):
    norm: float  # This is a lower bound of ||A - shift I||.
    # This is the harmonic root mean square of the nonzero rows' norms, in which the smallest count most.
    small_row_norm: float


@Loop
def _inspect(
    start: int, stop: int, indptr: HostArray, indices: HostArray, data: HostArray, shift: float, eps: float,
    bits: HostArray, sizes: HostArray, relative_sums: HostArray,
) -> tuple[HostArray, Any]:  # fmt: skip
    largest = inverses = squares = 0.0
    checksum = np.int64(0)
    above = below = 0  # These count the entries and the row sums that rule out each sign.
    for i in range(start, stop):
        diagonal = total = square = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j, entry = np.int64(indices[k]), np.float64(data[k])
            # A hash of the entry and its place, with a sign that makes mirror images cancel.
            mixed = ((i + j) * 0x2545F4914F6CDD1D ^ i * j ^ np.int64(bits[k])) * 0x5851F42D4C957F2D
            checksum += (mixed ^ mixed >> 32) * (int(j > i) - int(j < i)) * int(entry != 0)
            off = entry if j != i else 0.0
            diagonal, total, square = diagonal + (entry - off), total + entry, square + off * off
            above, below = above + (off > 0), below + (off < 0)
        total, square = total - shift, square + (diagonal - shift) ** 2
        largest = max(largest, square)
        squares = squares + square
        inverses = inverses + (1 / square if square else 0.0)
        sizes[i] = size = 2 * (abs(diagonal) + abs(shift))
        slack = eps * (ROW_SLACK + np.sqrt(np.float32(indptr[i + 1] - indptr[i]))) * size
        above, below = above + (total < -slack), below + (total > slack)
        relative_sums[i] = np.nan if not abs(total) <= slack else total / size if total else 0.0
    return np.array([largest, inverses, squares, above, below]), checksum


def inspect(A: Operator) -> Inspection | None:
    """Inspect a real SciPy matrix in one pass.

    Return None unless its entries are finite and safe to square.
    """
    csr, size = A.csr, A.csr.shape[0]
    sizes = np.empty(size)
    relative_sums = np.empty(size, np.float32)
    bits = csr.data.view(f"i{csr.dtype.itemsize}")
    arrays = unsigned(csr.indptr), unsigned(csr.indices), csr.data
    parts, checksums = zip(
        *_inspect.over(size, *arrays, float(A.shift), A.eps, bits, sizes, relative_sums), strict=True
    )
    largest, (_, inverses, squares, above, below) = np.max(parts, axis=0)[0], np.sum(parts, axis=0)
    if not (largest > 1e-200 and squares < 1e200):
        return None
    summary = RowSummary(
        sizes, relative_sums, {sign for sign, strays in ((1, above), (-1, below)) if not strays}
    )
    return Inspection(
        summary, Sizes(float(largest**0.5), float((size / inverses) ** 0.5)), not sum(checksums) % 2**64
    )


@fused
def _summarised(
    sums: Doubles, misses: Doubles, sizes: Doubles, lengths: Integers, shift: float, eps: float
) -> tuple[Array, ...]:
    """Return the sizes and the relative sums, and the rows whose sums rule out the signs 1 and -1."""
    sizes = 2 * (sizes + shift)
    slack = eps * (ROW_SLACK + np.sqrt(lengths.astype(np.float64))) * sizes
    relative_sums = np.where(misses <= slack, sums / np.where(sizes > 0, sizes, 1), np.nan)
    return sizes, relative_sums.astype(np.float64), sums < -slack, sums > slack


def by_products(A: Operator, space: Space) -> RowSummary:
    """Summarise the rows of any SciPy or CuPy matrix by products, which also works across ranks."""
    sums, diagonal = A(space.zeros() + 1) - A.shift, diagonal_of(A, space)
    sizes, relative_sums, *strays = _summarised(
        sums.real, abs(sums), abs(diagonal), space.xp.diff(A.csr.indptr), float(abs(A.shift)), A.eps
    )
    values = [A.csr.data] + ([] if A.halo is None else [A.halo.coupling.data])
    if space.is_complex and any(bool(part.imag.any()) for part in values):
        return RowSummary(sizes, relative_sums, set())

    def holds(sign: int) -> bool:
        beyond = operator.gt if sign > 0 else operator.lt
        on, *stored = (int(module_of(one).count_nonzero(beyond(one.real, 0))) for one in (diagonal, *values))
        return sum(stored) == on and not strays[sign < 0].any()

    return RowSummary(sizes, relative_sums, set(filter(holds, (1, -1))))
