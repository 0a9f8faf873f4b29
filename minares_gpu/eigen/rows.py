"""Dense algebra on sets of vectors, which are the rows of an array, in the inner product of a matrix B."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..core.space import Space

Map: TypeAlias = Callable[[Array], Array]  # It takes rows to rows.

SLAB = 2**13  # A rotation in place works on so many columns at a time, which stay in the cache.
# A direction that is shorter than this share of the others is lost in the rounding of their Gram matrix.
DEPENDENT = 1e-6
# One pass is not enough if the Gram matrix of the projected block has an eigenvalue below this.
CANCELLED = 1e-2
INDEFINITE_MASS = "M must be positive semidefinite, but x^H M x is negative for some x."


def gram(space: Space, left: Array, right: Array) -> HostArray:
    """Return the matrix of the inner products left[i]^H right[j], on the host."""
    if not (len(left) and len(right)):
        return np.zeros((len(left), len(right)), space.dtype)
    products = (left @ right.conj().T).conj() if space.is_complex else left @ right.T
    return to_host(space.sum(products))


def norms(space: Space, rows: Array) -> HostArray:
    parts = space.xp.ascontiguousarray(rows).view(space.real_dtype)
    squares = np.einsum("ij,ij->i", parts, parts) if space.library == "numpy" else (parts * parts).sum(axis=1)
    return np.sqrt(to_host(space.sum(squares)))


def combined(space: Space, coefficients: HostArray, rows: Array) -> Array:
    """Return one combination of the rows for each column of the coefficients."""
    return space.from_host(np.ascontiguousarray(coefficients.T)) @ rows


def rotate(space: Space, coefficients: HostArray, rows: Array) -> None:
    """Overwrite the first rows by such combinations, with no second copy of them."""
    factor, step = (
        space.from_host(np.ascontiguousarray(coefficients.T)),
        SLAB if space.library == "numpy" else 64 * SLAB,
    )
    for first in range(0, rows.shape[1], step):
        rows[: len(factor), first : first + step] = factor @ rows[:, first : first + step]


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
                block -= combined(space, parts := gram(space, basis, image), basis)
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
        is_identity, block = image is block, combined(space, whitening, block)
        image = block if is_identity else combined(space, whitening, image) if is_final else B(block)
        if is_final:
            break
    return block, image, [*totals, mixing]
