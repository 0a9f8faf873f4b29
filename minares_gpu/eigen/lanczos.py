"""The block Lanczos method with thick restarts (Wu and Simon) and full reorthogonalisation.

It works on an operator that is self-adjoint in the pencil's inner product: inv(M) K, a polynomial in that, or
inv(K - sigma M) M.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.thresholds import LEAST_COMPONENT
from .pencil import LEAST_SCALE, ROUNDINGS, Pencil
from .request import Limits, Request
from .rows import combined, gram, orthonormalised, subtract

WIDEST = 4  # A wider block needs more products in all, and a narrower one leaves the dense work memory-bound.
# The block gains a vector for so many wanted pairs. It grows more slowly where each vector costs a solve.
PAIRS_PER_SOLVE, PAIRS_PER_PRODUCT = 32, 12
# A new shift keeps this share of the eigenvalues' spread away from them. A much nearer one would magnify one
# pair so much that its rounding errors would spoil the others.
CLEARANCE = 0.1
# A shift may all but hit an eigenvalue, such as a free body's zero. A theta that is so many times the next
# converges in the first few steps. It is locked at once, since its rounding errors would spoil the others.
DOMINANT, EARLY = 1e4, 4
LOOKS = 12  # The projected problem is solved this many times while the basis fills.


class Transformation(NamedTuple):
    """An operator with the pencil's eigenvectors. Its own eigenvalues are called thetas."""

    name: str
    apply: Callable[[Array, Array], Array]  # This takes some rows, and their image in the inner product.
    eigenvalues: Callable[[HostArray], HostArray]  # This takes thetas to the pencil's eigenvalues.
    # This gives |d theta / d lambda|. It is None if the operator does not magnify the wanted eigenvalues.
    slopes: Callable[[HostArray], HostArray] | None = None
    is_inverse: bool = False
    residual_ratio: float = 1.0  # The pencil's relative residuals may be so many times the operator's.


class Unfinished(NamedTuple):
    """These Ritz vectors have not converged. The eigenvalues that they approach lie next to the shift."""

    shift: float
    rows: Array


def _before_a_gap(sizes: HostArray) -> HostArray:
    """Return the places of the leading thetas that are far larger than the next."""
    gaps = np.flatnonzero(sizes[:-1] > DOMINANT * sizes[1:])
    return np.arange(gaps[0] + 1 if gaps.size else 0)


