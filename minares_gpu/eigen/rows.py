"""Dense algebra on sets of vectors, which are the rows of an array, in the inner product of a matrix B."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray, in_threads
from ..core.space import Space

Map: TypeAlias = Callable[[Array], Array]  # It takes rows to rows.

BATCH = 20  # So many vectors are multiplied at a time. More would only take memory.
SLAB = 2**13  # The host works on so many columns at a time, which stay in the cache.
THREADED_FROM = 1e7  # So many multiplications take far longer than starting a thread.
HOLDS_GIL = 500  # NumPy does not release the GIL for a product that has at most so many entries.
# A direction that is shorter than this share of the others is lost in the rounding of their Gram matrix.
DEPENDENT = 1e-6
# One pass is not enough if the Gram matrix of the projected block has an eigenvalue below this.
CANCELLED = 1e-2
INDEFINITE_MASS = "M must be positive semidefinite, but x^H M x is negative for some x."


def _by_slabs(space: Space, work: Callable[[slice], Any], pairs: int) -> list[Any]:
    """Call `work` on slabs of the columns, in threads if the `pairs` of rows to multiply are many.

    The slabs depend on the size alone, so the number of threads changes no bit.
    """
    step = SLAB if space.library == "numpy" else 64 * SLAB
    slabs = [slice(first, first + step) for first in range(0, max(space.size, 1), step)]
    if space.library != "numpy" or space.comm.distributed or pairs * space.size < THREADED_FROM:
        return [work(slab) for slab in slabs]
    return in_threads([partial(np.errstate(all="ignore")(work), slab) for slab in slabs])


def gram(space: Space, left: Array, right: Array) -> HostArray:
    """Return the matrix of the inner products left[i]^H right[j], on the host."""
    if not (pairs := len(left) * len(right)):
        return np.zeros((len(left), len(right)), space.dtype)
    shared = pairs if pairs > HOLDS_GIL else 0
    first, *others = _by_slabs(space, lambda slab: left[:, slab] @ right[:, slab].conj().T, shared)
    return to_host(space.sum(sum(others, first))).conj()


def projected(space: Space, left: Array, B: Map, right: Array) -> HostArray:
    """Return the matrix of left[i]^H B right[j], without holding the whole image of `right`."""
    batches = [right[first : first + BATCH] for first in range(0, len(right), BATCH)] or [right]
    return np.hstack([gram(space, left, B(batch)) for batch in batches])


def dots(space: Space, left: Array, right: Array, weights: Array = None) -> HostArray:
    """Return the real part of left[i]^H right[i], after multiplying the columns of both by `weights`."""

    def real(rows: Array, slab: slice) -> Array:
        part = rows[:, slab] if weights is None else rows[:, slab] * weights[slab]
        return space.xp.ascontiguousarray(part).view(space.real_dtype) if space.is_complex else part

    def work(slab: slice) -> Array:
        one = real(left, slab)
        other = one if right is left else real(right, slab)
        return np.einsum("ij,ij->i", one, other) if space.library == "numpy" else (one * other).sum(axis=1)

    return to_host(space.sum(sum(_by_slabs(space, work, 0))))


def norms(space: Space, rows: Array, weights: Array = None) -> HostArray:
    return np.sqrt(dots(space, rows, rows, weights))


def combined(space: Space, coefficients: HostArray, rows: Array, out: Array = None) -> Array:
    """Return one combination of the rows for each column of the coefficients. `out` may be the rows."""
    factor = space.from_host(np.ascontiguousarray(coefficients.T))
    out = space.xp.empty((len(factor), space.size), dtype=space.dtype) if out is None else out[: len(factor)]

    def work(slab: slice) -> None:
        out[:, slab] = factor @ rows[:, slab]

    _by_slabs(space, work, factor.size)
    return out


def subtract(space: Space, block: Array, coefficients: HostArray, rows: Array) -> None:
    """Subtract such combinations from the block, in place."""
    factor = space.from_host(np.ascontiguousarray(coefficients.T))

    def work(slab: slice) -> None:
        block[:, slab] -= factor @ rows[:, slab]

    _by_slabs(space, work, factor.size)


def orthonormalised(
    space: Space, B: Map, block: Array, *bases: Array
) -> tuple[Array, Array, list[HostArray]]:
    """Make a block B-orthonormal, and orthogonal to some B-orthonormal bases. Dependent rows are dropped.

    Return the new rows Q, their image B Q, and the block's coefficients in each basis and then in Q. The
    block is overwritten. The method is Stathopoulos and Wu's, from the eigenvectors of the Gram matrix.
    """
    totals = [np.zeros((len(basis), len(block)), space.dtype) for basis in bases]
    mixing, image = np.eye(len(block), dtype=space.dtype), B(block)
    for attempt in range(3):
        removed = np.zeros(len(block))
        for total, basis in zip(totals, bases, strict=True):
            if len(basis) and len(block):
                subtract(space, block, parts := gram(space, basis, image), basis)
                total += parts @ mixing
                removed += (abs(parts) ** 2).sum(axis=0)
        squares = gram(space, block, image := B(block) if removed.any() else image)
        if not np.isfinite(squares).all():
            raise ValueError("A product returned NaN or infinity. Check the operators.")
        sizes = np.sqrt(abs(squares.diagonal()) + removed)
        sizes[sizes == 0] = 1
        values, vectors = np.linalg.eigh(squares / sizes / sizes[:, None])
        if len(values) and values[0] < -(DEPENDENT**0.5):
            raise ValueError(INDEFINITE_MASS)
        # A short direction is kept for one more pass, which shows whether it is more than rounding.
        is_kept = values > (space.eps**2 if not attempt else DEPENDENT**2)
        values = np.maximum(values, space.eps * values.max(initial=0))
        whitening = vectors[:, is_kept] / np.sqrt(values[is_kept]) / sizes[:, None]
        mixing = (vectors[:, is_kept] * np.sqrt(values[is_kept])).conj().T * sizes @ mixing
        # The bases' own lack of orthogonality would grow if more had been removed than is left.
        is_final = not is_kept.any() or values[is_kept].min() > max(CANCELLED, (removed / sizes**2).max())
        is_identity, block = image is block, combined(space, whitening, block, block)
        image = block if is_identity else combined(space, whitening, image, image) if is_final else B(block)
        if is_final:
            break
    return block, image, [*totals, mixing]


def tridiagonalised(space: Space, B: Map, start: Array, steps: int) -> HostArray:
    """Return the lower triangle of T, from the plain Lanczos process on B. `start` is a single row."""
    alphas, betas = list[float](), [0.0]
    v, before = start / norms(space, start)[0], 0 * start
    while len(alphas) < min(steps, space.total) and (not alphas or betas[-1] > 1e-8 * max(map(abs, alphas))):
        alphas.append(float(gram(space, v, w := B(v))[0, 0].real))
        w -= alphas[-1] * v + betas[-1] * before
        betas.append(float(norms(space, w)[0]))
        before, v = v, w / (betas[-1] or 1.0)
    return np.diag(alphas) + np.diag(betas[1:-1], -1)
