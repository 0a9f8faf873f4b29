"""The smallest eigenpairs by a preconditioned block iteration: Stathopoulos's GD+k.

The basis grows by the preconditioned residuals of the first few pairs that have not converged. A
restart keeps the best Ritz vectors and those of the step before, which makes it converge like
LOBPCG with far fewer flops. If many pairs are wanted, those that have converged are locked: they
leave the basis, so that its size, and the cost of a step, do not grow with their number.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.thresholds import LEAST_COMPONENT
from .pencil import Pencil
from .request import GivenUp, Limits
from .rows import Map, combined, gram, orthonormalised, subtract

# If so many iterations do not halve the first residual that is too large, rounding has been reached.
STALL = 200
SLOW = 4  # After so many such iterations, the locked pairs are suspected of holding that residual up.
WIDEST = 20  # A block of so many vectors makes the dense products about as efficient as they can be.


def _sizes(wanted: int) -> tuple[int, int, int, int]:
    """Return the width of a block, the spare and all Ritz vectors that a restart keeps, and the basis's size.

    From six pairs on, the basis and the blocks beside it come to under six times the wanted vectors.
    """
    width = min(-(-2 * wanted // 3), WIDEST)
    spare = max(width // 2, 2)
    window = min(wanted, 2 * WIDEST) + spare
    return width, spare, window, window + max(3 * width, 6)


class Davidson:
    """It may precondition `budget` vectors. `are_wanted` judges upper bounds on the smallest eigenvalues."""

    name, has_factors = "block iteration", False

    def __init__(
        self,
        pencil: Pencil,
        limits: Limits,
        precondition: Map,
        budget: float,
        are_wanted: Callable[[HostArray], bool],
    ) -> None:
        self._are_wanted = are_wanted
        self._pencil, self._limits, self._precondition, self._budget = pencil, limits, precondition, budget
        # The pencil (K, M + c K) has the same eigenvectors in the same order, and a definite mass.
        self._c = 1 / pencil.scale if pencil.has_massless_rows else 0.0

    def _inner(self, rows: Array) -> Array:
        return self._pencil.M(rows) + self._c * self._pencil.K(rows) if self._c else self._pencil.M(rows)

    def _residuals(
        self, rows: Array, values: HostArray, largest: float, bar: HostArray | None, *bases: Array
    ) -> tuple[Array, HostArray]:
        """Return the residuals outside some bases, and the ratios of their norms to the allowed ones."""
        pencil, space = self._pencil, self._pencil.space
        masses = pencil.M(rows)
        allowed = pencil.allowed(values, rows, masses, largest if bar is None else abs(bar).max())
        if bar is not None:
            distances = abs(values[:, None] - bar).min(axis=1)
            allowed = np.maximum(allowed, LEAST_COMPONENT * distances * pencil.sizes(masses))
        subtract(space, block := pencil.K(rows), np.diag(values), masses)
        for basis in (one for one in bases if len(one)):
            block -= self._inner(combined(space, gram(space, basis, block), basis))
        return block, pencil.sizes(block) / np.maximum(allowed, np.finfo(float).tiny)

    def __call__(self, wanted: int, locked: Array, start: Array, bar: HostArray | None = None) -> Array:
        """Return the best vectors outside the `locked` ones.

        If `bar` is given, a pair needs only to be told apart from those eigenvalues.
        """
        pencil, space = self._pencil, self._pencil.space
        locked = orthonormalised(space, self._inner, locked.copy())[0] if self._c and len(locked) else locked
        width, spare, window, room = _sizes(wanted)
        # The store begins with the vectors that have left the basis V, whose eigenvalues are `found`.
        V = store = space.xp.empty((max(wanted + spare - window, 0) + room, space.size), dtype=space.dtype)
        H, found = np.zeros((room, room), dtype=space.dtype), np.zeros(0)
        block, size, done = start[: room - 2 * width].copy(), 0, 0
        previous, best_so_far, since = np.zeros((0, 0)), np.inf, 0
        while True:
            left = wanted - len(found)
            if (missing := min(done + width, left) - size - len(block)) > 0 or not size + len(block):
                # Two cycles on a random vector damp what is far from the smallest eigenvectors.
                smooth = pencil.random(max(missing, 1))
                for _ in range(2):
                    smooth = self._precondition(self._inner(smooth))
                block = space.xp.vstack([block, smooth])
                del smooth
            # Most of the block lies in the basis, so that part is taken out twice.
            subtract(space, block, gram(space, V[:size], self._inner(block)), V[:size])
            block = orthonormalised(space, self._inner, block, locked, store[: len(found) + size])[0]
            last, size = size, size + len(block)
            V[last:size] = block
            del block
            H[:size, last:size] = gram(space, V[:size], pencil.K(V[last:size])) if size > last else 0
            thetas, vectors = np.linalg.eigh(H[:size, :size], UPLO="U")
            values = thetas / (1 - self._c * thetas)

            # The residuals of the locked pairs show in the others, and matter once those stop falling.
            bases = (locked, store[: len(found)]) if since >= SLOW else ()
            # The leading pairs that have converged are passed over, until a whole block of others is in hand.
            while True:
                targets = np.arange(done, min(done + width, left, size))
                largest = np.r_[found, values[: done + 1]]
                block, ratios = self._residuals(
                    combined(space, vectors[:, targets], V[:size]),
                    values[targets],
                    abs(largest).max(initial=0),
                    bar,
                    *bases,
                )
                is_open = ratios > 0.8  # The last Rayleigh-Ritz step may raise a residual a little.
                done += (passed := int(np.argmax(is_open)) if is_open.any() else len(targets))
                if is_open.any() or done >= min(left, size):
                    break
                del block
            first = ratios[is_open][0] if is_open.any() else 0.0
            best_so_far, since = (first, 0) if passed or first < best_so_far / 2 else (best_so_far, since + 1)
            if (
                done >= left
                or size == last
                or since > STALL
                or not self._limits.step(len(found) + done, wanted)
            ):
                del block
                return store[: len(found) + len(combined(space, vectors[:, :left], V[:size], V))].copy()
            self._budget -= is_open.sum()
            may_judge = size >= min(left, window) and not len(locked)
            if self._budget < 0 or (may_judge and not self._are_wanted(np.r_[found, values[:left]])):
                raise GivenUp
            block = block[space.xp.asarray(np.flatnonzero(is_open))] if not is_open.all() else block
            block = self._precondition(block) if len(block) else block

            current = vectors[:, targets[is_open]]
            if size + width > room:
                leaving = min(done, len(V) - room)
                kept, others = np.hsplit(vectors, [min(left + spare, leaving + window)])
                directions = np.linalg.qr(others[: len(previous)].conj().T @ previous)[0]
                basis = np.hstack([kept, others @ directions])
                combined(space, basis, V[:size], V)
                V, basis, found = V[leaving:], basis[:, leaving:], np.r_[found, values[:leaving]]
                projected = (basis.conj().T @ vectors) * thetas @ (vectors.conj().T @ basis)
                size, current, done = basis.shape[1], basis.conj().T @ current, done - leaving
                H[:size, :size] = projected
            previous = current