class Lanczos:
    """`size` is the user's ncv, if there is one."""

    has_factors = False

    def __init__(
        self, pencil: Pencil, request: Request, limits: Limits, operator: Transformation, size: int | None
    ) -> None:
        self._pencil, self._request, self._limits = pencil, request, limits
        self.operator, self.name, self._size = operator, operator.name, size

    def _fresh(self, rows: Array, *bases: Array) -> tuple[Array, Array]:
        """Return orthonormal rows outside the bases.

        The inverse first removes their parts that have no mass.
        """
        pencil = self._pencil
        rows, image, _ = orthonormalised(pencil.space, pencil.inner, rows, *bases)
        if self.operator.is_inverse and pencil.mass and len(rows):
            rows, image, _ = orthonormalised(
                pencil.space, pencil.inner, self.operator.apply(rows, image), *bases
            )
        return rows, image

    def _widened(self, block: Array, image: Array, width: int, *bases: Array) -> tuple[Array, Array]:
        """Fill up an orthonormal block and its image with random rows outside the bases, if there are any."""
        if len(block) == width:
            return block, image
        extra, extra_image = self._fresh(self._pencil.random(width - len(block)), *bases, block)
        stack = self._pencil.space.xp.vstack
        return stack([block, extra]), stack([image, extra_image])

    def __call__(self, wanted: int, locked: Array, start: Array, bar: HostArray | None = None) -> Array:
        """Return the best vectors outside the `locked` ones.

        If `bar` is given, a pair needs only to be told apart from those eigenvalues.
        """
        return self.run(wanted, locked, start, bar, lambda _: False)[0]

    def _allowed(self, thetas: HostArray, best: HostArray) -> HostArray:
        """Return the operator's residuals at which the `best` Ritz pairs have converged."""
        pencil, sizes = self._pencil, abs(thetas[best])
        asked = pencil.tol / (2 * self.operator.residual_ratio) * sizes
        rounding = pencil.eps * np.maximum(ROUNDINGS**0.5 * sizes, abs(thetas).max())
        if self.operator.is_inverse:  # The pencil's residual is the operator's over theta^2.
            values = abs(self.operator.eigenvalues(thetas[best]))
            asked *= np.minimum(np.maximum(values, LEAST_SCALE * values.max()) * sizes, 1)
            rounding = np.maximum(rounding, pencil.eps * pencil.scale * sizes**2)
        return np.maximum(asked, rounding)

    def _purified(self, rows: Array, locked: Array) -> Array:
        """Take one step of inverse iteration, if the operator is an inverse.

        Orthogonalisation leaves errors of one size in all unknowns, and the stiff rows of K would magnify
        those errors in the residual. The step damps them.
        """
        pencil = self._pencil
        if not (self.operator.is_inverse and len(rows)):
            return rows
        images = self.operator.apply(rows, pencil.inner(rows))
        return orthonormalised(pencil.space, pencil.inner, images, locked)[0]

    def _unfinished(
        self, V: Array, vectors: HostArray, thetas: HostArray, errors: HostArray, middle: float
    ) -> Iterator[Unfinished]:
        """Yield the Ritz vectors on each side of the unwanted thetas, whose median is the `middle`."""
        for side in (-1, 1):
            if (own := side * (thetas - middle) > 0).any():
                beyond = side * np.max(side * thetas[own] + errors[own], keepdims=True)
                values, edge = self.operator.eigenvalues(thetas[own]), self.operator.eigenvalues(beyond)[0]
                farthest = values[np.argmax(abs(values - edge))]
                rows = combined(self._pencil.space, vectors[:, own], V)
                yield Unfinished(float(edge + CLEARANCE * (edge - farthest)), rows)

    def run(
        self, wanted: int, locked: Array, start: Array, bar: HostArray | None, is_slow: Callable[[int], bool]
    ) -> tuple[Array, list[Unfinished]]:
        """Return the best vectors, and a list that is empty unless `is_slow` has ended the run.

        In that case only the converged vectors are returned as the best, and the list holds the others.
        `is_slow` is called at each restart, with the number of vectors to which the operator was applied.
        """
        stack, found = self._pencil.space.xp.vstack, start[:0]
        while True:
            known = stack([locked, found]) if len(found) else locked
            rows, unfinished = self._steps(wanted - len(found), known, start, bar, is_slow)
            found = stack([found, rows]) if len(found) else rows
            if unfinished is not None:
                return found, unfinished

    def _steps(
        self, wanted: int, locked: Array, start: Array, bar: HostArray | None, is_slow: Callable[[int], bool]
    ) -> tuple[Array, list[Unfinished] | None]:
        """Run from one start, and return what `run` does.

        If dominant pairs have converged early, return those and None. The caller locks them and starts again.
        """
        pencil, operator, space = self._pencil, self.operator, self._pencil.space
        pairs_per_column = PAIRS_PER_SOLVE if operator.is_inverse else PAIRS_PER_PRODUCT
        width = min(WIDEST, 1 + wanted // pairs_per_column) if operator.slopes else 1
        room = max(
            self._size or max(2 * wanted + 2 * width, 20 if operator.slopes else 40), wanted + 2 * width
        )
        first = pencil.random(width)
        if len(start):
            first = combined(space, np.cos(np.outer(np.arange(len(start)), np.arange(width)) ** 2.0), start)
        V = space.xp.empty((room + width, space.size), dtype=space.dtype)
        H = np.zeros((room + width,) * 2, space.dtype)
        block, image = self._widened(*self._fresh(first, locked), width, locked)
        size, next_look, applied = 0, wanted, 0
        if not len(block):
            return block, []
        while True:
            last, size, applied = size, size + len(block), applied + len(block)
            V[last:size] = pencil.without_massless(block) if operator.is_inverse else block
            # After the three-term recurrence, one pass over the whole basis is usually enough.
            block, recent = operator.apply(block, image), slice(max(last - width, 0), size)
            subtract(space, block, terms := gram(space, V[recent], pencil.inner(block)), V[recent])
            block, image, (_, column, below) = orthonormalised(space, pencil.inner, block, locked, V[:size])
            H[:size, last:size] = column
            H[recent, last:size] += terms
            if len(block) < size - last:
                # The Krylov space is invariant, so a random vector takes it further.
                block, image = self._widened(block, image, size - last, locked, V[:size])
                below = np.vstack([below, np.zeros((len(block) - len(below), size - last))])
            is_full, is_exhausted = size + len(block) > room, not len(block)
            is_early = operator.is_inverse and size <= EARLY * width
            if not (is_full or is_exhausted or is_early or size >= next_look):
                continue
            thetas, vectors = np.linalg.eigh(H[:size, :size], UPLO="U")
            values, next_look = operator.eigenvalues(thetas), max(size + room // LOOKS, wanted)
            order = self._request.ranked(values)
            best = order[:wanted]
            errors = np.linalg.norm(below @ vectors[last:size, best], axis=0)
            allowed = self._allowed(thetas, best)
            if bar is not None:
                slopes = operator.slopes(thetas[best]) if operator.slopes else 1.0
                allowed = np.maximum(
                    allowed, LEAST_COMPONENT * slopes * abs(values[best, None] - bar).min(axis=1)
                )
            done = int((is_done := errors <= allowed).sum())
            if is_early and len(dominant := _before_a_gap(abs(thetas[best]))) and is_done[dominant].all():
                return self._purified(combined(space, vectors[:, best[dominant]], V[:size]), locked), None
            if size < wanted and not is_exhausted:
                continue
            if done == wanted or is_exhausted or not self._limits.step(done, wanted, counts=is_full):
                rows = combined(space, vectors[:, best], V[:size])
                if operator.is_inverse and len(block):
                    # This free step of inverse iteration removes what has no mass (Ericsson and Ruhe).
                    subtract(space, rows, -below @ vectors[last:size, best] / thetas[best], block)
                return self._purified(rows, locked) if len(start) or pencil.is_uneven else rows, []
            if is_full and is_slow(applied):
                poor, middle = best[~is_done], float(np.median(thetas[order[wanted:]]))
                rest = self._unfinished(V[:size], vectors[:, poor], thetas[poor], errors[~is_done], middle)
                rows = combined(space, vectors[:, best[is_done]], V[:size])
                return self._purified(rows, locked), list(rest)
            if is_full:
                kept = order[: max(wanted, min(wanted + (room - wanted) // 2, room - 2 * width))]
                combined(space, vectors[:, kept], V[:size], V)
                size, H = len(kept), np.zeros_like(H)
                H[:size, :size], next_look = np.diag(thetas[kept]), size + room // LOOKS
