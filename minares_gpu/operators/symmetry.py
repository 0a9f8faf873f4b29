"""The symmetry check of a matrix: it finds any entry that differs from its mirror image beyond rounding.

An entry's asymmetry shows in both its rows of (A - A^H) v, whatever the scale of the other rows is. So two
products screen all entries, and only rows that look asymmetric are read out, by products with unit vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.libraries import Array, transpose
from ..core.space import Space
from ..core.thresholds import DRAWS
from ..sparse.algebra import row_peaks
from ..sparse.bsr import Bsr
from .operator import Operator
from .probe import entries_of

# An entry may differ from its mirror image by this many rounding errors of its rows' norms, as after a long
# assembly.
ROUNDINGS = 1000
# So many rows are read out, among those with the largest relative and the largest absolute defects.
EXAMINED = 4


class NotHermitian(ValueError):
    """A itself is refused, but a Hermitian reformulation of it may serve."""

    def __init__(self, message: str, name: str = "A") -> None:
        super().__init__(message)
        self.name = name


def adjoint_product(A: Operator, v: Array, space: Space) -> Array:
    """A^H v, for an operator whose entries are known."""
    conj = space.xp.conj if space.is_complex else lambda array: array
    A.products += 1
    product = transpose(A.matrix) @ (v := conj(v))
    if space.comm.distributed:
        sent = [np.zeros(0)] * space.comm.size if A.halo is None else A.halo.transposed_parts(v)
        received = space.comm.alltoall(sent)
        if A.halo is not None:
            product = product + space.from_host(A.halo.ghosts.added_up(received, space.dtype))
    return conj(product)


def _row_and_column(A: Operator, i: int, space: Space) -> tuple[Array, Array]:
    """Return the row and the column with a given global index.

    Both are spread over the ranks, and the row is conjugated.
    """
    first = space.first
    unit = space.cast(space.xp.arange(first, first + space.size, device=space.device) == i)
    return adjoint_product(A, unit, space), A(unit)


def _largest(values: Array, space: Space, *others: Array) -> tuple[Any, ...]:
    """The largest of some real values over all ranks, its global index, and the `others` at that index."""
    own: tuple[Any, ...] = (-1.0, 0)
    first = space.first
    if space.size:
        i = int(space.xp.argmax(values))
        own = (
            float(values[i]),
            first + i,
            *((complex if space.is_complex else float)(one[i]) for one in others),
        )
    return max(space.comm.allgather(own), key=lambda found: found[0])


def _defects(A: Operator, space: Space, row_norms: Array) -> tuple[Array, Array] | None:
    """The rows of (A - A^H) v that exceed their rounding, and the rows' norms; None if there is none."""
    xp = space.xp
    rng = np.random.default_rng([0x53594D, space.comm.rank])
    eps = max(space.comm.allgather(A.eps))
    v = space.random(rng) + 1  # No entry of v is small, so no column is overlooked.
    image = A(v)
    defects = xp.abs(image - adjoint_product(A, v, space))
    row_norms = xp.abs(image) if row_norms is None else xp.maximum(row_norms, xp.abs(image))
    for draw in range(DRAWS + 1):  # A random product may understate a row's norm, so several are drawn.
        flagged = defects > row_norms * (ROUNDINGS / 2 * eps)
        if not any(space.comm.allgather(bool(xp.any(flagged)))):
            return None
        if draw < DRAWS:
            row_norms = xp.maximum(row_norms, 2 * xp.abs(A(space.random(rng))))
    return xp.where(flagged, defects, xp.zeros_like(defects)), row_norms


def _entries(A: Operator, space: Space) -> Bsr | None:
    """Return the entries for an error message, unless they are on a GPU: a reformulation may yet serve, and
    the message never be read.
    """
    if space.library == "cupy" and not space.comm.distributed:
        return Bsr.of(A.matrix)
    return None if (entries := entries_of(A, space)) is None else Bsr.of(entries.tocsr())


def _message(A: Operator, space: Space, i: int, j: int, entry: complex, mirror: complex) -> str:
    if i > j:
        i, j, entry, mirror = j, i, mirror, entry
    name, entries = A.name, _entries(A, space)
    is_complex = space.is_complex and (entries is None or bool(entries.data.imag.any()))
    word, adjoint = ("Hermitian", f"{name}.conj().T") if is_complex else ("symmetric", f"{name}.T")
    offsets = np.zeros(0) if entries is None else (entries.indices - entries.rows())[entries.data != 0]
    entry, mirror = (entry, mirror) if is_complex else (entry.real, mirror.real)
    gap = abs(entry - mirror.conjugate()) / max(abs(entry), abs(mirror))
    digits = 9 if gap > 1e-7 else 17
    fault = f"{name} is not {word}: {name}[{i}, {j}] is {entry:.{digits}g} "
    fault += "and not real" if i == j else f"but {name}[{j}, {i}] is {mirror:.{digits}g}"
    if offsets.size and offsets.any() and (offsets.min() >= 0 or offsets.max() <= 0):
        side = "upper" if offsets.max() > 0 else "lower"
        return f"{fault}; it holds only its {side} triangle. Pass {name} + {adjoint} - diag({name})."
    if entries is not None and is_complex and is_complex_symmetric(entries, A.eps):
        return f"{fault}; it is complex symmetric. Only minares, minres, minres_qlp and pinv take that."
    general = "scipy.sparse.linalg.gmres or lsmr"
    # Averaging the two entries would change the answer, so it is not advised.
    if gap > 1e-2 and entries is not None:
        return f"{fault}. Mend the entry if it is a mistake. For an unsymmetric matrix, use {general}."
    return f"{fault}. If that is only noise, pass ({name} + {adjoint}) / 2. Otherwise use {general}."


def is_complex_symmetric(A: Bsr, eps: float) -> bool:
    """Whether A, whose rows are sorted, equals its plain transpose, to the rounding of its rows."""
    xp, rows, size = A.xp, A.rows(), np.int64(A.shape[0])
    keys, wanted = rows.astype(np.int64) * size + A.indices, A.indices.astype(np.int64) * size + rows
    mirrors = xp.minimum(xp.searchsorted(keys, wanted), keys.size - 1)
    is_stored = keys.take(mirrors) == wanted
    del keys, wanted
    gaps, peaks = abs(A.data - A.data.take(mirrors) * is_stored), row_peaks(A)
    return bool((gaps <= ROUNDINGS * eps * xp.maximum(peaks.take(rows), peaks.take(A.indices))).all())


def require_hermitian_entries(A: Operator, space: Space, row_norms: Array = None) -> bool:
    """Raise for an entry that is asymmetric beyond the rounding of both its rows. It is collective.

    Returns whether one is so for the smaller of its rows alone. `row_norms` are lower bounds, if at hand.
    """
    if (found := _defects(A, space, row_norms)) is None:
        return False
    xp, (defects, row_norms), eps = space.xp, found, max(space.comm.allgather(A.eps))
    for ranking in (defects, defects / xp.maximum(row_norms, eps * defects + np.finfo(space.dtype).tiny)):
        for _ in range(EXAMINED):
            top, i = _largest(ranking, space)
            if top <= 0:
                break
            row, column = _row_and_column(A, i, space)
            gaps = xp.abs(row - column)
            scales = xp.clip(row_norms, max(space.peak(row), space.peak(column)), None)
            excess, j, entry, mirror = _largest(gaps / scales, space, row, column)
            if excess > ROUNDINGS * eps:
                raise NotHermitian(_message(A, space, i, j, entry.conjugate(), mirror), A.name)
            ranking = xp.where(ranking < top, ranking, xp.zeros_like(ranking))
    return True
